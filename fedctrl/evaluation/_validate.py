"""Held-out errors without further samples: blocks of the record, left out in turn."""

from collections.abc import Callable
from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np

from fedctrl.base.checks import Array
from fedctrl.base.errors import DataError, collected_warnings
from fedctrl.base.linalg import standardised
from fedctrl.base.parallel import with_bar
from fedctrl.base.signals import Signals
from fedctrl.data import Dataset, edges_of, runs_of, windows, with_runs
from fedctrl.federation import FederatedPredictor, Peers
from fedctrl.prediction import Predictor, Stretch, Validation, is_scheduled, scored
from fedctrl.scheduling import ScheduledPredictor

Cut = Callable[[Dataset], Dataset]
"""Takes a block out of the target's record, or out of a record of the same experiment."""
Fit = Callable[[Cut], Predictor]
"""Fits a predictor to what the cut leaves."""

_LAGS = 4
_LONG = 2_000  # samples from which one held-out block will do
_MOST_OF_THE_MOVES = 0.8  # of the sum of their squares
_MOST = 20_000  # of the newest samples are used; more would not change the answer


def whole(data: Dataset) -> Dataset:
    """The cut that takes nothing out."""
    return data


def fitted(fit: Fit, cut: Cut = whole) -> Any:
    """The predictor from what the cut leaves, or None where that cannot carry one."""
    try:
        with collected_warnings():
            return fit(cut)
    except DataError:
        return None


def cross_validate(
    target: Dataset, t_ini: int, horizon: int, fits: list[Fit], progress: bool = False
) -> list[Validation | None]:
    """For each way to fit, its error on blocks that were left out in turn; None where the rest never carries it.

    All are scored on the same blocks: those on which each of them works.
    """
    spans = _spans(target, t_ini, horizon)
    shown = with_bar(spans, "Validating" if progress else None)
    folds = [_fold(fits, target, t_ini, *span) for span in shown]

    # A record's only large move cannot be both fitted and held out. A fit that has no peers to show it another one
    # would fail that block for want of data that the full fit has, and pass the other blocks untested.
    moves = np.concatenate([_own_moves(run, target.signals) for run in runs_of(target[-_MOST:])]) ** 2
    first = len(target) - len(moves)
    for (a, b), fold in zip(spans, list(folds), strict=True):
        if (moves[a - first : b - first].sum(axis=0) > _MOST_OF_THE_MOVES * moves.sum(axis=0)).any():
            has_peers = [bool(found) and _uses_peers(found[0].predictor) for found in fold]
            folds = [[found if keep else [] for found, keep in zip(each, has_peers, strict=True)] for each in folds]

    works = [any(column) for column in zip(*folds, strict=True)] or [False] * len(fits)
    folds = [fold for fold in folds if list(map(bool, fold)) == works] or folds
    stretches = [[stretch for fold in folds for stretch in fold[i]] for i in range(len(fits))]
    return [scored(found) if found else None for found in stretches]


def scheduled_errors(
    predictor: ScheduledPredictor, peers: Peers, **options: Any
) -> tuple[Validation | None, Validation | None]:
    """The held-out errors of a scheduled predictor and of its linear one, on the blocks that `explain` uses.

    `options` are the `weighting` and the `gains` that it was fitted with.
    """
    options["feedthrough"] = predictor.feedthrough
    target, t_ini, horizon, peers = predictor.data, predictor.t_ini, predictor.horizon, list(peers)

    @cache
    def fit(cut: Cut) -> ScheduledPredictor:
        return ScheduledPredictor(cut(target), peers, t_ini, horizon, predictor.on, **options)

    scheduled, linear = cross_validate(target, t_ini, horizon, [fit, lambda cut: fit(cut).linear])
    return scheduled, linear


def _uses_peers(predictor: Predictor) -> bool:
    return isinstance(predictor, FederatedPredictor | ScheduledPredictor) and bool(predictor.weights[1:].any())


def _spans(target: Dataset, t_ini: int, horizon: int) -> list[tuple[int, int]]:
    samples = len(target)
    if samples >= _LONG:
        return [(samples - min(samples, _MOST) // 5, samples)]
    count = int(np.clip((samples - t_ini) // horizon, 3, 5))
    return [(a, b) for a, b in pairwise(np.linspace(t_ini, samples, count + 1).astype(int).tolist()) if a < b]


def _fold(fits: list[Fit], target: Dataset, t_ini: int, a: int, b: int) -> list[list[Stretch]]:
    """For each way to fit, the samples a … b − 1, with its predictor from the other samples."""

    def cut(data: Dataset) -> Dataset:
        # The block's last samples serve as history for those after it, but are never themselves fitted.
        after = runs_of(data[b - t_ini :]) if b < len(data) else []
        return with_runs(data, runs_of(data[max(b - _MOST, 0) : a]) + after)

    return [_stretches(fitted(fit, cut), target, t_ini, a, b) for fit in fits]


def _stretches(predictor: Predictor | None, target: Dataset, t_ini: int, a: int, b: int) -> list[Stretch]:
    if predictor is None or any(doubt.topic == "flat log" for doubt in predictor.doubts):
        return []
    held, unused = target[a - t_ini : b], t_ini - predictor.t_ini
    starts = a - predictor.t_ini + np.array(edges_of(held)[:-1])
    return [
        Stretch(predictor, run[unused:], i) for run, i in zip(runs_of(held), starts, strict=True) if len(run) > t_ini
    ]


def _own_moves(run: Array, signals: Signals) -> Array:
    """samples × inputs: the part of each input that neither the past nor the outputs explain."""
    moves = np.zeros((len(run), signals.n_u))
    if len(run) < 3 * (_LAGS + 1) * signals.width or is_scheduled([run], signals):
        moves[1:] = np.diff(run[:, : signals.n_u], axis=0)
        return moves
    rows = windows(standardised(run), _LAGS + 1)
    inputs_now = _LAGS * signals.width + np.arange(signals.n_u)
    causes = np.c_[np.ones(len(rows)), np.delete(rows, inputs_now, axis=1)]
    moves[_LAGS:] = rows[:, inputs_now] - causes @ np.linalg.lstsq(causes, rows[:, inputs_now], rcond=1e-9)[0]
    return moves
