"""A fit that starts from what is already known, of a fleet or of earlier samples; and a check of that knowledge."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fedctrl.identification._equation import Equation, fit_equation
from fedctrl.identification._long_arx import long_arx_equation
from fedctrl.identification._regression import Regression
from fedctrl.identification._search import loosened

LEAST_SAMPLES = 0.05
"""A regression of less weight than this is taken as empty."""


def posterior(data: Regression, prior: Equation) -> Equation:
    return fit_equation(data, prior) if data.count >= LEAST_SAMPLES else prior


def free_fit(data: Regression, prior: Equation) -> Equation:
    """The fit with the prior's terms, and next to nothing of its knowledge."""
    return posterior(data, loosened(prior, data.layout))


def best_rival(data: Regression, output: int, free: Equation) -> float:
    """The score that the data reach with no prior: with its terms (`free`), or with every term."""
    if data.count < len(free.coefficients) + 3:
        return -np.inf
    return max(free.score, long_arx_equation(data, output).score)


def with_constant(equation: Equation) -> Equation:
    """The equation with a constant as its last term, of which nothing is known yet."""
    size = len(equation.coefficients)
    spread = np.eye(size + 1)
    spread[:size, :size] = equation.spread
    terms = replace(equation.terms, columns=np.append(equation.terms.columns, 0))
    return replace(equation, terms=terms, coefficients=np.append(equation.coefficients, 0.0), spread=spread)
