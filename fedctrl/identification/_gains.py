"""What the engineer knows of the steady-state gains: that a path has no response, a sign, or a range.

A path with no response has no terms in the equations. A sign or a range cuts off the part of the posterior that lies
outside. Where an output does not settle, its gain has the sign of the direction in which it runs away.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import TypeAlias

import numpy as np

from fedctrl.base.checks import Array
from fedctrl.base.errors import ArgumentError
from fedctrl.base.signals import Signals
from fedctrl.identification._equation import Equation, Plausible, most_probable_of, probabilities_of
from fedctrl.identification._long_arx import long_arx_equation
from fedctrl.identification._low_order import low_order_equations
from fedctrl.identification._onestep import plain_coefficients
from fedctrl.identification._regression import Layout, Regression

# A record contradicts a stated gain if a χ² passes this, and this much more per sample. No long record is quite linear.
_CONTRADICTION, _PER_SAMPLE = 16.0, 0.02
_SETTLES = 2.0  # standard deviations, by which the leak of an output that settles lies above 0

KnownGains: TypeAlias = Mapping[tuple[str, str], tuple[float | None, float | None]]


@dataclass(frozen=True, eq=False)
class Gains:
    """The least and the greatest steady-state gain of each path, outputs × drivers. An open end is infinite."""

    low: Array
    high: Array

    @property
    def absent(self) -> frozenset[tuple[int, int]]:
        """The paths (output, driver) with no response."""
        return frozenset(
            (output, driver) for output, driver in np.argwhere((self.low == 0) & (self.high == 0)).tolist()
        )

    @property
    def ranged(self) -> list[tuple[int, int]]:
        """The paths with a sign or a range."""
        stated = np.argwhere(np.isfinite(self.low) | np.isfinite(self.high)).tolist()
        return [(output, driver) for output, driver in stated if (output, driver) not in self.absent]

    def scaled(self, scale: Array) -> Gains:
        """For signals that are divided by `scale`."""
        n_y = len(self.low)
        factor = scale[:-n_y] / scale[-n_y:, None]
        return Gains(self.low * factor, self.high * factor)

    def held(self, theta: Array, reflect: bool = False) -> Array:
        """ARX coefficients (any × outputs × z) with each gain that lies outside moved to its bound, or mirrored.

        Only the drivers' coefficients change, each in proportion to its size.
        """
        n_y, n_drivers = self.low.shape
        leak, gain = steady_state(theta, n_drivers)
        wanted = np.clip(gain, self.low, self.high)
        if reflect:
            wanted = np.clip(2 * wanted - gain, self.low, self.high)
        for output, driver in self.absent:
            wanted[..., output, driver] = gain[..., output, driver]
        missing = leak @ (wanted - gain)
        held = theta.copy()
        for driver in range(n_drivers):
            taps = held[..., 1 + driver :: n_drivers + n_y]
            taps += missing[..., driver, None] * np.abs(taps) / (np.abs(taps).sum(axis=-1, keepdims=True) + 1e-300)
        return held


def checked_gains(given: KnownGains | None, signals: Signals) -> Gains | None:
    """The user's ``{(input, output): (low, high)}``; None if it states nothing."""
    if given is None or (isinstance(given, Mapping) and not given):
        return None
    example = f'such as gains={{("{signals.inputs[0]}", "{signals.outputs[0]}"): (0, None)}}'
    if not isinstance(given, Mapping):
        raise ArgumentError(f"gains must be a dictionary, {example}, not a {type(given).__name__}.")
    drivers, shape = signals.inputs + signals.disturbances, (signals.n_y, signals.n_drivers)
    low, high = np.full(shape, -np.inf), np.full(shape, np.inf)
    for path, bounds in given.items():
        if not (
            isinstance(path, tuple)
            and len(path) == 2
            and isinstance(bounds, tuple | list | np.ndarray)
            and len(bounds) == 2
        ):
            raise ArgumentError(f"gains maps (input, output) to (low, high), {example}. It has {path!r}: {bounds!r}.")
        for name, known, role in (path[0], drivers, "input or disturbance"), (path[1], signals.outputs, "output"):
            if name not in known:
                raise ArgumentError(f"gains names {name!r} in {path!r}, which is no {role}. Choose from {list(known)}.")
        if not all(bound is None or (isinstance(bound, Real) and not np.isnan(bound)) for bound in bounds):
            raise ArgumentError(f"The bounds on the gain {path!r} must be numbers or None, not {bounds!r}.")
        least, greatest = -np.inf if bounds[0] is None else bounds[0], np.inf if bounds[1] is None else bounds[1]
        if least > greatest or least == np.inf or greatest == -np.inf:
            raise ArgumentError(
                f"The gain {path!r} has its low, {least}, above its high, {greatest}. Give (low, high)."
            )
        place = signals.outputs.index(path[1]), drivers.index(path[0])
        low[place], high[place] = least, greatest
    for name, is_unmoved in zip(signals.outputs, ((low == 0) & (high == 0)).all(axis=1), strict=True):
        if is_unmoved:
            raise ArgumentError(f"gains says that nothing moves {name!r}. Leave that output out of the record.")
    return Gains(low, high)


def steady_state(theta: Array, n_drivers: int) -> tuple[Array, Array]:
    """For ARX coefficients (any × outputs × z): the leak L and the gains G of the steady state L y = L G u."""
    n_y = theta.shape[-2]
    sums = np.stack([theta[..., 1 + signal :: n_drivers + n_y].sum(axis=-1) for signal in range(n_drivers + n_y)], -1)
    leak = np.eye(n_y) - sums[..., n_drivers:]
    own_leak = np.einsum("...ii->...i", leak)
    own_leak[...] = np.abs(own_leak) + 1e-12
    return leak, np.linalg.solve(leak, sums[..., :n_drivers])


def _within_range(
    equation: Equation, layout: Layout, gains: Gains, driver: int, others: Array
) -> tuple[Equation, float]:
    """The equation, given the range of its gain from this driver; and by how many standard deviations it missed that.

    `others` are all outputs' gains from the driver. The part of the posterior that is left is again taken as Gaussian.
    """
    from scipy.stats import truncnorm

    source = layout.signal_of(equation.terms.columns)
    output = equation.terms.output - layout.size
    low, high = gains.low[output, driver], gains.high[output, driver]
    is_own = source == layout.n_drivers + output
    push = np.r_[np.eye(layout.n_drivers)[driver], others, 0.0][source] * ~is_own
    leak = 1 - equation.coefficients @ is_own
    sign, leak = (1.0 if leak >= 0 else -1.0), abs(leak) + 1e-12

    # gain = push · θ / leak. Multiplied out, its distance from a fixed value is linear in θ.
    gain = push @ equation.coefficients / leak
    anchor = np.clip(gain, low, high) if np.isfinite(high - low) else low if np.isfinite(low) else high
    # A pole that a zero nearly cancels can make both sides vanish together. Near the estimate, that way out is closed.
    slopes = [(push + near * sign * is_own) @ equation.root / leak for near in (anchor, gain)]
    slope = min(slopes, key=np.linalg.norm) if leak > _SETTLES * np.linalg.norm(is_own @ equation.root) else slopes[0]
    deviation = float(np.linalg.norm(slope)) + 1e-12 * (1 + abs(gain))
    below, above = (low - gain) / deviation, (high - gain) / deviation
    missed = max(below, -above, 0.0)
    if above - below < 1e-3 or missed > 30:
        shift, variance = np.clip(0.0, below, above), 0.0
    else:
        shift, variance = truncnorm.stats(below, above, moments="mv")

    direction = slope / deviation
    along = equation.root @ direction
    root = equation.root - (1 - np.sqrt(np.clip(variance, 0.0, 1.0))) * np.outer(along, direction)
    own = equation.spread.shape[1]
    cut = replace(
        equation, coefficients=equation.coefficients + shift * along, spread=root[:, :own], shared=root[:, own:]
    )
    return cut, missed


def given_gains(
    outputs: Sequence[Plausible], data: Regression, gains: Gains | None
) -> tuple[list[Plausible], list[tuple[int, int]]]:
    """The equations within the stated ranges; and the paths (output, driver) whose range the record contradicts."""
    if gains is None:
        return list(outputs), []
    layout, held, contradicted, limit = data.layout, list(outputs), [], _contradiction_limit(data)
    for output, driver in gains.ranged:
        theta = plain_coefficients([most_probable_of(equations) for equations in held], layout)
        others = steady_state(theta, layout.n_drivers)[1][:, driver]
        cut = [_within_range(equation, layout, gains, driver, others) for _, equation in held[output]]
        log_chances = np.log([probability for probability, _ in held[output]]) - [0.5 * missed**2 for _, missed in cut]
        if sum(chance for (chance, _), (_, missed) in zip(held[output], cut, strict=True) if missed**2 > limit) > 0.5:
            contradicted.append((output, driver))
        probabilities = np.maximum(probabilities_of(log_chances), 1e-100)
        held[output] = [(probability, each) for probability, (each, _) in zip(probabilities, cut, strict=True)]
    return held, contradicted


def paths_that_respond(data: Regression) -> list[tuple[int, int]]:
    """Those (output, driver) that are stated to have no response, against the record."""
    return [
        path for path in sorted(data.layout.absent) if 2 * _lead_with_path(data, *path) > _contradiction_limit(data)
    ]


def _contradiction_limit(data: Regression) -> float:
    return _CONTRADICTION + _PER_SAMPLE * data.count


def _lead_with_path(data: Regression, output: int, driver: int) -> float:
    """By how much the output's best equation scores better if it may use this absent path."""

    def best_score(layout: Layout) -> float:
        changed = data.under(layout)
        return max(each.score for each in [long_arx_equation(changed, output), *low_order_equations(changed, output)])

    with_path = replace(data.layout, absent=data.layout.absent - {(output, driver)})
    return best_score(with_path) - best_score(data.layout)
