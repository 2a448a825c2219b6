"""What an onlooker can work out from saved summaries, with NumPy alone. The records are simulated."""

import json
from math import isqrt

import numpy as np
from plants import hankel
from scipy.signal import lfilter

import fedctrl as fc

CANDIDATES = 100


def record(rng, samples, n=2, gain=1.0):
    """A noisy n × n plant under random steps, some time after its start."""
    u = rng.normal(size=(samples + 100, n)).repeat(rng.integers(1, 8, samples + 100), axis=0)[: samples + 100]
    y = lfilter([0, 0.1 * gain], [1, -0.9], u @ (np.eye(n) + 0.3), axis=0) + 0.02 * rng.normal(size=u.shape)
    return fc.Dataset(40 + u[100:], 60 + y[100:])


def windows_of(data, depth):
    return hankel(np.c_[data.u, data.y], depth).T


def moments_in(path):
    """The Gram matrices of [1, window] that a file holds: "step", "window", and perhaps "cells"."""
    with np.load(path) as file:
        content = json.loads(file["header"].tobytes())["content"]
        factors = {"cells": file[content["cells"]["$array"]]} if "cells" in content else {}
        for name in ("step", "window"):
            packed = file[content.get("summary", content)[name]["$array"]]
            factors[name] = R = np.zeros((isqrt(2 * len(packed)),) * 2)
            R[np.triu_indices(len(R))] = packed
    return {name: R.swapaxes(-1, -2) @ R for name, R in factors.items()}


def guesses(excess, usual, candidates):
    """Which candidate is most at home in `excess`, a difference of Gram matrices, by each of three measures."""
    variances, axes = np.linalg.eigh(usual)
    whitening = axes / np.sqrt(np.maximum(variances, 1e-13 * variances[-1]))
    excess, whitened = whitening.T @ excess @ whitening, np.c_[np.ones(len(candidates)), candidates] @ whitening
    lengths, shares = (whitened**2).sum(axis=1), ((whitened @ excess) * whitened).sum(axis=1)
    alignment = (whitened @ np.linalg.eigh(excess)[1][:, -1]) ** 2
    return np.argmax([shares / lengths, shares / lengths**2, alignment / lengths], axis=1)


def by_shifting(gram, candidates, width, end=0):
    """The guesses at the first window, or with `end=-1` at the last: all others cancel in a shift by one sample."""
    older, newer = np.r_[: len(gram) - width], np.r_[0, 1 + width : len(gram)]
    shifted = gram[np.ix_(older, older)], gram[np.ix_(newer, newer)]
    parts = candidates[:, :-width] if end == 0 else candidates[:, width:]
    return guesses(shifted[end] - shifted[1 + end], sum(shifted) / 2, parts)


def picked_out(rng, path, data, t_ini, horizon, among_its_own):
    """For each way to look at the file, whether it finds an end of the record among 100 candidates."""
    moments, width, found = moments_in(path), data.signals.width, []
    views = [(moments["window"], t_ini + horizon), (moments["step"], t_ini + 1)]
    if "cells" in moments:
        views.append((moments["cells"].sum(axis=0), t_ini + 1))
    others = data if among_its_own else record(rng, 400, width // 2)
    for gram, depth in views:
        decoys = rng.choice(windows_of(others, depth)[1:-1], CANDIDATES - 1)
        for end in (0, -1):
            found += list(by_shifting(gram, np.vstack([windows_of(data, depth)[end], decoys]), width, end) == 0)

    # The short windows are the long ones' first samples, and a few more at the record's end.
    step, short = moments["step"], windows_of(data, t_ini + 1)
    within = moments["window"][: len(step), : len(step)]
    decoys = rng.choice(windows_of(others, t_ini + 1)[:-horizon], CANDIDATES - 1)
    return found + list(guesses(step / step[0, 0] - within / within[0, 0], step, np.vstack([short[-1], decoys])) == 0)


def picked_out_of_two_versions(rng, folder, data, added, t_ini, horizon):
    """Whether the window that ends with a growing log's newest sample is found in the difference of two files."""
    for name, part in (("old", data[:-added]), ("new", data)):
        part.summarize(t_ini, horizon).save(folder / name)
    old, new = (moments_in(folder / name)["window"] for name in ("old", "new"))
    decoys = rng.choice(windows_of(record(rng, 400, data.signals.n_u), t_ini + horizon), CANDIDATES - 1)
    return guesses(new - old, new, np.vstack([windows_of(data, t_ini + horizon)[-1], decoys])) == 0
