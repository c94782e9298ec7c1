"""Multipliers at which a plan of the known slots just meets the constraints."""

from collections.abc import Callable

import numpy as np

from cvxtao.base.arrays import Array

#: More rows than these are not balanced by so few plans.
MOST_BALANCED = 4
# The plans that are tried, and the factor by which a multiplier first moves.
_TRIES, _FACTOR = 14, 4.0


def balanced(rows_at: Callable[[Array], Array | None], start: Array) -> Array | None:
    """Bisect all the multipliers at once, from sizes above 0. Return the last that keep each row.

    ``rows_at`` says by how much the best plan at some multipliers misses each row.
    """
    if (rows := rows_at(0 * start)) is None or (rows <= 0).all():
        return None if rows is None else 0 * start
    point, steps, signs, kept = start, np.full(start.size, np.log(_FACTOR)), 0 * start, None
    for _ in range(_TRIES):
        if (rows := rows_at(point)) is None:
            return None
        ways, kept = np.where(rows > 0, 1.0, -1.0), point if (rows <= 0).all() else kept
        steps = np.where(ways * signs < 0, steps / 2, steps)
        point, signs = point * np.exp(ways * steps), ways
    return kept
