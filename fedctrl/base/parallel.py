"""Work spread over joblib's current back end: threads, processes, or a Dask cluster."""

import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sized
from contextlib import contextmanager
from functools import cache
from itertools import islice
from numbers import Integral
from typing import Any, TypeVar

import numpy as np

from fedctrl.base import checks as check
from fedctrl.base.errors import ArgumentError

T = TypeVar("T")
R = TypeVar("R")

_TASKS_PER_WORKER = 8  # in one round
_SECONDS_PER_LINE = 5.0
_MOST_RUNS = 100_000


def spread(
    function: Callable[[T], R],
    tasks: Iterable[T],
    *,
    n_jobs: int | None = None,
    prefer: str = "processes",
    progress: str | None = None,
    total: int | None = None,
) -> Iterator[R]:
    """`function` of each task, in order. `progress` labels a bar on standard error.

    `n_jobs=None` takes the number from an enclosing ``joblib.parallel_config``, or else uses every core.
    """
    import joblib

    if n_jobs is None:
        n_jobs = joblib.parallel.get_active_backend()[1] or -1
    elif not isinstance(n_jobs, Integral) or n_jobs == 0:
        raise ArgumentError(f"n_jobs must be a number of workers, or -1 for one per core, not {n_jobs!r}.")
    calls = (joblib.delayed(_alone)(function, task) for task in tasks)
    with one_blas_thread():
        yield from with_bar(_results(calls, int(n_jobs), prefer), progress, total)


def monte_carlo(
    trial: Callable[[np.random.SeedSequence], R], runs: int, seed: int, n_jobs: int | None, progress: str | None
) -> list[R]:
    """`trial` of each run's own seed, so that the results are the same on any number of workers."""
    seeds = np.random.SeedSequence(check.count(seed, "seed", 0)).spawn(check.count(runs, "runs", most=_MOST_RUNS))
    return list(spread(trial, seeds, n_jobs=n_jobs, progress=progress, total=runs))


def _results(calls: Iterator[Any], n_jobs: int, prefer: str) -> Iterator[Any]:
    import joblib

    # Processes are joblib's default. To ask for them would clash with an enclosing require="sharedmem".
    hint = {"prefer": "threads"} if prefer == "threads" else {}
    backend, _ = joblib.parallel.get_active_backend(**hint)
    if backend.supports_return_generator:
        yield from joblib.Parallel(n_jobs, return_as="generator", **hint)(calls)
        return
    # The multiprocessing back end returns all its results at once, so it is given the work in rounds.
    with joblib.Parallel(n_jobs, **hint) as parallel:
        for one_round in batches(calls, _TASKS_PER_WORKER * joblib.effective_n_jobs(n_jobs)):
            yield from parallel(one_round)


def with_bar(items: Iterable[T], label: str | None, total: int | None = None) -> Iterable[T]:
    """The items. With a label, their progress shows on standard error once they take a while.

    That is a bar in a terminal or a notebook, and plain lines in a file or a pipe.
    """
    if label is None or sys.stderr is None:
        return items
    if not sys.stderr.isatty() and "ipykernel" not in sys.modules:
        return _with_lines(items, label, len(items) if total is None and isinstance(items, Sized) else total)
    from tqdm.auto import tqdm

    return tqdm(items, label, total, leave=False, delay=0.5)


def _with_lines(items: Iterable[T], label: str, total: int | None) -> Iterator[T]:
    last_line = time.monotonic()
    for done, item in enumerate(items, 1):
        yield item
        if time.monotonic() - last_line >= _SECONDS_PER_LINE:
            print(f"{label}: {done}" + (f" of {total}" if total else ""), file=sys.stderr, flush=True)
            last_line = time.monotonic()


def is_configured() -> bool:
    """Whether an enclosing ``joblib.parallel_config`` has chosen a back end or a number of workers."""
    from joblib import parallel

    backend, n_jobs = parallel.get_active_backend()
    return n_jobs not in (None, 1) or not isinstance(backend, parallel.LokyBackend)


def batches(items: Iterable[T], size: int) -> Iterator[list[T]]:
    """Lists of `size` items, and then the rest."""
    iterator = iter(items)
    while batch := list(islice(iterator, size)):
        yield batch


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """BLAS threads only get in the way of small matrices, and of workers that already fill the cores.

    NumPy and SciPy each bring a BLAS, whose idle threads spin: together they slow a set-up down tenfold.
    """
    # Worker threads find the limit set. Leaving it alone keeps them from undoing each other's.
    threaded = [(library, threads) for library in _blas() if (threads := library.get_num_threads() or 1) > 1]
    for library, _ in threaded:
        library.set_num_threads(1)
    try:
        yield
    finally:
        for library, threads in threaded:
            library.set_num_threads(threads)


@cache
def _blas() -> list[Any]:
    import scipy.linalg  # noqa: F401  (SciPy's BLAS must be loaded to be found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas").lib_controllers


def _alone(function: Callable[[T], R], task: T) -> R:
    with one_blas_thread():
        return function(task)
