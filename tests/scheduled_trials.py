"""Noisy logs of nonlinear units whose local gains are known, to judge the bias and the bands of a scheduled fit."""

from typing import NamedTuple

import numpy as np

import fedctrl as fc

T_INI, HORIZON = 4, 20
LEVELS = (0.25, 0.5, 0.75)
"""The inputs at which the gain is judged."""

SHARED_AS = {
    "alone": None,
    "peers": lambda data: data,
    "range summaries": lambda data: fc.RangeSummary(data, T_INI, HORIZON),
    "plain summaries": lambda data: data.summarize(T_INI, HORIZON),
}


class Heater(NamedTuple):
    """A lag behind an equal-percentage valve."""

    size: float = 1.0
    speed: float = 1.0

    def advance(self, y, u):
        return y + 0.1 * self.speed * (self.rest(u) - y)

    def rest(self, u):
        return self.size * np.exp(1.5 * u) / 3.5

    def gain(self, u):
        return 1.5 * self.rest(u)


class Tank(NamedTuple):
    """It drains as the root of its level."""

    size: float = 1.0
    speed: float = 1.0

    def advance(self, y, u):
        return y + 0.14 * self.speed * (self.size * (0.3 + 0.7 * u) - np.sqrt(max(y, 0.0)))

    def rest(self, u):
        return (self.size * (0.3 + 0.7 * u)) ** 2

    def gain(self, u):
        return 1.4 * self.size**2 * (0.3 + 0.7 * u)


def log(unit, rng, low, high, samples, feedback=False, noise=0.01, load=0.0):
    """Steps of the input; or of the set point, under PI control. `load` is the size of one that wanders unseen."""
    holds = rng.integers(10, 40, samples) if feedback else rng.integers(3, 25, samples)
    levels = np.repeat(rng.uniform(low, high, samples), holds)[:samples]
    y, integral, unseen, rows = unit.rest(levels[0]), levels[0], 0.0, []
    for level, (sensor, kick) in zip(levels, rng.standard_normal((samples, 2)), strict=True):
        measured = y + noise * sensor
        error = unit.rest(level) - measured
        integral += 0.1 * error
        u = integral + error if feedback else level
        rows.append((u, measured))
        unseen = 0.98 * unseen + 0.2 * load * kick
        y = unit.advance(y, u + unseen)
    return fc.Dataset(*np.transpose(rows), inputs=["u"], outputs=["y"])


def trial(kind, seed, shared_as="peers", weighting="auto", **logged):
    """The target unit and its predictor. Units differ by 3 % in size and speed; among peers, the target ran low."""
    rng = np.random.default_rng(seed)
    target, *others = (kind(*rng.normal(1, 0.03, 2)) for _ in range(7))
    share = SHARED_AS[shared_as]
    own = log(target, rng, 0.1, 0.4, 200, **logged) if share else log(target, rng, 0.0, 1.0, 800, **logged)
    lows = np.linspace(0, 0.6, len(others)) if share else ()
    peers = [share(log(unit, rng, low, low + 0.4, 400, **logged)) for unit, low in zip(others, lows, strict=False)]
    return target, fc.ScheduledPredictor(own, peers, T_INI, HORIZON, weighting=weighting)


def gains_found(unit, predictor):
    """LEVELS × (the fitted gain, the ends of its 90 % band), as shares of the true gain."""
    found = []
    for level in LEVELS:
        model = predictor.model_at([level, unit.rest(level)])
        band = np.percentile([drawn.dcgain().item() for drawn in model.draw(100, rng=0)], [5, 95])
        found.append(np.append(model.dcgain(), band) / unit.gain(level))
    return np.array(found)
