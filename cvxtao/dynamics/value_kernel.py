"""Relative value iteration for one unit, whose data is drawn anew in each slot.

Its state is a point of a grid. Between two points, values are interpolated.
"""

import math
from typing import NamedTuple

from cvxtao.base.arrays import Array, Indices
from cvxtao.base.jit import inlined, kernel


class Outcomes(NamedTuple):
    """By draw of the known data, point and member: the mean cost, and where the state may go."""

    costs: Array
    places: Array
    odds: Array


@inlined
def _best(
    unit: Outcomes, moves: Indices, costs: Array, values: Array, first: int, draw: int, point: int
) -> tuple[float, int]:
    """Return the least cost from the node of the move ``first``, and the move that has it."""
    least, best, move, last = math.inf, first, first, values.shape[1] - 1
    while move < costs.size and moves[move, 0] == moves[first, 0]:
        node, member = moves[move, 1], moves[move, 2]
        cost = costs[move] + unit.costs[draw, point, member]
        for outcome in range(unit.places.shape[3]):
            place = unit.places[draw, point, member, outcome]
            below = min(max(int(place), 0), last - 1)
            value = values[node, below]
            value += (place - below) * (values[node, below + 1] - value)
            cost += unit.odds[draw, point, member, outcome] * value
        if cost < least:
            least, best = cost, move
        move += 1
    return least, best


@kernel
def iterate_values(
    unit: Outcomes, moves: Indices, costs: Array, most: int, values: Array, room: Array
) -> None:
    """Improve ``values``, by node and point, until they settle or for so many rounds.

    Each round goes half way, which ends the swings of a unit that moves in cycles.
    """
    draws, points = unit.costs.shape[0], values.shape[1]
    for _ in range(most):
        low, high, least, greatest = math.inf, -math.inf, math.inf, -math.inf
        for first in range(costs.size):
            node = moves[first, 0]
            for point in range(0 if first and moves[first - 1, 0] == node else points):
                total = 0.0
                for draw in range(draws):
                    total += _best(unit, moves, costs, values, first, draw, point)[0] / draws
                room[node, point] = (total + values[node, point]) / 2
                change = total - values[node, point]
                low, high = min(low, change), max(high, change)
                least, greatest = min(least, room[node, point]), max(greatest, room[node, point])
        for node in range(len(values)):
            for point in range(points):
                values[node, point] = room[node, point] - least
        if high - low <= 1e-4 * max(abs(low), abs(high)):
            break


@kernel
def iterate_shares(
    unit: Outcomes,
    moves: Indices,
    costs: Array,
    values: Array,
    most: int,
    shares: Array,
    room: Array,
    taken: Array,
) -> None:
    """Move ``shares``, by node and point, towards those of the long run, and set each member's."""
    draws, points = unit.costs.shape[0], values.shape[1]
    for _ in range(most):
        for member in range(taken.size):
            taken[member] = 0.0
        for node in range(len(values)):
            for point in range(points):
                room[node, point] = shares[node, point] / 2
        for first in range(costs.size):
            node = moves[first, 0]
            for point in range(0 if first and moves[first - 1, 0] == node else points):
                share = shares[node, point] / draws
                for draw in range(draws if share > 1e-12 else 0):
                    move = _best(unit, moves, costs, values, first, draw, point)[1]
                    taken[moves[move, 2]] += share
                    for outcome in range(unit.places.shape[3]):
                        place = unit.places[draw, point, moves[move, 2], outcome]
                        below = min(max(int(place), 0), points - 2)
                        above = min(max(place - below, 0.0), 1.0)
                        moved = share * unit.odds[draw, point, moves[move, 2], outcome] / 2
                        room[moves[move, 1], below] += moved * (1 - above)
                        room[moves[move, 1], below + 1] += moved * above
        change = 0.0
        for node in range(len(values)):
            for point in range(points):
                change += abs(room[node, point] - shares[node, point])
                shares[node, point] = room[node, point]
        if change < 1e-4:
            break


@kernel
def go_back(unit: Outcomes, moves: Indices, costs: Array, values: Array, room: Array) -> None:
    """Carry ``values`` back over slots, each of which is one draw."""
    for draw in range(unit.costs.shape[0] - 1, -1, -1):
        for first in range(costs.size):
            node = moves[first, 0]
            for point in range(0 if first and moves[first - 1, 0] == node else values.shape[1]):
                room[node, point] = _best(unit, moves, costs, values, first, draw, point)[0]
        for node in range(len(values)):
            for point in range(values.shape[1]):
                values[node, point] = room[node, point]
