"""The step: take the settings, observe the plant, plan, and send the plan's first input, or fall back."""

from fedctrl.exporting._portable.actuators import send, take_applied_input
from fedctrl.exporting._portable.memory import (
    BAD_SETTING,
    INEXACT,
    LARGEST,
    NO_MEASUREMENT,
    NONE,
    OPTIMAL,
    UNLIMITED,
    PortableLaw,
    PortableState,
)
from fedctrl.exporting._portable.observing import observe
from fedctrl.exporting._portable.planning import choose_case, choose_input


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
    for i in range(law.n_u):
        s.u_out_of_service[i] = law.default_out[i]
    for i in range(law.n_y):
        s.y_out_of_service[i] = law.default_out[law.n_u + i]
    s.manual = False
    s.max_iterations = law.usual_max_iterations


def take_limit(s: PortableState, law: PortableLaw, place: int, least: float, greatest: float) -> None:
    """Put a pair of bounds into force, unless they cross or one is not a number."""
    new_min = max(least, -UNLIMITED)
    new_max = min(greatest, UNLIMITED)
    if place < law.at_du_bounds or (place >= law.at_y_bounds and place < law.at_u_polytope):
        # The bounds of an input or an output may be narrowed, but not widened past those at export.
        new_min = max(new_min, law.default_min[place])
        new_max = min(new_max, law.default_max[place])

    if least <= greatest and new_min <= new_max and new_min < LARGEST and new_max > -LARGEST:
        if law.has_risk and (new_min != s.limit_min[place] or new_max != s.limit_max[place]):
            for i in range(law.n_y):
                # The way to a new limit on the outputs is no debt.
                if law.limit_on_outputs[place, i] != 0.0:
                    for j in range(law.n_y):
                        s.was_within[j] = False
        s.limit_min[place] = new_min
        s.limit_max[place] = new_max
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
        for k in range(law.horizon):
            for i in range(law.n_u):
                s.good_price[k, i] = s.price[k, i]

    if law.has_prices_in_plan:
        for j in range(law.n_planned):
            s.block_price[j] = 0.0
        for k in range(law.horizon):
            for i in range(law.n_u):
                s.block_price[law.block_of_step[k] * law.n_u + i] += s.good_price[k, i]
    else:
        for i in range(law.n_u):
            s.known[law.at_price + i] = s.good_price[law.horizon - 1, i]


def take_settings(s: PortableState, law: PortableLaw) -> None:
    """Put the present limits and prices into force."""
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
        take_prices(s, law)


def forget_run(s: PortableState, law: PortableLaw) -> None:
    """Forget the run so far. The next step takes the plant to be at rest."""
    for j in range(law.n_known):
        s.known[j] = 0.0
    s.known[law.at_one] = 1.0
    for i in range(law.n_u):
        s.u[i] = 0.0
        s.acting[i] = 0.0
        s.gap[i] = 0.0
        s.carried[i] = 0.0
        s.followed_gap[i] = 0.0
        s.share_of_play[i] = 1.0
        s.wait[i] = 0
        s.known[law.at_u + i] = -law.centre[i]
    for i in range(law.n_y):
        s.missing[i] = 0
        if law.has_risk:
            s.debt[i] = 0.0
            s.was_within[i] = False
    for i in range(law.n_signals):
        s.has_last[i] = False
        s.last[i] = 0.0
        s.suspect[i] = 0.0
        s.jumps[i] = 0
    s.filled = False
    s.has_input = False
    s.has_stepped = False
    s.has_last_target = False
    s.plan_age = law.horizon
    if law.starts_with_mean_load:
        s.errors_seen = 0.0

    for i in range(law.n_limits):
        s.limit_min[i] = law.default_min[i]
        s.limit_max[i] = law.default_max[i]
    if law.has_prices:
        for k in range(law.horizon):
            for i in range(law.n_u):
                s.good_price[k, i] = law.default_price[k, i]
    s.basis_law = NONE


def control(s: PortableState, law: PortableLaw) -> None:
    """One step, from the measurements y to the inputs u."""
    take_settings(s, law)
    take_applied_input(s, law)
    observe(s, law)
    choose_case(s, law)

    s.iterations = 0
    for i in range(law.n_u):
        s.next_u[i] = s.acting[i]
    if s.plan_age < law.horizon:
        s.plan_age += 1
    if s.service_case != NONE:
        choose_input(s, law)
    else:
        s.status = NO_MEASUREMENT
        s.plan_age = law.horizon
        s.has_last_target = False

    send(s, law)
    s.has_input = True
    s.has_stepped = True
    if law.has_risk:
        s.was_optimal = s.status == OPTIMAL
    if s.refused and s.status <= INEXACT:
        s.status = BAD_SETTING
