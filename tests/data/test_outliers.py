"""Wrong values in a record of several runs."""

import numpy as np
import pytest
from scipy.signal import lfilter

import fedctrl as fc
from fedctrl.data import repair, runs_of


def day(seed):
    """It starts cold, and its valve takes a while to open."""
    rng, u = np.random.default_rng(seed), 30 + fc.prbs(1700, hold=40, rng=seed).ravel()
    heat = np.where(np.arange(1700) < 8, 15, u) + rng.normal(0, 0.05, 1700).cumsum()
    return fc.Dataset(u, lfilter([0, 0.1], [1, -0.9], heat) + rng.normal(0, 0.05, 1700))


def test_a_cold_start_is_not_judged_by_the_run_before_it():
    for seed in range(12):
        days = fc.Dataset.join([day(seed), day(seed + 50)])
        assert not len(repair(runs_of(days), days.signals).outliers)


def test_a_wrong_last_sample_is_not_filled_from_the_next_run():
    first, second = (runs_of(day(seed))[0].copy() for seed in (0, 1))
    true, first[-1, 1] = first[-1, 1], -9999
    repaired = repair([first, second], day(0).signals)
    assert repaired.outliers.tolist() == [[1699, 1]]
    assert repaired.runs[0][-1, 1] == pytest.approx(true, abs=0.5)
