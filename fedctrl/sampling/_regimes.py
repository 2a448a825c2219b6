"""The spells in which a plant was not the one to be modelled: stopped, or still starting up.

A spell is a shutdown if the rough model of the other rows fails on it, and the inputs stand still or do nothing there.
The spells that are put to this test come from a column of modes, from the inputs, or from the outputs' response.
"""

import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from fedctrl.base.checks import Array
from fedctrl.sampling._rough_model import LAGS, Lagged, RoughFit, Samples, Windows, is_under_feedback, rise_times

_UNEXPLAINED = 5.0
"""The mean surprise at which a model fails: errors of over twice the usual size."""
_WILD = 25.0
"""No window counts for more surprise than this, so that a few wrong values make no regime."""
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

    names: list[str]
    codes: Array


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


def other_regime(samples: Samples, modes: Mapping[str, Labels]) -> Regime | None:
    """A regime other than the running plant's, if there is one. `modes` are the columns that may mark it."""
    if np.count_nonzero(samples.usable) < samples.least_windows + _LEAST_WINDOWS + 2 * LAGS:
        return None
    parked = _parked(samples)
    windows = _windows(samples, samples.within(~parked)).thinned()
    idle = parked & (_is_at_rest(samples, parked) or _lets_an_output_go(samples, parked))
    for column, code in _labels_by_stillness(samples, modes):
        rows = modes[column].codes == code
        label, is_idle = modes[column].names[code], bool(np.mean(idle[rows & samples.usable]) > 0.7)
        # Rows in which the inputs stay parked cannot show how the running plant answers them.
        if np.mean(parked[~rows & samples.usable]) > 0.7 and not parked[rows].any() and not _STOPPED.fullmatch(label):
            continue
        if (effect := _effect_in(rows, windows, is_idle, label)) is not None:
            return Regime(rows, column, label, is_idle, is_reversed=effect < -_DEAD)
    # One rest may well be the start or the end of a test.
    if parked.any() and _effect_in(parked, windows, is_idle=len(spells(idle[samples.usable])) > 1) is not None:
        return Regime(parked, is_idle=bool(idle.any()))
    # Shutdowns make a plant seem slower than it is, so finer windows come first.
    finer = max(windows.stride // 4, len(samples.usable) // _EXCERPT, 1)
    for own in [Windows.of(samples, finer, windows.at_instants), windows] if finer < windows.stride else [windows]:
        for rows in _unanswered(own):
            if (effect := _effect_in(rows, own)) is not None and effect >= -_DEAD:
                return Regime(rows)
    return None


def _labels_by_stillness(samples: Samples, modes: Mapping[str, Labels]) -> list[tuple[str, int]]:
    """Each column with each of its labels; first those under which the inputs move least."""
    if not modes:
        return []
    moves = np.r_[False, _moves(samples.values[:, : samples.n_u])] & samples.usable
    activity = {}
    for column, labels in modes.items():
        counts = np.bincount(labels.codes[samples.usable], minlength=len(labels.names))
        for code, count in enumerate(np.bincount(labels.codes[moves], minlength=len(labels.names))):
            if LAGS < counts[code] < counts.sum() - LAGS:
                activity[column, code] = count / counts[code]
    return sorted(activity, key=activity.__getitem__)


def _moves(inputs: Array) -> Array:
    """Whether any input moves from each row to the next."""
    return np.any([u[1:] != u[:-1] for u in inputs.T], axis=0)


def _effect_in(rows: Array, windows: Windows, is_idle: bool = False, label: str = "") -> float | None:
    """The inputs' effect in these rows, as a share of that in the others; None unless it makes them another regime.

    Where the plant `is_idle`, the rows tell little. It is then enough that a controller ran in the other rows, and so
    was switched off in these; or, if a `label` marks them, that the model has a steady bias there. Where the label
    says that the plant is off, it is enough that the inputs are not seen to work.
    """
    is_called_off = bool(_STOPPED.fullmatch(label))
    inside, outside = windows.within(rows), windows.within(~rows)
    if inside.sum() < _LEAST_WINDOWS or outside.sum() < max(windows.samples.least_windows, len(outside) / 10):
        return None
    if is_idle and is_under_feedback(windows.samples.within(~rows).first(_EXCERPT)):
        return 0.0
    for regression in windows.regressions():
        running, spell = RoughFit(regression.take(outside)), regression.take(inside)
        # A stopped pump's flow reads exactly 0. Where nothing says so, a frozen output is a sensor's fault.
        if np.ptp(spell.output) < 1e-6:
            if (is_called_off or (is_idle and label)) and running.inputs_act:
                return 0.0
            continue
        fails = np.minimum(running.surprises(spell), _WILD).mean() > _UNEXPLAINED
        push = regression.regressors[:, spell.of_inputs] @ running.coefficients[spell.of_inputs]
        stand_still = push[inside].std() < 0.05 * push[outside].std()
        is_odd = fails or (is_idle and label and running.is_biased(spell)) or (is_called_off and stand_still)
        # Marked rows were not picked for what they show, so the inputs' effect in them is evidence enough.
        if not (is_odd or (label and not stand_still)) or not running.inputs_act:
            continue
        if stand_still:
            return 0.0
        rest = spell.without_inputs()
        scaled = RoughFit(rest._replace(regressors=np.column_stack([rest.regressors, push[inside]])))
        effect, error = scaled.coefficients[-1], 2 * np.sqrt(scaled.variance * abs(scaled.covariance[-1, -1]))
        if is_odd and is_called_off and effect - error < _DEAD and effect + error >= -_DEAD:
            return 0.0
        # An output that a controller holds against its loads also seems to ignore the inputs.
        is_held = _overlap(spell.output, regression.output[outside]) and is_under_feedback(windows.samples.within(rows))
        if effect + error < _DEAD and not is_held:
            return float(effect + error)
    return None


def _overlap(one: Array, other: Array) -> bool:
    """Whether the middle of either set of values lies among those of the other."""
    (low, middle, high), (other_low, other_middle, other_high) = (
        np.quantile(x, [0.05, 0.5, 0.95]) for x in (one, other)
    )
    return bool(low <= other_middle <= high or other_low <= middle <= other_high)


def _windows(samples: Samples, running: Samples) -> Windows:
    """Windows of the `samples`, with a few lags to the quickest rise of the `running` plant."""
    count = int(np.count_nonzero(running.usable))
    excerpt = running.first(min(max(count // 8, _EXCERPT), 8 * _EXCERPT))
    is_open_loop = not is_under_feedback(excerpt)
    quickest = np.fmin.reduce(rise_times(excerpt, is_open_loop, only_quickest=True), initial=np.inf)
    typical_spell = np.median([stop - start for start, stop in spells(running.usable)] or [0])
    stride = max(int(min(quickest / 4, count / (4 * samples.least_windows), typical_spell / (4 * LAGS))), 1)
    return Windows.of(samples, stride, at_instants=is_open_loop)


def spells(rows: Array) -> list[tuple[int, int]]:
    """Where each unbroken stretch of these rows starts and stops."""
    edges = np.flatnonzero(np.diff(rows, prepend=False, append=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))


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


def _is_at_rest(samples: Samples, parked: Array) -> bool:
    """Whether the inputs are parked at 0, or else each at its lowest."""
    inputs = samples.values[:, : samples.n_u]
    setting = inputs[parked.argmax()]
    return bool(parked.any() and (not setting.any() or (setting == inputs[samples.usable].min(axis=0)).all()))


def _lets_an_output_go(samples: Samples, parked: Array) -> bool:
    """Whether an output leaves its usual range once the inputs are parked, as with a valve wide open on a cold pipe."""
    if not parked.any() or not (samples.usable & ~parked).any():
        return False
    outputs = samples.values[:, samples.n_drivers :]
    low, high = np.quantile(outputs[samples.usable & ~parked], [0.01, 0.99], axis=0)
    distance = np.maximum(low - outputs, outputs - high) / np.where(high > low, high - low, np.inf)
    at_starts = np.median(distance[[start for start, _ in spells(parked)]], axis=0)
    return bool(np.any(np.median(distance[parked], axis=0) > np.maximum(at_starts, 0) + 0.25))


def _unanswered(windows: Windows) -> Iterator[Array]:
    """For each output, the rows in which it ignores drivers that move as they do elsewhere.

    A valve's dead zone or a coil's saturation does the same, but only in a part of the drivers' range.
    """
    samples = windows.samples
    if len(windows.ends) < 2 * samples.least_windows:
        return
    drivers = windows.means[:, : samples.n_drivers, -1]
    for regression in windows.regressions():
        deaf = _deaf_windows(regression, samples.least_windows)
        # A still output is a stuck sensor, and still inputs cannot be seen to go unanswered.
        if not deaf.any() or _is_still(regression.output[deaf]) or _is_still(drivers[deaf, : samples.n_u]):
            continue
        low, high = np.quantile(drivers[~deaf], [0.1, 0.9], axis=0)
        middle = drivers[deaf].mean(axis=0)
        if ((low - 1e-9 <= middle) & (middle <= high + 1e-9)).all():
            rows = np.zeros(len(samples.usable), bool)
            for first, stop in spells(deaf):
                rows[windows.ends[first] * windows.stride : (windows.ends[stop - 1] + 1) * windows.stride] = True
            yield rows


def _is_still(values: Array) -> bool:
    """Whether each signal has one value most of the time."""
    return bool(np.ptp(np.quantile(values, [0.25, 0.75], axis=0), axis=0).max() < 1e-6)


def _deaf_windows(regression: Lagged, least: int) -> Array:
    """Those that a model without inputs explains better. The two models and the split are refined in turn."""
    regressors, _, of_inputs = regression
    pooled, blind = RoughFit(regression), regression.without_inputs()
    # In a mixed log, the errors go with the inputs' push while the plant runs, and against it while it is stopped.
    push = regressors[:, of_inputs] @ pooled.coefficients[of_inputs]
    agreement = (push - np.median(push)) * pooled.errors(regression)
    deaf = np.convolve(agreement, np.ones(3 * LAGS), "same") < 0
    for _ in range(4):
        if deaf.sum() < _LEAST_WINDOWS + LAGS or (~deaf).sum() < least:
            return np.zeros(len(deaf), bool)
        hearing, ignoring = RoughFit(regression.take(~deaf)), RoughFit(blind.take(deaf))
        noise = min(hearing.variance, ignoring.variance)
        gain = (hearing.errors(regression) ** 2 - ignoring.errors(blind) ** 2) / noise
        deaf = _likeliest_spells(gain.clip(-_SWITCH / 2, _SWITCH / 2))
    return deaf if (~deaf).sum() >= least else np.zeros(len(deaf), bool)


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
    for start, stop in spells(~stopped):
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
    runs, longest = spells(~stopped), _LONGEST_TRANSIENT * windows.stride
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
