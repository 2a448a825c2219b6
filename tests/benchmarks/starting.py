"""What every use pays first: the import, the command's help, and reading a historian's export of 12 MB.

With FEDCTRL_BASELINE set to the folder of another version's source, the two versions take turns.
"""

import os
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from measuring import table
from scipy.signal import lfilter
from support import ROOT

TURNS = 5
ROWS = 190_000
INPUTS, OUTPUTS = ["valve", "fan", "damper"], ["supply", "zone", "CO2"]
JOBS = {
    "`import fedctrl`": ["-c", "import fedctrl"],
    "`fedctrl --help`": ["-m", "fedctrl", "--help"],
    "Import, and read 12 MB": ["-c", f"import fedctrl; fedctrl.Dataset.read('log.csv', {INPUTS}, {OUTPUTS})"],
}


def write_log(path):
    rng = np.random.default_rng(0)
    u = rng.uniform(20, 80, (ROWS // 50, 3)).repeat(50, axis=0)
    y = lfilter([0, 0.1], [1, -0.9], u, axis=0) + rng.normal(0, 0.1, u.shape)
    stamps = pd.date_range("2025-01-01", periods=ROWS, freq="10s", name="time")
    pd.DataFrame(np.c_[u, y], stamps, INPUTS + OUTPUTS).to_csv(path, float_format="%.3f")


def processor_seconds(words, source, folder):
    """Of a whole fresh process. An installed package has its bytecode, so that is kept between the turns."""
    environment = os.environ | {"PYTHONPATH": str(source), "PYTHONPYCACHEPREFIX": str(folder / "bytecode")}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    subprocess.run([sys.executable, *words], env=environment, cwd=folder, capture_output=True, check=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def run():
    sources = {"This version": ROOT}
    if baseline := os.environ.get("FEDCTRL_BASELINE"):
        sources["Baseline"] = Path(baseline).resolve()

    rows = []
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_log(folder / "log.csv")
        for label, words in JOBS.items():
            turns = [[processor_seconds(words, source, folder) for source in sources.values()] for _ in range(TURNS)]
            rows.append([label, *np.min(turns, axis=0)])
    table(f"Processor seconds, the least of {TURNS}", ["", *sources], rows)
