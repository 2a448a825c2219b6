"""Format version 3: controllers."""

from fedctrl.saving._schemas import v2_controllers as v2
from fedctrl.saving._schemas.fields import Choice, Either, Fields, ListOf, Nullable, Numbers, Text

MEMORY = v2.MEMORY.plus(
    command=Numbers("n_u", finite=False),  # the input that was last returned
    actuators=Numbers("n_u", "4", finite=False),  # of each: its share of the most play, its gap, its offset, its wait
    debt=Numbers("n_y"),  # samples past a limit, beyond what `risk` allows
    was_within=Numbers("n_y", dtype=bool),
    last_target=Numbers("n_u + n_y", finite=False),  # the steady state that the last plan tracked, or NaN
)

ARGUMENTS = v2.ARGUMENTS.plus(
    Q_range=Nullable(v2.ARGUMENTS.fields["Q"]),
    out_of_service=ListOf(Text()),
    feedforward=Either(Choice(None, "supported"), Numbers("n_d")),
)

CONTROLLER = v2.CONTROLLER.plus(arguments=ARGUMENTS, memory=Nullable(MEMORY))

KINDS: dict[str, Fields] = v2.KINDS | {"DeePCController": CONTROLLER}
