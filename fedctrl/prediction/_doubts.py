"""What speaks against a fit: a log that shows nothing of the plant, or too little."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fedctrl.base.checks import Array
from fedctrl.base.findings import Finding
from fedctrl.base.signals import Signals
from fedctrl.prediction._examined import Examined
from fedctrl.prediction._identification._equation import Equation, Plausible, fit_equation
from fedctrl.prediction._identification._regression import Layout, Regression
from fedctrl.prediction._identification._samples import is_thin, most_exciting, moves_of
from fedctrl.prediction._identification._search import loosened

_SHOWN = 12.0  # how far the χ² of an input's coefficients must pass their number. The dead time is picked to suit it.
_NOISELESS = 1e-10  # a variance, in scaled signals
_MISSED = 5.0  # in score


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


def doubts_of_own_fit(
    record: Examined, layout: Layout, scaled_runs: Sequence[Array], outputs: Sequence[Plausible]
) -> tuple[Finding, ...]:
    """Those of the equations `outputs`, which were fitted to this record alone."""
    if dead := dead_outputs(record):
        return (dead,)
    if steadied := [name for name, fits in zip(record.signals.outputs, outputs, strict=True) if fits[0][1].is_stand_in]:
        return (_sudden_events(steadied),)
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
        f"or raise t_ini={record.t_ini}, if the dead time may be longer than that."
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
        "model follows, made the fit explode. A stable one that predicts the other samples better is used instead. "
        "Leave those events out of the record, or log again with steps of the inputs."
    )
    return Finding("sudden events", message, True)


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
    deviations = np.linalg.lstsq(equation.spread[own], equation.coefficients[own], rcond=1e-14)[0]
    return float(deviations @ deviations) - min(own.sum(), 6)
