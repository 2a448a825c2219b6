"""The one shape in which every format presents its file."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from fedctrl.base.checks import MAX_VALUES, Array
from fedctrl.base.errors import DataError, FedctrlError, FileError

Cells: TypeAlias = Any
"""Part of a column: a NumPy vector of numbers or times, or a pyarrow array of trimmed text."""

LOST = math.inf
"""The value of a reading that the log says is missing. A blank cell, which may also mean "unchanged", is NaN."""

HEAD_CELLS = 200
"""How many of a column's first cells are looked at to tell what it is."""


class Flaw(IntEnum):
    """Why a row is not a sample."""

    NONE = 0
    BLANK = 1
    INCOMPLETE = 2
    HEADER = 3
    REMARK = 4
    EMPTY = 5
    STOPPED = 6
    """The plant was not in service."""
    TWICE = 7
    """Its time is in a stretch that two sets of rows share."""


class Block(NamedTuple):
    """Consecutive rows: the number by which the user finds each, its `Flaw`, and the columns that were asked for."""

    lines: Array
    flaws: Array
    columns: list[Cells]


class Rows(NamedTuple):
    """The signals of one unit side by side, before they are split into runs."""

    time: Array | None
    values: Array
    """Rows × signals."""
    flaws: Array
    lines: Array
    notes: list[str]
    """What the user should know of the way that they were read."""
    origin: np.datetime64 | None = None
    """The date and time at which `time` is 0, if the log has dates."""


class StatedStep(NamedTuple):
    """A sample time that a file states."""

    name: str
    seconds: float
    unit: float | None
    """The length in seconds of the unit that it is stated in; None if that is a guess."""


class Stated(NamedTuple):
    """What a file says of itself, in a block of settings or in variables beside the signals."""

    steps: Sequence[StatedStep] = ()
    marks: Sequence[float] = ()
    """The numbers that mean "no data"."""
    remark_on_pace: str = ""
    """Text that may give the sample time, but not surely enough to go by."""


@dataclass(frozen=True)
class Source:
    """Where rows come from, for messages."""

    name: str
    row: str = "line"
    is_file: bool = True

    def error(self, message: str, line: int | None = None, column: str | None = None) -> FedctrlError:
        place = self.name + (f", {self.row} {line}" if line is not None else "") + (f", {column}" if column else "")
        return (FileError if self.is_file else DataError)(" ".join(f"{place}: {message}".splitlines()))

    def check_size(self, values: int) -> None:
        if values > MAX_VALUES:
            raise self.error(f"it holds more than the limit of {MAX_VALUES:,} values. Split it into shorter logs.")


@dataclass(frozen=True)
class Table:
    """Columns that are read on demand, block by block, so that a long file's text is never held whole."""

    source: Source
    names: Sequence[str] | None
    """None where there is no header."""
    examples: Sequence[str]
    """An early cell of each column as text, which tells dates and clock times from numbers."""
    read: Callable[[list[int]], Iterator[Block]]
    """The rows of the columns at these positions."""
    head: Callable[[int], Sequence[str]]
    """The first cells of the column at this position, as text."""
    units: Sequence[str] = ()
    index: int | None = None
    """The position, after all true columns, of a DataFrame's index."""
    has_float_index: bool = False
    length: int | None = None
    """The number of rows, where that is known beforehand."""
    of_variables: bool = False
    """Whether the columns are variables of their own, which may differ in length."""
    stated: Stated = Stated()  # noqa: RUF009
    decimal: str | None = None
    """The decimal mark, where the file states one."""
    european: bool = False
    """Whether the separator is one that goes with decimal commas."""
    hint: str = ""
    """What else to tell a user who misses a column."""

    @property
    def width(self) -> int:
        return len(self.examples) if self.index is None else self.index

    def name(self, column: int) -> str:
        return self.names[column] if self.names else ""

    def label(self, column: int) -> str:
        return f"column {self.name(column) or column!r}"

    def unit(self, column: int) -> str:
        return self.units[column] if column < len(self.units) else ""


def quoted(text: str) -> str:
    """A cell as a message shows it."""
    return repr(text if len(text) <= 40 else text[:40] + "…")


def listed(items: Sequence[Any] | Array, most: int = 30) -> str:
    """Names or numbers as a message shows them."""
    shown = ", ".join(quoted(item) if isinstance(item, str) else str(item) for item in items[:most])
    return shown + (f" and {len(items) - most:,} more" if len(items) > most else "")
