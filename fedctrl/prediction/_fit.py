"""All that was learnt from the records, and the one way in which a unit's samples come to it.

A fit remembers enough to learn more, at a cost that does not grow with its age. It keeps its newest samples as they
were logged, and fits them afresh at each update. Once they are too many, the fit itself takes their place, as a belief
for the samples to come. A fleet's knowledge is such a belief too.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fedctrl.base.checks import Array
from fedctrl.base.errors import DataError, warn
from fedctrl.base.findings import Finding
from fedctrl.data import Dataset, Summary, factor, two_regimes
from fedctrl.identification import (
    NEGLIGIBLE,
    Belief,
    Form,
    Gains,
    OneStep,
    Plausible,
    Regression,
    Verdict,
    folded,
    given_gains,
    hedge_with,
    lead_over,
    mixed,
    most_exciting,
    one_step_of,
    paths_that_respond,
    reliance_on,
    rescaled,
    verdict_on,
)
from fedctrl.prediction._doubts import (
    contradiction,
    dead_outputs,
    doubts_of_a_direct_term,
    doubts_of_borrowing,
    doubts_of_own_fit,
    shortcoming,
)
from fedctrl.prediction._record import Examined

_MOST_SAMPLES = 2_000
_CONTEXT = 100  # samples that are kept without weight, to continue from
_ODDS_OF_NO_CHANGE, _PER_SAMPLE = 12.0, 0.01  # the log odds that earlier samples still hold, and what each one adds
_LEAST_WORTH = 0.1
"""Forgetting leaves a belief the worth of this many samples, so that a long quiet spell cannot erase it."""


@dataclass(frozen=True, eq=False)
class Remembered:
    runs: tuple[Array, ...]
    """Samples as they were logged. The last run is the one that new samples may continue."""
    weights: tuple[Array, ...]
    """Of each sample. One of weight 0 serves only as history."""
    belief: Belief | None = None
    """What is known apart from the samples."""

    @classmethod
    def of(cls, runs: Sequence[Array], belief: Belief | None = None) -> Remembered:
        return cls(tuple(runs), tuple(np.ones(len(run)) for run in runs), belief)

    def extended(self, runs: Sequence[Array], weights: Sequence[Array], continues: bool) -> Remembered:
        if not continues:
            return replace(self, runs=(*self.runs, *runs), weights=(*self.weights, *weights))
        joined, joined_weights = np.vstack([self.runs[-1], runs[0]]), np.append(self.weights[-1], weights[0])
        return replace(
            self,
            runs=(*self.runs[:-1], joined, *runs[1:]),
            weights=(*self.weights[:-1], joined_weights, *weights[1:]),
        )

    def without_history(self) -> Remembered:
        """Without the runs that have no weight."""
        kept = [i for i, weights in enumerate(self.weights) if weights.any()]
        return replace(self, runs=tuple(self.runs[i] for i in kept), weights=tuple(self.weights[i] for i in kept))

    def faded(self, share: float) -> Remembered:
        """With the weight of all that it knows multiplied by `share`."""
        weights = tuple(share * run for run in self.weights)
        if self.belief is None:
            return replace(self, weights=weights)
        equations, log_odds, worth = self.belief.equations, self.belief.log_odds, self.belief.worth
        share = max(share, min(_LEAST_WORTH / worth, 1.0))
        widened = [replace(e, spread=e.spread / np.sqrt(share), shared=e.shared / np.sqrt(share)) for e in equations]
        belief = replace(
            self.belief, equations=tuple(widened), log_odds=min(log_odds, share * log_odds), worth=share * worth
        )
        return Remembered(self.runs, weights, belief)

    def bounded(self, fitted: Sequence[Plausible], t_ini: int) -> Remembered:
        """This memory; or, if it is too long, one in which the equations `fitted` to it stand for its samples."""
        if sum(map(len, self.runs)) <= _MOST_SAMPLES + t_ini:
            return self
        worth = sum(float(run.sum()) for run in self.weights) + (self.belief.worth if self.belief else 0.0)
        belief = Belief(tuple(map(folded, fitted)), _ODDS_OF_NO_CHANGE + _PER_SAMPLE * worth, max(worth, _LEAST_WORTH))
        return Remembered((), (), belief).with_context(self.runs[-1], t_ini)

    def with_context(self, run: Array, t_ini: int) -> Remembered:
        """With the end of this run as the history that new samples may continue."""
        context = run[-_CONTEXT - t_ini :].copy()
        return self.extended([context], [np.zeros(len(context))], continues=False)


@dataclass(frozen=True, eq=False)
class Fit:
    """The ARX predictor and DeePC's Hankel matrix, both in the scaled signals of `form`."""

    data: Dataset
    t_ini: int
    horizon: int
    form: Form
    one_step: OneStep
    windows: Array
    """The Hankel matrix, as a factor of the rows [1, window]."""
    is_record: bool
    """Whether those rows are just the windows of `data`, with nothing pooled or added."""
    memory: Remembered
    doubts: tuple[Finding, ...]
    gains: Gains | None
    """Those that the user stated, in the user's units."""
    since: Since | None = None
    """None before the first update."""


class Since(NamedTuple):
    """The two parts of the Hankel matrix of a predictor that has been updated."""

    first_factor: Array
    """That from before the first update."""
    first_weight: float
    """What forgetting has left of it."""
    recent: Summary
    """The samples since."""


class Learnt(NamedTuple):
    outputs: list[Plausible]
    one_step: OneStep
    doubts: tuple[Finding, ...]


class Learner:
    """A unit's samples, ready to be fitted: alone, under a fleet's belief, or under that of its own past."""

    def __init__(self, record: Examined, form: Form, stands_alone: bool = True) -> None:
        self.record, self.form, self.layout, self.stands_alone = record, form, record.layout(form), stands_alone
        self._verdicts: dict[Belief, Verdict] = {}
        self._leads: dict[Belief, float] = {}

    @cached_property
    def data(self) -> Regression:
        return most_exciting(self.layout, self.form.scaled_runs(self.record.runs), self.record.weights)

    @property
    def shows_the_plant(self) -> bool:
        return not self.record.idle_inputs.all()

    def verdict(self, belief: Belief) -> Verdict:
        if belief not in self._verdicts:
            self._verdicts[belief] = verdict_on(belief, self.data, self.shows_the_plant, self._uncovered(belief))
        return self._verdicts[belief]

    def lead(self, belief: Belief) -> float:
        """By how much the fit under the belief scores better than the unit's own; 0 if the record cannot tell."""
        if not self.shows_the_plant:
            return 0.0
        if belief not in self._leads:
            verdict, uncovered = self.verdict(belief), self._uncovered(belief)
            self._leads[belief] = lead_over(self._alone, belief, verdict, self.data, uncovered)
        return self._leads[belief]

    def _uncovered(self, belief: Belief) -> Array:
        """For each output, the share of its variance in the fleet that this record does not reach."""
        if belief.usual_windows is None:
            return np.zeros(self.layout.n_y)
        usual = np.sum(belief.usual_windows[:, -self.layout.n_y :] ** 2, axis=0)
        own = (self.record.scale() / self.form.scale)[-self.layout.n_y :] ** 2
        return np.maximum(1 - own / (usual + 1e-300), 0.0)

    def reliance(self, belief: Belief | None) -> float:
        """The probability that the fit under the belief is the right one, and not the unit's own."""
        if belief is None:
            return 0.0
        if not self.stands_alone or belief.log_odds == np.inf:
            return 1.0
        return reliance_on(self.verdict(belief), belief.log_odds, self.lead(belief))

    def learnt(self, belief: Belief | None = None) -> Learnt:
        reliance, stated = self.reliance(belief), self.record.stated.gains
        gains = stated and stated.scaled(self.form.scale)
        outputs, contradicted = given_gains(self._posterior(belief, reliance), self.data, gains)
        one_step = one_step_of(self.layout, outputs)
        if (share := self._hedged(belief, reliance)) < reliance - NEGLIGIBLE:
            hedged = given_gains(self._posterior(belief, share), self.data, gains)[0]
            one_step = replace(one_step_of(self.layout, hedged), alternatives=one_step.alternatives)
        if stated is None or gains is None:
            return Learnt(outputs, one_step, self._doubts(belief, reliance))

        contradicted = [*paths_that_respond(self.data), *contradicted]
        doubts = [contradiction(self.record.signals, stated, *path) for path in contradicted]
        held = replace(one_step, theta=gains.held(one_step.theta))
        return Learnt(outputs, held, (*doubts, *self._doubts(belief, reliance)))

    def _posterior(self, belief: Belief | None, reliance: float) -> list[Plausible]:
        if belief is None or not reliance:
            return self._alone
        return mixed(self.verdict(belief), reliance, self._alone if reliance < 1 else [], self.layout)

    def _hedged(self, belief: Belief | None, reliance: float) -> float:
        """The greatest share of a fleet's belief in the predictor. The draws keep to the reliance."""
        # The unit's own past is no approximation, and a user's prior is taken as it is.
        if belief is None or belief.log_odds > 0 or reliance <= 0.5 or not self.stands_alone:
            return 1.0
        covered = 1 - self._uncovered(belief).max() ** 2  # a narrow record's own fit is no guide to the rest
        return 1 - hedge_with(self._alone, self.verdict(belief), self.layout) * max(2 * covered - 1, 0.0)

    def _doubts(self, belief: Belief | None, reliance: float) -> tuple[Finding, ...]:
        if dead := dead_outputs(self.record):
            return (dead,)
        doubts = doubts_of_own_fit(self.record, self.form) if reliance < 0.5 else ()
        if not doubts and belief is not None and reliance:
            borrowed = self._posterior(belief, 1.0)
            doubts = doubts_of_borrowing(self.record, self.data, borrowed, self.verdict(belief), self.stands_alone)
        return (*doubts, *doubts_of_a_direct_term(self.record, self.form))

    @cached_property
    def _alone(self) -> list[Plausible]:
        """The unit's own equations, in the scale of this fit."""
        factors, outputs = self.record.scale() / self.form.scale, self.record.own_equations(self.form)
        if (factors == 1).all():
            return outputs
        return [
            [(probability, rescaled(each, self.layout, factors, self.data.count)) for probability, each in equations]
            for equations in outputs
        ]


def fit_alone(data: Dataset, record: Examined, horizon: int) -> Fit:
    """The fit of this one record. DeePC's Hankel matrix holds it as it was logged."""
    if reason := shortcoming(record, horizon):
        raise DataError(reason)
    (affine, feedthrough, gains), t_ini = record.stated, record.t_ini
    form = record.form(affine, feedthrough)
    outputs, one_step, doubts = Learner(record, form).learnt()
    windows = form.scaled(factor(record.logged, t_ini + horizon))
    memory = Remembered.of(record.logged).bounded(outputs, t_ini)
    return Fit(data, t_ini, horizon, form, one_step, windows, True, memory, reported(data, record, doubts), gains)


def reported(data: Dataset, record: Examined, doubts: tuple[Finding, ...]) -> tuple[Finding, ...]:
    """The doubts of a fit, with those of the record itself. The user is warned of each, and of any outliers."""
    if len(record.repair.outliers):
        warn(record.repair.report(record.signals, times=data.time))
    if regimes := two_regimes(data):
        doubts = (regimes, *doubts)
    for doubt in doubts:
        warn(doubt.message)
    return doubts
