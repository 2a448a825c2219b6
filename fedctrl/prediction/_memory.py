"""What a predictor remembers in order to learn more, at a cost that does not grow with its age.

It keeps its newest samples as they were logged, and fits them afresh at each update. Once they are too many, the fit
itself takes their place, as a prior for the samples to come. A fleet's knowledge is such a prior too.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fedctrl.base.checks import Array
from fedctrl.identification import Equation

_MOST_SAMPLES = 2_000
_CONTEXT = 100  # samples that are kept without weight, to continue from
_LEAST_WORTH = 0.1
"""Forgetting leaves a prior the worth of this many samples, so that a long quiet spell cannot erase it."""


@dataclass(frozen=True, eq=False)
class Memory:
    runs: tuple[Array, ...]
    """Samples as they were logged. The last run is the one that new samples may continue."""
    weights: tuple[Array, ...]
    """Of each sample. One of weight 0 serves only as history."""
    priors: tuple[Equation, ...] = ()
    """For each output, what is known apart from the samples; or nothing."""
    prior_worth: float = 0.0
    """In samples."""

    @classmethod
    def of(cls, runs: Sequence[Array], priors: Sequence[Equation] = (), prior_worth: float = 0.0) -> Memory:
        return cls(tuple(runs), tuple(np.ones(len(run)) for run in runs), tuple(priors), prior_worth)

    def extended(self, runs: Sequence[Array], weights: Sequence[Array], continues: bool) -> Memory:
        if not continues:
            return replace(self, runs=(*self.runs, *runs), weights=(*self.weights, *weights))
        joined, joined_weights = np.vstack([self.runs[-1], runs[0]]), np.append(self.weights[-1], weights[0])
        return replace(
            self,
            runs=(*self.runs[:-1], joined, *runs[1:]),
            weights=(*self.weights[:-1], joined_weights, *weights[1:]),
        )

    def faded(self, factor: float) -> Memory:
        """With the weight of all that it knows multiplied by `factor`."""
        weights = tuple(factor * run for run in self.weights)
        if not self.priors:
            return replace(self, weights=weights)
        factor = max(factor, min(_LEAST_WORTH / self.prior_worth, 1.0))
        priors = tuple(replace(prior, spread=prior.spread / np.sqrt(factor)) for prior in self.priors)
        return Memory(self.runs, weights, priors, factor * self.prior_worth)

    def bounded(self, fitted: Sequence[Equation], t_ini: int) -> Memory:
        """This memory; or, if it is too long, one in which the equations `fitted` to it stand for its samples."""
        if sum(map(len, self.runs)) <= _MOST_SAMPLES + t_ini:
            return self
        worth = self.prior_worth + sum(float(run.sum()) for run in self.weights)
        return Memory((), (), tuple(fitted), max(worth, _LEAST_WORTH)).with_context(self.runs[-1], t_ini)

    def with_context(self, run: Array, t_ini: int) -> Memory:
        """With the end of this run as the history that new samples may continue."""
        context = run[-_CONTEXT - t_ini :].copy()
        return self.extended([context], [np.zeros(len(context))], continues=False)
