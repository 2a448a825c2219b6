"""Units that ran different experiments."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from plants import MIXER, fleet_records, hankel, prediction_error

import fedctrl as fc

RULES = ["auto", "uniform", "noise-aware", "exponential"]
WINDOW = (*MIXER.history(4, np.random.default_rng(1))[:2], np.ones((8, 2)))


@pytest.fixture(scope="module")
def fleet():
    true, own, peers = fleet_records(np.random.default_rng(0))
    return true, own, [*peers, MIXER.with_gain(-1).record(150, np.random.default_rng(1), 0.005, name="stranger")]


def pooled(target, peers, weighting="auto", **options):
    return fc.FederatedPredictor(target, peers, 4, 8, weighting, **options)


def test_the_pool_is_the_weighted_hankel_matrices_side_by_side(fleet):
    _, own, peers = fleet
    predictor = pooled(own, peers, "noise-aware")
    parts = [hankel(np.c_[unit.u, unit.y], 12) for unit in (own, *peers)]
    scale = parts[0].shape[1] / (predictor.weights @ [part.shape[1] for part in parts])
    H = np.hstack([np.sqrt(scale * alpha) * part for alpha, part in zip(predictor.weights, parts, strict=True)])
    past, future = H[:16], H[16:].reshape(8, 4, -1)
    U, Y = future[:, :2].reshape(16, -1), future[:, 2:].reshape(16, -1)
    # g lies in the row space of H, which keeps the KKT system small.
    basis = np.linalg.svd(H, full_matrices=False)[2].T
    past, U, Y = past @ basis, U @ basis, Y @ basis
    kkt = np.block([[Y.T @ Y + 0.01 * U.T @ U + 0.3 * np.eye(48), past.T], [past, np.zeros((16, 16))]])
    g = np.linalg.solve(kkt, np.r_[Y.sum(0), np.c_[WINDOW[0], WINDOW[1]].ravel()])[:48]
    plan = fc.DeePCController(predictor, regularizer=fc.Ridge(0.3)).solve(*WINDOW[:2], 1.0)
    assert_allclose(plan.u.ravel(), U @ g, atol=1e-7)


@pytest.mark.parametrize(
    "regularizer", [None, fc.Ridge(1e-9), fc.Projected(1.0), fc.Subspace(), fc.Lasso(1e-7)], ids=str
)
def test_a_target_too_short_alone_borrows_the_rest_from_units_at_other_operating_points(regularizer):
    rng = np.random.default_rng(0)
    peers = [[MIXER.record(n, rng, 0.0, 10.0 * i, -3.0 * i) for n in (40, 30 + i)] for i in range(1, 6)]
    with pytest.warns(fc.FedctrlWarning, match="taken on trust"):
        ctrl = fc.DeePCController(pooled(MIXER.record(9, rng, 0.0, 50.0, 20.0), peers), regularizer=regularizer)
    oracle = fc.OracleController(MIXER.system, 4, 8)
    plan = ctrl.solve(WINDOW[0] + 50, WINDOW[1] + 20, 20.5, 50.0)
    assert_allclose(plan.u - 50, oracle.solve(*WINDOW[:2], 0.5).u, atol=2e-3)


def test_the_stranger_is_left_out_and_the_rest_help(fleet):
    true, own, peers = fleet
    both = fc.HankelPredictor(own, 4, 8), pooled(own, peers)
    alone, together = (prediction_error(p, true, np.random.default_rng(0), 0.005) for p in both)
    assert together < 0.8 * alone
    assert (both[1].units[-1], both[1].weights[-1], both[1].data) == ("stranger", 0, own)


@pytest.mark.parametrize("rule", RULES)
def test_summaries_and_another_order_give_the_same_predictor(fleet, rule):
    _, own, peers = fleet
    first, shuffled = pooled(own, peers, rule), np.random.default_rng(0).permutation(len(peers))
    second = pooled(own, (peers[i].summarize(4, 8) for i in shuffled), rule)
    assert_allclose(second.weights, first.weights[np.r_[0, 1 + shuffled]], rtol=1e-7)
    assert_allclose(second.predict(*WINDOW), first.predict(*WINDOW), atol=1e-9)


@pytest.mark.parametrize("rule", ["auto", "noise-aware"])
@pytest.mark.parametrize("u, y", [([1e-6, 1], [1, 1]), ([1, 1], [1e6, 1]), ([1e6, 1e-6], [1e-6, 1e6])])
def test_the_units_of_a_signal_change_nothing(fleet, rule, u, y):
    _, own, peers = fleet
    target, *others = (fc.Dataset(unit.u * u, unit.y * y) for unit in (own, *peers))
    first, second = pooled(own, peers, rule), pooled(target, others, rule)
    assert_allclose(second.weights, first.weights, rtol=1e-7)
    assert_allclose(second.predict(WINDOW[0] * u, WINDOW[1] * y, WINDOW[2] * u) / y, first.predict(*WINDOW), atol=1e-9)


@pytest.mark.parametrize("share", [lambda data: data, lambda data: data.summarize(4, 8)], ids=["records", "summaries"])
def test_signals_are_matched_by_name(fleet, share):
    _, own, peers = fleet
    target = fc.Dataset(own.u, own.y, inputs=["a", "b"], outputs=["c", "d"])
    swapped = [share(fc.Dataset(p.u[:, ::-1], p.y[:, ::-1], inputs=["b", "a"], outputs=["d", "c"])) for p in peers]
    assert_allclose(pooled(target, swapped).predict(*WINDOW), pooled(own, peers).predict(*WINDOW), atol=1e-9)
    for odd, message in ({"dt": 2.0}, "dt=2"), ({"inputs": ["a", "x"]}, r"\['a', 'x'\]"):
        with pytest.raises(fc.DataError, match=rf"Peer 14 \('odd'\).*{message}"):
            pooled(target, [*swapped, share(fc.Dataset(own.u, own.y, name="odd", **odd))])


def test_an_input_that_never_moved_is_learnt_from_the_peers(fleet):
    true, _, peers = fleet
    rng = np.random.default_rng(2)
    own = true.record(50, rng, 0.005, u=rng.uniform(-1, 1, (50, 2)) * [1, 0])
    with pytest.raises(fc.DataError, match="add peers"):
        fc.HankelPredictor(own, 4, 8)
    assert_allclose(
        pooled(own, peers).predict(*np.zeros((2, 4, 2)), np.tile([0, 1], (8, 1)))[-1],
        true.respond(np.tile([0, 1], (8, 1)))[0][-1],
        rtol=0.2,
    )


def test_disturbances_are_pooled_too(fleet):
    _, own, peers = fleet
    target, *others = (fc.Dataset(unit.u[:, 0], unit.y, d=unit.u[:, 1]) for unit in (own, *peers))
    u_ini, y_ini, u = WINDOW
    predicted = pooled(target, others).predict(u_ini[:, 0], y_ini, u[:, 0], d_ini=u_ini[:, 1], d_future=u[:, 1])
    assert_allclose(predicted, pooled(own, peers).predict(*WINDOW), atol=1e-9)


def test_no_peers_is_the_target_alone(fleet):
    assert_allclose(pooled(fleet[1], []).predict(*WINDOW), fc.HankelPredictor(fleet[1], 4, 8).predict(*WINDOW))


def test_a_fleet_too_small_even_together_is_refused(fleet):
    with pytest.raises(fc.DataError, match="even together"):
        pooled(fleet[1][:8], [fleet[2][0][:9]])


def test_peers_that_stood_still_like_the_target_do_not_crowd_out_those_that_moved(fleet):
    true, _, peers = fleet
    rng = np.random.default_rng(3)
    own, *still = (true.record(n, rng, 0.005, u=rng.uniform(-1, 1, (n, 2)) * [1, 0]) for n in [60] + [2000] * 14)
    assert prediction_error(pooled(own, [*still, *peers[:3]]), true, rng, 0.005) < 0.03
