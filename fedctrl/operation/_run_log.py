"""What a run tells, by events and by its log, and what a log tells of a loop's health.

The log is a CSV file that is only ever appended to, and from which a restarted run takes its memory. A row is written
in two halves. The first holds a sample's readings and command, and is in the file before the command goes to the plant.
The second holds the inputs that really acted, which are read back one sample later.
"""

import csv
import io
import os
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import datetime, timezone
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import ArrayLike

from fedctrl.base import checks as check
from fedctrl.base.checks import Array
from fedctrl.base.errors import ArgumentError, DataError, FileError
from fedctrl.base.files import PathLike, located
from fedctrl.base.findings import Finding, in_columns
from fedctrl.base.signals import SAMPLE_TIME_TOLERANCE, Signals
from fedctrl.control import DeePCController, design_of
from fedctrl.data import Dataset, as_dataset, runs_as
from fedctrl.health import FEWEST_SAMPLES, Health, LoopRecord, diagnose_throughout, joined

CONTROL, MANUAL, WATCH, FAULT = "control", "manual", "watch", "fault"
HANDED_BACK = "handed back"
"""The status from an alarm until the operator has switched to manual."""
FREE, OUT_OF_SERVICE = "free", "out of service"
"""What a signal's limit is where it is not "lower" or "upper"."""

_SIGNS = {"lower": -1.0, "upper": 1.0, FREE: 0.0, OUT_OF_SERVICE: 0.0}
_LONGEST_CELL = 40  # bytes
_SYNC_EVERY = 0.5  # seconds, at most, since it is slow


class Events:
    """Each subject, such as the connection or the mode, has a state. A line is sent when that state changes."""

    def __init__(self, on_event: Callable[[str], object] | None) -> None:
        self._on_event = on_event
        self._states: dict[str, str] = {}
        self._standing: dict[str, set[str]] = {}

    def tell(self, text: str) -> None:
        if self._on_event is not None:
            self._on_event(text)

    def state(self, subject: str, text: str) -> None:
        """Say `text`, unless it is the last that was said on this subject."""
        if self._states.get(subject) != text:
            self._states[subject] = text
            self.tell(text)

    def troubles(self, subject: str, present: Mapping[str, str]) -> None:
        """`present` holds a message for each trouble, by its name. Say which are new, and which have gone."""
        before = self._standing.get(subject, set())
        for name, message in present.items():
            if name not in before:
                self.tell(message)
        for name in sorted(before - set(present)):
            self.tell(f"Cleared: {name}.")
        self._standing[subject] = set(present)


@dataclass
class Sample:
    """One row of the log. What is not known is NaN."""

    time: float
    """Unix time, in seconds."""
    y: Array
    d: Array
    y_ref: Array
    command: Array
    """What the controller asks for. It is written to the plant only in the mode CONTROL."""
    target: Array
    """The steady state that the plan heads for: the outputs, and then the inputs."""
    limits: tuple[str, ...]
    """For the same signals, the limit that binds there."""
    mode: str
    status: str
    u: Array
    """The inputs that acted from this sample until the next."""

    def first_half(self, with_targets: bool = True) -> list[Any]:
        stamp = datetime.fromtimestamp(self.time, timezone.utc).isoformat(timespec="microseconds")
        numbers = np.r_[self.y, self.d, self.y_ref, self.command].tolist()
        targets = [*self.target.tolist(), *self.limits] if with_targets else []
        return [stamp, *numbers, *targets, self.mode, self.status]


def columns_of(signals: Signals, with_targets: bool = True) -> list[str]:
    """Older logs have no targets."""
    readings = [*signals.outputs, *signals.disturbances, *signals.references]
    commands = [f"{name}_command" for name in signals.inputs]
    targets = [f"{name}_{part}" for part in ("target", "limit") for name in signals.outputs + signals.inputs]
    columns = ["time", *readings, *commands, *targets * with_targets, "fedctrl_mode", "fedctrl_status", *signals.inputs]
    if twice := [name for name in columns if columns.count(name) > 1]:
        raise ArgumentError(f"The log needs the name {twice[0]!r} for a column of its own. Rename that signal.")
    return columns


# --- Writing


class RunLog:
    """Appends to a log. If the file is deleted, moved or emptied meanwhile, it says so, and starts a new one."""

    def __init__(self, path: Path, signals: Signals, events: Events) -> None:
        self._path, self._signals, self._events = path, signals, events
        self._open_row: Sample | None = None
        self._next_sync = time.monotonic()
        self._open()

    def start_row(self, sample: Sample) -> None:
        self._append(_cells(sample.first_half(self._has_targets)) + b",")
        self._open_row = sample

    def finish_row(self, applied: Array) -> None:
        """Give the last sample its inputs, if it still lacks them."""
        sample = self._open_row
        if self._is_gone():
            self.close()
            self._open()
            self._events.tell(f"The log {self._path} was deleted, moved or emptied. A new one starts here.")
            if sample is not None:
                self.start_row(sample)
        if sample is not None:
            sample.u, self._open_row = applied, None
            self._append(_cells(applied.tolist()) + b"\n")

    def sync(self) -> None:
        """Have the rows so far survive a loss of power. They survive a crash without this."""
        if time.monotonic() >= self._next_sync:
            self._next_sync = time.monotonic() + _SYNC_EVERY
            with reporting_errors(self._path):
                os.fsync(self._file.fileno())

    def close(self) -> None:
        with reporting_errors(self._path):
            self._file.close()

    def _open(self) -> None:
        """Start a new file with its header, or make the end of an old one fit to be continued."""
        with reporting_errors(self._path):
            self._path.parent.mkdir(parents=True, exist_ok=True)
            self._file = open(self._path, "a+b", buffering=0)  # noqa: SIM115
            try:
                self._prepare()
            except Exception:
                self._file.close()
                raise

    def _prepare(self) -> None:
        header, has_targets = _header(self._signals, True), _layout(self._file, self._signals)
        self._has_targets = has_targets is not False
        self._size = self._file.seek(0, os.SEEK_END)
        if has_targets is None:
            self._file.seek(0)
            found = self._file.read(len(header))
            if not header.startswith(found):
                raise FileError(
                    f"{self._path} exists, and is not the log of a controller with these signals. "
                    "Move it, or give another name as log in the plant file."
                )
            self._append(header[len(found) :])
            return
        if not has_targets:
            self._events.tell(f"{self._path} has no columns for the targets and limits. Move it to have them logged.")

        # After a crash the last row lacks its second half, and after a loss of power it may stop inside a number.
        width = len(columns_of(self._signals, has_targets))
        *whole_cells, torn_cell = _tail(self._file, width * _LONGEST_CELL).rpartition(b"\n")[2].split(b",")
        if torn_cell:
            self._size = self._file.truncate(self._size - len(torn_cell))
        if whole_cells:
            self._append(_cells([np.nan] * (width - len(whole_cells))) + b"\n")

    def _is_gone(self) -> bool:
        try:
            named = self._path.stat()
        except OSError:
            return True
        return not os.path.samestat(named, os.fstat(self._file.fileno())) or named.st_size < self._size

    def _append(self, text: bytes) -> None:
        with reporting_errors(self._path):
            while text:  # a disk that is nearly full takes only a part
                written = self._file.write(text)
                text, self._size = text[written:], self._size + written


def _cells(values: Iterable[Any]) -> bytes:
    """A missing number is spelt out, since many readers take a blank cell for an unchanged value."""
    return ",".join("NaN" if value != value else str(value) for value in values).encode()


@contextmanager
def reporting_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise FileError(f"Cannot write {path}: {error.strerror or error}. Check its place and space.") from error


# --- Reading


def _is_run_log(path: Path, signals: Signals) -> bool:
    """Whether a run of a controller with these signals wrote the file."""
    try:
        with open(path, "rb") as file:
            return _layout(file, signals) is not None
    except (OSError, ArgumentError):
        return False


def last_samples(path: Path, signals: Signals, count: int) -> list[Sample]:
    """Up to `count` of a run log's newest samples, oldest first. Only the file's end is read."""
    with open(path, "rb") as file:
        has_targets = bool(_layout(file, signals))
        width = len(columns_of(signals, has_targets))
        lines = _tail(file, (count + 2) * width * _LONGEST_CELL).decode(errors="replace").split("\n")
    lines[-1] += ",".join(["NaN"] * signals.n_u)  # the row that a running loop has not finished
    rows = [cells for line in lines[1:][-count - 1 :] if len(cells := line.rstrip("\r").split(",")) == width]
    samples = [_parsed(cells, signals, has_targets) for cells in rows]
    return [sample for sample in samples if sample is not None][-count:]


def _parsed(cells: list[str], signals: Signals, has_targets: bool) -> Sample | None:
    """None for a row that is damaged."""
    n_u, n_y = signals.n_u, signals.n_y
    stamp, *middle, mode, status = cells[:-n_u]
    if not has_targets:
        middle += ["NaN"] * 2 * (n_y + n_u)
    try:
        unix_time = datetime.fromisoformat(stamp).timestamp()
        numbers, applied = np.array(middle[: -n_y - n_u], float), np.array(cells[-n_u:], float)
    except ValueError:
        return None
    y, d, y_ref, command, target = np.split(numbers, np.cumsum([n_y, signals.n_d, n_y, n_u]))
    return Sample(unix_time, y, d, y_ref, command, target, tuple(middle[-n_y - n_u :]), mode, status, applied)


def _layout(file: IO[bytes], signals: Signals) -> bool | None:
    """Whether the file's header has the targets; None if it is not that of a run with these signals."""
    file.seek(0)
    start = file.read(len(_header(signals, True)) + 1).replace(b"\r\n", b"\n")
    return next((layout for layout in (True, False) if start.startswith(_header(signals, layout))), None)


def _header(signals: Signals, with_targets: bool) -> bytes:
    """A name that a spreadsheet would run as a formula gets a leading apostrophe."""
    columns = columns_of(signals, with_targets)
    names = ["'" + name if name.lstrip().startswith(tuple("=+-@")) else name for name in columns]
    line = io.StringIO()
    csv.writer(line, lineterminator="\n").writerow(names)
    return line.getvalue().encode()


def _tail(file: IO[bytes], size: int) -> bytes:
    file.seek(max(0, file.seek(0, os.SEEK_END) - size))
    return file.read()


# --- Judging


def monitor(
    ctrl: DeePCController,
    recent: Dataset | Iterable[Dataset] | PathLike,
    *,
    y_ref: ArrayLike | None = None,
    last: int = 2000,
    where: Any = None,
) -> Health:
    """The findings of :attr:`DeePCController.health`, from a log of the loop. It leaves the controller as it is.

    Parameters
    ----------
    recent
        A Dataset, or the path of a log whose columns bear the controller's signal names. The path of a log that
        :func:`run_plant` wrote says most: it has the set points, the commands and the missing readings too. Its
        spells in manual are not judged.
    y_ref
        The set points, as one value per output or as samples × outputs, if the log lacks them.
    last
        How many samples are judged: the newest of those that count.
    where
        The rows of the log that count, as in :meth:`Dataset.read`.
    """
    check.instance(ctrl, DeePCController, "monitor needs a controller", "Open a saved one with fc.load.")
    last = check.count(last, "last", FEWEST_SAMPLES)
    signals = ctrl.predictor.signals

    def read(path: PathLike) -> Dataset:
        roles = signals.inputs, signals.outputs
        return Dataset.read(path, *roles, dt=signals.dt, disturbances=signals.disturbances, where=where)

    samples: list[Sample] = []
    if not isinstance(recent, str | os.PathLike):
        if where is not None:
            raise ArgumentError("where needs the log's path, since a Dataset has only its signals. Or read it so.")
        record = _record_of_data(as_dataset(recent), y_ref, ctrl)
    elif not _is_run_log(located(recent), signals):
        record = _record_of_data(read(recent), y_ref, ctrl)
    elif y_ref is None:
        wanted = _seconds(read(recent)) if where else None
        samples = _samples_that_count(located(recent), signals, last, wanted)
        record = record_of_samples(samples, ctrl)
    else:
        raise ArgumentError(f"{recent} holds its own set points. Leave y_ref out.")

    assert record.time is not None
    rows = np.flatnonzero(np.isfinite(record.time))
    if len(rows) < FEWEST_SAMPLES:
        raise DataError(
            f"The log has {len(rows)} samples, apart from any in manual. "
            f"Give at least {FEWEST_SAMPLES}, and best a few hundred."
        )
    health = diagnose_throughout(record[rows[-last:][0] :], ctrl.predictor)

    # The run's watchdog needs fewer samples than these tests do, and leaves them none to go by.
    alarms = [sample.time for sample in samples[-last:] if (sample.mode, sample.status) == (CONTROL, HANDED_BACK)]
    if not alarms:
        return health
    when = record.when(int(np.flatnonzero(record.time == alarms[-1])[0]))
    found = Finding("handed back", f"The run handed the loop back {when}. Its events say why.", grave=True)
    return replace(health, findings=(*health.findings, *in_columns([found], *health.to_frame().columns)))


def _samples_that_count(path: Path, signals: Signals, count: int, times: Array | None) -> list[Sample]:
    """At least `count` of a run log's newest samples that were not in manual, and are at these times, if there are."""
    tried = count
    while True:
        samples = last_samples(path, signals, tried)
        counted = [sample for sample in samples if sample.mode != MANUAL]
        if times is not None:
            due = np.array([sample.time for sample in counted])
            nearest = times[np.minimum(np.searchsorted(times, due - signals.dt / 2), len(times) - 1)]
            counted = [counted[k] for k in np.flatnonzero(np.abs(nearest - due) <= signals.dt / 2)]
        if len(counted) >= count or len(samples) < tried / 2:
            break
        tried *= 4

    steps = np.diff([sample.time for sample in samples])
    if len(samples) >= FEWEST_SAMPLES and not np.isclose(steps, signals.dt, SAMPLE_TIME_TOLERANCE, 2e-6).any():
        raise DataError(
            f"{path} has a sample every {np.median(steps):g} s, and the controller one every {signals.dt:g} s. "
            "Give the controller that wrote this log."
        )
    return counted


def record_of_samples(samples: Iterable[Sample], ctrl: DeePCController) -> LoopRecord:
    """The record of a run. Once it has controlled, what it only watched is left out, as what was in manual is."""
    signals, samples = ctrl.predictor.signals, list(samples)
    judged = (CONTROL, FAULT) if any(sample.mode == CONTROL for sample in samples) else None
    samples = [sample for sample in samples if (sample.mode in judged if judged else sample.mode != MANUAL)]

    def table(name: str, width: int) -> Array:
        return np.reshape([getattr(sample, name) for sample in samples], (len(samples), width)).astype(float)

    modes, time = np.array([sample.mode for sample in samples], str)[:, None], table("time", 1)[:, 0]
    limits = np.array([sample.limits for sample in samples], str).reshape(len(samples), signals.n_y + signals.n_u)
    binding = np.select([limits == word for word in _SIGNS], list(_SIGNS.values()), np.nan)
    is_out = limits == OUT_OF_SERVICE

    # In a fault, only the readings are judged. An input in other hands is taken to follow its command.
    u = np.where(modes == FAULT, np.nan, table("u", signals.n_u))
    record = replace(
        _plain_record(ctrl, table("y", signals.n_y), u, table("d", signals.n_d), time),
        u_commanded=np.where((modes == CONTROL) & ~is_out[:, signals.n_y :], table("command", signals.n_u), u),
        y_ref=np.where((modes == CONTROL) & ~is_out[:, : signals.n_y], table("y_ref", signals.n_y), np.nan),
        binding=np.where(modes == CONTROL, binding, np.nan) if judged and np.isfinite(binding).any() else None,
        is_dated=True,
    )
    return joined(record, np.flatnonzero(np.abs(np.diff(time) / signals.dt - 1) > 0.5) + 1)


def _record_of_data(data: Dataset, y_ref: ArrayLike | None, ctrl: DeePCController) -> LoopRecord:
    signals = ctrl.predictor.signals
    runs = runs_as(data, signals, "The recent log")
    u, d, y = np.split(np.vstack(runs), [signals.n_u, signals.n_drivers], axis=1)
    record = replace(
        _plain_record(ctrl, y, u, d, _seconds(data)),
        y_ref=check.schedule(np.nan if y_ref is None else y_ref, "y_ref", len(data), signals.n_y),
        is_dated=data.time.dtype.kind == "M",
    )
    return joined(record, np.cumsum([len(run) for run in runs])[:-1])


def _plain_record(ctrl: DeePCController, y: Array, u: Array, d: Array, time: Array) -> LoopRecord:
    """A record of these signals under the controller's limits, with inputs that follow and no set points."""
    design = design_of(ctrl)
    return LoopRecord(
        y=y,
        u=u,
        u_commanded=u,
        d=d,
        y_ref=np.full(y.shape, np.nan),
        u_bounds=design.present_bounds("u_bounds"),
        y_bounds=design.present_bounds("y_bounds"),
        du_bounds=design.present_bounds("du_bounds"),
        is_economic=bool(design.price_size) or design.Q_range is not None,
        time=time,
    )


def _seconds(data: Dataset) -> Array:
    time = data.time
    return (time - np.datetime64(0, "s")) / np.timedelta64(1, "s") if time.dtype.kind == "M" else time.astype(float)
