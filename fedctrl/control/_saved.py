"""How a controller is saved. Each field is named here, so that renaming one in the code changes no file."""

from dataclasses import dataclass, replace

import numpy as np

from fedctrl.base.checks import frozen
from fedctrl.base.errors import ArgumentError, FileError, PluginError
from fedctrl.control._backends import DAQP, Absent, Backend, ProxQP, QPSolvers, resolve_backend
from fedctrl.control._controller import DeePCController
from fedctrl.control._design import Design, Limit
from fedctrl.control._dynamics import Dynamics, Kalman
from fedctrl.control._problem import Constraint, Expression, Problem, Statement, Term, stated
from fedctrl.control._terms import Lasso, OutputLimit, Projected, Ridge, Subspace
from fedctrl.saving import Document, register, warn_of_subclass

_REGULARIZERS: dict[str, type[Term]] = {"Ridge": Ridge, "Projected": Projected, "Subspace": Subspace, "Lasso": Lasso}
_BACKENDS: dict[str, type[Backend]] = {"DAQP": DAQP, "ProxQP": ProxQP, "QPSolvers": QPSolvers}
_PLAIN_ARGUMENTS = (
    *("Q", "R", "Q_delta", "R_delta", "terminal_cost", "terminal_equality", "soft_outputs", "risk", "blocks"),
    *("price", "offset_free", "max_missing", "max_jump", "Q_range", "out_of_service", "feedforward"),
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
        "backend": _backend_document(ctrl._backend),
        "start": ctrl._start,
        "memory": memory,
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

    ctrl = DeePCController.__new__(DeePCController)
    ctrl._open(predictor, design, *_backend(document["backend"]), document["start"], document["memory"])
    return ctrl


def _regularizer_document(regularizer: Term, dynamics: Dynamics) -> Document:
    for kind, built_in in _REGULARIZERS.items():
        if type(regularizer).add_to is built_in.add_to:
            warn_of_subclass(regularizer, kind)
            return {"kind": kind} | {name: getattr(regularizer, name, None) for name in ("lambda_g", "lambda_y")}
    return _term_document(regularizer, dynamics)


def _estimator_document(estimator: Kalman) -> Document:
    warn_of_subclass(estimator, "Kalman")
    settings = {"load": np.array(estimator.load).tolist(), "output_share": estimator.output_share}
    return {"kind": "Kalman", "settings": settings}


def _backend_document(backend: str | Backend) -> Document:
    """A back end as a saved file holds it: a name, or the settings of a built-in one."""
    if isinstance(backend, str):
        return {"name": backend}
    if isinstance(backend, Absent):
        return backend.saved
    if type(backend) in _BACKENDS.values():
        return {"class": type(backend).__name__, "settings": {**vars(backend)}}
    raise FileError(
        f"A saved file holds no code, so it cannot hold the back end {backend!r}. Register it and use its name, "
        'or assign ctrl.backend = "daqp" first.'
    )


def _backend(saved: Document) -> tuple[str | Backend, Backend]:
    """The back end that the document describes, as the user gave it and as an object. It need not be installed."""
    try:
        if "name" in saved:
            return saved["name"], resolve_backend(saved["name"])
        settings = dict(saved["settings"])
        options = settings.pop("options", {})
        backend = _BACKENDS[saved["class"]](**settings, **options)
    except PluginError as error:
        absent = Absent(saved, str(error))
        return saved.get("name", absent), absent
    return backend, backend


# --- Terms. A user's own is saved as what it adds to the problem.


@dataclass(frozen=True, eq=False, repr=False)
class SavedTerm(Term):
    """What a user's term added to the problem, as a saved file holds it."""

    name: str
    statement: Statement

    def add_to(self, problem: Problem) -> None:
        saved = self.statement
        for expression in saved.expressions:
            for signal, coefficients in expression.coefficients.items():
                if coefficients.shape[-1] != np.prod(getattr(problem, signal).shape):
                    raise ArgumentError(
                        f"The term {self.name} was saved as numbers, for another t_ini, horizon or record. "
                        "Assign the term itself first."
                    )
        statement = problem._statement
        statement.squares += saved.squares
        statement.linear += saved.linear
        statement.constraints += saved.constraints
        for name, weight in saved.norms.items():
            statement.norms[name] = statement.norms.get(name, 0.0) + weight
        if saved.magnitudes is not None:
            problem.penalize_magnitude(problem.g, saved.magnitudes)

    def __repr__(self) -> str:
        return f"<{self.name}, as it was saved>"


def _term_document(term: Term, dynamics: Dynamics) -> Document:
    statement = stated([term], Problem(dynamics))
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
        "limits": [_constraint_document(limit) for limit in statement.constraints],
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


def _constraint_document(limit: Constraint) -> Document:
    plain = {name: getattr(limit, name) for name in ("lower", "upper", "soft", "priority", "name", "output_matrix")}
    return {"expression": _expression_document(limit.expression), **plain}


def _expression_document(expression: Expression) -> Document:
    coefficients = [[signal, np.array(array)] for signal, array in expression.coefficients.items()]
    return {"coefficients": coefficients, "constant": expression.constant}


def _expression(document: Document) -> Expression:
    return Expression(dict(document["coefficients"]), document["constant"])


register("DeePCController", DeePCController, _document, _from_document)
