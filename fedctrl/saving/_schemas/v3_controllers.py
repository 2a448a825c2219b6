"""Format version 3: controllers."""

from fedctrl.saving._schemas import v2_controllers
from fedctrl.saving._schemas.fields import Fields

KINDS: dict[str, Fields] = v2_controllers.KINDS
