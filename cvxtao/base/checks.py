"""Refuses CVXPY input that cannot be solved, in the user's own words."""

from collections.abc import Iterable
from typing import Any

import cvxpy as cp
import numpy as np

from cvxtao.base.arrays import stored
from cvxtao.base.kinds import kind_of
from cvxtao.base.parameters import leaves
from cvxtao.base.printing import quoted
from cvxtao.base.text import printable
from cvxtao.errors import ModelError

_PER_SLOT = "If this must hold in every slot, put it in the decision set or in rules=."


def as_constraints(given: Any, what: str = "constraints") -> list[cp.Constraint]:
    """Read one constraint, or any nesting of lists of them."""
    if isinstance(given, cp.Constraint):
        return [given]
    if given is None:
        return []
    if isinstance(given, bool | np.bool_):
        if given:
            return []
        raise ModelError(
            f"One of the {what} is plain False: it compares numbers and no variable. Remove it."
        )
    if isinstance(given, cp.Expression | str | dict) or not isinstance(given, Iterable):
        raise TypeError(
            f"The {what} must be CVXPY constraints such as `x >= 1`, not `{quoted(given)}`."
        )
    return [constraint for part in given for constraint in as_constraints(part, what)]


def constraint_name(constraint: cp.Constraint, number: int) -> str:
    """Name a constraint by its label, or else by its number."""
    return f"`{printable(constraint.label, 60)}`" if constraint.label else f"constraint {number}"


def named(objective: Any, constraints: list[cp.Constraint]) -> list[tuple[str, Any]]:
    """Pair the objective, if any, and each constraint with the words that messages use for it."""
    items = [
        (constraint_name(item, number), item) for number, item in enumerate(constraints, start=1)
    ]
    return items if objective is None else [("the objective", objective), *items]


def require_real(name: str, item: Any) -> None:
    """Refuse complex numbers and NaN."""
    found = leaves([item], cp.Variable | cp.Parameter | cp.Constant)
    if any(leaf.is_complex() for leaf in found):
        raise ModelError(
            f"{name} (`{quoted(item)}`) has complex numbers. Write it with real "
            "and imaginary parts."
        )
    for leaf in found:
        if isinstance(leaf, cp.Constant) and np.isnan(stored(leaf.value)).any():
            raise ModelError(
                f"{name} (`{quoted(item)}`) has NaN in its data. Fill in or "
                "drop the missing values."
            )


def check_structure(name: str, item: Any) -> None:
    """Check that an objective or constraint is convex, real and continuous, with clean data."""
    for variable in item.variables():
        if variable.attributes["integer"] or variable.attributes["boolean"]:
            raise ModelError(
                f"The variable `{variable.name()}` in {name} is an integer cp.Variable, but a time "
                "average is never integer. Make it a cvxtao.Decision over a set such as "
                "Binary, Grid or MixedInteger."
            )
    if kind_of(item) == "FiniteSet":
        raise ModelError(f"{name} (`{quoted(item)}`) is not convex. {_PER_SLOT}")
    require_real(name, item)
    if item.is_dcp():
        return
    if isinstance(item, cp.Constraint):
        raise ModelError(
            f"{name} (`{quoted(item)}`) is not convex by CVXPY's DCP rules.\n"
            f"Constraints here apply to the time average. {_PER_SLOT}"
        )
    wanted = "convex" if isinstance(item, cp.Minimize) else "concave"
    raise ModelError(
        f"{name} (`{quoted(item)}`) is not {wanted} by CVXPY's DCP rules.\n"
        "Rewrite it with DCP atoms, declare the sign of any parameter that multiplies an atom, or "
        "write a cost that is paid in each slot as tao.average(...) of that slot's expression."
    )
