"""The paper's study, and the choice of λ_g."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scenarios import policy
from support import reference_fleet

import fedctrl as fc


def test_the_same_seed_gives_the_same_numbers_on_any_number_of_workers():
    one, two, other = fc.paper_study(2, 1, n_jobs=1), fc.paper_study(2, 1, n_jobs=2), fc.paper_study(1, 2, n_jobs=1)
    assert_array_equal(one.rmse_y, two.rmse_y)
    assert not np.allclose(one.rmse_y[0], other.rmse_y[0])
    assert len(one.plot().axes) == 14


def test_a_run_is_the_reference_scenario():
    fleet, study = reference_fleet(), fc.paper_study(1, 5, n_jobs=1)
    rng = np.random.default_rng(np.random.SeedSequence(5).spawn(1)[0])

    class Draws:
        """The study draws the input and each record's noise whole; the reference also draws noises of size 0."""

        def standard_normal(self, shape):
            return rng.standard_normal(shape) if shape == (50, 1) else np.zeros(shape)

    target, *peers = (fc.Dataset(*record) for record in fleet.paper_records(Draws(), units=11))
    paper = fc.FederatedPredictor(target, peers, 3, 3, "exponential", "average", affine=False)
    policies = [policy(paper, 1.0, 0.01, fc.Ridge(lambda_g)) for lambda_g in np.logspace(-3, 3, 15)]
    policies.append(policy(fc.FederatedPredictor(target, peers, 3, 3), 1.0, 0.01))
    assert_allclose(study.rmse_y[0, 0, 1], [fleet.paper_rmse(p) for p in policies], rtol=1e-6)
    table = study.to_frame().sort_index().loc[("rotation", 11), "rmse_y"]
    for method, regularizer in ("paper, Subspace", fc.Subspace()), ("paper, ARX", None):
        assert table[method] == pytest.approx(fleet.paper_rmse(policy(paper, 1.0, 0.01, regularizer)))


def test_the_tuned_lambda_is_nearly_as_good_as_the_best_found_with_the_plant():
    fleet, scores = reference_fleet(), []
    for seed in range(12):
        unit, [record] = fleet.tank_records(np.random.default_rng(seed), 200, 0.05, 0, peers=0)
        predictor = fc.HankelPredictor(fc.Dataset(*record))
        ridges = [fc.tune_ridge(predictor, 1.0, 0.003), *map(fc.Ridge, np.logspace(-3, 0, 7))]
        scores.append([fleet.tank_gap(unit, policy(predictor, 1.0, 0.003, ridge), seed) for ridge in ridges])
    tuned, *fixed = np.median(scores, axis=0)
    assert tuned < 1.5 * min(fixed)


def test_the_tuned_lambda_scales_with_the_cost():
    data = fc.System(([[0.9]], [[0.1]], [[1.0]], 0.0)).experiment(fc.prbs(150, rng=0), noise_std=0.02, rng=0)
    small, large = (fc.HankelPredictor(fc.Dataset(data.u + 5, size * data.y), 3, 6) for size in (1, 1e3))
    assert fc.tune_ridge(large, 1.0, 1e4).lambda_g == pytest.approx(1e6 * fc.tune_ridge(small, 1.0, 0.01).lambda_g)
