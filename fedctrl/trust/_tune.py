"""The choice of a controller's weights and estimator, by trials on plants that the data cannot rule out.

The weights fix the response to the set points. The estimator fixes how hard the loop reacts to what the model did not
predict. Robustness is bought with the second, so the first can stay quick.

Tunings are compared on a few plants. Only the best is tried on all; the plants on which it fails then join the few.
"""

from __future__ import annotations

import math
from bisect import bisect_left
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from fedctrl.base import checks as check
from fedctrl.base.checks import Array
from fedctrl.base.errors import ArgumentError, DataError, FedctrlError, collected_warnings, warn
from fedctrl.base.parallel import one_blas_thread
from fedctrl.control import Backend, DeePCController, Design, Kalman, design_of
from fedctrl.prediction import Predictor, checked_predictor
from fedctrl.trust import _criteria as criteria
from fedctrl.trust._assessment import Panel, judged_points
from fedctrl.trust._criteria import range_of
from fedctrl.trust._loops import Loops, PredictiveLaw, Regulator, linear_laws, measured
from fedctrl.trust._trials import Trials

_DEFAULTS: dict[str, Any] = {
    "offset_free": True,
    "terminal_cost": "infinite",
    "regularizer": False,
    "feedforward": "supported",
}
_TUNED = "R", "R_delta", "Q_delta", "estimator", *_DEFAULTS
_LEAST_OVERSHOOT = 0.5  # per cent: less than this counts as none

_best_for: WeakKeyDictionary[Design, Predictor] = WeakKeyDictionary()
"""The designs for which `tune` had a free hand. A review need not search for them again."""


@one_blas_thread()
def tune(
    predictor: Predictor,
    settling_time: float | None = None,
    overshoot: float | None = None,
    peak_sensitivity: float = criteria.USUAL_PEAK,
    **controller_arguments: Any,
) -> DeePCController:
    """The controller of least error that the data can vouch for, or the gentlest one that meets a specification.

    It chooses the weights and a :class:`Kalman` estimator, for loads and for set points, and closes the horizon with
    the infinite-horizon cost. With a constant `price`, or a limited output whose `Q` is 0, it gives range control.
    Each tuning is tried on the plants that :func:`review` uses, at every operating point, and 95 % of them must meet
    what is asked. If no tuning does, it warns, says what can be had, and returns that. Review the result either way.

    Parameters
    ----------
    settling_time
        In the units of `dt`: by when the outputs stay within 2 % of a step of a set point. A step of twice the
        output's typical size must meet it within the limits on the inputs as well.
    overshoot
        In per cent of the step.
    peak_sensitivity
        The most that the loop may amplify a disturbance. 2 leaves a gain margin of 2 and a phase margin of 29°;
        1.4 is cautious. It is never traded for speed.
    **controller_arguments
        For the :class:`DeePCController`, such as limits and `risk`. `offset_free` is True unless given. `Q` says how
        much each output matters; by default all do alike, in their typical sizes. What is given is not searched.
    """
    checked_predictor(predictor, "tune")
    time = math.inf if settling_time is None else check.positive(settling_time, "settling_time")
    per_cent = math.inf if overshoot is None else check.positive(overshoot, "overshoot, in per cent,", zero=True)
    asked = Specification(time, max(per_cent, _LEAST_OVERSHOOT))
    if check.positive(peak_sensitivity, "peak_sensitivity") <= 1:
        raise ArgumentError(f"peak_sensitivity={peak_sensitivity} cannot be had: feedback needs more than 1. Try 1.4.")

    backend = controller_arguments.pop("backend", "daqp")
    defaults = _DEFAULTS | {"Q": predictor.model_at().scale[-predictor.signals.n_y :] ** -2.0}
    given = Design(predictor.signals, predictor.horizon).changed(**(defaults | controller_arguments))
    with collected_warnings():  # the controller that is returned repeats them
        search = Search(predictor, given, backend, controller_arguments.keys(), peak_sensitivity)
        tuning, complaint = _chosen(search, asked)
    if complaint:
        warn(complaint)
    chosen = {name: getattr(tuning.design, name) for name in ("Q", "Q_range", *_TUNED)}
    ctrl = DeePCController(predictor, backend=backend, **(controller_arguments | chosen))
    if asked == _ANY and peak_sensitivity == criteria.USUAL_PEAK and controller_arguments.keys().isdisjoint(_TUNED):
        _best_for[design_of(ctrl)] = predictor
    return ctrl


def finds_better(predictor: Predictor, design: Design) -> bool:
    """Whether `tune` has a robust tuning for this design's outputs and limits that is not its own."""
    if _best_for.get(design) is predictor:
        return False
    given = replace(design, terminal_equality=False, soft_outputs=True, risk=None, **_DEFAULTS)
    try:
        with collected_warnings():
            tuning, complaint = _chosen(Search(predictor, given, "daqp", (), criteria.USUAL_PEAK), _ANY)
    except FedctrlError:
        return False
    return not complaint and not all(_is_near(getattr(tuning.design, name), getattr(design, name)) for name in _TUNED)


def _is_near(one: Any, other: Any) -> bool:
    if isinstance(one, np.ndarray) and isinstance(other, np.ndarray) and one.shape == other.shape:
        return np.allclose(one, other, rtol=0.01, atol=0)
    return bool(np.all(one == other))


def _chosen(search: Search, asked: Specification) -> tuple[Tuning, str | None]:
    """The tuning, and what to say if it is not what was asked for."""
    quickest = search.quickest()
    if not search.is_robust(quickest) or any(panel.is_hopeless for panel in search.panels):
        return quickest, (
            f"No controller keeps a peak sensitivity of {search.peak_sensitivity:g}, a quiet input and a calm response "
            "on the plants that the data allow. The one returned comes nearest: read fc.review, and see "
            "fc.next_experiment."
        )
    if asked == _ANY:
        return quickest, None
    tuning, achieved = _to_specification(search, asked, quickest)
    if achieved.meets(asked):
        return tuning, None
    wishes = [f"{name}={value:g}" for name, value in asked._asdict().items() if value < math.inf]
    return tuning, (
        f"{' with '.join(wishes)} cannot be met at a peak sensitivity of {search.peak_sensitivity:g}. The nearest that "
        f"the data can vouch for, which is returned, settles in {achieved.settling_time:.12g} with an overshoot of "
        f"{np.ceil(10 * achieved.overshoot) / 10:g} %. Ask for that, or run the test that fc.next_experiment proposes."
    )


# --- The tunings. Each knob has a ladder of values, from the boldest to the gentlest.

_MOVE_WEIGHTS = [float(f"{weight:.1g}") for weight in 0.0031 * 10 ** np.arange(0, 9, 0.5)]
"""R_delta over Q, in scaled signals. The first move after a step of the set point is at most 1 / √ of it."""
_LOADS = (2.0 ** np.arange(8, -14, -0.25)).tolist()
_LOAD_GAINS = [0.4, 0.2, 0.1, 0.05, 0.02, 0.01]
_OUTPUT_SHARES = [2.5, 0.7, Kalman().output_share]
_LADDERS = {"moves": _MOVE_WEIGHTS, "load": _LOADS, "output_share": _OUTPUT_SHARES, "load_gain": _LOAD_GAINS}
_DAMPINGS = 0.0, 0.6, 1.2  # shares of the response time
_BOLDER, _MOST_BOLD = 2.5, 6  # a factor on one loop's load, and how often it may apply
_INPUT_WEIGHT = 1e-4  # just enough to choose among inputs that do the same

_TYPICAL = 7  # drawn plants, on which the error is measured
_IN_A_NEIGHBOUR = 1.2  # times the peak sensitivity: the plant is seldom in that corner of its limits
_ROUNDS = 8  # of trials on all plants


class Knobs(NamedTuple):
    """The first four are rungs of their ladders. The defaults are where the search starts."""

    moves: int = 2
    load: int = _LOADS.index(0.5)
    output_share: int = 2
    load_gain: int | None = None
    """If it is given, the controller plans from raw measurements, and not from those of a Kalman filter."""
    output_moves: float = 0.0
    """Q_delta over Q: the square of a time in samples, below which the outputs are not hurried."""
    bolder: tuple[int, ...] = ()
    """The inputs whose loads are larger by `_BOLDER`, each as often as it is named."""


@dataclass(eq=False)
class Tuning:
    """With what is known of it so far. Each list has an entry for each operating point."""

    knobs: Knobs
    design: Design
    laws: list[PredictiveLaw]
    peaks: list[Array]
    """The peak sensitivity on each plant: infinite if the loop is unstable, and NaN if it was not tried."""
    cost: float = np.inf
    noise: float = np.inf
    """In the noisiest input, over what is allowed."""


class Search:
    def __init__(
        self, predictor: Predictor, given: Design, backend: str | Backend, fixed: Collection[str], peak: float
    ) -> None:
        """The arguments of the `given` design that are named as `fixed` are not searched."""
        self.predictor, self.backend, self.fixed, self.peak_sensitivity = predictor, backend, fixed, peak
        self.model, signals = predictor.model_at(), predictor.signals
        self.input_scale, output_scale = self.model.scale[: signals.n_u], self.model.scale[-signals.n_y :]
        if given.Q_range is None and "Q_range" not in fixed and _is_range_control(given):
            given = given.changed(Q_range=(given.weight("Q").diagonal() == 0) / output_scale**2)
        self.given = given
        scaled_Q = given.tracking().weight("Q").diagonal() * output_scale**2
        self.unit = float(scaled_Q.max())
        if not self.unit:
            raise ArgumentError(
                "tune needs an output to control, and Q is zero. Give one of them a weight; or, for range control, "
                "give y_bounds, and no price that changes within the horizon."
            )
        self.importance = np.sqrt(scaled_Q / self.unit)

        self.points = points = judged_points(predictor, given)
        self.is_large = signals.n_y > criteria.FEW_LOOPS  # each trial is then dear, and the search coarser
        typical = _TYPICAL // 2 if self.is_large or len(points) > 1 else _TYPICAL
        self.panels = [
            Panel(point, typical, peak * (_IN_A_NEIGHBOUR if i and point.plants is points[i - 1].plants else 1.0))
            for i, point in enumerate(points)
        ]
        self.chooses_estimator = "estimator" not in fixed and isinstance(given.offset_free, bool)
        self.rungs = {knob: range(len(ladder)) for knob, ladder in _LADDERS.items()}
        """Those that are still in question."""
        if "R_delta" in fixed:
            self.rungs["moves"] = range(1)
        self.limits_may_upset = Trials(predictor, given, backend).limits_may_upset(points)
        self._tried: dict[Knobs, Tuning] = {}
        self._regulators: dict[tuple[int, float], list[Regulator]] = {}
        self._overshoots: dict[tuple[int, float], float] = {}
        self._gains: dict[tuple[Kalman | None, float], Array] = {}

    # --- One tuning

    def _design(self, knobs: Knobs) -> Design:
        given, moves, per_input = self.given, _MOVE_WEIGHTS[knobs.moves], self.unit / self.input_scale**2
        # In range control, spare inputs must also arrive at their target, within about a horizon.
        chosen: dict[str, Any] = {
            "R": (_INPUT_WEIGHT + (given.Q_range is not None) * moves / given.horizon**2) * per_input,
            "R_delta": moves * per_input,
            "Q_delta": knobs.output_moves * given.tracking().Q if knobs.output_moves else None,
        }
        if self.chooses_estimator and knobs.load_gain is not None:
            chosen["estimator"] = None
            given = replace(given, offset_free=given.offset_free and _LOAD_GAINS[knobs.load_gain])
        elif self.chooses_estimator:
            loads = [_two_digits(_LOADS[knobs.load] * _BOLDER ** knobs.bolder.count(i)) for i in range(len(per_input))]
            chosen["estimator"] = Kalman(tuple(loads) if knobs.bolder else loads[0], _OUTPUT_SHARES[knobs.output_share])
        return given.changed(**{name: value for name, value in chosen.items() if name not in self.fixed})

    def tuning(self, knobs: Knobs) -> Tuning:
        """Tried on the typical plants."""
        if knobs not in self._tried:
            design = self._design(knobs)
            try:
                laws = self._laws(knobs, design)
            except DataError:  # an ill-conditioned model's Riccati equations may fail for some tunings
                if not self._tried:
                    raise
                peaks = [np.full(len(point.plants), np.inf) for point in self.points]
                self._tried[knobs] = Tuning(knobs, design, next(iter(self._tried.values())).laws, peaks)
            else:
                trials = map(partial(Panel.first_trial, importance=self.importance), self.panels, laws)
                peaks, costs, noises = map(list, zip(*trials, strict=True))
                noise = max(noises) / criteria.QUIET_INPUT
                self._tried[knobs] = Tuning(knobs, design, laws, peaks, float(np.mean(costs)), noise)
        return self._tried[knobs]

    def _laws(self, knobs: Knobs, design: Design) -> list[PredictiveLaw]:
        """The law at each operating point. Its two halves are each worked out once."""
        weights, estimation = (knobs.moves, knobs.output_moves), (design.estimator, design.offset_free)
        if weights not in self._regulators:
            laws = linear_laws(self.predictor, replace(design, estimator=None), self.points)
            self._regulators[weights] = [law.regulator for law in laws]
        if estimation not in self._gains:
            self._gains[estimation] = design.correction(self.model)  # one for the whole range
        is_kalman = self.predictor.is_linear and design.estimator is not None
        return [PredictiveLaw(each, self._gains[estimation], is_kalman) for each in self._regulators[weights]]

    def excess(self, tuning: Tuning, on_all: bool = False) -> float:
        """The factor by which its peak sensitivity or its noise is known to be too large; 1 if neither is."""
        each_point = zip(self.panels, tuning.laws, tuning.peaks, strict=True)
        return max(1.0, tuning.noise, *(panel.excess(law, peaks, on_all) for panel, law, peaks in each_point))

    def rank(self, tuning: Tuning) -> tuple[float, float]:
        """The best tuning has the lowest."""
        return self.excess(tuning), tuning.cost

    def stays_calm(self, tuning: Tuning) -> bool:
        """Whether the limits on the inputs leave a large step as calm as a small one. The estimator has no part."""
        if not self.limits_may_upset or tuning.peaks[0][0] == np.inf:
            return True
        weights = tuning.knobs.moves, tuning.knobs.output_moves
        if weights not in self._overshoots:
            self._overshoots[weights] = self.trials(tuning).extra_overshoot(self.points[0])
        return self._overshoots[weights] <= criteria.CALM_STEP

    def is_robust(self, tuning: Tuning) -> bool:
        return self.excess(tuning) == 1 and self.stays_calm(tuning)

    def trials(self, tuning: Tuning) -> Trials:
        return Trials(self.predictor, tuning.design, self.backend)

    # --- Many

    def quickest(self) -> Tuning:
        """The robust tuning of least error, or else the one that comes nearest to being robust."""
        starts = [self._turned(Knobs(), "moves", 0)]
        if self.chooses_estimator and len(self.predictor.operating_points) > 1:
            # A filter that was made for one point may ring at another. Raw measurements need no model.
            starts.append(starts[0]._replace(load_gain=len(_LOAD_GAINS) // 2))
        best = [self.with_best_load(knobs, [8, 4]) for knobs in starts]
        while True:
            tuning = min((self.verified(self._improved, each) for each in best), key=self.rank)
            gentler = range(tuning.knobs.moves + 1, self.rungs["moves"].stop)
            if not gentler or self.stays_calm(tuning):
                return tuning
            with_moves = partial(self.with_moves, tuning)
            first_calm = bisect_left(gentler[:-1], True, key=lambda moves: self.stays_calm(with_moves(moves)))
            self.rungs["moves"], best = gentler[first_calm:], [with_moves(gentler[first_calm])]

    def verified(self, improved: Callable[[Tuning], Tuning], tuning: Tuning) -> Tuning:
        """The first improvement that shows nothing worse on all plants. Each that fails teaches the next."""
        for _ in range(_ROUNDS):
            tuning = improved(tuning)
            before, after = self.excess(tuning), self.excess(tuning, on_all=True)
            if after in (1, before):
                break
        return tuning

    def _improved(self, tuning: Tuning) -> Tuning:
        """One pass over all knobs. The load is found anew for each rung of the others."""
        finely = partial(self.with_best_load, strides=[2, 1])
        has_a_shape = self.chooses_estimator and tuning.knobs.load_gain is None and len(self.input_scale) > 1
        tuning = self._descended(tuning.knobs._replace(output_moves=0.0), "moves", [2], self.with_best_load)
        if has_a_shape:  # loads on the inputs hardly show in a plant's weak direction; those on the outputs do
            tuning = self._descended(tuning.knobs, "output_share", [1], finely)
        tuning = self._descended(tuning.knobs, "moves", [1], finely)
        tuning = finely(min(self.damped(tuning, _DAMPINGS), key=self.rank).knobs)
        if not has_a_shape:
            return tuning

        # A larger load for each loop that has room to spare. A step back from the criteria comes first, since no loop
        # can gain without some effect on the others.
        best = self.tuning(self._turned(tuning.knobs, "load", 2))
        for loop in range(len(self.input_scale)):
            while best.knobs.bolder.count(loop) < _MOST_BOLD:
                other = self.tuning(best.knobs._replace(bolder=tuple(sorted([*best.knobs.bolder, loop]))))
                if self.rank(other) >= self.rank(best):
                    break
                best = other
        return min(tuning, finely(best.knobs), key=self.rank)

    def damped(self, tuning: Tuning, dampings: tuple[float, ...]) -> list[Tuning]:
        """An undamped tuning with weights on the outputs' moves, for these shares of its response time."""
        if "Q_delta" in self.fixed or self.is_large:
            return [tuning]
        tracked = tuning.laws[0].tracked
        areas = Loops(self.points[0].plants[:1], tuning.laws[0]).after_set_points(tracked).areas[0]
        time = np.sum(self.importance[tracked] @ areas) / max(len(tracked), 1)
        return [self.with_moves(tuning, tuning.knobs.moves, _two_digits((share * time) ** 2)) for share in dampings]

    def with_moves(self, tuning: Tuning, moves: int, output_moves: float = 0.0) -> Tuning:
        return self.with_best_load(tuning.knobs._replace(moves=moves, output_moves=output_moves))

    def with_best_load(self, knobs: Knobs, strides: Sequence[int] = (4, 2)) -> Tuning:
        if not self.chooses_estimator:
            return self.tuning(knobs)
        if knobs.load_gain is not None:
            return self._descended(knobs, "load_gain", [1], self.tuning)
        return self._descended(knobs, "load", strides[:1] if self.is_large else strides, self.tuning)

    def _turned(self, knobs: Knobs, knob: str, by: int) -> Knobs:
        """So many rungs gentler, as far as the ladder reaches."""
        rungs = self.rungs[knob]
        return knobs._replace(**{knob: min(max(getattr(knobs, knob) + by, rungs[0]), rungs[-1])})

    def _descended(self, knobs: Knobs, knob: str, strides: Sequence[int], tried: Callable[[Knobs], Tuning]) -> Tuning:
        """The tuning of locally lowest rank on this knob's ladder."""
        rank, best, leap = cache(self.rank), tried(knobs), strides[0]
        # Among unstable loops the rank may not change for many rungs, so those are passed in ever longer leaps.
        while rank(best)[0] >= Panel.UNSTABLE and leap < len(self.rungs[knob]):
            other = tried(self._turned(best.knobs, knob, leap))
            best, leap = (other, leap) if rank(other)[0] < rank(best)[0] else (best, 2 * leap)

        for stride in strides:
            start = best
            for step in (-stride, stride) if rank(best)[0] == 1 else (stride, -stride):
                while rank(other := tried(self._turned(best.knobs, knob, step))) < rank(best):
                    best = other
                # Where only a criterion holds back a bolder rung, a gentler one need not be tried.
                if best is not start or (rank(best)[0] == 1 and other.cost < best.cost):
                    break
        return best


def _is_range_control(design: Design) -> bool:
    """Whether there is a price or a range to find a steady state for. A tariff is planned for over the horizon."""
    if design.price is not None and (design.price != design.price[0]).any():
        return False
    has_no_set_point = design.weight("Q").diagonal() == 0
    ranges = [limit.matrix for name, limit in design.limits.items() if name.startswith("y")]
    has_a_range = any(matrix[:, has_no_set_point].any() for matrix in ranges)
    return bool(has_a_range or (design.terms if has_no_set_point.all() else design.price is not None))


def _two_digits(value: float) -> float:
    return float(f"{value:.2g}")


# --- To a settling time and an overshoot

_DAMPINGS_TO_TIME = 0.0, 0.8
_DAMPINGS_AGAINST_OVERSHOOT = 0.0, 0.8, 2.0
_FEW = 24  # plants
_FULL_TRIALS = 4
_HOPELESS = 30.0  # times the least settling time: no slower tuning is tried to be rid of an overshoot


class Specification(NamedTuple):
    """What is asked of the response to a step of a set point, or what a tuning achieves."""

    settling_time: float
    """In the units of dt."""
    overshoot: float

    def meets(self, asked: Specification) -> bool:
        return self.settling_time <= asked.settling_time and self.overshoot <= asked.overshoot

    def shortfall(self, asked: Specification) -> tuple[float, float]:
        """The overshoot counts first, and then the time: a late output does less harm than one that goes too far."""
        return max(self.overshoot - asked.overshoot, 0.0), self.settling_time


_ANY = Specification(math.inf, math.inf)


def _to_specification(search: Search, asked: Specification, quickest: Tuning) -> tuple[Tuning, Specification]:
    """A robust tuning that meets what is asked, or else the nearest; and what it achieves."""
    glimpsed = _ever_gentler(search, asked, quickest)
    vouched_for = cache(partial(_achieved, search, on_all=True))

    # With a time to keep, the gentlest tuning is wanted, which is the one of most error. Without, the quickest.
    promising = [tuning for tuning, response in glimpsed.items() if response.meets(asked)]
    promising.sort(key=lambda tuning: tuning.cost, reverse=asked.settling_time < math.inf)
    for place in np.geomspace(1, len(promising), _FULL_TRIALS).round().astype(int) - 1 if promising else ():
        if vouched_for(promising[place]).meets(asked):
            return promising[place], vouched_for(promising[place])

    near = sorted(glimpsed, key=lambda tuning: glimpsed[tuning].shortfall(asked))[:_FULL_TRIALS]
    nearest = min(near, key=lambda tuning: vouched_for(tuning).shortfall(asked))
    return nearest, vouched_for(nearest)


def _ever_gentler(search: Search, asked: Specification, quickest: Tuning) -> dict[Tuning, Specification]:
    """Robust tunings with their responses on a few plants, until slower ones are of no use."""
    dampings = _DAMPINGS_AGAINST_OVERSHOOT if asked.overshoot < math.inf else _DAMPINGS_TO_TIME
    glimpsed, undamped = {quickest: _achieved(search, quickest)}, quickest
    for moves in search.rungs["moves"][::2]:
        undamped = search.with_moves(undamped, moves)
        candidates = search.damped(undamped, dampings)
        found = [search.verified(lambda tuning: search.with_best_load(tuning.knobs), each) for each in candidates]
        latest = {tuning: _achieved(search, tuning) for tuning in found if search.is_robust(tuning)}
        glimpsed |= latest

        slowest_of_use = _HOPELESS * min(glimpsed.values()).settling_time
        if calm := [each.settling_time for each in glimpsed.values() if each.overshoot <= asked.overshoot]:
            slowest_of_use = max(1.5 * min(calm), asked.settling_time if asked.settling_time < math.inf else 0.0)
        if latest and min(latest.values()).settling_time > slowest_of_use:
            break
    return glimpsed


def _achieved(search: Search, tuning: Tuning, on_all: bool = False) -> Specification:
    """What nearly all of a few plants keep; or of all plants, and the model itself under the limits on the inputs."""

    def of_steps(loops: Loops) -> dict[str, Array]:
        steps = loops.after_set_points(loops.law.tracked)
        return {name: np.where(loops.stable, getattr(steps, name), np.inf) for name in Specification._fields}

    trials, found = search.trials(tuning), []
    some = slice(None if on_all else 1 + max(_FEW // len(search.points), 6))
    for point, law in zip(search.points, tuning.laws, strict=True):
        settling_times, overshoots = measured(point.plants[some], law, of_steps).values()
        found.append((range_of(settling_times).high, range_of(overshoots).high))
        if on_all and trials.has_input_limits and tuning.design.Q_range is None:
            large_steps = trials.large_steps(point, law.tracked, settling_times[0])
            found += [(steps.settling_time.max(), steps.overshoot.max()) for steps in large_steps]
    samples, overshoot = np.max(found, axis=0)
    return Specification(float(f"{samples * search.model.dt:.12g}"), float(overshoot))  # 3 × 0.1 is to be at most 0.3
