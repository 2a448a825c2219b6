"""The Temperature Control Lab, a teaching board with two heaters and two sensors, as a fedctrl connection."""

import io
from collections.abc import Mapping
from contextlib import redirect_stdout, suppress
from typing import Any

import tclab

import fedctrl as fc

HEATERS, SENSORS = ("Q1", "Q2"), ("T1", "T2")


class Board(fc.Connection):
    """A tag's address is "Q1", "Q2" (%), "T1" or "T2" (°C). With `simulated`, tclab's model stands for the board."""

    def __init__(self, site: fc.plugins.Site, port: str = "", simulated: bool = False, speed: float = 1.0) -> None:
        super().__init__(site)
        for tag in site.tags:
            known = HEATERS if tag.is_written else HEATERS + SENSORS
            if tag.is_flag or tag.address not in known:
                raise fc.ArgumentError(f"The board has no tag {tag.address!r} for {tag.key}. Choose from {known}.")
        if not isinstance(simulated, bool):
            raise fc.ArgumentError(f"simulated must be true or false, not {simulated!r}.")
        if speed != 1 and not (simulated and isinstance(speed, int | float) and speed > 0):
            raise fc.ArgumentError("speed must be a number above 0, and needs simulated = true.")

        self.port, self.simulated, self.speed = port, simulated, speed
        self.addresses = {tag.key: tag.address for tag in site.tags}
        self.lab: Any = None
        self.model: Any = None
        self.written: dict[str, float] = {}

    @property
    def is_simulation(self) -> bool:
        return self.simulated

    def open(self) -> None:
        with redirect_stdout(io.StringIO()):  # tclab prints a banner
            if self.simulated and self.model is None:
                self.model = tclab.TCLabModel(synced=False)
                self.model.update(0.0)  # the model's clock is now the run's
            self.lab = self.model or tclab.TCLab(self.port)
        self.write(self.written)  # tclab has turned the heaters off, which after an outage would be a bump

    def read(self, time: float) -> dict[str, float]:
        if self.simulated:
            self.lab.update(time)
        values = dict(zip(SENSORS + HEATERS, self.lab.scan(), strict=True))
        return {key: values[address] for key, address in self.addresses.items()}

    def write(self, values: Mapping[str, float]) -> None:
        for key, value in values.items():
            set_heater = getattr(self.lab, self.addresses[key])
            set_heater(value)
        self.written |= values

    def close(self) -> None:
        """tclab turns both heaters off."""
        with suppress(Exception), redirect_stdout(io.StringIO()):
            self.lab.close()

        # If the cable was pulled, tclab failed before it freed the port and this flag, and would not connect again.
        with suppress(Exception):
            self.lab.sp.close()
        tclab.tclab._connected = False
        self.lab = None


@fc.plugins.hookimpl
def fedctrl_connections() -> dict[str, type[fc.Connection]]:
    return {"tclab": Board}
