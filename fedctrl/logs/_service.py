"""Which rows show the plant in service: those that meet `where`, or else those outside its shutdowns."""

import re
from collections.abc import Sequence

import numpy as np

from fedctrl.base.checks import Array
from fedctrl.logs._request import Condition, Request
from fedctrl.logs._runs import runs_backwards, usual_step
from fedctrl.logs._table import MISSING, Flaw, Rows, Source, folded, listed, quoted
from fedctrl.logs._traces import Mode
from fedctrl.sampling import Labels, Regime, Samples, moment, other_regime, spells, transients


def in_service(rows: Rows, modes: Sequence[Mode], request: Request, source: Source) -> Rows:
    """The rows, with those of a stopped plant and of its start-ups marked.

    `modes` are the columns of the conditions, in their order; or, without any, the columns that may mark a shutdown.
    """
    if request.where == ():
        return rows
    labels = [_at_rows(mode, rows) for mode in modes]
    is_sound = (rows.flaws == Flaw.NONE) & np.all([np.isfinite(signal) for signal in rows.values.T], axis=0)
    n_u, n_drivers = len(request.inputs), len(request.inputs + request.disturbances)
    samples = Samples.of(rows.values, is_sound & ~_follows_a_gap(rows), n_u, n_drivers)
    notes = list(rows.notes)
    if request.where is not None:
        stopped, is_marked = ~_meeting(request.where, modes, labels, is_sound, source), True
    else:
        regime = other_regime(samples, {mode.name: own for mode, own in zip(modes, labels, strict=True)})
        if regime is None:
            return rows
        if regime.is_reversed:
            raise source.error(
                f"it holds two regimes: the inputs work the other way while {regime.column} is {quoted(regime.label)}. "
                f'Pass where="{regime.column}={regime.label}" or where="{regime.column}!={regime.label}".'
            )
        stopped, is_marked = regime.rows, regime.column is not None
        notes.insert(0, _on_shutdowns(regime, is_sound, rows, source))
        if _may_be_a_breakdown(regime, is_sound):
            return rows._replace(notes=notes)

    unsettled = transients(samples, stopped, before_stops=not is_marked)
    if lengths := [stop - start for start, stop in spells(unsettled)]:
        step = None if rows.time is None else usual_step(rows.time)
        usual = f"{np.median(lengths) * step:.6g} s" if step else f"{np.median(lengths):.0f} {source.row}s"
        notes.append(f"{len(lengths)} transient(s) of starting or stopping, of about {usual}, were left out.")
    return rows._replace(flaws=np.where(stopped | unsettled, Flaw.STOPPED, rows.flaws), notes=notes)


def _follows_a_gap(rows: Rows) -> Array:
    if rows.time is None or not (step := usual_step(rows.time[:10_000])):
        return np.zeros(len(rows.lines), bool)
    steps = np.diff(rows.time, prepend=rows.time[0])
    return (steps > 3 * step) | (steps < 0)


def _at_rows(mode: Mode, rows: Rows) -> Labels:
    """The mode's label at each row. A label holds until the next; before the first, it is blank."""
    trace, names = mode.trace, [*mode.names, ""]
    if "" not in mode.names and np.array_equal(trace.lines, rows.lines):
        return Labels(names, trace.values)
    stored = np.flatnonzero(np.array([bool(name) for name in names])[trace.values])
    own = np.searchsorted(trace.lines, rows.lines).clip(max=len(trace.lines) - 1)
    if trace.time is None or rows.time is None or np.array_equal(trace.time[own], rows.time, equal_nan=True):
        direction = -1 if trace.time is not None and runs_backwards(trace.time) else 1
        places, wanted = direction * trace.lines[stored], direction * rows.lines
    else:  # A label that was stored a little after a row belongs to the same scan.
        places, wanted = trace.time[stored], rows.time + 0.45 * (usual_step(rows.time) or 0)
    order = np.argsort(places, kind="stable")
    codes = np.r_[len(names) - 1, trace.values[stored[order]]]
    return Labels(names, codes[np.searchsorted(places[order], wanted, "right")])


# --- With conditions


def _meeting(
    where: Sequence[Condition], modes: Sequence[Mode], labels: Sequence[Labels], is_sound: Array, source: Source
) -> Array:
    """Which rows meet all the conditions."""
    met = np.ones(len(is_sound), bool)
    for condition, mode, (_, codes) in zip(where, modes, labels, strict=True):
        own = np.array([*_verdicts(condition, mode), False])[codes]
        if not own.any():
            raise source.error(f"no row meets {condition.text}. {_contents(mode)} Correct where=.")
        met &= own
    if is_sound.any() and not (met & is_sound).any():
        every = " and ".join(condition.text for condition in where)
        raise source.error(f"no row with sound readings meets {every}. {' '.join(map(_contents, modes))} Ease where=.")
    return met


def _verdicts(condition: Condition, mode: Mode) -> list[bool]:
    """For each label, whether it meets the condition. One that says that it is missing must be asked for by name."""
    verdicts = []
    for label in mode.names:
        is_missing = label not in mode.numbers and re.fullmatch(MISSING, label) and folded(label) not in condition.words
        verdicts.append(not is_missing and condition.holds(label, mode.numbers.get(label)))
    return verdicts


def _contents(mode: Mode) -> str:
    numbers = mode.numbers
    if len(numbers) > 10:
        return f"{mode.name!r} runs from {min(numbers.values()):g} to {max(numbers.values()):g}."
    labels = [f"{numbers[name]:g}" if name in numbers else name for name in mode.names if name]
    return f"{mode.name!r} holds {listed(labels, 12) or 'nothing'}."


# --- Without


def _may_be_a_breakdown(regime: Regime, is_sound: Array) -> bool:
    """Whether the plant stops just once, for good, and nothing says that it was meant to. That is evidence to keep."""
    stopped = regime.rows[is_sound]
    return bool(
        regime.column is None
        and len(spells(stopped)) == 1
        and not regime.is_idle
        and stopped[-len(stopped) // 20 :].any()
    )


def _on_shutdowns(regime: Regime, is_sound: Array, rows: Rows, source: Source) -> str:
    sound = np.flatnonzero(is_sound)
    starts = [sound[start] for start, _ in spells(regime.rows[sound])]
    if rows.time is None:
        times = f"{source.row} {listed(rows.lines[starts], 3)}"
    else:
        times = ", ".join(moment(rows.time[start], rows.origin) for start in starts[:3]) + ", …" * (len(starts) > 3)
    share = f"{100 * regime.rows[sound].mean():.0f} % of the log"
    if _may_be_a_breakdown(regime, is_sound):
        return f"From {times} on, the plant no longer answers its inputs. Leave that {share} out before a fit."
    if regime.column is None:
        cause, remedy = "the plant does not answer its inputs", "Name the rows to use with where="
    else:
        cause = f"{regime.column} is {quoted(regime.label)}"
        remedy = f'Confirm that with where="{regime.column}!={regime.label}"'
    return (
        f"{len(starts)} shutdown(s), in which {cause}, were left out: {share}, from {times}. "
        f"{remedy}, or keep every row with where=[]."
    )
