"""What can be learnt of a prediction function by calling it: whether it is linear, and its slopes.

A *window* is (t_ini + horizon) × signals: the past samples, and then the future inputs and disturbances.
Its future outputs are ignored. A *forecaster* takes a stack of windows, and returns cases × horizon × outputs.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from fedctrl.base.checks import Array
from fedctrl.base.errors import collected_warnings
from fedctrl.base.signals import Signals

Forecaster: TypeAlias = Callable[[Array], Array]

_TRIAL_SIZES = np.array([0.01, 1.0, 1000.0])  # in units of each signal's scale: for a dead band, a curve, a saturation
_TOLERANCE = 1e-7
_NEAR_REST = 0.1  # how far a sample may be from a steady state, as a share of the load


class Linearization(NamedTuple):
    """The predictions near one window: ``outputs + jacobian @ (other window − window).ravel()``."""

    outputs: Array
    """horizon × outputs, at the window itself."""
    jacobian: Array
    """horizon × outputs × the entries of a window, row by row."""


def trial_windows(centre: Array, scale: Array, steps: int) -> Array:
    """A few random windows, from very near the sample `centre` to very far from it."""
    directions = np.random.default_rng(0).standard_normal((len(_TRIAL_SIZES), steps, len(centre)))
    return centre + scale * directions * _TRIAL_SIZES[:, None, None]


def agree(first: Forecaster, second: Forecaster, centre: Array, scale: Array, steps: int) -> bool:
    """Whether two forecasters give the same outputs on the trial windows. One that fails there agrees with none."""
    windows = trial_windows(centre, scale, steps)
    try:
        with np.errstate(all="ignore"), collected_warnings():
            found, expected = first(windows), second(windows)
            n_y = expected.shape[-1]
            difference = np.abs(found - expected) / scale[-n_y:]
            size = np.abs(expected - centre[-n_y:]) / scale[-n_y:]
            rounding = 1e-12 * np.abs(centre / scale).max()
            allowed = (_TOLERANCE + rounding) * (1 + size.max(axis=(1, 2), keepdims=True))
            identical = np.array_equal(found, expected, equal_nan=True)
            return identical or bool((difference <= allowed).all())
    except (ArithmeticError, ValueError):  # such as the root of a level below zero
        return False


def is_affine(forecaster: Forecaster, centre: Array, scale: Array, steps: int) -> bool:
    """Whether superposition holds about `centre`: the outputs for a blend of two windows are that blend of theirs."""
    other = centre + scale * np.random.default_rng(1).standard_normal((1, steps, len(centre)))
    share = 0.3

    def of_blend(windows: Array) -> Array:
        outputs = forecaster(share * windows + (1 - share) * other)
        if not np.isfinite(outputs).all():
            raise FloatingPointError
        return outputs

    def blended(windows: Array) -> Array:
        return share * forecaster(windows) + (1 - share) * forecaster(other)

    return agree(of_blend, blended, centre, scale, steps)


def finite_differences(forecaster: Forecaster, window: Array, varied: Array, step: Array) -> Linearization:
    """The slopes along the entries of `window` that `varied` marks, each moved by its signal's `step`."""
    entries = np.flatnonzero(varied)
    moves = np.broadcast_to(step, window.shape).ravel()[entries]
    trials = np.tile(window.ravel(), (1 + len(entries), 1))
    trials[1 + np.arange(len(entries)), entries] += moves
    outputs = forecaster(trials.reshape(-1, *window.shape))

    jacobian = np.zeros((*outputs.shape[1:], window.size))
    jacobian[..., entries] = np.moveaxis(outputs[1:] - outputs[0], 0, -1) / moves
    return Linearization(outputs[0], jacobian)


def effect_of_load(
    forecaster: Forecaster, signals: Signals, scale: Array, window: Array, local: Linearization, load: Array
) -> Array:
    """horizon × outputs, for the `window` at which the forecaster has the linearisation `local`.

    In a transient it is the response of the local linear model. That is right to first order only, which would leave
    a small steady error. So near rest it fades into what cancels the forecaster's drift from the plant's steady state:
    a loop that has come to rest is then predicted to stay, exactly.
    """
    n_y, t_ini = signals.n_y, len(window) - len(local.outputs)
    slopes = local.jacobian[0].reshape(n_y, -1, signals.width)
    response = _linear_response(slopes[:, :t_ini, -n_y:], load, len(local.outputs))

    def drift_from(sample: Array) -> Array:
        at_rest = np.broadcast_to(sample, (1, *window.shape))
        return forecaster(at_rest)[0] - sample[-n_y:]

    # One Newton step from the newest sample towards drift + load = 0.
    newest = window[t_ini - 1]
    balance = slopes.sum(axis=1)
    balance[:, -n_y:] -= np.eye(n_y)
    balance[:, signals.n_u : signals.n_drivers] = 0.0  # the disturbances are what they are
    imbalance = drift_from(newest)[0] + load
    if not (np.isfinite(balance).all() and np.isfinite(imbalance).all()):
        return response
    drift = drift_from(newest - scale * np.linalg.lstsq(balance * scale, imbalance, rcond=None)[0])
    if not np.isfinite(drift).all():
        return response

    miss = np.linalg.norm((drift[0] + load) / scale[-n_y:])
    tolerance = _NEAR_REST * np.linalg.norm(load / scale[-n_y:])
    nearness = (tolerance / np.hypot(tolerance, miss)) ** 2 if tolerance else 0.0
    return response + nearness * (-drift - response)


def _linear_response(on_past_outputs: Array, load: Array, horizon: int) -> Array:
    """e_k = load + Σ_j a_j e_(k−j), for the slopes a as outputs × past samples × outputs."""
    t_ini = on_past_outputs.shape[1]
    effects = np.zeros((t_ini + horizon, len(load)))
    for k in range(horizon):
        effects[t_ini + k] = load + np.tensordot(on_past_outputs, effects[k : t_ini + k])
    return effects[t_ini:]
