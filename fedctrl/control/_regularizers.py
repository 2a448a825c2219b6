"""The regularisers of textbook DeePC: each says which trajectories the Hankel matrix offers, and at what price."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from fedctrl.base import checks as check
from fedctrl.base.checks import MAX_LASSO_COLUMNS
from fedctrl.base.errors import DataError
from fedctrl.base.linalg import invert
from fedctrl.control._dynamics import Dynamics
from fedctrl.control._trajectories import Given, Span, Trajectories, required_hankel, widen

_CURVATURE = 1e-6  # of λ_g: the ‖g‖² that makes Lasso's QP strictly convex


class Regularizer(ABC):
    """Base of the regularisers. With `lambda_y`, the past outputs may be missed by σ, at the cost λ_y ‖σ‖²."""

    def __init__(self, lambda_y: float | None = None) -> None:
        self.lambda_y = None if lambda_y is None else check.positive(lambda_y, "lambda_y")

    def __repr__(self) -> str:
        settings = ", ".join(f"{key}={value:g}" for key, value in vars(self).items() if value is not None)
        return f"{type(self).__name__}({settings})"

    @abstractmethod
    def _trajectories(self, dynamics: Dynamics, given: Given) -> Trajectories: ...

    def _factor_to(self, other: Regularizer | None) -> float | None:
        """By what `other` multiplies λ_g, if that is all that it changes."""
        return None


class _Weighted(Regularizer):
    def __init__(self, lambda_g: float, lambda_y: float | None = None) -> None:
        self.lambda_g = check.positive(lambda_g, "lambda_g", zero=True)
        super().__init__(lambda_y)

    def _factor_to(self, other: Regularizer | None) -> float | None:
        if isinstance(other, _Weighted) and type(other) is type(self) and other.lambda_y == self.lambda_y:
            return self.lambda_g and other.lambda_g / self.lambda_g
        return None


class Ridge(_Weighted):
    """Adds λ_g ‖g‖² to the cost, as the paper does. :func:`tune_ridge` chooses λ_g from data.

    With `lambda_y`, the past outputs may be missed by σ, at the cost λ_y ‖σ‖².
    """

    def _trajectories(self, dynamics: Dynamics, given: Given) -> Trajectories:
        span = Span(dynamics, given, self.lambda_y)
        g, _ = span.freed()
        return span.trajectories(g, np.sqrt(self.lambda_g) * g)


class Projected(_Weighted):
    """Adds λ_g ‖(I − Π) g‖², where Π projects on the row space of [U_p; Y_p; U_f].

    `lambda_y` is as in :class:`Ridge`.
    """

    def _trajectories(self, dynamics: Dynamics, given: Given) -> Trajectories:
        span = Span(dynamics, given, self.lambda_y)
        g, outside = span.freed()
        return span.trajectories(g, np.sqrt(self.lambda_g) * outside)


class Subspace(Regularizer):
    """Keeps g in the row space of [U_p; Y_p; U_f]: subspace predictive control. `lambda_y` is as in :class:`Ridge`."""

    def _trajectories(self, dynamics: Dynamics, given: Given) -> Trajectories:
        span = Span(dynamics, given, self.lambda_y)
        return span.trajectories(span.inside, span.inside[:0])


class Lasso(_Weighted):
    """Adds λ_g ‖g‖₁. `lambda_y` is as in :class:`Ridge`.

    Its QP has two variables per Hankel column, so a step takes milliseconds. Under pooling, and after
    :meth:`~HankelPredictor.update`, g weighs the columns of the square factor, since the windows are not kept.
    """

    def _trajectories(self, dynamics: Dynamics, given: Given) -> Trajectories:
        hankel = required_hankel(dynamics)
        if (columns := hankel.width) > MAX_LASSO_COLUMNS:
            raise DataError(
                f"Lasso would have {columns:,} Hankel columns to weigh, past the limit of {MAX_LASSO_COLUMNS:,}. "
                "Use a shorter part of the record, or another regularizer."
            )
        span = Span(dynamics, given, self.lambda_y, np.vstack(list(hankel.columns())))
        before = span.inside.shape[1]
        parts = np.eye(2 * columns, before + 2 * columns, before)  # g⁺ and g⁻, each at least 0
        g = parts[:columns] - parts[columns:]
        fixed = invert(span.H[span.pinned], span.size)[1].T
        return span.trajectories(g, np.sqrt(_CURVATURE * self.lambda_g) * parts)._replace(
            prices=np.full(2 * columns, self.lambda_g), equalities=fixed @ (g - widen(span.inside, g)), g=g
        )
