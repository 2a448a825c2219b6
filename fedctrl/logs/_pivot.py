"""From a table to the traces of each unit, whether it has a column for each signal or a row for each tag and time."""

import re
from collections.abc import Container, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc

from fedctrl.base.checks import Array
from fedctrl.base.errors import FedctrlError
from fedctrl.logs._clock import Clock, find_clocks, find_tag_clock, numeric_columns, read_clocks
from fedctrl.logs._request import Asked, Request, matches
from fedctrl.logs._table import (
    LOST,
    NUMBER,
    SWITCHES,
    Block,
    Column,
    Contents,
    Flaw,
    Table,
    Trace,
    as_texts,
    compact,
    folded,
    is_unit_of_measure,
    is_word,
    labels_of,
    listed,
    split_unit,
    words_of,
)
from fedctrl.logs._values import Proof, bad_rows, columns_of_units, qualities_of_rows, qualities_of_signals
from fedctrl.sampling import Labels

ONLY_UNIT = ""
"""The name of the unit in a file that names none."""
_MOST_MODES = 12


class Unit(NamedTuple):
    """What a table holds of one unit."""

    traces: list[Trace]
    modes: list[Trace]
    """One for each condition; or, if none was given, the columns that may mark a shutdown."""
    origin: np.datetime64 | None
    """The date and time at which its time is 0, if the log has dates."""
    columns: Sequence[Column] = ()
    """Those of its signals, unless they are tags."""
    has_clock: bool = True


def units_in(table: Table, request: Request, fleet: bool) -> dict[str, Unit]:
    """The units by name."""
    tags = None if _units_among(table.names, request) else _find_tags(table, request)
    names = tags[1] if tags else table.names
    units = _units_among(names, request)
    if units and ONLY_UNIT not in units and fleet and request.unit is None:
        named = _by_unit(names, request, request.signals)
        _warn_of_lacking([unit for unit in named if unit not in units and named[unit].keys() & request.outputs], table)
    if tags:
        return _long_units(table, request, *tags, fleet)
    columns = {unit: [table.columns[i] for i in own] for unit, own in units.items() if unit != ONLY_UNIT}
    return _wide_units(table, request, columns or {ONLY_UNIT: request.signal_columns(table)}, fleet)


def has_signals(table: Table, request: Request) -> bool:
    """Whether the table has the signals that were asked for, as columns or as tags."""
    try:
        request = request.with_matrices_spread(table)
        return bool(_units_among(table.names, request) or _find_tags(table, request))
    except FedctrlError:
        return False


def _load(table: Table, request: Request, signals: list[Column], clocks: list[Clock], others: list[Column]) -> Contents:
    """The signals with their units of measure, the clocks and the other columns, in one pass through the file."""
    counts = [column for clock in clocks for column in numeric_columns(clock, request)]
    tested = [column for condition in request.where or () for column in request.lookup(condition.column, table)]
    others = [*others, *columns_of_units(table, signals).values(), *(c for clock in clocks for c in clock.columns)]
    return Contents.of(table, request.notation, signals + counts + tested, others)


def _readings(contents: Contents, signals: list[Column]) -> dict[Column, Trace]:
    """Their traces. Until a clock is read, the lines stand for the time."""
    traces, beside = {}, columns_of_units(contents.table, signals)
    for signal in signals:
        values, units = contents.numbers(signal)
        units = units or (contents.labels(beside[signal]) if signal in beside else None)
        lines, flaws = contents.lines[: len(values)], contents.flaws[: len(values)]
        traces[signal] = Trace(lines, values, lines, flaws, signal.label, units)
    return traces


def _mode(labels: Labels, name: str, rows: Trace, contents: Contents, request: Request) -> Trace:
    """The labels at the times of these `rows`. For a condition, those that are numbers are read as such."""
    numbers = [contents.notation.number(label) if request.where else None for label in labels.names]
    names = [label if number is None else number for label, number in zip(labels.names, numbers, strict=True)]
    return rows._replace(name=name, words=Labels(names, labels.codes))


# --- A column for each signal


def _wide_units(table: Table, request: Request, units: dict[str, list[Column]], fleet: bool) -> dict[str, Unit]:
    signals = list(dict.fromkeys(column for columns in units.values() for column in columns))
    clock_of = dict(zip(signals, find_clocks(table, request, signals), strict=True))
    clocks, last = list(dict.fromkeys(clock_of.values())), signals[-1]
    free = table.other_than(signals, *(clock.columns for clock in clocks))
    labelled = _labelling_columns(table, request, free) if ONLY_UNIT in units else []
    modes_of = {unit: _mode_columns(table, request, unit, [c for c in free if c not in labelled]) for unit in units}
    modes = list(dict.fromkeys(column for columns in modes_of.values() for column in columns))
    qualities = qualities_of_signals(table, request, signals)

    contents = _load(table, request, signals, clocks, [*labelled, *modes, *qualities])
    for clock in clocks:
        own = [signal for signal in signals if clock_of[signal] == clock]
        contents.check_lengths([*own, *clock.columns, *(labelled + modes if last in own else ())])
    traces, origin = _readings(contents, signals), None
    if has_clock := bool(clocks[0].parts):
        times, origin = read_clocks(clocks, contents, request)
        traces = {signal: trace._replace(time=times[clock_of[signal]]) for signal, trace in traces.items()}
    for quality, (proof, judged) in qualities.items():
        contents.check_lengths([*judged, quality])
        if (bad := bad_rows(quality, proof, contents, traces[judged[-1]].values)).any():
            traces |= {c: traces[c]._replace(values=np.where(bad, LOST, traces[c].values)) for c in judged}
    states = {c: _mode(contents.labels(c), c.name or str(c.position), traces[last], contents, request) for c in modes}
    found = {
        unit: Unit([traces[c] for c in columns], [states[c] for c in modes_of[unit]], origin, columns, has_clock)
        for unit, columns in units.items()
    }
    return _divided(found[ONLY_UNIT], labelled, contents, request, fleet) if labelled else found


def _mode_columns(table: Table, request: Request, unit: str, free: list[Column]) -> list[Column]:
    """The column of each condition. Without any, the unit's columns that start with few words or small codes."""
    if request.where is not None:
        found = [(c.column, _of_unit(table.names, request, c.column, unit)) for c in request.where]
        return [table.columns[own[0]] if unit and len(own) == 1 else request.find(asked, table) for asked, own in found]
    own = [] if table.of_variables else [column for column in free if column.name and unit in column.name]
    own = [column for column in own if not column.name.startswith("fedctrl_")]  # Those are about the controller.
    return [column for column in own if _look_like_modes(set(column.head) - {""})][:_MOST_MODES]


def _look_like_modes(cells: set[str]) -> bool:
    is_mode = (is_word(cell) or cell.lower() in SWITCHES or re.fullmatch(r"\d(?:[.,]0)?", cell) for cell in cells)
    return 0 < len(cells) < 5 and all(is_mode)


# --- A row for each tag and time, as most historians export it

_TAG_COLUMN = re.compile(r"(?:tag|var|variable|point|item|signal|sensor|channel|value|entity)(?:id|name|path)?|field")
_VALUE_COLUMN = re.compile(
    r"(?:var|tag|point|process|numeric|num|int|float|real|double)?(?:value|val)|reading|(?:mess)?wert|valeur|valore?"
)
_MOST_TAGS = 200_000


def _find_tags(table: Table, request: Request) -> tuple[Column, list[str]] | None:
    """The column whose cells name the signals, and its different cells; None if there is none."""
    candidates = list(filter(_holds_words, table.columns))
    if table.of_variables:  # A list of the signals' names is no column of tags.
        candidates = [column for column in candidates if len(set(column.head)) < len(column.head)]
    if not candidates or not all(isinstance(signal, str) for signal in request.signals):
        return None
    cells: dict[Column, dict[str, None]] = {column: {} for column in candidates}
    for block in table.load([column.position for column in candidates]):
        for seen, own in zip(cells.values(), block.cells, strict=True):
            seen |= dict.fromkeys(filter(None, labels_of(own).names) if len(seen) <= _MOST_TAGS else ())
    distinct = {column: list(seen) for column, seen in cells.items() if 0 < len(seen) <= _MOST_TAGS}
    for column in sorted(distinct, key=_is_tag_column, reverse=True):
        if _units_among(distinct[column], request):
            return column, distinct[column]
    if not any(request.lookup(signal, table) for signal in request.signals):
        for column, tags in distinct.items():
            _refuse_missing_tag(column, tags, table, request)
    return None


def _refuse_missing_tag(column: Column, tags: list[str], table: Table, request: Request) -> None:
    """If the table plainly has a row for each tag, tell of its tags, not of its columns."""
    found = {signal: [tags[i] for i in request.positions(signal, tags)] for signal in request.signals}
    if any(found.values()) or (_is_tag_column(column) and any(map(_is_value_column, table.columns))):
        signal, fitting = next((signal, own) for signal, own in found.items() if len(own) != 1)
        remedy = "Choose from those, or write * for the part that names the unit."
        problem = f"there is no tag {signal!r}. Its tags are {listed(tags)}. {remedy}"
        if fitting:
            problem = f"{signal!r} is ambiguous: it fits {listed(fitting)}. Give the full tag."
        raise table.source.error(problem, None, column.label)


def _holds_words(column: Column) -> bool:
    """Or else is named as tags, which may then be numbers."""
    return any(map(is_word, column.head[:20])) or _is_tag_column(column)


def _is_tag_column(column: Column) -> bool:
    return bool(_TAG_COLUMN.fullmatch(compact(column.name))) and not _is_value_column(column)


def _is_value_column(column: Column) -> bool:
    return bool(_VALUE_COLUMN.fullmatch(compact(column.name)))


def _long_units(table: Table, request: Request, tag_column: Column, tags: list[str], fleet: bool) -> dict[str, Unit]:
    units = {unit: [tags[i] for i in own] for unit, own in _units_among(tags, request).items()}
    subjects = {unit: [_subject(table, request, tags, c.column, unit) for c in request.where or ()] for unit in units}
    tested = {subject for own in subjects.values() for subject in own}
    signal_tags = {tag for own in units.values() for tag in own}

    values = _value_columns(table, request)
    free = table.other_than([tag_column, *values], columns_of_units(table, values).values())
    qualities = qualities_of_rows(table, request, free)
    clock = find_tag_clock(table, request, [column for column in free if column not in qualities])
    free = [column for column in free if column not in [*qualities, *clock.columns]]
    values = values or [_only_numeric_column(table, [column for column in free if not _names_units(column, request)])]
    free = [column for column in free if column not in values]
    labelled = _labelling_columns(table, request, free, of_tags=True) if ONLY_UNIT in units else []

    others = [tag_column, *qualities, *labelled, *(subject for subject in tested if isinstance(subject, Column))]
    contents = _load(_with_tags(table, tag_column, signal_tags | tested), request, values, [clock], others)
    tag_of_row = contents.labels(tag_column)
    times, origin = read_clocks([clock], contents, request)
    if len(unusable := contents.lines[np.isnan(times[clock])]):
        table.source.warn(
            f"rows that are incomplete or have no time were left out, at {table.source.row} {listed(unusable, 5)}. "
            "If one held a change of an input, its old value stands until the next."
        )
    readings = _good_readings(contents, values, qualities, tag_of_row.where(signal_tags.__contains__))
    readings, rows_of = readings._replace(time=times[clock]), _rows_by_label(tag_of_row)

    def mode(subject: str | Column, output: str) -> Trace:
        rows = rows_of[subject if isinstance(subject, str) else output]
        cells = [as_texts(contents.cells[c].take(rows)) for c in (values if isinstance(subject, str) else [subject])]
        name = subject if isinstance(subject, str) else subject.name
        return _mode(labels_of(pc.max_element_wise(*cells)), name, readings.take(rows), contents, request)

    found = {}
    for unit, own in units.items():
        traces = [readings.take(rows_of[tag])._replace(name=f"tag {tag!r}") for tag in own]
        found[unit] = Unit(traces, [mode(subject, own[-1]) for subject in subjects[unit]], origin)
    return _divided(found[ONLY_UNIT], labelled, contents, request, fleet) if labelled else found


def _with_tags(table: Table, tag_column: Column, tags: Container[str | Column]) -> Table:
    """Only the rows of these tags, which may be few among many; and the incomplete rows, whose tag is not known."""

    def load(wanted: list[int]) -> Iterator[Block]:
        for lines, flaws, cells in table.load(wanted):
            is_wanted = labels_of(cells[wanted.index(tag_column.position)]).where(tags.__contains__)
            rows = np.flatnonzero(is_wanted | (flaws == Flaw.INCOMPLETE))
            yield Block(lines[rows], flaws[rows], [own.take(rows) for own in cells])

    return replace(table, load=load)


def _subject(table: Table, request: Request, tags: list[str], asked: Asked, unit: str) -> str | Column:
    """What a condition is about: a tag, or else a column."""
    if isinstance(asked, str) and len(found := _of_unit(tags, request, asked, unit)) == 1:
        return tags[found[0]]
    if not request.lookup(asked, table):
        raise table.source.error(f"there is no single tag {asked!r} for where=. Choose from {listed(tags)}.")
    return request.find(asked, table)


def _value_columns(table: Table, request: Request) -> list[Column]:
    """Those that the aliases give for "value", or else those with such a name. Home automation calls it a state."""
    aliased = [column for alias in request.aliases.get("value", ()) for column in request.lookup(alias, table)]
    named = list(filter(_is_value_column, table.columns))
    return aliased or named or [column for column in table.columns if compact(column.name) == "state"]


def _only_numeric_column(table: Table, free: list[Column]) -> Column:
    numeric = [column for column in free if (column.name or not any(table.names)) and column.holds(NUMBER)]
    if len(numeric) != 1:
        choice = listed([column.name or column.position for column in numeric or table.columns])
        problem = f"it has a row for each tag, and any of {choice} could hold the values."
        raise table.source.error(f'{problem} Choose with aliases={{"value": …}}.')
    return numeric[0]


def _good_readings(contents: Contents, columns: list[Column], qualities: list[Column], rows: Array) -> Trace:
    """The values in these `rows`. Databases have a column for each type, of which a row fills one."""
    texts = {c: cells for c in columns if not isinstance(cells := contents.cells[c], np.ndarray) and not rows.all()}
    contents = replace(contents, cells=contents.cells | {c: pc.if_else(rows, cells, "") for c, cells in texts.items()})
    first, *others = _readings(contents, columns).values()
    values = first.values
    for other in others:
        if (clash := np.isfinite(values) & np.isfinite(other.values) & (values != other.values)).any():
            problem = f'both {first.name} and {other.name} hold a value. Choose with aliases={{"value": …}}.'
            raise contents.table.source.error(problem, first.lines[clash.argmax()])
        values = np.where(np.isfinite(values), values, other.values)
    lost = np.isnan(values)  # A row that was written without a value does not say "unchanged".
    for quality in qualities:
        lost |= bad_rows(quality, Proof.NOT_GOOD, contents, values)
    return first._replace(values=np.where(lost, LOST, values))


# --- The units of a fleet: told apart by their signals' names, or by a column of labels

_UNIT_COLUMN = re.compile(
    r"(?:unit|asset|device|machine|equipment|station|rig|robot|board|turbine|vehicle|host|anlage|gerät)"
    r"[ _]?(?:id|name|no\.?|nr\.?|number)?"
)
_PARTINGS = "./\\|:_- "
_IN_TURNS = 0.3
"""The labels of units that run side by side change in more than this share of rows. A batch's number seldom does."""


def _units_among(names: Sequence[str], request: Request) -> dict[str, list[int]]:
    """The units that have every signal, and the positions of those among the names of columns or tags."""
    plain = [request.positions(signal, names) for signal in request.signals]
    only = {ONLY_UNIT: [found[0] for found in plain]} if all(len(found) == 1 for found in plain) else {}
    if only and request.unit is None:
        return only
    named = _by_unit(names, request, request.signals)
    units = {unit: [own[s] for s in request.signals] for unit, own in named.items() if len(own) == len(request.signals)}
    # On their own, "max_valve" and "max_temp" are likelier to be other signals than those of a unit "max".
    has_wildcard = any("*" in str(spelling) for signal in request.signals for spelling in request.spellings(signal))
    return units if len(units) > 1 or (units and (request.unit is not None or has_wildcard)) else only


def _by_unit(names: Sequence[str], request: Request, signals: Sequence[Asked]) -> dict[str, dict[Asked, int]]:
    """For each unit, the position among `names` of each of the signals that it has.

    The signal "temp" of the unit "Oven1" is "Oven1.temp"; and the signal "TIC*.PV" of the unit "101" is "TIC101.PV".
    """
    units: dict[str, dict[Asked, int]] = {}
    spellings = [(signal, own) for signal in signals for own in request.spellings(signal) if isinstance(own, str)]
    for signal, spelling in spellings:
        starred = "(.+?)".join(map(re.escape, spelling.split("*", 3)))
        pattern = re.compile(starred if "*" in spelling else f"(.+)[{re.escape(_PARTINGS)}]{starred}", re.IGNORECASE)
        for position, name in enumerate(names):
            if match := pattern.fullmatch(name) or pattern.fullmatch(split_unit(name)[0]):
                units.setdefault(" ".join(match.groups()).strip(_PARTINGS), {}).setdefault(signal, position)

    # A disturbance that is logged once, such as the weather, acts on every unit.
    for signal in set(request.disturbances).intersection(signals):
        found = matches(signal, names) if isinstance(signal, str) else []
        if len(found) == 1 and not any(signal in own and request.outputs[0] in own for own in units.values()):
            units = {unit: own | {signal: found[0]} for unit, own in units.items()}
    return units


def _of_unit(names: Sequence[str], request: Request, asked: Asked, unit: str) -> list[int]:
    """The positions among `names` of a unit's own column or tag, or else of one that all units share."""
    own = _by_unit(names, request, [asked]).get(unit) if unit else None
    return [own[asked]] if own else request.positions(asked, names)


def _warn_of_lacking(units: list[str], table: Table) -> None:
    if units:
        table.source.warn(f"units that lack some of the signals were left out: {listed(units, 10)}.")


def _names_units(column: Column, request: Request) -> bool:
    """By its name: "Asset", or "Unit" unless that holds the likes of °C."""
    is_named = _UNIT_COLUMN.fullmatch(folded(column.name)) and not all(map(is_unit_of_measure, column.head))
    return bool(is_named) or column.name == request.unit_column


def _labelling_columns(table: Table, request: Request, free: list[Column], of_tags: bool = False) -> list[Column]:
    """Those that may tell units apart: by their name, or since they start with a few labels that come again."""
    if request.unit_column is not None:
        return [request.find(request.unit_column, table)]

    def has_labels(column: Column) -> bool:
        distinct, cells = set(column.head), np.array(column.head)
        are_few = 1 < len(distinct) <= len(cells) / 3 and all(cell.isdecimal() or is_word(cell) for cell in distinct)
        if of_tags:
            return are_few or _holds_words(column)
        return are_few and not table.of_variables and np.mean(cells[1:] != cells[:-1]) >= 0.8

    return [column for column in free if request.labels_units and (_names_units(column, request) or has_labels(column))]


def _divided(whole: Unit, columns: list[Column], contents: Contents, request: Request, fleet: bool) -> dict[str, Unit]:
    """A unit for each label of those `columns` that tell units apart."""
    if not (telling := _telling(whole, columns, contents, request, fleet)):
        return {ONLY_UNIT: whole}
    labels = telling[0]
    for more in telling[1:]:  # A further column counts if it tells more units apart.
        pairs, codes = np.unique(labels.codes * np.int64(len(more.names)) + more.codes, return_inverse=True)
        names = [f"{labels.names[i]} {more.names[j]}" for i, j in zip(*divmod(pairs, len(more.names)), strict=True)]
        labels = Labels(names, codes) if len(pairs) > len(np.unique(labels.codes)) else labels
    traces = whole.traces + whole.modes
    rows_of = [_rows_by_label(labels.take(np.searchsorted(contents.lines, trace.lines))) for trace in traces]
    names = [name for name in _rows_by_label(labels) if name.strip()]
    lacking = [name for name in names if not all(name in own for own in rows_of)]
    if lacking == names:
        problem = f"none of its units, {listed(lacking, 10)}, has all the tags."
        raise contents.table.source.error(f"{problem} Name the units' column with unit_column=.")
    _warn_of_lacking(lacking if fleet else [], contents.table)
    units, count = {}, len(whole.traces)
    for name in (name for name in names if name not in lacking):
        parts = [trace.take(own[name]) for trace, own in zip(traces, rows_of, strict=True)]
        units[name] = whole._replace(traces=parts[:count], modes=parts[count:])
    return units


def _telling(whole: Unit, columns: list[Column], contents: Contents, request: Request, fleet: bool) -> list[Labels]:
    """The labels that were asked for, or else those that the rows of an output bear out."""
    labels = {column: contents.labels(column) for column in columns}
    if request.unit_column is not None:
        return list(labels.values())
    of_tags, output = not whole.columns, whole.traces[-1].take(whole.traces[-1].flaws == Flaw.NONE)
    output = output.take(np.argsort(output.time, kind="stable")) if of_tags else output
    rows, is_read = np.searchsorted(contents.lines, output.lines), np.isfinite(output.values)
    share_times = np.mean(np.diff(output.time) == 0) > 0.4
    named, others = [], []
    for column, own in labels.items():
        codes = own.codes[rows[own.where(bool)[rows]]]
        changes = np.count_nonzero(np.diff(codes)) / max(len(codes), 1)
        if _names_units(column, request):  # Unless units were asked for, those that follow one another are runs.
            if changes > (0 if fleet or of_tags or request.unit else _IN_TURNS):
                named.append(own)
        elif changes > _IN_TURNS:
            # A number may be a counter, and a word a phase. Then the output must jump from one unit's to the next.
            has_words, zigzag = any(map(is_word, own.names)), _zigzag(own.codes[rows[is_read]], output.values[is_read])
            is_plausible = of_tags or (share_times and (has_words or "id" in words_of(column.name)))
            if (of_tags and has_words) or zigzag > (0.8 if is_plausible else 2):
                others.append(own)
    return named or others or [own for own in labels.values() if request.unit and matches(request.unit, own.names)][:1]


def _zigzag(labels: Array, values: Array) -> float:
    """How far a signal moves from row to row, relative to its moves among the rows of one label.

    It is well below 1 for one unit's smooth signal, about 1 for noise, and above 1 where rows of several take turns.
    """
    by_label = np.argsort(labels, kind="stable")
    is_same_label = labels[by_label][1:] == labels[by_label][:-1]
    within_labels = abs(np.diff(values[by_label]))[is_same_label]
    if len(within_labels) < 10 or not within_labels.any():
        return 0.0
    return float(abs(np.diff(values)).mean() / within_labels.mean())


def _rows_by_label(labels: Labels) -> dict[str, Array]:
    """In the order of the file."""
    order = np.argsort(labels.codes, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(labels.codes[order])) + 1)
    return {labels.names[labels.codes[group[0]]]: group for group in sorted(groups, key=lambda group: group[0])}
