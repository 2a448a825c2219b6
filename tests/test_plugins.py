"""Hooks, entry points, the checks for plugin authors, and the example plugins."""

import importlib
import json
import os
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose
from plants import MIXER, fleet_records, hankel
from scipy.linalg import orth, subspace_angles
from support import ROOT

import fedctrl as fc
from fedctrl.testing import check_backend, check_weighting

RULE = """
import fedctrl as fc

class Quiet(fc.Weighting):
    def weights(self, fleet):
        return 1 / (fleet.noise.sum(axis=1) + 1e-9)

@fc.plugins.hookimpl
def fedctrl_weightings():
    return {"quiet": Quiet}
"""
BROKEN = {
    "crashing": "raise RuntimeError('no licence')",
    "misspelt": RULE.replace("fedctrl_weightings", "fedctrl_weighting"),
    "returning_none": RULE.replace('return {"quiet": Quiet}', "pass"),
}


@pytest.fixture
def outside(tmp_path):
    """Runs Python in a place where a good plugin and three broken ones are installed."""
    for name, source in (BROKEN | {"quiet_rule": RULE}).items():
        (tmp_path / f"{name}.py").write_text(source)
        (info := tmp_path / f"{name}-1.0.dist-info").mkdir()
        (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {name}\nVersion: 1.0\n")
        (info / "entry_points.txt").write_text(f"[fedctrl]\n{name} = {name}\n")
    environment = os.environ | {"PYTHONPATH": str(tmp_path)}
    return lambda *words: subprocess.run(
        [sys.executable, *words], cwd=tmp_path, env=environment, capture_output=True, text=True, check=True
    )


def test_an_installed_rule_works_by_name_and_broken_plugins_only_warn(outside):
    done = outside("-c", "import fedctrl as fc; fc.testing.check_weighting('quiet')")
    assert all(f"plugin {name!r} is left out" in done.stderr for name in BROKEN)
    assert json.loads(outside("-m", "fedctrl", "plugins", "--json").stdout)["weightings"]["quiet"] == "quiet_rule"


@pytest.mark.parametrize("fusion", ["average", "pool"])
def test_an_installed_rule_works_on_the_command_line(outside, tmp_path, fusion):
    rng, u = np.random.default_rng(0), fc.prbs(300, 2, rng=0)
    for name, noise in ("a", 0.02), ("b", 0.01), ("c", 0.04):
        MIXER.record(300, rng, noise, u=u, inputs=["p", "q"], outputs=["r", "s"]).to_frame().to_csv(
            tmp_path / f"{name}.csv"
        )
    words = f"-m fedctrl fit a.csv b.csv c.csv --inputs p q --outputs r s --weighting quiet --fusion {fusion} --json"
    words += " --t-ini 2 --horizon 4 --Q 1 --R 0.1"  # the weights are what is tested, so nothing is tuned
    weights = [unit["weight"] for unit in json.loads(outside(*words.split()).stdout)["units"]]
    assert_allclose(weights, np.array([2, 4, 1]) / 7, rtol=0.2)


def rule(function):
    return type("Mine", (fc.Weighting,), {"weights": lambda self, fleet: function(fleet)})()


@pytest.mark.parametrize(
    "function, message",
    [
        (lambda fleet: [1, -1, 1], "negative weight for 'unit 0'"),
        (lambda fleet: [1, 1, np.nan], "NaN"),
        (lambda fleet: [1, 1], "2 weights"),
        (lambda fleet: [0, 0, 0], "only zeros"),
        (lambda fleet: None, "1 weights"),
        (lambda fleet: fleet.nothing, "AttributeError"),
    ],
)
def test_bad_weights_are_an_error_with_the_rules_name(function, message):
    _, own, peers = fleet_records(np.random.default_rng(0), peers=2)
    with pytest.raises(fc.PluginError, match=f"'Mine'.*{message}"):
        fc.FederatedPredictor(own, peers, weighting=rule(function))
    with pytest.raises(fc.PluginError, match=r"Unknown weighting 'mine'.*noise-aware"):
        fc.FederatedPredictor(own, peers, weighting="mine")


@pytest.mark.parametrize(
    "function, duty",
    [
        (lambda fleet: np.random.default_rng().random(len(fleet)), "same weights again"),
        (lambda fleet: 1.0 + np.arange(len(fleet)), "order of the peers"),
        (lambda fleet: np.full(len(fleet), 1 / (len(fleet) - 1)), "no peers"),
        (lambda fleet: np.exp(-fleet.noise[:, 0]), "very large signals"),
        (lambda fleet: np.ones(len(fleet.outputs)), "fusion='pool'"),
    ],
)
def test_check_weighting_finds_each_kind_of_fault(function, duty):
    with pytest.raises(fc.PluginError, match=duty):
        check_weighting(rule(function))


def faulty(wrap):
    return type("Mine", (fc.DAQP,), {"setup": lambda self, qp: wrap(fc.DAQP().setup(qp), np.zeros(len(qp.q)))})


def _reusing(solve, x):
    return lambda lower, upper: np.add(solve(lower, upper), 0, out=x)


def _hiding(solve, x):
    def hidden(lower, upper):
        try:
            return solve(lower, upper)
        except fc.SolverError:
            return x

    return hidden


@pytest.mark.parametrize(
    "wrap, duty",
    [
        (lambda solve, x: lambda *bounds: 1.01 * solve(*bounds), "optimum"),
        (_reusing, "earlier answers"),
        (_hiding, "InfeasibleError"),
    ],
)
def test_check_backend_finds_each_kind_of_fault(wrap, duty):
    with pytest.raises(fc.PluginError, match=f"'Mine'.*{duty}"):
        check_backend(faulty(wrap))


@pytest.fixture
def example(monkeypatch):
    def load(name):
        monkeypatch.syspath_prepend(ROOT / "plugins" / f"fedctrl-{name}")
        return importlib.import_module(f"fedctrl_{name}")

    return load


def test_our_own_rules_and_back_ends_keep_the_contract(example):
    for weighting in ("exponential", "uniform", "noise-aware", "validated", example("gap").Gap):
        check_weighting(weighting)
    for backend in ("daqp", "proxqp", "clarabel", "osqp", example("piqp").PIQP):
        check_backend(backend)


def test_the_gap_is_the_sine_of_the_largest_principal_angle(example):
    rng = np.random.default_rng(0)
    units = [p.record(100, rng) for p in (MIXER, MIXER, MIXER.varied(0.1, rng), MIXER.with_gain(-1))]
    scales, given = [], []

    def recording(fleet):
        scales.append(np.tile(fleet.scale, 5)[:, None])
        given.append(example("gap").Gap(beta=3).weights(fleet))
        return given[0]

    fc.FederatedPredictor(units[0], units[1:], 4, 6, rule(recording))
    weights = np.asarray(given[0])
    spans = [orth(hankel(np.c_[unit.u, unit.y], 5) / scales[0], 1e-9) for unit in units]
    assert_allclose(
        -np.log(weights / weights[0]) / 3, [np.sin(subspace_angles(spans[0], s)[0]) for s in spans], atol=1e-7
    )
