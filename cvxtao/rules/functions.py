"""Rules that are functions from the slots to CVXPY constraints."""

from collections.abc import Callable, Iterator
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxtao.base.arrays import Array, Indices
from cvxtao.base.checks import as_constraints, check_structure
from cvxtao.base.parameters import signals_in
from cvxtao.base.printing import quoted
from cvxtao.convex.reader import read
from cvxtao.errors import ModelError
from cvxtao.model.decision import Decision
from cvxtao.model.keyed import Keyed
from cvxtao.model.model import Model

Function = Callable[[Keyed], Any]

# A row is kept if it is off by no more than this share of its terms.
_KEPT = 1e-6


def name_of(rule: Any) -> str:
    """Name a rule of either kind."""
    return f"the rule `{rule.__name__}`" if hasattr(rule, "__name__") else quoted(repr(rule))


def constraints_of(rule: Function, model: Model, slots: cp.Expression) -> list[cp.Constraint]:
    """Call a rule on flat slots, one a row."""
    layout, name = model.decisions, name_of(rule)

    def part(position: int) -> cp.Expression:
        shape = slots.shape[0], *layout.shapes[position]
        return cp.reshape(slots[:, layout.spans[position]], shape, order="C")

    try:
        found = rule(Keyed(layout.keys, part))
    except KeyError as error:
        if "is not a key here" not in str(error):
            raise
        raise ModelError(
            f"{name} asks for a decision of another problem. {error.args[0]}"
        ) from None
    if found is None:
        raise TypeError(f"{name} returned None, and not its constraints.")
    constraints = as_constraints(found)
    for constraint in constraints:
        if not constraint.is_dcp():
            check_structure(f"A constraint of {name}", constraint)
        for leaf in (*constraint.variables(), *signals_in(constraint)):
            if isinstance(leaf, Decision | cp.Parameter):
                raise ModelError(
                    f"{name} uses `{leaf.name()}` itself. Write slots[x] for a decision's slots, "
                    "and use the recording for a signal's."
                )
    return constraints


def faults_of(rule: Function, model: Model, actions: Array) -> Iterator[tuple[Indices, str]]:
    """Yield slots that break a rule, and how. A row is laid to the last slot that adds to it."""
    slots = cp.Variable(actions.shape)
    constraints = constraints_of(rule, model, slots)
    is_plain = [all(v is slots for v in constraint.variables()) for constraint in constraints]
    plain = [c for c, flag in zip(constraints, is_plain, strict=True) if flag]
    for constraint in plain:
        program = read([(name_of(rule), constraint)], [slots]).program
        terms = program.terms(actions.ravel())
        levels, sizes = program.rows(terms), abs(program.rows.matrix) @ np.abs(terms)
        broken = ~(program.excess(levels) <= _KEPT * sizes + 1e-12)
        if broken.any():
            found = _last_slots(program.rows.matrix[broken][:, : actions.size], actions)
            yield (
                found,
                f"it breaks {name_of(rule)}" + f" ({constraint.label})" * bool(constraint.label),
            )
    others = [c for c, flag in zip(constraints, is_plain, strict=True) if not flag]
    if others:  # These have variables of their own, which may take any values that will do.
        problem = cp.Problem(cp.Minimize(0), [*others, slots == actions])
        problem.solve(cp.HIGHS)
        if problem.status != cp.OPTIMAL:
            yield np.array([len(actions) - 1]), f"the slots up to here break {name_of(rule)}"


def _last_slots(rows: Any, actions: Array) -> Indices:
    """Prefer a slot in which the row's term is not 0. A row with no linear term has the last."""
    entries, count = sp.coo_array(rows), len(actions)
    ranks = np.full(rows.shape[0], -1)
    slots = entries.col // actions.shape[1]
    np.maximum.at(ranks, entries.row, slots + count * (actions.ravel()[entries.col] != 0))
    return np.unique(ranks % count)
