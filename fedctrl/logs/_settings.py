"""What a file states of its sample time and its marks: in a block of settings, or as variables beside the signals."""

import math
import re
from collections.abc import Iterator, Sequence
from itertools import pairwise

from fedctrl.base.signals import SAMPLE_TIME_TOLERANCE
from fedctrl.logs._cells import folded, seconds_in, split_unit
from fedctrl.logs._request import Request
from fedctrl.logs._table import Stated, StatedStep, Table

_STEP_NAMES = (
    r"(?:sampl(?:e|ing)|scan|log(?:ging)?|cycle|time|measurement|acquisition|horizontal|wf|abtast)[ _-]?"
    r"(?:time|intervall?|period|step|increment|zeit)"
    r"|interval|[xt]?[ _]?increment|[xt]inc|delta[ _]?[xt]|hresolution|dt|ts|t_?samp(?:le)?"
)
_RATE_NAMES = r"(?:sampl(?:e|ing)|scan|acquisition|abtast)[ _-]?(?:rate|freq(?:uency|uenz)?)|fs"
_STEP, _RATE = re.compile(_STEP_NAMES), re.compile(_RATE_NAMES)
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
_ON_PACE = re.compile(
    rf"(?:rate|freq\w*|period|interval\w*|increment|sampling|sample time|every|\bdt|\bts)\W+(?:\w+[)\]]\W+)?{_NUMBER}"
    r"|\d ?(?:[kM]?Hz|[mµμun]s|[kM]?Sa?/s)\b",
    re.IGNORECASE,
)


def stated_in_settings(rows: list[list[str]], request: Request) -> Stated:
    """What the rows above the data say of them."""
    lines = [_as_line(row) for row in rows]
    settings = [found.groups("") for line in lines for found in _SETTING.finditer(line)] + list(_above_values(rows))
    steps = [
        step for name, number, unit in settings for step in stated_steps(name.strip(), _float(number), unit, request)
    ]
    marks = [_float(found[1]) for line in lines if (found := _MARK.search(line))]
    remark = next(filter(_ON_PACE.search, lines), "")
    return Stated(list(dict.fromkeys(steps)), marks, " ".join(remark.split()))


def _as_line(row: list[str]) -> str:
    """The cells with tabs between them. Those of a comment are its words, so "sample" and "time" are joined again."""
    line = "\t".join(filter(None, row))[:2000]
    return re.sub(r"(?i)\b(sampl(?:e|ing)|scan|cycle|time|delta)\t(?=[a-z]+\b)", r"\1 ", line)


def _above_values(rows: list[list[str]]) -> Iterator[tuple[str, str, str]]:
    """The name, number and unit of settings that head a column, with their value in the row below."""
    for row, next_row in pairwise(rows):
        for name, below in zip(row[1:], next_row[1:], strict=False):
            if is_name_of_a_step(name) and (quantity := _QUANTITY.fullmatch(below)):
                yield name, quantity[1], quantity[2] or ""


def _float(number: str) -> float:
    return float(number.replace(",", "."))


def is_name_of_a_step(name: str) -> bool:
    """Whether the name is one for a sample time or rate. "dT" is a difference of temperatures."""
    return name != "dT" and bool(_STEP.fullmatch(_key(name)) or _RATE.fullmatch(_key(name)))


def stated_steps(name: str, number: float, unit: str, request: Request) -> list[StatedStep]:
    """The sample time that a setting or a variable gives, or an empty list if it gives none."""
    own_name = name.rpartition(".")[2]
    overruled = not request.timed and request.dt and own_name not in _ALWAYS_STATED
    if overruled or not 0 < number < math.inf:
        return []
    unit = split_unit(own_name)[1] or unit
    if _RATE.fullmatch(_key(own_name)) and (rate := _PER_SECOND.fullmatch(folded(unit))):
        return [StatedStep(name, 1 / (number * _PREFIXES[rate[1]]), 1.0)]
    if not _STEP.fullmatch(_key(own_name)):
        return []
    if seconds := seconds_in(unit):
        return [StatedStep(name, float(f"{number * seconds:.15g}"), seconds)]
    # Instruments write seconds, but a bare 100 may as well be milliseconds.
    is_seconds = number < 1 or own_name in _ALWAYS_STATED
    return [StatedStep(name, number, 1.0 if is_seconds else None)]


def _key(name: str) -> str:
    """'sampletime' from 'Sample Time [ms]'."""
    return re.sub(r"[\W_]", "", folded(split_unit(name)[0]))


def steps_for(table: Table, signals: Sequence[int]) -> list[StatedStep]:
    """The different sample times that are stated for these columns. The "Ts" of a struct is for its fields alone."""

    def scope(step: StatedStep) -> str:
        return step.name[: step.name.rfind(".") + 1]

    ours = [step for step in table.stated.steps if any(table.name(i).startswith(scope(step)) for i in signals)]
    nearest = [step for step in ours if scope(step)] or ours or table.stated.steps
    distinct: list[StatedStep] = []
    for step in nearest:
        if not any(math.isclose(step.seconds, other.seconds, rel_tol=SAMPLE_TIME_TOLERANCE) for other in distinct):
            distinct.append(step)
    return distinct
