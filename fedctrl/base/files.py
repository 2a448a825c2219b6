"""Paths, and writing files so that a failure loses nothing.

A file is first written as a draft beside its place, and renamed once it is wholly on disk.
A named pipe or a terminal cannot be replaced, so the finished content is sent through it.
"""

import errno
import io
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
from typing import IO, Any, TypeAlias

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


def require_writable(path: PathLike, *, folder: bool = False) -> None:
    """Raise a FileError now, before any long work, if `path` could not be written later. Nothing is left behind.

    Folders that are missing count as writable if they can be made. With `folder`, `path` is a folder to write into.
    """
    with _explained(path):
        if not folder:
            _refuse_what_is_no_file(path)
            if _is_stream(located(path)):
                return
        place = Path(os.path.realpath(located(path)))
        home = place if folder else place.parent
        nearest = next((parent for parent in (home, *home.parents) if parent.exists()), home)
        # Only a trial tells: os.access knows nothing of Windows' permissions or of a network share's.
        trial = _draft_name(nearest)
        trial.touch(exist_ok=False)
        trial.unlink()


@contextmanager
def replacing(path: PathLike, *, make_folder: bool = False) -> Iterator[IO[bytes]]:
    """A file whose content takes the place of `path` when the block ends without an error."""
    content = io.BytesIO()
    yield content
    write_all({path: content.getvalue()}, make_folder=make_folder)


def write_all(contents: Mapping[Any, bytes], *, make_folder: bool = False) -> None:
    """Give each path its content, in this order: all of them, or, after any failure, none."""
    for path in contents:
        with _explained(path):
            _refuse_what_is_no_file(path)
    streams = [path for path in contents if _is_stream(located(path))]
    places = _distinct_places(path for path in contents if path not in streams)

    with _cleaning_up_on_sigterm(), ExitStack() as cleanup, ExitStack() as undo:
        for path, place in places.items():
            with _explained(path):
                if make_folder:
                    _make_folders(place.parent, cleanup)
                if len(contents) > 1:
                    _keep_for_undoing(place, cleanup, undo)
                _replace(place, contents[path])
        for path in streams:  # last, since what went through a pipe cannot be taken back
            with _explained(path), open(located(path), "ab") as stream:
                stream.write(contents[path])
        undo.pop_all()


def _replace(place: Path, content: bytes) -> None:
    """On Windows, a virus scanner or an indexer opens each new file for a moment, and the renaming fails meanwhile."""
    from boltons.fileutils import atomic_save

    draft = _draft_name(place.parent)
    for pause in (*_PAUSES, None):
        try:
            with atomic_save(str(place), part_file=draft.name) as file:
                file.write(content)
            return
        except OSError as error:
            if pause is None or not _is_locked(error):
                raise
            time.sleep(pause)
        finally:
            _remove(draft)  # boltons leaves it where the disk turns out to be full


def _keep_for_undoing(place: Path, cleanup: ExitStack, undo: ExitStack) -> None:
    """Let `undo` bring back what is at `place` now."""
    if not place.exists():
        undo.callback(_remove, place)
        return
    kept = _draft_name(place.parent)
    cleanup.callback(_remove, kept)
    try:
        os.link(place, kept)
    except OSError:  # a file system without hard links
        shutil.copy2(place, kept)

    @undo.callback
    def put_back() -> None:
        with suppress(OSError):  # a file that is locked was not replaced either
            os.replace(kept, place)


def _remove(place: Path) -> None:
    """Remove a file or an empty folder, if it is there."""
    with suppress(OSError):
        place.rmdir() if place.is_dir() else place.unlink()


def _is_locked(error: OSError) -> bool:
    return getattr(error, "winerror", None) in _WINDOWS_LOCKED


def _distinct_places(paths: Iterable[PathLike]) -> dict[PathLike, Path]:
    """The file that each path leads to, through any links."""
    places, taken = {}, set()
    for path in paths:
        places[path] = Path(os.path.realpath(located(path)))
        if places[path] in taken:
            raise FileError(f"Two files would both be written to {printable(path)}. Give each its own name.")
        taken.add(places[path])
    return places


def _make_folders(folder: Path, cleanup: ExitStack) -> None:
    """Make `folder` and its parents. Those that are still empty at the cleanup are removed again."""
    for parent in reversed((folder, *folder.parents)):
        if not parent.exists():
            parent.mkdir(exist_ok=True)
            cleanup.callback(_remove, parent)


def _refuse_what_is_no_file(path: PathLike) -> None:
    place = located(path)
    if place.is_dir() or os.fsdecode(path).endswith(("/", os.sep)):
        raise FileError(f"Cannot write {printable(path)}: it names a folder. Add a file's name.")
    if sys.platform == "win32" and place.suffix:
        from pathvalidate import is_valid_filename

        if not is_valid_filename(place.name, platform="windows"):  # nul.csv would swallow all
            raise FileError(
                f"Cannot write {printable(path)}: Windows forbids that name, or keeps it for a device. Choose another."
            )
    if place.is_block_device() or place.is_socket():
        raise FileError(f"Cannot write {printable(path)}: it is a disk or a socket. Name a file.")
    if place.exists() and not os.access(place, os.W_OK):
        raise PermissionError(errno.EACCES, "the file is read-only")


def _is_stream(place: Path) -> bool:
    """A named pipe, a terminal or the like. Standard output is one even where the shell has sent it to a file."""
    return place.is_fifo() or place.is_char_device() or str(place) in ("/dev/stdout", "/dev/stderr")


def _draft_name(folder: Path) -> Path:
    return folder / f".fedctrl-{os.urandom(6).hex()}.part"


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


class _Terminated(BaseException):
    """SIGTERM has arrived."""


@contextmanager
def _cleaning_up_on_sigterm() -> Iterator[None]:
    """By default SIGTERM ends Python at once, and would leave the drafts. Here it ends it once they are removed."""
    is_main_thread = threading.current_thread() is threading.main_thread()
    if not is_main_thread or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:  # the program has its own handler
        yield
        return

    def unwind(*_: object) -> None:
        raise _Terminated

    try:
        signal.signal(signal.SIGTERM, unwind)
        yield
    except _Terminated:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        signal.raise_signal(signal.SIGTERM)
        raise SystemExit(128 + signal.SIGTERM) from None  # a container's first process ignores that signal
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
