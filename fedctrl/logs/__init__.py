"""From a log, as people save it, to evenly sampled runs.

    file ─► Table ─► a Trace for each signal ─► Rows ─► Log

Each format only presents its file as a `Table` (_text, _workbook, _arrays, _matlab). What the cells mean is decided
once, after that, in the steps of _reading:

1. Find each unit's signals, as columns or as tags (_pivot), and their clocks (_time_columns).
2. Turn their cells into numbers and times (_traces), and mark what is missing (_missing).
3. Put the signals side by side, holding those that were stored on change (_align).
4. Leave out the rows in which the plant was not in service (_service, _regimes).
5. Split at the gaps (_runs), and resample (_resampling).
"""

from fedctrl.logs._reading import read_file, read_frame
from fedctrl.logs._regimes import other_regime
from fedctrl.logs._request import Request
from fedctrl.logs._resampling import resample
from fedctrl.logs._rough_model import Samples, suitable_dt
from fedctrl.logs._table import Log, moment, spells

__all__ = [
    "Log",
    "Request",
    "Samples",
    "moment",
    "other_regime",
    "read_file",
    "read_frame",
    "resample",
    "spells",
    "suitable_dt",
]
