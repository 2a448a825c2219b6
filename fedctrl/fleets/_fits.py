"""A predictor for every unit of a fleet, each with all the others as its peers; or for one, with an account of it."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from itertools import chain, count
from numbers import Integral
from typing import Any, Literal, NamedTuple

import numpy as np

from fedctrl.base import checks as check
from fedctrl.base.checks import Array
from fedctrl.base.errors import ArgumentError, DataError, FedctrlError, PluginError, collected_warnings, warn
from fedctrl.base.parallel import batches, is_configured, spread, with_bar
from fedctrl.base.signals import Signals
from fedctrl.data import Dataset, Summary, aligned, longest_run, runs_as, with_runs
from fedctrl.evaluation import Explanation, Validation, explain, scheduled_errors
from fedctrl.federation import FederatedPredictor, Peers, SurveyedFleet, Unit, Weighting, units_of
from fedctrl.fleets._map import shows_nothing
from fedctrl.identification import KnownGains
from fedctrl.prediction import Predictor
from fedctrl.scheduling import ScheduledPredictor, ScheduleReport, suggest_schedule

_FEW_UNITS = 300  # below this, starting worker processes costs more than it saves
_TASKS = 32  # each is sent the whole fleet, so their number must not grow with it
_ADVICE_SAMPLES, _FEWEST_ADVICE_SAMPLES = 12_000, 500  # of all records together, and of each
_MOST_ADVICE_TERMS = 48  # of the linear model's past: the time of a scheduled fit grows with their square


class Attempt(NamedTuple):
    """What came of a piece of work on one unit."""

    result: Any
    """Or, as text, why there is none."""
    warnings: Sequence[str] = ()


def attempt(work: Callable[..., Any], *arguments: Any) -> Attempt:
    """What one unit's data can cause must not stop the others, nor may its warnings be lost in a worker."""
    with collected_warnings() as warnings:
        try:
            return Attempt(work(*arguments), warnings)
        except PluginError:
            raise  # a plugin that breaks its contract is no fault of this unit's
        except (FedctrlError, np.linalg.LinAlgError, ArithmeticError) as error:
            return Attempt(str(error), warnings)


def fit_fleet(
    units: Peers | Mapping[str, Unit | list[Dataset]],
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
    listed = list(units_of(units.values() if isinstance(units, Mapping) else units))
    own_names = distinct(unit.name or f"unit {number}" for number, unit in enumerate(listed))
    named = dict(zip(units if isinstance(units, Mapping) else own_names, listed, strict=True))
    options = {"weighting": weighting, "affine": affine, "feedthrough": feedthrough, "gains": gains}

    predictors = {}
    for name, fit in fit_each(named, t_ini, horizon, schedule_on, n_jobs, progress, **options).items():
        for message in fit.warnings:
            warn(f"{name}: {message}")
        if isinstance(fit.result, str):
            warn(f"{name} has no predictor. {fit.result}")
        else:
            predictors[name] = fit.result
    return predictors


def fit_each(
    units: Mapping[str, Unit | str],
    t_ini: int | Literal["auto"],
    horizon: int | Literal["auto"],
    schedule_on: str | Sequence[str] | None = None,
    n_jobs: int | None = None,
    progress: bool = False,
    **options: Any,
) -> dict[str, Attempt]:
    """The predictor of each unit but the summaries, in the user's order. At least one unit gets one.

    In place of a unit there may be the reason why it could not be read.
    """
    units = _matched(units, t_ini, horizon)
    names = _typical_first({name: unit for name, unit in units.items() if not isinstance(unit, str)})
    members: list[Any] = [units[name] for name in names]
    if isinstance(t_ini, Integral) and all(isinstance(one, Dataset) and longest_run(one) <= t_ini for one in members):
        raise DataError(f"No unit has more than t_ini={t_ini} samples in a row. Log more, or lower t_ini.")
    fleet = SurveyedFleet(members, t_ini, horizon, **options)
    fit_one: Callable[[int], Predictor] = fleet.predictor
    if schedule_on:
        options.pop("affine", None)  # a scheduled model always has a constant
        fit_one = partial(_scheduled, members, t_ini=fleet.t_ini, horizon=fleet.horizon, on=schedule_on, **options)

    targets = [index for index, unit in enumerate(members) if isinstance(unit, Dataset)]
    if n_jobs is None and not is_configured() and len(targets) < _FEW_UNITS and not schedule_on:
        n_jobs = 1
    tasks = batches(targets, 1 + len(targets) // _TASKS)
    results = chain.from_iterable(spread(partial(_fit_some, fit_one), tasks, n_jobs=n_jobs))
    results_shown = with_bar(results, "Fitting" if progress else None, len(targets))
    fits = {names[index]: fit for index, fit in zip(targets, results_shown, strict=True)}
    if all(isinstance(fit.result, str) for fit in fits.values()):
        raise DataError(f"No unit of the fleet can have a predictor. {names[0]}: {fits[names[0]].result}")
    return {name: fits.get(name, Attempt(unit)) for name, unit in units.items() if not isinstance(unit, Summary)}


def _fit_some(fit_one: Callable[[int], Predictor], targets: list[int]) -> list[Attempt]:
    return [attempt(fit_one, index) for index in targets]


def _scheduled(members: list[Any], index: int, **options: Any) -> ScheduledPredictor:
    return ScheduledPredictor(members[index], members[:index] + members[index + 1 :], **options)


# --- Who is in the fleet: each unit under a name of its own, and those set aside that do not match the rest


def distinct(names: Iterable[str]) -> list[str]:
    """The names, with " (2)" after the second of a kind, and so on. None takes the name that another has."""
    given = list(names)
    taken, found = set(given), []
    for name in given:
        if name in found:
            name = next(numbered for number in count(2) if (numbered := f"{name} ({number})") not in taken)
            taken.add(name)
        found.append(name)
    return found


def _matched(units: Mapping[str, Unit | str], t_ini: int | str, horizon: int | str) -> dict[str, Unit | str]:
    """Each unit with the fleet's signals, in their order; or the reason why it does not match the rest."""
    signals = _most_common_signals([unit for unit in units.values() if isinstance(unit, Dataset)])
    windows = Counter((unit.t_ini, unit.horizon) for unit in units.values() if isinstance(unit, Summary))

    def matched(name: str, unit: Unit | str) -> Unit | str:
        if isinstance(unit, Summary):  # it must serve the user's window, or else the one that most were made for
            [((usual_t_ini, usual_horizon), _)] = windows.most_common(1)
            history = usual_t_ini if isinstance(t_ini, str) else check.count(t_ini, "t_ini")
            ahead = usual_horizon if isinstance(horizon, str) else check.count(horizon, "horizon")
            return aligned(unit, signals, history, ahead, "It")
        if isinstance(unit, str) or (unit.signals == signals and unit.name == name):
            return unit
        return with_runs(unit, runs_as(unit, signals, "It"), signals, name)

    return {name: attempt(matched, name, unit).result for name, unit in units.items()}


def _most_common_signals(records: list[Dataset]) -> Signals:
    """The order of the signals and the last digits of a sample time make no difference in kind."""
    if not records:
        raise ArgumentError("A fleet needs at least one Dataset. A Summary holds no samples, and can only be a peer.")

    def kind(signals: Signals) -> tuple[object, ...]:
        return *map(frozenset, (signals.inputs, signals.disturbances, signals.outputs)), f"{signals.dt:.2g}"

    [(usual, _)] = Counter(kind(record.signals) for record in records).most_common(1)
    alike = [record.signals for record in records if kind(record.signals) == usual]
    return sorted(alike, key=lambda signals: signals.dt)[(len(alike) - 1) // 2]


def _typical_first(members: dict[str, Unit]) -> list[str]:
    """The names, led by that of a longer record whose outputs vary most typically. A dead sensor lies at one end."""
    records = {name: unit for name, unit in members.items() if isinstance(unit, Dataset)}
    usual_length = np.median([longest_run(record) for record in records.values()])
    long = [name for name, record in records.items() if longest_run(record) >= usual_length]
    typical = sorted(long, key=lambda name: np.ptp(records[name].y, axis=0).sum())[len(long) // 2]
    return [typical, *(name for name in members if name != typical)]


# --- One unit


class Account(NamedTuple):
    """One unit's predictor, with all that is reported of it."""

    predictor: FederatedPredictor | ScheduledPredictor
    units: Explanation | ScheduleReport
    """The account of the fit, whose table has a row per unit."""
    errors: dict[str, Validation | None]
    """The held-out errors: "federated", after "alone" or, if it is scheduled, "linear". None if they are unknown."""
    schedule: ScheduleReport | None
    """What scheduling does, or would do. None if that was not tried, or could not be."""

    @property
    def rmse(self) -> dict[str, Array | None]:
        """Each output's, for holding the last value and for each of the `errors`."""
        federated = self.errors["federated"]
        of_each = {kind: error.rmse if error else None for kind, error in self.errors.items()}
        return {"hold": federated.hold_rmse if federated else None} | of_each


def fit_unit(
    target: Dataset, peers: list[Unit], schedule_on: str | Sequence[str] | None = None, **options: Any
) -> Account:
    """Scheduled if `schedule_on` asks for that, unless it leaves the choice to data that show a linear plant.

    With None the predictor is linear, and has advice on scheduling; an empty list saves the time that this takes.
    """
    schedule = None
    if schedule_on:
        of_both = {name: value for name, value in options.items() if name not in ("fusion", "progress")}
        predictor = ScheduledPredictor(target, peers, on=schedule_on, **of_both)
        schedule = predictor.explain()
        if predictor.on:
            known = {name: options[name] for name in ("weighting", "gains") if name in options}
            scheduled, linear = scheduled_errors(predictor, peers, **known)
            _warn_if_poor(predictor, scheduled)
            return Account(predictor, schedule, {"linear": linear, "federated": scheduled}, schedule)

    found = explain(target, peers, **options)
    if schedule_on is None:
        schedule = scheduling_advice(found.predictor, peers)
    if found.harmed:
        warn("The target alone predicts its held-out samples better than with its peers. Try a fit without them.")
    _warn_if_poor(found.predictor, found.final)
    return Account(found.predictor, found, {"alone": found.alone, "federated": found.federated}, schedule)


def _warn_if_poor(predictor: Predictor, held_out: Validation | None) -> None:
    if shows_nothing(predictor):
        return  # the verdict says so
    if held_out is None:
        warn("The target's record is too short to hold any of it out, so the predictor is untested. Log more.")
    elif held_out.ratio >= 1:
        warn("On held-out samples the predictor is no better than holding the last value. Log more before you use it.")


def scheduling_advice(linear: Predictor, peers: Sequence[Unit]) -> ScheduleReport | None:
    """What scheduling would do for the unit that has this linear predictor. None if its logs cannot tell.

    The advice was not asked for, so it must not take long: a large model gets none, and long records give their ends.
    """
    if linear.record is None or linear.t_ini * linear.signals.width > _MOST_ADVICE_TERMS:
        return None
    share = max(_ADVICE_SAMPLES // (1 + len(peers)), _FEWEST_ADVICE_SAMPLES)
    ends = [peer[-share:] if isinstance(peer, Dataset) else peer for peer in peers]
    advice = attempt(suggest_schedule, linear.record[-share:], ends, linear.t_ini, linear.horizon).result
    return None if isinstance(advice, str) else advice
