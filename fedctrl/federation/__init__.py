"""From a fleet's records to one unit's predictor: whom to trust, and how to fuse them."""
