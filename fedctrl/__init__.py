"""Federated data-enabled predictive control: from a fleet's logs to a fast controller.

System ─experiment─► Dataset ─► HankelPredictor ────┐
a log file ──read──► Dataset ─► FederatedPredictor ─┴─► DeePCController ─► Plan
"""

from typing import TYPE_CHECKING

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
    MoveExplanation,
    OracleController,
    OutputLimit,
    Plan,
    Problem,
    Projected,
    ProxQP,
    QPSolvers,
    Ridge,
    Subspace,
    Target,
    Term,
)
from fedctrl.data import Dataset, Summary, System, multisine, prbs, white_noise, write_demo_logs
from fedctrl.evaluation import (
    Check,
    Comparison,
    ControllerComparison,
    Explanation,
    Run,
    SteadyGains,
    Study,
    Suggestion,
    Validation,
    check,
    compare,
    compare_controllers,
    explain,
    paper_study,
    simulate,
    steady_gains,
    suggest,
    tune_ridge,
    validate,
)
from fedctrl.federation import (
    FederatedPredictor,
    Fleet,
    Prior,
    UnitFits,
    Weighting,
    average,
    read_fleet,
    summarize,
)
from fedctrl.fleets import FleetMap, FleetVerdicts, fit_fleet, map_fleet, tune_fleet
from fedctrl.health import Health
from fedctrl.operation import Connection, Operation, monitor, run_plant
from fedctrl.prediction import HankelMatrix, HankelPredictor, Model, Predictor
from fedctrl.rules import ExponentialHankel, NoiseAware, Uniform, Validated
from fedctrl.saving import load
from fedctrl.scheduling import RangeSummary, ScheduledPredictor, ScheduleReport, suggest_schedule
from fedctrl.trust import Experiment, Review, next_experiment, review, tune

if TYPE_CHECKING:
    from fedctrl.exporting import Export, export
else:

    def __getattr__(name: str) -> object:
        """The code generators take a seventh of the import's time, so they wait for their first use."""
        if name not in ("Export", "export"):
            raise AttributeError(f"module 'fedctrl' has no attribute {name!r}")
        from fedctrl import exporting

        return getattr(exporting, name)

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})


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
    "ControllerComparison",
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
    "FleetVerdicts",
    "HankelMatrix",
    "HankelPredictor",
    "Health",
    "InfeasibleError",
    "IterationLimitError",
    "Kalman",
    "Lasso",
    "Model",
    "MoveExplanation",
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
    "SteadyGains",
    "Study",
    "Subspace",
    "Suggestion",
    "Summary",
    "System",
    "Target",
    "Term",
    "Uniform",
    "UnitFits",
    "Validated",
    "Validation",
    "Weighting",
    "analysis",
    "average",
    "check",
    "compare",
    "compare_controllers",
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
    "steady_gains",
    "suggest",
    "suggest_schedule",
    "summarize",
    "testing",
    "tune",
    "tune_fleet",
    "tune_ridge",
    "validate",
    "white_noise",
    "write_demo_logs",
]
