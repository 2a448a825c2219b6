"""A simulated site of 24 air handlers: from its historian's raw exports to controllers, against the site's PI loops.

Nothing is set by hand but the columns, the actuators' ranges and the rows in service. `--equipment` gives another site.
"""

import argparse
import importlib
import json
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

sys.path.append(str(Path(__file__).resolve().parent.parent))

from measuring import table
from support import shared

import fedctrl as fc

OPTIONS = (
    "--inputs CHW FAN DMP --outputs SAT ZT CO2 --disturbances OAT --u-bounds 0,20,10 100 --dt auto --where STATUS=ON"
)
FAULTY = {"AHU07": "a sticking valve", "AHU15": "a fouled coil", "AHU21": "a dead damper"}
PRICE, RISK = [0.0012, 0.0035, 0.0004], 0.02
ERRORS, TRAVELS = ["iae_SAT", "iae_ZT", "iae_CO2"], ["travel_CHW", "travel_FAN", "travel_DMP"]
PARTS = "one", "tracking", "service", "range"


def fit(*words):
    """What `fedctrl fit` reports, and the seconds and CPU seconds that it takes."""
    start, before = time.perf_counter(), resource.getrusage(resource.RUSAGE_CHILDREN)
    command = [sys.executable, "-m", "fedctrl", "fit", *map(str, words), *OPTIONS.split(), "--json"]
    done = subprocess.run(command, stdout=subprocess.PIPE, check=False)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return json.loads(done.stdout), time.perf_counter() - start, sum(after[:2]) - sum(before[:2])


def policy(ctrl, lost_output=None, held_input=None):
    """The controller, stepped day and night. `held_input` is (index, value): where the operator holds it."""
    ctrl.reset()

    def step(y, set_points, d, u, on):
        if lost_output is not None:
            y[lost_output] = np.nan
        command = np.array(ctrl.step(y, y_ref=set_points, d=d, u_applied=u))
        if held_input is not None:
            command[held_input[0]] = held_input[1]
        return command

    return step


def geometric_mean(ratios, axis=None):
    return np.exp(np.mean(np.log(np.asarray(ratios)), axis=axis))


class Site:
    """The exports in a folder, and the judge."""

    def __init__(self, folder, equipment, seed, scored):
        sys.path.append(str(shared("reference")))
        self.judge = importlib.import_module("air_handlers")
        self.judge.EQUIPMENT = equipment
        self.folder, self.exports, self.seed = folder, folder / "exports", seed
        self.sound = [name for name in self.judge.NAMES if name not in FAULTY][:scored]
        if not self.exports.exists():
            self.judge.write_exports(self.exports, seed=seed)
        self.pi = self.figures(dict.fromkeys(self.sound), dt=60)

    def figures(self, policies, dt):
        """On two days of weather and loads that the exports do not hold."""
        return self.judge.figures(self.judge.run(policies, dt, seed=self.seed + 1))

    def controllers(self):
        """Of the sound units, whatever their verdicts."""
        return {name: fc.load(self.folder / "controllers" / f"{name}.fedctrl") for name in self.sound}

    def scores(self, controllers, **faults):
        dt = next(iter(controllers.values())).predictor.dt
        return self.figures({name: policy(ctrl, **faults) for name, ctrl in controllers.items()}, dt)

    def one(self):
        facts, seconds, cpu_seconds = fit(self.exports / "AHU01.csv", self.exports, "--out", f"{self.folder}/one/")
        peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024
        row = [facts["verdict"], facts["dt"], seconds, cpu_seconds, peak]
        table("One unit and 23 peers", ["verdict", "dt", "seconds", "CPU seconds", "peak MB"], [row])

    def tracking(self):
        facts, *times = fit("--all", self.exports, "--out", self.folder / "controllers", "--require", "stop")
        verdicts = {unit["name"]: unit["verdict"] for unit in facts["units"]}
        odd = {unit["name"]: " ".join(unit["odd"]) for unit in facts["units"] if unit["odd"]}
        rows = [[name, FAULTY.get(name, "none"), verdicts[name], odd.get(name, "")] for name in sorted(FAULTY | odd)]
        table("The map", ["unit", "true fault", "verdict", "what is odd"], rows)

        ratios = self.scores(self.controllers()) / self.pi
        go = 100 * np.mean([verdicts[name] == "go" for name in self.sound])
        row = [go, geometric_mean(ratios[ERRORS]), *geometric_mean(ratios[ERRORS], 0), ratios[ERRORS].max(axis=None)]
        row += [geometric_mean(ratios[TRAVELS]), *times]
        header = ["go, %", "error", "SAT", "ZT", "CO2", "worst loop", "travel", "seconds", "CPU seconds"]
        table(f"Tracking over PI, geometric means over {len(self.sound)} sound units", header, [row])

    def service(self):
        usual, in_manual = self.scores(self.controllers()), self.controllers()
        for ctrl in in_manual.values():
            ctrl.out_of_service = ["DMP", "CO2"]
        cases = {
            "damper held at 40 %, CO2 out of service": self.scores(in_manual, held_input=(2, 40.0)),
            "CO2 sensor lost": self.scores(self.controllers(), lost_output=2),
        }
        ratios = {case: (found / usual)[ERRORS[:2]] for case, found in cases.items()}
        rows = [[case, *geometric_mean(ratio, 0), ratio.max(axis=None)] for case, ratio in ratios.items()]
        table("Error over the usual", ["", "SAT", "ZT", "worst loop"], rows)

    def range(self):
        judge, predictors = self.judge, {name: ctrl.predictor for name, ctrl in self.controllers().items()}
        limits = {"u_bounds": (judge.U_LO, judge.U_HI), "y_bounds": (judge.Y_LO, judge.Y_HI)}
        fleet = fc.tune_fleet(predictors, Q=0, price=PRICE, risk=RISK, **limits)
        found = self.scores({name: unit.controller for name, unit in fleet.units.items()})
        saved = 100 * (1 - found.kw / self.pi.kw)
        row = [100 * fleet.counts["go"] / len(predictors), saved.mean(), saved.min()]
        row += [found.outside_pct.mean(), found.outside_pct.max()]
        table("Range control, %", ["go", "energy saved", "least", "time outside a range", "most"], [row])


def run(parts=PARTS, equipment=0, seed=1, scored=21, folder=None):
    warnings.simplefilter("ignore", fc.FedctrlWarning)
    with tempfile.TemporaryDirectory() as temporary:
        site = Site(Path(folder or temporary), equipment, seed, scored)
        for part in parts:
            getattr(site, part)()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS, help="the last two need tracking's files")
    parser.add_argument("--equipment", type=int, default=0)
    parser.add_argument("--seed", type=int, default=1, help="of the weather, the loads and the operators")
    parser.add_argument("--scored", type=int, default=21, help="how many of the sound units")
    parser.add_argument("--folder", help="where to keep the exports and the controllers between runs")
    run(**vars(parser.parse_args()))
