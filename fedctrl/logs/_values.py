"""What a signal's values are worth: their quality, the numbers that stand for no data, and their unit of measure."""

import re
from collections import Counter
from collections.abc import Sequence
from enum import Enum, auto

import numpy as np

from fedctrl.base.checks import Array
from fedctrl.logs._request import Request
from fedctrl.logs._table import (
    BLANK,
    LOST,
    Column,
    Contents,
    Source,
    Table,
    Trace,
    folded,
    is_unit_of_measure,
    listed,
    words_of,
)
from fedctrl.sampling import Labels

# Words in the name of a column
_QUALITY = r"\w*(?:qualit[yäéeà]|calidad|integrity)\w*|qual|qc|validity|valid|good|confidence"
_BADNESS = r"bad|invalid|questionable"
_STATUS = r"\w*status(?:code)?|state|flag|q|err(?:or)?"
"""May as well be about the process."""
_VERDICT = f"{_QUALITY}|{_BADNESS}|{_STATUS}"
_FILLERS = {"is", "value", "code"}

# Cells
_GOOD = re.compile(r"good.*|g|ok|valid|normal|gut|bon(?:ne)?|buen[ao]|192|no ?(?:error|fault)s?")
_BAD = re.compile(
    r"(?:bad|uncertain|questionable|invalid|stale|suspect|doubtful|not ?(?:good|connected|found)|no ?data|comm\b|i/o"
    r"|offline|time ?out|out of|schlecht|unsicher|mauvais"
    r"|(?!no ?(?:error|fault))(?:.*[\W_])?(?:error|fail|fault|störung)).*"
)
_YES, _NO = ("1", "true", "yes"), ("0", "false", "no")
_OPC_GOOD = list(map(str, range(128, 256)))
_MOST_LABELS = 6


class Proof(Enum):
    """What it takes for a label to be bad. The less sure a column is to be a quality, the more it takes."""

    NOT_GOOD = auto()
    CALLED_BAD = auto()
    """A word such as "Bad" or "Comm failure"."""
    STAND_IN = auto()
    """All its readings are one number, far outside the range of the others."""


def qualities_of_rows(table: Table, request: Request, free: list[Column]) -> list[Column]:
    """In a table with a row for each tag, where every column is about the reading."""
    if "quality" in request.aliases:  # Like any alias, one that a file lacks is passed over.
        return [column for name in request.aliases["quality"] for column in request.lookup(name, table)]
    return [column for column in free if _is_named(column, _VERDICT) or "good" in _early(column)]


def qualities_of_signals(
    table: Table, request: Request, signals: list[Column]
) -> dict[Column, tuple[Proof, list[Column]]]:
    """In a table with a column for each signal: the qualities, each with the signals that it is about."""
    if "quality" in request.aliases:
        return dict.fromkeys(qualities_of_rows(table, request, []), (Proof.NOT_GOOD, signals))
    named = [column for column in table.other_than(signals) if _is_named(column, _VERDICT)]
    by_subject = {frozenset(words_of(signal.name)) - _FILLERS: [signal] for signal in signals}
    qualities = {}
    for column in named:
        judged = signals
        if subject := frozenset(word for word in words_of(column.name) if not re.fullmatch(_VERDICT, word)) - _FILLERS:
            judged = by_subject.get(subject, [])
        elif table.names.count(column.name) > 1:  # Then each follows its signal.
            judged = [signal for signal in signals if signal.position == column.position - 1]
        if judged and len(_early(column)) <= _MOST_LABELS:
            proof = _proof_needed(column)
            # An input may well have a level of its own in a certain state.
            if proof != Proof.STAND_IN or judged[-1] in signals[-len(request.outputs) :]:
                qualities[column] = proof, judged
    return qualities


def bad_rows(quality: Column, proof: Proof, contents: Contents, values: Array) -> Array:
    """Which rows the quality calls bad. `values` are those of a signal that it is about."""
    labels, source = contents.labels(quality), contents.table.source
    bad = _bad_labels(labels, quality, proof, values)[labels.codes]
    if bad.any():
        found = listed([labels.names[code] for code in np.unique(labels.codes[bad])], 3)
        source.warn(
            f"readings with {found} in {quality.label} are left out as bad, from {source.row} "
            f'{contents.lines[bad.argmax()]}. Choose the column, or none, with aliases={{"quality": …}}.'
        )
    return bad


def _is_named(column: Column, pattern: str) -> bool:
    return any(re.fullmatch(pattern, word) for word in words_of(column.name))


def _early(column: Column) -> set[str]:
    return set(map(_plain, set(column.head)))


def _plain(cell: str) -> str:
    """A cell in lower case, with any code in decimal digits, and empty if it says that it is."""
    word = folded(cell)
    if re.fullmatch(r"0x[0-9a-f]+", word):
        return str(int(word, 16))
    return "" if re.fullmatch(BLANK, word) else re.sub(r"(?<=\d)[.,]0+$", "", word)


def _proof_needed(column: Column) -> Proof:
    """From its first cells: "Quality" may be something that was measured, and "Status" the machine's mode."""
    cells = _early(column)
    if _is_named(column, f"{_QUALITY}|{_BADNESS}"):
        has_verdict = any(_GOOD.fullmatch(cell) or _BAD.fullmatch(cell) for cell in cells)
        return Proof.NOT_GOOD if has_verdict or cells <= {"", "100", *_YES, *_NO} else Proof.STAND_IN
    commonest = _plain(Counter(column.head).most_common(1)[0][0])
    is_heat_or_flow = commonest == "192" and column.name in ("Q", "q")
    if is_heat_or_flow or not _GOOD.fullmatch(commonest):
        return Proof.STAND_IN
    return Proof.NOT_GOOD if commonest in ("192", "g") else Proof.CALLED_BAD


def _bad_labels(labels: Labels, quality: Column, proof: Proof, values: Array) -> Array:
    """For each label, whether it marks a bad reading."""
    words = [_plain(label) for label in labels.names]
    by_code = _bad_status_codes(words)
    # A column that is not named as a quality may be a drive's status word, whose top bit is set all the time.
    if by_code is not None and (proof != Proof.STAND_IN or by_code[labels.codes].mean() < 0.5):
        return by_code
    if proof == Proof.STAND_IN:
        return _labels_of_stand_ins(labels, values)
    is_called_bad = np.array([bool(_BAD.fullmatch(word)) for word in words])
    if proof == Proof.CALLED_BAD:
        return is_called_bad
    if _is_named(quality, _BADNESS):
        return ~np.isin(words, ["", *_NO])
    if _is_named(quality, "valid|good") and set(words) <= {"", *_YES, *_NO}:
        return np.isin(words, _NO)

    is_good = np.array([bool(_GOOD.fullmatch(word)) for word in words]) | np.isin(words, ["", *_OPC_GOOD])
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


def _label_with_most_values(labels: Labels, values: Array, eligible: Array) -> int:
    """The label under which the most different values occur; of equals, the commonest."""
    every = 1 + len(values) // 50_000
    pairs = np.c_[labels.codes[::every], values[::every]]
    distinct = np.unique(pairs[np.isfinite(pairs[:, 1])], axis=0)
    variety = np.bincount(distinct[:, 0].astype(int), minlength=len(labels.names))
    rows = np.bincount(labels.codes, minlength=len(labels.names))
    return int(np.lexsort((rows, variety, eligible))[-1])


# --- Numbers that stand for no reading, such as -9999

_MARK_DIGITS = re.compile(r"-99(?:\.9+)?|-?9{3,}(?:\.9+)?|-?(?:8{4,}(?:\.8+)?|888\.8+)|-?(?:10{6,}|1e\+\d+)")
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


def without_marks(trace: Trace, request: Request, stated: Sequence[float], source: Source) -> Trace:
    """With the marks for "no data" as lost readings: those asked for, or else the usual and the `stated` ones."""
    values, marked = trace.values, np.zeros(len(trace.values), bool)
    for mark in [*_usual_marks(values), *stated] if request.missing is None else request.missing:
        marked |= abs(values - mark) <= 1e-7 * abs(mark)  # The precision of a PLC's floats.
    if not (np.isfinite(values) & ~marked).any():
        raise source.error("it has no values. Choose another signal.", None, trace.name)
    if request.missing is None and marked.any():
        marks = listed(np.unique(values[marked]).tolist(), 3)
        source.notes.append(
            f"In {trace.name}, {marks} is taken to mean no data. Pass missing= to confirm or deny that."
        )
    return trace._replace(values=np.where(marked, LOST, values)) if marked.any() else trace


def _usual_marks(values: Array) -> list[float]:
    """Those numbers among the values that loggers often write for "no data", if they lie far from all others."""
    readings = values[np.isfinite(values)]
    if not len(readings) or not (_looks_like_a_mark(readings.min()) or _looks_like_a_mark(readings.max())):
        return []
    levels, counts = np.unique(readings, return_counts=True)
    suspect = abs(levels) >= _HUGE
    for end in (slice(_MOST_MARKS), slice(-_MOST_MARKS, None)):
        suspect[end] = [_looks_like_a_mark(level) for level in levels[end]]
    shares = zip(levels[suspect], counts[suspect] / len(readings), strict=True)
    return [level for level, share in shares if not suspect.all() and _stands_apart(level, share, levels[~suspect])]


def _looks_like_a_mark(level: float) -> bool:
    is_other = abs(level) >= _HUGE or np.float32(level) in np.array(_OTHER_MARKS, np.float32)
    return is_other or any(_MARK_DIGITS.fullmatch(f"{level:.{digits}g}") for digits in (15, 7))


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


# --- Units of measure that change from row to row

_PREFIXES = {"n": 1e-9, "µ": 1e-6, "μ": 1e-6, "u": 1e-6, "m": 1e-3, "c": 1e-2, "h": 1e2, "k": 1e3, "M": 1e6, "G": 1e9}
_PREFIXED = re.compile(rf"([{''.join(_PREFIXES)}]?)(W|Wh|J|V|VA|[Vv]ar|A|Ah|Ω|N|Nm|Pa|bar|Hz|(?:g|[lL]|m)(?:/\w+)?|s)")
_OF_UNITS = {"unit", "units", "uom", "eu", "egu", "engunits", "einheit"}
_ON_UNITS = {"eng", "engineering", "of", "measure", "measurement", "value"}


def columns_of_units(table: Table, signals: Sequence[Column]) -> dict[Column, Column]:
    """Those that give a signal's unit of measure in each row: "power_unit", or a "Unit" that follows "power"."""
    found: dict[Column, Column] = {}
    for other in table.columns:
        words = set(words_of(other.name))
        # A bare "Unit" may as well name the machine.
        if words & _OF_UNITS and (words != {"unit"} or any(map(is_unit_of_measure, other.head))):
            about = words - _OF_UNITS - _ON_UNITS
            for signal in signals:
                is_named = about == set(words_of(signal.name)) - {"value", "val", "state"}
                if signal is not other and (is_named or (not about and other.position == signal.position + 1)):
                    found.setdefault(signal, other)
    return found


def in_one_unit(trace: Trace, source: Source) -> tuple[Trace, str]:
    """The trace in one unit of measure, and that. "950 W" and "1.2 kW" are converted; any other change is refused."""
    if trace.words is None:
        return trace, ""
    names, codes = trace.words
    telling = np.flatnonzero(np.isfinite(trace.values) & (trace.values != 0))
    first_rows = np.sort(telling[np.unique(codes[telling], return_index=True)[1]])
    used = [names[code] for code in codes[first_rows]]
    if len(set(used)) < 2:
        return trace._replace(words=None), "".join(set(used))
    base = _without_prefix(used[0])[1]
    for unit, row in zip(used, first_rows, strict=True):
        if _without_prefix(unit)[1] != base:
            before, after = (repr(name) if name else "none" for name in (used[0], unit))
            problem = f"its unit of measure changes from {before} to {after}. Export it in one unit."
            raise source.error(problem, trace.lines[row], trace.name)
    source.notes.append(f"In {trace.name}, {listed(list(dict.fromkeys(used)))} were all converted to {base!r}.")
    factors = np.array([_without_prefix(name)[0] for name in names])
    return trace._replace(values=trace.values * factors[codes], words=None), base


def _without_prefix(unit: str) -> tuple[float, str]:
    """(1000, "W") from "kW"."""
    found = _PREFIXED.fullmatch(unit)
    return (_PREFIXES.get(found[1], 1.0), found[2]) if found else (1.0, unit)
