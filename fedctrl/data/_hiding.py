"""How a saved summary hides the samples behind it.

Neighbouring windows overlap, so their moments repeat along the diagonals: all but those of a run's first and last
window, which a subtraction therefore lays bare. Two steps prevent that.

1. `taper` fades the windows' weights in and out at each end of a run, so that no single window is an end.
2. `mixed` replaces the windows by random linear combinations of them. Each is still a trajectory of a linear plant, so
   no fit is biased, but their moments now scatter by more than what the taper leaves of any one window.
"""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from math import isqrt

import numpy as np

from fedctrl.base import checks as check
from fedctrl.base.checks import Array
from fedctrl.base.linalg import below_diagonal, triangular
from fedctrl.data._hankel import columns, factor, window_count

WINDOWS_PER_COLUMN = 1.25
"""The fewest that can hide each other. With fewer windows than columns, a factor's rows span just those windows."""
_MOST_MIXTURES = 32.0  # for each window. So many keep 97 % of what the windows tell of the plant.


def taper(count: int, length: int) -> Array:
    """The weights of a run's `count` windows: a raised cosine over `length` of them at each end, and 1 between."""
    from_the_start = np.arange(1, count + 1)
    from_an_end = np.minimum(from_the_start, from_the_start[::-1])
    return np.sin(np.pi / 2 * np.minimum(from_an_end / (length + 1), 1.0)) ** 2


def can_hide(R: Array) -> bool:
    """Whether the windows behind this factor are enough to hide each other."""
    return bool(window_count(R) >= WINDOWS_PER_COLUMN * len(R))


def mixed(R: Array, among: float | None = None) -> Array:
    """The factor of random mixtures of the windows behind R. Its count is what they are worth, in windows.

    Few windows stand out more, and get fewer mixtures. Where R is one part of a record, `among` counts the windows of
    all parts. The factor of m standard normal rows is drawn directly, by Bartlett's decomposition.
    """
    count, size = float(window_count(R)), len(R)
    mixtures = count * min((among or count) / size, _MOST_MIXTURES)

    # The seed is as secret as the record. Saving again draws the same noise, which therefore cannot be averaged away.
    rng = np.random.default_rng(int.from_bytes(hashlib.sha256(R.tobytes()).digest(), "big"))
    mixing = np.triu(rng.standard_normal((size, size)), 1)
    np.fill_diagonal(mixing, np.sqrt(rng.chisquare(mixtures - np.arange(size))))

    worth = count * mixtures / (count + mixtures)  # the variances of sampling and of mixing add up
    return np.sqrt(worth / (count * mixtures)) * mixing @ R


@dataclass(frozen=True, eq=False)
class Factors:
    """A summary's two factors. Only the upper triangles are kept, which halves a file and the memory of a fleet."""

    packed_step: Array
    packed_window: Array

    @classmethod
    def of(cls, step: Array, window: Array) -> Factors:
        return cls(_pack(step), _pack(window))

    @classmethod
    def sum(cls, parts: Sequence[Factors]) -> Factors:
        steps, windows = [part.step for part in parts], [part.window for part in parts]
        return cls.of(triangular(np.vstack(steps)), triangular(np.vstack(windows)))

    @property
    def step(self) -> Array:
        return _unpack(self.packed_step)

    @property
    def window(self) -> Array:
        return _unpack(self.packed_window)

    def faded(self, step_weight: float, window_weight: float) -> Factors:
        return Factors(np.sqrt(step_weight) * self.packed_step, np.sqrt(window_weight) * self.packed_window)

    def cut(self, depths: tuple[int, int], order: list[int] | None, width: int) -> Factors:
        """For windows of these depths, with the signals in this order."""
        kept = [np.r_[0, 1 + columns(range(depth), order or range(width), width)] for depth in depths]
        return Factors.of(triangular(self.step[:, kept[0]]), triangular(self.window[:, kept[1]]))


@dataclass(frozen=True, eq=False)
class Disguise:
    """What stands for a summary in a file.

    Two versions of a summary differ by what was added between them, so each addition is hidden on its own.
    """

    shown: Factors
    waiting: Factors | None
    """The tapered windows of additions that are as yet too few to hide. While there are any, nothing is saved."""
    hides_ends: bool
    """False if `shown` holds any exact factors."""

    def extended(self, runs: Sequence[Array], depths: tuple[int, int], forgetting: float = 1.0) -> Disguise:
        counts = [[max(len(run) - depth + 1, 0) for run in runs] for depth in depths]
        weights = [np.concatenate([taper(count, depths[1]) for count in of_runs]) for of_runs in counts]
        earlier = (self.waiting.step, self.waiting.window) if self.waiting else (None, None)
        step, window = (factor(runs, depths[i], earlier[i], forgetting, weights[i]) for i in (0, 1))

        shown = self.shown.faded(*(forgetting ** sum(of_runs) for of_runs in counts))
        return Disguise(shown, None, self.hides_ends)._with(Factors.of(step, window))

    def _with(self, tapered: Factors) -> Disguise:
        step, window = tapered.step, tapered.window
        if not (can_hide(step) and can_hide(window)):
            return Disguise(self.shown, tapered, self.hides_ends)
        return Disguise(Factors.sum([self.shown, Factors.of(mixed(step), mixed(window))]), None, self.hides_ends)

    def plus(self, other: Disguise) -> Disguise:
        waiting = [part.waiting for part in (self, other) if part.waiting]
        shown = Factors.sum([self.shown, other.shown])
        both = Disguise(shown, None, self.hides_ends and other.hides_ends)
        return both._with(Factors.sum(waiting)) if waiting else both

    def cut(self, depths: tuple[int, int], order: list[int] | None, width: int) -> Disguise:
        waiting = self.waiting and self.waiting.cut(depths, order, width)
        return Disguise(self.shown.cut(depths, order, width), waiting, self.hides_ends)


def _pack(R: Array) -> Array:
    return check.frozen(R[~below_diagonal(len(R))])


def _unpack(packed: Array) -> Array:
    n = isqrt(2 * len(packed))
    R = np.zeros((n, n))
    R[~below_diagonal(n)] = packed
    return R
