"""The dynamic program of a unit with any states, which carries labels forward slot by slot.

A *label* is a node of the unit's automaton, a box of states, and a cost of getting there. Labels
that fall in one cell of a grid become one. The grid is as fine as rounding allows until there are
too many labels, so states that move on a lattice are searched exactly. Beyond that, a *restricted*
pass keeps each cell's cheapest label, and so finds a real path. A *relaxed* pass keeps a box around
all, with the least cost, and so finds a bound. See Bergman, Cire, van Hoeve and Hooker (2016).
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cvxtao.base.arrays import Array, Indices
from cvxtao.base.jit import called, inlined, kernel
from cvxtao.timeline.tape_kernel import Registers, Tape, execute, load

#: With so many cells across the states' size, only what differs by rounding shares one.
FINEST = 2.0**37


class Recurrence(NamedTuple):
    """A unit's share of a tape.

    Attributes
    ----------
    order : array of int
        The instructions that depend on its states.
    given, values : array
        The other columns that those read, and their values by slot and member.
    carried : array of int
        For each state, its column and that of its next value.
    lower, upper : array
        Bounds on the states before each slot, and after the last.
    priced : array of int
        The columns that depend on the states, and have a cost.
    rows, harms : array
        The rules' rows, if they may be broken, and what each costs above and below 0.
    """

    order: Indices
    given: Indices
    values: Array
    carried: Indices
    lower: Array
    upper: Array
    priced: Indices
    rows: Indices
    harms: Array


class Labels(NamedTuple):
    """Each label's cost, box and node, and the label and move that led to it."""

    costs: Array
    lower: Array
    upper: Array
    nodes: Indices
    parents: Indices
    moves: Indices


class Cells(NamedTuple):
    """A hash table of the labels by cell and level of width, with room for each state's grid."""

    table: Indices
    keys: Indices
    grid: Array
    span: Indices


@inlined
def _place(
    found: Labels, label: int, cells: Cells, kept: Labels, count: int, level: int, relaxes: bool
) -> int:
    """Put a label into the cell ``span[0]``. Return the number of labels, which may be one more."""
    states, code = found.lower.shape[1], int(found.nodes[label]) * 64 + level
    for state in range(states):
        code = (code * 40503 + int(cells.span[0, state])) & 0xFFFFFFFFFF
    at = ((code ^ (code >> 19)) & 0x7FFFFFFF) * 1597334677 >> 20 & (cells.table.size - 1)
    while cells.table[at] >= 0:
        other = cells.table[at]
        is_same = kept.nodes[other] == found.nodes[label] and cells.keys[other, states] == level
        for state in range(states):
            is_same = is_same and cells.keys[other, state] == cells.span[0, state]
        if is_same:
            break
        at = (at + 1) & (cells.table.size - 1)
    is_new = cells.table[at] < 0
    if is_new:
        cells.table[at], count = count, count + 1
    other = cells.table[at]
    cells.keys[other, states] = level
    is_cheaper = is_new or found.costs[label] < kept.costs[other]
    if is_cheaper:
        kept.costs[other], kept.nodes[other] = found.costs[label], found.nodes[label]
        kept.parents[other], kept.moves[other] = found.parents[label], found.moves[label]
    for state in range(states):
        low, high, cell = found.lower[label, state], found.upper[label, state], cells.span[0, state]
        cells.keys[other, state] = cell
        if cell > cells.span[1, state]:
            low = cells.grid[0, state] + (cell << level) / cells.grid[1, state]
        if cell < cells.span[2, state]:
            high = cells.grid[0, state] + ((cell + 1) << level) / cells.grid[1, state]
        if relaxes and not is_new:
            low, high = min(low, kept.lower[other, state]), max(high, kept.upper[other, state])
        if relaxes or is_cheaper:
            kept.lower[other, state], kept.upper[other, state] = low, high
    return count


@called
def _gather(
    found: Labels, count: int, bins: float, dear: float, cells: Cells, kept: Labels, relaxes: bool
) -> int:
    """Keep one label in each cell of a grid with so many bins a side. Return -1 if too many.

    A label that costs more than the cheapest by many times ``dear`` gets a cell so much wider.
    """
    least = math.inf
    for label in range(count):
        least = min(least, found.costs[label])
    states, most, total = found.lower.shape[1], kept.costs.size - 1, 0
    for state in range(states):
        low, high = math.inf, -math.inf
        for label in range(count):
            low, high = min(low, found.lower[label, state]), max(high, found.upper[label, state])
        width = max(high - low, bins / FINEST * max(abs(low), abs(high)))
        is_wide = 0 < width < math.inf
        cells.grid[0, state], cells.grid[1, state] = low, bins / width if is_wide else 0.0
    for at in range(cells.table.size):
        cells.table[at] = -1
    for label in range(count):
        level, excess = 0, found.costs[label] - least
        while level < 40 and excess > dear * (1 << level):
            level += 1
        for state in range(states):
            origin, scale, first, last = cells.grid[0, state], cells.grid[1, state], 0, 0
            if scale:
                first = int((found.lower[label, state] - origin) * scale * (1 - 1e-15)) >> level
                last = int((found.upper[label, state] - origin) * scale * (1 - 1e-15)) >> level
            cells.span[0, state], cells.span[1, state], cells.span[2, state] = first, first, last
        state = 0
        while state <= states:  # Go through each cell that the box reaches into.
            total = _place(found, label, cells, kept, total, level, relaxes)
            if total > most:
                return -1
            state = 0
            while state < states and cells.span[0, state] == cells.span[2, state]:
                cells.span[0, state], state = cells.span[1, state], state + 1
            if state == states:
                break
            cells.span[0, state] += 1
    return total


@kernel
def cheapest_labels(
    tape: Tape,
    features: Array,
    own: Registers,
    unit: Recurrence,
    prices: Array,
    weights: Array,
    moves: Indices,
    costs: Array,
    firsts: Indices,
    dear: float,
    relaxes: bool,
    room: tuple[Labels, Labels, Cells],
    trail: NDArray[np.int32],
    members: Indices,
) -> tuple[float, bool]:
    """Return the least cost, and whether no labels were merged that differ.

    Parameters
    ----------
    prices, weights : array
        In each slot, the cost of each member, and that of each priced column.
    moves, costs, firsts : array
        The automaton, as for `cheapest_steps`.
    dear : float
        How much more than the cheapest a label must cost to be kept less finely.
    room : tuple
        For the labels that are kept, with one to spare; for all that they lead to; and the table.
    trail, members : array of int
        Unless it ``relaxes``, room for each slot's labels' parents and moves, and the best path.
    """
    kept, found, cells = room
    states, count, bins, is_exact = len(unit.carried), firsts.size, FINEST, True
    for label in range(count):
        kept.costs[label], kept.nodes[label] = 0.0, firsts[label]
        for state in range(states):
            kept.lower[label, state] = unit.lower[0, state]
            kept.upper[label, state] = unit.upper[0, state]
    for slot in range(len(prices)):
        load(tape, unit.order, features, slot, own)
        total = 0
        for move in range(costs.size):
            member, price = moves[move, 2], costs[move] + prices[slot, moves[move, 2]]
            for place in range(unit.given.size):
                value = unit.values[slot, member, place]
                own.lower[unit.given[place]] = own.upper[unit.given[place]] = value
            for label in range(count if price < math.inf else 0):
                if kept.nodes[label] != moves[move, 0]:
                    continue
                for state in range(states):
                    own.lower[unit.carried[state, 0]] = kept.lower[label, state]
                    own.upper[unit.carried[state, 0]] = kept.upper[label, state]
                if not (execute(tape, unit.order, own) or unit.rows.size):
                    continue
                cost = kept.costs[label] + price
                for place in range(unit.rows.size):
                    value = own.lower[unit.rows[place]]
                    cost += abs(value) * unit.harms[place, 0 if value > 0 else 1]
                for place in range(unit.priced.size):
                    weight, column = weights[slot, place], unit.priced[place]
                    if weight != 0:
                        cost += weight * (own.lower[column] if weight > 0 else own.upper[column])
                for state in range(states):
                    low, high = own.lower[unit.carried[state, 1]], own.upper[unit.carried[state, 1]]
                    found.lower[total, state] = min(max(low, unit.lower[slot + 1, state]), high)
                    found.upper[total, state] = max(min(high, unit.upper[slot + 1, state]), low)
                    cost += 0.0 * low if unit.rows.size else 0.0
                found.costs[total], found.nodes[total] = cost, moves[move, 1]
                found.parents[total], found.moves[total] = label, move
                total += cost < math.inf
        if not total:
            return math.inf, is_exact
        count = _gather(found, total, bins, math.inf if is_exact else dear, cells, kept, relaxes)
        while count < 0:
            bins, is_exact = 0.8 * min(bins, 1e3 * kept.costs.size if is_exact else bins), False
            # In a single bin, labels of several widths could still be too many.
            count = _gather(
                found, total, bins, dear if bins > 1 else math.inf, cells, kept, relaxes
            )
        if count < 0.7 * kept.costs.size:
            bins = min(1.1 * bins, FINEST)
        for label in range(0 if relaxes else count):
            trail[slot, label] = kept.parents[label] * costs.size + kept.moves[label]
    best = 0
    for label in range(count):
        best = label if kept.costs[label] < kept.costs[best] else best
    least = kept.costs[best]
    for slot in range(-1 if relaxes else len(prices) - 1, -1, -1):
        members[slot], best = (
            moves[trail[slot, best] % costs.size, 2],
            trail[slot, best] // costs.size,
        )
    return least, is_exact
