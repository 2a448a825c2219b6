"""Whether a controller can be trusted, which one can, and what to log if none can.

predictor ─► plants that its data allow ─┬─► review: one law on all of them ─► Review
                                         ├─► tune: many laws ─► DeePCController
                                         └─► next_experiment: many test signals ─► Experiment
"""

from fedctrl.trust._criteria import Range
from fedctrl.trust._experiment import Experiment, next_experiment
from fedctrl.trust._review import Review, review, survives
from fedctrl.trust._tune import tune
