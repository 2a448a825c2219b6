"""From the stated problem to the control law, in two stages: put the predictor in, and solve it without limits.

Both stages work on linear maps (see `_trajectories`) of the scaled parameters and variables:

    parameters: [t_ini past samples, this sample, load, 1 | y_ref, u_ref, disturbances, prices]
    variables:  [the inputs of each block, the regulariser's own]

The parameters left of the bar are the loop's *state*, and change at every step. Those right of it are its
*references*, and change seldom. Without limits, the optimum x* is linear in both, and so is the value of each limited
row at x*:

    values = state_gain · state + reference_gain · references

If all values lie within their bounds, x* is the plan. Otherwise the plan is x* + δ, where δ solves

    minimise ½ δᵀP δ + qᵀδ + the cost of broken soft rows, subject to lower − values ≤ (δ, A δ) ≤ upper − values

Only those bounds change from step to step.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from fedctrl.base.checks import Array
from fedctrl.base.errors import ArgumentError
from fedctrl.base.linalg import back_substitute, gram
from fedctrl.control._backends import UNREACHED
from fedctrl.control._design import Design, References
from fedctrl.control._dynamics import Dynamics, steady_input, steady_state
from fedctrl.control._limits import HorizonLimits, Situation
from fedctrl.control._problem import Expression, Statement
from fedctrl.control._trajectories import Given, trajectories, widen

_SPARSE_FROM = 200_000  # entries, from which a map is stored without its zeros
_FLAT = 1e-5  # a singular value of the cost below which it does not choose. Such a direction is given this one:
_TIE_BREAK = 1e-4
_TIE_BREAK_UNDER_A_PRICE = 0.03  # keeps x* near enough for single precision, and changes the cost by about 0.1 %


class Columns:
    """Which column of a linear map belongs to what. Each is an array of column numbers, in the shape of its signal."""

    def __init__(self, dynamics: Dynamics, design: Design) -> None:
        self.centre, self.scale = np.empty(0), np.empty(0)
        """Of each column: a map takes (value − centre) / scale."""
        centre, scale, horizon = dynamics.centre, dynamics.scale, dynamics.horizon
        inputs, disturbances, outputs = dynamics.inputs, dynamics.disturbances, dynamics.outputs
        self.samples = self._next(dynamics.t_ini + 1, centre, scale)
        self.load = self._next(1, 0 * centre[outputs], scale[outputs])[0]
        self.one = self._next(1, np.zeros(1), np.ones(1)).item()
        self.state_size = len(self.scale)
        self.y_ref = self._next(horizon, centre[outputs], scale[outputs])
        self.u_ref = self._next(horizon, centre[inputs], scale[inputs])
        self.d = self._next(horizon, centre[disturbances], scale[disturbances])
        self.price = self._next(horizon if design.price_size else 0, 0 * centre[inputs], np.ones(design.signals.n_u))
        self.parameters = len(self.scale)
        self.inputs = self._next(design.block_of_step[-1] + 1, centre[inputs], scale[inputs])
        """blocks × inputs: the first variables."""

    def _next(self, rows: int, centre: Array, scale: Array) -> Array:
        numbers = len(self.scale) + np.arange(rows * len(scale)).reshape(rows, len(scale))
        self.centre = np.concatenate([self.centre] + [centre] * rows)
        self.scale = np.concatenate([self.scale] + [scale] * rows)
        return numbers

    def pick(self, columns: Any) -> Array:
        """The linear map whose entries are those parameters or variables themselves."""
        return (np.expand_dims(columns, -1) == np.arange(len(self.scale))).astype(float)


class Formulation:
    """Minimise ‖squares‖² + linear + prices · u, with `rows` within `limits`. The cost is in the user's units.

    It is the problem of `solve`; or, if `running`, that of `step`, which knows this sample's outputs and a load.
    """

    def __init__(self, statement: Statement, dynamics: Dynamics, design: Design, running: bool) -> None:
        self.dynamics, self.design = dynamics, design
        self.columns = columns = Columns(dynamics, design)
        self.limits = HorizonLimits(statement, dynamics, design, running)
        inputs, outputs, t_ini = dynamics.inputs, dynamics.outputs, dynamics.t_ini

        window, constant = self._given_window(running), columns.pick(columns.one)
        origin, u_ref, steady = np.zeros_like(window[0]), columns.pick(columns.u_ref), None
        if design.offset_free or statement.uses("steady"):
            steady = self._steady_states(running)
        if design.offset_free and steady is not None:
            # Plan in deviations from the steady state at the reference, so that no term of the cost pulls away from it.
            origin, constant, u_ref = steady[-1].copy(), 0 * constant, steady[:, inputs]
        window -= origin
        found = trajectories(statement, dynamics, Given(constant, window, t_ini + running), design.regularizer)
        self._one = widen(columns.pick(columns.one), found.window)

        # Each signal that a term can use, flattened and in the user's units.
        self.signals = signals = {
            "u": self._for_user(columns.pick(columns.inputs[design.block_of_step]), inputs),
            "y": self._for_user(found.window[t_ini:, outputs] + widen(origin[outputs], self._one), outputs),
            "d": self._for_user(columns.pick(columns.d), dynamics.disturbances),
            "u_ref": self._for_user(u_ref, inputs),
            "y_ref": self._for_user(columns.pick(columns.y_ref), outputs),
            "past": self._for_user(columns.pick(columns.samples[:-1])),
            "steady": None if steady is None else self._for_user(steady[-1]),
            **(found.signals or {}),
        }
        if dynamics.hankel is not None:  # what H g must equal: [1, window], scaled
            signals["column"] = _compact(np.vstack([widen(constant, self._one), *found.window]))
        found = found._replace(window=np.empty(0))
        del window, steady, u_ref  # they are large

        self.squares = np.concatenate([*map(self._substituted, statement.squares), found.penalty])
        self.linear = sum((self._substituted(cost)[0] for cost in statement.linear), 0 * self._one)
        self.nonnegative_prices = found.prices
        """The last variables, one for each of these, must be at least 0 and have this linear cost."""
        self.rows = self._substituted(self.limits.expression)
        """Those after the limits' own must be 0."""
        self.limits.hold_first_input(self.rows[:, columns.parameters : len(columns.scale)])
        if found.equalities is not None:
            self.rows = np.concatenate([self.rows, found.equalities])

    def _given_window(self, running: bool) -> Array:
        """(t_ini + horizon) × signals, with zeros for the outputs that are still to be predicted."""
        dynamics, columns = self.dynamics, self.columns
        t_ini, inputs, outputs = dynamics.t_ini, dynamics.inputs, dynamics.outputs
        samples = columns.pick(columns.samples)
        window = np.zeros((t_ini + dynamics.horizon, *samples.shape[1:]))
        window[:t_ini] = samples[:t_ini]
        window[t_ini:, inputs] = columns.pick(columns.inputs[self.design.block_of_step])
        window[t_ini:, dynamics.disturbances] = columns.pick(columns.d)
        if running:  # the measurement was taken before the new input could act
            first_move = window[t_ini, inputs] - samples[t_ini - 1, inputs]
            window[t_ini, outputs] = samples[t_ini, outputs] + dynamics.direct_term(dynamics.coefficients) @ first_move
        return window

    def _steady_states(self, running: bool) -> Array:
        """horizon × signals: the steady sample nearest to each step's references. Only `step` knows a load."""
        columns, horizon = self.columns, self.dynamics.horizon
        steady = steady_state(self.dynamics.model, self.design.weight("Q"))
        steady[:, -len(columns.load) :] *= running
        ones, loads = np.tile(columns.one, (horizon, 1)), np.tile(columns.load, (horizon, 1))
        states = np.zeros((horizon, len(steady), len(columns.scale)))
        arguments = np.hstack([ones, columns.u_ref, columns.d, columns.y_ref, loads])
        states[np.arange(horizon)[:, None], :, arguments] = steady.T
        return states

    def _for_user(self, scaled: Array, role: slice = slice(None)) -> Any:
        values = widen(scaled * self.dynamics.scale[role, None], self._one)
        values[..., self.columns.one] += self.dynamics.centre[role]
        return _compact(values.reshape(-1, len(self._one)))

    def _substituted(self, expression: Expression) -> Array:
        """A flat expression as a linear map."""
        rows = np.outer(expression.constant, self._one)
        for name, coefficients in expression.coefficients.items():
            rows += _dense(_compact(coefficients) @ self.signals[name])
        return rows


def _compact(matrix: Array) -> Any:
    """The matrix; as a sparse one if it is large, since a long horizon's maps are mostly zeros."""
    if matrix.size < _SPARSE_FROM or np.count_nonzero(matrix) > matrix.size / 3:
        return matrix
    from scipy.sparse import csr_array

    return csr_array(matrix)


def _dense(matrix: Any) -> Array:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


class Law:
    """Gains and a QP, with no solver and no memory. Parameters are in the user's units; variables and rows near 1."""

    def __init__(self, problem: Formulation) -> None:
        dynamics, design, columns, rows = problem.dynamics, problem.design, problem.columns, problem.rows
        self.problem, self.columns, self.limits = problem, columns, problem.limits
        n_u, parameters = dynamics.signals.n_u, columns.parameters
        self.planned_variables = columns.inputs[design.block_of_step] - parameters
        """horizon × inputs: the variable behind each planned input, which is input_centre + input_scale · that."""
        self.input_centre, self.input_scale = dynamics.centre[:n_u], dynamics.scale[:n_u]
        self.nonnegative = len(problem.nonnegative_prices)
        """How many of the last variables must be at least 0."""

        # Unless a limit needs them, the regulariser's variables stay out of the QP and follow the inputs.
        needs_all = self.nonnegative or rows[:, len(columns.scale) :].any()
        variables = rows.shape[1] - parameters if needs_all else columns.inputs.size
        root, self.optimum, self.lift, self.unit = _without_limits(problem, variables)

        gain = np.concatenate([self.optimum[:variables], rows[:, :parameters] + rows[:, parameters:] @ self.optimum])
        gain /= columns.scale[:parameters]
        gain[:, columns.one] -= gain @ columns.centre[:parameters]
        self.state_gain, self.reference_gain = np.split(gain, [columns.state_size], axis=1)
        """(variables + rows) × the parameters. Their first rows give x* itself."""

        self.P = gram(root)
        self.q = np.append(np.zeros(variables - self.nonnegative), problem.nonnegative_prices / (2 * self.unit))
        self.A = rows[:, parameters : parameters + variables].copy()
        self.A[np.abs(self.A).max(axis=1) < UNREACHED] = 0.0
        equalities = np.full(len(rows) - self.limits.count, np.inf)
        self.price, self.curvature = (np.append(cost, equalities) for cost in self.limits.soft_costs(self.unit))

        has_prices = design.price is not None and design.price_size
        self.default_price: Any = design.price if has_prices else np.zeros(columns.price.shape)
        self.default_u_ref = np.column_stack([self.input_centre, np.zeros((n_u, dynamics.signals.width - n_u))])
        """inputs × [1, disturbances, y_ref]: the reference of a step's inputs, where the user gives none."""
        if dynamics.affine and not design.offset_free:  # an offset-free problem finds that itself, with the load
            self.default_u_ref = steady_input(dynamics.model, design.weight("Q"))

    def bounds(self, design: Design, situation: Situation) -> tuple[Array, Array]:
        """(lower, upper) of the variables and the rows."""
        variables, equalities = len(self.P), np.zeros(len(self.A) - self.limits.count)
        lower, upper = self.limits.bounds(variables, design, situation)
        lower[variables - self.nonnegative : variables] = 0.0
        return np.append(lower, equalities), np.append(upper, equalities)

    def reference_vector(self, references: References) -> Array:
        """What `reference_gain` multiplies."""
        horizon = len(self.columns.y_ref)
        y_ref = references.y if len(references.y) == horizon else references.y.repeat(horizon, axis=0)
        d = y_ref[:, :0] if references.d is None else references.d
        u_ref = references.u
        if u_ref is None:
            u_ref = self.default_u_ref[:, 0] + np.hstack([d, y_ref]) @ self.default_u_ref[:, 1:].T
        price = self.default_price if references.price is None or not self.default_price.size else references.price
        return np.concatenate([y_ref, u_ref, d, price], axis=None)

    def first_input(self, state: Array, references: References) -> Array:
        """That of x*, in the user's units."""
        n_u = len(self.input_scale)
        scaled = self.state_gain[:n_u] @ state + self.reference_gain[:n_u] @ self.reference_vector(references)
        return self.input_centre + self.input_scale * scaled

    def held_reference_gain(self) -> Array:
        """`reference_gain` for references that are the same throughout the horizon: its columns are [1, d, y_ref]."""
        columns = self.columns
        prices = self.reference_gain[:, columns.price.ravel() - columns.state_size] @ self.default_price.ravel()
        direct = np.column_stack([prices, self.gain_on(columns.d), self.gain_on(columns.y_ref)])
        return direct + self.gain_on(columns.u_ref) @ self.default_u_ref

    def gain_on(self, places: Array) -> Array:
        """`reference_gain` for one of the `columns`, if it is the same throughout the horizon."""
        return self.reference_gain[:, places - self.columns.state_size].sum(axis=1)


def _without_limits(problem: Formulation, kept: int) -> tuple[Array, Array, Array, float]:
    """Minimise ‖F x + G p‖² + xᵀ L p over x, of which the first `kept` variables are those of the QP.

    Returns R, where moving those by δ costs ‖R δ‖² · unit more; the gain from p to x*; the map from δ to the move of
    all variables, of which the others follow at the least cost; and unit, the mean cost of moving an input by 1.
    """
    columns, parameters, inputs = problem.columns, problem.columns.parameters, problem.columns.inputs.size
    F, G = problem.squares[:, parameters:], problem.squares[:, :parameters]
    count, prices = F.shape[1], columns.price.ravel()
    L = np.zeros((count, parameters))
    L[:, columns.one] = problem.linear[parameters:]
    if len(prices):
        L[:, prices] = _dense(problem.signals["u"][:, parameters:]).T
    is_priced = L.any()
    slopes = np.abs(L[:inputs, columns.one]) + problem.design.price_size * L[:inputs, prices].sum(axis=1)
    unit = float(np.einsum("ij,ij->", F[:, :inputs], F[:, :inputs]) / inputs + slopes.mean()) or 1.0

    # The QP's variables go last, so that the triangle's corner is their cost once the others have followed.
    followers, order = count - kept, np.r_[kept:count, :kept]
    R, rotated = (matrix / np.sqrt(unit) for matrix in _triangulated(F[:, order], G))
    if np.abs(R.diagonal()).min() < _FLAT:
        _, values, directions = np.linalg.svd(R)
        flat = directions[np.count_nonzero(values > _FLAT) :]
        moves_first_input = np.abs(flat[:, followers:][:, : columns.inputs.shape[1]]).max(initial=0.0) > _FLAT
        if is_priced and moves_first_input and not problem.limits.sections:
            raise ArgumentError(
                "With a price, and neither a weight nor a limit on the inputs, the cost has no minimum. Give u_bounds."
            )
        tie_break = (_TIE_BREAK_UNDER_A_PRICE if is_priced else _TIE_BREAK) * flat
        R, rotated = _triangulated(np.vstack([R, tie_break]), np.vstack([rotated, np.zeros((len(flat), parameters))]))

    if is_priced:
        rotated = rotated + blas.dtrsm(1.0, R, L[order] / (2 * unit), trans_a=1)
    gain = -back_substitute(R, rotated)[np.argsort(order)]
    follow = -back_substitute(R[:followers, :followers], R[:followers, followers:])
    return R[followers:, followers:], gain, np.concatenate([np.eye(kept), follow]), unit


def _triangulated(F: Array, G: Array) -> tuple[Array, Array]:
    """(R, S) with R square and triangular, and ‖F x + G p‖² = ‖R x + S p‖² + a term without x."""
    rows, count = F.shape
    if rows < count:
        F, G = (np.vstack([matrix, np.zeros((count - rows, matrix.shape[1]))]) for matrix in (F, G))
    reflectors, blocks, _ = lapack.dgeqrt(min(count, 32), F)
    rotated, _ = lapack.dgemqrt(reflectors, blocks, G, trans="T")
    return np.triu(reflectors[:count]), rotated[:count].copy()


class LinearSolution(NamedTuple):
    """The parts of a plan that a step does not need, each computed on demand. See `Plan`."""

    law: Law
    bounds: tuple[Array, Array]
    references: References
    delta: Array | None = None
    """Where a QP was solved."""
    point: Array = np.empty(0)
    """The scaled parameters and the variables, at which the formulation's maps are evaluated."""

    def at(self, state: Array) -> "LinearSolution":
        law, columns = self.law, self.law.columns
        parameters = np.append(state, law.reference_vector(self.references))
        parameters = (parameters - columns.centre[: columns.parameters]) / columns.scale[: columns.parameters]
        variables = law.optimum @ parameters + (0.0 if self.delta is None else law.lift @ self.delta)
        return self._replace(point=np.append(parameters, variables))

    @property
    def u(self) -> Array:
        return (self.law.problem.signals["u"] @ self.point).reshape(self.law.planned_variables.shape)

    @property
    def y(self) -> Array:
        return (self.law.problem.signals["y"] @ self.point).reshape(self.law.columns.y_ref.shape)

    @property
    def cost(self) -> float:
        law, problem, point = self.law, self.law.problem, self.point
        cost = np.sum((problem.squares @ point) ** 2) + problem.linear @ point
        cost += problem.nonnegative_prices @ point[len(point) - law.nonnegative :]
        if law.columns.price.size:
            cost += np.sum(point[law.columns.price] * self.u)
        values, (lower, upper) = problem.rows @ point, (side[len(law.P) :] for side in self.bounds)
        excess = np.maximum(lower - values, values - upper)[: law.limits.count]
        return float(cost + law.limits.violation_cost(excess, law.unit))

    @property
    def g(self) -> Array:
        signals, dynamics = self.law.problem.signals, self.law.problem.dynamics
        if "g" in signals:
            return signals["g"] @ self.point
        if dynamics.hankel is None:
            return np.empty(0)
        # The smallest g with H g = column is Hᵀ (H Hᵀ)⁺ column.
        inverse = dynamics.hankel_inverse
        rows = slice(-len(inverse), None)
        dual = inverse @ (inverse.T @ (signals["column"] @ self.point)[rows])
        return np.concatenate([block[:, rows] @ dual for block in dynamics.hankel.columns()])
