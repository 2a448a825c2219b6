"""The predictor of one unit from its own record and its fleet's."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from fedctrl.base import checks as check
from fedctrl.base import figures
from fedctrl.base.checks import Array
from fedctrl.base.errors import warn
from fedctrl.base.parallel import one_blas_thread
from fedctrl.base.signals import described
from fedctrl.data import (
    Dataset,
    as_dataset,
    checked_lengths,
    oversampling,
    runs_of,
)
from fedctrl.federation._assemble import aligned_records, assemble, require_comparable, window_for
from fedctrl.federation._average import Fusion, name_of
from fedctrl.federation._fleet import Fleet
from fedctrl.federation._fusion import fused
from fedctrl.federation._gather import Overlaps, Peers, Unit, aligned_summaries
from fedctrl.federation._survey import Survey
from fedctrl.federation._weighting import Weighting, resolve, weigh
from fedctrl.identification import KnownGains, checked_gains
from fedctrl.prediction import (
    FittedPredictor,
    fit_document,
    fit_from_document,
    has_direct_term,
)
from fedctrl.saving import Document, register

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PEERS_DRAWN = 40
_MOST_KINDS = 3
_VOTERS = 9  # on a direct term


class FederatedPredictor(FittedPredictor):
    """Predicts the target's outputs from its own record and those of its peers. It is immutable.

    Parameters
    ----------
    target : Dataset, or a list of runs of one unit
        The unit to be controlled. Under pooling, t_ini + 2 samples are enough.
    peers : iterable of Dataset or Summary
        The other units; a generator will do. A list in it holds the runs of one unit.
    t_ini, horizon, affine, feedthrough, gains
        As for :class:`HankelPredictor`.
    weighting : str or Weighting
        ``"auto"`` (the same as ``"validated"``), ``"exponential"``, ``"uniform"``, ``"noise-aware"``,
        a plugin's name, or a rule.
    fusion : "auto", "average", "pool" or a function
        ``"average"`` is the paper's, for units that ran the same input from the same state. ``"pool"`` takes any
        experiments. ``"auto"`` averages only where the records show that they are of one experiment.
        ``function(records, weights)`` gets the Datasets, the target first, and returns the fused Dataset, or a list
        of them whose Hankel matrices stand side by side. :func:`average` is one.
    """

    def __init__(
        self,
        target: Dataset | Iterable[Dataset],
        peers: Peers,
        t_ini: int | Literal["auto"] = 6,
        horizon: int | Literal["auto"] = 12,
        weighting: str | Weighting = "auto",
        fusion: Literal["auto", "average", "pool"] | Fusion = "auto",
        affine: bool | Literal["auto"] = "auto",
        *,
        feedthrough: bool | Literal["auto"] = "auto",
        gains: KnownGains | None = None,
    ) -> None:
        target = as_dataset(target)
        if advice := oversampling(target):
            warn(advice)
        rule, rule_name = resolve(weighting)
        switches = check.switch(affine, "affine"), check.switch(feedthrough, "feedthrough")
        with one_blas_thread():
            fleet = assemble(
                target, peers, t_ini, horizon, fusion, *switches, checked_gains(gains, target.signals), rule=rule
            )
            self._federate(fleet, rule, rule_name)

    def _federate(self, fleet: Fleet, rule: Weighting, rule_name: str) -> None:
        self._target, self._fusion, self._units = fleet.target, fleet.fusion, fleet.names
        if fleet._fusion_function:
            self._fusion = name_of(fleet._fusion_function)
        fit, self._weights = fused(fleet, *weigh(rule, rule_name, fleet))
        FittedPredictor.__init__(self, fit)

    @property
    def weights(self) -> Array:
        """α, the target first: at least 0, and summing to 1.

        Under pooling, it is the rule's weight times the unit's likeness, which is 0 for a stranger.
        """
        return self._weights

    @property
    def units(self) -> tuple[str, ...]:
        """The units' names, in the order of :attr:`weights`."""
        return self._units

    @property
    def fusion(self) -> str:
        """``"average"``, ``"pool"`` or a function's name: the one that was used."""
        return self._fusion

    @property
    def record(self) -> Dataset:
        """The target's own record."""
        return self._target

    def plot(self) -> Figure:
        """The units' weights as bars. Of a large fleet, the target and the heaviest peers."""
        return figures.shown(self._draw_weights)

    def _draw_weights(self, figure: Any) -> None:
        shown = np.append(0, 1 + np.argsort(-self.weights[1:], kind="stable")[:_PEERS_DRAWN])
        (panel,) = figures.panels(figure, 1, height=1.0 + 0.16 * len(shown))
        colours = [figures.ALONE] + [figures.FEDERATED] * (len(shown) - 1)
        panel.barh(range(len(shown)), self.weights[shown], color=colours)
        panel.set_yticks(range(len(shown)), [figures.literal(self.units[unit]) for unit in shown])
        panel.invert_yaxis()
        panel.set(xlabel="weight")

    def __repr__(self) -> str:
        used = f"{(self.weights[1:] > 0).sum()} of {len(self.weights) - 1} peers by {self.fusion}"
        return described(self, f"t_ini={self.t_ini}, horizon={self.horizon}, {used}")


class SurveyedFleet:
    """The units of a fleet, each fitted once. Each can then be the target, with all the others as its peers.

    The units are pooled, and must have the signals of the first, which is a Dataset. The other arguments are those of
    :class:`FederatedPredictor`.
    """

    @one_blas_thread()
    def __init__(
        self,
        units: Sequence[Unit],
        t_ini: int | Literal["auto"] = 6,
        horizon: int | Literal["auto"] = 12,
        weighting: str | Weighting = "auto",
        affine: bool | Literal["auto"] = "auto",
        *,
        feedthrough: bool | Literal["auto"] = "auto",
        gains: KnownGains | None = None,
    ) -> None:
        self._rule, self._rule_name = resolve(weighting)
        self._switches = check.switch(affine, "affine"), check.switch(feedthrough, "feedthrough")
        signals = units[0].signals
        self._gains, self._overlaps = checked_gains(gains, signals), Overlaps()
        self._units = list(self._overlaps.noting(aligned_records(signals, units)))
        self.t_ini, self.horizon = checked_lengths(*window_for(self._units, t_ini, horizon), signals.width)
        self._summaries = aligned_summaries(self._units, signals, self.t_ini, self.horizon, first=0)
        has_constant, has_direct = self._switches
        if has_direct is None and self._records_show_direct_term():
            has_direct = True
        survey = Survey(self._summaries, self.t_ini, self.horizon, has_constant, has_direct, self._gains)
        # A fleet may hold a few kinds of unit. Each is surveyed now, so that copies in workers do not repeat that.
        self._surveys, left = [survey] * len(units), survey.can_teach
        for _ in range(_MOST_KINDS if left.any() else 0):
            members = left & (survey.population(np.arange(len(units)), 1.0 * left).likeness > 0)
            self._surveys = [
                survey if is_member else earlier for earlier, is_member in zip(self._surveys, members, strict=True)
            ]
            if (left := left & ~members).sum() < 2:
                break
            survey = survey.among(left)

    @one_blas_thread()
    def predictor(self, unit: int) -> FederatedPredictor:
        """That of the unit with this index, which must be a Dataset."""
        target = self._units[unit]
        assert isinstance(target, Dataset)
        require_comparable(target, self.t_ini)
        peers = self._summaries[:unit] + self._summaries[unit + 1 :]
        places = np.r_[unit, :unit, unit + 1 : len(self._units)]
        (affine, feedthrough), unseen, surveyed = (
            self._switches,
            self._overlaps.unseen(unit),
            (self._surveys[unit], places),
        )
        fleet = Fleet(
            target, peers, self.t_ini, self.horizon, "pool", affine, feedthrough, self._gains, unseen, surveyed
        )
        predictor = FederatedPredictor.__new__(FederatedPredictor)
        predictor._federate(fleet, self._rule, self._rule_name)
        return predictor

    def _records_show_direct_term(self) -> bool:
        """Samples show it in cases where summaries cannot."""
        records = [unit for unit in self._units if isinstance(unit, Dataset)]
        voters = records[:: 1 + len(records) // _VOTERS]
        return sum(has_direct_term(runs_of(data), data.signals, self.t_ini) for data in voters) > len(voters) / 2


def _document(predictor: FederatedPredictor) -> Document:
    document = fit_document(predictor)
    if "$kind" in document:  # a subclass that is saved as what it does
        return document
    target = None if predictor.record is predictor.data else predictor.record
    return document | {
        "weights": predictor.weights,
        "units": predictor.units,
        "fusion": predictor.fusion,
        "target": target,
    }


def _from_document(document: Document) -> FederatedPredictor:
    predictor = FederatedPredictor.__new__(FederatedPredictor)
    FittedPredictor.__init__(predictor, fit_from_document(document))
    predictor._weights = check.frozen(document["weights"])
    predictor._units, predictor._fusion = tuple(document["units"]), document["fusion"]
    predictor._target = document["target"] or predictor.data
    return predictor


register("FederatedPredictor", FederatedPredictor, _document, _from_document)
