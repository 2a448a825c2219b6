"""Run the simulated study of "Toward Federated DeePC", with fedctrl's default beside the paper's method.

It prints a table, and writes it with four figures. The same seed gives the same numbers on any number of workers.
"""

from argparse import ArgumentParser, Namespace

import fedctrl as fc
from fedctrl.base.figures import rendered
from fedctrl.base.files import write_all
from fedctrl.base.parallel import spread
from fedctrl.cli._console import Outcome
from fedctrl.cli._files import check_outputs
from fedctrl.cli._options import add_work_options, path, work_of


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("--runs", type=int, default=150, metavar="N", help="Monte Carlo runs (default: %(default)s)")
    parser.add_argument("--seed", type=int, default=0, metavar="N", help="(default: %(default)s)")
    parser.add_argument("--out", "-o", type=path, default="study", metavar="FOLDER", help="(default: %(default)s)")
    add_work_options(parser)


def run(args: Namespace) -> Outcome:
    folder = args.out
    table = folder / "table.csv"
    check_outputs([table], inputs=[])

    study = fc.paper_study(args.runs, args.seed, **work_of(args))
    figures = [folder / f"{name}.png" for name in study.drawings]
    images = spread(rendered, study.drawings.values(), n_jobs=args.jobs)
    write_all(dict(zip(figures, images, strict=True)), make_folder=True)
    study.to_csv(table)

    facts = {
        "runs": args.runs,
        "seed": args.seed,
        "table": table,
        "figures": figures,
        "results": study.to_frame().reset_index().to_dict("records"),
    }
    return Outcome(f"{study}\n\nWrote the table and {len(figures)} figures to {folder}.", facts)
