"""compare_controllers on the paper's simulated fleet: its speed, and a rival package as a contender.

Also, on the four tanks, how much of the fleet's gain any pooling would give.
"""

import contextlib
import io
import time
import warnings
from dataclasses import replace
from functools import partial

import contenders
import numpy as np
import problems
from measuring import table
from support import reference_fleet

import fedctrl as fc

PLANT = fc.System(([[0.7326, -0.0891], [0.1722, 0.9909]], [[0.0609], [0.0064]], [[0, 1]], 0))
SHIFTS = 0.05 * (2 * np.arange(54) / 54 - 1)
UNITS = [PLANT, *(PLANT.perturbed(A=shift * np.array([[0, 1], [-1, 0]])) for shift in SHIFTS)]
LOOP = {"y_ref": 0.0, "steps": 50, "x0": [1, 1], "t_ini": 3}


def alone(target, peers):
    return fc.HankelPredictor(target, 3, 3, affine=False)


def paper(target, peers):
    return fc.FederatedPredictor(target, peers, 3, 3, fc.ExponentialHankel(0.1), "average", affine=False)


def default(target, peers):
    return fc.FederatedPredictor(target, peers, 3, 3)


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
        predictor, ridge = alone(target, peers), fc.Ridge(problem.lambda_g, problem.lambda_y)
        return policy(fc.DeePCController(predictor, regularizer=ridge, u_bounds=problem.u_bounds))

    controllers = {"fedctrl": ours, "deepctools": wrapped(contenders.deepctools(problem)), "oracle": oracle}
    found = fc.compare_controllers(controllers, fleet, runs=runs, n_jobs=1, noise_std=0.01, R=0.01, **LOOP)
    gap = max(np.abs(a.u - b.u).max() for a, b in zip(found.loops["fedctrl"], found.loops["deepctools"], strict=True))
    print(f"\n## Beside deepctools: the inputs differ by at most {gap:.0e}\n\n{found}")


def against_plain_pooling(seeds=range(5000, 5020)):
    """The median distance from the oracle, in per cent: alone, with all records as one unit's, and federated."""
    reference, rows = reference_fleet(), []
    for case in "alike", "some strangers", "only strangers":
        gaps = []
        for seed in seeds:
            unit, records = reference.tank_records(np.random.default_rng(seed), **reference.TANKS_CASES[case])
            target, *peers = (fc.Dataset(*record) for record in records)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", fc.FedctrlWarning)
                fits = [fc.HankelPredictor(target), fc.HankelPredictor([target, *peers])]
                fits.append(fc.FederatedPredictor(target, peers))
                gaps.append([reference.tank_gap(unit, policy(fc.DeePCController(fit, R=0.003)), seed) for fit in fits])
        rows.append([case, *np.median(gaps, axis=0)])
    table("Four tanks", ["fleet", "alone", "pooled as one unit", "federated"], rows)


def run():
    speed()
    try:
        rival()
    except ImportError as error:
        print(f"\nSkipped the rival: {error}")
    against_plain_pooling()
