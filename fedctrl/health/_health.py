"""A loop's health: each test is applied to its record, in the order in which one fault explains another."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache, partial
from statistics import NormalDist

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from fedctrl.base import figures
from fedctrl.base.checks import Array
from fedctrl.base.findings import Finding, in_columns
from fedctrl.base.results import Frame, Result, frame, html_card
from fedctrl.base.sensors import is_stuck, jump, stretches, stuck_stretches
from fedctrl.base.signals import Signals
from fedctrl.health._record import (
    LARGEST,
    LONGEST_LAG,
    MEMORY,
    VISIBLE_MOVE,
    Errors,
    LoopRecord,
    prediction_errors,
    step_responses,
    sure_move,
)
from fedctrl.health._response import changed_response, estimate_response, explained, sticking_in_loop
from fedctrl.prediction import Model, Predictor, polynomials

FEWEST_SAMPLES = 30
"""No test can say anything of fewer."""

_COLUMNS = "topic", "signal", "message", "refit"
_STRIDE = MEMORY // 8  # samples from one window of a long record to the next
_WITH_THEIR_OWN_TIME = "stuck sensor", "jumping sensor"
_SIGNS_OF_STICKING = "gain", "dead time", "no response", "prediction errors", "oscillation"


@dataclass(frozen=True, repr=False, eq=False)
class Health(Result):
    """What a loop's recent samples say of it. Get one from :attr:`DeePCController.health` or :func:`monitor`."""

    findings: tuple[Finding, ...]
    """What is wrong, each as (topic, signal, message, refit). Faults of the sensors and actuators come first."""
    load: Array
    """Per input, the unmeasured load as an offset on that input; NaN until there are enough samples."""
    model_confirmed: bool
    """Whether the inputs moved enough to test the model's gain and dead time, and these held."""
    _record: LoopRecord
    _signals: Signals
    _scale: Array

    @property
    def ok(self) -> bool:
        """Whether nothing was found."""
        return not self.findings

    @property
    def refit(self) -> bool:
        """Whether the model no longer fits the plant, with no stuck sensor or dead actuator to explain that."""
        return any(finding.refit for finding in self.findings)

    @property
    def samples(self) -> int:
        """How many samples were judged."""
        return len(self._record) if self._record.time is None else int(np.isfinite(self._record.time).sum())

    @property
    def time_at_limits(self) -> dict[tuple[str, str], float]:
        """The share of the time for which each limit was binding, by (signal, "lower" or "upper")."""
        record, signals = self._record, self._signals
        binding = _at_limits(record, self._scale) if record.binding is None else record.binding
        binding = binding[np.isfinite(binding).all(axis=1)]
        return {
            (name, side): float(np.mean(column == sign))
            for name, column in zip(signals.outputs + signals.inputs, binding.T, strict=True)
            for side, sign in (("lower", -1), ("upper", 1))
            if (column == sign).any()
        }

    def headline(self) -> str:
        if self.findings:
            topics = ", ".join(f"{found.topic} ({found.signal})".removesuffix(" ()") for found in self.findings)
            return f"Found in the last {self.samples} samples: {topics}." + " Refit the model." * self.refit
        if self.samples < FEWEST_SAMPLES:
            return f"{self.samples} samples are too few to judge the loop's health."
        if self.model_confirmed:
            return f"Nothing was found in the last {self.samples} samples, and the plant responds as the model says."
        return f"Nothing was found in the last {self.samples} samples, but they hold too few moves to test the model."

    def table(self) -> str:
        shares = ", ".join(f"{name} {side} {share:.1%}" for (name, side), share in self.time_at_limits.items())
        lines = [f"- {finding.message}" for finding in self.findings]
        return "\n".join(lines + [f"Share of the time at each limit: {shares}."] * bool(shares))

    def _repr_html_(self) -> str:
        shares = {f"{name} at its {side} limit": f"{share:.0%}" for (name, side), share in self.time_at_limits.items()}
        return html_card("Health", "\n".join([self.headline(), *(found.message for found in self.findings)]), shares)

    def __str__(self) -> str:
        return super().__str__().rstrip()

    def to_frame(self) -> Frame:
        """One row for each finding."""
        return frame(map(tuple, self.findings), columns=_COLUMNS)

    def draw(self, figure: figures.Figure) -> None:
        """The outputs with their set points, and the inputs with their commands. Each names its findings."""
        record, signals = self._record, self._signals
        time = signals.dt * np.arange(1 - len(record), 1)
        names = signals.outputs + signals.inputs
        actual, wanted = np.hstack([record.y, record.u]), np.hstack([record.y_ref, record.u_commanded])

        panels = figures.panels(figure, len(names), height=1.6, sharex=True)
        for column, (panel, name) in enumerate(zip(panels, names, strict=True)):
            labels = ("measured", "set point") if name in signals.outputs else ("applied", "command")
            panel.plot(time, actual[:, column], color=figures.MEASURED, linewidth=1, label=labels[0])
            if (np.abs(wanted - actual)[:, column] > 0).any():
                panel.plot(time, wanted[:, column], "--", color=figures.FEDERATED, linewidth=1, label=labels[1])
            topics = [finding.topic for finding in self.findings if f", {name}, " in f", {finding.signal}, "]
            panel.set_title(", ".join(topics), loc="left", color=figures.ALONE, fontsize="medium")
            panel.set_ylabel(figures.literal(name))
            figures.legend(panel)
        panels[-1].set_xlabel("time before the newest sample, without the spells in manual")


def diagnose(record: LoopRecord, predictor: Predictor) -> Health:
    """The loop's health, from the last `MEMORY` samples of its record that were not in manual."""
    record = record.without_manual()[-MEMORY:]
    record = record.changed(lambda values: np.where(np.abs(values) < LARGEST, values, np.nan))
    complete = record.samples[np.isfinite(record.samples).all(axis=1)]
    model = predictor.model_at(None if predictor.is_linear or not len(complete) else np.median(complete, axis=0))
    if len(record) < FEWEST_SAMPLES:
        return Health((), np.full(model.signals.n_u, np.nan), False, record, model.signals, model.scale)

    # A frozen reading says nothing of the plant, so the other tests take it for a missing one. Readings that repeat
    # the record's first may be the end of a freeze before it.
    frozen = _frozen_readings(record, predictor, model)
    repeat_the_first = np.logical_and.accumulate(record.y == record.y[0], axis=0)
    trusted = replace(record, y=np.where(frozen | repeat_the_first, np.nan, record.y))
    errors = prediction_errors(trusted.samples, predictor, model)

    # A changed gain or dead time would also look like jumps, larger errors and a load. Those tests get what is left.
    response = estimate_response(errors, record.y_ref, model)
    loads = _loads_on_inputs(errors, model)
    findings = [
        *_stuck_sensors(frozen, record, model),
        *_jumping_sensors(explained(errors, response) if response.has_changed else errors, trusted, model),
        *_missing_readings(record, model),
        *_actuators_not_following(record, model),
        *(changed_response(response, model) if response.has_changed else _grown_errors(errors, model)),
        *_oscillations(trusted, errors, model),
        *_inputs_at_limits(record, model),
        *_outputs_past_limits(trusted, model),
        *(() if response.has_changed else _large_loads(loads, record, model)),
    ]
    model_confirmed = response.is_tested and not response.has_changed
    return Health(in_columns(findings, *_COLUMNS), loads[0], model_confirmed, record, model.signals, model.scale)


def diagnose_throughout(record: LoopRecord, predictor: Predictor) -> Health:
    """The health at the end of a long record, together with what was wrong at earlier times in it."""
    record = record.without_manual()
    newest = diagnose(record, predictor)
    findings = {(found.topic, found.signal): found for found in newest.findings}
    sightings = defaultdict(list)
    for stop in range(len(record) - _STRIDE, FEWEST_SAMPLES, -_STRIDE):
        for found in diagnose(record[:stop], predictor).findings:
            sightings[found.topic, found.signal].append((stop, found))

    for key, seen in sightings.items():
        stop, found = seen[len(seen) // 2]
        if found.topic in _WITH_THEIR_OWN_TIME:
            findings.setdefault(key, found)
        elif len(seen) > 1:  # among so many windows, one may show anything by chance
            # If the newest samples confirm the model, an earlier misfit has passed.
            remedy = "" if found.refit and newest.model_confirmed else found.remedy
            findings.setdefault(
                key, replace(found, message=f"Seen {record.when(stop - 1)}: {found.message}", remedy=remedy)
            )

    # A valve that sticks makes the model look wrong, and the loop swing.
    valves = in_columns(sticking_in_loop(record, predictor.model_at()), *_COLUMNS)
    others = [found for found in findings.values() if not (valves and found.topic in _SIGNS_OF_STICKING)]
    return replace(newest, findings=(*valves, *others), _record=record)


# --- Sensors, and the size of the prediction errors

_JUMP_IN_NOISE = 8.0  # standard deviations of the prediction errors
_FEWEST_FOR_JUMPS = 40  # samples
_MISSING_SPAN, _MISSING_SHARE = 100, 0.2
_GROWTH_SPAN, _GROWTH = 100, 3.0  # samples over which the errors' size is taken, and by what factor it must have grown
_SMOOTHING = 2.0  # the fit's record may be so much smoother than live readings, if a historian has averaged it


def _frozen_readings(record: LoopRecord, predictor: Predictor, model: Model) -> Array:
    """time × outputs: marks the stretches in which a reading stands exactly still, though it should have moved."""
    drivers, responses = np.hstack([record.u, record.d]), cache(partial(step_responses, model))
    output_scale = model.scale[model.signals.n_drivers :]

    def expected_move(i: int, start: int, stop: int) -> float:
        return sure_move(drivers[:stop], start, responses()[:, i], output_scale[i], record.y[: start + 1, i])

    frozen = np.zeros(record.y.shape, bool)
    for i, readings in enumerate(record.y.T):
        for start, stop in stuck_stretches(readings, partial(expected_move, i)):
            frozen[start:stop, i] = True

        # If it has never moved in this record, the fit's own record tells how it used to. A simulation without noise
        # stands still as well, but on its set point.
        known = np.isfinite(readings)
        is_on_set_point = abs(readings[-1] - record.y_ref[-1, i]) < 1e-6 * output_scale[i]
        if predictor.record is not None and len(np.unique(readings[known])) == 1 and not is_on_set_point:
            frozen[known, i] = is_stuck(predictor.record.y[:, i], int(known.sum()), expected_move(i, 0, len(record)))
    return frozen


def _stuck_sensors(frozen: Array, record: LoopRecord, model: Model) -> Iterator[Finding]:
    for i, name in enumerate(model.outputs):
        for start, stop in stretches(frozen[:, i])[-1:]:
            message = stuck_report(name, record.y[start, i], f"{stop - start} samples, starting {record.when(start)}")
            yield Finding("stuck sensor", message, signal=name, remedy="repair")


def stuck_report(name: str, reading: float, duration: str) -> str:
    return (
        f"{name} stood at exactly {reading:.6g} for {duration}, in which time it should have moved. "
        "Check its sensor: the controller cannot see what the plant does."
    )


def least_jump(noise: Array | float, output_scale: float) -> Array:
    """From which size on a reading's jump is no noise, and matters."""
    return np.maximum(_JUMP_IN_NOISE * noise, VISIBLE_MOVE * output_scale)


def _jumping_sensors(errors: Errors, record: LoopRecord, model: Model) -> Iterator[Finding]:
    """A reading that steps, from one sample to the next, by far more than the noise or the inputs can explain."""
    steps = np.diff(record.y, axis=0, prepend=np.nan)
    for i, name in enumerate(model.outputs):
        rows = np.flatnonzero(np.isfinite(errors.values[:, i] + steps[:, i]))
        if len(rows) < _FEWEST_FOR_JUMPS:
            continue
        y, step, surprise = record.y[rows, i], steps[rows, i], _without_load(errors.values[rows, i])
        noise = np.fmax(_standard_deviation(surprise, 0.9), errors.expected[rows, i])

        # If the inputs' last moves could have made such a step, it is more likely that the model is off.
        by_inputs = np.pad(errors.input_terms[rows, i].sum(axis=1), (LONGEST_LAG, 0), mode="edge")
        by_moves = np.ptp(sliding_window_view(by_inputs, LONGEST_LAG + 1), axis=1)
        least = np.maximum(least_jump(noise, model.scale[model.signals.n_drivers + i]), by_moves)
        if (jumps := jump(y, y - step, y - surprise) > least).any():
            worst = np.argmax(np.abs(step) * jumps)
            message = (
                f"{name} jumped by {step[worst]:.3g} {record.when(rows[worst])}, which the inputs do not explain. "
                "Check its sensor and wiring."
            )
            yield Finding("jumping sensor", message, signal=name)


def _missing_readings(record: LoopRecord, model: Model) -> Iterator[Finding]:
    recent = record[-_MISSING_SPAN:]
    taken = recent.y if recent.time is None else recent.y[np.isfinite(recent.time)]
    for name, lost in zip(model.outputs, np.isnan(taken).sum(axis=0), strict=True):
        if lost > _MISSING_SHARE * _MISSING_SPAN:
            message = f"{name} is missing in {lost} of the last {len(recent)} samples. Check its sensor and connection."
            yield Finding("missing readings", message, signal=name)


def _grown_errors(errors: Errors, model: Model) -> Iterator[Finding]:
    """Errors of several times their expected size."""
    for i, name in enumerate(model.outputs):
        known = np.isfinite(errors.values[:, i] + errors.expected[:, i])
        if np.count_nonzero(known) < _GROWTH_SPAN // 2:
            continue
        sizes = _without_load(errors.values[known, i]) / errors.expected[known, i]
        at_first, growth = (_standard_deviation(part, 0.8) for part in (sizes[:_GROWTH_SPAN], sizes[-_GROWTH_SPAN:]))
        if growth > _GROWTH * np.clip(at_first, 1.0, _SMOOTHING):
            message = (
                f"The errors in predicting {name} are {growth:.1f} times as large as the fit leads one to expect. "
                "The plant, its noise or its disturbances have changed: refit."
            )
            yield Finding("prediction errors", message, signal=name, remedy="refit")


def _standard_deviation(errors: Array, share: float) -> float:
    """That of normal errors, from the size within which this share of them lies. A few spikes do not count."""
    return float(np.quantile(np.abs(errors), share)) / NormalDist().inv_cdf((1 + share) / 2)


def _without_load(errors: Array) -> Array:
    """One output's errors less their running median, which follows a load even where that steps."""
    half_width = 10
    padded = np.pad(errors, half_width, mode="reflect")
    return errors - np.median(sliding_window_view(padded, 2 * half_width + 1), axis=1)


# --- Actuators, limits and loads

_FOLLOWING_SPAN = 40  # samples; an actuator that only lags catches up within half of them
_FOLLOWING_GAP = 0.1  # of the input's scale
_LIMIT_SPAN = 150  # samples; a large step of the set point may rightly saturate an input for many
_SHARE_AT_INPUT_LIMIT, _SHARE_PAST_OUTPUT_LIMIT = 0.9, 0.25
_LOAD_SPAN, _LASTING = 50, 4  # samples; and for how many such spans a load must have stood, unlike a passing upset
_LARGE_LOAD = 0.3  # of the input's range


def _actuators_not_following(record: LoopRecord, model: Model) -> Iterator[Finding]:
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
            yield Finding("actuator", message, signal=name)


def _at_limits(record: LoopRecord, scale: Array) -> Array:
    """time × (outputs, inputs): −1 near or past the lower limit, 1 for the upper, else 0; NaN if it is not known."""
    values = np.hstack([record.y, record.u])
    lower, upper = (np.r_[sides] for sides in zip(record.y_bounds, record.u_bounds, strict=True))
    nearness = np.r_[0.05 * scale[-record.y.shape[1] :], 0.01 * scale[: record.u.shape[1]]]
    return np.where(np.isfinite(values), 1.0 * (values >= upper - nearness) - (values <= lower + nearness), np.nan)


def _inputs_at_limits(record: LoopRecord, model: Model) -> Iterator[Finding]:
    u = _at_limits(record[-_LIMIT_SPAN:], model.scale)[:, model.signals.n_y :]
    lower, upper = record.u_bounds
    has_room = (upper > lower) & (not record.is_economic)  # an input that rests there on purpose is no finding
    for side, sign in (("lower", -1), ("upper", 1)):
        counts = (u == sign).sum(axis=0)
        for j in np.flatnonzero(has_room & (counts > _SHARE_AT_INPUT_LIMIT * _LIMIT_SPAN)):
            message = (
                f"{model.inputs[j]} was at its {side} limit in {counts[j]} of the last {len(u)} samples. "
                "The set point may be out of its reach."
            )
            yield Finding("input at a limit", message, signal=model.inputs[j])


def _outputs_past_limits(record: LoopRecord, model: Model) -> Iterator[Finding]:
    """An output that rides its limit is measured beyond it half of the time, so the noise is allowed for."""
    y = record.y[-_LIMIT_SPAN:]
    margin = np.maximum(3 * np.sqrt(np.diag(model.noise)), 0.05 * model.scale[model.signals.n_drivers :])
    lower, upper = record.y_bounds
    counts = ((y < lower - margin) | (y > upper + margin)).sum(axis=0)
    for i in np.flatnonzero(counts > _SHARE_PAST_OUTPUT_LIMIT * _LIMIT_SPAN):
        message = (
            f"{model.outputs[i]} was past its limit in {counts[i]} of the last {len(y)} samples. "
            "The inputs may lack the room to keep it."
        )
        yield Finding("output past a limit", message, signal=model.outputs[i])


def _loads_on_inputs(errors: Errors, model: Model) -> Array:
    """spans × inputs, newest first: the offset on each that would cause the errors' mean. NaN before the record."""
    n_u, n_y = model.signals.n_u, model.signals.n_y
    known = errors.values[np.isfinite(errors.values).all(axis=1)][::-1]
    unknown = np.full((_LASTING * _LOAD_SPAN, n_y), np.nan)
    means = np.vstack([known, unknown])[: len(unknown)].reshape(_LASTING, _LOAD_SPAN, n_y).mean(axis=1)

    input_scale, output_scale = model.scale[:n_u], model.scale[-n_y:]
    steady_effect = polynomials(model)[1].sum(axis=0)[:, :n_u] * input_scale / output_scale[:, None]
    # Directions in which the inputs have little effect would turn noise into a large load, and are left out.
    return input_scale * (means / output_scale @ np.linalg.pinv(steady_effect, 0.1).T)


def _large_loads(loads: Array, record: LoopRecord, model: Model) -> Iterator[Finding]:
    load, span = loads[0], record.u_bounds[1] - record.u_bounds[0]
    for j in np.flatnonzero((span > 0) & (np.sign(load) * loads > _LARGE_LOAD * span).all(axis=0)):
        name = model.inputs[j]
        message = (
            f"The plant behaves as if {name} were {abs(load[j]):.3g} {'higher' if load[j] > 0 else 'lower'} than it "
            f"is, which is {abs(load[j]) / span[j]:.0%} of its range. Look for a leak, fouling or drift."
        )
        yield Finding("load", message, signal=name)


# --- A sustained oscillation that the set point does not ask for

_WAVE_SPANS = (100, 200, 400)  # samples: a short one notices a quick oscillation early, and a long one sees a slow one
_FEWEST_CYCLES = 3.5
_SHARE_OF_VARIANCE = 0.65
_SMALLEST_AMPLITUDE = 0.1  # of the output's scale
_SLOWEST_DECAY = 0.6  # the amplitude in the second half of the span, against that in the first
_UNPREDICTED_SHARE = 0.4  # a loop with a peak sensitivity of 2.5 needs a disturbance of this share of its swing


def _oscillations(record: LoopRecord, errors: Errors, model: Model) -> Iterator[Finding]:
    for i, name in enumerate(model.outputs):
        for span in (span for span in _WAVE_SPANS if span // 2 < len(record)):
            y, y_ref, error = record.y[-span:, i], record.y_ref[-span:, i], errors.values[-span:, i]
            knows_set_point = np.isfinite(y_ref).mean() > 0.9
            frequency, amplitude = _sustained_wave(y - y_ref if knows_set_point else y)
            if amplitude < _SMALLEST_AMPLITUDE * model.scale[model.signals.n_drivers + i]:
                continue

            if knows_set_point:
                is_asked_for = _amplitude(y_ref, frequency) > amplitude / 2
            else:
                # A wave that the model predicts from the inputs comes from a set point or a test signal. One that the
                # loop keeps up by itself needs a changed plant or a disturbance, and either shows in the errors.
                whole = error + errors.input_terms[-span:, i].sum(axis=1)
                is_asked_for = _amplitude(error, frequency) <= _UNPREDICTED_SHARE * _amplitude(whole, frequency)
            if not is_asked_for:
                message = (
                    f"{name} oscillates by ±{amplitude:.2g}, with a period of {model.signals.dt / frequency:.4g} s. "
                    "The cause may be a changed plant, a sticking valve, too tight a tuning, or a disturbance that "
                    "oscillates."
                )
                yield Finding("oscillation", message, signal=name)
                break


def _sustained_wave(signal: Array) -> tuple[float, float]:
    """The strongest sine wave's frequency, in cycles per sample, and its amplitude.

    The amplitude is 0 unless the wave makes up most of the signal, has several cycles, and is not dying away.
    """
    centred = _centred(signal)
    padded_length = 8 * len(signal)  # for a fine grid of frequencies
    frequency = float(np.abs(np.fft.rfft(centred, padded_length)).argmax() / padded_length)
    first_half, second_half = (_amplitude(half, frequency) for half in np.array_split(signal, 2))
    has_cycles = frequency * len(signal) >= _FEWEST_CYCLES
    is_dominant = _amplitude(signal, frequency) ** 2 / 2 > _SHARE_OF_VARIANCE * np.mean(centred**2)
    is_sustained = second_half > _SLOWEST_DECAY * first_half
    return frequency, second_half if has_cycles and is_dominant and is_sustained else 0.0


def _amplitude(signal: Array, frequency: float) -> float:
    phasor = np.exp(-2j * np.pi * frequency * np.arange(len(signal)))
    sides = 1 if frequency == 0.5 else 2  # a wave that alternates at every sample has no mirror image
    return float(sides * abs(_centred(signal) @ phasor) / len(signal))


def _centred(signal: Array) -> Array:
    """The signal less its mean, and 0 where it is missing."""
    known = np.isfinite(signal)
    return np.where(known, signal - signal[known].mean(), 0.0) if known.any() else np.zeros(len(signal))
