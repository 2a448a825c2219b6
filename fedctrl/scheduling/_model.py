"""An ARX model whose coefficients vary with the operating point: its regressors, its steps and its steady states.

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

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fedctrl.base.checks import Array

_MARGIN = 0.2  # the box reaches this share of the data's range beyond either end of it
_ROUGHNESS = 3.0  # the prior variance of harmonic k falls as k to this power
_SMALL_STEP = 1e-5  # for slopes by differences
_SLOWEST_POLE = 0.995  # beyond the box, no pole lies further from the origin than this
_CANDIDATES = 400
_NEWTON_STEPS = 15
_LONGEST_STEP = 0.1
_STIFFNESS = 5.0  # how much less readily a scheduling signal moves on the way to a steady state than another signal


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
    oldest: float = 0.3
    """The prior variance of the oldest sample's coefficients, as a share of the newest's."""

    @cached_property
    def frequencies(self) -> Array:
        return np.pi * np.arange(1, self.harmonics + 1)

    @cached_property
    def width(self) -> int:
        return len(self.low)

    @cached_property
    def n_drivers(self) -> int:
        return self.width - self.n_y

    @cached_property
    def lagged(self) -> int:
        """How many lagged values there are. They come first in a history."""
        return self.order * self.width + self.feedthrough * self.n_drivers

    @property
    def size(self) -> int:
        """How many regressors there are."""
        return len(self.prior[0])

    @cached_property
    def last_outputs(self) -> slice:
        """Where y_(t−1) lies in a history."""
        end = self.order * self.width
        return slice(end - self.n_y, end)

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

    def places(self, signal: int) -> Array:
        """Where a signal's samples lie among the lagged values, oldest first."""
        return np.arange(signal, self.lagged, self.width)

    def block_sizes(self, signal: int) -> tuple[int, int]:
        """How many curves and how many products a scheduling signal adds."""
        return self.harmonics * len(self.places(signal)), self.harmonics * len(self.varied)

    def columns_of(self, on: tuple[int, ...]) -> Array:
        """Where the regressors of a basis with only some of the scheduling signals lie among these."""
        edges = np.cumsum([1 + self.lagged, *(sum(self.block_sizes(signal)) for signal in self.on)])
        blocks = [np.arange(edges[number], edges[number + 1]) for number in map(self.on.index, on)]
        return np.concatenate([np.arange(edges[0]), *blocks])

    def scaled(self, values: Array) -> Array:
        """Samples or histories, along the last axis, in the box's coordinates."""
        count = values.shape[-1]
        return (values - np.resize(self.low, count)) / np.resize(self.span, count)

    def clipped(self, lagged: Array) -> Array:
        """Scaled lagged values, with the outputs among them held within the box."""
        return np.where(self.signal_at >= self.n_drivers, lagged.clip(0.0, 1.0), lagged)

    def at_rest(self, samples: Array) -> Array:
        """The lagged values of a plant that has stayed at each of the samples."""
        return samples[..., self.signal_at]

    def regressors(self, lagged: Array) -> Array:
        """cases × regressors, from scaled lagged values."""
        cases, lagged = len(lagged), self.clipped(lagged)
        linear = (lagged - 0.5) @ self.differences
        columns = [np.ones((cases, 1)), linear]
        for signal in self.on:
            places = self.places(signal)
            values = lagged[:, places]
            inside = values.clip(0.0, 1.0)
            by_harmonic = waves(inside, self.harmonics).swapaxes(1, 2)
            cosines, sines = by_harmonic[:, ::2], by_harmonic[:, 1::2]
            curves = sines / self.frequencies[:, None]
            if (values != inside).any():
                curves += cosines * (values - inside)[:, None]
            columns.append(curves.reshape(-1, len(places)) @ self.differences[np.ix_(places, places)])
            columns.append(cosines[:, :, self.order - 1, None] * linear[:, None, self.varied])
        return np.hstack([column.reshape(cases, -1) for column in columns])

    def slopes(self, lagged: Array, along: Array) -> Array:
        """cases × regressors: how these change as the lagged values move `along` a direction. The two broadcast.

        Beyond the box nothing was fitted, so the slopes there are taken from its edge.
        """
        inside, steps = lagged.clip(2 * _SMALL_STEP, 1 - 2 * _SMALL_STEP), _SMALL_STEP * along
        return (self.regressors(inside + steps) - self.regressors(inside - steps)) / (2 * _SMALL_STEP)

    @cached_property
    def allowed(self) -> Array:
        """outputs × regressors: marks those that keep the absent paths silent, directly and through other outputs."""
        barred = np.zeros((self.n_y, self.width), bool)
        for output, driver in self.absent:
            moved_outputs = [self.n_drivers + other for other in range(self.n_y) if (other, driver) not in self.absent]
            barred[output, [driver, *moved_outputs]] = True
        blocks = [np.zeros((self.n_y, 1), bool), barred[:, self.signal_at]]
        for signal in self.on:
            curves, products = self.signal_at[self.places(signal)], self.signal_at[self.varied]
            blocks += [np.tile(barred[:, part] | barred[:, [signal]], self.harmonics) for part in (curves, products)]
        return ~np.hstack(blocks)

    @cached_property
    def prior(self) -> tuple[Array, Array]:
        """Each regressor's group, and its prior variance relative to that of its group.

        Group 0 holds the linear regressors. Any other holds a scheduling signal's curves; or its products with one
        signal's newest value, or with that signal's differences.
        """
        age = np.arange(self.lagged)[::-1] // self.width
        kind = 2 * self.signal_at + (age > 0)
        fading = self.oldest ** (age / self.order)
        smoothness = np.arange(1.0, self.harmonics + 1) ** -_ROUGHNESS

        groups, variances = [np.zeros(1 + self.lagged, int)], [np.append(1.0, fading)]
        for signal in self.on:
            curves, products = self.places(signal), self.varied
            for chosen, kinds in (curves, np.zeros_like(curves)), (products, kind[products]):
                groups.append(groups[-1].max() + 1 + np.tile(kinds, self.harmonics))
                variances.append(np.outer(smoothness, fading[chosen]).ravel())
        return np.unique(np.concatenate(groups), return_inverse=True)[1], np.concatenate(variances)


def waves(values: Array, harmonics: int) -> Array:
    """cos(πx), sin(πx), cos(2πx), … along a new last axis. As powers of exp(iπx), they cost one sine and one cosine."""
    first = np.exp(1j * np.pi * values)
    return first[..., None].repeat(harmonics, axis=-1).cumprod(axis=-1).view(float)


def basis_around(low: Array, high: Array, order: int, n_y: int, feedthrough: bool) -> Basis:
    """The linear basis for signals that range from `low` to `high`. A signal that never moved gets a range of 1."""
    extent = np.where(moved(low, high), high - low, np.maximum(np.abs(low), 1.0))
    span = (1 + 2 * _MARGIN) * extent
    return Basis(order, n_y, feedthrough, (low + high - span) / 2, span)


def moved(low: Array, high: Array) -> Array:
    """Which signals changed by more than their rounding error."""
    return high - low > 1e-11 * np.maximum(np.abs(low), np.abs(high))


class ScheduledArx:
    """ŷ_t = y_(t−1) + theta · regressors, with the coefficients laid out for quick evaluation.

    That formula sees the past outputs clipped to the box, so it is bounded if the inputs are. What lies beyond the
    box acts through the stable linear recursion `beyond`. So bounded inputs give bounded outputs, whatever theta is.
    """

    def __init__(self, basis: Basis, theta: Array, beyond: Array | None = None) -> None:
        self.basis, self.theta = basis, theta
        is_output = basis.signal_at >= basis.n_drivers
        self._least = np.where(is_output, 0.0, -np.inf)
        self._most = np.where(is_output, 1.0, np.inf)

        linear, *others = np.split(theta[:, 1:], _block_ends(basis)[:-1], axis=1)
        self._constant = theta[:, 0] + 0.5
        self._linear = linear @ basis.differences.T
        self._linear[:, basis.last_outputs] += np.eye(basis.n_y)
        self._terms = [
            _SignalTables(basis, signal, curves, products)
            for signal, curves, products in zip(basis.on, others[::2], others[1::2], strict=True)
        ]
        self._beyond = self.slowest_recursion(np.full((1, basis.lagged), 0.5)) if beyond is None else beyond

    def slowest_recursion(self, lagged: Array) -> Array:
        """A choice of `beyond`: of the local models at these points, the slowest one's slopes on the past outputs.

        The slowest has the greatest gain. A controller that overrates the gain is sluggish; one that underrates it
        overshoots.
        """
        found = [_stable_recursion(slopes, self.basis) for slopes in self._step_in_box(lagged)[1]]
        return max(found, key=lambda pair: pair[1])[0]

    def step(self, lagged: Array) -> tuple[Array, Array]:
        """The next outputs, cases × outputs, and their slopes, cases × outputs × lagged values."""
        clipped = np.minimum(np.maximum(lagged, self._least), self._most)
        outputs, slopes = self._step_in_box(clipped)
        excess = lagged - clipped
        if np.count_nonzero(excess):
            outputs += excess @ self._beyond.T
            slopes = np.where(excess[:, None] == 0, slopes, self._beyond)
        return outputs, slopes

    def roll_out(self, windows: Array, load: Array | float = 0.0) -> Array:
        """The windows, cases × (order + steps) × signals, with their future outputs filled in."""
        basis, windows = self.basis, windows.copy()
        for t in range(basis.order, windows.shape[1]):
            histories = windows[:, t - basis.order : t + 1].reshape(len(windows), -1)
            windows[:, t, basis.n_drivers :] = self.step(histories[:, : basis.lagged])[0] + load
        return windows

    def _step_in_box(self, lagged: Array) -> tuple[Array, Array]:
        centred = lagged - 0.5
        outputs = centred.dot(self._linear.T) + self._constant
        slopes = np.empty((len(lagged), *self._linear.shape))
        slopes[:] = self._linear
        for terms in self._terms:
            terms.add(lagged, centred, outputs, slopes)
        return outputs, slopes


class _SignalTables:
    """The curves and the products of one scheduling signal, as tables that multiply its waves.

    A sample's *waves* are cos(kπx) and sin(kπx) for each harmonic k in turn.
    """

    def __init__(self, basis: Basis, signal: int, curves: Array, products: Array) -> None:
        n_y, harmonics, places = basis.n_y, basis.harmonics, basis.places(signal)
        self._places = slice(signal, None, basis.width)
        self._harmonics = harmonics
        self._last = basis.order - 1
        self._last_place = places[self._last]

        # Harmonic k of sample i adds curves[y, k, i] · sin(kπx) / kπ to output y, and so that cosine to its slope.
        curves = curves.reshape(n_y, harmonics, -1) @ basis.differences[np.ix_(places, places)].T
        table = np.zeros((len(places), harmonics, 2, n_y, 1 + len(places)))
        table[:, :, 0, :, 1:] = np.einsum("yki,ij->ikyj", curves, np.eye(len(places)))
        table[:, :, 1, :, 0] = (curves / basis.frequencies[:, None]).T
        self._curves = table.reshape(2 * harmonics * len(places), -1)
        """From all samples' waves to each output's [value, slope on each sample]."""

        products = products.reshape(n_y, harmonics, -1) @ basis.differences[:, basis.varied].T
        table = np.zeros((harmonics, 2, n_y, 2, basis.lagged))
        table[:, 0, :, 0] = products.swapaxes(0, 1)
        table[:, 1, :, 1] = -basis.frequencies[:, None, None] * products.swapaxes(0, 1)
        self._products = table.reshape(2 * harmonics, -1)
        """From the last sample's waves to each output's coefficients, and the slopes of those on that sample."""

    def add(self, lagged: Array, centred: Array, outputs: Array, slopes: Array) -> None:
        """Add these terms to `outputs` and `slopes`."""
        cases, n_y = outputs.shape
        values = lagged[:, self._places]
        inside = np.minimum(np.maximum(values, 0.0), 1.0)
        all_waves = waves(inside, self._harmonics)

        curves = all_waves.reshape(cases, -1).dot(self._curves).reshape(cases, n_y, -1)
        coefficients = all_waves[:, self._last].dot(self._products).reshape(cases, 2 * n_y, -1)
        products = (coefficients @ centred[..., None])[..., 0]

        outputs += curves[..., 0] + products[:, ::2]
        slopes += coefficients[:, ::2]
        slopes[..., self._places] += curves[..., 1:]
        slopes[..., self._last_place] += products[:, 1::2]
        excess = values - inside
        if np.count_nonzero(excess):
            outputs += (curves[..., 1:] @ excess[..., None])[..., 0]


def _block_ends(basis: Basis) -> Array:
    """After the constant, where the linear regressors end, and then each signal's curves and its products."""
    return np.cumsum([basis.lagged, *(size for signal in basis.on for size in basis.block_sizes(signal))])


def _stable_recursion(slopes: Array, basis: Basis) -> tuple[Array, float]:
    """The part of `slopes` that acts on past outputs, with its poles drawn in if need be; and its spectral radius."""
    n_y, order = basis.n_y, basis.order
    past = slopes[:, : order * basis.width].reshape(n_y, order, basis.width).copy()
    past[..., : basis.n_drivers] = 0.0
    companion = np.eye(order * n_y, k=n_y)
    companion[-n_y:] = past[..., basis.n_drivers :].reshape(n_y, -1)
    radius = np.abs(np.linalg.eigvals(companion)).max()
    if radius > _SLOWEST_POLE:
        past *= ((_SLOWEST_POLE / radius) ** np.arange(order, 0, -1))[:, None]
    recursion = np.zeros_like(slopes)
    recursion[:, : order * basis.width] = past.reshape(n_y, -1)
    return recursion, min(float(radius), _SLOWEST_POLE)


def nearest_steady_states(model: ScheduledArx, samples: Array) -> tuple[Array, Array]:
    """A steady state near each sample, and whether it was found, by Newton steps of least norm.

    Inputs and outputs may both move, so this also serves an integrator, or a plant that is unstable.
    """
    basis, samples = model.basis, samples.copy()
    of_signal = basis.at_rest(np.eye(basis.width)).T
    mobility = np.ones(basis.width)
    mobility[list(basis.on)] /= _STIFFNESS
    for _ in range(_NEWTON_STEPS):
        outputs, slopes = model.step(basis.at_rest(samples))
        drift = outputs - samples[:, basis.n_drivers :]
        drift_slopes = slopes @ of_signal - np.eye(basis.width)[basis.n_drivers :]
        step = mobility * (np.linalg.pinv(drift_slopes * mobility) @ drift[..., None])[..., 0]
        samples -= step / np.maximum(np.abs(step).max(axis=1, keepdims=True) / _LONGEST_STEP, 1.0)
    return samples, np.abs(drift).max(axis=1) < 1e-9


def spanning_points(model: ScheduledArx, visited: Array) -> Array:
    """A few steady states that span the `visited` samples, in the order of the first scheduling signal.

    If the model has none there, the samples stand in for them.
    """
    on = list(model.basis.on)
    low, high = np.quantile(visited, [0.005, 0.995], axis=0)
    starts = visited[np.argsort(visited[:, on[0]])][np.linspace(0, len(visited) - 1, _CANDIDATES).astype(int)]
    points, found = nearest_steady_states(model, starts.clip(low, high))
    slack = 0.01
    found &= ((points >= low - slack) & (points <= high + slack)).all(axis=1)
    points = points[found] if found.any() else starts.clip(low, high)

    free_drivers = min(len(on), model.basis.n_drivers)
    points = points[_far_apart(points[:, on], 9 if free_drivers == 1 else 12)]
    return points[np.argsort(points[:, on[0]])]


def _far_apart(points: Array, most: int) -> list[int]:
    """Up to `most` of the points, each the one furthest from those before it."""
    chosen = [int(points[:, 0].argmin())]
    distances = np.linalg.norm(points - points[chosen[0]], axis=1)
    while len(chosen) < most and distances.max() > 1e-3:
        chosen.append(int(distances.argmax()))
        distances = np.minimum(distances, np.linalg.norm(points - points[chosen[-1]], axis=1))
    return chosen
