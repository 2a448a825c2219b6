"""A controller's memory while it runs: its window, its estimate of the load, its last plan and its recent steps."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from fedctrl.base.checks import Array
from fedctrl.base.errors import ArgumentError, warn
from fedctrl.base.signals import Signals
from fedctrl.control._arguments import References, continued
from fedctrl.control._design import Design
from fedctrl.control._dynamics import Dynamics, unexplained_state
from fedctrl.control._instruments import EXACT, LARGEST, LEAST_PLAY, Actuator, InputLimits, ReadingCheck, as_rows
from fedctrl.control._limits import CAUTION_PER_DEBT, FREE_DEBT, MOST_DEBT
from fedctrl.control._observer import input_at_rest, next_outputs, observer_of
from fedctrl.control._plan import Plan
from fedctrl.health import MEMORY, LoopRecord

_EXACT_ACTUATOR = Actuator(LEAST_PLAY)


class State:
    """The vector [t_ini past samples, this sample, load, 1], with named views of its parts."""

    def __init__(self, signals: Signals, t_ini: int) -> None:
        size = (t_ini + 1) * signals.width
        self.vector = np.append(np.zeros(size + signals.n_y), 1.0)
        self.samples = self.vector[:size].reshape(t_ini + 1, -1)
        self.load = self.vector[size:-1]
        # To shift the window, copy the newer samples over the older. Memory views do that far quicker than arrays.
        self.older, self.newer = self.vector.data[: size - signals.width], self.vector.data[signals.width : size]
        roles = slice(signals.n_u), slice(signals.n_u, signals.n_drivers), slice(signals.n_drivers, None)
        self.u_past, self.d_past, self.y_past = (self.samples[:-1, role] for role in roles)
        self.u, self.d, self.y = (self.samples[-1, role] for role in roles)


@dataclass(frozen=True, eq=False)
class Memory:
    """A loop as plain values: what is copied and saved. See :class:`Loop` for the fields."""

    samples: Array
    load: Array
    filled: bool
    has_input: bool
    errors_seen: int
    missing: Array
    output_check: Array
    input_check: Array
    command: Array
    actuators: Array
    debt: Array
    was_within: Array
    last_target: Array
    rest: Array
    guess: Array | None
    y_ref: Array | None
    u_ref: Array | None
    status: str
    recent: Array


class Loop(State):
    """Between steps, the newest sample holds the input that the last command is expected to give."""

    def __init__(self, dynamics: Dynamics, design: Design) -> None:
        super().__init__(dynamics.signals, dynamics.t_ini)
        self.dynamics, self.observer = dynamics, observer_of(dynamics, design)
        self.y_shape = self.y.shape
        self._most_play = self.observer.most_play.tolist()
        self.held, self._in_service = design.held_inputs, design.outputs_in_service.tolist()
        self.design, self.input_limits = design, InputLimits(dynamics, design)
        self.is_supervised = bool(design.risk or design.out_of_service) or design.Q_range is not None
        self.restart()

    def take_limits(self, design: Design) -> None:
        for name, limit in design.limits.items():
            if name.startswith("y") and not all(map(np.array_equal, limit, self.design.limits[name])):
                self.was_within, self._owes_nothing = [False] * len(self.y), False
        self.design, self.input_limits = design, InputLimits(self.dynamics, design)

    def restart(self) -> None:
        """Forget the run so far."""
        centre, max_jump = self.observer.centre, self.observer.max_jump
        inputs, outputs = self.dynamics.inputs, self.dynamics.outputs
        self.vector[:-1] = 0.0
        self.d[:] = centre[self.dynamics.disturbances]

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
        self.output_check = ReadingCheck.fresh(centre[outputs], max_jump[outputs])
        self.input_check = ReadingCheck.fresh(centre[inputs], max_jump[inputs])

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
        self.recent = no_steps()

        self._quick_within = 0.0
        """A measurement this near to the last one need only be shifted in."""
        self.reading: list[float] = []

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

    def take_applied(self, u_applied: Array | None, manual: bool) -> None:
        """Correct the last input to the one that really acted, and learn from that whether the actuators follow."""
        readings = [math.nan] * len(self.u) if u_applied is None else u_applied.tolist()
        if (
            self._are_exact and readings == self.command and not (manual or self.held)
        ):  # the usual step, with the least work
            self.input_check.accept(readings)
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
        believed = self.input_check.believed(readings, expected)
        return [
            is_true or -math.inf < lowest <= reading <= highest < math.inf
            for is_true, reading, (lowest, highest, *_) in zip(believed, readings, self.input_limits.sides, strict=True)
        ]

    def _read_actuators(self, applied: list[float], believed: list[bool]) -> None:
        some_ignore = some_obey = False
        before = self.u_past[-1].tolist()
        for i, actuator in enumerate(self.actuators):
            if i in self.held:
                actuator.release()
            if i in self.held or not believed[i]:
                continue
            moved = applied[i] - before[i]
            if abs(moved) <= EXACT * self._most_play[i]:
                moved = 0.0
            actuator.read(self.command[i] - applied[i], moved, self._most_play[i])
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
        most, was_lost = self.observer.max_missing, self.lost
        for i, is_in_service in enumerate(self._in_service):
            self.missing[i] = 0 if seen[i] else min(self.missing[i], most) + 1 if is_in_service else most + 1
        self._find_lost()
        left = [
            steps for steps, in_use in zip(self.missing, self.observer.in_use, strict=True) if in_use and steps <= most
        ]
        if not left or (any(left) and not self.filled):
            return False
        for i in self.lost:
            if i not in was_lost:
                warn(f"{self.dynamics.signals.outputs[i]!r} has no reading, and is out of service until it has one.")
        return True

    def _find_lost(self) -> None:
        most = self.observer.max_missing
        self.lost = tuple(i for i, steps in enumerate(self.missing) if steps > most and self._in_service[i])

    def _take_back(self, y: Array, predicted: Array, seen: list[bool]) -> Array:
        """Shift each output that returns to service to where it is, as if it had been there all along.

        Its estimate has drifted, and to take that for a sudden load would give a kick. Returns the new prediction.
        """
        returns = np.array(seen) & (np.array(self.missing) > self.observer.max_missing)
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
        return next_outputs(self.dynamics, self.samples) + self.load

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
        if observer.only_shifts and not any(self.missing):
            self._quick_within = min(*self.output_check.max_jump, LARGEST / 2)
        return True

    def _start(self, y: Array, only_input: bool = False) -> None:
        """Take the plant to be at rest at `y`. Unless told, its input is 0; at an operating point, the steady one."""
        self.y[:] = y
        if not self.has_input:
            self.u[:] = self.input_limits.within_bounds(self._input_at_rest().tolist())
        if not only_input:
            self.samples[:-1] = self.samples[-1]

    def _input_at_rest(self) -> Array:
        if not self.dynamics.affine:
            return self.observer.centre[self.dynamics.inputs]
        if self.observer.first_input is not None:
            return self.observer.first_input @ np.concatenate([[1.0], self.d, self.y])
        try:
            return input_at_rest(self.dynamics, self.design, self.samples[-1])
        except ArgumentError:  # the model does not hold there, which the plan will report
            return self.observer.centre[self.dynamics.inputs]

    # --- After the plan

    def follow(self, plan: Plan) -> Array:
        """Apply the first input of a plan that keeps the input and rate bounds."""
        self.plan = plan
        self.rest = plan.u
        self.status = plan.status
        u = plan.u[0].copy()
        if (
            self._quick_within and self.observer.direct is None and not self._carried and not self.in_manual
        ):  # the least work
            self.u[...] = u
            self.command = u.tolist()
            self.recent.append((self.reading, self.references, self.command, None))
            return u
        self.last_target = plan._origin.tracked
        if self.observer.one_step is None:
            self.guess = np.hstack([continued(plan.u, self.dynamics.horizon), plan._details.outputs(plan._case)])
        return self._send(u)

    def fall_back(self, u: Array, rest: Array, status: str) -> Array:
        """Apply `u`, within the hard limits on the inputs, although there is no plan."""
        self.rest, self.status, self.guess, self.last_target = rest, status, None, None
        return self._send(self.allowed(u))

    def allowed(self, u: Array) -> Array:
        """The input nearest to `u` that keeps every hard limit on the inputs."""
        return np.array(self.input_limits.nearest(u.tolist(), self.u.tolist(), self.samples[:-1]))

    def _send(self, u: Array) -> Array:
        """The command that makes the actuators give `u`."""
        command = u
        if carried := self._carried:
            last = [sent if gap else now for gap, sent, now in zip(carried, self.command, self.u.tolist(), strict=True)]
            command = np.array(self.input_limits.nearest((u + carried).tolist(), last, self.samples[:-1]))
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
            before = next_outputs(self.dynamics, self.samples)
            self.u[...] = u
            self.y += np.nan_to_num(next_outputs(self.dynamics, self.samples) - before, posinf=0.0, neginf=0.0)
        self.u[...] = u

    # --- As plain values

    def memory(self) -> Memory:
        references = self.references
        return Memory(
            samples=self.samples.copy(),
            load=self.load.copy(),
            filled=self.filled,
            has_input=self.has_input,
            errors_seen=self.errors_seen,
            missing=np.array(self.missing),
            output_check=self.output_check.memory(),
            input_check=self.input_check.memory(),
            command=np.array(self.command),
            actuators=as_rows(self.actuators),
            debt=np.array(self.debt),
            was_within=np.array(self.was_within),
            last_target=np.full(len(self.u) + len(self.y), np.nan) if self.last_target is None else self.last_target,
            rest=self.rest.copy(),
            guess=self.guess,
            y_ref=None if references is None else references.y,
            u_ref=None if references is None else references.u,
            status=self.status,
            recent=as_table(self.recent, self.dynamics.signals),
        )

    def recall(self, memory: Memory) -> None:
        """Go on from `memory`. If it is of a shorter window, its oldest sample is repeated."""
        self.samples[:] = continued(memory.samples[::-1], len(self.samples))[::-1]
        self.load[:] = memory.load if self.design.offset_free else 0.0
        self.filled, self.has_input = bool(memory.filled), bool(memory.has_input)
        self.errors_seen = int(memory.errors_seen) if self.design.offset_free else 0
        self.missing = memory.missing.astype(int).tolist()
        self._find_lost()
        self.debt, self.was_within = memory.debt.tolist(), memory.was_within.astype(bool).tolist()
        self._take_debt()
        self.last_target = None if np.isnan(memory.last_target).any() else memory.last_target
        self.output_check.recall(memory.output_check)
        self.input_check.recall(memory.input_check)
        self.command, self.actuators = memory.command.tolist(), [Actuator(*row) for row in memory.actuators.tolist()]
        self._take_actuators()
        self.rest, self.guess, self.status = memory.rest, memory.guess, memory.status
        self.recent = from_table(memory.recent, self.dynamics.signals)
        self.references, self._quick_within = None, 0.0
        if memory.y_ref is not None:
            horizon = self.dynamics.horizon
            y_ref = memory.y_ref if len(memory.y_ref) == 1 else continued(memory.y_ref, horizon)
            self.references = References(y_ref, None if memory.u_ref is None else continued(memory.u_ref, horizon))

    def take_over(self, old: Loop) -> None:
        """Go on from where `old` is, even in the middle of a step, without a bump."""
        recent, old.recent = old.recent, no_steps()  # it passes on as it is, which is quicker than as a table
        self.recall(old.memory())
        old.recent = self.recent = recent
        self.plan, self.reading, self.in_manual = old.plan, old.reading, old.in_manual
        if old.design.out_of_service != self.design.out_of_service:  # one that returns has its next reading to come
            self.lost = tuple(i for i in self.lost if i in old.lost)
        if self.references is not None and old.references is not None:
            d, price = (None if a is None else continued(a, self.dynamics.horizon) for a in old.references[2:])
            self.references = self.references._replace(d=d, price=price)
        if self.filled and self.design.offset_free and old.design.offset_free and old.dynamics is not self.dynamics:
            # The load was measured against the old predictor: keep the same steady state.
            sample = old.samples[1:].mean(axis=0)[None]
            self.load += next_outputs(old.dynamics, sample) - next_outputs(self.dynamics, sample)


# --- A loop's last few hundred steps, kept so cheaply that `step` does not notice, for `health` to judge on demand.


Step: TypeAlias = tuple[list[float], References | None, list[float], list[float] | None]
"""The measurement; the references; the input that was returned; and the one that acted, if it was reported."""


def no_steps() -> deque[Step]:
    return deque(maxlen=MEMORY)


def as_table(steps: Iterable[Step], signals: Signals) -> Array:
    """A row per step: (y, y_ref, d, the input returned, the input that acted), with NaN for what was missing."""
    rows = []
    for y, references, commanded, applied in steps:
        assert references is not None
        d = [] if references.d is None else references.d[0].tolist()
        rows.append([*y, *references.y[0].tolist(), *d, *commanded, *(applied or commanded)])
    table = np.array(rows).reshape(len(rows), signals.width + signals.n_u + signals.n_y)
    return np.where(np.abs(table) < LARGEST, table, np.nan)


def from_table(table: Array, signals: Signals) -> deque[Step]:
    steps = no_steps()
    if len(table):
        for y, y_ref, d, commanded, applied in zip(*_columns(table, signals), strict=True):
            references = References(y_ref[None], d=d[None] if signals.n_d else None)
            steps.append((y.tolist(), references, commanded.tolist(), applied.tolist()))
    return steps


def as_record(steps: Iterable[Step], design: Design) -> LoopRecord:
    """The steps, with the limits as they now stand."""
    signals = design.signals
    y, y_ref, d, commanded, applied = _columns(as_table(steps, signals), signals)

    def present(name: str, size: int) -> tuple[Array, Array]:
        limit = design.limits.get(name)
        return (limit.lower[0], limit.upper[0]) if limit else (np.full(size, -np.inf), np.full(size, np.inf))

    return LoopRecord(
        y=y,
        u=applied,
        u_commanded=commanded,
        d=d,
        y_ref=y_ref,
        u_bounds=present("u_bounds", signals.n_u),
        y_bounds=present("y_bounds", signals.n_y),
        du_bounds=present("du_bounds", signals.n_u),
        is_economic=bool(design.price_size) or design.Q_range is not None,
    )


def _columns(table: Array, signals: Signals) -> list[Array]:
    return np.split(table, np.cumsum([signals.n_y, signals.n_y, signals.n_d, signals.n_u]), axis=1)
