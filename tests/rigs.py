"""A simulated linear plant behind a PLC that keeps the handshake, for `run_plant` to run as fast as it can."""

import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

import fedctrl as fc

PATIENCE = 3  # samples without a heartbeat, after which the PLC takes over


class History(NamedTuple):
    y: np.ndarray
    """The true outputs."""
    u: np.ndarray
    obeyed: np.ndarray
    """Whether the PLC applied the controller's commands."""
    events: list


class Rig:
    """x⁺ = A x + B (gain · (u − rest) + load), from rest. Without the controller, the PLC holds its inputs.

    `set_point`, `gain`, `load`, `output_load` and `auto` are functions of the sample's number, `sensor` of that and the
    true outputs, and `valve` of the command and the position. `tags(k)` gives further tags by their keys.
    """

    def __init__(self, A, B, C, rest=(0.0, 0.0), **behaviour):
        self.A, self.B, self.C, (self.u_rest, self.y_rest) = A, B, C, rest
        self.set_point, self.sensor, self.valve = lambda k: self.y_rest, lambda k, y: y, lambda command, _: command
        self.gain = self.auto = lambda k: 1.0
        self.load = self.output_load = lambda k: 0.0
        self.tags = lambda k: {}
        vars(self).update(behaviour)
        self.x, self.u = np.zeros(len(A)), self.u_rest + np.zeros(B.shape[1])
        self.memory, self.rows, self.writes, self.events, self.silent = {}, [], [], [], PATIENCE

    def scan(self, inputs, outputs):
        k = len(self.rows)
        self.silent += 1
        obeys = self.silent <= PATIENCE and self.auto(k - 1) == 1
        for j, name in enumerate(inputs):
            if obeys and self.memory.get(f"in_use.{name}", 1) and self.tags(k - 1).get(f"service.{name}", 1):
                self.u[j] = self.valve(self.memory.get(f"inputs.{name}", self.u[j]), self.u[j])
            else:
                self.memory[f"inputs.{name}"] = self.u[j]
        self.x = self.A @ self.x + self.B @ (self.gain(k) * (self.u - self.u_rest) + self.load(k))
        y = self.y_rest + self.C @ self.x + self.output_load(k)
        self.rows.append((y, self.u.copy(), obeys))

        readings = self.memory | {"handshake.auto": self.auto(k)}
        readings |= {f"applied.{name}": value for name, value in zip(inputs, self.u, strict=True)}
        for name, reading, aim in zip(outputs, self.sensor(k, y), self.set_point(k) + 0 * y, strict=True):
            readings |= {f"outputs.{name}": reading, f"set_points.{name}": aim}
        return readings | self.tags(k)

    def written(self, key):
        """By sample."""
        return {k: values[key] for k, values in self.writes if key in values}

    def run(self, ctrl, samples, tables="", folder=None, set_points=None):
        inputs, outputs = ctrl.predictor.inputs, ctrl.predictor.outputs
        text = '[connection]\nkind = "rig"\n[handshake]\nauto = "auto"\nheartbeat = "beat"\n[set_points]\n'
        text += "".join(f'"{name}" = "{name} set point"\n' for name in (outputs if set_points is None else set_points))
        text += "[applied]\n" + "".join(f'"{name}" = "{name} position"\n' for name in inputs)
        fc.plugins.register(self)
        try:
            with tempfile.TemporaryDirectory() as scratch:
                path = Path(folder or scratch, "plant.toml")
                path.write_text(text + tables)
                options = {"write": True, "force": True, "on_event": self.events.append}
                self.outcome = fc.run_plant(path, controller=ctrl, samples=samples, **options)
        finally:
            fc.plugins.unregister(self)
        return History(*map(np.array, zip(*self.rows, strict=True)), self.events)

    @fc.plugins.hookimpl
    def fedctrl_connections(self):
        rig = self

        class Wires(fc.Connection):
            speed = np.inf

            def open(self):
                pass

            def read(self, time):
                readings = rig.scan(self.site.predictor.inputs, self.site.predictor.outputs)
                return {tag.key: readings.get(tag.key, 0.0) for tag in self.site.tags}

            def write(self, values):
                rig.memory |= values
                rig.writes.append((len(rig.rows) - 1, dict(values)))
                rig.silent *= "handshake.heartbeat" not in values

            def close(self):
                pass

        return {"rig": Wires}
