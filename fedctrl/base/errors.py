"""Everything that fedctrl raises or warns of."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar


class FedctrlError(Exception):
    """Base of every refusal. The message names the cause and the remedy."""


class ArgumentError(FedctrlError, ValueError):
    """An argument has a wrong value, shape or type."""


class DataError(ArgumentError):
    """The records cannot support what was asked: too short, not exciting, or not alike."""


class FileError(FedctrlError, ValueError):
    """A file cannot be read or written, or can be read in more than one way."""


class PluginError(FedctrlError, ValueError):
    """A weighting rule, back end or connection is unknown, or broke its contract."""


class SolverError(FedctrlError):
    """No plan was found. ``status`` is ``"infeasible"``, ``"iteration limit"`` or ``"failed"``."""

    status = "failed"


class InfeasibleError(SolverError):
    """No input satisfies all the hard constraints."""

    status = "infeasible"


class IterationLimitError(SolverError):
    """The back end ran out of iterations; a plan may still exist."""

    status = "iteration limit"


class FedctrlWarning(UserWarning):
    """The work went on, but there is something that you should know."""


_collector: ContextVar[list[str] | None] = ContextVar("collector", default=None)


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Gather what `warn` is given in a list instead. Unlike warnings.catch_warnings, it is safe among threads."""
    messages: list[str] = []
    token = _collector.set(messages)
    try:
        yield messages
    finally:
        _collector.reset(token)


def warnings_so_far() -> list[str]:
    """What the innermost `collected_warnings` has gathered, for a report to repeat."""
    return list(_collector.get() or ())


def warn(message: str) -> None:
    """Issue a FedctrlWarning that points at the user's line, however deep the call."""
    if (messages := _collector.get()) is not None:
        messages.append(message)
        return
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(("fedctrl.", "functools", "contextlib")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, FedctrlWarning, stacklevel=level)
