"""From a log, as people save it, to evenly sampled runs.

    file ─► Table ─► a Trace for each signal ─► Rows ─► Log

Each format only presents its file as a `Table` (_text, _workbook, _arrays, _frames). What the cells mean is decided
once, after that, in the steps of _reading:

1. Find each unit's signals, as columns or as tags (_pivot), and their clocks (_time_columns).
2. Turn their cells into numbers and times (_traces), and mark what is missing (_missing).
3. Put the signals side by side, holding those that were stored on change (_align).
4. Leave out the rows in which the plant was not in service (_service).
5. Split at the gaps and resample (_runs).
"""

from fedctrl.logs._reading import read_file, read_frame
from fedctrl.logs._request import Request

__all__ = ["Request", "read_file", "read_frame"]
