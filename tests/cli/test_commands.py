import csv
import json
import os
import re
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from commands import COLUMNS, FIT, QUICK, Page, write_log
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import fedctrl as fc

ALONE = f"fit logs/oven-01.csv {QUICK}"


def test_the_demo_gives_a_controller_that_leaves_the_strangers_out(run):
    status, out, err = run("demo --json")
    facts, page = json.loads(out), Page("demo/report.html")
    assert (status, err, facts["helped"]) == (0, "", True)
    assert [facts["units"][i]["weight"] for i in (5, 9)] == [0, 0]
    assert [link[:22] for link in page.links] == ["data:image/png;base64,"] * 8
    assert facts["verdict"] == "go" and "Warnings" not in page.text
    ctrl = fc.load(facts["controller"])
    assert ctrl.status == "not started"
    assert_allclose(ctrl.step([30.0, 30.0], y_ref=70.0), 100)


@pytest.mark.usefixtures("bare_report")
def test_fit_is_the_python_interface(run):
    options = "--t-ini 4 --horizon 9 --Q 1,2 --R 1e-3 --du-bounds -1e1 inf --y-bounds -inf 60,70 --ridge 0.5 -o a/c"
    assert run(f"{FIT} {options}")[0] == 0
    own, *peers = fc.read_fleet(sorted(Path("logs").iterdir()), inputs=["Q1", "Q2"], outputs=["T1", "T2"])
    limits = {"du_bounds": (-10, None), "y_bounds": (None, [60, 70])}
    ctrl = fc.DeePCController(fc.FederatedPredictor(own, peers, 4, 9), [1, 2], 1e-3, fc.Ridge(0.5), **limits)
    assert_allclose(*(c.solve(own.u[-4:], own.y[-4:], [65, 40]).u for c in (fc.load("a/c"), ctrl)), atol=1e-6)


@pytest.mark.usefixtures("bare_report")
def test_summaries_stand_in_for_logs(run):
    assert "too short to hide" in run(f"summarize logs/oven-00.csv {COLUMNS} --t-ini 4 --horizon 9 --out shared")[2]
    status, _, err = run(f"summarize logs {COLUMNS} --t-ini 4 --horizon 9 --out shared")
    assert (status, len(os.listdir("shared"))) == (0, 11) and "oven-00.csv gets no summary" in err
    from_summaries = f"fit logs/oven-00.csv shared {COLUMNS} -o shared/c.fedctrl --ridge auto --schedule-on none"
    lines = from_summaries, f"{FIT} --t-ini 4 --horizon 9 --Q 1"
    weights = [[unit["weight"] for unit in json.loads(run(line, "--json")[1])["units"]] for line in (lines[0], *lines)]
    assert_allclose(weights[0], weights[1], rtol=1e-4)
    blurred, exact = ([weight / sum(units[1:]) for weight in units[1:]] for units in weights[::2])
    assert_allclose(blurred, exact, atol=0.02)


@pytest.mark.usefixtures("bare_report")
def test_aliases_and_other_sample_times(run):
    frame = fc.Dataset.read("logs/oven-01.csv", ["Q1", "Q2"], ["T1", "T2"]).resample(20).to_frame()
    frame.rename(columns={"Q1": "Heater, left"}).to_csv("logs/oven-01.csv")
    status, out, err = run(f"{FIT} --Q 1 --json --alias", r"Q1=Heater\, left")
    assert (status, json.loads(out)["dt"]) == (0, 20)
    assert "differ in sample time" in err


@pytest.mark.usefixtures("bare_report")
def test_a_peer_at_a_pace_that_the_target_cannot_have_counts_as_unreadable(run):
    record = fc.Dataset.read("logs/oven-01.csv", "Q1", "T1")
    record.resample(200).save("slow.fedctrl")
    fc.Dataset(record.u, record.y, dt=5, inputs=["Q1"], outputs=["T1"]).summarize(2, 5).save("quick.fedctrl")
    for peer, cause in {"slow.fedctrl": "--dt 200", "quick.fedctrl": "does not fit the target"}.items():
        status, _, err = run(f"fit logs/oven-02.csv {peer} {QUICK}")
        assert status == 1 and all(words in err for words in (peer, cause, "--skip-unreadable"))
    facts = json.loads(run(f"fit logs/oven-02.csv slow.fedctrl quick.fedctrl {QUICK} --skip-unreadable --json")[1])
    assert (facts["dt"], len(facts["units"])) == (10, 1)


@pytest.mark.usefixtures("bare_report")
@pytest.mark.parametrize("command", ["fit", "fit --all", "summarize"])
def test_logs_that_give_a_signal_in_different_units_bring_a_warning(run, command):
    Path("other.csv").write_bytes(Path("logs/oven-03.csv").read_bytes().replace("°C".encode(), "°F".encode()))
    options = QUICK if command.startswith("fit") else COLUMNS
    _, _, err = run(f"{command} logs/oven-01.csv other.csv {options} --jobs 1")
    assert err.count("'T1' is in '°C' in oven-01, and in '°F' in other") == 1


def test_summaries_at_a_suggested_sample_time_all_get_the_same(run):
    u = fc.prbs(3000, hold=100, rng=0).ravel()
    for name, pole in ("quick", 0.8), ("slow", 0.99):
        write_log(f"{name}.csv", u, lfilter([0, 1 - pole], [1, -pole], u))
    _, out, _ = run("summarize quick.csv slow.csv --inputs u --outputs y --t-ini 1 --horizon 1 --dt auto --json")
    quick, slow = json.loads(out)["summaries"]
    assert quick["dt"] == slow["dt"]


def test_a_summary_at_another_sample_time_is_refused_in_the_command_lines_words(run):
    fc.Dataset.read("logs/oven-03.csv", "Q1", "T1", dt=20).summarize(2, 5).save("peer.fedctrl")
    _, _, err = run(f"fit logs/oven-01.csv peer.fedctrl {QUICK} --dt 10")
    assert "sample time of 20, where 10 is expected" in err and "such as --dt 20" in err and "Dataset" not in err


def test_a_command_runs_in_any_thread(run):
    with ThreadPoolExecutor() as pool:
        assert pool.submit(run, "plugins").result()[0] == 0


def test_rows_are_chosen_and_words_are_numbers_in_any_encoding(run):
    rows = [f"{t},{'开关'[t // 7 % 2]},{t % 9},{'ON' if t < 60 else 'OFF'},{t}" for t in range(100)]
    Path("gbk.csv").write_text("\n".join(["time,阀门,温度,STATUS,FLOW", *rows]), encoding="gbk")
    line = "check gbk.csv --encoding gbk --inputs 阀门 --outputs 温度 --json"
    assert re.search('--state ".=1"', run(line)[2])

    def samples(where):
        return json.loads(run(f"{line} --state 开=1 关=0 --where {where}")[1])["logs"][0]["samples"]

    assert [samples(where) for where in ("none", "STATUS=ON", "STATUS=ON,OFF FLOW<50")] == [100, 60, 50]
    assert re.search("'ON'.*Correct --where[.]", run(f"{line} --state 开=1 关=0 --where STATUS=RUN")[2])


@pytest.mark.usefixtures("bare_report")
def test_an_unreadable_peer_is_named_and_can_be_skipped(run):
    Path("logs/oven-03.csv").write_bytes(b"\x00\x01 not a log")
    status, _, err = run(FIT)
    assert (status, err.count("\n"), os.listdir()) == (1, 1, ["logs"])
    assert "oven-03.csv" in err and "--skip-unreadable" in err
    assert len(json.loads(run(f"{FIT} --skip-unreadable --Q 1 --json")[1])["units"]) == 11
    assert "oven-03.csv" in Page("report.html").text


@pytest.mark.parametrize(
    "line, cause",
    [
        (f"fit missing.csv logs {COLUMNS} --skip-unreadable", "missing.csv"),
        ("fit logs/oven-00.csv --inputs Q1 Q9 --outputs T1", "Q9"),
        ("fit logs/oven-00.csv", "--inputs"),
        (f"fit logs {COLUMNS}", "folder"),
        (f"{FIT} --horizon 1000000", "limit"),
        (f"{FIT} --dt 1e-9", "dt"),
        (f"{FIT} --horizon soon", "--horizon"),
        (f"{FIT} --weighting mine", "Unknown weighting"),
        (f"{ALONE} --u-bounds 100 0", "crossed"),
        (f"{ALONE} --set-point 1,2,3", "set point"),
        (f"{FIT} --alias Q1", "NAME=OTHER"),
        (f"{FIT} --fusion average", "oven-01"),
        (f"{FIT} --out logs/../logs/oven-04.csv", "overwrite"),
        (f"{FIT} --report logs/oven-00.csv", "overwrite"),
        (f"{FIT} --table link.csv", "overwrite"),
        (f"{FIT} --out report.html", "overwrite"),
        (f"{FIT} --report logs/oven-00.csv/report.html", "Cannot write"),
        (f"summarize logs/oven-01.csv {COLUMNS} --out link.csv", "overwrite"),
        (f"{FIT} --settling-time 100 --R 1", "--R"),
        (f"{FIT} --risk 0.05", "--y-bounds"),
        (f"{FIT} --blocks a,b", "--blocks"),
        (f"{ALONE} --horizon 9 --blocks 1,2", "blocks"),
        ("review logs/oven-00.csv", "not a file saved by fedctrl"),
        (f"experiment logs/oven-00.csv {COLUMNS} -o link.csv --max-deviation -1", "max-deviation"),
        ("run plant.toml", "plant.toml"),
        ("export controller.fedctrl here --out there", "Leave one of them out"),
        (f"{FIT} --dask inproc://none", "Add --all"),
        (f"{FIT} --state heating", "WORD=NUMBER"),
        ("study --runs 0 --out logs", "runs"),
        ("", "COMMAND"),
    ],
)
@pytest.mark.usefixtures("bare_report")
def test_an_error_is_one_line_and_changes_nothing(run, line, cause):
    os.link("logs/oven-01.csv", "link.csv")
    before = {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}
    status, out, err = run(line)
    assert (status in (1, 2), out, err.count("\n")) == (True, "", 1)
    assert err.startswith("fedctrl: error: ") and cause in err
    assert {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()} == before


def test_the_demo_spares_a_users_file(run):
    Path("logs/oven-00.csv").write_text("mine")
    assert (run("demo .")[0], Path("logs/oven-00.csv").read_text()) == (1, "mine")


@pytest.mark.usefixtures("bare_report")
def test_names_stay_text(run):
    script = "<script>alert(1)</script>"
    for path in Path("logs").iterdir():
        path.write_bytes(path.read_bytes().replace(b"Q1 (%)", script.encode()).replace("T1 (°C)".encode(), b"=cmd()"))
    shutil.move("logs/oven-00.csv", "<script>.csv")
    shutil.move("logs/oven-01.csv", "logs/=cmd().csv")
    assert (
        run("fit <script>.csv logs --table units.csv --outputs =cmd() T2 --t-ini 3 --horizon 9 --inputs Q2", script)[0]
        == 0
    )
    page = Page("report.html")
    assert "script" not in page.tags
    assert script in page.text and "Controller for <script>" in page.text
    with open("units.csv", newline="", encoding="utf-8") as file:
        cells = [cell for row in csv.reader(file) for cell in row]
    assert "'=cmd()" in cells and not any(cell.startswith("=") for cell in cells)


def test_check_exits_with_3_on_a_problem(run):
    status, out, _ = run(f"check logs/oven-01.csv {COLUMNS}")
    assert status == 0 and "Suggested: --dt 10" in out
    np.savetxt("flat.csv", np.c_[np.ones(99), np.arange(99) % 7], delimiter=",")
    status, out, _ = run("check flat.csv --inputs 0 --outputs 1 --json")
    assert status == 3 and "constant" in json.loads(out)["logs"][0]["findings"][0]["message"]
    assert "fc.prbs" not in run("check flat.csv --inputs 0 --outputs 1")[1]


def test_study_writes_its_table_and_four_figures(run):
    status, out, _ = run("study --runs 2 --jobs 1 --json")
    facts = json.loads(out)
    assert (status, len(facts["results"])) == (0, 32)
    assert [Path(path).read_bytes()[1:4] for path in facts["figures"]] == [b"PNG"] * 4
    assert len(Path(facts["table"]).read_text().splitlines()) == 33


@pytest.mark.parametrize(
    "command",
    ["fit", "check", "summarize", "demo", "study", "plugins", "review", "experiment", "export", "run", "monitor"],
)
def test_each_command_has_help(run, command):
    status, out, _ = run(f"{command} --help")
    assert status == 0 and "--json" in out and out.startswith(f"usage: fedctrl {command} ")


@pytest.mark.usefixtures("no_experiment")
def test_a_record_too_short_to_test_says_so(run):
    Path("short.csv").write_bytes(b"".join(Path("logs/oven-01.csv").read_bytes().splitlines(True)[:9]))
    _, out, err = run(f"fit short.csv logs {COLUMNS} --t-ini 5 --horizon 9 --Q 1 --schedule-on none")
    assert out.startswith(("Caution.", "Stop.")) and "untested" in err and "taken on trust" in err
