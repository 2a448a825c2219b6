"""What a run tells: an event for each change, and a row of its log for each sample.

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
from dataclasses import dataclass
from datetime import datetime, timezone
from pathlib import Path
from typing import IO, Any

import numpy as np

from fedctrl.base.checks import Array
from fedctrl.base.errors import ArgumentError, FileError
from fedctrl.base.signals import Signals

CONTROL, MANUAL, WATCH, FAULT = "control", "manual", "watch", "fault"
HANDED_BACK = "handed back"
"""The status from an alarm until the operator has switched to manual."""
FREE, OUT_OF_SERVICE = "free", "out of service"
"""What a signal's limit is where it is not "lower" or "upper"."""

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


def is_run_log(path: Path, signals: Signals) -> bool:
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
