"""The transportation problem: each row gets at most one column, under column capacities."""

import numpy as np
from scipy.optimize import linear_sum_assignment

from cvxtao.base.arrays import Array, Indices

# Below this many rows times capacity, solving the whole problem at once is the quicker way.
_SMALL = 20_000


def transport(cost: Array, capacity: Array, exact: bool) -> Array:
    """Return the 0/1 matrix. Infinite costs forbid.

    With ``exact``, every row gets a column or every column is full, whichever takes fewer.
    """
    rows, columns = cost.shape
    chosen = (_near_the_margin if is_large(rows, capacity, exact) else _at_once)(
        cost, capacity, exact
    )
    point = np.zeros((rows, columns + 1))
    point[np.arange(rows), chosen] = 1.0
    return point[:, :columns]


def is_large(rows: int, capacity: Array, exact: bool) -> bool:
    """Say whether it pays to solve only for the rows that are near the margin."""
    total = capacity.sum()
    return bool(rows * total > _SMALL and total >= max(4 * capacity.size, rows * exact))


def units_of_capacity(rows: int, capacity: Array) -> Indices:
    """Return each column as often as it can be taken."""
    return np.repeat(np.arange(capacity.size), np.minimum(capacity, rows).astype(int))


def _at_once(cost: Array, capacity: Array, exact: bool) -> Indices:
    """Return each row's column, or the number of columns for none."""
    units = units_of_capacity(len(cost), capacity)
    rows, taken = linear_sum_assignment((cost if exact else np.minimum(cost, 0.0))[:, units])
    chosen = np.full(len(cost), cost.shape[1])
    wanted = exact | (cost[rows, units[taken]] < 0)
    chosen[rows[wanted]] = units[taken][wanted]
    return chosen


def _near_the_margin(cost: Array, capacity: Array, exact: bool) -> Indices:
    """Solve only for the rows that are nearly indifferent at estimated column prices.

    The answer is returned once it is proved optimal. Until then, twice as many rows are freed.
    """
    table = np.column_stack([cost, np.full(len(cost), np.inf if exact else 0.0)])
    priced = table + _prices(table, capacity, exact)
    favourite = priced.argmin(axis=1)
    two_best = np.partition(priced, 1, axis=1)
    by_doubt = np.argsort(two_best[:, 1] - two_best[:, 0], kind="stable")
    free = 32
    while free < len(cost):
        doubtful, settled = by_doubt[:free], by_doubt[free:]
        free *= 2
        left = capacity - np.bincount(favourite[settled], minlength=table.shape[1])[:-1]
        if (left < 0).any():
            continue
        chosen: Indices = favourite.copy()
        try:
            chosen[doubtful] = _at_once(cost[doubtful], left, exact)
        except ValueError:  # The capacity that is left is forbidden to these rows.
            continue
        if _is_optimal(table, chosen, capacity):
            return chosen
    return _at_once(cost, capacity, exact)


def _prices(table: Array, capacity: Array, exact: bool) -> Array:
    """Estimate the prices at which each column fills, by ascent on the dual."""
    largest = np.abs(table[np.isfinite(table)]).max()
    by_column = np.ascontiguousarray(np.minimum(table, 1e3 * largest).T)
    columns = np.arange(len(by_column))
    groups = [columns < capacity.size] * (not exact) + [columns == j for j in range(capacity.size)]
    prices = np.zeros(len(by_column))
    for _ in range(6):
        for group in groups:
            priced = by_column + prices[:, None]
            gains = priced[~group].min(axis=0) - priced[group].min(axis=0)
            first_in = max(gains.size - int(capacity[group[:-1]].sum()), 0)
            ranks = [max(first_in - 1, 0), min(first_in, gains.size - 1)]
            rise = np.partition(gains, ranks)[ranks].mean() if first_in else min(gains.min(), 0.0)
            prices[group] += rise
            prices = prices if exact and capacity.sum() == len(table) else np.maximum(prices, 0.0)
    return prices


def _is_optimal(table: Array, chosen: Indices, capacity: Array) -> bool:
    """Say whether no chain of moves between columns saves anything."""
    count = table.shape[1]
    moves = np.full((count, count), np.inf)
    np.minimum.at(moves, chosen, table - table[np.arange(len(table)), chosen][:, None])
    has_room = np.bincount(chosen, minlength=count) < np.append(capacity, np.inf)
    moves[has_room] = np.minimum(moves[has_room], 0.0)
    moves += 1e-14 * np.abs(table[np.isfinite(table)]).max()  # So that a tie is no saving.
    for via in range(count):
        moves = np.minimum(moves, moves[:, via, None] + moves[via])
    return bool((moves.diagonal() >= 0).all())
