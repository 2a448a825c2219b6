"""A fleet as a weighting rule sees it, and the prior that it gives the target."""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fedctrl.base.checks import Array, frozen, per_signal
from fedctrl.base.errors import ArgumentError
from fedctrl.base.linalg import gram, square_root, triangular
from fedctrl.base.results import html_card
from fedctrl.data import Dataset, Summary, edges_of, factor, factors, longest_run, runs_of
from fedctrl.federation._kind import UnitFits, UnitKind, with_target
from fedctrl.federation._pooling import Pooling
from fedctrl.federation._survey import prediction_distances, residual_squares
from fedctrl.identification import Belief, own_moments
from fedctrl.prediction import noise_levels


class Prior:
    """Weights, together with what the peers say of the target's coefficients. A rule may return one under pooling.

    Plain weights are turned into a prior by :meth:`Fleet.prior`. Return one yourself to change or replace that. The
    predictor is then the posterior, given the target's record. ``np.asarray`` of a Prior gives its weights.

    Parameters
    ----------
    weights : array
        One per unit, as :meth:`Weighting.weights` describes. They serve the regularisers and the reports.
        If all the peers' are 0, the target is fitted alone.
    means, covariances : list of arrays
        For each output, the Gaussian distribution of the coefficients that :attr:`Fleet.fits` lists.
    shared : list of arrays, optional
        For each output a matrix C, terms × any. The covariance between two outputs' coefficients is C₁ C₂ᵀ.
    log_odds : float
        By default the prior is taken as it is. With a finite number, the target may also be a stranger to it, or do
        better alone, and its record decides. 0 gives those cases their usual odds, and more makes them less likely.
    """

    def __init__(
        self,
        weights: ArrayLike,
        means: Sequence[ArrayLike],
        covariances: Sequence[ArrayLike],
        *,
        shared: Sequence[ArrayLike] | None = None,
        log_odds: float = np.inf,
    ) -> None:
        self.weights = frozen(np.array(weights, dtype=float))
        self.means = tuple(frozen(np.array(mean, dtype=float)) for mean in means)
        self.covariances = tuple(frozen(np.array(covariance, dtype=float)) for covariance in covariances)
        parts = [np.zeros((mean.size, 0)) for mean in self.means] if shared is None else shared
        self.shared = tuple(frozen(np.array(part, dtype=float)) for part in parts)
        self.log_odds = float(log_odds)
        self._belief: tuple[UnitKind, Belief] | None = None

    def with_weights(self, weights: ArrayLike) -> Prior:
        """The same prior, with other weights for the regularisers and the reports."""
        changed = copy(self)
        changed.weights = frozen(np.array(weights, dtype=float))
        return changed

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.weights, dtype=dtype)

    def __repr__(self) -> str:
        return f"Prior({len(self.weights)} units, {[mean.size for mean in self.means]} terms)"


class Fleet:
    """What a :class:`Weighting` is given. Units are in order, the target first, and signals are in your units.

    Each quantity is computed when it is first asked for, and has a meaning under both fusions.
    """

    fusion: str
    """``"average"`` or ``"pool"``."""
    names: tuple[str, ...]
    """The units' names."""
    target: Dataset
    """The target's record."""
    t_ini: int
    """Samples of history."""
    horizon: int
    """Samples predicted."""
    scheduled: bool = False
    """Whether the weights are for a :class:`ScheduledPredictor`. A :class:`Prior` then counts by its weights alone."""

    def __init__(self, pooling: Pooling, fusion: str) -> None:
        target, peers = pooling.target, pooling.peers
        self.target, self.t_ini, self.horizon, self.fusion = target, pooling.t_ini, pooling.horizon, fusion
        self.names = (target.name or "target", *(peer.name or f"peer {i}" for i, peer in enumerate(peers, 1)))
        self._pooling, self._units = pooling, [target, *peers]

    def __len__(self) -> int:
        return len(self._units)

    def __repr__(self) -> str:
        return f"Fleet({len(self)} units by {self.fusion}, t_ini={self.t_ini}, horizon={self.horizon})"

    def _repr_html_(self) -> str:
        return html_card(repr(self), facts={"target": self.names[0], "samples": int(self.samples.sum())})

    # --- The records

    @cached_property
    def samples(self) -> Array:
        """Each unit's number of samples."""
        return frozen(np.array([unit.samples if isinstance(unit, Summary) else len(unit) for unit in self._units]))

    @cached_property
    def windows_per_coefficient(self) -> Array:
        """Each unit's windows of t_ini + 1 samples, over the coefficients of an ARX model of order t_ini."""
        return frozen(self._pooling.rows / len(self._pooling.survey.layout.regressors))

    @property
    def stands_alone(self) -> bool:
        """Whether the target's record is long and lively enough to carry a predictor by itself."""
        return self._pooling.stands_alone

    @cached_property
    def outputs(self) -> Array:
        """The output records, units × time × outputs. Only ``"average"`` has them."""
        if self.fusion != "average":
            raise ArgumentError('Pooled units share no samples, so this rule needs fusion="average".')
        return frozen(np.array([unit.y for unit in self._units if isinstance(unit, Dataset)]))

    def hankel(self, unit: int) -> Array:
        """The square lower-triangular F with F Fᵀ = H Hᵀ, for that unit's Hankel matrix H.

        The rows are t_ini + horizon samples, oldest first, each (inputs, disturbances, outputs).
        A unit with an operating point is taken about its mean.
        """
        R = self._pooling.window_factor(unit)[:, 1:]
        return (R[1:] if self._pooling.centred[unit] else triangular(R)).T

    @property
    def scale(self) -> Array:
        """The typical size of each signal in the fleet: inputs, disturbances, outputs."""
        return self._pooling.survey.scale.copy()

    @cached_property
    def noise(self) -> Array:
        """σ_i, units × outputs: the standard deviation of each sensor's white noise, estimated."""
        return frozen(
            noise_levels(self._pooling.survey.steps, self.target.signals)[self._pooling.places] * self._output_scale
        )

    # --- How the units differ from the target

    @cached_property
    def distances(self) -> Array:
        """d_i = ‖H(y_i) − H(y_0)‖₂, with d_0 = 0.

        Under ``"pool"``, H(y_i) is what unit i's ARX predictor makes of the target's windows.
        """
        depth = self.t_ini + self.horizon
        if self.fusion == "average":
            runs = list(pairwise(edges_of(self.target)))
            records = [[y[start:stop] for start, stop in runs] for y in self.outputs - self.outputs[0]]
            return frozen(np.linalg.svd(factors(records, depth)[..., 1:], compute_uv=False)[:, 0])
        longest, form = longest_run(self.target) - 1, self._pooling.learner.form
        R = self._pooling.window_factor(0) if depth <= longest else factor(runs_of(self.target), longest)
        windows = form.scaled(R)[form.affine :, 1:]
        of_peers = prediction_distances(
            windows, self._pooling.arx_slopes[1:], self._pooling.survey.layout, self._output_scale
        )
        return frozen(np.append(0.0, of_peers))

    @cached_property
    def mismatch(self) -> Array:
        """b_i, units × outputs: the root-mean-square difference from the target that noise does not explain.

        Under ``"pool"`` it is the difference in one-step predictions, on the target's record.
        """
        return self.mismatch_given(self.noise)

    def mismatch_given(self, noise: Array) -> Array:
        """:attr:`mismatch` for known noise levels, units × outputs, in place of :attr:`noise`."""
        if self.fusion == "average":
            variance = (noise / self._output_scale) ** 2
            difference = (self.outputs - self.outputs[0]) / self._output_scale
            excess = np.mean(difference**2, axis=1) - variance - variance[0]
        else:
            squares = residual_squares(self._pooling.arx_moments[0], self._pooling.arx_slopes)
            count = self._pooling.rows[0] - self._pooling.centred[0]
            spare, errors = count - self._pooling.arx_slopes.shape[1], squares / max(count, 1)
            excess = errors - (squares[0] / spare if spare >= 5 else errors[1:].min(axis=0))
        excess[0] = 0.0
        return frozen(np.sqrt(np.maximum(excess, 0.0)) * self._output_scale)

    # --- The units' fits, and a prior made of them

    @cached_property
    def fits(self) -> tuple[UnitFits, ...]:
        """For each output, every unit's own fit. They are what a :class:`Prior` is made from."""
        kind, learner, peers = self._pooling.kind, self._pooling.learner, self._pooling.places[1:]
        count = np.array([learner.data.count * learner.shows_the_plant])
        fits = []
        for typical, of_everyone in zip(kind.typical, kind.fits, strict=True):
            moments = own_moments(learner.data, typical) * learner.shows_the_plant
            fits.append(with_target(of_everyone, peers, kind.fitted(typical, moments[None], count)))
        return tuple(fits)

    def prior(self, weights: ArrayLike | None = None) -> Prior:
        """What the peers say of the target: see :doc:`/concepts/federation`. This is what becomes of plain weights.

        Each peer's likelihood is raised to its weight over the greatest weight; by default, to 1. The prior's own
        weights are those times each peer's likeness, which is 0 for a stranger.
        """
        given = np.ones(len(self)) if weights is None else per_signal(weights, "weights", len(self))
        if given.min() < 0 or not given.any():
            raise ArgumentError("weights must be at least 0, and not all 0.")
        kind = self._pooling.kind
        belief, say = self._pooling.belief(given[1:] / given.max())
        sizes = [len(each.coefficients) for each in kind.typical]  # without the constant
        parts = [
            (each.coefficients[:n], gram(each.root[:n].T), each.shared[:n])
            for each, n in zip(belief.equations, sizes, strict=True)
        ]
        means, covariances, shared = zip(*parts, strict=True)
        reported = np.append(given[0] / given.max() if say.any() else 1.0, say)
        prior = Prior(reported, means, covariances, shared=shared, log_odds=belief.log_odds)
        prior._belief = kind, belief
        return prior

    def support(self, prior: Prior) -> float:
        """How far the target's record bears this prior out, against fitting the record with none.

        It is a difference of log-likelihoods, each charged for the coefficients that the record had to determine.
        Near 0 or above, the two agree. Far below 0, the target is not like the prior.
        """
        return self._pooling.learner.lead(belief_of(prior, self))

    def reliance(self, prior: Prior) -> float:
        """The share of the target's fit that would rest on this prior. At 0, the target would be fitted alone."""
        return self._pooling.learner.reliance(belief_of(prior, self)) if prior.weights[1:].any() else 0.0

    def worth(self, prior: Prior) -> float:
        """How many samples of the target would tell as much as this prior."""
        return belief_of(prior, self).worth

    @property
    def _output_scale(self) -> Array:
        return self._pooling.survey.scale[self.target.signals.n_drivers :]


def pooling_of(fleet: Fleet) -> Pooling:
    """What the fleet's quantities rest on."""
    return fleet._pooling


def belief_of(prior: Prior, fleet: Fleet) -> Belief:
    """The prior as the fit takes it. One that `Fleet.prior` made brings its own, which also knows the constant."""
    kind = fleet._pooling.kind
    if prior._belief is None or prior._belief[0] is not kind:
        parts = zip(kind.typical, prior.means, _own_spreads(prior, kind.fits), prior.shared, strict=True)
        equations = [replace(each, coefficients=mean, spread=own, shared=shared) for each, mean, own, shared in parts]
        prior._belief = kind, fleet._pooling.believing(equations, prior.log_odds)
    return prior._belief[1]


def _own_spreads(prior: Prior, fits: Sequence[UnitFits]) -> list[Array]:
    """For each output, a root of the part of a user's covariance that is not shared. The prior is checked first."""
    sizes = [len(found.terms) for found in fits]
    shapes = [part.shape for part in (*prior.means, *prior.covariances, *prior.shared)]
    columns = prior.shared[0].shape[1:] if prior.shared else ()
    if shapes != [(n,) for n in sizes] + [(n, n) for n in sizes] + [(n, *columns) for n in sizes] or len(columns) != 1:
        raise ArgumentError(
            f"A Prior needs one mean and one covariance per output, for the {sizes} terms of fleet.fits, and has "
            f"the shapes {shapes}."
        )
    spreads = []
    for mean, covariance, shared in zip(prior.means, prior.covariances, prior.shared, strict=True):
        own, rounding = covariance - shared @ shared.T, 1e-8 * np.abs(covariance).max()
        is_finite = np.isfinite(mean).all() and np.isfinite(own).all() and not np.isnan(prior.log_odds)
        if not is_finite or not np.allclose(own, gram(square_root(own)), rtol=0, atol=rounding):
            raise ArgumentError(
                "A Prior needs finite means, and symmetric covariances that, less their shared part, are not negative."
            )
        spreads.append(square_root(own).T)
    return spreads
