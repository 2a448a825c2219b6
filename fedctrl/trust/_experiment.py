"""The next test: what to move, how far, and at what pace."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fedctrl.base import checks as check
from fedctrl.base import figures
from fedctrl.base.checks import Array
from fedctrl.base.errors import ArgumentError, DataError, collected_warnings, warn
from fedctrl.base.figures import Figure
from fedctrl.base.parallel import one_blas_thread
from fedctrl.base.results import Frame, Result, frame, html_card
from fedctrl.control import DeePCController, Limit, design_of
from fedctrl.data import Dataset, Summary, as_dataset, prbs
from fedctrl.federation import FederatedPredictor
from fedctrl.health import dead_bands
from fedctrl.prediction import HankelPredictor, Predictor
from fedctrl.trust import _criteria as criteria
from fedctrl.trust._loops import PID, Loops
from fedctrl.trust._plants import OperatingPoint, drawn_plants, is_uncertain, pulse_response
from fedctrl.trust._record import LogFacts, present_controller, under_feedback

_PLANTS = 100
_FEWEST_SAMPLES, _MOST_SAMPLES = 40, 20_000
_SHORTEST_HOLD = 3  # samples
_NOISE_PEAK = 3.0  # standard deviations
_LEAST_ROOM = 0.25  # of the allowed deviation
_SIZED_TO = 0.95  # of the allowed deviation, so that a test that goes as expected is not stopped
_CLEARANCE = 1.5  # the least move, over a dead band that the log shows
_STEADY = 1e-3  # rad/sample: as slow as a test can be
_OPEN = 0.3  # the relative error of the steady gain in its weakest direction, past which the test must show that

_BLIND_HOLDS = 32
_BLIND_PEAK = 2.0  # of an output under a binary sequence, over its standard deviation
_BLIND_SWING = 1.7  # of an unknown loop's output, over its set point's: it overshoots a full step by 35 %


@dataclass(frozen=True, eq=False, repr=False)
class Experiment(Result):
    """What :func:`next_experiment` proposes. Print it for the instructions, and write its table with :meth:`to_csv`."""

    on: str
    """``"input"`` or ``"set point"``."""
    names: tuple[str, ...]
    """The inputs to move, or the outputs whose set points to move."""
    signal: Array
    """samples × names: what to add to the values that they have at the start."""
    dt: float
    max_deviation: dict[str, float]
    """By output: how far it may move before the test is to be stopped. That lies outside what is expected."""
    expected_deviation: dict[str, float] | None
    """By output: how far it moves on 95 % of the plants that the data allow. None if the data cannot tell."""
    beyond_the_log: bool = False
    """Whether inputs that cancel each other move further than they did in the log."""

    def __len__(self) -> int:
        return len(self.signal)

    @property
    def time(self) -> Array:
        """Of each sample, in the units of `dt`."""
        return self.dt * np.arange(len(self))

    @property
    def hold(self) -> int:
        """The fewest samples between two changes."""
        return int(np.diff(self._changes).min())

    @property
    def amplitude(self) -> Array:
        """For each name, the most that it is moved up or down."""
        return np.abs(self.signal).max(axis=0)

    def headline(self) -> str:
        moves = _listed([f"{name} by up to ±{size:g}" for name, size in zip(self.names, self.amplitude, strict=True)])
        action = "With the present loop running, move the set point of" if self.on == "set point" else "In manual, move"
        return (
            f"{action} {moves}, as the table says. "
            f"It has {len(self._changes)} rows, and takes {len(self)} samples (a time of {len(self) * self.dt:g})."
        )

    def __str__(self) -> str:
        return f"{self.headline()}\n{self._instructions()}\n\n{self.table()}"

    def _repr_html_(self) -> str:
        return html_card("Experiment", f"{self.headline()}\n{self._instructions()}", table=self.to_frame())

    def _instructions(self) -> str:
        if self.expected_deviation is None:
            outlook = "The data cannot tell how far the outputs will move, so watch the first steps."
        else:
            outlook = f"Expect {_deviations(self.expected_deviation)}, if no step is held longer than the table says."
        if self.beyond_the_log:
            outlook += (
                " The inputs nearly cancel each other, so they move further than in the log: change them at the same "
                "moment, and give max_input_change if the actuators lack that room."
            )
        return (
            f"Start at rest, and log all signals throughout. {outlook} "
            f"Stop if an output leaves the allowed range: {_deviations(self.max_deviation)}."
        )

    def to_frame(self) -> Frame:
        """One row for each time at which something is to be changed, with the offsets from the values at the start."""
        kind = "set point offset" if self.on == "set point" else "offset"
        time = [float(f"{t:.12g}") for t in self.time[self._changes]]
        return frame(self.signal[self._changes], time, [f"{name} {kind}" for name in self.names], by="time")

    def draw(self, figure: Figure) -> None:
        panels = figures.panels(figure, len(self.names), height=1.6, sharex=True)
        for panel, name, values in zip(panels, self.names, self.signal.T, strict=True):
            panel.step(self.time, values, where="post", color=figures.FEDERATED)
            panel.set_ylabel(figures.literal(name))
        panels[0].set_title(f"Next experiment: what to add to the {self.on}", fontsize="medium")
        panels[-1].set_xlabel("time")

    @property
    def _changes(self) -> Array:
        return np.flatnonzero(np.diff(self.signal, axis=0, prepend=np.nan).any(axis=1))


def _deviations(by_output: dict[str, float]) -> str:
    return _listed([f"{name} within ±{size:.3g}" for name, size in by_output.items()])


def _listed(items: list[str]) -> str:
    return " and ".join(items) if len(items) < 3 else f"{', '.join(items[:-1])} and {items[-1]}"


@one_blas_thread()
def next_experiment(
    target: Dataset | Predictor | DeePCController,
    peers: Any = (),
    max_deviation: ArrayLike | None = None,
    *,
    on: str = "auto",
    max_samples: int = 400,
    max_input_change: ArrayLike | None = None,
) -> Experiment:
    """The test to run next, so that a controller can be trusted: its signal, size and length.

    The test has a few stages of steps. Each stage takes the pace, and for several loops the direction, that leaves the
    least uncertainty from the steady state up to the loop's crossover. It is as large as 95 % of the plants that the
    data allow can take within `max_deviation`, beside their noise and drift.
    Where the data say nothing of the plant, it is a pseudo-random binary sequence, sized by a rule of thumb.

    Parameters
    ----------
    target, peers
        The unit's log and those of similar units. A predictor may stand for both, or a controller, whose bounds
        on the inputs then count too.
    max_deviation
        How far each output may move from where it starts, noise included: a scalar, or one value per output.
        By default twice its standard deviation in the logs, or more if its noise and drift need that.
    on : "input", "set point" or "auto"
        "auto" moves the set points if the log was taken under a controller, and otherwise the inputs, in manual.
    max_samples
        The test is shorter if that teaches enough, and the fit has no doubts about its data.
    max_input_change
        How far each input may move. By default, in a test on the input, half the range that it has in the log;
        but more for inputs that nearly cancel each other, as long as the data leave their difference open.
    """
    check.choice(on, "on", ("auto", "input", "set point"))
    max_samples = check.count(max_samples, "max_samples", _FEWEST_SAMPLES, _MOST_SAMPLES)
    bounds = None
    if isinstance(target, DeePCController):
        target, bounds = target.predictor, design_of(target).limits.get("u_bounds")
    record, point, is_doubted = _what_is_known(target, peers)
    taps = None if record is None else present_controller(record)
    runs_away = point is not None and point.runs_away
    if on == "auto":
        had_a_loop = taps is not None or (record is not None and under_feedback(record).any())
        on = "set point" if had_a_loop or runs_away else "input"
    allowed = _Allowance(record, point, on, max_deviation, max_input_change)
    if on == "input" and runs_away:
        raise DataError('The plant runs away by itself, so it cannot be tested in manual. Use on="set point".')

    rig = None if point is None else _rig(point, on, taps, max_samples)
    if rig is None:
        return allowed.experiment(_blind(allowed, record, max_samples), None)
    allowed.noise = rig.wander
    if max_deviation is None:
        allowed.deviation = np.maximum(allowed.deviation, 2 * _NOISE_PEAK * allowed.noise)
    if max_input_change is None and on == "input":
        allowed.input_change = _further_if_they_cancel(rig.point, allowed.input_change, bounds)
    # A doubted model may be surer than it should be, as when it rests on the peers alone.
    return _most_telling(rig, allowed, may_end_early=not is_doubted)


def _what_is_known(target: Any, peers: Any) -> tuple[Dataset | None, OperatingPoint | None, bool]:
    """The unit's log and the plants that it allows, either of which may be missing; and whether the fit has doubts."""
    peers = [] if peers is None else list(peers) if not isinstance(peers, dict | Dataset | Summary) else peers
    if isinstance(target, Predictor):
        if len(peers):
            raise ArgumentError("A predictor holds its peers already. Leave peers out, or pass the target's Dataset.")
        predictor, record = target, target.record
    else:
        record = as_dataset(target)
        try:
            with collected_warnings():
                predictor = _fitted(record, peers)
        except DataError:
            if len(peers):
                raise
            return record, None, True  # a log too poor to fit is just what an experiment is for

    model = predictor.model_at()
    if is_uncertain(model) and not any(doubt.grave for doubt in predictor.doubts):
        point = OperatingPoint(model.operating_point, model, drawn_plants(model, _PLANTS, LogFacts()))
        return record, point, bool(predictor.doubts)
    if record is None:
        raise ArgumentError("This predictor has no log, and does not say how wrong it may be. Pass the unit's Dataset.")
    return record, None, True


def _fitted(record: Dataset, peers: Any) -> Predictor:
    return FederatedPredictor(record, peers, "auto", 12) if len(peers) else HankelPredictor(record, "auto", 12)


class _Allowance:
    """What the user allows, or else what the log suggests; in the user's units."""

    noise: Array
    """Each output's standard deviation while nothing is moved."""

    def __init__(self, record: Any, point: OperatingPoint | None, on: str, deviation: Any, input_change: Any) -> None:
        """Either the `record` or the `point` may be None."""
        if point is None:
            self.signals, output_size = record.signals, record.y.std(axis=0)
            self.noise = np.median(np.abs(np.diff(record.y, axis=0, prepend=record.y[:1])), axis=0)  # σ, if it is white
        else:
            self.signals, output_size = point.model.signals, point.output_scale
            self.noise = np.sqrt(point.model.noise.diagonal())
        self.on = on

        deviation = np.maximum(2 * output_size, 10 * self.noise) if deviation is None else deviation
        self.deviation = _sizes(deviation, "max_deviation", self.signals.outputs)
        for name, size, noise in zip(self.signals.outputs, self.deviation, self.noise, strict=True):
            if size < (1 + _NOISE_PEAK) * noise:
                raise ArgumentError(
                    f"max_deviation={size:g} leaves no room for a test: the noise of {name!r} alone reaches "
                    f"{_NOISE_PEAK * noise:.2g}. Allow at least {_rounded_down(10 * noise):g}."
                )

        self.input_change = np.full(self.signals.n_u, np.inf)  # the present loop keeps its own limits
        if input_change is None and on == "input":
            input_change = point.input_scale if record is None and point else np.ptp(record.u, axis=0) / 2
        if input_change is not None:
            self.input_change = _sizes(input_change, "max_input_change", self.signals.inputs)
        self._usual_change = self.input_change
        self.least_move = np.zeros(self.signals.n_u) if record is None else _CLEARANCE * dead_bands(record)
        """Of each input, to get clear of its dead band."""

    @property
    def room(self) -> Array:
        """What the noise leaves of the allowed deviation."""
        return _SIZED_TO * self.deviation - _NOISE_PEAK * self.noise

    def experiment(self, signal: Array, expected: Array | None) -> Experiment:
        outputs, in_manual = self.signals.outputs, self.on == "input"
        return Experiment(
            on=self.on,
            names=self.signals.inputs if in_manual else outputs,
            signal=check.frozen(signal + 0.0),  # no −0 in the operator's table
            dt=self.signals.dt,
            max_deviation=dict(zip(outputs, self.deviation.tolist(), strict=True)),
            expected_deviation=None if expected is None else dict(zip(outputs, expected.tolist(), strict=True)),
            beyond_the_log=in_manual and bool((np.abs(signal) > (1 + 1e-6) * self._usual_change).any()),
        )


def _sizes(value: Any, name: str, names: tuple[str, ...]) -> Array:
    sizes = check.per_signal(value, name, len(names))
    if sizes.min() <= 0:
        raise ArgumentError(
            f"{name} must be above 0, and is {sizes.min():g} for {names[sizes.argmin()]!r}. "
            "Give it a value: a signal that never moved in the log has no default."
        )
    return sizes


def _further_if_they_cancel(point: OperatingPoint, usual: Array, bounds: Limit | None) -> Array:
    """How far the inputs may move, if the data leave an ill-conditioned plant's weak direction open.

    Along it they need to move many times as far as in the log, to move the outputs as much.
    """
    gains = point.plants.response_at(np.array([_STEADY])).to_inputs[:, 0].real
    errors = gains[1:] - gains[0]
    is_each_clear = (np.median(np.linalg.norm(errors, axis=1), axis=0) < _OPEN * np.linalg.norm(gains[0], axis=0)).all()
    relative_errors = np.linalg.norm(np.linalg.pinv(gains[0]) @ errors, 2, axis=(1, 2))
    if not is_each_clear or criteria.quantile(relative_errors, criteria.HIGH) < _OPEN:
        return usual
    weakest = criteria.quantile(np.linalg.svd(gains, compute_uv=False)[:, -1], 1 - criteria.MOST)
    further = point.model.scale[: len(usual)] / weakest
    if bounds is not None:
        start = point.sample[: len(usual)]
        further = np.minimum(further, np.minimum(bounds.upper[0] - start, start - bounds.lower[0]))
    return np.maximum(further, usual)


def _blind(allowed: _Allowance, record: Dataset | None, samples: int) -> Array:
    """Without a model of what is to be moved: a binary sequence, and then a last hold at 0."""
    amplitude = allowed.input_change if allowed.on == "input" else allowed.room / _BLIND_SWING
    if allowed.on == "input" and record is not None:
        # The inputs' spread in the log moved the outputs by no more than theirs.
        safe = (allowed.room / np.maximum(record.y.std(axis=0), 1e-300)).min() * record.u.std(axis=0) / _BLIND_PEAK
        amplitude = np.where(safe > 0, np.minimum(amplitude, safe), amplitude)
    hold = max(samples // _BLIND_HOLDS, _SHORTEST_HOLD)
    moving = (samples // hold - 1) * hold
    sequence = prbs(moving, len(amplitude), hold=hold, rng=0) * _rounded_down(amplitude)
    return np.pad(sequence, [(0, samples - moving), (0, 0)])


def _rounded_down(values: Any, significant: int = 2) -> Any:
    """To a few digits, which an operator can type."""
    digits = significant - 1 - np.floor(np.log10(np.where(values == 0, 1.0, np.abs(values))))
    whole = np.sign(values) * np.floor(np.abs(values) * 10**digits + 1e-9)
    return np.where(digits > 0, whole / 10 ** np.abs(digits), whole * 10 ** np.abs(digits))


# --- With a model: a few stages of steps, each at its own pace and size.
#
# One pace cannot do. Quick steps show the dead time and the lags, and only long ones show the steady gain, whose sign
# decides whether integral action is stable. Coupled loops also have a weak direction, in which the inputs nearly
# cancel. It shows only if they are moved against each other, and by much more than they could be moved alone.

_STAGES = 4  # or two for each loop, if that is more
_PACES = 6  # that are tried for each stage
_GOOD_ENOUGH = 0.02  # a relative error of the frequency response, at which the test may end
_FEW_STEPS = {1: [1], 2: [1, -1], 3: [1, -1, 1], 4: [1, -1, -1, 1]}  # too few to leave to chance
_LEAST_MOVE = 0.1  # of a signal's typical size: a smaller move may be lost in a dead band that the log did not show
_LAG_AT_CROSSOVER = np.radians(150)
_HIGHEST_CROSSOVER, _SLOW = 1.0, 0.002  # rad/sample
_WEAKEST = 0.01  # of the strongest direction's gain: a weaker one is not controlled


def _rig(point: OperatingPoint, on: str, taps: Array | None, samples: int) -> _Rig | None:
    """None if the present loop is unknown, or runs away on too many plants to size a test by them."""
    plants, n_u, n_y = point.plants, len(point.input_scale), len(point.output_scale)
    if on == "input":
        return _Rig(point, PID(np.zeros((1, n_u, n_y)), plants).closed_around(plants), np.eye(n_u)[None], samples)
    if taps is None:
        return None
    law = PID(taps * point.output_scale / point.input_scale[:, None], plants)
    is_stable = Loops(plants, law).stable  # the log shows a stable loop, which rules the others out
    return _Rig(point, law.closed_around(plants[is_stable]), law.taps, samples) if is_stable.mean() >= 0.5 else None


class _Rig:
    """A test of so many samples, tried on the plants that the data allow. All signals are scaled."""

    def __init__(self, point: OperatingPoint, A: Array, taps: Array, samples: int) -> None:
        """The loops are A(q) (u, y) = (taps(q) · the test signal, the one-step errors)."""
        self.point, self.samples = point, samples
        n_u, n_y = len(point.input_scale), len(point.output_scale)
        self._watched = samples + samples // _STAGES  # an output may peak after the test has ended
        responses = pulse_response(A, np.pad(taps, [(0, 0), (0, n_y), (0, 0)])[None], self._watched)
        self.step_response = responses[0].cumsum(axis=0)
        """Of the model, as time × (inputs, outputs) × channels."""
        self._spectra = np.fft.rfft(np.clip(np.nan_to_num(responses), -1e100, 1e100), 2 * self._watched, axis=1)

        to_noise = pulse_response(A[:1], np.eye(n_u + n_y)[None, None, :, n_u:], samples)[0, :, n_u:]
        self.wander = np.sqrt(np.einsum("tij,jk,tik->i", to_noise, point.noise, to_noise)) * point.output_scale
        """In the user's units, each output's standard deviation by the end of a test that moves nothing."""

    @cached_property
    def _error_products(self) -> Array:
        """plants × plants: of the drawn plants' relative errors, from nearly the steady state to the crossover."""
        response, frequencies = self.point.plants.response.to_inputs, self.point.plants.grid.frequencies
        lag = -np.unwrap(np.angle(np.einsum("ij,fij->f", response[0, 0].real, response[0])))
        crossover = frequencies[np.argmax((lag > _LAG_AT_CROSSOVER) | (frequencies > _HIGHEST_CROSSOVER))]
        band = (frequencies <= crossover) & (frequencies >= min(crossover / 10, _SLOW))
        octaves = np.gradient(np.log(frequencies))[band]  # each counts alike, however fine the grid is there
        # Over the model's inverse, so that of several loops the weakest direction counts most.
        relative = np.linalg.pinv(response[0, band], _WEAKEST) @ (response[1:, band] - response[1:, band].mean(axis=0))
        errors = (relative * np.sqrt(octaves / octaves.sum())[:, None, None]).reshape(len(relative), -1)
        return (errors @ errors.conj().T).real

    def effects(self, signal: Array) -> Array:
        """plants × time × (inputs, outputs), from rest."""
        spectra = np.einsum("pfsc,fc->pfs", self._spectra, np.fft.rfft(signal, 2 * self._watched, axis=0))
        return np.fft.irfft(spectra, axis=1)[:, : self._watched]

    def remaining_error(self, logged: Array) -> float:
        """The relative error of the frequency response that would remain after logging these samples of the model.

        Each drawn plant would predict them with some error. Where that error stands out of the noise, the log rules
        the plant out. This is the update of an ensemble Kalman filter, whose members are the plants.
        """
        plants = self.point.plants
        count, lags, n_y = len(plants) - 1, *plants.A.shape[1:3]
        samples = np.pad(logged, [(lags - 1, 0), (0, 0)])
        newest_first = np.hstack([samples[lags - 1 - lag : len(samples) - lag] for lag in range(lags)])
        filters = np.concatenate([-plants.B, plants.A], axis=-1)[1:].transpose(0, 1, 3, 2).reshape(count, -1, n_y)
        misfit = newest_first @ (filters - filters.mean(axis=0)) / np.sqrt(self.point.noise.diagonal().clip(1e-12))
        misfit = misfit.reshape(count, -1)
        left_open = np.linalg.inv(count * np.eye(count) + misfit @ misfit.T)
        return float(np.sqrt(max(np.sum(left_open * self._error_products), 0.0)))


def _most_telling(rig: _Rig, allowed: _Allowance, may_end_early: bool) -> Experiment:
    """Stage by stage, the steps that leave the least uncertainty, as large as is allowed. It ends with a hold at 0."""
    point, n_u, channels = rig.point, allowed.signals.n_u, rig.step_response.shape[-1]
    room = np.maximum(allowed.room, _LEAST_ROOM * allowed.deviation)
    most = np.append(allowed.input_change / point.input_scale, room / point.output_scale)
    # No set point is to lie where the test would have to be stopped; and some input must follow each move.
    scale, largest = (point.input_scale, most[:n_u]) if allowed.on == "input" else (point.output_scale, most[n_u:])
    reach = np.abs(rig.step_response[:, :n_u]).max(axis=0).clip(1e-12)
    least = ((allowed.least_move / point.input_scale)[:, None] / reach).min(axis=0)

    def with_another_stage(signal: Array, start: int, end: int) -> Iterator[tuple[float, Array]]:
        """The signal with each possible stage added, after the error that it would leave."""
        so_far, outputs = rig.effects(signal), rig.step_response[: rig.samples, n_u:] / most[n_u:, None]
        for direction, steps in _possible_stages(outputs, end - start):
            stage = np.pad(np.outer(steps, direction), [(start, rig.samples - end), (0, 0)])
            effects = rig.effects(stage)
            for sign in (1, -1) if start else (1,):
                # The size with which nearly all plants stay within what is allowed.
                by_plant = (most - np.sign(sign * effects) * so_far) / np.abs(effects).clip(1e-12)
                size = np.quantile(by_plant[:, start:].min(axis=1), criteria.LOW, axis=0, method="inverted_cdf").min()
                size = min(size, 1 / np.max(np.abs(direction) / largest))
                if (size * np.abs(direction) > least).any():
                    logged = so_far[0, :end] + sign * size * effects[0, :end]
                    yield rig.remaining_error(logged), signal + sign * size * stage

    length = max((rig.samples - _SHORTEST_HOLD) // max(_STAGES, 2 * channels), 2 * _SHORTEST_HOLD)
    scaled = np.zeros((rig.samples, channels))
    for end in range(length, rig.samples - _SHORTEST_HOLD + 1, length):
        tried = with_another_stage(scaled, end - length, end)
        error, scaled = min(tried, key=lambda candidate: candidate[0], default=(np.inf, scaled))
        if may_end_early and error <= _GOOD_ENOUGH:
            scaled = scaled[: end + _SHORTEST_HOLD]
            break

    # Rounding upsets moves that cancel, and each stage spared other plants. So the whole may have to shrink.
    least = np.maximum(least, np.minimum(_LEAST_MOVE, np.abs(scaled).max(axis=0) / 2))
    while True:
        signal = _clear_of(least * scale, _rounded_down(scaled * scale, 2 + (channels > 1)))
        peaks = np.quantile(np.abs(rig.effects(signal / scale)).max(axis=1), criteria.HIGH, 0, method="inverted_cdf")
        if not (excess := (peaks / most).max()) > 1 + 1e-9:
            return _checked(allowed, signal, peaks[n_u:] * point.output_scale + _NOISE_PEAK * allowed.noise)
        scaled = scaled / max(excess, 1.01)


def _possible_stages(step_response: Array, samples: int) -> Iterator[tuple[Array, Array]]:
    """Each as a way to move the channels together, and as levels of ±1 for so many samples."""
    for hold in np.unique(np.geomspace(_SHORTEST_HOLD, samples, _PACES).astype(int)):
        count = samples // hold
        levels = np.array(_FEW_STEPS[count] if count in _FEW_STEPS else prbs(count, rng=0)[:, 0])
        # From the strongest effect on the outputs at this pace to the weakest.
        for direction in np.linalg.svd(step_response[min(2 * hold, len(step_response) - 1)])[2]:
            yield direction / direction[np.abs(direction).argmax()], levels[np.arange(samples) * count // samples]


def _clear_of(least: Array, signal: Array) -> Array:
    """The signal without any level, or change of level, that is smaller than the least."""
    signal = np.where(np.abs(signal) < least, 0.0, signal)
    for t in range(1, len(signal)):
        signal[t] = np.where(np.abs(signal[t] - signal[t - 1]) < least, signal[t - 1], signal[t])
    return signal


def _checked(allowed: _Allowance, signal: Array, expected: Array) -> Experiment:
    """It must move something, and its stop limits must lie outside what is expected."""
    if not signal.any():
        least = zip(allowed.signals.inputs, allowed.least_move, strict=True)
        moves = _listed([f"{name} by {size:.2g}" for name, size in least])
        raise ArgumentError(
            f"To get clear of the dead bands, a test must move {moves}. That is more than max_deviation and "
            "max_input_change allow. Allow more."
        )
    if (too_restless := allowed.room < _LEAST_ROOM * allowed.deviation).any():
        i = int(too_restless.argmax())
        warn(
            f"Noise and drifting loads alone may move {allowed.signals.outputs[i]!r} by "
            f"{_NOISE_PEAK * allowed.noise[i]:.2g} during the test, which leaves little of "
            f"max_deviation={allowed.deviation[i]:g}. The test is small, and its limit is widened to "
            f"{expected[i] / _SIZED_TO:.3g}. Do not run it if the plant cannot take that."
        )
        allowed.deviation = np.where(too_restless, expected / _SIZED_TO, allowed.deviation)
    return allowed.experiment(signal, expected)
