"""The cost of all that follows the horizon."""

from dataclasses import dataclass

import numpy as np

from fedctrl.base.checks import Array
from fedctrl.base.errors import DataError
from fedctrl.base.linalg import square_root
from fedctrl.control._expression import flattened, joined
from fedctrl.control._problem import Problem, Term
from fedctrl.control._riccati import riccati
from fedctrl.prediction import scaled_coefficients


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
