"""A simulated fleet of log files, to try the toolbox on."""

from pathlib import Path

import numpy as np

from fedctrl.base.errors import FileError
from fedctrl.base.files import PathLike, write_all
from fedctrl.data._system import System

_DT, _ROOM, _NOISE = 10.0, 21.0, 0.12
_UNITS, _OWN_SAMPLES = 12, 60
_SWAPPED, _WEAK = 5, 9  # the strangers


def write_demo_logs(folder: PathLike, seed: int = 0) -> list[Path]:
    """Write the simulated logs of 12 two-zone ovens, and return their paths.

    The inputs are the heaters Q1 and Q2 (0–100 %), and the outputs the temperatures T1 and T2 (°C). Oven 0 has ten
    minutes of data. Oven 5 has its heaters swapped, oven 9 has a failing one, and every third log is in German style.
    """
    rng, paths = np.random.default_rng(seed), []
    # Each zone is a heated plate, which leaks into the other, and a sensor that lags behind it.
    A = [[0.9, 0.02, 0, 0], [0.02, 0.9, 0, 0], [0.35, 0, 0.65, 0], [0, 0.35, 0, 0.65]]
    for number, oven in enumerate(
        System((A, 0.05 * np.eye(4, 2), np.eye(2, 4, 2), 0.0), _DT).fleet(_UNITS, 0.04, rng=rng)
    ):
        samples = int(rng.integers(150, 300)) if number else _OWN_SAMPLES
        u = np.transpose([rng.integers(0, 101, 400).repeat(rng.integers(2, 10, 400))[: samples + 50] for _ in "12"])
        acting = u[:, ::-1] if number == _SWAPPED else u * [1.0, 0.2] if number == _WEAK else u
        y = oven.experiment(acting, noise_std=_NOISE, rng=rng).y + _ROOM + rng.normal(0, 1)
        rows = [
            f"{t * _DT:g},{q1},{q2},{t1:.2f},{t2:.2f}"
            for t, (q1, q2, t1, t2) in enumerate(np.c_[u.astype(object), y][50:])
        ]
        text = "\n".join(["Time (s),Q1 (%),Q2 (%),T1 (°C),T2 (°C)", *rows, ""])
        text = text.replace(",", ";").replace(".", ",") if number % 3 == 2 else text
        paths.append(Path(folder) / f"oven-{number:02}.csv")
        _write_new(paths[-1], f"# Simulated data: oven {number} of the fedctrl demo\n{text}".encode())
    return paths


def _write_new(path: Path, content: bytes) -> None:
    if path.is_file() and not path.read_bytes().startswith(b"# Simulated data: oven"):
        raise FileError(f"{path} exists, and is not a demo log. Choose another folder.")
    write_all({path: content}, make_folder=True)
