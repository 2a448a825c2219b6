"""The constants, tables and variables of the exported step. The comments beside them go into the exported code."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

Vector: TypeAlias = Any
Table: TypeAlias = Any
PerLaw: TypeAlias = Any
"""A table whose first index is the number of a law, or of an operating point."""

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

# Whether a signal takes part
IN_SERVICE = 0
SWITCHED_OFF = 1
LOST = 2
EITHER = 3  # of the first two

LARGEST = 1e15  # a value past this is none: a reading is missing, and a limit is open
UNLIMITED = 1e20


@dataclass(frozen=True, eq=False)
class PortableQP:
    """A QP whose optimum and bounds follow from what is known. Its variables and rows are scaled to be near 1."""

    dtype: Any
    has_linear_cost: bool
    has_margins: bool
    has_moving_rows: bool

    n_x: int  # variables of the QP
    n_applied: int  # the first of them, which decide the inputs to apply now
    n_rows: int  # its limits
    n_moving_rows: int  # those whose bounds depend on what is known
    n_known_to_optimum: int  # how many of the known values each depends on
    n_known_to_rows: int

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

    optimum_gain: PerLaw  # From what is known to the optimum without limits or linear cost.
    cost_root: PerLaw  # The lower triangular R with P = R' R.
    first_basis: PerLaw  # The inverse of R': the solver's basis while every row is free.
    n_input_rows: PerLaw  # The rows that limit the inputs come first.
    row_first: PerLaw  # A is sparse: a row has entries from column ROW_FIRST up to, but not including, ROW_END.
    row_end: PerLaw
    row_offset: PerLaw  # Its entry in column e is ROW_ENTRIES[ROW_OFFSET + e].
    row_entries: PerLaw
    row_limit: PerLaw  # Which of the limits a row takes its bounds from.
    row_margin: PerLaw  # What is taken off each side of the limit, against the risk of crossing it.
    row_centre: PerLaw  # The row's value is (the limited quantity - its centre) / its size.
    row_size: PerLaw
    row_rounding: PerLaw  # How far the last digits of its limit and of the readings move its bounds.
    moving_row: PerLaw  # The rows that depend on what is known,
    moving_gain: PerLaw  # and how: the row's value is this gain times what is known, plus A x.
    penalty: PerLaw  # Breaking a soft row by v costs PENALTY v + STIFFNESS v^2 / 2. A hard row has no stiffness.
    stiffness: PerLaw
    least_compliance: PerLaw  # A row that yields less than this to a unit force is fixed by the held rows.


@dataclass(frozen=True, eq=False)
class PortableLaw(PortableQP):
    """The QP of the plan, and all that surrounds it. Signals are in the user's units, less their `centre`.

    A controller has a law for each operating point and each set of outputs in service. With hard limits on the
    outputs, each has a second one that leads back to them.
    """

    target: Any
    """The QP of the steady state that the plan heads for, if it ever heads for one."""
    nearest: Any
    """The QP of the least change that keeps the limits which tie inputs together, if there are any."""

    # Options
    has_feedthrough: bool
    has_du_bounds: bool
    has_joint_limits: bool
    has_prices: bool
    has_prices_in_plan: bool
    has_risk: bool
    has_target: bool
    is_range_control: bool
    has_way_back: bool
    has_operating_points: bool
    is_offset_free: bool
    starts_at_present_outputs: bool
    starts_with_mean_load: bool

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
    n_cases: int  # of signals in and out of service
    n_laws: int  # without those that lead back
    n_planned: int  # the first variables of the QP: the inputs of each block
    n_target_limits: int  # the target's rows, but for the set points
    n_watched: int  # limits on which the risk is kept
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
    at_near_y: int  # for a target, there follow the outputs to stay near
    at_price: int  # and the prices of the horizon's last step
    n_known: int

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

    # Actuators
    patience: int  # steps for which one that did not follow is left alone, before the command pushes on it again
    follows: float  # it follows if its gap changes by less than this share of its own move
    answers: float  # one that covers this share of the way to its command is slow, but not in manual
    least_play: float  # the share of the most play that is always allowed
    exact: float  # the share of the most play that counts as nothing

    # Limits on the outputs
    risk: float  # the share of the time for which one may be broken
    free_debt: float  # samples past it, beyond that share, that widen no margin yet
    most_debt: float
    caution_per_debt: float  # by what share each further one does
    binds: float  # a target that passes it by less, in its typical size, still keeps it

    centre: Table  # Of each signal. The window holds deviations from it.
    max_jump: Table  # Of each signal: a greater change in one sample is not believed at once.
    upset: Table  # Of each output: in manual, an error of the prediction past this starts the estimate afresh.
    is_in_use: Table  # Of each output: whether a weight or a limit is put on it.
    has_set_point: Table  # Of each output.
    most_play: Table  # Of each input: the widest dead band that its command is pushed through.
    default_out: Table  # Whether each input, and then each output, was out of service at export.
    default_price: Table  # The prices as they were exported, by step and input.
    block_of_step: Table  # For each step of the horizon, the block over which its input is held.
    points: Table  # The operating points, each a sample.
    nearness: Table  # The weight of each signal in the distance from a point: in a run, and while no input is known.

    case_service: Table  # The cases that there is a law for: the service of each input, and then of each output.
    case_law: Table  # The law of each, at the first operating point.
    case_idle: Table  # The inputs that it holds, since all that they serve is lost.

    default_min: Table  # The limits as they were exported.
    default_max: Table
    limit_input: Table  # The input whose bounds or rate a limit is on, or NONE.
    limit_on_outputs: Table  # What a limit on the outputs is on: this times the outputs.
    give_way_at: PerLaw  # If the target passes a limit by more than BINDS times this, the plan gives it up too.
    watched: Table  # The limits on which the risk is kept,
    watched_margin: Table  # their margins,
    watched_blur: Table  # and how far the sensors' noise alone puts a reading off.

    model: PerLaw  # The ARX model: from what is known to this sample's outputs.
    estimator_gain: PerLaw  # K, from the prediction errors to the correction of the window and the load.
    feedthrough: PerLaw  # How an input changes the outputs of the same sample.
    input_at_rest: PerLaw  # From [1, disturbances, outputs] to the input that a plant at rest is taken to have.
    default_u_ref: PerLaw  # From [1, disturbances, y_ref] to the inputs' reference, where none is set.
    input_offset: PerLaw  # An input is its offset plus its scale times its variable.
    input_scale: PerLaw
    price_weight: PerLaw  # From the price of an input to the linear cost of its variable.
    fixed_cost: PerLaw  # The linear cost of each variable, apart from prices.
    steady_gain: PerLaw  # The target's inputs and outputs are this times what is known,
    steady_effect: PerLaw  # plus this times its variables.


SHARED = "known", "low", "high", "caution"
"""The variables of the controller that each of its solvers reads."""


class SolverState:
    """The solver's variables."""

    known: Vector
    low: Vector
    high: Vector
    caution: Vector

    def __init__(self, law: PortableQP) -> None:
        self.dtype = law.dtype
        self.declare_solver(law)

    def reals(self, *shape: int, value: Any = 0.0) -> Vector:
        return np.full(shape, value, self.dtype)

    def declare_solver(self, law: PortableQP) -> None:
        self.max_iterations = law.usual_max_iterations
        self.iterations = 0
        self.which_law = 0  # the law in use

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


class PortableState(SolverState):
    """All variables. Each `declare_` method is one section of them."""

    def __init__(self, law: PortableLaw) -> None:
        super().__init__(law)
        self.declare_arguments(law)
        self.declare_settings(law)
        self.declare_results(law)
        self.declare_memory(law)
        self.declare_workspace(law)
        self.target, self.nearest = self.solver_of(law.target), self.solver_of(law.nearest)

    def solver_of(self, qp: PortableQP | None) -> Any:
        solver = qp and SolverState(qp)
        for name in SHARED if solver else ():
            setattr(solver, name, getattr(self, name))
        return solver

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
        self.u_out_of_service = law.default_out[: law.n_u].copy()  # such an input follows u_applied
        self.y_out_of_service = law.default_out[law.n_u :].copy()  # such an output has no cost, limit or reading
        self.manual = False  # whether the inputs that are returned are known not to be applied
        self.max_iterations = law.usual_max_iterations  # the most that the solver may take in one step

    def declare_results(self, law: PortableLaw) -> None:
        self.u = self.reals(law.n_u)  # the inputs to apply
        self.status = 0  # how the step went
        self.iterations = 0  # that the solver took
        self.y_lost = np.zeros(law.n_y, bool)  # whether each output has gone out of service for want of a reading
        self.u_held = np.zeros(law.n_u, bool)  # whether each input is left where it is
        self.u_target = self.reals(law.n_u)  # the last steady state that a plan headed for: its inputs
        self.y_target = self.reals(law.n_y)  # and its outputs

    def declare_memory(self, law: PortableLaw) -> None:
        self.known = self.reals(law.n_known)  # the window of samples, the load and the references
        self.set_point = self.reals(law.y_ref_steps * law.n_y)  # the last y_ref that was given
        self.filled = False  # whether the window holds a past to plan from
        self.has_input = False  # whether the input that the plant now has is known
        self.has_stepped = False
        self.acting = self.reals(law.n_u)  # the inputs that the last command is expected to give
        self.acted = self.reals(law.n_u)  # and those of the sample before
        self.gap = self.reals(law.n_u)  # each input's command less its read-back
        self.followed_gap = self.reals(law.n_u)  # the gap when its actuator was last seen to follow
        self.share_of_play = self.reals(law.n_u)  # how wide its dead band may still be, as a share of the most
        self.wait = np.zeros(law.n_u, int)  # steps until its gap is carried again
        self.carried = self.reals(law.n_u)  # what is added to each planned input to give its command
        self.errors_seen = self.dtype(0)  # how many prediction errors the load is the mean of
        self.missing = np.zeros(law.n_y, int)  # steps since each output was measured
        self.has_last = np.zeros(law.n_signals, bool)
        self.last = self.reals(law.n_signals)  # each signal's last reading that was believed
        self.suspect = self.reals(law.n_signals)  # and the last that was not
        self.jumps = np.zeros(law.n_signals, int)  # how many in a row were not, but could be real
        self.debt = self.reals(law.n_y)  # the samples that each output has spent past a limit, less its share
        self.was_within = np.zeros(law.n_y, bool)  # whether it has been within its present limits under control
        self.was_optimal = False  # whether the last plan kept every limit
        self.limit_min = self.reals(law.n_limits)  # the limits in force
        self.limit_max = self.reals(law.n_limits)
        self.good_price = law.default_price.copy()  # the prices in force
        self.plan = self.reals(law.n_planned)  # the inputs of the last plan, by block
        self.plan_age = 0  # in steps
        self.steady = self.reals(law.n_u + law.n_y)  # the target's inputs and outputs, less their centres
        self.has_last_target = False  # whether the last step followed it
        self.point = 0  # the nearest operating point

    def declare_workspace(self, law: PortableLaw) -> None:
        self.refused = False  # whether a setting was refused in this step
        self.believed = np.zeros(law.n_signals, bool)  # whether each signal's reading is
        self.predicted = self.reals(law.n_y)
        self.measured = self.reals(law.n_y)  # or what stands in for a missing reading
        self.expected = self.reals(law.n_y)  # what the prediction should be, after a start or a shift
        self.can_plan = False
        self.surprise = self.reals(law.n_y)  # measured less predicted
        self.is_open = False  # whether the last command had no say over the plant
        self.service = np.zeros(law.n_u + law.n_y, int)  # of each input, and then of each output
        self.service_case = 0
        self.low = self.reals(law.n_limits)  # the limits as the next QP takes them
        self.high = self.reals(law.n_limits)
        self.caution = self.reals(law.n_limits)  # the factor on each one's margin
        self.is_past = np.zeros(law.n_y, bool)  # whether each output has a part in a limit that is broken
        self.block_price = self.reals(law.n_planned)  # the prices, summed over each block
        self.gives_way = False  # whether the target breaks a limit
        self.next_u = self.reals(law.n_u)
        self.last_u = self.reals(law.n_u)  # from where the move to next_u counts
