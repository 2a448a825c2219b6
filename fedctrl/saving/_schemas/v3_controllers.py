"""Format version 3: controllers."""

from fedctrl.saving._schemas import v2_controllers as v2
from fedctrl.saving._schemas.fields import Fields, Nullable, Numbers

MEMORY = v2.MEMORY.plus(
    command=Numbers("n_u", finite=False),  # the input that was last returned
    actuators=Numbers("n_u", "4", finite=False),  # of each: its share of the most play, its gap, its offset, its wait
)

CONTROLLER = v2.CONTROLLER.plus(memory=Nullable(MEMORY))

KINDS: dict[str, Fields] = v2.KINDS | {"DeePCController": CONTROLLER}
