"""Reading the logs of a whole fleet."""

import codecs
import glob
import os
import re
from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fedctrl.base.errors import FedctrlError, FileError, collected_warnings, warn
from fedctrl.base.files import PathLike, printable
from fedctrl.base.parallel import is_configured, spread
from fedctrl.data import Dataset, Summary, fleet_dt, read_units
from fedctrl.saving import is_saved, load, saved_kind

if TYPE_CHECKING:
    import pandas as pd

_FEW_FILES = 64  # below this, starting worker processes costs more than it saves
_LARGE = 1 << 20  # bytes: most of the work on such a file is done outside Python, so threads share it well

_LOG_SUFFIX = re.compile(r"\.(csv|tsv|txt|dat|log|lvm|gz|xlsx?|parquet|mat|np[yz]|fedctrl)", re.IGNORECASE)

_OWN_HEADER = re.compile(
    rb"unit,weight,(samples,|from: )"  # of `fit --table`
    rb"|unit,verdict,"  # of `fit --all --table`
    rb"|time(,[^,]+ offset)+\r?\n"  # of `experiment`
)


def read_fleet(
    paths: "PathLike | Iterable[PathLike] | pd.DataFrame",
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
    if isinstance(options.get("dt"), str) and options["dt"] == "auto":
        del options["dt"]
        logged = read_fleet(paths, skip_unreadable=skip_unreadable, n_jobs=n_jobs, progress=progress, **options)
        dt = fleet_dt(logged) if logged else None
        return [record.resample(dt) for record in logged if dt]
    options = options | {"skip_unreadable": skip_unreadable}
    if hasattr(paths, "columns"):
        return read_units(paths, **options)
    given = [paths] if isinstance(paths, str | os.PathLike) else list(paths)
    listed = [file for path in given for file in _logs_named_by(path)]
    records = []
    for result in read_each(listed, options, n_jobs, progress, read_units):
        if isinstance(result, list):
            records += result
        elif skip_unreadable:
            warn(f"Skipped an unreadable log. {result}")
        else:
            raise FileError(result)
    _warn_of_other_units(records)
    return records


def _warn_of_other_units(records: Sequence[Dataset]) -> None:
    """Tell of each signal whose unit of measure differs between the logs."""
    first_in: dict[str, dict[str, str]] = {}
    for record in records:
        for signal, unit in record.units.items():
            first_in.setdefault(signal, {}).setdefault(re.sub(r"[°º ]|deg", "", unit), f"{unit!r} in {record.name}")
    for signal, units in first_in.items():
        if len(units) > 1:
            warn(f"{signal!r} is in {', and in '.join(units.values())}. Convert it, or the units will seem unlike.")


def read_each(
    paths: Sequence[PathLike],
    options: dict[str, Any],
    n_jobs: int | None,
    progress: bool,
    read: Callable[..., Any] = Dataset.read,
) -> list[Any]:
    """For each path, what `read` makes of it; or, as text, why it cannot be read."""
    prefer = "processes"
    if n_jobs is None and not is_configured() and len(paths) < _FEW_FILES:
        prefer, n_jobs = "threads", min(sum(map(_is_large, paths)), os.cpu_count() or 1, 8) or 1
    if len(paths) < 2:
        n_jobs = 1
    if n_jobs != 1 and prefer == "processes":
        paths = [_for_a_worker(path) for path in paths]
    bar, read_one = "Reading" if progress else None, partial(_read, read, options)
    results = list(spread(read_one, paths, n_jobs=n_jobs, prefer=prefer, progress=bar, total=len(paths)))
    for _, notes in results:
        for note in notes:
            warn(note)
    return [result for result, _ in results]


def _is_large(path: PathLike) -> bool:
    return isinstance(path, str | os.PathLike) and os.path.isfile(path) and os.path.getsize(path) > _LARGE


def _logs_named_by(path: PathLike) -> Sequence[PathLike]:
    """The logs in a folder or behind a pattern. Any other path is left to the reader, which says what is wrong."""
    if not isinstance(path, str | os.PathLike):
        return [path]
    full = os.path.expanduser(path)
    if os.path.isdir(full) or ("*" in full and not os.path.exists(full)):
        return [file for file in files_in([Path(full)]) if not is_saved(file)]
    return [path]


def _for_a_worker(path: PathLike) -> PathLike:
    """joblib keeps its workers between calls, and they stay in the directory in which they were started."""
    if not isinstance(path, str | os.PathLike):
        return path  # the reader will say what is wrong with it
    expanded = os.path.expanduser(path)
    return expanded if os.path.isabs(expanded) else os.path.join(os.getcwd(), expanded)


def _read(read: Callable[..., Any], options: dict[str, Any], path: PathLike) -> tuple[Any, list[str]]:
    """The result or why there is none, and the warnings, which would otherwise be lost in a worker."""
    with collected_warnings() as notes:
        try:
            return read(path, **options), notes
        except FedctrlError as error:
            reason = str(error)
            if isinstance(path, str | os.PathLike) and os.path.basename(path) not in reason:
                reason = f"{path}: {reason}"
            return printable(reason), notes


# --- Which files a folder or a pattern stands for


def files_in(paths: Iterable[Path]) -> list[Path]:
    """The files, with each folder or pattern replaced by the logs and summaries in it, and each file once."""
    found: dict[Hashable, Path] = {}
    for path in paths:
        for file in _logs_in(path) if path.is_dir() else _matches(path):
            found.setdefault(file_identity(file), file)
    return list(found.values())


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
