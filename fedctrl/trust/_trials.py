"""Trials of the real controller, with its solver, where its limits make the loop differ from the linear one."""

from __future__ import annotations

import inspect
from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from fedctrl.base.checks import Array
from fedctrl.base.errors import DataError, collected_warnings
from fedctrl.control import (
    DeePCController,
    Design,
    Limit,
    design_of,
)
from fedctrl.evaluation import simulate
from fedctrl.prediction import Model, Predictor
from fedctrl.trust import _criteria as criteria
from fedctrl.trust._laws import linear_laws
from fedctrl.trust._loops import BAND, Loops, Steps
from fedctrl.trust._plants import OperatingPoint, is_uncertain


def arguments_of(ctrl: DeePCController) -> dict[str, Any]:
    """All but the predictor. A trial makes a plain controller of them, so that no subclass takes it for a real run."""
    names = inspect.signature(DeePCController).parameters
    return {name: getattr(ctrl, name) for name in names if name != "predictor"}


# --- Large steps. An input at its limit opens the loop, and one at its rate limit lags. Either can make a loop with
# fine margins swing ever wider, above all on an integrating plant whose horizon is too short to plan the braking.

_REACH = 2.0  # of each set point from the operating point, in the output's typical size
_LONGEST = 1000  # samples, at each set point
_SLOW = 0.01  # rad/sample: a plant drifts if its bandwidth is less
_MOST_STEPS = 3  # of the slowest outputs


def has_input_limits(predictor: Predictor, design: Design) -> bool:
    return _has_a_range(design) or _has_other_limits(predictor, design)


def limits_may_upset(predictor: Predictor, points: list[OperatingPoint], design: Design) -> bool:
    """Whether the trial is needed. A plant that soon comes to rest by itself takes no harm from a saturated input."""
    return _has_other_limits(predictor, design) or (_has_a_range(design) and any(map(_drifts, points)))


def _drifts(point: OperatingPoint) -> bool:
    response = point.plants[:1].response_at(np.array([1e-7, _SLOW])).to_inputs[0]
    steady, slow = np.linalg.norm(response, axis=2)
    return point.growth >= 1 or bool((steady > np.sqrt(2) * slow).any())


def _has_a_range(design: Design) -> bool:
    return bool(design.limits.keys() & {"u_bounds", "u_polytope"})


def _has_other_limits(predictor: Predictor, design: Design) -> bool:
    of_terms = design.term_limits(predictor)
    return "du_bounds" in design.limits or any("y" not in each.expression.coefficients for each in of_terms)


def extra_overshoot(predictor: Predictor, arguments: dict[str, Any], point: OperatingPoint) -> float:
    """By what share of the step a large step overshoots more than in the linear loop. Infinite if it runs away.

    The predictor is the plant. Each set point goes to the top of its range and then to the bottom. In range control,
    the set points stand for a target that moves.
    """
    arguments = {name: value for name, value in arguments.items() if name not in ("y_bounds", "y_polytope", "price")}
    if arguments.get("Q_range") is not None:
        weights = Design(predictor.signals, predictor.horizon).changed(Q=arguments["Q"], Q_range=arguments["Q_range"])
        arguments |= {"Q": weights.tracking().Q, "Q_range": None}
    with collected_warnings():
        ctrl = DeePCController(predictor, **arguments)
        (law,) = linear_laws(predictor, design_of(ctrl), [replace(point, corner=())])
        if not len(tracked := law.tracked):
            return 0.0
        small = Loops(point.plants[:1], law).after_set_points(tracked)
        overshoots = []
        response_times = small.areas[0].diagonal()
        for i in np.argsort(-response_times)[:_MOST_STEPS]:
            linear = max(small.outputs[0, :, i, i].max() - 1, 0.0)
            samples = int(min(8 * response_times[i] + 30, _LONGEST))
            overshoots.append(_overshoot(ctrl, tracked[i], samples, linear + criteria.RUNAWAY_STEP) - linear)
    return float(max(overshoots))


def _overshoot(ctrl: DeePCController, output: int, samples: int, enough: float) -> float:
    """The run is lengthened until the output comes to rest at both set points, or has overshot by `enough`."""
    top, bottom = _set_points(ctrl.predictor, output)
    step = top[output] - bottom[output]
    plant = ctrl.predictor.model_at() if ctrl.predictor.is_linear else ctrl.predictor
    while True:
        try:
            run = simulate(plant, ctrl, np.repeat([top, bottom], samples, axis=0))
        except DataError:
            return np.inf
        rising, falling = np.split(run.y[:, output], 2)
        overshoot = max(rising.max() - top[output], bottom[output] - falling.min()) / step
        last_motion = max(np.ptp(leg[-samples // 3 :]) for leg in (rising, falling)) / step
        if last_motion < BAND / 2 or overshoot > enough or samples >= _LONGEST:
            return float(overshoot)
        samples = min(3 * samples, _LONGEST)


def _set_points(predictor: Predictor, output: int) -> tuple[Array, Array]:
    """(top, bottom) of this output's range: that of the operating points, if they span one."""
    model, n_y = predictor.model_at(), predictor.signals.n_y
    levels, size = predictor.operating_points[:, -n_y:], model.scale[-n_y:][output]
    if np.ptp(levels[:, output]) > size:
        return levels[levels[:, output].argmax()], levels[levels[:, output].argmin()]
    centre, reach = model.operating_point[-n_y:], _REACH * size * (np.arange(n_y) == output)
    return centre + reach, centre - reach


def rehearsed(ctrl: DeePCController, model: Model, tracked: Array, expected: float) -> Steps:
    """The model's response as each tracked set point rises by twice its typical size, and as it falls again.

    The two stand in the places of two plants, each scaled to a unit step. They are followed until they have clearly
    settled, which is `expected` to take that many samples.
    """
    samples = int(min(2 * expected + 20, 2 * _LONGEST))
    while True:
        steps = _up_and_down(ctrl, model, tracked, samples)
        if steps.settling_time.max() < 0.6 * samples or samples >= 2 * _LONGEST:
            return steps
        samples *= 3


def _up_and_down(ctrl: DeePCController, model: Model, tracked: Array, samples: int) -> Steps:
    n_y = model.signals.n_y
    centre, scale = model.operating_point[-n_y:], model.scale[-n_y:]
    outputs = np.empty((2, samples, n_y, len(tracked)))
    for i, output in enumerate(tracked):
        swing = scale * (np.arange(n_y) == output)
        y_ref = np.repeat([centre - swing, centre + swing, centre - swing], samples, axis=0)
        low, rising, falling = np.split(simulate(model, ctrl, y_ref).y / (2 * scale), 3)
        outputs[..., i] = rising - low[-1], rising[-1] - falling
    return Steps(np.arange(samples, dtype=float), outputs[:, :, tracked])


# --- At the limits on the outputs

_PUSH = 0.3  # how far past the limit the set points would take the output, in its typical size
_WATCHED = 120  # samples, after the loop has had time to settle
_LONGEST_WAIT = 600


class Trial(NamedTuple):
    """In the signals' typical sizes. Both figures are infinite if the loop ran away."""

    name: str
    input_swing: float
    """The standard deviation of the least quiet input."""
    excess: float
    """By how much the output was past the limit on average."""


def trials_at_the_limits(ctrl: DeePCController, linear_loop: Loops) -> Iterator[Trial]:
    """For each side of a limit, with noise, a run whose set points ask for an output beyond it."""
    model, tracked = ctrl.predictor.model_at(), linear_loop.law.tracked
    n_u, n_y = model.signals.n_u, model.signals.n_y
    centre, scale = model.operating_point[-n_y:], model.scale[-n_y:]
    steady_gain = linear_loop.set_points_to_outputs[0, 0].real[:, tracked]  # from the tracked set points to all outputs
    wait = int(min(2 * linear_loop.after_set_points(tracked).settling_time[0] + 40, _LONGEST_WAIT))
    stand_in = DeePCController(ctrl.predictor, **arguments_of(ctrl))
    plant = model.draw(1, rng=0)[0] if ctrl.predictor.is_linear and is_uncertain(model) else ctrl.predictor

    @cache
    def run(*y_ref: float) -> tuple[Array, Array] | None:
        try:
            with collected_warnings():
                found = simulate(
                    plant, stand_in, y_ref, wait + _WATCHED, noise_std=model.noise.diagonal() ** 0.5, rng=0
                )
        except DataError:
            return None
        return found.u[wait:], found.y[wait:]

    for name, row, bound in _sides(ctrl):
        size, y_ref = np.linalg.norm(row * scale), centre.copy()
        slope = (row * scale / size) @ steady_gain
        if ctrl.Q_range is None:  # in range control it is the price that pushes, so one run serves for all limits
            if np.linalg.norm(slope) < 0.01:
                continue  # no set point leads there
            y_ref[tracked] += scale[tracked] * slope / (slope @ slope) * ((bound - row @ centre) / size + _PUSH)
        if (found := run(*y_ref)) is None:
            yield Trial(name, np.inf, np.inf)
        else:
            swing = (found[0].std(axis=0) / model.scale[:n_u]).max()
            yield Trial(name, float(swing), float(np.mean(found[1] @ row - bound) / size))


def _sides(ctrl: DeePCController) -> Iterator[tuple[str, Array, float]]:
    """Each as (name, row, bound), for row · y ≤ bound."""
    design, outputs = design_of(ctrl), ctrl.predictor.outputs
    limits = [limit for kind, limit in design.limits.items() if kind.startswith("y")]
    for each in design.term_limits(ctrl.predictor):
        if each.output_matrix is not None:
            by_step = design.horizon, -1
            limits.append(Limit(each.output_matrix, each.lower.reshape(by_step), each.upper.reshape(by_step)))

    for matrix, lower, upper in limits:
        for i, row in enumerate(matrix):
            subject = " and ".join(repr(outputs[j]) for j in np.flatnonzero(row))
            if row.any() and np.isfinite(upper[-1, i]):
                yield f"the upper limit of {subject}", row, upper[-1, i]
            if row.any() and np.isfinite(lower[-1, i]):
                yield f"the lower limit of {subject}", -row, -lower[-1, i]


def has_output_limits(ctrl: DeePCController) -> bool:
    return any(True for _ in _sides(ctrl))


def has_untried_limits(ctrl: DeePCController) -> bool:
    """Whether a term limits the outputs in a way that no trial knows how to push against."""
    limits = design_of(ctrl).term_limits(ctrl.predictor)
    return any(each.output_matrix is None and "y" in each.expression.coefficients for each in limits)
