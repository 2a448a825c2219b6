"""Following the plant: judge each reading, keep the window of recent samples, and estimate the load."""

from fedctrl.exporting._portable.memory import LARGEST, PortableLaw, PortableState


def judge_reading(s: PortableState, law: PortableLaw, signal: int, reading: float, expected: float) -> None:
    """Tell a reading that cannot be true, such as a transmitter's fault code, from a real jump."""
    s.believed[signal] = abs(reading) < LARGEST
    if s.believed[signal]:
        if s.has_last[signal]:
            # Far from the operating point, the prediction may be wrong in proportion.
            allowed = law.max_jump[signal] + abs(expected)
            jump = min(abs(reading - expected), abs(reading - s.last[signal]))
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
    for i in range(law.n_u):
        if law.has_feedthrough:
            for j in range(law.n_y):
                s.known[law.at_y + j] += law.feedthrough[s.which_law, j, i] * (s.next_u[i] - s.u[i])
        s.u[i] = s.next_u[i]
        s.known[law.at_u + i] = s.u[i] - law.centre[i]


def take_applied_input(s: PortableState, law: PortableLaw) -> None:
    """Correct the last input to the one that really acted, as far as that reading can be believed."""
    had_input = s.has_input
    for i in range(law.n_u):
        s.next_u[i] = s.u[i]
        sent = s.known[law.at_u + i]
        if had_input:
            s.has_last[i] = True
        measured = s.u_applied[i] - law.centre[i]
        judge_reading(s, law, i, measured, sent)
        is_bounded = s.limit_min[i] > -LARGEST and s.limit_max[i] < LARGEST
        if is_bounded and s.u_applied[i] >= s.limit_min[i] and s.u_applied[i] <= s.limit_max[i]:
            s.believed[i] = True
        if s.believed[i]:
            s.next_u[i] = s.u_applied[i]
            s.has_input = True
    record_input(s, law)


def choose_operating_point(s: PortableState, law: PortableLaw) -> None:
    """Take the law of the operating point that is nearest to the newest sample."""
    weights = 1
    if s.has_input:
        weights = 0
    present = s.point
    nearest = LARGEST
    for j in range(law.n_points):
        distance = 0.0
        for e in range(law.n_signals):
            gap = law.nearness[weights, e] * (s.known[law.at_u + e] - law.points[j, e])
            distance += gap * gap
        if j == present and s.filled:
            distance *= law.switching_ratio
        if distance < nearest:
            nearest = distance
            s.point = j
    s.which_law = s.point


def take_disturbances(s: PortableState, law: PortableLaw) -> None:
    """Take the forecast. A missing or impossible value is replaced by the one before it."""
    for i in range(law.n_d):
        before = s.known[law.at_d + i]
        allowed = law.far * law.max_jump[law.n_u + i] + abs(law.centre[law.n_u + i]) + abs(before)
        for k in range(law.d_steps):
            value = s.d[k * law.n_d + i] - law.centre[law.n_u + i]
            if abs(value) < min(allowed, LARGEST):
                before = value
            s.known[law.at_forecast + k * law.n_d + i] = before
        s.known[law.at_d + i] = s.known[law.at_forecast + i]


def predict_outputs(s: PortableState, law: PortableLaw) -> None:
    """Predict this sample's outputs from the window and the load."""
    for i in range(law.n_y):
        s.predicted[i] = 0.0
        for j in range(law.at_one + 1):
            s.predicted[i] += law.model[s.which_law, i, j] * s.known[j]


def take_output_references(s: PortableState, law: PortableLaw) -> None:
    """Take y_ref. Where it is missing, the last one is kept, and moves on by a step."""
    for k in range(law.y_ref_steps):
        for i in range(law.n_y):
            place = k * law.n_y + i
            signal = law.n_u + law.n_d + i
            if abs(s.y_ref[place]) < LARGEST:
                s.known[law.at_y_ref + place] = s.y_ref[place] - law.centre[signal]
            elif not s.has_reference:
                if law.starts_at_present_outputs:
                    s.known[law.at_y_ref + place] = s.last[signal]
                else:
                    s.known[law.at_y_ref + place] = -law.centre[signal]
            elif k + 1 < law.y_ref_steps:
                s.known[law.at_y_ref + place] = s.known[law.at_y_ref + place + law.n_y]
    s.has_reference = True


def start_at_rest(s: PortableState, law: PortableLaw) -> None:
    """Fill the window as if the plant had been at rest. Unless its input is known, it is taken to be the steady one."""
    for i in range(law.n_y):
        if s.believed[law.n_u + law.n_d + i]:
            s.known[law.at_y + i] = s.last[law.n_u + law.n_d + i]
        else:
            s.known[law.at_y + i] = s.known[law.at_y_ref + i]
    if law.has_operating_points:
        choose_operating_point(s, law)

    if not s.has_input:
        for i in range(law.n_u):
            s.u[i] = law.input_at_rest[s.which_law, i, 0]
            for j in range(law.n_d + law.n_y):
                s.u[i] += law.input_at_rest[s.which_law, i, 1 + j] * s.known[law.at_d + j]
            s.u[i] = min(max(s.u[i], s.limit_min[i]), s.limit_max[i])
            s.known[law.at_u + i] = s.u[i] - law.centre[i]

    for j in range(law.at_u):
        s.known[law.at_u - 1 - j] = s.known[law.at_load - 1 - j]


def correct_estimate(s: PortableState, law: PortableLaw) -> None:
    """Correct the window and the load by K times the prediction errors. A missing output stays at its prediction."""
    for i in range(law.n_y):
        s.known[law.at_y + i] = s.predicted[i]
        s.surprise[i] = 0.0
        if s.believed[law.n_u + law.n_d + i]:
            s.surprise[i] = s.last[law.n_u + law.n_d + i] - s.predicted[i]
    for j in range(law.at_one):
        for i in range(law.n_y):
            s.known[j] += law.estimator_gain[s.which_law, j, i] * s.surprise[i]

    if law.starts_with_mean_load and s.errors_seen * law.load_gain < 1.0:
        # A plain mean at first, so that a load that was there from the start is known at once.
        s.errors_seen += 1.0
        extra_gain = max(1.0 / s.errors_seen - law.load_gain, 0.0)
        for i in range(law.n_y):
            s.known[law.at_load + i] += extra_gain * s.surprise[i]


def observe(s: PortableState, law: PortableLaw) -> None:
    """Take the new sample into the window. Afterwards, `filled` says whether there is enough to plan on."""
    if law.has_operating_points:
        choose_operating_point(s, law)
    for j in range(law.at_u):
        s.known[j] = s.known[j + law.n_signals]
    take_disturbances(s, law)
    predict_outputs(s, law)

    all_measured = True
    for i in range(law.n_y):
        signal = law.n_u + law.n_d + i
        if not s.filled:
            s.predicted[i] = s.last[signal]
        measured = s.y[i] - law.centre[signal]
        judge_reading(s, law, signal, measured, s.predicted[i])
        if s.believed[signal]:
            s.missing[i] = 0
        else:
            all_measured = False
            if s.missing[i] <= law.max_missing:
                s.missing[i] += 1
    take_output_references(s, law)

    # After a long gap, a window of stale guesses would only cause a kick. So would one that has diverged.
    for i in range(law.n_y):
        if s.missing[i] > law.max_missing or not abs(s.predicted[i]) < LARGEST:
            s.filled = False
    if not s.filled:
        start_at_rest(s, law)
        predict_outputs(s, law)
        s.filled = all_measured
    if s.filled:
        correct_estimate(s, law)
