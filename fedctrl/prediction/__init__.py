"""From one unit's records to a predictor. Nothing here knows of costs or solvers."""
