"""Delimited text, LabVIEW's included: its encoding, its separator and its lines."""

import csv
import gzip
import math
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import islice, product
from pathlib import Path
from statistics import mode
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
from charset_normalizer import from_bytes

from fedctrl.base.checks import Array
from fedctrl.logs._layout import COMMENT, HEAD_ROWS, Arrangement, SplitRows, find_layout, names_found, table_of
from fedctrl.logs._request import Request
from fedctrl.logs._table import MISSING, NUMBER, Source, Table, is_quantity, is_value, is_word

BLOCK_CHARACTERS = 1 << 21
_LINES_OF_A_FIELD = 200
_TAIL = 20_000
"""Characters at the end of a block that show how its numbers are written."""
_SURPLUS = 20
"""Fields that are kept beyond those of the first rows."""
_WHITESPACE = " "
_SEPARATORS = (",", "\t", ";", "|", _WHITESPACE)
_ENCODINGS = ["utf_8", "cp1252", "latin_1", "utf_16", "utf_16_le", "utf_16_be", "utf_32"]
"""Among more than these, the few letters of a log cannot tell."""
_CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1f]")
_OTHER_ENCODING = 'If it is in another script, name its encoding, as in encoding="gbk".'


def text_table(path: Path, source: Source, request: Request) -> Table:
    encoding = request.encoding or _encoding(path, source)

    def opened() -> IO[str]:
        # A byte that does not decode is harmless in a remark, and is refused in a number.
        return _open(path, "rt", encoding=encoding, errors="replace")

    with opened() as file:
        head = file.read(BLOCK_CHARACTERS).lstrip("\ufeff").split("\n", HEAD_ROWS)[:HEAD_ROWS]
    if not "".join(head).strip():
        raise source.error("the file is empty. Save or copy the log again.")
    separator = _separator(head)
    comments = {i for i, line in enumerate(head) if _is_comment(line, separator)}
    rows = [
        _split_comment(line, separator) if i in comments else _split(line, separator) for i, line in enumerate(head)
    ]
    _join_broken_names(rows, head, separator)
    _mend_header(rows, head, request)
    layout = find_layout(rows, request, source, comments)
    if separator == _WHITESPACE and layout.names:
        layout = _with_spaced_names(layout, rows, head, source)

    def read() -> Iterator[SplitRows]:
        with opened() as file:
            yield from _blocks(file, layout, separator, source)

    decimal = _stated_decimal_mark(rows[: layout.start])
    is_guess = encoding in ("cp1252", "latin_1") and not request.encoding and not "".join(layout.names or ()).isascii()
    hint = _OTHER_ENCODING if is_guess else ""
    return table_of(source, layout, read, ragged=True, european=separator == ";", decimal=decimal, hint=hint)


def _open(path: Path, how: str, **options: str) -> IO[Any]:
    with open(path, "rb") as file:
        opener: Any = gzip.open if file.read(2) == b"\x1f\x8b" else open
    return opener(path, how, **options)


def _encoding(path: Path, source: Source) -> str:
    with _open(path, "rb") as file:
        start = file.read(1 << 16) + file.readline(1 << 16)
        if file.read(1):  # In UTF-16 and UTF-32, the last line end is not complete yet.
            start += bytes(-len(start) % 4)
    text = from_bytes(start, cp_isolation=_ENCODINGS, threshold=math.inf).best()
    if text is None or len(_CONTROL_CHARACTER.findall(str(text).rstrip("\0"))) > 0.03 * len(str(text)) + 4:
        raise source.error("it is damaged, or is not text, Excel, Parquet, MATLAB or NumPy. Export the log as CSV.")
    return text.encoding


def _separator(head: list[str]) -> str:
    """The separator that leaves the most values. Commas and spaces come last, as they also occur inside values."""
    if stated := re.fullmatch(r'"?sep=(.)"?[,; ]*', head[0], re.IGNORECASE):
        return stated[1]
    lines = [line for line in head if line.strip()][-40:]

    def merit(separator: str) -> tuple[bool, int, int]:
        rows = [_split(line, separator) for line in lines]
        values = [count for row in rows if (count := sum(is_value(cell) or is_quantity(cell) for cell in row)) > 1]
        sure = separator in "\t;|" and 2 * len(values) > len(rows)
        words = [cell for row in rows for cell in row if is_word(cell)]
        unsplit = sum(cell.count(",") > 1 for cell in words) if separator == _WHITESPACE else 0
        return sure, sum(values) - unsplit, -len(words) if values else 0

    return max(_SEPARATORS, key=merit)


def _reader(lines: Iterable[str], separator: str) -> Any:
    if separator == _WHITESPACE:
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    # Python 3.10's csv refuses NUL.
    return csv.reader((line.replace("\0", "\ufffd") for line in lines), delimiter=separator, skipinitialspace=True)


def _split(line: str, separator: str) -> list[str]:
    return [cell.strip() for cell in next(_reader([line[: csv.field_size_limit() - 1]], separator), [])]


def _is_comment(line: str, separator: str) -> bool:
    return bool(re.match(r"\s*" + COMMENT, line)) and not re.fullmatch(MISSING, _split(line, separator)[0])


def _split_comment(line: str, separator: str) -> list[str]:
    """The names in a commented header, which people often separate otherwise than the data."""
    text = line.lstrip(" #%/")
    return _split(text, next((mark for mark in (separator.strip(), ",") if mark and mark in text), _WHITESPACE))


def _join_broken_names(rows: list[list[str]], head: list[str], separator: str) -> None:
    """A quoted name may hold line breaks. Its row takes the place of its first line, and the others become empty."""
    for first, line in enumerate(head):
        if line.count('"') % 2 == 0 or any(map(is_value, rows[first])) or not rows[first]:
            continue
        reader = _reader((text + "\n" for text in head[first : first + _LINES_OF_A_FIELD]), separator)
        with suppress(csv.Error):
            row = [" ".join(cell.split()) for cell in next(reader)]
            spanned = head[first : first + reader.line_num]
            is_closed = "".join(spanned).count('"') % 2 == 0
            if is_closed and not any(_is_row(text, separator) for text in spanned):
                rows[first : first + len(spanned)] = [row] + [[] for _ in spanned[1:]]


def _mend_header(rows: list[list[str]], head: list[str], request: Request) -> None:
    """A header typed by hand may have another separator than the data: take the one that gives the names asked for."""
    widths = {len(row) for row in rows[-20:] if sum(map(is_value, row)) > 1}
    prose = [i for i, row in enumerate(rows[:50]) if any(map(is_word, row))]
    if any(names_found(rows[i], request) == len(request.signals) for i in prose):
        return
    found = max((names_found(rows[i], request) for i in prose), default=0)
    for i, separator in product(prose, _SEPARATORS):
        names = _split(head[i], separator)
        if len(names) in widths and names_found(names, request) > max(found, 1):
            rows[i] = names
            return


def _with_spaced_names(layout: Arrangement, rows: list[list[str]], head: list[str], source: Source) -> Arrangement:
    """Where spaces separate the fields, "Time (s)" and "Heater 1" fall apart: join them, or refuse."""
    assert layout.names
    at, widths = rows.index(layout.names), {len(row) for row in rows[layout.start :]}
    line = head[at].strip(" #%/")
    for names in (re.split(r"\s+(?![\s(\[])", line), re.split(r"\s\s+|\t", line)):
        if len(names) in widths and len(layout.names) not in widths:
            return replace(layout, names=names, examples=layout.examples[: max(widths)])
    if len(layout.names) > max(widths) and layout.names[max(widths) :] not in (["Comment"], ["comment"]):
        raise source.error(
            f"the header has {len(layout.names)} words for {max(widths)} columns that spaces separate. "
            "Quote the names that contain spaces.",
            at + 1,
        )
    return layout


def _stated_decimal_mark(preamble: list[list[str]]) -> str | None:
    """LabVIEW states it."""
    marks = (cell for row in preamble if row[:1] == ["Decimal_Separator"] for cell in row if cell in (".", ","))
    return next(marks, None)


# --- The rows of data


def _blocks(file: IO[str], layout: Arrangement, separator: str, source: Source) -> Iterator[SplitRows]:
    """The fields of every line of data."""
    done = sum(1 for _ in islice(file, layout.start))
    usual_count = mode(map(len, layout.early_rows))
    recent: list[str] = []
    size = BLOCK_CHARACTERS // 8  # The first block is read twice, since it tells how the numbers are written.
    while text := file.read(size) + file.readline():
        size = BLOCK_CHARACTERS
        for _ in range(_LINES_OF_A_FIELD if '"' in text and text.count('"') % 2 else 0):  # A quoted field may go on.
            text += (line := file.readline())
            if line.count('"') % 2:
                break
        recent = recent[-50:] + text[-_TAIL:].split("\n")[len(text) > _TAIL :]
        if not text.endswith("\n") and recent and _is_cut_short(recent[-50:], separator):
            text = text.removesuffix(recent[-1]) + "?"  # One field, so that it counts as incomplete.
        data = _tidied(text, separator).encode()
        line_ends = np.flatnonzero(np.frombuffer(data, np.uint8) == ord("\n"))
        fields = _parsed(data, separator, usual_count, len(layout.examples) + _SURPLUS)
        yield _with_line_numbers(fields, np.diff(line_ends, prepend=-1), done, separator, source)
        done += len(line_ends)


def _tidied(text: str, separator: str) -> str:
    """Without the byte-order marks of files that were joined, or the spaces that line up columns."""
    text = text.replace("\ufeff", "")
    if separator == _WHITESPACE:
        text = "\n".join(" ".join(line.split()) for line in text.split("\n"))
    elif '"' in text and ' "' in text:
        text = re.sub(rf'(?m)(^|{re.escape(separator)}) +"', r'\1"', text)
    return text if text.endswith("\n") else text + "\n"


def _parsed(data: bytes, separator: str, usual_count: int, width: int) -> SplitRows:
    """The first `width` fields of each row. Logs are ragged: rows of another length are set aside, and put back."""
    ragged: dict[int, list[str]] = {}

    def set_aside(row: Any) -> str:
        ragged[row.number - 1] = _split(row.text, separator)
        return "skip"

    names = list(map(str, range(usual_count)))
    table = pyarrow.csv.read_csv(
        pa.BufferReader(data),
        pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=len(data) + 1),
        pyarrow.csv.ParseOptions(delimiter=separator, ignore_empty_lines=False, invalid_row_handler=set_aside),
        pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), check_utf8=False),
    )
    rows = np.arange(len(table) + len(ragged))
    columns = [column.chunk(0) if column.num_chunks == 1 else column.combine_chunks() for column in table]
    even = SplitRows(np.delete(rows, list(ragged)), np.full(len(table), usual_count), columns)
    if not ragged:
        return even
    odd = SplitRows.of(np.array(list(ragged)), list(ragged.values()), width)
    order = np.argsort(np.r_[even.lines, odd.lines])
    columns = [pa.concat_arrays([even.field(i), odd.field(i)]).take(order) for i in range(width)]
    return SplitRows(rows, np.r_[even.counts, odd.counts][order], columns)


def _with_line_numbers(fields: SplitRows, line_lengths: Array, done: int, separator: str, source: Source) -> SplitRows:
    """The rows of a block that follows `done` lines. A row with a quoted line break takes several."""
    starts = fields.lines
    if len(line_lengths) > len(starts):
        breaks = np.sum([pc.count_substring(column, "\n") for column in fields.columns], axis=0)
        starts = starts + np.cumsum(breaks) - breaks
        for row in np.flatnonzero(breaks).tolist():
            inner = separator.join(column[row].as_py() for column in fields.columns).split("\n")[1:]
            if any(sum(map(is_value, _split(line, separator))) > 1 for line in inner if _is_row(line, separator)):
                problem = "a quotation mark is not closed, and hides later rows. Remove it."
                raise source.error(problem, done + 1 + starts[row])
    counts = np.where(line_lengths[starts] == 1, 1, fields.counts)  # pyarrow fills an empty line with empty fields.
    return SplitRows(done + 1 + starts, counts, fields.columns)


def _is_row(line: str, separator: str) -> bool:
    return is_value(line.split(separator)[0].strip())


def _is_cut_short(lines: list[str], separator: str) -> bool:
    """Whether the last line, which has no line end, stops in a number with fewer digits than all those above it."""
    *above, last = (row for line in lines if (row := _split(line, separator)) or line is lines[-1])
    column = [row[-1] for row in above if len(row) == len(last) and re.fullmatch(NUMBER, row[-1])]
    if not column or not re.fullmatch(r"[-+]?\d*[.,]?\d*(?:[eE][-+]?\d*)?", last[-1]):
        return False

    def size(number: str) -> tuple[int, int]:
        whole, *fraction = re.split("[.,]", number.lstrip("+-"), maxsplit=1)
        return (1, len(fraction[0])) if fraction else (0, len(whole))

    return size(last[-1]) < min(map(size, column))
