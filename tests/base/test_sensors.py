"""The tests for a wrong value and a stuck sensor: what they find, and what merely moves or stands still."""

from itertools import accumulate

import numpy as np
import pytest
from scipy.signal import lfilter

from fedctrl.base.sensors import jump, stuck_in_record, stuck_stretches


def record(noise, step=0.0, seed=0, samples=1200, hold=100):
    """A lag under steps, seen by a sensor with this noise and this resolution."""
    rng = np.random.default_rng(seed)
    u = rng.uniform(-10, 10, samples // hold).repeat(hold)
    y = 60 + lfilter([0, 0, 0, 0, 0, 0, 0, 0.1], [1, -0.9], u) + noise * rng.standard_normal(samples)
    return (np.round(y / step) * step if step else y), u[:, None]


@pytest.mark.parametrize(("step", "length"), [(0.0, 8), (0.01, 12), (0.1, 30)])
def test_a_noisy_reading_that_stands_still_is_stuck_without_any_move(step, length):
    y, _ = record(0.1, step)
    y[370 : 370 + length] = 12.0
    y[372] = np.nan
    assert stuck_stretches(y, lambda start, stop: 0.0) == [(370, 370 + length)]


@pytest.mark.parametrize(("noise", "step"), [(0, 0), (0, 1), (0.1, 1), (0.3, 1), (0.05, 0.1), (0.1, 0.1), (0.1, 0.01)])
@pytest.mark.parametrize("hold", [30, 600])
def test_a_sound_sensor_is_never_stuck(noise, step, hold):
    for seed in range(10):
        assert stuck_in_record(*record(noise, step, seed, hold=hold)) == []


def test_nor_is_one_that_is_seldom_updated():
    y = record(0.1)[0][::10].repeat(10)
    assert stuck_stretches(y, lambda start, stop: 5.0 * (start > 100)) == []


@pytest.mark.parametrize("every", [1, 2, 3])
def test_nor_is_one_that_is_stored_on_change_even_if_resampling_hides_that(every):
    exact, u = record(0.02, samples=24_000, hold=400)
    stored = np.array(list(accumulate(exact, lambda kept, y: y if abs(y - kept) > 0.045 else kept)))
    y, u = np.convolve(stored, np.ones(every + 2) / (every + 2), "valid")[::every], u[::every]
    assert np.count_nonzero(np.diff(y) == 0) > 100
    assert stuck_in_record(y, u[: len(y)]) == []
    y[6000:] = y[6000]
    assert [stop for _, stop in stuck_in_record(y, u[: len(y)])] == [len(y)]


def test_a_coarse_sensor_is_stuck_once_it_ignores_the_inputs():
    y, u = record(0.0, 0.1, hold=20)
    y[600:] = y[600]
    ((start, stop),) = stuck_in_record(y, u)
    assert 590 <= start <= 600 and stop == len(y)
    assert stuck_in_record(y, np.ones_like(u)) == []


def test_a_reading_that_never_moves_is_stuck_if_the_inputs_do():
    assert stuck_in_record(np.full(100, 44.0), np.linspace(40, 100, 100)[:, None]) == [(0, 100)]


def test_a_jump_is_the_distance_from_the_median_of_a_reading_and_its_witnesses():
    values = np.random.default_rng(0).standard_normal((3, 100))
    assert jump(*values) == pytest.approx(np.abs(values[0] - np.median(values, axis=0)))
    assert jump(-999.0, 60.0, 61.0) == 1059.0
