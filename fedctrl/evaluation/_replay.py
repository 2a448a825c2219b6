"""The new loop beside the log: the controller, simulated on its own model under the upsets that the log met.

An upset is what the model did not predict of a logged sample, one step ahead: sensor noise and unmeasured loads alike.
Adding these errors to the model's predictions gives back the log under the logged inputs. Under the controller's
inputs, it gives what the model says would have happened instead.
"""

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fedctrl.base import checks as check
from fedctrl.base import figures
from fedctrl.base.checks import Array
from fedctrl.base.errors import DataError
from fedctrl.control import DeePCController, design_of, steady_state
from fedctrl.data import Dataset, repair, runs_of
from fedctrl.prediction import Predictor

_FEWEST_STEPS, _MOST_STEPS = 100, 600
_DIVERGED = 1e6  # times an output's typical size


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

    def draw(self, figure: Any) -> None:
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

    Raises a DataError if the loop diverges.
    """
    predictor = ctrl.predictor
    n_u, n_y, t_ini = len(predictor.inputs), len(predictor.outputs), predictor.t_ini
    rest, nearby = _two_steady_states(ctrl)
    target = nearby[-n_y:] if set_point is None else check.per_signal(set_point, "The set point", n_y)

    logged = max(record.runs, key=len)[-_MOST_STEPS:]
    steps = int(np.clip(max(len(logged), 8 * predictor.horizon), _FEWEST_STEPS, _MOST_STEPS))
    y_ref = np.tile(rest[-n_y:], (steps, 1))
    y_ref[steps // 10 : 6 * steps // 10] = target

    # Each row is a sample (inputs, disturbances, outputs). The first t_ini are at rest, and the last only fill windows.
    samples = np.tile(rest, (t_ini + steps + predictor.horizon, 1))
    samples[t_ini:, n_u:-n_y] = _mirrored(logged.d, len(samples) - t_ini)
    upsets = _mirrored(upsets_in(logged, predictor), steps)
    _close_the_loop(copy.copy(ctrl), samples, y_ref, upsets)

    simulated = samples[t_ini : t_ini + steps]
    has_set_point = design_of(ctrl).weight("Q").diagonal() > 0
    y_ref = np.where(has_set_point, y_ref, np.nan)
    return Replay(logged, simulated[:, :n_u], simulated[:, -n_y:], y_ref, _first_step(ctrl.y_bounds, n_y))


def _first_step(bounds: Any, n_y: int) -> Array:
    """2 × outputs, with NaN for a side that is open."""
    sides = [np.nan if side is None else np.asarray(side, float) for side in bounds or (None, None)]
    return np.array([np.broadcast_to(np.atleast_2d(side)[0], n_y) for side in sides])


def upsets_in(run: Dataset, predictor: Predictor) -> Array:
    """time × outputs: the predictor's errors one step ahead on an unbroken record, about their median."""
    t_ini, n_y = predictor.t_ini, len(predictor.outputs)
    if len(run) <= t_ini:
        return np.zeros((1, n_y))
    (repaired,) = repair(runs_of(run), run.signals).runs  # a wrong value is no upset
    samples = np.pad(repaired, [(0, predictor.horizon - 1), (0, 0)], mode="edge")
    windows = np.array([samples[t - t_ini : t + predictor.horizon] for t in range(t_ini, len(run))])
    errors = repaired[t_ini:, -n_y:] - predictor.predict_windows(windows)[:, 0]
    return errors - np.median(errors, axis=0)


def _close_the_loop(ctrl: DeePCController, samples: Array, y_ref: Array, upsets: Array) -> None:
    """Fill in the inputs and outputs of `samples`, after the first t_ini."""
    predictor = ctrl.predictor
    n_u, n_y, t_ini = len(predictor.inputs), len(predictor.outputs), predictor.t_ini
    u, d, y = samples[:, :n_u], samples[:, n_u:-n_y], samples[:, -n_y:]
    farthest = _DIVERGED * predictor.model_at().scale[-n_y:]

    def output_at(t: int) -> Array:
        window = samples[t - t_ini : t + predictor.horizon]
        return predictor.predict_windows(window[None])[0, 0] + upsets[t - t_ini]

    ctrl.reset(u[:t_ini], y[:t_ini], d_ini=d[:t_ini] if d.size else None)
    for t in range(t_ini, t_ini + len(y_ref)):
        u[t] = u[t - 1]  # the sensor is read before the input changes
        measured = output_at(t)
        if not (np.abs(measured - y[0]) < farthest).all():
            raise DataError(f"The loop diverged after {t - t_ini} samples.")
        u[t] = ctrl.step(measured, y_ref[t - t_ini], d=d[t] if d.size else None)
        y[t] = output_at(t)  # which differs from what was measured only under direct feedthrough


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
