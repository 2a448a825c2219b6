"""The population that a fleet's units are drawn from, learnt from the peers' likelihoods.

Units of one kind differ in a few physical ways: an actuator or a sensor is stronger, a unit is slower, a pipe is
longer. Each way is a direction among the coefficients. A small part in every direction covers all else.

    θ_i = mean + Σ direction · its size · a standard normal number

The mean and the sizes are those under which the peers' records are most probable. The sizes start from those that are
usual in engineering, and a few peers hardly move them. A peer that lies far outside is a stranger, and has no say.
A peer's weight is the power of its likelihood: at 2 it counts as two units, and at 0 as none.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fedctrl.base.checks import Array
from fedctrl.base.linalg import gram, norms, square_factor
from fedctrl.identification._belief import Departures, likeness_at, with_constant
from fedctrl.identification._equation import Equation, inverse_root
from fedctrl.identification._onestep import Spectra, plain_coefficients, step_responses
from fedctrl.identification._regression import Layout

_USUAL = 0.07  # the relative standard deviation in each physical way
_USUAL_REST = 0.05  # that of the response, from all other ways together
_INERTIA = 1.0  # the usual size counts as so many observed departures of each kind
_LEAST_INERTIA, _FEW_PEERS = 2.0, 6.0  # units: the same for the covariance's shape; and more, over the number of peers
_SMALL_KIND = (
    5.0  # if the nearest two units scatter so much less than the nearest quarter, they are a kind of their own
)
_STRANGE = 100.0  # a stranger's variance, over the usual one
_ODDS_OF_A_STRANGER = 0.1
_ROUNDS_FOR_SIZES, _ROUNDS_FOR_SHAPES = 5, 6
_SAMPLED = 64  # peers, from which the sizes are learnt
_BATCH_VALUES = 200_000  # of the peers that are worked on together


@dataclass(frozen=True, eq=False)
class Variation:
    """The directions in which units differ, as columns, each of its usual size."""

    own: list[Array]
    """For each output, those that change its equation alone."""
    shared: list[Array]
    """For each output, its part of those that change all equations together."""
    kinds: Array
    """A number for each direction: those of `own`, and then those of `shared`. One kind's sizes are learnt together."""
    is_physical: Array
    """For each direction, whether it has a meaning, so that a unit may be a stranger in it alone."""

    def about(self, means: Sequence[Equation], sizes: Array, shapes: Sequence[Array]) -> list[Equation]:
        """The population, if each direction's variance is `sizes` times the usual one.

        `shapes` then mix the directions: a square matrix for each output's own ones, and one for the shared ones.
        """
        factors = np.split(np.sqrt(sizes), np.cumsum([own.shape[1] for own in self.own]))
        *of_own, of_shared = (factor[:, None] * shape for factor, shape in zip(factors, shapes, strict=True))
        return [
            replace(mean, spread=own @ mixing, shared=shared @ of_shared)
            for mean, own, mixing, shared in zip(means, self.own, of_own, self.shared, strict=True)
        ]


def variation_of(typical: Sequence[Equation], layout: Layout, per_sample: Sequence[Array]) -> Variation:
    """That of units near these equations. `per_sample` is, for each, the mean Gram matrix of a sample's regressors."""
    spectra = Spectra(typical, layout)
    n_y, n_drivers = layout.n_y, layout.n_drivers
    s, gain = 1j * spectra.frequencies[:, None, None], spectra.response
    dead_time = _dead_times(typical, layout)
    # How each path's frequency response changes with its gain, its lags and its dead time, each by 100 %.
    speed, lateness = s * (spectra.response_slope + dead_time * gain), s * (dead_time + 1) * gain

    of_driver, of_output = np.eye(n_drivers)[:, None, None, :], np.eye(n_y)[:, None, :, None]
    together = [gain * of_driver, gain * of_output, speed[None], speed * of_output, lateness * of_driver]
    changes = np.concatenate(together)
    own, shared, kinds = [], [], []
    for output, (equation, moments) in enumerate(zip(typical, per_sample, strict=True)):
        leak = spectra.leak[:, output]
        of_paths = [leak[:, output, None] * way[:, output] * of_driver[:, 0] for way in (gain, speed, lateness)]
        errors = np.concatenate([*of_paths, np.einsum("fo,kfod->kfd", leak, changes)])
        directions = _USUAL * _coefficient_changes(equation, errors, spectra, layout)
        own.append(np.c_[directions[:, : 3 * n_drivers], _all_other_ways(equation, spectra, layout, moments)])
        shared.append(directions[:, 3 * n_drivers :])
        kinds += [np.repeat([0, 1, 2], n_drivers), np.full(len(moments), 8 + output)]
    kind = np.concatenate([*kinds, np.repeat([3, 4, 5, 6, 7], [len(way) for way in together])])
    return Variation(own, shared, kind, kind < 8)


def _dead_times(typical: Sequence[Equation], layout: Layout) -> Array:
    """outputs × drivers: the samples until a step response sets in."""
    theta = plain_coefficients(typical, layout)
    responses = np.abs(np.nan_to_num(step_responses(theta, layout.width, layout.t_ini, layout.t_ini + 10)))
    return np.maximum(np.argmax(responses >= 0.05 * responses.max(axis=1, keepdims=True), axis=1).T - 1.0, 0.0)


def _coefficient_changes(equation: Equation, errors: Array, spectra: Spectra, layout: Layout) -> Array:
    """terms × ways: the changes that best make up for these errors of the equation (ways × frequencies × drivers)."""
    regressors = spectra.regressors(equation.terms.columns)
    targets = np.zeros((*regressors.shape[:2], len(errors)), complex)
    targets[:, : layout.n_drivers] = errors.transpose(1, 2, 0) * spectra.driver_size
    # An ARX equation also models the noise, which is to stay as it is. Other equations leave that to their filter.
    sources = slice(layout.n_drivers if equation.terms.poles else None)
    whitening = equation.noise.spectrum(spectra.frequencies)[:, None, None] ** -0.5
    both = (whitening * np.concatenate([regressors, targets], axis=-1))[:, sources]
    both = both.reshape(-1, both.shape[-1])
    rows, size = np.vstack([both.real, both.imag]), regressors.shape[-1]
    scale = norms(rows[:, :size]) + 1e-300
    return np.linalg.lstsq(rows[:, :size] / scale, rows[:, size:], rcond=1e-7)[0] / scale[:, None]


def _all_other_ways(equation: Equation, spectra: Spectra, layout: Layout, per_sample: Array) -> Array:
    """Directions that each change the unit by a like share: its response in the records, its slow one, and its poles.

    Where none of those feels a direction, the prior limits it.
    """
    assert equation.prior is not None
    columns, output = equation.terms.columns, equation.terms.output - layout.size
    is_driver = layout.signal_of(columns) < layout.n_drivers
    of_drivers, leak = equation.coefficients * is_driver, spectra.leak[:, output, output, None, None]

    def power(responses: Array) -> Array:
        rows = responses.reshape(-1, len(columns))
        return gram(np.vstack([rows.real, rows.imag]))

    slow = power(spectra.regressors(columns)[:, : layout.n_drivers] / leak)
    change = sum(metric / (of_drivers @ metric @ of_drivers + equation.variance) for metric in (per_sample, slow))
    change += power(spectra.driver_size * (spectra.delays(columns) * ~is_driver)[:, None] / leak) / np.sum(
        spectra.driver_size**2
    )
    limit = equation.prior.spread
    return _USUAL_REST * limit @ inverse_root(len(limit) * limit.T @ change @ limit + np.eye(len(limit)))


class Population(NamedTuple):
    equations: list[Equation]
    """The distribution of one more unit."""
    likeness: Array
    """For each peer, from 0 for a stranger to 1."""


def population_of(
    typical: Sequence[Equation], variation: Variation, rows_of: Callable[[Array], list[Array]], weights: Array
) -> Population:
    """The kind of unit that lies around the `typical` equations, which bring the prior of its mean.

    `rows_of(peers)` gives the likelihoods of the peers with these indices, as `Departures` takes them.
    """
    weights = weights / min(weights.sum(), 1.0)
    everyone = np.flatnonzero(weights)
    sample, sample_weights = everyone, weights[everyone]
    if len(everyone) > _SAMPLED:  # each peer is as likely to be taken as its weight says
        marks = (np.arange(_SAMPLED) + 0.5) * weights.sum() / _SAMPLED
        sample, times = np.unique(np.searchsorted(np.cumsum(weights), marks), return_counts=True)
        sample_weights = times * min(weights.sum() / _SAMPLED, 1.0)

    means, sizes, rows = list(typical), np.ones(len(variation.kinds)), rows_of(sample)
    shapes = [np.eye(directions.shape[1]) for directions in (*variation.own, variation.shared[0])]
    for round in range(_ROUNDS_FOR_SIZES + _ROUNDS_FOR_SHAPES):
        peers = _Peers(variation.about(means, sizes, shapes), rows)
        say = sample_weights * peers.likeness(variation, sizes, peers.usual_scatter(sample_weights))
        means = _moved(typical, [peers.pull_on_the_mean(say)], peers.equations)
        if round < _ROUNDS_FOR_SIZES:
            sizes = _resized(variation.kinds, sizes, peers, say)
        else:
            shapes = [
                _reshaped(*block, say) for block in zip(shapes, peers.departures, peers.curvatures(say), strict=True)
            ]

    equations, likeness, pulls = variation.about(means, sizes, shapes), np.zeros(len(weights)), []
    scatter = _Peers(equations, rows).usual_scatter(sample_weights)
    batch = 1 + _BATCH_VALUES // sum(each.root.size for each in equations)
    for part in np.split(everyone, range(batch, len(everyone), batch)):
        peers = _Peers(equations, rows_of(part))
        likeness[part] = peers.likeness(variation, sizes, scatter)
        pulls.append(peers.pull_on_the_mean(weights[part] * likeness[part]))

    # One more unit differs from the true mean as the peers do, and that mean is itself uncertain.
    of_shared = np.sqrt(1 + 1 / max(weights @ likeness, 1.0))
    predicted = [
        replace(mean, spread=square_factor(np.c_[each.spread, mean.spread]), shared=of_shared * each.shared)
        for mean, each in zip(_moved(typical, pulls, equations), equations, strict=True)
    ]
    return Population(predicted, likeness)


def with_common_offset(equation: Equation, mean_windows: Array, weights: Array) -> Equation:
    """The population's equation with a constant, for a unit whose operating point is the origin.

    `mean_windows` are the peers' mean step windows, seen from there. If one steady-state relation passes through all
    of them, it probably holds for this unit too.
    """
    count = weights.sum()
    if count <= 3:
        return equation
    regressors, outputs = mean_windows[:, equation.terms.columns - 1], mean_windows[:, equation.terms.output - 1]
    offsets = outputs - regressors @ equation.coefficients
    offset, middle = weights @ offsets / count, weights @ regressors / count
    variance = weights @ (offsets - offset) ** 2 * (count + 1) / (count * (count - 3))  # that of one more
    if variance >= 1:
        return equation
    # A change of the other coefficients turns the relation about the middle of the peers.
    known = with_constant(equation)
    known.spread[-1] = np.append(-middle @ equation.spread, np.sqrt(variance))
    known.shared[-1] = -middle @ equation.shared
    known.coefficients[-1] = offset
    return known


class _Pull(NamedTuple):
    """Of some peers on the mean: the weighted sums of their evidence's slopes and curvatures, and of their δ."""

    slopes: list[Array]
    curvatures: list[Array]
    shared: Array
    say: float


class _Peers:
    """Some peers, set against a population."""

    def __init__(self, equations: Sequence[Equation], rows: Sequence[Array]) -> None:
        self.equations = equations
        self._found = found = Departures(equations, rows)
        self._effects, self._taken_by_shared = [], []
        for equation, Z, shared_effects in zip(equations, found.regressors, found.effects, strict=True):
            self._effects.append(Z @ equation.spread)
            self._taken_by_shared.append(np.swapaxes(shared_effects @ found.shared_spread, 1, 2) @ self._effects[-1])
        determined = [
            np.sum(own**2, axis=1) - np.sum(taken**2, axis=1)
            for own, taken in zip(self._effects, self._taken_by_shared, strict=True)
        ]
        self.departures = [
            *(pull @ each.spread for pull, each in zip(found.pulls, equations, strict=True)),
            found.shared,
        ]
        """For each output's own directions, and for the shared ones: peers × directions, in standard deviations."""
        self.squares = np.hstack(self.departures) ** 2
        self.determined = np.clip(np.hstack([*determined, 1 - np.sum(found.shared_spread**2, axis=2)]), 0.0, 1.0)
        """From 0 (left to the population) to 1 (fixed by the record). It is what `squares` should be on average."""

    def usual_scatter(self, weights: Array) -> float:
        """By how much the nearest quarter scatters more than the sizes say. That much the sizes have yet to learn."""
        scatter = (1 + self.squares.sum(axis=1)) / (1 + self.determined.sum(axis=1))
        order = np.argsort(scatter)
        quarter, nearest = scatter[order][
            np.searchsorted(np.cumsum(weights[order]), np.minimum(weights.sum() / 4, [np.inf, 2.0]))
        ]
        return max(min(quarter, _SMALL_KIND * nearest), 1.0)

    def likeness(self, variation: Variation, sizes: Array, scatter: float) -> Array:
        """The probability that each is no stranger: in one physical way, or in all ways at once."""
        squares, physical = self.squares / scatter, variation.is_physical
        in_all = 0.5 * (squares.sum(axis=1) * (1 - 1 / _STRANGE) - self.determined.sum(axis=1) * np.log(_STRANGE))
        widening = _STRANGE / np.maximum(sizes[physical], 1.0)
        narrowing = 1 + widening * self.determined[:, physical]
        in_one = 0.5 * (squares[:, physical] * widening / narrowing - np.log(narrowing)) - np.log(physical.sum())
        odds = _ODDS_OF_A_STRANGER * np.exp(np.minimum(np.c_[in_all, in_one], 50.0)).sum(axis=1)
        return likeness_at(1 / (1 + odds))

    def curvatures(self, say: Array) -> list[Array]:
        """The weighted sums of `determined`, as whole matrices, for each block of `departures`."""
        blocks = zip(self._effects, self._taken_by_shared, strict=True)
        of_own = [_weighted_gram(own, say) - _weighted_gram(taken, say) for own, taken in blocks]
        left_open = _weighted_gram(np.swapaxes(self._found.shared_spread, 1, 2), say)
        return [*of_own, say.sum() * np.eye(len(left_open)) - left_open]

    def pull_on_the_mean(self, say: Array) -> _Pull:
        found = self._found
        curvatures = [_weighted_gram(Z, say) for Z in found.regressors]
        return _Pull([say @ pull for pull in found.pulls], curvatures, say @ found.shared, float(say.sum()))


def _moved(typical: Sequence[Equation], pulls: Sequence[_Pull], equations: Sequence[Equation]) -> list[Equation]:
    """The means after a step of generalised least squares under their priors, each with its own uncertainty."""
    common = sum(pull.shared for pull in pulls) / max(sum(pull.say for pull in pulls), 1e-9)
    moved = []
    for output, (equation, prior) in enumerate(zip(equations, (each.prior for each in typical), strict=True)):
        assert prior is not None
        slope, curvature = sum(pull.slopes[output] for pull in pulls), sum(pull.curvatures[output] for pull in pulls)
        K = prior.spread
        remaining = inverse_root(K.T @ curvature @ K + np.eye(len(K)))
        pull = K.T @ slope + np.linalg.solve(K, prior.coefficients - equation.coefficients)
        mean = equation.coefficients + K @ (remaining @ (remaining.T @ pull)) + equation.shared @ common
        moved.append(replace(equation, coefficients=mean, spread=K @ remaining))
    return moved


def _resized(kinds: Array, sizes: Array, peers: _Peers, say: Array) -> Array:
    """MacKay's rule: a kind's size follows the departures the peers asked of it, over those they could show."""
    asked, shown = sizes * (say @ peers.squares), _spare_share(say) * (say @ peers.determined)
    return ((np.bincount(kinds, asked) + _INERTIA) / (np.bincount(kinds, shown) + _INERTIA))[kinds]


def _reshaped(shape: Array, departures: Array, curvature: Array, say: Array) -> Array:
    """The same rule for a whole covariance. The more directions there are, the more units it takes to mix them."""
    inertia = max(0.4 * len(shape) - 1, _LEAST_INERTIA) + _FEW_PEERS / max(say.sum(), 1.0)
    unmixing = np.linalg.inv(shape)
    asked = departures.T * say @ departures + inertia * unmixing @ unmixing.T
    shown = _spare_share(say) * curvature + inertia * np.eye(len(shape))
    return shape @ _symmetric_power(shown, -0.5) @ _symmetric_power(asked, 0.5)


def _spare_share(say: Array) -> float:
    """The mean has used up one unit."""
    return max(1 - 1 / max(say.sum(), 1e-9), 0.0)


def _symmetric_power(matrix: Array, power: float) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.maximum(values, 1e-6) ** power @ vectors.T


def _weighted_gram(rows: Array, weights: Array) -> Array:
    """Of units × rows × columns."""
    return gram(np.concatenate(np.sqrt(weights)[:, None, None] * rows))
