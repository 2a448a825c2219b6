"""The answer to one control problem: the plan, the steady state that it heads for, and why it moves as it does."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from fedctrl.base import figures
from fedctrl.base.checks import Array
from fedctrl.base.errors import ArgumentError
from fedctrl.base.figures import Drawable, Figure
from fedctrl.base.results import Frame, Result, frame, html_card
from fedctrl.base.signals import Signals
from fedctrl.control._backends import TOLERANCE
from fedctrl.control._design import References
from fedctrl.control._dynamics import State, continued, roll_out
from fedctrl.control._frozen_step import FrozenStep
from fedctrl.control._limits import Situation
from fedctrl.control._target import Target, target_layer, tracked

_ROUNDING = 1e-9  # of an input's standard deviation
_CAUSES = "set points", "prices", "earlier moves", "load", "limits"


class Origin(NamedTuple):
    """What a plan was asked for."""

    step: FrozenStep
    with_inputs: Callable[["Origin", Array, Array], Any]
    """From this, the state and other inputs, the best solution that has those."""
    references: References
    tracked: References
    """The user's references, and those that the plan follows, which may be its target's."""
    caution: tuple[float, ...] = ()
    last_target: Array | None = None
    target: Array | None = None
    """The inputs and outputs of the last step's target and of this one's, if the plan tracks one."""


class Plan(Drawable):
    """What :meth:`DeePCController.solve` returns. Row 0 belongs to time t.

    All but `u` is computed on demand. If you change `u`, then `y`, `cost` and `g` are those of your inputs.
    """

    u: Array
    """The inputs, horizon × inputs. Apply ``u[0]``."""
    status: str
    """``"optimal"``, or ``"relaxed"`` if it breaks a soft limit. A failed solve gives no Plan."""

    def __init__(self, u: Array, status: str, solution: Any, state: bytes, origin: Origin) -> None:
        self.u, self.status = u, status
        self._solution = solution  # solution.at(state) has the optimal u, y, cost and g
        self._state, self._origin = state, origin  # bytes are the quickest copy

    @property
    def _signals(self) -> Signals:
        return self._origin.step.design.signals

    def _is_near(self, u: Array, other: Array) -> Array:
        """Marks the inputs that are the same but for a solver's tolerance."""
        return np.abs(u - other) <= 100 * TOLERANCE * self._origin.step.dynamics.scale[: self._signals.n_u]

    def _optimal(self) -> Any:
        """The solution as it was found, whatever has been done to `u` since."""
        return self._solution.at(np.frombuffer(self._state))

    def _evaluated(self) -> Any:
        state, optimal = np.frombuffer(self._state), self._optimal()
        u = continued(np.asarray(self.u, float), len(optimal.u))
        return optimal if self._is_near(u, optimal.u).all() else self._origin.with_inputs(self._origin, state, u)

    @property
    def y(self) -> Array:
        """The predicted outputs, horizon × outputs."""
        return self._evaluated().y

    @property
    def cost(self) -> float:
        """The value of the objective, with the regulariser, the prices and the cost of any violation.

        Under `Q_range` it is the cost of tracking the :attr:`target`.
        """
        return self._evaluated().cost

    @property
    def g(self) -> Array:
        """The weight of each Hankel column: of the record's windows, or under pooling of the square factor.

        Without a regulariser it is the smallest g that gives the planned trajectory, or comes nearest to it.
        A predictor without a Hankel matrix has none.
        """
        return self._evaluated().g

    @cached_property
    def target(self) -> Target:
        """The steady-state optimum, ``target.u`` and ``target.y``. Under `Q_range` the plan heads for it."""
        origin, state = self._origin, self._window()
        situation = origin.step.situation(state.u_past[-1], origin.caution)
        return origin.step.settled.optimum(state.vector, origin.references, situation, origin.target)

    def _window(self) -> State:
        state = State(self._origin.step.dynamics)
        state.vector[:] = np.frombuffer(self._state)
        return state

    @property
    def active(self) -> list[tuple[str, str]]:
        """The limits that bind at the :attr:`target`, such as ``[("FAN", "lower"), ("SAT", "upper")]``.

        Without `Q_range`, an input that is at its bound now is listed too.
        """
        active, design = list(self.target.active), self._origin.step.design
        if design.Q_range is None:
            for side, bound in zip(("lower", "upper"), design.present_bounds("u_bounds"), strict=True):
                at_bound = np.setdiff1d(np.flatnonzero(self._is_near(self.u[0], bound)), design.held_inputs)
                active += [(design.signals.inputs[j], side) for j in at_bound]
        return list(dict.fromkeys(active))

    def explain(self) -> "MoveExplanation":
        """Why each input moves now: its move, split into parts that add up to it."""
        actual, step = self._window(), self._origin.step
        moves = _moves_by_cause(actual, self._origin)
        parts = dict(zip(moves, np.diff(list(moves.values()), axis=0, prepend=0.0), strict=True))
        for part in parts.values():
            part[list(step.design.held_inputs)] = 0.0
            part[np.abs(part) < _ROUNDING * step.dynamics.scale[step.dynamics.inputs]] = 0.0
        del parts["limits"]  # they get the rest: what the target's have added, and what the horizon's take off
        parts["limits"] = self.u[0] - actual.u_past[-1] - sum(parts.values())
        return MoveExplanation(self._signals.inputs, parts)

    def draw(self, figure: Figure) -> None:
        """Draw the predicted outputs and the planned inputs, with the target dashed, on a figure or subfigure."""
        signals, target = self._signals, self.target
        names, courses, ends = signals.outputs + signals.inputs, [*self.y.T, *self.u.T], [*target.y, *target.u]
        panels = figures.panels(figure, len(names), height=1.4, sharex=True)
        for panel, name, course, end in zip(panels, names, courses, ends, strict=True):
            style = "steps-post" if name in signals.inputs else "default"
            panel.plot(signals.dt * np.arange(len(course)), course, drawstyle=style, marker=".")
            panel.axhline(end, color="grey", linestyle="--", linewidth=1)
            panel.set_ylabel(figures.literal(name))
        panels[-1].set_xlabel("time from now")

    def __repr__(self) -> str:
        return f"<Plan: {self.status}, {len(self.u)} steps, u[0]={np.array2string(self.u[0], precision=4)}>"

    def _repr_html_(self) -> str:
        y = self.y
        table = frame(np.hstack([continued(self.u, len(y)), y]), columns=self._signals.inputs + self._signals.outputs)
        facts = {"status": self.status, "cost": self.cost, "limits that bind": list(map(" ".join, self.active))}
        return html_card("Plan", facts=facts, table=table)

    def __deepcopy__(self, memo: Any = None) -> "Plan":
        """All but the inputs is frozen, and can be shared."""
        return type(self)(self.u.copy(), self.status, self._solution, self._state, self._origin)

    __copy__ = __deepcopy__

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle holds the values, which are far smaller than the problem behind them."""
        values = {name: getattr(self, name) for name in ("y", "cost", "g", "target", "active")}
        known = SimpleNamespace(u=self.u.copy(), signals=self._signals, **values)
        return _PickledPlan, (self.u, self.status, known, b"", SimpleNamespace(target=None))


class _PickledPlan(Plan):
    """A plan that has lost its controller. Its solution holds all that it still knows."""

    _signals = property(lambda self: self._solution.signals)
    target = property(lambda self: self._solution.target)
    active = property(lambda self: self._solution.active)

    def _optimal(self) -> Any:
        return self._solution

    def _evaluated(self) -> Any:
        if not np.array_equal(self.u, self._solution.u):
            raise ArgumentError("A plan from a pickle cannot predict for other inputs. Solve again.")
        return self._solution

    def explain(self) -> "MoveExplanation":
        raise ArgumentError("A plan from a pickle cannot be explained. Call explain() before pickling it.")


def _moves_by_cause(actual: State, origin: Origin) -> dict[str, Array]:
    """The move without limits, from rest at the window's oldest sample, as one cause after another is added."""
    dynamics, design, running, given = origin.step.dynamics, origin.step.design, origin.step.running, origin.references
    signals, linear = dynamics.signals, origin.step.near(actual.samples[-2])
    optimizer = target_layer(dynamics, design, running)
    state, oldest = State(dynamics), actual.samples[0]
    state.samples[:] = oldest
    if running and design.offset_free and linear.observer.one_step is not None:
        state.load[:] = state.y - linear.observer.one_step @ state.vector
    changes = actual.samples - oldest
    changes[-1, dynamics.inputs] = changes[-2, dynamics.inputs]

    def move(references: References, situation: Situation, near: Array | None = origin.last_target) -> Array:
        if optimizer:
            references = tracked(references, optimizer.optimum(state.vector, references, situation, near), design)
        return linear.law.first_input(state.vector, references) - state.u_past[-1]

    def add_changes_of(drivers: slice | int) -> None:
        """Put them into the window, with the outputs' answer to them."""
        window = np.zeros((dynamics.t_ini + len(changes), signals.width, 1))
        window[dynamics.t_ini :, drivers, 0] = changes[:, drivers]
        roll_out(linear.model.coefficients[:, 1:], window, dynamics.t_ini)
        state.samples += window[dynamics.t_ini :, :, 0]

    forecast = np.tile(oldest[dynamics.disturbances], (dynamics.horizon, 1))
    references, limited = given._replace(d=forecast), origin.step.situation(oldest, origin.caution)
    free_of_charge = references._replace(price=np.zeros((dynamics.horizon, signals.n_u)))
    moves = {"set points": move(free_of_charge, limited._replace(is_unlimited=True), None)}
    moves["limits"] = move(free_of_charge, limited, None if design.price_size else origin.last_target)
    if design.price_size:
        moves["prices"] = move(references, limited)
    for i, name in enumerate(signals.disturbances):
        assert given.d is not None
        add_changes_of(signals.n_u + i)
        forecast[:, i] = given.d[:, i]
        moves[f"{name} (measured)" if name in _CAUSES else name] = move(references, limited)
    limited = origin.step.situation(actual.u_past[-1], origin.caution)
    add_changes_of(dynamics.inputs)
    moves["earlier moves"] = move(references, limited)
    state.vector[:] = actual.vector
    moves["load"] = move(references, limited)
    return moves


@dataclass(frozen=True, eq=False, repr=False)
class MoveExplanation(Result):
    """What :meth:`Plan.explain` returns. A cause counts with what it has done within the last `t_ini` samples.

    What is left of an older one shows as a distance from the set points, or from the cheapest point.
    """

    inputs: tuple[str, ...]
    """Their names."""
    parts: dict[str, Array]
    """For each cause, its part of each input's move: ``"set points"``, ``"prices"``, each disturbance by its name,
    ``"load"`` for what nothing measured explains, ``"earlier moves"``, which are still acting, and ``"limits"``."""

    @property
    def move(self) -> Array:
        """The sum of the parts: the plan's first input, less the input last applied."""
        return np.sum(list(self.parts.values()), axis=0)

    def to_frame(self) -> Frame:
        """A row for each cause, and a column for each input."""
        return frame(list(self.parts.values()), list(self.parts), self.inputs)

    def headline(self) -> str:
        sentences = []
        for name, move, parts in zip(self.inputs, self.move, np.array(list(self.parts.values())).T, strict=True):
            if abs(move) <= 1e-9 * (1 + np.abs(parts).max()):
                sentences.append(f"{name} stays.")
            else:
                cause = list(self.parts)[np.argmax(parts * move)]
                sentences.append(f"{name} moves by {move:+.3g}; the largest part is that of {cause!r}.")
        return " ".join(sentences)

    def draw(self, figure: Figure) -> None:
        causes = [figures.literal(cause) for cause in self.parts]
        for j, panel in enumerate(figures.panels(figure, len(self.inputs), height=1.8)):
            panel.barh(causes[::-1], [part[j] for part in self.parts.values()][::-1])
            panel.set_xlabel(f"move of {figures.literal(self.inputs[j])}")
