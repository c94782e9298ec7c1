"""A decision set given by mixed-integer linear constraints."""

from collections.abc import Mapping, Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from cvxtao.base.arrays import Array, frozen
from cvxtao.base.checks import as_constraints
from cvxtao.base.parameters import Freezer, leaves
from cvxtao.base.printing import quoted
from cvxtao.base.signal import Signal
from cvxtao.errors import AccuracyWarning, ModelError, OracleError, warn
from cvxtao.oracles.linear import NOT_WHOLE
from cvxtao.sets.base import SAME, BuiltinSet, DecisionSet, require_fixed
from cvxtao.sets.formulation import Formulation, Request, Use
from cvxtao.sets.membership import OUTSIDE, Membership, certain, each_distinct
from cvxtao.sets.projection import Projection

# Beside a larger number, rounding errors exceed the tolerances of branch and bound.
_TRUSTED = 1e8


class MixedInteger(BuiltinSet):
    """The values that a CVXPY variable can take under mixed-integer linear constraints.

    The constraints may use further variables. Parameters are read once, here, and signals in
    each slot.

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
        freezer = Freezer({}, lambda _: True)
        variable, *rules = (
            freezer.frozen(item, "the constraints of MixedInteger")
            for item in (variable, *as_constraints(constraints))
        )
        if signals := leaves([variable, *rules], Signal):
            self._varying, self._model = (
                {str(signal.id): signal for signal in signals},
                (variable, rules),
            )
            return
        try:
            self._values = Projection(variable, rules)
        except (cp.DCPError, cp.SolverError):
            raise ModelError(
                "The constraints of MixedInteger must be linear or piecewise linear, and convex "
                "apart from the integers. For any other set, write an Oracle."
            ) from None
        except ValueError as error:
            raise ModelError(f"The constraints of MixedInteger cannot be used: {error}") from None
        region = self._values.region
        numbers = np.abs(np.r_[region.matrix.data, region.row_upper, region.lower, region.upper])
        if region.whole is not None and (numbers[np.isfinite(numbers)] > _TRUSTED).any():
            warn(
                AccuracyWarning,
                f"The constraints of MixedInteger have a number over {_TRUSTED:.0e} times the "
                "others. HiGHS may then miss the best member, and make any optimum false. Use the "
                "smallest big-M constant that serves, and leave out limits that never bind.",
            )
        self._box = frozen(self._find_bounds())

    def _given(self, values: Mapping[str, Array], parts: Sequence[DecisionSet]) -> DecisionSet:
        freezer = Freezer({signal.id: values[key] for key, signal in self._varying.items()})
        variable, *rules = (
            freezer.frozen(item, "MixedInteger") for item in (self._model[0], *self._model[1])
        )
        return MixedInteger(variable, rules)

    def _extreme(self, cost: Array, otherwise: str) -> Array:
        point = self._values.minimizer(cost)
        if isinstance(point, str):
            fault = "cannot be used" if point == NOT_WHOLE else otherwise
            raise ModelError(f"The MixedInteger set {fault} (HiGHS: {point}).")
        return point

    def _find_bounds(self) -> Array:
        none = np.zeros(self._values.units.size)
        first = self._extreme(none, "is empty: nothing meets its constraints")
        seen = np.array([first, first])
        declared = self._values.declared_bounds()
        for side, sign in enumerate((1.0, -1.0)):
            for entry in range(first.size):
                if seen[side, entry] == declared[side][entry]:
                    continue
                end = ("lower", "upper")[side]
                point = self._extreme(
                    sign * np.eye(1, first.size, entry)[0],
                    f"is unbounded: entry {entry} has no {end} limit, and needs one",
                )
                seen = np.array([np.minimum(seen[0], point), np.maximum(seen[1], point)])
        return seen

    def bounds(self) -> tuple[Array, Array]:
        """Return each entry's least and greatest value."""
        require_fixed(self)
        return self._box[0].reshape(self.shape), self._box[1].reshape(self.shape)

    def _argmin(self, cost: Array) -> Array:
        point = self._values.minimizer(cost * (self._box[0] < self._box[1]), self._box)
        if isinstance(point, str):
            raise OracleError(f"HiGHS could not minimise over the MixedInteger set: {point}.")
        return np.asarray(np.clip(point, self._box[0], self._box[1]))

    def _contains_each(self, points: Array) -> Membership:
        is_sure = self._values.holds(points)
        found = certain(np.zeros(len(points), bool) if is_sure is None else is_sure)
        found[found == OUTSIDE] = each_distinct(self._contains, points[found == OUTSIDE])
        return found

    def _contains(self, point: Array) -> bool | None:
        close = 10 * SAME * np.abs(self._box).max(axis=0)
        if ((point < self._box[0] - close) | (point > self._box[1] + close)).any():
            return False
        return self._values.reaches(point, close)

    def _formulate(self, total: cp.Expression, request: Request) -> Formulation | None:
        region, columns, units = self._values.region, self._values.columns, self._values.units
        whole = region.whole
        if whole is not None and request.use is not Use.MEMBER:
            return None
        values = cp.Variable(region.lower.size)
        rules = [total == cp.multiply(units, values[columns]), *region.rules(values, request.count)]
        if whole is not None:
            rules.append(values[whole] == cp.Variable(int(whole.sum()), integer=True))
        return Formulation(rules, lambda count: np.tile(total.value / max(count, 1), (count, 1)))
