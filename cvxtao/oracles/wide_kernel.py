"""Compares totals of wide costs without rounding, and without room to store anything."""

import math

import numpy as np

from cvxtao.base.arrays import Array
from cvxtao.base.jit import called, inlined
from cvxtao.oracles.wide import HUGE

# Small enough that the digits of millions of terms add up exactly.
_RADIX = 2.0**24


@inlined
def _is_wide(cost: Array) -> bool:
    """Say what `wide.is_wide` says."""
    largest, least = 0.0, np.inf
    for entry in range(cost.size):
        largest = max(largest, abs(cost[entry]))
    if not HUGE < largest < np.inf:
        return False
    for entry in range(cost.size):
        if cost[entry] != 0:
            least = min(least, abs(cost[entry]))
    return 0 < min(least, largest - least) < largest / HUGE


@called
def corrected(best: int, rows: Array, count: int, cost: Array) -> int:
    """Return the first of the cheapest rows if the cost is wide, and otherwise ``best``."""
    if not _is_wide(cost):
        return best
    best = 0
    for row in range(1, np.int64(count)):
        if _is_cheaper(rows[row * cost.size :], rows[best * cost.size :], cost):
            best = row
    return best


@called
def _is_cheaper(row: Array, other: Array, cost: Array) -> bool:
    """Say whether ``row @ cost < other @ cost``, for the first ``cost.size`` entries of each."""
    total = size = 0.0
    for entry in range(cost.size):
        term = (row[entry] - other[entry]) * cost[entry]
        total, size = total + term, size + abs(term)
    if size == 0 or size == np.inf or abs(total) > 1e-15 * cost.size * size:
        return total < 0
    # Add up the terms' digits from the highest place, until the lower ones cannot turn the sign.
    total, above, place = 0.0, np.inf, np.inf
    while abs(total) <= 8 * cost.size:
        total, left = total * _RADIX, 0.0
        for entry in range(cost.size):
            if row[entry] == other[entry]:
                continue
            for level in _halves(row[entry]) + _halves(-other[entry]):
                for price in _halves(cost[entry]):
                    term = np.fmod(level * price, above)
                    total += np.trunc(term / place)
                    left = max(left, abs(np.fmod(term, place)))
        if left == 0:
            break
        above = place if total else math.ldexp(1.0, math.frexp(left)[1])
        place = above / _RADIX
    return total < 0


@called
def _halves(value: float) -> tuple[float, float]:
    """Split a number into two of 26 bits, whose products with other such are exact."""
    fraction, exponent = math.frexp(value)
    high = math.ldexp(np.rint(fraction * 2.0**26), exponent - 26)
    return high, value - high
