"""Checks, simulations and comparisons, each with a result that prints, tabulates and plots."""

from fedctrl.evaluation._check import Check, check
from fedctrl.evaluation._compare_controllers import ControllerComparison, compare_controllers
from fedctrl.evaluation._explain import Comparison, Explanation, compare, explain
from fedctrl.evaluation._gains import SteadyGains, steady_gains
from fedctrl.evaluation._replay import Replay, replay
from fedctrl.evaluation._simulate import Run, simulate
from fedctrl.evaluation._study import Study, paper_study
from fedctrl.evaluation._suggest import Suggestion, suggest
from fedctrl.evaluation._tune_ridge import tune_ridge
from fedctrl.evaluation._validate import scheduled_errors
from fedctrl.prediction import Validation, validate

__all__ = [
    "Check",
    "Comparison",
    "ControllerComparison",
    "Explanation",
    "Replay",
    "Run",
    "SteadyGains",
    "Study",
    "Suggestion",
    "Validation",
    "check",
    "compare",
    "compare_controllers",
    "explain",
    "paper_study",
    "replay",
    "scheduled_errors",
    "simulate",
    "steady_gains",
    "suggest",
    "tune_ridge",
    "validate",
]
