"""The contract of a QP back end, and the one way to call one: with slack variables if it needs them, and remedies."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np
from scipy.linalg import block_diag

from fedctrl.base import checks as check
from fedctrl.base.checks import Array
from fedctrl.base.errors import InfeasibleError, IterationLimitError, SolverError

Solve: TypeAlias = Callable[[Array, Array], Array]


@dataclass(frozen=True, eq=False)
class QP:
    """Minimise ½ xᵀP x + qᵀx subject to lower ≤ (x, A x) ≤ upper. Only the bounds change from step to step.

    P is positive definite, and the problem is scaled so that its numbers are near 1.
    """

    P: Array
    """n × n."""
    q: Array
    """n."""
    A: Array
    """m × n; m may be 0."""
    price: Array | None = None
    """m, and only for a back end that :attr:`~Backend.has_soft_rows`. A row with a finite price is soft: it may
    break its bounds by s, at the cost price · s + ½ curvature · s²."""
    curvature: Array | None = None
    """m, where there is a `price`."""

    @property
    def rows(self) -> Array:
        """[I; A], for solvers that have no separate bounds on x."""
        return np.vstack([np.eye(len(self.P)), self.A])


class Backend(ABC):
    """A QP solver. It holds settings only, so that it can be copied; what `setup` returns holds the workspace."""

    has_soft_rows: bool = False
    """Whether `setup` honours :attr:`QP.price`. If not, each soft limit reaches it as a slack variable."""

    @abstractmethod
    def setup(self, qp: QP) -> Solve:
        """Prepare for `qp`, and return a function ``solve(lower, upper) -> x``.

        The bounds have n + m entries; ±inf leaves a side open, and equal bounds are an equality. Where there is
        no solution, `solve` raises :class:`InfeasibleError`, :class:`IterationLimitError` or :class:`SolverError`,
        and its next call must work as if nothing had happened.
        """

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{key}={value!r}' for key, value in vars(self).items())})"


# --- The one way to a back end: it adds slack variables for those that need them, and gives their failures a remedy.


TOLERANCE = 1e-6
"""By how much a plan may break a limit unnoticed, in standard deviations."""

_RANKED = 100.0  # prices this far apart stand for priorities
_DEEPEST_DISCOUNT = 1e-3

_ADVICE = {
    InfeasibleError: "The problem is infeasible: no input meets all the hard constraints ({}). Widen or soften them.",
    IterationLimitError: "The back end ran out of iterations ({}). Allow it more, or choose another backend.",
    SolverError: "The back end failed ({}). Choose another backend.",
}


class Solver:
    """A back end's workspace for one QP."""

    def __init__(self, backend: Backend, qp: QP) -> None:
        self._backend, self._qp, self._variables = backend, qp, len(qp.P)
        try:
            self._solve = _set_up(backend, qp)
        except MemoryError:
            raise
        except Exception as error:
            raise with_advice(error) from error

    def solve(self, lower: Array, upper: Array) -> tuple[Array, float]:
        """The optimum, and how far rounding may have taken it past a hard bound. The caller checks that."""
        try:
            x = np.asarray(self._answer(lower, upper), float)
        except Exception as error:
            raise with_advice(error) from error
        size = math.sqrt(x.dot(x)) if x.shape == (self._variables,) else math.nan
        if not size < math.inf:
            raise broken_answer()
        return x, 10 * TOLERANCE * (1 + size)

    def _answer(self, lower: Array, upper: Array) -> Array:
        """Where a limit of high priority must break, its price can drown the rest of the cost in rounding errors.

        That is no time to hold the input. So a failed solve is tried again with the prices closer together.
        """
        try:
            return self._solve(lower, upper)
        except InfeasibleError:
            raise
        except SolverError:
            if self._solve_with_closer_prices is None:
                raise
            return self._solve_with_closer_prices(lower, upper)

    @cached_property
    def _solve_with_closer_prices(self) -> Solve | None:
        """The lowest price stays, and so does the order of the others. None unless the limits have priorities."""
        qp = self._qp
        if qp.price is None or qp.curvature is None or qp.price.min() * _RANKED > qp.price[qp.price < np.inf].max():
            return None
        discount = np.maximum(np.sqrt(qp.price.min() / qp.price), _DEEPEST_DISCOUNT)
        price, curvature = check.frozen(discount * qp.price), check.frozen(discount * qp.curvature)
        return _set_up(self._backend, replace(qp, price=price, curvature=curvature))


def with_advice(error: Exception) -> SolverError:
    """Whatever went wrong, as a SolverError that names the remedy."""
    kind = next((kind for kind in _ADVICE if isinstance(error, kind)), None)
    return SolverError(_ADVICE[SolverError].format(repr(error))) if kind is None else kind(_ADVICE[kind].format(error))


def broken_answer() -> SolverError:
    return with_advice(SolverError("its answer is not finite, or breaks the constraints"))


def _set_up(backend: Backend, qp: QP) -> Solve:
    needs_slacks = qp.price is not None and not backend.has_soft_rows
    return _with_slacks(backend, qp) if needs_slacks else backend.setup(qp)


def _with_slacks(backend: Backend, qp: QP) -> Solve:
    """Each soft row a x gets a slack s ≥ 0, and becomes the two rows a x − s ≤ upper and a x + s ≥ lower."""
    assert qp.price is not None and qp.curvature is not None
    soft = np.isfinite(qp.price)
    n, slacks = len(qp.P), int(soft.sum())
    P = block_diag(qp.P, np.diag(qp.curvature[soft]))
    q = np.append(qp.q, qp.price[soft])
    A = np.block(
        [
            [qp.A[~soft], np.zeros((len(qp.A) - slacks, slacks))],
            [qp.A[soft], -np.eye(slacks)],
            [qp.A[soft], np.eye(slacks)],
        ]
    )
    solve = backend.setup(QP(check.frozen(P), check.frozen(q), check.frozen(A)))
    hard_rows, soft_rows = n + np.flatnonzero(~soft), n + np.flatnonzero(soft)
    zeros, wide = np.zeros(slacks), np.full(slacks, np.inf)

    def solve_for_x(lower: Array, upper: Array) -> Array:
        all_lower = np.concatenate([lower[:n], zeros, lower[hard_rows], -wide, lower[soft_rows]])
        all_upper = np.concatenate([upper[:n], wide, upper[hard_rows], upper[soft_rows], wide])
        answer = np.asarray(solve(all_lower, all_upper))
        if answer.shape != (n + slacks,):
            raise SolverError("its answer has the wrong length")
        return answer[:n]

    return solve_for_x
