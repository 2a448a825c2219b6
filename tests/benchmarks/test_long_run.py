"""100,000 steps with gaps and infeasible spells."""

import gc
import tracemalloc
import warnings

import numpy as np
import pytest
from plants import MIXER

import fedctrl as fc


@pytest.fixture(scope="module")
def noisy():
    return fc.HankelPredictor(MIXER.record(300, np.random.default_rng(0), 0.005), 4, 10)


def test_a_long_rough_run_stays_within_bounds_and_memory(noisy):
    rng, steps = np.random.default_rng(4), 100_000
    options = {"u_bounds": (-1, 1), "du_bounds": (-0.2, 0.2), "y_bounds": (-0.8, 0.8), "soft_outputs": False}
    ctrl = fc.DeePCController(noisy, offset_free=True, **options)
    noise = np.where(rng.random((steps, 2)) < 0.02, np.nan, 0.01 * rng.standard_normal((steps, 2)))
    y_ref, u, x, failed = rng.uniform(-1, 1, (steps // 50, 2)), np.zeros((steps, 2)), np.zeros(3), 0
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fc.FedctrlWarning)
        for t in range(steps):
            if t % 2000 in (500, 560):
                ctrl.y_bounds = (5, 6) if t % 2000 == 500 else (-0.8, 0.8)
            if t == steps - 6000:
                tracemalloc.start()
            if t == steps - 4000:
                gc.collect()
                before = tracemalloc.get_traced_memory()[0]
            u[t] = ctrl.step(MIXER.C @ x + noise[t], y_ref[t // 50])
            x, failed = MIXER.A @ x + MIXER.B @ u[t], failed + (ctrl.status == "infeasible")
    gc.collect()
    growth = tracemalloc.get_traced_memory()[0] - before
    tracemalloc.stop()
    assert 3000 <= failed < 6000
    assert np.abs(u).max() == 1
    assert np.abs(np.diff(u, axis=0)).max() <= 0.2
    assert growth < 16_000
