"""Runs a controller on the plant that a plant file describes: the leave to write, the locks, and the clock."""

from __future__ import annotations

import copy
import hashlib
import json
import math
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from itertools import compress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from fedctrl.base import checks as check
from fedctrl.base.errors import ArgumentError, FileError
from fedctrl.base.files import PathLike, located
from fedctrl.base.results import html_card
from fedctrl.control import DeePCController, design_of
from fedctrl.health import MEMORY, Health
from fedctrl.operation._run_log import Events, RunLog, columns_of, last_samples, reporting_errors
from fedctrl.operation._runner import Runner
from fedctrl.saving import load
from fedctrl.trust import review

if TYPE_CHECKING:
    from fedctrl.operation._plant import Plant

_OLDEST_READING = 2.0  # periods; a command that rests on an older reading is not sent
_LONGEST_WAIT = 0.25  # seconds; Windows delivers Ctrl-C only between waits


@dataclass(frozen=True)
class Operation:
    """What :func:`run_plant` did."""

    samples: int
    """How many samples were taken and logged."""
    written: int
    """At how many of them the inputs were written."""
    missing: int
    """At how many of them an output was missing."""
    overruns: int
    """How many samples were skipped, because the one before took too long."""
    outages: int
    """How often the connection was lost."""
    log: Path
    """The log's file."""
    health: Health
    """The loop's health at the end."""
    handed_back: str | None = None
    """Why the loop had been handed back to the plant when the run ended, if it had."""

    def __str__(self) -> str:
        return (
            f"Logged {self.samples} samples in {self.log}, and wrote the inputs at {self.written}.\n"
            f"Samples with a missing output: {self.missing}. Overruns: {self.overruns}. Outages: {self.outages}.\n"
            + (f"Handed back: {self.handed_back}." if self.handed_back else self.health.headline())
        )

    def _repr_html_(self) -> str:
        return html_card("Operation", str(self), table=self.health.to_frame())


def run_plant(
    plant_file: PathLike,
    *,
    write: bool = False,
    force: bool = False,
    samples: int | None = None,
    controller: DeePCController | None = None,
    on_event: Callable[[str], object] | None = None,
    on_sample: Callable[[dict[str, Any]], object] | None = None,
    stop: threading.Event | None = None,
) -> Operation:
    """Run a controller on a live plant, as ``fedctrl run`` does. This is no safety system.

    Parameters
    ----------
    plant_file
        A TOML file that names the saved controller, the connection and the tags.
    write
        Without it nothing is written to the plant: the log shows what the controller would have done.
    force
        Write even if the controller's review says "stop".
    samples
        Return after this many. By default it runs until `stop` is set, or until it is interrupted.
    controller
        A copy of this is run in place of the file's. Use it for a predictor of your own, which cannot be saved.
    on_event
        Is given a line of text for each change: of the connection, the mode, a tag's quality or the loop's health.
    on_sample
        Is given each sample's row of the log, as a dict by column, without the inputs that are yet to be read back.
    stop
        Set it from another thread or a signal handler to end the run after the present sample.
    """
    from fedctrl.operation._plant import Plant, read_plant_file  # pydantic is slow to import

    for name, flag in (("write", write), ("force", force)):
        if not isinstance(flag, bool):
            raise ArgumentError(f"{name} must be True or False, not {flag!r}.")
    last = np.inf if samples is None else check.count(samples, "samples")
    stop = threading.Event() if stop is None else stop
    events = Events(on_event)

    path = located(plant_file)
    file = read_plant_file(path)
    log_path = path.parent / located(file.log or f"{path.stem}-log.csv")
    if controller is None and file.controller is None:
        raise ArgumentError('The plant file names no controller. Add a first line such as controller = "oven.fedctrl".')
    ctrl: Any = load(path.parent / located(file.controller or "")) if controller is None else copy.copy(controller)
    check.instance(ctrl, DeePCController, "A plant is run by a controller", "Save one with ctrl.save.")
    signals = ctrl.predictor.signals
    columns = columns_of(signals)

    plant = Plant(file, path.parent, ctrl.predictor, write, events)
    tracked = compress(signals.outputs, design_of(ctrl).weight("Q").diagonal())
    if without := [name for name in tracked if name not in file.set_points]:
        raise ArgumentError(f"[set_points] has nothing for {without}. Give each a number or a tag.")
    if write:
        events.tell(_leave_to_write(ctrl, plant, force))

    with _sole_user(log_path, plant), closing(RunLog(log_path, signals, events)) as log, closing(plant.link):
        events.tell(f"Taking a sample every {signals.dt:g} s, and logging to {log_path}.")
        runner = Runner(ctrl, plant, log, events)
        if earlier := last_samples(log_path, signals, MEMORY):
            runner.resume(earlier, time.time())
        plant.link.connect()

        clock, overruns = SampleClock(signals.dt, plant.connection.speed), 0
        try:
            while not stop.is_set():
                sample = runner.take_sample(clock.elapsed, clock.unix_time, clock.is_late)
                if on_sample is not None:
                    on_sample(dict(zip(columns, sample.first_half(), strict=False)))
                if runner.samples >= last:
                    break
                if skipped := clock.wait_for_next(stop):
                    overruns += skipped
                    events.tell(f"Overrun: the sample time was not kept, and {skipped} were skipped.")
        finally:
            runner.finish()
    counts = runner.samples, runner.written, runner.missing, overruns, plant.link.outages
    return Operation(*counts, log_path, runner.health(), runner.guard.handed_back)


def _leave_to_write(ctrl: DeePCController, plant: Plant, force: bool) -> str:
    """What the review says. Raises unless this controller may move this plant."""
    if not np.isfinite(design_of(ctrl).present_bounds("u_bounds")).all():
        raise ArgumentError(
            "Writing needs a lower and an upper bound on every input, and force does not lift that. "
            "Give the controller u_bounds, and save it again."
        )
    if "heartbeat" not in plant.file.handshake and not plant.connection.is_simulation:
        raise ArgumentError(
            "Writing needs a heartbeat tag, by which the plant can tell that this run has stopped or handed back. "
            "Name one in [handshake], or say there that the plant does without: heartbeat = false."
        )
    found = review(ctrl)
    reasons = "" if found.verdict == "go" else " ".join(found.reasons)
    if found.verdict == "stop" and not force:
        raise ArgumentError(
            f'The controller\'s review says "stop", so nothing is written. {reasons} '
            "Remedy that, or take the risk with force=True."
        )
    return f'The review says "{found.verdict}". {reasons}'.strip()


@contextmanager
def _sole_user(log: Path, plant: Plant) -> Iterator[None]:
    """Lock the log, and each tag that is written to a real plant. The system frees the locks of a process that dies."""
    from filelock import FileLock, Timeout

    # The log's lock lies on a file beside it, because Windows would not let others read a locked log.
    locks, connection = {log.with_name(f".{log.name}.lock"): str(log)}, plant.connection
    for tag in connection.site.tags:
        if tag.section == "inputs" and plant.writes and not connection.is_simulation:
            as_given = [plant.file.connection.model_dump(exclude={"timeout"}), tag.address]
            identity = connection.identity(tag) or json.dumps(as_given, sort_keys=True, default=str)
            digest = hashlib.sha256(identity.encode()).hexdigest()[:32]
            locks[Path(tempfile.gettempdir(), f"fedctrl-{digest}.lock")] = f"to the tag of {tag.key}"

    with ExitStack() as held:
        for file, what in locks.items():
            with reporting_errors(file):
                try:
                    held.enter_context(FileLock(file, timeout=0, mode=0o666))
                except Timeout:
                    raise FileError(
                        f"Another run is writing {what}. Stop it first: one loop takes one controller."
                    ) from None
        yield


class SampleClock:
    """Sample k is due k periods after the start, so that delays never add up to a drift.

    `dt` is in the plant's seconds, of which `speed` pass in a real one.
    The clock is `perf_counter`, because `monotonic` ticks only every 16 ms on Windows before Python 3.13.
    """

    def __init__(self, dt: float, speed: float, clock: Callable[[], float] = time.perf_counter) -> None:
        self.number = 0
        """The sample that is being taken."""
        self._dt, self._period, self._clock = dt, dt / speed, clock
        self._start = clock()
        self._start_in_unix_time = round(time.time(), 3)

    @property
    def elapsed(self) -> float:
        """The plant's seconds from the first sample to this one."""
        return self.number * self._dt

    @property
    def unix_time(self) -> float:
        """When this sample was due."""
        return self._start_in_unix_time + self.elapsed

    def is_late(self) -> bool:
        """Whether so much time has passed since this sample was due that its command is out of date."""
        return self._period > 0 and self._clock() - self._due(self.number) > _OLDEST_READING * self._period

    def wait_for_next(self, stop: threading.Event) -> int:
        """Wait until a sample is due, or `stop` is set. Returns how many samples were skipped.

        A sample is skipped if it is more than half a period overdue: it is then nearer to the next one's time.
        """
        previous = self.number
        self.number += 1
        while self._period > 0 and not stop.is_set():
            now = self._clock()
            self.number = max(self.number, math.floor((now - self._start) / self._period + 0.5))
            if now >= self._due(self.number):
                break
            stop.wait(min(self._due(self.number) - now, _LONGEST_WAIT))
        return self.number - previous - 1

    def _due(self, number: int) -> float:
        return self._start + number * self._period
