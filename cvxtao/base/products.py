"""Products of tall matrices, in pieces that BLAS keeps on the thread that asks for them.

A large product would wake the threads of BLAS, which spin on the cores that other work needs.
"""

from collections.abc import Iterator

import numpy as np

from cvxtao.base.arrays import Array

# OpenBLAS keeps a product of up to so many multiplications on one thread.
_SMALL_PRODUCT, _FEWEST_ROWS = 1 << 18, 8


def _pieces(rows: int, each: int) -> Iterator[slice]:
    step = _SMALL_PRODUCT // max(each, 1)
    step = step if step >= _FEWEST_ROWS else max(rows, 1)
    return (slice(start, start + step) for start in range(0, rows, step))


def in_pieces(tall: Array, small: Array) -> Array:
    """Return ``tall @ small``."""
    product = np.empty((len(tall), small.shape[1]))
    for rows in _pieces(len(tall), small.size):
        np.matmul(tall[rows], small, out=product[rows])
    return product


def cross_product(left: Array, right: Array) -> Array:
    """Return ``left.T @ right``."""
    total = np.zeros((left.shape[1], right.shape[1]))
    for rows in _pieces(len(left), total.size):
        total += left[rows].T @ right[rows]
    return total
