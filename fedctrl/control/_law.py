"""The control law as frozen arrays: a gain and a QP. It has no solver and no memory.

Without limits, the optimum x* is linear in the loop's state and its references, and so is the value of each limited
row at x*:

    values = state_gain · state + reference_gain · references

If all values lie within their bounds, x* is the plan. Otherwise the plan is x* + δ, where δ solves

    minimise ½ δᵀP δ + qᵀδ + the cost of broken soft rows, subject to lower − values ≤ (δ, A δ) ≤ upper − values

Only those bounds change from step to step.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from fedctrl.base.checks import Array, frozen
from fedctrl.base.errors import ArgumentError
from fedctrl.base.linalg import back_substitute, gram
from fedctrl.control._arguments import References
from fedctrl.control._design import Design
from fedctrl.control._dynamics import Dynamics, steady_input
from fedctrl.control._formulation import Columns, Formulation, dense
from fedctrl.control._limits import Limits, block_of_step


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
