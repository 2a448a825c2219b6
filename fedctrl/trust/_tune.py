"""The choice of a controller's weights and estimator, to a specification."""

from __future__ import annotations

import math
from bisect import bisect_left
from functools import cache, partial
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from fedctrl.base import checks as check
from fedctrl.base.checks import Array
from fedctrl.base.errors import ArgumentError, FedctrlError, collected_warnings, warn
from fedctrl.base.parallel import one_blas_thread
from fedctrl.control import LIMITS, DeePCController, Design, design_of
from fedctrl.prediction import ModelPredictor, Predictor, checked_predictor
from fedctrl.trust import _criteria as criteria
from fedctrl.trust._assessment import Range, joined
from fedctrl.trust._loops import Loops, Steps
from fedctrl.trust._plants import OperatingPoint, Plants
from fedctrl.trust._search import Search, Tuning, Weights, descend
from fedctrl.trust._trials import arguments_of, has_input_limits, rehearsed

_DEFAULTS = {"offset_free": True, "terminal_cost": "infinite", "regularizer": False, "feedforward": "supported"}
_NOT_TUNED = *LIMITS, "Q", "Q_range", "price", "terms", "blocks", "out_of_service"
_DAMPINGS = 0.6, 1.2
_FIRST_MOVES = 2  # a place among the weights
_LEAST_OVERSHOOT = 0.5  # per cent: less than this counts as none

_best: WeakKeyDictionary[DeePCController, tuple[Design, Predictor]] = WeakKeyDictionary()
"""The controllers for which `tune` had a free hand, as it returned them. A review need not search for them again."""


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
    asked = _checked_specification(settling_time, overshoot)
    if check.positive(peak_sensitivity, "peak_sensitivity") <= 1:
        raise ArgumentError(f"peak_sensitivity={peak_sensitivity} cannot be had: feedback needs more than 1. Try 1.4.")

    with collected_warnings():  # the controller that is returned repeats them
        search = Search(predictor, peak_sensitivity, _DEFAULTS | controller_arguments)
        tuning, complaint = _chosen(search, asked)
    if complaint:
        warn(complaint)
    ctrl = DeePCController(predictor, **search.controller_arguments(tuning))
    is_default = asked == (math.inf, math.inf) and peak_sensitivity == criteria.USUAL_PEAK
    if is_default and not controller_arguments.keys() & {*_DEFAULTS, "R", "R_delta", "Q_delta", "estimator"}:
        _best[ctrl] = design_of(ctrl), predictor
    return ctrl


def finds_better(ctrl: DeePCController) -> bool:
    """Whether `tune` has a robust tuning for this controller's data, outputs and limits that is not its own."""
    if ctrl in _best and _best[ctrl][0] is design_of(ctrl) and _best[ctrl][1] is ctrl.predictor:
        return False
    kept = {name: value for name, value in arguments_of(ctrl).items() if name in _NOT_TUNED and value is not None}
    try:
        with collected_warnings():
            search = Search(ctrl.predictor, criteria.USUAL_PEAK, _DEFAULTS | kept)
            tuning, complaint = _chosen(search, Specification(math.inf, math.inf))
    except FedctrlError:
        return False
    chosen = search.controller_arguments(tuning)
    return complaint is None and not all(_is_near(chosen[name], getattr(ctrl, name)) for name in chosen.keys() - kept)


def _is_near(one: Any, other: Any) -> bool:
    if isinstance(one, np.ndarray) and isinstance(other, np.ndarray) and one.shape == other.shape:
        return np.allclose(one, other, rtol=0.01, atol=0)
    return bool(np.all(one == other))


def _checked_specification(settling_time: Any, overshoot: Any) -> Specification:
    time = math.inf if settling_time is None else check.positive(settling_time, "settling_time")
    per_cent = math.inf if overshoot is None else check.positive(overshoot, "overshoot, in per cent,", zero=True)
    return Specification(time, max(per_cent, _LEAST_OVERSHOOT))


def _chosen(search: Search, asked: Specification) -> tuple[Tuning, str | None]:
    """The tuning, and what to say if it is not what was asked for."""
    quickest = _quickest(search)
    if search.excess(quickest) > 1 or search.share_lost > 1 - criteria.SURELY_STABLE or not search.stays_calm(quickest):
        return quickest, _no_robust_tuning(search)
    if asked == (math.inf, math.inf):
        return quickest, None
    tuning, achieved = _to_specification(search, asked, quickest)
    return tuning, None if achieved.meets(asked) else _cannot_be_met(search, asked, achieved)


def _quickest(search: Search) -> Tuning:
    """The robust tuning of least error, or else the one that comes nearest to being robust."""
    allowed = search.move_weights
    start = min(_FIRST_MOVES, len(allowed) - 1)

    def propose() -> Tuning:
        nonlocal start

        def rank(place: int, finely: bool = False) -> tuple[float, float]:
            return search.rank(search.promising(Weights(allowed[place]), finely))

        start = descend(rank, len(allowed), start, [2])
        search.with_output_loads(search.promising(Weights(allowed[start]), finely=True))
        start = descend(partial(rank, finely=True), len(allowed), start, [1])
        best = min(map(search.promising, search.damped(allowed[start], (0.0, *_DAMPINGS))), key=search.rank)
        return search.loop_by_loop(search.promising(best.weights, finely=True))

    while True:
        tuning = search.verified(propose)
        gentler = allowed[start + 1 :]
        if search.stays_calm(tuning) or not gentler:
            return tuning
        first_calm = bisect_left(gentler, True, key=lambda moves: search.stays_calm(search.promising(Weights(moves))))
        allowed, start = gentler[min(first_calm, len(gentler) - 1) :], 0


class _StepFigures(NamedTuple):
    """Of steps of the set points, for each plant. An unstable loop's figures are infinite."""

    settling_time: Array
    overshoot: Array


def _outcomes(tuning: Tuning, plants: list[Plants]) -> list[_StepFigures]:
    """At each operating point."""
    outcomes = []
    for there, law in zip(plants, tuning.laws, strict=True):
        batches = []
        for some in there.batches():
            loops = Loops(some, law)
            steps = loops.after_set_points(law.tracked)
            figures = np.column_stack([steps.settling_time, steps.overshoot])
            batches.append(np.where(loops.seems_stable[:, None], figures, np.inf))
        outcomes.append(_StepFigures(*joined(batches).T))
    return outcomes


def _cannot_be_met(search: Search, asked: Specification, achieved: Specification) -> str:
    wishes = [f"{name}={value:g}" for name, value in asked._asdict().items() if value < math.inf]
    return (
        f"{' with '.join(wishes)} cannot be met at a peak sensitivity of {search.peak_sensitivity:g}. The nearest that "
        f"the data can vouch for, which is returned, settles in {achieved.settling_time:.12g} with an overshoot of "
        f"{np.ceil(10 * achieved.overshoot) / 10:g} %. Ask for that, or run the test that fc.next_experiment proposes."
    )


def _no_robust_tuning(search: Search) -> str:
    return (
        f"No controller keeps a peak sensitivity of {search.peak_sensitivity:g}, a quiet input and a calm response on "
        "the plants that the data allow. The one returned comes nearest: read fc.review, and see fc.next_experiment."
    )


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


def _to_specification(search: Search, asked: Specification, quickest: Tuning) -> tuple[Tuning, Specification]:
    """A robust tuning that meets what is asked, or else the nearest; and what it achieves."""
    glimpsed = _ever_gentler(search, asked, quickest)
    vouched_for = cache(lambda tuning: _vouched_for(search, tuning))

    # With a time to keep, the gentlest tuning is wanted, which is the one of most error. Without, the quickest.
    promising = [tuning for tuning, response in glimpsed.items() if response.meets(asked)]
    promising.sort(key=lambda tuning: tuning.cost, reverse=asked.settling_time < math.inf)
    ever_further = np.geomspace(1, len(promising), _FULL_TRIALS).round().astype(int) - 1 if promising else []
    for place in ever_further:
        if vouched_for(promising[place]).meets(asked):
            return promising[place], vouched_for(promising[place])

    near = sorted(glimpsed, key=lambda tuning: glimpsed[tuning].shortfall(asked))[:_FULL_TRIALS]
    nearest = min(near, key=lambda tuning: vouched_for(tuning).shortfall(asked))
    return nearest, vouched_for(nearest)


def _ever_gentler(search: Search, asked: Specification, quickest: Tuning) -> dict[Tuning, Specification]:
    """Robust tunings with their responses on a few plants, until slower ones are of no use."""
    dampings = _DAMPINGS_AGAINST_OVERSHOOT if asked.overshoot < math.inf else _DAMPINGS_TO_TIME
    glimpsed = {quickest: _glimpse(search, quickest)}
    for moves in search.move_weights[::2]:
        found = [search.robust(weights) for weights in search.damped(moves, dampings)]
        latest = {tuning: _glimpse(search, tuning) for tuning in found if tuning is not None}
        glimpsed |= latest
        if latest and min(each.settling_time for each in latest.values()) > _slowest_of_use(glimpsed, asked):
            break
    return glimpsed


def _slowest_of_use(glimpsed: dict[Tuning, Specification], asked: Specification) -> float:
    calm = [response.settling_time for response in glimpsed.values() if response.overshoot <= asked.overshoot]
    if not calm:
        return _HOPELESS * min(response.settling_time for response in glimpsed.values())
    return max(1.5 * min(calm), asked.settling_time if asked.settling_time < math.inf else 0.0)


def _glimpse(search: Search, tuning: Tuning) -> Specification:
    """What nearly all of the first few plants keep."""
    few = [point.plants[: 1 + max(_FEW // len(search.points), 6)] for point in search.points]
    return _worst(_outcomes(tuning, few), [], search.model.dt)


def _vouched_for(search: Search, tuning: Tuning) -> Specification:
    """What nearly all plants keep, and the model itself under the limits on the inputs."""
    small, large = _outcomes(tuning, [point.plants for point in search.points]), []
    if has_input_limits(search.predictor, search.given) and search.given.Q_range is None:
        for point, outcome in zip(search.points, small, strict=True):
            large.append(_large_steps(search, tuning, point, outcome.settling_time[0]))
    return _worst(small, large, search.model.dt)


def _large_steps(search: Search, tuning: Tuning, point: OperatingPoint, expected: float) -> Steps:
    predictor = search.predictor
    local = (
        predictor
        if len(predictor.operating_points) == 1
        else ModelPredictor(point.model, predictor.horizon, affine=True)
    )
    arguments = search.controller_arguments(tuning)
    arguments.update(y_bounds=None, y_polytope=None)
    return rehearsed(DeePCController(local, **arguments), point.model, tuning.laws[0].tracked, expected)


def _worst(over_plants: list[_StepFigures], rehearsals: list[Steps], dt: float) -> Specification:
    """Each list has an entry per operating point."""
    found = [(Range.of(steps.settling_time).high, Range.of(steps.overshoot).high) for steps in over_plants]
    found += [(steps.settling_time.max(), steps.overshoot.max()) for steps in rehearsals]
    samples, overshoot = np.max(found, axis=0)
    return Specification(float(f"{samples * dt:.12g}"), float(overshoot))  # 3 × 0.1 is to be no more than 0.3
