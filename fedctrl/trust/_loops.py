"""One linear law around many plants: stability, margins, noise, and the responses to steps."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fedctrl.base.checks import Array
from fedctrl.trust._laws import CoprimeFactors, LinearLaw
from fedctrl.trust._plants import (
    TIMES,
    Plants,
    Response,
    at_frequencies,
    inverse_and_determinant,
    largest_gain,
    product,
)

BAND = 0.02
"""A response has settled once it stays within this share of its step from its final value."""

_PLAIN_TURN = 1.0  # rad: a wider turn of the characteristic function between two frequencies is looked into
_PARTS, _DEPTH = 6, 8  # into which such a gap is cut, and how often
_BALANCING_SWEEPS = 3
_BETWEEN_SET_POINTS = 250  # samples


class Loops:
    """Responses are plants × frequencies × rows × columns. The first plant is the model that the law was made for."""

    def __init__(self, plants: Plants, law: LinearLaw, factors: CoprimeFactors | None = None) -> None:
        """`factors` are the law's on the grid, if they are at hand."""
        self.plants, self.law, self.grid = plants, law, plants.grid
        self.factors = factors or law.at(self.grid.frequencies)
        self.G = plants.response.to_inputs
        self._closing, self._phase = _closed(plants.response, self.factors)

    # --- Stability

    @property
    def seems_stable(self) -> Array:
        """For each plant, stability as far as the grid shows it, given that the model's own loop is stable.

        By Nyquist's criterion, the characteristic function of a stable loop makes as many turns as the model's.
        """
        return self._is_stable(_turns(self._phase).sum(axis=1))

    @cached_property
    def stable(self) -> Array:
        """The same, but with a closer look wherever a pole lies so near the unit circle that the grid may miss it."""
        return self._is_stable(self._turn(self.plants, self.grid.frequencies, self._phase, _DEPTH))

    def _is_stable(self, turn: Array) -> Array:
        """A slow pole may have been drawn just past 1. Where the law leaves an output free, that is not its doing."""
        at_rest = self.plants.response.denominator[:, 0].real
        creeps = (at_rest * at_rest[0] < 0) & (len(self.law.tracked) < self.G.shape[-2])
        return np.abs(turn) < np.pi * (0.5 + creeps)

    @property
    def reversed(self) -> Array:
        """For each plant, whether the loop's steady gain has the wrong sign. No tuning mends that."""
        return (self._phase[:, 0].real < 0) & ~self.seems_stable

    def _turn(self, plants: Plants, frequencies: Array, phase: Array, depth: int) -> Array:
        turns = _turns(phase)
        is_wide = np.abs(turns) > _PLAIN_TURN
        for gap in np.flatnonzero(is_wide.any(axis=0)) if depth else ():
            closer = np.linspace(frequencies[gap], frequencies[gap + 1], _PARTS + 1)
            some = plants[np.append(0, np.flatnonzero(is_wide[:, gap]))]
            phase = _closed(some.response_at(closer), self.law.at(closer))[1]
            turns[is_wide[:, gap], gap] = self._turn(some, closer, phase, depth - 1)[1:]
        return turns.sum(axis=1)

    # --- Frequency responses

    @cached_property
    def _to_outputs(self) -> Array:
        """From what is added to the law's right-hand side."""
        return product(self.G, self._closing)

    @cached_property
    def noise_to_inputs(self) -> Array:
        return product(self._closing, self.factors.S)

    @cached_property
    def noise_to_outputs(self) -> Array:
        return product(self._to_outputs, self.factors.S)

    @cached_property
    def input_sensitivity(self) -> Array:
        return product(self._closing, self.factors.R)

    @cached_property
    def sensitivity(self) -> Array:
        """The largest gain from a disturbance on the outputs to the outputs, plants × frequencies."""
        identity = np.eye(self.G.shape[-2])
        is_tracked = identity[self.law.tracked].any(axis=0)
        # An output that is left free may be moved as far as the others need. Only a loop through it counts.
        counts = np.maximum(np.outer(is_tracked, is_tracked), identity)
        return largest_gain((identity + self.noise_to_outputs) * counts)

    @property
    def peak_sensitivity(self) -> Array:
        return self.grid.peak(self.sensitivity)

    @property
    def loop_gain(self) -> Array:
        """L of a loop with one input, plants × frequencies, with the sign of a negative feedback."""
        return 1 / self.input_sensitivity[..., 0, 0] - 1

    def noise_in(self, response: Array, covariance: Array) -> Array:
        """plants × signals: the standard deviations of a response to white noise."""
        power = (product(response, covariance) * response.conj()).real.sum(axis=-1)
        return np.sqrt(np.maximum(self.grid.variance(power), 0.0))

    def travel(self, covariance: Array) -> Array:
        """plants × inputs: their typical move in a sample, under the model's noise and loads and a few set points."""
        frequencies = self.grid.frequencies
        colour = np.linalg.inv(at_frequencies(self.plants.A[0], frequencies))
        change = (1 - np.exp(-1j * frequencies))[:, None, None]
        restless = self.noise_in(product(self.noise_to_inputs, change * colour), covariance)
        kicks = self.noise_in(self.set_points_to_inputs, np.eye(len(covariance)))
        return restless + kicks / _BETWEEN_SET_POINTS

    # --- Steps, each of a typical size

    def after_set_points(self, tracked: Array) -> Steps:
        """The tracked outputs after a step of each of their set points."""
        return self._steps(self.set_points_to_outputs[..., tracked, :][..., tracked])

    def after_loads(self, tracked: Array) -> Steps:
        """The tracked outputs after a step of an unmeasured load on each input."""
        return self._steps(self.loads_to_outputs[..., tracked, :])

    def after_disturbances(self, tracked: Array) -> tuple[Steps, Steps]:
        """The tracked outputs after a step of each measured disturbance: with the law told of it, and not told."""
        effect = self.plants.response.to_disturbances
        untold = effect + product(self.noise_to_outputs, effect)
        told = untold + product(self._to_outputs, self.factors.D)
        return self._steps(told[..., tracked, :]), self._steps(untold[..., tracked, :])

    @property
    def set_points_to_outputs(self) -> Array:
        return product(self._to_outputs, self.factors.G)

    @property
    def set_points_to_inputs(self) -> Array:
        return product(self._closing, self.factors.G)

    @property
    def loads_to_outputs(self) -> Array:
        return product(self._to_outputs, self.factors.R)

    def _steps(self, response: Array) -> Steps:
        return Steps(TIMES, self.grid.step_responses(response))


def _closed(response: Response, factors: CoprimeFactors) -> tuple[Array, Array]:
    """(R − S G)⁻¹, and the phase of each loop's characteristic function over the first one's, as a unit number."""
    closing, determinant = inverse_and_determinant(factors.R - product(factors.S, response.to_inputs))
    phase = np.exp(1j * (np.angle(determinant) + np.angle(response.denominator)))
    return closing, phase * phase[:1].conj()


def _turns(phase: Array) -> Array:
    return np.angle(phase[:, 1:] * phase[:, :-1].conj())


@dataclass(frozen=True, eq=False)
class Steps:
    """Step responses of stable loops. Each figure has one value per plant."""

    time: Array
    """In samples."""
    outputs: Array
    """plants × time × outputs × steps. It ends with the final values."""

    @cached_property
    def _distance(self) -> Array:
        return np.abs(self.outputs - self.outputs[:, -1:])

    @property
    def areas(self) -> Array:
        """plants × outputs × steps: the area between each response and its final value, in samples."""
        widths = np.diff(self.time)
        weights = (np.append(widths, 0.0) + np.append(1.0, widths)) / 2
        return np.einsum("t,ptij->pij", weights, self._distance)

    @property
    def error(self) -> Array:
        """Those areas, summed over the outputs, for the mean step."""
        return self.areas.sum(axis=1).mean(axis=1)

    @property
    def peak(self) -> Array:
        return np.abs(self.outputs).max(axis=(1, 2, 3))

    # --- Of steps of the set points

    @property
    def final(self) -> Array:
        """plants × set points: where each stepped output ends."""
        return np.diagonal(self.outputs[:, -1], axis1=1, axis2=2)

    @property
    def settling_time(self) -> Array:
        """The longest time that any output takes to settle after any step."""
        outside = self._distance.max(axis=2) > BAND * np.abs(self.final)[:, None]
        return np.where(outside.any(axis=2), np.append(self.time[1:], np.inf), 0.0).max(axis=1)

    @property
    def overshoot(self) -> Array:
        """The most that a stepped output passes its final value, in per cent."""
        stepped = np.diagonal(self.outputs, axis1=2, axis2=3)
        final = np.where(self.final == 0, np.inf, self.final)
        return 100 * ((stepped / final[:, None]).max(axis=(1, 2), initial=1.0) - 1)


# --- Margins. The tests compare them with python-control's.


class Margins(NamedTuple):
    """One value per plant."""

    gain: Array
    """The factor by which the gain may rise or fall."""
    phase: Array
    """In degrees."""
    delay: Array
    """In samples."""


def margins(loops: Loops) -> Margins:
    """The classical margins of a loop with one input, and the disk margins of one with several."""
    if loops.G.shape[-1] == 1:
        return _classical_margins(loops.loop_gain, loops.grid.frequencies)
    return _disk_margins(loops.input_sensitivity, loops.grid.frequencies)


def _classical_margins(loop_gain: Array, frequencies: Array) -> Margins:
    """The least margins over all crossovers, from L as plants × frequencies."""
    log_gain = np.log(np.maximum(np.abs(loop_gain), 1e-300))
    lead = np.unwrap(np.angle(-loop_gain), axis=1)  # the phase above −180°

    crosses, share = _crossings(log_gain)
    lead_there = _between(lead, share) % (2 * np.pi)
    phase = np.where(crosses, np.minimum(lead_there, 2 * np.pi - lead_there), np.inf)
    delay = np.where(crosses, lead_there / _between(frequencies[None], share), np.inf)

    # L is real at the Nyquist frequency, so the curve may touch the negative axis there without crossing it.
    crosses, share = _crossings(np.sin(lead))
    on_negative_axis = crosses & (np.cos(_between(lead, share)) > 0)
    on_negative_axis[:, 0] = False  # an integrator's phase is rounding error there
    distance = np.where(on_negative_axis, np.abs(_between(log_gain, share)), np.inf).min(axis=1)
    at_nyquist = np.where(loop_gain[:, -1].real < 0, np.abs(log_gain[:, -1]), np.inf)
    return Margins(np.exp(np.minimum(distance, at_nyquist)), np.degrees(phase.min(axis=1)), delay.min(axis=1))


def _crossings(values: Array) -> tuple[Array, Array]:
    """Whether the values change sign between neighbouring frequencies, and at what share of the way."""
    before, after = values[:, :-1], values[:, 1:]
    crosses = (before > 0) != (after > 0)
    return crosses, np.where(crosses, before, 0.0) / np.where(crosses, before - after, 1.0)


def _between(values: Array, share: Array) -> Array:
    return values[:, :-1] + share * np.diff(values, axis=1)


def _disk_margins(sensitivity: Array, frequencies: Array) -> Margins:
    """By how much all inputs may change at once, each on its own, from the input sensitivity."""
    sensitivity = balanced(sensitivity)
    half_size = disk_size(sensitivity) / 2
    phase = 2 * np.arctan(half_size)
    least = half_size.min(axis=1)
    gain = np.where(least < 1, (1 + least) / np.maximum(1 - least, 1e-300), np.inf)
    # The disk reaches only 90° where the loop has no gain, yet no delay can do harm while ‖T‖ < ½.
    complementary = largest_gain(sensitivity - np.eye(sensitivity.shape[-1]))
    lag = np.where(complementary > 0.5, 2 * np.arcsin(0.5 / np.maximum(complementary, 0.5)), np.inf)
    return Margins(gain, np.degrees(phase.min(axis=1)), (np.maximum(phase, lag) / frequencies).min(axis=1))


def disk_size(sensitivity: Array) -> Array:
    """At each frequency, the α for which the loop stands any factors (2 + δ) / (2 − δ) with |δ| < α on its inputs.

    α = 1 / μ(S − I/2). The largest gain of a `balanced` S bounds the structured singular value μ. For two inputs
    that is exact.
    """
    return 1 / largest_gain(sensitivity - np.eye(sensitivity.shape[-1]) / 2)


def balanced(matrices: Array) -> Array:
    """D M D⁻¹ with a diagonal D that makes each row about as large as its column, after Osborne."""
    size = matrices.shape[-1]
    squares = (matrices.real**2 + matrices.imag**2 + 1e-24) * (1 - np.eye(size))
    weights = np.ones((*matrices.shape[:-1], 1))  # the squares of D
    for _ in range(1 if size == 2 else _BALANCING_SWEEPS):
        rows = weights * product(squares, 1 / weights)
        columns = product(np.swapaxes(squares, -1, -2), weights) / weights
        weights = weights * np.sqrt(np.sqrt(columns / rows))
    return matrices * np.sqrt(weights / np.swapaxes(weights, -1, -2))
