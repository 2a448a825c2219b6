"""The plants that a controller is tried on, and their frequency responses. Signals are divided by the model's scale."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from fedctrl.base.checks import Array
from fedctrl.control import scaled_noise
from fedctrl.prediction import Model, Predictor
from fedctrl.trust import _criteria as criteria
from fedctrl.trust._record import LogFacts, error_filters, facts_of

_MOSTLY_WHITE = 0.5  # of the one-step error's variance
_FOR_POLES = 40  # plants

Corner = tuple[tuple[str, str], ...]
"""The limits that bind together, each as (signal, "lower" or "upper")."""


class Response(NamedTuple):
    """A⁻¹ B, A⁻¹ E and det A, each as plants × frequencies × …"""

    to_inputs: Array
    to_disturbances: Array
    denominator: Array


@dataclass(eq=False)
class Plants:
    """A(q) y = B(q) u + E(q) d, with q the delay of one sample and y as it is measured before the input acts.

    Each polynomial is plants × lags × outputs × its signals. At lag 0, A is the identity and B is zero.
    """

    A: Array
    B: Array
    E: Array
    grid: Grid

    def __len__(self) -> int:
        return len(self.A)

    def __getitem__(self, some: slice | Array) -> Plants:
        selection = Plants(self.A[some], self.B[some], self.E[some], self.grid)
        selection.response = Response(*(part[some] for part in self.response))
        return selection

    @cached_property
    def response(self) -> Response:
        """On the grid. A selection of the plants takes its part along."""
        return self.response_at(self.grid.frequencies)

    def response_at(self, frequencies: Array) -> Response:
        inverse, denominator = inverse_and_determinant(at_frequencies(self.A, frequencies))
        to_inputs, to_disturbances = (product(inverse, at_frequencies(part, frequencies)) for part in (self.B, self.E))
        return Response(to_inputs, to_disturbances, denominator)


def drawn_plants(model: Model, count: int, facts: LogFacts) -> Plants:
    """The model itself, and then `count` plants that its data cannot rule out. They are the same at every call.

    A long log pins down a mean gain and an apparent dead time. The loop will meet all gains, and the true delay. So
    the drawn plants also span what the `facts` leave open of those.
    """
    coefficients, random = model.coefficients[None], np.random.default_rng(0)
    if is_uncertain(model):
        coefficients = np.concatenate([coefficients, model.draw_coefficients(count, rng=0)])
    filters, signals = error_filters(model, coefficients), model.signals
    A, (B, E) = filters[..., signals.n_drivers :], np.split(-filters[..., : signals.n_drivers], [signals.n_u], axis=-1)

    if facts.gains:
        lowest, highest = np.array([(gain.lowest, gain.highest) for gain in facts.gains]).T
        mostly_near_the_ends = random.beta(0.5, 0.5, (len(B), len(lowest)))
        B[1:] *= (lowest + (highest - lowest) * mostly_near_the_ends)[1:, None, None]

    hidden = np.array([storage.hidden_delay for storage in facts.storage] or [0.0])
    more_lags = int(np.ceil(hidden.max()) + B[:, 0].any())
    A, B, E = (np.pad(part, [(0, 0), (0, more_lags), (0, 0), (0, 0)]) for part in (A, B, E))

    # A direct term D shows in the measurement one sample late: G becomes G − D + D q.
    direct = A @ B[:, :1]
    B += np.roll(direct, 1, axis=1) - direct

    if hidden.any():  # by plants × outputs. A part of a sample is interpolated.
        delays = random.uniform(0, hidden, (len(B), len(hidden)))[1:, None, :, None]
        shares = [np.maximum(1 - np.abs(delays - lag), 0) for lag in range(more_lags + 1)]
        B[1:] = sum(share * np.roll(B[1:], lag, axis=1) for lag, share in enumerate(shares))
    return Plants(A, B, E, Grid(model.order + int(hidden.max()), max(B.shape[2:]), model.poles()))


def is_uncertain(model: Model) -> bool:
    """Whether anything is known of the model's error."""
    return model.uncertainty.shape[-1] > 0


def transitions(A: Array) -> Array:
    """For each A(q) w = 0, the transition matrix of its observer canonical form."""
    count, lags, size, _ = A.shape
    states = (lags - 1) * size
    transition = np.tile(np.eye(states, k=size), (count, 1, 1))
    transition[..., :size] = -np.linalg.solve(A[:, :1], A[:, 1:]).reshape(count, states, size)
    return transition


def pulse_response(A: Array, B: Array, samples: int) -> Array:
    """Of each A(q) w = B(q) v, from rest, as plants × time × w × v."""
    count, lags, size, _ = A.shape
    A, B = np.linalg.solve(A[:, :1], A), np.linalg.solve(A[:, :1], B[:, :samples])
    oldest_first = A[:, :0:-1].transpose(0, 2, 1, 3).reshape(count, size, -1)
    response = np.pad(B, [(0, 0), (lags - 1, samples - B.shape[1]), (0, 0), (0, 0)])
    with np.errstate(over="ignore", invalid="ignore"):
        for t in range(samples):
            response[:, t + lags - 1] -= oldest_first @ response[:, t : t + lags - 1].reshape(count, -1, B.shape[-1])
    return response[:, lags - 1 :]


@dataclass(frozen=True, eq=False)
class OperatingPoint:
    sample: Array
    """(inputs, disturbances, outputs), in the user's units."""
    model: Model
    plants: Plants
    """The model itself comes first."""
    facts: LogFacts = field(default_factory=LogFacts)
    corner: Corner = ()
    """In range control."""

    @property
    def input_scale(self) -> Array:
        return self.model.scale[: self.model.signals.n_u]

    @property
    def output_scale(self) -> Array:
        return self.model.scale[-self.model.signals.n_y :]

    @cached_property
    def growth(self) -> float:
        """The magnitude of the model's slowest pole."""
        return float(np.abs(self.model.poles()).max())

    @property
    def runs_away(self) -> bool:
        """Whether the plant is unstable by itself, and not a mere integrator."""
        if not criteria.CREEPS_AWAY < self.growth <= criteria.RUNS_AWAY:
            return self.growth > criteria.RUNS_AWAY
        poles = np.linalg.eigvals(transitions(self.plants.A[:_FOR_POLES]))
        return bool(np.abs(poles).max(axis=1).min() > criteria.CREEPS_AWAY)

    @cached_property
    def noise(self) -> Array:
        """The covariance of the scaled one-step error."""
        return scaled_noise(self.model)

    @cached_property
    def sensor_noise(self) -> Array:
        """That of the sensors' white noise: the outputs' spectrum at high frequencies, where loads have no part."""
        colour = np.linalg.inv(at_frequencies(self.plants.A[0], np.linspace(np.pi / 2, np.pi, 16)))
        spectrum = np.mean(colour @ self.noise @ colour.conj().transpose(0, 2, 1), axis=0).real
        is_mostly_white = _MOSTLY_WHITE < np.trace(spectrum) / (np.trace(self.noise) + 1e-300) < 1
        is_raw = all(storage.kind == "raw" for storage in self.facts.storage)  # or else much of that noise is lost
        return spectrum if is_raw and is_mostly_white else self.noise


_latest: WeakKeyDictionary[Predictor, list[OperatingPoint]] = WeakKeyDictionary()
"""The points of the last predictor that was asked for, since a review mostly follows its tuning."""


def operating_points(predictor: Predictor) -> list[OperatingPoint]:
    """The points that span a predictor's range, each with its plants."""
    samples = predictor.operating_points
    models = [predictor.model_at(sample) for sample in samples]
    kept = _latest.get(predictor, []) if isinstance(predictor, Hashable) else []
    if len(kept) == len(models) and all(map(_are_equal, (point.model for point in kept), models)):
        return kept
    record = predictor.record if all(map(is_uncertain, models)) else None
    facts = LogFacts() if record is None else facts_of(record, predictor.model_at(), len(samples) == 1)
    is_small = len(samples) == 1 and predictor.signals.n_y <= criteria.FEW_LOOPS
    count = criteria.PLANTS if is_small else criteria.PLANTS // 2
    points = [
        OperatingPoint(sample, model, drawn_plants(model, count, facts), facts)
        for sample, model in zip(samples, models, strict=True)
    ]
    _latest.clear()
    if isinstance(predictor, Hashable):
        _latest[predictor] = points
    return points


def _are_equal(one: Model, other: Model) -> bool:
    """A user's own predictor may have changed."""
    parts = "coefficients", "operating_point", "scale", "noise", "uncertainty"
    return all(np.array_equal(getattr(one, part), getattr(other, part)) for part in parts)


# --- The frequencies at which loops are judged, and the way from there to step responses

_STEADY, _SLOWEST = 1e-7, 1e-5  # rad/sample: the first stands for 0
_PER_DECADE, _PER_DECADE_OF_FEW = 12, 24  # one or two loops are cheap to judge finely
_WIDEST_TURN = 0.8  # rad between neighbours, of the longest dead time that the model can hold
_WIDEST_GAP = 0.08  # rad/sample
_SUBDIVISIONS = 6

TIMES = np.concatenate([np.arange(128.0), *(2**k * np.arange(32.0, 64) for k in range(2, 12))])
"""In samples. They lie ever further apart, so that a slow loop costs no more than a quick one."""


class Grid:
    def __init__(self, lags: int, loops: int, poles: Array) -> None:
        """Frequencies that are close enough for a dead time of so many lags, and for the resonances of these poles."""
        per_decade = _PER_DECADE if loops > 2 else _PER_DECADE_OF_FEW
        ratio = 10 ** (1 / per_decade)
        gap = min(_WIDEST_GAP, _WIDEST_TURN / lags) * _PER_DECADE / per_decade
        change = gap / (ratio - 1)  # where the logarithmic steps become as wide as the even ones
        logarithmic = np.geomspace(_SLOWEST, change, int(per_decade * np.log10(change / _SLOWEST)), endpoint=False)
        frequencies = np.concatenate([logarithmic, np.linspace(change, np.pi, int((np.pi - change) / gap))])

        for pole in poles[poles.imag > 0]:
            middle = float(np.angle(pole))
            half_width = max(abs(1 - abs(pole)), 1e-3 * middle)
            if half_width < 2 * min(gap, (ratio - 1) * middle) * per_decade / _PER_DECADE_OF_FEW:
                elsewhere = (np.abs(frequencies - middle) > 4.2 * half_width) | (frequencies == np.pi)
                frequencies = np.union1d(frequencies[elsewhere], middle + half_width * np.linspace(-4, 4, 20))
        self.frequencies = np.append(_STEADY, frequencies[(frequencies >= _SLOWEST) & (frequencies <= np.pi)])
        """In rad/sample, from nearly 0 to π."""

    def peak(self, gains: Array) -> Array:
        """The highest of each row, also between the frequencies: near a peak, 1 / gain² is a parabola."""
        rows, highest = np.arange(len(gains))[:, None], gains.max(axis=1)
        near = gains.argmax(axis=1).clip(1, gains.shape[1] - 2)[:, None] + np.arange(-1, 2)
        x, y = self.frequencies[near].T, 1 / (gains[rows, near].T ** 2 + 1e-100)
        before, after = np.diff(y, axis=0) / np.diff(x, axis=0)
        has_vertex = (before < 0) & (after > 0)
        curvature = np.where(has_vertex, (after - before) / (x[2] - x[0]), np.inf)
        slope = before + (after - before) * (x[1] - x[0]) / (x[2] - x[0])
        lowest = np.maximum(y[1] - slope**2 / (4 * curvature), y[1] / 2)
        return np.maximum(highest, lowest**-0.5)

    def variance(self, power: Array) -> Array:
        """plants × signals, from their spectra as plants × frequencies × signals."""
        gaps = np.diff(self.frequencies)
        return (np.append(gaps, 0.0) + np.append(0.0, gaps)) @ power / (2 * np.pi)

    def step_responses(self, response: Array) -> Array:
        """plants × `TIMES` × rows × columns, from stable responses. The last time stands for the steady state."""
        plants, frequencies, rows, columns = response.shape
        by_frequency = np.moveaxis(response.real, 1, 0).reshape(frequencies, -1)
        return np.moveaxis((self._to_steps @ by_frequency).reshape(len(TIMES), plants, rows, columns), 0, 1)

    @cached_property
    def _to_steps(self) -> Array:
        """times × frequencies. A causal T is fixed by its real part, and its step response is

            y(t) = T(0) + 2/π ∫ g(ω) sin(ω (t + ½)) dω,    g = (Re T(ω) − T(0)) / (2 sin(ω/2))

        A spline gives g on a finer grid. There it is taken to be straight, which makes the integral exact for any t.
        """
        from scipy.interpolate import CubicSpline

        known = self.frequencies[1:]
        places = np.arange(_SUBDIVISIONS * (len(known) - 1) + 1) / _SUBDIVISIONS
        fine = np.append(0.0, np.interp(places, np.arange(len(known)), known))
        g = np.eye(len(known), len(known) + 1, 1)
        g[:, 0] = -1.0
        g /= 2 * np.sin(known / 2)[:, None]
        rises = np.diff(CubicSpline(known, g)(fine[1:]), axis=0, prepend=0.0)

        time = TIMES[:, None] + 0.5
        slopes = rises / np.diff(fine)[:, None]
        to_steps = 2 / np.pi * (np.diff(np.sin(time * fine), axis=1) / time**2) @ slopes
        to_steps[-1] = 0.0
        to_steps[:, 0] += 1.0
        return to_steps


def at_frequencies(polynomial: Array, frequencies: Array) -> Array:
    """… × frequencies × rows × columns, from the coefficients of the delays as … × lags × rows × columns."""
    *stack, lags, rows, columns = polynomial.shape
    delays = np.exp(-1j * np.outer(frequencies, np.arange(lags)))
    return (delays @ polynomial.reshape(*stack, lags, rows * columns)).reshape(*stack, len(frequencies), rows, columns)


# --- Linear algebra on large stacks of small matrices, one per plant and frequency. LAPACK costs microseconds for
# each, however small. So up to three loops are worked out in closed form, and NumPy's inner loops run along the stack.

_SMALL = 3
_SQUARINGS = 4


def product(left: Array, right: Array) -> Array:
    """left · right."""
    if not 0 < left.shape[-1] <= _SMALL:
        return left @ right
    axes = max(left.ndim, right.ndim)
    rows, columns = _entries(left, axes), _entries(right, axes)
    total = rows[:, 0, None] * columns[0]
    for k in range(1, len(columns)):
        total += rows[:, k, None] * columns[k]
    return _stacked(total)


def inverse_and_determinant(matrices: Array) -> tuple[Array, Array]:
    if matrices.shape[-1] > _SMALL:
        return np.linalg.inv(matrices), np.linalg.det(matrices)
    adjugate, determinant = _adjugate_and_determinant(matrices)
    return adjugate * (1 / determinant)[..., None, None], determinant


def squared_sum(matrices: Array) -> Array:
    """The squared Frobenius norm."""
    return np.einsum("...ij->...", matrices.real**2 + matrices.imag**2)


def largest_gain(matrices: Array) -> Array:
    """The largest singular value of square matrices. Past three rows it may be up to 1 % too small."""
    size, total = matrices.shape[-1], squared_sum(matrices)
    if size == 1:
        return np.sqrt(total)
    if size > _SMALL:
        return _by_powers(matrices, total)

    # The squared singular values are the roots of a polynomial whose coefficients are these sums of minors.
    adjugate, determinant = _adjugate_and_determinant(matrices)
    mean, volume = total / size, np.abs(determinant) ** 2
    if size == 2:
        return np.sqrt(mean + np.sqrt(np.maximum(mean**2 - volume, 0.0)))
    pairs = squared_sum(adjugate)
    spread = np.sqrt(np.maximum(mean**2 - pairs / 3, 1e-100))
    cosine = (mean**3 - mean * pairs / 2 + volume / 2) / spread**3
    return np.sqrt(mean + 2 * spread * np.cos(np.arccos(np.clip(cosine, -1, 1)) / 3))


def _by_powers(matrices: Array, total: Array) -> Array:
    """A high power of M Mᴴ keeps only the direction of the largest gain."""
    power = matrices @ np.swapaxes(matrices.conj(), -1, -2)
    power *= (1 / (total + 1e-300))[..., None, None]
    for _ in range(_SQUARINGS):
        power = power @ power
    return np.sqrt(squared_sum(power @ matrices) / (squared_sum(power) + 1e-300))


def _adjugate_and_determinant(matrices: Array) -> tuple[Array, Array]:
    M = _entries(matrices, matrices.ndim)
    adjugate = np.ones_like(M)
    if len(M) == 2:
        adjugate[0, 0], adjugate[0, 1], adjugate[1, 0], adjugate[1, 1] = M[1, 1], -M[0, 1], -M[1, 0], M[0, 0]
    elif len(M) == 3:
        for i, j in np.ndindex(3, 3):
            adjugate[j, i] = M[i - 2, j - 2] * M[i - 1, j - 1] - M[i - 2, j - 1] * M[i - 1, j - 2]
    return _stacked(adjugate), (M[0] * adjugate[:, 0]).sum(axis=0)


def _entries(matrices: Array, axes: int) -> Array:
    """rows × columns × the stack, in that order in memory and with this many axes in all."""
    padded = matrices[(None,) * (axes - matrices.ndim)]
    return np.ascontiguousarray(padded.transpose(-2, -1, *range(axes - 2)))


def _stacked(entries: Array) -> Array:
    return entries.transpose(*range(2, entries.ndim), 0, 1)
