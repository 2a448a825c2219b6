"""`fedctrl fit` on the measured boards' own files."""

import json

import numpy as np
import pytest
from boards import entries
from cli.conftest import no_experiment, no_pictures, run  # noqa: F401
from commands import COLUMNS


@pytest.mark.parametrize(
    "target, options", [(0, ""), (1, "--dt 6"), (2, "--dt auto"), (3, "--dt 6 --t-ini 4 --horizon 10")]
)
@pytest.mark.usefixtures("no_experiment")
def test_fit_on_the_measured_boards(run, target, options):  # noqa: F811
    logs, aliases = (
        [entry["path"] for entry in entries()],
        "Q1=Heater 1,3;Q2=Heater 2,4;T1=Temperature 1,1;T2=Temperature 2,2;time=0",
    )
    status, out, _ = run(
        f"fit {COLUMNS} {options} --Q 1 --schedule-on none --require stop --json",
        logs[target],
        *logs,
        "--alias",
        *aliases.split(";"),
    )
    errors = json.loads(out)["held_out_rmse"]
    assert status == 0
    assert np.linalg.norm(errors["federated"]) < 0.6 * np.linalg.norm(errors["hold"])
