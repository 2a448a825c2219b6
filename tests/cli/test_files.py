"""Where the commands read and write, and what they leave behind."""

import json
import os
import shutil
import signal
import stat
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from commands import QUICK, Page

import fedctrl as fc
from fedctrl.base.figures import rendered
from fedctrl.cli._console import for_a_shell

pytestmark = pytest.mark.usefixtures("bare_report")
on_posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX pipes, permissions or signals")

FIT = f"fit logs/oven-00.csv logs/oven-01.csv {QUICK}"


def files_here():
    return sorted(str(path) for path in Path().rglob("*") if path.parts[0] != "logs")


def test_a_path_that_ends_in_a_separator_is_a_folder(run):
    assert run(f"{FIT} -o new/ --table tables/")[0] == 0
    assert run("summarize logs/oven-01.csv --inputs Q1 --outputs T1 -o v1.0/")[0] == 0
    expected = ["new/controller.fedctrl", "new/report.html", "tables/units.csv", "v1.0/oven-01.fedctrl"]
    assert [name for name in expected if not Path(name).is_file()] == []


def test_a_tilde_is_the_home_folder(run, tmp_path, monkeypatch):
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(tmp_path))
    assert run(f"fit ~/logs/oven-00.csv ~/logs {QUICK} --out=~/c.fedctrl --table=~/t.csv")[0] == 0
    assert files_here() == ["c.fedctrl", "report.html", "t.csv"]


def test_a_pattern_is_expanded_where_the_shell_has_not(run):
    os.rename("logs", "logs[1]")
    facts = json.loads(run(f"fit logs[1]/oven-00.csv logs[1]/oven-1?.csv {QUICK} --json")[1])
    assert [unit["name"] for unit in facts["units"]] == ["oven-00", "oven-10", "oven-11"]
    assert "No file matches" in run(f"fit logs[1]/oven-00.csv *.xlsx {QUICK}")[2]
    assert "several files" in run(f"fit logs[1]/*.csv {QUICK}")[2]


def test_a_printed_command_suits_windows_prompt(monkeypatch):
    monkeypatch.setattr(sys, "platform", "win32")
    assert for_a_shell(r"demo\logs", r"My logs\a.csv") == r'demo\logs "My logs\a.csv"'


@pytest.mark.parametrize("option", ["--out", "--report", "--table"])
def test_an_unwritable_output_is_found_before_any_log_is_read(run, option):
    status, _, err = run(f"fit missing.csv {QUICK} {option} logs/oven-00.csv/below-a-file")
    assert (status, files_here()) == (1, [])
    assert "Cannot write" in err and "missing.csv" not in err


@on_posix
@pytest.mark.parametrize("line", [f"fit missing.csv {QUICK} -o logs/", "study --runs 10000 -o logs"])
def test_a_read_only_folder_is_found_before_any_work(run, line):
    if os.geteuid() == 0:
        pytest.skip("root may write anywhere")
    os.chmod("logs", 0o555)
    status, _, err = run(line)
    os.chmod("logs", 0o755)
    assert status == 1 and "Cannot write" in err


def test_what_a_fit_writes_among_the_logs_is_not_taken_for_a_log(run):
    line = f"fit logs/oven-00.csv logs {QUICK} -o logs/ --table logs/units.csv --json"
    first, second = run(line), run(line)
    assert first == second
    assert len(json.loads(second[1])["units"]) == 12


@on_posix
def test_sigterm_leaves_no_unfinished_file(run, monkeypatch):
    Path("controller.fedctrl").write_text("the old one")
    monkeypatch.setattr(os, "fsync", lambda file: signal.raise_signal(signal.SIGTERM))  # while the drafts are open
    assert run(f"{FIT} --table units.csv")[0] == 128 + signal.SIGTERM
    assert files_here() == ["controller.fedctrl"]
    assert Path("controller.fedctrl").read_text() == "the old one"
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL


@on_posix
def test_a_named_pipe_is_written_through(run):
    os.mkfifo("logs/pipe")
    reader = os.open("logs/pipe", os.O_RDONLY | os.O_NONBLOCK)
    keeps_it_open = os.open("logs/pipe", os.O_WRONLY)
    os.set_blocking(reader, True)
    with open(reader, "rb") as pipe, ThreadPoolExecutor() as pool:
        received = pool.submit(pipe.read)
        try:
            status = run(f"{FIT} -o logs/pipe")[0]
        finally:
            os.close(keeps_it_open)
        Path("received").write_bytes(received.result())
    assert status == 0 and stat.S_ISFIFO(os.stat("logs/pipe").st_mode)
    assert fc.load("received").predictor.horizon == 5
    assert files_here() == ["received", "report.html"]


@on_posix
def test_a_named_pipe_is_refused_as_a_log_and_does_not_hang(run):
    os.mkfifo("logs/pipe.csv")
    assert run("summarize logs --inputs Q1 --outputs T1 -o out")[0] == 0
    status, _, err = run(f"{FIT.replace('oven-01', 'pipe')}")
    assert status == 1 and "pipe or a device" in err


def test_the_null_device_takes_any_number_of_outputs(run):
    assert run(f"{FIT} -o {os.devnull} --report {os.devnull} --table {os.devnull}")[0] == 0
    assert files_here() == []


@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not allow such names")
def test_file_names_need_not_be_utf_8(run, monkeypatch):
    monkeypatch.setattr("fedctrl.cli._report.rendered", rendered)  # the names are drawn, too
    target, peer, out = (os.fsdecode(name) for name in (b"K\xfchler.csv", b"W\xe4rmer.csv", b"S\xfcd/"))
    shutil.copy("logs/oven-00.csv", target)
    shutil.copy("logs/oven-01.csv", peer)
    status, text, _ = run("fit", target, peer, *QUICK.split(), "--out", out, "--table", out, "--json")
    facts = json.loads(text)
    assert status == 0 and fc.load(facts["controller"]).predictor.horizon == 5
    assert "hler" in Page(facts["report"]).text
    assert "rmer" in Path(out, "units.csv").read_text("utf-8")
