"""All that was learnt from the records, and the fit of one unit on its own."""

from __future__ import annotations

from dataclasses import dataclass

from fedctrl.base.errors import DataError, warn
from fedctrl.base.findings import Finding
from fedctrl.data import Dataset, Summary, runs_of, step_factor, summary_as_logged, window_factor
from fedctrl.identification import Form, OneStep, identify, one_step_of
from fedctrl.prediction._doubts import doubts_of_own_fit, shortcoming
from fedctrl.prediction._examined import Examined, layout_of
from fedctrl.prediction._hankel import Behaviour
from fedctrl.prediction._memory import Memory


@dataclass(frozen=True, eq=False)
class Fit:
    """The ARX predictor and DeePC's Hankel matrix, both in the scaled signals of `form`."""

    data: Dataset
    t_ini: int
    horizon: int
    form: Form
    one_step: OneStep
    behaviour: Behaviour
    memory: Memory
    doubts: tuple[Finding, ...] = ()
    since: Since | None = None
    """None before the first update."""


@dataclass(frozen=True, eq=False)
class Since:
    """The two parts of the Hankel matrix of a predictor that has been updated."""

    first: Behaviour
    """That from before the first update."""
    first_weight: float
    """What forgetting has left of it."""
    recent: Summary
    """The samples since."""


def fit_alone(data: Dataset, t_ini: int, horizon: int, affine: bool | None, feedthrough: bool | None) -> Fit:
    """The fit of this one record. DeePC's Hankel matrix holds it as it was logged."""
    summary = summary_as_logged(runs_of(data), data.signals, data.name, t_ini, horizon)
    record = Examined(runs_of(data), data.signals, summary.t_ini, step_factor(summary))
    if reason := shortcoming(summary, record.step):
        raise DataError(reason)
    form = record.form(affine, feedthrough)
    layout, runs = layout_of(data.signals, summary.t_ini, form), form.scaled_runs(record.runs)
    outputs = identify(layout, runs)
    one_step, doubts = one_step_of(layout, outputs), doubts_of_own_fit(record, layout, runs, outputs)

    if len(record.repair.outliers):
        warn(record.repair.report(data.signals))
    for doubt in doubts:
        warn(doubt.message)
    behaviour = Behaviour(form.scaled(window_factor(summary)), True)
    memory = Memory.of(record.logged).bounded([equations[0][1] for equations in outputs], summary.t_ini)
    return Fit(data, summary.t_ini, summary.horizon, form, one_step, behaviour, memory, doubts)
