"""From the units' logs to the target's model: which signals to schedule on, and which peers are of its kind.

Each answer needs the other, and both need the noise filters, so they are found in turn, on a *pilot* of a few dozen
units. The evidence ranks the signals. Cross-validation over the whole horizon has the last word, since a model can win
one step ahead and still predict worse than a linear one, when it has fitted a drift or an input that repeats.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import compress
from typing import NamedTuple

import numpy as np

from fedctrl.base.checks import Array
from fedctrl.data import windows
from fedctrl.federation import FederatedPredictor
from fedctrl.identification import USUAL_RATIOS
from fedctrl.prediction import Predictor, gains_of
from fedctrl.scheduling._likelihood import USUAL_SPREAD, WHITE, Rows, SampleRows, UnitLikelihood
from fedctrl.scheduling._model import Basis, ScheduledArx, basis_around, moved
from fedctrl.scheduling._posterior import (
    Kinship,
    PooledFit,
    Sums,
    kinship_of,
    pooled,
    pooled_for_target,
    sums_of,
)
from fedctrl.scheduling._units import UnitLog, range_of, reach_of, some_of

SUSPECT = 3.5
"""A target this many standard deviations from the fleet may be of another kind."""
_FAR = 5.0  # a peer this far is a stranger
_FAR_FOR_TARGET = 8.0  # the target loses the whole fleet by that verdict, so it takes more
_LEAST_SHARE = 0.7  # of the range: where strangers leave the like units less, the box is drawn anew

# Beyond these many units and histories, more would change little.
_PILOT_UNITS, _PILOT_HISTORIES = 32, 8_000
_POOL_UNITS, _POOL_HISTORIES = 64, 24_000
_OWN_HISTORIES, _JUDGED_HISTORIES = 20_000, 100  # of the target in the pool, and of each peer beyond the pilot
_SORTING_ROUNDS, _SETTLING_ROUNDS = 3, 6

_FIRST_SIGNALS, _MOST_SIGNALS = 2, 4  # to sort the units by, and in the end
_COARSE_HARMONICS, _COARSE_VARIED = 3, 16  # enough to rank the signals, at a fraction of the cost
_ROUGHLY = 2.0  # in log evidence, how closely each is fitted for that
# A scheduling signal must raise the log evidence by a fixed amount, against chance, and by an amount per sample and
# output, against a curvature that is real but of no use. 0.0025 is 0.5 % of the variance of the innovations.
_AGAINST_CHANCE, _PER_SAMPLE = 6.0, 0.0025

_FOLDS = 5
_BLOCKS = 25  # per log, dealt out to the folds in turn, so that each fold sees all of a slow sweep
_TRIALS = 400  # predictions per fold
_SLACK = 0.015  # of the box
# Held-out errors as shares of a linear model's. The *typical* one is the geometric mean over the predictions, which a
# short record can tell. The root mean square hangs on a few predictions, and serves to catch those that run wild.
_TYPICAL, _ROOT_MEAN_SQUARE = 0.92, 2.0
_TYPICAL_IF_SUMMARISED = 1.5  # the few samples of a summarised fleet cannot show the gain, but can show a loss
_AS_GOOD = 1.1  # a further signal, which the evidence asked for, stays unless it raises the typical error by more


class FoundSchedule(NamedTuple):
    """The target's scheduled model, and what it rests on."""

    fit: PooledFit
    sums: Sums
    units: list[UnitLikelihood]
    """Those in the last fit, the target first."""
    weights: Array
    """Of each unit of the fleet: the rule's weight times its likeness."""
    reach: Array
    """(least, greatest) × signals, of the like units."""
    target_distance: float


class _Pilot(NamedTuple):
    units: dict[UnitLog, UnitLikelihood]
    path: list[PooledFit]
    """The linear fit, and one more for each step that added scheduling signals."""
    kinship: Kinship
    """Against the last of these."""

    def likelihood(self, log: UnitLog, weight: float, model: ScheduledArx, most: float) -> UnitLikelihood:
        """Of any unit. One beyond the pilot starts from the pilot's usual noise."""
        known = [self.units[log]] if log in self.units else self.units.values()
        ratios = np.mean([unit.ratios for unit in known], axis=0)
        return UnitLikelihood(log.rows(model.basis, most), model, ratios, weight)


class _Kin(NamedTuple):
    """Some of the units, the target first, against one model of them all."""

    logs: list[UnitLog]
    pilot: _Pilot
    kinship: Kinship

    @property
    def like_logs(self) -> list[UnitLog]:
        return list(compress(self.logs, self.kinship.like))

    @property
    def target_distance(self) -> float:
        return float(self.kinship.distances[0]) if self.kinship.like[1:].any() else 0.0


def search(logs: Sequence[UnitLog], linear: FederatedPredictor, on: tuple[int, ...] | None) -> FoundSchedule | None:
    """The scheduled model, on the signals `on` or on those that it chooses; None if `linear` does as well."""
    kin = _own_kind(logs, partial(_judged, linear, on))
    if len(kin.pilot.path) == 1 or (logs[0].is_flat and len(kin.like_logs) == 1):
        return None
    fit = _last_that_holds_up(kin.pilot, linear)
    if fit is None:
        return None

    chosen = _spread_over_the_range(kin.like_logs, fit.model.basis, _POOL_UNITS)
    of_a_peer = _afforded(_POOL_HISTORIES, fit.model.basis) / sum(chosen.values())
    units = [
        kin.pilot.likelihood(log, weight, fit.model, _OWN_HISTORIES if log is logs[0] else of_a_peer)
        for log, weight in chosen.items()
    ]
    units, sums = _settled(units, fit)

    likeness = kin.kinship.row_weights / np.append(1.0, kin.kinship.stretch[1:].max(axis=1))
    weight_of = dict(zip(kin.logs, likeness / likeness.sum(), strict=True))
    weights = np.array([weight_of.get(log, 0.0) for log in logs])
    return FoundSchedule(pooled_for_target(sums), sums, units, weights, reach_of(kin.like_logs), kin.target_distance)


def _settled(units: list[UnitLikelihood], fit: PooledFit) -> tuple[list[UnitLikelihood], Sums]:
    """Gauss–Newton steps on the like units, until a step is within the fit's own uncertainty."""
    for _ in range(_SETTLING_ROUNDS):
        sums = sums_of(fit.model.basis, units, kinship_of(units, np.ones(len(units), bool)), fit.used)
        before, fit = fit, fit.refitted(sums)
        step = fit.model.theta - before.model.theta
        size = np.einsum("ya,yab,yb->y", step, sums.grams[:, :-1, :-1], step) / fit.variance
        if size.max() < 1:
            break
        units = [unit.about(fit.model) for unit in units]
    return units, sums


# --- Which peers


def _own_kind(logs: Sequence[UnitLog], judged: Callable[[list[UnitLog]], _Kin]) -> _Kin:
    """The units to learn from. The majority sets the standard, unless the target itself is far from it."""
    target = logs[0]
    kin = judged([target, *(peer for peer in logs[1:] if peer.weight * peer.count > 0 and not peer.is_flat)])
    if kin.target_distance > _FAR_FOR_TARGET and not kin.kinship.like.all():
        minority = judged([target, *compress(kin.logs, ~kin.kinship.like)])
        if len(minority.like_logs) > 1 and minority.target_distance < kin.target_distance:
            kin = minority
    return judged([target]) if kin.target_distance > _FAR_FOR_TARGET else kin


def _judged(linear: FederatedPredictor, on: tuple[int, ...] | None, logs: list[UnitLog]) -> _Kin:
    """Fit a pilot of these units, and judge them all by its model."""
    low, high = reach_of(logs)
    basis = basis_around(low, high, linear.t_ini, linear.signals.n_y, linear.feedthrough)
    if gains := gains_of(linear):
        basis = replace(basis, absent=gains.absent)
    candidates = tuple(np.flatnonzero(moved(low, high)).tolist())
    pilot = _fit_pilot(basis, _spread_over_the_range(logs, basis, _PILOT_UNITS), candidates, on)

    kinship = pilot.kinship
    if len(pilot.units) < len(logs):
        most = max(_POOL_HISTORIES / len(logs), _JUDGED_HISTORIES)
        units = (pilot.units.get(log) or pilot.likelihood(log, 1.0, pilot.path[-1].model, most) for log in logs)
        kinship = kinship_of(units, np.ones(len(logs), bool), kinship.spread)
        kinship = replace(kinship, weights=np.array([log.weight for log in logs])).sorted_out(_FAR)

    kin = _Kin(logs, pilot, kinship)
    is_stretched = (np.ptp(reach_of(kin.like_logs), axis=0) < _LEAST_SHARE * (high - low)).any()
    return _judged(linear, on, kin.like_logs) if is_stretched and kin.target_distance <= SUSPECT else kin


def _fit_pilot(
    basis: Basis, logs: dict[UnitLog, float], candidates: tuple[int, ...], on: tuple[int, ...] | None
) -> _Pilot:
    """Choose signals by plain least squares, sort out strangers and learn the noise, and choose again.

    Against a linear model, a peer at another operating point would seem a stranger. So all count as like at first,
    and they are judged by a scheduled model, although that has yet to prove its worth. The spread is learnt only at
    the end: a large minority would widen it until they seemed like.
    """
    all_rows = {log: log.rows(basis, _afforded(_PILOT_HISTORIES, basis) / sum(logs.values())) for log in logs}
    like = np.ones(len(logs), bool)

    def against(model: ScheduledArx, ratios: Array) -> list[UnitLikelihood]:
        of_outputs = np.tile(ratios, (basis.n_y, 1))
        return [UnitLikelihood(all_rows[log], model, of_outputs, weight) for log, weight in logs.items()]

    def sums_on_best_signals(units: list[UnitLikelihood], kinship: Kinship, most: int) -> Sums:
        signals = _screened_signals(basis, units, kinship, candidates, most) if on is None else on
        return sums_of(replace(basis, on=signals), units, kinship)

    units = against(ScheduledArx(basis, np.zeros((basis.n_y, basis.size))), WHITE)
    kinship = kinship_of(units, like, USUAL_SPREAD)
    fit = pooled(sums_of(basis, units, replace(kinship, spread=0 * kinship.spread)))
    units = against(fit.model, WHITE)
    kinship = kinship_of(units, like, USUAL_SPREAD)
    # A plain summary is one point. With more signals than drivers, a model has room for a stranger beside the others.
    has_points = any(log.factors and len(log.factors[0]) == 1 for log in logs)
    most = min(_FIRST_SIGNALS, basis.n_drivers) if has_points else _FIRST_SIGNALS
    fit = pooled(sums_on_best_signals(units, replace(kinship, stretch=np.ones_like(kinship.stretch)), most))

    units = against(fit.model, USUAL_RATIOS)
    for _ in range(_SORTING_ROUNDS):
        units = [unit.about(fit.model) for unit in units]
        kinship = kinship_of(units, kinship.like, USUAL_SPREAD).sorted_out(_FAR, allow_for_misfit=True)
        fit = fit.refitted(sums_of(fit.model.basis, units, kinship, fit.used))

    units = [unit.about(fit.model) for unit in units]
    kinship = kinship_of(units, kinship.like).sorted_out(_FAR)
    path = _fits_that_gain(sums_on_best_signals(units, kinship, _MOST_SIGNALS), one_by_one=on is None)
    units = [unit.about(path[-1].model) for unit in units]
    return _Pilot(dict(zip(logs, units, strict=True)), path, kinship_of(units, kinship.like).sorted_out(_FAR))


def _spread_over_the_range(logs: list[UnitLog], basis: Basis, most: int) -> dict[UnitLog, float]:
    """The units with their weights. Of too many peers: those at the range's ends, and others drawn by their weights."""
    most = _afforded(most, basis)
    if len(logs) <= most:
        return {log: log.weight for log in logs}
    middles = np.array([basis.scaled(log.extent.mean(axis=0)) for log in logs[1:]])
    middles -= middles.mean(axis=0)
    main_axis = np.linalg.svd(middles, full_matrices=False)[2][0]
    ranked = [logs[1 + peer] for peer in np.argsort(middles @ main_axis)]
    shares = np.cumsum([log.weight for log in ranked])
    picks = np.searchsorted(shares, (np.arange(most - 1) + 0.5) / (most - 1) * shares[-1])
    each = min(float(shares[-1]) / len(picks), 1.0)
    drawn = {ranked[pick]: each * times for pick, times in Counter(picks.tolist()).items()}
    return {log: log.weight for log in (logs[0], ranked[0], ranked[-1])} | drawn


def _afforded(count: int, basis: Basis) -> int:
    """All of `count` for one output, and less for more: each has its own filter, and so its own sums."""
    return 2 * count // min(1 + basis.n_y, 8)


# --- Which signals


def _screened_signals(
    linear: Basis, units: list[UnitLikelihood], kinship: Kinship, candidates: tuple[int, ...], most: int
) -> tuple[int, ...]:
    """The best of the `candidates`, and then the best addition, for as long as one is worth it.

    The first is named whatever it gains: the full basis may see more in it than the coarse one.
    """
    coarse = replace(linear, on=candidates, harmonics=_COARSE_HARMONICS, most_varied=_COARSE_VARIED)
    sums = sums_of(coarse, units, kinship)
    chosen: tuple[int, ...] = ()
    so_far = -np.inf
    while len(chosen) < min(most, len(candidates)):
        trials = [(*chosen, signal) for signal in candidates if signal not in chosen]
        log_evidence, best = max((pooled(sums.on(trial), _ROUGHLY).log_evidence, trial) for trial in trials)
        if log_evidence < so_far + _needed(sums):
            break
        chosen, so_far = best, log_evidence
    return chosen


def _fits_that_gain(sums: Sums, one_by_one: bool) -> list[PooledFit]:
    """The linear fit, and then the fits that add the signals of `sums`, for as long as each gains enough."""
    on, path = sums.basis.on, [pooled(sums.on(()))]
    for count in range(1 if one_by_one else max(len(on), 1), len(on) + 1):
        fit = pooled(sums.on(on[:count]))
        if fit.log_evidence < path[-1].log_evidence + _needed(sums):
            break
        path.append(fit)
    return path


def _needed(sums: Sums) -> float:
    return _AGAINST_CHANCE + _PER_SAMPLE * sums.count * sums.basis.n_y


def _last_that_holds_up(pilot: _Pilot, rival: Predictor) -> PooledFit | None:
    """The fit in the pilot's path with the most signals that predicts held-out samples better than a linear model.

    `rival` is the linear predictor that would be delivered otherwise.
    """
    squares, weights = _held_out_errors(pilot, rival)
    if not len(weights):
        return None
    counts = np.array([log.count * (-1 if log.runs else 1) for log in pilot.units])
    is_summarised = counts @ (pilot.kinship.weights * pilot.kinship.like) > 0

    def as_share(mean_squares: Array) -> Array:
        """For each scheduled fit, against the better of the two linear models. The outputs count equally."""
        # Among summaries, the trials are just the samples that the rival was made for, so it is no fair measure.
        linear = mean_squares[0] if is_summarised else np.minimum(mean_squares[0], mean_squares[-1])
        return np.sqrt(np.mean(mean_squares[1:-1] / linear, axis=1))

    typical = as_share(np.exp(np.average(np.log(squares), axis=1, weights=weights)))
    passes = as_share(np.average(squares, axis=1, weights=weights)) < _ROOT_MEAN_SQUARE
    passes &= typical < (_TYPICAL_IF_SUMMARISED if is_summarised else _TYPICAL)
    if not passes.any():
        return None
    if not is_summarised:
        passes &= typical <= _AS_GOOD * typical[passes].min()
    return pilot.path[1 + np.flatnonzero(passes)[-1]]


def _held_out_errors(pilot: _Pilot, rival: Predictor) -> tuple[Array, Array]:
    """(the path's fits, and then the rival) × predictions × outputs: the squared errors. And each one's weight."""
    units, basis, row_weights = list(pilot.units.values()), pilot.path[-1].model.basis, pilot.kinship.row_weights
    used = np.zeros((basis.n_y, basis.size), bool)
    for fit in pilot.path:
        used[:, : fit.model.basis.size] |= fit.used
    future = np.s_[..., basis.order :, basis.n_drivers :]

    by_fold, owners_by_fold = [np.zeros((len(pilot.path) + 1, 0, rival.horizon, basis.n_y))], [np.zeros(0, int)]
    for fold in range(_FOLDS):
        kept, trials = zip(*(_split(unit.rows, basis, rival.horizon, fold) for unit in units), strict=True)
        owners, measured = np.repeat(np.arange(len(units)), list(map(len, trials))), np.concatenate(trials)

        # Beyond the range that it was fitted on, a predictor says that it extrapolates. That is not tested here.
        training = (units[n].rows.points[kept[n], : basis.width] for n in np.flatnonzero(row_weights))
        low, high = range_of(np.vstack([points.reshape(-1, basis.width) for points in training]))
        is_inside = ((measured >= low - _SLACK) & (measured <= high + _SLACK)).all(axis=(1, 2))
        chosen = np.flatnonzero(is_inside & (row_weights[owners] > 0))
        if not len(chosen):
            continue
        chosen = some_of(chosen, _TRIALS / len(chosen))
        measured = measured[chosen]

        sums = sums_of(basis, units, pilot.kinship, used, kept)
        predicted = [fit.refitted(sums).model.roll_out(measured)[future] for fit in pilot.path]
        of_rival = rival.predict_windows(basis.low + basis.span * measured)
        predicted.append((of_rival - basis.low[basis.n_drivers :]) / basis.span[basis.n_drivers :])
        by_fold.append(np.array(predicted) - measured[future])
        owners_by_fold.append(owners[chosen])

    # A controller would take up a unit's constant load, so no model is blamed for the error that it leaves.
    errors, owners = np.concatenate(by_fold, axis=1), np.concatenate(owners_by_fold)
    for owner in np.unique(owners):
        errors[:, owners == owner] -= errors[:, owners == owner].mean(axis=1, keepdims=True)
    return np.sum(errors**2, axis=2) + 1e-18, row_weights[owners]


def _split(rows: Rows, basis: Basis, horizon: int, fold: int) -> tuple[Array, Array]:
    """Which rows lie outside this fold's blocks; and the windows (cases × steps × signals) that predict within them."""
    depth = basis.order + horizon
    if not isinstance(rows, SampleRows) or rows.count <= depth:
        return np.array(True), np.empty((0, depth, basis.width))
    is_held_out = np.arange(int(rows.count)) // max(int(rows.count / _BLOCKS), depth) % _FOLDS == fold
    trials = []
    for run, held_out in zip(rows.runs, rows.by_run(is_held_out), strict=True):
        trials.append(windows(run, depth)[windows(held_out[:, None], horizon).all(axis=1)])
    return ~is_held_out, np.vstack(trials).reshape(-1, depth, basis.width)
