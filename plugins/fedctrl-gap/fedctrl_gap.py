"""Weights from the gap metric: the largest principal angle between two units' behaviours."""

from numbers import Integral

import numpy as np
from numpy.typing import NDArray

import fedctrl as fc


class Gap(fc.Weighting):
    """α_i ∝ exp(−β gap_i), where the gap, from 0 to 1, is the sine of that angle.

    A behaviour is the span of a unit's windows of t_ini + 1 samples. It has one dimension for each input sample and
    one for each of the plant's `order` states; by default the order is where the singular values drop most.
    """

    def __init__(self, beta: float = 20.0, order: int | None = None) -> None:
        if not 0 <= beta < np.inf or not (order is None or (isinstance(order, Integral) and order >= 0)):
            raise fc.ArgumentError(f"Gap needs a finite beta and a whole order, both at least 0; not {beta}, {order}.")
        self.beta, self.order = beta, order

    def weights(self, fleet: fc.Fleet) -> NDArray[np.float64]:
        return np.exp(-self.beta * self.gaps(fleet))

    def gaps(self, fleet: fc.Fleet) -> NDArray[np.float64]:
        """Each unit's gap from the target. One whose record spans too little to tell has the gap 1."""
        scale = np.tile(fleet.scale, fleet.t_ini + 1)[:, None]
        windows = np.array([fleet.hankel(unit)[: len(scale), : len(scale)] / scale for unit in range(len(fleet))])
        bases, values, _ = np.linalg.svd(windows)
        rounding = 1e-9 * values.max()

        free = (fleet.t_ini + 1) * (len(fleet.scale) - len(fleet.target.outputs))
        drops = -np.diff(np.median(np.log(values + rounding), axis=0))[free:]
        size = free + (self.order if self.order is not None else 1 + int(drops.argmax()) if len(drops) else 0)
        if size >= len(scale):
            raise fc.ArgumentError(f"t_ini={fleet.t_ini} is too short for a plant of order {size - free}. Raise it.")
        spanned = np.count_nonzero(values > rounding, axis=1)

        # What of the target's behaviour lies outside a unit's.
        outside = bases[:, :, size:].transpose(0, 2, 1) @ bases[0, :, : min(size, spanned[0])]
        return np.where(spanned >= min(size, spanned[0]), np.linalg.norm(outside, 2, axis=(1, 2)), 1.0)


@fc.plugins.hookimpl
def fedctrl_weightings() -> dict[str, type[fc.Weighting]]:
    return {"gap": Gap}
