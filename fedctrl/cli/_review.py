"""Say whether a saved controller can be switched on: go, caution or stop, with its margins.

example:
  fedctrl review controller.fedctrl --require go

The exit status is 0 for each verdict, unless you pass --require.
"""

from argparse import ArgumentParser, Namespace

import fedctrl as fc
from fedctrl.base.files import write_all
from fedctrl.cli._console import Outcome, Status, overheard_warnings
from fedctrl.cli._files import check_outputs, load_controller
from fedctrl.cli._options import destination, meets, numbers, path
from fedctrl.cli._report import appraise, controller_values, render, verdict_text


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("controller", type=path, metavar="CONTROLLER", help="the saved controller")
    parser.add_argument("--require", choices=("go", "caution"), help="exit with status 3 if the verdict is worse")
    parser.add_argument("--report", type=destination, metavar="PATH", help="also write an HTML report")
    parser.add_argument("--set-point", type=numbers, metavar="Y", help="where the report's simulated loop goes")


def run(args: Namespace) -> Outcome:
    report_file = args.report and args.report.file("review.html")
    check_outputs([report_file], [args.controller])
    with overheard_warnings() as warnings:
        ctrl = load_controller(args.controller)
        appraisal = appraise(ctrl, args.set_point) if report_file else None
        found = appraisal.review if appraisal else fc.review(ctrl)

    text = verdict_text(found, ctrl.predictor)
    if appraisal:
        page = render("review.html", warnings, **controller_values(appraisal, args.controller))
        write_all({report_file: page}, make_folder=True)
        text += f"\n\nReport: {report_file}"
    status = Status.DONE if meets(found.verdict, args.require) else Status.PROBLEM_FOUND
    return Outcome(text, found.to_dict() | {"report": report_file}, status)
