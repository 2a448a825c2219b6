"""DeePC's Hankel matrix, compressed to a square factor."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fedctrl.base._archive import State
from fedctrl.base._checks import Array
from fedctrl.base._linalg import triangular
from fedctrl.data._hankel import window_count, window_mean


@dataclass(frozen=True, eq=False)
class Behaviour:
    """The trajectories that the data span, in scaled signals."""

    factor: Array
    """Of the rows [1, window]."""
    is_record: bool
    """Whether those rows are just the windows of the predictor's `data`, with nothing pooled or added."""

    @property
    def count(self) -> float:
        return float(window_count(self.factor))

    def span(self, affine: bool) -> tuple[Array, Array]:
        """(mean, D): the trajectories are mean + D γ. Where affine, ‖g‖² = ‖γ‖² + 1 / count; else ‖g‖ = ‖γ‖."""
        if affine:
            return window_mean(self.factor), self.factor[1:, 1:].T
        return np.zeros(len(self.factor) - 1), self.factor[:, 1:].T

    def added(self, weight: float, factor: Array) -> Behaviour:
        """These windows at `weight`, and those of `factor`."""
        return Behaviour(triangular(np.vstack([np.sqrt(weight) * self.factor, factor])), False)

    def state(self) -> State:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}
