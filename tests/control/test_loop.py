"""The controller left running: offsets, bumps, missing measurements and failed solves."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from plants import MIXER, close_loop, plant, random_plant

import fedctrl as fc

GAIN = MIXER.C @ np.linalg.solve(np.eye(3) - MIXER.A, MIXER.B)


@pytest.fixture(scope="module")
def noisy():
    return fc.HankelPredictor(MIXER.record(300, np.random.default_rng(0), 0.005), 4, 10)


@pytest.fixture(scope="module")
def exact():
    return fc.HankelPredictor(MIXER.record(100, np.random.default_rng(0)), 4, 10)


@pytest.mark.parametrize("gain", [0.7, 1.3])
@pytest.mark.parametrize("regularizer", [None, fc.Ridge(0.1, 100.0), fc.Projected(10.0), fc.Subspace()], ids=str)
def test_offset_free_removes_the_steady_error(noisy, gain, regularizer):
    def error(offset_free):
        ctrl = fc.DeePCController(noisy, regularizer=regularizer, offset_free=offset_free, u_bounds=(-3, 3))
        y = close_loop(MIXER.with_gain(gain), ctrl, [1.0, 0.5], 400, load=lambda t: (t > 100) * np.array([0.4, -0.3]))[
            1
        ]
        return np.abs(y[-1] / [1.0, 0.5] - 1).max()

    assert error(True) < 1e-6
    assert error(False) > 0.01


def test_offset_free_does_not_wind_up(noisy):
    def recovery(saturated_for):
        ctrl = fc.DeePCController(noisy, offset_free=True, u_bounds=(-1, 1))
        return close_loop(MIXER, ctrl, lambda t: 5.0 if t < saturated_for else 0.5, saturated_for + 60)[1][-60:]

    assert_allclose(recovery(2000), recovery(200), atol=1e-5)
    assert_allclose(recovery(2000)[30:], 0.5, atol=0.01)


def test_step_reacts_to_the_newest_measurement(exact):
    ctrl = fc.DeePCController(exact)
    assert_allclose(ctrl.step([0.0, 0.0]), 0.0, atol=1e-12)
    assert ctrl.step([0.5, 0.0])[0] < -0.1
    assert_allclose(ctrl.plan.y[0], [0.5, 0.0])


@pytest.mark.parametrize("offset_free", [False, True])
@pytest.mark.parametrize("how", ["u_applied", "reset", "neither"])
def test_a_start_at_an_operating_point_has_no_bump(how, offset_free):
    predictor = fc.HankelPredictor(MIXER.record(100, np.random.default_rng(0), 0.0, 50.0, 20.0), 4, 10)
    ctrl, u = fc.DeePCController(predictor, offset_free=offset_free), np.array([53.0, 48.0])
    y = 20 + GAIN @ (u - 50)
    if how == "reset":
        ctrl.reset(u, y)
    assert_allclose(ctrl.step(y, u_applied=u if how == "u_applied" else None), u, atol=1e-6)


def test_a_start_under_load_has_no_bump_when_offset_free(noisy):
    ctrl = fc.DeePCController(noisy, offset_free=True)
    assert_allclose(ctrl.step([0.3, 0.3], 0.3, u_applied=[2.0, -1.0]), [2.0, -1.0], atol=1e-6)


@pytest.mark.parametrize("feedthrough", [False, True])
def test_the_window_holds_the_inputs_really_applied(feedthrough):
    rng = np.random.default_rng(1)
    true = random_plant(rng, feedthrough=feedthrough)
    ctrl = fc.DeePCController(fc.HankelPredictor(true.record(100, rng), 3, 8), du_bounds=(-0.2, 0.2))
    manual, x, last = rng.uniform(-1, 1, (7, 2)), np.zeros(3), np.zeros(2)
    for u in manual:
        ctrl.step(true.C @ x + true.D @ last, 1.0, u_applied=last)
        x, last = true.A @ x + true.B @ u, u
    expected = ctrl.solve(manual[-3:], true.respond(manual)[0][-3:], 1.0).u[0]
    assert_allclose(ctrl.step(true.C @ x + true.D @ last, 1.0, u_applied=last), expected, atol=1e-7)


def test_missing_measurements_are_bridged_exactly_by_an_exact_predictor(exact):
    def patchy(t, y):
        return np.where([5 <= t < 15, t % 3 == 1], np.nan, y)

    whole = close_loop(MIXER, fc.DeePCController(exact, R=1.0), 1.0, 30)[0]
    assert_allclose(close_loop(MIXER, fc.DeePCController(exact, R=1.0), 1.0, 30, measure=patchy)[0], whole, atol=1e-8)


def test_a_longer_outage_holds_the_input_and_then_recovers(exact):
    ctrl = fc.DeePCController(exact, R=0.5, max_missing=3)
    with pytest.warns(fc.FedctrlWarning, match="no measurement"):
        u, y = close_loop(MIXER, ctrl, 1.0, 150, measure=lambda t, y: y + (np.inf if 4 <= t < 20 else 0))
    assert not np.array_equal(u[5], u[6])
    assert_array_equal(u[7:20], np.tile(u[6], (13, 1)))
    assert ctrl.status == "optimal"
    assert_allclose(y[-1], close_loop(MIXER, fc.DeePCController(exact, R=0.5), 1.0, 150)[1][-1], atol=1e-6)


def test_a_first_step_without_a_measurement_holds_the_present_input(exact):
    with pytest.warns(fc.FedctrlWarning, match="no measurement"):
        assert_array_equal(fc.DeePCController(exact).step([np.nan, 0], 1.0, u_applied=[0.3, 0.4]), [0.3, 0.4])


@pytest.mark.parametrize("backend", ["daqp", "proxqp", "clarabel"])
def test_a_failed_step_follows_the_last_plan_and_the_next_is_as_if_nothing_had_happened(exact, backend):
    options = {"u_bounds": (-1, 1), "du_bounds": (-0.3, 0.3), "y_bounds": (-2, 2), "soft_outputs": False}
    ctrl, x, u, y = fc.DeePCController(exact, backend=backend, **options), np.zeros(3), [], []

    def advance():
        nonlocal x
        y.append(MIXER.C @ x)
        u.append(ctrl.step(y[-1], 0.4))
        x = MIXER.A @ x + MIXER.B @ u[-1]

    advance()
    planned, ctrl.y_bounds = ctrl.plan.u.copy(), (5, 6)
    for _ in range(12):
        with pytest.warns(fc.FedctrlWarning, match="infeasible"):
            advance()
    assert ctrl.status == "infeasible"
    assert_allclose(u, [*planned, *(planned[-1] + 0.3 * np.arange(1, 4)[:, None]).clip(max=1)], atol=1e-5)
    with pytest.raises(fc.InfeasibleError, match="hard constraints"):
        ctrl.solve(u[-4:], y[-4:])

    ctrl.y_bounds = (-2, 2)
    advance()
    assert ctrl.status == "optimal"
    assert_allclose(u[-1], fc.DeePCController(exact, **options).solve(u[-5:-1], y[-5:-1], 0.4).u[0], atol=1e-5)


@pytest.mark.parametrize(
    "backend", [fc.DAQP(max_iterations=2), fc.ProxQP(max_iterations=1), fc.QPSolvers("clarabel", max_iter=1)], ids=str
)
def test_running_out_of_iterations_is_not_called_infeasible(exact, backend):
    ctrl = fc.DeePCController(exact, backend=backend, u_bounds=(-1, 1), du_bounds=(-0.1, 0.1))
    with pytest.raises(fc.IterationLimitError):
        ctrl.solve(np.zeros((4, 2)), np.zeros((4, 2)), 3.0)
    with pytest.warns(fc.FedctrlWarning, match="iteration limit"):
        assert_array_equal(ctrl.step([0, 0], 3.0), 0.0)


@pytest.mark.parametrize("answer", [lambda n: np.full(n, np.nan), np.zeros, lambda n: np.zeros(n + 1), lambda n: 1 / 0])
def test_a_back_end_that_lies_or_crashes_gives_no_plan(exact, answer):
    class Broken(fc.Backend):
        def setup(self, qp):
            return lambda lower, upper: answer(len(qp.q))

    with pytest.raises(fc.SolverError, match="back end failed"):
        fc.DeePCController(exact, backend=Broken(), u_bounds=(-1, 1)).solve(np.zeros((4, 2)), np.zeros((4, 2)), 3.0)


def test_a_refused_step_loses_nothing(noisy):
    ours, twin = fc.DeePCController(noisy, offset_free=True), fc.DeePCController(noisy, offset_free=True)
    for y in np.random.default_rng(2).standard_normal((6, 2)):
        for wrong in ({"y": [1, 2, 3]}, {"y_ref": np.nan}, {"y_ref": [1, 2, 3]}, {"u_applied": "on"}, {"d": 1.0}):
            with pytest.raises(fc.ArgumentError):
                ours.step(**{"y": y, "y_ref": 7.0, "u_applied": [9, 9]} | wrong)
        assert_array_equal(ours.step(y, 1.0), twin.step(y, 1.0))


def test_a_preview_moves_early_and_runs_on_by_itself(exact):
    y_ref = np.repeat([[0.0, 0.0], [1.0, 0.5]], [6, 24], axis=0)
    told_once = close_loop(MIXER, fc.DeePCController(exact), lambda t: None if t else y_ref[:10], 20)[0]
    run = fc.simulate(MIXER.system, fc.DeePCController(exact), y_ref, preview=True)
    assert_allclose(told_once, run.u[:20], atol=1e-9)
    assert run.u[4, 0] > 0.5
    assert_allclose(fc.simulate(MIXER.system, fc.DeePCController(exact), y_ref).u[:6], 0.0, atol=1e-12)


def test_a_simulation_gives_the_record_that_a_logger_would(exact):
    run = fc.simulate(MIXER.system, fc.DeePCController(exact), 1.0, 500, noise_std=0.1, rng=0)
    logged = run.to_dataset()
    assert_allclose(run.y, MIXER.respond(logged.u)[0], atol=1e-12)
    assert np.std(logged.y - run.y) == pytest.approx(0.1, rel=0.1)


def test_a_reference_changed_in_place_is_seen(exact):
    ctrl, y_ref, rest = fc.DeePCController(exact), np.ones(2), np.zeros((4, 2))
    first = ctrl.solve(rest, rest, y_ref)
    y_ref *= 2
    second = ctrl.solve(rest, rest, y_ref)
    assert_allclose(second.u, 2 * first.u, atol=1e-9)
    assert second.cost == pytest.approx(4 * first.cost), "a plan keeps its own problem"


def test_bounds_change_without_a_rebuild(exact):
    class Counting(fc.DAQP):
        setups = 0

        def setup(self, qp):
            self.setups += 1
            return super().setup(qp)

    backend, rest = Counting(), np.zeros((4, 2))
    ctrl = fc.DeePCController(exact, backend=backend, u_bounds=(None, None), y_bounds=(None, None))
    for u_bounds, y_bounds in (((-1, 1), None), ((0.2, 0.2), None), (None, (None, [0.3, None])), (None, None)):
        ctrl.u_bounds, ctrl.y_bounds = u_bounds, y_bounds
        fresh = fc.DeePCController(exact, u_bounds=u_bounds, y_bounds=y_bounds)
        assert_allclose(ctrl.solve(rest, rest, 1.0).u, fresh.solve(rest, rest, 1.0).u, atol=1e-7)
    assert backend.setups == 1
    with pytest.raises(fc.ArgumentError, match="crossed"):
        ctrl.u_bounds = (1, -1)
    ctrl.du_bounds = (-0.1, 0.1)
    assert_allclose(ctrl.solve(rest, rest, 1.0).u[0], 0.1)


def test_a_swapped_predictor_goes_on_from_the_same_window(exact):
    other = fc.HankelPredictor(MIXER.record(90, np.random.default_rng(9)), 3, 10)
    ctrl = fc.DeePCController(exact, R=1.0, du_bounds=(-0.1, 0.1))

    def swap(t, y):
        if t == 6:
            ctrl.predictor = other
        return y

    unswapped = close_loop(MIXER, fc.DeePCController(exact, R=1.0, du_bounds=(-0.1, 0.1)), 1.0, 15)[0]
    assert_allclose(close_loop(MIXER, ctrl, 1.0, 15, measure=swap)[0], unswapped, atol=1e-7)
    assert ctrl.predictor is other


def test_a_swap_under_load_causes_no_bump(noisy):
    ctrl = fc.DeePCController(noisy, offset_free=True)
    u, y = close_loop(MIXER, ctrl, 1.0, 300, load=lambda t: 0.5)
    ctrl.predictor = fc.HankelPredictor(MIXER.with_gain(1.3).record(300, np.random.default_rng(3), 0.005), 5, 12)
    assert_allclose(ctrl.step(y[-1]), u[-1], atol=1e-6)


@pytest.mark.parametrize("offset_free", [False, True])
@pytest.mark.parametrize(
    "true, feedback",
    [
        (plant([[1.0]], [[0.1]], [[1.0]]), [2.0]),
        (plant([[1.0, 0.1], [0.0, 1.0]], [[0.005], [0.1]], [[1.0, 0.0]]), [3.0, 3.0]),
        (plant([[1.1, 0.1], [0.0, 0.8]], [[0.0], [0.5]], [[1.0, 0.0]]), [2.0, 0.8]),
    ],
    ids=["integrator", "double integrator", "unstable"],
)
def test_plants_logged_in_closed_loop_are_regulated(true, feedback, offset_free):
    rng, x, u, y = np.random.default_rng(5), np.zeros(len(true.A)), [], []
    for _ in range(400):
        error = 0.002 * rng.standard_normal()
        y.append(x[0] + error)
        u.append(-np.dot(feedback, x) - feedback[0] * error + rng.uniform(-1, 1))
        x = true.A @ x + true.B[:, 0] * u[-1]
    predictor = fc.HankelPredictor(fc.Dataset(u, y), 6, 15)
    ctrl = fc.DeePCController(predictor, offset_free=offset_free, u_bounds=(-5, 5))
    y = close_loop(true, ctrl, 0.5 * offset_free, 300, x=0.5 * np.eye(len(x))[0], load=lambda t: 0.2 * offset_free)[1]
    assert not predictor.feedthrough
    assert_allclose(y[-20:], 0.5 * offset_free, atol=5e-4)


def test_a_dead_time_past_the_horizon_is_reported_with_a_horizon_that_does():
    from scipy.signal import lfilter

    rng = np.random.default_rng(6)
    u = rng.standard_normal(600)
    data = fc.Dataset(u, lfilter([0] * 14 + [0.2], [1, -0.8], u) + 0.01 * rng.standard_normal(600))
    with pytest.warns(fc.FedctrlWarning, match="dead time of 14 samples.*horizon=21 and t_ini=16"):
        fc.DeePCController(fc.HankelPredictor(data, 4, 10))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        ctrl = fc.DeePCController(fc.HankelPredictor(data, 16, 21), offset_free=True)
    A = np.eye(14, k=1)
    A[0, 0] = 0.8
    assert_allclose(close_loop(plant(A, 0.2 * np.eye(14)[:, -1:], np.eye(1, 14)), ctrl, 1.0, 300)[1][-1], 1, atol=1e-3)
