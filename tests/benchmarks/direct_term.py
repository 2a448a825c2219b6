"""How often a direct term is missed, and how often a controller is taken for one, on simulated logs of many kinds."""

from functools import partial

import numpy as np
from measuring import table
from tied_logs import LOOPS, TESTS, given_a_direct_term, in_open_loop, under_control

SEEDS = range(8000, 8150)


def run():
    kinds = {f"{kind}, with a direct term": partial(in_open_loop, kind, 1) for kind in TESTS}
    kinds |= {f"{kind}, with none": partial(in_open_loop, kind, 0) for kind in TESTS}
    kinds |= {f"under {kind}": partial(under_control, kind) for kind in LOOPS}
    found = {name: given_a_direct_term(map(make, map(np.random.default_rng, SEEDS))) for name, make in kinds.items()}
    rows = [[name, sum(each), len(each)] for name, each in found.items()]
    table("Logs that are given a direct term", ["log", "given one", "of"], rows)
