"""All that was learnt from the records, and the one way in which a unit's samples come to it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fedctrl.base.checks import Array
from fedctrl.base.errors import DataError, warn
from fedctrl.base.findings import Finding
from fedctrl.data import Dataset, Summary, runs_of, step_factor, summary_as_logged, two_regimes, window_factor
from fedctrl.identification import (
    NEGLIGIBLE,
    Belief,
    Form,
    Gains,
    OneStep,
    Plausible,
    Regression,
    Verdict,
    given_gains,
    hedge_with,
    identify,
    lead_over,
    mixed,
    most_exciting,
    one_step_of,
    reliance_on,
    rescaled,
    verdict_on,
)
from fedctrl.prediction._doubts import contradiction, doubts_of_borrowing, doubts_of_own_fit, shortcoming
from fedctrl.prediction._examined import Examined
from fedctrl.prediction._hankel import Behaviour
from fedctrl.prediction._memory import Remembered


@dataclass(frozen=True, eq=False)
class Fit:
    """The ARX predictor and DeePC's Hankel matrix, both in the scaled signals of `form`."""

    data: Dataset
    t_ini: int
    horizon: int
    form: Form
    one_step: OneStep
    behaviour: Behaviour
    memory: Remembered
    doubts: tuple[Finding, ...] = ()
    since: Since | None = None
    """None before the first update."""
    gains: Gains | None = None
    """Those that the user stated, in the user's units."""


@dataclass(frozen=True, eq=False)
class Since:
    """The two parts of the Hankel matrix of a predictor that has been updated."""

    first: Behaviour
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
    """A unit's samples, ready to be fitted: alone, under a fleet's belief, or under that of its own past.

    `weights` are those of the samples, if some are partly forgotten.
    """

    def __init__(
        self, record: Examined, form: Form, stands_alone: bool = True, weights: Sequence[Array] | None = None
    ) -> None:
        self.record, self.form, self.layout = record, form, record.layout(form)
        self.stands_alone, self._weights = stands_alone, weights
        self._verdicts: dict[Belief, Verdict] = {}

    @cached_property
    def data(self) -> Regression:
        return most_exciting(self.layout, self.form.scaled_runs(self.record.runs), self._weights)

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
        return lead_over(self._alone, belief, self.verdict(belief), self.data, self._uncovered(belief))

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
        record, layout, reliance = self.record, self.layout, self.reliance(belief)
        outputs, contradictions = self._posterior(belief, reliance)
        one_step = one_step_of(layout, outputs)
        # The unit's own past is no approximation, and a user's prior is taken as it is.
        if belief is not None and belief.log_odds <= 0 and reliance > 0.5 and self.stands_alone:
            covered = 1 - self._uncovered(belief).max() ** 2  # a narrow record's own fit is no guide to the rest
            share = 1 - hedge_with(self._alone, self.verdict(belief), layout) * max(2 * covered - 1, 0.0)
            if share < reliance - NEGLIGIBLE:
                one_step = replace(
                    one_step_of(layout, self._posterior(belief, share)[0]), alternatives=one_step.alternatives
                )
        if record.gains is not None:
            one_step = replace(one_step, theta=record.gains.scaled(self.form.scale).held(one_step.theta))

        doubts = doubts_of_own_fit(record, layout, self._own_runs, self._in_own_scale) if reliance < 0.5 else ()
        if belief is not None and reliance > 0 and not doubts:
            borrowed = mixed(self.verdict(belief), 1.0, [], layout)
            doubts = doubts_of_borrowing(record, self.data, borrowed, self.verdict(belief), self.stands_alone)
        return Learnt(outputs, one_step, (*contradictions, *doubts))

    def _posterior(self, belief: Belief | None, reliance: float) -> tuple[list[Plausible], list[Finding]]:
        """Each output's plausible equations; and the stated gains that the record contradicts."""
        outputs, gains = self._alone if reliance < 1 else [], self.record.gains
        if belief is not None and reliance > 0:
            outputs = mixed(self.verdict(belief), reliance, outputs, self.layout)
        if gains is None:
            return outputs, []
        outputs, contradicted = given_gains(outputs, self.data, gains.scaled(self.form.scale))
        return outputs, [contradiction(self.record.signals, gains, *path) for path in contradicted]

    # The unit's own equations are fitted in its own scale, so that a fleet does not change them.

    @cached_property
    def _own_runs(self) -> list[Array]:
        return replace(self.form, scale=self.record.scale()).scaled_runs(self.record.runs)

    @cached_property
    def _in_own_scale(self) -> list[Plausible]:
        return identify(self.layout, self._own_runs, self._weights)

    @cached_property
    def _alone(self) -> list[Plausible]:
        factors = self.record.scale() / self.form.scale
        if (factors == 1).all():
            return self._in_own_scale
        return [
            [(probability, rescaled(each, self.layout, factors, self.data.count)) for probability, each in equations]
            for equations in self._in_own_scale
        ]


def fit_alone(
    data: Dataset, t_ini: int, horizon: int, affine: bool | None, feedthrough: bool | None, gains: Gains | None = None
) -> Fit:
    """The fit of this one record. DeePC's Hankel matrix holds it as it was logged."""
    summary = summary_as_logged(runs_of(data), data.signals, data.name, t_ini, horizon)
    record = Examined(runs_of(data), data.signals, summary.t_ini, step_factor(summary), gains)
    if reason := shortcoming(summary, record.step):
        raise DataError(reason)
    form = record.form(affine, feedthrough)
    outputs, one_step, doubts = Learner(record, form).learnt()
    doubts = reported(data, record, doubts)
    behaviour = Behaviour(form.scaled(window_factor(summary)), True)
    memory = Remembered.of(record.logged).bounded(outputs, summary.t_ini)
    return Fit(data, summary.t_ini, summary.horizon, form, one_step, behaviour, memory, doubts, gains=gains)


def reported(data: Dataset, record: Examined, doubts: tuple[Finding, ...]) -> tuple[Finding, ...]:
    """The doubts of a fit, with those of the record itself. The user is warned of each, and of any outliers."""
    if len(record.repair.outliers):
        warn(record.repair.report(record.signals, times=data.time))
    if regimes := two_regimes(data):
        doubts = (regimes, *doubts)
    for doubt in doubts:
        warn(doubt.message)
    return doubts
