"""The two tests of a reading, for logs and for running loops alike: is it wrong, and is its sensor stuck?

A coarse sensor on a quiet plant stands still too, and so does one that is stored on change or is seldom updated. So a
reading is stuck only if its own noise, or the plant's response to the inputs, would surely have changed it.
"""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from fedctrl.base.checks import Array

Readings = TypeVar("Readings", float, Array)

SHORTEST_FREEZE = 6
"""Equal readings. Fewer are never called stuck."""

_RECENT = 100  # readings before a freeze, from which the noise is judged
_FEWEST = 10  # readings; fewer say nothing of the noise
# Mean roughness, in steps: 1 for a rounded trend, 1.75 for a flicker between two levels, and 3 for noise of one step.
_NOISY = 2.5
_BY_CHANCE = 1e-10
_TINY = 0.02  # of the usual step
_STEPS_OF_RESOLUTION = 3.0  # by which a reading should have moved
_LONGEST_UPDATE = 20  # samples between two updates of a slow instrument, such as an analyser
_ROUNDING = 1e-9  # relative: a simulation without noise comes to rest by steps as small as this


def jump(reading: Readings, one: Readings, other: Readings) -> Readings:
    """How far a reading lies outside the range between two witnesses of it. A wrong value is one that jumps far.

    In a running loop, the witnesses are its prediction and the last good reading. In a log, they are its neighbours.
    Either may be off, by a poor model or a real move, so a reading that agrees with one of them has not jumped.
    """
    return (abs(reading - one) + abs(reading - other) - abs(one - other)) / 2


def is_stuck(before: Array, length: int, expected_move: float = 0.0) -> bool:
    """Whether a sensor is stuck that has given `length` equal readings, after the readings `before`.

    `expected_move` is how far the plant has surely moved meanwhile.
    """
    if length < SHORTEST_FREEZE:
        return False
    if _chance_of_a_repeat(before) ** (length - 1) < _BY_CHANCE:
        return True
    holds = np.diff(np.flatnonzero(np.diff(before)))
    update_time = min(holds.min(), _LONGEST_UPDATE) if len(holds) else 1
    return bool(length > 2 * update_time and expected_move > _STEPS_OF_RESOLUTION * resolution(before))


def stuck_stretches(readings: Array, expected_move: Callable[[int, int], float]) -> list[tuple[int, int]]:
    """(start, stop) of each stretch in which one sensor is stuck. NaN marks a missing reading.

    `expected_move(start, stop)` says how far the plant has surely moved within a stretch.
    """
    times = np.flatnonzero(np.isfinite(readings))
    known = readings[times]
    edges = np.flatnonzero(np.r_[True, known[1:] != known[:-1], True])
    is_long = np.diff(edges) >= SHORTEST_FREEZE

    stuck = []
    for first, end in zip(edges[:-1][is_long].tolist(), edges[1:][is_long].tolist(), strict=True):
        # At a record's start, the readings that follow the stretch tell how the sensor behaves.
        beside = known[max(first - 4 * _RECENT, 0) : first] if first >= _FEWEST else known[end : end + _RECENT][::-1]
        start, stop = int(times[first]), int(times[end - 1]) + 1
        if is_stuck(beside, end - first, expected_move(start, stop)):
            stuck.append((start, stop))
    return stuck


def stuck_in_record(readings: Array, drivers: Array) -> list[tuple[int, int]]:
    """`stuck_stretches` where there is no model. `drivers` is time × (inputs and disturbances), in any units.

    Only a stretch far longer than this sensor's others counts. The plant has moved if a driver did, early in it.
    A sound sensor then leaves its level by a usual step, and a stuck one with a jump, or never.
    """
    readings = np.asarray(readings, float)
    holds = np.sort(np.diff(np.flatnonzero(np.r_[True, readings[1:] != readings[:-1], True])))
    longest_usual_hold = max(8 * np.quantile(holds[:-1], 0.95), _FEWEST) if len(holds) > 1 else _FEWEST
    driver_scale = np.maximum(drivers.std(axis=0), np.finfo(float).tiny)
    output_scale = readings.std() or 1.0
    steps = np.abs(np.diff(readings))
    usual_step = np.median(steps[steps > 0]) if steps.any() else 0.0  # at least the dead band, if there is one

    def expected_move(start: int, stop: int) -> float:
        driven = (np.ptp(drivers[start : (start + stop) // 2], axis=0) / driver_scale).max()
        if driven < 0.5:
            return 0.0
        if stop == len(readings):
            return float(driven * output_scale)
        # A response that sets in after a dead time goes on with steps of a like size, and a jump does not.
        release, *following = steps[stop - 1 : stop + 2]
        return float(release) if release > _STEPS_OF_RESOLUTION * max([usual_step, *following]) and start else 0.0

    return [
        (start, stop) for start, stop in stuck_stretches(readings, expected_move) if stop - start >= longest_usual_hold
    ]


def resolution(readings: Array) -> Array:
    """The smallest step that the readings take, in each column; 0 if they never move."""
    steps = np.abs(np.diff(readings, axis=0))
    return np.nan_to_num(steps.min(axis=0, where=steps > 0, initial=np.inf), posinf=0.0)


def stretches(marked: Array) -> list[tuple[int, int]]:
    """(start, stop) of each unbroken stretch of True."""
    edges = np.flatnonzero(np.diff(marked, prepend=False, append=False))
    return list(zip(edges[::2].tolist(), edges[1::2].tolist(), strict=True))


def _chance_of_a_repeat(before: Array) -> float:
    """How often a reading equals the one before it, if the sensor's noise exceeds its resolution. Else 1."""
    steps = np.diff(before[-_RECENT:])
    if len(steps) + 1 < _FEWEST or not steps.any() or abs(steps[steps != 0][-1]) < _ROUNDING * np.abs(before).max():
        return 1.0
    # Third differences remove a trend, and the cap keeps the inputs' moves from passing for noise. Those of noise keep
    # changing their sign, up to the last: those of a plant that has just settled do not.
    step, third_differences = resolution(before), np.diff(steps, 2)
    roughness = np.minimum(np.abs(third_differences), 5 * step).mean()
    last = third_differences[-_FEWEST:]
    if roughness <= _NOISY * step or np.mean(last[1:] * last[:-1] < 0) < 0.3 or np.abs(last).max() < 2.5 * step:
        return 1.0
    by_rounding = (np.count_nonzero(steps == 0) + 1) / (len(steps) + 2)

    # Repeats come in bunches from a sensor with a dead band. Resampling blurs them, so a tiny step counts as one.
    pauses = [stop - start for start, stop in stretches(np.abs(np.diff(before)) <= _TINY * np.median(np.abs(steps)))]
    chance = max(by_rounding, sum(length > 1 for length in pauses) / (len(pauses) + 1))
    return chance if chance < 0.5 else 1.0
