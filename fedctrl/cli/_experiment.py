"""Propose the test to run next, and write it as a table that an operator can follow.

examples:
  fedctrl experiment controller.fedctrl --max-deviation 2
  fedctrl experiment rig1.csv logs/ --inputs Q1 Q2 --outputs T1 T2 --max-deviation 2,3
"""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

import fedctrl as fc
from fedctrl.cli._console import Outcome
from fedctrl.cli._files import check_outputs, read_target_and_peers, target_and_peer_files
from fedctrl.cli._options import add_reading_options, destination, numbers, path, reading_of, work_of
from fedctrl.federation import Unit
from fedctrl.saving import is_saved


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("target", type=path, metavar="TARGET", help="the unit's saved controller, or its log")
    parser.add_argument("peers", type=path, nargs="*", metavar="PEER", help="beside a log: those of similar units")
    parser.add_argument(
        "--out", "-o", type=destination, default="experiment.csv", metavar="PATH", help="(default: %(default)s)"
    )
    group = parser.add_argument_group("the test", "A value is one number, or one per signal with commas between.")
    group.add_argument(
        "--max-deviation", type=numbers, metavar="Y", help="how far an output may move (default: as far as in the logs)"
    )
    group.add_argument(
        "--max-input-change",
        type=numbers,
        metavar="U",
        help="how far an input may (default: half its logged range, or more for inputs that cancel)",
    )
    group.add_argument(
        "--on",
        choices=("auto", "input", "set-point"),
        default="auto",
        help="move the inputs in manual, or the set points of the present loop (default: as the log was taken)",
    )
    group.add_argument("--max-samples", type=int, default=400, metavar="N", help="its length (default: %(default)s)")
    add_reading_options(parser, auto_dt=True)


def run(args: Namespace) -> Outcome:
    table_file = args.out.file("experiment.csv")
    files = target_and_peer_files(args.target, args.peers)
    check_outputs([table_file], files)
    target, peers = _what_is_known(files, args)
    experiment = fc.next_experiment(
        target,
        peers,
        args.max_deviation,
        on=args.on.replace("-", " "),
        max_samples=args.max_samples,
        max_input_change=args.max_input_change,
    )
    experiment.to_csv(table_file)

    facts = {
        "table": table_file,
        "on": experiment.on,
        "names": experiment.names,
        "amplitude": experiment.amplitude,
        "samples": len(experiment),
        "dt": experiment.dt,
        "hold": experiment.hold,
        "max_deviation": experiment.max_deviation,
        "expected_deviation": experiment.expected_deviation,
    }
    return Outcome(f"{experiment}\n\nTable: {table_file}", facts)


def _what_is_known(files: list[Path], args: Namespace) -> tuple[Any, list[Unit]]:
    saved = fc.load(files[0]) if is_saved(files[0]) else None
    if not isinstance(saved, fc.Predictor | fc.DeePCController):
        return read_target_and_peers(files, reading_of(args), work_of(args))
    if len(files) > 1:
        raise fc.ArgumentError(f"{files[0]} has learnt from its peers already. Leave them out, or name the unit's log.")
    return saved, []
