"""The control problem as terms state it: costs and limits on the signals of a plan, in the user's units."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fedctrl.base import checks as check
from fedctrl.base.checks import MAX_LASSO_COLUMNS, Array
from fedctrl.base.errors import ArgumentError, DataError
from fedctrl.base.linalg import square_root
from fedctrl.base.signals import Signals
from fedctrl.control import _arguments
from fedctrl.prediction import Model

# --- Affine expressions in the signals of a plan, with which costs and limits are written.


class Expression:
    """An array whose entries are affine in the signals of a plan. Get them from a :class:`Problem`.

    Index it, add, subtract, multiply by numbers, use ``@`` with a matrix, and :meth:`sum`, all as in NumPy.
    """

    __array_ufunc__ = None  # so that array + expression comes here

    def __init__(self, coefficients: Mapping[str, Array], constant: Array) -> None:
        # For each signal that it depends on: an array of this shape, with a last axis for that signal's entries.
        self._coefficients = dict(coefficients)
        self._constant = np.asarray(constant)

    @property
    def shape(self) -> tuple[int, ...]:
        """As of an array."""
        return self._constant.shape

    def __len__(self) -> int:
        return len(self._constant)

    def __repr__(self) -> str:
        return f"<Expression of shape {self.shape} in {', '.join(self._coefficients)}>"

    def __getitem__(self, key: Any) -> Expression:
        entries = np.arange(self._constant.size).reshape(self.shape)[key]
        return self._mapped(lambda array: array.reshape(self._constant.size, array.shape[-1])[entries])

    def __add__(self, other: Any) -> Expression:
        if not isinstance(other, Expression):
            other = Expression({}, _numbers(other))
        constant = self._constant + other._constant
        coefficients: dict[str, Array] = {}
        for name, array in (*self._coefficients.items(), *other._coefficients.items()):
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
        coefficients = {name: operation(array) for name, array in self._coefficients.items()}
        return Expression(coefficients, operation(self._constant[..., None])[..., 0])


class ColumnWeights(Expression):
    """g, or its free part: one entry for each column of the Hankel matrix.

    As a whole it needs only the matrix's square factor, however long the record. Its coefficients, which take every
    column, are made when an operation first asks for them.
    """

    def __init__(self, name: str, columns: int) -> None:
        self.name, self._constant = name, np.zeros(columns)

    @cached_property
    def _coefficients(self) -> dict[str, Array]:  # type: ignore[override]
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
    """As ``numpy.concatenate``, along an axis counted from 0."""
    sizes = {name: array.shape[-1] for part in parts for name, array in part._coefficients.items()}

    def block(part: Expression, name: str) -> Array:
        return part._coefficients[name] if name in part._coefficients else np.zeros((*part.shape, sizes[name]))

    coefficients = {name: np.concatenate([block(part, name) for part in parts], axis) for name in sizes}
    return Expression(coefficients, np.concatenate([part._constant for part in parts], axis))


def flattened(expression: Expression) -> Expression:
    """As ``numpy.ravel``."""
    return expression._mapped(lambda array: array.reshape(expression._constant.size, array.shape[-1]))


def coefficients_of(expression: Expression) -> dict[str, Array]:
    """For each signal that the expression depends on, the coefficients of that signal's entries."""
    return expression._coefficients


def constant_of(expression: Expression) -> Array:
    return expression._constant


def are_equal(first: Expression, second: Expression) -> bool:
    ours, theirs = ({"": each._constant} | each._coefficients for each in (first, second))
    return ours.keys() == theirs.keys() and all(np.array_equal(ours[name], theirs[name]) for name in ours)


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

    def signals_used(self) -> set[str]:
        """In its expressions."""
        expressions = [*self.squares, *self.linear, *(limit.expression for limit in self.constraints)]
        return {name for expression in expressions for name in coefficients_of(expression)}

    @property
    def needs_columns(self) -> bool:
        """Whether it tells the columns of the Hankel matrix apart."""
        return self.magnitudes is not None or bool(self.signals_used() & {"g", "g_free"})

    @property
    def needs_hankel(self) -> bool:
        return bool(self.norms) or self.needs_columns or "sigma" in self.signals_used()


class Problem:
    """What a :class:`Term` adds to. Its signals are :class:`Expression` arrays, horizon × signals, in your units.

    Row 0 belongs to the present sample.
    """

    def __init__(
        self, signals: Signals, t_ini: int, horizon: int, model: Callable[[], Model], columns: Callable[[], int] = int
    ) -> None:
        self._signals, self._t_ini, self._horizon = signals, t_ini, horizon
        self._find_model, self._count_columns = model, columns
        self._statement = Statement()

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
        return ColumnWeights("g", self._count_columns())

    @cached_property
    def g_free(self) -> Expression:
        """(I − Π) g, where Π projects on the row space of [U_p; Y_p; U_f]: the part of g that those leave free."""
        return ColumnWeights("g_free", self._count_columns())

    @cached_property
    def sigma(self) -> Expression:
        """Y_p g less the measured outputs, (t_ini + 1) × outputs. They are matched exactly unless a term uses this.

        The last row is for the present sample, which only `step` has measured. In `solve` it is 0.
        """
        return symbol("sigma", (self._t_ini + 1, self._signals.n_y))

    @cached_property
    def model(self) -> Model:
        """The predictor's linear model."""
        return self._find_model()

    # --- What a term can add

    def penalize(self, expression: Expression, weight: ArrayLike = 1.0) -> None:
        """Add the cost Σ eᵀ W e over the rows e of the expression. W is a scalar, a diagonal or a matrix."""
        if isinstance(expression, ColumnWeights) and np.ndim(weight) == 0:
            norms = self._statement.norms
            norms[expression.name] = norms.get(expression.name, 0.0) + check.positive(weight, "weight", zero=True)
            return
        if not _checked(expression).shape:
            expression = flattened(expression)
        root = square_root(_arguments.weight(weight, "weight", expression.shape[-1]))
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
        self._add_limit(_checked(expression), lower, upper, soft, priority, name, None)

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
        F = np.eye(self._signals.n_y) if matrix is None else _arguments.rows(matrix, "matrix", self._signals.n_y)
        self._add_limit(self.y @ F.T, lower, upper, soft, priority, name, F)

    def _add_limit(
        self,
        expression: Expression,
        lower: ArrayLike | None,
        upper: ArrayLike | None,
        soft: bool | float,
        priority: int,
        name: str | None,
        output_matrix: Array | None,
    ) -> None:
        label = name or "The limit"
        lower, upper = _arguments.sides(lower, upper, label, expression.shape)
        soft = _arguments.flag_or_number(soft, "soft")
        priority = check.count(priority, "priority", 0, _arguments.HIGHEST_PRIORITY)
        self._statement.constraints.append(
            Constraint(flattened(expression), lower.ravel(), upper.ravel(), soft, priority, name, output_matrix)
        )


class Term(ABC):
    """A cost or a limit. Pass your own to the controller as ``terms=[...]``. The built-in ones are written alike."""

    @abstractmethod
    def add_to(self, problem: Problem) -> None:
        """Call the problem's ``penalize``, ``minimize`` or ``limit``. It runs at set-up, and not at each step."""

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{key}={value!r}' for key, value in vars(self).items())})"


def statement_of(problem: Problem) -> Statement:
    """All that the terms have added so far."""
    return problem._statement


def _checked(expression: Expression) -> Expression:
    if not isinstance(expression, Expression):
        raise ArgumentError(
            f"A cost or a limit needs an expression such as problem.u[:, 0], not a {type(expression).__name__}."
        )
    return expression
