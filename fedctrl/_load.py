"""Opens what `save` wrote."""

from typing import Any

from fedctrl.base._archive import PathLike, read
from fedctrl.control._controller import DeePCController
from fedctrl.data._dataset import Dataset
from fedctrl.data._summary import Summary
from fedctrl.federation._federated_predictor import FederatedPredictor
from fedctrl.prediction._hankel_predictor import HankelPredictor
from fedctrl.prediction._predictor import Predictor

_KINDS = Dataset, Summary, Predictor, HankelPredictor, FederatedPredictor, DeePCController


def load(path: PathLike) -> Any:
    """The dataset, summary, predictor or controller saved at `path`. No code in the file is run."""
    return read(path, {kind._kind: kind for kind in _KINDS})
