"""The units of a fleet as the scheduled fit reads them: their samples, or what they share in place of those.

Either becomes *rows*. They have `points`, the scaled lagged values at which to evaluate regressors, and turn what was
evaluated there into `columns` that can be combined linearly, and whitened. `response` is the outputs' change over one
step.
"""

from __future__ import annotations

import copy
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.linalg import toeplitz

from fedctrl.base.checks import Array
from fedctrl.base.errors import DataError, warn
from fedctrl.base.linalg import triangular
from fedctrl.base.signals import described
from fedctrl.data import (
    Dataset,
    Summary,
    as_dataset,
    can_hide,
    columns,
    mixed,
    repair,
    runs_as,
    runs_of,
    samples_of,
    step_factor,
    taper,
    window_count,
    window_factor,
    window_mean,
    windows,
    with_runs,
)
from fedctrl.federation import Fleet, Weighting, pooling_of, weigh
from fedctrl.identification import LOAD_POLE, Form, Layout, Noise, SampleRegression
from fedctrl.prediction import spreads
from fedctrl.saving import Document, register
from fedctrl.scheduling._model import Basis

LEAST_NOISE = 1e-8
"""No scaled signal is taken to be predictable to a smaller variance: a unit's changes are right to first order only."""

_LONGEST_PIECE = 250  # histories, where only some pieces of a log are used
_GOLDEN_RATIO = (1 + 5**0.5) / 2
_MOST_CELLS = 16
_WINDOWS_PER_VALUE = 2  # a cell has at least this many windows for each value in a window
_RANGE_STEPS = 16  # a saved range is rounded to between this many steps and twice as many
_CURVATURE = 15.0  # the curvature in a summary does not average out, so it counts as this many times as much noise
_LONGEST_FILTER = 40  # taps, on a summary's windows


@dataclass(eq=False)
class UnitLog:
    """One unit in the user's units: its runs, or else the factors of its cells and of its long windows."""

    weight: float
    """The power of its likelihood."""
    count: float
    """How many histories it stands for."""
    is_flat: bool
    """Whether it was logged under feedback at one set point, and so shows the controller in place of the plant."""
    extent: Array
    """(least, greatest) × signals."""
    runs: Sequence[Array] = ()
    factors: Sequence[Array] = ()

    def rows(self, basis: Basis, most: float) -> SampleRows | MomentRows:
        """In the box of `basis`. Of more than `most` histories, evenly spread pieces are taken."""
        if not self.runs:
            box = Form(basis.low, basis.span, True, basis.feedthrough)
            return MomentRows(box.scaled(self.factors[0]), box.scaled(self.factors[1]), basis)
        runs, order = self.runs, basis.order
        if self.count > most:
            length = int(min(most, _LONGEST_PIECE))
            pieces = [run[i : i + order + length] for run in runs for i in range(0, len(run) - order, length)]
            runs = [pieces[i] for i in some_of(np.arange(len(pieces)), most / self.count)]
        return SampleRows([basis.scaled(run) for run in runs], basis)


def logs_of(fleet: Fleet, peers: Sequence[Dataset | Summary], rule: tuple[Weighting, str]) -> list[UnitLog]:
    """Each unit of a pooled fleet, the target first. `peers` are as the user gave them.

    A peer's power is its weight by the rule, over the greatest. Samples that several records have count only once.
    """
    fleet.scheduled = True
    pooling, signals, weights = pooling_of(fleet), fleet.target.signals, weigh(*rule, fleet)[0]
    facts = zip(weights[1:] / weights.max() * pooling.independence, pooling.rows[1:], pooling.is_flat[1:], strict=True)
    own = pooling.record.runs
    logs = [UnitLog(1.0, pooling.rows[0], pooling.is_flat[0], range_of(np.vstack(own)), own)]
    for peer, summary, known in zip(peers, pooling.peers, facts, strict=True):
        if isinstance(peer, Dataset):
            runs = repair(runs_as(peer, signals, "A peer"), signals, quick=True).runs
            logs.append(UnitLog(*known, range_of(np.vstack(runs)), runs))
            continue
        step, window = step_factor(summary), window_factor(summary)
        if isinstance(peer, RangeSummary):
            order = signals.order_in(peer.signals, "A peer") or range(signals.width)
            reordered = np.r_[0, 1 + columns(range(peer.t_ini + 1), order, signals.width)]
            cells, extent = np.array([triangular(cell[:, reordered]) for cell in peer._cells]), peer._ranges[:, order]
        else:  # a plain summary is one cell, and its range is taken to be two standard deviations either way
            cells, mean = step[None], window_mean(step)[-signals.width :]
            extent = mean + np.outer([-2, 2], spreads(cells, signals.width))
        is_long = window_count(window) > window_count(step) / 2
        logs.append(UnitLog(*known, extent, factors=(cells, window if is_long else step)))
    return logs


def range_of(samples: Array) -> Array:
    return np.array([samples.min(axis=0), samples.max(axis=0)])


def some_of(rows: Array, share: float) -> Array:
    """About this share of the rows, evenly spread. A fixed stride could fall in step with a clocked input."""
    return rows[np.arange(len(rows)) * _GOLDEN_RATIO % 1 < share]


class SampleRows:
    """A unit's histories, one to a row."""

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


@lru_cache(maxsize=8)
def _design(size: int) -> Array:
    """Rows [1, ξ] of fixed points ξ, symmetric about the origin, whose covariance is exactly the identity."""
    half = np.random.default_rng(0).uniform(-1, 1, (max(64, 2 * size), size))
    left, _, right = np.linalg.svd(half, full_matrices=False)
    half = np.sqrt(len(half)) * left @ right
    return np.column_stack([np.ones(2 * len(half)), np.vstack([half, -half])])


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
        exact = _cells(histories, np.ones(len(histories)), width), range_of(samples_of(data))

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


def _cells(histories: Array, weights: Array, width: int) -> Array:
    """The factors of [1, histories] in each cell. The widest cell is halved across its main axis, again and again."""
    deviations = histories[:, :width].std(axis=0)
    past = histories[:, :-width]  # sorted by the sample to be predicted, the cells would be biased by its noise
    scaled = past / np.resize(np.where(deviations > 0, deviations, 1.0), past.shape[1])
    least = _WINDOWS_PER_VALUE * (1 + histories.shape[1])

    def scatter(members: Array) -> float:
        count = weights[members].sum()
        return count * float(scaled[members].var(axis=0).sum()) if count >= 2 * least else 0.0

    def halves(members: Array) -> list[Array]:
        centred = scaled[members] - scaled[members].mean(axis=0)
        main_axis = np.linalg.eigh(centred.T @ centred)[1][:, -1]
        along_it = members[np.argsort(centred @ main_axis)]
        counted = np.cumsum(weights[along_it])
        return np.split(along_it, [1 + np.searchsorted(counted, counted[-1] / 2)])

    cells = [np.arange(len(histories))]
    scatters = [scatter(cells[0])]
    while len(cells) < _MOST_CELLS and max(scatters) > 0:
        widest = int(np.argmax(scatters))
        cells[widest : widest + 1] = pair = halves(cells[widest])
        scatters[widest : widest + 1] = map(scatter, pair)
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
