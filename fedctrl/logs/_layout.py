"""From the rows of a text file or a sheet to a table: where its header, its settings and its data lie."""

import math
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice, pairwise, zip_longest
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fedctrl.base.checks import Array
from fedctrl.base.signals import SAMPLE_TIME_TOLERANCE
from fedctrl.logs._columns import matches
from fedctrl.logs._request import Request
from fedctrl.logs._table import (
    HEAD_CELLS,
    MISSING,
    NUMBER,
    VALUE,
    Block,
    Cells,
    Flaw,
    Source,
    Stated,
    StatedStep,
    Table,
    fits,
    flags,
    folded,
    is_quantity,
    is_unit_of_measure,
    is_value,
    is_word,
    quoted,
    seconds_in,
    split_unit,
)

HEAD_ROWS = 500
"""Rows that are looked at."""
_SETTINGS_BESIDE = 30

_IN_A_UNITS_ROW = re.compile(r"|-+|1|[\[(].*[\])]|[CFAmg]|Value")
_REMARKS = re.compile(r"(?:comment|note|remark)s?", re.IGNORECASE)


@dataclass(frozen=True)
class Arrangement:
    names: list[str] | None
    units: list[str]
    start: int
    """The index of the first row of data."""
    examples: list[str]
    early_rows: list[list[str]]
    numeric: list[int]
    """The columns that hold a value in most rows."""
    least: int
    """The fields that a row needs, to reach the last column that is nearly always filled."""
    most: int
    """The fields that a row may have."""
    labelled: bool
    """Whether most rows of data start with a word."""
    preamble: frozenset[str]
    """The first cells of the other rows above the data, by which they are known if they come again."""
    stated: Stated


def find_layout(rows: list[list[str]], request: Request, source: Source, comments: Collection[int] = ()) -> Arrangement:
    """`rows` hold trimmed cells. Those at `comments` cannot be data, but numpy.savetxt makes one the header."""
    header = _labview_header(rows)
    plain = _with_plain_numbers(rows, comments)
    if not any(len(_values(row)) > 1 for i, row in enumerate(plain) if i not in comments):
        comments = ()  # Every sample starts with a label such as "#1".
    survey = _EarlyRows(plain, comments, is_labview=header is not None)
    first = survey.first_clean_row()
    if header is None:
        header = _header(rows[:first], request, survey.numeric, comments)
    if header is None and _counts_columns(rows[first : first + 2]):
        header = first

    start = survey.start_without_header(first) if header is None else survey.start_below(header, first)
    if start == len(rows):
        last = quoted(" | ".join(rows[survey.used[-1]]).strip(" |")) if survey.used else "empty"
        raise source.error(
            f"there are no rows of numbers in two or more columns among its first {HEAD_ROWS} {source.row}s, "
            f"of which the last is {last}. Save one row for each sample, and one plain number in each cell."
        )
    data = [rows[i] for i in survey.used if i >= start and survey.values[i]]
    names = None if header is None else rows[header]
    width = max(len(names or ()), *map(len, data))
    units = [] if header is None else next(filter(_is_units, rows[header + 1 : start]), [])
    numeric, least = survey.numeric, survey.least
    usual = Counter(map(len, data)).most_common(1)[0][0]
    if names and _REMARKS.fullmatch(names[-1]):  # Numbers there may have been pushed in from the left.
        numeric = [j for j in numeric if j < len(names) - 1]
        usual, least = len(names), min(least, len(names) - 1)

    settings = [*rows[:start], []]
    if header is None:  # Some oscilloscopes write their settings beside the first samples.
        beside = [["" if j in numeric else cell for j, cell in enumerate(row)] for row in data[:_SETTINGS_BESIDE]]
        settings += beside
        names = _channel_names(beside, numeric, width)
    return Arrangement(
        names=names,
        units=units,
        start=start,
        examples=[_example([row[j] for row in data if j < len(row)]) for j in range(width)],
        early_rows=data[:HEAD_CELLS],
        numeric=numeric,
        least=least,
        most=max(usual, len(names or ())),
        labelled=survey.labelled,
        preamble=frozenset(row[0] for row in rows[:start] if row and row != names and is_word(row[0])),
        stated=stated_in_settings(settings, request),
    )


def _with_plain_numbers(rows: list[list[str]], comments: Collection[int]) -> list[list[str]]:
    """The rows with a number for each cell such as "22.5 °C", in the columns that are made of those."""
    late = [row for i, row in enumerate(rows) if any(row) and i not in comments][-20:]
    counts = Counter(j for row in late for j, cell in enumerate(row) if is_quantity(cell))
    columns = {j for j, count in counts.items() if 2 * count > len(late)}
    return [["0" if j in columns and is_quantity(cell) else cell for j, cell in enumerate(row)] for row in rows]


class _EarlyRows:
    """Which cells of the first rows hold values, and so what a row of data looks like."""

    def __init__(self, rows: list[list[str]], comments: Collection[int], is_labview: bool) -> None:
        self.rows = rows
        # LabVIEW's preamble has rows of numbers, one for each channel, and may come again before every sample.
        self.values = [
            set() if i in comments or (is_labview and row and is_word(row[0])) else _values(row)
            for i, row in enumerate(rows)
        ]
        # The later rows are the surest to be data.
        late = [i for i, found in enumerate(self.values) if len(found) > 1][-100:]
        filled = Counter(j for i in late for j in self.values[i])
        self.numeric = sorted(j for j, times in filled.items() if 2 * times > len(late))
        self.least = max((j + 1 for j, times in filled.items() if times >= 0.9 * len(late)), default=0)
        self.labelled = 2 * sum(is_word(rows[i][0]) for i in late) > len(late)
        if self.numeric and self.numeric[0] > 0:  # Then "#1 step" may be a cell in a first column of remarks.
            for i in comments:
                if _values(rows[i]).issuperset(self.numeric):
                    self.values[i] = _values(rows[i])
        self.used = [i for i, row in enumerate(rows) if any(row) and (i not in comments or self.values[i])]

    def words(self, i: int) -> int:
        """How many words a row has where the data have numbers."""
        return sum(is_word(self.rows[i][j]) for j in self.numeric if j < len(self.rows[i]))

    def first_clean_row(self) -> int:
        """The first of three rows that have numbers, and no word where a number should be."""
        clean = [len(self.values[i]) > 1 and not self.words(i) for i in self.used]
        return next((i for k, i in enumerate(self.used) if all(clean[k : k + 3])), len(self.rows))

    def start_without_header(self, first_clean: int) -> int:
        """The first row of data, which may be one with flaws above the first clean ones."""
        if not self.numeric:
            return len(self.rows)
        for i in self.used:
            is_full = len(self.rows[i]) >= self.least
            is_mostly_values = len(self.values[i]) > self.words(i) + 1 or self.numeric[0] in self.values[i]
            if i >= first_clean or (is_full and is_mostly_values and not self.is_setting(i, first_clean)):
                return i
        return len(self.rows)

    def start_below(self, header: int, first_clean: int) -> int:
        """The first row of data under the header, past any units and settings."""
        for i in self.used:
            is_setting = i < first_clean < len(self.rows) and self.is_setting(i, first_clean)
            if i > header and self.values[i] and not _is_units(self.rows[i]) and not is_setting:
                return i
        return len(self.rows)

    def is_setting(self, i: int, first_clean: int) -> bool:
        """Whether a row starts with a name such as "Offset" where the data start with a number."""
        first_cell = self.rows[i][0]
        data_start_with_number = 0 in self.numeric or (first_clean < len(self.rows) and 0 in self.values[first_clean])
        return data_start_with_number and is_word(first_cell) and first_cell[0].isalpha()


def _channel_names(settings: list[list[str]], numeric: list[int], width: int) -> list[str] | None:
    """A setting "Source, CH1" beside the data names the next two columns of numbers: the time, and that channel."""
    names = [""] * width
    for row in settings:
        for j, (setting, channel) in enumerate(pairwise(row)):
            if setting == "Source" and len(pair := [column for column in numeric if column > j][:2]) == 2:
                names[pair[0]], names[pair[1]] = "time", channel
    return names if any(names) else None


def names_found(row: list[str], request: Request) -> int:
    """How many of the signals the row names."""
    return sum(
        any(matches(name, row) for name in request.spellings(column) if isinstance(name, str))
        for column in request.signals
    )


def _values(row: list[str]) -> set[int]:
    return {j for j, cell in enumerate(row) if is_value(cell)}


def _example(cells: list[str]) -> str:
    """The first value, or else the first text: a time in an unknown spelling must not pass for an empty column."""
    return next(filter(is_value, cells), "") or next((cell for cell in cells if not re.fullmatch(MISSING, cell)), "")


def _header(rows: list[list[str]], request: Request, numeric: list[int], comments: Collection[int]) -> int | None:
    """The row with the most of the names asked for, or else the last that has a name over the numbers."""

    def merit(i: int) -> tuple[int, bool, bool, int] | None:
        row = rows[i]
        hits = names_found(row, request)
        over = [row[j] for j in numeric if j < len(row)]
        # One name may be lacking, as above the index that pandas writes.
        covers = len(over) == len(numeric) and sum(map(is_word, over)) >= max(len(numeric) - 1, 2)
        if i in comments and numeric and len(row) > numeric[-1] + 1 and hits < 2:
            return None
        if hits < 2 and (not covers or any(map(is_value, over))):
            return None
        return hits, not _is_units(row), i not in comments, i

    best = max(filter(None, map(merit, range(len(rows)))), default=None)
    return None if best is None else rows.index(rows[best[-1]])


def _labview_header(rows: list[list[str]]) -> int | None:
    return next((i for i, row in enumerate(rows) if row[:1] == ["X_Value"]), None)


def _counts_columns(rows: list[list[str]]) -> bool:
    """Whether the first row is the "0,1,2" that pandas writes above unnamed columns of floats."""
    if len(rows) < 2 or len(rows[0]) < 3:
        return False
    names = rows[0][rows[0][0] == "" :]
    return names == list(map(str, range(len(names)))) and not any(cell.isdigit() for cell in rows[1][-len(names) :])


def _is_units(row: list[str]) -> bool:
    cells = [cell for cell in row if cell]
    known = sum(bool(_IN_A_UNITS_ROW.fullmatch(cell) or is_unit_of_measure(cell) or seconds_in(cell)) for cell in cells)
    return 2 * known > len(cells) and not any(is_value(cell) and cell != "1" for cell in cells) and not is_value(row[0])


# --- The rows of data

COMMENT = r"(?:#|%|//)"
_SUMMARY = r"(?i:totals?|sum|mean|average|avg|min|max|minimum|maximum):?"


class SplitRows(NamedTuple):
    """Consecutive rows, split into fields."""

    lines: Array
    counts: Array
    """How many fields each row has."""
    columns: list[Cells]
    """Each is empty where a row is too short."""

    @classmethod
    def of(cls, lines: Array, rows: Sequence[list[str]], width: int) -> "SplitRows":
        """From lists of fields, of which the first `width` are kept."""
        columns = list(islice(zip_longest(*rows, fillvalue=""), width))
        columns += [("",) * len(rows)] * (width - len(columns))
        return cls(lines, np.array(list(map(len, rows))), [pa.array(column, pa.string()) for column in columns])

    def field(self, position: int) -> Cells:
        """One field of every row, trimmed."""
        if position >= len(self.columns):
            return pa.repeat("", len(self.lines))
        cells = self.columns[position]
        # Most columns have no space at all. As signed bytes, whatever is not ASCII is negative.
        has_spaces = np.frombuffer(cells.buffers()[2] or b"", np.int8).min(initial=127) <= ord(" ")
        return pc.utf8_trim_whitespace(cells) if has_spaces else cells


def table_of(
    source: Source, layout: Arrangement, rows: Callable[[], Iterable[SplitRows]], ragged: bool, **facts: Any
) -> Table:
    """`rows` gives all rows from the layout's start on. Where they can be `ragged`, a stray field shifts the rest."""

    def read(columns: list[int]) -> Iterator[Block]:
        for fields in rows():
            yield _block(source, layout, fields, columns, ragged)

    def head(column: int) -> list[str]:
        return [row[column] if column < len(row) else "" for row in layout.early_rows]

    width = len(layout.examples)
    names = None if layout.names is None else (layout.names + [""] * width)[:width]
    return Table(source, names, layout.examples, read, head, layout.units, stated=layout.stated, **facts)


def _block(source: Source, layout: Arrangement, fields: SplitRows, columns: list[int], ragged: bool) -> Block:
    lines, counts, first = fields.lines, fields.counts, fields.field(0)
    cells = [fields.field(column) if column else first for column in columns]
    # Only rows that start with something other than a digit can be comments, prose or summaries.
    worded = np.flatnonzero(flags(pc.or_(pc.less(first, "0"), pc.greater_equal(first, ":"))))
    words = first.take(worded)

    def starts_with(pattern: str) -> Array:
        found = np.zeros(len(first), bool)
        found[worded] = fits(words, pattern)
        return found

    flaws = np.where(ragged & (counts < layout.least), Flaw.INCOMPLETE, Flaw.NONE).astype(np.int8)

    skipped = starts_with(COMMENT + ".*")
    skipped[skipped] = ~fits(first.filter(pa.array(skipped)), MISSING)
    if skipped.any():
        # In a first column of remarks the sign is just text. Before a number, it takes a sample out.
        if layout.numeric and layout.numeric[0] > 0:
            skipped &= ~np.all([fits(fields.field(j), VALUE) for j in layout.numeric], axis=0)
        flaws[skipped & (counts >= layout.least) & fits(first, rf"{COMMENT} *(?:{VALUE})")] = Flaw.EMPTY
    empty = flags(pc.equal(first, ""))
    if empty.any():
        empty[empty] = np.all([fits(column.filter(pa.array(empty)), r"\s*") for column in fields.columns], axis=0)
    flaws[empty & ((counts > 1) | (not ragged))] = Flaw.EMPTY
    skipped = (skipped | empty) & (flaws != Flaw.EMPTY)

    # A line of prose, such as "Heater 1 on". One that fills the columns may be another header, so it is not skipped.
    if not layout.labelled and (prose := starts_with(r"\pL\D*\d*\D*")).any():
        rest = [fields.field(j) for j in layout.numeric if j > 0]
        alone = np.all([fits(cell, "") for cell in rest], axis=0) & (0 in layout.numeric)
        short = (flaws == Flaw.INCOMPLETE) & ~np.any([fits(cell, VALUE) for cell in rest], axis=0)
        flaws[prose & ~fits(first, MISSING) & (alone | short)] = Flaw.REMARK

    again = flags(pc.is_in(first, pa.array(sorted(layout.preamble), pa.string())))
    if layout.labelled:  # Then a row of data may start with any word.
        again &= ~fits(cells[0], NUMBER)
    for above in filter(None, (layout.names, layout.units)):
        same = np.ones(len(first), bool)
        for cell, column in zip(cells, columns, strict=True):
            if same.any():
                same &= flags(pc.equal(cell, "".join(above[column : column + 1])))
        again |= same
    if layout.units and layout.units[0] and not layout.labelled:
        _check_units(source, layout, fields, flags(pc.equal(first, layout.units[0])), columns)
    flaws[again] = Flaw.HEADER

    sound = ~skipped & (flaws == Flaw.NONE)
    if 0 in layout.numeric and (summary := sound & starts_with(_SUMMARY)).any():
        word = first[summary.argmax()].as_py()
        raise source.error(f"{word!r} starts a summary, not a sample. Delete that row.", lines[summary.argmax()])
    if ragged and layout.numeric:
        _check_surplus(source, layout, fields, sound)

    if flaws.any():
        cells = [pc.if_else(flaws == Flaw.NONE, cell, "") for cell in cells]
    if skipped.any():
        cells = [cell.filter(pa.array(~skipped)) for cell in cells]
    return Block(lines[~skipped], flaws[~skipped], cells)


def _check_units(source: Source, layout: Arrangement, fields: SplitRows, rows: Array, columns: list[int]) -> None:
    """Refuse a units row that comes again in these `rows` with other units, as where two logs were joined."""
    for column in columns if rows.any() else ():
        unit, cells = "".join(layout.units[column : column + 1]), fields.field(column)
        if (changed := rows & flags(pc.not_equal(cells, unit))).any():
            raise source.error(
                f"a unit of measure changes from {unit!r} to {cells[changed.argmax()].as_py()!r}. Export in one unit.",
                fields.lines[changed.argmax()],
            )


def _check_surplus(source: Source, layout: Arrangement, fields: SplitRows, sound: Array) -> None:
    """Refuse a number past the last column, since nobody can tell which of the fields before it have moved."""
    width = layout.numeric[-1] + 1
    names = layout.names or []
    if any(names[width:]):  # A column of remarks may hold a number, but then the row has no more fields than others.
        suspect, width_shown = fields.counts > layout.most, len(names)
    else:
        width = width_shown = min(width, len(names) or width)
        suspect = fields.counts > width
    if suspect.any() and (suspect := suspect & sound & fits(fields.field(width), NUMBER)).any():
        raise source.error(
            f"it has {fields.counts[suspect.argmax()]} fields, where the {'header has' if names else 'others have'} "
            f"{width_shown}. Name every column, and quote any field that holds the separator, such as a decimal comma.",
            fields.lines[suspect.argmax()],
        )


# --- What a file states of its sample time and its marks: in a block of settings, or as variables beside the signals

_STEP_NAMES = (
    r"(?:sampl(?:e|ing)|scan|log(?:ging)?|cycle|time|measurement|acquisition|horizontal|wf|abtast)[ _-]?"
    r"(?:time|intervall?|period|step|increment|zeit)"
    r"|interval|[xt]?[ _]?increment|[xt]inc|delta[ _]?[xt]|hresolution|dt|ts|t_?samp(?:le)?"
)
_RATE_NAMES = r"(?:sampl(?:e|ing)|scan|acquisition|abtast)[ _-]?(?:rate|freq(?:uency|uenz)?)|fs"
_STEP, _RATE = re.compile(_STEP_NAMES), re.compile(_RATE_NAMES)
_ALWAYS_STATED = ("dt", "Ts", "Delta_X")
_PER_SECOND = re.compile(r"([kmg]?)(?:hz|sps|sa?/s|samples/s(?:ec)?)?")
_PREFIXES = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9}

_NUMBER = r"\d*[.,]?\d+(?:[eE][-+]?\d+)?"
_QUANTITY = re.compile(rf"(?:CH\w+: ?)?\+?({_NUMBER})(?![\d.:/-]) *([^\W\d][\w/]*)?")
"""A number and perhaps its unit: "2e-05", "20 us", or "CH1:2e-05" where each channel has its own."""
_SETTING = re.compile(
    rf"(?:^|[\t#%,;(])\s*((?:{_STEP_NAMES}|{_RATE_NAMES}) ?(?:[(\[][^()\[\]]*[)\]])?)[\s:=,;]+{_QUANTITY.pattern}",
    re.IGNORECASE,
)
_MARK = re.compile(
    rf"\b(?:no[ _]?data|(?:missing|null|fill|bad)[ _]?(?:values?|data))(?:[ _]value)?[\s:=,;]+(-?{_NUMBER})(?!\S)",
    re.IGNORECASE,
)
_UNIT_OF_TIME = re.compile(
    r"(?:^|[,;.(])\W*time(?:\W?stamps?|s)?\W+(?:(?:is|are)\W+)?(?:in|units?)\W+(\w+)", re.IGNORECASE
)
_ON_PACE = re.compile(
    rf"(?:rate|freq\w*|period|interval\w*|increment|sampling|sample time|every|\bdt|\bts)\W+(?:\w+[)\]]\W+)?{_NUMBER}"
    r"|\d ?(?:[kM]?Hz|[mµμun]s|[kM]?Sa?/s)\b",
    re.IGNORECASE,
)


def stated_in_settings(rows: list[list[str]], request: Request) -> Stated:
    """What the rows above the data say of them."""
    lines = [_as_line(row) for row in rows]
    settings = [found.groups("") for line in lines for found in _SETTING.finditer(line)] + list(_above_values(rows))
    steps = [
        step for name, number, unit in settings for step in stated_steps(name.strip(), _float(number), unit, request)
    ]
    marks = [_float(found[1]) for line in lines if (found := _MARK.search(line))]
    remark = next(filter(_ON_PACE.search, lines), "")
    time_unit = next((seconds_in(found[1]) for line in lines if (found := _UNIT_OF_TIME.search(line))), None)
    return Stated(list(dict.fromkeys(steps)), marks, " ".join(remark.split()), time_unit)


def _as_line(row: list[str]) -> str:
    """The cells with tabs between them. Those of a comment are its words, so "sample" and "time" are joined again."""
    line = "\t".join(filter(None, row))[:2000]
    return re.sub(r"(?i)\b(sampl(?:e|ing)|scan|cycle|time|delta)\t(?=[a-z]+\b)", r"\1 ", line)


def _above_values(rows: list[list[str]]) -> Iterator[tuple[str, str, str]]:
    """The name, number and unit of settings that head a column, with their value in the row below."""
    for row, next_row in pairwise(rows):
        for name, below in zip(row[1:], next_row[1:], strict=False):
            if is_name_of_a_step(name) and (quantity := _QUANTITY.fullmatch(below)):
                yield name, quantity[1], quantity[2] or ""


def _float(number: str) -> float:
    return float(number.replace(",", "."))


def is_name_of_a_step(name: str) -> bool:
    """Whether the name is one for a sample time or rate. "dT" is a difference of temperatures."""
    return name != "dT" and bool(_STEP.fullmatch(_key(name)) or _RATE.fullmatch(_key(name)))


def stated_steps(name: str, number: float, unit: str, request: Request) -> list[StatedStep]:
    """The sample time that a setting or a variable gives, or an empty list if it gives none."""
    own_name = name.rpartition(".")[2]
    overruled = not request.timed and request.dt and own_name not in _ALWAYS_STATED
    if overruled or not 0 < number < math.inf:
        return []
    unit = split_unit(own_name)[1] or unit
    if _RATE.fullmatch(_key(own_name)) and (rate := _PER_SECOND.fullmatch(folded(unit))):
        return [StatedStep(name, 1 / (number * _PREFIXES[rate[1]]), 1.0)]
    if not _STEP.fullmatch(_key(own_name)):
        return []
    if seconds := seconds_in(unit):
        return [StatedStep(name, float(f"{number * seconds:.15g}"), seconds)]
    # Instruments write seconds, but a bare 100 may as well be milliseconds.
    is_seconds = number < 1 or own_name in _ALWAYS_STATED
    return [StatedStep(name, number, 1.0 if is_seconds else None)]


def _key(name: str) -> str:
    """'sampletime' from 'Sample Time [ms]'."""
    return re.sub(r"[\W_]", "", folded(split_unit(name)[0]))


def steps_for(table: Table, signals: Sequence[int]) -> list[StatedStep]:
    """The different sample times that are stated for these columns. The "Ts" of a struct is for its fields alone."""

    def scope(step: StatedStep) -> str:
        return step.name[: step.name.rfind(".") + 1]

    ours = [step for step in table.stated.steps if any(table.name(i).startswith(scope(step)) for i in signals)]
    nearest = [step for step in ours if scope(step)] or ours or table.stated.steps
    distinct: list[StatedStep] = []
    for step in nearest:
        if not any(math.isclose(step.seconds, other.seconds, rel_tol=SAMPLE_TIME_TOLERANCE) for other in distinct):
            distinct.append(step)
    return distinct
