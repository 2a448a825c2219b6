"""The steady-state optimum: the cheapest point at which the plant can rest within its limits.

It is a small QP on the steady gains, with one variable per input. In order of rank it keeps the limits, by their
priorities; meets the set points; pays the least; and moves the inputs the least. The last makes it strictly convex.
That pull is towards the *present* inputs, so it is gone once the plant has arrived, and the corner is exact.

    values = gain · p,  where p = [the last sample, the inputs to stay near, disturbances, load, y_ref, prices, 1]
    minimise ½ ‖z‖² + the cost of broken soft rows, subject to lower − values ≤ A z ≤ upper − values
    the steady sample = sample_gain · p + effect · z

The rows are the inputs, then the other limits, then the set points. Only p and the bounds change from step to step.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from fedctrl.base.checks import Array, frozen
from fedctrl.control._arguments import References
from fedctrl.control._backend import QP, Solver
from fedctrl.control._backends import DAQP
from fedctrl.control._design import Design, stated
from fedctrl.control._dynamics import Dynamics, steady_balance
from fedctrl.control._limits import CURVATURE, Limits, Situation, SteadyRows, steady_rows
from fedctrl.control._plan import Target
from fedctrl.control._problem import Statement, coefficients_of
from fedctrl.control._readings import JUMP_WITHOUT_RECORDS, USUAL_JUMP
from fedctrl.prediction import Model, scaled_coefficients

# The ranks are weights, on signals in their standard deviations. Moving an input by one costs ½.
_LEAP = 300.0  # the dearest input's price: how far the optimum may lie from the present inputs
_RANK = 1e3  # of the set points over the prices; and of the limits, where there is no set point
_NEXT_RANK = 100.0  # of the limits over the set points, and of each priority over the one below
_EXACT_SET_POINT = 10.0  # times the prices: a linear cost, so that they leave no error
_OUTPUT_MOVES = 1e-2  # beside the inputs' moves. They decide where an integrator rests
_LEAK = 1e-5  # an integrator is given this much, so that every input has a steady state
_BINDS = 1e-4
_SETTLING = 100  # solves, each from the last one's inputs

_DRAWS = 32
_SURE = 2.0  # standard errors, from which a gain is acted on
_SLOW = 10  # horizons: the time over which gains are compared


@dataclass(frozen=True, eq=False)
class SteadyLaw:
    """Parameters and the steady sample are in the user's units. Rows are scaled to be near 1."""

    gain: Array
    sample_gain: Array
    effect: Array
    pull: Array
    """variables × p: the part of the two gains that stays near the present inputs and lowers the bill, as a z."""
    A: Array
    price: Array
    curvature: Array
    """Of each row, as :class:`QP` has them."""
    limits: Limits
    """Of the inputs, in the place of variables, and of the other limited rows."""
    labels: tuple[str, ...]
    """Of those rows."""
    set_points: int
    """How many rows follow them, which should be 0."""
    reach: float
    """Where an input has no bound, its row is kept within this."""

    def bounds(self) -> tuple[Array, Array]:
        """(lower, upper) of the rows."""
        n_u = self.A.shape[1]
        lower, upper = self.limits.bounds(n_u)
        lower[:n_u] = np.where(lower[:n_u] == -np.inf, np.minimum(-self.reach, upper[:n_u]), lower[:n_u])
        upper[:n_u] = np.where(upper[:n_u] == np.inf, np.maximum(self.reach, lower[:n_u]), upper[:n_u])
        return np.append(lower, np.zeros(self.set_points)), np.append(upper, np.zeros(self.set_points))


def steady_law(model: Model, rows: SteadyRows, dynamics: Dynamics, design: Design) -> SteadyLaw:
    """`model` is that of the predictor, or its local one."""
    signals, scale = model.signals, model.scale
    n_u, n_y, inputs, outputs = signals.n_u, signals.n_y, dynamics.inputs, dynamics.outputs
    slow_gain, doubt = _slow_gains(model, dynamics.horizon if dynamics.is_linear else 0)
    is_sure = np.abs(slow_gain) >= _SURE * doubt

    # Each array below is a linear map of p. Signals are scaled.
    sizes = [signals.width, n_u, signals.n_d, n_y, n_y, n_u]
    last, wanted_u, d, load, y_ref, price, one = np.split(np.eye(sum(sizes) + 1), np.cumsum(sizes))

    def scaled(values: Array, role: slice) -> Array:
        return (values - model.operating_point[role, None] * one) / scale[role, None]

    # The steady state under the last inputs, and the ways to leave it. A gain that may be zero is not relied on.
    balance = steady_balance(model)
    drivers = np.vstack([scaled(last[inputs], inputs), scaled(d, dynamics.disturbances)])
    push = balance[:, : signals.n_drivers] @ drivers + scaled_coefficients(model)[:, :1] * one
    settled = _settled(balance, n_u, signals.n_drivers)
    held = np.vstack([drivers, settled @ (push + load / scale[outputs, None])])
    moves = np.vstack([np.eye(n_u), np.zeros((signals.n_d, n_u)), settled @ balance[:, inputs] * is_sure])

    # An input whose gains are in doubt is slower to chase a saving, which that doubt may take back.
    dearness, money = _dearness(design, scale[inputs])
    relative_doubt = np.linalg.norm(doubt, axis=0) / (np.linalg.norm([slow_gain, doubt], axis=(0, 1)) + 1e-300)
    weight = np.full(signals.width, _OUTPUT_MOVES)
    weight[inputs] = np.sqrt(1 + _LEAP * dearness * relative_doubt)
    orthonormal = np.linalg.qr(weight[:, None] * moves)[0]
    effect = orthonormal / weight[:, None]

    # The optimum without limits.
    present = np.vstack([scaled(wanted_u, inputs), drivers[n_u:], scaled(last[outputs], outputs)])
    pull = orthonormal.T @ (weight[:, None] * present) - effect[inputs].T @ (scale[inputs, None] * price) / money
    free = held + effect @ (pull - orthonormal.T @ (weight[:, None] * held))
    sample_gain = scale[:, None] * free + model.operating_point[:, None] * one
    effect = scale[:, None] * effect

    importance = design.weight("Q").diagonal() * scale[outputs] ** 2
    tracked = np.flatnonzero(importance)
    errors = (sample_gain[outputs] - y_ref)[tracked] / scale[outputs][tracked, None]
    limit_price = _limit_prices(rows.limits, n_u, money, _LEAP * _RANK * (_NEXT_RANK if len(tracked) else 1))
    set_point_price = np.full(len(tracked), _LEAP * _EXACT_SET_POINT * bool(design.price_size))
    return SteadyLaw(
        gain=frozen(np.vstack([rows.matrix @ sample_gain + rows.constant[:, None] * one, errors])),
        sample_gain=frozen(sample_gain),
        effect=frozen(effect),
        pull=frozen(pull),
        A=frozen(np.vstack([rows.matrix @ effect, (effect[outputs] / scale[outputs, None])[tracked]])),
        price=frozen(np.append(limit_price, set_point_price)),
        curvature=frozen(
            np.append(2 * CURVATURE * limit_price, _LEAP * _RANK * importance[tracked] / (importance.max() or 1.0))
        ),
        limits=rows.limits,
        labels=rows.labels,
        set_points=len(tracked),
        reach=USUAL_JUMP if dynamics.knows_scale else JUMP_WITHOUT_RECORDS,
    )


def _settled(balance: Array, n_u: int, n_drivers: int) -> Array:
    """outputs × outputs: by how much the outputs settle higher, for a constant added to each one-step prediction."""
    left, leaks, right = np.linalg.svd(-balance[:, n_drivers:])
    least = _LEAK * (np.abs(balance[:, :n_u]).max() or 1.0)
    return right.T / np.maximum(leaks, least) @ left.T


def _dearness(design: Design, input_scale: Array) -> tuple[Array, float]:
    """What a standard deviation of each input costs, over the most that one does; and the money that counts as 1."""
    if not design.price_size:
        return np.zeros(len(input_scale)), np.inf
    typical = np.ones(len(input_scale)) if design.price is None else np.abs(design.price).max(axis=0)
    costs = design.price_size * input_scale * (typical / typical.max() if typical.any() else 1.0)
    return costs / costs.max(), float(costs.max() / _LEAP)


def _limit_prices(limits: Limits, n_u: int, money: float, lowest_rank: float) -> Array:
    """Of the inputs' rows and the other limits'. A limit with a price of its own is traded against the bill."""
    price = np.full(n_u + limits.count, np.inf)
    soft = [section for section in limits.sections if section.soft]
    priorities = sorted({section.priority for section in soft})
    for section in soft:
        is_traded = section.soft is not True and money < np.inf
        rank = lowest_rank * _NEXT_RANK ** priorities.index(section.priority)
        price[n_u + section.rows] = section.soft * section.size / money if is_traded else rank
    return price


@lru_cache(maxsize=4)
def _slow_gains(model: Model, horizon: int) -> tuple[Array, Array]:
    """outputs × inputs, scaled: the gains for slow changes, and their standard errors; 0 without a `horizon`.

    Unlike the steady gains, these are finite for an integrator.
    """
    signals = model.signals
    is_uncertain = horizon and model.uncertainty.any()
    drawn = list(model.draw_coefficients(_DRAWS, rng=0)) if is_uncertain else []
    slopes = np.pad(np.array([model.coefficients, *drawn])[..., 1:], [(0, 0), (0, 0), (0, signals.n_y)])
    fading = (1 + 1 / (_SLOW * max(horizon, model.order))) ** -np.arange(model.order, -1.0, -1.0)
    summed = fading @ slopes.reshape(*slopes.shape[:2], -1, signals.width)
    gains = np.linalg.solve(np.eye(signals.n_y) - summed[..., signals.n_drivers :], summed[..., : signals.n_u])
    gains = gains * model.scale[: signals.n_u] / model.scale[signals.n_drivers :, None]
    return gains[0], gains.std(axis=0)


# --- Solving it


class _Workspace(NamedTuple):
    law: SteadyLaw
    solver: Solver


class Optimizer:
    """Finds the steady-state optimum for a loop's state. Under a nonlinear predictor it goes by the local model."""

    def __init__(self, statement: Statement, dynamics: Dynamics, design: Design) -> None:
        self._dynamics, self._design = dynamics, design
        self._rows = steady_rows(statement, dynamics, design)
        self._workspace = self._set_up(dynamics.model) if dynamics.is_linear else None
        self._situation: Situation | None = None
        self._wide = np.full(dynamics.signals.n_u, np.inf)

    def _set_up(self, model: Model) -> _Workspace:
        """The weights span many decades, which not every back end can take, so this goes to the default one."""
        law = steady_law(model, self._rows, self._dynamics, self._design)
        n_u = law.A.shape[1]
        return _Workspace(law, Solver(DAQP(), QP(np.eye(n_u), np.zeros(n_u), law.A, law.price, law.curvature)))

    @property
    def limits(self) -> Limits:
        return self._rows.limits

    def take_limits(self, design: Design) -> None:
        self._rows = self._rows._replace(limits=self._rows.limits.with_values(design.limits))
        self._situation = None

    def optimum(self, state: Array, references: References, situation: Situation, settled: bool = False) -> Target:
        """The optimum that `step` heads for; or, if `settled`, the one that it ends at."""
        dynamics, n_u = self._dynamics, len(self._wide)
        width = dynamics.signals.width
        last, load = state[(dynamics.t_ini - 1) * width :][:width], state[(dynamics.t_ini + 1) * width : -1]
        law, solver = self._workspace or self._set_up(dynamics.predictor.model_at(last))
        if situation != self._situation:
            self._situation = situation
            self._lower, self._upper = replace(law, limits=replace(self._rows.limits, situation=situation)).bounds()

        y_ref, u_ref, d, price = references
        price = self._design.price if price is None else price
        d = last[dynamics.disturbances] if d is None else d[-1]
        wanted_u, price = last[:n_u] if u_ref is None else u_ref[-1], 0 * last[:n_u] if price is None else price[-1]
        p = np.concatenate((last, wanted_u, d, load, y_ref[-1], price, (1.0,)))
        for _ in range(_SETTLING if settled and u_ref is None else 1):
            values = law.gain.dot(p)
            lower, upper = self._lower - values, self._upper - values
            z = solver.solve(np.concatenate((-self._wide, lower)), np.concatenate((self._wide, upper)))[0]
            sample = law.sample_gain.dot(p) + law.effect.dot(z)
            if settled and np.allclose(sample, p[:width], rtol=0, atol=1e-7 * dynamics.scale):
                break
            p[:width], p[width : width + n_u] = sample, sample[:n_u]

        moved = law.A.dot(z)
        active, relaxed = self._binding(law, (moved - lower).tolist(), (upper - moved).tolist(), situation)
        return Target(sample[:n_u], sample[dynamics.outputs], active, relaxed)

    def _binding(
        self, law: SteadyLaw, above_lower: list[float], below_upper: list[float], situation: Situation
    ) -> tuple[list[tuple[str, str]], bool]:
        """The limits that have no room left; and whether one is broken, or an input without a bound has run off."""
        active, relaxed, held = [], False, dict(situation.held)
        for side, rooms, bounds in (("lower", above_lower, self._lower), ("upper", below_upper, self._upper)):
            for row, (label, room) in enumerate(zip(law.labels, rooms, strict=False)):
                if room < _BINDS and row not in held:
                    has_run_off = row < len(self._wide) and abs(bounds[row]) == law.reach
                    relaxed = relaxed or has_run_off or room < -_BINDS
                    if not has_run_off and (label, side) not in active:
                        active.append((label, side))
        return sorted(active, key=lambda limit: law.labels.index(limit[0])), relaxed


# --- Which inputs serve which outputs


def outputs_in_use(dynamics: Dynamics, design: Design) -> Array:
    """Marks the outputs in service that a weight, a limit or a term is put on; or all, if there is none."""
    used = (design.weight("Q") + design.weight("Q_delta")).diagonal() > 0
    for name, (matrix, lower, upper) in design.limits.items():
        if name.startswith("y"):
            used |= matrix[np.isfinite([lower, upper]).any(axis=(0, 1))].any(axis=0)
    if design.terms:
        statement = stated(design.terms, dynamics)
        limited = [
            limit.expression[np.isfinite([limit.lower, limit.upper]).any(axis=0)] for limit in statement.constraints
        ]
        for expression in [*statement.squares, *statement.linear, *limited]:
            if "y" in coefficients_of(expression):
                used |= coefficients_of(expression)["y"].reshape(-1, len(used)).any(axis=0)
    return (used if used.any() else ~used) & design.outputs_in_service


def left_idle(dynamics: Dynamics, design: Design, lost: tuple[int, ...]) -> tuple[int, ...]:
    """The inputs that serve no output but these.

    Inputs and outputs are paired for the greatest product of their gains, as single loops would be. An input that is
    left over serves the output that it moves most, and an output that is left over is served by its strongest input.
    """
    from scipy.optimize import linear_sum_assignment

    inputs = np.setdiff1d(np.arange(dynamics.signals.n_u), design.held_inputs)
    outputs = np.flatnonzero(outputs_in_use(dynamics, design))
    if not len(inputs) or not len(outputs):
        return ()
    strength = np.abs(_slow_gains(dynamics.model, dynamics.horizon)[0])[np.ix_(outputs, inputs)]
    serves = np.zeros(strength.shape, bool)
    serves[linear_sum_assignment(np.log(strength + 1e-12), maximize=True)] = True
    for j in np.flatnonzero(~serves.any(axis=0)):
        serves[strength[:, j].argmax(), j] = True
    for i in np.flatnonzero(~serves.any(axis=1)):
        serves[i, strength[i].argmax()] = True
    return tuple(inputs[~serves[~np.isin(outputs, lost)].any(axis=0)].tolist())


def after_losing(dynamics: Dynamics, design: Design, lost: tuple[int, ...]) -> Design:
    """The design with these outputs out of service, and the inputs that served only them."""
    signals = dynamics.signals
    names = [signals.outputs[i] for i in lost] + [signals.inputs[j] for j in left_idle(dynamics, design, lost)]
    return design.changed(out_of_service=[*design.out_of_service, *names])
