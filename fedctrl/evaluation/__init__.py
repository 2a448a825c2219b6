"""Checks, simulations and comparisons, each with a result that prints, tabulates and plots."""
