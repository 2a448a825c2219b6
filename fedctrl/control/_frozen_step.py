"""The whole of `step` as arrays, for what analyses or exports a controller; and as a block of python-control."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from fedctrl.base.checks import Array
from fedctrl.base.errors import ArgumentError, collected_warnings, warn
from fedctrl.base.linalg import RANK_TOLERANCE
from fedctrl.base.parallel import one_blas_thread
from fedctrl.base.signals import Signals
from fedctrl.control._design import Design, stated
from fedctrl.control._dynamics import Dynamics
from fedctrl.control._formulation import formulate
from fedctrl.control._law import Law, condense
from fedctrl.control._loop import Loop, Memory
from fedctrl.control._observer import Observer, observer_of
from fedctrl.control._trajectories import required_hankel
from fedctrl.prediction import Model, ModelPredictor, Predictor, extent_of


@dataclass(frozen=True, eq=False)
class FrozenStep:
    model: Model
    observer: Observer
    law: Law


class Feedback(NamedTuple):
    """The first input where no limit is active, in the user's units and in deviations from a steady state:

    u = on_state · [t_ini past samples, this sample, load] + on_disturbances · d + on_references · y_ref
    """

    on_state: Array
    on_disturbances: Array
    on_references: Array


@one_blas_thread()
def frozen_step(predictor: Predictor, design: Design, at: Array | None = None) -> FrozenStep:
    """What `step` does. Under a nonlinear predictor, it is what `step` does near a plant at rest at the sample `at`."""
    dynamics = Dynamics(predictor)
    if design.regularizer:
        required_hankel(dynamics)
    statement, observer = stated(design.all_terms(), dynamics), observer_of(dynamics, design)
    if not dynamics.is_linear:
        # The running loop has one statement and one estimator for its whole range, and no cost for uncertainty.
        knows_scale = extent_of(predictor).is_known
        local = ModelPredictor(predictor.model_at(at), predictor.horizon, affine=True, knows_scale=knows_scale)
        dynamics = Dynamics(local)
        design = replace(design, regularizer=False)
        plain = observer_of(dynamics, replace(design, estimator=None))
        observer = replace(
            observer,
            one_step=plain.one_step,
            direct=plain.direct,
            first_input=plain.first_input,
            centre=plain.centre,
            max_jump=plain.max_jump,
        )
    problem = formulate(statement, dynamics, design, running=True)
    return FrozenStep(dynamics.model, observer, condense(problem, dynamics, design)[0])


def feedback_of(law: Law) -> Feedback:
    """Limits are taken to be inactive, but equalities other than those of the controller's bounds are kept."""
    if law.nonnegative:
        raise ArgumentError("Under Lasso the law is not linear, even without bounds. Use to_iosystem instead.")
    variables, n_u = len(law.P), len(law.input_scale)
    gain = np.hstack([law.state_gain[:, :-1], law.held_reference_gain()[:, 1:]])
    optimum = gain[:variables]

    is_equality = np.zeros(len(law.A), bool)
    for section in law.limits.sections:
        if section.name is None and not section.soft and not section.on_variables:
            is_equality[section.rows] = section.lower == section.upper
    if is_equality.any():
        # The cheapest δ with A δ = −values.
        A, values = law.A[is_equality], gain[variables:][is_equality]
        directions = np.linalg.solve(law.P, A.T)
        delta = -directions @ np.linalg.pinv(A @ directions, RANK_TOLERANCE**1.5) @ values
        if (np.abs(A @ delta + values).max(axis=0) > 1e-5 * np.abs(gain).max(axis=0)).any():
            raise ArgumentError("The terminal equality cannot be met from every window. Lengthen the horizon.")
        optimum = optimum + delta

    first_input = law.input_scale[:, None] * optimum[:n_u]
    state_size, n_d = law.state_gain.shape[1] - 1, law.columns.d.shape[1]
    return Feedback(*np.split(first_input, [state_size, state_size + n_d], axis=1))


# --- A controller as a python-control block.


_FIXED_FIELDS = (
    "samples",
    "load",
    "filled",
    "has_input",
    "errors_seen",
    "missing",
    "output_check",
    "input_check",
    "command",
    "actuators",
)


def block(step: Callable[..., Array], current_loop: Callable[[], Loop], name: str | None) -> Any:
    """`step` belongs to a controller that has just been reset and serves this block alone.

    python-control calls the output function several times a step, so all memory lies in the block's state.
    """
    import control

    dynamics, fresh = current_loop().dynamics, current_loop().memory()
    signals, horizon = dynamics.signals, dynamics.horizon
    plan_shape = horizon, signals.n_u + (0 if dynamics.is_linear else signals.n_y)

    # The cache also makes repeated calls agree to the last bit, which the search for algebraic loops insists on.
    @lru_cache(maxsize=8)
    def advance(state: bytes, inputs: bytes) -> tuple[Array, Array, list[str]]:
        x = np.frombuffer(state)
        y, y_ref, d = np.split(np.frombuffer(inputs), [signals.n_y, 2 * signals.n_y])
        has_started = x[0]
        current_loop().recall(_unpacked(x, fresh, plan_shape) if has_started else fresh)
        with collected_warnings() as messages:
            u = step(y, y_ref=y_ref, d=d) if len(d) else step(y, y_ref=y_ref)
        return _packed(current_loop().memory(), plan_shape), u, messages

    def update(t: float, x: Array, inputs: Array, params: Any) -> Array:
        state, _, messages = advance(np.asarray(x, float).tobytes(), np.asarray(inputs, float).tobytes())
        for message in messages:  # only here are the inputs the true ones
            warn(message)
        return state.copy()

    def output(t: float, x: Array, inputs: Array, params: Any) -> Array:
        return advance(np.asarray(x, float).tobytes(), np.asarray(inputs, float).tobytes())[1].copy()

    return control.nlsys(update, output, states=len(_packed(fresh, plan_shape)), name=name, **_labels(signals))


def _packed(memory: Memory, plan_shape: tuple[int, int]) -> Array:
    """[1, the steps left of the plan, whether its outputs are known, the fields of fixed size, the plan]."""
    known = memory.rest if memory.guess is None else memory.guess
    plan = np.zeros(plan_shape)
    plan[: len(known), : known.shape[1]] = known
    fields = [getattr(memory, name) for name in _FIXED_FIELDS]
    return np.concatenate([1.0, len(memory.rest), memory.guess is not None, *fields, plan], axis=None)


def _unpacked(x: Array, like: Memory, plan_shape: tuple[int, int]) -> Memory:
    steps_left, has_guess = int(x[1]), bool(x[2])
    shapes = [np.shape(getattr(like, name)) for name in _FIXED_FIELDS]
    *parts, plan = np.split(x[3:], np.cumsum([int(np.prod(shape)) for shape in shapes]))
    fields: dict[str, Any] = {
        n: part.reshape(shape) for n, part, shape in zip(_FIXED_FIELDS, parts, shapes, strict=True)
    }
    plan = plan.reshape(plan_shape)
    return replace(like, rest=plan[:steps_left, : like.rest.shape[1]], guess=plan if has_guess else None, **fields)


def linear_system(predictor: Predictor, design: Design, name: str | None, at: Array | None) -> Any:
    """One step without limits, as a StateSpace whose state is [the last t_ini samples, load]."""
    import control

    step, signals = frozen_step(predictor, replace(design, limits={}), at), predictor.signals
    observer, feedback = step.observer, feedback_of(step.law)
    assert observer.one_step is not None
    n_u, n_y, width = signals.n_u, signals.n_y, signals.width
    window, loads = predictor.t_ini * width, n_y if design.offset_free else 0
    states = window + loads

    # Each array below is a linear map of [state, y, y_ref, d].
    past, load, y, y_ref, d = np.split(np.eye(states + 2 * n_y + signals.n_d), np.cumsum([window, loads, n_y, n_y]))
    last_input = past[-width:][:n_u]
    x = np.vstack([past, last_input, d, 0 * y, load if loads else 0 * y])
    this_input, this_output = slice(window, window + n_u), slice(window + width - n_y, window + width)

    x[this_output] = observer.one_step[:, :-1] @ x
    x += observer.gain[:-1] @ (y - x[this_output])
    u = feedback.on_state @ x + feedback.on_disturbances @ d + feedback.on_references @ y_ref
    if observer.direct is not None:
        x[this_output] += observer.direct @ (u - x[this_input])
    x[this_input] = u

    following = x[width : width + states]
    A, B, C, D = following[:, :states], following[:, states:], u[:, :states], u[:, states:]
    return control.ss(A, B, C, D, name=name, **_labels(signals))


def _labels(signals: Signals) -> dict[str, Any]:
    # python-control keeps the dot for "system.signal".
    inputs, outputs = (
        [name.replace(".", "_") for name in names]
        for names in (signals.outputs + signals.references + signals.disturbances, signals.inputs)
    )
    return {"inputs": inputs, "outputs": outputs, "dt": signals.dt}
