"""A set as independent parts whose members are listed, and the parts that some rows link."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from cvxtao.base.arrays import Array, Indices, Mask, Sparse, compact, dense

#: The most members of one part, and the most numbers in a listing.
MOST_MEMBERS, MOST_NUMBERS = 4096, 1 << 22
UNLISTED = -1


def fits(members: int, size: int) -> bool:
    """Say whether so many members of so many entries can be listed."""
    return members <= MOST_MEMBERS and members * size <= MOST_NUMBERS


@dataclass(frozen=True, eq=False)
class Listing:
    """Each part takes one of its members, whatever the others take.

    Attributes
    ----------
    members : array
        Row k holds member k of every part. A part with fewer repeats its last.
    parts : array of int
        The part of each flat entry, or `UNLISTED`.
    counts : array of int
        The members of each part.
    """

    members: Array
    parts: Indices
    counts: Indices

    @staticmethod
    def none(size: int) -> "Listing":
        """Return the listing of a set whose members are too many, or are not known."""
        return Listing(np.zeros((1, size)), np.full(size, UNLISTED), np.zeros(0, np.int64))

    @staticmethod
    def of(members: Array, copies: int = 1) -> "Listing":
        """Return so many parts side by side, each with these flat members."""
        count, size = members.shape
        if not fits(count, size * copies):
            return Listing.none(size * copies)
        parts = np.repeat(np.arange(copies), size)
        return Listing(np.tile(members, copies), parts, np.full(copies, count))

    @staticmethod
    def joined(listings: Sequence["Listing"]) -> "Listing":
        """Return the listing of a product."""
        if len(listings) == 1:
            return listings[0]
        height = max(len(each.members) for each in listings)
        if not fits(height, size := sum(each.parts.size for each in listings)):
            return Listing.none(size)
        firsts = np.cumsum([0, *(each.counts.size for each in listings)])
        pairs = zip(listings, firsts, strict=False)
        return Listing(
            np.hstack(
                [e.members[np.arange(height).clip(max=len(e.members) - 1)] for e in listings]
            ),
            np.concatenate(
                [np.where(e.parts < 0, UNLISTED, e.parts + first) for e, first in pairs]
            ),
            np.concatenate([each.counts for each in listings]),
        )

    def keeping(self, is_kept: Mask) -> "Listing":
        """Keep only some members, given by member and part. Each part must keep one."""
        order, counts = np.argsort(~is_kept, axis=0, kind="stable"), is_kept.sum(axis=0)
        numbers = np.take_along_axis(order, np.minimum(np.c_[: counts.max()], counts - 1), axis=0)
        return Listing(self.picked(numbers, np.zeros(self.parts.size)), self.parts, counts)

    def every(self) -> Array | None:
        """Return all the flat members of the whole set, if they are few."""
        whole, owners = self.linked(sp.csr_array(np.ones((1, self.parts.size))))
        return None if owners[0] == UNLISTED else whole.members

    @cached_property
    def _sums(self) -> Sparse:
        listed = np.flatnonzero(self.parts >= 0)
        ones = np.ones(listed.size), (listed, self.parts[listed])
        return sp.csr_array(ones, (self.parts.size, self.counts.size))

    @cached_property
    def _products(self) -> Sparse:
        """The map from the cost of the entries to that of each member of each part."""
        return compact(sp.hstack([sp.diags_array(row) @ self._sums for row in self.members]))

    def costs(self, cost: Array) -> Array:
        """Return the cost of each member and part, along two last axes."""
        return np.reshape(cost @ self._products, (*cost.shape[:-1], len(self.members), -1))

    def by_part(self, values: Any, owners: Indices) -> Array:
        """Add up the columns of a table that each part owns."""
        owned = np.flatnonzero(owners != UNLISTED)
        ones = np.ones(owned.size), (owned, owners[owned])
        return np.asarray(dense(values @ sp.csr_array(ones, (owners.size, self.counts.size))))

    def largest(self, values: Array) -> Array:
        """Return the largest of each part's entries, none of which is negative, in each row."""
        found, listed = np.zeros((len(values), self.counts.size)), self.parts != UNLISTED
        np.maximum.at(found.T, self.parts[listed], values.T[listed])
        return found

    def picked(self, numbers: Indices, others: Array) -> Array:
        """Return the action with these members of the parts, and elsewhere ``others``."""
        if not self.counts.size:
            return others
        listed = self.members[numbers[..., self.parts], np.arange(self.parts.size)]
        return np.where(self.parts >= 0, listed, others)

    def numbers_of(self, actions: Array) -> Indices:
        """Undo `picked`: return each part's nearest member, for one action a row."""
        distances = [np.abs(actions - member) @ self._sums for member in self.members]
        return np.asarray(np.argmin(distances, axis=0))

    def linked(self, rows: Sparse, most: int = MOST_MEMBERS) -> tuple["Listing", Indices]:
        """Merge the parts that rows link, up to so many members. Also return each row's part.

        A row has none if it links too many members, or an entry that is not listed.
        """
        touched, bits, room = self.touched(rows), np.log2(self.counts), self._room(most)
        small = touched[self.can_link(rows, most)]
        groups = connected_components(small.T @ small, directed=False)[1] if bits.size else bits
        if bits.size:
            is_large = np.bincount(groups, bits)[groups] > room
            groups = np.where(is_large, groups.size + np.arange(groups.size), groups)
        merged = self._merged(np.unique(groups, return_inverse=True)[1])
        return merged, merged.owners(rows)

    def _room(self, most: int) -> float:
        return float(np.log2(min(most, MOST_NUMBERS / self.parts.size)) + 1e-9)

    def touched(self, rows: Sparse) -> Sparse:
        """Mark the parts that each row has an entry of."""
        return sp.csr_array(sp.csr_array(rows != 0, dtype=float) @ self._sums != 0, dtype=float)

    def _is_listed(self, rows: Sparse) -> Mask:
        return np.asarray(abs(rows) @ (1.0 * (self.parts < 0)) == 0)

    def can_link(self, rows: Sparse, most: int = MOST_MEMBERS) -> Mask:
        """Say which rows have only listed entries, with at most so many members together."""
        is_small = self.touched(rows) @ np.log2(self.counts) <= self._room(most)
        return np.asarray(self._is_listed(rows) & is_small)

    def owners(self, rows: Sparse) -> Indices:
        """Return the part that holds all of each row's entries, or `UNLISTED` if none does."""
        owned = self.touched(rows)
        owners, has_one = np.full(rows.shape[0], UNLISTED), np.diff(owned.indptr) == 1
        owners[has_one] = owned.indices[owned.indptr[:-1][has_one]]
        return np.where(self._is_listed(rows), owners, UNLISTED)

    def _merged(self, groups: Indices) -> "Listing":
        """Number each group's members so that its last part changes fastest."""
        if np.array_equal(groups, np.arange(groups.size)):
            return self
        counts, strides = np.ones(groups.max() + 1, np.int64), np.ones(groups.size, np.int64)
        for part in reversed(range(groups.size)):
            strides[part] = counts[groups[part]]
            counts[groups[part]] *= self.counts[part]
        numbers = np.minimum(np.arange(counts.max())[:, None], counts[groups] - 1)
        members = self.picked(numbers // strides % self.counts, np.zeros(self.parts.size))
        return Listing(members, np.where(self.parts < 0, UNLISTED, groups[self.parts]), counts)
