"""Sparse affine maps."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxtao.base.arrays import Array, Mask, Sparse, join


@dataclass(frozen=True)
class Affine:
    """The map ``v -> matrix @ v + offset``. The matrix is CSR and stores no zeros."""

    matrix: Sparse
    offset: Array

    @staticmethod
    def of(matrix: Any, offset: Any = 0.0) -> "Affine":
        """Build a map from any matrix, and a number or vector."""
        rows = sp.csr_array(matrix, dtype=float, copy=True)
        rows.eliminate_zeros()
        return Affine(rows, np.zeros(rows.shape[0]) + offset)

    @staticmethod
    def zero(height: int, width: int) -> "Affine":
        """Return the map to zero."""
        return Affine(sp.csr_array((height, width)), np.zeros(height))

    @staticmethod
    def stack(parts: Sequence["Affine"]) -> "Affine":
        """Join the rows of maps on the same vector."""
        matrix = sp.vstack([part.matrix for part in parts], format="csr")
        return Affine(matrix, join(part.offset for part in parts))

    def __len__(self) -> int:
        return self.offset.size

    def __call__(self, vector: Array) -> Array:
        image: Array = self.matrix @ vector + self.offset
        return image

    def __getitem__(self, rows: Any) -> "Affine":
        return Affine(self.matrix[rows], self.offset[rows])

    def __add__(self, other: "Affine") -> "Affine":
        return Affine.of(self.matrix + other.matrix, self.offset + other.offset)

    def after(self, inner: "Affine") -> "Affine":
        """Return ``v -> self(inner(v))``."""
        return Affine.of(self.matrix @ inner.matrix, self(inner.offset))

    def times(self, factors: Any) -> "Affine":
        """Multiply each row by its factor."""
        factors = np.broadcast_to(factors, self.offset.shape)
        matrix = self.matrix.copy()
        matrix.data *= np.repeat(factors, np.diff(matrix.indptr))
        matrix.eliminate_zeros()
        return Affine(matrix, self.offset * factors)

    def magnitude(self, sizes: Array) -> Array:
        """Return the sum of the sizes of each row's terms, given the size of each entry."""
        total: Array = abs(self.matrix) @ sizes + np.abs(self.offset)
        return total

    def touches(self, entries: Mask) -> Mask:
        """Say which rows depend on any of the marked entries."""
        return np.asarray(abs(self.matrix) @ entries.astype(float) > 0)

    def used(self) -> Mask:
        """Say which entries any row depends on."""
        return np.bincount(self.matrix.indices, minlength=self.matrix.shape[1]) > 0

    def largest(self) -> Array:
        """Return the size of each row's largest coefficient."""
        sizes = np.zeros(len(self))
        rows = np.repeat(np.arange(len(self)), np.diff(self.matrix.indptr))
        np.maximum.at(sizes, rows, np.abs(self.matrix.data))
        return sizes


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
