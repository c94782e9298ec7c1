"""The oracles of `Cardinality` and `Assignment` in kernels. Indices are kept among the floats."""

import numpy as np

from cvxtao.base.arrays import Array
from cvxtao.base.jit import called, inlined


@inlined
def _is_dearer(cost: Array, first: float, second: float) -> bool:
    one, other = cost[int(first)], cost[int(second)]
    return bool(one > other or (one == other and first > second))


@called
def take_cheapest(cost: Array, least: int, most: int, heap: Array, point: Array) -> None:
    """Take the negative entries, within the limits on their count. Ties go to the first."""
    count = 0
    for entry in range(cost.size):
        count += int(cost[entry] < 0)
        point[entry] = 0.0
    count = min(max(count, least), most)
    # A heap of the cheapest so far, with the dearest of them on top.
    for entry in range(cost.size if count else 0):
        place = min(entry, count)
        if place < count:
            while place and _is_dearer(cost, entry, heap[(place - 1) // 2]):
                heap[place], place = heap[(place - 1) // 2], (place - 1) // 2
        elif _is_dearer(cost, heap[0], entry):
            place = 0
            while 2 * place + 1 < count:
                child = 2 * place + 1
                child += int(child + 1 < count and _is_dearer(cost, heap[child + 1], heap[child]))
                if not _is_dearer(cost, heap[child], entry):
                    break
                heap[place], place = heap[child], child
        else:
            continue
        heap[place] = entry
    for place in range(count):
        point[int(heap[place])] = 1.0


@called
def assign(cost: Array, table: Array, rows: int, is_exact: bool, room: Array, point: Array) -> None:
    """Match each row to a column by shortest augmenting paths (Jonker and Volgenant, 1987).

    ``table`` has the entry of the cost for each pair, or -1 if it is forbidden. Unless
    ``is_exact``, a pair is worth no more than leaving both alone. Ties break as in SciPy.
    """
    width = table.size // rows
    prices, distance, previous = room[:width], room[width : 2 * width], room[2 * width : 3 * width]
    holder, order = room[3 * width : 4 * width], room[4 * width : 5 * width]
    gains, held = room[5 * width : 5 * width + rows], room[5 * width + rows : 5 * width + 2 * rows]
    for column in range(width):
        prices[column], holder[column] = 0.0, -1.0
    for start in range(rows):
        gains[start], held[start] = 0.0, -1.0
        for column in range(width):
            distance[column], order[column] = np.inf, width - 1 - column
        row, waiting, reached, column = start, width, 0.0, 0
        while row >= 0:
            nearest, least = 0, np.inf
            for place in range(waiting):
                column = int(order[place])
                entry = int(table[row * width + column])
                own = np.inf if entry < 0 else cost[entry]
                length = (
                    reached + (own if is_exact else min(own, 0.0)) - gains[row] - prices[column]
                )
                if length < distance[column]:
                    distance[column], previous[column] = length, row
                if distance[column] < least or (distance[column] == least and holder[column] < 0):
                    nearest, least = place, distance[column]
            if not least < np.inf:
                return  # Only costs that are not numbers lead here.
            column, reached, waiting = int(order[nearest]), least, waiting - 1
            order[nearest], order[waiting] = order[waiting], column
            row = int(holder[column])
        gains[start] += reached
        for place in range(waiting, width):
            seen = int(order[place])
            prices[seen] -= reached - distance[seen]
            if holder[seen] >= 0:
                gains[int(holder[seen])] += reached - distance[seen]
        while column >= 0:
            row = int(previous[column])
            following = int(held[row])
            holder[column], held[row], column = row, column, following
    for entry in range(cost.size):
        point[entry] = 0.0
    for row in range(rows):
        entry = int(table[row * width + int(held[row])])
        if entry >= 0 and (is_exact or cost[entry] < 0):
            point[entry] = 1.0
