"""What a unit's log shows beside its model: how it was stored, a gain that varies, and the controller that ran."""

from __future__ import annotations

from typing import Literal, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from fedctrl.base.checks import Array
from fedctrl.control import scaled_noise
from fedctrl.data import Dataset, runs_as
from fedctrl.prediction import Model, scaled_coefficients

_MOST_SAMPLES = 5000
_FEWEST_ROWS = 40
_AMPLE_TRAVEL = 8.0  # of an input over its log, in its typical size


class Storage(NamedTuple):
    """What the historian did to one output."""

    output: str
    kind: Literal["raw", "held", "interpolated", "smoothed"] = "raw"
    span: float = 1.0
    """The samples between two stored values, or in one average."""

    @property
    def hidden_delay(self) -> float:
        """The dead time in samples that this can hide: a value that leans on later ones moves before the plant did."""
        return min(_HIDDEN_SHARE * self.span, _LONGEST_SPAN) if self.kind in ("interpolated", "smoothed") else 0.0


class GainRange(NamedTuple):
    """Of one input, as factors on the model's gain."""

    input: str
    lowest: float = 1.0
    highest: float = 1.0
    cause: str | None = None
    """The signal with which it varies most; None for time."""


class Evidence(NamedTuple):
    storage: tuple[Storage, ...] = ()
    gains: tuple[GainRange, ...] = ()
    moved: tuple[str, ...] = ()
    """The inputs that moved again and again."""
    controller: Array | None = None
    """The taps of the PID controller under which the log was taken, for scaled signals."""
    travel: Array | None = None
    """The standard deviation of each scaled input's moves under that controller."""


def evidence_of(record: Dataset, model: Model, is_linear: bool) -> Evidence:
    """A predictor that is not linear knows its own gains."""
    signals, record = model.signals, record[-_MOST_SAMPLES:]
    runs = runs_as(record, signals, "The predictor's record")
    controller, fed_back = present_controller(record), inputs_under_feedback(record)
    answers = np.append(fed_back, np.zeros(signals.n_d, bool))
    storage = tuple(_storage(name, runs, signals.n_drivers + i, answers) for i, name in enumerate(signals.outputs))
    gains = _gain_ranges(model, runs) if is_linear else ()
    input_scale, output_scale = model.scale[: signals.n_u], model.scale[-signals.n_y :]
    moves = np.vstack([np.diff(run[:, : signals.n_u], axis=0) for run in runs]) / input_scale
    moved = tuple(name for name, own in zip(signals.inputs, moves.T, strict=True) if np.abs(own).sum() > _AMPLE_TRAVEL)
    if controller is not None:
        fed_back[:] = True
        controller = controller * output_scale / input_scale[:, None]
    travel = np.where(fed_back, np.sqrt(np.pi / 2) * np.abs(moves).mean(axis=0), np.inf)
    return Evidence(storage, gains, moved, controller, travel if fed_back.any() else None)


def inputs_under_feedback(record: Dataset) -> Array:
    """For each input, whether it moves at most samples, and its moves answer those of the outputs."""
    runs = [run for run in record[-_MOST_SAMPLES:].runs if len(run) > _TAPS + 1]
    if not runs:
        return np.zeros(len(record.inputs), bool)
    moves = np.vstack([np.diff(run.u, axis=0)[_TAPS:] for run in runs])
    own = np.vstack([_lagged(np.diff(run.u, axis=0)[:-1]) for run in runs])
    seen = np.hstack([own, np.vstack([_lagged(np.diff(run.y, axis=0)[1:]) for run in runs])])
    blind, seeing = (np.abs(moves - X @ np.linalg.lstsq(X, moves, rcond=None)[0]).sum(axis=0) for X in (own, seen))
    return (np.mean(moves != 0, axis=0) > 0.5) & (seeing < 0.9 * blind) & (len(seen) > 8 * seen.shape[1])


# --- How the outputs were stored

_HIDDEN_SHARE = 0.6  # of the span
_LONGEST_SPAN = 30  # samples
_MOSTLY = 0.4  # a share of the samples: with every second one stored, half lie on a straight line
_SHARP = 4.0  # a corner, over the resolution of the numbers
_STANDS_OUT = 5.0  # a move of an input, over its median one
_OWN_BENDS = 0.02  # the least share of an output's bends that the inputs do not explain, if it has noise at all
_ECHO = -0.33  # a correlation. A moving average gives −0.5 at its width, and a raw sensor at most chance.


def _storage(name: str, runs: list[Array], column: int, fed_back: Array) -> Storage:
    """Told from the bends y⁺ − 2 y + y⁻, which in a raw log are mostly the sensor's noise."""
    runs = [run for run in runs if len(run) > 2]
    if sum(map(len, runs)) < 2 * _FEWEST_ROWS:
        return Storage(name)
    values = [run[:, column] for run in runs]
    slopes, bends = (np.concatenate([np.diff(each, n)[2 - n :] for each in values]) for n in (1, 2))
    noise = _unexplained(bends, np.vstack([np.diff(run[:, : len(fed_back)], axis=0)[1:] for run in runs]), fed_back)
    if noise @ noise <= _OWN_BENDS * (bends @ bends):
        return Storage(name)

    levels = np.unique(np.concatenate(values))
    resolution = max(1.01 * np.diff(levels).min(), 1e-6 * np.ptp(levels))
    is_straight, is_flat = np.abs(bends) <= resolution, slopes == 0
    corners = np.abs(bends[~is_straight])
    if np.mean(is_straight & ~is_flat) > _MOSTLY and len(corners) and np.median(corners) > _SHARP * resolution:
        return Storage(name, "interpolated", len(bends) / len(corners))
    if is_flat.mean() > _MOSTLY:
        return Storage(name, "held", 1 / (1 - is_flat.mean()))

    # Noise that enters an average bends it one way, and the other way as it leaves. A resonance bends it smoothly.
    lags = np.arange(2, _LONGEST_SPAN + 1)
    echoes = np.array([noise[lag:] @ noise[:-lag] for lag in lags]) / (noise @ noise)
    if echoes.min() < min(_ECHO, -5 / np.sqrt(len(noise))) and noise[1:] @ noise[:-1] < 0:
        return Storage(name, "smoothed", float(lags[echoes.argmin()]))
    return Storage(name)


def _unexplained(bends: Array, moves: Array, fed_back: Array) -> Array:
    """The bends, less what the inputs' steps before and after explain. A controller's answers to noise are no steps."""
    steps = np.where(np.abs(moves) > fed_back * _STANDS_OUT * np.median(np.abs(moves), axis=0), moves, 0.0)
    reach = min(_LONGEST_SPAN, len(bends) // (8 * steps.shape[1]), 4 * _LONGEST_SPAN // steps.shape[1])
    around = sliding_window_view(np.pad(steps, [(reach, reach // 2), (0, 0)]), reach + reach // 2 + 1, axis=0)
    causes = (around / (np.abs(steps).max(axis=0) + 1e-300)[:, None]).reshape(len(bends), -1)
    return bends - causes @ np.linalg.solve(causes.T @ causes + 1e-6 * np.eye(causes.shape[1]), causes.T @ bends)


# --- A gain that varies, and a valve with play

_POWERS = np.arange(3)
_WHERE = 0.03, 0.25, 0.5, 0.75, 0.97  # δ is read at these quantiles of the level
_CLEAR = 3.5  # standard errors
_LEAST_VARIANCE = 0.25  # of the errors, over the one that the model states
_LEAST_NOISE = 1e-12  # a scaled variance
_PLAYS = np.geomspace(0.02, 1.0, 12)  # the dead bands that are tried, in the input's typical size


def _gain_ranges(model: Model, runs: list[Array]) -> tuple[GainRange, ...]:
    """How far the plant's gain strays from a linear model's: with a signal's level, or over time.

    If an input's effect is (1 + δ) times the model's, the model's one-step error holds B(q) δ u. A regression gives δ
    as a parabola in one signal's level, or in time. Only a δ that stands clear of its noise counts.
    """
    signals = model.signals
    ranges = [GainRange(name) for name in signals.inputs]
    if sum(max(len(run) - model.order, 0) for run in runs) < _FEWEST_ROWS:
        return tuple(ranges)

    log = _Log(model, runs)
    time = np.arange(len(log.samples), dtype=float)
    levels = log.samples.copy()
    levels[1:, -signals.n_y :] = log.samples[:-1, -signals.n_y :]  # this sample's outputs hold the error itself
    for cause, level in [*zip(signals.names, levels.T, strict=True), (None, time)]:
        for i, factors in enumerate(log.clear_factors(level, cause)):
            lowest, highest = min(factors.min(), 1.0), max(factors.max(), 1.0)
            if highest - lowest > ranges[i].highest - ranges[i].lowest:
                ranges[i] = GainRange(signals.inputs[i], float(lowest), float(highest), cause)
    return tuple(ranges)


def dead_bands(record: Dataset, model: Model) -> Array:
    """For each scaled input, the play of its actuator that best explains the log; 0 if none clearly does."""
    runs = runs_as(record[-_MOST_SAMPLES:], model.signals, "The predictor's record")
    if sum(max(len(run) - model.order, 0) for run in runs) < _FEWEST_ROWS:
        return np.zeros(model.signals.n_u)
    log = _Log(model, runs)
    commands = log.samples[:, : model.signals.n_u, None]
    lags = np.zeros((*commands.shape[:2], len(_PLAYS)))  # of the position behind the command
    for t, move in enumerate(np.diff(commands, axis=0), 1):
        lags[t] = np.minimum(np.maximum(lags[t - 1] + move, -_PLAYS / 2), _PLAYS / 2)

    found = []
    for i, (command, lag) in enumerate(zip(commands.T[0], lags.transpose(1, 2, 0), strict=True)):
        effects = log.filtered(i, np.vstack([command, lag]))
        # The fit has taken up what it could of the play as a lower gain.
        new = effects[1:] - np.outer(effects[1:] @ effects[0] / (effects[0] @ effects[0] + 1e-300), effects[0])
        clarity = new @ log.errors / (np.linalg.norm(new, axis=1) * max(log.errors.std(), 0.5) + 1e-300)
        found.append(_PLAYS[clarity.argmax()] if clarity.max() > _CLEAR else 0.0)
    return np.array(found)


class _Log:
    """The scaled samples, and the model's one-step errors on them, each divided by its standard deviation."""

    def __init__(self, model: Model, runs: list[Array]) -> None:
        signals, order = model.signals, model.order
        self.inputs, n_y = signals.inputs, signals.n_y
        self.samples = (np.vstack(runs) - model.operating_point) / model.scale
        self.has_history = np.concatenate([np.arange(len(run)) >= order for run in runs])

        coefficients, noise = scaled_coefficients(model), np.sqrt(scaled_noise(model).diagonal() + _LEAST_NOISE)
        by_sample = np.hstack([-coefficients[:, 1:], np.eye(n_y)]).reshape(n_y, order + 1, signals.width)
        self.taps = by_sample[:, ::-1] / noise[:, None, None]  # outputs × lags × signals
        self.errors = np.sum([self.filtered(j, values[None])[0] for j, values in enumerate(self.samples.T)], axis=0)

        # Only the variation counts. A model that has since learnt of a new gain is not held to that of the old log.
        effects = np.vstack([-self.filtered(i, self.samples.T[[i]]) for i in range(signals.n_u)]).T
        mean_change = np.linalg.solve(effects.T @ effects + np.eye(signals.n_u), effects.T @ self.errors)
        self.errors = self.errors - effects @ mean_change
        self.taps[..., : signals.n_u] *= 1 + mean_change

    def filtered(self, signal: int, values: Array) -> Array:
        """What each row of values, in the place of that signal, adds to the errors of all outputs, less the mean."""
        lags = self.taps.shape[1]
        windows = sliding_window_view(values, lags, axis=1)[:, self.has_history[lags - 1 :]]
        effects = self.taps[:, ::-1, signal] @ windows.transpose(0, 2, 1)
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
                slopes.append(self.filtered(i, -integrals))
            else:
                slopes.append(self.filtered(i, -u * powers))
                offsets.append(self.filtered(i, integrals))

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
    return _law(record, 2, _WIDE) if exact is None and inputs_under_feedback(record).any() else exact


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
    causes = np.vstack([_lagged(bends(np.cumsum(run.y[0] - run.y, axis=0)), taps) for run in runs])
    typical = np.median(np.abs(effects), axis=0)
    if len(causes) < 4 * span * causes.shape[1] or not typical.all():
        return None

    coefficients = np.array([_least_absolute_fit(causes, effect) for effect in effects.T])
    if (np.median(np.abs(effects - causes @ coefficients.T), axis=0) > _UNEXPLAINED * typical).any():
        return None
    return coefficients.reshape(len(coefficients), taps, -1).transpose(1, 0, 2)


def _lagged(values: Array, taps: int = _TAPS) -> Array:
    """Rows of [this sample, the one before, …]."""
    return np.hstack([values[taps - 1 - lag : len(values) - lag] for lag in range(taps)])


def _least_absolute_fit(causes: Array, effect: Array) -> Array:
    size = np.abs(causes).max(axis=0) + 1e-300
    floor = 1e-6 * np.median(np.abs(effect))
    residual = effect
    for _ in range(_REWEIGHTINGS):
        weight = 1 / np.sqrt(np.abs(residual) + floor)
        coefficients = np.linalg.lstsq(weight[:, None] * causes / size, weight * effect, rcond=None)[0] / size
        residual = effect - causes @ coefficients
    return coefficients
