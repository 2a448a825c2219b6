"""A tuned and reviewed controller for each unit of a fleet."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from fedctrl.base.errors import ArgumentError, DataError, collected_warnings
from fedctrl.base.parallel import is_configured, spread
from fedctrl.base.results import Result
from fedctrl.control import DeePCController
from fedctrl.evaluation import Check, check
from fedctrl.fleets._fit_fleet import UNIT_FAULTS
from fedctrl.fleets._map import FleetMap, map_fleet, named_predictors, shows_nothing
from fedctrl.prediction import Predictor
from fedctrl.trust import review, tune

if TYPE_CHECKING:
    import pandas as pd

_GRAVEST_FIRST = "failed", "stop", "caution", "go"
_FIGURES = "peak_sensitivity", "phase_margin", "settling_time", "overshoot"
_HEADINGS = {"peak_sensitivity": "peak sensitivity", "settling_time": "settling time", "overshoot": "overshoot (%)"}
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
    """Of its tuning, and of the check of its log."""
    controller: DeePCController | None = None
    review: dict[str, Any] | None = None
    """What :meth:`Review.to_dict` gives."""
    medians: dict[str, float] = field(default_factory=lambda: dict.fromkeys(_FIGURES, math.nan))
    """Of the review's main figures. They are NaN if the data do not show the plant."""
    samples: int | None = None
    peers: int | None = None
    """How many were used."""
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
        return {
            name: unit.controller for name, unit in self.units.items() if unit.controller and unit.verdict != "stop"
        }

    @property
    def counts(self) -> dict[str, int]:
        """How many units have each verdict, the mildest first."""
        found = Counter(unit.verdict for unit in self.units.values())
        return {verdict: found[verdict] for verdict in reversed(_GRAVEST_FIRST)}

    @property
    def odd(self) -> dict[str, tuple[str, ...]]:
        """The odd ones out on the map, and what is odd about each."""
        return self.fleet_map.odd if self.fleet_map else {}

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
        frame = self.to_frame().loc[[name for name, unit in self.gravest_first().items() if unit.controller]]
        frame = frame[["verdict", *_HEADINGS, "samples", "peers"]].rename(columns=_HEADINGS).infer_objects()
        text = frame.to_string(max_rows=_MOST_PRINTED, na_rep="", float_format="{:.3g}".format, index_names=False)
        return str(text)

    def to_frame(self) -> pd.DataFrame:
        """A row per unit: its verdict, its median figures, what is odd about it, and its reasons and warnings."""
        import pandas as pd

        rows = [
            {
                "verdict": unit.verdict,
                **unit.medians,
                "samples": unit.samples,
                "peers": unit.peers,
                "controller": unit.file and str(unit.file),
                "odd": " ".join(self.odd.get(name, ())),
                "reasons": " ".join(unit.reasons),
                "warnings": " ".join(unit.warnings),
            }
            for name, unit in self.units.items()
        ]
        return pd.DataFrame(rows, pd.Index(list(self.units), name="unit"), dtype=object)

    def draw(self, figure: Any) -> None:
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
    named = named_predictors(predictors, "tune_fleet")
    if n_jobs is None and not is_configured() and len(named) < _FEW_UNITS:
        n_jobs = 1
    judge, label = partial(_unit_verdict, partial(make, **arguments)), "Tuning" if progress else None
    verdicts = list(spread(judge, named.values(), n_jobs=n_jobs, progress=label, total=len(named)))
    if not any(unit.controller for unit in verdicts):  # so the cause is likely an argument, and not a log
        raise ArgumentError(f"No unit can have a controller. {verdicts[0].reasons[0]}")
    try:
        fleet_map = map_fleet(named)
    except DataError:
        fleet_map = None
    return FleetVerdicts(dict(zip(named, verdicts, strict=True)), fleet_map)


def _unit_verdict(make: Callable[[Predictor], DeePCController], predictor: Predictor) -> UnitVerdict:
    try:
        with collected_warnings() as warnings:  # they would be lost in a worker
            ctrl = make(predictor)
            found = review(ctrl)
            if predictor.record is not None:
                warnings += [finding.message for finding in checked_log(predictor).findings if not finding.ok]
    except UNIT_FAULTS as error:
        return UnitVerdict("failed", (str(error),))

    return UnitVerdict(
        found.verdict,
        found.reasons,
        warnings=tuple(warning for warning in dict.fromkeys(warnings) if warning not in found.reasons),
        controller=ctrl,
        review=found.to_dict(),
        medians={name: math.nan if shows_nothing(predictor) else getattr(found, name).median for name in _FIGURES},
        samples=len(predictor.record or ()),
        peers=int(np.count_nonzero(getattr(predictor, "weights", ())[1:])),
    )


def checked_log(predictor: Predictor) -> Check:
    """The check of a unit's log, less what its fit has judged with the peers in view, and has warned of itself."""
    assert predictor.record is not None
    checked = check(predictor.record, predictor.t_ini, predictor.horizon)
    findings = tuple(finding for finding in checked.findings if finding.topic not in _JUDGED_BY_THE_FIT)
    return replace(checked, findings=findings)
