"""One sample of a running loop: read, judge, step, log, write."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from itertools import compress

import numpy as np

from fedctrl.base.checks import Array
from fedctrl.base.errors import FedctrlError, collected_warnings
from fedctrl.control import DeePCController
from fedctrl.health import MEMORY, Health, diagnose
from fedctrl.operation._monitor import first_step_of, record_of_samples
from fedctrl.operation._readings import Held, Link, Scan, Screen, Wiring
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
from fedctrl.operation._supervision import Guard, Handles

_HAS_PLAN = ("optimal", "relaxed")
_HEALTH_EVERY = 10  # samples
_HIGHEST_BEAT = 100  # it fits any integer type, and is even, so that a bit keeps toggling when the count starts anew
_ROUNDING = 1e-12  # relative; a scaled integer, such as 3 × 0.1, is not exact
_MODE_EVENTS = {
    CONTROL: "In control.",
    MANUAL: "In manual: following the plant, and writing no input.",
    WATCH: "Watching only: nothing is written.",
}


class Runner:
    """The controller is stepped at every sample, in every mode, with the inputs that really acted.

    Its window and its load estimate are therefore always those of the plant, and taking over causes no bump.
    """

    def __init__(self, ctrl: DeePCController, wiring: Wiring, link: Link, log: RunLog, events: Events) -> None:
        self._ctrl, self._wiring, self._link, self._log, self._events = ctrl, wiring, link, log, events
        self._signals = signals = ctrl.predictor.signals
        self._may_write = link.connection.site.writes
        self._screen, self._handles = Screen(wiring, signals), Handles(ctrl, events)
        self._guard = Guard(ctrl, wiring, self._may_write, events)

        self._inputs, self._disturbances, self._set_points = Held(signals.n_u), Held(signals.n_d), Held(signals.n_y)
        self._has_set_point = wiring.has_each("set_points", signals.outputs)
        self._has_set_point |= np.isin(signals.outputs, list(wiring.fixed_set_points))
        self._usual_outputs = ctrl.predictor.model_at().operating_point[signals.n_drivers :]
        self._recent: deque[Sample] = deque(maxlen=MEMORY)
        self._in_force = np.zeros(signals.n_u, bool)
        """The inputs on which the last sample's command acts. The plant may have done as it liked with the others."""
        self._beat = 0
        self._is_healthy = True
        self.samples = self.written = self.missing = 0
        ctrl.reset()

    @property
    def handed_back(self) -> str | None:
        return self._guard.handed_back

    # --- Catching up

    def replay(self, samples: Sequence[Sample]) -> None:
        """Step through an earlier run's last samples, which gives the controller the memory that it had then.

        They count as a spell in manual, since that run may have had another controller, with other commands.
        """
        for sample in samples:
            if self._recent:
                self._inputs.update(self._recent[-1].u)
            self._bridge_until(sample.time)
            self._disturbances.update(sample.d)
            self._set_points.update(sample.y_ref)
            y = self._guard.recall(self._inputs.value, self._disturbances.value, sample.y)
            self._step(y)
            if sample.mode == CONTROL:
                self._inputs.value = np.where(np.isfinite(sample.command), sample.command, self._inputs.value)
            self._recent.append(sample)

    def stay_out(self) -> None:
        """An earlier run has handed back, and a restart is not the operator's word that all is well."""
        self._guard.handed_back = "an earlier run found a fault"

    def _bridge_until(self, unix_time: float) -> None:
        """Tell the controller of the samples that were not taken since the last one, as missing measurements."""
        not_taken = round((unix_time - self._recent[-1].time) / self._signals.dt) - 1 if self._recent else 0
        for _ in range(min(not_taken, self._ctrl.max_missing + 1)):
            self._disturbances.update(_unknown(self._signals.n_d))
            y = self._guard.recall(self._inputs.value, self._disturbances.value, _unknown(self._signals.n_y))
            self._step(y)
            self._in_force[:] = False

    # --- One sample

    def take_sample(self, plant_time: float, unix_time: float, is_late: Callable[[], bool]) -> Sample:
        values = self._link.read(plant_time)
        scan = self._screen.scan(values)
        if values is not None:
            self._events.troubles("tags", {f"bad {key}": f"{key} is bad or stale." for key in scan.bad})
        self._log.finish_row(scan.applied)

        self._bridge_until(unix_time)
        self._inputs.update(scan.applied)
        self._disturbances.update(scan.d)
        self._set_points.update(scan.y_ref)
        self._handles.take(scan)
        guard, switched_off, in_control = self._guard, self._handles.switched_off, any(self._in_force)
        y = guard.believed(scan, self._inputs.value, self._disturbances.value, switched_off, in_control)
        wanted, status = self._step(y)
        guard.decide(scan, switched_off)

        obstacle = "there is no connection" if values is None else self._obstacle(scan, status)
        wanted = guard.overruled(wanted)
        command = wanted if obstacle else self._command(wanted, scan)
        if not obstacle and np.isnan(command[np.isfinite(wanted)]).any():
            obstacle = "an input's tag can hold no value within its bounds"
        if not obstacle and is_late():
            obstacle = "the reading is out of date"

        mode = self._mode_for(scan, obstacle)
        status = HANDED_BACK if guard.handed_back else status
        y_ref, applied = self._set_points.value, _unknown(self._signals.n_u)
        sample = Sample(unix_time, scan.y, scan.d, y_ref, command, *self._target(status), mode, status, applied)
        self._log.start_row(sample)
        self._recent.append(sample)

        self._in_force[:] = False
        if self._may_write and not obstacle:
            obstacle = self._write(sample)
        self._log.sync()

        if not guard.handed_back:
            self._events.state("mode", f"Cannot control: {obstacle}." if obstacle else _MODE_EVENTS[mode])
        self.samples += 1
        self.missing += bool(np.isnan(scan.y).any())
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
            return _unknown(self._signals.n_u), "not started"

        d = self._disturbances.value if self._signals.n_d else None
        with collected_warnings():  # the status says the same
            wanted = self._ctrl.step(
                y, y_ref, self._inputs.value, d=d, price=self._handles.price, manual=not self._in_force.any()
            )
        return wanted, self._ctrl.status

    def _target(self, status: str) -> tuple[Array, tuple[str, ...]]:
        """For the outputs and then the inputs: the plan's steady state, and the limit that binds there."""
        names, plan = self._signals.outputs + self._signals.inputs, self._ctrl.plan
        target, limits = _unknown(len(names)), {}
        if plan is not None and status in _HAS_PLAN:
            with suppress(FedctrlError):  # a plant may have no steady state
                steady, limits = plan.target, dict(plan.active)
                target = np.concatenate([steady.y, steady.u])
        limits |= dict.fromkeys([*self._ctrl.out_of_service, *self._ctrl.held], OUT_OF_SERVICE)
        return target, tuple(limits.get(name, FREE) for name in names)

    def _obstacle(self, scan: Scan, status: str) -> str | None:
        """Why the controller's input must not go to the plant, if there is a reason."""
        max_missing = self._ctrl.max_missing
        is_switched_off = np.isin(self._signals.inputs, self._handles.switched_off)
        is_stale = self._inputs.age > np.where(self._in_force, max_missing, 0)
        if not self._inputs.is_known or (is_stale & ~is_switched_off).any():
            return "the applied inputs are not known"
        if self._disturbances.age.max(initial=0) > max_missing:
            return "a disturbance is not measured"
        if np.isnan(self._set_points.value[self._has_set_point]).any():
            return "a set point is not known"
        if math.isnan(scan.auto):
            return "the manual/auto tag is not known"
        if not self._handles.service.is_known:
            return "a service tag is not known"
        if status == "no measurement" and not self._guard.is_undoing:
            return "an output is not measured"
        return self._guard.obstacle

    def _mode_for(self, scan: Scan, obstacle: str | None) -> str:
        """In manual an obstacle stops the heartbeat, but is no fault of the loop: the plant may be shut down."""
        if self._may_write and scan.auto != 1 and not math.isnan(scan.auto):
            return MANUAL
        if obstacle:
            return FAULT
        return CONTROL if self._may_write else WATCH

    def _command(self, wanted: Array, scan: Scan) -> Array:
        """`wanted`, as the tags can hold it within the input and rate bounds.

        A move counts from what the tag holds, if that is the last sample's command. Otherwise it counts from the
        applied input, since the tag may still hold a command from long ago.
        """
        present = np.where(self._in_force & np.isfinite(scan.command), scan.command, self._inputs.value)
        lowest, highest = first_step_of(self._ctrl.u_bounds, self._signals.n_u)
        down, up = first_step_of(self._ctrl.du_bounds, self._signals.n_u)

        command = _unknown(self._signals.n_u)
        for i in np.flatnonzero(np.isfinite(wanted)):
            neighbours = partial(self._link.connection.neighbours, f"inputs.{self._signals.inputs[i]}")
            command[i] = admissible(wanted[i], present[i], (lowest[i], highest[i]), (down[i], up[i]), neighbours)
        return command

    def _write(self, sample: Sample) -> str | None:
        """Write the inputs, in auto, and then the heartbeat, if all went well. Returns what went wrong, if anything."""
        inputs, is_used = self._signals.inputs, np.isfinite(sample.command)
        if sample.mode == CONTROL:
            commands = zip([f"inputs.{name}" for name in inputs], sample.command.tolist(), strict=True)
            if failure := self._link.write(dict(compress(commands, is_used))):
                return f"the write failed: {failure}"
            self._guard.note_command(sample.command)
            self._inputs.value = np.where(is_used, sample.command, self._inputs.value)
            self.written += 1
        if sample.status not in (*_HAS_PLAN, HANDED_BACK):
            return f"the controller has no plan ({sample.status})"

        flags = {("in_use", name): float(used) for name, used in zip(inputs, is_used, strict=True)}
        flags["handshake", "healthy"] = float(self._is_healthy and self._guard.is_content)
        if sample.status != HANDED_BACK or self._guard.is_undoing:
            self._beat = self._beat % _HIGHEST_BEAT + 1
            flags["handshake", "heartbeat"] = float(self._beat)
        values = {".".join(tag): value for tag, value in flags.items() if self._wiring.has(*tag)}
        if values and (failure := self._link.write(values)):
            return f"the write failed: {failure}"
        self._in_force = is_used & (sample.mode == CONTROL)
        return None

    def _report_health(self) -> None:
        try:
            health = self.health()
            troubles = {f"{found.topic} ({found.signal})": found.message for found in health.findings}
            self._guard.take_health(health)
        except Exception as error:  # it calls a user's predictor on old samples, which must not stop the control
            troubles = {"unknown health": f"The loop's health cannot be judged: {error!r}."}
        self._is_healthy = not troubles
        if self._guard.is_content:  # else the cause has been told
            self._events.troubles("health", troubles)


def _unknown(size: int) -> Array:
    return np.full(size, np.nan)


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
