"""The kinds of things that can be saved, and the way from objects to plain documents and back.

Each folder registers how its classes become documents.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from fedctrl.base.errors import FileError, warn

Document: TypeAlias = dict[str, Any]
"""Nested dicts and lists of JSON values, arrays, and other things that can be saved."""

_SAVED_WHOLE = "Dataset", "Summary", "RangeSummary", "Predictor"
"""Whatever its class, a record is its data, and a "Predictor" is the numbers that its own `predict` gives."""

_WRITERS: dict[type, tuple[str, Callable[[Any], Document]]] = {}
_READERS: dict[str, Callable[[Document], Any]] = {}


def register(
    name: str, cls: type, to_document: Callable[[Any], Document], from_document: Callable[[Document], Any]
) -> None:
    """Make the instances of `cls` saveable under `name`. The schema must know that name."""
    _WRITERS[cls], _READERS[name] = (name, to_document), from_document


def document_of(value: Any) -> Any:
    """`value` as dicts, lists, JSON values and arrays. Each object in it becomes a dict with a "$kind"."""
    if registered := [cls for cls in type(value).__mro__ if cls in _WRITERS]:
        name, to_document = _WRITERS[registered[0]]
        document = {"$kind": name} | to_document(value)
        warn_of_subclass(value, document["$kind"])
        value = document
    if isinstance(value, dict):
        return {key: document_of(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [document_of(item) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def object_of(value: Any) -> Any:
    """The content of a file, with each document replaced by the object that it describes."""
    if isinstance(value, list):
        return [object_of(item) for item in value]
    if not isinstance(value, dict):
        return value
    document = {key: object_of(item) for key, item in value.items()}
    if "$kind" not in document:
        return document
    return _READERS[document.pop("$kind")](document)


def warn_of_subclass(thing: object, opens_as: str) -> None:
    """A file cannot hold a user's class. Refuse `thing` if it would then behave otherwise, and else warn.

    Registered kinds get this by themselves. Call it for any other object that is saved by its fields.
    """
    if _is_ours(type(thing)):
        return
    name = type(thing).__name__
    if opens_as not in _SAVED_WHOLE and (lost := _overridden(thing)):
        raise FileError(
            f"A saved file holds no code, so this {name} would open as a plain {opens_as}, without its own "
            f"{' and '.join(lost)}. Pickle the object instead, or save a plain {opens_as}."
        )
    warn(
        f"A saved file holds no code, so this {name} will open as a plain {opens_as}. "
        "To keep the subclass, copy or pickle the object instead."
    )


def _is_ours(cls: type) -> bool:
    return cls.__module__.partition(".")[0] == "fedctrl"


def _overridden(thing: object) -> list[str]:
    """The methods and properties of our classes for which the thing's class has others."""
    classes = type(thing).__mro__
    ours = {name for cls in classes if _is_ours(cls) for name, member in vars(cls).items() if _acts(name, member)}
    defined_by = {name: next(cls for cls in classes if name in vars(cls)) for name in ours}
    return sorted(name for name, cls in defined_by.items() if not _is_ours(cls))


def _acts(name: str, member: object) -> bool:
    """Whether a class's member is part of what an instance does, as against how it is made, shown or saved."""
    is_of_instances = hasattr(member, "__get__") and not isinstance(member, classmethod | staticmethod)
    return is_of_instances and not name.startswith(("__", "_repr")) and name not in ("plot", "save")
