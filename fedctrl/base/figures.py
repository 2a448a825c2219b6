"""What all plots share. A result draws itself on a figure: one of pyplot's for `plot()`, or a bare one for a file."""

import io
import warnings
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np

from fedctrl.base.checks import Array

Figure: TypeAlias = Any
"""A Matplotlib figure or subfigure. Matplotlib itself is imported only when something is drawn."""

ALONE, FEDERATED, BASELINE, MEASURED = "#d95f02", "#1b6ec2", "#9a9a9a", "#222222"
_DRAWN = 2_000  # points per line


class Drawable:
    """Gives `plot` to a class that has `draw`."""

    def plot(self) -> Figure:
        """What :meth:`draw` shows, as a new Matplotlib figure."""
        return shown(self.draw)

    def draw(self, figure: Figure) -> None:
        """Draw it on a Matplotlib figure or subfigure of yours."""
        raise NotImplementedError


def shown(draw: Callable[[Figure], None]) -> Figure:
    """A pyplot figure, which a notebook or ``plt.show()`` displays."""
    import matplotlib.pyplot as plt

    figure = plt.figure(layout="constrained")
    draw(figure)
    return figure


def rendered(draw: Callable[[Figure], None]) -> bytes:
    """A PNG image. It needs no display, and leaves nothing open."""
    import matplotlib.figure

    figure, image = matplotlib.figure.Figure(layout="constrained"), io.BytesIO()
    draw(figure)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently|constrained_layout")  # unusual or long names
        figure.savefig(image, format="png", dpi=120, metadata={"Software": None})
    return image.getvalue()


def panels(figure: Figure, rows: int, columns: int = 1, height: float = 2.3, **options: Any) -> list[Any]:
    """A flat list of axes in the house style."""
    if hasattr(figure, "set_size_inches"):  # a subfigure is sized by its owner
        figure.set_size_inches(8.5, 0.6 + height * rows)
    axes = list(figure.subplots(rows, columns, squeeze=False, **options).flat)
    for panel in axes:
        panel.grid(alpha=0.25)
        panel.set_axisbelow(True)
        panel.spines[["top", "right"]].set_visible(False)
    return axes


def legend(panel: Any) -> None:
    """Beside the panel, where it hides nothing."""
    panel.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small")


def boxes(panel: Any, groups: dict[str, Array], colours: list[str]) -> None:
    """A box plot of each group's finite values, on a log scale if they are all positive."""
    values = [group[np.isfinite(group)] for group in groups.values()]
    style = {"medianprops": {"color": MEASURED}, "flierprops": {"markersize": 2}, "patch_artist": True}
    for box, colour in zip(panel.boxplot(values, **style)["boxes"], colours, strict=True):
        box.set(facecolor=colour, alpha=0.7)
    panel.set_xticks(range(1, len(groups) + 1), groups, fontsize="small")
    if len(everything := np.concatenate(values)) and everything.min() > 0:
        logarithmic(panel, "y")


def logarithmic(panel: Any, which: str) -> None:
    """Plain numbers on a log scale: they read more easily than powers of ten, and draw several times faster."""
    from matplotlib.ticker import LogLocator, NullLocator

    panel.set(**{f"{which}scale": "log"})
    axis, (low, high) = getattr(panel, f"{which}axis"), getattr(panel, f"get_{which}lim")()
    axis.set_major_locator(LogLocator(subs=(1,) if high > 300 * low else (1, 2, 5) if high > 4 * low else range(1, 10)))
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter("{x:g}")


def outline(values: Array, edges: Sequence[int]) -> tuple[Array, Array]:
    """Few enough samples to draw, and values with every peak among them. NaN lifts the pen between runs."""
    size = len(values) // _DRAWN
    if size < 3:
        samples = np.arange(len(values))
    else:
        starts = np.union1d(np.arange(0, len(values), size), edges[:-1])
        samples = starts.repeat(2)
        values = np.c_[np.minimum.reduceat(values, starts), np.maximum.reduceat(values, starts)].ravel()
    breaks = np.searchsorted(samples, edges[1:-1])
    return np.insert(samples, breaks, samples[breaks - 1]), np.insert(values, breaks, np.nan)


def literal(name: str, most: int = 36) -> str:
    """A user's name as a label. Matplotlib would read $…$ as a formula, and hide a legend entry that starts with _."""
    name = " ".join(name.split())
    short = name if len(name) <= most else name[: most // 2 - 1] + "…" + name[-most // 2 :]
    return (" " if short.startswith("_") else "") + short.replace("$", r"\$")
