"""The subcommands that need no files of the user's."""

from pathlib import Path

import fedctrl as fc
from fedctrl.base.figures import rendered
from fedctrl.base.files import write_all
from fedctrl.base.parallel import spread
from fedctrl.cli._console import Outcome, for_a_shell
from fedctrl.cli._files import check_outputs
from fedctrl.cli._fit import fit
from fedctrl.cli._options import WORK, Keywords, Option, parse, path, takes

_FIT_OPTIONS = "--inputs Q1 Q2 --outputs T1 T2 --u-bounds 0 100"

_PLANT_FILE = """\
# For `fedctrl run`: the demo's controller on a simulated oven.
controller = "controller.fedctrl"

[connection]
kind = "simulated"
speed = 100  # times real time

[set_points]
T1 = 55
T2 = 50
"""


@takes(
    Option("[FOLDER]", path, "where to write (default: demo)", nargs="?", default="demo"),
    Option("--logs-only", bool, "write the logs, and stop"),
)
def demo(folder: Path, logs_only: bool) -> Outcome:
    """Write the simulated logs of a small fleet, and run `fedctrl fit` on them."""
    log_folder, plant_file = folder / "logs", folder / "plant.toml"
    logs = fc.write_demo_logs(log_folder)
    words = ["fit", str(logs[0]), str(log_folder), *_FIT_OPTIONS.split(), "--out", str(folder / "controller.fedctrl")]
    text = f"Wrote {len(logs)} simulated logs to {log_folder}.\n\n$ fedctrl {for_a_shell(*words)}"
    if logs_only:
        return Outcome(text, {"logs": logs})

    command, given = parse(words, [fit])  # the very command that it prints
    fitted = command.run(given)
    if not plant_file.exists():  # the user may have made it their own
        write_all({plant_file: _PLANT_FILE.encode()})
    next_step = f"To watch it control a simulated oven: fedctrl run {for_a_shell(plant_file)} --write"
    return Outcome(f"{text}\n\n{fitted.text}\n\n{next_step}", {"logs": logs, "plant": plant_file} | fitted.facts)


@takes(
    Option("--runs N", int, "Monte Carlo runs (default: 150)", default=150),
    Option("--seed N", int, "(default: 0)", default=0),
    Option("--out -o FOLDER", path, "(default: study)", default="study"),
    WORK,
)
def study(runs: int, seed: int, folder: Path, work: Keywords) -> Outcome:
    """Run the simulated study of "Toward Federated DeePC", with fedctrl's default beside the paper's method.

    It prints a table, and writes it with four figures. The same seed gives the same numbers on any number of workers.
    """
    table = folder / "table.csv"
    check_outputs([table], inputs=[])
    found = fc.paper_study(runs, seed, **work)
    figures = [folder / f"{name}.png" for name in found.drawings]
    images = spread(rendered, found.drawings.values(), n_jobs=work["n_jobs"])
    write_all(dict(zip(figures, images, strict=True)) | {table: found.csv_bytes()}, make_folder=True)

    results = found.to_frame().reset_index().to_dict("records")
    facts = {"runs": runs, "seed": seed, "table": table, "figures": figures, "results": results}
    return Outcome(f"{found}\n\nWrote the table and {len(figures)} figures to {folder}.", facts)


@takes()
def plugins() -> Outcome:
    """List the weighting rules, the QP back ends and the connections to plants, and where each comes from."""
    titles = {
        "weightings": "Weighting rules (--weighting)",
        "backends": "Back ends (--backend)",
        "connections": "Connections (kind, in a plant file)",
    }
    offered = {kind: getattr(fc.plugins, kind)() for kind in titles}
    lines = []
    for kind, title in titles.items():
        lines += ["", title, *(f"  {name:16} {source}" for name, source in offered[kind].items())]
    return Outcome("\n".join(lines[1:]), offered)
