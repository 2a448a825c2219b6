"""Frequency responses of many plants at once: their grid, their algebra, and the way from there to step responses."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from fedctrl.base.checks import Array

_STEADY, _SLOWEST = 1e-7, 1e-5  # rad/sample: the first stands for 0
_PER_DECADE, _PER_DECADE_OF_FEW = 12, 24  # one or two loops are cheap to judge finely
_WIDEST_TURN = 0.8  # rad between neighbours, of the longest dead time that the model can hold
_WIDEST_GAP = 0.08  # rad/sample
_SUBDIVISIONS = 6

TIMES = np.concatenate([np.arange(128.0), *(2**k * np.arange(32.0, 64) for k in range(2, 12))])
"""In samples. They lie ever further apart, so that a slow loop costs no more than a quick one."""


class Grid:
    def __init__(self, lags: int, loops: int, poles: Array) -> None:
        """Frequencies that are close enough for a dead time of so many lags, and for the resonances of these poles."""
        per_decade = _PER_DECADE if loops > 2 else _PER_DECADE_OF_FEW
        ratio = 10 ** (1 / per_decade)
        gap = min(_WIDEST_GAP, _WIDEST_TURN / lags) * _PER_DECADE / per_decade
        change = gap / (ratio - 1)  # where the logarithmic steps become as wide as the even ones
        logarithmic = np.geomspace(_SLOWEST, change, int(per_decade * np.log10(change / _SLOWEST)), endpoint=False)
        frequencies = np.concatenate([logarithmic, np.linspace(change, np.pi, int((np.pi - change) / gap))])

        for pole in poles[poles.imag > 0]:
            middle = float(np.angle(pole))
            half_width = max(abs(1 - abs(pole)), 1e-3 * middle)
            if half_width < 2 * min(gap, (ratio - 1) * middle) * per_decade / _PER_DECADE_OF_FEW:
                elsewhere = (np.abs(frequencies - middle) > 4.2 * half_width) | (frequencies == np.pi)
                frequencies = np.union1d(frequencies[elsewhere], middle + half_width * np.linspace(-4, 4, 20))
        self.frequencies = np.append(_STEADY, frequencies[(frequencies >= _SLOWEST) & (frequencies <= np.pi)])
        """In rad/sample, from nearly 0 to π."""

    def peak(self, gains: Array) -> Array:
        """The highest of each row, also between the frequencies: near a peak, 1 / gain² is a parabola."""
        rows, highest = np.arange(len(gains))[:, None], gains.max(axis=1)
        near = gains.argmax(axis=1).clip(1, gains.shape[1] - 2)[:, None] + np.arange(-1, 2)
        x, y = self.frequencies[near].T, 1 / (gains[rows, near].T ** 2 + 1e-100)
        before, after = np.diff(y, axis=0) / np.diff(x, axis=0)
        has_vertex = (before < 0) & (after > 0)
        curvature = np.where(has_vertex, (after - before) / (x[2] - x[0]), np.inf)
        slope = before + (after - before) * (x[1] - x[0]) / (x[2] - x[0])
        lowest = np.maximum(y[1] - slope**2 / (4 * curvature), y[1] / 2)
        return np.maximum(highest, lowest**-0.5)

    def variance(self, power: Array) -> Array:
        """plants × signals, from their spectra as plants × frequencies × signals."""
        gaps = np.diff(self.frequencies)
        return (np.append(gaps, 0.0) + np.append(0.0, gaps)) @ power / (2 * np.pi)

    def step_responses(self, response: Array) -> Array:
        """plants × `TIMES` × rows × columns, from stable responses. The last time stands for the steady state."""
        plants, frequencies, rows, columns = response.shape
        by_frequency = np.moveaxis(response.real, 1, 0).reshape(frequencies, -1)
        return np.moveaxis((self._to_steps @ by_frequency).reshape(len(TIMES), plants, rows, columns), 0, 1)

    @cached_property
    def _to_steps(self) -> Array:
        """times × frequencies. A causal T is fixed by its real part, and its step response is

            y(t) = T(0) + 2/π ∫ g(ω) sin(ω (t + ½)) dω,    g = (Re T(ω) − T(0)) / (2 sin(ω/2))

        A spline gives g on a finer grid. There it is taken to be straight, which makes the integral exact for any t.
        """
        from scipy.interpolate import CubicSpline

        known = self.frequencies[1:]
        places = np.arange(_SUBDIVISIONS * (len(known) - 1) + 1) / _SUBDIVISIONS
        fine = np.append(0.0, np.interp(places, np.arange(len(known)), known))
        g = np.eye(len(known), len(known) + 1, 1)
        g[:, 0] = -1.0
        g /= 2 * np.sin(known / 2)[:, None]
        rises = np.diff(CubicSpline(known, g)(fine[1:]), axis=0, prepend=0.0)

        time = TIMES[:, None] + 0.5
        slopes = rises / np.diff(fine)[:, None]
        to_steps = 2 / np.pi * (np.diff(np.sin(time * fine), axis=1) / time**2) @ slopes
        to_steps[-1] = 0.0
        to_steps[:, 0] += 1.0
        return to_steps


def at_frequencies(polynomial: Array, frequencies: Array) -> Array:
    """… × frequencies × rows × columns, from the coefficients of the delays as … × lags × rows × columns."""
    *stack, lags, rows, columns = polynomial.shape
    delays = np.exp(-1j * np.outer(frequencies, np.arange(lags)))
    return (delays @ polynomial.reshape(*stack, lags, rows * columns)).reshape(*stack, len(frequencies), rows, columns)


# --- Linear algebra on large stacks of small matrices, one per plant and frequency. LAPACK costs microseconds for
# each, however small. So up to three loops are worked out in closed form, and NumPy's inner loops run along the stack.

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
