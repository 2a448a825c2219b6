"""Federated data-enabled predictive control: from a fleet's logs to a fast controller.

System ─experiment─► Dataset ─► HankelPredictor ────┐
a log file ──read──► Dataset ─► FederatedPredictor ─┴─► DeePCController ─► Plan
"""

from fedctrl import analysis, plugins, rules, testing
from fedctrl.base.errors import (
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
from fedctrl.base.findings import Finding
from fedctrl.control import (
    DAQP,
    QP,
    Backend,
    DeePCController,
    Expression,
    Kalman,
    Lasso,
    OracleController,
    OutputLimit,
    Plan,
    Problem,
    Projected,
    ProxQP,
    QPSolvers,
    Ridge,
    Subspace,
    Term,
)
from fedctrl.data import Dataset, Summary, System, multisine, prbs, white_noise, write_demo_logs
from fedctrl.evaluation import (
    Check,
    Comparison,
    Explanation,
    Run,
    Study,
    Suggestion,
    Validation,
    check,
    compare,
    explain,
    paper_study,
    simulate,
    suggest,
    tune_ridge,
    validate,
)
from fedctrl.exporting import Export, export
from fedctrl.federation import (
    FederatedPredictor,
    Fleet,
    Prior,
    UnitFits,
    Weighting,
    read_fleet,
    summarize,
)
from fedctrl.fleets import FleetMap, fit_fleet, map_fleet
from fedctrl.health import Health
from fedctrl.operation import Connection, Operation, monitor, run_plant
from fedctrl.prediction import HankelPredictor, Model, Predictor
from fedctrl.rules import ExponentialHankel, NoiseAware, Uniform, Validated
from fedctrl.saving import load
from fedctrl.scheduling import RangeSummary, ScheduledPredictor, ScheduleReport, suggest_schedule
from fedctrl.trust import Experiment, Review, next_experiment, review, tune

plugins.register(rules)

__version__ = "0.1.0"

__all__ = [
    "DAQP",
    "QP",
    "ArgumentError",
    "Backend",
    "Check",
    "Comparison",
    "Connection",
    "DataError",
    "Dataset",
    "DeePCController",
    "Experiment",
    "Explanation",
    "ExponentialHankel",
    "Export",
    "Expression",
    "FedctrlError",
    "FedctrlWarning",
    "FederatedPredictor",
    "FileError",
    "Finding",
    "Fleet",
    "FleetMap",
    "HankelPredictor",
    "Health",
    "InfeasibleError",
    "IterationLimitError",
    "Kalman",
    "Lasso",
    "Model",
    "NoiseAware",
    "Operation",
    "OracleController",
    "OutputLimit",
    "Plan",
    "PluginError",
    "Predictor",
    "Prior",
    "Problem",
    "Projected",
    "ProxQP",
    "QPSolvers",
    "RangeSummary",
    "Review",
    "Ridge",
    "Run",
    "ScheduleReport",
    "ScheduledPredictor",
    "SolverError",
    "Study",
    "Subspace",
    "Suggestion",
    "Summary",
    "System",
    "Term",
    "Uniform",
    "UnitFits",
    "Validated",
    "Validation",
    "Weighting",
    "analysis",
    "check",
    "compare",
    "explain",
    "export",
    "fit_fleet",
    "load",
    "map_fleet",
    "monitor",
    "multisine",
    "next_experiment",
    "paper_study",
    "plugins",
    "prbs",
    "read_fleet",
    "review",
    "run_plant",
    "simulate",
    "suggest",
    "suggest_schedule",
    "summarize",
    "testing",
    "tune",
    "tune_ridge",
    "validate",
    "white_noise",
    "write_demo_logs",
]
