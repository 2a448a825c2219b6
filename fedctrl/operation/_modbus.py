"""Modbus TCP, through pymodbus."""

import math
from collections.abc import Iterable, Mapping
from functools import partial
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from fedctrl.base import checks as check
from fedctrl.base.errors import ArgumentError
from fedctrl.operation._connection import (
    Connection,
    Site,
    Tag,
    converted,
    fault_codes_of,
    neighbours_in,
    require,
    server_name,
    text,
)

_READERS = {
    "holding": "read_holding_registers",
    "input": "read_input_registers",
    "coil": "read_coils",
    "discrete": "read_discrete_inputs",
}
_BIT_TABLES = ("coil", "discrete")
_WRITABLE_TABLES = ("holding", "coil")
_TYPES = ("int16", "uint16", "int32", "uint32", "float32", "float64")
_WORD_ORDERS = ("big", "little")
_LONGEST_READ = 125  # registers; the protocol's limit
_ILLEGAL_ADDRESS = 2
_EXCEPTIONS = {
    1: "illegal function",
    _ILLEGAL_ADDRESS: "illegal address",
    3: "illegal value",
    4: "device failure",
    6: "device busy",
    10: "the gateway has no path to the device",
    11: "the device does not answer the gateway",
}


class Coding(NamedTuple):
    """Where a tag lies, and how it is coded: its value is `offset` + `scale` × the raw number."""

    table: str
    start: int
    number_type: str
    scale: float
    offset: float
    low_word_first: bool
    bit: int | None
    """Where the tag is one bit, as in a status word: which, with 0 for the lowest."""
    fault_codes: tuple[float, ...]
    """Raw numbers that mean that there is no reading."""

    @property
    def stop(self) -> int:
        return self.start + max(1, np.dtype(self.number_type).itemsize // 2)

    def raw(self, value: float) -> float:
        return (value - self.offset) / self.scale

    def value(self, raw: float) -> float:
        return self.offset + self.scale * raw

    def decode(self, words: list[int]) -> float:
        if self.bit is not None:
            return float(words[0] >> self.bit & 1)
        in_order = np.array(words[::-1] if self.low_word_first else words, ">u2")
        raw = in_order.view(np.dtype(self.number_type).newbyteorder(">")).item()
        return math.nan if raw in self.fault_codes else self.value(raw)

    def encode(self, value: float) -> list[int]:
        number = np.array([converted(self.number_type, self.raw(value))], np.dtype(self.number_type).newbyteorder(">"))
        words = number.view(">u2").tolist()
        return words[::-1] if self.low_word_first else words


class Modbus(Connection):
    """A tag's address is a table such as ``{ holding = 100, type = "int16", scale = 0.1 }`` or ``{ coil = 3 }``."""

    def __init__(self, site: Site, host: str, port: int = 502, unit: int = 1, word_order: str | None = None) -> None:
        super().__init__(site)
        require("pymodbus", "modbus")
        self._host = text(host, "host")
        self._port = check.count(port, "port", 1, 65535)
        self._unit = check.count(unit, "unit", 0, 255)
        self._places = {tag.key: _place_of(tag, word_order, site.is_measured(tag)) for tag in site.tags}
        _refuse_overlaps(site.tags, self._places)
        self._blocks = _adjacent_blocks(self._places)
        self._client: Any = None

    def open(self) -> None:
        from pymodbus.client import ModbusTcpClient

        # pymodbus's own retries would stall the loop, and a write that is repeated after them would arrive late.
        self._client = ModbusTcpClient(self._host, port=self._port, timeout=self.site.timeout, retries=0)
        if not self._client.connect():
            raise ConnectionError(f"no Modbus server answers at {self._host}:{self._port}")
        for key, place in self._places.items():
            reply = self._read(place.table, place.start, place.stop)
            if reply.isError() and reply.exception_code == _ILLEGAL_ADDRESS:
                raise ArgumentError(
                    f"Unit {self._unit} has no {place.table} {place.start}, for {key}. "
                    "Addresses count from 0: the register that a manual calls 40001 is holding = 0."
                )

    def close(self) -> None:
        if self._client is not None:
            self._client.close()
        self._client = None

    def read(self, time: float) -> dict[str, float]:
        return {key: value for block in self._blocks for key, value in self._read_block(block).items()}

    def write(self, values: Mapping[str, float]) -> None:
        for key, value in values.items():
            place = self._places[key]
            if place.table == "coil":
                reply = self._request("write_coil", place.start, converted("bool", value))
            else:
                reply = self._request("write_registers", place.start, place.encode(value))
            if reply.isError():  # pymodbus returns an error reply, and does not raise it
                code = reply.exception_code
                reason = f"Modbus exception {code}: {_EXCEPTIONS.get(code, 'see the manual of the device')}"
                raise ConnectionError(f"the server refused to write {key} ({reason})")

    def neighbours(self, key: str, value: float) -> tuple[float, float]:
        place = self._places[key]
        below, above = sorted(place.value(raw) for raw in neighbours_in(place.number_type, place.raw(value)))
        return below, above

    def identity(self, tag: Tag) -> str:
        place = self._places[tag.key]
        return f"{server_name(self._host, self._port)} unit {self._unit} {place.table} {place.start}"

    def _read(self, table: str, start: int, stop: int) -> Any:
        return self._request(_READERS[table], start, count=stop - start)

    def _request(self, function: str, *arguments: Any, **options: Any) -> Any:
        """A gateway may close a link that is idle between two samples. The request is then repeated on a new one."""
        from pymodbus.exceptions import ConnectionException, ModbusIOException

        send = partial(getattr(self._client, function), *arguments, device_id=self._unit, **options)
        try:
            return send()
        except (ConnectionException, OSError):
            pass
        except ModbusIOException:  # no answer: a firewall drops an idle link in silence
            if function.startswith("write"):
                raise
        self._client.close()
        return send()

    def _read_block(self, block: dict[str, Coding]) -> dict[str, float]:
        """Adjacent tags, in one request. After an error reply each is asked alone, so that one spoils no other."""
        first = next(iter(block.values()))
        reply = self._read(first.table, first.start, max(place.stop for place in block.values()))
        if reply.isError() and len(block) > 1:
            return {key: self._read_block({key: place})[key] for key, place in block.items()}
        if reply.isError():
            return dict.fromkeys(block, math.nan)

        words = reply.bits if first.table in _BIT_TABLES else reply.registers
        return {
            key: place.decode(words[place.start - first.start : place.stop - first.start])
            for key, place in block.items()
        }


def _place_of(tag: Tag, word_order: str | None, is_measured: bool) -> Coding:
    address = dict(tag.address) if isinstance(tag.address, dict) else {}
    tables = [table for table in _READERS if table in address]
    if len(tables) != 1:
        raise ArgumentError(
            f'{tag.key} needs a Modbus address such as {{ holding = 100, type = "float32" }}, with one of '
            f"{list(_READERS)}. It is {tag.address!r}."
        )
    table = tables[0]
    if tag.is_written and table not in _WRITABLE_TABLES:
        raise ArgumentError(f"{tag.key} is written, so it must be a holding register or a coil, not {table!r}.")
    start = check.count(address.pop(table), f"The address of {tag.key}", 0, 65535)

    number_type, scale, offset, bit = "bool", 1.0, 0.0, 0 if table in _BIT_TABLES else None
    fault_codes: Iterable[float] = ()
    if table not in _BIT_TABLES and "bit" in address:
        if tag.is_written:
            raise ArgumentError(f"{tag.key} is written, so it needs a whole register or a coil, not one bit.")
        number_type, bit = "uint16", check.count(address.pop("bit"), f"The bit of {tag.key}", 0, 15)
    elif table not in _BIT_TABLES:
        number_type = check.choice(address.pop("type", None), f"The type of {tag.key}", _TYPES)
        scale = check.per_signal(address.pop("scale", 1.0), f"The scale of {tag.key}", 1).item()
        offset = check.per_signal(address.pop("offset", 0.0), f"The offset of {tag.key}", 1).item()
        if scale == 0:
            raise ArgumentError(f"The scale of {tag.key} must not be 0.")
        given = address.pop("fault_codes", fault_codes_of(number_type) if is_measured else ())
        fault_codes = check.numbers(given, f"The fault_codes of {tag.key}").ravel().tolist()
    if address:
        raise ArgumentError(
            f"{tag.key} has no use for {list(address)}. A register takes type, scale, offset and fault_codes, or bit."
        )

    if np.dtype(number_type).itemsize > 2:
        # There is no default: devices differ, and the wrong order writes a wild number to a valve.
        check.choice(word_order, f"{tag.key} spans several registers, so word_order in [connection]", _WORD_ORDERS)
    return Coding(table, start, number_type, scale, offset, word_order == "little", bit, tuple(fault_codes))


def _refuse_overlaps(tags: Iterable[Tag], places: Mapping[str, Coding]) -> None:
    """A write must not reach into another tag, as it would if two 32-bit numbers lay one register apart."""
    for one, other in combinations(tags, 2):
        a, b = places[one.key], places[other.key]
        overlap = a.table == b.table and a.start < b.stop and b.start < a.stop
        is_shared = (a.start, a.stop) == (b.start, b.stop) and not (one.is_written or other.is_written)
        if overlap and not is_shared and one.address != other.address:
            raise ArgumentError(f"{one.key} and {other.key} overlap. A 32-bit number takes two registers.")


def _adjacent_blocks(places: Mapping[str, Coding]) -> list[dict[str, Coding]]:
    """The tags in groups without gaps, since a device may refuse a request that covers an unused address."""
    blocks: list[dict[str, Coding]] = []
    for key, place in sorted(places.items(), key=lambda item: (item[1].table, item[1].start)):
        members = list(blocks[-1].values()) if blocks else []
        follows = bool(members) and members[-1].table == place.table and place.start <= members[-1].stop
        if follows and place.stop - members[0].start <= _LONGEST_READ:
            blocks[-1][key] = place
        else:
            blocks.append({key: place})
    return blocks
