"""Decision sets that pick a number of entries."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from cvxtao.base.arrays import Array, Indices, Sparse, as_count, as_shape, filled, for_each_slot
from cvxtao.base.labels import Axes, entry_name, unlabelled
from cvxtao.base.matching import reordered
from cvxtao.errors import ModelError
from cvxtao.oracles.linear import Polyhedron
from cvxtao.oracles.recipe import CHEAPEST, ONE_HOT, ONE_OF, RecipeWriter
from cvxtao.sets.base import DecisionSet, Orders, axes_of, may_have_labels, varying
from cvxtao.sets.choices import Choices, Group
from cvxtao.sets.listing import Listing, fits
from cvxtao.sets.unimodular import ZeroOneSet, counted, read_allowed, split_rows


class OneHot(ZeroOneSet):
    """Arrays with exactly one 1 along the last axis, and 0 elsewhere. Ties go to the first.

    Parameters
    ----------
    shape : int or tuple of int
    allowed : array of bool, optional
        Where the 1 may stand. It may be an expression of signals.

    Examples
    --------
    >>> OneHot((2, 3)).argmin([[3, 1, 2], [0, 0, 0]])
    array([[0., 1., 0.],
           [1., 0., 0.]])
    """

    def __init__(self, shape: Any, *, allowed: ArrayLike | None = None) -> None:
        self.shape = as_shape(shape)
        if not self.shape:
            raise ModelError("OneHot needs at least one axis. Write OneHot(n) for n choices.")
        self._options = self.shape[-1]
        self._starts = np.arange(0, math.prod(self.shape), self._options)
        if may_have_labels(allowed):
            allowed = self._match_allowed(allowed, unlabelled(self.shape))
        self._allowed = (
            None
            if allowed is None
            else read_allowed(allowed, self.shape).reshape(-1, self._options)
        )
        if self._allowed is not None and not (has_one := self._allowed.any(axis=1)).all():
            where = entry_name("allowed", axes_of(self)[:-1], int(has_one.argmin()))
            raise ModelError(f"The OneHot set is empty: {where} allows nothing.")

    def bounds(self) -> tuple[Array, Array]:
        """Return each entry's least and greatest value."""
        if self._allowed is None:
            return filled(self.shape, float(self._options == 1)), filled(self.shape, 1.0)
        is_forced = self._allowed & (self._allowed.sum(axis=1, keepdims=True) == 1)
        return is_forced.reshape(self.shape).astype(float), self._allowed.reshape(
            self.shape
        ).astype(float)

    def _describe(self) -> Polyhedron:
        ones, upper = np.ones(self._starts.size), self.bounds()[1].ravel()
        sums = sp.kron(sp.eye_array(ones.size), np.ones((1, self._options)), format="csr")
        return Polyhedron(sums, ones, ones, 0 * upper, upper)

    def _argmin(self, cost: Array) -> Array:
        point, table = np.zeros(cost.size), cost.reshape(-1, self._options)
        if self._allowed is not None:
            table = np.where(self._allowed, table, np.inf)
        point[self._starts + table.argmin(axis=1)] = 1.0
        return point

    def _given(self, values: Mapping[str, Array], parts: Sequence[DecisionSet]) -> DecisionSet:
        return OneHot(self.shape, allowed=values["allowed"])

    def _reordered(self, orders: Orders) -> DecisionSet:
        fixed = None if self._allowed is None else self._allowed.reshape(self.shape)
        return OneHot(self.shape, allowed=reordered(self._varying.get("allowed", fixed), orders))

    def _repeated(
        self, count: int, values: Mapping[str, Array], parts: Sequence[DecisionSet]
    ) -> DecisionSet:
        allowed = values.get(
            "allowed", None if self._allowed is None else self._allowed.reshape(1, *self.shape)
        )
        each = None if allowed is None else for_each_slot(allowed, count, self.shape, "allowed")
        return OneHot((count, *self.shape), allowed=each)

    def _listing(self) -> Listing | None:
        options, rows = self._options, self._starts.size
        if not fits(options, options * rows):
            return None
        every = Listing.of(np.eye(options), rows)
        return every if self._allowed is None else every.keeping(self._allowed.T)

    def _choices(self) -> Choices:
        return Choices((Group(self._starts.size, self._options, self._allowed),))

    def _face(self, point: Array) -> tuple[Indices, DecisionSet | None]:
        table = point.reshape(-1, self._options)
        split, free = split_rows(table)
        return free, OneHot(
            (split.size, self._options), allowed=table[split] > 0
        ) if split.size else None

    def _write(self, writer: RecipeWriter, at: int) -> bool:
        if self._allowed is None:
            writer.add(ONE_HOT, at, math.prod(self.shape), self._options)
        else:
            writer.add(ONE_OF, at, math.prod(self.shape), self._options, 1.0 * self._allowed)
        return True

    def _row_fault(
        self, row: int, total: float, limit: str, chosen: Indices, name: str, axes: Axes
    ) -> str:
        members = [axes[-1].text(entry % self._options) for entry in chosen]
        return counted(entry_name(name, axes[:-1], row), total, limit, members)

    def _extent(self, matrix: Sparse) -> tuple[Array, Array]:
        return Group(self._starts.size, self._options, self._allowed).extent(matrix)


class Cardinality(ZeroOneSet):
    """0/1 vectors of length n, by their count of ones. Ties go to fewer ones, then to the first.

    Either limit may be an expression of signals.

    Examples
    --------
    >>> Cardinality(4, at_least=1, at_most=2).argmin([-1, -3, 5, -2])
    array([0., 1., 0., 1.])
    """

    def __init__(self, n: int, *, at_most: Any = None, at_least: Any = 0) -> None:
        self.shape, self._varying = as_shape([n]), varying(at_most=at_most, at_least=at_least)
        for name, limit in self._varying.items():
            if limit.size > 1:
                raise ModelError(f"{name} must be one number in a slot, not {limit.size:,}.")
        # Until a slot's data is known, the set is as wide as it can be.
        at_least = 0 if "at_least" in self._varying else at_least
        at_most = None if "at_most" in self._varying else at_most
        self.at_least = as_count(at_least, "at_least", least=0)
        self.at_most = self.shape[0]
        if at_most is not None:
            self.at_most = min(self.at_most, as_count(at_most, "at_most", least=0))
        if self.at_least > self.at_most:
            raise ModelError(
                f"The Cardinality set is empty: it needs {self.at_least} ones, and has room for "
                f"{self.at_most}. Lower at_least, or raise at_most."
            )

    def bounds(self) -> tuple[Array, Array]:
        """Return each entry's least and greatest value."""
        ones = np.ones(self.shape)
        return ones * (self.at_least == ones.size), ones * (self.at_most > 0)

    def _given(self, values: Mapping[str, Array], parts: Sequence[DecisionSet]) -> DecisionSet:
        limits = {"at_most": self.at_most, "at_least": self.at_least}
        for name, value in values.items():
            if not (number := float(np.ravel(value)[0])).is_integer() or number < 0:
                raise ModelError(f"{name} must be a whole number of at least 0, not {number:g}.")
            limits[name] = int(number)
        return Cardinality(self.shape[0], **limits)

    def _describe(self) -> Polyhedron:
        ones = np.ones(self.shape)
        least, most = np.array([[self.at_least], [self.at_most]], dtype=float)
        return Polyhedron(sp.csr_array(ones[None, :]), least, most, 0 * ones, ones)

    def _argmin(self, cost: Array) -> Array:
        count = min(max(int(np.count_nonzero(cost < 0)), self.at_least), self.at_most)
        point = np.zeros(cost.size)
        point[np.argsort(cost, kind="stable")[:count]] = 1.0
        return point

    def _write(self, writer: RecipeWriter, at: int) -> bool:
        limits = self.at_least, self.at_most
        writer.add(CHEAPEST, at, self.shape[0], data=limits, part=writer.reserve(self.at_most))
        return True

    def _row_fault(
        self, row: int, total: float, limit: str, chosen: Indices, name: str, axes: Axes
    ) -> str:
        return counted(name, total, limit, [axes[0].text(entry) for entry in chosen])
