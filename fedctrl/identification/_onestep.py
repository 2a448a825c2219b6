"""The one-step predictor that a fit delivers, and its roll-out over a horizon. All in scaled signals."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fedctrl.base.checks import Array
from fedctrl.base.linalg import triangular


class Alternative(NamedTuple):
    """One equation that may describe an output, such as that of one order and dead time."""

    probability: float
    coefficients: Array
    uncertainty: Array
    """z × any: U, where U Uᵀ is the covariance of the coefficients."""
    shared: int = 0
    """How many columns of U, the last, multiply the same random numbers for all outputs.

    Alternatives that have such columns are the cases of a fleet. They come in the same order for every output.
    """


@dataclass(frozen=True, eq=False)
class Form:
    """The coordinates and terms of a fit. A sample w is held as (w − centre) / scale."""

    centre: Array
    scale: Array
    affine: bool
    """Whether the equations have a constant."""
    feedthrough: bool
    """Whether they have this sample's drivers."""

    def scaled(self, R: Array) -> Array:
        """A factor with the columns [1, windows], or a stack of them, in these coordinates."""
        depth = (R.shape[-1] - 1) // len(self.scale)
        scaled = R / np.r_[1.0, np.tile(self.scale, depth)]
        scaled[..., 1:] -= scaled[..., :1] * np.tile(self.centre / self.scale, depth)
        return scaled

    def unscaled(self, R: Array) -> Array:
        """The inverse of `scaled`."""
        return Form(-self.centre / self.scale, 1 / self.scale, self.affine, self.feedthrough).scaled(R)

    def scaled_runs(self, runs: Sequence[Array]) -> list[Array]:
        """Runs of samples in these coordinates."""
        return [(run - self.centre) / self.scale for run in runs]


@dataclass(frozen=True, eq=False)
class OneStep:
    """ŷ_t = theta · z_t, with z_t = [1, t_ini past samples, this sample's drivers]."""

    theta: Array
    """outputs × z."""
    variance: Array
    """Of each output's error one step ahead."""
    alternatives: tuple[tuple[Alternative, ...], ...]
    """For each output, the equations that the data leave plausible."""

    @cached_property
    def uncertainty(self) -> Array:
        """outputs × z × any: for each output a matrix U, where U Uᵀ is the covariance of its row of theta."""
        roots = [_covariance_root(alternatives) for alternatives in self.alternatives]
        uncertainty = np.zeros((*self.theta.shape, max(root.shape[1] for root in roots)))
        for output, root in enumerate(roots):
            uncertainty[output, :, : root.shape[1]] = root
        return uncertainty


def _covariance_root(alternatives: tuple[Alternative, ...]) -> Array:
    """The covariance of a mixture is the mean covariance within its parts, plus that between their means."""
    if len(alternatives) == 1:
        return alternatives[0].uncertainty
    mean = sum(part.probability * part.coefficients for part in alternatives)
    root = np.hstack(
        [np.sqrt(part.probability) * np.c_[part.uncertainty, part.coefficients - mean] for part in alternatives]
    )
    return root if root.shape[1] <= len(root) else triangular(root.T).T


def roll_out(theta: Array, one: Array, window: Array, start: int, t_ini: int, shock: Array | None = None) -> Array:
    """Fill in the outputs of window[start:], each from the samples before it. Returns the z of each step.

    `window` is steps × signals × n, and `one` has the n values of z's first entry. The last axis may count many cases,
    or hold the coefficients of linear expressions: the arithmetic is the same. `shock` is added to the first output.
    For many units at once, `theta` and `window` have a further axis in front.
    """
    n_y, size = theta.shape[-2:]
    *units, steps, width, n = window.shape
    in_a_row = window.reshape(*units, steps * width, n)  # a view, which sees each output as it is filled in
    regressors = np.empty((steps - start, *units, size, n))
    regressors[..., 0, :] = one
    for z, t in zip(regressors, range(start, steps), strict=True):
        oldest, outputs_now = (t - t_ini) * width, (t + 1) * width - n_y
        z[..., 1:, :] = in_a_row[..., oldest:outputs_now, :]
        window[..., t, -n_y:, :] = theta @ z
        if t == start and shock is not None:
            window[..., t, -n_y:, :] += shock
    return regressors


def error_response(theta: Array, t_ini: int, width: int, horizon: int) -> Array:
    """horizon × outputs × outputs: how an error in one predicted sample carries into that one and the next."""
    n_y = len(theta)
    window = np.zeros((t_ini + horizon, width, n_y))
    roll_out(theta, np.zeros(n_y), window, t_ini, t_ini, shock=np.eye(n_y))
    return window[t_ini:, -n_y:]


def forecast(theta: Array, samples: Array, t_ini: int) -> Array:
    """Predicted outputs, cases × steps × outputs, for windows (cases × (t_ini + steps) × signals) of scaled samples."""
    window = samples.transpose(1, 2, 0).copy()
    with np.errstate(over="ignore", invalid="ignore"):
        roll_out(theta, np.ones(len(samples)), window, t_ini, t_ini)
    return window[t_ini:, -len(theta) :].transpose(2, 0, 1)


def step_responses(theta: Array, width: int, t_ini: int, steps: int) -> Array:
    """drivers × steps × outputs: the response to a unit step of each driver, from rest."""
    n_drivers = width - len(theta)
    windows = np.zeros((n_drivers, t_ini + steps, width))
    windows[:, t_ini:] = np.eye(n_drivers, width)[:, None]
    without_constant = np.c_[np.zeros(len(theta)), theta[:, 1:]]
    return forecast(without_constant, windows, t_ini)
