"""A preference for a stable plant, which the data can overrule.

A fit puts the largest pole's magnitude at r ± σ. If the plant is stable, the part of that distribution beyond 1 is
cut off, and the mean of what is left lies further inside. That matters for a short record of a slow plant, which
cannot tell it from an integrator.
"""

from __future__ import annotations

from dataclasses import replace
from math import erfc, exp, log, pi, sqrt

import numpy as np

from fedctrl.base.checks import Array
from fedctrl.identification._equation import Equation
from fedctrl.identification._regression import Layout

_PLAINLY_GROWING = 0.003  # per sample. An integrator's estimated pole strays less far than this.
_DOUBT = 2.5  # in score
_CERTAIN = 3.0  # standard deviations inside the unit circle, from which cutting changes nothing
_HOPELESS = -20.0  # the same, outside it


def with_stable_preferred(equation: Equation, layout: Layout) -> list[Equation]:
    """The equation given that the plant is stable. If it is not stable as fitted, it competes too, at a loss."""
    radius, gradient = _largest_pole(equation, layout)
    deviation = float(np.linalg.norm(equation.root.T @ gradient))
    margin = (1 - radius) / (deviation + 1e-300)
    if margin > _CERTAIN:
        return [equation]
    stable = _given_stability(equation, layout, deviation, margin) if margin > _HOPELESS else []
    if radius <= 1:
        return stable or [equation]
    penalty = _DOUBT * np.log1p(((radius - 1) / _PLAINLY_GROWING) ** 2)
    return [replace(equation, score=equation.score - penalty), *stable]


def steadied(equation: Equation, layout: Layout) -> Equation:
    """The best of `with_stable_preferred`."""
    return max(with_stable_preferred(equation, layout), key=lambda rival: rival.score)


def grows(equation: Equation, layout: Layout) -> bool:
    """Whether it is plainly unstable, and no mere integrator."""
    return growth(equation, layout) > _PLAINLY_GROWING


def growth(equation: Equation, layout: Layout) -> float:
    """The share by which its output grows in each sample; 0 if it is stable."""
    return max(_largest_pole(equation, layout)[0] - 1, 0.0)


def _given_stability(equation: Equation, layout: Layout, deviation: float, margin: float) -> list[Equation]:
    """Move the pole to the mean of its truncated normal distribution, in the way that the data object to least.

    Empty if that finds no stable equation.
    """
    probability = 0.5 * erfc(-margin / sqrt(2))
    inward = exp(-0.5 * margin**2) / sqrt(2 * pi) / probability  # in standard deviations
    wanted = max(1 - (margin + inward) * deviation, 0.5)

    moved, x = equation, np.zeros(equation.root.shape[1])  # x counts standard deviations
    radius, gradient = _largest_pole(equation, layout)
    for _ in range(6):
        direction = equation.root.T @ gradient
        x = x - direction * (radius - wanted) / (direction @ direction + 1e-300)
        if not x @ x < (abs(margin) + _CERTAIN) ** 2:
            break
        moved = replace(equation, coefficients=equation.coefficients + equation.root @ x)
        radius, gradient = _largest_pole(moved, layout)
        if radius < 1:
            return [replace(moved, score=equation.score + min(log(2 * probability), 0.0))]
    return []


def _largest_pole(equation: Equation, layout: Layout) -> tuple[float, Array]:
    """The largest magnitude among the roots of the output's own polynomial, and its derivative by the coefficients."""
    terms = equation.terms
    own = layout.signal_of(terms.columns) == layout.signal_of(np.array(terms.output))
    lags = layout.lag_of(terms.columns[own])
    companion = np.eye(lags.max(), k=-1)
    companion[0, lags - 1] = equation.coefficients[own]
    roots = np.linalg.eigvals(companion)
    pole = complex(roots[np.abs(roots).argmax()])
    gradient = np.zeros(len(own))
    if abs(pole) > 0.7:  # a quicker one is no concern
        # A root of 1 − Σ θ_k z⁻ᵏ moves by z⁻ᵏ / (Σ j θ_j z⁻ʲ) of itself, for a unit change of θ_k.
        powers = (1 / pole) ** lags
        gradient[own] = abs(pole) * (powers / (np.sum(lags * equation.coefficients[own] * powers) + 1e-300)).real
    return abs(pole), gradient
