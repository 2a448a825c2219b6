"""The stated problem, with the predictor's trajectories put in place of its signals.

What remains is written in linear maps (see `_trajectories`) of the scaled parameters and variables:

    parameters: [t_ini past samples, this sample, load, 1 | y_ref, u_ref, disturbances, prices]
    variables:  [the inputs of each block, the regulariser's own]

The parameters left of the bar are the loop's *state*, and change at every step. Those right of it are its
*references*, and change seldom.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from fedctrl.base.checks import Array
from fedctrl.control._design import Design
from fedctrl.control._dynamics import Dynamics, direct_term, steady_state
from fedctrl.control._limits import Limits, block_of_step, dearest_output, hold_first_input, limit_rows
from fedctrl.control._problem import Expression, Statement, coefficients_of, constant_of
from fedctrl.control._trajectories import Given, Trajectories, combined, predicted, widen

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
