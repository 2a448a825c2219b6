"""From a user's target and peers to a Fleet: signals matched, the window chosen, and the fusion settled."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import chain

from fedctrl.base.errors import ArgumentError, DataError
from fedctrl.base.signals import Signals
from fedctrl.data import Dataset, Summary, checked_lengths, longest_run, runs_as, with_runs
from fedctrl.federation import _average
from fedctrl.federation._fleet import Fleet
from fedctrl.federation._gather import Overlaps, Peers, Unit, aligned_summaries, label, units_of
from fedctrl.federation._weighting import Weighting
from fedctrl.identification import Gains
from fedctrl.prediction import resolve_window, samples_needed


def assemble(
    target: Dataset,
    peers: Peers,
    t_ini: int | str,
    horizon: int | str,
    fusion: str | _average.Fusion,
    affine: bool | None = None,
    feedthrough: bool | None = None,
    gains: Gains | None = None,
    *,
    rule: Weighting | None = None,
) -> Fleet:
    """Match the peers to the target and settle the fusion. The `rule`, if given, may forbid "auto" to average."""
    if callable(fusion):
        given = [target, *aligned_records(target.signals, peers)]
        records = [unit for unit in given if isinstance(unit, Dataset)]
        if len(records) < len(given):
            raise DataError("A fusion of your own needs the peers' samples, and a Summary has none. Pass Datasets.")
        is_one_experiment = not any(_average.why_not(target, peer) for peer in records[1:])
        seen_as = "average" if is_one_experiment else "pool"
        fleet = assemble(target, records[1:], t_ini, horizon, seen_as, affine, feedthrough, gains)
        fleet._records, fleet._fusion_function = records, fusion
        return fleet
    if fusion not in ("auto", "average", "pool"):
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
            fleet = Fleet(target, twins, t_ini, horizon, "average", affine, feedthrough, gains)
            if fusion == "average" or (twins and _can_average(fleet) and (rule is None or rule.may_average(fleet))):
                return fleet
    overlaps = Overlaps()
    overlaps.note(target)
    summaries = aligned_summaries(overlaps.noting(units), target.signals, t_ini, horizon)
    return Fleet(target, summaries, t_ini, horizon, "pool", affine, feedthrough, gains, overlaps.unseen(0))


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


def aligned_records(signals: Signals, peers: Peers) -> Iterator[Unit]:
    for number, peer in enumerate(units_of(peers), 1):
        if isinstance(peer, Dataset) and peer.signals != signals:
            peer = with_runs(peer, runs_as(peer, signals, label(number, peer)), signals)
        yield peer


def _same_experiment(
    target: Dataset, units: Iterator[Unit], required: bool
) -> tuple[list[Dataset] | None, Iterator[Unit]]:
    """The peers as a list if all ran the target's input; and the peers again, few of them consumed if not."""
    twins: list[Dataset] = []
    for number, peer in enumerate(units, 1):
        reason = _average.why_not(target, peer)
        if reason and required:
            raise DataError(
                f'{label(number, peer)} {reason}. fusion="average" needs one shared input; use fusion="pool".'
            )
        if reason or isinstance(peer, Summary):
            return None, chain(twins, [peer], units)
        twins.append(peer)
    return twins, iter(twins)


def _can_average(fleet: Fleet) -> bool:
    usable = fleet._rows[0] + fleet.t_ini
    long_enough = usable >= samples_needed(fleet.target.signals, fleet.t_ini, fleet.horizon)
    return long_enough and _average.same_start(fleet)
