"""A decision set given by mixed-integer linear constraints."""

from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from cvxtao import internals
from cvxtao.arrays import Array, frozen
from cvxtao.checks import as_constraints, check_parameters, quoted
from cvxtao.errors import ModelError, OracleError
from cvxtao.sets.base import SAME, BuiltinSet
from cvxtao.sets.formulation import Formulation, Request, Use
from cvxtao.sets.linear import LinearOracle, Polyhedron


class MixedInteger(BuiltinSet):
    """The values that a CVXPY variable can take under mixed-integer linear constraints.

    The constraints may use further variables. Parameters are read once, here.

    Examples
    --------
    >>> packed = cp.Variable(3, boolean=True)
    >>> MixedInteger(packed, [packed @ [2, 3, 4] <= 6]).argmin([-3, -4, -5])
    array([1., 0., 1.])
    """

    def __init__(self, variable: cp.Variable, constraints: Any) -> None:
        if not isinstance(variable, cp.Expression) or not variable.is_affine():
            raise TypeError(f"MixedInteger takes a cp.Variable first, not `{quoted(variable)}`.")
        self.shape = variable.shape
        # A plain copy has known columns, whatever CVXPY does with the variable's attributes.
        copy = cp.Variable(variable.size)
        rules = [copy == cp.vec(variable, order="C"), *as_constraints(constraints)]
        for rule in rules:
            check_parameters("the constraints of MixedInteger", rule)
        try:
            data = internals.ConicData(cp.Problem(cp.Minimize(0), rules), cp.HIGHS, quadratic=False)
        except (cp.DCPError, cp.SolverError):
            raise ModelError(
                "The constraints of MixedInteger must be linear or piecewise linear, and convex "
                "apart from the integers. For any other set, write an Oracle."
            ) from None
        except ValueError as error:
            raise ModelError(f"The constraints of MixedInteger cannot be used: {error}") from None
        if np.isnan(data.limits).any() or not np.isfinite(data.matrix.data).all():
            raise ModelError("The constraints of MixedInteger have NaN or infinite data.")
        self._columns, has = data.columns(copy), getattr(variable, "attributes", {})
        if has.get("boolean") is True:
            data.lower[self._columns], data.upper[self._columns] = 0.0, 1.0
        data.whole[self._columns] = has.get("boolean") is True or has.get("integer") is True
        whole = data.whole if data.whole.any() else None
        self._region = Polyhedron(
            data.matrix, data.row_floor, data.limits, data.lower, data.upper, whole
        )
        self._linear = LinearOracle(self._region)
        self._box = frozen(self._find_bounds())

    def _solve(self, cost: Array) -> Array | str:
        full = np.zeros(self._region.lower.size)
        full[self._columns] = cost
        point = self._linear.solve(full)
        return point if isinstance(point, str) else point[self._columns]

    def _find_bounds(self) -> Array:
        first = self._solve(np.zeros(self._columns.size))
        if isinstance(first, str):
            raise ModelError(
                f"The MixedInteger set is empty: nothing meets its constraints (HiGHS: {first})."
            )
        seen = np.array([first, first])
        declared = self._region.lower[self._columns], self._region.upper[self._columns]
        for side, sign in enumerate((1.0, -1.0)):
            for entry in range(first.size):
                if seen[side, entry] == declared[side][entry]:
                    continue
                point = self._solve(sign * np.eye(1, first.size, entry)[0])
                if isinstance(point, str):
                    raise ModelError(
                        f"The MixedInteger set is unbounded: entry {entry} has no "
                        f"{('lower', 'upper')[side]} limit (HiGHS: {point}). Add one."
                    )
                seen = np.array([np.minimum(seen[0], point), np.maximum(seen[1], point)])
        return seen

    def bounds(self) -> tuple[Array, Array]:
        """Return each entry's least and greatest value."""
        return self._box[0].reshape(self.shape), self._box[1].reshape(self.shape)

    def _argmin(self, cost: Array) -> Array:
        point = self._solve(cost * (self._box[0] < self._box[1]))
        if isinstance(point, str):
            raise OracleError(f"HiGHS could not minimise over the MixedInteger set: {point}.")
        return np.asarray(np.clip(point, self._box[0], self._box[1]))

    def _contains(self, point: Array) -> bool:
        lower, upper = self._region.lower.copy(), self._region.upper.copy()
        close = 10 * SAME * np.abs(self._box).max(axis=0)
        if ((point < self._box[0] - close) | (point > self._box[1] + close)).any():
            return False
        lower[self._columns], upper[self._columns] = point - close, point + close
        held = LinearOracle(replace(self._region, lower=lower, upper=upper))
        return not isinstance(held.solve(np.zeros(lower.size)), str)

    def _formulate(self, total: cp.Expression, request: Request) -> Formulation | None:
        whole = self._region.whole
        if whole is not None and request.use is not Use.MEMBER:
            return None
        values = cp.Variable(self._region.lower.size)
        rules = [total == values[self._columns], *self._region.rules(values, request.count)]
        if whole is not None:
            rules.append(values[whole] == cp.Variable(int(whole.sum()), integer=True))
        return Formulation(rules, lambda count: np.tile(total.value / max(count, 1), (count, 1)))
