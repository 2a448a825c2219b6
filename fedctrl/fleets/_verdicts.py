"""A tuned and reviewed controller for each unit of a fleet."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from fedctrl.base.errors import ArgumentError, DataError
from fedctrl.base.figures import Figure
from fedctrl.base.parallel import is_configured, spread
from fedctrl.base.results import Frame, Result, frame
from fedctrl.control import DeePCController
from fedctrl.evaluation import Check, check
from fedctrl.fleets._fits import Attempt, attempt
from fedctrl.fleets._map import FleetMap, map_fleet, named_predictors, shows_nothing
from fedctrl.prediction import Predictor
from fedctrl.trust import review, tune

_GRAVEST_FIRST = "failed", "stop", "caution", "go"
_MEDIANS = "peak_sensitivity", "phase_margin", "settling_time", "overshoot"
_FEW_UNITS = 4  # below this, starting worker processes costs more than it saves
_MOST_PRINTED = 40
_JUDGED_BY_THE_FIT = {"length", "sample time", "two regimes", "outliers", "dead time", "feedback"}


@dataclass(frozen=True, eq=False)
class UnitVerdict:
    """What became of one unit."""

    verdict: str
    """``"go"``, ``"caution"`` or ``"stop"``; or ``"failed"``, if the unit has no controller."""
    reasons: tuple[str, ...]
    warnings: tuple[str, ...] = ()
    """Of its fit and its tuning, and of the check of its log."""
    controller: DeePCController | None = None
    review: dict[str, Any] | None = None
    """What :meth:`Review.to_dict` gives."""
    figures: dict[str, Any] = field(default_factory=dict)
    """Its own ``samples`` and the ``peers`` that it used; and the review's main medians, if the data show the plant."""
    file: Path | None = None
    """Where `fedctrl fit --all` saved the controller."""


@dataclass(frozen=True, eq=False, repr=False)
class FleetVerdicts(Result):
    """What :func:`tune_fleet` made of each unit."""

    units: dict[str, UnitVerdict]
    """Each unit's ``verdict``, ``reasons``, ``warnings`` and ``controller``."""
    fleet_map: FleetMap | None
    """None if fewer than three units' logs show their plants."""

    @property
    def controllers(self) -> dict[str, DeePCController]:
        """Those with the verdict "go" or "caution"."""
        return {name: one.controller for name, one in self.units.items() if one.controller and one.verdict != "stop"}

    @property
    def counts(self) -> dict[str, int]:
        """How many units have each verdict, the mildest first."""
        found = Counter(unit.verdict for unit in self.units.values())
        return {verdict: found[verdict] for verdict in reversed(_GRAVEST_FIRST)}

    @property
    def odd(self) -> dict[str, tuple[str, ...]]:
        """The odd ones out on the map, and what is odd about each."""
        return self.fleet_map.odd if self.fleet_map else {}

    @property
    def typical(self) -> Predictor:
        """The predictor of the unit nearest to the map's centre, if that has a controller; or else of the first."""
        tuned = {name: unit.controller.predictor for name, unit in self.units.items() if unit.controller}
        return tuned.get(self.fleet_map.typical if self.fleet_map else "") or next(iter(tuned.values()))

    def gravest_first(self) -> dict[str, UnitVerdict]:
        """The units, in the order in which they need looking at."""

        def rank(name: str) -> tuple[int, bool]:
            return _GRAVEST_FIRST.index(self.units[name].verdict), not self.units[name].warnings

        return {name: self.units[name] for name in sorted(self.units, key=rank)}

    def headline(self) -> str:
        counts = ", ".join(f"{count} {verdict}" for verdict, count in self.counts.items() if count)
        return f"{len(self.units)} unit{'s' * (len(self.units) > 1)}: {counts}."

    def __str__(self) -> str:
        units = self.gravest_first().items()
        doubtful = [f"- {name}: {unit.verdict}. {unit.reasons[0]}" for name, unit in units if unit.verdict != "go"]
        lines = [self.headline(), *_first(doubtful), "", self.table()]
        if self.fleet_map:
            alike, *odd = str(self.fleet_map).splitlines()
            lines += ["", alike, *_first(odd)]
        return "\n".join(lines)

    def table(self) -> str:
        rounded = self.figures().round({"peak sensitivity": 2, "phase margin": 1})
        return str(rounded.to_string(max_rows=_MOST_PRINTED, na_rep="", float_format="{:g}".format))

    def figures(self) -> Frame:
        """The verdict and the figures of each unit that has a controller, the gravest first."""
        tuned = [name for name, unit in self.gravest_first().items() if unit.controller]
        table = self.to_frame().loc[tuned, ["verdict", *_MEDIANS, "samples", "peers"]].round({"overshoot": 1})
        headings = {name: name.replace("_", " ") for name in _MEDIANS} | {"overshoot": "overshoot (%)"}
        return table.rename(columns=headings).rename_axis(None)

    def to_frame(self) -> Frame:
        """A row per unit: its verdict, its median figures, what is odd about it, and its reasons and warnings."""
        rows = [
            {
                "verdict": unit.verdict,
                **{figure: unit.figures.get(figure, np.nan) for figure in (*_MEDIANS, "samples", "peers")},
                "controller": unit.file and str(unit.file),
                "odd": " ".join(self.odd.get(name, ())),
                "reasons": " ".join(unit.reasons),
                "warnings": " ".join(unit.warnings),
            }
            for name, unit in self.units.items()
        ]
        return frame(rows, list(self.units), by="unit").astype({"samples": "Int64", "peers": "Int64"})

    def draw(self, figure: Figure) -> None:
        figure.suptitle(self.headline())
        if self.fleet_map:
            self.fleet_map.draw(figure)


def _first(lines: list[str]) -> list[str]:
    rest = len(lines) - _MOST_PRINTED
    return lines if rest <= 0 else [*lines[:_MOST_PRINTED], f"- … and {rest} more."]


def tune_fleet(
    predictors: Mapping[str, Predictor],
    make: Callable[..., DeePCController] = tune,
    *,
    n_jobs: int | None = None,
    progress: bool = False,
    **arguments: Any,
) -> FleetVerdicts:
    """Tune and review a controller for each of the `predictors` that :func:`fit_fleet` returns, and map the fleet.

    The `arguments`, such as limits, go to :func:`tune`, or to a function `make` of your own that is called likewise.
    A unit that cannot have a controller gets the verdict "failed", with the reason. If none can, that is an error.
    `n_jobs` is the number of joblib's workers.
    """
    fits = {name: Attempt(predictor) for name, predictor in named_predictors(predictors, "tune_fleet").items()}
    return judge_each(fits, partial(make, **arguments), n_jobs, progress)


def judge_each(
    fits: Mapping[str, Attempt], make: Callable[[Predictor], DeePCController], n_jobs: int | None, progress: bool
) -> FleetVerdicts:
    """The verdicts on what `fit_each` gives. A unit keeps the warnings of its fit, or the reason why it has none."""
    predictors = {name: fit.result for name, fit in fits.items() if not isinstance(fit.result, str)}
    if n_jobs is None and not is_configured() and len(predictors) < _FEW_UNITS:
        n_jobs = 1
    judge, label = partial(attempt, _unit_verdict, make), "Tuning" if progress else None
    results = spread(judge, predictors.values(), n_jobs=n_jobs, progress=label, total=len(predictors))
    tuned = dict(zip(predictors, results, strict=True))
    if all(isinstance(result, str) for result, _ in tuned.values()):  # so the cause is likely an argument
        raise ArgumentError(f"No unit can have a controller. {next(iter(tuned.values())).result}")

    units = {}
    for name, fit in fits.items():
        result, of_the_tuning = tuned.get(name, fit)
        unit = UnitVerdict("failed", (result,)) if isinstance(result, str) else result
        warnings = dict.fromkeys([*fit.warnings, *of_the_tuning, *unit.warnings])
        units[name] = replace(unit, warnings=tuple(warning for warning in warnings if warning not in unit.reasons))
    try:
        return FleetVerdicts(units, map_fleet(predictors))
    except DataError:
        return FleetVerdicts(units, None)


def _unit_verdict(make: Callable[[Predictor], DeePCController], predictor: Predictor) -> UnitVerdict:
    ctrl = make(predictor)
    found = review(ctrl)
    of_the_log = () if predictor.record is None else checked_log(predictor).findings
    warnings = tuple(finding.message for finding in of_the_log if not finding.ok)
    figures = {"samples": len(predictor.record or ()), "peers": np.count_nonzero(getattr(predictor, "weights", ())[1:])}
    if not shows_nothing(predictor):
        figures |= {name: getattr(found, name).median for name in _MEDIANS}
    return UnitVerdict(found.verdict, found.reasons, warnings, ctrl, found.to_dict(), figures)


def checked_log(predictor: Predictor) -> Check:
    """The check of a unit's log, less what its fit has judged with the peers in view, and has warned of itself."""
    assert predictor.record is not None
    checked = check(predictor.record, predictor.t_ini, predictor.horizon)
    findings = tuple(finding for finding in checked.findings if finding.topic not in _JUDGED_BY_THE_FIT)
    return replace(checked, findings=findings)
