"""A proposed experiment, run on the true plant."""

import csv

import numpy as np
import pytest
from loops import INTEGRATOR, LAG, RESONANT, logged, sampled, true_peak_sensitivity, under_pi
from plants import MIXER, plant
from scipy.signal import lfilter

import fedctrl as fc
from fedctrl.trust._record import present_controller

MOVING = np.repeat([0.0, 1.0, -0.5, 0.7, 0.0], 40)


@pytest.mark.parametrize("true", [LAG, RESONANT, MIXER])
def test_a_test_on_the_input_uses_the_room_that_it_has_and_no_more(true):
    experiment = fc.next_experiment(logged(true, 200), max_deviation=0.5)
    reached = np.abs(true.respond(experiment.signal)[0]).max()
    assert experiment.on == "input" and len(experiment) <= 400 and not experiment.signal[-1].any()
    assert 0.3 < reached <= max(experiment.expected_deviation.values()) <= 0.5


def test_the_input_keeps_to_its_logged_range_unless_told():
    record = logged(LAG, 200)
    assert fc.next_experiment(record, max_deviation=50).amplitude == [1.0]
    assert fc.next_experiment(record, max_deviation=50, max_input_change=0.257).amplitude == [0.25]


@pytest.mark.parametrize("gain", [0.0, 1.0], ids=["blind", "with a model"])
def test_an_input_that_keeps_to_its_logged_range_is_not_said_to_leave_it(gain):
    u = np.where(fc.prbs(200, hold=5, rng=0)[:, 0] > 0, 0.6, 0.4)  # half of 0.6 − 0.4 is a hair less than 0.1
    y = lfilter([0, 0.1 * gain], [1, -0.9], u - 0.5) + np.random.default_rng(0).normal(0, 0.01, 200)
    experiment = fc.next_experiment(fc.Dataset(u, y), max_deviation=20)
    assert experiment.amplitude == [0.1] and not experiment.beyond_the_log and "cancel" not in str(experiment)


def test_the_present_pi_controller_is_read_from_its_log():
    taps = present_controller(under_pi(LAG, MOVING, kp=0.8, ki=0.06))
    assert taps.ravel() == pytest.approx([0.86, -0.8, 0.0], abs=1e-3)
    assert present_controller(logged(LAG)) is None
    assert present_controller(LAG.record(300, np.random.default_rng(0), 0.001)) is None


def test_a_test_on_the_set_point_allows_for_the_present_loops_overshoot():
    gains = {"kp": 1.0, "ki": 0.05}
    experiment = fc.next_experiment(under_pi(INTEGRATOR, MOVING, **gains), max_deviation=1.0)
    reached = np.abs(under_pi(INTEGRATOR, experiment.signal, **gains).y).max()
    assert experiment.on == "set point" and experiment.names == ("y[0]",)
    assert 0.7 < reached <= 1.0


@pytest.mark.filterwarnings("ignore::fedctrl.FedctrlWarning")
def test_following_it_turns_the_stop_of_a_flat_log_into_go():
    flat = under_pi(LAG, np.zeros(200))
    experiment = fc.next_experiment(flat, max_deviation=1.0)
    assert experiment.on == "set point" and "cannot tell" in str(experiment)
    new = under_pi(LAG, experiment.signal, seed=1)
    assert np.abs(new.y).max() <= 1.0
    found = fc.review(fc.tune(fc.HankelPredictor([flat, new], 10, 15)))
    assert found.verdict == "go", found


def test_a_clear_plant_needs_a_shorter_test_than_a_noisy_one():
    clear, noisy = (fc.next_experiment(logged(LAG, 150, noise), max_deviation=1.0) for noise in (0.003, 0.1))
    assert len(clear) < len(noisy) == 400


def test_the_operators_table_gives_the_signal_back(tmp_path):
    record = logged(MIXER, dt=0.1, inputs=["=valve", "pump"])
    experiment = fc.next_experiment(fc.HankelPredictor(record, 6, 10), max_deviation=[0.3, 0.6])
    experiment.to_csv(tmp_path / "test.csv")
    header, *rows = csv.reader((tmp_path / "test.csv").read_text().splitlines())
    table = np.array(rows, float)
    assert header == ["time", "'=valve offset", "pump offset"]
    assert (table[np.searchsorted(table[:, 0], experiment.time + 1e-9) - 1, 1:] == experiment.signal).all()
    assert len(experiment.plot().axes) == 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"max_deviation": 0.03}, "leaves no room"),
        ({"max_deviation": -1}, "above 0"),
        ({"max_deviation": [1, 2]}, "scalar or 1 values"),
        ({"on": "output"}, "on must be"),
        ({"max_samples": 10}, "at least 40"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(fc.ArgumentError, match=message):
        fc.next_experiment(logged(LAG, 100), **arguments)


def test_an_input_that_never_moved_needs_a_size():
    still = fc.Dataset(np.full(100, 40.0), 20 + 0.01 * np.random.default_rng(0).standard_normal(100))
    with pytest.raises(fc.ArgumentError, match=r"max_input_change.*never moved"):
        fc.next_experiment(still, max_deviation=1.0)
    assert fc.next_experiment(still, max_deviation=1.0, max_input_change=5).amplitude == [5.0]


@pytest.mark.filterwarnings("ignore::fedctrl.FedctrlWarning")
def test_a_test_in_manual_keeps_within_the_deviation_though_the_log_shows_no_response():
    record = logged(sampled([1], [3, 1], delay=45), 120)
    experiment = fc.next_experiment(fc.HankelPredictor(record, 4, 10), max_deviation=0.4)
    assert experiment.on == "input" and experiment.expected_deviation is None
    assert 0.1 < np.abs(sampled([1], [3, 1], delay=45).respond(experiment.signal)[0]).max() <= 0.4


def test_a_plant_that_rings_for_long_is_tested_in_manual_as_it_was_logged():
    assert fc.next_experiment(logged(sampled([1], [16, 0.02, 1])), max_deviation=1.0).on == "input"


def test_coupled_inputs_are_moved_against_each_other_by_more_than_either_could_move_alone():
    steady_gain = np.array([[1.0, 0.85], [0.8, 1.0]])
    true = plant(0.85 * np.eye(2), 0.15 * steady_gain, np.eye(2))
    experiment = fc.next_experiment(logged(true, 200, noise=0.04), max_deviation=0.5, max_input_change=3)
    opposed = experiment.signal[experiment.signal.prod(axis=1) < 0]
    assert len(opposed) >= len(experiment) / 3
    assert np.abs(opposed).min(axis=1).max() > 1.0
    assert np.abs(true.respond(experiment.signal)[0]).max() <= 0.5


def test_a_plant_that_was_logged_with_quick_steps_gets_long_ones_for_its_steady_gain():
    slow = sampled([1], [30, 1])
    quick = slow.record(200, np.random.default_rng(0), 0.03, u=fc.prbs(200, rng=0))
    signal = fc.next_experiment(quick, max_deviation=1.0).signal[:, 0]
    assert np.diff(np.flatnonzero(np.diff(signal, prepend=0))).max() >= 60


def test_the_last_steps_keep_within_the_deviation_after_the_test_has_ended():
    late = sampled([1], [3, 1], delay=12)
    experiment = fc.next_experiment(logged(late, noise=0.03), max_deviation=0.5, max_samples=40)
    assert 0.2 < np.abs(late.respond(np.pad(experiment.signal, [(0, 50), (0, 0)]))[0]).max() <= 0.5


def drifting(steps):
    """A lag whose output also has a slow, unmeasured drift with a standard deviation of 0.15."""
    drift = lfilter([0.03], [1, -0.98], np.random.default_rng(1).standard_normal(steps.shape), axis=0)
    return fc.Dataset(steps, LAG.respond(steps)[0] + drift)


def test_room_is_left_for_a_drifting_load():
    experiment = fc.next_experiment(drifting(fc.prbs(1000, hold=5, rng=0)), max_deviation=1.0, max_input_change=5)
    assert 0.3 < np.abs(LAG.respond(experiment.signal)[0]).max() < 1.0 - 2 * 0.15


def test_a_drift_that_leaves_no_room_is_told():
    with pytest.warns(fc.FedctrlWarning, match="drifting loads alone"):
        experiment = fc.next_experiment(drifting(fc.prbs(1000, hold=5, rng=0)), max_deviation=0.2)
    assert 0.2 < experiment.expected_deviation["y[0]"] < experiment.max_deviation["y[0]"]


def test_by_default_the_stop_limit_lies_outside_a_drift_that_outgrows_the_logs_spread():
    walk = 0.03 * np.random.default_rng(2).standard_normal((300, 1)).cumsum(axis=0)
    steps = 0.3 * fc.prbs(300, hold=5, rng=0)
    experiment = fc.next_experiment(fc.Dataset(steps, LAG.respond(steps)[0] + walk))
    assert experiment.expected_deviation["y[0]"] < experiment.max_deviation["y[0]"]


def test_the_test_is_in_manual_if_the_log_was_and_on_the_set_point_if_a_loop_ran():
    assert fc.next_experiment(logged(INTEGRATOR, 200), max_deviation=2.0).on == "input"

    load = lfilter([0.05], [1, -0.99], np.random.default_rng(0).standard_normal(3000))
    record = under_pi(LAG, -load, kp=2.0, ki=0.15, noise=0.04)
    blurred = fc.Dataset(record.u, 0.1 * np.round((record.y + load[:, None]) / 0.1))
    taps = present_controller(blurred).ravel()
    assert (-taps[1], taps.sum()) == pytest.approx((2.0, 0.15), rel=0.15)
    experiment = fc.next_experiment(blurred)
    assert experiment.on == "set point" and experiment.amplitude[0] < experiment.max_deviation["y[0]"]


def test_the_moves_are_larger_than_a_dead_band_that_the_log_shows():
    commands = np.repeat(np.random.default_rng(0).uniform(-1, 1, (60, 1)), 10, axis=0)
    positions = np.zeros_like(commands)
    for t in range(1, len(commands)):
        positions[t] = np.clip(positions[t - 1], commands[t] - 0.15, commands[t] + 0.15)
    noise = 0.005 * np.random.default_rng(1).standard_normal(commands.shape)
    predictor = fc.HankelPredictor(fc.Dataset(commands, LAG.respond(positions)[0] + noise), 10, 10)
    moves = np.abs(np.diff(fc.next_experiment(predictor, max_deviation=0.6).signal[:, 0], prepend=0))
    assert moves[moves > 0].min() > 0.3
    with pytest.raises(fc.ArgumentError, match="clear of the dead bands"):
        fc.next_experiment(predictor, max_input_change=0.2)


@pytest.mark.filterwarnings("ignore::fedctrl.FedctrlWarning")
def test_one_default_test_cures_an_ill_conditioned_plant_within_the_bounds_of_its_controller():
    column = plant(0.95 * np.eye(2), 0.05 * np.array([[1.0, -0.98], [1.0, -1.02]]), np.eye(2))
    log = logged(column, 300, noise=0.05)
    ctrl = fc.tune(fc.HankelPredictor(log, 8, 15), u_bounds=(-20, 20))
    assert fc.review(ctrl).verdict != "go"

    experiment = fc.next_experiment(ctrl)
    assert 3 < experiment.amplitude.min() <= experiment.amplitude.max() <= 20 and "nearly cancel" in str(experiment)
    new = column.record(len(experiment), np.random.default_rng(1), 0.05, u=experiment.signal)
    assert np.abs(new.y).max() < max(experiment.max_deviation.values())
    cured = fc.tune(fc.HankelPredictor([log, new], 8, 15))
    assert fc.review(cured).verdict == "go" and true_peak_sensitivity(column, cured) < 2.5


@pytest.mark.filterwarnings("ignore::fedctrl.FedctrlWarning")
def test_a_model_that_rests_on_the_peers_alone_does_not_shorten_the_test():
    peers = [under_pi(LAG, MOVING, noise=0.003, seed=seed) for seed in range(1, 7)]
    own, flat = (under_pi(LAG, set_points, noise=0.003) for set_points in (MOVING, 0 * MOVING))
    assert len(fc.next_experiment(own, peers, 1.0)) < len(fc.next_experiment(flat, peers, 1.0)) == 400
