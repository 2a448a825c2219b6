"""Format version 2: records, summaries and fitted predictors."""

from fedctrl.saving._schemas import v1
from fedctrl.saving._schemas.fields import (
    SIGNAL_COUNTS,
    Apart,
    Choice,
    Fields,
    Flag,
    ListOf,
    Nullable,
    Number,
    Numbers,
    Row,
    Saved,
    SignalNames,
    Text,
    Whole,
)
from fedctrl.saving._schemas.v1 import REGRESSORS, WINDOW_COLUMNS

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
MEMORY = Fields(
    samples=Numbers("kept", "width"),  # the newest, as they were logged
    run_lengths=ListOf(Whole()),
    weights=Numbers("kept"),  # what forgetting has left of each
    priors=ListOf(Apart(PRIOR)),  # one for each output, or none
    prior_worth=Number(least=0),  # in samples
).where("the runs must add up to the samples", lambda memory: sum(memory["run_lengths"]) == len(memory["samples"]))

# Coefficients, variances and factors are in scaled signals, (sample − centre) / scale.
PREDICTOR = Fields(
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
    memory=MEMORY,
    # After an update: the first Hankel matrix, the weight left to it, and the samples since.
    since=Nullable(
        Fields(
            first_factor=Numbers(WINDOW_COLUMNS, WINDOW_COLUMNS),
            first_weight=Number(least=0),
            recent=Saved("Summary", shares=(*SIGNAL_COUNTS, "t_ini", "horizon")),
        )
    ),
).where("each scale must be above 0", lambda predictor: (predictor["scale"] > 0).all())

FEDERATED_PREDICTOR = PREDICTOR.plus(
    weights=Numbers("units"),  # the target's, and then each peer's
    units=ListOf(Text(), "units"),
    fusion=Choice("pool", "average"),
    target=Nullable(Saved("Dataset")),  # if `data` is the fused record
)

KINDS: dict[str, Fields] = {
    "Dataset": v1.DATASET,
    "Summary": v1.SUMMARY,
    "HankelPredictor": PREDICTOR,
    "FederatedPredictor": FEDERATED_PREDICTOR,
}
