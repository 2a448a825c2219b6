import numpy as np
import pytest
from numpy.testing import assert_allclose
from plants import MIXER, plant, random_plant

import fedctrl as fc
from fedctrl import analysis

U, X0 = np.random.default_rng(0).standard_normal((8, 2)), np.array([1.0, -1.0, 0.5])


def fleet(spread, seed=0, units=4):
    rng = np.random.default_rng(seed)
    return [MIXER, *(MIXER.varied(spread, rng) for _ in range(units - 1))]


def monte_carlo(plants, alpha, noise, runs=100_000):
    """The errors y_fed − y_0, runs × stacked samples."""
    clean = np.array([p.respond(U, X0)[0] for p in plants])
    measured = clean + noise[:, None] * np.random.default_rng(1).standard_normal((runs, *clean.shape))
    return (np.einsum("u,ruty->rty", alpha, measured) - clean[0]).reshape(runs, -1)


def test_epsilon_is_the_papers_formula():
    def matrices(p):
        powers = [np.linalg.matrix_power(p.A, k) for k in range(8)]
        T = np.block([[p.C @ powers[i - j - 1] @ p.B if j < i else p.D * (i == j) for j in range(8)] for i in range(8)])
        return np.hstack([np.vstack([p.C @ power for power in powers]), T])

    target, peer = fleet(0.1, units=2)
    found = analysis.similarity(target.system, peer.system, U, X0)
    assert found.epsilon == pytest.approx(np.linalg.norm((matrices(peer) - matrices(target)) @ np.r_[X0, U.ravel()]))
    assert found.within(1.01 * found.epsilon) and not found.within(0.99 * found.epsilon)


@pytest.mark.parametrize(
    "peer, expected",
    [
        (plant([[0.5, 0], [0, 0.8]], [[1], [0]], [1, 1]), (False, True, True)),
        (plant([[0.5, 0], [0, 0.8]], [[1], [1]], [0, 1]), (True, False, True)),
        (plant([[0.5, 0], [0, 0.5]], [[1], [1]], [1, 1]), (False, False, True)),
        (plant([[0.5, 0], [0, 1.0]], [[1], [1]], [1, 1]), (True, True, False)),
    ],
)
def test_the_structural_checks(peer, expected):
    found = analysis.similarity(plant([[0.5, 0], [0, 0.8]], [[1], [1]], [1, 1]).system, peer.system, U[:, 0])
    assert found[1:] == expected
    assert not found.within(np.inf)


def test_monte_carlo_runs_match_the_bias_and_the_dispersion():
    plants, alpha, noise = fleet(0.2), np.array([0.4, 0.3, 0.2, 0.1]), np.array([[0.1, 0.05]]) * [[1], [2], [0.5], [3]]
    errors, systems = monte_carlo(plants, alpha, noise), [p.system for p in plants]
    omega = analysis.dispersion(systems, alpha, U, X0, noise_std=noise)
    assert_allclose(analysis.bias(systems, alpha, U, X0).ravel(), errors.mean(0), atol=1e-3)
    assert_allclose(omega, errors.T @ errors / len(errors), atol=1.5e-4)
    assert analysis.advantage(systems, alpha, U, X0, noise_std=noise).dispersion == pytest.approx(
        np.linalg.norm(omega, 2)
    )


@pytest.mark.parametrize("seed", range(25))
def test_the_bounds_hold_on_random_fleets(seed):
    rng = np.random.default_rng(seed)
    base = random_plant(rng, feedthrough=True).system
    arguments = [base, *base.fleet(5, 10 ** rng.uniform(-3, -0.5), rng=rng)], rng.random(6), U, X0
    noise = {"noise_std": rng.random((6, 2))}
    assert np.linalg.norm(analysis.bias(*arguments)) <= analysis.bias_bound(*arguments)
    assert np.linalg.norm(analysis.dispersion(*arguments, **noise), 2) <= analysis.dispersion_bound(*arguments, **noise)


def test_the_conditions_flip_where_the_measured_advantage_does_or_earlier():
    alpha, noise, rows = np.full(4, 0.25), np.full((4, 2), 0.1), []
    for spread in np.geomspace(0.01, 0.5, 25):
        errors = monte_carlo(fleet(spread), alpha, noise, 20_000)
        found = analysis.advantage([p.system for p in fleet(spread)], alpha, U, X0, noise_std=0.1)
        rows.append([found.sufficient, found.exact, np.linalg.norm(errors.T @ errors / len(errors), 2) < 0.01])
    sufficient, exact, measured = np.sum(rows, axis=0)
    assert 0 < sufficient < exact < 25
    assert abs(exact - measured) <= 1


def test_records_give_nearly_what_the_models_do():
    rng, systems = np.random.default_rng(0), [p.system for p in fleet(0.15)]
    u, alpha = rng.standard_normal((3000, 2)), [0.4, 0.3, 0.2, 0.1]
    records = [system.experiment(u, noise_std=0.04, rng=rng) for system in systems]
    assert_allclose(analysis.advantage(records, alpha), analysis.advantage(systems, alpha, u, noise_std=0.04), rtol=0.2)
    assert analysis.similarity(*records[:2]) == (
        pytest.approx(analysis.similarity(*systems[:2], u).epsilon, rel=0.1),
        None,
        None,
        None,
    )


def test_what_is_missing_is_asked_for():
    systems = [p.system for p in fleet(0.1)]
    with pytest.raises(fc.ArgumentError, match="with the input u"):
        analysis.bias(systems, np.ones(4))
    with pytest.raises(fc.ArgumentError, match="noise_std"):
        analysis.dispersion(systems, np.ones(4), U)
    with pytest.raises(fc.ArgumentError, match="weights"):
        analysis.bias(systems, np.ones(3), U)
