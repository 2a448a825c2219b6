"""From format version 2 to 3: controllers."""

from collections.abc import Callable

from fedctrl.saving._kinds import Document

FROM_V2: dict[str, Callable[[Document], Document]] = {}
