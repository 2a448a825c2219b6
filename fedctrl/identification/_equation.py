"""One output's difference equation, fitted by the prediction-error method under a Gaussian prior.

The fit makes the innovations, the errors after whitening, as small as the prior allows. That is maximum likelihood,
and it stays right under feedback: a controller acts on past errors, and cannot know the next innovation.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.linalg import lapack

from fedctrl.base.checks import Array
from fedctrl.base.linalg import square_factor
from fedctrl.identification._regression import Noise, Regression

LEAST_VARIANCE = 1e-16
"""Of the innovations, in scaled signals. A fit claims no less."""

PRICE = 1.25
"""What a score charges for each number that the data had to determine. Akaike's criterion charges 1."""

TEMPERING = 0.6
"""The power of a likelihood when it weighs rivals: no equation is quite the plant, and no noise quite Gaussian."""

NEGLIGIBLE = 0.01
"""A rival is dropped if its probability is below this share of the greatest."""

USUAL_RATIOS = np.log([1.0, 0.3])
"""Before any data: the logarithms of the process noise's and the load's variance, beside the sensor's."""

RATIO_DEVIATIONS = np.array([4.0, 1.5])
"""Of those logarithms. A short record cannot rule a load out."""

LONGEST_RATIO_STEP = 3.0
"""Of a Newton step in them."""

_SLOW = np.exp(-0.03j * np.arange(1000))  # the powers of q⁻¹ at a low frequency
_WORTH_OF_KNOWN_NOISE = 20.0  # samples
_ITERATIONS = 15
_CONVERGED = 0.15  # a gain in log-likelihood
_POLE_NUDGE, _RATIO_NUDGE = 1e-5, 1e-2  # for derivatives


@dataclass(frozen=True, eq=False)
class Terms:
    """The regressors of one output's equation y_t = θ · regressors + v_t, as columns of a `Layout`."""

    output: int
    """The column of y_t."""
    columns: Array
    """Those of the regressors."""
    poles: int
    """The first so many are the output's own past, newest first. 0 stands for an ARX equation, whose v is white."""

    def noise(self, coefficients: Array, ratios: Array) -> Noise:
        if not self.poles:
            return Noise(np.ones(1))
        denominator = np.empty(self.poles + 1)
        denominator[0], denominator[1:] = 1.0, -coefficients[: self.poles]
        return noise_with(denominator, ratios)


def noise_with(denominator: Array, ratios: Array) -> Noise:
    """The ratios compare the three sources by their slow effect on the output, and so suit any plant's speed."""
    slow_gain = abs(denominator @ _SLOW[: len(denominator)]) ** 2 + 1e-12
    process, load = (np.exp(ratios) * slow_gain).tolist()
    return Noise(denominator, 1.0, process, load)


@dataclass(frozen=True, eq=False)
class Equation:
    """What is known of one output's equation: before a fit, its prior; after it, its posterior."""

    terms: Terms
    coefficients: Array
    """The most probable θ."""
    spread: Array
    """S, where S Sᵀ is the covariance of θ, apart from what it shares with the other outputs."""
    ratios: Array
    """See `USUAL_RATIOS`."""
    variance: float = 0.0
    """Of the innovations; 0 if it is not known."""
    score: float = 0.0
    """The log-likelihood of the data that it was fitted to, less the price of what they had to determine."""
    shared: Array = field(default_factory=lambda: np.zeros((0, 0)))
    """terms × any: the effect of standard normal numbers that are the same for all outputs. There may be none."""
    prior: Equation | None = None
    """The one that it was fitted under."""
    is_stand_in: bool = False
    """Whether it replaces a fit whose stability rested on a few samples."""

    @property
    def root(self) -> Array:
        """[spread, shared]: a root of the whole covariance of θ."""
        return np.c_[self.spread, self.shared]

    def __post_init__(self) -> None:
        if not self.shared.size:
            object.__setattr__(self, "shared", np.zeros((len(self.coefficients), 0)))

    @property
    def noise(self) -> Noise:
        return self.terms.noise(self.coefficients, self.ratios)


Plausible: TypeAlias = list[tuple[float, Equation]]
"""One output's equations, each after its probability."""


def most_probable_of(equations: Plausible) -> Equation:
    return max(equations, key=lambda pair: pair[0])[1]


def probabilities_of(log_odds: Array) -> Array:
    return np.exp(log_odds - np.logaddexp.reduce(log_odds))


class Innovations:
    """The innovations of an equation on given data, as a function of the parameters [θ, ratios].

    They are scaled so that least squares on them maximises the likelihood.
    """

    def __init__(self, data: Regression, terms: Terms) -> None:
        self._data, self._terms = data, terms
        self._selected = data.select(np.append(terms.columns, terms.output))

    def at(self, parameters: Array) -> Array:
        return self._whitened(self._error(parameters), parameters)[:, 0]

    def linearised(self, parameters: Array) -> tuple[Array, Array]:
        """(J, ε): a small change δ of the parameters turns the innovations ε into ε − J δ."""
        error = self._error(parameters)
        whitened = self._whitened(np.concatenate([self._selected[..., :-1], error], axis=-1), parameters)
        innovations = whitened[:, -1]
        slopes = np.zeros((len(whitened), len(parameters)))
        slopes[:, :-2] = whitened[:, :-1]
        if self._terms.poles:  # the poles and the ratios also change the whitening filter
            for i in [*range(self._terms.poles), -2, -1]:
                nudged, nudge = parameters.copy(), _POLE_NUDGE if i >= 0 else _RATIO_NUDGE
                nudged[i] += nudge
                slopes[:, i] += (innovations - self._whitened(error, nudged)[:, 0]) / nudge
        return slopes, innovations

    def _error(self, parameters: Array) -> Array:
        return self._selected[..., -1:] - self._selected[..., :-1] @ parameters[:-2, None]

    def _whitened(self, columns: Array, parameters: Array) -> Array:
        whitened, log_divisor = self._data.whiten(columns, self._terms.noise(parameters[:-2], parameters[-2:]))
        return whitened * np.exp(log_divisor)


def fit_equation(data: Regression, prior: Equation, start: Array | None = None) -> Equation:
    """The posterior, by Gauss–Newton steps from the parameters `start`: by default, from the prior's."""
    problem = _Misfit(data, prior)
    x = np.zeros(len(problem.centre)) if start is None else np.linalg.solve(problem.spread, start - problem.centre)
    point = problem.point(x)
    for _ in range(_ITERATIONS):
        information, gradient = problem.quadratic_model(point)
        step = _newton_step(information, gradient)
        before, point = point, problem.line_search(point, step)
        if before.misfit - point.misfit < max(_CONVERGED, 1e-5 * data.count):
            break

    parameters = problem.centre + problem.spread @ point.x
    remaining = inverse_root(information)  # of x, whose prior covariance is I
    determined = len(x) - float(np.sum(remaining**2))
    # A fit hides one sample's worth of noise for each number that it determines.
    inflation = problem.count / max(problem.count - determined, 0.5 * problem.count)
    size = len(prior.coefficients)
    spread = square_factor(problem.spread[:size] @ remaining) * np.sqrt(inflation)
    score = -0.5 * data.count * np.log(point.own_variance) - price(determined, data.count)
    variance = point.variance * inflation
    return Equation(prior.terms, parameters[:size], spread, parameters[size:], variance, score, prior=prior)


def regression_rows(data: Regression, near: Equation) -> Array:
    """Rows [Z, y] for which y − Z θ are the innovations, for θ near this equation's."""
    slopes, innovations = Innovations(data, near.terms).linearised(np.append(near.coefficients, near.ratios))
    regressors = slopes[:, :-2]
    return np.c_[regressors, innovations + regressors @ near.coefficients]


def price(determined: float, samples: float) -> float:
    """What a score charges for so many numbers. Each costs more where they are nearly as many as the samples."""
    return determined * max(PRICE, samples / max(samples - determined - 1, 0.1 * samples))


def inverse_root(information: Array) -> Array:
    """S with S Sᵀ = information⁻¹, for an information matrix of at least I."""
    root, failed = lapack.dpotrf(information)
    if failed:  # rounding has swamped the I
        values, vectors = np.linalg.eigh(information)
        return vectors / np.sqrt(np.maximum(values, 1.0))
    return lapack.dtrtri(root)[0]


class _Point(NamedTuple):
    x: Array
    own_variance: float
    """The mean square of the innovations."""
    variance: float
    """The same, with what the prior knew of it."""
    misfit: float
    """Minus the logarithm of likelihood × prior."""


class _Misfit:
    """The fit in the unknowns x, which are standard normal under the prior: parameters = centre + spread · x."""

    def __init__(self, data: Regression, prior: Equation) -> None:
        self._innovations = Innovations(data, prior.terms)
        self.centre = np.append(prior.coefficients, prior.ratios)
        self.spread = np.diag(np.append(prior.coefficients, RATIO_DEVIATIONS))
        self.spread[:-2, :-2] = prior.spread
        known = _WORTH_OF_KNOWN_NOISE if prior.variance else 0.0
        self._own_count, self.count = data.count, data.count + known
        self._known_squares = known * prior.variance

    def point(self, x: Array) -> _Point:
        with np.errstate(all="ignore"):
            innovations = self._innovations.at(self.centre + self.spread @ x)
            squares = float(innovations @ innovations)
        variance = (squares + self._known_squares) / self.count + LEAST_VARIANCE
        misfit = 0.5 * self.count * np.log(variance) + 0.5 * x @ x
        return _Point(x, squares / self._own_count + LEAST_VARIANCE, variance, misfit)

    def quadratic_model(self, point: _Point) -> tuple[Array, Array]:
        """The misfit's second derivative, and its downhill gradient."""
        slopes, innovations = self._innovations.linearised(self.centre + self.spread @ point.x)
        slopes = slopes @ self.spread
        information = slopes.T @ slopes / point.variance + np.eye(len(point.x))
        return information, slopes.T @ innovations / point.variance - point.x

    def line_search(self, point: _Point, step: Array) -> _Point:
        for length in (1.0, 0.4, 0.1, 0.02):
            trial = self.point(point.x + length * step)
            if trial.misfit < point.misfit:
                return trial
        return point


def _newton_step(information: Array, gradient: Array) -> Array:
    """The likelihood is far from quadratic in the two ratios, so their part of the step is kept short."""
    root = inverse_root(information)
    step = root @ (root.T @ gradient)
    excess = np.abs(step[-2:]) * RATIO_DEVIATIONS / LONGEST_RATIO_STEP
    if excess.max() > 1:
        step[-2:] /= np.maximum(excess, 1.0)
        root = inverse_root(information[:-2, :-2])
        step[:-2] = root @ (root.T @ (gradient[:-2] - information[:-2, -2:] @ step[-2:]))
    return step
