"""Planning: choose the law for the signals in service, find the steady state to head for, and then the plan."""

from math import sqrt

from fedctrl.exporting._portable.memory import (
    BROKEN,
    EITHER,
    FAILED,
    IN_SERVICE,
    INEXACT,
    INFEASIBLE,
    LARGEST,
    LOST,
    NONE,
    OPTIMAL,
    RELAXED,
    SWITCHED_OFF,
    UNLIMITED,
    PortableLaw,
    PortableQP,
    PortableState,
    SolverState,
)
from fedctrl.exporting._portable.solver import solve


def find_optimum(s: SolverState, law: PortableQP) -> None:
    """State the QP from what is known and from the limits, and solve it. The outcome says whether x is its optimum."""
    for i in range(law.n_x):
        best = 0.0
        for j in range(law.n_known_to_optimum):
            best += law.optimum_gain[s.which_law, i, j] * s.known[j]
        s.optimum[i] = best

    for row in range(law.n_rows):
        place = law.row_limit[s.which_law, row]
        s.lower[row] = s.low[place] - law.row_centre[s.which_law, row]
        s.upper[row] = s.high[place] - law.row_centre[s.which_law, row]
        if law.has_margins:
            # Sides that would cross meet in the middle.
            margin = min(s.caution[place] * law.row_margin[s.which_law, row], 0.5 * (s.high[place] - s.low[place]))
            s.lower[row] += margin
            s.upper[row] -= margin
        s.lower[row] /= law.row_size[s.which_law, row]
        s.upper[row] /= law.row_size[s.which_law, row]

    # What the past has already decided uses up some of the room.
    if law.has_moving_rows:
        for i in range(law.n_moving_rows):
            decided = 0.0
            for j in range(law.n_known_to_rows):
                decided += law.moving_gain[s.which_law, i, j] * s.known[j]
            s.lower[law.moving_row[s.which_law, i]] -= decided
            s.upper[law.moving_row[s.which_law, i]] -= decided

    solve(s, law)
    for i in range(law.n_x):
        if s.outcome <= INEXACT and not abs(s.x[i]) < LARGEST:
            s.outcome = FAILED


def find_optimum_afresh(s: SolverState, law: PortableQP) -> None:
    """The same for a small QP, from a cold start."""
    s.basis_law = NONE
    s.iterations = 0
    s.max_iterations = law.usual_max_iterations
    find_optimum(s, law)


def choose_case(s: PortableState, law: PortableLaw) -> None:
    """Find the case for the signals that are now in service, if there is one, and the inputs that it holds."""
    for i in range(law.n_u):
        s.service[i] = IN_SERVICE
        if s.u_out_of_service[i]:
            s.service[i] = SWITCHED_OFF
    for i in range(law.n_y):
        s.service[law.n_u + i] = IN_SERVICE
        if s.y_out_of_service[i]:
            s.service[law.n_u + i] = SWITCHED_OFF
        elif s.y_lost[i]:
            s.service[law.n_u + i] = LOST

    s.service_case = NONE
    for j in range(law.n_cases):
        fits = s.filled
        for i in range(law.n_u + law.n_y):
            fits = fits and (law.case_service[j, i] == s.service[i] or law.case_service[j, i] == EITHER)
        if fits:
            s.service_case = j
            break

    for i in range(law.n_u):
        s.u_held[i] = True
        if s.service_case != NONE:
            s.u_held[i] = s.u_out_of_service[i] or law.case_idle[s.service_case, i]


def keep_debts(s: PortableState, law: PortableLaw) -> None:
    """Widen the margins of an output that has been past its limits for more than its share, and count this sample."""
    for place in range(law.n_limits):
        s.caution[place] = 1.0
        for i in range(law.n_y):
            if law.limit_on_outputs[place, i] != 0.0:
                s.caution[place] = max(s.caution[place], 1.0 + law.caution_per_debt * (s.debt[i] - law.free_debt))

    for i in range(law.n_y):
        s.is_past[i] = False
    for j in range(law.n_watched):
        which = law.watched[j]
        value = 0.0
        is_measured = True
        for i in range(law.n_y):
            if law.limit_on_outputs[which, i] != 0.0:
                value += law.limit_on_outputs[which, i] * s.y[i]
                is_measured = is_measured and s.missing[i] == 0

        # Noise spreads the readings wider than the true output, so they get that much more room.
        margin = s.caution[which] * law.watched_margin[j]
        room = sqrt(margin * margin + law.watched_blur[j] * law.watched_blur[j]) - margin
        if is_measured and (value < s.limit_min[which] - room or value > s.limit_max[which] + room):
            for i in range(law.n_y):
                s.is_past[i] = s.is_past[i] or law.limit_on_outputs[which, i] != 0.0

    # A debt stands still while the plan cannot keep a limit, so that it does not wind up.
    for i in range(law.n_y):
        if s.is_open or s.missing[i] > 0:
            s.was_within[i] = False
        elif s.was_within[i] and s.was_optimal:
            if s.is_past[i]:
                s.debt[i] += 1.0
            s.debt[i] = min(max(s.debt[i] - law.risk, 0.0), law.most_debt)
        else:
            s.was_within[i] = not s.is_past[i]


def take_limits_in_service(s: PortableState, law: PortableLaw) -> None:
    """Pin each held input to where it is. Open the limits on its rate, and those on an output that is out."""
    for place in range(law.n_limits):
        s.low[place] = s.limit_min[place]
        s.high[place] = s.limit_max[place]
        which = law.limit_input[place]
        is_held = False
        if which != NONE:
            is_held = s.u_held[which]
        if is_held:
            s.low[place] = s.acting[which]
            s.high[place] = s.acting[which]

        is_lifted = is_held and place >= law.at_du_bounds and place < law.at_y_bounds
        for i in range(law.n_y):
            is_lifted = is_lifted or (law.limit_on_outputs[place, i] != 0.0 and s.missing[i] > law.max_missing)
        if is_lifted:
            s.low[place] = -UNLIMITED
            s.high[place] = UNLIMITED


def take_references(s: PortableState, law: PortableLaw) -> None:
    """Take the set points, and u_ref. Where that is not set, it follows from the set points."""
    for j in range(law.y_ref_steps * law.n_y):
        s.known[law.at_y_ref + j] = s.set_point[j]
    for k in range(law.u_ref_steps):
        for i in range(law.n_u):
            wanted = s.u_ref[k * law.n_u + i]
            if not abs(wanted) < LARGEST:
                wanted = law.default_u_ref[s.which_law, i, 0]
                for j in range(law.n_d):
                    value = s.known[law.at_forecast + k * law.d_stride + j]
                    wanted += law.default_u_ref[s.which_law, i, 1 + j] * value
                for j in range(law.n_y):
                    value = s.set_point[k * law.y_ref_stride + j]
                    wanted += law.default_u_ref[s.which_law, i, 1 + law.n_d + j] * value
            s.known[law.at_u_ref + k * law.n_u + i] = wanted - law.centre[i]


def find_target(s: PortableState, law: PortableLaw) -> None:
    """Find the best steady state within the limits, in a stride from the last one; at first, from the last sample."""
    if s.is_open or not s.has_last_target:
        for i in range(law.n_u):
            s.steady[i] = s.known[law.at_u - law.n_signals + i]
        for i in range(law.n_y):
            s.steady[law.n_u + i] = s.known[law.at_y - law.n_signals + i]
    for i in range(law.n_u):
        place = (law.u_ref_steps - 1) * law.n_u + i
        if not abs(s.u_ref[place]) < LARGEST:
            s.known[law.at_u_ref + place] = s.steady[i]
    for i in range(law.n_y):
        s.known[law.at_near_y + i] = s.steady[law.n_u + i]

    s.target.which_law = s.which_law
    find_optimum_afresh(s.target, law.target)
    s.iterations += s.target.iterations


def track_target(s: PortableState, law: PortableLaw) -> None:
    """Make the target the references. A preview of a set point stands until it has reached its last value."""
    for e in range(law.n_u + law.n_y):
        value = 0.0
        for j in range(law.n_known):
            value += law.steady_gain[s.which_law, e, j] * s.known[j]
        for j in range(law.n_u):
            value += law.steady_effect[s.which_law, e, j] * s.target.x[j]
        s.steady[e] = value

    for i in range(law.n_u):
        s.u_target[i] = law.centre[i] + s.steady[i]
        for k in range(law.u_ref_steps):
            s.known[law.at_u_ref + k * law.n_u + i] = s.steady[i]
    for i in range(law.n_y):
        s.y_target[i] = law.centre[law.n_u + law.n_d + i] + s.steady[law.n_u + i]
        last_value = s.set_point[(law.y_ref_steps - 1) * law.n_y + i]
        for k in range(law.y_ref_steps):
            if s.set_point[k * law.n_y + i] == last_value or not law.has_set_point[i]:
                s.known[law.at_y_ref + k * law.n_y + i] = s.steady[law.n_u + i]


def give_way(s: PortableState, law: PortableLaw) -> None:
    """The plan does not fight for a soft limit that the target has given up."""
    for row in range(law.n_target_limits):
        s.gives_way = s.gives_way or (s.target.role[row] == BROKEN and s.target.violation[row] > law.binds)
    if s.gives_way:
        for place in range(law.n_limits):
            value = 0.0
            for i in range(law.n_y):
                value += law.limit_on_outputs[place, i] * s.y_target[i]
            if value < s.low[place] - law.binds * law.give_way_at[s.which_law, place]:
                s.low[place] = -UNLIMITED
            if value > s.high[place] + law.binds * law.give_way_at[s.which_law, place]:
                s.high[place] = UNLIMITED


def find_plan(s: PortableState, law: PortableLaw) -> None:
    """Find the best plan x under the law in use. The outcome says whether there is one."""
    take_limits_in_service(s, law)
    take_references(s, law)
    has_references = True
    if law.has_target:
        # Without range control, a target is needed only to make the references ones that the rest can reach.
        heads_for_target = law.is_range_control
        for i in range(law.n_u + law.n_y):
            heads_for_target = heads_for_target or s.service[i] != IN_SERVICE
        s.target.outcome = OPTIMAL
        s.gives_way = False
        if heads_for_target:
            find_target(s, law)
            has_references = s.target.outcome <= INEXACT
            if has_references:
                track_target(s, law)
                if law.is_range_control:
                    give_way(s, law)
            else:
                s.outcome = s.target.outcome
        s.has_last_target = heads_for_target

    if has_references:
        if law.has_linear_cost:
            for j in range(law.n_x):
                s.linear_cost[j] = law.fixed_cost[s.which_law, j]
        if law.has_prices_in_plan:
            for j in range(law.n_planned):
                s.linear_cost[j] += law.price_weight[s.which_law, j] * s.block_price[j]
        find_optimum(s, law)
        if law.has_target and s.outcome < INEXACT:
            if s.target.outcome == INEXACT:
                s.outcome = INEXACT
            elif s.gives_way:
                s.outcome = RELAXED
    if law.has_target and (s.outcome > INEXACT or s.which_law >= law.n_laws):
        s.has_last_target = False


def choose_input(s: PortableState, law: PortableLaw) -> None:
    """Choose next_u: from a new plan; failing that, from the last plan; failing that, the last input stays."""
    if law.has_risk:
        keep_debts(s, law)

    # A held input could keep the plant outside its hard limits for ever. So, as a last resort, those are made soft.
    s.which_law = law.case_law[s.service_case] + s.point
    planning = True
    while planning:
        find_plan(s, law)
        planning = False
        if s.which_law < law.n_laws:
            s.status = s.outcome
            if law.has_way_back and s.status == INFEASIBLE and s.plan_age == law.horizon:
                planning = True
                s.which_law += law.n_laws

    if s.outcome <= INEXACT:
        for j in range(law.n_planned):
            s.plan[j] = law.input_offset[s.which_law, j] + law.input_scale[s.which_law, j] * s.x[j]
        s.plan_age = 0
    for i in range(law.n_u):
        if s.u_held[i]:
            for k in range(law.horizon):
                s.plan[law.block_of_step[k] * law.n_u + i] = s.acting[i]
        if s.plan_age < law.horizon:
            s.next_u[i] = s.plan[law.block_of_step[s.plan_age] * law.n_u + i]
    if law.has_way_back and s.which_law >= law.n_laws:
        s.plan_age = law.horizon  # the way back is taken one step at a time
