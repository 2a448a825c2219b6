"""Each unit's own fit, for many units at once: in the fleet's terms, and as a plain ARX model. Signals are scaled."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fedctrl.base.checks import Array, frozen
from fedctrl.base.parallel import batches
from fedctrl.identification import Departures, Equation, Layout, roll_out

BATCH_VALUES = 100_000
"""Of the units that are worked on together, so that their arrays stay in the processor's cache."""

_BORROWED = 1e-3  # of a typical sample: what fills in where a unit's record leaves a coefficient open
_LEAST_NOISE, _EXACT = 1e-12, 1e-8  # variances: the least that is believed, and that of a record without noise
_BY_CHANCE = 1e-4
_FEW = 3.0  # samples' worth of the typical noise level, in each unit's estimate of its own


@dataclass(frozen=True, eq=False)
class UnitFits:
    """Every unit's own fit of one output's equation, y = Z θ + white noise. See :attr:`Fleet.fits`.

    All units have the same terms, those that suit a typical one. Signals are divided by :attr:`Fleet.scale`, taken
    about each unit's operating point, and filtered so that the noise is white. Arrays have a row per unit.
    """

    terms: tuple[tuple[str, int], ...]
    """What each coefficient multiplies: a signal's name, and its lag in samples."""
    samples: Array
    """How many samples each fit rests on. It is 0 for a log that shows nothing of the plant."""
    moments: Array
    """units × (terms + 1) × (terms + 1): the Gram matrix of [Z, y], which is all that the fit needs of a record."""
    coefficients: Array
    """units × terms: θ by least squares. What a record leaves open is filled in from the typical unit."""
    variance: Array
    """Of each unit's noise."""

    def squared_errors(self, units: int | Array, coefficients: Array) -> Array:
        """‖y − Z θ‖² on the records of these units. Either argument may be one, or many."""
        return squared_errors(self.moments[units], coefficients)


class Likelihoods:
    """Called with some units, it gives for each output their rows [Z, y], with noise of variance 1.

    No unit is believed to be quieter than the usual one: a dead sensor has no noise at all.
    """

    def __init__(self, outputs: Sequence[UnitFits]) -> None:
        self._samples = [fits.samples for fits in outputs]
        self._moments = [fits.moments for fits in outputs]
        of_informative = [fits.variance[fits.samples > 0] if fits.samples.any() else fits.variance for fits in outputs]
        self.usual_noise = [max(float(np.median(variances)), _LEAST_NOISE) for variances in of_informative]
        """For each output, the median variance."""
        self._variances = [
            np.maximum(fits.variance, usual) for fits, usual in zip(outputs, self.usual_noise, strict=True)
        ]

    def __call__(self, units: Array) -> list[Array]:
        rows = []
        for moments, variances in zip(self._moments, self._variances, strict=True):
            information = moments[units] / variances[units, None, None]
            diagonals = np.einsum("uii->ui", information)
            diagonals += 1e-14 * diagonals.sum(axis=1, keepdims=True) + 1e-20
            rows.append(np.swapaxes(np.linalg.cholesky(information), 1, 2))
        return rows

    def log_evidence(self, equations: Sequence[Equation]) -> Array:
        """outputs × units: the log probability of each record, if its unit is drawn from that output's equation."""
        everyone = self(np.arange(len(self._samples[0])))
        of_errors = [
            Departures([equation], [rows]).log_evidence for equation, rows in zip(equations, everyone, strict=True)
        ]
        return np.array(of_errors) - 0.5 * np.array(self._samples) * np.log(self._variances)


def squared_errors(moments: Array, coefficients: Array) -> Array:
    weights = np.concatenate([coefficients, -np.ones((*coefficients.shape[:-1], 1))], axis=-1)
    squares = np.sum(weights * (moments @ weights[..., None])[..., 0], axis=-1)
    return np.maximum(squares, 1e-13 * moments[..., -1, -1] + 1e-20)  # below this is rounding


def own_fits(moments: Array, samples: Array, typical: Array, typical_variance: float) -> tuple[Array, Array]:
    """Each unit's coefficients and noise variance, from a stack of `moments`."""
    normal, size = moments[:, :-1, :-1], moments.shape[-1] - 1
    missed = moments[:, :-1, -1] - normal @ typical
    floor = _BORROWED * typical_variance + 1e-13 * np.einsum("uii->u", normal) + 1e-300
    coefficients = typical + np.linalg.solve(normal + floor[:, None, None] * np.eye(size), missed[..., None])[..., 0]
    spare = np.maximum(samples - size, 0.0)
    prior = np.maximum(_FEW - spare, 0.0)
    return coefficients, (squared_errors(moments, coefficients) + prior * typical_variance) / (spare + prior)


def with_target(peers: UnitFits, chosen: Array, target: UnitFits) -> UnitFits:
    """The target's fit, followed by those of the chosen peers."""

    def joined(own: Array, of_peers: Array) -> Array:
        rows = of_peers[np.append(0, chosen)]
        rows[0] = own[0]
        return frozen(rows)

    fields = ("samples", "moments", "coefficients", "variance")
    return UnitFits(peers.terms, *(joined(getattr(target, name), getattr(peers, name)) for name in fields))


def arx_slopes(moments: Array, rows: Array, n_y: int) -> Array:
    """units × regressors × outputs, from the Gram matrices of [regressors, outputs].

    What a unit's record leaves open, the fleet's mean fills in.
    """
    k = moments.shape[-1] - n_y
    size = np.maximum(np.einsum("uii->u", moments[:, :k, :k]), 1e-300)
    typical_row = np.tensordot(1 / size, moments, 1)[:k] / len(moments) * np.median(size / np.maximum(rows, 1))
    slopes = np.empty((len(moments), k, n_y))
    for units in batches(range(len(moments)), 1 + BATCH_VALUES // k**2):
        known = moments[units, :k] + 1e-3 * typical_row
        known[:, range(k), range(k)] += 1e-13 * (1 + size[units, None])
        slopes[units] = np.linalg.solve(known[..., :k], known[..., k:])
    return slopes


def residual_squares(moments: Array, slopes: Array) -> Array:
    """‖Y − Z θ‖² per output, from the Gram matrix of [Z, Y]. Either may be a stack."""
    k = slopes.shape[-2]
    total = np.einsum("...ii->...i", moments[..., k:, k:])
    squares = total + np.sum(slopes * (moments[..., :k, :k] @ slopes - 2 * moments[..., :k, k:]), axis=-2)
    return np.maximum(squares, 1e-13 * total + 1e-20)  # below this is rounding


def have_the_same_noise(moments: Array, slopes: Array, rows: Array) -> Array:
    """units × units: whether two fits agree far better than independent noise allows, as those of overlapping cuts do.

    This needs no samples, so it finds such cuts among summaries too.
    """
    from scipy.sparse.csgraph import connected_components
    from scipy.special import chdtri

    terms, n_y = slopes.shape[1:]
    squares = np.array([residual_squares(record, slopes) for record in moments])  # records × fits × outputs
    own = np.einsum("iio->io", squares)
    variance = own / np.maximum(rows - terms, 1)[:, None]
    by_chance = 1 + rows[:, None] / np.maximum(rows, 1)
    distance = np.sum((squares - own[:, None]) / variance[:, None], axis=2) / by_chance
    is_noisy = (rows > 2 * terms) & (variance.min(axis=1) > _EXACT)
    is_close = (distance < min(chdtri(terms * n_y, 1 - _BY_CHANCE), terms * n_y / 4)) & is_noisy[:, None]
    log = connected_components(is_close & is_close.T)[1]
    return np.asarray(log[:, None] == log)


def prediction_distances(windows: Array, slopes: Array, layout: Layout, output_scale: Array) -> Array:
    """For each unit's slopes, the 2-norm of the error that they make of these windows (rows), in the outputs' units."""
    measured = windows.T.reshape(-1, layout.width, len(windows))
    t_ini, n_y = layout.t_ini, layout.n_y
    distances = np.zeros(len(slopes))
    for units in batches(range(len(slopes)), 1 + BATCH_VALUES // (len(measured) * layout.size * len(windows))):
        theta = np.zeros((len(units), n_y, layout.size))
        theta[..., layout.regressors] = slopes[units].transpose(0, 2, 1)
        predicted = np.tile(measured, (len(units), 1, 1, 1))
        with np.errstate(over="ignore", invalid="ignore"):
            roll_out(theta, np.zeros(len(windows)), predicted, t_ini, t_ini)
            error = (predicted - measured)[:, t_ini:, -n_y:] * output_scale[:, None]
        error = error.reshape(len(units), -1, len(windows))
        finite = np.isfinite(error).all(axis=(1, 2))
        error[~finite] = 0.0
        distances[units] = np.where(finite, np.linalg.norm(error, 2, axis=(1, 2)), np.finfo(float).max)
    return distances
