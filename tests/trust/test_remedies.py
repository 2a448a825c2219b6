"""Following the remedy of a finding removes that finding."""

import numpy as np
import pytest
from loops import DEAD_TIME, INVERSE, LAG, logged, sampled, true_peak_sensitivity, under_pi
from plants import MIXER, plant
from scipy.ndimage import gaussian_filter1d
from scipy.signal import lfilter

import fedctrl as fc

pytestmark = pytest.mark.filterwarnings("ignore::fedctrl.FedctrlWarning")

CALM = {"R": 0.0, "R_delta": 0.3, "offset_free": True, "terminal_cost": "infinite", "estimator": fc.Kalman(0.3)}


def remedies(ctrl):
    return {finding.topic: finding.remedy for finding in fc.review(ctrl).findings}


@pytest.fixture(scope="module")
def fitted_and_tuned():
    known = {}

    def of(true):
        if id(true) not in known:
            predictor = fc.HankelPredictor(logged(true, 600), 12, 4 if true is INVERSE else 20)
            known[id(true)] = predictor, fc.review(fc.tune(predictor)).verdict
        return known[id(true)]

    return of


@pytest.mark.parametrize(
    ("topic", "true", "settings"),
    [
        ("fragile", DEAD_TIME, {"estimator": fc.Kalman(1.0), "R_delta": 0.1}),
        ("unstable", INVERSE, {"terminal_cost": None, "R_delta": 1e-5, "R": 1e-6, "regularizer": False}),
        ("noisy", LAG, {"estimator": fc.Kalman(100.0), "R_delta": 1e-4, "regularizer": False}),
        ("no tracking", LAG, {"R": 1e4, "offset_free": False, "terminal_cost": None}),
        ("slow", LAG, {"estimator": fc.Kalman(0.003), "R_delta": 3000.0}),
    ],
)
def test_tune_mends_a_bad_tuning(topic, true, settings, fitted_and_tuned):
    predictor, verdict_when_tuned = fitted_and_tuned(true)
    assert remedies(fc.DeePCController(predictor, **(CALM | settings)))[topic] == "tune"
    assert verdict_when_tuned == "go"


@pytest.fixture(scope="module")
def inverse():
    return fc.HankelPredictor(logged(INVERSE), 10, 25)


@pytest.mark.parametrize(
    ("topic", "settings", "remedy", "followed"),
    [
        ("steady error", {"offset_free": False}, "offset_free", {"offset_free": True}),
        ("no margin", {"y_bounds": (None, 0.5)}, "risk", {"risk": 0.05}),
        ("at a limit", {"y_bounds": (None, 0.5), "soft_outputs": False}, "soft_outputs", {"soft_outputs": True}),
    ],
)
def test_a_setting_that_is_named_helps(topic, settings, remedy, followed, inverse):
    settings = CALM | {"estimator": fc.Kalman(0.05), "R_delta": 3.0, "u_bounds": (-4, 4)} | settings
    assert remedies(fc.DeePCController(inverse, **settings))[topic] == remedy
    assert topic not in remedies(fc.DeePCController(inverse, **(settings | followed)))


def test_a_tuned_controller_is_sent_to_an_experiment_and_never_back_to_tune():
    poor = logged(LAG, 60, noise=0.5)
    ctrl = fc.tune(fc.HankelPredictor(poor, 8, 15))
    found = fc.review(ctrl)
    assert found.verdict != "go" and "fc.tune" not in str(found)
    assert "experiment" in remedies(ctrl).values()

    signal = fc.next_experiment(ctrl, max_deviation=8.0, max_input_change=5.0).signal
    new = LAG.record(len(signal), np.random.default_rng(1), 0.5, u=signal)
    assert fc.review(fc.tune(fc.HankelPredictor([poor, new], 8, 15))).verdict == "go"


def test_a_dead_actuator_is_to_be_repaired_and_not_logged_for_longer():
    dead = plant(MIXER.A, MIXER.B * [1, 0], MIXER.C)
    found = fc.review(fc.tune(fc.HankelPredictor(logged(dead, 1000, inputs=["valve", "damper"]), 6, 10)))
    assert found.verdict == "stop" and "log longer" not in str(found).lower()
    assert [(each.signal, each.remedy) for each in found.findings if each.grave] == [("damper", "repair")]
    assert "dead input" not in remedies(fc.tune(fc.HankelPredictor(logged(MIXER, 1000), 6, 10)))


def test_a_valve_that_sticks_is_named_until_it_is_serviced():
    def log(band):
        rng, x, command, position, error, samples = np.random.default_rng(0), np.zeros(2), 0.0, 0.0, 0.0, []
        for y_ref in np.repeat(rng.uniform(-1, 1, 15), 80):
            y = (LAG.C @ x)[0] + 0.005 * rng.standard_normal()
            command, error = command + 1.1 * (y_ref - y) - error, y_ref - y
            position = command if abs(command - position) > band else position
            x = LAG.A @ x + LAG.B[:, 0] * position
            samples.append((command, y))
        return fc.Dataset(*np.transpose(samples))

    assert "sticking valve" in remedies(fc.tune(fc.HankelPredictor(log(0.3), 8, 15)))
    assert "sticking valve" not in remedies(fc.tune(fc.HankelPredictor(log(0.0), 8, 15)))


TIME = np.arange(900)
LATE = sampled([1], [40, 22, 1], delay=4)


@pytest.fixture(scope="module")
def raw():
    return LATE.record(900, np.random.default_rng(0), 0.005, u=fc.prbs(900, hold=37, rng=0))


@pytest.fixture(scope="module")
def remedies_for_the_raw_log(raw):
    return remedies(fc.tune(fc.HankelPredictor(raw, 20, 25)))


@pytest.mark.parametrize(
    ("kind", "store"),
    [
        ("interpolated", lambda y: np.interp(TIME, TIME[::10], y[::10])),
        ("smoothed", lambda y: np.convolve(y, np.ones(11) / 11, "same")),
        ("averaged", lambda y: y.reshape(-1, 9).mean(axis=1).repeat(9)),
    ],
)
def test_the_dead_time_that_a_historian_hides_is_allowed_for_and_the_raw_log_frees_the_loop(
    kind, store, raw, remedies_for_the_raw_log
):
    stored = store(raw.y[:, 0])
    ctrl = fc.tune(fc.HankelPredictor(fc.Dataset(raw.u[5:-5], stored[5:-5]), 20, 25))
    assert remedies(ctrl)[kind] == "raw log" and true_peak_sensitivity(LATE, ctrl) < 2.5
    assert kind not in remedies_for_the_raw_log


def stepped(true, noise):
    return true.record(900, np.random.default_rng(1), noise, u=fc.prbs(900, hold=37, rng=1))


@pytest.mark.parametrize(
    "store",
    [lambda y: np.interp(TIME, TIME[::6], y[::6]), lambda y: gaussian_filter1d(y, 3, mode="nearest")],
    ids=["interpolated", "a bell"],
)
def test_a_smoothing_is_allowed_for_though_the_values_were_then_rounded_to_the_noise(store):
    true = sampled([1], [40, 22, 1], delay=3)
    raw = stepped(true, 0.015)
    rounded = 0.015 * np.round(store(raw.y[:, 0]) / 0.015)
    ctrl = fc.tune(fc.HankelPredictor(fc.Dataset(raw.u[:-6], rounded[:-6]), 16, 20))
    assert remedies(ctrl)["smoothed"] == "raw log" and true_peak_sensitivity(true, ctrl) < 2.5


def test_a_coarse_sensor_or_one_with_a_lag_is_not_taken_for_a_smoothing():
    clean = stepped(LAG, 0.0)
    noise = 0.005 * np.random.default_rng(2).standard_normal(clean.y.shape)
    for y in 0.02 * np.round((clean.y + noise) / 0.02), clean.y + lfilter([0.3], [1, -0.7], noise, axis=0):
        predictor = fc.HankelPredictor(fc.Dataset(clean.u, y), 8, 10)
        assert "smoothed" not in remedies(fc.DeePCController(predictor, **CALM))


def test_feedforward_goes_as_far_as_the_data_support():
    true = fc.System((MIXER.A, MIXER.B, MIXER.C[:1], np.zeros((1, 2))), disturbances=["u[1]"])

    def fitted(swing):
        d = swing * fc.prbs(400, hold=7, rng=1)
        return fc.HankelPredictor(true.experiment(fc.prbs(400, hold=5, rng=0), d=d, noise_std=0.03, rng=0), 6, 10)

    def error(ctrl):
        return np.abs(fc.simulate(true, ctrl, 0.0, d=np.repeat([0.0, 0.01], 50)).y).sum()

    ctrl = fc.tune(fitted(0.001))
    assert fc.review(ctrl).verdict == "go" and remedies(ctrl)["feedforward"] == "log the disturbance"
    supported = error(ctrl)
    ctrl.feedforward = 0.0
    assert supported <= 1.2 * error(ctrl)

    ctrl.feedforward = None
    assert error(ctrl) > 2 * supported
    assert fc.review(ctrl).verdict == "caution" and remedies(ctrl)["feedforward"] == "feedforward"
    assert "feedforward" not in remedies(fc.tune(fitted(1.0)))


def test_the_loop_is_set_beside_the_controller_in_the_log():
    set_points = np.repeat([0.0, 1.0, -0.5, 0.7, 0.0, -1.0, 0.5, 0.0], 60)
    predictor = fc.HankelPredictor(under_pi(LAG, set_points, kp=2.0, ki=0.15, noise=0.01), 10, 15)
    slow = fc.DeePCController(predictor, **(CALM | {"estimator": fc.Kalman(0.02), "R_delta": 100.0}))
    found = fc.review(slow)
    assert found.verdict == "caution" and "the controller in the log" in found.reasons[0]

    # A PI loop's error after a load integrates to 1 / ki.
    ours = np.abs(fc.simulate(LAG.system, slow, 0.0, 900, load=np.repeat([0.0, 1.0], [100, 800])).y).sum()
    assert found.beside["present"]["load_error"] == pytest.approx(ours * 0.15, rel=0.15)
    assert fc.review(fc.tune(predictor)).beside["present"]["load_error"] < 1
