"""The predictor that a linear model gives: that of a known plant, or of any linear predictor that was saved."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from fedctrl.base.checks import Array
from fedctrl.base.errors import ArgumentError, FileError
from fedctrl.base.findings import Finding
from fedctrl.base.linalg import invert, norms, response_matrices
from fedctrl.base.signals import Signals
from fedctrl.data import Dataset, System, checked_lengths
from fedctrl.identification import Form
from fedctrl.prediction._model import Model, scaled_coefficients, unit_factors
from fedctrl.prediction._predictor import Predictor, RolledOut, exact_linearization, extent_of, predicts_like
from fedctrl.prediction._probing import Linearization
from fedctrl.saving import Document, register


class ModelPredictor(RolledOut):
    """Rolls a :class:`Model` out over the horizon. It is an oracle's predictor, and what a saved subclass opens as.

    `knows_scale` says whether the model's scale is that of real signals. A `horizon_map`, taken at the model's
    operating point, replaces the roll-out.
    """

    def __init__(
        self,
        model: Model,
        horizon: int,
        *,
        affine: bool | None = None,
        knows_scale: bool = True,
        horizon_map: Linearization | None = None,
        data: Dataset | None = None,
        doubts: tuple[Finding, ...] = (),
    ) -> None:
        super().__init__(
            model.inputs,
            model.outputs,
            model.dt,
            model.order,
            horizon,
            disturbances=model.disturbances,
            data=data,
            operating_point=model.operating_point,
            scale=model.scale,
            name=model.name,
        )
        self._extent = self._extent._replace(is_known=knows_scale)
        self._linear_model, self._horizon_map, self._doubts = model, horizon_map, doubts
        has_offset = bool(model.operating_point.any() or model.coefficients[:, 0].any())
        self._affine = has_offset if affine is None else affine
        self._form, self._theta = Form(model.operating_point, model.scale, True, True), scaled_coefficients(model)

    def roll_out(self, windows: Array) -> Array:
        if self._horizon_map is None:
            return self._form.predicted(self._theta, windows, self.t_ini)
        changes = (windows - self._form.centre).reshape(len(windows), -1)
        return self._horizon_map.outputs + np.einsum("kiw,cw->cki", self._horizon_map.jacobian, changes)

    def model_at(self, sample: ArrayLike | None = None) -> Model:
        return self._linear_model

    @property
    def is_linear(self) -> bool:
        return True

    @property
    def affine(self) -> bool:
        return self._affine

    @property
    def doubts(self) -> tuple[Finding, ...]:
        return self._doubts


def horizon_map(predictor: Predictor, model: Model) -> Linearization | None:
    """A linear predictor's map at the operating point of its `model`; None if it is just that model's roll-out."""
    if type(predictor) is ModelPredictor:
        return predictor._horizon_map
    if predicts_like(predictor, ModelPredictor(model, predictor.horizon).roll_out):
        return None
    return exact_linearization(predictor, np.tile(model.operating_point, (predictor.t_ini + predictor.horizon, 1)))


def exact_model(plant: System, t_ini: int, horizon: int) -> Model:
    """Fit the window's first state to its outputs by least squares, and run the model on from there."""
    signals, (A, B, C, D) = plant.signals, plant.matrices
    t_ini, horizon = checked_lengths(t_ini, horizon, signals.width)
    n_y, n_drivers, past = signals.n_y, signals.n_drivers, t_ini * signals.n_y
    size = norms(response_matrices(A, B, C, D, t_ini + horizon)[1][-n_y:], axis=-1)
    size[size == 0] = 1.0
    free, forced = response_matrices(A, B, C / size[:, None], D / size[:, None], t_ini + 1)
    free = free / np.maximum(norms(free), 1e-300)

    from_outputs = free[past:] @ invert(free[:past])[0]
    if np.abs(from_outputs @ free[:past] - free[past:]).max(initial=0.0) > 1e-7:
        raise ArgumentError(f"t_ini={t_ini} samples do not fix this plant's state. Raise it; {len(A)} will do.")
    theta = np.zeros((n_y, t_ini + 1, signals.width))
    theta[..., :n_drivers] = (forced[past:] - from_outputs @ forced[:past]).reshape(n_y, t_ini + 1, n_drivers)
    theta[:, :t_ini, n_drivers:] = from_outputs.reshape(n_y, t_ini, n_y)
    theta = np.hstack([np.zeros((n_y, 1)), theta.reshape(n_y, -1)[:, :-n_y]])

    scale = np.append(np.ones(n_drivers), size)
    return Model(signals, theta * unit_factors(scale, t_ini, n_y), np.zeros(signals.width), scale, name=plant.name)


def behaviour_document(predictor: Predictor) -> Document:
    """What a linear predictor does, whatever its class."""
    if not predictor.is_linear:
        raise FileError(
            f"A saved file holds no code, and {type(predictor).__name__}.predict is not linear, so numbers cannot "
            "stand for it. Pickle the object instead."
        )
    model = predictor.model_at()
    found = horizon_map(predictor, model)
    return {
        "$kind": "Predictor",
        "signals": predictor.signals.state(),
        "name": predictor.name,
        "horizon": predictor.horizon,
        "affine": predictor.affine,
        "coefficients": model.coefficients,
        "operating_point": model.operating_point,
        "scale": model.scale,
        "scale_is_known": extent_of(predictor).is_known,
        "noise": model.noise,
        "uncertainty": model.uncertainty,
        "horizon_map": None if found is None else {"outputs": found.outputs, "jacobian": found.jacobian},
        "data": predictor.record,
        "doubts": [[doubt.topic, doubt.message, doubt.grave] for doubt in predictor.doubts],
    }


def _model_predictor(document: Document) -> ModelPredictor:
    arrays = (document[key] for key in ("coefficients", "operating_point", "scale", "noise", "uncertainty"))
    coefficients, operating_point, scale, noise, uncertainty = arrays
    signals, saved_map = Signals.restore(document["signals"]), document["horizon_map"]
    return ModelPredictor(
        Model(signals, coefficients, operating_point, scale, noise, uncertainty, document["name"]),
        document["horizon"],
        affine=document["affine"],
        knows_scale=document["scale_is_known"],
        horizon_map=None if saved_map is None else Linearization(saved_map["outputs"], saved_map["jacobian"]),
        data=document["data"],
        doubts=tuple(Finding(*doubt) for doubt in document["doubts"]),
    )


register("Predictor", Predictor, behaviour_document, _model_predictor)
