"""The sample time that suits a plant, from a rough model of its record. It takes a small part of a fit's time."""

from collections.abc import Iterable, Sequence
from heapq import nlargest
from statistics import median_low

import numpy as np

from fedctrl.data._dataset import Dataset, longest_run, runs_as

_SLOWEST_RISE, _QUICKEST_RISE = 10, 5
"""The least samples that the rise of the slowest loop, and that of the quickest, should take."""
_FACTORS = np.outer(10 ** np.arange(6), [1, 1.2, 1.5, 2, 3, 4, 5, 6]).ravel().round(6)
_ENOUGH = 2_000
"""Samples. A shorter record is helped by its peers, and is fitted quickly whatever its sample time."""
_HEAVILY = 5
_ASKED = 8
"""Records of a fleet. More would not change the answer."""


def suggested_dt(data: Dataset, peers: Iterable[object] = ()) -> float:
    """The record's sample time, or the multiple of it at which the quickest loop that matters is still well seen.

    A loop matters if an input is seen to move its output, and not within a single sample.
    """
    helpers = [peer for peer in peers if isinstance(peer, Dataset) and peer.dt == data.dt and len(data) < _ENOUGH]
    rises = _rise_times(data, helpers)
    rises = rises[rises > 1] if (rises > 1).any() else rises[~np.isnan(rises)]
    hold = _usual_hold(data)
    if np.isfinite(rises).any():
        wanted = min(rises.max() / _SLOWEST_RISE, rises.min() / _QUICKEST_RISE, hold)
    else:  # Without a rise to go by, leave each input level a few samples.
        wanted = hold / _SLOWEST_RISE
    wanted = min(wanted, len(data) / 100, longest_run(data) / 50)
    factors = _FACTORS[(_FACTORS % 1 == 0) & (max(wanted, 1) >= _FACTORS)]
    return float(f"{factors.max() * data.dt:.12g}")


def fleet_dt(records: Sequence[Dataset]) -> float:
    """One sample time for like units: the middle one of those that the longest records suggest."""
    longest = nlargest(_ASKED, records, len)
    coarsest = max(record.dt for record in records)
    return max(median_low(suggested_dt(record) for record in longest), coarsest)


def oversampling(data: Dataset) -> str | None:
    """Advice for a long record that has far more samples than its plant needs; None for any other."""
    if len(data) < _ENOUGH or (dt := suggested_dt(data)) < _HEAVILY * data.dt:
        return None
    rise = _QUICKEST_RISE * dt / data.dt
    return (
        f"The log is heavily oversampled: at dt={data.dt:g}, even its quickest loop takes {rise:.0f} samples or more "
        f"to rise. A fit will be slow, and its horizon too short. Resample it to dt={dt:g}."
    )


def _rise_times(data: Dataset, peers: list[Dataset]) -> np.ndarray:
    from fedctrl import logs

    runs = []
    for record in [data, *nlargest(_ASKED, peers, len)]:
        own = runs_as(record, data.signals, record.name or "A peer")
        level = np.concatenate(own).mean(axis=0)  # Each unit has its own operating point.
        runs += [run - level for run in own]
    return logs.rise_times(logs.Samples.of_runs(runs, data.signals.n_u, data.signals.n_drivers))


def _usual_hold(data: Dataset) -> float:
    """About how many samples the most restless input stays at one level."""
    moves = np.sum(np.diff(data.u, axis=0) ** 2, axis=0) / len(data)
    return float(np.min(2 * data.u.var(axis=0)[moves > 0] / moves[moves > 0], initial=np.inf))
