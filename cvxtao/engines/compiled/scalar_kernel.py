"""The functions φ of one number: value, derivatives, and the inverse of the first derivative."""

import math

from cvxtao.base.jit import called
from cvxtao.convex.separable import EXP, HINGE, HUBER, NEG_ENTROPY, NEG_LOG, POWER, SQUARE

# Close enough to a pole to count as on it, and far enough that products stay finite.
_TINY, _HUGE = 1e-150, 1e150


@called
def value(kind: int, p: float, u: float) -> float:
    """Return φ(u), which is kept finite."""
    if kind == SQUARE:
        return u * u
    if kind == HINGE:
        return max(u, 0.0)
    if kind == POWER:
        power = abs(u) ** p if p > 1 else max(u, _TINY if p < 0 else 0.0) ** p
        return float(-power if 0 < p < 1 else min(power, _HUGE))
    if kind == HUBER:
        return u * u if abs(u) <= p else p * (2 * abs(u) - p)
    if kind == NEG_LOG:
        return -math.log(max(u, _TINY))
    if kind == EXP:
        return min(math.exp(u), _HUGE)
    if kind == NEG_ENTROPY:
        return u * math.log(u) if u > 0 else 0.0
    return max(u, 0.0) + math.log1p(math.exp(-abs(u)))


@called
def derivatives(kind: int, p: float, u: float) -> tuple[float, float]:
    """Return φ'(u) and φ''(u) of any kind but a hinge."""
    if kind == SQUARE:
        return 2 * u, 2.0
    if kind == POWER:
        size = max(abs(u) if p > 1 else u, _TINY)
        first = min(abs(p) * size ** (p - 1), _HUGE)
        return math.copysign(first, u) if p > 1 else -first, first * abs(p - 1) / size
    if kind == HUBER:
        return 2 * min(max(u, -p), p), 2.0 if abs(u) < p else 0.0
    if kind == EXP:
        first = min(math.exp(u), _HUGE)
        return first, first
    inside = max(u, _TINY)
    if kind == NEG_LOG:
        return -1 / inside, 1 / (inside * inside)
    if kind == NEG_ENTROPY:
        return math.log(inside) + 1, 1 / inside
    first = 1 / (1 + math.exp(-u))
    return first, first * (1 - first)


@called
def where_slope_is(kind: int, p: float, s: float) -> float:
    """Return the u at which φ'(u) passes s. It is infinite if φ' stays on one side."""
    if kind == SQUARE:
        return s / 2
    if kind == HINGE:
        return -math.inf if s <= 0 else 0.0 if s <= 1 else math.inf
    if kind == POWER:
        if p < 1 and s >= 0:
            return math.inf
        size = float(abs(s / p) ** (1 / (p - 1)))
        return math.copysign(size, s) if p > 1 else size
    if kind == HUBER:
        return -math.inf if s < -2 * p else s / 2 if s <= 2 * p else math.inf
    if kind == NEG_LOG:
        return -1 / s if s < 0 else math.inf
    if kind == EXP:
        return math.log(s) if s > 0 else -math.inf
    if kind == NEG_ENTROPY:
        return math.exp(s - 1)
    return -math.inf if s <= 0 else math.log(s / (1 - s)) if s < 1 else math.inf
