"""One linear law around many plants: stability, noise, the responses to steps, and margins. All signals are scaled."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby
from typing import NamedTuple

import numpy as np

from fedctrl.base.checks import Array
from fedctrl.control import (
    Design,
    FrozenStep,
    default_gain,
    feedback_at,
    frozen_step,
    output_shifts,
    scaled_gain,
    state_scale,
    state_space,
)
from fedctrl.prediction import Predictor, scaled_coefficients
from fedctrl.trust import _criteria as criteria
from fedctrl.trust._plants import (
    TIMES,
    Corner,
    OperatingPoint,
    Plants,
    Response,
    at_frequencies,
    inverse_and_determinant,
    largest_gain,
    product,
    transitions,
)

# --- What a controller does while no limit is active: ours, or a PID controller beside it

_DOUBLINGS = 24  # what has not come to rest after 2^24 samples counts as unstable
_AT_REST, _RUN_AWAY = 1e-3, 1e30


class CoprimeFactors(NamedTuple):
    """The law R u = S y + D d + G y_ref, each as frequencies × inputs × its signals.

    All four are stable, even where the law holds an integrator.
    """

    R: Array
    S: Array
    D: Array
    G: Array


class Regulator:
    """The half of our law that acts: u = F x + D d + G y_ref, with x predicted as x⁻ = q (A x + B u) + E d."""

    def __init__(self, step: FrozenStep, corner: Corner) -> None:
        self.model = model = step.model
        signals, feedback = model.signals, feedback_at(step, corner)
        self.A, self.B, self.C = A, B, C = state_space(model, bool(step.design.offset_free))
        now = model.order * signals.width + np.arange(signals.n_u, signals.n_drivers)
        self.E = np.eye(len(A))[:, now] + C.T @ scaled_coefficients(model)[:, 1 + now]

        input_scale, disturbance_scale, output_scale = np.split(model.scale, [signals.n_u, signals.n_drivers])
        self.F = feedback.on_state * state_scale(model) / input_scale[:, None]
        self.D = feedback.on_disturbances * disturbance_scale / input_scale[:, None]
        self.G = feedback.on_references * output_scale / input_scale[:, None]
        but_the_load = slice(-signals.n_y)
        self.is_stable = _comes_to_rest((A + B @ self.F)[but_the_load, but_the_load])

        # A binding limit takes the place of a set point. To raise it is to lower the output's level.
        binding = [name for name, _ in corner]
        at_a_limit = np.isin(signals.outputs, binding)
        self.G[:, at_a_limit] = -self.F @ output_shifts(model)[:, at_a_limit]
        self.is_free = ~np.isin(signals.inputs, [*binding, *step.design.out_of_service])
        self.is_read = step.design.outputs_in_service  # the others correct nothing

        # One gain takes each measurement as it is, and so forgets all within a window's length. Under it, whatever
        # enters x⁻ shows in (F x⁻, C x⁻) through a polynomial in the delay q, however many states there are.
        self.forgetful_gain = scaled_gain(model, default_gain(signals, model.order, 1.0))
        transition, memory = A - A @ self.forgetful_gain @ C, [np.vstack([self.F, C])]
        for _ in range(model.order + 3):
            memory.append(memory[-1] @ transition)
        self.memory = np.array(memory)


class PredictiveLaw:
    """A regulator on the estimate x = x⁻ + K e, where e = y − C x⁻. A search can try many K at little cost."""

    def __init__(self, regulator: Regulator, gain: Array, is_kalman: bool = False) -> None:
        """`gain` is K in the user's units. If it is the Kalman gain of this very model, it needs no proof."""
        self.regulator, self.K = regulator, scaled_gain(regulator.model, gain) * regulator.is_read
        self.tracked, self._is_proven = _heeded(regulator.G), is_kalman and all(regulator.is_read)

    @cached_property
    def is_stable(self) -> bool:
        """Around its own model, by the separation principle. The load of an unread output stays, which does no harm."""
        A, C = self.regulator.A, self.regulator.C
        fading = 1.0 if self.K.any(axis=0).all() else 1 - 1e-5
        return self.regulator.is_stable and (self._is_proven or _comes_to_rest(fading * (A - self.K @ (C @ A))))

    def at(self, frequencies: Array) -> CoprimeFactors:
        regulator, K = self.regulator, self.K
        A, forgetful, (n_u, n_y) = regulator.A, regulator.forgetful_gain, regulator.G.shape

        # (F x⁻, C x⁻) from (u, y, e, d), with K written as a change to the forgetful gain. All but d come late by q.
        entries = np.hstack([regulator.B, A @ forgetful, A @ (K - forgetful), regulator.E])
        predicted = at_frequencies(regulator.memory @ entries, frequencies)
        e = slice(n_u + n_y, n_u + 2 * n_y)
        predicted[..., : e.stop] *= np.exp(-1j * frequencies)[:, None, None]
        from_e, direct = predicted[..., e], np.delete(predicted, e, axis=-1)

        # e from (u, y, d): it takes part in its own prediction.
        reading = np.eye(n_y, direct.shape[-1], n_u)
        innovation = product(inverse_and_determinant(np.eye(n_y) + from_e[:, n_u:])[0], reading - direct[:, n_u:])
        feedback = direct[:, :n_u] + product(from_e[:, :n_u] + regulator.F @ K, innovation)
        on_inputs, on_outputs, on_disturbances = np.split(feedback, [n_u, n_u + n_y], axis=-1)
        return CoprimeFactors(np.eye(n_u) - on_inputs, on_outputs, on_disturbances + regulator.D, regulator.G[None])


def linear_laws(predictor: Predictor, design: Design, points: list[OperatingPoint]) -> list[PredictiveLaw]:
    """The law near each point. It raises an ArgumentError if the law is not linear even there."""
    design, laws = replace(design, risk=None), []
    if design.Q_range is None:  # a price only shifts the inputs, and no limit is active
        design = replace(design, limits={}, price=None, price_size=0.0)
    for _, (first, *other_corners) in groupby(points, key=lambda point: point.plants):
        step = frozen_step(predictor, design, first.sample)
        regulators = (Regulator(step, point.corner) for point in (first, *other_corners))
        laws += [PredictiveLaw(regulator, step.observer.gain[:-1]) for regulator in regulators]
    return laws


class PID:
    """Δu_t = Σ_k taps[k] (y_ref − y)_(t−k), with taps as lags × inputs × outputs. An input without any stays put."""

    def __init__(self, taps: Array, plants: Plants) -> None:
        """The first of the `plants` is the model."""
        self.taps, self._model = taps, plants[:1]
        self.tracked = _heeded(np.vstack(list(taps)))
        self._difference = np.array([np.eye(taps.shape[1]), -np.diag(taps.any(axis=(0, 2)).astype(float))])

    @cached_property
    def is_stable(self) -> bool:
        """Around the model."""
        return _comes_to_rest(transitions(self.closed_around(self._model))[0])

    def at(self, frequencies: Array) -> CoprimeFactors:
        on_errors = at_frequencies(self.taps, frequencies)
        no_feedforward = np.zeros((self.taps.shape[1], self._model.E.shape[-1]))
        return CoprimeFactors(at_frequencies(self._difference, frequencies), -on_errors, no_feedforward, on_errors)

    def closed_around(self, plants: Plants) -> Array:
        """For each plant, the A(q) with A(q) (u, y) = 0: the law's equations, and below them the plant's."""
        count, lags, n_y, n_u = plants.B.shape
        A = np.zeros((count, max(lags, len(self.taps)), n_u + n_y, n_u + n_y))
        A[:, :2, :n_u, :n_u] = self._difference
        A[:, : len(self.taps), :n_u, n_u:] = self.taps
        A[:, :lags, n_u:] = np.concatenate([-plants.B, plants.A], axis=-1)
        return A


def _heeded(gain: Array) -> Array:
    """The outputs whose set points a law with this gain on them follows."""
    reach = np.abs(gain).max(axis=0)
    return np.flatnonzero(reach > 1e-5 * reach.max())


def _comes_to_rest(transition: Array) -> bool:
    """Whether x ← transition · x does. A power with a norm below 1 proves it, and is cheaper than the eigenvalues."""
    for _ in range(_DOUBLINGS):
        alive = transition.any(axis=0) & transition.any(axis=1)  # old samples soon drop out of a window
        transition = transition if alive.all() else transition[np.ix_(alive, alive)]
        size = np.linalg.norm(transition)
        if not _AT_REST <= size < _RUN_AWAY:
            return bool(size < _AT_REST)
        transition = transition @ transition
    return False


# --- The closed loops

_PLAIN_TURN = 1.0  # rad: a wider turn of the characteristic function between two frequencies is looked into
_PARTS = 6  # into which such a gap is cut
_BETWEEN_SET_POINTS = 250  # samples
_AT_ONCE = 2**17  # entries of the responses that are worked on together, which bounds the memory


class Loops:
    """Responses are plants × frequencies × rows × columns. The first plant is the model that the law was made for."""

    def __init__(self, plants: Plants, law: PredictiveLaw | PID) -> None:
        self.plants, self.law, self.grid = plants, law, plants.grid
        self.factors = law.at(self.grid.frequencies)
        self._closing, self._phase = _closed(plants.response, self.factors)
        self._to_outputs = product(plants.response.to_inputs, self._closing)  # from the law's right-hand side
        self.noise_to_outputs = product(self._to_outputs, self.factors.S)

    # --- Stability. By Nyquist's criterion, the characteristic function of a stable loop turns as that of the model's.

    @cached_property
    def stable(self) -> Array:
        """For each plant, as far as the grid shows it."""
        return self.stable_on_a_closer_look(0)

    def stable_on_a_closer_look(self, depth: int) -> Array:
        """Where a pole lies so near the unit circle that the grid may miss it, the grid is refined `depth` times."""
        turn = self._turn(self.plants, self.grid.frequencies, self._phase, depth)
        # A slow pole may have been drawn just past 1. Where the law leaves an output free, that is not its doing.
        at_rest = self.plants.response.denominator[:, 0].real
        creeps = (at_rest * at_rest[0] < 0) & (len(self.law.tracked) < self.plants.A.shape[-1])
        return (np.abs(turn) < np.pi * (0.5 + creeps)) & self.law.is_stable

    @property
    def reversed(self) -> Array:
        """For each plant, whether the loop is unstable with a steady gain of the wrong sign. No tuning mends that."""
        return (self._phase[:, 0].real < 0) & ~self.stable & self.law.is_stable

    def _turn(self, plants: Plants, frequencies: Array, phase: Array, depth: int) -> Array:
        turns = np.angle(phase[:, 1:] * phase[:, :-1].conj())
        is_wide = np.abs(turns) > _PLAIN_TURN
        for gap in np.flatnonzero(is_wide.any(axis=0)) if depth else ():
            closer = np.linspace(frequencies[gap], frequencies[gap + 1], _PARTS + 1)
            some = plants[np.append(0, np.flatnonzero(is_wide[:, gap]))]
            phase = _closed(some.response_at(closer), self.law.at(closer))[1]
            turns[is_wide[:, gap], gap] = self._turn(some, closer, phase, depth - 1)[1:]
        return turns.sum(axis=1)

    # --- Frequency responses

    @cached_property
    def noise_to_inputs(self) -> Array:
        return product(self._closing, self.factors.S)

    @cached_property
    def input_sensitivity(self) -> Array:
        return product(self._closing, self.factors.R)

    @property
    def set_points_to_outputs(self) -> Array:
        return product(self._to_outputs, self.factors.G)

    @property
    def set_points_to_inputs(self) -> Array:
        return product(self._closing, self.factors.G)

    @property
    def loads_to_outputs(self) -> Array:
        return product(self._to_outputs, self.factors.R)

    @property
    def loop_gain(self) -> Array:
        """L of a loop with one input, plants × frequencies, with the sign of a negative feedback."""
        return 1 / self.input_sensitivity[..., 0, 0] - 1

    @cached_property
    def sensitivity(self) -> Array:
        """The largest gain from a disturbance on the outputs to the outputs, plants × frequencies."""
        identity = np.eye(self.plants.A.shape[-1])
        is_tracked = identity[self.law.tracked].any(axis=0)
        # An output that is left free may be moved as far as the others need. Only a loop through it counts.
        counts = np.maximum(np.outer(is_tracked, is_tracked), identity)
        return largest_gain((identity + self.noise_to_outputs) * counts)

    @cached_property
    def peaks(self) -> Array:
        """For each plant, the peak sensitivity: infinite if the grid shows the loop to be unstable."""
        return np.where(self.stable, self.grid.peak(self.sensitivity), np.inf)

    def noise_in(self, response: Array, covariance: Array) -> Array:
        """plants × signals: the standard deviations of a response to white noise."""
        power = (product(response, covariance) * response.conj()).real.sum(axis=-1)
        return np.sqrt(np.maximum(self.grid.variance(power), 0.0))

    def input_noise(self, point: OperatingPoint) -> Array:
        """For each plant, what the sensors' noise gives the noisiest input."""
        return self.noise_in(self.noise_to_inputs, point.sensor_noise).max(axis=1)

    def travel(self, covariance: Array) -> Array:
        """plants × inputs: their typical move in a sample, under the model's noise and loads and a few set points."""
        frequencies = self.grid.frequencies
        colour = inverse_and_determinant(at_frequencies(self.plants.A[0], frequencies))[0]
        change = (1 - np.exp(-1j * frequencies))[:, None, None]
        restless = self.noise_in(product(self.noise_to_inputs, change * colour), covariance)
        kicks = self.noise_in(self.set_points_to_inputs, np.eye(len(covariance)))
        return restless + kicks / _BETWEEN_SET_POINTS

    # --- Steps, each of a typical size

    def after_set_points(self, tracked: Array) -> Steps:
        """The tracked outputs after a step of each of their set points."""
        return self._steps(self.set_points_to_outputs[..., tracked], tracked)

    def after_loads(self, tracked: Array) -> Steps:
        """The tracked outputs after a step of an unmeasured load on each input."""
        return self._steps(self.loads_to_outputs, tracked)

    def after_disturbances(self, tracked: Array) -> tuple[Steps, Steps]:
        """The tracked outputs after a step of each measured disturbance: with the law told of it, and not told."""
        effect = self.plants.response.to_disturbances
        untold = effect + product(self.noise_to_outputs, effect)
        told = untold + product(self._to_outputs, self.factors.D)
        return self._steps(told, tracked), self._steps(untold, tracked)

    def _steps(self, response: Array, outputs: Array) -> Steps:
        return Steps(TIMES, self.grid.step_responses(response[..., outputs, :]))


def _closed(response: Response, factors: CoprimeFactors) -> tuple[Array, Array]:
    """(R − S G)⁻¹, and the phase of each loop's characteristic function over the first one's, as a unit number."""
    closing, determinant = inverse_and_determinant(factors.R - product(factors.S, response.to_inputs))
    phase = np.exp(1j * (np.angle(determinant) + np.angle(response.denominator)))
    return closing, phase * phase[:1].conj()


def measured(plants: Plants, law: PredictiveLaw, figures: Callable[[Loops], dict[str, Array]]) -> dict[str, Array]:
    """Figures with one entry per plant. The loops are closed a few at a time, each batch led by the model's."""
    size = max(_AT_ONCE // (len(plants.grid.frequencies) * max(plants.B.shape[2:]) ** 2), 10)
    batches = (np.r_[0, start : min(start + size, len(plants))] for start in range(1, max(len(plants), 2), size))
    first, *others = (figures(Loops(plants[batch], law)) for batch in batches)
    return {name: np.concatenate([first[name], *(other[name][1:] for other in others)]) for name in first}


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
        outside = self._distance.max(axis=2) > criteria.BAND * np.abs(self.final)[:, None]
        return np.where(outside.any(axis=2), np.append(self.time[1:], np.inf), 0.0).max(axis=1)

    @property
    def overshoot(self) -> Array:
        """The most that a stepped output passes its final value, in per cent."""
        stepped = np.diagonal(self.outputs, axis1=2, axis2=3)
        final = np.where(self.final == 0, np.inf, self.final)
        return 100 * ((stepped / final[:, None]).max(axis=(1, 2), initial=1.0) - 1)


# --- Margins. The tests compare them with python-control's.


Margins = tuple[Array, Array, Array]
"""For each plant: the factor by which the gain may rise or fall, the phase in degrees, and the delay in samples."""

_BALANCING_SWEEPS = 3


def margins(loops: Loops) -> Margins:
    """The classical margins of a loop with one input, and the disk margins of one with several."""
    if loops.plants.B.shape[-1] == 1:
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
    return np.exp(np.minimum(distance, at_nyquist)), np.degrees(phase.min(axis=1)), delay.min(axis=1)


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
    phase = disk_phase(sensitivity)
    radius = np.tan(phase.min(axis=1) / 2)  # α / 2
    gain = np.where(radius < 1, (1 + radius) / np.maximum(1 - radius, 1e-300), np.inf)
    # The disk reaches only 90° where the loop has no gain, yet no delay can do harm while ‖T‖ < ½.
    complementary = largest_gain(sensitivity - np.eye(sensitivity.shape[-1]))
    lag = np.where(complementary > 0.5, 2 * np.arcsin(0.5 / np.maximum(complementary, 0.5)), np.inf)
    return gain, np.degrees(phase.min(axis=1)), (np.maximum(phase, lag) / frequencies).min(axis=1)


def disk_phase(sensitivity: Array) -> Array:
    """At each frequency, the widest angle of the factors (2 + δ) / (2 − δ), |δ| < α, that the inputs can all stand.

    α = 1 / μ(S − I/2). The largest gain of a `balanced` S bounds the structured singular value μ. For two inputs
    that is exact.
    """
    return 2 * np.arctan(0.5 / largest_gain(sensitivity - np.eye(sensitivity.shape[-1]) / 2))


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
