"""What a running controller is handed, checked: samples, a subclass's plans and new predictors. And its fallbacks."""

from __future__ import annotations

import copy
from contextlib import suppress
from typing import Any

import numpy as np

from fedctrl.base import checks as check
from fedctrl.base.checks import Array
from fedctrl.base.errors import ArgumentError, FedctrlError, InfeasibleError, SolverError, collected_warnings, warn
from fedctrl.control._arguments import continued, moved_on
from fedctrl.control._design import Design
from fedctrl.control._frozen_step import linear_matrices
from fedctrl.control._instruments import repaired_forecast
from fedctrl.control._loop import Loop
from fedctrl.control._plan import Plan
from fedctrl.control._setup import Setup
from fedctrl.prediction import Model, Predictor, observer_form, one_step_map

# --- The edges of a step: what it is given, by the user and by a subclass, and what it does where it has no plan.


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


# --- Whether a loop may take a new predictor over.
#
# A new predictor gives a new law. If that law would do much worse than the present one on the plant as it was known,
# then either the plant has changed or the new predictor is wrong. The loop's own recent samples tell which.


_SAME = 0.1  # a difference between two step responses, over their size
_MUCH_WORSE = 3.0  # a ratio of squared errors after a load
_GAINS = 1.0, 1.5  # of the plant: the second asks for the gain margin that a peak sensitivity of 3 leaves
_SAMPLES = 300
_CLEARLY = 1.5  # a ratio of variances of the one-step error
_LEAST_RECORD = 30  # rows

_REMEDY = "Check the log that it learnt from. If the plant has changed, tune and review a new controller for it."


def check_update(old: Predictor, new: Predictor, design: Design, recent: Array) -> None:
    """Refuse a harmful predictor that fits worse than the old one, and warn of one that is not shown to fit better.

    `recent` is the loop's last samples, with NaN for what was missing.
    """
    known = recent[np.isfinite(recent).all(axis=1)]
    at = known[-1] if len(known) else None
    try:
        with collected_warnings():
            before, after = old.model_at(at), new.model_at(at)
            if _respond_alike(before, after, old.horizon):
                return
            designs = design, design.for_predictor(new.signals, new.horizon)
            laws = [linear_matrices(*pair, at) for pair in zip((old, new), designs, strict=True)]
    except FedctrlError:  # there is no linear law to judge, or the set-up will say what is wrong
        return
    errors = np.array([[_error_after_loads(before, gain, law) for gain in _GAINS] for law in laws])
    if not (errors[1] > _MUCH_WORSE * errors[0]).any():
        return

    in_the_loop = (_misfit(after, recent) + 1e-300) / (_misfit(before, recent) + 1e-300)
    if in_the_loop.min() < 1 / _CLEARLY and in_the_loop.max() < _CLEARLY:
        return
    harm = "The new predictor would make the loop much worse, or unstable, on the plant as the present one has it"
    is_noisier = before.noise.any() and (after.noise.diagonal() > _CLEARLY * before.noise.diagonal()).any()
    if in_the_loop.max() >= _CLEARLY or is_noisier:
        evidence = "the loop's recent samples" if in_the_loop.max() >= _CLEARLY else "its own log"
        raise ArgumentError(f"{harm}, and it fits {evidence} less well. It was not taken over. {_REMEDY}")
    warn(f"{harm}, and no recent samples show that it is right. {_REMEDY}")


def _respond_alike(before: Model, after: Model, horizon: int) -> bool:
    """Whether their step responses are so near that the loop will hardly notice, as after most updates."""
    responses, n_u = [], before.signals.n_u
    for model in (before, after):
        A, B, C, D = observer_form(model)
        state, steps = np.zeros((len(A), n_u)), []
        for _ in range(2 * horizon):
            steps.append(C @ state + D[:, :n_u])
            state = A @ state + B[:, :n_u]
        responses.append(np.array(steps) * before.scale[:n_u] / before.scale[-len(C) :, None])
    size, difference = (np.linalg.norm(each, axis=0) for each in (responses[0], responses[1] - responses[0]))
    return bool((difference.max(axis=1) <= _SAME * size.max(axis=1)).all())


def _error_after_loads(plant: Model, gain: float, law: tuple[Array, Array, Array, Array]) -> float:
    """The squared, scaled outputs after a step of a load on each input in turn."""
    (A, B, C, D), (law_A, law_B, law_C, law_D) = observer_form(plant), law
    n_u, n_y = plant.signals.n_u, plant.signals.n_y
    loads, total = np.diag(plant.scale[:n_u]), 0.0
    x, memory, acting = np.zeros((len(A), n_u)), np.zeros((len(law_A), n_u)), np.zeros((n_u, n_u))
    for _ in range(_SAMPLES):
        y = C @ x + D[:, :n_u] @ acting
        total += float(np.sum((y / plant.scale[-n_y:, None]) ** 2))
        if total > 1e30:
            return 1e30
        acting = gain * (law_C @ memory + law_D[:, :n_y] @ y) + loads
        x, memory = A @ x + B[:, :n_u] @ acting, law_A @ memory + law_B[:, :n_y] @ y
    return total


def _misfit(model: Model, samples: Array) -> Array:
    """Each output's variance of the one-step error, which leaves a constant load out. NaN with too few samples."""
    n_y = model.signals.n_y
    if len(samples) > model.order:
        windows = np.lib.stride_tricks.sliding_window_view(samples, (model.order + 1, samples.shape[1]))
        rows = windows.reshape(len(windows), -1)
        rows = rows[np.isfinite(rows).all(axis=1)]
        if len(rows) >= _LEAST_RECORD:
            return np.var(rows[:, -n_y:] - rows[:, :-n_y] @ one_step_map(model)[0].T, axis=0)
    return np.full(n_y, np.nan)
