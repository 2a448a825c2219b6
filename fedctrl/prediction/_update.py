"""Learning from new samples, but not from those that would teach the wrong thing."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fedctrl.base.checks import Array
from fedctrl.base.errors import warn
from fedctrl.base.linalg import triangular
from fedctrl.base.sensors import stuck_in_record
from fedctrl.base.signals import Signals
from fedctrl.data import Dataset, Summary, extended_as_logged, runs_as, summary_of, window_count, window_factor
from fedctrl.prediction._fit import Fit, Learner, Since
from fedctrl.prediction._record import Assumptions, Examined

_STANDSTILL = 30  # samples in which no signal moves. They teach nothing, so nothing is forgotten for them.
_JUDGED = 100  # samples, at least, on which a lack of excitation is judged
_LEAST_WINDOWS = 0.1  # that forgetting leaves of the first Hankel matrix


def updated(fit: Fit, data: Dataset, forgetting: float, continues: bool, last_run: Array) -> Fit:
    """The fit that has also learnt from `data`. `last_run` is the end of the unit's first record."""
    signals, t_ini = fit.data.signals, fit.t_ini
    first, first_weight, recent = fit.since or Since(fit.windows, 1.0, _nothing_yet(fit, last_run))
    runs = runs_as(data, signals, "The new record")
    extended_as_logged(recent, [runs[0][:1]], continues, forgetting)  # refuses bad arguments
    if not continues and max(map(len, runs)) <= t_ini:
        warn(f"A run of {t_ini} samples or fewer teaches nothing alone. Pass continues=True with the next.")

    before = fit.memory.runs[-1] if continues else runs[0][:0]
    sound, continues, stuck = _without_stuck_sensors(runs, before, signals, continues)
    drivers_meanwhile = np.vstack(runs)[stuck.any(axis=1), : signals.n_drivers]
    if stuck.any() and (np.ptp(drivers_meanwhile, axis=0).any() or fit.one_step.variance.max() > 1e-10):
        warn(_stuck_report(signals, stuck.sum(axis=0)))
    new = _learnt(fit, sound, forgetting, continues) if sound else fit
    if sound:
        recent = extended_as_logged(recent, sound, continues, forgetting)
        least = min(_LEAST_WINDOWS / max(float(window_count(first)), 1.0), 1.0)
        first_weight = max(first_weight * forgetting ** sum(map(len, sound)), least)
        first = new.form.scaled(fit.form.unscaled(first))
    if stuck[-1].any():  # the next samples continue the stuck ones
        last = np.vstack([before, runs[0]]) if len(runs) == 1 else runs[-1]
        new = replace(new, memory=new.memory.without_history().with_context(last, t_ini))
        recent = extended_as_logged(recent, [last[-1:]], False, 1.0)
    windows = triangular(np.vstack([np.sqrt(first_weight) * first, new.form.scaled(window_factor(recent))]))
    return replace(new, windows=windows, is_record=False, since=Since(first, first_weight, recent))


def _learnt(fit: Fit, runs: list[Array], forgetting: float, continues: bool) -> Fit:
    """The ARX predictor after these samples."""
    signals, t_ini, count = fit.data.signals, fit.t_ini, sum(map(len, runs))
    unweighted = fit.memory.extended(runs, [np.zeros(len(run)) for run in runs], continues)
    if Examined(_newest(unweighted.runs, max(count, _JUDGED)), signals, t_ini).idle_inputs.all():
        warn(
            "The new samples were taken under feedback at one set point, and show nothing of the plant. The model has "
            "neither learnt from them nor forgotten anything. Update it when the set point has moved."
        )
        return replace(fit, memory=fit.memory.without_history().with_context(unweighted.runs[-1], t_ini))

    weights = np.split(forgetting ** np.arange(count)[::-1], np.cumsum([len(run) for run in runs])[:-1])
    memory = fit.memory.faded(forgetting**count).extended(runs, weights, continues)
    # A direct term is settled, unless it was in doubt. That is judged again, with the new samples.
    is_in_doubt = any(doubt.topic == "direct term on trust" for doubt in fit.doubts)
    stated = Assumptions(None, None if is_in_doubt else fit.form.feedthrough, fit.gains)
    record = Examined(memory.runs, signals, t_ini, stated, memory.weights)
    outliers = record.repair.outliers - np.array([sum(map(len, memory.runs)) - count, 0])
    if (outliers[:, 0] >= 0).any():
        warn(record.repair._replace(outliers=outliers[outliers[:, 0] >= 0]).report(signals, "the new record"))

    samples = sum(run[t_ini:].sum() for run in memory.weights)
    stands_alone = samples >= 2 * len(record.layout(fit.form).regressors) and not record.idle_inputs.any()
    learner = Learner(record, fit.form, stands_alone)
    if not learner.reliance(memory.belief):
        # A flat log could not show an operating point, so what it decided is decided again.
        was_flat = any(doubt.grave for doubt in fit.doubts)
        form = record.form(True if fit.form.affine else None if was_flat else False, fit.form.feedthrough)
        learner, memory = Learner(record, form), replace(memory, belief=None)
    outputs, one_step, doubts = learner.learnt(memory.belief)
    if memory.belief is not None and memory.belief.log_odds > 0:
        # The belief is the unit's own past. What that showed needs no showing again, and what spoke against it stands.
        new = [doubt for doubt in doubts if doubt.grave and doubt not in fit.doubts]
        found_again = {doubt.topic for doubt in doubts}
        doubts = (*new, *(old for old in fit.doubts if old.grave or old.topic in found_again or samples < _JUDGED))
    return replace(fit, form=learner.form, one_step=one_step, memory=memory.bounded(outputs, t_ini), doubts=doubts)


def _without_stuck_sensors(
    runs: Sequence[Array], before: Array, signals: Signals, continues: bool
) -> tuple[list[Array], bool, Array]:
    """The stretches in which no sensor is stuck; whether the first follows on `before`; and `stuck_readings` of all."""
    stuck = [stuck_readings(run, before if number == 0 else run[:0], signals) for number, run in enumerate(runs)]
    sound: list[Array] = []
    for run, readings in zip(runs, stuck, strict=True):
        is_bad = readings.sum(axis=1) > 0
        cuts = 1 + np.flatnonzero(np.diff(is_bad))
        sound += [part for part, start in zip(np.split(run, cuts), [0, *cuts], strict=True) if not is_bad[start]]
    return sound, continues and not stuck[0][0].any(), np.vstack(stuck)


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


def _nothing_yet(fit: Fit, last_run: Array) -> Summary:
    """An empty summary that can continue the unit's record."""
    tail = last_run[1 - fit.t_ini - fit.horizon :]
    return summary_of([tail[:0]], fit.data.signals, fit.data.name, fit.t_ini, fit.horizon, tail.copy())
