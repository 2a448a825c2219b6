"""The whole of `step` as arrays, for what analyses or exports a controller; and as a block of python-control."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from fedctrl.base.checks import Array
from fedctrl.base.errors import ArgumentError, collected_warnings, warn
from fedctrl.base.linalg import RANK_TOLERANCE
from fedctrl.base.parallel import one_blas_thread
from fedctrl.base.signals import Signals
from fedctrl.control._arguments import References
from fedctrl.control._design import Design, stated
from fedctrl.control._dynamics import Dynamics
from fedctrl.control._instruments import InputLimits
from fedctrl.control._law import Law, condense, formulate
from fedctrl.control._limits import Situation, steady_rows
from fedctrl.control._loop import Loop, Memory, State
from fedctrl.control._observer import Observer, next_outputs, observer_of
from fedctrl.control._plan import Target
from fedctrl.control._planner import target_design
from fedctrl.control._target import Optimizer, SteadyLaw, after_losing, steady_law
from fedctrl.control._trajectories import required_hankel
from fedctrl.prediction import Model, ModelPredictor, Predictor, extent_of


@dataclass(frozen=True, eq=False)
class FrozenStep:
    model: Model
    observer: Observer
    law: Law
    input_limits: InputLimits
    dynamics: Dynamics
    """Of the predictor, or of its local model."""
    design: Design

    @cached_property
    def steady(self) -> SteadyLaw | None:
        """The target that `law` tracks, if it tracks one."""
        design = target_design(self.design)
        if design is None:
            return None
        rows = steady_rows(stated(design.limit_terms(), self.dynamics), self.dynamics, design)
        return steady_law(self.model, rows, self.dynamics, design)


class Feedback(NamedTuple):
    """The first input where no limit is active, in the user's units and in deviations from a steady state:

    u = on_state · [t_ini past samples, this sample, load] + on_disturbances · d + on_references · y_ref
    """

    on_state: Array
    on_disturbances: Array
    on_references: Array


@one_blas_thread()
def frozen_step(predictor: Predictor, design: Design, at: Array | None = None, running: bool = True) -> FrozenStep:
    """What `step` does. Under a nonlinear predictor, it is what `step` does near a plant at rest at the sample `at`."""
    dynamics = design.dynamics(predictor)
    if design.regularizer:
        required_hankel(dynamics)
    statement, observer = stated(design.tracking().all_terms(), dynamics), observer_of(dynamics, design)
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
    tracking = design.tracking()
    law = condense(formulate(statement, dynamics, tracking, running=running), dynamics, tracking)[0]
    return FrozenStep(dynamics.model, observer, law, InputLimits(dynamics, design), dynamics, design)


def design_after_losing(predictor: Predictor, design: Design, outputs: Iterable[str]) -> Design:
    """The design that `step` goes on with if these outputs' readings are lost: their inputs are out of service too."""
    return after_losing(design.dynamics(predictor), design, tuple(map(predictor.signals.outputs.index, outputs)))


def steady_optima(predictor: Predictor, design: Design, samples: Array, y_ref: Array | None = None) -> list[Target]:
    """Where `step` ends up, for a plant under the load that holds it at rest at each of these samples.

    A sample is (inputs, disturbances, outputs). By default its outputs are the set points.
    """
    dynamics, state, targets = design.dynamics(predictor), State(predictor.signals, predictor.t_ini), []
    optimizer = Optimizer(stated(design.limit_terms(), dynamics), dynamics, design, settled=True)
    for sample in samples:
        state.samples[:] = sample
        state.load[:] = state.y - next_outputs(dynamics, state.samples)
        references = References((state.y if y_ref is None else np.asarray(y_ref, float))[None])
        situation = Situation(tuple((j, sample[j]) for j in design.held_inputs))
        targets.append(optimizer.optimum(state.vector, references, situation))
    return targets


def feedback_at(step: FrozenStep, active: Iterable[tuple[str, str]] = ()) -> Feedback:
    """The law while just these limits bind at the target. An input that is at a bound, or held, does not move."""
    law, steady, signals, dynamics = step.law, step.steady, step.model.signals, step.dynamics
    binding = {name for name, _ in active}
    still = [j for j, name in enumerate(signals.inputs) if name in binding or name in step.design.out_of_service]
    if steady is None:
        return feedback_of(law, still)

    # The target, as a map of its parameters. Its pull towards the last target is left out: where that decides,
    # the target stays wherever it is.
    is_binding = np.array([label in binding or row in still for row, label in enumerate(steady.labels)])
    set_points = slice(len(steady.labels), None)
    root = np.sqrt(np.append(_BINDING * is_binding, steady.curvature[set_points]))[:, None]
    rows = np.vstack([root * steady.A, np.eye(signals.n_u)])
    values = np.vstack([root * (steady.gain - steady.A @ steady.pull), 0 * steady.pull])
    target = steady.sample_gain - steady.effect @ (steady.pull + np.linalg.lstsq(rows, values, rcond=None)[0])

    # Those parameters, as a map of [state, d, y_ref].
    state_size = law.columns.state_size - 1
    x, d, y_ref = np.split(np.eye(state_size + signals.n_d + signals.n_y), [state_size, state_size + signals.n_d])
    past, load = x[law.columns.samples[:-1].ravel()], x[law.columns.load]
    unused = 0 * past[: signals.n_u]
    target = target[:, :-1] @ np.vstack([past, unused, 0 * y_ref, d, load, y_ref, unused])

    gain = law.state_gain[:, :-1] @ x + law.gain_on(law.columns.d) @ d
    gain += law.gain_on(law.columns.y_ref) @ target[dynamics.outputs]
    gain += law.gain_on(law.columns.u_ref) @ target[dynamics.inputs]
    return _first_input(law, gain, still)


_BINDING = 1e14  # the weight that makes a row of the target an equality


def feedback_of(law: Law, still: Iterable[int] = ()) -> Feedback:
    """The law that tracks the references, while the inputs `still` do not move."""
    return _first_input(law, np.hstack([law.state_gain[:, :-1], law.held_reference_gain()[:, 1:]]), list(still))


def _first_input(law: Law, gain: Array, still: list[int]) -> Feedback:
    """Limits are taken to be inactive, but equalities other than those of the controller's bounds are kept."""
    if law.nonnegative:
        raise ArgumentError("Under Lasso the law is not linear, even without bounds. Use to_iosystem instead.")
    variables, n_u = len(law.P), len(law.input_scale)
    optimum = gain[:variables]

    is_equality = np.zeros(len(gain), bool)
    is_equality[law.planned_variables[:, still]] = True
    for section in law.limits.sections:
        if section.name is None and not section.soft and not section.on_variables:
            is_equality[variables + section.rows] = section.lower == section.upper
    if is_equality.any():
        # The cheapest δ with A δ = −values.
        A, values = np.vstack([np.eye(variables), law.A])[is_equality], gain[is_equality]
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
    "debt",
    "was_within",
    "last_target",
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
    """One step without limits, as a StateSpace."""
    import control

    return control.ss(*linear_matrices(predictor, design, at), name=name, **_labels(predictor.signals))


def linear_matrices(predictor: Predictor, design: Design, at: Array | None) -> tuple[Array, Array, Array, Array]:
    """(A, B, C, D) from [y, y_ref, d] to the inputs. The state is [the last t_ini samples, load]."""
    step, signals = frozen_step(predictor, replace(design, limits={}), at), predictor.signals
    observer, feedback = step.observer, feedback_of(step.law) if design.Q_range is not None else feedback_at(step)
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
    x += observer.gain[:-1] * design.outputs_in_service @ (y - x[this_output])
    u = feedback.on_state @ x + feedback.on_disturbances @ d + feedback.on_references @ y_ref
    if observer.direct is not None:
        x[this_output] += observer.direct @ (u - x[this_input])
    x[this_input] = u

    following = x[width : width + states]
    return following[:, :states], following[:, states:], u[:, :states], u[:, states:]


def _labels(signals: Signals) -> dict[str, Any]:
    # python-control keeps the dot for "system.signal".
    inputs, outputs = (
        [name.replace(".", "_") for name in names]
        for names in (signals.outputs + signals.references + signals.disturbances, signals.inputs)
    )
    return {"inputs": inputs, "outputs": outputs, "dt": signals.dt}
