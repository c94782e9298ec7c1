"""Finds the labels of the axes that a constraint's rows run along."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from cvxtao.base import internals
from cvxtao.base.arrays import Array, Sparse
from cvxtao.base.labels import Naming
from cvxtao.convex.function import Function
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
    terms = np.full((2, program.width), -np.inf)
    terms[:, start : start + indices.size] = -indices, indices
    for atom, taken, given in program.layout:
        terms[:, given] = _through_atom(atom, _through(program.arguments.matrix[taken], terms))
    return _through(program.rows.matrix, terms)


def _through(matrix: Sparse, terms: Array) -> Array:
    found, has_terms = np.full((2, matrix.shape[0]), -np.inf), np.diff(matrix.indptr) > 0
    if matrix.nnz:
        starts = matrix.indptr[:-1][has_terms]
        found[:, has_terms] = np.maximum.reduceat(terms[:, matrix.indices], starts, axis=1)
    return found


def _through_atom(atom: Function, arguments: Array) -> Array:
    found = np.full((2, atom.size), -np.inf)
    for span, shape in zip(atom.spans, atom.shapes, strict=True):
        for side, values in zip(found, arguments[:, span], strict=True):
            if internals.is_elementwise(atom.item):
                own = np.broadcast_to(values.reshape(shape), atom.shape).ravel()
            else:
                own = np.ravel(
                    values.reshape(shape).max(
                        axis=internals.reduced_axis(atom.item) if len(atom.shapes) == 1 else None
                    )
                )
            side[:] = np.maximum(side, own if own.size == side.size else own.max())
    return found
