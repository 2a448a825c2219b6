"""Impossible readings, threads, bad scaling and large problems."""

import threading

import numpy as np
import pytest
from numpy.testing import assert_allclose
from plants import MIXER, close_loop, plant, random_plant

import fedctrl as fc

CODES = [9999.0, -9999.0, 3.4e38, 1e99, np.inf]


@pytest.fixture(scope="module")
def predictor():
    return fc.HankelPredictor(MIXER.record(300, np.random.default_rng(0), 0.005), 4, 10)


@pytest.mark.filterwarnings("ignore:The controller has no new plan")
@pytest.mark.parametrize("code", CODES)
@pytest.mark.parametrize("offset_free", [False, True])
@pytest.mark.parametrize("when", [range(1), range(30, 31), range(30, 36), range(30, 50)], ids=str)
def test_an_impossible_reading_counts_as_missing(predictor, code, offset_free, when):
    def inputs(reading):
        def measure(t, y):
            return np.array([reading, y[1]]) if t in when else y

        ctrl = fc.DeePCController(predictor, offset_free=offset_free, u_bounds=(-2, 2))
        return close_loop(MIXER, ctrl, 0.5, 70, load=lambda t: 0.1, measure=measure)[0]

    assert_allclose(inputs(code), inputs(np.nan), atol=1e-12)


@pytest.fixture(scope="module")
def disturbed():
    record = random_plant(np.random.default_rng(0), n_u=3).record(200, np.random.default_rng(0), 0.005)
    return record, fc.HankelPredictor(fc.Dataset(record.u[:, :2], record.y, d=record.u[:, 2]), 3, 6)


@pytest.mark.parametrize("code", CODES)
@pytest.mark.parametrize("when", [0, 5])
def test_an_impossible_input_or_disturbance_is_ignored(disturbed, code, when):
    record, predictor = disturbed

    def inputs(reading):
        ctrl = fc.DeePCController(predictor, offset_free=True)
        faults = [{"u_applied": [reading, 0.1], "d": reading} if t == when else {"d": 0.2} for t in range(10)]
        return [ctrl.step(y, 0.5, **fault) for y, fault in zip(record.y, faults, strict=False)]

    assert_allclose(inputs(code), inputs(np.nan), atol=1e-12)


@pytest.mark.parametrize("size, delay", [(3.0, 0), (30.0, 2), (3000.0, 2)])
def test_a_real_jump_is_followed_within_a_few_samples(predictor, size, delay):
    rng, ctrl = np.random.default_rng(0), fc.DeePCController(predictor, offset_free=True, u_bounds=(-1, 1))
    followed = []
    for t in range(20):
        y = size * (t >= 10) + 0.005 * rng.standard_normal(2)
        ctrl.step(y, 0.0)
        followed.append(np.allclose(ctrl.plan.y[0], y))
    assert followed == [not 10 <= t < 10 + delay for t in range(20)]


def test_threads_take_turns(predictor):
    ctrl = fc.DeePCController(predictor, offset_free=True, u_bounds=(-1, 1), du_bounds=(-0.1, 0.1), y_bounds=(-1, 0.5))
    faults = []

    def work(seed):
        try:
            for t, y in enumerate(np.random.default_rng(seed).uniform(-1, 1, (400, 2))):
                assert np.abs(ctrl.step(y, -y)).max() <= 1
                assert ctrl.solve(np.zeros((4, 2)), np.zeros((4, 2)), 3.0).u[0] == pytest.approx(0.1)
                if t % 100 == 0:
                    ctrl.R = 0.01 + seed / 1000
        except Exception as error:
            faults.append(error)

    threads = [threading.Thread(target=work, args=(seed,)) for seed in range(4)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert faults == []


@pytest.mark.parametrize("gain", [1e-4, 1e2, 1e4, 1e6])
@pytest.mark.parametrize("seed", range(4))
def test_daqp_takes_a_badly_scaled_problem(gain, seed):
    rng = np.random.default_rng(seed)
    base = random_plant(rng)
    true = plant(base.A, base.B * [gain, gain if seed % 2 else 1.0], base.C)
    predictor = fc.HankelPredictor(true.record(200, rng, 0.01 * gain * (seed > 1)), 3, 10)
    limits, rest = {"u_bounds": (-1, 1), "y_bounds": (-gain, gain)}, np.zeros((3, 2))
    ours, theirs = (
        fc.DeePCController(predictor, backend=b, **limits).solve(rest, rest, 2 * gain) for b in ("daqp", "piqp")
    )
    assert 0.99 * theirs.cost < ours.cost < (1 + 1e-5) * theirs.cost


def test_a_problem_that_cannot_fit_says_what_it_needs(predictor, monkeypatch):
    def exhausted(*arguments, **options):
        raise MemoryError

    monkeypatch.setattr(np, "concatenate", exhausted)
    with pytest.raises(fc.ArgumentError, match=r"needs about .* GB.*blocks"):
        fc.DeePCController(predictor)


@pytest.mark.parametrize("delay", [0, 1])
@pytest.mark.parametrize("u_bounds", [None, (-5, 5)], ids=str)
def test_an_exact_model_does_not_run_away_to_keep_a_limit_behind_an_inverse_response(delay, u_bounds):
    """The zero is at 1.3, and the gain 1. To undo each violation at once would take ever larger inputs."""
    A, C = np.array([[0, 0, 0], [1, 0.8, 0], [0, 1, 0.6]]), np.array([[0, -0.08 / 0.3, 0.056 / 0.3]])
    true = plant(A, np.eye(3)[:, [1 - delay]], C)
    ctrl = fc.OracleController(true.system, 3, 12, y_bounds=(0.9, 1.1), u_bounds=u_bounds, offset_free=True)
    u, y = close_loop(true, ctrl, 1.0, 150, load=lambda t: 0.6 * (t > 50))
    assert np.abs(u).max() < 4
    assert_allclose([u[-1, 0], y[-1, 0]], [0.4, 1.0], atol=1e-3)


def four_tanks(noise):
    """With most of each pump's flow going the long way. No single response is an inverse one."""
    A = np.diag([0.9, 0.9, 0.8, 0.8]) + 0.2 * np.eye(4, k=2)
    tanks = plant(A, 0.1 * np.array([[0.35, 0], [0, 0.35], [0, 0.65], [0.65, 0]]), np.eye(2, 4))
    return tanks, fc.HankelPredictor(tanks.record(600, np.random.default_rng(0), noise), 3, 15)


@pytest.mark.parametrize("noise", [0.0, 0.005])
@pytest.mark.parametrize("u_bounds", [None, (-8, 8)], ids=str)
def test_limits_on_coupled_loops_do_not_invert_a_zero_that_only_both_together_have(noise, u_bounds):
    tanks, predictor = four_tanks(noise)
    limits = {"y_bounds": ([0.9, -0.1], [1.1, 0.1]), "u_bounds": u_bounds}
    ctrl = fc.DeePCController(predictor, R=0.3, terminal_cost="infinite", offset_free=True, **limits)
    u, y = close_loop(tanks, ctrl, [1.0, 0.0], 200)
    assert_allclose([u[-1], y[-1]], [[-7 / 6, 13 / 6], [1.0, 0.0]], atol=0.01)


@pytest.mark.parametrize(
    ("argument", "value"),
    [("y_bounds", ([0.9, -0.1], [1.1, 0.1])), ("terms", [fc.OutputLimit([None, -0.1], [None, 0.1])])],
    ids=["in y_bounds", "as a term"],
)
def test_nor_does_a_limit_on_the_second_loop_that_is_added_later(argument, value):
    tanks, predictor = four_tanks(0.005)
    first_only = [0.9, None], [1.1, None]
    ctrl = fc.DeePCController(predictor, R=0.3, terminal_cost="infinite", offset_free=True, y_bounds=first_only)
    ctrl.reset()
    setattr(ctrl, argument, value)
    assert_allclose(close_loop(tanks, ctrl, [1.0, 0.0], 200)[1][-1], [1.0, 0.0], atol=0.01)


@pytest.mark.parametrize("seed", [7011, 7018], ids=["one pair upsets another", "one pair is past help"])
def test_two_inputs_keep_three_limited_outputs_in_their_ranges(seed):
    rng = np.random.default_rng(seed)
    true = random_plant(rng, 4, 2, 3)
    record = true.record(400, rng, 0.01)
    y_ref = true.C @ np.linalg.solve(np.eye(4) - true.A, true.B) @ rng.uniform(-1, 1, 2)
    size, load = record.y.std(axis=0), rng.uniform(-0.4, 0.4, 2)
    limits = {"y_bounds": (y_ref - size / 10, y_ref + size / 10), "u_bounds": (-5, 5)}
    predictor = fc.HankelPredictor(record, 4, 15)
    ctrl = fc.DeePCController(predictor, size**-2, 0.1, terminal_cost="infinite", offset_free=True, **limits)
    _, y = close_loop(true, ctrl, y_ref, 200, load=lambda t: load * (t > 100))
    assert (np.abs(y[-40:] - y_ref) < size / 10).all()


def test_a_plan_cut_to_its_first_input_is_shown_as_held(predictor):
    plan = fc.DeePCController(predictor).solve(np.zeros((4, 2)), np.zeros((4, 2)), 1.0)
    plan.u = np.full((10, 2), 0.25)
    held, plan.u = plan._repr_html_(), plan.u[:1]
    assert plan._repr_html_() == held
