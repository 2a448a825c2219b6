"""From a document of any format version to a checked one of the newest.

A migration states the fields that it computes with, and these are checked before it runs, so that a damaged file
cannot make it take memory. All others pass through it, and are checked once, against the newest schema.
The documents within a document are up to date and checked by the time that it is migrated.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from fedctrl.saving._fields import (
    Amount,
    CheckedDocument,
    Fields,
    ListOf,
    Number,
    Numbers,
    Row,
    Saved,
    SignalNames,
    Size,
    Sizes,
    Whole,
    check,
)
from fedctrl.saving._kinds import Document
from fedctrl.saving._schema import ANY_PREDICTOR, HANKEL_FACTOR, KINDS, RECORD, REGRESSORS, SCALE, SCHEDULED


def up_to_date(value: Any, version: int, path: str = "content") -> Any:
    """Content of that version as the newest holds it. A ValueError names the first field that is wrong."""
    if isinstance(value, list):
        return [up_to_date(item, version, f"{path}[{index}]") for index, item in enumerate(value)]
    if not isinstance(value, dict):
        is_array = isinstance(value, np.ndarray) and value.dtype.kind in "fiub"
        if not is_array and not isinstance(value, str | int | float | None):
            raise ValueError(f"{path} must be a number, text or an array, not {value!r:.60}")
        return value
    if not all(isinstance(key, str) and key != "$array" for key in value):
        raise ValueError(f"the fields of {path} must be named by text other than '$array'")

    fields = {key: up_to_date(item, version, f"{path}.{key}") for key, item in value.items() if key != "$kind"}
    if "$kind" not in value:
        return fields
    if (kind := value["$kind"]) not in list(KINDS):
        raise ValueError(f"{path} must be one of {list(KINDS)}, not {kind!r:.60}")
    for earlier, migrations in MIGRATIONS.items():
        if earlier >= version and kind in migrations:
            reads, migrate = migrations[kind]
            fields = migrate(fields, check(fields, reads, path))
    document = CheckedDocument({"$kind": kind} | fields)
    document.sizes = check(fields, KINDS[kind], path)
    return document


def _reads(**fields: Any) -> Any:
    return Fields("allow", **fields)


def _without(document: Document, *names: str) -> Document:
    return {name: value for name, value in document.items() if name not in names}


# --- From version 1, which release 0.1.0 wrote

# One least-squares ARX equation per output, in scaled signals, (sample − centre) / scale.
_LEAST_SQUARES = Fields(
    theta=Numbers("n_y", REGRESSORS),
    # The square root of their information matrix: one for all outputs, or one for each.
    root=Numbers("1", REGRESSORS, REGRESSORS) | Numbers("n_y", REGRESSORS, REGRESSORS),
    variance=Numbers("n_y", finite=False),  # of the one-step error
    rows=Number,  # how many samples that variance rests on
)
_FIT_1 = Fields(model=_LEAST_SQUARES, behaviour=Fields(factor=HANKEL_FACTOR, is_record=bool) | None)
_PREDICTOR_1 = dict(
    signals=SignalNames,
    name=str | None,
    t_ini=Size("t_ini"),
    horizon=Size("horizon"),
    data=RECORD | None,  # an oracle has neither a record nor a behaviour
    form=Fields(centre=Numbers("width"), scale=SCALE, affine=bool, feedthrough=bool),
    first=_FIT_1,
    # After an update: the weight left to the first fit, the new samples, and the fit to both.
    first_weight=Amount,
    recent=Saved("Summary") | None,
    latest=_FIT_1 | None,
)
_EARLIER_FIT = (
    "This predictor was fitted by an earlier release. Noise and feedback biased that fit by more than its uncertainty "
    "shows, so its margins may be flattered. Fit the logs again."
)


def _fitted_from_1(old: Document, sizes: Sizes) -> Document:
    """Each output's equation becomes its only alternative, and the prior from which an update goes on."""
    latest, form = old["latest"] or old["first"], old["form"]
    theta, variance = latest["model"]["theta"], latest["model"]["variance"]
    uncertainty = np.sqrt(variance)[:, None, None] * np.linalg.pinv(latest["model"]["root"], 1e-10)

    size, n_drivers = theta.shape[1], sizes["n_u"] + sizes["n_d"]
    columns = np.arange(0 if form["affine"] else 1, size - (0 if form["feedthrough"] else n_drivers))
    priors = [
        {
            "output": size + output,
            "columns": columns.tolist(),
            "poles": 0,
            "coefficients": theta[output, columns],
            "uncertainty": uncertainty[output][np.ix_(columns, columns)],
            "noise_ratios": np.zeros(2),
            "variance": float(variance[output]),
        }
        for output in range(sizes["n_y"])
    ]
    if old["recent"]:
        last_samples = old["recent"]["tail"]
        since = {"first_factor": old["first"]["behaviour"]["factor"], "first_weight": old["first_weight"]}
    else:
        record = old.get("target") or old["data"]
        last_samples = record["samples"][record["edges"][-2] :][-old["t_ini"] - old["horizon"] :]
    return {
        **_without(old, "form", "first", "first_weight", "recent", "latest"),
        **form,
        "coefficients": theta,
        "variance": variance,
        "alternatives": [
            [{"probability": 1.0, "coefficients": row, "uncertainty": root}]
            for row, root in zip(theta, uncertainty, strict=True)
        ],
        "hankel_factor": latest["behaviour"]["factor"],
        "hankel_is_record": latest["behaviour"]["is_record"],
        "doubts": [["earlier fit", _EARLIER_FIT, False]],
        "memory": {
            "samples": last_samples,
            "run_lengths": [len(last_samples)],
            "weights": np.zeros(len(last_samples)),
            "priors": priors,
            "prior_worth": float(latest["model"]["rows"]),
        },
        "since": old["recent"] and since | {"recent": old["recent"]},
    }


def _oracle_from_1(old: Document, sizes: Sizes) -> Document:
    """Its coefficients go to the user's units. They have neither noise nor uncertainty."""
    scaled, scale = old["first"]["model"]["theta"], old["form"]["scale"]
    n_y, regressors = scaled.shape
    regressor_scale = np.append(1.0, np.resize(scale, regressors - 1))
    return {name: old[name] for name in ("signals", "name", "horizon")} | {
        "affine": old["form"]["affine"],
        "coefficients": scaled * scale[-n_y:, None] / regressor_scale,
        "operating_point": old["form"]["centre"],
        "scale": scale,
        "scale_is_known": False,
        "noise": np.zeros((n_y, n_y)),
        "uncertainty": np.zeros((n_y, regressors, 0)),
        "horizon_map": None,
        "data": None,
        "doubts": [],
    }


_MEMORY_1 = _reads(
    samples=Numbers("t_ini", "width", finite=False),
    filled=bool,
    has_input=bool,
    bias=Any,  # the estimate of the load
    missing=Numbers("n_y"),
    references=Row(Any, Any) | None,
)
_CONTROLLER_1 = _reads(
    predictor=ANY_PREDICTOR,
    design=_reads(limits=dict[str, Row(Any, Any, Any)], bias_gain=Amount, regularizer=dict | None),  # type: ignore[misc]
    memory=_MEMORY_1 | None,
)


def _controller_from_1(old: Document, sizes: Sizes) -> Document:
    design, regularizer = old["design"], old["design"]["regularizer"]
    arguments = _without(design, "limits", "bias_gain", "regularizer") | {"offset_free": design["bias_gain"] or False}
    return _without(old, "design") | {
        "arguments": arguments | dict.fromkeys(("Q_delta", "risk", "blocks", "price", "max_jump")),
        "price_size": 0.0,
        "limits": [
            {"name": name, "matrix": matrix, "lower": lower, "upper": upper}
            for name, (matrix, lower, upper) in design["limits"].items()
        ],
        "regularizer": regularizer and {"lambda_g": None} | regularizer,
        "estimator": None,
        "terms": [],
        "memory": old["memory"] and _memory_from_1(old["memory"], sizes["n_u"], sizes["n_y"]),
    }


def _memory_from_1(old: Document, n_u: int, n_y: int) -> Document:
    """Version 1 kept one sample less, and checked no readings: its newest sample is taken to be believed."""
    samples, (y_ref, u_ref) = old["samples"], old["references"] or (None, None)

    def reading_check(last: np.ndarray) -> np.ndarray:
        return np.array([np.full(len(last), float(old["filled"])), last, last, np.zeros(len(last))])

    return _without(old, "bias", "references") | {
        "samples": np.vstack([samples[:1], samples]),
        "load": old["bias"],
        "has_input": old["has_input"] or old["filled"],
        "missing": old["missing"].astype(int),
        "output_check": reading_check(samples[-1, -n_y:]),
        "input_check": reading_check(samples[-1, :n_u]),
        "guess": None,
        "y_ref": y_ref,
        "u_ref": u_ref,
        "recent": np.empty((0, samples.shape[1] + n_u + n_y)),
    }


# --- From version 2


def _dataset_from_2(old: Document, sizes: Sizes) -> Document:
    """Version 2 kept no times, so the runs follow one another from 0."""
    *_, dt = old["signals"]
    return old | {"starts": [dt * edge for edge in old["edges"][:-1]], "origin": None, "units": [""] * sizes["width"]}


_FITTED_2 = _reads(
    alternatives=ListOf(ListOf(dict)),
    doubts=ListOf(Row(str, str, bool)),
    memory=_reads(priors=ListOf(_reads(columns=list)), prior_worth=Amount),
)


def _fitted_from_2(old: Document, sizes: Sizes) -> Document:
    """Version 2 knew no stated gains, and nothing that outputs share."""
    priors, worth = old["memory"]["priors"], old["memory"]["prior_worth"]
    equations = [prior | {"shared": np.zeros((len(prior["columns"]), 0))} for prior in priors]
    # Its priors stood until the samples outscored them by 20, which is log odds of 12.
    belief = {"equations": equations, "log_odds": 12.0 + 0.01 * worth, "worth": worth, "usual_windows": None}
    return old | {
        "alternatives": [[part | {"shared": 0} for part in parts] for parts in old["alternatives"]],
        "doubts": [
            {"topic": topic, "message": message, "grave": grave, "signal": "", "remedy": ""}
            for topic, message, grave in old["doubts"]
        ],
        "memory": _without(old["memory"], "priors", "prior_worth") | {"belief": belief if priors else None},
        "gains": None,
    }


_SCHEDULED_2 = Fields(**SCHEDULED | {"schedule": _reads(weights=Numbers("units")) | None})


def _scheduled_from_2(old: Document, sizes: Sizes) -> Document:
    """It was fitted by plain least squares, which is the fit under white noise. It took all its paths as shown."""
    if (schedule := old["schedule"]) is None:
        return old
    n_y, like = sizes["n_y"], old["coverage"][schedule["weights"] > 0]
    added = {
        "noise_ratios": np.tile([40.0, -40.0], (n_y, 1)),
        "innovation_share": np.ones(n_y),
        "gain_evidence": np.multiply.outer([1e30, 0.0], np.ones((n_y, sizes["width"] - n_y))),
        "own_reach": old["coverage"][0],
        "reach": np.array([like[:, 0].min(axis=0), like[:, 1].max(axis=0)]),
    }
    return old | {"schedule": schedule | added}


_CONTROLLER_2 = _reads(
    predictor=ANY_PREDICTOR,
    arguments=dict,
    terms=ListOf(_reads(kind=str)),
    memory=_reads(samples=Numbers("t_ini + 1", "width", finite=False)) | None,
)


def _controller_from_2(old: Document, sizes: Sizes) -> Document:
    """Version 2 took each actuator to be at its command, and did not learn its margins."""
    n_u, n_y = sizes["n_u"], sizes["n_y"]
    memory = old["memory"] and old["memory"] | {
        "command": old["memory"]["samples"][-1, :n_u],
        "actuators": np.tile([1.0, 0.0, 0.0, 0.0, 0.0], (n_u, 1)),
        "debt": np.zeros(n_y),
        "was_within": np.zeros(n_y, bool),
        "last_target": np.full(n_u + n_y, np.nan),
    }
    without_g: Document = {"norms": {}, "magnitudes": None}
    return old | {
        "arguments": old["arguments"] | {"Q_range": None, "out_of_service": [], "feedforward": None},
        "terms": [term | without_g if term["kind"] == "numbers" else term for term in old["terms"]],
        "memory": memory,
    }


MIGRATIONS: dict[int, dict[str, tuple[Any, Callable[[Document, Sizes], Document]]]] = {
    1: {
        "HankelPredictor": (Fields(**_PREDICTOR_1), _fitted_from_1),
        "FederatedPredictor": (_reads(**_PREDICTOR_1, target=RECORD | None), _fitted_from_1),
        "Predictor": (Fields(**_PREDICTOR_1), _oracle_from_1),
        "DeePCController": (_CONTROLLER_1, _controller_from_1),
    },
    2: {
        "Dataset": (_reads(signals=SignalNames, edges=ListOf(Whole)), _dataset_from_2),
        "Summary": (_reads(), lambda old, sizes: old | {"hides_ends": False}),
        "HankelPredictor": (_FITTED_2, _fitted_from_2),
        "FederatedPredictor": (_FITTED_2, _fitted_from_2),
        "ScheduledPredictor": (_SCHEDULED_2, _scheduled_from_2),
        "DeePCController": (_CONTROLLER_2, _controller_from_2),
    },
}
"""For each older version and each kind that has changed since: what its migration reads, and that migration."""
