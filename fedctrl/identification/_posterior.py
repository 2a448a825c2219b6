"""The one posterior: the unit's own equations and those under a belief as rivals, held to the gains that are known."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fedctrl.base.checks import Array
from fedctrl.base.linalg import triangular
from fedctrl.identification._belief import Belief, Verdict
from fedctrl.identification._equation import (
    LEAST_VARIANCE,
    NEGLIGIBLE,
    TEMPERING,
    Equation,
    Plausible,
    most_probable_of,
)
from fedctrl.identification._gains import Gains, steady_state, within_range
from fedctrl.identification._long_arx import long_arx_equation
from fedctrl.identification._low_order import low_order_equations
from fedctrl.identification._regression import Layout, Regression
from fedctrl.identification._window_form import plain_coefficients, window_coefficients

# A record contradicts a stated gain if a χ² passes this, and this much more per sample. No long record is quite linear.
_CONTRADICTION, _PER_SAMPLE = 16.0, 0.02
_ODDS = 2.0  # log odds for the belief: a score charges the unit's own fit less for its freedom than evidence would
_ELSEWHERE = 20.0  # samples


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
    return Equation(top.terms, mean, triangular(np.hstack(roots).T).T, top.ratios, top.variance)


def given_gains(
    outputs: Sequence[Plausible], data: Regression, gains: Gains
) -> tuple[list[Plausible], list[tuple[int, int]]]:
    """The equations within the stated ranges; and the paths (output, driver) that the record contradicts."""
    layout, held = data.layout, list(outputs)
    limit = _CONTRADICTION + _PER_SAMPLE * data.count
    contradicted = [path for path in sorted(gains.absent) if 2 * _lead_with_path(data, *path) > limit]
    for output, driver in gains.ranged:
        theta = plain_coefficients([most_probable_of(equations) for equations in held], layout)
        others = steady_state(theta, layout.n_drivers)[1][:, driver]
        cut = [within_range(equation, layout, gains, driver, others) for _, equation in held[output]]
        log_chances = np.log([probability for probability, _ in held[output]]) - [0.5 * missed**2 for _, missed in cut]
        if sum(chance for (chance, _), (_, missed) in zip(held[output], cut, strict=True) if missed**2 > limit) > 0.5:
            contradicted.append((output, driver))
        probabilities = np.maximum(np.exp(log_chances - np.logaddexp.reduce(log_chances)), 1e-100)
        held[output] = [(probability, each) for probability, (each, _) in zip(probabilities, cut, strict=True)]
    return held, contradicted


def _lead_with_path(data: Regression, output: int, driver: int) -> float:
    """By how much the output's best equation scores better if it may use this absent path."""

    def best_score(layout: Layout) -> float:
        changed = data.under(layout)
        return max(each.score for each in [long_arx_equation(changed, output), *low_order_equations(changed, output)])

    # A path from a driver that does not exist keeps the other outputs out of both equations.
    with_path = data.layout.absent - {(output, driver)} | {(output, -1)}
    return best_score(replace(data.layout, absent=with_path)) - best_score(data.layout)
