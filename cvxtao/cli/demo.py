"""The model that ``cvxtao demo`` solves."""

import cvxpy as cp
import numpy as np

from cvxtao.model.decision import Decision
from cvxtao.problem import Problem
from cvxtao.sets import OneHot

STORY = """\
Three users share one radio channel, which serves one of them in each slot, at rate 1, 2 or 5.
Share it fairly (maximise the sum of the logs of the rates), with at least 0.45 for the first.
"""


def build() -> Problem:
    """Return the problem."""
    served = Decision(OneHot(3), name="served")
    rates = cp.multiply(np.array([1, 2, 5]), served)
    return Problem(cp.Maximize(cp.sum(cp.log(rates))), [served[0] >= 0.45])
