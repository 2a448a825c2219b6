"""Following the plant: judge each reading, keep the window of recent samples, and estimate the load."""

from fedctrl.exporting._portable.memory import LARGEST, UNLIMITED, PortableLaw, PortableState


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
            s.predicted[i] += law.model[s.point, i, j] * s.known[j]


def take_set_points(s: PortableState, law: PortableLaw) -> None:
    """Take y_ref. Where it is missing, the last one is kept, and moves on by a step."""
    for k in range(law.y_ref_steps):
        for i in range(law.n_y):
            place = k * law.n_y + i
            signal = law.n_u + law.n_d + i
            if abs(s.y_ref[place]) < LARGEST:
                s.set_point[place] = s.y_ref[place] - law.centre[signal]
            elif not s.has_stepped:
                if law.starts_at_present_outputs:
                    s.set_point[place] = s.last[signal]
                else:
                    s.set_point[place] = -law.centre[signal]
            elif k + 1 < law.y_ref_steps:
                s.set_point[place] = s.set_point[place + law.n_y]


def take_outputs(s: PortableState, law: PortableLaw) -> None:
    """Judge the readings. A missing one is replaced by its prediction; or, at a start, by its set point."""
    for i in range(law.n_y):
        signal = law.n_u + law.n_d + i
        reading = s.y[i] - law.centre[signal]
        if s.y_out_of_service[i]:
            reading = UNLIMITED
        if not s.filled:
            s.predicted[i] = s.last[signal]
        judge_reading(s, law, signal, reading, s.predicted[i])
    take_set_points(s, law)

    for i in range(law.n_y):
        if s.believed[law.n_u + law.n_d + i]:
            s.measured[i] = s.last[law.n_u + law.n_d + i]
        elif s.filled:
            s.measured[i] = s.predicted[i]
        else:
            s.measured[i] = s.set_point[i]


def explain_by_load(s: PortableState, law: PortableLaw) -> None:
    """Predict anew, and take what the prediction then lacks of the expected outputs for a load."""
    predict_outputs(s, law)
    if law.is_offset_free and s.has_input:
        for i in range(law.n_y):
            s.known[law.at_load + i] += s.expected[i] - s.predicted[i]
            s.predicted[i] = s.expected[i]


def take_back(s: PortableState, law: PortableLaw) -> None:
    """Shift each output that returns to service to where it is. To take its drift for a load would give a kick."""
    returns = False
    for i in range(law.n_y):
        s.expected[i] = s.predicted[i]
        if s.believed[law.n_u + law.n_d + i] and s.missing[i] > law.max_missing:
            returns = True
            s.expected[i] = s.measured[i]
            place = law.n_u + law.n_d + i
            while place < law.at_load:
                s.known[place] += s.measured[i] - s.predicted[i]
                place += law.n_signals
    if returns:
        explain_by_load(s, law)


def count_missing(s: PortableState, law: PortableLaw) -> None:
    """Find the outputs that are lost. There is nothing to plan on if none that matters is left, or yet to come."""
    s.can_plan = False
    is_waiting = False
    for i in range(law.n_y):
        if s.believed[law.n_u + law.n_d + i]:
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
    for i in range(law.n_y):
        s.known[law.at_y + i] = s.measured[i]
        s.expected[i] = s.measured[i]
    if law.has_operating_points:
        choose_operating_point(s, law)

    if not s.has_input:
        for i in range(law.n_u):
            holding = law.input_at_rest[s.point, i, 0]
            for j in range(law.n_d + law.n_y):
                holding += law.input_at_rest[s.point, i, 1 + j] * s.known[law.at_d + j]
            s.acting[i] = min(max(holding, s.limit_min[i]), s.limit_max[i])
            s.known[law.at_u + i] = s.acting[i] - law.centre[i]

    for j in range(law.at_u):
        s.known[law.at_u - 1 - j] = s.known[law.at_load - 1 - j]


def correct_estimate(s: PortableState, law: PortableLaw) -> None:
    """Correct the window and the load by K times the prediction errors. A missing output stays at its prediction."""
    for i in range(law.n_y):
        s.known[law.at_y + i] = s.predicted[i]
        s.surprise[i] = s.measured[i] - s.predicted[i]
    for j in range(law.at_one):
        for i in range(law.n_y):
            s.known[j] += law.estimator_gain[s.point, j, i] * s.surprise[i]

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
    for i in range(law.n_y):
        s.filled = s.filled and abs(s.predicted[i]) < LARGEST  # a window that has diverged is of no use
    take_outputs(s, law)
    if s.filled:
        take_back(s, law)
    count_missing(s, law)

    # What a stopped or starting plant does is no load that will last, and a filter would be slow to forget it.
    starts = not s.filled
    if law.is_offset_free and s.is_open:
        for i in range(law.n_y):
            starts = starts or abs(s.measured[i] - s.predicted[i]) > law.upset[i]
    if starts:
        start_at_rest(s, law)

    # After a long gap, a window of stale guesses would only cause a kick.
    s.filled = s.can_plan
    if s.filled:
        if starts:
            explain_by_load(s, law)
        correct_estimate(s, law)
    for i in range(law.n_u):
        s.acted[i] = s.acting[i]
