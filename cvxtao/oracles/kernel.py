"""Carries out a `Recipe`. Ties break as in each set's own ``argmin``."""

from typing import Any

import numpy as np

from cvxtao.base.arrays import Array, Indices
from cvxtao.base.jit import called, inlined
from cvxtao.oracles.recipe import (
    ASSIGN,
    BOX,
    CHEAPEST,
    ONE_HOT,
    ONE_OF,
    PICK,
    POINTS,
    PULL,
    PUSH,
    Recipe,
)
from cvxtao.oracles.selection_kernel import assign, take_cheapest
from cvxtao.oracles.wide import HUGE
from cvxtao.oracles.wide_kernel import corrected


@inlined
def argmin(recipe: Recipe, cost: Array, point: Array, draws: Indices, slot: int) -> None:
    """Write a member of least cost into ``point``, under the slot's row of ``draws``."""
    data = recipe.data
    for number in range(recipe.instructions.size):
        step = recipe.instructions[number]
        at, size, start = step["at"], step["size"], step["data"]
        if step["operation"] == BOX:
            for entry in range(size):
                is_upper = cost[at + entry] < 0
                point[at + entry] = data[start + entry + size] if is_upper else data[start + entry]
        elif step["operation"] == ONE_HOT:
            _one_hot(cost[at : at + size], step["count"], point[at : at + size])
        elif step["operation"] == POINTS:
            _cheapest(data[start:], step["count"], cost[at : at + size], point[at : at + size])
        elif step["operation"] == PICK:
            offer = np.int64(step["part"]) + draws[slot, step["count"]] * np.int64(size)
            for entry in range(size):
                point[at + entry] = point[offer + np.int64(entry)]
        else:
            _combine(step, data[start:], cost, point)


@called
def _combine(step: Any, data: Array, cost: Array, point: Array) -> None:
    at, size, part = np.int64(step["at"]), np.int64(step["size"]), np.int64(step["part"])
    count = np.int64(step["count"])
    if step["operation"] == PULL:
        for entry in range(size):
            cost[part + entry] = 0.0
        for k in range(0, 3 * count, 3):
            cost[part + int(data[k + 1])] += data[k + 2] * cost[at + int(data[k])]
    elif step["operation"] == PUSH:
        for entry in range(size):
            point[at + entry] = 0.0
        for k in range(0, 3 * count, 3):
            point[at + int(data[k])] += data[k + 2] * point[part + int(data[k + 1])]
        for entry in range(size):
            point[at + entry] += data[3 * count + entry]
    elif step["operation"] == CHEAPEST:
        take_cheapest(
            cost[at : at + size], int(data[0]), int(data[1]), point[part:], point[at : at + size]
        )
    elif step["operation"] == ASSIGN:
        table = data[2 : 2 + int(data[1])]
        assign(
            cost[at : at + size],
            table,
            int(count),
            data[0] != 0,
            point[part:],
            point[at : at + size],
        )
    elif step["operation"] == ONE_OF:
        for first in range(at, at + size, count):
            best = -1
            for entry in range(first, first + count):
                point[entry] = 0.0
                if data[entry - at] != 0 and (best < 0 or cost[entry] < cost[best]):
                    best = entry
            point[best] = 1.0
    else:
        _cheapest(point[part:], step["count"], cost[at : at + size], point[at : at + size])


@called
def _one_hot(cost: Array, choices: int, point: Array) -> None:
    width = np.uint64(choices)
    for group in range(np.uint64(cost.size) // width):
        first = group * width
        best: Any = first
        least = cost[first]
        for entry in range(first, first + width):
            point[entry] = 0.0
            is_better = cost[entry] < least
            best, least = (entry if is_better else best), (cost[entry] if is_better else least)
        point[best] = 1.0


@inlined
def _cheapest(rows: Array, count: int, cost: Array, point: Array) -> None:
    best, least = 0, np.inf
    for row in range(np.int64(count)):
        total = 0.0
        for entry in range(cost.size):
            total += rows[row * cost.size + entry] * cost[entry]
        if total < least:
            best, least = row, total
    for entry in range(cost.size):
        if abs(cost[entry]) > HUGE:
            best = corrected(best, rows, count, cost)
            break
    for entry in range(cost.size):
        point[entry] = rows[best * cost.size + entry]
