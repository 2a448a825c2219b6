"""The words in which a schema is written.

A length or a shape is given by formulas over named sizes, such as ``Numbers("n_y", "1 + t_ini * width")``. The first
field to mention a size gives it its value, so the order of the fields matters. The formula "any" fits every length.
"""

from __future__ import annotations

import ast
import math
import operator
from abc import ABC, abstractmethod
from bisect import bisect_left
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

import numpy as np

from fedctrl.base.checks import MAX_HORIZON, MAX_VALUES, MAX_WINDOW
from fedctrl.saving._kinds import Document

# --- Named sizes, such as t_ini and n_y, on which all arrays of a document must agree

_OPERATORS: dict[type, Callable[[int, int], int]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
}
_FUNCTIONS: dict[str, Callable[[int], int]] = {"triangle": lambda n: n * (n + 1) // 2}


class Sizes(dict[str, int]):
    """Each size gets its value from the first field that mentions it. Every later field must agree."""

    def fit(self, formula: str, found: int) -> bool:
        """Whether `formula`, such as "1 + t_ini * width", can equal `found`. A size that is new in it is solved for."""
        if formula == "any":
            return True
        tree, names = _parsed(formula)
        unknown = names - self.keys()
        if len(unknown) > 1:
            raise NotImplementedError(f"The schema must give all but one of {sorted(unknown)} before {formula!r}.")
        if not unknown:
            return _value(tree, self) == found
        (name,) = unknown

        def value_with(size: int) -> int:
            return _value(tree, {**self, name: size})

        # Every formula grows with its sizes, so bisection finds the only candidate.
        size = found if formula == name else bisect_left(range(min(found, MAX_VALUES) + 1), found, key=value_with)
        if value_with(size) != found:
            return False
        self[name] = size
        return True

    def explained(self, formula: str) -> str:
        """The formula for an error message, with its value if that is known."""
        tree, names = _parsed(formula)
        return f"{formula} = {_value(tree, self)}" if names and names <= self.keys() else formula


@cache
def _parsed(formula: str) -> tuple[ast.expr, frozenset[str]]:
    """A formula's syntax tree and the sizes in it. Formulas come from the schemas, and never from a file."""
    tree = ast.parse(formula, mode="eval").body
    names = {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}
    return tree, frozenset(names - _FUNCTIONS.keys())


def _value(node: ast.expr, sizes: Mapping[str, int]) -> int:
    match node:
        case ast.Constant(value=int(number)):
            return number
        case ast.Name(id=name):
            return sizes[name]
        case ast.BinOp(left=left, op=operation, right=right):
            return _OPERATORS[type(operation)](_value(left, sizes), _value(right, sizes))
        case ast.Call(func=ast.Name(id=name), args=[argument]):
            return _FUNCTIONS[name](_value(argument, sizes))
    raise NotImplementedError(f"A schema's formula cannot hold {ast.unparse(node)!r}.")


# --- Places in a document

SIGNAL_COUNTS = ("n_u", "n_d", "n_y", "width")


class SchemaError(ValueError):
    """A document departs from its schema."""


@dataclass(frozen=True)
class Position:
    """Where in a file a value stands, and what is known there."""

    kinds: Mapping[str, Fields]
    """The schema of the file's version."""
    path: str = "content"
    sizes: Sizes = field(default_factory=Sizes)

    def at(self, key: str | int) -> Position:
        return Position(self.kinds, f"{self.path}[{key}]" if isinstance(key, int) else f"{self.path}.{key}", self.sizes)

    def require(self, holds: object, wanted: str, found: Any) -> None:
        if not holds:
            raise SchemaError(f"{self.path} must be {wanted}, not {_shown(found)}")


class Field(ABC):
    @abstractmethod
    def check(self, value: Any, place: Position) -> None:
        """Raise a SchemaError unless `value` may stand at `place`."""


# Single values


class Text(Field):
    def check(self, value: Any, place: Position) -> None:
        place.require(isinstance(value, str), "text", value)


class Flag(Field):
    def check(self, value: Any, place: Position) -> None:
        place.require(isinstance(value, bool), "true or false", value)


class Choice(Field):
    """One of a few given values."""

    def __init__(self, *values: str | bool | None) -> None:
        self.values = values

    def check(self, value: Any, place: Position) -> None:
        is_listed = any(type(value) is type(choice) and value == choice for choice in self.values)
        place.require(is_listed, f"one of {list(self.values)}", value)


@dataclass(frozen=True)
class Whole(Field):
    """A whole number of at least 0. With a `size`, it is the value of that named size."""

    size: str = "any"

    def check(self, value: Any, place: Position) -> None:
        place.require(type(value) is int and value >= 0, "a whole number of at least 0", value)
        place.require(place.sizes.fit(self.size, value), place.sizes.explained(self.size), value)


@dataclass(frozen=True)
class Number(Field):
    least: float = -math.inf
    finite: bool = True

    def check(self, value: Any, place: Position) -> None:
        place.require(type(value) in (int, float), "a number", value)
        place.require(not self.finite or math.isfinite(value), "finite", value)
        place.require(not value < self.least, f"at least {self.least:g}", value)


class Numbers(Field):
    """An array, with one formula for each axis. `dtype` is float, int or bool."""

    def __init__(self, *shape: str, dtype: type = float, finite: bool = True) -> None:
        self.shape, self.dtype, self.finite = shape, np.dtype(dtype), finite

    def check(self, value: Any, place: Position) -> None:
        is_array = isinstance(value, np.ndarray) and value.dtype.kind == self.dtype.kind
        place.require(is_array, f"an array of {self.dtype}", value)
        fits = value.ndim == len(self.shape) and all(map(place.sizes.fit, self.shape, value.shape))
        if not fits:
            place.require(False, f"of shape ({', '.join(map(place.sizes.explained, self.shape))})", value)
        if self.finite and not np.isfinite(value).all():
            raise SchemaError(f"{place.path} holds NaN or infinity")


class Plain(Field):
    """Whatever JSON and arrays can hold, such as the options that a user passes on to a solver."""

    def check(self, value: Any, place: Position) -> None:
        if isinstance(value, list):
            ListOf(self).check(value, place)
        elif isinstance(value, dict):
            Named(self).check(value, place)
        else:
            is_array = isinstance(value, np.ndarray) and value.dtype.kind in "fiub"
            place.require(is_array or isinstance(value, str | int | float | None), "a number, text or an array", value)


class SignalNames(Field):
    """[input names, disturbance names, output names, dt]. It gives the sizes n_u, n_d, n_y and their sum, width."""

    def check(self, value: Any, place: Position) -> None:
        names = (ListOf(Text(), length) for length in ("n_u", "n_d", "n_y"))
        Row(*names, Number()).check(value, place)
        inputs, disturbances, outputs, dt = value
        place.require(inputs and outputs and dt > 0, "an input, an output and a sample time above 0", value)
        place.sizes["width"] = len(inputs + disturbances + outputs)


# Values made of others


@dataclass(frozen=True)
class Nullable(Field):
    otherwise: Field

    def check(self, value: Any, place: Position) -> None:
        if value is not None:
            self.otherwise.check(value, place)


class Either(Field):
    """The first of the alternatives that fits."""

    def __init__(self, *alternatives: Field) -> None:
        self.alternatives = alternatives

    def check(self, value: Any, place: Position) -> None:
        reasons = []
        for alternative in self.alternatives:
            trial = replace(place, sizes=Sizes(place.sizes))
            try:
                alternative.check(value, trial)
            except SchemaError as error:
                reasons.append(str(error))
            else:
                place.sizes.update(trial.sizes)
                return
        raise SchemaError("; or ".join(reasons))


@dataclass(frozen=True)
class Apart(Field):
    """A part whose new sizes are its own: each of several limits may have another number of rows."""

    part: Field

    def check(self, value: Any, place: Position) -> None:
        self.part.check(value, replace(place, sizes=Sizes(place.sizes)))


@dataclass(frozen=True)
class ListOf(Field):
    item: Field
    length: str = "any"

    def check(self, value: Any, place: Position) -> None:
        place.require(isinstance(value, list), "a list", value)
        if not place.sizes.fit(self.length, len(value)):
            place.require(False, f"of length {place.sizes.explained(self.length)}", len(value))
        for index, item in enumerate(value):
            self.item.check(item, place.at(index))


class Row(Field):
    """A list in which each position has a meaning of its own."""

    def __init__(self, *items: Field) -> None:
        self.items = items

    def check(self, value: Any, place: Position) -> None:
        place.require(isinstance(value, list) and len(value) == len(self.items), f"a list of {len(self.items)}", value)
        for index, item in enumerate(self.items):
            item.check(value[index], place.at(index))


@dataclass(frozen=True)
class Named(Field):
    """Any number of like items, each under a name of the user's choice."""

    item: Field

    def check(self, value: Any, place: Position) -> None:
        place.require(isinstance(value, dict), "a table of named values", value)
        for name, item in value.items():
            is_free = isinstance(name, str) and name not in ("$kind", "$array")
            place.require(is_free, "named by text other than '$kind' and '$array'", name)
            self.item.check(item, place.at(name))


class Fields(Field):
    """Exactly these fields: none missing, but those made `optional`, and no others."""

    def __init__(self, **fields: Field) -> None:
        self.fields = fields
        self.may_be_absent: frozenset[str] = frozenset()
        self.conditions: tuple[tuple[str, Callable[[Document], object]], ...] = ()

    def plus(self, **fields: Field) -> Fields:
        """These fields and some more."""
        other = Fields(**self.fields | fields)
        other.may_be_absent, other.conditions = self.may_be_absent, self.conditions
        return other

    def optional(self, **fields: Field) -> Fields:
        """These fields and some more, which may be left out."""
        other = self.plus(**fields)
        other.may_be_absent |= fields.keys()
        return other

    def where(self, condition: str, holds: Callable[[Document], object]) -> Fields:
        """These fields, with a condition on several at once. `condition` says it in words."""
        other = self.plus()
        other.conditions += ((condition, holds),)
        return other

    def check(self, value: Any, place: Position) -> None:
        place.require(isinstance(value, dict), "a table of named fields", value)
        if missing := self.fields.keys() - value.keys() - self.may_be_absent:
            raise SchemaError(f"{place.path} lacks {sorted(missing)}")
        if unknown := value.keys() - self.fields.keys():
            raise SchemaError(f"{place.path} has the unknown fields {sorted(map(str, unknown))}")
        for name, expected in self.fields.items():
            if name in value:
                expected.check(value[name], place.at(name))
        for condition, holds in self.conditions:
            if not holds(value):
                raise SchemaError(f"in {place.path}, {condition}")


class Saved(Field):
    """A whole document of one of `kinds`. Its sizes are its own, but for those that it `shares` with its owner."""

    def __init__(self, *kinds: str, shares: tuple[str, ...] = SIGNAL_COUNTS) -> None:
        self.kinds, self.shares = kinds, shares

    def check(self, value: Any, place: Position) -> None:
        kinds = [kind for kind in self.kinds if kind in place.kinds]
        kind: Any = value.get("$kind") if isinstance(value, dict) else value
        place.require(isinstance(value, dict) and isinstance(kind, str) and kind in kinds, f"one of {kinds}", kind)
        inner = replace(place, sizes=Sizes({name: place.sizes[name] for name in self.shares if name in place.sizes}))
        place.kinds[kind].check({name: item for name, item in value.items() if name != "$kind"}, inner)
        _check_limits(inner)
        place.sizes.update({name: inner.sizes[name] for name in self.shares if name in inner.sizes})


def _check_limits(place: Position) -> None:
    """A few bytes can ask for a window that takes gigabytes to set up, so a file keeps the limits of every request."""
    lengths = {name: place.sizes[name] for name in ("t_ini", "horizon") if name in place.sizes}
    for name, length in lengths.items():
        place.at(name).require(1 <= length <= MAX_HORIZON, f"between 1 and the limit of {MAX_HORIZON:,}", length)
    window = sum(lengths.values()) * place.sizes.get("width", 0)
    if window > MAX_WINDOW:
        raise SchemaError(
            f"in {place.path}, (t_ini + horizon) × signals is {window:,}, past the limit of {MAX_WINDOW:,}"
        )


def _shown(value: Any) -> str:
    if isinstance(value, np.ndarray):
        return f"an array of {value.dtype} with shape {value.shape}"
    if isinstance(value, list | dict):
        return f"a {type(value).__name__} of {len(value)}"
    return f"{value!r:.60}"
