"""The words in which a document's schema is written: pydantic's types, and shapes over named sizes.

A shape or a length is a sum of products, such as ``Numbers("n_y", "1 + t_ini * width")``. The first field to mention a
size gives it its value, so the order of the fields matters. "any" fits every length.
"""

import math
from collections.abc import Callable, Iterator
from functools import cache
from typing import Annotated, Any, Literal

import numpy as np
import pydantic
from pydantic import AfterValidator, Field, WrapValidator
from typing_extensions import TypedDict

from fedctrl.base.checks import MAX_HORIZON, MAX_WINDOW
from fedctrl.saving._kinds import Document

SIGNAL_COUNTS = "n_u", "n_d", "n_y", "width"


class Sizes(dict[str, int]):
    """Named sizes, such as t_ini and n_y, on which all arrays of a document must agree."""

    def value(self, formula: str, **trial: int) -> int:
        sizes = self | trial
        terms = (term.split(" * ") for term in formula.split(" + "))
        return sum(math.prod(int(factor) if factor.isdigit() else sizes[factor] for factor in term) for term in terms)

    def require(self, formula: str, found: int) -> None:
        """`found` must be the formula's value. A size that is new in the formula is solved for."""
        if formula == "any":
            return
        new = [word for word in formula.split() if word.isidentifier() and word not in self]
        _require(len(new) < 2, "depends on a field that is damaged")
        for name in new:
            start, at_one = (self.value(formula, **{name: size}) for size in (0, 1))
            self[name] = (found - start) // max(at_one - start, 1)
        _require(self.value(formula) == found, f"has the size {found} in place of {formula} = {self.value(formula)}")


class CheckedDocument(Document):
    """A document that has passed its check, with the sizes that this found."""

    sizes: Sizes


def check(document: Document, schema: Any, path: str) -> Sizes:
    """Raise a ValueError that names the field, unless the document fits the schema and keeps the limits on size."""
    sizes = Sizes()
    try:
        _adapter(schema).validate_python(document, context=sizes)
    except pydantic.ValidationError as failure:
        errors = failure.errors(include_url=False, include_input=False)
        # Of a field that fits none of its alternatives, the deepest error is that of the one which was meant.
        steps = [list(_steps(document, error["loc"], error["type"] == "missing")) for error in errors[:20]]
        first = max(range(len(steps)), key=lambda i: len(steps[i]) * (steps[i][: len(steps[0])] == steps[0]))
        reason = errors[first]["msg"].removeprefix("Value error, ").replace("valid integer", "whole number")
        raise ValueError(f"{path}{''.join(steps[first])}: {reason}") from None

    # A few bytes can ask for a window that takes gigabytes to set up, so a file keeps the limits of every request.
    lengths = {name: sizes[name] for name in ("t_ini", "horizon") if name in sizes}
    for name, length in lengths.items():
        _require(1 <= length <= MAX_HORIZON, f"{path}.{name} is not between 1 and the limit of {MAX_HORIZON:,}")
    window = sum(lengths.values()) * sizes.get("width", 0)
    _require(window <= MAX_WINDOW, f"in {path}, (t_ini + horizon) × signals is past the limit of {MAX_WINDOW:,}")
    return sizes


_adapter = cache(pydantic.TypeAdapter)


def _steps(value: Any, location: tuple[str | int, ...], is_missing: bool) -> Iterator[str]:
    """The way to an error, without the names that pydantic gives to alternatives."""
    for key in location:
        if key in (value if isinstance(value, dict) else range(len(value)) if isinstance(value, list) else ()):
            value = value[key]
            yield f".{key}" if isinstance(key, str) else f"[{key}]"
    if is_missing:
        yield f".{location[-1]}"


def _require(holds: object, complaint: str) -> None:
    if not holds:
        raise ValueError(complaint)


def _sized(kind: Any, fit: Callable[[Any, Sizes], None]) -> Any:
    """A type whose values `fit` then holds against the document's sizes."""

    def validate(value: Any, info: Any) -> Any:
        fit(value, info.context)
        return value

    return Annotated[kind, AfterValidator(validate)]


# --- Single values and arrays

Whole: Any = Annotated[int, Field(ge=0)]
Number: Any = Annotated[float, Field(allow_inf_nan=False)]
Amount: Any = Annotated[Number, Field(ge=0)]


def Size(name: str) -> Any:
    """The value of a named size."""
    return _sized(Whole, lambda value, sizes: sizes.require(name, value))


def Numbers(*shape: str, dtype: type = float, finite: bool = True, packed: bool = False) -> Any:
    """An array, with a formula for each axis. One that is `packed` holds the upper triangle of a square, row by row."""

    def fit(array: Any, sizes: Sizes) -> None:
        is_array = isinstance(array, np.ndarray) and array.dtype.kind == np.dtype(dtype).kind
        _require(is_array and array.ndim == len(shape), f"must be a {len(shape)}-D array of {dtype.__name__}")
        side = math.isqrt(2 * array.size)
        _require(not packed or side * (side + 1) == 2 * array.size, "must hold a triangle")
        for formula, length in zip(shape, [side] if packed else array.shape, strict=True):
            sizes.require(formula, length)
        _require(not finite or np.isfinite(array).all(), "holds NaN or infinity")

    return _sized(Any, fit)


# --- Values made of others


def ListOf(item: Any, length: str = "any") -> Any:
    return _sized(Annotated[list[item], Field(fail_fast=True)], lambda items, sizes: sizes.require(length, len(items)))


def Row(*items: Any) -> Any:
    """A list in which each position has a meaning of its own."""
    return Annotated[tuple[items], Field(strict=False)]  # type: ignore[valid-type]


def Fields(others: Literal["forbid", "allow"] = "forbid", /, **fields: Any) -> Any:
    """A dict with all of these fields, and by default with no others."""
    config = pydantic.ConfigDict(strict=True, extra=others)
    return pydantic.with_config(config)(TypedDict("Fields", fields))  # type: ignore[operator]


def Where(kind: Any, condition: str, holds: Callable[[Any], object]) -> Any:
    """A type with a condition on its values. `condition` says it in words."""
    return _sized(kind, lambda value, sizes: _require(holds(value), condition))


def Apart(part: Any) -> Any:
    """A part whose new sizes are its own: each of several limits may have another number of rows."""

    def validate(value: Any, validate_part: Callable[[Any], Any], info: Any) -> Any:
        known = set(info.context)
        try:
            return validate_part(value)
        finally:
            for name in set(info.context) - known:
                del info.context[name]

    return Annotated[part, WrapValidator(validate)]


def Saved(*kinds: str, shares: tuple[str, ...] = ("t_ini", "horizon")) -> Any:
    """A document within another, and checked before it. The two have the same signals, and the sizes `shares`."""

    def fit(inner: Any, sizes: Sizes) -> None:
        _require(isinstance(inner, CheckedDocument) and inner["$kind"] in kinds, f"must be a {' or a '.join(kinds)}")
        for name in inner.sizes.keys() & {*SIGNAL_COUNTS, *shares}:
            sizes.require(name, inner.sizes[name])

    return _sized(Any, fit)


def _count_signals(signals: Any, sizes: Sizes) -> None:
    inputs, disturbances, outputs, dt = signals
    _require(inputs and outputs and dt > 0, "must hold an input, an output and a sample time above 0")
    sizes["width"] = len(inputs + disturbances + outputs)


SignalNames = _sized(Row(ListOf(str, "n_u"), ListOf(str, "n_d"), ListOf(str, "n_y"), Number), _count_signals)
"""[input names, disturbance names, output names, dt]. It gives the sizes n_u, n_d, n_y and their sum, width."""
