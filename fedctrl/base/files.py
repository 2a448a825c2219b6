"""Paths, and writing files so that a failure loses nothing.

A file is first written as a draft beside its place, and renamed once it is wholly on disk.
A named pipe or a terminal cannot be replaced, so the finished content is sent through it.
"""

import os
import shutil
import signal
import sys
import threading
import time
import unicodedata
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import Any, TypeAlias

from fedctrl.base.errors import ArgumentError, FileError

PathLike: TypeAlias = str | os.PathLike[str]

_WINDOWS_LOCKED = 5, 32  # its error numbers: access denied, and in use
_PAUSES = 0.02, 0.1, 0.5  # seconds between tries to replace a file that is locked
_LONGEST_STEM = 100  # bytes


def located(path: PathLike) -> Path:
    """The user's path, checked, with ``~`` expanded to the home folder."""
    if not isinstance(path, str | bytes | os.PathLike):
        raise ArgumentError(f"path must be a file's path, not a {type(path).__name__}.")
    text = os.fsdecode(path)
    if not text or "\0" in text:
        raise FileError(f"{text!r} is not a file's name. Check the path.")
    return Path(os.path.expanduser(text))


def printable(text: PathLike) -> str:
    """A path, or text made from one, that can be printed and encoded. Bytes that are not UTF-8 show as \\xe9."""
    name = text if isinstance(text, str) else os.fsdecode(text)
    try:
        return name.encode(errors="surrogateescape").decode(errors="backslashreplace")
    except UnicodeEncodeError:  # half of a UTF-16 pair, which Windows allows in a name
        return name.encode(errors="backslashreplace").decode()


def portable_stems(names: Iterable[str]) -> list[str]:
    """For names such as "FIC/101", distinct stems of file names that Windows, macOS and Linux all allow."""
    from pathvalidate import sanitize_filename

    stems: dict[str, str] = {}
    for name in names:
        text = unicodedata.normalize("NFC", printable(name))
        base = sanitize_filename(text, "_", platform="universal", max_len=_LONGEST_STEM).strip(" .") or "unit"
        if base.startswith(("-", "~")):  # a shell would take it for something else
            base = "_" + base
        numbered = (base if number == 1 else f"{base}-{number}" for number in count(1))
        stem = next(stem for stem in numbered if stem.casefold() not in stems)
        stems[stem.casefold()] = stem
    return list(stems.values())


def is_stream(path: PathLike) -> bool:
    """A named pipe, a terminal or the like. Standard output is one even where the shell has sent it to a file."""
    place = located(path)
    return place.is_fifo() or place.is_char_device() or str(place) in ("/dev/stdout", "/dev/stderr")


def require_writable(path: PathLike, *, folder: bool = False) -> None:
    """Raise a FileError now, before any long work, if `path` could not be written later. Nothing is left behind.

    Folders that are missing count as writable if they can be made. With `folder`, `path` is a folder to write into.
    """
    with _explained(path):
        home = Path(os.path.realpath(located(path))) if folder else _place_of(path).parent
        if folder or not is_stream(path):
            # Only a trial tells: os.access knows nothing of Windows' permissions or of a network share's.
            trial = _draft_in(next((parent for parent in (home, *home.parents) if parent.exists()), home))
            trial.touch(exist_ok=False)
            trial.unlink()


def write_all(contents: Mapping[Any, bytes], *, make_folder: bool = False) -> None:
    """Give each path its content, in this order: all of them, or, after any failure, none."""
    files: dict[Path, PathLike] = {}
    for path in contents:
        with _explained(path):
            place = _place_of(path)
        if not is_stream(path) and files.setdefault(place, path) is not path:
            raise FileError(f"Two files would both be written to {printable(path)}. Give each its own name.")

    with ExitStack() as cleanup, ExitStack() as undo:
        _unwind_on_sigterm(undo, cleanup)
        for place, path in files.items():
            with _explained(path):
                for parent in reversed(place.parents) if make_folder else ():
                    if not parent.exists():
                        parent.mkdir(exist_ok=True)
                        cleanup.callback(_remove, parent)
                if len(contents) > 1:
                    _keep_for_undoing(place, undo, cleanup)
                _replace(place, contents[path], cleanup)
        for path in filter(is_stream, contents):  # last, since what went through a pipe cannot be taken back
            with _explained(path), open(located(path), "ab") as stream:
                stream.write(contents[path])
        undo.pop_all()


def _place_of(path: PathLike) -> Path:
    """The file that `path` leads to, through any links, if it is one that may be written."""
    place = located(path)
    if place.is_dir() or os.fsdecode(path).endswith(("/", os.sep)):
        fault = "it names a folder. Add a file's name"
    elif place.is_block_device() or place.is_socket():
        fault = "it is a disk or a socket. Name a file"
    elif place.exists() and not os.access(place, os.W_OK):
        fault = "the file is read-only. Choose a writable place"
    elif sys.platform == "win32" and place.suffix and not _suits_windows(place.name):  # nul.csv would swallow all
        fault = "Windows forbids that name, or keeps it for a device. Choose another"
    else:
        return Path(os.path.realpath(place))
    raise FileError(f"Cannot write {printable(path)}: {fault}.")


def _suits_windows(name: str) -> bool:
    from pathvalidate import is_valid_filename

    return is_valid_filename(name, platform="windows")


def _replace(place: Path, content: bytes, cleanup: ExitStack) -> None:
    """On Windows, a virus scanner or an indexer opens each new file for a moment, and the renaming fails meanwhile."""
    from boltons.fileutils import atomic_save

    for pause in (*_PAUSES, None):
        draft = _draft_in(place.parent)
        cleanup.callback(_remove, draft)  # boltons leaves it where the disk turns out to be full
        try:
            with atomic_save(str(place), part_file=draft.name) as file:
                file.write(content)
            return
        except OSError as error:
            if pause is None or not _is_locked(error):
                raise
            time.sleep(pause)


def _keep_for_undoing(place: Path, undo: ExitStack, cleanup: ExitStack) -> None:
    """Let `undo` bring back what is at `place` now."""
    if not place.exists():
        undo.callback(_remove, place)
        return
    kept = _draft_in(place.parent)
    cleanup.callback(_remove, kept)
    try:
        os.link(place, kept)
    except OSError:  # a file system without hard links
        shutil.copy2(place, kept)

    @undo.callback
    def put_back() -> None:
        with suppress(OSError):  # a file that is locked was not replaced either
            os.replace(kept, place)


def _unwind_on_sigterm(undo: ExitStack, cleanup: ExitStack) -> None:
    """By default SIGTERM ends Python at once, and would leave the drafts. Now it does so once they are removed."""

    def terminate(*_: object) -> None:
        undo.close()
        cleanup.close()
        signal.raise_signal(signal.SIGTERM)
        sys.exit(128 + signal.SIGTERM)  # a container's first process ignores that signal

    if threading.current_thread() is threading.main_thread() and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL:
        cleanup.callback(signal.signal, signal.SIGTERM, signal.signal(signal.SIGTERM, terminate))


def _draft_in(folder: Path) -> Path:
    return folder / f".fedctrl-{os.urandom(6).hex()}.part"


def _remove(place: Path) -> None:
    """Remove a file or an empty folder, if it is there."""
    with suppress(OSError):
        place.rmdir() if place.is_dir() else place.unlink()


def _is_locked(error: OSError) -> bool:
    return getattr(error, "winerror", None) in _WINDOWS_LOCKED


@contextmanager
def _explained(path: PathLike) -> Iterator[None]:
    """Turn the system's refusal into a FileError."""
    try:
        yield
    except OSError as error:
        remedy = "Close any program that has it open, or choose" if _is_locked(error) else "Choose"
        raise FileError(
            f"Cannot write {printable(path)}: {error.strerror or error}. {remedy} a writable place."
        ) from error
