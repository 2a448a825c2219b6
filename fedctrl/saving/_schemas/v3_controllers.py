"""Format version 3: controllers."""

from fedctrl.saving._schemas import v2_controllers as v2
from fedctrl.saving._schemas.fields import Choice, Either, Fields, ListOf, Named, Nullable, Number, Numbers, Text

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

KINDS: dict[str, Fields] = v2.KINDS | {"DeePCController": CONTROLLER}
