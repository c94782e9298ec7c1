"""The cheapest way to run one switch under prices, by dynamic programming."""

import math

from cvxtao.base.arrays import Array, Indices
from cvxtao.base.jit import kernel


@kernel
def cheapest_runs(
    prices: Array,
    moves: Indices,
    costs: Array,
    first: Array,
    ahead: Array,
    behind: Array,
    on: Array,
    forced: Array,
) -> float:
    """Return the least cost, and set ``on`` to a schedule that has it.

    Parameters
    ----------
    prices : array
        Of being on in each slot.
    moves, costs : array
        A move is a row: the state before, the state after, and whether that is on.
    first : array
        The cost of being in each state before the first slot.
    ahead, behind : array
        Room for the least cost from, and up to, each state and slot.
    forced : array
        Set to the least cost if a slot must be off, and if it must be on.
    """
    count, states = prices.size, first.size
    for state in range(states):
        ahead[count, state], behind[0, state] = 0.0, first[state]
    for slot in range(count - 1, -1, -1):
        for state in range(states):
            ahead[slot, state] = math.inf
        for move in range(costs.size):
            rest = costs[move] + moves[move, 2] * prices[slot] + ahead[slot + 1, moves[move, 1]]
            ahead[slot, moves[move, 0]] = min(ahead[slot, moves[move, 0]], rest)
    here = 0
    for state in range(states):
        if first[state] + ahead[0, state] < first[here] + ahead[0, here]:
            here = state
    least = first[here] + ahead[0, here]
    for slot in range(count):
        forced[slot, 0], forced[slot, 1], best, following = math.inf, math.inf, math.inf, here
        for state in range(states):
            behind[slot + 1, state] = math.inf
        for move in range(costs.size):
            source, target, is_on = moves[move, 0], moves[move, 1], moves[move, 2]
            cost = costs[move] + is_on * prices[slot]
            reached = behind[slot, source] + cost
            behind[slot + 1, target] = min(behind[slot + 1, target], reached)
            forced[slot, is_on] = min(forced[slot, is_on], reached + ahead[slot + 1, target])
            if source == here and cost + ahead[slot + 1, target] < best:
                best, following, on[slot] = cost + ahead[slot + 1, target], target, is_on
        here = following
    return float(least)
