"""compare_controllers on the paper's simulated fleet: its speed, a rival package in it, and what each change buys."""

import contextlib
import io
import time
from dataclasses import replace
from functools import partial

import contenders
import numpy as np
import problems
from measuring import table

import fedctrl as fc

PLANT = fc.System(([[0.7326, -0.0891], [0.1722, 0.9909]], [[0.0609], [0.0064]], [[0, 1]], 0))
SHIFTS = 0.05 * (2 * np.arange(54) / 54 - 1)
UNITS = [PLANT, *(PLANT.perturbed(A=shift * np.array([[0, 1], [-1, 0]])) for shift in SHIFTS)]
LOOP = {"y_ref": 0.0, "steps": 50, "x0": [1, 1], "t_ini": 3}

PREDICTORS = {
    "No fleet": lambda target, peers: fc.HankelPredictor(target, 3, 3, affine=False),
    "The paper's weights": lambda target, peers: fc.FederatedPredictor(
        target, peers, 3, 3, fc.ExponentialHankel(0.1), "average", affine=False
    ),
    "Default weights": lambda target, peers: fc.FederatedPredictor(target, peers, 3, 3),
}
REGULARIZERS = {f"Ridge({value:.3g})": fc.Ridge(value) for value in np.logspace(-3, 3, 15)[2:10]}
REGULARIZERS |= {"Subspace()": fc.Subspace(), "None": None}


def fleet(rng):
    u = fc.white_noise(50, rng=rng)
    target, *peers = (unit.experiment(u, [1, 1], snr_db=20, rng=rng) for unit in UNITS)
    return PLANT, target, peers


def policy(ctrl):
    return lambda u_ini, y_ini, y_ref: ctrl.solve(u_ini, y_ini, y_ref).u[0]


def oracle(plant, target, peers):
    return policy(fc.OracleController(plant, 3, 3))


def make(predictor, regularizer, plant, target, peers):
    return policy(fc.DeePCController(predictor(target, peers), regularizer=regularizer))


def speed(runs=100, n_jobs=2):
    alone, paper, default = PREDICTORS.values()
    controllers = {
        "standard": partial(make, alone, fc.Ridge(1.0)),
        "paper": partial(make, paper, fc.Ridge(0.139)),
        "subspace": partial(make, paper, fc.Subspace()),
        "default": partial(make, default, None),
        "oracle": oracle,
    }
    start = time.perf_counter()
    text = str(fc.compare_controllers(controllers, fleet, runs=runs, n_jobs=n_jobs, **LOOP))
    print(f"\n## {runs} runs of five controllers, on {n_jobs} workers: {time.perf_counter() - start:.1f} s\n\n{text}")


def rival(runs=5):
    """deepctools solves Ridge DeePC by IPOPT. On the same problem, the loops must be the same."""
    problem = replace(problems.paper(), lambda_g=1.0, lambda_y=1e3, u_bounds=(-0.5, 0.5))

    def wrapped(set_up):
        def make(plant, target, peers):
            with contextlib.redirect_stdout(io.StringIO()):
                step = set_up(target)
            return lambda u_ini, y_ini, y_ref: step(u_ini, y_ini, None, y_ref)

        return make

    def ours(plant, target, peers):
        predictor, ridge = PREDICTORS["No fleet"](target, peers), fc.Ridge(problem.lambda_g, problem.lambda_y)
        return policy(fc.DeePCController(predictor, regularizer=ridge, u_bounds=problem.u_bounds))

    controllers = {"fedctrl": ours, "deepctools": wrapped(contenders.deepctools(problem)), "oracle": oracle}
    found = fc.compare_controllers(controllers, fleet, runs=runs, n_jobs=1, noise_std=0.01, R=0.01, **LOOP)
    gap = max(np.abs(a.u - b.u).max() for a, b in zip(found.loops["fedctrl"], found.loops["deepctools"], strict=True))
    print(f"\n## Beside deepctools: the inputs differ by at most {gap:.0e}\n\n{found}")


def one_change_at_a_time(runs=150, seed=1, n_jobs=None):
    rows = []
    for label, predictor in PREDICTORS.items():
        fitted = {}

        def once(target, peers, predictor=predictor, fitted=fitted):
            """All regularisers of a run share one fit."""
            if fitted.get("target") is not target:
                fitted.update(target=target, predictor=predictor(target, peers))
            return fitted["predictor"]

        controllers = {name: partial(make, once, regularizer) for name, regularizer in REGULARIZERS.items()}
        found = fc.compare_controllers(
            controllers | {"oracle": oracle}, fleet, runs=runs, seed=seed, n_jobs=n_jobs, **LOOP
        )
        distance = found.scores["distance"]
        best = distance.filter(like="Ridge").mean().idxmin()
        cells = [
            f"{distance[name].mean():.3f} ({distance[name].median():.3f})" for name in (best, "Subspace()", "None")
        ]
        rows.append([label, best, *cells])
    table("Output RMSE against the oracle: mean (median)", ["", "best", "Ridge", "Subspace()", "None"], rows)


def run():
    speed()
    one_change_at_a_time()
    try:
        rival()
    except ImportError as error:
        print(f"\nSkipped the rival: {error}")
