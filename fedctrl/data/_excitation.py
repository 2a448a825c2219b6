"""Input signals for experiments. Each returns samples × signals, with the signals independent of each other."""

import numpy as np
from numpy.typing import ArrayLike

from fedctrl.base import checks as check
from fedctrl.base.checks import MAX_VALUES, Array, Seed
from fedctrl.base.errors import ArgumentError


def white_noise(samples: int, signals: int = 1, amplitude: ArrayLike = 1.0, *, rng: Seed = None) -> Array:
    """Gaussian white noise, samples × signals, with standard deviation `amplitude`."""
    size = _amplitudes(samples, signals, amplitude)
    return size * check.generator(rng).standard_normal((samples, signals))


def prbs(samples: int, signals: int = 1, amplitude: ArrayLike = 1.0, *, hold: int = 1, rng: Seed = None) -> Array:
    """A maximum-length binary sequence of ±`amplitude`, samples × signals, each value held for `hold` samples.

    The signals are far-apart stretches of one sequence, which keeps them uncorrelated at every useful lag.
    """
    from scipy.signal import max_len_seq

    size = _amplitudes(samples, signals, amplitude)
    values = -(-samples // check.count(hold, "hold"))
    bits = max((values * signals).bit_length(), 3)
    state = check.generator(rng).integers(2, size=bits)
    state[0] |= not state.any()
    sequence = max_len_seq(bits, state, values * signals)[0].reshape(signals, values).T
    return size * (2.0 * sequence[np.arange(samples) // hold] - 1)


def multisine(
    samples: int, signals: int = 1, amplitude: ArrayLike = 1.0, *, band: tuple[float, float] = (0, 1), rng: Seed = None
) -> Array:
    """One period of a sum of sines with random phases, samples × signals, whose peak is `amplitude`.

    `band` is the range of frequencies as fractions of the Nyquist frequency. The signals take its lines in turn.
    """
    size = _amplitudes(samples, signals, amplitude)
    low, high = check.per_signal(band, "band", 2)
    lines = np.arange(1, (samples + 1) // 2)
    lines = lines[(low <= 2 * lines / samples) & (2 * lines / samples <= high)]
    if len(lines) < signals:
        raise ArgumentError(f"band={band} holds {len(lines)} lines for {signals} signals. Widen it, or add samples.")
    spectrum = np.zeros((samples // 2 + 1, signals), complex)
    spectrum[lines, np.arange(len(lines)) % signals] = np.exp(2j * np.pi * check.generator(rng).random(len(lines)))
    waves = np.fft.irfft(spectrum, samples, axis=0)
    return size * waves / np.abs(waves).max(axis=0)


def _amplitudes(samples: int, signals: int, amplitude: ArrayLike) -> Array:
    check.count(samples, "samples", most=MAX_VALUES // check.count(signals, "signals"))
    return check.per_signal(amplitude, "amplitude", signals)
