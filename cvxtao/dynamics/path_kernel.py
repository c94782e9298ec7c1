"""The cheapest path through an automaton under prices, by dynamic programming."""

import math

from cvxtao.base.arrays import Array, Indices
from cvxtao.base.jit import kernel


@kernel
def cheapest_path(
    prices: Array,
    moves: Indices,
    costs: Array,
    first: Array,
    ahead: Array,
    behind: Array,
    modes: Indices,
    forced: Array,
) -> float:
    """Return the least cost, and set ``modes`` to a path that has it.

    Parameters
    ----------
    prices : array
        Of each mode in each slot. It is infinite where a mode is not allowed.
    moves, costs : array
        A move is a row: the state before, the state after, and the mode.
    first : array
        The cost of being in each state before the first slot.
    ahead, behind : array
        Room for the least cost from, and up to, each state and slot.
    forced : array
        Set to the least cost if a slot must have a mode.
    """
    count, states = prices.shape[0], first.size
    for state in range(states):
        ahead[count, state], behind[0, state] = 0.0, first[state]
    for slot in range(count - 1, -1, -1):
        for state in range(states):
            ahead[slot, state] = math.inf
        for move in range(costs.size):
            rest = costs[move] + prices[slot, moves[move, 2]] + ahead[slot + 1, moves[move, 1]]
            ahead[slot, moves[move, 0]] = min(ahead[slot, moves[move, 0]], rest)
    here = 0
    for state in range(states):
        if first[state] + ahead[0, state] < first[here] + ahead[0, here]:
            here = state
    least = first[here] + ahead[0, here]
    for slot in range(count):
        best, following = math.inf, here
        for mode in range(prices.shape[1]):
            forced[slot, mode] = math.inf
        for state in range(states):
            behind[slot + 1, state] = math.inf
        for move in range(costs.size):
            source, target, mode = moves[move, 0], moves[move, 1], moves[move, 2]
            cost = costs[move] + prices[slot, mode]
            reached = behind[slot, source] + cost
            behind[slot + 1, target] = min(behind[slot + 1, target], reached)
            forced[slot, mode] = min(forced[slot, mode], reached + ahead[slot + 1, target])
            if source == here and cost + ahead[slot + 1, target] < best:
                best, following, modes[slot] = cost + ahead[slot + 1, target], target, mode
        here = following
    return float(least)
