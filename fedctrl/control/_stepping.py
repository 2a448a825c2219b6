"""The edges of a step: what it is given, by the user and by a subclass, and what it does where it has no plan."""

import copy
from contextlib import suppress
from typing import Any

import numpy as np

from fedctrl.base import checks as check
from fedctrl.base.checks import Array
from fedctrl.base.errors import ArgumentError, InfeasibleError, SolverError, warn
from fedctrl.control._arguments import continued, moved_on
from fedctrl.control._loop import Loop
from fedctrl.control._plan import Plan
from fedctrl.control._readings import repaired_forecast
from fedctrl.control._setup import Setup

# --- What `step` is given by the user, and by a subclass's own methods, checked.


def checked_sample(value: Any, name: str, size: int) -> Array:
    array = check.numbers(value, name)
    if array.size != size or array.ndim > 2:
        raise ArgumentError(f"{name} must be one sample, of {size} values; its shape is {array.shape}.")
    return array.reshape(size)


def step_forecast(loop: Loop, d: Any) -> Array:
    """The user's disturbances as horizon × disturbances."""
    signals, role = loop.dynamics.signals, loop.dynamics.disturbances
    if not signals.n_d:
        raise ArgumentError("d was given, but the data have no disturbances. Log them as Dataset(d=...).")
    if d is None:
        raise ArgumentError(f"step needs d=, the present value or a forecast of {list(signals.disturbances)}.")
    forecast = check.schedule(d, "d", loop.dynamics.horizon, signals.n_d)
    return repaired_forecast(forecast, loop.d, loop.observer.centre[role], loop.observer.max_jump[role])


def kept_references(loop: Loop, y: Array, u_ref: Any) -> tuple[Any, Any]:
    """The last references, moved on by one step. At first 0; or, around an operating point, the present outputs."""
    if loop.references is not None:
        y_kept, u_kept = loop.references[:2]
        return moved_on(y_kept), u_ref if u_ref is not None or u_kept is None else moved_on(u_kept)
    if not loop.dynamics.affine:
        return 0.0, u_ref
    trial = copy.deepcopy(loop.output_check)
    return np.where(trial.believed(y.tolist(), trial.last), y, trial.last), u_ref


def checked_plan(plan: Any, n_u: int, source: str) -> Plan:
    """A plan from a subclass's method."""
    if not isinstance(plan, Plan):
        raise ArgumentError(f"{source} returned a {type(plan).__name__}. It must return the plan.")
    plan.u = np.array(check.numbers(plan.u, "plan.u"))
    if plan.u.ndim != 2 or plan.u.shape[1] != n_u or not len(plan.u):
        raise ArgumentError(f"{source} gave plan.u the shape {plan.u.shape}. It must be horizon × inputs.")
    if not np.isfinite(plan.u).all():
        raise SolverError(f"{source} put NaN or infinity into the plan. Repair it.")
    return plan


def refitted(values: Any, old: int, new: int, direction: int) -> Any:
    """An array of `old` rows, cut or continued to `new`: at its end if `direction` is 1, at its start if −1."""
    if np.ndim(values) != 2 or len(values) != old:
        return values
    return continued(np.asarray(values)[::direction], new)[::direction]


# --- What a step does where it has no plan. The input always keeps its hard limits.


def without_a_measurement(loop: Loop) -> Array:
    return _fall_back(loop, loop.u, loop.rest[:0], "no measurement", "holds the last input")


def without_a_solution(loop: Loop, setup: Setup, error: SolverError) -> Array:
    rest, held = loop.rest[1:].copy(), list(setup.design.held_inputs)
    rest[:, held] = loop.u[held]
    if len(rest):
        return _fall_back(loop, rest[0], rest, error.status, "follows the rest of the last plan")
    if isinstance(error, InfeasibleError) and loop.references is not None:
        # A held input could keep the plant outside its hard limits for ever.
        with suppress(SolverError):
            planner = setup.for_way_back
            planner.take(loop.references)
            planner.caution = loop.caution
            u = planner.plan(loop.vector).u[0]
            return _fall_back(loop, u, rest, error.status, "steers the outputs towards their limits")
    return _fall_back(loop, loop.u, rest, error.status, "holds the last input")


def _fall_back(loop: Loop, u: Array, rest: Array, status: str, action: str) -> Array:
    u = loop.fall_back(u, rest, status)
    # The text does not vary, so that Python shows it once and its registry of warnings does not grow.
    warn(f"The controller has no new plan ({status}), so it {action}, within the limits on the inputs.")
    return u
