"""The shape of a test signal: a few stages of steps, each at its own pace and size. All signals are scaled.

One pace cannot do. Quick steps show the dead time and the lags, and only long ones show the steady gain, whose sign
decides whether integral action is stable. Coupled loops also have a weak direction, in which the inputs nearly cancel.
It shows only if they are moved against each other, and by much more than they could be moved alone.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from fedctrl.base.checks import Array
from fedctrl.data import prbs
from fedctrl.trust import _criteria as criteria
from fedctrl.trust._plants import OperatingPoint, Plants

_STAGES = 4  # or two for each loop, if that is more
_PACES = 6  # that are tried for each stage
_SHORTEST_HOLD = 3  # samples
_GOOD_ENOUGH = 0.02  # a relative error of the frequency response, at which the test may end
_FEW_STEPS = {1: [1], 2: [1, -1], 3: [1, -1, 1], 4: [1, -1, -1, 1]}  # too few to leave to chance
_BLIND_HOLDS = 32
_LAG_AT_CROSSOVER = np.radians(150)
_HIGHEST_CROSSOVER, _SLOW = 1.0, 0.002  # rad/sample
_WEAKEST = 0.01  # of the strongest direction's gain: a weaker one is not controlled


class Rig:
    """A test, tried on the plants that the data allow."""

    def __init__(
        self, point: OperatingPoint, tested: Plants, in_manual: bool, allowed: Array, least: Array, samples: int
    ) -> None:
        """`tested` are the point's plants, or else the loops around them.

        `allowed` is the most that (inputs, outputs) may move, and `least` the least move that an input follows.
        """
        self.point, self.allowed, self.samples = point, allowed, samples
        self.channels = tested.B.shape[-1]
        self._watched = samples + samples // _STAGES  # an output may peak after the test has ended
        responses = tested.pulse_response(self._watched)
        if in_manual:
            pulses = np.zeros((len(tested), self._watched, self.channels, self.channels))
            pulses[:, 0] = np.eye(self.channels)
            responses = np.concatenate([pulses, responses], axis=2)
        self.step_response = responses[0].cumsum(axis=0)
        reach = np.abs(self.step_response[:, : len(least)]).max(axis=0)
        self.least_move = (least[:, None] / np.maximum(reach, 1e-12)).min(axis=0)
        """Of each channel, for some input to follow it."""
        self.largest_move = allowed[: len(least)] if in_manual else allowed[len(least) :]
        """Of each channel: no set point lies where the test would have to be stopped."""
        self._spectra = np.fft.rfft(np.clip(np.nan_to_num(responses), -1e100, 1e100), 2 * self._watched, axis=1)

    def effects(self, signal: Array) -> Array:
        """plants × time × (inputs, outputs), from rest."""
        spectra = np.einsum("pfsc,fc->pfs", self._spectra, np.fft.rfft(signal, 2 * self._watched, axis=0))
        return np.fft.irfft(spectra, axis=1)[:, : self._watched]

    def peaks(self, signal: Array) -> Array:
        """For each of (inputs, outputs), the magnitude that nearly all plants keep."""
        return np.quantile(np.abs(self.effects(signal)).max(axis=1), criteria.HIGH, axis=0, method="inverted_cdf")

    def largest_size(self, effects: Array, on_top_of: Array) -> float:
        """The factor for these effects with which nearly all plants stay within what is allowed."""
        room = self.allowed - np.sign(effects) * on_top_of
        by_plant = (room / np.maximum(np.abs(effects), 1e-12)).min(axis=1)
        return float(np.quantile(by_plant, criteria.LOW, axis=0, method="inverted_cdf").min())

    def remaining_error(self, effects: Array) -> float:
        n_u = self.point.model.signals.n_u
        return remaining_error(self.point, effects[:, :n_u], effects[:, n_u:])


def most_telling(rig: Rig, may_end_early: bool) -> Array:
    """samples × channels. Stage by stage, the steps that leave the least uncertainty, as large as is allowed.

    It ends with a hold at 0.
    """
    stages = max(_STAGES, 2 * rig.channels)
    length = max((rig.samples - _SHORTEST_HOLD) // stages, 2 * _SHORTEST_HOLD)
    signal = np.zeros((rig.samples, rig.channels))
    for start in range(0, rig.samples - _SHORTEST_HOLD - length + 1, length):
        tried = _with_another_stage(rig, signal, start, length)
        error, signal = min(tried, key=lambda candidate: candidate[0], default=(np.inf, signal))
        if may_end_early and error <= _GOOD_ENOUGH:
            return signal[: start + length + _SHORTEST_HOLD]
    return signal


def _with_another_stage(rig: Rig, signal: Array, start: int, length: int) -> Iterator[tuple[float, Array]]:
    """The signal with each possible stage added, after the error that it would leave."""
    so_far, end = rig.effects(signal), start + length
    holds = np.unique(np.geomspace(_SHORTEST_HOLD, length, _PACES).astype(int)).tolist()
    for hold in holds:
        for direction in _directions(rig, hold):
            stage = np.zeros_like(signal)
            stage[start:end] = _steps(length, hold)[:, None] * direction
            effects = rig.effects(stage)
            for sign in (1, -1) if start else (1,):
                size = rig.largest_size(sign * effects[:, start:], so_far[:, start:])
                size = min(size, 1 / np.max(np.abs(direction) / rig.largest_move))
                if (size * np.abs(direction) > rig.least_move).any():
                    logged = so_far[0, :end] + sign * size * effects[0, :end]
                    yield rig.remaining_error(logged), signal + sign * size * stage


def _directions(rig: Rig, hold: int) -> Array:
    """Rows of how to move the channels together, from the strongest effect on the outputs to the weakest."""
    outputs = slice(rig.point.model.signals.n_u, None)
    gain = rig.step_response[min(2 * hold, rig.samples - 1), outputs] / rig.allowed[outputs, None]
    directions = np.linalg.svd(gain)[2]
    return directions / directions[np.arange(len(directions)), np.abs(directions).argmax(axis=1), None]


def _steps(samples: int, hold: int) -> Array:
    """±1, held for at least `hold` samples at a time."""
    count = samples // hold
    levels = _FEW_STEPS[count] if count in _FEW_STEPS else prbs(count, rng=0)[:, 0]
    return np.asarray(levels, float)[np.arange(samples) * count // samples]


def wide_band(samples: int, channels: int) -> Array:
    """For a plant of which nothing is known: ±1, and then a last hold at 0."""
    hold = max(samples // _BLIND_HOLDS, _SHORTEST_HOLD)
    moving = (samples // hold - 1) * hold
    return np.pad(prbs(moving, channels, hold=hold, rng=0), [(0, samples - moving), (0, 0)])


# --- How much a signal would teach, where that matters for control


def remaining_error(point: OperatingPoint, inputs: Array, outputs: Array) -> float:
    """The relative error of the frequency response that would remain after logging these samples of the model.

    Each drawn plant would predict them with some error. Where that error stands out of the noise, the log rules the
    plant out. This is the update of an ensemble Kalman filter, whose members are the plants.
    """
    plants = point.plants
    noise = np.sqrt(np.maximum(point.noise.diagonal(), 1e-12))
    misfit = (_prediction_errors(plants, inputs, outputs) / noise).reshape(len(plants), -1)
    misfit = misfit[1:] - misfit[1:].mean(axis=0)
    count = len(misfit)
    left_open = np.linalg.inv(np.eye(count) + misfit @ misfit.T / count)

    band = _below_crossover(plants)
    response = plants.response.to_inputs[:, band]
    octaves = np.gradient(np.log(plants.grid.frequencies))[band]  # each counts alike, however fine the grid is there
    # Over the model's inverse, so that of several loops the weakest direction counts most.
    relative = np.linalg.pinv(response[0], _WEAKEST) @ (response[1:] - response[1:].mean(axis=0))
    errors = (relative * np.sqrt(octaves / octaves.sum())[:, None, None]).reshape(count, -1)
    variance = np.sum(errors.conj() * (left_open @ errors)).real / count
    return float(np.sqrt(max(variance, 0.0)))


def _prediction_errors(plants: Plants, inputs: Array, outputs: Array) -> Array:
    """A(q) y − B(q) u from rest, plants × time × outputs."""
    count, lags, n_y, _ = plants.B.shape
    samples = np.pad(np.hstack([inputs, outputs]), [(lags - 1, 0), (0, 0)])
    newest_first = np.hstack([samples[lags - 1 - lag : len(samples) - lag] for lag in range(lags)])
    coefficients = np.concatenate([-plants.B, plants.A], axis=-1).transpose(0, 1, 3, 2).reshape(count, -1, n_y)
    return newest_first @ coefficients


def _below_crossover(plants: Plants) -> Array:
    """Marks the frequencies that decide a loop: from the phase crossover down to nearly the steady state."""
    response, frequencies = plants.response.to_inputs[0], plants.grid.frequencies
    along_steady_gain = np.einsum("ij,fij->f", response[0].real, response)
    lag = -np.unwrap(np.angle(along_steady_gain))
    crossover = frequencies[np.argmax((lag > _LAG_AT_CROSSOVER) | (frequencies > _HIGHEST_CROSSOVER))]
    return (frequencies <= crossover) & (frequencies >= min(crossover / 10, _SLOW))
