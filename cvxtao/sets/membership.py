"""Tells whether a point is the image of some member, which takes a mixed-integer program."""

import cvxpy as cp
import numpy as np

from cvxtao import internals
from cvxtao.arrays import Array, Sparse
from cvxtao.sets.base import SAME, DecisionSet, flat_bounds, formulate
from cvxtao.sets.formulation import Request, Use
from cvxtao.sets.linear import EXACT


def is_image_of_a_member(members: DecisionSet, matrix: Sparse, point: Array) -> bool | None:
    """Return None if the set cannot be written as constraints."""
    lower, upper = flat_bounds(members)
    reach = np.maximum(np.abs(lower), np.abs(upper))
    reach = np.where(reach > 0, reach, 1.0)
    scaled = cp.Variable(lower.size)
    formulation = formulate(members, cp.multiply(reach, scaled), Request(Use.MEMBER))
    if formulation is None:
        return None
    sizes = np.maximum(abs(matrix) @ reach, np.abs(point))
    miss = cp.multiply(
        matrix @ cp.multiply(reach, scaled) - point, 1 / np.where(sizes > 0, sizes, 1)
    )
    problem = cp.Problem(cp.Minimize(0), [*formulation.rules, miss <= SAME, miss >= -SAME])
    status, _ = internals.solve(problem, cp.HIGHS, EXACT)
    return True if status == cp.OPTIMAL else False if "infeasible" in status else None
