"""A controller run on a predictor in place of the plant: what can be known of a loop from data alone."""

from typing import Any

import numpy as np

from fedctrl.base._checks import Array
from fedctrl.data._system import System
from fedctrl.prediction._predictor import Predictor


class StandIn:
    """The one-step predictor as a plant. Its state is [the last t_ini samples, 1]."""

    def __init__(self, predictor: Predictor) -> None:
        signals, (M, c) = predictor._signals, predictor._one_step_for_user()
        size, n_y, self.t_ini = predictor.t_ini * signals.width, signals.n_y, predictor.t_ini
        C, D = np.c_[M[:, :size], c], M[:, size:]
        A, B = np.eye(size + 1, k=signals.width), np.zeros((size + 1, signals.n_drivers))
        A[size - signals.width :], A[-1, -1] = 0.0, 1.0
        A[size - n_y : size] = C
        B[size - signals.width : size] = np.vstack([np.eye(signals.n_drivers), D])
        self.system: Any = System((A, B, C, D), signals.dt)
        self.system._signals = signals

    def state(self, samples: Array) -> Array:
        """The state after these t_ini samples, or after resting at one."""
        return np.append(np.broadcast_to(samples, (self.t_ini, samples.shape[-1])), 1.0)
