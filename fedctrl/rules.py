"""The built-in weighting rules. They use only what a plugin can, and offer themselves through the same hook."""

from numbers import Real

import numpy as np
import pluggy
from numpy.typing import ArrayLike

from fedctrl.base.errors import ArgumentError
from fedctrl.federation import Fleet, Prior, Weighting

__all__ = ["ExponentialHankel", "NoiseAware", "Uniform", "Validated"]

_ALIKE = 3.0  # standard deviations of the noise
_FALSE_ALARM = 1e-4


class Validated(Weighting):
    """The default: trust peers only as far as the target's record bears them out: see :doc:`/concepts/federation`.

    Under pooling it returns a :class:`Prior`, unless the target is best fitted alone. In its weights, the peers
    together count as the number of the target's own samples that would tell as much.
    """

    def weights(self, fleet: Fleet) -> np.ndarray | Prior:
        if fleet.fusion == "average":
            return _unbiased_weights(fleet, NoiseAware().weights(fleet))
        if fleet.scheduled or len(fleet) == 1:
            return np.ones(len(fleet))
        prior = fleet.prior()
        reliance, likeness = fleet.reliance(prior), prior.weights[1:]
        if not reliance:
            return np.eye(1, len(fleet))[0]
        samples = reliance * fleet.worth(prior)
        return prior.with_weights(np.append(1.0, samples * likeness / (likeness @ fleet.samples[1:])))

    def may_average(self, fleet: Fleet) -> bool:
        """Only if some weighted mean of the peers differs from the target by nothing but white noise."""
        choices = _by_consensus, NoiseAware().weights
        return any(_is_unbiased(fleet, weights(fleet)) for weights in choices)


class Uniform(Weighting):
    """Every unit counts the same."""

    def weights(self, fleet: Fleet) -> np.ndarray:
        return np.ones(len(fleet))


class ExponentialHankel(Weighting):
    """The paper's rule: α = softmax(−β d), with the :attr:`Fleet.distances` d.

    β = 0 is the plain mean and β = ∞ the target alone. d has the outputs' units, so the right β depends on them.
    """

    def __init__(self, beta: float = 0.1) -> None:
        number = np.asarray(beta)[()]
        if not isinstance(number, Real) or not float(number) >= 0:
            raise ArgumentError(f"beta must be a number of at least 0, not {beta!r}.")
        self.beta: float = float(number)

    def weights(self, fleet: Fleet) -> np.ndarray:
        if self.beta == 0:
            return np.ones(len(fleet))
        if self.beta == np.inf:
            return np.eye(1, len(fleet))[0]
        with np.errstate(over="ignore"):  # the target's exponent is 0, so the sum cannot vanish
            return np.exp(-self.beta * fleet.distances)


class NoiseAware(Weighting):
    """α_i ∝ 1 / (σ_i² + b_i²), with the :attr:`Fleet.noise` σ and the :attr:`Fleet.mismatch` b.

    Several outputs are summed, each relative to its size. Under pooling, b_i² is multiplied by unit i's
    windows per coefficient, because noise averages out over a record and a mismatch does not.

    Parameters
    ----------
    noise_std : array, optional
        Known noise levels in place of the estimates: a scalar, one per unit, or units × outputs.
    """

    def __init__(self, noise_std: ArrayLike | None = None) -> None:
        self.noise_std = None if noise_std is None else _checked_deviations(noise_std)

    def weights(self, fleet: Fleet) -> np.ndarray:
        noise = self.noise(fleet)
        mismatch = fleet.mismatch_given(noise)
        if fleet.fusion == "pool":
            mismatch = mismatch * np.sqrt(np.maximum(fleet.windows_per_coefficient, 1))[:, None]
        scale = fleet.scale[-noise.shape[1] :]
        return 1 / (np.sum((noise / scale) ** 2 + (mismatch / scale) ** 2, axis=1) + 1e-24)

    def noise(self, fleet: Fleet) -> np.ndarray:
        """σ, units × outputs: the levels that were given, or else the estimates."""
        if self.noise_std is None:
            return fleet.noise
        given, shape = self.noise_std, (len(fleet), len(fleet.target.outputs))
        if given.shape == shape[:1]:
            given = given[:, None]
        if given.shape not in ((), (len(fleet), 1), shape):
            raise ArgumentError(f"noise_std must be a scalar, {len(fleet)} values or of shape {shape}.")
        return np.full(shape, given)


def _checked_deviations(noise_std: ArrayLike) -> np.ndarray:
    try:
        deviations = np.array(noise_std, dtype=float)
    except (TypeError, ValueError):
        raise ArgumentError(f"noise_std must be numbers, not {noise_std!r}.") from None
    if not (np.isfinite(deviations) & (deviations >= 0)).all():
        raise ArgumentError("noise_std must be finite and at least 0.")
    return deviations


@pluggy.HookimplMarker("fedctrl")
def fedctrl_weightings() -> dict[str, type[Weighting]]:
    return {"exponential": ExponentialHankel, "uniform": Uniform, "noise-aware": NoiseAware, "validated": Validated}


# --- Validated averaging: weights whose mean output leaves no bias against the target's


def _unbiased_weights(fleet: Fleet, weights: np.ndarray) -> np.ndarray:
    """The first that leaves no bias: the consensus, or `weights` for all peers, the better half, the best quarter …

    Failing all those, too little of the peers to do harm.
    """
    if len(fleet) > 2 and _is_unbiased(fleet, consensus := _by_consensus(fleet)):
        return consensus
    kept = len(fleet) - 1
    while kept:
        best = np.where(weights >= np.sort(weights[1:])[-kept], weights, 0.0)
        best[0] = weights[0]
        if _is_unbiased(fleet, best):
            return best
        kept //= 2
    # All peers together get the say of one unit: that of a typical peer.
    return np.r_[weights[0], weights[1:] * weights[1:] / max(weights[1:].sum(), 1e-300)]


def _by_consensus(fleet: Fleet) -> np.ndarray:
    """Weights that fall with each unit's distance from the fleet's median output, once that is well above the noise.

    Unlike a distance from the target, this does not favour the peers that happen to share the target's noise.
    Nearer units count the same: their distances are mostly chance, and their differences cancel best in a plain mean.
    """
    scale = fleet.scale[-len(fleet.target.outputs) :]
    outputs = fleet.outputs / scale
    squared_distances = np.mean((outputs - np.median(outputs, axis=0)) ** 2, axis=(1, 2))
    quiet_variance = np.quantile(np.mean((fleet.noise / scale) ** 2, axis=1), 0.25)
    return 1 / (np.maximum(squared_distances, _ALIKE**2 * quiet_variance) + 1e-24)


def _is_unbiased(fleet: Fleet, weights: np.ndarray) -> bool:
    """Whether the weighted mean of the peers differs from the target by nothing but white noise.

    A bias would be a response to the input or to the starting state. So an F test asks whether the difference can be
    predicted from the sample before, and from this sample's inputs.
    """
    from scipy.special import fdtrc

    if not weights[1:].any():
        return False
    target, n_y = fleet.target, len(fleet.target.outputs)
    mean = np.tensordot(weights[1:] / weights[1:].sum(), fleet.outputs[1:], 1)
    difference = (fleet.outputs[0] - mean) / fleet.scale[-n_y:]
    if np.abs(difference).max() < 1e-9:
        return True

    samples = np.hstack([target.u, target.d, mean])
    samples = (samples - samples.mean(axis=0)) / fleet.scale
    run_starts = np.cumsum([0, *map(len, target.runs[:-1])])
    now = np.setdiff1d(np.arange(len(samples)), run_starts)
    # The peers' mean carries its own noise into the difference, so only its earlier sample may be asked.
    regressors = np.c_[np.ones(len(now)), samples[now - 1], difference[now - 1], samples[now, :-n_y]]
    terms, spare = regressors.shape[1], len(now) - regressors.shape[1]
    if spare < 3:
        return False
    predicted = regressors @ np.linalg.lstsq(regressors, difference[now], rcond=1e-8)[0]
    explained, left = np.sum(predicted**2, axis=0), np.sum((difference[now] - predicted) ** 2, axis=0)
    f_ratio = (explained / terms) / (np.maximum(left, 1e-300) / spare)
    return bool((fdtrc(terms, spare, f_ratio) >= _FALSE_ALARM).all())
