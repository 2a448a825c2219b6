"""A controller as C99 or as Structured Text.

    frozen laws ─► _qp, _law ──────────────┐
                                           ├─► _program ─► _c, or _structured_text ─► templates/
    the step in plain Python: _portable ───┘

`_portable` mirrors the `step` of `fedctrl.control`: a change to either needs the same change to the other.
"""

from fedctrl.exporting._export import Export, export
