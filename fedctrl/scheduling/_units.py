"""What one unit's log, or the summary that it shares in place of that, says of a scheduled model.

The equation error v has the three sources of :class:`Noise`, with one fixed filter per unit and output. Least squares
on whitened equations would still be biased, since the filter depends on the poles that are sought. So the regressors
are evaluated at *denoised* samples, from which the filter has taken the sensor's noise. That makes the fit a
Gauss–Newton step of the prediction-error method, and it stays right under feedback.

A unit is the fleet's model with a few small *changes*: an offset and a gain on each signal, another speed, and a
little on each linear coefficient. The first three mean the same at every operating point, so two units can be compared
that never ran at the same one. To first order each change adds one regressor, its *direction*. The changes are drawn
from a Student's t distribution.
"""

from __future__ import annotations

import copy
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.linalg import toeplitz

from fedctrl.base.checks import Array
from fedctrl.base.errors import DataError, warn
from fedctrl.base.linalg import gram, triangular
from fedctrl.base.signals import Signals, described
from fedctrl.data import (
    Dataset,
    Summary,
    as_dataset,
    can_hide,
    columns,
    mixed,
    repair,
    runs_of,
    taper,
    window_count,
    window_mean,
    windows,
    with_runs,
)
from fedctrl.identification import (
    LOAD_POLE,
    LONGEST_RATIO_STEP,
    RATIO_DEVIATIONS,
    USUAL_RATIOS,
    Layout,
    Noise,
    SampleRegression,
    bayesian_regression,
    noise_with,
)
from fedctrl.prediction import spreads
from fedctrl.saving import Document, register
from fedctrl.scheduling._model import LEAST_NOISE, Basis, ScheduledArx

USUAL_SPREAD = 0.03
"""Of a change among like units, as a share of the gain, of the speed or of the box, until the fleet shows its own."""

_COEFFICIENT = 0.3  # the change of a linear coefficient that counts as much as a change of the gain by 1
_TAILS = 4.0  # the degrees of freedom of the t distributions, of the changes and of the rows
_ROW_SCALE = 4.0  # standard deviations, beyond which a row loses weight
_CHANGE_ROUNDS, _SETTLED = 5, 0.2  # the most steps to fit it, and the relative step at which they end
_USUALLY_DETERMINED = 8.0  # changes, by the log of a single loop
_RATIO_NUDGE = 1e-2
_AGAINST_NOISE_GAIN = 0.08  # see `UnitLikelihood._noise_gain_rows`
_MOST_CELLS = 16
_WINDOWS_PER_VALUE = 2  # a cell has at least this many windows for each value in a window
_RANGE_STEPS = 16  # a saved range is rounded to between this many steps and twice as many
_CURVATURE = 15.0  # the curvature in a summary does not average out, so it counts as this many times as much noise
_LONGEST_FILTER = 40  # taps, on a summary's windows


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
    """outputs × changes: the most probable ones."""
    determined: Array
    """For each of them, from 0 (left to the fleet) to 1 (fixed by the log)."""
    stretch: Array
    """For each output the factor, at least 1, by which their variance exceeds the usual one."""

    def __init__(
        self,
        rows: Rows,
        model: ScheduledArx,
        ratios: Array,
        weight: float = 1.0,
        spread: Array | float = USUAL_SPREAD,
        tails: float = _TAILS,
    ) -> None:
        basis = model.basis
        steps, slopes, directions = _directions(model, rows.points)
        rows, self._misfit = rows.allowing_for(steps)
        self.rows, self.model, self.ratios, self.weight = rows, model, ratios, weight
        self.spread = np.broadcast_to(spread, directions.shape[1:])
        columns = np.concatenate([rows.columns(directions), (rows.response - rows.columns(steps))[..., None]], axis=2)

        usual_slopes = slopes.mean(axis=0)
        own_pasts = [usual_slopes[y, basis.places(basis.n_drivers + y)[::-1]] for y in range(basis.n_y)]
        self._denominators = np.column_stack([np.ones(basis.n_y), -np.array(own_pasts)])
        self._noises = [self._noise(output, ratios[output]) for output in range(basis.n_y)]
        self._whitened = np.array([rows.whiten(columns[:, y], noise) for y, noise in enumerate(self._noises)])

        by_output = zip(gram(self._whitened), self.spread, strict=True)
        found = [_changes_in(moments, rows.count, deviations, tails) for moments, deviations in by_output]
        self.changes, self.determined, self.variance, self.stretch = map(np.array, zip(*found, strict=True))
        combination = np.column_stack([-self.changes, np.ones(basis.n_y)])
        self._innovations = np.einsum("yrc,yc->yr", self._whitened, combination)
        self.residuals = np.einsum("ryc,yc->ry", columns, combination)
        """As columns, before the whitening."""

    @property
    def distance(self) -> float:
        """The size of its changes, in standard deviations: the largest of any output."""
        # A log that determines many changes finds a like unit further away, by the root of their number.
        by_chance = np.sqrt(np.maximum(self.determined.sum(axis=1), _USUALLY_DETERMINED)) - np.sqrt(_USUALLY_DETERMINED)
        return float(np.max(np.linalg.norm(self.changes / self.spread, axis=1) - by_chance, initial=0.0))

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
            predicted = steps[:, output] + own @ self.changes[output]
            whitened = denoised.whiten(np.column_stack([own, regressors[:, used[output]], predicted]), noise)
            whitened[:, -1] += self._innovations[output]
            if isinstance(self.rows, SampleRows):  # Student-t weights, so that the kick of a load counts for little
                squares = self._innovations[output] ** 2 / (_ROW_SCALE**2 * self.variance[output])
                whitened *= np.sqrt(np.minimum((_TAILS + 1) / (_TAILS + squares), 1.0))[:, None]
            against_noise = np.column_stack([passed[:, used[output]], -held[:, output]])
            yield Equations(whitened[:, own.shape[1] :], whitened[:, : own.shape[1]], against_noise)

    def gain_evidence(self, newest: int = 0) -> Array:
        """(information, pull) × outputs × drivers: what this log, or its `newest` rows, says of each path's gain.

        The log-likelihood of a factor 1 + x on it is pull · x − information · x² / 2, whatever the offsets and the
        other paths' factors.
        """
        width, n_drivers = self.model.basis.width, self.model.basis.n_drivers
        all_moments = gram(self._whitened[:, -newest:, np.r_[: width + n_drivers, -1]])
        deviations, evidence = np.repeat([10.0, 1.0], [width, n_drivers]), []
        for moments, variance in zip(all_moments, self.variance, strict=True):
            solved = bayesian_regression(moments, self.rows.count, deviations, variance)
            evidence.append(np.array([solved.determined.clip(0.0), solved.coefficients]) / (1 - solved.determined))
        return np.stack(evidence, axis=1)[..., width:]

    @cached_property
    def _denoised(self) -> tuple[Rows, Array, Array]:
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


def _changes_in(moments: Array, count: float, spread: Array, tails: float) -> tuple[Array, Array, float, float]:
    """One output's changes, determined, variance and stretch, from the Gram matrix of [directions, error]."""
    variance, stretch = max(moments[-1, -1] / count, LEAST_NOISE), 1.0
    for _ in range(_CHANGE_ROUNDS):
        solved = bayesian_regression(moments, count, np.sqrt(stretch) * spread, variance)
        size, determined, before = stretch * solved.surprise.sum(), solved.determined.sum(), stretch / variance
        variance, stretch = max(solved.variance, LEAST_NOISE), 1 + max(size - determined, 0.0) / (tails + determined)
        if abs(stretch / variance - before) < _SETTLED * before:
            break
    return solved.coefficients, solved.determined, variance, stretch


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


# --- A log or a summary, as rows


class SampleRows:
    """A unit's histories, one to a row, in scaled signals.

    Either kind of rows has `points`, the lagged values at which to evaluate regressors, and turns what was evaluated
    there into `columns` that can be combined linearly, and whitened. `response` is the outputs' change over one step.
    """

    def __init__(self, runs: list[Array], basis: Basis) -> None:
        self.runs, self._basis = [run for run in runs if len(run) > basis.order], basis
        histories = np.vstack([windows(run, basis.order + 1) for run in self.runs])
        self.count, self.points = len(histories), histories[:, : basis.lagged]
        self.response = histories[:, -basis.n_y :] - histories[:, basis.last_outputs]
        self._follows = np.concatenate([np.arange(len(run) - basis.order) > 0 for run in self.runs])
        layout = Layout(basis.n_drivers, basis.n_y, basis.order, True, basis.feedthrough)
        self._regression = SampleRegression(layout, self.runs)

    def columns(self, values: Array) -> Array:
        return values

    def allowing_for(self, steps: Array) -> tuple[SampleRows, Array]:
        return self, np.zeros(self._basis.n_y)

    def whiten(self, columns: Array, noise: Noise) -> Array:
        """The columns through the noise's whitening filter."""
        whitened, log_divisor = self._regression.whiten(self._differenced(columns), noise)
        return whitened * np.exp(log_divisor)

    def denoised(self, residuals: Array, noises: list[Noise]) -> SampleRows:
        """These rows, less the sensor noise that each output's residuals show up to that sample."""
        basis, errors = self._basis, np.zeros((self.count, self._basis.width))
        for output, noise in enumerate(noises):
            whitened, log_divisor = self._regression.whiten(self._differenced(residuals[:, [output]]), noise)
            errors[:, basis.n_drivers + output] = noise.sensor * whitened[:, 0] / np.exp(log_divisor)
        pairs = zip(self.runs, self.by_run(errors), strict=True)
        return SampleRows([np.vstack([run[: basis.order], run[basis.order :] - part]) for run, part in pairs], basis)

    def by_run(self, rows: Array) -> list[Array]:
        return np.split(rows, np.flatnonzero(~self._follows)[1:])

    def _differenced(self, columns: Array) -> Array:
        differenced = np.array(columns, order="F")
        differenced[1:] -= LOAD_POLE * self._follows[1:, None] * differenced[:-1]
        return differenced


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
        self._design, self._root_counts = _design(basis.lagged), cells[:, :1, :1]
        self.count = float(window_count(window))

        factors = self._as_equations(cells[..., :1], cells[..., 1:])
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
        self._ones, self._samples = window[:, :1], window[:, 1:].reshape(len(window), -1, basis.width)
        self._equations = self._equations_of(self._samples)

    def columns(self, values: Array) -> Array:
        by_cell = values.reshape(len(self._root_counts), len(self._design), -1)
        rows = self._root_counts * (self._design.T @ by_cell) / len(self._design)
        coordinates, contrasts = self._split(rows.reshape(len(self._lagged), -1))
        on_response = np.zeros((self._basis.n_y, coordinates.shape[1]))
        return np.vstack([coordinates, on_response, contrasts]).reshape(-1, *values.shape[1:])

    def allowing_for(self, steps: Array) -> tuple[MomentRows, Array]:
        """These rows for a model that takes these steps at the points; and the process noise to add for each output.

        A model's curvature makes the linearisation err, by how the unknown samples lie. They lie alike in every cell,
        so neither more samples nor more cells help.
        """
        by_cell = steps.reshape(len(self._root_counts), len(self._design), -1)
        squares = np.sum(self._root_counts**2 * by_cell**2, axis=(0, 1)) / len(self._design)
        coordinates, _, contrasts = np.split(self.columns(steps), [self._size, self._size + self._basis.n_y])
        over_all_cells = np.maximum(squares - np.sum((self._lagged @ coordinates) ** 2, axis=0), 0.0)
        within_cells = np.maximum(over_all_cells - np.sum(contrasts**2, axis=0), 0.0)

        rows, samples_per_row = copy.copy(self), np.sum(self._root_counts**2) / self._size
        rows._contrast_trust = (1 + samples_per_row * np.minimum(within_cells / self._within_cells, 1.0).max()) ** -0.5
        return rows, _CURVATURE * np.minimum(over_all_cells / self._over_all_cells, 1.0)

    def whiten(self, columns: Array, noise: Noise) -> Array:
        coordinates, contrasts = np.split(columns, [self._equations.shape[2]])
        taps = noise.whitening_filter(self._equations.shape[1])[0]
        return np.vstack([self._trust * taps[::-1] @ self._equations @ coordinates, self._contrast_trust * contrasts])

    def denoised(self, residuals: Array, noises: list[Noise]) -> MomentRows:
        """Each window is treated as a short run."""
        denoised, samples = copy.copy(self), self._samples.copy()
        for output, noise in enumerate(noises):
            errors = self._equations @ residuals[: self._equations.shape[2], output]
            root = np.linalg.cholesky(toeplitz(noise.autocovariance(errors.shape[1])))
            sensor_errors = noise.sensor * np.linalg.solve(root, errors.T).T / np.diag(root)
            samples[:, self._basis.order :, self._basis.n_drivers + output] -= sensor_errors
        denoised._equations = self._equations_of(samples)
        return denoised

    def _equations_of(self, samples: Array) -> Array:
        """rows × the samples that a window can predict × [1, lagged values, response]."""
        histories = np.array([windows(row, self._basis.order + 1) for row in samples])
        return self._as_equations(np.repeat(self._ones[:, None], histories.shape[1], axis=1), histories)

    def _as_equations(self, ones: Array, histories: Array) -> Array:
        response = histories[..., -self._basis.n_y :] - histories[..., self._basis.last_outputs]
        return np.concatenate([ones, histories[..., : self._basis.lagged], response], axis=-1)

    def _split(self, rows: Array) -> tuple[Array, Array]:
        coordinates = self._inverse @ rows
        return coordinates, rows - self._lagged @ coordinates


Rows: TypeAlias = SampleRows | MomentRows


@lru_cache(maxsize=8)
def _design(size: int) -> Array:
    """Rows [1, ξ] of fixed points ξ, symmetric about the origin, whose covariance is exactly the identity."""
    half = np.random.default_rng(0).uniform(-1, 1, (max(64, 2 * size), size))
    left, _, right = np.linalg.svd(half, full_matrices=False)
    half = np.sqrt(len(half)) * left @ right
    return np.column_stack([np.ones(2 * len(half)), np.vstack([half, -half])])


def range_of(samples: Array) -> Array:
    return np.array([samples.min(axis=0), samples.max(axis=0)])


# --- What a nonlinear unit shares in place of its record


class RangeSummary(Summary):
    """A :class:`Summary` that also tells how the unit's dynamics change over its range.

    It sorts the record's windows into up to 16 cells of similar ones, and adds the count, mean and covariance of each
    cell, and the least and the greatest value of each signal. The units need not agree on anything but `t_ini`.
    It serves wherever a plain summary does; :meth:`merge` and :meth:`extend` return plain ones.
    Outliers are repaired first, and named in a warning. In a file, the cells are blurred and the ranges rounded.

    Parameters
    ----------
    data : Dataset, or a list of runs of one unit
    t_ini, horizon : int
        As for :meth:`Dataset.summarize`.
    """

    def __init__(self, data: Dataset | Iterable[Dataset], t_ini: int, horizon: int) -> None:
        data = as_dataset(data)
        repaired = repair(runs_of(data), data.signals)
        if len(repaired.outliers):
            warn(repaired.report(data.signals))
            data = with_runs(data, repaired.runs, data.signals)
        plain = data.summarize(t_ini, horizon)
        by_run = [windows(run, plain.t_ini + 1) for run in runs_of(data)]
        histories, width = np.vstack(by_run), data.signals.width
        if not len(histories):
            raise DataError(f"A summary needs a run of at least t_ini + 1 = {plain.t_ini + 1} samples. Log more.")
        exact = _cells(histories, np.ones(len(histories)), width), range_of(np.vstack(repaired.runs))

        # The cells add up to the summary's step factor, so in a file they need the same disguise.
        weights = np.concatenate([taper(len(run), plain.t_ini + 1) for run in by_run])
        cells, blurred = _cells(histories, weights, width), None
        if all(map(can_hide, cells)):
            away_from_the_ends = histories[weights >= weights.max() / 2, -width:]
            mixtures = np.array([mixed(cell, among=weights.sum()) for cell in cells])
            blurred = mixtures, _rounded(range_of(away_from_the_ends))
        self._set(plain, exact, blurred)

    def _set(self, plain: Summary, ranged: tuple[Array, Array], to_save: tuple[Array, Array] | None) -> None:
        """`to_save` is None for a record too short to hide, which `plain` refuses to save."""
        vars(self).update(plain.__getstate__())
        self._plain, self._to_save = plain, to_save
        self._cells, self._ranges = ranged

    def __repr__(self) -> str:
        detail = f"{self.samples} samples in {len(self._cells)} cells, t_ini={self.t_ini}, horizon={self.horizon}"
        return described(self, detail)


def cells_of(summary: Summary, step: Array, signals: Signals) -> tuple[Array, Array]:
    """A summary's cells and its range, in the order of `signals`. `step` is its step factor in that order."""
    if not isinstance(summary, RangeSummary):  # one cell, taken to reach two standard deviations either way
        return step[None], window_mean(step)[-signals.width :] + np.outer([-2, 2], spreads(step[None], signals.width))
    order = signals.order_in(summary.signals, "A peer") or range(signals.width)
    reordered = np.r_[0, 1 + columns(range(summary.t_ini + 1), order, signals.width)]
    return np.array([triangular(cell[:, reordered]) for cell in summary._cells]), summary._ranges[:, order]


def _cells(histories: Array, weights: Array, width: int) -> Array:
    """The factors of [1, histories] in each cell. The widest cell is halved across its main axis, again and again."""
    deviations = histories[:, :width].std(axis=0)
    past = histories[:, :-width]  # sorted by the sample to be predicted, the cells would be biased by its noise
    scaled = past / np.resize(np.where(deviations > 0, deviations, 1.0), past.shape[1])
    least = _WINDOWS_PER_VALUE * (1 + histories.shape[1])

    def scatter(members: Array) -> float:
        count = weights[members].sum()
        return count * float(scaled[members].var(axis=0).sum()) if count >= 2 * least else 0.0

    cells = [np.arange(len(histories))]
    while len(cells) < _MOST_CELLS and max(scatters := [scatter(members) for members in cells]) > 0:
        members = cells.pop(int(np.argmax(scatters)))
        main_axis = np.linalg.eigh(gram(scaled[members] - scaled[members].mean(axis=0)))[1][:, -1]
        along_it = members[np.argsort(scaled[members] @ main_axis)]
        counted = np.cumsum(weights[along_it])
        cells += np.split(along_it, [1 + np.searchsorted(counted, counted[-1] / 2)])
    rows = np.sqrt(weights)[:, None] * np.column_stack([np.ones(len(histories)), histories])
    return np.array([triangular(rows[members]) for members in cells])


def _rounded(ranges: Array) -> Array:
    """A signal's least and greatest value are samples, so they are rounded. Round numbers, such as 0, stay."""
    span = ranges[1] - ranges[0]
    step = 2.0 ** np.floor(np.log2(np.where(span > 0, span, 1.0) / _RANGE_STEPS))
    return np.where(span > 0, np.round(ranges / step) * step, ranges)


def _document(summary: RangeSummary) -> Document:
    cells, ranges = summary._to_save or (None, None)
    return {"summary": summary._plain, "cells": cells, "ranges": ranges}


def _from_document(document: Document) -> RangeSummary:
    summary, ranged = RangeSummary.__new__(RangeSummary), (document["cells"], document["ranges"])
    summary._set(document["summary"], ranged, ranged)
    return summary


register("RangeSummary", RangeSummary, _document, _from_document)
