"""Products with a `Columns` matrix, in kernels."""

from cvxtao.base.arrays import Array
from cvxtao.base.columns import Columns
from cvxtao.base.jit import inlined


@inlined
def transposed_product(matrix: Columns, vector: Array, base: Array, out: Array) -> None:
    """Set ``out = base + matrix.T @ vector``."""
    starts, rows, values = matrix
    for column in range(base.size):
        total = base[column]
        for entry in range(starts[column], starts[column + 1]):
            total += values[entry] * vector[rows[entry]]
        out[column] = total


@inlined
def add_product(matrix: Columns, vector: Array, out: Array) -> None:
    """Add ``matrix @ vector`` to ``out``. Zeros of the vector cost nothing."""
    starts, rows, values = matrix
    for column in range(starts.size - 1):
        level = vector[column]
        if level != 0.0:
            for entry in range(starts[column], starts[column + 1]):
                out[rows[entry]] += values[entry] * level
