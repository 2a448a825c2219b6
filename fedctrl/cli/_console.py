"""What a subcommand gives back, and how it deals with the console: progress, messages, and requests to end."""

import json
import math
import os
import re
import signal
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from enum import IntEnum
from typing import Any, NamedTuple, NoReturn

from fedctrl.base.errors import collected_warnings, warn
from fedctrl.base.files import printable
from fedctrl.base.findings import Finding

_PATIENCE = 2.0  # seconds, after which a stage of the work says that it is under way
_MOST_WARNINGS = 8  # of the first, and again of the last, where a report has them all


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


def print_outcome(outcome: Outcome, warnings: list[str], as_json: bool) -> None:
    """The warnings go to standard error, and the outcome to standard output."""
    warnings = list(dict.fromkeys(warnings))
    shown, between = warnings.copy(), len(warnings) - 2 * _MOST_WARNINGS
    if between > 1 and outcome.facts.get("report"):  # each log of a site brings a few
        shown[_MOST_WARNINGS:-_MOST_WARNINGS] = [f"… {between} more are in the report, and in --json."]
    for message in shown:
        tell("warning", message)
    if as_json:
        print(json.dumps(_strict(outcome.facts | {"warnings": warnings}), indent=2), flush=True)
    else:
        print(_harmless(outcome.text), flush=True)


def tell(kind: str, message: str) -> None:
    """One line on standard error."""
    one_line = " ".join(with_flags(message).split())
    print(f"fedctrl: {kind}: {_harmless(one_line)}", file=sys.stderr, flush=True)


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
def overheard_warnings() -> Iterator[list[str]]:
    """The warnings given inside, for a report to repeat. They still reach the console."""
    with collected_warnings() as messages:
        yield messages
    for message in messages:
        warn(message)


def _harmless(text: str) -> str:
    """The text without control characters: a name from a file must not drive the terminal."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", "?", printable(text))


def _strict(value: Any) -> Any:
    """The value as strict JSON has it: lists for arrays, objects for records, and null for NaN and infinity."""
    if isinstance(value, Finding):
        return dict(zip(value.columns, value, strict=True))
    if hasattr(value, "_asdict"):
        value = value._asdict()
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value


# --- Ending tidily when a scheduler, a service manager or a closing terminal says so

# Each system has only some of them.
_REQUESTS_TO_END = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP", "SIGBREAK") if hasattr(signal, name)]


class ToldToEnd(KeyboardInterrupt):
    """The process was told to end. As after Ctrl-C, unfinished files are removed on the way out."""

    def __init__(self, signal_number: int) -> None:
        self.signal_number = signal_number


def ending_tidily() -> AbstractContextManager[None]:
    """Within it, a request to end raises `ToldToEnd`, where Python would otherwise stop dead."""

    def terminate(signal_number: int) -> NoReturn:
        raise ToldToEnd(signal_number)

    return _handling(_REQUESTS_TO_END, terminate)


@contextmanager
def asked_to_stop() -> Iterator[threading.Event]:
    """An event that Ctrl-C or a request to end sets, so that work can finish its step. A second one does not wait."""
    stop = threading.Event()

    def ask(signal_number: int) -> None:
        if stop.is_set():
            raise ToldToEnd(signal_number)
        threading.Thread(target=stop.set).start()  # the interrupted thread may be holding the event's lock

    with _handling([signal.SIGINT, *_REQUESTS_TO_END], ask):
        yield stop


@contextmanager
def _handling(signals: Iterable[int], handler: Callable[[int], None]) -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():  # only that one may set a handler
        signals = []
    heeded = [number for number in signals if signal.getsignal(number) not in (signal.SIG_IGN, None)]  # as by nohup
    previous = {number: signal.signal(number, lambda received, frame: handler(received)) for number in heeded}
    try:
        yield
    finally:
        for number, earlier_handler in previous.items():
            signal.signal(number, earlier_handler)


# --- The library words its remedies for Python. Here they get the command line's words.

_PHRASES = {
    " (force=True)": "",
    "force=True": "--force",
    "write=True": "--write",
    "feedthrough=True": "--feedthrough",
    "feedthrough=False": "--no-feedthrough",
    "offset_free=True": "--offset-free",
    "skip_unreadable=True": "--skip-unreadable",
    "lower t_ini": "lower --t-ini",
    "raise t_ini=": "raise --t-ini from ",
    "add peers with FederatedPredictor": "add the logs of similar units",
    "borrow from peers with FederatedPredictor": "add the logs of similar units",
    "fc.prbs added to the inputs": "the test that `fedctrl experiment` proposes",
    'Read it with dt="auto"': "Pass --dt auto",
    "give aliases": "give --alias",
    "overshoot=": "--overshoot ",
    "risk=": "--risk ",
    'on="set point"': "--on set-point",
    'on="input"': "--on input",
    "fc.next_experiment": "`fedctrl experiment`",
    "read fc.review": "read its verdict",
    "fc.review": "`fedctrl review`",
    "fc.tune": "`fedctrl fit`",
    "fc.ScheduledPredictor": "`fedctrl fit --schedule-on auto`",
}

_PATTERNS = {
    r"Run a new experiment: add fc\.prbs\([^()]*\)[^.]*\.": "Run the test that `fedctrl experiment` proposes.",
    r"Leave those out, as in Dataset\.join\([^()]*\)": "Blank those cells in the log",
    r"\b((?:d?u|y)_bounds)=\(([^(),]+), ([^(),]+)\)": r"\1 \2 \3",
    r"\b(settling_time|peak_sensitivity|max_samples)=(?=\d)": r"\1 ",
}

_ARGUMENT = re.compile(
    r"(?<![\w/\\.-])"  # and not a part of a longer name or of a path
    r"(u_bounds|du_bounds|y_bounds|R_delta|settling_time|peak_sensitivity|max_deviation|max_input_change|max_samples)"
    r"(?![\w/\\]|\.\w)"
)
_READING_KEYWORD = re.compile(
    r"(?<=[a-z,:] )(decimal|time(?:_format)?|sheet|dt|unit(?:_column)?|hold|missing|encoding)="
)


def with_flags(message: str) -> str:
    """Any message, with what can only be an argument or a function of the library turned into its flag or command."""
    for pattern, replacement in _PATTERNS.items():
        message = re.sub(pattern, replacement, message)
    for in_python, in_a_shell in _PHRASES.items():
        message = re.sub(re.escape(in_python) + r"(\([^()]*\))?", in_a_shell, message)
    return _ARGUMENT.sub(lambda found: _flag(found[1]), message)


def with_reading_flags(message: str) -> str:
    """A message of the reader. Its keywords are common words, which other messages use for their values."""
    message = re.sub(r'aliases=\{"(\w+)": …\}', r"--alias \1=…", message)
    message = re.sub(r"""states=\{['"](.*?)['"]: 1\}""", r'--state "\1=1"', message)
    message = message.replace("where=[]", "--where none").replace('where="', '--where "').replace("where=", "--where")
    message = message.replace("unit_column=False", "--unit-column none")
    message = message.replace("time=False", "--time none").replace("aliases=", "--alias ")
    message = message.replace("read them all with read_fleet", "fit them all with `fedctrl fit --all`")
    return _READING_KEYWORD.sub(lambda found: _flag(found[1]) + "=", message)


def _flag(argument: str) -> str:
    return "--" + argument.replace("_", "-")
