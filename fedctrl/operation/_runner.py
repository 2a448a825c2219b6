"""One sample of a running loop: read, judge, step, log, write. The operator and the watchdog may overrule the step."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from functools import partial
from itertools import compress
from typing import TYPE_CHECKING

import numpy as np

from fedctrl.base.checks import Array
from fedctrl.base.errors import FedctrlError, collected_warnings
from fedctrl.control import DeePCController, design_after_losing, design_of
from fedctrl.health import MEMORY, Health, Watchdog, diagnose
from fedctrl.operation._monitor import record_of_samples
from fedctrl.operation._run_log import (
    CONTROL,
    FAULT,
    FREE,
    HANDED_BACK,
    MANUAL,
    OUT_OF_SERVICE,
    WATCH,
    Events,
    RunLog,
    Sample,
)
from fedctrl.trust import survives

if TYPE_CHECKING:
    from fedctrl.operation._plant import Plant

_HAS_PLAN = ("optimal", "relaxed")
_HEALTH_EVERY = 10  # samples
_HIGHEST_BEAT = 100  # it fits any integer type, and is even, so that a bit keeps toggling when the count starts anew
_ROUNDING = 1e-12  # relative; a scaled integer, such as 3 × 0.1, is not exact
_DEAD_AFTER = 20  # samples past max_missing. A sensor that is back sooner has had a dropout, and needs no operator.
_LONGEST_UNDO = 10  # samples; under tight rate bounds, the PLC's fallback is not kept waiting for longer
_MODE_EVENTS = {
    CONTROL: "In control.",
    MANUAL: "In manual: following the plant, and writing no input.",
    WATCH: "Watching only: nothing is written.",
}


class Held:
    """The last good value of each of some signals, and how many samples ago it was read."""

    def __init__(self, size: int) -> None:
        self.value, self.age = np.full(size, np.nan), np.full(size, np.inf)

    def update(self, reading: Array | float) -> None:
        is_good = np.isfinite(reading)
        self.value = np.where(is_good, reading, self.value)
        self.age = np.where(is_good, 0, self.age + 1)

    @property
    def is_known(self) -> bool:
        return bool(np.isfinite(self.value).all())


class Runner:
    """The controller is stepped at every sample, in every mode, with the inputs that really acted.

    Its window and its load estimate are therefore always those of the plant, and taking over causes no bump.
    """

    def __init__(self, ctrl: DeePCController, plant: Plant, log: RunLog, events: Events) -> None:
        self._ctrl, self._plant, self._log, self._events = ctrl, plant, log, events
        self._signals = signals = ctrl.predictor.signals
        self._handles, self.guard = Handles(ctrl, plant, events), Guard(ctrl, plant, events)

        self._inputs, self._disturbances, self._set_points = Held(signals.n_u), Held(signals.n_d), Held(signals.n_y)
        self._has_set_point = np.isin(signals.outputs, list(plant.file.set_points))
        self._usual_outputs = ctrl.predictor.model_at().operating_point[signals.n_drivers :]
        self._recent: deque[Sample] = deque(maxlen=MEMORY)
        self._in_force = np.zeros(signals.n_u, bool)
        """The inputs on which the last sample's command acts. The plant may have done as it liked with the others."""
        self._beat, self._is_healthy = 0, True
        self.samples = self.written = self.missing = 0
        ctrl.reset()

    # --- Catching up

    def resume(self, earlier: Sequence[Sample], now: float) -> None:
        """Step through an earlier run's last samples, which gives the controller the memory that it had then.

        They count as a spell in manual, since that run may have had another controller, with other commands.
        """
        if earlier[-1].status == HANDED_BACK and self._plant.has("handshake", ["auto"]):
            self.guard.handed_back = "an earlier run found a fault"  # a restart is not the word that all is well
        oldest = now - MEMORY * self._signals.dt  # what lies further back says nothing of the plant as it is now
        if not oldest < earlier[-1].time <= now:
            return
        for sample in (sample for sample in earlier if oldest < sample.time <= now):
            self._inputs.update(self._recent[-1].u if self._recent else np.nan)
            self._bridge_until(sample.time)
            self._set_points.update(sample.y_ref)
            self._recall(sample.d, sample.y)
            if sample.mode == CONTROL:
                self._inputs.value = np.where(np.isfinite(sample.command), sample.command, self._inputs.value)
            self._recent.append(sample)
        self._events.tell(f"Resuming from the last {len(self._recent)} samples of the log.")

    def _bridge_until(self, unix_time: float) -> None:
        """Tell the controller of the samples that were not taken since the last one, as missing measurements."""
        not_taken = round((unix_time - self._recent[-1].time) / self._signals.dt) - 1 if self._recent else 0
        for _ in range(min(not_taken, self._ctrl.max_missing + 1)):
            self._recall(np.nan, np.full(self._signals.n_y, np.nan))
            self._in_force[:] = False

    def _recall(self, d: Array | float, y: Array) -> None:
        self._disturbances.update(d)
        self._step(self.guard.recalled(self._inputs.value, self._disturbances.value, y))

    # --- One sample

    def take_sample(self, plant_time: float, unix_time: float, is_late: Callable[[], bool]) -> Sample:
        plant, guard = self._plant, self.guard
        is_connected = plant.scan(plant_time)
        self._log.finish_row(plant.applied)

        self._bridge_until(unix_time)
        self._inputs.update(plant.applied)
        self._disturbances.update(plant["disturbances"])
        self._set_points.update(plant["set_points"])
        self._handles.take()
        switched_off = self._handles.switched_off
        y = guard.believed(self._inputs.value, self._disturbances.value, switched_off, any(self._in_force))
        wanted, status = self._step(y)
        guard.decide(wanted, switched_off)

        obstacle = self._obstacle(status) if is_connected else "there is no connection"
        wanted = guard.overruled(wanted)
        command = wanted if obstacle else self._command(wanted)
        if not obstacle and np.isnan(command[np.isfinite(wanted)]).any():
            obstacle = "an input's tag can hold no value within its bounds"
        if not obstacle and is_late():
            obstacle = "the reading is out of date"

        # In manual an obstacle stops the heartbeat, but is no fault of the loop: the plant may be shut down.
        mode = FAULT if obstacle else CONTROL if plant.writes else WATCH
        mode = MANUAL if plant.writes and plant.is_manual else mode
        status = HANDED_BACK if guard.handed_back else status
        readings = plant["outputs"], plant["disturbances"], self._set_points.value
        sample = Sample(unix_time, *readings, command, *self._target(status), mode, status, np.nan * command)
        self._log.start_row(sample)
        self._recent.append(sample)

        self._in_force[:] = False
        if plant.writes and not obstacle:
            obstacle = self._write(sample)
        self._log.sync()

        if not guard.handed_back:
            self._events.state("mode", f"Cannot control: {obstacle}." if obstacle else _MODE_EVENTS[mode])
        self.samples += 1
        self.missing += bool(np.isnan(sample.y).any())
        if self.samples % _HEALTH_EVERY == 0:
            self._report_health()
        return sample

    def finish(self) -> None:
        """No read-back follows the last sample, so its row gets the inputs that were written, or else read, at it."""
        self._log.finish_row(np.where(self._inputs.age == 0, self._inputs.value, np.nan))

    def health(self) -> Health:
        return diagnose(record_of_samples(self._recent, self._ctrl), self._ctrl.predictor)

    def _step(self, y: Array) -> tuple[Array, str]:
        """The controller's input and status. It is not stepped until each thing that it needs has been read once."""
        y_ref = np.where(self._has_set_point, self._set_points.value, self._usual_outputs)
        if not (self._inputs.is_known and self._disturbances.is_known and np.isfinite(y_ref).all()):
            return np.full(self._signals.n_u, np.nan), "not started"

        d = self._disturbances.value if self._signals.n_d else None
        had_no_say = not self._in_force.any() or self.guard.was_testing
        with collected_warnings():  # the status says the same
            wanted = self._ctrl.step(y, y_ref, self._inputs.value, d=d, price=self._handles.price, manual=had_no_say)
        return wanted, self._ctrl.status

    def _target(self, status: str) -> tuple[Array, tuple[str, ...]]:
        """For the outputs and then the inputs: the plan's steady state, and the limit that binds there."""
        names, plan = self._signals.outputs + self._signals.inputs, self._ctrl.plan
        target, limits = np.full(len(names), np.nan), {}
        if plan is not None and status in _HAS_PLAN:
            with suppress(FedctrlError):  # a plant may have no steady state
                steady, limits = plan.target, dict(plan.active)
                target = np.concatenate([steady.y, steady.u])
        limits |= dict.fromkeys([*self._ctrl.out_of_service, *self._ctrl.held], OUT_OF_SERVICE)
        return target, tuple(limits.get(name, FREE) for name in names)

    def _obstacle(self, status: str) -> str | None:
        """Why the controller's input must not go to the plant, if there is a reason."""
        max_missing = self._ctrl.max_missing
        is_in_service = [name not in self._handles.switched_off for name in self._signals.inputs]
        is_stale = self._inputs.age > np.where(self._in_force, max_missing, 0)
        obstacles = {
            "the applied inputs are not known": not self._inputs.is_known or is_stale[is_in_service].any(),
            "a disturbance is not measured": (self._disturbances.age > max_missing).any(),
            "a set point is not known": np.isnan(self._set_points.value[self._has_set_point]).any(),
            "the manual/auto tag is not known": math.isnan(self._plant.auto),
            "a service tag is not known": not self._handles.service.is_known,
            "an output is not measured": status == "no measurement" and not self.guard.is_undoing,
        }
        return next(compress(obstacles, obstacles.values()), self.guard.obstacle)

    def _command(self, wanted: Array) -> Array:
        """`wanted`, as the tags can hold it within the input and rate bounds.

        A move counts from what the tag holds, if that is the last sample's command. Otherwise it counts from the
        applied input, since the tag may still hold a command from long ago.
        """
        in_the_tags = self._plant["inputs"]
        present = np.where(self._in_force & np.isfinite(in_the_tags), in_the_tags, self._inputs.value)
        lowest, highest = design_of(self._ctrl).present_bounds("u_bounds")
        down, up = design_of(self._ctrl).present_bounds("du_bounds")

        command = wanted.copy()
        for i in np.flatnonzero(np.isfinite(wanted)):
            neighbours = partial(self._plant.connection.neighbours, f"inputs.{self._signals.inputs[i]}")
            command[i] = admissible(wanted[i], present[i], (lowest[i], highest[i]), (down[i], up[i]), neighbours)
        return command

    def _write(self, sample: Sample) -> str | None:
        """Write the inputs, in auto, and then the heartbeat, if all went well. Returns what went wrong, if anything."""
        commands = dict(zip(self._signals.inputs, sample.command.tolist(), strict=True))
        is_used = np.isfinite(sample.command)
        if sample.mode == CONTROL:
            if failure := self._plant.write({f"inputs.{name}": value for name, value in commands.items()}):
                return failure
            self.guard.note_command(sample.command)
            self._inputs.value = np.where(is_used, sample.command, self._inputs.value)
            self.written += 1
        if sample.status not in (*_HAS_PLAN, HANDED_BACK):
            return f"the controller has no plan ({sample.status})"

        flags = {f"in_use.{name}": float(math.isfinite(value)) for name, value in commands.items()}
        flags["handshake.healthy"] = float(self._is_healthy and self.guard.is_content)
        if sample.status != HANDED_BACK or self.guard.is_undoing:
            self._beat = self._beat % _HIGHEST_BEAT + 1
            flags["handshake.heartbeat"] = float(self._beat)
        failure = self._plant.write(flags)
        self._in_force = is_used & (sample.mode == CONTROL and not failure)
        return failure

    def _report_health(self) -> None:
        try:
            health = self.health()
            troubles = {f"{found.topic} ({found.signal})": found.message for found in health.findings}
            self.guard.take_health(health)
        except Exception as error:  # it calls a user's predictor on old samples, which must not stop the control
            troubles = {"unknown health": f"The loop's health cannot be judged: {error!r}."}
        self._is_healthy = not troubles
        if self.guard.is_content:  # else the cause has been told
            self._events.troubles("health", troubles)


def admissible(
    wanted: float,
    present: float,
    bounds: tuple[float, float],
    moves: tuple[float, float],
    neighbours: Callable[[float], tuple[float, float]],
) -> float:
    """The value nearest to `wanted` that a tag can hold, within `bounds`, and within `moves` of its `present` value.

    Where the two conflict, the bounds win. It is NaN if the tag can hold nothing within them.
    """
    lowest, highest = bounds
    reach_down = min(max(present + moves[0], lowest), highest)
    reach_up = min(max(present + moves[1], lowest), highest)
    target = min(max(wanted, reach_down), reach_up)

    candidates = sorted(neighbours(target), key=lambda value: abs(value - target))
    for low, high in ((reach_down, reach_up), (lowest, highest)):
        slack = _ROUNDING * max(abs(low), abs(high))
        for value in candidates:
            if low - slack <= value <= high + slack:
                return min(max(value, low), high)
    return np.nan


class Handles:
    """The operator's service tags, limits and prices. A bad or crossed one leaves the last good one standing."""

    def __init__(self, ctrl: DeePCController, plant: Plant, events: Events) -> None:
        self._ctrl, self._plant, self._events = ctrl, plant, events
        signals = ctrl.predictor.signals
        self._names = signals.inputs + signals.outputs
        self._columns = {"u_bounds": slice(signals.n_u), "y_bounds": slice(signals.n_u, None)}
        self._always_off = list(ctrl.out_of_service)
        self.service, self._prices = Held(len(self._names)), Held(signals.n_u)

        # The operator's limits are side × signals, and the controller's own bounds side × horizon × signals.
        self._standing = np.tile([[-np.inf], [np.inf]], len(self._names))
        self._own = self._standing[:, None].repeat(ctrl.predictor.horizon, axis=1)
        for argument, columns in self._columns.items():
            if (bounds := getattr(ctrl, argument)) is not None:
                self._own[0, :, columns], self._own[1, :, columns] = bounds

    @property
    def switched_off(self) -> list[str]:
        is_off = np.isfinite(self.service.value) & (self.service.value != 1)
        return [name for name, off in zip(self._names, is_off, strict=True) if off or name in self._always_off]

    @property
    def price(self) -> Array | None:
        """None for the controller's own."""
        is_live = np.isfinite(self._prices.value)
        own = 0.0 if self._ctrl.price is None else self._ctrl.price
        return np.where(is_live, self._prices.value, own) if is_live.any() else None

    def take(self) -> None:
        self.service.update(self._plant["service"])
        self._prices.update(self._plant["prices"])
        notices = {f"{name} out of service": f"{name} is out of service." for name in self.switched_off}

        read = np.array([self._plant["lower_limits"], self._plant["upper_limits"]])
        proposed = np.where(np.isfinite(read), read, self._standing)
        lower, upper = self._clamped(proposed)
        is_crossed = np.count_nonzero(lower > upper, axis=0) > 0
        message = "The limits of {} cross each other or the controller's bounds. The last good ones stand."
        notices |= {f"crossed limits of {name}": message.format(name) for name in compress(self._names, is_crossed)}
        self._events.troubles("handles", notices)

        before, self._standing = self._standing, np.where(is_crossed, self._standing, proposed)
        for argument, columns in self._columns.items():
            if (self._standing != before)[:, columns].any():
                lower, upper = self._clamped(self._standing)
                setattr(self._ctrl, argument, (lower[:, columns], upper[:, columns]))

    def _clamped(self, limits: Array) -> tuple[Array, Array]:
        return np.maximum(self._own[0], limits[0]), np.minimum(self._own[1], limits[1])


class Guard:
    """Acts on a failed sensor or a changed plant: it undoes the moves that were misled, and lets go.

    It lets go of one loop if the others survive that and the PLC can be told, and else of all. Only the operator, by a
    switch to manual, says that the fault is mended.
    """

    def __init__(self, ctrl: DeePCController, plant: Plant, events: Events) -> None:
        self._ctrl, self._plant, self._events = ctrl, plant, events
        self._signals = signals = ctrl.predictor.signals
        self._watchdog = Watchdog(ctrl.predictor, design_of(ctrl).present_bounds("u_bounds"))

        self._failed: dict[str, str] = {}
        """What is wrong with a sensor, by its output's name, or with the plant, under the name ""."""
        self._found_idle: set[str] = set()
        """Of those, what was found out of control. It misled nothing, and may be a shutdown: it passes by itself."""
        self._bad_for = np.zeros(signals.n_y)
        self._taken_out: tuple[Collection[str], list[str]] = list(ctrl.out_of_service), []
        self._is_survived = {frozenset(ctrl.out_of_service): True}
        """By the signals that are out of service. The review before the run has judged the first entry."""
        self._way_back: Array | None = None
        """Where a new alarm wants the inputs."""
        self._undo_to, self._last_command = np.full((2, signals.n_u), np.nan)
        self._undo_samples = 0
        self.was_testing = False
        """Whether the last command was the watchdog's, to test the plant."""
        self.handed_back: str | None = None
        """Why it stays out, if it does."""
        self.obstacle: str | None = None
        """Why it cannot control at this sample."""

    @property
    def is_undoing(self) -> bool:
        return bool(np.isfinite(self._undo_to).any())

    @property
    def is_content(self) -> bool:
        return not (self._failed or self.handed_back or self._ctrl.lost)

    # --- Before the step

    def recalled(self, u: Array, d: Array, y: Array) -> Array:
        """As `believed`, for a sample that is past."""
        return self._without(y, [alarm.output for alarm in self._watchdog.alarms(u, d, y, in_control=False)])

    def believed(self, u: Array, d: Array, switched_off: Collection[str], in_control: bool) -> Array:
        """The outputs for the controller, with NaN for those that are in doubt. `u` has acted since the last sample."""
        plant, outputs = self._plant, self._signals.outputs
        if plant.is_manual:
            self._failed, self.handed_back = {}, None
        passing, self._found_idle = {*switched_off, *self._found_idle}, set()
        self._failed = {name: reason for name, reason in self._failed.items() if name not in passing}

        is_off = np.array([name in switched_off for name in outputs])
        y = np.where(is_off, np.nan, plant["outputs"])
        for alarm in self._watchdog.alarms(u, d, y, in_control):
            if alarm.output not in self._failed:
                self._failed[alarm.output] = alarm.reason
                if in_control:
                    self._way_back = alarm.inputs
                else:
                    self._found_idle.add(alarm.output)

        is_bad = np.isnan(y) & ~is_off & (plant.writes and not plant.is_manual)
        is_connected = np.isfinite(plant["inputs"]).any()
        self._bad_for = np.where(is_bad, self._bad_for + is_connected, 0)
        for name in compress(outputs, self._bad_for > self._ctrl.max_missing + _DEAD_AFTER):
            self._failed.setdefault(name, f"{name} has had no good reading for a long time. Check its sensor.")

        # With no output left, the controller is only told that it has no measurement.
        failed = [name for name in self._failed if name]
        if (switched_off, failed) != self._taken_out:
            self._taken_out = switched_off, failed
            names: Collection[str] = []
            if not set(outputs) <= {*switched_off, *failed}:
                design = design_of(self._ctrl).changed(out_of_service=switched_off)
                names = design_after_losing(self._ctrl.predictor, design, failed).out_of_service
            self._ctrl.out_of_service = names
        return self._without(y, self._failed)

    def _without(self, y: Array, failed: Collection[str]) -> Array:
        """A reading in doubt is kept from the controller for no longer than that can bridge."""
        doubted_for = self._watchdog.doubted
        is_doubted = (doubted_for > 0) & (doubted_for <= self._ctrl.max_missing)
        return np.where(is_doubted | [name in failed for name in self._signals.outputs], np.nan, y)

    # --- After the step

    def decide(self, wanted: Array, switched_off: Collection[str]) -> None:
        """Go on with all loops or with the rest, wait, or hand back. `wanted` is the controller's input."""
        watchdog = self._watchdog
        if watchdog.test_inputs is not None and not watchdog.is_urgent and self._test_may_break_a_limit(wanted):
            watchdog.test_inputs = None

        obstacle = self._why_the_rest_cannot_go_on(switched_off)
        if obstacle and self._failed.keys() - self._found_idle and self._plant.auto == 1 and not self.handed_back:
            self.handed_back = " ".join(self._failed.values()).rstrip(".")
        if self.handed_back:
            way_back = "switch to manual and back" if self._plant.has("handshake", ["auto"]) else "start the run anew"
            self._events.state("mode", f"Handed back: {self.handed_back}. When that is mended, {way_back}.")
        else:
            lost = {name: f"{name} has no reading, and is out of service." for name in self._ctrl.lost if not obstacle}
            faults = {f"the fault of {name or 'the plant'}": text for name, text in (lost | self._failed).items()}
            if watchdog.test_inputs is not None:
                faults["the doubt of the plant"] = "The plant answers oddly. Taking the last moves back, to test it."
            self._events.troubles("alarms", faults)

        if self._way_back is not None:
            let_go = self._signals.inputs if self.handed_back else self._ctrl.held
            is_undone = [name in let_go and name not in switched_off for name in self._signals.inputs]
            self._undo_to, self._undo_samples, self._way_back = np.where(is_undone, self._way_back, np.nan), 0, None
        self._undo_samples += 1
        if self._plant.auto != 1 or self._undo_samples > _LONGEST_UNDO:
            self._undo_to[:] = np.nan
        self.obstacle = None if self.handed_back and self.is_undoing else self.handed_back or obstacle

    def _test_may_break_a_limit(self, wanted: Array) -> bool:
        """Only the controller can keep a polytope, or what a user's terms ask."""
        design = design_of(self._ctrl)
        if design.terms or design.limits.keys() & {"u_polytope", "y_polytope"}:
            return True
        outputs, (lowest, highest) = self._watchdog.outputs_under_test(wanted), design.present_bounds("y_bounds")
        return bool(((outputs < lowest) | (outputs > highest)).any())

    def _why_the_rest_cannot_go_on(self, switched_off: Collection[str]) -> str | None:
        if "" in self._failed:
            return "the plant does not answer as the model says"
        lost = {*self._failed, *self._ctrl.lost} - {*switched_off}
        let_go = [name for name in self._ctrl.held if name not in switched_off]
        if lost and not self._plant.has("in_use", let_go or self._signals.inputs):
            return "an output is not measured"

        out = frozenset([*lost, *switched_off])
        if out not in self._is_survived:
            self._is_survived[out] = survives(self._ctrl, out)
        if self._is_survived[out]:
            return None
        return "an output is not measured" if lost else f"the other loops cannot do without {', '.join(switched_off)}"

    def take_health(self, health: Health) -> None:
        if alarm := self._watchdog.alarm_of(health):
            self._failed[alarm.output], self._way_back = alarm.reason, alarm.inputs

    def overruled(self, wanted: Array) -> Array:
        """The inputs to write, with NaN for those that are let go."""
        test_inputs, held = self._watchdog.test_inputs, self._ctrl.held
        self.was_testing = test_inputs is not None
        is_let_go = [name in held or bool(self.handed_back) for name in self._signals.inputs]
        wanted = np.where(is_let_go, np.nan, wanted if test_inputs is None else test_inputs)
        return np.where(np.isfinite(self._undo_to), self._undo_to, wanted)

    def note_command(self, command: Array) -> None:
        """An input is undone once its command is back, as nearly as its bounds and its tag allow."""
        if self.is_undoing:
            self._undo_to[np.isclose(command, self._undo_to) | (command == self._last_command)] = np.nan
        self._last_command = command
