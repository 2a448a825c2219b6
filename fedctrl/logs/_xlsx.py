"""The cells of an .xlsx workbook, read from its XML as a stream.

openpyxl's own reader pads every row to its last formatted cell, holds a cell of any size, does not know strict OOXML,
and shows either a formula or its result. So only its knowledge of dates and number formats is used.
"""

import datetime
import posixpath
import re
import zipfile
from collections.abc import Callable, Iterator
from functools import cache, cached_property
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias
from xml.parsers import expat

from openpyxl.styles.numbers import BUILTIN_FORMATS, is_date_format
from openpyxl.utils.cell import column_index_from_string

from fedctrl.logs._cells import as_text
from fedctrl.logs._table import Source

Attributes: TypeAlias = dict[str, str]

_PIECE = 1 << 16
_LONGEST_ELEMENT = 1 << 20
"""Bytes. Excel allows a cell 32,767 characters."""
_MOST_COMPRESSION = 100
"""Sheets of measurements unpack to 5 to 20 times their size."""
_SMALL = 8 << 20
_LONGEST_ELAPSED = 10_000
"""Days. Spreadsheets count dates from 1900, so a smaller number is a duration."""
_RESULT = re.compile(rb"(?:</(?:\w+:)?f>|<(?:\w+:)?f [^<>]*/>)\s*<(?:\w+:)?v>[-0.]*[1-9]")
"""The end of a formula, and then a value with a digit other than 0."""


class Formula(NamedTuple):
    """A cell whose formula has no result that can be trusted."""

    typed: str


class SheetRow(NamedTuple):
    number: int
    cells: dict[int, str | Formula]
    """Those that are not empty, by position."""


class SheetEntry(NamedTuple):
    name: str
    visible: bool
    part: str


def date_text(days: float, from_1904: bool) -> str:
    """A number that is formatted as a date or a time, as text. Whole milliseconds are all that spreadsheets show."""
    elapsed = datetime.timedelta(milliseconds=round(days * 86_400_000))
    if days < _LONGEST_ELAPSED:
        return as_text(elapsed)
    return as_text((datetime.datetime(1904, 1, 1) if from_1904 else datetime.datetime(1899, 12, 30)) + elapsed)


class Workbook:
    def __init__(self, path: Path, source: Source) -> None:
        self.path, self.source = path, source
        self.links = {
            link["Id"]: (link["Type"].rpartition("/")[2], _part_name(link["Target"]))
            for name, link in self._elements("xl/_rels/workbook.xml.rels")
            if name == "Relationship"
        }
        elements = list(self._elements("xl/workbook.xml"))
        settings = {
            key: value for name, own in elements if name in ("workbookPr", "calcPr") for key, value in own.items()
        }
        self.from_1904 = settings.get("date1904") in ("1", "true")
        self.awaits_calculation = settings.get("fullCalcOnLoad") in ("1", "true")
        self.sheets = [
            SheetEntry(sheet["name"], sheet.get("state", "visible") == "visible", self.links[sheet["id"]][1])
            for name, sheet in elements
            if name == "sheet" and self.links.get(sheet.get("id", ""), ("",))[0] == "worksheet"
        ]

    def rows(self, sheet: SheetEntry) -> Iterator[SheetRow]:
        """The rows that have a cell with something in it."""
        reader = _SheetReader(self, zero_is_placeholder=self.awaits_calculation and not self._has_results(sheet))
        for _ in self._parse(sheet.part, reader.start, reader.end, reader.text.add):
            yield from reader.rows
            reader.rows.clear()

    def _has_results(self, sheet: SheetEntry) -> bool:
        """Whether any formula has a result other than 0, which some writers store for lack of one."""
        return any(_RESULT.search(piece) for piece in self._pieces(sheet.part))

    @cached_property
    def strings(self) -> list[str]:
        """The texts that cells refer to by number."""
        strings: list[str] = []
        text = _Text()

        def end(name: str) -> None:
            text.end(name := _local(name))
            if name == "si":
                strings.append(text.take().strip())

        for part in self._parts("sharedStrings"):
            for _ in self._parse(part, lambda name, _: text.start(_local(name)), end, text.add):
                pass
        return strings

    @cached_property
    def date_styles(self) -> set[str]:
        """The numbers of the styles that show a date or a time."""
        formats = {str(number): code for number, code in BUILTIN_FORMATS.items()}
        styles: list[str] = []
        for part in self._parts("styles"):
            is_of_cells = False
            for name, attributes in self._elements(part):
                is_of_cells = name == "cellXfs" or (is_of_cells and name not in ("cellStyles", "cellStyleXfs", "dxfs"))
                if name == "numFmt" and not styles:
                    formats[attributes["numFmtId"]] = attributes["formatCode"]
                elif name == "xf" and is_of_cells:
                    styles.append(attributes.get("numFmtId", "0"))
        return {str(i) for i, number in enumerate(styles) if is_date_format(formats.get(number, "General"))}

    def _parts(self, kind: str) -> list[str]:
        return [part for its_kind, part in self.links.values() if its_kind == kind]

    def _elements(self, part: str) -> Iterator[tuple[str, Attributes]]:
        """The name and the attributes of each element, without their namespaces."""
        found: list[tuple[str, Attributes]] = []

        def start(name: str, attributes: Attributes) -> None:
            found.append((_local(name), {_local(key): value for key, value in attributes.items()}))

        for _ in self._parse(part, start, None, None):
            yield from found
            found.clear()

    def _parse(self, part: str, start: Callable[[str, Attributes], None], end: Any, text: Any) -> Iterator[None]:
        """Feed a part to the handlers, and pause after each piece."""
        parser = expat.ParserCreate()
        parser.buffer_text = True
        parser.StartElementHandler, parser.EndElementHandler, parser.CharacterDataHandler = start, end, text
        parser.StartDoctypeDeclHandler = self._refuse  # Its entities could expand without bound.
        for piece in self._pieces(part):
            parser.Parse(piece, False)
            yield
        parser.Parse(b"", True)
        yield

    def _pieces(self, part: str) -> Iterator[bytes]:
        with zipfile.ZipFile(self.path) as archive, archive.open(part) as stream:
            sizes = archive.getinfo(part)
            if sizes.file_size > max(_SMALL, _MOST_COMPRESSION * sizes.compress_size):
                self._refuse()
            since_last_tag = 0
            while piece := stream.read(_PIECE):
                since_last_tag = 0 if b"<" in piece else since_last_tag + len(piece)
                if since_last_tag > _LONGEST_ELEMENT:
                    self._refuse()
                yield piece

    def _refuse(self, *_: Any) -> None:
        raise self.source.error("it has a huge cell, or unpacks to far more than a log does. Export it as CSV.")


class _Text:
    """Gathers the text of a cell or of a shared string, which may come in runs, but not its phonetic guide."""

    def __init__(self) -> None:
        self.pieces: list[str] = []
        self.is_open = self.is_phonetic = False

    def start(self, name: str) -> None:
        self.is_phonetic |= name == "rPh"
        self.is_open = name in ("v", "t", "f") and not self.is_phonetic

    def add(self, piece: str) -> None:
        if self.is_open:
            self.pieces.append(piece)

    def end(self, name: str) -> None:
        self.is_open = False
        self.is_phonetic &= name != "rPh"

    def take(self) -> str:
        text = "".join(self.pieces)
        self.pieces.clear()
        return text


class _SheetReader:
    """Turns <row r="2"><c r="B2" t="n" s="1"><f>A2+1</f><v>3</v></c></row> into rows."""

    def __init__(self, book: Workbook, zero_is_placeholder: bool) -> None:
        self.zero_is_placeholder = zero_is_placeholder
        self.book, self.text = book, _Text()
        self.rows: list[SheetRow] = []
        self.row, self.column = SheetRow(0, {}), -1
        self.cell: Attributes = {}
        self.formula: str | None = None

    def start(self, name: str, attributes: Attributes) -> None:
        name = _local(name)
        if name == "c":
            self.column = _position(attributes["r"].rstrip("0123456789")) if "r" in attributes else self.column + 1
            self.cell, self.formula = attributes, None
        elif name == "row":
            self.row, self.column = SheetRow(int(float(attributes.get("r", self.row.number + 1))), {}), -1
        else:
            self.text.start(name)

    def end(self, name: str) -> None:
        name = _local(name)
        if name == "c":
            if content := self._content(self.text.take()):
                self.row.cells[self.column] = content
        elif name == "row":
            if self.row.cells:
                self.rows.append(self.row)
        else:
            self.text.end(name)
            if name == "f":
                self.formula = "=" + self.text.take()

    def _content(self, stored: str) -> str | Formula:
        kind = self.cell.get("t", "n")
        if self.formula is not None and kind != "str":
            is_placeholder = self.zero_is_placeholder and kind == "n" and stored in ("0", "0.0")
            if is_placeholder or not stored:
                return Formula(self.formula)
        if not stored:
            return ""
        if kind == "s":
            return self.book.strings[int(stored)]
        if kind == "b":
            return str(stored in ("1", "true"))
        if kind == "d":
            return stored.replace("T", " ").strip()
        if kind != "n":
            return stored.strip()
        if self.cell.get("s", "0") in self.book.date_styles and 0 <= float(stored) < 2_000_000:
            return date_text(float(stored), self.book.from_1904)
        return stored if stored.isdigit() else as_text(float(stored))


@cache
def _local(name: str) -> str:
    """A name without its prefix. The strict form of the format differs from the usual one in its namespaces."""
    return name.rpartition(":")[2]


@cache
def _position(letters: str) -> int:
    return column_index_from_string(letters) - 1


def _part_name(target: str) -> str:
    return posixpath.normpath(posixpath.join("/xl", target)).lstrip("/")
