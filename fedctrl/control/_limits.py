"""The stated limits as rows of a QP: which entries are enforced, in what units, at what price and with what margin."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations, islice
from operator import le
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import solve_discrete_lyapunov, toeplitz

from fedctrl.base.checks import Array
from fedctrl.base.errors import DataError, warn
from fedctrl.control._backends import TOLERANCE
from fedctrl.control._design import Design
from fedctrl.control._dynamics import Dynamics, scaled_gain, scaled_noise, state_space
from fedctrl.control._instruments import LARGEST
from fedctrl.control._problem import HIGHEST_PRIORITY, Constraint, Expression, Problem, Statement, joined, stated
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


class Section:
    """One stated limit. Each array has a value for each of its `entries` that is enforced.

    Those are places in the limit as stated. Each bounds one of the `rows` of A, whose value is (the limited quantity
    − offset) / size. Without a `size` they bound the QP's variables themselves, and in a block several bound one.
    """

    def __init__(
        self, limit: Constraint, entries: Array, rows: Array, size: Array | None, dynamics: Dynamics, design: Design
    ) -> None:
        self.name, self.soft, self.priority = limit.name, limit.soft, limit.priority
        self.entries, self.rows, self.on_variables = entries, rows, size is None
        self.lower, self.upper = limit.lower[entries], limit.upper[entries]
        of_input, matrix, zeros = entries % dynamics.signals.n_u, limit.output_matrix, np.zeros(len(entries))
        self.offset = dynamics.centre[of_input] if size is None else zeros
        self.size = dynamics.scale[of_input] if size is None else size

        self.on_outputs = None if matrix is None else matrix[entries % len(matrix)]
        """entries × outputs, if it is a limit on the outputs: what each entry limits."""
        self.margin = self.blur = zeros
        """What `risk` takes off each side, in the user's units; and what it would for the sensors' noise alone."""
        if matrix is not None and design.risk:
            self.margin, self.blur = _margins(dynamics.model, design, matrix)[:, entries % len(matrix)]

        self._is_lifted = np.isin(of_input, design.held_inputs) if self.name == "du_bounds" else zeros > 0
        if self.on_outputs is not None:
            self._is_lifted = self.on_outputs[:, ~design.outputs_in_service].any(axis=1)

    def sides(self, design: Design) -> tuple[Array, Array]:
        """(lower, upper) as they now stand. Those of an argument may have been assigned since the set-up."""
        if self.name is None or self.name not in design.limits:
            return self.lower, self.upper
        _, lower, upper = design.limits[self.name]
        return lower.take(self.entries), upper.take(self.entries)

    def scaled_bounds(self, design: Design, situation: Situation) -> tuple[Array, Array]:
        """With the margins taken off. Sides that would cross meet in the middle."""
        (lower, upper), margin = self.sides(design), self.margin
        if self.on_outputs is not None and situation.caution:
            margin = margin * np.max((self.on_outputs != 0) * situation.caution, axis=1)
        if self.on_outputs is not None and situation.given_up and self.soft:
            at_target = self.on_outputs @ situation.given_up
            lower = np.where(at_target < lower - BINDS * self.size, -np.inf, lower)
            upper = np.where(at_target > upper + BINDS * self.size, np.inf, upper)
        margin = np.where(self._is_lifted, -np.inf, np.minimum(margin, (upper - lower) / 2))
        return (lower + margin - self.offset) / self.size, (upper - margin - self.offset) / self.size


class Limits:
    """The limits of a QP whose first variables are the scaled inputs of each block."""

    def __init__(self, dynamics: Dynamics, blocks: int) -> None:
        self._dynamics, self._blocks = dynamics, blocks
        self.sections: list[Section] = []
        self.count = 0
        """Of the rows that are not bounds on the variables."""

    def _add_rows(self, limit: Constraint, entries: Array, size: Array, design: Design) -> None:
        rows = self.count + np.arange(len(entries))
        self.sections.append(Section(limit, entries, rows, size, self._dynamics, design))
        self.count += len(entries)

    def bounds(self, variables: int, design: Design, situation: Situation) -> tuple[Array, Array]:
        """(lower, upper) for that many variables, and then for the rows."""
        lower, upper = np.full(variables + self.count, -np.inf), np.full(variables + self.count, np.inf)
        for section in () if situation.is_unlimited else self.sections:
            rows = section.rows if section.on_variables else variables + section.rows
            low, high = section.scaled_bounds(design, situation)
            np.maximum.at(lower, rows, low)
            np.minimum.at(upper, rows, high)
        for j, value in situation.held:
            pinned = slice(j, self._blocks * design.signals.n_u, design.signals.n_u)
            lower[pinned] = upper[pinned] = (value - self._dynamics.centre[j]) / self._dynamics.scale[j]
        return lower, upper

    def ranked(self) -> Iterator[tuple[Section, int]]:
        """The soft sections, each with the rank of its priority among those in use."""
        soft = [section for section in self.sections if section.soft]
        priorities = sorted({section.priority for section in soft})
        return ((section, priorities.index(section.priority)) for section in soft)


class HorizonLimits(Limits):
    """Those of the problem of `step`, if `running`, or else of `solve`. `expression` is the value of each row."""

    def __init__(self, statement: Statement, dynamics: Dynamics, design: Design, running: bool) -> None:
        super().__init__(dynamics, design.block_of_step[-1] + 1)
        n_u, expressions, is_held = dynamics.signals.n_u, [], [np.empty(0, bool)]
        points = _coincidence_points(statement.constraints, dynamics, design) if running else {}
        for limit in statement.constraints:
            if _bounds_the_inputs(limit):
                variables = (design.block_of_step[:, None] * n_u + np.arange(n_u)).ravel()
                self.sections.append(Section(limit, np.arange(len(variables)), variables, None, dynamics, design))
                continue
            is_enforced, at_coincidence = _coincidence(limit, points)
            entries = np.flatnonzero(is_enforced & _can_change(limit, dynamics, design, running))
            size = _typical_size(limit.expression, dynamics)[entries]
            self._add_rows(limit, entries, size, design)
            expressions.append(limit.expression[entries] / size)
            is_held.append(at_coincidence[entries])
        self.expression, self._held = joined(expressions), np.flatnonzero(np.concatenate(is_held))
        self._dearest_output = float(np.sum(statement.output_weights(dynamics) ** 2, axis=1).max(initial=0.0))
        may_couple = running and design.soft_outputs is True and n_u > 1
        on_outputs = [name for name in design.limits if name.startswith("y") and may_couple]
        self._left_out = {name: ~_may_bind(*design.limits[name]) for name in on_outputs}

    def allow_for(self, design: Design) -> bool:
        """Whether the coincidence points hold for these values of the limits: no row that was left out may bind."""
        return not any(np.isfinite(design.limits[name][1:])[..., rows].any() for name, rows in self._left_out.items())

    def hold_first_input(self, on_inputs: Array) -> None:
        """Make the rows at a coincidence point what they are if every later input equals the first, in place."""
        if len(self._held):
            n_u = self._dynamics.signals.n_u
            summed = on_inputs[self._held].reshape(len(self._held), -1, n_u).sum(axis=1)
            on_inputs[self._held] = 0.0
            on_inputs[self._held, :n_u] = summed

    def soft_costs(self, unit: float) -> tuple[Array, Array]:
        """(price, curvature) of each row, as :class:`QP` has them, where its cost is the user's over 2 · `unit`."""
        price, dearest = np.full(self.count, np.inf), max(unit, self._dearest_output)
        for section, rank in self.ranked():
            user_price = _PRICE * dearest if section.soft is True else section.soft * section.size
            price[section.rows] = user_price / (2 * unit) * _PRIORITY_FACTOR**rank
        return price, 2 * CURVATURE * price

    def violation_cost(self, excess: Array, unit: float) -> float:
        """The user's cost of soft rows that lie this far past their bounds. A solver's tolerance is free."""
        price, curvature = self.soft_costs(unit)
        broken = np.isfinite(price) & (excess > TOLERANCE)
        return 2 * unit * float(price[broken] @ excess[broken] + curvature[broken] @ excess[broken] ** 2 / 2)


class SteadyLimits(Limits):
    """Those of a plant at rest at a sample w, with the rows matrix · w + constant. The inputs' rows come first.

    Of a limit that changes along the horizon, the last step counts. One on an output can always give way.
    """

    def __init__(self, dynamics: Dynamics, design: Design) -> None:
        super().__init__(dynamics, blocks=1)
        signals, scale = dynamics.signals, dynamics.scale
        self.matrix = (np.eye(signals.width) / scale)[dynamics.inputs]
        self.constant = -(dynamics.centre / scale)[dynamics.inputs]
        self.labels = list(signals.inputs)
        for limit in stated(design.terms, design.with_limits(Problem(dynamics))).constraints:
            if _bounds_the_inputs(limit):
                last_step = np.arange(len(limit.lower))[-signals.n_u :]
                self.sections.append(Section(limit, last_step, np.arange(signals.n_u), None, dynamics, design))
            elif limit.expression.coefficients.keys() <= {"u", "d", "y", "past"}:
                self._add_at_rest(limit, design)

    def _add_at_rest(self, limit: Constraint, design: Design) -> None:
        dynamics, signals = self._dynamics, design.signals
        at_rest = np.zeros((len(limit.lower), signals.width))
        for signal, coefficients in limit.expression.coefficients.items():
            part = at_rest[:, _role(signal, dynamics)]
            part += coefficients.reshape(len(part), -1, part.shape[1]).sum(axis=1)
        on_outputs = at_rest[:, dynamics.outputs].any(axis=1)
        is_moved = on_outputs | at_rest[:, dynamics.inputs].any(axis=1)
        last_of_its_kind = {at_rest[entry].tobytes(): entry for entry in np.flatnonzero(is_moved)}
        entries = np.array(sorted(last_of_its_kind.values()), int)
        if not len(entries):
            return

        if not limit.soft and on_outputs.any():
            limit = replace(limit, soft=True, priority=HIGHEST_PRIORITY + 1)
        size = np.linalg.norm(at_rest[entries] * dynamics.scale, axis=1)
        self._add_rows(limit, entries, size, design)
        self.matrix = np.vstack([self.matrix, at_rest[entries] / size[:, None]])
        self.constant = np.append(self.constant, limit.expression.constant[entries] / size)
        for number, row in enumerate(at_rest[entries]):
            is_one_signal = np.count_nonzero(row) == 1 and row.max() > 0
            self.labels.append(signals.names[row.argmax()] if is_one_signal else f"{limit.name or 'limit'}[{number}]")


def _role(signal: str, dynamics: Dynamics) -> slice:
    """The part of a sample that each row of one of a problem's signals holds."""
    roles = {"u": dynamics.inputs, "d": dynamics.disturbances, "y": dynamics.outputs, "sigma": dynamics.outputs}
    return roles.get(signal.removesuffix("_ref"), slice(None))


def _bounds_the_inputs(limit: Constraint) -> bool:
    """Whether it is a hard limit on each planned input itself, which a solver keeps more cheaply than a row."""
    coefficients = limit.expression.coefficients
    if limit.soft or list(coefficients) != ["u"] or limit.expression.constant.any():
        return False
    return np.array_equal(coefficients["u"], np.eye(coefficients["u"].shape[1]))


def _can_change(limit: Constraint, dynamics: Dynamics, design: Design, running: bool) -> Array:
    """Marks all entries but those on a measurement that is already taken, and on a move within a block."""
    coefficients, n_y = limit.expression.coefficients, dynamics.signals.n_y
    depends_on = {signal: array.any(axis=1) for signal, array in coefficients.items()}
    can_change: Any = np.ones(len(limit.lower), bool)
    if running and not dynamics.feedthrough and "y" in coefficients:
        can_change = ~depends_on["y"] | coefficients["y"][:, n_y:].any(axis=1) | depends_on.get("u", False)
    if design.blocks is not None and "u" in coefficients:
        starts = np.unique(design.block_of_step, return_index=True)[1]
        by_block = np.add.reduceat(coefficients["u"].reshape(len(can_change), design.horizon, -1), starts, axis=1)
        depends_on["u"] = by_block.any(axis=(1, 2))
        is_zero = ~np.any(list(depends_on.values()), axis=0) & (limit.expression.constant == 0)
        can_change &= ~(is_zero & (limit.lower <= 0) & (limit.upper >= 0))
    return can_change


def _typical_size(expression: Expression, dynamics: Dynamics) -> Array:
    """The standard deviation of each entry, if its signals were independent."""
    variance = np.zeros(len(expression))
    for signal, coefficients in expression.coefficients.items():
        sizes = [1.0] if signal in ("g", "g_free") else dynamics.scale[_role(signal, dynamics)]
        variance += coefficients**2 @ np.resize(sizes, coefficients.shape[-1]) ** 2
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
_NO_EFFECT = 1e-6  # of the whole response
_RINGING, _GROWING = 0.98, 1.001  # magnitudes of a zero
_MOST_CORNERS = 20  # sets of limits that are tried together
_SURE_NOISE = 0.6  # of the sensors' noise by the model, which may take some of the plant's own for it
_STAY = 300  # samples near a limit, over which the error of the approach to it is spread

FREE_DEBT, MOST_DEBT, CAUTION_PER_DEBT = 3.0, 100.0, 0.1
"""Samples past a limit that widen no margin yet, and that widen it most; and by what share each one between does."""


def _coincidence_points(limits: list[Constraint], dynamics: Dynamics, design: Design) -> dict[bytes, int]:
    """For each output, or combination of outputs, that has a soft limit: the first step at which it is enforced."""
    rows: dict[bytes, _Limited] = {}
    in_force: set[bytes] = set()
    for limit in limits:
        if (matrix := limit.output_matrix) is not None and limit.soft is True:
            gain = design.correction(dynamics.model)
            rows |= {row.tobytes(): _Limited(dynamics.model, gain, row, design.horizon) for row in matrix}
            is_read = ~matrix[:, ~design.outputs_in_service].any(axis=1)
            in_force |= {row.tobytes() for row in matrix[is_read & _may_bind(matrix, limit.lower, limit.upper)]}
    points = {row: 0 if each.can_be_held_at_once() else each.coincidence_step() for row, each in rows.items()}

    # As many limits may bind together as there are inputs. To put one corner off may upset another, so it is repeated.
    at_once = min(len(in_force), dynamics.signals.n_u)
    corners = list(islice(combinations([row for row in rows if row in in_force], at_once), _MOST_CORNERS))
    before = None
    while at_once > 1 and points != before:
        before = points.copy()
        for corner in corners:
            earliest = _held_together([rows[row] for row in corner], [points[row] for row in corner])
            points |= {row: max(points[row], earliest) for row in corner}
    return points


def _may_bind(matrix: Array, lower: Array, upper: Array) -> Array:
    """Marks the rows of a limit that have a finite side at some step; or all, if its values are still to come."""
    is_closed = np.isfinite([lower, upper]).reshape(-1, len(matrix)).any(axis=0)
    return np.where(is_closed.any(), is_closed, True)


def _coincidence(limit: Constraint, points: dict[bytes, int]) -> tuple[Array, Array]:
    """For each entry: whether it is enforced, and whether with the first input held."""
    entries, matrix = len(limit.lower), limit.output_matrix
    if matrix is None or not points or limit.soft is not True:
        return np.ones(entries, bool), np.zeros(entries, bool)
    first, step = np.array([points[row.tobytes()] for row in matrix]), np.arange(entries // len(matrix))[:, None]
    return (step >= first).ravel(), ((step == first) & (first > 0)).ravel()


def _held_together(limited: list["_Limited"], points: list[int]) -> int:
    """The step to which their coincidence points must be put off, for the inputs to come to rest while all bind.

    Coupled loops may have an inverse response that none shows alone. It is 0 if there is no need, or no such step.
    """

    def growth(earliest: int) -> float:
        steps = [max(point, each.delay, earliest, 1) for point, each in zip(points, limited, strict=True)]
        ahead = np.array([each.ahead[step] for step, each in zip(steps, limited, strict=True)])
        responses = np.array([each.responses[step - 1] for step, each in zip(steps, limited, strict=True)])
        return limited[0].growth(np.linalg.pinv(responses) @ ahead)

    if growth(1) < _GROWING:
        return 0
    # A slow mode that no step removes is no reason to wait.
    at_last = growth(limited[0].horizon - 1)
    calm = at_last if _RINGING < at_last < _GROWING else _RINGING
    return next((step for step in range(2, limited[0].horizon) if growth(step) <= calm), 0)


def _margins(model: Model, design: Design, matrix: Array) -> Array:
    """2 × the rows of `matrix`, in the user's units: by how much to keep away from each side of the limit; and by how
    much the sensors' noise alone surely puts the measurement off, for the share `risk` of the time.
    """
    if not model.noise.any() and not model.uncertainty.size:
        warn("risk keeps no margin, since the predictor states no noise. Let model_at give one, or tighten the limit.")
    gain = design.correction(model)
    limited = [_Limited(model, gain, row, design.horizon) for row in matrix]
    deviations = [(each.deviation(), _SURE_NOISE * each.size * np.sqrt(each.sensor_variance())) for each in limited]
    return NormalDist().inv_cdf(1 - design.risk_per_output) * np.transpose(deviations)


class LimitWatch:
    """Tells whether a measurement lies past a limit on the outputs, each taken at the first step that has a margin."""

    def __init__(self, limits: Limits, design: Design) -> None:
        matrices, values = [np.empty((0, design.signals.n_y))], [np.empty((4, 0))]
        for section in limits.sections:
            if section.on_outputs is not None:
                matrix, first = np.unique(section.on_outputs, axis=0, return_index=True)
                matrices.append(matrix)
                values.append(np.array([*section.sides(design), section.margin, section.blur])[:, first])
        self._matrix = matrix = np.vstack(matrices)
        self._lower, self._upper, self._margin, self._blur = np.hstack(values)

        # Outputs within this box break no limit. It is empty if one is on a combination of them.
        self._lowest, self._highest = [np.inf], [-np.inf]
        if np.isin(matrix, (0, 1)).all() and (matrix.sum(axis=1) == 1).all():
            self._lowest = np.where(matrix, self._lower[:, None], -np.inf).max(axis=0, initial=-np.inf).tolist()
            self._highest = np.where(matrix, self._upper[:, None], np.inf).min(axis=0, initial=np.inf).tolist()

    def past_a_limit(self, y: list[float], caution: tuple[float, ...]) -> list[bool]:
        """For each output, whether it has a part in a broken limit; or nothing, if none is.

        Noise spreads the measurements wider than the true output, so they get that much more room.
        """
        if all(map(le, self._lowest, y)) and all(map(le, y, self._highest)):
            return []
        matrix, is_missing = self._matrix, ~(np.abs(y) < LARGEST)
        margin = self._margin * np.max((matrix != 0) * (caution or 1.0), axis=1)
        room = np.hypot(margin, self._blur) - margin
        values = matrix.dot(np.where(is_missing, 0.0, y))
        is_broken = (values < self._lower - room) | (values > self._upper + room)
        return matrix[is_broken & ~matrix[:, is_missing].any(axis=1)].any(axis=0).tolist()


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
        self.responses = np.cumsum(self.ahead @ self.B, axis=0)
        self.direction = self.responses.mean(axis=0) / (np.linalg.norm(self.responses.mean(axis=0)) or 1.0)
        self.step_response = np.append(0.0, self.responses @ self.direction)
        self.delay = int(np.argmax(np.abs(self.step_response) > _NO_EFFECT * np.abs(self.step_response).max()))
        """The first step on which that acts; 0 if it never does."""

    def can_be_held_at_once(self) -> bool:
        """Whether a controller that plans from raw measurements may undo each violation by the very next sample.

        It may if the inputs surely act by then, and if they come to rest afterwards: the plant has no dead time, and no
        zero near or outside the unit circle. Whoever asks for a filter wants no such haste. Without noise there is
        nothing to undo, and only a zero outside the circle forbids it: the inputs would grow for ever.
        """
        if self.noise.max() <= _EXACT:
            return not self.delay or self._largest_zero(self.delay) < _GROWING
        is_raw = np.allclose(self.C @ self.K, np.eye(len(self.C)))
        acts_at_once = self.step_response[1] > _CLEAR * self._standard_errors(2)[1]
        return is_raw and acts_at_once and self._largest_zero(1) < _RINGING

    def _largest_zero(self, step: int) -> float:
        """How fast the inputs grow if they keep it where it is, at the first `step` on which they act."""
        return self.growth(np.outer(self.direction, self.ahead[step]) / self.step_response[step])

    def growth(self, feedback: Array) -> float:
        """The largest magnitude of a pole, where the inputs are −feedback · state."""
        window = slice(len(self.A) - len(self.C))
        return float(np.abs(np.linalg.eigvals((self.A - self.B @ feedback)[window, window])).max())

    def coincidence_step(self) -> int:
        """The first step by which the response to the inputs is well under way, and clear of noise and doubt."""
        horizon = self.horizon
        response = self.step_response[:horizon]
        later_rise = np.maximum.accumulate(np.abs(np.diff(self.step_response))[::-1])[::-1][:horizon]
        correction = self.ahead[:horizon] @ self.K
        noise = np.sqrt(np.einsum("ki,ij,kj->k", correction, self.noise, correction))
        needed = np.maximum.reduce([_LEAD * later_rise, _CLEAR * noise, _CLEAR * self._standard_errors(horizon)])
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

        return float(self._model_errors(trajectory, np.array(by_age))[step:].mean())

    def _trajectory(self, samples: int) -> Array:
        """The state after the step of the inputs, samples × states."""
        states, push = np.zeros((samples, len(self.A))), self.B @ self.direction
        for t in range(1, samples):
            states[t] = self.A @ states[t - 1] + push
        return states

    def _standard_errors(self, samples: int) -> Array:
        """Those of the first samples of the step response."""
        return np.sqrt(self._model_errors(self._trajectory(samples), self.response_to_error[:samples]))

    def _model_errors(self, trajectory: Array, by_age: Array) -> Array:
        """Each sample's variance from the model's uncertainty, where a one-step error counts `by_age` × outputs."""
        variance = np.zeros(len(trajectory))
        for weights, directions in zip(by_age.T, scaled_uncertainty(self.model)[:, 1:], strict=True):
            summed = toeplitz(weights, np.zeros(len(weights))) @ trajectory[:, : len(directions)]
            variance += np.sum((summed @ directions) ** 2, axis=1)
        return variance
