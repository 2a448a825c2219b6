"""One file that holds a whole fleet, from Python and from the command line."""

import json

import pandas as pd
import pytest

import fedctrl as fc
from fedctrl.cli._main import main

SIGNALS = {"inputs": "valve", "outputs": "temp"}
UNITS = ("1", "2", "3")


def check_fleet(oven, fleet, names=UNITS):
    assert tuple(data.name for data in fleet) == names
    for warmer, data in enumerate(fleet):
        oven.check(data, warmer=warmer)


@pytest.mark.parametrize("order", [list, sorted])
@pytest.mark.parametrize(
    "head, row, prefix",
    [
        ("Asset,Time,Tag,Value", "{unit},{t},{tag},{v}", ""),
        ("Asset,Time,Tag,Value,Unit", "{unit},{t},{tag},{v},{tag}s", ""),
        ("Kessel,Time,Tag,Value", "K{unit},{t},{tag},{v}", "K"),
        ("Pump,Time,Tag,Value", "{unit},{t},{tag},{v}", ""),
        ("Tag,Time,Value", "Plant/Oven{unit}/{tag},{t},{v}", "Plant/Oven"),
        ("Tag,Time,Value", "Oven{unit}_{tag},{t},{v}", "Oven"),
    ],
)
def test_a_row_for_each_unit_tag_and_time(oven, head, row, prefix, order):
    path = oven.long(head, row, units=UNITS, order=order)
    check_fleet(oven, fc.read_fleet(path, **SIGNALS), tuple(prefix + unit for unit in UNITS))
    oven.check(oven.read(path, unit=prefix + "2"), warmer=1)
    with pytest.raises(fc.FileError, match=r"holds 3 units.*unit=.*read_fleet"):
        oven.read(path)


def test_a_star_stands_for_the_unit(oven):
    path = oven.long("Time,Tag,Value", "{t},{tag}{unit}.PV,{v}", units=UNITS)
    check_fleet(oven, fc.read_fleet(path, inputs="valve*.PV", outputs="temp*.PV"))


@pytest.mark.parametrize("column", ["unit", "id"])
def test_a_row_for_each_unit_and_time(oven, column):
    rows = [f"{10 * k},{i + 1},{oven.u[k]},{oven.y[k] + i}" for k in range(120) for i in range(3)]
    check_fleet(oven, fc.read_fleet(oven.save(f"time,{column},valve,temp", rows), **SIGNALS))


def test_units_that_follow_one_another_need_their_column_named(oven):
    rows = [f"{10 * k},{i + 1},{oven.u[k]},{oven.y[k] + i}" for i in range(3) for k in range(120)]
    path = oven.save("time,trial,valve,temp", rows)
    assert len(oven.read(path, "restarts").runs) == 3
    check_fleet(oven, fc.read_fleet(path, unit_column="trial", **SIGNALS))


def test_columns_for_each_unit(oven):
    rows = [f"{10 * k},{u},{y},{u},{y + 1}" for k, (u, y) in enumerate(zip(oven.u, oven.y, strict=True))]
    check_fleet(oven, fc.read_fleet(oven.save("time,A.valve,A.temp,B.valve,B.temp", rows), **SIGNALS), ("A", "B"))


def test_the_weather_is_given_to_every_unit(oven):
    path = oven.wide("time,A.valve,A.temp,B.valve,B.temp,outside", "{s},{u},{y},{u},{y},{k}")
    fleet = fc.read_fleet(path, disturbances="outside", **SIGNALS)
    assert [data.d[:, 0].tolist() for data in fleet] == [list(range(120))] * 2


def test_two_columns_may_name_a_unit_together(oven):
    path = oven.long("Station,Unit,Time,Tag,Value", "{unit},{t},{tag},{v}", units=("North,1", "North,2", "South,1"))
    check_fleet(oven, fc.read_fleet(path, **SIGNALS), ("North 1", "North 2", "South 1"))


def test_a_column_can_be_denied_to_name_units(oven):
    path = oven.wide("time,device,valve,temp", "{s},0,{u},{y}", at=dict.fromkeys(range(0, 120, 2), "{s},1,{u},{y}"))
    with pytest.raises(fc.FileError, match="holds 2 units"):
        oven.read(path)
    oven.check(oven.read(path, unit_column=False))


def test_a_counter_names_no_units(oven):
    at = {k: f"{{s}},{k % 4},{{u}},{{y}}" for k in range(120)}
    oven.check(oven.read(oven.wide("time,phase,valve,temp", "", at=at)))


@pytest.fixture
def plant(oven):
    return oven.long("Time,Unit,Tag,Value", "{t},Oven {unit},{tag},{v}", units=UNITS)


def test_frames_and_other_formats(oven, plant):
    frame = pd.read_csv(plant, parse_dates=["Time"])
    frame.to_parquet(parquet := oven.folder / "plant.parquet", row_group_size=50)
    frame.to_excel(workbook := oven.folder / "plant.xlsx", index=False)
    for source in (
        frame,
        frame.astype({"Tag": "category"}),
        frame.set_index(["Time", "Unit", "Tag"]),
        parquet,
        workbook,
    ):
        check_fleet(oven, fc.read_fleet(source, **SIGNALS), ("Oven 1", "Oven 2", "Oven 3"))


def test_a_unit_that_cannot_be_read(plant):
    with open(plant, "a") as file:
        file.write("2025-03-14 08:00:00,Oven 4,valve,1\n2025-03-14 08:00:00,Oven 4,temp,Bad\n")
        file.write("2025-03-14 08:00:00,Oven 5,temp,1\n")
    with pytest.warns(fc.FedctrlWarning, match="'Oven 5'"), pytest.raises(fc.FileError, match="unit 'Oven 4'"):
        fc.read_fleet(plant, **SIGNALS)
    with pytest.warns(fc.FedctrlWarning, match="Oven [45]"):
        assert len(fc.read_fleet(plant, skip_unreadable=True, **SIGNALS)) == 3


# --- The command line


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("fedctrl.cli._report.rendered", lambda draw: b"")

    def command(name, *words):
        status = main([name, *map(str, words), "--inputs", "valve", "--outputs", "temp", "--json"])
        return status, *capsys.readouterr()

    return command


def test_check_looks_at_every_unit(run, plant):
    logs = json.loads(run("check", plant)[1])["logs"]
    assert [(log["unit"], log["samples"], log["dt"]) for log in logs] == [(f"Oven {i}", 120, 10) for i in UNITS]


def test_fit_takes_one_unit_as_the_target_and_the_rest_as_peers(run, plant):
    status, *said = run("fit", plant)
    assert status and "--unit" in "".join(said)
    assert run("fit", plant, "--unit", "Oven 2", "--t-ini", 2, "--horizon", 8, "--R", 0.1)[0] == 0
    assert tuple(fc.load("controller.fedctrl").predictor.units) == ("Oven 2", "Oven 1", "Oven 3")


def test_summarize_writes_a_file_for_each_unit(run, plant, tmp_path):
    assert run("summarize", plant, "-o", "out/")[0] == 0
    assert sorted(fc.load(path).name for path in (tmp_path / "out").iterdir()) == ["Oven 1", "Oven 2", "Oven 3"]


def test_the_flags_for_holding_and_marks(run, oven):
    path = oven.wide("time,valve,temp", "{s},{new},{y}", at={44: "{s},,-1", 55: "{s},,ERR"})

    def samples(*flags):
        return json.loads(run("check", path, "--missing", "-1", "ERR", *flags)[1])["logs"][0]["samples"]

    assert (samples("--hold", "valve"), samples("--hold", "none")) == (118, 12)
