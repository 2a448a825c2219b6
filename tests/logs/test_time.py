"""Which column is the time, and its spellings."""

from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pytest

import fedctrl as fc
from fedctrl import FedctrlWarning, FileError

HEAD, ROW = "Time;Q;Y\n", "{t};{u};{y}"


def stamps(form, start=datetime(2024, 3, 15, 23, 59, 30), step=2):
    return [(start + timedelta(seconds=step * i)).strftime(form) for i in range(40)]


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%d %H:%M:%S",
        "%Y-%m-%dT%H:%M:%S.%fZ",
        "%Y-%m-%d %H:%M:%S+01:00",
        "%d.%m.%Y %H:%M:%S,%f",
        "%d/%m/%Y %H:%M:%S:000",
        "%m/%d/%Y %I:%M:%S %p",
        "%d-%b-%y %H:%M:%S",
        "%a %b %d %H:%M:%S %Y",
        "%A, %B %d, %Y %I:%M:%S %p",
        "%Y%m%d%H%M%S",
        "%Y%m%d_%H%M%S",
        "%Y-%m-%d_%H-%M-%S",
        "%H:%M:%S %d/%m/%Y",
        "%H:%M:%S",
        "[%H:%M:%S]",
        "%I:%M:%S %p",
        "%M:%S.0",
    ],
)
def test_spellings_across_midnight(log, form):
    log.check(log.read(log.write(HEAD, ROW, times=stamps(form))), dt=2)


def test_date_and_time_columns(log):
    log.check(log.read(log.write("Date;" + HEAD, ROW, times=stamps("%d.%m.%Y;%H:%M:%S"))), dt=2)


def test_offsets_carry_a_log_through_a_change_of_clocks(log):
    times = [f"2024-03-31T01:{40 + i}:00+01:00" for i in range(20)] + [
        f"2024-03-31T03:{i:02}:00+02:00" for i in range(20)
    ]
    log.check(log.read(log.write(HEAD, ROW, times=times)), dt=60)


@pytest.mark.parametrize(
    ("form", "message"),
    [
        ("%d/%m/%Y %H:%M:%S", "line 17, column 'Time'.* day or its month first"),
        ("%M:%S", "line 2, column 'Time'.* hours or minutes"),
        ("%Y:%m:%d %H:%M:%S", "line 2, column 'Time'.* time_format="),
    ],
)
def test_time_format_settles_a_doubt(log, form, message):
    path = log.write(HEAD, ROW, times=stamps(form, datetime(2024, 2, 1, 23, 59, 30)))
    with pytest.raises(FileError, match=message):
        log.read(path)
    log.check(log.read(path, time_format=form), dt=2)


def test_the_name_settles_hours_or_minutes(log):
    log.check(log.read(log.write("Time (hh:mm);Q;Y\n", "10:{i:02};{u};{y}")), dt=60)


@pytest.mark.parametrize(
    ("name", "dt"),
    [("Time", 5), ("Time (ms)", 0.005), ("time_min", 300), ("millis", 0.005), ("Run time [h]", 18000), ("SimTime", 5)],
)
def test_names_and_units(log, name, dt):
    log.check(log.read(log.write(f"{name};Q;Y\n", ROW, times=range(0, 200, 5))), dt)


def test_a_unit_in_the_units_row_or_given(log):
    log.check(log.read(log.write(HEAD + "min;%;K\n", ROW)), dt=60)
    path = log.write("Time (Std);Q;Y\n", ROW)
    with pytest.warns(FedctrlWarning, match="'Std' is not a known unit"):
        log.check(log.read(path))
    log.check(log.read(path, time_format="h"), dt=3600)


@pytest.mark.parametrize("per_second", [10**3, 10**6, 10**9])
def test_unix_time(log, per_second):
    times = [1_700_000_000 * per_second + i * per_second // 10 for i in range(40)]
    log.check(log.read(log.write(HEAD, ROW, times=times)), dt=0.1)


@pytest.mark.parametrize("origin", [45_000, 739_000, 0.5])
def test_serial_days(log, origin):
    with pytest.warns(FedctrlWarning, match="read as days"):
        log.check(log.read(log.write(HEAD, ROW, times=origin + np.arange(40) * 7 / 86400)), dt=7)


def test_seconds_since_midnight_are_not_days(log):
    log.check(log.read(log.write(HEAD, ROW, times=45_000 + np.arange(40) / 100)), dt=0.01)


def test_whole_numbers_that_may_be_days(log):
    path = log.write(HEAD, ROW, times=range(45_000, 45_040))
    with pytest.warns(FedctrlWarning, match="may be a date"):
        log.check(log.read(path))
    log.check(log.read(path, time_format="days"), dt=86400)


def test_an_empty_time_column(log):
    with pytest.warns(FedctrlWarning, match="'Time' is empty"):
        log.check(log.read(log.write(HEAD, ";{u};{y}")))


def test_dates_under_any_name(log):
    log.check(log.read(log.write("When;Q;Y\n", ROW, times=stamps("%Y-%m-%d", step=86400))), dt=86400)


def test_columns_that_only_sound_like_time(log):
    log.check(log.read(log.write("Sample;Dead time;Date;Q;Y\n", "{i};3;2024-01-01;{u};{y}"), dt=0.5), dt=0.5)


def test_an_unused_clock_is_pointed_out(log):
    path = log.write("", ROW, times=range(0, 120, 3))
    with pytest.warns(FedctrlWarning, match=r"rises like a clock.* time=0"):
        log.check(log.read(path, 1, 2))
    log.check(log.read(path, 1, 2, time=False, dt=6), dt=6)


def test_rival_time_columns(log):
    path = log.write("Timestamp;Elapsed;Q;Y\n", "{t};{i};{u};{y}", times=stamps("%H:%M:%S"))
    with pytest.raises(FileError, match="'Timestamp', 'Elapsed' could be the time"):
        log.read(path)
    log.check(log.read(path, time="Timestamp"), dt=2)


def test_a_time_column_for_each_signal(log):
    head, row = "Time,Q,Time,Y\n", "{i}0,{u},{i}0,{y}"
    log.check(log.read(log.write(head, row)), dt=10)
    with pytest.raises(FileError, match=r"line 5: the time columns .* differ"):
        log.read(log.write(head, row, at={3: "30,1,34,2"}))


@pytest.mark.parametrize(("clock", "last"), [("{t}.250", "2025-03-14 08:19:50.250"), ("{s}", "t = 1190")])
def test_times_and_units_are_saved(oven, tmp_path, clock, last):
    path = oven.wide("Time,valve,temp (°C)", clock + ",{u},{y}", at=dict.fromkeys(range(50, 57), ""))
    data = oven.read(path, "a gap in time")[3:]
    data.save(tmp_path / "data")
    fc.DeePCController(fc.HankelPredictor(data, 2, 5)).save(tmp_path / "controller")
    for opened in fc.load(tmp_path / "data"), fc.load(tmp_path / "controller").predictor.data:
        np.testing.assert_array_equal(opened.time, data.time)
        assert (opened.when(-1), opened.units) == (last, {"temp": "°C"})


@pytest.mark.parametrize("version", [1, 2])
def test_the_runs_of_an_older_file_follow_one_another(version):
    data = fc.load(Path(__file__).parents[1] / "saved" / f"format-{version}" / "dataset.fedctrl")
    np.testing.assert_allclose(data.time, data.dt * np.arange(len(data)))
    assert len(data.runs) > 1
    assert data.units == {}


@pytest.mark.parametrize(
    "head",
    ["TIMEMS", "msTime", "time_ms_raw", "Time (ms since boot)", "Zeit [Millisekunden]", "# Times are in ms\nTime"],
)
def test_milliseconds_that_are_named_anywhere(log, head):
    log.check(log.read(log.write(head + ",Q,Y\n", "{t},{u},{y}", times=20 * np.arange(40))), 0.02)


@pytest.mark.parametrize(
    ("head", "start", "sign"),
    [
        ("Sample rate: 50 Hz\nTime,Q,Y,a,b,c", 0, "says 0.02 s"),
        ("SysTick,Q,Y,a,b,c", 0, "ticks"),
        ("timestamp,Q,Y,accX,accY,accZ", 0, "header"),
        ("Time,Q,Y,a,b,c", 800_000_000_000, "calendar"),
    ],
)
def test_a_clock_that_seems_to_count_milliseconds_is_refused(log, head, start, sign):
    path = log.write(head + "\n", "{t},{u},{y},0.1,0.2,9.8", times=start + 20 * np.arange(40))
    with pytest.raises(FileError, match=f"{sign}.*time_format="):
        log.read(path, time=0)
    log.check(log.read(path, time=0, time_format="ms"), 0.02)


@pytest.mark.parametrize("head", ["Time,Q,Y,Dead time in ms", "Response time in ms: 5\nTime,Q,Y,a"])
def test_the_milliseconds_of_something_else_leave_the_clock_in_seconds(log, head):
    log.check(log.read(log.write(head + "\n", "{t},{u},{y},7", times=20 * np.arange(40))), 20)
