"""Excel workbooks, and which of their sheets holds the log."""

import io
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import cache, partial
from itertools import islice, takewhile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fedctrl.base.errors import FileError, warn
from fedctrl.logs._cells import as_text, is_value
from fedctrl.logs._layout import HEAD_ROWS, Fields, as_fields, find_layout, table_of
from fedctrl.logs._pivot import has_signals
from fedctrl.logs._request import Request
from fedctrl.logs._table import Block, Source, Table, listed
from fedctrl.logs._xlsx import Formula, SheetRow, Workbook, date_text

_BLOCK_CELLS = 100_000
_WIDEST_GAP = 100
"""Cells beyond this many empty columns are no part of the table."""
_NO_RESULT = "#N/A"
_REMEDY = "Open the workbook in a spreadsheet program and save it, so that its formulas are calculated."


class _Sheet(NamedTuple):
    name: str
    visible: bool
    rows: Callable[[], Iterable[SheetRow]]


def workbook_table(path: Path, source: Source, request: Request, is_xlsx: bool) -> Table:
    """The sheet that was asked for, or else the one visible sheet that has the signals."""
    sheets = _xlsx_sheets(path, source) if is_xlsx else _xls_sheets(path)
    if request.sheet is None:
        chosen = [sheet for sheet in sheets if sheet.visible]
    else:
        chosen = [sheet for i, sheet in enumerate(sheets) if request.sheet in (i, sheet.name)]
    if not chosen:
        raise source.error(f"there is no sheet {request.sheet!r}. Choose from {listed([s.name for s in sheets])}.")
    tables, errors = {}, []
    for sheet in chosen:
        try:
            tables[sheet.name] = _table(sheet, Source(f"{source.name}, sheet {sheet.name!r}", "row"), request)
        except FileError as error:
            errors.append(error)
    if not tables:
        raise errors[0]
    fitting = [name for name, table in tables.items() if len(tables) == 1 or has_signals(table, request)]
    if len(fitting) > 1:
        raise source.error(f"the sheets {listed(fitting)} all have those columns. Choose one with sheet=.")
    # If none fits, the first table goes on to say what it lacks.
    return tables[fitting[0]] if fitting else next(iter(tables.values()))


def _table(sheet: _Sheet, source: Source, request: Request) -> Table:
    early = list(takewhile(lambda row: row.number <= HEAD_ROWS, sheet.rows()))
    width = _width(early)
    head = [[""] * width for _ in range(early[-1].number if early else 0)]
    for row in early:
        head[row.number - 1] = _early_texts(row, width)
    layout = find_layout(head, request, source)

    @cache  # Parsing a sheet is slow, and a table is read more than once.
    def parsed() -> tuple[list[Fields], _Formulas]:
        formulas = _Formulas()
        rows = _with_gaps(row for row in sheet.rows() if row.number > layout.start)
        blocks, size = [], 0
        while block := list(islice(rows, 1 + _BLOCK_CELLS // width)):
            source.check_size(size := size + len(block) * width)
            texts = [formulas.texts(row, width) for row in block]
            blocks.append((np.array([row.number for row in block]), as_fields(texts)))
        return blocks, formulas

    table = table_of(source, layout, lambda: parsed()[0], ragged=False)
    checked: set[int] = set()

    def read(columns: list[int]) -> Iterator[Block]:
        for column in sorted(set(columns) - checked):
            parsed()[1].check(table, column)
            checked.add(column)
        return table.read(columns)

    return replace(table, read=read)


def _width(rows: list[SheetRow]) -> int:
    """The columns of the table, which end before a wide gap."""
    width = 0
    for column in sorted({column for row in rows for column in row.cells}):
        if width and column > width + _WIDEST_GAP:
            break
        width = column + 1
    return width


def _early_texts(row: SheetRow, width: int) -> list[str]:
    """A row for the search of the header. A formula counts as a number, but among names it is one, as "=a+b" is."""
    texts = [cell for cell in row.cells.values() if isinstance(cell, str)]
    is_of_names = bool(texts) and not any(map(is_value, texts))
    cells = (row.cells.get(column, "") for column in range(width))
    return [cell if isinstance(cell, str) else cell.typed if is_of_names else "0" for cell in cells]


def _with_gaps(rows: Iterable[SheetRow]) -> Iterator[SheetRow]:
    """The rows, with one empty row for each gap between them."""
    last = None
    for row in rows:
        if last is not None and row.number > last + 1:
            yield SheetRow(last + 1, {})
        yield row
        last = row.number


class _Formulas:
    """Keeps count of the formulas without a result in each column, while rows are turned into text."""

    def __init__(self) -> None:
        self.first_row: dict[int, int] = {}
        self.without_result: Counter[int] = Counter()
        self.filled: Counter[int] = Counter()

    def texts(self, row: SheetRow, width: int) -> list[str]:
        texts = [""] * width
        for column, cell in row.cells.items():
            if column >= width:
                continue
            if isinstance(cell, Formula):
                self.first_row.setdefault(column, row.number)
                self.without_result[column] += 1
                cell = _NO_RESULT
            texts[column] = cell
        self.filled.update(row.cells.keys())
        return texts

    def check(self, table: Table, column: int) -> None:
        """Refuse a column that is mostly such formulas, and tell of any others."""
        count = self.without_result[column]
        if 2 * count >= self.filled[column] > 0:
            problem = f"its formulas were never calculated. {_REMEDY}"
            raise table.source.error(problem, self.first_row[column], table.label(column))
        if count:
            warn(
                f"{table.source.name}, row {self.first_row[column]}, {table.label(column)}: {count} formula(s) were "
                f"never calculated, and are left out. {_REMEDY}"
            )


def _xlsx_sheets(path: Path, source: Source) -> list[_Sheet]:
    book = Workbook(path, source)
    return [_Sheet(sheet.name, sheet.visible, partial(book.rows, sheet)) for sheet in book.sheets]


def _xls_sheets(path: Path) -> list[_Sheet]:
    import xlrd

    book = xlrd.open_workbook(file_contents=path.read_bytes(), logfile=io.StringIO(), ragged_rows=True)

    def text(cell: Any) -> str:
        if cell.ctype == xlrd.XL_CELL_DATE and cell.value >= 0:
            return date_text(cell.value, from_1904=bool(book.datemode))
        return _NO_RESULT if cell.ctype == xlrd.XL_CELL_ERROR else as_text(cell.value)

    def rows(sheet: Any) -> Iterator[SheetRow]:
        for number, cells in enumerate(sheet.get_rows(), 1):
            if filled := {column: content for column, cell in enumerate(cells) if (content := text(cell))}:
                yield SheetRow(number, dict(filled))

    return [_Sheet(sheet.name, sheet.visibility == 0, partial(rows, sheet)) for sheet in book.sheets()]
