"""The equation that assumes least: ARX on every past signal, under a prior for smooth coefficients that die away.

It takes over where no low order will do, such as for a plant with many modes, or outputs that drive each other.
Before any data, y_t = y_(t−1). A signal's coefficients at the lags i and j may differ from that with the covariance

    size / max(i, j)^decay

This is the TC kernel with a power in place of its exponential, whose tail is too light for the slow drifts of measured
records. There is one size for the output's own past, one for the other outputs' and one for the drivers.
The own past is taken relative to y_(t−1), so that a separate leak alone pulls the output to a level.
The sizes and the decay are those under which the data are most probable, but a quick decay has a price. A tail that it
cuts off hardly shows in one step, which is all that the evidence sees, and yet adds up over a horizon. The price grows
with the record, since a long one loses little by keeping a tail that is not there.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fedctrl.base.checks import Array
from fedctrl.base.linalg import gram, invert, square_factor
from fedctrl.identification._equation import LEAST_VARIANCE, USUAL_RATIOS, Equation, Terms, inverse_root, price
from fedctrl.identification._regression import Regression

_LEAK, _OWN, _OTHER_OUTPUTS, _DRIVERS, _CONSTANT = _KINDS = range(5)
_USUAL_SIZES = np.array([0.003, 0.1, 0.001, 0.01, 1.0])
_INERTIA = 1.0  # the usual sizes count as so many increments of that size
_LEAST_SIZES = np.array([1e-3, 1e-2, 1e-6, 1e-5, 1.0])
_GREATEST_SIZES = np.array([10.0, 100.0, 100.0, 100.0, 1.0])
_NARROW_SIZES = np.array([1e-3, 0.1, 1e-6, 0.01, 1.0])
_DECAYS = 0.7, 1.7, 3.0
_PRICE_OF_DECAY = 0.005  # in log evidence, per sample and unit of decay
_OUTPUT_LAGS = 50  # a window longer than this is there for a dead time, which only the drivers have
_MANY = 300  # regressors, past which the sizes get fewer rounds
_EXACT = 1e-16  # a variance, in scaled signals


class Solved(NamedTuple):
    """A Bayesian linear regression."""

    deviation: Array
    """Of each coefficient, under the prior."""
    coefficients: Array
    spread: Array
    variance: float
    """What the innovations' variance turned out to be."""
    log_evidence: float
    score: float
    surprise: Array
    """Each coefficient over its prior deviation, squared."""
    determined: Array
    """For each coefficient, from 0 (left to the prior) to 1 (fixed by the data)."""


def long_arx_equation(data: Regression, output: int, distrust: float = 1.0) -> Equation:
    """A `distrust` above 1 is for a record that cannot be left to choose its own prior.

    It gets a narrow one, and its noise variance is taken to be so many times larger.
    """
    layout = data.layout
    signal, columns = layout.n_drivers + output, layout.regressors_of(output)
    columns = columns[(layout.signal_of(columns) < layout.n_drivers) | (layout.lag_of(columns) <= _OUTPUT_LAGS)]
    terms = Terms(int(layout.column(signal, 0)), columns, 0)
    source, lag = layout.signal_of(columns), layout.lag_of(columns)
    is_own = source == signal
    hold = (is_own & (lag == 1)).astype(float)

    # Under this kernel, the increments from each coefficient to the next older one are independent.
    # coefficients = hold + summing · increments
    summing = ((source[:, None] == source) & (lag[:, None] <= lag)).astype(float)
    summing[hold > 0] = np.where(is_own & (lag > 1), 1.0 - lag, hold)
    regressors, measured = data.plain_rows[:, columns], data.plain_rows[:, terms.output]
    moments = gram(np.c_[regressors @ summing, measured - regressors @ hold])

    is_kind = [hold > 0, is_own, source >= layout.n_drivers, source >= 0]
    kind = np.select(is_kind, [_LEAK, _OWN, _OTHER_OUTPUTS, _DRIVERS], _CONSTANT)
    age = np.maximum(lag - 1 - is_own, 0)
    has_older = (kind != _LEAK) & (kind != _CONSTANT) & np.isin(columns - layout.width, columns)

    best: Solved | None = None
    best_merit = -np.inf
    variance, sizes = 0.1 * moments[-1, -1] / data.count + LEAST_VARIANCE, _USUAL_SIZES
    rounds = 4 if len(columns) < _MANY else 2
    for decay in _DECAYS:
        shape = (1.0 + age) ** -decay - has_older * (2.0 + age) ** -decay
        for _ in range(rounds):
            trial = bayesian_regression(moments, data.count, np.sqrt(sizes[kind] * shape), variance)
            merit = trial.log_evidence - _PRICE_OF_DECAY * data.count * decay
            if best is None or merit > best_merit:
                best, best_merit = trial, merit
            # MacKay's rule: each size follows the increments that the data asked of it.
            asked = np.bincount(kind, trial.surprise, len(_KINDS)) + _INERTIA * _USUAL_SIZES / sizes
            allowed = np.bincount(kind, trial.determined, len(_KINDS)) + _INERTIA
            sizes, variance = np.clip(sizes * asked / allowed, _LEAST_SIZES, _GREATEST_SIZES), trial.variance
        rounds = max(rounds - 1, 2)  # the next decay starts from these sizes
    assert best is not None
    if distrust > 1:
        best = bayesian_regression(moments, data.count, np.sqrt(_NARROW_SIZES[kind] * shape), distrust * best.variance)
    coefficients, spread = hold + summing @ best.coefficients, summing @ best.spread
    prior = Equation(terms, hold, summing * best.deviation, USUAL_RATIOS)
    return Equation(terms, coefficients, spread, USUAL_RATIOS, best.variance, best.score, prior=prior)


def bayesian_regression(moments: Array, count: float, deviation: Array, assumed: float) -> Solved:
    """From the Gram matrix of [regressors, output], if the noise has the `assumed` variance and the prior mean is 0."""
    normal, cross, total = moments[:-1, :-1], moments[:-1, -1], moments[-1, -1]
    information = normal * np.outer(deviation, deviation / assumed)
    information.flat[:: len(deviation) + 1] += 1.0
    remaining = inverse_root(information)
    x = remaining @ (remaining.T @ (deviation * cross / assumed))
    coefficients = deviation * x
    squares = total - 2 * coefficients @ cross + coefficients @ normal @ coefficients
    squares = max(squares, 1e-12 * total) + count * LEAST_VARIANCE

    determined = 1 - np.einsum("ij,ij->i", remaining, remaining)
    log_likelihood = -0.5 * count * np.log(squares / count)
    occam_factor = np.log(np.abs(remaining.diagonal()) + 1e-300).sum()
    log_evidence = -0.5 * (count * np.log(assumed) + squares / assumed + x @ x) + occam_factor
    variance = squares / max(count - determined.sum(), 0.25 * count)
    score = log_likelihood - price(determined.sum(), count)
    spread = deviation[:, None] * remaining
    return Solved(deviation, coefficients, spread, variance, log_evidence, score, x**2, determined)


def exact_equation(data: Regression, output: int) -> Equation | None:
    """The equation that the data satisfy exactly, with samples to spare; None if there is noise.

    Noiseless data leave the coefficients open along some directions; the smallest are then as exact as any.
    """
    terms = Terms(data.layout.size + output, data.layout.regressors_of(output), 0)
    regressors, measured = data.plain_rows[:, terms.columns], data.plain_rows[:, terms.output]
    inverse, row_space, _ = invert(regressors)
    coefficients = inverse @ measured
    variance = np.sum((measured - regressors @ coefficients) ** 2) / max(data.count - len(terms.columns), 1)
    if variance > _EXACT or data.count <= row_space.shape[1]:
        return None
    return Equation(terms, coefficients, np.sqrt(variance) * square_factor(inverse), USUAL_RATIOS, variance, np.inf)
