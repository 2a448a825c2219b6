"""The step: take the settings, observe the plant, plan, and send the plan's first input, or fall back."""

from fedctrl.exporting._portable.memory import (
    BAD_SETTING,
    FAILED,
    INEXACT,
    INFEASIBLE,
    LARGEST,
    NO_MEASUREMENT,
    NONE,
    UNLIMITED,
    PortableLaw,
    PortableState,
)
from fedctrl.exporting._portable.observing import observe, record_input, take_applied_input
from fedctrl.exporting._portable.solver import solve


def default_settings(s: PortableState, law: PortableLaw) -> None:
    """Set every setting to its value at export."""
    for i in range(law.n_u_bounds):
        s.u_min[i] = law.default_min[i]
        s.u_max[i] = law.default_max[i]
    for i in range(law.n_du_bounds):
        s.du_min[i] = law.default_min[law.at_du_bounds + i]
        s.du_max[i] = law.default_max[law.at_du_bounds + i]
    for i in range(law.n_y_bounds):
        s.y_min[i] = law.default_min[law.at_y_bounds + i]
        s.y_max[i] = law.default_max[law.at_y_bounds + i]
    for i in range(law.n_u_polytope):
        s.u_polytope[i] = law.default_max[law.at_u_polytope + i]
    for i in range(law.n_y_polytope):
        s.y_polytope[i] = law.default_max[law.at_y_polytope + i]
    if law.has_prices:
        for k in range(law.horizon):
            for i in range(law.n_u):
                s.price[k, i] = law.default_price[k, i]
    for i in range(law.u_ref_steps * law.n_u):
        s.u_ref[i] = UNLIMITED
    s.max_iterations = law.usual_max_iterations


def take_limit(s: PortableState, place: int, low: float, high: float) -> None:
    """Put a pair of bounds into force, unless they cross or one is not a number."""
    if low <= high and low < LARGEST and high > -LARGEST:
        s.limit_min[place] = max(low, -UNLIMITED)
        s.limit_max[place] = min(high, UNLIMITED)
    else:
        s.refused = True


def take_prices(s: PortableState, law: PortableLaw) -> None:
    """Put the forecast of prices into force, unless a value is missing or far too large."""
    is_complete = True
    for k in range(law.horizon):
        for i in range(law.n_u):
            if not abs(s.price[k, i]) < law.largest_price:
                is_complete = False
                s.refused = True
    if is_complete:
        for j in range(law.n_planned):
            s.block_price[j] = 0.0
        for k in range(law.horizon):
            for i in range(law.n_u):
                s.block_price[law.block_of_step[k] * law.n_u + i] += s.price[k, i]


def take_settings(s: PortableState, law: PortableLaw) -> None:
    """Put the present limits and prices into force."""
    s.refused = False
    for i in range(law.n_u_bounds):
        take_limit(s, i, s.u_min[i], s.u_max[i])
    for i in range(law.n_du_bounds):
        take_limit(s, law.at_du_bounds + i, s.du_min[i], s.du_max[i])
    for i in range(law.n_y_bounds):
        take_limit(s, law.at_y_bounds + i, s.y_min[i], s.y_max[i])
    for i in range(law.n_u_polytope):
        take_limit(s, law.at_u_polytope + i, -UNLIMITED, s.u_polytope[i])
    for i in range(law.n_y_polytope):
        take_limit(s, law.at_y_polytope + i, -UNLIMITED, s.y_polytope[i])
    if law.has_prices:
        take_prices(s, law)


def forget_run(s: PortableState, law: PortableLaw) -> None:
    """Forget the run so far. The next step takes the plant to be at rest."""
    for j in range(law.n_known):
        s.known[j] = 0.0
    s.known[law.at_one] = 1.0
    for i in range(law.n_u):
        s.u[i] = 0.0
        s.known[law.at_u + i] = -law.centre[i]
    for i in range(law.n_y):
        s.missing[i] = 0
    for i in range(law.n_signals):
        s.has_last[i] = False
        s.last[i] = 0.0
        s.suspect[i] = 0.0
        s.jumps[i] = 0
    s.filled = False
    s.has_input = False
    s.has_reference = False
    s.plan_age = law.horizon
    if law.starts_with_mean_load:
        s.errors_seen = 0.0

    for i in range(law.n_limits):
        s.limit_min[i] = law.default_min[i]
        s.limit_max[i] = law.default_max[i]
    if law.has_prices:
        for j in range(law.n_planned):
            s.block_price[j] = 0.0
        for k in range(law.horizon):
            for i in range(law.n_u):
                s.block_price[law.block_of_step[k] * law.n_u + i] += law.default_price[k, i]
    s.basis_law = NONE


def take_input_references(s: PortableState, law: PortableLaw) -> None:
    """Take u_ref. Where it is not set, it follows from the references of the outputs."""
    for k in range(law.u_ref_steps):
        for i in range(law.n_u):
            wanted = s.u_ref[k * law.n_u + i]
            if not abs(wanted) < LARGEST:
                wanted = law.default_u_ref[s.which_law, i, 0]
                for j in range(law.n_d):
                    value = s.known[law.at_forecast + k * law.d_stride + j]
                    wanted += law.default_u_ref[s.which_law, i, 1 + j] * value
                for j in range(law.n_y):
                    value = s.known[law.at_y_ref + k * law.y_ref_stride + j]
                    wanted += law.default_u_ref[s.which_law, i, 1 + law.n_d + j] * value
            s.known[law.at_u_ref + k * law.n_u + i] = wanted - law.centre[i]


def state_problem(s: PortableState, law: PortableLaw) -> None:
    """Fill in this step's QP: its linear cost, and the bounds of its rows."""
    if law.has_linear_cost:
        for j in range(law.n_x):
            s.linear_cost[j] = law.fixed_cost[s.which_law, j]
    if law.has_prices:
        for j in range(law.n_planned):
            s.linear_cost[j] += law.price_weight[s.which_law, j] * s.block_price[j]

    for row in range(law.n_rows):
        low = s.limit_min[law.row_limit[s.which_law, row]]
        high = s.limit_max[law.row_limit[s.which_law, row]]
        margin = min(law.row_margin[s.which_law, row], 0.5 * (high - low))  # sides that would cross meet in the middle
        s.lower[row] = (low - law.row_centre[s.which_law, row] + margin) / law.row_size[s.which_law, row]
        s.upper[row] = (high - law.row_centre[s.which_law, row] - margin) / law.row_size[s.which_law, row]

    # What the past has already decided uses up some of the room.
    if law.has_moving_rows:
        for i in range(law.n_moving_rows):
            decided = 0.0
            for j in range(law.n_known_to_rows):
                decided += law.moving_gain[s.which_law, i, j] * s.known[j]
            s.lower[law.moving_row[s.which_law, i]] -= decided
            s.upper[law.moving_row[s.which_law, i]] -= decided


def find_plan(s: PortableState, law: PortableLaw) -> None:
    """Find the best plan x under the law in use. The outcome says whether there is one."""
    for i in range(law.n_x):
        best = 0.0
        for j in range(law.n_known):
            best += law.optimum_gain[s.which_law, i, j] * s.known[j]
        s.optimum[i] = best

    state_problem(s, law)
    solve(s, law)

    for i in range(law.n_planned):
        if s.outcome <= INEXACT and not abs(s.x[i]) < LARGEST:
            s.outcome = FAILED


def find_plan_or_way_back(s: PortableState, law: PortableLaw) -> None:
    """A held input could keep the plant outside its hard limits for ever. So, as a last resort, those are made soft."""
    planning = True
    while planning:
        find_plan(s, law)
        planning = False
        if s.which_law == s.point:
            s.status = s.outcome
            planning = s.status == INFEASIBLE and s.plan_age == law.horizon
        if planning:
            s.which_law += law.n_points


def choose_input(s: PortableState, law: PortableLaw) -> None:
    """Choose next_u: from a new plan; failing that, from the last plan; failing that, the last input stays."""
    take_input_references(s, law)
    if law.has_way_back:
        find_plan_or_way_back(s, law)
    else:
        find_plan(s, law)
        s.status = s.outcome

    if s.outcome <= INEXACT:
        for j in range(law.n_planned):
            s.plan[j] = law.input_offset[s.which_law, j] + law.input_scale[s.which_law, j] * s.x[j]
        s.plan_age = 0
    if s.plan_age < law.horizon:
        for i in range(law.n_u):
            s.next_u[i] = s.plan[law.block_of_step[s.plan_age] * law.n_u + i]

    if law.has_way_back and s.which_law != s.point:
        # The way back is taken one step at a time.
        s.which_law = s.point
        s.plan_age = law.horizon


def keep_input_limits(s: PortableState, law: PortableLaw) -> None:
    """Keep the bounds on next_u and on its move exactly. Where they conflict, the bounds on the input win."""
    for i in range(law.n_u):
        if law.has_du_bounds:
            # Rounding must not take a move past its bounds: first that of a difference, then that of a sum.
            least_move = (1.0 - law.epsilon) * s.limit_min[law.at_du_bounds + i]
            greatest_move = (1.0 - law.epsilon) * s.limit_max[law.at_du_bounds + i]
            s.next_u[i] = min(max(s.next_u[i], s.u[i] + least_move), s.u[i] + greatest_move)
            if s.next_u[i] - s.u[i] > greatest_move:
                s.next_u[i] -= law.epsilon * abs(s.next_u[i])
            elif s.next_u[i] - s.u[i] < least_move:
                s.next_u[i] += law.epsilon * abs(s.next_u[i])
        s.next_u[i] = min(max(s.next_u[i], s.limit_min[i]), s.limit_max[i])


def control(s: PortableState, law: PortableLaw) -> None:
    """One step, from the measurements y to the inputs u."""
    take_settings(s, law)
    take_applied_input(s, law)
    observe(s, law)

    s.iterations = 0
    for i in range(law.n_u):
        s.next_u[i] = s.u[i]
    if s.plan_age < law.horizon:
        s.plan_age += 1
    if s.filled:
        choose_input(s, law)
    else:
        s.status = NO_MEASUREMENT
        s.plan_age = law.horizon

    keep_input_limits(s, law)
    record_input(s, law)
    s.has_input = True
    if s.refused and s.status <= INEXACT:
        s.status = BAD_SETTING
