"""Format version 3: predictors that vary with the operating point."""

from fedctrl.saving._schemas import v2_scheduled
from fedctrl.saving._schemas.fields import Fields, Nullable, Numbers

# The rows behind `grams` are whitened, so `pool_noise` is the variance of innovations.
SCHEDULE = v2_scheduled.SCHEDULE.plus(
    noise_ratios=Numbers("n_y", "2"),  # the logarithms of the target's process noise and load, beside its sensor's
    innovation_share=Numbers("n_y"),  # what whitening leaves of `noise`
    gain_evidence=Numbers("2", "n_y", "width - n_y"),  # the information and the pull of the target's log on each path
    own_reach=Numbers("2", "width"),  # the least and the greatest sample of the target
    reach=Numbers("2", "width"),  # and of it and its like peers
)

KINDS: dict[str, Fields] = {
    "ScheduledPredictor": v2_scheduled.KINDS["ScheduledPredictor"].plus(schedule=Nullable(SCHEDULE)),
}
