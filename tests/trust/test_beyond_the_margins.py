"""Loops whose linear margins are fine, and which fail all the same."""

import numpy as np
import pytest
from loops import LAG, logged, sampled, true_peak_sensitivity, under_pi

import fedctrl as fc
from fedctrl.control import design_of
from fedctrl.trust._plants import operating_points
from fedctrl.trust._trials import Trials

SQUARE_WAVE = np.repeat(np.tile([1.0, -1.0], 6), 40)


class RateLimit(fc.Term):
    def add_to(self, problem):
        problem.limit(problem.du, -0.03, 0.03)


def test_a_rate_limit_that_makes_an_integrator_swing_gets_no_go_and_tune_keeps_clear_of_it():
    true = sampled([0.1], [8, 1, 0])
    predictor = fc.HankelPredictor(under_pi(true, SQUARE_WAVE, kp=0.6, ki=0.01, noise=0.005), 6, 6)
    y_ref = np.repeat([1.5, -1.5], 150)

    for name, limit in ("du_bounds", (-0.03, 0.03)), ("terms", [RateLimit()]):
        ctrl = fc.tune(predictor)
        assert fc.review(ctrl).verdict == "go"
        setattr(ctrl, name, limit)
        assert np.abs(fc.simulate(true.system, ctrl, y_ref).y).max() > 3
        found = fc.review(ctrl)
        assert found.verdict != "go" and "across the range of the log" in found.reasons[0]

    careful = fc.tune(predictor, du_bounds=(-0.03, 0.03))
    assert fc.review(careful).verdict == "go"
    assert np.abs(fc.simulate(true.system, careful, y_ref).y).max() < 2


def test_a_plant_that_creeps_away_is_told_from_an_integrator():
    for pole, verdict in (0.005, "caution"), (0.0, "go"):
        record = under_pi(sampled([0.05], [1, -pole]), SQUARE_WAVE, kp=3, ki=0.1, noise=0.005)
        assert fc.review(fc.tune(fc.HankelPredictor(record, 6, 10), u_bounds=(-4, 4))).verdict == verdict


def through(effect, samples=1200):
    """A log of the lag, which is driven by effect(u, share of the time)."""
    rng = np.random.default_rng(0)
    u = np.repeat(rng.uniform(-1, 1, (samples // 8, 1)), 8, axis=0)
    y = LAG.respond(effect(u, np.linspace(0, 1, samples)[:, None]))[0]
    return fc.Dataset(u, y + 0.01 * rng.standard_normal(y.shape), inputs=["valve"])


@pytest.mark.parametrize(
    ("effect", "highest", "words"),
    [
        (lambda u, time: np.exp(u), np.e, "varies with 'valve'"),
        (lambda u, time: (0.5 + 2 * time**2) * u, 2.5, "varies over time"),
    ],
    ids=["a curved valve", "a drift"],
)
def test_a_gain_that_varies_in_the_log_is_named_and_allowed_for(effect, highest, words):
    ctrl = fc.tune(fc.HankelPredictor(through(effect), 10, 15))
    assert words in str(fc.review(ctrl))
    assert true_peak_sensitivity(LAG.with_gain(highest), ctrl) < 2.5


def test_a_constant_gain_is_not_said_to_vary_even_after_an_update_to_another():
    predictor = fc.HankelPredictor(through(lambda u, time: u), 10, 15)
    updated = predictor.update(through(lambda u, time: 2 * u), forgetting=0.98)
    assert updated.model.dcgain() == pytest.approx(2, rel=0.1)
    for each in predictor, updated:
        found = fc.review(fc.tune(each))
        assert found.verdict == "go" and "varies" not in str(found)


def test_a_step_that_a_rate_limit_draws_out_is_timed_to_its_end():
    """Cut short, it would seem to meet a settling time that it misses."""
    predictor = fc.HankelPredictor(logged(LAG), 3, 6)
    (point,) = operating_points(predictor)
    way = 2 * point.output_scale[0] / (LAG.C @ np.linalg.solve(np.eye(len(LAG.A)) - LAG.A, LAG.B)).item()
    ctrl = fc.DeePCController(predictor, du_bounds=(-way / 1300, way / 1300), offset_free=True, blocks=1)
    (steps,) = Trials(predictor, design_of(ctrl), "daqp").large_steps(point, np.array([0]), 10.0)
    assert steps.settling_time == pytest.approx([1300, 1300], rel=0.05)
