"""A decision set that lists its members."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from cvxtao.base.arrays import Array, Indices, Mask, Sparse, as_array
from cvxtao.base.labels import axes_of_data, hidden
from cvxtao.base.matching import matched, reordered
from cvxtao.convex.affine import Affine
from cvxtao.errors import ModelError
from cvxtao.oracles.recipe import POINTS, RecipeWriter
from cvxtao.oracles.wide import exact_totals, is_ill_scaled
from cvxtao.sets.base import BuiltinSet, DecisionSet, Orders
from cvxtao.sets.choices import Choices, Group, choice_extent
from cvxtao.sets.formulation import Formulation, Request, Use, listed
from cvxtao.sets.listing import Listing
from cvxtao.sets.membership import are_near, level_tolerances


def cheapest(rows: Array, cost: Array) -> Array:
    """Return the first row of least cost. It adds up as the kernel does, so that ties agree."""
    if is_ill_scaled(cost):
        return _exactly_cheapest(rows, cost)
    best: Array = rows[(rows * cost).cumsum(axis=1)[:, -1].argmin()]
    return best


def _exactly_cheapest(rows: Array, cost: Array) -> Array:
    # Only rows that rounding leaves in doubt are worth exact arithmetic.
    with np.errstate(over="ignore", invalid="ignore"):
        totals, doubt = rows @ cost, 1e-15 * cost.size * (np.abs(rows) @ np.abs(cost))
        rows = rows[~(totals - doubt > (totals + doubt).min())]
    exact = exact_totals(rows, cost)
    best: Array = rows[exact.index(min(exact))]
    return best


class Points(BuiltinSet):
    """The points listed along the first axis. Ties go to the first.

    Examples
    --------
    >>> Points([[0, 0], [2, 1], [1, 2]]).argmin([-1, 0.5])
    array([2., 1.])
    """

    def __init__(self, points: ArrayLike) -> None:
        self._axes = axes_of_data(points)[1:]
        if isinstance(points, list | tuple) and (
            axes := next(filter(None, map(axes_of_data, points)), ())
        ):
            points = [matched(point, axes, "A point") for point in points]
            self._axes = tuple(map(hidden, axes))
        self.points = as_array(points, "points")
        if self.points.ndim == 0:
            raise ModelError("points must list the members. Write Points([value]) for just one.")
        if self.points.size == 0:
            raise ModelError("Points is empty. List at least one action.")
        self.shape = self.points.shape[1:]
        self._rows = self.points.reshape(len(self.points), -1)

    def bounds(self) -> tuple[Array, Array]:
        """Return each entry's least and greatest value."""
        return self.points.min(axis=0), self.points.max(axis=0)

    def _formulate(self, total: cp.Expression, request: Request) -> Formulation:
        return listed(self._rows, total, request)

    def _argmin(self, cost: Array) -> Array:
        return cheapest(self._rows, cost)

    def _reordered(self, orders: Orders) -> DecisionSet:
        return Points(reordered(self.points, orders))

    def _repeated(
        self, count: int, values: Mapping[str, Array], parts: Sequence[DecisionSet]
    ) -> DecisionSet:
        return Menus(np.broadcast_to(self._rows, (count, *self._rows.shape)))

    def _listing(self) -> Listing:
        return Listing.of(self._rows)

    def _choices(self) -> Choices:
        first = self._rows[0]
        return Choices((Group(1, len(self._rows)),), Affine.of((self._rows - first).T, first))

    def _face(self, point: Array) -> tuple[Indices, DecisionSet | None]:
        close = 1e-14 * np.abs(self._rows).max(axis=0)
        same = self._rows[(np.abs(self._rows - point) <= close).all(axis=1)]
        # The point may be off by rounding, so the member stays as a set of its own.
        return np.arange(point.size), Points(same[:1]) if len(same) else self

    def _write(self, writer: RecipeWriter, at: int) -> bool:
        writer.add(POINTS, at, self._rows.shape[1], len(self._rows), self._rows)
        return True

    @cached_property
    def _close(self) -> Array:
        return level_tolerances(self._rows)

    def _contains(self, point: Array) -> bool:
        return bool(are_near(point, self._rows, self._close).all(axis=1).any())

    def _extent(self, matrix: Sparse) -> tuple[Array, Array]:
        if matrix.shape[0] * len(self._rows) > 10_000_000:
            return super()._extent(matrix)
        images = matrix @ self._rows.T
        return images.min(axis=1), images.max(axis=1)


class Menus(BuiltinSet):
    """Many slots, each with its own list of flat points. The axes are slot, point and entry."""

    def __init__(self, menus: Array) -> None:
        self._menus, self.shape = menus, (len(menus), menus.shape[2])

    def bounds(self) -> tuple[Array, Array]:
        """Return each entry's least and greatest value."""
        return self._menus.min(axis=1), self._menus.max(axis=1)

    def _argmin(self, cost: Array) -> Array:
        best = np.einsum("tkn,tn->tk", self._menus, cost.reshape(self.shape)).argmin(axis=1)
        return np.ravel(self._menus[np.arange(len(best)), best])

    def _is_near(self, points: Array) -> Mask:
        """Say for each slot which of its points are the same as a given one."""
        close = level_tolerances(self._menus, axis=1)
        return np.asarray(
            are_near(points.reshape(self.shape)[:, None], self._menus, close).all(axis=2)
        )

    def _contains(self, point: Array) -> bool:
        return bool(self._is_near(point).any(axis=1).all())

    @cached_property
    def _entries(self) -> Affine:
        """The entries as a map of each slot's shares of its points."""
        (count, options, size), (slots, points, entries) = (
            self._menus.shape,
            np.nonzero(self._menus),
        )
        places = slots * size + entries, slots * options + points
        return Affine.of(
            sp.coo_array(
                (self._menus[slots, points, entries], places), (count * size, count * options)
            )
        )

    def _choices(self) -> Choices:
        return Choices((Group(*self._menus.shape[:2]),), self._entries)

    def _face(self, point: Array) -> tuple[Indices, DecisionSet | None]:
        split, size = np.flatnonzero(~self._is_near(point).any(axis=1)), self.shape[1]
        return (split[:, None] * size + np.arange(size)).ravel(), Menus(
            self._menus[split]
        ) if split.size else None

    def _extent(self, matrix: Sparse) -> tuple[Array, Array]:
        options = self._menus.shape[1]
        return choice_extent(matrix @ self._entries.matrix, options, options)

    def _formulate(self, total: cp.Expression, request: Request) -> Formulation | None:
        if request.use is Use.SLOTS:
            return None
        shares, rules = request.shares(self._menus.shape[:2])
        return Formulation([*rules, total == self._entries.matrix @ cp.vec(shares, order="C")])
