"""Takes a point of a totally unimodular polyhedron apart into few corners."""

from collections.abc import Callable

import numpy as np

from cvxtao.base.arrays import Array, Sparse
from cvxtao.oracles.linear import Polyhedron
from cvxtao.oracles.mixtures import Mixed, require_room

# With more inequalities than this, any corner will do, which takes far fewer calls of the oracle.
_MOST_ROWS = 50_000


def peeled(argmin: Callable[[Array], Array], region: Polyhedron, point: Array) -> Mixed | None:
    """Return corners and weights whose mean is the point, or None if it is too far outside.

    Birkhoff's rule: take out a corner of the least face that holds the rest, as far as it goes.
    The oracle is only *drawn* to that face, so an inexact point cannot derail it.
    """
    normals, limits = region.inequalities()
    close = max(1e-10, 3 * float((normals @ point - limits).max()))
    rest, mass, members, weights = point.copy(), 1.0, list[Array](), list[float]()
    while mass > 10 * close and len(members) <= point.size:
        require_room(len(members), point.size)
        room = mass * limits - normals @ rest
        if (member := _heaviest(argmin, normals, limits, room, close)) is None:
            break
        uses = limits - normals @ member
        weight = float((room[uses > 0] / uses[uses > 0]).min(initial=mass))
        rest, mass = rest - weight * member, mass - weight
        members.append(member)
        weights.append(weight)
    return None if mass > 1e-6 else (np.array(members), np.array(weights) / sum(weights))


def _heaviest(
    argmin: Callable[[Array], Array], normals: Sparse, limits: Array, room: Array, close: float
) -> Array | None:
    """Find by bisection the corner that can take the most weight (Dufosse and Ucar, 2016)."""

    def sparing(level: float, favour: Array | float = 0.0) -> Array | None:
        """Return a corner that uses no room in the rows that have at most so much."""
        is_spared = room <= level
        member = argmin(normals.T @ np.where(is_spared, -1.0, favour))
        return None if ((limits - normals @ member)[is_spared] > 0).any() else member

    if room.size > _MOST_ROWS:
        return sparing(close)
    levels = np.r_[close, np.unique(room[room > close])]
    best, low, high = None, 0, levels.size
    while low < high:
        middle = (low + high) // 2
        if (member := sparing(levels[middle])) is None:
            high = middle
        else:
            best, low = member, middle + 1
    if best is None or low == levels.size:
        return best
    # Among such corners, take one that empties the most entries, or leaves them equal to others,
    # since those can be emptied together later.
    weight, is_entry = levels[low], limits == 0
    known = np.sort(np.r_[0.0, room[is_entry]])
    nearest = known[np.searchsorted(known, room - weight - close).clip(max=known.size - 1)]
    is_matched, is_emptied = np.abs(nearest + weight - room) <= close, room <= weight + close
    favour = is_entry * (is_matched + 2.0 * is_emptied)
    other = sparing(max(close, weight - close), favour / (1 + 2 * favour.sum()))
    return best if other is None else other
