"""The time of a table's rows: which columns hold it, and their cells as seconds."""

import math
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fedctrl.base.checks import Array
from fedctrl.base.errors import FedctrlError, collected_warnings
from fedctrl.logs._pace import DAY, is_named_as_time, name_words, named_unit, unit_from_settings, unit_of_count
from fedctrl.logs._request import Request, matches
from fedctrl.logs._table import (
    CLOCK,
    COMPACT,
    DATE,
    MISSING,
    NUMBER,
    STAMP,
    Cells,
    Column,
    Contents,
    Table,
    as_texts,
    compact,
    fits,
    folded,
    labels_of,
    listed,
    quoted,
    seconds_in,
    stacked,
    words_of,
)


class Clock(NamedTuple):
    parts: tuple[Column, ...] = ()
    """None; or the time; or a date and a clock time; or year, month, day and so on."""
    fraction: tuple[Column, ...] = ()
    """The column, if any, with the fractions of its whole seconds."""

    @property
    def columns(self) -> tuple[Column, ...]:
        return self.parts + self.fraction


# --- Which columns

_LOOSE_NAME = re.compile(
    r".*(?:time|zeit|stamp|clock|epoch|elapsed|horodat|czas|время|时间|時間|時刻|시간).*|date|ts|ms|minutes|hours|tid"
)
"""Also fits "Dead time" and "Run hours", so the values must bear it out."""
_CALENDAR = {
    "year": ("year|yyyy|jahr", 1900, 2200),
    "month": ("month|monat", 1, 12),
    "day": ("day|tag", 1, 31),
    "hour": ("hour|hr|hh|stunde", 0, 24),
    "minute": ("minute|min|mm", 0, 59),
    "second": ("second|sec|ss|sekunde", 0, 61),
}
"""The names of each part, and its range."""
_FRACTIONS = {"millitm|ms|msec|millisec(?:ond)?s?": 1e-3, "usec|microsec(?:ond)?s?": 1e-6, "nsecs?|nanosecs?": 1e-9}


def find_clocks(table: Table, request: Request, signals: list[Column]) -> list[Clock]:
    """The clock of each signal, in a table with a column for each."""
    free = table.other_than(signals)
    parts, found = _named_clocks(table, request, free)
    if request.timed and request.time is None and not found:
        found = _by_values(table, request, free, signals)
    if len(found) < 2 or set(found) <= set(parts):
        return [_clock(found, parts, table, request, free)] * len(signals)
    own = _named_after(found, signals) or _beside(found, signals) or [_agreed(found, table, request)] * len(signals)
    return [_clock([column], (), table, request, free) for column in own]


def find_tag_clock(table: Table, request: Request, free: list[Column]) -> Clock:
    """The clock of a table with a row for each tag and time."""
    parts, found = _named_clocks(table, request, free)
    found = found or [c for c in free if c.holds(DATE, CLOCK)] or [c for c in free if _is_loosely_named(c)]
    if not found or not request.timed:
        raise table.source.error("it has a row for each tag, so it needs a time column. Name it with time=.")
    # A timestamp needs no unit, so it is surer than a count beside it.
    found = [column for column in found if column.holds(STAMP)] or found
    return _clock(list(filter(is_named_as_time, found)) or found, parts, table, request, free)


def _clock(found: list[Column], parts: Sequence[Column], table: Table, request: Request, free: list[Column]) -> Clock:
    """The one that the columns which were `found` make: as `parts` of a time, or as rivals."""
    if not found:
        return Clock()
    own = tuple(parts) if set(found) <= set(parts) else (_agreed(found, table, request),)
    last = max(own, key=lambda column: column.position)
    return Clock(own, tuple(c for c in free if c.position == last.position + 1 and _holds_fractions(c, last)))


def _named_clocks(table: Table, request: Request, free: list[Column]) -> tuple[list[Column], list[Column]]:
    """The parts of a time in several columns; and those that time=, their name or their timestamps make the time."""
    dates, clocks = ([column for column in free if column.holds(form)] for form in (DATE, CLOCK))
    parts = dates + clocks if len(dates) == len(clocks) == 1 else _calendar(free, request.dt)
    if not request.timed:
        return [], []
    if request.time is not None:
        return parts, _as_asked(request.time, table, request, free)
    if table.index and (is_named_as_time(table.index) or table.index.holds(STAMP, CLOCK)):
        return parts, [table.index]
    aliased = [c for c in request.lookup("time", table) if c in free] if "time" in request.aliases else []
    found = aliased or [column for column in free if is_named_as_time(column) or column.holds(STAMP)]
    # Beside "Time", "T" is a temperature; alone, it is one unless it advances as a clock does.
    found = [column for column in found if column.name != "T"] or [column for column in found if column.steady_step]
    # A query's start and end may be repeated in every row.
    return parts, [c for c in found if is_named_as_time(c) or len(set(c.head)) > 1] or found or parts


def _as_asked(asked: str | int, table: Table, request: Request, free: list[Column]) -> list[Column]:
    """The column that time= names, or all that bear that name."""
    if table.index and matches(str(asked), [table.index.name]):
        return [table.index]
    found = request.lookup(asked, table)
    if len({column.name for column in found}) != 1 or len(found) == 1:
        found = [request.find(asked, table)]
    if found[0] not in free:
        raise table.source.error(f"{found[0].label} is both the time and a signal. Ask for it once.")
    return [] if table.stated.steps and not found[0].example else found  # LabVIEW may leave X_Value empty.


def _by_values(table: Table, request: Request, free: list[Column], signals: list[Column]) -> list[Column]:
    """A column of dates or clock times, or of rising numbers whose name, unit or place suggests time."""
    rising: list[Column] = []
    for column in filter(None, [table.index, *free]):
        if column.holds(DATE, CLOCK):
            if len(set(column.head)) > (len(column.head) // 2 if column.holds(DATE) else 1) and not rising:
                return [column]
        elif _suggests_time(column, table) and _may_be_clock(column, request):
            rising.append(column)
    if rising or table.of_variables:
        return rising if rising and _named_after(rising, signals) else rising[:1]
    # An instrument that states its sample time may put a count before the signals, or before each of them.
    places = {0, *(signal.position - 1 for signal in signals)}
    return [column for column in free if column.position in places and unit_from_settings(column, table)]


def _suggests_time(column: Column, table: Table) -> bool:
    if column is table.index and not column.name:
        return table.has_float_index
    is_other_unit = column.unit in ("m", "M", "S", "H", "mS", "µS", "uS")  # Metres, siemens and henries.
    return _is_loosely_named(column) or (bool(seconds_in(column.unit)) and not is_other_unit)


def _may_be_clock(column: Column, request: Request) -> bool:
    """Whether the column rises with every row, evenly or not, and does not contradict the dt that was asked for."""
    steps = np.diff(column.numbers)
    if len(steps) < 2 or not (column.steady_step or np.mean(steps > 0) > 0.95):
        return False
    unit, is_date = request.time_unit or named_unit(column) or 1, column.numbers[0] > 9e8
    return not request.dt or is_date or 0.5 * float(np.median(steps)) * unit <= request.dt


def _named_after(clocks: list[Column], signals: list[Column]) -> list[Column]:
    """For each signal the clock that shares most of its name, as "u.time" does with "u.values"; or an empty list."""
    shared = np.array([[len({*words_of(s.name)} & {*words_of(c.name)}) for c in clocks] for s in signals])
    is_clear = np.count_nonzero(shared == shared.max(axis=1, keepdims=True)) == len(signals)
    return [clocks[i] for i in shared.argmax(axis=1)] if is_clear else []


def _beside(clocks: list[Column], signals: list[Column]) -> list[Column]:
    """For each signal the clock to its left, or to its right if signals come first; empty if the clocks are unalike."""
    places, at = np.array([clock.position for clock in clocks]), np.array([signal.position for signal in signals])
    names = {tuple(name_words(re.sub(r"[._ ]?\d+$", "", clock.name))) for clock in clocks}
    has_one_each = (np.diff(places) > 1).all() and np.isin(at - 1, places).all()
    nearest = (np.searchsorted(places, at) - (places[0] < at.min())).clip(max=len(clocks) - 1)
    return [clocks[i] for i in nearest] if len(names) == 1 or has_one_each else []


def _agreed(rivals: list[Column], table: Table, request: Request) -> Column:
    """The best of several time columns, if they tell the same time: the steadiest, and then one with dates."""
    if len(rivals) == 1:
        return rivals[0]
    with suppress(FedctrlError), collected_warnings():
        contents = Contents.of(table, request.notation, [column for column in rivals if column.holds(NUMBER)], rivals)
        contents.check_lengths(rivals)
        times = [read_clocks([Clock((column,))], contents, request) for column in rivals]
        steps = np.diff([own for seconds, _ in times for own in seconds.values()])
        steps = steps[:, np.isfinite(steps).all(axis=0)]
        usual = np.median(abs(steps[steps != 0])) if steps.any() else 0.0
        agree = np.ptp(steps, axis=0) < usual / 4  # Local time differs from the others at a change of clocks.
        if usual and agree.mean() >= 0.95 and np.ptp(steps[:, agree].sum(axis=1)) <= usual:
            irregular = np.count_nonzero(abs(abs(steps) - usual) > usual / 4, axis=1)
            return rivals[np.lexsort(([origin is None for _, origin in times], irregular))[0]]
    names = listed([column.name or column.position for column in rivals])
    raise table.source.error(f"any of the columns {names} could be the time, and they differ. Choose with time=.")


def with_names_over_values(table: Table, request: Request) -> Table:
    """Where each name heads a pair of columns, the times and then the values, move it to the values."""
    columns = list(table.columns)
    for found in (request.lookup(signal, table) for signal in request.signals if isinstance(signal, str)):
        if len(found) != 1 or found[0] is table.columns[-1]:
            return table
        times, values = found[0], table.columns[found[0].position + 1]
        if values.name or not values.example or not (np.diff(times.numbers) > 0).all():
            return table
        columns[times.position : values.position + 1] = replace(times, name="time"), replace(values, name=times.name)
    return replace(table, columns=columns)


def _is_loosely_named(column: Column) -> bool:
    return bool(_LOOSE_NAME.fullmatch(folded(column.name)))


def _calendar(free: list[Column], dt: float | None) -> list[Column]:
    """Columns such as Year, Month, Day, Hour and Minute; or none, unless the hour has a neighbour among them."""
    found = {part: column for column in free if (part := _calendar_part(column))}
    has_neighbour = {"hour", "minute"} <= found.keys() or {"month", "day", "hour"} <= found.keys()
    least_dt = 0 if "second" in found else 1.5 if "minute" in found else 60  # Below it, the user counts in those.
    return [found[part] for part in _CALENDAR if part in found] if has_neighbour and (dt or 60) >= least_dt else []


def _calendar_part(column: Column) -> str:
    for part, (names, low, high) in _CALENDAR.items():
        is_named = re.fullmatch(f"(?:{names})s?", compact(column.name))
        if is_named and _lies_within(column, low, high) and (part == "second" or not (column.numbers % 1).any()):
            return part
    return ""


def _fraction_unit(column: Column) -> float:
    return next((unit for names, unit in _FRACTIONS.items() if re.fullmatch(names, compact(column.name))), 0.0)


def _holds_fractions(column: Column, seconds: Column) -> bool:
    """Whether times come twice, and the numbers beside them then rise, as a duration's would only by chance."""
    if not (unit := _fraction_unit(column)) or not _lies_within(column, 0, 1 / unit - 0.5):
        return False
    times = [time for time, cell in zip(seconds.head, column.head, strict=False) if cell]
    rises = np.diff(column.numbers[: len(times)])[np.array([above == below for above, below in pairwise(times)], bool)]
    return len(rises) > 0 and bool((rises >= 0).all() or (rises <= 0).all())


def _lies_within(column: Column, low: float, high: float) -> bool:
    numbers = column.numbers
    return 0 < len(numbers) == sum(map(bool, column.head)) and low <= numbers.min() and numbers.max() <= high


# --- Their cells as seconds


class _Times(NamedTuple):
    seconds: Array
    """NaN where a cell is blank."""
    origin: np.datetime64 | None = None
    """The date and time, on the log's own clock, at which they are 0; None without dates."""


def numeric_columns(clock: Clock, request: Request) -> tuple[Column, ...]:
    """Those of its columns that hold plain numbers, and no timestamps."""
    is_numeric = all(column.holds(NUMBER) and not column.holds(COMPACT) for column in clock.parts)
    return clock.columns if is_numeric and (len(clock.parts) > 1 or not request.time_format) else clock.fraction


def read_clocks(clocks: list[Clock], contents: Contents, request: Request) -> tuple[dict[Clock, Array], Any]:
    """The seconds of each clock, all from the same moment; and its date and time, if the log has dates."""
    stamped = [clock for clock in clocks if numeric_columns(clock, request) != clock.columns]
    times = dict(zip(stamped, _timestamps(stamped, contents, request), strict=True)) if stamped else {}
    for clock in clocks:
        numbers = [contents.plain_numbers(column) for column in numeric_columns(clock, request)]
        fraction = numbers.pop() * _fraction_unit(clock.fraction[0]) if clock.fraction else 0
        if len(numbers) > 1:
            times[clock] = _from_calendar(dict(zip(map(_calendar_part, clock.parts), numbers, strict=True)))
        elif numbers:
            is_alone = len(clocks) == 1 and not contents.table.of_variables
            times[clock] = _from_count(numbers[0], clock.parts[0], contents.table, request, from_first=is_alone)
        times[clock] = times[clock]._replace(seconds=times[clock].seconds + fraction)
        if not np.isfinite(times[clock].seconds).any():
            raise contents.error("it has no values. Choose another column.", clock.parts[-1])
    return {clock: own.seconds for clock, own in times.items()}, times[clocks[0]].origin


def _since_first(stamps: Array) -> _Times:
    """Of datetime64 or timedelta64. The difference is taken before precision is lost."""
    first = stamps[np.isnat(stamps).argmin()]
    origin = first.astype("M8[us]") if first.dtype.kind == "M" else None
    return _Times((stamps - first) / np.timedelta64(1, "s"), origin)


def _from_calendar(parts: dict[str, Array]) -> _Times:
    part = {"year": 1970, "month": 1, "day": 1, "minute": 0, "second": 0} | parts
    seconds = 60 * (60 * (24 * (part["day"] - 1) + part["hour"]) + part["minute"]) + part["second"]
    months = 12 * (part["year"] - 1970) + part["month"] - 1
    seconds, months = (np.where(np.isfinite(seconds + months), own, np.nan) for own in (seconds, months))
    times = _since_first(months.astype("M8[M]") + (1e6 * seconds).round().astype("m8[us]"))
    return times if "year" in parts else _Times(times.seconds)


# --- Timestamps

_EXAMPLE = 'time_format="%d/%m/%Y %H:%M:%S"'
_RESPELLINGS = {
    r"\[(.*)\]": r"\1",
    COMPACT: r"\1 \2:\3:\4\5",
    rf"({CLOCK}),? ({DATE})": r"\2 \1",
    rf"({DATE})(?:-(\d\d):|[-T_ ](\d\d)[-.])(\d\d)[-.:](\d\d(?:[.,]\d+)?)": r"\1 \2\3:\4:\5",
}
"""Other spellings, and how each becomes a date followed by a clock time."""
_BEFORE_COLON = r"(?:(?P<date>.*?),?[ T_]+)?(?P<hour>\d{1,6})"
_AFTER_COLON = (
    r"(?P<minute>[0-5]?\d)(?::(?P<second>[0-5]?\d|60)(?:[.,:](?P<fraction>\d+))?)?"
    r"(?i: *(?:(?P<half>[ap])\.?m\.?)? *[a-z]{0,5}) *(?P<zone>[-+]\d\d?:?(?:\d\d)?)?(?P<year> \d{4})?"
)


def _timestamps(clocks: list[Clock], contents: Contents, request: Request) -> list[_Times]:
    """All clocks are read as one long column, which gives them one origin and one order of day and month."""
    column, parts = clocks[0].parts[-1], [contents.cells[clock.parts[-1]] for clock in clocks]
    rows = np.concatenate([np.arange(len(cells)) for cells in parts])
    cells = stacked(parts)
    if len(clocks[0].parts) == 1 and isinstance(cells, np.ndarray) and cells.dtype.kind in "mM":
        seconds, origin = _since_first(cells)
    else:
        cells = as_texts(cells)
        if len(clocks[0].parts) == 2:
            dates = as_texts(contents.cells[clocks[0].parts[0]])
            is_blank = pc.or_(pc.equal(dates, ""), pc.equal(cells, ""))
            cells = pc.if_else(is_blank, "", _joined(dates, " ", cells))
        known = ~fits(cells, MISSING)
        cells = cells if known.all() else cells.filter(known)

        def refuse(at: int, why: str = f"is not a time. Correct it, or give its form, as in {_EXAMPLE}.") -> Exception:
            return contents.error(f"{quoted(cells[at].as_py())} {why}", column, rows[known][at])

        stated = {"hh:mm": "%H:%M", "mm:ss": "%M:%S"}.get(column.unit.lower()) if column.holds(r"\d+:\d\d") else None
        seconds, origin = np.full(len(known), np.nan), None
        if known.any():
            seconds[known], origin = _from_text(cells, request.time_format or stated, refuse)
    ends = np.cumsum([len(cells) for cells in parts])
    return [_Times(own, origin) for own in np.split(seconds, ends[:-1])]


def _from_text(cells: Cells, time_format: str | None, refuse: Callable[..., Exception]) -> _Times:
    for pattern, plain in _RESPELLINGS.items() if time_format is None else ():
        if re.fullmatch(pattern, cells[0].as_py()):
            cells = pc.replace_substring_regex(cells, f"^(?:{pattern})$", plain)
    seconds, origin = _by_format(cells, time_format, refuse) if time_format else _iso(cells) or _by_parts(cells, refuse)
    zone = re.search(r":.*([-+][\d:]+)(?: \d{4})?$", cells[0].as_py())
    return _Times(seconds, origin + np.timedelta64(_offset(zone[1]), "s") if zone and origin is not None else origin)


def _offset(zone: str) -> int:
    """The seconds by which a zone such as "+01:00" is ahead of UTC."""
    found = re.fullmatch(r"([-+])(\d\d?):?(\d\d)?", zone)
    return int(found[1] + "1") * (3600 * int(found[2]) + 60 * int(found[3] or 0)) if found else 0


def _iso(cells: Cells) -> _Times | None:
    for zone in (None, "UTC"):
        with suppress(pa.ArrowInvalid):
            cells[:10].cast(pa.timestamp("ns", zone))  # Failing on a long column is slow.
            return _since_first(cells.cast(pa.timestamp("ns", zone)).to_numpy())
    return None


def _by_format(cells: Cells, time_format: str, refuse: Callable[..., Exception]) -> _Times:
    import pandas as pd

    try:
        stamps = pd.to_datetime(cells.to_pandas(), format=time_format, errors="coerce", utc=True)
    except (ValueError, re.error) as error:
        raise refuse(0, f"cannot be read with time_format={time_format!r}: {error}. Correct the format.") from None
    if stamps.hasnans:
        raise refuse(stamps.isna().argmax(), f"does not fit time_format={time_format!r}. Correct the one or the other.")
    times = _since_first(stamps.dt.tz_localize(None).to_numpy())
    period = DAY if re.search("%[HIX]", time_format) else 3600
    return times if re.search("%[djxc]", time_format) else _unwrapped(times.seconds, period)


def _by_parts(cells: Cells, refuse: Callable[..., Exception]) -> _Times:
    """The clock times by arithmetic, and only the few different dates by pandas, which is many times slower."""
    if fits(cells[:1], short := r"\d+:\d\d(?:[.,]\d+)?").all():  # Stopwatches show the hours only once there are any.
        if not fits(cells, r"\d+:\d\d[.,]\d+").any():
            raise refuse(0, 'may be hours or minutes. Pass time_format="%H:%M" or time_format="%M:%S".')
        return _unwrapped(_by_parts(pc.replace_substring_regex(cells, f"^{short}$", r"0:\0"), refuse).seconds, 3600)
    if not pc.all(has_clock := pc.match_substring(cells, ":")).as_py():  # At midnight, some write only the date.
        cells = pc.if_else(has_clock, cells, _joined(cells, " 0:00"))
    halves = pc.split_pattern(cells, ":", max_splits=1)

    def parts(side: int, pattern: str) -> tuple[list[Cells], Array]:
        """Those of the few different texts on one side of the first colon, and which text each row has."""
        texts = pc.list_element(halves, side).dictionary_encode().combine_chunks()
        found, rows = pc.extract_regex(texts.dictionary, f"^{pattern}$"), texts.indices.to_numpy()
        if found.null_count:
            raise refuse(np.array(found.is_null())[rows].argmax())
        return found.flatten(), rows

    (date, hour), before = parts(0, _BEFORE_COLON)
    (minute, second, fraction, half, zone, year), after = parts(1, _AFTER_COLON)
    zones = labels_of(zone)
    offsets = np.array([_offset(name) for name in zones.names])[zones.codes]
    past_the_hour = 60 * np.array(minute.cast("int64")) + np.array(_joined("0", second, ".", fraction).cast("float64"))
    hours, is_am, is_pm = np.array(hour.cast("int64"))[before], fits(half, "[aA]")[after], fits(half, "[pP]")[after]
    seconds = 3600 * np.where(is_am | is_pm, hours % 12 + 12 * is_pm, hours) + (past_the_hour - offsets)[after]
    dates, codes = labels_of(_joined(date.take(before), year.take(after)))
    if dates == [""]:
        return _unwrapped(seconds, DAY)
    if hours.max() > 24:
        raise refuse(np.argmax(hours > 24))
    readings = list(_readings(dates))
    valid = [_since_first(days[codes]) for days in readings if not np.isnat(days).any()]
    if not valid:
        raise refuse(max(np.isnat(days)[codes].argmax() for days in readings))
    for other in valid[1:]:  # The order of day and month need be known only where it changes the time between rows.
        if (differs := other.seconds != valid[0].seconds).any():
            raise refuse(differs.argmax(), f"may have its day or its month first. Give its form, as in {_EXAMPLE}.")
    is_dated = len({times.origin for times in valid}) == 1  # Better no date than a wrong one.
    return _Times(valid[0].seconds + seconds, valid[0].origin if is_dated else None)


def _joined(*texts: Cells) -> Cells:
    return pc.binary_join_element_wise(*texts, "")


def _readings(texts: list[str]) -> Iterator[Array]:
    """The dates in each order that their spelling allows, with NaT for those that do not fit it."""
    import pandas as pd

    dates = pd.Series(texts)
    if re.fullmatch(r"\d+ days?", dates[0]):
        yield pd.to_timedelta(dates, errors="coerce").to_numpy()
    elif found := re.fullmatch(r"(\d+)([-/.])\d+\2(\d+)", dates[0]):
        # Nobody writes the month first with points.
        orders = ["Ymd"] if len(found[1]) == 4 else ["dmY", "mdY"] if len(found[3]) == 4 else ["dmy", "mdy", "ymd"]
        for order in orders[:1] if found[2] == "." else orders:
            yield pd.to_datetime(dates, format="%" + f"{found[2]}%".join(order), errors="coerce").to_numpy()
    else:
        is_named = dates.str.contains(r"[A-Za-z]{3}.*\d|^\d{8}$")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            days = pd.to_datetime(dates.where(is_named), format="mixed", errors="coerce")
        yield days.to_numpy()


def _unwrapped(seconds: Array, period: float) -> _Times:
    """A clock without a date goes on past midnight."""
    wraps = np.cumsum(np.diff(seconds, prepend=seconds[0]) < -period / 2)
    return _Times(seconds + period * wraps * (np.ptp(seconds) < period))


# --- Plain numbers

_EPOCHS = {np.datetime64("1970-01-01", "us"): (9e8, 2.8e9), np.datetime64("1899-12-30", "us"): (3e9, 5e9)}
"""Where Unix and Excel start to count, and the seconds from there to our time."""


def _from_count(values: Array, column: Column, table: Table, request: Request, from_first: bool) -> _Times:
    """Counting `from_first` keeps all their digits, but then they cannot be compared with those of another clock."""
    known = values[np.isfinite(values)]
    first, unit = known[:1].sum(), unit_of_count(known, column, table, request)
    origin = next((epoch for epoch, (low, high) in _EPOCHS.items() if low < first * unit < high), None)
    if from_first and unit != 1:
        values = values - first
        origin = None if origin is None else origin + np.timedelta64(round(1e3 * first * unit), "ms")
    # Dividing by 1000 is exact where multiplying by 0.001 is not.
    return _Times(values / round(1 / unit) if math.isclose(round(1 / unit) * unit, 1) else values * unit, origin)
