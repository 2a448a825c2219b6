"""Runs simulated air handlers for two days, with their nights in manual, and asks `monitor` what it finds.

python tests/benchmarks/watched_site.py EXPORTS [UNIT ...]      # the reference site's exports; AHU07's valve sticks
"""

import sys
import tempfile
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parent.parent))
from support import shared

import fedctrl as fc

PLANT_FILE = """\
[connection]
kind = "air handler"
[handshake]
auto = "auto"
heartbeat = "beat"
[applied]
CHW = "CHW out"
FAN = "FAN out"
DMP = "DMP out"
[set_points]
SAT = "SAT set point"
ZT = "ZT set point"
CO2 = "CO2 set point"
"""


def reference():
    sys.path.append(str(shared("reference")))
    import air_handlers

    return air_handlers


def run_air_handler(ctrl, unit, folder, days=2, seed=5):
    """The `Operation` of a run with ``write=True``, and its events."""
    site, memory = reference().Site(days, seed, [unit], operators=False, changes_per_day=2), {}
    is_auto, every = site.running & (site.since_start >= 1800), round(ctrl.predictor.dt / 10)

    class AirHandler(fc.Connection):
        speed = np.inf

        def open(self):
            pass

        def read(self, time):
            command = [memory.pop(f"inputs.{name}", np.nan) for name in ctrl.predictor.inputs]
            for _ in range(every if time else 0):
                site.advance(np.nan_to_num(command), np.isfinite(command) & is_auto[site.k])
            values = {"disturbances.OAT": site.oat[site.k], "handshake.auto": is_auto[site.k], "handshake.heartbeat": 0}
            for name, u in zip(ctrl.predictor.inputs, site.u[0], strict=True):
                values |= {f"inputs.{name}": u, f"applied.{name}": u}
            for name, y, y_ref in zip(ctrl.predictor.outputs, site.measure()[0], site.sp[site.k, 0], strict=True):
                values |= {f"outputs.{name}": y, f"set_points.{name}": y_ref}
            return values

        def write(self, values):
            memory.update(values)

        def close(self):
            pass

    class Offer:
        @fc.plugins.hookimpl
        def fedctrl_connections(self):
            return {"air handler": AirHandler}

    path, events = folder / f"{unit}.toml", []
    path.write_text(PLANT_FILE)
    fc.plugins.register(offer := Offer())
    try:
        options = {"write": True, "force": True, "samples": site.steps // every, "on_event": events.append}
        return fc.run_plant(path, controller=ctrl, **options), events
    finally:
        fc.plugins.unregister(offer)


def run(exports, units):
    roles = {"inputs": ["CHW", "FAN", "DMP"], "outputs": ["SAT", "ZT", "CO2"], "disturbances": ["OAT"]}
    names = sorted({*units, "AHU04", "AHU05", "AHU06"})
    logs = {name: fc.Dataset.read(exports / f"{name}.csv", **roles, dt=60, where={"STATUS": "ON"}) for name in names}
    for unit in units:
        peers = [log for name, log in logs.items() if name != unit]
        predictor = fc.FederatedPredictor(logs[unit], peers, "auto", "auto")
        ctrl = fc.tune(predictor, u_bounds=(reference().U_LO, reference().U_HI))
        with tempfile.TemporaryDirectory() as folder:
            operation, events = run_air_handler(ctrl, unit, Path(folder))
            alarms = sum(event.startswith("Handed back") for event in events)
            print(f"\n{unit}: handed back {alarms} times.\n{fc.monitor(ctrl, operation.log)}", flush=True)


if __name__ == "__main__":
    run(Path(sys.argv[1]), sys.argv[2:] or ["AHU03", "AHU07"])
