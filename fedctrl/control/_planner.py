"""What turns a state into a plan. A planner holds a solver's workspace and the present references, but no memory."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from fedctrl.base.checks import Array, frozen
from fedctrl.base.errors import InfeasibleError
from fedctrl.base.linalg import RANK_TOLERANCE
from fedctrl.control._actuators import InputLimits
from fedctrl.control._arguments import FLOAT, References, checked_references, fingerprint
from fedctrl.control._backend import QP, TOLERANCE, Backend, Solver, broken_answer, with_advice
from fedctrl.control._backends import Absent
from fedctrl.control._design import Design
from fedctrl.control._dynamics import Dynamics
from fedctrl.control._formulation import Formulation
from fedctrl.control._law import Law, Optimum, condense
from fedctrl.control._plan import Plan


class Planner(ABC):
    def __init__(self, dynamics: Dynamics, design: Design, backend: Backend) -> None:
        self.dynamics, self.backend = dynamics, backend
        self.input_limits = InputLimits(dynamics, design)
        start = (dynamics.t_ini - 1) * dynamics.signals.width
        self.last_input = slice(start, start + dynamics.signals.n_u)
        """Where the input last applied lies in the state."""
        self.references = References(dynamics.centre[None, dynamics.outputs])
        self._key: Any = None

    def aim(self, y_ref: Any, u_ref: Any, d: Array | None, price: Array | None) -> References:
        """Take the user's references, and a checked forecast and prices. If they are refused, the old ones stay."""
        key: Any = y_ref
        if type(y_ref) is np.ndarray and y_ref.dtype is FLOAT:
            key = y_ref.tobytes(), y_ref.shape
        elif type(y_ref) is not float:
            key = fingerprint(y_ref, "y_ref")
        if not (u_ref is None and d is None and price is None):
            others = (("u_ref", u_ref), ("d", d), ("price", price))
            key = key, *(None if value is None else fingerprint(value, name) for name, value in others)
        if key != self._key:
            if isinstance(self.backend, Absent):
                self.backend.refuse()
            self.references = checked_references(self.dynamics.signals, self.dynamics.horizon, y_ref, u_ref, d, price)
            self._key = key
            self._take_references()
        return self.references

    @abstractmethod
    def plan(self, state: Array, guess: Array | None = None) -> Plan:
        """The optimal plan from the finite state [t_ini past samples, this sample, load, 1].

        `guess` is the last step's plan as horizon × (inputs, outputs), for a planner that starts from it.
        """

    @abstractmethod
    def take_limits(self, design: Design) -> None:
        """Take the values of the limits from `design`, whose kinds and matrices are the same as before."""

    @abstractmethod
    def _take_references(self) -> None:
        """Prepare for new `references`."""


# --- The tuned path: a law, evaluated with one matrix–vector product, and with a QP only where a limit is active.


_CLEAR = 1e-9  # room that rounding cannot use up, in standard deviations
_OPEN = 1e200  # stands for infinite room, since BLAS may multiply an infinity by zero


class LinearPlanner(Planner):
    """Its product gives the *outcome* of x*: [planned inputs, room below each upper bound, room above each lower]."""

    def __init__(self, problem: Formulation, dynamics: Dynamics, design: Design, backend: Backend) -> None:
        super().__init__(dynamics, design, backend)
        law, optimum = condense(problem, dynamics, design)
        self.readout = Readout(dynamics, problem, optimum, law)
        self._shape, self._inputs = law.planned_variables.shape, law.planned_variables.size

        # The outcome's last column meets the state's 1. It holds all that changes seldom: references and bounds.
        self._gain = np.asfortranarray(self._as_outcome(law.state_gain))
        self._state_constant = self._gain[:, -1].copy()
        self._seldom = self._gain[:, -1]
        self._outcome = np.empty(len(self._gain))
        self._u, self._room = self._outcome[: self._inputs].reshape(self._shape), self._outcome[self._inputs :]
        self._held_gain = self._as_outcome(law.held_reference_gain())
        self._held_y_gain = np.asfortranarray(self._held_gain[:, -dynamics.signals.n_y :])

        variables, count = len(law.P), len(law.P) + len(law.A)
        reached = np.asarray(law.A.any(axis=1))
        is_hard = np.append(np.ones(variables, bool), np.isinf(law.price))
        in_qp = np.append(np.ones(variables, bool), reached)
        self._qp_size = int(in_qp.sum())
        self._qp_rooms = np.flatnonzero(np.tile(in_qp, 2))
        self._hard_rooms = np.flatnonzero(np.tile(is_hard & in_qp, 2))
        self._unreached_hard_rooms = np.flatnonzero(np.tile(is_hard & ~in_qp, 2))
        self._signs = np.repeat([1.0, -1.0], self._qp_size)
        if law.limits.sections or count > variables or law.nonnegative:
            self._effect = np.asfortranarray(self._as_outcome(np.concatenate([np.eye(variables), law.A])))
            self._solver = Solver(backend, _qp(law, reached))
        self._take_bounds()

    @property
    def law(self) -> Law:
        return self.readout.law

    def _as_outcome(self, values: Array) -> Array:
        """What these values of the variables and rows add to the outcome."""
        law = self.law
        inputs = values[law.planned_variables].T * law.input_scale[:, None]
        return np.concatenate([inputs.T.reshape(self._inputs, *values.shape[1:]), -values, values])

    def take_limits(self, design: Design) -> None:
        self.input_limits = InputLimits(self.dynamics, design)
        self.readout = replace(self.readout, law=replace(self.law, limits=self.law.limits.with_values(design.limits)))
        self._take_bounds()
        self._key = None  # the next aim brings the gain up to date
        if self.references.d is not None or not self.dynamics.signals.n_d:
            self._take_references()

    def _take_bounds(self) -> None:
        lower, upper = self.law.bounds()
        rooms = np.append(upper, -lower)
        centres = np.tile(self.law.input_centre, self._shape[0])
        self._constant = self._state_constant + np.append(centres, np.minimum(rooms, _OPEN))
        self._held_constant = self._constant + self._held_gain[:, 0]
        self._openings = np.where(rooms < _OPEN, 0.0, np.inf)[self._qp_rooms] * self._signs

    def _take_references(self) -> None:
        y_ref, u_ref, d, price = self.references
        if len(y_ref) == 1 and u_ref is None and d is None and price is None:
            np.add(self._held_constant, self._held_y_gain.dot(y_ref[0]), out=self._seldom)
        else:
            values = self.law.reference_gain @ self.law.reference_vector(self.references)
            np.add(self._constant, self._as_outcome(values), out=self._seldom)

    def plan(self, state: Array, guess: Array | None = None) -> Plan:
        self._gain.dot(state, self._outcome)
        room = self._room
        if room.item(room.argmin()) > _CLEAR:
            return Plan(self._u.copy(), "optimal", self.readout, (state.tobytes(), self.references, None))

        if len(self._unreached_hard_rooms) and room[self._unreached_hard_rooms].min() < -TOLERANCE:
            raise with_advice(InfeasibleError("an output breaks a bound before any input acts"))
        bounds = room.take(self._qp_rooms)
        bounds *= self._signs
        bounds += self._openings
        delta, tolerance = self._solver.solve(bounds[self._qp_size :], bounds[: self._qp_size])

        # The back end's answer is believed only if it keeps the hard bounds.
        self._outcome += self._effect.dot(delta)
        status = "optimal"
        if room.item(room.argmin()) < -TOLERANCE:
            hard_room = room.take(self._hard_rooms)
            if hard_room.item(hard_room.argmin()) < -tolerance:
                raise broken_answer()
            room.put(self._hard_rooms, 0.0)
            status = "relaxed" if room.item(room.argmin()) < -TOLERANCE else "optimal"
        u = self._u.copy()
        self.input_limits.enforce(u, state[self.last_input])
        return Plan(u, status, self.readout, (state.tobytes(), self.references, delta))


def _qp(law: Law, reached: Array) -> QP:
    """The law's QP, without the rows that no input reaches."""
    A, price, curvature = frozen(law.A[reached]), frozen(law.price[reached]), frozen(law.curvature[reached])
    return QP(law.P, law.q, A, price, curvature) if np.isfinite(price).any() else QP(law.P, law.q, A)


# --- The parts of a linear plan that a step does not need: its outputs, its cost and its Hankel weights.


Case: TypeAlias = tuple[bytes, References, Array | None]
"""The loop's state, as bytes since those are the quickest copy; the references; and δ, if a QP was solved."""


@dataclass(frozen=True, eq=False)
class Readout:
    dynamics: Dynamics
    problem: Formulation
    optimum: Optimum
    law: Law

    def outputs(self, case: Case) -> Array:
        return (self.problem.y @ self._point(case)).reshape(self.dynamics.horizon, -1)

    def cost(self, case: Case) -> float:
        problem, point = self.problem, self._point(case)
        cost = np.sum((problem.squares @ point) ** 2) + problem.linear @ point
        cost += problem.nonnegative_prices @ point[len(point) - self.law.nonnegative :]
        if problem.columns.price.size:
            cost += point[problem.columns.price.ravel()] @ (problem.u @ point)

        variables, rows = len(self.law.P), len(problem.rows)
        lower, upper = (side[variables : variables + rows] for side in self.law.bounds())
        soft = violation_cost(problem.rows @ point, lower, upper, self.law.price[:rows], self.law.curvature[:rows])
        return float(cost + 2 * self.optimum.unit * soft)

    def hankel_weights(self, case: Case) -> Array:
        problem, hankel = self.problem, self.dynamics.hankel
        if problem.g is not None:
            return problem.g @ self._point(case)
        if hankel is None or problem.hankel_column is None:
            return np.empty(0)
        # The smallest g with H g = column is Hᵀ (H Hᵀ)⁺ column.
        column = (problem.hankel_column @ self._point(case))[self._hankel_rows]
        dual = self._inverse_factor @ (self._inverse_factor.T @ column)
        return np.concatenate([block[:, self._hankel_rows] @ dual for block in hankel.columns()])

    def _point(self, case: Case) -> Array:
        """The scaled parameters and the variables: what the formulation's maps are evaluated at."""
        state, references, delta = case
        parameters = np.append(np.frombuffer(state), self.law.reference_vector(references))
        parameters = (parameters - self.problem.centre) / self.problem.scale
        variables = self.optimum.gain @ parameters
        if delta is not None:
            variables += self.optimum.lift @ delta
        return np.append(parameters, variables)

    @property
    def _hankel_rows(self) -> slice:
        """The row of ones counts only around an operating point."""
        return slice(0 if self.dynamics.affine else 1, None)

    @cached_property
    def _inverse_factor(self) -> Array:
        assert self.dynamics.hankel is not None
        return np.linalg.pinv(self.dynamics.hankel.factor[:, self._hankel_rows], RANK_TOLERANCE)


def violation_cost(values: Array, lower: Array, upper: Array, price: Array, curvature: Array) -> float:
    """What broken soft rows add to a QP's cost, less the solver's tolerance, which at their price would show."""
    excess = np.maximum(lower - values, values - upper)
    broken = np.isfinite(price) & (excess > TOLERANCE)
    return float(price[broken] @ excess[broken] + curvature[broken] @ excess[broken] ** 2 / 2)
