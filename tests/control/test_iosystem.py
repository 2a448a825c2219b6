import control
import numpy as np
import pytest
from numpy.testing import assert_allclose
from plants import MIXER

import fedctrl as fc

PUMPS, LEVELS = np.array([3.0, 3.0]), ["h1", "h2"]


def tanks(t, h, v, params):
    """Johansson's four tanks, in their minimum-phase setting."""
    flow = np.array([0.071, 0.057, 0.071, 0.057]) * np.sqrt(2 * 981 * np.maximum(h, 0))
    fed = np.array([0.7 * 3.33 * v[0], 0.6 * 3.35 * v[1], 0.4 * 3.35 * v[1], 0.3 * 3.33 * v[0]])
    return (fed - flow + [flow[2], flow[3], 0, 0]) / [28, 32, 28, 32]


def test_four_tanks_track_and_python_control_agrees():
    model = control.nlsys(tanks, lambda t, h, v, params: h[:2], inputs=["v1", "v2"], outputs=LEVELS, states=4)
    rest = control.find_operating_point(model, [12, 12, 2, 2], PUMPS).states
    plant = fc.System(model, dt=5.0)
    data = plant.experiment(PUMPS + fc.prbs(200, 2, 0.5, hold=2, rng=0), rest, noise_std=0.01, rng=0)
    ctrl = fc.DeePCController(fc.HankelPredictor(data, 4, 12), R=0.1, u_bounds=(0, 5), offset_free=True)
    y_ref = rest[:2] + np.repeat([[0, 0], [2.0, -1.0], [-1.0, 1.0]], [5, 90, 90], axis=0)
    run = fc.simulate(plant, ctrl, y_ref, x0=rest)
    assert_allclose(run.y[[94, -1]], y_ref[[94, -1]], atol=2e-3)
    assert run.u.max() == 5

    loop = control.interconnect(
        [plant.to_iosystem(), ctrl.to_iosystem()], inputs=["h1_ref", "h2_ref"], outputs=[*LEVELS, "v1", "v2"]
    )
    response = control.input_output_response(loop, run.time, y_ref.T, np.append(rest, np.zeros(loop.nstates - 4)))
    assert_allclose(response.outputs.T, np.hstack([run.y, run.u]), atol=1e-6)


@pytest.mark.parametrize("options", [{}, {"offset_free": True, "R_delta": 0.1}, {"regularizer": fc.Ridge(0.1, 100.0)}])
def test_the_linear_law_closes_the_same_loop(options):
    predictor = fc.HankelPredictor(MIXER.record(200, np.random.default_rng(0), 0.005), 3, 8)
    ctrl = fc.DeePCController(predictor, u_bounds=(-100, 100), **options)
    y_ref = np.repeat([[0.0, 0.0], [1.0, -0.5]], [15, 40], axis=0)
    law = ctrl.to_statespace()
    loop = control.interconnect(
        [MIXER.system.to_iosystem(), law], inputs=["y_ref[0]", "y_ref[1]"], outputs=["y[0]", "y[1]"]
    )
    assert np.abs(loop.poles()).max() < 1
    assert_allclose(
        control.forced_response(loop, U=y_ref.T).outputs.T, fc.simulate(MIXER.system, ctrl, y_ref).y, atol=1e-8
    )
    assert (np.abs(law.poles() - 1) < 1e-6).sum() == 2 * bool(options.get("offset_free")), "an integrator per output"
