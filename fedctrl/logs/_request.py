"""What the user asked to read, and which columns that means."""

import math
import operator
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from copy import copy
from datetime import datetime
from numbers import Integral, Real
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from fedctrl.base.checks import positive
from fedctrl.base.errors import ArgumentError
from fedctrl.base.signals import default_names
from fedctrl.logs._table import (
    MISSING,
    SWITCHES,
    Column,
    Notation,
    Table,
    compact,
    folded,
    listed,
    seconds_in,
    split_unit,
)

Asked: TypeAlias = str | int
"""A name, or a 0-based position."""


class Request:
    """The arguments of `Dataset.read`, checked. Where one is None, the reader finds out."""

    def __init__(
        self,
        inputs: Any,
        disturbances: Any,
        outputs: Any,
        time: Any,
        dt: Any,
        *,
        aliases: Any = None,
        decimal: Any = None,
        time_format: Any = None,
        sheet: Any = None,
        unit: Any = None,
        unit_column: Any = None,
        hold: Any = None,
        missing: Any = None,
        states: Any = None,
        encoding: Any = None,
        where: Any = None,
    ) -> None:
        if not isinstance(aliases, Mapping | None) or not all(isinstance(name, str) for name in aliases or ()):
            raise ArgumentError(f'aliases must map names to other columns, as {{"Q1": ["Heater 1"]}}, not {aliases!r}.')
        if not isinstance(decimal, str | None) or decimal not in (None, ".", ","):
            raise ArgumentError(f'decimal must be "." or ",", not {decimal!r}.')
        if time_format is not None and not (
            isinstance(time_format, str) and ("%" in time_format or seconds_in(time_format))
        ):
            raise ArgumentError(
                f'time_format must be a format such as "%d/%m/%Y %H:%M:%S" or a unit such as "ms", not {time_format!r}.'
            )
        if isinstance(unit, bool) or not isinstance(unit, str | Integral | None):
            raise ArgumentError(f"unit must be the name of one unit, not {unit!r}. For several, use read_fleet.")
        self.inputs = _columns(inputs, "inputs")
        self.disturbances = _columns(() if disturbances is None else disturbances, "disturbances")
        self.outputs = _columns(outputs, "outputs")
        self.aliases = {name: _columns(others, f"aliases[{name!r}]") for name, others in (aliases or {}).items()}
        self.timed, self.labels_units = time is not False, unit_column is not False
        self.time = None if time is None or time is False else _column(time, "time")
        self.dt = None if dt is None else positive(dt, "dt")
        self.time_unit = seconds_in(time_format or "")
        self.time_format: str | None = None if self.time_unit else time_format
        self.sheet = None if sheet is None else _column(sheet, "sheet")
        self.unit = None if unit is None else str(unit)
        self.unit_column = None if unit_column is None or unit_column is False else _column(unit_column, "unit_column")
        self.hold = None if hold is None else _columns(hold, "hold")
        self.missing, missing_words = (None, ()) if missing is None else _marks(missing)
        self.notation = Notation(decimal, missing_words, {} if states is None else _states(states))
        self.encoding = None if encoding is None else _encoding(encoding)
        self.where = None if where is None else tuple(_conditions(where))
        if strangers := [column for column in self.hold or () if column not in self.signals]:
            raise ArgumentError(f"hold names {strangers[0]!r}. Choose from the signals, {list(self.signals)}.")
        if not self.inputs or not self.outputs:
            raise ArgumentError("inputs and outputs each need at least one column. Give names or 0-based positions.")
        asked = (*self.signals, self.time)
        if twice := [column for column in self.signals if asked.count(column) > 1]:
            raise ArgumentError(f"Column {twice[0]!r} is asked for twice. Give each column one role.")

    @property
    def signals(self) -> tuple[Asked, ...]:
        return self.inputs + self.disturbances + self.outputs

    @property
    def n_drivers(self) -> int:
        return len(self.inputs + self.disturbances)

    def spellings(self, asked: Asked) -> tuple[Asked, ...]:
        """The column, then its aliases."""
        return (asked, *self.aliases.get(asked, ()))

    def positions(self, asked: Asked, names: Sequence[str]) -> list[int]:
        """Those of the names that fit the column, or its first alias that fits any."""
        for spelling in self.spellings(asked):
            if isinstance(spelling, str):
                if found := matches(spelling, names):
                    return found
            elif spelling < len(names) and (spelling == asked or not any(names)):
                return [spelling]
        return []

    def lookup(self, asked: Asked, table: Table) -> list[Column]:
        return [table.columns[i] for i in self.positions(asked, table.names)]

    def find(self, asked: Asked, table: Table) -> Column:
        """The one column that fits, or a refusal."""
        names, source = table.names, table.source
        # pandas takes df[1] as a label.
        if isinstance(asked, int) and not source.is_file and str(asked) in names[:asked] + names[asked + 1 :]:
            raise source.error(f'{asked} may be a position or a label. Give labels as text, as in "{asked}".')
        if len(found := self.positions(asked, names)) == 1:
            return table.columns[found[0]]
        if found:
            raise source.error(
                f"{asked!r} is ambiguous: it fits {listed([names[i] for i in found])}, at positions {listed(found)}. "
                "Choose by the full name or by position."
            )
        tried = " or ".join(map(repr, self.spellings(asked)))
        there = f"Its columns are {listed(names)}. Choose from those, or give aliases=."
        if not any(names):
            there = f"It has no header: choose by position, from 0 to {len(names) - 1}."
        raise source.error(f"there is no column {tried}. {there} {table.hint}".rstrip())

    def signal_columns(self, table: Table) -> list[Column]:
        columns = [self.find(asked, table) for asked in self.signals]
        for asked, column in zip(self.signals, columns, strict=True):
            if (first := self.signals[columns.index(column)]) != asked:
                raise table.source.error(f"{first!r} and {asked!r} are both {column.label}. Ask for it once.")
        return columns

    def with_matrices_spread(self, table: Table) -> "Request":
        """With "u" replaced by "u[0]", "u[1]", … where the table has those."""

        def spread(asked: Asked) -> tuple[Asked, ...]:
            found = tuple(column.name for column in self.lookup(asked, table))
            is_matrix = len(found) > 1 and found == default_names(found[0].removesuffix("[0]"), len(found))
            return found if is_matrix else (asked,)

        other, roles = copy(self), (self.inputs, self.disturbances, self.outputs)
        other.inputs, other.disturbances, other.outputs = (sum(map(spread, role), ()) for role in roles)
        other.hold = self.hold and sum(map(spread, self.hold), ())
        return other


def matches(name: str, header: Sequence[str]) -> list[int]:
    """The positions of `name` in the header, by the strictest comparison that finds any."""
    in_path = re.compile(rf".*[./\\|:\]]{re.escape(name)}", re.IGNORECASE | re.DOTALL)
    as_value = re.compile(rf"{re.escape(name)}[ ._/](?:value ?y?|val)", re.IGNORECASE)
    comparisons: list[Callable[[str], bool]] = [
        lambda cell: cell == name,
        lambda cell: cell.strip() == name.strip(),
        lambda cell: split_unit(cell)[0] == name.strip(),  # "T" is "T (°C)" sooner than "t".
        lambda cell: folded(cell) == folded(name),
        lambda cell: compact(cell) == compact(name),
        lambda cell: compact(split_unit(cell)[0]) == compact(name),
        lambda cell: cell.endswith("." + name),  # A field of a MATLAB struct.
        lambda cell: bool(in_path.fullmatch(cell)),  # The last part of a historian's tag.
        lambda cell: bool(as_value.fullmatch(cell)),  # "temp ValueY", beside "temp Time".
        lambda cell: cell == name + "V" and name.startswith("CH"),  # An oscilloscope's channel, in volts.
    ]
    return next(filter(None, ([i for i, cell in enumerate(header) if same(cell)] for same in comparisons)), [])


def _is_several(value: Any) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str | bytes) and getattr(value, "ndim", 1) > 0


def _column(value: Any, role: str) -> Asked:
    if isinstance(value, str) and value.strip():
        return str(value)
    if isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= 0:
        return int(value)
    shown = repr(value) if isinstance(value, str) or not isinstance(value, Iterable) else f"a {type(value).__name__}"
    raise ArgumentError(f"{role} takes a name or a 0-based position, not {shown}.")


def _columns(value: Any, role: str) -> tuple[Asked, ...]:
    if isinstance(value, set | frozenset):
        raise ArgumentError(f"{role} is a set, which has no order. Give a list.")
    return tuple(_column(item, role) for item in (value if _is_several(value) else [value]))


def _marks(missing: Any) -> tuple[tuple[float, ...] | None, tuple[str, ...]]:
    """The numbers and the words that mean "no data". Words alone come on top of the usual numbers."""
    numbers, words = [], []
    for mark in missing if _is_several(missing) else [missing]:
        if isinstance(mark, bool) or not isinstance(mark, Real | str):
            raise ArgumentError(f'missing takes numbers and words, as in [-9999, "ERR"], not {mark!r}.')
        try:
            numbers.append(float(mark))
        except ValueError:
            words.append(str(mark).strip())
    return None if words and not numbers else tuple(filter(math.isfinite, numbers)), tuple(words)


def _states(states: Any) -> dict[str, float]:
    is_sound = isinstance(states, Mapping) and all(
        isinstance(word, str) and isinstance(number, Real) and math.isfinite(number) for word, number in states.items()
    )
    if not is_sound:
        raise ArgumentError(f'states must map words to numbers, as {{"heating": 1, "idle": 0}}, not {states!r}.')
    return {folded(word): float(number) for word, number in states.items()}


def _encoding(name: Any) -> str:
    try:
        "a".encode(name)
    except (LookupError, TypeError):
        raise ArgumentError(f'encoding must be one such as "gbk", "shift_jis" or "cp1251", not {name!r}.') from None
    return name


# --- The conditions of where=

_CONDITION = re.compile(r"\s*(.+?)\s*(<=|>=|!=|==?|<|>)\s*([^<>=\s].*?)\s*")
_COMPARISONS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}


class Condition(NamedTuple):
    """What a column must hold."""

    column: Asked
    text: str
    """How messages show it."""
    test: Callable[[Any], Any]
    """It is given a cell's number, or else its text."""
    words: frozenset[str] = frozenset()
    """Those that it names."""

    def holds(self, cell: str | float) -> bool:
        """Whether a cell meets it. One that says that it is missing must be asked for by name."""
        if isinstance(cell, str) and re.fullmatch(MISSING, cell) and folded(cell) not in self.words:
            return False
        value = {"true": True, "false": False}.get(folded(cell), cell) if isinstance(cell, str) else np.float64(cell)
        try:
            return bool(self.test(value))
        except (TypeError, ValueError, AttributeError) as error:
            raise ArgumentError(
                f"{self.text} fails on the value {cell!r}: {error}. It must take one value, and return True or False."
            ) from error


def _conditions(where: Any) -> Iterator[Condition]:
    if not isinstance(where, Mapping):
        yield from map(_parsed, where if _is_several(where) else [where])
        return
    for name, wanted in where.items():
        column = _column(name, "where")
        if callable(wanted):
            yield Condition(column, f"the test of {column!r}", wanted)
        else:
            yield _one_of(column, list(wanted) if _is_several(wanted) else [wanted])


def _parsed(text: Any) -> Condition:
    """From "STATUS=ON", "MODE!=MAN,OFF" or "FLOW>5"."""
    if not isinstance(text, str) or not (found := _CONDITION.fullmatch(text)):
        raise ArgumentError(f'where takes conditions such as "STATUS=ON", "MODE=AUTO,CAS" or "FLOW>5", not {text!r}.')
    column, sign, limit = found.groups()
    if not (compare := _COMPARISONS.get(sign)):
        return _one_of(column, limit.split(","), is_negated=sign == "!=")
    if re.fullmatch(r"\d{4}-\d\d-\d\d(?:[ T]\d\d:\d\d(?::\d\d)?)?", limit):  # On the log's own clock.
        instant = datetime.fromisoformat
        return Condition(column, text, lambda cell: compare(instant(str(cell)[:19]), instant(limit)))
    if math.isnan(number := _number(limit)):
        raise ArgumentError(
            f"In the condition {text!r}, {limit!r} is no number such as 2.5, or time such as 2025-07-07."
        )
    return Condition(column, text, lambda cell: isinstance(cell, float) and compare(cell, number))


def _one_of(column: Asked, values: list[Any], is_negated: bool = False) -> Condition:
    if not values or not all(isinstance(value, str | Real | np.bool_) for value in values):
        raise ArgumentError(
            f"where[{column!r}] must be a word, a number, a list of them or a function, not {values!r}."
        )
    spelt = [str(value).strip() for value in values]
    words, numbers = frozenset(map(folded, spelt)), [SWITCHES.get(folded(word), _number(word)) for word in spelt]

    def test(cell: Any) -> bool:
        word = folded(str(cell))
        value = SWITCHES.get(word, _number(word))
        return (word in words or any(math.isclose(value, own, rel_tol=1e-7) for own in numbers)) != is_negated

    return Condition(column, f"{column}{'!=' if is_negated else '='}{','.join(spelt)}", test, words)


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan
