"""Saving and loading. A file is a NumPy .npz archive with a JSON header, and never a pickle.

save:  object ─► document ─► check ─► archive
load:  archive ─► document ─► migrate ─► check ─► object
"""

import io
import json
import math
import os
import re
import zipfile
import zlib
from typing import IO, Any

import numpy as np

from fedctrl.base.checks import MAX_VALUES, Array
from fedctrl.base.errors import FileError
from fedctrl.base.files import PathLike, located, printable, write_all
from fedctrl.saving._kinds import document_of, object_of

FORMAT_VERSION = 3
"""The version that `save` writes."""

_CHUNK = 1 << 22
_NPY_PREAMBLE = 4096  # bytes: room for any .npy member's description of its shape and type

# fedctrl does not compress, but a user's tools may have. A small file must not unpack to gigabytes.
_MAX_EXPANSION = 10
_ALWAYS_UNPACKED = 50_000_000  # bytes
_ALWAYS_PARSED = 2_000_000  # bytes of JSON, which take many times their size in memory

_DAMAGE = zipfile.BadZipFile, zlib.error, EOFError, LookupError, TypeError, ValueError, OverflowError, RuntimeError


class Saveable:
    """Gives `save` to a class that is registered as a kind."""

    def save(self, path: PathLike) -> None:
        """Write a file that :func:`fedctrl.load` opens. If writing fails, an older file at `path` stays whole."""
        write_all({path: as_bytes(self)})


def as_bytes(thing: Saveable) -> bytes:
    """What `save` writes. What `load` would refuse is refused now, while the object still exists."""
    content = document_of(thing)
    try:
        _checked(content, FORMAT_VERSION)
    except ValueError as error:
        raise FileError(
            f"This {type(thing).__name__} cannot be saved: {error}. Change that, or pickle the object instead."
        ) from error

    # Each array becomes a member of the archive, and the header holds {"$array": name} in its place.
    members: dict[str, Any] = {}

    def reference(array: Array) -> dict[str, str]:
        name = f"a{len(members)}"
        members[name] = array
        return {"$array": name}

    header = json.dumps({"format": "fedctrl", "version": FORMAT_VERSION, "content": content}, default=reference)
    file = io.BytesIO()
    np.savez(file, header=np.frombuffer(header.encode(), np.uint8), **members)
    return file.getvalue()


def load(path: PathLike) -> Any:
    """The dataset, summary, predictor or controller saved at `path`. No code in the file is run."""
    place, name = located(path), printable(path)
    try:
        with open(place, "rb") as file:
            content, version = _read(file if file.seekable() else io.BytesIO(file.read()), name)
        return object_of(_checked(content, version))
    except FileError:
        raise
    except OSError as error:
        raise FileError(f"Cannot open {name}: {error.strerror or error}. Check the path.") from error
    except MemoryError as error:
        raise FileError(f"There is not enough memory to open {name}. Open it on a larger machine.") from error
    except _DAMAGE as error:
        raise FileError(
            f"{name} is truncated, damaged or not a file saved by fedctrl ({error}). "
            "Copy or save it again; to read a log, use Dataset.read."
        ) from error


def _checked(content: Any, version: int) -> Any:
    from fedctrl.saving._migrations import up_to_date  # pydantic is slow to import

    if not isinstance(content, dict) or "$kind" not in content:
        raise ValueError("its content has no kind")
    return up_to_date(content, version)


def _read(file: IO[bytes], name: str) -> tuple[Any, int]:
    """The content with its arrays in their places, and its format version."""
    archive = zipfile.ZipFile(file)
    _check_sizes(archive, file.seek(0, os.SEEK_END), name)
    unread = {member.removesuffix(".npy") for member in archive.namelist()}

    def array(member: str) -> Array:
        if member not in unread:
            raise ValueError(f"array {member} is missing, or is used twice")
        unread.remove(member)
        return _array(archive, member)

    text = array("header").tobytes()
    header = json.loads(text)  # No array is read until the version is known.
    version = header["version"]
    if header["format"] != "fedctrl" or type(version) is not int or version < 1:
        raise ValueError("its header is another program's, or has no format version")
    if version > FORMAT_VERSION:
        raise FileError(
            f"{name} has format version {version}, newer than the version {FORMAT_VERSION} that this release reads. "
            "Upgrade fedctrl."
        )
    header = json.loads(text, object_hook=lambda part: array(part["$array"]) if "$array" in part else part)
    return header["content"], version


def _check_sizes(archive: zipfile.ZipFile, size: int, name: str) -> None:
    members = archive.infolist()
    if any(member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for member in members):
        raise ValueError("it is compressed in a way that NumPy does not use")
    unpacked, header = sum(member.file_size for member in members), archive.getinfo("header.npy").file_size
    if unpacked > max(_ALWAYS_UNPACKED, _MAX_EXPANSION * size) or header > max(_ALWAYS_PARSED, size):
        raise FileError(
            f"{name} is {size / 1e6:,.1f} MB that would unpack to {unpacked / 1e6:,.0f} MB, and fedctrl does not "
            "compress what it saves. If you trust the file, store it uncompressed: "
            "numpy.savez(new_path, **numpy.load(path))."
        )
    if any(member.file_size > 8 * MAX_VALUES + _NPY_PREAMBLE for member in members):
        raise ValueError(f"an array is past the limit of {MAX_VALUES:,} values")


def _array(archive: zipfile.ZipFile, name: str) -> Array:
    """np.load would trust the stated shape, and so could stop short of the checksum at the member's end."""
    stored = bytearray()
    with archive.open(f"{name}.npy") as member:
        while chunk := member.read(_CHUNK):
            stored += chunk
    preamble = io.BytesIO(stored[:_NPY_PREAMBLE])
    try:
        np.lib.format.read_magic(preamble)
        shape, is_fortran, dtype = np.lib.format.read_array_header_1_0(preamble)
    except Exception as error:  # NumPy lets the errors of Python's tokenizer through
        raise ValueError(f"the shape of array {name} cannot be read") from error
    if dtype.kind not in "fiub":
        raise ValueError(f"array {name} holds text or a pickle in place of numbers")
    if min(shape, default=0) < 0 or math.prod(shape) * dtype.itemsize != len(stored) - preamble.tell():
        raise ValueError(f"array {name} does not have the shape {shape} that it states")
    values = np.frombuffer(stored, dtype, offset=preamble.tell())
    native = values.astype(float if dtype.kind == "f" else dtype.newbyteorder("="), copy=False)
    return native.reshape(shape, order="F" if is_fortran else "C")


def is_saved(path: PathLike) -> bool:
    """Whether `path` looks like the work of `save`, as against a log."""
    start = _header_start(path)
    return b'{"format": "fedctrl"' in start if start else located(path).suffix == ".fedctrl"


def saved_kind(path: PathLike) -> str | None:
    """What the file says that it holds, without loading it."""
    found = re.search(rb'"\$kind": "(\w+)"', _header_start(path))
    return found[1].decode() if found else None


def _header_start(path: PathLike) -> bytes:
    """Empty if `path` is no archive with a header."""
    if not os.path.isfile(located(path)):  # opening a named pipe would take its contents away, or wait for ever
        return b""
    try:
        with zipfile.ZipFile(located(path)) as archive, archive.open("header.npy") as header:
            return header.read(512)
    except Exception:  # whatever is wrong with it, `load` or the log reader will say
        return b""
