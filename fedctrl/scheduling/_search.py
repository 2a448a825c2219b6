"""From the units' logs to the target's model: which signals to schedule on, and which peers are of its kind.

Each answer needs the other, and both need the noise filters, so they are found in turn, on a *pilot* of a few dozen
units. The evidence ranks the signals. Cross-validation over the whole horizon has the last word, since a model can win
one step ahead and still predict worse than a linear one, when it has fitted a drift or an input that repeats.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import blas

from fedctrl.base.checks import Array
from fedctrl.base.linalg import gram
from fedctrl.data import (
    Dataset,
    Summary,
    repair,
    runs_as,
    step_factor,
    window_count,
    window_factor,
    windows,
)
from fedctrl.federation import FederatedPredictor, Fleet, Weighting, pooling_of, weigh
from fedctrl.identification import USUAL_RATIOS, Form, inverse_root
from fedctrl.prediction import gains_of
from fedctrl.scheduling._model import Basis, PooledFit, ScheduledArx, Sums
from fedctrl.scheduling._schedule import SUSPECT, FittedSchedule, schedule_of, some_of
from fedctrl.scheduling._units import USUAL_SPREAD, MomentRows, Rows, SampleRows, UnitLikelihood, cells_of, range_of

_MARGIN = 0.2  # the box reaches this share of the data's range beyond either end of it
_FULL_REACH = 20.0  # a peer whose weight leaves it fewer samples than this widens the range only in part
_FAR = 4.0  # standard deviations: a peer this far is a stranger
_FAR_FOR_TARGET = 8.0  # the target loses the whole fleet by that verdict, so it takes more
_NOISIEST = 25.0  # a peer whose innovations have this many times the usual variance is a stranger
_NARROWEST_SPREAD, _WIDEST_SPREAD = 0.01, 0.1
_LEAST_SHARE = 0.7  # of the range: where strangers leave the like units less, the box is drawn anew
_WHITE = np.array([40.0, -40.0])  # the ratios of a noise that is all process noise, for plain least squares

# Beyond these many units and histories, more would change little.
_PILOT_UNITS, _PILOT_HISTORIES = 32, 8_000
_POOL_UNITS, _POOL_HISTORIES = 64, 24_000
_OWN_HISTORIES, _JUDGED_HISTORIES = 20_000, 100  # of the target in the pool, and of each peer beyond the pilot
_LONGEST_PIECE = 250  # histories, where only some pieces of a log are used
_SORTING_ROUNDS, _SETTLING_ROUNDS = 3, 6

_FIRST_SIGNALS, _MOST_SIGNALS = 2, 4  # to sort the units by, and in the end
_COARSE_HARMONICS, _COARSE_VARIED = 3, 16  # enough to rank the signals, at a fraction of the cost
_ROUGHLY = 2.0  # in log evidence, how closely each is fitted for that
_FADINGS = 0.3, 0.02, 0.001  # the choices of `oldest` in `Basis.prior`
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


@dataclass(eq=False)
class UnitLog:
    """One unit in the user's units: its runs, or else the factors of its cells and of its long windows."""

    weight: float
    """The power of its likelihood."""
    count: float
    """How many histories it stands for."""
    is_flat: bool
    """Whether it was logged under feedback at one set point, and so shows the controller in place of the plant."""
    extent: Array
    """(least, greatest) × signals."""
    runs: Sequence[Array] = ()
    factors: Sequence[Array] = ()

    def rows(self, basis: Basis, most: float) -> Rows:
        """In the box of `basis`. Of more than `most` histories, evenly spread pieces are taken."""
        if not self.runs:
            box = Form(basis.low, basis.span, True, basis.feedthrough)
            return MomentRows(box.scaled(self.factors[0]), box.scaled(self.factors[1]), basis)
        runs, order = self.runs, basis.order
        if self.count > most:
            length = int(min(most, _LONGEST_PIECE))
            pieces = [run[i : i + order + length] for run in runs for i in range(0, len(run) - order, length)]
            runs = [pieces[i] for i in some_of(np.arange(len(pieces)), most / self.count)]
        return SampleRows([basis.scaled(run) for run in runs], basis)


def logs_of(fleet: Fleet, peers: Sequence[Dataset | Summary], rule: tuple[Weighting, str]) -> list[UnitLog]:
    """Each unit of a pooled fleet, the target first. `peers` are as the user gave them.

    A peer's power is its weight by the rule, over the greatest. Samples that several records have count only once.
    """
    fleet.scheduled = True
    pooling, signals, weights = pooling_of(fleet), fleet.target.signals, weigh(*rule, fleet)[0]
    facts = zip(weights[1:] / weights.max() * pooling.independence, pooling.rows[1:], pooling.is_flat[1:], strict=True)
    own = pooling.record.runs
    logs = [UnitLog(1.0, pooling.rows[0], pooling.is_flat[0], range_of(np.vstack(own)), own)]
    for peer, summary, known in zip(peers, pooling.peers, facts, strict=True):
        if isinstance(peer, Dataset):
            runs = repair(runs_as(peer, signals, "A peer"), signals, quick=True).runs
            logs.append(UnitLog(*known, range_of(np.vstack(runs)), runs))
        else:
            assert isinstance(summary, Summary)
            step, window = step_factor(summary), window_factor(summary)
            (cells, extent), is_long = cells_of(peer, step, signals), window_count(window) > window_count(step) / 2
            logs.append(UnitLog(*known, extent, factors=(cells, window if is_long else step)))
    return logs


def search(logs: list[UnitLog], linear: FederatedPredictor, on: tuple[int, ...] | None) -> FittedSchedule | None:
    """The target's schedule, on the signals `on` or on those that it chooses; None if `linear` does as well."""
    target, teachers = logs[0], [peer for peer in logs[1:] if peer.weight * peer.count and not peer.is_flat]
    pilot = _own_kind([target, *teachers], linear, on)
    if len(pilot.path) == 1 or (target.is_flat and len(pilot.like) == 1):
        return None
    fit = _last_that_holds_up(pilot, linear)
    if fit is None:
        return None

    model, basis = fit.model, fit.model.basis
    drawn = _drawn_over_the_range(pilot.like, basis, _POOL_UNITS)
    most = dict.fromkeys(drawn, _afforded(_POOL_HISTORIES, basis) / sum(drawn.values())) | {target: _OWN_HISTORIES}
    pool = Pool([pilot.likelihood(log, weight, model, most[log]) for log, weight in drawn.items()])
    # Gauss–Newton steps on the like units, until a step is within the fit's own uncertainty.
    for _ in range(_SETTLING_ROUNDS):
        sums = pool.sums(basis, fit.ratios > 0)
        before, model = model, sums.refitted(fit)
        step = model.theta - before.theta
        if (np.einsum("ya,yab,yb->y", step, sums.for_fleet[:, :-1, :-1], step) < fit.variance).all():
            break
        pool = pool.about(model)

    weights = np.array([pilot.weights.get(log, 0.0) for log in logs])
    found = weights / weights.sum(), pilot.target_distance, _reach_of(pilot.like)
    return schedule_of(sums, sums.fitted(pilot.oldest), pool.units, target.runs, linear, *found)


def moved(ranges: Array) -> Array:
    """Which signals, by their (least, greatest) values, changed by more than their rounding error."""
    return np.ptp(ranges, axis=0) > 1e-11 * np.abs(ranges).max(axis=0)


def _own_kind(logs: list[UnitLog], linear: FederatedPredictor, on: tuple[int, ...] | None) -> _Pilot:
    """The units to learn from. The majority sets the standard, unless the target itself is far from it."""

    def pilot_of(logs: list[UnitLog]) -> _Pilot:
        pilot = _Pilot(logs, linear, on)
        is_stretched = (np.ptp(_reach_of(pilot.like), axis=0) < _LEAST_SHARE * np.ptp(_reach_of(logs), axis=0)).any()
        return pilot_of(pilot.like) if is_stretched and pilot.target_distance <= SUSPECT else pilot

    pilot = pilot_of(logs)
    if pilot.target_distance > _FAR_FOR_TARGET and len(pilot.like) < len(logs):
        pilot = pilot_of([logs[0], *(peer for peer in logs[1:] if not pilot.weights.get(peer))])
    return pilot_of(logs[:1]) if pilot.target_distance > _FAR_FOR_TARGET else pilot


# --- Which signals, and which peers


class _Pilot:
    """A model that is fitted to a few dozen of these units, and how all of them stand to it. The target comes first."""

    path: list[PooledFit]
    """The linear fit, and one more for each step that added scheduling signals."""
    pool: Pool
    """The few dozen, against the last of these."""
    oldest: float
    """How their prior fades: see `Basis.prior`."""
    weights: dict[UnitLog, float]
    """Of each unit: the rule's weight times its likeness."""

    def __init__(self, logs: list[UnitLog], linear: FederatedPredictor, on: tuple[int, ...] | None) -> None:
        reach, gains = _reach_of(logs), gains_of(linear)
        # A signal that never moved gets a range of 1.
        span = (1 + 2 * _MARGIN) * np.where(moved(reach), reach[1] - reach[0], np.maximum(np.abs(reach[0]), 1.0))
        basis = Basis(linear.t_ini, linear.signals.n_y, linear.feedthrough, reach.mean(axis=0) - span / 2, span)
        self._basis = replace(basis, absent=gains.absent) if gains else basis
        self._named, self._candidates = on, tuple(np.flatnonzero(moved(reach)).tolist())

        drawn = _drawn_over_the_range(logs, basis, _PILOT_UNITS)
        self._fit(drawn)
        self.units = dict(zip(drawn, self.pool.units, strict=True))

        self.weights, most = {}, max(_POOL_HISTORIES / len(logs), _JUDGED_HISTORIES)
        for log in logs:
            unit = self.units.get(log) or self.likelihood(log, 1.0, self.path[-1].model, most)
            self.weights[log] = log.weight * self.pool.trust_in(unit) / (1.0 if log is logs[0] else unit.stretch.max())
        self.like = list(compress(logs, self.weights.values()))
        self.target_distance = self.pool.units[0].distance if len(self.like) > 1 else 0.0

    def likelihood(self, log: UnitLog, weight: float, model: ScheduledArx, most: float) -> UnitLikelihood:
        """Of any unit. One beyond the pilot starts from the pilot's usual noise."""
        known = [self.units[log]] if log in self.units else self.pool.units
        ratios = np.mean([unit.ratios for unit in known], axis=0)
        return UnitLikelihood(log.rows(model.basis, most), model, ratios, weight, known[0].spread)

    def _fit(self, logs: dict[UnitLog, float]) -> None:
        """Choose signals by plain least squares, sort out strangers and learn the noise, and choose again.

        Against a linear model, a peer at another operating point would seem a stranger. So all count as like at first,
        and they are judged by a scheduled model, although that has yet to prove its worth. The spread is learnt only at
        the end: a large minority would widen it until they seemed like.
        """
        basis = self._basis
        rows = {log: log.rows(basis, _afforded(_PILOT_HISTORIES, basis) / sum(logs.values())) for log in logs}

        def all_alike(model: ScheduledArx, ratios: Array, spread: float = USUAL_SPREAD) -> Pool:
            of_outputs = np.tile(ratios, (basis.n_y, 1))
            return Pool([UnitLikelihood(rows[log], model, of_outputs, logs[log], spread, np.inf) for log in logs])

        holding = ScheduledArx(basis, np.zeros((basis.n_y, basis.size)))
        fit = all_alike(holding, _WHITE, spread=1e-9).sums(basis).fitted()
        # A plain summary is one point. With more signals than drivers, a model has room for a stranger beside the rest.
        has_points = any(log.factors and len(log.factors[0]) == 1 for log in logs)
        most = min(_FIRST_SIGNALS, basis.n_drivers) if has_points else _FIRST_SIGNALS
        fit = self._on_the_best_signals(all_alike(fit.model, _WHITE), most).fitted()

        model, pool = fit.model, all_alike(fit.model, USUAL_RATIOS)
        for _ in range(_SORTING_ROUNDS):
            units = [unit.about(model, USUAL_SPREAD) for unit in pool.units]
            # A model that is still rough is far from every unit.
            pool = Pool(units, max(_FAR, 2 * float(pool.usual([unit.distance for unit in units]))))
            model = pool.sums(model.basis, fit.ratios > 0).refitted(fit)

        pool = pool.about(model, _FAR)
        sums = self._on_the_best_signals(pool, _MOST_SIGNALS)
        on, on_the_first = sums.basis.on, sums.on(sums.basis.on[:1])
        self.oldest = max(_FADINGS, key=lambda oldest: on_the_first.fitted(oldest, _ROUGHLY).log_evidence)
        self.path = [sums.on(()).fitted(self.oldest)]
        for count in range(len(on) if self._named else 1, len(on) + 1):
            fit = sums.on(on[:count]).fitted(self.oldest)
            if fit.log_evidence < self.path[-1].log_evidence + _needed(sums):
                break
            self.path.append(fit)
        self.pool = pool.about(self.path[-1].model, _FAR)

    def _on_the_best_signals(self, pool: Pool, most: int) -> Sums:
        """The sums on the named signals; or on the best one, and the best additions for as long as they are worth it.

        The first is taken whatever it gains: the full basis may see more in it than the coarse one.
        """
        if self._named is not None:
            return pool.sums(replace(self._basis, on=self._named))
        coarse = replace(self._basis, on=self._candidates, harmonics=_COARSE_HARMONICS, most_varied=_COARSE_VARIED)
        sums, so_far = pool.sums(coarse), -np.inf
        chosen: tuple[int, ...] = ()
        while len(chosen) < min(most, len(coarse.on)):
            trials = [(*chosen, signal) for signal in coarse.on if signal not in chosen]
            evidence = [sums.on(trial).fitted(tolerance=_ROUGHLY).log_evidence for trial in trials]
            if max(evidence) < so_far + _needed(sums):
                break
            chosen, so_far = trials[np.argmax(evidence)], max(evidence)
        return pool.sums(replace(self._basis, on=chosen))


def _needed(sums: Sums) -> float:
    return _AGAINST_CHANCE + _PER_SAMPLE * sums.count * sums.basis.n_y


def _reach_of(logs: Sequence[UnitLog]) -> Array:
    """(least, greatest) × signals: the range that these units cover. A peer's part in it fades with its weight."""
    own, shares = logs[0].extent, (min(log.weight * log.count / _FULL_REACH, 1.0) for log in logs)
    return range_of(np.vstack([own + share * (log.extent - own) for log, share in zip(logs, shares, strict=True)]))


def _drawn_over_the_range(logs: list[UnitLog], basis: Basis, most: int) -> dict[UnitLog, float]:
    """The units with their weights. Of too many peers: those at the range's ends, and others drawn by their weights."""
    most = _afforded(most, basis)
    if len(logs) <= most:
        return {log: log.weight for log in logs}
    middles = np.array([basis.scaled(log.extent.mean(axis=0)) for log in logs[1:]])
    main_axis = np.linalg.svd(middles - middles.mean(axis=0), full_matrices=False)[2][0]
    ranked = [logs[1 + peer] for peer in np.argsort(middles @ main_axis)]
    shares = np.cumsum([log.weight for log in ranked])
    picks = np.searchsorted(shares, (np.arange(most - 1) + 0.5) / (most - 1) * shares[-1])
    each = min(float(shares[-1]) / len(picks), 1.0)
    drawn = {ranked[pick]: each * times for pick, times in Counter(picks.tolist()).items()}
    return {log: log.weight for log in (logs[0], ranked[0], ranked[-1])} | drawn


def _afforded(count: int, basis: Basis) -> int:
    """All of `count` for one output, and less for more: each has its own filter, and so its own sums."""
    return 2 * count // min(1 + basis.n_y, 8)


# --- One regression from all units


class Pool:
    """Some units, the target first, against one model. A peer that is `far` from it, or very noisy, is a stranger."""

    def __init__(self, units: list[UnitLikelihood], far: float = np.inf) -> None:
        self.units, self._far = units, far
        self.variance = self.usual([unit.variance for unit in units])
        self.row_weights = np.array([unit.weight * self.trust_in(unit) for unit in units])

    def usual(self, values: Sequence[Any]) -> Array:
        """The mean of the middle fifth of the units, by weight: a median that does not jump as a weight changes."""
        order, weights = np.argsort(values, axis=0), np.array([unit.weight for unit in self.units])
        edges = (np.cumsum(weights[order], axis=0) / weights.sum()).clip(0.4, 0.6)
        shares = np.diff(edges, axis=0, prepend=0.4) / 0.2
        return np.exp(np.sum(shares * np.log(np.sort(values, axis=0) + 1e-300), axis=0))

    def trust_in(self, unit: UnitLikelihood) -> float:
        """0 for a stranger. A noisy unit counts for less, but a quiet one for no more: it may just have stood still."""
        target = self.units[0]
        is_noisy = (unit.variance > _NOISIEST * np.maximum(self.variance, target.variance)).any()
        is_strange = unit is not target and self._far < np.inf and (unit.distance > self._far or is_noisy)
        return 0.0 if is_strange else 1 / max(float(np.mean(unit.variance / self.variance)), 1.0)

    def about(self, model: ScheduledArx, far: float = np.inf) -> Pool:
        """The same units against a better model. The spread follows what the like ones ask for (MacKay's rule)."""
        like = [unit for unit, row_weight in zip(self.units, self.row_weights, strict=True) if row_weight]
        asked = sum(unit.weight * unit.changes**2 / unit.stretch[:, None] for unit in like)
        shown = sum(unit.weight * unit.determined for unit in like)
        spread = np.sqrt((USUAL_SPREAD**2 + asked) / (1 + shown)).clip(_NARROWEST_SPREAD, _WIDEST_SPREAD)
        return Pool([unit.about(model, spread) for unit in self.units], far)

    def sums(self, basis: Basis, used: Array | None = None) -> Sums:
        """Add up the like units, with their changes integrated out. `used` marks the regressors that are needed."""
        used = np.ones((basis.n_y, basis.size), bool) if used is None else used
        return next(self.sums_by_fold(basis, used, [np.ones(len(self.units))]))

    def sums_by_fold(self, basis: Basis, used: Array, folds: Sequence[Any]) -> Iterator[Sums]:
        """The same for each fold, which marks for each unit the rows that count."""
        totals = [[_Total(int(columns.sum())) for _ in folds] for columns in used]
        for number in np.flatnonzero(self.row_weights):
            unit = self.units[number]
            scales = unit.spread * np.sqrt(unit.stretch / self.variance)[:, None]
            for output, equations in enumerate(unit.equations(basis, used)):
                for total, kept in zip(totals[output], folds, strict=True):
                    rows, directions = equations.weighted(self.row_weights[number] * kept[number])
                    total.add(rows, directions * scales[output], unit.weight)

        counts = (self.row_weights > 0) * [unit.weight * unit.rows.count for unit in self.units]
        for fold in range(len(folds)):
            grams = np.zeros((2, basis.n_y, basis.size + 1, basis.size + 1))
            for output, columns in enumerate(used):
                places = np.flatnonzero(np.append(columns, True))
                grams[:, output, places[:, None], places] = totals[output][fold].grams(self.units[0].stretch[output])
            yield Sums(basis, float(counts.sum()), *grams)


class _Total:
    """One output's equations of all units, the target first, each unit with changes of its own."""

    def __init__(self, regressors: int) -> None:
        self._upper = np.zeros((regressors + 1, regressors + 1), order="F")  # half of the rows' Gram matrix
        self._units: list[tuple[Array, Array, Array, float]] = []

    def add(self, rows: Array, directions: Array, weight: float) -> None:
        """Add a unit whose marginal likelihood is raised to `weight`. Its rows are scaled by the root of that already.

        `directions` belong to the first of the rows, and are scaled so that each change has the noise's variance.
        """
        directions = directions / np.sqrt(weight)
        self._upper = blas.dsyrk(1.0, rows.T, 1.0, self._upper, overwrite_c=True)
        # Integrating the changes out leaves a Schur complement: the Gram matrix of `absorbed` is taken away.
        root = inverse_root(np.eye(directions.shape[1]) + gram(directions))
        absorbed = root.T @ (directions.T @ rows[: len(directions)])
        # The changes' posterior mean is root · absorbed · [−coefficients, 1].
        self._units.append((absorbed, np.sqrt(weight) * root @ absorbed, root @ root.T, weight))

    def grams(self, target_stretch: float) -> tuple[Array, Array]:
        """For the fleet's model, and for the target's.

        For the fleet's, the units' changes sum to zero, each by its weight. Otherwise a change that all share, such as
        another speed, could stand in for the nonlinear terms from which its direction was taken.

        For the target's, the target has no changes. The peers share one set of changes besides their own, which stands
        for the way from the target to the fleet, and has `target_stretch` times the usual variance.
        """
        total = self._upper + np.triu(self._upper, 1).T
        if len(self._units) == 1:
            return total, total
        absorbed, means, covariances, weights = map(np.array, zip(*self._units, strict=True))
        of_all, of_peers, identity = means.sum(axis=0), means[1:].sum(axis=0), np.eye(means.shape[1])
        peers_free = total - gram(absorbed[1:].reshape(-1, len(total)))
        sum_to_zero = of_all.T @ np.linalg.solve(np.tensordot(weights, covariances, 1), of_all)
        shared_precision = identity / target_stretch + np.tensordot(weights[1:], identity - covariances[1:], 1)
        shared = of_peers.T @ np.linalg.solve(shared_precision, of_peers)
        return peers_free - gram(absorbed[0]) + sum_to_zero, peers_free - shared


# --- Cross-validation


def _last_that_holds_up(pilot: _Pilot, rival: FederatedPredictor) -> PooledFit | None:
    """The fit in the pilot's path with the most signals that predicts held-out samples better than a linear model.

    `rival` is the linear predictor that would be delivered otherwise.
    """
    pool, basis, outputs = pilot.pool, pilot.path[-1].model.basis, slice(-rival.signals.n_y, None)
    folds = [fold for number in range(_FOLDS) if len((fold := _fold(pool, basis, rival.horizon, number)).trials)]
    if not folds:
        return None
    ratios = [np.pad(fit.ratios, ((0, 0), (0, basis.size - fit.model.basis.size))) for fit in pilot.path]
    all_sums, by_fold = pool.sums_by_fold(basis, np.any(ratios, axis=0), [fold.kept for fold in folds]), []
    for (_, trials, _), sums in zip(folds, all_sums, strict=True):
        predicted = [sums.refitted(fit).roll_out(trials) for fit in pilot.path]
        predicted.append((rival.predict_windows(basis.unscaled(trials)) - basis.low[outputs]) / basis.span[outputs])
        by_fold.append(np.stack(predicted, axis=1) - trials[:, None, basis.order :, outputs])
    # These are trials × (the path's fits, and then the rival) × steps × outputs.
    errors, owners = np.concatenate(by_fold), np.concatenate([fold.owners for fold in folds])

    # A controller would take up a unit's constant load, so no model is blamed for the error that it leaves.
    for owner in np.unique(owners):
        errors[owners == owner] -= np.median(errors[owners == owner], axis=0)
    squares, weights = np.sum(errors**2, axis=2) + 1e-18, pool.row_weights[owners]
    is_summarised = sum(log.weight * log.count * (-1 if log.runs else 1) for log in pilot.like) > 0

    def as_share(mean_squares: Array) -> Array:
        """For each scheduled fit, against the better of the two linear models. The outputs count equally."""
        # Among summaries, the trials are just the samples that the rival was made for, so it is no fair measure.
        linear = mean_squares[0] if is_summarised else np.minimum(mean_squares[0], mean_squares[-1])
        return np.sqrt(np.mean(mean_squares[1:-1] / linear, axis=1))

    typical = as_share(np.exp(np.average(np.log(squares), axis=0, weights=weights)))
    passes = as_share(np.average(squares, axis=0, weights=weights)) < _ROOT_MEAN_SQUARE
    passes &= typical < (_TYPICAL_IF_SUMMARISED if is_summarised else _TYPICAL)
    if not is_summarised:
        passes &= typical <= _AS_GOOD * typical[passes].min(initial=np.inf)
    return pilot.path[1 + np.flatnonzero(passes)[-1]] if passes.any() else None


class _Fold(NamedTuple):
    kept: list[Array]
    """For each unit, which rows lie outside this fold's blocks."""
    trials: Array
    """The windows that predict within them, cases × steps × signals."""
    owners: Array
    """The unit that each is of."""


def _fold(pool: Pool, basis: Basis, horizon: int, number: int) -> _Fold:
    depth, kept, owners = basis.order + horizon, [np.array(True)] * len(pool.units), []
    trials, training = [np.empty((0, depth * basis.width))], []
    for unit in np.flatnonzero(pool.row_weights):
        rows = pool.units[unit].rows
        if isinstance(rows, SampleRows) and rows.count > depth:
            kept[unit] = np.arange(rows.count) // max(rows.count // _BLOCKS, depth) % _FOLDS != number
            for run, is_held_out in zip(rows.runs, rows.by_run(~kept[unit][:, None]), strict=True):
                trials.append(windows(run, depth)[windows(is_held_out, horizon).all(axis=1)])
                owners += len(trials[-1]) * [unit]
        training.append(rows.points[kept[unit], : basis.width].reshape(-1, basis.width))

    # Beyond the range that it was fitted on, a predictor says that it extrapolates. That is not tested here.
    measured, (low, high) = np.vstack(trials).reshape(-1, depth, basis.width), range_of(np.vstack(training))
    inside = np.flatnonzero(((measured >= low - _SLACK) & (measured <= high + _SLACK)).all(axis=(1, 2)))
    chosen = some_of(inside, _TRIALS / max(len(inside), 1))
    return _Fold(kept, measured[chosen], np.array(owners, int)[chosen])
