"""One suite for every weighting rule and for the scheduled fit: no bias, bands that hold, and no jump in the weights.

The benchmark `borrowing` has the bands on more seeds.
"""

import numpy as np
import pytest
from linear_trials import FITS, band, bands_held, lag, logged, stepped

import fedctrl as fc
from fedctrl.federation import SurveyedFleet

pytestmark = pytest.mark.filterwarnings("ignore::fedctrl.FedctrlWarning")


class Given(fc.Weighting):
    def __init__(self, *values):
        self.values = values

    def weights(self, fleet):
        return self.values


def topics(predictor):
    return {doubt.topic: doubt.grave for doubt in predictor.doubts}


@pytest.mark.parametrize("name", FITS)
def test_sensor_noise_under_feedback_does_not_bias_the_gain(name):
    """Least squares finds 1.2 for this gain of 2."""
    rng = np.random.default_rng(0)
    own, peers = logged(rng, 300, feedback=True), [logged(rng, 1000, feedback=True) for _ in range(12)]
    assert FITS[name](own, peers).model.dcgain().item() == pytest.approx(2, rel=0.15)


@pytest.mark.parametrize("feedback", [False, True])
def test_the_bands_of_the_gain_hold_and_are_not_far_too_wide(feedback):
    held, misses = bands_held(list(FITS) * 3, range(15), feedback).T
    assert held.mean() >= 0.8
    assert 0.4 < np.sqrt(np.mean(misses**2)) < 1.5


@pytest.fixture(scope="module")
def fleet():
    rng = np.random.default_rng(0)
    return stepped(rng, 60), [stepped(rng, 300, gain) for gain in (1.0, 1.0, 1.15, 1.15)]


def test_nothing_jumps_as_a_weight_leaves_zero(fleet):
    def gain_and_band(*weights):
        model = fc.FederatedPredictor(*fleet, 8, 12, Given(*weights)).model
        return np.append(model.dcgain(), band(model))

    alone = fc.HankelPredictor(fleet[0], 8, 12).model
    np.testing.assert_allclose(gain_and_band(1, *[1e-7] * 4), np.append(alone.dcgain(), band(alone)), rtol=1e-6)
    np.testing.assert_allclose(gain_and_band(1, 1, 1, 1e-7, 0), gain_and_band(1, 1, 1, 0, 0), rtol=1e-4)


def test_a_peer_pulls_in_proportion_to_its_weight(fleet):
    """A target that never moved has its peers' weighted mean gain. With squared weights, the share would be 0.1."""
    rng = np.random.default_rng(1)
    unmoved, peers = stepped(rng, 60, size=0.0), [stepped(rng, 3000, gain) for gain in (1.0, 1.0, 1.15, 1.15)]
    low, mixed, high = (
        fc.FederatedPredictor(unmoved, peers, 8, 12, Given(1, *weights)).model.dcgain().item()
        for weights in ((1, 1, 0, 0), (1, 1, 1 / 3, 1 / 3), (0, 0, 1, 1))
    )
    assert (mixed - low) / (high - low) == pytest.approx(0.25, abs=0.05)


@pytest.mark.parametrize("name", [name for name in FITS if name != "scheduled"])
@pytest.mark.parametrize("size", [0.0, 0.005])
def test_a_path_that_the_target_never_showed_may_be_a_strangers(fleet, name, size):
    predictor = FITS[name](stepped(np.random.default_rng(2), 100, -1.0, size), fleet[1])
    low, high = band(predictor.model)
    assert high - low > 1.2 and {"peers on trust", "no response"} & set(topics(predictor))


@pytest.mark.parametrize("share", [lambda data: data, lambda data: data.summarize(8, 12)], ids=["records", "summaries"])
def test_overlapping_cuts_of_one_log_are_evidence_once(fleet, share):
    own, (peer, *_) = fleet
    with_own_cuts = fc.FederatedPredictor(own, [share(own[start:]) for start in range(1, 9)], 8, 12)
    np.testing.assert_allclose(band(with_own_cuts.model), band(fc.HankelPredictor(own, 8, 12).model))
    once, cut_up = (fc.FederatedPredictor(own, peers, 8, 12) for peers in ([peer], [share(peer[i:]) for i in range(9)]))
    assert np.ptp(band(cut_up.model)) == pytest.approx(np.ptp(band(once.model)), rel=0.2)


def test_a_target_finds_its_own_kind_among_many_strangers(fleet):
    rng = np.random.default_rng(3)
    peers = [stepped(rng, 300, gain) for gain in [1.0] * 3 + [-1.0] * 17]
    weights = fc.FederatedPredictor(fleet[0], peers, 8, 12).weights
    assert weights[1:4].all() and not weights[4:].any()


def test_peers_narrow_the_weak_direction_of_an_ill_conditioned_plant():
    """Actuators and sensors differ by 10 %, which moves all paths together and leaves the relative gain at 10."""
    rng, gains = np.random.default_rng(0), np.array([[1.0, 0.95], [0.95, 1.0]])

    def unit(samples):
        u = fc.prbs(samples, 2, hold=8, rng=rng)
        own_gains = rng.normal(1, 0.1, (2, 1)) * gains * rng.normal(1, 0.1, 2)
        return fc.Dataset(u, lag(u @ own_gains.T) + 0.1 * rng.standard_normal((samples, 2)))

    def weakness(predictor):
        drawn = np.array([model.dcgain() for model in predictor.model.draw(200, rng=0)])
        return np.percentile(drawn[:, 0, 1] * drawn[:, 1, 0] / (drawn[:, 0, 0] * drawn[:, 1, 1]), [5, 95])

    own, peers = unit(80), [unit(400) for _ in range(20)]
    alone, together = weakness(fc.HankelPredictor(own, 8, 12)), weakness(fc.FederatedPredictor(own, peers, 8, 12))
    assert together[0] < 0.95**2 < together[1] < 1 < alone[1]


@pytest.mark.parametrize("first", ["peers", "a long record"])
def test_forgetting_widens_what_was_known_before(fleet, first):
    """Samples in which the input hardly moves teach next to nothing, so only forgetting can widen the band."""
    rng = np.random.default_rng(4)
    if first == "peers":
        predictor = fc.FederatedPredictor(stepped(rng, 60, size=0.01), [stepped(rng, 300) for _ in range(8)], 8, 12)
    else:
        predictor = fc.HankelPredictor(stepped(rng, 2500), 8, 12)
    quiet = stepped(rng, 30, size=0.01)
    kept, faded = (predictor.update(quiet, forgetting=forgetting).model for forgetting in (1.0, 0.9))
    assert np.ptp(band(faded, 30)) > 2.5 * np.ptp(band(kept, 30))


def test_each_kind_in_a_whole_fleet_borrows_from_its_own():
    rng = np.random.default_rng(5)
    surveyed = SurveyedFleet([stepped(rng, 200, gain) for gain in [1.0] * 4 + [-1.0] * 9], 8, 12)
    few, many = surveyed.predictor(0).weights, surveyed.predictor(12).weights
    assert (few > 0).tolist() == [True] * 4 + [False] * 9
    assert (many > 0).tolist() == [True] + [False] * 4 + [True] * 8


def test_an_update_far_from_the_first_record_finds_the_true_steady_state():
    """The unit's own equations and those under its peers are mixed, so both must be about one operating point."""
    rng = np.random.default_rng(0)

    def at(level, samples):
        record = stepped(rng, samples)
        return fc.Dataset(record.u + level, record.y + level)

    updated = fc.FederatedPredictor(at(10, 60), [at(10, 200) for _ in range(3)], 8, 12).update(at(16, 1500))
    at_rest = np.full((8, 1), 16.0)
    assert updated.predict(at_rest, at_rest, np.full((12, 1), 16.0)) == pytest.approx(16, abs=0.03)
