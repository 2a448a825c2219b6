"""A loop's health: each test is applied to its record, in the order in which one fault explains another."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from fedctrl.base import figures
from fedctrl.base.checks import Array
from fedctrl.base.findings import Finding, in_columns
from fedctrl.base.results import Result, html_card
from fedctrl.base.signals import Signals
from fedctrl.health import _symptoms
from fedctrl.health._record import LARGEST, MEMORY, LoopRecord, prediction_errors, step_responses, stretches
from fedctrl.health._response import bands_in, changed_response, estimate_response, explained, sticking
from fedctrl.prediction import Model, Predictor

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

FEWEST_SAMPLES = 30
"""No test can say anything of fewer."""

_COLUMNS = "topic", "signal", "message", "refit"
_STRIDE = MEMORY // 8  # samples from one window of a long record to the next
_WITH_THEIR_OWN_TIME = "stuck sensor", "jumping sensor"
_SIGNS_OF_STICKING = "gain", "dead time", "no response", "prediction errors", "oscillation"


@dataclass(frozen=True, repr=False, eq=False)
class Health(Result):
    """What a loop's recent samples say of it. Get one from :attr:`DeePCController.health` or :func:`monitor`."""

    findings: tuple[Finding, ...]
    """What is wrong, each as (topic, signal, message, refit). Faults of the sensors and actuators come first."""
    load: Array
    """Per input, the unmeasured load as an offset on that input; NaN until there are enough samples."""
    model_confirmed: bool
    """Whether the inputs moved enough to test the model's gain and dead time, and these held."""
    _record: LoopRecord
    _signals: Signals
    _scale: Array

    @property
    def ok(self) -> bool:
        """Whether nothing was found."""
        return not self.findings

    @property
    def refit(self) -> bool:
        """Whether the model no longer fits the plant, with no stuck sensor or dead actuator to explain that."""
        return any(finding.refit for finding in self.findings)

    @property
    def samples(self) -> int:
        """How many samples were judged."""
        return len(self._record) if self._record.time is None else int(np.isfinite(self._record.time).sum())

    @property
    def time_at_limits(self) -> dict[tuple[str, str], float]:
        """The share of the time for which each limit was binding, by (signal, "lower" or "upper")."""
        record, signals = self._record, self._signals
        binding = _symptoms.at_limits(record, self._scale) if record.binding is None else record.binding
        binding = binding[np.isfinite(binding).all(axis=1)]
        return {
            (name, side): float(np.mean(column == sign))
            for name, column in zip(signals.outputs + signals.inputs, binding.T, strict=True)
            for side, sign in (("lower", -1), ("upper", 1))
            if (column == sign).any()
        }

    def headline(self) -> str:
        if self.findings:
            topics = ", ".join(f"{found.topic} ({found.signal})".removesuffix(" ()") for found in self.findings)
            return f"Found in the last {self.samples} samples: {topics}." + " Refit the model." * self.refit
        if self.samples < FEWEST_SAMPLES:
            return f"{self.samples} samples are too few to judge the loop's health."
        if self.model_confirmed:
            return f"Nothing was found in the last {self.samples} samples, and the plant responds as the model says."
        return f"Nothing was found in the last {self.samples} samples, but they hold too few moves to test the model."

    def table(self) -> str:
        shares = ", ".join(f"{name} {side} {share:.1%}" for (name, side), share in self.time_at_limits.items())
        lines = [f"- {finding.message}" for finding in self.findings]
        return "\n".join(lines + [f"Share of the time at each limit: {shares}."] * bool(shares))

    def _repr_html_(self) -> str:
        shares = {f"{name} at its {side} limit": f"{share:.0%}" for (name, side), share in self.time_at_limits.items()}
        return html_card("Health", "\n".join([self.headline(), *(found.message for found in self.findings)]), shares)

    def __str__(self) -> str:
        return super().__str__().rstrip()

    def to_frame(self) -> pd.DataFrame:
        """One row for each finding."""
        import pandas as pd

        return pd.DataFrame(map(tuple, self.findings), columns=_COLUMNS)

    def draw(self, figure: Figure) -> None:
        """The outputs with their set points, and the inputs with their commands. Each names its findings."""
        record, signals = self._record, self._signals
        time = signals.dt * np.arange(1 - len(record), 1)
        names = signals.outputs + signals.inputs
        actual, wanted = np.hstack([record.y, record.u]), np.hstack([record.y_ref, record.u_commanded])

        panels = figures.panels(figure, len(names), height=1.6, sharex=True)
        for column, (panel, name) in enumerate(zip(panels, names, strict=True)):
            actual_label, wanted_label = (
                ("measured", "set point") if name in signals.outputs else ("applied", "command")
            )
            panel.plot(time, actual[:, column], color=figures.MEASURED, linewidth=1, label=actual_label)
            if (np.abs(wanted - actual)[:, column] > 0).any():
                panel.plot(time, wanted[:, column], "--", color=figures.FEDERATED, linewidth=1, label=wanted_label)
            topics = [finding.topic for finding in self.findings if f", {name}, " in f", {finding.signal}, "]
            panel.set_title(", ".join(topics), loc="left", color=figures.ALONE, fontsize="medium")
            panel.set_ylabel(figures.literal(name))
            figures.legend(panel)
        panels[-1].set_xlabel("time before the newest sample, without the spells in manual")


def diagnose(record: LoopRecord, predictor: Predictor) -> Health:
    """The loop's health, from the last `MEMORY` samples of its record that were not in manual."""
    record = record.without_manual()[-MEMORY:]
    record = record.changed(lambda values: np.where(np.abs(values) < LARGEST, values, np.nan))
    signals = predictor.signals
    if len(record) < FEWEST_SAMPLES:
        return Health((), np.full(signals.n_u, np.nan), False, record, signals, predictor.model_at().scale)
    model = _model_near(record, predictor)

    # A frozen reading says nothing of the plant, so the other tests take it for a missing one.
    frozen = _symptoms.frozen_readings(record, model, predictor.record)
    trusted = replace(record, y=np.where(frozen | _symptoms.still_at_the_start(record), np.nan, record.y))
    errors = prediction_errors(trusted.samples, predictor, model)

    # A changed gain or dead time would also look like jumps, larger errors and a load. Those tests get what is left.
    response = estimate_response(errors, record.y_ref, model)
    remaining = explained(errors, response) if response.has_changed else errors
    load = _symptoms.load_on_inputs(errors, model)

    findings = [
        *_symptoms.stuck_sensors(frozen, record, model),
        *_symptoms.jumping_sensors(remaining, trusted, model),
        *_symptoms.missing_readings(record, model),
        *_symptoms.actuators_not_following(record, model),
        *(changed_response(response, model) or _symptoms.grown_errors(errors, model)),
        *_symptoms.oscillations(trusted, errors, model),
        *_symptoms.inputs_at_limits(record, model),
        *_symptoms.outputs_past_limits(trusted, model),
        *([] if response.has_changed else _symptoms.large_loads(errors, record, model)),
    ]
    model_confirmed = response.is_tested and not response.has_changed
    return Health(in_columns(findings, *_COLUMNS), load, model_confirmed, record, signals, model.scale)


def diagnose_throughout(record: LoopRecord, predictor: Predictor) -> Health:
    """The health at the end of a long record, together with what was wrong at earlier times in it."""
    record = record.without_manual()
    newest = diagnose(record, predictor)
    findings = {(found.topic, found.signal): found for found in newest.findings}
    sightings = defaultdict(list)
    for stop in range(len(record) - _STRIDE, FEWEST_SAMPLES, -_STRIDE):
        for found in diagnose(record[:stop], predictor).findings:
            sightings[found.topic, found.signal].append((stop, found))

    for key, seen in sightings.items():
        stop, found = seen[len(seen) // 2]
        if found.topic in _WITH_THEIR_OWN_TIME:
            findings.setdefault(key, found)
        elif len(seen) > 1:  # among so many windows, one may show anything by chance
            # If the newest samples confirm the model, an earlier misfit has passed.
            remedy = "" if found.refit and newest.model_confirmed else found.remedy
            findings.setdefault(
                key, replace(found, message=f"Seen {record.when(stop - 1)}: {found.message}", remedy=remedy)
            )

    # A valve that sticks makes the model look wrong, and the loop swing.
    commanded = np.hstack([np.where(np.isfinite(record.u_commanded), record.u_commanded, record.u), record.d, record.y])
    runs = [commanded[start:stop] for start, stop in stretches((np.abs(commanded) < LARGEST).all(axis=1))]
    input_range = np.nan_to_num(record.u_bounds[1] - record.u_bounds[0], posinf=0.0)
    responses = np.abs(step_responses(predictor.model_at())).max(axis=1)[:, : predictor.signals.n_u]
    dead_time = int((responses[:_STRIDE] < 0.05 * responses[:_STRIDE].max(axis=0)).sum(axis=0).max())
    bands = bands_in(runs, predictor.signals, input_range, dead_time)
    valves = in_columns(sticking(predictor.signals, bands), *_COLUMNS)
    others = [found for found in findings.values() if not (valves and found.topic in _SIGNS_OF_STICKING)]
    return replace(newest, findings=(*valves, *others), _record=record)


def _model_near(record: LoopRecord, predictor: Predictor) -> Model:
    samples = record.samples
    complete = samples[np.isfinite(samples).all(axis=1)]
    if predictor.is_linear or not len(complete):
        return predictor.model_at()
    return predictor.model_at(np.median(complete, axis=0))
