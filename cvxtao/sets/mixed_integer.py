"""A decision set given by mixed-integer linear constraints."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from cvxtao.base import clock
from cvxtao.base.arrays import Array, frozen
from cvxtao.base.checks import as_constraints
from cvxtao.base.labels import entry_name, unlabelled
from cvxtao.base.parameters import Freezer, leaves
from cvxtao.base.printing import quoted
from cvxtao.base.signal import Signal
from cvxtao.base.text import listed, printable
from cvxtao.convex.magnitudes import completed_box
from cvxtao.convex.reader import read
from cvxtao.errors import AccuracyWarning, ModelError, OracleError, warn
from cvxtao.integer.conflict import Conflict
from cvxtao.sets.base import BuiltinSet, DecisionSet, require_fixed
from cvxtao.sets.extremes import are_finite, are_reached, are_to_scale, extreme, tightened
from cvxtao.sets.formulation import Formulation, Request, Use
from cvxtao.sets.membership import OUTSIDE, SAME, Membership, certain, each_distinct, float32_error
from cvxtao.sets.projection import Projection
from cvxtao.sets.quotas import Quotas, quotas_in

# Beside a larger number, rounding errors exceed the tolerances of branch and bound.
_TRUSTED = 1e8
_EMPTY = "is empty: nothing meets its constraints"
# The seconds that it may take to name a conflict, and the rows that are named.
_TO_NAME, _MOST_NAMED = 2.0, 8


class MixedInteger(BuiltinSet):
    """The values that a CVXPY variable can take under mixed-integer linear constraints.

    The constraints may use further variables. Parameters are read once, here, and signals in
    each slot. Making the set takes one search, and one more for each end of an entry that has no
    bound in sight.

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
        self._is_boolean = (
            isinstance(variable, cp.Variable) and variable.attributes["boolean"] is True
        )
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
            self._values = Projection.of(variable, rules)
        except (cp.DCPError, cp.SolverError):
            raise ModelError(
                "The constraints of MixedInteger must be linear or piecewise linear, and convex "
                "apart from the integers. For any other set, write an Oracle."
            ) from None
        except ValueError as error:
            raise ModelError(f"The constraints of MixedInteger cannot be used: {error}") from None
        self._written = variable, rules
        region = self._values.region
        numbers = np.abs(np.r_[region.matrix.data, region.row_upper, region.lower, region.upper])
        if region.is_integer is not None and (numbers[np.isfinite(numbers)] > _TRUSTED).any():
            warn(
                AccuracyWarning,
                f"The constraints of MixedInteger have a number over {_TRUSTED:.0e} times the "
                "others. HiGHS may then miss the best member, and make any optimum false. Use the "
                "smallest big-M constant that serves, and leave out limits that never bind.",
            )
        none = np.zeros(self._values.units.size)
        try:
            self._first = extreme(self._values, none, _EMPTY)
        except ModelError as error:
            raise ModelError(f"{error}{_conflict(rules) if _EMPTY in str(error) else ''}") from None
        known = self._values.known_bounds()
        self._box = frozen(tightened(self._values, known, self._first, are_finite))

    def _given(self, values: Mapping[str, Array], parts: Sequence[DecisionSet]) -> DecisionSet:
        freezer = Freezer({signal.id: values[key] for key, signal in self._varying.items()})
        variable, *rules = (
            freezer.frozen(item, "MixedInteger") for item in (self._model[0], *self._model[1])
        )
        return MixedInteger(variable, rules)

    @property
    def _is_zero_one(self) -> bool:
        return self._is_boolean

    @cached_property
    def _ends(self) -> Array:
        return frozen(tightened(self._values, self._box, self._first, are_reached))

    def bounds(self) -> tuple[Array, Array]:
        """Return each entry's least and greatest value. The first call searches for them."""
        require_fixed(self)
        return self._ends[0].reshape(self.shape), self._ends[1].reshape(self.shape)

    @cached_property
    def _with_loose_bounds(self) -> DecisionSet:
        other = copy.copy(self)
        other._ends = frozen(self._to_scale)  # noqa: SLF001
        vars(other).pop("_flat_bounds", None)
        return other

    @cached_property
    def _to_scale(self) -> Array:
        return tightened(self._values, self._box, self._first, are_to_scale(self._values.is_whole))

    def _loosely_bounded(self) -> DecisionSet:
        return self._with_loose_bounds

    def _program(self) -> Projection | None:
        return None if self._values.region.is_integer is None else self._values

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
        box = self._to_scale
        close = 10 * SAME * np.abs(box).max(axis=0) + float32_error(point)
        if ((point < box[0] - close) | (point > box[1] + close)).any():
            return False
        return self._values.reaches(point, close)

    def _formulate(self, total: cp.Expression, request: Request) -> Formulation | None:
        if self._values.region.is_integer is not None and request.use is not Use.MEMBER:
            return None
        rules = self._values.rules(total, request.count)
        return Formulation(rules, lambda count: np.tile(total.value / max(count, 1), (count, 1)))


def _conflict(rules: list[cp.Constraint]) -> str:
    """Return a sentence on a few rows that cannot be kept together, if those are found in time."""
    reading, deadline = read([("MixedInteger", rule) for rule in rules], []), clock.now() + _TO_NAME
    program, names = reading.program, []
    typical = completed_box(program, (program.lower, program.upper))
    found = Conflict(program, reading.is_integer, typical, deadline).among(
        np.arange(len(program.rows))
    )
    if not found.size or (found.size > _MOST_NAMED and clock.now() > deadline):
        return ""
    for rule, place in zip(rules, reading.places, strict=True):
        title = f"`{printable(rule.label, 60) if rule.label else quoted(rule)}`"
        own = np.flatnonzero(np.isin(np.r_[place], found) & isinstance(place, slice)).tolist()
        names += [
            entry_name(title + " " * bool(rule.shape), unlabelled(rule.shape), at) for at in own
        ]
    return f" The conflict is in {listed(names, _MOST_NAMED)}."


def quotas_of(members: DecisionSet) -> Quotas | None:
    """Return the limits that a user wrote for a set, if it is of that kind."""
    written = getattr(members, "_written", None) if isinstance(members, MixedInteger) else None
    return None if written is None else quotas_in(*written)
