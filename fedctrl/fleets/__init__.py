"""A whole fleet at once: a predictor and a controller for every unit, and a map of which units are alike."""

from fedctrl.fleets._fit_fleet import UnitFit, distinct, fit_each, fit_fleet, scheduling_advice
from fedctrl.fleets._map import FleetMap, map_fleet, shows_nothing
from fedctrl.fleets._verdicts import FleetVerdicts, UnitVerdict, checked_log, tune_fleet

__all__ = [
    "FleetMap",
    "FleetVerdicts",
    "UnitFit",
    "UnitVerdict",
    "checked_log",
    "distinct",
    "fit_each",
    "fit_fleet",
    "map_fleet",
    "scheduling_advice",
    "shows_nothing",
    "tune_fleet",
]
