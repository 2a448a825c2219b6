"""The QPs of a controller as the portable solver takes them: each row tied to a limit that may change at run time.

The comment on each constant and table goes into the exported code.
"""

from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag, solve_triangular

from fedctrl.base.checks import Array
from fedctrl.base.errors import ArgumentError
from fedctrl.control import TOLERANCE, FrozenStep, Law, Limits, Section, SteadyLaw
from fedctrl.exporting._portable import NONE, UNLIMITED

_ROUNDING = 1e-11  # a coefficient this small, on scaled signals, is what rounding has left of a zero


class BoundPair(NamedTuple):
    lower: float
    upper: float
    input: int = NONE
    """The input whose value or rate it bounds."""
    on_outputs: tuple[float, ...] = ()
    is_soft: bool = False
    """It only tells a term's soft limit from a hard one with the same bounds."""


class PortableLayout:
    """Where each value lies: in the vector of what is known, and among the limits.

    What is known is in the user's units less each signal's centre, since deviations keep their digits in single
    precision. A reference or a forecast that is held over the horizon takes one step's room.
    """

    def __init__(self, step: FrozenStep, preview: Collection[str], has_target: bool, centre: Array, scale: Array):
        signals, self.design = step.design.signals, step.design
        # Sizes
        self.n_u = signals.n_u  # inputs
        self.n_d = signals.n_d  # measured disturbances
        self.n_y = signals.n_y  # outputs
        self.n_drivers = signals.n_drivers  # inputs and disturbances
        self.n_signals = signals.width  # in a sample: inputs, disturbances, outputs
        self.t_ini = step.dynamics.t_ini  # past samples in the window
        self.horizon = step.design.horizon

        on_d, on_y_ref = np.split(step.law.default_u_ref[:, 1:], [self.n_d], axis=1)
        u_ref_follows = ("d" in preview and on_d.any()) or ("y_ref" in preview and on_y_ref.any())
        self.y_ref_steps = self.horizon if "y_ref" in preview else 1  # for how many steps of the horizon each is given
        self.d_steps = self.horizon if "d" in preview and self.n_d else 1
        self.u_ref_steps = self.horizon if "u_ref" in preview or u_ref_follows else 1

        # What the controller knows is one vector: [past samples, this sample, load, 1, forecast, y_ref, u_ref]
        self.at_u = self.t_ini * self.n_signals  # this sample
        self.at_d = self.at_u + self.n_u
        self.at_y = self.at_d + self.n_d
        self.at_load = self.at_y + self.n_y
        self.at_one = self.at_load + self.n_y
        self.at_forecast = self.at_one + 1
        self.at_y_ref = self.at_forecast + self.d_steps * self.n_d
        self.at_u_ref = self.at_y_ref + self.y_ref_steps * self.n_y
        self.at_near_y = self.at_u_ref + self.u_ref_steps * self.n_u  # for a target: the outputs to stay near
        self.at_price = self.at_near_y + has_target * self.n_y  # and the prices of the horizon's last step
        self.n_known = self.at_price + has_target * self.n_u

        centres = self._spread(centre, load=np.zeros(self.n_y), one=0.0)
        self.typical_sizes = self._spread(scale, load=scale[self.n_drivers :], one=1.0)
        self.magnitudes = self.typical_sizes + np.abs(centres)
        self.in_units = np.eye(self.n_known)
        """From what is known to each of its entries with the centre put back."""
        self.in_units[:, self.at_one] += centres

        self.pairs: list[BoundPair] = []
        """The limits: first those of the settings, and then the fixed ones."""
        self.settings: dict[str | None, tuple[int, int]] = {}
        self.n_u_bounds = self._add_setting("u_bounds")[1]
        self.at_du_bounds, self.n_du_bounds = self._add_setting("du_bounds")
        self.at_y_bounds, self.n_y_bounds = self._add_setting("y_bounds")
        self.at_u_polytope, self.n_u_polytope = self._add_setting("u_polytope")
        self.at_y_polytope, self.n_y_polytope = self._add_setting("y_polytope")

    def _spread(self, per_signal: Array, load: Array, one: float) -> Array:
        u, d, y = np.split(per_signal, [self.n_u, self.n_drivers])
        references = np.tile(d, self.d_steps), np.tile(y, self.y_ref_steps), np.tile(u, self.u_ref_steps)
        entries: list[Any] = [np.tile(per_signal, self.t_ini + 1), load, [one], *references, y, np.full(self.n_u, one)]
        return np.concatenate(entries)[: self.n_known]

    def parts(self) -> list[Array]:
        """`in_units`, split into the state, forecast, y_ref, u_ref, outputs to stay near, and prices."""
        return np.split(self.in_units, [self.at_forecast, self.at_y_ref, self.at_u_ref, self.at_near_y, self.at_price])

    def from_steady_parameters(self, gain: Array) -> Array:
        """A gain on the parameters of a `SteadyLaw`, as a gain on what is known. They are of the last step."""
        state, forecast, y_ref, u_ref, near_y, price = self.parts()
        past, load, one = state[: self.at_u], state[self.at_load : self.at_one], state[self.at_one :]
        d = forecast[len(forecast) - self.n_d :]
        return gain @ np.vstack([past, u_ref[-self.n_u :], near_y, d, load, y_ref[-self.n_y :], price, one])

    def _add_setting(self, name: str) -> tuple[int, int]:
        """(start, count) of its pairs: one per signal; or, if it changes along the horizon, per step and signal."""
        start = len(self.pairs)
        if name in self.design.limits:
            matrix, lower, upper = self.design.limits[name]
            is_held = (lower == lower[0]).all() and (upper == upper[0]).all()
            for (step, row), low in np.ndenumerate(lower[:1] if is_held else lower):
                of_input = row if name in ("u_bounds", "du_bounds") else NONE
                on_outputs = tuple(matrix[row]) if name.startswith("y") else ()
                self.pairs.append(BoundPair(low, upper.item(step, row), of_input, on_outputs))
            self.settings[name] = start, len(self.pairs) - start
        return start, len(self.pairs) - start

    def place_of(self, section: Section, entry: int) -> int:
        """The limit that this entry takes its bounds from."""
        if section.name in self.settings:
            start, count = self.settings[section.name]
            return start + int(section.entries[entry]) % count
        of_input = int(section.entries[entry]) % self.n_u if section.on_variables else NONE
        on_outputs = () if section.on_outputs is None else tuple(section.on_outputs[entry])
        return self.fixed(section.lower[entry], section.upper[entry], of_input, on_outputs, bool(section.soft))

    def fixed(self, *fields: Any) -> int:
        """The place of a limit that is no setting. It is added if it is new."""
        pair, first_fixed = BoundPair(*fields), self.at_y_polytope + self.n_y_polytope
        if pair not in self.pairs[first_fixed:]:
            self.pairs.append(pair)
        return self.pairs.index(pair, first_fixed)


# --- The three QPs: of the plan, of its target, and of the nearest allowed input


class LimitRow(NamedTuple):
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


def plan_qp(law: Law, layout: PortableLayout) -> StatedQP:
    """Python moves the optimum by the prices. Here they are left to a linear cost."""
    state, *references = layout.parts()[:4]
    gain = law.state_gain @ state
    for columns, values in zip((law.columns.d, law.columns.y_ref, law.columns.u_ref), references, strict=True):
        by_step = law.reference_gain[:, columns - law.columns.state_size]
        is_held = len(values) < columns.size
        gain += (by_step.sum(axis=1) if is_held else by_step.reshape(len(gain), -1)) @ values

    n_x = len(law.P)
    costs = np.append(np.full(n_x, np.inf), law.price), np.append(np.zeros(n_x), law.curvature)
    rows = _rows(np.vstack([np.eye(n_x), law.A]), gain, gain[:n_x], *costs, law.limits, layout)
    return StatedQP(law.P, gain[:n_x], rows)


def target_qp(steady: SteadyLaw, layout: PortableLayout) -> StatedQP:
    """Its variables are z + pull · p. Those stay near 1, whereas a price can make z large."""
    pull, gain = map(layout.from_steady_parameters, (steady.pull, steady.gain))

    # A set point without a linear cost is a plain square, and joins P.
    is_row = steady.price > 0
    squares = steady.A[~is_row]
    weighted = squares.T * steady.curvature[~is_row]
    P = np.eye(layout.n_u) + weighted @ squares
    push = pull - weighted @ (gain[~is_row] - squares @ pull)
    costs = steady.price[is_row], steady.curvature[is_row]
    rows = _rows(steady.A[is_row], gain[is_row], pull, *costs, steady.limits, layout)
    return StatedQP(P, np.linalg.solve(P, push), rows)


def nearest_qp(others: tuple[Array, ...], layout: PortableLayout, centre: Array, scale: Array) -> StatedQP:
    """The input nearest to that of this sample which keeps the `others`: the hard limits that tie inputs together."""
    (on_input, on_past, lower, upper), n_u = others, layout.n_u
    on_known = on_past @ layout.in_units[: layout.at_u]

    # The polytope's rows come last, and their bounds are a setting.
    polytope = layout.design.limits.get("u_polytope")
    of_polytope = layout.at_u_polytope + np.flatnonzero(polytope.matrix.any(axis=1) if polytope else ())
    of_terms = [layout.fixed(lower[row], upper[row]) for row in range(len(lower) - len(of_polytope))]

    rows = [LimitRow(np.eye(n_u)[j], np.zeros(layout.n_known), j, centre=centre[j], size=scale[j]) for j in range(n_u)]
    for row, place in enumerate([*of_terms, *of_polytope]):
        scaled, level = on_input[row] * scale, on_input[row] @ centre
        size = float(np.linalg.norm(scaled))
        rows.append(LimitRow(scaled / size, on_known[row] / size, place, centre=level, size=size))
    return StatedQP(np.eye(n_u), np.eye(n_u, layout.n_known, layout.at_u) / scale[:, None], rows)


def _rows(
    A: Array, at_optimum: Array, optimum: Array, price: Array, curvature: Array, limits: Limits, layout: PortableLayout
) -> list[LimitRow]:
    """The rows in use, each with its limit. Those on the inputs come first, and the equalities last.

    Python has each row's value at the optimum. Single precision needs it at x = 0, since the optimum may be far away.
    """
    A = np.where(np.abs(A) < _ROUNDING, 0.0, A)
    on_known = at_optimum - A @ optimum
    on_known[np.abs(on_known) < _ROUNDING / layout.typical_sizes + 1e-14 * np.abs(A) @ np.abs(optimum)] = 0.0

    def row_of(index: int, limit: int, margin: float = 0.0, centre: float = 0.0, size: float = 1.0) -> LimitRow:
        if np.isfinite(price[index]):
            return LimitRow(A[index], on_known[index], limit, margin, centre, size, price[index], curvature[index])
        room = 0.0 if A[index].any() else TOLERANCE * size  # rounding cannot break a hard limit that no input reaches
        return LimitRow(A[index], on_known[index], limit, margin - room, centre, size)

    rows: dict[tuple[int, int], LimitRow] = {}  # the steps of a block share their row
    for section in limits.sections:
        on_u = section.on_variables or section.name in ("du_bounds", "u_polytope")
        for entry, index in enumerate(section.rows + (0 if section.on_variables else len(optimum))):
            limit, margin = layout.place_of(section, entry), min(section.margin[entry], UNLIMITED)
            row = row_of(index, limit, margin, section.offset[entry], section.size[entry])
            rows[index, limit] = row._replace(limits_inputs=on_u)
    equalities = [row_of(index, layout.fixed(0.0, 0.0)) for index in range(len(optimum) + limits.count, len(A))]
    return sorted([*rows.values(), *equalities], key=lambda row: not row.limits_inputs)


# --- The solver's tables


class PortableQP:
    """One QP under each of several laws. The first index of a table is the law, unless it says otherwise."""

    def __init__(
        self, laws: list[StatedQP], layout: PortableLayout, dtype: Any, *, warm: bool = False, linear: bool = False
    ) -> None:
        self.dtype, self.starts_warm, self.has_linear_cost = dtype, warm, linear
        is_single = dtype == np.float32

        self.n_x = max(len(law.P) for law in laws)  # variables of the QP, scaled to be near 1
        self.n_applied = layout.n_u  # the first of them, which decide the inputs to apply now
        self.n_rows = max(len(law.rows) for law in laws)  # its limits
        self.epsilon = float(np.finfo(dtype).eps)  # the relative spacing of real numbers
        self.tolerance = 3e-7 if is_single else 1e-10  # a smaller violation is ignored
        self.negligible = 1e-5 if is_single else 1e-9  # hard limits that conflict by less do so by rounding
        self.tolerated = 1e-5 if is_single else TOLERANCE  # a soft limit that is broken by less still counts as kept
        self.accuracy = 1e-3 if is_single else 1e-7  # a solution is final once a Newton step moves it less than this
        self.usual_max_iterations = 20 * (self.n_x + self.n_rows) + 50

        laws = [self._padded(law, layout) for law in laws]
        rows = {name: np.array([[getattr(row, name) for row in law.rows] for law in laws]) for name in LimitRow._fields}
        self._take_cost(laws)
        self._take_rows(rows, dependent=5e-7 if is_single else 1e-12)
        self._take_bounds(rows, layout)
        round_tables(self, dtype)

    def _padded(self, law: StatedQP, layout: PortableLayout) -> StatedQP:
        """With variables of no effect, and rows that are wide open, up to the size of the largest law."""
        more = self.n_x - len(law.P)
        rows = [row._replace(on_variables=np.append(row.on_variables, np.zeros(more))) for row in law.rows]
        while len(rows) < self.n_rows:
            rows.append(LimitRow(np.zeros(self.n_x), np.zeros(layout.n_known), layout.fixed(-np.inf, np.inf)))
        return StatedQP(block_diag(law.P, np.eye(more)), np.pad(law.optimum_gain, ((0, more), (0, 0))), rows)

    def _take_cost(self, laws: list[StatedQP]) -> None:
        """The root is lower triangular, so that a limit early in the horizon involves only the first few directions."""
        try:
            roots = [np.flip(np.linalg.cholesky(np.flip(law.P))).T for law in laws]
        except np.linalg.LinAlgError:
            raise ArgumentError(
                "The cost does not decide the inputs, so it cannot be exported. Raise R or R_delta."
            ) from None
        # From what is known to the optimum without limits or linear cost.
        self.optimum_gain = _used_columns(np.array([law.optimum_gain for law in laws]))
        self.n_known_to_optimum = self.optimum_gain.shape[2]  # how many of the known values the optimum depends on
        self.cost_root = np.array(roots)  # The lower triangular R with P = R' R.
        # The inverse of R': the solver's basis while every row is free.
        self.first_basis = np.array([solve_triangular(root, np.eye(self.n_x), lower=True).T for root in roots])

    def _take_rows(self, rows: dict[str, Array], dependent: float) -> None:
        """`dependent` is the share of a row that rounding leaves outside the held rows."""
        A = rows["on_variables"]
        used = np.count_nonzero(A, axis=0)
        is_kept = (used.cumsum(axis=1) > 0) & (used[:, ::-1].cumsum(axis=1)[:, ::-1] > 0)
        lengths = is_kept.sum(axis=1)

        # A is sparse, alike under all laws: a row has entries from column ROW_FIRST up to, but not including, ROW_END.
        self.row_first = is_kept.argmax(axis=1)
        self.row_end = self.row_first + lengths
        self.row_offset = lengths.cumsum() - self.row_end  # Its entry in column e is ROW_ENTRIES[ROW_OFFSET + e].
        self.row_entries = A[:, is_kept]
        self.n_input_rows = rows["limits_inputs"].sum(axis=1)  # The rows that limit the inputs come first.
        self.penalty = rows["penalty"]  # Breaking a soft row by v costs PENALTY v + STIFFNESS v^2 / 2.
        self.stiffness = rows["stiffness"]  # A hard row has none.
        self.has_soft_rows = bool(self.stiffness.any())
        # A row that yields less than this to a unit force is fixed by the held rows.
        self.least_compliance = dependent**2 * np.sum((A @ self.first_basis.transpose(0, 2, 1)) ** 2, axis=2)

    def _take_bounds(self, rows: dict[str, Array], layout: PortableLayout) -> None:
        on_known, size = rows["on_known"], rows["size"]
        # Rows that differ from the first law's only by rounding take its numbers, so that one table serves.
        gaps = np.abs(on_known - on_known[0]) * layout.typical_sizes
        on_known[gaps.max(axis=(1, 2)) <= 10 * _ROUNDING] = on_known[0]

        # A row's level is taken off its bounds first, which loses no digits. Only what rounding leaves of it stays.
        level = rows["centre"] + size * on_known[..., layout.at_one]
        on_known[..., layout.at_one] = 0.0
        moving = np.flatnonzero(on_known.any(axis=(0, 2)))
        on_known[..., layout.at_one] = (level - level.astype(self.dtype)) / size
        magnitude = np.hypot(level / size, np.linalg.norm(on_known * layout.magnitudes, axis=2))

        self.row_limit = rows["limit"]  # Which of the limits a row takes its bounds from.
        self.row_margin = rows["margin"]  # What is taken off each side of the limit, against the risk of crossing it.
        self.has_margins = bool(self.row_margin.any())
        self.row_centre = level  # The row's value is (the limited quantity - its centre) / its size.
        self.row_size = size
        self.row_rounding = self.epsilon / 2 * magnitude  # How far the last digits of limit and readings move it.
        self.moving_row = moving  # The rows that depend on what is known, under any law,
        self.moving_gain = _used_columns(on_known[:, moving])  # and how: the value is this gain times it, plus A x.
        self.n_moving_rows = len(moving)  # rows whose bounds depend on what is known
        self.n_known_to_rows = self.moving_gain.shape[2]  # and on how many of its values


def _used_columns(gains: Array) -> Array:
    return gains[..., : 1 + np.flatnonzero(gains.any(axis=(0, 1))).max(initial=0)]


def round_tables(owner: object, dtype: Any) -> None:
    """Give each of the owner's arrays of real numbers this precision."""
    for name, table in vars(owner).items():
        if isinstance(table, np.ndarray) and table.dtype.kind == "f":
            if not (np.abs(table) < np.finfo(dtype).max).all():
                raise ArgumentError(
                    f"The law's numbers ({name}) are too large for this precision. Log the signals in other units, "
                    'or export with precision="double".'
                )
            # A number too small to be normal would slow some processors, and some compilers refuse it.
            setattr(owner, name, np.where(np.abs(table) < np.finfo(dtype).tiny, 0.0, table).astype(dtype))
