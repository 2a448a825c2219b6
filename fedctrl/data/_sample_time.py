"""The sample time that suits a plant, from a rough model of its record. It takes a small part of a fit's time."""

from collections.abc import Iterable, Sequence
from heapq import nlargest
from statistics import median_low

from fedctrl.data._dataset import Dataset, runs_as, runs_of

_ENOUGH = 2_000
"""Samples. A shorter record is helped by its peers, and is fitted quickly whatever its sample time."""
_HEAVILY = 5
_ASKED = 8
"""Records of a fleet. More would not change the answer."""


def suggested_dt(data: Dataset, peers: Iterable[object] = ()) -> float:
    """The record's sample time, or the multiple of it at which the quickest loop that matters is still well seen."""
    from fedctrl import logs

    helpers = [peer for peer in peers if isinstance(peer, Dataset) and peer.dt == data.dt and len(data) < _ENOUGH]
    of_peers = [runs_as(peer, data.signals, peer.name or "A peer") for peer in nlargest(_ASKED, helpers, len)]
    return logs.suitable_dt(runs_of(data), data.signals, of_peers)


def fleet_dt(records: Sequence[Dataset]) -> float:
    """One sample time for like units: the middle one of those that the longest records suggest."""
    longest = nlargest(_ASKED, records, len)
    coarsest = max(record.dt for record in records)
    return max(median_low(suggested_dt(record) for record in longest), coarsest)


def oversampling(data: Dataset) -> str | None:
    """Advice for a long record that has far more samples than its plant needs; None for any other."""
    if len(data) < _ENOUGH or (dt := suggested_dt(data)) < _HEAVILY * data.dt:
        return None
    return (
        f"The log is heavily oversampled: it has {dt / data.dt:.0f} times the samples that its quickest loop needs. "
        f"A fit will be slow, and its horizon too short. Resample it from dt={data.dt:g} to dt={dt:g}."
    )
