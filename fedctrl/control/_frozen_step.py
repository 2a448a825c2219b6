"""All that follows from a predictor and a design, with no memory: what runs, analyses and exports a controller."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from fedctrl.base.checks import Array
from fedctrl.base.errors import ArgumentError, collected_warnings, warn
from fedctrl.base.linalg import RANK_TOLERANCE
from fedctrl.base.parallel import one_blas_thread
from fedctrl.base.signals import Signals
from fedctrl.control._design import Design, References
from fedctrl.control._dynamics import Dynamics, State, default_gain, steady_input, upset_size
from fedctrl.control._instruments import JUMP_WITHOUT_RECORDS, USUAL_JUMP, InputLimits, most_play
from fedctrl.control._law import Formulation, Law
from fedctrl.control._limits import Situation
from fedctrl.control._problem import Statement
from fedctrl.control._target import Optimizer, SteadyLaw, Target, after_losing, outputs_in_use, target_layer
from fedctrl.prediction import Model, ModelPredictor, Predictor, one_step_map

_BINDING = 1e14  # the weight that makes a row of the target an equality


class Observer:
    """How a loop follows its plant, in the user's units. `local` stands in for a nonlinear predictor's predictions."""

    def __init__(self, dynamics: Dynamics, design: Design, local: Dynamics) -> None:
        signals, n_y = dynamics.signals, dynamics.signals.n_y
        # The default gain needs no model, and a nonlinear predictor may have none at its operating point.
        if design.estimator is None:
            gain, self.load_gain = default_gain(signals, dynamics.t_ini, design.load_gain), design.load_gain
        else:
            gain, self.load_gain = design.correction(dynamics.model), 0.0
        self.gain = np.vstack([gain, np.zeros(n_y)])
        """K in state += K (y − predicted). The first 1 / load_gain errors enter the load as a plain mean."""
        self.upset = np.full(n_y, np.inf)
        """For each output: in manual, an error past this starts the estimate afresh."""
        if design.offset_free:
            with suppress(ArgumentError):
                self.upset = upset_size(dynamics.model)

        self.one_step: Array | None = None
        """outputs × state: the prediction of this sample's outputs. These three need a linear predictor."""
        self.direct: Array | None = None
        """outputs × inputs: how a new input changes the outputs of the same sample, if it does."""
        self.first_input: Array | None = None
        """inputs × [1, disturbances, outputs]: the input that a plant at rest is taken to have."""
        if local.is_linear:
            slopes, constant = one_step_map(local.model)
            self.one_step = np.column_stack([slopes, np.zeros((n_y, n_y)), np.eye(n_y), constant])
            self.direct = local.direct_term(local.model.coefficients) if local.feedthrough else None
            self.first_input = local.affine * steady_input(local.model, design.tracking().weight("Q"))

        self.in_use = outputs_in_use(dynamics, design)
        """Marks the outputs that the plan is about. Without a reading of any, there is none."""
        self.most_play = most_play(dynamics, design)
        self.max_jump = local.scale * (USUAL_JUMP if dynamics.knows_scale else JUMP_WITHOUT_RECORDS)
        """One value per signal. See `_instruments`."""
        if design.max_jump is not None:
            self.max_jump[dynamics.outputs] = design.max_jump


class FrozenStep:
    """The parts of `step`, if `running`, or else of `solve`. Each is built when it is first needed."""

    def __init__(self, dynamics: Dynamics, design: Design, running: bool = True) -> None:
        self.dynamics, self.design, self.running = dynamics, design, running
        self.input_limits = InputLimits(dynamics, design)

    @property
    def model(self) -> Model:
        return self.dynamics.model

    @cached_property
    def statement(self) -> Statement:
        return self.design.tracking().statement(self.dynamics)

    @cached_property
    @one_blas_thread()
    def observer(self) -> Observer:
        return Observer(self.dynamics, self.design, self.dynamics)

    @cached_property
    @one_blas_thread()
    def law(self) -> Law:
        """That of the horizon, under a linear predictor."""
        law = Law(Formulation(self.statement, self.dynamics, self.design.tracking(), self.running))
        del self.statement  # it is large
        return law

    @cached_property
    def steady(self) -> SteadyLaw | None:
        """The target that `law` tracks, if it tracks one."""
        optimizer = target_layer(self.dynamics, self.design, self.running)
        return optimizer.law if optimizer else None

    @cached_property
    def settled(self) -> Optimizer:
        """Finds where the loop ends up."""
        return Optimizer(self.dynamics, self.design, settled=True)

    def near(self, sample: Array | None) -> "FrozenStep":
        """Under a nonlinear predictor, the linear step near a plant at rest at this sample."""
        whole = self.dynamics
        if whole.is_linear:
            return self
        model = whole.predictor.model_at(sample)
        local = Dynamics(ModelPredictor(model, whole.horizon, affine=True, knows_scale=whole.knows_scale))
        # The running loop has one statement and one estimator for its whole range, and no cost for uncertainty.
        step = FrozenStep(local, replace(self.design, regularizer=False), self.running)
        step.statement, step.observer = self.statement, Observer(whole, self.design, local)
        return step

    def with_limits(self, design: Design) -> "FrozenStep":
        """This step with the values of that design's limits. It follows its plant as before."""
        step = FrozenStep(self.dynamics, replace(self.design, limits=design.limits), self.running)
        if "observer" in vars(self):
            step.observer = self.observer
        return step

    def situation(self, sample: Array, caution: tuple[float, ...] = ()) -> Situation:
        """That in which the inputs that are out of service stay as they are in this sample."""
        return Situation(tuple((j, sample.item(j)) for j in self.design.held_inputs), caution)


def frozen_step(predictor: Predictor, design: Design, at: Array | None = None) -> FrozenStep:
    """What `step` does. Under a nonlinear predictor, it is what `step` does near a plant at rest at the sample `at`."""
    step = FrozenStep(design.dynamics(predictor), design).near(at)
    _ = step.law, step.observer  # what they refuse is refused here
    return step


def design_after_losing(predictor: Predictor, design: Design, outputs: Iterable[str]) -> Design:
    """The design that `step` goes on with if these outputs' readings are lost: their inputs are out of service too."""
    return after_losing(design.dynamics(predictor), design, tuple(map(predictor.signals.outputs.index, outputs)))


def steady_optima(predictor: Predictor, design: Design, samples: Array, y_ref: Array | None = None) -> list[Target]:
    """Where `step` ends up, for a plant under the load that holds it at rest at each of these samples.

    A sample is (inputs, disturbances, outputs). By default its outputs are the set points.
    """
    step, targets = FrozenStep(design.dynamics(predictor), design), []
    state = State(step.dynamics)
    for sample in samples:
        state.samples[:] = sample
        state.load[:] = state.y - step.dynamics.next_outputs(state.samples)
        references = References((state.y if y_ref is None else np.asarray(y_ref, float))[None])
        targets.append(step.settled.optimum(state.vector, references, step.situation(state.u)))
    return targets


# --- The linear law, where no limit becomes active


class Feedback(NamedTuple):
    """The first input where no limit is active, in the user's units and in deviations from a steady state:

    u = on_state · [t_ini past samples, this sample, load] + on_disturbances · d + on_references · y_ref
    """

    on_state: Array
    on_disturbances: Array
    on_references: Array


def feedback_at(step: FrozenStep, active: Iterable[tuple[str, str]] = ()) -> Feedback:
    """The law while just these limits bind at the target. An input that is at a bound, or held, does not move."""
    law, steady, signals, dynamics = step.law, step.steady, step.model.signals, step.dynamics
    binding = {name for name, _ in active}
    still = [j for j, name in enumerate(signals.inputs) if name in binding or name in step.design.out_of_service]
    if steady is None:
        return _feedback(law, still)

    # The target, as a map of its parameters. Its pull towards the last target is left out: where that decides,
    # the target stays wherever it is.
    is_binding = np.array([label in binding or row in still for row, label in enumerate(steady.limits.labels)])
    root = np.sqrt(np.append(_BINDING * is_binding, steady.curvature[len(is_binding) :]))[:, None]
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
    return _feedback(law, still, gain)


def _feedback(law: Law, still: list[int], gain: Array | None = None) -> Feedback:
    """From the law's values as a `gain` on [state, d, y_ref]; by default, for a law that tracks y_ref itself.

    Limits are taken to be inactive, but equalities other than those of the controller's bounds are kept.
    """
    if gain is None:
        gain = np.hstack([law.state_gain[:, :-1], law.held_reference_gain()[:, 1:]])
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


def linear_matrices(predictor: Predictor, design: Design, at: Array | None) -> tuple[Array, Array, Array, Array]:
    """(A, B, C, D) from [y, y_ref, d] to the inputs. The state is [the last t_ini samples, load]."""
    step, signals = frozen_step(predictor, replace(design, limits={}), at), predictor.signals
    observer, feedback = step.observer, _feedback(step.law, []) if design.Q_range is not None else feedback_at(step)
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


# --- As python-control systems


_OF_VARYING_SIZE = "rest", "guess", "y_ref", "u_ref", "status", "recent"


def block(step: Callable[..., Array], loop: Any, name: str | None) -> Any:
    """`step` and its `loop` belong to a controller that has just been reset, and serves this block alone.

    python-control calls the output function several times a step, so all memory lies in the block's state:
    [1 once started, the steps left of the plan, whether its outputs are known, the plan, the rest of the memory].
    """
    import control

    dynamics, fresh = loop.dynamics, loop.memory()
    signals, keys = dynamics.signals, [key for key in fresh if key not in _OF_VARYING_SIZE]
    plan_shape = dynamics.horizon, signals.n_u + (0 if dynamics.is_linear else signals.n_y)

    def packed(memory: dict[str, Any]) -> Array:
        known, plan = memory["rest"] if memory["guess"] is None else memory["guess"], np.zeros(plan_shape)
        plan[: len(known), : known.shape[1]] = known
        head = 1.0, len(memory["rest"]), memory["guess"] is not None
        return np.concatenate([head, plan, *(memory[key] for key in keys)], axis=None)

    def unpacked(x: Array) -> dict[str, Any]:
        shapes = [(3,), plan_shape, *(np.shape(fresh[key]) for key in keys)]
        parts = np.split(x, np.cumsum([np.prod(shape, dtype=int) for shape in shapes[:-1]]))
        (_, steps_left, has_guess), plan, *others = map(np.reshape, parts, shapes)
        rest, guess = plan[: int(steps_left), : signals.n_u], plan if has_guess else None
        return fresh | dict(zip(keys, others, strict=True), rest=rest, guess=guess)

    # The cache also makes repeated calls agree to the last bit, which the search for algebraic loops insists on.
    @lru_cache(maxsize=8)
    def advance(state: bytes, inputs: bytes) -> tuple[Array, Array, list[str]]:
        x, (y, y_ref, d) = np.frombuffer(state), np.split(np.frombuffer(inputs), [signals.n_y, 2 * signals.n_y])
        loop.recall(unpacked(x) if x[0] else fresh)
        with collected_warnings() as messages:
            u = step(y, y_ref=y_ref, d=d) if len(d) else step(y, y_ref=y_ref)
        return packed(loop.memory()), u, messages

    def update(t: float, x: Array, inputs: Array, params: Any) -> Array:
        state, _, messages = advance(np.asarray(x, float).tobytes(), np.asarray(inputs, float).tobytes())
        for message in messages:  # only here are the inputs the true ones
            warn(message)
        return state.copy()

    def output(t: float, x: Array, inputs: Array, params: Any) -> Array:
        return advance(np.asarray(x, float).tobytes(), np.asarray(inputs, float).tobytes())[1].copy()

    return control.nlsys(update, output, states=len(packed(fresh)), name=name, **_labels(signals))


def linear_system(predictor: Predictor, design: Design, name: str | None, at: Array | None) -> Any:
    """One step without limits, as a StateSpace."""
    import control

    return control.ss(*linear_matrices(predictor, design, at), name=name, **_labels(predictor.signals))


def _labels(signals: Signals) -> dict[str, Any]:
    # python-control keeps the dot for "system.signal".
    inputs, outputs = (
        [name.replace(".", "_") for name in names]
        for names in (signals.outputs + signals.references + signals.disturbances, signals.inputs)
    )
    return {"inputs": inputs, "outputs": outputs, "dt": signals.dt}
