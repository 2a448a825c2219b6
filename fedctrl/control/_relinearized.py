"""Planning with a nonlinear predictor: linearise it along a plan, solve the QP, and repeat from the new plan.

This is the Gauss-Newton method. `solve` iterates until the plan stands still. `step` starts from the last plan and
mostly needs one iteration, since the next step goes on from where it stops. A plan that stalls short of its
reference is sought again from a fresh start.

Arrays here are affine in the QP's variables, the scaled inputs of each block: their columns are [1, variables].
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import as_strided
from scipy.linalg import lapack

from fedctrl.base.checks import Array, frozen
from fedctrl.base.errors import InfeasibleError, IterationLimitError, SolverError
from fedctrl.control._arguments import continued
from fedctrl.control._backends import QP, TOLERANCE, Backend, Solver, broken_answer, with_advice
from fedctrl.control._design import Design
from fedctrl.control._dynamics import Dynamics, steady_state
from fedctrl.control._law import UNREACHED
from fedctrl.control._limits import Limits, block_of_step, dearest_output, hold_first_input, limit_rows
from fedctrl.control._plan import Answers, Case, Plan
from fedctrl.control._planner import Planner, violation_cost
from fedctrl.control._problem import Expression, Statement, coefficients_of, constant_of, joined
from fedctrl.prediction import Linearization, Model

# For each iteration, the change of the plan, in standard deviations, below which it is the last. A running loop lets a
# small change pass, as that of noise is; after a large one, such as a new set point brings, it looks closer.
_SETTLED_IN_SOLVE = (1e-5,) * 100
_SETTLED_IN_STEP = (0.3,) + (0.05,) * 7
_DRIFT = 0.02  # a change this small is also the last if it leaves the cost as it was
_TIE_BREAK = 1e-8
_SWING, _LEAP, _LEAST_DAMPING = 0.4, 2.5, 0.02
_WORTH_A_JUMP = 0.1  # the share of the cost that a plan from a fresh start must save


class _LocalOptimum(NamedTuple):
    """Of one linearised problem."""

    point: Array
    """[1, variables]."""
    u: Array
    y: Array
    squares: Array
    linear: Array
    violation: float
    """The cost of breaking soft limits."""
    unit: float
    """The QP's cost is the user's, divided by 2 · unit."""

    @property
    def cost(self) -> float:
        return float(np.sum((self.squares @ self.point) ** 2) + self.linear @ self.point + self.violation)


class RelinearizedPlanner(Planner):
    def __init__(
        self,
        statement: Statement,
        dynamics: Dynamics,
        design: Design,
        backend: Backend,
        answers: Answers,
        running: bool,
    ) -> None:
        super().__init__(dynamics, design, backend, answers)
        self._design, self._running = design, running
        n_u, horizon = dynamics.signals.n_u, dynamics.horizon
        blocks = len(design.block_lengths)
        hold = np.kron(np.eye(blocks)[block_of_step(design)], np.diag(dynamics.scale[:n_u]))
        self._u = np.column_stack([np.tile(dynamics.centre[:n_u], horizon), hold])
        self._variables = blocks * n_u
        self._linearizer = linearizer_of(dynamics, self._u, running)
        self._fresh_starts = FreshStarts(dynamics, design)
        self._tie_break = _TIE_BREAK * np.eye(self._variables)
        self._per_deviation = 1 / dynamics.scale

        # All that the terms stated, as one stack of rows: the squares, the linear cost, and the limits.
        limited = limit_rows(statement, dynamics, design, running)
        self._dearest_output = dearest_output(statement, dynamics)
        nothing = Expression({}, np.zeros(0))
        squares = joined([nothing, *statement.squares])
        stack = joined([squares, joined([nothing, *statement.linear]).sum()[None], limited.expression])
        self._squares = len(squares)
        self._held = self._squares + 1 + np.flatnonzero(limited.held)
        self._on = {name: np.ascontiguousarray(rows) for name, rows in coefficients_of(stack).items() if rows.any()}
        self._fixed = self._on["u"] @ self._u if "u" in self._on else np.zeros((len(stack), 1 + self._variables))
        self._fixed[:, 0] += constant_of(stack)

        self.use_limits(limited.limits)
        self._take_references()

    def use_limits(self, limits: Limits) -> None:
        self.limits = limits
        self._lower, self._upper = limits.bounds(self._variables)

    def _take_references(self) -> None:
        """Add to the stack what the references and the prices contribute."""
        references = self.references
        self._y_ref = continued(references.y, self.dynamics.horizon)
        self._aimed = self._fixed.copy()
        if "y_ref" in self._on:
            self._aimed[:, 0] += self._on["y_ref"] @ self._y_ref.ravel()
        price = self._design.price if references.price is None else references.price
        if price is not None:
            self._aimed[self._squares] += price.ravel() @ self._u

    def plan(self, state: Array, guess: Array | None = None) -> Plan:
        dynamics = self.dynamics
        samples = state[: -dynamics.signals.n_y - 1].reshape(dynamics.t_ini + 1, -1)
        load, present = (state[samples.size : -1], samples[-1]) if self._running else (None, None)
        self._fill_window(samples, guess)
        optimum, is_settled = self._iterated(load, present)

        start = self._fresh_starts.after(optimum.y, self._y_ref[-1])
        if start is not None:
            self._fill_window(samples, start)
            other = self._tried(load, present)
            if other is not None and other.cost < optimum.cost - _WORTH_A_JUMP * abs(optimum.cost):
                optimum, is_settled = (other, False) if self._running else self._iterated(load, present)

        if not is_settled and not self._running:
            raise IterationLimitError(
                f"The plan did not settle in {len(_SETTLED_IN_SOLVE)} linearisations. "
                "Raise R_delta, or smooth the predictor."
            )
        u, status = optimum.u.copy(), "relaxed" if optimum.violation else "optimal"
        self.input_limits.enforce(u, state[self.last_input], status)
        return Plan(u, status, _DETAILS, (state.tobytes(), self.references, optimum), self._origin)

    def _iterated(self, load: Array | None, present: Array | None) -> tuple[_LocalOptimum, bool]:
        """The local optimum that the plan in the window leads to, and whether the iterations settled on it."""
        dynamics, linearizer = self.dynamics, self._linearizer
        planned = linearizer.window[dynamics.t_ini :]
        damping, last, last_step = 0.0, None, None
        for settled in _SETTLED_IN_STEP if self._running else _SETTLED_IN_SOLVE:
            optimum = self._optimum(linearizer.outputs(load, present), damping, last)
            before = planned.copy()
            linearizer.planned_inputs[:], linearizer.planned_outputs[:] = optimum.u, optimum.y
            step = ((planned - before) * self._per_deviation).ravel()
            change = np.abs(step).max()
            if change < settled or (change < _DRIFT and last is not None and _costs_the_same(optimum, last)):
                return optimum, True
            if last_step is not None:
                damping = _next_damping(damping, optimum.unit, float(step @ last_step / (last_step @ last_step)))
            last, last_step = optimum, step
        return optimum, False

    def _tried(self, load: Array | None, present: Array | None) -> _LocalOptimum | None:
        """One iteration from the window, with the outputs and the cost that the predictor itself gives that plan.

        The plan is left in the window. None if there is none, or if it breaks a hard limit.
        """
        linearizer = self._linearizer
        try:
            guessed = self._optimum(linearizer.outputs(load, present))
        except SolverError:
            return None
        linearizer.planned_inputs[:], linearizer.planned_outputs[:] = guessed.u, guessed.y
        y = linearizer.outputs(load, present)
        stack = self._stack(y)
        squares, linear, rows = stack[: self._squares], stack[self._squares], stack[self._squares + 1 :]

        values, lower, upper = rows @ guessed.point, self._lower[self._variables :], self._upper[self._variables :]
        price, curvature = self.limits.soft_costs(guessed.unit, self._dearest_output)
        if (np.maximum(lower - values, values - upper)[np.isinf(price)] > TOLERANCE).any():
            return None
        violation = 2 * guessed.unit * violation_cost(values, lower, upper, price, curvature)
        outputs = y.dot(guessed.point).reshape(guessed.y.shape)
        return guessed._replace(y=outputs, squares=squares, linear=linear, violation=violation)

    def _fill_window(self, samples: Array, guess: Array | None) -> None:
        """The past, and then the last plan moved on by one step, or else the newest sample held."""
        dynamics, linearizer, t_ini = self.dynamics, self._linearizer, self.dynamics.t_ini
        window, n_u = linearizer.window, dynamics.signals.n_u
        window[:t_ini] = samples[:t_ini]
        window[t_ini:] = samples[t_ini if self._running else t_ini - 1]
        if guess is not None:
            moved_on = guess.take(np.arange(1, dynamics.horizon + 1), axis=0, mode="clip")
            linearizer.planned_inputs[:], linearizer.planned_outputs[:] = moved_on[:, :n_u], moved_on[:, n_u:]
        if self.references.d is not None:
            window[t_ini:, dynamics.disturbances] = self.references.d

    def _optimum(self, y: Array, damping: float = 0.0, last: _LocalOptimum | None = None) -> _LocalOptimum:
        """The optimum of the problem in which the outputs are `y`, plus damping · |variables − last ones|²."""
        if not math.isfinite(y.sum()):
            raise SolverError(
                f"{type(self.dynamics.predictor).__name__} predicts NaN or infinity along the plan. "
                "Give u_bounds that keep its model where it holds."
            )
        stack = self._stack(y)
        squares, linear, rows = stack[: self._squares], stack[self._squares], stack[self._squares + 1 :]

        gram = squares.T.dot(squares)
        unit = float(gram.trace() - gram[0, 0] + np.abs(linear[1:]).sum()) / self._variables or 1.0
        P = gram[1:, 1:] / unit + self._tie_break
        q = (gram[0, 1:] + linear[1:] / 2) / unit
        if damping and last is not None:
            P += damping / unit * np.eye(self._variables)
            q -= damping / unit * last.point[1:]

        point, violation = self._unconstrained(P, q, rows), 0.0
        if point is None:
            price, curvature = self.limits.soft_costs(unit, self._dearest_output)
            point = np.append(1.0, self._constrained(P, q, rows, price, curvature))
            lower, upper = self._lower[self._variables :], self._upper[self._variables :]
            violation = 2 * unit * violation_cost(rows @ point, lower, upper, price, curvature)
        by_step = self.dynamics.horizon, -1
        inputs, outputs = self._u.dot(point).reshape(by_step), y.dot(point).reshape(by_step)
        return _LocalOptimum(point, inputs, outputs, squares, linear, violation, unit)

    def _stack(self, y: Array) -> Array:
        """The terms' rows, with each signal replaced by what it is in this linearisation."""
        dynamics, on, window = self.dynamics, self._on, self._linearizer.window
        stack = self._aimed + on["y"].dot(y) if "y" in on else self._aimed.copy()
        constants = stack[:, 0]
        if "past" in on:
            constants += on["past"].dot(window[: dynamics.t_ini].ravel())
        if "d" in on:
            constants += on["d"].dot(window[dynamics.t_ini :, dynamics.disturbances].ravel())
        if "u_ref" in on or "steady" in on:
            for name, values in zip(("u_ref", "steady"), self._steady_references(), strict=True):
                if name in on:
                    constants += on[name].dot(values.ravel())
        if len(self._held):
            stack[self._held, 1:] = hold_first_input(stack[self._held, 1:], dynamics.signals.n_u)
        return stack

    def _steady_references(self) -> tuple[Array, Array]:
        """The inputs' references, and the steady state at the last reference. Both go by the local model."""
        dynamics, given = self.dynamics, self.references.u
        wanted = self._linearizer.window[dynamics.t_ini :].copy()
        wanted[:, dynamics.outputs] = self._y_ref
        wanted[:, dynamics.inputs] = dynamics.centre[dynamics.inputs] if given is None else given

        model = self._linearizer.local_model()
        nearest = steady_state(model, self._design.weight("Q"))
        change = (wanted - model.operating_point) / model.scale
        steady = model.operating_point + model.scale * (nearest[:, 0] + change @ nearest[:, 1 : 1 + len(nearest)].T)
        is_given = given is not None and not self._design.offset_free
        return (wanted if is_given else steady)[:, dynamics.inputs], steady[-1]

    def _unconstrained(self, P: Array, q: Array, rows: Array) -> Array | None:
        """[1, the optimum without limits], if that keeps them all. It mostly does, and then needs no back end."""
        _, x, failed = lapack.dposv(P, -q)
        point = np.concatenate(([1.0], x))
        values = np.concatenate((x, rows.dot(point)))
        is_kept = (self._lower <= values) & (values <= self._upper)
        return point if not failed and np.count_nonzero(is_kept) == len(is_kept) else None

    def _constrained(self, P: Array, q: Array, rows: Array, price: Array, curvature: Array) -> Array:
        if not math.isfinite(P.sum() + q.sum()):
            raise broken_answer()
        variables = np.ones(len(P), bool)
        offsets = np.concatenate((np.zeros(len(P)), rows[:, 0]))
        lower, upper = self._lower - offsets, self._upper - offsets
        reached = np.abs(rows[:, 1:]).max(axis=1) > UNREACHED
        in_qp, is_hard = np.concatenate((variables, reached)), np.concatenate((variables, np.isinf(price)))
        if (np.maximum(lower, -upper)[is_hard & ~in_qp] > TOLERANCE).any():
            raise with_advice(InfeasibleError("an output breaks a bound before any input acts"))

        soft = (price[reached], curvature[reached]) if np.isfinite(price[reached]).any() else ()
        qp = QP(*map(frozen, (P, q, rows[reached, 1:], *soft)))
        x, tolerance = Solver(self.backend, qp).solve(lower[in_qp], upper[in_qp])
        values = np.concatenate((x, rows[:, 1:] @ x))
        if (np.maximum(lower - values, values - upper)[is_hard] > tolerance).any():
            raise broken_answer()
        return x


def _costs_the_same(first: _LocalOptimum, second: _LocalOptimum) -> bool:
    return math.isclose(first.cost, second.cost, rel_tol=1e-7)


def _next_damping(damping: float, unit: float, progress: float) -> float:
    """More where the steps swing to and fro or leap ahead, and less where they creep on (Levenberg-Marquardt).

    `progress` is the part of this step along the last one, as a share of that. Swings come from the model's
    curvature, which the linearised problem does not see, and most of all where the gain is low.
    """
    if progress < -_SWING or progress > _LEAP:
        return max(3 * damping, _LEAST_DAMPING * unit)
    return damping / 2 if _SWING < progress < 1 else damping


class _LastLinearization:
    """The rest of a plan, from the optimum of its last linearisation."""

    def inputs(self, case: Case) -> Array:
        return case[2].u

    def outputs(self, case: Case) -> Array:
        return case[2].y

    def cost(self, case: Case) -> float:
        return case[2].cost

    def hankel_weights(self, case: Case) -> Array:
        return np.empty(0)


_DETAILS = _LastLinearization()


# --- Where to search again when a nonlinear plan stalls.
#
# In a dead zone or at saturation the model has no slope, or a slight one of the wrong sign. A plan that follows slopes
# then stays where it is, and is a local optimum. A steady state from beyond the reference leads it out.


_SHORT = 0.02  # standard deviations: a plan that ends nearer to its reference has not stalled
_PROGRESS = 0.7  # nor has one that leaves less than this share of the error


class FreshStarts:
    def __init__(self, dynamics: Dynamics, design: Design) -> None:
        points = dynamics.predictor.operating_points
        self._inputs, self._outputs = points[:, dynamics.inputs], points[:, dynamics.outputs]
        self._per_deviation = (np.diag(design.weight("Q")) > 0) / dynamics.scale[dynamics.outputs]

    def after(self, y: Array, y_ref: Array) -> Array | None:
        """A steady [inputs, outputs] to start from, if the planned outputs `y` stall short of their last reference."""
        left = (y_ref - y[-1]) * self._per_deviation
        if len(self._inputs) < 2 or left @ left < _SHORT**2:
            return None
        at_first = (y_ref - y[0]) * self._per_deviation
        if left @ left < _PROGRESS**2 * (at_first @ at_first):
            return None

        past_reference = (self._outputs - y_ref) * self._per_deviation
        distances = np.sum(past_reference**2, axis=1)
        is_beyond = past_reference @ left > 0
        if not is_beyond.any() and distances.min() > _PROGRESS**2 * (left @ left):
            return None  # the reference is out of reach
        nearest = np.argmin(np.where(is_beyond, distances, np.inf) if is_beyond.any() else distances)
        return np.append(self._inputs[nearest], self._outputs[nearest])[None]


# --- The horizon's outputs under a nonlinear predictor, to first order near a plan.
#
# A *window* is (t_ini + horizon) × signals: the past, and then the plan with a guess of its outputs. The results are
# affine in the QP's variables: their columns are [1, variables].
#
# In a running loop the outputs of the window's present sample are measured, and are not predicted. If the plant has
# feedthrough, they were measured under the last input, and a new input shifts them by what the predictor says.


class Linearizer(ABC):
    """Owns the `window`, which the planner fills in. `inputs` holds the planned inputs, flattened."""

    def __init__(self, dynamics: Dynamics, inputs: Array, running: bool) -> None:
        self._dynamics, self._inputs, self._running = dynamics, inputs, running
        signals = dynamics.signals
        self.window = np.zeros((dynamics.t_ini + dynamics.horizon, signals.width))
        self.planned_inputs = self.window[dynamics.t_ini :, dynamics.inputs]
        self.planned_outputs = self.window[dynamics.t_ini :, dynamics.outputs]
        self._history_size = (dynamics.t_ini + 1) * signals.width - signals.n_y
        self._has_feedthrough = running and dynamics.feedthrough

    @abstractmethod
    def outputs(self, load: Array | None, present: Array | None) -> Array:
        """The outputs, flattened. In a running loop, `present` is this sample as it was measured."""

    @abstractmethod
    def first_step(self) -> tuple[Array, Array, Array]:
        """Of the first prediction in the last call: its history, its outputs with the load, and their slopes."""

    def local_model(self) -> Model:
        """The model of that prediction, about its newest sample. The load is in its offset."""
        dynamics = self._dynamics
        history, predicted, slopes = self.first_step()
        newest = history[(dynamics.t_ini - 1) * dynamics.signals.width :][: dynamics.signals.width]
        offset = predicted - newest[dynamics.outputs] - slopes @ (history - np.resize(newest, len(history)))
        return Model(dynamics.signals, np.column_stack([offset, slopes]), newest, dynamics.scale)


class ByRollOut(Linearizer):
    """For any predictor: it predicts the horizon, and gives the slopes of that. The guess of the outputs is unused."""

    def outputs(self, load: Array | None, present: Array | None) -> Array:
        dynamics, window = self._dynamics, self.window
        signals, t_ini, horizon = dynamics.signals, dynamics.t_ini, dynamics.horizon
        moves = self._inputs.copy()
        moves[:, 0] -= self.planned_inputs.ravel()

        # How each entry of the window depends on the variables, about its present value.
        changes = np.zeros((len(window), signals.width, moves.shape[1]))
        changes[t_ini:, dynamics.inputs] = moves.reshape(horizon, signals.n_u, -1)
        if present is not None:
            self._measure(present, changes[t_ini])
            window, changes = continued(window[1:], len(window)), np.concatenate([changes[1:], changes[-1:]])

        predicted, jacobian = dynamics.predictor.linearize(window.copy(), load)
        self._first = window.ravel()[: self._history_size].copy(), predicted[0], jacobian[0, :, : self._history_size]
        y = jacobian @ changes.reshape(window.size, -1)
        y[..., 0] += predicted
        if present is not None:
            now = changes[t_ini - 1, dynamics.outputs].copy()
            now[:, 0] += self.planned_outputs[0]
            y = np.concatenate([now[None], y[:-1]])
        return y.reshape(horizon * signals.n_y, -1)

    def first_step(self) -> tuple[Array, Array, Array]:
        return self._first

    def _measure(self, present: Array, changes: Array) -> None:
        """Put the measured outputs into the window, and into `changes` how they follow this sample's inputs."""
        dynamics, inputs = self._dynamics, self._dynamics.inputs
        self.planned_outputs[0] = present[dynamics.outputs]
        if not self._has_feedthrough:
            return
        steps = 1e-3 * dynamics.scale[inputs]
        trials = np.repeat(self.window[None], 2 + len(steps), axis=0)
        trials[0, dynamics.t_ini, inputs] = present[inputs]
        trials[2:, dynamics.t_ini, inputs] += np.diag(steps)
        held, planned, *moved = dynamics.predictor.predict_windows(trials)[:, 0]
        self.planned_outputs[0] += planned - held
        changes[dynamics.outputs] = (np.array(moved) - planned).T / steps @ changes[inputs]


class BySteps(Linearizer):
    """For a predictor that is a recursion: every step is linearised about the guess at once (multiple shooting).

    The changes Δy of the guess then follow from one triangular system,
    Δy = slopes on earlier outputs · Δy + slopes on inputs · Δu + (prediction − guess).
    """

    def __init__(
        self, dynamics: Dynamics, inputs: Array, running: bool, step: Callable[[Array], Linearization]
    ) -> None:
        super().__init__(dynamics, inputs, running)
        self._step = step
        signals, horizon, window = dynamics.signals, dynamics.horizon, self.window
        sample, value = window.strides
        self._histories = as_strided(window, (horizon, self._history_size), (sample, value), writeable=False)

        # The slopes of each step's outputs on the whole window. They are zero but for a band.
        self._slopes = np.zeros((horizon * signals.n_y, window.size))
        row = self._slopes.strides[0]
        shape = horizon, signals.n_y, self._history_size
        self._band = as_strided(self._slopes, shape, (signals.n_y * row + sample, row, value))
        places = np.arange(window.size).reshape(window.shape)[dynamics.t_ini :]
        self._input_places, self._output_places = (
            places[:, dynamics.inputs].ravel(),
            places[:, dynamics.outputs].ravel(),
        )
        self._moves = inputs.copy()

    def outputs(self, load: Array | None, present: Array | None) -> Array:
        guess = self.planned_outputs
        if present is not None and not self._has_feedthrough:
            guess[0] = present[self._dynamics.outputs]
        histories = self._histories.copy()
        predicted, slopes = self._step(histories)
        self._last = histories, predicted, slopes, load

        self._band[...] = slopes
        misfit = predicted - guess
        if present is not None:
            misfit += 0.0 if load is None else load
            self._measure(present, histories[:1], predicted[0], misfit[0])

        self._moves[:, 0] = self._inputs[:, 0] - self.planned_inputs.ravel()
        driven = self._slopes.take(self._input_places, axis=1).dot(self._moves)
        driven[:, 0] += misfit.ravel()
        recursion = -self._slopes.take(self._output_places, axis=1)
        y = lapack.dtrtrs(recursion, driven, lower=1, unitdiag=1)[0]
        y[:, 0] += guess.ravel()
        return y

    def first_step(self) -> tuple[Array, Array, Array]:
        histories, predicted, slopes, load = self._last
        first = min(int(self._running), len(histories) - 1)
        return histories[first], predicted[first] + (0.0 if load is None else load), slopes[first]

    def _measure(self, present: Array, history: Array, predicted: Array, misfit: Array) -> None:
        """Make the first step's `misfit` and slopes those of outputs that are measured."""
        dynamics = self._dynamics
        if not self._has_feedthrough:
            self._band[0], misfit[:] = 0.0, 0.0
            return
        held = history.copy()
        held[0, -dynamics.signals.n_drivers :] = present[: dynamics.signals.n_drivers]
        shift = predicted - self._step(held).outputs[0]
        misfit[:] = present[dynamics.outputs] + shift - self.planned_outputs[0]


def linearizer_of(dynamics: Dynamics, inputs: Array, running: bool) -> Linearizer:
    step = dynamics.step_function
    return ByRollOut(dynamics, inputs, running) if step is None else BySteps(dynamics, inputs, running, step)
