"""The default fit, on logs with feedback, noise, loads and bad values."""

import importlib
import re

import numpy as np
import pytest
from logged_loops import Tank, discharges, noisy_lag, with_direct_term, with_outliers
from numpy.lib.stride_tricks import sliding_window_view
from numpy.testing import assert_allclose
from plants import MIXER, plant, prediction_error
from scipy.linalg import block_diag, toeplitz
from scipy.signal import lfilter
from support import shared

import fedctrl as fc
from fedctrl.base.errors import collected_warnings
from fedctrl.data import factor
from fedctrl.identification import Layout, Noise, SampleRegression
from fedctrl.prediction import shows_operating_point

pytestmark = pytest.mark.filterwarnings("error::fedctrl.FedctrlWarning")


def quietly(*arguments):
    with collected_warnings():
        return fc.HankelPredictor(*arguments)


def topics(predictor):
    return {doubt.topic: doubt.grave for doubt in predictor.doubts}


def test_the_whitening_is_that_of_the_dense_covariance_matrix():
    rng = np.random.default_rng(0)
    runs, a = [rng.standard_normal((n, 2)) for n in (30, 3, 12)], np.array([1, -1.5, 0.6])
    data = SampleRegression(Layout(1, 1, 2, True, False), runs)
    whitened, log_divisor = data.whiten(data.select(np.array([0, 6])), Noise(a, 1.0, 0.2, 0.05))

    lag = np.arange(28)
    covariance = 0.05 * 0.98**lag / (1 - 0.98**2) + 0.2 * (lag == 0)
    covariance[:3] += np.correlate(a, a, "full")[2:]
    root = np.linalg.cholesky(block_diag(*(toeplitz(covariance[: len(run) - 2]) for run in runs)))
    outputs = np.concatenate([run[2:, 1] for run in runs])
    assert_allclose(whitened, np.linalg.solve(root, np.c_[np.ones(len(outputs)), outputs]), atol=1e-8)
    assert log_divisor == pytest.approx(np.log(root.diagonal()).mean())


@pytest.mark.parametrize("feedback", [0.0, 2.0])
def test_sensor_noise_and_feedback_do_not_bias_the_gain(feedback):
    """Least squares gives 1.64 and 1.16."""
    predictor = fc.HankelPredictor(noisy_lag(40_000, feedback, np.random.default_rng(0)), 6)
    low, high = np.percentile([model.dcgain() for model in predictor.model.draw(200, 0)], [1, 99])
    assert not predictor.feedthrough
    assert predictor.model.dcgain().item() == pytest.approx(2, rel=0.03)
    assert 1.8 < low < 2 < high < 2.2


def test_the_draws_hold_the_true_gain_about_as_often_as_they_say():
    tank, held = Tank(np.random.default_rng(1)), []
    for _ in range(30):
        draws = fc.HankelPredictor(tank.log_with_set_points(200), 10).model.draw(100, 0)
        low, high = np.percentile([model.dcgain() for model in draws], [25, 75])
        held.append(low < tank.gain < high)
    assert 0.3 <= np.mean(held) <= 0.8


def test_a_direct_term_is_found_under_an_input_that_seldom_moves():
    predictor = fc.HankelPredictor(with_direct_term(np.random.default_rng(0)))
    assert predictor.model.to_statespace().D.item() == pytest.approx(0.1, abs=0.01)


@pytest.mark.parametrize("seed", range(4))
def test_a_log_at_one_set_point_gets_no_direct_term_and_says_that_it_cannot_give_a_controller(seed):
    with pytest.warns(fc.FedctrlWarning, match="cannot give a controller.*one set point"):
        predictor = fc.HankelPredictor(Tank(np.random.default_rng(seed)).flat_log())
    assert (predictor.feedthrough, topics(predictor)) == (False, {"flat log": True})


@pytest.mark.parametrize("t_ini", [2, "auto"])
def test_a_loop_that_acts_on_a_late_measurement_is_flat_too(t_ini):
    with pytest.warns(fc.FedctrlWarning, match="cannot give a controller"):
        fc.HankelPredictor(Tank(np.random.default_rng(0)).under_pi(np.full(400, 45.0), delay=3), t_ini)


def test_a_direct_term_that_is_forced_on_a_flat_log_is_doubted():
    with pytest.warns(fc.FedctrlWarning, match="the fit is its inverse"):
        predictor = fc.HankelPredictor(Tank(np.random.default_rng(0)).flat_log(), feedthrough=True)
    assert topics(predictor) == {"direct term on trust": False}


def test_a_smooth_input_is_not_taken_for_feedback():
    rng = np.random.default_rng(0)
    u = fc.multisine(600, band=(0, 0.4), rng=rng)[:, 0] + 1e-3 * rng.standard_normal(600)
    y = lfilter([0, 0.1, 0.1], [1, -1.6, 0.9], u) + 1e-3 * rng.standard_normal(600)
    assert topics(fc.HankelPredictor(fc.Dataset(u, y))) == {}


def test_a_dead_sensor_and_an_output_that_nothing_moves_are_named():
    rng = np.random.default_rng(0)
    data = MIXER.record(200, rng, 0.01)
    with pytest.warns(fc.FedctrlWarning, match=r"'y\[1\]' reads one value"):
        assert topics(fc.HankelPredictor(fc.Dataset(data.u, data.y * [1, 0] + 20))) == {"dead output": True}
    with pytest.warns(fc.FedctrlWarning, match="does not show that"):
        assert topics(fc.HankelPredictor(fc.Dataset(*rng.standard_normal((2, 200))))) == {"no response": True}


def test_a_slow_plant_is_fitted_as_stable_and_an_unstable_one_as_unstable():
    rng = np.random.default_rng(0)
    for _ in range(8):
        slow = plant([[0.99]], [[0.1]], [[1.0]]).record(40, rng, 0.05)
        assert np.abs(fc.HankelPredictor(slow, 3, 5, affine=True).model.poles()).max() < 1

    dither, noise = rng.standard_normal(400), 0.02 * rng.standard_normal(400)
    y = lfilter([0, 0.2], [1, -1.1 + 0.2 * 2], dither - 2 * noise) + noise
    model = fc.HankelPredictor(fc.Dataset(dither - 2 * y, y), 10).model
    assert np.abs(model.poles()).max() == pytest.approx(1.1, abs=0.01)
    assert min(draw.poles().real.min() for draw in model.draw(200, 0)) > -1


@pytest.mark.parametrize("seed", range(2))
def test_a_few_sudden_events_do_not_make_the_fit_explode(seed):
    rng = np.random.default_rng(seed)
    with pytest.warns(fc.FedctrlWarning, match="sudden events"):
        predictor = fc.HankelPredictor(discharges(rng), 6, 20)
    assert topics(predictor)["sudden events"]
    fresh = discharges(rng)
    windows = sliding_window_view(np.c_[fresh.u, fresh.y], 26, axis=0).transpose(0, 2, 1)
    measured, held = windows[:, 6:, 1:], windows[:, 5:6, 1:]
    assert np.linalg.norm(predictor.predict_windows(windows) - measured) < np.linalg.norm(held - measured)


def test_a_plant_that_truly_explodes_stays_unstable_despite_a_few_kicks():
    rng = np.random.default_rng(0)
    dither, noise, kicks = rng.standard_normal(1000), 0.01 * rng.standard_normal(1000), np.zeros(1000)
    kicks[[200, 500, 800]] = 5.0
    y = lfilter([0, 0.2], [1, -1.5 + 0.2 * 4], dither - 4 * noise + kicks) + noise
    model = fc.HankelPredictor(fc.Dataset(dither - 4 * y, y), 10).model
    assert np.abs(model.poles()).max() == pytest.approx(1.5, abs=0.05)


def test_a_small_offset_at_an_integrators_input_is_mostly_found():
    def level(rng):
        flow = np.convolve(rng.standard_normal(1009), np.hanning(10), "valid")
        return fc.Dataset(flow, lfilter([0, 0.01], [1, -1], flow + 0.1) + np.cumsum(0.005 * rng.standard_normal(1000)))

    found = [fc.HankelPredictor(level(np.random.default_rng(seed)), 4, 10).affine for seed in range(20)]
    assert np.mean(found) >= 0.5


def test_a_plant_that_settles_is_not_given_a_constant_by_chance():
    """That would cost it accuracy. At the level asked of an integrator, some of so many records would get one."""
    rng = np.random.default_rng(0)
    u = rng.standard_normal((400, 200))
    y = lfilter([0, 0.2], [1, -0.8], u + 0.1 * rng.standard_normal(u.shape))
    steps = np.array([factor([run], 3) for run in np.stack([u, y], axis=-1)])
    assert not shows_operating_point(steps, fc.Dataset(u[0], y[0]).signals).any()


def test_the_automatic_window_is_long_where_no_low_order_will_do():
    def wall(samples, rng):
        """Heat that soaks into a wall: the impulse response dies away as a power of time, and has an echo."""
        lag = np.arange(1, 200)
        u = np.repeat(rng.choice([-1.0, 1.0], samples // 10), 10)
        impulse_response = np.append(0, lag**-0.8 * np.where(lag < 15, 1, 1.6))
        return fc.Dataset(u, lfilter(impulse_response, 1, u) + 0.1 * rng.standard_normal(samples))

    rng = np.random.default_rng(1)
    record, fresh = wall(600, rng), wall(3000, rng)
    automatic, shorter = (fc.validate(fc.HankelPredictor(record, t_ini, 20), fresh).rmse for t_ini in ("auto", 20))
    assert automatic < 0.98 * shorter


@pytest.mark.parametrize("seed", range(3))
def test_outliers_are_named_and_do_no_harm(seed):
    rng = np.random.default_rng(seed)
    clean = MIXER.record(400, rng, 0.01)
    spoilt, wrong = with_outliers(clean, rng)
    with pytest.warns(fc.FedctrlWarning, match=re.escape(f"'y[0]' at sample {', '.join(map(str, wrong))}.")):
        both = fc.HankelPredictor(clean), fc.HankelPredictor(spoilt)
    errors = [prediction_error(predictor, MIXER, np.random.default_rng(0), 0.01) for predictor in both]
    assert errors[1] < 1.2 * errors[0]


def test_a_start_up_and_a_test_pulse_are_no_outliers():
    rng = np.random.default_rng(0)
    fc.HankelPredictor(MIXER.system.experiment(fc.prbs(300, 2, rng=0) + 5, noise_std=0.01, rng=0))
    u = 0.02 * rng.standard_normal(400)
    u[200:210] += 1
    quick = fc.Dataset(u, lfilter([0, 0.9], [1, -0.1], u) + 0.01 * rng.standard_normal(400))
    assert fc.HankelPredictor(quick).model.dcgain().item() == pytest.approx(1, abs=0.05)


def test_the_automatic_horizon_covers_the_dead_time_and_the_rise():
    rng = np.random.default_rng(0)
    u = fc.prbs(800, hold=5, rng=rng)[:, 0]
    y = lfilter(np.r_[np.zeros(9), 0.08], [1, -0.92], u) + 0.02 * rng.standard_normal(800)
    predictor = fc.HankelPredictor(fc.Dataset(u, y), "auto", "auto")
    assert predictor.t_ini >= 9
    assert 9 + 12 <= predictor.horizon <= 30  # the time constant is 12 samples


def test_the_automatic_horizon_outlasts_an_inverse_response():
    rng, plant = np.random.default_rng(0), ([0, -0.2, 0.21], np.poly([0.92, 0.875]))
    u = fc.prbs(600, hold=10, rng=rng)[:, 0]
    predictor = fc.HankelPredictor(fc.Dataset(u, lfilter(*plant, u) + 0.02 * rng.standard_normal(600)), "auto", "auto")
    assert lfilter(*plant, np.ones(predictor.horizon))[-1] > 0.5  # of a gain of 1


def test_a_resonance_that_a_short_window_smooths_away_is_still_among_the_draws(monkeypatch):
    monkeypatch.syspath_prepend(shared("reference"))
    case = importlib.import_module("population").draw(30088)
    drawn = quietly(fc.Dataset(*case.records[0]), 6).model.draw(300, rng=0)
    resonance = np.exp(1j * np.angle(np.linalg.eigvals(case.plant.A)).max())
    true_peak = abs(case.plant.C @ np.linalg.solve(resonance * np.eye(2) - case.plant.A, case.plant.B)).item()
    assert np.mean([abs(model.to_statespace()(resonance)) > 0.8 * true_peak for model in drawn]) > 0.02


def test_real_doses_are_kept_and_a_false_one_among_steps_is_not():
    rng = np.random.default_rng(0)
    steps = 0.5 * fc.prbs(300, hold=12, rng=rng)[:, 0]
    dosed, spiked = steps.copy(), steps.copy()
    dosed[15::30] += rng.uniform(10, 30, 10)
    spiked[140] = 25.0

    def response(u):
        return lfilter([0, 0, 0, 0.0144], np.poly([0.88, 0.88]), u) + 0.05 * rng.standard_normal(300)

    assert fc.HankelPredictor(fc.Dataset(dosed, response(dosed)), 10).model.dcgain().item() == pytest.approx(1, rel=0.1)
    with pytest.warns(fc.FedctrlWarning, match="at sample 140"):
        fc.HankelPredictor(fc.Dataset(spiked, response(steps)), 10)


@pytest.mark.parametrize("seed", range(3))
def test_kicks_of_a_load_do_not_make_an_unstable_plant_look_stable(seed):
    rng, x, integral, rows = np.random.default_rng(seed), 0.0, 0.0, []
    for set_point in 0.3 * fc.prbs(400, hold=60, rng=rng)[:, 0]:
        y = x + 0.01 * rng.normal()
        integral += 0.08 * (set_point - y)
        rows.append((4 * (set_point - y) + integral, y))
        x = 1.05 * x + 0.05 * (rows[-1][0] + (rng.random() < 0.015) * rng.normal(0, 12))
    model = quietly(fc.Dataset(*np.transpose(rows)), 10).model
    assert np.abs(model.poles()).max() == pytest.approx(1.05, abs=0.025)


def test_a_disturbance_that_stood_still_leaves_its_effect_open():
    data = MIXER.record(300, np.random.default_rng(0), 0.01)
    with_idle, without = (
        fc.HankelPredictor(each).model for each in (fc.Dataset(data.u, data.y, d=np.zeros(300)), data)
    )
    assert_allclose(with_idle.dcgain()[:, :2], without.dcgain(), rtol=0.05, atol=0.02)
    assert np.std([drawn.dcgain()[0, 2] for drawn in with_idle.draw(50, rng=0)]) > 0.1 * with_idle.dcgain()[0, 0]


@pytest.mark.parametrize("samples, inputs, outputs, hold", [(133, 5, 3, 8), (60, 3, 2, 10), (40, 4, 4, 2)])
def test_the_automatic_window_is_one_that_the_record_can_carry(samples, inputs, outputs, hold):
    rng = np.random.default_rng(0)
    u = fc.prbs(samples, inputs, hold=hold, rng=rng)
    y = lfilter(np.r_[np.zeros(7), 0.2], [1, -0.8], u @ rng.standard_normal((inputs, outputs)), axis=0)
    predictor = quietly(fc.Dataset(u, y + 0.02 * rng.standard_normal(y.shape)), "auto", "auto")
    assert np.isfinite(predictor.model.coefficients).all()


def test_a_long_dead_time_is_found_or_gets_the_sample_time_for_it():
    def fitted(dead_time, hold):
        rng = np.random.default_rng(0)
        u = fc.prbs(20 * dead_time, hold=hold, rng=rng)[:, 0]
        y = lfilter(np.r_[np.zeros(dead_time), 0.05], [1, -0.95], u) + 0.03 * rng.standard_normal(len(u))
        return quietly(fc.Dataset(u, y), "auto", "auto")

    assert fitted(130, 20).model.dcgain().item() == pytest.approx(1, rel=0.03)
    assert any("Resample to dt=24" in doubt.message for doubt in fitted(590, 100).doubts)


# --- Updates


@pytest.fixture(scope="module")
def tank_and_fit():
    tank = Tank(np.random.default_rng(0))
    return tank, fc.HankelPredictor(tank.log_with_set_points(), 8, 15)


@pytest.mark.parametrize("chunk", [10_000, 500])
def test_an_update_learns_nothing_from_a_stuck_sensor(tank_and_fit, chunk):
    tank, predictor = tank_and_fit
    stuck = fc.Dataset(np.linspace(40, 100, 10_000), np.full(10_000, 44.0), inputs=["valve"], outputs=["T"])
    for start in range(0, 10_000, chunk):
        with pytest.warns(fc.FedctrlWarning, match="'T' repeats one reading"):
            predictor = predictor.update(stuck[start : start + chunk], forgetting=0.999, continues=True)
    assert_allclose(predictor.model.coefficients, tank_and_fit[1].model.coefficients)
    ctrl = fc.DeePCController(predictor, R_delta=0.1, u_bounds=(0, 100), offset_free=True)
    assert tank.run(ctrl.step, np.repeat([45.0, 48.0], [20, 130]))[1, -30:].mean() == pytest.approx(48, abs=0.2)


def test_an_update_forgets_nothing_for_a_long_spell_at_one_set_point(tank_and_fit):
    tank, predictor = tank_and_fit
    with pytest.warns(fc.FedctrlWarning, match="neither learnt from them nor forgotten"):
        updated = predictor.update(tank.flat_log(3000), forgetting=0.99)
    assert_allclose(updated.model.coefficients, predictor.model.coefficients)


def test_set_point_moves_cure_a_flat_log():
    tank = Tank(np.random.default_rng(2))
    with pytest.warns(fc.FedctrlWarning, match="cannot give a controller"):
        flat = fc.HankelPredictor(tank.flat_log(), 8)
    cured = flat.update(tank.log_with_set_points())
    assert topics(cured) == {}
    assert cured.model.dcgain().item() == pytest.approx(tank.gain, rel=0.1)
