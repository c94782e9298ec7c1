"""A paced slot's arithmetic. `docs/method.md` gives the reasons for its step."""

import math

from cvxtao.base.arrays import Array, Indices
from cvxtao.base.jit import inlined, kernel

# The rows of the table of what was seen, which has a column for each multiplier. They are running
# means of the residual's size, square and squared change, and of the action's share and the price.
ABSOLUTE, SQUARE, CHANGE, SHARE, LEVEL = range(5)
# The last residual; how many slots its sign persists; its recent sum; its sum over all slots.
LAST, PERSISTENCE, DRIFT, DEBT = range(5, 9)
# The slots seen, and those that the price is trusted to rest on.
SEEN, AGE = range(9, 11)
# What the oracle's probes found: the mean of the least and greatest share, and of their distance.
LOW, HIGH, WIDTH, PROBES = range(11, 15)
# The ends of Y.
LOWER, UPPER = range(15, 17)
# The sign of a drift that was found and has not turned, and the persistence that others suggest.
DIRECTION, CYCLE, ROWS = range(17, 20)

# The entries of the vector of settings.
UNIT, STEADY, HORIZON, FIXED_V = range(4)

#: The running means forget over so many slots.
MEMORY = 4096
#: A multiplier stops at this multiple of its natural size, and a link's at a higher one.
CEILING = 1e6


@kernel
def price(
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


@kernel
def add_up(terms: Indices, values: Array, action: Array, room: Array, sums: Array) -> bool:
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
def _observe(seen: Array, row: int, residual: float, share: float, multiplier: float) -> None:
    seen[SEEN, row] += 1
    seen[AGE, row] += 1
    weight = max(3 / (min(seen[SEEN, row], seen[AGE, row]) + 2), 1 / MEMORY)
    last = seen[LAST, row]
    seen[ABSOLUTE, row] += weight * (abs(residual) - seen[ABSOLUTE, row])
    seen[SQUARE, row] += weight * (residual * residual - seen[SQUARE, row])
    seen[CHANGE, row] += weight * ((residual - last) * (residual - last) / 2 - seen[CHANGE, row])
    seen[SHARE, row] += weight * (share - seen[SHARE, row])
    seen[LEVEL, row] += weight * (abs(multiplier) - seen[LEVEL, row])
    if residual * last < 0 and seen[CHANGE, row] > 0:  # A run that has not ended says nothing.
        found = seen[SQUARE, row] / seen[CHANGE, row]
        seen[PERSISTENCE, row] = min(found, 2 * seen[PERSISTENCE, row] + 2)
    seen[LAST, row] = residual


@inlined
def _watch(seen: Array, row: int, residual: float, persistence: float, effect: float) -> None:
    """Trust a price less when its residuals add up to more than chance would give.

    It takes two such findings in a row. A single one may be a cycle in the data, which the price
    should sit out and not follow, so it only makes the next harder to reach.
    """
    span = max(min(seen[SEEN, row] / 2, MEMORY / 4 * max(persistence / 16, 1.0)), 1.0)
    drift = seen[DRIFT, row] * (1 - 1 / span) + residual
    chance = 3 * math.sqrt(seen[SQUARE, row] * persistence * span) + 3 * effect
    seen[CYCLE, row] *= 1 - 1 / (4 * MEMORY)
    if drift * seen[DIRECTION, row] < -chance / 8:
        seen[DIRECTION, row] = 0.0
    if abs(drift) > chance:
        if seen[DIRECTION, row] == 0:
            seen[CYCLE, row] = min(2 * persistence, MEMORY)
        else:
            seen[AGE, row] /= 8
        seen[DIRECTION, row], drift = math.copysign(1.0, drift), 0.0
    seen[DRIFT, row] = drift


@kernel
def update(
    sums: Array,
    convex: Array,
    rows: Array,
    settings: Array,
    steps: int,
    seen: Array,
    multipliers: Array,
    following: Array,
) -> None:
    """Note a slot in ``seen``, and set ``following`` to the next multipliers.

    ``convex`` is the subproblem's share of each row. ``rows`` holds each one's floor, its
    constant, the cap on its residual, and whether it is a link.
    """
    left = settings[HORIZON] - steps - 1
    for row in range(multipliers.size):
        floor, constant, is_link = rows[0, row], rows[1, row], rows[3, row] > 0
        multiplier, residual = multipliers[row], min(sums[row] + convex[row], rows[2, row])
        _observe(seen, row, residual, sums[row], multiplier)
        seen[DEBT, row] += residual - constant  # A parameter may change the constant.
        if settings[FIXED_V] > 0:
            following[row] = max(multiplier + residual / settings[FIXED_V], floor)
            continue
        if not seen[SQUARE, row] > 0:
            following[row] = multiplier
            continue
        age, size = seen[AGE, row], seen[ABSOLUTE, row] / 2
        effect = seen[SQUARE, row] / seen[ABSOLUTE, row]
        if constant != 0 and not is_link:
            size = min(size, max(abs(constant), 1e-3 * size))
        persistence = max(seen[PERSISTENCE, row], seen[CYCLE, row], 1.0)
        noise = math.sqrt(seen[SQUARE, row] * persistence)
        gain = settings[STEADY] / noise + 1 / (size * age + 4 * effect)
        if left > 0:
            span = max(left, settings[HORIZON] / 16) if is_link else left
            residual += (seen[DEBT, row] + (steps + 1) * constant) / span
            gain += 0.5 / (size * span + 4 * effect)
        natural = settings[UNIT] / max(seen[WIDTH, row], effect)
        level = max(seen[LEVEL, row], natural * max(1 / math.sqrt(age), 1e-3) / 4)
        most = natural * CEILING * (1e3 if is_link else 1.0)
        moved = multiplier + level * max(min(gain * residual, 0.5), -0.5)
        following[row] = max(min(moved, most), max(floor, -most))
        if following[row] > floor or residual > 0:
            _watch(seen, row, residual, persistence, effect)
