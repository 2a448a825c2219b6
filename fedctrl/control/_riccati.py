"""The discrete algebraic Riccati equation, which gives both the cost-to-go and the Kalman gain."""

import numpy as np

from fedctrl.base.checks import Array

_DOUBLINGS = 50
_TOLERANCE = 1e-12


def riccati(A: Array, reach: Array, Q: Array) -> Array:
    """The X with X = Q + Aᵀ X (I + reach · X)⁻¹ A, where reach = B R⁻¹ Bᵀ.

    Each pass doubles the horizon of the finite problem. Unlike a Schur method, this needs no gap between the
    eigenvalues and the unit circle, and the many zero eigenvalues of a window of samples cost it nothing.

    Raises
    ------
    numpy.linalg.LinAlgError
        If the cost grows without bound, as where no input reaches an unstable mode.
    """
    # X is zero for the states that never lead to a cost. In a filter those are the inputs, which are known.
    costly = Q.any(axis=0)
    while (leading_there := A[costly].any(axis=0) & ~costly).any():
        costly |= leading_there
    X, block = np.zeros_like(Q), np.ix_(costly, costly)
    if costly.any():
        X[block] = _by_doubling(A[block], reach[block], Q[block])
    return X


def _by_doubling(A: Array, reach: Array, Q: Array) -> Array:
    X, identity = Q, np.eye(len(A))
    with np.errstate(over="ignore", invalid="ignore"):
        for _ in range(_DOUBLINGS):
            solved = np.linalg.solve(identity + reach @ X, np.hstack([A, reach]))
            closed_loop, closed_reach = solved[:, : len(A)], solved[:, len(A) :]
            increase = A.T @ X @ closed_loop
            X = X + (increase + increase.T) / 2
            reach = reach + A @ closed_reach @ A.T
            A = A @ closed_loop
            if not np.isfinite(X).all():
                break
            if np.abs(increase).max() <= _TOLERANCE * np.abs(X).max():
                return X
    raise np.linalg.LinAlgError("The Riccati equation has no finite solution.")
