"""Sparse affine maps."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, cast

import numpy as np
import scipy.sparse as sp

from cvxtao.base.arrays import Array, Indices, Mask, Sparse, join

# Up to this size, SciPy takes longer to make a matrix than to use it, and a spare one costs little.
_SMALL = 10_000
# Up to this one, it takes longer to check the arguments of a product than to multiply.
_TINY = 300


@dataclass(frozen=True)
class Affine:
    """The map ``v -> matrix @ v + offset``. The matrix is CSR and stores no zeros."""

    matrix: Sparse
    offset: Array

    @staticmethod
    def of(matrix: Any, offset: Any = 0.0) -> "Affine":
        """Build a map from any matrix, and a number or vector."""
        is_ready = isinstance(matrix, sp.csr_array) and matrix.dtype == float
        rows = _copied(matrix) if is_ready else sp.csr_array(matrix, dtype=float, copy=True)
        rows.eliminate_zeros()
        return Affine(rows, np.zeros(rows.shape[0]) + offset)

    @staticmethod
    def zero(height: int, width: int) -> "Affine":
        """Return the map to zero."""
        return Affine(_empty(height, width), np.zeros(height))

    @staticmethod
    def stack(parts: Sequence["Affine"]) -> "Affine":
        """Join the rows of maps on the same vector."""
        if len(some := [part for part in parts if len(part)]) <= 1:
            return (some or parts)[0]
        matrix = sp.vstack([part.matrix for part in parts], format="csr")
        return Affine(matrix, join(part.offset for part in parts))

    def __len__(self) -> int:
        return self.offset.size

    def __call__(self, vector: Array) -> Array:
        if not self.matrix.data.size and vector.shape == self.matrix.shape[1:]:
            return self.offset + 0.0
        if self.matrix.data.size <= _TINY and vector.shape == self.matrix.shape[1:]:
            return self._sum_by_row(self.matrix.data, vector) + self.offset
        image: Array = self.matrix @ vector + self.offset
        return image

    def __getitem__(self, rows: Any) -> "Affine":
        numbers = np.arange(len(self))[rows]
        if numbers.size == len(self) and (numbers == np.arange(len(self))).all():
            return self
        if not numbers.size:
            return Affine.zero(0, self.matrix.shape[1])
        return Affine(self.matrix[rows], self.offset[rows])

    def __add__(self, other: "Affine") -> "Affine":
        if not (self.matrix.nnz and other.matrix.nnz):
            return Affine(
                self.matrix if self.matrix.nnz else other.matrix, self.offset + other.offset
            )
        return Affine(self.matrix + other.matrix, self.offset + other.offset)

    def after(self, inner: "Affine") -> "Affine":
        """Return ``v -> self(inner(v))``."""
        if not self.matrix.nnz:
            return Affine(_empty(len(self), inner.matrix.shape[1]), self.offset)
        return Affine(self.matrix @ inner.matrix, self(inner.offset))

    def times(self, factors: Any) -> "Affine":
        """Multiply each row by its factor."""
        factors = np.broadcast_to(factors, self.offset.shape)
        if (factors == 1).all():
            return self
        if not (self.matrix.nnz and factors.any()):
            return Affine(_empty(*self.matrix.shape), self.offset * factors)
        matrix = _copied(self.matrix)
        matrix.data *= np.repeat(factors, np.diff(matrix.indptr))
        matrix.eliminate_zeros()
        return Affine(matrix, self.offset * factors)

    def columns(self, start: int, stop: int) -> Sparse:
        """Return the matrix of a run of entries. It may share its data with this map's."""
        matrix = self.matrix
        data, indices, starts = matrix.data, matrix.indices, matrix.indptr
        if (start, stop) == (0, matrix.shape[1]):
            return matrix
        if indices.size and not start <= indices.min() <= indices.max() < stop:
            return matrix[:, start:stop]
        return sp.csr_array(
            (data, indices - start if start else indices, starts), (len(self), stop - start)
        )

    def sizes(self, sizes: Array) -> Array:
        """Return the sum of the sizes of each row's varying terms, given the size of each entry."""
        matrix, data = self.matrix, self.matrix.data
        if not data.size:
            return np.zeros(len(self))
        if data.size <= _TINY and sizes.shape == matrix.shape[1:]:
            return np.abs(self._sum_by_row(np.abs(data), sizes))
        if data.size <= _SMALL:
            matrix = self._unsigned
        elif data.min() < 0 < data.max():
            matrix = sp.csr_array((np.abs(data), matrix.indices, matrix.indptr), matrix.shape)
        return np.asarray(np.abs(matrix @ sizes))

    def _sum_by_row(self, data: Array, vector: Array) -> Array:
        terms = data * vector.take(self.matrix.indices)
        return cast(Array, np.bincount(self._rows, terms, self.offset.size))

    @cached_property
    def _rows(self) -> Indices:
        return np.repeat(np.arange(len(self)), np.diff(self.matrix.indptr))

    @cached_property
    def _unsigned(self) -> Sparse:
        matrix = _copied(self.matrix)
        np.abs(matrix.data, out=matrix.data)
        return matrix

    def magnitude(self, sizes: Array) -> Array:
        """Return that with the size of the constant."""
        return self.sizes(sizes) + np.abs(self.offset)

    def touches(self, entries: Mask) -> Mask:
        """Say which rows depend on any of the marked entries."""
        return self.sizes(entries.astype(float)) > 0 if entries.any() else np.zeros(len(self), bool)

    def used(self) -> Mask:
        """Say which entries any row depends on."""
        is_used = np.zeros(self.matrix.shape[1], bool)
        is_used[self.matrix.indices] = True
        return is_used

    def largest(self) -> Array:
        """Return the size of each row's largest coefficient."""
        sizes, starts = np.zeros(len(self)), self.matrix.indptr
        if (has_terms := np.diff(starts) > 0).any():
            data, firsts = self.matrix.data, starts[:-1][has_terms]
            ends = np.maximum.reduceat(data, firsts), -np.minimum.reduceat(data, firsts)
            sizes[has_terms] = np.maximum(*ends)
        return sizes


def _copied(matrix: Sparse) -> Sparse:
    """Copy a CSR matrix without checking its format again."""
    other = copy.copy(matrix)
    other.data, other.indices = matrix.data.copy(), matrix.indices.copy()
    other.indptr = matrix.indptr.copy()
    return other


def _empty(height: int, width: int) -> Sparse:
    return (
        _copied(_small_empty(height, width)) if height <= _SMALL else sp.csr_array((height, width))
    )


@lru_cache(maxsize=64)
def _small_empty(height: int, width: int) -> Sparse:
    return sp.csr_array((height, width))


def spreading(entries: Mask, factors: Array, offset: Array) -> Affine:
    """Return the map that puts a vector, times these factors, in the marked entries."""
    index: Any = np.int32 if entries.size < 2**31 else np.int64
    starts = np.zeros(entries.size + 1, dtype=index)
    np.cumsum(entries, out=starts[1:])
    parts: Any = np.array(factors, dtype=float), np.arange(factors.size, dtype=index), starts
    matrix: Sparse = sp.csr_array(parts, shape=(entries.size, factors.size))
    matrix.eliminate_zeros()
    return Affine(matrix, offset + 0.0)


def placed(matrix: Any, start: int, width: int) -> Affine:
    """Return the map that applies ``matrix`` to the entries from ``start`` of a longer vector."""
    rows = Affine.of(matrix).matrix
    moved = sp.csr_array((rows.data, rows.indices + start, rows.indptr), (rows.shape[0], width))
    return Affine(moved, np.zeros(rows.shape[0]))


def picking(entries: Any, width: int) -> Affine:
    """Return the map that picks these entries of a vector."""
    entries = np.asarray(entries, dtype=int)
    parts = (np.ones(entries.size), entries, np.arange(entries.size + 1))
    return Affine(sp.csr_array(parts, shape=(entries.size, width)), np.zeros(entries.size))
