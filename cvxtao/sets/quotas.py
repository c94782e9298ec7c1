"""The linear limits that a set puts on its members, by their names."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from cvxtao.base.arrays import Array, Sparse
from cvxtao.convex.reader import read


@dataclass(frozen=True, eq=False)
class Quotas:
    """``least <= matrix @ member <= most``, with a name for each row."""

    names: list[str]
    matrix: Sparse
    least: Array
    most: Array


def quotas_in(variable: Any, constraints: Sequence[Any]) -> Quotas | None:
    """Return the affine rows on a variable alone. A floor and a cap on one count make one row."""
    if not isinstance(variable, cp.Variable):
        return None
    own = [
        rule
        for rule in constraints
        if [v.id for v in rule.variables()] == [variable.id]
        and all(s.is_affine() for s in rule.args)
    ]
    numbered = [at for at, rule in enumerate(constraints, start=1) if any(rule is o for o in own)]
    reading = read([("A quota", rule) for rule in own], [variable])
    rows, found = reading.program.rows, dict[bytes, tuple[str, int, float, float, float]]()
    for number, (rule, place) in zip(numbered, zip(own, reading.places, strict=True), strict=True):
        own_rows = range(place.start, place.stop) if isinstance(place, slice) else range(0)
        for row in own_rows:
            line = rows.matrix[[row]]
            sign = -1.0 if line.nnz and line.data[0] < 0 else 1.0
            key, limit = (
                line.indices.tobytes() + (sign * line.data).tobytes(),
                -sign * rows.offset[row],
            )
            name = rule.label or f"quota {number}"
            name += f" [{row - own_rows.start}]" * (rule.size > 1)
            name, _, _, least, most = found.get(key, (name, row, sign, -np.inf, np.inf))
            is_equal = reading.program.equal[row]
            least = max(least, limit) if is_equal or sign < 0 else least
            most = min(most, limit) if is_equal or sign > 0 else most
            found[key] = name, row, sign, least, most
    if not found:
        return None
    names, numbers, signs, floors, caps = zip(*found.values(), strict=True)
    matrix = rows[list(numbers)].times(np.array(signs)).matrix
    return Quotas(list(names), matrix, np.array(floors) + 0.0, np.array(caps) + 0.0)
