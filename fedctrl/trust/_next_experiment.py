"""The next test: what to move, and how far the user allows it to go."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fedctrl.base import checks as check
from fedctrl.base.checks import Array
from fedctrl.base.errors import ArgumentError, DataError, collected_warnings, warn
from fedctrl.base.parallel import one_blas_thread
from fedctrl.base.signals import Signals
from fedctrl.data import Dataset, Summary, as_dataset
from fedctrl.federation import FederatedPredictor
from fedctrl.prediction import HankelPredictor, Model, Predictor
from fedctrl.trust._experiment import Experiment
from fedctrl.trust._laws import PID
from fedctrl.trust._plants import OperatingPoint, Plants, is_uncertain
from fedctrl.trust._record import present_controller
from fedctrl.trust._test_signal import Rig, most_telling, wide_band

_PLANTS = 100
_FEWEST_SAMPLES, _MOST_SAMPLES = 40, 20_000
_NOISE_PEAK = 3.0  # standard deviations
_LEAST_ROOM = 0.25  # of the allowed deviation
_BLIND_PEAK = 2.0  # of an output under a binary sequence, over its standard deviation
_BLIND_SWING = 1.7  # of an unknown loop's output, over its set point's: it overshoots a full step by 35 %


@dataclass(frozen=True, eq=False)
class _Task:
    """What the user allows, in the user's units."""

    signals: Signals
    on: str
    max_deviation: Array
    noise: Array
    """Each output's standard deviation while nothing is moved."""
    max_input_change: Array
    max_samples: int

    @property
    def room(self) -> Array:
        """What the noise leaves of the allowed deviation."""
        return self.max_deviation - _NOISE_PEAK * self.noise

    def experiment(self, signal: Array, expected: Array | None) -> Experiment:
        def by_output(values: Array) -> dict[str, float]:
            return dict(zip(self.signals.outputs, values.tolist(), strict=True))

        changes = np.flatnonzero(np.diff(signal, axis=0, prepend=np.nan).any(axis=1))
        return Experiment(
            on=self.on,
            names=self.signals.inputs if self.on == "input" else self.signals.outputs,
            signal=check.frozen(signal + 0.0),  # no −0 in the operator's table
            dt=self.signals.dt,
            hold=int(np.diff(changes).min()),
            max_deviation=by_output(self.max_deviation),
            expected_deviation=None if expected is None else by_output(expected),
        )


@one_blas_thread()
def next_experiment(
    target: Dataset | Predictor,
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
        The unit's log and those of similar units. A predictor may stand for both.
    max_deviation
        How far each output may move from where it starts, noise included: a scalar, or one value per output.
        By default twice its standard deviation in the logs, and at least ten times its noise.
    on : "input", "set point" or "auto"
        "auto" moves the set points of the present loop if the log was taken under a PID controller, or if the plant
        does not come to rest by itself. Otherwise it moves the inputs.
    max_samples
        The test is shorter if that teaches enough, and the fit has no doubts about its data.
    max_input_change
        How far each input may move. By default, in a test on the input, half the range that it has in the log.
    """
    if not isinstance(on, str) or on not in ("auto", "input", "set point"):
        raise ArgumentError(f'on must be "auto", "input" or "set point", not {on!r}.')
    max_samples = check.count(max_samples, "max_samples", _FEWEST_SAMPLES, _MOST_SAMPLES)
    record, model, is_doubted = _what_is_known(target, peers)
    controller = None if record is None else present_controller(record)
    if on == "auto":
        drifts = model is not None and _drifts(model, max_samples)
        on = "set point" if controller is not None or drifts else "input"
    task = _task(record, model, on, max_deviation, max_input_change, max_samples)

    if model is None or (on == "set point" and controller is None):
        return _blind(task, record)
    point = OperatingPoint(model.operating_point, model, Plants.of(model, _PLANTS))
    if on == "input" and point.runs_away:
        raise DataError('The plant runs away by itself, so it cannot be tested in manual. Use on="set point".')
    controller = controller if on == "set point" else None
    # A doubted model may be surer than it should be, as when it rests on the peers alone.
    return _most_telling(task, point, controller, may_end_early=not is_doubted) or _blind(task, record)


def _drifts(model: Model, samples: int) -> bool:
    """Whether it integrates or runs away. A resonance does neither, however long it rings."""
    poles = model.poles()
    return bool((np.abs(poles - 1) < 1 / samples).any() or np.abs(poles).max() > 1 + 1 / samples)


def _what_is_known(target: Any, peers: Any) -> tuple[Dataset | None, Model | None, bool]:
    """The unit's own log and a model of known error, either of which may be missing; and whether the fit has doubts."""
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
        return record, model, bool(predictor.doubts)
    if record is None:
        raise ArgumentError("This predictor has no log, and does not say how wrong it may be. Pass the unit's Dataset.")
    return record, None, True


def _fitted(record: Dataset, peers: Any) -> Predictor:
    return FederatedPredictor(record, peers, "auto", 12) if len(peers) else HankelPredictor(record, "auto", 12)


def _task(
    record: Dataset | None, model: Model | None, on: str, deviation: Any, input_change: Any, max_samples: int
) -> _Task:
    if model is not None:
        signals, noise = model.signals, np.sqrt(model.noise.diagonal())
        input_size, output_size = model.scale[: signals.n_u], model.scale[-signals.n_y :]
    else:
        assert record is not None
        signals, output_size = record.signals, record.y.std(axis=0)
        noise = np.median(np.abs(np.diff(record.y, axis=0, prepend=record.y[:1])), axis=0)  # σ, for white noise
    if record is not None:
        input_size = np.ptp(record.u, axis=0) / 2

    if deviation is None:
        deviation = np.maximum(2 * output_size, 10 * noise)
    max_deviation = _sizes(deviation, "max_deviation", signals.outputs)
    if (too_small := max_deviation < (1 + _NOISE_PEAK) * noise).any():
        i = int(too_small.argmax())
        raise ArgumentError(
            f"max_deviation={max_deviation[i]:g} leaves no room for a test: the noise of {signals.outputs[i]!r} alone "
            f"reaches {_NOISE_PEAK * noise[i]:.2g}. Allow at least {_rounded_down(10 * noise[i]):g}."
        )

    if input_change is None and on == "set point":
        max_input_change = np.full(signals.n_u, np.inf)  # the present loop keeps its own limits
    else:
        max_input_change = _sizes(
            input_size if input_change is None else input_change, "max_input_change", signals.inputs
        )
    return _Task(signals, on, max_deviation, noise, max_input_change, max_samples)


def _sizes(value: Any, name: str, names: tuple[str, ...]) -> Array:
    sizes = check.per_signal(value, name, len(names))
    if sizes.min() <= 0:
        raise ArgumentError(
            f"{name} must be above 0, and is {sizes.min():g} for {names[sizes.argmin()]!r}. "
            "Give it a value: a signal that never moved in the log has no default."
        )
    return sizes


# --- Without a model of what is to be moved


def _blind(task: _Task, record: Dataset | None) -> Experiment:
    amplitude = task.max_input_change if task.on == "input" else task.room / _BLIND_SWING
    if task.on == "input" and record is not None:
        # The inputs' spread in the log moved the outputs by no more than theirs.
        room = (task.room / np.maximum(record.y.std(axis=0), 1e-300)).min()
        allowed = room * record.u.std(axis=0) / _BLIND_PEAK
        amplitude = np.where(allowed > 0, np.minimum(amplitude, allowed), amplitude)
    return task.experiment(wide_band(task.max_samples, len(amplitude)) * _rounded_down(amplitude), None)


# --- With one


def _most_telling(
    task: _Task, point: OperatingPoint, controller: Array | None, may_end_early: bool
) -> Experiment | None:
    """None if too many of the plants run away under the present controller to size a test by them."""
    scale, n_u, n_y = point.model.scale, task.signals.n_u, task.signals.n_y
    input_scale, output_scale = scale[:n_u], scale[-n_y:]
    tested = point.plants
    if controller is not None:
        controller = controller * output_scale / input_scale[:, None]
        tested = PID(controller).closed_around(tested)
        is_stable = np.abs(np.linalg.eigvals(tested.transitions())).max(axis=1) < 1
        if not is_stable[0] or is_stable.mean() < 0.5:
            return None
        tested = tested[is_stable]  # the log shows that the present loop is stable, which rules the others out

    task = replace(task, noise=_wander(point, controller, task.max_samples) * output_scale)
    room = np.maximum(task.room, _LEAST_ROOM * task.max_deviation)
    allowed = np.append(task.max_input_change / input_scale, room / output_scale)
    rig = Rig(point, tested, task.on == "input", allowed, task.max_samples)
    scaled = most_telling(rig, may_end_early)
    if scaled is None:
        return None

    moved_scale = input_scale if task.on == "input" else output_scale
    while True:
        signal = _rounded_down(scaled * moved_scale)
        peaks = rig.peaks(signal / moved_scale)
        excess = (peaks / allowed).max()
        if not excess > 1 + 1e-9:
            break
        scaled = scaled / max(excess, 1.01)  # rounding upsets moves that cancel, and each stage spared other plants

    expected = peaks[n_u:] * output_scale + _NOISE_PEAK * task.noise
    if (too_restless := task.room < room).any():
        i = int(too_restless.argmax())
        warn(
            f"Noise and drifting loads alone may move {task.signals.outputs[i]!r} by {_NOISE_PEAK * task.noise[i]:.2g} "
            f"during the test, which leaves little of max_deviation={task.max_deviation[i]:g}. The test is small, and "
            "may still pass that. Allow more if you can."
        )
    return task.experiment(signal, expected)


def _wander(point: OperatingPoint, controller: Array | None, samples: int) -> Array:
    """Each scaled output's standard deviation by the end of a test that moves nothing.

    Under a weak loop, a drifting load makes it several times the noise from one sample to the next.
    """
    model, n_y = point.plants[:1], len(point.noise)
    next_sample = np.zeros_like(model.A)
    next_sample[:, 1] = np.eye(n_y)
    if controller is None:
        from_noise = model.driven_by(next_sample)
    else:
        loop = PID(controller).closed_around(model)
        entry = np.zeros_like(loop.B)
        entry[:, 1] = np.vstack([-controller[0], np.eye(n_y)])  # the controller answers it in the same sample
        from_noise = loop.driven_by(entry)
    response = from_noise.pulse_response(samples)[0, :, -n_y:]
    return np.sqrt(np.einsum("tij,jk,tik->i", response, point.noise, response))


def _rounded_down(values: Any) -> Any:
    """To two digits, which an operator can type."""
    digits = 1 - np.floor(np.log10(np.where(values == 0, 1.0, np.abs(values))))
    whole = np.sign(values) * np.floor(np.abs(values) * 10**digits + 1e-9)
    return np.where(digits > 0, whole / 10 ** np.abs(digits), whole * 10 ** np.abs(digits))
