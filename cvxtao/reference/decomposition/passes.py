"""Goes over batches on all cores. Sums keep their order, so the threads change no digit."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np

from cvxtao.base.arrays import Array

S = TypeVar("S")
T = TypeVar("T")

# Beyond a few, threads only wait for each other between NumPy's loops.
_MOST_THREADS = 8
# OpenBLAS keeps a product of up to so many multiplications on the thread that asks for it.
_SMALL_PRODUCT, _FEWEST_ROWS = 1 << 18, 8


def thread_count() -> int:
    """Return how many threads to use: ``OMP_NUM_THREADS`` if it is set, and else the cores."""
    if (wanted := os.environ.get("OMP_NUM_THREADS", "")).isdigit() and int(wanted):
        return int(wanted)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MOST_THREADS)


def each(function: Callable[[S], T], items: Sequence[S]) -> list[T]:
    """Apply a function to each item, in silence about floating point."""

    def quietly(item: S) -> T:
        with np.errstate(all="ignore"):
            return function(item)

    if len(items) < 4 or (threads := thread_count()) == 1:
        return list(map(quietly, items))
    pool = ThreadPoolExecutor(threads)
    try:
        return list(pool.map(quietly, items))
    finally:
        pool.shutdown(cancel_futures=True)


def outer_sum(table: Array, weights: Array) -> Array:
    """Return the weighted sum of the outer products of a table's rows.

    It goes in small pieces. A large product would wake the threads of BLAS, which spin on the
    cores that the other batches need.
    """
    size = table.shape[1]
    step = _SMALL_PRODUCT // max(size * size, 1)
    step = step if step >= _FEWEST_ROWS else max(len(table), 1)
    total, weighted = np.zeros((size, size)), table * weights[:, None]
    for start in range(0, len(table), step):
        total += weighted[start : start + step].T @ table[start : start + step]
    return total
