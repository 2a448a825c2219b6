"""A predictor for every unit of a fleet, each with all the others as its peers."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from itertools import chain, count
from numbers import Integral
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from fedctrl.base import checks as check
from fedctrl.base.errors import ArgumentError, DataError, FedctrlError, PluginError, collected_warnings, warn
from fedctrl.base.parallel import batches, is_configured, spread, with_bar
from fedctrl.base.signals import Signals
from fedctrl.data import Dataset, Summary, aligned, longest_run, runs_as, runs_of, with_runs
from fedctrl.federation import FederatedPredictor, Peers, SurveyedFleet, Unit, Weighting, units_of
from fedctrl.identification import KnownGains
from fedctrl.prediction import Predictor
from fedctrl.scheduling import ScheduledPredictor, ScheduleReport, suggest_schedule

Units: TypeAlias = Peers | Mapping[str, Unit | list[Dataset]]

UNIT_FAULTS = FedctrlError, np.linalg.LinAlgError, ArithmeticError
"""What one unit's data can cause, and what must therefore not stop the others."""

_FEW_UNITS = 300  # below this, starting worker processes costs more than it saves
_TASKS = 32  # each is sent the whole fleet, so their number must not grow with it
_ADVICE_SAMPLES, _FEWEST_ADVICE_SAMPLES = 12_000, 500  # of all records together, and of each
_MOST_ADVICE_TERMS = 48  # of the linear model's past: the time of a scheduled fit grows with their square


class UnitFit(NamedTuple):
    name: str
    predictor: FederatedPredictor | ScheduledPredictor | str
    """Or, as text, why the unit has none."""
    warnings: list[str]


def fit_fleet(
    units: Units,
    t_ini: int | Literal["auto"] = 6,
    horizon: int | Literal["auto"] = 12,
    weighting: str | Weighting = "auto",
    affine: bool | Literal["auto"] = "auto",
    *,
    feedthrough: bool | Literal["auto"] = "auto",
    gains: KnownGains | None = None,
    schedule_on: str | Sequence[str] | None = None,
    n_jobs: int | None = None,
    progress: bool = False,
) -> dict[str, FederatedPredictor | ScheduledPredictor]:
    """{name: predictor} for every unit, each with all the others as its peers. See :doc:`/how-to/fleets`.

    Each record is summarised and fitted once, however many targets it serves. A unit that cannot have a predictor is
    left out, with a warning that names it and says why. If none can, that is an error.

    Parameters
    ----------
    units : list or dict of Dataset or Summary
        A list in place of a Dataset holds the runs of one unit. A Summary serves as a peer, and gets no predictor.
        The names are the dict's keys, or the units' own, or else "unit 0", "unit 1" and so on.
    t_ini, horizon, weighting, affine, feedthrough, gains
        As for :class:`FederatedPredictor`, which pools here. One window serves all units.
    schedule_on : "auto", a signal's name, or a list of names
        Gives each unit a :class:`ScheduledPredictor`. Their cost grows with the square of the fleet.
    n_jobs, progress
        The number of joblib's workers, and whether to show a progress bar.
    """
    predictors = {}
    options = {"weighting": weighting, "affine": affine, "feedthrough": feedthrough, "gains": gains}
    for name, predictor, warnings in fit_each(units, t_ini, horizon, schedule_on, n_jobs, progress, **options):
        for message in warnings:
            warn(f"{name}: {message}")
        if isinstance(predictor, str):
            warn(f"{name} has no predictor. {predictor}")
        else:
            predictors[name] = predictor
    return predictors


def fit_each(
    units: Units,
    t_ini: int | Literal["auto"],
    horizon: int | Literal["auto"],
    schedule_on: str | Sequence[str] | None = None,
    n_jobs: int | None = None,
    progress: bool = False,
    **options: Any,
) -> list[UnitFit]:
    """What became of each unit but the summaries that serve as peers, in the user's order. At least one is fitted."""
    roster = _roster_of(units, t_ini, horizon)
    members = list(roster.members.values())
    if isinstance(t_ini, Integral) and not any(
        isinstance(unit, Summary) or longest_run(unit) > t_ini for unit in members
    ):
        raise DataError(f"No unit has more than t_ini={t_ini} samples in a row. Log more, or lower t_ini.")
    fleet = SurveyedFleet(members, t_ini, horizon, **options)
    fit_one: Callable[[int], FederatedPredictor | ScheduledPredictor] = fleet.predictor
    if schedule_on:
        options.pop("affine", None)  # a scheduled model always has a constant
        fit_one = partial(_scheduled, members, t_ini=fleet.t_ini, horizon=fleet.horizon, on=schedule_on, **options)

    targets = [(index, name) for index, (name, unit) in enumerate(roster.members.items()) if isinstance(unit, Dataset)]
    if n_jobs is None and not is_configured() and len(targets) < _FEW_UNITS and not schedule_on:
        n_jobs = 1
    tasks = batches(targets, 1 + len(targets) // _TASKS)
    results: Iterator[UnitFit] = chain.from_iterable(spread(partial(_fit_some, fit_one), tasks, n_jobs=n_jobs))

    fits = {fit.name: fit for fit in with_bar(results, "Fitting" if progress else None, len(targets))}
    if all(isinstance(fit.predictor, str) for fit in fits.values()):
        name, reason, _ = next(iter(fits.values()))
        raise DataError(f"No unit of the fleet can have a predictor. {name}: {reason}")
    fits |= {name: UnitFit(name, reason, []) for name, reason in roster.refused.items()}
    return [fits[name] for name in roster.names if name in fits]


def _fit_some(
    fit_one: Callable[[int], FederatedPredictor | ScheduledPredictor], targets: list[tuple[int, str]]
) -> list[UnitFit]:
    fits = []
    for index, name in targets:
        with collected_warnings() as warnings:  # they would be lost in a worker
            try:
                fits.append(UnitFit(name, fit_one(index), warnings))
            except PluginError:
                raise  # a rule that breaks its contract is no fault of this unit's
            except UNIT_FAULTS as error:
                fits.append(UnitFit(name, str(error), warnings))
    return fits


def _scheduled(members: list[Unit], index: int, **options: Any) -> ScheduledPredictor:
    target, peers = members[index], members[:index] + members[index + 1 :]
    assert isinstance(target, Dataset)
    return ScheduledPredictor(target, peers, **options)


def scheduling_advice(linear: Predictor, peers: Sequence[Unit]) -> ScheduleReport | None:
    """What scheduling would do for the unit that has this linear predictor. None if its logs cannot tell.

    The advice was not asked for, so it must not take long: a large model gets none, and long records give their ends.
    """
    assert linear.record is not None
    if linear.t_ini * linear.signals.width > _MOST_ADVICE_TERMS:
        return None
    share = max(_ADVICE_SAMPLES // (1 + len(peers)), _FEWEST_ADVICE_SAMPLES)
    ends = [peer[-share:] if isinstance(peer, Dataset) else peer for peer in peers]
    try:
        with collected_warnings():  # the linear fit has given them already
            return suggest_schedule(linear.record[-share:], ends, linear.t_ini, linear.horizon)
    except FedctrlError:
        return None


# --- Who is in the fleet: each unit under a name of its own, and those set aside that do not match the rest


class Roster(NamedTuple):
    names: list[str]
    """Of all units, in the user's order."""
    members: dict[str, Unit]
    """Those that match, with the same signals in the same order. A typical record comes first."""
    refused: dict[str, str]
    """Why each of the others does not."""


def _roster_of(units: Units, t_ini: int | str, horizon: int | str) -> Roster:
    named = _named(units)
    records = [unit for unit in named.values() if isinstance(unit, Dataset)]
    if not records:
        raise ArgumentError("A fleet needs at least one Dataset. A Summary holds no samples, and can only be a peer.")
    signals = _most_common_signals(records)
    summaries = [unit for unit in named.values() if isinstance(unit, Summary)]
    summary_window = _window_of_summaries(summaries, t_ini, horizon)

    members: dict[str, Unit] = {}
    refused = {}
    for name, unit in named.items():
        try:
            members[name] = _matched(unit, name, signals, summary_window)
        except ArgumentError as error:
            refused[name] = str(error)
    lead = _typical_record(members)
    return Roster(list(named), {lead: members[lead]} | members, refused)


def distinct(names: Iterable[str]) -> list[str]:
    """The names, with " (2)" after the second of a kind, and so on."""
    given = list(names)
    taken, seen, found = set(given), set(), []
    for name in given:
        if name in seen:
            name = next(numbered for number in count(2) if (numbered := f"{name} ({number})") not in taken)
            taken.add(name)
        seen.add(name)
        found.append(name)
    return found


def _named(units: Units) -> dict[str, Unit]:
    if isinstance(units, Mapping):
        return dict(zip(units, units_of(units.values()), strict=True))
    listed = list(units_of(units))
    names = distinct(unit.name or f"unit {number}" for number, unit in enumerate(listed))
    return dict(zip(names, listed, strict=True))


def _most_common_signals(records: list[Dataset]) -> Signals:
    """The order of the signals and the last digits of a sample time make no difference in kind."""

    def kind(signals: Signals) -> tuple[object, ...]:
        return *map(frozenset, (signals.inputs, signals.disturbances, signals.outputs)), f"{signals.dt:.2g}"

    [(usual, _)] = Counter(kind(record.signals) for record in records).most_common(1)
    alike = [record.signals for record in records if kind(record.signals) == usual]
    return sorted(alike, key=lambda signals: signals.dt)[(len(alike) - 1) // 2]


def _window_of_summaries(summaries: list[Summary], t_ini: int | str, horizon: int | str) -> tuple[int, int] | None:
    """The window that they must serve: the user's, or else the one that most of them were made for."""
    if not summaries:
        return None
    [(usual, _)] = Counter((summary.t_ini, summary.horizon) for summary in summaries).most_common(1)
    return (
        usual[0] if isinstance(t_ini, str) else check.count(t_ini, "t_ini"),
        usual[1] if isinstance(horizon, str) else check.count(horizon, "horizon"),
    )


def _matched(unit: Unit, name: str, signals: Signals, summary_window: tuple[int, int] | None) -> Unit:
    if isinstance(unit, Summary):
        assert summary_window is not None
        return aligned(unit, signals, *summary_window, "It")
    if unit.signals == signals and unit.name == name:
        return unit
    return with_runs(unit, runs_as(unit, signals, "It"), signals, name)


def _typical_record(members: dict[str, Unit]) -> str:
    """Of the longer records, the one whose outputs vary most typically. A dead sensor lies at one end."""
    records = {name: unit for name, unit in members.items() if isinstance(unit, Dataset)}
    lengths = {name: max(map(len, runs_of(record))) for name, record in records.items()}
    usual_length = np.median(list(lengths.values()))
    long = [name for name in records if lengths[name] >= usual_length]
    return sorted(long, key=lambda name: np.ptp(records[name].y, axis=0).sum())[len(long) // 2]
