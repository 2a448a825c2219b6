"""From a predictor to a running controller. Nothing here knows of fleets."""
