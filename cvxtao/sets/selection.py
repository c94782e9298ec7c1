"""Decision sets that pick a number of entries."""

import math
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxtao.arrays import Array, Sparse, as_shape
from cvxtao.errors import ModelError
from cvxtao.sets.base import BuiltinSet, is_binary
from cvxtao.sets.recipe import ONE_HOT, RecipeWriter


class OneHot(BuiltinSet):
    """Arrays with exactly one 1 along the last axis, and 0 elsewhere. Ties go to the first.

    Examples
    --------
    >>> OneHot((2, 3)).argmin([[3, 1, 2], [0, 0, 0]])
    array([[0., 1., 0.],
           [1., 0., 0.]])
    """

    def __init__(self, shape: Any) -> None:
        self.shape = as_shape(shape)
        if not self.shape:
            raise ModelError("OneHot needs at least one axis. Write OneHot(n) for n choices.")
        self._choices = self.shape[-1]
        self._starts = np.arange(0, math.prod(self.shape), self._choices)

    def bounds(self) -> tuple[Array, Array]:
        """Return each entry's least and greatest value."""
        return np.full(self.shape, float(self._choices == 1)), np.ones(self.shape)

    def hull(self, variable: cp.Expression) -> list[cp.Constraint]:
        """Return the constraints of one simplex for each choice."""
        rows = cp.reshape(variable, (len(self._starts), self._choices), order="C")
        return [variable >= 0, cp.sum(rows, axis=1) == 1]

    def _argmin(self, cost: Array) -> Array:
        point = np.zeros(cost.size)
        point[self._starts + cost.reshape(-1, self._choices).argmin(axis=1)] = 1.0
        return point

    def _write(self, writer: RecipeWriter, at: int) -> bool:
        writer.add(ONE_HOT, at, math.prod(self.shape), self._choices)
        return True

    def _contains(self, point: Array) -> bool:
        ones = point.round().reshape(-1, self._choices).sum(axis=1)
        return is_binary(point) and bool((ones == 1).all())

    def _extent(self, matrix: Sparse) -> tuple[Array, Array]:
        return choice_extent(matrix, self._choices, may_skip=False)


def choice_extent(matrix: Sparse, choices: int, *, may_skip: bool) -> tuple[Array, Array]:
    """Return the range of ``matrix @ x`` when x has one 1 in each run of ``choices`` entries."""
    matrix = sp.csr_array(matrix).sorted_indices()
    count = matrix.shape[0]
    if matrix.nnz == 0:
        return np.zeros(count), np.zeros(count)
    rows = np.repeat(np.arange(count), np.diff(matrix.indptr))
    runs = matrix.indices // choices
    starts = np.flatnonzero(np.r_[True, (np.diff(rows) != 0) | (np.diff(runs) != 0)])
    has_zero = may_skip | (np.diff(np.r_[starts, matrix.nnz]) < choices)

    def total(extreme: np.ufunc) -> Array:
        picks = extreme.reduceat(matrix.data, starts)
        picks = np.where(has_zero, extreme(picks, 0.0), picks)
        return np.bincount(rows[starts], picks, minlength=count).astype(float)

    return total(np.minimum), total(np.maximum)
