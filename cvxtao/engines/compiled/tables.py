"""A separable subproblem as plain arrays, which one kernel solves for any model."""

from typing import Any, NamedTuple

import numpy as np

from cvxtao.base.arrays import Array
from cvxtao.base.columns import Columns

#: ``terms[term] += factor * φ(slope * y + offset)``
PIECE = np.dtype(
    [
        ("kind", "u4"),
        ("term", "u4"),
        ("factor", "f8"),
        ("slope", "f8"),
        ("offset", "f8"),
        ("p", "f8"),
    ]
)

#: One entry of y: its bounds, and its run of pieces.
COORDINATE = np.dtype([("first", "u4"), ("last", "u4"), ("lower", "f8"), ("upper", "f8")])

#: ``terms[term] = factor * max(constant, its run of members)``. No y brings that below `least`.
BLOCK = np.dtype(
    [
        ("first", "u4"), ("last", "u4"), ("term", "u4"), ("is_linear", "u4"),
        ("factor", "f8"), ("constant", "f8"), ("least", "f8"),
    ]
)  # fmt: skip

#: ``slope * y[coordinate] + offset``, which is at most `top`. A block's run falls in `top`.
MEMBER = np.dtype([("coordinate", "u8"), ("slope", "f8"), ("offset", "f8"), ("top", "f8")])


class Tables(NamedTuple):
    """The subproblem: minimise ``objective @ terms + λ @ (rows @ terms + offsets)``.

    `bases` holds the constant part of each term.
    """

    objective: Array
    rows: Columns
    offsets: Array
    bases: Array
    coordinates: Any
    pieces: Any
    blocks: Any
    members: Any
