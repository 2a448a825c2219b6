"""What a plan can be asked afterwards: where it heads, why it moves, and what other inputs would do.

Each takes a problem of its own, which is set up when it is first needed, so that a step pays for none of them.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fedctrl.base.checks import Array
from fedctrl.base.signals import Signals
from fedctrl.control._arguments import References, continued
from fedctrl.control._backend import TOLERANCE, Backend
from fedctrl.control._design import Design, stated
from fedctrl.control._dynamics import Dynamics
from fedctrl.control._formulation import formulate
from fedctrl.control._frozen_step import frozen_step
from fedctrl.control._limits import Situation
from fedctrl.control._loop import State
from fedctrl.control._plan import Case, Details, MoveExplanation, Origin, Target
from fedctrl.control._planner import LinearPlanner, Planner, target_layer, tracked
from fedctrl.control._problem import Statement
from fedctrl.control._relinearized import RelinearizedPlanner
from fedctrl.control._target import Optimizer
from fedctrl.prediction import Model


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
        del parts["limits"]  # they get the rest: what the target's have added, and what the horizon's take off
        parts["limits"] = first_input - actual.u_past[-1] - sum(parts.values())
        return MoveExplanation(signals.inputs, parts)


_CAUSES = "set points", "prices", "earlier moves", "load", "limits"


def _response(model: Model, changes: Array, drivers: list[int]) -> Array:
    """A window with only these drivers' `changes`, and the outputs' answer to them from rest."""
    order, n_y = model.order, model.signals.n_y
    window = np.zeros((order + len(changes), changes.shape[1]))
    window[order:, drivers] = changes[:, drivers]
    for t in range(order, len(window)):
        window[t, -n_y:] = model.coefficients[:, 1:] @ window[t - order : t + 1].ravel()[:-n_y]
    return window[order:]
