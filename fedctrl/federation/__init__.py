"""From a fleet's records to one unit's predictor: what a rule may know of the fleet, and how it is fused."""

from fedctrl.federation._federated_predictor import FederatedPredictor, SurveyedFleet, federated
from fedctrl.federation._fleet import Fleet, Prior, pooling_of
from fedctrl.federation._fusion import assemble, average
from fedctrl.federation._gather import Peers, Unit, summarize, units_of
from fedctrl.federation._kind import UnitFits
from fedctrl.federation._reading import (
    Entry,
    at_sample_time,
    common_dt,
    file_identity,
    files_in,
    read_entries,
    read_fleet,
    read_units,
    readable,
)
from fedctrl.federation._weighting import Weighting, resolve, weigh
