"""Spreads work that releases the interpreter's lock, such as kernels and HiGHS, over the cores."""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

T = TypeVar("T")
R = TypeVar("R")

# Python's own share of the work leaves little for more threads than these to do.
_MOST_THREADS = 4


def cores() -> int:
    """Return how many threads to use: ``OMP_NUM_THREADS`` if it is set, and else the cores."""
    if (wanted := os.environ.get("OMP_NUM_THREADS", "")).isdigit() and int(wanted):
        return int(wanted)
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(usable or 1, _MOST_THREADS)


def in_parallel(function: Callable[[T], R], items: Iterable[T]) -> list[R]:
    """Return the function of each item, in order. Ctrl-C waits only for those that have begun."""
    every = list(items)
    if len(every) < 2 or cores() < 2:
        return list(map(function, every))
    found: dict[int, R] = {}
    pending = list(enumerate(every))[::-1]

    def work() -> None:
        while pending:
            try:
                place, item = pending.pop()
            except IndexError:  # Another thread took the last.
                return
            found[place] = function(item)

    with ThreadPoolExecutor(cores() - 1) as pool:
        try:
            helpers = [pool.submit(work) for _ in range(min(cores(), len(every)) - 1)]
            work()
        finally:
            pending.clear()
        for helper in helpers:
            helper.result()
    return [found[place] for place in range(len(every))]
