"""What the fit finds: the signals, the like peers, and the true gains and poles."""

import numpy as np
import pytest
from nonlinear_plants import fleet, lag, record, rest, scheduled, tank, tank_pole, valve, valve_gain

import fedctrl as fc


def error(predictor, data):
    return fc.validate(predictor, data).rmse[0]


def gain_at(predictor, u):
    return predictor.model_at([u, rest(valve, u)]).dcgain().item()


def test_it_learns_a_valves_gain_where_only_the_peers_have_been():
    predictor = scheduled(valve)
    assert predictor.on == ("u",)
    assert predictor.weights.all()
    for u in (0.2, 0.5, 0.85):
        assert gain_at(predictor, u) == pytest.approx(valve_gain(u), rel=0.1)


def test_it_learns_a_tanks_time_constant_where_only_the_peers_have_been():
    predictor = scheduled(tank)
    assert predictor.on == ("y",)
    for level in (0.2, 0.5, 0.8):
        slowest = np.abs(predictor.model_at([level, level]).poles()).max()
        assert 1 - slowest == pytest.approx(1 - tank_pole(level), rel=0.15)


def test_it_learns_from_one_record_and_takes_signals_by_name():
    data, new = record(valve, 0, 1, 600), record(valve, 0.05, 0.95, seed=1)
    predictor = fc.ScheduledPredictor(data, t_ini=3, on="u")
    assert predictor.on == ("u",)
    assert error(predictor, new) < 0.15 * error(predictor.linear, new)


def test_it_schedules_on_a_measured_disturbance():
    rng = np.random.default_rng(0)
    u, flow = rng.uniform(-1, 1, 800), np.repeat(rng.uniform(0.5, 2, 40), 20)
    y = np.zeros(800)
    for t in range(799):
        y[t + 1] = 0.7 * y[t] + 0.3 * u[t] / flow[t]
    data = fc.Dataset(u, y + 0.005 * rng.standard_normal(800), d=flow, disturbances=["flow"])
    predictor = fc.ScheduledPredictor(data, t_ini=2)
    assert predictor.on == ("flow",)
    for value in (0.7, 1.8):
        assert predictor.model_at([0, value, 0]).dcgain()[0, 0] == pytest.approx(1 / value, rel=0.05)


def test_a_valves_curve_does_not_act_before_its_dead_time_is_over():
    data = record(valve, 0, 1, 1000)
    predictor = fc.ScheduledPredictor(fc.Dataset(data.u[4:], data.y[:-4]), t_ini=6, on="u[0]")
    for u in (0.2, 0.5, 0.8):
        response = predictor.predict([u] * 6, [rest(valve, u)] * 6, [u + 0.01] * 12)[:, 0]
        moved = (response - predictor.predict([u] * 6, [rest(valve, u)] * 6, [u] * 12)[:, 0]) / (0.01 * valve_gain(u))
        np.testing.assert_allclose(moved[:7], [0, 0, 0, 0, 0, 0.2, 0.36], atol=0.03)


def test_it_finds_a_dead_zone_and_a_saturation():
    def limited(y, u, gain=1.0):
        return 0.8 * y + 0.2 * gain * np.clip((u - 0.2) / 0.6, 0, 1)

    predictor = fc.ScheduledPredictor(*fleet(limited), 3, 12)
    assert predictor.on[0] == "u"
    gains = [predictor.model_at([u, rest(limited, u)]).dcgain().item() for u in (0.08, 0.5, 0.92)]
    assert gains == pytest.approx([0, 1 / 0.6, 0], abs=0.35)  # a smooth basis ripples beside a corner


def test_peers_that_each_look_linear_in_a_narrow_range_are_not_strangers():
    target, *peers = (record(valve, low, low + 0.06, seed=i) for i, low in enumerate(np.linspace(0.1, 0.9, 10)))
    predictor = fc.ScheduledPredictor(target, peers, 3, 12)
    assert predictor.weights.all()
    assert gain_at(predictor, 0.8) == pytest.approx(valve_gain(0.8), rel=0.1)


@pytest.mark.parametrize("on", ["auto", "y"])
@pytest.mark.parametrize("noise", [0.0, 0.02])
def test_on_a_linear_plant_it_is_the_linear_predictor(on, noise):
    target, *peers = (record(lag, 0.1 * i, 0.1 * i + 0.4, seed=i, gain=1 + 0.01 * i, noise=noise) for i in range(5))
    predictor, linear = fc.ScheduledPredictor(target, peers, 3, 8, on), fc.FederatedPredictor(target, peers, 3, 8)
    assert predictor.on == () and predictor.is_linear
    past = target.u[:3], target.y[:3]
    np.testing.assert_array_equal(predictor.predict(*past, np.ones(8)), linear.predict(*past, np.ones(8)))
    plans = [fc.DeePCController(each).solve(*past, y_ref=0.7).u for each in (predictor, linear)]
    np.testing.assert_allclose(*plans)


@pytest.mark.parametrize("gain", [0.5, -1.0, 1000.0])
def test_a_stranger_is_left_out_even_where_the_target_has_not_been(gain):
    target, peers = fleet(valve)
    predictor = fc.ScheduledPredictor(target, [*peers, record(valve, 0.5, 0.9, seed=9, gain=gain)], 3, 12)
    assert (predictor.weights > 0).tolist() == [True] * 7 + [False]
    assert gain_at(predictor, 0.8) == pytest.approx(valve_gain(0.8), rel=0.1)


@pytest.mark.parametrize("gain", [0.5, 1.5])
def test_a_large_minority_of_strangers_does_not_pass_for_the_fleets_spread(gain):
    target, peers = fleet(valve)
    strangers = [record(valve, low, low + 0.4, seed=20 + i, gain=gain) for i, low in enumerate((0, 0.3, 0.6))]
    predictor = fc.ScheduledPredictor(target, peers + strangers, 3, 12)
    assert (predictor.weights[1:] > 0).tolist() == [True] * 6 + [False] * 3


def test_a_target_of_the_minoritys_kind_learns_from_the_minority():
    target, *kin = (record(tank, low, low + 0.4, seed=20 + i, gain=1.5) for i, low in enumerate((0.1, 0, 0.3)))
    predictor = fc.ScheduledPredictor(target, [*fleet(tank)[1], *kin], 3, 12)
    assert (predictor.weights[1:] > 0).tolist() == [False] * 6 + [True] * 2


def test_a_target_among_strangers_stands_alone():
    target = record(valve, 0, 1, 400, gain=-1.0)
    predictor = fc.ScheduledPredictor(target, fleet(valve)[1], 3, 12)
    assert not predictor.weights[1:].any()
    assert predictor.model_at([0.5, -np.e]).dcgain().item() == pytest.approx(-valve_gain(0.5), rel=0.1)


def test_peers_may_come_as_range_summaries():
    target, peers = fleet(valve)
    predictor = fc.ScheduledPredictor(target, (fc.RangeSummary(peer, 3, 12) for peer in peers), 3, 12)
    assert predictor.weights.all()
    assert gain_at(predictor, 0.8) == pytest.approx(valve_gain(0.8), rel=0.1)


@pytest.mark.filterwarnings("ignore:.*are outliers")
@pytest.mark.parametrize("seed", [1, 5])
def test_a_quiet_target_is_not_unlike_the_summary_of_its_sharply_curved_twin(seed):
    target, twin = (record(valve, 0, 1, 1500, seed + i, noise=0.0002) for i in (0, 10))
    predictor = fc.ScheduledPredictor(target, [fc.RangeSummary(twin, 3, 6)], 3, 6, "u")
    assert predictor.weights.all() and not predictor.doubts


def test_peers_may_come_as_plain_summaries():
    target, peers = fleet(valve)
    predictor = fc.ScheduledPredictor(target, (peer.summarize(3, 12) for peer in peers), 3, 12)
    assert predictor.weights.all()
    for u in (0.2, 0.5, 0.8):
        assert gain_at(predictor, u) == pytest.approx(valve_gain(u), rel=0.15)


def test_a_range_summary_is_matched_by_name_and_serves_as_a_plain_one():
    def unit(seed, order):
        first, second = record(valve, 0, 1, seed=seed), record(lag, 0, 1, seed=seed + 50)
        u = np.hstack([first.u, second.u])
        return fc.Dataset(u[:, order], first.y + second.y, inputs=np.array(["a", "b"])[order].tolist())

    target = unit(0, [0, 1])
    same, swapped = (fc.RangeSummary(unit(1, order), 2, 6) for order in ([0, 1], [1, 0]))
    models = [fc.ScheduledPredictor(target, [peer], 2, 6, on="a").model for peer in (same, swapped)]
    np.testing.assert_allclose(models[0].dcgain(), models[1].dcgain(), rtol=0.01)
    linear = [fc.FederatedPredictor(target, [peer], 2, 6).model for peer in (same, unit(1, [0, 1]).summarize(2, 6))]
    np.testing.assert_allclose(linear[0].coefficients, linear[1].coefficients)


def test_a_large_fleet_is_judged_beyond_its_pilot():
    lows = np.random.default_rng(0).uniform(0, 0.6, 45)
    peers = [record(valve, low, low + 0.4, 80, i + 1, 0.5 if i % 9 == 0 else 1) for i, low in enumerate(lows)]
    predictor = fc.ScheduledPredictor(fleet(valve)[0], peers, 3, 12)
    assert np.flatnonzero(predictor.weights[1:] == 0).tolist() == [0, 9, 18, 27, 36]


def test_the_only_peer_of_a_large_fleet_that_ran_high_is_heard():
    peers = [record(valve, 0.1, 0.5, 60, seed=i + 1) for i in range(150)]
    predictor = fc.ScheduledPredictor(fleet(valve)[0], [*peers, record(valve, 0.4, 1.0, seed=200)], 3, 12, "u")
    assert gain_at(predictor, 0.85) == pytest.approx(valve_gain(0.85), rel=0.1)


def test_noiseless_peers_are_not_left_out_for_the_errors_of_a_linearisation():
    lows = (0.0, 0.2, 0.4, 0.6)
    peers = [record(valve, low, low + 0.4, seed=i + 1, gain=1 + 0.01 * i, noise=0) for i, low in enumerate(lows)]
    predictor = fc.ScheduledPredictor(record(valve, 0.1, 0.3, 120, noise=0), peers, 4, 12)
    assert predictor.weights.all()
    assert gain_at(predictor, 0.8) == pytest.approx(valve_gain(0.8), rel=0.05)


def test_the_fit_does_not_depend_on_the_signals_units():
    def converted(data):
        return fc.Dataset(1e-4 * data.u + 5, 1e5 * data.y - 3e7, inputs=["u"], outputs=["y"])

    target, peers = fleet(valve)
    predictor = fc.ScheduledPredictor(converted(target), map(converted, peers), 3, 12)
    gain = predictor.model_at([1e-4 * 0.8 + 5, 1e5 * rest(valve, 0.8) - 3e7]).dcgain().item()
    assert gain == pytest.approx(1e9 * gain_at(scheduled(valve), 0.8), rel=1e-3)


def test_the_uncertainty_of_a_local_gain_matches_its_scatter_over_records():
    errors = []
    for seed in range(12):
        predictor = fc.ScheduledPredictor(record(valve, 0, 1, 300, seed, noise=0.005), t_ini=3, on="u")
        model = predictor.model_at([0.5, np.e])
        deviation = np.std([drawn.dcgain().item() for drawn in model.draw(60, rng=0)])
        errors.append((model.dcgain().item() - valve_gain(0.5)) / deviation)
    assert 0.4 < np.sqrt(np.mean(np.square(errors))) < 2


def test_bad_arguments_are_refused_with_the_remedy():
    target, peers = fleet(valve)
    for on in ("level", ["u", "level"], 0, None):
        with pytest.raises(fc.ArgumentError, match=r"no signal .* Choose from \('u', 'y'\)"):
            fc.ScheduledPredictor(target, on=on)
    unread = iter(peers)
    with pytest.raises(fc.ArgumentError, match="no signal"):
        fc.ScheduledPredictor(target, unread, on="level")
    assert next(unread) is peers[0]
    with pytest.raises(fc.DataError, match="Summarise its record again"):
        fc.ScheduledPredictor(target, [fc.RangeSummary(peers[0], 2, 12)], 3, 12)
    still = fc.Dataset(target.u, target.y, d=np.ones(len(target)), disturbances=["flow"])
    with pytest.raises(fc.FedctrlError, match="flow"):
        fc.ScheduledPredictor(still, t_ini=2, on="flow")
