"""One of the reference site's simulated air handlers as a connection, with its nights and start-ups in manual."""

import sys

import numpy as np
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


def run_air_handler(ctrl, unit, folder, days=2, seed=2):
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
