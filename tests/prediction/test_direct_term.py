"""A direct term is told from feedback, although both tie an input to the output of the same sample."""

from itertools import pairwise

import numpy as np
import pytest
from logged_loops import Tank
from plants import random_plant
from scipy.signal import lfilter
from tied_logs import given_a_direct_term, under_control

import fedctrl as fc
from fedctrl.base.errors import collected_warnings

INPUTS = {
    "held for two samples": lambda rng: rng.uniform(-1, 1, 200).repeat(2),
    "coloured noise": lambda rng: lfilter([0.3], [1, -0.9], rng.standard_normal(400)),
    "steps with dither": lambda rng: rng.uniform(-1, 1, 40).repeat(10) + 0.05 * rng.standard_normal(400),
}


@pytest.mark.filterwarnings("error::fedctrl.FedctrlWarning")
@pytest.mark.parametrize("direct", [0.25, -0.25])
@pytest.mark.parametrize("kind", INPUTS)
def test_a_direct_term_of_either_sign_is_found_in_open_loop(kind, direct):
    rng = np.random.default_rng(3)
    u = INPUTS[kind](rng)
    y = direct * u + lfilter([0, 0.15], [1, -0.85], u) + 0.01 * rng.standard_normal(400)
    model = fc.HankelPredictor(fc.Dataset(u, y), 4).model
    assert model.to_statespace().D.item() == pytest.approx(direct, abs=0.02)


@pytest.mark.filterwarnings("ignore::fedctrl.FedctrlWarning")
@pytest.mark.parametrize("set_points", [[45.0], [45.0, 45.3], [45.0, 60.0], [45.0, 30.0, 48.0, 60.0]])
@pytest.mark.parametrize("read_back_noise", [0.0, 0.1])
def test_a_pi_loop_that_may_saturate_is_not_taken_for_a_direct_term(set_points, read_back_noise):
    tank = Tank(np.random.default_rng(4))
    integral = 25 / tank.gain

    def pi(measured, set_point):
        nonlocal integral
        integral = np.clip(integral + 0.2 * (set_point - measured), 25, 55)
        return np.clip(integral + 3 * (set_point - measured), 25, 55)

    valve, measured = tank.run(pi, np.repeat(set_points, 400 // len(set_points)))
    logged_valve = valve + read_back_noise * tank.rng.standard_normal(400)
    assert not fc.HankelPredictor(fc.Dataset(logged_valve, measured), 4).feedthrough


@pytest.mark.parametrize("kind", ["PI, flat", "PI, small steps", "PID", "on-off"])
def test_a_short_or_noisy_log_of_a_loop_is_not_taken_for_a_direct_term(kind):
    """The fit would be the controller's inverse, with no doubt."""
    assert not any(given_a_direct_term(under_control(kind, np.random.default_rng(seed)) for seed in range(40)))


@pytest.mark.parametrize("kind", ["PI", "PI, flat", "filtered"])
def test_two_loops_side_by_side_are_not_taken_for_a_direct_term(kind):
    logs = [np.transpose(under_control(kind, np.random.default_rng(seed)))[:150] for seed in range(60)]
    logs = [log for log in logs if len(log) == 150]
    assert not any(given_a_direct_term(np.stack(pair, axis=2).swapaxes(0, 1) for pair in pairwise(logs)))


def test_the_direct_terms_of_many_separate_paths_are_found():
    rng = np.random.default_rng(0)
    u = rng.choice([-1.0, 1.0], (500, 10))
    y = 0.5 * u + lfilter([0, 0.2], [1, -0.8], u, axis=0) + 0.02 * rng.standard_normal(u.shape)
    assert given_a_direct_term([(u, y)]) == [True]


def test_derivative_action_on_noise_is_not_taken_for_a_lag_with_a_direct_term():
    noise = 0.05 * np.random.default_rng(0).standard_normal(1000)
    lag, law = ([0, 0.05], [1, -0.95]), [-4, 2]
    y = lfilter(lag[1], np.append(lag[1], 0) - np.convolve(lag[0], law), noise)
    with pytest.warns(fc.FedctrlWarning, match="cannot give a controller"):
        assert not fc.HankelPredictor(fc.Dataset(lfilter(law, 1, y), y)).feedthrough


def test_a_summary_shows_a_direct_term_as_its_record_does():
    rng = np.random.default_rng(0)
    inputs = [fc.prbs(300, hold=20, rng=rng)[:, 0] for _ in range(5)]
    logs = [fc.Dataset(u, u + lfilter([0, 0.02], [1, -0.8], u) + 0.02 * rng.standard_normal(300)) for u in inputs]
    peers = [log.summarize(4, 8) for log in logs[1:]]
    with collected_warnings():
        assert fc.FederatedPredictor(logs[0][:12], peers, 4, 8).feedthrough


def test_a_controller_that_does_pass_for_a_direct_term_is_doubted(monkeypatch):
    monkeypatch.setattr("fedctrl.prediction._record.has_direct_term", lambda step, signals: True)
    log = Tank(np.random.default_rng(0)).log_with_set_points()
    with pytest.warns(fc.FedctrlWarning, match="feedthrough=True or feedthrough=False"):
        assert [doubt.topic for doubt in fc.HankelPredictor(log).doubts] == ["direct term on trust"]
    assert not fc.HankelPredictor(log, feedthrough=True).doubts


@pytest.mark.parametrize("noise", [0.0, 0.05])
def test_most_random_plants_with_several_signals_show_their_direct_terms(noise):
    plants = [(random_plant(rng, 3, 2, 2, feedthrough=True), rng) for rng in map(np.random.default_rng, range(40))]
    records = [plant.record(200, rng, noise) for plant, rng in plants]
    assert np.mean(given_a_direct_term((record.u, record.y / 100) for record in records)) >= 0.8


@pytest.mark.filterwarnings("ignore::fedctrl.FedctrlWarning")
@pytest.mark.parametrize("feedthrough, topics", [("auto", ["direct term on trust"]), (True, [])])
def test_an_update_neither_settles_nor_raises_the_doubt_of_a_direct_term(monkeypatch, feedthrough, topics):
    monkeypatch.setattr("fedctrl.prediction._record.has_direct_term", lambda step, signals: True)
    tank = Tank(np.random.default_rng(0))
    updated = fc.HankelPredictor(tank.log_with_set_points(), feedthrough=feedthrough).update(tank.log_with_set_points())
    assert [doubt.topic for doubt in updated.doubts] == topics
