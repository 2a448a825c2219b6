"""What all plots share. A result draws itself on a figure: one of pyplot's for `plot()`, or a bare one for a file."""

from __future__ import annotations

import io
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.figure import Figure

ALONE, FEDERATED, BASELINE, MEASURED = "#d95f02", "#1b6ec2", "#9a9a9a", "#222222"


def shown(draw: Callable[[Figure], None]) -> Figure:
    """A pyplot figure, which a notebook or ``plt.show()`` displays."""
    import matplotlib.pyplot as plt

    figure = plt.figure(layout="constrained")
    draw(figure)
    return figure


def rendered(draw: Callable[[Figure], None]) -> bytes:
    """A PNG image. It needs no display, and leaves nothing open."""
    from matplotlib.figure import Figure

    figure, image = Figure(layout="constrained"), io.BytesIO()
    draw(figure)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently|constrained_layout")  # unusual or long names
        figure.savefig(image, format="png", dpi=120, metadata={"Software": None})
    return image.getvalue()


def panels(figure: Figure, rows: int, columns: int = 1, height: float = 2.3, **options: Any) -> list[Any]:
    """A flat list of axes in the house style."""
    figure.set_size_inches(8.5, 0.6 + height * rows)
    axes = list(figure.subplots(rows, columns, squeeze=False, **options).flat)
    for panel in axes:
        panel.grid(alpha=0.25)
        panel.set_axisbelow(True)
        panel.spines[["top", "right"]].set_visible(False)
    return axes


def literal(name: str) -> str:
    """A user's name as a label. Matplotlib would read $…$ as a formula, and hide a legend entry that starts with _."""
    short = name if len(name) <= 36 else name[:17] + "…" + name[-18:]
    return (" " if short.startswith("_") else "") + short.replace("$", r"\$")
