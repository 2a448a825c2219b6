"""From each format version to the next. A migration works on plain documents, and knows none of our classes."""

from collections.abc import Callable
from typing import Any

from fedctrl.saving._kinds import Document
from fedctrl.saving._migrations import v2, v3_controllers, v3_fits, v3_scheduled

_CHAIN: dict[int, dict[str, Callable[[Document], Document]]] = {
    2: v2.FROM_V1,
    3: v3_controllers.FROM_V2 | v3_fits.FROM_V2 | v3_scheduled.FROM_V2,
}
"""For each version, how to reach it from the one before: by kind. A kind that is not listed did not change."""


def migrated(content: Any, version: int) -> Any:
    """The content of a file of the version before, as `version` holds it."""
    return _applied(_CHAIN[version], content)


def _applied(migrations: dict[str, Callable[[Document], Document]], value: Any) -> Any:
    """Inner documents first."""
    if isinstance(value, list):
        return [_applied(migrations, item) for item in value]
    if not isinstance(value, dict):
        return value
    document = {key: _applied(migrations, item) for key, item in value.items()}
    migration = migrations.get(document.get("$kind", ""))
    return document if migration is None else {"$kind": document["$kind"], **migration(document)}
