"""Each connection against its protocol's own facts, and the check that plugin authors use."""

import importlib
import logging
import math
import sys
from contextlib import closing, contextmanager
from pathlib import Path

import numpy as np
import pytest
from plc import tank_controller
from support import ROOT

import fedctrl as fc
from fedctrl.operation._connection import is_loopback, make_connection, neighbours_in

PREDICTOR = tank_controller(1.0).predictor
VALVE, LEVEL = {"holding": 4, "type": "int16", "scale": 0.1}, {"holding": 0, "type": "float32"}


def connect(kind, tags, folder=Path(), writes=False, **settings):
    site = fc.plugins.Site(
        tuple(fc.plugins.Tag(*key.split("."), address) for key, address in tags.items()),
        PREDICTOR,
        folder,
        10.0,
        writes,
    )
    return closing(make_connection(kind, site, settings))


def modbus_at(port, tags, **settings):
    return connect("modbus", tags, host="127.0.0.1", port=port, **settings)


# --- The conformance check


def test_the_built_in_connections_keep_the_contract(opcua, modbus):
    assert fc.plugins.connections() == dict.fromkeys(["simulated", "opcua", "modbus"], "built in")
    fc.testing.check_connection("simulated")
    fc.testing.check_connection("opcua", "ns=2;s=valve", "ns=2;s=level", outage=opcua.killed, url=opcua.url)
    settings = {"host": "127.0.0.1", "port": modbus.port, "word_order": "little"}
    fc.testing.check_connection("modbus", VALVE, LEVEL, outage=modbus.killed, **settings)
    assert modbus.written("valve")[:4] == [12.3, 12.4, 56.7, 56.8]


class Sound(fc.Connection):
    is_down = False

    def __init__(self, site):
        super().__init__(site)
        if any(tag.address != tag.name for tag in site.tags):
            raise fc.ArgumentError("unknown tag")
        self.values = {"inputs.u": 0.0, "outputs.y": 1.0}

    def open(self):
        if self.is_down:
            raise ConnectionError

    def read(self, time):
        self.open()
        return self.values

    def write(self, values):
        self.open()
        self.values |= values

    def close(self):
        pass


@contextmanager
def outage():
    Sound.is_down = True
    try:
        yield
    finally:
        Sound.is_down = False


def without_checks(self, site):
    self.site, self.values = site, {"inputs.u": 0.0, "outputs.y": 1.0}


@pytest.mark.parametrize(
    ("flaw", "duty"),
    [
        ({"read": lambda self, time: self.values}, "gave an old value"),
        ({"write": lambda self, values: self.values.update(values)}, "as if it had written"),
        ({"write": lambda self, values: self.values.update({"inputs.u": 12})}, "wrote 12.34 and read 12"),
        ({"read": lambda self, time: {"u": 0.0, "y": 1.0}}, "gave the keys"),
        ({"neighbours": lambda self, key, value: (value + 1, value + 2)}, "one on each side"),
        ({"close": lambda self: self.socket.close()}, "closed before it is opened"),
        ({"__init__": without_checks}, "address that makes no sense"),
    ],
)
def test_the_check_finds_each_flaw(flaw, duty):
    fc.testing.check_connection(Sound, outage=outage)
    with pytest.raises(fc.PluginError, match=duty):
        fc.testing.check_connection(type("Flawed", (Sound,), flaw), outage=outage)


@pytest.mark.parametrize(
    ("number_type", "value", "expected"),
    [
        ("int16", -2.5, (-3, -2)),
        ("int16", 4e4, (32767, 32767)),
        ("uint16", -1.0, (0, 0)),
        ("bool", 0.3, (0, 1)),
        ("float32", 0.5, (0.5, 0.5)),
        ("float32", 1 + 2**-24, (1, 1 + 2**-23)),
        ("float32", 1 - 2**-26, (1 - 2**-24, 1)),
    ],
)
def test_neighbours_in_a_number_type(number_type, value, expected):
    assert neighbours_in(number_type, value) == expected


# --- Modbus


@pytest.mark.parametrize(
    ("coding", "word_order", "value", "words"),
    [
        ({"type": "float32"}, "big", 123456.0, [0x47F1, 0x2000]),
        ({"type": "float32"}, "little", 123456.0, [0x2000, 0x47F1]),
        ({"type": "int32"}, "big", -2.0, [0xFFFF, 0xFFFE]),
        ({"type": "float64"}, "big", 1.0, [0x3FF0, 0, 0, 0]),
        ({"type": "int16", "scale": 0.5, "offset": 10}, None, 9.0, [0xFFFE]),
        ({"type": "uint16", "scale": -1}, None, -40000.0, [40000]),
    ],
)
def test_modbus_numbers_have_their_standard_words(modbus, coding, word_order, value, words):
    tags = {"inputs.valve": {"holding": 20, **coding}}
    with modbus_at(modbus.port, tags, word_order=word_order) as connection:
        connection.open()
        connection.write({"inputs.valve": value})
        assert connection.read(0.0) == {"inputs.valve": value}
    assert modbus.call(modbus.server.async_getValues(1, 3, 20, len(words))) == words


def test_modbus_reads_bits_and_more_registers_than_fit_one_request(modbus):
    modbus.call(modbus.server.async_setValues(1, 16, 20, list(range(150))))
    tags = {f"outputs.y{i}": {"holding": 20 + i, "type": "uint16"} for i in range(150)}
    bits = {f"disturbances.b{bit}": {"holding": 25, "bit": bit} for bit in range(4)}
    with modbus_at(modbus.port, tags | bits) as connection:
        connection.open()
        found = connection.read(0.0)
    assert [found[key] for key in tags] == list(range(150))
    assert [found[key] for key in bits] == [1, 0, 1, 0]


@pytest.mark.parametrize(
    ("tag", "coding", "word", "expected"),
    [
        ("outputs.level", {"type": "int16"}, 0x7FFF, math.nan),
        ("outputs.level", {"type": "int16"}, 0x8000, math.nan),
        ("applied.valve", {"type": "uint16"}, 0xFFFF, math.nan),
        ("outputs.level", {"type": "uint16"}, 0x8000, 32768),
        ("outputs.level", {"type": "uint16"}, 0, 0),
        ("outputs.level", {"type": "int16", "fault_codes": []}, 0x7FFF, 32767),
        ("outputs.level", {"type": "int16", "fault_codes": [8500]}, 8500, math.nan),
        ("inputs.valve", {"type": "int16"}, 0x7FFF, 32767),
        ("handshake.alive", {"type": "int16"}, 0x7FFF, 32767),
    ],
)
def test_an_analogue_cards_fault_code_is_no_reading(modbus, tag, coding, word, expected):
    modbus.call(modbus.server.async_setValues(1, 16, 20, [word]))
    with modbus_at(modbus.port, {tag: {"holding": 20, **coding}}) as connection:
        connection.open()
        assert connection.read(0.0)[tag] == pytest.approx(expected, nan_ok=True)


def test_a_request_is_repeated_where_a_gateway_has_closed_the_idle_link(modbus):
    with modbus_at(modbus.port, {"inputs.valve": VALVE}) as connection:
        connection.open()
        modbus.call(modbus.hang_up())
        connection.write({"inputs.valve": 12.5})
        modbus.call(modbus.hang_up())
        assert connection.read(0.0) == {"inputs.valve": 12.5}
    assert modbus.written("valve") == [12.5]


def test_a_refused_write_gives_the_servers_reason(plc):
    address = VALVE if hasattr(plc, "REGISTERS") else "ns=2;s=valve"
    tags = {"inputs.valve": address}
    with modbus_at(plc.port, tags) if address is VALVE else connect("opcua", tags, url=plc.url) as connection:
        connection.open()
        plc.bad.add("valve")
        with pytest.raises(ConnectionError, match=r"device failure|BadWriteNotSupported"):
            connection.write({"inputs.valve": 1.0})


def test_a_modbus_error_reply_spoils_only_its_own_tag(modbus):
    tags = {"outputs.level": LEVEL, "set_points.level": {"holding": 2, "type": "float32"}}
    with modbus_at(modbus.port, tags, word_order="little") as connection:
        connection.open()
        modbus.bad.add("level")
        assert connection.read(0.0) == pytest.approx({"outputs.level": math.nan, "set_points.level": 20}, nan_ok=True)


@pytest.mark.parametrize(
    ("tags", "message"),
    [
        ({"outputs.level": "40001"}, "needs a Modbus address"),
        ({"outputs.level": {"holding": 0}}, "The type of outputs.level"),
        ({"outputs.level": LEVEL}, "word_order"),
        ({"outputs.level": VALVE | {"sacle": 2}}, "no use for"),
        ({"outputs.level": VALVE | {"scale": 0}}, "must not be 0"),
        ({"inputs.valve": {"input": 0, "type": "int16"}}, "holding register or a coil"),
        ({"inputs.valve": {"holding": 0, "bit": 1}}, "whole register"),
        ({"outputs.level": VALVE | {"holding": 900}}, "count from 0"),
    ],
)
def test_a_wrong_modbus_address_is_refused(modbus, tags, message):
    with pytest.raises(fc.ArgumentError, match=message), modbus_at(modbus.port, tags) as connection:
        connection.open()


@pytest.mark.parametrize("start", [0, 1])
def test_a_modbus_write_may_not_reach_into_another_tag(modbus, start):
    tags = {"outputs.level": LEVEL, "inputs.valve": {"holding": start, "type": "int32"}}
    with pytest.raises(fc.ArgumentError, match="overlap"):
        modbus_at(modbus.port, tags, word_order="big")


# --- OPC UA

NODES = {"outputs.level": "ns=2;s=level", "set_points.level": "ns=2;s=target"}


@pytest.mark.parametrize("status", ["BadSensorFailure", "UncertainLastUsableValue"])
def test_an_opcua_value_that_is_not_good_is_missing(opcua, status):
    opcua.bad_status = status
    opcua.bad.add("level")
    with connect("opcua", NODES, url=opcua.url) as connection:
        connection.open()
        assert connection.read(0.0) == pytest.approx({"outputs.level": math.nan, "set_points.level": 20}, nan_ok=True)


def test_an_old_opcua_output_is_stale_but_an_old_set_point_is_not(opcua):
    with connect("opcua", NODES, url=opcua.url, max_age=600) as connection:
        connection.open()
        assert connection.read(0.0)["outputs.level"] == 20
        opcua.age = 3600
        assert connection.read(0.0) == pytest.approx({"outputs.level": math.nan, "set_points.level": 20}, nan_ok=True)


@pytest.mark.parametrize(
    ("tags", "message"),
    [
        ({"outputs.level": "level"}, "needs a node id"),
        ({"outputs.level": "ns=2;s=levle"}, "has no variable"),
        ({"outputs.level": "nsu=urn:other;s=level"}, "has no namespace"),
        ({"inputs.valve": "ns=2;s=label"}, "must be a number"),
    ],
)
def test_a_wrong_node_is_refused(opcua, tags, message):
    with pytest.raises(fc.ArgumentError, match=message), connect("opcua", tags, url=opcua.url) as connection:
        connection.open()


def test_a_fault_code_in_an_opcua_integer_is_no_reading(opcua):
    opcua.values["beat"] = 32767
    tags = {"outputs.level": "ns=2;s=beat", "handshake.alive": "ns=2;s=beat"}
    with connect("opcua", tags, url=opcua.url) as connection:
        connection.open()
        assert connection.read(0.0) == pytest.approx({"outputs.level": math.nan, "handshake.alive": 32767}, nan_ok=True)


def test_after_a_renumbering_a_uri_finds_its_machine_and_an_index_is_refused_also_by_later_runs(opcua, tmp_path):
    def valve(namespace):
        return connect("opcua", {"inputs.valve": f"{namespace};s=valve"}, tmp_path, writes=True, url=opcua.url)

    with valve("nsu=urn:fedctrl:tests") as by_uri, valve("ns=2") as by_index:
        for connection in (by_uri, by_index):
            connection.open()
            connection.close()
        with opcua.renumbered(), valve("ns=2") as in_a_later_run:
            by_uri.open()
            by_uri.write({"inputs.valve": 12.5})
            for connection in (by_index, in_a_later_run):
                with pytest.raises(fc.ArgumentError, match="write nsu=urn:fedctrl:tests in place of ns=2"):
                    connection.open()
    assert opcua.writes == [("valve", 12.5)]


def test_writing_in_the_clear_over_a_network_must_be_asked_for(opcua, monkeypatch):
    assert all(map(is_loopback, ["localhost", "127.0.0.1", "::1"])) and not is_loopback("localhost.invalid")
    monkeypatch.setattr("fedctrl.operation._opcua.is_loopback", lambda host: False)
    with pytest.raises(fc.ArgumentError, match='policy = "None"'):
        connect("opcua", NODES, writes=True, url=opcua.url)
    for options in ({"writes": False}, {"writes": True, "policy": "None"}):
        with connect("opcua", {"outputs.level": "nsu=urn:fedctrl:tests;s=level"}, url=opcua.url, **options) as allowed:
            allowed.open()


@pytest.mark.parametrize("whose", ["certificate", "server_certificate"])
def test_an_expired_certificate_is_named(opcua, whose):
    files = {"certificate": "client.der", "private_key": "client.pem", "server_certificate": "server.der"}
    with (
        connect("opcua", NODES, opcua.folder, url=opcua.url, **files | {whose: opcua.expired_certificate()}) as client,
        pytest.raises(fc.ArgumentError, match=r"expired\.der expired on 2021-01-01"),
    ):
        client.open()


def test_a_server_that_closes_the_channel_is_quoted(opcua):
    with (
        opcua.refusing("BadSecurityChecksFailed", "not in the trust list"),
        connect("opcua", NODES, url=opcua.url) as connection,
        pytest.raises(fc.ArgumentError, match=r"BadSecurityChecksFailed \(not in the trust list\)"),
    ):
        connection.open()


def secure_plant_file(opcua, folder, server="server"):
    files = {"certificate": "client.der", "private_key": "client.pem", "server_certificate": f"{server}.der"}
    lines = [f"{key} = '{opcua.folder / name}'" for key, name in files.items()]
    lines += [f"user = '{opcua.USER}'", "password_env = 'TANK_PASSWORD'"]
    tank_controller(0.02).save(folder / "tank.fedctrl")
    return opcua.plant_file(folder, timeout=10, extra="\n".join(lines))


def test_a_user_logs_in_over_an_encrypted_channel_and_the_password_shows_nowhere(opcua, tmp_path, monkeypatch, caplog):
    monkeypatch.setenv("TANK_PASSWORD", opcua.PASSWORD)
    caplog.set_level(logging.INFO, "asyncua.client")
    events = []
    outcome = fc.run_plant(secure_plant_file(opcua, tmp_path), samples=2, on_event=events.append)

    assert opcua.users[-1] == opcua.USER
    assert outcome.missing == 0
    assert opcua.PASSWORD not in "".join([*events, outcome.log.read_text(), caplog.text])


def test_a_wrong_password_is_an_error_and_is_not_tried_again(opcua, tmp_path, monkeypatch):
    monkeypatch.setenv("TANK_PASSWORD", "battery staple")
    opcua.users.clear()
    with pytest.raises(fc.ArgumentError, match="refuses this client") as refusal:
        fc.run_plant(secure_plant_file(opcua, tmp_path), samples=5)
    assert opcua.users == [opcua.USER]
    assert "battery" not in str(refusal.value)


def test_a_server_with_another_certificate_gets_no_password(opcua, tmp_path, monkeypatch):
    monkeypatch.setenv("TANK_PASSWORD", opcua.PASSWORD)
    opcua.users.clear()
    plant_file = secure_plant_file(opcua, tmp_path, server="stranger")
    plant_file.write_text(plant_file.read_text().replace("timeout = 10", "timeout = 0.3"))
    assert fc.run_plant(plant_file, samples=1).missing == 1
    assert opcua.users == []


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"url": "opc.tcp://me:hunter2@127.0.0.1:4840"}, "must not hold a user"),
        ({"url": "127.0.0.1"}, "must have the form"),
        ({"user": "me", "password_env": "hunter2"}, "proves who it is"),
        ({"policy": "Basic256Sha256"}, "needs certificates"),
        ({"user": "me"}, "Give both"),
        ({"certificate": "client.der"}, "needs all of"),
        ({"key_password_env": "hunter2"}, "environment variable that is set"),
        ({"usr": "me"}, "Its settings are"),
    ],
)
def test_unsafe_or_wrong_opcua_settings_are_refused_without_repeating_them(opcua, settings, message):
    with pytest.raises(fc.ArgumentError, match=message) as refusal:
        connect("opcua", NODES, **{"url": opcua.url} | settings)
    assert "hunter2" not in str(refusal.value)


def test_a_missing_library_names_its_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "pymodbus", None)
    with pytest.raises(fc.PluginError, match="pip install pymodbus"):
        connect("modbus", {}, host="127.0.0.1")


# --- Simulations


def test_the_simulated_plant_has_the_gain_and_the_delay_that_it_is_given():
    tags = {"inputs.valve": "valve", "outputs.level": "level"}
    with connect("simulated", tags, gain=2.0, delay=3, noise=0.0) as plant:
        rest = plant.read(0.0)
        plant.write({"inputs.valve": rest["inputs.valve"] + 10})
        rise = np.array([plant.read(float(t))["outputs.level"] for t in range(1, 30)]) - rest["outputs.level"]
    assert rise == pytest.approx(10 * (1 - 0.7 ** np.maximum(np.arange(1, 30) - 3, 0)), abs=0.05)


@pytest.fixture
def tclab_plugin(monkeypatch):
    pytest.importorskip("tclab")
    monkeypatch.syspath_prepend(ROOT / "plugins" / "fedctrl-tclab")
    plugin = importlib.import_module("fedctrl_tclab")
    fc.plugins.register(plugin)
    yield plugin
    fc.plugins.unregister(plugin)


def test_the_tclab_board_has_its_heaters_back_after_a_reconnect_that_fails_at_first(tclab_plugin, monkeypatch):
    tclab, cable = tclab_plugin.tclab, iter([True, False, True])

    def board(port):
        assert not tclab.tclab._connected
        tclab.tclab._connected = True
        if not next(cable):
            raise RuntimeError("Failed to Connect.")
        return tclab.TCLabModel(synced=False)

    monkeypatch.setattr(tclab, "TCLab", board)
    with connect("tclab", {"inputs.valve": "Q1"}) as connection:
        assert not connection.is_simulation
        connection.open()
        connection.write({"inputs.valve": 35.0})
        connection.close()
        with pytest.raises(RuntimeError):
            connection.open()
        connection.close()
        connection.open()
        assert connection.read(0.0) == {"inputs.valve": 35.0}


def test_the_tclab_plugin_controls_that_packages_simulator(tclab_plugin, tmp_path):
    import random

    random.seed(0)  # tclab's noise
    fc.testing.check_connection("tclab", "Q1", "T1", simulated=True)

    heaters = 50 + 40 * fc.prbs(25, 2, rng=0).repeat(10, axis=0)
    lab, temperatures = tclab_plugin.tclab.TCLabModel(synced=False), []
    for t, (q1, q2) in enumerate(heaters):
        lab.update(10.0 * t)
        temperatures.append([lab.T1, lab.T2])
        lab.Q1(q1), lab.Q2(q2)
    data = fc.Dataset(heaters, temperatures, 10.0, inputs=["Q1", "Q2"], outputs=["T1", "T2"])
    ctrl = fc.DeePCController(fc.HankelPredictor(data, 6, 20), R=0, R_delta=0.05, u_bounds=(0, 100), offset_free=True)

    plant_file = tmp_path / "plant.toml"
    plant_file.write_text('[connection]\nkind = "tclab"\nsimulated = true\nspeed = inf\n[set_points]\nT1 = 50\nT2 = 38')
    outcome = fc.run_plant(plant_file, controller=ctrl, write=True, samples=150)
    logged = fc.Dataset.read(outcome.log, ["Q1", "Q2"], ["T1", "T2"])
    assert logged.y[-30:].mean(axis=0) == pytest.approx([50, 38], abs=0.3)
