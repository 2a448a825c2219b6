"""A fleet as a weighting rule sees it, and the prior that it gives the target."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fedctrl.base.checks import Array, deviations, frozen, per_signal
from fedctrl.base.errors import ArgumentError
from fedctrl.base.linalg import gram, square_root, triangular
from fedctrl.base.results import html_card
from fedctrl.data import (
    Dataset,
    Summary,
    edges_of,
    factor,
    factors,
    longest_run,
    runs_of,
    summary_as_logged,
    window_factor,
    window_mean,
)
from fedctrl.federation._survey import Survey
from fedctrl.federation._unit_fits import (
    UnitFits,
    arx_slopes,
    have_the_same_noise,
    prediction_distances,
    residual_squares,
    with_target,
)
from fedctrl.identification import Belief, Equation, Form, Gains, own_moments, with_common_offset
from fedctrl.prediction import Examined, Learner, noise_levels, shortcoming

_MOST_COMPARED = 100  # units, whose fits are compared pair by pair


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
        self._belief: tuple[Survey, Belief] | None = None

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

    def __init__(
        self,
        target: Dataset,
        peers: Sequence[Dataset | Summary],
        t_ini: int,
        horizon: int,
        fusion: str,
        affine: bool | None = None,
        feedthrough: bool | None = None,
        gains: Gains | None = None,
        unseen: Array | None = None,
        surveyed: tuple[Survey, Array] | None = None,
    ) -> None:
        """`unseen` is the share of each peer's samples that are in no other record.

        `surveyed` is a survey that holds these units already, and their places in it.
        """
        self.target, self.t_ini, self.horizon, self.fusion = target, t_ini, horizon, fusion
        self.names = (target.name or "target", *(peer.name or f"peer {i}" for i, peer in enumerate(peers, 1)))
        self._signals, self._affine, self._feedthrough = target.signals, affine, feedthrough
        self._units: list[Dataset | Summary] = [target, *peers]
        self._given_survey: Survey | None = surveyed[0] if surveyed else None
        self._places: Array = surveyed[1] if surveyed else np.arange(len(self._units))
        self._records = [unit for unit in self._units if isinstance(unit, Dataset)]
        self._fusion_function: Callable[..., Any] | None = None
        self._gains, self._unseen = gains, np.ones(len(peers)) if unseen is None else unseen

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
        return frozen(self._rows / len(self._survey.layout.regressors))

    @cached_property
    def stands_alone(self) -> bool:
        """Whether the target's record is long and lively enough to carry a predictor by itself."""
        return shortcoming(self._own, self._record.step) is None and not self._record.idle_inputs.any()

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
        R = window_factor(self._summary(unit))[:, 1:]
        return (R[1:] if self._centred[unit] else triangular(R)).T

    @property
    def scale(self) -> Array:
        """The typical size of each signal in the fleet: inputs, disturbances, outputs."""
        return self._survey.scale.copy()

    @cached_property
    def noise(self) -> Array:
        """σ_i, units × outputs: the standard deviation of each sensor's white noise, estimated."""
        return frozen(noise_levels(self._survey.steps, self._signals)[self._places] * self._output_scale)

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
        longest = longest_run(self.target) - 1
        R = window_factor(self._own) if depth <= longest else factor(runs_of(self.target), longest)
        windows = self._form.scaled(R)[self._form.affine :, 1:]
        of_peers = prediction_distances(windows, self._arx_slopes[1:], self._survey.layout, self._output_scale)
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
            squares = residual_squares(self._arx_moments[0], self._arx_slopes)
            count = self._rows[0] - self._centred[0]
            spare, errors = count - self._arx_slopes.shape[1], squares / max(count, 1)
            excess = errors - (squares[0] / spare if spare >= 5 else errors[1:].min(axis=0))
        excess[0] = 0.0
        return frozen(np.sqrt(np.maximum(excess, 0.0)) * self._output_scale)

    # --- The units' fits, and a prior made of them

    @cached_property
    def fits(self) -> tuple[UnitFits, ...]:
        """For each output, every unit's own fit. They are what a :class:`Prior` is made from."""
        survey, learner = self._survey, self._learner
        count = np.array([learner.data.count * learner.shows_the_plant])
        own = [own_moments(learner.data, typical) * learner.shows_the_plant for typical in survey.typical]
        return tuple(
            with_target(peers, self._places[1:], survey.fitted(survey.typical[output], own[output][None], count))
            for output, peers in enumerate(survey.fits)
        )

    def prior(self, weights: ArrayLike | None = None) -> Prior:
        """What the peers say of the target: see :doc:`/concepts/federation`. This is what becomes of plain weights.

        Each peer's likelihood is raised to its weight over the greatest weight; by default, to 1. The prior's own
        weights are those times each peer's likeness, which is 0 for a stranger.
        """
        given = np.ones(len(self)) if weights is None else per_signal(weights, "weights", len(self))
        if given.min() < 0 or not given.any():
            raise ArgumentError("weights must be at least 0, and not all 0.")
        survey, peers = self._survey, self._places[1:]
        powers = given[1:] / given.max() * self._independence * survey.can_teach[peers]
        belief, say = self._learnt_from(powers)
        # Peers that left the same input unmoved agree well with the target, and must not crowd out those that moved it.
        moved_the_rest = survey.moved[peers][:, ~survey.moved[self._places[0]]].all(axis=1)
        if (powers * moved_the_rest).any() and not (say * moved_the_rest).any():
            belief, say = self._learnt_from(powers * moved_the_rest)
        if self.stands_alone and say.any():
            say = say * self._learner.verdict(belief).likeness

        sizes = [len(each.coefficients) for each in survey.typical]  # without the constant
        parts = [
            (each.coefficients[:n], gram(each.root[:n].T), each.shared[:n])
            for each, n in zip(belief.equations, sizes, strict=True)
        ]
        means, covariances, shared = zip(*parts, strict=True)
        reported = np.append(given[0] / given.max() if say.any() else 1.0, say)
        prior = Prior(reported, means, covariances, shared=shared, log_odds=belief.log_odds)
        prior._belief = survey, belief
        return prior

    def support(self, prior: Prior) -> float:
        """How far the target's record bears this prior out, against fitting the record with none.

        It is a difference of log-likelihoods, each charged for the coefficients that the record had to determine.
        Near 0 or above, the two agree. Far below 0, the target is not like the prior.
        """
        return self._learner.lead(self._belief_of(prior))

    def reliance(self, prior: Prior) -> float:
        """The share of the target's fit that would rest on this prior. At 0, the target would be fitted alone."""
        return self._learner.reliance(self._belief_of(prior)) if prior.weights[1:].any() else 0.0

    def worth(self, prior: Prior) -> float:
        """How many samples of the target would tell as much as this prior."""
        return self._belief_of(prior).worth

    def _learnt_from(self, powers: Array) -> tuple[Belief, Array]:
        """The belief that the target is of the typical unit's kind; and each peer's say in it."""
        survey, say = self._survey, np.zeros(len(powers))
        if not powers.any():
            return Belief(tuple(survey.typical), np.inf, 1.0), say
        population = survey.population(self._places[1:], powers)
        say = powers * population.likeness
        # Less than one whole peer is a weaker reason to believe. A target that cannot stand alone has no better one.
        log_odds = np.log(np.clip(say.sum(), 1e-300, 1.0)) if self.stands_alone else 0.0
        noise = zip(population.equations, survey.likelihoods.usual_noise, strict=True)
        belief = self._believing([replace(each, variance=variance) for each, variance in noise], float(log_odds))
        if self._form.affine:
            origin = np.tile(self._form.centre / self._form.scale, self.t_ini + 1)
            means = window_mean(survey.steps)[self._places[1:]] - origin
            belief = replace(belief, equations=tuple(with_common_offset(each, means, say) for each in belief.equations))
        return belief, say

    def _belief_of(self, prior: Prior) -> Belief:
        if prior._belief is None or prior._belief[0] is not self._survey:
            parts = zip(
                self._survey.typical, prior.means, _own_spreads(prior, self._survey.fits), prior.shared, strict=True
            )
            equations = [
                replace(each, coefficients=mean, spread=own, shared=shared) for each, mean, own, shared in parts
            ]
            prior._belief = self._survey, self._believing(equations, prior.log_odds)
        return prior._belief[1]

    def _believing(self, equations: Sequence[Equation], log_odds: float) -> Belief:
        """A sample's worth is judged on records like the typical ones, for the output that is least known."""
        vagueness = [
            np.sum(each.root * (per_sample @ each.root)) / (len(per_sample) * each.variance)
            for each, per_sample in zip(equations, self._survey.per_sample, strict=True)
        ]
        return Belief(
            tuple(equations),
            log_odds,
            float(np.clip(1 / (max(vagueness) + 1e-300), 1e-3, self._rows.sum())),
            self._survey.usual_windows,
        )

    # --- What those rest on, in scaled signals

    @cached_property
    def _own(self) -> Summary:
        if self._given_survey:
            return self._given_survey.summary(self._places[0])
        return summary_as_logged(self._record.runs, self._signals, self.target.name, self.t_ini, self.horizon)

    @cached_property
    def _record(self) -> Examined:
        return Examined(runs_of(self.target), self._signals, self.t_ini, gains=self._gains)

    @cached_property
    def _survey(self) -> Survey:
        if self._given_survey:
            return self._given_survey
        units = self._units if self.fusion == "average" else [self._own, *self._units[1:]]
        return Survey(units, self.t_ini, self.horizon, self._affine, self._feedthrough, self._gains, self._record)

    @cached_property
    def _form(self) -> Form:
        return self._record.form(bool(self._centred[0]), self._survey.feedthrough, self._survey.scale)

    @cached_property
    def _learner(self) -> Learner:
        return Learner(self._record, self._form, self.stands_alone)

    def _summary(self, unit: int) -> Summary:
        return self._survey.summary(self._places[unit]) if unit else self._own

    def _step(self, unit: int) -> Array:
        return self._survey.steps[self._places[unit]] if unit else self._form.scaled(self._record.step)

    @cached_property
    def _centred(self) -> Array:
        return self._survey.centred[self._places]

    @cached_property
    def _rows(self) -> Array:
        return self._survey.rows[self._places]

    @property
    def _output_scale(self) -> Array:
        return self._survey.scale[self._signals.n_drivers :]

    @cached_property
    def _independence(self) -> Array:
        """For each peer, the share of its record that is evidence of its own."""
        if len(self) > _MOST_COMPARED:
            return self._unseen
        same = have_the_same_noise(self._arx_moments, self._arx_slopes, self._rows)
        return np.minimum(self._unseen, ~same[0, 1:] / same[1:, 1:].sum(axis=1))

    @cached_property
    def _arx_moments(self) -> Array:
        return self._survey.by_parts(self._survey.arx_moments)[self._places]

    @cached_property
    def _arx_slopes(self) -> Array:
        return arx_slopes(self._arx_moments, self._rows, self._signals.n_y)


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


def peers_of(fleet: Fleet) -> list[Dataset | Summary]:
    """The peers, matched to the target, as the fleet holds them."""
    return fleet._units[1:]


def checked_noise(fleet: Fleet, noise_std: ArrayLike) -> Array:
    """A user's noise levels, as units × outputs."""
    given, shape = deviations(noise_std), (len(fleet), len(fleet.target.outputs))
    given = given[:, None] if given.shape == shape[:1] else given
    if given.shape not in ((), (len(fleet), 1), shape):
        raise ArgumentError(f"noise_std must be a scalar, {len(fleet)} values or of shape {shape}.")
    return np.full(shape, given)
