"""Notices, within a few samples, the faults under which a controller does harm: a dead sensor, or another plant.

A large prediction error is no such fault, since any load makes one. Let e be the error, and b what the inputs add to
the prediction. If the inputs now act k times as strongly as the model says, then

    v = e + (1 − k) b

is noise and load alone. Each range of k is scored by the likelihood of v over the last samples, under the load that
suits it best: one that wanders or ramps, at the inputs or at the output. A sound plant may meet a sudden load as well.
A load comes before the controller's answer to it, and a wrong gain shows after each move, so feedback does not mislead
the test. `_response` measures smaller changes, but needs a hundred samples for it.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from fedctrl.base.checks import Array
from fedctrl.base.errors import FedctrlError
from fedctrl.base.findings import Finding
from fedctrl.base.sensors import SHORTEST_FREEZE, is_stuck, resolution
from fedctrl.health._record import MEMORY, Bounds, noise_variance, response_to_moves, step_responses
from fedctrl.health._symptoms import is_a_jump, stuck_sensor, sure_move
from fedctrl.prediction import Model, Predictor, one_step_map, polynomials

# Ranges of k: a loop bears the first, and the others are reversed, too strong, and no response.
_GAINS = np.array([(0.25, 2.0), (-10.0, -0.5), (2.8, 20.0), (0.0, 0.0)])
_TOLERATED, _REVERSED, _TOO_STRONG, _DEAF = range(4)
_DELAYS = 3  # each is tried with 0, 1 and 2 more samples of dead time
_SPANS = (25, 45)  # samples: a short one soon forgets the plant as it was, and a long one sees a slow loop's moves

# A price is −2 log of a prior probability, and the evidence is 2 log of a likelihood ratio.
_LOAD_SIZES = np.r_[0.0, 10.0 ** np.arange(-1, 8)]  # the load's variance, over the noise's
_LOAD_PRICES = np.array([4.0, 8.0, 4.0])  # of a load that wanders at the inputs, ramps there, or wanders at the output
_STEP_PRICE, _STEP_SIZE = 8.0, 2.0  # of a sudden load at a given sample; its usual size, in its signal's scale
_COINCIDENCE_PRICE, _JUST_AFTER = 12.0, 4  # of one that sets in with the largest move, or within so many samples of it
_EVIDENCE, _EVIDENCE_SPAN, _MOST_EVIDENCE = 10.0, 12, 48.0  # its mean over that span; no one sample counts for more

# Moves are judged only if they should show in an output, by its scale and its noise. Where the inputs' effects mostly
# cancel, what is left shows the model's errors rather than the gain. And a valve that sticks ignores small moves.
_SMALL_MOVE, _SMALL_MOVE_IN_NOISE, _LARGE_MOVE = 0.1, 3.0, 1.0
_SHARE_OF_MOVES = 0.6
_PLAY_IN_RANGE, _PLAY_IN_SCALE = 0.1, 2.0

_WILD_JUMP, _WILD_JUMP_IN_REACH = 4.0, 0.4  # of an output's scale, and of all that the inputs can do to it
_LONGEST_GAP = 3  # samples without a reading, after which the predictions may have drifted


class Alarm(NamedTuple):
    """A reason to stop controlling."""

    finding: Finding
    samples: int
    """For how many samples, this one included, the controller may have been misled."""
    output: str | None
    """The output whose sensor has failed; None if the fault lies in the plant."""


class Watchdog:
    """Is shown each sample of a loop, in every mode."""

    def __init__(self, predictor: Predictor, u_bounds: Bounds) -> None:
        self._predictor, self._signals = predictor, predictor.signals
        self._model = model = predictor.model_at()
        n_u, n_y = model.signals.n_u, model.signals.n_y
        self._b = polynomials(model)[1][:, :, :n_u]
        self._one_step = one_step_map(model)
        self._step_responses = step_responses(model)
        self._noise = np.sqrt(np.fmax(noise_variance(predictor, model), (0.01 * model.scale[-n_y:]) ** 2))
        scaled_effects = np.abs(self._step_responses[: max(_SPANS), :, :n_u]).max(axis=0) / model.scale[-n_y:, None]
        self._main_outputs = scaled_effects.argmax(axis=0)
        self._loads = {span: [_Loads(model, i, self._noise[i], span) for i in range(n_y)] for span in _SPANS}

        input_range = np.nan_to_num(u_bounds[1] - u_bounds[0], posinf=0.0)
        self._play = np.minimum(_PLAY_IN_RANGE * input_range, _PLAY_IN_SCALE * model.scale[:n_u])
        self._near_bounds = u_bounds[0] + 0.02 * input_range, u_bounds[1] - 0.02 * input_range
        self._sensors = [
            _Sensor(predictor, i, model.scale[i - n_y], self._noise[i], self._step_responses[:, i], input_range)
            for i in range(n_y)
        ]
        self._samples = np.full((MEMORY + model.order, model.signals.width), np.nan)
        self._errors = np.zeros((max(_SPANS), n_y))
        self._input_terms = np.zeros((max(_SPANS) + _DELAYS - 1, n_y, n_u))
        self._evidence: deque[float] = deque(maxlen=_EVIDENCE_SPAN)
        self._samples_seen, self._was_moving = 0, False
        self._unmeasured_for, self._samples_in_control = np.zeros(n_y, int), 0

    @property
    def doubted(self) -> Array:
        """Per output: for how many samples its reading has been in doubt, after a jump. Better not act on it."""
        return np.array([sensor.doubted_for for sensor in self._sensors])

    def alarms(self, u: Array, d: Array, y: Array, in_control: bool) -> list[Alarm]:
        """Take a sample. `u` acted since the last one, and is the controller's if `in_control`. `y` may hold NaN."""
        predicted = self._shift_in(u, d, y)
        surprises = y - predicted - self._errors[-1]

        # What the predictions have drifted by in a long gap is neither a jump nor evidence.
        drift = np.where(np.isfinite(surprises) & (self._unmeasured_for > _LONGEST_GAP), surprises, 0.0)
        self._samples[:, self._signals.n_drivers :] += drift
        predicted, surprises = predicted + drift, surprises - drift
        self._unmeasured_for = np.where(np.isfinite(y), 0, self._unmeasured_for + 1)

        drivers = self._samples[:, : self._signals.n_drivers]
        is_at_a_bound = bool(((u <= self._near_bounds[0]) | (u >= self._near_bounds[1])).any())
        sensors = zip(self._sensors, y, surprises, strict=True)
        alarms = [sensor.alarm(y_i, surprise, drivers, in_control, is_at_a_bound) for sensor, y_i, surprise in sensors]

        # A modest jump stays in the record: it may be how another plant answers a move.
        self._remember(y, predicted, np.isfinite(surprises) & [sensor.is_plausible for sensor in self._sensors])
        self._samples_in_control = self._samples_in_control + 1 if in_control else 0
        if not in_control or self._has_a_false_past(surprises):  # what a plant does in other hands is no evidence
            self._errors[:], self._input_terms[:] = self._errors[-1], self._input_terms[-1]
            self._evidence.clear()
        elif not any(alarms):
            alarms.append(self._another_plant())
        return [alarm for alarm in alarms if alarm is not None]

    # --- The predictor's errors

    def _shift_in(self, u: Array, d: Array, y: Array) -> Array:
        """Make room for a sample, and predict its outputs. Before the first, the plant is taken to be at rest."""
        samples, n_u, n_y = self._samples, self._signals.n_u, self._signals.n_y
        is_first = not np.isfinite(samples[-1]).all()
        if is_first:
            samples[:] = np.concatenate([u, d, np.where(np.isfinite(y), y, self._model.operating_point[-n_y:])])
        samples[-1, -n_y:] += self._b[0] @ (u - samples[-1, :n_u])  # it was read before a direct term acted
        samples[-1, :n_u] = u
        samples[:-1] = samples[1:]
        samples[-1, n_u:-n_y] = d

        predicted = self._prediction(samples[-self._model.order - 1 :])
        if is_first:
            self._errors[:] = np.nan_to_num(samples[-1, -n_y:] - predicted)
        return predicted

    def _prediction(self, window: Array) -> Array:
        if self._predictor.is_linear:
            slopes, constant = self._one_step
            return slopes @ window.ravel()[: -self._signals.n_y] + constant
        padded = np.pad(window, ((0, self._predictor.horizon - 1), (0, 0)), mode="edge")
        try:
            return self._predictor.predict_windows(padded[None])[0, 0]
        except (FedctrlError, ArithmeticError, ValueError):  # a user's model may not hold on bad readings
            return np.full(self._signals.n_y, np.nan)

    def _remember(self, y: Array, predicted: Array, is_believed: Array) -> None:
        """Where a reading is missing or not believed, the load is taken to stand still."""
        n_u, n_y = self._signals.n_u, self._signals.n_y
        errors = np.where(is_believed, y - predicted, self._errors[-1])
        last, farthest = self._samples[-1, -n_y:], 1e3 * self._model.scale[-n_y:]
        bridged = np.where(np.abs(predicted - last) < farthest, predicted + errors, np.where(np.isfinite(y), y, last))
        self._samples[-1, -n_y:] = np.where(is_believed, y, bridged)

        self._errors[:-1], self._input_terms[:-1] = self._errors[1:], self._input_terms[1:]
        self._errors[-1] = errors
        self._input_terms[-1] = np.einsum("kij,kj->ij", self._b[::-1], self._samples[-len(self._b) :, :n_u])

    def _has_a_false_past(self, surprises: Array) -> bool:
        """Whether the predictions still lean on the rest before the first sample, and the plant was not at rest."""
        self._samples_seen += 1
        if self._samples_seen > self._model.order:
            return False
        by_moves = np.ptp(self._input_terms[-self._samples_seen :].sum(axis=2), axis=0)
        self._was_moving |= any(is_a_jump(surprises, surprises, self._noise + by_moves, 0.0))
        return self._was_moving

    # --- Another plant

    def _another_plant(self) -> Alarm | None:
        evidence, gain, inputs, outputs = max(self._suspicions(), default=(0.0, 1.0, (), ()))
        self._evidence.append(min(max(evidence, 0.0), _MOST_EVIDENCE))
        if sum(self._evidence) <= _EVIDENCE * _EVIDENCE_SPAN or evidence <= 0:
            return None

        moved = ", ".join(self._signals.inputs[j] for j in inputs)
        seen = ", ".join(self._signals.outputs[i] for i in outputs)
        if gain == 0:
            message = f"The moves of {moved} have no effect on {seen}. Check the sensor and the actuator."
            finding = Finding("no response", message, grave=True, signal=moved, remedy="repair")
        else:
            how = "in the wrong direction" if gain < 0 else f"about {gain:.0f} times as strongly as the model says"
            message = f"The moves of {moved} act on {seen} {how}. Check the tags and their units, or refit."
            finding = Finding("gain", message, grave=True, signal=moved, remedy="refit")
        return Alarm(finding, min(max(_SPANS), self._samples_in_control) + 1, None)

    def _suspicions(self) -> Iterator[tuple[float, float, tuple[int, ...], tuple[int, ...]]]:
        """(evidence, gain, inputs, outputs): that all inputs have another gain, or one, or that a sensor is deaf."""
        n_u, n_y = self._signals.n_u, self._signals.n_y
        scale = self._model.scale[-n_y:]
        noise = np.maximum(self._noise, [sensor.resolution for sensor in self._sensors])
        smallest = np.maximum(_SMALL_MOVE * scale, _SMALL_MOVE_IN_NOISE * noise)
        groups = [tuple(range(n_u))] + [(j,) for j in range(n_u) if n_u > 1]
        for span, loads in self._loads.items():
            u = self._samples[-min(span, self._samples_in_control + 2) :, :n_u]
            y = self._samples[-len(u) :, -n_y:]
            effects = np.array([response_to_moves(u, self._step_responses[:, i, :n_u]) for i in range(n_y)])
            for inputs in groups:
                effect = effects[:, :, inputs].sum(axis=2)  # outputs × time
                moves = np.ptp(effect, axis=1)
                shown = np.flatnonzero(
                    moves > np.maximum(smallest, _SHARE_OF_MOVES * np.ptp(effects, axis=1).sum(axis=1))
                )
                if not len(shown):
                    continue
                terms = self._input_terms[:, :, inputs].sum(axis=2)
                scores = [loads[i].evidence(self._errors[:, i], terms[:, i], self._samples[:, :n_u]) for i in shown]
                evidence, gains = np.array(scores).transpose(1, 0, 2)  # each is outputs × ranges of the gain
                evidence[:, [_REVERSED, _DEAF]] *= (np.ptp(u, axis=0) > self._play)[list(inputs)].any()
                # Where no gain fits well, the likeliest means little: a reversal must also be plain to see.
                seen = y.T - effects.sum(axis=2) + effect
                agreement = (seen * (effect - effect.mean(axis=1, keepdims=True))).sum(axis=1)
                evidence[:, _REVERSED] = np.where(
                    agreement[shown] < 0, evidence[:, _REVERSED], evidence[:, _REVERSED].clip(max=0)
                )
                # A coarse sensor that flips between two levels makes a small move look large.
                evidence[:, _TOO_STRONG] *= (np.ptp(y, axis=0) > 2 * _SMALL_MOVE_IN_NOISE * noise)[shown]
                is_large = moves[shown] > _LARGE_MOVE * scale[shown]
                if n_y > 1 and inputs is groups[0]:
                    for i in np.flatnonzero(is_large):
                        yield evidence[i, _DEAF], 0.0, inputs, (shown[i],)

                if not all(output in shown for output in self._main_outputs[list(inputs)]):
                    continue  # an input's side effects are the least sure part of a model

                # A load moves several outputs together, and must not count once for each: hence the mean.
                overall = evidence.mean(axis=0)
                overall[_DEAF] *= is_large.any()
                best = overall.argmax()
                yield overall[best], np.median(gains[:, best]), inputs, tuple(shown.tolist())


class _Loads:
    """What loads may do to one output's prediction errors over a span of samples. A constant load is left out."""

    def __init__(self, model: Model, output: int, noise: float, span: int) -> None:
        a, b = polynomials(model)
        self._span, self._noise, self._input_scale = span, noise, model.scale[: model.signals.n_u]
        length = span + len(b)
        lags = np.arange(length - span, length)[:, None] - np.arange(length)
        without_mean = np.linalg.svd(np.ones((span, 1)))[0][:, 1:]

        def by_onset(polynomials: Array, integrations: int) -> Array:
            """(span − 1) × (onsets and polynomials): the errors under a load that steps or ramps at each sample."""
            response = np.pad(polynomials, ((0, span), (0, 0)))
            for _ in range(integrations):
                response = response.cumsum(axis=0)
            return without_mean.T @ np.where(lags[..., None] >= 0, response[lags], 0.0).reshape(span, -1)

        at_inputs = b[:, output, : model.signals.n_u] * self._input_scale
        at_output = (np.eye(len(a), 1) - a[:, output, [output]]) * model.scale[model.signals.n_drivers + output]
        kinds = by_onset(at_inputs, 1), by_onset(at_inputs, 2), by_onset(at_output, 1)
        sizes, directions = np.linalg.eigh([kind @ kind.T for kind in kinds])
        shares = np.maximum(sizes, 0.0) / np.maximum(sizes[:, -1:], np.finfo(float).tiny)

        self._directions = without_mean @ directions
        """kinds × time × directions, in which the errors are independent."""
        self._weights = 1 / (1 + shares[:, None] * _LOAD_SIZES[:, None])
        """kinds × sizes × directions: the noise's variance over theirs."""
        self._prices = _LOAD_PRICES[:, None] * (_LOAD_SIZES > 0) - np.log(self._weights).sum(axis=2)
        self._steps_at_inputs, self._steps_at_output = (
            directions.transpose(0, 2, 1) @ kind * _STEP_SIZE / noise for kind in (kinds[0], kinds[2])
        )

    def evidence(self, errors: Array, input_terms: Array, u: Array) -> tuple[Array, Array]:
        """For each range of the gain: the evidence for it against the tolerated range, and its best gain."""
        span = self._span
        delayed = np.array([input_terms[len(input_terms) - delay - span :][:span] for delay in range(_DELAYS)])
        a = ((errors[-span:] + delayed[0]) @ self._directions)[:, None, None]  # v = a − k b
        b = (delayed @ self._directions)[:, None]

        # The squares of v are a quadratic in k. Its coefficients are kinds × sizes × delays.
        weights, prices = self._weights[:, :, None], self._prices[:, :, None]
        aa, ab, bb = ((weights * product).sum(axis=3) for product in (a * a, a * b, b * b))
        misfits, gains = np.array([self._best(aa, ab, bb, prices, gains) for gains in _GAINS]).T
        if misfits.argmin() == _TOLERATED:  # the usual sample, with the least work
            return misfits[_TOLERATED] - misfits, gains

        # A sudden load may come at one input, at the output, or at the inputs that have moved, as they have.
        scaled_moves = (u[-1] - u[-span]) / self._input_scale
        by_input = self._steps_at_inputs.reshape(*self._steps_at_output.shape, -1)
        together = by_input @ scaled_moves / (np.abs(scaled_moves).max() or 1.0)
        steps = np.concatenate([self._steps_at_inputs, self._steps_at_output, together], axis=2)[:, None]
        moves = np.abs(np.diff(u[-by_input.shape[2] - _JUST_AFTER :], axis=0) / self._input_scale).max(axis=1)
        with_a_move = sliding_window_view(moves / (moves.max() or 1.0), _JUST_AFTER).max(axis=1)
        coincidence = np.concatenate([with_a_move.repeat(u.shape[1]), 0 * with_a_move, with_a_move])
        sharpness = 1 + weights @ steps**2
        a_s, b_s = (weights * a) @ steps / np.sqrt(sharpness), (weights * b) @ steps / np.sqrt(sharpness)
        rest = aa[..., None] - a_s * a_s, ab[..., None] - a_s * b_s, bb[..., None] - b_s * b_s
        step_prices = _STEP_PRICE + _COINCIDENCE_PRICE * coincidence + np.log(sharpness)
        with_a_step = self._best(*rest, prices[..., None] + step_prices, _GAINS[_TOLERATED])[0]
        misfits[_TOLERATED] = min(misfits[_TOLERATED], with_a_step)
        return misfits[_TOLERATED] - misfits, gains

    def _best(self, aa: Array, ab: Array, bb: Array, prices: Array, gains: Array) -> tuple[float, float]:
        """The least of −2 log(likelihood) + price, with the gain in a range; and that gain."""
        k = np.clip(ab / np.maximum(bb, 1e-12 * self._noise**2), *gains)
        squares = aa - 2 * k * ab + k * k * bb
        noise = np.maximum(squares / (self._span - 1), self._noise**2)  # a sensor may have grown noisier
        misfit = squares / noise + (self._span - 1) * np.log(noise) + prices
        return misfit.min(), k.flat[misfit.argmin()]


class _Sensor:
    """A sensor that dies often jumps to a fault code first. So a jump is in doubt until the reading shows some life."""

    def __init__(
        self, predictor: Predictor, output: int, scale: float, noise: float, step_response: Array, input_range: Array
    ) -> None:
        logged = np.empty(0) if predictor.record is None else predictor.record.y[:, output]
        reach = np.abs(step_response[-1, : len(input_range)]) @ input_range
        self._name, self._step_response = predictor.outputs[output], step_response
        self._scale = max(scale, 12 * resolution(logged), 36 * noise)  # a move must be several steps of the reading
        self._is_a_jump = partial(
            is_a_jump, noise=noise, output_scale=2 * scale
        )  # doubt costs control, so it asks more
        self._wild_jump = max(_WILD_JUMP * scale, _WILD_JUMP_IN_REACH * reach)
        self._may_rest_at_zero = len(logged) > 0 and logged.min() >= 0

        self._earlier: deque[float] = deque(maxlen=MEMORY)
        """The readings before the present stretch of equal ones."""
        self._reading, self._repeats, self._is_stuck = np.nan, 0, False
        self._before_jump = np.nan
        self.doubted_for, self.is_plausible = 0, True

    @property
    def resolution(self) -> float:
        """Half the smallest step of its readings, if they are few enough to be rounded."""
        return resolution(np.array(self._earlier)) / 2 if len(set(self._earlier)) < len(self._earlier) / 2 else 0.0

    def alarm(
        self, reading: float, surprise: float, drivers: Array, in_control: bool, is_at_a_bound: bool
    ) -> Alarm | None:
        """`surprise` is by how much the reading differs from its prediction, with the load as it was."""
        if np.isnan(reading):
            self.doubted_for = 0
            return None
        is_new = reading != self._reading
        if not self.doubted_for:
            self._before_jump = self._reading
        jump = np.minimum(abs(reading - self._before_jump), abs(surprise))  # NaN, if either is not known
        stays_in_doubt = jump > self._wild_jump or not is_new
        is_in_doubt = stays_in_doubt if self.doubted_for else self._is_a_jump(reading - self._before_jump, surprise)
        self.doubted_for = self.doubted_for + 1 if is_in_doubt else 0

        self._count(reading, is_new, drivers)
        if reading == 0 and self._may_rest_at_zero and is_at_a_bound and not (self.doubted_for or self._is_stuck):
            self._earlier.clear()  # a flow that is shut off reads exactly 0, without its noise
            self._repeats = 0

        self.is_plausible = not (self._is_stuck or jump > self._wild_jump)
        samples = max(self.doubted_for, self._repeats)
        is_wild = self.doubted_for == SHORTEST_FREEZE and jump > self._wild_jump and in_control
        if self.doubted_for == SHORTEST_FREEZE:
            self.doubted_for, self.is_plausible = 0, not self._is_stuck
        if self._is_stuck:
            return Alarm(stuck_sensor(self._name, reading, f"for {self._repeats} samples"), samples, self._name)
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
            start = max(len(drivers) - self._repeats - 1, 0)
            earlier = np.array(self._earlier)
            move = sure_move(drivers, start, self._step_response, self._scale, np.append(earlier, reading))
            self._is_stuck = is_stuck(earlier, self._repeats, move)
