"""The control problem, its law, the running loop, and the QP back ends.

terms ─► Statement ─► Formulation ─► Law ─► Planner (a solver's workspace) ─► Plan
_terms   _problem     _law           _law   _planner     ▲                      ▼
                                  the steady-state optimum ◄── Loop (the memory between steps)
                                  _target                      _loop
"""

from fedctrl.control import _saved  # it registers the controller's kind
from fedctrl.control._arguments import Limit, References, continued
from fedctrl.control._backends import DAQP, QP, TOLERANCE, Backend, ProxQP, QPSolvers, installed_solvers
from fedctrl.control._backends import resolve as resolve_backend
from fedctrl.control._controller import DeePCController, OracleController, design_of, overridden, rehearsal, solve_law
from fedctrl.control._design import LIMITS, Design
from fedctrl.control._dynamics import (
    Estimator,
    Kalman,
    default_gain,
    feedforward_shares,
    output_shifts,
    scaled_gain,
    scaled_noise,
    state_scale,
    state_space,
    steady_input,
    steady_state,
)
from fedctrl.control._frozen_step import (
    Feedback,
    FrozenStep,
    design_after_losing,
    feedback_at,
    frozen_step,
    steady_optima,
)
from fedctrl.control._instruments import (
    ABSURD,
    ANSWERS,
    CONFIRMING,
    EXACT,
    FAR,
    FOLLOWS,
    LARGEST,
    LEAST_PLAY,
    PATIENCE,
)
from fedctrl.control._law import Law
from fedctrl.control._limits import BINDS, CAUTION_PER_DEBT, FREE_DEBT, MOST_DEBT, Limits, Section
from fedctrl.control._plan import MoveExplanation, Plan, Target
from fedctrl.control._problem import Constraint, Expression, Problem, Term, coefficients_of, statement_of
from fedctrl.control._setup import softened
from fedctrl.control._target import SteadyLaw
from fedctrl.control._terms import Lasso, OutputLimit, Projected, Ridge, Subspace

__all__ = [
    "ABSURD",
    "ANSWERS",
    "BINDS",
    "CAUTION_PER_DEBT",
    "CONFIRMING",
    "DAQP",
    "EXACT",
    "FAR",
    "FOLLOWS",
    "FREE_DEBT",
    "LARGEST",
    "LEAST_PLAY",
    "LIMITS",
    "MOST_DEBT",
    "PATIENCE",
    "QP",
    "TOLERANCE",
    "Backend",
    "Constraint",
    "DeePCController",
    "Design",
    "Estimator",
    "Expression",
    "Feedback",
    "FrozenStep",
    "Kalman",
    "Lasso",
    "Law",
    "Limit",
    "Limits",
    "MoveExplanation",
    "OracleController",
    "OutputLimit",
    "Plan",
    "Problem",
    "Projected",
    "ProxQP",
    "QPSolvers",
    "References",
    "Ridge",
    "Section",
    "SteadyLaw",
    "Subspace",
    "Target",
    "Term",
    "coefficients_of",
    "continued",
    "default_gain",
    "design_after_losing",
    "design_of",
    "feedback_at",
    "feedforward_shares",
    "frozen_step",
    "installed_solvers",
    "output_shifts",
    "overridden",
    "rehearsal",
    "resolve_backend",
    "scaled_gain",
    "scaled_noise",
    "softened",
    "solve_law",
    "state_scale",
    "state_space",
    "statement_of",
    "steady_input",
    "steady_optima",
    "steady_state",
]
