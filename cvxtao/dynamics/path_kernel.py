"""The cheapest path through an automaton under prices, by dynamic programming."""

import math

from cvxtao.base.arrays import Array, Indices
from cvxtao.base.jit import inlined, kernel


@inlined
def _step_back(prices: Array, moves: Indices, costs: Array, later: Array, out: Array) -> None:
    """Set the least cost from each state, given one slot's prices and that from the next slot."""
    for state in range(out.size):
        out[state] = math.inf
    for move in range(costs.size):
        rest = costs[move] + prices[moves[move, 2]] + later[moves[move, 1]]
        out[moves[move, 0]] = min(out[moves[move, 0]], rest)


@kernel
def cheapest_path(
    prices: Array,
    moves: Indices,
    costs: Array,
    first: Array,
    marks: Array,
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
    marks, ahead, behind : array
        Room for the least cost from each state, after every block of slots and within one block,
        and for that up to each state, before and after one slot. Blocks keep the memory small.
    forced : array
        Set to the least cost if a slot must have a mode.
    """
    count, states, length = prices.shape[0], first.size, len(ahead) - 1
    blocks, here, least = (count + length - 1) // length, 0, math.inf
    for state in range(states):
        marks[blocks - 1, state], behind[0, state] = 0.0, first[state]
    # Go back through the blocks, and then forward through them, each with its own pass back.
    for turn in range(1 - blocks, blocks):
        block = abs(turn)
        start, stop = block * length, min((block + 1) * length, count)
        for state in range(states):
            ahead[stop - start, state] = marks[block, state]
        for slot in range(stop - 1, start - 1, -1):
            _step_back(prices[slot], moves, costs, ahead[slot - start + 1], ahead[slot - start])
        for state in range(states if turn <= 0 else 0):
            if turn < 0:
                marks[block - 1, state] = ahead[0, state]
            elif first[state] + ahead[0, state] < least:
                here, least = state, first[state] + ahead[0, state]
        for slot in range(start, stop if turn >= 0 else start):
            best, following = math.inf, here
            before, after, later = behind[slot % 2], behind[1 - slot % 2], ahead[slot - start + 1]
            for mode in range(prices.shape[1]):
                forced[slot, mode] = math.inf
            for state in range(states):
                after[state] = math.inf
            for move in range(costs.size):
                source, target, mode = moves[move, 0], moves[move, 1], moves[move, 2]
                cost = costs[move] + prices[slot, mode]
                after[target] = min(after[target], before[source] + cost)
                forced[slot, mode] = min(forced[slot, mode], before[source] + cost + later[target])
                if source == here and cost + later[target] < best:
                    best, following, modes[slot] = cost + later[target], target, mode
            here = following
    return float(least)
