"""The predictor of one unit from its own record and its fleet's."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Literal

import numpy as np

from fedctrl.base import checks as check
from fedctrl.base import figures
from fedctrl.base.checks import Array
from fedctrl.base.errors import warn
from fedctrl.base.parallel import one_blas_thread
from fedctrl.base.signals import described
from fedctrl.data import Dataset, as_dataset, checked_lengths, oversampling, runs_of
from fedctrl.federation._fleet import Fleet, Prior, belief_of, pooling_of
from fedctrl.federation._fusion import (
    Fusion,
    assemble,
    average,
    fused_record,
    name_of,
    records_for_a_function,
    require_comparable,
    window_for,
)
from fedctrl.federation._gather import Overlaps, Peers, Unit, aligned_records, aligned_summaries
from fedctrl.federation._kind import UnitKind
from fedctrl.federation._pooling import Pooling
from fedctrl.federation._survey import Survey
from fedctrl.federation._weighting import Weighting, resolve, weigh
from fedctrl.identification import KnownGains
from fedctrl.prediction import Assumptions, Examined, Fit, FittedPredictor, fit_alone, fit_document, fit_from_document
from fedctrl.saving import Document, register

_PEERS_DRAWN = 40
_MOST_KINDS = 3


class FederatedPredictor(FittedPredictor, figures.Drawable):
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

    @one_blas_thread()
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
        stated = Assumptions.checked(target.signals, affine, feedthrough, gains)
        if not callable(fusion):
            self._federate(assemble(target, peers, t_ini, horizon, fusion, stated, rule), rule, rule_name)
            return
        records = records_for_a_function(target, peers)
        fleet = assemble(target, records[1:], t_ini, horizon, fusion, stated)
        weights = weigh(rule, rule_name, fleet)[0]
        fit = _fit_to_fused(fused_record(fusion, records, weights), pooling_of(fleet))
        self._set(fit, target, fleet.names, weights, name_of(fusion))

    def _federate(self, fleet: Fleet, rule: Weighting, rule_name: str) -> None:
        fit, weights = _fused(fleet, *weigh(rule, rule_name, fleet))
        self._set(fit, fleet.target, fleet.names, weights, fleet.fusion)

    def _set(self, fit: Fit, target: Dataset, units: Sequence[str], weights: Array, fusion: str) -> None:
        FittedPredictor.__init__(self, fit)
        self._target, self._units, self._weights, self._fusion = target, tuple(units), check.frozen(weights), fusion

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

    def draw(self, figure: figures.Figure) -> None:
        """The units' weights as bars. Of a large fleet, the target and the heaviest peers."""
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


def federated(fleet: Fleet, rule: Weighting, rule_name: str) -> FederatedPredictor:
    """The predictor of a fleet that is assembled already."""
    predictor = FederatedPredictor.__new__(FederatedPredictor)
    predictor._federate(fleet, rule, rule_name)
    return predictor


def _fused(fleet: Fleet, weights: Array, prior: Prior | None) -> tuple[Fit, Array]:
    """The fit, and the weights that the units have in it."""
    pooling = pooling_of(fleet)
    if weights[1:].any() and fleet.fusion == "average":
        records = records_for_a_function(fleet.target, pooling.peers)
        return _fit_to_fused(average(records, weights), pooling), weights
    if weights[1:].any() and prior is None:
        prior = fleet.prior(weights)
        weights = prior.weights / prior.weights.sum()
    if prior is None or not weights[1:].any():
        return fit_alone(fleet.target, pooling.record, fleet.horizon), weights
    return pooling.fit(weights, belief_of(prior, fleet)), weights


def _fit_to_fused(data: Dataset, pooling: Pooling) -> Fit:
    """New samples of the target continue its own record, and not the fused one."""
    fit = fit_alone(data, Examined(runs_of(data), data.signals, pooling.t_ini, pooling.stated), pooling.horizon)
    return replace(fit, memory=fit.memory.with_context(runs_of(pooling.target)[-1], pooling.t_ini))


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
        signals, self._rule, self._overlaps = units[0].signals, resolve(weighting), Overlaps()
        self._stated = Assumptions.checked(signals, affine, feedthrough, gains)
        self._units = list(self._overlaps.noting(aligned_records(signals, units)))
        self.t_ini, self.horizon = checked_lengths(*window_for(self._units, t_ini, horizon), signals.width)
        self._summaries = aligned_summaries(self._units, signals, self.t_ini, self.horizon, first=0)

        # A fleet may hold a few kinds of unit. Each is surveyed now, so that copies in workers do not repeat that.
        kind = UnitKind(Survey(self._summaries, self.t_ini, self.horizon, self._stated))
        self._kinds, left = np.full(len(units), kind), kind.can_teach
        for _ in range(_MOST_KINDS if left.any() else 0):
            members = left & (kind.population(np.arange(len(units)), 1.0 * left).likeness > 0)
            self._kinds[members] = kind
            if (left := left & ~members).sum() < 2:
                break
            kind = UnitKind(kind.survey, left)

    @one_blas_thread()
    def predictor(self, unit: int) -> FederatedPredictor:
        """That of the unit with this index, which must be a Dataset."""
        target = self._units[unit]
        assert isinstance(target, Dataset)
        require_comparable(target, self.t_ini)
        peers = self._summaries[:unit] + self._summaries[unit + 1 :]
        surveyed = self._kinds[unit], np.r_[unit, :unit, unit + 1 : len(self._units)]
        pooling = Pooling(target, peers, self.t_ini, self.horizon, self._stated, self._overlaps.unseen(unit), surveyed)
        return federated(Fleet(pooling, "pool"), *self._rule)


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
    fit = fit_from_document(document)
    predictor._set(fit, document["target"] or fit.data, document["units"], document["weights"], document["fusion"])
    return predictor


register("FederatedPredictor", FederatedPredictor, _document, _from_document)
