"""From rows and their times to unbroken, evenly sampled runs."""

from dataclasses import replace
from itertools import pairwise, zip_longest
from typing import NamedTuple

import numpy as np

from fedctrl.base.checks import Array
from fedctrl.base.errors import warn
from fedctrl.base.signals import SAMPLE_TIME_TOLERANCE, Signals
from fedctrl.logs._table import Flaw, Rows, Source, listed
from fedctrl.sampling import Log, Piece, check_sample_time, resampled, spells

_FLAWS = {
    Flaw.BLANK: "blank or non-finite cells",
    Flaw.INCOMPLETE: "incomplete rows",
    Flaw.HEADER: "a repeated header",
    Flaw.REMARK: "a line of text",
    Flaw.EMPTY: "a row without values",
    Flaw.TWICE: "times that were logged twice, as at the end of summer time,",
}
_INTERRUPTIONS = [Flaw.HEADER, Flaw.REMARK, Flaw.EMPTY]
"""Rows that may or may not stand for lost samples."""


def as_scans(rows: Rows) -> Rows:
    """The rows from the oldest to the newest, one for each scan of the logger."""
    return _one_row_per_scan(_without_doubled_times(_newest_last(rows)))


def even_runs(
    rows: Rows, signals: Signals, source: Source, dt: float | None, step: float | None, skips: Array | None
) -> Log:
    """The runs of the rows, at the sample time `dt`, or else at the log's own.

    Without a time, rows are `step` apart if the file states that, and otherwise `dt`;
    `skips` then marks the rows that follow lost ones.
    """
    time, values, flaws, lines, notes, origin = rows
    complete = np.isfinite(values).all(axis=1)
    if time is not None:
        complete &= np.isfinite(time)
    flaws = np.where(~complete & (flaws == Flaw.NONE), Flaw.BLANK, flaws)
    sound = flaws == Flaw.NONE
    if not sound.any():
        raise source.error("no row has a value for every signal asked for. Choose signals that were logged together.")

    breaks, causes = _breaks_at_flaws(flaws, lines, time is not None, skips)
    if not sound.all():
        values, lines = values[sound], lines[sound]
        if time is not None:
            step = usual_step(time)  # Blank cells may leave no two samples in a row.
            time = time[sound]

    if time is None:
        spans, times = _spans(breaks), []
    else:
        found = examine(time, breaks, lines, source, dt)
        causes["a gap in time"] = lines[1:][found.gaps]
        causes["a clock that restarts or stands still"] = lines[1:][found.restarts]
        if found.bridged.any():
            at = _at(source, lines[1:][found.bridged])
            notes.append(f"The last values were held over gaps of at most half of dt, at {at}.")
        spans = _spans(breaks | found.gaps | found.restarts)
        times = [time[span] for span in spans]
        if found.coarse:
            pace = sum(t[-1] - t[0] for t in times) / len(values) or np.diff(time).max()
            times = [spread(t, pace) for t in times]
        step = sample_time(times) or step
        if found.coarse and step:
            notes.append(
                f"Many rows share a time, so they are taken as {step:g} s apart. "
                "If they come from different units, name their column with unit_column=."
            )

    step = step or dt or 1.0
    dt = dt or step
    check_sample_time(dt, step, values.size, source.name)
    if time is None:
        starts = [step * row for row in np.flatnonzero(sound)[[span.start for span in spans]].tolist()]
    else:
        starts = [float(own[0]) for own in times]
    pieces = [Piece(values[span], t, t is None or is_steady(t, step)) for span, t in zip_longest(spans, times)]
    runs = resampled(pieces, replace(signals, dt=step), dt)
    starts = [start for start, run in zip(starts, runs, strict=True) if len(run)]
    return Log(_reported(runs, causes, notes, source, dt), replace(signals, dt=dt), starts, origin)


def _newest_last(rows: Rows) -> Rows:
    if rows.time is None or not runs_backwards(rows.time):
        return rows
    notes = [*rows.notes, "The newest row comes first, so the rows were reversed."]
    return Rows(rows.time[::-1], rows.values[::-1], rows.flaws[::-1], rows.lines[::-1], notes, rows.origin)


def _without_doubled_times(rows: Rows) -> Rows:
    """Sorting by local time shuffles the two hours at the end of summer time together, and exports may overlap.

    Either gives a stretch with twice the rows of a steady log. Of copies one is kept; rows that differ are flaws.
    """
    if rows.time is None or len(timed := np.flatnonzero(np.isfinite(rows.time))) < 12:
        return rows
    time = rows.time[timed]
    two_steps = time[2:] - time[:-2]
    step = np.quantile(two_steps[:: 1 + len(time) // 10_000], 0.8, method="lower") / 2
    is_doubled, is_copy = np.zeros(len(time), bool), np.zeros(len(rows.time), bool)
    stretches = spells((two_steps > 0.75 * step) & (two_steps < 1.25 * step))
    for start, stop in stretches if len(stretches) < 20 else ():
        inner = slice(start + 1, stop + 1)
        steps = np.diff(time[inner])
        is_an_hour = abs(steps.sum() + step - 3600) < 1.5 * step and steps.min(initial=0) >= 0
        is_doubled[inner] = len(steps) > 0 and (is_an_hour or (len(steps) > 4 and np.mean(steps == 0) > 0.4))
    if not is_doubled.any():
        return rows
    elsewhere = np.diff(time)[~is_doubled[1:] & ~is_doubled[:-1]]
    if np.count_nonzero(abs(elsewhere - step) < _IRREGULAR * step) < max(0.9 * len(elsewhere), 8):
        return rows
    doubled = timed[is_doubled]
    repeats = (np.diff(rows.time[doubled]) == 0) & (rows.values[doubled[1:]] == rows.values[doubled[:-1]]).all(axis=1)
    if np.mean(repeats) < 0.45:
        flaws = rows.flaws.copy()
        flaws[doubled] = Flaw.TWICE
        return rows._replace(flaws=flaws)
    is_copy[doubled[1:][repeats]] = True
    kept = ~is_copy
    return Rows(rows.time[kept], rows.values[kept], rows.flaws[kept], rows.lines[kept], rows.notes, rows.origin)


def _one_row_per_scan(rows: Rows) -> Rows:
    """Of each burst of rows, the last, which has the newest value of every signal, at the time of the first."""
    if rows.time is None:
        return rows
    is_timed = np.isfinite(rows.time)
    starts = burst_starts(rows.time if is_timed.all() else rows.time[is_timed])
    if starts is None:
        return rows
    timed = np.flatnonzero(is_timed)
    first, last = timed[starts], timed[np.r_[starts[1:], len(timed)] - 1]
    time, kept = rows.time.copy(), ~is_timed
    time[last], kept[last] = rows.time[first], True
    notes = [*rows.notes, "Rows come in bursts, so the last row of each is taken as the sample."]
    return Rows(time[kept], rows.values[kept], rows.flaws[kept], rows.lines[kept], notes, rows.origin)


def _breaks_at_flaws(flaws: Array, lines: Array, timed: bool, skips: Array | None) -> tuple[Array, dict[str, Array]]:
    """Whether a sample was lost between each two sound rows, and the lines of each cause."""
    sound = flaws == Flaw.NONE
    if sound.all() and skips is None:
        return np.zeros(len(sound) - 1, bool), {why: lines[:0] for why in _FLAWS.values()}
    # Nothing is lost at an interruption after the last sample; before that, a clock tells.
    harmless = np.isin(flaws, _INTERRUPTIONS)
    if not timed:
        harmless[: len(sound) - sound[::-1].argmax()] = False
    lost = ~sound & ~harmless
    causes = {why: lines[lost & (flaws == flaw)] for flaw, why in _FLAWS.items()}
    if skips is not None:
        causes["a jump in the index"] = lines[skips]
        lost |= skips
    return np.diff(np.cumsum(lost)[sound]) > 0, causes


def usual_step(time: Array) -> float | None:
    steps = np.diff(time[np.isfinite(time)])
    return float(np.median(steps[steps > 0])) if (steps > 0).any() else None


def _spans(breaks: Array) -> list[slice]:
    """The rows of each run, given whether there is a break between each two."""
    edges = [0, *(np.flatnonzero(breaks) + 1), len(breaks) + 1]
    return [slice(start, stop) for start, stop in pairwise(edges)]


def _reported(runs: list[Array], causes: dict[str, Array], notes: list[str], source: Source, dt: float) -> list[Array]:
    """The runs that are not empty, after one warning of everything that the user should know."""
    kept = [run for run in runs if len(run)]
    because = "; ".join(f"{why} at {_at(source, at)}" for why, at in causes.items() if len(at))
    if not kept:
        why = f", because of {because}" if because else ""
        raise source.error(f"no unbroken stretch lasts as long as dt={dt:g}{why}. Choose a shorter dt.")
    if len(kept) < len(runs):
        notes.append(f"Stretches shorter than dt were left out: {len(runs) - len(kept)}.")
    if len(causes[_FLAWS[Flaw.BLANK]]) > 0.2 * sum(map(len, kept)):
        notes.append("If a blank means that a signal has not changed, name that signal in hold=.")
    if because:
        outcome = f"Split into {len(kept)} runs" if len(kept) > 1 else "Rows were left out"
        notes.insert(0, f"{outcome}, because of {because}.")
    if notes:
        warn(f"{source.name}: {' '.join(notes)}")
    return kept


def _at(source: Source, lines: Array) -> str:
    return f"{source.row}{'s' * (len(lines) > 1)} {listed(lines, 5)}"


# --- What the steps of a clock show: its sample time, its jitter, and where it breaks

_IRREGULAR = 0.25
"""A step that is this far from the usual one, relatively, is more than slight jitter."""
_BURST = 0.2
"""A step this much shorter than the long ones is within a burst of rows."""


class Findings(NamedTuple):
    """A mask over the steps between rows for each kind of break."""

    gaps: Array
    restarts: Array
    bridged: Array
    """Gaps that are too short to matter at the dt asked for."""
    coarse: bool
    """Whether the clock ticks more slowly than rows arrive."""


def examine(time: Array, breaks: Array, lines: Array, source: Source, dt: float | None) -> Findings:
    """Where the clock breaks, other than at the known `breaks`."""
    steps = np.diff(time)
    if not len(steps):
        return Findings(breaks, breaks, breaks, False)
    if 0 < steps.max() < 1.01 * steps.min():  # The usual case, which needs none of the statistics below.
        nowhere = np.zeros(len(steps), bool)
        return Findings(nowhere, nowhere, nowhere, False)
    if not (steps > 0).any():
        raise source.error("the time never advances. Choose another column with time=, or none with time=False.")
    # Runs of one sample also repeat a time, but only the first.
    coarse = bool(np.count_nonzero((steps == 0) & (time[1:] != time[0])) > 0.1 * len(steps))
    ratio = steps / np.quantile(steps[steps > 0], 0.5, method="lower")
    jitter = np.quantile(abs(ratio[steps > 0] - 1), 0.8, method="lower")
    if jitter > 0.5 and not coarse and _loses_rows(steps[steps > 0]):
        jitter = 0.0
    # A stalled logger is late and then catches up, so its odd steps come in pairs. Lost rows leave one long step.
    odd = (abs(ratio - 1) > _IRREGULAR) & (ratio >= 0) & (ratio < 3) & (abs(ratio - 2) > 0.05)
    stalled = _beside(odd) & (ratio < 3) & (not coarse)
    long = (ratio > np.clip(1 + 5 * jitter, 1.5, 5)) & ~stalled
    restarts = (steps < 0) | ((steps == 0) & ~(coarse | _beside((ratio > 1.5) & ~long)))
    # Long steps in a row are a stretch at a slower rate, which is as good as any if it is no slower than dt.
    slower = long & (steps <= (dt or 0) * (1 + _IRREGULAR / 5))
    long &= ~(slower & _beside(slower))
    gaps = long & (steps > (dt or 0) / 2)
    if not coarse:
        within = ~(breaks | long | restarts)
        _check_one_rate(steps[within], lines[1:][within], source, dt)
    return Findings(gaps & ~breaks, restarts & ~breaks, long & ~gaps & ~breaks, coarse)


def _loses_rows(steps: Array) -> bool:
    """Whether the many long ones among these steps come from rows that were lost.

    Steps are then whole multiples of the usual one. So are those of a clock that rounds, which gives 1, 1, 2 for a
    pace of 1.3; but its errors cancel over a few rows, and lost rows add up.
    """
    usual = np.quantile(steps, 0.5, method="lower")
    ratio = steps[steps < 10 * usual] / usual
    if len(ratio) < 24 or np.mean(abs(ratio - np.maximum(ratio.round(), 1)) < 0.1) < 0.95:
        return False
    is_long = ratio > 1.5
    if np.mean(is_long[1:] != is_long[:-1]) < is_long.var():  # Half as scattered as by chance: the rate changes.
        return False
    sums_of_eight = np.convolve(ratio, np.ones(8), "valid")
    share_that_adds_up = sums_of_eight.var() / (8 * ratio.var())
    may_round = np.isclose(usual, [1, 0.1, 0.01, 0.001], rtol=1e-3, atol=0).any()
    return bool(share_that_adds_up > (0.8 if may_round else 0.4))


def runs_backwards(time: Array) -> bool:
    """Whether the newest row comes first."""
    steps = np.diff(time[np.isfinite(time)])
    return int((steps < 0).sum()) > max(1, 9 * int((steps > 0).sum()))


def burst_starts(time: Array) -> Array | None:
    """Where rows come in steady bursts of two to four, the first row of each; otherwise None.

    Such a logger writes a row whenever any signal is updated, and so several for each scan.
    """
    early = np.diff(time[:2000])
    if len(early) < 8 or (period := np.quantile(early, 0.85)) <= 0:
        return None
    if np.mean((early > 0) & (early < _BURST * period)) < 0.1:
        return None
    steps = np.diff(time)
    starts = np.flatnonzero(np.r_[True, (steps < 0) | (steps >= _BURST * period)])
    between = np.diff(time[starts])
    usual = np.median(between)
    ends = np.r_[starts[1:], len(time)] - 1
    are_steady = np.mean(abs(between - usual) < 0.1 * usual) > 0.9
    are_brief = (time[ends] - time[starts]).max() < usual / 2
    return starts if are_steady and are_brief else None


def _beside(mask: Array) -> Array:
    padded = np.pad(mask, 1)
    return padded[:-2] | padded[2:]


def _check_one_rate(steps: Array, lines: Array, source: Source, dt: float | None) -> None:
    """Refuse a log whose rate changes, unless `dt` suits its slowest part: a mean rate would invent samples there."""
    size = max(8, len(steps) // 50)
    parts = steps[: len(steps) // size * size].reshape(-1, size)
    if len(parts) < 2:
        return
    paces = parts.mean(axis=1)
    fast, slow = paces.argmin(), paces.argmax()
    chance = 8 * np.median(parts.std(axis=1)) / np.sqrt(size)
    slowest = float(f"{np.quantile(parts[slow], 0.75, method='lower'):.3g}")
    # A single stall lengthens the mean of a part, but not its upper quartile.
    changes = min(paces[slow], slowest) - paces[fast] > max(_IRREGULAR * paces[fast], chance)
    if changes and (dt or 0) < 0.9 * slowest:
        raise source.error(
            f"the rate changes: rows are {paces[fast]:.3g} s apart near {source.row} {lines[fast * size + size // 2]} "
            f"and {slowest:g} s near {source.row} {lines[slow * size + size // 2]}. Pass dt={slowest:g} or more."
        )


def spread(time: Array, step: float) -> Array:
    """Distinct times for rows that a coarse clock gave the same one; `step` apart if the run is too short to tell."""
    rows, ticks = np.arange(len(time)), np.flatnonzero(np.diff(time) > 0) + 1
    if len(ticks) < 2:
        return time[0] + rows * step
    step = (time[ticks[-1]] - time[ticks[0]]) / (ticks[-1] - ticks[0])
    line = time[ticks[0]] + (rows - ticks[0]) * step
    lag = time[ticks] - line[ticks]
    return line if abs(lag).max() <= 1.5 * step else line + np.interp(rows, ticks, lag)


def sample_time(times: list[Array]) -> float | None:
    """The mean step, as the roundest value that its jitter allows; None if no run has two rows."""
    longest = max(times, key=len, default=np.empty(0))
    if len(longest) < 2:
        return None
    steps = np.concatenate([np.diff(time) for time in times])
    mean = float(steps.mean())
    if np.array_equal(longest, np.arange(len(longest)) * longest[1]) and np.allclose(steps, longest[1], 1e-6, 0):
        return float(longest[1])
    jitter, rounding = abs(steps - mean).max(), 2 * np.spacing(abs(longest).max())
    slack = max(min(jitter, SAMPLE_TIME_TOLERANCE * mean), 3 * steps.std() / np.sqrt(len(steps)), rounding)
    for digits in range(1, 16):
        rate = float(f"{1 / mean:.{digits}g}")
        for candidate in (float(f"{mean:.{digits}g}"), 1 / rate if rate.is_integer() else 0):
            if abs(candidate - mean) <= min(slack, 0.1 * mean):
                return candidate
    return mean


def is_steady(time: Array, step: float) -> bool:
    """Whether the rows can stand as they are: they keep the pace, and at most one step in a hundred is irregular."""
    error = np.diff(time) / step - 1
    keeps_pace = abs(error.sum()) <= max(0.5, SAMPLE_TIME_TOLERANCE * len(error))
    return bool(keeps_pace and np.count_nonzero(abs(error) > _IRREGULAR) <= 0.01 * len(error))
