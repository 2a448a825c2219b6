"""Judge a running loop's health from a recent log, and say whether to refit.

example:
  fedctrl monitor controller.fedctrl plant-log.csv

The log's columns are found by the controller's signal names; --alias gives others.
Only what the controller controlled counts: in a log of `fedctrl run` by itself, in another by --where MODE=AUTO.
The exit status is 0 if nothing is wrong, 3 if something is, and 4 if the remedy is a new fit.
"""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

import fedctrl as fc
from fedctrl.base.files import write_all
from fedctrl.cli._console import Outcome, Status, overheard_warnings, with_flags
from fedctrl.cli._files import check_outputs, load_controller, read_record
from fedctrl.cli._options import add_reading_options, destination, numbers, path, reading_of
from fedctrl.cli._report import render


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("controller", type=path, metavar="CONTROLLER", help="the saved controller")
    parser.add_argument("log", type=path, metavar="LOG", help="a recent log of its loop, best one of `fedctrl run`")
    parser.add_argument("--set-point", type=numbers, metavar="Y", help="the set points, if the log lacks them")
    parser.add_argument(
        "--last", type=int, default=2000, metavar="N", help="how many of the newest samples (default: %(default)s)"
    )
    parser.add_argument("--report", type=destination, metavar="PATH", help="also write an HTML report")
    add_reading_options(parser)


def run(args: Namespace) -> Outcome:
    report_file = args.report and args.report.file("health.html")
    check_outputs([report_file], [args.controller, args.log])
    with overheard_warnings() as warnings:
        ctrl = load_controller(args.controller)
        reading = reading_of(args)
        if set(reading) <= {"where"}:  # in the log itself, monitor finds the set points and modes of `fedctrl run`
            health = fc.monitor(ctrl, args.log, y_ref=args.set_point, last=args.last, **reading)
        else:
            health = fc.monitor(ctrl, _record(args.log, reading, ctrl.predictor), y_ref=args.set_point, last=args.last)

    text = with_flags(str(health))
    if report_file:
        page = render("health.html", warnings, health=health, predictor=ctrl.predictor, log=args.log.name)
        write_all({report_file: page}, make_folder=True)
        text += f"\n\nReport: {report_file}"
    facts = {
        "ok": health.ok,
        "refit": health.refit,
        "samples": health.samples,
        "model_confirmed": health.model_confirmed,
        "load": health.load,
        "time_at_limits": [
            {"signal": name, "side": side, "share": share} for (name, side), share in health.time_at_limits.items()
        ],
        "findings": health.findings,
        "report": report_file,
    }
    return Outcome(text, facts, Status.DONE if health.ok else Status.REFIT if health.refit else Status.PROBLEM_FOUND)


def _record(log: Path, reading: dict[str, Any], predictor: fc.Predictor) -> fc.Dataset:
    as_controlled = {name: getattr(predictor, name) for name in ("inputs", "disturbances", "outputs", "dt")}
    record = read_record(log, as_controlled | reading)

    # Columns that the user named stand for the controller's signals, in their order.
    read, known = record.signals.names, predictor.signals.names
    if len(read) == len(known) and set(read) != set(known):
        record = record.rename(dict(zip(read, known, strict=True)))
    return record
