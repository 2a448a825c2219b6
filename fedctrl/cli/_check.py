"""Look logs over, and suggest a sample time, a history and a horizon.

example:
  fedctrl check rig1.csv --inputs Q1 Q2 --outputs T1 T2

The exit status is 3 if a log has a problem.
"""

from argparse import ArgumentParser, Namespace
from dataclasses import replace

import fedctrl as fc
from fedctrl.cli._console import Outcome, Status, with_flags
from fedctrl.cli._files import read_records
from fedctrl.cli._options import add_reading_options, or_auto, path, reading_of, work_of
from fedctrl.federation import files_in


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("logs", type=path, nargs="+", metavar="LOG", help="logs, or folders of them")
    add_reading_options(parser)
    parser.add_argument(
        "--t-ini", type=or_auto(int), default="auto", metavar="N", help="samples of history (default: auto)"
    )
    parser.add_argument("--horizon", type=int, default=12, metavar="N", help="samples ahead (default: %(default)s)")


def run(args: Namespace) -> Outcome:
    paragraphs, logs = [], []
    for file, record in read_records(files_in(args.logs), reading_of(args), work_of(args)):
        checked = fc.check(record, args.t_ini, args.horizon)
        advice = _suggestion(record) if checked.ok else None

        paragraphs.append(str(_in_shell_words(checked)))
        if advice is not None:
            paragraphs.append(f"Suggested: --dt {advice.dt:g} --t-ini {advice.t_ini} --horizon {advice.horizon}")
        logs.append(
            {
                "file": file,
                "unit": record.name,
                "samples": len(record),
                "runs": len(record.runs),
                "dt": record.dt,
                "ok": checked.ok,
                "findings": checked.findings,
                "suggestion": advice,
            }
        )
    status = Status.DONE if all(log["ok"] for log in logs) else Status.PROBLEM_FOUND
    return Outcome("\n\n".join(paragraphs), {"logs": logs}, status)


def _in_shell_words(checked: fc.Check) -> fc.Check:
    findings = (replace(finding, message=with_flags(finding.message)) for finding in checked.findings)
    return replace(checked, findings=tuple(findings))


def _suggestion(record: fc.Dataset) -> fc.Suggestion | None:
    try:
        return fc.suggest(record)
    except fc.DataError:
        return None
