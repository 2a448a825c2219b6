"""From format version 2 to 3: scheduled predictors."""

from collections.abc import Callable

import numpy as np

from fedctrl.saving._kinds import Document


def _scheduled_predictor(document: Document) -> Document:
    """It was fitted by plain least squares, which is the fit under white noise. It took all its paths as shown."""
    schedule = document["schedule"]
    if schedule is None:
        return document
    n_y, width = len(schedule["noise"]), len(schedule["centre"])
    like = document["coverage"][schedule["weights"] > 0]
    added = {
        "noise_ratios": np.tile([40.0, -40.0], (n_y, 1)),
        "innovation_share": np.ones(n_y),
        "gain_evidence": np.multiply.outer([1e30, 0.0], np.ones((n_y, width - n_y))),
        "own_reach": document["coverage"][0],
        "reach": np.array([like[:, 0].min(axis=0), like[:, 1].max(axis=0)]),
    }
    return document | {"schedule": schedule | added}


FROM_V2: dict[str, Callable[[Document], Document]] = {"ScheduledPredictor": _scheduled_predictor}
