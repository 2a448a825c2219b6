"""The actuators: what their read-backs tell, and the command that makes them give a planned input.

A valve may sit a little off its command. That gap is carried into the next command, as long as the valve follows.
One that does not follow is in manual or saturated. Its moves count from the read-back, so that nothing winds up.
"""

from fedctrl.exporting._portable.memory import INEXACT, PortableLaw, PortableState
from fedctrl.exporting._portable.observing import judge_reading
from fedctrl.exporting._portable.planning import find_optimum_afresh


def record_input(s: PortableState, law: PortableLaw) -> None:
    """Make next_u the input of the newest sample."""
    for i in range(law.n_u):
        if law.has_feedthrough:
            for j in range(law.n_y):
                s.known[law.at_y + j] += law.feedthrough[s.point, j, i] * (s.next_u[i] - s.acting[i])
        s.acting[i] = s.next_u[i]
        s.known[law.at_u + i] = s.acting[i] - law.centre[i]


def read_actuator(s: PortableState, law: PortableLaw, which: int, gap_left: float, moved: float) -> None:
    """Take the gap that the last command left, and how far the actuator moved under that command."""
    new_gap = gap_left
    planned = moved + gap_left - s.carried[which]
    is_on_its_way = False
    if abs(gap_left) <= law.exact * law.most_play[which]:
        new_gap = 0.0
        if moved != 0.0:  # it has followed a move of this size, so its dead band is no wider
            s.followed_gap[which] = 0.0
            s.wait[which] = 0
            widest = 2.0 * abs(moved) / law.most_play[which]
            s.share_of_play[which] = max(min(s.share_of_play[which], widest), law.least_play)
    elif (
        moved * planned > law.answers * planned * planned
        and (planned - moved) * planned > law.answers * planned * planned
    ):
        # To carry what a slow valve has still to go would make the loop swing.
        is_on_its_way = True
        s.wait[which] = 0
    elif abs(gap_left - s.gap[which]) < law.follows * abs(moved):
        # A valve in manual may seem to follow by chance, so a wide gap is believed only little by little.
        believed_gap = max(gap_left, s.followed_gap[which] - law.most_play[which] - abs(moved))
        s.followed_gap[which] = min(believed_gap, s.followed_gap[which] + law.most_play[which] + abs(moved))
        s.wait[which] = law.patience
        if s.followed_gap[which] == gap_left:
            s.wait[which] = 0
    elif abs(gap_left - s.followed_gap[which]) > s.share_of_play[which] * law.most_play[which]:
        if s.wait[which] == 0 and moved == 0.0:  # it may have begun to stick, so the next push is harder
            s.share_of_play[which] = min(2.0 * s.share_of_play[which], 1.0)
        s.followed_gap[which] = 0.0
        s.wait[which] = law.patience
    elif s.wait[which] > 0:
        s.wait[which] -= 1
    s.gap[which] = new_gap
    if s.wait[which] > 0:
        s.carried[which] = 0.0
    elif not is_on_its_way:
        s.carried[which] = new_gap


def read_actuators(s: PortableState, law: PortableLaw) -> None:
    """Learn from the read-backs in next_u whether each actuator follows, and so whether the loop is open."""
    some_ignore = False
    some_obey = False
    for i in range(law.n_u):
        if s.manual or (s.u_out_of_service[i] and s.has_stepped):
            # The first read-back after manual still tells of other hands, and is not carried.
            s.gap[i] = 0.0
            s.followed_gap[i] = 0.0
            s.wait[i] = 2
            s.carried[i] = 0.0
        elif s.believed[i] and s.has_stepped:
            gap_left = s.u[i] - s.next_u[i]
            moved = s.next_u[i] - s.acted[i]
            if abs(moved) <= law.exact * law.most_play[i]:
                moved = 0.0
            read_actuator(s, law, i, gap_left, moved)
            if s.wait[i] > 0:
                some_ignore = True
            elif moved != 0.0:
                some_obey = True
    s.is_open = s.manual or (some_ignore and not some_obey)


def take_applied_input(s: PortableState, law: PortableLaw) -> None:
    """Correct the last input to the one that really acted, as far as that reading can be believed."""
    had_input = s.has_input
    for i in range(law.n_u):
        if had_input:
            s.has_last[i] = True
        reading = s.u_applied[i] - law.centre[i]
        sent = s.known[law.at_u + i]
        judge_reading(s, law, i, reading, sent)
        if s.u_applied[i] >= s.limit_min[i] and s.u_applied[i] <= s.limit_max[i]:
            s.believed[i] = True

        if s.believed[i]:
            s.next_u[i] = s.u_applied[i]
            s.has_input = True
        elif s.manual and s.has_stepped:
            s.next_u[i] = s.acted[i]
        else:
            s.next_u[i] = s.acting[i]
    read_actuators(s, law)
    record_input(s, law)


def keep_bounds_and_rates(s: PortableState, law: PortableLaw) -> None:
    """Keep the bounds on next_u, and on its move from last_u, exactly. Where they conflict, the first win."""
    for i in range(law.n_u):
        if law.has_du_bounds:
            # Rounding must not take a move past its bounds: first that of a difference, then that of a sum.
            least_move = (1.0 - law.epsilon) * s.limit_min[law.at_du_bounds + i]
            greatest_move = (1.0 - law.epsilon) * s.limit_max[law.at_du_bounds + i]
            s.next_u[i] = min(max(s.next_u[i], s.last_u[i] + least_move), s.last_u[i] + greatest_move)
            if s.next_u[i] - s.last_u[i] > greatest_move:
                s.next_u[i] -= law.epsilon * abs(s.next_u[i])
            elif s.next_u[i] - s.last_u[i] < least_move:
                s.next_u[i] += law.epsilon * abs(s.next_u[i])
        s.next_u[i] = min(max(s.next_u[i], s.limit_min[i]), s.limit_max[i])


def keep_joint_limits(s: PortableState, law: PortableLaw) -> None:
    """Change next_u by the least that keeps the limits which tie inputs together. If need be, its rate gives way."""
    for place in range(law.n_limits):
        s.low[place] = s.limit_min[place]
        s.high[place] = s.limit_max[place]
    for attempt in range(2):
        for i in range(law.n_u):
            s.known[law.at_u + i] = s.next_u[i] - law.centre[i]
            s.low[i] = s.limit_min[i]
            s.high[i] = s.limit_max[i]
            if law.has_du_bounds and attempt == 0:
                s.low[i] = min(max(s.last_u[i] + s.limit_min[law.at_du_bounds + i], s.low[i]), s.high[i])
                s.high[i] = max(min(s.last_u[i] + s.limit_max[law.at_du_bounds + i], s.high[i]), s.low[i])
        find_optimum_afresh(s.nearest, law.nearest)

        if s.nearest.outcome <= INEXACT:
            for i in range(law.n_u):
                s.next_u[i] += law.input_scale[0, i] * (s.nearest.x[i] - s.nearest.optimum[i])
                s.next_u[i] = min(max(s.next_u[i], s.limit_min[i]), s.limit_max[i])
            if attempt == 0:
                keep_bounds_and_rates(s, law)
            break


def keep_input_limits(s: PortableState, law: PortableLaw) -> None:
    """Keep every hard limit on next_u."""
    keep_bounds_and_rates(s, law)
    if law.has_joint_limits:
        keep_joint_limits(s, law)


def send(s: PortableState, law: PortableLaw) -> None:
    """Find the command u that makes the actuators give next_u. Both keep the hard limits on the inputs."""
    for i in range(law.n_u):
        s.last_u[i] = s.acting[i]
    keep_input_limits(s, law)

    carries = False
    for i in range(law.n_u):
        if s.carried[i] != 0.0:
            carries = True
            s.next_u[i] += s.carried[i]
            s.last_u[i] = s.u[i]
    if carries:
        keep_input_limits(s, law)

    for i in range(law.n_u):
        s.u[i] = s.next_u[i]
        s.next_u[i] -= s.carried[i]
    record_input(s, law)
