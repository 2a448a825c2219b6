"""Predictors that users write: every feature goes through `predict`, or refuses with the reason."""

import copy
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from plants import close_loop, plant
from scipy.optimize import minimize

import fedctrl as fc

LAG = plant([[0.8]], [[0.2]], [[1.0]])
NAMES = {"inputs": ["u"], "outputs": ["y"], "dt": 1.0, "t_ini": 2, "horizon": 10}


class Recursion(fc.Predictor):
    """y⁺ = rule(y, u)."""

    def __init__(self, rule, **options):
        super().__init__(**NAMES | options)
        self.rule = rule

    def predict(self, u_ini, y_ini, u_future):
        y, outputs = y_ini[-1], []
        for u in [u_ini[-1], *u_future[:-1]]:
            y = self.rule(y, u)
            outputs.append(y)
        return outputs


def lag(y, u):
    return 0.8 * y + 0.2 * u


def tank(y, u):
    return y + 0.3 * (u - np.sqrt(np.maximum(y, 1e-9)))


class Resized(fc.HankelPredictor):
    """Logged with a valve half as large as the present one."""

    def predict(self, u_ini, y_ini, u_future):
        return super().predict(2 * np.asarray(u_ini), y_ini, 2 * np.asarray(u_future))


@pytest.fixture(scope="module")
def resized():
    return Resized(LAG.record(200, np.random.default_rng(0)), 2, 10)


def loop(rule, ctrl, y_ref, steps, y=0.25, load=0.0, dropped=()):
    inputs, outputs = [], []
    for t in range(steps):
        inputs.append(ctrl.step(np.nan if t in dropped else y, y_ref)[0])
        outputs.append(y := rule(y, inputs[-1] + load))
    return np.array(inputs), np.array(outputs)


@pytest.mark.parametrize("options", [{}, {"offset_free": True, "R_delta": 0.1, "u_bounds": (-1.5, 1.5)}], ids=str)
def test_a_linear_predictor_controls_as_the_oracle_does(options):
    ours, oracle = fc.DeePCController(Recursion(lag), **options), fc.OracleController(LAG.system, 1, 10, **options)
    inputs = [loop(lag, ctrl, 1.0, 30, y=0.0, load=0.1, dropped=[5, 6])[0] for ctrl in (ours, oracle)]
    assert_allclose(*inputs, atol=1e-7)


def test_its_model_has_the_gain_and_the_pole():
    model = fc.Predictor.model_at(Recursion(lag))
    assert_allclose(model.dcgain(), [[1.0]])
    assert_allclose(np.sort(np.abs(model.poles())), [0.0, 0.8], atol=1e-12)
    assert model.to_statespace().dcgain() == pytest.approx(1.0)
    assert_allclose(Recursion(tank).model_at([0.5, 0.25]).dcgain(), [[1.0]], rtol=2e-3)  # y = u²


def test_a_nonlinear_plan_is_the_optimum_of_a_general_solver():
    predictor, u_ini, y_ini = Recursion(tank), np.full((2, 1), 0.5), np.full((2, 1), 0.25)

    def cost(u):
        y = np.ravel(predictor.predict(u_ini, y_ini, u[:, None]))
        return np.sum((y - 2.0) ** 2) + 0.5 * np.sum(np.diff(u, prepend=0.5) ** 2)

    best = minimize(cost, np.ones(10), bounds=[(0, 1.8)] * 10, tol=1e-14)
    plan = fc.DeePCController(predictor, R=0.0, R_delta=0.5, u_bounds=(0, 1.8)).solve(u_ini, y_ini, 2.0)
    assert_allclose(plan.u[:, 0], best.x, atol=2e-3)
    assert plan.cost == pytest.approx(best.fun, rel=1e-4)


@pytest.mark.parametrize("options", [{}, {"R": 0.0, "R_delta": 0.3, "blocks": 3}, {"terminal_cost": 5.0}], ids=str)
def test_a_nonlinear_loop_is_offset_free_through_dropped_samples(options):
    ctrl = fc.DeePCController(Recursion(tank), offset_free=True, u_bounds=(0, 3), **options)
    u, y = loop(tank, ctrl, 1.5, 150, load=-0.3, dropped=[20, 140, 141])
    assert_allclose(y[-15:], 1.5, atol=1e-5)
    assert u[-1] == pytest.approx(np.sqrt(1.5) + 0.3, abs=1e-4)


def test_a_nonlinear_loop_keeps_its_limits_and_copies_whole():
    limits = {"u_bounds": (0, 3), "du_bounds": (-0.2, 0.2), "y_bounds": (None, 1.0)}
    ctrl = fc.DeePCController(Recursion(tank), R_delta=0.1, **limits)
    ctrl.reset(0.5, 0.25)
    u, y = loop(tank, ctrl, 1.5, 25)
    assert np.abs(np.diff(u)).max() <= 0.2
    assert 0.999 < y[-1] <= y.max() < 1.005
    twin = pickle.loads(pickle.dumps(ctrl))
    assert_allclose(loop(tank, twin, 0.5, 5, y[-1])[0], loop(tank, ctrl, 0.5, 5, y[-1])[0], atol=1e-9)


def test_a_model_that_fails_gives_no_plan():
    ctrl = fc.DeePCController(Recursion(lambda y, u: np.where(u < 1, lag(y, u), np.nan)))
    with pytest.raises(fc.SolverError, match="NaN"):
        ctrl.solve(np.zeros(2), np.zeros(2), 5.0)
    with pytest.warns(fc.FedctrlWarning, match="failed"):
        assert_allclose(ctrl.step(0.0, 5.0, u_applied=0.0), 0.0)


def test_a_saturation_far_from_the_operating_point_is_not_linear():
    assert Recursion(lag).is_linear
    assert not Recursion(lambda y, u: lag(y, np.minimum(u, 100))).is_linear


def test_a_predictor_or_its_model_stands_for_the_plant():
    ctrl = fc.OracleController(LAG.system, 2, 10, R=0.5)
    expected = fc.simulate(LAG.system, ctrl, 1.0, 20, load=0.2).y
    for stand_in in (Recursion(lag), Recursion(lag).model_at(), ctrl.predictor):
        assert_allclose(fc.simulate(stand_in, ctrl, 1.0, 20, load=0.2).y, expected, atol=1e-9)
    run = fc.simulate(Recursion(tank), ctrl, 1.0, 20, x0=[0.5, 0.25])
    assert_allclose(run.y[1:], tank(run.y[:-1], run.u[:-1]))


def test_validate_goes_through_predict():
    data = LAG.record(60, np.random.default_rng(0))
    assert fc.validate(Recursion(lag), data).rmse < 1e-12
    assert fc.validate(Recursion(lambda y, u: y), data).ratio == pytest.approx(1.0)


def test_an_overridden_predict_bridges_dropped_samples(resized):
    def patchy(t, y):
        return y * np.nan if 40 <= t < 48 else y

    u, _ = close_loop(LAG.with_gain(2), fc.DeePCController(resized, offset_free=True), 1.0, 60, measure=patchy)
    assert_allclose(u[35:], 0.5, atol=1e-6)
    assert_allclose(resized.model.dcgain(), [[2.0]], rtol=1e-6)


def test_an_overridden_predict_is_saved_as_what_it_does(resized, tmp_path):
    class Shifted(fc.HankelPredictor):
        def predict(self, u_ini, y_ini, u_future):
            return super().predict(u_ini, y_ini, u_future) + 0.1

    for predictor in (resized, Shifted(resized.data, 2, 10), Recursion(lag)):
        ctrl = fc.DeePCController(predictor)
        with pytest.warns(fc.FedctrlWarning, match="holds no code"):
            ctrl.save(tmp_path / "file")
        loops = [close_loop(LAG.with_gain(2), c, 1.0, 20)[1] for c in (ctrl, fc.load(tmp_path / "file"))]
        assert_allclose(*loops, atol=1e-8)


def test_what_cannot_honour_predict_says_why(resized, tmp_path):
    with pytest.raises(fc.ArgumentError, match="apply it twice"):
        resized.update(resized.data)
    with pytest.raises(fc.ArgumentError, match="cannot learn"):
        Recursion(lag).update(resized.data)
    for predictor in (resized, Recursion(tank)):
        with pytest.raises(fc.ArgumentError, match="would not see the model"):
            fc.DeePCController(predictor, regularizer=fc.Ridge(0.1))
    with pytest.raises(fc.FileError, match="not linear"):
        fc.DeePCController(Recursion(tank)).save(tmp_path / "file")
    assert not list(tmp_path.iterdir())


def test_good_predictors_pass_the_check(resized):
    for predictor in (Recursion(lag), Recursion(tank), resized, fc.HankelPredictor(resized.data, 2, 10)):
        assert fc.testing.check_predictor(copy.deepcopy(predictor)) is None


def faulty(predict):
    return type("Faulty", (fc.Predictor,), {"predict": lambda self, u, y, future: predict(u, y, future)})(**NAMES)


def _spoils(u_ini, y_ini, u_future):
    u_future *= 2
    return u_future


@pytest.mark.parametrize(
    "predictor, duty",
    [
        (fc.Predictor(**NAMES), "has no predict"),
        (Recursion.__new__(Recursion), "__init__"),
        (faulty(lambda u, y, future: future[1:]), r"shape \(10, 1\)"),
        (faulty(lambda u, y, future: future * np.nan), "NaN"),
        (faulty(lambda u, y, future: future + np.random.default_rng().random()), "the same again"),
        (faulty(_spoils), "unchanged"),
        (faulty(lambda u, y, future: future[::-1]), "causal"),
        (faulty(lambda u, y, future: np.round(future / 5)), "did not move"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_check_names_a_predictors_fault(predictor, duty):
    with pytest.raises(fc.PluginError, match=duty):
        fc.testing.check_predictor(predictor)


@pytest.mark.parametrize("load", [1e-4, 0.02])
def test_a_load_acts_on_the_predictions_in_a_transient_and_exactly_at_rest(load):
    predictor, loaded = Recursion(tank), Recursion(lambda y, u: tank(y, u) + load)

    def effects(window):
        plain = predictor.predict_windows(window[None])[0]
        return predictor.linearize(window, np.array([load])).outputs - plain, loaded.predict_windows(window[None])[
            0
        ] - plain

    assert_allclose(*effects(np.tile([1.0 - load / 0.3, 1.0], (12, 1))), atol=1e-12)
    assert_allclose(*effects(np.tile([1.5, 0.8], (12, 1))), rtol=0.5)
