"""What every result can do: print itself, show itself in a notebook, become a table, and draw itself."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from html import escape
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from fedctrl.base.figures import Drawable
from fedctrl.base.files import PathLike, printable, write_all

if TYPE_CHECKING:
    import pandas as pd

Frame: TypeAlias = "pd.DataFrame"

_LISTED = 12


def frame(data: Any, index: Any = None, columns: Any = None, *, by: str | None = None) -> Frame:
    """A DataFrame, whose index is named `by`. pandas is slow to import, so that waits until a table is asked for."""
    import pandas as pd

    return pd.DataFrame(data, index if by is None else pd.Index(index, name=by), columns)


class Result(Drawable, ABC):
    """A subclass writes `headline`, `to_frame` and `draw`. The rest follows from those."""

    @abstractmethod
    def to_frame(self) -> Frame:
        """The result as a table."""

    def to_csv(self, path: PathLike) -> None:
        """Write the table. A name that a spreadsheet would run as a formula gets a leading apostrophe."""
        write_all({path: self.csv_bytes()}, make_folder=True)

    def csv_bytes(self) -> bytes:
        """What :meth:`to_csv` writes.

        :meta private:
        """
        table = self.to_frame().map(_inert).rename(index=_inert, columns=_inert)
        return printable(table.to_csv(lineterminator="\r\n")).encode()

    @abstractmethod
    def headline(self) -> str:
        """The result in a sentence or two."""

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.headline()}>"

    def __str__(self) -> str:
        return f"{self.headline()}\n\n{self.table()}"

    def _repr_html_(self) -> str:
        return html_card(type(self).__name__, self.headline(), table=self.to_frame())

    def table(self) -> str:
        return str(self.to_frame().to_string(max_rows=60, na_rep="", float_format="{:.3g}".format))


def html_card(
    title: str, text: str = "", facts: Mapping[str, object] | None = None, table: "Frame | None" = None
) -> str:
    """The short form that a notebook shows: what ``_repr_html_`` returns. Pass plain text; all of it stays text.

    Each of `facts` is a row with a label and a value. Of a large `table`, only the corners are shown.
    """
    parts = [f"<strong>{escape(title)}</strong>"]
    if text:
        parts.append(f'<p style="white-space: pre-line">{escape(text)}</p>')
    if facts:
        rows = (
            f'<tr><th>{escape(str(label))}</th><td style="text-align: left">{escape(_in_words(value))}</td></tr>'
            for label, value in facts.items()
        )
        parts.append(f"<table>{''.join(rows)}</table>")
    if table is not None and not table.empty:
        parts.append(table.to_html(max_rows=16, max_cols=12, na_rep="", border=0, float_format="{:.3g}".format))
    # The two classes keep a notebook from typesetting a name with $…$ in it as a formula.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _in_words(value: object) -> str:
    """A number to four digits, and of a long list its start."""
    if isinstance(value, np.ndarray):
        value = value.ravel().tolist()
    if isinstance(value, list | tuple):
        rest = f", and {len(value) - _LISTED:,} more" if len(value) > _LISTED else ""
        return ", ".join(map(_in_words, value[:_LISTED])) + rest or "none"
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def _inert(cell: Any) -> Any:
    is_formula = isinstance(cell, str) and (cell.lstrip().startswith(tuple("=+-@")) or cell.startswith(("\t", "\r")))
    return "'" + cell if is_formula else cell
