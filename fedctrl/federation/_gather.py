"""The units of a fleet, checked and summarised."""

from collections.abc import Iterable, Iterator
from functools import partial
from itertools import chain, islice
from typing import TypeAlias

from fedctrl.base.errors import ArgumentError, warn
from fedctrl.base.parallel import batches, one_blas_thread, spread, with_bar
from fedctrl.data import Dataset, Summary, checked_lengths, factors, repair, runs_of

Unit: TypeAlias = Dataset | Summary
Peers: TypeAlias = Iterable[Unit | list[Dataset]]

_BATCH = 128  # units per task: enough to hide the cost of handing a task out
_FACTOR_VALUES = 1_000_000  # held at once by a worker


def units_of(peers: Peers) -> Iterator[Unit]:
    """The peers one by one, checked, with a list of runs joined into one unit."""
    if isinstance(peers, Dataset | Summary):
        peers = [peers]
    if not isinstance(peers, Iterable) or isinstance(peers, str):
        raise ArgumentError(f"peers must be a list of Datasets or Summaries, not a {type(peers).__name__}.")
    for number, peer in enumerate(peers, 1):
        if isinstance(peer, list | tuple) and peer and all(isinstance(run, Dataset) for run in peer):
            peer = Dataset.join(peer)
        if not isinstance(peer, Dataset | Summary):
            raise ArgumentError(
                f"Peer {number} is a {type(peer).__name__}. Each peer must be a Dataset, a list of one unit's "
                "Datasets, or a Summary; wrap arrays as Dataset(u, y)."
            )
        yield peer


def label(number: int, unit: Unit) -> str:
    """How an error names a peer."""
    return f"Peer {number}" + (f" ({unit.name!r})" if unit.name else "")


def summarize(
    units: Peers, t_ini: int, horizon: int, *, n_jobs: int | None = None, progress: bool = False
) -> Iterator[Summary]:
    """Summarise many units, in order, without holding all their records at once.

    Large fleets are spread with joblib: on threads, or on the back end of an enclosing ``joblib.parallel_config``.
    """
    work = partial(_summarize_batch, t_ini, horizon)
    tasks = batches(with_bar(units_of(units), "Summarising" if progress else None), _BATCH)
    head = list(islice(tasks, 2))
    # One batch is not worth handing out, and neither are units that came summarised.
    if (len(head) < 2 and n_jobs is None) or all(isinstance(unit, Summary) for unit in chain(*head)):
        return chain.from_iterable(map(work, chain(head, tasks)))
    return chain.from_iterable(spread(work, chain(head, tasks), n_jobs=n_jobs, prefer="threads"))


@one_blas_thread()
def _summarize_batch(t_ini: int, horizon: int, units: list[Unit]) -> list[Summary]:
    records = [unit for unit in units if isinstance(unit, Dataset)]
    made: dict[int, Summary] = {}
    reports: list[str] = []
    for width in {record.signals.width for record in records}:
        t_ini, horizon = checked_lengths(t_ini, horizon, width)
        alike = [record for record in records if record.signals.width == width]
        for part in batches(alike, 1 + _FACTOR_VALUES // ((t_ini + horizon) * width) ** 2):
            repairs = [repair(runs_of(record), record.signals, quick=True) for record in part]
            reports += [
                found.report(record.signals, repr(record.name) if record.name else "a unit's record")
                for record, found in zip(part, repairs, strict=True)
                if len(found.outliers)
            ]
            runs = [found.runs for found in repairs]
            steps, windows = factors(runs, t_ini + 1), factors(runs, t_ini + horizon)
            for record, step, window, its_runs in zip(part, steps, windows, runs, strict=True):
                made[id(record)] = Summary(record.signals, record.name, len(record), step, window, runs=its_runs)
    if reports:
        warn(reports[0] + (f" {len(reports) - 1} more unit(s) have outliers too." if len(reports) > 1 else ""))
    return [unit if isinstance(unit, Summary) else made[id(unit)] for unit in units]
