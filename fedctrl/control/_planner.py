"""What turns a state into a plan. A planner holds a solver's workspace and the present references, but no memory."""

import math
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from fedctrl.base import checks as check
from fedctrl.base.checks import Array
from fedctrl.base.errors import ArgumentError
from fedctrl.base.parallel import one_blas_thread
from fedctrl.control._backends import Absent, Backend, Solver
from fedctrl.control._design import Design, References, softened
from fedctrl.control._dynamics import Dynamics
from fedctrl.control._frozen_step import FrozenStep
from fedctrl.control._law import LinearSolution
from fedctrl.control._limits import LimitWatch, Situation
from fedctrl.control._plan import Origin, Plan
from fedctrl.control._relinearized import RelinearizedHorizon
from fedctrl.control._target import after_losing, target_layer, tracked

FLOAT = np.dtype(float)

_CLEAR = 1e-9  # room that rounding cannot use up, in standard deviations
_OPEN = 1e200  # stands for infinite room, since BLAS may multiply an infinity by zero
_COPIES = 7  # of the window's linear map that a set-up holds at its peak, as measured
_SMALL = 100e6  # bytes that are not worth asking about


class LinearHorizon:
    """The tuned path: a law, evaluated with one matrix–vector product, and with a QP only where a limit is active.

    That product gives the *outcome* of x*: [planned inputs, room below each upper bound, room above each lower].
    """

    def __init__(self, step: FrozenStep, backend: Backend) -> None:
        self._law = law = step.law
        self.limits, planned = law.limits, law.planned_variables

        # The outcome's last column meets the state's 1. It holds all that changes seldom: references and bounds.
        self._gain = np.asfortranarray(self._as_outcome(law.state_gain))
        self._seldom, self._state_constant = self._gain[:, -1], self._gain[:, -1].copy()
        self._outcome = np.empty(len(self._gain))
        self._u, self._room = self._outcome[: planned.size].reshape(planned.shape), self._outcome[planned.size :]
        self._held_gain = self._as_outcome(law.held_reference_gain())
        self._held_y_gain = np.asfortranarray(self._held_gain[:, -step.design.signals.n_y :])
        if law.limits.sections or len(law.A) or law.nonnegative or step.design.held_inputs:
            self._solver = Solver(backend, law.P, law.q, law.A, law.price, law.curvature)
        self.take_bounds(step, Situation())

    def _as_outcome(self, values: Array) -> Array:
        """What these values of the variables and rows add to the outcome."""
        inputs = values[self._law.planned_variables].T * self._law.input_scale[:, None]
        return np.concatenate([inputs.T.reshape(-1, *values.shape[1:]), -values, values])

    def take_bounds(self, step: FrozenStep, situation: Situation) -> None:
        """Take the limits as they stand in this step. The references must be taken anew after that."""
        self._input_limits, self._bounds = step.input_limits, self._law.bounds(step.design, situation)
        room = np.append(self._bounds[1], -self._bounds[0])
        centres = np.tile(self._law.input_centre, len(self._u))
        self._constant = self._state_constant + np.append(centres, np.minimum(room, _OPEN))
        self._held_constant = self._constant + self._held_gain[:, 0]
        self._openings = np.where(room < _OPEN, 0.0, np.inf)

    def take_references(self, references: References) -> None:
        y_ref, u_ref, d, price = references
        self._unlimited = LinearSolution(self._law, self._bounds, references)
        if len(y_ref) == 1 and u_ref is None and d is None and price is None:
            np.add(self._held_constant, self._held_y_gain.dot(y_ref[0]), out=self._seldom)
        else:
            values = self._law.reference_gain @ self._law.reference_vector(references)
            np.add(self._constant, self._as_outcome(values), out=self._seldom)

    def solve(self, state: Array, guess: Array | None) -> tuple[Array, str, LinearSolution]:
        """The planned inputs, their status, and the solution behind them. It needs no guess."""
        self._gain.dot(state, self._outcome)
        room = self._room
        if room.item(room.argmin()) > _CLEAR:
            return self._u.copy(), "optimal", self._unlimited

        law, room = self._law, room + self._openings
        delta = self._solver.solve(room)
        u, status = self._u + law.input_scale * delta.take(law.planned_variables), self._solver.status(delta, room)
        self._input_limits.enforce(u, state, status)
        return u, status, LinearSolution(law, self._bounds, self._unlimited.references, delta)


def _horizon(step: FrozenStep, backend: Backend) -> LinearHorizon | RelinearizedHorizon:
    return LinearHorizon(step, backend) if step.dynamics.is_linear else RelinearizedHorizon(step, backend)


class Planner:
    """Gives the horizon's problem its references and its bounds: the user's, or for a target, service and `risk`."""

    @one_blas_thread()
    def __init__(self, step: FrozenStep, backend: Backend) -> None:
        self.step, self._backend, self._with_inputs = step, backend, _WithInputs(backend)
        with _enough_memory(step.dynamics, step.design):
            self._horizon = _horizon(step, backend)
            self._optimizer = target_layer(step.dynamics, step.design, step.running)
        if self._optimizer and not step.design.out_of_service:
            self._optimizer.require_a_cheapest_point()
        self._is_steered = bool(self._optimizer or step.design.held_inputs)
        self._situation = Situation()
        self._key: Any = None  # of the references that are taken

    def aim(self, y_ref: Any, u_ref: Any, d: Array | None, price: Array | None) -> References:
        """Take the user's references, and a checked forecast and prices. If they are refused, the old ones stay."""
        key: Any = y_ref
        if type(y_ref) is np.ndarray and y_ref.dtype is FLOAT:
            key = y_ref.tobytes(), y_ref.shape
        elif type(y_ref) is not float:
            key = _fingerprint(y_ref, "y_ref")
        if not (u_ref is None and d is None and price is None):
            others = (("u_ref", u_ref), ("d", d), ("price", price))
            key = key, *(None if value is None else _fingerprint(value, name) for name, value in others)
        if key != self._key:
            if isinstance(self._backend, Absent):
                self._backend.refuse()
            self.take(References(*_checked_references(y_ref, u_ref, self.step.design), d, price))
            self._key = key
        return self._references

    def take(self, references: References) -> None:
        """Take references that are already checked. It must follow `take_limits`, before the next plan."""
        self._references, self._key = references, None
        self._origin = Origin(self.step, self._with_inputs, references, references)
        if not self._optimizer:
            self._horizon.take_references(references)

    def can_take_limits(self, design: Design) -> bool:
        return self._horizon.limits.allow_for(design)

    def take_limits(self, design: Design) -> None:
        """Take the values of the limits from `design`, whose kinds and matrices are the same as before."""
        self.step, self._key = self.step.with_limits(design), None
        self._horizon.take_bounds(self.step, self._situation)
        if self._optimizer:
            self._optimizer.take_limits(design)
        vars(self).pop("watch", None)

    @cached_property
    def watch(self) -> LimitWatch:
        """On the limits that have the margins for `risk`."""
        is_range = self.step.design.Q_range is not None
        return LimitWatch((self._optimizer if self._optimizer and is_range else self._horizon).limits, self.step.design)

    def plan(
        self,
        state: Array,
        guess: Array | None = None,
        caution: tuple[float, ...] = (),
        last_target: Array | None = None,
    ) -> Plan:
        """The optimal plan from the finite state [t_ini past samples, this sample, load, 1]. The rest is the loop's."""
        if not (self._is_steered or caution or self._situation.caution):
            u, status, solution = self._horizon.solve(state, guess)
            return Plan(u, status, solution, state.tobytes(), self._origin)

        step, references, steady = self.step, self._references, None
        situation = step.situation(state[(step.dynamics.t_ini - 1) * step.design.signals.width :], caution)
        if self._optimizer:
            target = self._optimizer.optimum(state, references, situation, last_target)
            references, steady = tracked(references, target, step.design), np.concatenate((target.u, target.y))
            if step.design.Q_range is not None:  # the target has the margins
                situation = Situation(situation.held, given_up=tuple(target.y.tolist()) if target.relaxed else ())
        if is_new := situation != self._situation:
            self._situation = situation
            self._horizon.take_bounds(step, situation)
        if is_new or self._optimizer:
            self._horizon.take_references(references)

        u, status, solution = self._horizon.solve(state, guess)
        for j, value in situation.held:  # exactly, so that it does not creep
            u[:, j] = min(max(value, step.input_limits.sides[j][0]), step.input_limits.sides[j][1])
        origin = Origin(step, self._with_inputs, self._references, references, caution, last_target, steady)
        return Plan(u, "relaxed" if situation.given_up else status, solution, state.tobytes(), origin)


def _checked_references(y_ref: Any, u_ref: Any, design: Design) -> tuple[Array, Array | None]:
    signals, y = design.signals, check.numbers(y_ref, "y_ref")
    if y.shape == (signals.n_y,) and math.isfinite(sum(y.tolist())):  # the usual case, without the cost of the rest
        y = y[None].copy()
    else:
        is_held = y.shape in ((), (1,), (1, signals.n_y))
        y = check.finite(check.schedule(y, "y_ref", 1 if is_held else design.horizon, signals.n_y), "y_ref")
    u = None if u_ref is None else check.finite(check.schedule(u_ref, "u_ref", design.horizon, signals.n_u), "u_ref")
    return y, u


def _fingerprint(value: Any, name: str) -> tuple[bytes, tuple[int, ...]]:
    """Equal for equal values, even if the user's array is changed in place."""
    array = check.numbers(value, name)
    return array.tobytes(), array.shape


class _WithInputs:
    """Solves a plan's problem for inputs of the user's, which need not keep the blocks and the hard limits."""

    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self._horizon: LinearHorizon | RelinearizedHorizon | None = None

    def __call__(self, origin: Origin, state: Array, u: Array) -> Any:
        design = replace(origin.step.design.tracking(), blocks=None).changed(u_bounds=(u, u))
        step = FrozenStep(origin.step.dynamics, design, origin.step.running)
        if self._horizon is None:
            limits = step.statement.constraints
            limits[:] = [limit for limit in limits if limit.soft or limit.name == "u_bounds"]
            self._horizon = _horizon(step, self._backend)
        self._horizon.take_bounds(step, Situation())
        self._horizon.take_references(origin.tracked)
        return self._horizon.solve(state, None)[2].at(state)


class Setup:
    """The planners of a controller. Each is built when it is first needed."""

    def __init__(self, dynamics: Dynamics, design: Design, backend: Backend) -> None:
        self.dynamics, self.design, self.backend = dynamics, design, backend
        self._after_losses: dict[tuple[int, ...], Setup] = {}

    @cached_property
    def for_solve(self) -> Planner:
        """That of `solve`, which knows only the past samples."""
        return Planner(FrozenStep(self.dynamics, self.design, running=False), self.backend)

    @cached_property
    def for_step(self) -> Planner:
        """That of `step`, which also knows this sample's outputs and a load."""
        return Planner(FrozenStep(self.dynamics, self.design), self.backend)

    @cached_property
    def for_way_back(self) -> Planner:
        """As `for_step`, with the limits on the outputs made soft: it leads back to where those can be kept."""
        return Planner(FrozenStep(self.dynamics, softened(self.design)), self.backend)

    def after_losing(self, outputs: tuple[int, ...]) -> "Setup":
        """The set-up that goes on without these outputs' readings."""
        if outputs and outputs not in self._after_losses:
            design = after_losing(self.dynamics, self.design, outputs)
            self._after_losses[outputs] = Setup(self.dynamics, design, self.backend)
        return self._after_losses.get(outputs, self)

    def take_limits(self, design: Design) -> None:
        """Take the values of the limits from `design` in place, which is quick."""
        self.design = replace(self.design, limits=design.limits)
        planners = {name: part for name, part in vars(self).items() if isinstance(part, Planner)}
        for name, planner in planners.items():
            if planner.can_take_limits(design):
                planner.take_limits(design)
            else:
                delattr(self, name)  # it is built anew when it is next needed
        for setup in self._after_losses.values():
            setup.take_limits(design)


@contextmanager
def _enough_memory(dynamics: Dynamics, design: Design) -> Iterator[None]:
    """Refuse a set-up that cannot fit, and give one that runs out of memory all the same a remedy."""
    signals, horizon = dynamics.signals, dynamics.horizon
    entries = (dynamics.t_ini + horizon) * signals.width
    limit_rows = sum(limit.lower.size for limit in design.limits.values())
    variables = (design.block_of_step[-1] + 1) * signals.n_u + horizon * signals.n_y * bool(design.regularizer)
    needed = 8.0 * (entries + variables) * (_COPIES * entries + 3 * limit_rows)
    try:
        if needed > _SMALL and needed > _bytes_available():
            raise MemoryError
        yield
    except MemoryError:
        raise ArgumentError(
            f"Setting up horizon={horizon} on {signals.width} signals needs about {needed / 1e9:.1f} GB of memory, "
            "which is not there. Use a longer sample time and a shorter horizon, or fewer free inputs with blocks=."
        ) from None


def _bytes_available() -> float:
    """The least of the machine's memory and this process's limit, where the system tells."""
    available = float("inf")
    if sys.platform != "win32":
        import resource

        with suppress(ValueError, OSError):
            available = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
        limit = resource.getrlimit(resource.RLIMIT_AS)[0]
        if limit != resource.RLIM_INFINITY:
            available = min(available, limit)
    return available
