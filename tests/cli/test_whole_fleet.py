"""`fedctrl fit --all`."""

import csv
import json
import os
from pathlib import Path

import numpy as np
import pytest
from commands import LOCAL_CLUSTER, Page, lag, write_log

import fedctrl as fc

pytestmark = pytest.mark.usefixtures("no_pictures")

OPTIONS = "--inputs u --outputs y --t-ini 3 --horizon 10 --u-bounds -10 10 --jobs 1"
LINEAR = f"{OPTIONS} --schedule-on none"
UNTUNED = f"{LINEAR} --R-delta 1 --offset-free"
"""For tests of what is done with the files, and not of the controllers."""
GAINS = {"a": 1.0, "b": 1.03, "c": 0.97, "reversed": -1.0}


@pytest.fixture(autouse=True)
def _fleet(run):
    os.mkdir("fleet")
    for seed, (name, gain) in enumerate(GAINS.items()):
        u = fc.prbs(200, hold=5, rng=seed).ravel()
        write_log(f"fleet/{name}.csv", u, lag(gain * u, seed=seed))


def verdicts(out):
    return {unit["name"]: unit["verdict"] for unit in json.loads(out)["units"]}


def test_each_unit_gets_a_controller_that_works_on_its_true_plant(run):
    status, out, _ = run(f"fit --all fleet {OPTIONS} --require go")
    assert status == 0 and out.startswith("4 units: 4 go.")
    for name, gain in GAINS.items():
        plant = fc.System(([[0.9]], [[0.2 * gain]], [[1.0]], [[0.0]]), 1.0)
        y = fc.simulate(plant, fc.load(f"controllers/{name}.fedctrl"), 1.0, 60).y
        assert y[-1] == pytest.approx(1.0, abs=0.01) and y.max() < 1.2
    page = Page("controllers/report.html")
    assert "reversed: u → y: the sign is reversed." in out and "the sign is reversed" in page.text
    assert "Scheduling" not in out + page.text
    assert len(page.links) == 2 and "Go4" in page.opening


def test_bad_logs_stop_no_other_and_each_is_accounted_for(run):
    u = fc.prbs(200, hold=5, rng=9).ravel()
    Path("fleet/broken.csv").write_bytes(b"\x00 not a log")
    write_log("fleet/short.csv", u[:4], lag(u[:4]))
    write_log("fleet/deaf.csv", u, lag(0 * u))
    np.savetxt("fleet/slow.csv", np.c_[5 * np.arange(200), u, lag(u)], delimiter=",", header="time,u,y", comments="")

    status, out, err = run(f"fit --all fleet {LINEAR} --json --table controllers/")
    expected = dict.fromkeys(GAINS, "go") | dict.fromkeys(["broken", "short", "slow"], "failed")
    assert (status, verdicts(out)) == (3, expected | {"deaf": "stop"})
    assert sorted(path.stem for path in Path("controllers").glob("*.fedctrl")) == sorted(GAINS)
    gains = {unit["name"]: unit["gains"][0]["gain"] for unit in json.loads(out)["units"] if unit["name"] in GAINS}
    assert gains == pytest.approx({name: 2 * gain for name, gain in GAINS.items()}, rel=0.03)
    page = Page("controllers/report.html")
    for cause in ("broken.csv", "too short", "--dt 5"):
        assert cause in err and cause in page.text
    assert "--dt 1 " not in err  # that is the fleet's, and was not given
    with open("controllers/units.csv", newline="", encoding="utf-8") as file:
        assert {row["unit"]: row["verdict"] for row in csv.DictReader(file)} == verdicts(out)

    Path("controllers/deaf.fedctrl").write_text("the one in service")
    status, _, err = run(f"fit --all fleet {UNTUNED}")
    assert status == 3 and "deaf.fedctrl is from an earlier fit" in err
    assert Path("controllers/deaf.fedctrl").read_text() == "the one in service"


def test_one_file_may_hold_the_fleet_and_its_names_stay_text(run):
    names = ["../up", "<script>x</script>", "=cmd()", "CON"]
    with open("plant.csv", "w", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["unit", "time", "u", "y"])
        for name, log in zip(names, GAINS, strict=True):
            writer.writerows([name, *row] for row in np.loadtxt(f"fleet/{log}.csv", delimiter=",", skiprows=1))
    status, out, _ = run(f"fit --all plant.csv {UNTUNED} -o out --table out/ --json")
    saved = {unit["name"]: Path(unit["controller"]) for unit in json.loads(out)["units"]}
    assert (status, list(saved)) == (0, names)
    assert all(file.parent == Path("out") and fc.load(file).predictor.name == name for name, file in saved.items())
    page = Page("out/report.html")
    assert "script" not in page.tags and names[1] in page.text
    assert "\n'=cmd()," in Path("out/units.csv").read_text("utf-8")


def test_a_second_run_into_the_logs_folder_gives_the_same(run):
    os.mkdir("other")
    os.rename("fleet/b.csv", "other/a.csv")
    line = f"fit --all fleet other {UNTUNED} -o fleet --table fleet/ --json"
    first, second = run(line), run(line)
    assert first == second
    assert list(verdicts(first[1])) == ["fleet/a", "c", "reversed", "other/a"]


def test_the_work_goes_to_a_dask_cluster(run):
    distributed = pytest.importorskip("dask.distributed")
    with distributed.LocalCluster(**LOCAL_CLUSTER) as cluster:
        line = f"fit --all fleet {LINEAR.replace('--jobs 1', '')} --json --dask {cluster.scheduler_address}"
        status, out, _ = run(line)
        assert cluster.scheduler.n_tasks >= 2
    assert (status, verdicts(out)) == (0, dict.fromkeys(GAINS, "go"))


@pytest.mark.parametrize(
    "words, cause",
    [
        ("--u-bounds 1 0", "crossed"),
        ("--outputs z", "no log to fit"),
        ("--fusion average", "pools"),
        ("--report fleet/a.csv", "overwrite"),
        ("-o fleet/a.csv", "Cannot write"),
    ],
)
def test_what_spoils_every_unit_is_one_error(run, words, cause):
    status, _, err = run(f"fit --all fleet {LINEAR} {words}")
    assert (status, err.count("\n"), sorted(os.listdir())) == (1, 1, ["fleet", "logs"])
    assert cause in err


def test_an_outlier_is_named_and_harms_no_other_unit(run):
    u = fc.prbs(200, hold=5, rng=9).ravel()
    write_log("fleet/spike.csv", u, np.where(np.arange(200) == 77, 500, lag(u)))
    _, out, err = run(f"fit --all fleet {LINEAR} --json")
    assert verdicts(out) == dict.fromkeys([*GAINS, "spike"], "go")
    assert [unit["name"] for unit in json.loads(out)["units"] if unit["odd"]] == ["reversed"]
    assert "spike: " in err and "at sample 77" in err and "at sample 77" in Page("controllers/report.html").text


def test_scheduling_is_advised_for_a_fleet_of_valves(run):
    for seed, low in enumerate([0.1, 0.35, 0.55]):
        u = np.random.default_rng(seed).uniform(low, low + 0.45, 40).repeat(8)
        write_log(f"valve{seed}.csv", u, lag(u**2, noise=0.003, seed=seed))
    assert "--schedule-on auto" in run(f"fit --all valve?.csv {OPTIONS} --Q 1")[1]
    assert "Scheduling would help" in Page("controllers/report.html").opening
