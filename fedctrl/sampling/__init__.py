"""What a log's own dynamics show before any fit: how often to sample it, feedback, and spells out of service."""

from fedctrl.sampling._regimes import Labels, Regime, other_regime, transients
from fedctrl.sampling._resampling import Log, Piece, check_sample_time, moment, resample, resampled
from fedctrl.sampling._rough_model import Samples, inputs_under_feedback, suitable_dt
