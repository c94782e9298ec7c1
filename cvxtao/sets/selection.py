"""Decision sets that pick a number of entries."""

import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxtao.base.arrays import Array, Sparse, as_count, as_shape
from cvxtao.errors import ModelError
from cvxtao.oracles.linear import Polyhedron
from cvxtao.oracles.recipe import ONE_HOT, RecipeWriter
from cvxtao.sets.unimodular import ZeroOneSet


class OneHot(ZeroOneSet):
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

    def _describe(self) -> Polyhedron:
        ones, none = np.ones(self._starts.size), np.zeros(math.prod(self.shape))
        sums = sp.kron(sp.eye_array(ones.size), np.ones((1, self._choices)), format="csr")
        return Polyhedron(sums, ones, ones, none, none + 1)

    def _argmin(self, cost: Array) -> Array:
        point = np.zeros(cost.size)
        point[self._starts + cost.reshape(-1, self._choices).argmin(axis=1)] = 1.0
        return point

    def _write(self, writer: RecipeWriter, at: int) -> bool:
        writer.add(ONE_HOT, at, math.prod(self.shape), self._choices)
        return True

    def _extent(self, matrix: Sparse) -> tuple[Array, Array]:
        return choice_extent(matrix, self._choices, may_skip=False)


class Cardinality(ZeroOneSet):
    """0/1 vectors of length n, by their count of ones. Ties go to fewer ones, then to the first.

    Examples
    --------
    >>> Cardinality(4, at_least=1, at_most=2).argmin([-1, -3, 5, -2])
    array([0., 1., 0., 1.])
    """

    def __init__(self, n: int, *, at_most: int | None = None, at_least: int = 0) -> None:
        self.shape = as_shape([n])
        self.at_least = as_count(at_least, "at_least", least=0)
        self.at_most = self.shape[0]
        if at_most is not None:
            self.at_most = min(self.at_most, as_count(at_most, "at_most", least=0))
        if self.at_least > self.at_most:
            raise ModelError(
                f"The Cardinality set is empty: it needs {self.at_least} ones, and has room for "
                f"{self.at_most}. Lower at_least, or raise at_most."
            )

    def bounds(self) -> tuple[Array, Array]:
        """Return each entry's least and greatest value."""
        ones = np.ones(self.shape)
        return ones * (self.at_least == ones.size), ones * (self.at_most > 0)

    def _describe(self) -> Polyhedron:
        ones = np.ones(self.shape)
        least, most = np.array([[self.at_least], [self.at_most]], dtype=float)
        return Polyhedron(sp.csr_array(ones[None, :]), least, most, 0 * ones, ones)

    def _argmin(self, cost: Array) -> Array:
        count = min(max(int(np.count_nonzero(cost < 0)), self.at_least), self.at_most)
        point = np.zeros(cost.size)
        point[np.argsort(cost, kind="stable")[:count]] = 1.0
        return point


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
