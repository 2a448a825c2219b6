"""Nonlinear plants: a predictor whose coefficients vary with the operating point, learnt from a whole fleet."""

from fedctrl.scheduling._predictor import ScheduledPredictor, suggest_schedule
from fedctrl.scheduling._report import ScheduleReport
from fedctrl.scheduling._units import RangeSummary

__all__ = ["RangeSummary", "ScheduleReport", "ScheduledPredictor", "suggest_schedule"]
