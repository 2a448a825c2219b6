"""The QPs of a controller as the portable solver takes them: each row tied to a limit that may change at run time."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag, solve_triangular

from fedctrl.base.checks import Array
from fedctrl.base.errors import ArgumentError
from fedctrl.base.signals import Signals
from fedctrl.control import TOLERANCE, Design, FrozenStep, Law, Limits, Section, SteadyLaw
from fedctrl.exporting._portable.memory import NONE, UNLIMITED, PortableQP, Table

# --- The vector of what is known


@dataclass(frozen=True, eq=False)
class KnownVector:
    """[past samples, this sample, load, 1, forecast, y_ref, u_ref], in the user's units less each signal's centre.

    Deviations keep their digits in single precision. A reference or a forecast that is held over the horizon takes
    one step's room, and its gains are summed. For a target, the outputs to stay near and the last prices follow.
    """

    signals: Signals
    t_ini: int
    d_steps: int
    y_ref_steps: int
    u_ref_steps: int
    has_target: bool
    centre: Array
    scale: Array

    @property
    def at_u(self) -> int:
        return self.t_ini * self.signals.width

    @property
    def at_load(self) -> int:
        return self.at_u + self.signals.width

    @property
    def at_one(self) -> int:
        return self.at_load + self.signals.n_y

    @property
    def at_forecast(self) -> int:
        return self.at_one + 1

    @property
    def at_y_ref(self) -> int:
        return self.at_forecast + self.d_steps * self.signals.n_d

    @property
    def at_u_ref(self) -> int:
        return self.at_y_ref + self.y_ref_steps * self.signals.n_y

    @property
    def at_near_y(self) -> int:
        return self.at_u_ref + self.u_ref_steps * self.signals.n_u

    @property
    def at_price(self) -> int:
        return self.at_near_y + self.has_target * self.signals.n_y

    @property
    def size(self) -> int:
        return self.at_price + self.has_target * self.signals.n_u

    def _spread(self, per_signal: Array, load: Array, one: float) -> Array:
        u, d, y = np.split(per_signal, [self.signals.n_u, self.signals.n_drivers])
        references = np.tile(d, self.d_steps), np.tile(y, self.y_ref_steps), np.tile(u, self.u_ref_steps)
        of_target = (y, np.full(len(u), one)) if self.has_target else ()
        return np.concatenate([np.tile(per_signal, self.t_ini + 1), load, [one], *references, *of_target])

    @property
    def typical_sizes(self) -> Array:
        return self._spread(self.scale, self.scale[self.signals.n_drivers :], 1.0)

    @property
    def magnitudes(self) -> Array:
        """Of the numbers that the entries come from, before their centres are taken off."""
        return self.typical_sizes + self._spread(np.abs(self.centre), np.zeros(self.signals.n_y), 0.0)

    def for_deviations(self, gain: Array) -> Array:
        """A gain on the first entries in the user's units, as a gain on their deviations."""
        centres = self._spread(self.centre, np.zeros(self.signals.n_y), 0.0)[: gain.shape[1]]
        shifted = gain.copy()
        shifted[:, self.at_one] += gain @ centres
        return shifted

    def gain_of(self, law: Law) -> Array:
        """From this vector to the variables and the rows at the optimum without limits or prices."""

        def on(columns: Array, steps: int) -> Array:
            by_step = law.reference_gain[:, columns - law.columns.state_size]
            return by_step.sum(axis=1) if steps == 1 else by_step.reshape(len(by_step), columns.size)

        forecast, y_ref = on(law.columns.d, self.d_steps), on(law.columns.y_ref, self.y_ref_steps)
        u_ref = on(law.columns.u_ref, self.u_ref_steps)
        of_target = np.zeros((len(u_ref), self.size - self.at_near_y))
        return self.for_deviations(np.hstack([law.state_gain, forecast, y_ref, u_ref, of_target]))

    def from_steady_parameters(self, gain: Array) -> Array:
        """A gain on the parameters of a `SteadyLaw`, as a gain on this vector. They are of the horizon's last step."""
        signals, entries = self.signals, np.eye(self.size)

        def before(end: int, count: int) -> Array:
            return entries[end - count : end]

        parameters = [
            entries[: self.at_u],
            before(self.at_near_y, signals.n_u),
            before(self.at_price, signals.n_y),
            before(self.at_y_ref, signals.n_d),
            before(self.at_one, signals.n_y),
            before(self.at_u_ref, signals.n_y),
            entries[self.at_price :],
            before(self.at_forecast, 1),
        ]
        return self.for_deviations(gain @ np.vstack(parameters))

    def on_steady_signals(self, matrix: Array) -> Array:
        """A matrix on [1, disturbances, outputs], as a matrix on their deviations."""
        constant = matrix[:, 0] + matrix[:, 1:] @ self.centre[self.signals.n_u :]
        return np.column_stack([constant, matrix[:, 1:]])


# --- The limits, and the rows that take their bounds from them

SETTINGS = "u_bounds", "du_bounds", "y_bounds", "u_polytope", "y_polytope"
"""The controller's arguments whose values may change at run time, in their order among the limits."""

_ROUNDING = 1e-11  # a coefficient this small, on scaled signals, is what rounding has left of a zero


class BoundPair(NamedTuple):
    lower: float
    upper: float
    input: int = NONE
    """The input whose value or rate it bounds."""
    on_outputs: tuple[float, ...] = ()
    is_soft: bool = False
    """It only tells a term's soft limit from a hard one with the same bounds."""


class LimitTable:
    """All pairs of bounds: first those of the settings, and then the fixed ones.

    A setting has one pair per signal; or, if it changes along the horizon, one per step and signal.
    """

    def __init__(self, design: Design) -> None:
        self.n_u = design.signals.n_u
        self.pairs: list[BoundPair] = []
        self.start: dict[str, int] = {}
        self.count = dict.fromkeys(SETTINGS, 0)
        for name in SETTINGS:
            self.start[name] = len(self.pairs)
            if name in design.limits:
                matrix, lower, upper = design.limits[name]
                if (lower == lower[0]).all() and (upper == upper[0]).all():
                    lower, upper = lower[:1], upper[:1]
                for (step, row), low in np.ndenumerate(lower):
                    of_input = row if name in ("u_bounds", "du_bounds") else NONE
                    on_outputs = tuple(matrix[row]) if name.startswith("y") else ()
                    self.pairs.append(BoundPair(low, float(upper[step, row]), of_input, on_outputs))
                self.count[name] = lower.size
        self._first_fixed = len(self.pairs)

    def place_of(self, section: Section, entry: int) -> int:
        if section.name is not None and self.count.get(section.name):
            return self.start[section.name] + int(section.entries[entry]) % self.count[section.name]
        of_input = int(section.entries[entry]) % self.n_u if section.on_variables else NONE
        on_outputs = () if section.on_outputs is None else tuple(section.on_outputs[entry])
        return self.fixed(section.lower[entry], section.upper[entry], of_input, on_outputs, bool(section.soft))

    def fixed(self, *fields: Any) -> int:
        pair = BoundPair(*fields)
        if pair not in self.pairs[self._first_fixed :]:
            self.pairs.append(pair)
        return self.pairs.index(pair, self._first_fixed)


@dataclass(frozen=True, eq=False)
class LimitRow:
    """limit's lower + margin ≤ centre + size · (on_variables · x + on_known · known) ≤ limit's upper − margin."""

    on_variables: Array
    on_known: Array
    limit: int
    margin: float = 0.0
    centre: float = 0.0
    size: float = 1.0
    penalty: float = UNLIMITED
    stiffness: float = 0.0
    limits_inputs: bool = False


class StatedQP(NamedTuple):
    """Minimise (x − optimum_gain · known)ᵀ P (x − optimum_gain · known) / 2 within the rows."""

    P: Array
    optimum_gain: Array
    rows: list[LimitRow]


def plan_qp(law: Law, layout: KnownVector, limits: LimitTable) -> StatedQP:
    variables, gain = len(law.P), layout.gain_of(law)
    penalty, stiffness = np.append(np.full(variables, np.inf), law.price), np.append(np.zeros(variables), law.curvature)
    on_variables = np.vstack([np.eye(variables), law.A])
    bare = _bare_rows(on_variables, gain, gain[:variables], penalty, stiffness, layout)
    return StatedQP(law.P, gain[:variables], _tied(bare, law.limits, variables, limits))


def target_qp(steady: SteadyLaw, layout: KnownVector, limits: LimitTable) -> StatedQP:
    """Its variables are z + pull · p. Those stay near 1, whereas a price can make z large."""
    n_u = steady.A.shape[1]
    pull, gain = map(layout.from_steady_parameters, (steady.pull, steady.gain))
    bare = _bare_rows(steady.A, gain, pull, steady.price, steady.curvature, layout)

    # A set point without a linear cost is a plain square, and joins P.
    P, push = np.eye(n_u), pull.copy()
    while bare[-1].penalty == 0:
        square = bare.pop()
        P += square.stiffness * np.outer(square.on_variables, square.on_variables)
        push -= square.stiffness * np.outer(square.on_variables, square.on_known)
    return StatedQP(P, np.linalg.solve(P, push), _tied(bare, steady.limits, n_u, limits))


def nearest_qp(step: FrozenStep, layout: KnownVector, limits: LimitTable) -> StatedQP | None:
    """The input nearest to that of this sample which keeps the hard limits that tie inputs together, if any do."""
    if step.input_limits.others is None:
        return None
    on_input, on_past, lower, upper = step.input_limits.others
    n_u, scale = limits.n_u, step.law.input_scale
    centre = layout.centre[:n_u]
    on_known = layout.for_deviations(np.pad(on_past, ((0, 0), (0, layout.size - layout.at_u))))

    # The polytope's rows come last, and their bounds are a setting.
    polytope = step.design.limits.get("u_polytope")
    of_polytope = limits.start["u_polytope"] + np.flatnonzero(polytope.matrix.any(axis=1) if polytope else ())
    of_terms = [limits.fixed(lower[row], upper[row]) for row in range(len(lower) - len(of_polytope))]

    rows = [LimitRow(np.eye(n_u)[j], np.zeros(layout.size), j, centre=centre[j], size=scale[j]) for j in range(n_u)]
    for row, place in enumerate([*of_terms, *of_polytope]):
        scaled, level = on_input[row] * scale, on_input[row] @ centre
        size = float(np.linalg.norm(scaled))
        rows.append(LimitRow(scaled / size, on_known[row] / size, place, centre=level, size=size))
    return StatedQP(np.eye(n_u), np.eye(n_u, layout.size, layout.at_u) / scale[:, None], rows)


def _bare_rows(
    on_variables: Array, at_optimum: Array, optimum_gain: Array, price: Array, curvature: Array, layout: KnownVector
) -> list[LimitRow]:
    """Python has each row's value at the optimum. Single precision needs it at x = 0, since that may be far away."""
    on_variables = np.where(np.abs(on_variables) < _ROUNDING, 0.0, on_variables)
    on_known = at_optimum - on_variables @ optimum_gain
    noise = _ROUNDING / layout.typical_sizes + 1e-14 * np.abs(on_variables) @ np.abs(optimum_gain)
    on_known[np.abs(on_known) < noise] = 0.0
    penalty, stiffness = np.where(np.isfinite(price), [price, curvature], [[UNLIMITED], [0.0]])
    return [
        LimitRow(on_variables[row], on_known[row], NONE, penalty=penalty[row], stiffness=stiffness[row])
        for row in range(len(price))
    ]


def _tied(bare: list[LimitRow], stated: Limits, variables: int, limits: LimitTable) -> list[LimitRow]:
    """The rows that are in use, each with its limit. Those on the inputs come first, and the equalities last."""
    rows: dict[tuple[int, int], LimitRow] = {}  # the steps of a block share their row
    for section in stated.sections:
        on_u = section.on_variables or section.name in ("du_bounds", "u_polytope")
        for entry, index in enumerate(section.rows + (0 if section.on_variables else variables)):
            limit, margin = limits.place_of(section, entry), min(section.margin[entry], UNLIMITED)
            scaling = {"centre": section.offset[entry], "size": section.size[entry]}
            rows[index, limit] = replace(bare[index], limit=limit, margin=margin, limits_inputs=on_u, **scaling)
    equalities = [replace(row, limit=limits.fixed(0.0, 0.0)) for row in bare[variables + stated.count :]]

    def with_room(row: LimitRow) -> LimitRow:
        """As in Python, rounding cannot break a hard limit that no input reaches."""
        is_reached = row.stiffness or row.on_variables.any()
        return row if is_reached else replace(row, margin=row.margin - TOLERANCE * row.size)

    return sorted(map(with_room, [*rows.values(), *equalities]), key=lambda row: not row.limits_inputs)


# --- The solver's tables

_SOLVER_SETTINGS: dict[str, Any] = {
    "allowed_rounding": 2e-3,
    "most_settlings": 3,
    "most_rounds": 4,
    "most_misplaced": 8,
    "oldest_basis": 300,
}
_TOLERANCES: dict[Any, dict[str, Any]] = {
    np.float64: {"tolerance": 1e-10, "negligible": 1e-9, "tolerated": TOLERANCE, "accuracy": 1e-7},
    np.float32: {"tolerance": 3e-7, "negligible": 1e-5, "tolerated": 1e-5, "accuracy": 1e-3},
}
_DEPENDENT = {np.float64: 1e-12, np.float32: 5e-7}  # the share of a row that rounding leaves outside the held rows


def portable_qp(
    laws: list[StatedQP], layout: KnownVector, limits: LimitTable, dtype: Any, has_linear_cost: bool = False
) -> PortableQP:
    """One QP for all laws. The smaller are padded with rows that are wide open, and with variables of no effect."""
    n_x, n_rows = max(len(law.P) for law in laws), max(len(law.rows) for law in laws)

    def tables_of(law: StatedQP) -> dict[str, Array]:
        rows = _shared_with(law.rows, laws[0].rows, layout)
        while len(rows) < n_rows:
            rows.append(LimitRow(np.zeros(1), np.zeros(layout.size), limits.fixed(-np.inf, np.inf)))
        tables = _solver_tables(block_diag(law.P, np.eye(n_x - len(law.P))), rows, dtype)
        tables["optimum_gain"] = _used_columns(np.pad(law.optimum_gain, ((0, n_x - len(law.P)), (0, 0))))
        return tables | _bound_tables(rows, layout, dtype)

    tables = stacked_tables(map(tables_of, laws))
    return PortableQP(
        dtype=dtype,
        has_linear_cost=has_linear_cost,
        has_margins=bool(tables["row_margin"].any()),
        has_moving_rows=bool(tables["moving_gain"].any()),
        n_x=n_x,
        n_applied=layout.signals.n_u,
        n_rows=n_rows,
        n_moving_rows=tables["moving_gain"].shape[1],
        n_known_to_optimum=tables["optimum_gain"].shape[2],
        n_known_to_rows=tables["moving_gain"].shape[2],
        epsilon=float(np.finfo(dtype).eps),
        usual_max_iterations=20 * (n_x + n_rows) + 50,
        **_TOLERANCES[dtype],
        **_SOLVER_SETTINGS,
        **in_precision(tables, dtype),
    )


def _shared_with(rows: list[LimitRow], first: list[LimitRow], layout: KnownVector) -> list[LimitRow]:
    """Where the rows differ from the first law's only by rounding, they take its numbers, so that one table serves."""
    if len(rows) != len(first):
        return list(rows)
    gaps = [(row.on_known - other.on_known) * layout.typical_sizes for row, other in zip(rows, first, strict=True)]
    if np.abs(gaps).max() > 10 * _ROUNDING:
        return list(rows)
    return [replace(row, on_known=other.on_known) for row, other in zip(rows, first, strict=True)]


def _solver_tables(P: Array, rows: list[LimitRow], dtype: Any) -> dict[str, Array]:
    # The root is lower triangular, so that a limit early in the horizon involves only the first few directions.
    try:
        root = np.flip(np.linalg.cholesky(np.flip(P))).T
    except np.linalg.LinAlgError:
        raise ArgumentError(
            "The cost does not decide the inputs, so it cannot be exported. Raise R or R_delta."
        ) from None
    first_basis = solve_triangular(root, np.eye(len(P)), lower=True).T

    A = _stacked([np.zeros(len(P)), *(row.on_variables for row in rows)])[1:]
    first, end, offset, entries = _sparse(A)
    return {
        "cost_root": root,
        "first_basis": first_basis,
        "n_input_rows": np.array(sum(row.limits_inputs for row in rows)),
        "row_first": first,
        "row_end": end,
        "row_offset": offset,
        "row_entries": entries,
        "penalty": np.array([row.penalty for row in rows]),
        "stiffness": np.array([row.stiffness for row in rows]),
        "least_compliance": _DEPENDENT[dtype] ** 2 * np.sum((A @ first_basis.T) ** 2, axis=1),
    }


def _bound_tables(rows: list[LimitRow], layout: KnownVector, dtype: Any) -> dict[str, Array]:
    on_known = np.array([row.on_known for row in rows])
    centre, size = np.array([(row.centre, row.size) for row in rows]).T

    # A row's level is taken off its bounds first, which loses no digits. Only what rounding leaves of it stays here.
    level = centre + size * on_known[:, layout.at_one]
    on_known[:, layout.at_one] = 0.0
    moving = np.flatnonzero(on_known.any(axis=1))
    on_known[:, layout.at_one] = (level - level.astype(dtype)) / size
    last_digits = np.column_stack([level / size, on_known * layout.magnitudes])
    return {
        "row_rounding": np.finfo(dtype).eps / 2 * np.linalg.norm(last_digits, axis=1),
        "row_limit": np.array([row.limit for row in rows]),
        "row_margin": np.array([row.margin for row in rows]),
        "row_centre": level,
        "row_size": size,
        "moving_row": moving,
        "moving_gain": _used_columns(on_known[moving]),
    }


def _used_columns(gain: Array) -> Array:
    return gain[:, : 1 + np.flatnonzero(gain.any(axis=0)).max(initial=0)]


def _sparse(matrix: Array) -> tuple[Array, Array, Array, Array]:
    """(first, end, offset, entries), where matrix[r, c] = entries[offset[r] + c] for first[r] ≤ c < end[r]."""
    first, end, offset = np.zeros((3, len(matrix)), int)
    entries: list[float] = []
    for r, row in enumerate(matrix):
        used = np.flatnonzero(row)
        if len(used):
            first[r], end[r], offset[r] = used[0], used[-1] + 1, len(entries) - used[0]
            entries += row[first[r] : end[r]].tolist()
    return first, end, offset, np.array(entries or [0.0])


def stacked_tables(of_each_law: Iterable[dict[str, Array]]) -> dict[str, Array]:
    tables = list(of_each_law)
    return {name: _stacked([of_law[name] for of_law in tables]) for name in tables[0]}


def _stacked(arrays: list[Array]) -> Array:
    """The arrays along a new first axis, each filled up with zeros to the size of the largest."""
    stack = np.zeros((len(arrays), *np.max([array.shape for array in arrays], axis=0).astype(int)), arrays[0].dtype)
    for number, array in enumerate(arrays):
        corner = tuple(slice(size) for size in array.shape)
        stack[number, ...][corner] = array
    return stack


def in_precision(tables: dict[str, Array], dtype: Any) -> dict[str, Table]:
    reals = {name: table for name, table in tables.items() if table.dtype.kind == "f"}
    for name, table in reals.items():
        if not (np.abs(table) < np.finfo(dtype).max).all():
            raise ArgumentError(
                f"The law's numbers ({name}) are too large for this precision. Log the signals in other units, "
                'or export with precision="double".'
            )
        # A number too small to be normal would slow some processors, and some compilers refuse it.
        reals[name] = np.where(np.abs(table) < np.finfo(dtype).tiny, 0.0, table).astype(dtype)
    return tables | reals
