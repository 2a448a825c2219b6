"""Notices, within a few samples, the faults under which a controller does harm: a dead sensor, or another plant.

A large prediction error is no such fault, since any load makes one. Let e be the error, and b what the inputs add to
the prediction. If the inputs now act k times as strongly as the model says, then

    v = e + (1 − k) b

is noise and load alone. Each k is scored by the likelihood of v over the last samples, under the kind and size of load
that suits it best: steps or ramps at the inputs, or steps at the output. A load comes before the controller's answer to
it, and a wrong gain shows after each move, so feedback does not mislead the test. Only a load that sets in just as the
set point moves looks like another gain, and only for a few samples: so the evidence must last.

`_response` measures smaller changes, but needs a hundred samples for it.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fedctrl.base.checks import Array
from fedctrl.base.errors import FedctrlError
from fedctrl.base.findings import Finding
from fedctrl.base.stuck import SHORTEST_FREEZE, is_stuck, resolution
from fedctrl.health._record import MEMORY, Bounds, noise_variance, response_to_moves, step_responses
from fedctrl.health._symptoms import stuck_sensor, sure_move
from fedctrl.prediction import Predictor, one_step_map, polynomials

_TOLERATED_GAINS = (0.5, 0.7, 1.0, 1.4, 2.0)
_HARMFUL_GAINS = (-2.0, -1.0, -0.5, 0.0, 3.0, 4.0, 6.0)
_GAINS = np.array(_TOLERATED_GAINS + _HARMFUL_GAINS)
_DELAYS = 3  # each gain is tried with 0, 1 and 2 more samples of dead time
_SPANS = (25, 45)  # samples: a short one soon forgets the plant as it was, and a long one sees a slow loop's moves
_LOAD_SIZES = np.r_[0.0, 10.0 ** np.arange(-1, 8)]  # the load's variance, over the noise's
_USUAL_LOAD = 0.25  # of the inputs' range: the standard deviation of the load's change within a span

# The evidence is 2 log of the likelihood ratio. Its mean over some samples must pass a limit; no one counts for much.
_EVIDENCE, _EVIDENCE_SPAN, _MOST_EVIDENCE = 13.0, 12, 26.0

# Moves are judged only if they should show in an output, by its scale and its noise. A valve that sticks ignores
# small ones, so only large ones can show that the plant does not answer at all.
_SMALL_MOVE, _SMALL_MOVE_IN_NOISE, _LARGE_MOVE = 0.1, 3.0, 1.0

_JUMP, _JUMP_IN_NOISE = 0.5, 8.0  # of an output's scale, and of its noise
_WILD_JUMP, _WILD_JUMP_IN_REACH = 4.0, 0.4  # of its scale, and of all that the inputs can do to it


class Alarm(NamedTuple):
    """A reason to stop controlling."""

    finding: Finding
    samples: int
    """For how many samples, this one included, the controller may have been misled."""
    output: str | None
    """The output whose sensor has failed; None if the fault lies in the plant."""


class Watchdog:
    """Is shown each sample of a loop, in every mode. Of `u_bounds`, only the range is used."""

    def __init__(self, predictor: Predictor, u_bounds: Bounds) -> None:
        self._predictor, self._signals = predictor, predictor.signals
        self._model = model = predictor.model_at()
        n_u, n_drivers = model.signals.n_u, model.signals.n_drivers
        self._a, b = polynomials(model)
        self._b = b[:, :, :n_u]
        self._one_step = one_step_map(model)
        self._step_responses = step_responses(model)
        self._noise = np.sqrt(np.fmax(noise_variance(predictor, model), (0.01 * model.scale[n_drivers:]) ** 2))

        # Tight bounds say nothing of how large a load may be.
        bounded_range = np.nan_to_num(u_bounds[1] - u_bounds[0], posinf=0.0)
        input_range = np.maximum(bounded_range, 8 * model.scale[:n_u])
        self._usual_load = np.maximum(_USUAL_LOAD * np.abs(self._b.sum(axis=0)) @ input_range, self._noise)
        self._loads = {span: [self._load_models(i, span) for i in range(model.signals.n_y)] for span in _SPANS}

        reach = np.abs(self._step_responses[-1, :, :n_u]) @ bounded_range
        self._sensors = [self._sensor(i, reach[i]) for i in range(model.signals.n_y)]
        self._samples = np.full((max(MEMORY, model.order + 1), model.signals.width), np.nan)
        self._errors = np.zeros((max(_SPANS), model.signals.n_y))
        self._input_terms = np.zeros((max(_SPANS) + _DELAYS - 1, model.signals.n_y, n_u))
        self._evidence: deque[float] = deque(maxlen=_EVIDENCE_SPAN)
        self._samples_in_control = 0

    @property
    def doubted(self) -> Array:
        """Per output: for how many samples its reading has been in doubt, after a jump. Better not act on it."""
        return np.array([sensor.doubted_for for sensor in self._sensors])

    def alarms(self, u: Array, d: Array, y: Array, in_control: bool) -> list[Alarm]:
        """Take a sample. `u` acted since the last one, and is the controller's if `in_control`. `y` may hold NaN."""
        errors = self._prediction_errors(u, d, y)
        surprises = errors - self._errors[-1]
        drivers = self._samples[:, : self._signals.n_drivers]
        sensors = zip(self._sensors, y, surprises, strict=True)
        alarms = [sensor.alarm(reading, surprise, drivers, in_control) for sensor, reading, surprise in sensors]

        # Where a reading is missing or in doubt, the load is taken to stand still.
        is_believed = np.isfinite(errors) & (self.doubted == 0) & [alarm is None for alarm in alarms]
        self._remember(y, errors, is_believed)
        self._samples_in_control = self._samples_in_control + 1 if in_control else 0
        if not in_control:  # the plant may be shut down: what it does then is no evidence
            self._errors[:], self._input_terms[:] = self._errors[-1], self._input_terms[-1]
            self._evidence.clear()
        elif not any(alarms):
            alarms.append(self._another_plant())
        return [alarm for alarm in alarms if alarm is not None]

    # --- The predictor's errors

    def _prediction_errors(self, u: Array, d: Array, y: Array) -> Array:
        """Shift the sample in, and set `_predicted`. Before the first, the plant is taken to be at rest."""
        samples, n_u, n_y = self._samples, self._signals.n_u, self._signals.n_y
        sample = np.concatenate([u, d, y])
        is_first = not np.isfinite(samples[-1]).all()
        if is_first:
            samples[:] = np.concatenate([u, d, np.where(np.isfinite(y), y, self._model.operating_point[-n_y:])])
        samples[-1, -n_y:] += self._b[0] @ (u - samples[-1, :n_u])  # it was read before a direct term acted
        samples[-1, :n_u] = u
        samples[:-1] = samples[1:]
        samples[-1, :-n_y] = sample[:-n_y]

        self._predicted = self._prediction(samples[-self._model.order - 1 :])
        if is_first:
            self._errors[:] = np.nan_to_num(samples[-1, -n_y:] - self._predicted)
        return y - self._predicted

    def _prediction(self, window: Array) -> Array:
        if self._predictor.is_linear:
            slopes, constant = self._one_step
            return slopes @ window.ravel()[: -self._signals.n_y] + constant
        padded = np.pad(window, ((0, self._predictor.horizon - 1), (0, 0)), mode="edge")
        try:
            if np.isfinite(padded).all():
                return self._predictor.predict_windows(padded[None])[0, 0]
        except (FedctrlError, ArithmeticError, ValueError):  # a user's model may not hold on bad readings
            pass
        return np.full(self._signals.n_y, np.nan)

    def _remember(self, y: Array, errors: Array, is_believed: Array) -> None:
        n_u, n_y = self._signals.n_u, self._signals.n_y
        errors = np.where(is_believed, errors, self._errors[-1])
        last, farthest = self._samples[-1, -n_y:], 1e3 * self._model.scale[-n_y:]
        bridged = np.where(np.abs(self._predicted - last) < farthest, self._predicted + errors, last)
        self._samples[-1, -n_y:] = np.where(is_believed, y, bridged)

        self._errors[:-1], self._input_terms[:-1] = self._errors[1:], self._input_terms[1:]
        self._errors[-1] = errors
        self._input_terms[-1] = np.einsum("kij,kj->ij", self._b[::-1], self._samples[-len(self._b) :, :n_u])

    # --- Another plant

    def _another_plant(self) -> Alarm | None:
        evidence, gain, inputs, outputs = max(self._suspicions(), default=(0.0, 1.0, (), ()))
        self._evidence.append(min(max(evidence, 0.0), _MOST_EVIDENCE))
        if sum(self._evidence) <= _EVIDENCE * _EVIDENCE_SPAN or evidence <= 0:
            return None

        moved = ", ".join(self._signals.inputs[j] for j in inputs)
        seen = ", ".join(self._signals.outputs[i] for i in outputs)
        if gain == 0:
            message = f"{seen} does not answer the moves of {moved}. Check the sensor and the actuator."
            finding = Finding("no response", message, grave=True, signal=moved, remedy="repair")
        else:
            how = "in the wrong direction" if gain < 0 else f"about {gain:g} times as strongly as the model says"
            message = f"{seen} answers the moves of {moved} {how}. Check the tags and their units, or refit."
            finding = Finding("gain", message, grave=True, signal=moved, remedy="refit")
        return Alarm(finding, min(max(_SPANS), self._samples_in_control) + 1, None)

    def _suspicions(self) -> Iterator[tuple[float, float, tuple[int, ...], tuple[int, ...]]]:
        """(evidence, gain, inputs, outputs): that all inputs have another gain, or one, or that a sensor is deaf."""
        n_u, n_y = self._signals.n_u, self._signals.n_y
        scale = self._model.scale[-n_y:]
        groups = [tuple(range(n_u))] + [(j,) for j in range(n_u) if n_u > 1]
        for span in _SPANS:
            u = self._samples[-min(span, self._samples_in_control + 2) :, :n_u]
            effects = np.array([response_to_moves(u, self._step_responses[:, i, :n_u]) for i in range(n_y)])
            for inputs in groups:
                moves = np.ptp(effects[:, :, inputs].sum(axis=2), axis=1)
                shown = np.flatnonzero(moves > np.maximum(_SMALL_MOVE * scale, _SMALL_MOVE_IN_NOISE * self._noise))
                if not len(shown):
                    continue
                misfits = np.array([self._misfit(i, inputs, span) for i in shown])
                is_large = moves[shown] > _LARGE_MOVE * scale[shown]

                # A load moves several outputs together, and must not count once for each: hence the mean.
                may_be_true = (_GAINS != 0) | is_large.any()
                yield *_evidence_in(misfits.mean(axis=0), may_be_true), inputs, tuple(shown.tolist())
                if len(shown) > 1 and inputs is groups[0]:
                    for i, misfit in zip(shown[is_large].tolist(), misfits[is_large], strict=True):
                        yield *_evidence_in(misfit, _GAINS == 0), inputs, (i,)

    def _misfit(self, output: int, inputs: tuple[int, ...], span: int) -> Array:
        """Per gain of these inputs: −2 log of the likelihood of the output's errors, under the best load and delay."""
        terms = self._input_terms[:, output, inputs].sum(axis=1)
        delayed = np.array([terms[len(terms) - delay - span :][:span] for delay in range(_DELAYS)])
        v = self._errors[-span:, output] + delayed[0] - _GAINS[:, None, None] * delayed  # gains × delays × time

        directions, variances = self._loads[span][output]
        components = v.reshape(-1, span) @ directions
        squares = components**2 @ (1 / variances)
        noise = np.maximum(squares / (span - 1), self._noise[output] ** 2)  # a sensor may have grown noisier
        misfit = squares / noise + (span - 1) * np.log(noise) + np.log(variances).sum(axis=1, keepdims=True)

        ends = span // 5
        load_change = v[..., -ends:].mean(axis=2) - v[..., :ends].mean(axis=2)
        best = misfit.min(axis=(0, 2)).reshape(load_change.shape) + (load_change / self._usual_load[output]) ** 2
        return best.min(axis=1)

    def _load_models(self, output: int, span: int) -> tuple[Array, Array]:
        """For each kind of load, the directions in which the errors of a span are independent, and their variances.

        The shapes are kinds × time × directions and kinds × directions × sizes. A constant load is left out.
        """
        length = span + len(self._b)
        lags = np.arange(length - span, length)[:, None] - np.arange(length)
        without_mean = np.linalg.svd(np.ones((span, 1)))[0][:, 1:]

        def covariance(polynomials: Array, integrations: int) -> Array:
            response = np.pad(polynomials, ((0, span), (0, 0)))
            for _ in range(integrations):
                response = response.cumsum(axis=0)
            by_onset = without_mean.T @ np.where(lags[..., None] >= 0, response[lags], 0.0).reshape(span, -1)
            return by_onset @ by_onset.T

        at_inputs = self._b[:, output] * self._model.scale[: self._signals.n_u]
        at_output = np.eye(len(self._a), 1) - self._a[:, output, [output]]
        sizes, directions = np.linalg.eigh(
            [covariance(at_inputs, 1), covariance(at_inputs, 2), covariance(at_output, 1)]
        )
        shares = np.maximum(sizes, 0.0) / np.maximum(sizes[:, -1:], np.finfo(float).tiny)
        return without_mean @ directions, 1 + shares[..., None] * _LOAD_SIZES

    def _sensor(self, output: int, reach: float) -> _Sensor:
        scale = self._model.scale[self._signals.n_drivers + output]
        record = self._predictor.record
        coarseness = 0.0 if record is None else resolution(record.y[:, output])
        return _Sensor(
            name=self._signals.outputs[output],
            step_response=self._step_responses[:, output],
            scale=max(scale, 12 * coarseness),  # a move must be several of a coarse sensor's steps to show
            jump=max(_JUMP * scale, _JUMP_IN_NOISE * self._noise[output]),
            wild_jump=max(_WILD_JUMP * scale, _WILD_JUMP_IN_REACH * reach),
        )


def _evidence_in(misfit: Array, may_be_true: Array) -> tuple[float, float]:
    """By how much the best harmful gain fits better than any tolerated one; and that gain."""
    tolerated = len(_TOLERATED_GAINS)
    harmful = np.where(may_be_true, misfit, np.inf)[tolerated:]
    return float(misfit[:tolerated].min() - harmful.min()), _HARMFUL_GAINS[harmful.argmin()]


class _Sensor:
    """A sensor that dies often jumps to a fault code first. So a jump is in doubt until the reading shows some life."""

    def __init__(self, name: str, step_response: Array, scale: float, jump: float, wild_jump: float) -> None:
        self._name, self._step_response, self._scale = name, step_response, scale
        self._jump, self._wild_jump = jump, wild_jump
        self._earlier: deque[float] = deque(maxlen=MEMORY)
        """The readings before the present stretch of equal ones."""
        self._reading, self._repeats, self._is_stuck = np.nan, 0, False
        self._before_jump = np.nan
        self.doubted_for = 0

    def alarm(self, reading: float, surprise: float, drivers: Array, in_control: bool) -> Alarm | None:
        """`surprise` is by how much the reading differs from its prediction, with the load as it was."""
        if np.isnan(reading):
            self.doubted_for = 0
            return None
        is_new = reading != self._reading
        if not self.doubted_for:
            self._before_jump = self._reading
        jump = np.minimum(abs(reading - self._before_jump), abs(surprise))  # NaN, if either is not known
        self._count(reading, is_new, drivers)

        is_in_doubt = (jump > self._wild_jump or not is_new) if self.doubted_for else jump > self._jump
        self.doubted_for = self.doubted_for + 1 if is_in_doubt else 0
        samples = max(self.doubted_for, self._repeats)
        is_wild = self.doubted_for == SHORTEST_FREEZE and jump > self._wild_jump and in_control
        if self.doubted_for == SHORTEST_FREEZE:
            self.doubted_for = 0

        if self._is_stuck:
            return Alarm(stuck_sensor(self._name, reading, self._repeats), samples, self._name)
        if is_wild:
            message = (
                f"{self._name} jumped from {self._before_jump:.4g} to {reading:.4g} and stayed there, which no upset "
                "explains. Check its sensor and wiring."
            )
            finding = Finding("jumping sensor", message, grave=True, signal=self._name, remedy="repair")
            return Alarm(finding, samples, self._name)
        return None

    def _count(self, reading: float, is_new: bool, drivers: Array) -> None:
        if is_new:
            self._earlier.extend([self._reading] * min(self._repeats, MEMORY // 8))
            self._reading, self._repeats, self._is_stuck = reading, 0, False
        self._repeats += 1
        if self._repeats >= SHORTEST_FREEZE and not self._is_stuck:
            move = sure_move(drivers[-min(self._repeats + 1, MEMORY) :], self._step_response, self._scale)
            self._is_stuck = is_stuck(np.array(self._earlier), self._repeats, move)
