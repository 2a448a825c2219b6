"""What a unit's log shows beside its model: how it was stored, a gain that varies, and the controller that ran."""

from __future__ import annotations

from typing import Literal, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from fedctrl.base.checks import Array
from fedctrl.base.findings import Finding
from fedctrl.control import scaled_noise
from fedctrl.data import Dataset, runs_as
from fedctrl.health import sticking_valves
from fedctrl.identification import step_responses
from fedctrl.prediction import Model, scaled_coefficients
from fedctrl.sampling import Samples, inputs_under_feedback
from fedctrl.trust import _criteria as criteria

_MOST_SAMPLES = 5000
_FEWEST_ROWS = 40
_AMPLE_TRAVEL = 8.0  # of an input over its log, in its typical size

Kind = Literal["raw", "held", "averaged", "interpolated", "smoothed"]


class Storage(NamedTuple):
    """What the historian did to one output."""

    output: str
    kind: Kind = "raw"
    span: float = 1.0
    """The samples between two stored values, or in one average."""

    @property
    def hidden_delay(self) -> float:
        """The dead time in samples that this can hide: a value that leans on later ones moves before the plant did."""
        return 0.0 if self.kind in ("raw", "held") else min(_HIDDEN_SHARE * self.span, _LONGEST_SPAN)


class GainRange(NamedTuple):
    """Of one input, as factors on the model's gain."""

    input: str
    lowest: float = 1.0
    highest: float = 1.0
    cause: str | None = None
    """The signal with which it varies most; None for time."""


class LogFacts(NamedTuple):
    storage: tuple[Storage, ...] = ()
    gains: tuple[GainRange, ...] = ()
    moved: tuple[str, ...] = ()
    """The inputs that moved again and again."""
    sticking: tuple[Finding, ...] = ()
    """Of the valves that stuck under feedback, whose small moves show it."""
    controller: Array | None = None
    """The taps of the PID controller under which the log was taken, for scaled signals."""
    travel: Array | None = None
    """The standard deviation of each scaled input's moves under that controller."""

    @property
    def varying_gains(self) -> list[GainRange]:
        """Those that are worth telling."""
        return [gain for gain in self.gains if gain.highest > criteria.VARYING_GAIN * gain.lowest]


def facts_of(record: Dataset, model: Model, is_linear: bool) -> LogFacts:
    """A predictor that is not linear knows its own gains."""
    signals, record = model.signals, record[-_MOST_SAMPLES:]
    runs = runs_as(record, signals, "The predictor's record")
    controller, fed_back = present_controller(record), under_feedback(record)
    storage = _storages(model, runs, fed_back)
    gains = _gain_ranges(model, runs) if is_linear else ()
    input_scale, output_scale = model.scale[: signals.n_u], model.scale[-signals.n_y :]
    moves = np.vstack([np.diff(run[:, : signals.n_u], axis=0) for run in runs]) / input_scale
    moved = tuple(name for name, own in zip(signals.inputs, moves.T, strict=True) if np.abs(own).sum() > _AMPLE_TRAVEL)
    if controller is not None:
        fed_back[:] = True
        controller = controller * output_scale / input_scale[:, None]
    if not fed_back.any():
        return LogFacts(storage, gains, moved)
    travel = np.where(fed_back, np.sqrt(np.pi / 2) * np.abs(moves).mean(axis=0), np.inf)
    return LogFacts(storage, gains, moved, tuple(sticking_valves(record)), controller, travel)


def under_feedback(record: Dataset) -> Array:
    """For each input, whether a controller moved it."""
    signals = record.signals
    runs = runs_as(record[-_MOST_SAMPLES:], signals, "The record")
    return inputs_under_feedback(Samples.of_runs(runs, signals.n_u, signals.n_drivers))


def error_filters(model: Model, coefficients: Array) -> Array:
    """… × lags × outputs × signals: what makes the one-step errors of scaled samples, under these coefficients."""
    n_y, width = model.signals.n_y, model.signals.width
    now = np.broadcast_to(np.eye(n_y), (*coefficients.shape[:-1], n_y))
    oldest_first = np.concatenate([-coefficients[..., 1:], now], axis=-1).reshape(*now.shape[:-1], -1, width)
    return np.swapaxes(oldest_first[..., ::-1, :], -2, -3) * model.scale / model.scale[-n_y:, None]


# --- How the outputs were stored. A raw log's slopes y − y⁻ and bends y⁺ − 2 y + y⁻ are mostly the sensor's noise.

_HIDDEN_SHARE = 0.8  # of the span
_LONGEST_SPAN = 30  # samples
_MOSTLY = 0.4  # a share of the samples: with every second one stored, half lie on a straight line
_SHARP = 4.0  # a corner, over the resolution of the numbers
_STANDS_OUT = 5.0  # a move of an input, over its median one
_ECHO = -0.33  # a correlation. A moving average gives −0.5 at its width, and a raw sensor at most chance.
_NOISELESS = 1e-15  # a scaled variance
_ROUNDING = 2.0  # times the noise that rounding gives: no more than that shows nothing of the sensor's own
_STEEP = 4.5  # a fall of the noise's spectrum over the last octave. Behind a sensor's own lag it is at most 2.8.
_LEFT_OVER = 2.5  # times the noise at the highest frequencies: what a smoothing let pass, where it ends
_SPAN_OF_A_RISE = 1.5  # the span of a smoothing, over the rise time that it gives a sharp response


def _storages(model: Model, runs: list[Array], fed_back: Array) -> tuple[Storage, ...]:
    signals, runs = model.signals, [run / model.scale for run in runs if len(run) > 2]
    is_noisy = scaled_noise(model).diagonal() >= _NOISELESS
    if sum(len(run) - 2 for run in runs) < 2 * _FEWEST_ROWS or not is_noisy.any():
        return tuple(map(Storage, signals.outputs))
    values, slopes, bends = (np.vstack([np.diff(run, n, axis=0)[2 - n :] for run in runs]) for n in range(3))
    steps = slopes[:, : signals.n_drivers].copy()
    answers = np.abs(steps) <= _STANDS_OUT * np.median(np.abs(steps), axis=0)
    steps[answers & np.append(fed_back, np.zeros(signals.n_d, bool))] = 0.0  # a controller's, to noise
    noises, widest = _unexplained(model, slopes, steps), _SPAN_OF_A_RISE * _rise_times(model)

    def storage(output: int) -> tuple[Kind, float]:
        column, noise = signals.n_drivers + output, noises[:, output]
        levels, is_flat = np.unique(values[:, column]), slopes[:, column] == 0
        if len(levels) < 2:
            return "raw", 1.0
        resolution = max(1.01 * np.diff(levels).min(), 1e-6 * np.ptp(levels))
        is_straight = np.abs(bends[:, column]) <= resolution
        corners, holds = np.abs(bends[~is_straight, column]), np.diff(np.flatnonzero(~is_flat))

        if np.mean(is_straight & ~is_flat) > _MOSTLY and len(corners) and np.median(corners) > _SHARP * resolution:
            return "interpolated", len(bends) / len(corners)
        # Values that change by the clock, and not as they leave a band, may be the means of their intervals.
        if len(holds) > _LONGEST_SPAN and np.quantile(holds, 0.05) == np.median(holds) > 1:
            return "averaged", float(holds.mean())
        if width := is_noisy[output] and _echo(np.diff(noise, prepend=noise[0]), steps):
            return "smoothed", width
        if is_noisy[output] and _is_cut_off(noise, resolution, widest[output]):
            return "smoothed", float(widest[output])
        return ("held", len(is_flat) / (1 + len(holds))) if is_flat.mean() > _MOSTLY else ("raw", 1.0)

    return tuple(Storage(name, *storage(i)) for i, name in enumerate(signals.outputs))


def _echo(noise: Array, steps: Array) -> int:
    """The width of a moving average, or 0. Noise that enters one bends it one way, and the other way as it leaves."""
    lags = np.arange(2, _LONGEST_SPAN + 1)
    echoes = np.array([noise[lag:] @ noise[:-lag] for lag in lags]) / (noise @ noise + 1e-300)
    width = int(lags[echoes.argmin()])
    # What the model misses of the inputs' effect has an echo too, at the pace of their steps.
    is_their_pace = (np.sum(steps[width:] * steps[:-width], axis=0) < _ECHO / 2 * np.sum(steps**2, axis=0)).any()
    is_clear = echoes.min() < min(_ECHO, -5 / np.sqrt(len(noise))) and noise[1:] @ noise[:-1] < 0
    return width if is_clear and not is_their_pace else 0


def _is_cut_off(slopes: Array, resolution: float, span: float) -> bool:
    """Whether the noise with these slopes may have been smoothed over this span, in any way, and then rounded.

    A sensor's noise reaches the highest frequencies. A smoothing leaves only the rounding's there, and more below.
    """
    window, frequencies = np.hanning(len(slopes)), 2 * np.pi * np.fft.rfftfreq(len(slopes))[1:]
    spectrum = np.abs(np.fft.rfft(window * slopes)[1:] / (2 * np.sin(frequencies / 2))) ** 2 / (window @ window)
    bands = [(np.pi / 2, np.pi), (np.pi / 4, np.pi / 2), np.array([1, 3]) / min(span, _LONGEST_SPAN)]
    highest, below, passed = (spectrum[slice(*np.searchsorted(frequencies, band))].mean() for band in bands)
    return bool(highest < _ROUNDING * resolution**2 / 12 + below / _STEEP and passed > _LEFT_OVER * highest)


def _rise_times(model: Model) -> Array:
    """For each output, the samples in which its strongest response gathers speed. No smoothing can have been wider."""
    signals = model.signals
    steps = step_responses(scaled_coefficients(model), signals.width, model.order, model.order + _LONGEST_SPAN)
    speeds = np.abs(np.diff(steps[: signals.n_u], axis=1, prepend=0.0))
    speeds = speeds[speeds.max(axis=1).argmax(axis=0), :, np.arange(signals.n_y)]
    stirs, is_under_way = (speeds >= share * speeds.max(axis=1, keepdims=True) for share in (0.1, 0.8))
    return np.maximum(is_under_way.argmax(axis=1) - stirs.argmax(axis=1), 1)


def _unexplained(model: Model, slopes: Array, steps: Array) -> Array:
    """The outputs' slopes, less the model's, and less what the drivers' steps just before and after explain."""
    n_drivers = steps.shape[1]
    spectra = np.fft.rfft(error_filters(model, model.coefficients), len(slopes), axis=0)[1:]
    pushes = spectra[..., :n_drivers] @ np.fft.rfft(slopes[:, :n_drivers], axis=0)[1:, :, None]
    effects = np.pad(-np.linalg.solve(spectra[..., n_drivers:], pushes)[..., 0], [(1, 0), (0, 0)])

    reach = min(_LONGEST_SPAN, len(slopes) // (8 * n_drivers), 4 * _LONGEST_SPAN // n_drivers)
    around = sliding_window_view(np.pad(steps, [(reach, reach // 2), (0, 0)]), reach + reach // 2 + 1, axis=0)
    causes = np.hstack([around.reshape(len(slopes), -1), np.fft.irfft(effects, len(slopes), axis=0)])
    return slopes[:, n_drivers:] - causes @ np.linalg.lstsq(causes, slopes[:, n_drivers:], rcond=None)[0]


# --- A gain that varies

_POWERS = np.arange(3)
_WHERE = 0.03, 0.25, 0.5, 0.75, 0.97  # δ is read at these quantiles of the level
_CLEAR = 3.5  # standard errors
_LEAST_VARIANCE = 0.25  # of the errors, over the one that the model states
_LEAST_NOISE = 1e-12  # a scaled variance


def _gain_ranges(model: Model, runs: list[Array]) -> tuple[GainRange, ...]:
    """How far the plant's gain strays from a linear model's: with a signal's level, or over time.

    If an input's effect is (1 + δ) times the model's, the model's one-step error holds B(q) δ u. A regression gives δ
    as a parabola in one signal's level, or in time. Only a δ that stands clear of its noise counts.
    """
    signals = model.signals
    ranges = [GainRange(name) for name in signals.inputs]
    if sum(max(len(run) - model.order, 0) for run in runs) < _FEWEST_ROWS:
        return tuple(ranges)

    log = _Residuals(model, runs)
    time = np.arange(len(log.samples), dtype=float)
    levels = log.samples.copy()
    levels[1:, -signals.n_y :] = log.samples[:-1, -signals.n_y :]  # this sample's outputs hold the error itself
    for cause, level in [*zip(signals.names, levels.T, strict=True), (None, time)]:
        for i, factors in enumerate(log.clear_factors(level, cause)):
            lowest, highest = min(factors.min(), 1.0), max(factors.max(), 1.0)
            if highest - lowest > ranges[i].highest - ranges[i].lowest:
                ranges[i] = GainRange(signals.inputs[i], float(lowest), float(highest), cause)
    return tuple(ranges)


class _Residuals:
    """The scaled samples, and the model's one-step errors on them, each divided by its standard deviation."""

    def __init__(self, model: Model, runs: list[Array]) -> None:
        signals, order = model.signals, model.order
        self.inputs = signals.inputs
        self.samples = (np.vstack(runs) - model.operating_point) / model.scale
        self.has_history = np.concatenate([np.arange(len(run)) >= order for run in runs])

        deviations = np.sqrt(scaled_noise(model).diagonal() + _LEAST_NOISE)
        self.taps = error_filters(model, model.coefficients) / deviations[:, None]
        self.errors = np.sum([self._filtered(j, values[None])[0] for j, values in enumerate(self.samples.T)], axis=0)

        # Only the variation counts. A model that has since learnt of a new gain is not held to that of the old log.
        effects = np.vstack([-self._filtered(i, self.samples.T[[i]]) for i in range(signals.n_u)]).T
        mean_change = np.linalg.solve(effects.T @ effects + np.eye(signals.n_u), effects.T @ self.errors)
        self.errors = self.errors - effects @ mean_change
        self.taps[..., : signals.n_u] *= 1 + mean_change

    def _filtered(self, signal: int, values: Array) -> Array:
        """What each row of values, in the place of that signal, adds to the errors of all outputs, less the mean."""
        lags = len(self.taps)
        windows = sliding_window_view(values, lags, axis=1)[:, self.has_history[lags - 1 :]]
        effects = self.taps[::-1, :, signal].T @ windows.transpose(0, 2, 1)
        return (effects - effects.mean(axis=2, keepdims=True)).reshape(len(values), -1)

    def clear_factors(self, level: Array, name: str | None) -> Array:
        """inputs × places along this level: the factors on the gain, or 1 where noise could explain them."""
        places = np.quantile(level, _WHERE)
        middle, reach = (places[-1] + places[0]) / 2, (places[-1] - places[0]) / 2 or 1.0
        powers = ((level - middle) / reach) ** _POWERS[:, None]
        integrals = powers * (level - middle) / (_POWERS[:, None] + 1)

        slopes, offsets = [], []
        for i, u in enumerate(self.samples.T[: len(self.inputs)]):
            if self.inputs[i] == name:  # δ is the slope of a valve's curve
                slopes.append(self._filtered(i, -integrals))
            else:
                slopes.append(self._filtered(i, -u * powers))
                offsets.append(self._filtered(i, integrals))

        # A prior of size 1 on each coefficient leaves what the log cannot judge at the model's gain.
        effects = np.vstack([*slopes, *offsets])
        sizes, directions = np.linalg.eigh(effects @ effects.T)
        sizes = np.maximum(sizes, 1e-12 * sizes[-1] + 1e-300)
        overlap = directions.T @ (effects @ self.errors)
        unexplained = (self.errors @ self.errors - np.sum(overlap**2 / sizes)) / (len(self.errors) - len(sizes))
        variance = max(unexplained, _LEAST_VARIANCE)
        at_places = np.kron(np.eye(len(self.inputs)), ((places[:, None] - middle) / reach) ** _POWERS)
        reading = at_places @ directions[: at_places.shape[1]]
        change = reading @ (overlap / (sizes + variance))
        change_variance = reading**2 @ (variance / (sizes + variance))

        # The non-negative garrote: it hardly shrinks a change that is clear.
        kept = 1 - _CLEAR**2 * change_variance / np.maximum(change**2, _CLEAR**2 * change_variance + 1e-300)
        return 1 + (kept * change).reshape(len(self.inputs), -1)


# --- The controller that ran

_TAPS = 3  # the velocity form of a PID controller uses three samples of the error
_REWEIGHTINGS = 25
_UNEXPLAINED = 0.3  # the share of the inputs' moves that the law may leave
_WIDE = 20  # samples


def present_controller(record: Dataset) -> Array | None:
    """The c with Δu_t = Σ_k c[k] (y_ref − y)_(t−k), as taps × inputs × outputs; None if the inputs follow no such law.

    Compression and resampling blur the law from one sample to the next. Its PI part still shows in wider means.
    """
    record = record[-_MOST_SAMPLES:]
    exact = _law(record, _TAPS, 1)
    return _law(record, 2, _WIDE) if exact is None and under_feedback(record).any() else exact


def _law(record: Dataset, taps: int, span: int) -> Array | None:
    """The set points are not in the log, but they stay constant for most of it.

    A second difference therefore removes them from all but a few samples, which a fit of least absolute errors ignores.
    """

    def bends(values: Array) -> Array:
        means = sliding_window_view(values, span, axis=0).mean(axis=-1)
        return means[2 * span :] - 2 * means[span:-span] + means[: -2 * span]

    runs = [run for run in record.runs if len(run) > 3 * span + taps]
    if not runs:
        return None
    effects = np.vstack([bends(run.u)[taps - 1 :] for run in runs])
    integrals = [bends(np.cumsum(run.y[0] - run.y, axis=0)) for run in runs]
    causes = np.vstack([sliding_window_view(each, taps, axis=0) for each in integrals]).reshape(len(effects), -1)
    typical = np.median(np.abs(effects), axis=0)
    if len(causes) < 4 * span * causes.shape[1] or not typical.all():
        return None

    coefficients = np.array([_least_absolute_fit(causes, effect) for effect in effects.T])
    if (np.median(np.abs(effects - causes @ coefficients.T), axis=0) > _UNEXPLAINED * typical).any():
        return None
    return coefficients.reshape(len(coefficients), -1, taps).transpose(2, 0, 1)[::-1]


def _least_absolute_fit(causes: Array, effect: Array) -> Array:
    size = np.abs(causes).max(axis=0) + 1e-300
    floor = 1e-6 * np.median(np.abs(effect))
    residual = effect
    for _ in range(_REWEIGHTINGS):
        weight = 1 / np.sqrt(np.abs(residual) + floor)
        coefficients = np.linalg.lstsq(weight[:, None] * causes / size, weight * effect, rcond=None)[0] / size
        residual = effect - causes @ coefficients
    return coefficients
