"""From a fleet and its weights to the target's fit, and to its Hankel matrix.

Under pooling, each unit with an operating point is centred on its own, and only the target's is kept.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fedctrl.base.checks import Array, frozen
from fedctrl.base.errors import DataError
from fedctrl.base.linalg import triangular, triangulars
from fedctrl.base.parallel import batches
from fedctrl.data import Dataset, runs_of, window_count, window_factor, window_mean
from fedctrl.federation import _average
from fedctrl.federation._fleet import Fleet, Prior
from fedctrl.identification import OneStep, forecast
from fedctrl.prediction import Behaviour, Fit, Remembered, fit_alone, flat_log, lack_of_excitation, reported

_JUDGED = 200  # of the units with the most weight
_ENOUGH_WITNESSES = 3  # peers
_MOST_POOLED, _MOST_SURVEYED = 1_000, 24  # peers in a Hankel matrix; and in that of each unit of a whole fleet


def fused(fleet: Fleet, weights: Array, prior: Prior | None) -> tuple[Fit, Array]:
    """The fit, and the weights that the units have in it."""
    if fleet._fusion_function:
        return _fitted_to(_average.fused_record(fleet._fusion_function, fleet._records, weights), fleet), weights
    if weights[1:].any() and fleet.fusion == "average":
        return _fitted_to(_average.average(fleet._records, weights), fleet), weights
    if weights[1:].any() and prior is None:
        prior = fleet.prior(weights)
        weights = frozen(prior.weights / prior.weights.sum())
    if prior is None or not weights[1:].any():
        return _alone(fleet.target, fleet), weights
    return _pooled(fleet, weights, prior), weights


def _alone(record: Dataset, fleet: Fleet) -> Fit:
    return fit_alone(record, fleet.t_ini, fleet.horizon, fleet._affine, fleet._feedthrough, fleet._gains)


def _fitted_to(record: Dataset, fleet: Fleet) -> Fit:
    fit = _alone(record, fleet)
    return replace(fit, memory=fit.memory.with_context(runs_of(fleet.target)[-1], fleet.t_ini))


def _pooled(fleet: Fleet, weights: Array, prior: Prior) -> Fit:
    _require_enough(fleet, weights)
    record, belief = fleet._record, fleet._belief_of(prior)
    outputs, one_step, doubts = fleet._learner.learnt(belief)
    if record.idle_inputs.any():
        is_flat = fleet._survey.is_flat[fleet._places[1:]]
        # Among many flat logs, one or two that pass for more are likely faulty loops, and nothing can check them.
        if np.count_nonzero(weights[1:] * ~is_flat) < np.clip(is_flat.sum(), 1, _ENOUGH_WITNESSES):
            doubts = (flat_log(record.signals, record.idle_inputs),)
    doubts = reported(fleet.target, record, doubts)

    if fleet._learner.shows_the_plant:
        memory = Remembered.of(record.logged, belief).bounded(outputs, fleet.t_ini)
    else:
        memory = Remembered.of([], belief).with_context(record.logged[-1], fleet.t_ini)
    behaviour = _pooled_windows(fleet, weights, one_step)
    return Fit(
        fleet.target, fleet.t_ini, fleet.horizon, fleet._form, one_step, behaviour, memory, doubts, gains=fleet._gains
    )


def _require_enough(fleet: Fleet, weights: Array) -> None:
    """Refuse a pool that, even together, cannot carry a predictor."""
    if fleet.stands_alone and weights[0]:
        return
    used = weights.argsort()[::-1][: min(np.count_nonzero(weights), _JUDGED)]
    rows, needed = int(fleet._rows[used].sum()), len(fleet._survey.layout.regressors) + 4
    if rows < needed:
        raise DataError(
            f"The fleet's records are too short, even together: they give {rows} windows of t_ini + 1 samples, "
            f"and at least {needed} are needed. Log more samples, add peers, or lower t_ini."
        )
    deviations = np.vstack([fleet._step(unit)[1:, 1:] for unit in used])
    if reason := lack_of_excitation(deviations, fleet.target.signals, fleet.t_ini + 1, inputs_only=True):
        raise DataError(f"Not even the fleet's records together will do. {reason}")


def _pooled_windows(fleet: Fleet, weights: Array, model: OneStep) -> Behaviour:
    """The Hankel matrix [√α_0 H_0, √α_1 H_1, …], scaled to count as many columns as the target's, as λ_g expects."""
    counts = np.zeros(len(fleet))
    weights = _thinned(weights, _MOST_SURVEYED if fleet._given_survey else _MOST_POOLED)

    def window(unit: int) -> Array:
        R = window_factor(fleet._summary(unit))
        counts[unit] = window_count(R)
        return R

    pooled = _stack(fleet, weights, window)
    depth, own = fleet.t_ini + fleet.horizon, fleet._form.scaled(window_factor(fleet._own))
    count = max(float(window_count(own)), depth * fleet.target.signals.n_drivers)
    pooled = fleet._form.scaled(pooled) * np.sqrt(count / max(float(weights @ counts), 1e-300))
    if fleet._form.affine:
        mean = window_mean(own) if window_count(own) >= depth else _mean_window(fleet, model)
        pooled = triangular(np.vstack([np.sqrt(count) * np.r_[1.0, mean], pooled]))
    return Behaviour(pooled, False)


def _thinned(weights: Array, most: int) -> Array:
    """At most so many peers, evenly chosen, in place of all. More would not change the Hankel matrix's moments."""
    peers = 1 + np.flatnonzero(weights[1:])
    kept = peers[np.argsort(-weights[peers], kind="stable")][:: -(-len(peers) // most)]
    thinned = np.zeros(len(weights))
    thinned[0], thinned[kept] = weights[0], weights[kept] * weights[1:].sum() / weights[kept].sum()
    return thinned


def _stack(fleet: Fleet, weights: Array, factor_of: Callable[[int], Array]) -> Array:
    """One factor for the weighted, centred factors of all units."""
    pooled: list[Array] = []
    for units in batches(np.flatnonzero(weights).tolist(), 16):
        rows = [np.sqrt(weights[unit]) * factor_of(unit)[int(fleet._centred[unit]) :] for unit in units]
        pooled = list(triangulars(np.vstack(pooled + rows)[None]))
    return pooled[0]


def _mean_window(fleet: Fleet, model: OneStep) -> Array:
    """A typical window of a target that has too few of its own: its mean history, continued by the predictor."""
    history = window_mean(fleet._step(0)).reshape(fleet.t_ini + 1, -1)
    window = np.vstack([history, np.tile(history[-1], (fleet.horizon - 1, 1))])
    window[fleet.t_ini :, fleet.target.signals.n_drivers :] = forecast(model.theta, window[None], fleet.t_ini)[0]
    return window.ravel()
