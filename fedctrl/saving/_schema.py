"""Every field of the format that `save` writes, version 3, with its type and its shape."""

from itertools import pairwise
from typing import Any, Literal

from fedctrl.saving._fields import (
    Amount,
    Apart,
    Fields,
    ListOf,
    Number,
    Numbers,
    Row,
    Saved,
    SignalNames,
    Size,
    Where,
    Whole,
)

# A sample is the row (inputs, disturbances, outputs), of `width` numbers.
REGRESSORS = "1 + t_ini * width + n_u + n_d"  # [1, t_ini past samples, this sample's inputs and disturbances]
STEP_COLUMNS = "1 + t_ini * width + width"  # [1, a window of t_ini + 1 samples]
WINDOW_COLUMNS = "1 + t_ini * width + horizon * width"  # [1, a window of t_ini + horizon samples]

# --- Records and their summaries

DATASET = Fields(
    signals=SignalNames,
    name=str | None,
    samples=Numbers("any", "width"),
    edges=ListOf(Whole),  # where each run starts, and then the number of samples
    starts=ListOf(Number),  # the time of each run's first sample
    origin=str | None,  # the date and time, in ISO 8601, at which the time is 0; null without dates
    units=ListOf(str, "width"),  # each signal's unit of measure, or ""
)
DATASET = Where(
    DATASET,
    "the edges must rise from 0 to the number of samples, and each run must have a start",
    lambda data: (
        data["edges"][:1] + data["edges"][-1:] == [0, len(data["samples"])]
        and all(start < end for start, end in pairwise(data["edges"]))
        and len(data["starts"]) == len(data["edges"]) - 1
    ),
)
RECORD = Saved("Dataset")

SUMMARY = Fields(
    signals=SignalNames,
    name=str | None,
    samples=Whole,
    # The QR factors of the rows [1, window].
    step=Numbers(STEP_COLUMNS, packed=True),
    window=Numbers(WINDOW_COLUMNS, packed=True),
    tail=Numbers("any", "width") | None,  # the last samples, from which it can be continued
    hides_ends=bool,  # whether its factors are blurred, and not exact
)

RANGE_SUMMARY = Fields(
    summary=Saved("Summary"),
    cells=Numbers("any", STEP_COLUMNS, STEP_COLUMNS),  # for each cell, the factor of its rows [1, window]
    ranges=Numbers("2", "width"),  # the least and the greatest value of each signal
)

# --- Fitted predictors. Coefficients, variances and factors are in scaled signals, (sample − centre) / scale.

SCALE = Where(Numbers("width"), "each scale must be above 0", lambda scale: (scale > 0).all())
HANKEL_FACTOR = Numbers(WINDOW_COLUMNS, WINDOW_COLUMNS)

# One equation that may describe an output. Its coefficients' covariance is uncertainty · uncertaintyᵀ.
# The last `shared` columns of the uncertainty multiply the same random numbers for all outputs.
ALTERNATIVE = Where(
    Fields(probability=Amount, coefficients=Numbers(REGRESSORS), uncertainty=Numbers(REGRESSORS, "any"), shared=Whole),
    "no more columns can be shared than there are",
    lambda part: part["shared"] <= part["uncertainty"].shape[1],
)

EQUATION = Fields(
    output=Whole,  # its column in [1, a window of t_ini + 1 samples]
    columns=ListOf(Whole, "terms"),  # those of its regressors
    poles=Whole,  # how many of them, the first, also colour the sensor's noise
    coefficients=Numbers("terms"),
    uncertainty=Numbers("terms", "terms"),
    shared=Numbers("terms", "any"),
    noise_ratios=Numbers("2"),  # the logarithms of the process noise and the load, beside the sensor's noise
    variance=Amount,  # of the innovations
)

# What is known apart from the samples that are kept: from a fleet, or from older samples.
BELIEF = Fields(
    equations=ListOf(Apart(EQUATION), "n_y"),
    log_odds=Number | None,  # that it holds for this unit; null if it is not doubted
    worth=Amount,  # in samples
    usual_windows=Numbers(STEP_COLUMNS, STEP_COLUMNS) | None,  # of one typical sample of the fleet
)

# What an update goes on from: the newest samples as they were logged, and the weight that forgetting has left to each.
FIT_MEMORY = Where(
    Fields(samples=Numbers("kept", "width"), run_lengths=ListOf(Whole), weights=Numbers("kept"), belief=BELIEF | None),
    "the runs must add up to the samples",
    lambda memory: sum(memory["run_lengths"]) == len(memory["samples"]),
)

_GAIN_BOUND = Numbers("n_y", "n_u + n_d", finite=False)
FITTED = dict(
    signals=SignalNames,
    name=str | None,
    t_ini=Size("t_ini"),
    horizon=Size("horizon"),
    data=RECORD,
    centre=Numbers("width"),
    scale=SCALE,
    affine=bool,
    feedthrough=bool,
    coefficients=Numbers("n_y", REGRESSORS),  # of the ARX predictor
    variance=Numbers("n_y", finite=False),  # of its one-step error
    alternatives=ListOf(ListOf(ALTERNATIVE), "n_y"),
    hankel_factor=HANKEL_FACTOR,
    hankel_is_record=bool,  # whether it holds just the windows of `data`
    doubts=ListOf(Fields(topic=str, message=str, grave=bool, signal=str, remedy=str)),
    gains=Fields(low=_GAIN_BOUND, high=_GAIN_BOUND) | None,  # as the user stated them, in the user's units
    memory=FIT_MEMORY,
    # After an update: the first Hankel matrix, the weight left to it, and the samples since.
    since=Fields(first_factor=HANKEL_FACTOR, first_weight=Amount, recent=Saved("Summary")) | None,
)

FEDERATED_PREDICTOR = Fields(
    **FITTED,
    weights=Numbers("units"),  # the target's, and then each peer's
    units=ListOf(str, "units"),
    fusion=str,
    target=RECORD | None,  # if `data` is the fused record
)

# --- Predictors that vary with the operating point

# Each signal is scaled to (w − box_low) / box_span. The outputs then change over one step by coefficients · regressors,
# with the regressors of the manual's page on nonlinear plants.
SCHEDULE = Fields(
    on=ListOf(Whole),  # the columns of the scheduling signals
    box_low=Numbers("width"),
    box_span=Numbers("width"),
    coefficients=Numbers("n_y", "regressors"),
    first_coefficients=Numbers("n_y", "regressors"),  # before any update
    beyond=Numbers("n_y", "any"),  # the slopes on what of each lagged output lies beyond the box
    prior_ratios=Numbers("n_y", "regressors"),  # each coefficient's prior variance, over pool_noise
    grams=Numbers("n_y", "regressors + 1", "regressors + 1"),  # of [regressors, error of the first coefficients]
    pool_noise=Numbers("n_y"),  # the variance of the whitened errors behind the grams
    noise=Numbers("n_y"),  # that of the target's own errors
    noise_samples=Amount,  # how many samples it rests on
    noise_ratios=Numbers("n_y", "2"),  # the logarithms of the target's process noise and load, beside its sensor's
    innovation_share=Numbers("n_y"),  # what whitening leaves of `noise`
    gain_evidence=Numbers("2", "n_y", "n_u + n_d"),  # the information and the pull of the target's log on each path
    weights=Numbers("units"),
    target_distance=Amount,  # from the fleet, in standard deviations
    operating_points=Numbers("any", "width"),
    centre=Numbers("width"),
    scale=Numbers("width"),
    own_reach=Numbers("2", "width"),  # the least and the greatest sample of the target
    reach=Numbers("2", "width"),  # and of it and its like peers
    tail=Numbers("any", "width"),  # the target's newest samples, which an update may continue
)

SCHEDULED = dict(
    linear=Saved("FederatedPredictor"),
    coverage=Numbers("units", "2", "width"),  # each unit's least and greatest sample
    schedule=SCHEDULE | None,  # none if the linear predictor is all there is
)

# --- A linear predictor of any class, saved as what it does

_HORIZON_MAP = Fields(
    outputs=Numbers("horizon", "n_y"), jacobian=Numbers("horizon", "n_y", "t_ini * width + horizon * width")
)
PREDICTOR = Fields(
    signals=SignalNames,
    name=str | None,
    horizon=Size("horizon"),
    affine=bool,
    # The fields of its Model, in the user's units.
    coefficients=Numbers("n_y", REGRESSORS),
    operating_point=Numbers("width"),
    scale=Numbers("width"),
    scale_is_known=bool,
    noise=Numbers("n_y", "n_y"),
    uncertainty=Numbers("n_y", REGRESSORS, "any"),
    horizon_map=_HORIZON_MAP | None,  # what it predicts over the horizon, where that is not the roll-out of its model
    data=RECORD | None,
    doubts=ListOf(Row(str, str, bool)),  # topic, message, and whether it is grave
)

ANY_PREDICTOR = Saved("Predictor", "HankelPredictor", "FederatedPredictor", "ScheduledPredictor")

# --- Controllers


def _weight(signals: str) -> Any:
    """As it was given: a scalar, one value per signal, or a matrix."""
    return Numbers(signals, signals) | Numbers(signals) | Numbers("1") | Number


def _limit(signals: str, names: Any) -> Any:
    """lower[k] ≤ matrix · signal[k] ≤ upper[k] at each step k."""
    side = Numbers("horizon", "rows", finite=False)
    return Apart(Fields(name=names, matrix=Numbers("rows", signals), lower=side, upper=side))


# The controller's arguments of the same names.
ARGUMENTS = Fields(
    Q=_weight("n_y"),
    R=_weight("n_u"),
    Q_delta=_weight("n_y") | None,
    R_delta=_weight("n_u") | None,
    Q_range=_weight("n_y") | None,
    terminal_cost=_weight("n_y") | Literal["infinite"] | None,
    terminal_equality=bool | Whole,
    soft_outputs=bool | Amount,
    risk=Amount | None,
    blocks=Whole | ListOf(Whole) | None,
    price=Numbers("horizon", "n_u") | None,
    offset_free=bool | Amount,
    feedforward=Numbers("n_d") | Literal["supported"] | None,
    max_missing=Whole,
    max_jump=Numbers("n_y", finite=False) | None,
    out_of_service=ListOf(str),
)

INPUT_LIMIT = _limit("n_u", Literal["u_bounds", "du_bounds", "u_polytope"])
OUTPUT_LIMIT = _limit("n_y", Literal["y_bounds", "y_polytope"])

REGULARIZER = Fields(
    kind=Literal["Ridge", "Projected", "Subspace", "Lasso"], lambda_g=Amount | None, lambda_y=Amount | None
)

# A user's own term is saved as what it adds to the problem. An expression is Σ coefficients · signal + constant.
EXPRESSION = Fields(constant=Numbers("entries"), coefficients=ListOf(Row(str, Numbers("entries", "any"))))
CONSTRAINT = Fields(
    expression=EXPRESSION,
    lower=Numbers("entries", finite=False),
    upper=Numbers("entries", finite=False),
    soft=bool | Amount,
    priority=Whole,
    name=str | None,
    output_matrix=Numbers("any", "n_y") | None,
)
TERM_AS_NUMBERS = Fields(
    kind=Literal["numbers"],
    name=str,
    squares=ListOf(Apart(EXPRESSION)),
    linear=ListOf(Apart(EXPRESSION)),
    limits=ListOf(Apart(CONSTRAINT)),
    # A regulariser's weights on the squared norms of g and of its free part, and on the magnitude of each entry of g.
    norms=Where(dict[str, float], "no weight may be below 0", lambda norms: min(norms.values(), default=0) >= 0),
    magnitudes=Numbers("any") | None,
)
_SIDE = Numbers("horizon", "n_y", finite=False) | Numbers("1", "n_y", finite=False)
OUTPUT_LIMIT_TERM = Fields(kind=Literal["OutputLimit"], lower=_SIDE, upper=_SIDE, priority=Whole)

BUILT_IN_BACKEND = Fields(**{"class": Literal["DAQP", "ProxQP", "QPSolvers"]}, settings=dict)

MEMORY = Fields(
    samples=Numbers("t_ini + 1", "width", finite=False),  # the running window, and the newest sample
    load=Numbers("n_y", finite=False),
    filled=bool,
    has_input=bool,
    errors_seen=Whole,
    missing=Numbers("n_y", dtype=int),  # steps since each output was last measured
    # What the checks for impossible readings remember.
    output_check=Numbers("4", "n_y", finite=False),
    input_check=Numbers("4", "n_u", finite=False),
    command=Numbers("n_u", finite=False),  # the input that was last returned
    actuators=Numbers("n_u", "5", finite=False),  # of each: share of the most play, gap, offset, wait, carried gap
    debt=Numbers("n_y"),  # samples past a limit, beyond what `risk` allows
    was_within=Numbers("n_y", dtype=bool),
    rest=Numbers("any", "n_u", finite=False),  # the inputs of the last plan
    guess=Numbers("any", "n_u + n_y", finite=False) | None,  # under a nonlinear predictor, its outputs too
    last_target=Numbers("n_u + n_y", finite=False),  # the steady state that the last plan tracked, or NaN
    y_ref=Numbers("any", "n_y") | None,
    u_ref=Numbers("any", "n_u") | None,
    status=str,
    recent=Numbers("any", "width + n_u + n_y", finite=False),  # the last steps, which `health` judges
)

CONTROLLER = Fields(
    predictor=ANY_PREDICTOR,
    arguments=ARGUMENTS,
    price_size=Amount,  # the largest price that the problem is scaled for
    limits=ListOf(INPUT_LIMIT | OUTPUT_LIMIT),
    regularizer=REGULARIZER | TERM_AS_NUMBERS | Literal[False] | None,
    estimator=Fields(kind=Literal["Kalman"], settings=dict) | None,
    terms=ListOf(OUTPUT_LIMIT_TERM | TERM_AS_NUMBERS),
    backend=Fields(name=str) | BUILT_IN_BACKEND,
    start=Numbers("any", "width") | None,  # the window given to `reset`
    memory=MEMORY | None,
)

KINDS = {
    "Dataset": DATASET,
    "Summary": SUMMARY,
    "RangeSummary": RANGE_SUMMARY,
    "Predictor": PREDICTOR,
    "HankelPredictor": Fields(**FITTED),
    "FederatedPredictor": FEDERATED_PREDICTOR,
    "ScheduledPredictor": Fields(**SCHEDULED),
    "DeePCController": CONTROLLER,
}
