"""The paper's fusion: average the outputs of units that ran the same experiment. Also, when that is possible."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from fedctrl.base import checks as check
from fedctrl.base.checks import Array
from fedctrl.base.errors import DataError, FedctrlError, PluginError
from fedctrl.data import Dataset, Summary, edges_of, runs_as, samples_of, with_runs, with_samples
from fedctrl.federation._fleet import Fleet
from fedctrl.federation._gather import label

Fusion: TypeAlias = Callable[[list[Dataset], Array], Dataset | Sequence[Dataset]]

_START_TOLERANCE = 6.0  # standard deviations of the noise


def why_not(target: Dataset, peer: Dataset | Summary) -> str | None:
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
        if reason := why_not(target, peer):
            raise DataError(f"{label(number, peer)} {reason}, so their outputs cannot be averaged.")
    mean = np.tensordot(check.per_signal(weights, "weights", len(records)), [record.y for record in records], 1)
    return with_samples(target, np.hstack([target.u, target.d, mean]))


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


def same_start(fleet: Fleet) -> bool:
    """Whether each run's first outputs agree across the units, up to their noise."""
    first = fleet.outputs[:, edges_of(fleet.target)[:-1]]
    allowed = _START_TOLERANCE * np.hypot(fleet.noise, fleet.noise[0]) + 1e-9 * fleet._output_scale
    return bool((np.abs(first - first[0]) <= allowed[:, None]).all())
