"""Checks, simulations and comparisons, each with a result that prints, tabulates and plots."""

from fedctrl.evaluation._check import Check, check
from fedctrl.evaluation._compare_controllers import ControllerComparison, compare_controllers
from fedctrl.evaluation._explain import Comparison, Explanation, compare, explain, scheduled_errors
from fedctrl.evaluation._gains import SteadyGains, steady_gains
from fedctrl.evaluation._settings import Suggestion, suggest, tune_ridge
from fedctrl.evaluation._simulate import Run, replay, simulate
from fedctrl.evaluation._study import Study, paper_study
from fedctrl.prediction import Validation, validate
