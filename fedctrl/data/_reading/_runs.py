"""From rows and their times to unbroken, evenly sampled runs."""

from itertools import pairwise, zip_longest

import numpy as np

from fedctrl.base._checks import Array
from fedctrl.base._errors import warn
from fedctrl.data._reading._resampling import averaged, check_sample_time
from fedctrl.data._reading._table import Flaw, Source, listed
from fedctrl.data._signals import SAMPLE_TIME_TOLERANCE

_IRREGULAR = 0.25
"""A step that is this far from the usual one, relatively, is more than slight jitter."""

_FLAWS = {Flaw.BLANK: "blank or non-finite cells", Flaw.INCOMPLETE: "incomplete rows", Flaw.HEADER: "a repeated header"}


def even_runs(
    time: Array | None, values: Array, flaws: Array, lines: Array, source: Source, dt: float | None, step: float | None
) -> tuple[list[Array], float]:
    """The runs of `values` (rows × signals), and their sample time: `dt`, or else the log's own.

    Without `time`, rows are `step` apart if the file states that, and otherwise `dt`.
    """
    if time is not None:  # The clock tells whether anything was lost at a repeated header.
        flaws = np.where(flaws == Flaw.HEADER, -1, flaws)
    causes = {why: lines[flaws == flaw] for flaw, why in _FLAWS.items()}
    sound = flaws == Flaw.NONE
    if not sound.any():
        raise source.error("no row has a value in every column asked for. Choose columns that were logged together.")
    breaks = np.diff(np.cumsum(flaws > 0)[sound]) > 0
    if not sound.all():
        values, lines, time = values[sound], lines[sound], None if time is None else time[sound]

    coarse = False
    if time is not None:
        steps = np.diff(time)
        if len(steps) and not (steps > 0).any():
            raise source.error("the time never advances. Choose another column with time=, or sort the rows by time.")
        # Runs of one sample also repeat a time, but only the first.
        coarse = np.count_nonzero((steps == 0) & (time[1:] != time[0])) > 0.1 * len(steps)
        gaps, restarts = _clock_breaks(steps, dt, coarse)
        causes["a gap in time"] = lines[1:][gaps & ~breaks]
        causes["a clock that restarts or stands still"] = lines[1:][restarts & ~breaks]
        breaks |= gaps | restarts
    spans = [slice(*span) for span in pairwise([0, *(np.flatnonzero(breaks) + 1), len(values)])]

    times = [] if time is None else [time[span] for span in spans]
    if coarse:
        pace = sum(t[-1] - t[0] for t in times) / len(values) or steps.max()
        times = [_spread(t, pace) for t in times]
    step = _sample_time(times) or step or dt or 1.0
    dt = dt or step
    check_sample_time(dt, step, values.size, source.name)
    runs = [
        averaged(values[span], step, dt, t, uneven=t is not None and not _is_steady(t, step))
        for span, t in zip_longest(spans, times)
    ]
    if not any(map(len, runs)):
        raise source.error(f"no unbroken stretch lasts as long as dt={dt:g}. Choose a shorter dt.")
    _tell(source, causes, runs, step if coarse else None)
    return [run for run in runs if len(run)], dt


def _clock_breaks(steps: Array, dt: float | None, coarse: bool) -> tuple[Array, Array]:
    """Which steps are gaps, and which are restarts."""
    if not len(steps):
        return steps > 0, steps > 0
    usual = np.quantile(steps[steps > 0], 0.5, method="lower")
    ratio = steps / usual
    jitter = np.quantile(abs(ratio[steps > 0] - 1), 0.8, method="lower")
    # A stalled logger is late and then catches up, so its odd steps come in pairs. Lost rows leave one long step.
    odd = np.pad((abs(ratio - 1) > _IRREGULAR) & (ratio >= 0) & (ratio < 3) & (abs(ratio - 2) > 0.05), 1)
    stalled = (odd[:-2] | odd[2:]) & (ratio < 3) & (not coarse)
    gaps = (ratio > np.clip(1 + 5 * jitter, 1.5, 5)) & ~stalled & (steps > (dt or 0) / 2)
    late = np.pad((ratio > 1.5) & ~gaps, 1)
    return gaps, (steps < 0) | ((steps == 0) & ~(coarse | late[:-2] | late[2:]))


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


def _is_steady(time: Array, step: float) -> bool:
    """Whether the rows can stand as they are: they keep the pace, and at most one step in a hundred is irregular."""
    error = np.diff(time) / step - 1
    keeps_pace = abs(error.sum()) <= max(0.5, SAMPLE_TIME_TOLERANCE * len(error))
    return keeps_pace and np.count_nonzero(abs(error) > _IRREGULAR) <= 0.01 * len(error)


def _tell(source: Source, causes: dict[str, Array], runs: list[Array], spread_to: float | None) -> None:
    """One warning for all that happened to the log."""
    found = [f"{why} at {source.row}{'s' * (len(at) > 1)} {listed(at, 5)}" for why, at in causes.items() if len(at)]
    kept, notes = sum(len(run) > 0 for run in runs), []
    if found:
        outcome = f"split into {kept} runs" if kept > 1 else "rows were left out"
        notes.append(f"{outcome}, because of {'; '.join(found)}.")
    if kept < len(runs):
        notes.append(f"Stretches shorter than dt were left out: {len(runs) - kept}.")
    if spread_to:
        notes.append(
            f"many rows share a time, so they are taken as {spread_to:g} s apart. "
            "If they come from different units, give each unit its own log."
        )
    if notes:
        warn(f"{source.name}: {' '.join(notes)}")
