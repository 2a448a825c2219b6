"""From a log, as people save it, to evenly sampled runs.

    _files ─► _text, _workbook, _arrays, _matlab, _frames ─► Table ─► _extract ─► _runs ─► Log

Each format only presents its file as a `Table`. What the cells mean is decided once, after that.
"""

from fedctrl.data._reading._files import read_file, read_frame
from fedctrl.data._reading._request import Request
from fedctrl.data._reading._resampling import Log, resample

__all__ = ["Log", "Request", "read_file", "read_frame", "resample"]
