"""The one shape in which every format presents its file, and what its cells may hold."""

import datetime
import math
import re
import unicodedata
from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from enum import IntEnum
from functools import lru_cache
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fedctrl.base.checks import MAX_VALUES, Array
from fedctrl.base.errors import DataError, FedctrlError, FileError

Cells: TypeAlias = Any
"""Part of a column: a NumPy vector of numbers or times, or a pyarrow array of trimmed text."""

LOST = math.inf
"""The value of a reading that the log says is missing. A blank cell, which may also mean "unchanged", is NaN."""

HEAD_CELLS = 200
"""How many of a column's first cells are looked at to tell what it is."""


class Flaw(IntEnum):
    """Why a row is not a sample."""

    NONE = 0
    BLANK = 1
    INCOMPLETE = 2
    HEADER = 3
    REMARK = 4
    EMPTY = 5
    STOPPED = 6
    """The plant was not in service."""
    TWICE = 7
    """Its time is in a stretch that two sets of rows share."""


class Block(NamedTuple):
    """Consecutive rows: the number by which the user finds each, its `Flaw`, and the columns that were asked for."""

    lines: Array
    flaws: Array
    columns: list[Cells]


class Rows(NamedTuple):
    """The signals of one unit side by side, before they are split into runs."""

    time: Array | None
    values: Array
    """Rows × signals."""
    flaws: Array
    lines: Array
    notes: list[str]
    """What the user should know of the way that they were read."""
    origin: np.datetime64 | None = None
    """The date and time at which `time` is 0, if the log has dates."""


class StatedStep(NamedTuple):
    """A sample time that a file states."""

    name: str
    seconds: float
    unit: float | None
    """The length in seconds of the unit that it is stated in; None if that is a guess."""


class Stated(NamedTuple):
    """What a file says of itself, in a block of settings or in variables beside the signals."""

    steps: Sequence[StatedStep] = ()
    marks: Sequence[float] = ()
    """The numbers that mean "no data"."""
    remark_on_pace: str = ""
    """Text that may give the sample time, but not surely enough to go by."""
    time_unit: float | None = None
    """In seconds, from a line such as "Time in ms"."""


@dataclass(frozen=True)
class Source:
    """Where rows come from, for messages."""

    name: str
    row: str = "line"
    is_file: bool = True

    def error(self, message: str, line: int | None = None, column: str | None = None) -> FedctrlError:
        place = self.name + (f", {self.row} {line}" if line is not None else "") + (f", {column}" if column else "")
        return (FileError if self.is_file else DataError)(" ".join(f"{place}: {message}".splitlines()))

    def check_size(self, values: int) -> None:
        if values > MAX_VALUES:
            raise self.error(f"it holds more than the limit of {MAX_VALUES:,} values. Split it into shorter logs.")


@dataclass(frozen=True)
class Table:
    """Columns that are read on demand, block by block, so that a long file's text is never held whole."""

    source: Source
    names: Sequence[str] | None
    """None where there is no header."""
    examples: Sequence[str]
    """An early cell of each column as text, which tells dates and clock times from numbers."""
    read: Callable[[list[int]], Iterator[Block]]
    """The rows of the columns at these positions."""
    head: Callable[[int], Sequence[str]]
    """The first cells of the column at this position, as text."""
    units: Sequence[str] = ()
    index: int | None = None
    """The position, after all true columns, of a DataFrame's index."""
    has_float_index: bool = False
    length: int | None = None
    """The number of rows, where that is known beforehand."""
    of_variables: bool = False
    """Whether the columns are variables of their own, which may differ in length."""
    stated: Stated = Stated()  # noqa: RUF009
    decimal: str | None = None
    """The decimal mark, where the file states one."""
    european: bool = False
    """Whether the separator is one that goes with decimal commas."""
    hint: str = ""
    """What else to tell a user who misses a column."""

    @property
    def width(self) -> int:
        return len(self.examples) if self.index is None else self.index

    def name(self, column: int) -> str:
        return self.names[column] if self.names else ""

    def label(self, column: int) -> str:
        return f"column {self.name(column) or column!r}"

    def unit(self, column: int) -> str:
        return self.units[column] if column < len(self.units) else ""


def quoted(text: str) -> str:
    """A cell as a message shows it."""
    return repr(text if len(text) <= 40 else text[:40] + "…")


def listed(items: Sequence[Any] | Array, most: int = 30) -> str:
    """Names or numbers as a message shows them."""
    shown = ", ".join(quoted(item) if isinstance(item, str) else str(item) for item in items[:most])
    return shown + (f" and {len(items) - most:,} more" if len(items) > most else "")


# --- What a cell or a column's name looks like. The patterns suit both `re` and pyarrow.

NUMBER = r"[-+−]?(?:\d+(?:[.,'\xa0 ]\d{3})*(?:[.,]\d+)?\.?|[.,]\d+)(?:[eE][-+]?\d+)?"
UNIT = r"[A-Za-wyz%‰°ºµμΩ℃℉][A-Za-z0-9%°µμΩ²³/·^]{0,9}"
QUANTITY = f"(?P<number>{NUMBER})[ \xa0]?(?P<unit>{UNIT})"
"""A number with its unit of measure, as dashboards export it: "20%", "1.5 kW"."""
BLANK = r"(?i:|-+|[-+]?nan|nat|n/?a|<na>|null|none|\\N)"
"""Ways to write an empty cell."""
FAILED = (
    r"(?i:\?+|[-+]?inf(?:inity)?|#n/?[av]|#[a-z/0]+[!?]|-?1\.#[a-z]+0*|ovf|\*{3,}|unavailable|unknown"
    r"|bad(?:[ _].*)?|no ?(?:data|result|sample)|i/o timeout|(?:comm|calc) fail(?:ed)?|(?:intf )?shut(?:down)?"
    r"|pt created|scan off|configure|not connect(?:ed)?|out of serv(?:ice)?|(?:over|under) ?range|arc off-line"
    r"|undefined|missing|burn ?out|[-+]over|-+[.,]-+|\[-\d+\] .*)"
)
"""What historians, spreadsheets and Arduino print for a reading that failed."""
MISSING = f"(?:{BLANK}|{FAILED})"
SWITCHES = {"true": 1.0, "false": 0.0, "on": 1.0, "off": 0.0}
DATE = r"(?:\d{1,4}[-/.]\d\d?[-/.]\d{1,4}|\d\d?[- ][A-Za-z]{3,9}[- ]\d{2,4}|[A-Za-z]{3,9} \d\d?,? \d{4})"
CLOCK = r"\d+:\d\d?(?::\d\d?)?(?:[.,:]\d+)?(?: ?[AaPp]\.?[Mm]\.?)?"
COMPACT = r"((?:19|20)\d\d[01]\d[0-3]\d)[-T_ ]?([0-2]\d):?([0-5]\d):?([0-5]\d)((?:[.,]\d+)?Z?)"
"""20240131T120503, in groups: the date, hours, minutes, seconds and the rest."""
STAMP = (
    rf"(?:[A-Za-z]{{3,9}},? )?(?:{DATE}|[A-Za-z]{{3}} +\d\d?),?[ T_]+{CLOCK}(?: ?[A-Z]*(?:[-+ ]\d\d:?\d*)?)"
    rf"|{CLOCK},? {DATE}|{DATE}[-T_ ]\d\d[-.:]\d\d[-.:]\d\d(?:[.,]\d+)?|{COMPACT}"
)
VALUE = "|".join([NUMBER, DATE, CLOCK, STAMP])

_VALUE = re.compile(VALUE)
_COMMON_UNIT = re.compile(r"%|[°º].*|deg.*|[kMmµu]?(?:[CFKVAWNJgml]|Wh|Pa|Hz|bar|rpm|rad|psi)(?:/\w+)?|Volts?|Amperes?")
_UNIT_SUFFIX = re.compile(r"(.+?)\s*(?:\(([^()]*)\)|\[([^\[\]]*)\]|(?:/|,| in )\s*(\S+))", re.DOTALL)
_SECONDS = {
    "ns|nanos|nanoseconds?": 1e-9,
    "[uμ]s|[uμ]secs?|micros|microseconds?": 1e-6,
    "ms|msecs?|millis|millisecs?|milliseconde?s?|millisekunden?": 1e-3,
    "s|secs?|seconds?": 1.0,
    "m|mins?|minutes?": 60.0,
    "h|hrs?|hours?": 3600.0,
    "d|days?": 86400.0,
}


@lru_cache(maxsize=1 << 14)
def is_value(cell: str) -> bool:
    """Whether the cell is a number, a date or a time."""
    return bool(_VALUE.fullmatch(cell))


def is_quantity(cell: str) -> bool:
    """Whether the cell is a number with its unit of measure."""
    return not is_value(cell) and bool(re.fullmatch(QUANTITY, cell))


def is_unit_of_measure(cell: str) -> bool:
    """Whether the cell is one of the commonest units, and no letter that might name a machine."""
    return bool(_COMMON_UNIT.fullmatch(cell)) and cell not in "ACFmg"


@lru_cache(maxsize=1 << 14)
def is_word(cell: str) -> bool:
    """Whether the cell is text: not a value, and not a way to say that one is missing."""
    return not is_value(cell) and not re.fullmatch(MISSING, cell) and cell.lower() not in SWITCHES


@lru_cache(maxsize=1 << 14)
def folded(name: str) -> str:
    """A name without its padding, letter case and typographic variants."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def compact(name: str) -> str:
    """The same without spaces and underscores."""
    return folded(name).replace(" ", "").replace("_", "")


def words_of(name: str) -> list[str]:
    """["var", "name", "2"] from "VarName_2"."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)
    return re.findall(r"[^\W_]+", folded(spaced))


def split_unit(name: str) -> tuple[str, str]:
    """("T1", "°C") from "T1 [°C]", "T1 (°C)" or "T1/°C"; the unit is empty if there is none."""
    match = _UNIT_SUFFIX.fullmatch(name.strip())
    return (match[1], (match[2] or match[3] or match[4] or "").strip()) if match else (name.strip(), "")


def seconds_in(unit: str) -> float | None:
    """The length of a unit of time, or None for any other word."""
    unit = folded(unit).strip("()[]. ")
    return next((seconds for spellings, seconds in _SECONDS.items() if re.fullmatch(spellings, unit)), None)


def as_text(cell: Any) -> str:
    """A typed cell as text that reads back exactly, so that mixed columns take the same path as text files."""
    if isinstance(cell, float | np.floating | Decimal):
        number = Decimal(repr(float(cell)))
        if not number.is_finite() or number == int(number):
            return str(int(number)) if number.is_finite() else ""
        # 21.5 becomes 215e-1, which is right whatever decimal mark the text cells beside it have.
        sign, digits, exponent = number.as_tuple()
        return f"{'-' * sign}{''.join(map(str, digits))}e{exponent}"
    if isinstance(cell, datetime.timedelta):
        minutes, rest = divmod(cell, datetime.timedelta(minutes=1))
        return f"{minutes // 60}:{minutes % 60:02}:{rest.total_seconds():09.6f}"
    if isinstance(cell, datetime.datetime):
        return str(cell).removesuffix(" 00:00:00")
    if isinstance(cell, bytes):
        return cell.decode(errors="replace").strip()
    return "" if cell is None else str(cell).strip()


# --- Cells as floats: exactly the number that was written, NaN or `LOST` where none was, or a refusal

_PLAIN = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_EITHER = r"[-+]?[1-9]\d{0,2}[.,]\d{3}"
"""1,234 and 1.234: a fraction or a thousand."""
_OTHER = {".": ",", ",": "."}
_REMEDY = 'Pass decimal="," or decimal="." to name the decimal mark.'


@dataclass(frozen=True)
class Notation:
    decimal: str
    grouped: bool
    """Whether the other mark is known to separate thousands."""
    missing_words: tuple[str, ...] = ()
    states: Mapping[str, float] = field(default_factory=dict)


def flags(mask: Any) -> Array:
    """A pyarrow mask as a NumPy one."""
    return np.array(mask.to_numpy(zero_copy_only=False))


def fits(cells: Cells, pattern: str) -> Array:
    """Which cells match the pattern as a whole."""
    return flags(pc.match_substring_regex(cells, f"^(?s:{pattern})$"))


def units_apart(cells: Cells) -> tuple[Cells, Cells]:
    """The cells without their units of measure, and those."""
    has_unit = fits(cells, QUANTITY) & ~fits(cells, NUMBER)
    parts = pc.extract_regex(cells, f"^{QUANTITY}$")
    return pc.if_else(has_unit, parts.field("number"), cells), pc.if_else(has_unit, parts.field("unit"), "")


def find_notation(table: Table, columns: list[int], decimal: str | None, with_units: Container[int]) -> Notation:
    """The notation that the first telling numbers show: 0,5 and 1,234.5 tell, and 1,234 does not."""
    if stated := decimal or table.decimal or ("" if columns else "."):
        return Notation(stated, grouped=True)
    doubt = None
    for lines, texts in _texts_in_pieces(table, columns):
        texts |= {column: units_apart(cells)[0] for column, cells in texts.items() if column in with_units}
        votes = dict.fromkeys(".,", 0)
        for column, cells in texts.items():
            either = fits(cells, _EITHER)
            for mark in votes:
                telling = rf"[-+−]?(?:\d[\d{_OTHER[mark]}'\xa0 ]*)?[{mark}]\d+(?:[eE][-+]?\d+)?"
                votes[mark] += int((fits(cells, telling) & ~either).sum())
            # Points are decimal unless 999 stands beside 1.000 in a file from a land of decimal commas.
            if not (table.european and fits(cells, r"\d{3}").any()):
                either &= fits(cells, ".*,.*")
            if doubt is None and either.any():
                doubt = cells[either.argmax()].as_py(), lines[either.argmax()], table.label(column)
        if any(votes.values()):
            mark = max(votes, key=votes.__getitem__)
            both = rf".*\d[{_OTHER[mark]}]\d{{3}}[.,]\d+"
            return Notation(mark, grouped=any(fits(cells, both).any() for cells in texts.values()))
    if doubt:
        raise table.source.error(f"{doubt[0]!r} may be a fraction or a thousand. {_REMEDY}", *doubt[1:])
    return Notation(".", grouped=False)


def _texts_in_pieces(table: Table, columns: list[int]) -> Iterator[tuple[Array, dict[int, Cells]]]:
    """The lines and the cells of those columns that are text. A short first piece nearly always tells the notation."""
    for block in table.read(columns):
        texts = {i: cells for i, cells in zip(columns, block.columns, strict=True) if isinstance(cells, pa.Array)}
        for rows in slice(1000), slice(1000, None):
            yield block.lines[rows], {column: cells[rows] for column, cells in texts.items()}


def floats(cells: Cells, notation: Notation, table: Table, column: int, lines: Array) -> Array:
    """One block of a column as a float vector."""
    if isinstance(cells, np.ndarray):
        if cells.dtype.kind not in "biuf":
            kind = "complex numbers" if cells.dtype.kind == "c" else "times"
            raise table.source.error(f"it holds {kind}. Choose a column of real numbers.", None, table.label(column))
        return np.asarray(cells, float)
    text = cells
    if notation.decimal == ",":  # Exchange the marks.
        text = pc.replace_substring(pc.replace_substring(cells, ".", "\0"), ",", ".")
        text = pc.replace_substring(text, "\0", ",")
    try:
        empty = pc.equal(text, "")
        return (pc.if_else(empty, "nan", text) if pc.any(empty).as_py() else text).cast(pa.float64()).to_numpy()
    except pa.ArrowInvalid:
        pass
    groups = r"[\xa0\x{202f}' ,]" if notation.grouped else r"[\xa0\x{202f}' ]"
    text = pc.replace_substring(text, "−", "-")
    if (grouped := fits(text, rf"[-+]?[1-9]\d{{0,2}}(?:{groups}\d{{3}})+(?:\.\d*)?")).any():
        text = pc.if_else(grouped, pc.replace_substring_regex(text, groups, ""), text)
    plain = fits(text, _PLAIN)
    values = np.array(pc.if_else(plain, text, "nan").cast(pa.float64()))
    odd = np.flatnonzero(~plain)
    odd = odd[~fits(cells.take(odd), BLANK)]
    odd_cells = cells.take(odd)
    distinct = odd_cells.dictionary_encode()  # The same few words come again and again.
    positions = distinct.indices.to_numpy()
    meanings = [_meaning(cell, notation) for cell in distinct.dictionary.to_pylist()]
    if None in meanings:
        row = odd[(positions == meanings.index(None)).argmax()]
        raise table.source.error(_complaint(cells[row].as_py(), notation), lines[row], table.label(column))
    values[odd] = np.array(meanings, float)[positions]
    return values


def _meaning(cell: str, notation: Notation) -> float | None:
    """The value of a cell that is not a plain number; None if it has none."""
    word = folded(cell)
    if word in notation.states:
        return notation.states[word]
    if re.fullmatch(FAILED, cell) or cell in notation.missing_words:
        return LOST
    if notation.decimal == ",":
        word = word.translate(str.maketrans(".,", ",."))
    return float(word) if re.fullmatch(_PLAIN, word) else SWITCHES.get(word)


def _complaint(cell: str, notation: Notation) -> str:
    if re.fullmatch(_EITHER, cell):
        return f"{cell!r} may be a fraction or a thousand. {_REMEDY}"
    if re.fullmatch(NUMBER, cell):
        return f"{quoted(cell)} does not fit the decimal mark {notation.decimal!r}. Write all numbers in one way."
    if is_quantity(cell):
        return f"{quoted(cell)} is not a number, as the first cells are. Export the values in one way, or correct it."
    return (
        f"{quoted(cell)} is not a number. Correct it, name it in missing= if it means that there is no data, "
        f"or say what it stands for, as in states={{{quoted(cell)}: 1}}."
    )
