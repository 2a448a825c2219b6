"""Equations with a few poles and a dead time, which is what most plants come down to.

A full fit of every order and dead time would take too long. So for each number of poles, the data are whitened once
with a guess of the noise. Every dead time is then a small linear regression, and only the best get a full fit.
"""

from __future__ import annotations

from math import comb
from typing import NamedTuple

import numpy as np

from fedctrl.base.checks import Array
from fedctrl.base.linalg import gram
from fedctrl.identification._equation import (
    LEAST_VARIANCE,
    PRICE,
    USUAL_RATIOS,
    Equation,
    Terms,
    fit_equation,
    noise_with,
)
from fedctrl.identification._regression import Noise, Regression

_MOST_POLES = 6
_LONG = 500  # samples
_LONGEST_LAG = 300
_GUESSED_POLE = 0.7
_RUNNER_UP = 4.0  # how far behind in score a second dead time may be, and still get a full fit
_FAR_BEHIND = 30.0  # in score: a fit that has gone astray, or an order that is plainly of no use
_LEAST_SIZE = 1e-3  # of a driver's coefficients under the prior, in scaled signals


def low_order_equations(data: Regression, output: int) -> list[Equation]:
    """Fits with 1, 2, … poles, until further poles stop helping."""
    layout = data.layout
    found: list[Equation] = []
    for poles in range(1, min(_MOST_POLES, layout.t_ini) + 1):
        best = max(found, key=score_of, default=None)
        # A resonance takes two more poles at once, which only a long record is likely to show.
        useful = 1 if best is None else best.terms.poles + (2 if data.count > _LONG and poles <= 4 else 1)
        if poles > useful or data.count < poles * (1 + layout.n_drivers) + 5:
            break
        found += _with_poles(data, output, poles, best)
    return found


def score_of(equation: Equation) -> float:
    return equation.score


def _with_poles(data: Regression, output: int, poles: int, simpler: Equation | None) -> list[Equation]:
    """First whiten as if the noise were mostly the sensor's, and then with the best fit so far."""
    denominator = np.ones(1) if simpler is None else simpler.noise.denominator
    while len(denominator) <= poles:
        denominator = np.convolve(denominator, [1.0, -_GUESSED_POLE])
    guess, ratios = noise_with(denominator, USUAL_RATIOS), USUAL_RATIOS

    fits: dict[bytes, Equation] = {}
    for _ in range(2):
        for prior, coefficients in _Screening(data, output, poles, guess).promising():
            key = prior.terms.columns.tobytes()
            if key not in fits:
                fits[key] = fit_equation(data, prior, np.append(coefficients, ratios))
        best = max(fits.values(), key=score_of)
        if simpler is not None and best.score < simpler.score - _FAR_BEHIND:
            best, fits = simpler, {}  # more poles cannot fit that much worse, so the guess was poor
        elif simpler is not None and best.score < simpler.score and _same_lags(best, simpler, data):
            break  # the further pole is of no use, and the dead times stand
        guess, ratios = best.noise, best.ratios
    return list(fits.values())


def _same_lags(one: Equation, other: Equation, data: Regression) -> bool:
    """Whether the drivers' lags of the `other` are all among those of the `one`."""
    columns = other.terms.columns
    return bool(np.isin(columns[data.layout.signal_of(columns) < data.layout.n_drivers], one.terms.columns).all())


class _Choice(NamedTuple):
    score: float
    chosen: Array
    """Which of the screening's columns it uses."""
    lags: Array
    """Those of them that belong to the driver in question."""


class _Screening:
    """Linear regressions of the output on its own past and on any lags of the drivers, under one guess of the noise."""

    def __init__(self, data: Regression, output: int, poles: int, noise: Noise) -> None:
        layout = data.layout
        signal = layout.n_drivers + output
        own_past = layout.column(signal, np.arange(1, poles + 1))
        always = np.append(own_past, 0) if layout.affine else own_past
        lags = np.arange(layout.first_lag, min(layout.t_ini, _LONGEST_LAG) + 1)
        of_drivers = layout.column(np.array(layout.drivers_of(output))[:, None], lags)

        self._count, self._poles = data.count, poles
        self._output = int(layout.column(signal, 0))
        self._columns = np.append(always, of_drivers)
        self._always = np.arange(len(always))
        self._of_drivers = len(always) + np.arange(of_drivers.size).reshape(of_drivers.shape)
        # The prior: near y_t = y_(t−1), and wide enough for any stable polynomial.
        self._mean = np.eye(len(self._columns))[0]
        self._deviation = np.ones(len(self._columns))
        self._deviation[:poles] = [comb(poles, k) / 1.5 for k in range(1, poles + 1)]

        rows = data.whiten(data.select(np.append(self._columns, self._output)), noise)[0]
        rows[:, -1] -= rows[:, 0]
        self._gram = gram(rows)
        self._variance = 1e-3 * self._gram[-1, -1] / data.count + LEAST_VARIANCE
        self._add_the_prior()

    def promising(self) -> list[tuple[Equation, Array]]:
        """The one or two best choices of lags, each as a prior and a first estimate of the coefficients."""
        in_use = [lags[: 2 * self._poles + 2] for lags in self._of_drivers]
        for sweep in range(2):
            self._settle_sizes(in_use, of_drivers=sweep > 0)
            options: list[_Choice] = []
            for driver, lags in enumerate(self._of_drivers):
                others = np.concatenate([self._always, *in_use[:driver], *in_use[driver + 1 :]])
                ranked = self._dead_times(lags, others)
                in_use[driver] = ranked[0].lags
                options += ranked

        options.sort(key=lambda option: -option.score)
        best = options[0]
        rivals = [
            option
            for option in options
            if option.score > best.score - _RUNNER_UP and not np.array_equal(option.chosen, best.chosen)
        ]
        return [(self._prior(option.chosen), self._solve(option.chosen)[0]) for option in [best, *rivals[:1]]]

    def _settle_sizes(self, in_use: list[Array], of_drivers: bool) -> None:
        """Take the noise level, and the size of the drivers' coefficients, from the present choice."""
        coefficients, squares = self._solve(np.concatenate([self._always, *in_use]))
        self._variance = squares / self._count
        if of_drivers:
            size = np.sqrt(np.mean(coefficients[len(self._always) :] ** 2))
            self._deviation[len(self._always) :] = 2 * max(size, _LEAST_SIZE)
        self._add_the_prior()

    def _dead_times(self, lags: Array, others: Array) -> list[_Choice]:
        """The best runs of consecutive lags for one driver: as many as there are poles, or one more."""
        # What the other columns explain is taken out once, of this driver's lags and of the output.
        rest = np.append(lags, -1)
        cross = self._normal[np.ix_(others, rest)]
        left = self._normal[np.ix_(rest, rest)] - cross.T @ np.linalg.solve(self._normal[np.ix_(others, others)], cross)
        options = []
        for length in range(min(self._poles, len(lags)), min(self._poles + 1, len(lags)) + 1):
            runs = np.arange(len(lags) - length + 1)[:, None] + np.arange(length)
            moments = left[runs, -1]
            change = np.linalg.solve(left[runs[:, :, None], runs[:, None, :]], moments[..., None])[..., 0]
            scores = -0.5 * self._count * np.log(self._squares_after(np.sum(change * moments, axis=1), left[-1, -1]))
            scores -= PRICE * (len(others) + length)
            best = np.argsort(-scores)[:2]
            options += [_Choice(scores[i], np.sort(np.append(others, lags[runs[i]])), lags[runs[i]]) for i in best]
        return sorted(options, key=lambda option: -option.score)

    def _solve(self, chosen: Array) -> tuple[Array, float]:
        """The coefficients of the chosen columns, and the sum of squares left."""
        moments = self._normal[chosen, -1]
        change = np.linalg.solve(self._normal[np.ix_(chosen, chosen)], moments)
        return self._mean[chosen] + change, float(self._squares_after(change @ moments, self._gram[-1, -1]))

    def _squares_after(self, explained: Array, before: float) -> Array:
        return np.maximum(before - explained, 1e-13 * self._gram[-1, -1]) + LEAST_VARIANCE

    def _add_the_prior(self) -> None:
        ridge = self._variance / self._deviation**2 + 1e-13 * self._gram.diagonal()[:-1]
        self._normal = self._gram + np.diag(np.append(ridge, 0.0))

    def _prior(self, chosen: Array) -> Equation:
        terms = Terms(self._output, self._columns[chosen], self._poles)
        return Equation(terms, self._mean[chosen], np.diag(self._deviation[chosen]), USUAL_RATIOS)
