"""Delimited text, LabVIEW's included: its encoding, its separator and its lines."""

import csv
import gzip
import math
import re
from collections.abc import Iterator
from itertools import islice, product
from pathlib import Path
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.csv
from charset_normalizer import from_bytes

from fedctrl.logs._layout import HEAD_ROWS, Layout, is_comment, names_found
from fedctrl.logs._request import Request
from fedctrl.logs._table import NUMBER, Block, Source, Table, is_quantity, is_value, is_word

BLOCK_CHARACTERS = 1 << 21
_LINES_OF_A_FIELD = 200
_WHITESPACE = " "
_SEPARATORS = (",", "\t", ";", "|", _WHITESPACE)
_ENCODINGS = ["utf_8", "cp1252", "latin_1", "utf_16", "utf_16_le", "utf_16_be", "utf_32"]
"""Among more than these, the few letters of a log cannot tell."""
_CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1f]")
_OTHER_ENCODING = 'If it is in another script, name its encoding, as in encoding="gbk".'


def text_table(path: Path, source: Source, request: Request) -> Table:
    encoding = request.encoding or _encoding(path, source)
    # A byte that does not decode is harmless in a remark, and is refused in a number.
    decoding = {"encoding": encoding, "errors": "replace"}
    with _open(path, "rt", **decoding) as file:
        head = file.read(BLOCK_CHARACTERS).lstrip("\ufeff").split("\n", HEAD_ROWS)[:HEAD_ROWS]
    if not "".join(head).strip():
        raise source.error("the file is empty. Save or copy the log again.")
    separator = _separator(head)
    _join_quoted_lines(head, separator)
    rows = [_split(line, separator) for line in head]
    comments = {i for i, line in enumerate(head) if is_comment(line.lstrip()) and is_comment(rows[i][0])}
    for i in comments:  # People often separate a commented header otherwise than the data.
        text = head[i].lstrip(" #%/")
        rows[i] = _split(text, next((mark for mark in (separator.strip(), ",") if mark and mark in text), _WHITESPACE))
    _mend_header(rows, head, request)
    layout = Layout(rows, request, source, are_lines=True, comments=comments)
    if separator == _WHITESPACE and layout.names in rows[: layout.start] and layout.names:
        _join_spaced_names(layout, rows, head)

    def blocks(wanted: list[int]) -> Iterator[Block]:
        with _open(path, "rt", **decoding) as file:
            done = sum(1 for _ in islice(file, layout.start))
            for text in _pieces(file, separator):
                block, count = _parsed(_tidied(text, separator, done, source), done, separator, layout, wanted)
                done += count
                yield block

    is_guess = encoding in ("cp1252", "latin_1") and not request.encoding and not "".join(layout.names).isascii()
    return layout.table(blocks, is_european=separator == ";", hint=_OTHER_ENCODING * is_guess)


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


def _split(line: str, separator: str) -> list[str]:
    line = line[: csv.field_size_limit() - 1].replace("\0", "\ufffd")  # Python 3.10's csv refuses NUL.
    line = line.replace("\t", " ").strip() if separator == _WHITESPACE else line
    return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])]


def _join_quoted_lines(lines: list[str], separator: str) -> int | None:
    """Move a row whose quoted field holds line breaks to its first line. The others stay, empty, to keep the count.

    Returns the first line, if any, whose quotation mark is not closed before the next row of data.
    """
    opens_a_field = re.compile(rf'(?:^|{re.escape(separator)}) *"(?:[^"]|"")*$')
    unclosed = None
    for first, line in enumerate(lines):
        if line.count('"') % 2 == 0 or not opens_a_field.search(line):
            continue
        following = lines[first + 1 : first + _LINES_OF_A_FIELD]
        count = next((n for n, other in enumerate(following, 1) if (line + other).count('"') % 2 == 0), 0)
        rows = [_split(other, separator) for other in following[: count or None]]
        if any(row and (is_value(row[0]) or not count) and sum(map(is_value, row)) > 1 for row in rows):
            unclosed = first if unclosed is None else unclosed
        else:
            lines[first : first + count + 1] = [" ".join([line, *following[:count]]) + '"' * (not count)] + [""] * count
    return unclosed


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


def _join_spaced_names(layout: Layout, rows: list[list[str]], head: list[str]) -> None:
    """Where spaces separate the fields, "Time (s)" and "Heater 1" fall apart: join them, or refuse."""
    at, widths = rows.index(layout.names), {len(row) for row in rows[layout.start :]}
    line = head[at].strip(" #%/")
    for names in (re.split(r"\s+(?![\s(\[])", line), re.split(r"\s\s+|\t", line)):
        if len(names) in widths and len(layout.names) not in widths:
            layout.names = names
    if layout.names[max(widths) :] not in ([], ["Comment"], ["comment"]):
        problem = f"the header has {len(layout.names)} words for {max(widths)} columns that spaces separate."
        raise layout.source.error(f"{problem} Quote the names that contain spaces.", at + 1)


# --- The rows of data


def _pieces(file: IO[str], separator: str) -> Iterator[str]:
    """The rest of the file, in pieces of whole rows."""
    before = ""
    while text := file.read(BLOCK_CHARACTERS) + file.readline():
        for _ in range(_LINES_OF_A_FIELD if '"' in text and text.count('"') % 2 else 0):  # A quoted field may go on.
            text += (line := file.readline())
            if line.count('"') % 2:
                break
        if not text.endswith("\n"):
            lines = (before + text).rsplit("\n", 50)[-50:]
            # As one field, it counts as incomplete.
            text = (text.removesuffix(lines[-1]) + "?" if _is_cut_short(lines, separator) else text) + "\n"
        yield (before := text)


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


def _tidied(text: str, separator: str, done: int, source: Source) -> bytes:
    """A row to a line, without the byte-order marks of files that were joined, or the spaces that line up columns."""
    text = text.replace("\ufeff", "")
    if '"' in text:
        if (unclosed := _join_quoted_lines(lines := text.split("\n"), separator)) is not None:
            raise source.error("a quotation mark is not closed, and hides later rows. Remove it.", done + 1 + unclosed)
        text = "\n".join(lines)
    if separator == _WHITESPACE:
        text = "\n".join(" ".join(line.split()) for line in text.split("\n"))
    elif '"' in text and ' "' in text:
        text = re.sub(rf'(?m)(^|{re.escape(separator)}) +"', r'\1"', text)
    return text.encode()


def _parsed(data: bytes, done: int, separator: str, layout: Layout, wanted: list[int]) -> tuple[Block, int]:
    """The rows of a piece that follows `done` lines, and its number of lines."""
    ragged: dict[int, list[str]] = {}

    def set_aside(row: Any) -> str:
        ragged[row.number - 1] = _split(row.text, separator)
        return "skip"

    names = list(map(str, range(layout.usual)))
    table = pyarrow.csv.read_csv(
        pa.BufferReader(data),
        pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=len(data) + 1),
        pyarrow.csv.ParseOptions(delimiter=separator, invalid_row_handler=set_aside),
        pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), check_utf8=False),
    )
    lengths = np.diff(np.flatnonzero(np.frombuffer(data, np.uint8) == ord("\n")), prepend=-1)
    lines = done + 1 + np.flatnonzero(lengths > 1)  # pyarrow passes over empty ones.
    if len(lines) != len(table) + len(ragged):
        raise layout.source.error("from here on, some quotation mark is not closed. Remove it.", done + 1)
    fields = [column.chunk(0) if column.num_chunks == 1 else column.combine_chunks() for column in table]
    return layout.block(lines, fields, ragged, wanted), len(lengths)
