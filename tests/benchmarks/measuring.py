"""Timing, peak memory and tables. Peak memory is read from /proc, so it needs Linux."""

import multiprocessing
import re
import time
from pathlib import Path


def seconds(function, repeats=1):
    """The median time of a call, and the last result."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - start)
    return sorted(times)[len(times) // 2], result


def megabytes(field="VmHWM"):
    """This process's peak resident memory; with "VmRSS", its present one."""
    status = Path("/proc/self/status")
    return int(re.search(rf"{field}:\s*(\d+)", status.read_text())[1]) / 1024 if status.exists() else float("nan")


def apart(function, *arguments, limit=None):
    """The result from a fresh process, so that its peak memory is its own. Raises multiprocessing.TimeoutError."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply_async(function, arguments).get(limit)


def table(title, header, rows):
    """Print a Markdown table."""
    print(f"\n## {title}\n")
    for row in (header, ["---"] * len(header), *rows):
        cells = [cell if isinstance(cell, str) else f"{cell:,.0f}" if cell >= 100 else f"{cell:.3g}" for cell in row]
        print("| " + " | ".join(cells + [""] * (len(header) - len(cells))) + " |", flush=True)
