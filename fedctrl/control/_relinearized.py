"""Planning with a nonlinear predictor: linearise it along a plan, solve the QP, and repeat from the new plan.

This is the Gauss-Newton method. `solve` iterates until the plan stands still. `step` starts from the last plan and
mostly needs one iteration, since the next step goes on from where it stops. A plan that stalls short of its
reference is sought again from a fresh start.

Arrays here are affine in the QP's variables, the scaled inputs of each block: their columns are [1, variables].
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import as_strided
from scipy.linalg import lapack

from fedctrl.base.checks import Array
from fedctrl.base.errors import IterationLimitError, SolverError
from fedctrl.control._backends import TOLERANCE, Backend, Solver, broken_answer
from fedctrl.control._design import References
from fedctrl.control._dynamics import Dynamics, continued, steady_state
from fedctrl.control._frozen_step import FrozenStep
from fedctrl.control._limits import HorizonLimits, Situation
from fedctrl.control._problem import joined
from fedctrl.prediction import Model

# For each iteration, the change of the plan, in standard deviations, below which it is the last. A running loop lets a
# small change pass, as that of noise is; after a large one, such as a new set point brings, it looks closer.
_SETTLED_IN_SOLVE = (1e-5,) * 100
_SETTLED_IN_STEP = (0.3,) + (0.05,) * 7
_DRIFT = 0.02  # a change this small is also the last if it leaves the cost as it was
_TIE_BREAK = 1e-8
_SWING, _LEAP, _LEAST_DAMPING = 0.4, 2.5, 0.02
_WORTH_A_JUMP = 0.1  # the share of the cost that a plan from a fresh start must save
_SHORT = 0.02  # standard deviations: a plan that ends nearer to its reference has not stalled
_PROGRESS = 0.7  # nor has one that leaves less than this share of the error


class _LocalOptimum(NamedTuple):
    """Of one linearised problem. It is also a plan's solution: see `Plan`."""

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
    g: Array = np.empty(0)

    @property
    def cost(self) -> float:
        return float(np.sum((self.squares @ self.point) ** 2) + self.linear @ self.point + self.violation)

    def at(self, state: Array) -> "_LocalOptimum":
        return self


class RelinearizedHorizon:
    """Solves the problem over the horizon, as `LinearHorizon` does for a linear predictor."""

    def __init__(self, step: FrozenStep, backend: Backend) -> None:
        self._dynamics = dynamics = step.dynamics
        self._design, self._running, self._backend = step.design.tracking(), step.running, backend
        statement, block_of_step, n_u = step.statement, step.design.block_of_step, dynamics.signals.n_u
        hold = np.kron(np.eye(block_of_step[-1] + 1)[block_of_step], np.diag(dynamics.scale[:n_u]))
        self._u = np.column_stack([np.tile(dynamics.centre[:n_u], dynamics.horizon), hold])
        self._variables, self._tie_break = hold.shape[1], _TIE_BREAK * np.eye(hold.shape[1])
        kind: type[_BySteps | _ByRollOut] = _BySteps if dynamics.step_function else _ByRollOut
        self._linearizer = kind(dynamics, self._u, step.running)
        self._starts = np.delete(dynamics.predictor.operating_points, dynamics.disturbances, axis=1)
        self._per_deviation = (self._design.weight("Q").diagonal() > 0) / dynamics.scale[dynamics.outputs]

        # All that the terms stated, as one stack of rows: the squares, the linear cost, and the limits.
        self.limits = HorizonLimits(statement, dynamics, self._design, step.running)
        squares = joined(statement.squares)
        stack = joined([squares, joined(statement.linear).sum()[None], self.limits.expression])
        self._squares = len(squares)
        self._on = {name: np.ascontiguousarray(rows) for name, rows in stack.coefficients.items() if rows.any()}
        self._fixed = self._on["u"] @ self._u if "u" in self._on else np.zeros((len(stack), 1 + self._variables))
        self._fixed[:, 0] += stack.constant
        self.take_bounds(step, Situation())

    def take_bounds(self, step: FrozenStep, situation: Situation) -> None:
        self._input_limits = step.input_limits
        self._lower, self._upper = self.limits.bounds(self._variables, step.design, situation)

    def take_references(self, references: References) -> None:
        """Add to the stack what the references and the prices contribute."""
        self._references, self._y_ref = references, continued(references.y, self._dynamics.horizon)
        self._aimed = self._fixed.copy()
        if "y_ref" in self._on:
            self._aimed[:, 0] += self._on["y_ref"] @ self._y_ref.ravel()
        price = self._design.price if references.price is None else references.price
        if price is not None:
            self._aimed[self._squares] += price.ravel() @ self._u

    def solve(self, state: Array, guess: Array | None) -> tuple[Array, str, _LocalOptimum]:
        dynamics, linearizer = self._dynamics, self._linearizer
        linearizer.start(state, self._references.d, guess)
        optimum, is_settled = self._iterated()

        if (start := self._fresh_start(optimum.y)) is not None:
            linearizer.take_plan(*np.split(start, [dynamics.signals.n_u]))
            other = self._tried()
            if other is not None and other.cost < optimum.cost - _WORTH_A_JUMP * abs(optimum.cost):
                optimum, is_settled = (other, False) if self._running else self._iterated()

        if not is_settled and not self._running:
            raise IterationLimitError(
                f"The plan did not settle in {len(_SETTLED_IN_SOLVE)} linearisations. "
                "Raise R_delta, or smooth the predictor."
            )
        u, status = optimum.u.copy(), "relaxed" if optimum.violation else "optimal"
        self._input_limits.enforce(u, state, status)
        return u, status, optimum

    def _iterated(self) -> tuple[_LocalOptimum, bool]:
        """The local optimum that the plan in the window leads to, and whether the iterations settled on it."""
        planned = self._linearizer.window[self._dynamics.t_ini :]
        damping, last, last_step = 0.0, None, None
        for settled in _SETTLED_IN_STEP if self._running else _SETTLED_IN_SOLVE:
            optimum, before = self._optimum(damping, last), planned.copy()
            self._linearizer.take_plan(optimum.u, optimum.y)
            step = ((planned - before) / self._dynamics.scale).ravel()
            change = np.abs(step).max()
            if change < settled or (change < _DRIFT and last and math.isclose(optimum.cost, last.cost, rel_tol=1e-7)):
                return optimum, True
            if last_step is not None:
                damping = _next_damping(damping, optimum.unit, float(step @ last_step / (last_step @ last_step)))
            last, last_step = optimum, step
        return optimum, False

    def _fresh_start(self, y: Array) -> Array | None:
        """A steady [inputs, outputs] to start from, if the planned outputs `y` stall short of their last reference.

        In a dead zone or at saturation the model has no slope, or a slight one of the wrong sign. A plan that follows
        slopes then stays where it is, and is a local optimum. A steady state from beyond the reference leads it out.
        """
        y_ref = self._y_ref[-1]
        left = (y_ref - y[-1]) * self._per_deviation
        if len(self._starts) < 2 or left @ left < _SHORT**2:
            return None
        at_first = (y_ref - y[0]) * self._per_deviation
        if left @ left < _PROGRESS**2 * (at_first @ at_first):
            return None

        past_reference = (self._starts[:, -len(y_ref) :] - y_ref) * self._per_deviation
        distances, is_beyond = np.sum(past_reference**2, axis=1), past_reference @ left > 0
        if is_beyond.any():
            return self._starts[np.where(is_beyond, distances, np.inf).argmin()]
        is_within_reach = distances.min() <= _PROGRESS**2 * (left @ left)
        return self._starts[distances.argmin()] if is_within_reach else None

    def _tried(self) -> _LocalOptimum | None:
        """One iteration from the window, with the outputs and the cost that the predictor itself gives that plan.

        The plan is left in the window. None if there is none, or if it breaks a hard limit.
        """
        try:
            guessed = self._optimum()
        except SolverError:
            return None
        self._linearizer.take_plan(guessed.u, guessed.y)
        y = self._linearizer.outputs()
        squares, linear, rows = self._stack(y)
        excess = self._excess(guessed.point, rows)[self._variables :]
        if (excess[np.isinf(self.limits.soft_costs(guessed.unit)[0])] > TOLERANCE).any():
            return None
        outputs = y.dot(guessed.point).reshape(guessed.y.shape)
        violation = self.limits.violation_cost(excess, guessed.unit)
        return guessed._replace(y=outputs, squares=squares, linear=linear, violation=violation)

    def _optimum(self, damping: float = 0.0, last: _LocalOptimum | None = None) -> _LocalOptimum:
        """That of the problem linearised about the window, plus damping · |variables − last ones|²."""
        y = self._linearizer.outputs()
        if not math.isfinite(y.sum()):
            raise SolverError(
                f"{type(self._dynamics.predictor).__name__} predicts NaN or infinity along the plan. "
                "Give u_bounds that keep its model where it holds."
            )
        squares, linear, rows = self._stack(y)
        gram = squares.T.dot(squares)
        unit = float(gram.trace() - gram[0, 0] + np.abs(linear[1:]).sum()) / self._variables or 1.0
        P = gram[1:, 1:] / unit + self._tie_break
        q = (gram[0, 1:] + linear[1:] / 2) / unit
        if damping and last is not None:
            P += damping / unit * np.eye(self._variables)
            q -= damping / unit * last.point[1:]

        # The optimum without limits mostly keeps them all, and then needs no back end.
        _, x, failed = lapack.dposv(P, -q)
        point, violation = np.concatenate(([1.0], x)), 0.0
        if failed or not self._excess(point, rows).max() <= 0:
            if not math.isfinite(P.sum() + q.sum()):
                raise broken_answer()
            at_zero = np.concatenate((np.zeros(len(P)), rows[:, 0]))
            room = np.concatenate((self._upper - at_zero, at_zero - self._lower))
            solver = Solver(self._backend, P, q, rows[:, 1:], *self.limits.soft_costs(unit))
            point[1:] = solver.solve(room)
            if solver.status(point[1:], room) == "relaxed":
                violation = self.limits.violation_cost(self._excess(point, rows)[len(P) :], unit)
        by_step = self._dynamics.horizon, -1
        inputs, outputs = self._u.dot(point).reshape(by_step), y.dot(point).reshape(by_step)
        return _LocalOptimum(point, inputs, outputs, squares, linear, violation, unit)

    def _excess(self, point: Array, rows: Array) -> Array:
        """How far the variables and the rows lie past their bounds."""
        values = np.concatenate((point[1:], rows.dot(point)))
        return np.maximum(self._lower - values, values - self._upper)

    def _stack(self, y: Array) -> tuple[Array, Array, Array]:
        """The squares, the linear cost and the limited rows, with each signal as it is in this linearisation."""
        dynamics, on, window = self._dynamics, self._on, self._linearizer.window
        stack = self._aimed + on["y"].dot(y) if "y" in on else self._aimed.copy()
        known = {"past": window[: dynamics.t_ini], "d": window[dynamics.t_ini :, dynamics.disturbances]}
        if "u_ref" in on or "steady" in on:
            known["u_ref"], known["steady"] = self._steady_references()
        for name, values in known.items():
            if name in on:
                stack[:, 0] += on[name].dot(values.ravel())
        rows = stack[self._squares + 1 :]
        self.limits.hold_first_input(rows[:, 1:])
        return stack[: self._squares], stack[self._squares], rows

    def _steady_references(self) -> tuple[Array, Array]:
        """The inputs' references, and the steady state at the last reference. Both go by the local model."""
        dynamics, given = self._dynamics, self._references.u
        wanted = self._linearizer.window[dynamics.t_ini :].copy()
        wanted[:, dynamics.outputs] = self._y_ref
        wanted[:, dynamics.inputs] = dynamics.centre[dynamics.inputs] if given is None else given

        model = self._linearizer.local_model()
        nearest = steady_state(model, self._design.weight("Q"))
        change = (wanted - model.operating_point) / model.scale
        steady = model.operating_point + model.scale * (nearest[:, 0] + change @ nearest[:, 1 : 1 + len(nearest)].T)
        is_given = given is not None and not self._design.offset_free
        return (wanted if is_given else steady)[:, dynamics.inputs], steady[-1]


def _next_damping(damping: float, unit: float, progress: float) -> float:
    """More where the steps swing to and fro or leap ahead, and less where they creep on (Levenberg-Marquardt).

    `progress` is the part of this step along the last one, as a share of that. Swings come from the model's
    curvature, which the linearised problem does not see, and most of all where the gain is low.
    """
    if progress < -_SWING or progress > _LEAP:
        return max(3 * damping, _LEAST_DAMPING * unit)
    return damping / 2 if _SWING < progress < 1 else damping


# --- The horizon's outputs under a nonlinear predictor, to first order near a plan.
#
# A *window* is (t_ini + horizon) × signals: the past, and then the plan with a guess of its outputs. The results are
# affine in the QP's variables: their columns are [1, variables].
#
# In a running loop the outputs of the window's present sample are measured, and are not predicted. If the plant has
# feedthrough, they were measured under the last input, and a new input shifts them by what the predictor says.


class _Linearizer:
    """Owns the window. `inputs` are the planned inputs, flattened. A subclass gives the `outputs` in the same form."""

    _first: tuple[Array, Array, Array]
    """Of the first prediction in the last linearisation: its history, its outputs with the load, and their slopes."""

    def __init__(self, dynamics: Dynamics, inputs: Array, running: bool) -> None:
        self._dynamics, self._inputs, self._running = dynamics, inputs, running
        signals = dynamics.signals
        self.window = np.zeros((dynamics.t_ini + dynamics.horizon, signals.width))
        self._planned_inputs = self.window[dynamics.t_ini :, dynamics.inputs]
        self._planned_outputs = self.window[dynamics.t_ini :, dynamics.outputs]
        self._history_size = (dynamics.t_ini + 1) * signals.width - signals.n_y
        self._has_feedthrough = running and dynamics.feedthrough

    def start(self, state: Array, forecast: Array | None, guess: Array | None) -> None:
        """Fill in the past, and then the last plan moved on by one step, or else the newest sample held."""
        signals, t_ini = self._dynamics.signals, self._dynamics.t_ini
        samples = state[: -signals.n_y - 1].reshape(t_ini + 1, -1)
        self._present, self._load = samples[-1], state[samples.size : -1]
        self.window[:t_ini] = samples[:t_ini]
        self.window[t_ini:] = samples[t_ini if self._running else t_ini - 1]
        if guess is not None:
            moved_on = guess.take(np.arange(1, self._dynamics.horizon + 1), axis=0, mode="clip")
            self.take_plan(moved_on[:, : signals.n_u], moved_on[:, signals.n_u :])
        if forecast is not None:
            self.window[t_ini:, self._dynamics.disturbances] = forecast

    def take_plan(self, u: Array, y: Array) -> None:
        self._planned_inputs[:], self._planned_outputs[:] = u, y

    def _moves(self) -> Array:
        """The inputs, less those in the window."""
        moves = self._inputs.copy()
        moves[:, 0] -= self._planned_inputs.ravel()
        return moves

    def local_model(self) -> Model:
        """The model of the first prediction, about its newest sample. The load is in its offset."""
        dynamics, (history, predicted, slopes) = self._dynamics, self._first
        newest = history[(dynamics.t_ini - 1) * dynamics.signals.width :][: dynamics.signals.width]
        offset = predicted - newest[dynamics.outputs] - slopes @ (history - np.resize(newest, len(history)))
        return Model(dynamics.signals, np.column_stack([offset, slopes]), newest, dynamics.scale)


class _ByRollOut(_Linearizer):
    """For any predictor: it predicts the horizon, and gives the slopes of that. The guess of the outputs is unused."""

    def outputs(self) -> Array:
        dynamics, window = self._dynamics, self.window
        signals, t_ini, horizon = dynamics.signals, dynamics.t_ini, dynamics.horizon

        # How each entry of the window depends on the variables, about its present value.
        changes = np.zeros((len(window), signals.width, self._inputs.shape[1]))
        changes[t_ini:, dynamics.inputs] = self._moves().reshape(horizon, signals.n_u, -1)
        if self._running:
            self._measure(changes[t_ini])
            window, changes = continued(window[1:], len(window)), continued(changes[1:], len(window))

        predicted, jacobian = dynamics.predictor.linearize(window.copy(), self._load if self._running else None)
        self._first = window.ravel()[: self._history_size].copy(), predicted[0], jacobian[0, :, : self._history_size]
        y = jacobian @ changes.reshape(window.size, -1)
        y[..., 0] += predicted
        if self._running:
            now = changes[t_ini - 1, dynamics.outputs].copy()
            now[:, 0] += self._planned_outputs[0]
            y = np.concatenate([now[None], y[:-1]])
        return y.reshape(horizon * signals.n_y, -1)

    def _measure(self, changes: Array) -> None:
        """Put the measured outputs into the window, and into `changes` how they follow this sample's inputs."""
        dynamics, inputs = self._dynamics, self._dynamics.inputs
        self._planned_outputs[0] = self._present[dynamics.outputs]
        if not self._has_feedthrough:
            return
        steps = 1e-3 * dynamics.scale[inputs]
        trials = np.repeat(self.window[None], 2 + len(steps), axis=0)
        trials[0, dynamics.t_ini, inputs] = self._present[inputs]
        trials[2:, dynamics.t_ini, inputs] += np.diag(steps)
        held, planned, *moved = dynamics.predictor.predict_windows(trials)[:, 0]
        self._planned_outputs[0] += planned - held
        changes[dynamics.outputs] = (np.array(moved) - planned).T / steps @ changes[inputs]


class _BySteps(_Linearizer):
    """For a predictor that is a recursion: every step is linearised about the guess at once (multiple shooting).

    The changes Δy of the guess then follow from one triangular system,
    Δy = slopes on earlier outputs · Δy + slopes on inputs · Δu + (prediction − guess).
    """

    def __init__(self, dynamics: Dynamics, inputs: Array, running: bool) -> None:
        super().__init__(dynamics, inputs, running)
        signals, horizon, window = dynamics.signals, dynamics.horizon, self.window
        sample, value = window.strides
        self._histories = as_strided(window, (horizon, self._history_size), (sample, value), writeable=False)

        # The slopes of each step's outputs on the whole window. They are zero but for a band.
        self._slopes = np.zeros((horizon * signals.n_y, window.size))
        row = self._slopes.strides[0]
        shape = horizon, signals.n_y, self._history_size
        self._band = as_strided(self._slopes, shape, (signals.n_y * row + sample, row, value))
        places = np.arange(window.size).reshape(window.shape)[dynamics.t_ini :]
        self._input_places = places[:, dynamics.inputs].ravel()
        self._output_places = places[:, dynamics.outputs].ravel()

    def outputs(self) -> Array:
        dynamics, guess, step = self._dynamics, self._planned_outputs, self._dynamics.step_function
        assert step is not None
        if self._running and not self._has_feedthrough:
            guess[0] = self._present[dynamics.outputs]
        histories = self._histories.copy()
        predicted, slopes = step(histories)
        with_load, first = predicted + self._load, min(int(self._running), len(histories) - 1)
        self._first = histories[first], with_load[first], slopes[first]

        self._band[...] = slopes
        misfit = with_load - guess
        if self._has_feedthrough:  # the first outputs are measured, and shift with the new input
            held = histories[:1].copy()
            held[0, -dynamics.signals.n_drivers :] = self._present[: dynamics.signals.n_drivers]
            misfit[0] = self._present[dynamics.outputs] + predicted[0] - step(held).outputs[0] - guess[0]
        elif self._running:
            self._band[0], misfit[0] = 0.0, 0.0

        driven = self._slopes.take(self._input_places, axis=1).dot(self._moves())
        driven[:, 0] += misfit.ravel()
        recursion = -self._slopes.take(self._output_places, axis=1)
        y = lapack.dtrtrs(recursion, driven, lower=1, unitdiag=1)[0]
        y[:, 0] += guess.ravel()
        return y
