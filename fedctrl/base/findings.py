"""What a fit, a check, a review or a monitor found. Programs read its fields; its message is for people alone."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, Literal

Level = Literal["problem", "warning", "ok"]

LEVELS: tuple[Level, ...] = "problem", "warning", "ok"
"""From the gravest to the mildest."""


@dataclass(frozen=True)
class Finding:
    """One thing that was found in a log, a model or a loop. It unpacks as (topic, message, grave).

    >>> finding = Finding("dead output", "'level' never moves. Check its sensor.", grave=True, signal="level")
    >>> finding.topic, finding.level
    ('dead output', 'problem')
    """

    topic: str
    """Its kind, in a few fixed words."""
    message: str
    """What was seen, and what to do about it."""
    grave: bool = False
    """Whether it rules out going on: no controller should run on this log, this model or this loop."""
    _: KW_ONLY
    ok: bool = False
    """Whether it is a mere remark, or a test that was passed."""
    signal: str = ""
    """The signal that it is about, if there is just one."""
    remedy: str = ""
    """The kind of thing to do, in a few fixed words, such as "refit", "tune" or "experiment"."""
    columns: tuple[str, ...] = field(default=("topic", "message", "grave"), repr=False, compare=False)
    """The attributes that it unpacks to. A result sets them to the columns of its table."""

    @property
    def level(self) -> Level:
        """``"problem"`` if it is grave, ``"ok"`` for a remark, and else ``"warning"``."""
        if self.grave:
            return "problem"
        return "ok" if self.ok else "warning"

    @property
    def refit(self) -> bool:
        """Whether a new fit is the remedy."""
        return self.remedy == "refit"

    def __iter__(self) -> Iterator[Any]:
        return (getattr(self, name) for name in self.columns)

    def __getitem__(self, index: int) -> Any:
        return tuple(self)[index]


def gravest_first(findings: Iterable[Finding]) -> tuple[Finding, ...]:
    """Problems, then warnings, then remarks, each in the order given."""
    return tuple(sorted(findings, key=lambda finding: LEVELS.index(finding.level)))


def in_columns(findings: Iterable[Finding], *columns: str) -> tuple[Finding, ...]:
    """The findings as rows of a table: each unpacks to the attributes named."""
    return tuple(replace(finding, columns=columns) for finding in findings)
