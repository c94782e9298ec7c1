"""Time-average optimization on CVXPY: a schedule of real actions, and its gap to the optimum.

A system takes one action from a set in each slot, and is judged on averages. Make a `Decision`
over one of the `sets`, write a CVXPY objective and constraints on its time average, and put them
in a `Problem`. Its constraints hold on average, and its
rules hold in every slot: each is a constraint, a `Runs`, or a function of the slots.
Then call the method for the job:

solve        A schedule within a tolerance of the optimum, with nothing to tune
plan         The best schedule of a given length
controller   One action at a time, for a live system
backtest     That controller on recorded data
evaluate     How good any scheduler's log is; `compare` ranks several results
reference    The optimum alone, which no schedule can beat
run          The dual subgradient algorithm with a fixed step; `sweep` repeats it
diagnose     Which of the assumptions behind that algorithm's bounds hold

Data that changes in every slot is a `Signal`, and goes inside `average`, a rule or a set.
``help(cvxtao.Problem)`` gives each call's options, and ``help(cvxtao.sets)`` lists the sets.

Examples
--------
>>> import cvxpy as cp, cvxtao as tao
>>> on = tao.Decision(tao.sets.Binary(), name="on")
>>> result = tao.Problem(cp.Minimize(on), [on >= 0.25]).solve()
>>> result.status, float(result.schedule[on].mean())
('converged', 0.25)
"""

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
from cvxtao.model.queue import Queue
from cvxtao.model.runs import Runs
from cvxtao.model.state import State, previous
from cvxtao.problem import Problem
from cvxtao.report.comparison import compare
from cvxtao.report.report import Report
from cvxtao.results.reference import Reference
from cvxtao.results.result import Result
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
    "Queue",
    "Reference",
    "Report",
    "Result",
    "Runs",
    "Signal",
    "SolverError",
    "State",
    "UnboundedError",
    "average",
    "compare",
    "previous",
    "sets",
    "sweep",
]
