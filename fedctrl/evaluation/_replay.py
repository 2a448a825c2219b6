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
from fedctrl.data import Dataset, repair, runs_of, windows
from fedctrl.evaluation._simulate import PredictorPlant, Scenario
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

    ctrl, past = copy.copy(ctrl), np.tile(rest, (t_ini, 1))
    ctrl.reset(past[:, :n_u], past[:, -n_y:], d_ini=past[:, n_u:-n_y] if logged.disturbances else None)
    plant = PredictorPlant(predictor, _mirrored(upsets_in(logged, predictor), steps))
    run = Scenario(plant, y_ref, x0=rest, d=_mirrored(logged.d, steps) if logged.disturbances else None).run(ctrl)
    if (np.abs(run.y - rest[-n_y:]) > _DIVERGED * predictor.model_at().scale[-n_y:]).any():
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
