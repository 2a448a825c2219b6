"""From a controller's frozen laws to the tables and constants of the portable step."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import block_diag, solve_triangular

from fedctrl.base.checks import Array
from fedctrl.base.errors import ArgumentError
from fedctrl.base.signals import Signals
from fedctrl.control import ABSURD, CONFIRMING, FAR, TOLERANCE, Design, FrozenStep, Law, Section, frozen_step, softened
from fedctrl.exporting._portable.memory import LARGEST, UNLIMITED, PortableLaw, Table
from fedctrl.prediction import Predictor, extent_of

# --- The vector of what is known


@dataclass(frozen=True, eq=False)
class KnownVector:
    """[past samples, this sample, load, 1, forecast, y_ref, u_ref], in the user's units less each signal's centre.

    Deviations keep their digits in single precision. A reference or a forecast that is held over the horizon takes
    one step's room, and its gains are summed.
    """

    signals: Signals
    t_ini: int
    d_steps: int
    y_ref_steps: int
    u_ref_steps: int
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
    def size(self) -> int:
        return self.at_u_ref + self.u_ref_steps * self.signals.n_u

    def _spread(self, per_signal: Array, load: Array, one: float) -> Array:
        u, d, y = np.split(per_signal, [self.signals.n_u, self.signals.n_drivers])
        references = np.tile(d, self.d_steps), np.tile(y, self.y_ref_steps), np.tile(u, self.u_ref_steps)
        return np.concatenate([np.tile(per_signal, self.t_ini + 1), load, [one], *references])

    @property
    def typical_sizes(self) -> Array:
        return self._spread(self.scale, self.scale[self.signals.n_drivers :], 1.0)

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
        return self.for_deviations(np.hstack([law.state_gain, forecast, y_ref, u_ref]))

    def on_steady_signals(self, matrix: Array) -> Array:
        """A matrix on [1, disturbances, outputs], as a matrix on their deviations."""
        constant = matrix[:, 0] + matrix[:, 1:] @ self.centre[self.signals.n_u :]
        return np.column_stack([constant, matrix[:, 1:]])


def steps_of_references(law: Law, signals: Signals, preview: Collection[str]) -> tuple[int, int, int]:
    """For how many steps (d, y_ref, u_ref) are kept. The default u_ref follows a preview of the other two."""
    horizon = len(law.planned_variables)
    d_steps = horizon if "d" in preview and signals.n_d else 1
    y_ref_steps = horizon if "y_ref" in preview else 1
    on_d, on_y_ref = np.split(law.default_u_ref[:, 1:], [signals.n_d], axis=1)
    follows = (d_steps > 1 and on_d.any()) or (y_ref_steps > 1 and on_y_ref.any())
    return d_steps, y_ref_steps, horizon if "u_ref" in preview or follows else 1


# --- The limits as sparse rows, each tied to the setting from which it takes its bounds at run time

SETTINGS = "u_bounds", "du_bounds", "y_bounds", "u_polytope", "y_polytope"
"""The controller's arguments whose values may change at run time, in their order among the limits."""

_ROUNDING = 1e-11  # a coefficient this small, on scaled signals, is what rounding has left of a zero


class LimitTable:
    """All (lower, upper) pairs: first those of the settings, and then the fixed ones.

    A setting has one pair per signal; or, if it changes along the horizon, one per step and signal.
    """

    def __init__(self, design: Design) -> None:
        self.pairs: list[tuple[float, float]] = []
        self.start: dict[str, int] = {}
        self.count = dict.fromkeys(SETTINGS, 0)
        for name in SETTINGS:
            self.start[name] = len(self.pairs)
            if name in design.limits:
                _, lower, upper = design.limits[name]
                if (lower == lower[0]).all() and (upper == upper[0]).all():
                    lower, upper = lower[:1], upper[:1]
                self.pairs += zip(lower.flat, upper.flat, strict=True)
                self.count[name] = lower.size
        self._first_fixed = len(self.pairs)

    def place_of(self, section: Section, entry: int) -> int:
        if section.name is not None and self.count.get(section.name):
            return self.start[section.name] + int(section.entries[entry]) % self.count[section.name]
        return self.fixed(section.lower[entry], section.upper[entry])

    def fixed(self, lower: float, upper: float) -> int:
        if (lower, upper) not in self.pairs[self._first_fixed :]:
            self.pairs.append((lower, upper))
        return self.pairs.index((lower, upper), self._first_fixed)


@dataclass(frozen=True, eq=False)
class LimitRow:
    """limit's lower + margin ≤ centre + size · (on_variables · x + on_parameters · p) ≤ limit's upper − margin."""

    on_variables: Array
    on_parameters: Array
    limit: int
    margin: float = 0.0
    centre: float = 0.0
    size: float = 1.0
    penalty: float = UNLIMITED
    stiffness: float = 0.0
    limits_inputs: bool = False


def rows_of(law: Law, gain: Array, parameter_scale: Array, limits: LimitTable) -> list[LimitRow]:
    """The rows of a law, those on the inputs first. `gain` gives the variables and the rows at the optimum x*."""
    variables = len(law.P)
    on_variables = np.vstack([np.eye(variables), law.A])
    on_variables[np.abs(on_variables) < _ROUNDING] = 0.0

    # The law has each row's value at x*. Single precision needs it at x = 0, since x* may be far away.
    through_optimum = on_variables @ gain[:variables]
    on_parameters = gain - through_optimum
    noise = _ROUNDING / parameter_scale + 1e-14 * np.abs(on_variables) @ np.abs(gain[:variables])
    on_parameters[np.abs(on_parameters) < noise] = 0.0
    penalty = np.append(np.full(variables, np.inf), law.price)
    stiffness = np.append(np.zeros(variables), law.curvature)

    def row(
        index: int, limit: int, margin: float = 0.0, centre: float = 0.0, size: float = 1.0, *, on_u: bool
    ) -> LimitRow:
        is_soft = np.isfinite(penalty[index])
        if not is_soft and not on_variables[index].any():
            margin -= TOLERANCE * size  # as in Python, so that rounding cannot break a limit that no input reaches
        price, curvature = (penalty[index], stiffness[index]) if is_soft else (UNLIMITED, 0.0)
        margin = float(np.clip(margin, -UNLIMITED, UNLIMITED))
        return LimitRow(on_variables[index], on_parameters[index], limit, margin, centre, size, price, curvature, on_u)

    rows: dict[tuple[int, int], LimitRow] = {}  # the steps of a block share their row
    for section in law.limits.sections:
        on_u = section.on_variables or section.name in ("du_bounds", "u_polytope")
        for entry, index in enumerate(section.rows + (0 if section.on_variables else variables)):
            limit = limits.place_of(section, entry)
            scaling = section.margin[entry], section.offset[entry], section.size[entry]
            rows[index, limit] = row(index, limit, *scaling, on_u=on_u)
    equalities = range(variables + law.limits.count, len(on_variables))
    found = [*rows.values(), *(row(index, limits.fixed(0.0, 0.0), on_u=False) for index in equalities)]
    return sorted(found, key=lambda row: not row.limits_inputs)


def sparse(matrix: Array) -> tuple[Array, Array, Array, Array]:
    """(first, end, offset, entries), where matrix[r, c] = entries[offset[r] + c] for first[r] ≤ c < end[r]."""
    first, end, offset = np.zeros((3, len(matrix)), int)
    entries: list[float] = []
    for r, row in enumerate(matrix):
        used = np.flatnonzero(row)
        if len(used):
            first[r], end[r], offset[r] = used[0], used[-1] + 1, len(entries) - used[0]
            entries += row[first[r] : end[r]].tolist()
    return first, end, offset, np.array(entries or [0.0])


# --- The tables

_FAR_OPTIMUM = 100.0  # in standard deviations. Only a linear cost on a nearly flat one puts the optimum so far away.
_SWITCHING_RATIO = 0.8
_PRICE_RANGE = 1e3  # times the largest price at export. Breaking a soft limit costs about ten times more still.
_COARSEST = 1e-3  # of a signal's standard deviation: the widest spacing of real numbers at its operating point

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


def portable_law(predictor: Predictor, design: Design, dtype: Any, preview: Collection[str]) -> PortableLaw:
    signals, horizon = predictor.signals, predictor.horizon
    points = [None] if predictor.is_linear else list(predictor.operating_points)
    designs = [design, softened(design)] if _has_way_back(design) else [design]
    steps = [frozen_step(predictor, variant, at=point) for variant in designs for point in points]
    first = steps[0]

    centre, scale = (
        (first.model.operating_point, first.model.scale) if predictor.is_linear else extent_of(predictor)[:2]
    )
    _require_resolution(signals.names, centre, scale, dtype)
    layout = KnownVector(signals, predictor.t_ini, *steps_of_references(first.law, signals, preview), centre, scale)
    limits = LimitTable(design)
    gains = [layout.gain_of(step.law) for step in steps]
    rows = [rows_of(step.law, gain, layout.typical_sizes, limits) for step, gain in zip(steps, gains, strict=True)]

    # All laws are padded to one size: with rows that are wide open, and with variables that nothing depends on.
    n_x, n_rows = max(len(step.law.P) for step in steps), max(map(len, rows))
    for law_rows in rows:
        while len(law_rows) < n_rows:
            law_rows.append(LimitRow(np.zeros(1), np.zeros(layout.size), limits.fixed(-np.inf, np.inf)))
    per_law = []
    for step, gain, law_rows in zip(steps, gains, rows, strict=True):
        cost = _cost_tables(step, gain, layout, n_x)
        limit_rows = _row_tables(law_rows, cost["first_basis"], _DEPENDENT[dtype])
        per_law.append(_observer_tables(step, layout) | cost | limit_rows)
    tables = {name: _stacked([law_tables[name] for law_tables in per_law]) for name in per_law[0]}

    pairs = np.clip(np.array(limits.pairs).reshape(-1, 2), -UNLIMITED, UNLIMITED)
    of_inputs = slice(limits.start["y_bounds"])
    pairs[of_inputs] = _rounded_inwards(pairs[of_inputs], dtype)
    tables["default_min"], tables["default_max"] = pairs.T
    tables["centre"] = centre
    tables["max_jump"] = np.minimum(first.observer.max_jump, LARGEST)
    tables["default_price"] = first.law.default_price
    tables["block_of_step"] = first.law.planned_variables[:, 0] // signals.n_u
    tables["points"] = np.array([centre if point is None else point for point in points]) - centre
    tables["nearness"] = _nearness(predictor, scale)

    has_prices = bool(first.law.default_price.size)
    has_linear_cost = has_prices or bool(tables["fixed_cost"].any())
    return PortableLaw(
        dtype=dtype,
        has_feedthrough=bool(tables["feedthrough"].any()),
        has_prices=has_prices,
        has_linear_cost=has_linear_cost,
        has_way_back=len(designs) > 1,
        has_operating_points=len(points) > 1,
        starts_at_present_outputs=bool(predictor.affine) or not predictor.is_linear,
        starts_with_mean_load=first.observer.load_gain > 0,
        has_du_bounds="du_bounds" in design.limits,
        has_moving_rows=bool(tables["moving_gain"].any()),
        n_u=signals.n_u,
        n_d=signals.n_d,
        n_y=signals.n_y,
        n_signals=signals.width,
        horizon=horizon,
        y_ref_steps=layout.y_ref_steps,
        u_ref_steps=layout.u_ref_steps,
        d_steps=layout.d_steps,
        y_ref_stride=signals.n_y if layout.y_ref_steps > 1 else 0,
        d_stride=signals.n_d if layout.d_steps > 1 else 0,
        n_points=len(points),
        n_x=n_x,
        n_planned=first.law.columns.inputs.size,
        n_rows=len(rows[0]),
        n_moving_rows=tables["moving_gain"].shape[1],
        n_limits=len(limits.pairs),
        **{f"n_{name}": count for name, count in limits.count.items()},
        **{f"at_{name}": start for name, start in limits.start.items() if name != "u_bounds"},
        at_u=layout.at_u,
        at_d=layout.at_u + signals.n_u,
        at_y=layout.at_u + signals.n_drivers,
        at_load=layout.at_load,
        at_one=layout.at_one,
        at_forecast=layout.at_forecast,
        at_y_ref=layout.at_y_ref,
        at_u_ref=layout.at_u_ref,
        n_known=layout.size,
        n_known_to_rows=tables["moving_gain"].shape[2],
        max_missing=min(first.observer.max_missing, 10**9),
        confirming=CONFIRMING,
        far=FAR,
        absurd=ABSURD,
        largest_price=min(_PRICE_RANGE * design.price_size, LARGEST),
        load_gain=float(first.observer.load_gain),
        switching_ratio=_SWITCHING_RATIO,
        epsilon=float(np.finfo(dtype).eps),
        usual_max_iterations=20 * (n_x + n_rows) + 50,
        **_TOLERANCES[dtype],
        **_SOLVER_SETTINGS,
        **{name: _in_precision(name, table, dtype) for name, table in tables.items()},
    )


def _require_resolution(names: Sequence[str], centre: Array, scale: Array, dtype: Any) -> None:
    for name, level, spread in zip(names, centre, scale, strict=True):
        if np.finfo(dtype).eps * abs(level) > _COARSEST * spread:
            raise ArgumentError(
                f"{name} lies near {level:.6g} and varies by only {spread:.2g}, which this precision cannot resolve. "
                'Log it less its offset, or export with precision="double".'
            )
        if abs(level) + spread > LARGEST / 1e3:
            raise ArgumentError(
                f"{name} is about {abs(level) + spread:.2g}, but the exported code takes a value past {LARGEST:g} "
                "for a missing one. Log it in larger units."
            )


def _has_way_back(design: Design) -> bool:
    """Whether the softened design has fewer hard limits."""
    limits_outputs = "y_bounds" in design.limits or "y_polytope" in design.limits
    return bool(design.terminal_equality) or (limits_outputs and design.soft_outputs is False)


def _observer_tables(step: FrozenStep, layout: KnownVector) -> dict[str, Array]:
    observer, signals = step.observer, layout.signals
    assert observer.one_step is not None and observer.first_input is not None
    model = layout.for_deviations(observer.one_step)
    model[:, layout.at_one] -= layout.centre[signals.n_drivers :]
    return {
        "model": model,
        "estimator_gain": observer.gain[:-1],
        "feedthrough": np.zeros((signals.n_y, signals.n_u)) if observer.direct is None else observer.direct,
        "input_at_rest": layout.on_steady_signals(observer.first_input),
        "default_u_ref": layout.on_steady_signals(step.law.default_u_ref),
    }


def _cost_tables(step: FrozenStep, gain: Array, layout: KnownVector, n_x: int) -> dict[str, Array]:
    """Python moves the optimum by the prices. Here they stay a linear cost, which single precision can follow."""
    law, variables = step.law, len(step.law.P)
    blocks = len(law.columns.inputs)
    optimum_gain, fixed_cost = gain[:variables].copy(), law.q.copy()
    if np.abs(constant := optimum_gain[:, layout.at_one]).max() > _FAR_OPTIMUM:
        fixed_cost -= law.P @ constant
        constant[:] = 0.0

    price_weight = np.zeros(len(law.input_scale))
    if law.default_price.size:
        first_prices = law.reference_gain[:variables, law.columns.price[0] - law.columns.state_size]
        price_weight = -(law.P @ first_prices).diagonal()

    # The root is lower triangular, so that a limit early in the horizon involves only the first few directions.
    P = block_diag(law.P, np.eye(n_x - variables))
    try:
        root = np.flip(np.linalg.cholesky(np.flip(P))).T
    except np.linalg.LinAlgError:
        raise ArgumentError(
            "The cost does not decide the inputs, so it cannot be exported. Raise R or R_delta."
        ) from None
    return {
        "optimum_gain": optimum_gain,
        "fixed_cost": fixed_cost,
        "price_weight": np.tile(price_weight, blocks),
        "input_offset": np.tile(law.input_centre, blocks),
        "input_scale": np.tile(law.input_scale, blocks),
        "cost_root": root,
        "first_basis": solve_triangular(root, np.eye(n_x), lower=True).T,
    }


def _row_tables(rows: list[LimitRow], first_basis: Array, dependent: float) -> dict[str, Array]:
    A = _stacked([np.zeros(len(first_basis)), *(row.on_variables for row in rows)])[1:]
    first, end, offset, entries = sparse(A)
    on_parameters = np.array([row.on_parameters for row in rows])
    moving = np.flatnonzero(on_parameters.any(axis=1))
    used_columns = 1 + np.flatnonzero(on_parameters.any(axis=0)).max(initial=0)
    return {
        "n_input_rows": np.array(sum(row.limits_inputs for row in rows)),
        "row_first": first,
        "row_end": end,
        "row_offset": offset,
        "row_entries": entries,
        "row_limit": np.array([row.limit for row in rows]),
        "row_margin": np.array([row.margin for row in rows]),
        "row_centre": np.array([row.centre for row in rows]),
        "row_size": np.array([row.size for row in rows]),
        "moving_row": moving,
        "moving_gain": on_parameters[moving, :used_columns],
        "penalty": np.array([row.penalty for row in rows]),
        "stiffness": np.array([row.stiffness for row in rows]),
        "least_compliance": dependent**2 * np.sum((A @ first_basis.T) ** 2, axis=1),
    }


def _nearness(predictor: Predictor, scale: Array) -> Array:
    """The weight of each signal in the distance from an operating point: in a run, and while no input is known."""
    names = predictor.signals.names
    scheduled_on = getattr(predictor, "on", None) or names
    in_a_run = np.isin(names, scheduled_on) / scale
    at_the_start = (np.arange(len(names)) >= predictor.signals.n_u) / scale
    return np.array([in_a_run, at_the_start])


def _stacked(arrays: list[Array]) -> Array:
    """The arrays along a new first axis, each filled up with zeros to the size of the largest."""
    stack = np.zeros((len(arrays), *np.max([array.shape for array in arrays], axis=0).astype(int)), arrays[0].dtype)
    for number, array in enumerate(arrays):
        corner = tuple(slice(size) for size in array.shape)
        stack[number, ...][corner] = array
    return stack


def _rounded_inwards(pairs: Array, dtype: Any) -> Array:
    """Each (lower, upper) in this precision, so that a value between them also keeps the bounds as they were given."""
    nearest, inwards = pairs.astype(dtype), np.array([np.inf, -np.inf], dtype)
    is_outside = ((pairs - nearest) * np.sign(inwards) > 0) & (np.abs(pairs) < LARGEST)
    rounded = np.where(is_outside, np.nextafter(nearest, inwards), nearest)
    would_cross = rounded[:, :1] > rounded[:, 1:]
    return np.where(would_cross, nearest, rounded)


def _in_precision(name: str, table: Array, dtype: Any) -> Table:
    if table.dtype.kind != "f":
        return table
    if not (np.abs(table) < np.finfo(dtype).max).all():
        raise ArgumentError(
            f"The law's numbers ({name}) are too large for this precision. Log the signals in other units, "
            'or export with precision="double".'
        )
    # A number too small to be normal would slow some processors, and some compilers refuse it.
    return np.where(np.abs(table) < np.finfo(dtype).tiny, 0.0, table).astype(dtype)
