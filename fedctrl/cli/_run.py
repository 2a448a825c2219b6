"""Run a saved controller on a live plant, or on a simulated one. This is no safety system.

example:
  fedctrl run plant.toml

The plant file names the controller, the connection and the tags; `fedctrl demo` writes one to start from.
Until it is told --write, it only watches, and logs what it would do. Ctrl-C ends it after the present sample.
On a dead sensor or a changed plant it hands the loop back; if it ends in that state, the exit status is 3.
"""

import sys
from argparse import ArgumentParser, BooleanOptionalAction, Namespace
from typing import Any

import fedctrl as fc
from fedctrl.cli._console import Outcome, Status, asked_to_stop, tell
from fedctrl.cli._options import path


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("plant_file", type=path, metavar="PLANT", help="the plant file, in TOML")
    parser.add_argument("--write", action="store_true", help="write the inputs to the plant")
    parser.add_argument("--force", action="store_true", help='write even if the controller\'s verdict is "stop"')
    parser.add_argument("--samples", type=int, metavar="N", help="end after this many (default: go on until stopped)")
    parser.add_argument(
        "--progress",
        action=BooleanOptionalAction,
        default=sys.stderr.isatty(),
        help="print a line for each sample (default: in a terminal)",
    )


def run(args: Namespace) -> Outcome:
    with asked_to_stop() as stop:
        operation = fc.run_plant(
            args.plant_file,
            write=args.write,
            force=args.force,
            samples=args.samples,
            on_event=lambda event: tell("event", event),
            on_sample=_show if args.progress else None,
            stop=stop,
        )
    facts = {
        "samples": operation.samples,
        "written": operation.written,
        "missing": operation.missing,
        "overruns": operation.overruns,
        "outages": operation.outages,
        "log": operation.log,
        "handed_back": operation.handed_back,
        "ok": operation.health.ok,
        "findings": operation.health.findings,
    }
    return Outcome(str(operation), facts, Status.PROBLEM_FOUND if operation.handed_back else Status.DONE)


def _show(row: dict[str, Any]) -> None:
    """A sample's row of the log, with the words for its mode and status last."""
    values = [f"{name}={value:.4g}" for name, value in row.items() if isinstance(value, float) and name != "time"]
    words = [value for value in row.values() if isinstance(value, str)]
    tell("sample", " ".join(values + words))
