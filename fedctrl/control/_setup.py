"""All that follows from a predictor, a design and a back end. Each planner is built when it is first needed."""

from __future__ import annotations

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fedctrl.base.checks import Array
from fedctrl.base.errors import ArgumentError
from fedctrl.base.parallel import one_blas_thread
from fedctrl.base.signals import Signals
from fedctrl.control._arguments import References, continued
from fedctrl.control._backends import TOLERANCE, Backend
from fedctrl.control._design import Design, stated
from fedctrl.control._dynamics import Dynamics
from fedctrl.control._frozen_step import frozen_step
from fedctrl.control._law import Formulation, formulate
from fedctrl.control._limits import Situation
from fedctrl.control._loop import State
from fedctrl.control._plan import Case, Details, MoveExplanation, Origin, Target
from fedctrl.control._planner import LinearPlanner, Planner, SteeredPlanner, target_layer, tracked
from fedctrl.control._problem import Statement, are_equal
from fedctrl.control._relinearized import RelinearizedPlanner
from fedctrl.control._target import Optimizer, after_losing
from fedctrl.control._trajectories import required_hankel
from fedctrl.prediction import Model

_PLANNERS = "for_solve", "for_step", "for_way_back"


class Setup:
    def __init__(self, dynamics: Dynamics, design: Design, backend: Backend) -> None:
        self.dynamics, self.design, self.backend = dynamics, design, backend
        if design.regularizer:
            required_hankel(dynamics)
        self._after_losses: dict[tuple[int, ...], Setup] = {}

    def after_losing(self, outputs: tuple[int, ...]) -> Setup:
        """The set-up that goes on without these outputs' readings."""
        if not outputs:
            return self
        if outputs not in self._after_losses:
            design = after_losing(self.dynamics, self.design, outputs)
            self._after_losses[outputs] = Setup(self.dynamics, design, self.backend)
        return self._after_losses[outputs]

    @cached_property
    def for_solve(self) -> Planner:
        """The planner of `solve`, which knows only the past samples."""
        return self._planner(self.design, running=False)

    @cached_property
    def for_step(self) -> Planner:
        """The planner of `step`, which also knows this sample's outputs and a load."""
        return self._planner(self.design, running=True)

    @cached_property
    def for_way_back(self) -> Planner:
        """As `for_step`, with the limits on the outputs made soft: it leads back to where those can be kept."""
        return self._planner(softened(self.design), running=True)

    def changed(self, dynamics: Dynamics, design: Design, backend: Backend) -> Setup:
        """The set-up for other arguments. A change of λ_g alone reuses the formulation, so that a sweep is quick."""
        new = Setup(dynamics, design, backend)
        old_regularizer, planner = self.design.regularizer, vars(self).get("for_solve")
        if not (old_regularizer and design.regularizer and isinstance(planner, LinearPlanner)):
            return new
        others = (name for name in vars(design) if name not in ("regularizer", "limits"))
        is_same = dynamics is self.dynamics and all(getattr(design, n) is getattr(self.design, n) for n in others)
        is_same = is_same and list(map(id, design.limits.values())) == list(map(id, self.design.limits.values()))
        if is_same and (
            factor := _factor_between(*(stated([term], dynamics) for term in (old_regularizer, design.regularizer)))
        ):
            problem: Formulation = replace(planner.readout.problem, limits=planner.law.limits).reweighted(factor)
            answers = Inquiry(dynamics, design, backend, running=False)
            with one_blas_thread():
                vars(new)["for_solve"] = LinearPlanner(problem, dynamics, design, backend, answers)
        return new

    def take_limits(self, design: Design) -> bool:
        """Take other values for the limits, in place. False if their kinds or matrices differ, which needs a set-up."""
        old = self.design.limits
        if old.keys() != design.limits.keys():
            return False
        if not all(np.array_equal(old[name].matrix, limit.matrix) for name, limit in design.limits.items()):
            return False
        self.design = design
        for name in _PLANNERS:
            if name in vars(self):
                getattr(self, name).take_limits(
                    design, Inquiry(self.dynamics, design, self.backend, name != "for_solve")
                )
        for setup in self._after_losses.values():
            setup.take_limits(replace(setup.design, limits=design.limits))
        return True

    @one_blas_thread()
    def _planner(self, design: Design, running: bool) -> Planner:
        with enough_memory(self.dynamics, design):
            answers, tracking = Inquiry(self.dynamics, design, self.backend, running), design.tracking()
            planner = planner_of(stated(tracking.all_terms(), self.dynamics), answers, tracking)
            if design.Q_range is not None or design.out_of_service or (design.risk and running):
                return SteeredPlanner(planner, design, answers, running)
            return planner


def _factor_between(old: Statement, new: Statement) -> float | None:
    """By what the new regulariser multiplies the old one's weight on the whole of g, if that is all that it changes."""
    if old.needs_columns or new.needs_columns or old.linear + new.linear or old.constraints + new.constraints:
        return None
    if len(old.norms) != 1 or old.norms.keys() != new.norms.keys() or len(old.squares) != len(new.squares):
        return None
    (before,), (after,) = old.norms.values(), new.norms.values()
    is_same = all(map(are_equal, old.squares, new.squares))
    return after / before if is_same and 0 < before < np.inf and after < np.inf else None


def softened(design: Design) -> Design:
    """The design whose plan `step` follows where the hard limits on the outputs cannot be met."""
    return replace(design, soft_outputs=True, terminal_equality=False)


# --- Says beforehand if a problem is too large to set up on this machine.


_COPIES = 7  # of the window's linear map that a set-up holds at its peak, as measured
_SMALL = 100e6  # bytes that are not worth asking about


@contextmanager
def enough_memory(dynamics: Dynamics, design: Design) -> Iterator[None]:
    """Refuse a set-up that cannot fit, and give one that runs out of memory all the same a remedy."""
    needed = bytes_needed(dynamics, design)
    refusal = (
        f"Setting up horizon={dynamics.horizon} on {dynamics.signals.width} signals needs about "
        f"{needed / 1e9:.1f} GB of memory, which is not there. Use a longer sample time and a shorter horizon, "
        "or fewer free inputs with blocks=."
    )
    if needed > _SMALL and needed > _bytes_available():
        raise ArgumentError(refusal)
    try:
        yield
    except MemoryError:
        raise ArgumentError(refusal) from None


def bytes_needed(dynamics: Dynamics, design: Design) -> float:
    signals, horizon = dynamics.signals, dynamics.horizon
    entries = (dynamics.t_ini + horizon) * signals.width
    columns = entries + len(design.block_lengths) * signals.n_u + horizon * signals.n_y * bool(design.regularizer)
    limit_rows = sum(limit.lower.size for limit in design.limits.values())
    return 8.0 * columns * (_COPIES * entries + 3 * limit_rows)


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


# --- What a plan can be asked afterwards: where it heads, why it moves, and what other inputs would do.
#
# Each takes a problem of its own, which is set up when it is first needed, so that a step pays for none of them.


def planner_of(statement: Statement, answers: Inquiry, design: Design) -> Planner:
    """The planner of the horizon for this statement."""
    dynamics, backend = answers.dynamics, answers.backend
    if not dynamics.is_linear:
        return RelinearizedPlanner(statement, dynamics, design, backend, answers, answers.running)
    problem = formulate(statement, dynamics, design, running=answers.running)
    return LinearPlanner(problem, dynamics, design, backend, answers)


@dataclass(frozen=True, eq=False)
class Inquiry:
    """Answers for the plans of `step`, if `running`, or else for those of `solve`."""

    dynamics: Dynamics
    design: Design
    backend: Backend
    running: bool

    @property
    def signals(self) -> Signals:
        return self.dynamics.signals

    def _state(self, case: Case) -> State:
        state = State(self.signals, self.dynamics.t_ini)
        state.vector[:] = np.frombuffer(case[0])
        return state

    def _situation(self, state: State, origin: Origin) -> Situation:
        return Situation(tuple((j, state.u_past[-1, j]) for j in self.design.held_inputs), origin.caution)

    # --- Other inputs

    def with_inputs(self, u: Array, optimal: Array, case: Case) -> tuple[Details, Case] | None:
        """The best plan that has the inputs `u`. None if they are the `optimal` ones."""
        u = continued(np.asarray(u, float), len(optimal))
        if (np.abs(u - optimal) <= 100 * TOLERANCE * self.dynamics.scale[self.dynamics.inputs]).all():
            return None
        design, planner = self._given_inputs
        planner.take_limits(design.changed(u_bounds=(u, u)), self)
        planner.take(case[1])
        plan = planner.plan(self._state(case).vector)
        return plan._details, plan._case

    @cached_property
    def _given_inputs(self) -> tuple[Design, Planner]:
        """The same costs, without the blocks and the hard limits, which the user's inputs need not keep."""
        design = replace(self.design.tracking(), blocks=None).changed(u_bounds=(None, None))
        statement = stated(design.all_terms(), self.dynamics)
        statement.constraints = [limit for limit in statement.constraints if limit.soft or limit.name == "u_bounds"]
        return design, planner_of(statement, self, design)

    # --- The steady state

    @cached_property
    def _optimizer(self) -> Optimizer:
        return Optimizer(stated(self.design.limit_terms(), self.dynamics), self.dynamics, self.design, settled=True)

    def target(self, case: Case, origin: Origin) -> Target:
        state = self._state(case)
        return self._optimizer.optimum(state.vector, origin.references, self._situation(state, origin), origin.tracked)

    def active(self, first_input: Array, case: Case, origin: Origin) -> list[tuple[str, str]]:
        active = self.target(case, origin).active
        box = self.design.limits.get("u_bounds")
        if box and self.design.Q_range is None:
            near = 100 * TOLERANCE * self.dynamics.scale[self.dynamics.inputs]
            for side, bound in (("lower", box.lower[0]), ("upper", box.upper[0])):
                at_bound = np.setdiff1d(np.flatnonzero(np.abs(first_input - bound) <= near), self.design.held_inputs)
                active += [(self.signals.inputs[j], side) for j in at_bound]
        return list(dict.fromkeys(active))

    # --- Why it moved

    def explanation(self, first_input: Array, case: Case, origin: Origin) -> MoveExplanation:
        """Start from a plant at rest at the window's oldest sample, and add one cause after another."""
        dynamics, signals, actual = self.dynamics, self.signals, self._state(case)
        step = frozen_step(dynamics.predictor, self.design, actual.samples[-2], running=self.running)
        optimizer = target_layer(dynamics, self.design, self.running)
        state, oldest = State(signals, dynamics.t_ini), actual.samples[0]
        state.samples[:] = oldest
        if self.running and self.design.offset_free and step.observer.one_step is not None:
            state.load[:] = state.y - step.observer.one_step @ state.vector

        def move(references: References, situation: Situation, near: Array | None = origin.last_target) -> Array:
            """That of the law without limits, towards the target if there is one."""
            if optimizer:
                target = optimizer.optimum(state.vector, references, situation, near)
                references = tracked(references, target, self.design)
            return step.law.first_input(state.vector, references) - state.u_past[-1]

        given = origin.references
        forecast = None if given.d is None else np.tile(oldest[dynamics.disturbances], (dynamics.horizon, 1))
        references = given._replace(d=forecast)
        free_of_charge = references._replace(price=np.zeros((dynamics.horizon, signals.n_u)))
        limited = self._situation(state, origin)
        moves = {"set points": move(free_of_charge, limited._replace(is_unlimited=True), None)}
        moves["limits"] = move(free_of_charge, limited, None if self.design.price_size else origin.last_target)
        if self.design.price_size:
            moves["prices"] = move(references, limited)

        changes = actual.samples - oldest
        changes[-1, dynamics.inputs] = changes[-2, dynamics.inputs]
        for i, name in enumerate(signals.disturbances):
            assert forecast is not None and given.d is not None
            state.samples += _response(step.model, changes, [signals.n_u + i])
            forecast[:, i] = given.d[:, i]
            moves[f"{name} (measured)" if name in _CAUSES else name] = move(references, limited)
        limited = self._situation(actual, origin)
        state.samples += _response(step.model, changes, list(range(signals.n_u)))
        moves["earlier moves"] = move(references, limited)
        state.vector[:] = actual.vector
        moves["load"] = move(references, limited)

        parts = dict(zip(moves, np.diff(list(moves.values()), axis=0, prepend=0.0), strict=True))
        for part in parts.values():
            part[list(self.design.held_inputs)] = 0.0
            part[np.abs(part) < _ROUNDING * dynamics.scale[dynamics.inputs]] = 0.0
        del parts["limits"]  # they get the rest: what the target's have added, and what the horizon's take off
        parts["limits"] = first_input - actual.u_past[-1] - sum(parts.values())
        return MoveExplanation(signals.inputs, parts)


_ROUNDING = 1e-9
_CAUSES = "set points", "prices", "earlier moves", "load", "limits"


def _response(model: Model, changes: Array, drivers: list[int]) -> Array:
    """A window with only these drivers' `changes`, and the outputs' answer to them from rest."""
    order, n_y = model.order, model.signals.n_y
    window = np.zeros((order + len(changes), changes.shape[1]))
    window[order:, drivers] = changes[:, drivers]
    for t in range(order, len(window)):
        window[t, -n_y:] = model.coefficients[:, 1:] @ window[t - order : t + 1].ravel()[:-n_y]
    return window[order:]
