"""Which columns of a table hold the signals and the time."""

import re
from collections.abc import Callable, Sequence

from fedctrl.base._errors import warn
from fedctrl.data._reading._request import Column, Request
from fedctrl.data._reading._spelling import CLOCK, DATE, STAMP, folded, seconds_in, split_unit
from fedctrl.data._reading._table import Table, listed
from fedctrl.data._signals import Signals, default_names

_TIME_NAME = re.compile(
    r"(?:(?:elapsed|relative|rel|unix|epoch|local|utc|log|date)_?)?time(?:_?stamp|_elapsed|_utc)?"
    r"|t|tout|elapsed|epoch|x_value|zeit|temps|tiempo|millis|micros|(?:milli)?seconds|secs?"
)


def matches(name: str, header: Sequence[str]) -> list[int]:
    """The positions of `name` in the header, by the strictest comparison that finds any."""

    def compact(text: str) -> str:
        return re.sub(r"[ _]", "", folded(text))

    comparisons: list[Callable[[str], bool]] = [
        lambda cell: cell == name,
        lambda cell: cell.strip() == name.strip(),
        lambda cell: folded(cell) == folded(name),
        lambda cell: compact(cell) == compact(name),
        lambda cell: compact(split_unit(cell)[0]) == compact(name),
        lambda cell: cell.endswith("." + name),  # A field of a MATLAB struct.
    ]
    return next(filter(None, ([i for i, cell in enumerate(header) if same(cell)] for same in comparisons)), [])


def signal_columns(table: Table, request: Request) -> list[int]:
    """The positions of (inputs, disturbances, outputs)."""
    columns = [_find(table, request, asked) for asked in request.signals]
    for i, column in enumerate(columns):
        if column in columns[:i]:
            first, second = request.signals[columns.index(column)], request.signals[i]
            raise table.source.error(f"{first!r} and {second!r} are both {table.label(column)}. Ask for it once.")
    return columns


def signals_of(table: Table, request: Request, columns: list[int], dt: float) -> Signals:
    """A signal keeps the name it was asked for by, so that the units of a fleet match."""
    roles = request.inputs, request.disturbances, request.outputs
    defaults = [name for letter, role in zip("udy", roles, strict=True) for name in default_names(letter, len(role))]
    own = [ask if isinstance(ask, str) else table.name(i) for ask, i in zip(request.signals, columns, strict=True)]
    names = tuple(name if name and own.count(name) == 1 else defaults[i] for i, name in enumerate(own))
    n_u, n_drivers = len(request.inputs), len(request.inputs + request.disturbances)
    return Signals(names[:n_u], names[n_u:n_drivers], names[n_drivers:], dt)


def time_columns(table: Table, request: Request, signals: list[int]) -> list[int]:
    """No position, that of the time, or those of a date and a clock time."""
    free = [i for i in range(table.width) if i not in signals]
    dates, clocks = ([i for i in free if re.fullmatch(form, table.examples[i])] for form in (DATE, CLOCK))
    pair = dates + clocks if len(dates) == len(clocks) == 1 else []
    if request.time is not None:
        on_index = table.index is not None and matches(str(request.time), [table.name(table.index)])
        found = [table.width if on_index else _find(table, request, request.time)]
        if found[0] in signals:
            raise table.source.error(f"{table.label(found[0])} is both the time and a signal. Ask for it once.")
    elif table.index is not None and (_is_time(table, table.index) or re.fullmatch(CLOCK, table.examples[-1])):
        found = [table.index]
    else:
        aliased = _lookup(table, request, "time") if "time" in request.aliases else []
        found = [i for i in aliased if i in free] or [i for i in free if _is_time(table, i)] or pair
        # Beside "Time", "T" is a temperature; and LabVIEW can repeat its X_Value for every channel.
        found = [i for i in found if table.name(i) != "T"] or found
        found = found[:1] if all(table.name(i) == "X_Value" for i in found) else found
    if found and set(found) <= set(pair):
        return pair
    if len(found) > 1:
        warn(
            f"{table.source.name}: any of the columns {listed([table.name(i) or i for i in found])} could be the time, "
            "so none is used and the rows are taken as evenly spaced. Choose one with time=."
        )
        return []
    return found


def time_unit(table: Table, column: int) -> float | None:
    """Seconds per unit, from "Time (ms)", a units row or "time_ms"; None if the table does not say."""
    name, unit = split_unit(table.name(column))
    words = _words(table.name(column))
    last = words[-1] if len(words) > 1 or len(name) > 1 else ""
    return seconds_in(unit) or seconds_in(table.unit(column)) or seconds_in(last)


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", split_unit(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))[0].rpartition(".")[2]) or [""]


def _is_time(table: Table, column: int) -> bool:
    words, example = _words(table.name(column)), table.examples[column]
    if len(words) > 1 and seconds_in(words[-1]):
        words.pop()
    if words == ["t"] and table.name(column) != "t":
        # "T [°C]" is a temperature and "T_min" a limit.
        unit = split_unit(table.name(column))[1] or table.unit(column).strip("-")
        return bool(seconds_in(unit)) if unit else table.name(column) == "T" or table.name(column).islower()
    return bool(example and (_TIME_NAME.fullmatch("_".join(words)) or re.fullmatch(STAMP, example)))


def _lookup(table: Table, request: Request, asked: Column) -> list[int]:
    for spelling in request.spellings(asked):
        if isinstance(spelling, str):
            if found := matches(spelling, (table.names or [])[: table.width]):
                return found
        elif spelling < table.width and (spelling == asked or table.names is None):
            return [spelling]
    return []


def _find(table: Table, request: Request, asked: Column) -> int:
    found = _lookup(table, request, asked)
    if len(found) == 1:
        return found[0]
    if found:
        raise table.source.error(
            f"{asked!r} is ambiguous: it fits {listed([table.name(i) for i in found])}, at positions {listed(found)}. "
            "Choose by the full name or by position."
        )
    tried = " or ".join(map(repr, request.spellings(asked)))
    if table.names is None:
        there = f"It has no header: choose by position, from 0 to {table.width - 1}."
    else:
        there = f"Its columns are {listed(table.names[: table.width])}. Choose from those, or give aliases."
    raise table.source.error(f"there is no column {tried}. {there} {table.hint}".rstrip())
