"""What a subcommand reads, and the checks on what it writes, which are made before any work is done.

Files become units at one sample time: each a record, or a summary that stands in for one.
`reading` is what `reading_of` gives, and `work` what `work_of` does.
"""

import math
import os
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from statistics import median_high
from typing import Any, NamedTuple, TypeAlias, TypeVar

import fedctrl as fc
from fedctrl import saving
from fedctrl.base.errors import collected_warnings, warn
from fedctrl.base.files import printable, require_writable
from fedctrl.base.signals import SAMPLE_TIME_TOLERANCE
from fedctrl.cli._console import with_reading_flags
from fedctrl.data import fleet_dt, read_units
from fedctrl.federation import Unit, file_identity, files_in, read_each
from fedctrl.fleets import distinct
from fedctrl.saving import Saveable, is_saved

U = TypeVar("U", fc.Dataset, Unit)
Options: TypeAlias = dict[str, Any]

_SLOWEST_PEER = 10  # times the target's sample time: a slower log may not drag the whole fleet down to its pace


class Entry(NamedTuple):
    """A file, with a unit that it holds or the reason why it cannot be read."""

    path: Path
    unit: Unit | str
    is_shared: bool = False
    """Whether the file holds other units too."""

    def __str__(self) -> str:
        if self.is_shared and not isinstance(self.unit, str):
            return f"{self.path}, unit {self.unit.name!r}"
        return str(self.path)


def _entries(paths: Sequence[Path], reading: Options, work: Options) -> Iterator[Entry]:
    """What each file holds, be it a log of one unit or of several, or something that fedctrl saved."""
    logs = [path for path in paths if not is_saved(path)]
    if logs and not (reading.get("inputs") and reading.get("outputs")):
        raise fc.ArgumentError("Say which columns to read, as in: --inputs Q1 Q2 --outputs T1 T2")
    with collected_warnings() as notes:
        found = read_each(logs, reading | {"dt": _given_dt(reading)}, read=read_units, **work) if logs else []
    for note in notes:
        warn(with_reading_flags(note))

    contents = dict(zip(logs, found, strict=True))
    for path in paths:
        content = contents.get(path)
        if content is None:
            yield Entry(path, _saved_unit(path))
        elif isinstance(content, str):
            yield Entry(path, with_reading_flags(content))
        else:
            yield from (Entry(path, record, len(content) > 1) for record in content)


def _saved_unit(path: Path) -> Unit | str:
    try:
        saved = fc.load(path)
    except fc.FedctrlError as error:
        return str(error)
    if not isinstance(saved, fc.Dataset | fc.Summary):
        return f"{path} holds a {type(saved).__name__}, not a unit's data."
    return saved


def _given_dt(reading: Options) -> float | None:
    """The sample time, if the user gave a number."""
    return None if reading.get("dt") == "auto" else reading.get("dt")


def _at_sample_time(unit: U, dt: float) -> U:
    """The unit resampled to `dt`, if it is a record at another sample time."""
    if isinstance(unit, fc.Summary) or math.isclose(unit.dt, dt, rel_tol=SAMPLE_TIME_TOLERANCE):
        return unit
    return unit.resample(dt)


def _skip(reason: str, reading: Options) -> None:
    if not reading.get("skip_unreadable"):
        raise fc.FileError(f"{reason} To go on without it, pass --skip-unreadable.")
    warn(f"Skipped: {reason}")


# --- Logs, each by itself


def read_records(paths: Sequence[Path], reading: Options, work: Options) -> list[tuple[Path, fc.Dataset]]:
    """At least one record, each with its file."""
    records, reasons = [], []
    for path, unit, _ in _entries(paths, reading, work):
        if isinstance(unit, fc.Dataset):
            records.append((path, _at_sample_time(unit, _given_dt(reading) or unit.dt)))
        elif isinstance(unit, fc.Summary):
            reasons.append(f"{path} is a summary, which holds no samples and can only be a peer. Give the log itself.")
        else:
            reasons.append(unit)

    if not records and len(reasons) == 1:
        raise fc.FileError(reasons[0])
    for reason in reasons:
        _skip(reason, reading)
    if not records:
        raise fc.FileError(f"None of the {len(reasons)} logs could be read. {reasons[-1]}")
    return records


def read_record(path: Path, reading: Options) -> fc.Dataset:
    """The one unit in a file, or the one that --unit names."""
    records = [record for _, record in read_records([path], reading, {"n_jobs": 1, "progress": False})]
    if len(records) > 1:
        names = ", ".join(repr(record.name) for record in records[:10]) + ", …" * (len(records) > 10)
        raise fc.FileError(f"{path} holds {len(records)} units: {names}. Choose one with --unit.")
    return records[0]


def load_controller(path: Path) -> fc.DeePCController:
    saved = fc.load(path)
    if not isinstance(saved, fc.DeePCController):
        raise fc.FileError(f"{path} holds a {type(saved).__name__}, not a controller. Make one with `fedctrl fit`.")
    return saved


# --- A target and its peers


def target_and_peer_files(target: Path, peers: Iterable[Path]) -> list[Path]:
    """The target's file first. It may be among the peers' too, and counts once."""
    if target.is_dir() or len(files_in([target])) > 1:
        what = "is a folder" if target.is_dir() else "stands for several files"
        raise fc.ArgumentError(
            f"{target} {what}. Name the log of the unit to control first, then its peers; or fit them all with --all."
        )
    return files_in([target, *peers])


def read_target_and_peers(paths: Sequence[Path], reading: Options, work: Options) -> tuple[fc.Dataset, list[Unit]]:
    """The unit in the first file and all the others, at one sample time. --unit chooses it from a file of several."""
    target = read_record(paths[0], reading)
    named_peers = []
    for entry in _entries(paths if "unit" in reading else paths[1:], reading | {"unit": None}, work):
        if isinstance(entry.unit, str):
            _skip(entry.unit, reading)
        elif (entry.path, entry.unit.name) != (paths[0], target.name):
            named_peers.append((str(entry), entry.unit))

    dt = _given_dt(reading) or _common_sample_time(target, [peer for _, peer in named_peers], reading)
    target = _at_sample_time(target, dt)
    return target, _matching(named_peers, target, reading)


def _common_sample_time(target: fc.Dataset, peers: list[Unit], reading: Options) -> float:
    """That of the summaries, which cannot be resampled; or the suggested one; or the longest among the logs."""
    summaries = [peer for peer in peers if isinstance(peer, fc.Summary)]
    records = [unit for unit in [target, *peers] if isinstance(unit, fc.Dataset)]
    records = [record for record in records if record.dt <= _SLOWEST_PEER * target.dt]
    if reading.get("dt") == "auto":
        return summaries[0].dt if summaries else fleet_dt(records)

    dt = summaries[0].dt if summaries else max(record.dt for record in records)
    if dt <= target.dt * (1 + SAMPLE_TIME_TOLERANCE):
        return target.dt
    warn(f"The logs differ in sample time, so the controller's is dt={dt:g}, not {target.dt:g}. Choose with --dt.")
    return dt


def _matching(named_peers: list[tuple[str, Unit]], target: fc.Dataset, reading: Options) -> list[Unit]:
    """The peers at the target's sample time. One that does not fit the target counts as unreadable."""
    dt = _given_dt(reading) or target.dt
    signals = replace(target.signals, dt=dt)
    peers = []
    for name, unit in named_peers:
        try:
            peer = _at_sample_time(unit, dt)
            signals.order_in(peer.signals, "It")
        except fc.FedctrlError as error:
            _skip(f"{name} does not fit the target. {error}", reading)
        else:
            peers.append(peer)
    return peers


# --- A whole fleet, in which a log that cannot be used stops no other


def read_whole_fleet(paths: Sequence[Path], reading: Options, work: Options) -> dict[str, Unit | str]:
    """{name: the unit, or why it cannot be used}, in the order of the files."""
    entries = list(_entries(paths, reading | {"skip_unreadable": False}, work))
    # A file that fails is read again for those of its units that can be read. The failure stays on record.
    failed = [entry.path for entry in entries if isinstance(entry.unit, str)]
    second_try = _entries(failed, reading | {"skip_unreadable": True}, work)
    entries += [entry for entry in second_try if not isinstance(entry.unit, str)]

    fleet = {name: entry.unit for name, entry in zip(_names(entries), entries, strict=True)}
    records = [unit for unit in fleet.values() if isinstance(unit, fc.Dataset)]
    summaries = [unit for unit in fleet.values() if isinstance(unit, fc.Summary)]
    if not records:
        reasons = [unit for unit in fleet.values() if isinstance(unit, str)]
        reason = reasons[0] if reasons else "A summary holds no samples, and can only be a peer."
        raise fc.FileError(f"There is no log to fit. {reason}")

    # Summaries cannot be resampled. Without them it is the median, so that no one log sets it for all.
    dt = _given_dt(reading) or median_high(unit.dt for unit in summaries or records)
    if reading.get("dt") == "auto" and not summaries:
        dt = fleet_dt([record for record in records if record.dt <= dt])
    return {name: unit if isinstance(unit, str) else _in_the_fleet(unit, dt) for name, unit in fleet.items()}


def _names(entries: list[Entry]) -> list[str]:
    """The units' own names. Where two are the same, the names of their folders or files tell them apart."""
    own = [(None if isinstance(unit, str) else unit.name) or printable(path.stem) for path, unit, _ in entries]
    times_used = Counter(own)
    names = []
    for name, (path, _, is_shared) in zip(own, entries, strict=True):
        home = printable(path.stem if is_shared else path.absolute().parent.name)
        names.append(name if times_used[name] == 1 else f"{home}/{name}")
    return distinct(names)


def _in_the_fleet(unit: Unit, dt: float) -> Unit | str:
    """The unit at the fleet's sample time, or why it cannot have that."""
    if isinstance(unit, fc.Dataset) and unit.dt > dt * (1 + SAMPLE_TIME_TOLERANCE):
        return (
            f"Its log has a sample time of {unit.dt:g}, too long for the fleet's {dt:g}. "
            f"Fit the fleet with --dt {unit.dt:g}, or this unit by itself."
        )
    try:
        return _at_sample_time(unit, dt)
    except fc.FedctrlError as error:
        return str(error)


# --- What is written


def is_stream(path: Path) -> bool:
    """Whether the path is a pipe or a device, which is written through and keeps nothing."""
    return os.path.exists(path) and not os.path.isfile(path) and not os.path.isdir(path)


def check_outputs(outputs: Iterable[Path | None], inputs: Iterable[Path]) -> None:
    """Refuse an output that cannot be written, or that would overwrite an input or another output."""
    taken = {file_identity(path): f"the input {path}" for path in inputs}
    for path in outputs:
        if path is None or is_stream(path):
            continue
        if other := taken.get(file_identity(path)):
            raise fc.FileError(f"Writing {path} would overwrite {other}. Choose another name for it.")
        require_writable(path)
        taken[file_identity(path)] = "another output"


def as_bytes(thing: Saveable) -> bytes:
    """What `save` writes, for a subcommand that writes several files together."""
    return saving.as_bytes(thing)
