"""The plant as its file describes it: which connection, which tag holds each signal, and what the tags read now."""

import math
import sys
import time
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from itertools import combinations
from pathlib import Path
from typing import Annotated, Any, Literal, TypeAlias

import numpy as np
from pydantic import AfterValidator, BaseModel, ConfigDict, Field, FiniteFloat, ValidationError

from fedctrl.base.checks import Array
from fedctrl.base.errors import ArgumentError, FedctrlError, FileError
from fedctrl.health import LARGEST
from fedctrl.operation._connection import Connection, Site, Tag, make_connection
from fedctrl.operation._run_log import Events
from fedctrl.prediction import Predictor

# --- The plant file

FORMAT_VERSION = 1

Address: TypeAlias = str | dict[str, Any]


def _in_order(pair: list[float]) -> list[float]:
    if not (len(pair) == 2 and pair[0] < pair[1]):
        raise ValueError
    return pair


# A description says what a value must be. It is the error's text, since pydantic's own would show the value.
_ADDRESS = "a tag's address, as text or as a table"
Tags: TypeAlias = Annotated[dict[str, Address], Field(description=_ADDRESS)]
FileName: TypeAlias = Annotated[str | None, Field(min_length=1, description="a file's name in quotes")]


class ConnectionTable(BaseModel):
    """Its other keys are the settings of that kind of connection."""

    model_config = ConfigDict(strict=True, extra="allow")

    kind: str
    timeout: FiniteFloat = Field(2.0, gt=0)


class PlantFile(BaseModel):
    """A misspelt key must not pass: it could be the manual/auto tag."""

    model_config = ConfigDict(strict=True, extra="forbid")

    format: int = Field(FORMAT_VERSION, ge=1, description="a whole number")
    controller: FileName = None
    log: FileName = None
    connection: ConnectionTable
    outputs: Tags = {}
    inputs: Tags = {}
    applied: Tags = {}
    disturbances: Tags = {}
    set_points: dict[str, FiniteFloat | Address] = Field({}, description=f"a number, or {_ADDRESS}")
    handshake: dict[str, Address | Literal[False]] = Field({}, description=_ADDRESS)
    valid: dict[str, Annotated[list[float], AfterValidator(_in_order)]] = Field({}, description="[lowest, highest]")
    service: Tags = {}
    in_use: Tags = {}
    lower_limits: Tags = {}
    upper_limits: Tags = {}
    prices: Tags = {}


def read_plant_file(path: Path) -> PlantFile:
    document = _parsed(path)
    _refuse_passwords(document, path)
    if isinstance(version := document.get("format"), int) and version > FORMAT_VERSION:
        raise FileError(f"{path} has a newer format than this release reads. Upgrade fedctrl.")
    _refuse_unknown(document, PlantFile.model_fields, str(path))
    try:
        return PlantFile.model_validate(document)
    except ValidationError as error:
        mistake = error.errors()[0]

    section, *keys = map(str, mistake["loc"])
    if keys[:1] == ["timeout"] and section == "connection":
        raise ArgumentError("timeout must be a number of seconds above 0.")
    if section == "connection":
        raise ArgumentError(f'{path} needs a [connection] table with a kind, such as kind = "simulated".')
    if mistake["type"] == "dict_type" and not keys:
        raise ArgumentError(f"{section} must be a table. Start it with the line [{section}].")
    raise ArgumentError(f"{'.'.join([section, *keys[:1]])} must be {PlantFile.model_fields[section].description}.")


def _parsed(path: Path) -> dict[str, Any]:
    if sys.version_info >= (3, 11):
        import tomllib
    else:
        import tomli as tomllib

    try:
        return tomllib.loads(path.read_text("utf-8-sig"))
    except OSError as error:
        raise FileError(f"Cannot open {path}: {error.strerror or error}. Check the path.") from error
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise FileError(f"{path} is not a plant file, which is TOML in UTF-8: {error}.") from None


def _refuse_passwords(table: dict[str, Any], path: Path) -> None:
    for key, value in table.items():
        if key.lower().endswith("password"):
            raise ArgumentError(
                f"{path} must not hold a password. Put it in an environment variable, and name that in {key}_env."
            )
        if isinstance(value, dict):
            _refuse_passwords(value, path)


def _refuse_unknown(table: Collection[str], known: Collection[str], where: str) -> None:
    if unknown := [key for key in table if key not in known]:
        hint = " It belongs in [handshake]." if unknown[0] == "heartbeat" else ""
        raise ArgumentError(f"{where} has the unknown key {unknown[0]!r}. Choose from {list(known)}.{hint}")


def _refuse_shared_addresses(tags: Collection[Tag]) -> None:
    """What is written must have an address of its own, but that an input may be read back from it."""
    for one, other in combinations(tags, 2):
        is_read_back = {one.section, other.section} == {"inputs", "applied"} and one.name == other.name
        if one.address == other.address and (one.is_written or other.is_written) and not is_read_back:
            raise ArgumentError(f"{one.key} and {other.key} have the same address, and one is written. Correct it.")


# --- The plant's tags

_FIRST_PAUSE, _LONGEST_PAUSE = 0.05, 5.0  # seconds between attempts to connect; the pause doubles
_ALIVE_WITHIN = 3  # samples, in which the PLC's counter must change
_WITH_VALID_RANGE = ("outputs", "inputs", "applied", "disturbances", "set_points")


class Plant:
    """A plant file's tables, matched to a predictor's signals. `plant["outputs"]` is what that table last read.

    A reading is NaN if it is not finite, lies outside its valid range, or comes from a PLC that has halted.
    """

    def __init__(self, file: PlantFile, folder: Path, predictor: Predictor, writes: bool, events: Events) -> None:
        self.file, self.writes, self._events = file, writes, events
        inputs, outputs = predictor.inputs, predictor.outputs
        self._names = {
            "outputs": outputs,
            "inputs": inputs,
            "disturbances": predictor.signals.disturbances,
            "applied": inputs,
            "handshake": ("auto", "alive", "heartbeat", "healthy"),
            "set_points": outputs,
            "service": inputs + outputs,
            "in_use": inputs,
            "lower_limits": inputs + outputs,
            "upper_limits": inputs + outputs,
            "prices": inputs,
        }
        _refuse_unknown(file.valid, predictor.signals.names, "[valid]")

        self._tags: dict[str, Tag] = {}
        self._without_a_tag = {"handshake.auto": 1.0} | {f"service.{name}": 1.0 for name in inputs + outputs}
        for section, names in self._names.items():
            table = getattr(file, section)
            _refuse_unknown(table, names, f"[{section}]")
            if section in ("outputs", "inputs", "disturbances"):  # one that is left out has its name as its address
                table = {name: table.get(name, name) for name in names}
            for name, address in table.items():
                self._wire(Tag(section, name, address))
        _refuse_shared_addresses(self._tags.values())

        site = Site(tuple(self._tags.values()), predictor, folder, file.connection.timeout, writes)
        self.connection = make_connection(file.connection.kind, site, file.connection.model_extra or {})
        self.link = Link(self.connection, events)
        self._good: dict[str, float] = {}
        self._last_count = math.nan
        self._samples_unchanged = (
            _ALIVE_WITHIN  # until its counter has been seen to change, the PLC is not known to run
        )

    def _wire(self, tag: Tag) -> None:
        if isinstance(tag.address, str | dict):
            self._tags[tag.key] = tag
            self._without_a_tag.pop(tag.key, None)
        elif tag.section == "set_points":
            if not self._is_valid(tag, tag.address):
                limits = self.file.valid.get(tag.name, [-LARGEST, LARGEST])
                raise ArgumentError(f"The set point of {tag.name} lies outside its valid range, {limits}.")
            self._without_a_tag[tag.key] = float(tag.address)
        elif tag.name != "heartbeat":
            raise ArgumentError(f"{tag.key} must be {_ADDRESS}. If there is none, leave it out.")

    def has(self, section: str, names: Sequence[str]) -> bool:
        """Whether each of these has a tag."""
        return all(f"{section}.{name}" in self._tags for name in names)

    def scan(self, plant_time: float) -> bool:
        """Read all tags. Whether there is a connection."""
        values = self.link.read(plant_time) or {}
        count = values.get("handshake.alive", math.nan)
        has_changed = abs(count - self._last_count) > 0  # False if either is NaN
        self._last_count, self._samples_unchanged = count, 0 if has_changed else self._samples_unchanged + 1
        is_alive = self._samples_unchanged < _ALIVE_WITHIN or "handshake.alive" not in self._tags

        good = {key: value for key, value in values.items() if is_alive and self._is_valid(self._tags[key], value)}
        self._good = good | self._without_a_tag
        if values:
            needed = [key for key, tag in self._tags.items() if tag.section == "inputs" or not tag.is_written]
            self._events.troubles(
                "tags", {f"bad {key}": f"{key} is bad or stale." for key in needed if key not in good}
            )
        return bool(values)

    def __getitem__(self, section: str) -> Array:
        return np.array([self._good.get(f"{section}.{name}", math.nan) for name in self._names[section]])

    @property
    def applied(self) -> Array:
        """The inputs that act on the plant. Without a read-back, that is what the input's tag holds."""
        has_read_back = [f"applied.{name}" in self._tags for name in self._names["inputs"]]
        return np.where(has_read_back, self["applied"], self["inputs"])

    @property
    def auto(self) -> float:
        """1 in auto, another number in manual, or NaN."""
        return self._good.get("handshake.auto", math.nan)

    @property
    def is_manual(self) -> bool:
        return self.auto != 1 and not math.isnan(self.auto)

    def write(self, values: Mapping[str, float]) -> str | None:
        """Write those that have a tag and are not NaN. Why that failed, or None; the next scan finds an outage."""
        try:
            if wired := {key: value for key, value in values.items() if key in self._tags and not math.isnan(value)}:
                self.connection.write(wired)
        except Exception as error:
            return f"the write failed: {_cause(error)}"
        return None

    def _is_valid(self, tag: Tag, value: float) -> bool:
        ranges = self.file.valid if tag.section in _WITH_VALID_RANGE else {}
        lowest, highest = ranges.get(tag.name, (-math.inf, math.inf))
        return lowest <= value <= highest and abs(value) < LARGEST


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
