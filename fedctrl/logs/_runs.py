"""From rows and their times to unbroken, evenly sampled runs."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from fedctrl.base.checks import Array
from fedctrl.base.sensors import stretches
from fedctrl.base.signals import SAMPLE_TIME_TOLERANCE, Signals
from fedctrl.logs._table import Flaw, Source, Trace, listed
from fedctrl.sampling import Log, Piece, check_sample_time, resampled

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
_IRREGULAR = 0.25
"""A step that is this far from the usual one, relatively, is more than slight jitter."""
_BURST = 0.2
"""A step this much shorter than the long ones is within a burst of rows."""


def usual_step(time: Array) -> float:
    """The middle one of the steps forward, or 0 if there is none."""
    steps = np.diff(time)
    steps = steps[steps > 0]
    return float(np.partition(steps, middle := (len(steps) - 1) // 2)[middle]) if len(steps) else 0.0


def runs_backwards(time: Array) -> bool:
    """Whether the newest row comes first."""
    steps = np.diff(time[np.isfinite(time)])
    return int((steps < 0).sum()) > max(1, 9 * int((steps > 0).sum()))


def as_scans(rows: Trace, source: Source) -> Trace:
    """The rows from the oldest to the newest, one for each scan of the logger."""
    if runs_backwards(rows.time):
        source.notes.append("The newest row comes first, so the rows were reversed.")
        rows = rows.take(slice(None, None, -1))
    return rows if _is_even(np.diff(rows.time)) else _one_row_per_scan(_without_doubled_times(rows), source)


def _is_even(steps: Array) -> bool:
    """The usual case, which needs none of the statistics here."""
    return not len(steps) or 0 < steps.max() < 1.01 * steps.min()


def _without_doubled_times(rows: Trace) -> Trace:
    """Sorting by local time shuffles the two hours at the end of summer time together, and exports may overlap.

    Either gives a stretch with twice the rows of a steady log. Of copies one is kept; rows that differ are flaws.
    """
    if len(timed := np.flatnonzero(np.isfinite(rows.time))) < 12:
        return rows
    time = rows.time[timed]
    two_steps = time[2:] - time[:-2]
    step = np.quantile(two_steps[:: 1 + len(time) // 10_000], 0.8, method="lower") / 2
    is_doubled = np.zeros(len(time), bool)
    halved = stretches((two_steps > 0.75 * step) & (two_steps < 1.25 * step))
    for start, stop in halved if len(halved) < 20 else ():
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
    if np.mean(repeats) >= 0.45:
        return rows.take(np.delete(np.arange(len(rows.time)), doubled[1:][repeats]))
    return rows._replace(flaws=np.where(np.isin(rows.lines, rows.lines[doubled]), Flaw.TWICE, rows.flaws))


def _one_row_per_scan(rows: Trace, source: Source) -> Trace:
    """Some loggers write a row whenever any signal is updated, and so steady bursts of two to four.

    The last of each has the newest value of every signal. It is kept, at the time of the first.
    """
    timed = np.flatnonzero(np.isfinite(rows.time))
    steps = np.diff(rows.time[timed])
    if len(early := steps[:2000]) < 8:
        return rows
    brief = _BURST * np.quantile(early, 0.85)
    if np.mean((early > 0) & (early < brief)) < 0.1:
        return rows
    is_first = np.r_[True, (steps < 0) | (steps >= brief)]
    first, last = timed[is_first], timed[np.roll(is_first, -1)]
    between = np.diff(rows.time[first])
    usual = np.median(between)
    if np.mean(abs(between - usual) < 0.1 * usual) <= 0.9 or (rows.time[last] - rows.time[first]).max() >= usual / 2:
        return rows
    source.notes.append("Rows come in bursts, so the last row of each is taken as the sample.")
    time, kept = rows.time.copy(), ~np.isfinite(rows.time)
    time[last], kept[last] = rows.time[first], True
    return rows._replace(time=time).take(kept)


def even_runs(rows: Trace, signals: Signals, source: Source, dt: float | None, step: float | None) -> Log:
    """The runs of the rows, at the sample time `dt`, or else at the log's own.

    Rows without a clock are `step` apart, or further where a DataFrame's index jumps. With a clock, it is None.
    """
    is_complete = np.isfinite(rows.time) & np.all([np.isfinite(signal) for signal in rows.values.T], axis=0)
    flaws = np.where(~is_complete & (rows.flaws == Flaw.NONE), Flaw.BLANK, rows.flaws)
    if not (sound := flaws == Flaw.NONE).any():
        raise source.error("no row has a value for every signal asked for. Choose signals that were logged together.")
    # Nothing is lost at an interruption after the last sample; before that, only a clock can tell.
    lost = ~sound & ~np.isin(flaws, _INTERRUPTIONS)
    if step:
        lost |= ~sound & (np.cumsum(sound) < sound.sum())
    causes = {why: rows.lines[lost][flaws[lost] == flaw] for flaw, why in _FLAWS.items()}
    breaks = np.diff(np.cumsum(lost)[sound]) > 0
    time, values, lines = (rows if sound.all() else rows.take(sound))[:3]

    if step:
        found, is_coarse = {"a jump in the index": np.diff(time) > 1.5 * step}, False
    else:
        found, is_coarse = _breaks_of_the_clock(time, breaks, lines, source, dt)
    causes |= {why: lines[1:][at & ~breaks] for why, at in found.items()}
    edges = [0, *(np.flatnonzero(np.any([breaks, *found.values()], axis=0)) + 1), len(time)]
    spans = [slice(start, stop) for start, stop in pairwise(edges)]
    times = [time[span] for span in spans]
    if is_coarse:
        pace = sum(own[-1] - own[0] for own in times) / len(values) or np.diff(time).max()
        times = [_spread(own, pace) for own in times]
    step = step or _sample_time(times) or usual_step(rows.time) or dt or 1.0  # There may be no two samples in a row.
    if is_coarse:
        remedy = "If they come from different units, name their column with unit_column=."
        source.notes.append(f"Many rows share a time, so they are taken as {step:g} s apart. {remedy}")

    check_sample_time(dt := dt or step, step, values.size, source.name)
    pieces = [Piece(values[span], own, _keeps_pace(own, step)) for span, own in zip(spans, times, strict=True)]
    runs = resampled(pieces, replace(signals, dt=step), dt)
    starts = [float(own[0]) for own, run in zip(times, runs, strict=True) if len(run)]
    return Log(_reported(runs, causes, source, dt), replace(signals, dt=dt), starts)


def _reported(runs: list[Array], causes: dict[str, Array], source: Source, dt: float) -> list[Array]:
    """The runs that are not empty, after one warning of everything that the user should know."""
    kept, notes = [run for run in runs if len(run)], source.notes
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
        source.warn(" ".join(dict.fromkeys(notes)))
    return kept


def _at(source: Source, lines: Array) -> str:
    return f"{source.row}{'s' * (len(lines) > 1)} {listed(lines, 5)}"


# --- What the steps of a clock show: its sample time, its jitter, and where it breaks


def _breaks_of_the_clock(
    time: Array, breaks: Array, lines: Array, source: Source, dt: float | None
) -> tuple[dict[str, Array], bool]:
    """For each kind of break, a mask over the steps; and whether the clock ticks more slowly than rows arrive."""
    if _is_even(steps := np.diff(time)):
        return {}, False
    if not (steps > 0).any():
        raise source.error("the time never advances. Choose another column with time=, or none with time=False.")
    # Runs of one sample also repeat a time, but only the first.
    coarse = bool(np.count_nonzero((steps == 0) & (time[1:] != time[0])) > 0.1 * len(steps))
    ratio = steps / usual_step(time)
    jitter = float(np.quantile(abs(ratio[steps > 0] - 1), 0.8, method="lower"))
    if jitter > 0.5 and not coarse and _loses_rows(ratio[steps > 0], usual_step(time)):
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
    if len(bridged := lines[1:][long & ~gaps & ~breaks]):
        source.notes.append(f"The last values were held over gaps of at most half of dt, at {_at(source, bridged)}.")
    return {"a gap in time": gaps, "a clock that restarts or stands still": restarts}, coarse


def _loses_rows(ratio: Array, usual: float) -> bool:
    """Whether the many long ones among steps with this `ratio` to the `usual` one come from rows that were lost.

    Steps are then whole multiples of the usual one. So are those of a clock that rounds, which gives 1, 1, 2 for a
    pace of 1.3; but its errors cancel over a few rows, and lost rows add up.
    """
    ratio = ratio[ratio < 10]
    if len(ratio) < 24 or np.mean(abs(ratio - np.maximum(ratio.round(), 1)) < 0.1) < 0.95:
        return False
    is_long = ratio > 1.5
    if np.mean(is_long[1:] != is_long[:-1]) < is_long.var():  # Half as scattered as by chance: the rate changes.
        return False
    sums_of_eight = np.convolve(ratio, np.ones(8), "valid")
    share_that_adds_up = sums_of_eight.var() / (8 * ratio.var())
    may_round = np.isclose(usual, [1, 0.1, 0.01, 0.001], rtol=1e-3, atol=0).any()
    return bool(share_that_adds_up > (0.8 if may_round else 0.4))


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


def _spread(time: Array, step: float) -> Array:
    """Distinct times for rows that a coarse clock gave the same one; `step` apart if the run is too short to tell."""
    rows, ticks = np.arange(len(time)), np.flatnonzero(np.diff(time) > 0) + 1
    if len(ticks) < 2:
        return time[0] + rows * step
    step = (time[ticks[-1]] - time[ticks[0]]) / (ticks[-1] - ticks[0])
    line = time[ticks[0]] + (rows - ticks[0]) * step
    lag = time[ticks] - line[ticks]
    return line if abs(lag).max() <= 1.5 * step else line + np.interp(rows, ticks, lag)


def _sample_time(times: list[Array]) -> float | None:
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


def _keeps_pace(time: Array, step: float) -> bool:
    """Whether the rows can stand as they are: they keep the pace, and at most one step in a hundred is irregular."""
    error = np.diff(time) / step - 1
    keeps_pace = abs(error.sum()) <= max(0.5, SAMPLE_TIME_TOLERANCE * len(error))
    return bool(keeps_pace and np.count_nonzero(abs(error) > _IRREGULAR) <= 0.01 * len(error))
