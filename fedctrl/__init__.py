"""Federated data-enabled predictive control: from a fleet's logs to a fast controller.

System ─experiment─► Dataset ─► HankelPredictor ────┐
a log file ──read──► Dataset ─► FederatedPredictor ─┴─► DeePCController ─► Plan
"""

from fedctrl import analysis, plugins, testing
from fedctrl._load import load
from fedctrl.base._errors import (
    ArgumentError,
    DataError,
    FedctrlError,
    FedctrlWarning,
    FileError,
    InfeasibleError,
    IterationLimitError,
    PluginError,
    SolverError,
)
from fedctrl.control._backend import QP, Backend
from fedctrl.control._backends import DAQP, ProxQP, QPSolvers
from fedctrl.control._controller import DeePCController
from fedctrl.control._oracle import OracleController
from fedctrl.control._plan import Plan
from fedctrl.control._regularizers import Lasso, Projected, Ridge, Subspace
from fedctrl.data._dataset import Dataset
from fedctrl.data._demo import write_demo_logs
from fedctrl.data._excitation import multisine, prbs, white_noise
from fedctrl.data._summary import Summary
from fedctrl.data._system import System
from fedctrl.evaluation._check import Check, check
from fedctrl.evaluation._compare import Comparison, compare
from fedctrl.evaluation._explain import Explanation, explain
from fedctrl.evaluation._simulate import Run, simulate
from fedctrl.evaluation._study import paper_study
from fedctrl.evaluation._study_result import Study
from fedctrl.evaluation._suggest import Suggestion, suggest
from fedctrl.evaluation._tune import tune_ridge
from fedctrl.evaluation._validate import Validation, validate
from fedctrl.federation._federated_predictor import FederatedPredictor
from fedctrl.federation._fleet import Fleet
from fedctrl.federation._gather import read_fleet, summarize
from fedctrl.federation._rules import ExponentialHankel, NoiseAware, Uniform, Validated
from fedctrl.federation._weighting import Weighting
from fedctrl.prediction._hankel_predictor import HankelPredictor
from fedctrl.prediction._predictor import Predictor

__version__ = "0.1.0"

__all__ = [
    "DAQP",
    "QP",
    "ArgumentError",
    "Backend",
    "Check",
    "Comparison",
    "DataError",
    "Dataset",
    "DeePCController",
    "Explanation",
    "ExponentialHankel",
    "FedctrlError",
    "FedctrlWarning",
    "FederatedPredictor",
    "FileError",
    "Fleet",
    "HankelPredictor",
    "InfeasibleError",
    "IterationLimitError",
    "Lasso",
    "NoiseAware",
    "OracleController",
    "Plan",
    "PluginError",
    "Predictor",
    "Projected",
    "ProxQP",
    "QPSolvers",
    "Ridge",
    "Run",
    "SolverError",
    "Study",
    "Subspace",
    "Suggestion",
    "Summary",
    "System",
    "Uniform",
    "Validated",
    "Validation",
    "Weighting",
    "analysis",
    "check",
    "compare",
    "explain",
    "load",
    "multisine",
    "paper_study",
    "plugins",
    "prbs",
    "read_fleet",
    "simulate",
    "suggest",
    "summarize",
    "testing",
    "tune_ridge",
    "validate",
    "white_noise",
    "write_demo_logs",
]
