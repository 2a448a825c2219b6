"""Parses the command line, runs a subcommand, and prints its outcome, its warnings, or one line of error."""

import io
import os
import sys
from collections.abc import Sequence

import fedctrl as fc
from fedctrl.base.errors import collected_warnings
from fedctrl.cli._console import Status, end, on_request_to_end, print_outcome, tell
from fedctrl.cli._controllers import export, monitor, review, run
from fedctrl.cli._extras import demo, plugins, study
from fedctrl.cli._fit import fit
from fedctrl.cli._logs import check, experiment, summarize
from fedctrl.cli._options import parse, with_flags

_COMMANDS = check, fit, review, experiment, export, run, monitor, summarize, demo, study, plugins


def main(words: Sequence[str] | None = None) -> int:
    """Run a command line, and return its exit status."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # a console may not know "λ", or a user's names
    command, given = parse(words, _COMMANDS)
    try:
        with on_request_to_end(end), collected_warnings() as warnings:
            outcome = command.run(given)
        print_outcome(outcome, [with_flags(warning) for warning in dict.fromkeys(warnings)], given["json"])
        return outcome.status
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python would complain as it exits
    except (fc.FedctrlError, OSError) as error:
        tell("error", with_flags(str(error)))
    except MemoryError:
        tell("error", "Out of memory. Use a longer --dt, a shorter --horizon, or summaries of the peers.")
    return Status.ERROR
