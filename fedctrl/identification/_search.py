"""The equations that a record leaves plausible for each output, and how probable each is."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fedctrl.base.checks import Array
from fedctrl.identification._equation import (
    LEAST_VARIANCE,
    NEGLIGIBLE,
    TEMPERING,
    USUAL_RATIOS,
    Equation,
    Innovations,
    Plausible,
    fit_equation,
    most_probable_of,
)
from fedctrl.identification._long_arx import exact_equation, long_arx_equation
from fedctrl.identification._low_order import low_order_equations, score_of
from fedctrl.identification._onestep import window_coefficients
from fedctrl.identification._regression import Layout, Regression, SampleRegression, is_thin, most_exciting
from fedctrl.identification._stability import grows, growth, steadied, with_stable_preferred

_SEARCHED = 3_000  # samples on which orders and dead times are compared
_NEARLY_EXACT = 1e-4  # a variance, below which the data are tried for being noiseless
_WORTH_OF_NO_BIAS = 0.085  # in score per sample: 18 % more error variance
_LEFT_OUT = 3.5  # in score: for the weak, slow paths that a low order leaves out, and a short record cannot show
_COUPLING = 4.0  # likewise, for the other outputs, which it leaves out too
_DISTRUST = 10.0  # the factor on a thin record's noise variance
_POLE_PRICE = 0.006  # in score per sample
_LAGS_PER_FURTHER_LAG = 10  # of a dead time
_FEW = 0.02  # of the samples. Under Gaussian noise, the worst so many hold 14 % of the squared errors.
_FREEDOM, _REWEIGHTINGS = 4.0, 4  # the degrees of freedom of Student's t, and the rounds of fitting under it
_SWAYED = 0.01  # a difference in growth per sample
_AS_A_PLANT = 0.13  # a probability: enough for a review to see, and too little to enter a short window's predictor
_FINALISTS = 2  # low-order equations that are then fitted to all of a long record


def identify(layout: Layout, runs: Sequence[Array], weights: Sequence[Array] | None = None) -> list[Plausible]:
    """The plausible equations of each output, from runs of scaled samples."""
    fitted = most_exciting(layout, runs, weights)
    long_arx = [long_arx_equation(fitted, output) for output in range(layout.n_y)]
    if max(equation.variance for equation in long_arx) < _NEARLY_EXACT:
        exact = [equation for output in range(layout.n_y) if (equation := exact_equation(fitted, output))]
        if len(exact) == layout.n_y:
            return [[(1.0, equation)] for equation in exact]

    if is_thin(layout, runs):
        return [plausible([long_arx_equation(fitted, output, _DISTRUST)], layout) for output in range(layout.n_y)]

    is_long = sum(map(len, runs)) > _SEARCHED + layout.t_ini
    searched = most_exciting(layout, runs, weights, _SEARCHED) if is_long else fitted
    low_order = [low_order_equations(searched, output) for output in range(layout.n_y)]
    if is_long:
        finalists = [sorted(equations, key=score_of)[-_FINALISTS:] for equations in low_order]
        low_order = [[fit_equation(fitted, loosened(each, layout)) for each in equations] for equations in finalists]
    as_predictors, as_plants = (on_equal_terms(fitted, long_arx, low_order, in_window) for in_window in (True, False))
    outputs = [_with_every_plant(*both, layout) for both in zip(as_predictors, as_plants, strict=True)]
    return [_despite_sudden_events(fitted, output, equations) for output, equations in enumerate(outputs)]


def _with_every_plant(as_predictors: Sequence[Equation], as_plants: Sequence[Equation], layout: Layout) -> Plausible:
    """The plausible equations. A low-order one that predicts poorly from a short window may still be the plant.

    It may have a resonance that the long equation smooths away, so it keeps a small share, for the draws.
    """
    found = plausible(as_predictors, layout)
    if all(one.score == other.score for one, other in zip(as_predictors, as_plants, strict=True)):
        return found
    long = [(probability, each) for probability, each in found if not each.terms.poles]
    low = [(probability, each) for probability, each in plausible(as_plants, layout) if each.terms.poles]
    of_long, of_low = (sum(probability for probability, _ in part) for part in (long, low))
    share = min(of_low, _AS_A_PLANT)
    if share <= max(1 - of_long, NEGLIGIBLE):
        return found
    return [(p * (1 - share) / of_long, each) for p, each in long] + [(p * share / of_low, each) for p, each in low]


def _despite_sudden_events(data: SampleRegression, output: int, equations: Plausible) -> Plausible:
    """These equations; or, if a few samples decided how fast the plant grows, one that is fitted to the others.

    The likelihood takes the noise for Gaussian. Kicks of a load, or a collapse that no linear equation can follow, then
    outweigh all other samples. Under Student's t distribution, a sample that is far off counts for little.
    """
    layout, gaussian = data.layout, most_probable_of(equations)
    squares = _squared_innovations(data, gaussian)
    ordinary = _but_for_the_worst(squares)
    if ordinary > 0.5 * squares.sum():
        return equations
    for _ in range(_REWEIGHTINGS):
        usual = np.quantile(squares, 0.9) / 1.645**2 + LEAST_VARIANCE
        reweighted = data.reweighted(_FREEDOM / (_FREEDOM + squares / usual))
        robust = long_arx_equation(reweighted, output)
        squares = _squared_innovations(data, robust)
    is_unstable = growth(gaussian, layout) > _SWAYED
    if is_unstable:
        # The events' own errors still count as noise, so that the fit is not sharpened on the quiet samples.
        calm = steadied(long_arx_equation(reweighted, output, gaussian.variance / robust.variance), layout)
        if not grows(calm, layout) and _but_for_the_worst(_squared_innovations(data, calm)) < ordinary:
            return [(1.0, replace(calm, score=gaussian.score, is_stand_in=True))]
    robust = steadied(max([robust, *low_order_equations(reweighted, output)], key=score_of), layout)
    if growth(robust, layout) > growth(gaussian, layout) + _SWAYED:
        return [(1.0, replace(robust, score=gaussian.score, is_stand_in=not is_unstable))]
    return equations


def _but_for_the_worst(squares: Array) -> float:
    """Their sum, without the few largest."""
    return float(np.sort(squares)[: len(squares) - int(_FEW * len(squares))].sum())


def _squared_innovations(data: Regression, equation: Equation) -> Array:
    return Innovations(data, equation.terms).at(np.append(equation.coefficients, equation.ratios)) ** 2


def typical_equations(pooled: Regression, peers: int) -> tuple[list[Equation], list[Equation], Array]:
    """For each output of a few units together: the long ARX equation, a low-order one, and what that loses per sample
    in the window.

    A pole that hardly matters would take any value in each unit, so among low orders every further pole is dear.
    Several paths seldom have one lag, though, so their second pole is free.
    """
    layout, outputs = pooled.layout, range(pooled.layout.n_y)
    pole_price = _POLE_PRICE * pooled.count * (1 + 3 / peers)  # a few peers cannot show how a pole varies

    def frugal_score(equation: Equation) -> float:
        poles, paths = equation.terms.poles, len(layout.drivers_of(equation.terms.output - layout.size))
        return equation.score - pole_price * max(poles - min(paths, 2), 0) / paths

    long_arx = [long_arx_equation(pooled, output) for output in outputs]
    low_order = [sorted(low_order_equations(pooled, output), key=frugal_score)[-1:] for output in outputs]
    roomy = [
        _with_room_for_dead_times(pooled, *found) if found else arx
        for arx, found in zip(long_arx, low_order, strict=True)
    ]
    losses = np.array([_loss_in_the_window(pooled, roomy, output) for output in outputs])
    long_arx, roomy = ([steadied(each, layout) for each in rivals] for rivals in (long_arx, roomy))
    return long_arx, roomy, losses


def _with_room_for_dead_times(data: Regression, equation: Equation) -> Equation:
    """The low-order equation with further lags around each driver's, since other units answer sooner or later."""
    layout, terms, prior = data.layout, equation.terms, equation.prior
    assert prior is not None
    source, lag = layout.signal_of(terms.columns), layout.lag_of(terms.columns)
    added: list[int] = []
    for driver in layout.drivers_of(terms.output - layout.size):
        first, last = lag[source == driver].min(), lag[source == driver].max()
        room = 1 + first // _LAGS_PER_FURTHER_LAG
        lags = np.arange(max(first - room, layout.first_lag), min(last + room, layout.t_ini) + 1)
        added += layout.column(driver, lags[(lags < first) | (lags > last)]).tolist()
    zeros, deviations = np.zeros(len(added)), prior.spread.diagonal()
    wider = Equation(
        replace(terms, columns=np.append(terms.columns, added).astype(int)),
        np.append(prior.coefficients, zeros),
        np.diag(np.append(deviations, zeros + deviations[-1])),
        prior.ratios,
    )
    return fit_equation(data, wider, np.r_[equation.coefficients, zeros, equation.ratios])


def on_equal_terms(
    data: Regression, long_arx: Sequence[Equation], low_order: Sequence[Sequence[Equation]], in_window: bool = True
) -> list[list[Equation]]:
    """Each output's long ARX equation, and then its low-order ones with their advantages taken out of their scores."""
    plant = [max([arx, *equations], key=score_of) for arx, equations in zip(long_arx, low_order, strict=True)]
    rivals = []
    for output, (arx, equations) in enumerate(zip(long_arx, low_order, strict=True)):
        charge = _LEFT_OUT + (_COUPLING if data.layout.n_y > 1 else 0.0)
        charge += _advantage_of_numbers(equations)
        if in_window and plant[output] is not arx:
            charge += data.count * _loss_in_the_window(data, plant, output)
        rivals.append([arx, *(replace(equation, score=equation.score - charge) for equation in equations)])
    return rivals


def _advantage_of_numbers(equations: Sequence[Equation]) -> float:
    """The charge after which all these together are as probable as the best of them was."""
    scores = TEMPERING * np.array([equation.score for equation in equations])
    return float(np.logaddexp.reduce(scores) - scores.max()) / TEMPERING if equations else 0.0


def _loss_in_the_window(data: Regression, plant: Sequence[Equation], output: int) -> float:
    """A low-order equation filters the noise over the whole record, and its predictor only over the window.

    This is the score per sample that it loses by that, beyond what an unbiased plant is worth. The bias is worst under
    feedback, so that worth is less for a record with a direct term, which was not taken under feedback.
    """
    equation, rows = plant[output], data.plain_rows
    coefficients = window_coefficients(plant, output, data.layout)
    errors = rows[:, equation.terms.output] - rows[:, : data.layout.size] @ coefficients
    window_variance = errors @ errors / data.count + LEAST_VARIANCE
    loss_per_sample = 0.5 * np.log(window_variance / equation.variance)
    worth = _WORTH_OF_NO_BIAS / 2 if data.layout.feedthrough else _WORTH_OF_NO_BIAS
    return max(loss_per_sample - worth, 0.0)


def plausible(equations: Sequence[Equation], layout: Layout) -> Plausible:
    """Weigh the equations by their scores, with a preference for stable ones."""
    rivals = [rival for equation in equations for rival in with_stable_preferred(equation, layout)]
    rivals.sort(key=score_of, reverse=True)
    odds = np.exp(TEMPERING * (np.array([rival.score for rival in rivals]) - rivals[0].score))
    odds = odds[odds >= NEGLIGIBLE]
    return list(zip((odds / odds.sum()).tolist(), rivals, strict=False))


def loosened(equation: Equation, layout: Layout) -> Equation:
    """A prior with this equation's terms that is centred on it, and otherwise says next to nothing."""
    source = layout.signal_of(equation.terms.columns)
    of_driver = (source >= 0) & (source < layout.n_drivers)
    driver_size = 3 * np.abs(equation.coefficients[of_driver]).max() + 1e-3
    ratios = np.array([equation.ratios[0], np.clip(equation.ratios[1], *(USUAL_RATIOS[1] + [-3, 3]))])
    return replace(
        equation, spread=np.diag(np.where(of_driver, driver_size, 1.0)), ratios=ratios, shared=equation.shared[:, :0]
    )
