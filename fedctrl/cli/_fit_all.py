"""`fedctrl fit --all`: a controller for every unit, with all the others as its peers, and one report."""

from argparse import Namespace
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import fedctrl as fc
from fedctrl.base.errors import warn
from fedctrl.base.files import portable_stems, require_writable, write_all
from fedctrl.cli._console import Outcome, Status, overheard_warnings, stage, with_flags
from fedctrl.cli._files import as_bytes, check_outputs, read_whole_fleet
from fedctrl.cli._fit_options import controller_maker, fitting_stage, predictor_arguments, scheduled_on
from fedctrl.cli._options import Destination, for_a_shell, meets, reading_of, work_of
from fedctrl.cli._report import render
from fedctrl.federation import Unit, files_in
from fedctrl.fleets import FleetVerdicts, UnitFit, UnitVerdict, fit_each, scheduling_advice, tune_fleet

_PATIENCE = 10  # seconds, for Dask's scheduler to answer
_MOST_COMPANIONS = 3


def run(args: Namespace) -> Outcome:
    arguments, make_controller = predictor_arguments(args), controller_maker(args)
    reading, work = reading_of(args), work_of(args)
    if arguments.pop("fusion", "pool") == "average":
        raise fc.ArgumentError("--all pools the units. For --fusion average, fit each unit by itself.")
    if "unit" in reading or args.set_point is not None:
        raise fc.ArgumentError("--unit and --set-point concern one unit, and --all fits every one. Leave them out.")

    folder = args.out.path if args.out else Path("controllers")
    report_file = (args.report or Destination(folder, is_folder=True)).file("report.html")
    table_file = args.table and args.table.file("units.csv")
    log_files = files_in([args.target, *args.peers])
    require_writable(folder, folder=True)
    check_outputs([report_file, table_file], log_files)

    with overheard_warnings() as warnings:
        with stage(f"Reading {len(log_files)} files.", args.progress):
            logs = read_whole_fleet(log_files, reading, work)
        units = {name: unit for name, unit in logs.items() if not isinstance(unit, str)}
        longest = max((unit for unit in units.values() if isinstance(unit, fc.Dataset)), key=len)
        places = _controller_files(logs, folder)
        check_outputs([report_file, table_file, *places.values()], log_files)
        with _on_cluster(args.dask):  # the logs are read here, so the workers need not see them
            with fitting_stage(longest, f"{len(units)} units", args.progress):
                fits = fit_each(units, schedule_on=scheduled_on(args), **arguments, **work)
            predictors = {name: predictor for name, predictor, _ in fits if not isinstance(predictor, str)}
            with stage(f"Tuning and reviewing {len(predictors)} controllers.", args.progress):
                tuned = tune_fleet(predictors, make_controller, **work)

        saved = {name: places[name] for name, unit in tuned.units.items() if meets(unit.verdict, args.require)}
        fleet = _with_every_unit(tuned, logs, fits, saved)
        for name, place in places.items():
            if name not in saved and place.exists():
                warn(f"{place} is from an earlier fit, and was left as it is.")
        if not any(ctrl.u_bounds for unit in fleet.units.values() if (ctrl := unit.controller)):
            warn("The controllers may ask for any input. Give the actuators' limits with --u-bounds.")

    typical = predictors[fleet.fleet_map.typical if fleet.fleet_map else next(iter(predictors))]
    with stage("Drawing the report.", args.progress):
        peers = [unit for name, unit in units.items() if name != typical.name and name in predictors]
        advice = scheduling_advice(typical, peers) if args.schedule_on is None else None
        schedule = advice if advice and advice.helps else None
        files = {report_file: _page(fleet, typical, schedule, warnings)}
    if table_file:
        files[table_file] = fleet.csv_bytes()
    files |= {unit.file: as_bytes(unit.controller) for unit in fleet.units.values() if unit.file and unit.controller}
    write_all(files, make_folder=True)

    for name, unit in fleet.units.items():
        for message in unit.reasons if unit.verdict == "failed" else unit.warnings:
            warn(f"{name}: {message}")
    lines = [
        str(fleet) + ("\n\nScheduling would help: add --schedule-on auto." if schedule else ""),
        "",
        f"{typical.name} is a typical unit. {fc.steady_gains(typical)}",
        "",
        f"dt={typical.dt:g}, t_ini={typical.t_ini}, horizon={typical.horizon}",
        f"Controllers: {len(saved)} of {len(fleet.units)}, in {folder}",
        f"Report:      {report_file}",
    ]
    facts = {"folder": folder, "report": report_file, **facts_of(typical), "scheduling_helps": schedule is not None}
    facts |= {"verdicts": fleet.counts, "units": [_facts_of_unit(fleet, name) for name in fleet.units]}
    return Outcome("\n".join(lines), facts, Status.DONE if len(saved) == len(fleet.units) else Status.PROBLEM_FOUND)


def _controller_files(logs: Mapping[str, Unit | str], folder: Path) -> dict[str, Path]:
    """Units that failed have a place too, so that no other unit's file takes their name from one run to the next."""
    stems = dict(zip(logs, portable_stems(logs), strict=True))
    return {name: folder / f"{stems[name]}.fedctrl" for name, unit in logs.items() if not isinstance(unit, fc.Summary)}


@contextmanager
def _on_cluster(scheduler: str | None) -> Iterator[None]:
    """Within it, joblib spreads its work over that Dask scheduler's workers. None leaves it on this machine."""
    if scheduler is None:
        yield
        return
    import joblib

    try:
        from dask.distributed import Client
    except ImportError:
        raise fc.ArgumentError('--dask needs Dask. Install it with: pip install "fedctrl[dask]"') from None
    try:
        client = Client(scheduler, timeout=_PATIENCE)
    except (OSError, ValueError) as error:
        raise fc.ArgumentError(f"No Dask scheduler answers at {scheduler} ({error}). Check the address.") from error
    with client, joblib.parallel_config(backend="dask"):
        yield


def _with_every_unit(
    tuned: FleetVerdicts, logs: Mapping[str, Unit | str], fits: list[UnitFit], saved: Mapping[str, Path]
) -> FleetVerdicts:
    """With the units that could not be read or fitted, and the fits' warnings, all in the command line's words."""
    units = {name: UnitVerdict("failed", (reason,)) for name, reason in logs.items() if isinstance(reason, str)}
    for name, predictor, of_the_fit in fits:
        unit = UnitVerdict("failed", (predictor,)) if isinstance(predictor, str) else tuned.units[name]
        warnings = [warning for warning in dict.fromkeys([*of_the_fit, *unit.warnings]) if warning not in unit.reasons]
        reasons = tuple(map(with_flags, unit.reasons))
        units[name] = replace(unit, reasons=reasons, warnings=tuple(map(with_flags, warnings)), file=saved.get(name))
    return replace(tuned, units={name: units[name] for name in logs if name in units})


def facts_of(predictor: fc.Predictor) -> dict[str, Any]:
    """Its signals and its window, for --json."""
    return {name: getattr(predictor, name) for name in ("inputs", "outputs", "disturbances", "dt", "t_ini", "horizon")}


def gains_of(predictor: fc.Predictor) -> list[dict[str, Any]]:
    """Each path's steady gain, band and unit, for --json."""
    return list(fc.steady_gains(predictor).to_frame().reset_index().to_dict("records"))


def _facts_of_unit(fleet: FleetVerdicts, name: str) -> dict[str, Any]:
    fields = "verdict", "reasons", "warnings", "samples", "peers", "review"
    unit = fleet.units[name]
    facts = {"name": name, "controller": unit.file, "odd": fleet.odd.get(name, ())}
    gains = unit.controller and gains_of(unit.controller.predictor)
    return facts | {field: getattr(unit, field) for field in fields} | {"gains": gains}


# --- The report


def _page(
    fleet: FleetVerdicts, typical: fc.Predictor, schedule: fc.ScheduleReport | None, warnings: list[str]
) -> bytes:
    units = fleet.gravest_first()
    notes = {name: _notes(name, unit) for name, unit in units.items()}
    of_the_fitted = [notes[name] for name, unit in units.items() if unit.controller]
    shared = [note for note in of_the_fitted[0] if all(note in own for own in of_the_fitted)]
    return render(
        "fleet.html",
        warnings,
        fleet=fleet,
        predictor=typical,
        schedule=schedule,
        shared_notes=shared,
        rows=[(name, unit, [note for note in notes[name] if note not in shared]) for name, unit in units.items()],
        odd_ones=_odd_ones(fleet.fleet_map) if fleet.fleet_map else [],
        example=next((for_a_shell(unit.file) for unit in units.values() if unit.file), None),
    )


def _notes(name: str, unit: UnitVerdict) -> list[str]:
    """What stands under a unit's row. The first reason for a "go" only repeats the figures."""
    notes = [*(unit.reasons[1:] if unit.verdict == "go" else unit.reasons), *unit.warnings]
    if unit.file is None and unit.controller:
        notes.append("It was not saved.")
    if unit.file and unit.file.stem != name:
        notes.append(f"It is saved as {unit.file.name}.")
    return notes


def _odd_ones(found: fc.FleetMap) -> list[tuple[str, float | None, tuple[str, ...], str]]:
    """(name, distance if it is on the map, what is odd, the other odd units that are like it)"""
    distances, groups = (dict(zip(found.names, of_each, strict=True)) for of_each in (found.distances, found.groups))
    rows = []
    for name, traits in found.odd.items():
        others = [other for other in found.odd if other != name and groups.get(other) == (groups.get(name) or -1)]
        rest = len(others) - _MOST_COMPANIONS
        companions = ", ".join(others[:_MOST_COMPANIONS]) + (f" and {rest} more" if rest > 0 else "")
        rows.append((name, distances.get(name), traits, companions))
    return rows
