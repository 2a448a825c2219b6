"""From format version 2 to 3: controllers."""

from collections.abc import Callable

import numpy as np

from fedctrl.saving._kinds import Document


def _controller(old: Document) -> Document:
    return old | {"memory": old["memory"] and _memory(old["memory"])}


def _memory(old: Document) -> Document:
    """Version 2 took each actuator to be at its command."""
    n_u = old["input_check"].shape[1]
    return old | {"command": old["samples"][-1, :n_u], "actuators": np.tile([1.0, 0.0, 0.0, 0.0], (n_u, 1))}


FROM_V2: dict[str, Callable[[Document], Document]] = {"DeePCController": _controller}
