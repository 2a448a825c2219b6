"""What is known of a loop's recent past, and what its predictor makes of that: the errors one step ahead."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from fedctrl import identification
from fedctrl.base.checks import Array
from fedctrl.base.sensors import stretches
from fedctrl.data import runs_as
from fedctrl.prediction import Model, Predictor, one_step_map, polynomials
from fedctrl.sampling import moment

Bounds: TypeAlias = tuple[Array, Array]

MEMORY = 400
"""How many of the newest samples a diagnosis looks at."""
LARGEST = 1e30
"""A larger number is no measurement: PLCs mark a failed reading with numbers such as 3.4e38."""

LONGEST_LAG = 16
"""Samples by which the dead time may have grown."""
VISIBLE_MOVE = 0.25
"""Of an output's scale."""

_LEAD_IN, _RUN_UP = 40, 6  # samples before a freeze: whose moves still act, and that show an output's pace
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
    """A row per sample, with NaN where a prediction needs a sample that is missing."""

    values: Array
    """time × outputs: measured less predicted."""
    expected: Array
    """time × outputs: their standard deviation by the fit's noise and uncertainty; NaN if the noise is not known."""
    input_terms: Array
    """time × outputs × inputs: what each input adds to the linear model's prediction."""
    noise: Array
    """Per output, the variance that the fit's noise alone would give them."""


def prediction_errors(samples: Array, predictor: Predictor, model: Model) -> Errors:
    """`model` is the predictor's linear model near these samples."""
    n_y = model.signals.n_y
    bridged = _bridged(samples)
    windows = _windows(bridged, model)
    values = samples[:, -n_y:] - predicted_outputs(windows, predictor, model)

    # The fit's own error grows with the signals. It is taken at the predicted outputs, or noise would excuse itself.
    bridged[:, -n_y:] -= np.nan_to_num(values)
    deviations = _windows(bridged - model.operating_point, model).reshape(len(samples), -1)[:, :-n_y]
    variance_of_fit = np.square(np.insert(deviations, 0, 1.0, axis=1) @ model.uncertainty).sum(axis=2).T
    noise, is_known = noise_variance(predictor, model)
    expected = np.sqrt(noise + variance_of_fit) if is_known else np.nan * values
    return Errors(values, expected, input_terms(windows, model), noise)


def predicted_outputs(windows: Array, predictor: Predictor, model: Model) -> Array:
    """Those of each window's newest sample. `windows` is count × (the model's order + 1) × signals."""
    n_y = model.signals.n_y
    regressors = windows.reshape(len(windows), -1)[:, :-n_y]
    if predictor.is_linear:
        slopes, constant = one_step_map(model)
        return regressors @ slopes.T + constant

    # Only the first of the horizon's predictions is used, so the present sample may stand for all later ones.
    predicted, complete = np.full((len(windows), n_y), np.nan), np.isfinite(regressors).all(axis=1)
    if complete.any():
        padded = np.pad(np.nan_to_num(windows[complete]), ((0, 0), (0, predictor.horizon - 1), (0, 0)), mode="edge")
        predicted[complete] = predictor.predict_windows(padded)[:, 0]
    return np.where(np.isfinite(predicted), predicted, np.nan)


def input_terms(windows: Array, model: Model) -> Array:
    """count × outputs × inputs: what each input adds to the linear model's prediction."""
    inputs = slice(model.signals.n_u)
    return np.einsum("kij,tkj->tij", polynomials(model)[1][::-1, :, inputs], windows[:, :, inputs])


def noise_variance(predictor: Predictor, model: Model) -> tuple[Array, bool]:
    """Per output: the model's own, or else that of the errors on the predictor's record. And whether it is known."""
    variance, n_y = np.diag(model.noise), model.signals.n_y
    if not variance.any() and predictor.record is not None:
        run = max(runs_as(predictor.record, model.signals, "The predictor's record"), key=len)[-MEMORY:]
        if len(run) > model.order + 10:
            variance = np.nanvar(run[:, -n_y:] - predicted_outputs(_windows(run, model), predictor, model), axis=0)
    return np.fmax(variance, (_FINEST_NOISE * model.scale[-n_y:]) ** 2), bool(variance.any())


def _windows(samples: Array, model: Model) -> Array:
    """Each sample with those before it that the model needs, which are NaN before the record's start."""
    unknown_past = np.full((model.order, samples.shape[1]), np.nan)
    return sliding_window_view(np.vstack([unknown_past, samples]), (model.order + 1, samples.shape[1]))[:, 0]


def _bridged(samples: Array) -> Array:
    """The samples with their short gaps interpolated, so that one lost reading does not spoil many windows."""
    bridged = samples.copy()
    for signal in bridged.T:
        for start, stop in stretches(np.isnan(signal)):
            if start > 0 and stop < len(signal) and stop - start <= _LONGEST_BRIDGED_GAP:
                signal[start - 1 : stop + 1] = np.linspace(signal[start - 1], signal[stop], stop - start + 2)
    return bridged


# --- How far the drivers' moves should have moved an output


def step_responses(model: Model) -> Array:
    """`MEMORY` × outputs × drivers: the model's response to a unit step, which an unstable model must not overflow."""
    signals = model.signals
    ceiling = 1e6 * model.scale[signals.n_drivers :, None] / model.scale[: signals.n_drivers]
    with np.errstate(all="ignore"):
        responses = identification.step_responses(model.coefficients, signals.width, model.order, MEMORY)
    return np.clip(np.nan_to_num(responses.transpose(1, 2, 0)), -ceiling, ceiling)


def response_to_moves(drivers: Array, step_response: Array) -> Array:
    """What the drivers' moves since the first sample do to an output with this step response."""
    moves, count = np.nan_to_num(np.diff(drivers, axis=0, prepend=drivers[:1])), len(drivers)
    pairs = zip(moves.T, step_response[:count].T, strict=True)
    return np.sum([np.convolve(move, step)[:count] for move, step in pairs], axis=0)


def sure_move(drivers: Array, start: int, step_response: Array, output_scale: float, readings: Array) -> float:
    """How far an output has surely moved from the sample `start` on, until which it gave these `readings`.

    It is 0 if that might not show. The last few samples are left out, as the plant may be slower than its model.
    """
    stop, first = len(drivers) - min((len(drivers) - start) // 4, LONGEST_LAG), max(start - _LEAD_IN, 0)
    usual = np.nanmean(drivers[first : start + 1], axis=0) if np.isfinite(drivers[start]).all() else drivers[start]
    since_rest = response_to_moves(np.vstack([usual, drivers[first:stop]]), step_response)
    by_all_moves = np.ptp(since_rest[start - stop :])

    # The earlier moves may have answered a load, and the later ones may only take an earlier one back. So both must
    # show, unless the drivers stand still: an output that was on its way cannot stop dead then.
    by_later_moves = np.ptp(response_to_moves(drivers[start:stop], step_response))
    earlier_spread = np.nan_to_num(drivers[first : start + 1].std(axis=0))
    by_later_moves -= earlier_spread @ np.abs(step_response[stop - start - 1]) / 2
    by_last_moves = np.ptp(response_to_moves(drivers[max(start - _RUN_UP, 0) : stop], step_response))
    run_up = np.nan_to_num(readings[-1] - readings[-_RUN_UP:][0]) if by_last_moves < 0.1 * by_all_moves else 0.0
    move = float(min(by_all_moves, max(by_later_moves, abs(run_up))))
    return move if move > VISIBLE_MOVE * output_scale else 0.0
