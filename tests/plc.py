"""A simulated PLC with a tank behind it, served on loopback by a real asyncua or pymodbus server.

The tank advances by one sample at each write of the heartbeat, so that what happens does not depend on how busy the
machine is. Every write that reaches the server is recorded.
"""

import asyncio
import socket
import struct
import threading
import time
from contextlib import contextmanager
from datetime import datetime, timedelta, timezone
from functools import cache
from unittest import mock

import numpy as np

import fedctrl as fc

POLE, GAIN = 0.7, 0.5
BOUNDS, MOVES = (10.0, 90.0), (-4.0, 4.0)
START = {"level": 20.0, "valve": 40.0, "target": 20.0, "auto": 1.0, "beat": 0.0}
PATIENCE = 60.0


@cache
def tank_predictor(dt):
    u = 40 + 15 * fc.prbs(400, rng=0)[:, 0]
    y = np.full(400, 20.0)
    for t in range(399):
        y[t + 1] = POLE * y[t] + (1 - POLE) * GAIN * u[t]
    y += 0.01 * np.random.default_rng(0).standard_normal(400)
    return fc.HankelPredictor(fc.Dataset(u, y, dt, inputs=["valve"], outputs=["level"]), 2, 8)


def tank_controller(dt, **changes):
    arguments = {"R": 0.0, "R_delta": 0.2, "u_bounds": BOUNDS, "du_bounds": MOVES, "offset_free": True}
    return fc.DeePCController(tank_predictor(dt), **arguments | {"max_missing": 3} | changes)


def wait_until(condition, what="the condition"):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline, f"waited in vain for {what}"
        time.sleep(0.01)


class Plc:
    """What both servers share. `values` is the PLC's memory, and survives the death of its server."""

    def __init__(self):
        self.values, self.writes, self.bad = dict(START), [], set()
        self.random = np.random.default_rng(0)
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            self.port = probe.getsockname()[1]
        self.loop = asyncio.new_event_loop()
        self.thread = threading.Thread(target=self.loop.run_forever, daemon=True)
        self.thread.start()

    def reset(self):
        self.values.update(START)
        self.writes.clear()
        self.bad.clear()

    def written(self, name):
        return [value for tag, value in list(self.writes) if tag == name]

    def take_write(self, name, value):
        self.writes.append((name, value))
        self.values[name] = value
        if name == "beat":
            level = POLE * self.values["level"] + (1 - POLE) * GAIN * self.values["valve"]
            self.values["level"] = level + 0.005 * self.random.standard_normal()

    def call(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self.loop).result(PATIENCE)

    def __enter__(self):
        self.call(self.start())
        return self

    def __exit__(self, *_):
        self.call(self.stop())
        self.loop.call_soon_threadsafe(self.loop.stop)
        self.thread.join()
        self.loop.close()

    @contextmanager
    def killed(self):
        self.call(self.kill())
        try:
            yield
        finally:
            self.call(self.revive())

    @contextmanager
    def stalled(self):
        """The sockets stay open, and nothing answers. What was sent meanwhile is served afterwards."""
        has_stalled, release = threading.Event(), threading.Event()
        self.loop.call_soon_threadsafe(lambda: (has_stalled.set(), release.wait()))
        has_stalled.wait()
        try:
            yield
        finally:
            release.set()

    def plant_file(self, folder, timeout=0.5, extra=""):
        address = self.address
        path = folder / "plant.toml"
        path.write_text(
            f'controller = "tank.fedctrl"\n[connection]\n{self.connection}\ntimeout = {timeout}\n{extra}\n'
            f"[outputs]\nlevel = {address('level')}\n[inputs]\nvalve = {address('valve')}\n"
            f"[set_points]\nlevel = {address('target')}\n"
            f"[handshake]\nauto = {address('auto')}\nheartbeat = {address('beat')}\n"
        )
        return path


class ModbusPlc(Plc):
    """The valve is an integer in tenths, and the 32-bit numbers have their low word first."""

    REGISTERS = {"level": 0, "target": 2, "valve": 4, "beat": 5}  # noqa: RUF012

    @property
    def connection(self):
        return f'kind = "modbus"\nhost = "127.0.0.1"\nport = {self.port}\nword_order = "little"'

    def address(self, name):
        if name == "auto":
            return "{ coil = 0 }"
        coding = {"valve": 'type = "int16", scale = 0.1', "beat": 'type = "uint16"'}.get(name, 'type = "float32"')
        return f"{{ holding = {self.REGISTERS[name]}, {coding} }}"

    async def start(self):
        from pymodbus.server import ModbusTcpServer
        from pymodbus.simulator import DataType, SimData, SimDevice

        bits = [[SimData(0, values=[False] * 16, datatype=DataType.BITS)] for _ in range(2)]
        registers = [[SimData(0, count=200, values=0, datatype=DataType.REGISTERS)] for _ in range(2)]
        device = SimDevice(1, (*bits, *registers), action=self.serve)
        self.server = ModbusTcpServer(device, address=("127.0.0.1", self.port))
        await self.server.serve_forever(background=True)

    async def stop(self):
        await self.server.shutdown()

    kill, revive = stop, start

    async def hang_up(self):
        """As a gateway does with an idle link."""
        for link in list(self.server.active_connections.values()):
            link.close()
        await asyncio.sleep(0.02)

    async def serve(self, function, start, address, count, registers, new_values):
        from pymodbus.constants import ExcCodes

        if function == 1:
            registers[0] = int(self.values["auto"])
        if function not in (3, 16):
            return None
        asked = [name for name, at in self.REGISTERS.items() if address <= at < address + count]
        if self.bad.intersection(asked):
            return ExcCodes.DEVICE_FAILURE
        if new_values is not None and asked:
            self.take_write(asked[0], new_values[0] / 10 if asked == ["valve"] else new_values[0])
        registers[0:4] = struct.unpack("<4H", struct.pack("<2f", self.values["level"], self.values["target"]))
        registers[4:6] = round(10 * self.values["valve"]), int(self.values["beat"])
        return None


class OpcUaPlc(Plc):
    """Like many real PLCs, it refuses a value of the wrong type, and one that carries a time stamp."""

    TYPES = {"level": "Double", "target": "Float", "valve": "Float", "auto": "Boolean", "beat": "Int16"}  # noqa: RUF012

    USER, PASSWORD = "engineer", "correct horse"
    namespace = 2

    def __init__(self, folder):
        """The certificates and keys of the server, of a client and of a stranger are made in `folder`."""
        super().__init__()
        self.folder, self.bad_status, self.age, self.users = folder, "BadSensorFailure", 0.0, []
        self.url = f"opc.tcp://127.0.0.1:{self.port}"
        self.connection = f'kind = "opcua"\nurl = "{self.url}"'

    def address(self, name):
        return f'"ns=2;s={name}"'

    async def start(self):
        from asyncua import Server, ua
        from asyncua.crypto.cert_gen import setup_self_signed_certificate
        from cryptography.x509.oid import ExtendedKeyUsageOID

        uses = [ExtendedKeyUsageOID.CLIENT_AUTH, ExtendedKeyUsageOID.SERVER_AUTH]
        for name in ("server", "client", "stranger"):
            files = self.folder / f"{name}.pem", self.folder / f"{name}.der"
            await setup_self_signed_certificate(*files, f"urn:fedctrl:{name}", "localhost", uses, {})

        self.server = server = Server(user_manager=self)
        await server.init()
        server.set_endpoint(self.url)
        policies = ua.SecurityPolicyType
        server.set_security_policy([policies.NoSecurity, policies.Basic256Sha256_SignAndEncrypt])
        await server.load_certificate(self.folder / "server.der")
        await server.load_private_key(self.folder / "server.pem")
        await server.register_namespace("urn:fedctrl:tests")
        for name, kind in self.TYPES.items():
            node = await server.nodes.objects.add_variable(ua.NodeId(name, 2), name, self.variant(name, kind))
            await node.set_writable()
            server.set_attribute_value_callback(node.nodeid, self.serve_read)
        await server.nodes.objects.add_variable(ua.NodeId("label", 2), "label", "tank")
        server.iserver.attribute_service.write = self.serve_write
        await server.start()

    async def stop(self):
        await self.server.stop()

    async def kill(self):
        self.server.bserver._server.close()
        for transport in list(self.server.iserver.asyncio_transports):
            transport.abort()
        await self.server.bserver.stop()

    async def revive(self):
        await self.server.bserver.start()

    @contextmanager
    def renumbered(self):
        """As after a restart: the tank's namespace is 3, and 2 is that of another machine, with a valve too."""
        from asyncua import ua

        async def number(*uris):
            array = self.server.nodes.namespace_array
            await self.server.write_attribute_value(
                array.nodeid, ua.DataValue([*(await array.read_value())[:2], *uris])
            )

        self.call(number("urn:fedctrl:other", "urn:fedctrl:tests"))
        self.call(
            self.server.nodes.objects.add_variable(ua.NodeId("valve", 3), "valve", self.variant("valve", "Float"))
        )
        self.namespace = 3
        try:
            yield
        finally:
            self.namespace = 2
            self.call(number("urn:fedctrl:tests"))

    @contextmanager
    def refusing(self, status, reason):
        """It answers a new client with an error message, as many PLCs do if they do not trust it."""
        from asyncua import ua
        from asyncua.server.uaprocessor import UaProcessor
        from asyncua.ua.ua_binary import uatcp_to_binary

        async def refuse(processor, *_):
            message = ua.ErrorMessage(ua.StatusCode(getattr(ua.StatusCodes, status)), reason)
            processor._transport.write(uatcp_to_binary(ua.MessageType.Error, message))
            return False

        with mock.patch.object(UaProcessor, "process", refuse):
            yield

    def expired_certificate(self):
        """The name of the client's certificate as it was for the year 2020."""
        from cryptography import x509
        from cryptography.hazmat.primitives import hashes, serialization

        valid = x509.load_der_x509_certificate((self.folder / "client.der").read_bytes())
        key = serialization.load_pem_private_key((self.folder / "client.pem").read_bytes(), None)
        dates = datetime(2020, 1, 1), datetime(2021, 1, 1)
        builder = x509.CertificateBuilder(
            valid.issuer, valid.subject, key.public_key(), 1, *dates, list(valid.extensions)
        )
        (self.folder / "expired.der").write_bytes(
            builder.sign(key, hashes.SHA256()).public_bytes(serialization.Encoding.DER)
        )
        return "expired.der"

    def get_user(self, iserver, username=None, password=None, certificate=None):
        from asyncua.crypto.permission_rules import User, UserRole

        self.users.append(username)
        return User(UserRole.User) if (username, password) in [(None, None), (self.USER, self.PASSWORD)] else None

    def variant(self, name, kind):
        from asyncua import ua

        return ua.Variant({"Boolean": bool, "Int16": int}.get(kind, float)(self.values[name]), ua.VariantType[kind])

    def serve_read(self, node_id, attribute):
        from asyncua import ua

        name = node_id.Identifier
        status = ua.StatusCode(getattr(ua.StatusCodes, self.bad_status if name in self.bad else "Good"))
        stamp = datetime.now(timezone.utc) - timedelta(seconds=self.age)
        return ua.DataValue(self.variant(name, self.TYPES[name]), status, SourceTimestamp=stamp)

    async def serve_write(self, request, user=None):
        from asyncua import ua

        statuses = []
        for item in request.NodesToWrite:
            name, data = item.NodeId.Identifier, item.Value
            if name not in self.TYPES:  # the server's own clock
                statuses.append(
                    await self.server.iserver.aspace.write_attribute_value(item.NodeId, item.AttributeId, data)
                )
            elif name in self.bad or data.SourceTimestamp or data.Value.VariantType.name != self.TYPES[name]:
                statuses.append(ua.StatusCode(ua.StatusCodes.BadWriteNotSupported))
            else:
                self.take_write(
                    name if item.NodeId.NamespaceIndex == self.namespace else "a stranger's", data.Value.Value
                )
                statuses.append(ua.StatusCode())
        return statuses
