"""A fleet as a weighting rule sees it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fedctrl.base.checks import Array, deviations, frozen
from fedctrl.base.errors import ArgumentError
from fedctrl.base.linalg import gram, square_root, triangular
from fedctrl.data import (
    Dataset,
    Summary,
    edges_of,
    factor,
    factors,
    longest_run,
    runs_of,
    summary_as_logged,
    window_factor,
)
from fedctrl.federation._arx import arx_slopes, prediction_distances, residual_squares
from fedctrl.federation._prior import Prior
from fedctrl.federation._survey import Survey
from fedctrl.federation._unit_fits import UnitFits, with_target
from fedctrl.prediction import Borrower, Equation, Examined, Form, noise_levels, shortcoming


class Fleet:
    """What a :class:`Weighting` is given. Units are in order, the target first, and signals are in your units.

    Each quantity is computed when it is first asked for, and has a meaning under both fusions.
    """

    fusion: str
    """``"average"`` or ``"pool"``."""
    names: tuple[str, ...]
    """The units' names."""
    target: Dataset
    """The target's record."""
    t_ini: int
    """Samples of history."""
    horizon: int
    """Samples predicted."""

    def __init__(
        self,
        target: Dataset,
        peers: Sequence[Dataset | Summary],
        t_ini: int,
        horizon: int,
        fusion: str,
        affine: bool | None = None,
        feedthrough: bool | None = None,
        surveyed: tuple[Survey, Array] | None = None,
    ) -> None:
        """`surveyed` is a survey that holds these units already, and their places in it."""
        self.target, self.t_ini, self.horizon, self.fusion = target, t_ini, horizon, fusion
        self.names = (target.name or "target", *(peer.name or f"peer {i}" for i, peer in enumerate(peers, 1)))
        self._signals, self._affine, self._feedthrough = target.signals, affine, feedthrough
        self._units: list[Dataset | Summary] = [target, *peers]
        self._given_survey: Survey | None = surveyed[0] if surveyed else None
        self._places: Array = surveyed[1] if surveyed else np.arange(len(self._units))
        self._records = [unit for unit in self._units if isinstance(unit, Dataset)]
        self._fusion_function: Callable[..., Any] | None = None
        self._last_fit: tuple[Prior, list[Equation], list[Equation]] | None = None

    def __len__(self) -> int:
        return len(self._units)

    # --- The records

    @cached_property
    def samples(self) -> Array:
        """Each unit's number of samples."""
        return frozen(np.array([unit.samples if isinstance(unit, Summary) else len(unit) for unit in self._units]))

    @cached_property
    def windows_per_coefficient(self) -> Array:
        """Each unit's windows of t_ini + 1 samples, over the coefficients of an ARX model of order t_ini."""
        return frozen(self._rows / len(self._survey.layout.regressors))

    @cached_property
    def stands_alone(self) -> bool:
        """Whether the target's record is long and lively enough to carry a predictor by itself."""
        return shortcoming(self._own, self._record.step) is None and not self._record.idle_inputs.any()

    @cached_property
    def outputs(self) -> Array:
        """The output records, units × time × outputs. Only ``"average"`` has them."""
        if self.fusion != "average":
            raise ArgumentError('Pooled units share no samples, so this rule needs fusion="average".')
        return frozen(np.array([unit.y for unit in self._units if isinstance(unit, Dataset)]))

    def hankel(self, unit: int) -> Array:
        """The square lower-triangular F with F Fᵀ = H Hᵀ, for that unit's Hankel matrix H.

        The rows are t_ini + horizon samples, oldest first, each (inputs, disturbances, outputs).
        A unit with an operating point is taken about its mean.
        """
        R = window_factor(self._summary(unit))[:, 1:]
        return (R[1:] if self._centred[unit] else triangular(R)).T

    @property
    def scale(self) -> Array:
        """The typical size of each signal in the fleet: inputs, disturbances, outputs."""
        return self._survey.scale.copy()

    @cached_property
    def noise(self) -> Array:
        """σ_i, units × outputs: the standard deviation of each sensor's white noise, estimated."""
        return frozen(noise_levels(self._survey.steps, self._signals)[self._places] * self._output_scale)

    # --- How the units differ from the target

    @cached_property
    def distances(self) -> Array:
        """d_i = ‖H(y_i) − H(y_0)‖₂, with d_0 = 0.

        Under ``"pool"``, H(y_i) is what unit i's ARX predictor makes of the target's windows.
        """
        depth = self.t_ini + self.horizon
        if self.fusion == "average":
            runs = list(pairwise(edges_of(self.target)))
            records = [[y[start:stop] for start, stop in runs] for y in self.outputs - self.outputs[0]]
            return frozen(np.linalg.svd(factors(records, depth)[..., 1:], compute_uv=False)[:, 0])
        longest = longest_run(self.target) - 1
        R = window_factor(self._own) if depth <= longest else factor(runs_of(self.target), longest)
        windows = self._form.scaled(R)[self._form.affine :, 1:]
        of_peers = prediction_distances(windows, self._arx_slopes[1:], self._survey.layout, self._output_scale)
        return frozen(np.append(0.0, of_peers))

    @cached_property
    def mismatch(self) -> Array:
        """b_i, units × outputs: the root-mean-square difference from the target that noise does not explain.

        Under ``"pool"`` it is the difference in one-step predictions, on the target's record.
        """
        return self.mismatch_given(self.noise)

    def mismatch_given(self, noise: Array) -> Array:
        """:attr:`mismatch` for known noise levels, units × outputs, in place of :attr:`noise`."""
        if self.fusion == "average":
            variance = (noise / self._output_scale) ** 2
            difference = (self.outputs - self.outputs[0]) / self._output_scale
            excess = np.mean(difference**2, axis=1) - variance - variance[0]
        else:
            squares = residual_squares(self._arx_moments[0], self._arx_slopes)
            count = self._rows[0] - self._centred[0]
            spare, errors = count - self._arx_slopes.shape[1], squares / max(count, 1)
            excess = errors - (squares[0] / spare if spare >= 5 else errors[1:].min(axis=0))
        excess[0] = 0.0
        return frozen(np.sqrt(np.maximum(excess, 0.0)) * self._output_scale)

    # --- The units' fits, and a prior made of them

    @cached_property
    def fits(self) -> tuple[UnitFits, ...]:
        """For each output, every unit's own fit. They are what a :class:`Prior` is made from."""
        survey, count = self._survey, np.array([self._borrower.count])
        return tuple(
            with_target(peers, self._places[1:], survey.fitted(output, self._borrower.moments(output)[None], count))
            for output, peers in enumerate(survey.fits)
        )

    def support(self, prior: Prior) -> float:
        """How far the target's record bears this prior out, against fitting the record with none.

        It is a difference of log-likelihoods, each charged for the coefficients that the record had to determine.
        Near 0 or above, the two agree. Far below 0, the target is not like the prior.
        """
        return self._borrower.support(self._fitted_under(prior)[1])

    def _fitted_under(self, prior: Prior) -> tuple[list[Equation], list[Equation]]:
        """Each output's equation before and after the target's record."""
        if self._last_fit is None or self._last_fit[0] is not prior:
            _check_shapes(prior, self.fits)
            priors = self._borrower.priors(prior.means, [square_root(matrix).T for matrix in prior.covariances])
            self._last_fit = prior, priors, self._borrower.posteriors(priors)
        return self._last_fit[1:]

    # --- What those rest on, in scaled signals

    @cached_property
    def _own(self) -> Summary:
        if self._given_survey:
            return self._given_survey.summary(self._places[0])
        return summary_as_logged(self._record.runs, self._signals, self.target.name, self.t_ini, self.horizon)

    @cached_property
    def _record(self) -> Examined:
        return Examined(runs_of(self.target), self._signals, self.t_ini)

    @cached_property
    def _survey(self) -> Survey:
        if self._given_survey:
            return self._given_survey
        units = self._units if self.fusion == "average" else [self._own, *self._units[1:]]
        return Survey(units, self.t_ini, self.horizon, self._affine, self._feedthrough, self._record)

    @cached_property
    def _form(self) -> Form:
        return self._record.form(bool(self._centred[0]), self._survey.feedthrough, self._survey.scale)

    @cached_property
    def _borrower(self) -> Borrower:
        return Borrower(self._record, self._form, self._survey.shared)

    def _summary(self, unit: int) -> Summary:
        return self._survey.summary(self._places[unit]) if unit else self._own

    def _step(self, unit: int) -> Array:
        return self._survey.steps[self._places[unit]] if unit else self._form.scaled(self._record.step)

    @cached_property
    def _centred(self) -> Array:
        return self._survey.centred[self._places]

    @cached_property
    def _rows(self) -> Array:
        return self._survey.rows[self._places]

    @property
    def _output_scale(self) -> Array:
        return self._survey.scale[self._signals.n_drivers :]

    @cached_property
    def _arx_moments(self) -> Array:
        return self._survey.by_parts(self._survey.arx_moments)[self._places]

    @cached_property
    def _arx_slopes(self) -> Array:
        return arx_slopes(self._arx_moments, self._rows, self._signals.n_y)


def _check_shapes(prior: Prior, fits: Sequence[UnitFits]) -> None:
    sizes = [len(found.terms) for found in fits]
    shapes = [part.shape for part in (*prior.means, *prior.covariances)]
    if shapes != [(size,) for size in sizes] + [(size, size) for size in sizes]:
        raise ArgumentError(
            f"A Prior needs one mean and one covariance per output, for the {sizes} terms of fleet.fits, and has "
            f"the shapes {shapes}."
        )
    for mean, covariance in zip(prior.means, prior.covariances, strict=True):
        is_finite = np.isfinite(mean).all() and np.isfinite(covariance).all()
        rounding = 1e-8 * np.abs(covariance).max()
        if not is_finite or not np.allclose(covariance, gram(square_root(covariance)), rtol=0, atol=rounding):
            raise ArgumentError("A Prior needs finite means, and covariances that are symmetric and not negative.")


def peers_of(fleet: Fleet) -> list[Dataset | Summary]:
    """The peers, matched to the target, as the fleet holds them."""
    return fleet._units[1:]


def checked_noise(fleet: Fleet, noise_std: ArrayLike) -> Array:
    """A user's noise levels, as units × outputs."""
    given, shape = deviations(noise_std), (len(fleet), len(fleet.target.outputs))
    given = given[:, None] if given.shape == shape[:1] else given
    if given.shape not in ((), (len(fleet), 1), shape):
        raise ArgumentError(f"noise_std must be a scalar, {len(fleet)} values or of shape {shape}.")
    return np.full(shape, given)
