"""Nonlinear plants: a predictor whose coefficients vary with the operating point, learnt from a whole fleet."""

from fedctrl.scheduling._predictor import ScheduledPredictor, ScheduleReport, suggest_schedule
from fedctrl.scheduling._units import RangeSummary
