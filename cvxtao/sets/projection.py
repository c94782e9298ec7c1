"""The values of an expression under mixed-integer linear constraints, as HiGHS can search them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxtao.base import internals
from cvxtao.base.arrays import Array, Indices, Mask
from cvxtao.oracles.aiming import aimed_mixture
from cvxtao.oracles.diving import Diver
from cvxtao.oracles.equilibration import equilibrated, propagated_bounds
from cvxtao.oracles.interchangeable import classes_in
from cvxtao.oracles.linear import LinearOracle, Polyhedron
from cvxtao.oracles.mixtures import Mixed


@dataclass(frozen=True, eq=False)
class Projection:
    """A polyhedron, of which some columns hold the flat expression.

    Attributes
    ----------
    columns, units : array
        The expression is ``units * x[columns]``, for the points x of `region`.
    """

    region: Polyhedron
    columns: Indices
    units: Array

    @staticmethod
    def of(expression: cp.Expression, rules: list[cp.Constraint]) -> "Projection":
        """Read an expression and its constraints, and equilibrate them."""
        # A plain copy has known columns, whatever CVXPY does with a variable's attributes.
        copy = cp.Variable(expression.size)
        problem = cp.Problem(cp.Minimize(0), [copy == cp.vec(expression, order="C"), *rules])
        data = internals.ConicData(problem, cp.HIGHS, quadratic=False)
        if np.isnan(data.limits).any() or not np.isfinite(data.matrix.data).all():
            raise ValueError("they have NaN or infinite data.")
        columns, has = np.asarray(data.columns(copy)), getattr(expression, "attributes", {})
        if has.get("boolean") is True:
            data.lower[columns], data.upper[columns] = 0.0, 1.0
        data.is_integer[columns] = has.get("boolean") is True or has.get("integer") is True
        is_integer = data.is_integer if data.is_integer.any() else None
        region, columns = _without_copy(
            Polyhedron(
                data.matrix, data.row_floor, data.limits, data.lower, data.upper, is_integer
            ),
            columns,
        )
        region, units = equilibrated(region)
        return Projection(region, columns, units[columns])

    @cached_property
    def _linear(self) -> LinearOracle:
        return LinearOracle(self.region)

    @cached_property
    def classes(self) -> Indices:
        """A number for each entry, which the entries that can change places share."""
        return classes_in(self.region, self.columns)

    @property
    def is_whole(self) -> Mask:
        """Which entries are integers."""
        is_integer = self.region.is_integer
        return np.zeros(self.columns.size, bool) if is_integer is None else is_integer[self.columns]

    def relaxed(self, box: Array) -> "Projection":
        """Return the linear relaxation, within these bounds on the values."""
        lower, upper = self.region.lower.copy(), self.region.upper.copy()
        lower[self.columns], upper[self.columns] = box / self.units
        region = replace(self.region, lower=lower, upper=upper, is_integer=None)
        return Projection(region, self.columns, self.units)

    def rules(self, total: cp.Expression, count: Any) -> list[cp.Constraint]:
        """Return constraints that make ``total`` so many times a value."""
        region = self.region
        values = cp.Variable(region.lower.size)
        rules = [total == cp.multiply(self.units, values[self.columns])]
        rules += region.rules(values, count)
        if region.is_integer is not None:
            rules.append(
                values[region.is_integer] == cp.Variable(int(region.is_integer.sum()), integer=True)
            )
        return rules

    def known_bounds(self) -> Array:
        """Return lower and upper bounds that take no search. They may be loose, or infinite."""
        return self.units * propagated_bounds(self.region)[:, self.columns]

    def _on_columns(self, cost: Array) -> Array:
        full = np.zeros(self.region.lower.size)
        full[self.columns] = cost * self.units
        return full

    def minimizer(self, cost: Array, box: Array | None = None) -> Array | str:
        """Return the value of least cost, or else HiGHS's word for why there is none.

        ``box`` holds lower and upper bounds on the values, once they are known.
        """
        ends = np.array([self.region.lower, self.region.upper])
        if box is not None:
            ends[:, self.columns] = box / self.units
        point = self._linear.solve(self._on_columns(cost), ends)
        return point if isinstance(point, str) else self.units * point[self.columns]

    def heuristic(self) -> Callable[[Array], Array | None]:
        """Return a function that quickly finds a value of low cost, or else None."""
        diver = Diver(self.region)

        def dive(cost: Array) -> Array | None:
            point = diver.dive(self._on_columns(cost))
            return None if point is None else self.units * point[self.columns]

        return dive

    def mixture_near(self, point: Array, deadline: float = np.inf) -> Mixed | None:
        """Seek values that mix to a point of the relaxation. The caller must check their mean."""
        found = aimed_mixture(self.region, self.columns, self.classes, point / self.units, deadline)
        return None if found is None else (found[0] * self.units, found[1])

    def holds(self, points: Array) -> Mask | None:
        """Say which points surely are values, or return None if there are further variables."""
        region = self.region
        if region.lower.size != self.columns.size:
            return None
        full = np.zeros((len(points), region.lower.size))
        full[:, self.columns] = points / self.units
        is_integer = (
            np.zeros(region.lower.size, bool) if region.is_integer is None else region.is_integer
        )
        rows, room = full @ region.matrix.T, 1e-9 * (1 + np.abs(full) @ abs(region.matrix).T)
        is_met = (rows >= region.row_lower - room) & (rows <= region.row_upper + room)
        is_within = (full >= region.lower - 1e-9) & (full <= region.upper + 1e-9)
        is_whole = (np.abs(full - full.round()) <= 1e-9) | ~is_integer
        return np.asarray(is_met.all(axis=1) & (is_within & is_whole).all(axis=1))

    def reaches(self, point: Array, close: Array) -> bool | None:
        """Say whether some value is this close to a point, or return None if HiGHS cannot tell."""
        region, at = self.region, self.columns
        close = np.where(self.is_whole, np.minimum(close, 1e-6), close)
        # The point itself comes first: given room, HiGHS may use it to bend the whole columns.
        for room in (0.0, close):
            lower, upper = region.lower.copy(), region.upper.copy()
            lower[at] = np.maximum(lower[at], (point - room) / self.units)
            upper[at] = np.minimum(upper[at], (point + room) / self.units)
            found: Array | str = "infeasible"
            if (lower <= upper).all():
                held = replace(region, lower=lower, upper=upper)
                found = LinearOracle(held).solve(np.zeros(lower.size))
            if not isinstance(found, str):
                return True
        return False if "infeasible" in str(found).lower() else None


def _without_copy(region: Polyhedron, copy: Indices) -> tuple[Polyhedron, Indices]:
    """Drop the copy and its leading rows, if each of those ties it to a column of its own."""
    others, count = np.setdiff1d(np.arange(region.lower.size), copy), copy.size
    matrix = sp.csr_array(region.matrix)
    ties, own = matrix[:count][:, others], matrix[:count][:, copy]
    is_plain = (
        (np.diff(ties.indptr) == 1).all()
        and np.unique(ties.indices).size == count == own.nnz
        and (ties.data == -own.diagonal()).all()
        and not (region.row_lower[:count].any() or region.row_upper[:count].any())
    )
    if not is_plain:
        return region, copy
    smaller = Polyhedron(
        matrix[count:][:, others],
        region.row_lower[count:],
        region.row_upper[count:],
        region.lower[others],
        region.upper[others],
        None if region.is_integer is None else region.is_integer[others],
    )
    return smaller, ties.indices.astype(np.int64)
