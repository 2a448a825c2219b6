"""Which files a subcommand reads, and the checks on those that it writes, made before any work is done."""

import codecs
import glob
import io
import os
import re
from collections.abc import Hashable, Iterable
from pathlib import Path

import fedctrl as fc
from fedctrl.base.errors import collected_warnings
from fedctrl.base.files import require_writable
from fedctrl.saving import Saveable, is_saved, saved_kind, write

_LOG_SUFFIX = re.compile(r"\.(csv|tsv|txt|dat|log|lvm|gz|xlsx?|parquet|mat|np[yz]|fedctrl)", re.IGNORECASE)

_OWN_HEADER = re.compile(
    rb"unit,weight,(samples,|from: )"  # of `fit --table`
    rb"|unit,verdict,"  # of `fit --all --table`
    rb"|time(,[^,]+ offset)+\r?\n"  # of `experiment`
)


def files_in(paths: Iterable[Path]) -> list[Path]:
    """The files, with each folder or pattern replaced by the logs and summaries in it, and each file once."""
    found: dict[Hashable, Path] = {}
    for path in paths:
        for file in _logs_in(path) if path.is_dir() else _matches(path):
            found.setdefault(identity(file), file)
    return list(found.values())


def target_and_peer_files(target: Path, peers: Iterable[Path]) -> list[Path]:
    """The target's file first. It may be among the peers' too, and counts once."""
    if target.is_dir() or len(_matches(target)) > 1:
        what = "is a folder" if target.is_dir() else "stands for several files"
        raise fc.ArgumentError(
            f"{target} {what}. Name the log of the unit to control first, then its peers; or fit them all with --all."
        )
    return files_in([target, *peers])


def _logs_in(folder: Path) -> list[Path]:
    """What an earlier run wrote beside the logs is left out: a controller, or a table."""
    logs = [file for file in sorted(folder.iterdir()) if _is_log(file)]
    if not logs:
        raise fc.FileError(f"The folder {folder} holds no logs. Name the files, if they have unusual extensions.")
    return logs


def _matches(path: Path) -> list[Path]:
    """The files that a name with * or ? stands for. Windows' shells leave that to the program."""
    if path.exists() or not re.search(r"[*?]", str(path)):
        return [path]
    pattern = str(path).replace("[", "[[]")  # brackets are common in names, and mean nothing on Windows
    files = [file for file in map(Path, sorted(glob.glob(pattern))) if file.is_file() and not _is_own_table(file)]
    if not files:
        raise fc.FileError(f"No file matches {path}. Check the pattern.")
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
            return isinstance(fc.load(saved), fc.Dataset | fc.Summary)
    except fc.FedctrlError:
        return True  # it may have been a unit's, so the user must hear that it is damaged


def _is_own_table(path: Path) -> bool:
    try:
        with open(path, "rb") as file:
            start = file.readline(10_000)
    except OSError:
        return False  # the reader will say why
    return _OWN_HEADER.match(start.removeprefix(codecs.BOM_UTF8)) is not None  # Excel adds that mark when it saves


def identity(path: Path) -> Hashable:
    """Equal for two names of one file, through links or another letter case too."""
    try:
        status = path.stat()
    except OSError:
        return os.path.realpath(path)
    return (status.st_dev, status.st_ino) if status.st_ino else os.path.realpath(path)


def is_stream(path: Path) -> bool:
    """Whether the path is a pipe or a device, which is written through and keeps nothing."""
    return os.path.exists(path) and not os.path.isfile(path) and not os.path.isdir(path)


def check_outputs(outputs: Iterable[Path | None], inputs: Iterable[Path]) -> None:
    """Refuse an output that cannot be written, or that would overwrite an input or another output."""
    taken = {identity(path): f"the input {path}" for path in inputs}
    for path in outputs:
        if path is None or is_stream(path):
            continue
        if identity(path) in taken:
            raise fc.FileError(f"Writing {path} would overwrite {taken[identity(path)]}. Choose another name for it.")
        require_writable(path)
        taken[identity(path)] = "another output"


def load_controller(path: Path) -> fc.DeePCController:
    saved = fc.load(path)
    if not isinstance(saved, fc.DeePCController):
        raise fc.FileError(f"{path} holds a {type(saved).__name__}, not a controller. Make one with `fedctrl fit`.")
    return saved


def as_bytes(thing: Saveable) -> bytes:
    """What `save` writes, for a subcommand that writes several files together."""
    file = io.BytesIO()
    write(thing, file)
    return file.getvalue()
