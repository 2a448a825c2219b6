"""What can be told of records in a small part of a fit's time: their sample time, their units, and shutdowns."""

import re
from collections.abc import Iterable, Sequence
from heapq import nlargest
from statistics import median_low

from fedctrl.base.errors import warn
from fedctrl.base.findings import Finding
from fedctrl.base.sensors import stretches
from fedctrl.data._dataset import Dataset, runs_as, runs_of
from fedctrl.sampling import Samples, other_regime, suitable_dt

_ENOUGH = 2_000
"""Samples. A shorter record is helped by its peers, and is fitted quickly whatever its sample time."""
_HEAVILY = 5
_ASKED = 8
"""Records of a fleet. More would not change the answer."""


def suggested_dt(data: Dataset, peers: Iterable[object] = ()) -> float:
    """The record's sample time, or the multiple of it at which the quickest loop that matters is still well seen."""
    helpers = [peer for peer in peers if isinstance(peer, Dataset) and peer.dt == data.dt and len(data) < _ENOUGH]
    of_peers = [runs_as(peer, data.signals, peer.name or "A peer") for peer in nlargest(_ASKED, helpers, len)]
    return suitable_dt(runs_of(data), data.signals, of_peers)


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
        "A fit will be slow, and its horizon too short. "
        f'Read it with dt="auto", which resamples it from {data.dt:g} to {dt:g}.'
    )


def warn_of_other_units(records: Iterable[object]) -> None:
    """Tell of each signal whose unit of measure differs between the Datasets among these."""
    first_in: dict[str, dict[str, str]] = {}
    for record in records:
        if isinstance(record, Dataset):
            for signal, unit in record.units.items():
                first_in.setdefault(signal, {}).setdefault(re.sub(r"[°º ]|deg", "", unit), f"{unit!r} in {record.name}")
    for signal, units in first_in.items():
        if len(units) > 1:
            warn(f"{signal!r} is in {', and in '.join(units.values())}. Convert it, or the units will seem unlike.")


def two_regimes(data: Dataset) -> Finding | None:
    """If the record holds spells in which the plant was stopped. One that was read from a log has none by default."""
    samples = Samples.of_runs(runs_of(data), data.signals.n_u, data.signals.n_drivers)
    if (regime := other_regime(samples, {})) is None:
        return None
    starts = [start for start, _ in stretches(regime.rows)]
    times = ", ".join(map(data.when, starts[:3])) + ", …" * (len(starts) > 3)
    seen = "does not answer its inputs" if regime.is_sure else "rests, and behaves otherwise than in the rest"
    message = (
        f"In {100 * regime.rows.mean():.0f} % of the record, from {times}, the plant {seen}, as in a shutdown. "
        "One model cannot fit both regimes: read the log with where=, to name the rows in which it ran."
    )
    return Finding("two regimes", message, regime.is_sure, remedy="where")
