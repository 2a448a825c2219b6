"""Judges a loop's health from a log."""

from __future__ import annotations

import os
from collections.abc import Iterable, Sequence
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from fedctrl.base import checks as check
from fedctrl.base.checks import Array
from fedctrl.base.errors import ArgumentError, DataError
from fedctrl.base.files import PathLike, located
from fedctrl.base.signals import SAMPLE_TIME_TOLERANCE, Signals
from fedctrl.control import DeePCController
from fedctrl.data import Dataset, as_dataset, runs_as
from fedctrl.health import FEWEST_SAMPLES, Health, LoopRecord, diagnose_throughout
from fedctrl.operation._run_log import CONTROL, Sample, is_run_log, last_samples

_BREAK = 3  # unknown samples that stand for a break in a record; the diagnosis interpolates over fewer


def monitor(
    ctrl: DeePCController,
    recent: Dataset | Iterable[Dataset] | PathLike,
    *,
    y_ref: ArrayLike | None = None,
    last: int = 2000,
) -> Health:
    """The findings of :attr:`DeePCController.health`, from a log of the loop. It leaves the controller as it is.

    Parameters
    ----------
    recent
        A Dataset, or the path of a log whose columns bear the controller's signal names. The path of a log that
        :func:`run_plant` wrote says most: it has the set points, the commands and the missing readings too.
    y_ref
        The set points, as one value per output or as samples × outputs, if the log lacks them.
    last
        How many of the newest samples are judged.
    """
    if not isinstance(ctrl, DeePCController):
        raise ArgumentError(f"monitor needs a controller, not a {type(ctrl).__name__}. Open a saved one with fc.load.")
    last = check.count(last, "last", FEWEST_SAMPLES)
    signals = ctrl.predictor.signals

    if not isinstance(recent, str | os.PathLike):
        record = _record_of_data(as_dataset(recent), y_ref, ctrl)
    elif not is_run_log(located(recent), signals):
        data = Dataset.read(recent, signals.inputs, signals.outputs, dt=signals.dt, disturbances=signals.disturbances)
        record = _record_of_data(data, y_ref, ctrl)
    elif y_ref is None:
        samples = last_samples(located(recent), signals, last)
        _check_sample_time(samples, signals, recent)
        record = record_of_samples(samples, ctrl)
    else:
        raise ArgumentError(f"{recent} holds its own set points. Leave y_ref out.")

    if len(record) < FEWEST_SAMPLES:
        raise DataError(f"The log has {len(record)} samples. Give at least {FEWEST_SAMPLES}, and best a few hundred.")
    return diagnose_throughout(record[-last:], ctrl.predictor)


def record_of_samples(samples: Iterable[Sample], ctrl: DeePCController) -> LoopRecord:
    """The record of a run. Set points and commands count only where the controller was in control."""
    signals = ctrl.predictor.signals
    unknown = np.full(signals.width + signals.n_y + signals.n_u, np.nan)
    rows: list[Array] = []
    previous_time = None
    for sample in samples:
        if previous_time is not None:
            not_taken = round((sample.time - previous_time) / signals.dt) - 1
            rows += [unknown] * (_BREAK if not_taken < -1 else min(not_taken, _BREAK))
        aims = (sample.y_ref, sample.command) if sample.mode == CONTROL else (unknown[signals.width :],)
        rows.append(np.concatenate([sample.u, sample.d, sample.y, *aims]))
        previous_time = sample.time
    return _record(np.reshape(rows, (len(rows), len(unknown))), ctrl)


def _record_of_data(data: Dataset, y_ref: ArrayLike | None, ctrl: DeePCController) -> LoopRecord:
    signals = ctrl.predictor.signals
    runs = runs_as(data, signals, "The recent log")
    set_points = check.schedule(np.nan if y_ref is None else y_ref, "y_ref", len(data), signals.n_y)
    commands = np.full((len(data), signals.n_u), np.nan)
    rows = np.hstack([np.vstack(runs), set_points, commands])

    run_starts = np.cumsum([len(run) for run in runs])[:-1]
    return _record(np.insert(rows, np.repeat(run_starts, _BREAK), np.nan, axis=0), ctrl)


def _record(rows: Array, ctrl: DeePCController) -> LoopRecord:
    """From rows of (inputs, disturbances, outputs, set points, commands)."""
    signals = ctrl.predictor.signals
    edges = np.cumsum([signals.n_u, signals.n_d, signals.n_y, signals.n_y])
    u, d, y, y_ref, u_commanded = np.split(rows, edges, axis=1)
    return LoopRecord(
        y=y,
        u=u,
        u_commanded=u_commanded,
        d=d,
        y_ref=y_ref,
        u_bounds=first_step_of(ctrl.u_bounds, signals.n_u),
        y_bounds=first_step_of(ctrl.y_bounds, signals.n_y),
        du_bounds=first_step_of(ctrl.du_bounds, signals.n_u),
    )


def first_step_of(bounds: tuple[Array, Array] | None, size: int) -> tuple[Array, Array]:
    """A controller's bounds as they hold now, one value per signal, and infinite where they are open."""
    if bounds is None:
        return np.full(size, -np.inf), np.full(size, np.inf)
    lower, upper = bounds
    return np.atleast_2d(lower)[0], np.atleast_2d(upper)[0]


def _check_sample_time(samples: Sequence[Sample], signals: Signals, path: PathLike) -> None:
    if len(samples) < FEWEST_SAMPLES:
        return
    steps = [later.time - earlier.time for earlier, later in pairwise(samples)]
    if not np.isclose(steps, signals.dt, rtol=SAMPLE_TIME_TOLERANCE, atol=2e-6).any():
        raise DataError(
            f"{path} has a sample every {np.median(steps):g} s, and the controller one every {signals.dt:g} s. "
            "Give the controller that wrote this log."
        )
