"""The few matrix operations that the numerical core is written in."""

from functools import lru_cache
from typing import Literal

import numpy as np
from scipy.linalg import blas, lapack

from fedctrl.base.checks import Array

RANK_TOLERANCE = 1e-10
"""Singular values this far below the largest are rounding error. Columns must be on like scales."""

_LEAST_PIVOT = 1e-3  # of its column: noise keeps a measured record above this


def triangular(rows: Array) -> Array:
    """The square upper-triangular R with RᵀR = rowsᵀrows."""
    m, n = rows.shape
    R = np.zeros((n, n))
    if m and n:
        # geqrt works recursively within a block, which is two to three times faster than geqrf at our sizes.
        R[: min(m, n)] = lapack.dgeqrt(min(m, n, 16 if n < 200 else 48), rows)[0][:n]
        R[below_diagonal(n)] = 0.0
    return R


def square_factor(root: Array) -> Array:
    """The square S with S Sᵀ = root · rootᵀ."""
    return triangular(root.T).T


def triangulars(rows: Array) -> Array:
    """`triangular` of a stack of tall matrices: by Cholesky, at a third of the cost, where that loses few digits."""
    with np.errstate(all="ignore"):
        G = gram(rows)
        squares = np.einsum("...ii->...i", G)
        empty = squares == 0
        if empty.any():
            empty &= ~rows.any(axis=-2)
            squares[empty] = 1.0
        try:
            R = np.swapaxes(np.linalg.cholesky(G), -1, -2)
        except np.linalg.LinAlgError:
            return np.array([triangular(matrix) for matrix in rows])
        pivots = np.einsum("...ii->...i", R)
        sound = (pivots**2 > _LEAST_PIVOT**2 * squares + 1e-250).all(axis=-1)
    pivots[empty] = 0.0
    for i in np.flatnonzero(~sound):
        R[i] = triangular(rows[i])
    return R


@lru_cache(maxsize=8)
def below_diagonal(n: int) -> Array:
    return np.tri(n, k=-1, dtype=bool)


def invert(matrix: Array, largest: float | None = None) -> tuple[Array, Array, Array]:
    """The pseudo-inverse, and orthonormal columns that span the row space and the null space.

    Rank is judged against the singular value `largest`, by default the matrix's own.
    """
    wide, failed = matrix.shape[0] < matrix.shape[1], True
    if matrix.size:  # LAPACK directly, since NumPy's wrapper costs more than a small decomposition
        U, s, Vt, failed = lapack.dgesdd(matrix, full_matrices=wide)
    if failed:
        U, s, Vt = np.linalg.svd(matrix, full_matrices=wide)
    rank = np.count_nonzero(s > RANK_TOLERANCE * (s.max(initial=0.0) if largest is None else largest))
    return (Vt[:rank].T / s[:rank]) @ U[:, :rank].T, Vt[:rank].T, Vt[rank:].T


def back_substitute(R: Array, right: Array) -> Array:
    """R⁻¹ · right, for an upper-triangular R that is not singular."""
    return blas.dtrsm(1.0, R, right) if right.size else right


def square_root(matrix: Array) -> Array:
    """S with SᵀS = matrix, for a symmetric matrix that is positive semidefinite up to rounding."""
    size = np.sqrt(np.maximum(matrix.diagonal(), 0.0))
    if np.count_nonzero(matrix) == np.count_nonzero(matrix.diagonal()):  # it is diagonal
        return np.diag(size)
    size[size == 0] = 1.0  # equilibrated, so that entries of very different sizes all keep their digits
    values, vectors = np.linalg.eigh(matrix / size / size[:, None])
    return (vectors * np.sqrt(np.maximum(values, 0.0))).T * size


def norms(matrix: Array, axis: Literal[-2, -1] = -2) -> Array:
    """Euclidean norms along an axis, without overflow or underflow."""
    squares = np.einsum("...ij,...ij->...j" if axis == -2 else "...j,...j->...", matrix, matrix)
    if squares.size and 1e-280 < squares.min() <= squares.max() < 1e280:
        return np.sqrt(squares)
    peak = np.abs(matrix).max(axis, keepdims=True, initial=0.0)
    return peak.squeeze(axis) * np.linalg.norm(matrix / np.where(peak > 0, peak, 1.0), axis=axis)


def standard_deviations(samples: Array) -> Array:
    """Of each column, without overflow; a constant one gives exactly 0."""
    centred = (samples - samples.mean(axis=0)) * (np.ptp(samples, axis=0) > 0)
    return norms(centred) / np.sqrt(len(samples))


def standardised(samples: Array) -> Array:
    """Each column with zero mean and unit variance; a constant one becomes exactly 0."""
    std = standard_deviations(samples)
    return (samples - samples.mean(axis=0)) / np.where(std > 0, std, np.inf)


def gram(rows: Array) -> Array:
    """rowsᵀrows, for one matrix or a stack."""
    return np.swapaxes(rows, -1, -2) @ rows


def unexplained(G: Array, regressors: Array, targets: Array) -> Array:
    """Residual sums of squares of the columns `targets` on the columns `regressors`, from Gram matrices."""
    size = np.sqrt(np.einsum("...ii->...i", G))[..., regressors, None]
    size[size == 0] = 1.0
    inner = G[..., regressors[:, None], regressors] / size / np.swapaxes(size, -1, -2)
    cross = G[..., regressors[:, None], targets] / size
    explained = np.sum(cross * np.linalg.solve(inner + 1e-12 * np.eye(len(regressors)), cross), axis=-2)
    return np.maximum(G[..., targets, targets] - explained, 0.0)


def response_matrices(A: Array, B: Array, C: Array, D: Array, steps: int) -> tuple[Array, Array]:
    """Γ and 𝒯 with y = Γ x_0 + 𝒯 u over `steps` samples, stacked in time."""
    free = np.empty((steps, *C.shape))
    free[0] = C
    for k in range(1, steps):
        free[k] = free[k - 1] @ A
    markov, lag = np.concatenate([D[None], free[:-1] @ B]), np.subtract.outer(np.arange(steps), np.arange(steps))
    forced = (markov[lag] * (lag >= 0)[..., None, None]).transpose(0, 2, 1, 3)
    return free.reshape(steps * len(C), len(A)), forced.reshape(steps * len(C), -1)


def significant(explained: Array, terms: Array | int, residual: Array, freedom: Array | float, level: float) -> Array:
    """The F test: whether `terms` more regressors explain more than chance would, with false alarms at `level`."""
    from scipy.special import fdtrc

    ratio = (np.maximum(explained, 0.0) / terms) / (np.maximum(residual, 1e-300) / np.maximum(freedom, 1))
    return (np.asarray(freedom) >= 3) & (fdtrc(terms, np.maximum(freedom, 1), ratio) < level)
