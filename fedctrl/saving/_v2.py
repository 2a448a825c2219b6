"""Format version 2, and the way to it from version 1. It never changes."""

from collections.abc import Callable

import numpy as np

from fedctrl.saving import _v1 as v1
from fedctrl.saving._fields import (
    SIGNAL_COUNTS,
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
    Plain,
    Row,
    Saved,
    SignalNames,
    Text,
    Whole,
)
from fedctrl.saving._kinds import Document
from fedctrl.saving._v1 import REGRESSORS, WINDOW_COLUMNS

# --- Fitted predictors

# One equation that may describe an output. Its coefficients' covariance is uncertainty · uncertaintyᵀ.
ALTERNATIVE = Fields(
    probability=Number(least=0), coefficients=Numbers(REGRESSORS), uncertainty=Numbers(REGRESSORS, "any")
)

# What is known of one output's equation, apart from the samples that are kept.
PRIOR = Fields(
    output=Whole(),  # its column in [1, a window of t_ini + 1 samples]
    columns=ListOf(Whole(), "terms"),  # those of its regressors
    poles=Whole(),  # how many of them, the first, also colour the sensor's noise
    coefficients=Numbers("terms"),
    uncertainty=Numbers("terms", "terms"),
    noise_ratios=Numbers("2"),  # the logarithms of the process noise and the load, beside the sensor's noise
    variance=Number(least=0),  # of the innovations
)

# What an update goes on from.
FIT_MEMORY = Fields(
    samples=Numbers("kept", "width"),  # the newest, as they were logged
    run_lengths=ListOf(Whole()),
    weights=Numbers("kept"),  # what forgetting has left of each
    priors=ListOf(Apart(PRIOR)),  # one for each output, or none
    prior_worth=Number(least=0),  # in samples
).where("the runs must add up to the samples", lambda memory: sum(memory["run_lengths"]) == len(memory["samples"]))

# Coefficients, variances and factors are in scaled signals, (sample − centre) / scale.
FITTED_PREDICTOR = Fields(
    signals=SignalNames(),
    name=Nullable(Text()),
    t_ini=Whole("t_ini"),
    horizon=Whole("horizon"),
    data=Saved("Dataset"),
    centre=Numbers("width"),
    scale=Numbers("width"),
    affine=Flag(),
    feedthrough=Flag(),
    coefficients=Numbers("n_y", REGRESSORS),  # of the ARX predictor
    variance=Numbers("n_y", finite=False),  # of its one-step error
    alternatives=ListOf(ListOf(ALTERNATIVE), "n_y"),
    hankel_factor=Numbers(WINDOW_COLUMNS, WINDOW_COLUMNS),  # the Hankel matrix, as a triangular factor
    hankel_is_record=Flag(),  # whether it holds just the windows of `data`
    doubts=ListOf(Row(Text(), Text(), Flag())),  # [topic, message, grave]
    memory=FIT_MEMORY,
    # After an update: the first Hankel matrix, the weight left to it, and the samples since.
    since=Nullable(
        Fields(
            first_factor=Numbers(WINDOW_COLUMNS, WINDOW_COLUMNS),
            first_weight=Number(least=0),
            recent=Saved("Summary", shares=(*SIGNAL_COUNTS, "t_ini", "horizon")),
        )
    ),
).where("each scale must be above 0", lambda predictor: (predictor["scale"] > 0).all())

FEDERATED_PREDICTOR = FITTED_PREDICTOR.plus(
    weights=Numbers("units"),  # the target's, and then each peer's
    units=ListOf(Text(), "units"),
    fusion=Choice("pool", "average"),
    target=Nullable(Saved("Dataset")),  # if `data` is the fused record
)

# --- Predictors that vary with the operating point

# Each signal is scaled to (w − box_low) / box_span. The outputs then change over one step by coefficients · regressors,
# with the regressors of the manual's page on nonlinear plants.
SCHEDULE = Fields(
    on=ListOf(Whole()),  # the columns of the scheduling signals
    box_low=Numbers("width"),
    box_span=Numbers("width"),
    coefficients=Numbers("n_y", "regressors"),
    first_coefficients=Numbers("n_y", "regressors"),  # before any update
    beyond=Numbers("n_y", "any"),  # the slopes on what of each lagged output lies beyond the box
    prior_ratios=Numbers("n_y", "regressors"),  # each coefficient's prior variance, over pool_noise
    grams=Numbers("n_y", "regressors + 1", "regressors + 1"),  # of [regressors, error of the first coefficients]
    pool_noise=Numbers("n_y"),  # the variance of the scaled errors behind the grams
    noise=Numbers("n_y"),  # that of the target's own
    noise_samples=Number(least=0),  # how many samples it rests on
    weights=Numbers("units"),
    target_distance=Number(least=0),  # from the fleet, in standard deviations
    operating_points=Numbers("any", "width"),
    centre=Numbers("width"),
    scale=Numbers("width"),
    tail=Numbers("any", "width"),  # the target's newest samples, which an update may continue
)

# --- Controllers, and a linear predictor of any class, saved as what it does

PREDICTOR = Fields(
    signals=SignalNames(),
    name=Nullable(Text()),
    horizon=Whole("horizon"),
    affine=Flag(),
    # The fields of its Model, in the user's units.
    coefficients=Numbers("n_y", REGRESSORS),
    operating_point=Numbers("width"),
    scale=Numbers("width"),
    scale_is_known=Flag(),
    noise=Numbers("n_y", "n_y"),
    uncertainty=Numbers("n_y", REGRESSORS, "any"),
    # What it predicts over the horizon, where that is not the roll-out of its model.
    horizon_map=Nullable(
        Fields(outputs=Numbers("horizon", "n_y"), jacobian=Numbers("horizon", "n_y", "(t_ini + horizon) * width"))
    ),
    data=Nullable(Saved("Dataset")),
    doubts=ListOf(Row(Text(), Text(), Flag())),  # topic, message, and whether it is grave
)

ANY_PREDICTOR = Saved(
    "Predictor",
    "HankelPredictor",
    "FederatedPredictor",
    "ScheduledPredictor",
    shares=(*SIGNAL_COUNTS, "t_ini", "horizon"),
)


def _weight(signals: str) -> Either:
    """As it was given: a scalar, one value per signal, or a matrix."""
    return Either(Number(), Numbers("1"), Numbers(signals), Numbers(signals, signals))


# The controller's arguments of the same names.
ARGUMENTS = Fields(
    Q=_weight("n_y"),
    R=_weight("n_u"),
    Q_delta=Nullable(_weight("n_y")),
    R_delta=Nullable(_weight("n_u")),
    terminal_cost=Either(Choice(None, "infinite"), _weight("n_y")),
    terminal_equality=Either(Flag(), Whole()),
    soft_outputs=Either(Flag(), Number(least=0)),
    risk=Nullable(Number(least=0)),
    blocks=Nullable(Either(Whole(), ListOf(Whole()))),
    price=Nullable(Numbers("horizon", "n_u")),
    offset_free=Either(Flag(), Number(least=0)),
    max_missing=Whole(),
    max_jump=Nullable(Numbers("n_y", finite=False)),
)


def _limit(signals: str, *names: str) -> Apart:
    """lower[k] ≤ matrix · signal[k] ≤ upper[k] at each step k."""
    side = Numbers("horizon", "rows", finite=False)
    return Apart(Fields(name=Choice(*names), matrix=Numbers("rows", signals), lower=side, upper=side))


LIMIT = Either(_limit("n_u", "u_bounds", "du_bounds", "u_polytope"), _limit("n_y", "y_bounds", "y_polytope"))

REGULARIZER = Fields(
    kind=Choice("Ridge", "Projected", "Subspace", "Lasso"),
    lambda_g=Nullable(Number(least=0)),
    lambda_y=Nullable(Number(least=0)),
)

ESTIMATOR = Fields(kind=Text(), settings=Named(Plain()))

# A user's own term is saved as what it adds to the problem. An expression is Σ coefficients · signal + constant.
EXPRESSION = Fields(constant=Numbers("entries"), coefficients=ListOf(Row(Text(), Numbers("entries", "any"))))
CONSTRAINT = Fields(
    expression=EXPRESSION,
    lower=Numbers("entries", finite=False),
    upper=Numbers("entries", finite=False),
    soft=Either(Flag(), Number(least=0)),
    priority=Whole(),
    name=Nullable(Text()),
    output_matrix=Nullable(Numbers("any", "n_y")),
)
TERM_AS_NUMBERS = Fields(
    kind=Choice("numbers"),
    name=Text(),
    squares=ListOf(Apart(EXPRESSION)),
    linear=ListOf(Apart(EXPRESSION)),
    limits=ListOf(Apart(CONSTRAINT)),
)
_OUTPUT_SIDE = Either(Numbers("1", "n_y", finite=False), Numbers("horizon", "n_y", finite=False))
OUTPUT_LIMIT = Fields(kind=Choice("OutputLimit"), lower=_OUTPUT_SIDE, upper=_OUTPUT_SIDE, priority=Whole())

MEMORY = Fields(
    samples=Numbers("t_ini + 1", "width", finite=False),  # the running window, and the newest sample
    load=Numbers("n_y", finite=False),
    filled=Flag(),
    has_input=Flag(),
    errors_seen=Whole(),
    missing=Numbers("n_y", dtype=int),  # steps since each output was last measured
    # What the checks for impossible readings remember.
    output_check=Numbers("4", "n_y", finite=False),
    input_check=Numbers("4", "n_u", finite=False),
    rest=Numbers("any", "n_u", finite=False),  # the inputs of the last plan
    guess=Nullable(Numbers("any", "n_u + n_y", finite=False)),  # under a nonlinear predictor, its outputs too
    y_ref=Nullable(Numbers("any", "n_y")),
    u_ref=Nullable(Numbers("any", "n_u")),
    status=Text(),
    recent=Numbers("any", "width + n_u + n_y", finite=False),  # the last steps, which `health` judges
)

CONTROLLER = Fields(
    predictor=ANY_PREDICTOR,
    arguments=ARGUMENTS,
    price_size=Number(least=0),  # the largest price that the problem is scaled for
    limits=ListOf(LIMIT),
    regularizer=Either(Choice(None, False), REGULARIZER),
    estimator=Nullable(ESTIMATOR),
    terms=ListOf(Either(OUTPUT_LIMIT, TERM_AS_NUMBERS)),
    backend=v1.BACKEND,
    start=Nullable(Numbers("any", "width")),  # the window given to `reset`
    memory=Nullable(MEMORY),
)

KINDS: dict[str, Fields] = {
    "Dataset": v1.DATASET,
    "Summary": v1.SUMMARY,
    "Predictor": PREDICTOR,
    "HankelPredictor": FITTED_PREDICTOR,
    "FederatedPredictor": FEDERATED_PREDICTOR,
    "DeePCController": CONTROLLER,
    "ScheduledPredictor": Fields(
        linear=Saved("FederatedPredictor", shares=(*SIGNAL_COUNTS, "t_ini", "horizon")),
        coverage=Numbers("units", "2", "width"),  # each unit's least and greatest sample
        schedule=Nullable(SCHEDULE),  # none if the linear predictor is all there is
    ),
    "RangeSummary": Fields(
        summary=Saved("Summary", shares=(*SIGNAL_COUNTS, "t_ini")),
        # For each cell, the triangular factor of [1, its windows of t_ini + 1 samples].
        cells=Numbers("any", "1 + t_ini * width + width", "1 + t_ini * width + width"),
        ranges=Numbers("2", "width"),  # the least and the greatest value of each signal
    ),
}

# --- From version 1: fitted predictors
#
# It held one least-squares ARX equation per output, with the triangular root of its information matrix. That equation
# becomes the only alternative of its output, and the prior from which an update goes on.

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


# --- From version 1: controllers, and an oracle's predictor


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


MIGRATIONS: dict[str, Callable[[Document], Document]] = {
    "HankelPredictor": _fitted_predictor,
    "FederatedPredictor": _fitted_predictor,
    "Predictor": _predictor,
    "DeePCController": _controller,
}
