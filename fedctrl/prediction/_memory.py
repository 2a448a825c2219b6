"""What a predictor remembers in order to learn more, at a cost that does not grow with its age.

It keeps its newest samples as they were logged, and fits them afresh at each update. Once they are too many, the fit
itself takes their place, as a belief for the samples to come. A fleet's knowledge is such a belief too.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fedctrl.base.checks import Array
from fedctrl.identification import Belief, Plausible, folded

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

    def faded(self, factor: float) -> Remembered:
        """With the weight of all that it knows multiplied by `factor`."""
        weights = tuple(factor * run for run in self.weights)
        if self.belief is None:
            return replace(self, weights=weights)
        equations, log_odds, worth = self.belief.equations, self.belief.log_odds, self.belief.worth
        factor = max(factor, min(_LEAST_WORTH / worth, 1.0))
        widened = [replace(e, spread=e.spread / np.sqrt(factor), shared=e.shared / np.sqrt(factor)) for e in equations]
        belief = replace(
            self.belief, equations=tuple(widened), log_odds=min(log_odds, factor * log_odds), worth=factor * worth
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
