"""Cost against the record's length, the horizon and the fleet's size."""

import time

import numpy as np
from measuring import apart, megabytes, seconds, table
from plants import MIXER
from problems import Problem
from side_by_side import step_times

import fedctrl as fc

PROBLEM = Problem(MIXER, 0.005, np.repeat([[0.6, 0.7], [-0.3, 0.2], [0, 0]], 50, axis=0), 400, 6, 12, 1.0, 0.01, 0, 0)


def record(samples, rng):
    return MIXER.varied(0.05, rng).system.experiment(rng.uniform(-1, 1, (samples, 2)), noise_std=0.005, rng=rng)


def measure(samples=400, horizon=12, peers=0):
    """The default controller: set-up from Datasets in ms, the median `solve` in µs, and the process's peak in MB."""
    rng = np.random.default_rng(0)
    own, others = record(samples, rng), [record(200, rng) for _ in range(peers)]

    def set_up(fleet):
        data = own[:]  # a new Dataset, which remembers nothing
        predictor = fc.FederatedPredictor(data, fleet, 6, horizon) if peers else fc.HankelPredictor(data, 6, horizon)
        return fc.DeePCController(predictor, u_bounds=(-1.5, 1.5))

    set_up(others[:300])  # the libraries' imports
    start, ctrl = time.perf_counter(), set_up(others)
    first, memory = time.perf_counter() - start, megabytes()
    elapsed = first if first > 1 else seconds(lambda: set_up(others), 5)[0]
    times = step_times(PROBLEM, lambda u, y, _, y_ref: ctrl.solve(u, y, y_ref).u[0])[1]
    return 1e3 * elapsed, times[0], memory


def run(plot=None):
    sweeps = {
        "samples": {n: (n, 12, 0) for n in (400, 4_000, 40_000, 400_000)},
        "horizon": {n: (400, n, 0) for n in (5, 10, 20, 40, 80)},
        "peers": {n: (80, 12, n) for n in (10, 100, 1_000, 10_000)},
    }
    results = {name: {n: apart(measure, *case) for n, case in cases.items()} for name, cases in sweeps.items()}
    rows = [
        [f"{n:,} {name}" if name != "horizon" else f"horizon {n}", *row]
        for name in results
        for n, row in results[name].items()
    ]
    table("Scaling", ["", "set-up, ms", "median solve, µs", "peak of the process, MB"], rows)
    if plot:
        _draw(results, plot)


def _draw(results, path):
    from matplotlib.figure import Figure

    figure = Figure((8.5, 4.2), layout="constrained")
    axes = figure.subplots(2, 3, sharex="col", sharey="row")
    for column, (name, rows) in zip(axes.T, results.items(), strict=True):
        for i, panel in enumerate(column):
            panel.plot(list(rows), [row[i] for row in rows.values()], "o-", color="#1b6ec2")
            panel.set(xscale="log", yscale=("log", "linear")[i])
            panel.set_xticks(list(rows), [f"{n:,}" for n in rows])
            panel.minorticks_off()
            panel.grid(alpha=0.25)
        column[1].set(xlabel=name)
    axes[0, 0].set(ylabel="set-up, ms")
    axes[1, 0].set(ylabel="median solve, µs", ylim=(0, 1.3 * axes[1, 0].get_ylim()[1]))
    figure.savefig(path, dpi=110, metadata={"Software": None})
