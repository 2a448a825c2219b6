"""How well and how quickly `tune` tunes: on published plants, on single loops beside PI control, and on large plants.

python tests/benchmarks/tuning.py [published] [loads] [speed] [large] [--seed N] [--beside CHECKOUT]
"""

import argparse
import os
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np
from measuring import megabytes, table

sys.path.insert(0, str(Path(__file__).resolve().parent.parent))
from support import shared

import fedctrl as fc

sys.path.append(str(shared("reference")))
import literature
from literature import CASES, Plant, lag

SINGLE_LOOPS = {
    "lag 2, dead time 12": lag(1, 2, 12),
    "lag 10, dead time 10": lag(1, 10, 10),
    "four lags of 5": lag(1, (5, 5, 5, 5)),
    "lags 20 and 4, dead time 3": lag(1, (20, 4), 3),
    "lags 30 and 3": lag(1, (30, 3)),
    "lag 50, dead time 5": lag(1, 50, 5),
    "lag 100, dead time 1": lag(1, 100, 1),
    "lag 300, dead time 3": lag(1, 300, 3),
}


def law_of(ctrl):
    law = ctrl.to_statespace()
    return literature.Linear(law.A, law.B, law.C, law.D)


def with_peers(case, seed):
    target, *peers = (fc.Dataset(u, y, case.dt) for u, y in case.logs("prbs", seed))
    return fc.FederatedPredictor(target, peers, "auto", "auto")


def published(seed):
    rows = []
    for name in "wood_berry", "tanks_min", "shell_3x3":
        case, found, verdicts = CASES[name], [], []
        best = literature.baselines(case)["true MPC"]
        for each in range(seed, seed + 5):
            ctrl = fc.tune(with_peers(case, each))
            score = literature.score(case, law_of(ctrl))
            found.append((score["sp"] / best["sp"], score["load"] / best["load"], score["Ms"]))
            verdicts.append(fc.review(ctrl).verdict)
        rows.append((name, *np.median(found, axis=0)[:2], *np.max(found, axis=0), " ".join(verdicts)))
    header = "Plant", "Set points, median", "Loads, median", "Set points, most", "Loads, most", "True peak", "Verdicts"
    table("Error over that of MPC on the true model, 5 seeds", header, rows)


def load_figures(plant, kp, ki):
    """(peak sensitivity, noise gain, error after a load) of PI controllers, with kp and ki as arrays."""
    z = literature.Z
    K = kp[:, None] + ki[:, None] * z / (z - 1)
    S = 1 / (1 + plant.response(z)[:, 0, 0] * K)
    noise = np.sqrt(np.trapezoid(np.abs(K * S) ** 2, np.angle(z)) / np.pi)

    A, B, C, _ = plant.state_space()
    x, integral, error = np.zeros((len(kp), len(A))), 0.0, 0.0
    with np.errstate(all="ignore"):
        for _ in range(3000):
            y = x @ C[0]
            integral, error = integral - ki * y, error + np.abs(y)
            x = x @ A.T + (integral - kp * y + 1)[:, None] * B[:, 0]
    return np.abs(S).max(axis=1), noise, np.nan_to_num(error, nan=np.inf)


def loads(seed):
    rows, rng = [], np.random.default_rng(seed)
    kp, reset = (each.ravel() for each in np.meshgrid(np.geomspace(0.03, 100, 90), np.geomspace(0.5, 400, 45)))
    for name, path in SINGLE_LOOPS.items():
        plant, ratios = Plant([[path]], 1.0, 1), []
        pi_peak, pi_noise, pi_error = load_figures(plant, kp, kp / reset)
        for noise in 0.003, 0.01, 0.03:
            u = fc.prbs(800, hold=int(np.clip((sum(path[1]) + path[2]) / 3, 4, 40)), rng=rng)
            y = plant.respond(u)
            log = fc.Dataset(u, y + noise * rng.normal(size=y.shape))
            law = law_of(fc.tune(fc.HankelPredictor(log, "auto", "auto")))
            _, peak, noise_gain = literature.margins(plant, law)
            error = np.abs(plant.run(law(), 3000, load=1.0)[1]).sum()
            ratios.append(error / pi_error[(pi_peak <= peak) & (pi_noise <= noise_gain)].min())
        rows.append((name, *ratios))
    rows.append(("median", *[np.median([row[1:] for row in rows])] * 3))
    header = "Plant", "Noise 0.3 %", "1 %", "3 %"
    table("Error after a load, over the best PI's with the same peak sensitivity and input noise", header, rows)


def coupled(loops, samples, seed):
    """A log of so many lags with dead times, each of which disturbs its neighbours."""
    rng = np.random.default_rng(seed)
    gains = np.eye(loops) + 0.3 * rng.uniform(-1, 1, (loops, loops)) * (np.eye(loops, k=1) + np.eye(loops, k=-1))
    u, y = fc.prbs(samples, loops, hold=6, rng=rng), 0.02 * rng.normal(size=(samples, loops))
    for i, j in np.argwhere(gains):
        y[:, [i]] += Plant([[lag(gains[i, j], rng.uniform(5, 20), rng.integers(4))]], 1.0, 1).respond(u[:, [j]])
    return fc.Dataset(u, y)


def timed(predictor):
    """CPU seconds of `tune` and `review`, and the verdict."""
    start = time.process_time()
    verdict = fc.review(fc.tune(predictor)).verdict
    return time.process_time() - start, verdict


def speed(seed):
    timed(fc.HankelPredictor(coupled(1, 200, seed), 5, 10))  # so that no import is counted
    predictors = {
        "Shell, 20 peers": with_peers(CASES["shell_3x3"], seed),
        "8×8, 2,000 samples": fc.HankelPredictor(coupled(8, 2000, seed), "auto", "auto"),
    }
    rows = [(name, *timed(predictor)) for name, predictor in predictors.items()]
    table(f"tune and review, {Path(fc.__file__).parents[1].name}", ("Plant", "CPU seconds", "Verdict"), rows)


def large(seed):
    log, start = coupled(20, 5000, seed), time.process_time()
    predictor = fc.HankelPredictor(log, "auto", "auto")
    row = time.process_time() - start, *timed(predictor), megabytes()
    table("20×20, 5,000 samples", ("Fit, CPU seconds", "tune and review", "Verdict", "MB"), [row])


PARTS = {part.__name__: part for part in (published, loads, speed, large)}


def run(parts=(), seed=100, beside=None):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fc.FedctrlWarning)
        for name in parts or PARTS:
            PARTS[name](seed)
    if beside:
        command = [sys.executable, __file__, "speed", "--seed", str(seed)]
        subprocess.run(command, env=os.environ | {"PYTHONPATH": beside}, check=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=" ".join(PARTS))
    parser.add_argument("--seed", type=int, default=100)
    parser.add_argument("--beside", metavar="CHECKOUT", help="also time the package of another checkout")
    run(**vars(parser.parse_args()))
