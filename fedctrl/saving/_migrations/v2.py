"""From format version 1 to 2.

Version 1 held one least-squares ARX equation per output, with the triangular root of its information matrix. That
equation becomes the only alternative of its output, and the prior from which an update goes on.
"""

from collections.abc import Callable

import numpy as np

from fedctrl.saving._kinds import Document

# --- Fitted predictors

_RANK_TOLERANCE = 1e-10
_OF_THE_FLEET = ("weights", "units", "fusion", "target")
_EARLIER_FIT = (
    "This predictor was fitted by an earlier release. Noise and feedback biased that fit by more than its uncertainty "
    "shows, so its margins may be flattered. Fit the logs again."
)


def _fitted_predictor(old: Document) -> Document:
    latest, form = old["latest"] or old["first"], old["form"]
    model = latest["model"]
    n_y, size = model["theta"].shape
    per_unit_noise = np.broadcast_to(np.linalg.pinv(model["root"], _RANK_TOLERANCE), (n_y, size, size))
    uncertainty = np.sqrt(model["variance"])[:, None, None] * per_unit_noise

    n_drivers = len(form["scale"]) - n_y
    columns = np.arange(0 if form["affine"] else 1, size - (0 if form["feedthrough"] else n_drivers))
    priors = [
        {
            "output": size + output,
            "columns": columns.tolist(),
            "poles": 0,
            "coefficients": model["theta"][output, columns],
            "uncertainty": uncertainty[output][np.ix_(columns, columns)],
            "noise_ratios": np.zeros(2),
            "variance": float(model["variance"][output]),
        }
        for output in range(n_y)
    ]
    history = _last_samples(old)
    since = old["recent"] and {
        "first_factor": old["first"]["behaviour"]["factor"],
        "first_weight": old["first_weight"],
        "recent": old["recent"],
    }
    return {
        **{key: old[key] for key in ("signals", "name", "data", "t_ini", "horizon")},
        **form,
        "coefficients": model["theta"],
        "variance": model["variance"],
        "alternatives": [
            [{"probability": 1.0, "coefficients": row, "uncertainty": root}]
            for row, root in zip(model["theta"], uncertainty, strict=True)
        ],
        "hankel_factor": latest["behaviour"]["factor"],
        "hankel_is_record": latest["behaviour"]["is_record"],
        "doubts": [["earlier fit", _EARLIER_FIT, False]],
        "memory": {
            "samples": history,
            "run_lengths": [len(history)],
            "weights": np.zeros(len(history)),
            "priors": priors,
            "prior_worth": float(model["rows"]),
        },
        "since": since,
        **{key: old[key] for key in _OF_THE_FLEET if key in old},
    }


def _last_samples(old: Document) -> np.ndarray:
    """Those that an update may continue from."""
    if old["recent"]:
        return old["recent"]["tail"]
    record = old.get("target") or old["data"]
    return record["samples"][record["edges"][-2] :][-old["t_ini"] - old["horizon"] :]


# --- Controllers, and an oracle's predictor


def _predictor(old: Document) -> Document:
    """Version 1 held the coefficients for scaled signals, and an oracle's have neither noise nor uncertainty."""
    scaled, scale = old["first"]["model"]["theta"], old["form"]["scale"]
    n_y, regressors = scaled.shape
    regressor_scale = np.append(1.0, np.resize(scale, regressors - 1))
    return {
        "signals": old["signals"],
        "name": old["name"],
        "horizon": old["horizon"],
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


def _controller(old: Document) -> Document:
    design, regularizer = old["design"], old["design"]["regularizer"]
    arguments = {key: design[key] for key in ("Q", "R", "R_delta", "terminal_cost", "soft_outputs", "max_missing")}
    arguments |= dict.fromkeys(("Q_delta", "risk", "blocks", "price", "max_jump"))
    arguments |= {"terminal_equality": design["terminal_equality"], "offset_free": design["bias_gain"] or False}
    return {
        "predictor": old["predictor"],
        "arguments": arguments,
        "price_size": 0.0,
        "limits": [
            {"name": name, "matrix": matrix, "lower": lower, "upper": upper}
            for name, (matrix, lower, upper) in design["limits"].items()
        ],
        "regularizer": regularizer and {"lambda_g": None, "lambda_y": None} | regularizer,
        "estimator": None,
        "terms": [],
        "backend": old["backend"],
        "start": old["start"],
        "memory": old["memory"] and _memory(old["memory"]),
    }


def _memory(old: Document) -> Document:
    """Version 1 kept one sample less, and checked no readings: its newest sample is taken to be believed."""
    samples, n_u, n_y = old["samples"], old["rest"].shape[1], len(old["bias"])
    y_ref, u_ref = old["references"] or (None, None)

    def reading_check(last: np.ndarray) -> np.ndarray:
        return np.array([np.full(len(last), float(old["filled"])), last, last, np.zeros(len(last))])

    return {
        "samples": np.vstack([samples[:1], samples]),
        "load": old["bias"],
        "filled": old["filled"],
        "has_input": old["has_input"] or old["filled"],
        "errors_seen": old["errors_seen"],
        "missing": old["missing"].astype(int),
        "output_check": reading_check(samples[-1, -n_y:]),
        "input_check": reading_check(samples[-1, :n_u]),
        "rest": old["rest"],
        "guess": None,
        "y_ref": y_ref,
        "u_ref": u_ref,
        "status": old["status"],
        "recent": np.empty((0, samples.shape[1] + n_u + n_y)),
    }


FROM_V1: dict[str, Callable[[Document], Document]] = {
    "HankelPredictor": _fitted_predictor,
    "FederatedPredictor": _fitted_predictor,
    "Predictor": _predictor,
    "DeePCController": _controller,
}
