"""The saved-file format: a NumPy .npz archive with a JSON header, and never a pickle."""

import json
import os
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, ClassVar, TypeAlias

import numpy as np

from fedctrl.base._errors import FileError, warn

FORMAT_VERSION = 1

PathLike: TypeAlias = str | os.PathLike[str]
State: TypeAlias = dict[str, Any]
"""Nested dicts and lists of JSON values and arrays."""


class Saveable:
    """Gives `save` to a class that can state itself as plain values and arrays."""

    _kind: ClassVar[str]

    def _state(self) -> State:
        raise NotImplementedError

    def save(self, path: PathLike) -> None:
        """Write a file that :func:`fedctrl.load` opens. If writing fails, an older file at `path` stays whole."""
        with replacing(path) as file:
            self._write(file)

    def _write(self, file: IO[bytes]) -> None:
        arrays: dict[str, Any] = {}
        header = {"format": "fedctrl", "version": FORMAT_VERSION, "content": _pack(self, arrays)}
        np.savez(file, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)


@contextmanager
def replacing(path: PathLike, *, make_folder: bool = False) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` only once it is wholly on disk."""
    target = Path(os.path.realpath(path))
    draft = target.parent / f".fedctrl-{os.urandom(6).hex()}.part"
    try:
        if make_folder:
            target.parent.mkdir(parents=True, exist_ok=True)
        try:
            with open(draft, "xb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            if target.exists():
                draft.chmod(target.stat().st_mode)
            os.replace(draft, target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise FileError(f"Cannot write {path}: {error.strerror or error}. Choose a writable place.") from error


def read(path: PathLike, kinds: dict[str, Any]) -> Any:
    """The object saved at `path`. `kinds` maps each kind to a class that has `_restore(state)`."""
    try:
        with open(path, "rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
            header = json.loads(archive["header"].tobytes())
            if header["format"] != "fedctrl":
                raise KeyError("format")
            if header["version"] > FORMAT_VERSION:
                raise FileError(
                    f"{path} has format version {header['version']}, newer than the version {FORMAT_VERSION} "
                    "that this release reads. Upgrade fedctrl."
                )
            return _unpack(header["content"], archive, kinds)
    except FileError:
        raise
    except OSError as error:
        raise FileError(f"Cannot open {path}: {error.strerror or error}. Check the path.") from error
    except (zipfile.BadZipFile, EOFError, LookupError, TypeError, ValueError, RuntimeError, MemoryError) as error:
        raise FileError(
            f"{path} is truncated, damaged or not a file saved by fedctrl ({error}). "
            "Copy or save it again; to read a log, use Dataset.read."
        ) from error


def is_saved(path: PathLike) -> bool:
    """Whether `path` looks like the work of `save`, as against a log."""
    start = _header_start(path)
    return Path(path).suffix == ".fedctrl" if start is None else b'{"format": "fedctrl"' in start


def saved_kind(path: PathLike) -> str | None:
    """What the file says that it holds, without loading it."""
    found = re.search(rb'"\$kind": "(\w+)"', _header_start(path) or b"")
    return found[1].decode() if found else None


def _header_start(path: PathLike) -> bytes | None:
    try:
        with zipfile.ZipFile(path) as archive:
            return archive.open("header.npy").read(512)
    except (OSError, KeyError, zipfile.BadZipFile):
        return None


def _pack(value: Any, arrays: dict[str, Any]) -> Any:
    if isinstance(value, Saveable):
        if not type(value).__module__.startswith("fedctrl."):
            warn(
                f"A saved file holds no code, so this {type(value).__name__} will open as a plain {value._kind}. "
                "To keep the subclass, copy or pickle the object instead."
            )
        return {"$kind": value._kind, **_pack(value._state(), arrays)}
    if isinstance(value, np.ndarray):
        key = f"a{len(arrays)}"
        arrays[key] = value
        return {"$array": key}
    if isinstance(value, dict):
        return {key: _pack(item, arrays) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_pack(item, arrays) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def _unpack(value: Any, archive: Any, kinds: dict[str, Any]) -> Any:
    if isinstance(value, list):
        return [_unpack(item, archive, kinds) for item in value]
    if not isinstance(value, dict):
        return value
    if "$array" in value:
        return archive[value["$array"]]
    state = {key: _unpack(item, archive, kinds) for key, item in value.items()}
    return kinds[state.pop("$kind")]._restore(state) if "$kind" in state else state
