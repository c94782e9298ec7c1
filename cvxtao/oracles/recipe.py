"""An oracle as a list of instructions, which one kernel can carry out for any set."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxtao.base.arrays import Array, Sparse, join

#: Each operation reads ``cost[at:at + size]`` and writes ``point[at:at + size]``.
#: PULL instead carries that cost through a matrix to the entries from ``part``, where other
#: instructions answer it. PUSH carries their point back, and CHOOSE takes the best of several.
#: PICK takes the one that the slot's draw number ``count`` names.
#: ONE_OF is ONE_HOT among the entries whose data is not zero. CHEAPEST takes a number of
#: entries, and ASSIGN matches ``count`` rows to columns; both use the room from ``part``.
BOX, ONE_HOT, POINTS, PULL, PUSH, CHOOSE, PICK, ONE_OF, CHEAPEST, ASSIGN = range(10)

_INSTRUCTION = np.dtype(
    [(name, np.uint32) for name in ("operation", "at", "size", "count", "data", "part")]
)


class Recipe(NamedTuple):
    """Instructions, the numbers that they refer to, and the room that they need."""

    instructions: Any
    data: Array
    room: int
    #: About how many operations it takes.
    work: int


class RecipeWriter:
    """Collects the instructions of sets that lie side by side in a vector of this size."""

    def __init__(self, size: int, *, is_ill_scaled: bool = False) -> None:
        #: Whether one cost may round the others away.
        self.is_ill_scaled, self.work = is_ill_scaled, 0
        self._room, self._stored, self._draws = size, 0, 0
        self._instructions: list[tuple[int, ...]] = []
        self._data: list[Array] = []

    def add(
        self, operation: int, at: int, size: int, count: int = 0, data: Any = (), part: int = 0
    ) -> None:
        """Add one instruction."""
        self._instructions.append((operation, at, size, count, self._stored, part))
        self._data.append(np.ravel(data))
        self._stored += self._data[-1].size

    def add_matrix(
        self, operation: int, at: int, matrix: Sparse, part: int, offset: Any = ()
    ) -> None:
        """Add an instruction whose data is the row, column and value of each entry, then more."""
        entries = sp.coo_array(matrix)
        triples = np.column_stack([entries.row, entries.col, entries.data])
        size = matrix.shape[1 if operation == PULL else 0]
        self.add(operation, at, size, len(triples), np.append(triples, offset), part)

    def next_draw(self) -> int:
        """Return the number of one more draw that each slot needs."""
        self._draws += 1
        return self._draws - 1

    def reserve(self, size: int) -> int:
        """Return the start of room for the parts of a set."""
        self._room += size
        return self._room - size

    def finish(self) -> Recipe:
        """Return what was written."""
        return Recipe(
            np.array(self._instructions, _INSTRUCTION),
            join(self._data),
            self._room,
            self.work + self._stored,
        )
