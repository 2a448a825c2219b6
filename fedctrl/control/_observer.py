"""How a loop follows its plant: the prediction of each new sample, and the gain that corrects it. All is frozen."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from fedctrl.base.checks import Array
from fedctrl.base.errors import ArgumentError
from fedctrl.control._arguments import continued
from fedctrl.control._design import Design
from fedctrl.control._dynamics import Dynamics, default_gain, direct_term, steady_input, upset_size
from fedctrl.control._instruments import JUMP_WITHOUT_RECORDS, USUAL_JUMP, most_play
from fedctrl.control._target import outputs_in_use
from fedctrl.prediction import one_step_map

_NEWTON_STEPS = 8


@dataclass(frozen=True, eq=False)
class Observer:
    """The state is [t_ini past samples, this sample, load, 1], in the user's units."""

    one_step: Array | None
    """outputs × state: the prediction of this sample's outputs. None where the predictor is not linear."""
    gain: Array
    """K in state += K (y − predicted), with a zero row for the 1."""
    upset: Array
    """For each output: in manual, an error past this starts the estimate afresh. Infinite without `offset_free`."""
    load_gain: float
    """Of the default estimator, which takes a plain mean of the first 1 / load_gain errors. 0 for any other."""
    only_shifts: bool
    """Whether a measurement enters the window as it is, and nothing else happens."""
    direct: Array | None
    """outputs × inputs: how a new input changes the outputs of the same sample."""
    first_input: Array | None
    """inputs × [1, disturbances, outputs]: the input that a plant at rest is taken to have. None if not linear."""
    centre: Array
    max_jump: Array
    """These two have one value per signal. See `_instruments`."""
    max_missing: int
    in_use: Array
    """Marks the outputs that the plan is about. Without a reading of any, there is none."""
    most_play: Array
    """One value per input. See `_instruments`."""


def observer_of(dynamics: Dynamics, design: Design) -> Observer:
    signals = dynamics.signals
    if design.estimator is None:  # it needs no model, and a nonlinear predictor may have none at its operating point
        gain = default_gain(signals, dynamics.t_ini, design.load_gain)
    else:
        gain = design.correction(dynamics.model)

    upset = np.full(signals.n_y, np.inf)
    if design.offset_free:
        with suppress(ArgumentError):
            upset = upset_size(dynamics.model)

    one_step = first_input = None
    if dynamics.is_linear:
        slopes, constant = one_step_map(dynamics.model)
        this_output, load = np.zeros((signals.n_y, signals.n_y)), np.eye(signals.n_y)
        one_step = np.column_stack([slopes, this_output, load, constant])
        first_input = np.zeros((signals.n_u, 1 + signals.n_d + signals.n_y))
        if dynamics.affine:
            first_input = steady_input(dynamics.model, design.tracking().weight("Q"))

    is_plain = design.estimator is None and not design.offset_free and design.Q_range is None
    max_jump = dynamics.scale * (USUAL_JUMP if dynamics.knows_scale else JUMP_WITHOUT_RECORDS)
    if design.max_jump is not None:
        max_jump[dynamics.outputs] = design.max_jump
    return Observer(
        one_step=one_step,
        gain=np.vstack([gain, np.zeros(signals.n_y)]),
        upset=upset,
        load_gain=design.load_gain if design.estimator is None else 0.0,
        only_shifts=dynamics.is_linear and is_plain and not signals.n_d,
        direct=direct_term(dynamics.model.coefficients, dynamics)
        if dynamics.is_linear and dynamics.feedthrough
        else None,
        first_input=first_input,
        centre=dynamics.centre,
        max_jump=max_jump,
        max_missing=design.max_missing,
        in_use=outputs_in_use(dynamics, design),
        most_play=most_play(dynamics, design),
    )


def next_outputs(dynamics: Dynamics, samples: Array) -> Array:
    """The outputs of the last of t_ini + 1 samples, as the predictor has them, without a load.

    One sample stands for a plant at rest there.
    """
    if dynamics.is_linear and dynamics.horizon_map is None:
        slopes, constant = one_step_map(dynamics.model)
        return slopes @ continued(samples, dynamics.t_ini + 1).ravel()[: -dynamics.signals.n_y] + constant
    if dynamics.step_function is not None:
        regressor = continued(samples, dynamics.t_ini + 1).reshape(1, -1)[:, : -dynamics.signals.n_y]
        return dynamics.step_function(regressor).outputs[0]
    return dynamics.predictor.predict_windows(continued(samples, dynamics.t_ini + dynamics.horizon)[None])[0, 0]


def input_at_rest(dynamics: Dynamics, design: Design, sample: Array) -> Array:
    """The input that holds this sample's outputs under a nonlinear predictor, by Newton's method on local models."""
    sample, inputs = sample.copy(), dynamics.inputs
    box = design.limits.get("u_bounds")
    sample[inputs] = dynamics.centre[inputs]
    if box and not dynamics.knows_scale:  # the middle of the range is a better start than a default of 0
        closed = np.isfinite(box.upper[0] - box.lower[0])
        sample[inputs][closed] = (box.lower[0, closed] + box.upper[0, closed]) / 2
    for _ in range(_NEWTON_STEPS):
        local = steady_input(dynamics.predictor.model_at(sample), design.tracking().weight("Q"))
        u = local @ np.append(1.0, sample[inputs.stop :])
        sample[inputs] = np.clip(u, box.lower[0], box.upper[0]) if box else u
    return sample[inputs]
