"""The answer to one control problem: the plan, the steady state that it heads for, and why it moves as it does."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, TypeAlias

import numpy as np

from fedctrl.base import figures
from fedctrl.base.checks import Array
from fedctrl.base.errors import ArgumentError
from fedctrl.base.results import Result, html_card
from fedctrl.base.signals import Signals
from fedctrl.control._arguments import References

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

Case: TypeAlias = tuple[bytes, References, Any]
"""The loop's state, as bytes since those are the quickest copy; the references; and the planner's own solution."""


@dataclass(frozen=True, eq=False)
class Target:
    """The steady-state optimum: within the limits, as near to the set points as they allow, and then the cheapest."""

    u: Array
    """The inputs."""
    y: Array
    """The outputs."""
    active: list[tuple[str, str]]
    """The limits that bind there, such as ``("T", "upper")``."""
    relaxed: bool
    """Whether it had to give one up."""


class Details(Protocol):
    """Computes the rest of an optimal plan from its `case`."""

    def inputs(self, case: Case) -> Array: ...
    def outputs(self, case: Case) -> Array: ...
    def cost(self, case: Case) -> float: ...
    def hankel_weights(self, case: Case) -> Array: ...


class Answers(Protocol):
    """Answers what takes another problem than the plan's own."""

    @property
    def signals(self) -> Signals: ...
    def with_inputs(self, u: Array, optimal: Array, case: Case) -> tuple[Details, Case] | None: ...
    def target(self, case: Case, origin: Origin) -> Target: ...
    def active(self, first_input: Array, case: Case, origin: Origin) -> list[tuple[str, str]]: ...
    def explanation(self, first_input: Array, case: Case, origin: Origin) -> MoveExplanation: ...


class Origin(NamedTuple):
    """What a plan was asked for."""

    answers: Answers
    references: References
    """The user's. Those in the plan's case may be the target's."""
    caution: tuple[float, ...] = ()
    last_target: Array | None = None
    tracked: Array | None = None
    """The inputs and outputs of the last step's target and of this one's, if the plan tracks one."""


class Plan:
    """What :meth:`DeePCController.solve` returns. Row 0 belongs to time t.

    All but `u` is computed on demand. If you change `u`, then `y`, `cost` and `g` are those of your inputs.
    """

    __slots__ = ("_case", "_details", "_origin", "status", "u")

    u: Array
    """The inputs, horizon × inputs. Apply ``u[0]``."""
    status: str
    """``"optimal"``, or ``"relaxed"`` if it breaks a soft limit. A failed solve gives no Plan."""

    def __init__(self, u: Array, status: str, details: Details, case: Case, origin: Origin) -> None:
        self.u = u
        self.status = status
        self._details = details
        self._case = case
        self._origin = origin

    def _evaluated(self) -> tuple[Details, Case]:
        optimal = self._details.inputs(self._case)
        return self._origin.answers.with_inputs(self.u, optimal, self._case) or (self._details, self._case)

    @property
    def y(self) -> Array:
        """The predicted outputs, horizon × outputs."""
        details, case = self._evaluated()
        return details.outputs(case)

    @property
    def cost(self) -> float:
        """The value of the objective, with the regulariser, the prices and the cost of any violation.

        Under `Q_range` it is the cost of tracking the :attr:`target`.
        """
        details, case = self._evaluated()
        return details.cost(case)

    @property
    def g(self) -> Array:
        """The weight of each Hankel column: of the record's windows, or under pooling of the square factor.

        Without a regulariser it is the smallest g that gives the planned trajectory, or comes nearest to it.
        A predictor without a Hankel matrix has none.
        """
        details, case = self._evaluated()
        return details.hankel_weights(case)

    @property
    def target(self) -> Target:
        """The steady-state optimum, ``target.u`` and ``target.y``. Under `Q_range` the plan heads for it."""
        return self._origin.answers.target(self._case, self._origin)

    @property
    def active(self) -> list[tuple[str, str]]:
        """The limits that bind at the :attr:`target`, such as ``[("FAN", "lower"), ("SAT", "upper")]``.

        Without `Q_range`, an input that is at its bound now is listed too.
        """
        return self._origin.answers.active(self.u[0], self._case, self._origin)

    def explain(self) -> MoveExplanation:
        """Why each input moves now: its move, split into parts that add up to it."""
        return self._origin.answers.explanation(self.u[0], self._case, self._origin)

    def plot(self) -> Figure:
        """The predicted outputs and the planned inputs, with the target dashed."""
        return figures.shown(self.draw)

    def draw(self, figure: Figure) -> None:
        """Draw the plan on a Matplotlib figure or subfigure of yours."""
        signals, target = self._origin.answers.signals, self.target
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
        import pandas as pd

        signals, y = self._origin.answers.signals, self.y
        table = pd.concat(
            [pd.DataFrame(self.u, columns=signals.inputs), pd.DataFrame(y, columns=signals.outputs)], axis=1
        )
        facts = {"status": self.status, "cost": self.cost, "limits that bind": list(map(" ".join, self.active))}
        return html_card("Plan", facts=facts, table=table)

    def __deepcopy__(self, memo: Any = None) -> Plan:
        """All but the inputs is frozen, and can be shared."""
        return Plan(self.u.copy(), self.status, self._details, self._case, self._origin)

    __copy__ = __deepcopy__

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle holds the values, which are far smaller than the problem behind them."""
        known = _Known(self._origin.answers.signals, self.u.copy(), self.y, self.cost, self.g, self.target, self.active)
        return Plan, (self.u, self.status, known, None, Origin(known, self._origin.references))


@dataclass(frozen=True, eq=False)
class _Known:
    """The details and the answers of a plan that has lost its controller."""

    signals: Signals
    u: Array
    y: Array
    value: float
    g: Array
    steady: Target
    binding: list[tuple[str, str]]

    def inputs(self, case: Case) -> Array:
        return self.u

    def outputs(self, case: Case) -> Array:
        return self.y

    def cost(self, case: Case) -> float:
        return self.value

    def hankel_weights(self, case: Case) -> Array:
        return self.g

    def with_inputs(self, u: Array, optimal: Array, case: Case) -> None:
        if not np.array_equal(u, optimal):
            raise ArgumentError("A plan from a pickle cannot predict for other inputs. Solve again.")

    def target(self, case: Case, origin: Origin) -> Target:
        return self.steady

    def active(self, first_input: Array, case: Case, origin: Origin) -> list[tuple[str, str]]:
        return self.binding

    def explanation(self, first_input: Array, case: Case, origin: Origin) -> MoveExplanation:
        raise ArgumentError("A plan from a pickle cannot be explained. Call explain() before pickling it.")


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

    def to_frame(self) -> pd.DataFrame:
        """A row for each cause, and a column for each input."""
        import pandas as pd

        return pd.DataFrame(list(self.parts.values()), list(self.parts), self.inputs)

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
