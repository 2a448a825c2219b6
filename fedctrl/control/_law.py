"""From the stated problem to the control law, in two stages: put the predictor in, and solve it without limits."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from fedctrl.base.checks import Array, frozen
from fedctrl.base.errors import ArgumentError
from fedctrl.base.linalg import back_substitute, gram
from fedctrl.control._arguments import References
from fedctrl.control._design import Design
from fedctrl.control._dynamics import Dynamics, direct_term, steady_input, steady_state
from fedctrl.control._limits import Limits, block_of_step, dearest_output, hold_first_input, limit_rows
from fedctrl.control._problem import Expression, Statement, coefficients_of, constant_of
from fedctrl.control._trajectories import Given, Trajectories, combined, predicted, widen

# --- The stated problem, with the predictor's trajectories put in place of its signals.
#
# What remains is written in linear maps (see `_trajectories`) of the scaled parameters and variables:
#
#     parameters: [t_ini past samples, this sample, load, 1 | y_ref, u_ref, disturbances, prices]
#     variables:  [the inputs of each block, the regulariser's own]
#
# The parameters left of the bar are the loop's *state*, and change at every step. Those right of it are its
# *references*, and change seldom.


_SPARSE_FROM = 200_000  # entries, from which a map is stored without its zeros


class Columns(NamedTuple):
    """Which column of a linear map belongs to what. Each is an array of column numbers, in the shape of its signal."""

    samples: Array
    load: Array
    one: Array
    y_ref: Array
    u_ref: Array
    d: Array
    price: Array
    inputs: Array
    """blocks × inputs: the first variables."""

    @property
    def state_size(self) -> int:
        return int(self.one) + 1

    @property
    def parameters(self) -> int:
        return int(self.inputs.flat[0])

    def pick(self, columns: Array) -> Array:
        """The linear map whose entries are those parameters or variables themselves."""
        picked = np.zeros((columns.size, self.parameters + self.inputs.size))
        picked[np.arange(columns.size), columns.ravel()] = 1.0
        return picked.reshape(*columns.shape, picked.shape[1])


@dataclass(frozen=True, eq=False)
class Formulation:
    """Minimise ‖squares‖² + linear + prices · u, with `rows` within `limits`. The cost is in the user's units."""

    columns: Columns
    centre: Array
    scale: Array
    """Of the parameters: the maps take (parameter − centre) / scale."""
    squares: Array
    linear: Array
    nonnegative_prices: Array
    """The last variables, one for each of these, must be at least 0 and have this linear cost."""
    limits: Limits
    rows: Array
    equalities: Array
    """Further rows, which must be 0."""
    dearest_output: float
    u: Array
    y: Array
    """The flattened plan, in the user's units. These two and the next may be sparse: see `compact`."""
    hankel_column: Array | None
    """[1, window], scaled: what H g must equal. None without a Hankel matrix."""
    g: Array | None
    weighted: slice
    """Under a regulariser, the squares that are in proportion to the root of its weights on the whole of g."""

    def reweighted(self, factor: float) -> Formulation:
        """This problem with those weights multiplied by `factor`, for a sweep."""
        squares = self.squares.copy()
        squares[self.weighted] *= math.sqrt(factor)
        return replace(self, squares=squares, nonnegative_prices=factor * self.nonnegative_prices)


def formulate(statement: Statement, dynamics: Dynamics, design: Design, *, running: bool) -> Formulation:
    """The problem of `solve`; or, if `running`, that of `step`, which knows this sample's outputs and a load."""
    columns = columns_of(dynamics, design)
    limited = limit_rows(statement, dynamics, design, running)
    window = _given_window(dynamics, design, columns, running)
    one = columns.pick(columns.one)

    needs_steady = design.offset_free or "steady" in statement.signals_used()
    steady = _steady_states(dynamics, design, columns, running) if needs_steady else None

    if design.offset_free and steady is not None:
        # Plan in deviations from the steady state at the reference, so that no term of the cost pulls away from it.
        origin, constant, u_ref = steady[-1].copy(), 0 * one, steady[:, dynamics.inputs]
    else:
        origin, constant, u_ref = np.zeros_like(window[0]), one, columns.pick(columns.u_ref)
    window -= origin
    found = _trajectories(statement, dynamics, design, Given(constant, window, dynamics.t_ini + running))

    one = widen(one, found.window)
    signals = _signals(dynamics, design, columns, found.window[dynamics.t_ini :], widen(origin, one), u_ref, steady)
    hankel_column = None if dynamics.hankel is None else compact(np.vstack([widen(constant, one), _flat(found.window)]))
    if found.sigma is not None:
        unmeasured = (dynamics.t_ini + 1) * dynamics.signals.n_y - len(found.sigma)
        signals |= {"g": found.g, "g_free": found.g_free, "sigma": np.pad(found.sigma, [(0, unmeasured), (0, 0)])}
    found = found._replace(window=np.empty(0))
    del window, steady, u_ref  # they are large

    squares = np.concatenate([*(_substituted(square, signals, one) for square in statement.squares), found.penalty])
    stated_squares = len(squares) - len(found.penalty)
    rows = _substituted(limited.expression, signals, one)
    if limited.held.any():
        inputs = np.ix_(limited.held, columns.inputs.ravel())
        rows[inputs] = hold_first_input(rows[inputs], dynamics.signals.n_u)

    centre, scale = _parameter_scaling(dynamics, columns)
    return Formulation(
        columns=columns,
        centre=centre,
        scale=scale,
        squares=squares,
        linear=sum((_substituted(cost, signals, one)[0] for cost in statement.linear), 0 * one),
        nonnegative_prices=found.prices,
        limits=limited.limits,
        rows=rows,
        equalities=rows[:0] if found.equalities is None else found.equalities,
        dearest_output=dearest_output(statement, dynamics),
        u=signals["u"],
        y=signals["y"],
        hankel_column=hankel_column,
        g=found.g,
        weighted=slice(stated_squares, None),
    )


def columns_of(dynamics: Dynamics, design: Design) -> Columns:
    signals, horizon = dynamics.signals, dynamics.horizon
    shapes = {
        "samples": (dynamics.t_ini + 1, signals.width),
        "load": (signals.n_y,),
        "one": (),
        "y_ref": (horizon, signals.n_y),
        "u_ref": (horizon, signals.n_u),
        "d": (horizon, signals.n_d),
        "price": (horizon if design.price_size else 0, signals.n_u),
        "inputs": (len(design.block_lengths), signals.n_u),
    }
    numbered, start = {}, 0
    for name, shape in shapes.items():
        numbered[name] = np.arange(start, start + math.prod(shape)).reshape(shape)
        start += math.prod(shape)
    return Columns(**numbered)


def _given_window(dynamics: Dynamics, design: Design, columns: Columns, running: bool) -> Array:
    """(t_ini + horizon) × signals, with zeros for the outputs that are still to be predicted."""
    t_ini, inputs, outputs = dynamics.t_ini, dynamics.inputs, dynamics.outputs
    samples = columns.pick(columns.samples)
    window = np.zeros((t_ini + dynamics.horizon, *samples.shape[1:]))
    window[:t_ini] = samples[:t_ini]
    window[t_ini:, inputs] = columns.pick(columns.inputs[block_of_step(design)])
    window[t_ini:, dynamics.disturbances] = columns.pick(columns.d)
    if running:
        # The measurement was taken before the new input could act.
        first_move = window[t_ini, inputs] - samples[t_ini - 1, inputs]
        window[t_ini, outputs] = samples[t_ini, outputs] + direct_term(dynamics.coefficients, dynamics) @ first_move
    return window


def _steady_states(dynamics: Dynamics, design: Design, columns: Columns, running: bool) -> Array:
    """horizon × signals: the steady sample nearest to each step's references. Only `step` knows a load."""
    steady, horizon = steady_state(dynamics.model, design.weight("Q")), dynamics.horizon
    ones, loads = np.tile(columns.one, (horizon, 1)), np.tile(columns.load, (horizon, 1))
    arguments = np.hstack([ones, columns.u_ref, columns.d, columns.y_ref, loads])
    if not running:
        steady[:, -len(columns.load) :] = 0.0
    states = np.zeros((horizon, len(steady), columns.parameters + columns.inputs.size))
    states[np.arange(horizon)[:, None], :, arguments] = steady.T
    return states


def _trajectories(statement: Statement, dynamics: Dynamics, design: Design, given: Given) -> Trajectories:
    if design.regularizer or statement.needs_hankel:
        return combined(statement, dynamics, given)
    on_outputs = [coefficients_of(square)["y"] for square in statement.squares if "y" in coefficients_of(square)]
    if design.regularizer is False or not on_outputs:
        return predicted(dynamics, given, None)
    output_scale = np.tile(dynamics.scale[dynamics.outputs], dynamics.horizon)
    return predicted(dynamics, given, np.concatenate(on_outputs) * output_scale)


def _signals(
    dynamics: Dynamics,
    design: Design,
    columns: Columns,
    future: Array,
    origin: Array,
    u_ref: Array,
    steady: Array | None,
) -> dict[str, Any]:
    """Each signal that a term can use, flattened and in the user's units. `future` is taken about `origin`."""
    inputs, outputs = dynamics.inputs, dynamics.outputs

    def for_user(scaled: Array, role: slice = slice(None)) -> Array:
        values = widen(scaled * dynamics.scale[role, None], origin)
        values[..., columns.one] += dynamics.centre[role]
        return compact(_flat(values))

    signals = {
        "u": for_user(columns.pick(columns.inputs[block_of_step(design)]), inputs),
        "y": for_user(future[:, outputs] + origin[outputs], outputs),
        "d": for_user(columns.pick(columns.d), dynamics.disturbances),
        "u_ref": for_user(u_ref, inputs),
        "y_ref": for_user(columns.pick(columns.y_ref), outputs),
        "past": for_user(columns.pick(columns.samples[:-1])),
    }
    if steady is not None:
        signals["steady"] = for_user(steady[-1])
    return signals


def _substituted(expression: Expression, signals: dict[str, Array], one: Array) -> Array:
    """A flat expression as a linear map."""
    rows = np.outer(constant_of(expression), one)
    for name, coefficients in coefficients_of(expression).items():
        rows += dense(compact(coefficients) @ signals[name])
    return rows


def _parameter_scaling(dynamics: Dynamics, columns: Columns) -> tuple[Array, Array]:
    """(centre, scale) of the parameters."""
    centre, scale = np.zeros(columns.parameters), np.ones(columns.parameters)
    signal_parameters = (
        (columns.samples, slice(None)),
        (columns.y_ref, dynamics.outputs),
        (columns.u_ref, dynamics.inputs),
        (columns.d, dynamics.disturbances),
    )
    for places, role in signal_parameters:
        centre[places], scale[places] = dynamics.centre[role], dynamics.scale[role]
    scale[columns.load] = dynamics.scale[dynamics.outputs]
    return centre, scale


def compact(matrix: Array) -> Any:
    """The matrix; as a sparse one if it is large, since a long horizon's maps are mostly zeros."""
    if matrix.size < _SPARSE_FROM or np.count_nonzero(matrix) > matrix.size / 3:
        return matrix
    from scipy.sparse import csr_array

    return csr_array(matrix)


def dense(matrix: Any) -> Array:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def _flat(linear_map: Array) -> Array:
    return linear_map.reshape(-1, linear_map.shape[-1])


# --- The control law as frozen arrays: a gain and a QP. It has no solver and no memory.
#
# Without limits, the optimum x* is linear in the loop's state and its references, and so is the value of each limited
# row at x*:
#
#     values = state_gain · state + reference_gain · references
#
# If all values lie within their bounds, x* is the plan. Otherwise the plan is x* + δ, where δ solves
#
#     minimise ½ δᵀP δ + qᵀδ + the cost of broken soft rows, subject to lower − values ≤ (δ, A δ) ≤ upper − values
#
# Only those bounds change from step to step.


@dataclass(frozen=True, eq=False)
class Law:
    """Parameters are in the user's units. Variables and rows are scaled to be near 1."""

    columns: Columns
    """Where each parameter lies in [state, references]."""
    state_gain: Array
    """(variables + rows) × [t_ini past samples, this sample, load, 1]. Its first rows give x* itself."""
    reference_gain: Array
    """(variables + rows) × [y_ref, u_ref, disturbances, prices], each flattened over the horizon."""
    default_u_ref: Array
    """inputs × [1, disturbances, y_ref]: the reference of a step's inputs, where the user gives none."""
    default_price: Array
    """As `columns.price`: the prices where the user gives none."""

    planned_variables: Array
    """horizon × inputs: the variable behind each planned input."""
    input_centre: Array
    input_scale: Array
    """An input is centre + scale · its variable."""

    P: Array
    q: Array
    A: Array
    """A row of zeros is one that no input reaches."""
    price: Array
    curvature: Array
    """Of each row, as :class:`QP` has them."""
    limits: Limits
    nonnegative: int
    """How many of the last variables must be at least 0."""

    def bounds(self) -> tuple[Array, Array]:
        """(lower, upper) of the variables and the rows. Rows after those of `limits` are equalities."""
        variables, equalities = len(self.P), np.zeros(len(self.A) - self.limits.count)
        lower, upper = self.limits.bounds(variables)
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


# --- From a formulation to its law: solve the problem without limits once, for all values of the parameters.


UNREACHED = 1e-9
"""A row whose coefficients are all below this is one that no input reaches."""

_FLAT = 1e-5  # a singular value of the cost below which it does not choose. Such a direction is given this one:
_TIE_BREAK = 1e-4
_TIE_BREAK_UNDER_A_PRICE = 0.03  # keeps x* near enough for single precision, and changes the cost by about 0.1 %


class Optimum(NamedTuple):
    """The problem without limits, solved."""

    gain: Array
    """From the scaled parameters to all variables."""
    root: Array
    """R, where moving the QP's variables by δ costs ‖R δ‖² more."""
    lift: Array
    """From that δ to the move of all variables, of which the others follow at the least cost."""
    unit: float
    """The user's cost, divided by this, is of order 1 for a move of one standard deviation."""


def condense(problem: Formulation, dynamics: Dynamics, design: Design) -> tuple[Law, Optimum]:
    columns, n_u = problem.columns, dynamics.signals.n_u
    parameters, inputs = columns.parameters, columns.inputs.size
    rows = np.concatenate([problem.rows, problem.equalities])

    # Unless a limit needs them, the regulariser's variables stay out of the QP and follow the inputs.
    nonnegative = len(problem.nonnegative_prices)
    needs_all = nonnegative or rows[:, parameters + inputs :].any()
    variables = rows.shape[1] - parameters if needs_all else inputs
    optimum = _without_limits(problem, design, variables)

    rows_at_optimum = rows[:, :parameters] + rows[:, parameters:] @ optimum.gain
    gain = np.concatenate([optimum.gain[:variables], rows_at_optimum]) / problem.scale
    gain[:, columns.one] -= gain @ problem.centre

    A = rows[:, parameters : parameters + variables].copy()
    A[np.abs(A).max(axis=1) < UNREACHED] = 0.0
    q = np.append(np.zeros(variables - nonnegative), problem.nonnegative_prices / (2 * optimum.unit))
    price, curvature = problem.limits.soft_costs(optimum.unit, problem.dearest_output)
    hard = np.full(len(problem.equalities), np.inf)

    law = Law(
        columns=columns,
        state_gain=frozen(gain[:, : columns.state_size]),
        reference_gain=frozen(gain[:, columns.state_size :]),
        default_u_ref=frozen(_default_u_ref(dynamics, design)),
        default_price=frozen(np.zeros(columns.price.shape))
        if design.price is None
        else design.price[: len(columns.price)],
        planned_variables=frozen(block_of_step(design)[:, None] * n_u + np.arange(n_u)),
        input_centre=dynamics.centre[:n_u],
        input_scale=dynamics.scale[:n_u],
        P=frozen(gram(optimum.root)),
        q=frozen(q),
        A=frozen(A),
        price=frozen(np.append(price, hard)),
        curvature=frozen(np.append(curvature, hard)),
        limits=problem.limits,
        nonnegative=nonnegative,
    )
    return law, optimum


def _default_u_ref(dynamics: Dynamics, design: Design) -> Array:
    """Around an operating point, the steady input. An offset-free problem finds that itself, with the load."""
    if dynamics.affine and not design.offset_free:
        return steady_input(dynamics.model, design.weight("Q"))
    signals = dynamics.signals
    return np.column_stack([dynamics.centre[dynamics.inputs], np.zeros((signals.n_u, signals.n_d + signals.n_y))])


def _without_limits(problem: Formulation, design: Design, kept: int) -> Optimum:
    """Minimise ‖F x + G p‖² + xᵀ L p over x. The first `kept` variables are those of the QP."""
    columns = problem.columns
    parameters = columns.parameters
    L = _linear_cost(problem)
    unit = _cost_unit(problem, design, L)

    # The QP's variables go last, so that the triangle's corner is their cost once the others have followed.
    count = problem.squares.shape[1] - parameters
    followers = count - kept
    order = np.r_[kept:count, :kept]
    R, rotated = _triangulated(problem.squares[:, parameters + order], problem.squares[:, :parameters])
    R, rotated = R / np.sqrt(unit), rotated / np.sqrt(unit)

    if np.abs(R.diagonal()).min() < _FLAT:
        _, values, directions = np.linalg.svd(R)
        flat = directions[np.count_nonzero(values > _FLAT) :]
        if L is not None:
            _require_bounded(flat[:, followers : followers + columns.inputs.shape[1]], problem)
        tie_break = (_TIE_BREAK if L is None else _TIE_BREAK_UNDER_A_PRICE) * flat
        R, rotated = _triangulated(np.vstack([R, tie_break]), np.vstack([rotated, np.zeros((len(flat), parameters))]))

    if L is not None:
        rotated = rotated + blas.dtrsm(1.0, R, L[order] / (2 * unit), trans_a=1)
    gain = -back_substitute(R, rotated)
    follow = -back_substitute(R[:followers, :followers], R[:followers, followers:])
    return Optimum(gain[np.argsort(order)], R[followers:, followers:], np.concatenate([np.eye(kept), follow]), unit)


def _linear_cost(problem: Formulation) -> Array | None:
    """L, variables × parameters; None if the cost has no linear part."""
    columns = problem.columns
    slopes = problem.linear[columns.parameters :]
    if not (slopes.any() or columns.price.size):
        return None
    L = np.zeros((len(slopes), columns.parameters))
    L[:, columns.one] = slopes
    if columns.price.size:
        L[:, columns.price.ravel()] = dense(problem.u[:, columns.parameters :]).T
    return L


def _cost_unit(problem: Formulation, design: Design, L: Array | None) -> float:
    """The mean cost of moving an input by one standard deviation."""
    columns = problem.columns
    first, count = columns.parameters, columns.inputs.size
    on_inputs = problem.squares[:, first : first + count]
    unit = float(np.einsum("ij,ij->", on_inputs, on_inputs)) / count
    if L is not None:
        slopes = np.abs(L[:count, columns.one]) + design.price_size * L[:count, columns.price.ravel()].sum(axis=1)
        unit += float(slopes.mean())
    return unit or 1.0


def _require_bounded(first_inputs: Array, problem: Formulation) -> None:
    """`first_inputs` is the part of the first input in each direction that no square penalises."""
    if np.abs(first_inputs).max(initial=0.0) > _FLAT and not problem.limits.sections:
        raise ArgumentError(
            "With a price, and neither a weight nor a limit on the inputs, the cost has no minimum. Give u_bounds."
        )


def _triangulated(F: Array, G: Array) -> tuple[Array, Array]:
    """(R, S) with R square and triangular, and ‖F x + G p‖² = ‖R x + S p‖² + a term without x."""
    rows, count = F.shape
    if rows < count:
        F, G = (np.vstack([matrix, np.zeros((count - rows, matrix.shape[1]))]) for matrix in (F, G))
    reflectors, blocks, _ = lapack.dgeqrt(min(count, 32), F)
    rotated, _ = lapack.dgemqrt(reflectors, blocks, G, trans="T")
    return np.triu(reflectors[:count]), rotated[:count].copy()
