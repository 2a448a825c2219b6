"""The tunings that `tune` chooses from, and their trial on plants that the data cannot rule out.

A tuning is a set of weights, which fixes the response to the set points, and an estimator, which fixes how hard the
loop reacts to what the model did not predict. Robustness is bought with the second, so the first can stay quick.

Tunings are compared on a few plants. Only the best is tried on all; the plants on which it fails then join the few.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from fedctrl.base.checks import Array
from fedctrl.base.errors import ArgumentError, DataError
from fedctrl.control import Design, Kalman
from fedctrl.prediction import Predictor
from fedctrl.trust import _criteria as criteria
from fedctrl.trust._assessment import joined
from fedctrl.trust._corners import judged_points
from fedctrl.trust._laws import Filter, PredictiveLaw, linear_laws
from fedctrl.trust._loops import Loops, Steps
from fedctrl.trust._plants import OperatingPoint
from fedctrl.trust._trials import extra_overshoot, limits_may_upset

MOVE_WEIGHTS = [float(f"{weight:.1g}") for weight in 0.0031 * 10 ** np.arange(0, 9, 0.5)]
"""R_delta over Q, in scaled signals. The first move after a step of the set point is at most 1 / √ of it."""

_LOADS = 2.0 ** np.arange(8, -14, -0.25)
_LOAD_GAINS = 0.4, 0.2, 0.1, 0.05, 0.02, 0.01
_OUTPUT_SHARES = 0.7, 2.5
_FIRST_LOAD = 36  # a place among the loads: 0.5
_INPUT_WEIGHT = 1e-4  # just enough to choose among inputs that do the same
_TYPICAL = 7  # drawn plants, on which the error is measured
_IN_A_NEIGHBOUR = 1.2  # times the peak sensitivity: the plant is seldom in that corner of its limits
_ROUNDS = 8  # of trials on all plants

_LOAD_SHARE = 0.55  # of the error after a load, beside that after a set point
_HOLD = 10.0  # for how many response times a set point is taken to stay
_TRAVEL_PRICE = 0.03  # 1 % more travel of the inputs must buy so many per cent of error
_DEARER_TRAVEL = 0.4  # and so many more, past the travel under the controller in the log
_STEP_BACK, _BOLDER = 0.75, 2.5  # factors on a load
_UNSTABLE = 1e3  # the excess, for each unstable loop


class Weights(NamedTuple):
    """Relative to Q, in scaled signals."""

    moves: float
    output_moves: float = 0.0
    """The square of a time in samples, below which the outputs are not hurried."""


class Estimation(NamedTuple):
    """The controller's two arguments of these names."""

    estimator: Kalman | None
    offset_free: bool | float


@dataclass(eq=False)
class Tuning:
    """With what is known of it so far."""

    weights: Weights
    estimation: Estimation
    laws: list[PredictiveLaw]
    """Each list has an entry for each operating point."""
    peaks: list[Array]
    """The peak sensitivity on each plant: infinite if the loop is unstable, and NaN if it was not tried."""
    cost: float
    """What the search minimises: see `Search._cost`."""
    noise: float
    """In the noisiest input, over what is allowed."""


class Search:
    def __init__(self, predictor: Predictor, peak_sensitivity: float, arguments: dict[str, Any]) -> None:
        """`arguments` are the user's for the controller. What they fix is not searched."""
        self.predictor, self.peak_sensitivity, self.arguments = predictor, peak_sensitivity, arguments
        self.model = predictor.model_at()
        scale, signals = self.model.scale, predictor.signals
        self.input_scale, output_scale = scale[: signals.n_u], scale[-signals.n_y :]
        given = {name: value for name, value in arguments.items() if name != "backend"}
        self.given = Design(signals, predictor.horizon).changed(**({"Q": output_scale**-2.0} | given))
        if "Q_range" not in arguments and _is_range_control(self.given):
            self.given = self.given.changed(Q_range=(self.given.weight("Q").diagonal() == 0) / output_scale**2)
        self.tracking = self.given.tracking().weight("Q")
        scaled_Q = self.tracking.diagonal() * output_scale**2
        self.unit = float(scaled_Q.max())
        if not self.unit:
            raise ArgumentError(
                "tune needs an output to control, and Q is zero. Give one of them a weight; or, for range control, "
                "give y_bounds, and no price that changes within the horizon."
            )
        self.importance = np.sqrt(scaled_Q / self.unit)

        self.points = judged_points(predictor, self.given)
        self._allowed_peaks = [
            peak_sensitivity * (_IN_A_NEIGHBOUR if i and point.sample is self.points[i - 1].sample else 1.0)
            for i, point in enumerate(self.points)
        ]
        self._spans_a_range = len(predictor.operating_points) > 1
        self._is_large = signals.n_y > criteria.FEW_LOOPS  # each trial is then dear, and the search coarser
        typical = _TYPICAL // 2 if self._is_large or len(self.points) > 1 else _TYPICAL
        self.typical = [point.plants[: 1 + typical] for point in self.points]
        self.move_weights = MOVE_WEIGHTS[:1] if "R_delta" in arguments else MOVE_WEIGHTS
        self._suspects = [np.zeros(len(point.plants), bool) for point in self.points]
        self._lost = [np.zeros(len(point.plants), bool) for point in self.points]
        """The plants whose steady gain has the wrong sign. No tuning holds them, so they have no say in the choice."""
        self._tried: dict[tuple[Weights, Estimation], Tuning] = {}
        self._laws: dict[Weights, list[PredictiveLaw]] = {}
        self._filters: dict[Estimation, list[Filter]] = {}
        self._stays_calm: dict[Weights, bool] = {}
        self._limits_may_upset = limits_may_upset(predictor, self.points, self.given)
        self._ladders = self._estimations()
        self._rungs: list[int | None] = [None] * len(self._ladders)

    def _estimations(self) -> list[list[Estimation]]:
        """For each kind of estimator, a ladder from the boldest to the gentlest."""
        offset_free = self.given.offset_free
        if "estimator" in self.arguments or not isinstance(offset_free, bool):
            return [[Estimation(self.given.estimator, offset_free)]]
        ladders = [self._filters_like(1.0, Kalman().output_share)]
        if self._spans_a_range:
            # A filter that was made for one point may ring at another. Raw measurements need no model.
            ladders.append([Estimation(None, share) for share in (_LOAD_GAINS if offset_free else [False])])
        return ladders

    def _filters_like(self, proportions: float | Array, output_share: float) -> list[Estimation]:
        """The ladder of Kalman filters whose loads on the inputs stand in these proportions."""
        loads = np.vectorize(_two_digits)(np.multiply.outer(_LOADS, proportions))
        return [Estimation(Kalman(load, output_share), self.given.offset_free) for load in loads.tolist()]

    def settings(self, weights: Weights) -> dict[str, Any]:
        """The controller's weights in the user's units, but for those that the user gave."""
        per_input = self.unit / self.input_scale**2
        Q = self.given.Q if self.given.Q_range is None else self.tracking
        # In range control, spare inputs must also arrive at their target, within about a horizon.
        input_weight = _INPUT_WEIGHT + (self.given.Q_range is not None) * weights.moves / self.predictor.horizon**2
        chosen = {
            "Q": self.given.Q,
            "Q_range": self.given.Q_range,
            "R": input_weight * per_input,
            "R_delta": weights.moves * per_input,
            "Q_delta": weights.output_moves * Q if weights.output_moves else None,
        }
        return {name: value for name, value in chosen.items() if name not in self.arguments}

    def controller_arguments(self, tuning: Tuning) -> dict[str, Any]:
        return self.arguments | self.settings(tuning.weights) | tuning.estimation._asdict()

    def _laws_of(self, weights: Weights, estimation: Estimation) -> list[PredictiveLaw]:
        """The law at each operating point. Its two halves are each worked out once."""
        if weights not in self._laws:
            design = self.given.changed(**self.settings(weights))
            like = next(iter(self._laws.values()), ())
            self._laws[weights] = linear_laws(self.predictor, design, self.points, like)
        laws = self._laws[weights]
        if estimation not in self._filters:
            gain = replace(self.given, **estimation._asdict()).correction(self.model)  # one for the whole range
            self._filters[estimation] = [Filter.of(law.filter.window, gain, self.given) for law in laws]
        return [law._replace(filter=each) for law, each in zip(laws, self._filters[estimation], strict=True)]

    # --- One tuning

    def tuning(self, weights: Weights, estimation: Estimation) -> Tuning:
        """Tried on the typical plants."""
        if (weights, estimation) not in self._tried:
            try:
                tuning = self._on_the_typical_plants(weights, estimation)
            except DataError:  # an ill-conditioned model's Riccati equations may fail for some tunings
                if not self._tried:
                    raise
                peaks = [np.full(len(point.plants), np.inf) for point in self.points]
                tuning = Tuning(weights, estimation, next(iter(self._laws.values())), peaks, np.inf, np.inf)
            self._tried[weights, estimation] = tuning
        return self._tried[weights, estimation]

    def _on_the_typical_plants(self, weights: Weights, estimation: Estimation) -> Tuning:
        laws, peaks, costs, noises = self._laws_of(weights, estimation), [], [], []
        for point, typical, lost, law in zip(self.points, self.typical, self._lost, laws, strict=True):
            loops = Loops(typical, law)
            is_stable = loops.seems_stable & (self._is_stable_by_design or law.stabilises(typical[:1]))
            lost[: len(typical)] |= loops.reversed
            peaks.append(np.full(len(point.plants), np.nan))
            peaks[-1][: len(typical)] = np.where(is_stable, loops.peak_sensitivity, np.inf)

            held = is_stable if is_stable.any() else slice(None)
            costs.append(np.log(self._cost(point, loops)[held]).mean())
            noises.append(np.median(loops.noise_in(loops.noise_to_inputs, point.sensor_noise).max(axis=1)[held]))
        cost, noise = float(np.exp(np.mean(costs))), float(max(noises)) / criteria.QUIET_INPUT
        return Tuning(weights, estimation, laws, peaks, cost, noise)

    @property
    def _is_stable_by_design(self) -> bool:
        """Whether the law is a linear-quadratic regulator with a Kalman filter, both made for the model."""
        given = self.given
        is_regulator = isinstance(given.terminal_cost, str) and not (given.terms or given.blocks or given.regularizer)
        has_every_loop = given.Q_range is None and not given.out_of_service
        return is_regulator and has_every_loop and len(self.points) == 1 and len(self._ladders[0]) > 1

    def _cost(self, point: OperatingPoint, loops: Loops) -> Array:
        """For each plant, the errors after set points and loads, raised for the inputs' travel.

        It is a product, so that a quick loop's error counts as much as a slow one's.
        """
        if not len(tracked := loops.law.tracked):
            return np.ones(len(loops.plants))
        importance = self.importance[tracked] + 1e-9
        shares = importance / importance.sum()
        set_points, loads = loops.after_set_points(tracked), loops.after_loads(tracked)
        error = _mean_error(set_points, shares) ** (1 - _LOAD_SHARE) * _mean_error(loads, shares) ** _LOAD_SHARE
        jitter = (loops.noise_in(loops.noise_to_outputs, point.noise)[:, tracked] * importance).max(axis=1)

        travel = np.log(loops.travel(point.noise) + 1e-6)
        price = _TRAVEL_PRICE * travel
        if point.evidence.travel is not None:
            price += _DEARER_TRAVEL * np.maximum(travel - np.log(point.evidence.travel), 0.0)
        return error * (1 + _HOLD * jitter) * np.exp(price.mean(axis=1))

    def _try_on(self, tuning: Tuning, marked: list[Array]) -> None:
        """Find the peak sensitivity on these plants too."""
        for i, (point, law, peaks) in enumerate(zip(self.points, tuning.laws, tuning.peaks, strict=True)):
            new = np.append(0, np.flatnonzero(marked[i] & np.isnan(peaks)))
            if len(new) > 1 and peaks[0] < np.inf:
                factors, found = law.at(point.plants.grid.frequencies), []
                for some in point.plants[new].batches():
                    loops = Loops(some, law, factors)
                    found.append(np.where(loops.seems_stable, loops.peak_sensitivity, np.inf))
                peaks[new] = joined(found)

    def excess(self, tuning: Tuning) -> float:
        """The factor by which its peak sensitivity or its noise is known to be too large; 1 if neither is."""
        excesses = [1.0, tuning.noise]
        for peaks, lost, allowed in zip(tuning.peaks, self._lost, self._allowed_peaks, strict=True):
            drawn = np.sort(np.nan_to_num(peaks[1:][~lost[1:]], nan=0.0, posinf=np.inf))[::-1]
            fragile, unstable = (round((1 - share) * len(drawn)) for share in (criteria.HIGH, criteria.SURELY_STABLE))
            # The few typical plants stand for all, until those have been tried.
            excesses += [peaks[0] / allowed, *(drawn[fragile : fragile + 1] / allowed)]
            if np.isinf(drawn).sum() > unstable:
                excesses.append(_UNSTABLE * np.isinf(drawn).sum())
        return float(max(excesses))

    def rank(self, tuning: Tuning) -> tuple[float, float]:
        """The best tuning has the lowest."""
        self._try_on(tuning, self._suspects)
        return self.excess(tuning), tuning.cost

    def holds(self, tuning: Tuning) -> bool:
        """Try it on all plants. Whether that showed nothing worse than was known."""
        before = self.rank(tuning)[0]
        self._try_on(tuning, [np.ones_like(suspects) for suspects in self._suspects])
        for i, (point, law, peaks) in enumerate(zip(self.points, tuning.laws, tuning.peaks, strict=True)):
            unstable = np.append(0, 1 + np.flatnonzero(np.isinf(peaks[1:])))
            if len(unstable) > 1 and peaks[0] < np.inf:
                self._lost[i][unstable] |= Loops(point.plants[unstable], law).reversed
            worst_first = np.argsort(-np.where(self._lost[i], 0.0, np.nan_to_num(peaks)), kind="stable")
            worst = worst_first[: round((1 - criteria.HIGH) * len(peaks)) + 3]
            self._suspects[i][worst[peaks[worst] > self._allowed_peaks[i]]] = True
        after = self.excess(tuning)
        return after == 1 or (before > 1 and after == before)

    @property
    def share_lost(self) -> float:
        return max(float(criteria.drawn(lost).mean()) for lost in self._lost)

    def stays_calm(self, tuning: Tuning) -> bool:
        """Whether the limits on the inputs leave a large step as calm as a small one. The estimator has no part."""
        if not self._limits_may_upset or tuning.peaks[0][0] == np.inf:
            return True
        if tuning.weights not in self._stays_calm:
            overshoot = extra_overshoot(self.predictor, self.controller_arguments(tuning), self.points[0])
            self._stays_calm[tuning.weights] = overshoot <= criteria.CALM_STEP
        return self._stays_calm[tuning.weights]

    # --- Many

    def promising(self, weights: Weights, finely: bool = False) -> Tuning:
        """These weights with the estimator that does best, as far as is known."""
        best = []
        for kind, ladder in enumerate(self._ladders):
            rung, strides = self._rungs[kind], [2] if self._is_large else [2, 1] if finely else [4, 2]
            if len(ladder) < len(_LOADS):
                rung, strides = len(ladder) // 2 if rung is None else rung, [1]
            elif rung is None:
                rung, strides = _FIRST_LOAD, [8, *strides]
            rung = descend(partial(self._rank_on, ladder, weights), len(ladder), rung, strides)
            self._rungs[kind] = rung
            best.append(self.tuning(weights, ladder[rung]))
        return min(best, key=self.rank)

    def _rank_on(self, ladder: list[Estimation], weights: Weights, rung: int) -> tuple[float, float]:
        return self.rank(self.tuning(weights, ladder[rung]))

    def _free_filter(self, tuning: Tuning) -> Kalman | None:
        """Its Kalman filter, if there are several loops and the search may choose its shape."""
        kalman = tuning.estimation.estimator
        is_free = len(self.input_scale) > 1 and len(self._ladders[0]) == len(_LOADS)
        return kalman if is_free and isinstance(kalman, Kalman) else None

    def with_output_loads(self, tuning: Tuning) -> Tuning:
        """With larger ones, if that does better: loads on the inputs hardly show in a plant's weak direction."""
        for share in _OUTPUT_SHARES:
            if (kalman := self._free_filter(tuning)) and share > kalman.output_share:
                before, tuning = tuning, self._with_filters_like(tuning, np.ravel(kalman.load), share)
                if tuning is before:
                    break
        return tuning

    def loop_by_loop(self, tuning: Tuning) -> Tuning:
        """With a larger load for each loop that has room to spare, if that does better."""
        if not (kalman := self._free_filter(tuning)):
            return tuning

        def rank(loads: Array) -> tuple[float, float]:
            estimator = Kalman(tuple(loads.tolist()), kalman.output_share)
            return self.rank(self.tuning(tuning.weights, tuning.estimation._replace(estimator=estimator)))

        # A step back from the criteria first, since no loop can gain without some effect on the others.
        loads = start = np.full(len(self.input_scale), _STEP_BACK) * kalman.load
        for factors in 1 + (_BOLDER - 1) * np.eye(len(loads)):
            while (loads / start).max() < _BOLDER**4 and rank(loads * factors) < rank(loads):
                loads = loads * factors
        return tuning if loads is start else self._with_filters_like(tuning, loads, kalman.output_share)

    def _with_filters_like(self, tuning: Tuning, loads: Array, output_share: float) -> Tuning:
        """The best on a ladder of this shape, which later trials then keep; or else the tuning as it is."""
        before = self._ladders[0], self._rungs[0]
        self._ladders[0] = self._filters_like(loads / loads.min() if np.ptp(loads) else 1.0, output_share)
        self._rungs[0] = int(np.abs(np.log(_LOADS / loads.min())).argmin())
        other = self.promising(tuning.weights, finely=True)
        if self.rank(other) < self.rank(tuning):
            return other
        self._ladders[0], self._rungs[0] = before
        return tuning

    def verified(self, propose: Callable[[], Tuning]) -> Tuning:
        """The first proposal that holds on all plants. Each that fails teaches the next."""
        for _ in range(_ROUNDS):
            tuning = propose()
            if self.holds(tuning):
                break
        return tuning

    def robust(self, weights: Weights) -> Tuning | None:
        """These weights with the best estimator, if that meets all criteria."""
        tuning = self.verified(lambda: self.promising(weights))
        return tuning if self.excess(tuning) == 1 and self.stays_calm(tuning) else None

    def damped(self, moves: float, dampings: tuple[float, ...]) -> list[Weights]:
        """This weight on the inputs' moves, with weights on the outputs' for these shares of its response time."""
        if "Q_delta" in self.arguments or self._is_large:
            return [Weights(moves)]
        loop = Loops(self.typical[0][:1], self.promising(Weights(moves)).laws[0])
        tracked = loop.law.tracked
        response_time = float(np.sum(self.importance[tracked] @ loop.after_set_points(tracked).areas[0]))
        response_time /= max(len(tracked), 1)
        return [Weights(moves, _two_digits((damping * response_time) ** 2)) for damping in dampings]


def _is_range_control(design: Design) -> bool:
    """Whether there is a price or a range to find a steady state for. A tariff is planned for over the horizon."""
    if design.price is not None and (design.price != design.price[0]).any():
        return False
    has_no_set_point = design.weight("Q").diagonal() == 0
    ranges = [limit.matrix for name, limit in design.limits.items() if name.startswith("y")]
    has_a_range = any(matrix[:, has_no_set_point].any() for matrix in ranges) or (
        design.terms and has_no_set_point.all()
    )
    return bool(has_a_range or (design.price is not None and not has_no_set_point.all()))


def _mean_error(steps: Steps, shares: Array) -> Array:
    """For each plant, the geometric mean over the outputs. One that hardly moves has little say."""
    areas = steps.areas.mean(axis=2)
    return np.exp(np.log(areas + 0.1 * areas.mean(axis=1, keepdims=True) + 1e-12) @ shares)


def _two_digits(value: float) -> float:
    return float(f"{value:.2g}")


def descend(rank: Callable[[int], tuple[float, float]], rungs: int, rung: int, strides: list[int]) -> int:
    """The rung of locally lowest rank, on a ladder from bold to gentle. A rank is (excess, error)."""

    def is_better(other: int) -> bool:
        return 0 <= other < rungs and rank(other) < rank(rung)

    # Among unstable loops the rank may not change for many rungs, so those are passed in ever longer leaps.
    leap = strides[0]
    while rank(rung)[0] >= _UNSTABLE and leap < rungs:
        if (further := min(rung + leap, rungs - 1)) > rung and rank(further)[0] < rank(rung)[0]:
            rung = further
        else:
            leap *= 2

    for stride in strides:
        while rank(rung)[0] == 1 and is_better(rung - stride):
            rung -= stride
        # Where only a criterion holds back a bolder rung, a gentler one need not be tried.
        start = rung
        while not _is_held_back(rank, rung, stride) and is_better(rung + stride):
            rung += stride
        while rung <= start and rank(rung)[0] > 1 and is_better(rung - stride):
            rung -= stride
    return rung


def _is_held_back(rank: Callable[[int], tuple[float, float]], rung: int, stride: int) -> bool:
    return rank(rung)[0] == 1 and rung >= stride and rank(rung - stride)[1] < rank(rung)[1]
