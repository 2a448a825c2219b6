"""The stated limits as rows of a QP: which entries are enforced, in what units, and at what price."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from fedctrl.base.checks import Array
from fedctrl.control import _risk
from fedctrl.control._arguments import Limit
from fedctrl.control._design import Design
from fedctrl.control._dynamics import Dynamics
from fedctrl.control._problem import Constraint, Expression, Statement, coefficients_of, constant_of, joined

_PRICE = 1e4  # of a violation of one standard deviation, in units of the dearest signal's cost
_CURVATURE = 5e-3  # a violation s costs price · (s + this · s²)
_PRIORITY_FACTOR = 1e3


@dataclass(frozen=True, eq=False)
class Section:
    """One stated limit. Each array has a value for each of its entries that is enforced."""

    name: str | None
    """The controller's argument that it comes from, if any."""
    entries: Array
    """Their places in the limit as stated: for an argument, in the flattened horizon × signals."""
    on_variables: bool
    """Whether it bounds the QP's variables themselves."""
    rows: Array
    """The variable, or else the row of A, that each entry bounds. In a block, several bound one variable."""
    lower: Array
    upper: Array
    margin: Array
    """What `risk` takes off each side. These three are in the user's units."""
    offset: Array
    size: Array
    """A row's value is (the limited quantity − offset) / size."""
    soft: bool | float
    priority: int

    def scaled_bounds(self) -> tuple[Array, Array]:
        """With the margins taken off. Sides that would cross meet in the middle."""
        margin = np.minimum(self.margin, (self.upper - self.lower) / 2)
        return (self.lower + margin - self.offset) / self.size, (self.upper - margin - self.offset) / self.size


@dataclass(frozen=True, eq=False)
class Limits:
    sections: tuple[Section, ...]
    count: int
    """Of the rows that are not bounds on the variables."""

    def bounds(self, variables: int) -> tuple[Array, Array]:
        """(lower, upper) for that many variables, and then for the rows."""
        lower, upper = np.full(variables + self.count, -np.inf), np.full(variables + self.count, np.inf)
        for section in self.sections:
            rows = section.rows if section.on_variables else variables + section.rows
            low, high = section.scaled_bounds()
            np.maximum.at(lower, rows, low)
            np.minimum.at(upper, rows, high)
        return lower, upper

    def with_values(self, limits: Mapping[str, Limit]) -> Limits:
        """These limits with other values for the controller's arguments."""

        def renewed(section: Section) -> Section:
            if section.name is None or section.name not in limits:
                return section
            _, lower, upper = limits[section.name]
            return replace(section, lower=lower.ravel()[section.entries], upper=upper.ravel()[section.entries])

        return replace(self, sections=tuple(map(renewed, self.sections)))

    def soft_costs(self, unit: float, dearest_output: float) -> tuple[Array, Array]:
        """(price, curvature) of each row, as :class:`QP` has them. A hard row has an infinite price.

        The QP's cost is the user's divided by 2 · `unit`. `dearest_output` is the greatest cost, in the user's units,
        of an error of one standard deviation.
        """
        price = np.full(self.count, np.inf)
        soft = [section for section in self.sections if section.soft]
        priorities = sorted({section.priority for section in soft})
        for section in soft:
            user_price = _PRICE * max(unit, dearest_output) if section.soft is True else section.soft * section.size
            price[section.rows] = user_price / (2 * unit) * _PRIORITY_FACTOR ** priorities.index(section.priority)
        return price, 2 * _CURVATURE * price


@dataclass(frozen=True, eq=False)
class LimitRows:
    limits: Limits
    expression: Expression
    """The value of each row."""
    held: Array
    """Marks the rows that are judged as if the first input were held throughout."""


def limit_rows(statement: Statement, dynamics: Dynamics, design: Design, running: bool) -> LimitRows:
    """The rows of the problem of `step`, if `running`, or else of `solve`."""
    sections, expressions, held = [], [Expression({}, np.empty(0))], [np.empty(0, bool)]
    count = 0
    for constraint in statement.constraints:
        if _bounds_the_inputs(constraint):
            sections.append(_input_section(constraint, dynamics, design))
            continue
        enforced, is_held, margin = _output_allowances(constraint, dynamics, design, running)
        enforced &= _can_change(constraint, dynamics, design, running)
        entries = np.flatnonzero(enforced)
        size = _typical_size(constraint.expression, dynamics)[entries]
        sections.append(
            Section(
                name=constraint.name,
                entries=entries,
                on_variables=False,
                rows=count + np.arange(len(entries)),
                lower=constraint.lower[entries],
                upper=constraint.upper[entries],
                margin=margin[entries],
                offset=np.zeros(len(entries)),
                size=size,
                soft=constraint.soft,
                priority=constraint.priority,
            )
        )
        expressions.append(constraint.expression[entries] / size)
        held.append(is_held[entries])
        count += len(entries)
    return LimitRows(Limits(tuple(sections), count), joined(expressions), np.concatenate(held))


def block_of_step(design: Design) -> Array:
    """For each step of the horizon, the number of its block."""
    lengths = design.block_lengths
    return np.repeat(np.arange(len(lengths)), lengths)


def hold_first_input(rows: Array, n_u: int) -> Array:
    """Rows on the planned inputs, as they are if every later input equals the first."""
    held = np.zeros_like(rows)
    held[:, :n_u] = rows.reshape(len(rows), rows.shape[1] // n_u, n_u).sum(axis=1)
    return held


def dearest_output(statement: Statement, dynamics: Dynamics) -> float:
    """The greatest cost that one square puts on outputs that are a standard deviation off."""
    scale = np.tile(dynamics.scale[dynamics.outputs], dynamics.horizon)
    on_outputs = [coefficients_of(square)["y"] for square in statement.squares if "y" in coefficients_of(square)]
    return max((float(np.max(rows**2 @ scale**2)) for rows in on_outputs), default=0.0)


def _bounds_the_inputs(constraint: Constraint) -> bool:
    """Whether it is a hard limit on each planned input itself, which a solver keeps more cheaply than a row."""
    coefficients = coefficients_of(constraint.expression)
    if constraint.soft or list(coefficients) != ["u"] or constant_of(constraint.expression).any():
        return False
    return np.array_equal(coefficients["u"], np.eye(coefficients["u"].shape[1]))


def _input_section(constraint: Constraint, dynamics: Dynamics, design: Design) -> Section:
    n_u = dynamics.signals.n_u
    entries = np.arange(dynamics.horizon * n_u)
    step, signal = np.divmod(entries, n_u)
    return Section(
        name=constraint.name,
        entries=entries,
        on_variables=True,
        rows=block_of_step(design)[step] * n_u + signal,
        lower=constraint.lower,
        upper=constraint.upper,
        margin=np.zeros(len(entries)),
        offset=dynamics.centre[signal],
        size=dynamics.scale[signal],
        soft=False,
        priority=0,
    )


def _output_allowances(
    constraint: Constraint, dynamics: Dynamics, design: Design, running: bool
) -> tuple[Array, Array, Array]:
    """For each entry: whether it is enforced, whether with the first input held, and its margin. See `_risk`."""
    entries, matrix = len(constraint.lower), constraint.output_matrix
    enforced, held, margin = np.ones(entries, bool), np.zeros(entries, bool), np.zeros(entries)
    has_coincidence = running and constraint.soft is True
    if matrix is None or not (has_coincidence or design.risk):
        return enforced, held, margin

    model, horizon = dynamics.model, dynamics.horizon
    gain = design.correction(model)
    first = _risk.coincidence_steps(model, gain, matrix, horizon) if has_coincidence else np.zeros(len(matrix), int)
    step = np.arange(horizon)[:, None]
    if design.risk:
        margin = _risk.margins(model, gain, matrix, horizon, design.risk).ravel()
    return (step >= first).ravel(), ((step == first) & (first > 0)).ravel(), margin


def _can_change(constraint: Constraint, dynamics: Dynamics, design: Design, running: bool) -> Array:
    """Marks all entries but those on a measurement that is already taken, and on a move within a block."""
    coefficients, entries = coefficients_of(constraint.expression), len(constraint.lower)
    n_u, n_y = dynamics.signals.n_u, dynamics.signals.n_y

    def depends_on(signal: str, columns: slice = slice(None)) -> Array:
        return (
            np.asarray(coefficients[signal][:, columns].any(axis=1))
            if signal in coefficients
            else np.zeros(entries, bool)
        )

    can_change = np.ones(entries, bool)
    if running and not dynamics.feedthrough:
        can_change &= ~depends_on("y", slice(n_y)) | depends_on("y", slice(n_y, None)) | depends_on("u")
    if design.blocks is not None and "u" in coefficients:
        starts = np.cumsum([0, *design.block_lengths[:-1]])
        by_block = np.add.reduceat(coefficients["u"].reshape(entries, -1, n_u), starts, axis=1)
        is_zero = ~by_block.any(axis=(1, 2)) & (constant_of(constraint.expression) == 0)
        is_zero &= ~np.any([depends_on(signal) for signal in coefficients if signal != "u"], axis=0)
        can_change &= ~(is_zero & (constraint.lower <= 0) & (constraint.upper >= 0))
    return can_change


def _typical_size(expression: Expression, dynamics: Dynamics) -> Array:
    """The standard deviation of each entry, if its signals were independent."""
    roles = {"u": dynamics.inputs, "u_ref": dynamics.inputs, "y": dynamics.outputs, "y_ref": dynamics.outputs}
    roles["d"] = dynamics.disturbances
    variance = np.zeros(len(expression))
    for signal, coefficients in coefficients_of(expression).items():
        scale = np.resize(dynamics.scale[roles.get(signal, slice(None))], coefficients.shape[-1])
        variance += coefficients**2 @ scale**2
    return np.where(variance > 0, np.sqrt(variance), 1.0)
