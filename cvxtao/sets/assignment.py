"""0/1 matrices under row and column capacities."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from scipy.sparse.csgraph import connected_components, maximum_flow

from cvxtao.base.arrays import Array, Indices, Sparse, as_shape, as_vector, broadcast, frozen
from cvxtao.base.labels import Axes, axes_of_data, shape_of, unlabelled
from cvxtao.base.matching import reordered, require_right_axis
from cvxtao.convex.affine import Affine, picking
from cvxtao.errors import ModelError, OracleError
from cvxtao.oracles.cycles import improved
from cvxtao.oracles.linear import LinearOracle, Polyhedron
from cvxtao.oracles.recipe import ASSIGN, RecipeWriter
from cvxtao.oracles.transportation import is_large, transport, units_of_capacity
from cvxtao.oracles.wide import defeats_tolerances, narrowed
from cvxtao.sets.base import DecisionSet, Orders, matched_argument, may_have_labels, varying
from cvxtao.sets.choices import Choices, Group, choice_extent
from cvxtao.sets.unimodular import ZeroOneSet, counted, read_allowed, split_rows


def _matched_capacity(given: Any, axes: Axes, side: int, what: str) -> tuple[Any, Axes]:
    """Match a capacity to the labels of its side. Return it, and that side's axis."""
    for own in axes_of_data(given):
        require_right_axis(own, axes[side], axes, what)
    return matched_argument(given, axes[side : side + 1], what)


class Assignment(ZeroOneSet):
    """0/1 matrices whose row and column sums are at most, or exactly, their capacities.

    Parameters
    ----------
    shape : (rows, columns)
    row_capacity, column_capacity : int or array of int
        Either may be an expression of signals.
    exact : bool, "rows" or "columns"
        Whether every row and every column must be filled to its capacity, or one side alone.
    allowed : array of bool, optional
        Where a 1 may stand. It may be an expression of signals.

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
        exact: bool | str = False,
        allowed: ArrayLike | None = None,
    ) -> None:
        self.shape = as_shape(shape)
        if len(self.shape) != 2:
            raise ModelError(f"Assignment needs a shape (rows, columns), not {self.shape}.")
        rows, columns = self.shape
        if not isinstance(exact, bool | np.bool_ | str) or exact not in (0, 1, "rows", "columns"):
            error = ValueError if isinstance(exact, str) else TypeError
            raise error(f'exact must be True, False, "rows" or "columns", not {exact!r}.')
        self.exact = exact if isinstance(exact, str) else bool(exact)
        moving = varying(row_capacity=row_capacity, column_capacity=column_capacity)
        # Until a slot's data is known, a side with signals is as free as it can be.
        self._fills = {
            side: self.exact in (True, side) and f"{side[:-1]}_capacity" not in moving
            for side in ("rows", "columns")
        }
        if any(map(may_have_labels, (row_capacity, column_capacity, allowed))):
            axes = unlabelled(self.shape)
            if shape_of(axes_of_data(allowed)) == self.shape:  # A whole table sets the order.
                axes = matched_argument(allowed, axes, "allowed")[1]
            given = {"row_capacity": row_capacity, "column_capacity": column_capacity} | moving
            (given["row_capacity"], down), (given["column_capacity"], across) = (
                _matched_capacity(own, axes, side, name)
                for side, (name, own) in enumerate(given.items())
            )
            allowed = self._match_allowed(allowed, down + across)
            self._varying = {**self._varying, **{name: given[name] for name in moving}}
            row_capacity = columns if "row_capacity" in moving else given["row_capacity"]
            column_capacity = rows if "column_capacity" in moving else given["column_capacity"]
        self.row_capacity = self._read_capacity(row_capacity, "row", rows, columns)
        self.column_capacity = self._read_capacity(column_capacity, "column", columns, rows)
        self._capacity = np.r_[self.row_capacity, self.column_capacity]
        self._is_filled = np.repeat(list(self._fills.values()), self.shape)
        has_room = np.outer(self.row_capacity > 0, self.column_capacity > 0)
        self.allowed = read_allowed(allowed, self.shape) & has_room
        self.allowed.flags.writeable = False
        self._example = self._fill() if self._is_filled.any() else np.zeros(self.shape)

    def _read_capacity(self, value: ArrayLike, line: str, count: int, room: int) -> Array:
        what, is_filled = f"{line}_capacity", self._fills[f"{line}s"]
        capacity = broadcast(as_vector(value, what, finite=is_filled), (count,), what)
        if ((capacity < 0) | (capacity != np.floor(capacity))).any():
            raise ModelError(f"{what} must be whole numbers of at least 0.")
        return frozen(np.minimum(capacity, room + is_filled))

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
        needs = {"rows": self.row_capacity.sum(), "columns": self.column_capacity.sum()}
        needs = {side: total for side, total in needs.items() if self._fills[side]}
        if flow.flow_value != max(needs.values()):
            wanted = " and ".join(f"the {side} must hold {n:g} ones" for side, n in needs.items())
            raise ModelError(
                f"The Assignment is empty: {wanted}, and {flow.flow_value} can be placed. Change "
                "the capacities or `allowed`, or use exact=False."
            )
        return np.asarray(flow.flow[:rows, rows:source].toarray(), dtype=float)

    def bounds(self) -> tuple[Array, Array]:
        """Return each entry's least and greatest value."""
        if not self.exact:
            return np.zeros(self.shape), self.allowed.astype(float)
        # An entry can change exactly when it lies on a cycle of the residual graph.
        used = self._example > 0
        rows, columns = self.shape
        sums = np.r_[used.sum(axis=1), used.sum(axis=0)]
        # A hub feeds the rows and drains the columns whose sums may change.
        rises, falls = sums < self._capacity, (sums > 0) & ~self._is_filled
        into_hub, from_hub = np.r_[falls[:rows], rises[rows:]], np.r_[rises[:rows], falls[rows:]]
        arcs: Any = sp.block_array(
            [[None, sp.csr_array(self.allowed & ~used)], [sp.csr_array(used.T), None]]
        )
        residual: Any = sp.block_array(
            [[arcs, sp.csr_array(into_hub[:, None])], [sp.csr_array(from_hub[None, :]), None]]
        )
        part = connected_components(residual, connection="strong")[1][: rows + columns]
        varies = self.allowed & (part[: self.shape[0], None] == part[None, self.shape[0] :])
        return (used & ~varies).astype(float), (used | varies).astype(float)

    def _describe(self) -> Polyhedron:
        rows, columns = self.shape
        by_row = sp.kron(sp.eye_array(rows), np.ones((1, columns)))
        by_column = sp.kron(np.ones((1, rows)), sp.eye_array(columns))
        sums = sp.vstack([by_row, by_column], format="csr")
        upper = self.allowed.ravel().astype(float)
        least = np.where(self._is_filled, self._capacity, -np.inf)
        return Polyhedron(sums, least, self._capacity, 0 * upper, upper)

    def _row_fault(
        self, row: int, total: float, limit: str, chosen: Indices, name: str, axes: Axes
    ) -> str:
        rows, columns = self.shape
        if row < rows:
            line, members = f"{axes[0].text(row)}, :", [axes[1].text(e % columns) for e in chosen]
        else:
            line, members = (
                f":, {axes[1].text(row - rows)}",
                [axes[0].text(e // columns) for e in chosen],
            )
        return counted(f"{name}[{line}]", total, limit, members)

    def _write(self, writer: RecipeWriter, at: int) -> bool:
        if self._single_side is None or writer.is_ill_scaled:
            return False
        entries = np.where(self.allowed, np.arange(self.allowed.size).reshape(self.shape), -1)
        by_rows = self._single_side == "rows"
        entries, capacity = (
            (entries, self.column_capacity) if by_rows else (entries.T, self.row_capacity)
        )
        units = units_of_capacity(len(entries), capacity)
        if (
            is_large(len(entries), capacity, bool(self.exact))
            or not 0 < len(entries) * units.size <= 1 << 20
        ):
            return False
        table = entries[:, units].T if len(entries) > units.size else entries[:, units]
        rows, columns = table.shape
        data, room = (
            np.r_[bool(self.exact), table.size, table.ravel()],
            writer.reserve(5 * columns + 2 * rows),
        )
        writer.add(ASSIGN, at, entries.size, rows, data, room)
        writer.work += 3 * table.size * rows
        return True

    @property
    def _arguments(self) -> dict[str, Any]:
        names = ("row_capacity", "column_capacity", "allowed")
        return {name: self._varying.get(name, getattr(self, name)) for name in names}

    def _given(self, values: Mapping[str, Array], parts: Sequence[DecisionSet]) -> DecisionSet:
        return Assignment(self.shape, **self._arguments | dict(values), exact=self.exact)

    def _reordered(self, orders: Orders) -> DecisionSet:
        pairs = zip(self._arguments.items(), (orders[:1], orders[1:], orders), strict=True)
        arguments = {name: reordered(given, own) for (name, given), own in pairs}
        return Assignment(self.shape, **arguments, exact=self.exact)

    def _choices(self) -> Choices | None:
        """Let each line of the longer side choose, with the other side's capacities as limits."""
        if (side := self._single_side) is None:
            return None
        entries, (rows, _) = np.arange(self.allowed.size).reshape(self.shape), self.shape
        entries, allowed = (
            (entries, self.allowed) if side == "rows" else (entries.T, self.allowed.T)
        )
        shared = slice(rows, None) if side == "rows" else slice(rows)
        (count, lines), may_skip = entries.shape, not self._fills[side]
        options = np.arange(count * (lines + 1)).reshape(count, lines + 1)[:, :lines]
        by_entry = np.empty(entries.size, int)
        by_entry[entries] = options
        sums = np.ones(entries.size), options.T.ravel(), np.arange(lines + 1) * count
        return Choices(
            (Group(count, lines + 1, np.c_[allowed, np.full(count, may_skip)]),),
            picking(by_entry, count * (lines + 1)),
            Affine(sp.csr_array(sums, (lines, count * (lines + 1))), -self._capacity[shared]),
            self._is_filled[shared],
        )

    def _face(self, point: Array) -> tuple[Indices, DecisionSet | None]:
        table = point.reshape(self.shape)
        split, free = split_rows(table)
        if not split.size:
            return free, None
        left = self.column_capacity - np.delete(table, split, axis=0).sum(axis=0)
        capacities: dict[str, Any] = {
            "row_capacity": self.row_capacity[split],
            "column_capacity": left,
        }
        try:
            return free, Assignment(
                table[split].shape, **capacities, exact=self.exact, allowed=table[split] > 0
            )
        except ModelError:  # The point is outside the hull by a solver's tolerance.
            return super()._face(point)

    def _extent(self, matrix: Sparse) -> tuple[Array, Array]:
        lower, upper = super()._extent(matrix)
        if self.row_capacity.max() > 1:
            return lower, upper
        low, high = choice_extent(matrix, self.shape[1], self.shape[1] + 1)
        return np.maximum(lower, low), np.minimum(upper, high)

    def _argmin(self, cost: Array) -> Array:
        if not defeats_tolerances(cost):
            return self._rounded_argmin(cost)
        start = self._rounded_argmin(narrowed(cost)).reshape(self.shape)
        table = cost.reshape(self.shape)
        return improved(start, table, self.allowed, self._capacity, self._is_filled).ravel()

    def _rounded_argmin(self, cost: Array) -> Array:
        table = np.where(self.allowed, cost.reshape(self.shape), np.inf)
        if self._single_side == "rows":
            return transport(table, self.column_capacity, bool(self.exact)).ravel()
        if self._single_side == "columns":
            return transport(table.T, self.row_capacity, bool(self.exact)).T.ravel()
        point = self._linear.solve(cost)
        if isinstance(point, str):
            raise OracleError(f"HiGHS could not solve the assignment: {point}.")
        return point.round() if self.exact else point.round() * (cost < 0)

    @cached_property
    def _single_side(self) -> str | None:
        """Name a side on which every line takes at most one 1, the longer one if both do."""
        sides = {"rows": self.row_capacity, "columns": self.column_capacity}
        single = [s for s, room in sides.items() if self._fills[s] <= room.min() <= room.max() <= 1]
        return max(single, key=lambda side: sides[side].size, default=None)

    @cached_property
    def _linear(self) -> LinearOracle:
        return LinearOracle(self._region)
