"""A controller tried on a simulated plant."""

from __future__ import annotations

from contextlib import nullcontext
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fedctrl.base import checks as check
from fedctrl.base import figures
from fedctrl.base.checks import MAX_VALUES, Array, Seed
from fedctrl.base.errors import ArgumentError, DataError
from fedctrl.base.results import Result
from fedctrl.base.signals import Signals
from fedctrl.control import DeePCController, continued, rehearsal
from fedctrl.data import Dataset, System, dataset_of, disturbance_schedule, initial_state, sensor_noise
from fedctrl.evaluation._plants import ExperimentPlant, Plant, PredictorPlant
from fedctrl.prediction import Model, Predictor

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_STEPS = 100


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

    def to_frame(self) -> pd.DataFrame:
        """Inputs, disturbances, true outputs, references and status, indexed by time."""
        import pandas as pd

        names = [*self._signals.names, *self._signals.references]
        frame = pd.DataFrame(np.hstack([self.u, self.d, self.y, self.y_ref]), pd.Index(self.time, name="time"), names)
        frame.insert(len(names), "status", self.status, allow_duplicates=True)
        return frame

    def draw(self, figure: Figure) -> None:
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
    if not isinstance(plant, System | Predictor | Model):
        raise ArgumentError(
            f"simulate needs a System, a predictor or a Model, not a {type(plant).__name__}. "
            "Wrap it: fc.System(model, dt)."
        )
    if not callable(getattr(ctrl, "step", None)):
        raise ArgumentError(f"simulate needs a controller with a step method, not a {type(ctrl).__name__}.")
    signals = plant.signals
    stepped: Plant
    if isinstance(plant, System):
        x = initial_state(plant, x0)
        stepped = plant if type(plant).experiment is System.experiment else ExperimentPlant(plant, x)
    else:
        stepped = stand_in = PredictorPlant(plant)
        samples = stand_in.first_samples(x0)
        x = samples.ravel()
        u0 = samples[-1, : signals.n_u] if u0 is None else u0
        d = samples[-1, signals.n_u : signals.n_drivers] if d is None and signals.n_d else d

    if steps is None:
        steps = _length((y_ref, signals.n_y), (d, signals.n_d), (load, signals.n_u), (price, signals.n_u))
    steps = check.count(steps, "steps", most=MAX_VALUES // (signals.width + len(x)))

    def schedule(value: ArrayLike, name: str, size: int) -> Array:
        return check.finite(check.schedule(value, name, steps, size), name)

    scenario = _Scenario(
        y_ref=schedule(y_ref, "y_ref", signals.n_y),
        d=disturbance_schedule(signals, d, steps),
        load=schedule(0.0 if load is None else load, "load", signals.n_u),
        price=None if price is None else schedule(price, "price", signals.n_u),
        noise=sensor_noise(signals, noise_std, steps, rng),
        u0=None if u0 is None else check.per_signal(u0, "u0", signals.n_u),
        preview=preview,
    )
    with rehearsal(ctrl) if isinstance(ctrl, DeePCController) else nullcontext():
        return _closed_loop(stepped, signals, x, ctrl, scenario)


class _Scenario(NamedTuple):
    """All that is given. The schedules are steps × signals, in the plant's order."""

    y_ref: Array
    d: Array
    load: Array
    price: Array | None
    noise: Array
    u0: Array | None
    preview: bool


def _closed_loop(plant: Plant, signals: Signals, x: Array, ctrl: Any, scenario: _Scenario) -> Run:
    y_ref, d, load, price, noise, u0, preview = scenario
    # Signals are matched by name only where they are the same ones: a model need not repeat a log's names.
    drivers_in, y_order = _wiring(signals, ctrl.predictor.signals if isinstance(ctrl, DeePCController) else signals)
    u_order, d_order = drivers_in[: signals.n_u], drivers_in[signals.n_u :] - signals.n_u

    def told(schedule: Array, t: int, order: Array) -> Array:
        ahead = continued(schedule[t:], ctrl.predictor.horizon) if preview else schedule[t]
        return ahead[..., order]

    u, y, states = np.empty_like(load), np.empty_like(y_ref), np.empty((len(y_ref), len(x)))
    held = np.zeros(signals.n_u) if u0 is None else u0
    status = []
    for t in range(len(y_ref)):
        time = t * signals.dt
        measured = plant.output(time, x, np.append(held + load[t], d[t])) + noise[t]
        if not np.abs(measured).max() < 1e90:
            raise DataError(f"The loop diverged at step {t}. Log more data, lengthen the horizon, or raise R.")

        extra = {"d": told(d, t, d_order)} if signals.n_d else {}
        if price is not None:
            extra["price"] = told(price, t, u_order)
        if t == 0 and u0 is not None:
            extra["u_applied"] = held[u_order]
        u[t, u_order] = ctrl.step(measured[y_order], y_ref=told(y_ref, t, y_order), **extra)
        status.append(getattr(ctrl, "status", "optimal"))

        held, drivers = u[t], np.append(u[t] + load[t], d[t])
        states[t], y[t] = x, plant.output(time, x, drivers)
        x = plant.advance(time, x, drivers)
    return Run(u, y, y + noise, y_ref, d, states, tuple(status), signals)


def _wiring(plant: Signals, controller: Signals) -> tuple[Array, Array]:
    """Where the controller's drivers and outputs lie among the plant's."""
    same_names = set(plant.names) == set(controller.names)
    order = controller.order_in(plant if same_names else plant.unnamed(), "The plant") or range(plant.width)
    return np.array(order[: plant.n_drivers]), np.array(order[plant.n_drivers :]) - plant.n_drivers


def _length(*schedules: tuple[ArrayLike | None, int]) -> int:
    for value, signals in schedules:
        shape = () if value is None else check.numbers(value, "y_ref, d and load").shape
        if (len(shape) == 2 or (len(shape) == 1 and signals == 1)) and shape[0] > 1:
            return shape[0]
    return _STEPS
