"""Learning from new samples, but not from those that would teach the wrong thing."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fedctrl.base.checks import Array
from fedctrl.base.errors import warn
from fedctrl.base.sensors import stuck_in_record
from fedctrl.base.signals import Signals
from fedctrl.data import (
    Dataset,
    Summary,
    dataset_of,
    extended_as_logged,
    runs_as,
    summary_of,
    window_count,
    window_factor,
)
from fedctrl.prediction._examined import Examined
from fedctrl.prediction._fit import Fit, Learner, Since
from fedctrl.prediction._hankel import Behaviour
from fedctrl.prediction._memory import Remembered

_STANDSTILL = 30  # samples in which no signal moves. They teach nothing, so nothing is forgotten for them.
_JUDGED = 100  # samples, at least, on which a lack of excitation is judged
_LEAST_WINDOWS = 0.1  # that forgetting leaves of the first Hankel matrix


def updated(fit: Fit, data: Dataset, forgetting: float, continues: bool, last_run: Array) -> Fit:
    """The fit that has also learnt from `data`. `last_run` is the end of the unit's first record."""
    signals, t_ini = fit.data.signals, fit.t_ini
    since = fit.since or Since(fit.behaviour, 1.0, _nothing_yet(fit, last_run))
    since.recent.extend(data[:1], continues=continues, forgetting=forgetting)  # refuses bad arguments
    runs = runs_as(data, signals, "The new record")
    if not continues and max(map(len, runs)) <= t_ini:
        warn(f"A run of {t_ini} samples or fewer teaches nothing alone. Pass continues=True with the next.")

    before = fit.memory.runs[-1] if continues else runs[0][:0]
    sound, continues = _without_stuck_sensors(runs, before, fit, continues)
    if sound:
        recent = extended_as_logged(since.recent, sound, continues, forgetting)
        least = min(_LEAST_WINDOWS / max(float(window_count(since.first.factor)), 1.0), 1.0)
        since = Since(since.first, max(since.first_weight * forgetting ** sum(map(len, sound)), least), recent)
        fit = _learnt(replace(fit, since=since), sound, forgetting, continues)
        assert fit.since is not None
        since = fit.since
    memory = fit.memory
    if not sound or not np.array_equal(sound[-1][-1], runs[-1][-1]):  # the next samples continue the stuck ones
        stuck = np.vstack([before, runs[0]]) if len(runs) == 1 else runs[-1]
        memory = _without_idle_runs(memory).with_context(stuck, t_ini)
        since = replace(since, recent=since.recent.extend(dataset_of([stuck[-1:]], signals, None)))
    behaviour = since.first.added(since.first_weight, fit.form.scaled(window_factor(since.recent)))
    return replace(fit, behaviour=behaviour, memory=memory, since=since)


def _learnt(fit: Fit, runs: list[Array], forgetting: float, continues: bool) -> Fit:
    """The ARX predictor after these samples."""
    signals, t_ini, count = fit.data.signals, fit.t_ini, sum(map(len, runs))
    unweighted = fit.memory.extended(runs, [np.zeros(len(run)) for run in runs], continues)
    if Examined(_newest(unweighted.runs, max(count, _JUDGED)), signals, t_ini).idle_inputs.all():
        warn(
            "The new samples were taken under feedback at one set point, and show nothing of the plant. The model has "
            "neither learnt from them nor forgotten anything. Update it when the set point has moved."
        )
        kept = _without_idle_runs(fit.memory).with_context(unweighted.runs[-1], t_ini)
        return replace(fit, memory=kept)

    weights = np.split(forgetting ** np.arange(count)[::-1], np.cumsum([len(run) for run in runs])[:-1])
    memory = fit.memory.faded(forgetting**count).extended(runs, weights, continues)
    record = Examined(memory.runs, signals, t_ini, gains=fit.gains)
    outliers = record.repair.outliers - np.array([sum(map(len, memory.runs)) - count, 0])
    if (outliers[:, 0] >= 0).any():
        warn(record.repair._replace(outliers=outliers[outliers[:, 0] >= 0]).report(signals, "the new record"))

    samples = sum(run[t_ini:].sum() for run in memory.weights)
    stands_alone = samples >= 2 * len(record.layout(fit.form).regressors) and not record.idle_inputs.any()
    learner = Learner(record, fit.form, stands_alone, memory.weights)
    if not learner.reliance(memory.belief):
        # A flat log could not show an operating point, so what it decided is decided again.
        was_flat = any(doubt.grave for doubt in fit.doubts)
        form = record.form(True if fit.form.affine else None if was_flat else False, fit.form.feedthrough)
        learner, memory = Learner(record, form, True, memory.weights), replace(memory, belief=None)
    (outputs, one_step, doubts), form = learner.learnt(memory.belief), learner.form
    if memory.belief is not None and memory.belief.log_odds > 0:
        # The belief is the unit's own past. What that showed needs no showing again, and what spoke against it stands.
        new = [doubt for doubt in doubts if doubt.grave and doubt not in fit.doubts]
        found_again = {doubt.topic for doubt in doubts}
        doubts = (*new, *(old for old in fit.doubts if old.grave or old.topic in found_again or samples < _JUDGED))

    assert fit.since is not None
    first = Behaviour(form.scaled(fit.form.unscaled(fit.since.first.factor)), False)
    return replace(
        fit,
        form=form,
        one_step=one_step,
        memory=memory.bounded(outputs, t_ini),
        doubts=doubts,
        since=replace(fit.since, first=first),
    )


def _without_stuck_sensors(runs: list[Array], before: Array, fit: Fit, continues: bool) -> tuple[list[Array], bool]:
    """The stretches in which no sensor is stuck, and whether the first follows on `before`."""
    signals = fit.data.signals
    sound: list[Array] = []
    stuck_samples, drivers_moved = np.zeros(signals.n_y, int), False
    for number, run in enumerate(runs):
        stuck = stuck_readings(run, before if number == 0 else run[:0], signals)
        bad = stuck.sum(axis=1) > 0
        stuck_samples += stuck.sum(axis=0)
        drivers_moved |= bool(bad.any() and np.ptp(run[bad, : signals.n_drivers], axis=0).any())
        continues &= number > 0 or not bad[0]
        cuts = 1 + np.flatnonzero(np.diff(bad))
        sound += [part for part, start in zip(np.split(run, cuts), [0, *cuts], strict=True) if not bad[start]]
    if stuck_samples.any() and (drivers_moved or fit.one_step.variance.max() > 1e-10):
        warn(_stuck_report(signals, stuck_samples))
    return sound, continues


def stuck_readings(run: Array, before: Array, signals: Signals) -> Array:
    """samples × outputs: whether the sensor is stuck, or the whole record stands still. The run continues `before`."""
    samples = np.vstack([before[-_JUDGED:], run])
    stretch = np.cumsum(np.append(False, np.diff(samples, axis=0).any(axis=1)))
    stands_still = np.bincount(stretch)[stretch] >= _STANDSTILL
    stuck = np.tile(stands_still[:, None], signals.n_y)
    for output, readings in enumerate(samples[:, signals.n_drivers :].T):
        for start, stop in stuck_in_record(readings, samples[:, : signals.n_drivers]):
            stuck[start:stop, output] = True
    return stuck[len(samples) - len(run) :]


def _stuck_report(signals: Signals, stuck_samples: Array) -> str:
    output = int(stuck_samples.argmax())
    return (
        f"The output {signals.outputs[output]!r} repeats one reading for {stuck_samples[output]} of the new samples, "
        "as a stuck sensor does. Nothing was learnt from those, and nothing forgotten. Check the sensor."
    )


def _newest(runs: Sequence[Array], count: int) -> list[Array]:
    kept: list[Array] = []
    for run in reversed(runs):
        kept.insert(0, run[-count:])
        if (count := count - len(run)) <= 0:
            break
    return kept


def _without_idle_runs(memory: Remembered) -> Remembered:
    kept = [i for i, weights in enumerate(memory.weights) if weights.any()]
    return replace(memory, runs=tuple(memory.runs[i] for i in kept), weights=tuple(memory.weights[i] for i in kept))


def _nothing_yet(fit: Fit, last_run: Array) -> Summary:
    """An empty summary that can continue the unit's record."""
    tail = last_run[1 - fit.t_ini - fit.horizon :]
    return summary_of([tail[:0]], fit.data.signals, fit.data.name, fit.t_ini, fit.horizon, tail.copy())
