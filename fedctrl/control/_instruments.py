"""Sensors and actuators as they are: which readings to believe, and which command gives a planned input."""

import math
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fedctrl.base.checks import Array
from fedctrl.base.errors import SolverError
from fedctrl.base.sensors import jump
from fedctrl.control._backends import DAQP, QP
from fedctrl.control._design import Design
from fedctrl.control._dynamics import Dynamics
from fedctrl.control._problem import Problem, joined, stated

# --- Tells a reading that cannot be true, such as a transmitter's fault code, from a real jump.


LARGEST = 1e100
"""A reading past this is none, and its square would overflow."""

USUAL_JUMP = 50.0
"""In standard deviations of the records: a change in one sample that is more than this is not believed at once."""
JUMP_WITHOUT_RECORDS = 1e6
"""The same in units of the predictor's scale, where that is a mere default."""
CONFIRMING = 3
"""Readings in a row that make a jump real."""
FAR = 10.0
"""Times the allowed jump. A reading this far off that repeats to the last digit is a fault code."""
ABSURD = 1e6
"""Times the allowed jump. A reading this far off is never believed."""


class ReadingCheck:
    """Judges the readings of a few signals. Each list has one value per signal."""

    def __init__(self, centre: Array, max_jump: Array, memory: Array | None = None) -> None:
        self.centre, self.max_jump = centre.tolist(), max_jump.tolist()
        has_last, last, suspect, jumps = (0 * centre, centre, centre, 0 * centre) if memory is None else memory
        self.has_last = has_last.astype(bool).tolist()
        self.last, self.suspect = last.tolist(), suspect.tolist()
        """The last reading that was believed, and the last one that was not."""
        self.jumps = jumps.astype(int).tolist()
        """How many in a row were not, but could be real."""

    def memory(self) -> Array:
        return np.array([self.has_last, self.last, self.suspect, self.jumps], float)

    def accept(self, readings: list[float]) -> None:
        """Take readings that the user vouches for."""
        self.last, self.has_last, self.jumps = readings, [True] * len(readings), [0] * len(readings)

    def believed(self, readings: list[float], expected: list[float]) -> list[bool]:
        """Which of these readings are believed, given what was `expected` of each."""
        self.last = self.last.copy()  # the loop's record may hold the old list
        return [self._believes(i, reading, expected[i]) for i, reading in enumerate(readings)]

    def _believes(self, i: int, reading: float, expected: float) -> bool:
        if not abs(reading) < LARGEST:
            return False
        centre = self.centre[i]
        if self.has_last[i]:
            # Far from the operating point, the prediction may be wrong in proportion.
            allowed = self.max_jump[i] + abs(expected - centre)
            surprise = jump(reading, expected, self.last[i])
        else:
            # A plant may start cold, far from where it was logged.
            allowed = FAR * self.max_jump[i] + abs(centre)
            surprise = abs(reading - centre)

        if surprise > allowed:
            is_fault_code = reading == self.suspect[i] and surprise > FAR * allowed
            self.jumps[i] = 0 if is_fault_code or surprise > ABSURD * allowed else self.jumps[i] + 1
            self.suspect[i] = reading
            if self.jumps[i] < CONFIRMING:
                return False
        self.has_last[i], self.last[i], self.jumps[i] = True, reading, 0
        return True


def repaired_forecast(d: Array, present: Array, centre: Array, max_jump: Array) -> Array:
    """The forecast, with each missing or impossible value replaced by the one before it, or by the `present` one."""
    allowed = np.minimum(FAR * max_jump + np.abs(centre) + np.abs(present - centre), LARGEST)
    possible = np.abs(d - centre) < allowed
    if not possible.all():
        before = present
        for row, is_possible in zip(d, possible, strict=True):
            before = row[:] = np.where(is_possible, row, before)
    return d


def is_finite(values: memoryview) -> bool:
    """Whether a vector holds no NaN, and nothing past `LARGEST`."""
    return math.hypot(*values.tolist()) < LARGEST


# --- From a planned input to the command that is sent: the hard limits, and what the read-back tells of each actuator.
#
# The window and the plan hold the inputs that really act. A valve may sit a little off its command, by an offset, a
# scale or a dead band. If each move counted from its read-back, that gap would be added again at every step. So the gap
# is *carried* into the next command, as long as the valve follows. One that does not follow is in manual or saturated.
# Its moves count from the read-back, so that nothing winds up and a transfer to auto has no bump.


PATIENCE = 50
"""Steps for which an actuator that did not follow is left alone, before the command pushes on it again."""
FOLLOWS = 0.25
"""An actuator follows if its gap changes by less than this share of its own move."""
ANSWERS = 0.05
"""One that makes more than this share of its planned move, and leaves more than that, is merely slow."""
LEAST_PLAY = 1 / 16
EXACT = 1e-4
"""These two are shares of the most play: what is always allowed, and a gap that counts as none."""

_PLAY_IN_RANGE, _PLAY_IN_DEVIATIONS = 0.05, 0.5


class InputLimits:
    """The hard limits on the inputs, kept exactly. A solver meets them to a tolerance; an actuator wants them met."""

    def __init__(self, dynamics: Dynamics, design: Design) -> None:
        self._dynamics, self._design = dynamics, design
        self.box = design.limits.get("u_bounds")
        self.has_rate = "du_bounds" in design.limits
        self.sides = np.transpose([*design.present_bounds("u_bounds"), *design.present_bounds("du_bounds")]).tolist()
        """For each input: (lowest, highest, least move, greatest move)."""
        self._last_input = slice((dynamics.t_ini - 1) * design.signals.width, None)
        self._has_open_side = any(highest - lowest == math.inf for lowest, highest, *_ in self.sides)

    def admissible(self, u: list[float], last: list[float]) -> list[float]:
        """The input nearest to `u` that may follow `last`. Where its rate and its bounds conflict, the bounds win."""
        allowed = []
        for value, before, (lowest, highest, least_move, greatest_move) in zip(u, last, self.sides, strict=False):
            if not least_move <= value - before <= greatest_move:
                value = before + (least_move if value - before < least_move else greatest_move)
                if not least_move <= value - before <= greatest_move:  # the sum was rounded outwards
                    value = math.nextafter(value, before)
            allowed.append(lowest if value < lowest else highest if value > highest else value)
        return allowed

    def enforce(self, u: Array, state: Array, status: str) -> None:
        """Bring a plan's inputs within the input and rate bounds, in place.

        A plan that cannot keep a soft limit would give any input for the least gain. Without a bound, it is kept from
        going further from the records than a reading would be believed.
        """
        last = state[self._last_input][: len(self.sides)]
        if status == "relaxed" and self._dynamics.knows_scale and self._has_open_side:
            centre, scale = self._dynamics.centre[: len(last)], self._dynamics.scale[: len(last)]
            lowest, highest = np.array(self.sides).T[:2]
            lowest = np.where(lowest == -np.inf, np.minimum(centre - USUAL_JUMP * scale, last), -np.inf)
            highest = np.where(highest == np.inf, np.maximum(centre + USUAL_JUMP * scale, last), np.inf)
            np.clip(u, lowest, highest, out=u)
        if self.box:
            np.maximum(u, self.box.lower, out=u)
            np.minimum(u, self.box.upper, out=u)
        if self.has_rate:
            u[0] = self.admissible(u[0].tolist(), last.tolist())

    def nearest(self, u: list[float], last: list[float], past: Array) -> list[float]:
        """As `admissible`, and within `u_polytope` and the terms' hard limits on the inputs too, after this `past`."""
        u = self.admissible(u, last)
        if self.others is None:
            return u
        on_input, on_past, lower, upper = self.others
        values = on_input @ u + on_past @ past.ravel()
        if ((lower <= values) & (values <= upper)).all():
            return u

        # The back end may be what has just failed, so this small problem goes to the default one.
        scale = self._dynamics.scale[self._dynamics.inputs]
        size = np.linalg.norm(on_input * scale, axis=1)
        solve = DAQP().setup(QP(np.eye(len(u)), np.zeros(len(u)), on_input * scale / size[:, None]))
        lowest, highest, least_move, greatest_move = np.array(self.sides).T
        within_rate = np.clip([last + least_move, last + greatest_move], lowest, highest)
        for low, high in (within_rate, (lowest, highest)):  # where they conflict, the rate gives way
            with suppress(SolverError):
                change = solve(
                    np.append((low - u) / scale, (lower - values) / size),
                    np.append((high - u) / scale, (upper - values) / size),
                )
                return np.clip(u + scale * change, low, high).tolist()
        return u

    @cached_property
    def others(self) -> tuple[Array, Array, Array, Array] | None:
        """(F, G, lower, upper) of the other hard limits lower ≤ F · first input + G · past ≤ upper, if any."""
        dynamics, n_u, problem = self._dynamics, len(self.sides), Problem(self._dynamics)
        statement = stated(self._design.terms, problem)
        if polytope := self._design.limits.get("u_polytope"):
            problem.limit(problem.u @ polytope.matrix.T, polytope.lower, polytope.upper)
        hard = [limit for limit in statement.constraints if not limit.soft]
        rows = joined([limit.expression for limit in hard])
        coefficients = dict(rows.coefficients)
        if "u" not in coefficients:
            return None
        on_inputs = coefficients.pop("u")
        on_past = coefficients.pop("past", np.zeros((len(rows), dynamics.t_ini * dynamics.signals.width)))
        on_others = np.hstack([on_inputs[:, n_u:], *coefficients.values()])
        kept = on_inputs[:, :n_u].any(axis=1) & ~on_others.any(axis=1)
        lower = np.concatenate([limit.lower for limit in hard]) - rows.constant
        upper = np.concatenate([limit.upper for limit in hard]) - rows.constant
        return (on_inputs[kept, :n_u], on_past[kept], lower[kept], upper[kept]) if kept.any() else None


def most_play(dynamics: Dynamics, design: Design) -> Array:
    """For each input, the widest dead band that its command is pushed through, in the user's units."""
    by_records = _PLAY_IN_DEVIATIONS * dynamics.scale[dynamics.inputs]
    lower, upper = design.present_bounds("u_bounds")
    span = upper - lower
    by_range = np.where(np.isfinite(span) & (span > 0), _PLAY_IN_RANGE * span, by_records)
    return np.minimum(by_range, by_records) if dynamics.knows_scale else by_range


@dataclass
class Actuator:
    """What the read-backs so far say of one actuator. A gap is the command less the read-back."""

    share_of_play: float = 1.0
    """How wide its dead band may still be, as a share of the most."""
    gap: float = 0.0
    offset: float = 0.0
    """The gap when it was last seen to follow."""
    wait: float = 0.0
    """Steps until its gap is carried again."""
    carried: float = 0.0
    """What is added to the planned input to give the command."""

    def read(self, gap: float, moved: float, most_play: float) -> None:
        """Take the gap that the last command left, and how far the actuator moved under that command."""
        planned_move = moved + gap - self.carried
        is_on_its_way = ANSWERS * planned_move**2 < moved * planned_move < (1 - ANSWERS) * planned_move**2
        if abs(gap) <= EXACT * most_play:
            gap = 0.0
            if moved:  # it has followed a move of this size, so its dead band is no wider
                self.offset = self.wait = 0.0
                self.share_of_play = max(min(self.share_of_play, 2 * abs(moved) / most_play), LEAST_PLAY)
        elif is_on_its_way:  # to carry what a slow valve has still to go would make the loop swing
            self.gap, self.wait = gap, 0.0
            return
        elif abs(gap - self.gap) < FOLLOWS * abs(moved):
            # A valve in manual may seem to follow by chance, so a wide gap is believed only little by little.
            most = most_play + abs(moved)
            self.offset = min(max(gap, self.offset - most), self.offset + most)
            self.wait = 0.0 if self.offset == gap else PATIENCE
        elif abs(gap - self.offset) > self.share_of_play * most_play:
            if not self.wait and not moved:  # it may have begun to stick, so the next push is harder
                self.share_of_play = min(2 * self.share_of_play, 1.0)
            self.offset, self.wait = 0.0, PATIENCE
        elif self.wait:
            self.wait -= 1
        self.gap, self.carried = gap, 0.0 if self.wait else gap

    def release(self) -> None:
        """It is known to be in other hands. The first read-back after that still tells of them, and is not carried."""
        self.gap, self.offset, self.wait, self.carried = 0.0, 0.0, 2, 0.0
