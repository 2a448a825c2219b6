"""What a controller does while no limit is active: ours, or a PID controller beside it. All signals are scaled."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol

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
from fedctrl.prediction import Model, Predictor, scaled_coefficients
from fedctrl.trust._plants import Corner, OperatingPoint, Plants, at_frequencies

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


class LinearLaw(Protocol):
    @property
    def tracked(self) -> Array:
        """The outputs whose set points it heeds."""

    def at(self, frequencies: Array) -> CoprimeFactors: ...

    def stabilises(self, model: Plants) -> bool:
        """Whether its loop is stable around the model that it was made for."""


class Window:
    """How the controller predicts its state x: x⁻ = q (A x + B u) + E d, to be corrected by K (y − C x⁻).

    One gain takes each measurement as it is, and so forgets all within a window's length. Any other is written as a
    change to that one, which makes each response a polynomial in the delay q, however many states there are.
    """

    def __init__(self, model: Model, offset_free: bool) -> None:
        signals = model.signals
        self.model, self.lags = model, model.order + 3
        self.A, self.B, self.C = state_space(model, offset_free)
        now = model.order * signals.width + np.arange(signals.n_u, signals.n_drivers)
        self.E = np.eye(len(self.A))[:, now] + self.C.T @ scaled_coefficients(model)[:, 1 + now]
        self.forgetful_gain = scaled_gain(model, default_gain(signals, model.order, 1.0))
        self._transition, *entries = (self.corrected(part, self.forgetful_gain) for part in (self.A, self.B, self.E))
        self._entries = np.hstack([entries[0], self.forgetful_gain, entries[1]])

    def corrected(self, prediction: Array, K: Array) -> Array:
        return prediction - K @ (self.C @ prediction)

    def memory(self, rows: Array) -> Array:
        """lags × rows × states: what each past correction of the state adds to rows · x under the forgetful gain."""
        taps = [rows]
        for _ in range(self.lags - 1):
            taps.append(taps[-1] @ self._transition)
        return np.array(taps)

    def polynomial(self, memory: Array, K: Array) -> Array:
        """lags × rows × (u, y, d, e): those rows under the gain K, where e = y − C x⁻ is the innovation."""
        taps = memory @ np.hstack([self._entries, K - self.forgetful_gain])
        n_u = self.B.shape[1]
        taps = np.pad(taps, [(0, 1), (0, 0), (0, 0)])
        taps[..., :n_u] = np.roll(taps[..., :n_u], 1, axis=0)
        return taps

    @cached_property
    def memory_of_outputs(self) -> Array:
        return self.memory(self.C @ self.A)


@dataclass(frozen=True, eq=False)
class Filter:
    """The half of the law that estimates."""

    window: Window
    K: Array

    @classmethod
    def of(cls, window: Window, gain: Array, design: Design) -> Filter:
        """From a gain in the user's units. An output that is out of service corrects nothing."""
        return cls(window, scaled_gain(window.model, gain) * design.outputs_in_service)

    @cached_property
    def is_stable(self) -> bool:
        """The load of an output that is not read stays as it is, which does no harm."""
        fading = 1.0 if self.K.any(axis=0).all() else 1 - 1e-5
        return comes_to_rest(fading * self.window.corrected(self.window.A, self.K))

    def innovation(self, frequencies: Array) -> Array:
        """frequencies × outputs × (u, y, d)."""
        window, n_y = self.window, len(self.window.C)
        predicted = np.pad(window.polynomial(window.memory_of_outputs, self.K), [(1, 0), (0, 0), (0, 0)])
        n_u = window.B.shape[1]
        predicted[1, :, :n_u] += window.C @ window.B
        predicted[0, :, n_u + n_y : -n_y] += window.C @ window.E

        # e = y − predicted, in which e itself takes part.
        response = at_frequencies(predicted, frequencies)
        measured = np.eye(n_y, response.shape[-1] - n_y, n_u)
        return np.linalg.solve(np.eye(n_y) + response[..., -n_y:], measured - response[..., :-n_y])


@dataclass(frozen=True, eq=False)
class Regulator:
    """The half of the law that acts: u = F x + D d + G y_ref."""

    window: Window
    F: Array
    D: Array
    G: Array
    moves: Array
    """Marks the inputs that are neither at a bound nor out of service."""

    @cached_property
    def is_stable(self) -> bool:
        but_the_load = slice(-len(self.window.C))
        return comes_to_rest((self.window.A + self.window.B @ self.F)[but_the_load, but_the_load])

    @cached_property
    def memory(self) -> Array:
        return self.window.memory(self.F)


class PredictiveLaw(NamedTuple):
    """Its halves are apart, so that a search can pair many of each at little cost."""

    regulator: Regulator
    filter: Filter

    @property
    def tracked(self) -> Array:
        return _heeded(self.regulator.G)

    def at(self, frequencies: Array) -> CoprimeFactors:
        D, G = self.regulator.D, self.regulator.G
        n_u, n_y = G.shape
        response = at_frequencies(self.filter.window.polynomial(self.regulator.memory, self.filter.K), frequencies)
        feedback = response[..., :-n_y] + response[..., -n_y:] @ self.filter.innovation(frequencies)
        on_inputs, on_outputs, on_disturbances = np.split(feedback, [n_u, n_u + n_y], axis=-1)
        return CoprimeFactors(np.eye(n_u) - on_inputs, on_outputs, on_disturbances + D, G[None])

    def stabilises(self, model: Plants) -> bool:
        return self.regulator.is_stable and self.filter.is_stable  # the separation principle


def linear_laws(
    predictor: Predictor, design: Design, points: list[OperatingPoint], like: Sequence[PredictiveLaw] = ()
) -> list[PredictiveLaw]:
    """The law near each point. It raises an ArgumentError if the law is not linear even there.

    `like` are other laws at the same points, if any are at hand, whose windows serve again.
    """
    if design.Q_range is None:  # a price only shifts the inputs, and no limit is active
        design = replace(design, limits={}, price=None, price_size=0.0)
    design, laws = replace(design, risk=None), []
    for i, point in enumerate(points):
        if not i or point.sample is not points[i - 1].sample:
            step = frozen_step(predictor, design, point.sample)
            window = like[i].filter.window if like else Window(step.model, bool(design.offset_free))
            estimate = Filter.of(window, step.observer.gain[:-1], design)
        laws.append(PredictiveLaw(_regulator(step, window, point.corner), estimate))
    return laws


def _regulator(step: FrozenStep, window: Window, corner: Corner) -> Regulator:
    model, feedback, signals = step.model, feedback_at(step, corner), step.model.signals
    input_scale, disturbance_scale, output_scale = np.split(model.scale, [signals.n_u, signals.n_drivers])
    F = feedback.on_state * state_scale(model) / input_scale[:, None]
    D = feedback.on_disturbances * disturbance_scale / input_scale[:, None]
    G = feedback.on_references * output_scale / input_scale[:, None]

    # A binding limit takes the place of a set point. To raise it is to lower the output's level.
    binding = [name for name, _ in corner]
    at_a_limit = np.isin(signals.outputs, binding)
    G[:, at_a_limit] = -F @ output_shifts(model)[:, at_a_limit]
    return Regulator(window, F, D, G, moves=~np.isin(signals.inputs, [*binding, *step.design.out_of_service]))


class PID(NamedTuple):
    """Δu_t = Σ_k taps[k] (y_ref − y)_(t−k), with taps as lags × inputs × outputs. An input without any stays put."""

    taps: Array
    disturbances: int = 0
    """How many the plant has. None is fed forward."""

    @property
    def tracked(self) -> Array:
        return _heeded(np.vstack(list(self.taps)))

    @property
    def _integrates(self) -> Array:
        return np.diag(self.taps.any(axis=(0, 2)).astype(float))

    def at(self, frequencies: Array) -> CoprimeFactors:
        n_u = self.taps.shape[1]
        on_errors = at_frequencies(self.taps, frequencies)
        R = at_frequencies(np.array([np.eye(n_u), -self._integrates]), frequencies)
        return CoprimeFactors(R, -on_errors, np.zeros((1, n_u, self.disturbances)), on_errors)

    def stabilises(self, model: Plants) -> bool:
        return comes_to_rest(self.closed_around(model).transitions()[0])

    def closed_around(self, plants: Plants) -> Plants:
        """The loops as plants of their own, from the set points, one sample late, to (inputs, outputs)."""
        (count, lags, n_y, n_u), taps = plants.B.shape, len(self.taps)
        inputs, outputs = slice(n_u), slice(n_u, None)
        A = np.zeros((count, max(lags, taps + 1), n_u + n_y, n_u + n_y))
        B = np.zeros((*A.shape[:3], n_y))

        A[:, :lags, outputs, outputs] = plants.A
        A[:, :lags, outputs, inputs] = -plants.B
        A[:, 0, inputs, inputs] = np.eye(n_u)
        A[:, 1, inputs, inputs] = -self._integrates
        A[:, :taps, inputs, outputs] = self.taps
        B[:, 1 : taps + 1, inputs] = self.taps

        solved_for_now = np.linalg.inv(A[:, :1])
        return Plants(solved_for_now @ A, solved_for_now @ B, B[..., :0], plants.grid)


def _heeded(gain: Array) -> Array:
    reach = np.abs(gain).max(axis=0)
    return np.flatnonzero(reach > 1e-5 * reach.max())


def comes_to_rest(transition: Array) -> bool:
    """Whether x ← transition · x does. A power with a norm below 1 proves it, and is cheaper than the eigenvalues."""
    for _ in range(_DOUBLINGS):
        alive = transition.any(axis=0) & transition.any(axis=1)  # old samples soon drop out of a window
        transition = transition[np.ix_(alive, alive)]
        size = np.linalg.norm(transition)
        if not _AT_REST <= size < _RUN_AWAY:
            return bool(size < _AT_REST)
        transition = transition @ transition
    return False
