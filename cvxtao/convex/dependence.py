"""Follows a mark on each input to the rows that depend on it, also through atoms."""

import numpy as np

from cvxtao.base import internals
from cvxtao.base.arrays import Array, Sparse
from cvxtao.convex.affine import Affine
from cvxtao.convex.function import Function
from cvxtao.convex.program import Program


def greatest_marks(program: Program, rows: Affine, marks: Array) -> Array:
    """Return the greatest mark among the inputs that each row depends on, or minus infinity.

    ``marks`` has one row for each kind of mark, and a column for each of the leading inputs.
    """
    terms = np.full((len(marks), program.width), -np.inf)
    terms[:, : marks.shape[1]] = marks
    for atom, taken, given in program.layout:
        terms[:, given] = _through_atom(atom, _through(program.arguments.matrix[taken], terms))
    return _through(rows.matrix, terms)


def _through(matrix: Sparse, terms: Array) -> Array:
    found, has_terms = np.full((len(terms), matrix.shape[0]), -np.inf), np.diff(matrix.indptr) > 0
    if matrix.nnz:
        starts = matrix.indptr[:-1][has_terms]
        found[:, has_terms] = np.maximum.reduceat(terms[:, matrix.indices], starts, axis=1)
    return found


def _through_atom(atom: Function, arguments: Array) -> Array:
    found = np.full((len(arguments), atom.size), -np.inf)
    axis = internals.reduced_axis(atom.item) if len(atom.shapes) == 1 else None
    for span, shape in zip(atom.spans, atom.shapes, strict=True):
        for side, values in zip(found, arguments[:, span], strict=True):
            if internals.is_elementwise(atom.item):
                own = np.broadcast_to(values.reshape(shape), atom.shape).ravel()
            elif atom.kind in ("cumsum", "cummax") and shape and axis is not None:
                own = np.maximum.accumulate(values.reshape(shape), axis).ravel()
            else:
                own = np.ravel(values.reshape(shape).max(axis=axis if shape else None))
            side[:] = np.maximum(side, own if own.size == side.size else own.max())
    return found
