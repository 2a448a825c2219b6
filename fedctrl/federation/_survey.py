"""What is found out about each unit of a fleet, once, whichever of them is the target."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property

import numpy as np

from fedctrl.base.checks import Array
from fedctrl.base.linalg import gram, triangular
from fedctrl.base.parallel import batches
from fedctrl.data import Dataset, Summary, factors, runs_of, step_factor, window_count, window_factor, window_mean
from fedctrl.federation._unit_fits import BATCH_VALUES, Likelihoods, UnitFits, arx_slopes, own_fits, residual_squares
from fedctrl.identification import (
    USUAL_RATIOS,
    Equation,
    Gains,
    Layout,
    Population,
    Variation,
    WindowRegression,
    fit_equation,
    population_of,
    regression_rows,
    typical_equations,
    variation_of,
)
from fedctrl.prediction import (
    Examined,
    factor_shows_direct_term,
    inputs_without_excitation,
    shortened,
    shows_operating_point,
    spreads,
)

_LARGE, _AWAY = 1_000, 0.3  # units; and standard deviations
_MANY = 64  # units, among which one more or less does not change the population
_VOTERS = 15  # on a direct term
_CANDIDATES = 32  # for the typical unit
_ENOUGH = 1_000  # samples, in the typical units together
_FEWEST_PER_TERM = 10  # samples, to reach which even unlike units are taken
_SAME_NOISE = 0.5  # a difference in the logarithm of the variance
_FAR_WORSE = 0.7  # in the logarithm of the squared error
_LEAST_MOVE = 1.0  # the sum of a driver's squares, in the fleet's standard deviations
_PLAIN_LEAD = 5.0  # in log evidence. With less, the long ARX equation is used, which assumes least.
_REFINEMENTS = 2  # of the low-order equation, by its population's mean


class Survey:
    """The units' common scale and terms, and each one's fit in those terms.

    With a `lead`, which is then unit 0, these are chosen to suit that target. Without, they suit the fleet at large.
    """

    def __init__(
        self,
        units: Sequence[Dataset | Summary],
        t_ini: int,
        horizon: int,
        affine: bool | None,
        feedthrough: bool | None,
        gains: Gains | None = None,
        lead: Examined | None = None,
    ) -> None:
        self.units, self.signals, self.t_ini, self.horizon = list(units), units[0].signals, t_ini, horizon
        self._lead, self._eligible = lead, np.arange(len(units)) >= (lead is not None)
        steps = self._step_factors()
        self.rows = window_count(steps)
        """How many windows of t_ini + 1 samples each unit has."""
        self._spreads = spreads(steps, self.signals.width)
        self.moved = self._spreads[:, : self.signals.n_drivers] > 0
        """units × drivers."""
        spread = np.median(self._spreads, axis=0)
        self.scale = lead.scale(spread) if lead else np.where(spread > 0, spread, 1.0)
        steps /= np.r_[1.0, np.tile(self.scale, t_ini + 1)]
        self.steps = steps
        """The step factors, scaled but not centred."""
        self.centred = self._operating_points(affine)
        """Which units have an operating point."""
        self.feedthrough = self._has_direct_term if feedthrough is None else feedthrough
        absent = frozenset() if gains is None else gains.absent
        self.layout = Layout(self.signals.n_drivers, self.signals.n_y, t_ini, False, self.feedthrough, absent)
        """It has no constant, since each unit has its own operating point."""

    def summary(self, unit: int) -> Summary:
        record = self.units[unit]
        return record if isinstance(record, Summary) else record.summarize(self.t_ini, self.horizon)

    def by_parts(self, function: Callable[[slice], Array]) -> Array:
        """`function` of the units, a slice at a time, so that its temporary arrays stay in the processor's cache."""
        size = 1 + BATCH_VALUES // ((self.t_ini + 1) * self.signals.width) ** 2
        first = function(slice(size))
        result = np.empty((len(self.units), *first.shape[1:]), first.dtype)
        result[:size] = first
        for start in range(size, len(self.units), size):
            result[start : start + size] = function(slice(start, start + size))
        return result

    def about_operating_points(self, units: Array | slice, scaled_factors: Array) -> Array:
        """Those units' factors, with the row that holds the mean cleared for each unit that has an operating point."""
        scaled_factors[self.centred[units], 0] = 0.0
        return scaled_factors

    @cached_property
    def is_flat(self) -> Array:
        """Which logs were taken under feedback at one set point, and so show nothing of the plant."""
        if self._has_direct_term:
            return np.zeros(len(self.units), bool)
        idle_inputs = self.by_parts(lambda part: inputs_without_excitation(self.steps[part], self.signals))
        return np.asarray(idle_inputs.all(axis=1))

    @cached_property
    def typical(self) -> list[Equation]:
        """For each output, the equation of the typical unit. Every unit is fitted in its terms, by one linear step.

        A few units together propose a long ARX equation and a low-order one. Their differences blur those fits, so
        each is judged as the centre of a population, by how probable that makes the peers' records.
        """
        candidates, chosen = self._representatives
        long_arx, low_order, losses = typical_equations(self._pooled(chosen), len(candidates))
        for _ in range(_REFINEMENTS):
            population, _ = self._population_near(low_order)
            units = [self._pooled(unit) for unit in chosen[:3, None]]
            low_order = [_with_noise_of(each, units) for each in population.equations]
        (population, of_low_order), (_, of_long_arx) = map(self._population_near, (low_order, long_arx))
        samples = population.likeness @ self._windows(candidates)[1] + 1e-9
        leads = (of_low_order - of_long_arx) @ population.likeness / samples - losses
        # Each population's mean was fitted to these very records, which flatters the one with more terms.
        leads += [
            0.5 * (len(a.coefficients) - len(b.coefficients)) / samples
            for a, b in zip(long_arx, low_order, strict=True)
        ]
        return [
            low if lead > _PLAIN_LEAD / samples else arx
            for arx, low, lead in zip(long_arx, low_order, leads, strict=True)
        ]

    def _population_near(self, equations: Sequence[Equation]) -> tuple[Population, Array]:
        """That of the representatives; and for each output, the log evidence of each one's record under it."""
        candidates = self._representatives[0]
        likelihoods = Likelihoods(self._fits_near(equations, candidates, long=True))
        variation = variation_of(equations, self.layout, self._per_sample_of(equations))
        population = population_of(equations, variation, likelihoods, np.ones(len(candidates)))
        return population, likelihoods.log_evidence(population.equations)

    @cached_property
    def variation(self) -> Variation:
        return variation_of(self.typical, self.layout, self.per_sample)

    @cached_property
    def per_sample(self) -> list[Array]:
        """For each output, the mean Gram matrix of a typical sample's whitened regressors."""
        return self._per_sample_of(self.typical)

    @cached_property
    def usual_windows(self) -> Array:
        """A factor of the step windows of one sample of the typical units."""
        steps, counts = self._windows(self._representatives[1], long=False)
        return triangular(steps.reshape(-1, steps.shape[-1])) / np.sqrt(counts.sum())

    @cached_property
    def fits(self) -> list[UnitFits]:
        """Those of each output."""
        return self._fits_near(self.typical, np.arange(len(self.units)))

    @cached_property
    def likelihoods(self) -> Likelihoods:
        return Likelihoods(self.fits)

    def population(self, units: Array, weights: Array) -> Population:
        """That of the typical unit's kind, among these units."""
        is_plain = np.isin(weights, (0.0, 1.0)).all() and weights.sum() >= max(self.can_teach.sum() - 1, _MANY)
        if is_plain and not self._lead:  # as for each target of a whole fleet
            return self._whole_population._replace(likeness=self._whole_population.likeness[units])
        return self._population_of(units, weights)

    @cached_property
    def _whole_population(self) -> Population:
        return self._population_of(np.arange(len(self.units)), self.can_teach.astype(float))

    @cached_property
    def can_teach(self) -> Array:
        """Which units' records show something of their plants."""
        return self.moved.any(axis=1) & np.all([fits.samples >= 2 for fits in self.fits], axis=0)

    def _population_of(self, units: Array, weights: Array) -> Population:
        order = np.argsort(self._liveliness[units], kind="stable")
        found = population_of(
            self.typical, self.variation, lambda peers: self.likelihoods(units[order[peers]]), weights[order]
        )
        return found._replace(likeness=found.likeness[np.argsort(order)])

    def among(self, eligible: Array) -> Survey:
        """The same survey, with a typical unit that is one of these."""
        other = copy(self)
        for name, member in vars(Survey).items():
            if isinstance(member, cached_property) and name != "is_flat":
                vars(other).pop(name, None)
        other._eligible = eligible
        return other

    @cached_property
    def _representatives(self) -> tuple[Array, Array]:
        """Some units from all over the fleet; and a few typical ones among them, the most typical first."""
        is_peer = self._eligible
        for eligible in (is_peer & ~self.is_flat, is_peer, np.ones_like(is_peer)):
            candidates = self._spread_over(eligible & (self.rows > 0), _CANDIDATES)
            if len(candidates) and (has_windows := self._windows(candidates)[1] > 0).any():
                candidates = candidates[has_windows]
                break
        guide = self.arx_moments(np.array([0]))[0] if self._lead and not self.is_flat[0] else None
        chosen = candidates[_typical_units(self.arx_moments(candidates), self.rows[candidates], self.layout, guide)]
        return candidates, chosen

    def _pooled(self, units: Array) -> WindowRegression:
        windows, counts = self._windows(units)
        return WindowRegression(self.layout, triangular(windows.reshape(-1, windows.shape[-1])), float(counts.sum()))

    def _per_sample_of(self, equations: Sequence[Equation]) -> list[Array]:
        pooled = self._pooled(self._representatives[1])
        return [gram(regression_rows(pooled, each)[:, :-1]) / pooled.count for each in equations]

    def _fits_near(self, equations: Sequence[Equation], units: Array, long: bool = False) -> list[UnitFits]:
        moments = [np.empty((len(units), *[len(each.coefficients) + 1] * 2)) for each in equations]
        # An ARX equation is not whitened, so it uses the step windows, of which there are more.
        needs_long = [long or equation.terms.poles > 0 for equation in equations]
        depths = [self.t_ini + (self.horizon if long and self._has_long_windows else 1) for long in needs_long]
        # Whitening is linear in the windows, so the identity in their place gives its matrix.
        any_windows = [WindowRegression(self.layout, np.eye(1 + depth * self.signals.width), 1.0) for depth in depths]
        whitening = list(map(regression_rows, any_windows, equations))

        samples = np.empty((len(equations), len(units)))
        size = 1 + BATCH_VALUES // (max(depths) * self.signals.width) ** 2
        for part in (slice(start, start + size) for start in range(0, len(units), size)):
            shows_the_plant = ~self.is_flat[units[part]]
            windows = {long: self._windows(units[part], long) for long in set(needs_long)}
            for output, long in enumerate(needs_long):
                moments[output][part] = gram(windows[long][0] @ whitening[output]) * shows_the_plant[:, None, None]
                samples[output, part] = windows[long][1] * shows_the_plant
        return list(map(self.fitted, equations, moments, samples))

    def fitted(self, typical: Equation, moments: Array, samples: Array) -> UnitFits:
        """The fits that go with these moments."""
        columns = typical.terms.columns
        names = [self.signals.names[signal] for signal in self.layout.signal_of(columns)]
        terms = tuple(zip(names, self.layout.lag_of(columns).tolist(), strict=True))
        return UnitFits(terms, samples, moments, *own_fits(moments, samples, typical.coefficients, typical.variance))

    def _step_factors(self) -> Array:
        records = [runs_of(unit) for unit in self.units if isinstance(unit, Dataset)]
        if len(records) == len(self.units):
            steps = factors(records, self.t_ini + 1)
        else:
            everyone = range(len(self.units))
            steps = self.by_parts(lambda part: np.array([step_factor(self.summary(i)) for i in everyone[part]]))
        if self._lead:
            steps[0] = self._lead.step
        return steps

    def _operating_points(self, affine: bool | None) -> Array:
        everyone = np.ones(len(self.units), bool)
        if affine is not None:
            return everyone & affine
        # A large fleet is tested only where a mean lies well away from 0.
        means, spread = window_mean(self.steps)[:, -self.signals.width :], self._spreads / self.scale
        tested, shown = np.asarray((np.abs(means) >= _AWAY * spread).any(axis=1)), ~everyone
        tested[: 1 if len(self.units) > _LARGE else None] = True
        for part in batches(np.flatnonzero(tested).tolist(), 128):
            shown[part] = shows_operating_point(self.steps[part], self.signals)
        # A few rows cannot show what most of the fleet plainly has.
        too_short = self.rows < self.steps.shape[-1] + 5
        if self._lead:
            return everyone if shown[0] or (too_short[0] and shown.mean() > 0.5) else shown
        return everyone if shown.mean() > 0.5 else shown

    @cached_property
    def _has_direct_term(self) -> bool:
        """If the target shows one, or most of the fleet does."""
        if self._lead and self._lead.has_direct_term:
            return True
        voters = self._spread_over(self.rows > 0, _VOTERS)
        votes = [factor_shows_direct_term(shortened(self.steps[unit], self.signals), self.signals) for unit in voters]
        return sum(votes) > len(votes) / 2

    @cached_property
    def _liveliness(self) -> Array:
        """How much each unit's signals vary. It puts the units in an order that is not the one that they came in."""
        return np.sum(self.steps[:, 1:, -self.signals.width :] ** 2, axis=(1, 2))

    def _spread_over(self, eligible: Array, most: int) -> Array:
        """Up to `most` of the eligible units, from the quietest to the liveliest."""
        units = np.flatnonzero(eligible)
        units = units[np.argsort(self._liveliness[units], kind="stable")]
        return units if len(units) <= most else units[np.linspace(0, len(units) - 1, most).round().astype(int)]

    def arx_moments(self, units: Array | slice) -> Array:
        """The Gram matrices of [ARX regressors, outputs]."""
        steps = self.about_operating_points(units, self.steps[units].copy())
        return gram(steps[..., np.r_[self.layout.regressors, -self.signals.n_y : 0]])

    @cached_property
    def _has_long_windows(self) -> bool:
        """Longer windows let the noise be whitened, but very short runs have few or none of them."""
        some = self._spread_over(self.rows > 0, _CANDIDATES)
        return bool(sum(window_count(window_factor(self.summary(unit))) for unit in some) > 0.4 * self.rows[some].sum())

    def _windows(self, units: Array, long: bool = True) -> tuple[Array, Array]:
        """Those units' factors of the longest windows that serve, scaled and centred; and how many windows each has."""
        if long and self._has_long_windows:
            windows = np.array([window_factor(self.summary(unit)) for unit in units])
            windows /= np.r_[1.0, np.tile(self.scale, self.t_ini + self.horizon)]
        else:
            windows = self.steps[units]
        counts = window_count(windows)
        return self.about_operating_points(units, windows), counts


def _with_noise_of(population: Equation, units: Sequence[WindowRegression]) -> Equation:
    """The population's mean, with the median noise of these units, each in its own fit."""
    prior = replace(population, spread=triangular(population.root.T).T, ratios=USUAL_RATIOS, variance=0.0)
    fits = [fit_equation(unit, prior) for unit in units]
    ratios, variance = np.median([fit.ratios for fit in fits], axis=0), np.median([fit.variance for fit in fits])
    return replace(prior, ratios=ratios, variance=float(variance), shared=population.shared[:, :0])


def _typical_units(moments: Array, rows: Array, layout: Layout, target: Array | None) -> Array:
    """The unit whose ARX model and record agree best with the others', and its nearest neighbours.

    `moments` are the Gram matrices of [ARX regressors, outputs]. If the `target`'s is given, the typical unit is
    sought among the half that predicts the target's record best, unless some of those do so far worse than the rest.
    """
    slopes = arx_slopes(moments, rows, layout.n_y)
    log_errors = np.log([residual_squares(record, slopes) for record in moments]).mean(axis=-1)  # records × models
    excess = log_errors - log_errors.diagonal()[:, None]
    # Any model suits a record that is mostly noise, so a difference in the noise counts as distance too.
    log_noise = log_errors.diagonal() - np.log(np.maximum(rows - len(layout.regressors), 1))
    noise_difference = np.abs(log_noise[:, None] - log_noise)
    distance = excess + excess.T + np.maximum(noise_difference - _SAME_NOISE, 0.0)

    eligible = np.arange(len(rows))
    if target is not None:
        on_target = np.log(residual_squares(target, slopes)).sum(axis=-1)
        eligible = np.argsort(on_target, kind="stable")[: (len(rows) + 1) // 2]
        runner_up = on_target[eligible[min(1, len(eligible) - 1)]]
        eligible = eligible[on_target[eligible] < runner_up + _FAR_WORSE]
    centre = eligible[np.median(distance[np.ix_(eligible, eligible)], axis=1).argmin() if len(eligible) > 2 else 0]

    signal = layout.signal_of(layout.regressors)
    variation = np.einsum("uii->ui", moments)[:, : len(signal)]
    moved = np.column_stack([variation[:, signal == i].min(axis=1) for i in range(layout.n_drivers)]) > _LEAST_MOVE
    chosen, near = [centre], min(len(rows) / 2, len(eligible))
    for rank, unit in enumerate(np.argsort(distance[centre], kind="stable")):
        samples = rows[chosen].sum()
        adds_samples = samples < (_ENOUGH if rank < near else _FEWEST_PER_TERM * len(signal))
        adds_a_driver = (moved[unit] & ~moved[chosen].any(axis=0)).any()
        if unit != centre and (adds_samples or adds_a_driver):
            chosen.append(unit)
    return np.array(chosen)
