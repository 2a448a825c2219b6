"""From a user's target and peers to a Fleet: signals matched, the window chosen, and the fusion settled.

The paper's fusion averages the outputs of units that ran the same experiment. Others are pooled.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import chain
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from fedctrl.base import checks as check
from fedctrl.base.checks import Array
from fedctrl.base.errors import ArgumentError, DataError, FedctrlError, PluginError
from fedctrl.data import (
    Dataset,
    Summary,
    checked_lengths,
    edges_of,
    longest_run,
    runs_as,
    samples_of,
    with_runs,
    with_samples,
)
from fedctrl.federation._fleet import Fleet, pooling_of
from fedctrl.federation._gather import Overlaps, Peers, Unit, aligned_records, aligned_summaries, label
from fedctrl.federation._pooling import Pooling
from fedctrl.federation._weighting import Weighting
from fedctrl.prediction import NONE_STATED, Assumptions, resolve_window, samples_needed

Fusion: TypeAlias = Callable[[list[Dataset], Array], Dataset | Sequence[Dataset]]

_START_TOLERANCE = 6.0  # standard deviations of the noise


def assemble(
    target: Dataset,
    peers: Peers,
    t_ini: int | str,
    horizon: int | str,
    fusion: str | Fusion,
    stated: Assumptions = NONE_STATED,
    rule: Weighting | None = None,
) -> Fleet:
    """Match the peers to the target and settle the fusion. The `rule`, if given, may forbid "auto" to average.

    For a user's function, the rule sees the fleet as under "average" if the units ran one experiment.
    """
    if not callable(fusion) and fusion not in ("auto", "average", "pool"):
        raise ArgumentError(f'fusion must be "auto", "average", "pool" or a function, not {fusion!r}.')
    units = aligned_records(target.signals, peers)
    if isinstance(t_ini, str) or isinstance(horizon, str):
        listed = list(units)
        (t_ini, horizon), units = window_for([target, *listed], t_ini, horizon), iter(listed)
    t_ini, horizon = checked_lengths(t_ini, horizon, target.signals.width)
    require_comparable(target, t_ini)

    if fusion != "pool":
        twins, units = _same_experiment(target, units, required=fusion == "average")
        if twins is not None:
            fleet = Fleet(Pooling(target, twins, t_ini, horizon, stated), "average")
            if fusion != "auto" or (twins and _can_average(fleet) and (rule is None or rule.may_average(fleet))):
                return fleet
    overlaps = Overlaps()
    overlaps.note(target)
    summaries = aligned_summaries(overlaps.noting(units), target.signals, t_ini, horizon)
    return Fleet(Pooling(target, summaries, t_ini, horizon, stated, overlaps.unseen(0)), "pool")


def require_comparable(target: Dataset, t_ini: int) -> None:
    if longest_run(target) < t_ini + 2:
        raise DataError(
            f"The target's record is too short: with t_ini={t_ini} it needs at least {t_ini + 2} samples in a row "
            f"to be compared with its peers, and has {longest_run(target)}. Log more, or lower t_ini."
        )


def window_for(units: Sequence[Unit], t_ini: int | str, horizon: int | str) -> tuple[int, int]:
    """The window, with "auto" settled. Summaries were made for one, which is then the only choice."""
    summaries = [unit for unit in units if isinstance(unit, Summary)]
    if summaries and t_ini == "auto":
        t_ini = summaries[0].t_ini
    if summaries and horizon == "auto":
        horizon = min(summary.horizon for summary in summaries)
    return resolve_window(t_ini, horizon, [unit for unit in units if isinstance(unit, Dataset)])


def _same_experiment(
    target: Dataset, units: Iterator[Unit], required: bool
) -> tuple[list[Dataset] | None, Iterator[Unit]]:
    """The peers as a list if all ran the target's input; and the peers again, few of them consumed if not."""
    twins: list[Dataset] = []
    for number, peer in enumerate(units, 1):
        reason = _why_not(target, peer)
        if reason and required:
            raise DataError(
                f'{label(number, peer)} {reason}. fusion="average" needs one shared input; use fusion="pool".'
            )
        if reason or isinstance(peer, Summary):
            return None, chain(twins, [peer], units)
        twins.append(peer)
    return twins, iter(twins)


def _can_average(fleet: Fleet) -> bool:
    """Whether the target is long enough, and each run's first outputs agree across the units, up to their noise."""
    signals = fleet.target.signals
    if pooling_of(fleet).rows[0] + fleet.t_ini < samples_needed(signals, fleet.t_ini, fleet.horizon):
        return False
    first = fleet.outputs[:, edges_of(fleet.target)[:-1]]
    allowed = _START_TOLERANCE * np.hypot(fleet.noise, fleet.noise[0]) + 1e-9 * fleet.scale[-signals.n_y :]
    return bool((np.abs(first - first[0]) <= allowed[:, None]).all())


def _why_not(target: Dataset, peer: Dataset | Summary) -> str | None:
    """Why this peer's samples cannot be averaged with the target's; None if they can. Their signals must be aligned."""
    if isinstance(peer, Summary):
        return "is a Summary, which holds no samples"
    if edges_of(peer) != edges_of(target):
        return f"has {len(peer)} samples in {len(peer.runs)} run(s), and the target {len(target)} in {len(target.runs)}"
    ours, theirs = (samples_of(data)[:, : target.signals.n_drivers] for data in (target, peer))
    if ours.tobytes() != theirs.tobytes():
        differs = (np.abs(ours - theirs) > 1e-6 * np.ptp(ours, axis=0)).any(axis=1)
        if differs.any():
            return f"ran a different input than the target, from sample {differs.argmax()} on"
    return None


def average(records: Sequence[Dataset], weights: ArrayLike) -> Dataset:
    """The paper's fusion, y_fed = Σ α_i y_i, of units that ran the first one's input. `weights` are the α_i."""
    target, *peers = records
    for number, peer in enumerate(peers, 1):
        if reason := _why_not(target, peer):
            raise DataError(f"{label(number, peer)} {reason}, so their outputs cannot be averaged.")
    mean = np.tensordot(check.per_signal(weights, "weights", len(records)), [record.y for record in records], 1)
    return with_samples(target, np.hstack([target.u, target.d, mean]))


def records_for_a_function(target: Dataset, peers: Peers) -> list[Dataset]:
    """The target and the peers, as a user's fusion gets them."""
    units = [target, *aligned_records(target.signals, peers)]
    records = [unit for unit in units if isinstance(unit, Dataset)]
    if len(records) < len(units):
        raise DataError("A fusion of your own needs the peers' samples, and a Summary has none. Pass Datasets.")
    return records


def fused_record(fusion: Fusion, records: Sequence[Dataset], weights: Array) -> Dataset:
    """What the function makes of the records, checked. Several Datasets become the runs of one."""
    subject, target = f"The fusion {name_of(fusion)!r}", records[0]
    try:
        returned = fusion(list(records), weights)
    except FedctrlError:
        raise
    except Exception as error:
        raise PluginError(f"{subject} failed with {error!r}. Repair it.") from error
    parts: list[Any] = list(returned) if isinstance(returned, list | tuple) else [returned]
    if not parts or not all(isinstance(part, Dataset) for part in parts):
        found = type(next((part for part in parts if not isinstance(part, Dataset)), returned)).__name__
        raise PluginError(f"{subject} must return a Dataset, or a list of them, and gave {found if parts else 'none'}.")
    try:
        runs = [run for part in parts for run in runs_as(part, target.signals, "Its result")]
    except DataError as error:
        raise PluginError(f"{subject} must keep the target's signals and sample time. {error}") from None
    return with_runs(target, runs)


def name_of(fusion: Fusion) -> str:
    return getattr(fusion, "__name__", type(fusion).__name__)
