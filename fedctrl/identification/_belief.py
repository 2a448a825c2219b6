"""What is known of a unit apart from its samples, and what its samples make of that.

The knowledge comes from a fleet, or from the unit's own earlier samples. Under it, each output's coefficients are

    θ = mean + spread · x + shared · δ

with x and δ standard normal. Each output has its own x, and all outputs have the same δ: a strong actuator is strong
on every path. That is how peers narrow the weak direction of an ill-conditioned plant.

A fleet cannot vouch that the unit is one of its kind. So the unit may also lie further out, or be a stranger: in one
driver's gain, or in everything. Its record weighs these cases. Those that it cannot rule out stay in the posterior,
and so do the unit's own equations, as rivals.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fedctrl.base.checks import Array
from fedctrl.base.linalg import gram, square_factor, triangular
from fedctrl.identification._equation import (
    LEAST_VARIANCE,
    NEGLIGIBLE,
    TEMPERING,
    Equation,
    Plausible,
    fit_equation,
    inverse_root,
    most_probable_of,
    price,
    probabilities_of,
    regression_rows,
)
from fedctrl.identification._gains import steady_state
from fedctrl.identification._onestep import plain_coefficients, window_coefficients
from fedctrl.identification._regression import Layout, Regression
from fedctrl.identification._stability import grows, steadied

_STRANGE_GAIN = 1.5  # the standard deviation of a stranger's gain, over the usual gain. It may well be reversed.
_NOISE_ELSEWHERE = 2.0  # times the fleet's variance: what a record is charged that covers none of the fleet's range
_FIRM = 10.0  # log odds, from which a belief needs no room for strangers while its likelihood is sought
_LEAST_SAMPLES = 0.05  # a regression of less weight is empty

_ODDS = 2.0  # log odds for the belief: a score charges the unit's own fit less for its freedom than evidence would
_ELSEWHERE = 20.0  # samples


@dataclass(frozen=True, eq=False)
class Belief:
    equations: tuple[Equation, ...]
    """One for each output. All their `shared` have the same number of columns."""
    log_odds: float
    """In favour of its holding for the unit, beside the usual odds for a unit of a fleet. At inf it is not doubted."""
    worth: float
    """How many samples would tell as much."""
    usual_windows: Array | None = None
    """For a fleet: a factor of the step windows of one typical sample, about its operating point."""


class Departures:
    """How the records of some units depart from Gaussian equations. Every array has the units as its first axis.

    `rows` has, for each output, units × rows × [Z, y], where y − Z θ is white noise of variance 1.
    """

    def __init__(self, equations: Sequence[Equation], rows: Sequence[Array]) -> None:
        self.regressors: list[Array] = []
        """For each output, Z whitened again, so that the error from its own x counts as noise too."""
        errors, log_determinant = [], np.zeros(len(rows[0]))
        for equation, of_output in zip(equations, rows, strict=True):
            Z, y = of_output[..., :-1], of_output[..., -1]
            root = _root_with_identity(gram(np.swapaxes(Z @ equation.spread, 1, 2)))
            whitened = np.linalg.solve(root, np.concatenate([Z, (y - Z @ equation.coefficients)[..., None]], axis=-1))
            self.regressors.append(whitened[..., :-1])
            errors.append(whitened[..., -1:])
            log_determinant += np.log(np.einsum("uii->ui", root)).sum(axis=1)

        self.effects = [Z @ equation.shared for Z, equation in zip(self.regressors, equations, strict=True)]
        """For each output, those of δ on its rows."""
        effects, error = np.concatenate(self.effects, axis=1), np.concatenate(errors, axis=1)
        root = _root_with_identity(gram(effects))
        self.shared_spread = np.swapaxes(np.linalg.inv(root), 1, 2)
        """A root of the covariance of δ, given the record."""
        explained = np.swapaxes(effects @ self.shared_spread, 1, 2) @ error
        shared = self.shared_spread @ explained
        self.shared = shared[..., 0]
        """The most probable δ."""
        self.pulls = [
            np.sum(Z * (own - effect @ shared), axis=1)
            for Z, own, effect in zip(self.regressors, errors, self.effects, strict=True)
        ]
        """For each output, the slope of the log evidence by the mean. The most probable x is spreadᵀ times this."""
        surprise = np.sum((error - effects @ shared) ** 2, axis=(1, 2)) + np.sum(self.shared**2, axis=1)
        self.log_evidence = -0.5 * surprise - log_determinant - np.log(np.einsum("uii->ui", root)).sum(axis=1)


def _root_with_identity(matrices: Array) -> Array:
    """The Cholesky factors of I + matrices."""
    diagonals = np.einsum("uii->ui", matrices)
    diagonals += 1 + 1e-14 * diagonals.sum(axis=1, keepdims=True)
    return np.linalg.cholesky(matrices)


class Case(NamedTuple):
    """The posterior, if the unit stands to the belief in one way."""

    probability: float
    equations: list[Equation]


class Verdict(NamedTuple):
    """What a record makes of a belief."""

    cases: list[Case]
    """The posterior in each case that is left, the most probable first."""
    likeness: float
    """From 0, if the unit is a stranger, to 1."""
    open_gains: Array
    """For each driver, the relative standard deviation of its gain, if the peers are no guide to it."""
    error_variances: list[float]
    """Of each output, in the most probable case."""


def verdict_on(belief: Belief, data: Regression, shows_the_plant: bool, uncovered: Array) -> Verdict:
    """The posterior. A record that does not show the plant tells only its constant and its noise.

    `uncovered` is, for each output, the share of its variance in the fleet that the record does not reach. A narrow
    record is quiet because it has not met the errors that a linear model makes in the rest, so it is not believed in
    that.
    """
    layout, is_doubted = data.layout, belief.log_odds < np.inf
    ways = _ways(layout.n_drivers) if is_doubted else [_Way(1.0, 1.0)]
    # The record's likelihood is nearly Gaussian around a fit that leaves it some room. That one serves every case.
    room = _Way(1.0, 2.0, True, range(layout.n_drivers)) if belief.log_odds < _FIRM else ways[0]
    likelihoods = [
        _Likelihood(data, equation, shows_the_plant, share * _NOISE_ELSEWHERE * equation.variance)
        for equation, share in zip(room.applied(belief.equations, layout), uncovered, strict=True)
    ]
    priors = [way.applied(belief.equations, layout) for way in ways]
    found = [Departures(prior, [each.rows[None] for each in likelihoods]) for prior in priors]

    log_prior = np.log([way.odds for way in ways])
    log_prior[1:] -= belief.log_odds
    probabilities = probabilities_of(log_prior + TEMPERING * np.ravel([each.log_evidence for each in found]))
    kept = [i for i in np.argsort(-probabilities, kind="stable") if probabilities[i] > NEGLIGIBLE * probabilities.max()]
    cases = [
        Case(probabilities[i] / probabilities[kept].sum(), _posterior(priors[i], found[i], likelihoods)) for i in kept
    ]

    # A stable plant is preferred, unless the belief itself says that it grows.
    for output, believed in enumerate(belief.equations):
        if not grows(believed, layout):
            for case in cases:
                case.equations[output] = replace(
                    steadied(case.equations[output], layout), score=case.equations[output].score
                )

    likeness = float(likeness_at(probabilities @ [not way.strange for way in ways]))
    open_gains = _open_gains(priors[0], likelihoods, layout)
    errors = [each.error_variance(fit.coefficients) for each, fit in zip(likelihoods, cases[0].equations, strict=True)]
    return Verdict(cases, likeness, open_gains, errors)


class _Way(NamedTuple):
    """One way in which the unit may stand to the belief."""

    odds: float
    stretch: float
    """The factor on all deviations."""
    has_own_offset: bool = False
    strange: Sequence[int] = ()
    """The drivers whose gain is a stranger's."""

    def applied(self, equations: Sequence[Equation], layout: Layout) -> list[Equation]:
        changed = []
        for equation in equations:
            source = layout.signal_of(equation.terms.columns)[:, None]
            gains = _STRANGE_GAIN * equation.coefficients[:, None] * (source == np.array(self.strange, int))
            spread = np.c_[self.stretch * equation.spread, (source < 0) * self.has_own_offset]
            equation = replace(equation, spread=spread, shared=np.c_[self.stretch * equation.shared, gains])
            changed.append(with_constant(equation) if layout.affine else equation)
        return changed


def _ways(n_drivers: int) -> list[_Way]:
    """A unit of the kind, with a heavy tail; one with a strange driver; and, last, a stranger in everything."""
    of_the_kind = [_Way(1.0, 1.0), _Way(0.2, 1.0, True), _Way(0.2, 2.0), _Way(0.05, 4.0, True)]
    one_strange = [_Way(0.4, 2.0, True, [driver]) for driver in range(n_drivers)]
    return [*of_the_kind, *one_strange, _Way(0.01, 16.0, True, range(n_drivers))]


def own_moments(data: Regression, typical: Equation) -> Array:
    """The Gram matrix of a record's whitened [Z, y] in a typical unit's terms, with its constant eliminated."""
    size, loose = len(typical.coefficients), replace(typical, spread=10 * typical.spread)
    likelihood = _Likelihood(data, with_constant(loose) if data.layout.affine else loose, True)
    rows = likelihood.rows * np.sqrt(likelihood.noise)
    return gram(_apart_from(rows[:, size], np.delete(rows, size, axis=1)) if data.layout.affine else rows)


def _apart_from(constant: Array, columns: Array) -> Array:
    """The columns, less what a free constant explains of them. `constant` is its whitened column."""
    return columns - np.outer(constant, constant @ columns) / (constant @ constant + 1e-300)


def likeness_at(probability: Array) -> Array:
    """The probability of being no stranger, stretched so that the plain cases are exactly 0 and 1."""
    return np.clip(1.5 * probability - 0.1, 0.0, 1.0)


def with_constant(equation: Equation) -> Equation:
    """The equation with a constant. If it had none, that is its last term, and nothing is known of it yet."""
    if 0 in equation.terms.columns:
        return equation
    spread = np.pad(equation.spread, ((0, 1), (0, 1)))
    spread[-1, -1] = 1.0
    return replace(
        equation,
        terms=replace(equation.terms, columns=np.append(equation.terms.columns, 0)),
        coefficients=np.append(equation.coefficients, 0.0),
        spread=spread,
        shared=np.pad(equation.shared, ((0, 1), (0, 0))),
    )


class _Likelihood:
    """One output's record as a linear regression with white noise of variance 1, near its fit under a prior."""

    def __init__(
        self, data: Regression, prior: Equation, shows_the_plant: bool = True, least_noise: float = 0.0
    ) -> None:
        size, self.count, self.fit = len(prior.coefficients), data.count, prior
        self.rows, self.noise = np.zeros((size + 1, size + 1)), 1.0
        if data.count < _LEAST_SAMPLES:
            return
        # A flat log gets no say in the dynamics, which it would pull towards its controller's inverse.
        is_free = shows_the_plant | (prior.terms.columns == 0)
        self.fit = fit_equation(data, replace(prior, spread=square_factor(prior.root) * is_free[:, None]))
        rows = regression_rows(data, self.fit)
        rows[:, -1] -= rows[:, :-1] @ (self.fit.coefficients * ~is_free)
        rows[:, :-1] *= is_free
        self.noise = max(self.fit.variance, least_noise)
        self.rows = triangular(rows) / np.sqrt(self.noise)

    def error_variance(self, coefficients: Array) -> float:
        errors = self.rows @ np.append(coefficients, -1.0)
        return float(errors @ errors * self.noise / max(self.count, _LEAST_SAMPLES) + LEAST_VARIANCE)


def _open_gains(priors: Sequence[Equation], likelihoods: Sequence[_Likelihood], layout: Layout) -> Array:
    """How well the record alone fixes a factor on each driver's response, beside the others and the constants."""
    information = np.eye(layout.n_drivers) / _STRANGE_GAIN**2
    for prior, likelihood in zip(priors, likelihoods, strict=True):
        source, Z = layout.signal_of(prior.terms.columns), likelihood.rows[:, :-1]
        responses = Z @ (prior.coefficients[:, None] * (source[:, None] == np.arange(layout.n_drivers)))
        information += gram(_apart_from(Z @ (source < 0), responses))
    return np.linalg.norm(inverse_root(information * _STRANGE_GAIN**2), axis=1) * _STRANGE_GAIN


def _posterior(priors: Sequence[Equation], found: Departures, likelihoods: Sequence[_Likelihood]) -> list[Equation]:
    posterior = []
    for output, (prior, likelihood) in enumerate(zip(priors, likelihoods, strict=True)):
        Z, S = likelihood.rows[:, :-1], prior.spread
        mean = prior.coefficients + S @ (S.T @ found.pulls[output][0]) + prior.shared @ found.shared[0]
        spread = S @ inverse_root(np.eye(S.shape[1]) + gram(Z @ S))
        # Where the record pins θ down, x makes up for a change of δ.
        made_up = S @ ((found.regressors[output][0] @ S).T @ found.effects[output][0])
        shared = (prior.shared - made_up) @ found.shared_spread[0]

        fit, count = likelihood.fit, max(likelihood.count, _LEAST_SAMPLES)
        determined = np.sum((Z @ np.c_[spread, shared]) ** 2) + bool(prior.terms.poles)  # and about one noise ratio
        score = -0.5 * count * np.log(likelihood.error_variance(mean)) - price(determined, count)
        posterior.append(Equation(prior.terms, mean, spread, fit.ratios, fit.variance, score, shared))
    return posterior


def lead_over(
    alone: Sequence[Plausible], belief: Belief, verdict: Verdict, data: Regression, uncovered: Array
) -> float:
    """By how much the fit under the belief scores better than the unit's own equations together.

    A record that keeps to a part of its fleet's range cannot show how a fit fares in the rest. So for the share that
    is `uncovered`, both rivals are also judged on a few typical samples of the fleet.
    """
    layout, lead = data.layout, 0.0
    plants = verdict.cases[0].equations, [most_probable_of(equations) for equations in alone]
    for output, equations in enumerate(alone):
        probability, own = max(equations, key=lambda pair: pair[0])
        lead += sum(case.probability * case.equations[output].score for case in verdict.cases)
        lead -= own.score - np.log(probability) / TEMPERING
        if belief.usual_windows is not None and uncovered[output] > 0:
            windows = belief.usual_windows
            predicted = [windows[:, : layout.size] @ window_coefficients(plant, output, layout) for plant in plants]
            elsewhere = np.sum((predicted - windows[:, layout.size + output]) ** 2, axis=1)
            at_home = data.count * np.array([verdict.error_variances[output], own.variance]) + LEAST_VARIANCE
            charges = 0.5 * data.count * np.log1p(_ELSEWHERE * uncovered[output] * elsewhere / at_home)
            lead += charges[1] - charges[0]
    return float(lead)


def reliance_on(verdict: Verdict, log_odds: float, lead: float) -> float:
    """The probability of the fit under the belief, beside the unit's own. It is 0 for a stranger."""
    if not verdict.likeness:
        return 0.0
    log_odds += np.log(verdict.likeness) + TEMPERING * lead + _ODDS
    probability = float(np.exp(-np.logaddexp(0.0, -log_odds)))
    return float(np.clip((probability - NEGLIGIBLE) / (1 - 2 * NEGLIGIBLE), 0.0, 1.0))


def hedge_with(alone: Sequence[Plausible], verdict: Verdict, layout: Layout) -> float:
    """The least share of the unit's own fit in its predictor: a half, if that knows the gains as well.

    What is then left to gain is as small as the belief's own approximations, and the mean of both is nearer than
    either.
    """
    borrowed = verdict.cases[0].equations
    gains = steady_state(plain_coefficients(borrowed, layout), layout.n_drivers)[1]
    steady_states = np.vstack([np.eye(layout.n_drivers), gains, np.zeros(layout.n_drivers)])

    def gain_variance(equation: Equation) -> float:
        source = layout.signal_of(equation.terms.columns)
        leak = 1 - equation.coefficients @ (source == layout.signal_of(np.array(equation.terms.output)))
        return float(np.sum((steady_states[source].T @ equation.root) ** 2) / (leak**2 + 1e-24)) + 1e-300

    ratios = [
        gain_variance(one) / gain_variance(most_probable_of(own)) for one, own in zip(borrowed, alone, strict=True)
    ]
    return 0.5 * float(np.mean(np.minimum(ratios, 1.0)))


def mixed(verdict: Verdict, reliance: float, alone: Sequence[Plausible], layout: Layout) -> list[Plausible]:
    """Each output's equations: the belief's cases, in one order for all outputs, and then the unit's own."""
    outputs: list[Plausible] = [[] for _ in range(layout.n_y)]
    for output, equations in enumerate(outputs):
        if reliance > 0:
            equations += [(reliance * case.probability, case.equations[output]) for case in verdict.cases]
        if reliance < 1:
            equations += [((1 - reliance) * probability, equation) for probability, equation in alone[output]]
    return outputs


def rescaled(equation: Equation, layout: Layout, factors: Array, samples: float) -> Equation:
    """The equation for signals that are multiplied by `factors`. It was fitted to so many samples."""
    of_output = factors[layout.signal_of(np.array(equation.terms.output))]
    of_terms = of_output / np.append(factors, 1.0)[layout.signal_of(equation.terms.columns)]
    return replace(
        equation,
        coefficients=of_terms * equation.coefficients,
        spread=of_terms[:, None] * equation.spread,
        variance=of_output**2 * equation.variance,
        score=equation.score - samples * float(np.log(of_output)),
        prior=None,
    )


def folded(equations: Plausible) -> Equation:
    """One Gaussian that stands for the most probable equation, and for all its rivals with the same terms."""
    top = most_probable_of(equations)
    alike = [pair for pair in equations if np.array_equal(pair[1].terms.columns, top.terms.columns)]
    shares = np.array([probability for probability, _ in alike]) / sum(probability for probability, _ in alike)
    mean = shares @ [each.coefficients for _, each in alike]
    roots = [
        np.sqrt(share) * np.c_[each.root, each.coefficients - mean]
        for share, (_, each) in zip(shares, alike, strict=True)
    ]
    return Equation(top.terms, mean, square_factor(np.hstack(roots)), top.ratios, top.variance)
