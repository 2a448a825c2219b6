"""Did the fleet help, who in it, and under which weighting rule?"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from fedctrl.base import figures
from fedctrl.base.checks import Array
from fedctrl.base.errors import ArgumentError, DataError, collected_warnings
from fedctrl.base.parallel import monte_carlo, one_blas_thread
from fedctrl.base.results import Result
from fedctrl.data import Dataset, as_dataset
from fedctrl.evaluation._validate import Cut, Fit, cross_validate, fitted, whole
from fedctrl.federation import FederatedPredictor, Peers, Weighting, assemble, peers_of, resolve, units_of
from fedctrl.prediction import HankelPredictor, Predictor, Validation, best_t_ini, draw_validations, validate

if TYPE_CHECKING:
    import pandas as pd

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

    def to_frame(self) -> pd.DataFrame:
        """A row per unit: its weight, its samples, its distance from the target, and the noise on each output."""
        import pandas as pd

        columns = {"weight": self.predictor.weights, "samples": self.samples, "distance": self.distances}
        columns |= {f"noise: {name}": noise for name, noise in zip(self.predictor.outputs, self.noise.T, strict=True)}
        return pd.DataFrame(columns, pd.Index(self.predictor.units, name="unit"))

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

    def draw(self, figure: Any) -> None:
        if self.federated is None:
            return self.draw_units(figure)
        top, bottom = figure.subfigures(2, height_ratios=(1.2, len(self.predictor.outputs)))
        self.draw_units(top)
        self.draw_predictions(bottom)
        figure.set_size_inches(8.5, 3.2 + 2.2 * len(self.predictor.outputs))

    def draw_units(self, figure: Any) -> None:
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

    def draw_predictions(self, figure: Any) -> None:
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
    predictor = refits.federated(weighting)(whole)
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

    def to_frame(self) -> pd.DataFrame:
        """A row per rule: its median, mean and 90th percentile; and the shares of runs that beat alone, or failed."""
        import pandas as pd

        runs = pd.DataFrame(self.scores)
        columns = {"median": runs.median(), "mean": runs.mean(), "90 %": runs.quantile(0.9)}
        columns |= {"beats alone": runs.lt(runs[_ALONE].fillna(np.inf), axis=0).mean(), "failed": runs.isna().mean()}
        return pd.DataFrame(columns).rename_axis("rule")

    def headline(self) -> str:
        medians, runs = self.to_frame()["median"].fillna(np.inf), len(self.scores[_ALONE])
        return f"The lowest median score over {runs} run(s) is that of {medians.idxmin()!r}: {medians.min():.3g}."

    def draw(self, figure: Any) -> None:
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
    trial = partial(_scores, list(labelled.values()), fleet, t_ini, horizon, fusion, options)
    scores = monte_carlo(trial, runs, seed, 1 if runs == 1 else n_jobs, "Comparing" if progress else None)
    return Comparison(dict(zip([_ALONE, *labelled], np.transpose(scores), strict=True)))


def _labelled(rules: Iterable[str | Weighting] | Mapping[str, str | Weighting]) -> dict[str, Weighting]:
    """As objects, since a worker may not know a plugin's name."""
    rules = [rules] if isinstance(rules, str | Weighting) else rules
    pairs = list(rules.items() if isinstance(rules, Mapping) else ((str(rule), rule) for rule in rules))
    if len({_ALONE, *dict(pairs)}) <= len(pairs):
        raise ArgumentError(f"Two rules have the same label, or one has {_ALONE!r}. Pass a dict with your own labels.")
    return {str(label): resolve(rule)[0] for label, rule in pairs}


def _scores(
    rules: list[Weighting],
    make: Any,
    t_ini: int | str,
    horizon: int | str,
    fusion: Any,
    options: dict[str, Any],
    seed: Any,
) -> list[float]:
    made = make(np.random.default_rng(seed)) if callable(make) else make
    judge = made[2] if isinstance(made, tuple | list) and len(made) == 3 else None
    if (
        not isinstance(made, tuple | list)
        or len(made) not in (2, 3)
        or not (callable(judge) or isinstance(judge, Dataset | None))
    ):
        raise ArgumentError("fleet must be, or return, (target, peers) or (target, peers, a Dataset or a function).")
    refits = _Refits(as_dataset(made[0]), made[1], t_ini, horizon, fusion, options)
    fits = [refits.alone, *map(refits.federated, rules)]
    if not callable(judge):
        return [found.ratio if found else np.nan for found in refits.errors(fits, judge)]
    with collected_warnings():
        return [float(judge(predictor)) if predictor else np.nan for predictor in map(fitted, fits)]


# --- What both are made of


class _Refits:
    """A fleet, ready to be fitted many times: summarised once, unless the fusion needs the peers' samples."""

    def __init__(
        self, target: Dataset, peers: Peers, t_ini: int | str, horizon: int | str, fusion: Any, options: dict[str, Any]
    ) -> None:
        records = list(units_of(peers)) if callable(fusion) else None
        self.fleet = assemble(target, peers if records is None else records, t_ini, horizon, fusion)
        self.peers: list[Any] = peers_of(self.fleet) if records is None else records
        self.fusion, self.options, self.chooses_t_ini = fusion, options, t_ini == "auto"

    def settle(self, fusion: str) -> None:
        """Replace "auto" by what it chose."""
        self.fusion, fleet = fusion, self.fleet
        if fusion != fleet.fusion:
            self.fleet = assemble(fleet.target, self.peers, fleet.t_ini, fleet.horizon, fusion)
            self.peers = peers_of(self.fleet)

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
            return cross_validate(self.fleet.target, self.fleet.t_ini, self.fleet.horizon, fits, progress)
        return [predictor and validate(predictor, held_out) for predictor in map(fitted, fits)]
