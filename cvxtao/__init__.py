"""Time-average optimization on CVXPY: a schedule of real actions, and its gap to the optimum."""

from cvxtao import sets
from cvxtao.base.signal import Signal
from cvxtao.control.controller import Controller
from cvxtao.errors import (
    AccuracyWarning,
    ConvergenceWarning,
    Error,
    InfeasibleError,
    ModelError,
    OracleError,
    SolverError,
    UnboundedError,
)
from cvxtao.model.average import average
from cvxtao.model.decision import Decision
from cvxtao.model.leximin import Leximin
from cvxtao.problem import Problem
from cvxtao.report.report import Report
from cvxtao.results.comparison import compare
from cvxtao.results.reference import Reference
from cvxtao.results.result import Result
from cvxtao.rules.runs import Runs
from cvxtao.sweeps import sweep

__version__ = "0.1.0"

__all__ = [
    "AccuracyWarning",
    "Controller",
    "ConvergenceWarning",
    "Decision",
    "Error",
    "InfeasibleError",
    "Leximin",
    "ModelError",
    "OracleError",
    "Problem",
    "Reference",
    "Report",
    "Result",
    "Runs",
    "Signal",
    "SolverError",
    "UnboundedError",
    "average",
    "compare",
    "sets",
    "sweep",
]
