"""A predictor that was fitted to records: an ARX model, and DeePC's Hankel matrix."""

from __future__ import annotations

import copy
from collections.abc import Iterable
from functools import cached_property
from typing import Literal, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from fedctrl.base.checks import Array
from fedctrl.base.errors import warn
from fedctrl.base.findings import Finding
from fedctrl.base.parallel import one_blas_thread
from fedctrl.data import Dataset, as_dataset, checked_lengths, oversampling, runs_of
from fedctrl.identification import Alternative, Belief, Equation, Form, Gains, KnownGains, OneStep, Terms
from fedctrl.prediction._fit import Fit, Remembered, Since, fit_alone
from fedctrl.prediction._hankel import HankelMatrix
from fedctrl.prediction._model import Model, unit_factors
from fedctrl.prediction._model_predictor import behaviour_document
from fedctrl.prediction._predictor import Predictor, RolledOut, keeps_to_its_model, require_updatable
from fedctrl.prediction._record import Assumptions, Examined
from fedctrl.prediction._update import updated
from fedctrl.prediction._window import dead_time_advice, dead_times, resolve_window
from fedctrl.saving import Document, register

P = TypeVar("P", bound="FittedPredictor")

_JUDGED = 20_000  # samples in which a dead time is sought


class FittedPredictor(RolledOut):
    """Base of :class:`HankelPredictor` and :class:`FederatedPredictor`."""

    def __init__(self, fit: Fit) -> None:
        form = fit.form
        super().__init__(
            t_ini=fit.t_ini, horizon=fit.horizon, data=fit.data, operating_point=form.centre, scale=form.scale
        )
        self._fit = fit

    def roll_out(self, windows: Array) -> Array:
        return self._fit.form.predicted(self._fit.one_step.theta, windows, self.t_ini)

    @property
    def is_linear(self) -> bool:
        return keeps_to_its_model(self) or super().is_linear

    def model_at(self, sample: ArrayLike | None = None) -> Model:
        form, one_step, n_y = self._fit.form, self._fit.one_step, self.signals.n_y
        factors = unit_factors(form.scale, self.t_ini, n_y)
        noise = np.diag(one_step.variance * form.scale[-n_y:] ** 2)
        uncertainty = one_step.uncertainty * factors[..., None]
        if not keeps_to_its_model(self):
            own = super().model_at(sample)
            return Model(self.signals, own.coefficients, own.operating_point, own.scale, noise, uncertainty, self.name)
        alternatives = [
            [Alternative(chance, row * of_row, root * of_row[:, None], shared) for chance, row, root, shared in parts]
            for parts, of_row in zip(one_step.alternatives, factors, strict=True)
        ]
        known = noise, uncertainty, self.name, alternatives, self._fit.gains
        return Model(self.signals, one_step.theta * factors, form.centre, form.scale, *known)

    @property
    def hankel(self) -> HankelMatrix:
        """DeePC's Hankel matrix, with the blocks ``Up``, ``Yp``, ``Uf`` and ``Yf``. A regulariser plans with it."""
        fit = self._fit
        return HankelMatrix(fit.windows, fit.is_record, fit.data, fit.form, fit.t_ini)

    @property
    def affine(self) -> bool:
        return self._fit.form.affine

    @property
    def feedthrough(self) -> bool:
        return self._fit.form.feedthrough if keeps_to_its_model(self) else super().feedthrough

    @property
    def doubts(self) -> tuple[Finding, ...]:
        doubts = list(self._fit.doubts)
        if self._dead_time_advice:
            doubts.append(Finding("dead time", self._dead_time_advice))
        if not keeps_to_its_model(self):
            message = (
                f"{type(self).__name__}.predict differs from the fit, so the records do not vouch for the difference. "
                "Validate it on a new record."
            )
            doubts.append(Finding("own predict", message))
        return tuple(doubts)

    @one_blas_thread()
    def update(self: P, data: Dataset | Iterable[Dataset], *, forgetting: float = 1.0, continues: bool = False) -> P:
        require_updatable(self, "HankelPredictor")
        new = copy.copy(self)
        last_run = runs_of(self.record or self.data)[-1]
        FittedPredictor.__init__(new, updated(self._fit, as_dataset(data), forgetting, continues, last_run))
        return new

    @cached_property
    @one_blas_thread()
    def _dead_time_advice(self) -> str | None:
        record = Examined(runs_of(self.data[-_JUDGED:]), self.signals, min(self.t_ini, 4))
        if record.idle_inputs.any():  # a flat log shows no response, early or late
            return None
        lags = dead_times(record.runs, self.signals, max(3 * max(self.horizon, self.t_ini), 60))
        return dead_time_advice(lags, self.signals, self.t_ini, self.horizon)


def gains_of(predictor: FittedPredictor) -> Gains | None:
    """Those that the user stated."""
    return predictor._fit.gains


def hankel_matrix(predictor: Predictor) -> HankelMatrix | None:
    """The Hankel matrix that the predictor stands for. None if it has none, or if its `predict` is something else."""
    if not isinstance(predictor, FittedPredictor) or not keeps_to_its_model(predictor):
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
        stated = Assumptions.checked(data.signals, affine, feedthrough, gains)
        t_ini, horizon = checked_lengths(*resolve_window(t_ini, horizon, [data]), data.signals.width)
        super().__init__(fit_alone(data, Examined(runs_of(data), data.signals, t_ini, stated), horizon))


# --- Saving


def fit_document(predictor: FittedPredictor) -> Document:
    if hankel_matrix(predictor) is None:  # a subclass's own predict is more than the fit
        return behaviour_document(predictor)
    fit = predictor._fit
    one_step, memory, belief, since = fit.one_step, fit.memory, fit.memory.belief, fit.since
    return {
        "signals": predictor.signals.state(),
        "name": predictor.name,
        "data": fit.data,
        "t_ini": fit.t_ini,
        "horizon": fit.horizon,
        "centre": fit.form.centre,
        "scale": fit.form.scale,
        "affine": fit.form.affine,
        "feedthrough": fit.form.feedthrough,
        "coefficients": one_step.theta,
        "variance": one_step.variance,
        "alternatives": [[part._asdict() for part in parts] for parts in one_step.alternatives],
        "hankel_factor": fit.windows,
        "hankel_is_record": fit.is_record,
        "doubts": [_doubt_document(doubt) for doubt in fit.doubts],
        "gains": fit.gains and {"low": fit.gains.low, "high": fit.gains.high},
        "memory": {
            "samples": np.vstack(memory.runs),
            "run_lengths": [len(run) for run in memory.runs],
            "weights": np.concatenate(memory.weights),
            "belief": belief
            and {
                "equations": [_equation_document(equation) for equation in belief.equations],
                "log_odds": belief.log_odds if belief.log_odds < np.inf else None,
                "worth": belief.worth,
                "usual_windows": belief.usual_windows,
            },
        },
        "since": since and since._asdict(),
    }


def fit_from_document(document: Document) -> Fit:
    alternatives = tuple(tuple(Alternative(**part) for part in parts) for parts in document["alternatives"])
    memory, since = document["memory"], document["since"]
    run_starts = np.cumsum(memory["run_lengths"])[:-1]
    return Fit(
        document["data"],
        document["t_ini"],
        document["horizon"],
        Form(document["centre"], document["scale"], document["affine"], document["feedthrough"]),
        OneStep(document["coefficients"], document["variance"], alternatives),
        document["hankel_factor"],
        document["hankel_is_record"],
        Remembered(
            tuple(np.split(memory["samples"], run_starts)),
            tuple(np.split(memory["weights"], run_starts)),
            memory["belief"] and _belief(memory["belief"]),
        ),
        tuple(Finding(**doubt) for doubt in document["doubts"]),
        document["gains"] and Gains(**document["gains"]),
        since and Since(**since),
    )


def _doubt_document(doubt: Finding) -> Document:
    return {name: getattr(doubt, name) for name in ("topic", "message", "grave", "signal", "remedy")}


def _belief(document: Document) -> Belief:
    log_odds = np.inf if document["log_odds"] is None else document["log_odds"]
    return Belief(tuple(map(_equation, document["equations"])), log_odds, document["worth"], document["usual_windows"])


def _equation_document(equation: Equation) -> Document:
    return {
        "output": equation.terms.output,
        "columns": equation.terms.columns.tolist(),
        "poles": equation.terms.poles,
        "coefficients": equation.coefficients,
        "uncertainty": equation.spread,
        "shared": equation.shared,
        "noise_ratios": equation.ratios,
        "variance": equation.variance,
    }


def _equation(document: Document) -> Equation:
    terms = Terms(document["output"], np.array(document["columns"], int), document["poles"])
    arrays = (document[key] for key in ("coefficients", "uncertainty", "noise_ratios"))
    coefficients, spread, ratios = arrays
    return Equation(terms, coefficients, spread, ratios, document["variance"], shared=document["shared"])


def _hankel_predictor(document: Document) -> HankelPredictor:
    predictor = HankelPredictor.__new__(HankelPredictor)
    FittedPredictor.__init__(predictor, fit_from_document(document))
    return predictor


register("HankelPredictor", HankelPredictor, fit_document, _hankel_predictor)
