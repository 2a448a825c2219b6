"""Dates, clock times and counters as seconds."""

import datetime
import re
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fedctrl.base._checks import Array
from fedctrl.base._errors import FedctrlError, warn
from fedctrl.data._reading._columns import time_unit
from fedctrl.data._reading._numbers import fits, flags
from fedctrl.data._reading._spelling import MISSING
from fedctrl.data._reading._table import Cells, Table, quoted

DAY = 86400.0
_SLICE = 100_000
_USUAL_STEPS = np.array([0.01, 0.02, 0.05, 0.1, 0.2, 0.25, 0.5, 1, 2, 3, 4, 5, 6, 10, 12, 15, 20, 30])
_EXAMPLE = 'time_format="%d/%m/%Y %H:%M:%S"'


def counter_seconds(values: Array, table: Table, column: int) -> Array:
    """A column of plain numbers: in the unit that the table states or that their size shows, otherwise seconds."""
    known = values[np.isfinite(values)]
    unit = time_unit(table, column)
    if unit is None and len(known) > 1:
        low, high, step = known.min(), known.max(), np.median(np.diff(known))
        # Unix time in this century, in ms, µs or ns.
        unit = next((scale for scale in (1e-3, 1e-6, 1e-9) if low * scale > 9e8 and high * scale < 4e9), None)
        if low > 1.9e13 and high < 2.2e13:
            raise table.source.error(
                f'{low:.0f} looks like a date. Pass time_format="%Y%m%d%H%M%S".', None, table.label(column)
            )
        # Days since 1900 (Excel) or since the year 0 (MATLAB), in steps that are round only as seconds or minutes.
        is_day = (low > 3e4 and high < 7e4) or (low > 7.2e5 and high < 7.7e5)
        if is_day and np.isclose(step * DAY, np.r_[_USUAL_STEPS, 60 * _USUAL_STEPS[7:], 3600], rtol=2e-3).any():
            unit = DAY
            warn(
                f"{table.source.name}: {table.label(column)} is read as days, as Excel and MATLAB count dates. "
                'To state its unit, end its name in "(days)" or "(s)".'
            )
    if unit is None or unit == 1:
        return values
    elapsed = values - known[:1].sum()
    return elapsed * unit if unit > 1 else elapsed / round(1 / unit)


def stamp_seconds(stamps: Array) -> Array:
    """datetime64 or timedelta64 as seconds since the first; the difference is taken before precision is lost."""
    known = stamps[~np.isnat(stamps)]
    return (stamps - known[0]) / np.timedelta64(1, "s") if len(known) else np.full(len(stamps), np.nan)


def text_seconds(cells: Cells, time_format: str | None, table: Table, column: int, lines: Array) -> Array:
    """Timestamps or clock times as seconds from any origin, and NaN where the cell is blank."""
    seconds, known = np.full(len(cells), np.nan), ~fits(cells, MISSING)
    if not known.all():
        cells, lines = cells.filter(known), lines[known]

    def refuse(row: int, why: str = f"is not a time. Correct it, or give its form, as in {_EXAMPLE}.") -> FedctrlError:
        return table.source.error(f"{quoted(cells[row].as_py())} {why}", lines[row], table.label(column))

    if time_format is not None:
        seconds[known] = _by_format(cells, time_format, refuse)
    elif known.any():
        iso = _iso(cells)
        seconds[known] = _by_parts(cells, refuse) if iso is None else iso
    return seconds


def _iso(cells: Cells) -> Array | None:
    for zone in (None, "UTC"):
        with suppress(pa.ArrowInvalid):
            cells[:10].cast(pa.timestamp("ns", zone))  # Failing on a long column is slow.
            return stamp_seconds(cells.cast(pa.timestamp("ns", zone)).to_numpy())
    return None


def _by_format(cells: Cells, time_format: str, refuse: Callable[..., FedctrlError]) -> Array:
    import pandas as pd

    parts = []
    for start in range(0, max(len(cells), 1), _SLICE):
        text = cells[start : start + _SLICE].to_numpy(zero_copy_only=False)
        try:
            parts.append(pd.to_datetime(text, format=time_format, errors="coerce", utc=True).tz_localize(None).values)
        except (ValueError, re.error) as error:
            raise refuse(0, f"cannot be read with time_format={time_format!r}: {error}. Correct the format.") from None
    stamps = np.concatenate(parts)
    if (bad := np.isnat(stamps)).any():
        raise refuse(bad.argmax(), f"does not fit time_format={time_format!r}. Correct the one or the other.")
    seconds = stamp_seconds(stamps)
    if re.search("%[djxc]", time_format):
        return seconds
    return _unwrapped(seconds, DAY if re.search("%[HIX]", time_format) else 3600)


def _by_parts(cells: Cells, refuse: Callable[..., FedctrlError]) -> Array:
    """Split at the first colons into "31/01/2024 12", "05" and "03.25 PM +01:00".

    All but the seconds take few distinct values, and each of those is interpreted once.
    """
    cells = pc.if_else(pc.match_substring(cells, ":"), cells, pc.binary_join_element_wise(cells, "00:00:00", " "))
    if (short := ~fits(cells, r"[^:]*:\d+:.*")).any():
        bare = fits(cells, r"\d+:\d\d")
        if bare.all():
            raise refuse(0, 'may be hours or minutes. Pass time_format="%H:%M" or time_format="%M:%S".')
        if (bare | fits(cells, r"\d+:\d\d[.,]\d+")).all():
            return _unwrapped(_by_parts(pc.binary_join_element_wise("0", cells, ":"), refuse), 3600)
        cells = pc.if_else(short, pc.replace_substring_regex(cells, r"^([^:]*:\d*)", r"\1:00"), cells)
    fields = pc.split_pattern(cells, ":", max_splits=2)
    heads, minutes, tails = (pc.list_element(fields, i) for i in range(3))
    del fields
    # Some loggers put a colon or a comma before the milliseconds.
    if (marked := fits(tails, r"\d+[,:]\d.*")).any():
        tails = pc.if_else(marked, pc.replace_substring_regex(tails, "[,:]", ".", max_replacements=1), tails)
    if (bad := ~(fits(minutes, r"[0-5]?\d") & fits(tails, r"[0-6]?\d(?:\.\d+)?(?:[^\d.].*)?"))).any():
        raise refuse(bad.argmax())
    suffixes = pc.ascii_ltrim(tails, "0123456789.")
    if flags(pc.not_equal(suffixes, "")).any():
        tails = pc.replace_substring_regex(tails, r"[^\d.].*", "")
    within_hour = 60 * minutes.cast(pa.float64()).to_numpy() + tails.cast(pa.float64()).to_numpy()

    hours = pc.binary_join_element_wise(heads, suffixes, ":").dictionary_encode()
    which, parsed = hours.indices.to_numpy(), []
    for i, text in enumerate(hours.dictionary.to_pylist()):
        parsed.append(_hour(text))
        if parsed[-1] is None or bool(parsed[-1][0]) != bool(parsed[0][0]):
            raise refuse((which == i).argmax())
    dates, offsets = zip(*parsed, strict=True)
    seconds = np.array(offsets)[which] + within_hour
    if not dates[0]:
        return _unwrapped(seconds, DAY)
    return _days(dates, lambda i, *why: refuse((which == i).argmax(), *why))[which] * DAY + seconds


def _hour(text: str) -> Any:
    """(date, seconds from its midnight in UTC) from "31/01/2024 1: PM +01:00", or None."""
    match = re.fullmatch(
        r"(?:([^:]*?),?[ T_]+)?(\d{1,6}): *(?:([ap])\.?m\.?)? *[a-z]{0,5} *(?:([-+])(\d\d?):?(\d\d)?)?( \d{4})?",
        text,
        re.IGNORECASE,
    )
    if not match:
        return None
    date, hour, half, sign, zone_hours, zone_minutes, year = match.groups("")
    hours = int(hour) % 12 + 12 * (half.lower() == "p") if half else int(hour)
    zone = int(sign + "1") * (int(zone_hours or 0) * 3600 + int(zone_minutes or 0) * 60)
    return date + year, hours * 3600.0 - zone


def _days(dates: tuple[str, ...], refuse: Callable[..., FedctrlError]) -> Array:
    """Days since the first date. The order of day and month need be known only where it changes them."""
    readings = []
    for order in ("dmy", "mdy", "ymd"):
        day = {date: _day(date, order) for date in set(dates)}
        readings.append(np.array([day[date] for date in dates]))
    valid = [days - days[0] for days in readings if np.isfinite(days).all()]
    if not valid:
        raise refuse(max(np.isnan(days).argmax() for days in readings))
    for other in valid[1:]:
        if (other != valid[0]).any():
            why = f"may have its day or its month first. Give its form, as in {_EXAMPLE}."
            raise refuse((other != valid[0]).argmax(), why)
    return valid[0]


def _day(date: str, order: str) -> float:
    """The number of the day, or NaN if the date cannot be read in that order."""
    with suppress(ValueError, OverflowError):
        if elapsed := re.fullmatch(r"(\d+) days?", date):
            return int(elapsed[1])
        if match := re.fullmatch(r"(\d+)([-/.])(\d+)\2(\d+)", date):
            if len(match[1]) == 4 or match[2] == ".":  # Nobody writes the month first with points.
                order = "ymd" if len(match[1]) == 4 else "dmy"
            part = dict(zip(order, map(int, match.group(1, 3, 4)), strict=True))
            return datetime.date(part["y"] + 2000 * (part["y"] < 100), part["m"], part["d"]).toordinal()
        if re.search(r"[A-Za-z]{3}.*\d|^\d{8}$", date):
            import pandas as pd

            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                return pd.Timestamp(date).toordinal()
    return np.nan


def _unwrapped(seconds: Array, period: float) -> Array:
    """A clock without a date goes on past midnight."""
    if not len(seconds) or np.ptp(seconds) >= period:
        return seconds
    return seconds + period * np.cumsum(np.diff(seconds, prepend=seconds[0]) < -period / 2)
