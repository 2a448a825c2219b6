"""The units of a fleet as the scheduled fit reads them: their samples, or what they share in place of those."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fedctrl.base.checks import Array
from fedctrl.base.errors import DataError, warn
from fedctrl.base.linalg import triangular
from fedctrl.base.signals import Signals, described
from fedctrl.data import (
    Dataset,
    Summary,
    aligned,
    as_dataset,
    can_hide,
    columns,
    factor,
    mixed,
    repair,
    runs_as,
    runs_of,
    samples_of,
    step_factor,
    taper,
    window_count,
    window_factor,
    windows,
    with_runs,
)
from fedctrl.federation import label
from fedctrl.prediction import Predictor, inputs_without_excitation, spreads, stuck_readings
from fedctrl.saving import Document, register
from fedctrl.scheduling._likelihood import MomentRows, Rows, SampleRows
from fedctrl.scheduling._model import Basis

CONTEXT = 100
"""How many of the target's newest samples are kept: to judge a few further ones by, and to start their filter."""

_JUDGED_LAGS = 4  # the past samples in which a control law is sought
_LONGEST_PIECE = 250  # histories, where only some pieces of a log are used
_FULL_REACH = 20.0  # a peer whose weight leaves it fewer samples than this widens the range only in part
_GOLDEN_RATIO = (1 + 5**0.5) / 2
_MOST_CELLS = 16
_WINDOWS_PER_VALUE = 2  # a cell has at least this many windows for each value in a window
_RANGE_STEPS = 16  # a saved range is rounded to between this many steps and twice as many


class _Ranged(NamedTuple):
    cells: Array
    ranges: Array


@dataclass(frozen=True, eq=False)
class UnitLog:
    """One unit in the user's units: its runs, or else the factors of its cells and of its long windows."""

    extent: Array
    """(least, greatest) × signals."""
    count: float
    """How many histories it stands for."""
    weight: float
    """What the rule scales its likelihood by."""
    is_flat: bool
    """Whether it was logged under feedback at one set point, and so shows the controller in place of the plant."""
    runs: list[Array] | None = None
    factors: tuple[Array, Array] | None = None

    def rows(self, basis: Basis, most: float) -> Rows:
        """In the box of `basis`. Of more than `most` histories, evenly spread pieces are taken."""
        if self.runs is None:
            assert self.factors is not None
            return MomentRows(*self.factors, basis)
        runs = self.runs
        if self.count > most:
            length = int(min(most, _LONGEST_PIECE))
            starts = [(run, start) for run in runs for start in range(0, len(run) - basis.order, length)]
            chosen = some_of(np.arange(len(starts)), most / self.count)
            runs = [run[start : start + basis.order + length] for run, start in (starts[i] for i in chosen)]
        return SampleRows([basis.scaled(run) for run in runs], basis)


def logs_of(units: Sequence[Dataset | Summary], weights: Array, linear: Predictor) -> list[UnitLog]:
    """Each unit, the target first, in the signals and the window of `linear`. It warns of the target's outliers."""
    signals, t_ini, logs = linear.signals, linear.t_ini, []
    for number, (unit, weight) in enumerate(zip(units, weights.tolist(), strict=True)):
        name, runs, factors = label(number, unit), None, None
        if isinstance(unit, Dataset):
            repaired = repair(runs_as(unit, signals, name), signals, quick=number > 0)
            if number == 0 and len(repaired.outliers):
                warn(repaired.report(signals))
            runs, extent = repaired.runs, range_of(np.vstack(repaired.runs))
            step, count = factor(runs, min(t_ini, _JUDGED_LAGS) + 1), sum(max(len(run) - t_ini, 0) for run in runs)
        else:
            summary = aligned(unit, signals, t_ini, unit.horizon, name)
            step, window = step_factor(summary), window_factor(summary)
            count, (cells, extent) = round(float(window_count(step))), _ranged(unit, step, signals, name)
            factors = cells, window if window_count(window) > count / 2 else step
        is_flat = not linear.feedthrough and _shows_only_feedback(step, signals)
        logs.append(UnitLog(extent, count, weight, is_flat, runs, factors))
    return logs


def reach_of(logs: Sequence[UnitLog]) -> Array:
    """(least, greatest) × signals: the range that these units cover. A peer's part in it fades with its weight."""
    own = logs[0].extent
    extents = [own + min(log.weight * log.count / _FULL_REACH, 1.0) * (log.extent - own) for log in logs]
    return range_of(np.vstack(extents))


def instructive_pieces(before: Array, runs: list[Array], signals: Signals, basis: Basis) -> list[tuple[Array, int]]:
    """What an update may learn from: pieces of the runs, each with the number of its histories that are new.

    The first run follows on the samples `before`. Outliers are repaired, the stretches of a stuck sensor are left out,
    and all is if it was logged under feedback at one set point.
    """
    logged = [np.vstack([before, runs[0]]), *runs[1:]]
    repaired = repair(logged, signals).runs
    judged = [repaired[0][-max(len(runs[0]), CONTEXT) :], *repaired[1:]]
    if not basis.feedthrough and _shows_only_feedback(factor(judged, _JUDGED_LAGS + 1), signals):
        return []

    pieces = []
    for raw, values, new in zip(logged, repaired, runs, strict=True):
        is_sound = ~stuck_readings(raw, raw[:0], signals).any(axis=1)
        for start, stop in np.flatnonzero(np.diff(is_sound, prepend=False, append=False)).reshape(-1, 2):
            count = stop - max(start + basis.order, len(raw) - len(new))
            if count > 0:
                pieces.append((values[start:stop], int(count)))
    return pieces


def some_of(rows: Array, share: float) -> Array:
    """About this share of the rows, evenly spread. A fixed stride could fall in step with a clocked input."""
    return rows if share >= 1 else rows[np.arange(len(rows)) * _GOLDEN_RATIO % 1 < share]


def _shows_only_feedback(step: Array, signals: Signals) -> bool:
    """Whether, by this step factor, the inputs did nothing but answer the noise in the outputs."""
    if not window_count(step):
        return False
    step = step[None]
    spread = spreads(step, signals.width)[0]
    scale = np.append(1.0, np.resize(np.where(spread > 0, spread, 1.0), step.shape[-1] - 1))
    return bool(inputs_without_excitation(step / scale, signals).all())


def _ranged(summary: Summary, step: Array, signals: Signals, unit: str) -> _Ranged:
    """A summary's cells and range, in the order of `signals`. `step` is its step factor in that order.

    A plain summary is one cell, and its range is taken to be two standard deviations either way.
    """
    if not isinstance(summary, RangeSummary):
        root_count = step[0, 0] or 1.0
        mean = step[0, -signals.width :] / root_count
        deviation = np.linalg.norm(step[1:, -signals.width :], axis=0) / abs(root_count)
        return _Ranged(step[None], mean + np.outer([-2, 2], deviation))
    if order := signals.order_in(summary.signals, unit):
        reordered = np.r_[0, 1 + columns(range(summary.t_ini + 1), order, signals.width)]
        cells = np.array([triangular(cell[:, reordered]) for cell in summary._cells])
        return _Ranged(cells, summary._ranges[:, order])
    return _Ranged(summary._cells, summary._ranges)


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
        exact = _Ranged(_cells(histories, np.ones(len(histories)), width), range_of(samples_of(data)))

        # The cells add up to the summary's step factor, so in a file they need the same disguise.
        weights = np.concatenate([taper(len(run), plain.t_ini + 1) for run in by_run])
        cells, blurred = _cells(histories, weights, width), None
        if all(map(can_hide, cells)):
            away_from_the_ends = histories[weights >= weights.max() / 2, -width:]
            mixtures = np.array([mixed(cell, among=weights.sum()) for cell in cells])
            blurred = _Ranged(mixtures, _rounded(range_of(away_from_the_ends)))
        self._set(plain, exact, blurred)

    def _set(self, plain: Summary, ranged: _Ranged, to_save: _Ranged | None) -> None:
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


def range_of(samples: Array) -> Array:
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
