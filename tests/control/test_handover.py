"""Valves that are off their commands, and taking a plant over: at the start, from a window, and after manual."""

import warnings

import numpy as np
import pytest
from loops import DEAD_TIME, LAG, logged
from numpy.testing import assert_allclose, assert_array_equal

import fedctrl as fc

FILTERS = [None, fc.Kalman(0.05)]


@pytest.fixture(scope="module")
def predictor():
    return fc.HankelPredictor(logged(LAG), 8, 20)


def controller(predictor, estimator=FILTERS[1], **options):
    options = {"u_bounds": (-4, 4)} | options
    return fc.DeePCController(predictor, R=0, R_delta=3.0, offset_free=True, estimator=estimator, **options)


def run(ctrl, samples, valve=lambda t, command, now: command, y_ref=lambda t: 1.0, load=lambda t: 0.0, **options):
    """(commands, positions, outputs) of the lag behind a `valve`, whose position is read back."""
    true, manual = options.get("true", LAG), options.get("manual", lambda t: False)
    x, position, rows = np.zeros(len(true.A)), np.zeros(1), []
    for t in range(samples):
        y = true.C @ x
        command = ctrl.step(y, y_ref(t), position, manual=manual(t))
        position = valve(t, command, position)
        x = true.A @ x + true.B @ (position + load(t))
        rows.append([command[0], position[0], y[0]])
    return np.array(rows).T


VALVES = {
    "above": lambda t, command, now: command + 0.07,
    "below": lambda t, command, now: command - 0.07,
    "far off": lambda t, command, now: command - 0.5,
    "scale": lambda t, command, now: 1.1 * command,
    "dead band": lambda t, command, now: command if abs(command - now) > 0.07 else now,
    "steps": lambda t, command, now: np.round(command / 0.06) * 0.06,
    "slow": lambda t, command, now: now + 0.4 * (command - now),
}


@pytest.mark.parametrize("du_bounds", [None, (-0.05, 0.05)])
@pytest.mark.parametrize("valve", VALVES)
def test_a_valve_that_is_off_its_command_neither_ratchets_nor_leaves_an_error(predictor, valve, du_bounds):
    y = run(controller(predictor, du_bounds=du_bounds), 400, VALVES[valve])[2]
    assert y[-150:].mean() == pytest.approx(1.0, abs=0.02)
    assert y.max() < 1.35


@pytest.mark.parametrize("offset", [0.0, 0.05])
def test_a_slow_valve_does_not_make_a_brisk_loop_swing(predictor, offset):
    ctrl = controller(predictor, fc.Kalman(0.5), du_bounds=(-0.1, 0.1))
    ctrl.R_delta = 0.1
    y = run(ctrl, 400, lambda t, command, now: now + 0.2 * (command + offset - now))[2]
    assert_allclose(y[-150:], 1.0, atol=0.01)


def test_a_valve_at_a_stop_that_the_controller_does_not_know_does_not_wind_up(predictor):
    def recovery(samples):
        ctrl = controller(predictor, du_bounds=(-0.1, 0.1))
        rows = run(ctrl, samples + 60, lambda t, command, now: command.clip(max=1), lambda t: 3 if t < samples else 0.5)
        assert rows[0].max() < 1.7
        return rows[2, -60:]

    assert_allclose(recovery(600), recovery(150), atol=0.06)
    assert_allclose(recovery(600)[-20:], 0.5, atol=0.02)


def test_a_missing_read_back_is_the_same_as_none(predictor):
    told, untold = controller(predictor), controller(predictor)
    run(told, 30, VALVES["above"]), run(untold, 30, VALVES["above"])
    for _ in range(5):
        assert_array_equal(told.step(0.9, 1.0, [np.nan]), untold.step(0.9, 1.0))


def test_a_valve_in_manual_that_seems_to_follow_by_chance_gives_no_kick(predictor):
    """It ramps in step with the controller's wish, a long way from it."""
    ctrl, twin = controller(predictor), controller(predictor)
    for t in range(12):
        step = {"y": 0.0, "y_ref": 3.0, "u_applied": [0.001 * t * t]}
        assert_allclose(ctrl.step(**step), twin.step(**step, manual=True), atol=0.5)


@pytest.mark.parametrize("estimator", FILTERS)
@pytest.mark.parametrize("how", ["first step", "one sample", "window"])
def test_a_start_under_a_load_has_no_kick(predictor, estimator, how):
    ctrl, noise = controller(predictor, estimator), 0.005 * np.random.default_rng(0).standard_normal((8, 1))
    if how != "first step":
        ctrl.reset(2.5, 1.0 + (noise if how == "window" else 0.0))
    inputs = [ctrl.step(1.0, 1.0, [2.5])[0] for _ in range(3)]
    assert_allclose(inputs, 2.5, atol=0.05)


@pytest.mark.parametrize("told", [False, True], ids=["seen in the read-back", "told"])
@pytest.mark.parametrize("true", [LAG, DEAD_TIME], ids=["lag", "dead time"])
def test_a_stopped_plant_leaves_no_trace_in_the_estimate(true, told):
    """The plant is stopped until sample 100, far from where the model has it, and is handed over at 160."""
    ctrl = controller(fc.HankelPredictor(logged(true), 12, 25), fc.Kalman(0.02))

    def operator(t, command, now):
        return command if t >= 160 else np.array([-3.0 if t < 100 else 1.0])

    rows = run(ctrl, 260, operator, load=lambda t: 9.0 * (t < 100), true=true, manual=lambda t: told and t < 160)
    assert np.abs(rows[2, 160:] - 1).max() < 0.15


def test_the_estimate_in_manual_is_that_in_control_while_the_plant_does_as_the_model_says(predictor):
    in_control, watching = controller(predictor), controller(predictor)
    commands, positions, y = run(in_control, 60, load=lambda t: 0.1)
    before = np.append(0.0, positions)
    assert_allclose([watching.step(y[t], 1.0, before[t], manual=True)[0] for t in range(60)], commands, atol=1e-9)


def test_a_fallback_keeps_a_polytope_that_has_changed_since_the_last_plan(predictor):
    ctrl = controller(predictor, u_polytope=([[1.0]], [3.0]), max_missing=0)
    assert run(ctrl, 40)[0, -1] > 0.9
    ctrl.u_polytope = ([[1.0]], [0.5])
    with pytest.warns(fc.FedctrlWarning, match="no measurement"):
        assert_allclose(ctrl.step(np.nan), 0.5)


# --- A new predictor


def with_gain(gain, noise=0.02):
    return fc.HankelPredictor(logged(LAG.with_gain(gain), noise=noise, seed=1), 8, 20)


def test_a_predictor_that_the_loop_belies_is_refused_and_changes_nothing(predictor):
    ctrl = controller(predictor)
    run(ctrl, 80, y_ref=lambda t: t // 20 % 2)
    with pytest.raises(fc.ArgumentError, match=r"much worse.*recent samples less well"):
        ctrl.predictor = with_gain(-1.0)
    assert ctrl.predictor is predictor


def test_a_predictor_that_the_loop_bears_out_is_taken_without_a_word(predictor):
    ctrl = controller(predictor, u_bounds=(-1, 1))
    run(ctrl, 80, y_ref=lambda t: t // 20 % 2, true=LAG.with_gain(-1.0))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        ctrl.predictor = with_gain(-1.0)
        controller(predictor).predictor = with_gain(1.3)


def test_without_recent_samples_a_harmful_predictor_is_judged_by_its_own_fit(predictor):
    with pytest.warns(fc.FedctrlWarning, match=r"much worse.*no recent samples"):
        controller(predictor).predictor = with_gain(-1.0)
    with pytest.raises(fc.ArgumentError, match="its own log less well"):
        controller(predictor).predictor = with_gain(-1.0, noise=0.2)
