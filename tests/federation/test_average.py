"""The paper's fusion."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from plants import MIXER, hankel
from scipy.special import softmax

import fedctrl as fc


def twins(noise=0.02, units=8, size=1.0, spread=0.02, samples=120):
    rng = np.random.default_rng(0)
    u = rng.uniform(-1, 1, (samples, 2))
    records = [MIXER.varied(spread, rng).record(samples, rng, sigma, u=u) for sigma in np.broadcast_to(noise, units)]
    return [fc.Dataset(u, size * record.y, name=f"unit {i}") for i, record in enumerate(records)]


def averaged(units, weighting, fusion="average"):
    return fc.FederatedPredictor(units[0], units[1:], 3, 4, weighting, fusion)


def test_the_papers_weights_and_fused_record():
    units = twins()
    alpha = softmax([-0.7 * np.linalg.norm(hankel(unit.y, 7) - hankel(units[0].y, 7), 2) for unit in units])
    fleet = averaged(units, fc.ExponentialHankel(0.7))
    assert_allclose(fleet.weights, alpha, rtol=1e-10)
    assert_allclose(fleet.data.y, sum(a * unit.y for a, unit in zip(alpha, units, strict=True)), atol=1e-12)


def test_beta_0_is_the_mean_and_beta_inf_the_target_alone():
    units = twins()
    assert_allclose(averaged(units, fc.ExponentialHankel(0)).data.y, np.mean([unit.y for unit in units], 0), atol=1e-15)
    assert_array_equal(averaged([*units, units[0]], fc.ExponentialHankel(np.inf)).weights, np.eye(9)[0])
    assert_array_equal(averaged(units, fc.ExponentialHankel(np.inf)).data.y, units[0].y)


@pytest.mark.parametrize("fusion", ["average", "pool"])
@pytest.mark.parametrize("size", [1e-200, 1e-12, 1e12, 1e200])
@pytest.mark.parametrize(
    "rule", [*(fc.ExponentialHankel(beta) for beta in (1e-300, 0.1, 1e300)), "noise-aware", "auto"], ids=str
)
def test_weights_are_finite_for_any_beta_and_size(rule, size, fusion):
    weights = averaged(twins(size=size), rule, fusion).weights
    assert weights.min() >= 0
    assert weights.sum() == pytest.approx(1)


def test_noise_aware_weights_are_the_inverse_variances():
    noise = np.array([0.02, 0.01, 0.04, 0.1])
    units, expected = twins(noise, 4, spread=0.0, samples=5000), noise**-2 / np.sum(noise**-2)
    for rule in ("noise-aware", fc.NoiseAware(noise)):
        assert_allclose(averaged(units, rule).weights, expected, rtol=0.2)


def test_another_input_is_refused_by_name():
    units = twins()
    other = fc.Dataset(units[1].u * np.where(np.arange(120) < 17, 1, 2)[:, None], units[1].y, name="odd")
    with pytest.raises(fc.DataError, match=r"Peer 8 \('odd'\).*from sample 17.*pool"):
        averaged([*units, other], "uniform")


def test_auto_averages_one_experiment_only():
    units = twins(spread=0.0)
    late = [fc.Dataset(unit.u, unit.y + MIXER.respond(0 * unit.u, np.ones(3))[0]) for unit in units[1:]]
    unlike = [fc.Dataset(unit.u, 1.5 * unit.y) for unit in units[1:]]
    fusions = [averaged([units[0], *peers], "auto", "auto").fusion for peers in (units[1:], late, unlike)]
    assert fusions == ["average", "pool", "pool"]
