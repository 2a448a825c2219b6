"""The default rule has no privilege, and its prior is what the manual says."""

import ast
from dataclasses import replace

import numpy as np
import pytest
from fedctrl.rules._groups import is_inlier, trust_in
from fedctrl.rules._population import expected_errors, log_evidence, population_of
from numpy.testing import assert_allclose, assert_array_equal
from plants import MIXER, fleet_records, hankel
from support import ROOT

import fedctrl as fc
from fedctrl.federation import SurveyedFleet, _survey
from fedctrl.rules import _pooling


@pytest.fixture(scope="module")
def fleet():
    return fleet_records(np.random.default_rng(0), peers=8)[1:]


class Rule(fc.Weighting):
    def __init__(self, function):
        self.function = function

    def weights(self, fleet):
        return self.function(fleet)


# --- Equal rights


@pytest.mark.parametrize("path", sorted((ROOT / "fedctrl/rules").glob("*.py")), ids=lambda path: path.name)
def test_the_built_in_rules_use_public_names_only(path):
    nodes = list(ast.walk(ast.parse(path.read_text("utf-8"))))
    for node in nodes:
        if isinstance(node, ast.ImportFrom) and node.module.startswith("fedctrl") and "rules" not in node.module:
            assert {alias.name for alias in node.names} <= set(fc.__all__)
    assert [node.attr for node in nodes if isinstance(node, ast.Attribute) and node.attr.startswith("_")] == []


@pytest.mark.parametrize("same_input", [False, True])
def test_a_subclass_or_a_wrapper_of_the_default_gives_the_same_predictor(fleet, same_input):
    class Mine(fc.Validated):
        def weights(self, fleet):
            return super().weights(fleet)

    own, peers = fleet
    if same_input:
        own, *peers = (MIXER.record(60, np.random.default_rng(i), 0.02, u=own.u) for i in range(6))
    rules = "auto", Mine(), Rule(fc.Validated().weights)
    default, *others = (fc.FederatedPredictor(own, peers, 4, 8, rule) for rule in rules)
    assert default.fusion == ("average" if same_input else "pool")
    for other in others:
        assert_array_equal(other.model.coefficients, default.model.coefficients)
        assert_array_equal(other.weights, default.weights)


def test_weights_that_a_subclass_changed_are_not_overruled_by_the_prior(fleet):
    def without_the_first_peer(fleet):
        weights = fc.Validated().weights(fleet)
        weights[1] = 0.0
        return weights

    changed = fc.FederatedPredictor(*fleet, 4, 8, Rule(without_the_first_peer))
    plain = fc.FederatedPredictor(*fleet, 4, 8, Rule(lambda _: changed.weights))
    assert_allclose(changed.model.coefficients, plain.model.coefficients, atol=1e-9)


def test_each_unit_is_fitted_once_for_all_targets(fleet, monkeypatch):
    fitted, own_fits = [], _survey.own_fits
    monkeypatch.setattr(
        _survey, "own_fits", lambda moments, *rest: fitted.append(len(moments)) or own_fits(moments, *rest)
    )
    surveyed = SurveyedFleet([fleet[0], *fleet[1]], 4, 8)
    for unit in range(3):
        surveyed.predictor(unit)
    assert fitted == [9, 9] + [1, 1] * 3  # for each output: the fleet, and then each target from its samples


def test_a_prior_of_the_users_gives_the_posterior_of_bayesian_regression():
    """With few peers and white errors the terms are plain ARX ones, for which the posterior has a closed form."""
    rng, seen = np.random.default_rng(0), {}

    def arx_record(samples):
        u, y = rng.standard_normal(samples), np.zeros(samples)
        for t in range(2, samples):
            y[t] = 0.5 * y[t - 1] + 0.2 * y[t - 2] + u[t - 1] - 0.4 * u[t - 2] + 0.3 * rng.standard_normal()
        return fc.Dataset(u, y, inputs=["u"], outputs=["y"])

    def prior(fleet):
        seen.update(fits=fleet.fits[0], scale=fleet.scale)
        return fc.Prior(np.ones(len(fleet)), [mean], [covariance])

    mean, covariance = np.array([0.0, 0.1, 0.5, 0.6]), np.diag([1e-3, 2e-3, 1e-4, 1e-2])
    own, peer = arx_record(300), arx_record(400)
    model = fc.FederatedPredictor(own, [peer], 2, 3, Rule(prior), affine=False).model
    assert seen["fits"].terms == (("u", 2), ("y", 2), ("u", 1), ("y", 1))

    def regression(data):
        rows = hankel(np.c_[data.u, data.y] / seen["scale"], 3).T
        return rows[:, :4], rows[:, -1]

    assert_allclose(seen["fits"].coefficients[1], np.linalg.lstsq(*regression(peer))[0], atol=1e-5)
    (Z, y), noise = regression(own), model.noise.item() / seen["scale"][1] ** 2
    information = Z.T @ Z / noise + np.linalg.inv(covariance)
    posterior = mean + np.linalg.solve(information, Z.T @ (y - Z @ mean) / noise)
    assert_allclose(model.coefficients[0, 1:5] * np.tile(seen["scale"], 2) / seen["scale"][1], posterior, atol=3e-3)
    assert np.abs(posterior - np.linalg.lstsq(Z, y)[0]).max() > 0.05


@pytest.mark.parametrize("spoil", [lambda m, c: (m[:1], c[:1]), lambda m, c: (m, [-part for part in c])])
def test_a_malformed_prior_is_refused(fleet, spoil):
    def malformed(fleet):
        prior = fc.Validated().weights(fleet)
        return fc.Prior(prior, *spoil(prior.means, prior.covariances))

    with pytest.raises(fc.ArgumentError, match="A Prior needs"):
        fc.FederatedPredictor(*fleet, 4, 8, Rule(malformed))


# --- The prior against closed forms

SAMPLES, NOISE = 50, 0.2


def regressions(coefficients, noise=NOISE):
    """The fits of units whose regressors are orthogonal, with a mean square of 1, and whose fits are exactly these."""
    theta = np.array(coefficients, float)
    count, size = theta.shape
    variance = np.full(count, noise)
    moments = np.zeros((count, size + 1, size + 1))
    moments[:, :size, :size] = SAMPLES * np.eye(size)
    moments[:, :size, size] = moments[:, size, :size] = SAMPLES * theta
    moments[:, size, size] = SAMPLES * np.sum(theta**2, axis=1) + (SAMPLES - size) * variance
    return fc.UnitFits((("y", 1), ("u", 1)), np.full(count, float(SAMPLES)), moments, theta, variance)


@pytest.fixture(scope="module")
def fits():
    return regressions([0.5, 2.0] + np.random.default_rng(0).standard_normal((11, 2)) @ [[0.3, 0.1], [0, 0.4]])


PEERS = np.arange(1, 11)


def test_each_part_of_the_prior_is_that_of_the_random_effects_model(fits):
    found, theta = population_of(fits, PEERS, np.ones(10), ("u",)), fits.coefficients[1:]
    between = np.cov(theta.T) - NOISE / SAMPLES * np.eye(2)
    of_gain = np.diag([0, (0.7 / 11 * theta[:, 1].mean()) ** 2])
    assert_allclose(found.mean, theta.mean(axis=0))
    assert_allclose(found.between, between)
    assert_allclose(found.of_mean, np.cov(theta.T) / 10)
    assert_allclose(found.of_gain, of_gain)
    assert_allclose(found.covariance(3.0), between + np.cov(theta.T) / 10 + of_gain + 3.0 * NOISE * np.eye(2))


def test_the_evidence_is_the_gaussian_density_of_the_targets_samples(fits):
    rng = np.random.default_rng(1)
    Z = rng.standard_normal((SAMPLES, 2))
    y = Z @ [1.5, 1.0] + np.sqrt(NOISE) * rng.standard_normal(SAMPLES)
    fits = replace(fits, moments=np.concatenate([[np.c_[Z, y].T @ np.c_[Z, y]], fits.moments[1:]]))
    population, looseness, expected = population_of(fits, PEERS, np.ones(10), ("u",)), np.array([0, 0.1, 30]), []
    for tau in looseness:
        prior = population.covariance(tau)
        C, error = np.eye(SAMPLES) + Z @ prior @ Z.T / NOISE, y - Z @ population.mean
        expected.append(-0.5 * (SAMPLES * np.log(error @ np.linalg.solve(C, error)) + np.linalg.slogdet(C)[1]))
    assert_allclose(log_evidence(fits, population, looseness), expected, rtol=1e-8)


def test_the_expected_errors_are_the_traces_of_the_two_covariances(fits):
    population, prior = population_of(fits, PEERS, np.ones(10), ("u",)), np.diag([0.01, 0.002])
    posterior = np.linalg.inv(SAMPLES / NOISE * np.eye(2) + np.linalg.inv(prior))
    assert_allclose(expected_errors(fits, population, prior), [2 / SAMPLES, posterior.trace() / NOISE])


def test_a_noisy_peer_counts_for_less_and_a_quiet_one_for_no_more(fits):
    variance = NOISE * np.r_[1, 4, 0.01, np.ones(8)]
    trust = trust_in([replace(fits, variance=variance)], PEERS)
    assert_allclose(trust, np.r_[0.25, np.ones(9)])
    assert_allclose(population_of(fits, PEERS, trust, ("u",)).mean, np.average(fits.coefficients[1:], 0, trust))


def test_a_peer_far_from_the_groups_median_is_an_outlier(fits):
    with_stranger = regressions(np.vstack([fits.coefficients[:-1], [0.5, -2.0]]))
    assert is_inlier([with_stranger], PEERS, PEERS).tolist() == [True] * 9 + [False]


class ToyFleet:
    """All that the default rule asks of a fleet."""

    target = fc.Dataset(np.zeros(3), np.zeros(3), inputs=["u"], outputs=["y"])

    def __init__(self, fits, stands_alone=True, support=0.0):
        self.fits, self.stands_alone, self.support = (fits,), stands_alone, lambda prior: support

    def __len__(self):
        return len(self.fits[0].samples)


def alike(target, peers=20):
    return regressions([target, *[0.5, 2.0] + 0.01 * np.random.default_rng(0).standard_normal((peers, 2))])


def test_the_prior_loosens_for_a_target_that_differs():
    near, far = (_pooling.validated_prior(ToyFleet(alike([0.5 + off, 2.0]), False)) for off in (0.0, 1.0))
    assert near.covariances[0][0, 0] < 0.002
    assert far.covariances[0][0, 0] == pytest.approx(1.0, rel=0.7)  # about the square of the difference
    assert near[0] < 0.2 < 0.9 < far[0]


def test_the_target_is_left_alone_if_it_is_a_stranger_has_nothing_to_gain_or_contradicts_the_prior(fits):
    def uses_peers(*arguments, **options):
        return _pooling.validated_prior(ToyFleet(*arguments, **options))[1:].any()

    assert uses_peers(alike([0.5, 2.0]))
    assert not uses_peers(alike([1.5, 2.0]))
    long = replace(fits, samples=20 * fits.samples, moments=20 * fits.moments)
    assert not uses_peers(long)  # these peers differ by far more than the target's own error
    assert not uses_peers(alike([0.5, 2.0]), support=-20.0)
