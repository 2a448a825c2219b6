"""A target among its peers: what they say of it, and its fit and Hankel matrix together with them.

Signals are in the survey's scale. Each unit with an operating point is centred on its own, and the target's is kept.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from fedctrl.base.checks import Array
from fedctrl.base.errors import DataError
from fedctrl.base.linalg import triangular, triangulars
from fedctrl.base.parallel import batches
from fedctrl.data import Dataset, Summary, runs_of, summary_as_logged, window_count, window_factor, window_mean
from fedctrl.federation._kind import UnitKind
from fedctrl.federation._survey import Survey, arx_slopes, have_the_same_noise
from fedctrl.identification import Belief, Equation, OneStep, forecast, with_common_offset
from fedctrl.prediction import (
    Assumptions,
    Examined,
    Fit,
    Learner,
    Remembered,
    flat_log,
    lack_of_excitation,
    reported,
    shortcoming,
)

_MOST_COMPARED = 100  # units, whose fits are compared pair by pair
_JUDGED = 200  # of the units with the most weight
_ENOUGH_WITNESSES = 3  # peers
_MOST_POOLED, _MOST_SURVEYED = 1_000, 24  # peers in a Hankel matrix; and in that of each unit of a whole fleet


class Pooling:
    """Units are counted from the target, which is 0. Each quantity is computed when it is first asked for."""

    def __init__(
        self,
        target: Dataset,
        peers: Sequence[Dataset | Summary],
        t_ini: int,
        horizon: int,
        stated: Assumptions,
        unseen: Array | float = 1.0,
        surveyed: tuple[UnitKind, Array] | None = None,
    ) -> None:
        """`unseen` is the share of each peer's samples that are in no other record.

        `surveyed` is the target's kind in a survey that holds these units already, and their places in that.
        """
        self.target, self.peers, self.t_ini, self.horizon, self.stated = target, list(peers), t_ini, horizon, stated
        self._unseen = unseen
        self._given_kind = surveyed[0] if surveyed else None
        self.places: Array = surveyed[1] if surveyed else np.arange(1 + len(peers))

    @cached_property
    def record(self) -> Examined:
        return Examined(runs_of(self.target), self.target.signals, self.t_ini, self.stated)

    @cached_property
    def stands_alone(self) -> bool:
        return shortcoming(self.record, self.horizon) is None and not self.record.idle_inputs.any()

    @cached_property
    def kind(self) -> UnitKind:
        if self._given_kind:
            return self._given_kind
        own = summary_as_logged(self.record.runs, self.target.signals, self.target.name, self.t_ini, self.horizon)
        return UnitKind(Survey([own, *self.peers], self.t_ini, self.horizon, self.stated, self.record))

    @property
    def survey(self) -> Survey:
        return self.kind.survey

    @cached_property
    def learner(self) -> Learner:
        form = self.record.form(bool(self.centred[0]), self.survey.layout.feedthrough, self.survey.scale)
        return Learner(self.record, form, self.stands_alone)

    # --- Of each unit

    def window_factor(self, unit: int) -> Array:
        """In the user's units."""
        return window_factor(self.survey.summary(self.places[unit]))

    @cached_property
    def centred(self) -> Array:
        return self.survey.centred[self.places]

    @cached_property
    def rows(self) -> Array:
        return self.survey.rows[self.places]

    @property
    def is_flat(self) -> Array:
        return self.survey.is_flat[self.places]

    @cached_property
    def arx_moments(self) -> Array:
        return self.survey.by_parts(self.survey.arx_moments)[self.places]

    @cached_property
    def arx_slopes(self) -> Array:
        return arx_slopes(self.arx_moments, self.rows, self.target.signals.n_y)

    @cached_property
    def independence(self) -> Array | float:
        """For each peer, the share of its record that is evidence of its own."""
        if len(self.places) > _MOST_COMPARED:
            return self._unseen
        same = have_the_same_noise(self.arx_moments, self.arx_slopes, self.rows)
        return np.minimum(self._unseen, ~same[0, 1:] / same[1:, 1:].sum(axis=1))

    # --- What the peers say of the target

    def belief(self, powers: Array) -> tuple[Belief, Array]:
        """That from the peers' likelihoods, raised to these powers; and each one's say in it. A stranger has none."""
        peers, moved = self.places[1:], self.survey.moved[self.places]
        powers = powers * self.independence * self.kind.can_teach[peers]
        belief, say = self._learnt_from(powers)
        # Peers that left the same input unmoved agree well with the target, and must not crowd out those that moved it.
        moved_the_rest = moved[1:, ~moved[0]].all(axis=1)
        if (powers * moved_the_rest).any() and not (say * moved_the_rest).any():
            belief, say = self._learnt_from(powers * moved_the_rest)
        if self.stands_alone and say.any():
            say = say * self.learner.verdict(belief).likeness
        return belief, say

    def believing(self, equations: Sequence[Equation], log_odds: float) -> Belief:
        """A sample's worth is judged on records like the typical ones, for the output that is least known."""
        vagueness = max(
            np.sum(each.root * (per_sample @ each.root)) / (len(per_sample) * each.variance)
            for each, per_sample in zip(equations, self.kind.per_sample, strict=True)
        )
        worth = float(np.clip(1 / (vagueness + 1e-300), 1e-3, self.rows.sum()))
        return Belief(tuple(equations), log_odds, worth, self.kind.usual_windows)

    def _learnt_from(self, powers: Array) -> tuple[Belief, Array]:
        if not powers.any():
            return Belief(tuple(self.kind.typical), np.inf, 1.0), np.zeros(len(powers))
        population, form = self.kind.population(self.places[1:], powers), self.learner.form
        say = powers * population.likeness
        # Less than one whole peer is a weaker reason to believe. A target that cannot stand alone has no better one.
        log_odds = np.log(np.clip(say.sum(), 1e-300, 1.0)) if self.stands_alone else 0.0
        noise = zip(population.equations, self.kind.likelihoods.usual_noise, strict=True)
        belief = self.believing([replace(each, variance=variance) for each, variance in noise], float(log_odds))
        if form.affine:
            origin = np.tile(form.centre / form.scale, self.t_ini + 1)
            means = window_mean(self.survey.steps)[self.places[1:]] - origin
            belief = replace(belief, equations=tuple(with_common_offset(each, means, say) for each in belief.equations))
        return belief, say

    # --- The target's fit

    def fit(self, weights: Array, belief: Belief) -> Fit:
        """The posterior under this belief. The weights are those of the units in the Hankel matrix."""
        self._require_enough(weights)
        record, t_ini = self.record, self.t_ini
        outputs, one_step, doubts = self.learner.learnt(belief)
        if record.idle_inputs.any():
            # Among many flat logs, one or two that pass for more are likely faulty loops, and nothing can check them.
            witnesses = np.count_nonzero(weights[1:] * ~self.is_flat[1:])
            if witnesses < np.clip(self.is_flat[1:].sum(), 1, _ENOUGH_WITNESSES):
                doubts = (flat_log(record.signals, record.idle_inputs),)
        doubts = reported(self.target, record, doubts)

        if self.learner.shows_the_plant:
            memory = Remembered.of(record.logged, belief).bounded(outputs, t_ini)
        else:
            memory = Remembered.of([], belief).with_context(record.logged[-1], t_ini)
        form, windows = self.learner.form, self._pooled_windows(weights, one_step)
        return Fit(self.target, t_ini, self.horizon, form, one_step, windows, False, memory, doubts, self.stated.gains)

    def _require_enough(self, weights: Array) -> None:
        """Refuse a pool that, even together, cannot carry a predictor."""
        if self.stands_alone and weights[0]:
            return
        used = weights.argsort()[::-1][: min(np.count_nonzero(weights), _JUDGED)]
        rows, needed = int(self.rows[used].sum()), len(self.survey.layout.regressors) + 4
        if rows < needed:
            raise DataError(
                f"The fleet's records are too short, even together: they give {rows} windows of t_ini + 1 samples, "
                f"and at least {needed} are needed. Log more samples, add peers, or lower t_ini."
            )
        deviations = np.concatenate(self.survey.steps[self.places[used], 1:, 1:])
        if reason := lack_of_excitation(deviations, self.target.signals, self.t_ini + 1, inputs_only=True):
            raise DataError(f"Not even the fleet's records together will do. {reason}")

    def _pooled_windows(self, weights: Array, model: OneStep) -> Array:
        """[√α_0 H_0, √α_1 H_1, …], scaled to count as many columns as the target's Hankel matrix, as λ_g expects."""
        weights = _thinned(weights, _MOST_SURVEYED if self._given_kind else _MOST_POOLED)
        form, depth = self.learner.form, self.t_ini + self.horizon
        pooled, pooled_count = np.empty((0, 1 + depth * self.target.signals.width)), 1e-300
        for units in batches(np.flatnonzero(weights).tolist(), 16):
            factors = np.sqrt(weights[units])[:, None, None] * [self.window_factor(unit) for unit in units]
            pooled_count += window_count(factors).sum()
            factors[self.centred[units], 0] = 0.0
            pooled = triangulars(np.vstack([pooled, *factors])[None])[0]

        own = form.scaled(self.window_factor(0))
        count = max(float(window_count(own)), depth * self.target.signals.n_drivers)
        pooled = form.scaled(pooled) * np.sqrt(count / pooled_count)
        if not form.affine:
            return pooled
        mean = window_mean(own) if window_count(own) >= depth else self._mean_window(model)
        return triangular(np.vstack([np.sqrt(count) * np.r_[1.0, mean], pooled]))

    def _mean_window(self, model: OneStep) -> Array:
        """A typical window of a target that has too few of its own: its mean history, continued by the predictor."""
        history = window_mean(self.learner.form.scaled(self.record.step)).reshape(self.t_ini + 1, -1)
        window = np.vstack([history, np.tile(history[-1], (self.horizon - 1, 1))])
        window[self.t_ini :, self.target.signals.n_drivers :] = forecast(model.theta, window[None], self.t_ini)[0]
        return window.ravel()


def _thinned(weights: Array, most: int) -> Array:
    """At most so many peers, evenly chosen, in place of all. More would not change the Hankel matrix's moments."""
    peers = 1 + np.flatnonzero(weights[1:])
    kept = peers[np.argsort(-weights[peers], kind="stable")][:: -(-len(peers) // most)]
    thinned = np.zeros(len(weights))
    thinned[0], thinned[kept] = weights[0], weights[kept] * weights[1:].sum() / weights[kept].sum()
    return thinned
