"""Parses the command line, runs a subcommand, and prints its outcome, its warnings, or one line of error."""

import argparse
import io
import os
import re
import sys
from collections.abc import Sequence
from typing import Any, NoReturn

import fedctrl as fc
from fedctrl.base.errors import collected_warnings
from fedctrl.cli import _check, _demo, _experiment, _export, _fit, _monitor, _plugins, _review, _run, _study, _summarize
from fedctrl.cli._console import Status, ToldToEnd, ending_tidily, print_outcome, tell

_COMMANDS = {
    "check": _check,
    "fit": _fit,
    "review": _review,
    "experiment": _experiment,
    "export": _export,
    "run": _run,
    "monitor": _monitor,
    "summarize": _summarize,
    "demo": _demo,
    "study": _study,
    "plugins": _plugins,
}

_INTERRUPTED = 130  # as a shell has it: 128 + the number of the signal, here SIGINT


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command line, and return its exit status."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # a console may not know "λ", or a user's names
    args = _parser().parse_args(arguments)
    command = _COMMANDS[args.command]
    try:
        with ending_tidily(), collected_warnings() as warnings:
            outcome = command.run(args)
        print_outcome(outcome, warnings, args.json)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python would complain as it exits
        return Status.ERROR
    except (fc.FedctrlError, OSError) as error:
        tell("error", str(error))
        return Status.ERROR
    except MemoryError:
        tell("error", "Out of memory. Use a longer --dt, a shorter --horizon, or summaries of the peers.")
        return Status.ERROR
    except ToldToEnd as request:
        return 128 + request.signal_number
    except KeyboardInterrupt:
        return _INTERRUPTED
    return outcome.status


class _Parser(argparse.ArgumentParser):
    """Takes negative numbers as values, and reports a mistake in one line."""

    def __init__(self, **options: Any) -> None:
        super().__init__(formatter_class=argparse.RawDescriptionHelpFormatter, allow_abbrev=False, **options)
        # So that -1e3, -inf and -1,-2 are values, and not options.
        self._negative_number_matcher = re.compile(r"^-(\d|\.\d|inf)")

    def error(self, message: str) -> NoReturn:
        tell("error", f"{message}. See `{self.prog} --help`.")
        raise SystemExit(Status.WRONG_COMMAND_LINE)


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="fedctrl",
        description="From the logs of a fleet to a checked predictive controller.",
        epilog="To see it work on simulated logs:\n  fedctrl demo",
    )
    parser.add_argument("--version", action="version", version=f"fedctrl {fc.__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, module in _COMMANDS.items():
        about = module.__doc__ or ""
        command = commands.add_parser(name, help=about.partition("\n")[0], description=about)
        module.add_arguments(command)
        command.add_argument("--json", action="store_true", help="print the outcome as JSON")
    return parser
