"""What every result can do: print itself, become a table, and draw itself."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any

from fedctrl.base._archive import PathLike, replacing
from fedctrl.evaluation import _figures

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


class Result(ABC):
    @abstractmethod
    def to_frame(self) -> pd.DataFrame:
        """The result as a table."""

    def to_csv(self, path: PathLike) -> None:
        """Write the table. A name that a spreadsheet would run as a formula gets a leading apostrophe."""
        frame = self.to_frame().map(_inert).rename(index=_inert, columns=_inert)
        with replacing(path, make_folder=True) as file:
            file.write(frame.to_csv(lineterminator="\r\n").encode())

    def plot(self) -> Figure:
        """The result as a Matplotlib figure."""
        return _figures.shown(self._draw)

    @abstractmethod
    def _draw(self, figure: Figure) -> None: ...

    @abstractmethod
    def _verdict(self) -> str:
        """The result in a sentence or two."""

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self._verdict()}>"

    def __str__(self) -> str:
        return f"{self._verdict()}\n\n{self._table()}"

    def _table(self) -> str:
        return str(self.to_frame().to_string(max_rows=60, na_rep="", float_format="{:.3g}".format))


def _inert(cell: Any) -> Any:
    is_formula = isinstance(cell, str) and (cell.lstrip().startswith(tuple("=+-@")) or cell.startswith(("\t", "\r")))
    return "'" + cell if is_formula else cell
