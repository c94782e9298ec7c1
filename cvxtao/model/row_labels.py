"""Finds the labels of the axes that a constraint's rows run along."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from cvxtao.base.arrays import Array
from cvxtao.base.labels import Naming
from cvxtao.convex.dependence import greatest_marks
from cvxtao.convex.program import Program


class RowLabels:
    """A row has a label if all the entries that it depends on have that label on some axis."""

    def __init__(self, program: Program, namings: Sequence[Naming]) -> None:
        self._ranges, start = [], 0
        for naming in namings:
            size = int(np.prod(naming.shape))
            for number, axis in enumerate(naming.axes):
                if axis.labels is not None:
                    indices = np.unravel_index(np.arange(size), naming.shape)[number]
                    self._ranges.append((axis, _index_ranges(program, start, indices)))
            start += size

    def of(self, rows: slice) -> list[str] | None:
        """Return a different label for each of these rows, if there is such a thing."""
        count, parts = rows.stop - rows.start, dict[tuple[str, ...], None]()
        for axis, ranges in self._ranges:
            least, greatest = -ranges[0, rows], ranges[1, rows]
            is_free = np.isinf(least)  # A row with no entry of this decision, such as 0 <= 1.
            if count == axis.length and (least == np.arange(count))[~is_free].all():
                least, greatest = (
                    np.where(is_free, np.arange(count), e) for e in (least, greatest)
                )
            if not is_free.all() and (least == greatest).all() and np.ptp(least) > 0:
                parts[tuple(axis.text(int(index)) for index in least)] = None
        labels = [", ".join(each) for each in zip(*parts, strict=True)]
        return labels if len(set(labels)) == count else None


def _index_ranges(program: Program, start: int, indices: Any) -> Array:
    """Return minus the least and the greatest index that each row depends on."""
    marks = np.full((2, start + indices.size), -np.inf)
    marks[:, start:] = -indices, indices
    return greatest_marks(program, program.rows, marks)
