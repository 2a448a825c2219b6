"""A longer sample time, with the timing that a controller will meet at that pace.

It will read each output at an instant, and hold each input until the next. So sample k has the outputs at k dt, and
the mean of each input and disturbance from there to (k + 1) dt. An output's mean over that time would show its
response half a sample early.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_banded

from fedctrl.base.checks import MAX_VALUES, Array
from fedctrl.base.errors import DataError, warn
from fedctrl.base.signals import SAMPLE_TIME_TOLERANCE, Signals
from fedctrl.sampling._rough_model import Samples, is_under_feedback

_FINEST = 0.9
"""The least dt, in steps of the log: a loop that sleeps for 1 s takes a little longer, and is read at dt=1."""


class Log(NamedTuple):
    """Evenly sampled runs, each a finite array of time × (inputs, disturbances, outputs)."""

    runs: list[Array]
    signals: Signals
    starts: list[float]
    """The time of each run's first sample."""
    origin: np.datetime64 | None = None
    """The date and time at which that is 0, if the log has dates."""
    unit: str | None = None
    """The name of its unit, in a file that names them."""
    units_of_measure: Mapping[str, str] = {}


def moment(time: float, origin: np.datetime64 | None) -> str:
    """A time as a message shows it: "2025-07-07 06:00:00", or else "t = 120"."""
    if origin is None:
        return f"t = {time:.10g}"
    stamp = np.datetime_as_string(origin + np.timedelta64(round(1e6 * time), "us"), "ms")
    return stamp.replace("T", " ").removesuffix(".000")


class Piece(NamedTuple):
    """The rows of one run, each of which holds until the next."""

    values: Array
    time: Array | None = None
    is_even: bool = True
    """Whether the rows count as one step apart, whatever their `time`."""


def resample(log: Log, dt: float) -> Log:
    """The log at the sample time `dt`, each run on its own."""
    step = log.signals.dt
    check_sample_time(dt, step, sum(run.size for run in log.runs), "the record")
    runs = resampled([Piece(run) for run in log.runs], log.signals, dt)
    kept = [i for i, run in enumerate(runs) if len(run)]
    if not kept:
        longest = max(map(len, log.runs)) * step
        raise DataError(f"dt={dt:g} is longer than the longest run, which lasts {longest:g}. Choose a shorter dt.")
    if len(kept) < len(runs):
        warn(f"Runs shorter than dt={dt:g} were left out: {len(runs) - len(kept)} of {len(runs)}.")
    signals = replace(log.signals, dt=dt)
    return log._replace(runs=[runs[i] for i in kept], starts=[log.starts[i] for i in kept], signals=signals)


def check_sample_time(dt: float, step: float, size: int, name: str) -> None:
    """Refuse a `dt` well below the `step` of a log of `size` values."""
    if dt < step * _FINEST:
        values = size * step / dt
        excess = f", and make {values:.1e} values where the limit is {MAX_VALUES:,}" * (values > MAX_VALUES)
        raise DataError(
            f"A sample time of {dt:g} is finer than the {step:g} of {name}: it would invent data{excess}. "
            f"Choose dt={step:g} or more."
        )


def resampled(pieces: list[Piece], signals: Signals, dt: float) -> list[Array]:
    """Each piece, whose step is that of the `signals`, at the sample time `dt`. An incomplete interval is dropped."""
    runs = [piece.values for piece in pieces]
    under_feedback = dt > 1.5 * signals.dt and is_under_feedback(Samples.of_runs(runs, signals.n_u, signals.n_drivers))
    return [_resampled(piece, signals, dt, under_feedback) for piece in pieces]


def _resampled(piece: Piece, signals: Signals, dt: float, under_feedback: bool) -> Array:
    values, step, n_drivers = piece.values, signals.dt, signals.n_drivers
    ratio = dt / step
    if piece.is_even and abs(ratio - 1) <= SAMPLE_TIME_TOLERANCE:
        return values
    time = np.arange(len(values)) * step if piece.time is None else piece.time - piece.time[0]
    edges = np.arange(len(values) + 1) * step if piece.is_even else np.append(time, time[-1] + step)
    count = int(edges[-1] / dt + 1e-6)
    if count == 0:
        return values[:0]
    clean = without_tones(time, values, dt)
    if piece.is_even and math.isclose(ratio, round(ratio), rel_tol=1e-9):
        count = len(values) // round(ratio)
        intervals = clean[: count * round(ratio)].reshape(count, round(ratio), values.shape[1])
        samples, instants = intervals.mean(axis=1), intervals[:, 0, n_drivers:]
        # A controller that ran at this very pace has answered no reading between the instants.
        under_feedback = under_feedback and bool(np.ptp(intervals[:, :, : signals.n_u], axis=1).any())
    else:
        grid = np.minimum(np.arange(count + 1) * dt, edges[-1])
        samples = _interval_means(edges, clean, grid)
        instants = np.column_stack([np.interp(grid[:-1], edges[:-1], y) for y in clean.T[n_drivers:]])
    samples[:, n_drivers:] = _delayed(samples[:, n_drivers:], instants[0], ratio) if under_feedback else instants
    return samples.clip(values.min(axis=0), values.max(axis=0))


def _delayed(means: Array, first: Array, ratio: float) -> Array:
    """Outputs at the sample instants, as estimated from their `means` over the `ratio` rows that follow each.

    A faster controller has answered readings between the instants. If those were dropped, its mean input would foretell
    the next output, and a fit would take that for a response the wrong way. So they are all kept, and a first-order lag
    takes away the lead of their mean.
    """
    lead = (ratio - 1) / (2 * ratio)  # in samples
    pole = lead / (1 + lead)
    forcing = (1 - pole) * means
    forcing[0] = first
    return solve_banded((1, 0), np.outer([1, -pole], np.ones(len(means))), forcing)


def _interval_means(edges: Array, values: Array, grid: Array) -> Array:
    """Means between the points of `grid` of the staircase that is values[i] from edges[i] to edges[i + 1]."""
    cuts = np.union1d(edges[edges < grid[-1]], grid)
    rows, starts = np.searchsorted(edges, cuts[:-1], "right") - 1, np.searchsorted(cuts, grid[:-1])
    lengths, means = np.diff(cuts), np.empty((len(starts), values.shape[1]))
    for mean, column in zip(means.T, values.T, strict=True):
        pieces = column[rows]
        mean[:] = np.add.reduceat(pieces * lengths, starts) / np.diff(grid)
        # Rounding must not put a ripple on a constant input.
        mean.clip(np.minimum.reduceat(pieces, starts), np.maximum.reduceat(pieces, starts), out=mean)
    return means


# --- Tones above the new Nyquist frequency, such as mains hum, which would alias.
# A low-pass filter would remove them too, but would make steps ring and spread each input into its own past.
# Subtracting a fitted sinusoid has no phase lag, and leaves a signal without one untouched.

_SEGMENT = 8192
"""Least rows to a fit. Fits are local and cross-faded, so that a tone may drift."""
_SHORTEST = 48
"""Fewer rows than this have too few frequencies to tell a tone from noise."""
_PROMINENCE = 8.0
"""How far a tone stands above the spectrum around it, in amplitude."""
_NEGLIGIBLE = 1e-3
"""An alias below this share of the signal's standard deviation is left alone."""
_MOST_TONES = 8


def without_tones(time: Array, values: Array, dt: float) -> Array:
    """`values` (rows × signals) at `time`, less their tones above 1 / (2 dt). The same array if they have none."""
    rows = len(time)
    ratio = dt * (rows - 1) / (time[-1] - time[0]) if rows >= _SHORTEST else 1.0
    if ratio < 1.05:
        return values
    held = [j for j, column in enumerate(values.T) if _is_staircase(column)]
    free = [j for j in range(values.shape[1]) if j not in held]
    # Powers of two keep the transforms fast; the last segment takes up the remainder.
    hop = 2 ** int(np.ceil(np.log2(max(_SEGMENT, 128 * ratio) / 2)))
    knots = [*range(0, rows - hop + 1, hop), rows] if rows >= 2 * hop else [0, rows // 2, rows]
    clean = values
    for start, middle, stop in zip(knots, knots[1:], knots[2:], strict=False):
        t, segment = time[start:stop] - time[start], values[start:stop]
        driven = None
        for j in free:
            x = np.ascontiguousarray(segment[:, j])
            own = _spectrum(t, x)
            if not (lines := _lines(own, ratio, x.std())).any():
                continue
            if driven is None:
                # The harmonics of a periodic staircase stay in it, so they must stay in the plant's response too.
                driven = np.zeros(len(t) // 2 + 1, bool)
                for k in held:
                    spectrum = _spectrum(t, segment[:, k])
                    driven |= spectrum > _PROMINENCE / 2 * _floor(spectrum) + 1e-9 * spectrum.max()
            fade = np.interp(np.arange(start, stop), [start, middle, stop], [start == 0, 1, stop == rows])
            clean = values.copy() if clean is values else clean
            clean[start:stop, j] -= fade * _tones(t, x, own, lines, ratio, driven)
    return clean


def _is_staircase(x: Array) -> bool:
    """Steps and binary sequences are exact as they are."""
    return bool(np.mean(x[1:] == x[:-1]) >= 0.5 or np.all((x == x.min()) | (x == x.max())))


@lru_cache(maxsize=1)
def _window(size: int) -> Array:
    return 0.5 - 0.5 * np.cos(np.arange(size) * (2 * np.pi / size))


def _spectrum(t: Array, x: Array) -> Array:
    """Amplitudes of the differences of x, in which steps and drift are flat and so cannot hide a tone."""
    even = np.interp(np.linspace(0, t[-1], len(t)), t, x)
    return abs(np.fft.rfft(np.diff(even, prepend=even[0]) * _window(len(t)))) * (4 / len(t))


def _floor(spectrum: Array) -> Array:
    """For each frequency, the highest of the medians of its own band and of the two beside it."""
    width = min(48, len(spectrum) // 2)
    bands = np.concatenate([spectrum, spectrum[-2 : -2 - (-len(spectrum) % width) : -1]]).reshape(-1, width)
    medians = np.sort(bands)[:, width // 2]
    padded = np.r_[0, medians, 0]
    return np.max([padded[:-2], medians, padded[2:]], axis=0).repeat(width)[: len(spectrum)]


def _lines(spectrum: Array, ratio: float, scale: float) -> Array:
    """At each narrow peak above the new Nyquist frequency, the amplitude of its alias; zero elsewhere."""
    lines = np.zeros(len(spectrum))
    peaks = np.flatnonzero(spectrum > _PROMINENCE * _floor(spectrum))
    frequency = peaks / (2 * len(spectrum) - 2)  # Cycles per row.
    peaks, frequency = peaks[frequency * ratio > 0.5], frequency[frequency * ratio > 0.5]
    alias = spectrum[peaks] / (2 * np.sin(np.pi * frequency))  # The spectrum is that of the differences.
    around = np.r_[0, spectrum, 0]
    is_peak = spectrum[peaks] >= np.maximum(around[peaks], around[peaks + 2])
    lines[peaks] = alias * (is_peak & (alias > _NEGLIGIBLE * scale))
    return lines


def _tones(t: Array, x: Array, spectrum: Array, lines: Array, ratio: float, spared: Array) -> Array:
    """The sum of the sinusoids that would alias in x, whose `spectrum` has these `lines`, the strongest first."""
    tones, weight, scale = np.zeros(len(x)), np.sqrt(_window(len(x)))[1:], x.std()
    for _ in range(_MOST_TONES):
        lines = lines * ~spared
        if not lines.any():
            break
        # Under a Hann window, three neighbouring amplitudes give the frequency between them.
        k = lines.argmax()
        below, at, above = np.append(spectrum, spectrum[len(x) - len(spectrum)])[k - 1 : k + 2]
        cycles = k + 2 * (above - below) / (below + 2 * at + above)
        phase = 2 * np.pi * cycles * (len(t) - 1) / len(t) * t / t[-1]
        waves = np.array([np.cos(phase), np.sin(phase)])
        basis = np.vstack([waves, waves * (t / t[-1] - 0.5)])  # The last two take up a slight error of frequency.
        slopes = np.diff(basis) * weight
        tones += np.linalg.lstsq(slopes @ slopes.T, slopes @ (np.diff(x - tones) * weight), rcond=1e-6)[0] @ basis
        spectrum = _spectrum(t, x - tones)
        lines = _lines(spectrum, ratio, scale)
    return tones
