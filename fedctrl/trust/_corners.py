"""Range control: which limits will bind, and so which loops the controller closes; and what that saves.

The steady-state optimum lies in a corner of the limits. There, each output at a limit is held as at a set point, and
each input at a bound stays put. That loop is linear, and another in each corner.
"""

from __future__ import annotations

from collections import Counter
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fedctrl.base.checks import Array
from fedctrl.control import Design, Target, steady_optima
from fedctrl.data import Dataset, runs_as
from fedctrl.prediction import Predictor
from fedctrl.trust import _criteria as criteria
from fedctrl.trust._plants import Corner, OperatingPoint, operating_points

_STRETCHES = 12  # of the log, each with its own loads and disturbances
_UPSET = 2.0  # the load that leads to a neighbouring corner, in a signal's typical size
_MOST_CORNERS = 5


def judged_points(predictor: Predictor, design: Design) -> list[OperatingPoint]:
    """The operating points; in range control, each once for every corner that the loop may be in there."""
    points = operating_points(predictor)
    if design.Q_range is None:
        return points
    design = replace(design, risk=None)  # its margins depend on the tuning, which is not to move the corners
    spans_a_range = len(points) > 1
    return [
        replace(point, corner=corner)
        for point in points
        for corner in _corners(predictor, design, [point.sample] if spans_a_range else _upsets(predictor, point))
    ]


def _upsets(predictor: Predictor, point: OperatingPoint) -> list[Array]:
    """Samples at which the plant rests: under the loads of the log, and then under a large one on each signal."""
    logged, signals = _logged(predictor, point), predictor.signals
    loads = _UPSET * np.delete(np.diag(point.model.scale), np.s_[signals.n_u : signals.n_drivers], axis=0)
    return [*logged, *(logged.mean(axis=0) + np.vstack([loads, -loads]))]


def _logged(predictor: Predictor, point: OperatingPoint) -> Array:
    if predictor.record is None:
        return point.sample[None]
    samples = np.vstack(runs_as(predictor.record, predictor.signals, "The predictor's record"))
    # A stretch must be long beside the plant's memory, for its mean to be a steady state.
    stretches = int(np.clip(len(samples) // (10 * predictor.horizon), 1, _STRETCHES))
    return np.array([stretch.mean(axis=0) for stretch in np.array_split(samples, stretches)])


def _corners(predictor: Predictor, design: Design, samples: list[Array]) -> list[Corner]:
    """The most frequent first. One in which no output is held closes no loop."""
    inputs, outputs = predictor.inputs, predictor.outputs
    targets = steady_optima(predictor, design, np.array(samples))
    counts = Counter(tuple(target.active) for target in targets if not target.relaxed)
    has_set_points = design.weight("Q").any()
    corners = [
        corner
        for corner, _ in counts.most_common()
        if len(corner) <= len(inputs) and any(name not in inputs for name, _ in corner) | has_set_points
        if not {name for name, _ in corner} | set(design.out_of_service) >= set(inputs)
    ]
    if corners or has_set_points:
        return corners[:_MOST_CORNERS] or [()]
    # No load that was tried leads to a limit on the outputs. A larger one will.
    ranged = np.flatnonzero(design.weight("Q_range").diagonal())[: len(inputs) - len(design.held_inputs)]
    return [tuple((outputs[i], "upper") for i in ranged)]


class Economics(NamedTuple):
    """Of range control, under the loads of the log."""

    binding: dict[tuple[str, str], float]
    """For each limit, the share of the log in which it would bind."""
    out_of_reach: float
    """The share in which the limits cannot all be kept."""
    logged_cost: float
    savings: Array | None
    """For each plant, in the price's units per sample. None without a price or a log."""


def economics(predictor: Predictor, design: Design, point: OperatingPoint) -> Economics:
    logged = _logged(predictor, point)
    targets = steady_optima(predictor, design, np.array(logged))
    counts = Counter(limit for target in targets for limit in target.active)
    binding = {limit: count / len(targets) for limit, count in counts.most_common()}
    out_of_reach = float(np.mean([target.relaxed for target in targets]))
    if design.price is None or predictor.record is None:
        return Economics(binding, out_of_reach, np.nan, None)

    price, n_u = design.price[-1], predictor.signals.n_u
    moves = np.mean([_moves(point, design, sample, target) for sample, target in zip(logged, targets, strict=True)], 0)

    # The model holds where the log has been. Of the way beyond that, any part may turn out to be open.
    sure = _share_within_the_log(predictor.record, targets)
    reached = sure + (1 - sure) * np.random.default_rng(0).beta(0.5, 0.5, len(moves))
    return Economics(binding, out_of_reach, float(price @ logged[:, :n_u].mean(axis=0)), -reached * (moves @ price))


def _share_within_the_log(record: Dataset, targets: list[Target]) -> float:
    """Of the way from the log's mean to the mean optimum."""
    samples = np.hstack([record.u, record.y])
    way = np.mean([np.append(target.u, target.y) for target in targets], axis=0) - samples.mean(axis=0)
    lowest, highest = np.quantile(samples - samples.mean(axis=0), [criteria.LOW, criteria.HIGH], axis=0)
    room = np.where(way > 0, highest, -lowest)
    return float(np.clip(room / (np.abs(way) + 1e-300), 0.0, 1.0).min())


def _moves(point: OperatingPoint, design: Design, sample: Array, target: Target) -> Array:
    """plants × inputs: how far they move from the sample, until feedback holds the same outputs as at the target."""
    signals, scale = point.model.signals, point.model.scale
    input_scale, output_scale = scale[: signals.n_u], scale[-signals.n_y :]
    binding = {name for name, _ in target.active} | set(design.out_of_service)
    is_held = (
        np.isin(signals.outputs, list(binding)) | (design.weight("Q").diagonal() > 0)
    ) & design.outputs_in_service
    is_free = ~np.isin(signals.inputs, list(binding))

    gains = point.plants.response.to_inputs[:, 0, is_held].real
    planned = (target.u - sample[: signals.n_u]) / input_scale
    wanted = ((target.y - sample[-signals.n_y :]) / output_scale)[is_held]
    moves = planned + (np.linalg.pinv(gains * is_free) @ (wanted - gains @ planned)[..., None])[..., 0]

    inputs = sample[: signals.n_u] + moves * input_scale
    if bounds := design.limits.get("u_bounds"):
        inputs = inputs.clip(bounds.lower[-1], bounds.upper[-1])
    return inputs - sample[: signals.n_u]
