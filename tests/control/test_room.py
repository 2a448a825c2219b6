"""The tutorial's room, on weather and noise of other seeds."""

import contextlib
import io

import pytest
from support import ROOT

TUTORIAL = (ROOT / "tutorials" / "7_heating_on_a_tariff.py").read_text("utf-8")


@pytest.mark.parametrize("seed", [101, 102, 103])
def test_the_room_costs_a_tenth_less_than_under_a_pi_loop_and_keeps_its_band(seed):
    source = TUTORIAL.replace("default_rng(0)", f"default_rng({seed})").replace("rng=1)", f"rng={seed})")
    names = {}
    with contextlib.redirect_stdout(io.StringIO()):
        exec(source.partition("figure, ")[0], names)
    assert names["bill"] <= 0.9 * names["pi_bill"]
    assert names["share_outside"](names["run"]) <= 0.05
    assert set(names["run"].status) <= {"optimal", "relaxed"}
