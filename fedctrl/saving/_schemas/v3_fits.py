"""Format version 3: fitted predictors."""

from fedctrl.saving._schemas import v2_fits, v2_scheduled
from fedctrl.saving._schemas.fields import Fields, Text

KINDS: dict[str, Fields] = {
    "HankelPredictor": v2_fits.PREDICTOR,
    "FederatedPredictor": v2_fits.FEDERATED_PREDICTOR.plus(fusion=Text()),
    "ScheduledPredictor": v2_scheduled.KINDS["ScheduledPredictor"],
}
