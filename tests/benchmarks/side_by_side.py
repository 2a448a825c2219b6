"""fedctrl beside its peers and the floor, on the same problems."""

import contextlib
import io
import multiprocessing
import time
import warnings

import numpy as np
from contenders import CONTENDERS, Unable
from measuring import apart, megabytes, seconds, table
from problems import PROBLEMS

AGREEMENT = 5e-3  # of the largest input: the peers' solvers stop at about this accuracy
LIMIT = 150  # seconds for one contender on one problem


def closed_loop(problem, policy, budget=np.inf):
    """The inputs and the time of each step, for as many steps as fit in `budget` seconds."""
    loop, u, times = problem.loop(), [], []
    with contextlib.suppress(StopIteration):
        window, end = next(loop), time.perf_counter() + budget
        while len(u) < 3 or time.perf_counter() < end:
            start = time.perf_counter()
            u_t = policy(*window)
            times.append(time.perf_counter() - start)
            u.append(u_t)
            window = loop.send(u_t)
    return np.array(u), times


def step_times(problem, policy):
    """The first run's inputs; and the median, 99th percentile and worst of the step times in µs.

    The loop is run as often as fits in five seconds. Other work on the machine only adds time, so the median is that of
    the quickest run.
    """
    end = time.perf_counter() + 5
    u, times = closed_loop(problem, policy, budget=15)
    runs = [times]
    while time.perf_counter() < end:
        runs.append(closed_loop(problem, policy)[1])
    return u, 1e6 * np.array([min(map(np.median, runs)), *np.percentile(np.concatenate(runs), [99, 100])])


def measure(problem_name, contender):
    warnings.simplefilter("ignore")
    problem = PROBLEMS[problem_name]()
    data, set_up = problem.record(), CONTENDERS[contender](problem)
    before = megabytes("VmRSS")
    with contextlib.redirect_stdout(io.StringIO()):
        first, policy = seconds(lambda: set_up(data))
        memory = megabytes() - before
        again = seconds(lambda: set_up(data), 1 if first > 1 else 9)[0] if first < 10 else first
    u, times = step_times(problem, policy)
    return u, [1e3 * again, *times, memory]


def run():
    for name, make in PROBLEMS.items():
        try:
            make()
        except FileNotFoundError as error:
            print(f"\nSkipped {name}: {error}")
            continue
        rows, expected = {}, None
        for contender in CONTENDERS:
            try:
                u, figures = apart(measure, name, contender, limit=LIMIT)
            except (Unable, ImportError) as error:
                rows[contender] = [str(error)]
            except multiprocessing.TimeoutError:
                rows[contender] = [f"no result in {LIMIT} s"]
            else:
                expected = u if expected is None else expected
                steps = min(len(u), len(expected))
                gap = np.abs(u[:steps] - expected[:steps]).max() / np.abs(expected).max()
                if "step" in contender:  # it knows one more measurement, so its problem is another
                    rows[contender] = figures
                else:
                    rows[contender] = [*figures, f"{gap:.0e}"] if gap < AGREEMENT else [f"DISAGREES by {gap:.0e}"]
        header = "", "set-up, ms", "median, µs", "99 %, µs", "worst, µs", "peak memory, MB", "input vs floor"
        table(name, header, [[contender, *row] for contender, row in rows.items()])
        _print_ratios(rows)


def _print_ratios(rows):
    ours = rows["fedctrl solve, daqp"]
    print()
    for contender, row in rows.items():
        if len(row) > 1 and len(ours) > 1 and row is not ours:
            print(f"- {contender} / fedctrl solve: median {row[1] / ours[1]:,.2f}, set-up {row[0] / ours[0]:,.1f}")
