"""Single samples that are grossly wrong, such as a logger's −9999, and the values that belong in their place.

A wrong value leaves a mark that no real event does. It spoils the prediction of its own sample, and then, by amounts
that the model fixes, each prediction that uses it as history. A sample is an outlier if that mark is far above the
noise, and explains nearly all of the errors around it. A true jump or a sudden load does not leave it, and is kept.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fedctrl.base.checks import Array
from fedctrl.base.linalg import gram
from fedctrl.base.sensors import jump, resolution, stretches
from fedctrl.base.signals import Signals
from fedctrl.data._hankel import windows

_GROSS = 7.0  # standard deviations
_EXPLAINED = 0.8  # of the squared errors around it
_OUT_OF_RANGE = 4.0  # times the span between a signal's 5th and 95th percentiles
_ABSURD = 1e3  # the same
_LAGS = 8
_ROUNDS = 4
_SHORTEST = 20  # samples of a record that can be judged
_PART = 20_000  # samples that are judged together
_NAMED = 40


class Repair(NamedTuple):
    runs: list[Array]
    """With the outliers replaced by what the samples around them imply."""
    outliers: Array
    """A row (sample, signal) for each. Samples are counted through all runs."""

    def report(self, signals: Signals, record: str = "the record", times: Array | None = None) -> str:
        """A warning that names them: by their `times`, if those are dates, and else by their samples."""
        lists = []
        for signal in np.unique(self.outliers[:, 1]):
            samples = self.outliers[self.outliers[:, 1] == signal, 0].tolist()
            more = f" and {len(samples) - _NAMED} more" if len(samples) > _NAMED else ""
            places = "sample " + ", ".join(map(str, samples[:_NAMED]))
            if times is not None and times.dtype.kind == "M":
                places = ", ".join(str(time).replace("T", " ") for time in times[samples[:_NAMED]].astype("M8[s]"))
            lists.append(f"{signals.names[signal]!r} at {places}{more}")
        return (
            f"{len(self.outliers)} value(s) of {record} are outliers: {'; '.join(lists)}. For the fit they were "
            "replaced by what the samples around them imply. If they are real, the plant is not linear there."
        )


def repair(runs: Sequence[Array], signals: Signals, *, quick: bool = False) -> Repair:
    """Find and replace the outliers. If `quick`, a record is only examined if it has a plainly visible spike."""
    samples = runs[0] if len(runs) == 1 else np.vstack(runs)
    quick = quick or len(samples) > _PART
    edges = np.cumsum([0, *map(len, runs)])
    repaired, found = samples, [np.empty((0, 2), int)]
    parts = 1 + len(samples) // _PART
    for part in range(parts):
        start, stop = len(samples) * part // parts, len(samples) * (part + 1) // parts
        if stop - start < _SHORTEST or (quick and not _has_a_spike(samples[start:stop], signals.n_drivers)):
            continue
        index = np.arange(start, stop)
        since_start = np.minimum(index - edges[np.searchsorted(edges, index, "right") - 1], index - start)
        values, wrong = _repaired(samples[start:stop], since_start, signals.n_drivers)
        if wrong.any():
            repaired = samples.copy() if repaired is samples else repaired
            repaired[start:stop][wrong] = values[wrong]
            found.append(np.argwhere(wrong) + np.array([start, 0]))
    if repaired is samples:
        return Repair(list(runs), found[0])
    return Repair(np.split(repaired, edges[1:-1]), np.vstack(found))


def _has_a_spike(samples: Array, n_drivers: int) -> bool:
    by_signal = np.ascontiguousarray(samples.T)
    distance = np.abs(by_signal - by_signal.sum(axis=1, keepdims=True) / len(samples))
    typical = distance.sum(axis=1) / len(samples)
    if (distance.max(axis=1) > 10 * typical).any():
        return True
    outputs = by_signal[n_drivers:]
    bends = np.abs(outputs[:, 2:] + outputs[:, :-2] - 2 * outputs[:, 1:-1])
    return bool((bends.max(axis=1) > np.maximum(8 * bends.sum(axis=1) / len(samples), typical[n_drivers:])).any())


def _repaired(samples: Array, since_start: Array, n_drivers: int) -> tuple[Array, Array]:
    """The best values, and which samples need them. `since_start` is each sample's place in its run."""
    low, centre, high = np.quantile(samples, [0.05, 0.5, 0.95], axis=0)
    peak = np.abs(samples - centre).max(axis=0)
    scale = np.where(high > low, high - low, np.where(peak > 0, peak, 1.0))
    logged = (samples - centre) / scale
    lags = int(np.clip(len(samples) // (6 * samples.shape[1]), 1, _LAGS))
    predictable = since_start >= lags
    run = np.cumsum(since_start == 0)

    # Gross errors would ruin the model that is to expose them, so the obvious ones are bridged first.
    out_of_range = _out_of_range(logged, n_drivers)
    if out_of_range[:, :n_drivers].any():
        out_of_range &= ~_answered_pulses(logged, out_of_range, run, predictable, lags, n_drivers)
    suspect = out_of_range | _spikes(logged, run, n_drivers)
    bridged = _bridged(logged, suspect, run)
    values = bridged.copy()
    for _ in range(_ROUNDS):
        usable = predictable & (_nearby(suspect.sum(axis=1), lags, 0) == 0)
        if usable.sum() < (lags + 1) * samples.shape[1] + 5:
            return _bridged(logged, out_of_range, run) * scale + centre, out_of_range
        marks = _Traces(values, usable, predictable, lags, n_drivers)
        crowd = _nearby(suspect.sum(axis=1), lags, lags)[:, None]
        for _ in range(min(4 * int(crowd.max()) - 3, 40)):  # suspects close together settle step by step
            values = values - suspect * marks.excess(values)[0] / np.maximum(crowd, 1)
        excess, significance = marks.excess(values)
        squares_around = _nearby(marks.squared_errors(values), 1, lags)[:, None]
        new = (significance > _GROSS**2) & (significance > _EXPLAINED * (squares_around - marks.usual)) & ~suspect
        new[:, :n_drivers] = False  # a wrong input cannot be told from a brief load
        new &= significance >= _greatest_nearby(significance[:, n_drivers:].max(axis=1), 1)[:, None]
        if not new.any():
            break
        values, suspect = values - new * excess, suspect | new

    error = np.abs(logged - values)
    is_gross = error**2 * marks.sensitivity > np.maximum(_GROSS**2, (squares_around - marks.usual) / (1 - _EXPLAINED))
    is_unseen = out_of_range & (error > 0.5 * np.abs(logged - bridged)) & (np.abs(values) < _OUT_OF_RANGE)
    # Under feedback the model may read the controller backwards, and ask a smooth output to follow a set point's step.
    bend_logged, bend_repaired = (np.abs(each - _bridged(logged, suspect, run)) for each in (logged, values))
    usual_bend = np.sqrt(np.mean(np.diff(bridged, 2, axis=0) ** 2, axis=0)) / 2
    makes_a_spike = bend_repaired > np.maximum(bend_logged, 4 * usual_bend)
    wrong = suspect & ((is_gross & ~makes_a_spike) | is_unseen)

    # The model hardly feels a run's first samples, and may fail around a rare move. There, interpolation is better.
    model_precision = marks.sensitivity / np.maximum(squares_around / marks.usual, 1.0)
    bends = np.diff(np.where(wrong, bridged, logged), 2, axis=0) / 2
    interpolation_precision = 1 / (np.mean(bends**2, axis=0) + 1e-12)
    trust = model_precision / (model_precision + interpolation_precision)
    return (trust * values + (1 - trust) * _bridged(logged, wrong, run)) * scale + centre, wrong


def _answered_pulses(
    logged: Array, out_of_range: Array, run: Array, predictable: Array, lags: int, n_drivers: int
) -> Array:
    """The drivers' stretches out of range that are real, such as doses: the outputs are better explained with them."""
    pulses, answered = out_of_range & (np.abs(logged) < _ABSURD), np.zeros(logged.shape, bool)
    without = _bridged(logged, out_of_range, run)
    usable = predictable & (_nearby(out_of_range[:, n_drivers:].sum(axis=1), lags, 0) == 0)
    if usable.sum() < (lags + 1) * logged.shape[1] + 5:
        return answered
    for driver in np.flatnonzero(pulses[:, :n_drivers].any(axis=0)):
        with_pulses = without.copy()
        with_pulses[pulses[:, driver], driver] = logged[pulses[:, driver], driver]
        blind, seeing = (_Traces(values, usable, predictable, lags, n_drivers) for values in (without, with_pulses))
        if usable.sum() * np.log(blind.variances / seeing.variances).sum() < _GROSS**2:
            continue
        errors = seeing.squared_errors(without) - seeing.squared_errors(with_pulses)
        for start, stop in stretches(pulses[:, driver]):
            answered[start:stop, driver] = errors[start : stop + lags].sum() > 0
    return answered


class _Traces:
    """An ARX model of the record, and the marks that an error in each value would leave in its residuals."""

    def __init__(self, values: Array, usable: Array, predictable: Array, lags: int, n_drivers: int) -> None:
        n_y = values.shape[1] - n_drivers
        rows = windows(values, lags + 1)[usable[lags:]]
        mean = rows.mean(axis=0)
        moments = gram(rows - mean)
        ridge = 1e-12 * (moments.trace() + 1) * np.eye(len(moments) - n_y)
        slopes = np.linalg.solve(moments[:-n_y, :-n_y] + ridge, moments[:-n_y, -n_y:])
        taps = np.vstack([-slopes, np.eye(n_y)])
        residuals = np.abs((rows - mean) @ taps) * np.sqrt(len(rows) / (len(rows) - len(slopes) - 1))
        noise = np.maximum(np.quantile(residuals, 0.9, axis=0) / 1.645, _least_noise(values[:, n_drivers:]))

        self.variances = np.mean(residuals**2, axis=0) + 1e-16
        self._lags, self._predictable = lags, predictable
        self._taps, self._offset = taps / noise, mean @ taps / noise
        self._by_delay = self._taps.reshape(lags + 1, -1, n_y)[::-1]
        self.usual = (lags + 2) * n_y
        """The squared residuals that noise alone leaves around a sample."""
        padded = np.append(predictable, np.zeros(lags))
        self.sensitivity = windows(padded[:, None], lags + 1) @ np.sum(self._by_delay**2, axis=2)
        """For each value, the sum of the squared residuals that an error of 1 in it would cause."""

    def residuals(self, values: Array) -> Array:
        """In standard deviations; 0 where a run has too little history."""
        found = np.zeros((len(values), len(self._offset)))
        found[self._lags :] = windows(values, self._lags + 1) @ self._taps - self._offset
        return found * self._predictable[:, None]

    def squared_errors(self, values: Array) -> Array:
        return np.sum(self.residuals(values) ** 2, axis=1)

    def excess(self, values: Array) -> tuple[Array, Array]:
        """For each value, the error in it that best explains the residuals, and the squares that this would remove."""
        residuals = self.residuals(values)
        padded = np.vstack([residuals, np.zeros((self._lags, residuals.shape[1]))])
        match = windows(padded, self._lags + 1) @ self._by_delay.transpose(0, 2, 1).reshape(-1, values.shape[1])
        excess = match / (self.sensitivity + 1.0)  # a value that the residuals hardly feel stays where it is
        return excess, excess * match


def _least_noise(outputs: Array) -> Array:
    """The least noise to assume: a coarse sensor may stand still for long, and then flick by one step."""
    return np.maximum(0.3 * resolution(outputs), 1e-4)


def _out_of_range(values: Array, n_drivers: int) -> Array:
    """Stretches that jump far outside a signal's range and back.

    An output's is real if it comes or goes by degrees, as in a start-up, or if it follows one of a driver.
    A driver's is real if a real one of an output follows it.
    """
    size = np.abs(values)
    outside = size > _OUT_OF_RANGE
    driver_is_out = (outside & (size < _ABSURD))[:, :n_drivers].sum(axis=1) > 0
    output_answers = np.zeros(len(values), bool)
    for signal in np.flatnonzero(outside.any(axis=0))[::-1]:  # the outputs first
        for start, stop in stretches(outside[:, signal]):
            is_possible = size[start:stop, signal].max() < _ABSURD
            if signal < n_drivers:
                is_real = is_possible and output_answers[start : stop + _LAGS].any()
            else:
                ends = [(near, far) for near, far in ((start - 1, start), (stop, stop - 1)) if 0 <= near < len(size)]
                is_gradual = any(size[near, signal] > 0.4 * size[far, signal] for near, far in ends)
                is_real = is_gradual or (is_possible and start > 0 and driver_is_out[start - 1])
                output_answers[start:stop] |= is_real
            outside[start:stop, signal] = not is_real
    return outside


def _spikes(values: Array, run: Array, n_drivers: int) -> Array:
    """Outputs that jump far from the middle two of their four neighbours, which are mirrored at a run's ends."""
    suspect = np.zeros(values.shape, bool)
    outputs = values[:, n_drivers:]
    first, last = np.searchsorted(run, run), np.searchsorted(run, run, "right") - 1
    around = np.arange(len(run)) + np.array([[-2], [-1], [1], [2]])
    mirrored = np.clip(2 * np.clip(around, first, last) - around, first, last)
    neighbours = np.sort(outputs[mirrored], axis=0)
    distance = jump(outputs, neighbours[1], neighbours[2])
    typical_move = np.quantile(np.abs(np.diff(outputs, axis=0)), 0.8, axis=0)
    suspect[:, n_drivers:] |= distance > 4 * np.maximum(typical_move, 3 * _least_noise(outputs))
    return suspect


def _bridged(values: Array, gaps: Array, run: Array) -> Array:
    """Interpolated over the gaps. The runs are set far apart, so that no gap is filled from another run."""
    bridged, time = values.copy(), np.arange(len(values)) + 1e9 * run
    for signal in np.flatnonzero(gaps.any(axis=0) & ~gaps.all(axis=0)):
        gap = gaps[:, signal]
        bridged[gap, signal] = np.interp(time[gap], time[~gap], values[~gap, signal])
    return bridged


def _nearby(values: Array, before: int, after: int) -> Array:
    """For each sample, the sum of the values from so many samples before it to so many after it."""
    return np.convolve(values, np.ones(before + after + 1))[after : after + len(values)]


def _greatest_nearby(values: Array, reach: int) -> Array:
    return windows(np.pad(values, reach)[:, None], 2 * reach + 1).max(axis=1)
