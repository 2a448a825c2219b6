"""Cross-validation of a fleet on its target's record, which is usually too short to give up a part for good."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from fedctrl.base._errors import DataError, collected_warnings
from fedctrl.base._parallel import with_bar
from fedctrl.data._dataset import Dataset
from fedctrl.evaluation._validate import Stretch, Validation, scored
from fedctrl.prediction._predictor import Predictor

Cut = Callable[[Dataset], Dataset]
"""Takes a block out of the target's record, or out of a record of the same experiment."""

_LONG = 2_000  # samples from which one held-out block will do
_MOST = 20_000  # of the newest samples are used; more would not change the answer


def cross_validate(
    target: Dataset, t_ini: int, horizon: int, fits: list[Callable[[Cut], Predictor]], progress: bool
) -> list[Validation | None]:
    """For each way to fit, its error on blocks that were left out in turn; None where the rest never carries it.

    All are scored on the same blocks: those on which each of them works.
    """
    blocks = with_bar(_blocks(target, t_ini, horizon), "Validating" if progress else None)
    folds = [[_stretches(fit, target, t_ini, *block) for fit in fits] for block in blocks]
    works = [any(column) for column in zip(*folds, strict=True)] or [False] * len(fits)
    folds = [fold for fold in folds if list(map(bool, fold)) == works] or folds
    stretches = [[stretch for fold in folds for stretch in fold[i]] for i in range(len(fits))]
    return [scored(found) if found else None for found in stretches]


def _blocks(target: Dataset, t_ini: int, horizon: int) -> list[tuple[int, int]]:
    samples = len(target)
    if samples >= _LONG:
        return [(samples - min(samples, _MOST) // 5, samples)]
    count = int(np.clip((samples - t_ini) // horizon, 3, 5))
    return [(a, b) for a, b in pairwise(np.linspace(t_ini, samples, count + 1).astype(int).tolist()) if a < b]


def _stretches(fit: Callable[[Cut], Predictor], target: Dataset, t_ini: int, a: int, b: int) -> list[Stretch]:
    def cut(data: Dataset) -> Dataset:
        # The block's last samples serve as history for those after it, but are never themselves fitted.
        after = data[b - t_ini :]._runs if b < len(data) else []
        return data._with(data[max(b - _MOST, 0) : a]._runs + after)

    try:
        with collected_warnings():
            predictor = fit(cut)
    except DataError:
        return []
    held, unused = target[a - t_ini : b], t_ini - predictor.t_ini
    starts = a - predictor.t_ini + np.array(held._edges[:-1])
    return [Stretch(predictor, run[unused:], i) for run, i in zip(held._runs, starts, strict=True) if len(run) > t_ini]
