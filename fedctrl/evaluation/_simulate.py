"""A controller tried on a simulated plant, or on its own model under the upsets that its log met."""

import copy
import inspect
import math
from contextlib import nullcontext
from dataclasses import dataclass
from time import perf_counter
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fedctrl.base import checks as check
from fedctrl.base import figures
from fedctrl.base.checks import MAX_VALUES, Array, Seed
from fedctrl.base.errors import ArgumentError, DataError
from fedctrl.base.results import Frame, Result, frame
from fedctrl.base.signals import Signals
from fedctrl.control import DeePCController, continued, design_of, rehearsal, steady_state
from fedctrl.data import (
    Dataset,
    System,
    dataset_of,
    disturbance_schedule,
    initial_state,
    repair,
    runs_of,
    sensor_noise,
    windows,
)
from fedctrl.prediction import Model, ModelPredictor, Predictor, checked_predictor, extent_of

_STEPS = 100
_DIVERGED = 1e90
_FEWEST_REPLAYED, _MOST_REPLAYED = 100, 600  # steps
_REPLAY_DIVERGED = 1e6  # times an output's typical size


@dataclass(frozen=True, eq=False, repr=False)
class Run(Result):
    """A closed-loop simulation. Arrays are time × signals."""

    u: Array
    """The controller's inputs."""
    y: Array
    """The plant's true outputs."""
    y_measured: Array
    """The outputs with their noise."""
    y_ref: Array
    """The references."""
    d: Array
    """The measured disturbances."""
    x: Array
    """The plant's states."""
    status: tuple[str, ...]
    """The controller's status at each step."""
    step_time: Array
    """The seconds that each step took the controller."""
    _signals: Signals

    @property
    def time(self) -> Array:
        """The time of each sample."""
        return np.arange(len(self.u)) * self._signals.dt

    def headline(self) -> str:
        return f"{len(self.u)} steps, RMS tracking error {np.sqrt(np.mean((self.y - self.y_ref) ** 2)):.3g}."

    def to_dataset(self) -> Dataset:
        """What a logger would have recorded."""
        return dataset_of([np.hstack([self.u, self.d, self.y_measured])], self._signals, None)

    def to_frame(self) -> Frame:
        """Inputs, disturbances, true outputs, references and status, indexed by time."""
        names = [*self._signals.names, *self._signals.references]
        table = frame(np.hstack([self.u, self.d, self.y, self.y_ref]), self.time, names, by="time")
        table.insert(len(names), "status", self.status, allow_duplicates=True)
        return table

    def draw(self, figure: figures.Figure) -> None:
        signals = self._signals
        top, bottom = figures.panels(figure, 2, sharex=True)
        for name, y, y_ref in zip(signals.outputs, self.y.T, self.y_ref.T, strict=True):
            (line,) = top.plot(self.time, y, label=figures.literal(name))
            top.step(self.time, y_ref, "--", where="post", color=line.get_color(), linewidth=1)
        for name, driver in zip(signals.names, np.hstack([self.u, self.d]).T, strict=False):
            bottom.step(self.time, driver, where="post", label=figures.literal(name))
        top.set(ylabel="outputs (references dashed)")
        bottom.set(ylabel="inputs", xlabel="time")
        figures.legend(top)
        figures.legend(bottom)


def simulate(
    plant: System | Predictor | Model,
    ctrl: DeePCController,
    y_ref: ArrayLike = 0.0,
    steps: int | None = None,
    *,
    x0: ArrayLike | None = None,
    u0: ArrayLike | None = None,
    noise_std: ArrayLike | None = None,
    rng: Seed = None,
    d: ArrayLike | None = None,
    load: ArrayLike | None = None,
    price: ArrayLike | None = None,
    preview: bool = False,
) -> Run:
    """Run `ctrl` on `plant`. The controller starts as after its last ``reset``, and is left as it was found.

    Parameters
    ----------
    plant : System, Predictor or Model
    y_ref, d, load, price
        The references, the measured disturbances, an unmeasured one that is added to the inputs, and the inputs'
        prices: each a scalar, one value per signal, or steps × signals.
    steps
        By default the length of whichever of those varies, or else 100.
    x0, u0
        The plant's first state, and the input that it had before. The state of a predictor or a model is its last
        t_ini samples (inputs, disturbances, outputs), or one at which it rests; by default near its operating point.
    noise_std, rng
        White noise on the measurements, and its seed.
    preview
        Whether the controller is told of future references, disturbances and prices.
    """
    scenario = Scenario(plant, y_ref, steps, x0, u0, noise_std, rng, d, load, price, preview)
    if not callable(getattr(ctrl, "step", None)):
        raise ArgumentError(f"simulate needs a controller with a step method, not a {type(ctrl).__name__}.")
    return scenario.run(ctrl)


class Scenario:
    """The arguments of `simulate`, checked, and the noise drawn. Schedules are steps × the plant's signals."""

    def __init__(
        self,
        plant: Any,
        y_ref: ArrayLike,
        steps: int | None = None,
        x0: ArrayLike | None = None,
        u0: ArrayLike | None = None,
        noise_std: ArrayLike | None = None,
        rng: Seed = None,
        d: ArrayLike | None = None,
        load: ArrayLike | None = None,
        price: ArrayLike | None = None,
        preview: bool = False,
    ) -> None:
        self.plant = plant = _PredictorPlant(plant) if isinstance(plant, Predictor | Model) else plant
        need = "A simulation needs a System, a predictor or a Model"
        check.instance(plant, System | _PredictorPlant, need, "Wrap it: fc.System(model, dt).")
        self.signals = signals = plant.signals
        if isinstance(plant, System):
            self.x0 = initial_state(plant, x0)
        else:
            self.x0 = plant.first_samples(x0).ravel()
            last_u, last_d, _ = np.split(self.x0[-signals.width :], [signals.n_u, signals.n_drivers])
            u0 = last_u if u0 is None else u0
            d = last_d if d is None and signals.n_d else d

        if steps is None:
            steps = _length((y_ref, signals.n_y), (d, signals.n_d), (load, signals.n_u), (price, signals.n_u))
        self.steps = steps = check.count(steps, "steps", most=MAX_VALUES // (signals.width + len(self.x0)))

        def schedule(value: ArrayLike, name: str, size: int) -> Array:
            return check.finite(check.schedule(value, name, steps, size), name)

        self.u0 = None if u0 is None else check.per_signal(u0, "u0", signals.n_u)
        self.y_ref, self.preview = schedule(y_ref, "y_ref", signals.n_y), preview
        self.d = disturbance_schedule(signals, d, steps)
        self.load = schedule(0.0 if load is None else load, "load", signals.n_u)
        self.price = None if price is None else schedule(price, "price", signals.n_u)
        self.noise = sensor_noise(signals, noise_std, steps, rng)

    def run(self, ctrl: Any, plant: Any = None) -> Run:
        """The loop of anything with a `step` method, on the scenario's plant or on a copy of it."""
        plant = plant or self.plant
        if isinstance(plant, System) and type(plant).experiment is not System.experiment:
            plant = _ExperimentPlant(plant, self.x0)
        with rehearsal(ctrl) if isinstance(ctrl, DeePCController) else nullcontext():
            return self._step_through(plant, ctrl)

    def _step_through(self, plant: Any, ctrl: Any) -> Run:
        signals, steps = self.signals, self.steps
        u_order, d_order, y_order = wiring(signals, ctrl)

        # What the controller is told, in its own order. A preview covers its horizon, or else all that is to come.
        told = {"y_ref": self.y_ref[:, y_order]}
        if signals.n_d:
            told["d"] = self.d[:, d_order]
        if self.price is not None:
            told["price"] = self.price[:, u_order]
        horizon = ctrl.predictor.horizon if hasattr(ctrl, "predictor") else steps

        u, y, states = np.empty_like(self.load), np.empty_like(self.y_ref), np.empty((steps, len(self.x0)))
        x, held = self.x0.copy(), np.zeros(signals.n_u) if self.u0 is None else self.u0
        status, step_time = [], np.empty(steps)
        for t, (load, d) in enumerate(zip(self.load, self.d, strict=True)):
            time = t * signals.dt
            measured = plant.output(time, x, np.concatenate([held + load, d])) + self.noise[t]
            if not all(abs(value) < _DIVERGED for value in measured.tolist()):
                raise DataError(f"The loop diverged at step {t}. Log more data, lengthen the horizon, or raise R.")

            given = {name: continued(rows[t:], horizon) if self.preview else rows[t] for name, rows in told.items()}
            if t == 0 and self.u0 is not None and _takes(ctrl.step, "u_applied"):
                given["u_applied"] = held[u_order]
            started = perf_counter()
            command = ctrl.step(measured[y_order], **given)
            step_time[t] = perf_counter() - started
            status.append(getattr(ctrl, "status", "optimal"))

            held = u[t]
            held[u_order] = command
            if not all(map(math.isfinite, held.tolist())):
                raise DataError(f"The controller returned {command!r} at step {t}. It must return finite inputs.")
            drivers = np.concatenate([held + load, d])
            states[t], y[t] = x, plant.output(time, x, drivers)
            x = plant.advance(time, x, drivers)
        return Run(u, y, y + self.noise, self.y_ref, self.d, states, tuple(status), step_time, signals)


def _takes(function: Any, keyword: str) -> bool:
    parameters = inspect.signature(function).parameters.values()
    return any(parameter.name == keyword or parameter.kind is parameter.VAR_KEYWORD for parameter in parameters)


def wiring(plant: Signals, ctrl: Any) -> tuple[Array, Array, Array]:
    """Where the controller's inputs, disturbances and outputs lie among the plant's."""
    controller = ctrl.predictor.signals if isinstance(ctrl, DeePCController) else plant
    # Signals are matched by name only where they are the same ones: a model need not repeat a log's names.
    same_names = set(plant.names) == set(controller.names)
    order = np.array(controller.order_in(plant if same_names else plant.unnamed(), "The plant") or range(plant.width))
    n_u, n_drivers = plant.n_u, plant.n_drivers
    return order[:n_u], order[n_u:n_drivers] - n_u, order[n_drivers:] - n_drivers


def _length(*schedules: tuple[ArrayLike | None, int]) -> int:
    for value, signals in schedules:
        shape = () if value is None else check.numbers(value, "y_ref, d and load").shape
        if (len(shape) == 2 or (len(shape) == 1 and signals == 1)) and shape[0] > 1:
            return shape[0]
    return _STEPS


# --- What can stand for a System: each has its `output` and `advance`


class _PredictorPlant:
    """A predictor's first step as a plant. Its state is the last t_ini samples. `upsets` add to each step's outputs."""

    def __init__(self, source: Predictor | Model, upsets: Array | None = None) -> None:
        source = ModelPredictor(source, 1) if isinstance(source, Model) else checked_predictor(source, "simulate")
        self.predictor, self.signals, self.upsets = source, source.signals, upsets

        # A linear predictor is asked once for its slopes, which makes a step several times quicker.
        self.slopes: Array | None = None
        if source.is_linear:
            centre, scale, _ = extent_of(source)
            size = source.t_ini * self.signals.width + self.signals.n_drivers
            self.origin, steps = np.resize(centre, size), np.resize(scale + np.abs(centre), size)
            probed = self._predicted(self.origin + np.vstack([np.zeros(size), np.diag(steps)]))
            self.at_origin, self.slopes = probed[0], (probed[1:] - probed[0]).T / steps

    def first_samples(self, x0: ArrayLike | None) -> Array:
        """t_ini × signals, from the user's samples; by default at rest near the operating point."""
        predictor, width = self.predictor, self.signals.width
        if x0 is None and self.slopes is not None:
            model = predictor.model_at()
            steady = steady_state(model, np.diag(model.scale[-self.signals.n_y :] ** -2))
            x0 = model.operating_point + model.scale * steady[:, 0]
        samples = check.numbers(extent_of(predictor).centre if x0 is None else x0, "x0")
        if samples.shape == (predictor.t_ini * width,):
            samples = samples.reshape(-1, width)
        if samples.shape not in ((), (width,), (1, width), (predictor.t_ini, width)):
            raise ArgumentError(
                f"For a predictor as the plant, x0 is one sample of {list(self.signals.names)} or the last "
                f"{predictor.t_ini}; its shape is {samples.shape}."
            )
        return check.finite(check.schedule(samples, "x0", predictor.t_ini, width), "x0")

    def output(self, t: float, x: Array, u: Array) -> Array:
        known = np.concatenate([x, u])
        if self.slopes is None:
            y = self._predicted(known[None])[0]
        else:
            y = self.at_origin + self.slopes @ (known - self.origin)
        return y if self.upsets is None else y + self.upsets[round(t / self.signals.dt)]

    def _predicted(self, cases: Array) -> Array:
        """The outputs for cases × [past samples, this sample's drivers]. Those drivers are held over the horizon."""
        t_ini, horizon = self.predictor.t_ini, self.predictor.horizon
        samples = np.hstack([cases, np.zeros((len(cases), self.signals.n_y))]).reshape(len(cases), t_ini + 1, -1)
        return self.predictor.predict_windows(samples[:, np.minimum(np.arange(t_ini + horizon), t_ini)])[:, 0]

    def advance(self, t: float, x: Array, u: Array) -> Array:
        return np.concatenate([x[self.signals.width :], u, self.output(t, x, u)])


class _ExperimentPlant:
    """A System whose `experiment` a subclass has overridden. Each output comes from the whole experiment so far."""

    def __init__(self, system: System, x0: Array) -> None:
        self.system, self.x0 = system, x0
        self.history: list[Array] = []

    def output(self, t: float, x: Array, u: Array) -> Array:
        inputs, d = np.split(np.array([*self.history, u]), [self.system.signals.n_u], axis=1)
        extra = {"d": d} if d.size else {}
        return self.system.experiment(inputs, x0=self.x0, **extra).y[-1]  # type: ignore[arg-type]

    def advance(self, t: float, x: Array, u: Array) -> Array:
        self.history.append(u)
        return np.full_like(x, np.nan)  # an experiment does not show its states


# --- The new loop beside the log


@dataclass(frozen=True, eq=False)
class Replay:
    """Arrays are time × signals."""

    logged: Dataset
    """The stretch of the log that the upsets come from."""
    u: Array
    y: Array
    """As a sensor would show them."""
    y_ref: Array
    """NaN for an output that has no weight, and so no set point."""
    y_bounds: Array
    """2 × outputs."""

    def draw(self, figure: figures.Figure) -> None:
        """A row for each signal, with the log on the left and the simulation on the right, on one scale."""
        logged = self.logged
        names = logged.outputs + logged.inputs
        log_width = max(len(logged) / len(self.y), 0.5)
        panels = figures.panels(
            figure, len(names), 2, height=1.45, sharex="col", sharey="row", width_ratios=(log_width, 1)
        )
        left, right = panels[::2], panels[1::2]
        log_time, time = logged.dt * np.arange(len(logged)), logged.dt * np.arange(len(self.y))
        was, would_be = np.hstack([logged.y, logged.u]), np.hstack([self.y, self.u])

        for row, name in enumerate(names):
            is_output = row < len(logged.outputs)
            style = {"linewidth": 1.1, "drawstyle": "default" if is_output else "steps-post"}
            left[row].plot(log_time, was[:, row], color=figures.MEASURED, **style)
            left[row].set_ylabel(figures.literal(name, 18))
            right[row].plot(time, would_be[:, row], color=figures.FEDERATED, **style)
            if is_output:
                right[row].step(time, self.y_ref[:, row], "--", where="post", color=figures.ALONE, linewidth=1)
                for bound in filter(np.isfinite, self.y_bounds[:, row]):
                    right[row].axhline(bound, color=figures.BASELINE, linestyle=":")

        left[0].set_title("As logged", loc="left", fontsize="medium")
        right[0].set_title("Simulated with this controller", loc="left", fontsize="medium")
        left[-1].set_xlabel("time")
        right[-1].set_xlabel("time")


def replay(ctrl: DeePCController, record: Dataset, set_point: ArrayLike | None = None) -> Replay:
    """From rest at the operating point to `set_point`, and back. By default it is a modest step away.

    An upset is what the model did not predict of a logged sample, one step ahead: sensor noise and unmeasured loads
    alike. Under the logged inputs, the model and its upsets give back the log. Under the controller's inputs, they
    give what would have happened instead. Raises a DataError if that loop diverges.
    """
    predictor = ctrl.predictor
    n_u, n_y, t_ini = len(predictor.inputs), len(predictor.outputs), predictor.t_ini
    rest, nearby = _two_steady_states(ctrl)
    target = nearby[-n_y:] if set_point is None else check.per_signal(set_point, "The set point", n_y)

    logged = max(record.runs, key=len)[-_MOST_REPLAYED:]
    steps = int(np.clip(max(len(logged), 8 * predictor.horizon), _FEWEST_REPLAYED, _MOST_REPLAYED))
    y_ref = np.tile(rest[-n_y:], (steps, 1))
    y_ref[steps // 10 : 6 * steps // 10] = target

    ctrl, past = copy.copy(ctrl), np.tile(rest, (t_ini, 1))
    ctrl.reset(past[:, :n_u], past[:, -n_y:], d_ini=past[:, n_u:-n_y] if logged.disturbances else None)
    plant = _PredictorPlant(predictor, _mirrored(upsets_in(logged, predictor), steps))
    run = Scenario(plant, y_ref, x0=rest, d=_mirrored(logged.d, steps) if logged.disturbances else None).run(ctrl)
    if (np.abs(run.y - rest[-n_y:]) > _REPLAY_DIVERGED * predictor.model_at().scale[-n_y:]).any():
        raise DataError("The loop diverged.")

    has_set_point = design_of(ctrl).weight("Q").diagonal() > 0
    return Replay(logged, run.u, run.y, np.where(has_set_point, y_ref, np.nan), _first_step(ctrl.y_bounds, n_y))


def _first_step(bounds: Any, n_y: int) -> Array:
    """2 × outputs, with NaN for a side that is open."""
    sides = [np.nan if side is None else np.asarray(side, float) for side in bounds or (None, None)]
    return np.array([np.broadcast_to(np.atleast_2d(side)[0], n_y) for side in sides])


def upsets_in(run: Dataset, predictor: Predictor) -> Array:
    """time × outputs: the predictor's errors one step ahead on an unbroken record, about their median."""
    t_ini, depth, n_y = predictor.t_ini, predictor.t_ini + predictor.horizon, len(predictor.outputs)
    if len(run) <= t_ini:
        return np.zeros((1, n_y))
    (repaired,) = repair(runs_of(run), run.signals).runs  # a wrong value is no upset
    cases = windows(np.pad(repaired, [(0, predictor.horizon - 1), (0, 0)], mode="edge"), depth)
    errors = repaired[t_ini:, -n_y:] - predictor.predict_windows(cases.reshape(len(cases), depth, -1))[:, 0]
    return errors - np.median(errors, axis=0)


def _two_steady_states(ctrl: DeePCController) -> tuple[Array, Array]:
    """The steady sample nearest to the operating point, and one with the outputs up to a typical size higher."""
    model = ctrl.predictor.model_at()
    signals = model.signals
    steady = steady_state(model, design_of(ctrl).weight("Q"))
    rest = steady[:, 0]
    change = steady[:, 1 + signals.n_drivers : 1 + signals.width].sum(axis=1)
    change /= max(1.0, 2 * np.abs(change[: signals.n_u]).max())  # no input moves by more than half its typical size
    return model.operating_point + model.scale * rest, model.operating_point + model.scale * (rest + change)


def _mirrored(signal: Array, length: int) -> Array:
    """The signal cut to `length`, or continued to it backwards and forwards in turn, which adds no jumps."""
    there_and_back = np.vstack([signal, signal[::-1]])
    return there_and_back[np.arange(length) % len(there_and_back)]
