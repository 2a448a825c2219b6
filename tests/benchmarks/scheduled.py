"""How well and how quickly a scheduled predictor controls nonlinear plants. All but the records are simulated.

    python tests/benchmarks/scheduled.py [parts] [--first-seed 1000] [--seeds 20] [--do-mpc PYTHON]

The parts are: kinds, others, logs, summaries, bands, linear, records, step and fit. The folder in FEDCTRL_RECORDS holds
exchanger.csv and dataBenchmark.csv. PYTHON is an interpreter that has do-mpc.
"""

import argparse
import json
import subprocess
import sys
import time
import warnings
from functools import cache, partial
from itertools import product
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parent.parent))
import public_records
from measuring import table
from other_kinds import LOGS, OTHER_KINDS, draw, nonlinear
from scheduled_trials import SHARED_AS, Heater, Tank, gains_found, trial
from support import reference_fleet

import fedctrl as fc

T_INI, HORIZON, START = 6, nonlinear.HORIZON, nonlinear.START


def by_outputs(predictor, unit):
    """A step for `unit.run` that does not look at the state."""
    kind = unit.kind
    design = {"Q": kind.Q, "R": 0, "R_delta": kind.R_delta, "u_bounds": nonlinear.U_BOUNDS, "offset_free": True}
    ctrl = fc.DeePCController(predictor, **design)
    ctrl.reset(np.full((T_INI, kind.inputs), START), np.tile(unit.rest(START)[: kind.inputs], (T_INI, 1)))
    return lambda y, y_ref, x: ctrl.step(y, y_ref)


def fitted(records, share=lambda data: data):
    target, *peers = (fc.Dataset(u, y) for u, y in records)
    return fc.ScheduledPredictor(target, map(share, peers), T_INI, HORIZON)


@cache
def of_the_oracle(name, seed):
    """Its outputs on the task. The target is the same however it is logged."""
    unit = draw(name, seed)[0]
    return unit.run(nonlinear.oracle(unit), nonlinear.task(unit), np.random.default_rng(seed), START)[1]


def gaps(title, cases, seeds):
    """A table of the distance from the oracle. `cases` maps a row's name to (kind, how it was logged, how shared)."""
    rows = []
    for row, (name, logged, *share) in cases.items():
        found = []
        for seed in seeds:
            unit, records = draw(name, seed, logged)
            predictor, y_ref = fitted(records, *share), nonlinear.task(unit)
            steps, best = (by_outputs(predictor, unit), by_outputs(predictor.linear, unit)), of_the_oracle(name, seed)
            ours = (unit.run(step, y_ref, np.random.default_rng(seed), START)[1] for step in steps)
            distances = [100 * np.sqrt(np.mean((y - best) ** 2)) / unit.kind.span for y in ours]
            found.append([*distances, np.mean(predictor.weights[1:-2] > 0), np.mean(predictor.weights[-2:] > 0)])
        scheduled, linear, like, strangers = np.transpose(found)
        shares = (f"{np.mean(kept):.0%}" for kept in (like, strangers))
        rows.append([row, *np.percentile(scheduled, [50, 90, 100]), np.median(linear), *shares])
    table(title, ["", "median", "90 %", "worst", "linear, median", "like peers kept", "strangers kept"], rows)


def kinds(settings):
    gaps("Gap to the oracle, % of the span", {name: (name, "steps") for name in nonlinear.KINDS}, settings.seeds)


def others(settings):
    gaps("Other plants", {name: (name, "steps") for name in OTHER_KINDS}, settings.seeds)


def logs(settings):
    cases = {f"{name}, {logged}": (name, logged) for name in ("valve", "cone") for logged in LOGS[1:-1]}
    gaps("Other logs", cases, settings.seeds)


def summaries(settings):
    shares = {
        "range summaries": lambda data: fc.RangeSummary(data, T_INI, HORIZON),
        "plain summaries": lambda data: data.summarize(T_INI, HORIZON),
    }
    cases = {f"{name}, {how}": (name, "steps", share) for name in ("valve", "cone") for how, share in shares.items()}
    gaps("Peers as summaries", cases, settings.seeds)


def bands(settings):
    """Every other seed has a load that wanders unseen. Where no schedule was chosen, the linear predictor is judged."""
    rows = []
    for shared_as, feedback in product(SHARED_AS, (False, True)):
        trials = [
            trial(kind, seed, shared_as, feedback=feedback, load=0.01 * (seed % 2))
            for kind, seed in product((Heater, Tank), settings.seeds)
        ]
        gain, low, high = np.vstack([gains_found(*each) for each in trials]).T
        errors = 100 * (gain.mean() - 1), 100 * np.sqrt(np.mean((gain - 1) ** 2))
        scheduled = f"{sum(bool(predictor.on) for _, predictor in trials)} of {len(trials)}"
        logged = "under PI" if feedback else "open loop"
        rows.append([shared_as, logged, f"{np.mean((low < 1) & (high > 1)):.0%}", *errors, scheduled])
    table("Local gains", ["", "logged", "90 % bands that hold", "bias, %", "RMS error, %", "scheduled"], rows)


def linear(settings):
    fleet, rows = reference_fleet(), []
    for name, case in fleet.TANKS_CASES.items():
        found = []
        for seed in settings.seeds:
            plant, records = fleet.tank_records(np.random.default_rng(seed), **case)
            target, *peers = (fc.Dataset(u, y) for u, y in records)
            both = fc.ScheduledPredictor(target, peers, 6, 12), fc.FederatedPredictor(target, peers, 6, 12)
            controllers = [fc.DeePCController(predictor, Q=1.0, R=0.003) for predictor in both]
            policies = [lambda u, y, r, ctrl=ctrl: ctrl.solve(u, y, y_ref=r).u[0] for ctrl in controllers]
            found.append([*(fleet.tank_gap(plant, policy, seed) for policy in policies), bool(both[0].on)])
        rows.append([name, *np.median(found, axis=0)[:2], f"{np.sum(found, axis=0)[2]:.0f} of {len(found)}"])
    table("Linear tank fleets: median gap, %", ["fleet", "ScheduledPredictor", "FederatedPredictor", "scheduled"], rows)


def records(settings):
    try:
        pairs = {"heat exchanger": public_records.exchanger(), "cascaded tanks": public_records.cascaded_tanks()}
    except FileNotFoundError as error:
        print(f"\nSkipped the measured records: that {error}.")
        return
    rows = []
    for name, (data, test) in pairs.items():
        predictor = fc.ScheduledPredictor(data, (), "auto", 20)
        report = predictor.explain(test)
        errors = report.rmse[0], report.linear_rmse[0], free_run_error(predictor, test)
        rows.append([name, ", ".join(predictor.on), predictor.t_ini, *errors])
    table("Measured records: RMSE", ["record", "on", "t_ini", "20 steps", "20 steps, linear", "free run"], rows)


def free_run_error(predictor, data):
    """Only the first t_ini outputs are given; every later window holds predictions."""
    t_ini, horizon = predictor.t_ini, predictor.horizon
    u, y = np.vstack([data.u, np.tile(data.u[-1], (horizon, 1))]), data.y[:t_ini]
    for t in range(t_ini, len(data), horizon):
        y = np.vstack([y, predictor.predict(u[t - t_ini : t], y[-t_ini:], u[t : t + horizon])])
    return np.sqrt(np.mean((y[t_ini : len(data)] - data.y[t_ini:]) ** 2))


def step(settings):
    from valve_in_do_mpc import step_times

    seed = settings.seeds[0]
    unit, logged = draw("valve", seed)
    predictor = fitted(logged)
    times = {"fedctrl, with the fitted model": step_times(unit, lambda: by_outputs(predictor, unit), replays=10)}
    if settings.do_mpc:
        command = [settings.do_mpc, Path(__file__).with_name("valve_in_do_mpc.py"), str(seed)]
        output = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout
        times["do-mpc, with the true model and state"] = json.loads(output.splitlines()[-1])
    ours = next(iter(times.values()))
    rows = [[name, *(1e6 * t for t in each[:3]), each[0] / ours[0], each[3]] for name, each in times.items()]
    table("A step on the valve, µs", ["", "median", "mean", "worst", "median ÷ fedctrl's", "RMS error"], rows)


def fit(settings):
    rows = []
    for name in ("valve", "tanks"):
        unit, logged = draw(name, settings.seeds[0], peers=1000)
        start = time.process_time()
        predictor = fitted(logged)
        seconds, control = time.process_time() - start, by_outputs(predictor, unit)
        rows.append([name, seconds, nonlinear.gap(unit, partial(control, x=None))])
    table("A fit to 1,000 peers of 400 samples", ["kind", "seconds", "gap, %"], rows)


def main():
    parts = {part.__name__: part for part in (kinds, others, logs, summaries, bands, linear, records, step, fit)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", help="default: all")
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--do-mpc", metavar="PYTHON")
    settings = parser.parse_args()
    if unknown := set(settings.parts) - set(parts):
        parser.error(f"there is no part {unknown.pop()!r}")
    settings.seeds = range(settings.first_seed, settings.first_seed + settings.seeds)
    warnings.simplefilter("ignore", fc.FedctrlWarning)
    for name in settings.parts or parts:
        parts[name](settings)


if __name__ == "__main__":
    main()
