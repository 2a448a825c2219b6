"""The exported solver, run in Python, against daqp on the same problem with slack variables."""

from types import SimpleNamespace

import daqp
import numpy as np
import pytest
from scipy.linalg import block_diag

from fedctrl.exporting._portable import NONE, STATUSES, UNLIMITED
from fedctrl.exporting._portable.memory import SolverState
from fedctrl.exporting._portable.solver import FREE, solve
from fedctrl.exporting._qp import LimitRow, PortableQP, StatedQP

pytestmark = pytest.mark.parametrize("dtype", [np.float64, np.float32])

LAYOUT = SimpleNamespace(n_u=1, n_known=1, at_one=0, typical_sizes=1.0, magnitudes=1.0)
"""These problems are given whole, so they depend on nothing that is known."""


class Problem:
    """Minimise (x − optimum)ᵀP (x − optimum) / 2 + qᵀx + penalties, where an infinite penalty makes a row hard."""

    def __init__(self, dtype, P, A, penalty):
        self.P, self.A, self.penalty, self.soft = P, A, penalty, np.isfinite(penalty)
        costs = [{"penalty": price, "stiffness": price / 100} if price < np.inf else {} for price in penalty]
        rows = [LimitRow(row, np.zeros(1), NONE, **cost) for row, cost in zip(A, costs, strict=True)]
        self.law = PortableQP([StatedQP(P, np.zeros((len(P), 1)), rows)], LAYOUT, dtype, warm=True, linear=True)
        self.state = SolverState(self.law)
        self.state.basis_law = NONE

    def ours(self, optimum, q, lower, upper):
        state = self.state
        state.optimum[:], state.linear_cost[:], state.lower[:], state.upper[:] = optimum, q, lower, upper
        state.iterations = 0
        solve(state, self.law)
        return state.x.astype(float), STATUSES[state.outcome]

    def by_daqp(self, optimum, q, lower, upper):
        soft, n, slacks = self.soft, len(self.P), self.soft.sum()
        slack, wide = np.eye(len(soft))[:, soft], np.full(slacks, 1e30)
        rows = np.block([[self.A, -slack], [self.A[soft], slack[soft]], [np.zeros((slacks, n)), np.eye(slacks)]])
        lowest = np.r_[np.where(soft, -1e30, lower), lower[soft], np.zeros(slacks)]
        P, q = block_diag(self.P, np.diag(self.penalty[soft] / 100)), np.r_[q - self.P @ optimum, self.penalty[soft]]
        x, _, flag, _ = daqp.solve(P, q, rows, np.r_[upper, wide, wide], lowest, primal_tol=1e-10)
        assert flag in (1, -1)
        return x[:n], "infeasible" if flag < 0 else "relaxed" if x[n:].max(initial=0) > 1e-6 else "optimal"


def random_problem(dtype, rng):
    n, m = rng.integers(1, 7), rng.integers(3, 10)
    factor = rng.normal(size=(n, n))
    A = np.vstack([np.eye(n), rng.normal(size=(m, n)) * (rng.random((m, n)) < 0.8)])
    A[-1] = A[-2]  # two limits on one quantity
    penalty = np.append(np.full(n, np.inf), rng.choice([np.inf, 0.5, 30.0, 5e3], m))
    return Problem(dtype, factor @ factor.T + 0.05 * np.eye(n), A, penalty), n, m


def test_it_gives_daqps_answers_from_cold_and_warm_starts(dtype):
    rng, seen = np.random.default_rng(0), []
    for _ in range(30):
        problem, n, m = random_problem(dtype, rng)
        optimum, middle = 3 * rng.normal(size=n), 0.6 * rng.normal(size=n + m)
        for _ in range(6):
            optimum, middle = optimum + rng.normal(size=n), middle + 0.2 * rng.normal(size=n + m)
            width = rng.uniform(0.2, 1.2, n + m)
            given = optimum, rng.normal(size=n), middle - width, middle + width
            (x, status), (expected, expected_status) = problem.ours(*given), problem.by_daqp(*given)
            assert status == expected_status
            if status != "infeasible":
                np.testing.assert_allclose(x, expected, atol=1e-7 if dtype is np.float64 else 1e-3)
            seen.append(status)
    assert min(map(seen.count, ("optimal", "relaxed", "infeasible"))) >= 10


@pytest.mark.parametrize("far", [UNLIMITED, 1e14, 1e7])
def test_a_warm_start_finds_the_optimum_after_an_active_bound_opens(dtype, far):
    """An open limit of a signal in large units is a finite bound, once its row is scaled."""
    rng, opened = np.random.default_rng(1), 0
    for _ in range(25):
        problem, n, m = random_problem(dtype, rng)
        optimum, q, upper = 3 * rng.normal(size=n), rng.normal(size=n), rng.uniform(0.2, 1.2, n + m)
        problem.ours(optimum, q, -upper, upper)
        opens = (problem.state.role != FREE) & (rng.random(n + m) < 0.6)
        upper[opens] = far
        x, status = problem.ours(optimum, q, -upper, upper)
        expected, expected_status = problem.by_daqp(optimum, q, -upper, upper)
        assert status == expected_status
        np.testing.assert_allclose(x, expected, atol=1e-7 if dtype is np.float64 else 1e-3)
        opened += opens.any()
    assert opened > 15


def test_limits_that_conflict_only_by_rounding_are_not_infeasible(dtype):
    problem = Problem(dtype, np.eye(1), np.ones((2, 1)), np.full(2, np.inf))
    for conflict, status in ((3 * problem.law.tolerance, "optimal"), (1e-3, "infeasible")):
        assert problem.ours([0.0], [0.0], [1 + conflict, -5], [5, 1])[1] == status


def test_a_cost_that_is_lost_beside_a_penalty_is_never_called_optimal(dtype):
    """Two ranked limits on a·x conflict, so the dearer holds. Along it only the small cost decides."""
    rng, statuses = np.random.default_rng(0), set()
    for _ in range(40):
        a, optimum = rng.normal(size=(2, 4))
        problem = Problem(dtype, np.eye(4), np.array([a, 0.7 * a]), np.array([5e9, 5e6]))
        x, status = problem.ours(optimum, np.zeros(4), [-UNLIMITED, 1.0], [0.0, UNLIMITED])
        statuses.add(status)
        if status in ("optimal", "relaxed"):
            np.testing.assert_allclose(x, optimum - a * (a @ optimum) / (a @ a), atol=3e-3)
    assert statuses == {"relaxed"} if dtype is np.float64 else "inexact" in statuses
