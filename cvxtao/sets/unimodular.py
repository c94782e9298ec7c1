"""Sets of 0/1 points whose hull is a totally unimodular polyhedron.

Every face of such a polyhedron has members as its corners, which makes it easy to take apart both
a point of the hull and a whole-number sum of members.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxtao.base.arrays import (
    Array,
    Indices,
    Mask,
    Shape,
    as_array,
    broadcast,
    for_each_slot,
)
from cvxtao.base.labels import Axes, entry_name
from cvxtao.convex.affine import Affine
from cvxtao.errors import ModelError, SolverError
from cvxtao.oracles.birkhoff import peeled
from cvxtao.oracles.linear import Polyhedron
from cvxtao.oracles.mixtures import Mixed
from cvxtao.oracles.wide import defeats_tolerances
from cvxtao.sets.base import (
    BuiltinSet,
    DecisionSet,
    are_binary,
    flat_bounds,
    matched_argument,
    oracle_of,
    region_of,
    varying,
)
from cvxtao.sets.choices import Choices, Group
from cvxtao.sets.formulation import Formulation, Request, Use, whole_values
from cvxtao.sets.listing import Listing
from cvxtao.sets.membership import UNKNOWN, Membership, certain

# A sum of more members than this gives up several at a time, which is faster and less even.
_ONE_AT_A_TIME = 256
# Within these, many slots of a set are choices from a list of its members.
_MOST_ENTRIES, _MOST_MEMBERS, _MOST_OPTIONS = 16, 256, 20_000_000
# The members of a set of up to so many entries are listed by trying every point.
_MOST_TRIED = 12


class ZeroOneSet(BuiltinSet):
    """The 0/1 points of a polyhedron, which need not be their hull."""

    _is_unimodular = True
    _is_zero_one = True

    @abstractmethod
    def _describe(self) -> Polyhedron: ...

    def _match_allowed(self, allowed: Any, axes: Axes) -> Any:
        """Take the labels and the signals of ``allowed=``, and return it unless it has signals."""
        self._axes, found = axes, varying(allowed=allowed)
        if allowed is not None:
            allowed, self._axes = matched_argument(found.get("allowed", allowed), axes, "allowed")
        self._varying = dict.fromkeys(found, allowed)
        return None if found else allowed

    @cached_property
    def _region(self) -> Polyhedron:
        return self._describe()

    def _zero_one_region(self) -> Polyhedron:
        return self._region

    def _contains_each(self, points: Array) -> Membership:
        region, rounded = self._region, points
        # A log is nearly always exact, which spares the rounding and the slow test by rows.
        if not (fits := (points == 0) | (points == 1)).all():
            rounded, fits = points.round(), are_binary(points)
        fits &= rounded <= region.upper
        rows = rounded @ region.matrix.T
        within = ((region.row_lower <= rows) & (rows <= region.row_upper)).all(axis=1)
        return certain(within if fits.all() else within & fits.all(axis=1))

    def _members(self) -> Array:
        """Return all flat members, those with fewer ones first, by trying every 0/1 point."""
        size = math.prod(self.shape)
        every = (np.arange(1 << size)[:, None] >> np.arange(size) & 1).astype(float)
        members = every[self._contains_each(every) > UNKNOWN]
        return np.asarray(members[np.argsort(members.sum(axis=1), kind="stable")])

    def _listing(self) -> Listing | None:
        is_few = math.prod(self.shape) <= _MOST_TRIED
        return Listing.of(self._members()) if is_few and self._has_fixed_rows else None

    @property
    def _has_fixed_rows(self) -> bool:
        """Whether signals say no more than where a 1 may stand."""
        return set(self._varying) <= {"allowed"}

    def _contains_in(self, points: Array, values: Mapping[str, Array]) -> Membership | None:
        if not self._has_fixed_rows:
            return None
        allowed = for_each_slot(values["allowed"], len(points), self.shape, "allowed")
        is_barred = (points > 0.5) & (allowed.reshape(points.shape) < 0.5)
        return np.minimum(self._contains_each(points), certain(~is_barred.any(axis=1)))

    def _repeated(
        self, count: int, values: Mapping[str, Array], parts: Sequence[DecisionSet]
    ) -> DecisionSet:
        if not values:
            return RepeatedZeroOne(self, [self], np.zeros(count, np.int64))
        table = np.hstack([own.reshape(len(own), -1) for own in values.values()])
        _, firsts, owners = np.unique(table, axis=0, return_index=True, return_inverse=True)
        kinds = [self._given({name: own[at] for name, own in values.items()}, ()) for at in firsts]
        return RepeatedZeroOne(self, kinds, owners.ravel())

    def _fault(self, point: Array, name: str, axes: Axes) -> str:
        region, rounded = self._region, point.round()
        for entry in np.flatnonzero(~are_binary(point) | (rounded > region.upper))[:1]:
            why = "which is not allowed" if are_binary(point[entry]) else "not 0 or 1"
            return f"{entry_name(name, axes, entry)} is {point[entry]:.10g}, {why}"
        sums = region.matrix @ rounded
        row = int(((sums < region.row_lower) | (sums > region.row_upper)).argmax())
        least, most = region.row_lower[row], region.row_upper[row]
        limit = f"at most {most:g}" if sums[row] > most else f"at least {least:g}"
        chosen = np.flatnonzero(sp.csr_array(region.matrix)[[row]].toarray()[0] * rounded)
        return self._row_fault(
            row, sums[row], f"{most:g}" if least == most else limit, chosen, name, axes
        )

    def _row_fault(
        self, row: int, total: float, limit: str, chosen: Indices, name: str, axes: Axes
    ) -> str:
        """Describe a broken row of the polyhedron, in which these entries are 1."""
        names = [entry_name(name, axes, entry) for entry in chosen[:4]] + ["more"] * (
            chosen.size > 4
        )
        return f"{' and '.join(names)} cannot go together"

    def _formulate(self, total: cp.Expression, request: Request) -> Formulation | None:
        if not self._is_unimodular and request.use is not Use.MEMBER:
            return None
        if request.use is Use.HULL:
            return Formulation(self._region.rules(total, request.count))
        counts = cp.Variable(total.size, integer=True)
        rules = [total == counts, *self._region.rules(counts, request.count)]
        return Formulation(rules, lambda count: _split(self._region, whole_values(counts), count))

    def _mixture(self, point: Array) -> Mixed:
        if not self._is_unimodular:
            return super()._mixture(point)
        return peeled(self._argmin, self._region, point) or super()._mixture(point)


class RepeatedZeroOne(ZeroOneSet):
    """Many slots of one polyhedron. Slot t has the limits of the set ``kinds[owners[t]]``."""

    def __init__(self, base: ZeroOneSet, kinds: Sequence[DecisionSet], owners: Indices) -> None:
        self.shape, self._base = (owners.size, math.prod(base.shape)), base
        self._kinds, self._owners = kinds, owners
        self._is_unimodular = base._is_unimodular  # noqa: SLF001

    def bounds(self) -> tuple[Array, Array]:
        """Return each entry's least and greatest value."""
        lower, upper = np.array([flat_bounds(kind) for kind in self._kinds])[
            self._owners
        ].transpose(1, 0, 2)
        return lower, upper

    def _describe(self) -> Polyhedron:
        one, count = self._base._region, self.shape[0]  # noqa: SLF001
        upper = self.bounds()[1].ravel()
        rows = sp.kron(sp.eye_array(count), one.matrix, format="csr")
        least, most = self._limits[self._owners].transpose(1, 0, 2)
        return Polyhedron(rows, least.ravel(), most.ravel(), 0 * upper, upper)

    @cached_property
    def _limits(self) -> Array:
        """The two ends of each kind's rows."""
        regions = (region_of(kind) or self._base._region for kind in self._kinds)  # noqa: SLF001
        return np.array([(region.row_lower, region.row_upper) for region in regions])

    @cached_property
    def _menu(self) -> tuple[Array, Mask] | None:
        """The members of one slot and which of them each slot allows, if they are few."""
        count, size = self.shape
        # For a few slots, listing would cost more than their oracles.
        if size > _MOST_ENTRIES or 1 << size > 256 * count:
            return None
        members = self._base._members()  # noqa: SLF001
        if len(members) > _MOST_MEMBERS or count * len(members) > _MOST_OPTIONS:
            return None
        barred = 1 - np.array([flat_bounds(kind)[1] for kind in self._kinds])
        sums = (self._base._region.matrix @ members.T)[None]  # noqa: SLF001
        is_within = (self._limits[:, 0, :, None] <= sums) & (sums <= self._limits[:, 1, :, None])
        return members, ((barred @ members.T == 0) & is_within.all(axis=1))[self._owners]

    def _choices(self) -> Choices | None:
        if self._menu is None:
            return None
        (members, allowed), count = self._menu, self.shape[0]
        entries = sp.csr_array(sp.kron(sp.eye_array(count), sp.csr_array(members.T), format="csr"))
        entries.eliminate_zeros()
        group = Group(count, len(members), None if allowed.all() else allowed)
        return Choices((group,), Affine.of(entries, np.zeros(entries.shape[0])))

    def _argmin(self, cost: Array) -> Array:
        if self._menu is not None and not defeats_tolerances(cost):
            members, allowed = self._menu
            costs = np.where(allowed, cost.reshape(self.shape) @ members.T, np.inf)
            return np.ravel(members[costs.argmin(axis=1)])
        oracles = list(map(oracle_of, self._kinds))
        slots = zip(self._owners.tolist(), cost.reshape(self.shape), strict=True)
        return np.concatenate([oracles[owner](own) for owner, own in slots])

    def _face(self, point: Array) -> tuple[Indices, DecisionSet | None]:
        split, free = split_rows(point.reshape(self.shape))
        return free, RepeatedZeroOne(
            self._base, self._kinds, self._owners[split]
        ) if split.size else None


def _split(region: Polyhedron, total: np.ndarray, count: int) -> Array:
    """Write a whole-number point of ``count`` times the polyhedron as a sum of that many members.

    A member that rounds the rest's average, in every entry and every row, leaves a rest that can
    be split again (Baum and Trotter, 1977). Among those, the entries that lag most go first.
    """
    highs, (normals, limits) = region.load(presolve="off", solver="simplex"), region.inequalities()
    columns, rows = np.arange(total.size), np.arange(region.matrix.shape[0])
    rest, slots, done = total.astype(float), np.zeros((count, total.size)), 0
    while (left := count - done) > 0:
        sums = region.matrix @ rest / left
        highs.changeColsBounds(columns.size, columns, np.floor(rest / left), np.ceil(rest / left))
        highs.changeRowsBounds(rows.size, rows, np.floor(sums), np.ceil(sums))
        highs.changeColsCost(columns.size, columns, 0.5 + total * (left - 1) / count - rest)
        highs.run()
        member = np.rint(highs.getSolution().col_value) + 0.0
        room, uses = left * limits - normals @ rest, limits - normals @ member
        most = int((room[uses > 0] // uses[uses > 0]).min(initial=left))
        if most < 1 or (uses < 0).any():
            raise SolverError("HiGHS could not split the slot counts into slots.")
        repeats = max(1, min(most, left - _ONE_AT_A_TIME))
        slots[done : done + repeats] = member
        rest, done = rest - repeats * member, done + repeats
    return slots


def row_departures(members: ZeroOneSet, points: Array) -> tuple[Array, Array]:
    """Return how many ones each flat point has above each count of the set, and how many below."""
    region = members._region  # noqa: SLF001
    sums = points.round() @ region.matrix.T
    return np.maximum(sums - region.row_upper, 0), np.maximum(region.row_lower - sums, 0)


def counted(line: str, total: float, limit: str, members: list[str]) -> str:
    """Say that a row or column has the wrong number of ones, and where they are."""
    shown = ", ".join(members[:4] + ["..."] * (len(members) > 4))
    return f"{line} has {total:g}{f' ({shown})' * bool(members)}, but must have {limit}"


def read_allowed(allowed: Any, shape: Shape) -> Mask:
    """Check an ``allowed=`` argument."""
    mask = broadcast(as_array(1 if allowed is None else allowed, "allowed"), shape, "allowed")
    if not are_binary(mask).all():
        raise ModelError("allowed must hold only True and False, or 1 and 0.")
    return mask > 0.5


def split_rows(table: Array) -> tuple[Indices, Indices]:
    """Return the rows that hold a fraction, and all their flat entries."""
    columns = table.shape[1]
    rows = np.unique(np.flatnonzero((table > 0) & (table < 1)) // columns)
    return rows, (rows[:, None] * columns + np.arange(columns)).ravel()
