"""The values of an expression under mixed-integer linear constraints, as HiGHS can search them."""

from dataclasses import replace
from functools import cached_property

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxtao.base import internals
from cvxtao.base.arrays import Array, Mask
from cvxtao.oracles.equilibration import equilibrated
from cvxtao.oracles.linear import LinearOracle, Polyhedron


class Projection:
    """An equilibrated polyhedron, of which some columns hold the flat expression.

    Attributes
    ----------
    columns, units : array
        The expression is ``units * x[columns]``, for the points x of `region`.
    """

    def __init__(self, expression: cp.Expression, rules: list[cp.Constraint]) -> None:
        # A plain copy has known columns, whatever CVXPY does with a variable's attributes.
        copy = cp.Variable(expression.size)
        problem = cp.Problem(cp.Minimize(0), [copy == cp.vec(expression, order="C"), *rules])
        data = internals.ConicData(problem, cp.HIGHS, quadratic=False)
        if np.isnan(data.limits).any() or not np.isfinite(data.matrix.data).all():
            raise ValueError("they have NaN or infinite data.")
        self.columns, has = data.columns(copy), getattr(expression, "attributes", {})
        if has.get("boolean") is True:
            data.lower[self.columns], data.upper[self.columns] = 0.0, 1.0
        data.whole[self.columns] = has.get("boolean") is True or has.get("integer") is True
        whole = data.whole if data.whole.any() else None
        self.region, units = equilibrated(
            Polyhedron(data.matrix, data.row_floor, data.limits, data.lower, data.upper, whole)
        )
        self.units: Array = units[self.columns]

    @cached_property
    def _linear(self) -> LinearOracle:
        return LinearOracle(self.region)

    def declared_bounds(self) -> Array:
        """Return the lower and the upper bounds that are known without a search."""
        return self.units * np.array([self.region.lower, self.region.upper])[:, self.columns]

    def minimizer(self, cost: Array, box: Array | None = None) -> Array | str:
        """Return the value of least cost, or else HiGHS's word for why there is none.

        ``box`` holds the least and the greatest value, once they are known.
        """
        full, ends = (
            np.zeros(self.region.lower.size),
            np.array([self.region.lower, self.region.upper]),
        )
        full[self.columns] = cost * self.units
        if box is not None:
            ends[:, self.columns] = box / self.units
        point = self._linear.solve(full, ends)
        return point if isinstance(point, str) else self.units * point[self.columns]

    def holds(self, points: Array) -> Mask | None:
        """Say which points surely are values, or return None if there are further variables.

        Without those, the other columns are the expression's own variable, one for each entry.
        """
        region, count = self.region, self.columns.size
        others = np.setdiff1d(np.arange(region.lower.size), self.columns)
        ties = sp.csr_array(region.matrix)[:count]
        if others.size != count or not ties[:, others].nnz == ties[:, self.columns].nnz == count:
            return None
        full = np.zeros((len(points), region.lower.size))
        full[:, self.columns] = points / self.units
        # Each tie has one other column. Any value put there that meets all the rows is a proof.
        full[:, others] = (region.row_upper[:count] - full @ ties.T) @ ties[:, others].power(-1)
        whole = np.zeros(region.lower.size, bool) if region.whole is None else region.whole
        rows, room = full @ region.matrix.T, 1e-9 * (1 + np.abs(full) @ abs(region.matrix).T)
        is_met = (rows >= region.row_lower - room) & (rows <= region.row_upper + room)
        is_within = (full >= region.lower - 1e-9) & (full <= region.upper + 1e-9)
        is_whole = (np.abs(full - full.round()) <= 1e-9) | ~whole
        return np.asarray(is_met.all(axis=1) & (is_within & is_whole).all(axis=1))

    def reaches(self, point: Array, close: Array) -> bool | None:
        """Say whether some value is this close to a point, or return None if HiGHS cannot tell."""
        region = self.region
        if region.whole is not None:
            close = np.where(region.whole[self.columns], np.minimum(close, 1e-6), close)
        # The point itself comes first: given room, HiGHS may use it to bend the whole columns.
        for room in (0.0, close):
            lower, upper = region.lower.copy(), region.upper.copy()
            lower[self.columns] = (point - room) / self.units
            upper[self.columns] = (point + room) / self.units
            found = LinearOracle(replace(region, lower=lower, upper=upper)).solve(
                np.zeros(lower.size)
            )
            if not isinstance(found, str):
                return True
        return False if "infeasible" in str(found).lower() else None
