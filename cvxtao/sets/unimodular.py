"""Sets of 0/1 points whose hull is a totally unimodular polyhedron.

Every face of such a polyhedron has members as its corners, which makes it easy to take apart both
a point of the hull and a whole-number sum of members.
"""

from abc import abstractmethod
from functools import cached_property

import cvxpy as cp
import numpy as np

from cvxtao.base.arrays import Array
from cvxtao.errors import SolverError
from cvxtao.oracles.linear import Polyhedron
from cvxtao.oracles.mixtures import Mixed, require_room
from cvxtao.sets.base import BuiltinSet, is_binary
from cvxtao.sets.formulation import Formulation, Request, Use, whole_values

# A sum of more members than this gives up several at a time, which is faster and less even.
_ONE_AT_A_TIME = 256


class ZeroOneSet(BuiltinSet):
    """The 0/1 points of a polyhedron, which need not be their hull."""

    _is_unimodular = True

    @abstractmethod
    def _describe(self) -> Polyhedron: ...

    @cached_property
    def _region(self) -> Polyhedron:
        return self._describe()

    def _contains(self, point: Array) -> bool:
        region, rounded = self._region, point.round()
        rows = region.matrix @ rounded
        within = (region.row_lower <= rows) & (rows <= region.row_upper)
        return is_binary(point) and bool(within.all() and (rounded <= region.upper).all())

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
        normals, limits = self._region.inequalities()
        close = max(1e-10, 3 * float((normals @ point - limits).max()))
        rest, mass, members, weights = point.copy(), 1.0, list[Array](), list[float]()
        # Birkhoff's rule: take out a corner of the least face that holds the rest, as far as it
        # goes. The oracle is only *drawn* to that face, so an inexact point cannot derail it.
        while mass > 10 * close and len(members) <= point.size:
            require_room(len(members), point.size)
            room = mass * limits - normals @ rest
            is_tight = room <= close
            member = self._argmin(-(normals.T @ is_tight.astype(float)))
            uses = limits - normals @ member
            if (uses[is_tight] > 0).any():
                break
            weight = float((room[uses > 0] / uses[uses > 0]).min(initial=mass))
            rest, mass = rest - weight * member, mass - weight
            members.append(member)
            weights.append(weight)
        if mass > 1e-6:
            return super()._mixture(point)
        return np.array(members), np.array(weights) / sum(weights)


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
