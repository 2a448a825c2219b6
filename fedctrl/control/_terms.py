"""The costs and limits behind the controller's arguments, and those that a user can add as they are."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from fedctrl.base import checks as check
from fedctrl.base.checks import Array
from fedctrl.base.errors import ArgumentError, DataError
from fedctrl.base.linalg import square_root
from fedctrl.control._arguments import Limit
from fedctrl.control._dynamics import riccati
from fedctrl.control._problem import Problem, Statement, Term, coefficients_of, flattened, joined, statement_of
from fedctrl.prediction import scaled_coefficients


@dataclass(frozen=True, eq=False)
class Tracking(Term):
    """Σ ‖y − y_ref‖²_Q"""

    Q: Array

    def add_to(self, problem: Problem) -> None:
        problem.penalize(problem.y - problem.y_ref, self.Q)


@dataclass(frozen=True, eq=False)
class InputEffort(Term):
    """Σ ‖u − u_ref‖²_R"""

    R: Array

    def add_to(self, problem: Problem) -> None:
        problem.penalize(problem.u - problem.u_ref, self.R)


@dataclass(frozen=True, eq=False)
class InputMoves(Term):
    """Σ ‖Δu‖²_R_delta"""

    R_delta: Array

    def add_to(self, problem: Problem) -> None:
        problem.penalize(problem.du, self.R_delta)


@dataclass(frozen=True, eq=False)
class OutputMoves(Term):
    """Σ ‖Δy‖²_Q_delta"""

    Q_delta: Array

    def add_to(self, problem: Problem) -> None:
        problem.penalize(problem.dy, self.Q_delta)


@dataclass(frozen=True, eq=False)
class TerminalCost(Term):
    """A further weight on the last output."""

    weight: Array

    def add_to(self, problem: Problem) -> None:
        problem.penalize(problem.y[-1] - problem.y_ref[-1], self.weight)


@dataclass(frozen=True, eq=False)
class TerminalEquality(Term):
    """In the last `steps`, the marked `outputs` equal the reference."""

    steps: int
    outputs: Array

    def add_to(self, problem: Problem) -> None:
        error = problem.y - problem.y_ref
        slack = np.where(self.outputs, 0.0, np.inf)
        problem.limit(error[-self.steps :], -slack, slack)


@dataclass(frozen=True, eq=False)
class ArgumentLimit(Term):
    """One of u_bounds, du_bounds, u_polytope, y_bounds and y_polytope."""

    name: str
    limit: Limit
    soft_outputs: bool | float

    def add_to(self, problem: Problem) -> None:
        matrix, lower, upper = self.limit
        if self.name.startswith("y"):
            problem.limit_outputs(lower, upper, matrix, soft=self.soft_outputs, name=self.name)
        else:
            signal = problem.du if self.name == "du_bounds" else problem.u
            problem.limit(signal @ matrix.T, lower, upper, name=self.name)


@dataclass(frozen=True, eq=False)
class OutputLimit(Term):
    """A further soft limit on the outputs. Where limits conflict, the one with the lower priority gives way.

    Parameters
    ----------
    lower, upper
        As the sides of ``y_bounds``.
    priority : 0, 1 or 2
        ``y_bounds`` and ``y_polytope`` have priority 0.
    """

    lower: ArrayLike | None = None
    upper: ArrayLike | None = None
    priority: int = 1

    def add_to(self, problem: Problem) -> None:
        problem.limit_outputs(self.lower, self.upper, priority=self.priority)


@dataclass(frozen=True, eq=False, repr=False)
class SavedTerm(Term):
    """What a user's term added to the problem, as a saved file holds it."""

    name: str
    statement: Statement

    def add_to(self, problem: Problem) -> None:
        saved = self.statement
        for expression in [*saved.squares, *saved.linear, *(limit.expression for limit in saved.constraints)]:
            for signal, coefficients in coefficients_of(expression).items():
                if coefficients.shape[-1] != np.prod(getattr(problem, signal).shape):
                    raise ArgumentError(
                        f"The term {self.name} was saved as numbers, for another t_ini, horizon or record. "
                        "Assign the term itself first."
                    )
        statement = statement_of(problem)
        statement.squares += saved.squares
        statement.linear += saved.linear
        statement.constraints += saved.constraints
        for name, weight in saved.norms.items():
            statement.norms[name] = statement.norms.get(name, 0.0) + weight
        if saved.magnitudes is not None:
            problem.penalize_magnitude(problem.g, saved.magnitudes)

    def __repr__(self) -> str:
        return f"<{self.name}, as it was saved>"


# --- The regularisers of textbook DeePC.


def _shown(value: object) -> str:
    return f"{value:g}" if isinstance(value, float) else repr(value)


class _Regularizer(Term):
    def __init__(self, lambda_y: float | None = None) -> None:
        self.lambda_y = None if lambda_y is None else check.positive(lambda_y, "lambda_y")

    def add_to(self, problem: Problem) -> None:
        if self.lambda_y:
            problem.penalize(problem.sigma, self.lambda_y)

    def __repr__(self) -> str:
        settings = ", ".join(f"{key}={_shown(value)}" for key, value in vars(self).items() if value is not None)
        return f"{type(self).__name__}({settings})"


class _Weighted(_Regularizer):
    def __init__(self, lambda_g: float, lambda_y: float | None = None) -> None:
        self.lambda_g = check.positive(lambda_g, "lambda_g", zero=True)
        super().__init__(lambda_y)


class Ridge(_Weighted):
    """Adds λ_g ‖g‖² to the cost, as the paper does. :func:`tune_ridge` chooses λ_g from data.

    With `lambda_y`, the past outputs may be missed by σ, at the cost λ_y ‖σ‖².
    """

    def add_to(self, problem: Problem) -> None:
        problem.penalize(problem.g, self.lambda_g)
        super().add_to(problem)


class Projected(_Weighted):
    """Adds λ_g ‖(I − Π) g‖², where Π projects on the row space of [U_p; Y_p; U_f].

    `lambda_y` is as in :class:`Ridge`.
    """

    def add_to(self, problem: Problem) -> None:
        problem.penalize(problem.g_free, self.lambda_g)
        super().add_to(problem)


class Subspace(_Regularizer):
    """Keeps g in the row space of [U_p; Y_p; U_f]: subspace predictive control. `lambda_y` is as in :class:`Ridge`."""

    def add_to(self, problem: Problem) -> None:
        problem.limit(problem.g_free, 0, 0)
        super().add_to(problem)


class Lasso(_Weighted):
    """Adds λ_g ‖g‖₁. `lambda_y` is as in :class:`Ridge`.

    Its QP has two variables per Hankel column, so a step takes milliseconds. Under pooling, and after
    :meth:`~HankelPredictor.update`, g weighs the columns of the square factor, since the windows are not kept.
    """

    def add_to(self, problem: Problem) -> None:
        problem.penalize_magnitude(problem.g, self.lambda_g)
        super().add_to(problem)


# --- The cost of all that follows the horizon.


@dataclass(frozen=True, eq=False)
class InfiniteHorizon(Term):
    """The cost that the linear-quadratic regulator with these weights runs up after the horizon."""

    Q: Array
    R: Array
    Q_delta: Array
    R_delta: Array

    def add_to(self, problem: Problem) -> None:
        model = problem.model
        signals, scale = model.signals, model.scale
        n_u, n_y, width, order = signals.n_u, signals.n_y, signals.width, model.order
        slopes = scaled_coefficients(model)[:, 1:]

        # The state, scaled and less the steady state, is what the past adds to each of the next `order` outputs, and
        # then the last sample. That is far smaller than the window itself.
        past, states = order * width, order * n_y + width
        shifted = [np.pad(slopes[:, : past - i * width], [(0, 0), (i * width, 0)]) for i in range(order)]
        from_window = np.vstack([*shifted, np.eye(width, past, past - width)])

        # Rows are expressions of (state, input).
        next_sample = np.zeros((width, states + n_u))
        next_sample[:n_u, states:] = np.eye(n_u)
        next_sample[-n_y:, :n_y] = np.eye(n_y)
        next_sample[-n_y:, states:] = slopes[:, past : past + n_u]
        newest_first = slopes[:, :past].reshape(n_y, order, width).transpose(1, 0, 2)[::-1].reshape(-1, width)
        transition = np.vstack([newest_first @ next_sample, next_sample])
        transition[: (order - 1) * n_y, n_y : order * n_y] += np.eye((order - 1) * n_y)

        level = scale[:, None] * next_sample
        change = level - scale[:, None] * np.eye(width, states + n_u, states - width)
        weighted = [(self.Q, level[-n_y:]), (self.R, level[:n_u])]
        weighted += [(self.Q_delta, change[-n_y:]), (self.R_delta, change[:n_u])]
        stage = sum(rows.T @ weight @ rows for weight, rows in weighted)
        size = np.trace(stage) or 1.0
        stage = stage / size + 1e-12 * np.eye(states + n_u)
        try:
            cost_to_go = _cost_to_go(transition, stage)
        except np.linalg.LinAlgError as error:
            raise DataError(
                'terminal_cost="infinite" needs a model that the inputs can stabilise. Log more, or give a weight.'
            ) from error

        samples = joined([problem.past, joined([problem.u, problem.d, problem.y], axis=1)])
        last_window = flattened((samples[-order:] - problem.steady) / scale)
        problem.penalize(square_root(size * cost_to_go) @ from_window @ last_window)


def _cost_to_go(transition: Array, stage: Array) -> Array:
    """X with the least cost xᵀ X x, where a step leads to transition · (x, u) and costs (x, u)ᵀ · stage · (x, u)."""
    states = len(transition)
    A, B = transition[:, :states], transition[:, states:]
    Q, cross, R = stage[:states, :states], stage[states:, :states], stage[states:, states:]

    # Taking the input about the one that is cheapest for this step alone removes the cross term.
    cheapest = -np.linalg.solve(R, cross)
    return riccati(A + B @ cheapest, B @ np.linalg.solve(R, B.T), Q + cross.T @ cheapest)
