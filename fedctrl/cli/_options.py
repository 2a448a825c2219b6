"""The types of the options' values, and the options that several subcommands share."""

import os
import re
import shlex
import subprocess
import sys
from argparse import SUPPRESS, Action, ArgumentParser, ArgumentTypeError, BooleanOptionalAction, Namespace
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal, NamedTuple, TypeAlias, TypeVar

T = TypeVar("T")

Column: TypeAlias = str | int
"""A name, or a 0-based position."""
Numbers: TypeAlias = float | tuple[float, ...]
"""One number for all signals, or one for each."""


# --- Values


def or_auto(parse: Callable[[str], T]) -> Callable[[str], T | Literal["auto"]]:
    """The type of an option that takes what `parse` does, or "auto"."""

    def number(text: str) -> T | Literal["auto"]:  # argparse quotes this name: "invalid number value"
        return "auto" if text == "auto" else parse(text)

    return number


def numbers(text: str) -> Numbers:
    """One number, or one per signal with commas between."""
    values = tuple(float(part) for part in text.split(","))
    return values[0] if len(values) == 1 else values


def columns(text: str) -> tuple[Column, ...]:
    """The columns in a word such as "T1,T2", where a backslash keeps a comma within a name."""
    parts = re.split(r"(?<!\\),", text)
    return tuple(_column(part.replace("\\,", ",")) for part in parts if part.strip())


def _column(text: str) -> Column:
    word = text.strip()
    return int(word) if word.isdecimal() else word


def _column_or_none(text: str) -> Column | Literal[False]:
    return False if text == "none" else _column(text)


def _columns_or_none(text: str) -> tuple[Column, ...]:
    return () if text == "none" else columns(text)


def _word_or_none(text: str) -> tuple[str, ...]:
    return () if text == "none" else (text,)


def _alias(text: str) -> tuple[str, tuple[Column, ...]]:
    name, _, others = text.partition("=")
    if not name.strip() or not others:
        raise ArgumentTypeError(f'it takes NAME=OTHER, as in "Q1=Heater 1", not {text!r}')
    return name.strip(), _columns_or_none(others)


def _state(text: str) -> tuple[str, float]:
    word, _, number = text.rpartition("=")
    with suppress(ValueError):
        if word.strip():
            return word.strip(), float(number)
    raise ArgumentTypeError(f"it takes WORD=NUMBER, as in heating=1, not {text!r}")


def path(text: str) -> Path:
    """A path, with ~ for the home folder. No shell expands it in --out=~/x, and none at all on Windows."""
    return Path(os.path.expanduser(text))


class Destination(NamedTuple):
    """Where to write: a file, or a folder in which the file gets its usual name."""

    path: Path
    is_folder: bool

    def file(self, usual_name: str) -> Path:
        return self.path / usual_name if self.is_folder else self.path


def destination(text: str) -> Destination:
    """A path names a folder if one is there, or if it ends in a separator."""
    place = path(text)
    return Destination(place, os.path.basename(text) in ("", ".", "..") or os.path.isdir(place))


def for_a_shell(*words: str | Path) -> str:
    """The words as a user of this system would type them. Windows' command prompt does not know single quotes."""
    texts = [os.fspath(word) for word in words]
    return subprocess.list2cmdline(texts) if sys.platform == "win32" else shlex.join(texts)


class Joined(Action):
    """Joins the tuples that an option's words stand for, so that "A,B C" and "A B C" are the same."""

    def __call__(self, parser: ArgumentParser, args: Namespace, values: Any, option: str | None = None) -> None:
        earlier = getattr(args, self.dest, None) or ()
        setattr(args, self.dest, sum(values if self.nargs else [values], earlier))


# --- Options that are keyword arguments of the library


class Keywords:
    """A group of options that go to one call. What the user leaves out is not passed, and so has the library's default.

    `--u-bounds` in the group "controller" comes back as ``keywords(args, "controller")["u_bounds"]``.
    """

    def __init__(self, parser: ArgumentParser, call: str, title: str, about: str | None = None) -> None:
        self.call, self.group = call, parser.add_argument_group(title, about)

    def add(self, flag: str, keyword: str | None = None, **declaration: Any) -> None:
        keyword = keyword or flag.removeprefix("--").replace("-", "_")
        self.group.add_argument(flag, dest=f"{self.call}.{keyword}", default=SUPPRESS, **declaration)


def keywords(args: Namespace, call: str) -> dict[str, Any]:
    """What the user gave of the options for that call."""
    return {name.partition(".")[2]: value for name, value in vars(args).items() if name.startswith(f"{call}.")}


# --- Shared options


def add_reading_options(parser: ArgumentParser, *, auto_dt: bool = False) -> None:
    about = "Columns are names, tags or 0-based positions; write \\, for a comma in one."
    reading = Keywords(parser, "reading", "reading the logs", about)
    several: dict[str, Any] = {"nargs": "+", "action": Joined}
    reading.add("--inputs", type=columns, metavar="COLUMN", help="what the controller sets", **several)
    reading.add("--outputs", type=columns, metavar="COLUMN", help="what it controls", **several)
    reading.add("--disturbances", type=columns, metavar="COLUMN", help="what is measured but cannot be set", **several)
    reading.add(
        "--dt",
        type=or_auto(float) if auto_dt else float,
        metavar="SECONDS",
        help="resample to this sample time" + (', or to a suggested one with "auto"' if auto_dt else ""),
    )
    reading.add(
        "--where",
        type=_word_or_none,
        metavar="CONDITION",
        help='the rows to use, as in STATUS=ON MODE=AUTO,CAS "FLOW>5"; "none" keeps all (default: all but shutdowns)',
        **several,
    )
    reading.add(
        "--time", type=_column_or_none, metavar="COLUMN", help='the time column, or "none" (default: found by its name)'
    )
    reading.add("--time-format", metavar="FORMAT", help='such as "%%d/%%m/%%Y %%H:%%M:%%S", or a unit such as ms')
    reading.add(
        "--alias",
        "aliases",
        type=_alias,
        nargs="+",
        action="extend",
        metavar="NAME=OTHER",
        help='what other loggers call a column, as in "Q1=Heater 1,3"; a position applies to files with no header',
    )
    reading.add(
        "--state",
        "states",
        type=_state,
        nargs="+",
        action="extend",
        metavar="WORD=NUMBER",
        help="the numbers that words stand for, as in heating=1 idle=0",
    )
    reading.add("--encoding", metavar="NAME", help="of text that is neither Unicode nor Western European, such as gbk")
    reading.add("--decimal", choices=".,", metavar="MARK", help='"." or ",", where a file is ambiguous')
    reading.add("--sheet", type=_column, metavar="NAME", help="the sheet of a workbook, or the variable of an archive")
    reading.add("--unit", metavar="NAME", help="the unit to take from a log that holds a fleet")
    reading.add(
        "--unit-column",
        type=_column_or_none,
        metavar="COLUMN",
        help='what names the units there, or "none" (default: found by itself)',
    )
    reading.add(
        "--hold",
        type=_columns_or_none,
        metavar="COLUMN",
        help='the signals that were stored only on change, or "none" (default: known by their pattern)',
        **several,
    )
    reading.add(
        "--missing",
        type=_word_or_none,
        metavar="MARK",
        help='the numbers and words that mean no data, or "none" (default: the usual ones, such as -9999)',
        **several,
    )
    reading.add("--skip-unreadable", action="store_true", help="warn of a log that cannot be read, and go on")
    add_work_options(parser)


def reading_of(args: Namespace) -> dict[str, Any]:
    """The arguments of `read_fleet` that the user gave. "dt" may be "auto", which is for the caller to settle."""
    reading = keywords(args, "reading")
    if "states" in reading:
        reading["states"] = dict(reading["states"])
    if "aliases" in reading:
        aliases: dict[str, tuple[Column, ...]] = {}
        for name, others in reading["aliases"]:
            aliases[name] = aliases.get(name, ()) + others
        reading["aliases"] = aliases
    return reading


def add_work_options(parser: ArgumentParser) -> None:
    parser.add_argument("--jobs", "-j", type=int, metavar="N", help="workers (default: one per core)")
    parser.add_argument(
        "--progress",
        action=BooleanOptionalAction,
        default=True,
        help="show how far long work is: as bars in a terminal, and else as plain lines",
    )


def work_of(args: Namespace) -> dict[str, Any]:
    """The arguments by which the library spreads long work, and shows its progress."""
    return {"n_jobs": args.jobs, "progress": args.progress}


def meets(verdict: str, required: str | None) -> bool:
    """Whether a verdict is at least as good as --require asks."""
    best_first = "go", "caution", "stop", "failed"
    return best_first.index(verdict) <= best_first.index(required or "stop")
