"""The theory of averaging outputs, as functions: see :doc:`/concepts/theory`.

`units` lists the fleet, the target first, and `weights` has one number per unit. The units are either

- :class:`~fedctrl.System` objects, with the input `u`, the first state `x0` and, where it matters, `noise_std`; or
- :class:`~fedctrl.Dataset` objects of one experiment. Their noise is then estimated, unless `noise_std` gives it,
  and its expected share is taken out of each squared norm.

`noise_std` is a scalar, one value per unit, or units × outputs. Norms are over the whole record.
All results assume white noise, and weights that do not depend on it.
"""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from fedctrl.base import checks as check
from fedctrl.base.checks import MAX_WINDOW, Array
from fedctrl.base.errors import ArgumentError
from fedctrl.base.linalg import invert
from fedctrl.data import Dataset, System
from fedctrl.federation import assemble
from fedctrl.rules import NoiseAware

__all__ = ["Advantage", "Similarity", "advantage", "bias", "bias_bound", "dispersion", "dispersion_bound", "similarity"]

_Units: TypeAlias = Sequence[System] | Sequence[Dataset]
_Given: TypeAlias = ArrayLike | None


class Similarity(NamedTuple):
    """How a peer differs from the target. Records cannot show the structure, which is then None."""

    epsilon: float
    """‖Δy‖."""
    same_controllability: bool | None
    """Whether both are controllable, or neither."""
    same_observability: bool | None
    """Whether both are observable, or neither."""
    same_stability: bool | None
    """Whether both are stable, or neither."""

    def within(self, epsilon: float) -> bool:
        """Whether the two are ε-similar."""
        return self.epsilon <= epsilon and False not in self[1:]


class Advantage(NamedTuple):
    """Whether the fused record lies closer to the target's noiseless output than the target's own does."""

    dispersion: float
    """‖Ω‖₂."""
    bound: float
    """Σ α_i² σ_i² + (Σ α_i ε_i)²."""
    alone: float
    """σ_0², the dispersion of the target's own record."""

    @property
    def exact(self) -> bool:
        """‖Ω‖₂ < σ_0²."""
        return self.dispersion < self.alone

    @property
    def sufficient(self) -> bool:
        """The bound is below σ_0². With equal noise, that is (Σ α_i ε_i)² < σ² (1 − Σ α_i²)."""
        return self.bound < self.alone


def similarity(
    target: System | Dataset, peer: System | Dataset, u: _Given = None, x0: _Given = None, *, noise_std: _Given = None
) -> Similarity:
    """The size of Δy = (Γ_i − Γ_0) x_0 + (𝒯_i − 𝒯_0) u; and, for models as they are realised, the structural checks."""
    epsilon = _Averaged([target, peer], [0, 1], u, x0, noise_std).bias_bound
    if isinstance(target, Dataset) or isinstance(peer, Dataset):
        return Similarity(epsilon, None, None, None)
    return Similarity(epsilon, *np.equal(_structure(target), _structure(peer)).tolist())


def bias(units: _Units, weights: ArrayLike, u: _Given = None, x0: _Given = None, *, noise_std: _Given = None) -> Array:
    """b = E[y_fed] − y_0 = Σ α_i Δy_i, time × outputs."""
    return _Averaged(units, weights, u, x0, noise_std).bias


def bias_bound(
    units: _Units, weights: ArrayLike, u: _Given = None, x0: _Given = None, *, noise_std: _Given = None
) -> float:
    """Σ α_i ε_i, which ‖b‖ cannot exceed."""
    return _Averaged(units, weights, u, x0, noise_std).bias_bound


def dispersion(
    units: _Units, weights: ArrayLike, u: _Given = None, x0: _Given = None, *, noise_std: _Given = None
) -> Array:
    """Ω = E[(y_fed − y_0)(y_fed − y_0)ᵀ] = b bᵀ + (Σ α_i² σ_i²) I, with the samples stacked in time."""
    fleet = _Averaged(units, weights, u, x0, noise_std)
    if fleet.bias.size > MAX_WINDOW:
        raise ArgumentError(
            f"Ω would have {fleet.bias.size:,} rows, past the limit of {MAX_WINDOW:,}. Use advantage for its norm."
        )
    return np.outer(fleet.bias, fleet.bias) + np.diag(np.tile(fleet.variance, len(fleet.bias)))


def dispersion_bound(
    units: _Units, weights: ArrayLike, u: _Given = None, x0: _Given = None, *, noise_std: _Given = None
) -> float:
    """Σ α_i² σ_i² + (Σ α_i ε_i)², which ‖Ω‖₂ cannot exceed. Of several outputs, the noisiest counts."""
    return advantage(units, weights, u, x0, noise_std=noise_std).bound


def advantage(
    units: _Units, weights: ArrayLike, u: _Given = None, x0: _Given = None, *, noise_std: _Given = None
) -> Advantage:
    """Both conditions under which averaging helps."""
    fleet = _Averaged(units, weights, u, x0, noise_std)
    # Ω is diagonal plus rank one, so its largest eigenvalue is that of a matrix with one row per output.
    size = np.linalg.norm(fleet.bias, axis=0)
    largest = np.linalg.eigvalsh(np.outer(size, size) + np.diag(fleet.variance))[-1]
    return Advantage(
        float(largest), float(fleet.variance.max() + fleet.bias_bound**2), float(fleet.noise[0].max() ** 2)
    )


class _Averaged:
    """A fleet's bias and noise under some weights."""

    def __init__(
        self, units: Sequence[System | Dataset], weights: ArrayLike, u: _Given, x0: _Given, noise_std: _Given
    ) -> None:
        units = list(units)
        records, measured = _records(units, u, x0), isinstance(units[0], Dataset)
        samples, signals = len(records[0]), records[0].signals
        fleet = assemble(records[0], records[1:], min(max(samples // (4 * signals.width), 1), 8), 1, "average")
        alpha = check.window(weights, "weights", len(units), 1)[:, 0]
        if alpha.min() < 0 or not alpha.any():
            raise ArgumentError("weights must be at least 0, and not all 0.")
        self.alpha = alpha = alpha / alpha.sum()
        self._noise = NoiseAware(noise_std).noise(fleet) if noise_std is not None or measured else None

        differences = fleet.outputs - fleet.outputs[0]
        self.bias, squares = np.tensordot(alpha, differences, 1), np.sum(differences**2, axis=(1, 2))
        if measured:
            by_chance = samples * np.sum(self.noise**2, axis=1)
            squares = np.maximum(squares - by_chance - by_chance[0], 0.0)
            share = (alpha - np.eye(1, len(alpha))[0]) ** 2 @ by_chance / max(np.sum(self.bias**2), 1e-300)
            self.bias *= np.sqrt(max(1 - share, 0.0))
        self.bias_bound = float(alpha @ np.sqrt(squares))

    @property
    def noise(self) -> Array:
        if self._noise is None:
            raise ArgumentError("Models hold no noise. Give its standard deviation as noise_std.")
        return self._noise

    @property
    def variance(self) -> Array:
        """Σ α_i² σ_i², per output."""
        return self.alpha**2 @ self.noise**2


def _records(units: list[System | Dataset], u: _Given, x0: _Given) -> list[Dataset]:
    if u is None:
        records = [unit for unit in units if isinstance(unit, Dataset) and x0 is None]
    else:
        records = [unit.experiment(u, x0) for unit in units if isinstance(unit, System)]
    if not units or len(records) < len(units):
        raise ArgumentError("The units must be all Systems, with the input u; or all Datasets, without u and x0.")
    return records


def _structure(plant: System) -> tuple[bool, bool, bool]:
    A, B, C, _ = plant.matrices
    stable = np.abs(np.linalg.eigvals(A)).max(initial=0.0) < 1 - 1e-12
    return _reaches_all(A, B[:, : len(plant.inputs)]), _reaches_all(A.T, C.T), bool(stable)


def _reaches_all(A: Array, B: Array) -> bool:
    """Whether B, A B, A² B, … span the states. Orthogonal at each step, since the powers themselves lose the rank."""
    _, new, unreached = invert(B.T)
    while new.size and unreached.size:
        _, found, rest = invert((A @ new).T @ unreached, float(np.linalg.norm(A, 2)))
        new, unreached = unreached @ found, unreached @ rest
    return not unreached.size
