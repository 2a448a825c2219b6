"""The steady-state optimum, signals out of service, and the explanation of a move."""

import copy
import pickle

import numpy as np
import pytest
from loops import INTEGRATOR, LAG, exact, logged, sampled
from numpy.testing import assert_allclose, assert_array_equal
from plants import MIXER, plant
from scipy.optimize import linprog

import fedctrl as fc
from fedctrl.control import design_of, feedback_at, frozen_step

SHELL = np.array([[4.05, 1.77, 5.88], [5.39, 5.72, 6.90], [4.38, 4.42, 7.20]])  # Prett and Morari's fractionator
ROOMS = np.array([[1.0, 0.3, 0.1], [0.2, 1.0, 0.2], [0.0, 0.3, 1.0]])
TRACKING = {"R": 0.01, "R_delta": 1.0, "offset_free": True, "terminal_cost": "infinite", "regularizer": False}


def lags(gains, pole=0.8):
    gains = np.array(gains, float)
    return plant(pole * np.eye(len(gains)), (1 - pole) * gains, np.eye(len(gains)))


def oracle(true, **options):
    return fc.OracleController(true.system, 2, 8, **TRACKING | {"regularizer": None} | options)


def run(true, ctrl, samples, y_ref=None, load=0.0, valves=lambda t, u: u, sensors=lambda t, y: y, start=None):
    """(u, y), and the plant's (state, input) at the end, from which another run can `start`."""
    x, u = start or (np.zeros(len(true.A)), np.zeros(true.B.shape[1]))
    inputs, outputs = [], []
    for t in range(samples):
        outputs.append(true.C @ x)
        u = valves(t, ctrl.step(sensors(t, outputs[-1]), y_ref, u))
        x = true.A @ x + true.B @ (u + (load(t) if callable(load) else load))
        inputs.append(u)
    return np.array(inputs), np.array(outputs), (x, u)


def cheapest(gains, price, u_bounds, lower, upper):
    rows, sides = np.vstack([gains, -gains]), np.append(upper, -lower)
    return linprog(price, rows, sides, bounds=u_bounds).x


# --- The optimum


@pytest.mark.parametrize("Q_range", [None, 1.0])
@pytest.mark.parametrize("inputs, outputs", [(3, 3), (3, 2), (2, 3)])
def test_the_target_is_that_of_a_linear_program(inputs, outputs, Q_range):
    gains, rng = SHELL[:outputs, :inputs], np.random.default_rng(0)
    for _ in range(6):
        price, lower, upper = rng.normal(size=inputs), -rng.uniform(0.1, 1, outputs), rng.uniform(0.1, 1, outputs)
        ctrl = oracle(lags(gains), Q=0, Q_range=Q_range, price=price, u_bounds=(-0.5, 0.5), y_bounds=(lower, upper))
        ctrl.step(np.zeros(outputs), u_applied=np.zeros(inputs))
        best = cheapest(gains, price, (-0.5, 0.5), lower, upper)
        assert_allclose(ctrl.plan.target.u, best, atol=1e-6)
        assert_allclose(ctrl.plan.target.y, gains @ best, atol=1e-6)
        assert len(ctrl.plan.target.active) == inputs


def test_the_plant_ends_at_the_corner_in_spite_of_a_load_and_a_wrong_gain():
    price, lower, upper, load = [1.0, 2.0, 0.5], np.array([0.5, 0.2, -1.0]), np.full(3, 2.0), np.array([0.1, -0.2, 0.0])
    ctrl = oracle(lags(ROOMS), Q=0, Q_range=1, price=price, u_bounds=(0, 1), y_bounds=(lower, upper))
    u, _, _ = run(lags(1.2 * ROOMS), ctrl, 200, load=load)
    shift = 1.2 * ROOMS @ load
    assert_allclose(u[-1], cheapest(1.2 * ROOMS, price, (0, 1), lower - shift, upper - shift), atol=1e-5)
    assert ctrl.plan.active == [("u[2]", "lower"), ("y[0]", "lower"), ("y[1]", "lower")]
    assert ctrl.status == "optimal"


def test_a_set_point_is_met_and_the_freedom_that_is_left_lowers_the_bill():
    true = lags(ROOMS[:2, :2])
    ctrl = oracle(true, Q=[1, 0], Q_range=[0, 1], price=[0.01, 1.0], u_bounds=(-2, 2), y_bounds=([None, 0.3], None))
    assert_allclose(run(true, ctrl, 100, y_ref=[0.8, 5.0])[1][-1], [0.8, 0.3], atol=1e-6)


def test_a_limit_outranks_a_set_point_and_a_lower_priority():
    true = lags([[1.0], [2.0]])
    ctrl = oracle(true, Q=[1, 0], Q_range=1, u_bounds=(-5, 5), y_bounds=(None, [None, 1.0]))
    assert_allclose(run(true, ctrl, 60, y_ref=3.0)[1][-1], [0.5, 1.0], atol=1e-5)
    assert ctrl.status == "optimal"
    ctrl.terms = [fc.OutputLimit(lower=[0.7, None], priority=1)]
    assert_allclose(run(true, ctrl, 80, y_ref=3.0)[1][-1], [0.7, 1.4], atol=1e-3)
    assert ctrl.status == "relaxed" and ctrl.plan.target.relaxed


def test_live_limits_and_prices_move_the_target():
    true = lags([[1.0, 1.0]])
    ctrl = oracle(true, Q=0, Q_range=1, price=[1, 2], u_bounds=(0, 1), y_bounds=(0.6, None))
    ctrl.step(0.0, u_applied=[0, 0])
    assert_allclose(ctrl.plan.target.u, [0.6, 0], atol=1e-6)
    ctrl.y_bounds = (1.5, None)
    ctrl.step(0.0, u_applied=[0, 0], price=[3, 2])
    assert_allclose(ctrl.plan.target.u, [0.5, 1], atol=1e-6)


def test_a_level_rests_at_its_limit():
    ctrl = fc.DeePCController(exact(INTEGRATOR), 0, Q_range=1, u_bounds=(-2, 2), y_bounds=(1, 3), **TRACKING)
    u, y, _ = run(INTEGRATOR, ctrl, 250, load=0.5)
    assert 1 - 1e-3 < y[-1, 0] < 3 + 1e-3 and u[-1, 0] == pytest.approx(-0.5, abs=1e-3)


def test_a_gain_that_the_data_leave_open_is_not_used_to_chase_a_limit():
    """The second input does nothing, and the first cannot reach the limit."""
    true = lags([[1.0, 0.0]])
    for seed in range(3):
        predictor = fc.HankelPredictor(logged(true, 150, 0.1, seed), 3, 10)
        ctrl = fc.DeePCController(predictor, 0, Q_range=1, u_bounds=(-1, 1), y_bounds=(2, None), **TRACKING)
        u, _, _ = run(true, ctrl, 60)
        assert u[-1, 0] > 0.999 and abs(u[-1, 1]) < 0.2


def test_the_plan_does_not_hop_between_inputs_that_cost_about_the_same():
    true, rng = lags([[1.0, 1.0]]), np.random.default_rng(0)
    predictor = fc.HankelPredictor(logged(true, 200, 0.1), 3, 10)
    options = {"price": [1, 1], "u_bounds": (0, 4), "y_bounds": (3, None), "estimator": fc.Kalman(0.05)}
    ctrl, end, inputs = fc.DeePCController(predictor, 0, Q_range=1, **TRACKING, **options), None, []
    for t in range(120):
        ctrl.price = [1, predictor.model.dcgain()[0, 1] / predictor.model.dcgain()[0, 0] + 0.002 * (-1) ** (t // 30)]
        end = run(true, ctrl, 1, sensors=lambda t, y: y + 0.1 * rng.standard_normal(), start=end)[2]
        inputs.append(end[1])
    assert np.ptp(np.diff(inputs[20:], axis=1)) < 0.5


@pytest.mark.parametrize("price", [None, 1.0])
def test_an_unstable_plant_is_held_within_its_range(price):
    """It rests at y = −u, so the cheapest point is at the upper limit."""
    true, rng = plant([[1.05]], [[0.05]], [[1.0]]), np.random.default_rng(0)
    x, u, y = 0.0, [], []
    for _ in range(300):
        y.append(x + 0.003 * rng.standard_normal())
        u.append(-6 * y[-1] + rng.uniform(-2, 2))
        x = 1.05 * x + 0.05 * u[-1]
    predictor = fc.HankelPredictor(fc.Dataset(u, y), 4, 15)
    ctrl = fc.DeePCController(predictor, 0, Q_range=30, price=price, u_bounds=(-5, 5), y_bounds=(-1, 1), **TRACKING)
    y = run(true, ctrl, 400, load=0.3)[1]
    assert np.ptp(y[-50:]) < 0.01 and np.abs(y[-1]) < 1.001
    assert price is None or y[-1, 0] > 0.99


@pytest.mark.parametrize("Q_range", [None, 1.0])
def test_risk_is_kept_under_loads_that_the_log_never_showed(Q_range):
    options = {"y_bounds": (None, 1), "risk": 0.05, "estimator": fc.Kalman(0.1), "Q_range": Q_range}
    ctrl = fc.DeePCController(fc.HankelPredictor(logged(LAG), 8, 20), u_bounds=(-4, 4), **TRACKING, **options)
    load = np.convolve(np.random.default_rng(1).normal(0, 0.03, 3000), 0.97 ** np.arange(200))
    y = run(LAG, ctrl, 3000, y_ref=1.5, load=lambda t: load[t])[1]
    assert 0.02 < np.mean(y > 1) < 0.065


def test_a_relaxed_plan_does_not_run_off_where_the_inputs_have_no_bounds():
    true = lags([[1.0, 1.0], [1.0, 1.0001]])
    ctrl = fc.DeePCController(exact(true, 8), Q=0, R=0, R_delta=0.1, y_bounds=([1, None], [None, -1]))
    u = run(true, ctrl, 300)[0]
    assert ctrl.status == "relaxed"
    assert np.abs(u).max() < 51 * ctrl.predictor.model.scale[:2].max()


def test_the_linear_law_at_a_corner_is_what_the_step_does_there():
    true = lags(ROOMS)
    ctrl = oracle(true, Q=0, Q_range=1, price=[1, 2, 0.5], u_bounds=(0, [1, 1, 0]), y_bounds=([0.5, 0.3, -1], 2))
    ctrl.y_bounds = [[-1] * 3] * 7 + [[0.5, 0.3, -1]], 2  # so that only the target feels them
    *_, (x, u) = run(true, ctrl, 150)
    step = frozen_step(ctrl.predictor, design_of(ctrl))
    nudge = -1e-3 * np.array([1.0, 2.0, 0.0])
    expected = feedback_at(step, ctrl.plan.active).on_state @ step.observer.gain[:-1] @ nudge
    assert np.abs(expected[:2]).min() > 1e-4
    assert_allclose(ctrl.step(x + nudge, u_applied=u) - u, expected, atol=1e-6)


# --- Out of service


@pytest.fixture(scope="module")
def rooms():
    return fc.HankelPredictor(logged(lags(ROOMS), 400, 0.01), 3, 10)


def tracker(predictor, **options):
    limits = {"u_bounds": (-3, 3), "du_bounds": (-0.3, 0.3), "estimator": fc.Kalman(0.3)}
    return fc.DeePCController(predictor, **TRACKING | limits | options)


def test_the_other_loops_go_on_without_an_input_and_its_output(rooms):
    true, ctrl = lags(ROOMS), tracker(rooms, y_bounds=(None, [None, None, 1.0]))
    ctrl.out_of_service = ["u[2]", "y[2]"]
    _, y, _ = run(true, ctrl, 120, [1, -1, 0], 0.2, lambda t, u: np.append(u[:2], 2.0), lambda t, y: [*y[:2], 999])
    assert_allclose(y[-1, :2], [1, -1], atol=1e-4)
    assert y[-1, 2] > 1.5 and ctrl.status == "optimal"
    assert_array_equal(ctrl.plan.u[:, 2], 2.0)
    assert (ctrl.out_of_service, ctrl.held, ctrl.lost) == (["u[2]", "y[2]"], ["u[2]"], [])


@pytest.mark.parametrize("names", [["u[0]"], ["y[1]"], ["u[2]", "y[2]"]], ids=str)
def test_switching_gives_no_bump_in_either_direction(rooms, names):
    true, ctrl = lags(ROOMS), tracker(rooms)
    before, _, end = run(true, ctrl, 150, [1, 0.5, 0.8], 0.2)
    for out in (names, []):
        ctrl.out_of_service = out
        u, _, end = run(true, ctrl, 20, load=0.2, start=end)
        assert_allclose(u, np.tile(before[-1], (20, 1)), atol=1e-4)


def test_an_output_that_has_drifted_returns_as_after_a_step_of_its_set_point(rooms):
    true, ctrl, twin = lags(ROOMS), tracker(rooms, du_bounds=None), tracker(rooms, du_bounds=None)
    ctrl.out_of_service = ["y[2]"]
    *_, (x, u) = run(true, ctrl, 150, 0.0, np.array([0, 0, 1.0]))
    ctrl.out_of_service = []
    assert_allclose(ctrl.step(x, 0.0, u), twin.step(x, 0.0, u), atol=0.02)


def test_a_lost_output_goes_out_of_service_with_its_input_and_comes_back(rooms):
    true = lags(ROOMS)
    ctrl = tracker(rooms, Q=0, Q_range=1, price=[1, 1, 1], y_bounds=(1, None), max_missing=3)
    before, _, end = run(true, ctrl, 150)
    with pytest.warns(fc.FedctrlWarning, match=r"'y\[2\]' has no reading") as events:
        u, y, end = run(true, ctrl, 80, load=np.array([0.4, 0, 0]), sensors=lambda t, y: [*y[:2], np.nan], start=end)
    assert len(events) == 1
    assert (ctrl.status, ctrl.lost, ctrl.held, ctrl.out_of_service) == ("optimal", ["y[2]"], ["u[2]"], ["y[2]"])
    assert np.ptp(u[3:, 2]) == 0 and u[-1, 2] == pytest.approx(before[-1, 2], abs=0.05)
    assert_allclose(y[-1, :2], 1, atol=1e-3)
    run(true, ctrl, 1, start=end)
    assert ctrl.out_of_service == ctrl.held == []


def test_losing_an_output_that_nothing_depends_on_holds_no_input(rooms):
    ctrl = tracker(rooms, Q=[1, 1, 0], max_missing=2)
    with pytest.warns(fc.FedctrlWarning, match="has no reading"):
        y = run(lags(ROOMS), ctrl, 100, 1.0, sensors=lambda t, y: [*y[:2], np.nan if t else 0])[1]
    assert ctrl.held == []
    assert_allclose(y[-1, :2], 1, atol=1e-3)


@pytest.mark.parametrize("names", [["y[0]", "damper"], "damper", [2], 7], ids=str)
def test_an_unknown_name_is_refused_and_changes_nothing(rooms, names):
    ctrl = tracker(rooms, out_of_service="u[1]")
    with pytest.raises(fc.ArgumentError, match=r"no input or output.*'u\[0\]'"):
        ctrl.out_of_service = names
    assert ctrl.out_of_service == ["u[1]"]


def test_a_saved_range_controller_goes_on_with_the_same_inputs(rooms, tmp_path):
    ctrl = tracker(rooms, Q=0, Q_range=1, price=[1, 1, 1], y_bounds=(1, None), risk=0.1, out_of_service=["u[1]"])
    rng = np.random.default_rng(0)
    end = run(lags(ROOMS), ctrl, 80, sensors=lambda t, y: y + 0.05 * rng.standard_normal(3))[2]
    ctrl.save(tmp_path / "file")
    runs = [run(lags(ROOMS), each, 10, start=end)[0] for each in (copy.copy(ctrl), fc.load(tmp_path / "file"), ctrl)]
    assert_allclose(runs[0], runs[2], atol=1e-8)
    assert_allclose(runs[1], runs[2], atol=1e-8)


# --- Why it moved


@pytest.fixture(scope="module")
def with_weather():
    record = logged(lags([[1.0, 0.5]]), 200, 0.0)
    data = fc.Dataset(record.u[:, :1], record.y, d=record.u[:, 1:], disturbances=["wind"])
    return fc.HankelPredictor(data, 3, 10)


@pytest.mark.parametrize("Q_range", [None, 0.0])
@pytest.mark.parametrize(
    "cause, change", [("set points", {"y_ref": 0.5}), ("wind", {"d": 0.5}), ("load", {"y": 0.05})], ids=str
)
def test_a_move_is_put_down_to_its_cause(with_weather, cause, change, Q_range):
    ctrl = fc.DeePCController(with_weather, u_bounds=(-5, 5), Q_range=Q_range, **TRACKING)
    rest = {"y": 0.0, "y_ref": 0.0, "d": 0.0, "u_applied": [0.0]}
    ctrl.step(**rest)
    assert "stays" in str(ctrl.plan.explain())
    u = ctrl.step(**rest | change)
    why = ctrl.plan.explain()
    assert abs(u[0]) > 0.01 and repr(cause) in why.headline()
    for name, part in why.parts.items():
        assert_allclose(part, u * (name == cause), atol=1e-6)


def test_feedforward_acts_on_its_share_of_a_disturbance(with_weather, tmp_path):
    def move(feedforward):
        ctrl = fc.DeePCController(with_weather, **TRACKING)
        ctrl.step(0.0, 0.0, d=0.0)
        ctrl.feedforward = feedforward
        ctrl.save(tmp_path / "file")
        return fc.load(tmp_path / "file").step(0.0, 0.0, d=1.0)[0]

    assert move(None) < -0.1
    assert_allclose([move(share) / move(None) for share in (0, 0.4, "supported")], [0, 0.4, 1], atol=1e-6)
    with pytest.raises(fc.ArgumentError, match="shares from 0 to 1"):
        move(1.5)


def test_the_limits_get_what_they_take_off_a_move():
    free, bounded = (oracle(MIXER, u_bounds=bounds) for bounds in (None, (-0.2, 0.2)))
    wanted, got = free.step([0, 0], [2, 1]), bounded.step([0, 0], [2, 1])
    parts = bounded.plan.explain().to_frame()
    assert_allclose(parts.loc["set points"], wanted, atol=1e-8)
    assert_allclose(parts.loc["limits"], got - wanted, atol=1e-8)
    assert ("u[0]", "upper") in bounded.plan.active


def test_prices_get_the_move_to_the_cheapest_point():
    ctrl = oracle(lags([[1.0]]), Q=0, Q_range=1, price=1.0, u_bounds=(-9, 9), y_bounds=(-1, None))
    u = ctrl.step(0.0, u_applied=[0.0])
    assert u[0] < -0.1
    assert_allclose(ctrl.plan.explain().parts["prices"], u, atol=1e-6)


# --- A plan whose inputs were changed


@pytest.mark.parametrize("options", [{}, {"blocks": 2}, {"regularizer": fc.Subspace()}], ids=str)
def test_the_outputs_and_the_cost_follow_changed_inputs(options):
    class Rounding(fc.DeePCController):
        def adjust_plan(self, plan):
            plan.u = np.round(plan.u + 0.1 * np.arange(8)[:, None], 1)
            return plan

    predictor, past = exact(MIXER, 8), MIXER.history(3, np.random.default_rng(0))[:2]
    plan = Rounding(predictor, R=0.1, u_bounds=(-0.5, 0.5), **options).solve(*past, 1.0)
    y = predictor.predict(*past, plan.u)
    assert_allclose(plan.y, y, atol=1e-6)
    assert plan.cost == pytest.approx(np.sum((y - 1) ** 2) + 0.1 * np.sum(plan.u**2), rel=1e-6)
    assert_allclose(pickle.loads(pickle.dumps(plan)).y, y, atol=1e-6)


def test_a_plan_and_a_controller_show_themselves_with_names_as_text():
    data = logged(LAG, 100).rename({"u[0]": "<b>$Q$</b>"})
    ctrl = fc.DeePCController(fc.HankelPredictor(data, 4, 10), u_bounds=(-1, 1), estimator=fc.Kalman())
    ctrl.step(0.0, 5.0)
    for page in (ctrl._repr_html_(), ctrl.plan._repr_html_(), ctrl.plan.explain()._repr_html_()):
        assert "&lt;b&gt;" in page and "<b>" not in page
    outputs, inputs = ctrl.plan.plot().axes
    assert_allclose(outputs.lines[0].get_ydata(), ctrl.plan.y[:, 0])
    assert_allclose(inputs.lines[0].get_ydata(), ctrl.plan.u[:, 0])


# --- What a short outlook would get wrong


def test_an_inverse_response_does_not_lead_to_the_wrong_corner():
    """Less input first raises the output, and then lowers it. The log knows the first better than the second."""
    true = sampled([-40, 1], np.polymul([30, 1], [4, 1]))
    predictor = fc.HankelPredictor(logged(true, 300, 0.1), 12, 40)
    ctrl = fc.DeePCController(predictor, 0, Q_range=1, price=1, u_bounds=(-3, 3), y_bounds=(-1, 1), **TRACKING)
    ctrl.step(0.0, u_applied=[0.0])
    assert ctrl.plan.active == [("y[0]", "lower")]


def test_a_price_that_nothing_stops_is_refused():
    with pytest.raises(fc.ArgumentError, match="no cheapest point"):
        oracle(lags(ROOMS), Q=0, Q_range=1, price=1.0, y_bounds=(None, 2))
    oracle(lags(ROOMS), Q=0, Q_range=1, price=1.0, y_bounds=(0, 2))
