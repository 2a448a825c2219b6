"""Following the plant: judge each reading, keep the window of recent samples, and estimate the load.

A valve may sit a little off its command. That gap is carried into the next command, as long as the valve follows.
One that does not follow is in manual or saturated. Its moves count from the read-back, so that nothing winds up.
"""

import numpy as np

from fedctrl.exporting._law import PortableLaw
from fedctrl.exporting._portable import LARGEST, UNLIMITED
from fedctrl.exporting._portable.memory import PortableState


def judge_reading(s: PortableState, law: PortableLaw, signal: int, reading: float, likely: float) -> None:
    """Tell a reading that cannot be true, such as a transmitter's fault code, from a real jump."""
    s.believed[signal] = abs(reading) < LARGEST
    if s.believed[signal]:
        if s.has_last[signal]:
            # Far from the operating point, the prediction may be wrong in proportion.
            allowed = law.max_jump[signal] + abs(likely)
            jump = max(min(likely, s.last[signal]) - reading, reading - max(likely, s.last[signal]))
        else:
            # A plant may start cold, far from where it was logged.
            allowed = law.far * law.max_jump[signal] + abs(law.centre[signal])
            jump = abs(reading)

        if jump > allowed:
            is_fault_code = reading == s.suspect[signal] and jump > law.far * allowed
            if is_fault_code or jump > law.absurd * allowed:
                s.jumps[signal] = 0
            else:
                s.jumps[signal] += 1
            s.suspect[signal] = reading
            s.believed[signal] = s.jumps[signal] >= law.confirming

    if s.believed[signal]:
        s.has_last[signal] = True
        s.last[signal] = reading
        s.jumps[signal] = 0


def record_input(s: PortableState, law: PortableLaw) -> None:
    """Make next_u the input of the newest sample."""
    if law.has_feedthrough:
        s.y_now += law.feedthrough[s.point] @ (s.next_u - s.acting)
    s.acting[:] = s.next_u
    s.u_now[:] = s.acting - law.u_centre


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
    elif min(moved * planned, (planned - moved) * planned) > law.answers * planned * planned:
        # To carry what a slow valve has still to go would make the loop swing.
        is_on_its_way = True
        s.wait[which] = 0
    elif abs(gap_left - s.gap[which]) < law.follows * abs(moved):
        # A valve in manual may seem to follow by chance, so a wide gap is believed only little by little.
        believed_gap = max(gap_left, s.followed_gap[which] - law.most_play[which] - abs(moved))
        s.followed_gap[which] = min(believed_gap, s.followed_gap[which] + law.most_play[which] + abs(moved))
        s.wait[which] = 0 if s.followed_gap[which] == gap_left else law.patience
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
        s.has_last[i] = s.has_last[i] or had_input
        reading = s.u_applied[i] - law.u_centre[i]
        judge_reading(s, law, i, reading, s.u_now[i])
        if s.u_applied[i] >= s.lowest[i] and s.u_applied[i] <= s.highest[i]:
            s.believed[i] = True

        if s.believed[i]:
            s.next_u[i] = s.u_applied[i]
            s.has_input = True
        else:
            s.next_u[i] = s.acted[i] if s.manual and s.has_stepped else s.acting[i]
    read_actuators(s, law)
    record_input(s, law)


def choose_operating_point(s: PortableState, law: PortableLaw) -> None:
    """Take the law of the operating point that is nearest to the newest sample."""
    weights = 0 if s.has_input else 1
    present = s.point
    nearest = LARGEST
    for j in range(law.n_points):
        distance = 0.0
        for e in range(law.n_signals):
            apart = law.nearness[weights, e] * (s.known[law.at_u + e] - law.points[j, e])
            distance += apart * apart
        if j == present and s.filled:
            distance *= law.switching_ratio
        if distance < nearest:
            nearest = distance
            s.point = j


def take_disturbances(s: PortableState, law: PortableLaw) -> None:
    """Take the forecast. A missing or impossible value is replaced by the one before it."""
    for i in range(law.n_d):
        before = s.d_now[i]
        allowed = law.far * law.max_jump[law.n_u + i] + abs(law.centre[law.n_u + i]) + abs(before)
        for k in range(law.d_steps):
            value = s.d[k * law.n_d + i] - law.centre[law.n_u + i]
            if abs(value) < min(allowed, LARGEST):
                before = value
            s.forecast[k, i] = before
        s.d_now[i] = s.known[law.at_forecast + i]


def predict_outputs(s: PortableState, law: PortableLaw) -> None:
    """Predict this sample's outputs from the window and the load."""
    s.predicted[:] = law.model[s.point] @ s.known[: law.at_forecast]


def take_set_points(s: PortableState, law: PortableLaw) -> None:
    """Take y_ref. Where it is missing, the last one is kept, and moves on by a step."""
    for k in range(law.y_ref_steps):
        for i in range(law.n_y):
            if abs(s.y_ref[k * law.n_y + i]) < LARGEST:
                s.set_point[k, i] = s.y_ref[k * law.n_y + i] - law.y_centre[i]
            elif not s.has_stepped:
                s.set_point[k, i] = s.y_last[i] if law.starts_at_present_outputs else -law.y_centre[i]
            elif law.y_ref_steps > 1 and k + 1 < law.y_ref_steps:
                s.set_point[k, i] = s.set_point[k + 1, i]


def take_outputs(s: PortableState, law: PortableLaw) -> None:
    """Judge the readings. A missing one is replaced by its prediction; or, at a start, by its set point."""
    for i in range(law.n_y):
        reading = UNLIMITED if s.y_out_of_service[i] else s.y[i] - law.y_centre[i]
        if not s.filled:
            s.predicted[i] = s.y_last[i]
        judge_reading(s, law, law.n_drivers + i, reading, s.predicted[i])
    take_set_points(s, law)
    s.measured[:] = np.where(s.y_believed, s.y_last, s.predicted if s.filled else s.set_point[0])


def explain_by_load(s: PortableState, law: PortableLaw) -> None:
    """Predict anew, and take what the prediction then lacks of the expected outputs for a load."""
    predict_outputs(s, law)
    if law.is_offset_free and s.has_input:
        s.load += s.expected - s.predicted
        s.predicted[:] = s.expected


def take_back(s: PortableState, law: PortableLaw) -> None:
    """Shift each output that returns to service to where it is. To take its drift for a load would give a kick."""
    returns = False
    for i in range(law.n_y):
        s.expected[i] = s.predicted[i]
        if s.y_believed[i] and s.missing[i] > law.max_missing:
            returns = True
            s.expected[i] = s.measured[i]
            s.samples[:, law.n_drivers + i] += s.measured[i] - s.predicted[i]
    if returns:
        explain_by_load(s, law)


def count_missing(s: PortableState, law: PortableLaw) -> None:
    """Find the outputs that are lost. There is nothing to plan on if none that matters is left, or yet to come."""
    s.can_plan = False
    is_waiting = False
    for i in range(law.n_y):
        if s.y_believed[i]:
            s.missing[i] = 0
        elif s.y_out_of_service[i] or s.missing[i] > law.max_missing:
            s.missing[i] = law.max_missing + 1
        else:
            s.missing[i] += 1
        s.y_lost[i] = s.missing[i] > law.max_missing and not s.y_out_of_service[i]
        if law.is_in_use[i] and s.missing[i] <= law.max_missing:
            s.can_plan = True
            is_waiting = is_waiting or (s.missing[i] > 0 and not s.filled)
    s.can_plan = s.can_plan and not is_waiting


def start_at_rest(s: PortableState, law: PortableLaw) -> None:
    """Fill the window as if the plant had been at rest. Unless its input is known, it is taken to be the steady one."""
    s.y_now[:] = s.measured
    if law.has_operating_points:
        choose_operating_point(s, law)
    if not s.has_input:
        for i in range(law.n_u):
            holding = law.input_at_rest[s.point, i] @ s.known[law.at_d : law.at_forecast]
            s.acting[i] = min(max(holding, s.lowest[i]), s.highest[i])
            s.u_now[i] = s.acting[i] - law.u_centre[i]
    s.samples[: law.t_ini] = s.known[law.at_u : law.at_load]


def correct_estimate(s: PortableState, law: PortableLaw) -> None:
    """Correct the window and the load by K times the prediction errors. A missing output stays at its prediction."""
    s.y_now[:] = s.predicted
    s.known[: law.at_one] += law.estimator_gain[s.point] @ (s.measured - s.predicted)
    if law.starts_with_mean_load and s.errors_seen * law.load_gain < 1.0:
        # A plain mean at first, so that a load that was there from the start is known at once.
        s.errors_seen += 1.0
        extra_gain = max(1.0 / s.errors_seen - law.load_gain, 0.0)
        s.load += extra_gain * (s.measured - s.predicted)


def observe(s: PortableState, law: PortableLaw) -> None:
    """Take the new sample into the window. Afterwards, `filled` says whether there is enough to plan on."""
    if law.has_operating_points:
        choose_operating_point(s, law)
    s.known[: law.at_u] = s.known[law.n_signals : law.at_load]
    take_disturbances(s, law)
    predict_outputs(s, law)
    s.filled = s.filled and all(abs(s.predicted) < LARGEST)  # a window that has diverged is of no use
    take_outputs(s, law)
    if s.filled:
        take_back(s, law)
    count_missing(s, law)

    # What a stopped or starting plant does is no load that will last, and a filter would be slow to forget it.
    starts = not s.filled
    if law.is_offset_free and s.is_open:
        starts = starts or any(abs(s.measured - s.predicted) > law.upset)
    if starts:
        start_at_rest(s, law)

    # After a long gap, a window of stale guesses would only cause a kick.
    s.filled = s.can_plan
    if s.filled:
        if starts:
            s.expected[:] = s.measured
            explain_by_load(s, law)
        correct_estimate(s, law)
    s.acted[:] = s.acting
