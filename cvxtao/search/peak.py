"""Branches on one ordinary variable that eases the rules at a price, as a peak or a capacity does.

Held at a number, it leaves a problem that the units' dynamic programs can solve.
"""

import heapq
from collections.abc import Callable

import cvxpy as cp
import numpy as np

from cvxtao.base import clock
from cvxtao.convex.affine import Affine
from cvxtao.reference.instance import Instance
from cvxtao.rules.rules import Rules
from cvxtao.search.search import Search

#: Searches some rules until a deadline. It returns None if it has no way to.
Searcher = Callable[[Rules, float], Search | None]

# One value of the variable gets this share of the time that is left.
_SHARE = 1 / 6


def by_branching(search: Search, rules: Rules, searcher: Searcher) -> None:
    """Halve the interval with the least bound: that at its top, less what its width costs."""
    timeline, model = rules.timeline, rules.timeline.model
    if (found := _range_and_cost(rules)) is None:
        return
    (variable, low, high, cost), seconds = found, 0.0

    def without_its_cost(level: float) -> float | None:
        instance = Instance(model.statement.holding(variable, level, model.values), model.values)
        own = instance.timeline(timeline.count, timeline.first, timeline.cyclic)
        held = searcher(Rules(own, own.model.statement.rules, rules.switches), search.after(_SHARE))
        if held is not None and held.best is not None:
            search.offer(held.best.slots)
        return None if held is None else held.bound - cost * level

    if (rest := without_its_cost(high)) is None:
        return
    intervals = [(rest + cost * low, low, high, rest)]
    while True:
        bound, low, high, rest = heapq.heappop(intervals)
        search.prove(min(bound, search.value))
        if search.is_done or not np.isfinite(bound) or search.seconds_left < 1.5 * seconds:
            return
        if search.value - bound <= 1e-4 * abs(bound) or high - low <= 1e-6 * abs(high):
            return
        began, middle = clock.now(), (low + high) / 2
        tighter, seconds = without_its_cost(middle), clock.now() - began
        tighter = rest if tighter is None else max(tighter, rest)
        heapq.heappush(intervals, (tighter + cost * low, low, middle, tighter))
        heapq.heappush(intervals, (rest + cost * middle, middle, high, rest))


def _range_and_cost(rules: Rules) -> tuple[cp.Variable, float, float, float] | None:
    """Return the variable, the least and the most that it may need to be, and its cost."""
    timeline, own, model = rules.timeline, rules.in_a_slot, rules.timeline.model
    program, size = model.program, model.size
    if own is None or rules.listed.functions or own.map.width != own.width + 1:
        return None
    others = Affine.stack([program.rows, program.arguments, program.cone_arguments])
    if program.inputs != size + 1 or not rules.shares_variables or others.used()[size]:
        return None
    every = own.rows(np.vstack([each for _, each in own.in_blocks(timeline)]))
    is_variable = np.arange(every.matrix.shape[1]) % own.map.width == own.width
    eases, cost = -(every.matrix @ (1.0 * is_variable)), float(program.objective.matrix[0, size])
    if cost <= 0 or (eases < 0).any() or eases[np.tile(own.equal, timeline.count)].any():
        return None
    rows, eases = every[np.flatnonzero(eases)], eases[eases > 0]
    lower, upper = (
        np.c_[e[:, : own.width], np.zeros(len(e))].ravel() for e in timeline.simulation.bounds
    )
    rising, falling = rows.matrix.maximum(0), rows.matrix.minimum(0)
    low, high = (
        float(
            np.clip(
                ((rising @ a + falling @ b + rows.offset) / eases).max(initial=-np.inf),
                program.lower[size],
                program.upper[size],
            )
        )
        for a, b in ((lower, upper), (upper, lower))
    )
    return (own.variables[0], low, high, cost) if np.isfinite(high - low) else None
