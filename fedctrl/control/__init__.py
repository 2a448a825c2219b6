"""The control problem, its law, the running loop, and the QP back ends.

Design ─► Statement ─► Law, and the steady-state target ─► Planner (a solver's workspace) ─► Plan
_design   _problem     _law, _target: a FrozenStep         _planner     ▲                     ▼
                                                           Loop (the memory between steps): _loop
"""

from fedctrl.control import _saved  # it registers the controller's kind
from fedctrl.control._backends import (
    DAQP,
    QP,
    TOLERANCE,
    Backend,
    ProxQP,
    QPSolvers,
    installed_solvers,
    resolve_backend,
)
from fedctrl.control._controller import (
    DeePCController,
    OracleController,
    controller_of,
    design_of,
    overridden,
    rehearsal,
    solve_law,
)
from fedctrl.control._design import LIMITS, Design, Limit, softened
from fedctrl.control._dynamics import (
    Kalman,
    continued,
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
from fedctrl.control._frozen_step import FrozenStep, design_after_losing, feedback_at, frozen_step, steady_optima
from fedctrl.control._instruments import ABSURD, ANSWERS, CONFIRMING, EXACT, FAR, FOLLOWS, LEAST_PLAY, PATIENCE
from fedctrl.control._law import Law
from fedctrl.control._limits import BINDS, CAUTION_PER_DEBT, FREE_DEBT, MOST_DEBT, Limits, Section
from fedctrl.control._plan import MoveExplanation, Plan
from fedctrl.control._problem import Expression, Problem, Term
from fedctrl.control._target import SteadyLaw, Target
from fedctrl.control._terms import Lasso, OutputLimit, Projected, Ridge, Subspace
