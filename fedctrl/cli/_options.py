"""How options are declared and parsed; those that are keyword arguments of the library; and remedies as flags."""

import argparse
import inspect
import os
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, NoReturn, TypeAlias

import fedctrl as fc
from fedctrl.cli._console import Outcome, Status, tell

Keywords: TypeAlias = dict[str, Any]
Numbers: TypeAlias = float | tuple[float, ...]
"""One number for all signals, or one for each."""


class Option:
    """`usage` is as the help shows it: "LOG", "--out -o PATH", "--u-bounds LOW HIGH", "--to {c,st}" or "--force".

    `parse` reads a word, or is `bool` for a switch. With `join`, the option takes several words and may be repeated,
    and `join` makes one value of them all. `more` goes to argparse's `add_argument`.
    """

    def __init__(self, usage: str, parse: Any, help: str, keyword: str = "", join: Any = None, **more: Any) -> None:
        self.usage, self.join = usage, join
        self.keyword = keyword or usage.split()[0].removeprefix("--").replace("-", "_")
        self.flags = [word for word in usage.split() if word.startswith("-") and not word.startswith("--no-")]
        values = tuple(word for word in usage.split() if not word.startswith("-"))
        shape: Keywords = {"type": parse, "metavar": values, "nargs": len(values)}
        if parse is bool:
            shape = {"action": argparse.BooleanOptionalAction if "--no-" in usage else "store_true"}
        elif len(values) == 1:
            choices = values[0][1:-1].split(",") if values[0].startswith("{") else None
            shape = {"type": parse, "metavar": values[0], "choices": choices}
            shape |= {"nargs": "+", "action": "extend"} if join else {}
        self.declaration = {"dest": self.keyword, "help": help} | shape | more

    def add_to(self, parser: Any) -> None:
        parser.add_argument(*self.flags, **self.declaration)

    def value(self, given: Keywords) -> Any:
        return self.join(given[self.keyword]) if self.join else given[self.keyword]


class Group:
    """Options that come as one dict. What the user leaves out is not in it, and so has the library's default."""

    def __init__(self, keyword: str, about: str, *options: Option) -> None:
        self.keyword, self.about, self.options = keyword, about, options

    def add_to(self, parser: Any) -> None:
        section = parser.add_argument_group(self.keyword, self.about, argument_default=argparse.SUPPRESS)
        for option in self.options:
            option.add_to(section)

    def value(self, given: Keywords) -> Keywords:
        return {option.keyword: option.value(given) for option in self.options if option.keyword in given}


class Command(NamedTuple):
    function: Callable[..., Outcome]
    options: Sequence[Option | Group]

    def run(self, given: Keywords) -> Outcome:
        return self.function(*(option.value(given) for option in self.options))


def takes(*options: Option | Group) -> Callable[[Callable[..., Outcome]], Command]:
    """Make a subcommand of a function, which has an argument for each of these, in their order."""
    return partial(Command, options=options)


def parse(words: Sequence[str] | None, commands: Sequence[Command]) -> tuple[Command, Keywords]:
    """The command that the words call for, and what they give it."""
    about = "From the logs of a fleet to a checked predictive controller."
    parser = _Parser(prog="fedctrl", description=about, epilog="To see it work on simulated logs:\n  fedctrl demo")
    parser.add_argument("--version", action="version", version=f"fedctrl {fc.__version__}")
    choices = parser.add_subparsers(metavar="COMMAND", required=True)
    for command in commands:
        about = inspect.getdoc(command.function) or ""
        positionals = [option.usage for option in command.options if isinstance(option, Option) and not option.flags]
        texts: Keywords = {"help": about.partition("\n")[0], "usage": " ".join(["%(prog)s", *positionals, "[options]"])}
        choice = choices.add_parser(command.function.__name__, description=about, **texts)
        choice.set_defaults(command=command)
        for option in (*command.options, Option("--json", bool, "print the outcome as JSON")):
            option.add_to(choice)
    given = vars(parser.parse_args(words))
    return given["command"], given


class _Parser(argparse.ArgumentParser):
    """Takes -1e3, -inf and -1,-2 as values, and not as options; and reports a mistake in one line."""

    def __init__(self, **options: Any) -> None:
        super().__init__(formatter_class=argparse.RawDescriptionHelpFormatter, allow_abbrev=False, **options)
        self._negative_number_matcher = re.compile(r"^-(\d|\.\d|inf)")

    def error(self, message: str) -> NoReturn:
        tell("error", f"{message}. See `{self.prog} --help`.")
        raise SystemExit(Status.WRONG_COMMAND_LINE)


# --- Values. argparse quotes a function's name, as in "invalid numbers value".


def numbers(text: str, kind: type = float) -> Numbers:
    """One number, or one per signal with commas between."""
    values = tuple(kind(part) for part in text.split(","))
    return values[0] if len(values) == 1 else values


def lengths(text: str) -> Numbers:
    return numbers(text, int)


def count(text: str) -> int | str:
    return text if text == "auto" else int(text)


def number(text: str) -> float | str:
    return text if text == "auto" else float(text)


def path(text: str) -> Path:
    """A path, with ~ for the home folder. No shell expands it in --out=~/x, and none at all on Windows."""
    return Path(os.path.expanduser(text))


def names_a_folder(text: str) -> bool:
    """Whether a path ends in a separator, or a folder is there."""
    return os.path.basename(text) in ("", ".", "..") or os.path.isdir(path(text))


def place(usual_name: str, text: str) -> Path:
    """The file to write. In a folder it gets its usual name."""
    return path(text) / usual_name if names_a_folder(text) else path(text)


def _column(text: str) -> str | int:
    """A name, or a 0-based position."""
    return int(text) if text.strip().isdecimal() else text.strip()


def _column_or_none(text: str) -> str | int:
    return False if text == "none" else _column(text)


def _but_none(words: list[str]) -> list[str]:
    return [word for word in words if word != "none"]


def _columns(words: list[str]) -> list[str | int]:
    """Commas part them as spaces do. A backslash keeps a comma within a name."""
    parts = [part for word in _but_none(words) for part in re.split(r"(?<!\\),", word)]
    return [_column(part.replace("\\,", ",")) for part in parts if part.strip()]


def _alias(text: str) -> tuple[str, str]:
    name, _, others = text.partition("=")
    if not name.strip() or not others:
        raise argparse.ArgumentTypeError(f'it takes NAME=OTHER, as in "Q1=Heater 1", not {text!r}')
    return name.strip(), others


def _aliases(pairs: list[tuple[str, str]]) -> dict[str, list[str | int]]:
    return {name: _columns([others for same, others in pairs if same == name]) for name, _ in pairs}


def _state(text: str) -> tuple[str, float]:
    word, _, value = text.rpartition("=")
    with suppress(ValueError):
        if word.strip():
            return word.strip(), float(value)
    raise argparse.ArgumentTypeError(f"it takes WORD=NUMBER, as in heating=1, not {text!r}")


def _gains(options: list[list[str]]) -> dict[tuple[str, str], tuple[float | None, ...]]:
    gains = {}
    for driver, output, *sides in options:
        if (driver, output) in gains:
            raise fc.ArgumentError(f"--gain {driver} {output} is given twice. Give one range for it.")
        try:
            gains[driver, output] = tuple(None if side == "none" else float(side) for side in sides)
        except ValueError:
            raise fc.ArgumentError(f'--gain {driver} {output} takes two numbers or "none", not {sides}.') from None
    return gains


def _schedule(words: list[str]) -> str | list[str]:
    return "auto" if words == ["auto"] else list(map(str, _columns(words)))


# --- The library's keyword arguments

READING = Group(
    "reading",
    "Columns are names, tags or 0-based positions; write \\, for a comma in one.",
    Option("--inputs COLUMN", str, "what the controller sets", join=_columns),
    Option("--outputs COLUMN", str, "what it controls", join=_columns),
    Option("--disturbances COLUMN", str, "what is measured but cannot be set", join=_columns),
    Option("--dt SECONDS", number, 'resample to this sample time, or to a suggested one with "auto"'),
    Option(
        "--where CONDITION",
        str,
        'the rows to use, as in STATUS=ON MODE=AUTO,CAS "FLOW>5"; "none" keeps all (default: all but shutdowns)',
        join=_but_none,
    ),
    Option("--time COLUMN", _column_or_none, 'the time column, or "none" (default: found by its name)'),
    Option("--time-format FORMAT", str, 'such as "%%d/%%m/%%Y %%H:%%M:%%S", or a unit such as ms'),
    Option("--alias NAME=OTHER", _alias, 'other names or positions, as in "Q1=Heater 1,3"', "aliases", _aliases),
    Option("--state WORD=NUMBER", _state, "the numbers that words stand for, as in heating=1 idle=0", "states", dict),
    Option("--encoding NAME", str, "of text that is neither Unicode nor Western European, such as gbk"),
    Option("--decimal MARK", str, '"." or ",", where a file is ambiguous', choices=(".", ",")),
    Option("--sheet NAME", _column, "the sheet of a workbook, or the variable of an archive"),
    Option("--unit NAME", str, "the unit to take from a log that holds a fleet"),
    Option("--unit-column COLUMN", _column_or_none, 'what names the units there, or "none" (default: found by itself)'),
    Option("--hold COLUMN", str, 'what was stored only on change, or "none" (default: found by itself)', join=_columns),
    Option("--missing MARK", str, 'what means no data, or "none" (default: -9999 and the like)', join=_but_none),
    Option("--skip-unreadable", bool, "warn of a log that cannot be read, and go on"),
)

WORK = Group(
    "work",
    "Progress shows as bars in a terminal, and else as plain lines.",
    Option("--jobs -j N", int, "workers (default: one per core)", "n_jobs", default=None),
    Option("--progress --no-progress", bool, "show how far long work is", default=True),
)

PREDICTOR = Group(
    "predictor",
    "What is left out is chosen from the logs.",
    Option("--t-ini N", count, "samples of history", default="auto"),
    Option("--horizon N", count, "samples ahead", default="auto"),
    Option(
        "--gain INPUT OUTPUT LOW HIGH",
        str,
        'what you know of a steady gain, also of a disturbance; "none" leaves a side open, and 0 0 is no response',
        "gains",
        _gains,
        action="append",
    ),
    Option("--weighting RULE", str, "see `fedctrl plugins`"),
    Option("--fusion {auto,average,pool}", str, "average is the paper's, for units that ran one experiment"),
    Option("--feedthrough --no-feedthrough", bool, "whether an input acts on the outputs of the same sample"),
    Option(
        "--schedule-on NAME",
        str,
        'for a nonlinear plant: the signals that set its operating point, with commas between, or "auto" '
        '(default: a linear predictor, with advice on scheduling; "none" saves the time that the advice takes)',
        join=_schedule,
        nargs=1,
    ),
)

LIMITS = Group(
    "limits",
    "A value is one number, or one per signal with commas between; inf leaves a bound open.",
    Option("--u-bounds LOW HIGH", numbers, "on the inputs", join=tuple),
    Option("--du-bounds LOW HIGH", numbers, "on the input moves", join=tuple),
    Option("--y-bounds LOW HIGH", numbers, "on the outputs, soft", join=tuple),
    Option("--safety-bounds LOW HIGH", numbers, "on the outputs, outranking --y-bounds"),
    Option("--risk SHARE", float, "of the time that an output may be past its bound, such as 0.05"),
    Option("--price COST", numbers, "of each input: hold --y-bounds at the least cost"),
)

TUNING = Group(
    "tuning",
    "By default it is the quickest that the data can vouch for, with no steady error.",
    Option("--settling-time SECONDS", float, "to within 2 %% of a set-point step"),
    Option("--overshoot PERCENT", float, "the most that is allowed"),
    Option("--peak-sensitivity MS", float, "lower is more robust (default: 2)"),
    Option("--offset-free --no-offset-free", bool, "no steady error under a load (default: on, without weights)"),
    Option("--blocks N", lengths, "hold the input over N blocks, or over lengths such as 1,1,2,4,8"),
    Option("--backend NAME", str, "see `fedctrl plugins` (default: daqp)"),
)

WEIGHTS = Group(
    "weights",
    "Any of these turns the tuning off, except --Q beside a specification or --price.\n"
    "Without --Q and --R, each signal is weighed by its spread in the logs: Q = 1/var(y), R = 0.01/var(u).",
    Option("--Q WEIGHT", numbers, "on the outputs (1, if only --R is given)"),
    Option("--R WEIGHT", numbers, "on the inputs (0.01, if only --Q is given; 0 beside --price)"),
    Option("--R-delta WEIGHT", numbers, "on the input moves"),
    Option("--ridge LAMBDA", number, 'textbook DeePC, with this weight or "auto"'),
)

TEST = Group(
    "test",
    "A value is one number, or one per signal with commas between.",
    Option("--max-deviation Y", numbers, "how far an output may move (default: as far as in the logs)"),
    Option("--max-input-change U", numbers, "how far an input may (default: half its range, or more if inputs cancel)"),
    Option("--on {auto,input,set-point}", str, "test in manual, or in the present loop (auto: as the log was taken)"),
    Option("--max-samples N", int, "its length (default: 400)"),
)


# --- The library words its remedies for Python, as keyword=value or fc.name. Here they get the command line's words.

_GROUPS = READING, PREDICTOR, LIMITS, TUNING, WEIGHTS, TEST
_USAGE = {option.keyword: option.usage for group in _GROUPS for option in group.options}
_USAGE |= {"force": "--force", "write": "--write", "precision": "--precision"}
del _USAGE["Q"], _USAGE["R"]  # heaters and valves have those names

_NAMES = {
    "fc.next_experiment": "`fedctrl experiment`",
    "fc.prbs": "a test signal from `fedctrl experiment`",
    "fc.review": "`fedctrl review`",
    "fc.tune": "`fedctrl fit`",
    "fc.ScheduledPredictor": "`fedctrl fit --schedule-on auto`",
    "with FederatedPredictor": "by naming their logs",
    "read_fleet": "`fedctrl fit --all`",
}

_VALUE = r'"[^"]*"|\([^()]*\)|\{[^{}]*\}|\[\]|[\w.+-]*\w|'
_IN_PYTHON = re.compile(
    r"""(?<![\w/\\.'"-])"""  # and not within a longer name, a path or quotes
    rf"(?:(?P<name>{'|'.join(map(re.escape, _NAMES))})(?:\([^()]*\))?|(?P<keyword>\w+)(?:=(?P<value>{_VALUE}))?)"
    r"(?![\w/\\]|\.\w)"
)


def with_flags(message: str) -> str:
    """Any message, with what can only be an argument or a function of the library turned into its flag or command."""
    return _IN_PYTHON.sub(_in_a_shell, message)


def _in_a_shell(found: re.Match[str]) -> str:
    name, keyword, value = found.group("name", "keyword", "value")
    if name:
        return _NAMES[name]
    if keyword not in _USAGE or (value is None and "_" not in keyword):  # "time" and "risk" are plain words too
        return found[0]
    flag, *rest = _USAGE[keyword].split()
    if value in (None, "", "True"):
        return flag
    if value in ("False", "[]"):
        return rest[0] if rest and rest[0].startswith("--no-") else f"{flag} none"
    if value.startswith("{"):
        key, _, item = value[1:-1].rpartition(": ")
        return f'{flag} "{key[1:-1]}={item}"'
    if value.startswith("("):
        return f"{flag} {value[1:-1].replace(',', '')}"
    if re.fullmatch(r'"[a-z ]+"', value):  # one of a few words, such as "auto" or "set point"
        return f"{flag} {value[1:-1].replace(' ', '-')}"
    return f"{flag} {value}"
