"""What the units' logs say of a scheduled model: their equations, whitened, and linearised about a present model.

The equation error v has the three sources of :class:`Noise`, with one fixed filter per unit and output. Least squares
on whitened equations would still be biased, since the filter depends on the poles that are sought. So the regressors
are evaluated at *denoised* samples, from which the filter has taken the sensor's noise. That makes the fit a
Gauss–Newton step of the prediction-error method, and it stays right under feedback.

A unit is the fleet's model with a few small *changes*: an offset and a gain on each signal, another speed, and a
little on each linear coefficient. The first three mean the same at every operating point, so two units can be compared
that never ran at the same one. To first order each change adds one regressor, its *direction*. The changes are drawn
from a Student's t distribution, whose spread the fleet teaches. Integrated out, they leave one regression per output.

All signals are scaled to the box.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import blas

from fedctrl.base.checks import Array
from fedctrl.base.linalg import gram
from fedctrl.identification import (
    LONGEST_RATIO_STEP,
    RATIO_DEVIATIONS,
    USUAL_RATIOS,
    Noise,
    Solved,
    bayesian_regression,
    inverse_root,
    noise_with,
)
from fedctrl.scheduling._model import Basis, ScheduledArx
from fedctrl.scheduling._units import LEAST_NOISE, MomentRows, SampleRows

USUAL_SPREAD = 0.03
"""Of a change among like units, as a share of the gain, of the speed or of the box, until the fleet shows its own."""

_NARROWEST_SPREAD, _WIDEST_SPREAD = 0.01, 0.1
_COEFFICIENT = 0.3  # the change of a linear coefficient that counts as much as a change of the gain by 1
_TAILS = 4.0  # the degrees of freedom of the changes' t distribution
_CHANGE_ROUNDS = 4
_USUALLY_DETERMINED = 8.0  # changes, by the log of a single loop
_NOISIEST = 25.0  # a peer whose innovations have this many times the usual variance is a stranger
_RATIO_NUDGE = 1e-2
_AGAINST_NOISE_GAIN = 0.08  # see `UnitLikelihood._noise_gain_rows`

_FIRST, _WIDE = 0.01, 0.25  # prior variances of scaled coefficients: one to start from, and one that rules out nothing
_WIDEST = 1.0  # past this, terms that cancel along the record would be enormous beside it
_PRIOR_ROUNDS = 30
_NEGLIGIBLE = 0.5  # a group that has this few effective parameters is dropped


class Equations(NamedTuple):
    """One output's, of one unit."""

    rows: Array
    """[regressors, response], whitened."""
    directions: Array
    against_noise: Array
    """Further rows: see `UnitLikelihood._noise_gain_rows`."""

    def weighted(self, row_weights: Array) -> tuple[Array, Array]:
        """All rows, and the directions of the first ones. There is a weight for each of those, or one for all."""
        roots = np.sqrt(row_weights)[..., None]
        return np.vstack([roots * self.rows, np.sqrt(row_weights.mean()) * self.against_noise]), roots * self.directions


class UnitLikelihood:
    """One unit against one model. Its changes have the standard deviations `spread`, and `tails` degrees of freedom.

    `ratios` are those of each output's noise, and `weight` is the power of the likelihood.
    """

    variance: Array
    """Of each output's innovations, once the changes are allowed for."""
    changes: Array
    """outputs × changes: the most probable ones, in standard deviations."""
    determined: Array
    """For each of them, from 0 (left to the fleet) to 1 (fixed by the log)."""
    stretch: Array
    """For each output the factor, at least 1, by which their variance exceeds the usual one."""

    def __init__(
        self,
        rows: SampleRows | MomentRows,
        model: ScheduledArx,
        ratios: Array,
        weight: float = 1.0,
        spread: Array | float = USUAL_SPREAD,
        tails: float = _TAILS,
    ) -> None:
        basis = model.basis
        steps, slopes, directions = _directions(model, rows.points)
        rows, self._misfit = rows.allowing_for(steps)
        self.rows, self.model, self.ratios, self.weight, self.spread = rows, model, ratios, weight, spread
        columns = np.concatenate([rows.columns(directions), (rows.response - rows.columns(steps))[..., None]], axis=2)

        usual_slopes = slopes.mean(axis=0)
        own_pasts = [usual_slopes[y, basis.places(basis.n_drivers + y)[::-1]] for y in range(basis.n_y)]
        self._denominators = np.column_stack([np.ones(basis.n_y), -np.array(own_pasts)])
        self._noises = [self._noise(output, ratios[output]) for output in range(basis.n_y)]
        self._whitened = np.array([rows.whiten(columns[:, y], noise) for y, noise in enumerate(self._noises)])

        # The changes and their heavy tail, in turn. What they leave is the noise.
        moments, self.stretch = gram(self._whitened), np.ones(basis.n_y)
        self.variance = np.maximum(moments[:, -1, -1] / rows.count, LEAST_NOISE)
        for _ in range(_CHANGE_ROUNDS):
            changes, self.determined = _changes_given(moments, spread * np.sqrt(self.stretch / self.variance)[:, None])
            combination = np.column_stack([-changes, np.ones(basis.n_y)])
            self._innovations = (self._whitened @ combination[..., None])[..., 0]
            self.changes, determined = changes / spread, self.determined.sum(axis=1)
            squares = np.sum(self._innovations**2, axis=1)
            self.variance = np.maximum(squares / np.maximum(rows.count - determined, 1.0), LEAST_NOISE)
            self.stretch = 1 + np.maximum(np.sum(self.changes**2, axis=1) - determined, 0.0) / (tails + determined)
        self.residuals = np.einsum("ryc,yc->ry", columns, combination)
        """As columns, before the whitening."""

    @property
    def distance(self) -> float:
        """The size of its changes, in standard deviations: the largest of any output."""
        # A log that determines many changes finds a like unit further away, by the root of their number.
        by_chance = np.sqrt(np.maximum(self.determined.sum(axis=1), _USUALLY_DETERMINED)) - np.sqrt(_USUALLY_DETERMINED)
        return float(np.max(np.linalg.norm(self.changes, axis=1) - by_chance, initial=0.0))

    def about(self, model: ScheduledArx, spread: Array | float) -> UnitLikelihood:
        """The same unit against a better model, with its noise ratios moved towards the most probable ones."""
        ratios = np.array([self._better_ratios(output) for output in range(model.basis.n_y)])
        return UnitLikelihood(self.rows, model, ratios, self.weight, spread)

    def equations(self, basis: Basis, used: Array) -> Iterator[Equations]:
        """For each output, a least-squares problem in the regressors that its row of `used` marks."""
        denoised, steps, directions = self._denoised
        regressors = denoised.columns(basis.regressors(denoised.points))
        passed, held = self._noise_gain_rows(basis)
        for output, noise in enumerate(self._noises):
            own = directions[:, output]
            predicted = steps[:, output] + own @ (self.spread * self.changes)[output]
            whitened = denoised.whiten(np.column_stack([own, regressors[:, used[output]], predicted]), noise)
            whitened[:, -1] += self._innovations[output]
            against_noise = np.column_stack([passed[:, used[output]], -held[:, output]])
            yield Equations(whitened[:, own.shape[1] :], whitened[:, : own.shape[1]], against_noise)

    def gain_evidence(self, newest: int = 0) -> Array:
        """(information, pull) × outputs × drivers: what this log, or its `newest` rows, says of each path's gain.

        The log-likelihood of a factor 1 + x on it is pull · x − information · x² / 2, whatever the offsets and the
        other paths' factors.
        """
        basis = self.model.basis
        moments = gram(self._whitened[:, -newest:, np.r_[: basis.width + basis.n_drivers, -1]])
        deviations = np.repeat([10.0, 1.0], [basis.width, basis.n_drivers]) / np.sqrt(self.variance)[:, None]
        means, determined = (part[:, basis.width :] for part in _changes_given(moments, deviations))
        return np.array([determined.clip(0.0), means]) / (1 - determined)

    @cached_property
    def _denoised(self) -> tuple[SampleRows | MomentRows, Array, Array]:
        """The denoised rows, and on them, as columns, the model's steps and the directions."""
        denoised = self.rows.denoised(self.residuals, self._noises)
        steps, _, directions = _directions(self.model, denoised.points)
        return denoised, denoised.columns(steps), denoised.columns(directions)

    def _noise_gain_rows(self, basis: Basis) -> tuple[Array, Array]:
        """What the regressors, and the last outputs, change by if the past outputs are jittered by noise.

        An equation of a higher order than the plant's has a common factor, which the likelihood leaves open. Rows that
        ask the prediction not to change, worth a small share of the samples, choose the factor that passes the
        least noise to a controller.
        """
        cases = int(self.rows.count / 8) + 20
        points = self.rows.points[np.linspace(0, len(self.rows.points) - 1, cases).astype(int)]
        deviations = np.append(np.zeros(basis.n_drivers), np.sqrt(self.variance))
        jitter = basis.at_rest(deviations) * np.random.default_rng(0).standard_normal(points.shape)
        size = np.sqrt(_AGAINST_NOISE_GAIN * self.rows.count / cases)
        jittered, plain = np.split(basis.regressors(np.vstack([points + jitter, points])), 2)
        return size * (jittered - plain), size * jitter[:, basis.last_outputs]

    def _noise(self, output: int, ratios: Array) -> Noise:
        noise = noise_with(self._denominators[output], ratios)
        return replace(noise, process=noise.process + self._misfit[output])

    def _better_ratios(self, output: int) -> Array:
        """One Gauss–Newton step. The likelihood is far from quadratic in the ratios, so the step is kept short."""
        ratios, innovations, residuals = self.ratios[output], self._innovations[output], self.residuals[:, [output]]
        nudged = [self._noise(output, ratios + nudge) for nudge in _RATIO_NUDGE * np.eye(2)]
        slopes = np.array([self.rows.whiten(residuals, noise)[:, 0] - innovations for noise in nudged]) / _RATIO_NUDGE
        information = slopes @ slopes.T / self.variance[output] + np.diag(RATIO_DEVIATIONS**-2)
        gradient = slopes @ innovations / self.variance[output] + (ratios - USUAL_RATIOS) / RATIO_DEVIATIONS**2
        return ratios - np.linalg.solve(information, gradient).clip(-LONGEST_RATIO_STEP, LONGEST_RATIO_STEP)


def _changes_given(moments: Array, deviations: Array) -> tuple[Array, Array]:
    """For each output, the most probable changes, and how well the log determines each of them.

    `moments` are of [directions, error], and `deviations` the changes' prior ones, as multiples of the noise's.
    """
    precision = moments[:, :-1, :-1] * deviations[:, None] * deviations[..., None]
    covariance = np.linalg.inv(np.eye(precision.shape[1]) * (1 + 1e-11 * precision) + precision)
    changes = deviations * np.einsum("yab,yb->ya", covariance, deviations * moments[:, :-1, -1])
    return changes, 1 - np.einsum("yaa->ya", covariance)


def _directions(model: ScheduledArx, points: Array) -> tuple[Array, Array, Array]:
    """At each point and for each output: the model's step, its slopes, and the directions."""
    basis = model.basis
    outputs, slopes = model.step(points)
    steps, centred = outputs - points[:, basis.last_outputs], points - 0.5

    # A sensor's offset or gain also acts on the output that is predicted.
    of_signal, of_output = np.eye(basis.width)[basis.signal_at], np.eye(basis.width)[basis.n_drivers :]
    offsets = np.tensordot(slopes, of_signal, 1) - of_output
    gains = np.tensordot(slopes * centred[:, None], of_signal, 1) - of_output * (outputs - 0.5)[..., None]
    linear = np.repeat(_COEFFICIENT * (centred @ basis.differences[:, basis.varied])[:, None], basis.n_y, axis=1)
    return steps, slopes, np.concatenate([offsets, gains, steps[..., None], linear], axis=2)


# --- One problem from all units


class Pool:
    """Some units, the target first, against one model. A peer that is `far` from it, or very noisy, is a stranger."""

    def __init__(self, units: list[UnitLikelihood], far: float = np.inf) -> None:
        self.units, self._far = units, far
        self.variance = self.usual([unit.variance for unit in units])
        self.row_weights = np.array([unit.weight * self.trust_in(unit) for unit in units])

    def usual(self, values: Sequence[Array | float]) -> Array:
        """The mean of the middle fifth of the units, by weight: a median that does not jump as a weight changes."""
        order, weights = np.argsort(values, axis=0), np.array([unit.weight for unit in self.units])
        edges = (np.cumsum(weights[order], axis=0) / weights.sum()).clip(0.4, 0.6)
        shares = np.diff(edges, axis=0, prepend=0.4) / 0.2
        return np.exp(np.sum(shares * np.log(np.sort(values, axis=0) + 1e-300), axis=0))

    def trust_in(self, unit: UnitLikelihood) -> float:
        """0 for a stranger. A noisy unit counts for less, but a quiet one for no more: it may just have stood still."""
        target = self.units[0]
        is_noisy = (unit.variance > _NOISIEST * np.maximum(self.variance, target.variance)).any()
        is_strange = unit is not target and self._far < np.inf and (unit.distance > self._far or is_noisy)
        return 0.0 if is_strange else 1 / max(float(np.mean(unit.variance / self.variance)), 1.0)

    def about(self, model: ScheduledArx, far: float = np.inf) -> Pool:
        """The same units against a better model. The spread follows what the like ones ask for (MacKay's rule)."""
        like = [unit for unit, row_weight in zip(self.units, self.row_weights, strict=True) if row_weight]
        asked = sum(unit.weight * (unit.spread * unit.changes) ** 2 / unit.stretch[:, None] for unit in like)
        shown = sum(unit.weight * unit.determined for unit in like)
        spread = np.sqrt((USUAL_SPREAD**2 + asked) / (1 + shown)).clip(_NARROWEST_SPREAD, _WIDEST_SPREAD)
        return Pool([unit.about(model, spread) for unit in self.units], far)

    def sums(self, basis: Basis, used: Array | None = None) -> Sums:
        """Add up the like units, with their changes integrated out. `used` marks the regressors that are needed."""
        used = np.ones((basis.n_y, basis.size), bool) if used is None else used
        return next(self.sums_by_fold(basis, used, [np.ones(len(self.units))]))

    def sums_by_fold(self, basis: Basis, used: Array, folds: Sequence[Any]) -> Iterator[Sums]:
        """The same for each fold, which marks for each unit the rows that count."""
        totals = [[_Total(int(columns.sum())) for _ in folds] for columns in used]
        for number in np.flatnonzero(self.row_weights):
            unit = self.units[number]
            scales = unit.spread * np.sqrt(unit.stretch / self.variance)[:, None]
            for output, equations in enumerate(unit.equations(basis, used)):
                for total, kept in zip(totals[output], folds, strict=True):
                    rows, directions = equations.weighted(self.row_weights[number] * kept[number])
                    total.add(rows, directions * scales[output], unit.weight)

        counts = (self.row_weights > 0) * [unit.weight * unit.rows.count for unit in self.units]
        for fold in range(len(folds)):
            grams = np.zeros((2, basis.n_y, basis.size + 1, basis.size + 1))
            for output, columns in enumerate(used):
                places = np.flatnonzero(np.append(columns, True))
                grams[:, output, places[:, None], places] = totals[output][fold].grams(self.units[0].stretch[output])
            yield Sums(basis, float(counts.sum()), *grams)


class _Total:
    """One output's equations of all units, the target first, each unit with changes of its own."""

    def __init__(self, regressors: int) -> None:
        self._upper = np.zeros((regressors + 1, regressors + 1), order="F")  # half of the rows' Gram matrix
        self._units: list[tuple[Array, Array, Array, float]] = []

    def add(self, rows: Array, directions: Array, weight: float) -> None:
        """Add a unit whose marginal likelihood is raised to `weight`. Its rows are scaled by the root of that already.

        `directions` belong to the first of the rows, and are scaled so that each change has the noise's variance.
        """
        directions = directions / np.sqrt(weight)
        self._upper = blas.dsyrk(1.0, rows.T, 1.0, self._upper, overwrite_c=True)
        # Integrating the changes out leaves a Schur complement: the Gram matrix of `absorbed` is taken away.
        root = inverse_root(np.eye(directions.shape[1]) + gram(directions))
        absorbed = root.T @ (directions.T @ rows[: len(directions)])
        # The changes' posterior mean is root · absorbed · [−coefficients, 1].
        self._units.append((absorbed, np.sqrt(weight) * root @ absorbed, root @ root.T, weight))

    def grams(self, target_stretch: float) -> tuple[Array, Array]:
        """For the fleet's model, and for the target's.

        For the fleet's, the units' changes sum to zero, each by its weight. Otherwise a change that all share, such as
        another speed, could stand in for the nonlinear terms from which its direction was taken.

        For the target's, the target has no changes. The peers share one set of changes besides their own, which stands
        for the way from the target to the fleet, and has `target_stretch` times the usual variance.
        """
        total = self._upper + np.triu(self._upper, 1).T
        if len(self._units) == 1:
            return total, total
        absorbed, means, covariances, weights = map(np.array, zip(*self._units, strict=True))
        of_all, of_peers, identity = means.sum(axis=0), means[1:].sum(axis=0), np.eye(means.shape[1])
        peers_free = total - gram(absorbed[1:].reshape(-1, len(total)))
        sum_to_zero = of_all.T @ np.linalg.solve(np.tensordot(weights, covariances, 1), of_all)
        shared_precision = identity / target_stretch + np.tensordot(weights[1:], identity - covariances[1:], 1)
        shared = of_peers.T @ np.linalg.solve(shared_precision, of_peers)
        return peers_free - gram(absorbed[0]) + sum_to_zero, peers_free - shared


# --- Its solution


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
