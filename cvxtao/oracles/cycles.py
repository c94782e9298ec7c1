"""Makes an assignment optimal in exact arithmetic, by cancelling cycles of negative cost."""

import numpy as np

from cvxtao.base.arrays import Array, Mask
from cvxtao.oracles.wide import as_integers


def improved(start: Array, cost: Array, allowed: Mask, capacity: Array, is_filled: Mask) -> Array:
    """Return the best 0/1 matrix, from a feasible one. The lines are rows, then columns."""
    rows, hub = len(cost), capacity.size
    i, j = np.nonzero(allowed)
    tails, heads = i.tolist(), (rows + j).tolist()
    prices, flows, limits = as_integers(cost[i, j]), start[i, j].tolist(), [1.0] * i.size
    sums = np.r_[start.sum(axis=1), start.sum(axis=0)]
    # A hub feeds the rows and drains the columns whose sums may change.
    for line in np.flatnonzero(~is_filled).tolist():
        tails.append(hub if line < rows else line)
        heads.append(line if line < rows else hub)
        prices.append(0)
        flows.append(sums[line])
        limits.append(capacity[line])
    # Bellman and Ford's method. It may start from any labels, so they outlive each cancellation.
    labels, is_settled = [0] * (hub + 1), False
    parents: dict[int, tuple[int, int, int]] = {}
    while not is_settled:
        is_settled = True
        for arc, (tail, head, price) in enumerate(zip(tails, heads, prices, strict=True)):
            slack = labels[tail] + price - labels[head]
            if slack < 0 and flows[arc] < limits[arc]:
                labels[head] += slack
                parents[head], is_settled = (tail, arc, 1), False
            elif slack > 0 and flows[arc] > 0:
                labels[tail] -= slack
                parents[tail], is_settled = (head, arc, -1), False
        for node in _on_cycles(parents):
            _, arc, direction = parents.pop(node)
            flows[arc] += direction
    point = np.zeros(cost.shape)
    point[i, j] = flows[: i.size]
    return point


def _on_cycles(parents: dict[int, tuple[int, int, int]]) -> list[int]:
    """Return the nodes that are their own ancestors. Each such cycle has a negative cost."""
    seen, found = set[int](), list[int]()
    for first in parents:
        node, walk = first, []
        while node in parents and node not in seen:
            seen.add(node)
            walk.append(node)
            node = parents[node][0]
        if node in walk:
            found += walk[walk.index(node) :]
    return found
