"""An ARX model whose coefficients vary with the operating point: its regressors, its steps and its fit.

A *history* is the `order` past samples and this one, flattened; its *lagged values* are those that the prediction may
use. Signals are scaled so that the *box*, the range of the data with a margin, is [0, 1]. With x a scheduling signal
and k = 1 … 7, the regressors are

- the linear ones: a constant, and each signal's newest value and its differences back in time;
- *curves*: sin(kπx) / kπ of each sample of x. They bend a signal before the dynamics, as a valve does;
- *products*: cos(kπx) of the last past sample, times each linear regressor. They change the dynamics with the
  operating point, as the cross-section of a tank does.

The cosines level off at the ends of the box and are held beyond them, so nothing grows faster than linearly.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from fedctrl.base.checks import Array
from fedctrl.identification import Solved, bayesian_regression

LEAST_NOISE = 1e-8
"""No scaled signal is taken to be predictable to a smaller variance: a unit's changes are right to first order only."""

_ROUGHNESS = 3.0  # the prior variance of harmonic k falls as k to this power
_SMALL_STEP = 1e-5  # for slopes by differences
_SLOWEST_POLE = 0.995  # beyond the box, no pole lies further from the origin than this
_NEWTON_STEPS, _LONGEST_STEP = 15, 0.1
_STIFFNESS = 5.0  # how much less readily a scheduling signal moves on the way to a steady state than another signal
_FIRST, _WIDE = 0.01, 0.25  # prior variances of scaled coefficients: one to start from, and one that rules out nothing
_WIDEST = 1.0  # past this, terms that cancel along the record would be enormous beside it
_PRIOR_ROUNDS = 30
_NEGLIGIBLE = 0.5  # a group that has this few effective parameters is dropped


@dataclass(frozen=True, eq=False)
class Basis:
    """The regressors for one choice of scheduling signals."""

    order: int
    n_y: int
    feedthrough: bool
    low: Array
    """The box's lower corner, per signal and in the user's units."""
    span: Array
    """The box's size."""
    on: tuple[int, ...] = ()
    """The columns of the scheduling signals."""
    absent: frozenset[tuple[int, int]] = frozenset()
    """The paths (output, driver) that are known to have no response."""
    harmonics: int = 7
    most_varied: int = 48
    """How many lagged values enter the products. The cost of a fit grows with the cube of their number."""

    @cached_property
    def width(self) -> int:
        return len(self.low)

    @cached_property
    def n_drivers(self) -> int:
        return self.width - self.n_y

    @cached_property
    def frequencies(self) -> Array:
        return np.pi * np.arange(1, self.harmonics + 1)

    @cached_property
    def lagged(self) -> int:
        """How many lagged values there are. They come first in a history."""
        return self.order * self.width + self.feedthrough * self.n_drivers

    @cached_property
    def last_outputs(self) -> slice:
        """Where y_(t−1) lies in a history."""
        return slice(self.order * self.width - self.n_y, self.order * self.width)

    @cached_property
    def signal_at(self) -> Array:
        """The signal that each lagged value is a sample of."""
        return np.arange(self.lagged) % self.width

    @cached_property
    def varied(self) -> Array:
        """The places of the lagged values that enter the products: the newest ones."""
        return np.arange(self.lagged)[-max(self.most_varied, 2 * self.width) :]

    @cached_property
    def differences(self) -> Array:
        """The matrix that turns a row of lagged values into each signal's differences and its newest value."""
        return np.eye(self.lagged, k=-self.width) - np.eye(self.lagged)

    @cached_property
    def makeup(self) -> Array:
        """Three rows: of each regressor after the constant, its block, its harmonic and its lagged value's place.

        Block 0 is the linear one. Each scheduling signal adds two: its curves, and its products.
        """
        regressors = list(product([0], [1], range(self.lagged)))
        for number, signal in enumerate(self.on):
            for block, places in (2 * number + 1, self.places(signal)), (2 * number + 2, self.varied):
                regressors += product([block], range(1, self.harmonics + 1), places.tolist())
        return np.transpose(regressors)

    @cached_property
    def scheduled_by(self) -> Array:
        """The scheduling signal of each regressor; −1 for the linear ones."""
        return np.append(-1, np.array([-1, *np.repeat(self.on, 2)])[self.makeup[0]])

    @property
    def size(self) -> int:
        """How many regressors there are."""
        return len(self.scheduled_by)

    def places(self, signal: int) -> Array:
        """Where a signal's samples lie among the lagged values, oldest first."""
        return np.arange(signal, self.lagged, self.width)

    def scaled(self, samples: Array) -> Array:
        """Samples, along the last axis, in the box's coordinates."""
        return (samples - self.low) / self.span

    def unscaled(self, samples: Array) -> Array:
        return self.low + self.span * samples

    def at_rest(self, samples: Array) -> Array:
        """The lagged values of a plant that has stayed at each of the samples."""
        return samples[..., self.signal_at]

    def clipped(self, lagged: Array) -> Array:
        """Scaled lagged values, with the outputs among them held within the box."""
        return np.minimum(np.maximum(lagged, self._limits[0]), self._limits[1])

    @cached_property
    def _limits(self) -> tuple[Array, ...]:
        return tuple(np.where(self.signal_at < self.n_drivers, [[-np.inf], [np.inf]], [[0.0], [1.0]]))

    def waves(self, values: Array) -> Array:
        """exp(ikπx) for each harmonic k, along a new last axis. As powers, they cost one sine and one cosine."""
        return np.exp(1j * np.pi * values)[..., None].repeat(self.harmonics, axis=-1).cumprod(axis=-1)

    def regressors(self, lagged: Array) -> Array:
        """cases × regressors, from scaled lagged values."""
        lagged = self.clipped(lagged)
        linear = (lagged - 0.5) @ self.differences
        blocks = [np.ones(len(lagged)), linear]
        for places in map(self.places, self.on):
            inside = lagged[:, places].clip(0.0, 1.0)
            waves = self.waves(inside).swapaxes(1, 2)
            curves = waves.imag / self.frequencies[:, None] + waves.real * (lagged[:, places] - inside)[:, None]
            blocks.append(curves.reshape(-1, len(places)) @ self.differences[places][:, places])
            blocks.append(waves.real[..., self.order - 1, None] * linear[:, None, self.varied])
        return np.hstack([block.reshape(len(lagged), -1) for block in blocks])

    def slopes(self, lagged: Array, along: Array) -> Array:
        """cases × regressors: how these change as the lagged values move `along` a direction. The two broadcast.

        Beyond the box nothing was fitted, so the slopes there are taken from its edge.
        """
        inside, steps = lagged.clip(2 * _SMALL_STEP, 1 - 2 * _SMALL_STEP), _SMALL_STEP * along
        return (self.regressors(inside + steps) - self.regressors(inside - steps)) / (2 * _SMALL_STEP)

    def prior(self, oldest: float) -> tuple[Array, Array]:
        """Each regressor's group; and, for each output, its prior variance relative to that of its group.

        Group 0 holds the linear regressors. In any other block, each signal has a group for its newest value, and one
        for its differences. The oldest sample has the share `oldest` of the newest one's variance.
        """
        block, harmonic, place = self.makeup
        source, age = self.signal_at[place], (self.lagged - 1 - place) // self.width
        groups = np.unique(block * 2 * self.width + (block > 0) * (2 * source + (age > 0)), return_inverse=True)[1]
        variances = np.tile(oldest ** (age / self.order) * harmonic**-_ROUGHNESS, (self.n_y, 1))
        # A signal's product with its own newest value would rival its curve, but without the dead time.
        variances[:, (block % 2 == 0) & (source == self.scheduled_by[1:]) & (age == 0)] = 0.0

        # An absent path stays silent: directly, and through the outputs that its driver does move.
        for output, driver in self.absent:
            moved = [self.n_drivers + other for other in range(self.n_y) if (other, driver) not in self.absent]
            variances[output, np.isin([source, self.scheduled_by[1:]], [driver, *moved]).any(axis=0)] = 0.0
        return np.append(0, groups), np.column_stack([np.ones(self.n_y), variances])


class ScheduledArx:
    """ŷ_t = y_(t−1) + theta · regressors, with the coefficients laid out for quick evaluation.

    That formula sees the past outputs clipped to the box, so it is bounded if the inputs are. What lies beyond the
    box acts through the stable linear recursion `beyond`. So bounded inputs give bounded outputs, whatever theta is.
    """

    def __init__(self, basis: Basis, theta: Array, beyond: Array | None = None) -> None:
        self.basis, self.theta = basis, theta
        block, harmonic, place = basis.makeup
        table = np.zeros((1 + 2 * len(basis.on), basis.harmonics, basis.n_y, basis.lagged))
        table[block, harmonic - 1, :, place] = theta[:, 1:].T
        table = table @ basis.differences.T  # from the differences to the lagged values themselves

        self._constant, self._linear = theta[:, 0] + 0.5, table[0, 0] + np.eye(basis.lagged)[basis.last_outputs]

        self._bent = np.flatnonzero(np.isin(basis.signal_at, basis.on))  # the samples of the scheduling signals
        last = (basis.order - 1) * basis.width + np.array(basis.on, int)  # the last past sample of each
        self._last, self._at_last = np.searchsorted(self._bent, last), np.eye(basis.lagged)[last]
        # A row of the next two tables is multiplied by a cosine or a sine of one harmonic of one sample.
        curves = np.zeros((len(self._bent), basis.harmonics, 2, basis.n_y, 1 + basis.lagged))
        for row, place in zip(curves, self._bent, strict=True):
            row[:, 0, :, 1 + place] = table[1::2, ..., place].sum(axis=0)
            row[:, 1, :, 0] = row[:, 0, :, 1 + place] / basis.frequencies[:, None]
        self._curves = curves.reshape(-1, basis.n_y * (1 + basis.lagged))  # to each output's [value, slopes]
        products = np.zeros((len(last), basis.harmonics, 2, basis.n_y, 1 + len(last), basis.lagged))
        for number, (row, coefficients) in enumerate(zip(products, table[2::2], strict=True)):
            row[:, 0, :, 0], row[:, 1, :, 1 + number] = coefficients, -basis.frequencies[:, None, None] * coefficients
        self._products = products.reshape(-1, np.prod(products.shape[3:]))  # to its [coefficients, their slopes]
        self._beyond = self.slowest_recursion(np.full((1, basis.lagged), 0.5)) if beyond is None else beyond

    def step(self, lagged: Array) -> tuple[Array, Array]:
        """The next outputs, cases × outputs, and their slopes, cases × outputs × lagged values."""
        clipped = self.basis.clipped(lagged)
        outputs, slopes = self._step_in_box(clipped)
        excess = lagged - clipped
        if np.count_nonzero(excess):
            outputs += excess @ self._beyond.T
            slopes = np.where(excess[:, None] == 0, slopes, self._beyond)
        return outputs, slopes

    def roll_out(self, windows: Array) -> Array:
        """The predicted outputs, cases × steps × outputs, for windows that are cases × (order + steps) × signals."""
        basis, windows = self.basis, windows.copy()
        for t in range(basis.order, windows.shape[1]):
            histories = windows[:, t - basis.order : t + 1].reshape(len(windows), -1)
            windows[:, t, basis.n_drivers :] = self.step(histories[:, : basis.lagged])[0]
        return windows[:, basis.order :, basis.n_drivers :]

    def steady_states(self, samples: Array) -> tuple[Array, Array]:
        """A steady state near each sample, and whether it was found, by Newton steps of least norm.

        Inputs and outputs may both move, so this also serves an integrator, or a plant that is unstable.
        """
        basis, signals = self.basis, np.eye(self.basis.width)
        mobility = np.where(np.isin(range(basis.width), basis.on), 1 / _STIFFNESS, 1.0)
        for _ in range(_NEWTON_STEPS):
            outputs, slopes = self.step(basis.at_rest(samples))
            drift = outputs - samples[:, basis.n_drivers :]
            drift_slopes = slopes @ signals[basis.signal_at] - signals[basis.n_drivers :]
            step = mobility * (np.linalg.pinv(drift_slopes * mobility) @ drift[..., None])[..., 0]
            samples = samples - step / np.maximum(np.abs(step).max(axis=1, keepdims=True) / _LONGEST_STEP, 1.0)
        return samples, np.abs(drift).max(axis=1) < 1e-9

    def slowest_recursion(self, lagged: Array) -> Array:
        """A choice of `beyond`: of the local models at these points, the slowest one's slopes on the past outputs.

        The slowest has the greatest gain. A controller that overrates the gain is sluggish; one that underrates it
        overshoots. The poles are drawn in if need be.
        """
        basis, states = self.basis, self.basis.order * self.basis.n_y
        slopes, is_output = self._step_in_box(basis.clipped(lagged))[1], basis.signal_at >= basis.n_drivers
        companions = np.tile(np.eye(states, k=basis.n_y), (len(slopes), 1, 1))
        companions[:, -basis.n_y :] = slopes[..., is_output]
        radii = np.abs(np.linalg.eigvals(companions)).max(axis=1)
        lags = basis.order - np.arange(basis.lagged) // basis.width
        return is_output * slopes[radii.argmax()] * (_SLOWEST_POLE / max(radii.max(), _SLOWEST_POLE)) ** lags

    def _step_in_box(self, lagged: Array) -> tuple[Array, Array]:
        cases, n_y, centred = len(lagged), self.basis.n_y, lagged - 0.5
        inside = np.minimum(np.maximum(lagged, 0.0), 1.0)
        waves = self.basis.waves(inside.take(self._bent, axis=1)).view(float)
        curves = waves.reshape(cases, -1).dot(self._curves).reshape(cases, n_y, -1)
        varied = waves.take(self._last, axis=1).reshape(cases, -1).dot(self._products)
        products = (varied.reshape(cases, -1, centred.shape[1]) @ centred[..., None]).reshape(cases, n_y, -1)

        outputs = self._constant + centred.dot(self._linear.T) + curves[..., 0] + products[..., 0]
        slopes = self._linear + curves[..., 1:] + varied.reshape(cases, n_y, -1, centred.shape[1])[:, :, 0]
        slopes += products[..., 1:] @ self._at_last
        if np.count_nonzero(excess := lagged - inside):  # the curves go on straight
            outputs += (curves[..., 1:] @ excess[..., None])[..., 0]
        return outputs, slopes


# --- Its fit to the sums of a fleet


@dataclass(frozen=True, eq=False)
class Sums:
    """All that a fit needs of its units: for each output, the Gram matrix of [regressors, response]."""

    basis: Basis
    count: float
    """How many histories are behind them."""
    for_fleet: Array
    for_target: Array

    def on(self, signals: Sequence[int]) -> Sums:
        """The sums for some of the scheduling signals, which keep their order."""
        kept = np.flatnonzero(np.append(np.isin(self.basis.scheduled_by, [-1, *signals]), True))
        basis = replace(self.basis, on=tuple(signal for signal in self.basis.on if signal in signals))
        grams = (part.take(kept, axis=1).take(kept, axis=2) for part in (self.for_fleet, self.for_target))
        return Sums(basis, self.count, *grams)

    def fitted(self, oldest: float = 0.3, tolerance: float = 0.3) -> PooledFit:
        """The fleet's model, under a `Basis.prior` whose variances maximise the log evidence, within `tolerance`."""
        groups, shapes = self.basis.prior(oldest)
        problems = zip(self.for_fleet, shapes, strict=True)
        by_output = [_regress(moments, self.count, groups, shape, tolerance) for moments, shape in problems]
        theta, ratios, variance, log_evidence = map(np.array, zip(*by_output, strict=True))
        return PooledFit(ScheduledArx(self.basis, theta), ratios, variance, float(log_evidence.sum()))

    def refitted(self, fit: PooledFit) -> ScheduledArx:
        """The fleet's model under the prior of an earlier fit, which is many times quicker than learning it."""
        grams = self.on(fit.model.basis.on).for_fleet
        theta = [regression(*pair).coefficients for pair in zip(grams, fit.ratios, strict=True)]
        return ScheduledArx(fit.model.basis, np.array(theta))


class PooledFit(NamedTuple):
    """A model, and the prior that it was fitted under."""

    model: ScheduledArx
    ratios: Array
    """outputs × regressors: the prior variances, as multiples of the noise's; 0 for those that were dropped."""
    variance: Array
    """Of each output's innovations."""
    log_evidence: float


def _regress(
    moments: Array, count: float, groups: Array, shape: Array, tolerance: float
) -> tuple[Array, Array, float, float]:
    """One output's part of a `PooledFit`, by MacKay's fixed-point steps on the groups' variances and the noise.

    A coefficient's prior variance is its group's times its `shape`. Group 0 keeps a wide prior, so that the others
    explain only what it cannot.
    """
    noise = max(0.1 * moments[-1, -1] / count, LEAST_NOISE)
    variances = np.full(groups.max() + 1, _FIRST)

    best = np.zeros(len(groups)), shape / noise, noise, -np.inf
    for _ in range(_PRIOR_ROUNDS):
        variances[0] = _WIDE
        ratios = variances[groups] * shape / noise
        solved = regression(moments, ratios, noise, count)
        gain = solved.log_evidence - best[-1]
        if gain > 0:
            best = solved.coefficients, ratios, noise, solved.log_evidence
        if abs(gain) < tolerance:
            break
        asked, shown = (
            np.bincount(groups[ratios > 0], of, len(variances)) for of in (solved.surprise, solved.determined)
        )
        variances = np.minimum(variances * asked / np.maximum(shown, _NEGLIGIBLE), _WIDEST) * (shown > _NEGLIGIBLE)
        noise = max(solved.variance, LEAST_NOISE)
    return best


def regression(moments: Array, ratios: Array, noise: float = 1.0, count: float = 1.0) -> Solved:
    """From the Gram matrix of [regressors, response], under prior variances that are `ratios` times the `noise`.

    The result has all coefficients. Its other parts are of those alone whose ratio is above 0.
    """
    used, coefficients = np.flatnonzero(ratios), np.zeros(len(ratios))
    moments = moments.take(np.append(used, -1), axis=0).take(np.append(used, -1), axis=1)
    moments[np.diag_indices(len(used))] *= 1 + 1e-11  # this outweighs the rounding, which could make them indefinite
    solved = bayesian_regression(moments, count, np.sqrt(noise * ratios[used]), noise)
    coefficients[used] = solved.coefficients
    return solved._replace(coefficients=coefficients)
