"""A predictor's error on samples that it has not seen: further ones, or blocks of its own record in turn."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import pairwise
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from fedctrl.base import figures
from fedctrl.base.checks import Array
from fedctrl.base.errors import ArgumentError, DataError, collected_warnings
from fedctrl.base.parallel import one_blas_thread, with_bar
from fedctrl.base.results import Result
from fedctrl.base.signals import Signals
from fedctrl.data import Dataset, as_dataset, blocks, edges_of, runs_as, runs_of, with_runs
from fedctrl.evaluation._logged_loop import logged_law, own_moves, predicted_in_loop
from fedctrl.federation import FederatedPredictor, Peers
from fedctrl.prediction import Predictor
from fedctrl.scheduling import ScheduledPredictor

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

Cut = Callable[[Dataset], Dataset]
"""Takes a block out of the target's record, or out of a record of the same experiment."""
Fit = Callable[[Cut], Predictor]
"""Fits a predictor to what the cut leaves."""

_SHOWN = 12  # predictions drawn
_LONG = 2_000  # samples from which one held-out block will do
_MOST_OF_THE_MOVES = 0.8  # of the sum of their squares
_MOST = 20_000  # of the newest samples are used; more would not change the answer


class Stretch(NamedTuple):
    """Unbroken samples to predict, after t_ini of history; `start` is the number of the first of them all."""

    predictor: Predictor
    samples: Array
    start: int


class Example(NamedTuple):
    """One prediction to draw, from the last sample of its history on."""

    time: Array
    measured: Array
    predicted: Array


@dataclass(frozen=True, eq=False, repr=False)
class Validation(Result):
    """Root-mean-square errors in the outputs' units, steps ahead × outputs."""

    error: Array
    """Of the predictor. Row k is over every sample that could be predicted k + 1 steps ahead."""
    hold: Array
    """Of holding the last measured value."""
    _counts: Array
    _examples: list[Example]
    _signals: Signals
    under_feedback: bool = False
    """Whether the inputs followed the outputs. Then only their own moves were given, and the loop was predicted."""

    @property
    def rmse(self) -> Array:
        """Each output's error over all predictions, near and far."""
        return np.sqrt(self._counts @ self.error**2 / self._counts.sum())

    @property
    def hold_rmse(self) -> Array:
        """The same for holding the last value."""
        return np.sqrt(self._counts @ self.hold**2 / self._counts.sum())

    @property
    def ratio(self) -> float:
        """The error as a share of that of holding, the outputs counting equally. Below 1, the predictor is of use."""
        moves = self.hold_rmse > 0
        return float(np.sqrt(np.mean((self.rmse[moves] / self.hold_rmse[moves]) ** 2))) if moves.any() else np.nan

    def to_frame(self) -> pd.DataFrame:
        """A row for each step ahead; the columns "error: <output>" and "hold: <output>"."""
        import pandas as pd

        names = [f"{kind}: {name}" for kind in ("error", "hold") for name in self._signals.outputs]
        steps = pd.RangeIndex(1, len(self.error) + 1, name="steps ahead")
        return pd.DataFrame(np.hstack([self.error, self.hold]), steps, names)

    def headline(self) -> str:
        each = zip(self._signals.outputs, self.rmse, self.hold_rmse, strict=True)
        return "; ".join(f"{name}: error {e:.3g}, holding the last value {hold:.3g}" for name, e, hold in each) + "."

    def draw(self, figure: Figure) -> None:
        axes = figures.panels(figure, self._signals.n_y, 2, width_ratios=(2, 1))
        draw_validations(axes, [("predicted", figures.FEDERATED, self)])


def validate(predictor: Predictor, data: Dataset | Iterable[Dataset]) -> Validation:
    """Predict `data`, which the predictor should not have seen, from every sample on, given its true inputs.

    If those followed the outputs, as under a controller, they would give the outputs away. Then only their own moves
    are given: see :attr:`Validation.under_feedback`.
    """
    if not isinstance(predictor, Predictor):
        raise ArgumentError(f"validate needs a predictor, not a {type(predictor).__name__}. Try ctrl.predictor.")
    runs = runs_as(as_dataset(data), predictor.signals, "The held-out record")
    if max(map(len, runs)) <= predictor.t_ini:
        raise DataError(
            f"The held-out record is too short. It needs t_ini + 1 = {predictor.t_ini + 1} samples in a row."
        )
    starts = np.cumsum([0, *map(len, runs)])
    return scored([Stretch(predictor, run, start) for run, start in zip(runs, starts, strict=False)])


@one_blas_thread()
def scored(stretches: Sequence[Stretch]) -> Validation:
    """The errors over all stretches together. Their predictors have the same signals and horizon."""
    signals, horizon = stretches[0].predictor.signals, stretches[0].predictor.horizon
    squares, counts = np.zeros((2, horizon, signals.n_y)), np.zeros((horizon, 1))
    examples: list[Example] = []
    shortest_history = min((stretch.predictor for stretch in stretches), key=lambda predictor: predictor.t_ini)
    law = logged_law([stretch.samples for stretch in stretches], shortest_history)
    for predictor, samples, start in stretches:
        t_ini, cases, done = predictor.t_ini, len(samples) - predictor.t_ini, 0
        # Near the end a window runs past the samples: it is padded, and only its real steps are scored.
        padded = np.vstack([samples, np.repeat(samples[-1:], horizon - 1, axis=0)])
        for block in blocks([padded], t_ini + horizon):
            windows = block.reshape(len(block), t_ini + horizon, -1)
            y = windows[:, t_ini - 1 :, -signals.n_y :]
            predicted = (
                predictor.predict_windows(windows) if law is None else predicted_in_loop(predictor, windows, law)
            )
            steps = np.minimum(cases - done - np.arange(len(block)), horizon)
            real = (np.arange(horizon) < steps[:, None])[..., None]
            errors = np.nan_to_num([predicted - y[:, 1:], y[:, :1] - y[:, 1:]], nan=np.inf).clip(-1e100, 1e100)
            squares += np.sum((errors * real) ** 2, axis=1)
            counts += real.sum(axis=0)
            for case in range(-done % horizon, len(block), horizon)[: _SHOWN - len(examples)]:
                n = steps[case] + 1
                time = (start + t_ini - 1 + done + case + np.arange(n)) * signals.dt
                examples.append(Example(time, y[case, :n].copy(), np.vstack([y[case, :1], predicted[case]])[:n]))
            done += len(block)
    reached = np.count_nonzero(counts)
    error, hold = np.sqrt(squares[:, :reached] / counts[:reached])
    return Validation(error, hold, counts[:reached, 0], examples, signals, law is not None)


def draw_validations(axes: list[Any], validations: list[tuple[str, str, Validation]]) -> None:
    """For each output, predictions over the measurements, and the error by step. Each has a label and a colour."""
    last = validations[-1][2]
    for output, name in enumerate(last._signals.outputs):
        trace, growth = axes[2 * output : 2 * output + 2]
        for example in last._examples:
            trace.plot(example.time, example.measured[:, output], ".-", color=figures.MEASURED, lw=0.6, ms=3)
        low, high = trace.get_ylim()
        growth.plot(np.arange(len(last.hold)) + 1, last.hold[:, output], color=figures.BASELINE, label="hold")
        for label, colour, validation in validations:
            for example in validation._examples:
                trace.plot(example.time, example.predicted[:, output], color=colour, lw=1.4)
            growth.plot(np.arange(len(validation.error)) + 1, validation.error[:, output], color=colour, label=label)
        # A wild prediction must not flatten the rest.
        trace.set(
            ylabel=figures.literal(name),
            ylim=np.clip(trace.get_ylim(), low - (high - low) / 2, high + (high - low) / 2),
        )
        growth.set(ylabel="RMS error", ylim=(0, min(growth.get_ylim()[1], 3 * last.hold[:, output].max() or np.inf)))
        growth.locator_params(axis="x", integer=True)
    axes[0].set_title("Held-out samples (dots) and predictions", loc="left", fontsize="medium")
    axes[1].legend(fontsize="small")
    trace.set(xlabel="time")
    growth.set(xlabel="steps ahead")


# --- Without further samples: blocks of the record, left out in turn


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
    moves = np.concatenate([own_moves(run, target.signals) for run in runs_of(target[-_MOST:])]) ** 2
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
