"""A predictor for every unit."""

import joblib
import numpy as np
import pytest
from commands import LOCAL_CLUSTER, lag
from numpy.testing import assert_allclose

import fedctrl as fc


def unit(seed, samples=200, gain=1.0, **options):
    """Of y⁺ = 0.9 y + 0.2 gain u, whose steady gain is 2 gain."""
    u = fc.prbs(samples, hold=4, rng=seed).ravel()
    return fc.Dataset(u, lag(gain * u, noise=0.05, seed=seed), **options)


def gains(predictors):
    return [predictor.model.dcgain().item() for predictor in predictors.values()]


@pytest.fixture(scope="module")
def units():
    return [unit(0, samples=25), *map(unit, range(1, 6)), unit(6, gain=-0.5)]


@pytest.fixture(scope="module")
def fitted(units):
    return fc.fit_fleet(units, 3, 8)


def test_each_unit_gets_its_own_plant_and_the_others_as_peers(fitted):
    assert list(fitted) == [f"unit {number}" for number in range(7)]
    assert_allclose(gains(fitted)[1:], [2] * 5 + [-1], rtol=0.05)
    assert gains(fitted)[0] == pytest.approx(2, rel=0.2)  # its own 25 samples are under three time constants
    short, stranger = fitted["unit 0"], fitted["unit 6"]
    weights = dict(zip(short.units, short.weights, strict=True))
    assert short.units[0] == "unit 0" and weights.keys() == fitted.keys()
    assert weights["unit 6"] == 0 and np.count_nonzero(short.weights) > 3
    assert not stranger.weights[1:].any()


def test_it_predicts_as_a_fit_of_that_unit_with_all_its_peers(units, fitted):
    by_itself = fc.FederatedPredictor(units[0], units[1:], 3, 8)
    fresh = unit(99, samples=1000)
    assert fc.validate(fitted["unit 0"], fresh).rmse < 1.05 * fc.validate(by_itself, fresh).rmse


def test_a_known_gain_holds_for_every_unit(units):
    known = {("u[0]", "y[0]"): (1.99, 2.01)}
    assert_allclose(gains(fc.fit_fleet(units[:3], 3, 8, gains=known)), 2, atol=0.0101)


def test_one_bad_unit_stops_no_other(units):
    bad = {
        "too short": unit(7, samples=4),
        "other pace": unit(8, dt=2.0),
        "other signals": fc.Dataset(np.ones((50, 2)), np.ones(50)),
    }
    with pytest.warns(fc.FedctrlWarning) as warnings:
        found = fc.fit_fleet(bad | {f"good {n}": record for n, record in enumerate(units[1:5])}, 3, 8)
    assert list(found) == ["good 0", "good 1", "good 2", "good 3"] == [p.name for p in found.values()]
    assert_allclose(gains(found), 2, rtol=0.05)
    told = " ".join(str(warning.message) for warning in warnings)
    assert all(f"{name} has no predictor" in told for name in bad)
    assert "dt=2" in told and "at least 5 samples" in told


def test_a_twin_does_not_take_the_name_of_another_unit():
    records = [unit(seed, name=name) for seed, name in enumerate(["tank", "tank", "tank (2)"])]
    found = fc.fit_fleet(records, 3, 8)
    assert list(found) == ["tank", "tank (3)", "tank (2)"]
    assert_allclose(found["tank (2)"].record.y, records[2].y)


def test_summaries_are_peers_only_and_names_are_kept_apart(units):
    twins = [unit(seed, name="tank") for seed in (1, 2)]
    found = fc.fit_fleet([units[3].summarize(3, 8), *twins, [unit(4), unit(5)]], "auto", "auto")
    assert list(found) == ["tank", "tank (2)", "unit 3"]
    assert {(p.t_ini, p.horizon, len(p.units)) for p in found.values()} == {(3, 8, 4)}
    assert len(found["unit 3"].record.runs) == 2


def test_a_summary_of_another_window_is_set_aside(units):
    with pytest.warns(fc.FedctrlWarning, match="old has no predictor.*t_ini"):
        found = fc.fit_fleet({"old": units[3].summarize(2, 4), "a": units[1], "b": units[2]}, 3, 8)
    assert found["a"].units == ("a", "b")


@pytest.mark.parametrize(
    "units, options, cause",
    [
        ([], {}, "at least one Dataset"),
        ([np.ones((9, 2))], {}, "Dataset"),
        ([unit(0, samples=4), unit(1, samples=4)], {}, "No unit has more than t_ini=6"),
        ([unit(0, samples=7), unit(1, samples=7)], {}, "No unit.*too short"),
        ([unit(0)], {"weighting": "mine"}, "Unknown weighting"),
        ([unit(0)], {"horizon": 0}, "horizon"),
    ],
)
def test_what_spoils_every_unit_is_an_error(units, options, cause):
    with pytest.raises(fc.FedctrlError, match=cause):
        fc.fit_fleet(units, **options)


def test_dask_gives_the_same_predictors(units, fitted):
    distributed = pytest.importorskip("dask.distributed")
    with distributed.Client(**LOCAL_CLUSTER), joblib.parallel_config(backend="dask"):
        assert_allclose(gains(fc.fit_fleet(units, 3, 8)), gains(fitted), rtol=1e-9)


def test_a_scheduled_unit_learns_the_range_that_its_peers_ran_in():
    def valve(seed, low):
        u = np.random.default_rng(seed).uniform(low, low + 0.45, 40).repeat(8)
        return fc.Dataset(u, lag(u**2, noise=0.003, seed=seed), inputs=["u"])  # the steady gain is 4 u

    found = fc.fit_fleet([valve(0, 0.1), valve(1, 0.35), valve(2, 0.55)], 2, 8, schedule_on="u", n_jobs=1)
    assert found["unit 0"].model_at([0.85, 2 * 0.85**2]).dcgain().item() == pytest.approx(3.4, rel=0.15)
    assert not fc.map_fleet(found).odd, "they differ in their operating points alone"
