"""The pooled sums, against generalised least squares with the whole covariance matrix written out."""

import numpy as np
from scipy.linalg import block_diag

from fedctrl.scheduling._search import _Total

ROWS, REGRESSORS, CHANGES, STRETCH = 30, 8, 3, 2.5
WEIGHTS = np.array([1.0, 1.0, 0.5, 0.1])


def test_the_units_changes_are_integrated_out():
    rng, units = np.random.default_rng(0), len(WEIGHTS)
    equations = rng.standard_normal((units, ROWS, REGRESSORS + 1))
    directions = rng.standard_normal((units, ROWS, CHANGES))
    total = _Total(REGRESSORS)
    for rows, own, weight in zip(equations, directions, WEIGHTS, strict=True):
        total.add(np.sqrt(weight) * rows, np.sqrt(weight) * own, weight)
    for_fleet, for_target = total.grams(STRETCH)

    # A likelihood is raised to a power by dividing its covariance, that of the noise and that of the changes, by it.
    rows, effects = np.vstack(equations), block_diag(*directions)

    def gram(covariance_of_units):
        of_changes = effects @ np.kron(covariance_of_units, np.eye(CHANGES)) @ effects.T
        return rows.T @ np.linalg.solve(np.diag(np.repeat(1 / WEIGHTS, ROWS)) + of_changes, rows)

    summing_to_zero = np.diag(1 / WEIGHTS) - 1 / WEIGHTS.sum()
    from_the_target = block_diag(0.0, np.diag(1 / WEIGHTS[1:]) + STRETCH)
    np.testing.assert_allclose(for_fleet, gram(summing_to_zero), atol=1e-9)
    np.testing.assert_allclose(for_target, gram(from_the_target), atol=1e-9)
