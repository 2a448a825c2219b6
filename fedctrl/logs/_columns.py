"""Which columns of a table hold the signals, and those of which unit, if it holds a fleet."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from fedctrl.base.checks import Array
from fedctrl.base.errors import warn
from fedctrl.base.signals import Signals, default_names
from fedctrl.logs._request import Column, Request
from fedctrl.logs._table import (
    Source,
    Table,
    compact,
    folded,
    is_unit_of_measure,
    is_word,
    listed,
    split_unit,
    words_of,
)
from fedctrl.sampling import Labels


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


def with_matrices_spread(table: Table, request: Request) -> Request:
    """The request with "u" replaced by "u[0]", "u[1]", … where the table has those."""

    def spread(asked: Column) -> tuple[Column, ...]:
        found = [table.name(i) for i in lookup(table, request, asked)]
        if len(found) > 1 and tuple(found) == default_names(found[0].removesuffix("[0]"), len(found)):
            return tuple(found)
        return (asked,)

    u, d, y = (sum(map(spread, role), ()) for role in (request.inputs, request.disturbances, request.outputs))
    hold = None if request.hold is None else sum(map(spread, request.hold), ())
    return replace(request, inputs=u, disturbances=d, outputs=y, hold=hold)


def signal_columns(table: Table, request: Request) -> list[int]:
    """The positions of (inputs, disturbances, outputs)."""
    columns = [find(table, request, asked) for asked in request.signals]
    for i, column in enumerate(columns):
        if column in columns[:i]:
            first, second = request.signals[columns.index(column)], request.signals[i]
            raise table.source.error(f"{first!r} and {second!r} are both {table.label(column)}. Ask for it once.")
    return columns


def signals_of(table: Table, request: Request, columns: list[int]) -> Signals:
    """A signal keeps the name it was asked for by, so that the units of a fleet match. The runs settle `dt`."""
    roles = request.inputs, request.disturbances, request.outputs
    defaults = [name for letter, role in zip("udy", roles, strict=True) for name in default_names(letter, len(role))]
    own = [asked if isinstance(asked, str) else table.name(columns[i]) for i, asked in enumerate(request.signals)]
    names = tuple(name if name and own.count(name) == 1 else defaults[i] for i, name in enumerate(own))
    n_u, n_drivers = len(request.inputs), len(request.inputs + request.disturbances)
    return Signals(names[:n_u], names[n_u:n_drivers], names[n_drivers:], dt=1.0)


def unit_of_measure(table: Table, column: int) -> str:
    """The unit in brackets after the column's name, or in the units row."""
    name = table.name(column)
    bracketed = split_unit(name)[1] if name.endswith((")", "]")) else ""
    # A number in brackets is a matrix's column.
    return bracketed if bracketed and not bracketed.isdigit() else table.unit(column).strip("()[] ")


_OF_UNITS = {"unit", "units", "uom", "eu", "egu", "engunits", "einheit"}
_ON_UNITS = {"eng", "engineering", "of", "measure", "measurement"}


def column_of_units(table: Table, column: int) -> int | None:
    """The one that gives another's unit of measure in each row: "power_unit", or a "Unit" that follows "power"."""
    subject = set(words_of(table.name(column))) - {"value", "val", "state"}
    for other in range(table.width):
        words = set(words_of(table.name(other)))
        if other == column or not words & _OF_UNITS:
            continue
        about = words - _OF_UNITS - _ON_UNITS - {"value"}
        is_about_it = about == subject or (not about and other == column + 1)
        # A bare "Unit" may as well name the machine.
        if is_about_it and (words != {"unit"} or _holds_units_of_measure(table, other)):
            return other
    return None


def _holds_units_of_measure(table: Table, column: int) -> bool:
    return any(map(is_unit_of_measure, table.head(column)))


def lookup(table: Table, request: Request, asked: Column) -> list[int]:
    """The positions that fit the column or its first alias that fits any."""
    for spelling in request.spellings(asked):
        if isinstance(spelling, str):
            if found := matches(spelling, (table.names or [])[: table.width]):
                return found
        elif spelling < table.width and (spelling == asked or table.names is None):
            return [spelling]
    return []


def find(table: Table, request: Request, asked: Column) -> int:
    """The one position that fits the column, or a refusal."""
    labels = list(table.names or ())[: table.width]
    # pandas takes df[1] as a label.
    if isinstance(asked, int) and not table.source.is_file and str(asked) in labels[:asked] + labels[asked + 1 :]:
        raise table.source.error(f'{asked} may be a position or a label. Give labels as text, as in "{asked}".')
    found = lookup(table, request, asked)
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


# --- The units of a fleet: told apart by their signals' names, or by a column of labels

ONLY_UNIT = ""
"""The name of the unit in a file that names none."""

_UNIT_COLUMN = re.compile(
    r"(?:unit|asset|device|machine|equipment|station|rig|robot|board|turbine|vehicle|host|anlage|gerät)"
    r"[ _]?(?:id|name|no\.?|nr\.?|number)?"
)
_PARTINGS = "./\\|:_- "


def units_by_name(names: Sequence[str], request: Request) -> dict[str, dict[Column, int]]:
    """For each unit, the position among `names` of each signal that it has.

    The signal "temp" of the unit "Oven1" is "Oven1.temp"; and the signal "TIC*.PV" of the unit "101" is "TIC101.PV".
    """
    units: dict[str, dict[Column, int]] = {}
    for signal in request.signals:
        for spelling in request.spellings(signal):
            if not isinstance(spelling, str):
                continue
            pattern = _pattern(spelling)
            for position, name in enumerate(names):
                if match := pattern.fullmatch(name) or pattern.fullmatch(split_unit(name)[0]):
                    unit = " ".join(match.groups()).strip(_PARTINGS)
                    units.setdefault(unit, {}).setdefault(signal, position)

    # A disturbance that is logged once, such as the weather, acts on every unit.
    for signal in request.disturbances:
        found = matches(signal, names) if isinstance(signal, str) else []
        owners = [own for own in units.values() if signal in own and request.outputs[0] in own]
        if len(found) == 1 and not owners:
            for own in units.values():
                own[signal] = found[0]
    return units


def _pattern(spelling: str) -> re.Pattern[str]:
    if "*" in spelling:
        return re.compile("(.+?)".join(map(re.escape, spelling.split("*", 3))), re.IGNORECASE)
    return re.compile(f"(.+)[{re.escape(_PARTINGS)}]{re.escape(spelling)}", re.IGNORECASE)


def of_unit(names: Sequence[str], request: Request, asked: Column, unit: str) -> list[int]:
    """The positions among `names` of a unit's own column or tag, or else of one that all units share."""
    spellings = [spelling for spelling in request.spellings(asked) if isinstance(spelling, str)]
    own = (
        units_by_name(names, replace(request, inputs=(asked,), disturbances=(), outputs=())).get(unit) if unit else None
    )
    return [own[asked]] if own else next(filter(None, (matches(spelling, names) for spelling in spellings)), [])


def complete_units(names: Sequence[str], request: Request) -> dict[str, list[int]]:
    """The units that have every signal, in the order of the file, and the positions of their signals."""
    units = {
        unit: [own[signal] for signal in request.signals]
        for unit, own in units_by_name(names, request).items()
        if len(own) == len(request.signals)
    }
    # On their own, "max_valve" and "max_temp" are likelier to be other signals than those of a unit "max".
    has_wildcard = any("*" in str(spelling) for signal in request.signals for spelling in request.spellings(signal))
    if len(units) == 1 and request.unit is None and not has_wildcard:
        return {}
    return units


def warn_of_incomplete_units(names: Sequence[str], request: Request, source: Source) -> None:
    """Tell of units that have an output, and are left out for lack of another signal."""
    lacking = [
        unit
        for unit, own in units_by_name(names, request).items()
        if len(own) < len(request.signals) and any(output in own for output in request.outputs)
    ]
    if lacking and request.unit is None:
        warn(f"{source.name}: units that lack some of the signals were left out: {listed(lacking, 10)}.")


def unit_columns(table: Table, request: Request, taken: Sequence[int]) -> list[int]:
    """The column that was named as the units', or else the free ones with a name such as "Asset"."""
    if request.unit_column is not None:
        return [find(table, request, request.unit_column)]
    named = [i for i in range(table.width) if i not in taken and _UNIT_COLUMN.fullmatch(folded(table.name(i)))]
    return [i for i in named if not all(map(is_unit_of_measure, table.head(i)))]


def varies(labels: Labels, rows: Array) -> bool:
    """Whether these rows have more than one label."""
    codes = labels.codes[rows]
    return bool((codes != codes[:1]).any())


def alternates(labels: Labels, rows: Array) -> bool:
    """Whether the labels of these rows take turns, as those of units that run side by side do.

    A label such as a batch number or "Manual" changes seldom.
    """
    codes = labels.codes[rows]
    return bool(np.count_nonzero(np.diff(codes)) > 0.3 * len(codes))


def looks_like_labels(cells: Sequence[str]) -> bool:
    """Whether the first cells of a column are a few words or whole numbers, each of which comes again."""
    distinct = set(cells)
    return 1 < len(distinct) <= len(cells) / 3 and all(cell.isdecimal() or is_word(cell) for cell in distinct)


def zigzag(labels: Array, values: Array) -> float:
    """How far a signal moves from row to row, relative to its moves among the rows of one label.

    It is well below 1 for one unit's smooth signal, about 1 for noise, and above 1 where rows of several take turns.
    """
    by_label = np.argsort(labels, kind="stable")
    is_same_label = labels[by_label][1:] == labels[by_label][:-1]
    within_labels = abs(np.diff(values[by_label]))[is_same_label]
    if len(within_labels) < 10 or not within_labels.any():
        return 0.0
    return float(abs(np.diff(values)).mean() / within_labels.mean())


def rows_by_unit(columns: Sequence[Labels], rows: Array) -> dict[str, Array]:
    """These rows by their labels, in the order of the file. A further column counts if it tells more units apart."""
    key, used = np.zeros(len(rows), np.int64), list[Labels]()
    for labels in columns:
        finer = np.unique(key * len(labels.names) + labels.codes[rows], return_inverse=True)[1]
        if not used or finer.max() > key.max():
            key, used = finer, [*used, labels]
    order = np.argsort(key, kind="stable")
    groups = np.split(rows[order], np.flatnonzero(np.diff(key[order])) + 1)
    groups.sort(key=lambda group: group[0])
    return {" ".join(labels.names[labels.codes[group[0]]] for labels in used): group for group in groups}


def chosen_unit(units: Sequence[str], request: Request, source: Source) -> str:
    """The one unit that was asked for, or the only one."""
    if request.unit is None:
        if len(units) > 1:
            raise source.error(
                f"the signals are ambiguous, since it holds {len(units)} units: {listed(units, 10)}. "
                "Choose one with unit=, or read them all with read_fleet. If it is one unit's, pass unit_column=False."
            )
        return units[0]
    if list(units) == [ONLY_UNIT]:
        raise source.error(f"it names no units, so none is {request.unit!r}. Name their column with unit_column=.")
    found = matches(request.unit, units)
    if len(found) != 1:
        raise source.error(f"there is no single unit {request.unit!r}. Choose from {listed(units)}.")
    return units[found[0]]
