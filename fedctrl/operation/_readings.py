"""From a plant's connection to the signals of its loop. A reading that cannot be trusted becomes NaN."""

import math
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fedctrl.base.checks import Array
from fedctrl.base.errors import FedctrlError
from fedctrl.base.signals import Signals
from fedctrl.health import LARGEST
from fedctrl.operation._connection import Connection, Tag
from fedctrl.operation._run_log import Events

_FIRST_PAUSE, _LONGEST_PAUSE = 0.05, 5.0  # seconds between attempts to connect; the pause doubles
_ALIVE_WITHIN = 3  # samples, in which the PLC's counter must change
_WITH_VALID_RANGE = ("outputs", "inputs", "applied", "disturbances", "set_points")


class Link:
    """A connection that reconnects by itself, and whose failures are events rather than exceptions."""

    def __init__(self, connection: Connection, events: Events) -> None:
        self.connection = connection
        self.outages = 0
        self._events = events
        self._is_open = self._has_worked = self._is_out = False
        self._pause = _FIRST_PAUSE
        self._next_attempt = time.monotonic()

    def connect(self) -> bool:
        """Open the connection if it is closed and an attempt is due. Whether it is open afterwards."""
        if not self._is_open and time.monotonic() >= self._next_attempt:
            try:
                self.connection.open()
                self._is_open = True
            except Exception as error:
                # A wrong address is an error at the start. Later it is an outage: the PLC may be loading a program.
                if isinstance(error, FedctrlError) and not self._has_worked:
                    raise
                self._drop(error)
        return self._is_open

    def read(self, plant_time: float) -> dict[str, float] | None:
        """The value of each tag, or None without a connection."""
        if not self.connect():
            return None
        try:
            found = self.connection.read(plant_time)
            values = {tag.key: float(found[tag.key]) for tag in self.connection.site.tags}
        except Exception as error:
            self._drop(error)
            return None
        self._events.state("connection", "Connected.")
        self._has_worked, self._is_out, self._pause = True, False, _FIRST_PAUSE
        return values

    def write(self, values: Mapping[str, float]) -> str | None:
        """Why the write failed, or None. If the connection is lost, the next read finds that out."""
        try:
            self.connection.write(values)
        except Exception as error:
            return _cause(error)
        return None

    def close(self) -> None:
        self._is_open = False
        with suppress(Exception):
            self.connection.close()

    def _drop(self, error: Exception) -> None:
        self.close()
        self.outages += not self._is_out
        self._is_out = True
        self._next_attempt = time.monotonic() + self._pause
        self._pause = min(2 * self._pause, _LONGEST_PAUSE)
        self._events.state("connection", f"No connection: {_cause(error)}. Trying again.")


def _cause(error: Exception) -> str:
    return str(error).rstrip(".") or type(error).__name__


@dataclass(frozen=True)
class Wiring:
    """A plant file's tables, matched to a controller's signals."""

    tags: tuple[Tag, ...]
    fixed_set_points: dict[str, float]
    valid: dict[str, list[float]]
    """By signal, the range outside which a reading is bad."""

    def has(self, section: str, name: str) -> bool:
        return any((tag.section, tag.name) == (section, name) for tag in self.tags)

    def has_each(self, section: str, names: Sequence[str]) -> Array:
        return np.array([self.has(section, name) for name in names])


class Scan(NamedTuple):
    """The plant's tags at one sample."""

    y: Array
    d: Array
    y_ref: Array
    command: Array
    """What the input tags hold."""
    applied: Array
    """The inputs that act on the plant."""
    auto: float
    """1 in auto, another number in manual, or NaN."""
    service: Array
    lower: Array
    upper: Array
    """These three are the operator's handles on the inputs, and then the outputs. One without a tag is in service."""
    prices: Array
    bad: tuple[str, ...]
    """The keys of the tags whose values were discarded."""


class Screen:
    """Discards what is not finite, what lies outside its valid range, and all that comes from a PLC that has halted."""

    def __init__(self, wiring: Wiring, signals: Signals) -> None:
        self._wiring, self._signals = wiring, signals
        self._has_read_back = wiring.has_each("applied", signals.inputs)
        self._has_service = wiring.has_each("service", signals.inputs + signals.outputs)
        self._last_count = math.nan
        self._samples_unchanged = _ALIVE_WITHIN  # until it has been seen to change, the PLC is not known to run

    def scan(self, values: Mapping[str, float] | None) -> Scan:
        """`values` is None if there is no connection."""
        good = self._good(values) if self._is_alive(values) and values is not None else {}
        good |= {f"set_points.{name}": value for name, value in self._wiring.fixed_set_points.items()}
        inputs, outputs = self._signals.inputs, self._signals.outputs

        def gathered(section: str, names: Sequence[str]) -> Array:
            return np.array([good.get(f"{section}.{name}", math.nan) for name in names])

        needed = [tag.key for tag in self._wiring.tags if tag.section == "inputs" or not tag.is_written]
        return Scan(
            y=gathered("outputs", outputs),
            d=gathered("disturbances", self._signals.disturbances),
            y_ref=gathered("set_points", outputs),
            command=gathered("inputs", inputs),
            applied=np.where(self._has_read_back, gathered("applied", inputs), gathered("inputs", inputs)),
            auto=good.get("handshake.auto", math.nan) if self._wiring.has("handshake", "auto") else 1.0,
            service=np.where(self._has_service, gathered("service", inputs + outputs), 1.0),
            lower=gathered("lower_limits", inputs + outputs),
            upper=gathered("upper_limits", inputs + outputs),
            prices=gathered("prices", inputs),
            bad=tuple(key for key in needed if key not in good),
        )

    def _good(self, values: Mapping[str, float]) -> dict[str, float]:
        good = {}
        for tag in self._wiring.tags:
            value = values[tag.key]
            ranges = self._wiring.valid if tag.section in _WITH_VALID_RANGE else {}
            lowest, highest = ranges.get(tag.name, (-math.inf, math.inf))
            if lowest <= value <= highest and abs(value) < LARGEST:
                good[tag.key] = value
        return good

    def _is_alive(self, values: Mapping[str, float] | None) -> bool:
        if not self._wiring.has("handshake", "alive"):
            return True
        count = math.nan if values is None else values["handshake.alive"]
        has_changed = abs(count - self._last_count) > 0  # False if either is NaN
        self._samples_unchanged = 0 if has_changed else self._samples_unchanged + 1
        self._last_count = count
        return self._samples_unchanged < _ALIVE_WITHIN


class Held:
    """The last good value of each of some signals, and how many samples ago it was read."""

    def __init__(self, size: int) -> None:
        self.value = np.full(size, np.nan)
        self.age = np.full(size, np.inf)

    def update(self, reading: Array) -> None:
        is_good = np.isfinite(reading)
        self.value = np.where(is_good, reading, self.value)
        self.age = np.where(is_good, 0, self.age + 1)

    @property
    def is_known(self) -> bool:
        return bool(np.isfinite(self.value).all())
