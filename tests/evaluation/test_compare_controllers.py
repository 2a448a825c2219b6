"""Closed loops on common records and noise."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import fedctrl as fc

POLE, GAIN = 0.8, 0.5
PLANT = fc.System(([[POLE]], [[GAIN]], [[1.0]], 0.0))


def fleet(rng):
    return PLANT, PLANT.experiment(fc.white_noise(40, rng=rng), noise_std=0.05, rng=rng), iter(())


def ridge(plant, target, peers):
    return fc.DeePCController(fc.HankelPredictor(target, 2, 4), regularizer=fc.Ridge(0.1))


def oracle(plant, target, peers):
    return fc.OracleController(plant, 2, 4, Q=2.0, R=0.1, R_delta=0.5, u_bounds=(-1, 1), y_bounds=(None, 1.5))


class Constant:
    def __init__(self, u):
        self.u = u

    def step(self, y, y_ref):
        return self.u


def compared(controllers, **options):
    return fc.compare_controllers(controllers, **{"fleet": fleet, "y_ref": 1.0, "steps": 20, "n_jobs": 1} | options)


def test_the_scores_are_those_of_a_step_response_in_closed_form():
    found = compared(
        {"open": lambda *_: Constant(0.8), "large": lambda *_: Constant(1.1), "best": oracle}, runs=1, u0=0
    )
    y = 0.8 * GAIN * (1 - POLE ** np.arange(20)) / (1 - POLE)
    scores = {name: table.loc[0, "open"] for name, table in found.scores.items()}
    assert scores["cost"] == pytest.approx(2.0 * np.mean((y - 1) ** 2) + 0.1 * 0.8**2 + 0.5 * 0.8**2 / 20)
    assert scores["error"] == pytest.approx(np.sqrt(np.mean((y - 1) ** 2)))
    ideal = fc.simulate(PLANT, oracle(PLANT, None, None), 1.0, 20, u0=0).y[:, 0]
    assert scores["distance"] == pytest.approx(np.sqrt(np.mean((y - ideal) ** 2)))
    assert found.scores["violations"].loc[0].tolist() == [np.mean(y > 1.5), 1.0, 0.0]
    assert (found.oracle, found.ranking) == ("best", ["open", "large"])

    priced = compared({"open": lambda *_: Constant(0.8)}, runs=1, Q=0.0, R=1.0, du_bounds=(-0.5, 0.5), u0=0)
    assert priced.to_frame().loc["open", ["cost", "violations"]].tolist() == pytest.approx([0.64, 1 / 20])


def test_effort_counts_from_the_steady_input_and_signals_match_by_name():
    import control

    names = {"inputs": ["a", "b"], "outputs": ["p", "q"], "dt": 1}
    plant = fc.System(control.ss(0.5 * np.eye(2), np.diag([0.5, 1.0]), np.eye(2), 0, **names))
    log = plant.experiment(50 + fc.prbs(80, 2, rng=0), x0=[50, 100])
    swapped = fc.Dataset(log.u[:, ::-1], log.y[:, ::-1], inputs=["b", "a"], outputs=["q", "p"])
    judge = fc.DeePCController(fc.HankelPredictor(swapped, 2, 4, affine=True), Q=[0.1, 3.0], R=[7.0, 2.0])
    controllers = {"judge": lambda *_: judge, "off": lambda *_: Constant([51.0, 50.0])}
    found = compared(controllers, fleet=(plant, log, []), y_ref=[50, 100], x0=[51, 100], runs=1)
    assert found.scores["cost"].loc[0, "off"] == pytest.approx(3.0 + 2.0, rel=1e-3)


def test_all_meet_the_same_records_and_noise_on_any_number_of_workers():
    class Drifting(fc.System):
        def advance(self, t, x, u):
            return super().advance(t, x, u) + 0.01 * self.rng.standard_normal()

    def drifting(rng):
        plant = Drifting(PLANT.matrices)
        plant.rng = rng
        return plant, *fleet(rng)[1:]

    one, two = (compared({"a": ridge, "b": ridge}, fleet=drifting, runs=3, noise_std=0.1, n_jobs=n) for n in (1, 2))
    assert_array_equal(one.scores["cost"]["a"], one.scores["cost"]["b"])
    assert_array_equal(one.scores["cost"], two.scores["cost"])
    noises = [loop.y_measured - loop.y for loop in one.loops["a"]]
    assert np.std(noises) == pytest.approx(0.1, rel=0.3)
    assert not np.allclose(noises[0], noises[1])


def test_a_policy_gets_the_samples_before_the_present_one():
    def policy(u_ini, y_ini, y_ref):
        return (y_ref - POLE * (POLE * y_ini[-1] + GAIN * u_ini[-1])) / GAIN  # dead beat

    (loop,) = compared({"dead beat": lambda *_: policy}, runs=1, t_ini=3).loops["dead beat"]
    assert_allclose(loop.y[:, 0], np.arange(20) > 3, atol=1e-12)
    assert "t_ini=" in compared({"dead beat": lambda *_: policy}, runs=1).headline()
    assert compared({"dead beat": lambda *_: policy, "ridge": ridge}, runs=1).loops["dead beat"][0].u[2] != 0


def test_a_contender_that_fails_is_counted_as_the_worst():
    def fussy(plant, target, peers):
        if target.u[0, 0] > -0.8:
            raise RuntimeError("not this record")
        return oracle(plant, target, peers)

    controllers = {"ridge": ridge, "fussy": fussy, "nan": lambda *_: Constant(np.nan), "none": lambda *_: None}
    found = compared(controllers | {"runaway": lambda *_: Constant(1e95), "oracle": oracle}, runs=8)
    table = found.to_frame()
    assert 4 < table.loc["fussy", "failed"] < 8
    assert table["failed"].drop("fussy").tolist() == [0, 8, 8, 8, 0]
    assert table.loc["fussy", "cost"] == np.inf  # although it is the best wherever it works
    assert found.ranking[0] == "ridge"
    assert all(words in str(found) for words in ("RuntimeError: not this record", "returned nan", "diverged"))
    found.plot().canvas.draw()


def test_it_says_whose_weights_score_a_contest_without_an_oracle():
    controllers = {"open": lambda *_: Constant(0.4), "ridge": ridge}
    assert "the weights of 'ridge'" in compared(controllers, runs=1).headline()
    assert compared(controllers, runs=1, R=0.0).judge is None
    assert compared(controllers | {"best": oracle}, runs=1).judge == "best"


def test_steps_without_a_plan_are_counted():
    def stuck(plant, target, peers):
        return fc.OracleController(plant, 2, 4, u_bounds=(0, 0.1), y_bounds=(5, None), soft_outputs=False)

    assert compared({"stuck": stuck}, runs=1).to_frame().loc["stuck", "no plan"] == 1.0


def with_costs(**costs):
    table = pd.DataFrame(costs)
    scores = {"cost": table, "violations": 0 * table}
    return fc.ControllerComparison(scores, dict.fromkeys(costs), {label: {} for label in costs}, None)


def test_the_paired_intervals_are_the_sign_tests_and_students():
    rng = np.random.default_rng(0)
    common, differences = 100 * rng.random(100), rng.normal(0.5, 1, 100)
    found = with_costs(a=common, b=common + differences)
    row = found.paired().loc["b"]
    assert_allclose(row[["low", "high"]], np.sort(differences)[[39, 60]])  # the tables give the 40th and 61st of 100
    assert_allclose(row[["mean low", "mean high"]], stats.ttest_1samp(differences, 0).confidence_interval())
    assert "'a' has the lowest" in found.headline()
    assert "is clear" in found.headline()
    assert "may be chance" in with_costs(a=common[:5], b=common[:5] + 1).headline()  # five runs prove nothing at 95 %
    assert "poor runs" in with_costs(a=[1.0] * 19 + [1e6], b=[2.0] * 20).headline()


@pytest.mark.parametrize(
    ("controllers", "options", "words"),
    [
        ([ridge], {}, "dict from labels"),
        ({"a": ridge}, {"fleet": lambda rng: fleet(rng)[1:]}, "plant, target, peers"),
        ({"a": ridge}, {"y_ref": np.ones((20, 3))}, "y_ref"),
        ({"a": ridge}, {"noise": 0.1}, "no option 'noise'"),
        ({"a": ridge}, {"Q": -1.0}, "Q"),
        ({"a": ridge}, {"runs": 100_000, "steps": 10_000}, "past the limit"),
    ],
)
def test_a_mistake_in_the_call_is_raised_and_not_counted(controllers, options, words):
    with pytest.raises(fc.ArgumentError, match=words):
        compared(controllers, **options)
