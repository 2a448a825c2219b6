"""The control problem, its law, the running loop, and the QP back ends.

terms ─► Statement ─► Formulation ─► Law ─► Planner (a solver's workspace) ─► Plan
_terms   _problem     _formulation   _law   _linear_planner                     ▼
                                                                    Loop (the memory between steps)
"""

from fedctrl.control import _saved  # noqa: F401  (it registers the controller's kind)
from fedctrl.control._actuators import ANSWERS, EXACT, FOLLOWS, LEAST_PLAY, PATIENCE, InputLimits
from fedctrl.control._arguments import Limit, References, continued
from fedctrl.control._backend import QP, TOLERANCE, Backend
from fedctrl.control._backends import DAQP, ProxQP, QPSolvers, installed_solvers
from fedctrl.control._backends import resolve as resolve_backend
from fedctrl.control._controller import DeePCController, OracleController, design_of, overridden, rehearsal, solve_law
from fedctrl.control._design import LIMITS, Design
from fedctrl.control._dynamics import (
    feedforward_shares,
    output_shifts,
    scaled_gain,
    scaled_noise,
    state_scale,
    state_space,
    steady_input,
    steady_state,
)
from fedctrl.control._estimator import Estimator, Kalman, default_gain
from fedctrl.control._frozen_step import (
    Feedback,
    FrozenStep,
    design_after_losing,
    feedback_at,
    feedback_of,
    frozen_step,
    steady_optima,
)
from fedctrl.control._law import Law
from fedctrl.control._limits import BINDS, Limits, Section, Situation
from fedctrl.control._observer import Observer
from fedctrl.control._plan import MoveExplanation, Plan, Target
from fedctrl.control._problem import Constraint, Expression, Problem, Term, coefficients_of, statement_of
from fedctrl.control._readings import ABSURD, CONFIRMING, FAR, LARGEST
from fedctrl.control._risk import CAUTION_PER_DEBT, FREE_DEBT, MOST_DEBT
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
    "InputLimits",
    "Kalman",
    "Lasso",
    "Law",
    "Limit",
    "Limits",
    "MoveExplanation",
    "Observer",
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
    "Situation",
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
    "feedback_of",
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
