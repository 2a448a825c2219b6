"""The subcommands that work with a saved controller."""

import sys
import threading
from functools import partial
from pathlib import Path
from typing import Any

import fedctrl as fc
from fedctrl.base.files import require_writable, write_all
from fedctrl.cli._console import Outcome, Status, end, facts_of, on_request_to_end, tell
from fedctrl.cli._files import check_outputs, load, read_record
from fedctrl.cli._options import (
    READING,
    WORK,
    Group,
    Keywords,
    Numbers,
    Option,
    numbers,
    path,
    place,
    takes,
    with_flags,
)
from fedctrl.cli._report import appraise, meets, render, verdict_text

_CONTROLLER = Option("CONTROLLER", path, "the saved controller")


@takes(
    _CONTROLLER,
    Option("--require {go,caution}", str, "exit with status 3 if the verdict is worse"),
    Option("--report PATH", partial(place, "review.html"), "also write an HTML report"),
    Option("--set-point Y", numbers, "where the report's simulated loop goes"),
)
def review(controller: Path, require: str | None, report: Path | None, set_point: Numbers | None) -> Outcome:
    """Say whether a saved controller can be switched on: go, caution or stop, with its margins.

    example:
      fedctrl review controller.fedctrl --require go

    The exit status is 0 for each verdict, unless you pass --require.
    """
    check_outputs([report], [controller])
    ctrl = load(controller)
    found = fc.review(ctrl)
    text = verdict_text(found, ctrl.predictor)
    if report:
        page = render("controller.html", fit=None, saved=controller, **appraise(ctrl, found, set_point))
        write_all({report: page}, make_folder=True)
        text += f"\n\nReport: {report}"
    status = Status.DONE if meets(found.verdict, require or "stop") else Status.PROBLEM_FOUND
    return Outcome(text, found.to_dict() | {"report": report}, status)


@takes(
    _CONTROLLER,
    Option("[FOLDER]", path, "where to write (default: export)", nargs="?"),
    Option("--out -o FOLDER", path, "the same, as the other commands take it"),
    Group(
        "code",
        "By default it is C, in double precision.",
        Option("--to {c,st}", str, "st also gives PLCopen XML"),
        Option("--name NAME", str, "of the files and functions (default: controller)"),
        Option("--precision {double,float}", str, "of the arithmetic"),
        Option("--preview {y_ref,u_ref,d}", str, "what the step is given over the whole horizon", join=list),
        Option("--outages N", int, "the most outputs that may be out of service at once"),
        Option("--force", bool, 'export even if the verdict is "stop"'),
    ),
)
def export(controller: Path, folder: Path | None, out: Path | None, code: Keywords) -> Outcome:
    """Make C99, or IEC 61131-3 Structured Text, of a saved controller, with test vectors and a self-test.

    examples:
      fedctrl export controller.fedctrl --to c --name oven --precision float
      fedctrl export controller.fedctrl --to st --out plc/
    """
    if folder and out:
        raise fc.ArgumentError(f"Both {folder} and --out say where to write. Leave one of them out.")
    folder = folder or out or Path("export")
    require_writable(folder, folder=True)
    exported = fc.export(load(controller), folder, **code)
    return Outcome(str(exported), facts_of(exported, "files", "verdict", "flash_bytes", "ram_bytes"))


@takes(
    Option("PLANT", path, "the plant file, in TOML"),
    Option("--write", bool, "write the inputs to the plant"),
    Option("--force", bool, 'write even if the controller\'s verdict is "stop"'),
    Option("--samples N", int, "end after this many (default: go on until stopped)"),
    Option("--progress --no-progress", bool, "print a line for each sample (default: in a terminal)"),
)
def run(plant_file: Path, write: bool, force: bool, samples: int | None, progress: bool | None) -> Outcome:
    """Run a saved controller on a live plant, or on a simulated one. This is no safety system.

    example:
      fedctrl run plant.toml

    The plant file names the controller, the connection and the tags; `fedctrl demo` writes one to start from.
    Until it is told --write, it only watches, and logs what it would do. Ctrl-C ends it after the present sample.
    On a dead sensor or a changed plant it hands the loop back; if it ends in that state, the exit status is 3.
    """
    stop = threading.Event()

    def ask_to_stop(signal_number: int) -> None:
        if stop.is_set():  # a second request does not wait
            end(signal_number)
        threading.Thread(target=stop.set).start()  # the interrupted thread may be holding the event's lock

    is_shown = sys.stderr.isatty() if progress is None else progress
    listeners: Keywords = {"on_event": _show_event, "on_sample": _show_sample if is_shown else None}
    with on_request_to_end(ask_to_stop):
        done = fc.run_plant(plant_file, write=write, force=force, samples=samples, stop=stop, **listeners)
    facts = facts_of(done, "samples", "written", "missing", "overruns", "outages", "log", "handed_back")
    status = Status.PROBLEM_FOUND if done.handed_back else Status.DONE
    return Outcome(str(done), facts | facts_of(done.health, "ok", "findings"), status)


def _show_event(event: str) -> None:
    tell("event", with_flags(event))


def _show_sample(row: dict[str, Any]) -> None:
    """A sample's row of the log, with the words for its mode and status last."""
    values = [f"{name}={value:.4g}" for name, value in row.items() if isinstance(value, float) and name != "time"]
    words = [value for value in row.values() if isinstance(value, str)]
    tell("sample", " ".join(values + words))


@takes(
    _CONTROLLER,
    Option("LOG", path, "a recent log of its loop, best one of `fedctrl run`"),
    Option("--set-point Y", numbers, "the set points, if the log lacks them"),
    Option("--last N", int, "how many of the newest samples (default: 2000)", default=2000),
    Option("--report PATH", partial(place, "health.html"), "also write an HTML report"),
    READING,
    WORK,
)
def monitor(
    controller: Path, log: Path, y_ref: Any, last: int, report: Path | None, reading: Keywords, work: Keywords
) -> Outcome:
    """Judge a running loop's health from a recent log, and say whether to refit.

    example:
      fedctrl monitor controller.fedctrl plant-log.csv

    The log's columns are found by the controller's signal names; --alias gives others.
    Only what the controller controlled counts: in a log of `fedctrl run` by itself, in another by --where MODE=AUTO.
    The exit status is 0 if nothing is wrong, 3 if something is, and 4 if the remedy is a new fit.
    """
    check_outputs([report], [controller, log])
    ctrl = load(controller)
    if set(reading) <= {"where"}:  # in the log itself, monitor finds the set points and modes of `fedctrl run`
        health = fc.monitor(ctrl, log, y_ref=y_ref, last=last, **reading)
    else:
        health = fc.monitor(ctrl, _record_for(ctrl.predictor, log, reading, work), y_ref=y_ref, last=last)

    text = with_flags(str(health))
    if report:
        page = render("health.html", health=health, predictor=ctrl.predictor, log=log.name)
        write_all({report: page}, make_folder=True)
        text += f"\n\nReport: {report}"
    facts = facts_of(health, "ok", "refit", "samples", "model_confirmed", "load", "findings")
    at_limits = [{"signal": name, "side": side, "share": part} for (name, side), part in health.time_at_limits.items()]
    status = Status.DONE if health.ok else Status.REFIT if health.refit else Status.PROBLEM_FOUND
    return Outcome(text, facts | {"time_at_limits": at_limits, "report": report}, status)


def _record_for(predictor: fc.Predictor, log: Path, reading: Keywords, work: Keywords) -> fc.Dataset:
    """Columns that the user named stand for the controller's signals, in their order."""
    record = read_record(log, facts_of(predictor, "inputs", "disturbances", "outputs", "dt") | reading, work)
    read, known = record.signals.names, predictor.signals.names
    is_renamed = len(read) == len(known) and set(read) != set(known)
    return record.rename(dict(zip(read, known, strict=True))) if is_renamed else record
