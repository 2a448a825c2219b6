"""What disturbs one output's difference equation, and the filter that turns it into white noise.

The equation is A(q) y = B(q) u + v. Its error v has three sources:

    v = A(q) · sensor noise  +  process noise  +  a load that wanders slowly

Least squares assumes that v is white, which holds for process noise alone. With the other two it is biased, and
feedback makes that worse. Whitened by a causal filter, v becomes the innovations, which no controller can foresee.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fedctrl.base.checks import Array

LOAD_POLE = 0.98
"""The load follows load_t = LOAD_POLE · load_(t−1) + white noise, and so wanders over about 50 samples."""


@dataclass(frozen=True, eq=False)
class Noise:
    """The three variances, up to a common factor, and the polynomial A through which the sensor's noise passes."""

    denominator: Array
    """[1, a_1, a_2, …], the coefficients of A."""
    sensor: float = 0.0
    process: float = 1.0
    load: float = 0.0
    """Of the white noise that drives the load."""

    def autocovariance(self, lags: int) -> Array:
        """Of v, at the lags 0 … lags − 1."""
        covariance = self.load / (1 - LOAD_POLE**2) * LOAD_POLE ** np.arange(lags)
        covariance[0] += self.process
        of_sensor = self.sensor * _autocorrelation(self.denominator)[:lags]
        covariance[: len(of_sensor)] += of_sensor
        return covariance

    def differenced_autocovariance(self) -> tuple[Array, Array]:
        """For w_0 = v_0 and w_t = v_t − LOAD_POLE · v_(t−1): the covariances of w_0, and of any later w, with itself
        and those that follow. They are zero beyond the lags returned."""
        without_load = np.zeros(len(self.denominator) + 2)
        without_load[:-2] = self.sensor * _autocorrelation(self.denominator)
        without_load[0] += self.process
        with_first = without_load.copy()
        with_first[1:] -= LOAD_POLE * without_load[:-1]
        with_later = with_first[:-1] - LOAD_POLE * with_first[1:]
        with_later[0] += self.load - LOAD_POLE * without_load[1] + 1e-12 * without_load[0]
        with_first[0] += self.load / (1 - LOAD_POLE**2)
        return with_first[:-1], with_later

    def spectrum(self, frequencies: Array) -> Array:
        """Of v, at frequencies in radians per sample."""
        delay = np.exp(-1j * frequencies)
        of_sensor = self.sensor * np.abs(np.polyval(self.denominator[::-1], delay)) ** 2
        return of_sensor + self.process + self.load / np.abs(1 - LOAD_POLE * delay) ** 2

    def whitening_filter(self, length: int) -> tuple[Array, float]:
        """The taps [1, f_1, …] that leave the least of v, and the variance that they leave (Yule–Walker)."""
        lag = np.arange(length)
        covariance = self.autocovariance(length)[np.abs(lag[:, None] - lag)]
        taps = np.linalg.solve(covariance, np.eye(length)[0])
        return taps / taps[0], float(1 / taps[0])


def _autocorrelation(taps: Array) -> Array:
    return np.correlate(taps, taps, "full")[len(taps) - 1 :]
