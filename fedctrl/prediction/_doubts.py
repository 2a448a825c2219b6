"""What speaks against a fit: a log that is too short, or that shows too little of the plant."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from math import ceil

import numpy as np

from fedctrl.base.checks import Array
from fedctrl.base.findings import Finding
from fedctrl.base.signals import Signals
from fedctrl.data import window_count
from fedctrl.identification import (
    Equation,
    Form,
    Gains,
    Layout,
    Plausible,
    Regression,
    Verdict,
    fit_equation,
    is_thin,
    loosened,
    most_exciting,
    moves_of,
)
from fedctrl.prediction._record import Examined, excitation_order

_SHOWN = 12.0  # how far the χ² of an input's coefficients must pass their number. The dead time is picked to suit it.
_NOISELESS = 1e-10  # a variance, in scaled signals
_MISSED = 5.0  # in score
_OPEN_GAIN = 0.25  # a relative standard deviation, from which a record cannot rule out half or twice the gain


def samples_needed(signals: Signals, t_ini: int, horizon: int) -> int:
    """The shortest record that is accepted: enough for the one-step fit with rows to spare, or for DeePC itself."""
    one_step = t_ini + ceil(1.25 * t_ini * signals.width) + 4
    return max(t_ini + horizon, min(one_step, samples_for_deepc(signals, t_ini, horizon)))


def samples_for_deepc(signals: Signals, t_ini: int, horizon: int) -> int:
    """The fundamental lemma's (n_u + 1)(L + n_x) − 1, for the smallest plant."""
    return (signals.n_drivers + 1) * (t_ini + horizon + 1) - 1


def shortcoming(record: Examined, horizon: int) -> str | None:
    """Why this record cannot carry a predictor alone, with the remedy; None if it can."""
    signals, t_ini, samples = record.signals, record.t_ini, sum(map(len, record.runs))
    needed, usable = samples_needed(signals, t_ini, horizon), int(window_count(record.step)) + t_ini
    if usable < needed:
        gaps = f" (its gaps leave the worth of {usable})" if t_ini < usable < samples else ""
        return (
            f"The record is too short: it has {samples} samples{gaps}, and t_ini={t_ini}, "
            f"horizon={horizon} need at least {needed} in a row "
            f"({samples_for_deepc(signals, t_ini, horizon)} or more with a regularizer). "
            "Log more, lower t_ini or horizon, or borrow from peers with FederatedPredictor."
        )
    return lack_of_excitation(record.step[:, 1:], signals, t_ini + 1, inputs_only=True)


def lack_of_excitation(rows: Array, signals: Signals, order: int, inputs_only: bool = False) -> str | None:
    """Why the drivers in (a factor of) these windows are not persistently exciting of `order`; None if they are.

    A fit asks this of the inputs only. It leaves the effect of a disturbance that stood still as open as its prior
    does.
    """
    names = signals.inputs if inputs_only else signals.inputs + signals.disturbances
    reached = excitation_order(rows, range(len(names)), signals.width)
    if reached >= order:
        return None
    remedy = "Run an experiment that moves each input by itself (fc.prbs makes one), or add peers that did."
    for i, name in enumerate(names):
        alone = excitation_order(rows, [i], signals.width)
        if alone < order:
            kind = {0: " (it is constant)", 1: " (it is constant, or nearly)", 2: " (like a single sine)"}.get(
                alone, ""
            )
            return (
                f"The input {name!r} does not excite the plant: it is persistently exciting of order {alone}{kind}, "
                f"and order {order} is needed. {remedy}"
            )
    return (
        f"The inputs do not excite the plant: they move together, so that they are persistently exciting "
        f"of order {reached}, and order {order} is needed. {remedy}"
    )


def flat_log(signals: Signals, idle_inputs: Array) -> Finding:
    names = ", ".join(repr(name) for name, idle in zip(signals.inputs, idle_inputs, strict=True) if idle)
    message = (
        f"This log cannot give a controller. It was taken under feedback at one set point: {names} only answered the "
        "noise in the outputs, so the log shows the controller and not the plant. Move the set point a few times, "
        "add steps to the input, or add peers whose set points moved. If no controller set the inputs, and they act "
        "within the same sample, give feedthrough=True."
    )
    return Finding("flat log", message, True)


def dead_outputs(record: Examined) -> Finding | None:
    """If an output reads one value throughout."""
    outputs = np.vstack(record.runs)[:, record.signals.n_drivers :]
    dead = [name for name, span in zip(record.signals.outputs, np.ptp(outputs, axis=0), strict=True) if span == 0]
    if not dead:
        return None
    message = (
        f"This log cannot give a controller: {', '.join(map(repr, dead))} reads one value throughout, as a dead "
        "sensor does. Check the sensor, and log again with steps of the inputs."
    )
    return Finding("dead output", message, True)


def doubts_of_a_direct_term(record: Examined, form: Form) -> tuple[Finding, ...]:
    """One that was read from a log under feedback may be the controller after all."""
    if not form.feedthrough or record.stated.feedthrough or not record.has_delayed_feedback:
        return ()
    message = (
        "The inputs seem to act on the outputs of the same sample, but they also answer the outputs, and the log "
        "cannot tell the one from the other for certain. Say which it is, with feedthrough=True or feedthrough=False."
    )
    return (Finding("direct term on trust", message),)


def doubts_of_own_fit(record: Examined, form: Form) -> tuple[Finding, ...]:
    """Those of the equations that were fitted to this record alone."""
    layout, scaled_runs, outputs = record.layout(form), record.own_runs(form), record.own_equations(form)
    if swayed := [name for name, fits in zip(record.signals.outputs, outputs, strict=True) if fits[0][1].is_stand_in]:
        return (_sudden_events(swayed),)
    if record.idle_inputs.any() and layout.feedthrough:  # only the user's word gives such a log a direct term
        message = (
            "The inputs follow almost exactly from the outputs of the same sample. With feedthrough=True, that is "
            "taken as the plant's direct term. If a controller set them, the fit is its inverse: do not use it."
        )
        return (Finding("direct term on trust", message),)
    if record.idle_inputs.any():
        return (flat_log(record.signals, record.idle_inputs),)
    doubts = list(_lack_of_response(record, most_exciting(layout, scaled_runs), outputs))
    if is_thin(layout, scaled_runs) and max(equations[0][1].variance for equations in outputs) > _NOISELESS:
        doubts.insert(0, _thin_record(record.signals, moves_of(layout, scaled_runs), sum(map(len, scaled_runs))))
    return tuple(doubts)


def doubts_of_borrowing(
    record: Examined, data: Regression, outputs: Sequence[Plausible], verdict: Verdict, stands_alone: bool
) -> tuple[Finding, ...]:
    """Those of a target that cannot check its peers, or finds them unlike itself and has nothing else to go by."""
    if record.idle_inputs.any():
        message = (
            "The target's log was taken under feedback at one set point, and shows nothing of the plant. Its model "
            "is that of its peers. Move its set point a few times, to check that it is like them."
        )
        return (Finding("flat target", message, remedy="experiment"),)
    inputs = record.signals.inputs
    if unshown := [name for name, spread in zip(inputs, verdict.open_gains, strict=False) if spread > _OPEN_GAIN]:
        message = (
            f"The target's log does not show what {', '.join(map(repr, unshown))} does, so its peers are "
            "taken on trust, and it may be a stranger among them. Log a few large steps of that input."
        )
        return (Finding("peers on trust", message, signal=unshown[0] * (len(unshown) == 1), remedy="experiment"),)
    spare = int(window_count(record.step)) - record.t_ini * record.signals.width
    if not stands_alone and spare <= 1:
        samples = sum(map(len, record.runs))
        message = (
            f"The target's {samples} samples are too few to show whether its peers are like it, so they are "
            f"largely taken on trust. Log {samples + 6 - spare} or more, or lower t_ini."
        )
        return (Finding("peers on trust", message, remedy="experiment"),)
    if not stands_alone and not verdict.likeness:
        message = "The target's record is too poor to stand alone, and no peer resembles it. Log more."
        return (Finding("unlike its peers", message, remedy="experiment"),)
    return _lack_of_response(record, data, outputs)


def contradiction(signals: Signals, gains: Gains, output: int, driver: int) -> Finding:
    """That of a record which speaks against what the user stated of this path."""
    low, high = gains.low[output, driver], gains.high[output, driver]
    stated = "has no response" if low == high == 0 else f"has a gain from {low:g} to {high:g}"
    message = (
        f"The log contradicts that the path from {signals.names[driver]!r} to {signals.outputs[output]!r} {stated}. "
        "The model keeps to what was stated, but one of the two is wrong. If an operator or a controller moved the "
        "input to offset a load that is not logged, log that load, or steps of the input in manual. "
        "Otherwise correct the gain."
    )
    return Finding("known gain", message, True, signal=signals.names[driver], remedy="experiment")


def _lack_of_response(record: Examined, data: Regression, outputs: Sequence[Plausible]) -> tuple[Finding, ...]:
    """If some input is not shown to move any output, or some output to be moved by any input."""
    signals = record.signals
    moves = np.array([[_is_plain(i, data.layout, equations) for equations in outputs] for i in range(signals.n_u)])
    for i, output in np.argwhere(~moves):  # the slower test, only where it could change the verdict
        if not (moves[i].any() and moves[:, output].any()):
            moves[i, output] = _lead_with(i, data, outputs[output][0][1]) > _MISSED
    idle = ", ".join(repr(name) for name, row in zip(signals.inputs, moves, strict=True) if not row.any())
    unmoved = ", ".join(repr(name) for name, column in zip(signals.outputs, moves.T, strict=True) if not column.any())
    if not idle and not unmoved:
        return ()
    effect = f"{idle} moves any output" if idle else f"any input moves {unmoved}"
    message = (
        f"The record does not show that {effect}. Log longer, with larger and longer steps; "
        f"or raise t_ini, which is now {record.t_ini}, if the dead time may be longer than that."
    )
    return (Finding("no response", message, not moves.any()),)


def _thin_record(signals: Signals, moves: Array, samples: int) -> Finding:
    message = (
        f"The record is too thin to trust: its {samples} samples hold only a few moves of "
        f"{signals.names[int(moves.argmin())]!r}, so the predictor was pulled towards holding the last value. "
        "Log longer with more input steps, or add peers with FederatedPredictor."
    )
    return Finding("thin record", message)


def _sudden_events(outputs: Sequence[str]) -> Finding:
    message = (
        f"This log cannot give a controller. A few sudden events in {', '.join(map(repr, outputs))}, which no linear "
        "model follows, decide whether the plant is stable. A fit to the other samples is used instead. "
        "Leave those events out of the record, or log again with steps of the inputs."
    )
    return Finding("sudden events", message, True, remedy="experiment")


def _is_plain(driver: int, layout: Layout, equations: Plausible) -> bool:
    """Whether the equations prevail in which the driver's coefficients lie many standard deviations from 0."""
    return sum(probability for probability, equation in equations if _excess(driver, layout, equation) > _SHOWN) > 0.5


def _lead_with(driver: int, data: Regression, equation: Equation) -> float:
    """By how much the equation's score falls if it is fitted again with the driver's coefficients held at 0."""
    if not equation.terms.poles:
        return 0.0  # it is linear in its coefficients, so their spread has said all
    free = loosened(equation, data.layout)
    kept = np.where(data.layout.signal_of(equation.terms.columns) == driver, 1e-9, 1.0)
    without = replace(free, coefficients=kept * free.coefficients, spread=kept * free.spread)
    return fit_equation(data, free).score - fit_equation(data, without).score


def _excess(driver: int, layout: Layout, equation: Equation) -> float:
    own = layout.signal_of(equation.terms.columns) == driver
    if not own.any():
        return 0.0
    deviations = np.linalg.lstsq(equation.root[own], equation.coefficients[own], rcond=1e-14)[0]
    return float(deviations @ deviations) - min(own.sum(), 6)
