"""What a file of each format version holds. A document is checked when it is saved, loaded, and migrated."""

from typing import Any

from fedctrl.saving._schemas import v1, v2_controllers, v2_fits, v2_scheduled, v3_controllers, v3_fits, v3_scheduled
from fedctrl.saving._schemas.fields import Fields, Flag, Position, Saved, SchemaError

__all__ = ["FORMAT_VERSION", "SCHEMAS", "SchemaError", "check_content"]

_V2 = v2_fits.KINDS | v2_scheduled.KINDS | v2_controllers.KINDS
_V3 = _V2 | {"Summary": v1.SUMMARY.optional(hides_ends=Flag())} | v3_fits.KINDS | v3_controllers.KINDS
_V3 |= v3_scheduled.KINDS

SCHEMAS: dict[int, dict[str, Fields]] = {1: v1.KINDS, 2: _V2, 3: _V3}
"""For each version, the fields of each kind."""

FORMAT_VERSION = max(SCHEMAS)
"""The version that `save` writes."""


def check_content(content: Any, version: int) -> None:
    """Raise a SchemaError, which names the field, unless `content` is a document of that version."""
    kinds = SCHEMAS[version]
    Saved(*kinds).check(content, Position(kinds))
