"""Branches on one ordinary variable that eases the rules at a price, as a peak or a capacity does.

Held at a number, it leaves a problem that the units' dynamic programs can solve.
"""

import heapq
from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxtao.base import clock
from cvxtao.base.arrays import Array
from cvxtao.convex.affine import Affine
from cvxtao.reference.instance import Instance
from cvxtao.rules.rules import Rules
from cvxtao.search.search import Search
from cvxtao.timeline.timeline import Timeline

#: Searches some rules until a deadline. It returns None if it has no way to.
Searcher = Callable[[Rules, float], Search | None]

# One value of the variable gets this share of the time that is left.
_SHARE = 1 / 6
# Its values are listed if that takes no more numbers than these, and else cut into so many ranges.
_MOST_NUMBERS, _RANGES = 1 << 22, 1 << 16


class Peak(NamedTuple):
    """A variable of this cost, within these bounds, that must be at least each of some rows.

    The rows are a map of all the columns, slot after slot.
    """

    variable: cp.Variable
    cost: float
    least: float
    most: float
    rows: Affine


def peak_of(rules: Rules) -> Peak | None:
    """Return the one ordinary variable, if it only eases rules on one slot, at a linear cost."""
    timeline, own, model = rules.timeline, rules.in_a_slot, rules.timeline.model
    program, size = model.program, model.size
    if own is None or rules.listed.functions or own.map.width != own.width + 1:
        return None
    others = Affine.stack([program.rows, program.arguments, program.cone_arguments])
    if program.inputs != size + 1 or not rules.shares_variables or others.used()[size]:
        return None
    every = own.rows(own.of(timeline))
    is_variable = np.arange(every.matrix.shape[1]) % own.map.width == own.width
    eases, cost = -(every.matrix @ (1.0 * is_variable)), float(program.objective.matrix[0, size])
    if cost <= 0 or (eases < 0).any() or eases[np.tile(own.equal, timeline.count)].any():
        return None
    rows = every[np.flatnonzero(eases)].times(1 / eases[eases > 0])
    rows = Affine(sp.csr_array(rows.matrix[:, ~is_variable]), rows.offset)
    least = max(program.lower[size], rules.past.least_peak() if rules.past else -np.inf)
    return Peak(own.variables[0], cost, least, program.upper[size], rows)


def by_branching(search: Search, rules: Rules, searcher: Searcher) -> None:
    """Halve the range with the least bound: that at its top, less what its width costs."""
    timeline, model = rules.timeline, rules.timeline.model
    if (peak := peak_of(rules)) is None or (found := _levels(timeline, peak)) is None:
        return
    (floors, levels), seconds = found, 0.0

    def without_its_cost(level: float) -> float | None:
        instance = Instance(
            model.statement.holding(peak.variable, level, model.values), model.values
        )
        own = instance.like(timeline)
        held = searcher(Rules(own, own.model.statement.rules, rules.switches), search.after(_SHARE))
        if held is not None and held.best is not None:
            search.offer(held.best.slots)
        return None if held is None else held.bound - peak.cost * level

    if (rest := without_its_cost(levels[-1])) is None:
        return
    ranges = [(rest + peak.cost * floors[0], 0, levels.size - 1, rest)]
    while True:
        bound, low, high, rest = heapq.heappop(ranges)
        search.prove(min(bound, search.value))
        if (
            search.is_done
            or low == high
            or not np.isfinite(bound)
            or search.seconds_left < 1.5 * seconds
        ):
            return
        began, middle = clock.now(), (low + high) // 2
        tighter, seconds = without_its_cost(levels[middle]), clock.now() - began
        tighter = rest if tighter is None else max(tighter, rest)
        heapq.heappush(ranges, (tighter + peak.cost * floors[low], low, middle, tighter))
        heapq.heappush(ranges, (rest + peak.cost * floors[middle + 1], middle + 1, high, rest))


def _levels(timeline: Timeline, peak: Peak) -> tuple[Array, Array] | None:
    """Return the two ends of some ranges that hold every value which the variable can need."""
    model, (rising, falling) = (
        timeline.model,
        (peak.rows.matrix.maximum(0), peak.rows.matrix.minimum(0)),
    )
    lower, upper = (end[:, : model.columns].ravel() for end in timeline.simulation.bounds)
    low, high = np.clip(
        [
            (rising @ a + falling @ b + peak.rows.offset).max(initial=-np.inf)
            for a, b in ((lower, upper), (upper, lower))
        ],
        peak.least,
        peak.most,
    )
    if not np.isfinite(high - low):
        return None
    derived = timeline.simulation.derived
    remembers = peak.rows.touches(
        np.tile(derived.has_memory[: model.columns], timeline.count)
    ).any()
    members = None if remembers else derived.listing.every()
    if members is None or len(members) * lower.size > _MOST_NUMBERS:
        edges = np.linspace(low, high, _RANGES + 1)
        return edges[:-1], edges[1:]
    tables = (timeline.completed(np.tile(member, (timeline.count, 1))) for member in members)
    levels = np.unique(
        np.nan_to_num([peak.rows(table.ravel()) for table in tables]).clip(low, high)
    )
    return levels, levels
