"""The control path of nonlinear predictors, against a general optimiser and against the true plants."""

import pickle

import numpy as np
import pytest
from nonlinear_plants import closed_loop, record, rest, scheduled, tank, valve
from scipy.optimize import minimize

import fedctrl as fc


class ByPredictAlone(fc.Predictor):
    """The same predictions, without any of the short cuts."""

    def __init__(self, inner):
        model = inner.model
        super().__init__(
            ["u"], ["y"], 1.0, inner.t_ini, inner.horizon, operating_point=model.operating_point, scale=model.scale
        )
        self.inner = inner

    def predict(self, u_ini, y_ini, u_future, *, d_ini=None, d_future=None):
        return self.inner.predict(u_ini, y_ini, u_future)

    def predict_windows(self, windows):
        return self.inner.predict_windows(windows)


@pytest.mark.parametrize("wrap", [lambda predictor: predictor, ByPredictAlone])
def test_solve_finds_the_optimum_of_the_nonlinear_problem(wrap):
    predictor = scheduled(valve)
    past = [0.2] * 3, [rest(valve, 0.2)] * 3
    ctrl = fc.DeePCController(wrap(predictor), Q=1, R=0, R_delta=5, u_bounds=(0, 0.9), du_bounds=(-0.3, 0.3))
    plan = ctrl.solve(*past, y_ref=5.0)

    def moves(u):
        return np.diff(u, prepend=0.2)

    def cost(u):
        return np.sum((predictor.predict(*past, u) - 5.0) ** 2) + 5 * np.sum(moves(u) ** 2)

    rate = {"type": "ineq", "fun": lambda u: np.append(0.3 - moves(u), 0.3 + moves(u))}
    best = minimize(cost, np.full(12, 0.5), bounds=[(0, 0.9)] * 12, constraints=rate, tol=1e-9)
    np.testing.assert_allclose(plan.u[:, 0], best.x, atol=2e-3)
    assert plan.cost == pytest.approx(best.fun, rel=1e-4)
    np.testing.assert_allclose(plan.y, predictor.predict(*past, plan.u), atol=1e-4)


@pytest.mark.parametrize("plant", [valve, tank])
@pytest.mark.parametrize("R", [0.0, 0.1])
def test_the_loop_reaches_set_points_all_over_the_range_despite_a_load(plant, R):
    levels = [rest(plant, u) for u in (0.8, 0.3)]
    ctrl = fc.DeePCController(scheduled(plant), R=R, R_delta=0.5, u_bounds=(0, 1), offset_free=True)
    _, y = closed_loop(plant, ctrl, np.repeat(levels, 100), load=0.05)
    assert y[[99, 199]] == pytest.approx(levels, rel=1e-3)


def test_stepping_by_one_step_slopes_and_by_roll_outs_gives_the_same_loop():
    design = {"R": 0, "R_delta": 0.2, "u_bounds": (0, 1), "offset_free": True, "blocks": 5}
    predictors = scheduled(tank), ByPredictAlone(scheduled(tank))
    quick, general = (closed_loop(tank, fc.DeePCController(p, **design), [0.7] * 30)[1] for p in predictors)
    np.testing.assert_allclose(quick, general, atol=3e-3)


def test_an_output_limit_is_kept_far_from_the_targets_own_range():
    ctrl = fc.DeePCController(scheduled(valve), R=0, R_delta=1, u_bounds=(0, 1), y_bounds=(None, 5), offset_free=True)
    _, y = closed_loop(valve, ctrl, [6.0] * 60)
    assert y.max() < 5.1 and y[-1] == pytest.approx(5.0, abs=0.01)


def test_a_running_loop_says_when_it_leaves_the_range_and_still_gets_there():
    ctrl = fc.DeePCController(scheduled(tank), R=0, R_delta=1, u_bounds=(0, 2), offset_free=True)
    with pytest.warns(fc.FedctrlWarning, match="y is outside the range"):
        _, y = closed_loop(tank, ctrl, [1.4] * 120)
    assert y[-1] == pytest.approx(1.4, abs=0.01)


def test_a_price_holds_the_input_back_by_what_the_true_plant_says():
    ctrl = fc.DeePCController(scheduled(tank), R=0, R_delta=0.01, u_bounds=(0, 1))
    past = [0.5] * 3, [0.5] * 3
    ctrl.price = 0.1

    def cost(u):
        y, total = 0.5, 0.1 * u.sum() + 0.01 * np.sum(np.diff(u, prepend=0.5) ** 2)
        for value in u[:-1]:
            y = tank(y, value)
            total += (y - 0.6) ** 2
        return total

    best = minimize(cost, np.full(12, 0.5), bounds=[(0, 1)] * 12)
    assert ctrl.solve(*past, y_ref=0.6).u[0, 0] == pytest.approx(best.x[0], abs=0.03)


@pytest.mark.parametrize("wrap", [lambda predictor: predictor, ByPredictAlone])
def test_a_plant_with_feedthrough_follows_its_plan(wrap):
    def plant(y, u):
        return 0.6 * y + 0.4 * np.exp(2 * u)

    u = record(valve, 0, 1, 400).u[:, 0]
    y = np.ones(400)
    for t in range(1, 400):
        y[t] = plant(y[t - 1], u[t])
    predictor = fc.ScheduledPredictor(fc.Dataset(u, y, inputs=["u"], outputs=["y"]), (), 1, 8, "u", feedthrough=True)
    ctrl = fc.DeePCController(wrap(predictor), R=0, R_delta=2, u_bounds=(0, 1), offset_free=True)
    ctrl.reset([[0.2]], [[np.exp(0.4)]])
    u, y = 0.2, np.exp(0.4)
    for _ in range(20):
        u = ctrl.step([plant(y, u)], 5.0)[0]  # measured before the new input acts
        y = plant(y, u)
        assert ctrl.plan.y[0, 0] == pytest.approx(y, abs=0.1)
    assert y == pytest.approx(5.0, abs=0.01)


class DeadZone(fc.Predictor):
    """A lag behind a valve that is shut below 0.3 and wide open above 0.8."""

    operating_points = np.array([[0.1, 0.0], [0.4, 0.2], [0.55, 0.5], [0.7, 0.8], [0.9, 1.0]])

    @staticmethod
    def plant(y, u, gain=1.0):
        opening = (np.logaddexp(0, 60 * (u - 0.3)) - np.logaddexp(0, 60 * (u - 0.8))) / 30
        return 0.8 * y + 0.2 * opening

    def predict(self, u_ini, y_ini, u_future, *, d_ini=None, d_future=None):
        outputs = [np.ravel(y_ini)[-1]]
        for u in np.append(u_ini, u_future)[:-1]:
            outputs.append(self.plant(outputs[-1], u))
        return np.array(outputs[1:])[:, None]


@pytest.mark.parametrize(("u_start", "y_ref"), [(0.1, 0.05), (0.1, 0.6), (0.95, 0.9), (0.95, 0.3)])
def test_a_plan_does_not_stall_in_a_dead_zone_or_at_saturation(u_start, y_ref):
    predictor = DeadZone(["u"], ["y"], 1.0, 1, 12, operating_point=[0.55, 0.5], scale=[0.3, 0.3])
    ctrl = fc.DeePCController(predictor, R=0, R_delta=0.05, u_bounds=(0, 1))
    _, y = closed_loop(DeadZone.plant, ctrl, [y_ref] * 30, u_start)
    assert y[-1] == pytest.approx(y_ref, abs=0.002)
    plan = ctrl.solve([u_start], [rest(DeadZone.plant, u_start)], y_ref=y_ref)
    assert plan.y[-1, 0] == pytest.approx(y_ref, abs=0.01)


def test_a_step_takes_a_plan_that_was_made_elsewhere():
    class ByAWorker(fc.DeePCController):
        def adjust_plan(self, plan):
            return pickle.loads(pickle.dumps(plan))

    ours, plain = (kind(scheduled(valve), u_bounds=(0, 0.7), R_delta=1.0) for kind in (ByAWorker, fc.DeePCController))
    for _ in range(3):
        assert ours.step([3.0], 3.2) == pytest.approx(plain.step([3.0], 3.2))


def test_a_step_that_its_own_solve_breaks_off_leaves_no_load_to_later_plans():
    class Careless(fc.DeePCController):
        def solve(self, u_ini, y_ini, y_ref):
            return super().solve(u_ini, y_ini, np.where(np.equal(y_ref, 5.0), np.nan, y_ref))

    ctrl = Careless(scheduled(valve), u_bounds=(0, 0.7), offset_free=True)
    past = np.full((ctrl.predictor.t_ini, 1), 0.3), np.full((ctrl.predictor.t_ini, 1), 3.0)
    before = ctrl.solve(*past, 4.0).y
    ctrl.step([3.0], 4.0, u_applied=[0.6])
    with pytest.raises(fc.ArgumentError, match="y_ref"):
        ctrl.step([3.0], 5.0)
    assert ctrl.solve(*past, 4.0).y == pytest.approx(before)
