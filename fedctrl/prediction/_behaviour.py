"""DeePC's Hankel matrix, compressed to a square factor."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fedctrl.base._checks import Array
from fedctrl.base._linalg import triangular


@dataclass(frozen=True, eq=False)
class Behaviour:
    """The trajectories that the data span, in scaled signals."""

    factor: Array
    """Of the rows [1, window]."""
    is_record: bool
    """Whether those rows are just the windows of the predictor's `data`, with nothing pooled or added."""

    def added(self, weight: float, factor: Array) -> Behaviour:
        """These windows at `weight`, and those of `factor`."""
        return Behaviour(triangular(np.vstack([np.sqrt(weight) * self.factor, factor])), False)
