"""The predictor of one unit from its own record and its fleet's."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from fedctrl.base import checks as check
from fedctrl.base import figures
from fedctrl.base.checks import Array
from fedctrl.base.parallel import one_blas_thread
from fedctrl.base.signals import described
from fedctrl.data import (
    Dataset,
    as_dataset,
)
from fedctrl.federation._assemble import assemble
from fedctrl.federation._average import Fusion, name_of
from fedctrl.federation._fleet import Fleet
from fedctrl.federation._fusion import fused
from fedctrl.federation._gather import Peers
from fedctrl.federation._weighting import Weighting, resolve, weigh
from fedctrl.prediction import (
    FittedPredictor,
    fit_document,
    fit_from_document,
)
from fedctrl.saving import Document, register

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PEERS_DRAWN = 40


class FederatedPredictor(FittedPredictor):
    """Predicts the target's outputs from its own record and those of its peers. It is immutable.

    Parameters
    ----------
    target : Dataset, or a list of runs of one unit
        The unit to be controlled. Under pooling, t_ini + 2 samples are enough.
    peers : iterable of Dataset or Summary
        The other units; a generator will do. A list in it holds the runs of one unit.
    t_ini, horizon, affine, feedthrough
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
    ) -> None:
        target = as_dataset(target)
        rule, rule_name = resolve(weighting)
        switches = check.switch(affine, "affine"), check.switch(feedthrough, "feedthrough")
        with one_blas_thread():
            fleet = assemble(target, peers, t_ini, horizon, fusion, *switches, rule=rule)
            self._federate(fleet, rule, rule_name)

    def _federate(self, fleet: Fleet, rule: Weighting, rule_name: str) -> None:
        self._target, self._fusion, self._units = fleet.target, fleet.fusion, fleet.names
        if fleet._fusion_function:
            self._fusion = name_of(fleet._fusion_function)
        self._weights, prior = weigh(rule, rule_name, fleet)
        FittedPredictor.__init__(self, fused(fleet, self._weights, prior))

    @property
    def weights(self) -> Array:
        """α, the target first: at least 0, and summing to 1. Under pooling, each of a unit's windows has it."""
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


def predictor_of(fleet: Fleet, rule: Weighting, rule_name: str) -> FederatedPredictor:
    """The predictor of a fleet that is assembled already."""
    predictor = FederatedPredictor.__new__(FederatedPredictor)
    predictor._federate(fleet, rule, rule_name)
    return predictor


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
