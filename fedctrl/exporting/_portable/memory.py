"""The constants, tables and variables of the exported step. The comments beside them go into the exported code."""

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

Vector: TypeAlias = Any
Table: TypeAlias = Any

# The status of a step. Up to BAD_SETTING, there is a new plan.
OPTIMAL = 0
RELAXED = 1
INEXACT = 2
BAD_SETTING = 3
NO_MEASUREMENT = 4
INFEASIBLE = 5
ITERATION_LIMIT = 6
FAILED = 7

# The role of a row of the QP
FREE = 0
HELD = 1
BROKEN = 2
NONE = -1  # no row

# What the solver does next
SETTLING = 0
RELEASING = 1
CHECKING = 2
ENFORCING = 3
DONE = 4

LARGEST = 1e15  # a value past this is none: a reading is missing, and a limit is open
UNLIMITED = 1e20


@dataclass(frozen=True, eq=False)
class PortableLaw:
    """Signals are in the user's units, less their `centre`. The QP's variables and rows are scaled to be near 1.

    A controller may have several laws: one per operating point, and for each a second one that leads back to hard
    limits. The tables named in `PER_LAW` have the number of the law as their first index.
    """

    dtype: Any

    # Options
    has_feedthrough: bool
    has_prices: bool
    has_linear_cost: bool
    has_way_back: bool
    has_operating_points: bool
    starts_at_present_outputs: bool
    starts_with_mean_load: bool
    has_du_bounds: bool
    has_moving_rows: bool

    # Sizes
    n_u: int  # inputs
    n_d: int  # measured disturbances
    n_y: int  # outputs
    n_signals: int  # in a sample: inputs, disturbances, outputs
    horizon: int
    y_ref_steps: int  # for how many steps of the horizon each is given
    u_ref_steps: int
    d_steps: int
    y_ref_stride: int  # from one step's values to the next; 0 if they are held
    d_stride: int
    n_points: int  # operating points
    n_x: int  # variables of the QP; the first N_PLANNED are the inputs of each block
    n_planned: int
    n_rows: int  # limits of the QP
    n_moving_rows: int  # those whose bounds depend on what is known
    n_limits: int
    n_u_bounds: int
    n_du_bounds: int
    n_y_bounds: int
    n_u_polytope: int
    n_y_polytope: int

    # What the controller knows is one vector: [past samples, this sample, load, 1, forecast, y_ref, u_ref]
    at_u: int  # this sample
    at_d: int
    at_y: int
    at_load: int
    at_one: int
    at_forecast: int
    at_y_ref: int
    at_u_ref: int
    n_known: int
    n_known_to_rows: int  # the limits depend only on this many

    # Where each setting lies among the limits
    at_du_bounds: int
    at_y_bounds: int
    at_u_polytope: int
    at_y_polytope: int

    # Readings
    max_missing: int  # steps in a row for which a missing output is bridged
    confirming: int  # readings in a row that make a jump real
    far: float  # times the allowed jump: a reading this far off that repeats exactly is a fault code
    absurd: float  # times the allowed jump: a reading this far off is never believed
    largest_price: float  # a greater one could outweigh the soft limits, and is refused
    load_gain: float  # the share of a prediction error that goes into the load
    switching_ratio: float  # hysteresis: another operating point must be this much nearer, in squared distance

    # The solver
    epsilon: float  # the relative spacing of real numbers
    tolerance: float  # a smaller violation is ignored
    negligible: float  # hard limits that conflict by less do so by rounding, and are widened
    tolerated: float  # a soft limit that is broken by less still counts as kept
    accuracy: float  # a solution is final once a Newton step moves it less than this
    allowed_rounding: float  # a solution that may be further from the optimum is inexact
    most_settlings: int  # Newton steps for one set of roles
    most_rounds: int  # of enforcing rows, settling, and freeing those that are then misplaced
    most_misplaced: int  # with more, a cold start is quicker than a warm one
    oldest_basis: int  # updates
    usual_max_iterations: int

    centre: Table  # Of each signal. The window holds deviations from it.
    max_jump: Table  # Of each signal: a greater change in one sample is not believed at once.
    default_min: Table  # The limits as they were exported.
    default_max: Table
    default_price: Table  # The prices as they were exported, by step and input.
    block_of_step: Table  # For each step of the horizon, the block over which its input is held.
    points: Table  # The operating points, each a sample.
    nearness: Table  # The weight of each signal in the distance from a point: in a run, and while no input is known.

    model: Table  # The ARX model: from what is known to this sample's outputs.
    estimator_gain: Table  # K, from the prediction errors to the correction of the window and the load.
    feedthrough: Table  # How an input changes the outputs of the same sample.
    input_at_rest: Table  # From [1, disturbances, outputs] to the input that a plant at rest is taken to have.
    default_u_ref: Table  # From [1, disturbances, y_ref] to the inputs' reference, where none is set.
    optimum_gain: Table  # From what is known to the best plan without limits or prices.
    input_offset: Table  # An input is its offset plus its scale times its variable.
    input_scale: Table
    price_weight: Table  # From the price of an input to the linear cost of its variable.
    fixed_cost: Table  # The linear cost of each variable, apart from prices.
    cost_root: Table  # The lower triangular R with P = R' R.
    first_basis: Table  # The inverse of R': the solver's basis while every row is free.

    n_input_rows: Table  # The rows that limit the inputs come first.
    row_first: Table  # A is sparse: a row has entries from column ROW_FIRST up to, but not including, ROW_END.
    row_end: Table
    row_offset: Table  # Its entry in column e is ROW_ENTRIES[ROW_OFFSET + e].
    row_entries: Table
    row_limit: Table  # Which of the limits a row takes its bounds from.
    row_margin: Table  # What is taken off each side of the limit, against the risk of crossing it.
    row_centre: Table  # The row's value is (the limited quantity - its centre) / its size.
    row_size: Table
    moving_row: Table  # The rows that depend on what is known,
    moving_gain: Table  # and how: the row's value is this gain times what is known, plus A x.
    penalty: Table  # Breaking a soft row by v costs PENALTY v + STIFFNESS v^2 / 2. A hard row has no stiffness.
    stiffness: Table
    least_compliance: Table  # A row that yields less than this to a unit force is fixed by the held rows.


_NAMES = list(PortableLaw.__annotations__)
PER_LAW = frozenset(_NAMES[_NAMES.index("model") :])


class PortableState:
    """All variables. Each `declare_` method is one section of them."""

    def __init__(self, law: PortableLaw) -> None:
        self.dtype = law.dtype
        self.declare_arguments(law)
        self.declare_settings(law)
        self.declare_results(law)
        self.declare_memory(law)
        self.declare_workspace(law)

    def reals(self, *shape: int, value: Any = 0.0) -> Vector:
        return np.full(shape, value, self.dtype)

    def declare_arguments(self, law: PortableLaw) -> None:
        self.y = self.reals(law.n_y, value=UNLIMITED)  # the measured outputs
        self.y_ref = self.reals(law.y_ref_steps * law.n_y, value=UNLIMITED)  # their references
        self.d = self.reals(law.d_steps * law.n_d, value=UNLIMITED)  # the measured disturbances
        self.u_applied = self.reals(law.n_u, value=UNLIMITED)  # the inputs that really acted since the last step

    def declare_settings(self, law: PortableLaw) -> None:
        low, high = law.default_min, law.default_max
        self.u_min = low[: law.n_u_bounds].copy()  # the inputs' lower bounds
        self.u_max = high[: law.n_u_bounds].copy()  # and their upper bounds
        self.du_min = low[law.at_du_bounds :][: law.n_du_bounds].copy()  # the least move of each input in a step
        self.du_max = high[law.at_du_bounds :][: law.n_du_bounds].copy()  # and the greatest
        self.y_min = low[law.at_y_bounds :][: law.n_y_bounds].copy()  # the outputs' lower bounds
        self.y_max = high[law.at_y_bounds :][: law.n_y_bounds].copy()  # and their upper bounds
        self.u_polytope = high[law.at_u_polytope :][: law.n_u_polytope].copy()  # f in F u <= f
        self.y_polytope = high[law.at_y_polytope :][: law.n_y_polytope].copy()  # f in F y <= f
        self.price = law.default_price.copy()  # the forecast of prices, by step and input
        self.u_ref = self.reals(law.u_ref_steps * law.n_u, value=UNLIMITED)  # the inputs' references, if any
        self.max_iterations = law.usual_max_iterations  # the most that the solver may take in one step

    def declare_results(self, law: PortableLaw) -> None:
        self.u = self.reals(law.n_u)  # the inputs to apply
        self.status = 0  # how the step went
        self.iterations = 0  # that the solver took

    def declare_memory(self, law: PortableLaw) -> None:
        self.known = self.reals(law.n_known)  # the window of samples, the load and the references
        self.filled = False  # whether the window holds a past to plan from
        self.has_input = False  # whether the input that the plant now has is known
        self.has_reference = False
        self.errors_seen = self.dtype(0)  # how many prediction errors the load is the mean of
        self.missing = np.zeros(law.n_y, int)  # steps since each output was measured
        self.has_last = np.zeros(law.n_signals, bool)
        self.last = self.reals(law.n_signals)  # each signal's last reading that was believed
        self.suspect = self.reals(law.n_signals)  # and the last that was not
        self.jumps = np.zeros(law.n_signals, int)  # how many in a row were not, but could be real
        self.limit_min = self.reals(law.n_limits)  # the limits in force
        self.limit_max = self.reals(law.n_limits)
        self.block_price = self.reals(law.n_planned)  # the prices in force, summed over each block
        self.plan = self.reals(law.n_planned)  # the inputs of the last plan, by block
        self.plan_age = 0  # in steps
        self.point = 0  # the nearest operating point
        self.which_law = 0  # the law in use

    def declare_workspace(self, law: PortableLaw) -> None:
        self.refused = False  # whether a setting was refused in this step
        self.believed = np.zeros(law.n_signals, bool)  # whether each signal's reading is
        self.predicted = self.reals(law.n_y)
        self.surprise = self.reals(law.n_y)  # measured less predicted
        self.next_u = self.reals(law.n_u)

        self.optimum = self.reals(law.n_x)  # the QP of this step
        self.linear_cost = self.reals(law.n_x)
        self.lower = self.reals(law.n_rows)
        self.upper = self.reals(law.n_rows)

        self.x = self.reals(law.n_x)  # its solution
        self.outcome = 0
        self.role = np.zeros(law.n_rows, int)
        self.side = self.reals(law.n_rows)  # 1 for a row at its upper bound, -1 at its lower
        self.bound = self.reals(law.n_rows)  # that bound
        self.multiplier = self.reals(law.n_rows)  # of a held row
        self.violation = self.reals(law.n_rows)  # of a broken row
        self.held_rows = np.zeros(law.n_x, int)
        self.n_held = 0
        self.n_broken = 0
        self.basis = self.reals(law.n_x, law.n_x)
        self.basis_law = 0  # the law that the basis belongs to
        self.basis_age = 0  # how often it has been updated

        self.phase = 0
        self.warm = False  # whether this solve began with the last one's roles
        self.entering = 0  # the row being enforced
        self.changing = 0  # the row whose role is about to change
        self.new_role = 0
        self.n_misplaced = 0
        self.expressed = 0  # the row that the next three describe
        self.effect = self.reals(law.n_x)  # how far each direction of the basis moves it
        self.direction = self.reals(law.n_x)  # how x yields to a unit force on it
        self.compliance = self.dtype(0)  # and how far the row itself does
        self.slope = self.reals(law.n_rows)  # how each multiplier or violation changes meanwhile
        self.force = self.reals(law.n_x)
        self.x_before = self.reals(law.n_x)
        self.x_size = self.dtype(0)  # the largest variable, or 1: for relative tolerances
        self.correction = self.dtype(0)  # how far the last Newton step went
        self.settlings = 0  # Newton steps since a role last changed
