"""How surely `run` hands back on a fault, and how seldom on a sound loop, on random simulated plants.

python tests/benchmarks/handing_back.py [first seed] [number of loops]
"""

import argparse
import copy
import itertools
import sys
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
from measuring import table

sys.path.insert(0, str(Path(__file__).resolve().parent.parent))
from health import levels, population, tuned_controller
from rigs import Rig

import fedctrl as fc

SOUND = "Set points", "Large loads", "Saturation", "Coarse sensor at rest"
FAULTS = "Sensor frozen", "Sensor at a fault code", "Reversed gain", "Fourfold gain"
SOUND_RUN, ONSET, WITHIN, AFTER = 400, 60, 40, 100


def behaviour(plant, scenario, rng):
    """What differs from a sound plant at rest. A fault strikes at ONSET, when the set points have just moved."""
    n_y, n_u = len(plant.C), plant.B.shape[1]
    noise = plant.sensor_std * rng.standard_normal((SOUND_RUN, n_y))
    y_ref, load = np.zeros((SOUND_RUN, n_y)), population.wandering_load(plant, SOUND_RUN, rng)
    given = {"sensor": lambda k, y: y + noise[k], "set_point": lambda k: y_ref[k], "load": lambda k: load[k]}
    if scenario == "Set points":
        y_ref[:] = levels(SOUND_RUN, n_y, rng, (20, 80))
    elif scenario == "Large loads":  # up to a fifth of the inputs' range each way, while the set points move too
        load += levels(SOUND_RUN, n_u, rng, (50, 130))
        y_ref[:] = 0.5 * levels(SOUND_RUN, n_y, rng, (80, 200))
    elif scenario == "Saturation":
        y_ref[40:200], load[270:340] = 8 * rng.choice([-1, 1]), 5 * rng.choice([-1, 1])
    elif scenario == "Coarse sensor at rest":
        step = plant.sensor_std * rng.uniform(2, 8)
        y_ref[:] = rng.uniform(-0.5, 0.5)
        given["sensor"] = lambda k, y: step * np.round((y + 0.3 * noise[k]) / step)
    else:
        y_ref[:], y_ref[ONSET:] = 0.2, 0.2 + rng.choice([-1, 1]) * rng.uniform(0.3, 1.0)
    if scenario.startswith("Sensor"):
        dead = [rng.choice([-999.0, -6.0, 9.0])] if "code" in scenario else []

        def sensor(k, y):
            readings = y + noise[k]
            if k >= ONSET:
                dead.append(readings[0])
                readings[0] = dead[0]
            return readings

        given["sensor"] = sensor
    if scenario.endswith("gain"):
        y_ref[:ONSET] = 0.0
        given["gain"] = lambda k: 1.0 if k < ONSET else -1.0 if scenario == "Reversed gain" else 4.0
    return given


def rig_for(plant, scenario, seed):
    rng = np.random.default_rng([seed, (SOUND + FAULTS).index(scenario)])
    return Rig(plant.A, plant.B, plant.C, **behaviour(plant, scenario, rng))


def unwatched(rig, ctrl, samples):
    """The true outputs if the controller is stepped whatever happens."""
    ctrl, inputs, outputs = copy.copy(ctrl), ctrl.predictor.inputs, ctrl.predictor.outputs
    ctrl.reset()
    for k in range(samples):
        tags = rig.scan(inputs, outputs)
        u = ctrl.step([tags[f"outputs.{name}"] for name in outputs], rig.set_point(k), rig.u)
        rig.memory |= {f"inputs.{name}": value for name, value in zip(inputs, u, strict=True)}
        rig.silent = 0
    return np.array([row[0] for row in rig.rows])


def trial(plant, ctrl, scenario, seed):
    """Of a sound run: whether it handed back, and whether it tested the plant.

    Of a fault: for how many samples the heartbeat went on, and how far the outputs strayed, watched and unwatched.
    """
    rig = rig_for(plant, scenario, seed)
    if scenario in SOUND:
        rig.run(ctrl, SOUND_RUN)
        return rig.outcome.handed_back is not None, any("to test it" in event for event in rig.events)
    y = rig.run(ctrl, ONSET + AFTER).y
    aims = np.array([rig.set_point(ONSET - 1), rig.set_point(ONSET)])

    def stray(y):
        """Beyond the old and the new set point."""
        return np.maximum(aims.min(axis=0) - y[ONSET:], y[ONSET:] - aims.max(axis=0)).clip(min=1e-9).max()

    before = unwatched(rig_for(plant, scenario, seed), ctrl, ONSET + AFTER)
    return max(rig.written("handshake.heartbeat")) - ONSET, stray(y), stray(before)


def tuned_loops(first):
    for seed in itertools.count(first):
        case = population.draw(seed)
        if (ctrl := tuned_controller(case)) is not None:
            yield seed, case.plant, ctrl


def run(loops, scenarios=SOUND + FAULTS):
    results = {scenario: {} for scenario in scenarios}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fc.FedctrlWarning)
        for seed, plant, ctrl in loops:
            with mock.patch("fedctrl.operation._run.review", return_value=fc.review(ctrl)):  # once for all runs
                for scenario in scenarios:
                    results[scenario][seed] = trial(plant, ctrl, scenario, seed)

    rows = []
    for scenario, by_seed in results.items():
        found = np.array(list(by_seed.values()))
        if scenario in SOUND:
            rows.append([scenario, len(found), f"{found[:, 0].sum()} (tested: {found[:, 1].sum()})", "", ""])
        else:
            delay, watched, before = found.T
            share = f"{np.median(watched / before):.2f} ({np.sum(watched <= before / 5)})"
            rows.append([scenario, len(found), np.sum(delay < WITHIN), np.median(delay), share])
    columns = [
        "Run",
        "Runs",
        f"Handed back (a fault: within {WITHIN})",
        "Median samples",
        "Stray over unwatched (≤ 1/5)",
    ]
    table("Handing back", columns, rows)
    return results


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("first", type=int, nargs="?", default=3000)
    parser.add_argument("count", type=int, nargs="?", default=50)
    arguments = parser.parse_args()
    run(itertools.islice(tuned_loops(arguments.first), arguments.count))
