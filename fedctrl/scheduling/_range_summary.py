"""What a nonlinear unit shares in place of its record."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from fedctrl.base.checks import Array
from fedctrl.base.errors import DataError, warn
from fedctrl.base.linalg import triangular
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
    samples_of,
    taper,
    window_count,
    windows,
    with_runs,
)
from fedctrl.saving import Document, register
from fedctrl.scheduling._records import Source

_MOST_CELLS = 16
_WINDOWS_PER_VALUE = 2  # a cell has at least this many windows for each value in a window
_RANGE_STEPS = 16  # a saved range is rounded to between this many steps and twice as many


class _Ranged(NamedTuple):
    cells: Array
    ranges: Array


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
        exact = _Ranged(_cells(histories, np.ones(len(histories)), width), _range_of(samples_of(data)))

        # The cells add up to the summary's step factor, so in a file they need the same disguise.
        weights = np.concatenate([taper(len(run), plain.t_ini + 1) for run in by_run])
        cells, blurred = _cells(histories, weights, width), None
        if all(map(can_hide, cells)):
            away_from_the_ends = histories[weights >= weights.max() / 2, -width:]
            mixtures = np.array([mixed(cell, among=weights.sum()) for cell in cells])
            blurred = _Ranged(mixtures, _rounded(_range_of(away_from_the_ends)))
        self._set(plain, exact, blurred)

    def _set(self, plain: Summary, ranged: _Ranged, to_save: _Ranged | None) -> None:
        """`to_save` is None for a record too short to hide, which `plain` refuses to save."""
        vars(self).update(plain.__getstate__())
        self._plain, self._to_save = plain, to_save
        self._cells, self._ranges = ranged

    def __repr__(self) -> str:
        detail = f"{self.samples} samples in {len(self._cells)} cells, t_ini={self.t_ini}, horizon={self.horizon}"
        return described(self, detail)


def source_of_cells(summary: RangeSummary, signals: Signals, unit: str) -> Source:
    """The summary for the fit, with its signals in the order of `signals`."""
    cells, ranges = summary._cells, summary._ranges
    if order := signals.order_in(summary.signals, unit):
        reordered = np.r_[0, 1 + columns(range(summary.t_ini + 1), order, signals.width)]
        cells, ranges = np.array([triangular(cell[:, reordered]) for cell in cells]), ranges[:, order]
    return Source(ranges[0], ranges[1], float(window_count(cells).sum()), cells=cells)


def _cells(histories: Array, weights: Array, width: int) -> Array:
    """The factors of [1, histories] in each cell. The widest cell is halved across its main axis, again and again."""
    deviations = histories[:, :width].std(axis=0)
    scaled = histories / np.resize(np.where(deviations > 0, deviations, 1.0), histories.shape[1])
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


def _range_of(samples: Array) -> Array:
    return np.array([samples.min(axis=0), samples.max(axis=0)])


def _rounded(ranges: Array) -> Array:
    """A signal's least and greatest value are samples, so they are rounded. Round numbers, such as 0, stay."""
    span = ranges[1] - ranges[0]
    step = 2.0 ** np.floor(np.log2(np.where(span > 0, span, 1.0) / _RANGE_STEPS))
    return np.where(span > 0, np.round(ranges / step) * step, ranges)


def _document(summary: RangeSummary) -> Document:
    cells, ranges = summary._to_save or (None, None)
    return {"summary": summary._plain, "cells": cells, "ranges": ranges}


def _from_document(document: Document) -> RangeSummary:
    summary, ranged = RangeSummary.__new__(RangeSummary), _Ranged(document["cells"], document["ranges"])
    summary._set(document["summary"], ranged, ranged)
    return summary


register("RangeSummary", RangeSummary, _document, _from_document)
