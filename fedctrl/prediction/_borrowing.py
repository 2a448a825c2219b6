"""What a fleet needs of a fit: equations that all its units share, each unit's fit in them, and the target's posterior.

All signals are scaled. The shared equations have no constant, since each unit has its own operating point.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from fedctrl.base.checks import Array
from fedctrl.base.linalg import gram
from fedctrl.identification import (
    LEAST_SAMPLES,
    Equation,
    Form,
    Innovations,
    Layout,
    OneStep,
    Regression,
    WindowRegression,
    best_rival,
    free_fit,
    least_squares_equations,
    long_arx_equation,
    low_order_equations,
    most_exciting,
    on_equal_terms,
    one_step_of,
    plausible,
    posterior,
    with_constant,
)
from fedctrl.prediction._examined import Examined, layout_of
from fedctrl.prediction._memory import Memory

_TERM_PRICE = 0.002  # in score per sample
_LEAD = 0.45  # likewise, over the square of the number of peers
_GUIDANCE = 5.0  # samples
_MOST_SAMPLES = 20_000  # of a target, beside which no fleet matters any more


class SharedEquations:
    """The orders, dead times and noise of a typical unit, in which every unit is then fitted by one linear step."""

    def __init__(self, layout: Layout, factor: Array, count: float, peers: int) -> None:
        """`factor` holds `count` windows of a few typical units, each taken about its operating point."""
        self.layout, self.count = replace(layout, affine=False), count
        pooled = WindowRegression(self.layout, factor, count)
        self.equations = _typical_equations(pooled, peers)
        # Whitening is linear in the windows, so the identity in their place gives its matrix.
        any_window = WindowRegression(self.layout, np.eye(factor.shape[-1]), count)
        any_step = WindowRegression(self.layout, np.eye(layout.size + layout.n_y), count)
        self.needs_long_windows = [equation.terms.poles > 0 for equation in self.equations]
        """For each output. An ARX equation is not whitened, so it uses the step windows, of which there are more."""
        self._maps = [
            _regression_rows(any_window if needs_long else any_step, equation)
            for equation, needs_long in zip(self.equations, self.needs_long_windows, strict=True)
        ]

    def moments(self, factors: Array, output: int) -> Array:
        """For a stack of factors of those windows, the Gram matrices of [whitened regressors, whitened output]."""
        return gram(factors @ self._maps[output])


class Borrower:
    """The target's record, set against its fleet's shared equations."""

    def __init__(self, record: Examined, form: Form, shared: SharedEquations) -> None:
        self._record, self._form = record, form
        self._layout = layout_of(record.signals, record.t_ini, form)
        self._data = most_exciting(self._layout, form.scaled_runs(record.runs), None, _MOST_SAMPLES)
        self._typical, self._typical_count = shared.equations, shared.count
        self.is_informative = self._data.count >= LEAST_SAMPLES and not record.idle_inputs.all()
        """Whether the record says anything of the plant."""
        self.count = self._data.count * self.is_informative

    @cached_property
    def _free_fits(self) -> list[Equation]:
        return [free_fit(self._data, self._for_target(equation)) for equation in self._typical]

    def _rough_fit(self, output: int) -> Equation:
        """The fit under a prior that counts the typical unit as a few samples, which keeps a short record on course."""
        typical = self._typical[output]
        if not typical.terms.poles:  # the equation is linear, so any coefficients will do
            return self._for_target(typical)
        spread = typical.spread * np.sqrt(self._typical_count / _GUIDANCE)
        return posterior(self._data, self._for_target(replace(typical, spread=spread)))

    def moments(self, output: int) -> Array:
        """As `SharedEquations.moments`, near the target's own fit. Its constant is eliminated."""
        size = len(self._typical[output].coefficients)
        if not self.is_informative:
            return np.zeros((size + 1, size + 1))
        rows = _regression_rows(self._data, self._rough_fit(output))
        if self._form.affine:
            constant, rows = rows[:, size], np.delete(rows, size, axis=1)
            rows = rows - np.outer(constant, constant @ rows) / (constant @ constant + 1e-300)
        return gram(rows)

    def priors(self, means: Sequence[Array], spreads: Sequence[Array]) -> list[Equation]:
        """The shared equations, with this knowledge of their coefficients."""
        return [
            self._for_target(replace(equation, coefficients=mean, spread=spread))
            for equation, mean, spread in zip(self._typical, means, spreads, strict=True)
        ]

    def posteriors(self, priors: Sequence[Equation]) -> list[Equation]:
        if self.is_informative:
            return [posterior(self._data, prior) for prior in priors]
        return [self._with_own_constant_and_noise(prior) for prior in priors]

    def support(self, posteriors: Sequence[Equation]) -> float:
        """By how much these score better on the record than fits without a prior do; 0 if the record cannot tell."""
        if not self.is_informative:
            return 0.0
        leads = [
            equation.score - best_rival(self._data, output, free)
            for output, (equation, free) in enumerate(zip(posteriors, self._free_fits, strict=True))
        ]
        return float(sum(lead for lead in leads if np.isfinite(lead)))

    def one_step(self, posteriors: Sequence[Equation]) -> OneStep:
        return one_step_of(self._layout, [plausible([equation], self._layout) for equation in posteriors])

    def memory(self, priors: Sequence[Equation], posteriors: Sequence[Equation], worth: float) -> Memory:
        """`worth` is that of the priors, in samples."""
        runs, t_ini = self._record.logged, self._record.t_ini
        if self.is_informative:
            return Memory.of(runs, priors, worth).bounded(posteriors, t_ini)
        return Memory.of([], posteriors, worth).with_context(runs[-1], t_ini)

    def _for_target(self, equation: Equation) -> Equation:
        return with_constant(equation) if self._form.affine else equation

    def _with_own_constant_and_noise(self, prior: Equation) -> Equation:
        """That much a flat log does show. It gets no say in the rest, which it would pull towards its controller."""
        is_constant = prior.terms.columns == 0
        found = posterior(self._data, replace(prior, spread=np.diag(is_constant.astype(float))))
        return replace(found, spread=np.where(is_constant[:, None], found.spread, prior.spread))


def _typical_equations(pooled: Regression, peers: int) -> list[Equation]:
    """For each output, a low-order equation if that scores better than the long ARX one. Else the long one.

    A pole that hardly matters would take any value in each unit, so among low orders every term is dear. And a few
    peers cannot show how poles differ between units, so then the lead must be plain.
    """
    outputs = range(pooled.layout.n_y)
    long_arx = [long_arx_equation(pooled, output) for output in outputs]

    def frugal_score(equation: Equation) -> float:
        return equation.score - _TERM_PRICE * pooled.count * len(equation.coefficients)

    low_order = [sorted(low_order_equations(pooled, output), key=frugal_score)[-1:] for output in outputs]
    chosen, least_lead = [], _LEAD / peers**2
    for arx, *others in on_equal_terms(pooled, long_arx, low_order):
        plainly_better = [each for each in others if each.score > arx.score + least_lead * pooled.count]
        chosen.append(plausible(plainly_better or [arx], pooled.layout)[0][1])
    return chosen


def pooled_least_squares(record: Examined, form: Form, step: Array, samples: float) -> tuple[OneStep, Memory]:
    """The plain ARX fit to a pooled step factor, which stands for so many samples."""
    layout = layout_of(record.signals, record.t_ini, form)
    equations = least_squares_equations(layout, step, samples)
    memory = Memory.of([], equations, samples).with_context(record.logged[-1], record.t_ini)
    return one_step_of(layout, [[(1.0, equation)] for equation in equations]), memory


def _regression_rows(data: Regression, near: Equation) -> Array:
    """Rows [Z, y] for which y − Z θ are the innovations, for θ near this equation's."""
    slopes, innovations = Innovations(data, near.terms).linearised(np.append(near.coefficients, near.ratios))
    regressors = slopes[:, :-2]
    return np.c_[regressors, innovations + regressors @ near.coefficients]
