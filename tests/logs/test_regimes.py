"""Rows in which the plant was not in service: named by where=, or found without it."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import fedctrl as fc
from fedctrl.data import two_regimes

pytestmark = pytest.mark.filterwarnings("ignore::fedctrl.FedctrlWarning")


def heating(seed, off=None, valve_when_off=None, controlled=True, cold=0, days=6, gain_when_off=0.0):
    """A simulated room, a row every five minutes. Its boiler is `off` in some hours, and `cold` for rows after that."""
    rng, rows = np.random.default_rng(seed), 288 * days
    hour = np.arange(rows) / 12 % 24
    on = np.ones(rows, bool) if off is None else ~off(hour)
    load = lfilter([0.05], [1, -0.99], rng.normal(size=rows))
    set_point, steps = 20 + rng.integers(-1, 2, rows).repeat(60)[:rows], rng.uniform(10, 90, rows).repeat(12)[:rows]
    valve, temp, room, integral, since_start = np.zeros(rows), np.zeros(rows), 20.0, 50.0, cold
    for k in range(rows):
        temp[k] = room + 0.02 * rng.normal()
        error = set_point[k] - temp[k]
        integral = min(max(integral + 1.5 * error, 0), 100)
        valve[k] = min(max(integral + 12 * error, 0), 100) if controlled else steps[k]
        if not on[k] and valve_when_off is not None:
            valve[k] = valve_when_off
        since_start = since_start + 1 if on[k] else 0
        gain = 0.16 * (since_start > cold) if on[k] else gain_when_off
        room += (12 + load[k] + gain * valve[k] - room) / (10 if on[k] or valve_when_off is None else 40)
    time = pd.date_range("2025-01-06", periods=rows, freq="5min")
    return pd.DataFrame({"time": time, "valve": valve, "temp": temp, "boiler": np.where(on, "ON", "OFF")})


def at_night(hour):
    return (hour < 6) | (hour >= 22)


def read(frame, **options):
    """The record, which of the frame's rows it has, and the warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        data = fc.Dataset.from_frame(frame, "valve", "temp", **options)
    return data, frame.time.isin(data.time).to_numpy(), " ".join(str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    "where",
    [
        {"boiler": "on"},
        {"boiler": ["ON", "STANDBY"]},
        "boiler=ON",
        ["boiler!=OFF"],
        "flow>5",
        {"flow": lambda flow: flow > 5},
        {"flow": 7.5, "boiler": "ON"},
    ],
)
def test_rows_that_fail_a_condition_end_a_run(where):
    frame = heating(0, at_night, controlled=False)
    frame["flow"] = 7.5 * (frame.boiler == "ON")
    data, kept, _ = read(frame, where=where)
    np.testing.assert_array_equal(kept, frame.boiler == "ON")
    np.testing.assert_array_equal(data.y[:, 0], frame.temp[kept])
    assert [run.when(0) for run in data.runs] == [f"2025-01-{day:02} 06:00:00" for day in range(6, 12)]


def test_a_span_of_time_is_a_condition_too():
    frame = heating(0, controlled=False)
    data = read(frame.astype({"time": "M8[ns]"}), where=["time>=2025-01-07", "time<2025-01-09 12:00"])[0]
    assert (data.when(0), data.when(-1)) == ("2025-01-07 00:00:00", "2025-01-09 11:55:00")


def test_a_condition_on_a_tag_that_is_stored_on_change(tmp_path):
    frame = heating(0, at_night, controlled=False)
    tags = frame.melt("time", var_name="tag")
    tags[(tags.tag != "boiler") | (tags.value != tags.value.shift())].to_csv(tmp_path / "room.csv", index=False)
    (data,) = fc.read_fleet(tmp_path, inputs="valve", outputs="temp", where="boiler=ON")
    np.testing.assert_allclose(data.y[:, 0], frame.temp[frame.boiler == "ON"])


@pytest.mark.parametrize(
    "where, message",
    [
        ({"pump": "ON"}, "no column 'pump'. Its columns are 'time', 'valve', 'temp', 'boiler'"),
        ({"boiler": "RUN"}, "no row meets boiler=RUN. 'boiler' holds 'OFF', 'ON'"),
        ("valve>100", r"no row meets valve>100. 'valve' runs from 1\d.* to 8\d"),
        (["boiler=ON", "boiler=OFF"], "no row with sound readings meets boiler=ON and boiler=OFF"),
        ("boiler", "where takes conditions such as"),
        ({"boiler": lambda state: state > 5}, "fails on the value 'OFF'"),
    ],
)
def test_a_condition_that_cannot_be_met_says_what_is_there(where, message):
    with pytest.raises(fc.FedctrlError, match=message):
        read(heating(0, at_night, controlled=False), where=where)


@pytest.mark.parametrize("controlled", [False, True])
def test_a_start_that_no_model_explains_is_left_out(controlled):
    frame = heating(1, at_night, controlled=controlled, cold=12)
    data, _, said = read(frame, where="boiler=ON")
    first_hours = pd.DatetimeIndex([run.time[0] for run in data.runs]).map(lambda t: t.hour + t.minute / 60)
    assert "transient" in said and 6.4 <= min(first_hours) <= max(first_hours) <= 8.5


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "controlled, valve_when_off, marked",
    [
        *((*case, marked) for case in [(True, 0), (True, None), (False, None)] for marked in (True, False)),
        (False, 0, True),
    ],
)
def test_shutdowns_are_found_and_named(controlled, valve_when_off, marked, seed):
    frame = heating(seed, at_night, valve_when_off, controlled)
    on = (frame.boiler == "ON").to_numpy()
    _, kept, said = read(frame if marked else frame.drop(columns="boiler"))
    assert kept[~on].mean() < 0.05 and kept[on].mean() > 0.8
    assert "shutdown(s)" in said and "2025-01-0" in said and ('where="boiler!=OFF"' in said) == marked
    assert read(frame, where=[])[1].all()


@pytest.mark.parametrize("controlled, marked", [(True, True), (True, False), (False, True)])
def test_a_shutdown_in_which_the_output_reads_zero(controlled, marked):
    frame = heating(0, at_night, 0, controlled)
    on = (frame.boiler == "ON").to_numpy()
    frame["temp"] *= on
    _, kept, _ = read(frame if marked else frame.drop(columns="boiler"))
    assert not kept[~on].any() and kept[on].mean() > 0.8


def test_heating_and_cooling_by_one_valve_are_refused():
    with pytest.raises(fc.DataError, match=r'two regimes.* where="boiler=O'):
        read(heating(0, lambda hour: hour < 12, controlled=False, gain_when_off=-0.16))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("controlled", [False, True])
def test_a_plant_that_runs_throughout_loses_no_row(controlled, seed):
    frame = heating(seed, controlled=controlled)
    frame["boiler"] = np.where(at_night(frame.time.dt.hour), "NIGHT", "DAY")
    _, kept, said = read(frame)
    assert kept.all() and not said


def test_rests_between_the_steps_of_a_test_are_kept():
    frame = heating(0, at_night, controlled=False, gain_when_off=0.16).drop(columns="boiler")
    frame.loc[at_night(frame.time.dt.hour), "valve"] = 0
    frame["temp"] = (
        12 + lfilter([0, 0.016], [1, -0.9], frame.valve) + np.random.default_rng(0).normal(0, 0.02, len(frame))
    )
    assert read(frame)[1].all()


@pytest.mark.parametrize("seed", range(10))
def test_rests_of_a_nonlinear_plant_never_rule_out_a_fit(seed):
    rng = np.random.default_rng(seed)
    u = rng.uniform(0, 100, 300).repeat(5) * (np.arange(1500) % 400 < 200)
    found = two_regimes(fc.Dataset(u, lfilter([0, 1], [1, -0.9], np.sqrt(u)) + rng.normal(0, 0.02, 1500)))
    assert found is None or not found.grave


@pytest.mark.parametrize("column", ["fedctrl_status", "solver"])
def test_the_rows_in_control_are_no_shutdown_beside_a_long_rest(column):
    frame = pd.read_csv(Path(__file__).with_name("handed_back.csv"), comment="#").rename(columns={"status": column})
    assert len(fc.Dataset.from_frame(frame, ["Q1", "Q2"], ["T1", "T2"])) == 300


@pytest.mark.parametrize("seed", range(6))
def test_two_days_show_shutdowns_that_nothing_marks(seed):
    frame = heating(seed, at_night, controlled=False, days=2)
    on = (frame.boiler == "ON").to_numpy()
    _, kept, _ = read(frame.drop(columns="boiler"))
    assert not kept[:60].any() and not kept[276:348].any() and kept[on].mean() > 0.7  # All but an hour at each edge.


def upset_lag(seed, upset, controlled=False, most=np.inf):
    """A simulated lag that runs throughout, with an `upset` in a quarter of its rows. Its sensor reads at `most` so."""
    rng, rows = np.random.default_rng(seed), 1500
    load = lfilter([0.01], [1, -0.99], rng.normal(size=rows)) + upset(rng, rows) * (np.arange(rows) % 750 // 190 == 2)
    u, y, x, integral = rng.uniform(-1, 1, rows).repeat(12)[:rows], 0.02 * rng.normal(size=rows), 0.0, 0.0
    for k in range(rows):
        y[k] = min(y[k] + x, most)
        if controlled:
            integral = max(integral - 0.1 * y[k], -1)
            u[k] = max(integral - y[k], -1)
        x += (u[k] + load[k] - x) / 10
    return fc.Dataset(u, y)


UPSETS = {
    "a rough load": {"upset": lambda rng, rows: lfilter([0.3], [1, -0.95], rng.normal(size=rows))},
    "a clipped sensor": {"upset": lambda rng, rows: 1.0, "most": 0.9},
}


@pytest.mark.parametrize("upset", UPSETS)
def test_a_long_upset_is_no_second_regime(upset):
    assert [seed for seed in range(8) if two_regimes(upset_lag(seed, **UPSETS[upset]))] == []


def test_only_a_controller_that_was_switched_off_rules_out_a_fit():
    at_its_limit = [two_regimes(upset_lag(seed, lambda rng, rows: 1.1, controlled=True)) for seed in range(8)]
    assert not any(found.grave for found in at_its_limit if found)
    frame = heating(0, at_night, valve_when_off=0)
    assert two_regimes(fc.Dataset(frame.valve, frame.temp)).grave
