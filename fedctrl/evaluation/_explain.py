"""Did the fleet help, who in it, and under which weighting rule?"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, partial
from itertools import pairwise
from typing import Any, Literal

import numpy as np

from fedctrl.base import figures
from fedctrl.base.checks import Array
from fedctrl.base.errors import ArgumentError, DataError, collected_warnings
from fedctrl.base.linalg import standardised
from fedctrl.base.parallel import monte_carlo, one_blas_thread, with_bar
from fedctrl.base.results import Frame, Result, frame
from fedctrl.base.signals import Signals
from fedctrl.data import Dataset, as_dataset, edges_of, runs_of, windows, with_runs
from fedctrl.federation import FederatedPredictor, Peers, Weighting, assemble, pooling_of, resolve, units_of
from fedctrl.prediction import (
    HankelPredictor,
    Predictor,
    Stretch,
    Validation,
    best_t_ini,
    draw_validations,
    scored,
    validate,
)
from fedctrl.sampling import Samples, inputs_under_feedback
from fedctrl.scheduling import ScheduledPredictor

Cut = Callable[[Dataset], Dataset]
"""Takes a block out of the target's record, or out of a record of the same experiment."""
Fit = Callable[[Cut], Predictor]
"""Fits a predictor to what the cut leaves."""

_LAGS = 4
_LONG = 2_000  # samples from which one held-out block will do
_MOST_OF_THE_MOVES = 0.8  # of the sum of their squares
_MOST = 20_000  # of the newest samples are used; more would not change the answer
_SAME = 0.05  # a relative change in the error below which it counts as none
_BARS = 25
_ALONE = "alone"


@dataclass(frozen=True, eq=False, repr=False)
class Explanation(Result):
    """What a fleet did for its target. Arrays have a row per unit, the target first."""

    predictor: FederatedPredictor
    """Made from all of the data, with its ``weights`` and ``units``."""
    samples: Array
    """The length of each record."""
    distances: Array
    """See :attr:`Fleet.distances`."""
    noise: Array
    """See :attr:`Fleet.noise`."""
    alone: Validation | None
    """The held-out error of the target's own predictor; None where its record is too poor to fit and test one."""
    federated: Validation | None
    """The held-out error with the fleet; None where the record is too short to spare any samples."""

    @property
    def helped(self) -> bool:
        """Whether the peers gave a predictor that beats both the target's own, by 5 %, and holding."""
        if self.federated is None or not self.uses_peers:
            return False
        if any(doubt.grave for doubt in self.predictor.doubts):
            return False
        return self.federated.ratio < min(1.0, np.inf if self.alone is None else (1 - _SAME) * self.alone.ratio)

    def to_frame(self) -> Frame:
        """A row per unit: its weight, its samples, its distance from the target, and the noise on each output."""
        columns = {"weight": self.predictor.weights, "samples": self.samples, "distance": self.distances}
        columns |= {f"noise: {name}": noise for name, noise in zip(self.predictor.outputs, self.noise.T, strict=True)}
        return frame(columns, self.predictor.units, by="unit")

    @property
    def uses_peers(self) -> bool:
        return bool(self.predictor.weights[1:].any())

    @property
    def ranking(self) -> Array:
        """The target, and then the peers by falling weight and rising distance."""
        return np.append(0, 1 + np.lexsort((self.distances[1:], -self.predictor.weights[1:])))

    @property
    def harmed(self) -> bool:
        if self.federated is None or self.alone is None or not self.uses_peers:
            return False
        return self.federated.ratio > (1 + _SAME) * self.alone.ratio

    @property
    def final(self) -> Validation | None:
        """The error that stands for `predictor`. Even if that uses no peers, a fit with a block left out may have."""
        return self.federated if self.uses_peers else self.alone or self.federated

    def headline(self) -> str:
        used, peers, final = np.count_nonzero(self.predictor.weights[1:]), len(self.samples) - 1, self.final
        who = f"{used} of {peers} peers" if peers else "no peers"
        for doubt in self.predictor.doubts:
            if doubt.grave or doubt.topic == "flat target":  # no error on such a record means anything
                return f"The predictor uses {who}. {doubt.message}"
        if final is None or np.isnan(final.ratio):
            return f"The predictor uses {who}. The target's record is too short, or has too few moves, to test it on."
        error = f"The held-out error is {_share(final)} of that of holding the last value"
        if not used:
            return f"The predictor rests on the target's own record, and uses {who}. {error}."
        if self.alone is None:
            return f"The predictor uses {who}. {error}; alone, the target's data were too poor for a predictor."
        answer = (
            "helped" if self.helped else "did not help" if self.harmed or final.ratio >= 1 else "made little difference"
        )
        return f"The fleet {answer}, with {who}. {error}, against {_share(self.alone)} alone."

    def draw(self, figure: figures.Figure) -> None:
        if self.federated is None:
            return self.draw_units(figure)
        top, bottom = figure.subfigures(2, height_ratios=(1.2, len(self.predictor.outputs)))
        self.draw_units(top)
        self.draw_predictions(bottom)
        figure.set_size_inches(8.5, 3.2 + 2.2 * len(self.predictor.outputs))

    def draw_units(self, figure: figures.Figure) -> None:
        bars, scatter = figures.panels(figure, 1, 2, height=2.6, width_ratios=(2, 1))
        weights = self.predictor.weights
        shown = self.ranking[:_BARS]
        colours = np.where(np.arange(len(weights)) == 0, figures.ALONE, figures.FEDERATED)
        bars.bar(range(len(shown)), weights[shown], color=colours[shown])
        labels = [figures.literal(self.predictor.units[unit], 18) for unit in shown]
        bars.set_xticks(range(len(shown)), labels, rotation=45, ha="right", rotation_mode="anchor", fontsize="small")
        bars.set(ylabel="weight")
        colours[weights == 0] = figures.BASELINE
        scatter.scatter(np.minimum(self.distances, 1e100), weights, 18, colours)
        if len(weights) > 1 and 0 < 10 * (usual := np.median(self.distances[1:])) < self.distances.max():
            scatter.set_xscale("symlog", linthresh=10 ** np.ceil(np.log10(min(usual, 1e100))))
        scatter.set(xlabel="distance from the target", ylabel="weight")

    def draw_predictions(self, figure: figures.Figure) -> None:
        both = [("alone", figures.ALONE, self.alone), ("federated", figures.FEDERATED, self.federated)]
        axes = figures.panels(figure, len(self.predictor.outputs), 2, width_ratios=(2, 1))
        shown = both if len(self.samples) > 1 else both[:1]
        draw_validations(axes, [(label, colour, found) for label, colour, found in shown if found])


def _share(found: Validation) -> str:
    return "over 1000%" if found.ratio > 10 else f"{found.ratio:.{int(found.ratio < 0.1)}%}"


@one_blas_thread()
def explain(
    target: Dataset | Iterable[Dataset],
    peers: Peers,
    t_ini: int | Literal["auto"] = 6,
    horizon: int | Literal["auto"] = 12,
    weighting: str | Weighting = "auto",
    fusion: Literal["auto", "average", "pool"] | Callable[..., Any] = "auto",
    *,
    held_out: Dataset | None = None,
    progress: bool = False,
    **options: Any,
) -> Explanation:
    """Make a :class:`FederatedPredictor` from these arguments, and say whether the fleet helped, and who.

    The errors are on `held_out`, further samples of the target. Without it, three to five blocks of the target's
    record are left out in turn, and the weights are chosen anew each time; of a long record, its end is.
    Where the target's record is too short for `t_ini`, its own predictor is given a shorter history.
    """
    refits = _Refits(as_dataset(target), peers, t_ini, horizon, fusion, options)
    predictor = refits.federated(weighting)(_whole)
    if fusion == "auto":  # each block must be fused as the whole was
        refits.settle(predictor.fusion)
    federated = refits.federated(weighting) if held_out is None else lambda cut: predictor
    fleet = refits.fleet
    errors = refits.errors([refits.alone, federated], held_out, progress)
    return Explanation(predictor, fleet.samples, fleet.distances, fleet.noise, *errors)


# --- Several rules side by side


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Result):
    """What :func:`compare` measured."""

    scores: dict[str, Array]
    """For "alone" and each rule, a score per run: lower is better, and NaN where the data carried no predictor."""

    def to_frame(self) -> Frame:
        """A row per rule: its median, mean and 90th percentile; and the shares of runs that beat alone, or failed."""
        runs = frame(self.scores)
        columns = {"median": runs.median(), "mean": runs.mean(), "90 %": runs.quantile(0.9)}
        columns |= {"beats alone": runs.lt(runs[_ALONE].fillna(np.inf), axis=0).mean(), "failed": runs.isna().mean()}
        return frame(columns).rename_axis("rule")

    def headline(self) -> str:
        medians, runs = self.to_frame()["median"].fillna(np.inf), len(self.scores[_ALONE])
        return f"The lowest median score over {runs} run(s) is that of {medians.idxmin()!r}: {medians.min():.3g}."

    def draw(self, figure: figures.Figure) -> None:
        (panel,) = figures.panels(figure, 1, height=3.2)
        colours = [figures.ALONE if name == _ALONE else figures.FEDERATED for name in self.scores]
        figures.boxes(panel, {figures.literal(name): scores for name, scores in self.scores.items()}, colours)
        panel.set(ylabel="score (lower is better)")


def compare(
    rules: Iterable[str | Weighting] | Mapping[str, str | Weighting],
    fleet: tuple[Any, ...] | Callable[[np.random.Generator], tuple[Any, ...]],
    t_ini: int | Literal["auto"] = 6,
    horizon: int | Literal["auto"] = 12,
    fusion: Literal["auto", "average", "pool"] | Callable[..., Any] = "auto",
    *,
    runs: int = 20,
    seed: int = 0,
    n_jobs: int | None = None,
    progress: bool = False,
    **options: Any,
) -> Comparison:
    """Score weighting rules, and the target alone, on the same fleets.

    Parameters
    ----------
    rules
        Names or objects; or a dict of them, by the labels that you want.
    fleet
        ``(target, peers)`` or ``(target, peers, judge)``; or a function that makes one from a random generator,
        which is then called `runs` times. The score is :attr:`Validation.ratio`, on the judge if that is a Dataset
        and else as in :func:`explain`. A judge may also be a function that scores a predictor. For closed loops, see
        :func:`compare_controllers`.
    t_ini, horizon, fusion, options
        As for :class:`FederatedPredictor`.
    seed, n_jobs, progress
        The same seed gives the same scores on any number of joblib's workers.
    """
    labelled = _labelled(rules)
    runs = runs if callable(fleet) else 1
    prepare = partial(_Refits, t_ini=t_ini, horizon=horizon, fusion=fusion, options=options)
    trial = partial(_scores, list(labelled.values()), fleet, prepare)
    scores = monte_carlo(trial, runs, seed, 1 if runs == 1 else n_jobs, "Comparing" if progress else None)
    return Comparison(dict(zip([_ALONE, *labelled], np.transpose(scores), strict=True)))


def _labelled(rules: Iterable[str | Weighting] | Mapping[str, str | Weighting]) -> dict[str, Weighting]:
    """As objects, since a worker may not know a plugin's name."""
    rules = [rules] if isinstance(rules, str | Weighting) else rules
    pairs = list(rules.items() if isinstance(rules, Mapping) else ((str(rule), rule) for rule in rules))
    if len({_ALONE, *dict(pairs)}) <= len(pairs):
        raise ArgumentError(f"Two rules have the same label, or one has {_ALONE!r}. Pass a dict with your own labels.")
    return {str(label): resolve(rule)[0] for label, rule in pairs}


def _scores(rules: list[Weighting], fleet: Any, prepare: Callable[..., _Refits], seed: Any) -> list[float]:
    made = fleet(np.random.default_rng(seed)) if callable(fleet) else fleet
    is_fleet = isinstance(made, tuple | list) and len(made) in (2, 3)
    judge = made[2] if is_fleet and len(made) == 3 else None
    if not is_fleet or not (callable(judge) or isinstance(judge, Dataset | None)):
        raise ArgumentError("fleet must be, or return, (target, peers) or (target, peers, a Dataset or a function).")
    refits = prepare(as_dataset(made[0]), made[1])
    fits = [refits.alone, *map(refits.federated, rules)]
    if not callable(judge):
        return [found.ratio if found else np.nan for found in refits.errors(fits, judge)]
    with collected_warnings():
        return [float(judge(predictor)) if predictor else np.nan for predictor in map(_fitted, fits)]


# --- Without further samples: blocks of the record, left out in turn


class _Refits:
    """A fleet, ready to be fitted many times: summarised once, unless the fusion needs the peers' samples."""

    def __init__(
        self, target: Dataset, peers: Peers, t_ini: int | str, horizon: int | str, fusion: Any, options: dict[str, Any]
    ) -> None:
        records = list(units_of(peers)) if callable(fusion) else None
        self.fleet = assemble(target, peers if records is None else records, t_ini, horizon, fusion)
        self.peers: list[Any] = pooling_of(self.fleet).peers if records is None else records
        self.fusion, self.options, self.chooses_t_ini = fusion, options, t_ini == "auto"

    def settle(self, fusion: str) -> None:
        """Replace "auto" by what it chose."""
        self.fusion, fleet = fusion, self.fleet
        if fusion != fleet.fusion:
            self.fleet = assemble(fleet.target, self.peers, fleet.t_ini, fleet.horizon, fusion)
            self.peers = pooling_of(self.fleet).peers

    def alone(self, cut: Cut) -> Predictor:
        """The target's own fit. To be fair to a short record, it may choose a shorter history."""
        own, t_ini, horizon = cut(self.fleet.target), self.fleet.t_ini, self.fleet.horizon
        if not self.chooses_t_ini:
            with suppress(DataError):
                return HankelPredictor(own, t_ini, horizon, **self.options)
        return HankelPredictor(own, min(best_t_ini(own), t_ini), horizon, **self.options)

    def federated(self, weighting: str | Weighting) -> Callable[[Cut], FederatedPredictor]:
        def fit(cut: Cut) -> FederatedPredictor:
            fleet, fusion = self.fleet, self.fusion
            # The records of one experiment must stay aligned, so all lose the block.
            peers = [cut(peer) for peer in self.peers] if fleet.fusion == "average" else self.peers
            target = cut(fleet.target)
            return FederatedPredictor(target, peers, fleet.t_ini, fleet.horizon, weighting, fusion, **self.options)

        return fit

    def errors(self, fits: list[Fit], held_out: Dataset | None, progress: bool = False) -> list[Validation | None]:
        """On `held_out`, or else on blocks of the target's record. None where the data carry no predictor."""
        if held_out is None:
            return _cross_validated(self.fleet.target, self.fleet.t_ini, self.fleet.horizon, fits, progress)
        return [predictor and validate(predictor, held_out) for predictor in map(_fitted, fits)]


def _whole(data: Dataset) -> Dataset:
    """The cut that takes nothing out."""
    return data


def _fitted(fit: Fit, cut: Cut = _whole) -> Any:
    """The predictor from what the cut leaves, or None where that cannot carry one."""
    try:
        with collected_warnings():
            return fit(cut)
    except DataError:
        return None


def _cross_validated(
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
    most = _MOST_OF_THE_MOVES * moves.sum(axis=0)
    decisive = [i for i, (a, b) in enumerate(spans) if (moves[a - first : b - first].sum(axis=0) > most).any()]
    for way in range(len(fits)):
        if not all(folds[i][way] and _uses_peers(folds[i][way][0].predictor) for i in decisive):
            for fold in folds:
                fold[way] = []

    works = [any(fold[way] for fold in folds) for way in range(len(fits))]
    folds = [fold for fold in folds if list(map(bool, fold)) == works] or folds
    stretches = [[stretch for fold in folds for stretch in fold[way]] for way in range(len(fits))]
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

    scheduled, linear = _cross_validated(target, t_ini, horizon, [fit, lambda cut: fit(cut).linear])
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

    return [_stretches(_fitted(fit, cut), target, t_ini, a, b) for fit in fits]


def _stretches(predictor: Predictor | None, target: Dataset, t_ini: int, a: int, b: int) -> list[Stretch]:
    if predictor is None or any(doubt.topic == "flat log" for doubt in predictor.doubts):
        return []
    held, unused = target[a - t_ini : b], t_ini - predictor.t_ini
    starts = a - predictor.t_ini + np.array(edges_of(held)[:-1])
    return [
        Stretch(predictor, run[unused:], i) for run, i in zip(runs_of(held), starts, strict=True) if len(run) > t_ini
    ]


def _own_moves(run: Array, signals: Signals) -> Array:
    """samples × inputs: each input's changes. Under feedback, only what neither the past nor the outputs explain."""
    moves = np.zeros((len(run), signals.n_u))
    is_short = len(run) < 3 * (_LAGS + 1) * signals.width
    if is_short or not inputs_under_feedback(Samples.of_runs([run], signals.n_u, signals.n_drivers)).any():
        moves[1:] = np.diff(run[:, : signals.n_u], axis=0)
        return moves
    rows = windows(standardised(run), _LAGS + 1)
    inputs_now = _LAGS * signals.width + np.arange(signals.n_u)
    causes = np.c_[np.ones(len(rows)), np.delete(rows, inputs_now, axis=1)]
    moves[_LAGS:] = rows[:, inputs_now] - causes @ np.linalg.lstsq(causes, rows[:, inputs_now], rcond=1e-9)[0]
    return moves
