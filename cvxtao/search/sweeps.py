"""Units under rules that couple them: the method of multipliers, with one unit moved at a time.

Each sweep gives every unit its best response to the augmented Lagrangian. Under a soft penalty the
multipliers settle, and prove a bound. The penalty is then stiffened until every row is kept.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxtao.base import clock
from cvxtao.base.arrays import Array, Indices, Sparse
from cvxtao.base.threads import cores, in_parallel
from cvxtao.convex.affine import Affine
from cvxtao.search.coupling import Coupling, Multipliers
from cvxtao.search.dual import DualFunction
from cvxtao.search.search import Search
from cvxtao.sets.listing import UNLISTED

# If all the units in a row overran it, its price would rise by so many times their usual cost.
_SOFT = 2.0
# What each sweep multiplies the penalty by while it is stiffened, and the most such sweeps.
_STIFFENING, _MOST_STIFFENINGS = 2.0, 60
# The sweeps under the soft penalty before each plan, and the plans in a row that may gain nothing.
_SETTLING, _PATIENCE = 6, 8


class _Share(NamedTuple):
    """What one unit adds to the rows that it is in.

    Attributes
    ----------
    rows, slots, by_member
        The rows within a slot, their slots, and what each member itself adds to each.
    others, matrix, columns
        The rows that it moves in any other way, and their coefficients on these columns, by slot.
    """

    rows: Indices
    slots: Indices
    by_member: Array
    others: Indices
    matrix: Sparse
    columns: Indices


class _Move(NamedTuple):
    """A unit's members, its own cost, and what it adds to its `rows` and then to its `others`."""

    members: Indices
    cost: float
    added: Array


class Sweeps:
    """The rows are the coupling ones, and then the form's. Costs are totals over the slots."""

    def __init__(
        self, search: Search, dual: DualFunction, coupling: Coupling, fineness: int
    ) -> None:
        self._search, self._dual, self._coupling, self._fineness = search, dual, coupling, fineness
        self._units = units = dual.units
        form, timeline = dual.form, units.timeline
        averaged = Affine.of(form.coupling).after(dual.mean).times(float(timeline.count))
        self._rows, self._local = Affine.stack([coupling.rows, averaged]), len(coupling)
        self._shares = self._find_shares()
        self._centre, self._random = np.zeros(len(self._rows)), np.random.default_rng(0)
        self._moves: list[_Move] = []
        self._side = np.zeros(form.count)
        self._bound, self._seconds = -np.inf, 0.0

    def _find_shares(self) -> list[_Share]:
        units, model, found = self._units, self._units.timeline.model, []
        entries: Any = sp.coo_array(self._rows.matrix)
        slots, columns = np.divmod(entries.col, model.columns)
        order = np.argsort(owners := units.owners[columns], kind="stable")
        firsts = np.searchsorted(owners[order], np.arange(units.listing.counts.size + 1))
        assert units.tables is not None
        assert model.derived is not None
        is_direct = ~model.derived.has_memory[columns] & (entries.row < self._local)
        for unit, count in enumerate(units.listing.counts):
            own = order[firsts[unit] : firsts[unit + 1]]
            direct, rest = own[is_direct[own]], own[~is_direct[own]]
            rows, places = np.unique(entries.row[direct], return_inverse=True)
            values = np.nan_to_num(
                units.tables.values[:count, slots[direct], columns[direct]], posinf=0, neginf=0
            )
            by_member = np.zeros((rows.size, count))
            np.add.at(by_member, places, (values * entries.data[direct]).T)
            others, lines = np.unique(entries.row[rest], return_inverse=True)
            used, at = np.unique(columns[rest], return_inverse=True)
            shape = others.size, units.timeline.count * used.size
            matrix = (
                None
                if not rest.size
                else sp.csr_array(
                    (entries.data[rest], (lines, slots[rest] * used.size + at)), shape
                )
            )
            found.append(_Share(rows, self._coupling.slots[rows], by_member, others, matrix, used))
        return found

    def _columns(self, unit: int, members: Indices, columns: Indices) -> Array:
        """Return some columns of a unit's path, one slot a row."""
        assert self._units.tables is not None
        found = self._units.tables.values[members[:, None], np.c_[: members.size], columns]
        if (recursion := self._units.recursions.get(unit)) is not None:
            is_own = np.isin(columns, recursion.priced)
            if is_own.any():
                found[:, is_own] = recursion.columns(members)[
                    :, np.searchsorted(recursion.priced, columns[is_own])
                ]
        return np.asarray(found)

    def _added(self, unit: int, members: Indices) -> Array:
        share = self._shares[unit]
        found = share.by_member[np.arange(share.rows.size), members[share.slots]]
        if share.others.size:
            found = np.r_[found, share.matrix @ self._columns(unit, members, share.columns).ravel()]
        return np.asarray(found)

    def _price(self) -> None:
        """Work out what follows from the form's multipliers: the soft rows' weights, and y."""
        form, timeline = self._dual.form, self._units.timeline
        multipliers = self._centre[self._local :]
        costs, _, own = self._coupling.priced(timeline.costs(form.prices(multipliers))[:, :-1])
        # The rows themselves carry the prices of the form's multipliers.
        paid = self._rows.matrix[self._local :].T @ multipliers
        self._costs = costs - paid.reshape(costs.shape) * (self._units.owners != UNLISTED)
        self._table, none = self._units.member_costs(self._costs), np.zeros(form.count)
        self._limits = Multipliers(
            *map(np.concatenate, zip(own, (form.floor, none + np.inf, none), strict=True))
        )
        side = timeline.count * self._dual.convex_side(multipliers)
        self._side = (self._side + side) / 2 if self._moves else side

    def _start(self) -> bool:
        """Take each unit's response to no prices, and size the penalty. Say if each has one."""
        self._price()
        priced = self._dual.at(
            self._centre[self._local :],
            self._fineness,
            (self._coupling, self._centre[: self._local]),
        )
        self._search.prove(priced.bound)
        if not np.isfinite(priced.value):
            return False
        self._others = priced.slots[:, : self._units.timeline.model.width]
        pairs = enumerate(zip(priced.response.numbers.T, priced.response.costs, strict=True))
        self._moves = [
            _Move(members, cost, self._added(unit, members)) for unit, (members, cost) in pairs
        ]
        table = np.where(np.isfinite(self._table), self._table, np.nan)
        spread = np.nan_to_num(np.fmax.reduce(table, axis=1) - np.fmin.reduce(table, axis=1)).mean()
        spread = max(spread, np.abs(priced.response.costs).mean() / len(table) / 4)
        spread = spread or self._dual.form.ranges.objective / len(self._moves)
        lower, upper = self._units.timeline.simulation.finite_bounds
        reach = abs(self._rows.matrix) @ sp.diags_array((upper - lower).ravel())
        squares = reach.multiply(reach).sum(axis=1)
        self._unit_step = spread / np.where(squares > 0, squares, np.inf) + 1e-300
        self._refresh()
        return True

    def _refresh(self) -> bool:
        """Offer the slots, and work out the rows from them. Say whether they are a plan."""
        numbers = np.column_stack([move.members for move in self._moves])
        slots = self._units.timeline.completed(self._units.listing.picked(numbers, self._others))
        self._values = self._rows(np.nan_to_num(slots, posinf=0.0, neginf=0.0).ravel())
        self._values[self._local :] += self._side
        hard = slice(self._coupling.equal.size)
        excess = np.where(self._coupling.equal, np.abs(self._values[hard]), self._values[hard])
        if (excess > 1e-9 * self._rows[hard].magnitude(np.abs(slots).ravel())).any():
            return False
        attempt = self._search.offer(slots, is_checked=False)
        return attempt is not None and attempt.is_feasible

    def _respond(self, unit: int, step: Array, fineness: int) -> _Move | None:
        share, old, costs = self._shares[unit], self._moves[unit], self._costs
        rows, count = share.rows, share.by_member.shape[1]
        limits = Multipliers(*(each[rows, None] for each in self._limits))
        without = self._values[rows] - old.added[: rows.size]
        merit = limits.merit(
            self._centre[rows, None], step[rows, None], without[:, None] + share.by_member
        )
        extra = np.zeros(self._table.shape[:2])
        np.add.at(extra[:, :count], share.slots, merit - merit.min(axis=1, keepdims=True))
        slopes = np.zeros(0)
        if (others := share.others).size:
            limits = Multipliers(*(each[others] for each in self._limits))
            slopes = limits.next(self._centre[others], step[others], self._values[others])
            paid = (share.matrix.T @ slopes).reshape(len(costs), -1)
            costs = costs.copy()
            costs[:, share.columns] += paid
            assert self._units.tables is not None
            is_plain = ~self._units.tables.simulation.derived.has_memory[share.columns]
            values = self._units.tables.values[:, :, share.columns[is_plain]]
            direct = np.einsum(
                "mtc,tc->tm", np.nan_to_num(values, posinf=0, neginf=0), paid[:, is_plain]
            )
        table = self._table[:, :, unit] + extra + (direct if others.size else 0.0)
        path = self._units.cheapest(unit, table, costs, fineness, bounds=False)
        if path.cost == np.inf or np.array_equal(path.members, old.members):
            return None
        added = self._added(unit, path.members)
        cost = (
            path.cost
            - extra[np.arange(len(extra)), path.members].sum()
            - slopes @ added[rows.size :]
        )
        return _Move(path.members, cost, added)

    def _sweep(self, step: Array, fineness: int, deadline: float) -> int:
        """Move each unit in turn, a few at once, if that lowers the merit. Count the moves."""
        order, moved = self._random.permutation(len(self._moves)).tolist(), 0
        size = 1 if len(order) < 16 else max(2 * cores(), len(order) // 50)
        for first in range(0, len(order), size):
            if clock.now() > deadline:
                break
            batch = order[first : first + size]
            for unit, move in zip(
                batch, in_parallel(lambda u: self._respond(u, step, fineness), batch), strict=True
            ):
                if move is None:
                    continue
                share, old = self._shares[unit], self._moves[unit]
                rows, change = np.r_[share.rows, share.others], move.added - old.added
                if share.others.size:
                    rows, places = np.unique(rows, return_inverse=True)
                    change = np.bincount(places, change)
                limits = Multipliers(*(each[rows] for each in self._limits))
                before, after = limits.merit(
                    self._centre[rows], step[rows], self._values[rows] + [0 * change, change]
                ).sum(axis=1)
                if move.cost + after < old.cost + before - 1e-12 * abs(old.cost):
                    self._values[rows] += change
                    self._moves[unit], moved = move, moved + 1
        return moved

    def _prove(self, centre: Array) -> None:
        priced = self._dual.at(
            centre[self._local :], self._fineness, (self._coupling, centre[: self._local])
        )
        self._search.prove(priced.bound)
        if priced.bound > self._bound:
            self._bound, self._search.multipliers = priced.bound, priced.multipliers
        doubt = priced.value - priced.bound
        if doubt > 0.1 * (self._search.value - self._bound):
            self._fineness *= 2 if self._seconds * 40 < self._search.seconds_left else 1

    def run(self, deadline: float) -> None:
        """Alternate between settling the multipliers and making a plan, until neither gains."""
        search, idle = self._search, 0
        if not (self._moves or self._start()):
            return
        while (
            idle < _PATIENCE and not search.is_done and clock.now() + 4 * self._seconds < deadline
        ):
            gap, step, centres = search.value - search.bound, _SOFT * self._unit_step, []
            for _ in range(_SETTLING):
                began = clock.now()
                self._sweep(step, self._fineness, deadline)
                self._refresh()
                self._centre = self._limits.next(self._centre, step, self._values)
                centres.append(self._centre)
                if self._dual.form.count:
                    self._price()
                self._seconds = clock.now() - began
                if clock.now() + 12 * self._seconds > deadline:
                    break
            self._prove(np.mean(centres[len(centres) // 2 :], axis=0))
            self._stiffen(step, deadline)
            idle = 0 if search.value - search.bound < 0.99 * gap else idle + 1

    def _stiffen(self, step: Array, deadline: float) -> None:
        settled, is_link = (
            self._centre,
            np.arange(len(step)) >= self._local + self._dual.form.priced,
        )
        for _ in range(_MOST_STIFFENINGS):
            sweeps = (deadline - clock.now()) / self._seconds
            if sweeps <= 0:
                break
            factor = _STIFFENING if sweeps > 12 else _STIFFENING**3
            step = np.where(is_link, step, np.minimum(factor * step, 1e7 * self._unit_step))
            moved = self._sweep(step, self._fineness, deadline)
            if self._refresh() and moved <= len(self._moves) // 50:
                break
            if not moved:  # A row that stays broken must cost more than those that mending breaks.
                self._centre = self._limits.next(self._centre, step, self._values)
        self._centre = settled
