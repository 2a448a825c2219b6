"""What a loop's record shows at first sight: of its sensors, its actuators, its limits, and its oscillations."""

from __future__ import annotations

from functools import cache, partial
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from fedctrl.base.checks import Array
from fedctrl.base.findings import Finding
from fedctrl.base.sensors import is_stuck, stuck_stretches
from fedctrl.data import Dataset
from fedctrl.health._record import Errors, LoopRecord, response_to_moves, step_responses, stretches
from fedctrl.prediction import Model, polynomials

# --- Sensors

_VISIBLE_MOVE = 0.25  # of an output's scale
_LEAD_IN, _RUN_UP = 40, 6  # samples before a freeze: whose moves still act, and that show an output's pace
_JUMP_IN_NOISE = 8.0  # standard deviations of the prediction errors
_FEWEST_FOR_JUMPS = 40  # samples
_LONGEST_LAG = 16  # samples
_MISSING_SPAN, _MISSING_SHARE = 100, 0.2


def frozen_readings(record: LoopRecord, model: Model, fitted_to: Dataset | None) -> Array:
    """time × outputs: marks the stretches in which a reading stands exactly still, though it should have moved."""
    drivers = np.hstack([record.u, record.d])
    responses = cache(partial(step_responses, model))
    output_scale = model.scale[model.signals.n_drivers :]

    def expected_move(output: int, start: int, stop: int) -> float:
        return sure_move(
            drivers[:stop], start, responses()[:, output], output_scale[output], record.y[: start + 1, output]
        )

    frozen = np.zeros(record.y.shape, bool)
    for i, readings in enumerate(record.y.T):
        for start, stop in stuck_stretches(readings, partial(expected_move, i)):
            frozen[start:stop, i] = True

        # If it has never moved in this record, the fit's own record tells how it used to. A simulation without noise
        # stands still as well, but on its set point.
        known = np.isfinite(readings)
        is_on_set_point = abs(readings[-1] - record.y_ref[-1, i]) < 1e-6 * output_scale[i]
        if fitted_to is not None and len(np.unique(readings[known])) == 1 and not is_on_set_point:
            frozen[known, i] = is_stuck(fitted_to.y[:, i], int(known.sum()), expected_move(i, 0, len(record)))
    return frozen


def sure_move(drivers: Array, start: int, step_response: Array, output_scale: float, readings: Array) -> float:
    """How far an output has surely moved from the sample `start` on, until which it gave these `readings`.

    It is 0 if that might not show. The last few samples are left out, as the plant may be slower than its model.
    """
    stop, first = len(drivers) - min((len(drivers) - start) // 4, _LONGEST_LAG), max(start - _LEAD_IN, 0)
    usual = np.nanmean(drivers[first : start + 1], axis=0) if np.isfinite(drivers[start]).all() else drivers[start]
    since_rest = response_to_moves(np.vstack([usual, drivers[first:stop]]), step_response).sum(axis=1)
    by_all_moves = np.ptp(since_rest[start - stop :])

    # The earlier moves may have answered a load, and the later ones may only take an earlier one back. So both must
    # show, unless the drivers stand still: an output that was on its way cannot stop dead then.
    by_later_moves = np.ptp(response_to_moves(drivers[start:stop], step_response).sum(axis=1))
    by_later_moves -= (
        np.nan_to_num(drivers[first : start + 1].std(axis=0)) @ np.abs(step_response[stop - start - 1]) / 2
    )
    by_last_moves = np.ptp(response_to_moves(drivers[max(start - _RUN_UP, 0) : stop], step_response).sum(axis=1))
    run_up = np.nan_to_num(readings[-1] - readings[-_RUN_UP:][0]) if by_last_moves < 0.1 * by_all_moves else 0.0
    move = float(min(by_all_moves, max(by_later_moves, abs(run_up))))
    return move if move > _VISIBLE_MOVE * output_scale else 0.0


def still_at_the_start(record: LoopRecord) -> Array:
    """time × outputs: marks readings that repeat the record's first. They may be the end of a freeze before it."""
    return np.logical_and.accumulate(record.y == record.y[0], axis=0)


def stuck_sensors(frozen: Array, record: LoopRecord, model: Model) -> list[Finding]:
    findings = []
    for i in np.flatnonzero(frozen.any(axis=0)):
        start, stop = stretches(frozen[:, i])[-1]
        findings.append(
            stuck_sensor(
                model.outputs[i], record.y[start, i], f"for {stop - start} samples, starting {record.when(start)}"
            )
        )
    return findings


def stuck_sensor(name: str, reading: float, when: str) -> Finding:
    message = (
        f"{name} stood at exactly {reading:.6g} {when}, in which time it should have moved. "
        "Check its sensor: the controller cannot see what the plant does."
    )
    return Finding("stuck sensor", message, signal=name, remedy="repair")


def is_a_jump(step: Array | float, surprise: Array | float, noise: Array | float, output_scale: float) -> Array:
    """Whether a reading has stepped by far more than its noise. Only the part counts that was not predicted."""
    unexplained = np.minimum(np.abs(step), np.abs(surprise)) * (np.sign(step) == np.sign(surprise))
    return unexplained > np.maximum(_JUMP_IN_NOISE * noise, _VISIBLE_MOVE * output_scale)


def jumping_sensors(errors: Errors, record: LoopRecord, model: Model) -> list[Finding]:
    """A reading that steps, from one sample to the next, by far more than the noise or the inputs can explain."""
    findings = []
    steps = np.diff(record.y, axis=0, prepend=np.nan)
    for i, name in enumerate(model.outputs):
        known = np.isfinite(errors.values[:, i] + steps[:, i])
        if np.count_nonzero(known) < _FEWEST_FOR_JUMPS:
            continue
        surprise, step = _without_load(errors.values[known, i]), steps[known, i]

        usual = np.fmax(np.quantile(np.abs(surprise), 0.9) / 1.64, errors.expected[known, i])
        # If the inputs' last moves could have made such a step, it is more likely that the model is off.
        usual = np.maximum(usual, _recent_range(errors.input_terms[known, i].sum(axis=1)) / _JUMP_IN_NOISE)
        if (jumps := is_a_jump(step, surprise, usual, model.scale[model.signals.n_drivers + i])).any():
            worst = np.argmax(np.abs(step) * jumps)
            message = (
                f"{name} jumped by {step[worst]:.3g} {record.when(np.flatnonzero(known)[worst])}, which the inputs "
                "do not explain. Check its sensor and wiring."
            )
            findings.append(Finding("jumping sensor", message, signal=name))
    return findings


def missing_readings(record: LoopRecord, model: Model) -> list[Finding]:
    findings = []
    recent = record.y[-_MISSING_SPAN:]
    was_taken = np.ones(len(recent), bool) if record.time is None else np.isfinite(record.time[-_MISSING_SPAN:])
    for name, lost in zip(model.outputs, np.isnan(recent[was_taken]).sum(axis=0), strict=True):
        if lost > _MISSING_SHARE * _MISSING_SPAN:
            message = f"{name} is missing in {lost} of the last {len(recent)} samples. Check its sensor and connection."
            findings.append(Finding("missing readings", message, signal=name))
    return findings


def _recent_range(values: Array) -> Array:
    """At each sample, the range of the values up to it over as long as a dead time may have grown."""
    padded = np.pad(values, (_LONGEST_LAG, 0), mode="edge")
    return np.ptp(sliding_window_view(padded, _LONGEST_LAG + 1), axis=1)


# --- Actuators, limits and loads

_FOLLOWING_SPAN = 40  # samples; an actuator that only lags catches up within half of them
_FOLLOWING_GAP = 0.1  # of the input's scale
_LIMIT_SPAN = 150  # samples; a large step of the set point may rightly saturate an input for many
_SHARE_AT_INPUT_LIMIT, _SHARE_PAST_OUTPUT_LIMIT = 0.9, 0.25
_LOAD_SPAN, _LASTING = 50, 4  # samples; and for how many such spans a load must have stood, unlike a passing upset
_LARGE_LOAD = 0.3  # of the input's range


def actuators_not_following(record: LoopRecord, model: Model) -> list[Finding]:
    findings = []
    gaps = np.abs(record.u - record.u_commanded)[-_FOLLOWING_SPAN:]
    # The controller asks for no more than one move beyond the applied input, however long that is stuck.
    largest_move = np.minimum(-record.du_bounds[0], record.du_bounds[1])
    tolerance = _FOLLOWING_GAP * model.scale[: model.signals.n_u]
    tolerance = np.where(largest_move > 0, np.minimum(tolerance, largest_move / 2), tolerance)
    for j, name in enumerate(model.inputs):
        is_off = gaps[:, j] > tolerance[j]
        if np.count_nonzero(is_off) > _FOLLOWING_SPAN / 2:
            message = (
                f"{name} does not follow its command: it is off by about {np.median(gaps[is_off, j]):.2g}. "
                "Check the actuator, and whether the loop is in manual."
            )
            findings.append(Finding("actuator", message, signal=name))
    return findings


def at_limits(record: LoopRecord, scale: Array) -> Array:
    """time × (outputs, inputs): −1 near or past the lower limit, 1 for the upper, else 0; NaN if it is not known."""
    values = np.hstack([record.y, record.u])
    lower, upper = (np.r_[sides] for sides in zip(record.y_bounds, record.u_bounds, strict=True))
    nearness = np.r_[0.05 * scale[-record.y.shape[1] :], 0.01 * scale[: record.u.shape[1]]]
    return np.where(np.isfinite(values), 1.0 * (values >= upper - nearness) - (values <= lower + nearness), np.nan)


def inputs_at_limits(record: LoopRecord, model: Model) -> list[Finding]:
    findings = []
    u = at_limits(record[-_LIMIT_SPAN:], model.scale)[:, model.signals.n_y :]
    lower, upper = record.u_bounds
    has_room = (upper > lower) & (not record.is_economic)  # an input that rests there on purpose is no finding
    for side, sign in (("lower", -1), ("upper", 1)):
        counts = (u == sign).sum(axis=0)
        for j in np.flatnonzero(has_room & (counts > _SHARE_AT_INPUT_LIMIT * _LIMIT_SPAN)):
            message = (
                f"{model.inputs[j]} was at its {side} limit in {counts[j]} of the last {len(u)} samples. "
                "The set point may be out of its reach."
            )
            findings.append(Finding("input at a limit", message, signal=model.inputs[j]))
    return findings


def outputs_past_limits(record: LoopRecord, model: Model) -> list[Finding]:
    """An output that rides its limit is measured beyond it half of the time, so the noise is allowed for."""
    findings = []
    y = record.y[-_LIMIT_SPAN:]
    margin = np.maximum(3 * np.sqrt(np.diag(model.noise)), 0.05 * model.scale[model.signals.n_drivers :])
    lower, upper = record.y_bounds
    counts = ((y < lower - margin) | (y > upper + margin)).sum(axis=0)
    for i in np.flatnonzero(counts > _SHARE_PAST_OUTPUT_LIMIT * _LIMIT_SPAN):
        message = (
            f"{model.outputs[i]} was past its limit in {counts[i]} of the last {len(y)} samples. "
            "The inputs may lack the room to keep it."
        )
        findings.append(Finding("output past a limit", message, signal=model.outputs[i]))
    return findings


def load_on_inputs(errors: Errors, model: Model, spans_ago: int = 0) -> Array:
    """Per input: the offset on it that would cause the recent mean of the prediction errors. NaN if there are none."""
    n_u = model.signals.n_u
    recent = errors.values[np.isfinite(errors.values).all(axis=1)][::-1][spans_ago * _LOAD_SPAN :][:_LOAD_SPAN]
    if len(recent) < _LOAD_SPAN:
        return np.full(n_u, np.nan)

    input_scale, output_scale = model.scale[:n_u], model.scale[model.signals.n_drivers :]
    steady_effect = polynomials(model)[1].sum(axis=0)[:, :n_u] * input_scale / output_scale[:, None]
    # Directions in which the inputs have little effect would turn noise into a large load, and are left out.
    return input_scale * np.linalg.lstsq(steady_effect, recent.mean(axis=0) / output_scale, rcond=0.1)[0]


def large_loads(errors: Errors, record: LoopRecord, model: Model) -> list[Finding]:
    findings = []
    lower, upper = record.u_bounds
    loads = np.array([load_on_inputs(errors, model, ago) for ago in range(_LASTING)])
    load = loads[0]
    for j in np.flatnonzero((upper > lower) & (np.sign(load) * loads > _LARGE_LOAD * (upper - lower)).all(axis=0)):
        name = model.inputs[j]
        message = (
            f"The plant behaves as if {name} were {abs(load[j]):.3g} {'higher' if load[j] > 0 else 'lower'} than it "
            f"is, which is {abs(load[j]) / (upper[j] - lower[j]):.0%} of its range. Look for a leak, fouling or drift."
        )
        findings.append(Finding("load", message, signal=name))
    return findings


# --- The size of the prediction errors

_GROWTH_SPAN = 100  # samples over which the size of the errors is taken
_GROWTH = 3.0  # the factor by which it must have grown
_SMOOTHING = 2.0  # the fit's record may be so much smoother than live readings, if a historian has averaged it
_QUANTILE, _NORMAL_QUANTILE = 0.8, 1.28  # 80 % of a normal variable's values lie within 1.28 standard deviations


def grown_errors(errors: Errors, model: Model) -> list[Finding]:
    """Errors of several times their expected size. A quantile measures them, so that a few spikes do not count."""
    findings = []
    for i, name in enumerate(model.outputs):
        known = np.isfinite(errors.values[:, i] + errors.expected[:, i])
        if np.count_nonzero(known) < _GROWTH_SPAN // 2:
            continue
        sizes = np.abs(_without_load(errors.values[known, i])) / errors.expected[known, i] / _NORMAL_QUANTILE
        at_first, growth = np.quantile([sizes[:_GROWTH_SPAN], sizes[-_GROWTH_SPAN:]], _QUANTILE, axis=1)
        if growth > _GROWTH * np.clip(at_first, 1.0, _SMOOTHING):
            message = (
                f"The errors in predicting {name} are {growth:.1f} times as large as the fit leads one to expect. "
                "The plant, its noise or its disturbances have changed: refit."
            )
            findings.append(Finding("prediction errors", message, signal=name, remedy="refit"))
    return findings


def _without_load(errors: Array) -> Array:
    """One output's errors less their running median, which follows a load even where that steps."""
    half_width = 10
    padded = np.pad(errors, half_width, mode="reflect")
    return errors - np.median(sliding_window_view(padded, 2 * half_width + 1), axis=1)


# --- A sustained oscillation that the set point does not ask for

_WAVE_SPANS = (100, 200, 400)  # samples: a short one notices a quick oscillation early, and a long one sees a slow one
_FEWEST_CYCLES = 3.5
_SHARE_OF_VARIANCE = 0.65
_SMALLEST_AMPLITUDE = 0.1  # of the output's scale
_SLOWEST_DECAY = 0.6  # the amplitude in the second half of the span, against that in the first
_UNPREDICTED_SHARE = 0.4  # a loop with a peak sensitivity of 2.5 needs a disturbance of this share of its swing


class _Wave(NamedTuple):
    frequency: float
    """In cycles per sample."""
    amplitude: float


def oscillations(record: LoopRecord, errors: Errors, model: Model) -> list[Finding]:
    findings = []
    for i, name in enumerate(model.outputs):
        spans = [span for span in _WAVE_SPANS if span // 2 < len(record)]
        waves = (_unwanted_wave(record, errors, model, i, slice(-span, None)) for span in spans)
        if wave := next(filter(None, waves), None):
            period = model.signals.dt / wave.frequency
            message = (
                f"{name} oscillates by ±{wave.amplitude:.2g}, with a period of {period:.4g} s. The cause may be "
                "a changed plant, a sticking valve, too tight a tuning, or a disturbance that oscillates."
            )
            findings.append(Finding("oscillation", message, signal=name))
    return findings


def _unwanted_wave(record: LoopRecord, errors: Errors, model: Model, output: int, rows: slice) -> _Wave | None:
    y, y_ref = record.y[rows, output], record.y_ref[rows, output]
    knows_set_point = np.isfinite(y_ref).mean() > 0.9
    wave = _sustained_wave(y - y_ref if knows_set_point else y)
    if wave is None or wave.amplitude < _SMALLEST_AMPLITUDE * model.scale[model.signals.n_drivers + output]:
        return None

    if knows_set_point:
        is_asked_for = _amplitude(y_ref, wave.frequency) > wave.amplitude / 2
    else:
        # A wave that the model predicts from the inputs comes from a set point or a test signal. One that the loop
        # keeps up by itself needs a changed plant or a disturbance, and either shows in the prediction errors.
        error = errors.values[rows, output]
        whole = error + errors.input_terms[rows, output].sum(axis=1)
        is_asked_for = _amplitude(error, wave.frequency) <= _UNPREDICTED_SHARE * _amplitude(whole, wave.frequency)
    return None if is_asked_for else wave


def _sustained_wave(signal: Array) -> _Wave | None:
    """The signal's strongest sine wave, if that makes up most of it, has several cycles, and is not dying away."""
    centred = _centred(signal)
    padded_length = 8 * len(signal)  # for a fine grid of frequencies
    strongest = np.abs(np.fft.rfft(centred, padded_length)).argmax()
    frequency = float(strongest / padded_length)
    if frequency * len(signal) < _FEWEST_CYCLES:
        return None

    first_half, second_half = (_amplitude(half, frequency) for half in np.array_split(signal, 2))
    amplitude = _amplitude(signal, frequency)
    is_dominant = amplitude**2 / 2 > _SHARE_OF_VARIANCE * np.mean(centred**2)
    is_sustained = second_half > _SLOWEST_DECAY * first_half
    return _Wave(frequency, second_half) if is_dominant and is_sustained else None


def _amplitude(signal: Array, frequency: float) -> float:
    phasor = np.exp(-2j * np.pi * frequency * np.arange(len(signal)))
    sides = 1 if frequency == 0.5 else 2  # a wave that alternates at every sample has no mirror image
    return float(sides * abs(_centred(signal) @ phasor) / len(signal))


def _centred(signal: Array) -> Array:
    """The signal less its mean, and 0 where it is missing."""
    known = np.isfinite(signal)
    return np.where(known, signal - signal[known].mean(), 0.0) if known.any() else np.zeros(len(signal))
