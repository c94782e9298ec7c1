"""The library's errors and warnings."""

import inspect
import warnings
from typing import Any


class Error(Exception):
    """Base class of every error that cvxtao raises on its own account.

    Attributes
    ----------
    partial : Result or None
        The work done before the error, if it struck in mid-run.
    """

    partial: Any = None


class ModelError(Error, ValueError):
    """The model or a decision set cannot be used as written."""


class InfeasibleError(Error):
    """No time average satisfies the constraints. Raised only on a checked certificate."""


class UnboundedError(Error):
    """Ordinary variables can improve the objective without limit."""


class OracleError(Error):
    """A decision set's ``argmin`` raised, or returned something that cannot be right."""


class SolverError(Error):
    """A convex solver is missing, cannot express the problem, or gave no usable answer."""


class ConvergenceWarning(UserWarning):
    """A schedule is not within its tolerance, or does not keep its constraints."""


class AccuracyWarning(UserWarning):
    """The reference optimum is less accurate than asked, or a set's oracle may not be exact."""


def warn(category: type[Warning], message: str) -> None:
    """Warn, and blame the first line outside this library."""
    level, frame = 1, inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] == "cvxtao":
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)
