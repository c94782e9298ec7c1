"""The dynamic program of a unit with one state, which each action moves by an affine map.

If no cost depends on that state, the least cost to go is a step function of it. Its steps are
carried back exactly. Where they become too many, neighbours take the least of their values, which
keeps the function a lower bound. A step function is its pieces' left edges, and their values.
"""

import math
from typing import NamedTuple

from cvxtao.base.arrays import Array, Indices
from cvxtao.base.jit import called, inlined, kernel


class Stages(NamedTuple):
    """By slot and member: ``next = slope * state + shift``, for states in ``[lower, upper]``."""

    slope: Array
    shift: Array
    lower: Array
    upper: Array


class Steps(NamedTuple):
    """The step function of slot t and node q has the pieces ``spans[t, q, 0]:spans[t, q, 1]``."""

    edges: Array
    values: Array
    spans: Indices


@inlined
def _value_at(steps: Steps, slot: int, node: int, state: float) -> float:
    low, high = steps.spans[slot, node, 0], steps.spans[slot, node, 1]
    while high - low > 1:
        middle = (low + high) // 2
        if steps.edges[middle] <= state:
            low = middle
        else:
            high = middle
    return float(steps.values[low])


@called
def _pull(
    steps: Steps, stages: Stages, slot: int, member: int, node: int, cost: float, out: Array
) -> int:
    """Write the cost to go after a member as a function of the state before. Count its pieces."""
    slope, shift = stages.slope[slot, member], stages.shift[slot, member]
    lower, upper = stages.lower[slot, member], stages.upper[slot, member]
    first, stop = steps.spans[slot + 1, node, 0], steps.spans[slot + 1, node, 1]
    out[0, 0], out[0, 1], out[1, 0], count = -math.inf, math.inf, lower, 2
    if slope == 0:
        out[1, 1] = cost + _value_at(steps, slot + 1, node, shift)
    else:
        step, inverse = 1 if slope > 0 else -1, 1 / slope
        piece = first if slope > 0 else stop - 1
        out[1, 1] = cost + steps.values[piece]
        for _ in range(stop - first - 1):
            piece += step
            edge = (steps.edges[piece if slope > 0 else piece + 1] - shift) * inverse
            if edge >= upper:
                break
            if edge > lower:
                out[count, 0], count = edge, count + 1
            out[count - 1, 1] = cost + steps.values[piece]
    out[count, 0], out[count, 1], out[count + 1, 0] = upper, math.inf, math.inf
    return count + 1


@called
def _least(first: Array, second: Array, out: Array) -> int:
    """Write the lesser of two step functions, each of which ends with an infinite edge."""
    ours, theirs, count = 1, 1, 1
    out[0, 0], out[0, 1] = -math.inf, math.inf
    while first[ours, 0] < math.inf or second[theirs, 0] < math.inf:
        edge = min(first[ours, 0], second[theirs, 0])
        ours += first[ours, 0] == edge
        theirs += second[theirs, 0] == edge
        value = min(first[ours - 1, 1], second[theirs - 1, 1])
        out[count, 0], out[count, 1] = edge, value
        count += value != out[count - 1, 1]
    out[count, 0] = math.inf
    return count


@called
def _merge(own: Array, count: int, height: float, width: float, gap: float) -> int:
    """Join pieces whose values are within a height. Fill in narrow peaks, and narrow gaps."""
    kept, top = 1, math.inf
    for piece in range(1, count):
        edge, value, before = own[piece, 0], own[piece, 1], own[kept - 1, 1]
        if own[piece + 1, 0] - edge < (width if value < math.inf else gap):
            if value >= before:
                continue
            if value >= own[piece + 1, 1]:
                own[piece + 1, 0] = edge
                continue
        if value == before or max(top, value) - min(before, value) <= height:
            own[kept - 1, 1], top = min(before, value), max(top, value)
        else:
            own[kept, 0], own[kept, 1], top, kept = edge, value, value, kept + 1
    own[kept, 0] = math.inf
    return kept


@called
def _thin(own: Array, count: int, most: int, rounding: float) -> int:
    """Lower a step function until it has no more than so many pieces."""
    variation, size, gaps, last = 0.0, 0.0, 0, math.nan
    for piece in range(count):
        value = own[piece, 1]
        if value == math.inf:
            gaps += 1
        else:
            variation += abs(value - last) if last == last else 0.0
            last, size = value, max(size, abs(value))
    count = _merge(own, count, 1e-14 * size, rounding, rounding)
    height = 0.5 * variation / most
    gap = (own[count - 1, 0] - own[1, 0]) / most if 4 * gaps > most else rounding
    while count > most:
        count, height, gap = _merge(own, count, height, rounding, gap), 1.5 * height, 1.5 * gap
    return count


@kernel
def cheapest_steps(
    stages: Stages,
    prices: Array,
    moves: Indices,
    costs: Array,
    firsts: Indices,
    start: float,
    most: int,
    rounding: float,
    steps: Steps,
    room: Array,
    members: Indices,
) -> tuple[float, float]:
    """Return a bound on the least cost, and the cost of the path that ``members`` is set to.

    Parameters
    ----------
    prices : array
        Of each member in each slot.
    moves, costs : array
        Those of the unit's automaton. A move is its node, the next node and a member, in order.
    firsts : array of int
        The nodes that may come before the first slot.
    most : int
        The pieces that one step function may have.
    rounding : float
        Two edges that are nearer than this are one.
    room : array
        For three step functions, each with the pieces of all the members.
    """
    count, nodes = prices.shape[0], steps.spans.shape[1]
    steps.edges[0], steps.values[0], steps.edges[1], steps.values[1] = -math.inf, 0, -math.inf, 0
    steps.values[1], used = math.inf, 2
    for node in range(nodes):
        steps.spans[count, node, 0], steps.spans[count, node, 1] = 0, 1
    for slot in range(count - 1, -1, -1):
        move = 0
        for node in range(nodes):
            size, side = 0, 0
            while move < costs.size and moves[move, 0] == node:
                target, member = moves[move, 1], moves[move, 2]
                cost, move = costs[move] + prices[slot, member], move + 1
                if cost < math.inf and stages.lower[slot, member] < stages.upper[slot, member]:
                    out = room[2 if size else side]
                    pulled = _pull(steps, stages, slot, member, target, cost, out)
                    if size:
                        pulled, side = _least(room[side], out, room[1 - side]), 1 - side
                    size = pulled
            steps.spans[slot, node, 0], steps.spans[slot, node, 1] = 1, 2
            if size:
                own = room[side]
                size = _thin(own, size, most, rounding)
                for piece in range(size):
                    steps.edges[used + piece], steps.values[used + piece] = (
                        own[piece, 0],
                        own[piece, 1],
                    )
                steps.spans[slot, node, 0], steps.spans[slot, node, 1] = used, used + size
                used += size
    bound, node = math.inf, firsts[0]
    for first in firsts:
        value = _value_at(steps, 0, first, start)
        if value < bound:
            bound, node = value, first
    total, state = 0.0, start
    for slot in range(count):
        best, chosen = math.inf, -1
        for move in range(costs.size):
            member = moves[move, 2]
            if moves[move, 0] == node and (
                stages.lower[slot, member] <= state <= stages.upper[slot, member]
            ):
                after = stages.slope[slot, member] * state + stages.shift[slot, member]
                value = costs[move] + prices[slot, member]
                value += _value_at(steps, slot + 1, moves[move, 1], after)
                if value < best:
                    best, chosen = value, move
        if chosen < 0:
            return bound, math.inf
        node, member = moves[chosen, 1], moves[chosen, 2]
        members[slot], total = member, total + costs[chosen] + prices[slot, member]
        state = stages.slope[slot, member] * state + stages.shift[slot, member]
    return bound, total
