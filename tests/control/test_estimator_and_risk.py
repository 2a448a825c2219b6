"""The Kalman estimator, the infinite-horizon cost, and output limits under noise."""

import control
import numpy as np
import pytest
from loops import DEAD_TIME, INTEGRATOR, INVERSE, LAG, exact, logged, true_peak_sensitivity
from numpy.testing import assert_allclose
from plants import MIXER, plant
from scipy.linalg import solve_discrete_are

import fedctrl as fc
from fedctrl.control._dynamics import riccati

FIRST_ORDER = plant([[0.9]], [[0.1]], [[1.0]])


def test_the_riccati_solver_agrees_with_scipys_and_refuses_a_mode_out_of_reach():
    rng = np.random.default_rng(0)
    A, B, C = rng.standard_normal((6, 6)), rng.standard_normal((6, 2)), rng.standard_normal((1, 6))
    assert_allclose(riccati(A, B @ B.T, C.T @ C), solve_discrete_are(A, B, C.T @ C, np.eye(2)), rtol=1e-7)
    with pytest.raises(np.linalg.LinAlgError):
        riccati(np.diag([1.1, 0.5]), np.diag([0.0, 1.0]), np.eye(2))


@pytest.mark.parametrize("share", [0.1, 1.5])
def test_the_kalman_gain_is_that_of_the_plant_with_a_wandering_load(share):
    model = exact(FIRST_ORDER).model
    input_size, output_size = model.scale
    A, C, entry = np.array([[0.9, 1.0], [0.0, 1.0]]), np.array([[1.0, 0.0]]), np.ones((2, 1))
    load_variance = 0.2**2 * ((0.1 * input_size) ** 2 + (share * 0.1 * output_size) ** 2)
    predictor_gain = control.dlqe(A, entry, C, load_variance, output_size**2)[0]
    assert_allclose(fc.Kalman(0.2, share).gain(model, True)[-2:], np.linalg.solve(A, predictor_gain), rtol=1e-5)
    assert not fc.Kalman(0.2).gain(model, False)[-1].any()


def test_the_filter_trusts_the_quieter_of_two_sensors():
    twins = exact(plant(0.9 * np.eye(2), 0.1 * np.eye(2), np.eye(2))).model
    noise = np.diag((np.array([0.02, 0.5]) * twins.scale[-2:]) ** 2)
    model = fc.Model(twins.signals, twins.coefficients, twins.operating_point, twins.scale, noise)
    on_quiet, on_noisy = fc.Kalman(0.2).gain(model, True)[-4:-2].diagonal()
    assert on_quiet > 3 * on_noisy


def test_the_filter_quietens_the_input_and_leaves_the_response_to_a_set_point_alone():
    options = {"R_delta": 0.1, "offset_free": True}
    raw, filtered = (fc.DeePCController(exact(LAG), estimator=each, **options) for each in (None, fc.Kalman(0.03)))
    y_ref = np.repeat([0.0, 1.0], [10, 50])
    assert_allclose(fc.simulate(LAG.system, filtered, y_ref).u, fc.simulate(LAG.system, raw, y_ref).u, atol=1e-6)
    noisy = [fc.simulate(LAG.system, ctrl, 0.0, 300, noise_std=0.02, rng=0).u.std() for ctrl in (raw, filtered)]
    assert noisy[1] < noisy[0] / 10


@pytest.mark.parametrize("load", [0, -1.0, float("inf"), "fast"])
def test_a_bad_load_is_refused(load):
    with pytest.raises(fc.ArgumentError, match="load must be"):
        fc.Kalman(load)


@pytest.mark.parametrize("true", [MIXER, INVERSE, INTEGRATOR])
def test_the_infinite_horizon_cost_gives_the_linear_quadratic_regulator(true):
    predictor = exact(true, horizon=2)
    u_ini, y_ini, x = true.history(predictor.t_ini, np.random.default_rng(1))
    gain = control.dlqr(true.A, true.B, true.C.T @ true.C, 0.3 * np.eye(true.B.shape[1]))[0]
    plan = fc.DeePCController(predictor, R=0.3, terminal_cost="infinite").solve(u_ini, y_ini)
    assert_allclose(plan.u[0], -gain @ x, rtol=1e-5)


@pytest.mark.parametrize("weights", [{"R": 0.0, "R_delta": 2.0, "Q_delta": 9.0}, {"R": 0.0}, {"R": 1e-9}], ids=str)
def test_with_it_a_short_horizon_plans_like_a_long_one_on_an_inverse_response(weights):
    past = INVERSE.history(2, np.random.default_rng(1))[:2]
    short = fc.DeePCController(exact(INVERSE, 3), terminal_cost="infinite", **weights)
    long = fc.DeePCController(exact(INVERSE, 150), terminal_equality=2, **weights)
    assert_allclose(short.solve(*past).u[0], long.solve(*past).u[0], rtol=1e-3)
    assert true_peak_sensitivity(INVERSE, short) < np.inf


def against_the_limit(true, ctrl, samples=600, noise=0.02):
    return fc.simulate(true.system, ctrl, np.repeat([0.0, 1.3], [15, samples]), noise_std=noise, rng=1)


@pytest.mark.parametrize("true", [DEAD_TIME, INVERSE, LAG])
def test_the_loop_rests_at_a_soft_limit_without_swinging(true):
    predictor = fc.HankelPredictor(logged(true), 12, 25)
    run = against_the_limit(true, fc.DeePCController(predictor, offset_free=True, u_bounds=(-4, 4), y_bounds=(None, 1)))
    assert np.ptp(run.y[150:]) < 0.15 and run.y[150:].mean() == pytest.approx(1.0, abs=0.02)
    assert run.u[150:].std() < 0.5


def test_a_limit_on_an_output_that_is_only_watched_holds_too():
    true = plant(MIXER.A, MIXER.B[:, 1:], MIXER.C)
    options = {"Q": [1, 0], "R_delta": 0.1, "offset_free": True, "estimator": fc.Kalman(), "risk": 0.05}
    ctrl = fc.DeePCController(fc.HankelPredictor(logged(true), 8, 20), y_bounds=(None, [None, 0.5]), **options)
    y = fc.simulate(true.system, ctrl, [1.0, 0.0], 500, noise_std=0.02, rng=0).y[:, 1]
    assert np.mean(y > 0.5) <= 0.05 and y[100:].mean() > 0.45


@pytest.mark.parametrize("risk", [0.02, 0.2])
def test_the_share_of_time_past_the_limit_is_the_risk(risk):
    rng = np.random.default_rng(0)
    u = fc.prbs(3000, hold=5, rng=0)
    y = FIRST_ORDER.respond(u + 0.3 * rng.standard_normal(u.shape))[0]
    predictor = fc.HankelPredictor(fc.Dataset(u, y + 0.03 * rng.standard_normal(y.shape)), 8, 10)
    ctrl = fc.DeePCController(predictor, R_delta=0.1, offset_free=True, y_bounds=(None, 1), risk=risk)
    run = fc.simulate(FIRST_ORDER.system, ctrl, 1.5, load=0.3 * rng.standard_normal(4000), noise_std=0.03, rng=1)
    assert risk / 4 < np.mean(run.y > 1) < 1.5 * risk


def test_the_margin_follows_the_noise_and_the_models_error_and_an_exact_model_needs_none():
    def distance(predictor):
        ctrl = fc.DeePCController(predictor, R_delta=0.1, y_bounds=(None, 1), risk=0.05, estimator=fc.Kalman())
        return 1 - fc.simulate(predictor.model, ctrl, 1.3, 150).y[-1, 0]

    quiet, noisy, short = (
        distance(fc.HankelPredictor(logged(LAG, samples, noise), 8, 20))
        for samples, noise in [(2000, 0.01), (2000, 0.05), (80, 0.05)]
    )
    assert distance(exact(LAG)) == pytest.approx(0, abs=1e-5)
    assert 0 < 2 * quiet < noisy < short / 1.15
