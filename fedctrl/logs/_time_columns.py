"""Which columns of a table hold the time, and in what unit."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import TypeAlias

import numpy as np

from fedctrl.base.checks import Array
from fedctrl.base.errors import warn
from fedctrl.logs._columns import find, lookup, matches, unit_of_measure
from fedctrl.logs._layout import is_name_of_a_step, steps_for
from fedctrl.logs._request import Request
from fedctrl.logs._table import (
    CLOCK,
    DATE,
    NUMBER,
    STAMP,
    Table,
    compact,
    folded,
    listed,
    quoted,
    seconds_in,
    split_unit,
    words_of,
)

Clock: TypeAlias = tuple[int, ...]
"""No position, that of the time, or those of its parts: a date and a clock time, or year, month, day and so on."""

Settle: TypeAlias = Callable[[Table, Request, list[int]], int | None]
"""Chooses among several time columns by their values; None if they disagree."""

_LOOSE_NAME = re.compile(
    r".*(?:time|zeit|stamp|clock|epoch|elapsed|horodat|czas|время|时间|時間|時刻|시간).*|date|ts|ms|minutes|hours|tid"
)
"""Also fits "Dead time" and "Run hours", so the values must bear it out."""


def find_clocks(table: Table, request: Request, signals: list[int], settle: Settle) -> list[Clock]:
    """The clock of each signal, in a table with a column for each."""
    free = [i for i in range(table.width) if i not in signals]
    parts = _date_and_clock(table, free) or calendar_columns(table, free, request.dt)
    if not request.timed:
        found = []
    elif request.time is None:
        found = _by_name(table, request, free) or list(parts) or _by_values(table, request, free, signals)
    else:
        found = _as_asked(table, request, signals)
    if found and set(found) <= set(parts):
        return [parts] * len(signals)
    if len(found) <= 1:
        return [tuple(found)] * len(signals)
    own = _named_after(table, found, signals) or _beside(table, found, signals)
    return [(column,) for column in own or [_one_of(found, table, request, settle)] * len(signals)]


def find_tag_clock(table: Table, request: Request, taken: list[int], settle: Settle) -> Clock:
    """The clock of a table with a row for each tag and time."""
    free = [i for i in range(table.width) if i not in taken]
    parts = _date_and_clock(table, free) or calendar_columns(table, free, request.dt)
    if request.time is not None:
        found = _as_asked(table, request, taken)
    else:
        by_form = [i for i in free if re.fullmatch(f"{DATE}|{CLOCK}", table.examples[i])]
        by_loose_name = [i for i in free if _LOOSE_NAME.fullmatch(folded(table.name(i)))]
        found = _by_name(table, request, free) or by_form or list(parts) or by_loose_name
    if not found or not request.timed:
        raise table.source.error("it has a row for each tag, so it needs a time column. Name it with time=.")
    if set(found) <= set(parts):
        return parts
    # A timestamp needs no unit, so it is surer than a count beside it.
    found = [i for i in found if re.fullmatch(STAMP, table.examples[i])] or found
    found = [i for i in found if is_named_as_time(table, i)] or found
    return (found[0] if len(found) == 1 else _one_of(found, table, request, settle),)


def _one_of(rivals: list[int], table: Table, request: Request, settle: Settle) -> int:
    if (chosen := settle(table, request, rivals)) is None:
        names = listed([table.name(i) or i for i in rivals])
        raise table.source.error(f"any of the columns {names} could be the time, and they differ. Choose with time=.")
    return chosen


def _date_and_clock(table: Table, free: list[int]) -> Clock:
    dates = [i for i in free if re.fullmatch(DATE, table.examples[i])]
    clocks = [i for i in free if re.fullmatch(CLOCK, table.examples[i])]
    return (dates[0], clocks[0]) if len(dates) == len(clocks) == 1 else ()


def _as_asked(table: Table, request: Request, signals: list[int]) -> list[int]:
    """The column that time= names, or all that bear that name."""
    assert request.time is not None
    if table.index is not None and matches(str(request.time), [table.name(table.index)]):
        return [table.index]
    found = lookup(table, request, request.time)
    if len(found) < 2 or len({table.name(i) for i in found}) > 1:
        found = [find(table, request, request.time)]
    if found[0] in signals:
        raise table.source.error(f"{table.label(found[0])} is both the time and a signal. Ask for it once.")
    if table.stated.steps and not table.examples[found[0]]:  # LabVIEW can leave X_Value empty and state the step.
        return []
    return found


def _by_name(table: Table, request: Request, free: list[int]) -> list[int]:
    """The columns that are the time by their name, or by holding timestamps."""
    if table.index is not None and (is_time(table, table.index) or re.fullmatch(CLOCK, table.examples[-1])):
        return [table.index]
    aliased = [i for i in lookup(table, request, "time") if i in free] if "time" in request.aliases else []
    found = aliased or [i for i in free if is_time(table, i)]
    # Beside "Time", "T" is a temperature; alone, it is one unless it advances as a clock does.
    found = [i for i in found if table.name(i) != "T"] or [i for i in found if steady_step(table, i)]
    # A query's start and end may be repeated in every row.
    return [i for i in found if is_named_as_time(table, i) or len(set(table.head(i))) > 1] or found


def _by_values(table: Table, request: Request, free: list[int], signals: list[int]) -> list[int]:
    """A column of dates or clock times, or of rising numbers whose name, unit or place suggests time."""
    rising: list[int] = []
    for column in free if table.index is None else [table.index, *free]:
        example = table.examples[column]
        if re.fullmatch(f"{DATE}|{CLOCK}", example):
            early = table.head(column)
            fewest = len(early) // 2 if re.fullmatch(DATE, example) else 1
            if len(set(early)) > fewest and not rising:
                return [column]
        elif _suggests_time(table, column) and _may_be_clock(table, column, request):
            rising.append(column)
    if rising:
        return rising if _named_after(table, rising, signals) else rising[:1]
    if table.of_variables:
        return []
    # An instrument that states its sample time may put a count before the signals, or before each of them.
    before_signals = [i for i in free if i == 0 or i + 1 in signals]
    return [i for i in before_signals if unit_from_settings(table, i)]


def _suggests_time(table: Table, column: int) -> bool:
    if column == table.index and not table.name(column):
        return table.has_float_index
    return bool(_LOOSE_NAME.fullmatch(folded(table.name(column))) or seconds_in(_unit_other_than_metres(table, column)))


def _unit_other_than_metres(table: Table, column: int) -> str:
    unit = unit_of_measure(table, column)
    return "" if unit in ("m", "M", "S", "H", "mS", "µS", "uS") else unit  # Also siemens and henries.


def _may_be_clock(table: Table, column: int, request: Request) -> bool:
    """Whether the column rises with every row, evenly or not, and does not contradict the dt that was asked for."""
    steps = early_steps(table, column)
    if len(steps) < 2 or not (steady_step(table, column) or np.mean(steps > 0) > 0.95):
        return False
    unit = request.time_unit or time_unit(table, column)
    is_date = early_numbers(table, column)[0] > 9e8
    return not request.dt or is_date or 0.5 * float(np.median(steps)) * (unit or 1) <= request.dt


def _named_after(table: Table, clocks: list[int], signals: list[int]) -> list[int]:
    """For each signal the clock that shares most of its name, as "u.time" does with "u.values"; or an empty list."""
    own = []
    for signal in signals:
        words = set(words_of(table.name(signal)))
        shared = [len(words.intersection(words_of(table.name(clock)))) for clock in clocks]
        if shared.count(max(shared)) > 1:
            return []
        own.append(clocks[shared.index(max(shared))])
    return own


def _beside(table: Table, clocks: list[int], signals: list[int]) -> list[int]:
    """For each signal the clock to its left, or to its right if signals come first; empty if the clocks are unalike."""
    names = {tuple(name_words(re.sub(r"[._ ]?\d+$", "", table.name(i)))) for i in clocks}
    are_apart = all(right - left > 1 for left, right in pairwise(clocks))
    has_one_each = are_apart and all(signal - 1 in clocks for signal in signals)
    if len(names) > 1 and not has_one_each:
        return []
    if clocks[0] < min(signals):
        return [max(clock for clock in clocks if clock < signal) for signal in signals]
    return [min((clock for clock in clocks if clock > signal), default=clocks[-1]) for signal in signals]


def with_names_over_values(table: Table, request: Request) -> Table:
    """Where each name heads a pair of columns, the times and then the values, move it to the values."""
    named = [lookup(table, request, signal) for signal in request.signals if isinstance(signal, str)]

    def heads_a_pair(column: int) -> bool:
        has_values_beside = column + 1 < table.width and not table.name(column + 1) and table.examples[column + 1]
        is_stamp = re.fullmatch(f"{STAMP}|{CLOCK}|{DATE}", table.examples[column])
        return bool(has_values_beside and (is_stamp or (early_steps(table, column) > 0).all()))

    if not named or not all(len(found) == 1 and heads_a_pair(found[0]) for found in named):
        return table
    names = list(table.names or ())
    for (column,) in named:
        names[column], names[column + 1] = "time", names[column]
    return replace(table, names=names)


# --- What a column's name, unit and first cells show

TIME_NAME = re.compile(
    r"(?:(?:elapsed|relative|rel|unix|epoch|local|utc|log|date)_?)?time(?:_?stamp|_elapsed|_utc)?"
    r"|t|tout|elapsed|epoch|x_value|zeit|temps|tiempo|tempo|tijd|millis|micros|milliseconds|seconds?|secs?"
)


def name_words(name: str) -> list[str]:
    """The words of a name, without its unit or the struct that it is a field of."""
    bare = split_unit(name)[0].rstrip(".")
    return words_of(bare.rpartition(".")[2]) or [""]


def is_time(table: Table, column: int) -> bool:
    return is_named_as_time(table, column) or bool(re.fullmatch(STAMP, table.examples[column]))


def is_named_as_time(table: Table, column: int) -> bool:
    name = table.name(column)
    words = name_words(name.replace("/", " ") if folded(name).startswith("date") else name)
    if len(words) > 1 and seconds_in(words[-1]):
        words.pop()
    if words == ["t"] and name != "t":
        # "T [°C]" is a temperature and "T_min" a limit.
        unit = split_unit(name)[1] or table.unit(column).strip("-")
        return bool(seconds_in(unit)) if unit else name == "T" or name.islower()
    return bool(table.examples[column] and TIME_NAME.fullmatch("_".join(words)))


def early_numbers(table: Table, column: int) -> Array:
    """The numbers among the first cells of a column, read roughly: the last comma or point is the decimal mark."""
    if not re.fullmatch(NUMBER, table.examples[column]):
        return np.empty(0)
    cells = [cell for cell in table.head(column) if re.fullmatch(NUMBER, cell)]
    plain = (re.sub(r"[.,](?=.*[.,])|['\xa0 ]", "", cell).replace(",", ".").replace("−", "-") for cell in cells)
    numbers = np.array([float(cell) for cell in plain])
    return numbers[np.isfinite(numbers)]


def early_steps(table: Table, column: int) -> Array:
    return np.diff(early_numbers(table, column))


def steady_step(table: Table, column: int) -> float | None:
    """The usual step of a column that starts by rising evenly."""
    steps = early_steps(table, column)
    step = float(np.median(steps)) if len(steps) > 1 else 0.0
    return step if step > 0 and np.mean(abs(steps - step) < 0.25 * step) > 0.75 else None


# --- Units


def time_unit(table: Table, column: int) -> float | None:
    """Seconds per unit, from "Time (ms)", a units row, "time_ms" or "ms since boot"; None if the table does not say."""
    name, unit = split_unit(table.name(column))
    words = name_words(table.name(column))
    last_word = words[-1] if len(words) > 1 or len(name) > 1 else ""
    if stated := seconds_in(unit) or seconds_in(table.unit(column)) or seconds_in(last_word):
        return stated
    label = f"{table.name(column)} {table.unit(column)}"
    named = {seconds_in(re.sub(r"^(?:time(?:stamp)?|t)(?=m)", "", word)) for word in words_of(label)} - {None}
    return 1e-3 if named == {1e-3} and not re.search(r"\d\W*m", label) else None  # "10 ms" is another unit.


def unit_from_settings(table: Table, column: int) -> float | None:
    """Seconds per unit of a column that advances by a stated sample time, or that counts samples."""
    step = steady_step(table, column)
    for stated in table.stated.steps:
        if step and stated.unit and math.isclose(step * stated.unit, stated.seconds, rel_tol=0.02):
            return stated.unit
    stated_steps = steps_for(table, [column])
    counts_samples = step == 1 and not is_named_as_time(table, column)
    if counts_samples and len(stated_steps) == 1 and stated_steps[0].unit:
        return stated_steps[0].seconds
    return None


# --- A time in several columns of numbers: the calendar's parts, or a fraction beside whole seconds

_PARTS = {
    "year|yyyy|jahr": (1900, 2200),
    "month|monat": (1, 12),
    "day|tag": (1, 31),
    "hour|hr|hh|stunde": (0, 24),
    "minute|min|mm": (0, 59),
    "second|sec|ss|sekunde": (0, 61),
}
"""The names of each part, and its range."""
_YEAR, _MONTH, _DAY, _HOUR, _MINUTE, _SECOND = range(6)
_FRACTIONS = {"millitm|ms|msec|millisec(?:ond)?s?": 1e-3, "usec|microsec(?:ond)?s?": 1e-6, "nsecs?|nanosecs?": 1e-9}


def calendar_columns(table: Table, free: Sequence[int], dt: float | None) -> tuple[int, ...]:
    """Columns such as Year, Month, Day, Hour and Minute; or none, unless the hour has a neighbour among them."""
    found = {part: column for column in free if (part := _part(table, column)) is not None}
    if _HOUR not in found or not ({_MINUTE} <= found.keys() or {_MONTH, _DAY} <= found.keys()):
        return ()
    if dt and dt < {_HOUR: 60, _MINUTE: 1.5, _SECOND: 0}[max(found)]:  # Then the user counts in hours or minutes.
        return ()
    return tuple(found[part] for part in sorted(found))


def is_calendar(table: Table, clock: Sequence[int]) -> bool:
    return len(clock) > 1 and all(_part(table, column) is not None for column in clock)


def calendar_stamps(table: Table, numbers: Mapping[int, Array]) -> Array:
    """Times from the `numbers` of the calendar's columns, and NaT where one is blank. Without a year, durations."""
    part = {_part(table, column): np.where(np.isfinite(own), own, np.nan) for column, own in numbers.items()}
    seconds = 60 * (60 * (24 * (part.get(_DAY, 1) - 1) + part[_HOUR]) + part.get(_MINUTE, 0)) + part.get(_SECOND, 0)
    months = 12 * (part.get(_YEAR, 1970) - 1970) + part.get(_MONTH, 1) - 1 + 0 * seconds
    stamps = months.astype("M8[M]") + (1e6 * seconds).round().astype("m8[us]")
    return stamps if _YEAR in part else stamps - np.datetime64(0, "us")


def fraction_column(table: Table, clock: Sequence[int]) -> tuple[int, float] | None:
    """The column just after a clock of whole seconds that holds their fractions, and its unit in seconds."""
    column = max(clock) + 1
    if column >= table.width:
        return None
    for names, unit in _FRACTIONS.items():
        if re.fullmatch(names, compact(table.name(column))) and _lies_within(table, column, 0, 1 / unit - 0.5):
            return (column, unit) if _orders_equal_times(table, max(clock), column) else None
    return None


def _orders_equal_times(table: Table, clock: int, column: int) -> bool:
    """Whether times come twice, and the numbers beside them then rise, as a duration's would only by chance."""
    rows = [
        (time, float(cell.replace(",", ".")))
        for time, cell in zip(table.head(clock), table.head(column), strict=True)
        if cell
    ]
    rises = np.array([below[1] - above[1] for above, below in pairwise(rows) if above[0] == below[0]])
    return len(rises) > 0 and bool((rises >= 0).all() or (rises <= 0).all())


def _part(table: Table, column: int) -> int | None:
    name = compact(table.name(column))
    for part, (names, limits) in enumerate(_PARTS.items()):
        if re.fullmatch(f"(?:{names})s?", name) and _lies_within(table, column, *limits, is_whole=part != _SECOND):
            return part
    return None


def _lies_within(table: Table, column: int, low: float, high: float, is_whole: bool = True) -> bool:
    """Whether the first cells of a column are numbers in this range."""
    number = r"\d+(?:[.,]0*)?" if is_whole else r"\d+(?:[.,]\d*)?(?:e-\d+)?"
    cells = set(filter(None, table.head(column)))
    in_range = (re.fullmatch(number, cell) and low <= float(cell.replace(",", ".")) <= high for cell in cells)
    return bool(cells) and all(in_range)


# --- Without a time column, the sample time never becomes 1 s in silence if the file hints at another

_ODD_TIME = re.compile(r".*\d[:h]\d\d.*|(?:\w+#|PT)?(?:[\d.,]+ ?(?:[mµun]?s|sec|min|[mh]) ?)+", re.IGNORECASE)


def step_without_clock(table: Table, request: Request, signals: list[int]) -> float | None:
    """The sample time that the file states. If it states none, tell of a column that could be the time."""
    steps = steps_for(table, signals)
    if len(steps) == 1 and steps[0].unit:
        return steps[0].seconds
    if request.dt or not steps:
        if request.timed:
            _warn_of_unused_clock(table, request, signals)
        return None
    if len(steps) > 1:
        stated = " and ".join(f"{step.seconds:g} s as {step.name!r}" for step in steps)
        raise table.source.error(f"it states different sample times: {stated}. Pass the right one as dt=.")
    name, seconds, _ = steps[0]
    warn(f"{table.source.name}: {name!r} has no unit, so the rows are taken as {seconds:g} s apart. Or pass dt=.")
    return seconds


def _warn_of_unused_clock(table: Table, request: Request, signals: list[int]) -> None:
    doubts = (_doubt_about(table, i, request.dt) for i in range(len(table.examples)) if i not in signals)
    doubt = next(filter(None, doubts), "")
    if not doubt and not request.dt and table.stated.remark_on_pace:
        doubt = f"it says {quoted(table.stated.remark_on_pace)}. Pass dt=."
    if doubt:
        warn(f"{table.source.name}: the rows are taken as {request.dt or 1:g} s apart, but {doubt}")


def _doubt_about(table: Table, column: int, dt: float | None) -> str:
    """Why this column, which was not taken as the time, may be one that disagrees with `dt`; or nothing."""
    name, label = table.name(column), table.label(column)
    if not dt and not table.examples[column] and TIME_NAME.fullmatch(folded(name)):
        return f"{label} is empty. Pass dt=."
    if not dt and _ODD_TIME.fullmatch(table.examples[column]) and len(set(table.head(column))) > 2:
        return f"{label} seems to hold times. Pass time={name or column!r} and time_format= to use it, or dt=."
    if not dt and is_name_of_a_step(name) and len(early := early_numbers(table, column)):
        usual = float(np.median(early))
        if usual != 1 and np.mean(abs(early - usual) < 0.25 * usual) > 0.75 and (name != "Ts" or np.ptp(early) == 0):
            return f"{label} may give the sample time as {usual:g}. Pass dt=."

    step = steady_step(table, column)
    steps = early_steps(table, column)
    if not step and not dt and np.count_nonzero(steps > 0) > max(2, 0.05 * len(steps)) and np.mean(steps < 0) < 0.02:
        is_unnamed_index = column == table.index and not name  # Its jumps are rows that were dropped.
        step = 0.0 if is_unnamed_index else float(steps[steps >= 0].mean())
    counts_rows = step == 1 and (table.names is not None or (dt or 1) < 1)
    if not step or counts_rows or abs(step / (dt or 1) - 1) <= 0.05:
        return ""
    if column == table.index and not name:
        return "" if dt else f'its index rises by {step:g} a row. Name the index "time" to use it, or pass dt=.'
    return f"{label} rises like a clock, by {step:g} a row. Pass time={name or column!r} to use it, or time=False."
