"""The ways in. A file's first bytes, not its name, choose the reader, and only that reader's libraries load."""

import os
import zipfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fedctrl.base.checks import Array
from fedctrl.base.errors import ArgumentError, FedctrlError, FileError, warn
from fedctrl.base.files import PathLike
from fedctrl.logs._align import as_rows, without_old_means
from fedctrl.logs._columns import chosen_unit, lookup, signals_of, unit_of_measure, with_matrices_spread
from fedctrl.logs._missing import stated_marks, usual_marks
from fedctrl.logs._pivot import Unit, units_in
from fedctrl.logs._request import Request
from fedctrl.logs._runs import as_scans, even_runs
from fedctrl.logs._service import in_service
from fedctrl.logs._table import LOST, Source, Table, listed
from fedctrl.logs._time_columns import step_without_clock, with_names_over_values
from fedctrl.logs._traces import Trace, in_one_unit
from fedctrl.sampling import Log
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
        return extract(_table(file, start, source, request), request, fleet, skip_unreadable)
    except (FedctrlError, MemoryError, ImportError, Warning):
        raise
    except Exception as error:  # Each format's library has its own, undocumented, ways to fail on a damaged file.
        why = f"{type(error).__name__}: {str(error)[:200]}"
        raise source.error(f"it is damaged or cannot be read ({why}). Save it again, or export it as CSV.") from error


def read_frame(df: Any, request: Request, fleet: bool = False, skip_unreadable: bool = False) -> list[Log]:
    """The same of a pandas DataFrame."""
    from fedctrl.logs._frames import frame_table

    table = frame_table(df, Source("The DataFrame", "row", is_file=False))
    return extract(table, request, fleet, skip_unreadable)


def _table(path: Path, start: bytes, source: Source, request: Request) -> Table:
    by_row, is_zip = Source(source.name, "row"), start.startswith(b"PK\x03\x04")
    members = _members(path) if is_zip else []
    if is_zip and is_saved(path):
        raise source.error("it was saved by fedctrl, and is not a log. Open it with fedctrl.load.")
    if start.startswith(b"\x93NUMPY") or any(name.endswith(".npy") for name in members):
        from fedctrl.logs._arrays import numpy_table

        return numpy_table(path, by_row, request)
    if start.startswith(b"\xd0\xcf\x11\xe0") or "xl/workbook.xml" in members:
        from fedctrl.logs._workbook import workbook_table

        return workbook_table(path, by_row, request, is_zip)
    if is_zip:
        raise source.error("it is an archive, but not an .xlsx workbook or .npz file. Unpack it, or export it as CSV.")
    if start.startswith(b"PAR1"):
        from fedctrl.logs._frames import parquet_table

        return parquet_table(path, by_row)
    # Version 4 of MATLAB's format has no signature, but starts with a small integer.
    if start.startswith((b"MATLAB 5", b"MATLAB 7", b"\x89HDF")) or (path.suffix.lower() == ".mat" and 0 in start):
        from fedctrl.logs._arrays import matlab_table

        return matlab_table(path, by_row, request)
    from fedctrl.logs._text import text_table

    return text_table(path, source, request)


def _members(path: Path) -> list[str]:
    with zipfile.ZipFile(path) as archive:
        return archive.namelist()


# --- From a table to the log of each unit in it


def extract(table: Table, request: Request, fleet: bool = False, skip_unreadable: bool = False) -> list[Log]:
    """The log of every unit of a `fleet`, or else of the one unit that was asked for."""
    request = with_matrices_spread(table, request)
    table = with_names_over_values(table, request)
    if fleet and request.unit_column is not None and not lookup(table, request, request.unit_column):
        warn(f"{table.source.name}: there is no column {request.unit_column!r} to name its units.")
        request = replace(request, unit_column=None)  # The logs of single units may be read along with a fleet's.
    units = units_in(table, request, fleet)
    if request.unit is not None or not fleet:
        chosen = chosen_unit(list(units), request, table.source)
        units = {chosen: units[chosen]}
    logs, errors = [], []
    for name, unit in units.items():
        try:
            logs.append(_log(name, unit, table, request))
        except FedctrlError as error:
            errors.append(error)
    if errors and not (skip_unreadable and logs):
        raise errors[0]
    for refusal in errors:
        warn(f"Skipped an unreadable unit. {refusal}")
    return logs


def _log(name: str, unit: Unit, table: Table, request: Request) -> Log:
    source = replace(table.source, name=f"{table.source.name}, unit {name!r}") if name else table.source
    notes: list[str] = []
    traces = [in_one_unit(_without_marks(trace, table, request, source, notes), source, notes) for trace in unit.traces]
    rows = as_rows(without_old_means(traces, request, notes), request, source)
    rows = rows._replace(notes=notes + rows.notes, origin=traces[0].origin)
    units = [trace.unit for trace in traces]
    del traces[:], unit.traces[:]  # The rows are a copy.
    step = step_without_clock(table, request, unit.columns) if rows.time is None else None
    skips = _index_skips(table) if rows.time is None and request.timed and len(rows.lines) == table.length else None
    rows = in_service(as_scans(rows), unit.modes, request, source)
    log = even_runs(rows, signals_of(table, request, unit.columns), source, request.dt, step, skips)
    for i, column in enumerate(unit.columns):
        units[i] = units[i] or unit_of_measure(table, column).strip("-")
    stated = {signal: own for signal, own in zip(log.signals.names, units, strict=True) if own}
    return log._replace(unit=name or None, units_of_measure=stated)


def _without_marks(trace: Trace, table: Table, request: Request, source: Source, notes: list[str]) -> Trace:
    """The trace with its marks for "no data" as lost readings. `notes` tells of those that were not asked for."""
    if request.missing is None:
        marked = usual_marks(trace.values) | stated_marks(trace.values, table.stated.marks)
    else:
        marked = stated_marks(trace.values, request.missing)
    if marked.any():
        if request.missing is None:
            marks = listed(np.unique(trace.values[marked]).tolist(), 3)
            notes.append(f"In {trace.name}, {marks} is taken to mean no data. Pass missing= to confirm or deny that.")
        trace = trace._replace(values=np.where(marked, LOST, trace.values))
    if not np.isfinite(trace.values).any():
        raise source.error("it has no values. Choose another signal.", None, trace.name)
    return trace


def _index_skips(table: Table) -> Array | None:
    """The rows before which a DataFrame's row numbers jump, as they do after dropna or concat."""
    if table.index is None:
        return None
    (index,) = next(table.read([table.index])).columns
    if not isinstance(index, np.ndarray) or index.dtype.kind not in "iu" or len(index) < 3:
        return None
    steps = np.diff(index.astype(np.int64))
    usual = np.quantile(steps, 0.5, method="lower")
    return np.r_[False, steps != usual] if usual else None
