"""Time-average optimization on CVXPY: a schedule of real actions, and its gap to the optimum."""

from cvxtao import sets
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
from cvxtao.model.decision import Decision
from cvxtao.problem import Problem
from cvxtao.reference.reference import Reference
from cvxtao.result import Result

__version__ = "0.1.0"

__all__ = [
    "AccuracyWarning",
    "ConvergenceWarning",
    "Decision",
    "Error",
    "InfeasibleError",
    "ModelError",
    "OracleError",
    "Problem",
    "Reference",
    "Result",
    "SolverError",
    "UnboundedError",
    "sets",
]
