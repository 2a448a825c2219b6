"""From format version 2 to 3: fits."""

from collections.abc import Callable

import numpy as np

from fedctrl.saving._kinds import Document


def _predictor(old: Document) -> Document:
    """Version 2 knew no stated gains, and nothing that outputs share."""
    memory = dict(old["memory"])
    priors, worth = memory.pop("priors"), memory.pop("prior_worth")
    equations = [prior | {"shared": np.zeros((len(prior["columns"]), 0))} for prior in priors]
    # Its priors stood until the samples outscored them by 20, which is log odds of 12.
    memory["belief"] = (
        {"equations": equations, "log_odds": 12.0 + 0.01 * worth, "worth": worth, "usual_windows": None}
        if priors
        else None
    )
    return old | {
        "alternatives": [[part | {"shared": 0} for part in parts] for parts in old["alternatives"]],
        "doubts": [
            {"topic": topic, "message": message, "grave": grave, "signal": "", "remedy": ""}
            for topic, message, grave in old["doubts"]
        ],
        "memory": memory,
        "gains": None,
    }


FROM_V2: dict[str, Callable[[Document], Document]] = {"HankelPredictor": _predictor, "FederatedPredictor": _predictor}
