"""The ways in, and the steps from a table to the log of each unit in it."""

import os
import zipfile
from collections.abc import Sequence
from itertools import starmap
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from fedctrl.base.checks import Array
from fedctrl.base.errors import ArgumentError, FedctrlError, FileError, warn
from fedctrl.base.files import PathLike
from fedctrl.base.sensors import stretches
from fedctrl.base.signals import Signals, default_names
from fedctrl.logs._align import SAME_SCAN, side_by_side
from fedctrl.logs._arrays import frame_table, matlab_table, numpy_table, parquet_table
from fedctrl.logs._clock import with_names_over_values
from fedctrl.logs._pace import step_without_clock
from fedctrl.logs._pivot import ONLY_UNIT, Unit, units_in
from fedctrl.logs._request import Condition, Request, matches
from fedctrl.logs._runs import as_scans, even_runs, runs_backwards, usual_step
from fedctrl.logs._sheets import text_table, workbook_table
from fedctrl.logs._table import Flaw, Source, Table, Trace, listed, quoted
from fedctrl.logs._values import in_one_unit, without_marks
from fedctrl.sampling import Labels, Log, Regime, Samples, moment, other_regime, transients
from fedctrl.saving import is_saved


def read_file(path: PathLike, request: Request, fleet: bool = False, skip_unreadable: bool = False) -> list[Log]:
    """The logs in a file of any known format: that of every unit of a `fleet`, or else exactly one."""
    if not isinstance(path, str | os.PathLike):
        raise ArgumentError(f"path must be a file's path, not a {type(path).__name__}. For a table, use from_frame.")
    file = Path(os.path.expanduser(path))
    source = Source(os.fspath(path))
    try:
        if file.is_dir():
            raise source.error("it is a folder. Name one log file in it.")
        if file.exists() and not file.is_file():
            raise source.error("it is a pipe or a device. Save the log to a file first.")
        with open(file, "rb") as stream:
            start = stream.read(8)
    except FedctrlError:
        raise
    except (OSError, ValueError) as error:
        raise FileError(f"Cannot open {path}: {getattr(error, 'strerror', None) or error}. Check the path.") from error
    try:
        return _logs(_table(file, start, source, request), request, fleet, skip_unreadable)
    except (FedctrlError, MemoryError, ImportError, Warning):
        raise
    except Exception as error:  # Each format's library has its own, undocumented, ways to fail on a damaged file.
        why = f"{type(error).__name__}: {str(error)[:200]}"
        raise source.error(f"it is damaged or cannot be read ({why}). Save it again, or export it as CSV.") from error


def read_frame(df: Any, request: Request, fleet: bool = False, skip_unreadable: bool = False) -> list[Log]:
    """The same of a pandas DataFrame."""
    return _logs(frame_table(df, Source("The DataFrame", "row", is_file=False)), request, fleet, skip_unreadable)


def _table(path: Path, start: bytes, source: Source, request: Request) -> Table:
    """A file's first bytes, not its name, choose the reader."""
    by_row, members = Source(source.name, "row"), []
    if is_zip := start.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(path) as archive:
            members = archive.namelist()
    if is_zip and is_saved(path):
        raise source.error("it was saved by fedctrl, and is not a log. Open it with fedctrl.load.")
    if start.startswith(b"\x93NUMPY") or any(name.endswith(".npy") for name in members):
        return numpy_table(path, by_row, request)
    if start.startswith(b"\xd0\xcf\x11\xe0") or "xl/workbook.xml" in members:
        return workbook_table(path, by_row, request, is_zip)
    if is_zip:
        raise source.error("it is an archive, but not an .xlsx workbook or .npz file. Unpack it, or export it as CSV.")
    if start.startswith(b"PAR1"):
        return parquet_table(path, by_row)
    # Version 4 of MATLAB's format has no signature, but starts with a small integer.
    if start.startswith((b"MATLAB 5", b"MATLAB 7", b"\x89HDF")) or (path.suffix.lower() == ".mat" and 0 in start):
        return matlab_table(path, by_row, request)
    return text_table(path, source, request)


def _logs(table: Table, request: Request, fleet: bool, skip_unreadable: bool) -> list[Log]:
    request = request.with_matrices_spread(table)
    table = with_names_over_values(table, request)
    if fleet and request.unit_column is not None and not request.lookup(request.unit_column, table):
        table.source.warn(f"there is no column {request.unit_column!r} to name its units.")
        request.unit_column = None  # The logs of single units may be read along with a fleet's.
    units = units_in(table, request, fleet)
    pa.default_memory_pool().release_unused()  # NumPy, which does the rest, cannot reuse the cells' memory.
    logs, errors = [], []
    for name in list(units) if fleet and request.unit is None else [_chosen_unit(list(units), request, table.source)]:
        try:
            logs.append(_log(name, units.pop(name), table, request))
        except FedctrlError as error:
            errors.append(error)
    if errors and not (skip_unreadable and logs):
        raise errors[0]
    for refusal in errors:
        warn(f"Skipped an unreadable unit. {refusal}")
    return logs


def _chosen_unit(units: Sequence[str], request: Request, source: Source) -> str:
    """The one unit that was asked for, or the only one."""
    if request.unit is None:
        if len(units) > 1:
            raise source.error(
                f"the signals are ambiguous, since it holds {len(units)} units: {listed(units, 10)}. "
                "Choose one with unit=, or read them all with read_fleet. If it is one unit's, pass unit_column=False."
            )
        return units[0]
    if list(units) == [ONLY_UNIT]:
        raise source.error(f"it names no units, so none is {request.unit!r}. Name their column with unit_column=.")
    found = matches(request.unit, units)
    if len(found) != 1:
        raise source.error(f"there is no single unit {request.unit!r}. Choose from {listed(units)}.")
    return units[found[0]]


def _log(name: str, unit: Unit, table: Table, request: Request) -> Log:
    source = table.source.part(f"unit {name!r}" if name else "")
    signals = _signals(request, unit)
    measures = [column.unit.strip("-") for column in unit.columns] or [""] * len(unit.traces)
    for i, trace in enumerate(unit.traces):
        unit.traces[i], in_cells = in_one_unit(without_marks(trace, request, table.stated.marks, source), source)
        measures[i] = in_cells or measures[i]
    rows = side_by_side(unit.traces, request, source, unit.has_clock)
    unit.traces.clear()  # The rows are a copy.
    if step := None if unit.has_clock else step_without_clock(table, request, unit.columns):
        rows = rows._replace(time=step * _sample_numbers(rows, table, request))
    rows = as_scans(rows, source)
    if request.where != ():
        rows = _in_service(rows, unit, request, source)
    log = even_runs(rows, signals, source, request.dt, step)
    stated = {signal: measure for signal, measure in zip(signals.names, measures, strict=True) if measure}
    return log._replace(origin=unit.origin, unit=name or None, units_of_measure=stated)


def _sample_numbers(rows: Trace, table: Table, request: Request) -> Array:
    """Those of rows without a clock. One is left out where a DataFrame's index jumps, as after dropna or concat."""
    numbers = np.arange(len(rows.lines))
    index = next(iter(table.load([table.index.position]))).cells[0] if table.index and request.timed else None
    if not isinstance(index, np.ndarray) or index.dtype.kind not in "iu" or not 2 < len(index) == len(numbers):
        return numbers
    steps = np.diff(index.astype(np.int64))
    usual = np.quantile(steps, 0.5, method="lower")
    return numbers + np.r_[0, np.cumsum(steps != usual)] if usual else numbers


def _signals(request: Request, unit: Unit) -> Signals:
    """A signal keeps the name it was asked for by, so that the units of a fleet match. The runs settle `dt`."""
    roles = request.inputs, request.disturbances, request.outputs
    defaults = [name for letter, role in zip("udy", roles, strict=True) for name in default_names(letter, len(role))]
    own = [asked if isinstance(asked, str) else unit.columns[i].name for i, asked in enumerate(request.signals)]
    names = tuple(name if name and own.count(name) == 1 else defaults[i] for i, name in enumerate(own))
    n_u, n_drivers = len(request.inputs), request.n_drivers
    return Signals(names[:n_u], names[n_u:n_drivers], names[n_drivers:], dt=1.0)


# --- Which rows show the plant in service: those that meet `where`, or else those outside its shutdowns


def _in_service(rows: Trace, unit: Unit, request: Request, source: Source) -> Trace:
    """The rows, with those of a stopped plant and of its start-ups marked."""
    step, steps = usual_step(rows.time[:10_000]), np.diff(rows.time, prepend=rows.time[0])
    labels = [(mode.name, _at_rows(mode, rows, step, unit.has_clock)) for mode in unit.modes]
    is_sound = (rows.flaws == Flaw.NONE) & np.all([np.isfinite(signal) for signal in rows.values.T], axis=0)
    follows_a_gap = (steps > 3 * (step or np.inf)) | (steps < 0)
    samples = Samples.of(rows.values, is_sound & ~follows_a_gap, len(request.inputs), request.n_drivers)
    if request.where:
        stopped, is_marked = ~_meeting(request.where, labels, is_sound, source), True
    elif regime := other_regime(samples, dict(labels)):
        stopped, is_marked = _shutdowns(regime, rows, is_sound, unit, source), regime.column is not None
    else:
        return rows
    unsettled = transients(samples, stopped, before_stops=not is_marked)
    if lengths := [stop - start for start, stop in stretches(unsettled)]:
        usual = f"{np.median(lengths) * step:.6g} s" if unit.has_clock else f"{np.median(lengths):.0f} {source.row}s"
        source.notes.append(f"{len(lengths)} transient(s) of starting or stopping, of about {usual}, were left out.")
    return rows._replace(flaws=np.where(stopped | unsettled, Flaw.STOPPED, rows.flaws))


def _at_rows(mode: Trace, rows: Trace, step: float, has_clock: bool) -> Labels:
    """The mode's label at each row. A label holds until the next; before the first, it is blank."""
    assert mode.words
    names, codes = mode.words
    if "" not in names and np.array_equal(mode.lines, rows.lines):
        return mode.words
    stored = np.flatnonzero(mode.words.where(lambda name: name != ""))
    own = np.searchsorted(mode.lines, rows.lines).clip(max=len(mode.lines) - 1)
    if not has_clock or np.array_equal(mode.time[own], rows.time, equal_nan=True):
        direction = -1 if runs_backwards(mode.time) else 1
        places, wanted = direction * mode.lines[stored], direction * rows.lines
    else:
        places, wanted = mode.time[stored], rows.time + SAME_SCAN * step
    order = np.argsort(places, kind="stable")
    in_order = np.r_[len(names), codes[stored[order]]]
    return Labels([*names, ""], in_order[np.searchsorted(places[order], wanted, "right")])


def _meeting(where: Sequence[Condition], labels: list[tuple[str, Labels]], is_sound: Array, source: Source) -> Array:
    """Which rows meet all the conditions."""
    met = np.ones(len(is_sound), bool)
    for condition, (name, own) in zip(where, labels, strict=True):
        if not (meets := own.where(condition.holds)).any():
            raise source.error(f"no row meets {condition.text}. {_contents(name, own)} Correct where=.")
        met &= meets
    if is_sound.any() and not (met & is_sound).any():
        every, there = " and ".join(condition.text for condition in where), " ".join(starmap(_contents, labels))
        raise source.error(f"no row with sound readings meets {every}. {there} Ease where=.")
    return met


def _contents(name: str, labels: Labels) -> str:
    if len(numbers := [label for label in labels.names if isinstance(label, float)]) > 10:
        return f"{name!r} runs from {min(numbers):g} to {max(numbers):g}."
    shown = [f"{label:g}" if isinstance(label, float) else label for label in labels.names if label != ""]
    return f"{name!r} holds {listed(shown, 12) or 'nothing'}."


def _shutdowns(regime: Regime, rows: Trace, is_sound: Array, unit: Unit, source: Source) -> Array:
    """The rows to leave out for this other regime, after a note or a refusal."""
    cause, remedy = "the plant does not answer its inputs", "Name the rows to use with where="
    if regime.column is not None:
        cause, others = f"{regime.column} is {quoted(regime.label)}", f'where="{regime.column}!={regime.label}"'
        remedy = f"Confirm that with {others}"
    if regime.is_reversed:
        remedy = f'Pass where="{regime.column}={regime.label}" or {others}.'
        raise source.error(f"it holds two regimes: the inputs work the other way while {cause}. {remedy}")
    stopped = regime.rows[is_sound]
    starts = rows.take(np.flatnonzero(is_sound)[[start for start, _ in stretches(stopped)]])
    count, share = len(starts.time), f"{100 * stopped.mean():.0f} % of the log"
    times = ", ".join(moment(time, unit.origin) for time in starts.time[:3]) + ", …" * (count > 3)
    times = times if unit.has_clock else f"{source.row} {listed(starts.lines, 3)}"
    # If the plant stops just once, for good, and nothing says that it was meant to, that is evidence to keep.
    if regime.column is None and count == 1 and not regime.is_idle and stopped[-len(stopped) // 20 :].any():
        note = f"From {times} on, the plant no longer answers its inputs. Leave that {share} out before a fit."
        source.notes.insert(0, note)
        return np.zeros(len(is_sound), bool)
    note = f"{count} shutdown(s), in which {cause}, were left out: {share}, from {times}."
    source.notes.insert(0, f"{note} {remedy}, or keep every row with where=[].")
    return regime.rows
