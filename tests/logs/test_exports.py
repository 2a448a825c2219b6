"""Exports that could be misread in silence: clocks without a unit, status codes, doubled hours, units in cells."""

from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pytest
from support import shared

import fedctrl as fc
from fedctrl import FileError

# --- Clocks


@pytest.mark.parametrize("origin", [45_691.25, 739_651.25], ids=["Excel", "MATLAB"])
@pytest.mark.parametrize("dt", [60, 420, 900])
def test_day_numbers_beside_tags(oven, origin, dt):
    rows = [f"{origin + k * dt / 86400:.9f},temp,{y}" for k, y in enumerate(oven.y)]
    rows += [f"{origin + k * dt / 86400:.9f},valve,{u}" for k, u in enumerate(oven.u)]
    oven.check(oven.read(oven.save("Timestamp,Tag,Value", rows), "read as days"), dt)


@pytest.mark.parametrize("step, unit, dt", [(500, "us", 5e-4), (4000, "us", 4e-3), (100, "ms", 0.1), (1000, "ms", 1)])
def test_a_clock_that_counts_fractions_of_a_second_needs_its_unit(oven, step, unit, dt):
    rows = [f"{31_250 + step * k},{u},{y}" for k, (u, y) in enumerate(zip(oven.u, oven.y, strict=True))]
    path = oven.save("time,valve,temp", rows)
    with pytest.raises(FileError, match=f"rises by {step} a row, in a unit that is not stated.*time_format="):
        oven.read(path)
    oven.check(oven.read(path, time_format=unit), dt)
    oven.check(oven.read(path, dt=step), step)


@pytest.mark.parametrize("dt, warns", [(90, None), (300, None), (3600, None), (86400, None), (250, "smaller unit")])
def test_long_steps_in_seconds(oven, dt, warns):
    oven.check(oven.read(oven.wide("time,valve,temp", "{s},{u},{y}", dt=dt), warns), dt)


@pytest.mark.parametrize("dt, jitter", [(300, 0), (60, 0), (60, 0.5), (3600, 0), (130, 0)])
def test_the_doubled_hour_of_a_sorted_log_is_left_out(oven, dt, jitter):
    seconds = dt * np.arange(1200.0) + np.random.default_rng(0).uniform(0, jitter, 1200)
    change = dt * 600
    local = np.where(seconds < change, seconds, seconds - 3600)
    start = datetime(2025, 10, 26, 3) - timedelta(seconds=change)
    rows = sorted(f"{start + timedelta(seconds=t):%Y-%m-%d %H:%M:%S.%f},{k % 7},{k}" for k, t in enumerate(local))
    data = oven.read(oven.save("Time,valve,temp", rows), "logged twice")
    assert data.dt == dt and abs(len(data) - (1200 - 2 * 3600 / dt)) <= 2
    assert [set(np.diff(run.y[:, 0])) for run in data.runs] == [{1}, {1}]


def test_rows_that_two_exports_share_count_once(oven):
    row = "{t},{u},{y}"
    oven.check(oven.read(oven.wide("Time,valve,temp", row, at=dict.fromkeys(range(40, 70), f"{row}\n{row}"))))


@pytest.mark.parametrize("clocks", ["{t}+00:00,{t}+00:00", "{s},{t}", "{t},{unix}"])
def test_two_clocks_that_agree(oven, clocks):
    data = oven.read(oven.wide("time,timestamp,valve,temp", clocks + ",{u},{y}"))
    oven.check(data)
    assert data.when(1) == "2025-03-14 08:00:10"


# --- Historians


@pytest.mark.parametrize("name", ["Quality", "StatusCode"])
@pytest.mark.parametrize(
    "good, also_good, bad",
    [
        (0, 0x00960000, 0x808C0000),
        (0, "0x00960000", "0x40900000"),
        (0, 0x400, -2138308608),
        (0x400C0, 0x200C0, 0x40018),
    ],
)
def test_status_codes_go_by_their_severity(oven, name, good, also_good, bad):
    at = dict.fromkeys(range(60, 120), f"{{t}},{{u}},{{y}},{also_good}") | {50: f"{{t}},{{u}},{{y}},{bad}"}
    path = oven.wide(f"Time,valve,temp,{name}", f"{{t}},{{u}},{{y}},{good}", at=at)
    oven.check(oven.read(path, "left out as bad"), without=[50])


@pytest.mark.parametrize("band", [None, 1.0], ids=["whole degrees", "a dead band"])
def test_tags_that_change_in_most_scans_are_held_too(oven, band):
    oven.y = 1.5 * oven.y if band else (1.5 * oven.y).round()
    for k in range(1, 119 if band else 0):
        oven.y[k] = oven.y[k] if abs(oven.y[k] - oven.y[k - 1]) > band else oven.y[k - 1]
    rows = [f"{60 * k},temp,{y}" for k, y in enumerate(oven.y) if k in (0, 119) or y != oven.y[k - 1]]
    assert 60 < len(rows) < 110
    rows += [f"{60 * k},valve,{u}" for k, u in enumerate(oven.u) if k % 10 == 0]
    oven.check(oven.read(oven.save("time,tag,value", rows), "held in tag 'temp'"), 60)


@pytest.mark.parametrize("hours", [5, 400])
@pytest.mark.parametrize("of_tags", [True, False])
def test_hourly_means_before_the_raw_readings_are_left_out(oven, hours, of_tags):
    times = [datetime(2025, 3, 14, 8) - timedelta(hours=hours - k) for k in range(hours)]
    means = zip(times, *np.random.default_rng(0).normal(40, 5, (2, hours)).round(3), strict=True)
    if of_tags:
        old = [f"{t},valve,{u}\n{t},temp,{y}" for t, u, y in means]
        path = oven.long("\n".join(["Time,Tag,Value", *old]), "{t},{tag},{v}")
    else:
        path = oven.wide("\n".join(["Time,valve,temp", *(f"{t},{u},{y}" for t, u, y in means)]), "{t},{u},{y}")
    oven.check(oven.read(path, f"first {hours} readings are 3600 s apart"))


# --- Cells that are more than a number


@pytest.mark.parametrize(
    "head, row, commas",
    [
        ("Time,valve,temp", "{t},{u}%,{y} °C", False),
        ("Time;valve;temp", "{t};{u} %;{y} °C", True),
        ("Time\tvalve\ttemp", "{s}\t{u}%\t{y}°C", False),
    ],
)
def test_units_in_cells(oven, head, row, commas):
    path = oven.wide(head, row, commas=commas)
    oven.check(data := oven.read(path))
    assert data.units == {"valve": "%", "temp": "°C"}
    oven.check(fc.Dataset.from_frame(pd.read_csv(path, sep=head[4]), "valve", "temp"))


@pytest.mark.parametrize(
    "head, row",
    [
        ("Time,valve,temp", "{t},{number} {unit},{y}"),
        ("Time,valve,valve_unit,temp", "{t},{number},{unit},{y}"),
        ("Time,valve,Unit,temp,Unit", "{t},{number},{unit},{y},°C"),
        ("Time,Tag,Value", "{t},valve,{number}{unit}\n{t},temp,{y} °C"),
        ("Time,Tag,Value,Unit", "{t},valve,{number},{unit}\n{t},temp,{y},°C"),
        ("Time,entity_id,state,unit_of_measurement", "{t},valve,{number},{unit}\n{t},temp,{y},°C"),
    ],
)
def test_a_unit_that_changes_is_converted_or_refused(oven, head, row):
    def saved(large):
        cells = [{"number": u / 50, "unit": large} if u >= 50 else {"number": 20 * u, "unit": "W"} for u in oven.u]
        return oven.save(head, [row.format(y=oven.y[k], **oven.cells(k, 10), **cells[k]) for k in range(120)])

    data = oven.read(saved("kW"), "'kW', 'W' were all converted to 'W'")
    np.testing.assert_allclose(data.u[:, 0], 20 * oven.u)
    assert data.units["valve"] == "W"
    with pytest.raises(FileError, match=r"line \d+, .*'valve': its unit of measure changes from 'hp' to 'W'"):
        oven.read(saved("hp"))


def test_a_unit_that_comes_late_or_only_now_and_then_is_refused(oven):
    with pytest.raises(FileError, match=r"line 52, column 'valve': .* changes from none to 'K'"):
        oven.read(oven.wide("Time,valve,temp", "{t},{u},{y}", at={50: "{t},1.2 K,{y}"}))
    with pytest.raises(FileError, match="line 54: a unit of measure changes from 'W' to 'kW'"):
        oven.read(oven.wide("Time,valve,temp\ns,W,K", "{s},{u},{y}", at={50: "Time,valve,temp\ns,kW,K\n{s},{u},{y}"}))


def test_a_fleet_in_different_units_is_pointed_out(oven, tmp_path):
    for name, unit in ("a", "W"), ("b", "kW"):
        oven.wide(f"Time,valve [{unit}],temp", "{t},{u},{y}").rename(tmp_path / f"{name}.csv")
    with pytest.warns(fc.FedctrlWarning, match="'valve' is in 'W' in a, and in 'kW' in b"):
        fc.read_fleet(tmp_path, inputs="valve", outputs="temp")


def test_words_that_stand_for_numbers(oven):
    oven.u = (oven.u > 45).astype(float)
    at = dict.fromkeys(np.flatnonzero(oven.u), "{t},Heating,{y}")
    path = oven.wide("Time,valve,temp", "{t},idle,{y}", at=at)
    with pytest.raises(FileError, match=r"'Heating' is not a number.*states="):
        oven.read(path)
    oven.check(oven.read(path, states={"heating": 1, "idle": 0}))


@pytest.mark.parametrize("encoding, names", [("gbk", ("阀门", "温度")), ("cp1251", ("клапан", "жар"))])
def test_another_script(oven, encoding, names):
    path = oven.wide("Time," + ",".join(names), "{s},{u},{y}", encoding=encoding)
    with pytest.raises(FileError, match=r"no column .* encoding="):
        oven.read(path, signals=names)
    oven.check(oven.read(path, signals=names, encoding=encoding))
    oven.check(oven.read(path, signals=(1, 2)))


DEN = "sensor.den_valve", "sensor.den_temperature"


@pytest.mark.parametrize(
    "file, signals, options, dt, samples",
    [
        ("excel-days", ("valve", "temp"), {}, 60, 90),
        ("blackbox", ("axisP[0]", "gyroADC[0]"), {"time_format": "us"}, 0.0005, 90),
        ("microseconds", ("control[0]", "xyz[0]"), {"time_format": "us"}, 0.004, 90),
        ("status-codes", ("valve", "temp"), {}, 1, 84),
        ("autumn", ("valve", "temp"), {}, 300, 66),
        ("often-on-change", DEN, {"disturbances": "sensor.outside"}, 60, 88),
        ("hourly-then-raw", DEN, {}, 60, 90),
        ("two-clocks", ("valve", "temp"), {}, 60, 90),
        ("units-in-cells", ("valve", "temp"), {}, 10, 90),
        ("states-as-words", ("hvac_action", "current_temperature"), {"states": {"heating": 1, "idle": 0}}, 60, 90),
        ("gbk", ("阀门", "温度"), {"encoding": "gbk"}, 1, 90),
    ],
)
def test_shared_exports(oven, file, signals, options, dt, samples):
    data = oven.read(shared(f"faults/files/{file}.csv"), ".*", signals, **options)
    assert (data.dt, len(data)) == (dt, samples)
    assert 21 <= data.y.min() < data.y.max() <= 35.2
