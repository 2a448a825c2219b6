"""How well the controllers control."""

from functools import partial

import numpy as np
from boards import boards, error_ratios
from measuring import table
from scenarios import FAMILIES, FAULTS, WITH_STRANGERS, family_errors, paper_rmse, share_closed, tank_gaps
from support import reference_fleet

import fedctrl as fc


def run():
    errors = {name: family_errors(name) for name in (*FAMILIES, WITH_STRANGERS)}
    rows = [[name, *found, share_closed(*found)] for name, found in errors.items()]
    table("Share of the distance closed", ["plant", "alone", "federated", "endless", "share"], rows)

    federated, mixed = partial(fc.FederatedPredictor, t_ini=3, horizon=3), [20] + [30, 30, 0] * 18
    rules = "uniform", "noise-aware", "auto"
    rows = [[rule, paper_rmse(partial(federated, weighting=rule), snr_db=mixed)] for rule in rules]
    table("The paper's fleet, with mixed noise", ["", "output RMSE"], rows)

    cases = {case: (case, None) for case in reference_fleet().TANKS_CASES} | {
        k: ("alike", f) for k, f in FAULTS.items()
    }
    rows = [[name, *np.percentile(tank_gaps(*case), [50, 90], axis=0).ravel()] for name, case in cases.items()]
    table("Four tanks", ["fleet", "median, alone", "median, federated", "90 %, alone", "90 %, federated"], rows)

    logs = boards()
    rows = [[log.name, *ratios] for log, ratios in zip(logs, error_ratios(logs), strict=True)]
    table("Measured boards: error over that of holding", ["target", "30 own samples", "50 own samples"], rows)
