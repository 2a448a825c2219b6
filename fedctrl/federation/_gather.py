"""The units of a fleet, checked and summarised."""

from collections.abc import Callable, Iterable, Iterator
from functools import cached_property, partial
from itertools import chain, islice
from typing import TypeAlias

import numpy as np

from fedctrl.base.checks import MAX_WINDOW, Array
from fedctrl.base.errors import ArgumentError, warn
from fedctrl.base.parallel import batches, one_blas_thread, spread, with_bar
from fedctrl.base.signals import Signals
from fedctrl.data import (
    Dataset,
    Summary,
    aligned,
    checked_lengths,
    factors,
    repair,
    runs_as,
    runs_of,
    samples_of,
    with_runs,
)

Unit: TypeAlias = Dataset | Summary
Peers: TypeAlias = Iterable[Unit | list[Dataset]]

_BATCH = 128  # units per task: enough to hide the cost of handing a task out
_STRETCH, _MARKED = 6, 8  # samples in a fingerprint; and one stretch in so many gets one
_ODD_NUMBERS = np.cumprod(np.full(MAX_WINDOW, 0x9E3779B97F4A7C15, np.uint64))  # one for each signal, to mix their bits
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


def aligned_records(signals: Signals, peers: Peers) -> Iterator[Unit]:
    """The peers, with each record's signals in this order."""
    for number, peer in enumerate(units_of(peers), 1):
        if isinstance(peer, Dataset) and peer.signals != signals:
            peer = with_runs(peer, runs_as(peer, signals, label(number, peer)), signals)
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
    return _summaries(partial(_summarize_batch, t_ini, horizon, True), units, n_jobs, progress)


def aligned_summaries(units: Peers, signals: Signals, t_ini: int, horizon: int, first: int = 1) -> list[Summary]:
    """Summaries for a fit, with its signals and window. Errors count the units from `first`."""
    summaries = _summaries(partial(_summarize_batch, t_ini, horizon, False), units, None, False)
    return [aligned(each, signals, t_ini, horizon, label(number, each)) for number, each in enumerate(summaries, first)]


def _summaries(
    work: Callable[[list[Unit]], list[Summary]], units: Peers, n_jobs: int | None, progress: bool
) -> Iterator[Summary]:
    tasks = batches(with_bar(units_of(units), "Summarising" if progress else None), _BATCH)
    head = list(islice(tasks, 2))
    # One batch is not worth handing out, and neither are units that came summarised.
    if (len(head) < 2 and n_jobs is None) or all(isinstance(unit, Summary) for unit in chain(*head)):
        return chain.from_iterable(map(work, chain(head, tasks)))
    return chain.from_iterable(spread(work, chain(head, tasks), n_jobs=n_jobs, prefer="threads"))


@one_blas_thread()
def _summarize_batch(t_ini: int, horizon: int, may_be_saved: bool, units: list[Unit]) -> list[Summary]:
    records = [unit for unit in units if isinstance(unit, Dataset)]
    made: dict[int, Summary] = {}
    reports: list[str] = []
    for width in {record.signals.width for record in records}:
        t_ini, horizon = checked_lengths(t_ini, horizon, width)
        alike = [record for record in records if record.signals.width == width]
        for part in batches(alike, 1 + _FACTOR_VALUES // ((t_ini + horizon) * width) ** 2):
            repairs = [repair(runs_of(record), record.signals, quick=True) for record in part]
            reports += [
                found.report(record.signals, repr(record.name) if record.name else "a unit's record", record.time)
                for record, found in zip(part, repairs, strict=True)
                if len(found.outliers)
            ]
            runs = [found.runs for found in repairs]
            steps, windows = factors(runs, t_ini + 1), factors(runs, t_ini + horizon)
            for record, step, window, its_runs in zip(part, steps, windows, runs, strict=True):
                to_hide = its_runs if may_be_saved else None
                made[id(record)] = Summary(record.signals, record.name, len(record), step, window, runs=to_hide)
    if reports:
        warn(reports[0] + (f" {len(reports) - 1} more unit(s) have outliers too." if len(reports) > 1 else ""))
    return [unit if isinstance(unit, Summary) else made[id(unit)] for unit in units]


class Overlaps:
    """Which records hold the same samples, as overlapping cuts of one log do. Those are evidence only once.

    Short stretches get fingerprints. Their own values decide which, so that every cut of a log picks the same ones.
    A Summary has no samples to compare.
    """

    def __init__(self) -> None:
        self._fingerprints: list[Array] = []

    def note(self, unit: Unit) -> None:
        found: Array = np.empty(0, np.uint64)
        if isinstance(unit, Dataset) and len(unit) >= _STRETCH:
            bits = np.ascontiguousarray(samples_of(unit)).view(np.uint64)
            of_samples = np.cumsum((bits ^ (bits >> np.uint64(29))) @ _ODD_NUMBERS[: bits.shape[1]])
            of_stretches = of_samples[_STRETCH:] - of_samples[:-_STRETCH]
            found = of_stretches[of_stretches < np.uint64(2**64 // _MARKED)]
        self._fingerprints.append(found)

    def noting(self, units: Iterable[Unit]) -> Iterator[Unit]:
        for unit in units:
            self.note(unit)
            yield unit

    def unseen(self, target: int) -> Array:
        """For each other unit, the share of its samples that are its own. Peers divide what they have in common."""
        owners, fingerprints, holders = self._holders
        credit = ~np.isin(fingerprints, self._fingerprints[target]) / holders
        own, marked = (np.bincount(owners, counted, len(self._fingerprints)) for counted in (credit, None))
        return np.delete(np.where(marked > 0, own / np.maximum(marked, 1), 1.0), target)

    @cached_property
    def _holders(self) -> tuple[Array, Array, Array]:
        """Each unit's distinct fingerprints, as (the unit, the fingerprint, how many units have it)."""
        owners = np.repeat(np.arange(len(self._fingerprints)), [len(each) for each in self._fingerprints])
        fingerprints = np.concatenate(self._fingerprints)
        order = np.argsort(fingerprints, kind="stable")
        owners, fingerprints = owners[order], fingerprints[order]
        is_new = np.ones(len(owners), bool)
        is_new[1:] = (owners[1:] != owners[:-1]) | (fingerprints[1:] != fingerprints[:-1])
        _, which, holders = np.unique(fingerprints[is_new], return_inverse=True, return_counts=True)
        return owners[is_new], fingerprints[is_new], holders[which]
