"""Write the simulated logs of a small fleet, and run `fedctrl fit` on them."""

from argparse import ArgumentParser, Namespace

import fedctrl as fc
from fedctrl.base.files import write_all
from fedctrl.cli import _fit
from fedctrl.cli._console import Outcome
from fedctrl.cli._options import for_a_shell, path

_FIT_OPTIONS = "--inputs Q1 Q2 --outputs T1 T2 --u-bounds 0 100"

_PLANT_FILE = """\
# For `fedctrl run`: the demo's controller on a simulated oven.
controller = "controller.fedctrl"

[connection]
kind = "simulated"
speed = 100  # times real time

[set_points]
T1 = 55
T2 = 50
"""


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("folder", type=path, nargs="?", default="demo", help="where to write (default: demo)")
    parser.add_argument("--logs-only", action="store_true", help="write the logs, and stop")


def run(args: Namespace) -> Outcome:
    log_folder, controller_file = args.folder / "logs", args.folder / "controller.fedctrl"
    logs = fc.write_demo_logs(log_folder)
    fit_words = [str(logs[0]), str(log_folder), *_FIT_OPTIONS.split(), "--out", str(controller_file)]
    text = f"Wrote {len(logs)} simulated logs to {log_folder}.\n\n$ fedctrl fit {for_a_shell(*fit_words)}"
    if args.logs_only:
        return Outcome(text, {"logs": logs})

    fitted = _fit.run(_fit_arguments(fit_words))
    plant_file = args.folder / "plant.toml"
    if not plant_file.exists():  # the user may have made it their own
        write_all({plant_file: _PLANT_FILE.encode()})
    next_step = f"To watch it control a simulated oven: fedctrl run {for_a_shell(plant_file)} --write"
    facts = {"logs": logs, "plant": plant_file} | fitted.facts
    return Outcome(f"{text}\n\n{fitted.text}\n\n{next_step}", facts)


def _fit_arguments(words: list[str]) -> Namespace:
    """The demo runs the very command that it prints."""
    parser = ArgumentParser()
    _fit.add_arguments(parser)
    return parser.parse_args(words)
