"""The state of the controller, as it is at the start."""

from typing import Any

import numpy as np

from fedctrl.base.checks import Array
from fedctrl.exporting._law import PortableLaw
from fedctrl.exporting._portable import NONE, UNLIMITED, StepStatus
from fedctrl.exporting._qp import PortableQP

SHARED = "known", "low", "high", "caution"
"""The variables of the controller that each of its solvers reads."""


class SolverState:
    known: Array
    low: Array
    high: Array
    caution: Array

    def __init__(self, qp: PortableQP) -> None:
        self.dtype = qp.dtype
        self.max_iterations = qp.usual_max_iterations
        self.iterations = 0
        self.which_law = 0  # the law in use

        self.optimum = self.reals(qp.n_x)  # the QP of this step
        self.linear_cost = self.reals(qp.n_x)
        self.lower = self.reals(qp.n_rows)
        self.upper = self.reals(qp.n_rows)

        self.x = self.reals(qp.n_x)  # its solution
        self.outcome = StepStatus.OPTIMAL
        self.role = np.full(qp.n_rows, 0)
        self.side = self.reals(qp.n_rows)  # 1 for a row at its upper bound, -1 at its lower
        self.bound = self.reals(qp.n_rows)  # that bound
        self.multiplier = self.reals(qp.n_rows)  # of a held row
        self.violation = self.reals(qp.n_rows)  # of a broken row
        self.held_rows = np.full(qp.n_x, 0)
        self.n_held = 0
        self.n_broken = 0
        self.basis = self.reals((qp.n_x, qp.n_x))
        self.basis_law = 0  # the law that the basis belongs to
        self.basis_age = 0  # how often it has been updated

        self.phase = 0
        self.warm = False  # whether this solve began with the last one's roles
        self.entering = 0  # the row being enforced
        self.changing = 0  # the row whose role is about to change
        self.new_role = 0
        self.n_misplaced = 0
        self.expressed = 0  # the row that the next three describe
        self.effect = self.reals(qp.n_x)  # how far each direction of the basis moves it
        self.direction = self.reals(qp.n_x)  # how x yields to a unit force on it
        self.compliance = 0.0  # and how far the row itself does
        self.slope = self.reals(qp.n_rows)  # how each multiplier or violation changes meanwhile
        self.force = self.reals(qp.n_x)
        self.x_before = self.reals(qp.n_x)
        self.x_size = 0.0  # the largest variable, or 1: for relative tolerances
        self.correction = 0.0  # how far the last Newton step went
        self.settlings = 0  # Newton steps since a role last changed

    def reals(self, shape: int | tuple[int, int], value: Any = 0.0) -> Any:
        return np.full(shape, value, self.dtype)


class PortableState(SolverState):
    """Each method declares one section of the variables. Two of them are also exported, as procedures."""

    def __init__(self, law: PortableLaw) -> None:
        super().__init__(law.plan)
        self.declare_arguments(law)
        self.default_settings(law)
        self.declare_results(law)
        self.forget_run(law)
        self.declare_workspace(law)
        self.name_parts(law)
        if law.has_target:
            self.target = self.solver_of(law.target)
        if law.has_joint_limits:
            self.nearest = self.solver_of(law.nearest)

    def solver_of(self, qp: PortableQP) -> SolverState:
        solver = SolverState(qp)
        vars(solver).update({name: getattr(self, name) for name in SHARED})
        return solver

    def declare_arguments(self, law: PortableLaw) -> None:
        self.y = self.reals(law.n_y, UNLIMITED)  # the measured outputs
        self.y_ref = self.reals(law.y_ref_steps * law.n_y, UNLIMITED)  # their references
        self.d = self.reals(law.d_steps * law.n_d, UNLIMITED)  # the measured disturbances
        self.u_applied = self.reals(law.n_u, UNLIMITED)  # the inputs that really acted since the last step

    def default_settings(self, law: PortableLaw) -> None:
        """Set every setting to its value at export."""
        self.u_min = law.default_min[: law.n_u_bounds].copy()  # the inputs' lower bounds
        self.u_max = law.default_max[: law.n_u_bounds].copy()  # and their upper bounds
        self.du_min = law.default_min[law.at_du_bounds :][: law.n_du_bounds].copy()  # each input's least move in a step
        self.du_max = law.default_max[law.at_du_bounds :][: law.n_du_bounds].copy()  # and its greatest
        self.y_min = law.default_min[law.at_y_bounds :][: law.n_y_bounds].copy()  # the outputs' lower bounds
        self.y_max = law.default_max[law.at_y_bounds :][: law.n_y_bounds].copy()  # and their upper bounds
        self.u_polytope = law.default_max[law.at_u_polytope :][: law.n_u_polytope].copy()  # f in F u <= f
        self.y_polytope = law.default_max[law.at_y_polytope :][: law.n_y_polytope].copy()  # f in F y <= f
        self.price = self.reals((law.horizon, law.n_u), law.default_price)  # the forecast of prices, by step and input
        self.u_ref = self.reals(law.u_ref_steps * law.n_u, UNLIMITED)  # the inputs' references, if any
        self.u_out_of_service = law.default_out[: law.n_u].copy()  # such an input follows u_applied
        self.y_out_of_service = law.default_out[law.n_u :][: law.n_y].copy()  # the output has no cost, limit or reading
        self.manual = False  # whether the inputs that are returned are known not to be applied
        self.max_iterations = law.plan.usual_max_iterations  # the most that the solver may take in one step

    def declare_results(self, law: PortableLaw) -> None:
        self.u = self.reals(law.n_u)  # the inputs to apply
        self.status = StepStatus.OPTIMAL  # how the step went
        self.iterations = 0  # that the solver took
        self.y_lost = np.full(law.n_y, False)  # whether each output has gone out of service for want of a reading
        self.u_held = np.full(law.n_u, False)  # whether each input is left where it is
        self.u_target = self.reals(law.n_u)  # the last steady state that a plan headed for: its inputs
        self.y_target = self.reals(law.n_y)  # and its outputs

    def forget_run(self, law: PortableLaw) -> None:
        """Forget the run so far. The next step takes the plant to be at rest."""
        self.known = self.reals(law.n_known)  # the window of samples, the load and the references
        self.known[law.at_u :][: law.n_u] = -law.u_centre
        self.known[law.at_one] = 1.0
        self.filled = False  # whether the window holds a past to plan from
        self.has_input = False  # whether the input that the plant now has is known
        self.has_stepped = False
        self.errors_seen = 0.0  # how many prediction errors the load is the mean of
        self.point = 0  # the nearest operating point

        self.missing = np.full(law.n_y, 0)  # steps since each output was measured
        self.has_last = np.full(law.n_signals, False)
        self.last = self.reals(law.n_signals)  # each signal's last reading that was believed
        self.suspect = self.reals(law.n_signals)  # and the last that was not
        self.jumps = np.full(law.n_signals, 0)  # how many in a row were not, but could be real

        self.acting = self.reals(law.n_u)  # the inputs that the last command is expected to give
        self.gap = self.reals(law.n_u)  # each input's command less its read-back
        self.followed_gap = self.reals(law.n_u)  # the gap when its actuator was last seen to follow
        self.share_of_play = self.reals(law.n_u, 1.0)  # how wide its dead band may still be, as a share of the most
        self.wait = np.full(law.n_u, 0)  # steps until its gap is carried again
        self.carried = self.reals(law.n_u)  # what is added to each planned input to give its command

        self.limit_min = self.reals(law.n_limits, law.default_min)  # the limits in force
        self.limit_max = self.reals(law.n_limits, law.default_max)
        self.good_price = self.reals((law.horizon, law.n_u), law.default_price)  # the prices in force
        self.debt = self.reals(law.n_y)  # the samples that each output has spent past a limit, less its share
        self.was_within = np.full(law.n_y, False)  # whether it has been within its present limits under control
        self.plan_age = law.horizon  # in steps
        self.has_last_target = False  # whether the last step followed a target
        self.basis_law = NONE  # the law that the solver's basis belongs to

    def declare_workspace(self, law: PortableLaw) -> None:
        self.refused = False  # whether a setting was refused in this step
        self.believed = np.full(law.n_signals, False)  # whether each signal's reading is
        self.predicted = self.reals(law.n_y)
        self.measured = self.reals(law.n_y)  # or what stands in for a missing reading
        self.expected = self.reals(law.n_y)  # what the prediction should be, after a start or a shift
        self.set_point = self.reals((law.y_ref_steps, law.n_y))  # the last y_ref that was given
        self.acted = self.reals(law.n_u)  # the inputs of the sample before
        self.is_open = False  # whether the last command had no say over the plant
        self.can_plan = False
        self.service = np.full(law.n_u + law.n_y, 0)  # of each input, and then of each output
        self.service_case = 0
        self.low = self.reals(law.n_limits)  # the limits as the next QP takes them
        self.high = self.reals(law.n_limits)
        self.caution = self.reals(law.n_limits)  # the factor on each one's margin
        self.is_past = np.full(law.n_y, False)  # whether each output has a part in a limit that is broken
        self.was_optimal = False  # whether the last plan kept every limit
        self.steady = self.reals(law.n_u + law.n_y)  # the target's inputs and outputs, less their centres
        self.plan = self.reals((law.n_blocks, law.n_u))  # the inputs of the last plan
        self.next_u = self.reals(law.n_u)
        self.last_u = self.reals(law.n_u)  # from where the move to next_u counts

    def name_parts(self, law: PortableLaw) -> None:
        """These are views, so they take no memory."""
        self.samples = self.known[: law.at_load].reshape(law.t_ini + 1, law.n_signals)
        self.u_now = self.known[law.at_u :][: law.n_u]
        self.d_now = self.known[law.at_d :][: law.n_d]
        self.y_now = self.known[law.at_y :][: law.n_y]
        self.load = self.known[law.at_load :][: law.n_y]
        self.forecast = self.known[law.at_forecast : law.at_y_ref].reshape(law.d_steps, law.n_d)
        self.y_wanted = self.known[law.at_y_ref : law.at_u_ref].reshape(law.y_ref_steps, law.n_y)
        self.u_wanted = self.known[law.at_u_ref : law.at_near_y].reshape(law.u_ref_steps, law.n_u)

        self.y_believed = self.believed[law.n_drivers :]
        self.y_last = self.last[law.n_drivers :]
        self.u_steady = self.steady[: law.n_u]
        self.y_steady = self.steady[law.n_u :]
        self.lowest = self.limit_min[: law.n_u]
        self.highest = self.limit_max[: law.n_u]
        self.least_move = self.limit_min[law.at_du_bounds :][: law.n_u]
        self.greatest_move = self.limit_max[law.at_du_bounds :][: law.n_u]
        self.x_of_inputs = self.x[: law.n_blocks * law.n_u].reshape(law.n_blocks, law.n_u)
        self.cost_of_inputs = self.linear_cost[: law.n_blocks * law.n_u].reshape(law.n_blocks, law.n_u)
