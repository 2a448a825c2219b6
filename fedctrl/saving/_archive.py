"""The container of a saved file: a NumPy .npz archive with a JSON header, and never a pickle."""

import io
import json
import math
import os
import re
import zipfile
from typing import IO, Any

import numpy as np

from fedctrl.base.checks import MAX_VALUES, Array

_HEADER = "header"
_CHUNK = 1 << 22
_NPY_PREAMBLE = 4096  # bytes: room for any .npy member's description of its shape and type

# fedctrl does not compress, but a user's tools may have. A small file must not unpack to gigabytes.
_MAX_EXPANSION = 10
_ALWAYS_UNPACKED = 50_000_000  # bytes
_ALWAYS_PARSED = 2_000_000  # bytes of JSON, which take many times their size in memory


class TooLargeError(ValueError):
    """The archive would unpack to more than its size accounts for."""


def write_archive(file: IO[bytes], version: int, content: Any) -> None:
    """Write a document. Each of its arrays becomes a member, and the header holds {"$array": name} in its place."""
    members: dict[str, Any] = {}

    def reference(array: Array) -> dict[str, str]:
        name = f"a{len(members)}"
        members[name] = array
        return {"$array": name}

    header = json.dumps({"format": "fedctrl", "version": version, "content": content}, default=reference)
    np.savez(file, header=np.frombuffer(header.encode(), np.uint8), **members)


class Archive:
    """A saved file, open for reading. Every member is checked against its checksum and its stated shape."""

    def __init__(self, file: IO[bytes]) -> None:
        self._size = file.seek(0, os.SEEK_END)
        self._zip = zipfile.ZipFile(file)
        self._unread = set(self._zip.namelist())
        self._check_sizes()
        self._header = json.loads(self._array(_HEADER).tobytes())
        if self._header["format"] != "fedctrl":
            raise ValueError("its header is another program's")
        self.version: int = self._header["version"]
        if type(self.version) is not int or self.version < 1:
            raise ValueError("its header has no format version")

    def content(self) -> Any:
        """The document, with its arrays in their places."""
        return self._with_arrays(self._header["content"])

    def _check_sizes(self) -> None:
        members = self._zip.infolist()
        if any(member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for member in members):
            raise ValueError("it is compressed in a way that NumPy does not use")
        unpacked = sum(member.file_size for member in members)
        header = self._zip.getinfo(f"{_HEADER}.npy").file_size
        if unpacked > max(_ALWAYS_UNPACKED, _MAX_EXPANSION * self._size) or header > max(_ALWAYS_PARSED, self._size):
            raise TooLargeError(f"{self._size / 1e6:,.1f} MB that would unpack to {unpacked / 1e6:,.0f} MB")
        if any(member.file_size > 8 * MAX_VALUES + _NPY_PREAMBLE for member in members):
            raise ValueError(f"an array is past the limit of {MAX_VALUES:,} values")

    def _with_arrays(self, value: Any) -> Any:
        if isinstance(value, list):
            return [self._with_arrays(item) for item in value]
        if not isinstance(value, dict):
            return value
        if "$array" in value:
            return self._array(value["$array"])
        return {key: self._with_arrays(item) for key, item in value.items()}

    def _array(self, name: str) -> Array:
        """np.load would trust the stated shape, and so could stop short of the checksum at the member's end."""
        stored = self._checked_bytes(f"{name}.npy")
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

    def _checked_bytes(self, member: str) -> bytearray:
        """All of a member. On reaching its end, zipfile compares the checksum."""
        if member not in self._unread:
            raise ValueError(f"{member} is missing, or is used twice")
        self._unread.remove(member)
        stored = bytearray()
        with self._zip.open(member) as file:
            while chunk := file.read(_CHUNK):
                stored += chunk
        return stored


def header_start(path: str | os.PathLike[str]) -> bytes | None:
    """The first bytes of the header, or None if `path` is no archive with one."""
    if not os.path.isfile(path):  # opening a named pipe would take its contents away, or wait for ever
        return None
    try:
        with zipfile.ZipFile(path) as archive, archive.open(f"{_HEADER}.npy") as header:
            return header.read(512)
    except Exception:  # whatever is wrong with it, `load` or the log reader will say
        return None


def stated_kind(start: bytes) -> str | None:
    """The kind that the start of a header names."""
    found = re.search(rb'"\$kind": "(\w+)"', start)
    return found[1].decode() if found else None
