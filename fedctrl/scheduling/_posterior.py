"""The posterior of a scheduled model, from the likelihoods of a fleet's units.

Each unit's changes are drawn from a Student's t distribution, whose spread the fleet teaches. They are integrated out,
which leaves one least-squares problem per output. Its coefficients have a Gaussian prior, with a variance for each
group of regressors that maximises the evidence, and so switches off what the data do not ask for.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import blas, lapack

from fedctrl.base.checks import Array
from fedctrl.base.linalg import gram
from fedctrl.scheduling._likelihood import (
    LEAST_NOISE,
    NARROWEST_SPREAD,
    USUAL_SPREAD,
    WIDEST_SPREAD,
    UnitLikelihood,
    changes_given,
)
from fedctrl.scheduling._model import Basis, ScheduledArx

_TAILS = 4.0  # the degrees of freedom of the units' t distribution
_SPREAD_ROUNDS, _STRETCH_ROUNDS = 15, 6  # to learn the spread, and where it is given
_USUALLY_DETERMINED = 8.0  # changes, by the log of a single loop
_NOISIEST = 25.0  # a peer whose innovations have this many times the usual variance is a stranger

_WIDE = 0.25  # as a prior variance of scaled coefficients, this rules out nothing
_WIDEST = 1.0  # past this, terms that cancel along the record would be enormous beside it
_PRIOR_ROUNDS = 30
_NEGLIGIBLE = 0.5  # a group that has this few effective parameters is dropped
_QUICKER_FADING = (0.02, 0.001)  # see `Basis.oldest`


# --- How the units differ


@dataclass(frozen=True, eq=False)
class Kinship:
    """The units against one model of their fleet. Arrays have a row per unit, the target first."""

    spread: Array
    """outputs × changes: the standard deviation of each among like units."""
    stretch: Array
    """units × outputs: the factor, at least 1, by which the variance of the unit's changes exceeds the usual one."""
    distances: Array
    """The size of each unit's changes, in standard deviations: the largest of any output."""
    variances: Array
    """units × outputs: of the innovations."""
    weights: Array
    """The rule's, which scale the likelihoods."""
    like: Array
    """Marks the units that are of the fleet's kind."""

    @property
    def usual_variance(self) -> Array:
        return _middle(self.variances, self.weights * self.like)

    @property
    def row_weights(self) -> Array:
        """A noisy unit counts for less. A quiet one counts for no more than the usual: it may just have stood still."""
        relative_noise = np.mean(self.variances / self.usual_variance, axis=1)
        return self.weights * self.like / np.maximum(relative_noise, 1.0)

    def sorted_out(self, far: float, allow_for_misfit: bool = False) -> Kinship:
        """Like are the target, and the peers that are neither `far` from the fleet's model nor badly described by it.

        A model that is still rough is far from every unit. `allow_for_misfit` then judges by the usual distance.
        """
        if allow_for_misfit:
            far = max(far, 2 * float(_middle(self.distances[:, None], self.weights)[0]))
        usual = np.maximum(_middle(self.variances, self.weights), self.variances[0])
        like = (self.distances < far) & (self.variances < _NOISIEST * usual).all(axis=1)
        like[0] = True
        return replace(self, like=like)


def kinship_of(units: Iterable[UnitLikelihood], like: Array, spread: Array | float | None = None) -> Kinship:
    """Estimate each unit's changes and, unless it is given, their `spread` among the units marked `like`."""
    grams, variances, weights = map(np.array, zip(*((u.gram, u.variance, u.weight) for u in units), strict=True))
    learn, say = spread is None, weights * like
    spread = np.full(grams[0, :, :-1, -1].shape, USUAL_SPREAD if spread is None else spread)
    stretch = np.ones_like(variances)
    for _ in range(_SPREAD_ROUNDS if learn else _STRETCH_ROUNDS):
        changes, determined = changes_given(grams, spread * np.sqrt(stretch / variances)[..., None])
        sizes = np.sum((changes / spread) ** 2, axis=-1)
        stretch = np.maximum((_TAILS + sizes) / (_TAILS + determined.sum(axis=-1)), 1.0)
        if learn:
            seen = np.tensordot(say, changes**2 / stretch[..., None], 1)
            variance = (USUAL_SPREAD**2 + seen) / (1 + np.tensordot(say, determined, 1))
            spread = np.sqrt(variance).clip(NARROWEST_SPREAD, WIDEST_SPREAD)

    # A log that determines many changes finds a like unit further away, by the root of their number.
    by_chance = np.maximum(np.sqrt(determined.sum(axis=-1).clip(0)) - np.sqrt(_USUALLY_DETERMINED), 0.0)
    distances = np.max(np.sqrt(sizes) - by_chance, axis=1).clip(0)
    return Kinship(spread, stretch, distances, variances, weights, like)


def _middle(values: Array, weights: Array) -> Array:
    """Of each column, the mean of the middle fifth by weight: a median that does not jump as a weight changes."""
    order = np.argsort(values, axis=0)
    edges = (np.cumsum(weights[order], axis=0) / weights.sum()).clip(0.4, 0.6)
    shares = np.diff(edges, axis=0, prepend=0.4) / 0.2
    return np.exp(np.sum(shares * np.log(np.take_along_axis(values, order, axis=0) + 1e-300), axis=0))


# --- One problem from all units


@dataclass(frozen=True, eq=False)
class Sums:
    """All that a fit needs of its units."""

    basis: Basis
    grams: Array
    """For each output, the Gram matrix of [regressors, response] for the fleet's model."""
    count: float
    """How many histories are behind them."""
    for_target: Array
    """The same for the target's own model."""

    def on(self, signals: tuple[int, ...]) -> Sums:
        """The sums for some of the scheduling signals."""
        kept = np.append(self.basis.columns_of(signals), self.basis.size)
        grams, for_target = (part.take(kept, axis=1).take(kept, axis=2) for part in (self.grams, self.for_target))
        return Sums(replace(self.basis, on=signals), grams, self.count, for_target)


def sums_of(
    basis: Basis,
    units: Sequence[UnitLikelihood],
    kinship: Kinship,
    used: Array | None = None,
    kept: Sequence[Array | float] | None = None,
) -> Sums:
    """Add up the like units, with their changes integrated out.

    If only some regressors are needed, `used` marks each output's. If only some rows count, `kept` marks each unit's.
    """
    used = basis.allowed if used is None else used
    scales = kinship.spread * np.sqrt(kinship.stretch / kinship.usual_variance)[..., None]
    totals, count = [_Total(int(columns.sum())) for columns in used], 0.0
    for number, (unit, row_weight) in enumerate(zip(units, kinship.row_weights, strict=True)):
        if row_weight:
            rows_kept = 1.0 if kept is None else kept[number]
            count += unit.weight * unit.rows.count * float(np.mean(rows_kept))
            for output, (rows, directions) in enumerate(unit.equations(basis, used, row_weight * rows_kept)):
                totals[output].add(rows, directions * scales[number, output], unit.weight)

    for_fleet, for_target = np.zeros((2, basis.n_y, basis.size + 1, basis.size + 1))
    for output, total in enumerate(totals):
        columns = np.append(used[output], True)
        places = np.ix_(columns, columns)
        for_fleet[output][places], for_target[output][places] = total.grams(kinship.stretch[0, output])
    return Sums(basis, for_fleet, count, for_target)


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
        inverse_root = np.linalg.inv(np.linalg.cholesky(np.eye(directions.shape[1]) + gram(directions)))
        absorbed = inverse_root @ (directions.T @ rows[: len(directions)])
        # The changes' posterior mean is `mean` times [−coefficients, 1].
        mean, covariance = inverse_root.T @ absorbed, gram(inverse_root)
        self._units.append((absorbed, mean, covariance, weight))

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
        peers_free = total - gram(absorbed[1:].reshape(-1, len(total)))
        weighted = np.sqrt(weights)[:, None, None] * means
        sum_to_zero = _quadratic(weighted.sum(axis=0), np.tensordot(weights, covariances, 1))
        identity = np.eye(covariances.shape[1])
        shared_precision = identity / target_stretch + np.tensordot(weights[1:], identity - covariances[1:], 1)
        shared = _quadratic(weighted[1:].sum(axis=0), shared_precision)
        return peers_free - gram(absorbed[0]) + sum_to_zero, peers_free - shared


def _quadratic(vectors: Array, matrix: Array) -> Array:
    """vectorsᵀ matrix⁻¹ vectors."""
    return vectors.T @ np.linalg.solve(matrix, vectors)


# --- Its solution


@dataclass(frozen=True, eq=False)
class PooledFit:
    """A model, and the prior that it was fitted under."""

    model: ScheduledArx
    ratios: Array
    """outputs × regressors: the prior variances, as multiples of the noise's; 0 for those that were dropped."""
    variance: Array
    """Of each output's innovations."""
    log_evidence: float

    @property
    def used(self) -> Array:
        """outputs × regressors: marks those that were not dropped."""
        return self.ratios > 0

    def refitted(self, sums: Sums) -> PooledFit:
        """The fit to other sums under the same prior, which is many times quicker than learning it."""
        basis = self.model.basis
        theta = [coefficients_given(*pair)[0] for pair in zip(sums.on(basis.on).grams, self.ratios, strict=True)]
        return replace(self, model=ScheduledArx(basis, np.array(theta)))


def pooled(sums: Sums, tolerance: float = 0.3) -> PooledFit:
    """Fit the fleet's model, and learn the prior of its coefficients to within `tolerance` in log evidence."""
    groups, shape = sums.basis.prior
    problems = zip(sums.grams, shape * sums.basis.allowed, strict=True)
    by_output = [_regress(moments, sums.count, groups, own_shape, tolerance) for moments, own_shape in problems]
    theta, ratios, variance, log_evidence = map(np.array, zip(*by_output, strict=True))
    return PooledFit(ScheduledArx(sums.basis, theta), ratios, variance, float(log_evidence.sum()))


def pooled_for_target(sums: Sums) -> PooledFit:
    """The target's model: the fleet's, moved by the changes that the target's record asks for.

    The prior is centred on the fleet's model. Centred on zero, it would let the peers' shared changes stand in for
    the whole nonlinearity, and leave the target without it.
    """
    fleet = pooled(sums)
    for oldest in _QUICKER_FADING:
        quicker = pooled(replace(sums, basis=replace(sums.basis, oldest=oldest)))
        if quicker.log_evidence <= fleet.log_evidence:
            break
        fleet = quicker

    theta = fleet.model.theta.copy()
    for output, about_fleet in enumerate(sums.for_target.copy()):
        about_fleet[:-1, -1] -= about_fleet[:-1, :-1] @ theta[output]
        theta[output] += coefficients_given(about_fleet, fleet.ratios[output])[0]
    return replace(fleet, model=ScheduledArx(sums.basis, theta))


def _regress(
    moments: Array, count: float, groups: Array, shape: Array, tolerance: float
) -> tuple[Array, Array, float, float]:
    """One output's part of a `PooledFit`, by fixed-point steps on the groups' variances and the noise.

    A coefficient's prior variance is its group's times its `shape`. Group 0 keeps a wide prior, so that the others
    explain only what it cannot.
    """
    noise = max(0.1 * moments[-1, -1] / count, LEAST_NOISE)
    power = np.bincount(groups, shape * np.diag(moments)[:-1]) / count
    group_variances = np.minimum(noise / np.maximum(power, LEAST_NOISE), _WIDE) * (power > 0)

    best = np.zeros(len(groups)), shape / noise, noise, -np.inf
    for _ in range(_PRIOR_ROUNDS):
        group_variances[0] = _WIDE
        variances = group_variances[groups] * shape
        theta, inverse_root, log_determinant = coefficients_given(moments, variances / noise)
        used = variances > 0
        error = np.append(-theta, 1.0)
        squares = max(error @ moments @ error, 0.0)
        penalty = np.sum(theta[used] ** 2 / variances[used])
        log_evidence = -0.5 * (count * np.log(noise) + squares / noise + penalty + log_determinant)

        gain = log_evidence - best[-1]
        if gain > 0:
            best = theta, variances / noise, noise, log_evidence
        if abs(gain) < tolerance:
            break

        determined = np.bincount(groups[used], 1 - np.einsum("ij,ij->i", inverse_root, inverse_root), len(power))
        sizes = np.bincount(groups[used], theta[used] ** 2 / shape[used], len(power))
        group_variances = np.where(determined > _NEGLIGIBLE, sizes / np.maximum(determined, _NEGLIGIBLE), 0.0)
        group_variances = np.minimum(group_variances, _WIDEST)
        noise = max(squares / max(count - determined.sum(), 1.0), LEAST_NOISE)
    return best


def coefficients_given(moments: Array, ratios: Array) -> tuple[Array, Array, float]:
    """The coefficients, given the Gram matrix of [regressors, response] and prior variances as `ratios` to the noise's.

    Also returns S, where S Sᵀ is the posterior covariance of the coefficients in use, each as a multiple of its
    prior standard deviation, and the logarithm of the determinant of that covariance's inverse.
    """
    used = np.flatnonzero(ratios)
    theta = np.zeros(len(ratios))
    deviations = np.sqrt(ratios[used])
    precision = moments.take(used, axis=0).take(used, axis=1)
    precision *= deviations
    precision *= deviations[:, None]
    # The second term outweighs the rounding errors of a Gram matrix, which could make it indefinite.
    precision[np.diag_indices(len(used))] += 1.0 + 1e-11 * np.diag(precision)
    root, failed = lapack.dpotrf(precision.T, overwrite_a=True)
    if failed:
        raise np.linalg.LinAlgError("The Gram matrix of the scheduled fit is not positive definite.")
    log_determinant = 2 * float(np.log(np.diag(root)).sum())
    inverse_root = lapack.dtrtri(root, overwrite_c=True)[0]
    theta[used] = deviations * (inverse_root @ (inverse_root.T @ (deviations * moments[used, -1])))
    return theta, inverse_root, log_determinant
