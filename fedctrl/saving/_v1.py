"""Format version 1, as release 0.1.0 writes it. It never changes."""

from itertools import pairwise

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

# A sample is the row (inputs, disturbances, outputs), of `width` numbers.
REGRESSORS = "1 + t_ini * width + n_u + n_d"  # [1, t_ini past samples, this sample's inputs and disturbances]
STEP_COLUMNS = "1 + (t_ini + 1) * width"  # [1, a window of t_ini + 1 samples]
WINDOW_COLUMNS = "1 + (t_ini + horizon) * width"  # [1, a window of t_ini + horizon samples]

DATASET = (
    Fields(
        signals=SignalNames(),
        name=Nullable(Text()),
        samples=Numbers("any", "width"),
        edges=ListOf(Whole()),  # where each run starts, and then the number of samples
    )
    .where("the edges must rise", lambda data: all(start < end for start, end in pairwise(data["edges"])))
    .where(
        "the edges must run from 0 to the number of samples",
        lambda data: data["edges"][:1] + data["edges"][-1:] == [0, len(data["samples"])],
    )
)

SUMMARY = Fields(
    signals=SignalNames(),
    name=Nullable(Text()),
    samples=Whole(),
    # The upper triangles, row by row, of the QR factors of the rows [1, window].
    step=Numbers(f"triangle({STEP_COLUMNS})"),
    window=Numbers(f"triangle({WINDOW_COLUMNS})"),
    tail=Nullable(Numbers("any", "width")),  # the last samples, from which it can be continued
)

# All in scaled signals, (sample − centre) / scale.
FIT = Fields(
    model=Fields(
        theta=Numbers("n_y", REGRESSORS),  # the ARX coefficients
        # The square root of their information matrix: one for all outputs, or one for each.
        root=Either(Numbers("1", REGRESSORS, REGRESSORS), Numbers("n_y", REGRESSORS, REGRESSORS)),
        variance=Numbers("n_y", finite=False),  # of the one-step error
        rows=Number(),  # how many samples that variance rests on
    ),
    # The Hankel matrix, as a triangular factor. An oracle has none.
    behaviour=Nullable(Fields(factor=Numbers(WINDOW_COLUMNS, WINDOW_COLUMNS), is_record=Flag())),
)

PREDICTOR = Fields(
    signals=SignalNames(),
    name=Nullable(Text()),
    t_ini=Whole("t_ini"),
    horizon=Whole("horizon"),
    data=Nullable(Saved("Dataset", "Summary")),
    form=Fields(centre=Numbers("width"), scale=Numbers("width"), affine=Flag(), feedthrough=Flag()),
    first=FIT,
    # After an update: the weight left to the first fit, the new samples, and the fit to both.
    first_weight=Number(least=0),
    recent=Nullable(Saved("Summary", shares=(*SIGNAL_COUNTS, "t_ini", "horizon"))),
    latest=Nullable(FIT),
).where("each scale must be above 0", lambda predictor: (predictor["form"]["scale"] > 0).all())

FEDERATED_PREDICTOR = PREDICTOR.plus(
    weights=Numbers("units"),  # the target's, and then each peer's
    units=ListOf(Text(), "units"),
    fusion=Choice("pool", "average"),
    target=Nullable(Saved("Dataset", "Summary")),  # if `data` is the fused record
)


def _limit(signals: str) -> Apart:
    """[matrix, lower, upper], for lower[k] ≤ matrix · signal[k] ≤ upper[k] at each step k."""
    side = Numbers("horizon", "rows", finite=False)
    return Apart(Row(Numbers("rows", signals), side, side))


DESIGN = Fields(
    Q=Numbers("n_y", "n_y"),
    R=Numbers("n_u", "n_u"),
    R_delta=Nullable(Numbers("n_u", "n_u")),
    terminal_cost=Nullable(Numbers("n_y", "n_y")),
    terminal_equality=Whole(),  # how many of the last outputs must equal the reference
    limits=Fields().optional(
        u_bounds=_limit("n_u"),
        du_bounds=_limit("n_u"),
        u_polytope=_limit("n_u"),
        y_bounds=_limit("n_y"),
        y_polytope=_limit("n_y"),
    ),
    soft_outputs=Either(Flag(), Number(least=0)),
    bias_gain=Number(least=0),  # the share of each prediction error that goes into the estimate of the load
    max_missing=Whole(),
    regularizer=Nullable(
        Fields(kind=Choice("Ridge", "Projected", "Subspace", "Lasso"), lambda_y=Nullable(Number(least=0))).optional(
            lambda_g=Number(least=0)
        )
    ),
)

BACKEND = Either(
    Fields(name=Text()),
    Fields(**{"class": Choice("DAQP", "ProxQP", "QPSolvers")}, settings=Named(Plain())),
)

MEMORY = Fields(
    samples=Numbers("t_ini", "width", finite=False),  # the running window
    filled=Flag(),
    has_input=Flag(),
    bias=Numbers("n_y", finite=False),  # the estimate of the load
    errors_seen=Whole(),
    missing=Numbers("n_y"),  # steps since each output was last measured
    references=Nullable(Row(Numbers("any", "n_y"), Nullable(Numbers("any", "n_u")))),
    rest=Numbers("any", "n_u", finite=False),  # the inputs of the last plan
    status=Text(),
)

CONTROLLER = Fields(
    predictor=Saved("Predictor", "HankelPredictor", "FederatedPredictor", shares=(*SIGNAL_COUNTS, "t_ini", "horizon")),
    design=DESIGN,
    backend=BACKEND,
    start=Nullable(Numbers("any", "width")),  # the window given to `reset`
    memory=Nullable(MEMORY),
)

KINDS = {
    "Dataset": DATASET,
    "Summary": SUMMARY,
    "Predictor": PREDICTOR,
    "HankelPredictor": PREDICTOR,
    "FederatedPredictor": FEDERATED_PREDICTOR,
    "DeePCController": CONTROLLER,
}
