"""The linear loops that a design closes, and what is measured of them for a review or for a tuning."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fedctrl.base.checks import Array
from fedctrl.base.errors import FedctrlError, collected_warnings
from fedctrl.base.parallel import one_blas_thread
from fedctrl.control import Design, Target, design_after_losing, steady_optima
from fedctrl.data import runs_as
from fedctrl.prediction import Predictor
from fedctrl.trust import _criteria as criteria
from fedctrl.trust._criteria import range_of
from fedctrl.trust._loops import PID, Loops, PredictiveLaw, Steps, linear_laws, margins, measured
from fedctrl.trust._plants import Corner, OperatingPoint, Plants, operating_points

_UNSTABLE = {"gain_margin": 1.0, "phase_margin": 0.0, "delay_margin": 0.0}
"""The figures of an unstable loop. All others are infinite."""

_REFINEMENTS = 8  # of the grid, to tell stability
_LOSS_PLANTS, _RIVAL_PLANTS = 20, 8
_DETUNINGS = 2.0 ** np.arange(1, -7, -0.7)


class Rival(NamedTuple):
    """Another controller on the same plants, with our errors over its own: below 1, ours is better."""

    law: PID
    set_point_error: float
    load_error: float


class Assessment:
    """One law at one operating point. Each array has one entry per plant, and the model itself comes first."""

    def __init__(self, point: OperatingPoint, law: PredictiveLaw) -> None:
        self.point, self.law = point, law
        self.figures = measured(point.plants, law, self._figures)
        """By the name of the review's field, in the user's units; and what only the findings need."""
        self.stable = self.figures.pop("stable")
        for name, values in self.figures.items():
            values[~self.stable] = _UNSTABLE.get(name, np.inf)
        self.p_stable = float(criteria.drawn(self.stable).mean())
        self.peak = range_of(self.figures["peak_sensitivity"]).high
        self.follows = bool(self.stable[0] and len(law.tracked))
        """Whether the model's own loop has a response to set points."""

    def _figures(self, loops: Loops) -> dict[str, Array]:
        dt, tracked = self.point.model.dt, self.law.tracked
        gain, phase, delay = margins(loops)
        figures = {
            "stable": loops.stable_on_a_closer_look(_REFINEMENTS),
            "peak_sensitivity": loops.grid.peak(loops.sensitivity),
            "gain_margin": gain,
            "phase_margin": phase,
            "delay_margin": delay * dt,
            "input_noise": loops.input_noise(self.point),
        }
        if not len(tracked):
            return figures
        set_points, loads = loops.after_set_points(tracked), loops.after_loads(tracked)
        told, untold = loops.after_disturbances(tracked)
        is_rejected = np.abs(loads.outputs[:, -1]).max(axis=(1, 2)) <= criteria.BAND * loads.peak
        return figures | {
            "settling_time": set_points.settling_time * dt,
            "overshoot": set_points.overshoot,
            "set_point_error": set_points.error * dt,
            "load_error": np.where(is_rejected, loads.error * dt, np.inf),
            "load_peak": loads.peak,
            "final": set_points.final.copy(),
            "told": told.areas.sum(axis=1),
            "untold": untold.areas.sum(axis=1),
        }

    @property
    def own_loop(self) -> Loops:
        """Around the model alone."""
        return Loops(self.point.plants[:1], self.law)

    @cached_property
    def rivals(self) -> dict[str, Rival]:
        """The controller under which the log was taken, if it is known; and plain PI loops, if any are robust."""
        if not self.follows:
            return {}
        point, tracked, is_free = self.point, self.law.tracked, self.law.regulator.is_free
        plants, laws, rivals = point.plants[: 1 + _RIVAL_PLANTS], {}, {}
        if point.facts.controller is not None and is_free.all() and not point.corner:
            laws["present"] = PID(point.facts.controller, plants)
        if plain_pi := _plain_pi(point, plants, tracked, np.flatnonzero(is_free)):
            laws["plain PI"] = plain_pi

        ours = np.median([self.figures[figure][: len(plants)] for figure in Rival._fields[1:]], axis=1)
        for name, law in laws.items():
            theirs = _errors(Loops(plants, law), tracked) * point.model.dt
            if np.isfinite(np.median(theirs)):
                rivals[name] = Rival(law, *(ours / np.maximum(np.median(theirs, axis=1), 1e-12)).tolist())
        return rivals


def _errors(loops: Loops, tracked: Array) -> Array:
    """(set points, loads) × plants."""
    return np.where(loops.stable, [loops.after_set_points(tracked).error, loops.after_loads(tracked).error], np.inf)


def _plain_pi(point: OperatingPoint, plants: Plants, tracked: Array, free: Array) -> PID | None:
    """One loop per output by a rule of thumb, all detuned alike to the least error within `tune`'s criteria."""
    if len(tracked) > len(free) or (settings := _by_rule_of_thumb(plants, tracked, free)) is None:
        return None
    kp, ki = settings

    # A lag takes less gain at the same reset time. An integrator also needs a longer one, or it swings.
    errors, model = {}, plants[:1]
    for factor, slower in [(each, slower) for each in _DETUNINGS for slower in (1.0, min(each, 1.0) / 2)]:
        law = PID(factor * np.array([kp + slower * ki, -kp]), model)
        loop = Loops(model, law)
        if loop.input_noise(point)[0] <= criteria.QUIET_INPUT and loop.sensitivity.max() <= criteria.USUAL_PEAK:
            errors[law] = np.prod([loop.after_set_points(tracked).error, loop.after_loads(tracked).error])
    best_first = sorted(errors, key=errors.__getitem__)
    return next((law for law in best_first if Loops(plants, law).peaks.max() <= criteria.USUAL_PEAK), None)


def _by_rule_of_thumb(plants: Plants, tracked: Array, free: Array) -> Array | None:
    """(kp, ki) of PI loops, paired by their relative gains and set from each pair's ultimate gain and period."""
    from scipy.optimize import linear_sum_assignment

    response, frequencies = plants.response.to_inputs[0], plants.grid.frequencies
    steady = response[0, tracked][:, free].real
    relative_gains = steady * np.linalg.pinv(steady).T
    rows, inputs = linear_sum_assignment(np.abs(np.log(np.maximum(relative_gains, 1e-6))))

    gains = np.zeros((2, *response.shape[:0:-1]))
    for output, paired in zip(tracked[rows], free[inputs], strict=True):
        path = response[:, output, paired]
        # The sign is read well above the steady state, where an integrator's fitted pole may lie on either side of 1.
        slow = path[np.searchsorted(frequencies, 1e-3) :]
        sign = np.sign(slow[0].real - slow[0].imag)
        ultimate = np.argmax(np.append(np.unwrap(np.angle(sign * slow))[:-1] <= -np.pi, True))
        gain, period = np.abs(slow[ultimate]), 2 * np.pi / frequencies[-len(slow) :][ultimate]
        if not gain * np.abs(path[0]) > 0:
            return None
        proportional = 0.16 * sign / gain
        reset_time = period / (1 + 4.5 * gain / np.abs(path[0]))
        gains[:, paired, output] = proportional, proportional / reset_time
    return gains


# --- For `tune`: many laws, each on a few plants at first

_LOAD_SHARE = 0.55  # of the error after a load, beside that after a set point
_HOLD = 10.0  # for how many response times a set point is taken to stay
_TRAVEL_PRICE = 0.03  # 1 % more travel of the inputs must buy so many per cent of error
_DEARER_TRAVEL = 0.4  # and so many more, past the travel under the controller in the log


class Panel:
    """The plants at one operating point, and what a search has learnt of them."""

    UNSTABLE = 1e3
    """The excess, for each unstable loop."""

    def __init__(self, point: OperatingPoint, typical: int, allowed_peak: float) -> None:
        self.point, self.typical, self.allowed_peak = point, point.plants[: 1 + typical], allowed_peak
        self.is_suspect = np.zeros(len(point.plants), bool)
        self.is_lost = np.zeros(len(point.plants), bool)
        """The plants whose steady gain has the wrong sign. No tuning holds them, so they have no say in the choice."""

    @property
    def is_hopeless(self) -> bool:
        return bool(criteria.drawn(self.is_lost).mean() > 1 - criteria.SURELY_STABLE)

    def first_trial(self, law: PredictiveLaw, importance: Array) -> tuple[Array, float, float]:
        """The peaks, the logarithm of the cost, and the inputs' noise, from the typical plants."""
        loops, peaks = Loops(self.typical, law), np.full(len(self.is_lost), np.nan)
        peaks[: len(self.typical)] = loops.peaks
        self.is_lost[: len(self.typical)] |= loops.reversed
        held = loops.stable if loops.stable.any() else slice(None)
        log_cost = self._log_cost(loops, importance)[held].mean() if len(law.tracked) else 0.0
        return peaks, log_cost, np.median(loops.input_noise(self.point)[held])

    def _log_cost(self, loops: Loops, importance: Array) -> Array:
        """For each plant, of the errors after set points and loads, raised for the inputs' travel.

        The cost is a product, so that a quick loop's error counts as much as a slow one's.
        """
        point, tracked = self.point, loops.law.tracked
        importance = importance[tracked] + 1e-9
        set_points, loads = _log_errors(loops.after_set_points(tracked)), _log_errors(loops.after_loads(tracked))
        error = ((1 - _LOAD_SHARE) * set_points + _LOAD_SHARE * loads) @ importance / importance.sum()
        jitter = (loops.noise_in(loops.noise_to_outputs, point.noise)[:, tracked] * importance).max(axis=1)

        travel = np.log(loops.travel(point.noise) + 1e-6)
        price = _TRAVEL_PRICE * travel
        if point.facts.travel is not None:
            price += _DEARER_TRAVEL * np.maximum(travel - np.log(point.facts.travel), 0.0)
        return error + np.log1p(_HOLD * jitter) + price.mean(axis=1)

    def excess(self, law: PredictiveLaw, peaks: Array, on_all: bool) -> float:
        """The factor by which the peak sensitivity is too large. `peaks` gains the suspects', or all plants'."""
        new = np.append(0, np.flatnonzero(np.isnan(peaks) & (self.is_suspect | on_all)))
        if len(new) > 1 and peaks[0] < np.inf:
            found = measured(self.point.plants[new], law, lambda loops: {"peak": loops.peaks, "lost": loops.reversed})
            peaks[new] = found["peak"]
            self.is_lost[new] |= found["lost"]

        # The few that were tried stand for all.
        counted = np.where(self.is_lost | np.isnan(peaks), 0.0, peaks)
        worst_first, count = 1 + np.argsort(-counted[1:], kind="stable"), np.sum(~self.is_lost[1:])
        fragile, unstable = (round((1 - share) * count) for share in (criteria.HIGH, criteria.SURELY_STABLE))
        if on_all:
            worst = worst_first[: fragile + 3]
            self.is_suspect[worst] |= counted[worst] > self.allowed_peak
        too_many = np.isinf(counted[1:]).sum()
        highest = counted[worst_first[fragile:]].max(initial=peaks[0])
        return max(highest / self.allowed_peak, self.UNSTABLE * too_many * (too_many > unstable))


def _log_errors(steps: Steps) -> Array:
    """plants × outputs. An output that hardly moves has little say."""
    areas = steps.areas.mean(axis=2)
    return np.log(areas + 0.1 * areas.mean(axis=1, keepdims=True) + 1e-12)


# --- With signals out of service


def is_survived(predictor: Predictor, design: Design, names: Iterable[str]) -> bool:
    """Whether some loop is left without these inputs and outputs, and is stable on nearly all plants."""
    lost = design.changed(out_of_service=names).out_of_service
    design = design.changed(out_of_service=[*design.out_of_service, *set(lost) & set(predictor.inputs)])
    design = design_after_losing(predictor, design, [name for name in lost if name in predictor.outputs])
    if len(design.held_inputs) == len(predictor.inputs) or not design.tracking().weight("Q").any():
        return False
    try:
        loops = judged_loops(predictor, design)
    except FedctrlError:
        return False
    peaks = (range_of(Loops(point.plants[: 1 + _LOSS_PLANTS], law).peaks) for point, law in loops)
    return all(peak.high < np.inf and peak.median <= criteria.BEARABLE for peak in peaks)


@one_blas_thread()
def critical_signals(predictor: Predictor, design: Design) -> tuple[str, ...]:
    return tuple(name for name in predictor.inputs + predictor.outputs if not is_survived(predictor, design, [name]))


# --- Range control. The steady-state optimum lies in a corner of the limits. There, each output at a limit is held as
# at a set point, and each input at a bound stays put. That loop is linear, and another in each corner.

_STRETCHES = 12  # of the log, each with its own loads and disturbances
_UPSET = 2.0  # the load that leads to a neighbouring corner, in a signal's typical size
_MOST_CORNERS = 5


def judged_loops(predictor: Predictor, design: Design) -> list[tuple[OperatingPoint, PredictiveLaw]]:
    with collected_warnings():  # the controller has given them
        points = judged_points(predictor, design)
        return list(zip(points, linear_laws(predictor, design, points), strict=True))


def judged_points(predictor: Predictor, design: Design) -> list[OperatingPoint]:
    """The operating points; in range control, each once for every corner that the loop may be in there."""
    points, signals = operating_points(predictor), predictor.signals
    if design.Q_range is None:
        return points
    judged = []
    for point in points:
        samples = point.sample[None]
        if len(points) == 1:  # under the loads of the log, and then under a large one on each input and output
            logged = _steady_states_of_the_log(predictor, point)
            loads = _UPSET * np.delete(np.diag(point.model.scale), np.s_[signals.n_u : signals.n_drivers], axis=0)
            samples = np.vstack([logged, logged.mean(axis=0) + loads, logged.mean(axis=0) - loads])
        judged += [replace(point, corner=corner) for corner in _corners(predictor, design, samples)]
    return judged


def _steady_states_of_the_log(predictor: Predictor, point: OperatingPoint) -> Array:
    if predictor.record is None:
        return point.sample[None]
    samples = np.vstack(runs_as(predictor.record, predictor.signals, "The predictor's record"))
    # A stretch must be long beside the plant's memory, for its mean to be a steady state.
    stretches = int(np.clip(len(samples) // (10 * predictor.horizon), 1, _STRETCHES))
    return np.array([stretch.mean(axis=0) for stretch in np.array_split(samples, stretches)])


def _corners(predictor: Predictor, design: Design, samples: Array) -> list[Corner]:
    """Under the loads that hold the plant at these samples; the most frequent first."""
    inputs, has_set_points = set(predictor.inputs), design.weight("Q").any()

    def closes_a_loop(corner: Corner) -> bool:
        binding = {name for name, _ in corner}
        has_a_free_input = inputs - binding - set(design.out_of_service)
        return bool(len(corner) <= len(inputs) and has_a_free_input and (has_set_points or binding - inputs))

    # The margins for `risk` depend on the tuning, which is not to move the corners.
    targets = steady_optima(predictor, replace(design, risk=None), samples)
    counts = Counter(tuple(target.active) for target in targets if not target.relaxed)
    corners = [corner for corner, _ in counts.most_common() if closes_a_loop(corner)]
    if corners or has_set_points:
        return corners[:_MOST_CORNERS] or [()]
    # No load that was tried leads to a limit on the outputs. A larger one will.
    ranged = np.flatnonzero(design.weight("Q_range").diagonal())[: len(inputs) - len(design.held_inputs)]
    return [tuple((predictor.outputs[i], "upper") for i in ranged)]


class Economics:
    """Of range control, under the loads of the log."""

    def __init__(self, predictor: Predictor, design: Design, point: OperatingPoint) -> None:
        logged, record = _steady_states_of_the_log(predictor, point), predictor.record
        with collected_warnings():
            targets = steady_optima(predictor, design, logged)
        counts = Counter(limit for target in targets for limit in target.active)
        self.binding = {limit: count / len(targets) for limit, count in counts.most_common()}
        """For each limit, the share of the log in which it would bind."""
        self.out_of_reach = float(np.mean([target.relaxed for target in targets]))
        """The share in which the limits cannot all be kept."""
        self.saving, self.logged_cost = criteria.UNKNOWN, np.nan
        """In the price's units per sample, if there is a price and a log."""
        if design.price is None or record is None:
            return

        # The model holds where the log has been. Of the way beyond that, any part may turn out to be open.
        samples = np.hstack([record.u, record.y])
        way = np.mean([np.append(target.u, target.y) for target in targets], axis=0) - samples.mean(axis=0)
        lowest, highest = np.quantile(samples - samples.mean(axis=0), [criteria.LOW, criteria.HIGH], axis=0)
        sure = np.clip(np.where(way > 0, highest, -lowest) / (np.abs(way) + 1e-300), 0.0, 1.0).min()
        reached = sure + (1 - sure) * np.random.default_rng(0).beta(0.5, 0.5, len(point.plants))

        moves = np.mean([_moves(point, design, *each) for each in zip(logged, targets, strict=True)], axis=0)
        self.saving = range_of(-reached * (moves @ design.price[-1]))
        self.logged_cost = float(logged[:, : predictor.signals.n_u].mean(axis=0) @ design.price[-1])


def _moves(point: OperatingPoint, design: Design, sample: Array, target: Target) -> Array:
    """plants × inputs: how far they move from the sample, until feedback holds the same outputs as at the target."""
    signals = point.model.signals
    u, y = sample[: signals.n_u], sample[-signals.n_y :]
    binding = [*(name for name, _ in target.active), *design.out_of_service]
    is_held = (np.isin(signals.outputs, binding) | (design.weight("Q").diagonal() > 0)) & design.outputs_in_service
    is_free = ~np.isin(signals.inputs, binding)

    gains = point.plants.response.to_inputs[:, 0, is_held].real
    planned, wanted = (target.u - u) / point.input_scale, ((target.y - y) / point.output_scale)[is_held]
    by_feedback = (np.linalg.pinv(gains * is_free) @ (wanted - gains @ planned)[..., None])[..., 0]
    inputs = target.u + by_feedback * point.input_scale
    if bounds := design.limits.get("u_bounds"):
        inputs = inputs.clip(bounds.lower[-1], bounds.upper[-1])
    return inputs - u
