"""The tuning, the verdict and the next experiment, from the command line."""

import csv
import json
import re
from pathlib import Path

import numpy as np
import pytest
from commands import Page, lag, write_log
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import fedctrl as fc
from fedctrl.cli._options import with_flags
from fedctrl.evaluation._simulate import replay, upsets_in

pytestmark = pytest.mark.usefixtures("bare_report")

OPTIONS = "--inputs u --outputs y --t-ini 3 --horizon 10 --schedule-on none"
FIT = f"fit lag.csv {OPTIONS} --u-bounds -10 10"


@pytest.fixture(autouse=True)
def _logs(run):
    u = fc.prbs(300, hold=5, rng=0).ravel()
    write_log("lag.csv", u, lag(u))
    write_log("deaf.csv", u, lag(0 * u))


def step_response(ctrl):
    """On the true plant of `lag`."""
    return fc.simulate(fc.System(([[0.9]], [[0.2]], [[1.0]], [[0.0]]), 1.0), ctrl, 1.0, 100).y.ravel()


def test_the_output_and_the_report_open_with_the_verdict(run):
    status, out, _ = run(f"{FIT} --require go")
    assert status == 0 and out.startswith("Go.")
    assert Page("report.html").opening.startswith("go ")
    assert step_response(fc.load("controller.fedctrl"))[-1] == pytest.approx(1.0, abs=1e-3)


def test_a_specification_is_met_on_the_true_plant(run):
    assert run(f"{FIT} --settling-time 30 --overshoot 2")[0] == 0
    y = step_response(fc.load("controller.fedctrl"))
    assert y.max() < 1.02 and np.abs(y[32:] - 1).max() < 0.02
    assert y[8] < 0.9, "the gentlest tuning that meets it, and not the quickest"


def test_an_oversampled_log_is_pointed_out_before_the_fit_ends_and_dt_auto_mends_it(run, monkeypatch):
    u = fc.prbs(6000, hold=200, rng=0).ravel()
    write_log("slow.csv", u, lfilter([0, 0.004], [1, -0.996], u) + lag(0 * u, noise=0.001))  # a lag of 250
    line = "fit slow.csv --inputs u --outputs y --t-ini 2 --Q 1 --schedule-on none --require stop"
    _, out, err = run(f"{line} --dt auto --json")
    assert 10 <= json.loads(out)["dt"] <= 60 and "oversampled" not in err
    monkeypatch.setattr("fedctrl.cli._console._PATIENCE", 0)
    assert re.search(r"progress: Fitting.*oversampled.*--dt auto", run(f"{line} --no-progress")[2])


def test_the_gain_is_shown_with_its_band_and_its_unit(run):
    Path("lag.csv").write_text(Path("lag.csv").read_text().replace("time,u,y", "time,u (%),y (bar)"))
    [path] = json.loads(run(f"{FIT} --Q 1 --json")[1])["gains"]
    assert path["low"] < 2 < path["high"] < 1.05 * path["low"] and path["unit"] == "bar/%"
    shown = f"{path['gain']:.3g} ("
    assert all(shown in text and "per u (%)" in text for text in (run(f"{FIT} --Q 1")[1], Page("report.html").text))


def test_a_log_under_feedback_at_one_set_point_gives_a_stop_that_says_why(run):
    noise, u, y, x = np.random.default_rng(0).normal(0, 0.05, 300), np.zeros(300), np.zeros(300), 0.0
    for t in range(300):
        y[t] = x + noise[t]
        u[t] = -1.5 * y[t] - 0.1 * y[: t + 1].sum()
        x = 0.9 * x + 0.2 * u[t]
    write_log("flat.csv", u, y)
    status, out, _ = run("fit flat.csv --inputs u --outputs y --horizon auto")
    opening = Page("report.html").opening
    assert status == 3 and out.startswith("Stop.\n- This log cannot give a controller") and "one set point" in out
    assert opening.startswith("stop ") and opening.count("cannot give a controller") == 1
    assert "margin" not in out + opening and "<code>" not in opening and "dead time" not in opening


def test_outliers_are_named_in_the_output_and_the_report(run):
    u = fc.prbs(300, hold=5, rng=0).ravel()
    write_log("spikes.csv", u, np.where(np.isin(np.arange(300), [40, 171]), 55.0, lag(u)))
    _, out, err = run(f"fit spikes.csv {OPTIONS}")
    assert out.startswith("Go.") and err.count("40, 171") == 1 and "40, 171" in Page("report.html").opening


@pytest.mark.parametrize(
    "in_python, in_a_shell",
    [
        ("settling_time=5 with overshoot=1 cannot be met", "--settling-time 5 with --overshoot 1 cannot be met"),
        ("bound it by u_bounds=(0, 100) and", "bound it by --u-bounds 0 100 and"),
        ("Pass time=False, or keep all with where=[].", "Pass --time none, or keep all with --where none."),
        ('Pass dt="auto" or where="MODE=AUTO", or hold=.', 'Pass --dt auto or --where "MODE=AUTO", or --hold.'),
        ("as in states={'on': 1}, or lower t_ini", 'as in --state "on=1", or lower --t-ini'),
        ("Use offset_free=True, or feedthrough=False.", "Use --offset-free, or --no-feedthrough."),
        ("Run the test that fc.next_experiment proposes.", "Run the test that `fedctrl experiment` proposes."),
        ("At Q=3 the time of 'max_samples' is a risk.", "At Q=3 the time of 'max_samples' is a risk."),
        ("It holds a FederatedPredictor.", "It holds a FederatedPredictor."),
        ("Cannot open logs/u_bounds.csv", "Cannot open logs/u_bounds.csv"),
    ],
)
def test_remedies_are_given_in_the_command_lines_words(in_python, in_a_shell):
    assert with_flags(in_python) == in_a_shell


def test_a_known_gain_holds_and_a_log_that_contradicts_it_is_a_stop(run):
    [path] = json.loads(run(f"{FIT} --Q 1 --gain u y 1.995 2.001 --json")[1])["gains"]
    assert 1.995 - 1e-9 <= path["low"] <= path["high"] <= 2.001 + 1e-9
    status, out, _ = run(f"{FIT} --Q 1 --gain u y none 0")
    assert status == 3 and out.startswith("Stop.")
    for words, cause in {"u z 0 1": "'z'", "u y 0 high": "'high'", "u y 0 1 --gain u y 1 2": "twice"}.items():
        assert cause in run(f"{FIT} --gain {words}")[2]


def test_weights_turn_the_tuning_off(run):
    run(f"{FIT} --R-delta 0.5")
    ctrl = fc.load("controller.fedctrl")
    assert (ctrl.R_delta, ctrl.estimator, ctrl.offset_free) == (0.5, None, False)


def test_the_options_reach_the_controller(run):
    assert run(f"{FIT} --y-bounds -inf 1 --risk 0.1 --blocks 1,2,7 --no-offset-free --feedthrough")[0] == 0
    ctrl = fc.load("controller.fedctrl")
    assert (ctrl.risk, tuple(ctrl.blocks)) == (0.1, (1, 2, 7))
    assert ctrl.predictor.feedthrough and not ctrl.offset_free


def test_a_price_drives_the_output_to_the_cheap_edge_of_its_band(run):
    assert "--y-bounds" in run(f"{FIT} --price 0.3")[2]
    assert run(f"{FIT} --price 0.3 --y-bounds 0.5 1.5 --require go")[0] == 0
    assert step_response(fc.load("controller.fedctrl"))[-1] == pytest.approx(0.5, abs=0.05)


def test_safety_bounds_outrank_the_others(run):
    assert run(f"{FIT} --Q 1 --y-bounds 1 2 --safety-bounds -inf 0.7")[0] == 0
    assert step_response(fc.load("controller.fedctrl"))[-1] == pytest.approx(0.7, abs=0.05)


def test_a_stop_keeps_the_last_controller_and_is_a_failure(run):
    line = f"fit deaf.csv {OPTIONS} --json"
    assert (run(line)[0], Path("controller.fedctrl").exists()) == (3, False)
    status, out, _ = run(f"{line} --require stop")
    assert (status, json.loads(out)["verdict"]) == (0, "stop")
    assert [run(f"review controller.fedctrl {option}")[0] for option in ("", "--require caution")] == [0, 3]

    Path("controller.fedctrl").write_text("the one in service")
    status, out, _ = run(line)
    assert (status, json.loads(out)["controller"]) == (3, None)
    assert Path("controller.fedctrl").read_text() == "the one in service"
    page = Page("report.html")
    assert page.opening.startswith("stop ") and "not saved" in page.text
    assert "fedctrl experiment" in page.opening and "fc.next_experiment" not in page.text


def test_export_refuses_a_stop_unless_it_is_forced(run):
    run(f"fit deaf.csv {OPTIONS} --Q 1 --u-bounds -10 10 --require stop")
    status, _, err = run("export controller.fedctrl")
    assert (status, Path("export").exists()) == (1, False)
    assert "--force" in err and "force=True" not in err
    assert run("export controller.fedctrl --force")[0] == 0
    assert "controller_step" in Path("export/controller.h").read_text()


def test_export_takes_the_language_the_name_and_the_precision(run):
    run(FIT)
    facts = json.loads(run("export controller.fedctrl plc --to st --name oven --precision float --json")[1])
    code = Path("plc/oven.st").read_text()
    assert facts["verdict"] == "go" and all(Path(file).is_file() for file in facts["files"])
    assert "FUNCTION_BLOCK" in code and "LREAL" not in code


def test_review_repeats_the_verdict_of_the_fit(run):
    fitted = json.loads(run(f"{FIT} --json")[1])["review"]
    reviewed = json.loads(run("review controller.fedctrl --report pages/ --json")[1])
    assert {key: reviewed[key] for key in fitted} == fitted
    assert fitted["reasons"][0] in Page("pages/review.html").opening


def test_each_warning_in_a_report_is_listed_at_its_head(run):
    u = fc.prbs(300, hold=5, rng=0).ravel()
    y = lag(u)
    y[100:160] = y[100]
    write_log("stuck.csv", u, y)
    run(f"fit stuck.csv {OPTIONS} --Q 1 --where none")
    findings = fc.check(fc.Dataset.read("stuck.csv", "u", "y", where=[]), 3, 10).findings
    faults = [finding.message[:30] for finding in findings if finding.level != "ok"]
    page = Page("report.html")
    assert faults and all(fault in page.opening for fault in faults)
    assert "no warnings" not in page.text


def test_the_experiment_keeps_the_true_plant_within_the_deviation(run):
    run(f"{FIT} --Q 1")
    for source in ("controller.fedctrl", "lag.csv --inputs u --outputs y"):
        status, out, _ = run(f"experiment {source} --max-deviation 0.5 --max-samples 200 -o tests/ --json")
        with open("tests/experiment.csv", newline="") as file:
            times, offsets = np.array(list(csv.reader(file))[1:], float).T
        u = offsets[np.searchsorted(times, np.arange(json.loads(out)["samples"]), "right") - 1]
        assert status == 0 and 0.2 < np.abs(lag(u, noise=0)).max() <= 0.5


def test_an_experiments_table_among_the_logs_is_no_log(run):
    status, out, _ = run("experiment logs/oven-01.csv --inputs Q1 --outputs T1 -o logs/")
    assert status == 0 and "Table: logs" in out and len(out.splitlines()) < 6  # the rows are in the file alone
    assert len(json.loads(run("check logs --inputs Q1 --outputs T1 --json")[1])["logs"]) == 12


def test_the_replay_meets_the_upsets_of_the_log():
    """On y⁺ = 0.9 y + 0.2 u + e with its exact model, the upsets are e, in the log and in the replay alike."""

    class Exact(fc.Predictor):
        def predict(self, u_ini, y_ini, u_future):
            y = [y_ini[-1, 0]]
            for u in np.append(u_ini[-1], u_future[:-1]):
                y.append(0.9 * y[-1] + 0.2 * u)
            return np.array(y[1:])[:, None]

    u, e = fc.prbs(151, hold=5, rng=0).ravel(), np.random.default_rng(1).uniform(-0.05, 0.05, 150)
    y = np.zeros(151)
    for t in range(150):
        y[t + 1] = 0.9 * y[t] + 0.2 * u[t] + e[t]
    record = fc.Dataset(u, y)
    predictor = Exact(data=record, t_ini=1, horizon=8)
    e -= np.median(e)
    assert_allclose(upsets_in(record, predictor).ravel(), e, atol=1e-12)

    loop = replay(fc.DeePCController(predictor), record, set_point=1.5)
    assert_allclose((loop.y[1:] - 0.9 * loop.y[:-1] - 0.2 * loop.u[:-1]).ravel()[:149], e[1:], atol=1e-12)
    assert loop.y[40:90].mean() == pytest.approx(1.5, abs=0.02)


def test_scheduling_is_advised_for_a_valve_and_finds_its_gain(run):
    u = np.random.default_rng(0).uniform(0.2, 1.0, 60).repeat(10)
    write_log("valve.csv", u, lag(u**2, noise=0.005))  # the steady gain is 4 u
    line = "--inputs u --outputs y --t-ini 2 --horizon 8 --u-bounds 0 1 --Q 1"
    assert "--schedule-on auto" not in run(f"fit lag.csv {line}")[1]
    assert "--schedule-on auto" in run(f"fit valve.csv {line}")[1]
    assert "Scheduling would help" in Page("report.html").opening

    facts = json.loads(run(f"fit valve.csv {line} --schedule-on u --weighting uniform --gain u y 0 none --json")[1])
    errors = facts["held_out_rmse"]
    assert facts["scheduled_on"] == ["u"] and errors["federated"][0] < 0.5 * errors["linear"][0]
    predictor = fc.load("controller.fedctrl").predictor
    gains = [predictor.model_at([u, 2 * u**2]).dcgain().item() for u in (0.4, 0.8)]
    assert_allclose(gains, [1.6, 3.2], rtol=0.15)
