"""The subcommands that work on logs, before there is a controller."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import fedctrl as fc
from fedctrl.base.errors import warn
from fedctrl.base.files import is_stream, portable_stems, require_writable, write_all
from fedctrl.cli._console import Outcome, Status, facts_of
from fedctrl.cli._files import check_outputs, read_records, read_target_and_peers, target_and_peer_files
from fedctrl.cli._options import (
    READING,
    TEST,
    WORK,
    Keywords,
    Option,
    count,
    names_a_folder,
    path,
    place,
    takes,
    with_flags,
)
from fedctrl.federation import files_in
from fedctrl.saving import as_bytes, is_saved

_LOGS = Option("LOG...", path, "logs, or folders of them", nargs="+")
_HORIZON = Option("--horizon N", int, "samples ahead (default: 12)", default=12)


@takes(_LOGS, Option("--t-ini N", count, "samples of history (default: auto)", default="auto"), _HORIZON, READING, WORK)
def check(logs: list[Path], t_ini: Any, horizon: int, reading: Keywords, work: Keywords) -> Outcome:
    """Look logs over, and suggest a sample time, a history and a horizon.

    example:
      fedctrl check rig1.csv --inputs Q1 Q2 --outputs T1 T2

    The exit status is 3 if a log has a problem.
    """
    paragraphs, facts = [], []
    for file, record, _ in read_records(files_in(logs), reading, work):
        checked, advice = fc.check(record, t_ini, horizon), None
        in_a_shell = tuple(replace(finding, message=with_flags(finding.message)) for finding in checked.findings)
        paragraphs.append(str(replace(checked, findings=in_a_shell)))
        if checked.ok:
            with suppress(fc.DataError):
                advice = fc.suggest(record)
                paragraphs.append(f"Suggested: --dt {advice.dt:g} --t-ini {advice.t_ini} --horizon {advice.horizon}")
        log = {"file": file, "unit": record.name, "samples": len(record), "runs": len(record.runs), "dt": record.dt}
        facts.append(log | facts_of(checked, "ok", "findings") | {"suggestion": advice})
    status = Status.DONE if all(log["ok"] for log in facts) else Status.PROBLEM_FOUND
    return Outcome("\n\n".join(paragraphs), {"logs": facts}, status)


@takes(
    _LOGS,
    Option("--t-ini N", int, "samples of history (default: 6)", default=6),
    _HORIZON,
    Option("--by-range", bool, "keep what `fit --schedule-on` needs, in a larger file"),
    Option("--out -o PATH", str, "a folder for <log>.fedctrl, or for one log a file (default: here)", default="."),
    READING,
    WORK,
)
def summarize(
    logs: list[Path], t_ini: int, horizon: int, by_range: bool, out: str, reading: Keywords, work: Keywords
) -> Outcome:
    """Reduce logs to the small summaries that can stand in for them as peers.

    example:
      fedctrl summarize rig2.csv --inputs Q1 Q2 --outputs T1 T2 --dt 6 --t-ini 4 --horizon 10

    The whole fleet must agree on --dt and --t-ini. A summary serves any horizon up to its own.
    """
    logs, where = files_in(logs), path(out)
    may_be_a_file = len(logs) == 1 and not names_a_folder(out) and (bool(where.suffix) or is_stream(where))
    require_writable(where, folder=not may_be_a_file)

    entries = read_records(logs, reading, work)
    records = [entry.unit for entry in entries]
    stems = portable_stems(f"{log.stem}-{unit.name}" if is_shared else log.stem for log, unit, is_shared in entries)
    files = [where] if may_be_a_file and len(records) == 1 else [where / f"{stem}.fedctrl" for stem in stems]
    check_outputs(files, logs)
    if by_range:
        summaries: Iterable[fc.Summary] = (fc.RangeSummary(record, t_ini, horizon) for record in records)
    else:
        summaries = fc.summarize(records, t_ini, horizon, **work)

    contents, lines, written, refusals = {}, [], [], []
    for (log, _, _), summary, file in zip(entries, summaries, files, strict=True):
        try:
            contents[file] = as_bytes(summary)
        except fc.FileError as too_short_to_hide:
            refusals.append(f"{log} gets no summary. {too_short_to_hide}")
            continue
        lines.append(f"{log} ({summary.samples:,} samples, dt={summary.dt:g}) -> {file}")
        written.append({"log": log, "summary": file, "samples": summary.samples, "dt": summary.dt})
    if not contents:
        raise fc.FileError(refusals[0])
    for refusal in refusals:
        warn(refusal)
    write_all(contents, make_folder=True)
    return Outcome("\n".join(lines), {"t_ini": t_ini, "horizon": horizon, "summaries": written})


@takes(
    Option("TARGET", path, "the unit's saved controller, or its log"),
    Option("[PEER...]", path, "beside a log: those of similar units", nargs="*", default=[]),
    Option("--out -o PATH", partial(place, "experiment.csv"), "(default: experiment.csv)", default="."),
    TEST,
    READING,
    WORK,
)
def experiment(
    target: Path, peers: list[Path], table: Path, test: Keywords, reading: Keywords, work: Keywords
) -> Outcome:
    """Propose the test to run next, and write it as a table that an operator can follow.

    examples:
      fedctrl experiment controller.fedctrl --max-deviation 2
      fedctrl experiment rig1.csv logs/ --inputs Q1 Q2 --outputs T1 T2 --max-deviation 2,3
    """
    files = target_and_peer_files(target, peers)
    check_outputs([table], files)
    test["on"] = test.get("on", "auto").replace("-", " ")
    saved = fc.load(files[0]) if is_saved(files[0]) else None
    if not isinstance(saved, fc.Predictor | fc.DeePCController):
        proposed = fc.next_experiment(*read_target_and_peers(files, reading, work), **test)
    elif len(files) == 1:
        proposed = fc.next_experiment(saved, **test)
    else:
        raise fc.ArgumentError(f"{files[0]} has learnt from its peers already. Leave them out, or name the unit's log.")
    proposed.to_csv(table)
    facts = facts_of(proposed, "on", "names", "amplitude", "dt", "hold", "max_deviation", "expected_deviation")
    instructions, _, _rows = str(proposed).partition("\n\n")
    return Outcome(f"{with_flags(instructions)}\n\nTable: {table}", {"table": table, "samples": len(proposed)} | facts)
