"""Whether a review sees that a simulated log was smoothed or interpolated, and whether its "go" then holds.

python tests/benchmarks/smoothed_logs.py [first seed] [number of seeds]
"""

import argparse
import warnings

import numpy as np
from measuring import table
from scipy.ndimage import gaussian_filter1d, uniform_filter1d
from scipy.signal import butter, filtfilt, lfilter
from tuning import Plant, lag, law_of, literature

import fedctrl as fc

SMOOTHINGS = [
    lambda y, span: np.interp(np.arange(len(y)), np.arange(len(y))[::span], y[::span]),
    lambda y, span: uniform_filter1d(y, span | 1, mode="nearest"),
    lambda y, span: gaussian_filter1d(y, span / 2.5, mode="nearest"),
    lambda y, span: filtfilt([1 - np.exp(-3 / span)], [1, -np.exp(-3 / span)], y),
    lambda y, span: filtfilt(*butter(2, 2.6 / span / np.pi), y),
]
LOGS = {
    "Smoothed, and rounded to at most twice the noise": (True, [1e-6, 0.5, 1, 2]),
    "Smoothed, and rounded to 4 or 8 times the noise": (True, [4, 8]),
    "Raw, and rounded to 1 to 8 times the noise": (False, [1, 2, 4, 8]),
}


def trial(seed, is_smoothed, roundings):
    """Whether a smoothing is named, whether the verdict is "go", and whether that is wrong."""
    rng = np.random.default_rng(seed)
    plant = Plant([[lag(1, (rng.uniform(10, 30), rng.uniform(0.5, 6)), int(rng.integers(1, 7)))]], 1.0, 1)
    samples, span, noise = rng.choice([400, 800, 1500]), rng.integers(4, 16), rng.choice([0.003, 0.005, 0.015])
    u = fc.prbs(samples, hold=rng.integers(13, 38), rng=rng)
    load = lfilter([rng.choice([0, 0, 0.006, 0.02])], [1, -0.98], rng.normal(size=u.shape), axis=0)
    y = plant.respond(u + load)[:, 0] + noise * rng.normal(size=samples)
    if is_smoothed:
        y = SMOOTHINGS[seed % len(SMOOTHINGS)](y, span)
    resolution = noise * rng.choice(roundings)
    log = fc.Dataset(u, resolution * np.round(y / resolution))[:-span]

    ctrl = fc.tune(fc.HankelPredictor(log, "auto", "auto"), u_bounds=(-4, 4))
    found = fc.review(ctrl)
    is_named = any(finding.topic in ("smoothed", "interpolated") for finding in found.findings)
    return is_named, found.verdict == "go", found.verdict == "go" and literature.margins(plant, law_of(ctrl))[1] > 2.5


def run(first=41000, count=30):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fc.FedctrlWarning)
        rows = [
            [name, *np.sum([trial(seed, *kind) for seed in range(first, first + count)], axis=0).tolist()]
            for name, kind in LOGS.items()
        ]
    table(f"Of {count} logs each", ["Output", "Named as smoothed", '"Go"', "With a true peak over 2.5"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("first", type=int, nargs="?", default=41000)
    parser.add_argument("count", type=int, nargs="?", default=30)
    run(**vars(parser.parse_args()))
