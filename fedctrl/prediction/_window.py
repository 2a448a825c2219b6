"""The window that a record asks for: its dead times, and the choice of t_ini and the horizon from first fits."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from math import ceil
from statistics import median_high
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from fedctrl.base.checks import Array
from fedctrl.base.errors import ArgumentError
from fedctrl.base.linalg import gram, norms, significant, square_root, standardised, triangular
from fedctrl.base.signals import Signals
from fedctrl.data import (
    Dataset,
    columns,
    factor,
    longest_run,
    runs_of,
    samples_of,
    window_count,
    windows,
    with_runs,
    with_samples,
)
from fedctrl.identification import (
    Equation,
    Layout,
    Regression,
    long_arx_equation,
    low_order_equations,
    most_exciting,
    on_equal_terms,
    plain_coefficients,
    plausible,
    steadied,
    step_responses,
)
from fedctrl.prediction._direct_term import has_direct_term
from fedctrl.prediction._doubts import samples_needed
from fedctrl.prediction._record import Examined, excitation_order

_SAMPLES = 20_000  # of each record: more would not change the advice
_FITTED = 1_000  # of those
_FOR_A_FLAT_LOG = 6  # lags
_PEERS = 2  # that are asked
_USUAL_REACH = 24  # lags
_MOST_COEFFICIENTS = 280  # of an output, beyond the dead time. A controller's set-up grows with their cube.
_USUAL_COEFFICIENTS = 100  # likewise, of a long ARX equation whose further lags help but little
_SAMPLES_PER_LAG = 20  # that a record must have, to spare a long window
_LAGS_SOUGHT = 100  # of a dead time, sample by sample
_LEAST_ROOM, _MOST_ROOM = 4, 14  # limits on the lags for filtering
_SHORTEST, _UNSETTLED, _LONGEST = 10, 20, 40  # horizons
_LONGEST_T_INI = 20

_FALSE_ALARM = 1e-5
_LONGEST_DEAD_TIME = 250  # samples. A window that covers more makes a controller slow: a longer dt is the remedy.
_BLOCKS = 4, 16, 64  # samples
_SAMPLES_IN_A_DEAD_TIME = 25  # at the sample time that is advised
_HINT, _SHARP = 2.0, 7.0  # z-scores
_ROUNDING = 1e-10  # of a sum of squares: the least that a Gram matrix resolves


class Needs(NamedTuple):
    """What one record asks for, in samples."""

    history: int
    dead_time: int
    rise: float
    """Until the slowest output has made 63 % of its step response; inf if it does not settle."""


def resolve_window(t_ini: int | str, horizon: int | str, records: Sequence[Dataset]) -> tuple[int, int]:
    """t_ini and horizon, with "auto" replaced by what the target, records[0], and its longest peers ask for."""
    for name, value in (("t_ini", t_ini), ("horizon", horizon)):
        if isinstance(value, str) and value != "auto":
            raise ArgumentError(f'{name} must be a whole number or "auto", not {value!r}.')
    if not isinstance(t_ini, str) and not isinstance(horizon, str):
        return t_ini, horizon

    target, asked = records[0], [records[0], *_some_long_ones(records[1:])]
    found = [needs for needs in map(needs_of, asked) if needs is not None]
    longest = max(map(longest_run, asked))
    dead_time = max((needs.dead_time for needs in found), default=1)
    chooses_horizon = isinstance(horizon, str)
    if isinstance(horizon, str):
        horizon = horizon_for(float(np.median([needs.rise for needs in found] or [np.inf])), dead_time, longest)
    if isinstance(t_ini, str):
        histories = [needs.history for needs in found] or [_FOR_A_FLAT_LOG]
        # The target should have two windows for each coefficient, or it cannot check its peers.
        checkable = len(target) // (2 * target.signals.width + 1)
        t_ini = min(max(histories[0], median_high(histories)), max(checkable, _LEAST_ROOM + dead_time))
        t_ini = max(min(t_ini, longest_run(target) - 2), 1)
        feasible = (lags for lags in range(t_ini, 0, -1) if any(_carries(data, lags, horizon) for data in asked))
        t_ini = next(feasible, min(t_ini, _FOR_A_FLAT_LOG, max(longest // 4, 1)))
    return t_ini, max(min(horizon, longest - t_ini), 1) if chooses_horizon else horizon


def _carries(data: Dataset, t_ini: int, horizon: int) -> bool:
    """Whether the record is long and lively enough for this history."""
    signals, runs = data.signals, runs_of(data[-_SAMPLES:])
    usable = t_ini + sum(max(len(run) - t_ini, 0) for run in runs)
    if usable < samples_needed(signals, t_ini, max(min(horizon, longest_run(data) - t_ini), 1)):
        return False
    steps = factor([run[:, : signals.n_u] for run in runs], t_ini + 1)
    return excitation_order(steps[:, 1:], range(signals.n_u), signals.n_u) > t_ini


def horizon_for(rise: float, dead_time: int, samples: int) -> int:
    """A horizon that covers the dead time and the rise, as far as a record of so many samples can vouch for it."""
    room = max(min(_LONGEST, samples // 3), _SHORTEST)
    horizon = int(np.clip(_UNSETTLED if rise == np.inf else 1.2 * rise, _SHORTEST, room))
    return max(horizon, horizon_covering(dead_time))


def needs_of(data: Dataset) -> Needs | None:
    """None if the record shows nothing of the plant."""
    signals = data.signals
    record = Examined(runs_of(data[-_SAMPLES:]), signals, max(min(4, longest_run(data) // 8), 1))
    if record.idle_inputs.all():
        return None
    by_arx = best_t_ini(with_runs(data, record.runs))
    dead_time = longest_dead_time(_dead_times_within_reach(record.runs, signals))
    widest = dead_time + max(_MOST_COEFFICIENTS // signals.width, 6)
    reach = min(max(_USUAL_REACH, dead_time + 6), widest, max(map(len, record.runs)) // 4)

    form = record.form(True, None)
    layout = replace(record.layout(form), t_ini=max(reach, 1))
    samples = most_exciting(layout, form.scaled_runs(record.runs), None, _FITTED)
    fits = [low_order_equations(samples, output) for output in range(signals.n_y)]
    if not all(fits):
        return Needs(by_arx, dead_time, np.inf)
    best = [plausible(equations, layout)[0][1] for equations in fits]
    responses = step_responses(plain_coefficients(best, layout), signals.width, layout.t_ini, 400)[: signals.n_u]

    paths = _strong_paths(responses)
    first_lags, last_lags = np.transpose([_lags(best[output], driver, layout) for driver, output in paths])
    history = max(last_lags.max(), *(equation.terms.poles for equation in best))
    history += max(_filter_room(equation, len(data)) for equation in best)
    affordable = min(_USUAL_REACH, reach, len(data) // _SAMPLES_PER_LAG, _USUAL_COEFFICIENTS // signals.width)
    if _no_low_order_will_do(samples, fits):
        # Then the low orders' lags and slow poles are no guide. The long equation's are, given more samples.
        longer = most_exciting(layout, form.scaled_runs(record.runs))
        theta = plain_coefficients(
            [steadied(long_arx_equation(longer, output), layout) for output in range(signals.n_y)], layout
        )
        responses = step_responses(theta, signals.width, layout.t_ini, 400)[: signals.n_u]
        history = max(affordable, min(history, dead_time + affordable))
    is_noiseless = max(equation.variance for equation in best) < 1e-10
    # A cross path may be slow to start. What counts is the wait until each input shows anywhere.
    wait = max(first_lags[paths[:, 0] == driver].min() for driver in np.unique(paths[:, 0]))
    history = by_arx if is_noiseless else min(max(by_arx, int(history)), widest)
    return Needs(history, max(dead_time, int(wait)), rise_of(responses))


def _dead_times_within_reach(runs: Sequence[Array], signals: Signals) -> Array:
    """Those that a window can cover. The fit's doubts name the sample time for a longer one."""
    found = dead_times(runs, signals, _LAGS_SOUGHT)
    return np.where(found <= _LONGEST_DEAD_TIME, found, np.nan)


def rise_of(responses: Array) -> float:
    """From step responses (inputs × steps × outputs): the slowest output's, under the input that moves it most."""
    reached = np.maximum.accumulate(np.abs(responses).max(axis=0))
    if not (reached[-1] <= 1.3 * reached[len(reached) // 2]).all():
        return np.inf
    # An inverse response has not risen until it has turned.
    strongest = np.abs(responses[:, -1]).argmax(axis=0)
    response = responses[strongest, :, np.arange(len(strongest))]
    progress = response * np.sign(response[:, -1:])
    return float(np.argmax(progress >= 0.63 * progress.max(axis=1, keepdims=True), axis=1).max())


def _no_low_order_will_do(samples: Regression, low_order: Sequence[Sequence[Equation]]) -> bool:
    """Whether the long ARX equation leads for some output. Under its prior, further lags help and cost next to nothing.

    Akaike's criterion cannot see that. It charges each lag in full, and so cuts off the slow tail of a response.
    """
    long_arx = [long_arx_equation(samples, output) for output in range(len(low_order))]
    rivals = on_equal_terms(samples, long_arx, low_order)
    return any(arx.score > max(equation.score for equation in others) for arx, *others in rivals)


def _strong_paths(responses: Array) -> Array:
    """Rows (input, output) for the paths that matter. The dead time of a path that hardly exists is chance."""
    size = np.nan_to_num(np.abs(responses[:, :100]).max(axis=1))
    return np.argwhere(size >= 0.2 * size.max(axis=0))


def _lags(equation: Equation, driver: int, layout: Layout) -> tuple[int, int]:
    columns = equation.terms.columns
    lags = layout.lag_of(columns[layout.signal_of(columns) == driver])
    return int(lags.min()), int(lags.max())


def _filter_room(equation: Equation, samples: int) -> int:
    """The further lags after which the noise that the window's filter lets pass is small beside the fit's own error."""
    most = int(np.clip(samples // 60, _LEAST_ROOM, _MOST_ROOM))  # each lag also costs the fit a sample
    left = np.array([equation.noise.whitening_filter(1 + room)[1] for room in range(most + 1)])
    return max(int(np.argmax(left <= (1 + 1 / samples) * left[-1])), 1)


def _some_long_ones(peers: Sequence[Dataset]) -> list[Dataset]:
    """Of the longest peers, those whose outputs vary most typically: a dead sensor or a stranger lies at the ends."""
    longest = max(map(len, peers), default=0)
    long = sorted((peer for peer in peers if len(peer) >= min(0.8 * longest, _FITTED)), key=lambda peer: peer.y.std())
    start = max((len(long) - _PEERS) // 2, 0)
    return long[start : start + _PEERS]


def best_t_ini(data: Dataset) -> int:
    """The history with the least corrected Akaike criterion, and the shortest of those that are all but as good."""
    recent = data[-_SAMPLES:]
    signals, runs = data.signals, runs_of(with_samples(recent, standardised(samples_of(recent))))
    n_y, width = signals.n_y, signals.width
    delay = int(np.nanmax(_dead_times_within_reach(runs, signals), initial=1))
    longest = min(_LONGEST_T_INI + delay, longest_run(recent) // (2 * width + 1), 1000 // width)
    if longest <= 1:
        return 1
    R = factor(runs, longest + 1)
    rows = float(window_count(R))
    now = 1 + longest * width
    newest_first = np.r_[0, now + np.arange(signals.n_drivers), 1 + columns(range(longest)[::-1], range(width), width)]
    floor = 1e-9 * np.sqrt(rows) * np.eye(len(R))  # makes all exact fits equal, so that the shortest wins
    squares = triangular(np.vstack([R, floor])[:, np.r_[newest_first, -n_y:0]])[:, -n_y:] ** 2
    terms = 1 + signals.n_drivers + width * np.arange(1, longest + 1)
    residual = np.cumsum(squares[::-1], axis=0)[::-1][terms] + 1e-14 * rows
    criterion = np.log(residual).mean(axis=1) + 2 * terms / np.maximum(rows - terms - 2, 1e-3)
    return 1 + int(np.argmax(criterion <= criterion.min() + 0.005))


# --- Dead times


def dead_times(runs: Sequence[Array], signals: Signals, longest: int) -> Array:
    """The first lag at which each input shows in each output, outputs × inputs; NaN where it does not show.

    An input that shows nowhere within `longest` lags is sought further back, in the means of blocks of samples.
    """
    run = max(runs, key=len)
    found, _, span = _first_lags(run, signals, longest)
    reach = span
    for block in _BLOCKS:
        unseen = np.isnan(found).all(axis=0)
        if not unseen.any() or len(run) < 8 * reach:
            break
        means = run[len(run) % block :].reshape(-1, block, signals.width).mean(axis=1)
        coarse, certain, coarse_reach = _first_lags(means, signals, longest)
        for i in np.flatnonzero(unseen & (np.fmin.reduce(certain) * block > reach)):
            found[:, i] = coarse[:, i] * block
            # With the input delayed by most of that, the rest shows sample by sample.
            for shift in int(np.nanmin(certain[:, i]) * block) + span * np.array([-2, 1, 4]) // 4:
                delayed = run[shift:].copy()
                delayed[:, i] = run[:-shift, i]
                if ((fine := _first_lags(delayed, signals, longest)[0][:, i]) > 1).any():
                    found[:, i] = shift + fine
                    break
        reach = max(reach, coarse_reach * block)
    return found


def _first_lags(run: Array, signals: Signals, longest: int) -> tuple[Array, Array, int]:
    """The dead times that one run shows; the lags by which a response is certain; and the last lag tried.

    Each output is regressed on its last samples and on the drivers at every lag up to `longest`,
    or as many as the record allows. Lag 0 counts as 1; without feedthrough it is left out, as feedback shows there.
    """
    n_u, n_y, width = signals.n_u, signals.n_y, signals.width
    run = run[-4000:]
    lags = min(longest, len(run) // (2 * signals.n_drivers + 2), 400 // signals.n_drivers)
    memory, (found, certain) = min(lags, 4), np.full((2, n_y, n_u), np.nan)
    freedom = len(run) - lags - lags * signals.n_drivers - memory * n_y - 1
    if lags < 2 or freedom < 10:
        return found, certain, lags
    run = run - run.mean(axis=0)
    outputs = range(signals.n_drivers, width)
    run /= np.where(norms(run) > 0, norms(run), 1.0)
    direct, H = int(has_direct_term(factor([run], memory + 1), signals)), windows(run, lags + 1)
    drivers = columns(range(lags + direct)[::-1][:lags], range(signals.n_drivers), width)
    Z = H[:, np.r_[drivers, columns(range(lags)[-memory:], outputs, width)]]
    Z, Y = Z - Z.mean(axis=0), H[:, -n_y:] - H[:, -n_y:].mean(axis=0)
    covariance = np.linalg.inv(gram(Z) + _ROUNDING * np.eye(Z.shape[1]))
    theta = covariance @ (Z.T @ Y)
    residual = np.sum((Y - Z @ theta) ** 2, axis=0) + 1e-8
    for i in range(n_u):
        own = slice(i, lags * signals.n_drivers, signals.n_drivers)
        root = triangular(square_root(covariance[own, own]))
        evidence = solve_triangular(root, theta[own], trans="T") ** 2  # what each lag adds to those before it
        shows = significant(evidence.cumsum(axis=0), np.arange(1, lags + 1)[:, None], residual, freedom, _FALSE_ALARM)
        for output in np.flatnonzero(shows.any(axis=0)):
            first = int(shows[:, output].argmax())
            found[output, i] = _onset(evidence[:, output] * freedom / residual[output], first)
            certain[output, i] = first + 1
    return np.maximum(found - direct, 1), certain, lags


def _onset(evidence: Array, certain: int) -> float:
    """The lag at which a response begins that is certain by the index `certain`; NaN if it only creeps up.

    `evidence` is each lag's squared z-score.
    """
    sharp = np.flatnonzero(evidence[: certain + 3] > _SHARP**2)
    if not len(sharp):
        return 1.0 if certain == 0 else np.nan
    first = min(sharp[0], certain)
    while first and evidence[first - 1] > _HINT**2:
        first -= 1
    return first + 1.0


def longest_dead_time(lags: Array) -> int:
    """The wait until every input shows in some output, and every output has shown some input."""
    waits = np.append(np.fmin.reduce(lags, axis=0), np.fmin.reduce(lags, axis=1))
    return int(np.nanmax(waits, initial=1))


def horizon_covering(wait: int) -> int:
    """The shortest horizon that sees enough of a response after this dead time."""
    return wait + max(wait // 2, 5)


def dead_time_advice(lags: Array, signals: Signals, t_ini: int, horizon: int) -> str | None:
    """What to change if the window does not cover these `dead_times`; None if it does."""
    wait = longest_dead_time(lags)
    if wait < horizon and wait <= t_ini:
        return None
    output, cause = np.argwhere(lags == wait)[0] if (lags == wait).any() else (0, 0)
    short = f"horizon={horizon} sees no effect of it" if wait >= horizon else f"t_ini={t_ini} does not cover it"
    coarser = f"resample to dt={ceil(wait / _SAMPLES_IN_A_DEAD_TIME) * signals.dt:g}"
    remedy = f"Use horizon={max(horizon, horizon_covering(wait))} and t_ini={max(t_ini, wait + 2)} or more, or "
    remedy += coarser if wait > _SAMPLES_IN_A_DEAD_TIME else "a longer sample time"
    return (
        f"The input {signals.inputs[cause]!r} first shows in {signals.outputs[output]!r} after a dead time of "
        f"{wait} samples, and {short}. {coarser.capitalize() if wait > _LONGEST_DEAD_TIME else remedy}."
    )
