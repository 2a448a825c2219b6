"""A predictor that was fitted to records: an ARX model, and DeePC's Hankel matrix."""

from __future__ import annotations

import copy
from collections.abc import Iterable
from functools import cached_property
from typing import Literal, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from fedctrl.base import checks as check
from fedctrl.base.checks import Array
from fedctrl.base.errors import ArgumentError, warn
from fedctrl.base.findings import Finding
from fedctrl.base.parallel import one_blas_thread
from fedctrl.data import Dataset, as_dataset, oversampling, runs_of
from fedctrl.identification import Gains, KnownGains, checked_gains, forecast
from fedctrl.prediction._dead_time import dead_time_advice, dead_times
from fedctrl.prediction._examined import Examined
from fedctrl.prediction._fit import Fit, fit_alone
from fedctrl.prediction._hankel import HankelMatrix
from fedctrl.prediction._model import Model, from_scaled
from fedctrl.prediction._predictor import Predictor, by_predict, checked_window, predicts_like
from fedctrl.prediction._update import updated
from fedctrl.prediction._window_choice import resolve_window

P = TypeVar("P", bound="FittedPredictor")

_JUDGED = 20_000  # samples in which a dead time is sought


class FittedPredictor(Predictor):
    """Base of :class:`HankelPredictor` and :class:`FederatedPredictor`.

    It takes its short cuts only after a trial has shown that `predict`, which a subclass may override, is the fit's.
    """

    def __init__(self, fit: Fit) -> None:
        form = fit.form
        super().__init__(
            t_ini=fit.t_ini, horizon=fit.horizon, data=fit.data, operating_point=form.centre, scale=form.scale
        )
        self._fit = fit

    def predict(
        self,
        u_ini: ArrayLike,
        y_ini: ArrayLike,
        u_future: ArrayLike,
        *,
        d_ini: ArrayLike | None = None,
        d_future: ArrayLike | None = None,
    ) -> Array:
        window = checked_window(self.signals, self.t_ini, self.horizon, u_ini, y_ini, u_future, d_ini, d_future)
        return self._rolled_out(window[None])[0]

    def predict_windows(self, windows: Array) -> Array:
        return self._rolled_out(windows) if self._predicts_by_fit() else by_predict(self, windows)

    @property
    def is_linear(self) -> bool:
        return self._predicts_by_fit() or super().is_linear

    def model_at(self, sample: ArrayLike | None = None) -> Model:
        form, one_step = self._fit.form, self._fit.one_step
        noise, uncertainty = np.diag(one_step.variance), one_step.uncertainty
        fitted = from_scaled(
            self.signals,
            one_step.theta,
            form.centre,
            form.scale,
            noise,
            uncertainty,
            self.name,
            one_step.alternatives,
            self._fit.gains,
        )
        if self._predicts_by_fit():
            return fitted
        own = super().model_at(sample)
        return Model(
            self.signals, own.coefficients, own.operating_point, own.scale, fitted.noise, fitted.uncertainty, self.name
        )

    @property
    def hankel(self) -> HankelMatrix:
        """DeePC's Hankel matrix, with the blocks ``Up``, ``Yp``, ``Uf`` and ``Yf``. A regulariser plans with it."""
        fit = self._fit
        return HankelMatrix(fit.behaviour.factor, fit.behaviour.is_record, fit.data, fit.form, fit.t_ini)

    @property
    def affine(self) -> bool:
        return self._fit.form.affine

    @property
    def feedthrough(self) -> bool:
        return self._fit.form.feedthrough if self._predicts_by_fit() else super().feedthrough

    @property
    def doubts(self) -> tuple[Finding, ...]:
        doubts = list(self._fit.doubts)
        if self._dead_time_advice:
            doubts.append(Finding("dead time", self._dead_time_advice))
        if not self._predicts_by_fit():
            message = (
                f"{type(self).__name__}.predict differs from the fit, so the records do not vouch for the difference. "
                "Validate it on a new record."
            )
            doubts.append(Finding("own predict", message))
        return tuple(doubts)

    @one_blas_thread()
    def update(self: P, data: Dataset | Iterable[Dataset], *, forgetting: float = 1.0, continues: bool = False) -> P:
        if not self._predicts_by_fit():
            raise ArgumentError(
                f"{type(self).__name__}.predict changes what was fitted. New samples already hold that change, so "
                "learning from them would apply it twice. Fit a new HankelPredictor to them instead."
            )
        new = copy.copy(self)
        last_run = runs_of(self.record or self.data)[-1]
        FittedPredictor.__init__(new, updated(self._fit, as_dataset(data), forgetting, continues, last_run))
        return new

    def _rolled_out(self, windows: Array) -> Array:
        """The fit's own predictions, cases × horizon × outputs."""
        form, outputs = self._fit.form, slice(self.signals.n_drivers, None)
        y = forecast(self._fit.one_step.theta, (windows - form.centre) / form.scale, self.t_ini)
        return y * form.scale[outputs] + form.centre[outputs]

    def _predicts_by_fit(self) -> bool:
        """An overriding `predict` is tried, each time, since the attributes that it uses may have changed."""
        return type(self).predict is FittedPredictor.predict or predicts_like(self, self._rolled_out)

    @cached_property
    @one_blas_thread()
    def _dead_time_advice(self) -> str | None:
        record = Examined(runs_of(self.data[-_JUDGED:]), self.signals, min(self.t_ini, 4))
        if record.idle_inputs.any():  # a flat log shows no response, early or late
            return None
        lags = dead_times(record.runs, self.signals, max(3 * max(self.horizon, self.t_ini), 60))
        return dead_time_advice(lags, self.signals, self.t_ini, self.horizon)


def fit_of(predictor: FittedPredictor) -> Fit:
    return predictor._fit


def gains_of(predictor: FittedPredictor) -> Gains | None:
    """Those that the user stated."""
    return predictor._fit.gains


def hankel_matrix(predictor: Predictor) -> HankelMatrix | None:
    """The Hankel matrix that the predictor stands for. None if it has none, or if its `predict` is something else."""
    if not isinstance(predictor, FittedPredictor) or not predictor._predicts_by_fit():
        return None
    return predictor.hankel


class HankelPredictor(FittedPredictor):
    """Predicts a unit's outputs from its own record. It is immutable.

    It holds two things. :meth:`predict` and :attr:`model` are an ARX model, which is fitted to the record, and which a
    controller plans with by default. :attr:`hankel` is the record's Hankel matrix, which a controller plans with only
    if it is given a ``regularizer``.

    Parameters
    ----------
    data : Dataset, or a list of runs of one unit
    t_ini : int or "auto"
        Samples of history that fix the state: at least the plant's lag, and more where the outputs are noisy.
    horizon : int or "auto"
        Samples to predict. "auto" covers the dead time and the rise.
    affine : bool or "auto"
        Whether the plant works around an operating point other than zero. "auto" looks at the data.
    feedthrough : bool or "auto"
        Whether an input acts on the outputs of the same sample. "auto" looks at the data.
    gains : dict, optional
        What you know of the steady-state gains, as ``{(input, output): (low, high)}``. ``(0, 0)`` says that the path
        has no response at any time, and ``None`` leaves an end open, so that ``(None, 0)`` is a negative gain. A
        disturbance may stand in place of the input. The model and every plant drawn from it keep to these, and a log
        that contradicts them is a grave doubt.
    """

    @one_blas_thread()
    def __init__(
        self,
        data: Dataset | Iterable[Dataset],
        t_ini: int | Literal["auto"] = 6,
        horizon: int | Literal["auto"] = 12,
        affine: bool | Literal["auto"] = "auto",
        *,
        feedthrough: bool | Literal["auto"] = "auto",
        gains: KnownGains | None = None,
    ) -> None:
        data = as_dataset(data)
        if advice := oversampling(data):
            warn(advice)
        switches = check.switch(affine, "affine"), check.switch(feedthrough, "feedthrough")
        super().__init__(
            fit_alone(data, *resolve_window(t_ini, horizon, [data]), *switches, checked_gains(gains, data.signals))
        )
