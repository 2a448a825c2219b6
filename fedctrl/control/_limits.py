"""The stated limits as rows of a QP: which entries are enforced, in what units, and at what price."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_discrete_lyapunov, toeplitz

from fedctrl.base.checks import Array
from fedctrl.base.errors import DataError, warn
from fedctrl.control._arguments import HIGHEST_PRIORITY, Limit
from fedctrl.control._design import Design
from fedctrl.control._dynamics import Dynamics, scaled_gain, scaled_noise, state_space
from fedctrl.control._problem import Constraint, Expression, Statement, coefficients_of, constant_of, joined
from fedctrl.prediction import Model, scaled_coefficients, scaled_uncertainty

_PRICE = 1e4  # of a violation of one standard deviation, in units of the dearest signal's cost
_PRIORITY_FACTOR = 1e3
CURVATURE = 5e-3
"""A violation s costs price · (s + this · s²)."""
BINDS = 1e-4
"""A target this near to a limit, in standard deviations, is on it."""


class Situation(NamedTuple):
    """What a running loop changes of the limits, from step to step."""

    held: tuple[tuple[int, float], ...] = ()
    """Each input that is out of service, with its value."""
    caution: tuple[float, ...] = ()
    """For each output, a factor on its margins."""
    given_up: tuple[float, ...] = ()
    """The target's outputs, if it breaks a soft limit. The plan does not fight for such a limit either."""
    is_unlimited: bool = False
    """For an explanation: only the held inputs count."""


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
    """What `risk` takes off each side."""
    blur: Array
    """What it would take off for the sensors' noise alone. These four are in the user's units."""
    offset: Array
    size: Array
    """A row's value is (the limited quantity − offset) / size."""
    soft: bool | float
    priority: int
    in_force: Array
    """Marks all entries but those on an output, or on an input's moves, that is out of service."""
    on_outputs: Array | None = None
    """entries × outputs, if it is a limit on the outputs: what each entry limits."""

    def scaled_bounds(self, situation: Situation) -> tuple[Array, Array]:
        """With the margins taken off. Sides that would cross meet in the middle."""
        lower, upper, margin = self.lower, self.upper, self.margin
        if self.on_outputs is not None and situation.caution:
            margin = margin * np.max((self.on_outputs != 0) * situation.caution, axis=1)
        if self.on_outputs is not None and situation.given_up and self.soft:
            at_target = self.on_outputs @ situation.given_up
            lower = np.where(at_target < lower - BINDS * self.size, -np.inf, lower)
            upper = np.where(at_target > upper + BINDS * self.size, np.inf, upper)
        margin = np.where(self.in_force, np.minimum(margin, (upper - lower) / 2), -np.inf)
        return (lower + margin - self.offset) / self.size, (upper - margin - self.offset) / self.size


@dataclass(frozen=True, eq=False)
class Limits:
    sections: tuple[Section, ...]
    count: int
    """Of the rows that are not bounds on the variables."""
    input_centre: Array
    input_scale: Array
    """blocks × inputs: the first variables are (input − centre) / scale."""
    situation: Situation = field(default_factory=Situation)

    def bounds(self, variables: int) -> tuple[Array, Array]:
        """(lower, upper) for that many variables, and then for the rows."""
        lower, upper = np.full(variables + self.count, -np.inf), np.full(variables + self.count, np.inf)
        for section in () if self.situation.is_unlimited else self.sections:
            rows = section.rows if section.on_variables else variables + section.rows
            low, high = section.scaled_bounds(self.situation)
            np.maximum.at(lower, rows, low)
            np.minimum.at(upper, rows, high)
        for j, value in self.situation.held:
            pinned = slice(j, self.input_scale.size, self.input_scale.shape[1])
            lower[pinned] = upper[pinned] = (value - self.input_centre[:, j]) / self.input_scale[:, j]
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
        return price, 2 * CURVATURE * price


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
    count, n_u = 0, dynamics.signals.n_u
    for constraint in statement.constraints:
        if _bounds_the_inputs(constraint):
            variables = block_of_step(design)[:, None] * n_u + np.arange(n_u)
            sections.append(_input_section(constraint, np.arange(variables.size), variables.ravel(), dynamics))
            continue
        enforced, is_held = _coincidence(constraint, dynamics, design, running)
        enforced &= _can_change(constraint, dynamics, design, running)
        entries = np.flatnonzero(enforced)
        size = _typical_size(constraint.expression, dynamics)[entries]
        sections.append(_row_section(constraint, entries, count, size, dynamics, design))
        expressions.append(constraint.expression[entries] / size)
        held.append(is_held[entries])
        count += len(entries)
    limits = _limits(sections, count, dynamics, len(design.block_lengths))
    return LimitRows(limits, joined(expressions), np.concatenate(held))


class SteadyRows(NamedTuple):
    """The limits on a plant at rest at a sample w, with the rows matrix · w + constant. The inputs' come first."""

    limits: Limits
    matrix: Array
    constant: Array
    labels: tuple[str, ...]


def steady_rows(statement: Statement, dynamics: Dynamics, design: Design) -> SteadyRows:
    """Of a limit that changes along the horizon, the last step counts. One on an output can always give way."""
    signals, roles = dynamics.signals, {"u": dynamics.inputs, "d": dynamics.disturbances, "y": dynamics.outputs}
    centre, scale = dynamics.centre[dynamics.inputs], dynamics.scale[dynamics.inputs]
    matrices, constants = [np.eye(signals.n_u, signals.width) / scale[:, None]], [-centre / scale]
    sections, labels = [], list(signals.inputs)
    for constraint in statement.constraints:
        coefficients, constant = coefficients_of(constraint.expression), constant_of(constraint.expression)
        if _bounds_the_inputs(constraint):
            last_step = np.arange(len(constant) - signals.n_u, len(constant))
            sections.append(_input_section(constraint, last_step, np.arange(signals.n_u), dynamics))
            continue
        if not coefficients.keys() <= {*roles, "past"}:
            continue

        at_rest = np.zeros((len(constant), signals.width))
        for signal, array in coefficients.items():
            part = at_rest[:, roles.get(signal, slice(None))]
            part += array.reshape(len(part), -1, part.shape[1]).sum(axis=1)
        is_moved = at_rest[:, dynamics.inputs].any(axis=1) | at_rest[:, dynamics.outputs].any(axis=1)
        last_of_its_kind = {at_rest[entry].tobytes(): entry for entry in np.flatnonzero(is_moved)}
        entries = np.array(sorted(last_of_its_kind.values()), int)
        if not len(entries):
            continue

        if not constraint.soft and at_rest[:, dynamics.outputs].any():
            constraint = replace(constraint, soft=True, priority=HIGHEST_PRIORITY + 1)
        size = np.linalg.norm(at_rest[entries] * dynamics.scale, axis=1)
        sections.append(_row_section(constraint, entries, len(labels) - signals.n_u, size, dynamics, design))
        matrices.append(at_rest[entries] / size[:, None])
        constants.append(constant[entries] / size)
        for number, row in enumerate(at_rest[entries]):
            is_one_signal = np.count_nonzero(row) == 1 and row.max() > 0
            labels.append(signals.names[row.argmax()] if is_one_signal else f"{constraint.name or 'limit'}[{number}]")
    limits = _limits(sections, len(labels) - signals.n_u, dynamics, 1)
    return SteadyRows(limits, np.vstack(matrices), np.concatenate(constants), tuple(labels))


def _limits(sections: list[Section], count: int, dynamics: Dynamics, blocks: int) -> Limits:
    centre, scale = (np.tile(values[dynamics.inputs], (blocks, 1)) for values in (dynamics.centre, dynamics.scale))
    return Limits(tuple(sections), count, centre, scale)


def _row_section(
    constraint: Constraint, entries: Array, first_row: int, size: Array, dynamics: Dynamics, design: Design
) -> Section:
    matrix, in_force = constraint.output_matrix, np.ones(len(entries), bool)
    on_outputs = None if matrix is None else matrix[entries % len(matrix)]
    margin = blur = np.zeros(len(entries))
    if matrix is not None and design.risk:
        gain = design.correction(dynamics.model)
        by_row = margins(dynamics.model, gain, matrix, dynamics.horizon, design.risk_per_output)
        margin, blur = (values[entries % len(matrix)] for values in by_row)
    if on_outputs is not None:
        in_force = ~on_outputs[:, ~design.outputs_in_service].any(axis=1)
    elif constraint.name == "du_bounds":
        in_force = ~np.isin(entries % design.signals.n_u, design.held_inputs)
    return Section(
        name=constraint.name,
        entries=entries,
        on_variables=False,
        rows=first_row + np.arange(len(entries)),
        lower=constraint.lower[entries],
        upper=constraint.upper[entries],
        margin=margin,
        blur=blur,
        offset=np.zeros(len(entries)),
        size=size,
        soft=constraint.soft,
        priority=constraint.priority,
        in_force=in_force,
        on_outputs=on_outputs,
    )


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


def _input_section(constraint: Constraint, entries: Array, variables: Array, dynamics: Dynamics) -> Section:
    signal = entries % dynamics.signals.n_u
    return Section(
        name=constraint.name,
        entries=entries,
        on_variables=True,
        rows=variables,
        lower=constraint.lower[entries],
        upper=constraint.upper[entries],
        margin=np.zeros(len(entries)),
        blur=np.zeros(len(entries)),
        offset=dynamics.centre[signal],
        size=dynamics.scale[signal],
        soft=False,
        priority=0,
        in_force=np.ones(len(entries), bool),
    )


def _coincidence(constraint: Constraint, dynamics: Dynamics, design: Design, running: bool) -> tuple[Array, Array]:
    """For each entry: whether it is enforced, and whether with the first input held. See `_limits`."""
    entries, matrix = len(constraint.lower), constraint.output_matrix
    if matrix is None or not running or constraint.soft is not True:
        return np.ones(entries, bool), np.zeros(entries, bool)
    first = coincidence_steps(dynamics.model, design.correction(dynamics.model), matrix, dynamics.horizon)
    step = np.arange(dynamics.horizon)[:, None]
    return (step >= first).ravel(), ((step == first) & (first > 0)).ravel()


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
    roles |= {"d": dynamics.disturbances, "sigma": dynamics.outputs}
    variance = np.zeros(len(expression))
    for signal, coefficients in coefficients_of(expression).items():
        sizes = [1.0] if signal in ("g", "g_free") else dynamics.scale[roles.get(signal, slice(None))]
        scale = np.resize(sizes, coefficients.shape[-1])
        variance += coefficients**2 @ scale**2
    return np.where(variance > 0, np.sqrt(variance), 1.0)


# --- How limits on the outputs allow for noise and for the model's error.
#
# Within a dead time the inputs have no say over an output, and in an inverse response they have the wrong one. A plan
# that must undo noise there throws the inputs from end to end. So a soft limit is enforced only from a *coincidence
# point* on, where the inputs have taken hold. There it is put on the output that follows if the first input is held,
# which keeps the plan from putting its move off for ever.
#
# The margin for `risk` starts from what the model says of its noise and its error. A plant's loads may be worse than
# those of its log, so the loop also keeps a *debt* for each output: the samples that it has spent past a limit, less
# the share `risk` of all. The margin grows with the debt. While the debt stays bounded, the share is kept.


_EXACT = 1e-12  # a scaled variance of noise that is rounding error
_LEAD = 2.0  # the response so far, over the most that one later step adds to it
_CLEAR = 3.0  # the response so far, over the noise of its prediction and over its own standard error
_RINGING = 0.98  # the magnitude of a zero
_SURE_NOISE = 0.6  # of the sensors' noise by the model, which may take some of the plant's own for it
_STAY = 300  # samples near a limit, over which the error of the approach to it is spread

FREE_DEBT, MOST_DEBT, CAUTION_PER_DEBT = 3.0, 100.0, 0.1
"""Samples past a limit that widen no margin yet, and that widen it most; and by what share each one between does."""


def coincidence_steps(model: Model, gain: Array, matrix: Array, horizon: int) -> Array:
    """For each row of `matrix`, the first step of the horizon at which its soft limit is enforced; 0 for all."""
    if scaled_noise(model).max() <= _EXACT:
        return np.zeros(len(matrix), int)
    limited = [_Limited(model, gain, row, horizon) for row in matrix]
    return np.array([0 if each.can_be_held_at_once() else each.coincidence_step() for each in limited])


def margins(model: Model, gain: Array, matrix: Array, horizon: int, risk: float) -> tuple[Array, Array]:
    """For each row of `matrix`, in the user's units: by how much to keep away from each side of the limit; and by how
    much the sensors' noise alone surely puts the measurement off, for that share of the time.
    """
    if not model.noise.any() and not model.uncertainty.size:
        warn("risk keeps no margin, since the predictor states no noise. Let model_at give one, or tighten the limit.")
    limited = [_Limited(model, gain, row, horizon) for row in matrix]
    deviations = np.array([(each.deviation(), each.size * np.sqrt(each.sensor_variance())) for each in limited])
    margin, blur = NormalDist().inv_cdf(1 - risk) * deviations.T
    return margin, _SURE_NOISE * blur


class _Limited:
    """One limited output, or combination of outputs, as the running controller predicts it. Signals are scaled."""

    def __init__(self, model: Model, gain: Array, row: Array, horizon: int) -> None:
        n_y = model.signals.n_y
        output_scale = model.scale[-n_y:]
        self.model, self.horizon, self.noise = model, horizon, scaled_noise(model)
        self.size = float(np.linalg.norm(row * output_scale))
        self.row = row * output_scale / self.size
        self.A, self.B, self.C = state_space(model, offset_free=bool(gain[-n_y:].any()))
        self.K = scaled_gain(model, gain)

        # ahead[k] · x is the prediction k steps on, with the inputs at zero.
        ahead = [self.row @ self.C]
        for _ in range(3 * horizon + 2 * model.order):
            ahead.append(ahead[-1] @ self.A)
        self.ahead = np.array(ahead)
        self.response_to_error = self.ahead @ self.C.T

        # Of all steps of the inputs, the one that moves it most in the long run.
        steps = np.cumsum(self.ahead @ self.B, axis=0)
        self.direction = steps.mean(axis=0) / (np.linalg.norm(steps.mean(axis=0)) or 1.0)
        self.step_response = np.append(0.0, steps @ self.direction)

    def can_be_held_at_once(self) -> bool:
        """Whether a controller that plans from raw measurements may undo each violation by the very next sample.

        It may if the inputs surely act by then, and if they come to rest afterwards: the plant has no dead time, and no
        zero near or outside the unit circle. Whoever asks for a filter wants no such haste.
        """
        first_effect = self.step_response[1]
        doubt = np.linalg.norm(self._carried_on(self._equation_errors(self._trajectory(2))[1:]))
        is_raw = np.allclose(self.C @ self.K, np.eye(len(self.C)))
        if not is_raw or first_effect <= _CLEAR * doubt:
            return False
        window = slice(len(self.A) - len(self.C))
        held = self.A - np.outer(self.B @ self.direction, self.ahead[1]) / first_effect
        return bool(np.abs(np.linalg.eigvals(held[window, window])).max() < _RINGING)

    def coincidence_step(self) -> int:
        """The first step by which the response to the inputs is well under way, and clear of noise and doubt."""
        horizon = self.horizon
        response = self.step_response[:horizon]
        later_rise = np.maximum.accumulate(np.abs(np.diff(self.step_response))[::-1])[::-1][:horizon]
        correction = self.ahead[:horizon] @ self.K
        noise = np.sqrt(np.einsum("ki,ij,kj->k", correction, self.noise, correction))

        errors = self._equation_errors(self._trajectory(horizon))
        standard_error = [np.linalg.norm(self._carried_on(errors[1 : k + 1])) for k in range(horizon)]
        needed = np.maximum.reduce([_LEAD * later_rise, _CLEAR * noise, _CLEAR * np.array(standard_error)])
        has_hold = response > needed
        return int(has_hold.argmax() if has_hold.any() else (response / (needed + 1e-300)).argmax())

    def deviation(self) -> float:
        """The standard deviation, in the user's units, of the true value about its prediction at that step."""
        step = max(self.coincidence_step(), 1)
        kept = np.eye(len(self.A)) - self.K @ self.C
        used = self.A.any(axis=0) | self.A.any(axis=1)
        if np.abs(np.linalg.eigvals((kept @ self.A)[np.ix_(used, used)])).max() >= 1:
            raise DataError("risk needs an estimator that is stable on the model. Use estimator=fc.Kalman().")
        return self.size * float(np.sqrt(self._variance_from_noise(step, kept) + self._variance_from_model(step, kept)))

    def _variance_from_noise(self, step: int, kept: Array) -> float:
        entry = kept @ self.C.T
        of_estimate = solve_discrete_lyapunov(kept @ self.A, entry @ self.noise @ entry.T)
        coming = self.response_to_error[:step]
        measured = self.ahead[step] @ of_estimate @ self.ahead[step] + np.sum(coming @ self.noise * coming)
        return max(float(measured) - self.sensor_variance(), 0.0)

    def sensor_variance(self) -> float:
        """The floor of the noise's spectrum. That white part is taken to be the sensor's."""
        signals, order = self.model.signals, self.model.order
        past = scaled_coefficients(self.model)[:, 1 : 1 + order * signals.width].reshape(signals.n_y, order, -1)
        delays = np.exp(-1j * np.outer(np.linspace(0.1, np.pi, 64), np.arange(order, 0, -1)))
        denominator = np.eye(signals.n_y) - np.einsum("fk,ikj->fij", delays, past[..., signals.n_drivers :])
        response = self.row @ np.linalg.pinv(denominator)
        return float(np.einsum("fi,ij,fj->f", response, self.noise, response.conj()).real.min())

    def _variance_from_model(self, step: int, kept: Array) -> float:
        """The mean square error of the prediction, while the output moves by its typical size and stays there."""
        trajectory = self._trajectory(_STAY + step)
        trajectory /= np.abs(trajectory @ self.ahead[0]).max() or 1.0

        # What a one-step error adds to that prediction's error, by its age: first those that are still to come when
        # the prediction is made, and then those that the estimate has taken in.
        by_age, of_estimate = list(self.response_to_error[:step]), self.ahead[step]
        for _ in range(_STAY):
            by_age.append(of_estimate @ kept @ self.C.T)
            of_estimate = of_estimate @ kept @ self.A

        uncertainty, total = scaled_uncertainty(self.model)[:, 1:], 0.0
        for weights, directions in zip(np.transpose(by_age), uncertainty, strict=True):
            summed = toeplitz(weights, np.zeros(len(weights)))[step:] @ trajectory[:, : len(directions)]
            total += np.sum((summed @ directions) ** 2)
        return total / _STAY

    def _trajectory(self, samples: int) -> Array:
        """The state after the step of the inputs, samples × states."""
        states, push = np.zeros((samples, len(self.A))), self.B @ self.direction
        for t in range(1, samples):
            states[t] = self.A @ states[t - 1] + push
        return states

    def _equation_errors(self, states: Array) -> Array:
        """samples × outputs × directions: what each direction of the uncertainty adds to the one-step predictions."""
        uncertainty = scaled_uncertainty(self.model)[:, 1:]
        per_output = states[:, : uncertainty.shape[1]] @ uncertainty
        return np.einsum("itr,ij->tijr", per_output, np.eye(len(uncertainty))).reshape(
            len(states), len(uncertainty), -1
        )

    def _carried_on(self, errors: Array) -> Array:
        """What these one-step errors, oldest first, add up to in the last one's sample."""
        return np.einsum("ki,kir->r", self.response_to_error[: len(errors)][::-1], errors)
