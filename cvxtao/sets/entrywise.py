"""Decision sets whose entries are chosen independently, so that their hull is a box."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from cvxtao.base.arrays import (
    Array,
    Indices,
    Mask,
    Shape,
    as_array,
    as_shape,
    as_vector,
    for_each_slot,
    frozen,
)
from cvxtao.base.labels import Axes, entry_name, unlabelled
from cvxtao.base.matching import reordered
from cvxtao.errors import ModelError
from cvxtao.oracles.mixtures import Mixed, corners
from cvxtao.oracles.recipe import BOX, RecipeWriter
from cvxtao.sets.base import (
    BuiltinSet,
    DecisionSet,
    Orders,
    matched_argument,
    may_have_labels,
    read_bounds,
    require_fixed,
    varying,
)
from cvxtao.sets.choices import Choices, between
from cvxtao.sets.formulation import Formulation, Request, Use, interleaved, whole_values
from cvxtao.sets.listing import Listing
from cvxtao.sets.membership import SAME, Membership, are_near, are_within, certain, level_tolerances


class EntrywiseSet(BuiltinSet):
    """A set that holds every corner of its bounding box. Ties go to the lowest level."""

    def __init__(self, lower: ArrayLike, upper: ArrayLike, shape: Shape) -> None:
        self.shape = shape
        self._lower, self._upper = read_bounds((lower, upper), shape, f"the {type(self).__name__}")

    def bounds(self) -> tuple[Array, Array]:
        """Return each entry's least and greatest value."""
        return self._lower.reshape(self.shape), self._upper.reshape(self.shape)

    def _formulate(self, total: cp.Expression, request: Request) -> Formulation:
        rules = [total >= request.count * self._lower, total <= request.count * self._upper]

        def split(count: int) -> Array:
            return np.tile(np.clip(total.value / count, self._lower, self._upper), (count, 1))

        return Formulation(rules, split)

    def _choices(self) -> Choices:
        return between(self._lower, self._upper)

    def _face(self, point: Array) -> tuple[Indices, DecisionSet | None]:
        free = np.flatnonzero((self._lower < point) & (point < self._upper))
        return free, Box(self._lower[free], self._upper[free]) if free.size else None

    def _mixture(self, point: Array) -> Mixed:
        return corners(point, self._lower, self._upper)

    def _argmin(self, cost: Array) -> Array:
        return np.where(cost < 0, self._upper, self._lower)

    def _write(self, writer: RecipeWriter, at: int) -> bool:
        writer.add(BOX, at, self._lower.size, data=(self._lower, self._upper))
        return True


class Grid(EntrywiseSet):
    """Arrays whose every entry is one of the levels. The members are never enumerated.

    Examples
    --------
    >>> Grid([0, 1, 2, 3], shape=2).argmin([0.5, -1])
    array([0., 3.])
    """

    def __init__(self, levels: ArrayLike, shape: Any = ()) -> None:
        self.levels = frozen(np.unique(as_vector(levels, "levels")))
        if self.levels.size == 0:
            raise ModelError("The Grid is empty. Give it at least one level.")
        super().__init__(self.levels[0], self.levels[-1], as_shape(shape))

    def _formulate(self, total: cp.Expression, request: Request) -> Formulation:
        levels, gaps = self.levels, np.diff(self.levels)
        if request.use is Use.HULL or not gaps.size:
            return super()._formulate(total, request)
        if np.ptp(gaps) > SAME * gaps[0]:
            shares, rules = request.shares((total.size, levels.size))
            return Formulation(
                [*rules, total == shares @ levels],
                lambda count: levels[np.array([interleaved(n) for n in whole_values(shares)]).T],
            )
        steps = cp.Variable(total.size, integer=True)
        rules = [steps >= 0, steps <= gaps.size * request.count]

        def split(count: int) -> Array:
            # Each entry rounds at its own phase, so that they do not all rise in the same slot.
            phases = np.arange(total.size) * count // total.size
            so_far = (np.outer(np.arange(count + 1), whole_values(steps)) + phases) // count
            return np.asarray(levels[np.diff(so_far, axis=0)])

        return Formulation(
            [*rules, total == request.count * levels[0] + gaps.mean() * steps], split
        )

    def _repeated(
        self, count: int, values: Mapping[str, Array], parts: Sequence[DecisionSet]
    ) -> DecisionSet:
        return Grid(self.levels, (count, *self.shape))

    def _face(self, point: Array) -> tuple[Indices, DecisionSet | None]:
        free = super()._face(point)[0]
        return free, Grid(self.levels, free.size) if free.size else None

    def _listing(self) -> Listing:
        return Listing.of(self.levels[:, None], self._lower.size)

    def _is_a_level(self, points: Array) -> Mask:
        if self.levels.size == 2:
            nearest = np.where(points > self.levels.mean(), self.levels[1], self.levels[0])
        else:
            nearest = self.levels[np.searchsorted((self.levels[1:] + self.levels[:-1]) / 2, points)]
        is_level: Mask = points == nearest
        if not is_level.all():  # A log is nearly always exact.
            close = level_tolerances(self.levels)[np.searchsorted(self.levels, nearest)]
            return are_near(points, nearest, close)
        return is_level

    def _contains_each(self, points: Array) -> Membership:
        return certain(self._is_a_level(points).all(axis=1))

    def _fault(self, point: Array, name: str, axes: Axes) -> str:
        entry = int(self._is_a_level(point).argmin())
        levels = ", ".join(f"{level:.10g}" for level in self.levels[:6]) + ", ..." * (
            self.levels.size > 6
        )
        return f"{entry_name(name, axes, entry)} is {point[entry]:.10g}, not one of {levels}"


class Binary(Grid):
    """Arrays of zeros and ones.

    Examples
    --------
    >>> Binary(3).contains([1, 0, 1])
    True
    """

    def __init__(self, shape: Any = ()) -> None:
        super().__init__([0, 1], shape)


class Box(EntrywiseSet):
    """All arrays between two finite bounds. The shape defaults to that of the bounds.

    Either bound may be an expression of signals.

    Examples
    --------
    >>> Box(0, [1, 5]).argmin([1, -1])
    array([0., 5.])
    """

    def __init__(self, lower: ArrayLike, upper: ArrayLike, shape: Any = None) -> None:
        self._varying = varying(lower=lower, upper=upper)
        given: dict[str, Any] = {"lower": lower, "upper": upper} | self._varying
        for name, end in given.items():
            if name not in self._varying and not hasattr(end, "iloc"):
                given[name] = as_array(end, name)
        if shape is None:
            # The bound with more entries sets the shape, so a row and a column never make a table.
            first, second = given.values()
            shape = max(first, second, key=lambda end: (end.size, -end.ndim)).shape
            shape = first.shape or second.shape if first.size == second.size == 1 else shape
        shape = as_shape(shape)
        if any(map(may_have_labels, given.values())):
            axes = unlabelled(shape)
            # The bound with more axes, or else the one without signals, sets the labels' order.
            for name in sorted(given, key=lambda name: (-given[name].ndim, name in self._varying)):
                end, axes = matched_argument(given[name], axes, name)
                given[name] = end if name in self._varying else as_array(end, name)
            self._axes, self._varying = axes, {name: given[name] for name in self._varying}
        # Until a slot's data is known, any numbers of the right shape will do.
        self._ends = {
            name: np.zeros(end.shape) if name in self._varying else end
            for name, end in given.items()
        }
        least, most = (np.zeros(()), np.zeros(())) if self._varying else self._ends.values()
        super().__init__(least, most, shape)

    def _reordered(self, orders: Orders) -> DecisionSet:
        ends = (self._ends | dict(self._varying)).values() if self._varying else self.bounds()
        lower, upper = (reordered(end, orders) for end in ends)
        return Box(lower, upper, self.shape)

    def _contains_each(self, points: Array) -> Membership:
        return certain(are_within(points, self._lower, self._upper).all(axis=1))

    def bounds(self) -> tuple[Array, Array]:
        """Return each entry's least and greatest value."""
        require_fixed(self)
        return super().bounds()

    def _ends_in(self, count: int, values: Mapping[str, Array]) -> list[Array]:
        ends = {name: end[None] for name, end in self._ends.items()} | dict(values)
        if not self._varying:
            ends = {name: end[None] for name, end in zip(ends, self.bounds(), strict=True)}
        return [for_each_slot(end, count, self.shape, name) for name, end in ends.items()]

    def _given(self, values: Mapping[str, Array], parts: Sequence[DecisionSet]) -> DecisionSet:
        return Box(**self._ends | dict(values), shape=self.shape)

    def _repeated(
        self, count: int, values: Mapping[str, Array], parts: Sequence[DecisionSet]
    ) -> DecisionSet:
        lower, upper = self._ends_in(count, values)
        return Box(lower, upper)

    def _contains_in(self, points: Array, values: Mapping[str, Array]) -> Membership:
        lower, upper = (end.reshape(points.shape) for end in self._ends_in(len(points), values))
        return certain(are_within(points, lower, upper).all(axis=1))
