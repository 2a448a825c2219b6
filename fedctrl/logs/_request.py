"""What the user asked to read."""

import math
import operator
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from datetime import datetime
from numbers import Integral, Real
from typing import Any, TypeAlias

import numpy as np

from fedctrl.base.checks import positive
from fedctrl.base.errors import ArgumentError
from fedctrl.logs._table import SWITCHES, folded, seconds_in

Column: TypeAlias = str | int
"""A name, or a 0-based position."""


_CONDITION = re.compile(r"\s*(.+?)\s*(<=|>=|!=|==?|<|>)\s*([^<>=\s].*?)\s*")
_COMPARISONS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}


@dataclass(frozen=True)
class Condition:
    """What a column must hold: one of some values, none of them, or a value that passes a test."""

    column: Column
    text: str
    """How messages show it."""
    words: frozenset[str] = frozenset()
    numbers: tuple[float, ...] = ()
    is_negated: bool = False
    test: Callable[[Any], Any] | None = None
    takes_words: bool = True
    """Whether the `test` is also for cells that are not numbers."""

    def holds(self, cell: str, number: float | None) -> bool:
        """Whether a cell meets it. `number` is what the cell says, if it is one."""
        word = folded(cell)
        if self.test is None:
            value = SWITCHES.get(word, number)
            is_among = value is not None and any(math.isclose(value, own, rel_tol=1e-7) for own in self.numbers)
            return (is_among or word in self.words) != self.is_negated
        if number is None and not self.takes_words:
            return False
        argument = {"true": True, "false": False}.get(word, cell) if number is None else np.float64(number)
        try:
            return bool(self.test(argument))
        except (TypeError, ValueError, AttributeError) as error:
            raise ArgumentError(
                f"{self.text} fails on the value {cell!r}: {error}. It must take one value, and return True or False."
            ) from error


@dataclass(frozen=True)
class Request:
    """The arguments of `Dataset.read`, checked."""

    inputs: tuple[Column, ...]
    disturbances: tuple[Column, ...]
    outputs: tuple[Column, ...]
    time: Column | None
    timed: bool
    """False for time=False: no column is taken as the time."""
    dt: float | None
    aliases: Mapping[Column, tuple[Column, ...]]
    decimal: str | None
    time_format: str | None
    time_unit: float | None
    """In seconds, where time_format names a unit instead."""
    sheet: Column | None
    unit: str | None
    """The unit to take from a file that holds a fleet."""
    unit_column: Column | None
    labels_units: bool
    """False for unit_column=False: no column is taken to name units."""
    hold: tuple[Column, ...] | None
    """The signals that were stored only on change; None to find out."""
    missing: tuple[float, ...] | None
    """The numbers that mean "no data"; None for the usual ones."""
    missing_words: tuple[str, ...]
    states: Mapping[str, float]
    """The numbers that words stand for, by their folded spelling."""
    encoding: str | None
    where: tuple[Condition, ...] | None
    """What a row must meet to be used; None to find the shutdowns."""

    @classmethod
    def of(
        cls,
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
    ) -> "Request":
        if not isinstance(aliases, Mapping | None) or not all(isinstance(name, str) for name in aliases or ()):
            raise ArgumentError(f'aliases must map names to other columns, as {{"Q1": ["Heater 1"]}}, not {aliases!r}.')
        if not isinstance(decimal, str | None) or decimal not in (None, ".", ","):
            raise ArgumentError(f'decimal must be "." or ",", not {decimal!r}.')
        time_unit = seconds_in(time_format) if isinstance(time_format, str) else None
        if time_format is not None and not time_unit and not (isinstance(time_format, str) and "%" in time_format):
            raise ArgumentError(
                f'time_format must be a format such as "%d/%m/%Y %H:%M:%S" or a unit such as "ms", not {time_format!r}.'
            )
        if isinstance(unit, bool) or not isinstance(unit, str | Integral | None):
            raise ArgumentError(f"unit must be the name of one unit, not {unit!r}. For several, use read_fleet.")
        marks, words = _marks(missing)
        request = cls(
            inputs=_columns(inputs, "inputs"),
            disturbances=_columns(() if disturbances is None else disturbances, "disturbances"),
            outputs=_columns(outputs, "outputs"),
            time=None if time is None or time is False else _column(time, "time"),
            timed=time is not False,
            dt=None if dt is None else positive(dt, "dt"),
            aliases={name: _columns(others, f"aliases[{name!r}]") for name, others in (aliases or {}).items()},
            decimal=decimal,
            time_format=None if time_unit else time_format,
            time_unit=time_unit,
            sheet=None if sheet is None else _column(sheet, "sheet"),
            unit=None if unit is None else str(unit),
            unit_column=None if unit_column is None or unit_column is False else _column(unit_column, "unit_column"),
            labels_units=unit_column is not False,
            hold=None if hold is None else _columns(hold, "hold"),
            missing=marks,
            missing_words=words,
            states=_states({} if states is None else states),
            encoding=None if encoding is None else _encoding(encoding),
            where=None if where is None else tuple(_conditions(where)),
        )
        if strangers := [column for column in request.hold or () if column not in request.signals]:
            raise ArgumentError(f"hold names {strangers[0]!r}. Choose from the signals, {list(request.signals)}.")
        if not request.inputs or not request.outputs:
            raise ArgumentError("inputs and outputs each need at least one column. Give names or 0-based positions.")
        asked = (*request.signals, request.time)
        if twice := [column for column in request.signals if asked.count(column) > 1]:
            raise ArgumentError(f"Column {twice[0]!r} is asked for twice. Give each column one role.")
        return request

    @property
    def signals(self) -> tuple[Column, ...]:
        return self.inputs + self.disturbances + self.outputs

    def spellings(self, column: Column) -> tuple[Column, ...]:
        """The column, then its aliases."""
        return (column, *self.aliases.get(column, ()))


def _marks(missing: Any) -> tuple[tuple[float, ...] | None, tuple[str, ...]]:
    """The numbers and the words. Words alone come on top of the usual numbers."""
    if missing is None:
        return None, ()
    given = list(missing) if _is_several(missing) else [missing]
    numbers, words = [], []
    for mark in given:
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


def _conditions(where: Any) -> Iterator[Condition]:
    if not isinstance(where, Mapping):
        yield from map(_parsed, where if _is_several(where) else [where])
        return
    for name, wanted in where.items():
        column = _column(name, "where")
        if callable(wanted):
            yield Condition(column, f"the test of {column!r}", test=wanted)
        else:
            yield _one_of(column, list(wanted) if _is_several(wanted) else [wanted])


def _parsed(text: Any) -> Condition:
    """From "STATUS=ON", "MODE!=MAN,OFF" or "FLOW>5"."""
    if not isinstance(text, str) or not (found := _CONDITION.fullmatch(text)):
        raise ArgumentError(f'where takes conditions such as "STATUS=ON", "MODE=AUTO,CAS" or "FLOW>5", not {text!r}.')
    column, sign, values = found.groups()
    if sign not in _COMPARISONS:
        return _one_of(column, values.split(","), is_negated=sign == "!=")
    if re.fullmatch(r"\d{4}-\d\d-\d\d(?:[ T]\d\d:\d\d(?::\d\d)?)?", values):
        return Condition(column, text, test=lambda cell: _COMPARISONS[sign](_instant(cell), _instant(values)))
    if (limit := _number(values)) is None:
        raise ArgumentError(
            f"In the condition {text!r}, {values!r} is no number such as 2.5, or time such as 2025-07-07."
        )
    return Condition(column, text, test=lambda value: _COMPARISONS[sign](value, limit), takes_words=False)


def _one_of(column: Column, values: list[Any], is_negated: bool = False) -> Condition:
    if not values or not all(isinstance(value, str | Real | np.bool_) for value in values):
        raise ArgumentError(
            f"where[{column!r}] must be a word, a number, a list of them or a function, not {values!r}."
        )
    words = [str(value).strip() for value in values]
    numbers = (SWITCHES.get(folded(word), _number(word)) for word in words)
    text = f"{column}{'!=' if is_negated else '='}{','.join(words)}"
    return Condition(
        column, text, frozenset(map(folded, words)), tuple(n for n in numbers if n is not None), is_negated
    )


def _instant(text: Any) -> datetime:
    """From "2025-07-07 06:00:00", on its own clock."""
    return datetime.fromisoformat(str(text)[:19])


def _number(text: str) -> float | None:
    try:
        return float(text)
    except ValueError:
        return None


def _is_several(value: Any) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str | bytes) and getattr(value, "ndim", 1) > 0


def _column(value: Any, role: str) -> Column:
    if isinstance(value, str) and value.strip():
        return str(value)
    if isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= 0:
        return int(value)
    shown = repr(value) if isinstance(value, str) or not isinstance(value, Iterable) else f"a {type(value).__name__}"
    raise ArgumentError(f"{role} takes a name or a 0-based position, not {shown}.")


def _columns(value: Any, role: str) -> tuple[Column, ...]:
    if isinstance(value, set | frozenset):
        raise ArgumentError(f"{role} is a set, which has no order. Give a list.")
    return tuple(_column(item, role) for item in (value if _is_several(value) else [value]))
