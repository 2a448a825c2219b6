"""A fleet's error on samples that it was not fitted to: further ones, or blocks of its target's record in turn."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np

from fedctrl.base.errors import DataError, collected_warnings
from fedctrl.base.parallel import with_bar
from fedctrl.data import Dataset, edges_of, runs_of, with_runs
from fedctrl.evaluation._logged_loop import own_moves
from fedctrl.evaluation._validate import Stretch, Validation, scored, validate
from fedctrl.federation import FederatedPredictor, Fleet, Peers, Weighting, assemble, peers_of
from fedctrl.prediction import HankelPredictor, Predictor, best_t_ini
from fedctrl.scheduling import ScheduledPredictor

Cut = Callable[[Dataset], Dataset]
"""Takes a block out of the target's record, or out of a record of the same experiment."""

_LONG = 2_000  # samples from which one held-out block will do
_MOST_OF_THE_MOVES = 0.8  # of the sum of their squares
_MOST = 20_000  # of the newest samples are used; more would not change the answer


def prepared(target: Dataset, peers: Peers, t_ini: int | str, horizon: int | str, fusion: str) -> Fleet:
    """The fleet, ready to be fitted many times: summarised, unless some rule could average its samples."""
    return assemble(target, peers, t_ini, horizon, fusion)


def own_fit(fleet: Fleet, t_ini: int | str, options: dict[str, Any]) -> Callable[[Cut], Any]:
    """A function that fits the target alone. To be fair to a short record, it may choose a shorter history."""

    def fit(cut: Cut) -> Predictor:
        own = cut(fleet.target)
        if t_ini != "auto":
            with suppress(DataError):
                return HankelPredictor(own, fleet.t_ini, fleet.horizon, **options)
        return HankelPredictor(own, min(best_t_ini(own), fleet.t_ini), fleet.horizon, **options)

    return fit


def refit(fleet: Fleet, weighting: str | Weighting, fusion: Any, options: dict[str, Any]) -> Callable[[Cut], Any]:
    """A function that fits the fleet, less the block that it is told to cut."""

    def fit(cut: Cut) -> Predictor:
        peers: list[Any] = peers_of(fleet)
        if fleet.fusion == "average" and fusion != "pool":
            peers = [cut(peer) for peer in peers]
        return FederatedPredictor(cut(fleet.target), peers, fleet.t_ini, fleet.horizon, weighting, fusion, **options)

    return fit


def held_out_errors(
    fleet: Fleet, fits: list[Callable[[Cut], Any]], held_out: Dataset | None, progress: bool = False
) -> list[Validation | None]:
    if held_out is None:
        return _cross_validate(fleet.target, fleet.t_ini, fleet.horizon, fits, progress)
    return [predictor and validate(predictor, held_out) for predictor in map(fitted, fits)]


def scheduled_errors(predictor: ScheduledPredictor, peers: Peers) -> tuple[Validation | None, Validation | None]:
    """The held-out errors of a scheduled predictor and of its linear one, on the blocks that `explain` uses."""
    target, t_ini, horizon, peers = predictor.data, predictor.t_ini, predictor.horizon, list(peers)

    @cache
    def fit(cut: Cut) -> ScheduledPredictor:
        return ScheduledPredictor(cut(target), peers, t_ini, horizon, predictor.on, feedthrough=predictor.feedthrough)

    scheduled, linear = _cross_validate(target, t_ini, horizon, [fit, lambda cut: fit(cut).linear], progress=False)
    return scheduled, linear


def whole(data: Dataset) -> Dataset:
    """The cut that takes nothing out."""
    return data


def fitted(fit: Callable[[Cut], Any], cut: Cut = whole) -> Any:
    """The predictor from what the cut leaves, or None where that cannot carry one."""
    try:
        with collected_warnings():
            return fit(cut)
    except DataError:
        return None


def _cross_validate(
    target: Dataset, t_ini: int, horizon: int, fits: list[Callable[[Cut], Predictor]], progress: bool
) -> list[Validation | None]:
    """For each way to fit, its error on blocks that were left out in turn; None where the rest never carries it.

    All are scored on the same blocks: those on which each of them works.
    """
    blocks = _blocks(target, t_ini, horizon)
    shown = with_bar(blocks, "Validating" if progress else None)
    folds = [_fold(fits, target, t_ini, *block) for block in shown]

    # A record's only large move cannot be both fitted and held out. A fit that has no peers to show it another one
    # would fail that block for want of data that the full fit has, and pass the other blocks untested.
    moves = np.concatenate([own_moves(run, target.signals) for run in runs_of(target[-_MOST:])]) ** 2
    first = len(target) - len(moves)
    for (a, b), fold in zip(blocks, list(folds), strict=True):
        if (moves[a - first : b - first].sum(axis=0) > _MOST_OF_THE_MOVES * moves.sum(axis=0)).any():
            has_peers = [bool(found) and _uses_peers(found[0].predictor) for found in fold]
            folds = [[found if keep else [] for found, keep in zip(each, has_peers, strict=True)] for each in folds]

    works = [any(column) for column in zip(*folds, strict=True)] or [False] * len(fits)
    folds = [fold for fold in folds if list(map(bool, fold)) == works] or folds
    stretches = [[stretch for fold in folds for stretch in fold[i]] for i in range(len(fits))]
    return [scored(found) if found else None for found in stretches]


def _uses_peers(predictor: Predictor) -> bool:
    return isinstance(predictor, FederatedPredictor | ScheduledPredictor) and bool(predictor.weights[1:].any())


def _blocks(target: Dataset, t_ini: int, horizon: int) -> list[tuple[int, int]]:
    samples = len(target)
    if samples >= _LONG:
        return [(samples - min(samples, _MOST) // 5, samples)]
    count = int(np.clip((samples - t_ini) // horizon, 3, 5))
    return [(a, b) for a, b in pairwise(np.linspace(t_ini, samples, count + 1).astype(int).tolist()) if a < b]


def _fold(fits: list[Callable[[Cut], Predictor]], target: Dataset, t_ini: int, a: int, b: int) -> list[list[Stretch]]:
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
