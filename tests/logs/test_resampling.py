"""Outputs at the sample instants, inputs as means until the next, and no aliased tones."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from fedctrl import DataError, Dataset, FedctrlWarning, read_fleet
from fedctrl.sampling import Samples, inputs_under_feedback


def timed(time, u, y, dt):
    return Dataset.from_frame(pd.DataFrame({"time": time, "u": u, "y": y}), "u", "y", dt=dt)


def lag(u):
    return lfilter([0, 0.02], [1, -0.98], u)


def test_a_ratio_that_is_not_whole():
    u, y = np.random.default_rng(0).normal(size=(2, 200))
    data = Dataset(u, y).resample(2.5)
    np.testing.assert_allclose(data.u[:, 0], u.repeat(2).reshape(-1, 5).mean(axis=1))
    np.testing.assert_allclose(data.y[::2, 0], y[::5])
    np.testing.assert_allclose(data.y[1::2, 0], (y[2::5] + y[3::5]) / 2)


def test_uneven_rows_count_for_as_long_as_they_last():
    rng = np.random.default_rng(1)
    ticks, u = rng.integers(6, 15, 300), rng.normal(size=300)
    time = np.r_[0, ticks.cumsum()[:-1]] / 10
    data = timed(time, u, 2 * time, dt=4)
    expected = u.repeat(ticks)[: 40 * 70].reshape(-1, 40).mean(axis=1)
    np.testing.assert_allclose(np.c_[data.u, data.y][:70], np.c_[expected, 8 * np.arange(70)], atol=1e-12)


def test_a_sleeping_loop_is_read_at_its_nominal_rate():
    time = np.arange(200) * 1.03
    data = timed(time, time, time, dt=1)
    assert (data.dt, len(data)) == (1, 206)
    np.testing.assert_allclose(data.y[:, 0], np.arange(206), atol=0.2)


@pytest.mark.parametrize("jitter", [0, 0.3])
@pytest.mark.parametrize("frequency", [0.06, 0.093, 0.21, 0.37])
@pytest.mark.parametrize("rows", [3000, 30_000])
def test_a_tone_does_not_alias(rows, frequency, jitter):
    rng = np.random.default_rng(2)
    time, u = np.arange(rows) + rng.uniform(-jitter, jitter, rows), rng.normal(size=rows // 50).repeat(50)
    clean, humming = (timed(time, u, lag(u) + size * np.sin(2 * np.pi * frequency * time), dt=10) for size in (0, 1))
    assert np.std(humming.y - clean.y) < 0.015  # Plain means leave between 0.036 and 0.36.
    np.testing.assert_array_equal(humming.u, clean.u)


def test_a_slow_sine_keeps_its_size_and_phase():
    angle = 0.01 * np.arange(5000)
    data = Dataset(np.sin(angle), np.cos(angle)).resample(10)
    np.testing.assert_allclose(data.u[:, 0], np.sin(angle[::10] + 0.045), atol=1e-3)
    np.testing.assert_allclose(data.y[:, 0], np.cos(angle[::10]), atol=1e-12)


def test_the_response_to_a_square_wave_keeps_its_harmonics():
    u = np.tile(np.repeat([0.0, 1.0], 30), 100)
    data = Dataset(u, lag(u)).resample(10)
    np.testing.assert_array_equal(data.u[:, 0], u[::10])
    np.testing.assert_allclose(data.y[:, 0], lag(u)[::10], atol=1e-12)


def test_runs_are_resampled_apart():
    data = Dataset.join([Dataset(np.full(n, n), np.arange(n)) for n in (5, 1, 4)])
    with pytest.warns(FedctrlWarning, match="left out: 1 of 3"):
        assert [run.y[:, 0].tolist() for run in data.resample(2).runs] == [[0, 2], [0, 2]]
    with pytest.raises(DataError, match="longer than the longest run"):
        data.resample(1e300)


def test_a_tiny_dt_is_refused_before_memory_is_taken(log):
    path = log.write()
    data = log.read(path)
    tracemalloc.start()
    try:
        for attempt in (lambda: log.read(path, dt=1e-8), lambda: data.resample(1e-8)):
            with pytest.raises(DataError, match=r"invent data.* limit"):
                attempt()
        assert tracemalloc.get_traced_memory()[1] < 2e7
    finally:
        tracemalloc.stop()


def test_a_resampled_step_test_is_the_plant_as_a_slower_controller_meets_it():
    u = np.random.default_rng(0).normal(size=60).repeat(50)
    data, pole = Dataset(u, lag(u)).resample(10), 0.98**10
    np.testing.assert_allclose(data.y[:, 0], lfilter([0, 1 - pole], [1, -pole], data.u[:, 0]), atol=1e-12)


@pytest.mark.parametrize("period", [1, 4])
def test_a_faster_controller_leaves_no_response_the_wrong_way(period):
    rng, (u, y), x, integral = np.random.default_rng(0), np.zeros((2, 30_000)), 0.0, 0.0
    set_point, load = 0.05 * rng.normal(size=40).repeat(750), lfilter([0.02], [1, -0.997], rng.normal(size=30_000))
    for k in range(30_000):
        y[k] = x + 0.02 * rng.normal()
        integral += (set_point[k] - y[k]) / 100
        u[k] = u[k - 1] if k % period else 4 * (set_point[k] - y[k] + integral)
        x += (u[k - 3] + load[k] - x) / 100

    def first_response(u, y):
        past = np.column_stack([signal[10 - age : -age] for signal in (u, y) for age in range(1, 11)])
        return np.linalg.lstsq(past, y[10:], rcond=None)[0][0]

    data, true = Dataset(u, y).resample(6), 1 - 0.99**3
    assert first_response(data.u[:, 0], y[::6]) < 0
    assert first_response(data.u[:, 0], data.y[:, 0]) == pytest.approx(true, abs=0.75 * true)


def test_a_fleet_gets_one_sample_time(tmp_path):
    rng = np.random.default_rng(0)
    for name, pole in ("a", 0.98), ("b", 0.985), ("c", 0.99):
        u = rng.normal(size=60).repeat(100)
        pd.DataFrame({"time": np.arange(6000), "u": u, "y": lfilter([0, 1 - pole], [1, -pole], u)}).to_csv(
            tmp_path / f"{name}.csv"
        )
    assert [record.dt for record in read_fleet(tmp_path, inputs="u", outputs="y", dt="auto")] == [6, 6, 6]


@pytest.mark.parametrize(
    "u", [np.arange(3000) % 103.0, np.random.default_rng(0).normal(size=430).repeat(7)[:3000]], ids=["ramps", "steps"]
)
def test_a_test_of_a_plant_with_a_direct_term_is_not_taken_for_feedback(u):
    y = u + lag(u) + np.random.default_rng(1).normal(0, 0.05, 3000)
    assert not inputs_under_feedback(Samples.of_runs([np.c_[u, y]], 1, 1)).any()
