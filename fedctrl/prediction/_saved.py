"""How the predictors of this folder are saved."""

import numpy as np

from fedctrl.base.errors import FileError
from fedctrl.base.findings import Finding
from fedctrl.base.signals import Signals
from fedctrl.identification import Alternative, Belief, Equation, Form, Gains, OneStep, Terms
from fedctrl.prediction._fit import Fit, Since
from fedctrl.prediction._fitted import FittedPredictor, HankelPredictor, fit_of, hankel_matrix
from fedctrl.prediction._hankel import Behaviour
from fedctrl.prediction._memory import Remembered
from fedctrl.prediction._model import Model
from fedctrl.prediction._model_predictor import ModelPredictor, horizon_map
from fedctrl.prediction._predictor import Predictor, extent_of
from fedctrl.prediction._probing import Linearization
from fedctrl.saving import Document, register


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


def fit_document(predictor: FittedPredictor) -> Document:
    if hankel_matrix(predictor) is None:  # a subclass's own predict is more than the fit
        return behaviour_document(predictor)
    fit = fit_of(predictor)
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
        "hankel_factor": fit.behaviour.factor,
        "hankel_is_record": fit.behaviour.is_record,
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
        "since": since
        and {"first_factor": since.first.factor, "first_weight": since.first_weight, "recent": since.recent},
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
        Behaviour(document["hankel_factor"], document["hankel_is_record"]),
        Remembered(
            tuple(np.split(memory["samples"], run_starts)),
            tuple(np.split(memory["weights"], run_starts)),
            memory["belief"] and _belief(memory["belief"]),
        ),
        tuple(Finding(**doubt) for doubt in document["doubts"]),
        since and Since(Behaviour(since["first_factor"], False), since["first_weight"], since["recent"]),
        document["gains"] and Gains(**document["gains"]),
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


register("Predictor", Predictor, behaviour_document, _model_predictor)
register("HankelPredictor", HankelPredictor, fit_document, _hankel_predictor)
