"""Logs that are rows of cells in some `Arrangement`: delimited text, LabVIEW's included, and workbooks."""

import csv
import datetime
import gzip
import io
import math
import re
import warnings
import zipfile
from collections.abc import Iterator
from functools import cache
from itertools import islice, product
from pathlib import Path
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.csv
from charset_normalizer import from_bytes
from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from fedctrl.base.errors import FileError, warn
from fedctrl.logs._layout import HEAD_ROWS, Arrangement, is_comment, names_found
from fedctrl.logs._pivot import has_signals
from fedctrl.logs._request import Request
from fedctrl.logs._table import (
    NUMBER,
    Block,
    Cells,
    Source,
    Table,
    as_text,
    fits,
    is_quantity,
    is_value,
    is_word,
    listed,
)

# --- Text: its encoding, its separator and its lines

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
    layout = Arrangement(rows, request, source, are_lines=True, comments=comments)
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


def _join_spaced_names(layout: Arrangement, rows: list[list[str]], head: list[str]) -> None:
    """Where spaces separate the fields, "Time (s)" and "Heater 1" fall apart: join them, or refuse."""
    at, widths = rows.index(layout.names), {len(row) for row in rows[layout.start :]}
    line = head[at].strip(" #%/")
    for names in (re.split(r"\s+(?![\s(\[])", line), re.split(r"\s\s+|\t", line)):
        if len(names) in widths and len(layout.names) not in widths:
            layout.names = names
    if layout.names[max(widths) :] not in ([], ["Comment"], ["comment"]):
        problem = f"the header has {len(layout.names)} words for {max(widths)} columns that spaces separate."
        raise layout.source.error(f"{problem} Quote the names that contain spaces.", at + 1)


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


def _parsed(data: bytes, done: int, separator: str, layout: Arrangement, wanted: list[int]) -> tuple[Block, int]:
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


# --- Excel workbooks, and which of their sheets holds the log

# The argument that it asks for does not exist in its last release for Python 3.10.
warnings.filterwarnings("ignore", "The default load_merged_cells")

_WIDEST_GAP = 100
"""Cells beyond this many empty columns are no part of the table."""
_UNCALCULATED = "#UNCALCULATED!"
"""Stands for a formula without a result. Like Excel's own errors, it is a lost reading."""
_REMEDY = "Open the workbook in a spreadsheet program and save it, so that its formulas are calculated."


def workbook_table(path: Path, source: Source, request: Request, is_xlsx: bool) -> Table:
    """The sheet that was asked for, or else the one visible sheet that has the signals."""
    book = CalamineWorkbook.from_filelike(_vetted(path, source) if is_xlsx else io.BytesIO(path.read_bytes()))
    sheets = [sheet for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    if request.sheet is None:
        chosen = [sheet.name for sheet in sheets if sheet.visible == SheetVisibleEnum.Visible]
    else:
        chosen = [sheet.name for i, sheet in enumerate(sheets) if request.sheet in (i, sheet.name)]
    if not chosen:
        raise source.error(f"there is no sheet {request.sheet!r}. Choose from {listed([s.name for s in sheets])}.")
    tables, errors = {}, []
    for name in chosen:
        try:
            tables[name] = _sheet_table(book.get_sheet_by_name(name), source.part(f"sheet {name!r}"), request)
        except FileError as error:
            errors.append(error)
    if not tables:
        raise errors[0]
    fitting = [name for name, table in tables.items() if len(tables) == 1 or has_signals(table, request)]
    if len(fitting) > 1:
        raise source.error(f"the sheets {listed(fitting)} all have those columns. Choose one with sheet=.")
    # If none fits, the first table goes on to say what it lacks.
    return tables[fitting[0]] if fitting else next(iter(tables.values()))


def _sheet_table(sheet: Any, source: Source, request: Request) -> Table:
    early = sheet.to_python(skip_empty_area=False, nrows=HEAD_ROWS)
    filled = [j for j, cells in enumerate(zip(*early, strict=True)) if cells.count("") < len(cells)] or [0]
    width = 1 + filled[np.argmax(np.diff(filled, append=np.inf) > _WIDEST_GAP)]
    layout = Arrangement([_early_texts(row[:width]) for row in early], request, source, are_lines=False)

    @cache  # Turning cells into text is slow, and a table may be loaded more than once.
    def fields() -> list[Cells]:
        source.check_size(sheet.height * width)
        margin = [""] * sheet.start[1]  # calamine leaves out the empty columns on the left.
        rows = ((margin + row)[:width] for row in islice(sheet.iter_rows(), layout.start, None))
        return [pa.array(map(_text, cells), pa.string()) for cells in zip(*rows, strict=True)]

    def blocks(wanted: list[int]) -> Iterator[Block]:
        block = layout.block(layout.start + 1 + np.arange(len(fields()[0])), fields(), {}, wanted)
        for position, cells in zip(wanted, block.cells, strict=True):
            if len(rows := block.lines[fits(cells, _UNCALCULATED)]):
                label = table.columns[position].label
                if 2 * len(rows) >= fits(cells, ".+").sum():
                    raise source.error(f"its formulas were never calculated. {_REMEDY}", rows[0], label)
                problem = f"{len(rows)} formula(s) were never calculated, and are left out."
                warn(f"{source.name}, row {rows[0]}, {label}: {problem} {_REMEDY}")
        yield block

    return (table := layout.table(blocks))


def _text(cell: Any) -> str:
    if isinstance(cell, str) and cell.startswith(_UNCALCULATED):
        return _UNCALCULATED
    if isinstance(cell, datetime.date) and cell.year < 1927:  # Excel counts from 1900, so this is an elapsed time.
        day_zero = datetime.datetime(1899, 12, 31 if cell.isoformat() < "1900-03" else 30)
        return as_text(datetime.datetime.fromisoformat(cell.isoformat()) - day_zero)
    return as_text(cell)


def _early_texts(row: list[Any]) -> list[str]:
    """A row for the search of the header. A formula counts as a number, but among names it is one, as "=a+b" is."""
    texts = list(map(_text, row))
    others = [text for text in texts if text not in ("", _UNCALCULATED)]
    is_of_names = bool(others) and not any(map(is_value, others))
    return [
        text if text != _UNCALCULATED else cell.replace(_UNCALCULATED, "=") if is_of_names else "0"
        for text, cell in zip(texts, row, strict=True)
    ]


# --- What calamine does not tell of an .xlsx file: that it would open huge, or that a formula has no result

_MOST_COMPRESSION = 100
"""Sheets of measurements unpack to 5 to 20 times their size."""
_SMALL = 8 << 20
_LONGEST_CELL = 1 << 20
"""Bytes. Excel allows a cell 32,767 characters."""
_FILLED_CELL = re.compile(rb'<(?:\w+:)?c [^>]*?\br="([A-Z]+)(\d+)"[^>/]*>')
_FORMULA = rb'<(\w+:|)c( r="\w+"|)(?![^>]*t="str")[^>/]*>\s*<\1f\b[^>]*?(?:/>|>([^<]*)</\1f>)\s*'
_RESULT = re.compile(rb"(?:</(?:\w+:)?f>|<(?:\w+:)?f [^<>]*/>)\s*<(?:\w+:)?v>[-0.]*[1-9]")
"""The end of a formula, and then a value with a digit other than 0."""


def _vetted(path: Path, source: Source) -> io.BytesIO:
    """The workbook unpacked, with errors and formulas that have no result turned into text. Else they are blank."""
    unpacked = io.BytesIO()
    with zipfile.ZipFile(path) as archive, zipfile.ZipFile(unpacked, "w") as copy:
        parts = [part for part in archive.infolist() if part.filename.endswith((".xml", ".rels"))]
        too_large = source.error("it has a huge cell, or unpacks to far more than a log does. Export it as CSV.")
        if any(part.file_size > max(_SMALL, _MOST_COMPRESSION * part.compress_size) for part in parts):
            raise too_large
        awaits_calculation = bool(re.search(rb'fullCalcOnLoad="(?:1|true)"', archive.read("xl/workbook.xml")))
        for part in parts:
            xml = archive.read(part)
            starts = range(0, len(xml) - _LONGEST_CELL, _LONGEST_CELL)
            if any(xml.find(b"<", start, start + _LONGEST_CELL) < 0 for start in starts):
                raise too_large
            if "worksheets/" in part.filename:
                _check_extent(xml, source)
                xml = _with_formulas_marked(xml, awaits_calculation).replace(b' t="e"', b' t="str"')
            copy.writestr(part.filename, xml)
    unpacked.seek(0)
    return unpacked


def _check_extent(xml: bytes, source: Source) -> None:
    """A sheet is held as one rectangle, which a single stray cell can blow up to gigabytes."""
    columns, rows, filled = set(), 0, 0
    for cell in _FILLED_CELL.finditer(xml):
        columns.add(cell[1].decode())
        rows, filled = max(rows, int(cell[2])), filled + 1
    last = max(columns, key=lambda letters: (len(letters), letters), default="A")
    width = sum((ord(letter) - ord("A") + 1) * 26**place for place, letter in enumerate(reversed(last)))
    if rows * width > max(2 * _SMALL, _MOST_COMPRESSION * filled):
        raise source.error(f"stray cells stretch a sheet to column {last} and row {rows}. Delete them, or save as CSV.")


def _with_formulas_marked(xml: bytes, awaits_calculation: bool) -> bytes:
    """Some programs store no result, and some store 0 for every formula and ask for a calculation on opening."""
    zero = rb"(?:0(?:\.0)?)?" if awaits_calculation and not _RESULT.search(xml) else b""
    without_result = _FORMULA + rb"(?:<\1v ?/>|<\1v>%b</\1v>)?\s*</\1c>" % zero
    return re.sub(without_result, rb'<\1c\2 t="str"><\1v>%b\3</\1v></\1c>' % _UNCALCULATED.encode(), xml)
