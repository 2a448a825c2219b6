"""`fedctrl fit`: a controller for one unit, or with --all for every unit, and a report."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import fedctrl as fc
from fedctrl.base.errors import warn
from fedctrl.base.files import is_stream, portable_stems, require_writable, write_all
from fedctrl.base.results import Result
from fedctrl.cli import _options as options
from fedctrl.cli._console import Outcome, Status, facts_of, stage
from fedctrl.cli._files import check_outputs, read_target_and_peers, read_whole_fleet, target_and_peer_files
from fedctrl.cli._options import Group, Keywords, Option, numbers, path, place, takes, with_flags
from fedctrl.cli._report import appraise, meets, render, verdict_text
from fedctrl.data import oversampling
from fedctrl.federation import files_in
from fedctrl.fleets import (
    Account,
    UnitVerdict,
    checked_log,
    fit_each,
    fit_unit,
    judge_each,
    scheduling_advice,
    shows_nothing,
)
from fedctrl.saving import as_bytes

Maker = Callable[[fc.Predictor], fc.DeePCController]

_USUAL_Q, _USUAL_R = 1.0, 0.01
_DASK_PATIENCE = 10  # seconds, for its scheduler to answer
_SIGNALS_AND_WINDOW = "inputs", "outputs", "disturbances", "dt", "t_ini", "horizon"
_SCHEDULE = "Scheduling would help: add --schedule-on auto."


@takes(
    Option("TARGET", path, "the log of the unit to control"),
    Option("[PEER...]", path, "logs, summaries, or folders of them", nargs="*", default=[]),
    Option("--all", bool, "fit every unit, with the others as its peers; TARGET may then be a folder"),
    Option("--dask ADDRESS", str, "with --all: the scheduler of a cluster to work on"),
    options.READING,
    options.WORK,
    options.PREDICTOR,
    options.LIMITS,
    options.TUNING,
    options.WEIGHTS,
    Group(
        "output",
        "A path that ends in / is a folder to write into.",
        Option("--out -o PATH", str, "(default: controller.fedctrl; with --all, the folder controllers)"),
        Option("--report PATH", partial(place, "report.html"), "(default: report.html beside the controller)"),
        Option("--table PATH", partial(place, "units.csv"), "also write the table of units as CSV"),
        Option("--set-point Y", numbers, "where the report's simulated loop goes"),
        Option("--require {go,caution,stop}", str, "the worst verdict to save (default: caution)", default="caution"),
    ),
)
def fit(
    target: Path,
    peers: list[Path],
    every_unit: bool,
    dask: str | None,
    reading: Keywords,
    work: Keywords,
    predictor: Keywords,
    limits: Keywords,
    tuning: Keywords,
    weights: Keywords,
    output: Keywords,
) -> Outcome:
    """Make a tuned controller, its verdict and a report from a unit's log and its peers' logs.

    examples:
      fedctrl fit rig1.csv logs/ --inputs Q1 Q2 --outputs T1 T2 --u-bounds 0 100 --alias "Q1=Heater 1"
      fedctrl fit --all logs/ --inputs Q1 Q2 --outputs T1 T2 --u-bounds 0 100

    The verdict is go, caution or stop. After a stop, the exit status is 3 and the last controller is kept.
    Open the controller in Python with fedctrl.load.
    """
    make = _controller_maker(limits | tuning | weights)
    if predictor.get("fusion") == "average" and (every_unit or predictor.get("schedule_on")):
        raise fc.ArgumentError("A fit with --all or --schedule-on pools the units. Leave out --fusion.")
    if not every_unit:
        if dask:
            raise fc.ArgumentError("--dask spreads the units of a fleet over a cluster. Add --all, or leave it out.")
        return _fit_one(target_and_peer_files(target, peers), reading, work, predictor, make, output)
    if "unit" in reading or "set_point" in output:
        raise fc.ArgumentError("--unit and --set-point concern one unit, and --all fits every one. Leave them out.")
    predictor.pop("fusion", None)
    return _fit_all(files_in([target, *peers]), reading, work, predictor, make, output, dask)


def _fit_one(
    logs: list[Path], reading: Keywords, work: Keywords, arguments: Keywords, make: Maker, output: Keywords
) -> Outcome:
    file, table = place("controller.fedctrl", output.get("out", ".")), output.get("table")
    report = output.get("report") or (Path() if is_stream(file) else file.parent) / "report.html"
    check_outputs([file, report, table], logs)

    progress = work["progress"]
    with stage(f"Reading {len(logs)} file(s).", progress):
        target, peers = read_target_and_peers(logs, reading, work)
    with _fitting(target, f"{len(target):,} samples, with {len(peers)} peer(s)", progress):
        account = fit_unit(target, peers, progress=progress, **arguments)
        predictor, checked = account.predictor, checked_log(account.predictor)
    for finding in checked.findings:
        if not finding.ok:
            warn(f"{predictor.units[0]}: {finding.message}")
    with stage("Tuning and reviewing.", progress):
        ctrl = make(predictor)
        review = fc.review(ctrl)
        appraisal = appraise(ctrl, review, output.get("set_point"))

    saved = file if meets(review.verdict, output["require"]) else None
    with stage("Drawing the report.", progress):
        page = render("controller.html", fit=account, checked=checked, saved=saved, **appraisal)
    _write(report, page, table, account.units, {file: ctrl if saved else None})

    paragraphs = [verdict_text(review, predictor)]
    if not shows_nothing(predictor):
        paragraphs += [str(fc.steady_gains(predictor)), str(account.units)]
        if account.schedule and account.schedule.helps and predictor.is_linear:
            paragraphs.append(f"{account.schedule.headline()}\n{_SCHEDULE}")
    controller = saved or f"not saved, since the verdict is {review.verdict}."
    paragraphs.append(f"{_window(predictor)}\nController: {controller}\nReport:     {report}")
    facts = {"verdict": review.verdict, "controller": saved, "report": report, "review": review.to_dict()}
    status = Status.DONE if saved else Status.PROBLEM_FOUND
    return Outcome("\n\n".join(paragraphs), facts | _facts_of_fit(account), status)


def _fit_all(
    files: list[Path], reading: Keywords, work: Keywords, arguments: Keywords, make: Maker, output: Keywords, dask: Any
) -> Outcome:
    folder, table = path(output.get("out", "controllers")), output.get("table")
    report = output.get("report") or folder / "report.html"
    require_writable(folder, folder=True)
    check_outputs([report, table], files)

    progress = work["progress"]
    with stage(f"Reading {len(files)} file(s).", progress):
        logs = read_whole_fleet(files, reading, work)
    # Units that failed have a place too, so that no other unit's file takes their name from one run to the next.
    places = {name: folder / f"{stem}.fedctrl" for name, stem in zip(logs, portable_stems(logs), strict=True)}
    check_outputs([report, table, *(places[name] for name in logs if not isinstance(logs[name], fc.Summary))], files)
    longest = max((unit for unit in logs.values() if isinstance(unit, fc.Dataset)), key=len)
    with _on_cluster(dask) if dask else nullcontext():  # the logs are read here, so the workers need not see them
        with _fitting(longest, f"{len(logs)} units", progress):
            fits = fit_each(logs, **arguments, **work)
        with stage("Tuning and reviewing.", progress):
            fleet = judge_each(fits, make, **work)

    saved = {name: places[name] for name, unit in fleet.units.items() if meets(unit.verdict, output["require"])}
    fleet = replace(fleet, units={name: _as_told(unit, saved.get(name)) for name, unit in fleet.units.items()})
    typical = fleet.typical
    peers: list[Any] = [logs[name] for name, unit in fleet.units.items() if unit.controller and name != typical.name]
    with stage("Drawing the report.", progress):
        advice = None if "schedule_on" in arguments else scheduling_advice(typical, peers)
        helps = bool(advice and advice.helps)
        page = render("fleet.html", fleet=fleet, predictor=typical, schedule=advice)
    controllers = {places[name]: unit.controller if name in saved else None for name, unit in fleet.units.items()}
    _write(report, page, table, fleet, controllers)

    for name, unit in fleet.units.items():
        for message in unit.reasons if unit.verdict == "failed" else unit.warnings:
            warn(f"{name}: {message}")
    paragraphs = [str(fleet), *[_SCHEDULE] * helps, f"{typical.name} is a typical unit. {fc.steady_gains(typical)}"]
    counted = f"{len(saved)} of {len(fleet.units)}, in {folder}"
    paragraphs.append(f"{_window(typical)}\nControllers: {counted}\nReport:      {report}")
    facts = {"folder": folder, "report": report, "scheduling_helps": helps, "verdicts": fleet.counts}
    facts |= facts_of(typical, *_SIGNALS_AND_WINDOW) | {"units": [_facts_of_unit(fleet, name) for name in fleet.units]}
    status = Status.DONE if len(saved) == len(fleet.units) else Status.PROBLEM_FOUND
    return Outcome("\n\n".join(paragraphs), facts, status)


def _as_told(unit: UnitVerdict, file: Path | None) -> UnitVerdict:
    """With its file, and in the command line's words."""
    reasons, warnings = tuple(map(with_flags, unit.reasons)), tuple(map(with_flags, unit.warnings))
    return replace(unit, reasons=reasons, warnings=warnings, file=file)


def _fitting(record: fc.Dataset, what: str, progress: bool) -> AbstractContextManager[None]:
    """The stage of fitting `what`. An oversampled log makes it long, so the user hears of that at its start."""
    doing = f"Fitting {what}, at dt={record.dt:g}."
    if advice := oversampling(record):
        warn(advice)
        return stage(f"{doing} {with_flags(advice)}", progress=True)
    return stage(doing, progress)


@contextmanager
def _on_cluster(scheduler: str) -> Iterator[None]:
    """Within it, joblib spreads its work over that Dask scheduler's workers."""
    import joblib

    try:
        from dask.distributed import Client
    except ImportError:
        raise fc.ArgumentError('--dask needs Dask. Install it with: pip install "fedctrl[dask]"') from None
    try:
        client = Client(scheduler, timeout=_DASK_PATIENCE)
    except (OSError, ValueError) as error:
        raise fc.ArgumentError(f"No Dask scheduler answers at {scheduler} ({error}). Check the address.") from error
    with client, joblib.parallel_config(backend="dask"):
        yield


def _write(report: Path, page: bytes, table: Path | None, units: Result, controllers: dict[Path, Any]) -> None:
    """All together, and the controllers last. Where there is None for a controller, the one in service stays."""
    files = {report: page} | ({table: units.csv_bytes()} if table else {})
    for file, ctrl in controllers.items():
        if ctrl:
            files[file] = as_bytes(ctrl)
        elif file.is_file():
            warn(f"{file} is from an earlier fit, and was left as it is.")
    write_all(files, make_folder=True)


def _window(predictor: fc.Predictor) -> str:
    return f"dt={predictor.dt:g}, t_ini={predictor.t_ini}, horizon={predictor.horizon}"


# --- The controller that the options ask for


def _controller_maker(given: Keywords) -> Maker:
    """What gives a predictor its controller: `tune`, unless the user gave weights."""
    is_specified = bool(given.keys() & {"settling_time", "overshoot", "peak_sensitivity"})
    fixes_the_speed = bool(given.keys() & {"R", "R_delta", "ridge"})
    has_range = bool(given.keys() & {"y_bounds", "safety_bounds"})
    if is_specified and fixes_the_speed:
        raise fc.ArgumentError(
            "A specification is met by choosing the weights, so it cannot go with --R, --R-delta or --ridge. "
            "Leave out the one or the other."
        )
    if "risk" in given and not has_range:
        raise fc.ArgumentError("--risk is the share of the time that an output may be past its bound. Add --y-bounds.")
    if "price" in given and "Q" not in given and not has_range:
        raise fc.ArgumentError("--price needs a range to hold, by --y-bounds, or a weight on set points, by --Q.")
    if "u_bounds" not in given:
        warn("Without limits, a controller may ask for any input. Give those of the actuators with --u-bounds.")

    if "price" in given:
        given.setdefault("Q", 0.0)
    if "safety_bounds" in given:
        low, high = given.pop("safety_bounds")
        given["terms"] = [fc.OutputLimit(low, high, priority=1)]
    is_tuned = not fixes_the_speed and (is_specified or "price" in given or "Q" not in given)
    return partial(fc.tune if is_tuned else _with_own_weights, **given)


def _with_own_weights(predictor: fc.Predictor, ridge: float | str | None = None, **given: Any) -> fc.DeePCController:
    weights: Keywords = {"Q": _USUAL_Q, "R": 0.0 if "price" in given else _USUAL_R}
    if "Q" not in given and "R" not in given:
        scale = predictor.model_at().scale
        input_scale, output_scale = scale[: len(predictor.inputs)], scale[-len(predictor.outputs) :]
        weights = {"Q": _USUAL_Q / output_scale**2, "R": _USUAL_R / input_scale**2}
    arguments = weights | given

    if isinstance(ridge, float):
        arguments["regularizer"] = fc.Ridge(ridge)
    elif ridge == "auto":
        arguments["regularizer"] = fc.tune_ridge(predictor, arguments["Q"], arguments["R"])
    return fc.DeePCController(predictor, **arguments)


# --- For --json


def _facts_of_fit(account: Account) -> Keywords:
    predictor, found = account.predictor, account.units
    facts = facts_of(predictor, *_SIGNALS_AND_WINDOW, "feedthrough") | {
        "gains": _gains(predictor),
        "held_out_rmse": account.rmse,
        "scheduling_helps": account.schedule and account.schedule.helps,
    }
    columns: Keywords = {"name": predictor.units, "weight": predictor.weights}
    if isinstance(found, fc.Explanation):
        facts |= {"fusion": found.predictor.fusion, "scheduled_on": [], "helped": found.helped}
        columns |= {"samples": found.samples, "distance": found.distances, "noise": found.noise}
    elif isinstance(predictor, fc.ScheduledPredictor):
        facts |= {"fusion": "pool", "scheduled_on": predictor.on, "ranges": predictor.ranges}
    return facts | {"units": [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]}


def _facts_of_unit(fleet: fc.FleetVerdicts, name: str) -> Keywords:
    unit = fleet.units[name]
    facts = {"name": name, "controller": unit.file, "odd": fleet.odd.get(name, ())}
    facts |= {figure: unit.figures.get(figure) for figure in ("samples", "peers")}
    gains = unit.controller and _gains(unit.controller.predictor)
    return facts | facts_of(unit, "verdict", "reasons", "warnings", "review") | {"gains": gains}


def _gains(predictor: fc.Predictor) -> list[Keywords]:
    """Each path's steady gain, band and unit."""
    return list(fc.steady_gains(predictor).to_frame().reset_index().to_dict("records"))
