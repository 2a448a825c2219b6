"""The reports. Each is one HTML file with its pictures inside, and no script."""

from fedctrl.cli._report._appraisal import Appraisal, appraise, controller_values, verdict_text, weighted_units
from fedctrl.cli._report._rendering import render

__all__ = ["Appraisal", "appraise", "controller_values", "render", "verdict_text", "weighted_units"]
