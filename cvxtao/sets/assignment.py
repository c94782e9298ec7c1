"""0/1 matrices under row and column capacities."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from scipy.sparse.csgraph import connected_components, maximum_flow

from cvxtao.base.arrays import Array, Sparse, as_array, as_shape, as_vector, broadcast, frozen
from cvxtao.errors import ModelError, OracleError
from cvxtao.oracles.cycles import improved
from cvxtao.oracles.linear import LinearOracle, Polyhedron
from cvxtao.oracles.transportation import transport
from cvxtao.oracles.wide import defeats_tolerances, narrowed
from cvxtao.sets.base import is_binary
from cvxtao.sets.selection import choice_extent
from cvxtao.sets.unimodular import ZeroOneSet


class Assignment(ZeroOneSet):
    """0/1 matrices whose row and column sums are at most, or exactly, their capacities.

    Parameters
    ----------
    shape : (rows, columns)
    row_capacity, column_capacity : int or array of int
    exact : bool
        Whether every row and every column must be filled to its capacity.
    allowed : array of bool, optional
        Where a 1 may stand.

    Examples
    --------
    >>> Assignment((3, 2), column_capacity=[2, 1]).argmin([[-1, -5], [-2, -4], [1, -3]])
    array([[0., 1.],
           [1., 0.],
           [0., 0.]])
    """

    def __init__(
        self,
        shape: Any,
        *,
        row_capacity: ArrayLike = 1,
        column_capacity: ArrayLike = 1,
        exact: bool = False,
        allowed: ArrayLike | None = None,
    ) -> None:
        self.shape = as_shape(shape)
        if len(self.shape) != 2:
            raise ModelError(f"Assignment needs a shape (rows, columns), not {self.shape}.")
        rows, columns = self.shape
        self.exact = bool(exact)
        self.row_capacity = self._read_capacity(row_capacity, rows, columns, "row_capacity")
        self.column_capacity = self._read_capacity(
            column_capacity, columns, rows, "column_capacity"
        )
        mask = broadcast(
            as_array(1 if allowed is None else allowed, "allowed"), self.shape, "allowed"
        )
        if not is_binary(mask):
            raise ModelError("allowed must hold only True and False, or 1 and 0.")
        self.allowed = (mask > 0.5) & np.outer(self.row_capacity > 0, self.column_capacity > 0)
        self.allowed.flags.writeable = False
        self._example = self._fill() if self.exact else np.zeros(self.shape)

    def _read_capacity(self, value: ArrayLike, count: int, room: int, what: str) -> Array:
        capacity = broadcast(as_vector(value, what, finite=self.exact), (count,), what)
        if ((capacity < 0) | (capacity != np.floor(capacity))).any():
            raise ModelError(f"{what} must be whole numbers of at least 0.")
        return frozen(np.minimum(capacity, room + 1 if self.exact else room))

    def _fill(self) -> Array:
        """Return one matrix that meets every capacity exactly, from a maximum flow."""
        rows, columns = self.shape
        i, j = np.nonzero(self.allowed)
        source, sink = rows + columns, rows + columns + 1
        tails = np.r_[np.full(rows, source), i, rows + np.arange(columns)]
        heads = np.r_[np.arange(rows), rows + j, np.full(columns, sink)]
        room = np.r_[self.row_capacity, np.ones(i.size), self.column_capacity]
        arcs = (room.astype(np.int32), (tails.astype(np.int32), heads.astype(np.int32)))
        flow = maximum_flow(sp.csr_array(arcs, shape=(sink + 1, sink + 1)), source, sink)
        if not flow.flow_value == self.row_capacity.sum() == self.column_capacity.sum():
            raise ModelError(
                f"The Assignment is empty: the rows must hold {self.row_capacity.sum():g} ones "
                f"and the columns {self.column_capacity.sum():g}, and {flow.flow_value} can be "
                "placed. Change the capacities or `allowed`, or use exact=False."
            )
        return np.asarray(flow.flow[:rows, rows:source].toarray(), dtype=float)

    def bounds(self) -> tuple[Array, Array]:
        """Return each entry's least and greatest value."""
        if not self.exact:
            return np.zeros(self.shape), self.allowed.astype(float)
        # An entry can change exactly when it lies on a cycle of the residual graph.
        used = self._example > 0
        residual: Any = sp.block_array(
            [[None, sp.csr_array(self.allowed & ~used)], [sp.csr_array(used.T), None]]
        )
        _, part = connected_components(residual, connection="strong")
        varies = self.allowed & (part[: self.shape[0], None] == part[None, self.shape[0] :])
        return (used & ~varies).astype(float), (used | varies).astype(float)

    def _describe(self) -> Polyhedron:
        rows, columns = self.shape
        by_row = sp.kron(sp.eye_array(rows), np.ones((1, columns)))
        by_column = sp.kron(np.ones((1, rows)), sp.eye_array(columns))
        sums = sp.vstack([by_row, by_column], format="csr")
        capacity, upper = (
            np.r_[self.row_capacity, self.column_capacity],
            self.allowed.ravel().astype(float),
        )
        least = capacity if self.exact else np.full(capacity.size, -np.inf)
        return Polyhedron(sums, least, capacity, 0 * upper, upper)

    def _extent(self, matrix: Sparse) -> tuple[Array, Array]:
        lower, upper = super()._extent(matrix)
        if self.row_capacity.max() > 1:
            return lower, upper
        low, high = choice_extent(matrix, self.shape[1], may_skip=True)
        return np.maximum(lower, low), np.minimum(upper, high)

    def _argmin(self, cost: Array) -> Array:
        if not defeats_tolerances(cost):
            return self._rounded_argmin(cost)
        start = self._rounded_argmin(narrowed(cost)).reshape(self.shape)
        capacity = np.r_[self.row_capacity, self.column_capacity]
        return improved(start, cost.reshape(self.shape), self.allowed, capacity, self.exact).ravel()

    def _rounded_argmin(self, cost: Array) -> Array:
        table = np.where(self.allowed, cost.reshape(self.shape), np.inf)
        if self._single_side == "rows":
            return transport(table, self.column_capacity, self.exact).ravel()
        if self._single_side == "columns":
            return transport(table.T, self.row_capacity, self.exact).T.ravel()
        point = self._linear.solve(cost)
        if isinstance(point, str):
            raise OracleError(f"HiGHS could not solve the assignment: {point}.")
        return point.round() if self.exact else point.round() * (cost < 0)

    @cached_property
    def _single_side(self) -> str | None:
        """Name a side on which every line takes at most one 1, the longer one if both do."""
        sides = {"rows": self.row_capacity, "columns": self.column_capacity}
        least = 1 if self.exact else 0
        single = [side for side, room in sides.items() if least <= room.min() <= room.max() <= 1]
        return max(single, key=lambda side: sides[side].size, default=None)

    @cached_property
    def _linear(self) -> LinearOracle:
        return LinearOracle(self._region)
