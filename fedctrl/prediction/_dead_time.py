"""Dead times as a record shows them, and whether a window covers them."""

from collections.abc import Sequence
from math import ceil

import numpy as np
from scipy.linalg import solve_triangular

from fedctrl.base.checks import Array
from fedctrl.base.linalg import gram, norms, significant, square_root, triangular
from fedctrl.base.signals import Signals
from fedctrl.data import columns, windows
from fedctrl.prediction._direct_term import has_direct_term

_FALSE_ALARM = 1e-5
LONGEST_DEAD_TIME = 250
"""In samples. A window that covers more makes a controller slow, and a longer sample time is the remedy."""

_BLOCKS = 4, 16, 64  # samples
_SAMPLES_IN_A_DEAD_TIME = 25  # at the sample time that is advised
_HINT, _SHARP = 2.0, 7.0  # z-scores
_ROUNDING = 1e-10  # of a sum of squares: the least that a Gram matrix resolves


def dead_times(runs: Sequence[Array], signals: Signals, longest: int) -> Array:
    """The first lag at which each input shows in each output, outputs × inputs; NaN where it does not show.

    An input that shows nowhere within `longest` lags is sought further back, in the means of blocks of samples.
    """
    run = max(runs, key=len)
    found, _, span = _first_lags(run, signals, longest)
    reach = span
    for block in _BLOCKS:
        unseen = np.isnan(found).all(axis=0)
        if not unseen.any() or len(run) < 8 * reach:
            break
        means = run[len(run) % block :].reshape(-1, block, signals.width).mean(axis=1)
        coarse, certain, coarse_reach = _first_lags(means, signals, longest)
        for i in np.flatnonzero(unseen & (np.fmin.reduce(certain) * block > reach)):
            found[:, i] = coarse[:, i] * block
            # With the input delayed by most of that, the rest shows sample by sample.
            for shift in int(np.nanmin(certain[:, i]) * block) + span * np.array([-2, 1, 4]) // 4:
                delayed = run[shift:].copy()
                delayed[:, i] = run[:-shift, i]
                if ((fine := _first_lags(delayed, signals, longest)[0][:, i]) > 1).any():
                    found[:, i] = shift + fine
                    break
        reach = max(reach, coarse_reach * block)
    return found


def _first_lags(run: Array, signals: Signals, longest: int) -> tuple[Array, Array, int]:
    """The dead times that one run shows; the lags by which a response is certain; and the last lag tried.

    Each output is regressed on its last samples and on the drivers at every lag up to `longest`,
    or as many as the record allows. Lag 0 counts as 1; without feedthrough it is left out, as feedback shows there.
    """
    n_u, n_y, width = signals.n_u, signals.n_y, signals.width
    run = run[-4000:]
    lags = min(longest, len(run) // (2 * signals.n_drivers + 2), 400 // signals.n_drivers)
    memory, (found, certain) = min(lags, 4), np.full((2, n_y, n_u), np.nan)
    freedom = len(run) - lags - lags * signals.n_drivers - memory * n_y - 1
    if lags < 2 or freedom < 10:
        return found, certain, lags
    run = run - run.mean(axis=0)
    outputs = range(signals.n_drivers, width)
    run /= np.where(norms(run) > 0, norms(run), 1.0)
    direct, H = int(has_direct_term([run], signals, memory)), windows(run, lags + 1)
    drivers = columns(range(lags + direct)[::-1][:lags], range(signals.n_drivers), width)
    Z = H[:, np.r_[drivers, columns(range(lags)[-memory:], outputs, width)]]
    Z, Y = Z - Z.mean(axis=0), H[:, -n_y:] - H[:, -n_y:].mean(axis=0)
    covariance = np.linalg.inv(gram(Z) + _ROUNDING * np.eye(Z.shape[1]))
    theta = covariance @ (Z.T @ Y)
    residual = np.sum((Y - Z @ theta) ** 2, axis=0) + 1e-8
    for i in range(n_u):
        own = slice(i, lags * signals.n_drivers, signals.n_drivers)
        root = triangular(square_root(covariance[own, own]))
        evidence = solve_triangular(root, theta[own], trans="T") ** 2  # what each lag adds to those before it
        shows = significant(evidence.cumsum(axis=0), np.arange(1, lags + 1)[:, None], residual, freedom, _FALSE_ALARM)
        for output in np.flatnonzero(shows.any(axis=0)):
            first = int(shows[:, output].argmax())
            found[output, i] = _onset(evidence[:, output] * freedom / residual[output], first)
            certain[output, i] = first + 1
    return np.maximum(found - direct, 1), certain, lags


def _onset(evidence: Array, certain: int) -> float:
    """The lag at which a response begins that is certain by the index `certain`; NaN if it only creeps up.

    `evidence` is each lag's squared z-score.
    """
    sharp = np.flatnonzero(evidence[: certain + 3] > _SHARP**2)
    if not len(sharp):
        return 1.0 if certain == 0 else np.nan
    first = min(sharp[0], certain)
    while first and evidence[first - 1] > _HINT**2:
        first -= 1
    return first + 1.0


def longest_dead_time(lags: Array) -> int:
    """The wait until every input shows in some output, and every output has shown some input."""
    waits = np.append(np.fmin.reduce(lags, axis=0), np.fmin.reduce(lags, axis=1))
    return int(np.nanmax(waits, initial=1))


def horizon_covering(wait: int) -> int:
    """The shortest horizon that sees enough of a response after this dead time."""
    return wait + max(wait // 2, 5)


def dead_time_advice(lags: Array, signals: Signals, t_ini: int, horizon: int) -> str | None:
    """What to change if the window does not cover these `dead_times`; None if it does."""
    wait = longest_dead_time(lags)
    if wait < horizon and wait <= t_ini:
        return None
    output, cause = np.argwhere(lags == wait)[0] if (lags == wait).any() else (0, 0)
    short = f"horizon={horizon} sees no effect of it" if wait >= horizon else f"t_ini={t_ini} does not cover it"
    coarser = f"resample to dt={ceil(wait / _SAMPLES_IN_A_DEAD_TIME) * signals.dt:g}"
    remedy = f"Use horizon={max(horizon, horizon_covering(wait))} and t_ini={max(t_ini, wait + 2)} or more, or "
    remedy += coarser if wait > _SAMPLES_IN_A_DEAD_TIME else "a longer sample time"
    return (
        f"The input {signals.inputs[cause]!r} first shows in {signals.outputs[output]!r} after a dead time of "
        f"{wait} samples, and {short}. {coarser.capitalize() if wait > LONGEST_DEAD_TIME else remedy}."
    )
