"""The traps of the solver libraries."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fedctrl as fc

BACKENDS = [fc.DAQP(), fc.ProxQP(), fc.QPSolvers("daqp"), fc.QPSolvers("osqp"), fc.QPSolvers("clarabel")]
LOWER, UPPER = np.array([-np.inf, -np.inf, 3.0]), np.full(3, np.inf)


@pytest.fixture(params=BACKENDS, ids=str)
def solve(request):
    """min ½‖x‖² + x_0 with x_0 + x_1 bounded, from read-only and strided arrays."""
    arrays = np.eye(2), np.array([1.0, 9.0, 0.0, 9.0])[::2], np.ones((1, 2))
    for array in arrays:
        array.flags.writeable = False
    return request.param.setup(fc.QP(*arrays))


def test_an_answer_is_not_overwritten_by_the_next(solve):
    first, second = solve(LOWER, UPPER), solve(LOWER + 2, UPPER)
    assert_allclose([first, second], [[1, 2], [2, 3]], atol=1e-6)


@pytest.mark.parametrize(
    "lower, upper",
    [
        (LOWER * np.nan, UPPER),
        (LOWER, UPPER * np.nan),
        (LOWER, np.array([1.0, 1.0, 9.0])),
        (LOWER, np.array([9, 9, 2.0])),
    ],
    ids=["NaN below", "NaN above", "infeasible", "crossed"],
)
def test_a_failure_is_not_hidden_by_the_last_success(solve, lower, upper):
    solve(LOWER, UPPER)
    with pytest.raises(fc.SolverError):
        solve(lower, upper)
    assert_allclose(solve(LOWER + 2, UPPER), [2, 3], atol=1e-6)


def test_bounds_of_the_wrong_length_are_not_ignored(solve):
    solve(LOWER, UPPER)
    with pytest.raises((ValueError, IndexError, fc.SolverError)):
        solve(LOWER[:2], UPPER[:2])


def test_an_equality_can_be_lifted_again(solve):
    assert_allclose(solve(np.array([-9, -9, -5.0]), np.array([9, 9, -5.0])), [-3, -2], atol=1e-6)
    assert_allclose(solve(np.full(3, -9.0), np.full(3, 9.0)), [-1, 0], atol=1e-6)


def test_daqp_finds_the_optimum_after_an_active_bound_has_opened():
    """The multipliers are chosen first, so each optimum is known."""
    rng = np.random.default_rng(0)
    for _ in range(20):
        root = rng.standard_normal((12, 6))
        qp = fc.QP(root.T @ root / 6, rng.standard_normal(6), rng.standard_normal((4, 6)))
        solve = fc.DAQP().setup(qp)
        for _ in range(50):
            multipliers = np.zeros(10)
            multipliers[rng.choice(10, 3, replace=False)] = rng.choice([-1, 1], 3) * rng.uniform(0.2, 2, 3)
            x = -np.linalg.solve(qp.P, qp.q + qp.rows.T @ multipliers)
            lower = np.where(multipliers < 0, qp.rows @ x, -np.inf)
            upper = np.where(multipliers > 0, qp.rows @ x, np.inf)
            assert_allclose(solve(lower, upper), x, atol=1e-6)


def test_daqp_calls_a_problem_infeasible_even_where_it_cycles():
    """Only "infeasible" leads to the way back. Left alone, daqp cycles on 1 in 100, and seed 127 corrupts its heap."""
    for seed in range(300):
        rng = np.random.default_rng(seed)
        root, A = rng.standard_normal((2, 8, 6))
        A[1] = A[7] = A[0]
        price = np.append([np.inf] * 3, 10 ** rng.uniform(3, 11, 5))
        middle = 3 * rng.standard_normal(8)
        middle[1] = middle[0] + 1  # the same hard row, in two ranges that do not meet
        solve = fc.DAQP().setup(fc.QP(root.T @ root / 6, rng.standard_normal(6), A, price, price / 100))
        with pytest.raises(fc.InfeasibleError):
            solve(np.append(-np.ones(6), middle - 0.1), np.append(np.ones(6), middle + 0.1))
