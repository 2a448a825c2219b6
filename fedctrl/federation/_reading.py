"""Reading the logs of a whole fleet: which files they are, the units in each, and one sample time for all."""

import codecs
import glob
import math
import os
import re
from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import partial
from pathlib import Path
from statistics import median_high
from typing import Any, NamedTuple

from fedctrl.base.errors import FedctrlError, FileError, collected_warnings, warn
from fedctrl.base.files import PathLike, located, printable
from fedctrl.base.parallel import is_configured, spread
from fedctrl.base.results import Frame
from fedctrl.base.signals import SAMPLE_TIME_TOLERANCE
from fedctrl.data import Dataset, Summary, dataset_of_log, fleet_dt, warn_of_other_units
from fedctrl.federation._gather import Unit
from fedctrl.saving import is_saved, load, saved_kind

_FEW_FILES = 64  # below this, starting worker processes costs more than it saves
_LARGE = 1 << 20  # bytes: most of the work on such a file is done outside Python, so threads share it well

_LOG_SUFFIX = re.compile(r"\.(csv|tsv|txt|dat|log|lvm|gz|xlsx?|parquet|mat|np[yz]|fedctrl)", re.IGNORECASE)

_OWN_HEADER = re.compile(
    rb"unit,weight,(samples,|from: )"  # of `fit --table`
    rb"|unit,verdict,"  # of `fit --all --table`
    rb"|time(,[^,]+ offset)+\r?\n"  # of `experiment`
)


def read_fleet(
    paths: "PathLike | Iterable[PathLike] | Frame",
    *,
    skip_unreadable: bool = False,
    n_jobs: int | None = None,
    progress: bool = False,
    **options: Any,
) -> list[Dataset]:
    """Read many logs with :meth:`Dataset.read`, to which `options` go. Many files are spread with joblib.

    A folder, or a pattern with ``*``, stands for the logs in it.
    A file that holds several units gives a record for each, named after the unit; so does a DataFrame in place of
    `paths`. A file or a unit that cannot be read is an error that names it; with `skip_unreadable` it is a warning.
    With ``dt="auto"``, all units get one sample time.
    """
    is_auto = isinstance(options.get("dt"), str) and options["dt"] == "auto"
    if is_auto:
        del options["dt"]
    read: Callable[[Any], list[Dataset]] = partial(read_units, **options, skip_unreadable=skip_unreadable)
    if hasattr(paths, "columns"):
        records = read(paths)
    else:
        given = [paths] if isinstance(paths, str | os.PathLike) else paths
        files = [file for path in given for file in _logs_named_by(located(path))]
        records = [entry.unit for entry in readable(read_entries(files, read, n_jobs, progress), skip_unreadable)]
    warn_of_other_units(records)
    if is_auto and records:
        dt = fleet_dt(records)
        return [record.resample(dt) for record in records]
    return records


def read_units(
    source: "PathLike | Frame",
    inputs: Any,
    outputs: Any,
    time: str | int | None = None,
    dt: float | None = None,
    *,
    disturbances: Any = (),
    name: str | None = None,
    skip_unreadable: bool = False,
    **options: Any,
) -> list[Dataset]:
    """The record of every unit in a file or a DataFrame. The arguments are those of :meth:`Dataset.read`.

    With `skip_unreadable`, a unit that cannot be read is left out with a warning, provided that another can be.
    """
    from fedctrl import logs

    request = logs.Request(inputs, disturbances, outputs, time, dt, **options)
    read, file_name = (logs.read_frame, None) if hasattr(source, "columns") else (logs.read_file, Path(source).stem)
    found = read(source, request, fleet=True, skip_unreadable=skip_unreadable)
    is_named = len(found) == 1 and name is not None
    return [dataset_of_log(log, name if is_named else log.unit or file_name) for log in found]


class Entry(NamedTuple):
    """A file, with a unit that it holds or the reason why it cannot be read."""

    path: Path
    unit: Any
    """A Dataset or a Summary; or text."""
    is_shared: bool = False
    """Whether the file holds other units too."""

    def __str__(self) -> str:
        return f"{self.path}, unit {self.unit.name!r}," if self.is_shared else str(self.path)


def read_entries(
    paths: Sequence[Path], read: Callable[[Path], Sequence[Unit]], n_jobs: int | None, progress: bool
) -> list[Entry]:
    """The units that `read` finds in each file, in order. A file that cannot be read stops no other."""
    prefer = "processes"
    if len(paths) < 2:
        n_jobs = 1
    elif n_jobs is None and not is_configured() and len(paths) < _FEW_FILES:
        large_files = sum(path.is_file() and path.stat().st_size > _LARGE for path in paths)
        prefer, n_jobs = "threads", min(large_files, os.cpu_count() or 1, 8) or 1
    # joblib keeps its processes between calls, and they stay in the directory in which they were started.
    places = paths if n_jobs == 1 or prefer == "threads" else [path.absolute() for path in paths]

    entries, bar = [], "Reading" if progress else None
    results = spread(partial(_read, read), places, n_jobs=n_jobs, prefer=prefer, progress=bar, total=len(paths))
    for path, (units, notes) in zip(paths, results, strict=True):
        entries += [Entry(path, unit, len(units) > 1) for unit in units]
        for note in notes:
            warn(note)
    return entries


def _read(read: Callable[[Path], Sequence[Unit]], path: Path) -> tuple[Sequence[Unit | str], list[str]]:
    """The units or why there are none, and the warnings, which would otherwise be lost in a worker."""
    with collected_warnings() as notes:
        try:
            return read(path), notes
        except FedctrlError as error:
            return [printable(str(error) if path.name in str(error) else f"{path}: {error}")], notes


def readable(entries: Sequence[Entry], skip_unreadable: bool) -> list[Entry]:
    """Those that have a unit. Any other is an error, or with `skip_unreadable` a warning."""
    for reason in (entry.unit for entry in entries if isinstance(entry.unit, str)):
        if not skip_unreadable:
            raise FileError(f"{reason} To go on without it, pass skip_unreadable=True.")
        warn(f"Skipped an unreadable log. {reason}")
    return [entry for entry in entries if not isinstance(entry.unit, str)]


def common_dt(entries: Sequence[Entry], dt: float | str | None, slowest: float = math.inf) -> float:
    """`dt`, if it is a number. Or else that of the summaries, which cannot be resampled; or the longest of the logs'.

    With "auto" it is what the logs' plants need. A log that is slower than `slowest` has no say.
    """
    if not isinstance(dt, str | None):
        return dt
    if of_summaries := [unit.dt for _, unit, _ in entries if isinstance(unit, Summary)]:
        return median_high(of_summaries)
    records = [unit for _, unit, _ in entries if isinstance(unit, Dataset) and unit.dt <= slowest]
    return fleet_dt(records) if dt == "auto" else max(record.dt for record in records)


def at_sample_time(entry: Entry, dt: float) -> Entry:
    """With its record resampled to `dt`, or with the reason why that cannot be done."""
    if not isinstance(entry.unit, Dataset) or math.isclose(entry.unit.dt, dt, rel_tol=SAMPLE_TIME_TOLERANCE):
        return entry
    try:
        return entry._replace(unit=entry.unit.resample(dt))
    except FedctrlError as error:
        return entry._replace(unit=f"{entry} cannot be resampled. {error}")


# --- Which files a folder or a pattern stands for


def files_in(paths: Iterable[Path]) -> list[Path]:
    """The files, with each folder or pattern replaced by the logs and summaries in it, and each file once."""
    found: dict[Hashable, Path] = {}
    for path in paths:
        for file in _logs_in(path) if path.is_dir() else _matches(path):
            found.setdefault(file_identity(file), file)
    return list(found.values())


def _logs_named_by(path: Path) -> list[Path]:
    """The logs in a folder or behind a pattern. Any other path is left to the reader, which says what is wrong."""
    if path.is_dir() or ("*" in str(path) and not path.exists()):
        return [file for file in files_in([path]) if not is_saved(file)]
    return [path]


def _logs_in(folder: Path) -> list[Path]:
    """What an earlier run wrote beside the logs is left out: a controller, or a table."""
    logs = [file for file in sorted(folder.iterdir()) if _is_log(file)]
    if not logs:
        raise FileError(f"The folder {folder} holds no logs. Name the files, if they have unusual extensions.")
    return logs


def _matches(path: Path) -> list[Path]:
    """The files that a name with * or ? stands for. Windows' shells leave that to the program."""
    if path.exists() or not re.search(r"[*?]", str(path)):
        return [path]
    pattern = str(path).replace("[", "[[]")  # brackets are common in names, and mean nothing on Windows
    files = [file for file in map(Path, sorted(glob.glob(pattern))) if file.is_file() and not _is_own_table(file)]
    if not files:
        raise FileError(f"No file matches {path}. Check the pattern.")
    return files


def _is_log(path: Path) -> bool:
    is_hidden = path.name.startswith((".", "~$"))  # Excel marks an open workbook with a file ~$name
    if is_hidden or not _LOG_SUFFIX.fullmatch(path.suffix) or not path.is_file():
        return False
    return _holds_a_unit(path) if is_saved(path) else not _is_own_table(path)


def _holds_a_unit(saved: Path) -> bool:
    if saved_kind(saved) in ("Dataset", "Summary"):
        return True
    try:
        with collected_warnings():
            return isinstance(load(saved), Dataset | Summary)
    except FedctrlError:
        return True  # it may have been a unit's, so the user must hear that it is damaged


def _is_own_table(path: Path) -> bool:
    try:
        with open(path, "rb") as file:
            start = file.readline(10_000)
    except OSError:
        return False  # the reader will say why
    return _OWN_HEADER.match(start.removeprefix(codecs.BOM_UTF8)) is not None  # Excel adds that mark when it saves


def file_identity(path: Path) -> Hashable:
    """Equal for two names of one file, through links or another letter case too."""
    try:
        status = path.stat()
    except OSError:
        return os.path.realpath(path)
    return (status.st_dev, status.st_ino) if status.st_ino else os.path.realpath(path)
