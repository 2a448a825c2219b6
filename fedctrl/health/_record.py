"""What is known of a loop's recent past, and what its predictor makes of that: the errors one step ahead."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from fedctrl import identification
from fedctrl.base.checks import Array
from fedctrl.data import runs_as
from fedctrl.prediction import Model, Predictor, regressor_values
from fedctrl.sampling import moment

Bounds: TypeAlias = tuple[Array, Array]

MEMORY = 400
"""How many of the newest samples a diagnosis looks at."""
LARGEST = 1e30
"""A larger number is no measurement: PLCs mark a failed reading with numbers such as 3.4e38."""

_LONGEST_BRIDGED_GAP = 2  # samples
_FINEST_NOISE = 0.01  # of an output's scale: errors smaller than this do no harm, however exact the fit was


@dataclass(frozen=True)
class LoopRecord:
    """Arrays of time × signals, oldest first, with NaN for what is not known. Bounds have one value per signal.

    Row t holds the outputs measured at t, and the inputs that acted from t on. In manual, it holds no command.
    """

    y: Array
    u: Array
    u_commanded: Array
    d: Array
    y_ref: Array
    u_bounds: Bounds
    y_bounds: Bounds
    du_bounds: Bounds
    is_economic: bool = False
    """Whether the inputs have prices, so that the controller means to rest on limits."""
    time: Array | None = None
    """Of each row: in seconds, and since 1970 if the record `is_dated`."""
    is_dated: bool = False
    binding: Array | None = None
    """time × (outputs, inputs): −1 where the lower limit binds, 1 for the upper, and else 0."""

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, rows: slice | Array) -> LoopRecord:
        return self.changed(lambda values: values[rows])

    def changed(self, change: Callable[[Array], Array]) -> LoopRecord:
        """The record with `change` applied to each array of time × signals."""
        names = "y", "u", "u_commanded", "d", "y_ref", "time", "binding"
        arrays: dict[str, Any] = {name: change(values) for name in names if (values := getattr(self, name)) is not None}
        return replace(self, **arrays)

    def without_manual(self) -> LoopRecord:
        """What a plant does in other hands says little of the loop: it may be shut down, or starting up."""
        kept = np.flatnonzero(~np.isnan(self.u_commanded).all(axis=1) | np.isnan(self.u).all(axis=1))
        return joined(self[kept], np.flatnonzero(np.diff(kept) > 1) + 1)

    def when(self, row: int) -> str:
        """As the words of a finding, such as "at 2025-07-07 06:00:00"."""
        times = np.empty(0) if self.time is None else self.time[: row + 1][np.isfinite(self.time[: row + 1])]
        if not len(times):
            return f"{len(self) - 1 - row} samples ago"
        return f"at {moment(round(times[-1]), np.datetime64(0, 's')) if self.is_dated else moment(times[-1], None)}"

    @property
    def samples(self) -> Array:
        """time × (inputs, disturbances, outputs)."""
        return np.hstack([self.u, self.d, self.y])


def joined(record: LoopRecord, run_starts: Array) -> LoopRecord:
    """The record with unknown samples before each of these rows, so that no prediction spans the break."""
    return record.changed(
        lambda values: np.insert(values, np.repeat(run_starts, _LONGEST_BRIDGED_GAP + 1), np.nan, axis=0)
    )


class Errors(NamedTuple):
    """Each array has a row per sample, with NaN where a prediction needs a sample that is missing."""

    values: Array
    """time × outputs: measured less predicted."""
    expected: Array
    """time × outputs: their standard deviation by the fit's noise and uncertainty; NaN if the noise is not known."""
    input_terms: Array
    """time × outputs × inputs: what each input adds to the linear model's prediction."""


def prediction_errors(samples: Array, predictor: Predictor, model: Model) -> Errors:
    """`model` is the predictor's linear model near these samples."""
    signals = model.signals
    bridged = _bridged(samples)
    z = _regressors(bridged, model)
    values = _one_step_errors(samples, z, predictor, model)

    # The fit's own error grows with the signals. It is taken at the predicted outputs, or noise would excuse itself.
    as_predicted = bridged.copy()
    as_predicted[:, signals.n_drivers :] -= np.nan_to_num(values)
    variance_of_fit = np.square(_regressors(as_predicted, model) @ model.uncertainty).sum(axis=2).T
    expected = np.sqrt(noise_variance(predictor, model) + variance_of_fit)

    signal_of_regressor = np.append(-1, regressor_values(np.arange(signals.width), model.order, signals.n_y))
    is_input = [signal_of_regressor == j for j in range(signals.n_u)]
    input_terms = np.stack([z[:, columns] @ model.coefficients[:, columns].T for columns in is_input], axis=2)
    return Errors(values, expected, input_terms)


def noise_variance(predictor: Predictor, model: Model) -> Array:
    """Per output: the model's own; failing that, the variance of the errors on the predictor's record; or NaN."""
    variance = np.diag(model.noise)
    if not variance.any():
        variance = np.full(len(variance), np.nan)
        if predictor.record is not None:
            run = max(runs_as(predictor.record, model.signals, "The predictor's record"), key=len)[-MEMORY:]
            if len(run) > model.order + 10:
                variance = np.nanvar(_one_step_errors(run, _regressors(run, model), predictor, model), axis=0)
    return np.maximum(variance, (_FINEST_NOISE * model.scale[-len(variance) :]) ** 2)


def step_responses(model: Model) -> Array:
    """`MEMORY` × outputs × drivers: the model's response to a unit step, which an unstable model must not overflow."""
    signals = model.signals
    ceiling = 1e6 * model.scale[signals.n_drivers :, None] / model.scale[: signals.n_drivers]
    with np.errstate(all="ignore"):
        responses = identification.step_responses(model.coefficients, signals.width, model.order, MEMORY)
    return np.clip(np.nan_to_num(responses.transpose(1, 2, 0)), -ceiling, ceiling)


def response_to_moves(drivers: Array, step_response: Array) -> Array:
    """time × drivers: what each driver's moves since the first sample do to an output with this step response."""
    moves = np.nan_to_num(np.diff(drivers, axis=0, prepend=drivers[:1]))
    count = len(moves)
    responses = [np.convolve(move, step[:count])[:count] for move, step in zip(moves.T, step_response.T, strict=True)]
    return np.column_stack(responses)


def stretches(marked: Array) -> list[tuple[int, int]]:
    """(start, stop) of each unbroken stretch of True."""
    edges = np.flatnonzero(np.diff(np.r_[False, marked, False]))
    return list(zip(edges[::2].tolist(), edges[1::2].tolist(), strict=True))


def _regressors(samples: Array, model: Model) -> Array:
    """time × z: the model's regressor at each sample."""
    signals = model.signals
    unknown_past = np.full((model.order, signals.width), np.nan)
    deviations = np.vstack([unknown_past, samples - model.operating_point])
    windows = sliding_window_view(deviations, (model.order + 1, signals.width)).reshape(len(samples), -1)
    return np.hstack([np.ones((len(samples), 1)), windows[:, : -signals.n_y]])


def _one_step_errors(samples: Array, z: Array, predictor: Predictor, model: Model) -> Array:
    signals = model.signals
    measured = samples[:, signals.n_drivers :]
    if predictor.is_linear:
        return measured - model.operating_point[signals.n_drivers :] - z @ model.coefficients.T

    # Only the first of the horizon's predictions is used, so the present sample may stand for all later ones.
    complete = np.isfinite(z).all(axis=1)
    past_and_present = np.pad(z[complete, 1:], ((0, 0), (0, signals.n_y))).reshape(-1, model.order + 1, signals.width)
    windows = np.pad(past_and_present, ((0, 0), (0, predictor.horizon - 1), (0, 0)), mode="edge")
    predicted = np.full(measured.shape, np.nan)
    if complete.any():
        predicted[complete] = predictor.predict_windows(windows + model.operating_point)[:, 0]
    return measured - np.where(np.isfinite(predicted), predicted, np.nan)


def _bridged(samples: Array) -> Array:
    """The samples with their short gaps interpolated, so that one lost reading does not spoil many windows."""
    bridged = samples.copy()
    for signal in bridged.T:
        for start, stop in stretches(np.isnan(signal)):
            if start > 0 and stop < len(signal) and stop - start <= _LONGEST_BRIDGED_GAP:
                signal[start - 1 : stop + 1] = np.linspace(signal[start - 1], signal[stop], stop - start + 2)
    return bridged
