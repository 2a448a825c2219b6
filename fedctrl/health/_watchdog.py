"""Notices, within a few samples, the faults under which a controller does harm: a dead sensor, or another plant.

A large prediction error is no such fault, since any load makes one. Nor can one move tell a wrong gain from a load that
happened to step with it. So on the first evidence of another plant, the watchdog has the last moves taken back. That is
the safe act under a wrong gain, and it is a test: an error that the moves caused goes with them, and a load's stays.
"""

from collections import deque
from contextlib import suppress
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from fedctrl.base.checks import Array
from fedctrl.base.errors import FedctrlError, collected_warnings
from fedctrl.base.sensors import SHORTEST_FREEZE, is_stuck, jump, resolution
from fedctrl.health._health import Health, least_jump, stuck_report
from fedctrl.health._record import (
    MEMORY,
    Bounds,
    input_terms,
    noise_variance,
    predicted_outputs,
    response_to_moves,
    step_responses,
    sure_move,
)
from fedctrl.health._response import LEAD_IN, TOLERATED_DELAY, ResponseChange, delayed, groups_of_paths, misfits
from fedctrl.prediction import Predictor, polynomials

_BORNE_GAINS, _HARMFUL_GAINS = [0.25, 0.5, 0.7, 1.0, 1.4, 2.0], [-4.0, -2.0, -1.0, -0.5, 0.0, 3.0, 4.0, 6.0, 10.0]
_GAINS = np.array(_BORNE_GAINS + _HARMFUL_GAINS)
_SPANS = (24, 48)  # samples: a short one soon forgets the plant as it was, and a long one sees a slow loop's moves
_SUSPICION, _PROOF = 10.0, 16.0  # the evidence that starts a test, and that must stand at its end
_URGENCY = 50.0  # the evidence on which a test goes ahead even if it may break a limit
_WEIGHT_OF_A_STEP = 0.4  # of the evidence for a sudden load, which has many more shapes to choose from than a gain
_BORNE_GROWTH = 1.1  # of an output that is left alone for the length of a test
_SHARE_OF_MOVES = 0.6
_PLAY_IN_RANGE, _PLAY_IN_SCALE = 0.1, 2.0  # a valve that sticks may ignore a move up to the smaller of these

_SWING_SPAN, _WIDE_SWING = 100, 0.5  # samples; and the share of its range by which an input swings in them
_WILD_JUMP, _WILD_JUMP_IN_REACH = 4.0, 0.4  # of an output's scale, and of all that the inputs can do to it
_FEWEST_READINGS = 20  # a coarse sensor needs some to show the size of its steps
_LONGEST_GAP = 3  # samples without a reading, after which the predictions may have drifted


class Alarm(NamedTuple):
    """A reason to stop controlling."""

    reason: str
    output: str
    """The output whose sensor has failed; "" if the fault lies in the plant."""
    inputs: Array
    """Where they were before the controller was misled."""


class Watchdog:
    """Is shown each sample of a loop, in every mode."""

    def __init__(self, predictor: Predictor, u_bounds: Bounds) -> None:
        self._predictor, self._signals = predictor, predictor.signals
        self._model = model = predictor.model_at()
        n_u, n_y = model.signals.n_u, model.signals.n_y
        self._b, self._step_responses = polynomials(model)[1][:, :, :n_u], step_responses(model)
        self._noise = noise_variance(predictor, model)[0]

        self._input_range = np.nan_to_num(u_bounds[1] - u_bounds[0], posinf=0.0)
        self._near_bounds = u_bounds[0] + 0.02 * self._input_range, u_bounds[1] - 0.02 * self._input_range
        reach = np.abs(self._step_responses[-1, :, :n_u]) @ self._input_range
        self._sensors = [
            _Sensor(predictor, i, model.scale[i - n_y], self._noise[i] ** 0.5, self._step_responses[:, i], reach[i])
            for i in range(n_y)
        ]

        # A test lasts until half of a move's effect on the errors is due, and for long enough after that to see it.
        effect = np.abs(self._b.cumsum(axis=0) / model.scale[-n_y:, None]).max(axis=1)
        self._test_length = int((effect >= effect.max(axis=0) / 2).argmax(axis=0).max()) + TOLERATED_DELAY + 4
        self.test_inputs: Array | None = None
        """Where the inputs should be held, while a suspicion is tested. Set it to None to only watch the plant."""
        self.is_urgent = False
        """Whether the evidence is so strong that the run would have to hand back without the test."""
        self._inputs_to_hold: Array | None = None
        self._may_test_again = False
        self._test_age, self._suspicion, self._before_the_test = MEMORY, _SUSPICION, np.zeros(n_u)

        self._samples = np.full((MEMORY + model.order, model.signals.width), np.nan)
        length = TOLERATED_DELAY + LEAD_IN + _SPANS[-1] + 2 * self._test_length
        self._errors, self._input_terms = np.zeros((length, n_y)), np.zeros((length, n_y, n_u))
        self._unmeasured_for, self._samples_in_control = np.zeros(n_y, int), 0
        self._samples_seen, self._was_moving = 0, False

    @property
    def doubted(self) -> Array:
        """Per output: for how many samples its reading has been in doubt, after a jump. Better not act on it."""
        return np.array([sensor.doubted_for for sensor in self._sensors])

    def alarms(self, u: Array, d: Array, y: Array, in_control: bool) -> list[Alarm]:
        """Take a sample. `u` acted since the last one, and is the controller's if `in_control`. `y` may hold NaN."""
        if not (np.isfinite(u).all() and np.isfinite(d).all()):
            return []
        self._samples_in_control = self._samples_in_control + 1 if in_control else 0
        expected = self._shift_in(u, d, y)

        alarms, drivers = [], self._samples[:, : self._signals.n_drivers]
        is_at_a_bound = bool(((u <= self._near_bounds[0]) | (u >= self._near_bounds[1])).any())
        for sensor, reading, expectation in zip(self._sensors, y.tolist(), expected.tolist(), strict=True):
            if fault := sensor.fault(reading, expectation, drivers, in_control, is_at_a_bound):
                alarms.append(Alarm(fault[0], sensor.name, self._inputs_before(fault[1])))

        # A modest jump stays in the record: it may be how another plant answers a move.
        self._remember(y, expected, np.isfinite(y - expected) & [sensor.is_plausible for sensor in self._sensors])

        # Errors that rest on a failed sensor or a false past are void. Moves in other hands are no evidence either,
        # but the errors then show the loads.
        is_void = self._has_a_false_past(y - expected) or alarms
        if is_void:
            self._errors[:] = self._errors[-1]
        if is_void or not in_control:
            self._input_terms[:] = self._input_terms[-1]
            self.test_inputs, self._test_age = None, MEMORY
            return alarms
        return self._test_the_plant()

    def alarm_of(self, health: Health) -> Alarm | None:
        """A change that is borne at first, such as more dead time, is a fault once the loop swings wide."""
        causes = [found.message for found in health.findings if found.refit]
        oscillates = any(found.topic == "oscillation" for found in health.findings)
        inputs = self._inputs_in_control()[-_SWING_SPAN:]
        swings = len(inputs) > _SWING_SPAN / 2 and (np.ptp(inputs, axis=0) > _WIDE_SWING * self._input_range).any()
        if causes and oscillates and swings:
            return Alarm(f"The loop swings. {causes[0]}", "", inputs.mean(axis=0))
        return None

    def outputs_under_test(self, wanted: Array) -> Array:
        """Where a test would leave a sound plant's outputs, if the `wanted` inputs would keep them where they are."""
        response = self._step_responses[self._test_length, :, : self._signals.n_u]
        return self._samples[-1, -self._signals.n_y :] + response @ (self.test_inputs - wanted)

    def _inputs_in_control(self) -> Array:
        """Those of this spell in control, from the ones that it found."""
        return self._samples[-self._samples_in_control - 2 : -1, : self._signals.n_u]

    def _inputs_before(self, samples: int) -> Array:
        """The longer ago, the less sure is the sample: a median keeps clear of a move that was soon taken back."""
        inputs = self._inputs_in_control()
        return np.median(inputs[: max(len(inputs) - samples + 1, 1)][-1 - samples // 4 :], axis=0)

    # --- The predictor's errors

    def _shift_in(self, u: Array, d: Array, y: Array) -> Array:
        """Make room for a sample. Returns the outputs that are expected, with the load as it was."""
        samples, n_u, n_y = self._samples, self._signals.n_u, self._signals.n_y
        is_first = np.isnan(samples[-1]).any()
        if is_first:  # before it, the plant is taken to be at rest
            samples[:] = np.concatenate([u, d, np.where(np.isfinite(y), y, self._model.operating_point[-n_y:])])
        samples[-1, -n_y:] += self._b[0] @ (u - samples[-1, :n_u])  # it was read before a direct term acted
        samples[-1, :n_u] = u
        samples[:-1] = samples[1:]
        samples[-1, n_u:-n_y] = d

        predicted = np.full(n_y, np.nan)
        with suppress(FedctrlError, ArithmeticError, ValueError):  # a user's model may not hold on bad readings
            predicted = predicted_outputs(samples[None, -self._model.order - 1 :], self._predictor, self._model)[0]
        if is_first:
            self._errors[:] = np.nan_to_num(samples[-1, -n_y:] - predicted)
        expected = predicted + self._errors[-1]

        # What the predictions have drifted by in a long gap is neither a jump nor evidence.
        drift = np.where(np.isfinite(y - expected) & (self._unmeasured_for > _LONGEST_GAP), y - expected, 0.0)
        samples[:, -n_y:] += drift
        self._unmeasured_for = np.where(np.isfinite(y), 0, self._unmeasured_for + 1)
        return expected + drift

    def _remember(self, y: Array, expected: Array, is_believed: Array) -> None:
        """Where a reading is missing or not believed, it is taken to be as expected, unless that has run away."""
        n_y = self._signals.n_y
        last, farthest = self._samples[-1, -n_y:], 1e3 * self._model.scale[-n_y:]
        bridged = np.where(np.abs(expected - last) < farthest, expected, np.where(np.isfinite(y), y, last))
        self._samples[-1, -n_y:] = np.where(is_believed, y, bridged)

        self._errors[:-1], self._input_terms[:-1] = self._errors[1:], self._input_terms[1:]
        self._errors[-1] += np.where(is_believed, y - expected, 0.0)
        self._input_terms[-1] = input_terms(self._samples[None, -len(self._b) :], self._model)[0]

    def _has_a_false_past(self, surprises: Array) -> bool:
        """Whether the predictions still lean on the rest before the first sample, and the plant was not at rest."""
        self._samples_seen += 1
        if self._samples_seen > self._model.order:
            return False
        by_moves = np.ptp(self._input_terms[-self._samples_seen :].sum(axis=2), axis=0)
        self._was_moving |= any(np.abs(surprises) > 4 * (np.sqrt(self._noise) + by_moves))
        return self._was_moving

    # --- Another plant

    def _test_the_plant(self) -> list[Alarm]:
        """A test takes the moves back, and then lets the controller make them again. Each step takes `_test_length`."""
        self._test_age += 1
        if self._test_age > 2 * self._test_length:
            self._suspicion = max(self._suspicion * (1 - 1 / MEMORY), _SUSPICION)
            if (found := self._most_harmful(0)).evidence > self._suspicion:
                self._before_the_test, self._test_age = self._inputs_before(_SPANS[-1]), 0
                # The other inputs are held, since their moves would blur the answer.
                held = np.where(found.paths.any(axis=0), self._before_the_test, self._inputs_before(1))
                self.test_inputs = self._inputs_to_hold = held if self._may_hold() else None
                self.is_urgent, self._may_test_again = found.evidence > _URGENCY, self.test_inputs is not None
            return []

        found = self._most_harmful(self._test_age)
        if self._test_age < self._test_length:
            if found.evidence < _SUSPICION:  # it was a load, under which each further sample lets the outputs stray
                self.test_inputs = None
            elif found.evidence > _URGENCY:
                self.test_inputs, self.is_urgent = self._inputs_to_hold, True
            return []

        # A test that was cut short proves nothing. A second one, whatever the limits, is milder than an alarm.
        was_cut_short = self._test_age == self._test_length and self.test_inputs is None
        if was_cut_short and self._may_test_again and found.evidence > _PROOF:
            self.test_inputs, self._test_age = self._inputs_to_hold, 0
            self.is_urgent, self._may_test_again = True, False
            return []

        self.test_inputs = None
        if self._test_age == 2 * self._test_length and found.evidence < _SUSPICION:
            self._suspicion *= 2  # a flaw of the model or a restless load must not start one test after another
        return [Alarm(self._report(found), "", self._before_the_test)] if found.evidence > _PROOF else []

    def _may_hold(self) -> bool:
        """A plant that is unstable where it now is would run away in a test. It is only watched."""
        with suppress(FedctrlError, ArithmeticError, ValueError), collected_warnings():
            model = self._model if self._predictor.is_linear else self._predictor.model_at(self._samples[-1])
            return bool(np.abs(model.poles()).max() ** self._test_length < _BORNE_GROWTH)
        return False

    def _report(self, found: ResponseChange) -> str:
        moved, seen = found.names(self._signals)
        if found.gain == 0:
            return f"The moves of {moved} have no effect on {seen}. Check the sensor and the actuator."
        how = "in the wrong direction" if found.gain < 0 else f"about {found.gain:g} times as strongly as predicted"
        return f"The moves of {moved} act on {seen} {how}. Check the tags and their units, or refit."

    def _most_harmful(self, longer_by: int) -> ResponseChange:
        """The harmful change with the most evidence: of all paths, of one input's, or of those to one sensor."""
        n_y = self._signals.n_y
        groups = groups_of_paths(self._signals)
        groups += [groups[0] * one[:, None] for one in np.eye(n_y) if n_y > 1]
        strongest, its_span = ResponseChange(0.0, groups[0]), 0
        if (self._errors[-_SPANS[0] - longer_by :].var(axis=0) < 1.5 * self._noise).all():  # the usual sample
            return strongest

        noise = np.maximum(self._noise, [sensor.rounding**2 for sensor in self._sensors])
        terms = delayed(self._input_terms, TOLERATED_DELAY)
        for span, paths in product(np.add(_SPANS, longer_by), groups):
            rows = slice(-span - LEAD_IN, None)
            # Where other inputs do more, or the effects cancel, the errors show the model's flaws and not the gain.
            b = terms[-span:, :, :, 0]
            moves, all_moves = (b * paths).sum(axis=2).std(axis=0), b.std(axis=0).sum(axis=1)
            if (moves <= _SHARE_OF_MOVES * all_moves)[np.argmax(moves**2 / noise)]:
                continue
            misfit = misfits(self._errors[rows], terms[rows], noise, _GAINS, paths).min(axis=1)
            evidence = misfit[: len(_BORNE_GAINS)].min() - misfit
            if evidence.max() > max(strongest.evidence, _SUSPICION):
                evidence *= self._plausible_gains(paths, span)
                if evidence.max() > strongest.evidence:
                    strongest, its_span = ResponseChange(evidence.max(), paths, _GAINS[evidence.argmax()]), span

        # One sudden load is no steady noise, and mimics some evidence.
        for_a_step = self._evidence_for_a_step(strongest.paths, its_span) if strongest.evidence else 0.0
        return strongest._replace(evidence=strongest.evidence - _WEIGHT_OF_A_STEP * max(for_a_step, 0.0))

    def _plausible_gains(self, paths: Array, span: int) -> Array:
        """Marks the `_GAINS` that are plain to see in the inputs and outputs themselves, as far as they need to be."""
        n_u, n_y = self._signals.n_u, self._signals.n_y
        u, scale = self._inputs_in_control()[-span:], self._model.scale
        y = self._samples[-len(u) - 1 : -1, -n_y:].T
        on_paths, on_others = (
            np.array([response_to_moves(u * marked[i], self._step_responses[:, i, :n_u]) for i in range(n_y)])
            for marked in (paths, 1 - paths)
        )
        main = np.argmax(on_paths.var(axis=1) / self._noise)

        # A valve that sticks ignores small moves, and a slow load is much like no response to modest ones.
        play = np.minimum(_PLAY_IN_RANGE * self._input_range, _PLAY_IN_SCALE * scale[:n_u])
        has_moved = (np.ptp(u, axis=0) > play)[paths.any(axis=0)].any()
        is_opposed = has_moved and np.cov(y[main] - on_others[main], on_paths[main])[0, 1] < 0
        is_ignored = has_moved and (np.ptp(on_paths, axis=1) > scale[-n_y:]).any()
        is_of_inputs = paths.any(axis=1).all()  # of one sensor, only deafness is suspected
        return np.select([_GAINS < 0, _GAINS == 0], [is_of_inputs and is_opposed, is_ignored], is_of_inputs)

    def _evidence_for_a_step(self, paths: Array, span: int) -> float:
        """How much better a load that stepped at an input fits the errors than the moves on these paths do."""
        noise = np.sqrt(self._noise)
        errors = (self._errors[-span:] - self._errors[-span:].mean(axis=0)) / noise

        def misfit(shapes: Array) -> float:
            """That of the best of these shapes, which are time × outputs × shapes."""
            shapes = (shapes - shapes.mean(axis=0)) / noise[:, None]
            explained = np.einsum("to,tos->s", errors, shapes) ** 2 / (np.square(shapes).sum(axis=(0, 1)) + 1e-12)
            left = max(np.square(errors).sum() - explained.max(), 0.0)
            return span * np.log(left + 0.2 * span)  # far below the noise, a better fit means nothing

        moves = np.einsum("toid,oi->tod", delayed(self._input_terms, TOLERATED_DELAY)[-span:], paths)
        # The load may be at one input, or at all in the ratio of their widest move.
        n_u = self._signals.n_u
        u = self._samples[-span - 1 : -1, :n_u]
        widest = u[np.linalg.norm((u - u[0]) / self._model.scale[:n_u], axis=1).argmax()] - u[0]
        step = np.pad(self._b @ np.c_[np.eye(n_u), widest], ((span - 1, span), (0, 0), (0, 0))).cumsum(axis=0)
        steps = sliding_window_view(step, span, axis=0).transpose(3, 1, 0, 2)  # for each onset and load
        return misfit(moves) - misfit(steps.reshape(span, len(noise), -1))


class _Sensor:
    """A sensor that dies often jumps to a fault code first. So a jump is in doubt until the reading shows some life."""

    def __init__(
        self, predictor: Predictor, output: int, scale: float, noise: float, step_response: Array, reach: float
    ) -> None:
        logged = np.empty(0) if predictor.record is None else predictor.record.y[:, output]
        self.name, self._step_response = predictor.outputs[output], step_response
        self._scale = max(scale, 12 * float(resolution(logged)), 36 * noise)  # a move must be several steps
        self._least_jump = least_jump(noise, 2 * scale)  # doubt costs control, so it asks for more than a finding does
        self._wild_jump = max(_WILD_JUMP * scale, _WILD_JUMP_IN_REACH * reach)
        self._may_rest_at_zero = len(logged) > 0 and logged.min() >= 0

        self._earlier: deque[float] = deque(maxlen=MEMORY)
        """The readings before the present stretch of equal ones."""
        self._reading, self._repeats, self._is_stuck = np.nan, 0, False
        self._before_jump = np.nan
        self.doubted_for, self.is_plausible = 0, True

    @property
    def rounding(self) -> float:
        """The smallest step of its readings. A coarse sensor that flips by one makes a small move look large."""
        return float(resolution(np.array([*self._earlier, self._reading])))

    def fault(
        self, reading: float, expected: float, drivers: Array, in_control: bool, is_at_a_bound: bool
    ) -> tuple[str, int] | None:
        """What is wrong, and for how many samples, this one included, that may have misled the controller."""
        if np.isnan(reading):
            self.doubted_for = 0
            return None
        if not self.doubted_for:
            self._before_jump = self._reading
        size = jump(reading, self._before_jump, expected)
        is_wild = size > self._wild_jump
        is_in_doubt = (is_wild or reading == self._reading) if self.doubted_for else size > self._least_jump
        self.doubted_for = self.doubted_for + 1 if is_in_doubt else 0

        self._count(reading, drivers)
        if reading == 0 and self._may_rest_at_zero and is_at_a_bound and not (self.doubted_for or self._is_stuck):
            self._earlier.clear()  # a flow that is shut off reads exactly 0, without its noise
            self._repeats = 0

        samples, has_stayed = max(self.doubted_for, self._repeats), self.doubted_for == SHORTEST_FREEZE
        self.doubted_for *= not has_stayed
        self.is_plausible = not self._is_stuck and (has_stayed or not is_wild)
        if self._is_stuck:
            return stuck_report(self.name, reading, f"{self._repeats} samples"), samples
        if has_stayed and is_wild and in_control:
            event = f"{self.name} jumped from {self._before_jump:.4g} to {reading:.4g} and stayed there"
            return f"{event}, which no upset explains. Check its sensor and wiring.", samples
        return None

    def _count(self, reading: float, drivers: Array) -> None:
        if reading != self._reading:
            self._earlier.extend([self._reading] * min(self._repeats, MEMORY // 8))
            self._reading, self._repeats, self._is_stuck = reading, 0, False
        self._repeats += 1
        is_known = len(self._earlier) + self._repeats >= _FEWEST_READINGS
        if self._repeats >= SHORTEST_FREEZE and is_known and not self._is_stuck:
            start = max(len(drivers) - self._repeats - 1, 0)
            earlier = np.array(self._earlier)
            move = sure_move(drivers, start, self._step_response, self._scale, np.append(earlier, reading))
            self._is_stuck = is_stuck(earlier, self._repeats, move)
