"""The spells in which a plant was not the one to be modelled: stopped, or still starting up.

A spell is a shutdown if the inputs stand still or do nothing there, and the rough model of the other rows fails on it.
The spells that are put to this test are those that a column of modes marks, those in which the inputs are parked, and
those that a model without inputs explains best.
"""

import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from fedctrl.base.checks import Array
from fedctrl.base.sensors import stretches
from fedctrl.sampling._rough_model import LAGS, Lagged, RoughFit, Samples, Windows, is_under_feedback, rise_times

_UNEXPLAINED = 5.0
"""The mean surprise at which a model fails: errors of over twice the usual size."""
_WILD = 25.0
"""No window counts for more surprise than this, so that a few wrong values make no regime."""
_FAINT = 1.1
"""Inputs that shrink the squared errors by less than this factor are seen too faintly to tell when they act."""
_DEAD = 0.25
"""Inputs with less than this share of their usual effect do nothing."""
_SWITCH = 20.0
"""The evidence, as twice a log likelihood, that a change of regime needs."""
_LEAST_WINDOWS = 10
"""Of a spell."""
_EXCERPT = 4_000
"""Rows that tell a plant's pace well enough to choose a stride."""
_LONGEST_TRANSIENT = 300
"""Strides, each about a quarter of the quickest rise."""
_STOPPED = re.compile(r"off|stop(?:ped)?|shut ?down|down|standby|disabled|inactive|trip(?:ped)?|aus|arr[eê]t", re.I)


class Labels(NamedTuple):
    """A column of few different cells: those, and for each row the position of its own among them."""

    names: list[Any]
    codes: Array

    def take(self, rows: Array | slice) -> "Labels":
        return Labels(self.names, self.codes[rows])

    def where(self, test: Callable[[Any], Any]) -> Array:
        """Which rows have a label that passes the test."""
        return np.array([bool(test(name)) for name in self.names], bool)[self.codes]


class Regime(NamedTuple):
    """Rows in which the plant answers otherwise than in the rest."""

    rows: Array
    column: str | None = None
    """The column that marks them, if one does."""
    label: str = ""
    """What it holds there."""
    is_idle: bool = False
    """Whether the inputs rest there: at 0, at their lowest, or while an output runs away."""
    is_reversed: bool = False
    """Whether the inputs work the other way there. Otherwise the plant is stopped."""
    is_sure: bool = True
    """False where it may as well be one level of a test of a nonlinear plant, or a controller at its limit."""


def other_regime(samples: Samples, modes: Mapping[str, Labels]) -> Regime | None:
    """A regime other than the running plant's, if there is one. `modes` are the columns that may mark it."""
    if np.count_nonzero(samples.usable) < samples.least_windows + _LEAST_WINDOWS + 2 * LAGS:
        return None
    parked, marked = _parked(samples), _marked_spells(samples, modes)
    known = _known_spell(samples, parked, marked) if marked or parked.any() else None
    return known or _unanswered_spell(samples.within(~_clipped(samples)))


def _known_spell(samples: Samples, parked: Array, marked: list[tuple[str, str, Array]]) -> Regime | None:
    """The first of the `marked` spells that is another regime, or else the `parked` rows if they are."""
    windows = _windows(samples, samples.within(~parked)).thinned()
    is_open_loop, is_parted = windows.at_instants, parked.any() and np.count_nonzero(samples.usable & ~parked) > 1
    rests = is_parted and _is_at_rest(samples, parked, is_open_loop)
    idle = parked & (rests or (is_parted and _lets_an_output_go(samples, parked)))
    for column, label, rows in marked:
        # Rows in which the inputs stay parked cannot show how the running plant answers them.
        if np.mean(parked[~rows & samples.usable]) > 0.7 and not parked[rows].any() and not _STOPPED.fullmatch(label):
            continue
        is_idle = bool(np.mean(idle[rows & samples.usable]) > 0.7)
        if (effect := _effect_in(rows, windows, is_idle, label)) is not None:
            return Regime(rows, column, label, is_idle, is_reversed=effect < -_DEAD)
    # One rest may well be the start or the end of a test.
    if _effect_in(parked, windows, is_idle=len(stretches(idle[samples.usable])) > 1) is None:
        return None
    return Regime(parked, is_idle=bool(idle.any()), is_sure=not idle.any() if is_open_loop else bool(rests))


def _marked_spells(samples: Samples, modes: Mapping[str, Labels]) -> list[tuple[str, str, Array]]:
    """Each column with each of its labels, and its rows; first those in which the inputs move least."""
    moves, marked = np.r_[False, _moves(samples.values[:, : samples.n_u])], []
    for column, (names, codes) in modes.items():
        counts = np.bincount(codes[samples.usable])
        is_frequent = (counts > LAGS) & (counts < counts.sum() - LAGS)
        marked += [(column, names[code], codes == code) for code in np.flatnonzero(is_frequent)]
    return sorted(marked, key=lambda spell: moves[spell[2] & samples.usable].mean())


def _moves(inputs: Array) -> Array:
    """Whether any input moves from each row to the next."""
    return np.any([u[1:] != u[:-1] for u in inputs.T], axis=0)


def _effect_in(rows: Array, windows: Windows, is_idle: bool = False, label: str = "") -> float | None:
    """The most effect that the inputs may have in these rows, as a share of the usual; None unless that is too little.

    Where the plant `is_idle`, the rows tell little. It is then enough that a controller ran in the other rows, and so
    was switched off in these; or, if a `label` marks them, that the model has a steady bias there. Where the label
    says that the plant is off, it is enough that the inputs are not seen to work.
    """
    samples, is_called_off = windows.samples, bool(_STOPPED.fullmatch(label))
    inside, outside = windows.within(rows), windows.within(~rows)
    if inside.sum() < _LEAST_WINDOWS or outside.sum() < max(samples.least_windows, len(outside) / 10):
        return None
    if is_idle and is_under_feedback(samples.within(~rows).first(_EXCERPT)):
        return 0.0
    for regression in windows.regressions():
        running, spell = RoughFit(regression.take(outside)), regression.take(inside)
        # A stopped pump's flow reads exactly 0. Where nothing says so, a frozen output is a sensor's fault.
        is_frozen = np.ptp(spell.output) < 1e-6
        if not running.inputs_act or (is_frozen and not (is_called_off or (is_idle and label))):
            continue
        fails = _fails(running, spell)
        push = regression.regressors[:, spell.of_inputs] @ running.coefficients[spell.of_inputs]
        if is_frozen or push[inside].std() < 0.05 * push[outside].std():  # Then no effect can be measured.
            if is_frozen or fails or is_called_off or (is_idle and label and running.is_biased(spell)):
                return 0.0
            continue
        if not (fails or label):  # Marked rows were not picked for what they show, so the effect in them is evidence.
            continue
        rest = spell.without_inputs()
        scaled = RoughFit(rest._replace(regressors=np.column_stack([rest.regressors, push[inside]])))
        effect, error = scaled.coefficients[-1], 2 * np.sqrt(scaled.variance * abs(scaled.covariance[-1, -1]))
        if is_called_off and fails and effect - error < _DEAD and effect + error >= -_DEAD:
            return 0.0
        if effect + error < _DEAD and not _is_held(spell, running.regression, samples.within(rows)):
            return float(effect + error)
    return None


def _fails(fit: RoughFit, spell: Lagged) -> bool:
    return bool(np.minimum(fit.surprises(spell), _WILD).mean() > _UNEXPLAINED)


def _is_held(spell: Lagged, others: Lagged, samples: Samples) -> bool:
    """Whether a controller holds the output against its loads in a spell. It then seems to ignore the inputs."""
    stays = _lies_among(spell.output, others.output, 0.05) or _lies_among(others.output, spell.output, 0.05)
    return stays and is_under_feedback(samples)


def _lies_among(values: Array, others: Array, tail: float) -> bool:
    """Whether the median of each signal lies in the range of the others, less a `tail` at each end."""
    (low, high), middle = np.quantile(others, [tail, 1 - tail], axis=0), np.median(values, axis=0)
    return bool(np.all((low - 1e-9 <= middle) & (middle <= high + 1e-9)))


def _windows(samples: Samples, running: Samples) -> Windows:
    """Windows of the `samples`, with a few lags to the quickest rise of the `running` plant."""
    count = int(np.count_nonzero(running.usable))
    excerpt = running.first(min(max(count // 8, _EXCERPT), 8 * _EXCERPT))
    is_open_loop = not is_under_feedback(excerpt)
    quickest = np.fmin.reduce(rise_times(excerpt, is_open_loop, only_quickest=True), initial=np.inf)
    typical_spell = np.median([stop - start for start, stop in stretches(running.usable)] or [0])
    stride = max(int(min(quickest / 4, count / (4 * samples.least_windows), typical_spell / (4 * LAGS))), 1)
    return Windows.of(samples, stride, at_instants=is_open_loop)


# --- Without a column of modes


def _parked(samples: Samples) -> Array:
    """The rows in which all inputs stand at one setting, for far longer than they stand at others."""
    rows = slice(None) if samples.usable.all() else samples.usable
    inputs = samples.values[rows, : samples.n_u]
    edges = np.flatnonzero(np.r_[True, _moves(inputs), True])
    lengths = np.diff(edges)
    is_long = lengths >= max(10 * np.median(lengths), _LEAST_WINDOWS + LAGS)
    parked = np.zeros(len(samples.usable), bool)
    if is_long.any():
        settings, which = np.unique(inputs[edges[:-1][is_long]], axis=0, return_inverse=True)
        commonest = settings[np.bincount(which.ravel(), lengths[is_long]).argmax()]
        is_parked = is_long & (inputs[edges[:-1]] == commonest).all(axis=1)
        parked[rows] = is_parked.repeat(lengths)
    return parked


def _is_at_rest(samples: Samples, parked: Array, is_open_loop: bool) -> bool:
    """Whether the inputs were switched to 0 or to their lowest. A controller gets to its limit step by step."""
    starts, running = np.array(stretches(parked))[:, 0], np.flatnonzero(samples.usable & ~parked)
    setting = samples.values[starts[0], : samples.n_u]
    above = samples.values[running, : samples.n_u] - setting
    last_step, usual = (np.median(abs(own), axis=0) for own in (above[np.searchsorted(running, starts) - 2], above))
    return bool((not setting.any() or above.min() >= 0) and (is_open_loop or np.any(last_step > usual / 3)))


def _lets_an_output_go(samples: Samples, parked: Array) -> bool:
    """Whether an output leaves its usual range once the inputs are parked, as with a valve wide open on a cold pipe."""
    outputs = samples.values[:, samples.n_drivers :]
    low, high = np.quantile(outputs[samples.usable & ~parked], [0.01, 0.99], axis=0)
    distance = np.maximum(low - outputs, outputs - high) / np.where(high > low, high - low, np.inf)
    at_starts = np.median(distance[[start for start, _ in stretches(parked)]], axis=0)
    return bool(np.any(np.median(distance[parked], axis=0) > np.maximum(at_starts, 0) + 0.25))


def _clipped(samples: Samples) -> Array:
    """The rows in which an output stays at an end of its range. Such a sensor cannot show the plant's answer."""
    clipped = np.zeros(len(samples.usable), bool)
    for y in samples.values.T[samples.n_drivers :]:
        readings = y[samples.usable]
        clipped[1:] |= (y[1:] == y[:-1]) & ((y[1:] == readings.min()) | (y[1:] == readings.max()))
    return clipped


def _unanswered_spell(samples: Samples) -> Regime | None:
    """Rows in which an output ignores its inputs. Longer strides are tried for an output that shows them faintly."""
    stride, faint = 1, set(samples.outputs)
    is_open_loop = not is_under_feedback(samples.first(_EXCERPT))
    while faint:
        windows = Windows.of(samples, stride, at_instants=is_open_loop).thinned()
        if len(windows.ends) < 2 * samples.least_windows:
            break
        for output, regression in zip(samples.outputs, windows.regressions(), strict=True):
            if output not in faint:
                continue
            pooled = RoughFit(regression)
            clearness = pooled.squares_without(regression.of_inputs) / (pooled.squares + 1e-6)
            if clearness > _FAINT and (deaf := _deaf_windows(pooled, samples.least_windows)) is not None:
                # Each row goes with the last window that ends before it, and the first rows with the first.
                strides = np.arange(len(samples.usable)) // stride
                rows = deaf[(np.searchsorted(windows.ends, strides, "right") - 1).clip(0)]
                if _is_unanswered(rows, windows, regression):
                    return Regime(rows)
            if clearness > _UNEXPLAINED:
                faint.remove(output)
        stride *= 4
    return None


def _is_unanswered(rows: Array, windows: Windows, regression: Lagged) -> bool:
    """Whether the output ignores the inputs in these rows, by a model of their own.

    The model of the other rows cannot tell: under another load or in manual, a running plant has other coefficients.
    """
    samples, later = windows.samples, np.roll(rows, -LAGS * windows.stride)
    inside, outside = windows.within(rows & later), windows.within(~rows & ~later)  # The edges are only roughly known.
    if inside.sum() < samples.least_windows or outside.sum() < len(outside) / 10:
        return False
    # A dead zone or a saturation also ignores the inputs, but in a part of their range. So compare like with like.
    inputs, drivers = windows.means[:, : samples.n_u], windows.means[:, : samples.n_drivers, -1]
    is_alike = _lies_among(drivers[inside], drivers[outside], 0.1)
    low, high = inputs[inside].min(axis=(0, 2))[:, None], inputs[inside].max(axis=(0, 2))[:, None]
    outside &= ((low - 1e-9 <= inputs) & (inputs <= high + 1e-9)).all(axis=(1, 2))
    spell, others = regression.take(inside), regression.take(outside)
    is_stuck = np.ptp(np.quantile(spell.output, [0.25, 0.75])) < 1e-6
    if is_stuck or not is_alike or outside.sum() < samples.least_windows:
        return False
    running, own = RoughFit(others), RoughFit(spell)
    if not running.inputs_act:
        return False
    effect, error = own.share_of(running.step_responses(2 * LAGS))
    is_worse = np.mean(running.errors(spell) ** 2) > 2 * own.variance
    is_unsuited = _fails(running, spell) or (is_worse and windows.at_instants)  # Under feedback a fit is less sure.
    return bool(abs(effect + 2 * error) < _DEAD and is_unsuited and not _is_held(spell, others, samples.within(rows)))


def _deaf_windows(pooled: RoughFit, least: int) -> Array | None:
    """Those that a model without inputs explains better, if any. The two models and the split are refined in turn."""
    regression, of_inputs = pooled.regression, pooled.regression.of_inputs
    # In a mixed log, the errors go with the inputs' push while the plant runs, and against it while it is stopped.
    push = regression.regressors[:, of_inputs] @ pooled.coefficients[of_inputs]
    agreement = (push - np.median(push)) * pooled.errors(regression)
    lasting = np.convolve(agreement, np.ones(3 * LAGS), "same")
    deaf, blind = lasting < 0, regression.without_inputs()
    for _ in range(4):
        if deaf.sum() < _LEAST_WINDOWS + LAGS or (~deaf).sum() < least:
            return None
        hearing, ignoring = RoughFit(regression.take(~deaf)), RoughFit(blind.take(deaf))
        noise = min(hearing.variance, ignoring.variance)
        gain = (hearing.errors(regression) ** 2 - ignoring.errors(blind) ** 2) / noise
        deaf = _likeliest_spells(gain.clip(-_SWITCH / 2, _SWITCH / 2))
    return deaf if deaf.any() and (~deaf).sum() >= least else None


def _likeliest_spells(gain: Array) -> Array:
    """The windows that give the most `gain` in all, less `_SWITCH` for each edge of a spell: Viterbi's algorithm."""
    total = np.cumsum(gain)
    if total[-1] < 0 and np.max(total - np.minimum.accumulate(total.clip(max=0))) < _SWITCH:
        return np.zeros(len(gain), bool)  # No spell pays for even one edge, as in most logs.
    lead, so_far = 0.0, []
    for more in gain.tolist():
        lead = more + (-_SWITCH if lead < -_SWITCH else _SWITCH if lead > _SWITCH else lead)
        so_far.append(lead)
    leads = np.array(so_far)
    # A lead that is too small to pay for a switch leaves the choice to the next one that is not.
    deciding = np.append(np.flatnonzero(abs(leads[:-1]) >= _SWITCH), len(leads) - 1)
    return leads[deciding[np.searchsorted(deciding, np.arange(len(leads)))]] > 0


# --- Starts and stops


def transients(samples: Samples, stopped: Array, *, before_stops: bool = False) -> Array:
    """The rows after each start that the model of the settled plant cannot explain; they are at most half a run.

    With `before_stops`, also those before each stop, whose moment is then only roughly known.
    """
    middles = np.zeros(len(stopped), bool)
    for start, stop in stretches(~stopped):
        quarter = (stop - start) // 4
        middles[start + quarter * bool(start) : stop - quarter * before_stops * (stop < len(stopped))] = True
    settled = samples.within(middles)
    if not stopped.any() or np.count_nonzero(settled.usable) < samples.least_windows + LAGS:
        return np.zeros(len(stopped), bool)
    windows = _windows(samples.within(~stopped), settled)
    unsettled = _unsettled(windows, stopped, middles, before_stops)
    # A run's first lags are never predicted, so a brief transient shows only in finer windows.
    if windows.stride > 3:
        finer = Windows.of(windows.samples, windows.stride // 3, windows.at_instants)
        unsettled |= _unsettled(finer, stopped, middles, before_stops)
    return unsettled


def _unsettled(windows: Windows, stopped: Array, middles: Array, before_stops: bool) -> Array:
    """The rows at the ends of the runs that a model of their `middles` cannot explain."""
    unsettled, near_an_end = np.zeros((2, len(stopped)), bool)
    fitted = windows.take(windows.within(middles)).thinned()
    if len(fitted.ends) < windows.samples.least_windows:
        return unsettled
    runs, longest = stretches(~stopped), _LONGEST_TRANSIENT * windows.stride
    for start, stop in runs:
        near_an_end[start : start + longest] = True
        near_an_end[max(stop - longest * before_stops, start) : stop] = True
    windows = windows.take(windows.within(near_an_end))
    pairs = zip(fitted.regressions(), windows.regressions(), strict=True)
    surprises = np.max([RoughFit(settled).surprises(ends) for settled, ends in pairs], axis=0)
    excess = np.minimum(surprises, _WILD) - _UNEXPLAINED
    first_rows, last_rows = (windows.ends - LAGS) * windows.stride, (windows.ends + 1) * windows.stride
    for start, stop in runs:
        first, middle, last = np.searchsorted(last_rows, [start, (start + stop) // 2, stop], "right")
        if start and (count := _unexplained(excess[first:middle])):
            unsettled[start : last_rows[first + count - 1]] = True
        if before_stops and stop < len(stopped) and (count := _unexplained(excess[middle:last][::-1])):
            unsettled[first_rows[last - count] : stop] = True
    return unsettled


def _unexplained(excess: Array) -> int:
    """How many windows, from the first on, have the greatest `excess` of surprise in all; 0 unless that is clear."""
    total = np.cumsum(excess)
    return int(total.argmax()) + 1 if len(total) and total.max() >= _SWITCH else 0
