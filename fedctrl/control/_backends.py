"""The contract of a QP back end, the one way to call one, and the built-in ones with the quirks of their libraries."""

import math
import sys
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from importlib.util import find_spec
from typing import Any, NoReturn, TypeAlias

import numpy as np
from scipy.linalg import block_diag

from fedctrl.base import checks as check
from fedctrl.base import registry
from fedctrl.base.checks import Array
from fedctrl.base.errors import InfeasibleError, IterationLimitError, PluginError, SolverError
from fedctrl.saving import Document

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


# --- The one way to a back end


TOLERANCE = 1e-6
"""By how much a plan may break a limit unnoticed, in standard deviations."""
UNREACHED = 1e-9
"""A row whose coefficients are all below this is one that no input reaches."""

_RANKED = 100.0  # prices this far apart stand for priorities
_DEEPEST_DISCOUNT = 1e-3

_ADVICE = {
    InfeasibleError: "The problem is infeasible: no input meets all the hard constraints ({}). Widen or soften them.",
    IterationLimitError: "The back end ran out of iterations ({}). Allow it more, or choose another backend.",
    SolverError: "The back end failed ({}). Choose another backend.",
}


class Solver:
    """A back end's workspace for the QP (P, q, A), in which a row with an infinite `price` is hard.

    Its bounds are given as the *room* at x = 0: [upper, −lower] of the variables and the rows.
    """

    def __init__(self, backend: Backend, P: Array, q: Array, A: Array, price: Array, curvature: Array) -> None:
        is_reached = np.abs(A).max(axis=1) > UNREACHED
        soft = (price[is_reached], curvature[is_reached]) if np.isfinite(price[is_reached]).any() else ()
        self._backend, self._qp = backend, QP(*map(check.frozen, (P, q, A[is_reached], *soft)))

        identity, variables = np.eye(len(P)), np.ones(len(P), bool)
        self._room_taken = np.asfortranarray(np.concatenate([identity, A, -identity, -A]))
        in_qp, is_hard = (np.concatenate([variables, rows] * 2) for rows in (is_reached, np.isinf(price)))
        self._in_qp, self._hard, self._hard_unreached = map(np.flatnonzero, (in_qp, is_hard, is_hard & ~in_qp))
        try:
            self._solve = _set_up(backend, self._qp)
        except MemoryError:
            raise
        except Exception as error:
            raise _with_advice(error) from error

    def solve(self, room: Array) -> Array:
        """The optimum. It leaves in `room` what is left there."""
        if len(self._hard_unreached) and room[self._hard_unreached].min() < -TOLERANCE:
            raise _with_advice(InfeasibleError("an output breaks a bound before any input acts"))
        bounds, count = room.take(self._in_qp), len(self._in_qp) // 2
        try:
            x = np.asarray(self._answer(-bounds[count:], bounds[:count]), float)
        except Exception as error:
            raise _with_advice(error) from error
        if x.shape != self._qp.q.shape or not x.dot(x) < math.inf:
            raise broken_answer()
        room -= self._room_taken.dot(x)
        return x

    def status(self, x: Array, room: Array) -> str:
        """That of an answer which leaves this room. It is believed only if it keeps the hard bounds, up to rounding."""
        if room.item(room.argmin()) >= -TOLERANCE:
            return "optimal"
        hard_room = room.take(self._hard)
        if hard_room.item(hard_room.argmin()) < -10 * TOLERANCE * (1 + math.sqrt(x.dot(x))):
            raise broken_answer()
        room.put(self._hard, 0.0)
        return "relaxed" if room.item(room.argmin()) < -TOLERANCE else "optimal"

    def _answer(self, lower: Array, upper: Array) -> Array:
        """Where a limit of high priority must break, its price can drown the rest of the cost in rounding errors.

        That is no time to hold the input. So a failed solve is tried again with the prices closer together.
        """
        try:
            return self._solve(lower, upper)
        except SolverError as error:
            if isinstance(error, InfeasibleError) or self._solve_with_closer_prices is None:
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


def _with_advice(error: Exception) -> SolverError:
    """Whatever went wrong, as a SolverError that names the remedy."""
    kind = next((kind for kind in _ADVICE if isinstance(error, kind)), None)
    return SolverError(_ADVICE[SolverError].format(repr(error))) if kind is None else kind(_ADVICE[kind].format(error))


def broken_answer() -> SolverError:
    return _with_advice(SolverError("its answer is not finite, or breaks the constraints"))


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
    on_slacks = np.vstack([np.zeros((len(qp.A) - slacks, slacks)), -np.eye(slacks), np.eye(slacks)])
    A = np.hstack([np.vstack([qp.A[~soft], qp.A[soft], qp.A[soft]]), on_slacks])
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


# --- The built-in back ends. They register through the same hook as any plugin.


def _refuse_nan(lower: Array, upper: Array) -> None:
    """daqp would answer NaN with "optimal"."""
    if math.isnan(lower.item(lower.argmax())) or math.isnan(upper.item(upper.argmin())):
        raise SolverError("a bound is NaN")


def _diagnosed(error: SolverError, qp: QP, lower: Array, upper: Array) -> SolverError:
    """A solver often just gives up on an infeasible problem. A linear program tells that from its own failure."""
    from scipy.optimize import LinearConstraint, milp

    is_hard = np.append(np.ones(len(qp.P), bool), np.ones(len(qp.A), bool) if qp.price is None else np.isinf(qp.price))
    hard_limits = LinearConstraint(qp.rows[is_hard], lower[is_hard], upper[is_hard])
    if (lower > upper).any() or milp(0 * qp.q, constraints=hard_limits, bounds=(-np.inf, np.inf)).status == 2:
        return InfeasibleError(f"{error}, and no point keeps the limits")
    return error


_SUCCESS, _INFEASIBLE, _OUT_OF_ITERATIONS = (1, 2), (-1, -6), -4  # daqp's flags. 2 has a soft row broken
_SOFT = 8  # daqp's mark of a soft row
_OPEN = 1e30  # daqp's infinity. If an active bound opens to a true one, it calls a wrong point optimal
_PROXQP_OPEN = 1e20


class DAQP(Backend):
    """``backend="daqp"``: a dual active-set solver, the fastest here. It starts from the last active constraints."""

    has_soft_rows = True

    def __init__(self, max_iterations: int = 10_000) -> None:
        self.max_iterations = check.count(max_iterations, "max_iterations")

    def setup(self, qp: QP) -> Solve:
        return _DAQPWorkspace(qp, self.max_iterations).solve


class _DAQPWorkspace:
    def __init__(self, qp: QP, max_iterations: int) -> None:
        self.qp = qp
        self.settings = {"iter_limit": max_iterations, "primal_tol": 1e-9, "eps_prox": 0.0}
        self.lower, self.upper = np.empty((2, len(qp.P) + len(qp.A)))

        # daqp calls a badly scaled P not convex (flag −5), so it is given the variables x / size, for a unit diagonal.
        self.size = 1 / np.sqrt(qp.P.diagonal())
        self.to_daqp = np.append(1 / self.size, np.ones(len(qp.A)))
        # It keeps references to its arrays, rejects read-only ones and misreads strided ones: it gets its own.
        scaled = qp.P * self.size * self.size[:, None], qp.q * self.size, qp.A * self.size
        self.problem = [np.ascontiguousarray(matrix) for matrix in scaled]
        self.restart()

    def restart(self) -> None:
        import daqp

        self.lower[:], self.upper[:] = -_OPEN, _OPEN
        qp, sense = self.qp, np.zeros(len(self.lower), np.intc)
        soft = np.flatnonzero(np.isfinite(() if qp.price is None else qp.price))
        sense[len(qp.P) + soft] = _SOFT

        # daqp sizes its active set by the soft rows at set-up. Where hard rows conflict beside soft ones, it may hold
        # more than that, and corrupt the heap. So it is told at first that all are soft.
        self.model, self.sense = daqp.Model(), sense
        self.model.settings = self.settings
        flag, _ = self.model.setup(*self.problem, self.upper, self.lower, np.full_like(sense, _SOFT))
        if flag < 0 or (flag := self.model.update(sense=sense)) < 0:
            raise SolverError(f"daqp could not set the problem up (flag {flag})")

        if qp.price is not None and qp.curvature is not None:
            price, compliance = np.zeros(len(self.lower)), np.ones(len(self.lower))
            price[len(qp.P) + soft], compliance[len(qp.P) + soft] = qp.price[soft], 1 / qp.curvature[soft]
            self.model.soft_weights(compliance, compliance, price, price)

    def solve(self, lower: Array, upper: Array) -> Array:
        _refuse_nan(lower, upper)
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
        if flag in _INFEASIBLE:
            raise InfeasibleError(f"daqp returned flag {flag}")
        kind = IterationLimitError if flag == _OUT_OF_ITERATIONS else SolverError
        raise _diagnosed(kind(f"daqp returned flag {flag}"), self.qp, lower, upper)


class ProxQP(Backend):
    """``backend="proxqp"``: a proximal augmented-Lagrangian solver. It starts from the last step's solution."""

    def __init__(self, max_iterations: int = 200, tolerance: float = 1e-9) -> None:
        if find_spec("proxsuite") is None:  # it has no wheel for some Pythons on Windows, and is left out there
            raise PluginError('proxqp needs the package proxsuite. Install it, or use backend="daqp".')
        self.max_iterations = check.count(max_iterations, "max_iterations")
        self.tolerance = check.positive(tolerance, "tolerance")

    def setup(self, qp: QP) -> Solve:
        return _ProxQPWorkspace(qp, self).solve


class _ProxQPWorkspace:
    def __init__(self, qp: QP, options: ProxQP) -> None:
        from proxsuite import proxqp

        self.library, self.qp, self.rows, self.options = proxqp, qp, qp.rows, options
        self.model: Any = None

    def start(self, lower: Array, upper: Array) -> None:
        self.model = self.library.dense.QP(len(self.qp.P), 0, len(self.rows))
        settings = self.model.settings
        settings.eps_abs, settings.eps_rel = self.options.tolerance, 1e-4 * self.options.tolerance
        settings.eps_primal_inf = 1e-12  # the default declares feasible problems infeasible
        # Without this, a point that leans on a bound it does not touch, such as the last step's, counts as solved.
        settings.check_duality_gap = True
        settings.eps_duality_gap_abs = settings.eps_duality_gap_rel = 10 * self.options.tolerance
        settings.max_iter, settings.max_iter_in = self.options.max_iterations, 100  # the defaults can stall a loop
        self.model.init(np.array(self.qp.P), np.array(self.qp.q), None, None, self.rows, lower, upper)

    def solve(self, lower: Array, upper: Array) -> Array:
        _refuse_nan(lower, upper)
        bounds = np.maximum(lower, -_PROXQP_OPEN), np.minimum(upper, _PROXQP_OPEN)
        outcome = self.library.QPSolverOutput
        for cold in (True,) if self.model is None else (False, True):
            if cold:
                self.start(*bounds)
            else:
                self.model.update(l=bounds[0], u=bounds[1])
            self.model.solve()
            status = self.model.results.info.status
            if status == outcome.PROXQP_SOLVED:
                # Chosen before a first solve, this warm start crashes the interpreter.
                self.model.settings.initial_guess = self.library.InitialGuess.WARM_START_WITH_PREVIOUS_RESULT
                return np.array(self.model.results.x)  # a copy: the next solve overwrites the original
        self.model = None
        kind = IterationLimitError if status == outcome.PROXQP_MAX_ITER_REACHED else SolverError
        raise _diagnosed(kind(f"proxqp: {status.name}"), self.qp, lower, upper)


# These solvers stop, by default, at an accuracy that would show in the input.
_ACCURATE: dict[str, dict[str, Any]] = {
    "osqp": {"eps_abs": 1e-9, "eps_rel": 1e-11, "max_iter": 200_000},
    "clarabel": {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10},
    "scs": {"eps_abs": 1e-9, "eps_rel": 1e-11},
    # qpsolvers cannot reach proxqp's tolerance for infeasibility, so `_diagnosed` has the last word on that.
    "proxqp": {"eps_abs": 1e-9, "check_duality_gap": True, "eps_duality_gap_abs": 1e-8, "eps_duality_gap_rel": 1e-8},
}


def installed_solvers() -> list[str]:
    import qpsolvers

    return list(qpsolvers.available_solvers)


class QPSolvers(Backend):
    """``backend="clarabel"`` and the like: a qpsolvers solver with its `options`, set up afresh at each step."""

    def __init__(self, solver: str, **options: Any) -> None:
        if solver not in installed_solvers():
            raise PluginError(f"qpsolvers has no solver {solver!r}. Install it, or choose from {installed_solvers()}.")
        self.solver, self.options = solver, options

    def setup(self, qp: QP) -> Solve:
        return partial(self._solve, qp, qp.rows)

    def _solve(self, qp: QP, rows: Array, lower: Array, upper: Array) -> Array:
        import qpsolvers
        from scipy.sparse import csc_matrix

        _refuse_nan(lower, upper)
        form = csc_matrix if self.solver not in qpsolvers.dense_solvers else np.array
        equal = lower == upper
        above, below = np.isfinite(upper) & ~equal, np.isfinite(lower) & ~equal
        G, h = np.vstack([rows[above], -rows[below]]), np.r_[upper[above], -lower[below]]
        constraints = {"G": form(G), "h": h} if len(h) else {}
        if equal.any():
            constraints |= {"A": form(rows[equal]), "b": upper[equal]}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # it also warns of the failures that we raise
            problem = qpsolvers.Problem(form(qp.P), np.array(qp.q), **constraints)
            options = _ACCURATE.get(self.solver, {}) | self.options
            try:
                solution = qpsolvers.solve_problem(problem, self.solver, **options)
            except (TypeError, qpsolvers.ParamError) as error:
                raise SolverError(
                    f"{self.solver} does not take the options {self.options}; check their names"
                ) from error
        if solution.found:  # x may be set even when it is not
            return np.array(solution.x)
        raise _diagnosed(IterationLimitError(f"{self.solver} stopped without a solution"), qp, lower, upper)


@registry.hookimpl
def fedctrl_backends() -> dict[str, type[Backend]]:
    return {"daqp": DAQP, "proxqp": ProxQP}


registry.register(sys.modules[__name__])


def resolve_backend(backend: str | Backend) -> Backend:
    """The back end that the user means: an object, a plugin's name, or else a qpsolvers name."""
    if isinstance(backend, Backend):
        return backend
    known = registry.offers("fedctrl_backends")
    if isinstance(backend, str):
        if backend in known:
            return registry.create("fedctrl_backends", backend, Backend)
        if backend in installed_solvers():
            return QPSolvers(backend)
    raise PluginError(
        f"Unknown backend {backend!r}. Choose from {list(dict.fromkeys([*known, *installed_solvers()]))}, "
        "pass an instance of fedctrl.Backend, or install the solver or plugin that offers it."
    )


class Absent(Backend):
    """Stands for a saved back end that is not installed, so that the file opens and no other solver slips in."""

    def __init__(self, saved: Document, reason: str) -> None:
        self.saved, self.reason = saved, reason

    def setup(self, qp: QP) -> Solve:
        return self.refuse

    def refuse(self, *_: Any) -> NoReturn:
        raise PluginError(f'The saved back end is not here. {self.reason} Or assign ctrl.backend = "daqp".')
