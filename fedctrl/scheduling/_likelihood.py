"""What one unit's log says of a scheduled model: its equations, whitened, and linearised about a present model.

The equation error v has the three sources of :class:`Noise`, with one fixed filter per unit and output. Least squares
on whitened equations would still be biased, since the filter depends on the poles that are sought. So the regressors
are evaluated at *denoised* samples, from which the filter has taken the sensor's noise. That makes the fit a
Gauss–Newton step of the prediction-error method, and it stays right under feedback.

A unit is the fleet's model with a few small *changes*: an offset and a gain on each signal, another speed, and a
little on each linear coefficient. The first three mean the same at every operating point, so two units can be compared
that never ran at the same one. To first order each change adds one regressor, its *direction*.

All signals are scaled to the box.
"""

from __future__ import annotations

import copy
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import TypeAlias

import numpy as np
from scipy.linalg import toeplitz

from fedctrl.base.checks import Array
from fedctrl.base.linalg import gram, triangular
from fedctrl.data import window_count, windows
from fedctrl.identification import LOAD_POLE, USUAL_RATIOS, Layout, Noise, SampleRegression, noise_with
from fedctrl.scheduling._model import Basis, ScheduledArx

LEAST_NOISE = 1e-8
"""No scaled signal is taken to be predictable to a smaller variance: a unit's changes are right to first order only."""
NARROWEST_SPREAD, USUAL_SPREAD, WIDEST_SPREAD = 0.01, 0.03, 0.1
"""Of a change among like units, as a share of the gain, of the speed or of the box: the least that is believed, the
one assumed until the fleet shows its own, and the most."""
WHITE = np.array([40.0, -40.0])
"""The ratios of a noise that is all process noise. Under them, the fit is plain least squares."""

_COEFFICIENT = 0.3  # the change of a linear coefficient that counts as much as a change of the gain by 1
_RATIO_DEVIATIONS, _RATIO_STEP, _RATIO_NUDGE = np.array([4.0, 1.5]), 3.0, 1e-2
_ROW_TAILS, _ROW_SCALE = 4.0, 2.0  # the rows' t distribution: its degrees of freedom, and its scale in deviations
_AGAINST_NOISE_GAIN = 0.08  # see `UnitLikelihood._noise_gain_rows`
_CURVATURE = 15.0  # the curvature in a summary does not average out, so it counts as this many times as much noise
_LONGEST_FILTER = 40  # taps, on a summary's windows


class SampleRows:
    """A unit's histories, one to a row.

    Either kind of rows has `points`, the lagged values at which to evaluate regressors, and turns what was evaluated
    there into `columns` that can be combined linearly, and whitened. `response` is the outputs' change over one step.
    """

    def __init__(self, runs: list[Array], basis: Basis) -> None:
        self.runs, self._basis = [run for run in runs if len(run) > basis.order], basis
        histories = np.vstack([windows(run, basis.order + 1) for run in runs])
        self.count = float(len(histories))
        self.points = histories[:, : basis.lagged]
        self.response = histories[:, -basis.n_y :] - histories[:, basis.last_outputs]
        self._follows = np.concatenate([np.arange(len(run) - basis.order) > 0 for run in self.runs])
        layout = Layout(basis.n_drivers, basis.n_y, basis.order, True, basis.feedthrough)
        self._regression = SampleRegression(layout, self.runs)

    def columns(self, values: Array) -> Array:
        return values

    def allowing_for(self, steps: Array) -> tuple[SampleRows, Array]:
        return self, np.zeros(self._basis.n_y)

    def whiten(self, columns: Array, noise: Noise) -> tuple[Array, float]:
        """The columns through the noise's whitening filter; and the share of the innovations that is sensor noise."""
        differenced = np.array(columns, order="F")
        differenced[1:] -= LOAD_POLE * self._follows[1:, None] * columns[:-1]
        whitened, log_divisor = self._regression.whiten(differenced, noise)
        return whitened * np.exp(log_divisor), noise.sensor * np.exp(-2 * log_divisor)

    def denoised(self, residuals: Array, noises: list[Noise]) -> SampleRows:
        """These rows, less the sensor noise that each output's residuals show up to that sample."""
        order, n_drivers = self._basis.order, self._basis.n_drivers
        errors = np.zeros((len(residuals), self._basis.width))
        for output, noise in enumerate(noises):
            innovations, share = self.whiten(residuals[:, [output]], noise)
            errors[:, n_drivers + output] = share * innovations[:, 0]
        pairs = zip(self.runs, self.by_run(errors), strict=True)
        return SampleRows([np.vstack([run[:order], run[order:] - part]) for run, part in pairs], self._basis)

    def by_run(self, rows: Array) -> list[Array]:
        return np.split(rows, np.flatnonzero(~self._follows)[1:])


class MomentRows:
    """A summary: the moments of a unit's long windows, and those of its histories in each of some cells.

    Moments tell the best linear model of a cell and no more. So each regressor is replaced by its own best linear
    approximation there, taken over points with the cell's mean and covariance (statistical linearisation).
    A column has two parts. Its *coordinates* on [1, lagged values, response] are those of the best linear
    approximation over all cells, and the long windows can whiten that. Its *contrasts* are what each cell differs from
    it by. The noise biases all cells alike, so the contrasts need no whitening.
    """

    def __init__(self, cells: Array, window: Array, basis: Basis) -> None:
        self._basis, self._size = basis, 1 + basis.lagged
        self._design = _design(basis.lagged)
        self._root_counts = cells[:, :1, :1]
        self.count = float(window_count(window))

        factors = self._as_equations(cells[..., :1], _scaled_factor(cells, basis))
        # The points are laid along each cell's principal axes, which do not depend on the order of the signals.
        deviations = factors[:, 1 : self._size]
        rotations, _, axes = np.linalg.svd(deviations[..., 1 : self._size])
        deviations[:] = np.copysign(1.0, axes.sum(axis=2, keepdims=True)) * rotations.swapaxes(1, 2) @ deviations
        lagged, response = factors[:, : self._size, : self._size], factors[:, : self._size, self._size :]
        self.points = (self._design @ (lagged[..., 1:] / self._root_counts)).reshape(-1, basis.lagged)
        self._lagged = lagged.reshape(-1, self._size)
        self._inverse = np.linalg.pinv(self._lagged, rcond=1e-9)
        contrasts = self._split(response.reshape(-1, basis.n_y))[1]
        self.response = np.vstack([np.zeros((self._size, basis.n_y)), np.eye(basis.n_y), contrasts])

        # Over all cells, the plant's curvature adds to the noise. That part counts for so much less.
        self._within_cells = np.sum(factors[:, self._size :, self._size :] ** 2, axis=(0, 1)) + LEAST_NOISE
        self._over_all_cells = self._within_cells + np.sum(contrasts**2, axis=0)
        self._trust, self._contrast_trust = np.sqrt(np.min(self._within_cells / self._over_all_cells)), 1.0

        kept = min(window.shape[1] - 1, (basis.order + _LONGEST_FILTER) * basis.width)
        window = triangular(window[:, np.r_[0, -kept:0]])
        self._ones, self._samples = window[:, :1], _scaled_factor(window, basis).reshape(len(window), -1, basis.width)

    def columns(self, values: Array) -> Array:
        by_cell = values.reshape(len(self._root_counts), len(self._design), -1)
        rows = self._root_counts * (self._design.T @ by_cell) / len(self._design)
        coordinates, contrasts = self._split(rows.reshape(len(self._lagged), -1))
        on_response = np.zeros((self._basis.n_y, coordinates.shape[1]))
        return np.vstack([coordinates, on_response, contrasts]).reshape(-1, *values.shape[1:])

    def allowing_for(self, steps: Array) -> tuple[MomentRows, Array]:
        """These rows for a model that takes these steps at the points; and the process noise to add for each output.

        A model's curvature makes the linearisation err, by how the unknown samples lie. More samples do not help.
        """
        by_cell = steps.reshape(len(self._root_counts), len(self._design), -1)
        squares = np.sum(self._root_counts**2 * by_cell**2, axis=(0, 1)) / len(self._design)
        coordinates, _, contrasts = np.split(self.columns(steps), [self._size, self._size + self._basis.n_y])
        over_all_cells = np.maximum(squares - np.sum((self._lagged @ coordinates) ** 2, axis=0), 0.0)
        within_cells = np.maximum(over_all_cells - np.sum(contrasts**2, axis=0), 0.0)

        rows = copy.copy(self)
        samples_per_row = np.sum(self._root_counts**2) / len(self._lagged)
        rows._contrast_trust = (1 + samples_per_row * np.minimum(within_cells / self._within_cells, 1.0).max()) ** -0.5
        return rows, _CURVATURE * np.minimum(over_all_cells / self._over_all_cells, 1.0)

    def whiten(self, columns: Array, noise: Noise) -> tuple[Array, float]:
        equations = self._equations
        coordinates, contrasts = np.split(columns, [equations.shape[2]])
        taps, variance = noise.whitening_filter(equations.shape[1])
        whitened = self._trust * taps[::-1] @ equations @ coordinates
        return np.vstack([whitened, self._contrast_trust * contrasts]), noise.sensor / variance

    def denoised(self, residuals: Array, noises: list[Noise]) -> MomentRows:
        """Each window is treated as a short run."""
        equations, samples = self._equations, self._samples.copy()
        for output, noise in enumerate(noises):
            errors = equations @ residuals[: equations.shape[2], output]
            root = np.linalg.cholesky(toeplitz(noise.autocovariance(errors.shape[1])))
            sensor_errors = noise.sensor * np.linalg.solve(root, errors.T).T / np.diag(root)
            samples[:, self._basis.order :, self._basis.n_drivers + output] -= sensor_errors
        denoised = copy.copy(self)
        denoised._samples = samples
        vars(denoised).pop("_equations")
        return denoised

    @cached_property
    def _equations(self) -> Array:
        """rows × the samples that a window can predict × [1, lagged values, response]."""
        histories = np.array([windows(row, self._basis.order + 1) for row in self._samples])
        return self._as_equations(np.repeat(self._ones[:, None], histories.shape[1], axis=1), histories)

    def _as_equations(self, ones: Array, histories: Array) -> Array:
        basis = self._basis
        response = histories[..., -basis.n_y :] - histories[..., basis.last_outputs]
        return np.concatenate([ones, histories[..., : basis.lagged], response], axis=-1)

    def _split(self, rows: Array) -> tuple[Array, Array]:
        coordinates = self._inverse @ rows
        return coordinates, rows - self._lagged @ coordinates


Rows: TypeAlias = SampleRows | MomentRows


def _scaled_factor(factor: Array, basis: Basis) -> Array:
    """The columns of a factor that follow its 1, in the box's coordinates."""
    count = factor.shape[-1] - 1
    return (factor[..., 1:] - factor[..., :1] * np.resize(basis.low, count)) / np.resize(basis.span, count)


@lru_cache(maxsize=8)
def _design(size: int) -> Array:
    """Rows [1, ξ] of fixed points ξ, symmetric about the origin, whose covariance is exactly the identity."""
    half = np.random.default_rng(0).uniform(-1, 1, (max(64, 2 * size), size))
    left, _, right = np.linalg.svd(half, full_matrices=False)
    half = np.sqrt(len(half)) * left @ right
    return np.column_stack([np.ones(2 * len(half)), np.vstack([half, -half])])


class UnitLikelihood:
    """One unit against one model, from which it differs by about `spread` at most.

    `ratios` has each output's noise ratios, and `weight` scales the likelihood.
    """

    def __init__(
        self, rows: Rows, model: ScheduledArx, ratios: Array, weight: float = 1.0, spread: float = WIDEST_SPREAD
    ) -> None:
        basis = model.basis
        steps, slopes, directions = _directions(model, rows.points)
        rows, self._misfit = rows.allowing_for(steps)
        self.rows, self.model, self.ratios, self.weight = rows, model, ratios, weight
        columns = np.concatenate([rows.columns(directions), (rows.response - rows.columns(steps))[..., None]], axis=2)

        usual_slopes = slopes.mean(axis=0)
        own_pasts = [usual_slopes[y, basis.places(basis.n_drivers + y)[::-1]] for y in range(basis.n_y)]
        self._denominators = np.column_stack([np.ones(basis.n_y), -np.array(own_pasts)])
        self.noises = [self._noise(output, ratios[output]) for output in range(basis.n_y)]
        whitened = np.array([rows.whiten(columns[:, output], noise)[0] for output, noise in enumerate(self.noises)])
        self.gram = gram(whitened)
        """For each output, the Gram matrix of [directions, the model's error], whitened."""

        # The unit's own changes. What they leave is its noise.
        self.variance = np.maximum(self.gram[:, -1, -1] / rows.count, LEAST_NOISE)
        """Of each output's innovations."""
        for _ in range(2):
            self._changes, determined = changes_given(self.gram, spread / np.sqrt(self.variance)[:, None])
            combination = np.column_stack([-self._changes, np.ones(basis.n_y)])
            self._innovations = np.einsum("yrc,yc->yr", whitened, combination)
            freedom = np.maximum(rows.count - determined.sum(axis=1), 1.0)
            self.variance = np.maximum(np.sum(self._innovations**2, axis=1) / freedom, LEAST_NOISE)
        self.residuals = np.einsum("ryc,yc->ry", columns, combination)
        """As columns, before the whitening."""

    def about(self, model: ScheduledArx) -> UnitLikelihood:
        """The same unit against a better model, with its noise ratios moved towards the most probable ones."""
        ratios = np.array([self._better_ratios(output) for output in range(model.basis.n_y)])
        return UnitLikelihood(self.rows, model, ratios, self.weight)

    def equations(self, basis: Basis, used: Array, row_weights: Array | float) -> Iterator[tuple[Array, Array]]:
        """For each output, the rows of a least-squares problem: [regressors, response], and the directions.

        `used` is outputs × regressors, and marks those that are wanted.
        """
        denoised, steps, directions = self._linearised
        regressors = denoised.columns(basis.regressors(denoised.points))
        passed, held = self._noise_gain_rows(basis, self.rows.count * float(np.mean(row_weights)))
        for output, noise in enumerate(self.noises):
            own, size = directions[:, output], np.count_nonzero(used[output])
            predicted = steps[:, output] + own @ self._changes[output]
            whitened = denoised.whiten(np.column_stack([regressors[:, used[output]], predicted, own]), noise)[0]
            whitened[:, size] += self._innovations[output]
            whitened *= np.sqrt(self._explicable[output] * row_weights)[:, None]
            against_noise = np.column_stack([passed[:, used[output]], -held[:, output]])
            yield np.vstack([whitened[:, : size + 1], against_noise]), whitened[:, size + 1 :]

    def gain_evidence(self, row_weights: Array | float = 1.0) -> Array:
        """(information, pull) × outputs × drivers: what this log alone says of a factor 1 + x on each path.

        The log-likelihood of x is pull · x − information · x² / 2, whatever the constant and the other paths' factors.
        """
        basis, points = self.model.basis, self._linearised[0].points
        steps, slopes = self.model.step(self.rows.points)
        errors = self.rows.response - steps + self.rows.points[:, basis.last_outputs]
        of_driver = np.eye(basis.width)[basis.signal_at, : basis.n_drivers]
        responses = (slopes * (points - points.mean(axis=0))[:, None]) @ of_driver

        found = np.zeros((2, basis.n_y, basis.n_drivers))
        for output, noise in enumerate(self.noises):
            columns = np.column_stack([responses[:, output], np.ones(len(points)), errors[:, output]])
            rows = self.rows.whiten(columns, noise)[0] * np.sqrt(row_weights / self.variance[output])[..., None]
            moments = gram(rows)
            covariance = np.linalg.inv(moments[:-1, :-1] + np.eye(len(moments) - 1))
            means, variances = (covariance @ moments[:-1, -1])[:-1], np.diag(covariance)[:-1]
            found[:, output] = np.maximum(1 / variances - 1, 0.0), means / variances
        return found

    @cached_property
    def _linearised(self) -> tuple[Rows, Array, Array]:
        """The denoised rows, and on them, as columns, the model's steps and the directions."""
        denoised = self.rows.denoised(self.residuals, self.noises)
        steps, _, directions = _directions(self.model, denoised.points)
        return denoised, denoised.columns(steps), denoised.columns(directions)

    @cached_property
    def _explicable(self) -> Array:
        """outputs × rows: Student-t weights, so that a sample that the model cannot explain counts for little."""
        if isinstance(self.rows, MomentRows):
            return np.ones_like(self._innovations)
        squares = self._innovations**2 / (_ROW_SCALE**2 * self.variance[:, None])
        return np.minimum((_ROW_TAILS + 1) / (_ROW_TAILS + squares), 1.0)

    def _noise_gain_rows(self, basis: Basis, count: float) -> tuple[Array, Array]:
        """What the regressors, and the last outputs, change by if the past outputs are jittered by noise.

        An equation of a higher order than the plant's has a common factor, which the likelihood leaves open. Rows that
        ask the prediction not to change, worth a small share of `count` samples, choose the factor that passes the
        least noise to a controller.
        """
        cases = int(self.rows.count / 8) + 20
        points = self.rows.points[np.linspace(0, len(self.rows.points) - 1, cases).astype(int)]
        deviations = np.append(np.zeros(basis.n_drivers), np.sqrt(self.variance))
        jitter = basis.at_rest(deviations) * np.random.default_rng(0).standard_normal(points.shape)
        size = np.sqrt(_AGAINST_NOISE_GAIN * count / cases)
        passed = basis.regressors(points + jitter) - basis.regressors(points)
        return size * passed, size * jitter[:, basis.last_outputs]

    def _noise(self, output: int, ratios: Array) -> Noise:
        noise = noise_with(self._denominators[output], ratios)
        return replace(noise, process=noise.process + self._misfit[output])

    def _better_ratios(self, output: int) -> Array:
        """One Gauss–Newton step. The likelihood is far from quadratic in the ratios, so the step is kept short."""
        ratios, innovations, residuals = self.ratios[output], self._innovations[output], self.residuals[:, [output]]
        nudged = [self._noise(output, ratios + nudge) for nudge in _RATIO_NUDGE * np.eye(2)]
        slopes = np.array([self.rows.whiten(residuals, noise)[0][:, 0] - innovations for noise in nudged])
        slopes /= _RATIO_NUDGE
        information = slopes @ slopes.T / self.variance[output] + np.diag(_RATIO_DEVIATIONS**-2)
        gradient = slopes @ innovations / self.variance[output] + (ratios - USUAL_RATIOS) / _RATIO_DEVIATIONS**2
        return ratios - np.linalg.solve(information, gradient).clip(-_RATIO_STEP, _RATIO_STEP)


def changes_given(grams: Array, deviations: Array) -> tuple[Array, Array]:
    """The most probable changes, and how well the log determines each of them, from 0 to 1.

    `grams` are of [directions, error], and `deviations` the changes' prior ones, as multiples of the noise's.
    """
    information, pull = grams[..., :-1, :-1], grams[..., :-1, -1]
    precision = information * deviations[..., None] * deviations[..., None, :]
    covariance = np.linalg.inv(np.eye(pull.shape[-1]) * (1 + 1e-11 * precision) + precision)
    changes = deviations * np.einsum("...ab,...b->...a", covariance, deviations * pull)
    return changes, 1 - np.einsum("...aa->...a", covariance)


def _directions(model: ScheduledArx, points: Array) -> tuple[Array, Array, Array]:
    """At each point and for each output: the model's step, its slopes, and the directions."""
    basis = model.basis
    outputs, slopes = model.step(points)
    steps, centred = outputs - points[:, basis.last_outputs], points - 0.5

    of_signal = np.eye(basis.width)[basis.signal_at]
    offsets = np.tensordot(slopes, of_signal, 1)
    gains = np.tensordot(slopes * centred[:, None], of_signal, 1)
    # A sensor's offset or gain also acts on the output that is predicted.
    output = np.arange(basis.n_y)
    offsets[:, output, basis.n_drivers + output] -= 1.0
    gains[:, output, basis.n_drivers + output] -= outputs - 0.5
    linear = _COEFFICIENT * centred @ basis.differences[:, basis.varied]
    linear = np.repeat(linear[:, None], basis.n_y, axis=1)
    return steps, slopes, np.concatenate([offsets, gains, steps[..., None], linear], axis=2)
