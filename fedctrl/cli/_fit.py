"""Make a tuned controller, its verdict and a report from a unit's log and its peers' logs.

examples:
  fedctrl fit rig1.csv logs/ --inputs Q1 Q2 --outputs T1 T2 --u-bounds 0 100 --alias "Q1=Heater 1"
  fedctrl fit --all logs/ --inputs Q1 Q2 --outputs T1 T2 --u-bounds 0 100

The verdict is go, caution or stop. After a stop, the exit status is 3 and the last controller is kept.
Open the controller in Python with fedctrl.load.
"""

from argparse import ArgumentParser, Namespace
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import fedctrl as fc
from fedctrl.base.checks import Array
from fedctrl.base.errors import warn
from fedctrl.base.files import write_all
from fedctrl.cli import _fit_all
from fedctrl.cli._console import Outcome, Status, overheard_warnings, stage
from fedctrl.cli._files import as_bytes, check_outputs, is_stream, read_target_and_peers, target_and_peer_files
from fedctrl.cli._fit_options import (
    add_controller_options,
    add_predictor_options,
    controller_maker,
    fitting_stage,
    predictor_arguments,
    scheduled_on,
)
from fedctrl.cli._options import (
    Destination,
    add_reading_options,
    destination,
    meets,
    numbers,
    path,
    reading_of,
    work_of,
)
from fedctrl.cli._report import Appraisal, appraise, controller_values, render, verdict_text, weighted_units
from fedctrl.evaluation import scheduled_errors
from fedctrl.federation import Unit
from fedctrl.fleets import checked_log, scheduling_advice, shows_nothing


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("target", type=path, metavar="TARGET", help="the log of the unit to control")
    parser.add_argument("peers", type=path, nargs="*", metavar="PEER", help="logs, summaries, or folders of them")
    parser.add_argument(
        "--all", action="store_true", help="fit every unit, with the others as its peers; TARGET may then be a folder"
    )
    parser.add_argument("--dask", metavar="ADDRESS", help="with --all: the scheduler of a cluster to work on")
    add_reading_options(parser, auto_dt=True)
    add_predictor_options(parser)
    add_controller_options(parser)

    group = parser.add_argument_group("what is written", "A path that ends in / is a folder to write into.")
    place: dict[str, Any] = {"type": destination, "metavar": "PATH"}
    group.add_argument("--out", "-o", help="(default: controller.fedctrl; with --all, the folder controllers)", **place)
    group.add_argument("--report", help="(default: report.html beside the controller)", **place)
    group.add_argument("--table", help="also write the table of units as CSV", **place)
    group.add_argument("--set-point", type=numbers, metavar="Y", help="where the report's simulated loop goes")
    group.add_argument(
        "--require",
        choices=("go", "caution", "stop"),
        default="caution",
        help="if the verdict is worse, save no controller and exit with status 3 (default: %(default)s)",
    )


@dataclass(frozen=True, eq=False)
class Account:
    """One unit's predictor, with all that is reported of it."""

    predictor: fc.FederatedPredictor | fc.ScheduledPredictor
    units: fc.Explanation | fc.ScheduleReport
    """The account of the fit, whose table has a row per unit."""
    held_out: fc.Validation | None
    """None if the record is too short to spare any samples."""
    errors: dict[str, fc.Validation | None]
    """The held-out errors to compare: "federated", beside "alone" or, if it is scheduled, "linear"."""
    schedule: fc.ScheduleReport | None
    """What scheduling does, or would do. None if that was not tried, or could not be."""

    @property
    def is_scheduled(self) -> bool:
        return isinstance(self.predictor, fc.ScheduledPredictor)

    @property
    def rmse(self) -> dict[str, Array | None]:
        """Each output's, for each of the `errors` and for holding the last value."""
        federated = self.errors["federated"]
        of_each = {kind: error.rmse if error else None for kind, error in self.errors.items()}
        return {"hold": federated.hold_rmse if federated else None} | of_each


def run(args: Namespace) -> Outcome:
    if args.all:
        return _fit_all.run(args)
    if args.dask:
        raise fc.ArgumentError("--dask spreads the units of a fleet over a cluster. Add --all, or leave it out.")
    arguments, make_controller = predictor_arguments(args), controller_maker(args)
    logs = target_and_peer_files(args.target, args.peers)
    controller_file, report_file, table_file = _places(args)
    check_outputs([controller_file, report_file, table_file], logs)

    with overheard_warnings() as warnings:
        with stage(f"Reading {len(logs)} files.", args.progress):
            target, peers = read_target_and_peers(logs, reading_of(args), work_of(args))
        with fitting_stage(target, f"{len(target):,} samples, with {len(peers)} peers", args.progress):
            fit = _fit(target, peers, arguments, args)
            checked = checked_log(fit.predictor)
        with stage("Tuning and reviewing.", args.progress):
            appraisal = appraise(make_controller(fit.predictor), args.set_point)
        for finding in checked.findings:
            if not finding.ok:
                warn(f"{fit.predictor.units[0]}: {finding.message}")
        _warn_of_poor_predictions(fit)
        _warn_of_missing_bounds(appraisal, [target, *peers])

    saved = controller_file if meets(appraisal.review.verdict, args.require) else None
    with stage("Drawing the report.", args.progress):
        files = {report_file: _page(appraisal, fit, checked, warnings, saved)}
    if table_file:
        files[table_file] = fit.units.csv_bytes()
    if saved:
        files[saved] = as_bytes(appraisal.ctrl)
    write_all(files, make_folder=True)

    kept = f" {controller_file} is from an earlier fit, and was left as it is." * controller_file.is_file()
    unsaved = f"not saved, since the verdict is {appraisal.review.verdict}.{kept}"
    text = f"{_text(appraisal, fit)}\nController: {saved or unsaved}\nReport:     {report_file}"
    facts = {"verdict": appraisal.review.verdict, "controller": saved, "report": report_file} | _facts(appraisal, fit)
    return Outcome(text, facts, Status.DONE if saved else Status.PROBLEM_FOUND)


def _places(args: Namespace) -> tuple[Path, Path, Path | None]:
    """Of the controller, the report and the table."""
    current_folder = Destination(Path(), is_folder=True)
    controller_file = (args.out or current_folder).file("controller.fedctrl")
    beside_it = current_folder if is_stream(controller_file) else Destination(controller_file.parent, is_folder=True)
    return controller_file, (args.report or beside_it).file("report.html"), args.table and args.table.file("units.csv")


def _fit(target: fc.Dataset, peers: list[Unit], arguments: dict[str, Any], args: Namespace) -> Account:
    """Scheduled if the user asked for that, unless they left the choice to the data and these show a linear plant."""
    schedule = None
    if on := scheduled_on(args):
        options = {name: value for name, value in arguments.items() if name != "fusion"}
        predictor = fc.ScheduledPredictor(target, peers, on=on, **options)
        schedule = predictor.explain()
        if predictor.on:
            known = {name: options[name] for name in ("weighting", "gains") if name in options}
            scheduled, linear = scheduled_errors(predictor, peers, **known)
            return Account(predictor, schedule, scheduled, {"linear": linear, "federated": scheduled}, schedule)

    explanation = fc.explain(target, peers, progress=args.progress, **arguments)
    if args.schedule_on is None:
        schedule = scheduling_advice(explanation.predictor, peers)
    if explanation.harmed:
        warn("The target alone predicts its held-out samples better than with its peers. Try a fit without them.")
    errors = {"alone": explanation.alone, "federated": explanation.federated}
    return Account(explanation.predictor, explanation, explanation.final, errors, schedule)


def _warn_of_poor_predictions(fit: Account) -> None:
    if shows_nothing(fit.predictor):
        return  # the verdict says so
    if fit.held_out is None:
        warn("The target's record is too short to hold any of it out, so the predictor is untested. Log more.")
    elif fit.held_out.ratio >= 1:
        warn("On held-out samples the predictor is no better than holding the last value. Log more before you use it.")


def _warn_of_missing_bounds(appraisal: Appraisal, units: list[Unit]) -> None:
    if appraisal.ctrl.u_bounds is not None or appraisal.replay is None:
        return
    records = [unit for unit in units if isinstance(unit, fc.Dataset)]
    lowest = np.min([record.u.min(axis=0) for record in records], axis=0)
    highest = np.max([record.u.max(axis=0) for record in records], axis=0)
    simulated = appraisal.replay.u
    if (simulated < lowest).any() or (simulated > highest).any():
        warn("The predicted inputs leave the range of the logs. Give the actuators' limits with --u-bounds.")


def _page(appraisal: Appraisal, fit: Account, checked: fc.Check, warnings: list[str], saved: Path | None) -> bytes:
    units = weighted_units(fit.units) if isinstance(fit.units, fc.Explanation) else []
    return render("fit.html", warnings, fit=fit, units=units, checked=checked, **controller_values(appraisal, saved))


def _text(appraisal: Appraisal, fit: Account) -> str:
    predictor = fit.predictor
    paragraphs = [verdict_text(appraisal.review, predictor)]
    if not shows_nothing(predictor):
        paragraphs += [str(fc.steady_gains(predictor)), str(fit.units)]
        if fit.schedule and fit.schedule.helps and not fit.is_scheduled:
            paragraphs.append(f"{fit.schedule.headline()}\nScheduling would help: add --schedule-on auto.")
    paragraphs.append(f"dt={predictor.dt:g}, t_ini={predictor.t_ini}, horizon={predictor.horizon}")
    return "\n\n".join(paragraphs)


def _facts(appraisal: Appraisal, fit: Account) -> dict[str, Any]:
    predictor, found = fit.predictor, fit.units
    facts = _fit_all.facts_of(predictor) | {
        "feedthrough": predictor.feedthrough,
        "review": appraisal.review.to_dict(),
        "gains": _fit_all.gains_of(predictor),
        "held_out_rmse": fit.rmse,
        "scheduling_helps": None if fit.schedule is None else fit.schedule.helps,
    }
    columns: dict[str, Any] = {"name": predictor.units, "weight": predictor.weights}
    if isinstance(predictor, fc.ScheduledPredictor):
        facts |= {"fusion": "pool", "scheduled_on": predictor.on, "ranges": predictor.ranges}
    else:
        assert isinstance(found, fc.Explanation)
        facts |= {"fusion": predictor.fusion, "scheduled_on": [], "helped": found.helped}
        columns |= {"samples": found.samples, "distance": found.distances, "noise": found.noise}

    facts["units"] = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    return facts
