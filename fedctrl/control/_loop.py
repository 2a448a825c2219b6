"""A controller's memory while it runs: its window, its estimate of the load, its last plan and its recent steps."""

import copy
import math
from collections import deque
from dataclasses import astuple
from itertools import compress
from typing import Any

import numpy as np

from fedctrl.base import checks as check
from fedctrl.base.checks import Array
from fedctrl.base.errors import ArgumentError, warn
from fedctrl.control._design import Design, References
from fedctrl.control._dynamics import State, continued, refitted, steady_input, unexplained_state
from fedctrl.control._frozen_step import FrozenStep
from fedctrl.control._instruments import EXACT, LARGEST, LEAST_PLAY, Actuator, ReadingCheck, repaired_forecast
from fedctrl.control._limits import CAUTION_PER_DEBT, FREE_DEBT, MOST_DEBT
from fedctrl.control._plan import Plan
from fedctrl.health import MEMORY, LoopRecord

_EXACT_ACTUATOR = Actuator(LEAST_PLAY)
_NEWTON_STEPS = 8


class Loop(State):
    """Between steps, the newest sample holds the input that the last command is expected to give."""

    def __init__(self, step: FrozenStep) -> None:
        super().__init__(step.dynamics)
        self._take(step)
        self.restart()

    def _take(self, step: FrozenStep, output_check: Array | None = None, input_check: Array | None = None) -> None:
        """Take all that is frozen, and what the checks of the readings remember."""
        self.step, self.dynamics, self.design, self.observer = step, step.dynamics, step.design, step.observer
        dynamics, design, max_jump = self.dynamics, self.design, self.observer.max_jump
        self.output_check = ReadingCheck(dynamics.centre[dynamics.outputs], max_jump[dynamics.outputs], output_check)
        self.input_check = ReadingCheck(dynamics.centre[dynamics.inputs], max_jump[dynamics.inputs], input_check)
        self.y_shape, self.held, self._in_service = self.y.shape, design.held_inputs, design.outputs_in_service.tolist()
        is_plain = design.estimator is None and not design.offset_free and design.Q_range is None
        self._only_shifts = is_plain and dynamics.is_linear and not dynamics.signals.n_d
        self._quick_within = 0.0
        """A measurement this near to the last one need only be shifted in."""

    def restart(self) -> None:
        """Forget the run so far."""
        self._take(self.step)
        self.vector[:-1] = 0.0
        self.d[:] = self.dynamics.centre[self.dynamics.disturbances]

        self.filled = False
        """Whether the window holds a past to plan from."""
        self.has_input = False
        """Whether the input that the plant now has is known."""
        self.errors_seen = 0
        self.missing = [0] * len(self.y)
        """Steps since each output was last measured. One that is out of service has been missing for too long."""
        self.lost: tuple[int, ...] = ()
        """The outputs that have gone out of service by themselves."""
        self.debt = [0.0] * len(self.y)
        """See `_limits`."""
        self.was_within = [False] * len(self.y)
        """Whether each output has been within its present limits under control. The way there is no debt."""
        self._take_debt()

        self.command: list[float] = self.u.tolist()
        """The input that was last returned."""
        self.actuators = [Actuator() for _ in self.u]
        self._take_actuators()
        self.is_open = False
        """Whether the last command had no say over the plant."""
        self.in_manual = False
        """Whether this step's will have none."""

        self.plan: Plan | None = None
        self.rest = np.empty((0, len(self.u)))
        """The inputs of the last plan, from the one last returned on."""
        self.guess: Array | None = None
        """Under a nonlinear predictor, that plan's inputs and outputs: where the next one starts."""
        self.last_target: Array | None = None
        """The inputs and outputs of the steady state that the last plan tracked, if that plan had a say."""
        self.references: References | None = None
        self.status = "not started"
        self.reading: list[float] = []
        self.recent: deque[tuple[list[float], Any, list[float], list[float] | None]] = deque(maxlen=MEMORY)
        """Of each step: the measurement, the references, the input returned, and the one that acted if reported."""

    def adopt(self, step: FrozenStep) -> None:
        """Go on under other arguments or another predictor, even in the middle of a step, without a bump."""
        _ = step.observer  # it may be refused, which must change nothing
        old, design, dynamics = self.step, step.design, step.dynamics
        samples, load = self.samples, self.load * bool(design.offset_free)
        if dynamics is not old.dynamics:
            if self.filled and design.offset_free and old.design.offset_free:
                # The load was measured against the old predictor: keep the same steady state.
                sample = samples[1:].mean(axis=0)[None]
                load += old.dynamics.next_outputs(sample) - dynamics.next_outputs(sample)
            State.__init__(self, dynamics)
            self.samples[:] = refitted(samples, len(samples), len(self.samples), -1)
            if self.references:
                y_ref, *others = (refitted(each, old.design.horizon, design.horizon) for each in self.references)
                self.references = References(y_ref, *others)
        else:
            for name in design.limits.keys() & old.design.limits.keys() & {"y_bounds", "y_polytope"}:
                if not all(map(np.array_equal, design.limits[name], old.design.limits[name])):
                    self.was_within, self._owes_nothing = [False] * len(self.y), False
        self.load[:], self.errors_seen = load, self.errors_seen if design.offset_free else 0
        self._take(step, self.output_check.memory(), self.input_check.memory())
        self.lost = tuple(i for i in self._found_lost() if i in self.lost)  # one that returns has a reading to come

    def fill(self, past: Array) -> None:
        """Start from these t_ini samples."""
        self.samples[1:] = past
        self.filled = self.has_input = True
        self.command = self.u.tolist()
        self.output_check.accept(self.y.tolist())
        self.input_check.accept(self.command)
        if self.design.estimator is not None and self.design.offset_free:
            self._estimate_from(past)

    def _estimate_from(self, past: Array) -> None:
        """A filter is slow to learn a load, so it starts with the load and the outputs that explain these samples."""
        self.samples[:] = past[0]
        self.load += self.y - self._predicted()
        for sample in past[1:]:
            self.older[:] = self.newer
            self.samples[-1] = sample
            self.y[:] = self._predicted()
        misfit = (past - self.samples[1:])[:, self.dynamics.outputs]
        self.vector[:-1] += unexplained_state(self.dynamics.model, misfit)

    # --- Before the plan

    def forecast(self, d: Any) -> Array:
        """The user's disturbances as horizon × disturbances."""
        signals, role = self.dynamics.signals, self.dynamics.disturbances
        if not signals.n_d:
            raise ArgumentError("d was given, but the data have no disturbances. Log them as Dataset(d=...).")
        if d is None:
            raise ArgumentError(f"step needs d=, the present value or a forecast of {list(signals.disturbances)}.")
        forecast = check.schedule(d, "d", self.dynamics.horizon, signals.n_d)
        return repaired_forecast(forecast, self.d, self.dynamics.centre[role], self.observer.max_jump[role])

    def kept_references(self, y: Array, u_ref: Any) -> tuple[Any, Any]:
        """The last references, moved on a step. At first 0; or, around an operating point, the present outputs."""
        if self.references is not None:
            y_kept, u_kept = self.references[:2]
            return _moved_on(y_kept), u_ref if u_ref is not None or u_kept is None else _moved_on(u_kept)
        if not self.dynamics.affine:
            return 0.0, u_ref
        trial = copy.deepcopy(self.output_check)
        return np.where(trial.believed(y.tolist(), trial.last), y, trial.last), u_ref

    def take_applied(self, u_applied: Array | None, manual: bool) -> None:
        """Correct the last input to the one that really acted, and learn from that whether the actuators follow."""
        readings = [math.nan] * len(self.u) if u_applied is None else u_applied.tolist()
        if self._are_exact and readings == self.command and not (manual or self.held):
            self.input_check.accept(readings)  # the usual step, with the least work
            return

        # Without a read-back, an input is taken to obey its command; or, in manual, to stay where it is.
        believed = self._believed_inputs(readings)
        assumed = (self.u_past[-1] if manual and self.recent else self.u).tolist()
        applied = [read if is_true else other for read, is_true, other in zip(readings, believed, assumed, strict=True)]
        self.has_input = self.has_input or any(believed)

        if manual:
            for actuator in self.actuators:
                actuator.release()
            self.is_open = True
        elif self.status != "not started":
            self._read_actuators(applied, believed)
        self._take_actuators()
        if self.is_open:
            self.last_target = None
        if self.has_input:
            self._apply(applied)
            if self.recent:
                self.recent[-1] = (*self.recent[-1][:3], applied)

    def _believed_inputs(self, readings: list[float]) -> list[bool]:
        """Which of these read-backs can be true."""
        expected = self.u.tolist()
        if self.has_input and math.dist(readings, expected) < min(self.input_check.max_jump):
            self.input_check.accept(readings)
            return [True] * len(readings)
        if self.has_input:
            self.input_check.has_last = [True] * len(expected)
        believed, sides = self.input_check.believed(readings, expected), self.step.input_limits.sides
        return [
            is_true or -math.inf < lowest <= reading <= highest < math.inf
            for is_true, reading, (lowest, highest, *_) in zip(believed, readings, sides, strict=True)
        ]

    def _read_actuators(self, applied: list[float], believed: list[bool]) -> None:
        some_ignore = some_obey = False
        before, most_play = self.u_past[-1].tolist(), self.observer.most_play.tolist()
        for i, actuator in enumerate(self.actuators):
            if i in self.held:
                actuator.release()
            if i in self.held or not believed[i]:
                continue
            moved = applied[i] - before[i]
            if abs(moved) <= EXACT * most_play[i]:
                moved = 0.0
            actuator.read(self.command[i] - applied[i], moved, most_play[i])
            if actuator.wait:
                some_ignore = True
            elif moved:
                some_obey = True
        self.is_open = some_ignore and not some_obey

    def _take_actuators(self) -> None:
        carried = [actuator.carried for actuator in self.actuators]
        self._carried = carried if any(carried) else None
        self._are_exact = self._carried is None and all(actuator == _EXACT_ACTUATOR for actuator in self.actuators)

    def observe(self, y: Array, references: References) -> bool:
        """Take a new sample into the window, bridging what is missing. False if there is too little to plan on."""
        self.references = references
        self.reading = readings = y.tolist()
        self.older[:] = self.newer
        if math.dist(readings, self.output_check.last) < self._quick_within:
            self.y[...] = y
            self.output_check.last = readings
            return True

        if references.d is not None:
            self.d[:] = references.d[0]
        if self.design.out_of_service:
            self.reading = readings = np.where(self._in_service, y, np.nan).tolist()
        predicted = self._predicted() if self.filled else references.y[0]
        seen = self.output_check.believed(readings, predicted.tolist() if self.filled else self.output_check.last)
        self._quick_within = 0.0
        if not all(seen) or any(self.missing):
            y = np.where(seen, y, predicted)
            if self.filled:
                predicted = self._take_back(y, predicted, seen)
            if not self._count_missing(seen):
                # Once the measurements are back, a window of stale guesses would only cause a kick.
                self._start(np.where(seen, y, references.y[0]), only_input=True)
                self.filled = False
                return False

        # What a stopped or starting plant does is no load that will last, and a filter would be slow to forget it.
        if not self.filled or (self.is_open and (np.abs(y - predicted) > self.observer.upset).any()):
            knows_input = self.has_input
            self._start(y)
            if knows_input and self.design.offset_free:  # whatever holds the plant at rest there is the load
                self.load += np.nan_to_num(y - self._predicted(), posinf=0.0, neginf=0.0)
            predicted = self._predicted()
        self.filled = self.has_input = True
        return self._correct(y, predicted)

    def _count_missing(self, seen: list[bool]) -> bool:
        """False if no output that matters is left, or if the first plan is still waiting for a reading."""
        most, was_lost = self.design.max_missing, self.lost
        for i, is_in_service in enumerate(self._in_service):
            self.missing[i] = 0 if seen[i] else min(self.missing[i], most) + 1 if is_in_service else most + 1
        self.lost = self._found_lost()
        left = [steps for steps in compress(self.missing, self.observer.in_use) if steps <= most]
        if not left or (any(left) and not self.filled):
            return False
        for i in self.lost:
            if i not in was_lost:
                warn(f"{self.dynamics.signals.outputs[i]!r} has no reading, and is out of service until it has one.")
        return True

    def _found_lost(self) -> tuple[int, ...]:
        most = self.design.max_missing
        return tuple(i for i, steps in enumerate(self.missing) if steps > most and self._in_service[i])

    def _take_back(self, y: Array, predicted: Array, seen: list[bool]) -> Array:
        """Shift each output that returns to service to where it is, as if it had been there all along.

        Its estimate has drifted, and to take that for a sudden load would give a kick. Returns the new prediction.
        """
        returns = np.array(seen) & (np.array(self.missing) > self.design.max_missing)
        if not returns.any():
            return predicted
        shift = np.where(returns, y - predicted, 0.0)
        self.samples[:, self.dynamics.outputs] += shift
        if self.design.offset_free:
            self.load += np.nan_to_num(predicted + shift - self._predicted(), posinf=0.0, neginf=0.0)
        return self._predicted()

    def count_violations(self, past_a_limit: list[bool]) -> None:
        """Keep each output's debt. It stands still while the plan cannot keep a limit, so that it does not wind up."""
        if self._owes_nothing and not (past_a_limit or self.is_open or any(self.missing)):
            return
        for i, is_past in enumerate(past_a_limit or [False] * len(self.y)):
            if self.is_open or self.missing[i]:
                self.was_within[i] = False
            elif self.was_within[i] and self.status == "optimal":
                self.debt[i] = min(max(self.debt[i] + is_past - self.design.risk_per_output, 0.0), MOST_DEBT)
            else:
                self.was_within[i] = not is_past
        self._take_debt()

    def _take_debt(self) -> None:
        self._owes_nothing = not any(self.debt) and all(self.was_within)
        factors = tuple(1 + CAUTION_PER_DEBT * max(debt - FREE_DEBT, 0.0) for debt in self.debt)
        self.caution = factors if max(factors) > 1 else ()
        """For each output, the factor on its margins; none, while all are 1."""

    def _predicted(self) -> Array:
        if self.observer.one_step is not None:
            return self.observer.one_step.dot(self.vector)
        return self.dynamics.next_outputs(self.samples) + self.load

    def _correct(self, y: Array, predicted: Array) -> bool:
        """state += K (y − predicted). False if a nonlinear model has failed and left nothing to plan on."""
        observer = self.observer
        error = y - predicted
        if not math.isfinite(sum(error.tolist())):
            self.y[...] = y
            self.filled = math.isfinite(sum(y.tolist()))
            return self.filled
        self.y[...] = predicted
        self.vector += observer.gain.dot(error)
        if self.errors_seen * observer.load_gain < 1 and observer.load_gain:
            # A plain mean at first, so that a load that was there from the start is known at once.
            self.errors_seen += 1
            self.load += max(1 / self.errors_seen - observer.load_gain, 0.0) * error
        if self._only_shifts and not any(self.missing):
            self._quick_within = min(*self.output_check.max_jump, LARGEST / 2)
        return True

    def _start(self, y: Array, only_input: bool = False) -> None:
        """Take the plant to be at rest at `y`. Unless told, its input is 0; at an operating point, the steady one."""
        self.y[:] = y
        if not self.has_input:
            self.u[:] = np.clip(self._input_at_rest(), *self.design.present_bounds("u_bounds"))
        if not only_input:
            self.samples[:-1] = self.samples[-1]

    def _input_at_rest(self) -> Array:
        """Under a nonlinear predictor, it is found by Newton's method on local models."""
        dynamics, steady = self.dynamics, np.concatenate([[1.0], self.d, self.y])
        if self.observer.first_input is not None:
            return self.observer.first_input @ steady
        u, (lower, upper) = dynamics.centre[dynamics.inputs].copy(), self.design.present_bounds("u_bounds")
        if not dynamics.knows_scale:  # the middle of the range is a better start than a default of 0
            closed = np.isfinite(upper - lower)
            u[closed] = (lower[closed] + upper[closed]) / 2
        try:
            for _ in range(_NEWTON_STEPS):
                local = dynamics.predictor.model_at(np.append(u, steady[1:]))
                u = np.clip(steady_input(local, self.design.tracking().weight("Q")) @ steady, lower, upper)
        except ArgumentError:  # the model does not hold there, which the plan will report
            return dynamics.centre[dynamics.inputs]
        return u

    # --- After the plan

    def follow(self, plan: Plan) -> Array:
        """Apply the first input of a plan that keeps the input and rate bounds."""
        self.plan, self.rest, self.status = plan, plan.u, plan.status
        u = plan.u[0].copy()
        if self._quick_within and self.observer.direct is None and not self._carried and not self.in_manual:
            self.u[...] = u  # the least work
            self.command = u.tolist()
            self.recent.append((self.reading, self.references, self.command, None))
            return u
        self.last_target = plan._origin.target
        if self.observer.one_step is None:
            self.guess = np.hstack([continued(plan.u, self.dynamics.horizon), plan._optimal().y])
        return self._send(u)

    def fall_back(self, u: Array, rest: Array, status: str, action: str) -> Array:
        """Apply `u`, within the hard limits on the inputs, although there is no plan."""
        self.rest, self.status, self.guess, self.last_target = rest, status, None, None
        command = self._send(self.allowed(u))
        # The text does not vary, so that Python shows it once and its registry of warnings does not grow.
        warn(f"The controller has no new plan ({status}), so it {action}, within the limits on the inputs.")
        return command

    def allowed(self, u: Array) -> Array:
        """The input nearest to `u` that keeps every hard limit on the inputs."""
        return np.array(self.step.input_limits.nearest(u.tolist(), self.u.tolist(), self.samples[:-1]))

    def _send(self, u: Array) -> Array:
        """The command that makes the actuators give `u`."""
        command = u
        if carried := self._carried:
            last = [sent if gap else now for gap, sent, now in zip(carried, self.command, self.u.tolist(), strict=True)]
            command = np.array(self.step.input_limits.nearest((u + carried).tolist(), last, self.samples[:-1]))
            u = command - carried
        self._apply(u)
        self.has_input, self.command = True, command.tolist()
        commanded = [math.nan] * len(u) if self.in_manual else self.command
        self.recent.append((self.reading, self.references, commanded, None))
        return command

    def _apply(self, u: Any) -> None:
        """Make `u` the newest sample's input."""
        if self.observer.direct is not None:
            self.y += self.observer.direct @ (u - self.u)
        elif self.dynamics.feedthrough and self.filled:  # that of a nonlinear predictor
            before = self.dynamics.next_outputs(self.samples)
            self.u[...] = u
            self.y += np.nan_to_num(self.dynamics.next_outputs(self.samples) - before, posinf=0.0, neginf=0.0)
        self.u[...] = u

    # --- As plain values

    def memory(self) -> dict[str, Any]:
        """What is copied and saved. The names are those of the file."""
        return {
            "samples": self.samples.copy(),
            "load": self.load.copy(),
            "filled": self.filled,
            "has_input": self.has_input,
            "errors_seen": self.errors_seen,
            "missing": np.array(self.missing),
            "output_check": self.output_check.memory(),
            "input_check": self.input_check.memory(),
            "command": np.array(self.command),
            "actuators": np.array([astuple(actuator) for actuator in self.actuators], float),
            "debt": np.array(self.debt),
            "was_within": np.array(self.was_within),
            "last_target": np.full(len(self.u) + len(self.y), np.nan) if self.last_target is None else self.last_target,
            "rest": self.rest.copy(),
            "guess": self.guess,
            "y_ref": self.references and self.references.y,
            "u_ref": self.references and self.references.u,
            "status": self.status,
            "recent": self._recent_table(),
        }

    def recall(self, memory: dict[str, Any]) -> None:
        """Go on from `memory`."""
        self._take(self.step, memory["output_check"], memory["input_check"])
        self.samples[:], self.load[:] = memory["samples"], memory["load"]
        self.filled, self.has_input = bool(memory["filled"]), bool(memory["has_input"])
        self.errors_seen, self.missing = int(memory["errors_seen"]), memory["missing"].astype(int).tolist()
        self.lost = self._found_lost()
        self.debt, self.was_within = memory["debt"].tolist(), memory["was_within"].astype(bool).tolist()
        self._take_debt()
        self.command = memory["command"].tolist()
        self.actuators = [Actuator(*row) for row in memory["actuators"].tolist()]
        self._take_actuators()
        self.last_target = None if np.isnan(memory["last_target"]).any() else memory["last_target"]
        self.rest, self.guess, self.status = memory["rest"], memory["guess"], memory["status"]
        self.references = None if memory["y_ref"] is None else References(memory["y_ref"], memory["u_ref"])
        self.recent.clear()
        for y, y_ref, d, commanded, applied in zip(*_columns(memory["recent"], self.design), strict=True):
            references = References(y_ref[None], d=d[None] if len(d) else None)
            self.recent.append((y.tolist(), references, commanded.tolist(), applied.tolist()))

    def _recent_table(self) -> Array:
        """A row per step: (y, y_ref, d, the input returned, the input that acted), with NaN for what was missing."""
        rows = []
        for y, references, commanded, applied in self.recent:
            d = [] if references.d is None else references.d[0].tolist()
            rows.append([*y, *references.y[0].tolist(), *d, *commanded, *(applied or commanded)])
        table = np.array(rows).reshape(len(rows), self.samples.shape[1] + len(self.u) + len(self.y))
        return np.where(np.abs(table) < LARGEST, table, np.nan)


def as_record(loop: Loop | None, design: Design) -> LoopRecord:
    """The loop's last few hundred steps, with the limits as they now stand."""
    signals = design.signals
    table = loop._recent_table() if loop else np.empty((0, signals.width + signals.n_u + signals.n_y))
    y, y_ref, d, commanded, applied = _columns(table, design)
    bounds: dict[str, Any] = {name: design.present_bounds(name) for name in ("u_bounds", "y_bounds", "du_bounds")}
    is_economic = bool(design.price_size) or design.Q_range is not None
    return LoopRecord(y=y, u=applied, u_commanded=commanded, d=d, y_ref=y_ref, is_economic=is_economic, **bounds)


def _columns(table: Array, design: Design) -> list[Array]:
    signals = design.signals
    return np.split(table, np.cumsum([signals.n_y, signals.n_y, signals.n_d, signals.n_u]), axis=-1)


def _moved_on(schedule: Array) -> Array:
    """The schedule one step later. Its last row is repeated."""
    return schedule if len(schedule) == 1 else np.concatenate((schedule[1:], schedule[-1:]))
