"""What may overrule a running controller: the operator's handles, and the watchdog's alarms."""

from __future__ import annotations

from collections import deque
from collections.abc import Collection
from itertools import compress

import numpy as np

from fedctrl.base.checks import Array
from fedctrl.control import DeePCController, design_after_losing, design_of
from fedctrl.health import MEMORY, Health, Watchdog
from fedctrl.operation._monitor import first_step_of
from fedctrl.operation._readings import Held, Scan, Wiring
from fedctrl.operation._run_log import Events
from fedctrl.trust import survives

_DEAD_AFTER = 20  # samples past max_missing. A sensor that is back sooner has had a dropout, and needs no operator.
_LONGEST_UNDO = 10  # samples; under tight rate bounds, the PLC's fallback is not kept waiting for longer
_SWING_SPAN, _WIDE_SWING = 100, 0.5  # samples; and the share of its range by which an input swings in them


class Handles:
    """The operator's service tags, limits and prices. A bad or crossed one leaves the last good one standing."""

    def __init__(self, ctrl: DeePCController, events: Events) -> None:
        self._ctrl, self._events = ctrl, events
        signals = ctrl.predictor.signals
        self._names, self._n_u = signals.inputs + signals.outputs, signals.n_u
        self._always_off = list(ctrl.out_of_service)
        self.service, self._prices = Held(len(self._names)), Held(signals.n_u)

        # The controller's own bounds are side × horizon × (inputs, outputs), and the operator's side × the same.
        self._own = np.tile(np.array([-np.inf, np.inf])[:, None, None], (1, ctrl.predictor.horizon, len(self._names)))
        for bounds, columns in ((ctrl.u_bounds, slice(self._n_u)), (ctrl.y_bounds, slice(self._n_u, None))):
            if bounds is not None:
                self._own[0, :, columns], self._own[1, :, columns] = bounds
        self._standing = np.tile([[-np.inf], [np.inf]], len(self._names))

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

    def take(self, scan: Scan) -> None:
        self.service.update(scan.service)
        self._prices.update(scan.prices)
        self._events.troubles(
            "service", {f"{name} out of service": f"{name} is out of service." for name in self.switched_off}
        )

        read = np.array([scan.lower, scan.upper])
        proposed = np.where(np.isfinite(read), read, self._standing)
        lower, upper = self._clamped(proposed)
        is_crossed = (lower > upper).any(axis=0)
        message = "The limits of {} cross each other or the controller's bounds. The last good ones stand."
        crossed = [self._names[i] for i in np.flatnonzero(is_crossed)]
        self._events.troubles("limits", {f"crossed limits of {name}": message.format(name) for name in crossed})

        before, self._standing = self._standing, np.where(is_crossed, self._standing, proposed)
        lower, upper = self._clamped(self._standing)
        for argument, columns in (("u_bounds", slice(self._n_u)), ("y_bounds", slice(self._n_u, None))):
            if (self._standing != before)[:, columns].any():
                setattr(self._ctrl, argument, (lower[:, columns], upper[:, columns]))

    def _clamped(self, limits: Array) -> tuple[Array, Array]:
        return np.maximum(self._own[0], limits[0]), np.minimum(self._own[1], limits[1])


class Guard:
    """Acts on a failed sensor or a changed plant: it undoes the moves that were misled, and lets go.

    It lets go of one loop if the others survive that and the PLC can be told, and else of all. Only the operator, by a
    switch to manual, says that the fault is mended.
    """

    def __init__(self, ctrl: DeePCController, wiring: Wiring, may_write: bool, events: Events) -> None:
        self._ctrl, self._wiring, self._may_write, self._events = ctrl, wiring, may_write, events
        self._signals = signals = ctrl.predictor.signals
        self._watchdog = Watchdog(ctrl.predictor, first_step_of(ctrl.u_bounds, signals.n_u))

        self._failed: dict[str, str] = {}
        """What is wrong with a sensor, by its output's name, or with the plant, under the name ""."""
        self._found_idle: set[str] = set()
        """Of those, what was found out of control. It misled nothing, and may be a shutdown: it passes by itself."""
        self._bad_for = np.zeros(signals.n_y)
        self._taken_out: tuple[Collection[str], list[str]] = list(ctrl.out_of_service), []
        self._is_survived = {frozenset(ctrl.out_of_service): True}
        """By the signals that are out of service. The review before the run has judged the first entry."""
        self._earlier_inputs: deque[Array] = deque(maxlen=MEMORY)
        """Those that were found at each sample of this spell in control."""
        self._way_back: Array | None = None
        """Where a new alarm wants the inputs."""
        self._last_command = np.full(signals.n_u, np.nan)
        self._undo_to, self._undo_samples = np.full(signals.n_u, np.nan), 0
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

    def recall(self, u: Array, d: Array, y: Array) -> Array:
        """As `believed`, for a sample that is past."""
        if not np.isfinite(np.r_[u, d]).all():
            return y
        stuck = [alarm.output or "" for alarm in self._watchdog.alarms(u, d, y, in_control=False)]
        return self._without(y, stuck)

    def believed(self, scan: Scan, u: Array, d: Array, switched_off: Collection[str], in_control: bool) -> Array:
        """The outputs for the controller, with NaN for those that are in doubt. `u` has acted since the last sample."""
        outputs = self._signals.outputs
        is_off = np.isin(outputs, list(switched_off))
        is_manual = np.isfinite(scan.auto) and scan.auto != 1
        if is_manual:
            self._failed, self.handed_back = {}, None
        passing = {*switched_off, *self._found_idle}
        self._failed = {name: reason for name, reason in self._failed.items() if name not in passing}
        self._found_idle = set()
        if not in_control:
            self._earlier_inputs.clear()
        self._earlier_inputs.append(u)

        y = np.where(is_off, np.nan, scan.y)
        for alarm in self._watchdog.alarms(u, d, y, in_control) if np.isfinite(np.r_[u, d]).all() else ():
            if (alarm.output or "") not in self._failed:
                self._failed[alarm.output or ""] = alarm.finding.message
                if in_control:
                    self._way_back = self._inputs_before(alarm.samples)
                else:
                    self._found_idle.add(alarm.output or "")

        is_connected = np.isfinite(scan.command).any()
        self._bad_for = np.where(
            np.isnan(scan.y) & ~is_off & (self._may_write and not is_manual), self._bad_for + is_connected, 0
        )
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

    def _inputs_before(self, samples: int) -> Array:
        """The longer ago, the less sure is the sample: a median keeps clear of a move that was soon taken back."""
        trusted = np.array(self._earlier_inputs)[: max(len(self._earlier_inputs) - samples + 1, 1)]
        return np.median(trusted[-1 - samples // 4 :], axis=0)

    def _without(self, y: Array, failed: Collection[str]) -> Array:
        """A reading in doubt is kept from the controller for no longer than that can bridge."""
        doubted_for = self._watchdog.doubted
        is_doubted = (doubted_for > 0) & (doubted_for <= self._ctrl.max_missing)
        return np.where(is_doubted | np.isin(self._signals.outputs, list(failed)), np.nan, y)

    # --- After the step

    def decide(self, scan: Scan, switched_off: Collection[str]) -> None:
        """Go on with all loops or with the rest, wait, or hand back."""
        obstacle = self._why_the_rest_cannot_go_on(switched_off)
        if obstacle and self._failed.keys() - self._found_idle and scan.auto == 1 and not self.handed_back:
            self.handed_back = " ".join(self._failed.values()).rstrip(".")
        if self.handed_back:
            way_back = "switch to manual and back" if self._wiring.has("handshake", "auto") else "start the run anew"
            self._events.state("mode", f"Handed back: {self.handed_back}. When that is mended, {way_back}.")
        else:
            lost = {name: f"{name} has no reading, and is out of service." for name in self._ctrl.lost if not obstacle}
            faults = {f"the fault of {name or 'the plant'}": text for name, text in (lost | self._failed).items()}
            self._events.troubles("alarms", faults)

        if self._way_back is not None:
            let_go = self._signals.inputs if self.handed_back else self._ctrl.held
            is_undone = np.isin(self._signals.inputs, [name for name in let_go if name not in switched_off])
            self._undo_to, self._undo_samples = np.where(is_undone, self._way_back, np.nan), 0
            self._way_back = None
        self._undo_samples += 1
        if scan.auto != 1 or self._undo_samples > _LONGEST_UNDO:
            self._undo_to[:] = np.nan
        self.obstacle = None if self.handed_back and self.is_undoing else self.handed_back or obstacle

    def _why_the_rest_cannot_go_on(self, switched_off: Collection[str]) -> str | None:
        if "" in self._failed:
            return "the plant does not answer as the model says"
        lost = {*self._failed, *self._ctrl.lost} - {*switched_off}
        let_go = [name for name in self._ctrl.held if name not in switched_off]
        if lost and not self._wiring.has_each("in_use", let_go or self._signals.inputs).all():
            return "an output is not measured"

        out = frozenset([*lost, *switched_off])
        if out not in self._is_survived:
            self._is_survived[out] = survives(self._ctrl, out)
        if self._is_survived[out]:
            return None
        return "an output is not measured" if lost else f"the other loops cannot do without {', '.join(switched_off)}"

    def take_health(self, health: Health) -> None:
        """A change that the watchdog lets pass, such as more dead time, is a fault once the loop swings wide."""
        causes = [found.message for found in health.findings if found.topic in ("gain", "dead time")]
        inputs = np.array(self._earlier_inputs)[-_SWING_SPAN:]
        if causes and len(inputs) > _SWING_SPAN / 2 and any(found.topic == "oscillation" for found in health.findings):
            lowest, highest = first_step_of(self._ctrl.u_bounds, self._signals.n_u)
            if (np.ptp(inputs, axis=0) > _WIDE_SWING * (highest - lowest)).any():
                self._failed[""], self._way_back = f"The loop swings. {causes[0]}", inputs.mean(axis=0)

    def overruled(self, wanted: Array) -> Array:
        """The inputs to write, with NaN for those that are let go."""
        is_let_go = np.isin(self._signals.inputs, self._ctrl.held) | bool(self.handed_back)
        return np.where(np.isfinite(self._undo_to), self._undo_to, np.where(is_let_go, np.nan, wanted))

    def note_command(self, command: Array) -> None:
        """An input is undone once its command is back, as nearly as its bounds and its tag allow."""
        self._undo_to[np.isclose(command, self._undo_to) | (command == self._last_command)] = np.nan
        self._last_command = command
