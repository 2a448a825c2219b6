"""The default rule has no privilege, and its prior is what the manual says."""

import ast

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from plants import MIXER, fleet_records, hankel
from scipy.linalg import block_diag
from scipy.stats import multivariate_normal
from support import ROOT

import fedctrl as fc
from fedctrl.federation import SurveyedFleet, _kind
from fedctrl.identification import Departures, Equation, Terms, Variation, population_of


@pytest.fixture(scope="module")
def fleet():
    return fleet_records(np.random.default_rng(0), peers=8)[1:]


class Rule(fc.Weighting):
    def __init__(self, function):
        self.function = function

    def weights(self, fleet):
        return self.function(fleet)


# --- Equal rights


def test_the_built_in_rules_use_public_names_only():
    nodes = list(ast.walk(ast.parse((ROOT / "fedctrl/rules.py").read_text("utf-8"))))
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
        weights = np.array(fc.Validated().weights(fleet))
        weights[1] = 0.0
        return weights

    changed = fc.FederatedPredictor(*fleet, 4, 8, Rule(without_the_first_peer))
    plain = fc.FederatedPredictor(*fleet, 4, 8, Rule(lambda _: changed.weights))
    assert_allclose(changed.model.coefficients, plain.model.coefficients, atol=1e-9)


def test_each_unit_is_fitted_once_for_all_targets(fleet, monkeypatch):
    fitted, own_fits = [], _kind.own_fits
    monkeypatch.setattr(
        _kind, "own_fits", lambda moments, *rest: fitted.append(len(moments)) or own_fits(moments, *rest)
    )
    surveyed = SurveyedFleet([fleet[0], *fleet[1]], 4, 8)
    assert fitted
    fitted.clear()
    for unit in range(3):
        surveyed.predictor(unit)
    assert set(fitted) <= {1}  # only a target is fitted again, from its samples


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


# --- The model against closed forms

SAMPLES, NOISE = 50, 0.2


def equation(mean, spread, shared=None):
    terms = Terms(3, np.array([2, 1]), 0)
    vague = Equation(terms, np.zeros(2), 1e3 * np.eye(2), np.zeros(2))
    return Equation(
        terms, np.array(mean), spread, np.zeros(2), shared=np.zeros((2, 0)) if shared is None else shared, prior=vague
    )


def test_the_evidence_is_the_gaussian_density_of_all_outputs_samples_together():
    rng = np.random.default_rng(1)
    equations = [equation(*rng.standard_normal(2)[None], *rng.standard_normal((2, 2, 2))) for _ in range(2)]
    rows = rng.standard_normal((2, 1, 9, 3))
    Z, y = block_diag(*rows[:, 0, :, :2]), rows[..., 2].ravel()
    mean, shared = (
        np.concatenate([each.coefficients for each in equations]),
        np.vstack([each.shared for each in equations]),
    )
    prior = block_diag(*[each.spread @ each.spread.T for each in equations]) + shared @ shared.T
    covariance = np.eye(18) + Z @ prior @ Z.T

    found = Departures(equations, list(rows))
    assert found.log_evidence.item() == pytest.approx(
        multivariate_normal.logpdf(y, Z @ mean, covariance) + 9 * np.log(2 * np.pi)
    )
    assert_allclose(found.shared[0], shared.T @ Z.T @ np.linalg.solve(covariance, y - Z @ mean))


def population(theta, weights):
    """Of units whose regressors are orthogonal, with a mean square of 1, and whose own fits are exactly `theta`."""
    rows = np.sqrt(SAMPLES / NOISE) * np.concatenate(
        [np.broadcast_to(np.eye(2), (len(theta), 2, 2)), theta[..., None]], axis=2
    )
    variation = Variation([0.3 * np.eye(2)], [np.zeros((2, 0))], np.arange(2), np.ones(2, bool))
    found = population_of(
        [equation([0.5, 2.0], np.eye(2))], variation, lambda peers: [rows[peers]], np.array(weights, float)
    )
    return found.equations[0], found.likeness


def test_the_population_is_that_of_the_random_effects_model():
    theta = np.array([0.5, 2.0]) + np.random.default_rng(0).uniform(-1, 1, (60, 2)) * [0.2, 0.6]
    found, likeness = population(theta, np.ones(60))
    between = theta.var(axis=0, ddof=1) - NOISE / SAMPLES
    assert likeness.min() == 1
    assert_allclose(found.coefficients, theta.mean(axis=0), rtol=1e-6)
    assert_allclose(np.sum(found.spread**2, axis=1), between + theta.var(axis=0) / 60, rtol=0.08)


def test_a_weight_is_the_power_of_a_peers_likelihood():
    theta = np.array([0.5, 2.0]) + np.random.default_rng(0).uniform(-0.3, 0.3, (5, 2))
    weighted, repeated = (
        population(theta, [0.5, 0.5, 1, 1, 0])[0],
        population(theta[[0, 1, 2, 2, 3, 3]], np.full(6, 0.5))[0],
    )
    assert_allclose(weighted.coefficients, np.average(theta, 0, [1, 1, 2, 2, 0]), rtol=1e-6)
    assert_allclose(weighted.coefficients, repeated.coefficients)
    assert_allclose(weighted.spread @ weighted.spread.T, repeated.spread @ repeated.spread.T, atol=1e-12)


def test_a_stranger_has_no_say():
    theta = np.array([0.5, 2.0]) + np.random.default_rng(0).uniform(-0.3, 0.3, (10, 2))
    found, likeness = population(np.vstack([theta, [0.5, -2.0]]), np.ones(11))
    assert likeness.tolist() == [1.0] * 10 + [0.0]
    assert_allclose(found.coefficients, theta.mean(axis=0), rtol=1e-6)
