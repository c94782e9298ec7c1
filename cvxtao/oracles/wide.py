"""Costs so far apart that a floating-point sum of them loses the small ones."""

from fractions import Fraction

import numpy as np

from cvxtao.base.arrays import Array

#: A cost is huge if it is above this, and this many times the detail that it would hide. The first
#: condition keeps the rounding noise in ordinary costs from calling for exact arithmetic.
HUGE = 1e8

# Sizes that are further apart than this belong to different tiers.
_GAP = 1e4


def is_ill_scaled(cost: Array) -> bool:
    """Say whether a huge cost dwarfs the least one, or the whole spread of their sizes."""
    sizes = np.abs(cost)
    largest = sizes.max()
    if not HUGE < largest < np.inf:
        return False
    least = sizes[sizes > 0].min()
    return bool(0 < min(least, largest - least) < largest / HUGE)


def defeats_tolerances(cost: Array) -> bool:
    """Say whether costs are wide, or are huge in clusters that a solver's tolerance would blur."""
    largest = np.abs(cost).max()
    if not HUGE < largest < np.inf:
        return False
    gaps = np.diff(np.unique(np.abs(cost)))
    # By chance a few of many costs lie close together, so a few do not count.
    return is_ill_scaled(cost) or bool(4 * np.count_nonzero(gaps < 1e-10 * largest) > gaps.size)


def as_integers(values: Array) -> list[int]:
    """Return the values times one power of two that makes them all whole."""
    ratios = [value.as_integer_ratio() for value in values.ravel().tolist()]
    common = max((below for _, below in ratios), default=1)
    return [above * (common // below) for above, below in ratios]


def exact_totals(rows: Array, cost: Array) -> list[int]:
    """Return ``rows @ cost`` without rounding, times some positive number."""
    table = np.array(as_integers(rows), dtype=object).reshape(rows.shape)
    return list(table @ np.array(as_integers(cost), dtype=object))


def narrowed(cost: Array) -> Array:
    """Close up the gaps between tiers. The best member is then often, but not always, the same."""
    sizes, places = np.unique(np.abs(cost), return_inverse=True)
    logs = np.log(sizes[sizes > 0])
    gaps = np.minimum(np.diff(logs, prepend=logs[:1]), np.log(_GAP))
    sizes[sizes > 0] = np.exp(gaps.cumsum() - gaps.sum())
    return np.asarray(np.sign(cost) * sizes[places])


def top_tier(cost: Array) -> tuple[Array, Array]:
    """Split a cost into its largest entries, in units of the least of those, and the rest.

    What an entry has beyond a multiple of another, as 1e12 + 3 has beyond 1e12, goes to the rest.
    """
    sizes = np.abs(cost)
    levels = np.unique(sizes[sizes > 0])
    unit = levels[np.r_[True, levels[1:] / _GAP > levels[:-1]]][-1]
    tier, rest, waiting = np.zeros(cost.size), cost.copy(), sizes >= unit
    while waiting.any():
        base, entries = sizes[waiting].min(), np.flatnonzero(waiting)
        ratios = cost[entries] / base
        is_multiple = np.abs(ratios - ratios.round()) <= 1e-6
        for entry, times in zip(entries[is_multiple], ratios[is_multiple].round(), strict=True):
            tier[entry] = times * (base / unit)
            rest[entry] = float(Fraction(cost[entry]) - int(times) * Fraction(base))
        waiting[entries[is_multiple]] = False
    return tier, rest
