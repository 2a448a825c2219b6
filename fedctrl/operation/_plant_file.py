"""Reads and checks a plant file: which controller, which connection, and which tag holds each signal."""

import sys
from collections.abc import Collection
from itertools import combinations
from pathlib import Path
from typing import Annotated, Any, Literal, TypeAlias

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, FiniteFloat, ValidationError

from fedctrl.base.errors import ArgumentError, FileError
from fedctrl.base.signals import Signals
from fedctrl.operation._connection import Tag
from fedctrl.operation._readings import Wiring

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


def wiring_of(plant: PlantFile, signals: Signals, tracked: Collection[str]) -> Wiring:
    """The tags of a controller with these signals, of which the `tracked` outputs need set points."""
    switched = signals.inputs + signals.outputs
    known_keys = {
        "outputs": signals.outputs,
        "inputs": signals.inputs,
        "disturbances": signals.disturbances,
        "applied": signals.inputs,
        "handshake": ("auto", "alive", "heartbeat", "healthy"),
        "set_points": signals.outputs,
        "service": switched,
        "in_use": signals.inputs,
        "lower_limits": switched,
        "upper_limits": switched,
        "prices": signals.inputs,
    }
    _refuse_unknown(plant.valid, signals.names, "[valid]")
    tags, fixed_set_points = [], {}
    for section, names in known_keys.items():
        table = getattr(plant, section)
        _refuse_unknown(table, names, f"[{section}]")
        if section in ("outputs", "inputs", "disturbances"):  # one that is left out has its own name as its address
            table = {name: table.get(name, name) for name in names}
        for name, address in table.items():
            if isinstance(address, str | dict):
                tags.append(Tag(section, name, address))
            elif section == "set_points":
                fixed_set_points[name] = float(address)
            elif name != "heartbeat":
                raise ArgumentError(f"{section}.{name} must be {_ADDRESS}. If there is none, leave it out.")
    _refuse_shared_addresses(tags)

    if without := [name for name in tracked if name not in plant.set_points]:
        raise ArgumentError(f"[set_points] has nothing for {without}. Give each a number or a tag.")
    for name, set_point in fixed_set_points.items():
        if name in plant.valid and not plant.valid[name][0] <= set_point <= plant.valid[name][1]:
            raise ArgumentError(f"The set point of {name} lies outside its valid range, {plant.valid[name]}.")
    return Wiring(tuple(tags), fixed_set_points, plant.valid)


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


def _refuse_shared_addresses(tags: list[Tag]) -> None:
    """What is written must have an address of its own, but that an input may be read back from it."""
    for one, other in combinations(tags, 2):
        is_read_back = {one.section, other.section} == {"inputs", "applied"} and one.name == other.name
        if one.address == other.address and (one.is_written or other.is_written) and not is_read_back:
            raise ArgumentError(f"{one.key} and {other.key} have the same address, and one is written. Correct it.")
