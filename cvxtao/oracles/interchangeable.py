"""Entries of 0/1 points that can stand in for each other, such as volunteers of one type.

A *class* is a number that interchangeable entries share. Classes are numbered from 0.
"""

import numpy as np
import scipy.sparse as sp

from cvxtao.base.arrays import Array, Indices
from cvxtao.oracles.linear import Polyhedron
from cvxtao.oracles.mixtures import Mixed, pieces


def classes_in(region: Polyhedron, columns: Indices) -> Indices:
    """Give these columns one class if they are 0 or 1, and alike in every row."""
    matrix, numbers = sp.csc_array(region.matrix), dict[object, int]()
    matrix.sort_indices()
    is_binary = (region.lower == 0) & (region.upper == 1)
    is_binary &= False if region.is_integer is None else region.is_integer

    def key(column: int) -> object:
        span = slice(*matrix.indptr[column : column + 2])
        terms = matrix.indices[span].tobytes(), matrix.data[span].tobytes()
        return terms if is_binary[column] else column

    return np.array([numbers.setdefault(key(c), len(numbers)) for c in columns.tolist()], np.int64)


def averaged(member: Array, classes: Indices, cost: Array) -> Array:
    """Return the mean of a member's rearrangements among entries of one class and one cost."""
    order = np.lexsort((cost, classes))
    sizes = np.zeros(classes.size)
    np.maximum.at(sizes, classes, np.abs(cost))
    close = 1e-7 * sizes[classes[order][1:]]
    is_first = (np.diff(classes[order]) > 0) | (np.diff(cost[order]) > close)
    groups = np.empty_like(order)
    groups[order] = np.r_[0, np.cumsum(is_first)]
    return np.asarray((np.bincount(groups, member) / np.bincount(groups))[groups])


def dealt(totals: Array, weights: Array, classes: Indices, point: Array) -> Mixed:
    """Turn a mixture of class totals into one of members, whose mean is ``point``.

    Each class's totals must be the floor or the ceiling of its sum at the point. Think of a draw
    as a time in [0, 1]. A class has that many seats, and its entries take them one after another,
    each for its share of the time, going on to the next seat at time 0 (McNaughton, 1959).
    """
    ends, cuts, shared = np.cumsum(weights), [np.cumsum(weights)[:-1]], []
    for number in np.flatnonzero(np.bincount(classes) > 1):
        entries, seats = np.flatnonzero(classes == number), totals[:, number]
        # The class has a clock of its own, on which the time with an extra seat comes first.
        order = np.argsort(-seats, kind="stable")
        starts = np.empty(weights.size)
        starts[order] = np.cumsum(weights[order]) - weights[order]
        edges = np.cumsum(_with_sum(point[entries].clip(0, 1), float(weights @ seats)))
        turns = edges[:-1] % 1
        within = order[np.searchsorted(starts[order], turns, "right") - 1]
        cuts.append(turns - starts[within] + (ends - weights)[within])
        shared.append((entries, seats, starts, edges))
    times, lengths = pieces(np.concatenate(cuts), point.size, least=1e-10)
    rows = np.searchsorted(ends[:-1], times)
    members = totals[rows][:, classes]
    for entries, seats, starts, edges in shared:
        clock = times - (ends - weights)[rows] + starts[rows]
        taken = np.diff(np.ceil(np.r_[0.0, edges] - clock[:, None]), axis=1)
        # Only rounding can upset the count, so it is enforced.
        ranks = np.argsort(np.argsort(-taken, axis=1, kind="stable"), axis=1)
        members[:, entries] = ranks < seats[rows, None]
    return members, lengths


def _with_sum(shares: Array, total: float) -> Array:
    """Move shares slightly, and within [0, 1], so that they have this sum."""
    room = shares * (1 - shares)
    return np.asarray(shares + (total - shares.sum()) * room / (room.sum() or 1.0))
