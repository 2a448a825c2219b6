"""The control problem as terms state it: costs and limits on the signals of a plan, in the user's units."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fedctrl.base import checks as check
from fedctrl.base.checks import MAX_LASSO_COLUMNS, Array
from fedctrl.base.errors import ArgumentError, DataError, FedctrlError
from fedctrl.base.linalg import square_root
from fedctrl.control._dynamics import Dynamics
from fedctrl.prediction import Model

HIGHEST_PRIORITY = 2
"""Each priority costs a thousand times the one below, and double precision has room for three."""


class Expression:
    """An array whose entries are affine in the signals of a plan. Get them from a :class:`Problem`.

    Index it, add, subtract, multiply by numbers, use ``@`` with a matrix, and :meth:`sum`, all as in NumPy.
    """

    __array_ufunc__ = None  # so that array + expression comes here

    def __init__(self, coefficients: dict[str, Array], constant: Array) -> None:
        # For each signal that it depends on: an array of this shape, with a last axis for that signal's entries.
        self.coefficients, self.constant = coefficients, np.asarray(constant)

    @property
    def shape(self) -> tuple[int, ...]:
        """As of an array."""
        return self.constant.shape

    def __len__(self) -> int:
        return len(self.constant)

    def __repr__(self) -> str:
        return f"<Expression of shape {self.shape} in {', '.join(self.coefficients)}>"

    def __getitem__(self, key: Any) -> Expression:
        entries = np.arange(self.constant.size).reshape(self.shape)[key]
        return self._mapped(lambda array: array.reshape(self.constant.size, array.shape[-1])[entries])

    def __add__(self, other: Any) -> Expression:
        if not isinstance(other, Expression):
            other = Expression({}, _numbers(other))
        constant = self.constant + other.constant
        coefficients: dict[str, Array] = {}
        for name, array in (*self.coefficients.items(), *other.coefficients.items()):
            if array.shape[:-1] != constant.shape:
                array = np.broadcast_to(array, (*constant.shape, array.shape[-1]))
            coefficients[name] = coefficients[name] + array if name in coefficients else array
        return Expression(coefficients, constant)

    __radd__ = __add__

    def __neg__(self) -> Expression:
        return self._mapped(np.negative)

    def __sub__(self, other: Any) -> Expression:
        return self + -(other if isinstance(other, Expression) else _numbers(other))

    def __rsub__(self, other: Any) -> Expression:
        return -self + other

    def __mul__(self, other: Any) -> Expression:
        factor = _numbers(other)[..., None]
        return self._mapped(lambda array: array * factor)

    __rmul__ = __mul__

    def __truediv__(self, other: Any) -> Expression:
        return self * (1 / _numbers(other))

    def __matmul__(self, other: Any) -> Expression:
        matrix = _numbers(other)
        return self._mapped(lambda array: matrix.T @ array)

    def __rmatmul__(self, other: Any) -> Expression:
        matrix = _numbers(other)
        return self._mapped(lambda array: np.tensordot(matrix, array, 1))

    def sum(self, axis: int | None = None) -> Expression:
        """The sum along an axis, or of all entries."""
        every_axis = range(len(self.shape))
        axes = tuple(every_axis) if axis is None else every_axis[axis]
        return self._mapped(lambda array: array.sum(axis=axes))

    def _mapped(self, operation: Callable[[Array], Array]) -> Expression:
        """A linear operation on the entries, applied to the coefficients and the constant alike."""
        coefficients = {name: operation(array) for name, array in self.coefficients.items()}
        return Expression(coefficients, operation(self.constant[..., None])[..., 0])


class ColumnWeights(Expression):
    """g, or its free part: one entry for each column of the Hankel matrix.

    As a whole it needs only the matrix's square factor, however long the record. Its coefficients, which take every
    column, are made when an operation first asks for them.
    """

    def __init__(self, name: str, columns: int) -> None:
        self.name, self.constant = name, np.zeros(columns)

    @cached_property
    def coefficients(self) -> dict[str, Array]:  # type: ignore[override]
        return {self.name: np.eye(_within_limit(len(self)))}


def _within_limit(columns: int) -> int:
    if columns > MAX_LASSO_COLUMNS:
        raise DataError(
            f"The regularizer would have {columns:,} Hankel columns to weigh one by one, past the limit of "
            f"{MAX_LASSO_COLUMNS:,}. Use a shorter part of the record, or a regularizer such as Ridge."
        )
    return columns


def symbol(name: str, shape: tuple[int, ...]) -> Expression:
    """The signal `name` itself."""
    constant = np.zeros(shape)
    return Expression({name: np.eye(constant.size).reshape(*shape, constant.size)}, constant)


def joined(parts: Sequence[Expression], axis: int = 0) -> Expression:
    """As ``numpy.concatenate``, along an axis counted from 0. No parts give a flat expression with no entries."""
    parts = parts or [Expression({}, np.empty(0))]
    sizes = {name: array.shape[-1] for part in parts for name, array in part.coefficients.items()}

    def block(part: Expression, name: str) -> Array:
        return part.coefficients[name] if name in part.coefficients else np.zeros((*part.shape, sizes[name]))

    coefficients = {name: np.concatenate([block(part, name) for part in parts], axis) for name in sizes}
    return Expression(coefficients, np.concatenate([part.constant for part in parts], axis))


def flattened(expression: Expression) -> Expression:
    """As ``numpy.ravel``."""
    return expression._mapped(lambda array: array.reshape(expression.constant.size, array.shape[-1]))


def _numbers(value: Any) -> Array:
    if isinstance(value, Expression):
        raise ArgumentError("A product of two expressions is not affine. For a square, use problem.penalize.")
    return check.finite(check.numbers(value, "A number in an expression"), "A number in an expression")


@dataclass(frozen=True, eq=False)
class Constraint:
    """lower ≤ expression ≤ upper, entry by entry. All three are flat."""

    expression: Expression
    lower: Array
    upper: Array
    soft: bool | float
    priority: int
    name: str | None = None
    """The controller's argument that it comes from, whose values may change without a new set-up."""
    output_matrix: Array | None = None
    """F, if the expression is F y at each step."""


@dataclass(eq=False)
class Statement:
    """Minimise the sum of the `squares` squared, and of the `linear` costs, within the `constraints`."""

    squares: list[Expression] = field(default_factory=list)
    linear: list[Expression] = field(default_factory=list)
    constraints: list[Constraint] = field(default_factory=list)
    norms: dict[str, float] = field(default_factory=dict)
    """The weight on the squared norm of "g" and of "g_free". An infinite one keeps it at 0."""
    magnitudes: Array | None = None
    """The weight on the magnitude of each entry of g."""

    @property
    def expressions(self) -> list[Expression]:
        return [*self.squares, *self.linear, *(limit.expression for limit in self.constraints)]

    def uses(self, *signals: str) -> bool:
        return any(signal in expression.coefficients for expression in self.expressions for signal in signals)

    def output_weights(self, dynamics: Dynamics) -> Array:
        """The rows of the squares, as far as they weigh the horizon's scaled outputs."""
        scale = np.tile(dynamics.scale[dynamics.outputs], dynamics.horizon)
        on_outputs = [square.coefficients["y"] for square in self.squares if "y" in square.coefficients]
        return np.concatenate([np.empty((0, len(scale))), *on_outputs]) * scale

    @property
    def needs_columns(self) -> bool:
        """Whether it tells the columns of the Hankel matrix apart."""
        return self.magnitudes is not None or self.uses("g", "g_free")


class Problem:
    """What a :class:`Term` adds to. Its signals are :class:`Expression` arrays, horizon × signals, in your units.

    Row 0 belongs to the present sample.
    """

    def __init__(self, dynamics: Dynamics) -> None:
        self._dynamics, self._statement = dynamics, Statement()
        self._signals, self._t_ini, self._horizon = dynamics.signals, dynamics.t_ini, dynamics.horizon

    # --- The signals

    @cached_property
    def u(self) -> Expression:
        """The planned inputs."""
        return symbol("u", (self._horizon, self._signals.n_u))

    @cached_property
    def y(self) -> Expression:
        """The predicted outputs."""
        return symbol("y", (self._horizon, self._signals.n_y))

    @cached_property
    def d(self) -> Expression:
        """The forecast of the measured disturbances."""
        return symbol("d", (self._horizon, self._signals.n_d))

    @cached_property
    def u_ref(self) -> Expression:
        """The references of the inputs."""
        return symbol("u_ref", self.u.shape)

    @cached_property
    def y_ref(self) -> Expression:
        """The references of the outputs."""
        return symbol("y_ref", self.y.shape)

    @cached_property
    def du(self) -> Expression:
        """The input moves. The first counts from the input last applied."""
        last = self.past[-1:, : self._signals.n_u]
        return self.u - joined([last, self.u[:-1]])

    @cached_property
    def dy(self) -> Expression:
        """The changes of the outputs from one sample to the next."""
        last = self.past[-1:, self._signals.n_drivers :]
        return self.y - joined([last, self.y[:-1]])

    @cached_property
    def past(self) -> Expression:
        """The last t_ini samples, oldest first, each (inputs, disturbances, outputs)."""
        return symbol("past", (self._t_ini, self._signals.width))

    @cached_property
    def steady(self) -> Expression:
        """The steady state nearest to the last references, as one sample (inputs, disturbances, outputs)."""
        return symbol("steady", (self._signals.width,))

    @cached_property
    def g(self) -> Expression:
        """DeePC's weights, one for each column of ``predictor.hankel``. A term that uses them is a regulariser.

        The plan is then a combination H g of the data, and no longer the model's prediction. One weight on the whole
        of g works for a record of any length. Anything else needs every column, of which there may be 1,000.
        """
        return ColumnWeights("g", self._dynamics.required_hankel().width)

    @cached_property
    def g_free(self) -> Expression:
        """(I − Π) g, where Π projects on the row space of [U_p; Y_p; U_f]: the part of g that those leave free."""
        return ColumnWeights("g_free", self._dynamics.required_hankel().width)

    @cached_property
    def sigma(self) -> Expression:
        """Y_p g less the measured outputs, (t_ini + 1) × outputs. They are matched exactly unless a term uses this.

        The last row is for the present sample, which only `step` has measured. In `solve` it is 0.
        """
        return symbol("sigma", (self._t_ini + 1, self._signals.n_y))

    @property
    def model(self) -> Model:
        """The predictor's linear model."""
        return self._dynamics.model

    # --- What a term can add

    def penalize(self, expression: Expression, weight: ArrayLike = 1.0) -> None:
        """Add the cost Σ eᵀ W e over the rows e of the expression. W is a scalar, a diagonal or a matrix."""
        if isinstance(expression, ColumnWeights) and np.ndim(weight) == 0:
            norms = self._statement.norms
            norms[expression.name] = norms.get(expression.name, 0.0) + check.positive(weight, "weight", zero=True)
            return
        if not _checked(expression).shape:
            expression = flattened(expression)
        root = square_root(checked_weight(weight, "weight", expression.shape[-1]))
        root = root[root.any(axis=1)]
        if len(root):
            self._statement.squares.append(flattened(expression @ root.T))

    def penalize_magnitude(self, expression: Expression, weight: ArrayLike = 1.0) -> None:
        """Add the cost Σ weight · abs(g), with one weight, or one for each column. The expression must be :attr:`g`."""
        if expression is not self.g:
            raise ArgumentError(
                "Only problem.g has a cost on its magnitude. For another, use limit(e, 0, 0, soft=price)."
            )
        weights = check.per_signal(weight, "weight", _within_limit(len(expression)))
        if (weights < 0).any():
            raise ArgumentError("A weight on the magnitude of g must be at least 0.")
        earlier = self._statement.magnitudes
        self._statement.magnitudes = weights if earlier is None else earlier + weights

    def minimize(self, expression: Expression) -> None:
        """Add the sum of the expression's entries to the cost, as they are."""
        self._statement.linear.append(flattened(_checked(expression).sum()))

    def limit(
        self,
        expression: Expression,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        *,
        soft: bool | float = False,
        priority: int = 0,
        name: str | None = None,
    ) -> None:
        """Keep each entry of the expression between `lower` and `upper`, of which None leaves a side open.

        With ``soft=True`` the limit gives way where it cannot be kept, the lowest `priority` first.
        A number for `soft` is the price of a violation. `name` is for messages.
        """
        is_zero = all(np.isscalar(side) and side == 0 for side in (lower, upper)) and soft is False
        if is_zero and isinstance(expression, ColumnWeights) and expression.name == "g_free":
            self._statement.norms["g_free"] = np.inf
            return
        lower, upper = checked_sides(lower, upper, name or "The limit", _checked(expression).shape)
        soft, priority = flag_or_number(soft, "soft"), check.count(priority, "priority", 0, HIGHEST_PRIORITY)
        limit = Constraint(flattened(expression), lower.ravel(), upper.ravel(), soft, priority, name)
        self._statement.constraints.append(limit)

    def limit_outputs(
        self,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        matrix: ArrayLike | None = None,
        *,
        soft: bool | float = True,
        priority: int = 0,
        name: str | None = None,
    ) -> None:
        """As :meth:`limit`, for the outputs or for ``matrix @ outputs``, with the controller's margin for `risk`."""
        F = np.eye(self._signals.n_y) if matrix is None else checked_rows(matrix, "matrix", self._signals.n_y)
        self.limit(self.y @ F.T, lower, upper, soft=soft, priority=priority, name=name)
        self._statement.constraints[-1] = replace(self._statement.constraints[-1], output_matrix=F)


class Term(ABC):
    """A cost or a limit. Pass your own to the controller as ``terms=[...]``. The built-in ones are written alike."""

    @abstractmethod
    def add_to(self, problem: Problem) -> None:
        """Call the problem's ``penalize``, ``minimize`` or ``limit``. It runs at set-up, and not at each step."""

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{key}={value!r}' for key, value in vars(self).items())})"


def stated(terms: Iterable[Term], problem: Problem) -> Statement:
    """The problem, once these terms have added to it."""
    for term in terms:
        try:
            term.add_to(problem)
        except (FedctrlError, MemoryError):
            raise
        except Exception as error:
            raise ArgumentError(f"The term {type(term).__name__} failed with {error!r}. Repair its add_to.") from error
    return problem._statement


# --- Checks of what a term, or an argument of the controller, states


def _checked(expression: Expression) -> Expression:
    if not isinstance(expression, Expression):
        raise ArgumentError(
            f"A cost or a limit needs an expression such as problem.u[:, 0], not a {type(expression).__name__}."
        )
    return expression


def checked_weight(value: Any, name: str, size: int) -> Array:
    """A scalar, a vector or a matrix, as a positive semidefinite matrix."""
    array = check.finite(check.numbers(value, name), name)
    if array.shape in ((), (1,), (size,)):
        matrix, valid = np.eye(size) * array, array.min() >= 0
    elif array.shape == (size, size):
        root = np.sqrt(np.abs(array.diagonal()))
        root[root == 0] = root.max() or 1.0
        balanced = array / root / root[:, None]  # so that the units of the signals do not hide a fault
        if np.abs(balanced - balanced.T).max() > 1e-8:
            raise ArgumentError(f"{name} must be symmetric and positive semidefinite. Pass ({name} + {name}.T) / 2.")
        matrix, valid = (array + array.T) / 2, np.linalg.eigvalsh(balanced)[0] >= -1e-10
    else:
        raise ArgumentError(
            f"{name} weighs one sample: it must be a scalar, {size} values or a {size} × {size} matrix; "
            f"its shape is {array.shape}."
        )
    if not valid:
        raise ArgumentError(
            f"{name} is not positive semidefinite: it has the eigenvalue {np.linalg.eigvalsh(matrix)[0]:.3g}, "
            "so the cost would reward an error. Use weights of at least 0."
        )
    return check.frozen(matrix)


def checked_rows(value: Any, name: str, signals: int) -> Array:
    """A matrix whose rows combine that many signals."""
    matrix = np.array(check.finite(check.numbers(value, name), name), ndmin=2)
    if matrix.ndim != 2 or matrix.shape[1] != signals or not matrix.any(axis=1).all():
        raise ArgumentError(f"{name} needs {signals} columns, one per signal, and no row of zeros.")
    return check.frozen(matrix)


def checked_sides(
    lower: Any, upper: Any, name: str, shape: tuple[int, ...], names: tuple[str, ...] = ()
) -> tuple[Array, Array]:
    """Both sides of a limit, in that shape, with ±inf where they are open. `names` label the last axis in errors."""
    lower = _side(lower, f"{name}'s lower side", -np.inf, shape)
    upper = _side(upper, f"{name}'s upper side", np.inf, shape)
    if (lower > upper).any():
        entry = tuple(np.argwhere(np.atleast_1d(lower > upper))[0])
        low, high = np.atleast_1d(lower)[entry], np.atleast_1d(upper)[entry]
        subject = f"{name} are crossed for {names[entry[-1]]!r}" if names else f"{name} has crossed sides"
        raise ArgumentError(
            f"{subject}: the lower bound {low:g} is above the upper bound {high:g}. Give them as (lower, upper)."
        )
    return lower, upper


def _side(value: Any, name: str, open_end: float, shape: tuple[int, ...]) -> Array:
    steps, signals = int(np.prod(shape[:-1])), shape[-1] if shape else 1
    bound = check.schedule(_opened(value, open_end), name, steps, signals).reshape(shape)
    if np.isnan(bound).any() or (bound == -open_end).any():
        raise ArgumentError(f"{name} holds NaN or {-open_end}. Use None or {open_end} to leave it open.")
    return check.frozen(bound)


def _opened(value: Any, open_end: float) -> Any:
    if isinstance(value, list | tuple):
        return [_opened(item, open_end) for item in value]
    return open_end if value is None else value


def flag_or_number(value: Any, name: str, most: float = np.inf) -> bool | float:
    """True, False, or a number above 0 and up to `most`."""
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if check.positive(value, f"{name}, unless True or False,") > most:
        raise ArgumentError(f"{name} must be True, False or a number of at most {most:g}, not {value!r}.")
    return float(value)
