"""What the user asks of a controller, checked, and the problem that it states."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np

from fedctrl.base import checks as check
from fedctrl.base.checks import Array
from fedctrl.base.errors import ArgumentError
from fedctrl.base.signals import Signals
from fedctrl.control._dynamics import Dynamics, Kalman, continued, default_gain
from fedctrl.control._problem import (
    Constraint,
    Problem,
    Statement,
    Term,
    checked_rows,
    checked_sides,
    checked_weight,
    flag_or_number,
    stated,
)
from fedctrl.control._terms import InfiniteHorizon
from fedctrl.prediction import Model, Predictor

LIMITS = "u_bounds", "du_bounds", "y_bounds", "u_polytope", "y_polytope"

_LOAD_GAIN = 0.1
"""The share of each prediction error that ``offset_free=True`` takes into its estimate of the load."""


class Limit(NamedTuple):
    """lower[k] ≤ matrix · signal[k] ≤ upper[k] at each step k of the horizon."""

    matrix: Array
    lower: Array
    upper: Array


class References(NamedTuple):
    """What a plan aims at, and is told of the future. Each is horizon × signals; `y` has one row if it is constant."""

    y: Array
    u: Array | None = None
    d: Array | None = None
    price: Array | None = None


@dataclass(frozen=True, eq=False)
class Design:
    """The controller's arguments, in the user's units. A weight is kept as it was given; `weight` gives its matrix."""

    signals: Signals
    horizon: int
    Q: float | Array = 1.0
    R: float | Array = 0.01
    Q_range: float | Array | None = None
    Q_delta: float | Array | None = None
    R_delta: float | Array | None = None
    terminal_cost: float | Array | Literal["infinite"] | None = None
    terminal_equality: bool | int = False
    limits: Mapping[str, Limit] = field(default_factory=dict)
    """By the name of the argument, one of `LIMITS`."""
    soft_outputs: bool | float = True
    risk: float | None = None
    terms: tuple[Term, ...] = ()
    blocks: int | tuple[int, ...] | None = None
    price: Array | None = None
    """horizon × inputs: the prices where a step gives none."""
    price_size: float = 0.0
    """The largest price that the problem is scaled for. While it is 0, the law has no prices."""
    regularizer: Term | Literal[False] | None = None
    offset_free: bool | float = False
    estimator: Kalman | None = None
    max_missing: int = 10
    max_jump: Array | None = None
    out_of_service: tuple[str, ...] = ()
    feedforward: Array | Literal["supported"] | None = None

    def changed(self, **arguments: Any) -> Design:
        """This design with other values of the user's for some arguments."""
        limits, fields = dict(self.limits), {}
        for name, value in arguments.items():
            if name not in LIMITS:
                fields[name] = self._checked(name, value)
            elif value is not None:
                limits[name] = _checked_limit(value, name, self.signals, self.horizon)
            elif name in limits:  # a lifted limit keeps its rows, wide open
                wide = np.full_like(limits[name].upper, np.inf)
                limits[name] = Limit(limits[name].matrix, check.frozen(-wide), check.frozen(wide))
        if fields.get("price") is not None:
            fields["price_size"] = float(np.abs(fields["price"]).max())
        return replace(self, limits=limits, **fields)

    def _checked(self, name: str, value: Any) -> Any:
        signals, horizon = self.signals, self.horizon
        if value is None and getattr(Design, name, 0) is None:
            return None
        match name:
            case "terminal_cost" if isinstance(value, str):
                if value != "infinite":
                    raise ArgumentError(f'terminal_cost must be a weight or "infinite", not {value!r}.')
                return value
            case "Q" | "R" | "Q_range" | "Q_delta" | "R_delta" | "terminal_cost":
                checked_weight(value, name, self._weighed_signals(name))
                return float(value) if np.ndim(value) == 0 else check.frozen(np.array(value, float))
            case "terminal_equality":
                return bool(value) if isinstance(value, bool | np.bool_) else check.count(value, name, 0, horizon)
            case "soft_outputs":
                return flag_or_number(value, name)
            case "offset_free":
                return flag_or_number(value, name, 1.0)
            case "max_missing":
                return check.count(value, name, 0)
            case "max_jump":
                jumps = check.schedule(value, name, 1, signals.n_y)[0]
                if not (jumps > 0).all():
                    raise ArgumentError(f"max_jump must be above 0, or inf for no check; not {value!r}.")
                return check.frozen(jumps)
            case "risk":
                if check.positive(value, name) > 0.5:
                    raise ArgumentError(f"risk is a share of the time, of at most 0.5, such as 0.05; not {value!r}.")
                return float(value)
            case "blocks":
                return _checked_blocks(value, horizon)
            case "price":
                return check.frozen(check.finite(check.schedule(value, name, horizon, signals.n_u), name))
            case "out_of_service":
                return _checked_service(value, signals)
            case "feedforward":
                return _checked_feedforward(value, signals)
            case "terms":
                return _checked_terms(value)
            case "regularizer":
                return _checked_regularizer(value)
            case "estimator":
                if not isinstance(value, Kalman):
                    raise ArgumentError(f"estimator must be None or an object such as fc.Kalman(0.1), not {value!r}.")
                return value
        raise ArgumentError(f"A controller has no argument {name!r}. See help(fedctrl.DeePCController).")

    def _weighed_signals(self, name: str) -> int:
        return self.signals.n_u if name.startswith("R") else self.signals.n_y

    def weight(self, name: str) -> Array:
        """The matrix of a weight: zero if it was not given, and for an output that is out of service."""
        value = getattr(self, name)
        matrix = checked_weight(0.0 if value is None else value, name, self._weighed_signals(name))
        if name.startswith("R") or not self.out_of_service:
            return matrix
        return matrix * np.outer(self.outputs_in_service, self.outputs_in_service)

    @property
    def outputs_in_service(self) -> Array:
        """Marks them."""
        return np.array([name not in self.out_of_service for name in self.signals.outputs])

    @cached_property
    def held_inputs(self) -> tuple[int, ...]:
        """The inputs that are out of service."""
        return tuple(j for j, name in enumerate(self.signals.inputs) if name in self.out_of_service)

    def dynamics(self, predictor: Predictor) -> Dynamics:
        """The predictor as a controller of this design takes it."""
        dynamics = Dynamics(predictor, None if self.regularizer else self.feedforward)
        if self.regularizer:
            dynamics.required_hankel()
        is_arx = dynamics.is_arx and not self.regularizer
        if isinstance(self.feedforward, np.ndarray) and (self.feedforward < 1).any() and not is_arx:
            raise ArgumentError("Shares for feedforward need a linear ARX model and no regularizer. Leave them out.")
        return dynamics

    @property
    def risk_per_output(self) -> float:
        """Range control rests against as many limits as it has inputs, so there they share `risk` between them."""
        sharing = 1 if self.Q_range is None else min(self.signals.n_u, self.signals.n_y)
        return (self.risk or 0.0) / sharing

    def tracking(self) -> Design:
        """The design of the horizon's own problem. Under `Q_range`, prices and margins belong to its target."""
        if self.Q_range is None:
            return self
        Q = check.frozen(self.weight("Q") + self.weight("Q_range"))
        return replace(self, Q=Q, Q_range=None, price=None, price_size=0.0, risk=None)

    @property
    def load_gain(self) -> float:
        """The share of each prediction error that the default estimator takes into the load; 0 if none is estimated."""
        return _LOAD_GAIN if self.offset_free is True else float(self.offset_free)

    def correction(self, model: Model) -> Array:
        """K, in the user's units: each measurement corrects the loop's state by K · (y − predicted)."""
        if self.estimator is None:
            return default_gain(model.signals, model.order, self.load_gain)
        return self.estimator.gain(model, bool(self.offset_free))

    @cached_property
    def block_of_step(self) -> Array:
        """For each step of the horizon, the number of its block. A number of blocks gives ones that grow longer."""
        if self.blocks is None:
            return np.arange(self.horizon)
        lengths: Any = self.blocks
        if isinstance(self.blocks, int):
            ends = np.round(np.geomspace(1, self.horizon + 1, self.blocks + 1)[1:] - 1).astype(int)
            lengths = np.diff(np.maximum(ends, np.arange(1, self.blocks + 1)), prepend=0)  # at least one sample each
        return np.repeat(np.arange(len(lengths)), lengths)

    def present_bounds(self, name: str) -> tuple[Array, Array]:
        """(lower, upper) of u_bounds, du_bounds or y_bounds at the first step. They are open if it was not given."""
        if limit := self.limits.get(name):
            return limit.lower[0], limit.upper[0]
        wide = np.full(self.signals.n_y if name == "y_bounds" else self.signals.n_u, np.inf)
        return -wide, wide

    def for_predictor(self, signals: Signals, horizon: int) -> Design:
        """This design with its schedules cut, or continued with their last values, to another horizon."""
        limits = {
            name: Limit(matrix, check.frozen(continued(lower, horizon)), check.frozen(continued(upper, horizon)))
            for name, (matrix, lower, upper) in self.limits.items()
        }
        blocks = self.blocks
        if isinstance(blocks, tuple):
            blocks = tuple(np.bincount(continued(self.block_of_step, horizon)).tolist())
        elif blocks is not None:
            blocks = min(blocks, horizon)
        names = dict(zip(self.signals.names, signals.names, strict=True))
        return replace(
            self,
            signals=signals,
            out_of_service=tuple(names[name] for name in self.out_of_service),
            horizon=horizon,
            limits=limits,
            blocks=blocks,
            price=None if self.price is None else check.frozen(continued(self.price, horizon)),
            terminal_equality=min(self.terminal_equality, horizon),
        )

    def statement(self, dynamics: Dynamics) -> Statement:
        """The problem over the horizon. The arguments add to it as a user's term would."""
        problem, terms = Problem(dynamics), [*self.terms, *([self.regularizer] if self.regularizer else [])]
        error = problem.y - problem.y_ref
        problem.penalize(error, self.weight("Q"))
        problem.penalize(problem.u - problem.u_ref, self.weight("R"))
        if self.R_delta is not None:
            problem.penalize(problem.du, self.weight("R_delta"))
        if self.Q_delta is not None:
            problem.penalize(problem.dy, self.weight("Q_delta"))
        if isinstance(self.terminal_cost, str):
            InfiniteHorizon(*map(self.weight, ("Q", "R", "Q_delta", "R_delta"))).add_to(problem)
        elif self.terminal_cost is not None:
            problem.penalize(error[-1], self.weight("terminal_cost"))
        if self.terminal_equality:
            slack = np.where(self.outputs_in_service, 0.0, np.inf)
            problem.limit(error[-int(self.terminal_equality) :], -slack, slack)
        return stated(terms, self.with_limits(problem))

    def with_limits(self, problem: Problem) -> Problem:
        """The problem, with the limits among the arguments added."""
        for name, (matrix, lower, upper) in self.limits.items():
            if name.startswith("y"):
                problem.limit_outputs(lower, upper, matrix, soft=self.soft_outputs, name=name)
            else:
                problem.limit((problem.du if name == "du_bounds" else problem.u) @ matrix.T, lower, upper, name=name)
        return problem

    def term_limits(self, predictor: Predictor) -> list[Constraint]:
        """The limits that the user's own terms state."""
        return stated(self.terms, Problem(Dynamics(predictor))).constraints if self.terms else []


def softened(design: Design) -> Design:
    """The design whose plan `step` follows where the hard limits on the outputs cannot be met."""
    return replace(design, soft_outputs=True, terminal_equality=False)


def _checked_limit(value: Any, kind: str, signals: Signals, horizon: int) -> Limit:
    """The pair (lower, upper) of a bound, or (F, f) of a polytope."""
    names = signals.outputs if kind.startswith("y") else signals.inputs
    is_polytope = kind.endswith("polytope")
    try:
        first, second = value
    except (TypeError, ValueError):
        form = "(F, f), for F · signals ≤ f" if is_polytope else "(lower, upper), where None leaves a side open"
        raise ArgumentError(f"{kind} must be a pair {form}; not {value!r}.") from None
    if is_polytope:
        matrix = checked_rows(first, f"{kind}'s F", len(names))
        return Limit(matrix, *checked_sides(None, second, kind, (horizon, len(matrix))))
    identity = check.frozen(np.eye(len(names)))
    return Limit(identity, *checked_sides(first, second, kind, (horizon, len(names)), names))


def _checked_blocks(value: Any, horizon: int) -> int | tuple[int, ...]:
    """A number of blocks, or their lengths."""
    if np.ndim(value) == 0:
        return check.count(value, "blocks", 1, horizon)
    lengths = tuple(check.count(length, "Each length in blocks") for length in value)
    if sum(lengths) != horizon:
        raise ArgumentError(
            f"The lengths in blocks add up to {sum(lengths)}, but the horizon is {horizon}. "
            "Change the last length, or give the number of blocks."
        )
    return lengths


def _checked_service(value: Any, signals: Signals) -> tuple[str, ...]:
    names = [] if value is None else list(value) if isinstance(value, Iterable) and type(value) is not str else [value]
    known = signals.inputs + signals.outputs
    for name in names:
        if not isinstance(name, str) or name not in known:
            raise ArgumentError(
                f"out_of_service names {name!r}, which is no input or output. Choose from {list(known)}."
            )
    return tuple(name for name in known if name in names)


def _checked_feedforward(value: Any, signals: Signals) -> Array | Literal["supported"]:
    if isinstance(value, str) and value == "supported":
        return "supported"
    shares = None if isinstance(value, str) else check.per_signal(value, "feedforward", signals.n_d)
    if shares is None or not ((shares >= 0) & (shares <= 1)).all():
        raise ArgumentError(
            f'feedforward must be "supported", or shares from 0 to 1, one per disturbance; not {value!r}.'
        )
    return check.frozen(np.array(shares))


def _checked_terms(value: Any) -> tuple[Term, ...]:
    terms = () if value is None else tuple(value) if isinstance(value, Iterable) else (value,)
    for term in terms:
        if not isinstance(term, Term):
            raise ArgumentError(f"terms must be a list of instances of fc.Term subclasses, and {term!r} is none.")
    return terms


def _checked_regularizer(value: Any) -> Term | Literal[False]:
    if value is not False and not isinstance(value, Term):
        raise ArgumentError(
            "regularizer must be None, False, or a Term such as fc.Ridge(0.1), fc.Projected(10), fc.Lasso(0.1) or "
            f"fc.Subspace(), not {value!r}."
        )
    return copy.copy(value)  # so that a later change to the user's object cannot outdate the law
