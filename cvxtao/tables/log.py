"""A user's log, as the blocks that every way of reading one yields."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from cvxtao.base.arrays import Array, Indices


@dataclass(frozen=True, eq=False)
class LogBlock:
    """Some consecutive slots.

    Attributes
    ----------
    actions : array
        Finite numbers, with one slot a row and the flat decisions side by side.
    names : array of bytes or None
        The log's own name for each slot, such as a date, in UTF-8. `heading` says what they are.
    draws : array of int or None
        The scenario of each slot, with a column for each decision under chance, if that is known.
    note : str
        How the slots were made of the table, where a report should say so.
    """

    actions: Array
    names: NDArray[np.bytes_] | None = None
    heading: str = "slot"
    draws: Indices | None = None
    note: str = ""
