"""From a table to the traces of each unit, whether it has a column for each signal or a row for each tag and time."""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fedctrl.base.checks import Array
from fedctrl.base.errors import FedctrlError, warn
from fedctrl.logs._columns import (
    ONLY_UNIT,
    alternates,
    column_of_units,
    complete_units,
    find,
    looks_like_labels,
    lookup,
    matches,
    of_unit,
    rows_by_unit,
    signal_columns,
    unit_columns,
    varies,
    warn_of_incomplete_units,
    with_matrices_spread,
    zigzag,
)
from fedctrl.logs._missing import Quality, bad_rows, qualities_of_rows, qualities_of_signals
from fedctrl.logs._request import Column, Request
from fedctrl.logs._table import LOST, NUMBER, SWITCHES, Block, Flaw, Table, compact, is_word, listed, words_of
from fedctrl.logs._time_columns import Clock, early_numbers, find_clocks, find_tag_clock, fraction_column
from fedctrl.logs._traces import Contents, LabelCoder, Mode, Trace, agreed_clock, as_texts, is_counter, read_columns
from fedctrl.sampling import Labels

_MOST_MODES = 12


class Unit(NamedTuple):
    """What a table holds of one unit."""

    traces: list[Trace]
    modes: list[Mode]
    """One for each condition; or, if none was given, the columns that may mark a shutdown."""
    columns: list[int]
    """The positions of its signals, where they are columns."""

    def take(self, rows: Array) -> "Unit":
        return Unit([trace.take(rows) for trace in self.traces], [mode.take(rows) for mode in self.modes], self.columns)


def units_in(table: Table, request: Request, fleet: bool) -> dict[str, Unit]:
    """The units by name."""
    columns = _columns_by_unit(table, request)
    if not columns and (tags := _find_tags(table, request)):
        return _long_units(table, request, tags, fleet)
    # Without a unit, this says which column is lacking.
    return _wide_units(table, request, columns or {ONLY_UNIT: signal_columns(table, request)}, fleet)


def has_signals(table: Table, request: Request) -> bool:
    """Whether the table has the signals that were asked for, as columns or as tags."""
    try:
        request = with_matrices_spread(table, request)
        return bool(_columns_by_unit(table, request) or _find_tags(table, request))
    except FedctrlError:
        return False


# --- A column for each signal


def _columns_by_unit(table: Table, request: Request) -> dict[str, list[int]]:
    """The positions of each unit's signals; empty if the columns are not there."""
    is_plain = all(len(lookup(table, request, signal)) == 1 for signal in request.signals)
    if is_plain and request.unit is None:
        return {ONLY_UNIT: signal_columns(table, request)}
    units = complete_units((table.names or [])[: table.width], request)
    if is_plain and not units:
        return {ONLY_UNIT: signal_columns(table, request)}
    return units


def _wide_units(table: Table, request: Request, units: dict[str, list[int]], fleet: bool) -> dict[str, Unit]:
    """The traces of the `units`' columns. Where a column names the units, its labels divide the rows among them."""
    signals = list(dict.fromkeys(column for columns in units.values() for column in columns))
    clocks = dict(zip(signals, find_clocks(table, request, signals, agreed_clock), strict=True))
    labelled = []
    if ONLY_UNIT in units and request.labels_units:
        labelled = unit_columns(table, request, signals) or _interleaving_columns(table, clocks)
    if ONLY_UNIT not in units and fleet:
        warn_of_incomplete_units((table.names or [])[: table.width], request, table.source)

    modes_of = {unit: _mode_columns(table, request, unit, [*signals, *labelled], clocks) for unit in units}
    all_modes = list(dict.fromkeys(column for columns in modes_of.values() for column in columns))
    # Variables with clocks of their own may differ in length, so they are read apart.
    read_apart = table.of_variables and all(clock and is_counter(table, request, clock) for clock in clocks.values())
    *others, last = _by_clock(clocks) if read_apart else [clocks]
    traces, labels, modes = _read(table, request, last, [] if others else labelled, all_modes)
    for part in others:
        traces |= _read(table, request, part, [], [])[0]
    by_unit = {
        unit: Unit([traces[column] for column in columns], [modes[column] for column in modes_of[unit]], columns)
        for unit, columns in units.items()
    }
    return _divided(by_unit[ONLY_UNIT], labels, request, fleet) if labels else by_unit


def _mode_columns(table: Table, request: Request, unit: str, taken: list[int], clocks: dict[int, Clock]) -> list[int]:
    """The column of each condition. Without any, the unit's columns that start with few words or small codes."""
    names = list(table.names or ())[: table.width]
    if request.where is not None:
        found = [of_unit(names, request, condition.column, unit) for condition in request.where]
        return [
            own[0] if len(own) == 1 else find(table, request, condition.column)
            for own, condition in zip(found, request.where, strict=True)
        ]
    taken = taken + [column for clock in set(clocks.values()) for column in clock]
    free = [i for i, name in enumerate(names) if name and unit in name and i not in taken and not table.of_variables]
    free = [i for i in free if not names[i].startswith("fedctrl_")]  # In a run's log, those are about the controller.
    return [i for i in free if _look_like_modes(set(table.head(i)) - {""})][:_MOST_MODES]


def _look_like_modes(cells: set[str]) -> bool:
    is_mode = (is_word(cell) or cell.lower() in SWITCHES or re.fullmatch(r"\d(?:[.,]0)?", cell) for cell in cells)
    return 0 < len(cells) < 5 and all(is_mode)


def _interleaving_columns(table: Table, clocks: dict[int, Clock]) -> list[int]:
    """The first column, whatever its name, whose labels show that the rows of several units take turns."""
    taken = [*clocks, *(column for clock in clocks.values() for column in clock)]
    output, clock = list(clocks.items())[-1]
    for column in range(table.width):
        cells = table.head(column) if column not in taken and not table.of_variables else ()
        if not looks_like_labels(cells) or np.mean([above != below for above, below in pairwise(cells)]) < 0.8:
            continue
        values = early_numbers(table, output)
        times = list(zip(*map(table.head, clock), strict=True))
        share_times = sum(above == below for above, below in pairwise(times)) > 0.4 * len(cells)
        may_be_counter = not any(map(is_word, set(cells))) and "id" not in words_of(table.name(column))
        least_zigzag = 0.8 if share_times and not may_be_counter else 2.0
        if len(values) == len(cells) and zigzag(np.array(cells), values) > least_zigzag:
            return [column]
    return []


def _by_clock(clocks: dict[int, Clock]) -> list[dict[int, Clock]]:
    parts: dict[Clock, dict[int, Clock]] = {}
    for signal, clock in clocks.items():
        parts.setdefault(clock, {})[signal] = clock
    return list(parts.values())


def _read(
    table: Table, request: Request, clocks: dict[int, Clock], labelled: list[int], modes: list[int]
) -> tuple[dict[int, Trace], list[Labels], dict[int, Mode]]:
    """The trace of each signal among `clocks`, the `labelled` columns, and the `modes`."""
    signals = list(clocks)
    qualities = qualities_of_signals(table, request, signals)
    with_words = [*labelled, *modes, *(quality.column for quality in qualities)]
    contents = read_columns(table, request, signals, clocks.values(), with_words, modes if request.where else [])
    values = contents.numbers
    for quality, judged in qualities.items():
        bad = bad_rows(quality, contents, values[judged[-1]], table)
        if bad.any():
            values = values | {signal: np.where(bad, LOST, values[signal]) for signal in judged}
    traces = {
        signal: contents.trace(table.label(signal), clock, values[signal], contents.units.get(signal))
        for signal, clock in clocks.items()
    }
    read_modes = {column: contents.mode(table, column, clocks[signals[-1]], bool(request.where)) for column in modes}
    return traces, [contents.labels[column] for column in labelled], read_modes


def _divided(whole: Unit, labels: list[Labels], request: Request, fleet: bool) -> dict[str, Unit]:
    """A unit for each label. Unless units were asked for, labels that follow one another are one unit's runs."""
    first = whole.traces[0]
    has_label = np.array([bool(name) for name in labels[0].names])[labels[0].codes]
    rows = np.flatnonzero((first.flaws == Flaw.NONE) & has_label)
    if request.unit_column is None and request.unit is None:
        labels = [column for column in labels if varies(column, rows)]
        if not fleet:
            labels = [column for column in labels if alternates(column, rows)]
    if not labels or not len(rows):
        return {ONLY_UNIT: whole}
    return {unit: whole.take(own) for unit, own in rows_by_unit(labels, rows).items()}


# --- Whether a table has a row for each tag and time, and which of its tags are the signals

_TAG_COLUMN = re.compile(r"(?:tag|var|variable|point|item|signal|sensor|channel|value|entity)(?:id|name|path)?|field")
_VALUE_COLUMN = re.compile(
    r"(?:var|tag|point|process|numeric|num|int|float|real|double)?(?:value|val)|reading|(?:mess)?wert|valeur|valore?"
)
_MOST_TAGS = 200_000


class Tags(NamedTuple):
    """The column of tags, and the tags of each unit's signals."""

    column: int
    names: list[str]
    units: dict[str, list[str]]


def _find_tags(table: Table, request: Request) -> Tags | None:
    """The column whose cells name the signals; None if there is none."""
    if not all(isinstance(signal, str) for signal in request.signals):
        return None
    candidates = label_columns(table)
    if table.of_variables:  # A list of the signals' names is no column of tags.
        candidates = [i for i in candidates if len(set(table.head(i))) < len(table.head(i))]
    distinct = _distinct_cells(table, candidates)
    # Columns with a name such as "Tag" come first.
    for column in sorted(distinct, key=lambda i: not _TAG_COLUMN.fullmatch(compact(table.name(i)))):
        names = distinct[column]
        plain = [_positions(names, request, signal) for signal in request.signals]
        units = complete_units(names, request)
        if all(len(found) == 1 for found in plain) and (request.unit is None or not units):
            units = {ONLY_UNIT: [found[0] for found in plain]}
        if units:
            return Tags(column, names, {unit: [names[i] for i in own] for unit, own in units.items()})
    _refuse_missing_tag(table, request, distinct)
    return None


def label_columns(table: Table) -> list[int]:
    """The columns that hold words, or that are named as tags, which may then be numbers."""
    return [
        i
        for i in range(table.width)
        if any(map(is_word, set(table.head(i)[:20]))) or (_is_tag_column(table, i) and not is_value_column(table, i))
    ]


def _is_tag_column(table: Table, column: int) -> bool:
    return bool(_TAG_COLUMN.fullmatch(compact(table.name(column))))


def is_value_column(table: Table, column: int) -> bool:
    return bool(_VALUE_COLUMN.fullmatch(compact(table.name(column))))


def _distinct_cells(table: Table, columns: list[int]) -> dict[int, list[str]]:
    """The different cells of each column that has few enough to be tags."""
    coders = {column: LabelCoder() for column in columns}
    for block in table.read(columns) if columns else ():
        for coder, cells in zip(coders.values(), block.columns, strict=True):
            if len(coder.numbers) <= _MOST_TAGS:
                coder.encode(cells)
    few = {column: coder.numbers for column, coder in coders.items() if len(coder.numbers) <= _MOST_TAGS}
    return {column: list(filter(None, cells)) for column, cells in few.items()}


def _positions(tags: list[str], request: Request, signal: Column) -> list[int]:
    """Where the signal is among the tags, or its first alias that is there."""
    found = (matches(spelling, tags) for spelling in request.spellings(signal) if isinstance(spelling, str))
    return next(filter(None, found), [])


def _refuse_missing_tag(table: Table, request: Request, distinct: dict[int, list[str]]) -> None:
    """If the table plainly has a row for each tag, tell of its tags, not of its columns."""
    if any(lookup(table, request, signal) for signal in request.signals):
        return
    has_values = any(is_value_column(table, i) for i in range(table.width))
    for column, tags in distinct.items():
        found = {signal: _positions(tags, request, signal) for signal in request.signals}
        if not tags or (not any(found.values()) and not (has_values and _is_tag_column(table, column))):
            continue
        signal, positions = next((signal, own) for signal, own in found.items() if len(own) != 1)
        if positions:
            problem = f"{signal!r} is ambiguous: it fits {listed([tags[i] for i in positions])}. Give the full tag."
        else:
            remedy = "Choose from those, or write * for the part that names the unit."
            problem = f"there is no tag {signal!r}. Its tags are {listed(tags)}. {remedy}"
        raise table.source.error(problem, None, table.label(column))


# --- A row for each tag and time, as most historians export it


class _Roles(NamedTuple):
    """What the columns beside the tags hold."""

    clock: Clock
    values: list[int]
    qualities: list[Quality]
    named_units: list[int]
    """Those whose names suggest that they tell units apart."""
    other_labels: list[int]
    """Those that could, by their cells."""


def _long_units(table: Table, request: Request, tags: Tags, fleet: bool) -> dict[str, Unit]:
    roles = _roles(table, request, tags)
    subjects = {
        unit: [_subject(table, request, tags, c.column, unit) for c in request.where or ()] for unit in tags.units
    }
    tested = {subject for own in subjects.values() for subject in own}
    wanted = {tag for own in tags.units.values() for tag in own}
    labelled = [tags.column, *(quality.column for quality in roles.qualities), *roles.named_units, *roles.other_labels]
    cut_short: set[int] = set()
    tested_tags = {subject for subject in tested if isinstance(subject, str)}
    rows_wanted = _rows_of(table, tags.column, wanted, tested_tags, roles.values, cut_short)
    states = len(table.examples)
    tested_columns = [states if isinstance(subject, str) else subject for subject in tested]
    contents = read_columns(rows_wanted, request, roles.values, [roles.clock], labelled, tested_columns)
    if unusable := sorted(cut_short.union(contents.lines[np.isnan(contents.seconds[roles.clock])].tolist())):
        warn(
            f"{table.source.name}: rows that are incomplete or have no time were left out, at {table.source.row} "
            f"{listed(unusable, 5)}. If one held a change of an input, its old value stands until the next."
        )
    values = _good_values(table, contents, roles.qualities)
    readings = contents.trace("", roles.clock, values, contents.units.get(roles.values[0]))
    modes = {column: contents.mode(rows_wanted, column, roles.clock, True) for column in set(tested_columns)}
    tag_of_row, all_rows = contents.labels[tags.column], np.arange(len(contents.lines))

    def unit_of(name: str, rows_of_tag: dict[str, Array]) -> Unit:
        own_tags = tags.units[name]
        own_modes = [
            modes[states].take(rows_of_tag[subject])._replace(name=subject)
            if isinstance(subject, str)
            else modes[subject].take(rows_of_tag[own_tags[-1]])
            for subject in subjects[name]
        ]
        return Unit([readings.take(rows_of_tag[tag])._replace(name=f"tag {tag!r}") for tag in own_tags], own_modes, [])

    rows_of_tag = rows_by_unit([tag_of_row], all_rows)
    if ONLY_UNIT not in tags.units:  # The tags name the units.
        if fleet:
            warn_of_incomplete_units(tags.names, request, table.source)
        return {unit: unit_of(unit, rows_of_tag) for unit in tags.units}

    labels = _unit_labels(contents, request, roles, readings, rows_of_tag[tags.units[ONLY_UNIT][-1]])
    if not labels:
        return {ONLY_UNIT: unit_of(ONLY_UNIT, rows_of_tag)}
    units = {unit: rows_by_unit([tag_of_row], rows) for unit, rows in rows_by_unit(labels, all_rows).items()}
    lacking = [unit for unit, rows in units.items() if len(rows) < len(wanted | tested_tags)]
    if len(lacking) == len(units):
        raise table.source.error(
            f"none of its units, {listed(lacking, 10)}, has all the tags. Name the units' column with unit_column=."
        )
    if lacking and fleet:
        warn(f"{table.source.name}: units that lack some of the signals were left out: {listed(lacking, 10)}.")
    return {unit: unit_of(ONLY_UNIT, rows) for unit, rows in units.items() if unit not in lacking}


def _subject(table: Table, request: Request, tags: Tags, asked: Column, unit: str) -> str | int:
    """What a condition is about: a tag, or else the position of a column."""
    found = of_unit(tags.names, request, asked, unit)
    if len(found) == 1:
        return tags.names[found[0]]
    if lookup(table, request, asked):
        return find(table, request, asked)
    raise table.source.error(f"there is no single tag {asked!r} for where=. Choose from {listed(tags.names)}.")


def _roles(table: Table, request: Request, tags: Tags) -> _Roles:
    needs_unit_column = ONLY_UNIT in tags.units and request.labels_units
    values = _value_columns(table, request)
    of_measure = [found for column in values if (found := column_of_units(table, column)) is not None]
    named = unit_columns(table, request, [tags.column, *of_measure]) if needs_unit_column else []
    taken = [tags.column, *named, *values, *of_measure]
    qualities = qualities_of_rows(table, request, taken)
    taken += [quality.column for quality in qualities]

    clock = find_tag_clock(table, request, taken, agreed_clock)
    taken += clock
    if fraction := fraction_column(table, clock):
        taken.append(fraction[0])
    values = values or [_only_numeric_column(table, taken)]

    others = []
    if needs_unit_column and request.unit_column is None:
        free = [i for i in range(table.width) if i not in taken + values]
        others = [i for i in free if i in label_columns(table) or looks_like_labels(table.head(i))]
    return _Roles(clock, values, qualities, named, others)


def _value_columns(table: Table, request: Request) -> list[int]:
    """Those that the aliases give for "value", or else those with such a name."""
    aliased = [i for alias in request.aliases.get("value", ()) for i in lookup(table, request, alias)]
    named = [i for i in range(table.width) if is_value_column(table, i)]
    # Home automation calls the value a state.
    return aliased or named or [i for i in range(table.width) if compact(table.name(i)) == "state"]


def _only_numeric_column(table: Table, taken: list[int]) -> int:
    numeric = [
        i
        for i in range(table.width)
        if i not in taken and (table.name(i) or not table.names) and re.fullmatch(NUMBER, table.examples[i])
    ]
    if len(numeric) != 1:
        choice = listed([table.name(i) or i for i in numeric or range(table.width)])
        raise table.source.error(
            f'it has a row for each tag, and any of {choice} could hold the values. Choose with aliases={{"value": …}}.'
        )
    return numeric[0]


def _rows_of(
    table: Table, tag_column: int, signals: set[str], tested: set[str], values: list[int], cut_short: set[int]
) -> Table:
    """The table with only the rows of the `signals` and the `tested` tags. The others need not hold numbers.

    Nor need the tested ones, so their `values` move to a further column. Reading the table adds to `cut_short` the
    lines that are incomplete, whatever their tag.
    """
    states = len(table.examples)

    def read(columns: list[int]) -> Iterator[Block]:
        loaded = list({tag_column, *values, *columns} - {states})
        for block in table.read(loaded):
            cut_short.update(block.lines[block.flaws == Flaw.INCOMPLETE].tolist())
            coder = LabelCoder()
            codes = coder.encode(block.columns[loaded.index(tag_column)])
            is_signal, is_tested = (np.isin(list(coder.numbers), list(own))[codes] for own in (signals, tested))
            rows = np.flatnonzero((is_signal | is_tested) & (block.flaws == Flaw.NONE))
            cells = {column: own.take(rows) for column, own in zip(loaded, block.columns, strict=True)}
            if tested:
                state_rows = np.flatnonzero(is_tested[rows])
                texts = [as_texts([cells[column].take(state_rows)]).combine_chunks() for column in values]
                blank = pa.array([""] * len(rows), pa.string())
                cells[states] = pc.replace_with_mask(blank, is_tested[rows], pc.max_element_wise(*texts))
                for column in (column for column in values if isinstance(cells[column], pa.Array)):
                    cells[column] = pc.if_else(is_signal[rows], cells[column], "")
            if len(rows):
                yield Block(block.lines[rows], block.flaws[rows], [cells[column] for column in columns])

    names = None if table.names is None else [*table.names, table.name(values[0])]
    return replace(table, read=read, names=names)


def _good_values(table: Table, contents: Contents, qualities: list[Quality]) -> Array:
    """The value of each row. Databases keep integers and floats in columns of their own, of which a row fills one."""
    (first, values), *others = contents.numbers.items()
    for column, more in others:
        if (clash := np.isfinite(values) & np.isfinite(more) & (values != more)).any():
            raise table.source.error(
                f"both {table.label(first)} and {table.label(column)} hold a value. "
                'Choose with aliases={"value": …}.',
                contents.lines[clash.argmax()],
            )
        values = np.where(np.isfinite(values), values, more)
    lost = np.isnan(values)  # A row that was written without a value does not say "unchanged".
    for quality in qualities:
        lost |= bad_rows(quality, contents, values, table)
    return np.where(lost, LOST, values)


def _unit_labels(contents: Contents, request: Request, roles: _Roles, readings: Trace, rows: Array) -> list[Labels]:
    """The columns that tell units apart, judged on the `rows` of one output: "Unit" may as well hold its °C."""
    named = [contents.labels[column] for column in roles.named_units]
    others = [contents.labels[column] for column in roles.other_labels]
    if request.unit_column is not None:
        return named
    found = [labels for labels in named if varies(labels, rows)]
    if not found and others:
        rows = rows[np.isfinite(readings.values[rows])]
        in_order = rows[np.argsort(contents.seconds[roles.clock][rows], kind="stable")]
        # A number that changes from row to row may be a counter, so the output must bear it out.
        taking_turns = [labels for labels in others if alternates(labels, in_order)]
        found = [
            labels
            for labels in taking_turns
            if any(map(is_word, labels.names)) or zigzag(labels.codes[in_order], readings.values[in_order]) > 0.8
        ]
    if not found and request.unit is not None:
        return [labels for labels in named + others if request.unit in labels.names][:1]
    return found
