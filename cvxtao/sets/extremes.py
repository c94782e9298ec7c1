"""Finds the least and the greatest value of each entry of a `Projection`, with few searches."""

from collections.abc import Callable

import numpy as np

from cvxtao.base.arrays import Array, Mask
from cvxtao.errors import ModelError
from cvxtao.oracles.linear import NOT_WHOLE
from cvxtao.sets.projection import Projection

#: Takes the ends that values have reached and the bounds, and says which bounds may stay.
Criterion = Callable[[Array, Array], Mask]

# A bound gives an entry its scale if it is at most so many times a value that the entry can take.
_LOOSE = 100.0


def are_reached(seen: Array, box: Array) -> Mask:
    """Accept only the bounds that some value has."""
    return np.asarray(np.abs(seen - box) <= 2e-9 * np.abs(seen).max(axis=0))


def are_finite(seen: Array, box: Array) -> Mask:
    """Accept any bound at all."""
    return np.asarray(np.isfinite(box))


def are_to_scale(is_whole: Mask) -> Criterion:
    """Return the criterion that accepts any bound of about the right size."""
    return lambda seen, box: np.abs(box) <= _LOOSE * np.maximum(np.abs(seen).max(axis=0), is_whole)


def extreme(values: Projection, cost: Array, otherwise: str) -> Array:
    """Return the value of least cost, or refuse the set with these words."""
    point = values.minimizer(cost)
    if isinstance(point, str):
        fault = "cannot be used" if point == NOT_WHOLE else otherwise
        raise ModelError(f"The MixedInteger set {fault} (HiGHS: {point}).")
    return point


def tightened(values: Projection, box: Array, first: Array, may_stay: Criterion) -> Array:
    """Return bounds that meet a criterion, given loose ones and one value."""
    box, seen = box.copy(), np.array([first, first])

    def note(point: Array) -> None:
        seen[:] = np.minimum(seen[0], point), np.maximum(seen[1], point)

    dive = None if may_stay(seen, box).all() else values.heuristic()
    for side, sign in enumerate((1.0, -1.0)):
        # One value may reach the ends of many entries, so first all are pushed at once.
        while dive and (is_open := ~may_stay(seen, box)[side] & np.isfinite(box[side])).any():
            if (point := dive(sign * is_open / values.units)) is not None:
                note(point)
            if not may_stay(seen, box)[side, is_open].any():
                break
        for entry in np.flatnonzero(~may_stay(seen, box)[side]).tolist():
            if not may_stay(seen, box)[side, entry]:
                end = ("lower", "upper")[side]
                fault = f"is unbounded: entry {entry} has no {end} limit, and needs one"
                note(extreme(values, sign * np.eye(1, first.size, entry)[0], fault))
                box[side, entry] = seen[side, entry]
    return np.where(are_reached(seen, box), seen, box) + 0.0
