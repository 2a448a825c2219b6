"""From a fleet and its weights to the target's fit."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fedctrl.base.checks import Array
from fedctrl.base.errors import DataError, warn
from fedctrl.base.findings import Finding
from fedctrl.data import Dataset, runs_of
from fedctrl.federation import _average, _pool
from fedctrl.federation._fleet import Fleet
from fedctrl.federation._prior import Prior
from fedctrl.prediction import Fit, dead_outputs, fit_alone, flat_log, lack_of_excitation, pooled_least_squares

_JUDGED = 200  # of the units with the most weight
_ENOUGH_WITNESSES = 3  # peers
_UNLIKE = -20.0  # in `Fleet.support`


def fused(fleet: Fleet, weights: Array, prior: Prior | None) -> Fit:
    if fleet._fusion_function:
        return _fitted_to(_average.fused_record(fleet._fusion_function, fleet._records, weights), fleet)
    if not weights[1:].any():
        return fit_alone(fleet.target, fleet.t_ini, fleet.horizon, fleet._affine, fleet._feedthrough)
    if fleet.fusion == "average":
        return _fitted_to(_average.average(fleet._records, weights), fleet)
    return _pooled(fleet, weights, prior)


def _fitted_to(record: Dataset, fleet: Fleet) -> Fit:
    fit = fit_alone(record, fleet.t_ini, fleet.horizon, fleet._affine, fleet._feedthrough)
    return replace(fit, memory=fit.memory.with_context(runs_of(fleet.target)[-1], fleet.t_ini))


def _pooled(fleet: Fleet, weights: Array, prior: Prior | None) -> Fit:
    _require_enough(fleet, weights)
    record, form = fleet._record, fleet._form
    if prior is None:
        relative = weights / weights.max()  # the most trusted unit's samples count in full
        one_step, memory = pooled_least_squares(record, form, _pool.pool_steps(fleet, relative), relative @ fleet._rows)
    else:
        before, after = fleet._fitted_under(prior)
        worth = weights[1:] @ fleet._rows[1:] / max(weights[0], weights[1:].max())
        one_step, memory = fleet._borrower.one_step(after), fleet._borrower.memory(before, after, max(worth, 1.0))

    doubts = _doubts(fleet, weights, prior)
    if len(record.repair.outliers):
        warn(record.repair.report(record.signals))
    for doubt in doubts:
        warn(doubt.message)
    behaviour = _pool.pool_windows(fleet, weights, one_step)
    return Fit(fleet.target, fleet.t_ini, fleet.horizon, form, one_step, behaviour, memory, doubts)


def _doubts(fleet: Fleet, weights: Array, prior: Prior | None) -> tuple[Finding, ...]:
    """Those of a target that cannot check its peers, or finds them unlike itself and has nothing else to go by."""
    if dead := dead_outputs(fleet._record):
        return (dead,)
    if fleet.stands_alone:
        return ()
    signals, idle_inputs = fleet.target.signals, fleet._record.idle_inputs
    if idle_inputs.any():
        is_flat = fleet._survey.is_flat[fleet._places[1:]]
        shows_the_plant = weights[1:] * ~is_flat
        # Among many flat logs, one or two that pass for more are likely faulty loops, and nothing can check them.
        too_few = np.count_nonzero(shows_the_plant) < np.clip(is_flat.sum(), 1, _ENOUGH_WITNESSES)
        if too_few or (prior is None and shows_the_plant.sum() < 0.5):
            return (flat_log(signals, idle_inputs),)
        message = (
            "The target's log was taken under feedback at one set point, and shows nothing of the plant. Its model "
            "is that of its peers. Move its set point a few times, to check that it is like them."
        )
        return (Finding("flat target", message),)

    spare = fleet._rows[0] - len(fleet._survey.layout.regressors) - fleet._centred[0]
    if prior is not None and spare <= 0:
        message = (
            f"The target's {len(fleet.target)} samples are too few to show whether its peers are like it, so they are "
            f"largely taken on trust. Log {len(fleet.target) + 5 - int(spare)} or more, or lower t_ini."
        )
        return (Finding("peers on trust", message),)
    if prior is not None and fleet.support(prior) < _UNLIKE:
        message = "The target's record is too poor to stand alone, and no peer resembles it. Log more."
        return (Finding("unlike its peers", message),)
    return ()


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
    if reason := lack_of_excitation(deviations, fleet.target.signals, fleet.t_ini + 1):
        raise DataError(f"Not even the fleet's records together will do. {reason}")
