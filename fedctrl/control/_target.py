"""The steady-state optimum: the cheapest point at which the plant can rest within its limits.

It is a small QP on the steady gains, with one variable per input. In order of rank it keeps the limits, by their
priorities; meets the set points; pays the least; and moves the inputs the least. The last makes it strictly convex.
That pull is towards the *last target*, so it is gone once the target has arrived, and the corner is exact.

A fit often has a slow mode that its log cannot place, and the very end of its response is then a guess. So the
"steady" outputs are the mean of the future under held inputs, with weights that fade over the *outlook*: the longest
time for which the gains are well known. For a plant at rest that is where it is, so the limits are still met exactly.

    values = gain · p,  where p = [past samples, the (inputs, outputs) to stay near, d, load, y_ref, prices, 1]
    minimise ½ ‖z‖² + the cost of broken soft rows, subject to lower − values ≤ A z ≤ upper − values
    the steady sample = sample_gain · p + effect · z

The rows are the inputs, then the other limits, then the set points. Only p and the bounds change from step to step.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fedctrl.base.checks import Array
from fedctrl.base.errors import ArgumentError
from fedctrl.control._backends import DAQP, Solver
from fedctrl.control._design import Design, References
from fedctrl.control._dynamics import Dynamics, once_per_model, steady_balance
from fedctrl.control._instruments import JUMP_WITHOUT_RECORDS, USUAL_JUMP
from fedctrl.control._limits import BINDS, CURVATURE, Situation, SteadyLimits
from fedctrl.control._problem import Problem, stated
from fedctrl.prediction import Model, scaled_coefficients

# The ranks are weights, on signals in their standard deviations. Moving an input by one costs ½.
_LEAP = 300.0  # the dearest input's price: how far the target may move in a step
_RANK = 1e3  # of the set points over the prices; and of the limits, where there is no set point
_NEXT_RANK = 100.0  # of the limits over the set points, and of each priority over the one below
_EXACT_SET_POINT = 10.0  # times the prices: a linear cost, so that they leave no error
_UNWATCHED = 1e-2  # the weight on the move of an output without Q_range. It decides where an integrator rests
_INPUT_SHARE = 0.1  # of the reluctance. Most lies with the outputs, which feedback then holds on their way
_LEAK = 1e-5  # an integrator is given this much, so that every input has a steady state
_SETTLING = 100  # solves, each from the last one's inputs

_DRAWS = 32
_SURE = 2.0  # standard errors, from which a gain is surely not zero
_MINOR = 0.25  # of an output's largest gain
_OUTLOOKS = 2.0 ** np.arange(3, 18)  # in samples. The last stands for the very end
_ABOUT_AS_WELL = 1.4  # times the least relative doubt of the gains
_WELL_KNOWN, _ROUGHLY_KNOWN = 0.05, 0.4  # relative doubts
_FURTHEST = 2.0  # a steady gain is believed up to this many times that within the outlook
_UNSTABLE = 1.01  # the magnitude of a pole
_SHORTEST_STRIDE = 0.01  # standard deviations in a step
_SURPRISE = 0.03  # standard deviations: what the doubt on the gains may make of the target's move in a response time


@dataclass(frozen=True, eq=False)
class Target:
    """The steady-state optimum: within the limits, as near to the set points as they allow, and then the cheapest."""

    u: Array
    """The inputs."""
    y: Array
    """The outputs."""
    active: list[tuple[str, str]]
    """The limits that bind there, such as ``("T", "upper")``."""
    relaxed: bool
    """Whether it had to give one up."""


class SteadyLaw:
    """The QP above, on the predictor's `model` or a local one. One that `leaps` goes all the way, whatever the doubt.

    Parameters and the steady sample are in the user's units. Rows are scaled to be near 1.
    """

    def __init__(self, model: Model, limits: SteadyLimits, dynamics: Dynamics, design: Design, leaps: bool) -> None:
        signals, scale, self.limits = model.signals, model.scale, limits
        n_u, n_y, inputs, outputs = signals.n_u, signals.n_y, dynamics.inputs, dynamics.outputs
        outlook, dearness = _outlook(model, dynamics.is_linear), _dearness(design, scale[inputs])
        money = float(dearness.max() / _LEAP) or np.inf  # the cost that counts as 1

        # Each array below is a linear map of p. Signals are scaled.
        sizes = [model.order * signals.width, n_u, n_y, signals.n_d, n_y, n_y, n_u]
        past, near_u, near_y, d, load, y_ref, price, one = np.split(np.eye(sum(sizes) + 1), np.cumsum(sizes))
        samples = np.vstack([past, near_u, d, near_y]).reshape(model.order + 1, signals.width, -1)
        samples = (samples - model.operating_point[:, None] * one) / scale[:, None]
        past, near = samples[:-1], samples[-1]

        # Where the outputs go under the last inputs, and the ways to leave that.
        coefficients, fading = scaled_coefficients(model), outlook.fading
        by_lag = _by_lag(coefficients, signals.width)
        balance = np.tensordot(fading ** np.arange(len(by_lag)), by_lag, 1) - np.eye(signals.width)[outputs]
        drivers = np.vstack([past[-1, inputs], near[dynamics.disturbances]])
        push = balance[:, : signals.n_drivers] @ drivers + coefficients[:, :1] * one + load / scale[outputs, None]
        still_to_act = np.zeros_like(balance)
        for lag in range(model.order, 0, -1):
            still_to_act = by_lag[lag] + fading * still_to_act
            push += (1 - fading) * still_to_act @ past[-lag]
        settled = _settled(balance, n_u, signals.n_drivers)
        held = np.vstack([drivers, settled @ push])
        moves = np.vstack([np.eye(signals.n_drivers, n_u), settled @ balance[:, inputs] * _relied_on(outlook)])
        if leaps and fading < 1:
            # Each output goes on further than it does within the outlook. That changes no choice between corners.
            at_rest = steady_balance(model)
            further = np.linalg.norm(_settled(at_rest, n_u, signals.n_drivers) @ at_rest[:, inputs], axis=1)
            moves[outputs] *= np.clip(further / (np.linalg.norm(outlook.gain, axis=1) + 1e-300), 1, _FURTHEST)[:, None]

        importance, weight = design.weight("Q").diagonal() * scale[outputs] ** 2, np.ones(signals.width)
        weight[outputs] = np.where(design.weight("Q_range").diagonal() > 0, 1.0, _UNWATCHED)
        if not leaps and design.price_size:
            of_inputs, of_outputs = _reluctance(outlook, dearness / dearness.max())
            weight[inputs] *= np.sqrt(1 + of_inputs)
            weight[outputs] *= np.sqrt(1 + of_outputs * (importance == 0))
        orthonormal = np.linalg.qr(weight[:, None] * moves)[0]
        effect = orthonormal / weight[:, None]

        # The optimum without limits.
        self.pull = orthonormal.T @ (weight[:, None] * near) - effect[inputs].T @ (scale[inputs, None] * price) / money
        """variables × p: the part of the two gains that stays near the last target and lowers the bill, as a z."""
        free = held + effect @ (self.pull - orthonormal.T @ (weight[:, None] * held))
        self.sample_gain = scale[:, None] * free + model.operating_point[:, None] * one
        self.effect = scale[:, None] * effect

        tracked = np.flatnonzero(importance)
        errors = (self.sample_gain[outputs] - y_ref)[tracked] / scale[outputs][tracked, None]
        self.gain = np.vstack([limits.matrix @ self.sample_gain + limits.constant[:, None] * one, errors])
        self.A = np.vstack([limits.matrix @ self.effect, effect[outputs][tracked]])

        limit_price, lowest_rank = np.full(len(limits.matrix), np.inf), _LEAP * _RANK * _NEXT_RANK ** bool(len(tracked))
        for section, rank in limits.ranked():
            is_traded = section.soft is not True and design.price_size  # against the bill, at a price of its own
            own_price = section.soft * section.size / money
            limit_price[n_u + section.rows] = own_price if is_traded else lowest_rank * _NEXT_RANK**rank
        self.price = np.append(limit_price, np.full(len(tracked), _LEAP * _EXACT_SET_POINT * bool(design.price_size)))
        stiffness = _LEAP * _RANK * importance[tracked] / (importance.max() or 1.0)
        self.curvature = np.append(2 * CURVATURE * limit_price, stiffness)

    @cached_property
    def solver(self) -> Solver:
        """The weights span many decades, which not every back end can take, so this is the default one."""
        n_u = self.A.shape[1]
        return Solver(DAQP(), np.eye(n_u), np.zeros(n_u), self.A, self.price, self.curvature)


def _settled(balance: Array, n_u: int, n_drivers: int) -> Array:
    """outputs × outputs: by how much the outputs settle higher, for a constant added to each one-step prediction."""
    left, leaks, right = np.linalg.svd(-balance[:, n_drivers:])
    least = _LEAK * (np.abs(balance[:, :n_u]).max() or 1.0)
    return right.T / np.maximum(leaks, least) @ left.T


def _relied_on(outlook: "_Outlook") -> Array:
    """Marks the gains to act on. A limit out of reach would throw an input to its end for a gain that is noise.

    A large gain of an input that surely acts is kept even if it is in doubt, since zero would be the worse guess.
    """
    sizes = np.abs(outlook.gain)
    is_sure = sizes >= _SURE * outlook.doubt
    return is_sure | (is_sure.any(axis=0) & (sizes > _MINOR * sizes.max(axis=1, keepdims=True)))


def _reluctance(outlook: "_Outlook", dearness: Array) -> tuple[Array, Array]:
    """The further cost of moving each input's target, and each output's.

    Where the gains are in doubt, the target follows a saving in short strides, so that feedback can correct each.
    """
    sizes = np.hypot(outlook.gain, outlook.doubt) + 1e-300
    per_input, per_output = (np.linalg.norm(outlook.doubt, axis=i) / np.linalg.norm(sizes, axis=i) for i in (0, 1))
    worth_of_outputs = dearness[sizes.argmax(axis=1)] / np.maximum(sizes.max(axis=1), 1.0)
    of_inputs, of_outputs = (
        _LEAP * np.minimum(doubt * outlook.response_time / _SURPRISE, 1 / _SHORTEST_STRIDE)
        for doubt in (per_input, per_output)
    )
    return _INPUT_SHARE * dearness * of_inputs, worth_of_outputs * of_outputs


def _dearness(design: Design, input_scale: Array) -> Array:
    """What a standard deviation of each input costs."""
    typical = np.ones(len(input_scale)) if design.price is None else np.abs(design.price).max(axis=0)
    return design.price_size * input_scale * (typical / typical.max() if typical.any() else 1.0)


def _by_lag(coefficients: Array, width: int) -> Array:
    """lags × … × outputs × signals, from lag 0 on."""
    n_y = coefficients.shape[-2]
    slopes = np.concatenate([coefficients[..., 1:], np.zeros((*coefficients.shape[:-1], n_y))], axis=-1)
    return np.moveaxis(slopes.reshape(*slopes.shape[:-1], -1, width), -2, 0)[::-1]


class _Outlook(NamedTuple):
    """How far ahead the model can be believed, and its gains over that time: outputs × inputs, scaled."""

    fading: float
    gain: Array
    doubt: Array
    """Their standard errors."""
    response_time: float
    """In samples: the outlook over which they are known best, or twice the window if that is less."""


@once_per_model
def _outlook(model: Model, with_doubt: bool) -> _Outlook:
    """The longest outlook over which the gains are known about as well as over any."""
    signals = model.signals
    drawn = list(model.draw_coefficients(_DRAWS, rng=0)) if with_doubt and model.uncertainty.any() else []
    by_lag = _by_lag(np.array([model.coefficients, *drawn]), signals.width)
    fadings = 1 - 1 / (_OUTLOOKS if drawn else _OUTLOOKS[-1:])
    summed = np.tensordot(fadings[:, None] ** np.arange(len(by_lag)), by_lag, 1)
    gains = np.linalg.solve(np.eye(signals.n_y) - summed[..., signals.n_drivers :], summed[..., : signals.n_u])
    gains *= model.scale[: signals.n_u] / model.scale[signals.n_drivers :, None]
    gain, doubt = gains[:, 0], gains.std(axis=1)

    relative = np.linalg.norm(doubt, axis=(1, 2)) / (np.linalg.norm(gain, axis=(1, 2)) + 1e-300)
    # An unstable plant has a steady state, but no mean future. Only outlooks longer than its growth tell of it.
    growth = np.abs(model.poles()).max() if drawn else 0.0
    if growth > _UNSTABLE:
        relative[fadings * growth < 1 + (growth - 1) / 2] = np.inf

    # After an inverse response the gains point the other way, so the outlook must outlast it.
    for known in np.flatnonzero(relative <= _ROUGHLY_KNOWN)[-1:]:
        inverse = np.linalg.pinv(gain[known])
        ratios = inverse @ gain[:known] if signals.n_u <= signals.n_y else gain[:known] @ inverse
        relative[:known][np.linalg.eigvals(ratios).real.min(axis=1) < -1e-6] = np.inf
    chosen = best = int(relative.argmin())
    good_enough = max(_ABOUT_AS_WELL * relative[chosen], _WELL_KNOWN)
    while chosen + 1 < len(relative) and relative[chosen + 1] <= good_enough:
        chosen += 1
    fading = 1.0 if chosen + 1 == len(relative) else fadings[chosen]
    return _Outlook(fading, gain[chosen], doubt[chosen], min(_OUTLOOKS[best], 2.0 * model.order))


# --- Solving it


class Optimizer:
    """Finds the steady-state optimum for a loop's state. Under a nonlinear predictor it goes by the local model.

    It is the one that `step` heads for now; or, if `settled`, the one that it ends at.
    """

    def __init__(self, dynamics: Dynamics, design: Design, settled: bool) -> None:
        self._dynamics, self._design, self._is_settled = dynamics, design, settled
        self.limits = SteadyLimits(dynamics, design)
        self.law = SteadyLaw(dynamics.model, self.limits, dynamics, design, settled) if dynamics.is_linear else None
        self._reach = USUAL_JUMP if dynamics.knows_scale else JUMP_WITHOUT_RECORDS
        self._situation: Situation | None = None

    def require_a_cheapest_point(self) -> None:
        """Refuse prices that can be followed for ever, in a direction that no limit and no set point stops."""
        price, n_u = self._design.price, self._design.signals.n_u
        lower, upper = self.limits.bounds(n_u, self._design, Situation())
        if price is None or self.law is None or np.isfinite([lower[:n_u], upper[:n_u]]).all():
            return
        from scipy.optimize import linprog

        limited, set_points = np.split(self.law.A, [len(lower)])
        stops = np.vstack([limited[upper < np.inf], -limited[lower > -np.inf], set_points, -set_points])
        slope = price[-1] @ self.law.effect[:n_u]
        if linprog(slope, stops, np.zeros(len(stops)), bounds=(-1, 1)).fun < -1e-6 * np.abs(slope).max():
            raise ArgumentError("With these prices and limits there is no cheapest point. Give u_bounds.")

    def take_limits(self, design: Design) -> None:
        self._design, self._situation = replace(self._design, limits=design.limits), None

    def _take_situation(self, situation: Situation, rows: int) -> None:
        """Find the room at 0, as `Solver` takes it. An input without a bound is kept within the reach."""
        n_u = self._design.signals.n_u
        lower, upper = self.limits.bounds(n_u, self._design, situation)
        lower[:n_u] = np.where(lower[:n_u] == -np.inf, np.minimum(-self._reach, upper[:n_u]), lower[:n_u])
        upper[:n_u] = np.where(upper[:n_u] == np.inf, np.maximum(self._reach, lower[:n_u]), upper[:n_u])
        wide, set_points = np.full(n_u, np.inf), np.zeros(rows - len(lower))
        self._situation, self._room = situation, np.array([[*wide, *side, *set_points] for side in (upper, -lower)])

    def optimum(self, state: Array, references: References, situation: Situation, near: Array | None = None) -> Target:
        """It stays `near` the last target's (inputs, outputs), or else the last sample's; or near `u_ref`."""
        dynamics, settled = self._dynamics, self._is_settled
        n_u, width = dynamics.signals.n_u, dynamics.signals.width
        past, load = state[: dynamics.t_ini * width], state[(dynamics.t_ini + 1) * width : -1]
        last = past[-width:]
        law = self.law or SteadyLaw(dynamics.predictor.model_at(last), self.limits, dynamics, self._design, settled)
        if situation != self._situation:
            self._take_situation(situation, len(law.A))

        y_ref, u_ref, d, price = references
        price = self._design.price if price is None else price
        d = last[dynamics.disturbances] if d is None else d[-1]
        price = np.zeros(n_u) if price is None else price[-1]
        near = np.delete(last, dynamics.disturbances) if near is None else near
        near = near if u_ref is None else np.append(u_ref[-1], near[n_u:])
        for _ in range(_SETTLING if settled and u_ref is None else 1):
            p = np.concatenate((past, near, d, load, y_ref[-1], price, (1.0,)))
            room, values = self._room.copy(), law.gain.dot(p)
            room[0, n_u:] -= values
            room[1, n_u:] += values
            sample = law.sample_gain.dot(p) + law.effect.dot(law.solver.solve(room.ravel()))
            before, near = near, np.concatenate((sample[:n_u], sample[dynamics.outputs]))
            if settled and (np.abs(near - before) < 1e-7 * np.delete(dynamics.scale, dynamics.disturbances)).all():
                break
        return Target(near[:n_u], near[n_u:], *self._binding(room[:, n_u:].tolist(), dict(situation.held)))

    def _binding(self, room: list[list[float]], held: dict[int, float]) -> tuple[list[tuple[str, str]], bool]:
        """The limits that have no room left; and whether one is broken, or an input without a bound has run off."""
        active, relaxed, labels, n_u = [], False, self.limits.labels, self._design.signals.n_u
        for i, side in (1, "lower"), (0, "upper"):
            for row, (label, left) in enumerate(zip(labels, room[i], strict=False)):
                if left < BINDS and row not in held:
                    has_run_off = row < n_u and abs(self._room[i, n_u + row]) == self._reach
                    relaxed = relaxed or bool(has_run_off) or left < -BINDS
                    if not has_run_off and (label, side) not in active:
                        active.append((label, side))
        return sorted(active, key=lambda limit: labels.index(limit[0])), relaxed


def target_layer(dynamics: Dynamics, design: Design, running: bool) -> Optimizer | None:
    """That of the steady state which the plan tracks, if it tracks one. `solve` has no last target, so it settles.

    Without `Q_range` one is needed only while a signal is out of service. It then does no more than to make the
    references ones that the other inputs can reach, with the least move.
    """
    if design.Q_range is None:
        if not (design.out_of_service and design.offset_free):
            return None
        limits = {name: limit for name, limit in design.limits.items() if name.startswith("u")}
        design = replace(design, limits=limits, terms=(), price=None, price_size=0.0)
    return Optimizer(dynamics, design, settled=not running)


def tracked(references: References, target: Target, design: Design) -> References:
    """The references that lead to the target. A preview of a set point stands until it has reached its last value."""
    y_ref = target.y[None]
    if len(references.y) > 1:
        is_on_its_way = (references.y != references.y[-1]) & design.weight("Q").any(axis=0)
        y_ref = np.where(is_on_its_way, references.y, y_ref)
    price = references.price if design.Q_range is None else None
    return References(y_ref, target.u[None].repeat(design.horizon, axis=0), references.d, price)


# --- Which inputs serve which outputs


def outputs_in_use(dynamics: Dynamics, design: Design) -> Array:
    """Marks the outputs in service that a weight, a limit or a term is put on; or all, if there is none."""
    used = (design.weight("Q") + design.weight("Q_delta")).diagonal() > 0
    for name, (matrix, lower, upper) in design.limits.items():
        if name.startswith("y"):
            used |= matrix[np.isfinite([lower, upper]).any(axis=(0, 1))].any(axis=0)
    if design.terms:
        statement = stated(design.terms, Problem(dynamics))
        limited = [
            limit.expression[np.isfinite([limit.lower, limit.upper]).any(axis=0)] for limit in statement.constraints
        ]
        for expression in [*statement.squares, *statement.linear, *limited]:
            if "y" in expression.coefficients:
                used |= expression.coefficients["y"].reshape(-1, len(used)).any(axis=0)
    return (used if used.any() else ~used) & design.outputs_in_service


def after_losing(dynamics: Dynamics, design: Design, lost: tuple[int, ...]) -> Design:
    """The design with these outputs out of service, and the inputs that served only them.

    Inputs and outputs are paired for the greatest product of their gains, as single loops would be. An input that is
    left over serves the output that it moves most, and an output that is left over is served by its strongest input.
    """
    from scipy.optimize import linear_sum_assignment

    signals, names = dynamics.signals, [*design.out_of_service, *(dynamics.signals.outputs[i] for i in lost)]
    inputs = np.setdiff1d(np.arange(signals.n_u), design.held_inputs)
    outputs = np.flatnonzero(outputs_in_use(dynamics, design))
    if len(inputs) and len(outputs):
        strength = np.abs(_outlook(dynamics.model, dynamics.is_linear).gain)[np.ix_(outputs, inputs)]
        serves = np.zeros(strength.shape, bool)
        serves[linear_sum_assignment(np.log(strength + 1e-12), maximize=True)] = True
        for j in np.flatnonzero(~serves.any(axis=0)):
            serves[strength[:, j].argmax(), j] = True
        for i in np.flatnonzero(~serves.any(axis=1)):
            serves[i, strength[i].argmax()] = True
        names += [signals.inputs[j] for j in inputs[~serves[~np.isin(outputs, lost)].any(axis=0)]]
    return design.changed(out_of_service=names)
