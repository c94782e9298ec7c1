"""Decision sets made of other decision sets."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from cvxtao.base.arrays import Array, Indices, Shape, Sparse, as_array, as_shape, broadcast, stored
from cvxtao.base.labels import Axes, Axis, axes_of_data, hidden, unlabelled
from cvxtao.base.matching import (
    flattened,
    joined,
    merged,
    order_of,
    overlap,
    picked,
    reordered,
    require_right_axis,
)
from cvxtao.convex.affine import Affine, picking
from cvxtao.errors import ModelError
from cvxtao.oracles.mixtures import Mixed
from cvxtao.oracles.recipe import CHOOSE, PULL, PUSH, RecipeWriter
from cvxtao.sets.base import (
    BuiltinSet,
    DecisionSet,
    Orders,
    axes_of,
    extent_of,
    fault_of,
    flat_bounds,
    formulate,
    has_labels,
    in_order_of,
    is_builtin,
    is_chance,
    is_exact,
    is_varying,
    listing_of,
    matched_argument,
    membership_of,
    reordered_set,
    require_set,
)
from cvxtao.sets.choices import Choices
from cvxtao.sets.entrywise import EntrywiseSet
from cvxtao.sets.formulation import Formulation, Request, Use, interleaved, whole_values
from cvxtao.sets.joint import Joint
from cvxtao.sets.listing import Listing
from cvxtao.sets.membership import INSIDE, OUTSIDE, SAME, Membership, each_distinct, float32_error
from cvxtao.sets.points import cheapest
from cvxtao.sets.projection import Projection
from cvxtao.sets.selection import OneHot


def read_sets(sets: Any, owner: str) -> Joint:
    """Read the list of sets that a combinator takes."""
    if not isinstance(sets, Iterable):
        raise TypeError(f"{owner} takes a list of decision sets, not {type(sets).__name__}.")
    parts = [require_set(part, f"Each part of a {owner}") for part in sets]
    if not parts:
        raise ModelError(f"The {owner} is empty. Give it at least one set.")
    if any(map(is_chance, parts)):
        raise ModelError(
            f"Scenarios cannot stand inside {owner}. Make Scenarios the outermost set."
        )
    return Joint(parts)


def common_shape(parts: Joint, owner: str) -> Shape:
    """Return the shape that all the sets have."""
    shapes = list(dict.fromkeys(as_shape(part.shape) for part in parts.sets))
    if len(shapes) > 1:
        raise ModelError(
            f"The sets of a {owner} must have one shape, not {shapes[0]} and {shapes[1]}."
        )
    return shapes[0]


def _in_one_order(parts: Joint, owner: str, *, may_differ: bool = False) -> tuple[Joint, Axes]:
    """Match sets of one shape to each other's labels. Return them, and their common axes.

    If they ``may_differ``, a set that has only some of the others' labels stays as it is.
    """
    axes, sets = axes_of(parts.sets[0]), list(parts.sets)
    if not any(map(has_labels, sets)):
        return parts, axes
    for index, part in enumerate(sets):
        if not has_labels(part):
            axes = tuple(axis if axis.is_fixed else replace(axis, is_fixed=True) for axis in axes)
        elif [a.labellings for a in axes_of(part)] != [a.labellings for a in axes] or any(
            a.is_fixed for a in axes_of(part)
        ):
            if not may_differ or 1 not in map(overlap, axes_of(part), axes):
                sets[index] = in_order_of(part, axes, f"Set {index} of the {owner}")
            axes = tuple(map(merged, axes, axes_of(sets[index])))
    return parts if tuple(sets) == parts.sets else Joint(sets), axes


def reordered_parts(parts: Iterable[DecisionSet], orders: Orders) -> list[DecisionSet]:
    """Return all the sets with their entries in another order, or none."""
    found = [reordered_set(part, orders) for part in parts]
    return [] if None in found else list(filter(None, found))


def _copies(count: int, size: int) -> Sparse:
    """Return the matrix that adds up so many vectors of this size."""
    return sp.hstack([sp.eye_array(size)] * count, format="csr")


class Product(BuiltinSet):
    """One member of each set, chosen independently.

    Sets of one shape are stacked along a new first axis. Others are flattened and joined.

    Examples
    --------
    >>> from cvxtao.sets import Binary, OneHot
    >>> Product([OneHot(3), Binary(3)]).shape, Product([OneHot(3), Binary()]).shape
    ((2, 3), (4,))
    """

    def __init__(self, sets: Iterable[DecisionSet]) -> None:
        self._joint = read_sets(sets, "Product")
        self._parts = self._joint.sets
        shapes = {as_shape(part.shape) for part in self._parts}
        self.shape = (len(self._parts), *shapes.pop()) if len(shapes) == 1 else (self._joint.size,)
        if len(self.shape) > 1:
            self._joint, axes = _in_one_order(self._joint, "Product", may_differ=True)
            self._parts = self._joint.sets
            is_shown = (
                not any(axis.labels for axis in axes) or len(set(map(axes_of, self._parts))) == 1
            )
            self._axes = (Axis(len(self._parts)), *(axes if is_shown else map(hidden, axes)))
        elif all(map(has_labels, self._parts)):
            self._axes = (joined([flattened(axes_of(part)) for part in self._parts]),)

    def _axes_of_parts(self, entries: Axes) -> list[tuple[DecisionSet, Axes]]:
        if len(entries) > 1:  # The parts that have labels of their own may differ in them.
            return [
                (
                    p,
                    tuple(
                        a if a.labellings else b
                        for a, b in zip(axes_of(p), entries[1:], strict=True)
                    ),
                )
                for p in self._parts
            ]
        pairs = zip(self._parts, self._joint.spans, strict=True)
        return [
            (part, (picked(entries[0], np.r_[span]),) if len(axes_of(part)) == 1 else axes_of(part))
            for part, span in pairs
        ]

    def _reordered(self, orders: Orders) -> DecisionSet | None:
        parts = reordered_parts(self._parts, orders[1:]) if orders[0] is None else []
        return Product(parts) if parts else None

    def bounds(self) -> tuple[Array, Array]:
        """Return each entry's least and greatest value."""
        lower, upper = self._joint.bounds()
        return lower.reshape(self.shape), upper.reshape(self.shape)

    def _argmin(self, cost: Array) -> Array:
        return self._joint.argmin(cost)

    def _contains_each(self, points: Array) -> Membership:
        pairs = zip(self._parts, self._joint.spans, strict=True)
        return np.minimum.reduce([membership_of(part, points[:, span]) for part, span in pairs])  # type: ignore[no-any-return]

    def _fault(self, point: Array, name: str, axes: Axes) -> str | None:
        for index, (part, span) in enumerate(zip(self._parts, self._joint.spans, strict=True)):
            if membership_of(part, point[None, span])[0] == OUTSIDE:
                if len(axes) == len(part.shape) + 1 and axes[0].length == len(self._parts):
                    return fault_of(part, point[span], f"{name}[{axes[0].text(index)}]", axes[1:])
                return fault_of(part, point[span], f"part {index} of {name}", axes_of(part))
        return None

    def _extent(self, matrix: Sparse) -> tuple[Array, Array]:
        return self._joint.extent(matrix)

    def _write(self, writer: RecipeWriter, at: int) -> bool:
        return self._joint.write(writer, at)

    def _mixture(self, point: Array) -> Mixed:
        return self._joint.mixture(point)

    def _given(self, values: Mapping[str, Array], parts: Sequence[DecisionSet]) -> DecisionSet:
        return Product(parts)

    def _repeated(
        self, count: int, values: Mapping[str, Array], parts: Sequence[DecisionSet]
    ) -> DecisionSet:
        starts = [
            count * span.start + np.arange(count * (span.stop - span.start)).reshape(count, -1)
            for span in self._joint.spans
        ]
        return _Spread(
            Product(parts), picking(np.hstack(starts).ravel(), count * self._joint.size).matrix
        )

    def _listing(self) -> Listing:
        return Listing.joined(list(map(listing_of, self._parts)))

    def _choices(self) -> Choices | None:
        return self._joint.choices()

    def _face(self, point: Array) -> tuple[Indices, DecisionSet | None]:
        free, parts = self._joint.face(point)
        return free, Product(parts) if parts else None

    def _formulate(self, total: cp.Expression, request: Request) -> Formulation | None:
        pairs = zip(self._parts, self._joint.spans, strict=True)
        found = [formulate(part, total[span], request) for part, span in pairs]
        parts = [part for part in found if part is not None]
        if len(parts) < len(found):
            return None
        rules = [rule for part in parts for rule in part.rules]
        return Formulation(rules, lambda count: np.hstack([part.split(count) for part in parts]))


class Alternatives(BuiltinSet):
    """Sets of one shape, of which one supplies the action of a slot."""

    def __init__(self, sets: Iterable[DecisionSet]) -> None:
        parts = read_sets(sets, owner := type(self).__name__)
        self.shape = common_shape(parts, owner)
        self._joint, self._axes = _in_one_order(parts, owner)
        self._parts = self._joint.sets

    def _axes_of_parts(self, entries: Axes) -> list[tuple[DecisionSet, Axes]]:
        return [(part, entries) for part in self._parts]

    def bounds(self) -> tuple[Array, Array]:
        """Return each entry's least and greatest value."""
        lower, upper = (end.reshape(-1, *self.shape) for end in self._joint.bounds())
        return lower.min(axis=0), upper.max(axis=0)

    def _offers(self, cost: Array) -> Array:
        return np.array([oracle(cost) for oracle in self._joint.oracles])

    def _contains_each(self, points: Array) -> Membership:
        found = np.full(len(points), OUTSIDE, np.int8)
        for part in self._parts:
            if (rest := found != INSIDE).any():
                found[rest] = np.maximum(found[rest], membership_of(part, points[rest]))
        return found

    def _extent(self, matrix: Sparse) -> tuple[Array, Array]:
        ends = np.array([extent_of(part, matrix) for part in self._parts])
        return ends[:, 0].min(axis=0), ends[:, 1].max(axis=0)

    def _write_offers(self, writer: RecipeWriter, at: int) -> int | None:
        """Write every set's answer to the same cost, and return where those lie."""
        inner = writer.reserve(self._joint.size)
        writer.add_matrix(PULL, at, _copies(len(self._parts), math.prod(self.shape)), inner)
        return inner if self._joint.write(writer, inner) else None


class Union(Alternatives):
    """The members of any of the sets, which have one shape. Ties go to the first set.

    Examples
    --------
    >>> from cvxtao.sets import Box, Points
    >>> generator = Union([Points([0]), Box(40, 100)])
    >>> generator.contains(20), generator.contains(55.5)
    (False, True)
    """

    def _argmin(self, cost: Array) -> Array:
        return cheapest(self._offers(cost), cost)

    def _given(self, values: Mapping[str, Array], parts: Sequence[DecisionSet]) -> DecisionSet:
        return Union(parts)

    def _listing(self) -> Listing | None:
        each = [listing_of(part).every() for part in self._parts]
        known = [members for members in each if members is not None]
        is_listed = len(known) == len(each) and not is_varying(self)
        return Listing.of(np.vstack(known)) if is_listed else None

    def _reordered(self, orders: Orders) -> DecisionSet | None:
        return Union(parts) if (parts := reordered_parts(self._parts, orders)) else None

    def _write(self, writer: RecipeWriter, at: int) -> bool:
        inner = self._write_offers(writer, at)
        if inner is not None:
            writer.add(CHOOSE, at, math.prod(self.shape), len(self._parts), part=inner)
        return inner is not None

    def _formulate(self, total: cp.Expression, request: Request) -> Formulation | None:
        """Share the count out among the sets (Balas, 1979)."""
        shares, rules = request.shares(len(self._parts))
        totals, parts = [], []
        for index, members in enumerate(self._parts):
            own = request.of(shares[index])
            totals.append(own.total_within(*flat_bounds(members)))
            if (part := formulate(members, totals[-1], own)) is None:
                return None
            parts.append(part)
            rules += part.rules
            if request.use is Use.MEMBER:  # Its further variables may be unbounded.
                lower, upper = flat_bounds(members)
                rules += [totals[-1] >= lower * shares[index], totals[-1] <= upper * shares[index]]

        def split(count: int) -> Array:
            counts, slots = whole_values(shares), np.zeros((count, total.size))
            turns = interleaved(counts)
            for index in np.flatnonzero(counts):
                slots[turns == index] = parts[index].split(int(counts[index]))
            return slots

        return Formulation([*rules, total == sum(totals)], split)


class Image(BuiltinSet):
    """The points ``matrix @ x + offset``, for the members x of a set, each flattened by rows.

    A one-dimensional ``matrix`` gives a scalar, as ``@`` does.

    Examples
    --------
    >>> from cvxtao.sets import Binary
    >>> Image(Binary(2), [[1, 1], [1, -1]], offset=10).argmin([0, 1])
    array([11.,  9.])
    """

    def __init__(self, set: DecisionSet, matrix: Any, offset: ArrayLike = 0) -> None:
        self._joint = read_sets([require_set(set, "The first argument of Image")], "Image")
        self._parts, size = self._joint.sets, self._joint.size
        as_array(stored(matrix), "matrix")
        given: Any = matrix if sp.issparse(matrix) else as_array(matrix, "matrix")
        if given.ndim not in (1, 2) or given.shape[-1] != size or 0 in given.shape:
            raise ModelError(
                f"matrix has shape {given.shape}, but needs a column for each of the "
                f"set's {size} entries."
            )
        self.shape = given.shape[:-1]
        axes = unlabelled(self.shape)
        if own := axes_of_data(matrix):
            inner, axes = flattened(axes_of(set)), own[:-1]
            if own[-1].labels and not overlap(own[-1], inner):
                require_right_axis(inner, own[-1], axes, "The set of the Image")
            given = reordered(given, [order_of(own[-1], inner, "matrix")])
        elif self.shape:
            axes = (Axis(self.shape[0], is_fixed=True),)
        offset, found = matched_argument(offset, axes, "offset")
        self._axes = tuple(map(merged, axes, found))
        self._matrix = sp.csr_array(given.reshape(-1, size), dtype=float, copy=True)
        self._transposed = sp.csr_array(self._matrix.T)
        self._offset = broadcast(as_array(offset, "offset"), self.shape, "offset").ravel()

    def _reordered(self, orders: Orders) -> DecisionSet | None:
        return Image(self._parts[0], self._matrix[orders[0]], self._offset[orders[0]])

    def bounds(self) -> tuple[Array, Array]:
        """Return each entry's least and greatest value."""
        part = self._parts[0]
        # For the first two the extent is exact, and far quicker than two oracle calls an entry.
        if (isinstance(part, EntrywiseSet | OneHot) and is_builtin(part)) or not is_exact(part):
            lower, upper = self._extent(sp.eye_array(self._offset.size, format="csr"))
            return lower.reshape(self.shape), upper.reshape(self.shape)
        return super().bounds()

    def _argmin(self, cost: Array) -> Array:
        point: Array = self._matrix @ self._joint.argmin(self._transposed @ cost) + self._offset
        return point

    def _contains_each(self, points: Array) -> Membership:
        """Find the one member that each point can come from, where the matrix tells them apart."""
        found = np.full(len(points), OUTSIDE, np.int8)
        if self._inverse is not None:
            sources = (points - self._offset) @ self._inverse.T
            is_met = (
                np.abs(sources @ self._transposed + self._offset - points) <= self._close
            ).all(axis=1)
            found[is_met] = membership_of(self._parts[0], sources[is_met])
        if (rest := found != INSIDE).any():
            found[rest] = each_distinct(self._contains, points[rest])
        return found

    @cached_property
    def _inverse(self) -> Array | None:
        rows, columns = self._matrix.shape
        if rows < columns or rows > 1000 or not np.linalg.cond(self._matrix.toarray()) < 1e5:
            return None
        return np.asarray(np.linalg.pinv(self._matrix.toarray()), dtype=float)

    @cached_property
    def _close(self) -> Array:
        sizes = abs(self._matrix) @ np.abs(self._joint.bounds()).max(axis=0) + np.abs(self._offset)
        return np.asarray(10 * SAME * sizes)

    @cached_property
    def _image(self) -> Projection | None:
        member = cp.Variable(self._joint.size)
        formulation = formulate(self._parts[0], member, Request(Use.MEMBER))
        return (
            None if formulation is None else Projection.of(self._matrix @ member, formulation.rules)
        )

    def _contains(self, point: Array) -> bool | None:
        if self._image is None:
            return super()._contains(point)
        return self._image.reaches(point - self._offset, self._close + float32_error(point))

    def _extent(self, matrix: Sparse) -> tuple[Array, Array]:
        lower, upper = self._joint.extent(matrix @ self._matrix)
        return lower + matrix @ self._offset, upper + matrix @ self._offset

    def _given(self, values: Mapping[str, Array], parts: Sequence[DecisionSet]) -> DecisionSet:
        matrix = self._matrix if self.shape else self._matrix.toarray()[0]
        return Image(parts[0], matrix, self._offset.reshape(matrix.shape[:-1]))

    def _repeated(
        self, count: int, values: Mapping[str, Array], parts: Sequence[DecisionSet]
    ) -> DecisionSet:
        return _Spread(
            parts[0],
            sp.kron(sp.eye_array(count), self._matrix, format="csr"),
            np.tile(self._offset, count),
        )

    def _listing(self) -> Listing | None:
        members = None if is_varying(self) else listing_of(self._parts[0]).every()
        return None if members is None else Listing.of(members @ self._transposed + self._offset)

    def _choices(self) -> Choices | None:
        inner = self._joint.choices()
        return inner and inner.mapped(Affine.of(self._matrix, self._offset))

    def _write(self, writer: RecipeWriter, at: int) -> bool:
        inner = writer.reserve(self._joint.size)
        writer.add_matrix(PULL, at, self._matrix, inner)
        is_written = self._joint.write(writer, inner)
        writer.add_matrix(PUSH, at, self._matrix, inner, self._offset)
        return is_written

    def _formulate(self, total: cp.Expression, request: Request) -> Formulation | None:
        inner = request.total_within(*self._joint.bounds())
        if (part := formulate(self._parts[0], inner, request)) is None:
            return None
        rules = [*part.rules, total == self._matrix @ inner + request.count * self._offset]
        return Formulation(rules, lambda count: part.split(count) @ self._transposed + self._offset)


class _Spread(Image):
    """An image of many slots, whose bounds would take too many calls of the oracle to be exact."""

    def bounds(self) -> tuple[Array, Array]:
        """Return a box around the members."""
        return self._extent(sp.eye_array(self._offset.size, format="csr"))


class Sum(Image):
    """The Minkowski sum: one member of each set, added up. The sets have one shape.

    Examples
    --------
    >>> from cvxtao.sets import Points
    >>> Sum([Points([0, 10]), Points([0, 1])]).contains(11)
    True
    """

    def __init__(self, sets: Iterable[DecisionSet]) -> None:
        terms = read_sets(sets, "Sum")
        shape = common_shape(terms, "Sum")
        terms, axes = _in_one_order(terms, "Sum")
        super().__init__(Product(terms.sets), _copies(len(terms.sets), math.prod(shape)))
        self.shape, self._axes = shape, axes
        self._terms = terms.sets

    def _axes_of_parts(self, entries: Axes) -> list[tuple[DecisionSet, Axes]]:
        return [(term, entries) for term in self._terms]

    def _reordered(self, orders: Orders) -> DecisionSet | None:
        return Sum(terms) if (terms := reordered_parts(self._terms, orders)) else None

    def bounds(self) -> tuple[Array, Array]:
        """Return each entry's least and greatest value."""
        lower, upper = (self._matrix @ end for end in self._joint.bounds())
        return lower.reshape(self.shape), upper.reshape(self.shape)
