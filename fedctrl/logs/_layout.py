"""From the rows of a text file or a sheet to a table: where its header, its settings and its data lie."""

import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Sequence
from itertools import pairwise
from statistics import mode
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fedctrl.base.checks import Array
from fedctrl.logs._pace import stated_in
from fedctrl.logs._request import Request, matches
from fedctrl.logs._table import (
    HEAD_CELLS,
    MISSING,
    NUMBER,
    Block,
    Cells,
    Column,
    Flaw,
    Source,
    Table,
    fits,
    is_quantity,
    is_unit_of_measure,
    is_value,
    is_word,
    quoted,
    seconds_in,
)

HEAD_ROWS = 500
"""Rows that are looked at."""
_IN_A_UNITS_ROW = re.compile(r"|-+|1|[\[(].*[\])]|[CFAmg]|Value")
_REMARKS = re.compile(r"(?:comment|note|remark)s?", re.IGNORECASE)
_SUMMARY = re.compile(r"(?:totals?|sum|mean|average|avg|min|max|minimum|maximum):?", re.IGNORECASE)
_PROSE = re.compile(r"[^\W\d_]\D*\d*\D*")
_STARTS_OF_A_NUMBER = tuple("0123456789+-.")


class Arrangement:
    """What the first `rows` show. Those at `comments` cannot be data, but numpy.savetxt makes one the header.

    Where rows `are_lines` of text, they can be cut short, and a stray field shifts the rest.
    """

    def __init__(
        self, rows: list[list[str]], request: Request, source: Source, are_lines: bool, comments: Collection[int] = ()
    ) -> None:
        self.source, self.are_lines = source, are_lines
        header = next((i for i, row in enumerate(rows) if row[:1] == ["X_Value"]), None)  # LabVIEW's
        plain = _with_plain_numbers(rows, comments)
        # LabVIEW's preamble has rows of numbers, one for each channel, and may come again before every sample.
        values = [set() if header is not None and row and is_word(row[0]) else _values(row) for row in plain]

        # The later rows are the surest to be data. If all are comments, every sample has a label such as "#1".
        with_values = [i for i, found in enumerate(values) if len(found) > 1]
        comments = comments if set(with_values).difference(comments) else ()
        late = [i for i in with_values if i not in comments][-100:]
        filled = Counter(j for i in late for j in values[i])
        self.numeric = sorted(j for j, count in filled.items() if 2 * count > len(late))
        """The columns that hold a value in most rows."""
        self.least = max((j + 1 for j, count in filled.items() if count >= 0.9 * len(late)), default=0)
        """The fields that a row needs, to reach the last column that is nearly always filled."""
        self.is_labelled = 2 * sum(is_word(plain[i][0]) for i in late) > len(late)
        """Whether most rows of data start with a word."""

        used = [i for i, row in enumerate(plain) if any(row) and (i not in comments or self._has_a_remark_first(row))]
        is_clean = [len(values[i]) > 1 and not self._count_words(plain[i]) for i in used]
        first_clean = next((i for k, i in enumerate(used) if all(is_clean[k : k + 3])), len(rows))
        if header is None:
            header = _header(rows[:first_clean], request, self.numeric, comments)
        if header is None and _counts_columns(rows[first_clean : first_clean + 2]):
            header = first_clean
        below = [i for i in used if values[i] and (header is None or i > header)]
        clean_row = plain[first_clean] if first_clean < len(rows) else []
        starts = (i for i in below if i >= first_clean or self._is_flawed_sample(plain[i], clean_row, header))
        if (start := next(starts, None)) is None:
            last = quoted(" | ".join(rows[used[-1]]).strip(" |")) if used else "empty"
            raise source.error(
                f"there are no rows of numbers in two or more columns among its first {HEAD_ROWS} {source.row}s, "
                f"of which the last is {last}. Save one row for each sample, and one plain number in each cell."
            )

        self.start, self.data = start, [rows[i] for i in below if i >= start]
        self.names = [] if header is None else rows[header]
        self.units = [] if header is None else next(filter(_is_units, rows[header + 1 : start]), [])
        self.usual = self.most = mode(map(len, self.data))
        """The fields that a row has, and those that it may have."""
        if self.names and _REMARKS.fullmatch(self.names[-1]):  # Numbers there may have been pushed in from the left.
            self.numeric = [j for j in self.numeric if j < len(self.names) - 1]
            self.least, self.most = min(self.least, len(self.names) - 1), len(self.names)
        self.preamble = {row[0] for row in rows[:start] if row and row != self.names and is_word(row[0])}
        """The first cells of the other rows above the data, by which they are known if they come again."""
        settings = [*rows[:start], []]
        if header is None:  # Some oscilloscopes write their settings beside the first samples.
            beside = [["" if j in self.numeric else cell for j, cell in enumerate(row)] for row in self.data[:30]]
            settings += beside
            self.names = _channel_names(beside, self.numeric)
        self.stated = stated_in(settings, request)
        starts_plainly = Counter(j for i in late for j in values[i] if rows[i][j].startswith(_STARTS_OF_A_NUMBER))
        self.key = max(self.numeric, key=lambda j: min(starts_plainly[j], 0.9 * len(late)), default=0)
        """The first column that nearly always starts with a digit."""

    def _count_words(self, row: list[str]) -> int:
        """Those that stand where the data have numbers."""
        return sum(is_word(_cell(row, j)) for j in self.numeric)

    def _has_a_remark_first(self, row: Sequence[str]) -> bool:
        """Whether "#1 step" is only a cell in a first column of remarks, and so starts no comment."""
        return bool(self.numeric) and self.numeric[0] > 0 and all(is_value(_cell(row, j)) for j in self.numeric)

    def _is_flawed_sample(self, row: list[str], clean_row: list[str], header: int | None) -> bool:
        """Whether a row with values above the first clean one is data, and not the units or a setting."""
        data_start_with_number = 0 in self.numeric or is_value(_cell(clean_row, 0))
        if data_start_with_number and is_word(row[0]) and row[0][0].isalpha():  # Such as "Offset".
            return False
        if header is not None:
            return not _is_units(row)
        is_full = bool(self.numeric) and len(row) >= self.least
        return is_full and (len(_values(row)) > self._count_words(row) + 1 or self.numeric[0] in _values(row))

    def table(self, load: Callable[[list[int]], Iterable[Block]], **facts: Any) -> Table:
        """`load` gives the blocks of all rows from the start on."""
        columns = [
            Column(j, _cell(self.names, j), [_cell(row, j) for row in self.data[:HEAD_CELLS]], _cell(self.units, j))
            for j in range(max(len(self.names), *map(len, self.data)))
        ]
        return Table(self.source, columns, load, self.stated, **facts)

    # Nearly all rows are sound, and stay in pyarrow's columns. The few others are judged one by one.

    def block(self, lines: Array, fields: list[Cells], ragged: dict[int, list[str]], wanted: list[int]) -> Block:
        """The rows at these `lines`: some are `ragged`, and the `fields` are the columns of the rest."""
        even, flaws = np.delete(np.arange(len(lines)), list(ragged)), np.zeros(len(lines), np.int8)
        cells = [_trimmed(fields, j) for j in wanted]
        suspects = np.flatnonzero(self._may_be_flawed(fields))
        suspect_rows = zip(*(field.take(suspects).to_pylist() for field in fields), strict=True)
        odd = ragged | {i: [cell.strip() for cell in row] for i, row in zip(even[suspects], suspect_rows, strict=True)}
        if not odd:
            return Block(lines, flaws, cells)
        for i in sorted(odd):
            flaws[i] = self._flaw(odd[i], lines[i], wanted)
        mended = [pa.array(["" if flaws[i] else _cell(row, j) for i, row in odd.items()]) for j in wanted]
        places, kept = np.empty(len(lines), int), flaws != Flaw.COMMENT
        places[even], places[list(odd)] = np.arange(len(even)), len(even) + np.arange(len(odd))
        cells = [pa.concat_arrays(both).take(places[kept]) for both in zip(cells, mended, strict=True)]
        return Block(lines[kept], flaws[kept], cells)

    def _may_be_flawed(self, fields: list[Cells]) -> Array:
        def is_among(cells: Cells, texts: Iterable[str]) -> Array:
            return np.array(pc.is_in(cells, pa.array(list(texts), pa.string())))

        first = _trimmed(fields, 0)
        key = _trimmed(fields, self.key) if self.key else first
        suspect = ~is_among(pc.utf8_slice_codeunits(key, 0, 1), _STARTS_OF_A_NUMBER)
        if self.key and self.preamble:
            suspect |= is_among(first, self.preamble)
        if self.key and 0 in self.numeric:
            suspect |= is_among(pc.utf8_slice_codeunits(first, 0, 1), "#%/")
        if (surplus := self._surplus(len(fields))) is not None:
            suspect |= fits(_trimmed(fields, surplus), NUMBER)
        return suspect

    def _surplus(self, count: int) -> int | None:
        """In a row of `count` fields, that in which a number shows that some of those before it have moved."""
        width = max(self.numeric, default=count) + 1
        if any(self.names[width:]):  # A column of remarks may hold a number, but then the row is no longer than others.
            most = max(self.most, len(self.names))
        else:
            most = width = min(width, len(self.names) or width)
        return width if self.are_lines and count > most else None

    def _flaw(self, row: list[str], line: int, wanted: list[int]) -> Flaw:
        """Why a row is no sample. One that may hide a wrong value is refused."""
        first, rest = _cell(row, 0), [_cell(row, j) for j in self.numeric if j]
        is_short = self.are_lines and len(row) < self.least
        if not any(row):
            return Flaw.COMMENT if self.are_lines and len(row) < 2 else Flaw.EMPTY
        if is_comment(first) and not self._has_a_remark_first(row):  # Before a number, the sign takes a sample out.
            return Flaw.EMPTY if not is_short and is_value(first.lstrip("#%/ ")) else Flaw.COMMENT

        names, units, cells = ([_cell(own, j) for j in wanted] for own in (self.names, self.units, row))
        if first and first == _cell(self.units, 0) and not self.is_labelled and cells != units:  # Two logs were joined.
            unit, other = next(pair for pair in zip(units, cells, strict=True) if pair[0] != pair[1])
            raise self.source.error(f"a unit of measure changes from {unit!r} to {other!r}. Export in one unit.", line)
        may_be_label = self.is_labelled and is_value(_cell(row, self.key))
        if (any(cells) and cells in (names, units)) or (first in self.preamble and not may_be_label):
            return Flaw.HEADER

        # Prose, such as "Heater 1 on". A line that fills the columns may be another header, so it is not passed over.
        stands_alone = (0 in self.numeric and not any(rest)) or (is_short and not any(map(is_value, rest)))
        if stands_alone and not self.is_labelled and _PROSE.fullmatch(first) and not re.fullmatch(MISSING, first):
            return Flaw.REMARK
        if is_short:
            return Flaw.INCOMPLETE
        if 0 in self.numeric and _SUMMARY.fullmatch(first):
            raise self.source.error(f"{first!r} starts a summary, not a sample. Delete that row.", line)
        if (surplus := self._surplus(len(row))) is not None and re.fullmatch(NUMBER, row[surplus]):
            others = f"header has {len(self.names)}" if self.names else f"others have {surplus}"
            remedy = "Name every column, and quote any field that holds the separator, such as a decimal comma."
            raise self.source.error(f"it has {len(row)} fields, where the {others}. {remedy}", line)
        return Flaw.NONE


def is_comment(cell: str) -> bool:
    return cell.startswith(("#", "%", "//")) and not re.fullmatch(MISSING, cell)


def names_found(row: list[str], request: Request) -> int:
    """How many of the signals the row names."""
    spellings = map(request.spellings, request.signals)
    return sum(any(matches(name, row) for name in own if isinstance(name, str)) for own in spellings)


def _cell(row: Sequence[str], position: int) -> str:
    return row[position] if position < len(row) else ""


def _values(row: list[str]) -> set[int]:
    return {j for j, cell in enumerate(row) if is_value(cell)}


def _trimmed(fields: list[Cells], position: int) -> Cells:
    cells = fields[position] if position < len(fields) else pa.repeat("", len(fields[0]))
    # Most columns have no space at all. As signed bytes, whatever is not ASCII is negative.
    has_spaces = np.frombuffer(cells.buffers()[2] or b"", np.int8).min(initial=127) <= ord(" ")
    return pc.utf8_trim_whitespace(cells) if has_spaces else cells


def _with_plain_numbers(rows: list[list[str]], comments: Collection[int]) -> list[list[str]]:
    """The rows with a number for each cell such as "22.5 °C", in the columns that are made of those."""
    late = [row for i, row in enumerate(rows) if any(row) and i not in comments][-20:]
    counts = Counter(j for row in late for j, cell in enumerate(row) if is_quantity(cell))
    columns = {j for j, count in counts.items() if 2 * count > len(late)}
    return [["0" if j in columns and is_quantity(cell) else cell for j, cell in enumerate(row)] for row in rows]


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


def _channel_names(settings: list[list[str]], numeric: list[int]) -> list[str]:
    """A setting "Source, CH1" beside the data names the next two columns of numbers: the time, and that channel."""
    names: dict[int, str] = {}
    for row in settings:
        for j, (setting, channel) in enumerate(pairwise(row)):
            if setting == "Source" and len(pair := [column for column in numeric if column > j][:2]) == 2:
                names |= dict(zip(pair, ("time", channel), strict=True))
    return [names.get(j, "") for j in range(max(numeric) + 1)] if names else []
