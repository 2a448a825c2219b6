"""`fedctrl run` on the simulated plant, and `fedctrl monitor`."""

import json
import os
import signal
from pathlib import Path

import numpy as np
import pytest
from commands import Page, lag, write_log

import fedctrl as fc

PLANT = 'controller = "c.fedctrl"\n[connection]\nkind = "simulated"\nspeed = 200\n[set_points]\ny = 1.0\n'


@pytest.fixture(autouse=True)
def _controller(run):
    u = fc.prbs(300, hold=5, rng=0).ravel()
    predictor = fc.HankelPredictor(fc.Dataset(u, lag(u), inputs=["u"], outputs=["y"]), 3, 10)
    fc.DeePCController(predictor, R_delta=2.0, u_bounds=(-3, 3), offset_free=True).save("c.fedctrl")
    Path("plant.toml").write_text(PLANT)


def test_run_only_watches_until_told_to_write(run):
    status, out, err = run("run plant.toml --samples 3 --json --progress")
    assert (status, json.loads(out)["samples"], json.loads(out)["written"]) == (0, 3, 0)
    assert err.count("fedctrl: sample: y=") == 3

    facts = json.loads(run("run plant.toml --samples 80 --write --json")[1])
    assert facts["written"] > 0
    assert fc.Dataset.read(facts["log"], "u", "y", time=False).y[-10:].mean() == pytest.approx(1.0, abs=0.1)
    assert json.loads(run("monitor c.fedctrl --json", facts["log"])[1])["samples"] >= 80


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
@pytest.mark.parametrize("request_to_end", [signal.SIGINT, signal.SIGTERM])
def test_run_finishes_its_sample_when_it_is_told_to_end(run, monkeypatch, request_to_end, request):
    # A shell starts its background jobs with SIGINT ignored.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, inherited))
    rows = []

    def show(row):
        rows.append(row)
        if len(rows) == 3:
            signal.raise_signal(request_to_end)

    monkeypatch.setattr("fedctrl.cli._controllers._show_sample", show)
    status, out, _ = run("run plant.toml --samples 1000 --progress --json")
    assert status == 0 and 3 <= json.loads(out)["samples"] == len(rows) < 1000


def test_monitor_gives_a_scheduler_its_exit_status(run):
    u = fc.prbs(400, hold=8, rng=1).ravel()
    stuck = lag(u, seed=1)
    stuck[250:] = stuck[250]
    for name, y in {"healthy": lag(u, seed=1), "stuck": stuck, "weaker": lag(0.4 * u, seed=1)}.items():
        write_log(f"{name}.csv", u, y)
    assert [run(f"monitor c.fedctrl {name}.csv")[0] for name in ("healthy", "stuck", "weaker")] == [0, 3, 4]

    findings = json.loads(run("monitor c.fedctrl weaker.csv --report pages/ --json")[1])["findings"]
    assert findings[0]["message"] in Page("pages/health.html").opening


@pytest.mark.parametrize("columns", ["--inputs valve --outputs 0", "--alias u=valve y=level"])
def test_monitor_takes_a_log_with_other_names(run, columns):
    u = fc.prbs(400, hold=8, rng=1).ravel()
    np.savetxt("other.csv", np.c_[lag(u, seed=1), u], delimiter=",", header="level,valve", comments="")
    status, out, _ = run(f"monitor c.fedctrl other.csv {columns} --json")
    assert (status, json.loads(out)["model_confirmed"]) == (0, True)


def test_plugins_lists_the_connections(run):
    assert "simulated" in json.loads(run("plugins --json")[1])["connections"]
