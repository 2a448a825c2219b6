"""Logs as plants have them: taken under feedback, flat, or with bad values. And targets that are not typical."""

import numpy as np
import pytest
from nonlinear_plants import fleet, record, rest, scheduled, under_pi, valve, valve_gain, with_outputs
from scipy.signal import lfilter

import fedctrl as fc
from fedctrl.scheduling._schedule import some_of

pytestmark = pytest.mark.filterwarnings("ignore::fedctrl.FedctrlWarning")


def gain_errors(predictor, inputs=(0.2, 0.5, 0.8)):
    gains = [predictor.model_at([u, rest(valve, u)]).dcgain().item() for u in inputs]
    return np.abs(gains / valve_gain(np.array(inputs)) - 1)


def flat(level, seed=0, samples=300):
    return under_pi(valve, np.full(samples, level), seed)


def test_it_learns_the_plant_and_not_the_controller_from_logs_under_feedback():
    rng = np.random.default_rng(0)
    target, *peers = (
        under_pi(valve, np.repeat(rng.uniform(low, low + 0.4, 10), 30), seed)
        for seed, low in enumerate(np.linspace(0, 0.6, 6))
    )
    predictor = fc.ScheduledPredictor(target, peers, 3, 12)
    assert predictor.on and not predictor.feedthrough and not predictor.doubts
    assert gain_errors(predictor).max() < 0.1


def test_a_flat_target_takes_its_peers_model_and_a_flat_peer_is_not_used():
    with pytest.warns(fc.FedctrlWarning, match="that of its peers"):
        predictor = fc.ScheduledPredictor(flat(0.2), [*fleet(valve)[1], flat(0.5, 1)], 3, 12)
    assert (predictor.weights > 0).tolist() == [True] * 7 + [False]
    assert gain_errors(predictor).max() < 0.1
    assert [(doubt.topic, doubt.grave) for doubt in predictor.doubts] == [("flat target", False)]


@pytest.mark.parametrize("levels", [(), (0.4, 0.6, 0.8)])
def test_flat_logs_alone_give_no_schedule_and_a_grave_doubt(levels):
    predictor = fc.ScheduledPredictor(flat(0.2), [flat(level, i + 1) for i, level in enumerate(levels)], 3, 12)
    assert predictor.on == ()
    assert [doubt.topic for doubt in predictor.doubts if doubt.grave] == ["flat log"]


def test_one_peer_that_moved_among_many_flat_ones_does_not_lift_the_grave_doubt():
    peers = [*(flat(0.2 * i, i) for i in range(1, 5)), record(valve, 0, 1, 400, seed=9)]
    predictor = fc.ScheduledPredictor(flat(0.2), peers, 3, 12)
    assert predictor.on == ("u",)
    assert [doubt.topic for doubt in predictor.doubts if doubt.grave] == ["flat log"]


def test_an_input_that_does_nothing_is_a_grave_doubt_although_a_disturbance_shows_a_schedule():
    data, idle = record(valve, 0, 1, 500), record(valve, 0, 1, 500, seed=1).u
    predictor = fc.ScheduledPredictor(fc.Dataset(idle, data.y, d=data.u, disturbances=["sun"]), t_ini=3)
    assert predictor.on == ("sun",)
    assert [doubt.topic for doubt in predictor.doubts if doubt.grave] == ["no response"]


@pytest.mark.parametrize("share", [lambda data: data, lambda data: fc.RangeSummary(data, 3, 12)])
def test_outliers_are_repaired_in_every_unit_and_named_in_the_target(share):
    target, peers = fleet(valve)
    peers = [share(with_outputs(peer, [50, 140, 220], [[-9999], [0], [9]])) for peer in peers]
    with pytest.warns(fc.FedctrlWarning, match="'y' at sample 60"):
        predictor = fc.ScheduledPredictor(with_outputs(target, 60, -9999), peers, 3, 12)
    assert predictor.weights.all()
    assert gain_errors(predictor).max() < 0.1


def test_an_update_learns_nothing_from_a_stuck_sensor_or_a_flat_log():
    old = scheduled(valve)
    stuck = with_outputs(record(valve, 0.2, 0.9, 500, seed=20), slice(None), 3.0)
    for data, warning in ((stuck, "stuck sensor"), (flat(0.5), "one set point")):
        with pytest.warns(fc.FedctrlWarning, match=warning):
            new = old.update(data, forgetting=0.95)
        np.testing.assert_array_equal(new.model.coefficients, old.model.coefficients)


def test_kicks_of_a_load_do_not_make_an_update_sure_of_a_wrong_gain():
    errors = []
    for seed in range(6):
        rng, calm = np.random.default_rng(seed), record(valve, 0.1, 0.9, 200, seed=60 + seed)
        kicks = lfilter([0, 1], [1, -0.8], (rng.random(200) < 0.02) * rng.standard_normal(200))
        updated = scheduled(valve).update(with_outputs(calm, slice(None), calm.y + kicks[:, None]))
        for u in 0.2, 0.5, 0.8:
            model = updated.model_at([u, rest(valve, u)])
            deviation = np.std([drawn.dcgain().item() for drawn in model.draw(60, rng=0)])
            errors.append((model.dcgain().item() - valve_gain(u)) / deviation)
    assert np.sqrt(np.mean(np.square(errors))) < 2


def test_an_update_repairs_an_outlier_even_if_it_comes_alone():
    data = with_outputs(record(valve, 0.2, 0.9, 110, seed=20), 100, -9999)
    predictor = scheduled(valve).update(data[:100])
    for piece in data[100:101], data[101:102], data[102:]:
        predictor = predictor.update(piece, continues=True)
    assert gain_errors(predictor).max() < 0.1


def test_a_target_with_an_unusual_gain_keeps_the_fleets_curve():
    predictor = fc.ScheduledPredictor(record(valve, 0.1, 0.3, 120, gain=1.1), fleet(valve)[1], 3, 12)
    low, high = (predictor.model_at([u, 1.1 * rest(valve, u)]).dcgain().item() for u in (0.2, 0.8))
    assert high / low == pytest.approx(valve_gain(0.8) / valve_gain(0.2), rel=0.12)


@pytest.mark.parametrize("period", [2, 4, 5, 10])
def test_thinning_sees_every_phase_of_a_clocked_input(period):
    phases = some_of(np.arange(4000), 1 / period) % period
    np.testing.assert_allclose(np.bincount(phases), 4000 / period**2, rtol=0.15)


def test_rare_kicks_of_a_load_do_not_bend_the_curve():
    errors = []
    for seed in range(3000, 3006):
        rng, u = np.random.default_rng(seed), record(valve, 0, 1, 800, seed=seed).u[:, 0]
        kicks = (rng.random(800) < 0.005) * rng.standard_normal(800)
        start = rest(valve, 0.5)
        y = start + lfilter([0, 1], [1, -0.8], valve(start, u) - start + kicks) + 0.013 * rng.standard_normal(800)
        predictor = fc.ScheduledPredictor(fc.Dataset(u, y), t_ini=3)
        errors += [predictor.model_at([x, rest(valve, x)]).dcgain().item() / valve_gain(x) - 1 for x in (0.2, 0.5, 0.8)]
    assert np.abs(errors).max() < 0.2
