"""Simulated logs in which an input and the output of the same sample are tied: by a direct term, or by feedback."""

import numpy as np
from scipy.signal import lfilter, tf2ss

import fedctrl as fc
from fedctrl.prediction import Examined

TESTS = {
    "white noise": lambda n, rng: rng.standard_normal(n),
    "coloured noise": lambda n, rng: lfilter([0.4], [1, -0.9], rng.standard_normal(n)),
    "PRBS": lambda n, rng: fc.prbs(n, hold=int(rng.choice([1, 2, 5, 12])), rng=rng)[:, 0],
    "levels": lambda n, rng: rng.uniform(-1.5, 1.5, n).repeat(rng.choice([2, 5, 12]))[:n],
    "steps with dither": lambda n, rng: rng.uniform(-1.5, 1.5, n).repeat(10)[:n] + 0.05 * rng.standard_normal(n),
    "multisine": lambda n, rng: fc.multisine(n, rng=rng)[:, 0],
}
LOOPS = (
    "PI",
    "PI, flat",
    "PI, small steps",
    "PI, dither",
    "PI, saturating",
    "P",
    "P, flat",
    "PD, flat",
    "PID",
    "filtered",
    "on-off",
)


def random_plant(rng):
    """(numerator, denominator) of gain 1: one or two lags or a resonance, perhaps after a dead time."""
    slow = np.exp(-1 / rng.uniform(3, 30))
    poles = [[slow], [slow, rng.uniform(0.2, slow)], slow * np.exp([0.3j, -0.3j])][rng.choice(3, p=[0.4, 0.45, 0.15])]
    denominator = np.poly(poles).real
    return np.append(np.zeros(rng.choice([1, 1, 2, 4])), denominator.sum()), denominator


def in_open_loop(kind, direct, rng):
    samples, noise = int(rng.choice([60, 150, 400, 2000])), rng.choice([0.0, 0.003, 0.02, 0.05])
    u, load = TESTS[kind](samples, rng), lfilter([0.1 * rng.integers(2)], [1, -0.98], rng.standard_normal(samples))
    term = direct * rng.choice([0.1, 0.3, 1.0, -0.2])
    return u, term * u + lfilter(*random_plant(rng), u + noise * load) + noise * rng.standard_normal(samples)


def under_control(kind, rng):
    samples, noise = int(rng.choice([60, 150, 400, 2000])), rng.choice([0.003, 0.02, 0.05])
    numerator, denominator = random_plant(rng)
    order = max(len(numerator), len(denominator))
    numerator, denominator = (np.pad(each, (0, order - len(each))) for each in (numerator, denominator))
    A, B, C, _ = tf2ss(np.trim_zeros(numerator, "f"), denominator)
    size = 0.0 if "flat" in kind else noise * 2 if "small" in kind else rng.choice([0.3, 1.0])
    set_points = size * rng.standard_normal(samples).repeat(rng.choice([20, 50, 200]))[:samples]
    gain, reset = rng.uniform(0.3, 3), 0.0 if kind[:2] not in ("PI", "fi") else rng.uniform(0.01, 0.06)
    wander, dither = noise * rng.choice([0, 0.3]), noise * rng.choice([1, 10]) * ("dither" in kind)
    limit = 0.5 * size if "saturating" in kind else np.inf

    x, load, integral, error, u, rows = np.zeros(len(A)), 0.0, 0.0, 0.0, 0.0, []
    for set_point in set_points:
        y = (C @ x).item() + noise * rng.standard_normal()
        last, error = error, (0.6 * error + 0.4 * (set_point - y) if kind == "filtered" else set_point - y)
        integral = np.clip(integral + reset * gain * error, -limit, limit)
        if kind == "on-off":
            u = 2 * np.sign(error) if abs(error) > 0.05 else u
        else:
            u = np.clip(gain * (error + (error - last) * ("D" in kind)) + integral, -limit, limit)
        u += dither * rng.standard_normal()
        load = 0.98 * load + wander * rng.standard_normal()
        x = A @ x + B[:, 0] * (u + load)
        rows.append((u, y))
    u, y = np.transpose(rows)
    read_back = rng.choice([0, 0, 0.1, 0.5]) * noise * gain * rng.standard_normal(samples)
    return u + read_back, y * rng.choice([-1, 1])


def given_a_direct_term(logs):
    """For each log (u, y), whether a fit would. Those of loops that ran away are left out."""
    records = [fc.Dataset(u, y) for u, y in logs if np.abs(y).max() < 20]
    return [Examined([np.c_[data.u, data.y]], data.signals, 6).has_direct_term for data in records]
