"""Whether the verdict, the tuning, the limits and the next experiment keep their word, on random simulated plants.

python tests/benchmarks/trust.py [first seed] [number of seeds] [--cache FOLDER] [--verbose]
"""

import argparse
import copy
import pickle
import sys
import time
import warnings
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parent.parent))
from support import shared

import fedctrl as fc

sys.path.append(str(shared("reference")))
import population

BOUNDS = population.U_BOUNDS
DEVIATION = 1.0


def fitted(logs):
    target, *peers = logs
    if peers:
        return fc.FederatedPredictor(target, peers, "auto", "auto")
    return fc.HankelPredictor(target, "auto", "auto")


def with_settings(ctrl, **settings):
    other = copy.copy(ctrl)
    for name, value in settings.items():
        setattr(other, name, value)
    other.reset()
    return other


def true_settling_time(plant, ctrl):
    """After a unit step of the first set point, without noise and within the bounds on the input."""
    quiet = population.Plant(plant.A, plant.B, plant.C)
    y_ref = np.zeros((1500, len(plant.C)))
    y_ref[100:, 0] = 1.0
    y = population.run(quiet, ctrl.step, y_ref, np.random.default_rng(0))[1]
    return np.flatnonzero(np.abs(y - y_ref).max(axis=1) > 0.02)[-1] + 1 - 100


def followed(experiment, plant, seed):
    """The log of the experiment, under the loop that the unit had, and the most that its outputs moved."""
    rng = np.random.default_rng([seed, 1])
    present_loop = population.pi(*0.5 * np.array(population.best_pi(plant)))
    step = present_loop if experiment.on == "set point" else lambda y, level: level
    load = population.wandering_load(plant, len(experiment), rng)
    u, y, measured = population.run(plant, step, experiment.signal, rng, load)
    return fc.Dataset(u=u, y=measured), np.abs(y).max()


def trial(case, seed):
    plant, logs = case.plant, [fc.Dataset(u=u, y=y) for u, y in case.records]
    predictor = fitted(logs)
    start = time.process_time()
    ctrl = fc.tune(predictor, u_bounds=BOUNDS)
    found = fc.review(ctrl)
    row = {"seconds": time.process_time() - start, "verdict": found.verdict, "loops": len(plant.C)}
    row |= {"flat": case.logged == "flat", "alone": len(logs) == 1}

    row["stable"] = population.is_stable(plant, with_settings(ctrl, u_bounds=None).step)
    row["peak"] = population.peak_sensitivity(plant, ctrl.to_statespace())
    row["topics"] = [finding.topic for finding in found.findings if not finding.ok]

    if found.verdict != "go":
        experiment = fc.next_experiment(logs[0], logs[1:], max_deviation=DEVIATION)
        log, row["deviation"] = followed(experiment, plant, seed)
        ctrl = fc.tune(fitted([fc.Dataset.join([logs[0], log]), *logs[1:]]), u_bounds=BOUNDS)
        row["then"] = fc.review(ctrl).verdict
        row["then stable"] = population.is_stable(plant, with_settings(ctrl, u_bounds=None).step)
        return row

    row["peak in range"] = found.peak_sensitivity.low <= row["peak"] <= found.peak_sensitivity.high
    row["error"] = population.iae(plant, with_settings(ctrl).step)
    row["error"] /= population.iae(plant, population.pi(*population.best_pi(plant)))
    upper = [1.0, None][: len(plant.C)]
    limited = with_settings(ctrl, y_bounds=(None, upper), risk=0.05)
    row["go with a limit"] = fc.review(limited).verdict == "go"
    if row["go with a limit"]:
        row["over"], row["distance"] = population.against_a_limit(plant, limited.step, seed)

    # Ask for between half and three times what the quickest controller promises.
    asked = min(found.settling_time.high, 300) * 0.5 * 6 ** np.random.default_rng([seed, 2]).uniform()
    with warnings.catch_warnings(record=True) as complaints:
        warnings.simplefilter("always", fc.FedctrlWarning)
        ctrl = fc.tune(predictor, settling_time=asked, u_bounds=BOUNDS)
    if not any("cannot be met" in str(complaint.message) for complaint in complaints):
        row["lateness"] = true_settling_time(plant, ctrl) / asked
    return row


def report(rows):
    def column(name, among=lambda row: True):
        return np.array([row[name] for row in rows if name in row and among(row)])

    def share(flags):
        return f"{100 * np.mean(flags):.1f} % ({np.sum(flags)} of {len(flags)})" if len(flags) else ""

    def has_go(row):
        return row["verdict"] == "go"

    def has_no_go(row):
        return not has_go(row)

    seconds = column("seconds", lambda row: row["loops"] == 1)
    lines = {
        '"Go", of the logs that are not flat': share(column("verdict", lambda row: not row["flat"]) == "go"),
        '"Stop", of the flat logs without peers': share(
            column("verdict", lambda r: r["flat"] and r["alone"]) == "stop"
        ),
        '"Go", of the flat logs with peers': share(column("verdict", lambda r: r["flat"] and not r["alone"]) == "go"),
        'Stable, of the loops with "go"': share(column("stable", has_go)),
        "True peak sensitivity of at most 2.5": share(column("peak", has_go) <= 2.5),
        'Unstable or over 2.5, of the loops without "go"': share(
            ~column("stable", has_no_go) | (column("peak", has_no_go) > 2.5)
        ),
        "True peak sensitivity within the review's range": share(column("peak in range")),
        "Error over the best PI's: median, 90th percentile": np.percentile(column("error"), [50, 90]).round(2),
        "That median, alone and with peers": np.round(
            [np.median(column("error", lambda row, alone=alone: row["alone"] == alone)) for alone in (True, False)], 2
        ),
        '"Go" also with a limit on the output': share(column("go with a limit")),
        "Per cent of the time over the limit with risk=0.05: mean, most": np.round(
            [100 * column("over").mean(), 100 * column("over").max()], 1
        ),
        "Distance from that limit: median": f"{np.median(column('distance')):.3f}",
        "Settling times said to be met that are, within 25 %": share(column("lateness") <= 1.25),
        '"Go" after the next experiment': share(column("then") == "go"),
        "Stable, of those": share(column("then stable", lambda row: row["then"] == "go")),
        "Experiments that kept within the deviation": share(column("deviation") <= DEVIATION),
        "Seconds for tune and review, one loop: median, most": np.percentile(seconds, [50, 100]).round(2),
    }
    print("| Figure | Measured |\n|---|---|")
    for label, value in lines.items():
        print(f"| {label} | {value if isinstance(value, str) else ', '.join(map(str, value))} |")


def run(first=8000, count=300, cache=None, verbose=False):
    rows = []
    for seed in range(first, first + count):
        case = pickle.loads((cache / f"{seed}.pkl").read_bytes()) if cache else population.draw(seed)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", fc.FedctrlWarning)
            rows.append(trial(case, seed))
        if verbose:
            values = (
                f"{name}={value:.3g}" if isinstance(value, float) else f"{name}={value}"
                for name, value in rows[-1].items()
            )
            print(seed, case.kind, case.logged, *values, sep="; ", flush=True)
    report(rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("first", type=int, nargs="?", default=8000)
    parser.add_argument("count", type=int, nargs="?", default=300)
    parser.add_argument("--cache", type=Path, help="a folder of SEED.pkl, each a pickled population.draw(SEED)")
    parser.add_argument("--verbose", action="store_true")
    run(**vars(parser.parse_args()))
