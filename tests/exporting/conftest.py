from functools import cache

import numpy as np
import pytest
from commands import lag

import fedctrl as fc


@pytest.fixture(scope="session")
def lag_controller():
    """Makes a controller of y⁺ = 0.9 y + 0.2 u, whose steady gain is 2."""

    @cache
    def predictor(names, offset):
        u = fc.prbs(300, hold=5, rng=0).ravel()
        log = fc.Dataset(u, lag(u, 0.002) + offset, dt=0.5, inputs=[names[0]], outputs=[names[1]])
        return fc.HankelPredictor(log, t_ini=2, horizon=8, affine=True)

    def make(kind=fc.DeePCController, names=("u", "y"), offset=0.0, **arguments):
        usual = {"Q": 1.0, "R": 0.0, "R_delta": 0.5, "u_bounds": (-5, 5)}
        return kind(predictor(names, offset), **usual | arguments)

    return make


@pytest.fixture
def run_lag():
    """Closes the loop with that plant, and gives (inputs, outputs, statuses). A next run goes on from there."""
    state = [0.0]

    def run(player, y_ref, steps=60):
        records = []
        for _ in range(steps):
            u = player.step(np.array(state), y_ref)[0]
            records.append((u, state[0], player.status))
            state[0] = 0.9 * state[0] + 0.2 * u
        return tuple(map(np.array, zip(*records, strict=True)))

    return run
