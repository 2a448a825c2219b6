"""Excel workbooks, and which of their sheets holds the log."""

import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from functools import cache
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from fedctrl.base.errors import FileError, warn
from fedctrl.logs._layout import HEAD_ROWS, Layout
from fedctrl.logs._pivot import has_signals
from fedctrl.logs._request import Request
from fedctrl.logs._table import Block, Cells, Source, Table, as_text, fits, is_value, listed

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
            tables[name] = _table(book.get_sheet_by_name(name), source.part(f"sheet {name!r}"), request)
        except FileError as error:
            errors.append(error)
    if not tables:
        raise errors[0]
    fitting = [name for name, table in tables.items() if len(tables) == 1 or has_signals(table, request)]
    if len(fitting) > 1:
        raise source.error(f"the sheets {listed(fitting)} all have those columns. Choose one with sheet=.")
    # If none fits, the first table goes on to say what it lacks.
    return tables[fitting[0]] if fitting else next(iter(tables.values()))


def _table(sheet: Any, source: Source, request: Request) -> Table:
    early = sheet.to_python(skip_empty_area=False, nrows=HEAD_ROWS)
    filled = [j for j, cells in enumerate(zip(*early, strict=True)) if cells.count("") < len(cells)] or [0]
    width = 1 + filled[np.argmax(np.diff(filled, append=np.inf) > _WIDEST_GAP)]
    layout = Layout([_early_texts(row[:width]) for row in early], request, source, are_lines=False)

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
