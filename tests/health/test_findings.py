"""Each fault is found and named, and what merely resembles one is not. The plant is a simulated heated tank."""

import re

import numpy as np
import pytest
from scipy.signal import lfilter

import fedctrl as fc
from fedctrl.health import LoopRecord, Watchdog, diagnose
from fedctrl.health._response import misfits

POLE, GAIN, DELAY, AMBIENT, NOISE = 0.9, 0.6, 2, 20.0, 0.05
ONSET = 200


def logged_steps(samples=1500, seed=0):
    rng = np.random.default_rng(seed)
    u, y = rng.uniform(30, 70, samples).repeat(rng.integers(3, 25, samples))[:samples], np.full(samples, 50.0)
    for t in range(DELAY, samples - 1):
        y[t + 1] = AMBIENT + POLE * (y[t] - AMBIENT) + (1 - POLE) * GAIN * u[t - DELAY]
    return fc.Dataset(u, y + NOISE * rng.standard_normal(samples), inputs=["heater"], outputs=["T"])[10:]


PREDICTOR = fc.HankelPredictor(logged_steps(), 10, 25)


def controller(predictor=PREDICTOR, **changes):
    return fc.DeePCController(predictor, **{"R": 0, "R_delta": 3, "u_bounds": (0, 100), "offset_free": True} | changes)


def moving(t):
    return [50, 56, 47, 53, 44][t // 45 % 5]


def run(set_point=moving, samples=500, ctrl=None, gain=1.0, delay=0, sensor=None, valve=None, load=None, noise=NOISE):
    """The controller after a run, and the run's log. `gain`, `delay`, `sensor` and `valve` act from ONSET on."""
    ctrl, rng = ctrl or controller(), np.random.default_rng(1)
    temperature, applied, measured = 50.0, [50.0] * 20, []
    for t in range(samples):
        is_faulty = t >= ONSET
        reading = temperature + noise * rng.standard_normal()
        measured.append(sensor(t, reading) if sensor and is_faulty else reading)
        command = ctrl.step(measured[-1], set_point(t), applied[-1])[0]
        applied.append(valve(command, applied[-1]) if valve and is_faulty else command)
        heat = applied[-1 - DELAY - delay * is_faulty] + (load(t) if load else 0.0)
        heat = 50 + (gain if is_faulty else 1.0) * (heat - 50)
        temperature = AMBIENT + POLE * (temperature - AMBIENT) + (1 - POLE) * GAIN * heat
    return ctrl, (np.array(applied[20:]), np.array(measured))


def health(*arguments, **options):
    return run(*arguments, **options)[0].health


def topics(found):
    return {finding.topic for finding in found.findings}


def as_data(log):
    return fc.Dataset(*log, inputs=["heater"], outputs=["T"])


def steady(t):
    return 50.0


# --- What is healthy


def test_a_healthy_loop_confirms_its_model_only_if_it_moved():
    assert health().ok and health().model_confirmed
    assert health(steady).ok and not health(steady).model_confirmed
    assert "too few moves" in str(health(steady))


def test_a_controller_that_has_not_run_is_well():
    assert controller().health.ok and "too few to judge" in str(controller().health)


@pytest.mark.parametrize(
    "case",
    [
        {"set_point": steady, "load": lambda t: [0, 12, -6, 9][t // 70 % 4]},
        {"set_point": lambda t: [46, 54][t // 20 % 2]},
        {"set_point": lambda t: 50 + 5 * np.sin(t / 6)},
        {"set_point": steady, "sensor": lambda t, y: round(y)},
        {"set_point": lambda t: 53.0, "noise": 0.0, "samples": 1500},
        {"sensor": lambda t, y: np.nan if t % 10 == 0 else y},
        {"valve": lambda command, last: round(command)},
        {"gain": 0.85, "delay": 1},
    ],
    ids=["loads", "square wave", "sine", "coarse sensor", "no noise", "lost readings", "coarse valve", "small change"],
)
def test_what_only_resembles_a_fault_is_no_finding(case):
    ctrl, log = run(**{"samples": 650} | case)
    assert ctrl.health.findings == ()
    if "sensor" not in case:
        # Without noise, only the set point tells a plant at rest from a stuck sensor.
        y_ref = case["set_point"](0) if "noise" in case else None
        assert fc.monitor(ctrl, as_data(log)[300:650], y_ref=y_ref).findings == ()


# --- Faults


@pytest.mark.parametrize(("gain", "text"), [(0.5, "0.5 times"), (2.0, "2 times")])
def test_a_changed_gain_is_measured(gain, text):
    found = health(gain=gain)
    assert topics(found) == {"gain"} and found.refit
    assert text in found.findings[0].message


def test_a_grown_dead_time_is_measured():
    found = health(delay=4, ctrl=controller(R_delta=300, offset_free=0.02))
    assert topics(found) == {"dead time"} and found.refit
    assert "about 4 samples later" in found.findings[0].message


def test_a_loop_that_swings_with_the_status_optimal_is_noticed_also_from_its_log():
    ctrl, log = run(steady, delay=9, ctrl=controller(R_delta=0.01, offset_free=0.5))
    assert ctrl.status == "optimal" and np.ptp(log[1][-100:]) > 7
    for found in (ctrl.health, fc.monitor(ctrl, as_data(log))):
        assert "oscillation" in topics(found) and found.refit


def test_a_stuck_sensor_is_no_reason_to_refit():
    for set_point in (steady, moving):
        found = health(set_point, sensor=lambda t, y: 50.01, samples=ONSET + 120)
        assert found.findings[0][:2] == ("stuck sensor", "T") and not found.refit


def test_a_reading_that_never_moves_is_stuck_unless_the_fit_knew_a_coarse_sensor():
    still = as_data((np.full(100, 50.0), np.full(100, 50.0)))
    assert topics(fc.monitor(controller(), still)) == {"stuck sensor"}
    coarse = as_data((PREDICTOR.data.u, PREDICTOR.data.y.round()))
    assert fc.monitor(controller(fc.HankelPredictor(coarse, 10, 25)), still).ok


def test_a_coarse_sensor_is_stuck_once_it_ignores_the_input():
    found = health(lambda t: 50 if t < 420 else 56, sensor=lambda t, y: 50.0 if t > 300 else round(y), noise=0.0)
    assert "stuck sensor" in topics(found)


@pytest.mark.parametrize("sensor", [lambda t, y: y + 4 * (t == 400), lambda t, y: y + 4 * (t >= 400)])
def test_a_spike_or_a_shift_is_a_jump(sensor):
    found = health(steady, sensor=sensor)
    assert topics(found) == {"jumping sensor"} and not found.refit


def test_more_noise_is_larger_errors():
    rng = np.random.default_rng(2)
    assert topics(health(sensor=lambda t, y: y + 0.5 * rng.standard_normal())) == {"prediction errors"}


def test_lost_readings():
    with pytest.warns(fc.FedctrlWarning, match="no measurement"):
        assert topics(health(sensor=lambda t, y: np.nan if t > 450 else y)) == {"missing readings"}


@pytest.mark.parametrize("du_bounds", [None, (-0.3, 0.3)])
def test_a_stuck_valve_does_not_follow(du_bounds):
    found = health(lambda t: 50 + 6 * (t > 300), ctrl=controller(du_bounds=du_bounds), valve=lambda command, last: last)
    assert topics(found) == {"actuator"}


def sticking(band, slips):
    def valve(command, position):
        gap = command - position
        return (command if abs(gap) > band else position) if slips else command - np.clip(gap, -band / 2, band / 2)

    return valve


@pytest.mark.parametrize(("band", "slips"), [(4.3, True), (6.0, False), (0.5, True)])
def test_a_valve_that_sticks_is_found_from_its_commands_alone_and_is_no_reason_to_refit(band, slips):
    ctrl, valve, rng = controller(), sticking(band, slips), np.random.default_rng(3)
    temperature, positions, log = 50.0, [50.0] * 3, []
    for t in range(700):
        reading = temperature + NOISE * rng.standard_normal()
        log.append((ctrl.step(reading, moving(t // 2))[0], reading))
        positions.append(valve(log[-1][0], positions[-1]))
        temperature = AMBIENT + POLE * (temperature - AMBIENT) + (1 - POLE) * GAIN * positions[-1 - DELAY]

    found = fc.monitor(ctrl, as_data(np.transpose(log)))
    assert topics(found) == ({"sticking valve"} if band > 1 else set()) and not found.refit
    for finding in found.findings:
        assert float(re.search(r"about ([\d.]*\d)", finding.message)[1]) == pytest.approx(band, rel=0.15)


def test_a_spell_in_manual_is_not_judged():
    ctrl = controller()
    for _ in range(100):
        ctrl.step(20.0, 50.0, 0.0, manual=True)
    assert ctrl.health.ok and ctrl.health.samples <= 1  # the last command may yet be applied


def test_a_dead_heater_is_no_reason_to_refit():
    found = health(gain=0.0, samples=600)
    assert "no response" in topics(found) and not found.refit


def test_a_set_point_out_of_reach_holds_the_input_at_its_limit():
    assert topics(health(lambda t: 90.0)) == {"input at a limit"}


def test_a_limit_that_cannot_be_kept():
    assert "output past a limit" in topics(health(steady, ctrl=controller(y_bounds=(None, 52), u_bounds=(60, 100))))


@pytest.mark.parametrize(("load", "expected"), [(-10.0, set()), (-40.0, {"load"})])
def test_the_load_is_told_as_an_offset_on_the_input(load, expected):
    found = health(steady, load=lambda t: load, samples=600)
    assert found.load == pytest.approx([load], rel=0.05)
    assert topics(found) == expected


def test_of_two_inputs_the_weak_one_is_named():
    plant = fc.System(([[0.9, 0.03], [0.03, 0.85]], [[0.1, 0.03], [0.02, 0.15]], np.eye(2), 0.0))
    ctrl = fc.DeePCController(fc.HankelPredictor(plant.experiment(fc.prbs(900, 2, rng=0), noise_std=0.01, rng=0), 4, 9))
    u = np.random.default_rng(0).uniform(-1, 1, (20, 2)).repeat(20, axis=0)
    found = fc.monitor(ctrl, fc.Dataset(u, plant.experiment(u * [1, 0.5], noise_std=0.01, rng=1).y))
    assert [finding[:2] for finding in found.findings] == [("gain", "u[1]")]


def test_a_nonlinear_predictor_of_ones_own_is_judged_by_its_own_predictions():
    def drain(y, u):
        return y + 0.2 * (u - np.sqrt(np.abs(y)))

    class Tank(fc.Predictor):
        def predict(self, u_ini, y_ini, u_future, *, d_ini=None, d_future=None):
            first = drain(y_ini[-1], u_ini[-1])
            return np.array([first, drain(first, u_future[0])])

    def log(gain):
        rng = np.random.default_rng(0)
        u, y = rng.uniform(0.5, 3, 10).repeat(25), np.full(250, 2.0)
        for t in range(249):
            y[t + 1] = drain(y[t], gain * u[t])
        return fc.Dataset(u, y + 0.01 * rng.standard_normal(250))

    ctrl = fc.DeePCController(Tank(t_ini=1, horizon=2, data=log(1.0)))
    assert fc.monitor(ctrl, log(1.0)).model_confirmed and fc.monitor(ctrl, log(1.0)).ok
    assert topics(fc.monitor(ctrl, log(0.5))) == {"gain"}


# --- From a log


def test_monitor_finds_what_health_finds():
    ctrl, log = run(gain=0.5, samples=400)
    set_points = [moving(t) for t in range(400)]
    assert fc.monitor(ctrl, as_data(log), y_ref=set_points).findings[0] == ctrl.health.findings[0]


def test_monitor_reports_a_fault_that_has_passed_unless_it_lies_before_the_last_samples(tmp_path):
    ctrl, log = run(sensor=lambda t, y: 51.0 if t < 260 else y, samples=900)
    as_data(log).to_frame().to_csv(tmp_path / "recent.csv")
    assert ctrl.health.ok and fc.monitor(ctrl, tmp_path / "recent.csv", last=500).ok
    (finding,) = fc.monitor(ctrl, tmp_path / "recent.csv").findings
    assert finding.topic == "stuck sensor" and "for 60 samples, starting at t = 200," in finding.message


def test_no_prediction_spans_a_break_in_the_log():
    data = logged_steps(600, seed=5)
    assert fc.monitor(controller(), [data[300:500], data[:200]]).ok


def test_monitor_refuses_what_it_cannot_judge():
    data = logged_steps(100)
    with pytest.raises(fc.DataError, match="at least 30"):
        fc.monitor(controller(), data[:20])
    with pytest.raises(fc.DataError, match="sample time"):
        fc.monitor(controller(), data.resample(2.0))
    with pytest.raises(fc.ArgumentError, match="needs a controller"):
        fc.monitor(PREDICTOR, data)


def test_a_record_of_any_rubbish_gets_an_answer():
    rng, open_bounds = np.random.default_rng(0), (np.array([-np.inf]), np.array([np.inf]))
    for _ in range(60):
        length = int(rng.choice([0, 1, 30, 45, 130, 420]))
        values = rng.choice([np.nan, np.inf, 0.0, 50.0, 1e90, -1e300], rng.integers(1, 4))
        y, u, y_ref = (rng.choice(values, (length, 1))[np.arange(length) // rng.choice([1, 60])] for _ in range(3))
        record = LoopRecord(y, u, u, np.empty((length, 0)), y_ref, open_bounds, open_bounds, open_bounds)
        assert diagnose(record, PREDICTOR).samples == min(length, 400)


def test_the_watchdog_bears_any_rubbish_and_asks_only_for_inputs_that_it_has_seen():
    rng = np.random.default_rng(0)
    for _ in range(12):
        watchdog = Watchdog(PREDICTOR, (np.zeros(1), np.full(1, 100.0)))
        u, y = rng.choice([np.nan, 0.0, 50.0, 51.0, 1e9, -1e29], (2, 12)).repeat(rng.choice([1, 3, 9]), axis=1)
        y = y + NOISE * rng.standard_normal(len(y))
        for t in range(len(y)):
            for alarm in watchdog.alarms(u[[t]], np.empty(0), y[[t]], in_control=t % 40 > 3):
                assert np.nanmin(u) <= alarm.inputs <= np.nanmax(u)


def test_the_result_prints_tabulates_and_draws_its_findings():
    found = health(gain=0.5)
    assert "gain (heater). Refit" in str(found) and found.findings[0].message in str(found)
    assert found.to_frame()["topic"].tolist() == ["gain"]
    assert [panel.get_title("left") for panel in found.plot().axes] == ["", "gain"]


def test_the_misfit_is_that_of_a_regression_on_the_past(monkeypatch):
    for constant in ("_MODEL_ERROR", "_LEAST_NOISE", "_PRICE_OF_A_LOAD"):
        monkeypatch.setattr(f"fedctrl.health._response.{constant}", 0.0)
    e, b = np.random.default_rng(0).standard_normal((2, 400)).cumsum(axis=1)

    def by_regression(v):
        means = [lfilter([0, 1], [1, -a], v) / lfilter([0, 1], [1, -a], np.ones(400)).clip(1) for a in (0.6, 0.9)]
        past = np.column_stack([np.ones(400), np.roll(v, 1), np.roll(v, 2), *means])
        return 390 * np.log(np.linalg.lstsq(past[10:], v[10:], rcond=None)[1].item())

    found = misfits(e[:, None], b[:, None, None, None], np.ones(1), np.array([1.0, -2.0]), np.ones((1, 1)))
    assert found[:, 0] == pytest.approx([0, by_regression(e + 3 * b) - by_regression(e)])
