"""What turns a state into a plan. A planner holds a solver's workspace and the present references, but no memory."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from operator import le
from typing import Any

import numpy as np

from fedctrl.base.checks import Array, frozen
from fedctrl.base.errors import InfeasibleError
from fedctrl.base.linalg import RANK_TOLERANCE
from fedctrl.control._arguments import FLOAT, References, checked_references, fingerprint
from fedctrl.control._backends import QP, TOLERANCE, Absent, Backend, Solver, broken_answer, with_advice
from fedctrl.control._design import Design, stated
from fedctrl.control._dynamics import Dynamics
from fedctrl.control._instruments import LARGEST, InputLimits
from fedctrl.control._law import Formulation, Law, Optimum, condense
from fedctrl.control._limits import Limits, Situation
from fedctrl.control._plan import Answers, Case, Origin, Plan, Target
from fedctrl.control._target import Optimizer


class Planner(ABC):
    limits: Limits

    def __init__(self, dynamics: Dynamics, design: Design, backend: Backend, answers: Answers) -> None:
        self.dynamics, self.backend = dynamics, backend
        self.input_limits = InputLimits(dynamics, design)
        start = (dynamics.t_ini - 1) * dynamics.signals.width
        self.last_input = slice(start, start + dynamics.signals.n_u)
        """Where the input last applied lies in the state."""
        self.references = References(dynamics.centre[None, dynamics.outputs])
        self.caution: tuple[float, ...] = ()
        """For each output, the factor on its margins that the loop has learnt."""
        self.last_target: Array | None = None
        """The inputs and outputs of the steady state that the last plan tracked."""
        self._origin = Origin(answers, self.references)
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
            self.take(checked_references(self.dynamics.signals, self.dynamics.horizon, y_ref, u_ref, d, price))
            self._key = key
        return self.references

    def take(self, references: References) -> None:
        """Take references that are already checked."""
        self.references, self._key = references, None
        self._origin = Origin(self._origin.answers, references)
        self._take_references()

    def take_limits(self, design: Design, answers: Answers) -> None:
        """Take the values of the limits from `design`, whose kinds and matrices are the same as before."""
        self.input_limits = InputLimits(self.dynamics, design)
        self._origin = Origin(answers, self.references)
        self.use_limits(self.limits.with_values(design.limits))

    def past_a_limit(self, y: list[float]) -> list[bool]:
        """For each output, whether this measurement breaks a limit that it has a part in. Empty if none does."""
        return []

    @abstractmethod
    def plan(self, state: Array, guess: Array | None = None) -> Plan:
        """The optimal plan from the finite state [t_ini past samples, this sample, load, 1].

        `guess` is the last step's plan as horizon × (inputs, outputs), for a planner that starts from it.
        """

    @abstractmethod
    def use_limits(self, limits: Limits) -> None:
        """Take these `limits`, which differ from the last only in their values or their situation."""

    @abstractmethod
    def _take_references(self) -> None:
        """Prepare for new `references`."""


# --- The tuned path: a law, evaluated with one matrix–vector product, and with a QP only where a limit is active.


_CLEAR = 1e-9  # room that rounding cannot use up, in standard deviations
_OPEN = 1e200  # stands for infinite room, since BLAS may multiply an infinity by zero


class LinearPlanner(Planner):
    """Its product gives the *outcome* of x*: [planned inputs, room below each upper bound, room above each lower]."""

    def __init__(
        self, problem: Formulation, dynamics: Dynamics, design: Design, backend: Backend, answers: Answers
    ) -> None:
        super().__init__(dynamics, design, backend, answers)
        law, optimum = condense(problem, dynamics, design)
        self.readout, self.limits = Readout(dynamics, problem, optimum, law), law.limits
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
        if law.limits.sections or count > variables or law.nonnegative or design.held_inputs:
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

    def use_limits(self, limits: Limits) -> None:
        self.readout, self.limits = replace(self.readout, law=replace(self.law, limits=limits)), limits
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
            return Plan(self._u.copy(), "optimal", self.readout, (state.tobytes(), self.references, None), self._origin)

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
        self.input_limits.enforce(u, state[self.last_input], status)
        return Plan(u, status, self.readout, (state.tobytes(), self.references, delta), self._origin)


def _qp(law: Law, reached: Array) -> QP:
    """The law's QP, without the rows that no input reaches."""
    A, price, curvature = frozen(law.A[reached]), frozen(law.price[reached]), frozen(law.curvature[reached])
    return QP(law.P, law.q, A, price, curvature) if np.isfinite(price).any() else QP(law.P, law.q, A)


# --- The layer above the horizon's planner.


class SteeredPlanner(Planner):
    """Gives a planner its references and its limits at each step: for a target, for held inputs, and for `risk`."""

    def __init__(self, planner: Planner, design: Design, answers: Answers, running: bool) -> None:
        super().__init__(planner.dynamics, design, planner.backend, answers)
        self.planner, self._design, self._held = planner, design, design.held_inputs
        self._optimizer = target_layer(self.dynamics, design, running)
        if self._optimizer and not design.out_of_service:
            self._optimizer.require_a_cheapest_point()
        self.use_limits(planner.limits)

    def take_limits(self, design: Design, answers: Answers) -> None:
        super().take_limits(design, answers)
        self.planner.take_limits(design, answers)
        if self._optimizer:
            self._optimizer.take_limits(design)

    def use_limits(self, limits: Limits) -> None:
        self.limits = limits
        vars(self).pop("_ranges", None)
        vars(self).pop("_box", None)

    def _take_references(self) -> None:
        if not self._optimizer:
            self.planner.take(self.references)

    def plan(self, state: Array, guess: Array | None = None) -> Plan:
        if not (self._optimizer or self._held or self.caution or self.planner.limits.situation.caution):
            return self.planner.plan(state, guess)
        planner, last, is_range = self.planner, state[self.last_input], self._design.Q_range is not None
        situation = Situation(tuple((j, last.item(j)) for j in self._held), self.caution)
        target = self._optimizer and self._optimizer.optimum(state, self.references, situation, self.last_target)
        if target:
            planner.take(tracked(self.references, target, self._design))
        if target and is_range:
            situation = Situation(situation.held, given_up=tuple(target.y.tolist()) if target.relaxed else ())
        if situation != planner.limits.situation:
            planner.use_limits(replace(planner.limits, situation=situation))

        plan = planner.plan(state, guess)
        for j, value in situation.held:  # exactly, so that it does not creep
            plan.u[:, j] = min(max(value, self.input_limits.sides[j][0]), self.input_limits.sides[j][1])
        if target and target.relaxed and is_range:
            plan.status = "relaxed"
        answers, steady = self._origin.answers, np.concatenate((target.u, target.y)) if target else None
        plan._origin = Origin(answers, self.references, self.caution, self.last_target, steady)
        return plan

    def past_a_limit(self, y: list[float]) -> list[bool]:
        """Noise spreads the measurements wider than the true output, so they get that much more room."""
        lowest, highest = self._box
        if all(map(le, lowest, y)) and all(map(le, y, highest)):
            return []
        matrix, lower, upper, margin, blur = self._ranges
        margin = margin * np.max((matrix != 0) * (self.caution or 1.0), axis=1)
        room = np.hypot(margin, blur) - margin
        is_missing = ~(np.abs(y) < LARGEST)
        values = matrix.dot(np.where(is_missing, 0.0, y))
        is_broken = ((values < lower - room) | (values > upper + room)) & ~matrix[:, is_missing].any(axis=1)
        return matrix[is_broken].any(axis=0).tolist()

    @cached_property
    def _box(self) -> tuple[list[float], list[float]]:
        """Outputs within this break no limit. It is empty if one is on a combination of them."""
        matrix, lower, upper, *_ = self._ranges
        if not np.isin(matrix, (0, 1)).all() or (matrix.sum(axis=1) > 1).any():
            return [np.inf], [-np.inf]
        lowest = np.where(matrix, lower[:, None], -np.inf).max(axis=0, initial=-np.inf)
        return lowest.tolist(), np.where(matrix, upper[:, None], np.inf).min(axis=0, initial=np.inf).tolist()

    @cached_property
    def _ranges(self) -> tuple[Array, ...]:
        """(F, lower, upper, margin, blur) of the limits on the outputs, each at the first step that has its margin."""
        is_range = self._design.Q_range is not None
        matrices, values = [np.empty((0, self.dynamics.signals.n_y))], [np.empty((4, 0))]
        for section in (self._optimizer if self._optimizer and is_range else self).limits.sections:
            if section.on_outputs is not None:
                matrix, first = np.unique(section.on_outputs, axis=0, return_index=True)
                matrices.append(matrix)
                values.append(np.array([section.lower, section.upper, section.margin, section.blur])[:, first])
        return np.vstack(matrices), *np.hstack(values)


def target_design(design: Design) -> Design | None:
    """The design of the steady state that the plan tracks, if it tracks one.

    Without `Q_range` one is needed only while a signal is out of service. It then does no more than to make the
    references ones that the other inputs can reach, with the least move.
    """
    if design.Q_range is not None:
        return design
    if not (design.out_of_service and design.offset_free):
        return None
    limits = {name: limit for name, limit in design.limits.items() if name.startswith("u")}
    return replace(design, limits=limits, terms=(), price=None, price_size=0.0)


def target_layer(dynamics: Dynamics, design: Design, running: bool) -> Optimizer | None:
    """`solve` has no last target to go on from, so it tracks the settled one."""
    steady = target_design(design)
    if steady is None:
        return None
    return Optimizer(stated(steady.limit_terms(), dynamics), dynamics, steady, settled=not running)


def tracked(references: References, target: Target, design: Design) -> References:
    """The references that lead to the target. A preview of a set point stands until it has reached its last value."""
    y_ref = target.y[None]
    if len(references.y) > 1:
        is_on_its_way = (references.y != references.y[-1]) & design.weight("Q").any(axis=0)
        y_ref = np.where(is_on_its_way, references.y, y_ref)
    price = references.price if design.Q_range is None else None
    return References(y_ref, target.u[None].repeat(design.horizon, axis=0), references.d, price)


# --- The parts of a linear plan that a step does not need: its outputs, its cost and its Hankel weights.


@dataclass(frozen=True, eq=False)
class Readout:
    """The last part of a case is δ, if a QP was solved."""

    dynamics: Dynamics
    problem: Formulation
    optimum: Optimum
    law: Law

    def inputs(self, case: Case) -> Array:
        return (self.problem.u @ self._point(case)).reshape(self.dynamics.horizon, -1)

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
