"""What a subcommand reads, and the checks on what it writes, which are made before any work is done."""

from collections import Counter
from collections.abc import Iterable, Sequence
from functools import partial
from pathlib import Path
from statistics import median_high
from typing import Any

import fedctrl as fc
from fedctrl.base.errors import warn
from fedctrl.base.files import is_stream, printable, require_writable
from fedctrl.cli._options import Keywords
from fedctrl.data import warn_of_other_units
from fedctrl.federation import (
    Entry,
    Unit,
    at_sample_time,
    common_dt,
    file_identity,
    files_in,
    read_entries,
    read_units,
    readable,
)
from fedctrl.fleets import distinct
from fedctrl.saving import is_saved

_SLOWEST_PEER = 10  # times the target's sample time: a slower log may not drag the whole fleet down to its pace


def _entries(paths: Sequence[Path], reading: Keywords, work: Keywords) -> list[Entry]:
    """What each file holds, be it a log of one unit or of several, or something that fedctrl saved."""
    if not (reading.get("inputs") and reading.get("outputs")) and not all(map(is_saved, paths)):
        raise fc.ArgumentError("Say which columns to read, as in: --inputs Q1 Q2 --outputs T1 T2")
    return read_entries(paths, partial(_units_in, _as_logged(reading)), **work)


def _as_logged(reading: Keywords) -> Keywords:
    """--dt auto is settled only once all units are known."""
    return reading | {"dt": None} if reading.get("dt") == "auto" else reading


def _units_in(reading: Keywords, path: Path) -> Sequence[Unit]:
    if not is_saved(path):
        return read_units(path, **reading)
    return [load(path, fc.Dataset | fc.Summary, "a unit's data.")]


def load(path: Path, kind: Any = fc.DeePCController, need: str = "a controller. Make one with `fedctrl fit`.") -> Any:
    saved = fc.load(path)
    if not isinstance(saved, kind):
        raise fc.FileError(f"{path} holds a {type(saved).__name__}, not {need}")
    return saved


def read_records(paths: Sequence[Path], reading: Keywords, work: Keywords) -> list[Entry]:
    """At least one record. Each has a sample time of its own, unless --dt gives or asks for one."""
    entries = []
    for entry in _entries(paths, reading, work):
        if isinstance(entry.unit, fc.Summary):
            entry = entry._replace(unit=f"{entry.path} is a summary, and can only be a peer. Give the log itself.")
        entries.append(entry)
    if "dt" in reading and any(isinstance(entry.unit, fc.Dataset) for entry in entries):
        dt = common_dt(entries, reading["dt"])
        entries = [at_sample_time(entry, dt) for entry in entries]
    warn_of_other_units(entry.unit for entry in entries)
    if all(isinstance(entry.unit, str) for entry in entries):
        raise fc.FileError(f"None of the {len(entries)} logs could be read. " * (len(entries) > 1) + entries[0].unit)
    return readable(entries, "skip_unreadable" in reading)


def read_record(path: Path, reading: Keywords, work: Keywords) -> fc.Dataset:
    """The one unit in a file, or the one that --unit names."""
    records = [entry.unit for entry in read_records([path], reading, work)]
    if len(records) > 1:
        names = ", ".join(repr(record.name) for record in records[:10]) + ", …" * (len(records) > 10)
        raise fc.FileError(f"{path} holds {len(records)} units: {names}. Choose one with --unit.")
    return records[0]


def target_and_peer_files(target: Path, peers: Iterable[Path]) -> list[Path]:
    """The target's file first. It may be among the peers' too, and counts once."""
    if target.is_dir() or len(files_in([target])) > 1:
        what = "is a folder" if target.is_dir() else "stands for several files"
        raise fc.ArgumentError(
            f"{target} {what}. Name the log of the unit to control first, then its peers; or fit them all with --all."
        )
    return files_in([target, *peers])


def read_target_and_peers(paths: Sequence[Path], reading: Keywords, work: Keywords) -> tuple[fc.Dataset, list[Unit]]:
    """The unit in the first file and all the others, at one sample time. --unit chooses it from a file of several."""
    logged = read_record(paths[0], _as_logged(reading), work)
    entries = _entries(paths if "unit" in reading else paths[1:], reading | {"unit": None}, work)
    others = [entry for entry in entries if (entry.path, getattr(entry.unit, "name", None)) != (paths[0], logged.name)]

    own = Entry(paths[0], logged)
    dt = common_dt([own, *others], reading.get("dt"), _SLOWEST_PEER * logged.dt)
    [(_, target, _)] = readable([at_sample_time(own, max(dt, logged.dt))], skip_unreadable=False)
    if "dt" not in reading and target is not logged:
        warn(f"The logs differ in sample time, so the controller's is {dt:g}, not {logged.dt:g}. Choose with --dt.")
    matched = [_matched(at_sample_time(entry, target.dt), target) for entry in others]
    peers = [entry.unit for entry in readable(matched, "skip_unreadable" in reading)]
    warn_of_other_units([target, *peers])
    return target, peers


def _matched(peer: Entry, target: fc.Dataset) -> Entry:
    """A peer that does not fit the target counts as unreadable."""
    try:
        if not isinstance(peer.unit, str):
            target.signals.order_in(peer.unit.signals, "It")
    except fc.FedctrlError as error:
        return peer._replace(unit=f"{peer} does not fit the target. {error}")
    return peer


def read_whole_fleet(paths: Sequence[Path], reading: Keywords, work: Keywords) -> dict[str, Unit | str]:
    """{name: the unit, or why it cannot be used}, in the order of the files."""
    entries = _entries(paths, reading | {"skip_unreadable": False}, work)
    # A file that fails is read again for those of its units that can be read. The failure stays on record.
    failed = {path: unit for path, unit, _ in entries if isinstance(unit, str)}
    second_try = _entries(list(failed), reading | {"skip_unreadable": True}, work)
    entries += [entry for entry in second_try if not isinstance(entry.unit, str)]

    paces = [unit.dt for _, unit, _ in entries if isinstance(unit, fc.Dataset)]
    if not paces:
        reason = next(iter(failed.values()), "A summary holds no samples, and can only be a peer.")
        raise fc.FileError(f"There is no log to fit. {reason}")
    warn_of_other_units(entry.unit for entry in entries)
    dt = common_dt(entries, reading.get("dt"), median_high(paces))  # so that no one log sets it for all
    return {name: at_sample_time(entry, dt).unit for name, entry in zip(_names(entries), entries, strict=True)}


def _names(entries: list[Entry]) -> list[str]:
    """The units' own names. Where two are the same, the names of their folders or files tell them apart."""
    own = [getattr(unit, "name", None) or printable(path.stem) for path, unit, _ in entries]
    times_used = Counter(own)
    homes = [printable(path.stem if is_shared else path.absolute().parent.name) for path, _, is_shared in entries]
    return distinct(name if times_used[name] == 1 else f"{home}/{name}" for name, home in zip(own, homes, strict=True))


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
