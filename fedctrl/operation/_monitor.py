"""Judges a loop's health from a log."""

import os
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fedctrl.base import checks as check
from fedctrl.base.checks import Array
from fedctrl.base.errors import ArgumentError, DataError
from fedctrl.base.files import PathLike, located
from fedctrl.base.findings import Finding, in_columns
from fedctrl.base.signals import SAMPLE_TIME_TOLERANCE, Signals
from fedctrl.control import DeePCController, design_of
from fedctrl.data import Dataset, as_dataset, runs_as
from fedctrl.health import FEWEST_SAMPLES, Health, LoopRecord, diagnose_throughout, joined
from fedctrl.operation._run_log import (
    CONTROL,
    FAULT,
    FREE,
    HANDED_BACK,
    MANUAL,
    OUT_OF_SERVICE,
    Sample,
    is_run_log,
    last_samples,
)

_SIGNS = {"lower": -1.0, "upper": 1.0, FREE: 0.0, OUT_OF_SERVICE: 0.0}


def monitor(
    ctrl: DeePCController,
    recent: Dataset | Iterable[Dataset] | PathLike,
    *,
    y_ref: ArrayLike | None = None,
    last: int = 2000,
    where: Any = None,
) -> Health:
    """The findings of :attr:`DeePCController.health`, from a log of the loop. It leaves the controller as it is.

    Parameters
    ----------
    recent
        A Dataset, or the path of a log whose columns bear the controller's signal names. The path of a log that
        :func:`run_plant` wrote says most: it has the set points, the commands and the missing readings too. Its
        spells in manual are not judged.
    y_ref
        The set points, as one value per output or as samples × outputs, if the log lacks them.
    last
        How many samples are judged: the newest of those that count.
    where
        The rows of the log that count, as in :meth:`Dataset.read`.
    """
    check.instance(ctrl, DeePCController, "monitor needs a controller", "Open a saved one with fc.load.")
    last = check.count(last, "last", FEWEST_SAMPLES)
    signals = ctrl.predictor.signals

    def read(path: PathLike) -> Dataset:
        roles = signals.inputs, signals.outputs
        return Dataset.read(path, *roles, dt=signals.dt, disturbances=signals.disturbances, where=where)

    samples: list[Sample] = []
    if not isinstance(recent, str | os.PathLike):
        if where is not None:
            raise ArgumentError("where needs the log's path, since a Dataset has only its signals. Or read it so.")
        record = _record_of_data(as_dataset(recent), y_ref, ctrl)
    elif not is_run_log(located(recent), signals):
        record = _record_of_data(read(recent), y_ref, ctrl)
    elif y_ref is None:
        wanted = _seconds(read(recent)) if where else None
        samples = _samples_that_count(located(recent), signals, last, wanted)
        record = record_of_samples(samples, ctrl)
    else:
        raise ArgumentError(f"{recent} holds its own set points. Leave y_ref out.")

    assert record.time is not None
    rows = np.flatnonzero(np.isfinite(record.time))
    if len(rows) < FEWEST_SAMPLES:
        raise DataError(
            f"The log has {len(rows)} samples, apart from any in manual. "
            f"Give at least {FEWEST_SAMPLES}, and best a few hundred."
        )
    health = diagnose_throughout(record[rows[-last:][0] :], ctrl.predictor)

    # The run's watchdog needs fewer samples than these tests do, and leaves them none to go by.
    alarms = [sample.time for sample in samples[-last:] if (sample.mode, sample.status) == (CONTROL, HANDED_BACK)]
    if not alarms:
        return health
    when = record.when(int(np.flatnonzero(record.time == alarms[-1])[0]))
    found = Finding("handed back", f"The run handed the loop back {when}. Its events say why.", grave=True)
    return replace(health, findings=(*health.findings, *in_columns([found], *health.to_frame().columns)))


def _samples_that_count(path: Path, signals: Signals, count: int, times: Array | None) -> list[Sample]:
    """At least `count` of a run log's newest samples that were not in manual, and are at these times, if there are."""
    tried = count
    while True:
        samples = last_samples(path, signals, tried)
        counted = [sample for sample in samples if sample.mode != MANUAL]
        if times is not None:
            due = np.array([sample.time for sample in counted])
            nearest = times[np.minimum(np.searchsorted(times, due - signals.dt / 2), len(times) - 1)]
            counted = [counted[k] for k in np.flatnonzero(np.abs(nearest - due) <= signals.dt / 2)]
        if len(counted) >= count or len(samples) < tried / 2:
            break
        tried *= 4

    steps = np.diff([sample.time for sample in samples])
    if len(samples) >= FEWEST_SAMPLES and not np.isclose(steps, signals.dt, SAMPLE_TIME_TOLERANCE, 2e-6).any():
        raise DataError(
            f"{path} has a sample every {np.median(steps):g} s, and the controller one every {signals.dt:g} s. "
            "Give the controller that wrote this log."
        )
    return counted


def record_of_samples(samples: Iterable[Sample], ctrl: DeePCController) -> LoopRecord:
    """The record of a run. Once it has controlled, what it only watched is left out, as what was in manual is."""
    signals, samples = ctrl.predictor.signals, list(samples)
    judged = (CONTROL, FAULT) if any(sample.mode == CONTROL for sample in samples) else None
    samples = [sample for sample in samples if (sample.mode in judged if judged else sample.mode != MANUAL)]

    def table(name: str, width: int) -> Array:
        return np.reshape([getattr(sample, name) for sample in samples], (len(samples), width)).astype(float)

    modes, time = np.array([sample.mode for sample in samples], str)[:, None], table("time", 1)[:, 0]
    limits = np.array([sample.limits for sample in samples], str).reshape(len(samples), signals.n_y + signals.n_u)
    binding = np.select([limits == word for word in _SIGNS], list(_SIGNS.values()), np.nan)
    is_out = limits == OUT_OF_SERVICE

    # In a fault, only the readings are judged. An input in other hands is taken to follow its command.
    u = np.where(modes == FAULT, np.nan, table("u", signals.n_u))
    record = replace(
        _plain_record(ctrl, table("y", signals.n_y), u, table("d", signals.n_d), time),
        u_commanded=np.where((modes == CONTROL) & ~is_out[:, signals.n_y :], table("command", signals.n_u), u),
        y_ref=np.where((modes == CONTROL) & ~is_out[:, : signals.n_y], table("y_ref", signals.n_y), np.nan),
        binding=np.where(modes == CONTROL, binding, np.nan) if judged and np.isfinite(binding).any() else None,
        is_dated=True,
    )
    return joined(record, np.flatnonzero(np.abs(np.diff(time) / signals.dt - 1) > 0.5) + 1)


def _record_of_data(data: Dataset, y_ref: ArrayLike | None, ctrl: DeePCController) -> LoopRecord:
    signals = ctrl.predictor.signals
    runs = runs_as(data, signals, "The recent log")
    u, d, y = np.split(np.vstack(runs), [signals.n_u, signals.n_drivers], axis=1)
    record = replace(
        _plain_record(ctrl, y, u, d, _seconds(data)),
        y_ref=check.schedule(np.nan if y_ref is None else y_ref, "y_ref", len(data), signals.n_y),
        is_dated=data.time.dtype.kind == "M",
    )
    return joined(record, np.cumsum([len(run) for run in runs])[:-1])


def _plain_record(ctrl: DeePCController, y: Array, u: Array, d: Array, time: Array) -> LoopRecord:
    """A record of these signals under the controller's limits, with inputs that follow and no set points."""
    design = design_of(ctrl)
    return LoopRecord(
        y=y,
        u=u,
        u_commanded=u,
        d=d,
        y_ref=np.full(y.shape, np.nan),
        u_bounds=design.present_bounds("u_bounds"),
        y_bounds=design.present_bounds("y_bounds"),
        du_bounds=design.present_bounds("du_bounds"),
        is_economic=bool(design.price_size) or design.Q_range is not None,
        time=time,
    )


def _seconds(data: Dataset) -> Array:
    time = data.time
    return (time - np.datetime64(0, "s")) / np.timedelta64(1, "s") if time.dtype.kind == "M" else time.astype(float)
