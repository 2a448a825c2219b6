"""Weighting rules side by side, on any fleet."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from fedctrl.base import figures
from fedctrl.base.checks import Array
from fedctrl.base.errors import ArgumentError, collected_warnings
from fedctrl.base.parallel import monte_carlo
from fedctrl.base.results import Result
from fedctrl.data import Dataset, as_dataset
from fedctrl.evaluation._explain import Refits
from fedctrl.evaluation._validate import fitted
from fedctrl.federation import Weighting, resolve

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_ALONE = "alone"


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

    def draw(self, figure: Figure) -> None:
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
    trial = partial(_trial, list(labelled.values()), fleet, t_ini, horizon, fusion, options)
    scores = monte_carlo(trial, runs, seed, 1 if runs == 1 else n_jobs, "Comparing" if progress else None)
    return Comparison(dict(zip([_ALONE, *labelled], np.transpose(scores), strict=True)))


def _labelled(rules: Iterable[str | Weighting] | Mapping[str, str | Weighting]) -> dict[str, Weighting]:
    """As objects, since a worker may not know a plugin's name."""
    rules = [rules] if isinstance(rules, str | Weighting) else rules
    pairs = list(rules.items() if isinstance(rules, Mapping) else ((str(rule), rule) for rule in rules))
    if len({_ALONE, *dict(pairs)}) <= len(pairs):
        raise ArgumentError(f"Two rules have the same label, or one has {_ALONE!r}. Pass a dict with your own labels.")
    return {str(label): resolve(rule)[0] for label, rule in pairs}


def _trial(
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
    refits = Refits(as_dataset(made[0]), made[1], t_ini, horizon, fusion, options)
    fits = [refits.alone, *map(refits.federated, rules)]
    if not callable(judge):
        return [found.ratio if found else np.nan for found in refits.errors(fits, judge)]
    with collected_warnings():
        return [float(judge(predictor)) if predictor else np.nan for predictor in map(fitted, fits)]
