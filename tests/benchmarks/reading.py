"""Reading logs: a million rows in each shape, and small files that unpack to a great deal.

With FEDCTRL_BASELINE set to the folder of another version's source, that version reads the long logs too.
"""

import json
import os
import struct
import subprocess
import sys
import tempfile
import zipfile
import zlib
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
from measuring import table
from scipy.io import savemat
from scipy.signal import lfilter

ROWS = 1_000_000
OURS = Path(__file__).resolve().parents[2]
READ = """
import json, re, sys, time, warnings
import fedctrl as fc
warnings.simplefilter("ignore")
start = time.process_time()
try:
    fleet = fc.read_fleet([sys.argv[1]], inputs=["Q1", "Q2"], outputs=["T1", "T2"])
    outcome = f"{sum(map(len, fleet)):,} samples"
except fc.FedctrlError:
    outcome = "refused"
peak = int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) / 1024
print(json.dumps([time.process_time() - start, peak, outcome]))
"""


def read(path, source=OURS):
    """Processor seconds with the reader's imports, the peak megabytes, and the outcome, in a fresh process."""
    # An installed package has its bytecode, so that is kept beside the file even where it is switched off.
    environment = os.environ | {"PYTHONPATH": str(source), "PYTHONPYCACHEPREFIX": str(path.parent / "bytecode")}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)
    done = subprocess.run(
        [sys.executable, "-c", READ, path], env=environment, cwd=source, capture_output=True, check=True
    )
    return json.loads(done.stdout)


def long_logs(folder):
    rng = np.random.default_rng(0)
    u = rng.integers(0, 100, (ROWS // 10, 2)).repeat(10, axis=0).astype(float)
    y = (lfilter([0, 0.1], [1, -0.9], u, axis=0) + rng.normal(0, 0.1, u.shape)).round(3)
    frame = pd.DataFrame(np.c_[np.arange(ROWS), u, y], columns=["time", "Q1", "Q2", "T1", "T2"])
    stamps = pd.date_range("2025-01-01", periods=ROWS, freq="s")
    csv, parquet, mat = (folder / f"log.{kind}" for kind in ("csv", "parquet", "mat"))

    frame.to_csv(csv, index=False)
    yield "CSV", csv
    frame.assign(time=stamps).to_csv(csv, index=False)
    yield "CSV, ISO timestamps", csv
    frame.assign(time=(frame.time + rng.uniform(0, 0.2, ROWS)).round(3)).to_csv(csv, index=False)
    yield "CSV, jittered clock", csv
    frame.to_parquet(parquet)
    yield "Parquet", parquet
    savemat(mat, {name: frame[name].to_numpy() for name in frame})
    yield "MATLAB", mat

    frame.assign(Q1=frame.Q1.where(frame.index % 10 == 0)).to_csv(csv, index=False)
    yield "CSV, an input stored on change", csv
    tags = frame.assign(time=stamps)[: ROWS // 4].melt("time", var_name="tag").sort_values("time", kind="stable")
    tags.assign(quality="Good").to_csv(csv, index=False)
    yield "CSV, a row for each tag", csv
    tags.assign(unit=np.arange(ROWS) // 4000).to_csv(csv, index=False)
    yield "The same, of 250 units", csv

    export = frame.assign(time=stamps, STATUS=np.where(frame.index % 20_000 < 12_000, "ON", "OFF"))[:270_000]
    export.loc[export.STATUS == "OFF", ["Q1", "Q2"]] = 0
    export.to_csv(csv, index=False)
    yield "CSV of 12 MB, with shutdowns to find", csv
    frame[:50_000].to_excel(sheet := folder / "log.xlsx", index=False)
    yield "Excel, 50,000 rows", sheet


def huge_mat(path, values=210_000_000):
    """A compressed matrix of doubles, written piece by piece."""
    head = struct.pack("<4I4I2H4s2I", 6, 8, 6, 0, 5, 8, values, 1, 1, 2, b"T1", 9, 8 * values)
    packer, piece = zlib.compressobj(1), bytes(8_000_000)
    packed = packer.compress(struct.pack("<2I", 14, len(head) + 8 * values) + head)
    packed += b"".join(packer.compress(piece) for _ in range(8 * values // len(piece))) + packer.flush()
    path.write_bytes(b"MATLAB 5.0 MAT-file".ljust(124) + b"\0\1IM" + struct.pack("<2I", 15, len(packed)) + packed)
    return path


def workbook(path, marker, pieces):
    """A log of 100 rows, with `pieces` put into its XML before the `marker`."""
    book = openpyxl.Workbook()
    book.active.append(["time", "Q1", "Q2", "T1", "T2"])
    for k in range(100):
        book.active.append([k, k % 3, k % 5, k % 7, k % 11])
    book.save(path)
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, content in parts.items():
            before, found, after = content.partition(marker)
            with archive.open(name, "w") as part:
                for piece in (before, *(pieces if found else ()), found, after):
                    part.write(piece)
    return path


def bloated_files(folder):
    yield "MAT file of 210 million values", huge_mat(folder / "huge.mat")
    empty = [b'<row r="%d"><c r="XFD%d" s="0"/></row>' % (row, row) for row in range(102, 20_102)]
    yield "Workbook, 20,000 empty cells in column XFD", workbook(folder / "wide.xlsx", b"</sheetData>", empty)
    yield "Workbook, one cell of 800 MB", workbook(folder / "cell.xlsx", b"T2</t>", [b"x" * 1_000_000] * 800)


def run():
    baseline = os.environ.get("FEDCTRL_BASELINE")
    with tempfile.TemporaryDirectory() as name:
        rows = []
        for label, path in long_logs(Path(name)):
            sources = [OURS, baseline] if baseline else [OURS]
            turns = [[read(path, source) for source in sources] for _ in range(3)]
            rows.append([label, *(figure for own in zip(*turns, strict=True) for figure in min(own))])
        header = ["File", "s", "MB", "Outcome"] + ["Baseline, s", "MB", "Outcome"] * bool(baseline)
        table("A million rows, the best of three", header, rows)

        rows = [[label, path.stat().st_size / 1e6, *read(path)] for label, path in bloated_files(Path(name))]
        table("Files that unpack to a great deal", ["File", "Size, MB", "s", "MB", "Outcome"], rows)
