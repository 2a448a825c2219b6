"""From a fleet's records to verdicts: a predictor and a controller for each unit, and a map of which are alike."""

from fedctrl.fleets._fits import Account, attempt, distinct, fit_each, fit_fleet, fit_unit, scheduling_advice
from fedctrl.fleets._map import FleetMap, map_fleet, shows_nothing
from fedctrl.fleets._verdicts import FleetVerdicts, UnitVerdict, checked_log, judge_each, tune_fleet
