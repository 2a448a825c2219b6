"""Linear algebra on large stacks of small matrices, one per plant and frequency.

LAPACK costs microseconds per matrix however small it is. Up to three loops are therefore worked out in closed form,
entry by entry, so that NumPy's inner loops run along the stack.
"""

import numpy as np

from fedctrl.base.checks import Array

_SMALL = 3
_SQUARINGS = 4


def product(left: Array, right: Array) -> Array:
    """left · right."""
    if not 0 < left.shape[-1] <= _SMALL:
        return left @ right
    axes = max(left.ndim, right.ndim)
    rows, columns = _entries(left, axes), _entries(right, axes)
    total = rows[:, 0, None] * columns[0]
    for k in range(1, len(columns)):
        total += rows[:, k, None] * columns[k]
    return _stacked(total)


def inverse_and_determinant(matrices: Array) -> tuple[Array, Array]:
    if matrices.shape[-1] > _SMALL:
        return np.linalg.inv(matrices), np.linalg.det(matrices)
    adjugate, determinant = _adjugate_and_determinant(matrices)
    return adjugate * (1 / determinant)[..., None, None], determinant


def squared_sum(matrices: Array) -> Array:
    """The squared Frobenius norm."""
    return np.einsum("...ij->...", matrices.real**2 + matrices.imag**2)


def largest_gain(matrices: Array) -> Array:
    """The largest singular value of square matrices. Past three rows it may be up to 1 % too small."""
    size, total = matrices.shape[-1], squared_sum(matrices)
    if size == 1:
        return np.sqrt(total)
    if size > _SMALL:
        return _by_powers(matrices, total)

    # The squared singular values are the roots of a polynomial whose coefficients are these sums of minors.
    adjugate, determinant = _adjugate_and_determinant(matrices)
    mean, volume = total / size, np.abs(determinant) ** 2
    if size == 2:
        return np.sqrt(mean + np.sqrt(np.maximum(mean**2 - volume, 0.0)))
    pairs = squared_sum(adjugate)
    spread = np.sqrt(np.maximum(mean**2 - pairs / 3, 1e-100))
    cosine = (mean**3 - mean * pairs / 2 + volume / 2) / spread**3
    return np.sqrt(mean + 2 * spread * np.cos(np.arccos(np.clip(cosine, -1, 1)) / 3))


def _by_powers(matrices: Array, total: Array) -> Array:
    """A high power of M Mᴴ keeps only the direction of the largest gain."""
    power = matrices @ np.swapaxes(matrices.conj(), -1, -2)
    power *= (1 / (total + 1e-300))[..., None, None]
    for _ in range(_SQUARINGS):
        power = power @ power
    return np.sqrt(squared_sum(power @ matrices) / (squared_sum(power) + 1e-300))


def _adjugate_and_determinant(matrices: Array) -> tuple[Array, Array]:
    M = _entries(matrices, matrices.ndim)
    adjugate = np.ones_like(M)
    if len(M) == 2:
        adjugate[0, 0], adjugate[0, 1], adjugate[1, 0], adjugate[1, 1] = M[1, 1], -M[0, 1], -M[1, 0], M[0, 0]
    elif len(M) == 3:
        for i, j in np.ndindex(3, 3):
            adjugate[j, i] = M[i - 2, j - 2] * M[i - 1, j - 1] - M[i - 2, j - 1] * M[i - 1, j - 2]
    return _stacked(adjugate), (M[0] * adjugate[:, 0]).sum(axis=0)


def _entries(matrices: Array, axes: int) -> Array:
    """rows × columns × the stack, in that order in memory and with this many axes in all."""
    padded = matrices[(None,) * (axes - matrices.ndim)]
    return np.ascontiguousarray(padded.transpose(-2, -1, *range(axes - 2)))


def _stacked(entries: Array) -> Array:
    return entries.transpose(*range(2, entries.ndim), 0, 1)
