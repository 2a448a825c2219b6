"""From fitted equations to the ARX predictor of order t_ini that a controller works with, and its roll-out.

Multiplied by any filter F, the equation A y = B u + v is the same plant: (F A) y = (F B) u + F v. We take the F that
fills the window and leaves the least of v. The predictor then filters the noise, and its gain stays the plant's.

A short window leaves F little room, and that exact form passes much noise on. The predictor is then the one with the
least one-step error on the fitted plant and noise, among those that keep the plant's steady-state gain.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from fedctrl.base.checks import Array
from fedctrl.base.linalg import gram, square_factor
from fedctrl.identification._equation import Equation, Plausible, most_probable_of
from fedctrl.identification._regression import Layout

_LONG_FILTER = 40  # taps that leave next to nothing but the innovations
_ENOUGH_ROOM = 12  # lags for the filter
_SLOW_POWER = 0.03  # the drivers' spectrum is 1 + this / frequency², so that slow responses count most
_LOWEST_FREQUENCY = 1e-4  # radians per sample
_CAUTION = 1.25
"""Widens the spread of a unit's own equation, which takes its fitted terms and noise for granted.

A fleet's equations have many units behind both, and a heavy tail of their own.
"""
_MINOR = 0.15  # of the greatest probability: an equation below it is not worth the trouble of a better form


class Alternative(NamedTuple):
    """One equation that may describe an output, such as that of one order and dead time."""

    probability: float
    coefficients: Array
    uncertainty: Array
    """z × any: U, where U Uᵀ is the covariance of the coefficients."""
    shared: int = 0
    """How many columns of U, the last, multiply the same random numbers for all outputs.

    Alternatives that have such columns are the cases of a fleet. They come in the same order for every output.
    """


@dataclass(frozen=True, eq=False)
class Form:
    """The coordinates and terms of a fit. A sample w is held as (w − centre) / scale."""

    centre: Array
    scale: Array
    affine: bool
    """Whether the equations have a constant."""
    feedthrough: bool
    """Whether they have this sample's drivers."""

    def scaled(self, R: Array) -> Array:
        """A factor with the columns [1, windows], or a stack of them, in these coordinates."""
        depth = (R.shape[-1] - 1) // len(self.scale)
        scaled = R / np.r_[1.0, np.tile(self.scale, depth)]
        scaled[..., 1:] -= scaled[..., :1] * np.tile(self.centre / self.scale, depth)
        return scaled

    def unscaled(self, R: Array) -> Array:
        """The inverse of `scaled`."""
        return Form(-self.centre / self.scale, 1 / self.scale, self.affine, self.feedthrough).scaled(R)

    def scaled_runs(self, runs: Sequence[Array]) -> list[Array]:
        """Runs of samples in these coordinates."""
        return [(run - self.centre) / self.scale for run in runs]

    def predicted(self, theta: Array, windows: Array, t_ini: int) -> Array:
        """`forecast` for windows in the user's units, by coefficients in these coordinates."""
        outputs = slice(-len(theta), None)
        return forecast(theta, (windows - self.centre) / self.scale, t_ini) * self.scale[outputs] + self.centre[outputs]


@dataclass(frozen=True, eq=False)
class OneStep:
    """ŷ_t = theta · z_t, with z_t = [1, t_ini past samples, this sample's drivers]."""

    theta: Array
    """outputs × z."""
    variance: Array
    """Of each output's error one step ahead."""
    alternatives: tuple[tuple[Alternative, ...], ...]
    """For each output, the equations that the data leave plausible."""

    @cached_property
    def uncertainty(self) -> Array:
        """outputs × z × any: for each output a matrix U, where U Uᵀ is the covariance of its row of theta."""
        roots = [_covariance_root(alternatives) for alternatives in self.alternatives]
        uncertainty = np.zeros((*self.theta.shape, max(root.shape[1] for root in roots)))
        for output, root in enumerate(roots):
            uncertainty[output, :, : root.shape[1]] = root
        return uncertainty


def _covariance_root(alternatives: tuple[Alternative, ...]) -> Array:
    """The covariance of a mixture is the mean covariance within its parts, plus that between their means."""
    if len(alternatives) == 1:
        return alternatives[0].uncertainty
    mean = sum(part.probability * part.coefficients for part in alternatives)
    root = np.hstack(
        [np.sqrt(part.probability) * np.c_[part.uncertainty, part.coefficients - mean] for part in alternatives]
    )
    return root if root.shape[1] <= len(root) else square_factor(root)


def roll_out(theta: Array, one: Array, window: Array, start: int, t_ini: int, shock: Array | None = None) -> Array:
    """Fill in the outputs of window[start:], each from the samples before it. Returns the z of each step.

    `window` is steps × signals × n, and `one` has the n values of z's first entry. The last axis may count many cases,
    or hold the coefficients of linear expressions: the arithmetic is the same. `shock` is added to the first output.
    For many units at once, `theta` and `window` have a further axis in front.
    """
    n_y, size = theta.shape[-2:]
    *units, steps, width, n = window.shape
    in_a_row = window.reshape(*units, steps * width, n)  # a view, which sees each output as it is filled in
    regressors = np.empty((steps - start, *units, size, n))
    regressors[..., 0, :] = one
    for z, t in zip(regressors, range(start, steps), strict=True):
        oldest, outputs_now = (t - t_ini) * width, (t + 1) * width - n_y
        z[..., 1:, :] = in_a_row[..., oldest:outputs_now, :]
        window[..., t, -n_y:, :] = theta @ z
        if t == start and shock is not None:
            window[..., t, -n_y:, :] += shock
    return regressors


def error_response(theta: Array, t_ini: int, width: int, horizon: int) -> Array:
    """horizon × outputs × outputs: how an error in one predicted sample carries into that one and the next."""
    n_y = len(theta)
    window = np.zeros((t_ini + horizon, width, n_y))
    roll_out(theta, np.zeros(n_y), window, t_ini, t_ini, shock=np.eye(n_y))
    return window[t_ini:, -n_y:]


def forecast(theta: Array, samples: Array, t_ini: int) -> Array:
    """Predicted outputs, cases × steps × outputs, for windows (cases × (t_ini + steps) × signals) of scaled samples."""
    window = samples.transpose(1, 2, 0).copy()
    with np.errstate(over="ignore", invalid="ignore"):
        roll_out(theta, np.ones(len(samples)), window, t_ini, t_ini)
    return window[t_ini:, -len(theta) :].transpose(2, 0, 1)


def step_responses(theta: Array, width: int, t_ini: int, steps: int) -> Array:
    """drivers × steps × outputs: the response to a unit step of each driver, from rest."""
    n_drivers = width - len(theta)
    windows = np.zeros((n_drivers, t_ini + steps, width))
    windows[:, t_ini:] = np.eye(n_drivers, width)[:, None]
    without_constant = np.c_[np.zeros(len(theta)), theta[:, 1:]]
    return forecast(without_constant, windows, t_ini)


def one_step_of(layout: Layout, outputs: Sequence[Plausible]) -> OneStep:
    """The mean of the plausible equations' predictors. Each stays on record as an alternative."""
    theta, variance = np.zeros((layout.n_y, layout.size)), np.zeros(layout.n_y)
    most_probable = [most_probable_of(equations) for equations in outputs]
    alternatives = []
    for output, equations in enumerate(outputs):
        found, total = [], 0.0
        for probability, equation in equations:
            coefficients, spread, error = filtered_form(equation, layout)
            shared = equation.shared.shape[1]
            found.append(Alternative(probability, coefficients, spread if shared else _CAUTION * spread, shared))
            if equation.terms.poles and _room(equation, layout) < _ENOUGH_ROOM:
                if probability < _MINOR * max(chance for chance, _ in equations):
                    continue
                plant = [*most_probable[:output], equation, *most_probable[output + 1 :]]
                coefficients, error = _least_error_form(plant, output, layout, coefficients)
            theta[output] += probability * coefficients
            variance[output] += probability * error
            total += probability
        theta[output] /= total
        variance[output] /= total
        alternatives.append(tuple(found))
    return OneStep(theta, variance, tuple(alternatives))


def window_coefficients(plant: Sequence[Equation], output: int, layout: Layout) -> Array:
    """Those of one output's predictor. `plant` has an equation for each output."""
    exact = filtered_form(plant[output], layout)[0]
    if not plant[output].terms.poles or _room(plant[output], layout) >= _ENOUGH_ROOM:
        return exact
    return _least_error_form(plant, output, layout, exact)[0]


def filtered_form(equation: Equation, layout: Layout) -> tuple[Array, Array, float]:
    """The coefficients of (F A, F B) over the whole window, their spread, and the variance of F v."""
    terms = equation.terms
    taps, left = equation.noise.whitening_filter(_room(equation, layout) + 1)
    signed = np.vstack([np.c_[equation.coefficients, equation.root], -np.eye(1, 1 + equation.root.shape[1])])
    columns = np.append(terms.columns, terms.output)
    filtered = np.zeros((layout.size + layout.n_y, signed.shape[1]))
    for delay, tap in enumerate(taps):
        filtered[np.where(columns > 0, columns - delay * layout.width, 0)] += tap * signed
    return filtered[: layout.size, 0], filtered[: layout.size, 1:], left * _noise_level(equation)


def _room(equation: Equation, layout: Layout) -> int:
    """The lags of the window that the equation leaves unused."""
    return int(layout.t_ini - layout.lag_of(equation.terms.columns).max())


def _noise_level(equation: Equation) -> float:
    """The factor that turns `equation.noise` into true variances."""
    return equation.variance / equation.noise.whitening_filter(_LONG_FILTER)[1]


def plain_coefficients(plant: Sequence[Equation], layout: Layout) -> Array:
    """outputs × z: the equations as they stand, with no filter."""
    theta = np.zeros((layout.n_y, layout.size))
    for row, equation in zip(theta, plant, strict=True):
        row[equation.terms.columns] = equation.coefficients
    return theta


class Spectra:
    """An endless open-loop record of a plant, as one sinusoid per frequency and source.

    The sources are the drivers, and then each equation's noise. Every array has the frequencies as its first axis.
    """

    def __init__(self, plant: Sequence[Equation], layout: Layout) -> None:
        self._layout, n_drivers = layout, layout.n_drivers
        self.frequencies, share = _frequency_grid(layout.t_ini)
        self.theta = plain_coefficients(plant, layout)
        from_signals = self._polynomials(self.theta)
        self.leak = np.eye(layout.n_y) - from_signals[..., n_drivers:]
        """outputs × outputs: the equations read leak · y = B · drivers + v."""
        self._from_noise = np.linalg.inv(self.leak)
        self.response = self._from_noise @ from_signals[..., :n_drivers]
        """outputs × drivers."""
        self.driver_size = np.sqrt(share * (1 + _SLOW_POWER / self.frequencies**2))[:, None, None]

        noise_power = np.transpose([_noise_level(each) * each.noise.spectrum(self.frequencies) for each in plant])
        self.amplitudes = np.zeros((len(share), layout.width, layout.width), complex)
        """signals × sources."""
        self.amplitudes[:, :n_drivers, :n_drivers] = self.driver_size * np.eye(n_drivers)
        self.amplitudes[:, n_drivers:, :n_drivers] = self.driver_size * self.response
        self.amplitudes[:, n_drivers:, n_drivers:] = self._from_noise * np.sqrt(share[:, None] * noise_power)[:, None]

    @property
    def response_slope(self) -> Array:
        """The derivative of the response by the Laplace variable."""
        n_drivers = self._layout.n_drivers
        slopes = self._polynomials(-self.theta * self._layout.lag_of(np.arange(self._layout.size)))
        return self._from_noise @ (slopes[..., :n_drivers] + slopes[..., n_drivers:] @ self.response)

    def regressors(self, columns: Array) -> Array:
        """sources × columns."""
        amplitudes = self.amplitudes[:, self._layout.signal_of(columns)]
        return (self.delays(columns)[..., None] * amplitudes).transpose(0, 2, 1)

    def delays(self, columns: Array) -> Array:
        return np.exp(-1j * self.frequencies[:, None] * self._layout.lag_of(columns))

    def _polynomials(self, theta: Array) -> Array:
        """outputs × signals."""
        columns = np.arange(1, self._layout.size)
        is_source = self._layout.signal_of(columns)[:, None] == np.arange(self._layout.width)
        return (self.delays(columns)[:, None] * theta[:, columns]) @ is_source


def _least_error_form(plant: Sequence[Equation], output: int, layout: Layout, exact: Array) -> tuple[Array, float]:
    """One output's best predictor from the window, and its error variance. `plant` has an equation for each output.

    This is least squares on an endless record of that plant. The other outputs may help, since they show what the
    drivers did before the window began.
    """
    spectra, n_drivers = Spectra(plant, layout), layout.n_drivers
    columns = layout.regressors_of(output)
    columns = columns[columns > 0]
    regressors = spectra.regressors(columns)
    missed = spectra.amplitudes[:, n_drivers + output] - regressors @ exact[columns]
    change = np.zeros(layout.size)
    change[columns] = _complex_least_squares(regressors.reshape(-1, len(columns)), missed.ravel())
    if layout.affine:
        # At a steady state the change is a mix of the plant's equations, and it takes their constants along.
        is_source = layout.signal_of(np.arange(layout.size))[:, None] == np.arange(layout.width)
        steady = spectra.theta @ is_source - np.eye(layout.n_y, layout.width, n_drivers)
        change[0] = np.linalg.lstsq(steady.T, change @ is_source, rcond=1e-8)[0] @ spectra.theta[:, 0]
    error_from_noise = (missed - regressors @ change[columns])[:, n_drivers:]
    return exact + change, float(np.sum(np.abs(error_from_noise) ** 2))


def _complex_least_squares(regressors: Array, targets: Array) -> Array:
    """The real x for which regressors · x is nearest to the targets."""
    rows = np.c_[regressors, targets]
    moments = gram(np.vstack([rows.real, rows.imag]))
    normal = moments[:-1, :-1]
    return np.linalg.solve(normal + np.diag(1e-13 * normal.diagonal() + 1e-300), moments[:-1, -1])


@cache
def _frequency_grid(t_ini: int) -> tuple[Array, Array]:
    """Frequencies from near 0 to π, closer at the low end, and the share of the whole band that each stands for."""
    even = np.linspace(0, np.pi, max(64, 2 * t_ini) + 1)[4:]
    edges = np.append(np.geomspace(_LOWEST_FREQUENCY, even[0], 24)[:-1], even)
    return (edges[1:] + edges[:-1]) / 2, np.diff(edges) / np.pi
