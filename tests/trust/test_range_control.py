"""Tuning and review of a controller that holds a plant at its cheapest safe point, and of signals out of service."""

import numpy as np
import pytest
from loops import logged, true_peak_sensitivity
from plants import plant
from scipy.optimize import linprog

import fedctrl as fc
from fedctrl.trust import survives

GAINS = np.array([[1.0, 0.4], [0.3, 1.0]])
NAMES = {"inputs": ["steam", "air"], "outputs": ["dryness", "draught"]}
LIMITS = {"u_bounds": (2.0, 9.0), "y_bounds": ([-1.0, -1.2], [2.0, 2.0])}


def lags(gains):
    return plant(np.diag([0.9, 0.8]), np.array([[0.1], [0.2]]) * gains, np.eye(2))


def fitted(gains=GAINS):
    """The log is about inputs of 5, at which the outputs are 0."""
    return fc.HankelPredictor(logged(lags(gains), 600, u0=5.0, **NAMES), 6, 15)


def run(ctrl, gains=GAINS, steps=400):
    true, x, rng, inputs, outputs = lags(gains), np.zeros(2), np.random.default_rng(1), [], []
    ctrl.reset([5.0, 5.0], x)
    for _ in range(steps):
        inputs.append(ctrl.step(x + 0.02 * rng.standard_normal(2)))
        x = true.A @ x + true.B @ (inputs[-1] - 5)
        outputs.append(x)
    return np.array(inputs[100:]), np.array(outputs[100:])


@pytest.fixture(scope="module")
def predictor():
    return fitted()


@pytest.mark.parametrize(
    ("price", "binding"),
    [
        ([1.0, 1.0], {("dryness", "lower"), ("draught", "lower")}),
        ([1.0, 0.1], {("dryness", "lower"), ("steam", "lower")}),
    ],
)
def test_the_review_foretells_the_limits_that_bind_and_the_saving(predictor, price, binding):
    ctrl = fc.tune(predictor, Q=0, price=price, risk=0.02, u_bounds=(3.5, 9.0), y_bounds=LIMITS["y_bounds"])
    found = fc.review(ctrl)
    assert found.verdict == "go"
    assert {limit for limit, share in found.binding.items() if share > 0.5} == binding

    best = linprog(price, np.vstack([-GAINS, GAINS]), [1.0, 1.2, 2.0, 2.0], bounds=(-1.5, 4))
    inputs, outputs = run(ctrl)
    saved = (predictor.record.u.mean(axis=0) - inputs.mean(axis=0)) @ price
    assert found.saving.low - 0.03 < saved < found.saving.high + 0.03 and saved > -0.85 * best.fun
    assert (outputs < [-1.0, -1.2]).any(axis=1).mean() < 0.05
    assert set(ctrl.plan.active) == binding


def test_the_margins_with_all_outputs_at_their_limits_are_those_of_tracking(predictor):
    ctrl = fc.tune(predictor, Q=0, price=[1.0, 1.0], u_bounds=(-50, 60), y_bounds=LIMITS["y_bounds"])
    tracking = fc.DeePCController(
        predictor,
        Q=ctrl.Q_range,
        **{name: getattr(ctrl, name) for name in ("R", "R_delta", "Q_delta", "estimator", "terminal_cost")},
        offset_free=True,
        regularizer=False,
    )
    assert fc.review(ctrl).peak_sensitivity.median == pytest.approx(
        true_peak_sensitivity(lags(GAINS), tracking), rel=0.1
    )


def test_limits_that_cannot_be_kept_get_no_go(predictor):
    found = fc.review(fc.tune(predictor, Q=0, price=[1.0, 1.0], u_bounds=(4, 6), y_bounds=([2.5, -1], [4, 1])))
    assert found.verdict != "go" and "out of reach" in [finding.topic for finding in found.findings]


def test_a_tariff_is_no_range_control(predictor):
    with pytest.raises(fc.ArgumentError, match="no price that changes"):
        fc.tune(predictor, Q=0, price=np.linspace([1, 1], [2, 2], 15), **LIMITS)


def test_a_loss_is_critical_if_the_other_loop_then_runs_away(predictor):
    assert fc.review(fc.tune(predictor)).critical == ()

    # Only steam reaches the first output, which is unstable by itself.
    true = plant(np.diag([1.03, 0.8]), [[0.1, 0.0], [0.05, 0.2]], np.eye(2))
    rng, x, samples = np.random.default_rng(0), np.zeros(2), []
    for dither in fc.prbs(500, 2, hold=5, rng=0):
        y = x + 0.005 * rng.standard_normal(2)
        samples.append([*(dither - [2 * y[0], 0]), *y])
        x = true.A @ x + true.B @ samples[-1][:2]
    ctrl = fc.tune(fc.HankelPredictor(fc.Dataset(*np.hsplit(np.array(samples), 2), **NAMES), 4, 15))
    found = fc.review(ctrl)
    assert found.critical == ("steam", "dryness")
    assert [finding.signal for finding in found.findings if finding.topic == "critical"] == ["steam", "dryness"]
    assert survives(ctrl, ["air", "draught"]) and not survives(ctrl, ["air", "steam"])
    with pytest.raises(fc.ArgumentError, match="no input or output"):
        survives(ctrl, ["wind"])


def test_a_single_loop_survives_no_loss():
    single = fc.HankelPredictor(logged(plant([[0.9]], [[0.1]], [[1.0]])), 4, 10)
    assert fc.review(fc.tune(single)).critical == ("u[0]", "y[0]")


def test_a_controller_is_judged_with_what_is_out_of_service(predictor):
    ctrl = fc.tune(predictor)
    ctrl.out_of_service = ["air", "draught"]
    found = fc.review(ctrl)

    ctrl.reset([5.0, 5.0], [0.0, 0.0])
    true, x, errors = lags(GAINS), np.zeros(2), []
    for _ in range(200):
        errors.append(abs(x[0]))
        u = ctrl.step([x[0], np.nan], [0.0, 0.0])
        x = true.A @ x + true.B @ (u - 5 + [0.0, 1.0])
    after_each_load = np.sum(errors) * np.array([1 / 0.4, 1.0]) / predictor.model.scale[2]
    assert found.p_stable >= 0.99 and found.load_error.median == pytest.approx(after_each_load.mean(), rel=0.2)
