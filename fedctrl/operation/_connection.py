"""The contract between the runner and a plant's I/O, and what the connections to PLCs have in common."""

from __future__ import annotations

import inspect
import ipaddress
import logging
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fedctrl.base import registry
from fedctrl.base.errors import ArgumentError, PluginError
from fedctrl.prediction import Predictor

HOOK = "fedctrl_connections"


class Tag(NamedTuple):
    """One value on the plant."""

    section: str
    """The table of the plant file that names it, such as ``"outputs"``, ``"inputs"`` or ``"handshake"``."""
    name: str
    """Its key in that table: a signal's name, or ``"auto"``, ``"alive"``, ``"heartbeat"`` or ``"healthy"``."""
    address: Any
    """Its value in that table, text or a dict, which only the connection understands."""

    @property
    def key(self) -> str:
        """What `read` and `write` call it, such as ``"outputs.T1"``."""
        return f"{self.section}.{self.name}"

    @property
    def is_written(self) -> bool:
        """Whether the runner may write it. All tags are read."""
        return self.section in ("inputs", "in_use") or self.key in ("handshake.heartbeat", "handshake.healthy")

    @property
    def is_flag(self) -> bool:
        """Whether it is a bit or a counter, rather than a quantity."""
        return self.section in ("handshake", "service", "in_use")


@dataclass(frozen=True)
class Site:
    """What a connection is told of the loop that it serves."""

    tags: tuple[Tag, ...]
    predictor: Predictor
    """The controller's predictor, which has the signals' names and the sample time."""
    folder: Path
    """The plant file's folder, where relative paths start."""
    timeout: float
    """The longest that one request may take, in seconds."""
    writes: bool = False
    """Whether the run may write to the plant."""

    def is_measured(self, tag: Tag) -> bool:
        """Whether a tag may come from an analogue card: it is a quantity, at an address that is not written."""
        return not tag.is_flag and not any(other.is_written and other.address == tag.address for other in self.tags)


class Connection(ABC):
    """Reads and writes a plant's tags. Subclass it, and offer it through the hook ``fedctrl_connections``.

    It is made as ``Kind(site, **settings)``, with the settings of the plant file's ``[connection]`` table, and must not
    touch the plant before :meth:`open`. It raises :class:`ArgumentError` for a setting or an address that cannot work.
    The runner takes any other exception for an outage: it calls :meth:`close`, and later :meth:`open` again.
    """

    speed: float = 1.0
    """The plant's seconds in one real second. Only a simulation sets another; with infinity, nothing waits."""

    def __init__(self, site: Site) -> None:
        self.site = site

    @property
    def is_simulation(self) -> bool:
        """Whether no real plant is moved, so that writing needs no heartbeat. By default, if `speed` is not 1."""
        return self.speed != 1

    @abstractmethod
    def open(self) -> None:
        """Connect."""

    @abstractmethod
    def read(self, time: float) -> Mapping[str, float]:
        """The present value of each of the site's tags, by its key. A bad or stale one is NaN, and a bit is 0 or 1.

        `time` is the plant's time since the run began, in seconds. Only a simulation needs it.
        """

    @abstractmethod
    def write(self, values: Mapping[str, float]) -> None:
        """Set the tags with these keys, and raise if the plant refuses one. A bit is set for an odd number."""

    @abstractmethod
    def close(self) -> None:
        """Disconnect. It may be called in any state, and does not raise."""

    def neighbours(self, key: str, value: float) -> tuple[float, float]:
        """The nearest values below and above `value` that the tag can hold; by default `value` itself, twice.

        The runner writes the one that keeps the bounds, so that rounding to an integer cannot break them.
        """
        return value, value

    def identity(self, tag: Tag) -> str | None:
        """Text that is the same in any plant file that means this tag, so that two runs cannot both write it.

        With None, the default, two tags are the same if their addresses and the connections' settings are.
        """
        return None


def make_connection(kind: str | Callable[..., Any], site: Site, settings: Mapping[str, Any]) -> Connection:
    """A connection of the kind that a plugin offers under this name, or of this class."""
    make = _offered(kind) if isinstance(kind, str) else kind
    signature = inspect.signature(make)
    try:
        signature.bind(site, **settings)
    except TypeError as error:
        known = list(signature.parameters)[1:]
        raise ArgumentError(f"[connection] does not suit {kind!r}: {error}. Its settings are {known}.") from None

    connection = make(site, **settings)
    if not isinstance(connection, Connection):
        raise PluginError(f"The connection {kind!r} must be a subclass of fedctrl.Connection.")
    return connection


def _offered(kind: str) -> Callable[..., Any]:
    offers = registry.offers(HOOK)
    if kind not in offers:
        raise PluginError(f"There is no connection {kind!r}. Choose from {sorted(offers)}, or install its plugin.")
    return offers[kind].make


# --- For connections to a PLC: its number types, and the checks of their settings


def neighbours_in(number_type: str, value: float) -> tuple[float, float]:
    """The nearest values below and above `value` that a NumPy type can hold. Past its range, both are its end."""
    if number_type == "float64":
        return value, value

    if number_type == "float32":
        largest = float(np.finfo(np.float32).max)
        value = min(max(value, -largest), largest)
        nearest = np.float32(value)
        below = nearest if float(nearest) <= value else np.nextafter(nearest, np.float32(-np.inf))
        above = nearest if float(nearest) >= value else np.nextafter(nearest, np.float32(np.inf))
        return float(below), float(above)

    lowest, highest = (0, 1) if number_type == "bool" else (np.iinfo(number_type).min, np.iinfo(number_type).max)
    value = min(max(value, lowest), highest)
    return float(math.floor(value)), float(math.ceil(value))


def converted(number_type: str, value: float) -> bool | int | float:
    """`value` as the Python number that is written to a tag of this type."""
    if number_type == "bool":
        return round(value) % 2 == 1
    return float(value) if number_type.startswith("float") else round(value)


def fault_codes_of(number_type: str) -> tuple[int, ...]:
    """The numbers by which an analogue card reports a broken wire or an overflow: its integer type's extremes."""
    if number_type not in ("int16", "uint16", "int32", "uint32"):
        return ()
    lowest, highest = np.iinfo(number_type).min, np.iinfo(number_type).max
    return (lowest, highest) if lowest else (highest,)


def is_loopback(host: str) -> bool:
    """Whether a host's name or address surely means this computer."""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def server_name(host: str, port: int) -> str:
    """One spelling for a server, to tell whether two plant files mean the same."""
    return f"{'localhost' if is_loopback(host) else host.lower()}:{port}"


def require(library: str, extra: str) -> None:
    """Refuse to go on without an optional library. Its log lines, which repeat our events, stay off the console."""
    if find_spec(library) is None:
        raise PluginError(f"The connection {extra!r} needs {library}. Install it: pip install {library}")
    logger = logging.getLogger(library)
    if not logger.handlers:
        logger.addHandler(logging.NullHandler())


def text(value: Any, name: str) -> str:
    if not isinstance(value, str) or not value:
        raise ArgumentError(f"{name} must be text in quotes, not {value!r}.")
    return value


def one_of(value: Any, name: str, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ArgumentError(f"{name} must be one of {list(choices)}, not {value!r}.")
    return value
