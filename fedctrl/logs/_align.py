"""From the traces of a unit's signals, each with its own times, to rows with a value for every signal.

The slowest steadily logged output gives the ticks of the clock, so that no measurement is invented.
The other signals are read off at those ticks.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fedctrl.base.checks import Array
from fedctrl.logs._request import Request
from fedctrl.logs._runs import runs_backwards
from fedctrl.logs._table import LOST, Flaw, Rows, Source
from fedctrl.logs._traces import Trace


def as_rows(traces: Sequence[Trace], request: Request, source: Source) -> Rows:
    """The traces side by side."""
    first = traces[0]
    if not all(np.array_equal(trace.lines, first.lines) and _same_times(trace, first) for trace in traces[1:]):
        _check_for_a_damaged_clock(traces, source)
        return _aligned(traces, request, source, has_blanks=False)
    if not any(np.isnan(trace.values).any() for trace in traces):
        return Rows(first.time, np.column_stack([trace.values for trace in traces]), first.flaws, first.lines, [])
    if first.time is None or _rows_are_samples(traces):
        return _with_blanks_held(traces, request)
    stretches = _between_restarts(traces)
    parts = [_aligned([trace.take(rows) for trace in traces], request, source, has_blanks=True) for rows in stretches]
    notes = list(dict.fromkeys(note for part in parts for note in part.notes))
    time, values, flaws, lines = (np.concatenate(field) for field in zip(*(part[:4] for part in parts), strict=True))
    return Rows(time, values, flaws, lines, notes)


def without_old_means(traces: Sequence[Trace], request: Request, notes: list[str]) -> Sequence[Trace]:
    """A historian may keep only hourly means of its older readings, and export them before the raw ones."""
    output = traces[-1]
    if output.time is None:
        return traces
    times = _times_of_means(output.time, output.values)
    if not len(times) or (request.dt or 0) >= 0.9 * (period := times[1] - times[0]):
        return traces
    notes.append(
        f"The first {len(times)} readings are {period:g} s apart, as a historian's means of older data are, and were "
        f"left out. Pass dt={period:g} to use them."
    )
    return [trace.take(~np.isin(trace.time, times)) if trace.time is not None else trace for trace in traces]


def _times_of_means(time: Array, values: Array) -> Array:
    """The times of a slow and regular start, before readings that come several times as often."""
    is_read = np.isfinite(time) & np.isfinite(values)
    order = np.argsort(time[is_read], kind="stable")
    time, values = time[is_read][order], values[is_read][order]
    steps = np.diff(time)
    if not len(steps) or steps[0] < 300:
        return time[:0]
    count = int((steps != steps[0]).argmax())
    if count < 3 or len(steps) - count < 10 or steps[0] < 3 * (raw_step := np.median(steps[count:])):
        return time[:0]
    moves = abs(np.diff(values))
    if np.median(moves[:count]) < moves[count:].min() or not moves[:count].any():  # At rest, and stored on a timer.
        return time[:0]
    return time[: count + (steps[count] > 1.5 * raw_step)]


def _same_times(one: Trace, other: Trace) -> bool:
    if one.time is None or other.time is None or one.time is other.time:
        return True
    return np.array_equal(one.time, other.time, equal_nan=True)


def _check_for_a_damaged_clock(traces: Sequence[Trace], source: Source) -> None:
    """Time columns that agree in nearly every row are copies of one clock, so a row where they are far apart is bad."""
    first = traces[0]
    for other in traces[1:]:
        if first.time is None or other.time is None or not np.array_equal(first.lines, other.lines):
            continue
        apart = abs(other.time - first.time)
        if np.mean(apart == 0) > 0.95 and apart[-1] == 0:
            far = apart > np.nanmedian(abs(np.diff(first.time))) / 4
            if far.any():
                raise source.error(
                    "the time columns agree elsewhere, but differ here. "
                    "Correct the row, or choose one with time= to pair the signals row by row.",
                    first.lines[far.argmax()],
                )


# --- Each row is a sample


def _rows_are_samples(traces: Sequence[Trace]) -> bool:
    """Whether the signals were logged together: most rows are complete, or every column is densely filled."""
    filled = np.array([~np.isnan(trace.values[trace.flaws == Flaw.NONE]) for trace in traces])
    if not filled.size or filled.all(axis=0).mean() >= 0.5:
        return True
    return not any(_is_sparse(trace) for trace in traces)


def _is_sparse(trace: Trace) -> bool:
    values = trace.values[trace.flaws == Flaw.NONE]
    rows = np.flatnonzero(~np.isnan(values))
    return is_stored_on_change(np.diff(rows, append=len(values)), values[rows], is_cautious=True)


def _with_blanks_held(traces: Sequence[Trace], request: Request) -> Rows:
    """The rows as they are, but with the blanks filled in inputs that were stored on change."""
    first = traces[0]
    order = slice(None, None, -1) if first.time is not None and runs_backwards(first.time) else slice(None)
    stops = first.flaws[order] == Flaw.INCOMPLETE  # Such a row may have had a change.
    if first.time is not None:
        stops[1:] |= np.diff(first.time[order]) < 0
    columns, held = [], []
    for signal, trace in zip(request.signals, traces, strict=True):
        if request.hold is None:
            is_held = signal not in request.outputs and _is_sparse(trace.take(order))
        else:
            is_held = signal in request.hold
        own_stops = stops
        if is_held and request.hold is None:
            held.append(trace.name)
            if trace.time is not None:
                own_stops = stops | follows_an_outage(trace.time[order], trace.time[np.isfinite(trace.values)])
        columns.append(held_down(trace.values[order], own_stops)[order] if is_held else trace.values)
    return Rows(first.time, np.column_stack(columns), first.flaws, first.lines, _notes_on_holding(held))


def _notes_on_holding(names: list[str]) -> list[str]:
    note = "The last value was held in {}, which seems to be stored only on change. Pass hold= to confirm or deny that."
    return [note.format(" and ".join(names))] if names else []


# --- Each signal has its own times


def _between_restarts(traces: Sequence[Trace]) -> list[slice]:
    """The stretches of rows between the places where the clock starts again, if each of them has every signal."""
    time = traces[0].time
    assert time is not None
    rows = np.flatnonzero(np.isfinite(time))
    steps = np.diff(time[rows])
    if not (steps > 0).any():
        return [slice(None)]
    restarts = rows[1:][steps < -2 * np.quantile(steps[steps > 0], 0.9)]
    stretches = [slice(*ends) for ends in pairwise([0, *restarts, len(time)])]
    is_whole = all(np.isfinite(trace.values[rows]).any() for rows in stretches for trace in traces)
    return stretches if is_whole else [slice(None)]


def _aligned(traces: Sequence[Trace], request: Request, source: Source, has_blanks: bool) -> Rows:
    """`has_blanks` says that the traces are columns of the same rows, where a blank may be a lost reading."""
    notes: list[str] = []
    readings = [in_order(trace, source, notes) for trace in traces]
    n_drivers = len(request.inputs + request.disturbances)
    is_held = [
        not is_steady(own) if request.hold is None else signal in request.hold
        for signal, own in zip(request.signals, readings, strict=True)
    ]

    steady_outputs = [own for own, held in zip(readings[n_drivers:], is_held[n_drivers:], strict=True) if not held]
    if steady_outputs:
        leader = slowest(steady_outputs)
        ticks = Ticks(leader.time, leader.lines, leader.step)
        if has_blanks:
            ticks = with_blank_rows(ticks, traces[0])
    else:
        leader = None
        rows = [row_times(traces[0])] if has_blanks else []
        ticks = ticks_for_held_outputs(readings[n_drivers:], rows + readings[:n_drivers], request, source)

    columns, guessed = [], []
    for i, own in enumerate(readings):
        is_output = i >= n_drivers
        held = is_held[i] if is_output or request.hold is not None else skips_ticks(own, ticks, has_blanks)
        if own is leader:
            columns.append(at_own_ticks(own, ticks))
        elif held:
            columns.append(held_at(own, ticks, is_output, is_guess=request.hold is None))
        elif not is_output and own.step < 0.75 * ticks.step:
            columns.append(means_between(own, ticks))
        else:
            columns.append(nearest_to(own, ticks))
        # Historians store inputs on change as a matter of course. A blank cell or a silent output leaves a doubt.
        if held and request.hold is None and (has_blanks or is_output):
            guessed.append(traces[i].name)
    notes += _notes_on_holding(guessed)
    if leader is not None and request.hold is None and np.mean(np.diff(ticks.time) > 1.5 * ticks.step) > 0.03:
        notes.append("If an output is stored only when it changes, name it in hold=.")
    if leader is None and request.dt is None:
        notes.append(
            f"No output is logged at a steady rate, so samples are {ticks.step:g} s apart. Pass dt= to choose."
        )
    return Rows(ticks.time, np.column_stack(columns), np.zeros(len(ticks.time), np.int8), ticks.lines, notes)


# --- The readings of one signal in order of time, with one value for each moment

_MOST_SETBACKS = 20
"""A clock is set back now and then. Rows that go back in time more often are merely out of order."""


@dataclass(frozen=True, eq=False)
class Series:
    time: Array
    values: Array
    lines: Array

    @cached_property
    def step(self) -> float:
        """The usual time between readings."""
        return float(np.quantile(np.diff(self.time), 0.5, method="lower")) if len(self.time) > 1 else np.inf


def in_order(trace: Trace, source: Source, notes: list[str]) -> Series:
    """The trace's readings. Where it has two values for one moment, neither is trusted, and `notes` says so."""
    assert trace.time is not None
    rows = np.flatnonzero(np.isfinite(trace.time) & ~np.isnan(trace.values))
    if not len(rows):
        raise source.error("none of its values has a time. Choose another signal.", None, trace.name)
    if runs_backwards(trace.time[rows]):
        rows = rows[::-1]
    time, values, lines = trace.time[rows], trace.values[rows], trace.lines[rows]
    if not (np.diff(time) > 0).all():
        time, values, lines, doubtful = _sorted(time, values, lines)
        if doubtful.mean() > 0.5:
            raise source.error(
                "it has several values for the same times. If they come from different units, name their column with "
                "unit_column=. Otherwise choose a finer clock with time=, or save each experiment in its own file.",
                lines[doubtful.argmax()],
                trace.name,
            )
        if doubtful.any():
            values = np.where(doubtful, LOST, values)
            notes.append(
                f"Two values for the same time in {trace.name}, from {source.row} {lines[doubtful.argmax()]}, were "
                "left out. Was the clock set back, as at the end of summer time?"
            )
    return Series(time, values, lines)


def _sorted(time: Array, values: Array, lines: Array) -> tuple[Array, Array, Array, Array]:
    """Sorted, without the rows that repeat another, and with a mask of the readings that contradict others."""
    order = np.lexsort((values, time))
    is_copy = np.zeros(len(time), bool)
    is_copy[order[1:]] = (time[order[1:]] == time[order[:-1]]) & (values[order[1:]] == values[order[:-1]])
    time, values, lines = time[~is_copy], values[~is_copy], lines[~is_copy]

    doubtful = _logged_twice(time)
    order = np.argsort(time, kind="stable")
    time, values, lines, doubtful = time[order], values[order], lines[order], doubtful[order]
    is_first = np.r_[True, np.diff(time) > 0]
    doubtful[:-1] |= ~is_first[1:]
    return time[is_first], values[is_first], lines[is_first], doubtful[is_first]


def _logged_twice(time: Array) -> Array:
    """The rows in stretches of time that were run through twice, because the clock was set back."""
    twice = np.zeros(len(time), bool)
    setbacks = np.flatnonzero(np.diff(time) < 0) + 1
    if len(setbacks) > min(_MOST_SETBACKS, len(time) / 10):
        return twice
    for row, end in zip(setbacks, [*setbacks[1:], len(time)], strict=False):
        start, stop = time[row], min(time[row - 1], time[end - 1])
        overlap = (time >= start) & (time <= stop)
        # Rows that arrive late fill a hole, so the rows before them have at most a stray one there.
        if min(np.count_nonzero(overlap[:row]), np.count_nonzero(overlap[row:end])) > 2:
            twice |= overlap
    return twice


_SAME_SCAN = 0.45
"""A value that was stored within this share of a sample time after a tick belongs to that tick."""


class Ticks(NamedTuple):
    time: Array
    lines: Array
    step: float


# --- Choosing the ticks


def is_steady(readings: Series) -> bool:
    """Whether a signal is logged at a rate of its own, though perhaps with jitter and gaps."""
    steps = np.diff(readings.time)
    if not len(steps):
        return False
    is_even = bool(steps.max() < _SKIP * steps.min())
    return is_even or not is_stored_on_change(steps / np.quantile(steps, 0.1), readings.values, is_cautious=True)


def slowest(outputs: Sequence[Series]) -> Series:
    longest_step = max(own.step for own in outputs)
    return next(own for own in outputs if own.step >= 0.9 * longest_step)


def row_times(trace: Trace) -> Series:
    """The times of all rows, as the readings of a constant."""
    assert trace.time is not None
    timed = np.isfinite(trace.time)
    time, first = np.unique(trace.time[timed], return_index=True)
    return Series(time, np.zeros(len(time)), trace.lines[timed][first])


def with_blank_rows(ticks: Ticks, trace: Trace) -> Ticks:
    """The ticks, and the rows at which a reading was due and its cell is blank."""
    rows = row_times(trace)
    bounds = np.r_[-np.inf, ticks.time, np.inf]
    after = np.searchsorted(bounds, rows.time)
    distance = np.minimum(rows.time - bounds[after - 1], bounds[after] - rows.time)
    due = distance > 0.75 * ticks.step
    time, lines = np.r_[ticks.time, rows.time[due]], np.r_[ticks.lines, rows.lines[due]]
    order = np.argsort(time, kind="stable")
    return Ticks(time[order], lines[order], ticks.step)


def ticks_for_held_outputs(
    outputs: Sequence[Series], others: Sequence[Series], request: Request, source: Source
) -> Ticks:
    """The times of something else that is logged steadily and often enough, or else an even grid."""
    steps = np.concatenate([np.diff(own.time) for own in outputs])
    if not len(steps):
        raise source.error("each output has one reading only. Export a longer stretch of time.")
    shortest = float(np.quantile(steps, 0.1))
    for other in others:
        if np.mean(abs(np.diff(other.time) / other.step - 1) < 0.25).item() > 0.9 and other.step < 1.1 * shortest:
            return Ticks(other.time, other.lines, other.step)

    # A historian that scans at a fixed rate stores changes at multiples of its scan time.
    scan = float(f"{steps.min():.2g}")
    is_scanned = np.mean(abs(steps / scan - np.round(steps / scan)) < 0.1) > 0.9 and np.median(steps) < 10 * scan
    step = scan if is_scanned else float(f"{np.median(steps):.1g}")
    if request.dt:
        step = request.dt / np.ceil(request.dt / step - 1e-6)
    start = max(own.time[0] for own in outputs)
    stop = max(own.time[-1] for own in [*outputs, *others])
    count = int((stop - start) / step + 1.1)
    source.check_size(count * len(request.signals))
    time = start + step * np.arange(count)
    last_reading = np.searchsorted(outputs[0].time, time, "right") - 1
    return Ticks(time, outputs[0].lines[last_reading], step)


# --- Reading a signal off at the ticks


def skips_ticks(readings: Series, ticks: Ticks, has_blanks: bool) -> bool:
    """Whether an input is stored on change, or at a slower rate than the ticks."""
    at_tick = np.searchsorted(ticks.time, readings.time - _SAME_SCAN * ticks.step)
    steps = np.diff(at_tick, append=len(ticks.time))
    is_last = steps > 0  # of the readings before its tick
    return not is_last.any() or is_stored_on_change(steps[is_last], readings.values[is_last], is_cautious=has_blanks)


def at_own_ticks(readings: Series, ticks: Ticks) -> Array:
    values = np.full(len(ticks.time), np.nan)
    values[np.searchsorted(ticks.time, readings.time)] = readings.values
    return values


def held_at(readings: Series, ticks: Ticks, is_output: bool, is_guess: bool) -> Array:
    """The last value that was stored at or before each tick. If holding `is_guess`, not over too long a silence."""
    lead = 0.1 if is_output else _SAME_SCAN  # An output must not show early, before the input that moved it.
    last = np.searchsorted(readings.time, ticks.time + lead * ticks.step, "right") - 1
    is_known = last >= 0
    if is_guess:
        stored = readings.time[last]
        outage_starts = np.where(follows_an_outage(ticks.time, readings.time), np.roll(ticks.time, 1), -np.inf)
        is_known &= stored > np.maximum.accumulate(outage_starts) + ticks.step
        is_known &= ticks.time - stored <= longest_hold(readings.time, readings.values, is_output)
    return np.where(is_known, readings.values[last], np.nan)


def nearest_to(readings: Series, ticks: Ticks) -> Array:
    """The reading of the same scan as each tick, and NaN where that was lost."""
    step = min(readings.step, ticks.step)
    moments = ticks.time + _SAME_SCAN * step
    last = np.searchsorted(readings.time, moments, "right") - 1
    gap_follows = np.diff(readings.time, append=np.inf)[last] > 1.5 * step
    is_stale = gap_follows & (moments - readings.time[last] > step)
    return np.where((last < 0) | is_stale, np.nan, readings.values[last])


def means_between(readings: Series, ticks: Ticks) -> Array:
    """The mean of a faster input from each tick to the next, since all of it acts on the plant."""
    starts = ticks.time - _SAME_SCAN * readings.step
    tick = np.searchsorted(starts, readings.time, "right") - 1
    inside = (tick >= 0) & (readings.time < starts[tick] + 1.5 * ticks.step)
    tick, values = tick[inside], readings.values[inside]
    # Summing differences from one of its own values leaves a constant input exactly as it is.
    level = np.full(len(starts), np.nan)
    level[tick] = np.where(np.isfinite(values), values, np.nan)
    sums = np.bincount(tick, values - level[tick], len(starts))
    return level + sums / np.maximum(np.bincount(tick, minlength=len(starts)), 1)


# --- Signals that were stored only when they changed, whose last value holds until the next

_SKIP = 1.5
"""A step of more sample times than this has skipped a sample."""


def is_stored_on_change(steps: Array, values: Array, is_cautious: bool) -> bool:
    """Whether a signal's skipped samples were left out on purpose, and not lost.

    `steps` are the distances between its `values`, in sample times. It `is_cautious` where long dense stretches
    with holes between them are likelier to be outages than a signal that moves and rests.
    """
    skips = steps > _SKIP
    if skips.mean() >= 0.75:
        return True
    # Beyond here the signal often has a value in every sample, so it takes evidence: that no value is stored twice in
    # a row. One that comes again after a skip may have been stored on a timer.
    values = values[:-1]  # An export may close with the value at its end.
    repeats = _repeats(values)
    if np.count_nonzero(skips) < 3 or (repeats & ~skips[: len(repeats)]).any():
        return False
    if _shows_a_dead_band(values):
        return True
    if repeats.any():
        return False
    if is_cautious and skips.mean() < 0.2:
        return False
    is_mostly_absent = steps.mean() > 2
    shares = np.unique(values, return_counts=True)[1] / len(values)
    repeats_by_chance = len(values) * (shares**2).sum()
    return bool(is_mostly_absent or repeats_by_chance > 8)


def _shows_a_dead_band(values: Array) -> bool:
    """Whether the signal often moves, up and down, by about its smallest step. It would then move by less as well."""
    moves = np.diff(values[np.isfinite(values)])
    moves = moves[moves != 0]
    smallest = moves[abs(moves) < 1.5 * abs(moves).min(initial=np.inf)]
    return len(smallest) >= 12 and smallest.min() < 0 < smallest.max()


def _repeats(values: Array) -> Array:
    return (values[1:] == values[:-1]) & np.isfinite(values[1:])


def longest_hold(time: Array, values: Array, is_output: bool) -> float:
    """How long a value may be held before the silence means that the logger has stopped."""
    if len(time) < 10:
        return np.inf
    usual = float(np.quantile(np.diff(time), 0.9))
    if _repeats(values).mean() > 0.2:  # It is also stored on a timer.
        return 3 * usual
    return 10 * usual if is_output else np.inf


def follows_an_outage(row_times: Array, stored_times: Array) -> Array:
    """Which rows come after a silence so long that a signal, stored at these times, may have changed unseen."""
    steps = np.diff(row_times, prepend=row_times[:1])
    if len(stored_times) < 2 or not (steps > 0).any():
        return np.zeros(len(row_times), bool)
    usual_step, usual_hold = np.median(steps[steps > 0]), np.nanmedian(abs(np.diff(stored_times)))
    return steps > max(5 * usual_step, usual_hold / 2)


def held_down(values: Array, stops: Array) -> Array:
    """A column with each blank filled from the last value above it, but not past the rows that are `stops`."""
    rows = np.arange(len(values))
    last_stored = np.maximum.accumulate(np.where(~np.isnan(values) | stops, rows, 0))
    return values[last_stored]
