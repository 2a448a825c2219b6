"""Trials of the real controller, with its solver, where its limits make the loop differ from the linear one."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cache

import numpy as np

from fedctrl.base.checks import Array
from fedctrl.base.errors import DataError, collected_warnings
from fedctrl.control import Backend, DeePCController, Design, Limit, controller_of
from fedctrl.evaluation import simulate
from fedctrl.prediction import Model, ModelPredictor, Predictor
from fedctrl.trust import _criteria as criteria
from fedctrl.trust._loops import Loops, Steps, linear_laws
from fedctrl.trust._plants import OperatingPoint, is_uncertain

_REACH = 2.0  # of each set point from the operating point, in the output's typical size
_LONGEST, _LONGEST_TIMED = 1000, 6000  # samples at each set point: to see an overshoot, and to time the settling
_SLOW = 0.01  # rad/sample: a plant drifts if its bandwidth is less
_MOST_STEPS = 3  # of the slowest outputs

_PUSH = 0.3  # how far past a limit the set points would take the output, in its typical size
_WATCHED = 120  # samples, after the loop has had time to settle
_LONGEST_WAIT = 600


class Trials:
    """Each makes a plain controller of the design, so that no subclass takes it for a real run."""

    def __init__(self, predictor: Predictor, design: Design, backend: str | Backend) -> None:
        self.predictor, self.design, self.backend = predictor, design, backend
        of_terms = design.term_limits(predictor)
        on_outputs = [each for each in of_terms if "y" in each.expression.coefficients]
        self._has_a_range = bool(design.limits.keys() & {"u_bounds", "u_polytope"})
        self._has_other_limits = "du_bounds" in design.limits or len(on_outputs) < len(of_terms)
        self.has_input_limits = self._has_a_range or self._has_other_limits

        self.has_untried_limits = any(each.output_matrix is None for each in on_outputs)
        """Whether a term limits the outputs in a way that no trial knows how to push against."""
        limits = [limit for kind, limit in design.limits.items() if kind.startswith("y")]
        for each in on_outputs:
            if each.output_matrix is not None:
                limits.append(Limit(each.output_matrix, *np.reshape([each.lower, each.upper], (2, design.horizon, -1))))
        self.output_limits = [side for limit in limits for side in _sides(limit, predictor.outputs)]

    # --- Large steps. An input at its limit opens the loop, and one at its rate limit lags. Either can make a loop with
    # fine margins swing ever wider, above all on an integrating plant whose horizon is too short to plan the braking.

    def limits_may_upset(self, points: list[OperatingPoint]) -> bool:
        """Whether the trial is needed. A plant that soon comes to rest takes no harm from a saturated input."""
        return self._has_other_limits or (self._has_a_range and any(map(_drifts, points)))

    @property
    def _stepped_design(self) -> Design:
        """With only the inputs' limits. In range control, the set points stand for a target that moves."""
        limits = {kind: limit for kind, limit in self.design.limits.items() if not kind.startswith("y")}
        return replace(self.design.tracking(), limits=limits, price=None, price_size=0.0)

    @collected_warnings()
    def extra_overshoot(self, point: OperatingPoint) -> float:
        """By what share of the step a large step overshoots more than in the linear loop. Infinite if it runs away.

        The predictor is the plant. Each set point goes to the top of its range and then to the bottom.
        """
        (law,) = linear_laws(self.predictor, self._stepped_design, [replace(point, corner=())])
        if not len(law.tracked):
            return 0.0
        ctrl = controller_of(self.predictor, self._stepped_design, self.backend)
        plant = self.predictor.model_at() if self.predictor.is_linear else self.predictor
        small = Loops(point.plants[:1], law).after_set_points(law.tracked)
        response_times, overshoots = small.areas[0].diagonal(), []
        for i in np.argsort(-response_times)[:_MOST_STEPS]:
            output, linear = law.tracked[i], max(small.outputs[0, :, i, i].max() - 1, 0.0)
            ends = self._ends_of_the_range(output)
            try:
                legs = _at_rest(plant, ctrl, ends, output, 8 * response_times[i] + 30, _LONGEST)
            except DataError:
                return np.inf
            (rising, falling), (top, bottom) = legs[..., output], ends[:, output]
            overshoots.append(max(rising.max() - top, bottom - falling.min()) / (top - bottom) - linear)
        return float(max(overshoots))

    def _ends_of_the_range(self, output: int) -> Array:
        """The set points at this output's (top, bottom): those of the operating points, if they span a range."""
        model, n_y = self.predictor.model_at(), self.predictor.signals.n_y
        levels, size = self.predictor.operating_points[:, -n_y:], model.scale[-n_y:][output]
        if np.ptp(levels[:, output]) > size:
            return levels[[levels[:, output].argmax(), levels[:, output].argmin()]]
        return model.operating_point[-n_y:] + _REACH * size * np.outer([1, -1], np.arange(n_y) == output)

    def large_steps(self, point: OperatingPoint, tracked: Array, expected: float) -> Iterator[Steps]:
        """The local model's response as each tracked set point rises by twice its typical size, and as it falls again.

        The two stand in the places of two plants, each as a unit step. They are `expected` to take so many samples.
        """
        model, scale, predictor = point.model, point.output_scale, self.predictor
        if len(predictor.operating_points) > 1:
            predictor = ModelPredictor(model, predictor.horizon, affine=True)
        ctrl = controller_of(predictor, self._stepped_design, self.backend)
        for i, output in enumerate(tracked):
            swings = np.outer([-1, 1, -1], np.arange(len(scale)) == output)
            set_points = model.operating_point[-len(scale) :] + swings * scale
            low, rising, falling = _at_rest(model, ctrl, set_points, output, 2 * expected + 20, _LONGEST_TIMED) / (
                2 * scale
            )
            steps, stepped_first = np.array([rising - low[-1], rising[-1] - falling]), np.roll(tracked, -i)
            yield Steps(np.arange(len(low), dtype=float), steps[..., stepped_first, None])

    # --- At the limits on the outputs

    def at_the_limits(self, linear_loop: Loops) -> Iterator[tuple[str, float, float]]:
        """For each side of a limit, with noise, a run whose set points ask for an output beyond it.

        Each gives its name, the standard deviation of the least quiet input, and how far the output was past the limit
        on average. Both are in typical sizes, and infinite if the loop ran away.
        """
        model, tracked = self.predictor.model_at(), linear_loop.law.tracked
        n_u, n_y = model.signals.n_u, model.signals.n_y
        centre, scale, noise = model.operating_point[-n_y:], model.scale[-n_y:], np.sqrt(model.noise.diagonal())
        steady_gain = linear_loop.set_points_to_outputs[0, 0].real[:, tracked]  # to all outputs
        wait = int(min(2 * linear_loop.after_set_points(tracked).settling_time[0] + 40, _LONGEST_WAIT))
        ctrl = controller_of(self.predictor, self.design, self.backend)
        plant = model.draw(1, rng=0)[0] if self.predictor.is_linear and is_uncertain(model) else self.predictor

        @cache
        @collected_warnings()
        def run(*y_ref: float) -> tuple[Array, Array]:
            found = simulate(plant, ctrl, y_ref, wait + _WATCHED, noise_std=noise, rng=0)
            return found.u[wait:], found.y[wait:]

        for name, row, bound in self.output_limits:
            size, y_ref = np.linalg.norm(row * scale), centre.copy()
            slope = (row * scale / size) @ steady_gain
            if self.design.Q_range is None:  # in range control the price pushes, so one run serves for all limits
                if np.linalg.norm(slope) < 0.01:
                    continue  # no set point leads there
                y_ref[tracked] += scale[tracked] * slope / (slope @ slope) * ((bound - row @ centre) / size + _PUSH)
            try:
                u, y = run(*y_ref)
            except DataError:
                yield name, np.inf, np.inf
            else:
                yield name, (u.std(axis=0) / model.scale[:n_u]).max(), np.mean(y @ row - bound) / size


def _sides(limit: Limit, outputs: tuple[str, ...]) -> Iterator[tuple[str, Array, float]]:
    """Each as (name, row, bound), for row · y ≤ bound."""
    for row, lower, upper in zip(limit.matrix, limit.lower[-1], limit.upper[-1], strict=True):
        subject = " and ".join(repr(outputs[j]) for j in np.flatnonzero(row))
        for side, sign, bound in ("upper", 1, upper), ("lower", -1, lower):
            if row.any() and np.isfinite(bound):
                yield f"the {side} limit of {subject}", sign * row, sign * bound


def _drifts(point: OperatingPoint) -> bool:
    response = point.plants[:1].response_at(np.array([1e-7, _SLOW])).to_inputs[0]
    steady, slow = np.linalg.norm(response, axis=2)
    return point.growth >= 1 or bool((steady > np.sqrt(2) * slow).any())


def _at_rest(
    plant: Model | Predictor, ctrl: DeePCController, set_points: Array, output: int, samples: float, longest: int
) -> Array:
    """set points × time × outputs. Each is held ever longer, until this output comes to rest at all, or runs away."""
    samples, step = int(min(samples, _LONGEST)), np.ptp(set_points[:, output])
    while True:
        legs = np.array(np.split(simulate(plant, ctrl, np.repeat(set_points, samples, axis=0)).y, len(set_points)))
        # Under a tight rate limit it creeps, so its last motion is held against the way that it has come.
        last_motion = np.ptp(legs[:, -samples // 3 :, output], axis=1).max()
        is_at_rest = last_motion <= criteria.BAND / 2 * min(np.ptp(legs[..., output]), step)
        overshoot = np.abs(legs[..., output] - set_points[:2, output].mean()).max() / step - 0.5
        if is_at_rest or overshoot > criteria.RUNAWAY_STEP + 0.5 or samples == longest:
            return legs
        samples = min(3 * samples, longest)
