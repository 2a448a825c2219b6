"""From the traces of a unit's signals, each with its own times, to rows with a value for every signal.

The slowest steadily logged output gives the ticks of the clock, so that no measurement is invented.
The other signals are read off at those ticks.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fedctrl.base.checks import Array
from fedctrl.logs._request import Request
from fedctrl.logs._runs import runs_backwards, usual_step
from fedctrl.logs._table import LOST, Flaw, Source, Trace

SAME_SCAN = 0.45
"""A value that was stored within this share of a sample time after a tick belongs to that tick."""
_SKIP = 1.5
"""A step of more sample times than this has skipped a sample."""
_MOST_SETBACKS = 20
"""A clock is set back now and then. Rows that go back in time more often are merely out of order."""
_HELD = "The last value was held in {}, which seems to be stored only on change. Pass hold= to confirm or deny that."


def side_by_side(traces: Sequence[Trace], request: Request, source: Source, has_clock: bool) -> Trace:
    """The traces as one, with a column for each."""
    traces = _without_old_means(traces, request, source) if has_clock else traces
    first = traces[0]
    if not all(_share_rows_and_clock(first, trace, source) for trace in traces[1:]):
        return _aligned(traces, request, source, has_blanks=False)
    is_complete = ~np.any([np.isnan(trace.values) for trace in traces], axis=0)
    is_mostly_complete = 2 * np.count_nonzero(is_complete) >= np.count_nonzero(first.flaws == Flaw.NONE)
    if is_mostly_complete or not has_clock or not any(map(_is_sparse, traces)):  # Then each row is a sample.
        return _with_blanks_held(traces, request, source)
    stretches = _between_restarts(traces)
    parts = [_aligned([trace.take(rows) for trace in traces], request, source, has_blanks=True) for rows in stretches]
    time, values, lines, flaws = map(np.concatenate, zip(*(part[:4] for part in parts), strict=True))
    return Trace(time, values, lines, flaws)


def _without_old_means(traces: Sequence[Trace], request: Request, source: Source) -> Sequence[Trace]:
    """A historian may keep only hourly means of its older readings: a slow and regular start, before the raw ones."""
    output = traces[-1]
    rows = np.flatnonzero(np.isfinite(output.time) & np.isfinite(output.values))
    rows = rows[np.argsort(output.time[rows], kind="stable")]
    steps = np.diff(output.time[rows])
    if len(steps) < 13 or (period := steps[0]) < 300 or (request.dt or 0) >= 0.9 * period:
        return traces
    count, moves = int((steps != period).argmax()), abs(np.diff(output.values[rows]))
    if count < 3 or len(steps) - count < 10 or period < 3 * (raw_step := np.median(steps[count:])):
        return traces
    if np.median(moves[:count]) < moves[count:].min() or not moves[:count].any():  # At rest, and stored on a timer.
        return traces
    times = output.time[rows[: count + (steps[count] > _SKIP * raw_step)]]
    source.notes.append(
        f"The first {len(times)} readings are {period:g} s apart, as a historian's means of older data are, and were "
        f"left out. Pass dt={period:g} to use them."
    )
    return [trace.take(~np.isin(trace.time, times)) for trace in traces]


def _share_rows_and_clock(one: Trace, other: Trace, source: Source) -> bool:
    """Time columns that agree in nearly every row are copies of one clock, so a row where they are far apart is bad."""
    if not np.array_equal(one.lines, other.lines):
        return False
    if one.time is other.time or np.array_equal(one.time, other.time, equal_nan=True):
        return True
    apart = abs(other.time - one.time)
    far = apart > np.nanmedian(abs(np.diff(one.time))) / 4
    if np.mean(apart == 0) > 0.95 and apart[-1] == 0 and far.any():
        remedy = "Correct the row, or choose one with time= to pair the signals row by row."
        raise source.error(f"the time columns agree elsewhere, but differ here. {remedy}", one.lines[far.argmax()])
    return False


def _with_blanks_held(traces: Sequence[Trace], request: Request, source: Source) -> Trace:
    """The rows as they are, but with the blanks filled in inputs that were stored on change."""
    rows, guessed = traces[0]._replace(values=np.column_stack([trace.values for trace in traces])), []
    for column, signal, trace in zip(rows.values.T, request.signals, traces, strict=True):
        if not np.isnan(column).any():
            continue
        order = slice(None, None, -1 if runs_backwards(rows.time) else 1)
        own = trace.take(order)
        stops = (own.flaws == Flaw.INCOMPLETE) | (np.diff(own.time, prepend=-np.inf) < 0)  # It may have changed there.
        if request.hold is None and signal not in request.outputs and _is_sparse(own):
            guessed.append(trace.name)
            stops |= _follows_an_outage(own.time, own.time[np.isfinite(own.values)])
        elif signal not in (request.hold or ()):
            continue
        last_stored = np.maximum.accumulate(np.where(~np.isnan(own.values) | stops, np.arange(len(stops)), 0))
        column[order] = own.values[last_stored]
    if guessed:
        source.notes.append(_HELD.format(" and ".join(guessed)))
    return rows


def _is_sparse(trace: Trace) -> bool:
    values = trace.values[trace.flaws == Flaw.NONE]
    rows = np.flatnonzero(~np.isnan(values))
    return _is_stored_on_change(np.diff(rows, append=len(values)), values[rows], is_cautious=True)


def _between_restarts(traces: Sequence[Trace]) -> list[slice]:
    """The stretches of rows between the places where the clock starts again, if each of them has every signal."""
    time = traces[0].time
    rows = np.flatnonzero(np.isfinite(time))
    steps = np.diff(time[rows])
    if not (steps > 0).any():
        return [slice(None)]
    restarts = rows[1:][steps < -2 * np.quantile(steps[steps > 0], 0.9)]
    stretches = [slice(*ends) for ends in pairwise([0, *restarts, len(time)])]
    is_whole = all(np.isfinite(trace.values[rows]).any() for rows in stretches for trace in traces)
    return stretches if is_whole else [slice(None)]


# --- Signals with times of their own


class _Series(NamedTuple):
    """Readings in order of time, with one value for each moment."""

    time: Array
    values: Array
    lines: Array
    step: float
    """The usual time between them."""


def _aligned(traces: Sequence[Trace], request: Request, source: Source, has_blanks: bool) -> Trace:
    """`has_blanks` says that the traces are columns of the same rows, where a blank may be a lost reading."""
    readings = [_in_order(trace, source) for trace in traces]
    drivers, outputs, hold = readings[: request.n_drivers], readings[request.n_drivers :], request.hold
    is_named = [signal in (hold or ()) for signal in request.signals]
    held_outputs = [not _is_steady(own) for own in outputs] if hold is None else is_named[len(drivers) :]
    steady = [own for own, is_held in zip(outputs, held_outputs, strict=True) if not is_held]
    leader = next((own for own in steady if own.step >= 0.9 * max(other.step for other in steady)), None)
    rows = [_row_times(traces[0])] if has_blanks else []
    if leader is None:
        ticks = _ticks_for_held_outputs(outputs, rows + drivers, request, source)
    else:
        ticks = _with_blank_rows(leader, *rows) if has_blanks else leader
    held_drivers = (
        [_skips_ticks(own, ticks, has_blanks) for own in drivers] if hold is None else is_named[: len(drivers)]
    )

    columns, guessed = [], []
    for i, (own, is_held) in enumerate(zip(readings, held_drivers + held_outputs, strict=True)):
        is_output = i >= len(drivers)
        if own is leader:
            columns.append(ticks.values)
        elif is_held:
            columns.append(_held_at(own, ticks, is_output, is_guess=hold is None))
        elif not is_output and own.step < 0.75 * ticks.step:
            columns.append(_means_between(own, ticks))
        else:
            columns.append(_nearest_to(own, ticks))
        # Historians store inputs on change as a matter of course. A blank cell or a silent output leaves a doubt.
        if is_held and hold is None and (has_blanks or is_output):
            guessed.append(traces[i].name)
    if guessed:
        source.notes.append(_HELD.format(" and ".join(guessed)))
    if leader and hold is None and np.mean(np.diff(ticks.time) > _SKIP * ticks.step) > 0.03:
        source.notes.append("If an output is stored only when it changes, name it in hold=.")
    if not leader and request.dt is None:
        pace = f"samples are {ticks.step:g} s apart"
        source.notes.append(f"No output is logged at a steady rate, so {pace}. Pass dt= to choose.")
    return Trace(ticks.time, np.column_stack(columns), ticks.lines, np.zeros(len(ticks.time), np.int8))


def _in_order(trace: Trace, source: Source) -> _Series:
    """The trace's readings. Of copies one is kept. Where it has two values for one moment, neither is trusted."""
    rows = np.flatnonzero(np.isfinite(trace.time) & ~np.isnan(trace.values))
    if not len(rows):
        raise source.error("none of its values has a time. Choose another signal.", None, trace.name)
    own = trace.take(rows[::-1] if runs_backwards(trace.time[rows]) else rows)
    if not (np.diff(own.time) > 0).all():
        by_value = np.lexsort((own.values, own.time))
        time, values = own.time[by_value], own.values[by_value]
        own = own.take(np.sort(by_value[np.r_[True, (time[1:] != time[:-1]) | (values[1:] != values[:-1])]]))
        _, firsts, counts = np.unique(own.time, return_index=True, return_counts=True)
        own, doubtful = own.take(firsts), _logged_twice(own.time)[firsts] | (counts > 1)
        if doubtful.mean() > 0.5:
            raise source.error(
                "it has several values for the same times. If they come from different units, name their column with "
                "unit_column=. Otherwise choose a finer clock with time=, or save each experiment in its own file.",
                own.lines[doubtful.argmax()],
                trace.name,
            )
        if doubtful.any():
            own.values[doubtful] = LOST
            source.notes.append(
                f"Two values for the same time in {trace.name}, from {source.row} {own.lines[doubtful.argmax()]}, were "
                "left out. Was the clock set back, as at the end of summer time?"
            )
    return _Series(own.time, own.values, own.lines, usual_step(own.time) or np.inf)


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


# --- Choosing the ticks


def _is_steady(readings: _Series) -> bool:
    """Whether a signal is logged at a rate of its own, though perhaps with jitter and gaps."""
    if not len(steps := np.diff(readings.time)):
        return False
    is_even = bool(steps.max() < _SKIP * steps.min())
    return is_even or not _is_stored_on_change(steps / np.quantile(steps, 0.1), readings.values, is_cautious=True)


def _row_times(trace: Trace) -> _Series:
    """The times of all rows, as the readings of a constant."""
    timed = trace.take(np.isfinite(trace.time))
    time, first = np.unique(timed.time, return_index=True)
    return _Series(time, np.zeros(len(time)), timed.lines[first], usual_step(time) or np.inf)


def _with_blank_rows(readings: _Series, rows: _Series) -> _Series:
    """The readings, and NaN in the rows at which one was due and its cell is blank."""
    bounds = np.r_[-np.inf, readings.time, np.inf]
    after = np.searchsorted(bounds, rows.time)
    due = np.minimum(rows.time - bounds[after - 1], bounds[after] - rows.time) > 0.75 * readings.step
    pairs = zip(readings[:3], (rows.time[due], np.nan, rows.lines[due]), strict=True)
    time, values, lines = (np.insert(own, after[due] - 1, more) for own, more in pairs)
    return _Series(time, values, lines, readings.step)


def _ticks_for_held_outputs(outputs: list[_Series], others: list[_Series], request: Request, source: Source) -> _Series:
    """The times of something else that is logged steadily and often enough, or else an even grid."""
    steps = np.concatenate([np.diff(own.time) for own in outputs])
    if not len(steps):
        raise source.error("each output has one reading only. Export a longer stretch of time.")
    shortest = float(np.quantile(steps, 0.1))
    for other in others:
        if np.mean(abs(np.diff(other.time) / other.step - 1) < 0.25).item() > 0.9 and other.step < 1.1 * shortest:
            return other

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
    return _Series(time, outputs[0].values[last_reading], outputs[0].lines[last_reading], step)


# --- Reading a signal off at the ticks


def _skips_ticks(readings: _Series, ticks: _Series, has_blanks: bool) -> bool:
    """Whether an input is stored on change, or at a slower rate than the ticks."""
    at_tick = np.searchsorted(ticks.time, readings.time - SAME_SCAN * ticks.step)
    steps = np.diff(at_tick, append=len(ticks.time))
    is_last = steps > 0  # of the readings before its tick
    return not is_last.any() or _is_stored_on_change(steps[is_last], readings.values[is_last], is_cautious=has_blanks)


def _held_at(readings: _Series, ticks: _Series, is_output: bool, is_guess: bool) -> Array:
    """The last value that was stored at or before each tick. If holding `is_guess`, not over too long a silence."""
    lead = 0.1 if is_output else SAME_SCAN  # An output must not show early, before the input that moved it.
    last = np.searchsorted(readings.time, ticks.time + lead * ticks.step, "right") - 1
    is_known = last >= 0
    if is_guess:
        stored = readings.time[last]
        outage_starts = np.where(_follows_an_outage(ticks.time, readings.time), np.roll(ticks.time, 1), -np.inf)
        is_known &= stored > np.maximum.accumulate(outage_starts) + ticks.step
        is_known &= ticks.time - stored <= _longest_hold(readings.time, readings.values, is_output)
    return np.where(is_known, readings.values[last], np.nan)


def _nearest_to(readings: _Series, ticks: _Series) -> Array:
    """The reading of the same scan as each tick, and NaN where that was lost."""
    step = min(readings.step, ticks.step)
    moments = ticks.time + SAME_SCAN * step
    last = np.searchsorted(readings.time, moments, "right") - 1
    gap_follows = np.diff(readings.time, append=np.inf)[last] > 1.5 * step
    is_stale = gap_follows & (moments - readings.time[last] > step)
    return np.where((last < 0) | is_stale, np.nan, readings.values[last])


def _means_between(readings: _Series, ticks: _Series) -> Array:
    """The mean of a faster input from each tick to the next, since all of it acts on the plant."""
    starts = ticks.time - SAME_SCAN * readings.step
    tick = np.searchsorted(starts, readings.time, "right") - 1
    inside = (tick >= 0) & (readings.time < starts[tick] + 1.5 * ticks.step)
    tick, values = tick[inside], readings.values[inside]
    # Summing differences from one of its own values leaves a constant input exactly as it is.
    level = np.full(len(starts), np.nan)
    level[tick] = np.where(np.isfinite(values), values, np.nan)
    sums = np.bincount(tick, values - level[tick], len(starts))
    return level + sums / np.maximum(np.bincount(tick, minlength=len(starts)), 1)


# --- Signals that were stored only when they changed, whose last value holds until the next


def _is_stored_on_change(steps: Array, values: Array, is_cautious: bool) -> bool:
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


def _longest_hold(time: Array, values: Array, is_output: bool) -> float:
    """How long a value may be held before the silence means that the logger has stopped."""
    if len(time) < 10:
        return np.inf
    usual = float(np.quantile(np.diff(time), 0.9))
    if _repeats(values).mean() > 0.2:  # It is also stored on a timer.
        return 3 * usual
    return 10 * usual if is_output else np.inf


def _follows_an_outage(row_times: Array, stored_times: Array) -> Array:
    """Which rows come after a silence so long that a signal, stored at these times, may have changed unseen."""
    steps = np.diff(row_times, prepend=row_times[:1])
    if len(stored_times) < 2 or not (steps > 0).any():
        return np.zeros(len(row_times), bool)
    usual_step, usual_hold = np.median(steps[steps > 0]), np.nanmedian(abs(np.diff(stored_times)))
    return steps > max(5 * usual_step, usual_hold / 2)
