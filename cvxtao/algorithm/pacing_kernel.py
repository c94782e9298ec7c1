"""A paced slot's arithmetic. `docs/method.md` gives the reasons for its step."""

import math
from typing import Any

import numpy as np

from cvxtao.base.arrays import Array, Indices
from cvxtao.base.jit import called, inlined, kernel
from cvxtao.oracles.kernel import argmin
from cvxtao.oracles.recipe import Recipe


def record(*names: str) -> np.dtype[Any]:
    """Return the type of a record of named numbers."""
    return np.dtype((np.record, [(name, float) for name in names]))


#: What was seen of one multiplier's row. A saved file has them in this order.
STATISTICS = record(
    # Running means of the residual's size, square and squared change, and of the action's share
    # and the price.
    *("absolute", "square", "change", "share", "level"),
    # The last residual; how many slots its sign persists; its recent sum; its sum over all slots.
    *("last", "persistence", "drift", "debt"),
    # The slots seen, and those that the price is trusted to rest on.
    *("slots", "age"),
    # What the oracle's probes found: the mean of the least and greatest share, and their distance.
    *("low", "high", "width", "probes"),
    # The ends of Y.
    *("lower", "upper"),
    # The sign of a drift that has not turned, and the persistence that others suggest.
    *("direction", "cycle"),
)
#: What is given of that row. ``cap`` limits its residual, and a ``step`` replaces the paced one.
ROW = record("floor", "constant", "cap", "is_link", "step")
#: ``unit`` is the objective's size, and ``steady`` the step that remains in the long run.
SETTINGS = record("unit", "steady", "horizon", "fixed_V")

#: No one slot counts for more than this multiple of what is usual.
OUTLIER = 64.0
#: In so many first slots, it is what came before that may be the outlier.
FIRST_SLOTS = 4
#: The running means forget over so many slots.
MEMORY = 4096
#: A multiplier stops at this multiple of its natural size, and a link's at a higher one.
CEILING = 1e6


@called
def price_terms(
    terms: Indices, weights: Array, features: Array, multipliers: Array, values: Array, cost: Array
) -> bool:
    """Set each term's coefficient, and the cost of the action. Say whether all is finite.

    A row of ``terms`` holds the entry of the action, the row that it adds to, and its features.
    The rows are the multipliers', then the objective, the budgets and the extended action.
    """
    check = 0.0
    for entry in range(cost.size):
        cost[entry] = 0.0
    for feature in range(features.size):
        check += 0.0 * features[feature]
    for term in range(weights.size):
        value, row = weights[term], terms[term, 1]
        for factor in range(2, terms.shape[1]):
            value *= features[terms[term, factor]]
        values[term] = value
        if row <= multipliers.size:
            cost[terms[term, 0]] += value * multipliers[row] if row < multipliers.size else value
    return check == 0.0


@called
def add_up_terms(terms: Indices, values: Array, action: Array, room: Array, sums: Array) -> bool:
    """Set what an action adds to each row. ``room`` leads the rows, and says how much may be."""
    for row in range(sums.size):
        sums[row] = 0.0
    for term in range(values.size):
        entry = terms[term, 0]
        sums[terms[term, 1]] += (
            values[term] * action[entry] if entry < action.size else values[term]
        )
    is_within = True
    for row in range(room.size):
        is_within &= sums[row] <= room[row]
    return is_within


@inlined
def _tempered(seen: Any, residual: float) -> float:
    """Return the residual that the running means may see, which no outlier dominates."""
    most = OUTLIER * max(abs(residual), seen.width)
    if seen.slots < FIRST_SLOTS and seen.absolute > most > 0:
        shrink = most / seen.absolute
        seen.absolute, seen.last, seen.share = most, seen.last * shrink, seen.share * shrink
        seen.square, seen.change = seen.square * shrink * shrink, seen.change * shrink * shrink
        seen.drift *= shrink
    if not seen.square > 0:
        return residual
    most = OUTLIER * max(seen.square / seen.absolute, seen.width)
    return max(min(residual, most), -most)


@inlined
def _observe(seen: Any, residual: float, share: float, multiplier: float) -> None:
    seen.slots += 1
    seen.age += 1
    weight, last = max(3 / (min(seen.slots, seen.age) + 2), 1 / MEMORY), seen.last
    seen.absolute += weight * (abs(residual) - seen.absolute)
    seen.square += weight * (residual * residual - seen.square)
    seen.change += weight * ((residual - last) * (residual - last) / 2 - seen.change)
    seen.share += weight * (share - seen.share)
    seen.level += weight * (abs(multiplier) - seen.level)
    if residual * last < 0 and seen.change > 0:  # A run that has not ended says nothing.
        seen.persistence = min(seen.square / seen.change, 2 * seen.persistence + 2)
    seen.last = residual


@inlined
def _watch(seen: Any, residual: float, persistence: float, effect: float) -> None:
    """Trust a price less when its residuals add up to more than chance would give.

    It takes two such findings in a row. A single one may be a cycle in the data, which the price
    should sit out and not follow, so it only makes the next harder to reach.
    """
    span = max(min(seen.slots / 2, MEMORY / 4 * max(persistence / 16, 1.0)), 1.0)
    drift = seen.drift * (1 - 1 / span) + residual
    chance = 3 * math.sqrt(seen.square * persistence * span) + 3 * effect
    seen.cycle *= 1 - 1 / (4 * MEMORY)
    if drift * seen.direction < -chance / 8:
        seen.direction = 0.0
    if abs(drift) > chance:
        if seen.direction == 0:
            seen.cycle = min(2 * persistence, MEMORY)
        else:
            seen.age /= 8
        seen.direction, drift = math.copysign(1.0, drift), 0.0
    seen.drift = drift


@called
def update_pace(
    sums: Array,
    convex: Array,
    rows: Any,
    settings: Any,
    steps: int,
    before: Array,
    after: Array,
    multipliers: Array,
    following: Array,
) -> None:
    """Set ``after`` to the statistics ``before`` with this slot, and ``following`` multipliers.

    ``convex`` is the subproblem's share of each row.
    """
    chosen, statistics = settings[0], after.view(STATISTICS)
    left = chosen.horizon - steps - 1
    for at in range(before.size):
        after[at] = before[at]
    for at in range(multipliers.size):
        row, seen, multiplier = rows[at], statistics[at], multipliers[at]
        exact = min(sums[at] + convex[at], row.cap)
        residual = _tempered(seen, exact)
        _observe(seen, residual, sums[at] - (exact - residual), multiplier)
        seen.debt += exact - row.constant  # A parameter may change the constant.
        if chosen.fixed_V > 0:
            following[at] = max(multiplier + exact / chosen.fixed_V, row.floor)
            continue
        if row.step > 0 or not seen.square > 0:
            following[at] = max(multiplier + row.step * residual, row.floor)
            continue
        size, effect = seen.absolute / 2, seen.square / seen.absolute
        if row.constant != 0 and not row.is_link:
            size = min(size, max(abs(row.constant), 1e-3 * size))
        persistence = max(seen.persistence, seen.cycle, 1.0)
        noise = math.sqrt(seen.square * persistence)
        gain = chosen.steady / noise + 1 / (size * seen.age + 4 * effect)
        if left > 0:
            span = max(left, chosen.horizon / 16) if row.is_link else left
            residual += (seen.debt + (steps + 1) * row.constant) / span
            gain += 0.5 / (size * span + 4 * effect)
        natural = chosen.unit / max(seen.width, effect)
        level = max(seen.level, natural * max(1 / math.sqrt(seen.age), 1e-3) / 4)
        most = natural * CEILING * (1e3 if row.is_link else 1.0)
        moved = multiplier + level * max(min(gain * residual, 0.5), -0.5)
        following[at] = max(min(moved, most), max(row.floor, -most))
        if following[at] > row.floor or residual > 0:
            _watch(seen, residual, persistence, effect)


def plain_slot(
    terms: Indices,
    weights: Array,
    values: Array,
    cost: Array,
    sums: Array,
    room: Array,
    instructions: Any,
    data: Array,
    point: Array,
    rows: Any,
    settings: Any,
    limits: Array,
    features: Array,
    convex: Array,
    steps: int,
    before: Array,
    multipliers: Array,
    spent: Array,
    after: Array,
    following: Array,
    total: Array,
    action: Array,
) -> bool:
    """Price a slot, choose, and update. Return False if its data or a budget needs more care.

    The last four arrays get the statistics, the multipliers, what is spent, and the action. All are
    passed one by one, as Numba takes far longer to unpack a tuple.
    """
    if not price_terms(terms, weights, features, multipliers, values, cost):
        return False
    argmin(Recipe(instructions, data, 0, 0), cost, point, terms, 0)  # No set here has draws.
    first = multipliers.size + 1
    for row in range(spent.size):
        room[first + row] = limits[row] - spent[row] if steps < settings[0].horizon else math.inf
    for entry in range(action.size):
        action[entry] = point[entry]
    if not add_up_terms(terms, values, action, room, sums):
        return False
    update_pace(sums, convex, rows, settings, steps, before, after, multipliers, following)
    for row in range(spent.size):
        total[row] = spent[row] + sums[first + row]
    return True


whole_slot = kernel(plain_slot)
price, add_up, update = kernel(price_terms), kernel(add_up_terms), kernel(update_pace)
