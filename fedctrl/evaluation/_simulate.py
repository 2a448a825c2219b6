"""A controller tried on a simulated plant."""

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
from fedctrl.control import DeePCController, continued, rehearsal, steady_state
from fedctrl.data import Dataset, System, dataset_of, disturbance_schedule, initial_state, sensor_noise
from fedctrl.prediction import Model, ModelPredictor, Predictor, checked_predictor, extent_of

_STEPS = 100
_DIVERGED = 1e90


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
        self.plant = plant = PredictorPlant(plant) if isinstance(plant, Predictor | Model) else plant
        need = "A simulation needs a System, a predictor or a Model"
        check.instance(plant, System | PredictorPlant, need, "Wrap it: fc.System(model, dt).")
        self.signals = signals = plant.signals
        if isinstance(plant, System):
            self.x0 = initial_state(plant, x0)
        else:
            self.x0 = plant.first_samples(x0).ravel()
            last_u, last_d, _ = np.split(self.x0[-signals.width :], [signals.n_u, signals.n_drivers])
            u0, d = last_u if u0 is None else u0, last_d if d is None and signals.n_d else d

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


class PredictorPlant:
    """A predictor's first step as a plant. Its state is the last t_ini samples. `upsets` add to each step's outputs."""

    def __init__(self, source: Predictor | Model, upsets: Array | None = None) -> None:
        source = ModelPredictor(source, 1) if isinstance(source, Model) else checked_predictor(source, "simulate")
        self.predictor, self.signals, self.upsets = source, source.signals, upsets

    def first_samples(self, x0: ArrayLike | None) -> Array:
        """t_ini × signals, from the user's samples; by default at rest near the operating point."""
        predictor, width = self.predictor, self.signals.width
        if x0 is None and predictor.is_linear:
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
        samples = np.concatenate([x, u, np.zeros(self.signals.n_y)]).reshape(-1, self.signals.width)
        window = continued(samples, self.predictor.t_ini + self.predictor.horizon)
        upset = 0.0 if self.upsets is None else self.upsets[round(t / self.signals.dt)]
        return self.predictor.predict_windows(window[None])[0, 0] + upset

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
