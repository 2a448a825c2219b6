"""Delimited text, LabVIEW's included: its encoding, its separator and its lines."""

import codecs
import csv
import gzip
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import chain, islice, product
from pathlib import Path
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fedctrl.logs._cells import MISSING, NUMBER, fits, is_value, is_word
from fedctrl.logs._layout import COMMENT, HEAD_ROWS, Arrangement, Fields, as_fields, find_layout, names_found, table_of
from fedctrl.logs._request import Request
from fedctrl.logs._table import Source, Table

BLOCK_CHARACTERS = 1 << 20
_LINES_OF_HEADER = 200
_WHITESPACE = " "
_SEPARATORS = (",", "\t", ";", "|", _WHITESPACE)
_PARTING = "\x1f"
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


def text_table(path: Path, source: Source, request: Request) -> Table:
    with _open(path, source, request.encoding) as file:
        head = file.read(BLOCK_CHARACTERS).split("\n", HEAD_ROWS)[:HEAD_ROWS]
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

    def read() -> Iterator[Fields]:
        with _open(path, source, request.encoding) as file:
            yield from _blocks(file, layout, separator, source)

    decimal = _stated_decimal_mark(rows[: layout.start])
    return table_of(source, layout, read, ragged=True, european=separator == ";", decimal=decimal)


def _open(path: Path, source: Source, encoding: str | None) -> IO[str]:
    with open(path, "rb") as file:
        opener: Any = gzip.open if file.read(2) == b"\x1f\x8b" else open
    with opener(path, "rb") as file:
        start = file.read(1 << 16)
    encoding = encoding or _encoding(start)
    text = start.decode(encoding, "replace").rstrip("\0")
    if len(re.findall(r"[\x00-\x08\x0e-\x19\x1c-\x1f\ufffd]", text)) > 0.03 * len(text) + 4:
        raise source.error("it is damaged, or is not text, Excel, Parquet, MATLAB or NumPy. Export the log as CSV.")
    # A byte that does not decode is harmless in a remark, and is refused in a number.
    return opener(path, "rt", encoding=encoding, errors="replace")


def _encoding(start: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    even, odd = start[::2].count(0), start[1::2].count(0)
    if abs(even - odd) > len(start) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(start)
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"


def _separator(head: list[str]) -> str:
    """The separator that leaves the most values. Commas and spaces come last, as they also occur inside values."""
    if stated := re.fullmatch(r'"?sep=(.)"?[,; ]*', head[0], re.IGNORECASE):
        return stated[1]
    lines = [line for line in head if line.strip()][-40:]

    def merit(separator: str) -> tuple[bool, int, int]:
        rows = [_split(line, separator) for line in lines]
        values = [count for row in rows if (count := sum(map(is_value, row))) > 1]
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
        reader = _reader((text + "\n" for text in head[first : first + _LINES_OF_HEADER]), separator)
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
    found = max((names_found(rows[i], request) for i in prose), default=0)
    for i, separator in product(prose if found < len(request.signals) else (), _SEPARATORS):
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


def _blocks(file: IO[str], layout: Arrangement, separator: str, source: Source) -> Iterator[Fields]:
    """The fields of every line of data. Splitting here, not in a CSV library, keeps ragged rows and line numbers."""
    done = sum(1 for _ in islice(file, layout.start))
    recent: list[str] = []
    while whole := file.read(BLOCK_CHARACTERS) + file.readline():
        text = _lines(whole)
        recent = recent[-50:] + text[-50:].to_pylist()
        if not whole.endswith("\n") and _is_cut_short(recent, separator):
            text = _lines(whole.removesuffix(recent[-1]) + "?")  # One field, so that it counts as incomplete.
        if "\ufeff" in whole:  # Files that were joined keep their byte-order marks.
            text = pc.utf8_ltrim(text, "\ufeff")
        taken = len(text)
        starts = np.arange(done + 1, done + taken + 1)
        if '"' not in whole and separator == _WHITESPACE:
            yield starts, pc.ascii_split_whitespace(pc.ascii_trim_whitespace(text))
        elif '"' not in whole:
            yield starts, pc.split_pattern(text, separator)
        elif _is_simply_quoted(text, separator):
            yield starts, pc.split_pattern(_unquoted(text, separator), _PARTING)
        else:
            firsts, rows, taken = _quoted_rows(text.to_pylist(), file, done, separator, source)
            yield np.array(firsts), as_fields(rows)
        done += taken


def _lines(text: str) -> Any:
    """The lines with their ends, as a pyarrow array. That is much quicker than a Python string for each."""
    data = text.encode()
    starts = np.flatnonzero(np.frombuffer(data, np.uint8)[:-1] == ord("\n")) + 1
    offsets = np.r_[0, starts, len(data)].astype(np.int32)
    return pa.StringArray.from_buffers(len(offsets) - 1, pa.py_buffer(offsets), pa.py_buffer(data))


def _is_simply_quoted(lines: Any, separator: str) -> bool:
    """Whether every quoted field ends on its own line, so that the block needs no parser."""
    if separator not in ",;|\t":
        return False
    field = rf' *"(?:[^"\n{_PARTING}]|"")*" *|[^"{separator}{_PARTING}]*'
    return bool(fits(lines, rf"(?:{field})(?:[{separator}](?:{field}))*\n?").all())


def _unquoted(lines: Any, separator: str) -> Any:
    """The lines with `_PARTING` for each separator outside quotation marks, and spaces for the marks."""
    _, offsets, data = lines.buffers()
    text = np.frombuffer(data, np.uint8).copy()
    marks = text == ord('"')
    text[(text == ord(separator)) & ~np.logical_xor.accumulate(marks)] = ord(_PARTING)
    text[marks] = ord(" ")
    return pa.StringArray.from_buffers(len(lines), offsets, pa.py_buffer(text))


def _quoted_rows(
    lines: list[str], rest: IO[str], done: int, separator: str, source: Source
) -> tuple[list[int], list[list[str]], int]:
    """Each row's first line and its fields, and the number of lines taken: a quoted field may go on into `rest`."""
    reader, starts, rows, taken = _reader(chain(lines, rest), separator), [], [], 0
    while taken < len(lines):
        starts.append(done + taken + 1)
        try:
            rows.append(next(reader))
            inner = [] if reader.line_num == taken + 1 else separator.join(rows[-1]).split("\n")[1:]
            if any(sum(map(is_value, _split(line, separator))) > 1 for line in inner if _is_row(line, separator)):
                raise csv.Error
        except csv.Error:
            raise source.error("a quotation mark is not closed, and hides later rows. Remove it.", starts[-1]) from None
        taken = reader.line_num
    return starts, rows, taken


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
