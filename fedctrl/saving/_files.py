"""Saving and loading.

save:  object ─► document ─► check ─► archive
load:  archive ─► document ─► check ─► migrate and check, version by version ─► object
"""

import io
import zipfile
import zlib
from pathlib import Path
from typing import IO, Any

from fedctrl.base.errors import FileError
from fedctrl.base.files import PathLike, located, printable, replacing
from fedctrl.saving import _v1, _v2, _v3
from fedctrl.saving._archive import Archive, TooLargeError, header_start, stated_kind, write_archive
from fedctrl.saving._fields import Position, Saved, SchemaError
from fedctrl.saving._kinds import document_of, object_of

SCHEMAS = {1: _v1.KINDS, 2: _v2.KINDS, 3: _v3.KINDS}
"""For each format version, the fields of each kind."""
MIGRATIONS = {2: _v2.MIGRATIONS, 3: _v3.MIGRATIONS}
"""How to reach it from the one before, on plain documents. A kind that is not listed did not change."""
FORMAT_VERSION = max(SCHEMAS)
"""The version that `save` writes."""

_SIGNS_OF_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    LookupError,
    TypeError,
    ValueError,
    OverflowError,
    RuntimeError,
)


class Saveable:
    """Gives `save` to a class that is registered as a kind."""

    def save(self, path: PathLike) -> None:
        """Write a file that :func:`fedctrl.load` opens. If writing fails, an older file at `path` stays whole."""
        with replacing(path) as file:
            write(self, file)


def write(thing: Saveable, file: IO[bytes]) -> None:
    """Save `thing` into an open file. What `load` would refuse is refused now, while the object still exists."""
    content = document_of(thing)
    try:
        _check(content, FORMAT_VERSION)
    except SchemaError as error:
        raise FileError(
            f"This {type(thing).__name__} cannot be saved: {error}. Change that, or pickle the object instead."
        ) from error
    write_archive(file, FORMAT_VERSION, content)


def load(path: PathLike) -> Any:
    """The dataset, summary, predictor or controller saved at `path`. No code in the file is run."""
    place, name = located(path), printable(path)
    try:
        with open(place, "rb") as file:
            archive = Archive(file if file.seekable() else io.BytesIO(file.read()))
            if archive.version > FORMAT_VERSION:
                raise FileError(
                    f"{name} has format version {archive.version}, newer than the version {FORMAT_VERSION} "
                    "that this release reads. Upgrade fedctrl."
                )
            content = archive.content()
        return object_of(_brought_up_to_date(content, archive.version))
    except FileError:
        raise
    except OSError as error:
        raise FileError(f"Cannot open {name}: {error.strerror or error}. Check the path.") from error
    except TooLargeError as error:
        raise FileError(
            f"{name} is {error}, and fedctrl does not compress what it saves. If you trust the file, "
            "store it uncompressed: numpy.savez(new_path, **numpy.load(path))."
        ) from error
    except MemoryError as error:
        raise FileError(f"There is not enough memory to open {name}. Open it on a larger machine.") from error
    except _SIGNS_OF_DAMAGE as error:
        raise FileError(
            f"{name} is truncated, damaged or not a file saved by fedctrl ({error}). "
            "Copy or save it again; to read a log, use Dataset.read."
        ) from error


def _check(content: Any, version: int) -> None:
    """Raise a SchemaError, which names the field, unless `content` is a document of that version."""
    Saved(*SCHEMAS[version]).check(content, Position(SCHEMAS[version]))


def _migrated(value: Any, version: int) -> Any:
    """Content of the version before, as `version` holds it. Inner documents come first."""
    if isinstance(value, list):
        return [_migrated(item, version) for item in value]
    if not isinstance(value, dict):
        return value
    document = {key: _migrated(item, version) for key, item in value.items()}
    migration = MIGRATIONS[version].get(document.get("$kind", ""))
    return document if migration is None else {"$kind": document["$kind"], **migration(document)}


def _brought_up_to_date(content: Any, version: int) -> Any:
    _check(content, version)
    for later in range(version + 1, FORMAT_VERSION + 1):
        content = document_of(_migrated(content, later))
        _check(content, later)
    return content


def is_saved(path: PathLike) -> bool:
    """Whether `path` looks like the work of `save`, as against a log."""
    start = header_start(located(path))
    return Path(path).suffix == ".fedctrl" if start is None else b'{"format": "fedctrl"' in start


def saved_kind(path: PathLike) -> str | None:
    """What the file says that it holds, without loading it."""
    return stated_kind(header_start(located(path)) or b"")
