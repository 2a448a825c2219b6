"""How a controller is saved. Each field is named here, so that renaming one in the code changes no file."""

from dataclasses import replace

import numpy as np

from fedctrl.base.checks import frozen
from fedctrl.base.errors import FileError
from fedctrl.control import _backends
from fedctrl.control._arguments import Limit
from fedctrl.control._controller import DeePCController
from fedctrl.control._design import Design, stated
from fedctrl.control._dynamics import Dynamics, Estimator, Kalman
from fedctrl.control._loop import Memory
from fedctrl.control._problem import Constraint, Expression, Statement, Term, coefficients_of, constant_of
from fedctrl.control._terms import Lasso, OutputLimit, Projected, Ridge, SavedTerm, Subspace
from fedctrl.saving import Document, register, warn_of_subclass

_REGULARIZERS: dict[str, type[Term]] = {
    "Ridge": Ridge,
    "Projected": Projected,
    "Subspace": Subspace,
    "Lasso": Lasso,
}

_PLAIN_ARGUMENTS = (
    *("Q", "R", "Q_delta", "R_delta", "terminal_cost", "terminal_equality", "soft_outputs", "risk", "blocks"),
    *("price", "offset_free", "max_missing", "max_jump", "Q_range", "out_of_service", "feedforward"),
)
_MEMORY_FIELDS = (
    *("samples", "load", "filled", "has_input", "errors_seen", "missing", "output_check", "input_check"),
    *(
        "command",
        "actuators",
        "debt",
        "was_within",
        "last_target",
        "rest",
        "guess",
        "y_ref",
        "u_ref",
        "status",
        "recent",
    ),
)


def _document(ctrl: DeePCController) -> Document:
    with ctrl._lock:
        dynamics, design = ctrl._setup.dynamics, ctrl._setup.design
        memory = ctrl._loop.memory() if ctrl._loop else None
    return {
        "predictor": dynamics.predictor,
        "arguments": {name: getattr(design, name) for name in _PLAIN_ARGUMENTS},
        "price_size": design.price_size,
        "limits": [{"name": name, **limit._asdict()} for name, limit in design.limits.items()],
        "regularizer": design.regularizer and _regularizer_document(design.regularizer, dynamics),
        "estimator": design.estimator and _estimator_document(design.estimator),
        "terms": [_term_document(term, dynamics) for term in design.terms],
        "backend": _backends.state(ctrl._backend),
        "start": ctrl._start,
        "memory": memory and {name: getattr(memory, name) for name in _MEMORY_FIELDS},
    }


def _from_document(document: Document) -> DeePCController:
    predictor, regularizer, estimator = document["predictor"], document["regularizer"], document["estimator"]
    if regularizer and regularizer["kind"] == "numbers":
        regularizer = _term(regularizer)
    elif regularizer:
        settings = {key: regularizer[key] for key in ("lambda_g", "lambda_y") if regularizer[key] is not None}
        regularizer = _REGULARIZERS[regularizer["kind"]](**settings)
    design = Design(predictor.signals, predictor.horizon).changed(
        **document["arguments"],
        regularizer=regularizer,
        estimator=estimator and Kalman(**estimator["settings"]),
        terms=[_term(term) for term in document["terms"]],
    )
    limits = {
        limit["name"]: Limit(frozen(limit["matrix"]), frozen(limit["lower"]), frozen(limit["upper"]))
        for limit in document["limits"]
    }
    design = replace(design, limits=limits, price_size=document["price_size"])

    backend, solver = _backends.restore(document["backend"])
    memory = document["memory"] and Memory(**document["memory"])
    ctrl = DeePCController.__new__(DeePCController)
    ctrl._open(predictor, design, backend, solver, document["start"], memory)
    return ctrl


def _regularizer_document(regularizer: Term, dynamics: Dynamics) -> Document:
    for kind, built_in in _REGULARIZERS.items():
        if type(regularizer).add_to is built_in.add_to:
            warn_of_subclass(regularizer, kind)
            return {"kind": kind} | {name: getattr(regularizer, name, None) for name in ("lambda_g", "lambda_y")}
    return _term_document(regularizer, dynamics)


def _estimator_document(estimator: Estimator) -> Document:
    if not isinstance(estimator, Kalman):
        raise FileError(
            f"A saved file holds no code, so it cannot hold a {type(estimator).__name__}. Pickle the controller."
        )
    warn_of_subclass(estimator, "Kalman")
    return {
        "kind": "Kalman",
        "settings": {"load": np.array(estimator.load).tolist(), "output_share": estimator.output_share},
    }


# --- Terms. A user's own is saved as what it adds to the problem.


def _term_document(term: Term, dynamics: Dynamics) -> Document:
    statement = stated([term], dynamics)
    if type(term) is OutputLimit:
        (limit,) = statement.constraints
        sides = (side.reshape(dynamics.horizon, -1) for side in (limit.lower, limit.upper))
        lower, upper = (side[:1] if (side == side[0]).all() else side for side in sides)
        return {"kind": "OutputLimit", "lower": lower, "upper": upper, "priority": term.priority}
    return {
        "kind": "numbers",
        "name": term.name if isinstance(term, SavedTerm) else type(term).__name__,
        "squares": [_expression_document(square) for square in statement.squares],
        "linear": [_expression_document(cost) for cost in statement.linear],
        "norms": statement.norms,
        "magnitudes": statement.magnitudes,
        "limits": [
            {
                "expression": _expression_document(limit.expression),
                "lower": limit.lower,
                "upper": limit.upper,
                "soft": limit.soft,
                "priority": limit.priority,
                "name": limit.name,
                "output_matrix": limit.output_matrix,
            }
            for limit in statement.constraints
        ],
    }


def _term(document: Document) -> Term:
    if document["kind"] == "OutputLimit":
        return OutputLimit(document["lower"], document["upper"], document["priority"])
    statement = Statement(
        squares=[_expression(square) for square in document["squares"]],
        linear=[_expression(cost) for cost in document["linear"]],
        constraints=[
            Constraint(**limit | {"expression": _expression(limit["expression"])}) for limit in document["limits"]
        ],
        norms=document["norms"],
        magnitudes=document["magnitudes"],
    )
    return SavedTerm(document["name"], statement)


def _expression_document(expression: Expression) -> Document:
    coefficients = [[signal, np.array(array)] for signal, array in coefficients_of(expression).items()]
    return {"coefficients": coefficients, "constant": constant_of(expression)}


def _expression(document: Document) -> Expression:
    return Expression(dict(document["coefficients"]), document["constant"])


register("DeePCController", DeePCController, _document, _from_document)
