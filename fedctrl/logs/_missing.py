"""Readings that are none: those that a column of qualities calls bad, and numbers that stand for no data."""

import re
from collections import Counter
from collections.abc import Sequence
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from fedctrl.base.checks import Array
from fedctrl.base.errors import warn
from fedctrl.logs._columns import lookup
from fedctrl.logs._request import Request
from fedctrl.logs._table import BLANK, Table, folded, listed, words_of
from fedctrl.logs._traces import Contents
from fedctrl.sampling import Labels

# Words in the name of a column
_QUALITY = re.compile(r"\w*(?:qualit[yäéeà]|calidad|integrity)\w*|qual|qc|validity|valid|good|confidence")
_BADNESS = re.compile(r"bad|invalid|questionable")
_STATUS = re.compile(r"\w*status(?:code)?|state|flag|q|err(?:or)?")
"""May as well be about the process."""
_FILLERS = {"is", "value", "code"}

# Cells
_GOOD = re.compile(r"good.*|g|ok|valid|normal|gut|bon(?:ne)?|buen[ao]|192|no ?(?:error|fault)s?")
_BAD = re.compile(
    r"(?:bad|uncertain|questionable|invalid|stale|suspect|doubtful|not ?(?:good|connected|found)|no ?data|comm\b|i/o"
    r"|offline|time ?out|out of|schlecht|unsicher|mauvais"
    r"|(?!no ?(?:error|fault))(?:.*[\W_])?(?:error|fail|fault|störung)).*"
)
_YES, _NO = ("1", "true", "yes"), ("0", "false", "no")
_OPC_GOOD = range(128, 256)
_MOST_LABELS = 6


class Proof(Enum):
    """What it takes for a label to be bad. The less sure a column is to be a quality, the more it takes."""

    NOT_GOOD = auto()
    CALLED_BAD = auto()
    """A word such as "Bad" or "Comm failure"."""
    STAND_IN = auto()
    """All its readings are one number, far outside the range of the others."""


class Quality(NamedTuple):
    column: int
    proof: Proof


def qualities_of_rows(table: Table, request: Request, taken: Sequence[int]) -> list[Quality]:
    """In a table with a row for each tag, where every column is about the reading."""
    if "quality" in request.aliases:
        return _as_asked(table, request)
    return [
        Quality(i, Proof.NOT_GOOD)
        for i in range(table.width)
        if i not in taken and (_is_named(table, i, _QUALITY, _BADNESS, _STATUS) or "good" in _early(table, i))
    ]


def qualities_of_signals(table: Table, request: Request, signals: Sequence[int]) -> dict[Quality, list[int]]:
    """In a table with a column for each signal: the qualities, each with the signals that it is about."""
    if "quality" in request.aliases:
        return {quality: list(signals) for quality in _as_asked(table, request)}
    named = [i for i in range(table.width) if i not in signals and _is_named(table, i, _QUALITY, _BADNESS, _STATUS)]
    outputs = signals[-len(request.outputs) :]
    names = Counter(map(table.name, named))
    by_subject = {frozenset(words_of(table.name(signal))) - _FILLERS: [signal] for signal in signals}
    qualities = {}
    for column in named:
        if subject := _subject(table, column):
            judged = by_subject.get(subject, [])
        elif names[table.name(column)] > 1:  # Then each follows its signal.
            judged = [signal for signal in signals if signal == column - 1]
        else:
            judged = list(signals)
        if judged and 0 < len(_early(table, column)) <= _MOST_LABELS:
            proof = _proof_needed(table, column)
            # An input may well have a level of its own in a certain state.
            if proof != Proof.STAND_IN or judged[-1] in outputs:
                qualities[Quality(column, proof)] = judged
    return qualities


def bad_rows(quality: Quality, contents: Contents, values: Array, table: Table) -> Array:
    """Which rows the quality calls bad. `values` are those of a signal that it is about."""
    labels = contents.labels[quality.column]
    bad = _bad_labels(labels, quality, table, values)[labels.codes]
    if bad.any():
        found = listed([labels.names[code] for code in np.unique(labels.codes[bad])], 3)
        warn(
            f"{table.source.name}: readings with {found} in {table.label(quality.column)} are left out as bad, from "
            f"{table.source.row} {contents.lines[bad.argmax()]}. "
            'Choose the column, or none, with aliases={"quality": …}.'
        )
    return bad


# --- Which columns


def _as_asked(table: Table, request: Request) -> list[Quality]:
    """The columns that the aliases give. Like any alias, one that a file lacks is passed over."""
    return [Quality(i, Proof.NOT_GOOD) for name in request.aliases["quality"] for i in lookup(table, request, name)]


def _is_named(table: Table, column: int, *patterns: re.Pattern[str]) -> bool:
    return any(pattern.fullmatch(word) for word in words_of(table.name(column)) for pattern in patterns)


def _subject(table: Table, column: int) -> frozenset[str]:
    """{"temp"} from "temp.Quality"."""
    words = set(words_of(table.name(column))) - _FILLERS
    return frozenset(word for word in words if not any(p.fullmatch(word) for p in (_QUALITY, _BADNESS, _STATUS)))


def _early(table: Table, column: int) -> set[str]:
    return {_plain(cell) for cell in set(table.head(column))}


def _proof_needed(table: Table, column: int) -> Proof:
    """From its first cells: "Quality" may be something that was measured, and "Status" the machine's mode."""
    cells = _early(table, column)
    if _is_named(table, column, _QUALITY, _BADNESS):
        has_verdict = any(_GOOD.fullmatch(cell) or _BAD.fullmatch(cell) for cell in cells)
        return Proof.NOT_GOOD if has_verdict or cells <= {"", "100", *_YES, *_NO} else Proof.STAND_IN
    commonest = _plain(Counter(table.head(column)).most_common(1)[0][0])
    is_heat_or_flow = commonest == "192" and table.name(column) in ("Q", "q")
    if is_heat_or_flow or not _GOOD.fullmatch(commonest):
        return Proof.STAND_IN
    return Proof.NOT_GOOD if commonest in ("192", "g") else Proof.CALLED_BAD


# --- Which cells


def _plain(cell: str) -> str:
    """A cell in lower case, with any code in decimal digits, and empty if it says that it is."""
    word = folded(cell)
    if re.fullmatch(r"0x[0-9a-f]+", word):
        return str(int(word, 16))
    return "" if re.fullmatch(BLANK, word) else re.sub(r"(?<=\d)[.,]0+$", "", word)


def _bad_labels(labels: Labels, quality: Quality, table: Table, values: Array) -> Array:
    """For each label, whether it marks a bad reading."""
    words = [_plain(label) for label in labels.names]
    by_code = _bad_status_codes(words)
    # A column that is not named as a quality may be a drive's status word, whose top bit is set all the time.
    if by_code is not None and (quality.proof != Proof.STAND_IN or by_code[labels.codes].mean() < 0.5):
        return by_code
    if quality.proof == Proof.STAND_IN:
        return _labels_of_stand_ins(labels, values)
    is_called_bad = np.array([bool(_BAD.fullmatch(word)) for word in words])
    if quality.proof == Proof.CALLED_BAD:
        return is_called_bad
    if _is_named(table, quality.column, _BADNESS):
        return ~np.isin(words, ["", *_NO])
    if _is_named(table, quality.column, re.compile("valid|good")) and set(words) <= {"", *_YES, *_NO}:
        return np.isin(words, _NO)

    is_good = np.array([bool(_GOOD.fullmatch(word)) or word == "" or _is_opc_good(word) for word in words])
    if any(_GOOD.fullmatch(word) or word == "128" for word in words):
        return ~is_good
    # Systems disagree on whether 0, 1 or 100 is good. But bad readings are frozen or zero, and good ones vary.
    usual = _label_with_most_values(labels, values, ~is_called_bad)
    if not re.fullmatch(r"|-?\d+|true|false", words[usual]):  # A mode such as "Auto".
        return is_called_bad
    return is_called_bad | ~(is_good | np.isin(words, words[usual]))


def _bad_status_codes(words: list[str]) -> Array | None:
    """The same for the 32-bit codes of OPC UA or of OPC HDA; None if the labels are no such codes."""
    if "192" in words or not all(re.fullmatch(r"|-?\d{1,10}", word) for word in words):
        return None
    codes, is_given = np.array([int(word or 0) % 2**32 for word in words]), np.array(words) != ""
    if codes.max() <= 0xFFFF or (codes & 0x3000_0000).any():
        return None
    is_good_in_hda = codes & 0xC0 == 0xC0  # Its low byte is the quality, and the high word says raw or interpolated.
    if is_good_in_hda.any():
        return is_given & ~is_good_in_hda
    return codes >= 0x4000_0000  # In UA, the top two bits are the severity.


def _labels_of_stand_ins(labels: Labels, values: Array) -> Array:
    """The labels under which a logger writes one number, such as 0, in place of a reading."""
    known = np.isfinite(values)
    lowest, highest = np.full(len(labels.names), np.inf), np.full(len(labels.names), -np.inf)
    np.minimum.at(lowest, labels.codes[known], values[known])
    np.maximum.at(highest, labels.codes[known], values[known])
    varies = highest > lowest
    if not varies.any():
        return varies
    low, high = lowest[varies].min(), highest[varies].max()
    margin = (high - low) / 4
    is_rare = np.bincount(labels.codes, minlength=len(labels.names)) < 0.1 * len(values)
    return is_rare & (lowest == highest) & ((lowest < low - margin) | (highest > high + margin))


def _is_opc_good(word: str) -> bool:
    return word.isdecimal() and len(word) == 3 and int(word) in _OPC_GOOD


def _label_with_most_values(labels: Labels, values: Array, eligible: Array) -> int:
    """The label under which the most different values occur; of equals, the commonest."""
    every = 1 + len(values) // 50_000
    pairs = np.c_[labels.codes[::every], values[::every]]
    distinct = np.unique(pairs[np.isfinite(pairs[:, 1])], axis=0)
    variety = np.bincount(distinct[:, 0].astype(int), minlength=len(labels.names))
    rows = np.bincount(labels.codes, minlength=len(labels.names))
    return int(np.lexsort((rows, variety, eligible))[-1])


# --- Numbers that stand for no reading, such as -9999

_MARK_DIGITS = re.compile(r"-99(?:\.9+)?|-?9{3,}(?:\.9+)?|-?(?:8{4,}(?:\.8+)?|888\.8+)|-?10{6,}")
"""A row of nines or of eights, or a large power of ten."""
_OTHER_MARKS = [
    *(-999.25, -6999, -7999, -127, -273.15),  # Well logs, weather stations, 1-Wire thermometers, and 0 K.
    *(-(2**15), 1 - 2**15, 2**15 - 1, 2**16 - 1, -(2**31), 1 - 2**31, 2**31 - 1, 2**32 - 1),
    *(-3276.8, 3276.7, 6553.5, -327.68, 327.67, 655.35),  # The ends of a register that counts tenths or hundredths.
]
_HUGE = 1e30
"""Instruments print 9.9e37 for an overload, and PLCs the largest float, 3.4e38."""
_MOST_MARKS = 4
"""At each end of a signal's range."""


def stated_marks(values: Array, marks: Sequence[float]) -> Array:
    """Which values equal one of the marks, to the precision of a single-precision float."""
    found = np.zeros(len(values), bool)
    for mark in marks:
        found |= abs(values - mark) <= 1e-7 * abs(mark)
    return found


def usual_marks(values: Array) -> Array:
    """Which values are numbers that loggers often write for "no data", and lie far from all other values."""
    finite = np.isfinite(values)
    readings = values if finite.all() else values[finite]
    marked = np.zeros(len(values), bool)
    if not len(readings) or not (_looks_like_a_mark(readings.min()) or _looks_like_a_mark(readings.max())):
        return marked

    levels, counts = np.unique(readings, return_counts=True)
    suspect = abs(levels) >= _HUGE
    for end in (slice(_MOST_MARKS), slice(-_MOST_MARKS, None)):
        suspect[end] = [_looks_like_a_mark(level) for level in levels[end]]
    others = levels[~suspect]
    if not len(others):
        return marked
    for level, count in zip(levels[suspect], counts[suspect], strict=True):
        if _stands_apart(level, count / len(readings), others):
            marked |= values == level
    return marked


def _looks_like_a_mark(level: float) -> bool:
    if abs(level) >= _HUGE or any(abs(level - mark) <= 1e-7 * abs(mark) for mark in _OTHER_MARKS):
        return True
    spellings = (np.format_float_positional(number, trim="-") for number in (level, np.float32(level)))
    return any(map(_MARK_DIGITS.fullmatch, spellings))


def _stands_apart(level: float, share: float, others: Array) -> bool:
    """Whether a `level` that makes up this `share` of a signal cannot be a reading, given its `others`, sorted."""
    distance = max(others[0] - level, level - others[-1])
    spread = others[-1] - others[0]
    if abs(level) >= _HUGE:
        return bool(abs(others).max() < 1e-6 * abs(level))
    if distance < abs(level) / 2:
        return False
    is_far_below = level < 0 and others[0] > level / 10 and (level <= -999 or distance > spread)
    if len(others) >= 10:
        return bool(distance > 3 * spread or is_far_below)
    # An input of a few levels may well step to the end of its range, as from 0 to 65535.
    if len(others) > 1 and distance > 30 * spread:
        return True
    return bool(level <= -999 and share < 0.1 and distance > 3 * spread)
