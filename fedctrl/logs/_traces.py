"""From the cells of a table to numbers, times and labels, and so to the readings of one signal."""

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fedctrl.base.checks import Array
from fedctrl.base.errors import FedctrlError, collected_warnings
from fedctrl.logs._clock import Times, counter_seconds, stamp_seconds, text_seconds
from fedctrl.logs._columns import column_of_units, unit_of_measure
from fedctrl.logs._request import Request
from fedctrl.logs._table import (
    COMPACT,
    NUMBER,
    Cells,
    Notation,
    Source,
    Table,
    as_text,
    find_notation,
    fits,
    floats,
    folded,
    is_quantity,
    listed,
    units_apart,
)
from fedctrl.logs._time_columns import Clock, calendar_stamps, fraction_column, is_calendar
from fedctrl.sampling import Labels

_STATED_FORMATS = {"hh:mm": "%H:%M", "mm:ss": "%M:%S"}


class Trace(NamedTuple):
    """The rows of one signal. A value is NaN where its cell is blank, and infinite where the reading is `LOST`."""

    name: str
    time: Array | None
    values: Array
    lines: Array
    flaws: Array
    origin: np.datetime64 | None = None
    units: Labels | None = None
    """The unit of measure of each row, where rows state it."""
    unit: str = ""
    """The one that `in_one_unit` has made of them."""

    def take(self, rows: Array | slice) -> "Trace":
        return self._replace(
            time=None if self.time is None else self.time[rows],
            values=self.values[rows],
            lines=self.lines[rows],
            flaws=self.flaws[rows],
            units=self.units and self.units._replace(codes=self.units.codes[rows]),
        )


class Mode(NamedTuple):
    """A column or a tag that may tell whether the plant is in service."""

    name: str
    trace: Trace
    """Its values are positions among the `names`."""
    names: list[str]
    numbers: dict[str, float]
    """The names that are numbers."""

    def take(self, rows: Array) -> "Mode":
        return self._replace(trace=self.trace.take(rows))


class Contents(NamedTuple):
    """Whole columns of a table, by their positions."""

    lines: Array
    flaws: Array
    numbers: dict[int, Array]
    seconds: dict[Clock, Array]
    """All clocks count from the same moment."""
    origin: np.datetime64 | None
    labels: dict[int, Labels]
    units: dict[int, Labels]
    """Those of measure, for the columns of numbers that have them in their cells or in a column beside."""
    notation: Notation

    def trace(self, name: str, clock: Clock, values: Array, units: Labels | None = None) -> Trace:
        return Trace(name, self.seconds.get(clock), values, self.lines, self.flaws, self.origin, units)

    def mode(self, table: Table, column: int, clock: Clock, with_numbers: bool) -> Mode:
        """One of the columns of labels."""
        names, codes = self.labels[column]
        cells = pa.array(names, pa.string())
        numeric = np.flatnonzero(fits(cells, NUMBER) & with_numbers)
        first_rows = np.zeros(len(names), int)
        first_rows[codes[::-1]] = self.lines[::-1]
        values = floats(cells.take(numeric), self.notation, table, column, first_rows[numeric])
        numbers = {names[i]: value for i, value in zip(numeric, values.tolist(), strict=True)}
        return Mode(table.name(column) or str(column), self.trace("", clock, codes), names, numbers)


def read_columns(
    table: Table,
    request: Request,
    numeric: Sequence[int],
    clocks: Iterable[Clock],
    labelled: Sequence[int] = (),
    tested: Sequence[int] = (),
) -> Contents:
    """Read these columns in one pass through the table. Those that conditions have `tested` hold words or numbers."""
    clocks = list(dict.fromkeys(filter(None, clocks)))
    counters = [clock for clock in clocks if is_counter(table, request, clock)]
    calendars = [clock for clock in clocks if is_calendar(table, clock)]
    stamped = [clock for clock in clocks if clock not in counters + calendars]
    fractions = {
        clock: found for clock in clocks if (found := fraction_column(table, clock)) and found[0] not in numeric
    }
    as_numbers = [*numeric, *(column for clock in counters + calendars for column in clock)]
    as_numbers += [column for column, _ in fractions.values()]
    as_cells = [column for clock in stamped for column in clock]
    unit_coders = {column: LabelCoder() for column in numeric if _has_units(table, request, column)}
    beside = {column: other for column in numeric if (other := column_of_units(table, column)) is not None}
    labelled = [*labelled, *beside.values()]
    columns = list(dict.fromkeys([*as_numbers, *as_cells, *labelled, *tested]))

    notation = find_notation(table, [*as_numbers, *tested], request.decimal, unit_coders)
    notation = replace(notation, missing_words=request.missing_words, states=request.states)
    line_blocks, flaw_blocks, size = [], [], 0
    number_blocks: dict[int, list[Array]] = {column: [] for column in as_numbers}
    cell_blocks: dict[int, list[Cells]] = {column: [] for column in as_cells}
    coders = {column: LabelCoder() for column in [*labelled, *tested]}
    for block in table.read(columns):
        size += len(block.lines) * max(len(numeric), 1)
        table.source.check_size(size)
        line_blocks.append(block.lines)
        flaw_blocks.append(block.flaws)
        for column, cells in zip(columns, block.columns, strict=True):
            if column in unit_coders:
                cells, own_units = units_apart(cells)
                unit_coders[column].add(own_units)
            if column in number_blocks:
                number_blocks[column].append(floats(cells, notation, table, column, block.lines))
            if column in cell_blocks:
                cell_blocks[column].append(cells)
            if column in coders:
                coders[column].add(cells)
    if not size:
        raise table.source.error("it has no rows. Check that the log was saved whole.")

    lines = _joined(line_blocks)
    numbers = {column: _joined(blocks) for column, blocks in number_blocks.items()}
    is_only_clock = len(clocks) == 1 and not table.of_variables
    times = {
        clock: counter_seconds(numbers[clock[0]], request, table, clock[0], from_first=is_only_clock)
        for clock in counters
    }
    times |= _stamp_seconds(table, request, stamped, cell_blocks, lines)
    for clock in calendars:
        times[clock] = stamp_seconds(calendar_stamps(table, {column: numbers[column] for column in clock}))
    seconds = {clock: own.seconds for clock, own in times.items()}
    origin = next((own.origin for own in times.values()), None)
    seconds |= {clock: seconds[clock] + numbers[column] * unit for clock, (column, unit) in fractions.items()}
    del cell_blocks
    pa.default_memory_pool().release_unused()  # NumPy, which does the rest, cannot reuse that memory.
    for clock, time in seconds.items():
        if not np.isfinite(time).any():
            raise table.source.error("it has no values. Choose another column.", None, table.label(clock[-1]))
    labels = {column: coder.labels() for column, coder in coders.items()}
    signals = {column: numbers[column] for column in numeric}
    units = {column: labels[other] for column, other in beside.items()}
    units |= {column: coder.labels() for column, coder in unit_coders.items()}
    return Contents(lines, _joined(flaw_blocks), signals, seconds, origin, labels, units, notation)


def _has_units(table: Table, request: Request, column: int) -> bool:
    """Whether a column's first cells carry units of measure. A state such as "2nd" does not."""
    early = set(table.head(column)) - set(request.missing_words)
    return any(is_quantity(cell) and folded(cell) not in request.states for cell in early)


def agreed_clock(table: Table, request: Request, rivals: list[int]) -> int | None:
    """The best of several time columns, if they tell the same time: the steadiest, and then one with dates."""
    readings = []
    for column in rivals:
        with suppress(FedctrlError), collected_warnings():
            contents = read_columns(table, request, [], [(column,)])
            readings.append((np.diff(contents.seconds[column,]), contents.origin))
    if len(readings) < len(rivals):
        return None
    steps = np.array([own for own, _ in readings])
    steps = steps[:, np.isfinite(steps).all(axis=0)]
    if not steps.any():
        return None
    usual = np.median(abs(steps[steps != 0]))
    agree = np.ptp(steps, axis=0) < usual / 4  # Local time differs from the others at a change of clocks.
    if agree.mean() < 0.95 or np.ptp(steps[:, agree].sum(axis=1)) > usual:
        return None
    irregular = np.count_nonzero(abs(abs(steps) - usual) > usual / 4, axis=1)
    return rivals[min(range(len(rivals)), key=lambda i: (irregular[i], readings[i][1] is None))]


class LabelCoder:
    """Gives each distinct cell of a column a number, block by block."""

    def __init__(self) -> None:
        self.numbers: dict[str, int] = {}
        self.blocks: list[Array] = []

    def encode(self, cells: Cells) -> Array:
        """The numbers of these cells."""
        if isinstance(cells, np.ndarray):
            distinct, positions = np.unique(cells, return_inverse=True)
            texts = as_texts([distinct]).to_pylist()
        else:
            encoded = cells.dictionary_encode()
            texts, positions = encoded.dictionary.to_pylist(), encoded.indices.to_numpy()
        numbers = [self.numbers.setdefault(text, len(self.numbers)) for text in texts]
        return np.array(numbers, np.int32)[positions]

    def add(self, cells: Cells) -> None:
        self.blocks.append(self.encode(cells))

    def labels(self) -> Labels:
        return Labels(list(self.numbers), np.concatenate(self.blocks))


def _joined(blocks: list[Array]) -> Array:
    """The blocks as one array. They are let go, so that a long log is not held twice."""
    whole = np.concatenate(blocks) if len(blocks) > 1 else blocks[0]
    blocks.clear()
    return whole


def is_counter(table: Table, request: Request, clock: Clock) -> bool:
    """Whether the clock is a column of plain numbers."""
    example = table.examples[clock[0]]
    is_number = re.fullmatch(NUMBER, example) and not re.fullmatch(COMPACT, example)
    return len(clock) == 1 and not request.time_format and bool(is_number)


def _stamp_seconds(
    table: Table, request: Request, clocks: list[Clock], blocks: dict[int, list[Cells]], lines: Array
) -> dict[Clock, Times]:
    """Seconds from timestamps. All clocks are read as one long column, which gives them one origin."""
    if not clocks:
        return {}
    column = clocks[0][-1]
    stamps = [block for clock in clocks for block in blocks[clock[-1]]]
    is_typed = all(isinstance(block, np.ndarray) and block.dtype.kind in "mM" for block in stamps)
    if is_typed and len(clocks[0]) == 1:
        seconds, origin = stamp_seconds(_joined(stamps))
    else:
        texts = as_texts(stamps)
        time_format = request.time_format
        if len(clocks[0]) == 2:
            dates = as_texts(blocks[clocks[0][0]])
            blank = pc.or_(pc.equal(dates, ""), pc.equal(texts, ""))
            texts = pc.if_else(blank, "", pc.binary_join_element_wise(dates, texts, " "))
        elif not time_format and re.fullmatch(r"\d+:\d\d", table.examples[column]):
            time_format = _STATED_FORMATS.get(unit_of_measure(table, column).lower())
        seconds, origin = text_seconds(texts, time_format, table, column, np.tile(lines, len(clocks)))
    return {clock: Times(own, origin) for clock, own in zip(clocks, np.split(seconds, len(clocks)), strict=True)}


def as_texts(blocks: list[Cells]) -> Cells:
    def of_block(cells: Cells) -> Cells:
        if not isinstance(cells, np.ndarray):
            return cells
        # Nanoseconds would come out as integers.
        plain = cells.astype(f"{cells.dtype.kind}8[us]") if cells.dtype.kind in "mM" else cells
        return pa.array(map(as_text, plain.tolist()), pa.string())

    return pa.chunked_array(map(of_block, blocks), pa.string())


# --- Units of measure that change from row to row

_PREFIXES = {"n": 1e-9, "µ": 1e-6, "μ": 1e-6, "u": 1e-6, "m": 1e-3, "c": 1e-2, "h": 1e2, "k": 1e3, "M": 1e6, "G": 1e9}
_PREFIXED = re.compile(rf"([{''.join(_PREFIXES)}]?)(W|Wh|J|V|VA|[Vv]ar|A|Ah|Ω|N|Nm|Pa|bar|Hz|(?:g|[lL]|m)(?:/\w+)?|s)")


def in_one_unit(trace: Trace, source: Source, notes: list[str]) -> Trace:
    """The trace with one unit of measure. "950 W" and "1.2 kW" are converted, and any other change is refused."""
    if trace.units is None:
        return trace
    names, codes = trace.units
    is_telling = np.isfinite(trace.values) & (trace.values != 0)
    used, first_rows = np.unique(codes[is_telling], return_index=True)
    used, first_rows = used[first_rows.argsort()], np.sort(first_rows)
    if len(used) < 2:
        return trace._replace(units=None, unit=names[used[0]] if len(used) else "")
    scaled = [_without_prefix(names[code]) for code in used]
    base = scaled[0][1]
    for code, row, (_, own_base) in zip(used, first_rows, scaled, strict=True):
        if own_base != base:
            before, after = (repr(names[i]) if names[i] else "none" for i in (used[0], code))
            problem = f"its unit of measure changes from {before} to {after}. Export it in one unit."
            raise source.error(problem, trace.lines[is_telling][row], trace.name)
    factors = np.ones(len(names))
    factors[used] = [factor for factor, _ in scaled]
    notes.append(f"In {trace.name}, {listed([names[code] for code in used])} were all converted to {base!r}.")
    return trace._replace(values=trace.values * factors[codes], units=None, unit=base)


def _without_prefix(unit: str) -> tuple[float, str]:
    """(1000, "W") from "kW"."""
    found = _PREFIXED.fullmatch(unit)
    return (_PREFIXES.get(found[1], 1.0), found[2]) if found else (1.0, unit)
