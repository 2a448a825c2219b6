"""Make C99, or IEC 61131-3 Structured Text, of a saved controller, with test vectors and a self-test.

examples:
  fedctrl export controller.fedctrl --to c --name oven --precision float
  fedctrl export controller.fedctrl --to st --out plc/
"""

from argparse import ArgumentParser, Namespace
from pathlib import Path

import fedctrl as fc
from fedctrl.base.files import require_writable
from fedctrl.cli._console import Outcome
from fedctrl.cli._files import load_controller
from fedctrl.cli._options import path


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("controller", type=path, metavar="CONTROLLER", help="the saved controller")
    where = parser.add_mutually_exclusive_group()
    where.add_argument("folder", type=path, nargs="?", metavar="FOLDER", help="where to write (default: export)")
    where.add_argument("--out", "-o", type=path, metavar="FOLDER", help="the same, as the other commands take it")
    parser.add_argument("--to", choices=("c", "st"), default="c", help="st also gives PLCopen XML (default: c)")
    parser.add_argument("--name", default="controller", help="of the files and functions (default: %(default)s)")
    parser.add_argument("--precision", choices=("double", "float"), default="double", help="(default: %(default)s)")
    parser.add_argument(
        "--preview",
        nargs="+",
        action="extend",
        default=[],
        choices=("y_ref", "u_ref", "d"),
        help="what the step is given over the whole horizon, and not as one value",
    )
    parser.add_argument("--outages", type=int, metavar="N", help="the most outputs that may be out of service at once")
    parser.add_argument("--force", action="store_true", help='export even if the verdict is "stop"')


def run(args: Namespace) -> Outcome:
    folder = args.folder or args.out or Path("export")
    require_writable(folder, folder=True)
    exported = fc.export(
        load_controller(args.controller),
        folder,
        to=args.to,
        name=args.name,
        precision=args.precision,
        preview=args.preview,
        outages=args.outages,
        force=args.force,
    )
    facts = {
        "files": exported.files,
        "verdict": exported.verdict,
        "flash_bytes": exported.flash_bytes,
        "ram_bytes": exported.ram_bytes,
    }
    return Outcome(str(exported), facts)
