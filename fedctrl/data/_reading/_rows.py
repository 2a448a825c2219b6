"""From rows of text fields, of a file or a sheet, to a table."""

from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fedctrl.base._checks import Array
from fedctrl.data._reading._layout import Layout
from fedctrl.data._reading._numbers import fits, flags
from fedctrl.data._reading._spelling import MISSING, NUMBER
from fedctrl.data._reading._table import Block, Cells, Flaw, Source, Table

COMMENT = r"(?:#|%|//)"
_SUMMARY = r"(?i:totals?|sum|mean|average|avg|min|max|minimum|maximum):?"

Rows: TypeAlias = tuple[Array, Any]
"""Line numbers, and a pyarrow array with a list of fields for each."""


def table_of(source: Source, layout: Layout, rows: Callable[[], Iterator[Rows]], ragged: bool, **facts: Any) -> Table:
    """`rows` gives all rows from the layout's start on. Where they can be `ragged`, a stray field shifts the rest."""

    def read(columns: list[int]) -> Iterator[Block]:
        for lines, fields in rows():
            yield _block(source, layout, lines, fields, columns, ragged)

    width = len(layout.examples)
    names = None if layout.names is None else (layout.names + [""] * width)[:width]
    return Table(source, names, layout.examples, read, layout.units, **facts)


def as_fields(rows: list[list[str]]) -> Any:
    return pa.array(rows, pa.list_(pa.string()))


def _field(fields: Any, position: int) -> Cells:
    """One field of every row, trimmed; empty where the row is too short."""
    offsets = fields.offsets.to_numpy()
    where = offsets[:-1] + position
    return pc.utf8_trim_whitespace(fields.values.take(pa.array(where, mask=where >= offsets[1:])).fill_null(""))


def _block(source: Source, layout: Layout, lines: Array, fields: Any, columns: list[int], ragged: bool) -> Block:
    cells, first = [_field(fields, column) for column in columns], _field(fields, 0)
    counts = np.diff(fields.offsets.to_numpy())
    flaws = np.where(ragged & (counts < layout.least), Flaw.INCOMPLETE, Flaw.NONE).astype(np.int8)

    skipped = fits(first, COMMENT + ".*")
    skipped[skipped] = ~fits(first.filter(skipped), MISSING)
    bare = flags(pc.equal(first, ""))
    skipped[bare] = fits(pc.binary_join(fields.filter(bare), ""), r"\s*")

    again = flags(pc.is_in(first, pa.array(sorted(layout.preamble), pa.string())))
    if 0 not in layout.numeric and layout.preamble:  # Then a row of data may start with any word.
        again &= ~fits(cells[0], NUMBER)
    for above in filter(None, (layout.names, layout.units)):
        same = [
            flags(pc.equal(cell, "".join(above[column : column + 1])))
            for cell, column in zip(cells, columns, strict=True)
        ]
        again |= np.all(same, axis=0)
    flaws[again] = Flaw.HEADER

    sound = ~skipped & ~again
    if 0 in layout.numeric and (summary := sound & fits(first, _SUMMARY)).any():
        word = first[summary.argmax()].as_py()
        raise source.error(f"{word!r} starts a summary, not a sample. Delete that row.", lines[summary.argmax()])
    if ragged and layout.numeric:
        _check_surplus(source, layout, lines[sound], fields.filter(sound) if not sound.all() else fields)

    if flaws.any():
        cells = [pc.if_else(flaws == Flaw.NONE, cell, "") for cell in cells]
    if skipped.any():
        cells = [cell.filter(~skipped) for cell in cells]
    return Block(lines[~skipped], flaws[~skipped], cells)


def _check_surplus(source: Source, layout: Layout, lines: Array, fields: Any) -> None:
    """Refuse a number past the last column, since nobody can tell which of the fields before it have moved."""
    width = layout.numeric[-1] + 1
    if layout.names:
        if any(layout.names[width:]):  # A column of remarks may hold anything.
            return
        width = min(width, len(layout.names))
    if (surplus := fits(_field(fields, width), NUMBER)).any():
        raise source.error(
            f"it has {len(fields[surplus.argmax()])} fields, where the {'header has' if layout.names else 'others have'} "
            f"{width}. Name every column, and quote any field that contains the separator, such as a decimal comma.",
            lines[surplus.argmax()],
        )
