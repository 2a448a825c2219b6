"""Noisy logs of simple linear units, to judge the bias and the bands of each way to fit a fleet."""

from functools import partial

import numpy as np
from scipy.signal import lfilter

import fedctrl as fc

RULES = "auto", "uniform", "exponential", "noise-aware"
FITS = {rule: partial(fc.FederatedPredictor, t_ini=6, horizon=12, weighting=rule) for rule in RULES}
FITS["scheduled"] = partial(fc.ScheduledPredictor, t_ini=6, horizon=12, on="u")


def lag(u, delay=1):
    return lfilter(np.r_[np.zeros(delay), 0.1], [1, -0.9], u, axis=0)


def stepped(rng, samples, gain=1.0, size=1.0):
    """A lag with steps of the input, in open loop."""
    u = size * fc.prbs(samples, hold=6, rng=rng)
    return fc.Dataset(u, gain * lag(u) + 0.05 * rng.standard_normal(u.shape), inputs=["u"], outputs=["y"])


def logged(rng, samples, gain=2.0, feedback=False):
    """x+ = 0.95 x + 0.05 gain u with a white input, to which proportional feedback may be added."""
    dither, noise = rng.standard_normal((2, samples)) * [[0.3], [0.05]]
    y = lfilter([0, 0.05 * gain], [1, -0.95 + 0.1 * gain * feedback], dither - 2 * feedback * noise) + noise
    return fc.Dataset(dither - 2 * feedback * y, y, inputs=["u"], outputs=["y"])


def band(model, tail=5):
    """Of the first gain: by default, the 90 % band."""
    return np.percentile([drawn.dcgain()[0, 0] for drawn in model.draw(200, rng=0)], [tail, 100 - tail])


def bands_held(names, seeds, feedback):
    """trials × (whether the 90 % band holds the true gain, the error in the band's standard deviations)."""
    found = []
    for name, seed in zip(names, seeds, strict=True):
        rng = np.random.default_rng(seed)
        gain, *others = rng.normal(2, 0.15, 9)
        own, peers = logged(rng, 300, gain, feedback), [logged(rng, 600, other, feedback) for other in others]
        model = FITS[name](own, peers).model
        low, high = band(model)
        found.append((low < gain < high, (model.dcgain().item() - gain) / ((high - low) / 3.29)))
    return np.array(found)
