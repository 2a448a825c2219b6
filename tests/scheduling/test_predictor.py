"""A scheduled predictor as a member of the toolbox: slopes, extrapolation, updates, saving and its report."""

import pickle

import numpy as np
import pytest
from nonlinear_plants import fleet, lag, record, rest, scheduled, tank, tank_pole, valve, valve_gain

import fedctrl as fc
from fedctrl.scheduling._model import Basis, ScheduledArx


def error(predictor, data):
    return fc.validate(predictor, data).rmse[0]


@pytest.mark.parametrize("feedthrough", [False, True])
def test_the_quick_step_is_the_regression_and_its_slopes_are_its_derivatives(feedthrough):
    rng = np.random.default_rng(0)
    basis = Basis(3, 2, feedthrough, np.zeros(4), np.ones(4), on=(3, 0))
    model = ScheduledArx(basis, 0.1 * rng.standard_normal((2, basis.size)))
    anywhere = rng.uniform(-0.5, 1.5, (30, basis.lagged))
    inside = basis.clipped(anywhere)
    expected = inside[:, basis.last_outputs] + basis.regressors(inside) @ model.theta.T
    np.testing.assert_allclose(model.step(inside)[0], expected, atol=1e-12)

    steps = 1e-6 * np.eye(basis.lagged)
    slopes = [(model.step(anywhere + step)[0] - model.step(anywhere - step)[0]) / 2e-6 for step in steps]
    np.testing.assert_allclose(model.step(anywhere)[1], np.stack(slopes, axis=-1), atol=1e-6)


def test_no_coefficients_can_make_it_diverge():
    rng = np.random.default_rng(0)
    basis = Basis(2, 1, False, np.zeros(2), np.ones(2), on=(0, 1))
    for _ in range(4):
        model = ScheduledArx(basis, 2 * rng.standard_normal((1, basis.size)))
        windows = np.zeros((1, 3000, 2))
        windows[0, :, 0], windows[0, :2, 1] = rng.uniform(-3, 3, 3000), 1e9
        assert np.abs(model.roll_out(windows)[0, -100:]).max() < 1e6


def test_linearize_agrees_with_differences_of_predict_and_adds_the_load():
    predictor = scheduled(tank)
    window = np.random.default_rng(0).uniform(0.3, 0.7, (15, 2))
    found, by_differences = predictor.linearize(window), fc.Predictor.linearize(predictor, window)
    np.testing.assert_allclose(found.outputs, by_differences.outputs)
    np.testing.assert_allclose(found.jacobian, by_differences.jacobian, atol=2e-3)
    assert predictor.linearize(window, np.array([0.01])).outputs[0] == pytest.approx(found.outputs[0] + 0.01)


def test_the_operating_points_are_steady_states_that_span_the_range():
    predictor = scheduled(valve)
    u, y = predictor.operating_points.T
    assert u[0] < 0.1 and u[-1] > 0.9 and np.diff(u).max() < 0.2
    np.testing.assert_allclose(y, np.exp(2 * u), rtol=0.03)
    assert predictor.predict([u[4]] * 3, [y[4]] * 3, [u[4]] * 12) == pytest.approx(y[4])
    assert np.sqrt(predictor.model.noise.item()) == pytest.approx(0.002 * (np.e**2 - 1), rel=0.4)


@pytest.mark.filterwarnings("error::fedctrl.FedctrlWarning")
def test_beyond_the_range_it_goes_on_in_the_same_direction_and_says_so():
    predictor, start = scheduled(valve), ([0.9] * 3, [rest(valve, 0.9)] * 3)
    ends = [predictor.predict(*start, [0.95] * 12)[-1, 0]]
    for u in (1.3, 2.0, 10.0):
        with pytest.warns(fc.FedctrlWarning, match="u is outside the range that any like unit saw"):
            ends.append(predictor.predict(*start, [u] * 12)[-1, 0])
        assert ends[-2] < ends[-1] < ends[0] + 2 * valve_gain(1.0) * (u - 0.95)


def test_an_update_follows_a_worn_valve_and_leaves_the_old_predictor_alone():
    old, test = scheduled(valve), record(valve, 0.3, 0.9, seed=21, gain=0.8)
    before = error(old, test)
    new = old.update(record(valve, 0.2, 1.0, 600, seed=20, gain=0.8), forgetting=0.98)
    assert error(new, test) < 0.15 * before
    assert error(old, test) == before


def test_updates_in_pieces_are_one_update():
    predictor, data = scheduled(valve), record(valve, 0.2, 0.9, 90, seed=20)
    whole = predictor.update(data, forgetting=0.99)
    pieces = predictor.update(data[:40], forgetting=0.99).update(data[40:41], forgetting=0.99, continues=True)
    pieces = pieces.update(data[41:], forgetting=0.99, continues=True)
    point = [0.6, rest(valve, 0.6)]
    np.testing.assert_allclose(
        pieces.model_at(point).coefficients, whole.model_at(point).coefficients, rtol=0.01, atol=1e-4
    )


def test_a_long_stay_at_one_point_does_not_erase_the_others():
    updated = scheduled(valve).update(record(valve, 0.15, 0.25, 2000, seed=20), forgetting=0.98)
    assert updated.model_at([0.8, rest(valve, 0.8)]).dcgain().item() == pytest.approx(valve_gain(0.8), rel=0.2)


def test_an_update_says_when_the_new_samples_are_out_of_its_reach():
    with pytest.warns(fc.FedctrlWarning, match="Fit a new ScheduledPredictor"):
        scheduled(valve).update(record(valve, 1.0, 1.5, 50))


@pytest.mark.parametrize("plant", [valve, lag])
def test_it_opens_whole_after_saving_and_pickling(plant, tmp_path):
    more, test = record(plant, 0.2, 0.9, 60, seed=20), record(plant, 0.2, 0.9, 60, seed=21)
    predictor = scheduled(plant).update(more[:30])
    predictor.save(tmp_path / "predictor")
    for copy in fc.load(tmp_path / "predictor"), pickle.loads(pickle.dumps(predictor)):
        assert (repr(copy), copy.ranges, copy.units) == (repr(predictor), predictor.ranges, predictor.units)
        np.testing.assert_array_equal(copy.model.uncertainty, predictor.model.uncertainty)
        assert error(copy.update(more[30:], continues=True), test) == pytest.approx(
            error(predictor.update(more[30:], continues=True), test), rel=1e-9
        )


def test_a_range_summary_opens_whole_and_does_not_grow_with_its_record(tmp_path):
    target, peers = fleet(valve)
    fc.RangeSummary(peers[-1], 3, 12).save(tmp_path / "blurred")
    summary = fc.load(tmp_path / "blurred")
    summary.save(tmp_path / "summary")
    fits = [fc.ScheduledPredictor(target, [peer], 3, 12) for peer in (summary, fc.load(tmp_path / "summary"))]
    np.testing.assert_array_equal(fits[0].model.coefficients, fits[1].model.coefficients)
    sizes = [len(pickle.dumps(fc.RangeSummary(record(valve, 0, 1, samples), 3, 12))) for samples in (2000, 8000)]
    assert sizes[0] == sizes[1]


def test_a_subclasses_own_predict_is_the_one_that_counts():
    class Warmer(fc.ScheduledPredictor):
        def predict(self, *arguments, **options):
            return super().predict(*arguments, **options) + 0.5

    warmer, window = Warmer(*fleet(valve), 3, 12), np.tile([0.5, np.e], (15, 1))
    np.testing.assert_allclose(warmer.linearize(window).outputs, scheduled(valve).linearize(window).outputs + 0.5)
    assert warmer.step_function is None
    with pytest.raises(fc.ArgumentError, match="changes what was fitted"):
        warmer.update(record(valve, 0, 1))


def test_the_report_gives_the_gains_the_time_constants_and_the_coverage():
    report = scheduled(tank).explain(record(tank, 0.5, 0.9, seed=20))
    assert report.helps and report.rmse < 0.5 * report.linear_rmse
    assert "change with y" in report.headline() and "6 of 6 peers" in report.headline()
    level = report.operating_points[1:-1, 1]
    np.testing.assert_allclose(report.gains[1:-1, 0, 0], 1.0, rtol=0.1)
    np.testing.assert_allclose(report.time_constants[1:-1, 0], -1 / np.log(tank_pole(level)), rtol=0.15)
    assert report.to_frame().loc["target", "to: y"] == fleet(tank)[0].y.max()
    assert len(report.plot().axes[2].patches) == 7


def test_the_suggestion_is_no_for_a_linear_fleet():
    assert fc.suggest_schedule(*fleet(valve), 3, 12).on == ("u",)
    report = fc.suggest_schedule(*fleet(lag), 3, 12)
    assert not report.helps and "would not help" in str(report)
    assert report.plot().axes
