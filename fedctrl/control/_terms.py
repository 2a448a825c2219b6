"""The built-in terms: a limit with a priority, the regularisers of textbook DeePC, and the infinite horizon."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from fedctrl.base import checks as check
from fedctrl.base.checks import Array
from fedctrl.base.errors import DataError
from fedctrl.base.linalg import square_root
from fedctrl.control._dynamics import riccati
from fedctrl.control._problem import Problem, Term, flattened, joined
from fedctrl.prediction import scaled_coefficients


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


# --- The regularisers of textbook DeePC.


class _Regularizer(Term):
    def __init__(self, lambda_y: float | None = None) -> None:
        self.lambda_y = None if lambda_y is None else check.positive(lambda_y, "lambda_y")

    def add_to(self, problem: Problem) -> None:
        if self.lambda_y:
            problem.penalize(problem.sigma, self.lambda_y)

    def __repr__(self) -> str:
        shown = {key: f"{value:g}" if isinstance(value, float) else repr(value) for key, value in vars(self).items()}
        settings = ", ".join(f"{key}={value}" for key, value in shown.items() if value != "None")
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
