"""No bias under noise and feedback, bands that hold, and weights that scale the likelihoods without a jump.

The bands under feedback, and with each kind of peers, are in tests/benchmarks/test_scheduled.py.
"""

import numpy as np
import pytest
from nonlinear_plants import fleet, record, rest, valve, valve_gain
from scheduled_trials import Heater, log

import fedctrl as fc

pytestmark = pytest.mark.filterwarnings("ignore::fedctrl.FedctrlWarning")


class Given(fc.Weighting):
    def __init__(self, *values):
        self.values = values

    def weights(self, fleet):
        return self.values


def band_at(predictor, sample):
    return np.percentile([drawn.dcgain().item() for drawn in predictor.model_at(sample).draw(400, rng=0)], [5, 95])


def test_sensor_noise_under_tight_feedback_does_not_bias_the_gain():
    """x+ = 0.95 x + 0.1 (u + u² − 0.1) has the gain 2 at u = 0. Least squares finds 1.2, with a tight band."""
    rng, x, rows = np.random.default_rng(0), 0.0, []
    for dither, noise in rng.normal(size=(6000, 2)) * [0.3, 0.05]:
        u = dither - 2 * (x + noise)
        rows.append((u, x + noise))
        x = 0.95 * x + 0.1 * (u + u * u - 0.1)
    predictor = fc.ScheduledPredictor(fc.Dataset(*np.transpose(rows)), t_ini=6)
    assert predictor.on
    assert predictor.model_at([0, -0.2]).dcgain().item() == pytest.approx(2, rel=0.15)


def test_a_weight_is_the_power_of_a_peers_likelihood():
    """Four copies of a summary divide its weight, so each has a quarter. Together they are that peer."""
    rng = np.random.default_rng(0)
    own, peer = log(Heater(), rng, 0.0, 0.4, 300), fc.RangeSummary(log(Heater(), rng, 0.2, 1.0, 400), 3, 12)
    whole, in_quarters = (
        band_at(fc.ScheduledPredictor(own, peers, 3, 12, "u", weighting=rule), [0.85, Heater().rest(0.85)])
        for peers, rule in (([peer], "uniform"), ([peer] * 4, "uniform"))
    )
    np.testing.assert_allclose(in_quarters, whole, rtol=1e-3)


def test_nothing_jumps_at_weight_zero():
    own, near, far = record(valve, 0, 0.6, 400), record(valve, 0.2, 0.7, seed=1), record(valve, 0.5, 1.2, 300, 2, 1.05)
    sample = [0.5, rest(valve, 0.5)]
    for others in [], [near]:
        without = fc.ScheduledPredictor(own, others, 3, 12, "u")
        for weight in 0, 1e-9:
            rule = Given(1, *[1] * len(others), weight)
            faint = fc.ScheduledPredictor(own, [*others, far], 3, 12, "u", weighting=rule)
            np.testing.assert_allclose(band_at(faint, sample), band_at(without, sample), rtol=1e-3)
            np.testing.assert_allclose(faint.operating_points, without.operating_points, atol=1e-3)
            np.testing.assert_allclose(faint.weights, [*without.weights, 0], atol=1e-3)


def test_the_reported_weight_is_the_rules_times_the_likeness_and_the_target_always_counts():
    target, peers = fleet(valve)
    stranger = record(valve, 0.5, 0.9, seed=9, gain=0.5)
    predictor = fc.ScheduledPredictor(target, [*peers, stranger], 3, 12, weighting=Given(0, 2, 2, 2, 1, 1, 0, 2))
    np.testing.assert_allclose(predictor.weights * 5, [1, 1, 1, 1, 0.5, 0.5, 0, 0], rtol=0.2)


def test_a_rule_that_knows_the_like_units_overrules_a_majority_of_strangers():
    target, peers = fleet(valve)
    strangers = [record(valve, 0.1 * i, 0.1 * i + 0.4, seed=20 + i, gain=1.5) for i in range(6)]
    predictor = fc.ScheduledPredictor(target, peers[1::2] + strangers, 3, 12, weighting=Given(1, 1, 1, 1, *[0.01] * 6))
    assert predictor.model_at([0.8, rest(valve, 0.8)]).dcgain().item() == pytest.approx(valve_gain(0.8), rel=0.1)


def test_beyond_the_range_that_was_seen_the_band_widens_with_the_distance():
    predictor = fc.ScheduledPredictor(record(valve, 0, 0.5, 400), t_ini=3)
    for u in 0.6, 0.7, 0.85:
        low, high = band_at(predictor, [u, rest(valve, u)])
        assert low < valve_gain(u) < high


def test_overlapping_cuts_of_the_targets_log_add_no_certainty():
    own = record(valve, 0, 1, 300, noise=0.01)
    alone, with_cuts = (fc.ScheduledPredictor(own, cuts, 3, 12, "u") for cuts in ([], [own[i:] for i in range(1, 7)]))
    np.testing.assert_allclose(band_at(with_cuts, [0.5, np.e]), band_at(alone, [0.5, np.e]), rtol=0.005)


@pytest.mark.parametrize(("gain", "size"), [(-1.0, 0.0), (3.0, 0.002)])
def test_a_path_that_the_target_never_showed_is_as_uncertain_as_a_strangers(gain, size):
    """The target rests at its peers' own steady state, so that only a step could give it away."""

    def other_kind(y, u, _):
        return 0.8 * y + 0.2 * (np.e + gain * valve_gain(0.5) * (u - 0.5))

    predictor = fc.ScheduledPredictor(record(other_kind, 0.5 - size, 0.5 + size, 100), fleet(valve)[1], 3, 12)
    low, high = band_at(predictor, [0.5, np.e]) / valve_gain(0.5)
    assert low < 0.3 and high > 1.7
    assert "peers on trust" in [doubt.topic for doubt in predictor.doubts]
    assert fc.review(fc.DeePCController(predictor, R_delta=100.0, u_bounds=(0, 1))).verdict != "go"
