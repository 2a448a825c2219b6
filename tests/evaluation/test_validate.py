"""validate, explain and compare."""

import csv

import numpy as np
import pytest
from numpy.testing import assert_allclose
from plants import MIXER, fleet_records

import fedctrl as fc


def test_the_errors_are_those_of_predicting_from_every_sample():
    rng = np.random.default_rng(0)
    predictor, runs = (
        fc.HankelPredictor(MIXER.record(100, rng, 0.02), 3, 5),
        [MIXER.record(n, rng, 0.02) for n in (30, 6, 2)],
    )
    squares = [[] for _ in range(5)]
    for run in runs:
        u = np.vstack([run.u, np.zeros((5, 2))])
        for t in range(3, len(run)):
            predicted = predictor.predict(u[t - 3 : t], run.y[t - 3 : t], u[t : t + 5])
            for k, y in enumerate(run.y[t : t + 5]):
                squares[k].append([(predicted[k] - y) ** 2, (run.y[t - 1] - y) ** 2])
    found = fc.validate(predictor, runs)
    assert_allclose(np.stack([found.error, found.hold], 1), np.sqrt([np.mean(s, 0) for s in squares]))
    assert_allclose([found.rmse, found.hold_rmse], np.sqrt(np.concatenate(squares).mean(0)))
    assert found.to_frame().loc[5, "hold: y[1]"] == found.hold[4, 1]
    assert len(found.plot().axes) == 4


def test_cross_validation_does_not_flatter_a_record_of_pure_noise():
    rng = np.random.default_rng(0)
    found = [fc.explain(fc.Dataset(*rng.standard_normal((2, 120))), [], 8, 4).alone.rmse for _ in range(8)]
    assert np.mean(found) > 0.98  # the noise is 1


def test_explain_says_that_like_units_helped_and_the_stranger_did_not():
    rng = np.random.default_rng(0)
    true, own, peers = fleet_records(rng, own=45)
    stranger, later = MIXER.with_gain(-1).record(200, rng, 0.05, name="stranger"), true.record(300, rng, 0.005)
    found = fc.explain(own, iter([*peers, stranger]), 4, 8, held_out=later)
    table = found.to_frame()
    assert found.helped
    assert "helped" in str(found)
    assert (table["distance"].idxmax(), table.loc["stranger", "weight"]) == ("stranger", 0)
    assert table["noise: y[0]"].tolist() == pytest.approx([0.005] * 13 + [0.05], rel=0.4)
    assert_allclose(found.alone.error, fc.validate(fc.HankelPredictor(own, 4, 8), later).error)
    assert_allclose(table["weight"], fc.FederatedPredictor(own, [*peers, stranger], 4, 8).weights)
    assert not fc.explain(true.record(100, rng, 0.005), [stranger], 4, 8).helped


@pytest.mark.filterwarnings("ignore:.*taken on trust")
@pytest.mark.parametrize("own", [6, 12, 45, 3000])
@pytest.mark.parametrize("same_input", [False, True])
def test_explain_answers_for_any_length_and_fusion(own, same_input):
    rng = np.random.default_rng(0)
    target = MIXER.record(own, rng, 0.02)
    peers = [MIXER.record(150, rng, 0.02, u=target.u if same_input and own > 20 else None) for _ in range(5)]
    found = fc.explain(target, peers, 4, 8)
    assert found.predictor.fusion == ("average" if same_input and own > 20 else "pool")
    assert (found.federated is None) if own == 6 else found.federated.ratio < 0.7
    assert found.plot().axes


def test_a_name_that_looks_like_a_formula_stays_text(tmp_path):
    _, own, peers = fleet_records(np.random.default_rng(0), peers=4)
    names = ["=cmd()", "@SUM(A1)", " +1", "a\r=b, $x^$"]
    found = fc.explain(own, [fc.Dataset(p.u, p.y, name=name) for p, name in zip(peers, names, strict=True)], 4, 8)
    found.to_csv(tmp_path / "table.csv")
    found.plot().canvas.draw()
    with open(tmp_path / "table.csv", newline="") as file:
        assert [row[0] for row in csv.reader(file)][2:] == ["'=cmd()", "'@SUM(A1)", "' +1", names[3]]


def mixed_fleet(rng):
    true, own, peers = fleet_records(rng, own=45, peers=8)
    return own, [*peers, MIXER.with_gain(-2).record(200, rng, 0.005)], true.record(200, rng, 0.005)


def test_compare_ranks_the_rules_on_the_same_fleets():
    result = fc.compare(["uniform", "auto", fc.ExponentialHankel(np.inf)], mixed_fleet, 4, 8, runs=8, n_jobs=1)
    medians = result.to_frame()["median"]
    assert max(medians["auto"], medians["uniform"]) < 0.9 * medians["alone"]
    assert_allclose(result.scores["ExponentialHankel(beta=inf)"], result.scores["alone"])
    assert result.plot().axes


def test_compare_takes_one_fleet_and_a_judge_of_the_users():
    own, peers, _ = mixed_fleet(np.random.default_rng(0))
    assert fc.compare("auto", (own, peers), 4, 8).scores["auto"] == pytest.approx(
        fc.explain(own, peers, 4, 8).federated.ratio
    )
    scores = fc.compare({"all": "uniform"}, (own[:7], peers, lambda predictor: len(predictor.weights)), 4, 8).scores
    assert_allclose([scores["alone"], scores["all"]], [[np.nan], [10]])
    with pytest.raises(fc.ArgumentError, match="target, peers"):
        fc.compare(["auto"], own)


@pytest.mark.parametrize("same_input", [False, True])
def test_explain_takes_a_fusion_of_the_users(same_input):
    rng = np.random.default_rng(0)
    target = MIXER.record(60, rng, 0.05)
    peers = [MIXER.record(60, rng, 0.05, u=target.u if same_input else None) for _ in range(3)]
    seen = []

    def side_by_side(records, weights):
        seen.append(len(records[0]))
        return records

    assert fc.explain(target, iter(peers), 3, 12, "uniform", side_by_side).federated.ratio < 0.5
    assert seen[0] == 60 > max(seen[1:])  # no fit that is scored saw all of the target's record
