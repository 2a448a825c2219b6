"""A kind of unit in a fleet: its typical equation, every unit's fit in those terms, and their population."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fedctrl.base.checks import Array, frozen
from fedctrl.base.linalg import gram, square_factor, triangular
from fedctrl.federation._survey import BATCH_VALUES, Survey, arx_slopes, residual_squares
from fedctrl.identification import (
    USUAL_RATIOS,
    Departures,
    Equation,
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

_MANY = 64  # units, among which one more or less does not change the population
_CANDIDATES = 32  # for the typical unit
_ENOUGH = 1_000  # samples, in the typical units together
_FEWEST_PER_TERM = 10  # samples, to reach which even unlike units are taken
_SAME_NOISE = 0.5  # a difference in the logarithm of the variance
_FAR_WORSE = 0.7  # in the logarithm of the squared error
_LEAST_MOVE = 1.0  # the sum of a driver's squares, in the fleet's standard deviations
_PLAIN_LEAD = 5.0  # in log evidence. With less, the long ARX equation is used, which assumes least.
_REFINEMENTS = 2  # of the low-order equation, by its population's mean
_BORROWED = 1e-3  # of a typical sample: what fills in where a unit's record leaves a coefficient open
_LEAST_NOISE = 1e-12  # a variance
_FEW = 3.0  # samples' worth of the typical noise level, in each unit's estimate of its own


@dataclass(frozen=True, eq=False)
class UnitFits:
    """Every unit's own fit of one output's equation, y = Z θ + white noise. See :attr:`Fleet.fits`.

    All units have the same terms, those that suit a typical one. Signals are divided by :attr:`Fleet.scale`, taken
    about each unit's operating point, and filtered so that the noise is white. Arrays have a row per unit.
    """

    terms: tuple[tuple[str, int], ...]
    """What each coefficient multiplies: a signal's name, and its lag in samples."""
    samples: Array
    """How many samples each fit rests on. It is 0 for a log that shows nothing of the plant."""
    moments: Array
    """units × (terms + 1) × (terms + 1): the Gram matrix of [Z, y], which is all that the fit needs of a record."""
    coefficients: Array
    """units × terms: θ by least squares. What a record leaves open is filled in from the typical unit."""
    variance: Array
    """Of each unit's noise."""

    def squared_errors(self, units: int | Array, coefficients: Array) -> Array:
        """‖y − Z θ‖² on the records of these units. Either argument may be one, or many."""
        return residual_squares(self.moments[units], coefficients[..., None])[..., 0]


class UnitKind:
    """That of the typical one among the `eligible` units of a survey: by default, among all but its lead."""

    def __init__(self, survey: Survey, eligible: Array | None = None) -> None:
        self.survey = survey
        self._eligible = np.arange(len(survey.units)) >= (survey.lead is not None) if eligible is None else eligible

    @cached_property
    def typical(self) -> list[Equation]:
        """For each output, the equation of the typical unit. Every unit is fitted in its terms, by one linear step.

        A few units together propose a long ARX equation and a low-order one. Their differences blur those fits, so
        each is judged as the centre of a population, by how probable that makes the peers' records.
        """
        candidates, chosen = self._representatives
        long_arx, low_order, losses = typical_equations(self._of_chosen, len(candidates))
        units = [self._pooled(unit) for unit in chosen[:3, None]]
        for _ in range(_REFINEMENTS):
            low_order = [_with_noise_of(each, units) for each in self._population_near(low_order)[0].equations]
        rivals = [self._population_near(equations) for equations in (low_order, long_arx)]
        of_low_order, of_long_arx = (likelihoods.log_evidence(found.equations) for found, likelihoods in rivals)
        likeness = rivals[0][0].likeness
        samples = likeness @ self.survey.windows(candidates)[1] + 1e-9
        # Each population's mean was fitted to these very records, which flatters the one with more terms.
        arx_terms, low_terms = (np.array([len(each.coefficients) for each in rival]) for rival in (long_arx, low_order))
        leads = (of_low_order - of_long_arx) @ likeness - losses * samples + 0.5 * (arx_terms - low_terms)
        return [low if lead > _PLAIN_LEAD else arx for arx, low, lead in zip(long_arx, low_order, leads, strict=True)]

    def _population_near(self, equations: Sequence[Equation]) -> tuple[Population, Likelihoods]:
        """That of the representatives, and their likelihoods."""
        candidates = self._representatives[0]
        likelihoods = Likelihoods(self._fits_near(equations, candidates, long=True))
        variation = variation_of(equations, self.survey.layout, self._per_sample_of(equations))
        return population_of(equations, variation, likelihoods, np.ones(len(candidates))), likelihoods

    @cached_property
    def variation(self) -> Variation:
        return variation_of(self.typical, self.survey.layout, self.per_sample)

    @cached_property
    def per_sample(self) -> list[Array]:
        """For each output, the mean Gram matrix of a typical sample's whitened regressors."""
        return self._per_sample_of(self.typical)

    @cached_property
    def usual_windows(self) -> Array:
        """A factor of the step windows of one sample of the typical units."""
        steps, counts = self.survey.windows(self._representatives[1], long=False)
        return triangular(np.concatenate(steps)) / np.sqrt(counts.sum())

    @cached_property
    def fits(self) -> list[UnitFits]:
        """Those of each output."""
        return self._fits_near(self.typical, np.arange(len(self.survey.units)))

    @cached_property
    def likelihoods(self) -> Likelihoods:
        return Likelihoods(self.fits)

    def population(self, units: Array, weights: Array) -> Population:
        """That of the typical unit's kind, among these units."""
        is_plain = np.isin(weights, (0.0, 1.0)).all() and weights.sum() >= max(self.can_teach.sum() - 1, _MANY)
        if is_plain and not self.survey.lead:  # as for each target of a whole fleet
            return self._whole_population._replace(likeness=self._whole_population.likeness[units])
        return self._population_of(units, weights)

    @cached_property
    def _whole_population(self) -> Population:
        return self._population_of(np.arange(len(self.survey.units)), self.can_teach.astype(float))

    @cached_property
    def can_teach(self) -> Array:
        """Which units' records show something of their plants."""
        return self.survey.moved.any(axis=1) & np.all([fits.samples >= 2 for fits in self.fits], axis=0)

    def _population_of(self, units: Array, weights: Array) -> Population:
        order = np.argsort(self.survey.liveliness[units], kind="stable")
        found = population_of(
            self.typical, self.variation, lambda peers: self.likelihoods(units[order[peers]]), weights[order]
        )
        return found._replace(likeness=found.likeness[np.argsort(order)])

    @cached_property
    def _representatives(self) -> tuple[Array, Array]:
        """Some units from all over the fleet; and a few typical ones among them, the most typical first."""
        survey, is_peer = self.survey, self._eligible
        for eligible in (is_peer & ~survey.is_flat, is_peer, np.ones_like(is_peer)):
            candidates = survey.spread_over(eligible & (survey.rows > 0), _CANDIDATES)
            if len(candidates) and (has_windows := survey.windows(candidates)[1] > 0).any():
                candidates = candidates[has_windows]
                break
        guide = survey.arx_moments(np.array([0]))[0] if survey.lead and not survey.is_flat[0] else None
        typical = _typical_units(survey.arx_moments(candidates), survey.rows[candidates], survey.layout, guide)
        return candidates, candidates[typical]

    def _pooled(self, units: Array) -> WindowRegression:
        windows, counts = self.survey.windows(units)
        return WindowRegression(self.survey.layout, triangular(np.concatenate(windows)), float(counts.sum()))

    @cached_property
    def _of_chosen(self) -> WindowRegression:
        return self._pooled(self._representatives[1])

    def _per_sample_of(self, equations: Sequence[Equation]) -> list[Array]:
        pooled = self._of_chosen
        return [gram(regression_rows(pooled, each)[:, :-1]) / pooled.count for each in equations]

    def _fits_near(self, equations: Sequence[Equation], units: Array, long: bool = False) -> list[UnitFits]:
        survey, width = self.survey, self.survey.signals.width
        moments = [np.empty((len(units), *[len(each.coefficients) + 1] * 2)) for each in equations]
        # An ARX equation is not whitened, so it uses the step windows, of which there are more.
        needs_long = [long or equation.terms.poles > 0 for equation in equations]
        depths = [survey.t_ini + (survey.horizon if long and survey.has_long_windows else 1) for long in needs_long]
        # Whitening is linear in the windows, so the identity in their place gives its matrix.
        any_windows = [WindowRegression(survey.layout, np.eye(1 + depth * width), 1.0) for depth in depths]
        whitening = list(map(regression_rows, any_windows, equations))

        samples = np.empty((len(equations), len(units)))
        size = 1 + BATCH_VALUES // (max(depths) * width) ** 2
        for part in (slice(start, start + size) for start in range(0, len(units), size)):
            shows_the_plant = ~survey.is_flat[units[part]]
            windows = {long: survey.windows(units[part], long) for long in set(needs_long)}
            for output, long in enumerate(needs_long):
                moments[output][part] = gram(windows[long][0] @ whitening[output]) * shows_the_plant[:, None, None]
                samples[output, part] = windows[long][1] * shows_the_plant
        return list(map(self.fitted, equations, moments, samples))

    def fitted(self, typical: Equation, moments: Array, samples: Array) -> UnitFits:
        """The fits that go with these moments."""
        columns = typical.terms.columns
        names = [self.survey.signals.names[signal] for signal in self.survey.layout.signal_of(columns)]
        terms = tuple(zip(names, self.survey.layout.lag_of(columns).tolist(), strict=True))
        return UnitFits(terms, samples, moments, *own_fits(moments, samples, typical.coefficients, typical.variance))


class Likelihoods:
    """Called with some units, it gives for each output their rows [Z, y], with noise of variance 1.

    No unit is believed to be quieter than the usual one: a dead sensor has no noise at all.
    """

    def __init__(self, outputs: Sequence[UnitFits]) -> None:
        self._samples = [fits.samples for fits in outputs]
        self._moments = [fits.moments for fits in outputs]
        of_informative = [fits.variance[fits.samples > 0] if fits.samples.any() else fits.variance for fits in outputs]
        self.usual_noise = [max(float(np.median(variances)), _LEAST_NOISE) for variances in of_informative]
        """For each output, the median variance."""
        self._variances = [
            np.maximum(fits.variance, usual) for fits, usual in zip(outputs, self.usual_noise, strict=True)
        ]

    def __call__(self, units: Array) -> list[Array]:
        rows = []
        for moments, variances in zip(self._moments, self._variances, strict=True):
            information = moments[units] / variances[units, None, None]
            diagonals = np.einsum("uii->ui", information)
            diagonals += 1e-14 * diagonals.sum(axis=1, keepdims=True) + 1e-20
            rows.append(np.swapaxes(np.linalg.cholesky(information), 1, 2))
        return rows

    def log_evidence(self, equations: Sequence[Equation]) -> Array:
        """outputs × units: the log probability of each record, if its unit is drawn from that output's equation."""
        everyone = self(np.arange(len(self._samples[0])))
        of_errors = [
            Departures([equation], [rows]).log_evidence for equation, rows in zip(equations, everyone, strict=True)
        ]
        return np.array(of_errors) - 0.5 * np.array(self._samples) * np.log(self._variances)


def own_fits(moments: Array, samples: Array, typical: Array, typical_variance: float) -> tuple[Array, Array]:
    """Each unit's coefficients and noise variance, from a stack of `moments`."""
    normal, size = moments[:, :-1, :-1], moments.shape[-1] - 1
    missed = moments[:, :-1, -1] - normal @ typical
    floor = _BORROWED * typical_variance + 1e-13 * np.einsum("uii->u", normal) + 1e-300
    coefficients = typical + np.linalg.solve(normal + floor[:, None, None] * np.eye(size), missed[..., None])[..., 0]
    spare = np.maximum(samples - size, 0.0)
    prior = np.maximum(_FEW - spare, 0.0)
    squares = residual_squares(moments, coefficients[..., None])[..., 0]
    return coefficients, (squares + prior * typical_variance) / (spare + prior)


def with_target(peers: UnitFits, chosen: Array, target: UnitFits) -> UnitFits:
    """The target's fit, followed by those of the chosen peers."""

    def joined(own: Array, of_peers: Array) -> Array:
        rows = of_peers[np.append(0, chosen)]
        rows[0] = own[0]
        return frozen(rows)

    fields = ("samples", "moments", "coefficients", "variance")
    return UnitFits(peers.terms, *(joined(getattr(target, name), getattr(peers, name)) for name in fields))


def _with_noise_of(population: Equation, units: Sequence[WindowRegression]) -> Equation:
    """The population's mean, with the median noise of these units, each in its own fit."""
    prior = replace(population, spread=square_factor(population.root), ratios=USUAL_RATIOS, variance=0.0)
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
