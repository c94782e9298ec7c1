"""Minimises a separable subproblem: each coordinate alone, and then each block."""

import math
from typing import Any

from cvxtao.base.arrays import Array
from cvxtao.base.jit import called, inlined, kernel
from cvxtao.base.sparse_kernel import add_product, transposed_product
from cvxtao.convex.separable import HINGE, SQUARE
from cvxtao.engines.compiled.scalar_kernel import derivatives, value, where_slope_is
from cvxtao.engines.compiled.tables import Tables

_MOST_ITERATIONS = 200


@inlined
def minimize(tables: Tables, multipliers: Array, costs: Array, terms: Array, rows: Array) -> None:
    """Fill in each term's cost, the terms at a minimiser y (the lowest in a tie), and the rows."""
    coordinates, pieces = tables.coordinates, tables.pieces
    transposed_product(tables.rows, multipliers, tables.objective, costs)
    for j in range(coordinates.size):
        terms[j] = _best(coordinates[j], pieces, costs, costs[j])
    for term in range(coordinates.size, terms.size):
        terms[term] = tables.bases[term]
    for number in range(tables.blocks.size):
        _level_block(tables.blocks[number], tables.members, coordinates, pieces, costs, terms)
    for j in range(coordinates.size):
        for k in range(coordinates[j]["first"], coordinates[j]["last"]):
            piece = pieces[k]
            u = piece["slope"] * terms[j] + piece["offset"]
            level = u * u if piece["kind"] == SQUARE else value(piece["kind"], piece["p"], u)
            terms[piece["term"]] += piece["factor"] * level
    for row in range(rows.size):
        rows[row] = tables.offsets[row]
    add_product(tables.rows, terms, rows)


@kernel
def minimize_once(
    tables: Tables, multipliers: Array, costs: Array, terms: Array, rows: Array
) -> None:
    """`minimize`, for Python to call."""
    minimize(tables, multipliers, costs, terms, rows)


@inlined
def _best(coordinate: Any, pieces: Any, costs: Array, linear: float) -> float:
    """Minimise one coordinate's own function."""
    lower, upper = coordinate["lower"], coordinate["upper"]
    slope, curvature, others, other = linear, 0.0, 0, coordinate["first"]
    for k in range(coordinate["first"], coordinate["last"]):
        piece = pieces[k]
        pull = costs[piece["term"]] * piece["factor"] * piece["slope"]
        if piece["kind"] == SQUARE:
            slope += 2 * pull * piece["offset"]
            curvature += 2 * pull * piece["slope"]
        elif pull != 0:
            others, other = others + 1, k
    if others == 0:
        y = -slope / curvature if curvature > 0 else upper if slope < 0 else lower
    elif others == 1 and curvature == 0:
        piece = pieces[other]
        pull = costs[piece["term"]] * piece["factor"] * piece["slope"]
        u = where_slope_is(piece["kind"], piece["p"], -slope / pull)
        y = (u - piece["offset"]) / piece["slope"]
    else:
        y = _root(coordinate, pieces, costs, linear)
    return float(min(max(y, lower), upper))


@called
def _slope(
    coordinate: Any, pieces: Any, costs: Array, linear: float, y: float, side: float
) -> tuple[float, float]:
    """Return the first two derivatives of a coordinate's function, on this side (±1) of y."""
    first, second = linear, 0.0
    for k in range(coordinate["first"], coordinate["last"]):
        piece = pieces[k]
        a = piece["slope"]
        pull = costs[piece["term"]] * piece["factor"] * a
        if pull == 0:
            continue
        if piece["kind"] == HINGE:
            past = y - -piece["offset"] / a
            first += pull if (past if past != 0 else side) * a > 0 else 0.0
        else:
            one, two = derivatives(piece["kind"], piece["p"], a * y + piece["offset"])
            first, second = first + pull * one, second + pull * a * two
    return first, second


@called
def _root(coordinate: Any, pieces: Any, costs: Array, linear: float) -> float:
    """Find where the slope passes zero: first among the kinks, then by safeguarded Newton steps."""
    low, high = float(coordinate["lower"]), float(coordinate["upper"])
    for k in range(coordinate["first"], coordinate["last"]):
        if pieces[k]["kind"] == HINGE and pieces[k]["slope"] != 0:
            kink = -pieces[k]["offset"] / pieces[k]["slope"]
            if low < kink < high:
                is_left = _slope(coordinate, pieces, costs, linear, kink, 1.0)[0] < 0
                low, high = (kink, high) if is_left else (low, kink)
    if _slope(coordinate, pieces, costs, linear, low, 1.0)[0] >= 0:
        return low
    if _slope(coordinate, pieces, costs, linear, high, -1.0)[0] <= 0:
        return high
    y, last_move = (low + high) / 2, high - low
    for _ in range(_MOST_ITERATIONS):
        first, second = _slope(coordinate, pieces, costs, linear, y, 1.0)
        low, high = (y, high) if first < 0 else (low, y)
        following = y - first / second
        if first == 0 or (abs(following - y) <= 1e-15 * abs(y) and second < math.inf):
            break
        if not (low < following < high and abs(following - y) <= last_move / 2):
            following = (low + high) / 2
            if not low < following < high:
                break
        y, last_move = following, abs(following - y)
    return y


@called
def _level_block(
    block: Any, members: Any, coordinates: Any, pieces: Any, costs: Array, terms: Array
) -> None:
    """Choose the level of one maximum, and pull its coordinates back to it.

    Raising the level costs the block's weight. It pays while the members above pull harder.
    """
    weight, level = costs[block["term"]] * block["factor"], block["least"]
    if block["is_linear"]:
        pull = 0.0
        for m in range(block["first"], block["last"]):
            pull += max(-costs[members[m]["coordinate"]] / members[m]["slope"], 0.0)
            if pull > weight:
                level = max(level, members[m]["top"])
                break
    elif _pull(block, members, coordinates, pieces, costs, terms, level) > weight:
        low, level = level, max(level, members[block["first"]]["top"])
        for _ in range(_MOST_ITERATIONS):
            middle = (low + level) / 2
            if not low < middle < level:
                break
            is_low = _pull(block, members, coordinates, pieces, costs, terms, middle) > weight
            low, level = (middle, level) if is_low else (low, middle)
    for m in range(block["first"], block["last"]):
        member = members[m]
        j = member["coordinate"]
        if member["slope"] * terms[j] + member["offset"] > level:
            y = (level - member["offset"]) / member["slope"]
            terms[j] = min(max(y, coordinates[j]["lower"]), coordinates[j]["upper"])
    highest = block["constant"]
    for m in range(block["first"], block["last"]):
        member = members[m]
        highest = max(highest, member["slope"] * terms[member["coordinate"]] + member["offset"])
    terms[block["term"]] = block["factor"] * highest


@called
def _pull(
    block: Any,
    members: Any,
    coordinates: Any,
    pieces: Any,
    costs: Array,
    terms: Array,
    level: float,
) -> float:
    """Return what a higher level would save the coordinates that would rather be above it."""
    pull = 0.0
    for m in range(block["first"], block["last"]):
        j, a, b = members[m]["coordinate"], members[m]["slope"], members[m]["offset"]
        if a * terms[j] + b > level:
            side = math.copysign(1.0, a)
            pull -= _slope(coordinates[j], pieces, costs, costs[j], (level - b) / a, side)[0] / a
    return pull
