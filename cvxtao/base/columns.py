"""A sparse matrix in the plain arrays that kernels take."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxtao.base.arrays import Array, Sparse


class Columns(NamedTuple):
    """Compressed columns. Indices are unsigned, which spares Numba a test for negative ones."""

    starts: Any
    rows: Any
    values: Array


def columns_of(matrix: Sparse) -> Columns:
    """Convert a sparse matrix."""
    packed = sp.csc_array(matrix)
    return Columns(
        packed.indptr.astype(np.uint32), packed.indices.astype(np.uint32), packed.data.astype(float)
    )
