"""The CVXPY variable that stands for a time average, and its extended set Y."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import cvxpy as cp
import numpy as np

from cvxtao.base import internals
from cvxtao.base.arrays import Array, as_shape
from cvxtao.base.checks import as_constraints, check_structure
from cvxtao.base.labels import Axes, Axis, Naming, by_position, read_labels, unlabelled
from cvxtao.base.matching import merged
from cvxtao.base.parameters import leaves, value_of
from cvxtao.base.printing import quoted
from cvxtao.base.tracing import Tracer
from cvxtao.errors import ModelError
from cvxtao.sets.base import (
    DecisionSet,
    axes_of,
    flat_bounds,
    in_order_of,
    is_varying,
    oracle_of,
    place_signals,
    read_bounds,
    require_set,
)
from cvxtao.sets.joint import Joint
from cvxtao.sets.membership import SAME

Rules = Callable[[cp.Variable], Any]


class Decision(cp.Variable):  # type: ignore[misc]
    """The time average of an action that is chosen from a set in every slot.

    It is a ``cp.Variable`` with the set's shape, and goes wherever one does. Its subscripts may be
    labels, as in ``duty["Ann", "night"]``.

    Parameters
    ----------
    set : DecisionSet
        The actions on offer in one slot.
    name : str, optional
    labels : sequence, optional
        For each axis a sequence of names, or None. A vector takes a flat sequence too. By default
        they come from the set's own data: a DataFrame's index and columns, or a graph.
    extended : (lower, upper), "hull" or callable, optional
        The paper's Y, a bounded convex set that contains ``set``: by default its bounding box.
        A callable takes a variable and returns CVXPY constraints. Y shapes the steps of
        `Problem.run`, and never the optimum.

    Examples
    --------
    >>> from cvxtao.sets import Grid
    >>> rate = Decision(Grid([0, 1, 2, 3], shape=2), name="rate")
    >>> print(2 * rate[0] + rate[1] >= 1.5)
    1.5 <= 2.0 * rate[0] + rate[1]
    """

    def __init__(
        self, set: DecisionSet, *, name: str | None = None, labels: Any = None, extended: Any = None
    ) -> None:
        self.set = require_set(set, "The first argument of Decision")
        super().__init__(as_shape(set.shape), name=name)
        self._axes = axes_of(set) if labels is None else read_labels(labels, self.shape)
        self._is_labelled = labels is not None
        if self._is_labelled:
            self.set, self._axes = _relabelled(set, self._axes, f"The set of `{self.name()}`")
        self._extension = _read_extension(self, extended)

    def __getitem__(self, key: Any) -> Any:
        return super().__getitem__(by_position(key, self._axes, self.name()))


def _relabelled(members: DecisionSet, axes: Axes, what: str) -> tuple[DecisionSet, Axes]:
    """Return a set in the order of ``labels=``, and axes that answer to its own labels too."""
    own = axes_of(members)
    # A graph's nodes 0, 1, 2 may be renamed 1, 2, 3.
    is_renamed = [
        old.labels == tuple(range(old.length)) and set(new.texts) != set(old.texts)
        for old, new in zip(own, axes, strict=True)
    ]
    if all(is_renamed):
        return members, axes
    members = in_order_of(members, axes, what)
    return members, tuple(map(merged, axes, axes_of(members)))


def tracer_of(decisions: Iterable[cp.Variable], items: Iterable[Any] = ()) -> Tracer:
    """Return a tracer that has been through the decisions' sets, and through some expressions."""
    own = [decision for decision in decisions if isinstance(decision, Decision)]
    tracer = Tracer({decision.id: naming_of(decision).axes for decision in own})
    for decision in own:
        place_signals(decision.set, naming_of(decision).axes, tracer)
    for item in items:
        tracer.matched(item)
    return tracer


def axes_of_expression(expression: Any, decisions: Iterable[cp.Variable]) -> Axes:
    """Return the labels that the entries of an expression or constraint get from decisions."""
    pairs = zip(tracer_of(decisions).matched(expression)[1], expression.shape, strict=False)
    found = tuple(axis if axis.length == length else Axis(length) for axis, length in pairs)
    return found if len(found) == len(expression.shape) else unlabelled(expression.shape)


def naming_of(decision: Decision) -> Naming:
    """Return a decision's name and labels."""
    return Naming(decision.name(), decision._axes, decision._is_labelled)  # noqa: SLF001


def extension_of(decision: Decision) -> tuple[Array, Array] | Rules:
    """Return a decision's Y: flat bounds, or a function from a variable to constraints."""
    return decision._extension or flat_bounds(decision.set)  # noqa: SLF001


def extension_parameters(decision: Decision) -> list[cp.Parameter]:
    """Return the parameters in the constraints of a decision's Y."""
    rules = decision._extension  # noqa: SLF001
    if not callable(rules) or rules == decision.set.hull:
        return []
    return leaves(as_constraints(rules(cp.Variable(decision.shape))), cp.Parameter)


def _read_extension(decision: Decision, given: Any) -> tuple[Array, Array] | Rules | None:
    what = f"the extended set of `{decision.name()}`"
    if given is None:
        return None
    if isinstance(given, str):
        if given != "hull":
            raise ValueError(
                f'extended must be "hull", (lower, upper) or a function, not {given!r}.'
            )
        if decision.set.hull(cp.Variable(decision.shape)) is None:
            raise ModelError(
                f'extended="hull" needs exact hull constraints, and {decision.set!r} has none. '
                "Leave `extended` out to use the bounding box."
            )
        return decision.set.hull
    if callable(given):
        _check_rules(decision, given, what)
        rules: Rules = given
        return rules
    lower, upper = read_bounds(given, decision.shape, what, naming_of(decision).axes)
    if is_varying(decision.set):
        return lower, upper
    least, greatest = flat_bounds(decision.set)
    close = SAME * np.maximum(np.abs(least), np.abs(greatest))
    # The set's own bounds may be loose, so only a member outside the box is a fault.
    for sign, beyond in ((1, lower - least > close), (-1, greatest - upper > close)):
        for entry in np.flatnonzero(beyond).tolist():
            level = oracle_of(decision.set)(sign * np.eye(1, decision.size, entry)[0])[entry]
            if not lower[entry] - close[entry] <= level <= upper[entry] + close[entry]:
                raise ModelError(
                    f"The box given as {what} does not contain the decision set: entry {entry} "
                    f"can be {level:g}, outside [{lower[entry]:g}, {upper[entry]:g}]. Widen it. "
                    "A limit on the average belongs in the constraints."
                )
    return lower, upper


def _check_rules(decision: Decision, rules: Rules, what: str) -> None:
    """Check that the constraints are convex, and try them on members of the set."""
    variable = cp.Variable(decision.shape, name=decision.name())
    constraints = as_constraints(rules(variable), f"constraints of {what}")
    if not constraints:
        raise ModelError(
            f"The function given as {what} returned no constraints. Y must be bounded."
        )
    for constraint in constraints:
        check_structure(f"A constraint of {what}", constraint)
    constraints = [c for c in constraints if _has_values(c)]
    plain = [c for c in constraints if all(v is variable for v in c.variables())]
    members = np.unique(Joint([decision.set]).sample(32), axis=0)
    for number, member in enumerate(members):
        variable.value = member.reshape(decision.shape)
        broken = [constraint for constraint in plain if _is_broken(constraint, members)]
        if not broken and len(plain) < len(constraints) and number % 4 == 0:
            test = cp.Problem(cp.Minimize(0), [*constraints, variable == variable.value])
            if internals.solve(test, cp.CLARABEL, {})[0] == cp.INFEASIBLE:
                broken = constraints
        if broken:
            raise ModelError(
                f"The constraints given as {what} do not contain the decision set: the member "
                f"{quoted(member)} breaks `{quoted(broken[0])}`. Loosen them. A limit on the "
                "average belongs in the problem's constraints."
            )


def _has_values(constraint: cp.Constraint) -> bool:
    try:
        return all(value_of(p) is not None for p in leaves([constraint], cp.Parameter))
    except ModelError:
        return False


def _is_broken(constraint: cp.Constraint, members: Array) -> bool:
    with np.errstate(all="ignore"):
        size = max(float(abs(side.value).max(initial=0)) for side in map(cp.abs, constraint.args))
        return not np.max(constraint.violation()) <= 1e-7 * size + 1e-12 * np.abs(members).max()
