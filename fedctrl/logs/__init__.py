"""From a log, as people save it, to evenly sampled runs.

    file ─► Table ─► a Trace for each signal ─► one Trace of them all ─► Log

Each format only presents its file as a `Table` (_sheets, by way of _layout; _arrays). What the cells mean
is decided once, after that, in the steps of _reading:

1. Find each unit's signals, as columns or as tags (_pivot), and their times (_clock, _pace).
2. Mark the readings that are none, and settle the units of measure (_values).
3. Put the signals side by side, holding those that were stored on change (_align).
4. Leave out the rows in which the plant was not in service.
5. Split at the gaps and resample (_runs).
"""

from fedctrl.logs._reading import read_file, read_frame
from fedctrl.logs._request import Request
