"""What a subcommand gives back, and how it deals with the console: progress, messages, and requests to end."""

import json
import math
import os
import re
import shlex
import signal
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from enum import IntEnum
from typing import Any, NamedTuple, NoReturn

from fedctrl.base.files import PathLike, printable
from fedctrl.base.findings import Finding

_PATIENCE = 2.0  # seconds, after which a stage of the work says that it is under way
_MOST_WARNINGS = 8  # of the first, and again of the last, where a report has them all
_REQUESTS_TO_END = "SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK"  # each system has only some of them


class Status(IntEnum):
    """The exit statuses. Scripts and schedulers rely on them."""

    DONE = 0
    ERROR = 1
    WRONG_COMMAND_LINE = 2
    PROBLEM_FOUND = 3
    """In a log or in a loop; or a verdict falls short of what is required."""
    REFIT = 4


class Outcome(NamedTuple):
    """What a subcommand did."""

    text: str
    facts: dict[str, Any]
    """What --json prints in place of the text."""
    status: Status = Status.DONE


def facts_of(result: object, *names: str) -> dict[str, Any]:
    """Those of its attributes."""
    return {name: getattr(result, name) for name in names}


def print_outcome(outcome: Outcome, warnings: list[str], as_json: bool) -> None:
    """The warnings go to standard error, and the outcome to standard output."""
    shown, between = warnings.copy(), len(warnings) - 2 * _MOST_WARNINGS
    if between > 1 and outcome.facts.get("report"):  # each log of a site brings a few
        shown[_MOST_WARNINGS:-_MOST_WARNINGS] = [f"… {between} more are in the report, and in --json."]
    for message in shown:
        tell("warning", message)
    text = json.dumps(_strict(outcome.facts | {"warnings": warnings}), indent=2) if as_json else outcome.text
    print(_harmless(text), flush=True)


def tell(kind: str, message: str) -> None:
    """One line on standard error."""
    one_line = " ".join(message.split())
    print(f"fedctrl: {kind}: {_harmless(one_line)}", file=sys.stderr, flush=True)


def for_a_shell(*words: PathLike) -> str:
    """The words as a user of this system would type them. Windows' command prompt does not know single quotes."""
    texts = [os.fspath(word) for word in words]
    return subprocess.list2cmdline(texts) if sys.platform == "win32" else shlex.join(texts)


def _harmless(text: str) -> str:
    """The text without control characters: a name from a file must not drive the terminal."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", "?", printable(text))


def _strict(value: Any) -> Any:
    """The value as strict JSON has it: lists for arrays, objects for records, and null for NaN and infinity."""
    if isinstance(value, Finding):
        value = facts_of(value, *value.columns)
    if hasattr(value, "_asdict"):
        value = value._asdict()
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return os.fspath(value) if isinstance(value, os.PathLike) else value


@contextmanager
def stage(doing: str, progress: bool) -> Iterator[None]:
    """A stage of the work. If it takes a while, a line on standard error says what is being done."""
    timer = threading.Timer(_PATIENCE, tell, ("progress", doing))
    if progress:
        timer.start()
    try:
        yield
    finally:
        timer.cancel()


@contextmanager
def on_request_to_end(handler: Callable[[int], None]) -> Iterator[None]:
    """Within it, `handler` gets Ctrl-C, and the signal of a scheduler, a service manager or a closing terminal."""
    may_handle = threading.current_thread() is threading.main_thread()
    numbers = [getattr(signal, name) for name in _REQUESTS_TO_END if may_handle and hasattr(signal, name)]
    heeded = [number for number in numbers if signal.getsignal(number) not in (signal.SIG_IGN, None)]  # as by nohup
    previous = {number: signal.signal(number, lambda received, frame: handler(received)) for number in heeded}
    try:
        yield
    finally:
        for number, earlier_handler in previous.items():
            signal.signal(number, earlier_handler)


def end(signal_number: int) -> NoReturn:
    """Exit with the status that a shell gives to that signal. Unfinished files are removed on the way out."""
    sys.exit(128 + signal_number)
