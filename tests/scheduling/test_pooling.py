"""The pooled sums, against generalised least squares with the whole covariance matrix written out."""

import numpy as np
from scipy.linalg import block_diag

from fedctrl.scheduling._posterior import _Total

ROWS, REGRESSORS, CHANGES, STRETCH = 30, 8, 3, 2.5
WEIGHTS = np.array([1.0, 1.0, 0.5, 0.1])


def test_the_units_changes_are_integrated_out():
    rng, units = np.random.default_rng(0), len(WEIGHTS)
    equations = rng.standard_normal((units, ROWS, REGRESSORS + 1))
    directions = rng.standard_normal((units, ROWS, CHANGES))
    total = _Total(REGRESSORS)
    for unit in zip(equations, directions, WEIGHTS, strict=True):
        total.add(*unit)
    for_fleet, for_target = total.grams(STRETCH)

    rows, effects = np.vstack(equations), block_diag(*directions)

    def gram(covariance_of_units):
        covariance = np.eye(len(rows)) + effects @ np.kron(covariance_of_units, np.eye(CHANGES)) @ effects.T
        return rows.T @ np.linalg.solve(covariance, rows)

    summing_to_zero = np.eye(units) - np.outer(WEIGHTS, WEIGHTS) / (WEIGHTS @ WEIGHTS)
    from_the_target = block_diag(0.0, np.eye(units - 1) + STRETCH)
    np.testing.assert_allclose(for_fleet, gram(summing_to_zero), atol=1e-9)
    np.testing.assert_allclose(for_target, gram(from_the_target), atol=1e-9)
