"""From format version 2 to 3: controllers."""

from collections.abc import Callable

import numpy as np

from fedctrl.saving._kinds import Document


def _controller(old: Document) -> Document:
    arguments = old["arguments"] | {"Q_range": None, "out_of_service": [], "feedforward": None}
    without_g = {"norms": {}, "magnitudes": None}
    terms = [term | without_g if term["kind"] == "numbers" else term for term in old["terms"]]
    return old | {"arguments": arguments, "terms": terms, "memory": old["memory"] and _memory(old["memory"])}


def _memory(old: Document) -> Document:
    """Version 2 took each actuator to be at its command, and did not learn its margins."""
    n_u, n_y = old["input_check"].shape[1], len(old["load"])
    return old | {
        "command": old["samples"][-1, :n_u],
        "actuators": np.tile([1.0, 0.0, 0.0, 0.0, 0.0], (n_u, 1)),
        "debt": np.zeros(n_y),
        "was_within": np.zeros(n_y, bool),
        "last_target": np.full(n_u + n_y, np.nan),
    }


FROM_V2: dict[str, Callable[[Document], Document]] = {"DeePCController": _controller}
