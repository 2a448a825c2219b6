"""A review's figures against python-control and plain simulation, and its verdicts against the true plant."""

import json
import math

import control
import numpy as np
import pytest
from loops import (
    DEAD_TIME,
    INTEGRATOR,
    INVERSE,
    LAG,
    RESONANT,
    exact,
    logged,
    loop_gain,
    sampled,
    true_peak_sensitivity,
    true_step,
    under_pi,
)
from matplotlib.figure import Figure
from plants import MIXER, plant
from scipy.optimize import minimize_scalar

import fedctrl as fc

CALM = {"R": 0.0, "R_delta": 3.0, "offset_free": True, "terminal_cost": "infinite", "estimator": fc.Kalman(0.05)}


@pytest.fixture(scope="module")
def predictor():
    return fc.HankelPredictor(logged(LAG), 10, 15)


@pytest.fixture(scope="module")
def tuned(predictor):
    return fc.tune(predictor)


@pytest.mark.filterwarnings("ignore:stability_margins", "ignore::RuntimeWarning")
@pytest.mark.parametrize("true", [LAG, DEAD_TIME, INVERSE, INTEGRATOR, RESONANT])
def test_the_figures_of_one_loop_are_those_of_python_control_and_of_a_run(true):
    ctrl = fc.DeePCController(exact(true, 20), **CALM)
    found = fc.review(ctrl)
    frequencies = np.geomspace(1e-3, 3.14, 600)
    response = control.frd(loop_gain(true, ctrl)(np.exp(1j * frequencies)), frequencies, smooth=True)
    gains, phases, _, _, crossovers, _ = control.stability_margins(response, returnall=True)

    assert found.peak_sensitivity.median == pytest.approx(true_peak_sensitivity(true, ctrl), rel=0.01)
    assert found.gain_margin.median == pytest.approx(np.maximum(gains, 1 / gains).min(), rel=0.01)
    assert found.phase_margin.median == pytest.approx(np.abs(phases).min(), abs=0.5)
    assert found.delay_margin.median == pytest.approx((np.radians(phases % 360) / crossovers).min(), rel=0.02)
    settling_time, overshoot = true_step(true, ctrl)
    assert found.settling_time.median == pytest.approx(settling_time, abs=1)
    assert found.overshoot.median == pytest.approx(overshoot, abs=0.05)


def test_the_disk_margins_of_two_loops_follow_from_the_structured_singular_value():
    ctrl = fc.DeePCController(exact(MIXER), R_delta=0.1, offset_free=0.4)
    L = np.moveaxis(loop_gain(MIXER, ctrl)(np.exp(1j * np.geomspace(0.01, np.pi, 150))), -1, 0)

    def mu(M):
        return minimize_scalar(lambda d: np.linalg.norm(M * np.exp([[0, d], [-d, 0]]), 2), bounds=(-9, 9)).fun

    size = 1 / max(mu(np.linalg.inv(np.eye(2) + each) - np.eye(2) / 2) for each in L)
    found = fc.review(ctrl)
    assert found.gain_margin.median == pytest.approx((2 + size) / (2 - size), rel=0.01)
    assert found.phase_margin.median == pytest.approx(np.degrees(2 * np.arctan(size / 2)), rel=0.01)
    assert found.rows()[1][0].startswith("disk")
    for factor in 0.98 * found.gain_margin.median, 1.02 / found.gain_margin.median:
        assert true_peak_sensitivity(MIXER.with_gain(np.array([factor, 1 / factor])), ctrl) < np.inf


def test_a_direct_term_reaches_the_controller_one_sample_late():
    true = plant([[0.8]], [[0.2]], [[1.0]], [[0.5]])
    ctrl = fc.DeePCController(exact(true), R_delta=0.3, offset_free=0.3)
    as_measured = plant([[0.8, 0], [0, 0]], [[0.2], [1]], [[1, 0.5]])
    assert fc.review(ctrl).peak_sensitivity.median == pytest.approx(true_peak_sensitivity(as_measured, ctrl), rel=0.01)


def test_the_noise_in_the_input_is_that_of_a_run(predictor, tuned):
    model = predictor.model
    run = fc.simulate(LAG.system, tuned, 0.0, 4000, noise_std=model.noise[0, 0] ** 0.5, rng=0)
    assert fc.review(tuned).input_noise.median == pytest.approx(run.u[100:].std() / model.scale[0], rel=0.15)


def test_the_probability_of_a_stable_loop_is_the_share_of_the_drawn_plants():
    predictor = fc.HankelPredictor(logged(DEAD_TIME, 150, noise=0.1), 10, 20)
    drawn, shares = [model.to_statespace() for model in predictor.model.draw(200, rng=0)], []
    for load in 0.5, 1.0:
        ctrl = fc.DeePCController(predictor, R=1e-4, offset_free=load, regularizer=False)
        law = ctrl.to_statespace()[:, :1]
        loops = [control.feedback(each, law, sign=1) for each in drawn]
        shares.append(np.mean([np.abs(loop.poles()).max() < 1 for loop in loops]))
        assert fc.review(ctrl).p_stable == shares[-1]
    assert any(0 < share < 1 for share in shares)


def test_a_tuned_loop_gets_go_and_the_true_plant_bears_it_out(tuned):
    found = fc.review(tuned)
    assert found.verdict == "go" and found.p_stable >= 0.99 and found.worst_point is None
    assert found.peak_sensitivity.low < found.peak_sensitivity.median < found.peak_sensitivity.high <= 2
    assert true_peak_sensitivity(LAG, tuned) == pytest.approx(found.peak_sensitivity.median, rel=0.15)
    assert fc.review(tuned).to_dict() == found.to_dict()


def test_a_loop_that_runs_away_gets_stop():
    ctrl = fc.DeePCController(fc.HankelPredictor(logged(INVERSE), 10, 3), offset_free=True)
    found = fc.review(ctrl)
    assert true_peak_sensitivity(INVERSE, ctrl) == np.inf
    assert found.verdict == "stop" and "fc.tune" in found.reasons[0]
    assert found.gain_margin.median == 1 and found.settling_time.median == np.inf


def test_a_fragile_loop_gets_caution():
    predictor = fc.HankelPredictor(logged(DEAD_TIME, 1000, noise=0.005), 12, 20)
    ctrl = fc.DeePCController(predictor, **(CALM | {"estimator": fc.Kalman(1.0), "R_delta": 0.1}))
    assert 2.5 < true_peak_sensitivity(DEAD_TIME, ctrl) < np.inf
    found = fc.review(ctrl)
    assert found.verdict == "caution" and "fragile" in str(found)


@pytest.mark.filterwarnings("ignore::fedctrl.FedctrlWarning")
def test_a_log_at_one_set_point_gets_stop():
    found = fc.review(fc.tune(fc.HankelPredictor(under_pi(LAG, np.zeros(300)), 8, 15)))
    assert found.verdict == "stop"


@pytest.mark.parametrize("regularizer", [None, False, fc.Ridge(3.0), fc.Projected(30.0), fc.Subspace()], ids=repr)
def test_every_linear_regularizer_is_judged(predictor, regularizer):
    ctrl = fc.DeePCController(predictor, R_delta=1.0, offset_free=True, regularizer=regularizer)
    assert fc.review(ctrl).peak_sensitivity.median == pytest.approx(true_peak_sensitivity(LAG, ctrl), rel=0.15)


class Stubborn(fc.DeePCController):
    def step(self, y, y_ref=None):
        return -super().step(y, y_ref)


class Hasty(fc.DeePCController):
    def solve(self, u_ini, y_ini, y_ref=0.0, **others):
        return super().solve(u_ini, 5 * y_ini, y_ref, **others)


class SlowOutput(fc.Term):
    def add_to(self, problem):
        problem.limit(problem.dy, -0.05, 0.05, soft=True)


def test_what_cannot_be_judged_says_so_and_never_gets_go(predictor):
    patched = fc.DeePCController(predictor, **CALM)
    patched.step = lambda y, y_ref: 100 * y
    for ctrl, cause in (
        (fc.DeePCController(predictor, regularizer=fc.Lasso(0.1)), "Lasso"),
        (Stubborn(predictor), "step"),
        (Hasty(predictor), "solve"),
        (patched, "step"),
        (fc.DeePCController(predictor, Q=0, R=0, price=0.3, u_bounds=(-4, 4), y_bounds=(0.5, 1.5)), "no set point"),
        (fc.DeePCController(predictor, terms=[SlowOutput()], **CALM), "limits an expression of the outputs"),
    ):
        found = fc.review(ctrl)
        assert found.verdict == "caution" and "cannot be judged" in found.reasons[0] and cause in found.reasons[0]

    found = fc.review(patched)
    assert math.isnan(found.p_stable) and math.isnan(found.phase_margin.median)
    assert found.plot().axes[0].texts


def test_a_price_leaves_the_margins_as_they_are(predictor):
    brisk = CALM | {"R_delta": 0.3, "estimator": fc.Kalman(0.5)}
    plain, priced = (fc.review(fc.DeePCController(predictor, price=price, **brisk)) for price in (None, 0.3))
    assert priced.verdict == "go" and priced.peak_sensitivity == pytest.approx(plain.peak_sensitivity)


def test_a_loop_that_does_nothing_gets_stop():
    found = fc.review(fc.DeePCController(exact(LAG), R=1e4))
    assert found.verdict == "stop" and "do not follow their set points" in found.reasons[0]


class Lag(fc.Predictor):
    def predict(self, u_ini, y_ini, u_future, *, d_ini=None, d_future=None):
        y = [y_ini[-1]]
        for u in [u_ini[-1], *u_future[:-1]]:
            y.append(0.9 * y[-1] + 0.1 * u)
        return np.array(y[1:])


def test_a_users_own_predictor_gets_margins_on_its_model_and_no_go():
    ctrl = fc.tune(Lag(["u"], ["y"], dt=2.0, t_ini=1, horizon=10))
    found = fc.review(ctrl)
    true = plant([[0.9]], [[0.1]], [[1.0]])
    assert found.verdict == "caution" and "own model alone" in found.reasons[0] and math.isnan(found.p_stable)
    assert found.peak_sensitivity.high == pytest.approx(true_peak_sensitivity(true, ctrl), rel=0.01)


def test_what_the_margins_do_not_cover_is_named(predictor):
    soft = fc.review(fc.DeePCController(predictor, y_bounds=(None, 1), **(CALM | {"offset_free": False})))
    assert soft.verdict == "go" and "risk=" in soft.reasons[1] and "steady error" in soft.reasons[2]
    assert f"to {predictor.record.y.max():.3g}. Outside that range" in soft.reasons[3]

    unstable = sampled([1], [10, -1])
    record = under_pi(unstable, np.repeat(np.tile([1.0, -1.0], 8), 25), kp=4, ki=0.3, noise=0.005)
    saturating = fc.review(fc.tune(fc.HankelPredictor(record, 6, 15), u_bounds=(-3, 3)))
    assert saturating.verdict == "caution" and "runs away by itself" in str(saturating)


def test_a_limit_that_makes_the_input_swing_or_is_out_of_the_horizons_sight_gets_caution():
    inverse = fc.HankelPredictor(logged(INVERSE), 10, 25)
    limits = {"u_bounds": (-4, 4), "y_bounds": (None, 0.5)}
    assert fc.review(fc.DeePCController(inverse, **limits, **CALM)).verdict == "go"

    hard = fc.DeePCController(inverse, soft_outputs=False, **limits, **CALM)
    with pytest.warns(fc.FedctrlWarning):
        assert fc.simulate(INVERSE.system, hard, 0.7, 300, noise_std=0.02, rng=0).u[150:].std() > 0.5
    found = fc.review(hard)
    assert found.verdict == "caution" and "swung widely at the upper limit of 'y[0]'" in found.reasons[0]

    for limit in limits, {"u_bounds": (-4, 4), "terms": [fc.OutputLimit(upper=0.5)]}:
        short = fc.review(fc.DeePCController(fc.HankelPredictor(logged(INVERSE), 10, 4), **limit, **CALM))
        assert short.verdict == "caution" and "Lengthen the horizon" in short.reasons[0]


def test_a_review_leaves_a_running_controller_as_it_was(predictor):
    reviewed, untouched = (fc.DeePCController(predictor, **CALM) for _ in range(2))
    for y in 0.1, 0.3, 0.2:
        assert reviewed.step(y, 1.0) == untouched.step(y, 1.0)
        fc.review(reviewed)


def test_a_review_prints_tabulates_and_draws(tuned):
    found = fc.review(tuned)
    assert str(found).startswith("Go.\n- The loop is stable") and "phase margin (°)" in str(found)
    assert json.loads(json.dumps(found.to_dict(), allow_nan=False))["overshoot"]["high"] == found.overshoot.high
    assert found.to_frame().loc["gain_margin", "low"] == found.gain_margin.low
    assert len(found.plot().axes) == 7

    found.draw_plant(figure := Figure())
    size = tuned.predictor.model.scale[0]
    assert figure.axes[0].lines[0].get_ydata()[:30] == pytest.approx(
        size * LAG.respond(np.ones((30, 1)))[0][:, 0], abs=0.04
    )


def test_review_refuses_what_is_no_controller(predictor):
    with pytest.raises(fc.ArgumentError, match=r"needs a controller.*fc\.tune"):
        fc.review(predictor)


class Curved(Lag):
    def predict(self, u_ini, y_ini, u_future, *, d_ini=None, d_future=None):
        return super().predict(np.sinh(u_ini), y_ini, np.sinh(u_future))


def test_a_nonlinear_predictor_with_one_operating_point_is_told_so():
    found = fc.review(fc.DeePCController(Curved(["u"], ["y"], t_ini=1, horizon=10), offset_free=True))
    assert any("one operating point only" in reason for reason in found.reasons)


def test_risk_says_that_it_keeps_no_margin_for_a_predictor_without_noise():
    ctrl = fc.DeePCController(Lag(["u"], ["y"], t_ini=1, horizon=10), y_bounds=(None, 1))
    with pytest.warns(fc.FedctrlWarning, match="risk keeps no margin"):
        ctrl.risk = 0.05
