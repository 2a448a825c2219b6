"""Detectors for the faults of single signals. All signals here are standardised."""

import numpy as np

from fedctrl.base._checks import Array
from fedctrl.data._dataset import Dataset
from fedctrl.data._hankel import windows

_FITTED = 10_000  # windows, spread over the record
_FAR = 7.0  # standard deviations


def sine_period(u: Array) -> float | None:
    """The period in samples, if one sinusoid and a constant explain nearly all of `u`."""
    t, padding = np.arange(len(u)), 64 if len(u) < 5_000 else 16
    size = padding << len(u).bit_length()
    peak = (1 + np.abs(np.fft.rfft((u - u.mean()) * np.hanning(len(u)), size))[1:].argmax()) / size
    # Less than a period is no evidence, and a signal of two levels is a square wave.
    if peak * len(u) < 1.5 or len(u) < 12 or len(np.unique(u)) < 3:
        return None
    waves = np.c_[np.ones(len(u)), np.sin(2 * np.pi * peak * t), np.cos(2 * np.pi * peak * t)]
    rest = u - waves @ np.linalg.lstsq(waves, u, rcond=None)[0]
    return float(1 / peak) if rest.var() < 0.01 * u.var() else None


def one_step_errors(data: Dataset, t_ini: int) -> Array:
    """Each sample's outputs less their least-squares prediction; NaN where there is none."""
    n_y, errors = data._signals.n_y, np.full(data.y.shape, np.nan)
    runs = [windows(run, t_ini + 1) for run in data._runs]
    rows = np.vstack([run[:: 1 + len(data) // _FITTED] for run in runs])
    if len(rows) < 2 * rows.shape[1]:
        return errors
    theta = np.linalg.lstsq(np.c_[np.ones(len(rows)), rows[:, :-n_y]], rows[:, -n_y:], rcond=1e-10)[0]
    weights = np.vstack([-theta[1:], np.eye(n_y)])
    for run, end in zip(runs, data._edges[1:], strict=True):
        errors[end - len(run) : end] = np.einsum("ij,kj->ik", run, weights.T.copy()) - theta[0]
    return errors


def stuck_span(y: Array, drivers: Array, errors: Array) -> tuple[int, int] | None:
    """The longest stretch of one value, if it is much longer than this sensor's resolution makes usual."""
    edges = np.flatnonzero(np.r_[True, y[1:] != y[:-1], True])
    lengths = np.diff(edges)
    a, b = edges[lengths.argmax() :][:2].tolist()
    usual = np.quantile(np.delete(lengths, lengths.argmax()), 0.95)
    if b - a < max(10, 8 * usual):
        return None
    # A plant without noise does stand still: at rest, and during its dead time.
    noisy = usual <= 2 and np.median(np.abs(np.nan_to_num(np.delete(errors, slice(a, b))))) > 1e-9
    driven = a > 0 and np.ptp(drivers[a : (a + b) // 2], axis=0).max() > 0.5
    return (a, b) if noisy or driven else None


def outliers(y: Array, errors: Array, t_ini: int) -> Array:
    """The first sample of each cluster of errors far above both the usual error and the sensor's resolution."""
    sizes = np.abs(errors)
    if np.isnan(sizes).all():
        return np.empty(0, int)
    steps = np.abs(np.diff(y))
    resolution = steps[steps > 0].min() if np.mean(steps == 0) > 0.05 else 0.0
    limit = max(_FAR * np.nanquantile(sizes, 0.8) / 1.28, 3 * resolution, 0.01)
    far = np.flatnonzero(sizes > limit)
    return far[np.diff(far, prepend=-t_ini - 1) > t_ini]
