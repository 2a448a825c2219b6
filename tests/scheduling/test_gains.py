"""What the engineer states of the gains holds over the whole range, for the fit and for every drawn plant."""

import numpy as np
import pytest
from nonlinear_plants import fleet, lag, record, rest, scheduled, valve, valve_gain

import fedctrl as fc

pytestmark = pytest.mark.filterwarnings("ignore::fedctrl.FedctrlWarning")


def limited(y, u, gain=1.0):
    return 0.8 * y + 0.2 * gain * np.clip((u - 0.2) / 0.6, 0, 1)


def settled(predictor, levels, start):
    """The output after a long stay at each input level: by the roll-out that a controller plans with."""
    outputs = []
    for level in levels:
        y = np.full((3, 1), start)
        for _ in range(8):
            y = predictor.predict([level] * 3, y[-3:], [level] * 12)
        outputs.append(y[-1, 0])
    return np.array(outputs)


def drawn_gains(predictor):
    models = [predictor.model_at(point) for point in predictor.operating_points]
    return np.array([drawn.dcgain() for model in models for drawn in [model, *model.draw(30, rng=0)]])


def topics(predictor):
    return [(doubt.topic, doubt.grave) for doubt in predictor.doubts]


def test_a_stated_sign_removes_the_ripple_beside_a_dead_zone_and_is_not_contradicted_by_it():
    free, held = (fc.ScheduledPredictor(*fleet(limited), 3, 12, "u", gains=g) for g in (None, {("u", "y"): (0, None)}))
    levels = np.linspace(0, 1, 41)
    assert np.diff(settled(free, levels, 0.5)).min() < -1e-3
    assert np.diff(settled(held, levels, 0.5)).min() > -1e-5
    between_the_corners = [np.ptp(settled(each, [0.3, 0.7], 0.5)) for each in (held, free)]
    np.testing.assert_allclose(*between_the_corners, rtol=0.05)
    assert drawn_gains(held).min() >= -1e-9
    assert ("known gain", True) not in topics(held)


def test_a_range_that_is_true_changes_little():
    held = fc.ScheduledPredictor(*fleet(valve), 3, 12, gains={("u", "y"): (1, 30)})
    point = [0.8, rest(valve, 0.8)]
    assert held.model_at(point).dcgain() == pytest.approx(scheduled(valve).model_at(point).dcgain(), rel=0.02)
    assert not held.doubts


def test_a_range_that_fails_only_where_the_peers_ran_is_kept_and_named_also_after_an_update_and_a_save(tmp_path):
    first = fc.ScheduledPredictor(*fleet(valve), 3, 12, gains={("u", "y"): (None, 7)})
    first.update(record(valve, 0.5, 1.0, 200, seed=20)).save(tmp_path / "predictor")
    levels = np.linspace(0.1, 0.95, 18)
    assert valve_gain(0.95) > 13
    for held in first, fc.load(tmp_path / "predictor"):
        assert (np.diff(settled(held, levels, 3.0)) / np.diff(levels)).max() < 7.05
        assert drawn_gains(held).max() <= 7 + 1e-9
        (doubt,) = [doubt for doubt in held.doubts if doubt.topic == "known gain"]
        assert doubt.grave and "from 'u' to 'y'" in doubt.message


def test_a_path_with_no_response_has_none_at_any_time_even_through_another_output():
    first, second = record(valve, 0, 1, 500), record(lag, 0, 1, 500, seed=1)
    u, y = np.hstack([first.u, second.u]), np.hstack([first.y + second.y, second.y])
    data = fc.Dataset(u, y, inputs=["a", "b"], outputs=["sum", "lag"])
    held = fc.ScheduledPredictor(data, t_ini=2, horizon=8, gains={("a", "lag"): (0, 0)})
    assert held.on[0] == "a" and not held.doubts
    quiet, stirred = (held.predict(u[:2], y[:2], np.tile([a, 0.5], (8, 1))) for a in (0.2, 0.9))
    np.testing.assert_array_equal(quiet[:, 1], stirred[:, 1])
    assert np.ptp(stirred[:, 0] - quiet[:, 0]) > 1
    assert np.abs(drawn_gains(held)[:, 1, 0]).max() < 1e-9

    denied = fc.ScheduledPredictor(data, t_ini=2, horizon=8, gains={("b", "lag"): (0, 0)})
    assert ("known gain", True) in topics(denied)


def test_an_unknown_signal_is_refused():
    with pytest.raises(fc.ArgumentError, match="'flow'"):
        fc.ScheduledPredictor(*fleet(valve), 3, 12, gains={("flow", "y"): (0, None)})
