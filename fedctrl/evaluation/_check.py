"""Is this record fit to make a controller from? Each test gives findings in plain words."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from textwrap import fill
from typing import Literal

import numpy as np

from fedctrl.base import figures
from fedctrl.base.checks import Array
from fedctrl.base.errors import collected_warnings
from fedctrl.base.findings import Finding, gravest_first, in_columns
from fedctrl.base.linalg import gram, significant, standardised, unexplained
from fedctrl.base.parallel import one_blas_thread
from fedctrl.base.results import Frame, Result, frame
from fedctrl.base.sensors import stuck_in_record
from fedctrl.data import (
    Dataset,
    as_dataset,
    checked_lengths,
    columns,
    factor,
    longest_run,
    oversampling,
    runs_of,
    samples_of,
    two_regimes,
    window_count,
    with_runs,
    with_samples,
)
from fedctrl.prediction import (
    Examined,
    dead_time_advice,
    dead_times,
    excitation_order,
    longest_dead_time,
    resolve_window,
    samples_for_deepc,
    samples_needed,
)
from fedctrl.sampling import Samples, inputs_under_feedback

_EXCERPT = 50_000  # samples that the tests of excitation and response look at
_FULL_TURNS = (2 * np.pi, 360.0, *(2.0**bits for bits in (10, 11, 12, 13, 14, 16, 32)))
"""In radians, in degrees, and in the counts of an encoder."""


@dataclass(frozen=True, eq=False, repr=False)
class Check(Result):
    """What :func:`check` found."""

    findings: tuple[Finding, ...]
    """(level, topic, message), the gravest first. The level is "problem", "warning" or "ok"."""
    _data: Dataset

    @property
    def ok(self) -> bool:
        """Whether there is no problem; there may be warnings."""
        return all(finding.level != "problem" for finding in self.findings)

    def to_frame(self) -> Frame:
        """A row per finding."""
        return frame(map(tuple, self.findings), columns=["level", "topic", "message"]).set_index("topic")

    def headline(self) -> str:
        problems, warnings = (sum(f.level == level for f in self.findings) for level in ("problem", "warning"))
        return f"{self._data.name or 'The record'}: {problems} problem(s) and {warnings} warning(s)."

    def table(self) -> str:
        lines = (
            fill(f.message, 88, initial_indent=f"{f.level:8} {f.topic:13}", subsequent_indent=" " * 22)
            for f in self.findings
        )
        return "\n".join(lines)

    def draw(self, figure: figures.Figure) -> None:
        self._data.draw(figure)


@one_blas_thread()
def check(data: Dataset | Iterable[Dataset], t_ini: int | Literal["auto"] = "auto", horizon: int = 12) -> Check:
    """Look a record over: its length, shutdowns, excitation, stuck sensors, outliers, dead time and feedback.

    It also names angles that wrap and inputs that are only on or off, which need care in a linear controller.
    """
    data = as_dataset(data)
    findings = list(filter(None, [two_regimes(data)]))
    if not findings and (advice := oversampling(data)):
        if t_ini == "auto":
            with collected_warnings():
                data = data.resample("auto")
            advice += " The other tests were made at that sample time."
        findings.append(Finding("sample time", advice, remedy="resample"))
    t_ini, horizon = checked_lengths(resolve_window(t_ini, 1, [data])[0], horizon, data.signals.width)
    examined = Examined(runs_of(data), data.signals, t_ini)
    repaired = with_runs(data, examined.runs)  # A wild reading must not hide the other faults.
    standard = with_samples(repaired, standardised(samples_of(repaired)))
    findings += [
        _length(data, t_ini, horizon),
        *_excitation(standard, t_ini, horizon),
        *_angles(data),
        *_switches(data),
        *_stuck_sensors(data),
        *_outliers(data, examined.repair.outliers),
        *_response(standard, t_ini, horizon),
        _feedback(examined),
    ]
    return Check(in_columns(gravest_first(findings), "level", "topic", "message"), data)


def _listed(names: tuple[str, ...], chosen: Array) -> str:
    return " and ".join(repr(names[i]) for i in np.flatnonzero(chosen))


# --- Whether the experiment shows enough


def _length(data: Dataset, t_ini: int, horizon: int) -> Finding:
    runs, signals = runs_of(data), data.signals
    usable = t_ini + sum(max(len(run) - t_ini, 0) for run in runs)
    size = f"{len(data):,} samples" + f" in {len(runs)} runs" * (len(runs) > 1)
    needed, ample = samples_needed(signals, t_ini, horizon), _ample(data, t_ini, horizon)
    if usable < needed:
        advice = f"t_ini={t_ini} and horizon={horizon} need {needed} in a row. Log more, or add peers."
        return Finding("length", f"{size} are too few: {advice}", True)
    if usable < ample / 2:
        return Finding("length", f"{size} are few for t_ini={t_ini}. Add peers, or log about {ample}.")
    return Finding("length", f"{size} are enough for t_ini={t_ini} and horizon={horizon}.", ok=True)


def _ample(data: Dataset, t_ini: int, horizon: int) -> int:
    return max(100, 10 * t_ini * data.signals.width, samples_for_deepc(data.signals, t_ini, horizon))


def _excitation(data: Dataset, t_ini: int, horizon: int) -> Iterator[Finding]:
    signals, depth = data.signals, t_ini + horizon
    drivers, names = samples_of(data)[:, : signals.n_drivers], signals.names
    experiment = (
        f"Run a new experiment: add fc.prbs({_ample(data, t_ini, horizon)}, {signals.n_u}, amplitude, "
        f"hold={max(horizon // 4, 1)}) to the inputs' usual levels, so that each switches on its own."
    )
    faults = []
    for name, u in zip(names, drivers.T, strict=False):
        if not u.any():
            faults.append(f"{name!r} is constant, so the record cannot show what it does.")
        elif period := _sine_period(u[-_EXCERPT:]):
            faults.append(
                f"{name!r} is a single sine with a period of {period * data.dt:.3g}: it shows one frequency only."
            )
    moving = np.flatnonzero(drivers.any(axis=0))
    values, vectors = np.linalg.eigh(gram(drivers[:, moving]) / len(data))
    if len(moving) > 1 and values[0] < 0.01:
        together = _listed(tuple(names[i] for i in moving), np.abs(vectors[:, 0]) > 0.1)
        faults.append(f"{together} are collinear: they move together, so their effects cannot be told apart.")
    yield from (Finding("excitation", f"{fault} {experiment}", True) for fault in faults)
    if faults:
        return

    order = _order(data[-_EXCERPT:], depth)
    if order < depth and len(data) > _EXCERPT:
        order = _order(data, depth)
    reached = f"The inputs are persistently exciting of order {order}" + " or more" * (order == depth)
    if order <= t_ini:
        yield Finding("excitation", f"{reached}, and t_ini={t_ini} needs {t_ini + 1}. {experiment}", True)
    elif order < depth:
        yield Finding("excitation", f"{reached}: enough for the default, though a regularizer needs {depth}.", ok=True)
    else:
        yield Finding("excitation", f"{reached}, which t_ini + horizon asks for.", ok=True)
    for name, moves in zip(names, np.count_nonzero(np.diff(drivers, axis=0), axis=0), strict=False):
        if moves < 4:
            yield Finding("excitation", f"{name!r} moves only {moves} time(s). Add peers, or more steps.")


def _sine_period(u: Array) -> float | None:
    """The period in samples, if one sinusoid and a constant explain nearly all of `u`."""
    t, padding = np.arange(len(u)), 64 if len(u) < 5_000 else 16
    size = padding << len(u).bit_length()
    peak = (1 + np.abs(np.fft.rfft((u - u.mean()) * np.hanning(len(u)), size))[1:].argmax()) / size
    # Less than a period is no evidence, and a signal of two levels is a square wave.
    if peak * len(u) < 1.5 or len(u) < 12 or len(np.unique(u)) < 3:
        return None
    waves = np.c_[np.ones(len(u)), np.sin(2 * np.pi * peak * t), np.cos(2 * np.pi * peak * t)]
    rest = u - waves @ np.linalg.lstsq(waves, u, rcond=None)[0]
    return float(1 / peak) if rest.var() < 0.01 * u.var() else None


def _order(data: Dataset, depth: int) -> int:
    """The order of excitation, up to `depth` and to what a record of this length can reach."""
    n = data.signals.n_drivers
    depth = min(depth, max(longest_run(data) // (n + 1), 1))
    return excitation_order(factor([run[:, :n] for run in runs_of(data)], depth)[:, 1:], range(n), n)


# --- Signals that a linear predictor cannot take as they are


def _angles(data: Dataset) -> Iterator[Finding]:
    for i, name in enumerate(data.signals.names):
        if not (period := _wrapping_period([run[:, i] for run in runs_of(data)])):
            continue
        turn = "2 * np.pi" if period < 7 else f"{period:.0f}"
        fault = f"{name!r} looks like an angle that wraps: it jumps by a full turn, which no linear model can follow."
        remedy = f"Unwrap it with np.unwrap(angle, period={turn}), in the log and in the running loop"
        if name in data.outputs:
            yield Finding("angle", f"{fault} {remedy}, and give set points on the same scale.", True)
        else:
            yield Finding("angle", f"{fault} {remedy}, or use its sine and cosine instead.")


def _wrapping_period(runs: Sequence[Array]) -> float | None:
    """The full turn, if a signal jumps by one now and then, and is smooth once those jumps are taken out."""
    values = np.concatenate(runs)
    span = np.ptp(values)
    period = next((turn for turn in _FULL_TURNS if 0.7 * turn < span <= 1.001 * turn), None)
    if period is None:
        return None
    moves = abs(np.concatenate([np.diff(run) for run in runs]))
    wraps = moves > period / 2
    if not wraps.any() or np.count_nonzero(moves[~wraps]) < 10:
        return None
    large_move = np.quantile(moves[~wraps], 0.99)
    moves_across = period - moves[wraps]
    return float(period) if large_move < 0.3 * period and moves_across.max() <= 3 * large_move else None


def _switches(data: Dataset) -> Iterator[Finding]:
    for name, u in zip(data.inputs, data.u.T, strict=True):
        level = u.max()
        if level > 0 and (u == 0).any() and np.isin(u, (0, level)).all():
            message = (
                f"{name!r} is only ever 0 or {level:g}, and the controller will ask for values between. If it is an "
                f"on/off input, bound it by u_bounds=(0, {level:g}) and apply it as a duty cycle within each sample; "
                "or round it, and pass what was applied as u_applied."
            )
            # Any other level is likelier to be that of a test with two levels.
            yield Finding("on/off input", message, ok=level not in (1, 100), signal=name)


# --- Sensors


def _stuck_sensors(data: Dataset) -> list[Finding]:
    findings = []
    for name, y in zip(data.outputs, data.y.T, strict=True):
        if np.ptp(y) == 0:
            message = f"{name!r} reads {y[0] + 0:g} throughout: its sensor is stuck. Repair it, or leave it out."
            findings.append(Finding("stuck sensor", message, True, signal=name, remedy="repair"))
        elif stretches := stuck_in_record(y, samples_of(data)[:, : data.signals.n_drivers]):
            start, stop = max(stretches, key=lambda stretch: stretch[1] - stretch[0])
            others = f", and stands still {len(stretches) - 1} more time(s)" * (len(stretches) > 1)
            message = (
                f"{name!r} stays at {y[start]:g} from {data.when(start)} to {data.when(stop - 1)}{others}: its sensor "
                "looks stuck or saturated. Leave that out: blank those cells in the log, or read it with where=."
            )
            findings.append(Finding("stuck sensor", message, signal=name, remedy="where"))
    return findings or [Finding("stuck sensor", "No output stands still for long.", ok=True)]


def _outliers(data: Dataset, outliers: Array) -> Iterator[Finding]:
    """`outliers` has a row (sample, signal) for each value that a fit would replace."""
    for signal in np.unique(outliers[:, 1]):
        name, samples = data.signals.names[signal], outliers[outliers[:, 1] == signal, 0].tolist()
        times = ", ".join(map(data.when, samples[:5])) + ", …" * (len(samples) > 5)
        message = (
            f"{name!r} has {len(samples)} outlier(s), at {times}. A fit replaces them by what the samples around them "
            "imply. If they are real, the plant is not linear there."
        )
        yield Finding("outliers", message, signal=name)
    if not len(outliers):
        yield Finding("outliers", "No sample lies far from what those around it imply.", ok=True)


# --- The loop


def _response(data: Dataset, t_ini: int, horizon: int) -> Iterator[Finding]:
    lags = dead_times(runs_of(data), data.signals, max(3 * horizon, 3 * t_ini, 100))
    if advice := dead_time_advice(lags, data.signals, t_ini, horizon):
        yield Finding("dead time", advice)
    elif np.isnan(lags).all():
        yield Finding("dead time", "The record shows no response sharp enough to time.", ok=True)
    else:
        wait = longest_dead_time(lags)
        yield Finding(
            "dead time", f"The inputs first show after {wait} sample(s) of {data.dt:g}, within the window.", ok=True
        )
    if data.u.any() and (deaf := np.isnan(lags).all(axis=1) & _ignore_drivers(data, t_ini)).any():
        advice = "Check the columns; or excite the plant harder, and hold each level for longer."
        yield Finding("response", f"No input has a clear effect on {_listed(data.outputs, deaf)}. {advice}")


def _ignore_drivers(data: Dataset, t_ini: int) -> Array:
    """Whether each output moves, and yet its own past predicts it as well as the drivers' past does with it."""
    signals, depth = data.signals, max(t_ini, 4) + 1
    R = factor(runs_of(data[-_EXCERPT:]), depth)
    G, now, verdicts = gram(R), len(R) - signals.n_y, np.zeros(signals.n_y, bool)
    drivers = 1 + columns(range(depth), range(signals.n_drivers), signals.width)
    if (freedom := float(window_count(R)) - len(drivers) - depth) < 30:
        return verdicts
    for output in np.flatnonzero(data.y.any(axis=0)).tolist():
        own = np.append(0, 1 + columns(range(depth - 1), [signals.n_drivers + output], signals.width))
        before, after = (unexplained(G, known, np.array([now + output])) for known in (own, np.append(own, drivers)))
        verdicts[output] = (
            before[0] > 1e-9 * freedom and not significant(before - after, len(drivers), after, freedom, 0.01)[0]
        )
    return verdicts


def _feedback(record: Examined) -> Finding:
    signals = record.signals
    samples = Samples.of_runs(record.runs, signals.n_u, signals.n_drivers)
    if (idle := record.idle_inputs).any():
        message = (
            f"{_listed(signals.inputs, idle)} only answered the noise in the outputs: this is a closed loop with no "
            "dither, which shows nothing of the plant. Log it again with a set point that moves, or with fc.prbs added."
        )
        return Finding("feedback", message, remedy="experiment")
    if (followers := inputs_under_feedback(samples, record.has_direct_term)).any():
        message = (
            f"The outputs help to predict {_listed(signals.inputs, followers)}: the log looks like a closed loop. The "
            "default controller copes if there was dither or the set point moved; a regularizer is biased by feedback."
        )
        return Finding("feedback", message)
    return Finding("feedback", "The inputs show no sign of following the outputs.", ok=True)
