"""A set's hull as many small independent choices, perhaps under a few shared limits."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxtao.base.arrays import Array, Mask, Sparse, spans
from cvxtao.convex.affine import Affine

# The most products of a row's number with an option's that `Choices.extent` holds at once.
_MOST_PRODUCTS = 10_000_000


@dataclass(frozen=True, eq=False)
class Group:
    """Choices with the same number of options. `allowed` has a row for each, unless all are."""

    count: int
    options: int
    allowed: Mask | None = None

    @property
    def size(self) -> int:
        """The number of options in all."""
        return self.count * self.options

    def extent(self, matrix: Sparse) -> tuple[Array, Array]:
        """Return the range of a matrix times the shares."""
        if self.allowed is None:
            return choice_extent(matrix, self.options, self.options)
        # What is forbidden must not widen the box.
        matrix = sp.csr_array(matrix @ sp.diags_array(1.0 * self.allowed.ravel()))
        matrix.eliminate_zeros()
        return choice_extent(matrix, self.options, self.allowed.sum(axis=1))


@dataclass(frozen=True, eq=False)
class Choices:
    """The hull is all ``entries(p)``, where each choice's shares p are at least 0 and sum to 1.

    Attributes
    ----------
    groups : tuple of Group
        Their shares lie end to end in p, choice by choice.
    entries : Affine or None
        None if the entries are the shares themselves.
    limits : Affine or None
        Rows in p that must be at most 0, or 0 where `equal`.
    """

    groups: tuple[Group, ...]
    entries: Affine | None = None
    limits: Affine | None = None
    equal: Mask = field(default_factory=lambda: np.zeros(0, bool))

    @property
    def size(self) -> int:
        """The length of p."""
        return sum(group.size for group in self.groups)

    def excess(self, shares: Array) -> float:
        """Return by how much shares miss the rules of the choices, or a limit over its size."""
        misses = [-shares.min(initial=0.0)]
        for group, place in zip(self.groups, spans(g.size for g in self.groups), strict=True):
            table = shares[place].reshape(group.count, group.options)
            misses.append(np.abs(table @ np.ones(group.options) - 1).max(initial=0.0))
            if group.allowed is not None:
                misses.append(np.inf if table[~group.allowed].any() else 0.0)
        if self.limits is not None:
            over = self.limits(shares) / np.maximum(np.abs(self.limits.offset), 1.0)
            misses.append(np.where(self.equal, np.abs(over), over).max(initial=0.0))
        return float(np.nan_to_num(np.max(misses), nan=np.inf, posinf=np.inf))

    def extent(self, matrix: Sparse) -> tuple[Array, Array] | None:
        """Return the range of a matrix times the entries, or None under limits or if too large."""
        rows, slack = Affine.of(matrix), np.zeros(matrix.shape[0])
        if self.limits is not None:
            return None
        if self.entries is not None:
            if np.diff(self.entries.matrix.indptr)[rows.matrix.indices].sum() > _MOST_PRODUCTS:
                return None
            # An option is the offset plus a difference, in which rounding may hide a small one.
            slack = 4 * np.finfo(float).eps * (abs(rows.matrix) @ np.abs(self.entries.offset))
        rows = self.pulled(rows)
        columns, ends = sp.csc_array(rows.matrix), np.zeros((2, len(rows)))
        for group, place in zip(self.groups, spans(g.size for g in self.groups), strict=True):
            ends += group.extent(columns[:, place])
        slack *= ends[0] < ends[1]
        return rows.offset + ends[0] - slack, rows.offset + ends[1] + slack

    def pulled(self, rows: Affine) -> Affine:
        """Return a map of the entries as a map of the shares."""
        return rows if self.entries is None else rows.after(self.entries)

    def mapped(self, image: Affine) -> "Choices":
        """Return the choices of an affine image of the set."""
        return replace(self, entries=self.pulled(image))


def choice_extent(matrix: Sparse, choices: int, options: Any) -> tuple[Array, Array]:
    """Return the range of ``matrix @ x`` when x has one 1 in each run of ``choices`` entries.

    ``options`` counts what each run may do, which is one more than its entries if it may skip.
    """
    matrix = sp.csr_array(matrix)
    matrix, count = (
        matrix if matrix.has_sorted_indices else matrix.sorted_indices(),
        matrix.shape[0],
    )
    if matrix.nnz == 0:
        return np.zeros(count), np.zeros(count)
    runs, is_first = matrix.indices // choices, np.zeros(matrix.nnz + 1, bool)
    np.not_equal(runs[1:], runs[:-1], out=is_first[1:-1])
    is_first[matrix.indptr] = True
    starts = np.flatnonzero(is_first[:-1])
    is_own_row = starts.size == count and np.array_equal(starts, matrix.indptr[:-1])
    rows = None if is_own_row else np.searchsorted(matrix.indptr, starts, "right") - 1
    has_zero = np.diff(np.r_[starts, matrix.nnz]) < (
        options[runs[starts]] if np.ndim(options) else options
    )

    def total(extreme: np.ufunc) -> Array:
        picks = extreme.reduceat(matrix.data, starts)
        picks = np.where(has_zero, extreme(picks, 0.0), picks)
        return np.asarray(picks if rows is None else np.bincount(rows, picks, count), float)

    return total(np.minimum), total(np.maximum)


def between(lower: Array, upper: Array) -> Choices:
    """Return the choices of a box: each entry at its lower end or at its upper."""
    count = lower.size
    parts = upper - lower, 2 * np.arange(count) + 1, np.arange(count + 1)
    return Choices((Group(count, 2),), Affine.of(sp.csr_array(parts, (count, 2 * count)), lower))


def product_of(parts: Sequence[Choices | None]) -> Choices | None:
    """Return the choices of a product of sets, with groups that are alike made one."""
    known = [part for part in parts if part is not None]
    if len(known) < len(parts) or len(known) == 1:
        return known[0] if len(parts) == len(known) else None
    groups = [group for part in known for group in part.groups]
    places, merged, order = spans(group.size for group in groups), [], []
    for options in sorted({group.options for group in groups}):
        alike = [(g, p) for g, p in zip(groups, places, strict=True) if g.options == options]
        masks = [
            np.ones((g.count, options), bool) if g.allowed is None else g.allowed for g, _ in alike
        ]
        allowed = np.vstack(masks)
        merged.append(Group(len(allowed), options, None if allowed.all() else allowed))
        order += [np.arange(place.start, place.stop) for _, place in alike]

    position = np.argsort(np.concatenate(order), kind="stable")
    starts = [place.start for place in spans(part.size for part in known)]

    def joined(maps: Iterable[tuple[int, Affine | int]]) -> Affine:
        """Stack maps that start at given shares. A number stands for the identity of that size."""
        # SciPy's own way takes a fifth of a millisecond for each of thousands of parts.
        pieces = [
            (np.ones(m), start + np.arange(m), np.ones(m, int), np.zeros(m))
            if isinstance(m, int)
            else (m.matrix.data, start + m.matrix.indices, np.diff(m.matrix.indptr), m.offset)
            for start, m in maps
        ]
        values, columns, lengths, offset = map(np.concatenate, zip(*pieces, strict=True))
        parts = values, position[columns], np.r_[0, np.cumsum(lengths)]
        return Affine.of(sp.csr_array(parts, (offset.size, position.size)), offset)

    pairs = list(zip(starts, known, strict=True))
    entries = joined((at, int(p.size) if p.entries is None else p.entries) for at, p in pairs)
    limits = [(at, part.limits) for at, part in pairs if part.limits is not None]
    equal = np.concatenate([part.equal for part in known])
    return Choices(tuple(merged), entries, joined(limits) if equal.size else None, equal)
