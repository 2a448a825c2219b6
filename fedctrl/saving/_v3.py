"""Format version 3, and the way to it from version 2."""

from collections.abc import Callable

import numpy as np

from fedctrl.saving import _v1 as v1
from fedctrl.saving import _v2 as v2
from fedctrl.saving._fields import (
    Apart,
    Choice,
    Either,
    Fields,
    Flag,
    ListOf,
    Named,
    Nullable,
    Number,
    Numbers,
    Text,
    Whole,
)
from fedctrl.saving._kinds import Document
from fedctrl.saving._v1 import STEP_COLUMNS

# --- Records

DATASET = v1.DATASET.plus(
    starts=ListOf(Number()),  # the time of each run's first sample
    origin=Nullable(Text()),  # the date and time, in ISO 8601, at which the time is 0; null without dates
    units=ListOf(Text(), "width"),  # each signal's unit of measure, or ""
).where("each run must have a start", lambda data: len(data["starts"]) == len(data["edges"]) - 1)

# --- Fitted predictors

# The last `shared` columns of the uncertainty multiply the same random numbers for all outputs.
ALTERNATIVE = v2.ALTERNATIVE.plus(shared=Whole()).where(
    "no more columns can be shared than there are", lambda part: part["shared"] <= part["uncertainty"].shape[1]
)

# What is known apart from the samples that are kept: from a fleet, or from older samples.
BELIEF = Fields(
    equations=ListOf(Apart(v2.PRIOR.plus(shared=Numbers("terms", "any"))), "n_y"),
    log_odds=Nullable(Number()),  # that it holds for this unit; null if it is not doubted
    worth=Number(least=0),  # in samples
    usual_windows=Nullable(Numbers(STEP_COLUMNS, STEP_COLUMNS)),  # of one typical sample of the fleet
)

FIT_MEMORY = Fields(
    samples=Numbers("kept", "width"),  # the newest, as they were logged
    run_lengths=ListOf(Whole()),
    weights=Numbers("kept"),  # what forgetting has left of each
    belief=Nullable(BELIEF),
).where("the runs must add up to the samples", lambda memory: sum(memory["run_lengths"]) == len(memory["samples"]))

CHANGES = {
    "alternatives": ListOf(ListOf(ALTERNATIVE), "n_y"),
    "doubts": ListOf(Fields(topic=Text(), message=Text(), grave=Flag(), signal=Text(), remedy=Text())),
    "memory": FIT_MEMORY,
    # Those that the user stated, outputs × (inputs, disturbances), in the user's units. An open end is infinite.
    "gains": Nullable(
        Fields(low=Numbers("n_y", "n_u + n_d", finite=False), high=Numbers("n_y", "n_u + n_d", finite=False))
    ),
}

# The rows behind `grams` are whitened, so `pool_noise` is the variance of innovations.
SCHEDULE = v2.SCHEDULE.plus(
    noise_ratios=Numbers("n_y", "2"),  # the logarithms of the target's process noise and load, beside its sensor's
    innovation_share=Numbers("n_y"),  # what whitening leaves of `noise`
    gain_evidence=Numbers("2", "n_y", "width - n_y"),  # the information and the pull of the target's log on each path
    own_reach=Numbers("2", "width"),  # the least and the greatest sample of the target
    reach=Numbers("2", "width"),  # and of it and its like peers
)

# --- Controllers

MEMORY = v2.MEMORY.plus(
    command=Numbers("n_u", finite=False),  # the input that was last returned
    actuators=Numbers("n_u", "5", finite=False),  # of each: share of the most play, gap, offset, wait, carried gap
    debt=Numbers("n_y"),  # samples past a limit, beyond what `risk` allows
    was_within=Numbers("n_y", dtype=bool),
    last_target=Numbers("n_u + n_y", finite=False),  # the steady state that the last plan tracked, or NaN
)

ARGUMENTS = v2.ARGUMENTS.plus(
    Q_range=Nullable(v2.ARGUMENTS.fields["Q"]),
    out_of_service=ListOf(Text()),
    feedforward=Either(Choice(None, "supported"), Numbers("n_d")),
)

# A regulariser's weights on the squared norms of g and of its free part, and on the magnitude of each entry of g.
TERM_AS_NUMBERS = v2.TERM_AS_NUMBERS.plus(
    norms=Named(Number(least=0, finite=False)), magnitudes=Nullable(Numbers("any"))
)

CONTROLLER = v2.CONTROLLER.plus(
    regularizer=Either(Choice(None, False), v2.REGULARIZER, TERM_AS_NUMBERS),
    terms=ListOf(Either(v2.OUTPUT_LIMIT, TERM_AS_NUMBERS)),
    arguments=ARGUMENTS,
    estimator=Nullable(v2.ESTIMATOR.plus(kind=Choice("Kalman"))),
    memory=Nullable(MEMORY),
)

KINDS: dict[str, Fields] = v2.KINDS | {
    "Dataset": DATASET,
    "Summary": v1.SUMMARY.plus(hides_ends=Flag()),  # whether its factors are blurred, and not exact
    "HankelPredictor": v2.FITTED_PREDICTOR.plus(**CHANGES),
    "FederatedPredictor": v2.FEDERATED_PREDICTOR.plus(**CHANGES, fusion=Text()),
    "ScheduledPredictor": v2.KINDS["ScheduledPredictor"].plus(schedule=Nullable(SCHEDULE)),
    "DeePCController": CONTROLLER,
}

# --- From version 2


def _dataset(old: Document) -> Document:
    """Version 2 kept no times, so the runs follow one another from 0."""
    *_, dt = old["signals"]
    starts = [dt * edge for edge in old["edges"][:-1]]
    return old | {"starts": starts, "origin": None, "units": [""] * old["samples"].shape[1]}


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


def _controller(old: Document) -> Document:
    arguments = old["arguments"] | {"Q_range": None, "out_of_service": [], "feedforward": None}
    without_g: Document = {"norms": {}, "magnitudes": None}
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


MIGRATIONS: dict[str, Callable[[Document], Document]] = {
    "Dataset": _dataset,
    "Summary": lambda old: old | {"hides_ends": False},
    "HankelPredictor": _predictor,
    "FederatedPredictor": _predictor,
    "ScheduledPredictor": _scheduled_predictor,
    "DeePCController": _controller,
}
