"""DAQP, a dual active-set solver: the fastest on these small dense problems."""

import math
from typing import Any

import numpy as np

from fedctrl.base import checks as check
from fedctrl.base.checks import Array
from fedctrl.base.errors import InfeasibleError, IterationLimitError, SolverError
from fedctrl.control._backend import QP, Backend, Solve

_ERRORS = {-1: InfeasibleError, -6: InfeasibleError, -4: IterationLimitError}
_SUCCESS = 1, 2  # the second with a soft row broken
_SOFT = 8  # daqp's mark of a soft row
_OPEN = 1e30  # daqp's infinity. If an active bound opens to a true one, it calls a wrong point optimal


class DAQP(Backend):
    """``backend="daqp"``: keeps its workspace, and starts from the last step's active constraints."""

    has_soft_rows = True

    def __init__(self, max_iterations: int = 10_000) -> None:
        self.max_iterations = check.count(max_iterations, "max_iterations")

    def setup(self, qp: QP) -> Solve:
        return _Workspace(qp, self.max_iterations).solve


class _Workspace:
    def __init__(self, qp: QP, max_iterations: int) -> None:
        self.qp = qp
        self.settings = {"iter_limit": max_iterations, "primal_tol": 1e-9, "eps_prox": 0.0}
        self.lower, self.upper = np.empty((2, len(qp.P) + len(qp.A)))
        self.model: Any = None

        # daqp calls a badly scaled P not convex (flag −5), so it is given the variables x / size, for a unit diagonal.
        self.size = 1 / np.sqrt(qp.P.diagonal())
        self.to_daqp = np.append(1 / self.size, np.ones(len(qp.A)))
        # It keeps references to its arrays, rejects read-only ones and misreads strided ones: it gets its own.
        scaled = qp.P * self.size * self.size[:, None], qp.q * self.size, qp.A * self.size
        self.problem = [np.ascontiguousarray(matrix) for matrix in scaled]
        self.restart()

    def restart(self) -> None:
        import daqp

        qp, variables = self.qp, len(self.size)
        self.lower[:], self.upper[:] = -_OPEN, _OPEN
        self.sense = np.zeros(len(self.lower), np.intc)
        if qp.price is not None:
            self.sense[variables:][np.isfinite(qp.price)] = _SOFT

        self.model = daqp.Model()
        self.model.settings = self.settings
        flag, _ = self.model.setup(*self.problem, self.upper, self.lower, self.sense)
        if flag < 0:
            raise SolverError(f"daqp could not set the problem up (flag {flag})")

        if qp.price is not None and qp.curvature is not None:
            soft = np.isfinite(qp.price)
            price, compliance = np.zeros(len(self.lower)), np.ones(len(self.lower))
            price[variables:][soft], compliance[variables:][soft] = qp.price[soft], 1 / qp.curvature[soft]
            self.model.soft_weights(compliance, compliance, price, price)

    def solve(self, lower: Array, upper: Array) -> Array:
        # daqp would answer NaN with "optimal".
        if math.isnan(lower.item(lower.argmax())) or math.isnan(upper.item(upper.argmin())):
            raise SolverError("a bound is NaN")
        for _ in ("warm", "cold"):
            # This also refuses bounds of the wrong length, which daqp would ignore.
            np.multiply(lower, self.to_daqp, self.lower)
            np.multiply(upper, self.to_daqp, self.upper)
            np.maximum(self.lower, -_OPEN, out=self.lower)
            np.minimum(self.upper, _OPEN, out=self.upper)
            # After a failed update, solve would report the previous problem's success.
            flag = self.model.update(bupper=self.upper, blower=self.lower)
            if flag >= 0:
                x, value, flag, _ = self.model.solve()
                if flag in _SUCCESS and math.isfinite(value):
                    return x * self.size
            # A failure may be the warm start's fault, and would spoil the next one.
            self.restart()
        raise _ERRORS.get(flag, SolverError)(f"daqp returned flag {flag}")
