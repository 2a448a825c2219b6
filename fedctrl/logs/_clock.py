"""The cells of a time column as seconds."""

import math
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fedctrl.base.checks import Array
from fedctrl.base.errors import FedctrlError, warn
from fedctrl.logs._columns import unit_of_measure
from fedctrl.logs._request import Request
from fedctrl.logs._table import CLOCK, COMPACT, DATE, MISSING, Cells, Table, compact, fits, flags, quoted
from fedctrl.logs._time_columns import steady_step, time_unit, unit_from_settings

DAY = 86400.0
_SLICE = 50_000
_EXAMPLE = 'time_format="%d/%m/%Y %H:%M:%S"'
_RESPELLINGS = {
    r"\[(.*)\]": r"\1",
    COMPACT: r"\1 \2:\3:\4\5",
    rf"({CLOCK}),? ({DATE})": r"\2 \1",
    rf"({DATE})(?:-(\d\d):|[-T_ ](\d\d)[-.])(\d\d)[-.:](\d\d(?:[.,]\d+)?)": r"\1 \2\3:\4:\5",
}
"""Other spellings, and how each becomes a date followed by a clock time."""


class Times(NamedTuple):
    """Seconds, with NaN where a cell is blank."""

    seconds: Array
    origin: np.datetime64 | None = None
    """The date and time, on the log's own clock, at which they are 0; None without dates."""


def stamp_seconds(stamps: Array) -> Times:
    """datetime64 or timedelta64 as seconds since the first; the difference is taken before precision is lost."""
    known = stamps[~np.isnat(stamps)]
    if not len(known):
        return Times(np.full(len(stamps), np.nan))
    origin = known[0].astype("M8[us]") if stamps.dtype.kind == "M" else None
    return Times((stamps - known[0]) / np.timedelta64(1, "s"), origin)


def text_seconds(cells: Cells, time_format: str | None, table: Table, column: int, lines: Array) -> Times:
    """Those of a chunked array of timestamps or clock times."""
    seconds, known = np.full(len(cells), np.nan), ~fits(cells, MISSING)
    if not known.any():
        return Times(seconds)
    if not known.all():
        cells, lines = cells.filter(pa.array(known)), lines[known]

    def refuse(row: int, why: str = f"is not a time. Correct it, or give its form, as in {_EXAMPLE}.") -> FedctrlError:
        return table.source.error(f"{quoted(cells[row].as_py())} {why}", lines[row], table.label(column))

    if time_format is not None:
        seconds[known], origin = _by_format(cells, time_format, refuse)
    else:
        for pattern, plain in _RESPELLINGS.items():
            if re.fullmatch(pattern, cells[0].as_py()):
                cells = pc.replace_substring_regex(cells, f"^(?:{pattern})$", plain)
        seconds[known], origin = _iso(cells) or _by_parts(cells, refuse)
    return Times(seconds, None if origin is None else origin + np.timedelta64(_offset(cells[0].as_py()), "s"))


def _offset(text: str) -> int:
    """The seconds by which a time that ends in a zone, such as +01:00, is ahead of UTC."""
    if not (zone := re.search(r":.*([-+])(\d\d?):?(\d\d)?(?: \d{4})?$", text)):
        return 0
    return int(zone[1] + "1") * (3600 * int(zone[2]) + 60 * int(zone[3] or 0))


def _iso(cells: Cells) -> Times | None:
    for zone in (None, "UTC"):
        with suppress(pa.ArrowInvalid):
            cells[:10].cast(pa.timestamp("ns", zone))  # Failing on a long column is slow.
            return stamp_seconds(cells.cast(pa.timestamp("ns", zone)).to_numpy())
    return None


def _by_format(cells: Cells, time_format: str, refuse: Callable[..., FedctrlError]) -> Times:
    import pandas as pd

    try:
        stamps = pd.to_datetime(cells.to_pandas(), format=time_format, errors="coerce", utc=True)
        stamps = stamps.dt.tz_localize(None).to_numpy()
    except (ValueError, re.error) as error:
        raise refuse(0, f"cannot be read with time_format={time_format!r}: {error}. Correct the format.") from None
    if (bad := np.isnat(stamps)).any():
        raise refuse(bad.argmax(), f"does not fit time_format={time_format!r}. Correct the one or the other.")
    times = stamp_seconds(stamps)
    if re.search("%[djxc]", time_format):
        return times
    return Times(_unwrapped(times.seconds, DAY if re.search("%[HIX]", time_format) else 3600))


def _by_parts(cells: Cells, refuse: Callable[..., FedctrlError]) -> Times:
    """Split at the first colons into "31/01/2024 12", "05" and "03.25 PM +01:00".

    All but the seconds take few distinct values, and each of those is interpreted once: many times quicker.
    """
    if fits(cells[:1], r"\d+:\d\d(?:[.,]\d+)?").all():
        if fits(cells, r"\d+:\d\d").all():
            raise refuse(0, 'may be hours or minutes. Pass time_format="%H:%M" or time_format="%M:%S".')
        # Stopwatches show the hours only once there are any.
        short = fits(cells, r"\d+:\d\d(?:[.,]\d+)?")
        if not fits(cells, r"\d+:\d\d[.,]\d+").any():
            raise refuse(0, "may be hours or minutes. Write all times with hours, minutes and seconds.")
        times = _by_parts(pc.if_else(short, pc.binary_join_element_wise("0", cells, ":"), cells), refuse)
        return Times(_unwrapped(times.seconds, 3600))
    numbers: dict[str, int] = {}
    which, seconds = np.empty(len(cells), np.int32), np.empty(len(cells))
    for start in range(0, len(cells), _SLICE):  # The parts take several times the memory of the text.
        rows = slice(start, start + _SLICE)
        hours, seconds[rows] = _split(cells[rows].combine_chunks())
        if (bad := np.isnan(seconds[rows])).any():
            raise refuse(start + bad.argmax())
        known = np.array([numbers.setdefault(text, len(numbers)) for text in hours.dictionary.to_pylist()])
        which[rows] = known[hours.indices.to_numpy()]
    parsed = []
    for i, text in enumerate(numbers):
        parsed.append(_hour(text))
        if parsed[-1] is None or bool(parsed[-1][0]) != bool(parsed[0][0]):
            raise refuse((which == i).argmax())
    dates, offsets = zip(*parsed, strict=True)
    seconds += np.array(offsets)[which]
    if not dates[0]:
        return Times(_unwrapped(seconds, DAY))
    days, origin = _midnights(dates, lambda i, *why: refuse((which == i).argmax(), *why))
    return Times(days[which] + seconds, origin)


def _split(cells: Cells) -> tuple[Any, Array]:
    """Each cell without its minutes and seconds, dictionary-encoded, and those as seconds: NaN if they are wrong."""
    if (short := ~fits(cells, r"[^:]*:\d+:.*")).any():
        cells = pc.if_else(pc.match_substring(cells, ":"), cells, pc.binary_join_element_wise(cells, "00:00", " "))
        cells = pc.if_else(short, pc.replace_substring_regex(cells, r"^([^:]*:\d*)", r"\1:00"), cells)
    fields = pc.split_pattern(cells, ":", max_splits=2)
    heads, minutes, tails = (pc.list_element(fields, i) for i in range(3))
    # Some loggers put a colon or a comma before the milliseconds.
    for mark in ",:":
        if (marked := fits(tails, rf"\d+{mark}\d.*")).any():
            tails = pc.if_else(marked, pc.replace_substring(tails, mark, ".", max_replacements=1), tails)
    sound = fits(minutes, r"[0-5]?\d") & fits(tails, r"(?:[0-5]?\d|60)(?:\.\d+)?(?:[^\d.].*)?")
    suffixes = pc.ascii_ltrim(tails, "0123456789.")
    if flags(pc.not_equal(suffixes, "")).any():
        tails = pc.replace_substring_regex(tails, r"[^\d.].*", "")
    minutes, tails = (pc.if_else(sound, part, "nan").cast(pa.float64()).to_numpy() for part in (minutes, tails))
    return pc.binary_join_element_wise(heads, suffixes, ":").dictionary_encode(), 60 * minutes + tails


def _hour(text: str) -> Any:
    """(date, seconds from its midnight in UTC) from "31/01/2024 1: PM +01:00", or None."""
    match = re.fullmatch(
        r"(?:([^:]*?),?[ T_]+)?(\d{1,6}): *(?:([ap])\.?m\.?)? *[a-z]{0,5} *(?:[-+]\d\d?:?(?:\d\d)?)?( \d{4})?",
        text,
        re.IGNORECASE,
    )
    if not match:
        return None
    date, hour, half, year = match.groups("")
    hours = int(hour) % 12 + 12 * (half.lower() == "p") if half else int(hour)
    return None if date and hours > 24 else (date + year, hours * 3600.0 - _offset(text))


def _midnights(dates: tuple[str, ...], refuse: Callable[..., FedctrlError]) -> Times:
    """Those of the dates. The order of day and month need be known only where it changes the time between them."""
    readings = list(_readings(dates))
    valid = [stamp_seconds(days) for days in readings if not np.isnat(days).any()]
    if not valid:
        raise refuse(max(np.isnat(days).argmax() for days in readings))
    for other in valid[1:]:
        if (differs := other.seconds != valid[0].seconds).any():
            raise refuse(differs.argmax(), f"may have its day or its month first. Give its form, as in {_EXAMPLE}.")
    # Better no date than a wrong one.
    return valid[0] if len({times.origin for times in valid}) == 1 else Times(valid[0].seconds)


def _readings(texts: tuple[str, ...]) -> Iterator[Array]:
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


def _unwrapped(seconds: Array, period: float) -> Array:
    """A clock without a date goes on past midnight."""
    if not len(seconds) or np.ptp(seconds) >= period:
        return seconds
    return seconds + period * np.cumsum(np.diff(seconds, prepend=seconds[0]) < -period / 2)


# --- Plain numbers

_USUAL_MINUTES = np.r_[1.5, 2, 2.5, 3, 4, 5, 6, 10, 12, 15, 20, 30, 60 * np.r_[1, 2, 3, 4, 6, 8, 12]]
_USUAL_STEPS = np.r_[0.01, 0.02, 0.05, 0.1, 0.2, 0.25, 0.5, 1:61, 60 * _USUAL_MINUTES]
_EPOCHS = {np.datetime64("1970-01-01", "us"): (9e8, 2.8e9), np.datetime64("1899-12-30", "us"): (3e9, 5e9)}
"""Where Unix and Excel start to count, and the seconds from there to our time."""
_REMEDY = 'To name the unit, pass time_format="s", "ms", "us", "min", "h" or "days".'


def counter_seconds(values: Array, request: Request, table: Table, column: int, from_first: bool) -> Times:
    """In the `unit` given, or that the table states, or that their size shows; otherwise they are seconds.

    Counting `from_first` keeps all their digits, but then they cannot be compared with those of another clock.
    """
    known, unit = values[np.isfinite(values)], request.time_unit
    if not unit and _counts_microdays(known, table, column):
        unit = DAY / 1e6
    unit = unit or time_unit(table, column) or table.stated.time_unit or unit_from_settings(table, column)
    unit = unit or _apparent_unit(known, table, column, request.dt)
    first = known[:1].sum()
    origin = next((epoch for epoch, (low, high) in _EPOCHS.items() if low < first * unit < high), None)
    if unit == 1:
        return Times(values, origin)
    if from_first:
        values = values - first
        origin = None if origin is None else origin + np.timedelta64(round(1e3 * first * unit), "ms")
    per_second = round(1 / unit)
    # Dividing by 1000 is exact where multiplying by 0.001 is not.
    return Times(values / per_second if math.isclose(per_second * unit, 1, rel_tol=1e-12) else values * unit, origin)


def _counts_microdays(known: Array, table: Table, column: int) -> bool:
    """WinCC's "Time_ms" is not in milliseconds: it is Excel's day number times a million."""
    is_date = len(known) > 0 and known.min() > 3e10 and known.max() < 7e10
    return table.name(column) == "Time_ms" and is_date and bool((known % 1).any())


def _apparent_unit(known: Array, table: Table, column: int, dt: float | None) -> float:
    known = np.unique(known)  # Several tags or units may share each time.
    if len(known) < 2:
        return 1.0
    low, high, step = known[0], known[-1], float(np.median(np.diff(known)))
    for scale in (1.0, 1e-3, 1e-6, 1e-9):  # Unix time in this century.
        if low * scale > 9e8 and high * scale < 4e9:
            return scale
    if low > 1.25e17 and high < 1.5e17:  # Windows counts 100 ns since 1601,
        return 1e-7
    if low > 6.3e17 and high < 6.6e17:  # and .NET since the year 1.
        return 1e-7
    place = f"{table.source.name}: {table.label(column)}"
    # Days since 1900 (Excel), since the year 0 (MATLAB) or since midnight, in steps that are round only as seconds.
    is_date = (low > 3e4 and high < 7e4) or (low > 7.2e5 and high < 7.7e5)
    is_named = is_date and "date" in table.name(column).lower()
    if is_named or ((is_date or (low > 0.01 and high < 2)) and _has_steps_of_days(known)):
        warn(f"{place} is read as days, as Excel and MATLAB count dates. {_REMEDY}")
        return DAY
    if (dt or 0) < 0.9 * step and (sign := _sign_of_fractions(table, column, low, step)):
        problem = f"it rises by {step:g} a row, in a unit that is not stated, and {sign}. {_REMEDY}"
        raise table.source.error(problem, None, table.label(column))
    if (dt or 0) < 0.9 * step and column != table.index and _may_count_fractions(known, step):
        if low > 0 or np.ptp(np.diff(known)) > 0:  # An exact clock from 0 is likelier to be a simulation's.
            problem = f"it rises by {step:g} a row, in a unit that is not stated. {_REMEDY}"
            raise table.source.error(problem, None, table.label(column))
        warn(f"{place} is read as seconds, but its step of {step:g} may be in a smaller unit. {_REMEDY}")
    elif low > 4e4 and high < 5e4 and (step == 1 or (step < 0.3 and not _is_round(step, 1e-3))):
        warn(f"{place} is read as seconds, but {low:.0f} may be a date as Excel counts it. {_REMEDY}")
    elif low > 1e6 and step > 1.5 and not dt and not (known % 1).any():
        warn(f"{place} is read as seconds, but it starts at {low:.0f}, as a count of ms or µs may. {_REMEDY}")
    elif not re.fullmatch(r"-*|1", stated := unit_of_measure(table, column)):
        warn(f"{place} is read as seconds, since {stated!r} is not a known unit of time. {_REMEDY}")
    elif table.stated.steps and steady_step(table, column) == 1:
        name, seconds, _ = table.stated.steps[0]
        if seconds != 1 and table.name(column) != "X_Value":  # LabVIEW's is in seconds, and is no count.
            warn(f"{place} is read as seconds, but {name!r} says {seconds:g}. Pass time=False to go by that.")
    return 1.0


def _sign_of_fractions(table: Table, column: int, start: float, step: float) -> str:
    """What in the file says that a clock counts less than seconds, without saying for sure what; or nothing."""
    if start > 1e11:
        return "no calendar has counted so many seconds"
    if step < 1.5:  # It may count the rows.
        return ""
    for stated in table.stated.steps:
        if stated.unit and np.isclose(stated.seconds / step, [1e-3, 1e-6], rtol=0.05, atol=0).any():
            return f"{stated.name!r} says {stated.seconds:g} s"
    if re.search(r"ticks?(?:count)?\b", compact(table.name(column))):
        return "ticks are seldom seconds"
    if {"timestamp", "accx", "accy", "accz"} <= set(map(compact, table.names or ())):
        return "loggers of motion that write this header count ms"
    return ""


def _may_count_fractions(times: Array, step: float) -> bool:
    """Whether a steady clock has a step such as 500 or 4000, which as seconds no one would choose."""
    is_steady = np.mean(abs(np.diff(times) / step - 1) < 0.25) > 0.75
    is_usual = (
        np.isclose(step, _USUAL_STEPS, rtol=0.03).any() or abs(step / DAY - round(step / DAY)) < 0.01 < step / DAY
    )
    return bool(step > 95 and is_steady and not is_usual)


def _has_steps_of_days(times: Array) -> bool:
    steps = np.diff(times)
    step = steps[steps <= 2.5 * np.median(steps)].mean()  # The mean, since the numbers may be rounded.
    if step < 5e-5 and times[0] > 3e4:  # A few seconds in days is likelier than 20 kHz on a clock that far along.
        return True
    if (abs(times * 1e4 - (times * 1e4).round()) > 1e-3).any() and len(times) > 8:
        seconds = (times - times[0]) * DAY
        if np.quantile(abs(seconds - seconds.round()), 0.9) < 0.02:  # They fall on whole seconds, however unevenly.
            return True
    return bool(np.isclose(step * DAY, _USUAL_STEPS, rtol=2e-3).any() and not _is_round(step, 1e-4))


def _is_round(step: float, tolerance: float) -> bool:
    return math.isclose(step, float(f"{step:.2g}"), rel_tol=tolerance)
