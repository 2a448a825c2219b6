"""What is found out about each unit of a fleet, once, whichever of them is the target. Signals are scaled."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from fedctrl.base.checks import Array
from fedctrl.base.linalg import gram
from fedctrl.base.parallel import batches
from fedctrl.data import Dataset, Summary, factor, runs_of, step_factor, window_count, window_factor, window_mean
from fedctrl.identification import Layout, roll_out
from fedctrl.prediction import (
    Assumptions,
    Examined,
    has_direct_term,
    inputs_without_excitation,
    shows_operating_point,
    spreads,
)

BATCH_VALUES = 100_000
"""Of the units that are worked on together, so that their arrays stay in the processor's cache."""

_LARGE, _AWAY = 1_000, 0.3  # units; and standard deviations
_VOTERS, _SAMPLED = 15, 32  # units: on a direct term; and on whether runs are long
_EXACT = 1e-8  # the variance of a record without noise
_BY_CHANCE = 1e-4


class Survey:
    """The units' common scale and terms, and each one's windows and ARX model.

    With a `lead`, which is then unit 0, these are chosen to suit that target. Without, they suit the fleet at large.
    """

    def __init__(
        self,
        units: Sequence[Dataset | Summary],
        t_ini: int,
        horizon: int,
        stated: Assumptions,
        lead: Examined | None = None,
    ) -> None:
        self.units, self.signals, self.lead = list(units), units[0].signals, lead
        self.t_ini, self.horizon = t_ini, horizon
        steps = self.by_parts(lambda part: np.array([self._step_factor(unit) for unit in self.units[part]]))
        self.rows = window_count(steps)
        """How many windows of t_ini + 1 samples each unit has."""
        self._spreads = spreads(steps, self.signals.width)
        self.moved = self._spreads[:, : self.signals.n_drivers] > 0
        """units × drivers."""
        spread = np.median(self._spreads, axis=0)
        self.scale = lead.scale(spread) if lead else np.where(spread > 0, spread, 1.0)
        steps /= np.r_[1.0, np.tile(self.scale, t_ini + 1)]
        self.steps = steps
        """The step factors, scaled but not centred."""
        self.centred = self._operating_points(stated.affine)
        """Which units have an operating point."""
        feedthrough = self._has_direct_term if stated.feedthrough is None else stated.feedthrough
        self.layout = stated.layout(self.signals, t_ini, False, feedthrough)
        """It has no constant, since each unit has its own operating point."""

    def summary(self, unit: int) -> Summary:
        record = self.units[unit]
        return record if isinstance(record, Summary) else record.summarize(self.t_ini, self.horizon)

    def by_parts(self, function: Callable[[slice], Array]) -> Array:
        """`function` of the units, a slice at a time, so that its temporary arrays stay in the processor's cache."""
        size = 1 + BATCH_VALUES // ((self.t_ini + 1) * self.signals.width) ** 2
        first = function(slice(size))
        result = np.empty((len(self.units), *first.shape[1:]), first.dtype)
        result[:size] = first
        for start in range(size, len(self.units), size):
            result[start : start + size] = function(slice(start, start + size))
        return result

    @cached_property
    def is_flat(self) -> Array:
        """Which logs were taken under feedback at one set point, and so show nothing of the plant."""
        if self._has_direct_term:
            return np.zeros(len(self.units), bool)
        idle_inputs = self.by_parts(lambda part: inputs_without_excitation(self.steps[part], self.signals))
        return np.asarray(idle_inputs.all(axis=1))

    @cached_property
    def liveliness(self) -> Array:
        """How much each unit's signals vary. It puts the units in an order that is not the one that they came in."""
        return np.sum(self.steps[:, 1:, -self.signals.width :] ** 2, axis=(1, 2))

    def spread_over(self, eligible: Array, most: int) -> Array:
        """Up to `most` of the eligible units, from the quietest to the liveliest."""
        units = np.flatnonzero(eligible)
        units = units[np.argsort(self.liveliness[units], kind="stable")]
        return units if len(units) <= most else units[np.linspace(0, len(units) - 1, most).round().astype(int)]

    def arx_moments(self, units: Array | slice) -> Array:
        """The Gram matrices of [ARX regressors, outputs]."""
        steps = self._about_operating_points(units, self.steps[units].copy())
        return gram(steps[..., np.r_[self.layout.regressors, -self.signals.n_y : 0]])

    @cached_property
    def has_long_windows(self) -> bool:
        """Longer windows let the noise be whitened, but very short runs have few or none of them."""
        some = self.spread_over(self.rows > 0, _SAMPLED)
        return bool(sum(window_count(window_factor(self.summary(unit))) for unit in some) > 0.4 * self.rows[some].sum())

    def windows(self, units: Array, long: bool = True) -> tuple[Array, Array]:
        """Those units' factors of the longest windows that serve, scaled and centred; and how many windows each has."""
        if long and self.has_long_windows:
            windows = np.array([window_factor(self.summary(unit)) for unit in units])
            windows /= np.r_[1.0, np.tile(self.scale, self.t_ini + self.horizon)]
        else:
            windows = self.steps[units]
        counts = window_count(windows)
        return self._about_operating_points(units, windows), counts

    def _about_operating_points(self, units: Array | slice, scaled_factors: Array) -> Array:
        """Those units' factors, with the row that holds the mean cleared for each unit that has an operating point."""
        scaled_factors[self.centred[units], 0] = 0.0
        return scaled_factors

    def _step_factor(self, unit: Dataset | Summary) -> Array:
        return step_factor(unit) if isinstance(unit, Summary) else factor(runs_of(unit), self.t_ini + 1)

    def _operating_points(self, affine: bool | None) -> Array:
        everyone = np.ones(len(self.units), bool)
        if affine is not None:
            return everyone & affine
        # A large fleet is tested only where a mean lies well away from 0.
        means, spread = window_mean(self.steps)[:, -self.signals.width :], self._spreads / self.scale
        tested, shown = np.asarray((np.abs(means) >= _AWAY * spread).any(axis=1)), ~everyone
        tested[: 1 if len(self.units) > _LARGE else None] = True
        for part in batches(np.flatnonzero(tested).tolist(), 128):
            shown[part] = shows_operating_point(self.steps[part], self.signals)
        # A few rows cannot show what most of the fleet plainly has.
        too_short = self.rows < self.steps.shape[-1] + 5
        if self.lead:
            return everyone if shown[0] or (too_short[0] and shown.mean() > 0.5) else shown
        return everyone if shown.mean() > 0.5 else shown

    @cached_property
    def _has_direct_term(self) -> bool:
        """If the target shows one, or most of the fleet does."""
        if self.lead and self.lead.has_direct_term:
            return True
        voters = self.spread_over(self.rows > 0, _VOTERS)
        votes = [has_direct_term(self.steps[unit], self.signals) for unit in voters]
        return sum(votes) > len(votes) / 2


# --- The units' ARX models, by least squares


def arx_slopes(moments: Array, rows: Array, n_y: int) -> Array:
    """units × regressors × outputs, from the Gram matrices of [regressors, outputs].

    What a unit's record leaves open, the fleet's mean fills in.
    """
    k = moments.shape[-1] - n_y
    size = np.maximum(np.einsum("uii->u", moments[:, :k, :k]), 1e-300)
    typical_row = np.tensordot(1 / size, moments, 1)[:k] / len(moments) * np.median(size / np.maximum(rows, 1))
    slopes = np.empty((len(moments), k, n_y))
    for units in batches(range(len(moments)), 1 + BATCH_VALUES // k**2):
        known = moments[units, :k] + 1e-3 * typical_row
        known[:, range(k), range(k)] += 1e-13 * (1 + size[units, None])
        slopes[units] = np.linalg.solve(known[..., :k], known[..., k:])
    return slopes


def residual_squares(moments: Array, slopes: Array) -> Array:
    """‖Y − Z θ‖² per output, from the Gram matrix of [Z, Y]. Either may be a stack."""
    k = slopes.shape[-2]
    total = np.einsum("...ii->...i", moments[..., k:, k:])
    squares = total + np.sum(slopes * (moments[..., :k, :k] @ slopes - 2 * moments[..., :k, k:]), axis=-2)
    return np.maximum(squares, 1e-13 * total + 1e-20)  # below this is rounding


def have_the_same_noise(moments: Array, slopes: Array, rows: Array) -> Array:
    """units × units: whether two fits agree far better than independent noise allows, as those of overlapping cuts do.

    This needs no samples, so it finds such cuts among summaries too.
    """
    from scipy.sparse.csgraph import connected_components
    from scipy.special import chdtri

    terms, n_y = slopes.shape[1:]
    squares = np.array([residual_squares(record, slopes) for record in moments])  # records × fits × outputs
    own = np.einsum("iio->io", squares)
    variance = own / np.maximum(rows - terms, 1)[:, None]
    by_chance = 1 + rows[:, None] / np.maximum(rows, 1)
    distance = np.sum((squares - own[:, None]) / variance[:, None], axis=2) / by_chance
    is_noisy = (rows > 2 * terms) & (variance.min(axis=1) > _EXACT)
    is_close = (distance < min(chdtri(terms * n_y, 1 - _BY_CHANCE), terms * n_y / 4)) & is_noisy[:, None]
    log = connected_components(is_close & is_close.T)[1]
    return np.asarray(log[:, None] == log)


def prediction_distances(windows: Array, slopes: Array, layout: Layout, output_scale: Array) -> Array:
    """For each unit's slopes, the 2-norm of the error that they make of these windows (rows), in the outputs' units."""
    measured = windows.T.reshape(-1, layout.width, len(windows))
    t_ini, n_y = layout.t_ini, layout.n_y
    distances = np.zeros(len(slopes))
    for units in batches(range(len(slopes)), 1 + BATCH_VALUES // (len(measured) * layout.size * len(windows))):
        theta = np.zeros((len(units), n_y, layout.size))
        theta[..., layout.regressors] = slopes[units].transpose(0, 2, 1)
        predicted = np.tile(measured, (len(units), 1, 1, 1))
        with np.errstate(over="ignore", invalid="ignore"):
            roll_out(theta, np.zeros(len(windows)), predicted, t_ini, t_ini)
            error = (predicted - measured)[:, t_ini:, -n_y:] * output_scale[:, None]
        error = error.reshape(len(units), -1, len(windows))
        finite = np.isfinite(error).all(axis=(1, 2))
        error[~finite] = 0.0
        distances[units] = np.where(finite, np.linalg.norm(error, 2, axis=(1, 2)), np.finfo(float).max)
    return distances
