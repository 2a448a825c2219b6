"""PIQP, a proximal interior-point solver, as a fedctrl back end with a kept workspace."""

from collections.abc import Callable

import numpy as np
import piqp
from numpy.typing import NDArray

import fedctrl as fc

Vector = NDArray[np.float64]

_WIDE = 1e6  # the problem is scaled so that its numbers are near 1
_ERRORS = {piqp.PIQP_PRIMAL_INFEASIBLE: fc.InfeasibleError, piqp.PIQP_MAX_ITER_REACHED: fc.IterationLimitError}


class PIQP(fc.Backend):
    """Scales the problem and allocates once; a step only updates the bounds."""

    def __init__(self, max_iterations: int = 250, tolerance: float = 1e-9) -> None:
        self.max_iterations, self.tolerance = max_iterations, tolerance

    def setup(self, qp: fc.QP) -> Callable[[Vector, Vector], Vector]:
        solver, n = piqp.DenseSolver(), len(qp.P)
        solver.settings.max_iter = self.max_iterations
        solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = self.tolerance
        solver.settings.eps_rel = solver.settings.eps_duality_gap_rel = 1e-3 * self.tolerance
        # PIQP drops for good a row that is open on both sides, so no row ever is.
        wide = np.full(len(qp.A), _WIDE)
        solver.setup(np.array(qp.P, order="F"), np.array(qp.q), G=np.array(qp.A, order="F"), h_l=-wide, h_u=wide)

        def solve(lower: Vector, upper: Vector) -> Vector:
            if np.isnan(lower).any() or np.isnan(upper).any():
                raise fc.SolverError("a bound is NaN")
            if (lower > upper).any():
                raise fc.InfeasibleError("the bounds are crossed")
            ceiling = np.where(np.isinf(lower[n:]) & np.isinf(upper[n:]), _WIDE, upper[n:])
            solver.update(h_l=lower[n:], h_u=ceiling, x_l=lower[:n], x_u=upper[:n])
            status = solver.solve()
            if status != piqp.PIQP_SOLVED:
                raise _ERRORS.get(status, fc.SolverError)(f"PIQP: {status.name}")
            return np.array(solver.result.x)  # a copy: the next solve overwrites the original

        return solve


@fc.plugins.hookimpl
def fedctrl_backends() -> dict[str, type[fc.Backend]]:
    return {"piqp-kept": PIQP}
