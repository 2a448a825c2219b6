"""The paper's study, and long logs from file to controller."""

import contextlib
import io
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from measuring import apart, megabytes, seconds, table
from plants import MIXER

import fedctrl as fc

COLUMNS = {"inputs": ["Q1", "Q2"], "outputs": ["T1", "T2"]}


def python(*words):
    return subprocess.run([sys.executable, *words], check=True, capture_output=True, text=True).stdout


def write_log(path, rows):
    data = MIXER.system.experiment(fc.prbs(rows, 2, hold=3, rng=0), noise_std=0.01, rng=0)
    np.savetxt(path, np.c_[np.arange(rows), data.u, data.y], "%.8g", ",", header="time,Q1,Q2,T1,T2", comments="")


def in_python(path):
    start = time.perf_counter()
    fc.DeePCController(fc.HankelPredictor(fc.Dataset.read(path, **COLUMNS), 6, 12), u_bounds=(-1, 1))
    return time.perf_counter() - start, megabytes()


def by_command(path):
    from fedctrl.cli._main import main

    words = f"fit {path} --inputs Q1 Q2 --outputs T1 T2 --u-bounds -1 1 --out {path}.fedctrl".split()
    with contextlib.redirect_stdout(io.StringIO()):
        elapsed, status = seconds(lambda: main(words))
    assert status == 0
    return elapsed, megabytes()


def run():
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        rows.append(
            ["`fedctrl study`, with its figures", seconds(lambda: python("-m", "fedctrl", "study", "-o", folder))[0]]
        )
        for size in (250_000, 500_000, 1_000_000):
            write_log(path := Path(folder) / "log.csv", size)
            rows.append([f"{size:,} rows of CSV to a controller", *apart(in_python, path)])
        rows.append(["the same by `fedctrl fit`, with its report", *apart(by_command, path)])
    table("Whole jobs", ["", "seconds", "peak of the process, MB"], rows)
