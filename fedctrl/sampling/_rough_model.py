"""A rough, quick model of each output: enough to tell how fast a plant is, and when it was not itself.

It is fitted by least squares to means over `stride` rows, so that its few lags span the dynamics at any logging rate:

    y_t = constant + a · (past of y) + b · (past of the inputs and disturbances) + error
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from statistics import median_high, median_low
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from fedctrl.base.checks import Array
from fedctrl.base.linalg import gram, standard_deviations
from fedctrl.base.signals import Signals

LAGS = 6
_SURELY = 4.75
"""Standard deviations. A test then finds an effect where there is none once in a million times."""
_MOST_WINDOWS = 8_000
_RESOLVED = 1.5, 24
"""A rise of so many strides is one that the lags show."""
_SLOWEST_RISE, _QUICKEST_RISE = 10, 5
"""The least samples that the rise of the slowest loop, and that of the quickest, should take."""
_FACTORS = np.outer(10 ** np.arange(6), [1, 1.2, 1.5, 2, 3, 4, 5, 6]).ravel().round(6)


@dataclass(frozen=True)
class Samples:
    """Evenly spaced rows of (inputs, disturbances, outputs), of which some may be unusable."""

    values: Array
    usable: Array
    n_u: int
    n_drivers: int
    sums: Array
    """Signals × rows: running sums of the standardised values, which give the means over any stride at once."""

    @classmethod
    def of(cls, values: Array, usable: Array, n_u: int, n_drivers: int) -> "Samples":
        sums = np.zeros((values.shape[1], len(values) + 1))
        some = values[np.flatnonzero(usable)[:: 1 + len(values) // _MOST_WINDOWS]]
        for total, signal, own in zip(sums, values.T, some.T if len(some) else (), strict=False):
            np.subtract(signal, own.mean(), out=total[1:], where=usable)
            total /= standard_deviations(own[:, None])[0] or abs(total).max() or 1.0
        return cls(values, usable, n_u, n_drivers, sums.cumsum(axis=1, out=sums))

    @classmethod
    def of_runs(cls, runs: list[Array], n_u: int, n_drivers: int) -> "Samples":
        """The runs stacked. The first row of each later one is given up, to keep them apart."""
        usable = np.ones(sum(map(len, runs)), bool)
        usable[np.cumsum([len(run) for run in runs[:-1]], dtype=int)] = False
        return cls.of(np.concatenate(runs), usable, n_u, n_drivers)

    def within(self, rows: Array) -> "Samples":
        return replace(self, usable=self.usable & rows)

    def first(self, count: int) -> "Samples":
        """The rows from the first usable one on, until `count` are usable."""
        rows = np.flatnonzero(self.usable)[:count]
        start, stop = (rows[0], rows[-1] + 1) if len(rows) else (0, len(self.usable))
        return Samples(
            self.values[start:stop], self.usable[start:stop], self.n_u, self.n_drivers, self.sums[:, start : stop + 1]
        )

    @property
    def outputs(self) -> range:
        return range(self.n_drivers, self.values.shape[1])

    @property
    def least_windows(self) -> int:
        """What a fit needs."""
        return 3 * LAGS * (self.n_drivers + 1)


class Lagged(NamedTuple):
    """One output on a constant, its own past, and the past of each driver in turn. The oldest lag comes first."""

    regressors: Array
    output: Array
    of_inputs: slice
    """The regressors that are past inputs."""

    def take(self, windows: Array | slice) -> "Lagged":
        return Lagged(self.regressors[windows], self.output[windows], self.of_inputs)

    def without_inputs(self) -> "Lagged":
        return Lagged(np.delete(self.regressors, self.of_inputs, axis=1), self.output, slice(0))


@dataclass(frozen=True)
class Windows:
    """Stretches of LAGS + 1 means over `stride` rows, all of them usable."""

    samples: Samples
    stride: int
    at_instants: bool
    """Whether the outputs are those of each stride's first row, which its inputs have not moved yet."""
    ends: Array
    """The stride with which each window ends."""

    @classmethod
    def of(cls, samples: Samples, stride: int, at_instants: bool = False) -> "Windows":
        every = cls(samples, stride, at_instants, np.arange(LAGS, len(samples.usable) // stride))
        return every.take(every.within(samples.usable))

    def take(self, chosen: Array | slice) -> "Windows":
        return replace(self, ends=self.ends[chosen])

    def thinned(self) -> "Windows":
        """No more than a rough model needs, spread over the log."""
        return self.take(slice(None, None, 1 + len(self.ends) // _MOST_WINDOWS))

    def within(self, rows: Array) -> Array:
        """Which windows lie wholly in these rows."""
        if rows.all():
            return np.ones(len(self.ends), bool)
        lacking = np.r_[0, np.cumsum(~rows, dtype=np.int32)][:: self.stride]
        return lacking[self.ends + 1] == lacking[self.ends - LAGS]

    @cached_property
    def means(self) -> Array:
        """Windows × signals × lags. The oldest comes first."""
        edges = self.stride * (self.ends + np.arange(-LAGS, 2)[:, None])
        means = np.empty((len(self.samples.sums), LAGS + 1, len(self.ends)))  # Sums over windows are quickest so.
        for signal, sums in enumerate(self.samples.sums):
            at_edges = sums.take(edges)
            if self.at_instants and signal >= self.samples.n_drivers:
                means[signal] = sums.take(edges[:-1] + 1) - at_edges[:-1]
            else:
                means[signal] = (at_edges[1:] - at_edges[:-1]) / self.stride
        return means.transpose(2, 0, 1)

    def regressions(self) -> Iterator[Lagged]:
        """That of each output."""
        drivers = self.means[:, : self.samples.n_drivers, :-1].reshape(len(self.ends), self.samples.n_drivers * LAGS)
        of_inputs = slice(1 + LAGS, 1 + LAGS + self.samples.n_u * LAGS)
        for output in self.samples.outputs:
            regressors = np.vstack([np.ones(len(drivers)), self.means[:, output, :-1].T, drivers.T]).T
            yield Lagged(regressors, self.means[:, output, -1], of_inputs)


class RoughFit:
    """A regression, solved."""

    def __init__(self, regression: Lagged) -> None:
        self.regression = regression
        regressors, output, _ = regression
        self.information = gram(regressors) + 1e-9 * np.eye(regressors.shape[1])
        self.moments = output @ regressors
        self.coefficients = lapack.dgesv(self.information, self.moments)[2]
        self.freedom = max(len(output) - regressors.shape[1], 1)
        errors = self.errors(regression)
        self.squares = float(errors @ errors)

    @cached_property
    def variance(self) -> float:
        """That of the errors. Without noise, a hundredth of the output's spread is still no error worth the name."""
        deviations = self.regression.output - self.regression.output.mean()
        return self.squares / self.freedom + 1e-4 * (deviations @ deviations) / len(deviations) + 1e-12

    @cached_property
    def covariance(self) -> Array:
        """That of the coefficients, over the errors' variance."""
        return np.linalg.inv(self.information)

    def errors(self, regression: Lagged) -> Array:
        return regression.output - regression.regressors @ self.coefficients

    def surprises(self, regression: Lagged) -> Array:
        """Squared errors, as multiples of what is expected of them. More is expected far from the fitted windows."""
        leverage = np.sum((regression.regressors @ self.covariance) * regression.regressors, axis=1)
        return self.errors(regression) ** 2 / (self.variance * (1 + np.maximum(leverage, 0)))

    def is_biased(self, regression: Lagged) -> bool:
        """Whether the mean error of these windows is too large to be chance."""
        middle = regression.regressors.mean(axis=0)
        variance = self.variance * (1 / len(regression.output) + middle @ self.covariance @ middle)
        return bool(self.errors(regression).mean() ** 2 > 25 * variance)

    @cached_property
    def inputs_act(self) -> bool:
        """Whether the inputs help to predict the output."""
        return self.needs(self.regression.of_inputs)

    def squares_without(self, regressors: slice) -> float:
        """The sum of squared errors of a fit that lacks these."""
        kept, rival = np.ones(len(self.moments), bool), np.zeros(len(self.moments))
        kept[regressors] = False
        rival[kept] = lapack.dgesv(self.information[kept][:, kept], self.moments[kept])[2]
        errors = self.regression.output - self.regression.regressors @ rival
        return float(errors @ errors)

    def needs(self, regressors: slice) -> bool:
        """Whether it explains more than it would without these regressors, beyond chance: an F test.

        The cube root of F is nearly normal, which spares every reader of a log the import of scipy.special.
        """
        terms = len(self.moments[regressors])
        ratio = np.cbrt(
            (self.squares_without(regressors) - self.squares) / terms / ((self.squares + 1e-6) / self.freedom)
        )
        above, below = 2 / (9 * terms), 2 / (9 * self.freedom)
        return bool((1 - below) * ratio - (1 - above) > _SURELY * np.sqrt(above + below * ratio**2))

    def step_responses(self, steps: int, by_lag: Array | None = None) -> Array:
        """steps × inputs: the output after a step of each input, or of inputs with these coefficients `by_lag`."""
        by_lag = self.coefficients[self.regression.of_inputs].reshape(-1, LAGS) if by_lag is None else by_lag
        forcing = (np.arange(steps)[:, None] >= np.arange(LAGS, 0, -1)) @ by_lag.T
        # The recursion y_t − a · (past of y) = forcing_t is a banded, triangular system.
        band = np.tile(np.append(1, -self.coefficients[LAGS:0:-1]), (steps, 1))
        return lapack.dtbtrs(band.T, forcing, uplo="L")[0]

    def share_of(self, responses: Array) -> tuple[float, float]:
        """Its step responses as a share of these, and the standard error of that."""
        inputs = self.regression.of_inputs
        weights = (responses.T @ self.step_responses(len(responses), np.eye(LAGS))).ravel() / np.sum(responses**2)
        spread = abs(weights @ self.covariance[inputs, inputs] @ weights)
        return weights @ self.coefficients[inputs], np.sqrt(self.variance * spread)


def suitable_dt(runs: list[Array], signals: Signals, of_peers: Sequence[list[Array]] = ()) -> float:
    """The runs' sample time, or the multiple of it at which the quickest loop that matters is still well seen.

    A loop matters if an input is seen to move its output, and not within a single sample.
    """
    centred = []
    for own in [runs, *of_peers]:
        level = np.concatenate(own).mean(axis=0)  # Each unit has its own operating point.
        centred += [run - level for run in own]
    samples = Samples.of_runs(centred, signals.n_u, signals.n_drivers)
    rises = rise_times(samples, is_open_loop=not is_under_feedback(samples))
    rises = rises[rises > 1] if (rises > 1).any() else rises[~np.isnan(rises)]
    inputs = np.concatenate(runs)[:, : signals.n_u]
    hold = _usual_hold(inputs)
    if np.isfinite(rises).any():
        wanted = min(rises.max() / _SLOWEST_RISE, rises.min() / _QUICKEST_RISE, hold)
    else:  # Without a rise to go by, leave each input level a few samples.
        wanted = hold / _SLOWEST_RISE
    wanted = min(wanted, len(inputs) / 100, max(map(len, runs)) / 50)
    factors = _FACTORS[(_FACTORS % 1 == 0) & (max(wanted, 1) >= _FACTORS)]
    return float(f"{factors.max() * signals.dt:.12g}")


def _usual_hold(inputs: Array) -> float:
    """About how many samples the most restless input stays at one level."""
    moves = np.sum(np.diff(inputs, axis=0) ** 2, axis=0) / len(inputs)
    return float(np.min(2 * inputs.var(axis=0)[moves > 0] / moves[moves > 0], initial=np.inf))


def rise_times(samples: Samples, is_open_loop: bool, only_quickest: bool = False) -> Array:
    """In rows, until each output has made 63 % of its response to the input that moves it most.

    It is infinite for an output that does not settle, and NaN for one that no input is seen to move.
    A single fit may mistake a controller's answer to noise for the plant, so it is the median of several strides.
    """
    by_stride: list[dict[int, float]] = [{} for _ in samples.outputs]
    stride = 1
    while len((windows := Windows.of(samples, stride, at_instants=is_open_loop)).ends) >= samples.least_windows:
        so_far = [median_high([finer * rise for finer, rise in rises.items()] or [np.inf]) for rises in by_stride]
        is_fine_enough = stride * _RESOLVED[0] <= np.array(so_far)
        if not (is_fine_enough.all() if only_quickest else is_fine_enough.any()):
            break
        for rises, lagged, is_asked in zip(by_stride, windows.thinned().regressions(), is_fine_enough, strict=True):
            if is_asked and (fit := RoughFit(lagged)).inputs_act:
                rises[stride] = _rise(fit.step_responses(min(max(len(windows.ends), 4 * LAGS), 400)))
        stride *= 2
    return np.array([_agreed_rise(rises) for rises in by_stride])


def _agreed_rise(rises: dict[int, float]) -> float:
    """In rows, from the rises in strides. Without any that the lags resolve, the finest or the coarsest fit tells."""
    in_rows = [stride * rise for stride, rise in rises.items()]
    if resolved := [stride * rise for stride, rise in rises.items() if _RESOLVED[0] <= rise <= _RESOLVED[1]]:
        return median_low(resolved)
    if not rises:
        return np.nan
    return in_rows[0] if next(iter(rises.values())) < _RESOLVED[0] else in_rows[-1]


def _rise(responses: Array) -> float:
    """A first move the other way does not count: in a log under feedback, the model may well have made it up."""
    if not np.isfinite(responses).all():
        return np.inf
    response = responses[:, abs(responses[-1]).argmax()]
    reached = np.maximum.accumulate(response * np.sign(response[-1]))
    settles = reached[-1] <= 1.3 * reached[len(reached) // 2]
    return float(np.interp(0.63 * reached[-1], reached, np.arange(len(reached)))) if settles else np.inf


def is_under_feedback(samples: Samples) -> bool:
    """Whether a controller moved any input."""
    return bool(inputs_under_feedback(samples).any())


def inputs_under_feedback(samples: Samples, feedthrough: bool = False) -> Array:
    """For each input, whether the outputs help to tell where it goes when it moves, as they do under a controller.

    With `feedthrough`, or after a step, the outputs of the same sample may be its effect: only earlier ones count.
    Rows in which it stands still or ramps on do not count: outputs can foretell when a test's next step is due.
    """
    windows, fed_back = Windows.of(samples, 1), np.zeros(samples.n_u, bool)
    for i, u in enumerate(samples.values.T[: samples.n_u]):
        move, last_move = u[windows.ends] - u[windows.ends - 1], u[windows.ends - 1] - u[windows.ends - 2]
        sizes = abs(move) * (abs(move - last_move) > 1e-3 * abs(move))
        if np.count_nonzero(sizes) < 2 * LAGS * samples.values.shape[1]:
            continue
        # The largest moves follow new set points, and would drown the rest.
        ranked = np.sort(sizes[sizes > 0])
        recent = windows.take((sizes > 0) & (sizes <= ranked[int(0.9 * (len(ranked) - 1))])).thinned().means
        drivers = np.column_stack([np.ones(len(recent)), recent[:, : samples.n_drivers, :-1].reshape(len(recent), -1)])
        may_be_its_effect = feedthrough or np.mean(sizes > 0) < 0.5
        outputs = recent[:, samples.n_drivers :, : LAGS + 1 - may_be_its_effect].reshape(len(recent), -1)
        seeing = RoughFit(Lagged(np.hstack([drivers, outputs]), recent[:, i, -1], slice(0)))
        fed_back[i] = seeing.needs(slice(drivers.shape[1], None))
    return fed_back
