"""The one shape in which every format presents its file, and what its cells may hold."""

import datetime
import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from decimal import Decimal
from enum import IntEnum
from functools import cached_property, lru_cache
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fedctrl.base.checks import MAX_VALUES, Array
from fedctrl.base.errors import DataError, FedctrlError, FileError, warn
from fedctrl.sampling import Labels

Cells: TypeAlias = Any
"""A whole column: a NumPy vector of numbers or times, or a pyarrow chunked array of trimmed text."""

LOST = math.inf
"""The value of a reading that the log says is missing. A blank cell, which may also mean "unchanged", is NaN."""

HEAD_CELLS = 200
"""How many of a column's first cells are looked at to tell what it is."""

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
        if not math.isfinite(cell) or cell == int(cell):
            return str(int(cell)) if math.isfinite(cell) else ""
        # 21.5 becomes 215e-1, which is right whatever decimal mark the text cells beside it have.
        sign, digits, exponent = Decimal(repr(float(cell))).as_tuple()
        return f"{'-' * sign}{''.join(map(str, digits))}e{exponent}"
    if isinstance(cell, np.datetime64 | np.timedelta64):  # Nanoseconds would come out as integers.
        cell = cell.astype(f"{cell.dtype.kind}8[us]").item()
    if isinstance(cell, datetime.timedelta):
        minutes, rest = divmod(cell, datetime.timedelta(minutes=1))
        return f"{minutes // 60}:{minutes % 60:02}:{rest.total_seconds():09.6f}"
    if isinstance(cell, datetime.datetime):
        return str(cell).removesuffix(" 00:00:00")
    if isinstance(cell, bytes):
        return cell.decode(errors="replace").strip()
    return "" if cell is None else str(cell).strip()


def as_texts(cells: Any) -> Cells:
    """The same of a whole column."""
    if isinstance(cells, np.ndarray):
        cells = pa.array(map(as_text, cells), pa.string())
    return cells if isinstance(cells, pa.ChunkedArray) else pa.chunked_array([cells])


def stacked(parts: Sequence[Cells]) -> Cells:
    """Parts of a column, one below the other."""
    if all(isinstance(part, np.ndarray) for part in parts):
        return np.concatenate(parts) if len(parts) > 1 else parts[0]
    return pa.chunked_array([chunk for part in parts for chunk in as_texts(part).chunks], pa.string())


def fits(cells: Cells, pattern: str) -> Array:
    """Which cells match the pattern as a whole."""
    return np.array(pc.match_substring_regex(cells, f"^(?s:{pattern})$"), bool)


def labels_of(cells: Cells) -> Labels:
    if isinstance(cells, np.ndarray):
        distinct, codes = np.unique(cells, return_inverse=True)
        return Labels(list(map(as_text, distinct)), codes)
    encoded = as_texts(cells).dictionary_encode().combine_chunks()
    return Labels(encoded.dictionary.to_pylist(), encoded.indices.to_numpy())


def quoted(text: str) -> str:
    """A cell as a message shows it."""
    return repr(text if len(text) <= 40 else text[:40] + "…")


def listed(items: Sequence[Any] | Array, most: int = 30) -> str:
    """Names or numbers as a message shows them."""
    shown = ", ".join(quoted(item) if isinstance(item, str) else str(item) for item in items[:most])
    return shown + (f" and {len(items) - most:,} more" if len(items) > most else "")


# --- Tables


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
    COMMENT = 7
    """It counts for nothing, and is dropped at once."""
    TWICE = 8
    """Its time is in a stretch that two sets of rows share."""


@dataclass(frozen=True)
class Source:
    """Where rows come from, for messages."""

    name: str
    row: str = "line"
    is_file: bool = True
    notes: list[str] = field(default_factory=list)
    """What the user should know of the way that one unit's rows were read. They make one warning."""

    def error(self, message: str, line: int | None = None, column: str | None = None) -> FedctrlError:
        place = self.name + (f", {self.row} {line}" if line is not None else "") + (f", {column}" if column else "")
        return (FileError if self.is_file else DataError)(" ".join(f"{place}: {message}".splitlines()))

    def part(self, name: str) -> "Source":
        """A sheet or a unit, with notes of its own."""
        return replace(self, name=f"{self.name}, {name}" if name else self.name, notes=[])

    def warn(self, message: str) -> None:
        warn(f"{self.name}: {message}")

    def check_size(self, values: int) -> None:
        if values > MAX_VALUES:
            raise self.error(f"it holds more than the limit of {MAX_VALUES:,} values. Split it into shorter logs.")


@dataclass(eq=False)
class Column:
    """What a column's name and its first cells tell of it."""

    position: int
    name: str
    head: Sequence[str]
    """Its first cells, as text."""
    below_name: str = ""
    """Its cell in the row of units."""

    @property
    def label(self) -> str:
        return f"column {self.name or self.position!r}"

    @property
    def unit(self) -> str:
        """The unit of measure in brackets after its name, or in the row of units. A number there is no unit."""
        bracketed = split_unit(self.name)[1] if self.name.endswith((")", "]")) else ""
        return bracketed if bracketed and not bracketed.isdigit() else self.below_name.strip("()[] ")

    @cached_property
    def example(self) -> str:
        """The longest value, since a timestamp at midnight looks like a date; or else any text."""
        cells = sorted(self.head, key=len, reverse=True)
        return next(filter(is_value, cells), "") or next((c for c in self.head if not re.fullmatch(MISSING, c)), "")

    def holds(self, *patterns: str) -> bool:
        """Whether its cells have one of these forms."""
        return any(re.fullmatch(pattern, self.example) for pattern in patterns)

    @cached_property
    def numbers(self) -> Array:
        """Those among its first cells, read roughly: the last comma or point is the decimal mark."""
        cells = [cell for cell in self.head if re.fullmatch(NUMBER, cell)] if self.holds(NUMBER) else []
        plain = (re.sub(r"[.,](?=.*[.,])|['\xa0 ]", "", cell).replace(",", ".").replace("−", "-") for cell in cells)
        return np.array(list(filter(math.isfinite, map(float, plain))))

    @property
    def steady_step(self) -> float | None:
        """The usual step, if it starts by rising evenly."""
        steps = np.diff(self.numbers)
        step = float(np.median(steps)) if len(steps) > 1 else 0.0
        return step if step > 0 and np.mean(abs(steps - step) < 0.25 * step) > 0.75 else None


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
    decimal: str | None = None


class Block(NamedTuple):
    """Rows: the number by which the user finds each, its `Flaw`, and the cells of some columns."""

    lines: Array
    flaws: Array
    cells: list[Cells]


@dataclass(frozen=True)
class Table:
    """Columns that are loaded on demand: a historian's file may have thousands."""

    source: Source
    columns: list[Column]
    load: Callable[[list[int]], Iterable[Block]]
    """All rows of the columns at these positions. A long text comes in several blocks, without its other columns."""
    stated: Stated = field(default_factory=Stated)
    index: Column | None = None
    """A DataFrame's. It is none of the `columns`."""
    has_float_index: bool = False
    of_variables: bool = False
    """Whether the columns are variables of their own, which may differ in length."""
    is_european: bool = False
    """Whether the separator is one that goes with decimal commas."""
    hint: str = ""
    """What else to tell a user who misses a column."""

    @cached_property
    def names(self) -> list[str]:
        """All are empty where there is no header."""
        return [column.name for column in self.columns]

    def other_than(self, *taken: Iterable[Column]) -> list[Column]:
        excluded = set().union(*taken)
        return [column for column in self.columns if column not in excluded]


class Trace(NamedTuple):
    """The rows of one signal, or of several side by side. A value is NaN where it is blank, or else may be `LOST`."""

    time: Array
    values: Array
    lines: Array
    flaws: Array
    name: str = ""
    words: Labels | None = None
    """What else each row says: the unit of measure of its value, or, without values, the mode of the plant."""

    def take(self, rows: Array | slice) -> "Trace":
        words = self.words and self.words.take(rows)
        return Trace(self.time[rows], self.values[rows], self.lines[rows], self.flaws[rows], self.name, words)


# --- Cells as floats: exactly the number that was written, NaN or `LOST` where none was, or a refusal

_PLAIN = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_ANY_UNIT = f"(?:[ \xa0]?{UNIT})?"
_EITHER = r"[-+]?[1-9]\d{0,2}[.,]\d{3}(?:[^\d.,eE].*)?"
"""1,234 and 1.234: a fraction or a thousand."""
_OTHER = {".": ",", ",": "."}
_IS_EITHER = 'may be a fraction or a thousand. Pass decimal="," or decimal="." to name the decimal mark.'


class Notation(NamedTuple):
    """How the cells stand for numbers."""

    decimal: str | None
    missing_words: tuple[str, ...]
    states: Mapping[str, float]
    """The numbers that words stand for, by their folded spelling."""
    is_grouped: bool = True
    """Whether the other mark is known to separate thousands."""

    def number(self, cell: str) -> float | None:
        text = folded(cell).replace("−", "-")
        if self.decimal == ",":
            text = text.translate(str.maketrans(".,", ",."))
        groups = "[' ,]" if self.is_grouped else "[' ]"
        if re.fullmatch(rf"[-+]?[1-9]\d{{0,2}}(?:{groups}\d{{3}})+(?:\.\d*)?", text):
            text = re.sub(groups, "", text)
        return float(text) if re.fullmatch(_PLAIN, text) else None

    def meaning(self, cell: str) -> tuple[float | None, str]:
        """The value of a cell, or None if it has none; and its unit of measure."""
        if re.fullmatch(BLANK, cell):
            return math.nan, ""
        if (word := folded(cell)) in self.states:
            return self.states[word], ""
        if cell in self.missing_words or re.fullmatch(FAILED, cell):
            return LOST, ""
        if not is_value(cell) and (quantity := re.fullmatch(QUANTITY, cell)):
            return self.number(quantity["number"]), quantity["unit"]
        return SWITCHES.get(word, self.number(cell)), ""

    def complaint(self, cell: str) -> str:
        """Why a cell has no value."""
        if re.fullmatch(_EITHER, cell):
            return f"{cell!r} {_IS_EITHER}"
        if re.fullmatch(NUMBER + _ANY_UNIT, cell):
            return f"{quoted(cell)} does not fit the decimal mark {self.decimal!r}. Write all numbers in one way."
        return (
            f"{quoted(cell)} is not a number. Correct it, name it in missing= if it means that there is no data, "
            f"or say what it stands for, as in states={{{quoted(cell)}: 1}}."
        )


@dataclass(frozen=True)
class Contents:
    """Whole columns of a table."""

    table: Table
    lines: Array
    flaws: Array
    cells: dict[Column, Cells]
    numeric: Sequence[Column]
    """The columns that share one notation."""
    given: Notation

    @classmethod
    def of(cls, table: Table, given: Notation, numeric: Sequence[Column], others: Iterable[Column] = ()) -> "Contents":
        columns = list(dict.fromkeys([*numeric, *others]))
        blocks, rows = [], 0
        for block in table.load([column.position for column in columns]):
            blocks.append(block)
            rows += len(block.lines)
            table.source.check_size(rows * max(len(numeric) - 1, 1))  # One of them may be the clock.
        if not rows:
            raise table.source.error("it has no rows. Check that the log was saved whole.")
        lines, flaws, cells = zip(*blocks, strict=True)
        whole = dict(zip(columns, map(stacked, zip(*cells, strict=True)), strict=True))
        return cls(table, stacked(lines), stacked(flaws), whole, numeric, given)

    def error(self, message: str, column: Column, row: int | np.integer | None = None) -> FedctrlError:
        return self.table.source.error(message, None if row is None else self.lines[row], column.label)

    def check_lengths(self, columns: Sequence[Column]) -> None:
        """Refuse variables that belong together, and yet differ in length."""
        if len({len(self.cells[column]) for column in columns}) > 1:
            sizes = ", ".join(f"{column.name!r} has {len(self.cells[column])}" for column in columns)
            problem = f"the variables differ in length: {sizes}. Save them with one value for each sample."
            raise self.table.source.error(problem)

    def labels(self, column: Column) -> Labels:
        return labels_of(self.cells[column])

    @cached_property
    def notation(self) -> Notation:
        """With the decimal mark that the first telling numbers show: 0,5 and 1,234.5 tell, and 1,234 does not."""
        if stated := self.given.decimal or self.table.stated.decimal:
            return self.given._replace(decimal=stated)
        texts = {column: cells for column in self.numeric if not isinstance(cells := self.cells[column], np.ndarray)}
        for rows in slice(1000), slice(1000, None):
            parts = [cells[rows] for cells in texts.values()]
            votes = {mark: sum(_count_telling(cells, mark) for cells in parts) for mark in ".,"}
            if votes[mark := max(votes, key=votes.__getitem__)]:
                is_grouped = any(fits(cells, rf".*\d[{_OTHER[mark]}]\d{{3}}[.,]\d.*").any() for cells in parts)
                return self.given._replace(decimal=mark, is_grouped=is_grouped)
        for column, cells in texts.items():
            # Points are decimal unless 999 stands beside 1.000 in a file from a land of decimal commas.
            may_have_points = self.table.is_european and fits(cells, r"\d{3}" + _ANY_UNIT).any()
            if (either := fits(cells, _EITHER) & (may_have_points or fits(cells, ".*,.*"))).any():
                raise self.error(f"{cells[either.argmax()].as_py()!r} {_IS_EITHER}", column, either.argmax())
        return self.given._replace(decimal=".", is_grouped=False)

    def numbers(self, column: Column) -> tuple[Array, Labels | None]:
        """A column as a float vector, and the units of measure in its cells, if they have any."""
        text = cells = self.cells[column]
        if isinstance(cells, np.ndarray):
            if cells.dtype.kind not in "biuf":
                kind = "complex numbers" if cells.dtype.kind == "c" else "times"
                raise self.error(f"it holds {kind}. Choose a column of real numbers.", column)
            return np.asarray(cells, float), None
        if self.notation.decimal == ",":
            text = pc.replace_substring(pc.replace_substring(cells, ".", "'"), ",", ".")
        with suppress(pa.ArrowInvalid):
            return _floats(text, pc.not_equal(text, "")), None
        is_plain = fits(text, _PLAIN)
        others, codes = labels_of(pc.if_else(is_plain, "", cells))  # The same few words come again and again.
        meanings, units = zip(*map(self.notation.meaning, others), strict=True)
        if None in meanings:
            wrong = meanings.index(None)
            raise self.error(self.notation.complaint(others[wrong]), column, (codes == wrong).argmax())
        values = np.where(is_plain, _floats(text, is_plain), np.array(meanings)[codes])
        return values, Labels(list(units), codes) if any(units) else None

    def plain_numbers(self, column: Column) -> Array:
        """The same of a column that must have no units."""
        values, units = self.numbers(column)
        if units:
            row = units.where(bool).argmax()
            raise self.error(
                f"{quoted(self.cells[column][row].as_py())} is not a plain number. Correct it.", column, row
            )
        return values


def _count_telling(cells: Cells, mark: str) -> int:
    """The numbers in which this mark can only be the decimal one."""
    with_mark = rf"[-+−]?(?:\d[\d{_OTHER[mark]}'\xa0 ]*)?[{mark}]\d+(?:[eE][-+]?\d+)?{_ANY_UNIT}"
    return int(np.sum(fits(cells, with_mark) & ~fits(cells, _EITHER)))


def _floats(text: Cells, is_number: Any) -> Array:
    return (text if pc.all(is_number).as_py() else pc.if_else(is_number, text, None)).cast(pa.float64()).to_numpy()
