"""The data of a fit as a regression, and the noise that its columns are whitened for.

The columns are those of a step window, [1, t_ini past samples oldest first, this sample], in scaled signals. They come
from samples, or from a summary's windows. An output's equation is A(q) y = B(q) u + v, and v has three sources:

    v = A(q) · sensor noise  +  process noise  +  a load that wanders slowly

Least squares assumes that v is white, which holds for process noise alone. With the other two it is biased, and
feedback makes that worse. Whitened by a causal filter, v becomes the innovations, which no controller can foresee.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from fedctrl.base.checks import Array
from fedctrl.base.linalg import triangular
from fedctrl.data import windows

LOAD_POLE = 0.98
"""The load follows load_t = LOAD_POLE · load_(t−1) + white noise, and so wanders over about 50 samples."""

_LONGEST_FILTER = 60  # taps
_MOST_VALUES = 4_000_000  # in a selection of windows
_FEW_SAMPLES = 4  # per coefficient
_BARE_LAGS = 3  # of the model whose coefficients are counted
_FEW_MOVES = 4
_FITTED = 100_000  # samples
_MOST_FITTED_VALUES = 6_000_000  # samples × regressors of the long ARX equation
_BLOCK = 500  # samples


@dataclass(frozen=True, eq=False)
class Noise:
    """The three variances, up to a common factor, and the polynomial A through which the sensor's noise passes."""

    denominator: Array
    """[1, a_1, a_2, …], the coefficients of A."""
    sensor: float = 0.0
    process: float = 1.0
    load: float = 0.0
    """Of the white noise that drives the load."""

    def autocovariance(self, lags: int) -> Array:
        """Of v, at the lags 0 … lags − 1."""
        covariance = self.load / (1 - LOAD_POLE**2) * LOAD_POLE ** np.arange(lags)
        covariance[0] += self.process
        of_sensor = self.sensor * _autocorrelation(self.denominator)[:lags]
        covariance[: len(of_sensor)] += of_sensor
        return covariance

    def differenced_autocovariance(self) -> tuple[Array, Array]:
        """For w_0 = v_0 and w_t = v_t − LOAD_POLE · v_(t−1): the covariances of w_0, and of any later w, with itself
        and those that follow. They are zero beyond the lags returned."""
        without_load = np.zeros(len(self.denominator) + 2)
        without_load[:-2] = self.sensor * _autocorrelation(self.denominator)
        without_load[0] += self.process
        with_first = without_load.copy()
        with_first[1:] -= LOAD_POLE * without_load[:-1]
        with_later = with_first[:-1] - LOAD_POLE * with_first[1:]
        with_later[0] += self.load - LOAD_POLE * without_load[1] + 1e-12 * without_load[0]
        with_first[0] += self.load / (1 - LOAD_POLE**2)
        return with_first[:-1], with_later

    def spectrum(self, frequencies: Array) -> Array:
        """Of v, at frequencies in radians per sample."""
        delay = np.exp(-1j * frequencies)
        of_sensor = self.sensor * np.abs(np.polyval(self.denominator[::-1], delay)) ** 2
        return of_sensor + self.process + self.load / np.abs(1 - LOAD_POLE * delay) ** 2

    def whitening_filter(self, length: int) -> tuple[Array, float]:
        """The taps [1, f_1, …] that leave the least of v, and the variance that they leave (Yule–Walker)."""
        lag = np.arange(length)
        covariance = self.autocovariance(length)[np.abs(lag[:, None] - lag)]
        taps = np.linalg.solve(covariance, np.eye(length)[0])
        return taps / taps[0], float(1 / taps[0])


def _autocorrelation(taps: Array) -> Array:
    return np.correlate(taps, taps, "full")[len(taps) - 1 :]


@dataclass(frozen=True)
class Layout:
    """Where each signal, at each lag, lies among the columns."""

    n_drivers: int
    n_y: int
    t_ini: int
    affine: bool
    feedthrough: bool
    absent: frozenset[tuple[int, int]] = frozenset()
    """The paths (output, driver) that are known to have no response."""
    uncoupled: frozenset[int] = frozenset()
    """The outputs that no other output may drive. Those with an absent path are such, lest it lead through another."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "uncoupled", self.uncoupled | {output for output, _ in self.absent})

    @property
    def width(self) -> int:
        return self.n_drivers + self.n_y

    @property
    def size(self) -> int:
        """The length of z: all columns but this sample's outputs."""
        return 1 + self.t_ini * self.width + self.n_drivers

    @property
    def first_lag(self) -> int:
        """The earliest lag at which a driver may act."""
        return 0 if self.feedthrough else 1

    @property
    def regressors(self) -> Array:
        """The columns that an equation may use."""
        return np.arange(0 if self.affine else 1, self.size - (0 if self.feedthrough else self.n_drivers))

    def drivers_of(self, output: int) -> list[int]:
        """Those that may act on this output."""
        return [driver for driver in range(self.n_drivers) if (output, driver) not in self.absent]

    def regressors_of(self, output: int) -> Array:
        """The columns that this output's equation may use."""
        if output not in self.uncoupled:
            return self.regressors
        allowed = [-1, *self.drivers_of(output), self.n_drivers + output]
        return self.regressors[np.isin(self.signal_of(self.regressors), allowed)]

    def column(self, signal: int | Array, lag: int | Array) -> Array:
        return np.asarray(1 + (self.t_ini - lag) * self.width + signal)

    def signal_of(self, columns: Array) -> Array:
        """The signal in each column; −1 for the constant."""
        return np.where(columns > 0, (columns - 1) % self.width, -1)

    def lag_of(self, columns: Array) -> Array:
        """The lag of each column; 0 for the constant."""
        return np.where(columns > 0, self.t_ini - (columns - 1) // self.width, 0)


class Regression(ABC):
    layout: Layout
    count: float
    """How many samples it stands for."""

    @abstractmethod
    def select(self, columns: Array) -> Array:
        """These columns, ready for `whiten`. The last axis counts them, and they may be combined linearly along it."""

    @abstractmethod
    def whiten(self, selected: Array, noise: Noise) -> tuple[Array, float]:
        """Rows × columns in which this noise is white, with unit variance; and the mean log of the divisor used."""

    def under(self, layout: Layout) -> Regression:
        """The same data, for equations with other terms."""
        changed = copy(self)
        changed.layout = layout
        return changed

    @cached_property
    def plain_rows(self) -> Array:
        """A triangular factor of all columns as they are, which is what least squares needs."""
        every_column = self.select(np.arange(self.layout.size + self.layout.n_y))
        rows, log_divisor = self.whiten(every_column, Noise(np.ones(1)))
        return triangular(rows) * np.exp(log_divisor)


class SampleRegression(Regression):
    """From the samples themselves. The whitening is exact, from the start of each run on.

    Each row but a run's first has LOAD_POLE times the row before taken off. That cancels the load's long memory, so the
    errors' covariance matrix is banded. Its Cholesky factor is the causal whitening filter.
    """

    def __init__(self, layout: Layout, runs: Sequence[Array], weights: Sequence[Array] | None = None) -> None:
        """`weights` has a weight for each sample of each run, to forget by."""
        self.layout = layout
        usable = [i for i, run in enumerate(runs) if len(run) > layout.t_ini]  # a run's first samples are only history
        self._windows = [windows(runs[i], layout.t_ini + 1) for i in usable]
        lengths = np.array([len(rows) for rows in self._windows], int)
        self._run_ends = np.cumsum(lengths)
        self._run_starts = self._run_ends - lengths
        self._rows = int(lengths.sum())
        self._weights = np.ones(self._rows)
        if weights is not None and usable:
            self._weights = np.concatenate([weights[i][layout.t_ini :] for i in usable])
        self._root_weights = np.sqrt(self._weights)[:, None]
        self.count = float(self._weights.sum())

    def reweighted(self, factors: Array) -> SampleRegression:
        """With each row's weight multiplied by its factor."""
        changed = copy(self)
        vars(changed).pop("plain_rows", None)
        changed._weights = self._weights * factors
        changed._root_weights, changed.count = np.sqrt(changed._weights)[:, None], float(changed._weights.sum())
        return changed

    def select(self, columns: Array) -> Array:
        selected = np.empty((self._rows, len(columns)), order="F")
        for rows, start in zip(self._windows, self._run_starts, strict=True):
            of_run = selected[start : start + len(rows)]
            of_run[:] = rows[:, columns - 1]
            of_run[:, columns == 0] = 1.0
            of_run[1:] -= LOAD_POLE * of_run[:-1]
        return selected

    def whiten(self, selected: Array, noise: Noise) -> tuple[Array, float]:
        of_first_row, of_later_rows = noise.differenced_autocovariance()
        band = np.empty((len(of_later_rows), self._rows), order="F")
        band[:] = of_later_rows[:, None]
        band[:, self._run_starts] = of_first_row[:, None]
        if len(self._run_ends) > 1:  # the noise of one run is independent of the next one's
            for lag in range(1, len(band)):
                band[lag:, np.maximum(self._run_ends - lag, 0)] = 0.0
        cholesky = lapack.dpbtrf(band, lower=1, overwrite_ab=1)[0]
        whitened = lapack.dtbtrs(cholesky, selected, uplo="L")[0]
        return whitened * self._root_weights, float(self._weights @ np.log(np.abs(cholesky[0]))) / self.count


class WindowRegression(Regression):
    """From a factor of longer windows, such as a summary's. The whitening filter is as long as they allow."""

    def __init__(self, layout: Layout, factor: Array, count: float) -> None:
        self.layout, self.count = layout, count
        self._factor = factor
        self._depth = (factor.shape[-1] - 1) // layout.width

    def select(self, columns: Array) -> Array:
        """Rows × shifts × columns: each column at the windows' end, one sample earlier, and so on."""
        layout = self.layout
        room = self._depth - layout.lag_of(columns).max()
        affordable = 1 + _MOST_VALUES // (len(self._factor) * len(columns))
        shifts = np.arange(min(room, affordable, _LONGEST_FILTER))
        at_the_end = columns + (self._depth - layout.t_ini - 1) * layout.width
        return self._factor[:, np.where(columns > 0, at_the_end - layout.width * shifts[:, None], 0)]

    def whiten(self, selected: Array, noise: Noise) -> tuple[Array, float]:
        taps, variance = noise.whitening_filter(selected.shape[1])
        return taps / np.sqrt(variance) @ selected, 0.5 * float(np.log(variance))


def is_thin(layout: Layout, runs: Sequence[Array]) -> bool:
    """Whether some driver made only a few moves, in a record too short to tell one order from another."""
    rows = sum(max(len(run) - layout.t_ini, 0) for run in runs)
    coefficients = min(_BARE_LAGS, layout.t_ini) * layout.width
    return rows < _FEW_SAMPLES * coefficients and moves_of(layout, runs).min() < _FEW_MOVES


def moves_of(layout: Layout, runs: Sequence[Array]) -> Array:
    """How many full steps each driver's changes add up to. A full step is two standard deviations.

    It is inf for one that stood still: that is no thin evidence, but none.
    """
    changes = np.vstack([np.diff(run[:, : layout.n_drivers], axis=0) for run in runs])
    return np.where(changes.any(axis=0), np.sum(changes**2, axis=0) / 4, np.inf)


def most_exciting(
    layout: Layout, runs: Sequence[Array], weights: Sequence[Array] | None = None, most: int | None = None
) -> SampleRegression:
    """All samples if there are at most `most`. Else about that many, in the blocks where the drivers vary most."""
    if most is None:
        most = max(min(_FITTED, _MOST_FITTED_VALUES // layout.size), 4 * layout.size)
    if weights is None:
        weights = [np.ones(len(run)) for run in runs]
    if sum(map(len, runs)) <= most:
        return SampleRegression(layout, runs, weights)

    length = max(_BLOCK, 4 * layout.t_ini)
    blocks = [(i, start) for i, run in enumerate(runs) for start in range(0, len(run), length)]
    sizes, variations = np.zeros(len(blocks)), np.zeros((len(blocks), layout.n_drivers))
    for k, (i, start) in enumerate(blocks):
        drivers = runs[i][start : start + length, : layout.n_drivers]
        sizes[k] = max(len(drivers) - layout.t_ini - 1, 0)
        variations[k] = drivers.var(axis=0) * sizes[k] * weights[i][start]
    # Each driver's best blocks come first, so that one that seldom moves is not crowded out.
    rank = np.argsort(np.argsort(-variations, axis=0, kind="stable"), axis=0).min(axis=1)
    order = np.argsort(rank, kind="stable")
    kept = np.sort(order[: np.searchsorted(np.cumsum(sizes[order]), most) + 1])

    stretches: list[list[int]] = []  # [run, start, stop], with neighbouring blocks joined again
    for i, start in (blocks[k] for k in kept):
        if stretches and stretches[-1][::2] == [i, start]:
            stretches[-1][2] += length
        else:
            stretches.append([i, start, start + length])
    return SampleRegression(layout, [runs[i][a:b] for i, a, b in stretches], [weights[i][a:b] for i, a, b in stretches])
