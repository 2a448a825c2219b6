"""The plants that a controller is tried on, as arrays. Every signal is divided by the model's scale."""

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
from fedctrl.trust._frequencies import Grid, at_frequencies, inverse_and_determinant, product
from fedctrl.trust._record import LogFacts, evidence_of

_MOSTLY_WHITE = 0.5  # of the one-step error's variance
_FOR_POLES = 40  # plants
_AT_ONCE = 2**17  # entries of the responses that are worked on together, which bounds the memory


Corner = tuple[tuple[str, str], ...]
"""The limits that bind together, each as (signal, "lower" or "upper")."""


class Response(NamedTuple):
    """plants × frequencies × …"""

    to_inputs: Array
    """G = A⁻¹ B."""
    to_disturbances: Array
    """A⁻¹ E."""
    denominator: Array
    """det A."""


@dataclass(frozen=True, eq=False)
class Plants:
    """A(q) y = B(q) u + E(q) d, with q the delay of one sample and y as it is measured before the input acts."""

    A: Array
    """plants × lags × outputs × outputs. Lag 0 is the identity."""
    B: Array
    """plants × lags × outputs × inputs. Lag 0 is zero."""
    E: Array
    """plants × lags × outputs × disturbances."""
    grid: Grid
    known: dict[int, Response] = field(default_factory=dict)
    """The responses that were worked out so far, by `numbers`. A selection of the plants shares them."""
    numbers: Array | None = None

    @classmethod
    def of(cls, model: Model, count: int, delay: float = 0.0) -> Plants:
        """The model itself, and then `count` plants that its data cannot rule out. They are the same at every call.

        The grid leaves room for a further `delay` in samples.
        """
        signals, lags = model.signals, model.order + 1
        n_u, n_y = signals.n_u, signals.n_y
        coefficients = model.coefficients[None]
        if count and is_uncertain(model):
            coefficients = np.concatenate([coefficients, model.draw_coefficients(count, rng=0)])
        slopes = np.pad(coefficients[..., 1:], [(0, 0), (0, 0), (signals.width, n_y)])
        by_lag = slopes.reshape(len(slopes), n_y, lags + 1, -1).transpose(0, 2, 1, 3)[:, ::-1]
        by_lag = by_lag * model.scale / model.scale[-n_y:, None]
        A, B, E = -by_lag[..., -n_y:], by_lag[..., :n_u], by_lag[..., n_u:-n_y]
        A[:, 0] = np.eye(n_y)

        # A direct term D shows in the measurement one sample late: G becomes G − D + D q.
        direct = A @ B[:, :1]
        B = B - direct + np.roll(direct, 1, axis=1)
        if not direct.any():
            A, B, E = A[:, :-1], B[:, :-1], E[:, :-1]
        return cls(A, B, E, Grid(model.order + int(delay), max(n_u, n_y), model.poles()))

    def __len__(self) -> int:
        return len(self.A)

    def __getitem__(self, some: slice | Array) -> Plants:
        return Plants(self.A[some], self.B[some], self.E[some], self.grid, self.known, self._numbers[some])

    @property
    def _numbers(self) -> Array:
        return np.arange(len(self)) if self.numbers is None else self.numbers

    def batches(self) -> list[Plants]:
        """A few at a time. Each batch is led by the first plant, against which the stability of the others is told."""
        size = max(_AT_ONCE // (len(self.grid.frequencies) * max(self.B.shape[2:]) ** 2), 10)
        starts = range(1, max(len(self), 2), size)
        return [self[np.r_[0, start : min(start + size, len(self))]] for start in starts]

    def with_gains(self, factors: Array) -> Plants:
        """With each input's effect multiplied by its factor, plants × inputs."""
        return Plants(self.A, self.B * factors[:, None, None], self.E, self.grid)

    def with_delays(self, samples: Array) -> Plants:
        """With the inputs reaching each output later, by plants × outputs. A part of a sample is interpolated."""
        more = int(np.ceil(samples.max()))
        A, B, E = (np.pad(part, [(0, 0), (0, more), (0, 0), (0, 0)]) for part in (self.A, self.B, self.E))
        shares = np.maximum(1 - np.abs(samples[..., None] - np.arange(more + 1)), 0.0)
        delayed = sum(np.roll(B, lag, axis=1) * shares[:, None, :, lag, None] for lag in range(more + 1))
        return Plants(A, np.asarray(delayed), E, self.grid)

    @cached_property
    def response(self) -> Response:
        """On the grid."""
        numbers = self._numbers.tolist()
        if new := [place for place, number in enumerate(numbers) if number not in self.known]:
            found = self[np.array(new)].response_at(self.grid.frequencies)
            self.known.update((numbers[place], Response(*parts)) for place, *parts in zip(new, *found, strict=True))
        return Response(*map(np.array, zip(*(self.known[number] for number in numbers), strict=True)))

    def response_at(self, frequencies: Array) -> Response:
        inverse, denominator = inverse_and_determinant(at_frequencies(self.A, frequencies))
        to_inputs, to_disturbances = (product(inverse, at_frequencies(part, frequencies)) for part in (self.B, self.E))
        return Response(to_inputs, to_disturbances, denominator)

    def transitions(self) -> Array:
        """For each plant, the A of its observer canonical form."""
        count, lags, n_y, _ = self.B.shape
        states = (lags - 1) * n_y
        A = np.tile(np.eye(states, k=n_y), (count, 1, 1))
        A[..., :n_y] = -self.A[:, 1:].reshape(count, states, n_y)
        return A

    def simulate(self, inputs: Array) -> Array:
        """The outputs from rest, plants × time × outputs × cases, for inputs of time × inputs × cases."""
        plants, lags, n_y, n_u = self.B.shape
        samples = np.zeros((plants, lags - 1 + len(inputs), n_u + n_y, inputs.shape[-1]))
        samples[:, lags - 1 :, :n_u] = inputs
        oldest_first = np.concatenate([self.B, -self.A], axis=-1)[:, :0:-1]
        coefficients = oldest_first.transpose(0, 2, 1, 3).reshape(plants, n_y, -1)
        with np.errstate(over="ignore", invalid="ignore"):
            for t in range(len(inputs)):
                past = samples[:, t : t + lags - 1].reshape(plants, -1, inputs.shape[-1])
                samples[:, t + lags - 1, n_u:] = coefficients @ past
        return samples[:, lags - 1 :, n_u:]

    def pulse_response(self, samples: int) -> Array:
        """plants × time × outputs × inputs."""
        pulses = np.zeros((samples, self.B.shape[-1], self.B.shape[-1]))
        pulses[0] = np.eye(self.B.shape[-1])
        return self.simulate(pulses)


@dataclass(frozen=True, eq=False)
class OperatingPoint:
    sample: Array
    """(inputs, disturbances, outputs), in the user's units."""
    model: Model
    plants: Plants
    """The model itself comes first."""
    evidence: LogFacts = field(default_factory=LogFacts)
    """What the log shows beside the model. The drawn plants span it."""
    corner: Corner = ()
    """In range control."""

    @cached_property
    def growth(self) -> float:
        """The magnitude of the model's slowest pole."""
        return float(np.abs(self.model.poles()).max())

    @property
    def runs_away(self) -> bool:
        """Whether the plant is unstable by itself, and not a mere integrator."""
        if not criteria.CREEPS_AWAY < self.growth <= criteria.RUNS_AWAY:
            return self.growth > criteria.RUNS_AWAY
        poles = np.linalg.eigvals(self.plants[:_FOR_POLES].transitions())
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
        # A log that was thinned or smoothed has lost much of that noise.
        is_raw = all(storage.kind == "raw" for storage in self.evidence.storage)
        return (
            spectrum
            if is_raw and _MOSTLY_WHITE < np.trace(spectrum) / (np.trace(self.noise) + 1e-300) < 1
            else self.noise
        )

    @property
    def values(self) -> dict[str, float]:
        return dict(zip(self.model.signals.names, self.sample.tolist(), strict=True))

    def in_words(self, among: list[OperatingPoint]) -> str:
        """As " at level = 3", by the signals that differ among the points, and by the limits that bind."""
        differs = np.ptp([other.sample for other in among], axis=0) > 0
        values = [f"{name} = {value:.4g}" for name, value in self.values.items()]
        named = [value for value, is_named in zip(values, differs, strict=True) if is_named]
        limits = ", ".join(f"{name!r} at its {side} limit" for name, side in self.corner)
        return (f" at {', '.join(named)}" if named else "") + (f" with {limits}" if limits else "")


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
    evidence = LogFacts() if record is None else evidence_of(record, predictor.model_at(), len(samples) == 1)
    is_small = len(samples) == 1 and predictor.signals.n_y <= criteria.FEW_LOOPS
    count = criteria.PLANTS if is_small else criteria.PLANTS // 2
    points = [
        OperatingPoint(sample, model, _spanning(model, count, evidence), evidence)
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


def _spanning(model: Model, count: int, evidence: LogFacts) -> Plants:
    """A long log pins down a mean gain and an apparent dead time. The loop will meet all gains, and the true delay."""
    hidden = np.array([storage.hidden_delay for storage in evidence.storage])
    plants, random = Plants.of(model, count, hidden.max(initial=0.0)), np.random.default_rng(0)
    if evidence.gains:
        lowest, highest = np.array([(gain.lowest, gain.highest) for gain in evidence.gains]).T
        mostly_near_the_ends = random.beta(0.5, 0.5, (len(plants), len(lowest)))
        factors = lowest + (highest - lowest) * mostly_near_the_ends
        factors[0] = 1.0
        plants = plants.with_gains(factors)
    if hidden.any():
        delays = random.uniform(0, hidden, (len(plants), len(hidden)))
        delays[0] = 0.0
        plants = plants.with_delays(delays)
    return plants


def is_uncertain(model: Model) -> bool:
    """Whether anything is known of the model's error."""
    return model.uncertainty.shape[-1] > 0
