"""What a loop must show to be trusted. `review` judges by these, and `tune` keeps clear of them."""

import math
from typing import NamedTuple

import numpy as np

from fedctrl.base.checks import Array

PLANTS = 200
"""How many plants are drawn: half as many at each of several operating points, and for more than `FEW_LOOPS`."""

FEW_LOOPS = 4

LOW, HIGH = 0.05, 0.95
"""The ends of a range, as shares of the plants."""

MOST = 0.8
"""The share of the plants by which speed is judged. Safety is judged by `HIGH` and `SURELY_STABLE`."""

SURELY_STABLE = 0.99
"""The least share of stable loops for "go"."""

PROBABLY_STABLE = 0.9
"""With a smaller share of stable loops, the verdict is "stop"."""

ROBUST = 2.5
"""The most that the high end of the peak sensitivity may be for "go"."""

BEARABLE = 5.0
"""The most that the peak sensitivity may be for the other loops to go on while a signal is out of service."""

USUAL_PEAK = 2.0
"""The peak sensitivity that `tune` keeps unless told otherwise, and that a plain PI controller is held to."""

BAND = 0.02
"""A response has settled once it stays within this share of its step from its final value."""

SLOWER, MUCH_SLOWER = 1.1, 1.5
"""The error over a rival's: after a set point or a load, from which it is told; of both, from which "go" is refused."""

HARMFUL = 1.2
"""For "go", the most that acting on a measured disturbance may multiply its error on `MOST` plants."""

UNSUPPORTED = 0.25
"""For "go", the most of a disturbance's fitted effect that may be acted on beyond what the data support."""

PREDICTABLE = 2.0
"""For "go", the factor within which `MOST` plants must keep the model's error after a step of the set point."""

FOLLOWS = 0.05
"""A loop whose outputs follow less than this share of a step of a set point controls nothing."""

WITHIN_A_LOG, SHOWN, SLIGHT = 0.005, 3.0, 0.4
"""An input is dead if, above this frequency, no effect of it passes so many standard errors, nor may pass this size."""

QUIET_INPUT, NOISY_INPUT = 0.2, 0.5
"""The noise in an input, as a share of its typical size, that `tune` allows; and the most for "go"."""

PAST_A_LIMIT = 0.1
"""For "go", the most by which an output that is pushed against its limit may stay past it, in its typical size."""

CALM_STEP, WILD_STEP, RUNAWAY_STEP = 0.1, 0.25, 2.0
"""The overshoot that limits may add to a large step, as a share of it: for `tune`, for "go", and for "caution"."""

RUNS_AWAY = 1.01
"""A model with a pole past this magnitude is unstable. The fitted pole of an integrator stays below it."""

CREEPS_AWAY = 1.001
"""So is one whose drawn plants all have a pole past this."""

VARYING_GAIN = 1.3
"""The ratio of the highest to the lowest gain in a log that is worth telling."""


class Range(NamedTuple):
    """A figure over the plants that the data allow: its 5th, 50th and 95th percentile."""

    low: float
    median: float
    high: float


UNKNOWN = Range(math.nan, math.nan, math.nan)


def range_of(values: Array) -> Range:
    """From one value per plant, the model's own first."""
    return Range(*(quantile(drawn(values), share) for share in (LOW, 0.5, HIGH)))


def quantile(values: Array, share: float) -> float:
    """One of the values itself, so that an infinite one does no harm."""
    return float(np.sort(values)[max(math.ceil(share * len(values) - 1e-9) - 1, 0)])


def drawn(values: Array) -> Array:
    """Of one value per plant, those of the drawn plants; or the model's own, which comes first, if it stands alone."""
    return values[1:] if len(values) > 1 else values
