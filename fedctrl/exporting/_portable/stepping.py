"""The step: take the settings, observe the plant, find the steady state to head for, plan, and send the first input."""

from math import sqrt

import numpy as np

from fedctrl.exporting._law import PortableLaw
from fedctrl.exporting._portable import EITHER, IN_SERVICE, LARGEST, LOST, NONE, SWITCHED_OFF, UNLIMITED, StepStatus
from fedctrl.exporting._portable.memory import PortableState
from fedctrl.exporting._portable.observing import observe, record_input, take_applied_input
from fedctrl.exporting._portable.solver import BROKEN, find_optimum


def take_limit(s: PortableState, law: PortableLaw, place: int, least: float, greatest: float) -> None:
    """Put a pair of bounds into force, unless they cross or one is not a number."""
    new_min = max(least, -UNLIMITED)
    new_max = min(greatest, UNLIMITED)
    if place < law.at_du_bounds or (place >= law.at_y_bounds and place < law.at_u_polytope):
        # The bounds of an input or an output may be narrowed, but not widened past those at export.
        new_min = max(new_min, law.default_min[place])
        new_max = min(new_max, law.default_max[place])

    if least <= greatest and new_min <= new_max and new_min < LARGEST and new_max > -LARGEST:
        if law.has_risk:
            # The way to a new limit on the outputs is no debt.
            is_new = new_min != s.limit_min[place] or new_max != s.limit_max[place]
            if is_new and any(law.limit_on_outputs[place] != 0.0):
                s.was_within[:] = False
        s.limit_min[place] = new_min
        s.limit_max[place] = new_max
    else:
        s.refused = True


def take_settings(s: PortableState, law: PortableLaw) -> None:
    """Put the present limits and prices into force. Prices are refused if one is missing or far too large."""
    s.refused = False
    for i in range(law.n_u_bounds):
        take_limit(s, law, i, s.u_min[i], s.u_max[i])
    for i in range(law.n_du_bounds):
        take_limit(s, law, law.at_du_bounds + i, s.du_min[i], s.du_max[i])
    for i in range(law.n_y_bounds):
        take_limit(s, law, law.at_y_bounds + i, s.y_min[i], s.y_max[i])
    for i in range(law.n_u_polytope):
        take_limit(s, law, law.at_u_polytope + i, -UNLIMITED, s.u_polytope[i])
    for i in range(law.n_y_polytope):
        take_limit(s, law, law.at_y_polytope + i, -UNLIMITED, s.y_polytope[i])
    if law.has_prices:
        if np.all(abs(s.price) < law.largest_price):
            s.good_price[:] = s.price
        else:
            s.refused = True


def choose_case(s: PortableState, law: PortableLaw) -> None:
    """Find the case for the signals that are now in service, if there is one, and the inputs that it holds."""
    s.service[: law.n_u] = np.where(s.u_out_of_service, SWITCHED_OFF, IN_SERVICE)
    s.service[law.n_u :] = np.where(s.y_out_of_service, SWITCHED_OFF, np.where(s.y_lost, LOST, IN_SERVICE))
    s.service_case = NONE
    s.u_held[:] = True
    for j in range(law.n_cases):
        fits = all((law.case_service[j] == s.service) | (law.case_service[j] == EITHER))
        if fits and s.filled:
            s.service_case = j
            s.u_held[:] = s.u_out_of_service | law.case_idle[j]
            break


def keep_debts(s: PortableState, law: PortableLaw) -> None:
    """Widen the margins of an output that has been past its limits for more than its share, and count this sample."""
    for place in range(law.n_limits):
        s.caution[place] = 1.0
        for i in range(law.n_y):
            if law.limit_on_outputs[place, i] != 0.0:
                s.caution[place] = max(s.caution[place], 1.0 + law.caution_per_debt * (s.debt[i] - law.free_debt))

    s.is_past[:] = False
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
            s.is_past[:] = s.is_past | (law.limit_on_outputs[which] != 0.0)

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
        which = law.limit_input[place]
        is_held = False if which == NONE else s.u_held[which]
        lacks_an_output = any((law.limit_on_outputs[place] != 0.0) & (s.missing > law.max_missing))
        if lacks_an_output or (is_held and place >= law.at_du_bounds and place < law.at_y_bounds):
            s.low[place] = -UNLIMITED
            s.high[place] = UNLIMITED
        elif is_held:
            s.low[place] = s.acting[which]
            s.high[place] = s.acting[which]
        else:
            s.low[place] = s.limit_min[place]
            s.high[place] = s.limit_max[place]


def take_references(s: PortableState, law: PortableLaw) -> None:
    """Take the set points, and u_ref. Where that is not set, it follows from the set points."""
    s.y_wanted[:] = s.set_point
    for k in range(law.u_ref_steps):
        for i in range(law.n_u):
            wanted = s.u_ref[k * law.n_u + i]
            if not abs(wanted) < LARGEST:
                wanted = law.u_ref_at_centre[s.which_law, i]
                if law.u_ref_follows_y:
                    wanted += law.u_ref_on_y[s.which_law, i] @ s.set_point[k if law.y_ref_steps > 1 else 0]
                if law.u_ref_follows_d:
                    wanted += law.u_ref_on_d[s.which_law, i] @ s.forecast[k if law.d_steps > 1 else 0]
            s.u_wanted[k, i] = wanted - law.u_centre[i]


def find_target(s: PortableState, law: PortableLaw) -> None:
    """Find the best steady state within the limits, in a stride from the last one; at first, from the last sample."""
    if s.is_open or not s.has_last_target:
        s.u_steady[:] = s.samples[law.t_ini - 1, : law.n_u]
        s.y_steady[:] = s.samples[law.t_ini - 1, law.n_drivers :]
    for i in range(law.n_u):
        place = (law.u_ref_steps - 1) * law.n_u + i
        if not abs(s.u_ref[place]) < LARGEST:
            s.known[law.at_u_ref + place] = s.u_steady[i]
    s.known[law.at_near_y :][: law.n_y] = s.y_steady
    if law.has_prices and law.is_range_control:
        s.known[law.at_price :] = s.good_price[law.horizon - 1]

    s.target.which_law = s.which_law
    find_optimum(s.target, law.target)
    s.iterations += s.target.iterations


def track_target(s: PortableState, law: PortableLaw) -> None:
    """Make the target the references. A preview of a set point stands until it has reached its last value."""
    s.steady[:] = law.steady_gain[s.which_law] @ s.known
    s.steady += law.steady_effect[s.which_law] @ s.target.x
    s.u_target[:] = law.u_centre + s.u_steady
    s.y_target[:] = law.y_centre + s.y_steady
    s.u_wanted[:] = s.u_steady
    for i in range(law.n_y):
        if law.y_ref_steps > 1 and law.has_set_point[i]:
            last_value = s.set_point[law.y_ref_steps - 1, i]
            s.y_wanted[:, i] = np.where(s.set_point[:, i] == last_value, s.y_steady[i], s.set_point[:, i])
        else:
            s.y_wanted[:, i] = s.y_steady[i]


def give_way(s: PortableState, law: PortableLaw) -> None:
    """The plan does not fight for a soft limit that the target has given up."""
    for place in range(law.n_limits):
        value = law.limit_on_outputs[place] @ s.y_target
        if value < s.low[place] - law.binds * law.give_way_at[s.which_law, place]:
            s.low[place] = -UNLIMITED
        if value > s.high[place] + law.binds * law.give_way_at[s.which_law, place]:
            s.high[place] = UNLIMITED


def find_plan(s: PortableState, law: PortableLaw) -> None:
    """Find the best plan x under the law in use. The outcome says whether there is one."""
    take_limits_in_service(s, law)
    take_references(s, law)
    if law.has_target:
        # Without range control, a target is needed only to make the references ones that the rest can reach.
        heads_for_target = law.is_range_control or any(s.service != IN_SERVICE)
        of_target = StepStatus.OPTIMAL
        if heads_for_target:
            find_target(s, law)
            of_target = StepStatus.OPTIMAL if s.target.outcome == StepStatus.RELAXED else s.target.outcome
            if of_target <= StepStatus.INEXACT:
                track_target(s, law)
        if law.is_range_control and of_target <= StepStatus.INEXACT:
            gives_up = any(((s.target.role == BROKEN) & (s.target.violation > law.binds))[: law.n_target_limits])
            if gives_up:
                give_way(s, law)
                of_target = StepStatus.RELAXED if of_target == StepStatus.OPTIMAL else of_target

    if law.plan.has_linear_cost:
        s.linear_cost[:] = law.fixed_cost[s.which_law]
    if law.has_prices_in_plan:
        for k in range(law.horizon):
            s.cost_of_inputs[law.block_of_step[k]] += law.price_weight[s.which_law] * s.good_price[k]
    if not law.has_target or of_target <= StepStatus.INEXACT:
        find_optimum(s, law.plan)

    if law.has_target:
        # A plan is no better than its target.
        if of_target > s.outcome or of_target > StepStatus.INEXACT:
            s.outcome = of_target
        s.has_last_target = heads_for_target and s.outcome <= StepStatus.INEXACT and s.which_law < law.n_laws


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
            if law.has_way_back and s.status == StepStatus.INFEASIBLE and s.plan_age == law.horizon:
                planning = True
                s.which_law += law.n_laws

    if s.outcome <= StepStatus.INEXACT:
        s.plan[:] = law.input_centre[s.which_law] + law.input_scale[s.which_law] * s.x_of_inputs
        s.plan_age = 0
    s.plan[:] = np.where(s.u_held, s.acting, s.plan)
    if s.plan_age < law.horizon:
        s.next_u[:] = s.plan[law.block_of_step[s.plan_age]]
    if law.has_way_back and s.which_law >= law.n_laws:
        s.plan_age = law.horizon  # the way back is taken one step at a time


def keep_bounds_and_rates(s: PortableState, law: PortableLaw) -> None:
    """Keep the bounds on next_u, and on its move from last_u, exactly. Where they conflict, the first win."""
    if law.has_du_bounds:
        for i in range(law.n_u):
            # Rounding must not take a move past its bounds: first that of a difference, then that of a sum.
            least = (1.0 - law.plan.epsilon) * s.least_move[i]
            greatest = (1.0 - law.plan.epsilon) * s.greatest_move[i]
            s.next_u[i] = min(max(s.next_u[i], s.last_u[i] + least), s.last_u[i] + greatest)
            if s.next_u[i] - s.last_u[i] > greatest:
                s.next_u[i] -= law.plan.epsilon * abs(s.next_u[i])
            elif s.next_u[i] - s.last_u[i] < least:
                s.next_u[i] += law.plan.epsilon * abs(s.next_u[i])
    s.next_u[:] = np.clip(s.next_u, s.lowest, s.highest)


def keep_joint_limits(s: PortableState, law: PortableLaw) -> None:
    """Change next_u by the least that keeps the limits which tie inputs together. If need be, its rate gives way."""
    s.u_now[:] = s.next_u - law.u_centre
    for attempt in range(2):
        s.low[:] = s.limit_min
        s.high[:] = s.limit_max
        if law.has_du_bounds and attempt == 0:
            s.low[: law.n_u] = np.clip(s.last_u + s.least_move, s.lowest, s.highest)
            s.high[: law.n_u] = np.clip(s.last_u + s.greatest_move, s.lowest, s.highest)
        find_optimum(s.nearest, law.nearest)

        if s.nearest.outcome <= StepStatus.INEXACT:
            s.next_u += law.nearest_scale * (s.nearest.x - s.nearest.optimum)
            s.next_u[:] = np.clip(s.next_u, s.lowest, s.highest)
            if attempt == 0:
                keep_bounds_and_rates(s, law)
            break


def send(s: PortableState, law: PortableLaw) -> None:
    """Find the command u that makes the actuators give next_u. Both keep the hard limits on the inputs."""
    s.last_u[:] = s.acting
    for turn in range(2):  # first for the inputs, and then, if it differs, for the command
        keep_bounds_and_rates(s, law)
        if law.has_joint_limits:
            keep_joint_limits(s, law)
        if turn == 1 or all(s.carried == 0.0):
            break
        s.next_u += s.carried
        s.last_u[:] = np.where(s.carried != 0.0, s.u, s.last_u)
    s.u[:] = s.next_u
    s.next_u -= s.carried
    record_input(s, law)


def control(s: PortableState, law: PortableLaw) -> None:
    """One step, from the measurements y to the inputs u."""
    take_settings(s, law)
    take_applied_input(s, law)
    observe(s, law)
    choose_case(s, law)

    s.iterations = 0
    s.next_u[:] = s.acting
    if s.plan_age < law.horizon:
        s.plan_age += 1
    if s.service_case != NONE:
        choose_input(s, law)
    else:
        s.status = StepStatus.NO_MEASUREMENT
        s.plan_age = law.horizon
        s.has_last_target = False

    send(s, law)
    s.has_input = True
    s.has_stepped = True
    if law.has_risk:
        s.was_optimal = s.status == StepStatus.OPTIMAL
    if s.refused and s.status <= StepStatus.INEXACT:
        s.status = StepStatus.BAD_SETTING
