"""How far apart the rows are, where no timestamps tell: what a file states, and the unit in which a clock counts."""

import math
import re
from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from fedctrl.base.checks import Array
from fedctrl.base.signals import SAMPLE_TIME_TOLERANCE
from fedctrl.logs._request import Request
from fedctrl.logs._table import (
    Column,
    Stated,
    StatedStep,
    Table,
    compact,
    folded,
    quoted,
    seconds_in,
    split_unit,
    words_of,
)

# --- What a file states of its sample time and its marks: in a block of settings, or as variables beside the signals

_STEP_NAMES = (
    r"(?:sampl(?:e|ing)|scan|log(?:ging)?|cycle|time|measurement|acquisition|horizontal|wf|abtast)[ _-]?"
    r"(?:time|intervall?|period|step|increment|zeit)"
    r"|interval|[xt]?[ _]?increment|[xt]inc|delta[ _]?[xt]|hresolution|dt|ts|t_?samp(?:le)?"
)
_RATE_NAMES = r"(?:sampl(?:e|ing)|scan|acquisition|abtast)[ _-]?(?:rate|freq(?:uency|uenz)?)|fs"
_ALWAYS_STATED = ("dt", "Ts", "Delta_X")
_PER_SECOND = re.compile(r"([kmg]?)(?:hz|sps|sa?/s|samples/s(?:ec)?)?")
_PREFIXES = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9}

_NUMBER = r"\d*[.,]?\d+(?:[eE][-+]?\d+)?"
_QUANTITY = re.compile(rf"(?:CH\w+: ?)?\+?({_NUMBER})(?![\d.:/-]) *([^\W\d][\w/]*)?")
"""A number and perhaps its unit: "2e-05", "20 us", or "CH1:2e-05" where each channel has its own."""
_SETTING = re.compile(
    rf"(?:^|[\t#%,;(])\s*((?:{_STEP_NAMES}|{_RATE_NAMES}) ?(?:[(\[][^()\[\]]*[)\]])?)[\s:=,;]+{_QUANTITY.pattern}",
    re.IGNORECASE,
)
_MARK = re.compile(
    rf"\b(?:no[ _]?data|(?:missing|null|fill|bad)[ _]?(?:values?|data))(?:[ _]value)?[\s:=,;]+(-?{_NUMBER})(?!\S)",
    re.IGNORECASE,
)
_UNIT_OF_TIME = re.compile(
    r"(?:^|[,;.(])\W*time(?:\W?stamps?|s)?\W+(?:(?:is|are)\W+)?(?:in|units?)\W+(\w+)", re.IGNORECASE
)
_ON_PACE = re.compile(
    rf"(?:rate|freq\w*|period|interval\w*|increment|sampling|sample time|every|\bdt|\bts)\W+(?:\w+[)\]]\W+)?{_NUMBER}"
    r"|\d ?(?:[kM]?Hz|[mµμun]s|[kM]?Sa?/s)\b",
    re.IGNORECASE,
)


def stated_in(rows: list[list[str]], request: Request) -> Stated:
    """What the rows above the data say of them."""
    # The cells of a comment are its words, so "sample" and "time" are joined again.
    lines = ["\t".join(filter(None, row))[:2000] for row in rows]
    lines = [re.sub(r"(?i)\b(sampl(?:e|ing)|scan|cycle|time|delta)\t(?=[a-z]+\b)", r"\1 ", line) for line in lines]
    settings = [found.groups("") for line in lines for found in _SETTING.finditer(line)] + list(_above_values(rows))
    steps = [stated_step(name.strip(), _float(number), unit, request) for name, number, unit in settings]
    marks = [_float(found[1]) for line in lines if (found := _MARK.search(line))]
    remark = " ".join(next(filter(_ON_PACE.search, lines), "").split())
    time_unit = next((seconds_in(found[1]) for line in lines if (found := _UNIT_OF_TIME.search(line))), None)
    decimal = (cell for row in rows if row[:1] == ["Decimal_Separator"] for cell in row if cell in (".", ","))
    return Stated(list(dict.fromkeys(filter(None, steps))), marks, remark, time_unit, next(decimal, None))


def _above_values(rows: list[list[str]]) -> Iterator[tuple[str, str, str]]:
    """The name, number and unit of settings that head a column, with their value in the row below."""
    for row, next_row in pairwise(rows):
        for name, below in zip(row[1:], next_row[1:], strict=False):
            if _is_name_of_a_step(name) and (quantity := _QUANTITY.fullmatch(below)):
                yield name, quantity[1], quantity[2] or ""


def _float(number: str) -> float:
    return float(number.replace(",", "."))


def _is_name_of_a_step(name: str) -> bool:
    """Whether the name is one for a sample time or rate. "dT" is a difference of temperatures."""
    return name != "dT" and bool(re.fullmatch(f"{_STEP_NAMES}|{_RATE_NAMES}", _key(name)))


def stated_step(name: str, number: float, unit: str, request: Request) -> StatedStep | None:
    """The sample time that a setting or a variable gives, if it gives one."""
    own_name = name.rpartition(".")[2]
    overruled = not request.timed and request.dt and own_name not in _ALWAYS_STATED
    if overruled or not 0 < number < math.inf:
        return None
    unit = split_unit(own_name)[1] or unit
    if re.fullmatch(_RATE_NAMES, _key(own_name)) and (rate := _PER_SECOND.fullmatch(folded(unit))):
        return StatedStep(name, 1 / (number * _PREFIXES[rate[1]]), 1.0)
    if not re.fullmatch(_STEP_NAMES, _key(own_name)):
        return None
    if seconds := seconds_in(unit):
        return StatedStep(name, float(f"{number * seconds:.15g}"), seconds)
    # Instruments write seconds, but a bare 100 may as well be milliseconds.
    return StatedStep(name, number, 1.0 if number < 1 or own_name in _ALWAYS_STATED else None)


def _key(name: str) -> str:
    """'sampletime' from 'Sample Time [ms]'."""
    return re.sub(r"[\W_]", "", folded(split_unit(name)[0]))


def _steps_for(table: Table, signals: Sequence[Column]) -> list[StatedStep]:
    """The different sample times that are stated for these columns. The "Ts" of a struct is for its fields alone."""

    def scope(step: StatedStep) -> str:
        return step.name[: step.name.rfind(".") + 1]

    ours = [step for step in table.stated.steps if any(column.name.startswith(scope(step)) for column in signals)]
    nearest = [step for step in ours if scope(step)] or ours or table.stated.steps
    distinct: list[StatedStep] = []
    for step in nearest:
        if not any(math.isclose(step.seconds, other.seconds, rel_tol=SAMPLE_TIME_TOLERANCE) for other in distinct):
            distinct.append(step)
    return distinct


# --- The unit of a clock that is a column of plain numbers

_TIME_NAME = re.compile(
    r"(?:(?:elapsed|relative|rel|unix|epoch|local|utc|log|date)_?)?time(?:_?stamp|_elapsed|_utc)?"
    r"|t|tout|elapsed|epoch|x_value|zeit|temps|tiempo|tempo|tijd|millis|micros|milliseconds|seconds?|secs?"
)
DAY = 86400.0
_USUAL_MINUTES = np.r_[1.5, 2, 2.5, 3, 4, 5, 6, 10, 12, 15, 20, 30, 60 * np.r_[1, 2, 3, 4, 6, 8, 12]]
_USUAL_STEPS = np.r_[0.01, 0.02, 0.05, 0.1, 0.2, 0.25, 0.5, 1:61, 60 * _USUAL_MINUTES]
_COUNTS_OF_TODAY = [(9e8 / unit, 4e9 / unit, unit) for unit in (1, 1e-3, 1e-6, 1e-9)]
_COUNTS_OF_TODAY += [(1.25e17, 1.5e17, 1e-7), (6.3e17, 6.6e17, 1e-7)]
"""The range and the unit of Unix time, and of the ticks that Windows counts since 1601, and .NET since the year 1."""
_REMEDY = 'To name the unit, pass time_format="s", "ms", "us", "min", "h" or "days".'


def name_words(name: str) -> list[str]:
    """The words of a name, without its unit or the struct that it is a field of."""
    return words_of(split_unit(name)[0].rstrip(".").rpartition(".")[2]) or [""]


def is_named_as_time(column: Column) -> bool:
    name = column.name
    words = name_words(name.replace("/", " ") if folded(name).startswith("date") else name)
    if len(words) > 1 and seconds_in(words[-1]):
        words.pop()
    if words == ["t"] and name != "t":  # "T [°C]" is a temperature and "T_min" a limit.
        unit = split_unit(name)[1] or column.below_name.strip("-")
        return bool(seconds_in(unit)) if unit else name == "T" or name.islower()
    return bool(_TIME_NAME.fullmatch("_".join(words)) and column.example)


def unit_of_count(values: Array, column: Column, table: Table, request: Request) -> float:
    """In seconds: the unit that was given, or that the table states, or that the size of the `values` shows."""
    if request.time_unit:
        return request.time_unit
    if column.name == "Time_ms" and len(values) and 3e10 < values[0] < 7e10 and (values % 1).any():
        return DAY / 1e6  # WinCC writes Excel's day number times a million under that name.
    stated = named_unit(column) or table.stated.time_unit or unit_from_settings(column, table)
    return stated or _apparent_unit(np.unique(values), column, table, request.dt)


def named_unit(column: Column) -> float | None:
    """Seconds per unit, from "Time (ms)", a units row, "time_ms" or "ms since boot"; None if the table does not say."""
    (name, unit), words = split_unit(column.name), name_words(column.name)
    last_word = words[-1] if len(words) > 1 or len(name) > 1 else ""
    if stated := seconds_in(unit) or seconds_in(column.below_name) or seconds_in(last_word):
        return stated
    label = f"{column.name} {column.below_name}"
    named = {seconds_in(re.sub(r"^(?:time(?:stamp)?|t)(?=m)", "", word)) for word in words_of(label)} - {None}
    return 1e-3 if named == {1e-3} and not re.search(r"\d\W*m", label) else None  # "10 ms" is another unit.


def unit_from_settings(column: Column, table: Table) -> float | None:
    """Seconds per unit of a column that advances by a stated sample time, or that counts samples."""
    step, own = column.steady_step or 0, _steps_for(table, [column])
    for stated in table.stated.steps:
        if stated.unit and math.isclose(step * stated.unit, stated.seconds, rel_tol=0.02):
            return stated.unit
    return own[0].seconds if step == 1 and not is_named_as_time(column) and len(own) == 1 and own[0].unit else None


def _apparent_unit(times: Array, column: Column, table: Table, dt: float | None) -> float:
    """That which the sorted, distinct `times` show. Seconds are taken with a warning if in doubt, or refused."""
    if len(times) < 2:
        return 1.0
    low, high, step = times[0], times[-1], float(np.median(np.diff(times)))
    if unit := next((unit for least, most, unit in _COUNTS_OF_TODAY if least < low and high < most), None):
        return unit
    # Days since 1900 (Excel), since the year 0 (MATLAB) or since midnight, in steps that are round only as seconds.
    is_date = (low > 3e4 and high < 7e4) or (low > 7.2e5 and high < 7.7e5)
    if (is_date and "date" in column.name.lower()) or (
        (is_date or 0.01 < low < high < 2) and _has_steps_of_days(times)
    ):
        table.source.warn(f"{column.label} is read as days, as Excel and MATLAB count dates. {_REMEDY}")
        return DAY
    sign, is_odd = (
        _sign_of_fractions(column, table, low, step),
        column is not table.index and _has_odd_step(times, step),
    )
    is_in_doubt = (dt or 0) < 0.9 * step and (sign or is_odd)
    if is_in_doubt and (sign or low > 0 or np.ptp(np.diff(times)) > 0):  # An exact clock from 0 may be a simulation's.
        problem = f"it rises by {step:g} a row, in a unit that is not stated{sign and ', and '}{sign}."
        raise table.source.error(f"{problem} {_REMEDY}", None, column.label)
    doubt = ""
    if is_in_doubt:
        doubt = f"but its step of {step:g} may be in a smaller unit. {_REMEDY}"
    elif low > 4e4 and high < 5e4 and (step == 1 or (step < 0.3 and not _is_round(step, 1e-3))):
        doubt = f"but {low:.0f} may be a date as Excel counts it. {_REMEDY}"
    elif low > 1e6 and step > 1.5 and not dt and not (times % 1).any():
        doubt = f"but it starts at {low:.0f}, as a count of ms or µs may. {_REMEDY}"
    elif not re.fullmatch(r"-*|1", column.unit):
        doubt = f"since {column.unit!r} is not a known unit of time. {_REMEDY}"
    elif (stated := table.stated.steps) and column.steady_step == 1 != stated[0].seconds and column.name != "X_Value":
        doubt = f"but {stated[0].name!r} says {stated[0].seconds:g}. Pass time=False to go by that."
    if doubt:
        table.source.warn(f"{column.label} is read as seconds, {doubt}")
    return 1.0


def _sign_of_fractions(column: Column, table: Table, start: float, step: float) -> str:
    """What in the file says that a clock counts less than seconds, without saying for sure what; or nothing."""
    if start > 1e11:
        return "no calendar has counted so many seconds"
    if step < 1.5:  # It may count the rows.
        return ""
    for stated in table.stated.steps:
        if stated.unit and np.isclose(stated.seconds / step, [1e-3, 1e-6], rtol=0.05, atol=0).any():
            return f"{stated.name!r} says {stated.seconds:g} s"
    if re.search(r"ticks?(?:count)?\b", compact(column.name)):
        return "ticks are seldom seconds"
    if {"timestamp", "accx", "accy", "accz"} <= set(map(compact, table.names)):
        return "loggers of motion that write this header count ms"
    return ""


def _has_odd_step(times: Array, step: float) -> bool:
    """Whether a steady clock has a step such as 500 or 4000, which as seconds no one would choose."""
    is_in_days = abs(step / DAY - round(step / DAY)) < 0.01 < step / DAY
    is_usual = is_in_days or np.isclose(step, _USUAL_STEPS, rtol=0.03).any()
    return bool(step > 95 and not is_usual and np.mean(abs(np.diff(times) / step - 1) < 0.25) > 0.75)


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


# --- Without a time column, the sample time never becomes 1 s in silence if the file hints at another

_ODD_TIME = re.compile(r".*\d[:h]\d\d.*|(?:\w+#|PT)?(?:[\d.,]+ ?(?:[mµun]?s|sec|min|[mh]) ?)+", re.IGNORECASE)


def step_without_clock(table: Table, request: Request, signals: Sequence[Column]) -> float:
    """The sample time that the file states, or else `dt`. Tell of a column that could be the time."""
    steps, source = _steps_for(table, signals), table.source
    if len(steps) == 1 and steps[0].unit:
        return steps[0].seconds
    if len(steps) > 1 and not request.dt:
        stated = " and ".join(f"{step.seconds:g} s as {step.name!r}" for step in steps)
        raise source.error(f"it states different sample times: {stated}. Pass the right one as dt=.")
    if steps and not request.dt:
        source.warn(
            f"{steps[0].name!r} has no unit, so the rows are taken as {steps[0].seconds:g} s apart. Or pass dt=."
        )
        return steps[0].seconds
    doubts = [_doubt_about(column, table, request.dt) for column in [*table.other_than(signals), table.index] if column]
    if table.stated.remark_on_pace and not request.dt:
        doubts.append(f"it says {quoted(table.stated.remark_on_pace)}. Pass dt=.")
    if request.timed and any(doubts):
        source.warn(f"the rows are taken as {request.dt or 1:g} s apart, but {next(filter(None, doubts))}")
    return request.dt or 1.0


def _doubt_about(column: Column, table: Table, dt: float | None) -> str:
    """Why this column, which was not taken as the time, may be one that disagrees with `dt`; or nothing."""
    name, numbers, advice = column.name, column.numbers, f"Pass time={column.name or column.position!r}"
    if not dt and _TIME_NAME.fullmatch(folded(name)) and not column.example:
        return f"{column.label} is empty. Pass dt=."
    if not dt and _ODD_TIME.fullmatch(column.example) and len(set(column.head)) > 2:
        return f"{column.label} seems to hold times. {advice} and time_format= to use it, or dt=."
    if not dt and _is_name_of_a_step(name) and len(numbers) and (usual := np.median(numbers)) != 1:
        is_constant = np.ptp(numbers) == 0 if name == "Ts" else np.mean(abs(numbers - usual) < 0.25 * usual) > 0.75
        if is_constant and usual > 0:
            return f"{column.label} may give the sample time as {usual:g}. Pass dt=."

    step, steps, is_bare_index = column.steady_step, np.diff(numbers), column is table.index and not name
    rises_unevenly = np.count_nonzero(steps > 0) > max(2, 0.05 * len(steps)) and np.mean(steps < 0) < 0.02
    if not step and not dt and rises_unevenly and not is_bare_index:  # An index jumps where rows were dropped.
        step = float(steps[steps >= 0].mean())
    counts_rows = step == 1 and (any(table.names) or (dt or 1) < 1)
    if not step or counts_rows or abs(step / (dt or 1) - 1) <= 0.05:
        return ""
    if is_bare_index:
        return "" if dt else f'its index rises by {step:g} a row. Name the index "time" to use it, or pass dt=.'
    return f"{column.label} rises like a clock, by {step:g} a row. {advice} to use it, or time=False."
