"""The next test: what to move, and how far the user allows it to go."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from fedctrl.base import checks as check
from fedctrl.base import figures
from fedctrl.base.checks import Array
from fedctrl.base.errors import ArgumentError, DataError, collected_warnings, warn
from fedctrl.base.parallel import one_blas_thread
from fedctrl.base.results import Result, html_card
from fedctrl.base.signals import Signals
from fedctrl.control import DeePCController, Limit, design_of
from fedctrl.data import Dataset, Summary, as_dataset
from fedctrl.federation import FederatedPredictor
from fedctrl.health import dead_bands
from fedctrl.prediction import HankelPredictor, Model, Predictor
from fedctrl.trust import _criteria as criteria
from fedctrl.trust._laws import PID
from fedctrl.trust._loops import Loops
from fedctrl.trust._plants import OperatingPoint, Plants, is_uncertain
from fedctrl.trust._record import present_controller, under_feedback
from fedctrl.trust._test_signal import Rig, most_telling, wide_band

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_PLANTS = 100
_STEADY = 1e-3  # rad/sample: as slow as a test can be
_FEWEST_SAMPLES, _MOST_SAMPLES = 40, 20_000
_NOISE_PEAK = 3.0  # standard deviations
_LEAST_ROOM = 0.25  # of the allowed deviation
_SIZED_TO = 0.95  # of the allowed deviation, so that a test that goes as expected is not stopped
_CLEARANCE = 1.5  # the least move, over a dead band that the log shows
_LEAST_MOVE = 0.1  # of a signal's typical size: a smaller move may be lost in a dead band that the log did not show
_OPEN = 0.3  # the relative error of the steady gain in its weakest direction, past which the test must show that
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
    hold: int
    """The fewest samples between two changes."""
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

    def to_frame(self) -> pd.DataFrame:
        """One row for each time at which something is to be changed, with the offsets from the values at the start."""
        import pandas as pd

        kind = "set point offset" if self.on == "set point" else "offset"
        time = pd.Index([float(f"{t:.12g}") for t in self.time[self._changes]], name="time")
        return pd.DataFrame(self.signal[self._changes], time, [f"{name} {kind}" for name in self.names])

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


@dataclass(frozen=True, eq=False)
class _Task:
    """What the user allows, in the user's units."""

    signals: Signals
    on: str
    max_deviation: Array
    noise: Array
    """Each output's standard deviation while nothing is moved."""
    max_input_change: Array
    least_move: Array
    """Of each input, to get clear of its dead band."""
    max_samples: int

    @property
    def room(self) -> Array:
        """What the noise leaves of the allowed deviation."""
        return _SIZED_TO * self.max_deviation - _NOISE_PEAK * self.noise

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
    if not isinstance(on, str) or on not in ("auto", "input", "set point"):
        raise ArgumentError(f'on must be "auto", "input" or "set point", not {on!r}.')
    max_samples = check.count(max_samples, "max_samples", _FEWEST_SAMPLES, _MOST_SAMPLES)
    bounds = None
    if isinstance(target, DeePCController):
        target, bounds = target.predictor, design_of(target).limits.get("u_bounds")
    record, model, is_doubted = _what_is_known(target, peers)
    point = None if model is None else OperatingPoint(model.operating_point, model, Plants.of(model, _PLANTS))
    controller = None if record is None else present_controller(record)
    if on == "auto":
        had_a_loop = controller is not None or (record is not None and under_feedback(record).any())
        on = "set point" if had_a_loop or (point is not None and point.runs_away) else "input"
    task = _task(record, model, on, max_deviation, max_input_change, max_samples)

    if point is None or (on == "set point" and controller is None):
        return _blind(task, record)
    if on == "input" and point.runs_away:
        raise DataError('The plant runs away by itself, so it cannot be tested in manual. Use on="set point".')
    if on == "set point" and controller is not None:
        scale, signals = point.model.scale, task.signals
        loop = PID(controller * scale[-signals.n_y :] / scale[: signals.n_u, None])
    else:
        loop = None
    if (tested := _tested(point, loop)) is None:
        return _blind(task, record)

    task = replace(task, noise=_wander(point, loop, max_samples))
    if max_deviation is None:
        task = replace(task, max_deviation=np.maximum(task.max_deviation, 2 * _NOISE_PEAK * task.noise))
    usual_change = task.max_input_change
    if max_input_change is None and on == "input":
        task = replace(task, max_input_change=_further_if_they_cancel(point, usual_change, bounds))
    # A doubted model may be surer than it should be, as when it rests on the peers alone.
    experiment = _most_telling(task, point, tested, may_end_early=not is_doubted)
    return replace(experiment, beyond_the_log=on == "input" and bool((experiment.amplitude > usual_change).any()))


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
    least_move = np.zeros(signals.n_u) if record is None else _CLEARANCE * dead_bands(record)
    return _Task(signals, on, max_deviation, noise, max_input_change, least_move, max_samples)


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


def _tested(point: OperatingPoint, loop: PID | None) -> Plants | None:
    """The plants, or the present loop around them; None if too many of those run away to size a test by them."""
    if loop is None:
        return point.plants
    is_stable = Loops(point.plants, loop).stable
    if is_stable.mean() < 0.5 or not loop.stabilises(point.plants[:1]):
        return None
    return loop.closed_around(point.plants[is_stable])  # the log shows a stable loop, which rules the others out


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


def _most_telling(task: _Task, point: OperatingPoint, tested: Plants, may_end_early: bool) -> Experiment:
    scale, n_u, n_y = point.model.scale, task.signals.n_u, task.signals.n_y
    input_scale, output_scale = scale[:n_u], scale[-n_y:]
    room = np.maximum(task.room, _LEAST_ROOM * task.max_deviation)
    allowed = np.append(task.max_input_change / input_scale, room / output_scale)
    rig = Rig(point, tested, task.on == "input", allowed, task.least_move / input_scale, task.max_samples)
    moved_scale = input_scale if task.on == "input" else output_scale

    scaled = most_telling(rig, may_end_early)
    least = np.maximum(rig.least_move, np.minimum(_LEAST_MOVE, np.abs(scaled).max(axis=0) / 2)) * moved_scale
    while True:
        signal = _clear_of(least, _rounded_down(scaled * moved_scale, 2 + (rig.channels > 1)))
        peaks = rig.peaks(signal / moved_scale)
        excess = (peaks / allowed).max()
        if not excess > 1 + 1e-9:
            break
        scaled = scaled / max(excess, 1.01)  # rounding upsets moves that cancel, and each stage spared other plants
    if not signal.any():
        least = zip(task.signals.inputs, task.least_move, strict=True)
        moves = _listed([f"{name} by {size:.2g}" for name, size in least])
        raise ArgumentError(
            f"To get clear of the dead bands, a test must move {moves}. That is more than max_deviation and "
            "max_input_change allow. Allow more."
        )

    expected = peaks[n_u:] * output_scale + _NOISE_PEAK * task.noise
    if (too_restless := task.room < room).any():
        i = int(too_restless.argmax())
        warn(
            f"Noise and drifting loads alone may move {task.signals.outputs[i]!r} by {_NOISE_PEAK * task.noise[i]:.2g} "
            f"during the test, which leaves little of max_deviation={task.max_deviation[i]:g}. The test is small, and "
            f"its limit is widened to {expected[i] / _SIZED_TO:.3g}. Do not run it if the plant cannot take that."
        )
        task = replace(task, max_deviation=np.where(too_restless, expected / _SIZED_TO, task.max_deviation))
    return task.experiment(signal, expected)


def _clear_of(least: Array, signal: Array) -> Array:
    """The signal without any level, or change of level, that is smaller than the least."""
    signal = np.where(np.abs(signal) < least, 0.0, signal)
    for t in range(1, len(signal)):
        signal[t] = np.where(np.abs(signal[t] - signal[t - 1]) < least, signal[t - 1], signal[t])
    return signal


def _wander(point: OperatingPoint, loop: PID | None, samples: int) -> Array:
    """Each output's standard deviation by the end of a test that moves nothing.

    Under a weak loop, a drifting load makes it several times the noise from one sample to the next.
    """
    model, n_y = point.plants[:1], len(point.noise)
    plant = model if loop is None else loop.closed_around(model)
    entry = np.zeros((*plant.A.shape[:3], n_y))
    # A controller answers the noise in the same sample.
    entry[:, 1] = np.eye(n_y) if loop is None else np.vstack([-loop.taps[0], np.eye(n_y)])
    response = Plants(plant.A, entry, plant.E, plant.grid).pulse_response(samples)[0, :, -n_y:]
    return np.sqrt(np.einsum("tij,jk,tik->i", response, point.noise, response)) * point.model.scale[-n_y:]


def _rounded_down(values: Any, significant: int = 2) -> Any:
    """To a few digits, which an operator can type."""
    digits = significant - 1 - np.floor(np.log10(np.where(values == 0, 1.0, np.abs(values))))
    whole = np.sign(values) * np.floor(np.abs(values) * 10**digits + 1e-9)
    return np.where(digits > 0, whole / 10 ** np.abs(digits), whole * 10 ** np.abs(digits))
