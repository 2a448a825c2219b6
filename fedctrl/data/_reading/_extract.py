"""From a table to a log: read the columns that were asked for, and hand them to the clock."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fedctrl.base._checks import Array
from fedctrl.data._reading._clock import counter_seconds, stamp_seconds, text_seconds
from fedctrl.data._reading._columns import signal_columns, signals_of, time_columns
from fedctrl.data._reading._numbers import find_notation, floats
from fedctrl.data._reading._request import Request
from fedctrl.data._reading._resampling import Log
from fedctrl.data._reading._runs import even_runs
from fedctrl.data._reading._spelling import NUMBER, as_text
from fedctrl.data._reading._table import Cells, Flaw, Table


def extract(table: Table, request: Request) -> Log:
    signals = signal_columns(table, request)
    clock = time_columns(table, request, signals)
    counter = len(clock) == 1 and not request.time_format and bool(re.fullmatch(NUMBER, table.examples[clock[0]]))
    lines, flaws, values, stamps = _read(table, request, signals + clock * counter, [] if counter else clock)

    time = None
    if counter:
        values, time = values[:, :-1], counter_seconds(values[:, -1], table, clock[0])
        if request.time is None and table.name(clock[0]) == "T" and not _ticks(time):
            clock, time = [], None
    elif clock:
        time = _seconds(stamps, request, table, clock[-1], lines)
    del stamps

    for column, cells in zip(signals + clock[-1:], [*values.T, time], strict=False):
        if not (finite := np.isfinite(cells)).any():  # type: ignore[arg-type]
            raise table.source.error("it has no values. Choose another column.", None, table.label(column))
        flaws[~finite & (flaws == Flaw.NONE)] = Flaw.BLANK
    runs, dt = even_runs(time, values, flaws, lines, table.source, request.dt, table.step)
    return Log(runs, signals_of(table, request, signals, dt))


def _read(
    table: Table, request: Request, numeric: list[int], raw: list[int]
) -> tuple[Array, Array, Array, list[list[Cells]]]:
    """Line numbers, flaws, the `numeric` columns as rows × columns, and the blocks of each `raw` column."""
    notation = find_notation(table, numeric, request.decimal)
    lines, flaws, values, stamps, size = [], [], [], [], 0
    for block in table.read(numeric + raw):
        size += len(block.lines) * len(request.signals)
        table.source.check_size(size)
        lines.append(block.lines)
        flaws.append(block.flaws)
        columns = zip(block.columns, numeric, strict=False)
        values.append(np.column_stack([floats(cells, notation, table, i, block.lines) for cells, i in columns]))
        stamps.append(block.columns[len(numeric) :])
    if not size:
        raise table.source.error("it has no rows. Check that the log was saved whole.")
    return np.concatenate(lines), np.concatenate(flaws), np.concatenate(values), [*map(list, zip(*stamps, strict=True))]


def _seconds(columns: list[list[Cells]], request: Request, table: Table, column: int, lines: Array) -> Array:
    """Seconds from the blocks of a time column, or of a date column and a clock column."""
    whole = [np.concatenate(c) if isinstance(c[0], np.ndarray) else pa.concat_arrays(c) for c in columns]
    for blocks in columns:
        blocks.clear()
    if len(whole) == 1 and isinstance(whole[0], np.ndarray) and whole[0].dtype.kind in "mM":
        return stamp_seconds(whole[0])
    texts = [pa.array(map(as_text, _plain(c)), pa.string()) if isinstance(c, np.ndarray) else c for c in whole]
    if len(texts) == 2:
        blank = pc.or_(pc.equal(texts[0], ""), pc.equal(texts[1], ""))
        texts = [pc.if_else(blank, "", pc.binary_join_element_wise(*texts, " "))]
    return text_seconds(texts[0], request.time_format, table, column, lines)


def _plain(cells: Array) -> list[object]:
    """Python's own values; nanoseconds would come out as integers."""
    return (cells.astype(f"{cells.dtype.kind}8[us]") if cells.dtype.kind in "mM" else cells).tolist()


def _ticks(time: Array) -> bool:
    """Whether a column named "T" advances as a clock does, and a temperature does not."""
    steps = np.diff(time[np.isfinite(time)])
    return len(steps) > 0 and np.mean(abs(steps - np.median(steps)) < 0.1 * np.median(steps)) > 0.9
