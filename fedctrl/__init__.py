from fedctrl.base._errors import *
from fedctrl.data._dataset import Dataset
from fedctrl.prediction._hankel_predictor import HankelPredictor
from fedctrl.federation._federated_predictor import FederatedPredictor

__version__ = "0.1.0"
