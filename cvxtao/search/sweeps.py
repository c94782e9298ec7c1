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
# A penalty of so many times the soft one leaves few rows broken.
_STIFF = 3000.0
# The soft penalty is raised until the rows' excess is this share of that without prices.
_GIVEN_WAY, _MOST_CALIBRATIONS = 0.5, 8
# A row that stays broken through a whole sweep has its own penalty multiplied by this.
_INSISTING = 16.0
# The sweeps that an earlier plan gets before a new one is made.
_MOST_MENDS = 2
# A move needs no bound, and so a dynamic program that is this much coarser, down to a least.
_COARSER, _COARSEST = 2, 32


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
        self._bound, self._seconds, self._is_once = -np.inf, 0.0, False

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
        self._reach = np.sqrt(squares)
        self._step = _SOFT * spread / np.where(squares > 0, squares, np.inf) + 1e-300
        self._refresh()
        return True

    def _slots(self) -> Array:
        numbers = np.column_stack([move.members for move in self._moves])
        return self._units.timeline.completed(self._units.listing.picked(numbers, self._others))

    def _refresh(self) -> bool:
        """Offer the slots, and work out the rows from them. Say whether they are a plan."""
        slots = self._slots()
        self._values = self._rows(np.nan_to_num(slots, posinf=0.0, neginf=0.0).ravel())
        self._values[self._local :] += self._side
        hard = self._rows[: self._coupling.equal.size]
        if (self._excess() > 1e-9 * hard.magnitude(np.abs(slots).ravel())).any():
            return False
        if self._is_once:
            return True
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
        if path.cost == np.inf or (np.array_equal(path.members, old.members) and old.cost < np.inf):
            return None
        added = self._added(unit, path.members)
        cost = (
            path.cost
            - extra[np.arange(len(extra)), path.members].sum()
            - slopes @ added[rows.size :]
        )
        return _Move(path.members, cost, added)

    def _excess(self) -> Array:
        """Return by how much each hard row is broken."""
        own = self._values[: self._coupling.equal.size]
        return np.where(self._coupling.equal, np.abs(own), np.maximum(own, 0.0))

    def _sweep(self, step: Array, deadline: float, *, is_mending: bool = False) -> int:
        """Move each unit in turn, a few at once, if that lowers the merit. Count the moves.

        If it ``is_mending``, the ``step`` of a row grows for as long as the row is broken.
        """
        fineness = max(self._fineness // _COARSER, min(self._fineness, _COARSEST))
        order, moved = self._random.permutation(len(self._moves)).tolist(), 0
        size = 1 if len(order) < 16 else max(2 * cores(), len(order) // 50)
        for first in range(0, len(order), size):
            if clock.now() > deadline:
                break
            batch = order[first : first + size]
            if is_mending:
                is_broken = self._excess() > 1e-9 * self._reach[: self._coupling.equal.size]
                if first and not is_broken.any() and self._search.best is None:
                    break
                step[np.flatnonzero(is_broken)] *= _INSISTING ** (len(batch) / len(order))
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
                if move.cost + after < old.cost * (1 - 1e-12 * np.sign(old.cost)) + before:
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

    def run(self, deadline: float, *, until_a_plan: bool = False) -> None:
        """Make a plan. Then settle the multipliers and make another, until neither gains."""
        search, idle = self._search, 0
        if not self._moves:
            if not self._start():
                return
            self._calibrate(deadline)
        while idle < _PATIENCE and not search.is_done and clock.now() < deadline:
            gap, centres = search.value - search.bound, []
            sweeps = (deadline - clock.now()) / self._seconds
            if search.best is not None and (until_a_plan or sweeps < 3):
                return
            # The first plan comes first, unless there is time to spare.
            for _ in range(int(np.clip(sweeps / (3 if search.best else 8), 1, _SETTLING))):
                self._settle(deadline)
                centres.append(self._centre)
            centre, has_one = np.mean(centres[len(centres) // 2 :], axis=0), search.best is not None
            if has_one:
                self._prove(centre)
            self._stiffen(deadline if has_one else search.deadline)
            if not has_one and search.seconds_left > 0:
                self._prove(centre)
            idle = 0 if search.value - search.bound < 0.99 * gap else idle + 1

    def once(self, rounds: int, start: Array | None) -> tuple[Array, bool] | None:
        """Make one plan, whatever the clock says. Also say whether it keeps the coupling rows.

        A ``start`` has the first actions of a plan for like data, which a few sweeps may mend.
        """
        self._is_once = True
        if not self._start():
            return None
        if len(self._coupling) == self._coupling.equal.size and self._refresh():
            return self._slots(), True
        free = list(self._moves)
        if start is not None and self._mend(start):
            return self._slots(), True
        self._moves = free
        self._refresh()
        self._calibrate(np.inf)
        for _ in range(rounds):
            self._settle(np.inf)
        self._stiffen(np.inf)
        return self._slots(), self._refresh()

    def _mend(self, actions: Array) -> bool:
        """Give each unit its best path in the room that the others leave. Say if that serves."""
        numbers = self._units.listing.numbers_of(actions)
        numbers = np.pad(numbers, ((0, self._units.timeline.count - len(numbers)), (0, 0)))
        self._moves = [
            _Move(members, np.inf, self._added(unit, members))
            for unit, members in enumerate(numbers.T)
        ]
        self._refresh()
        for _ in range(_MOST_MENDS):
            self._sweep(_STIFF * self._step, np.inf)
            if self._refresh():
                return all(move.cost < np.inf for move in self._moves)
        return False

    def _settle(self, deadline: float) -> None:
        began = clock.now()
        self._sweep(self._step, deadline)
        self._refresh()
        self._centre = self._limits.next(self._centre, self._step, self._values)
        if self._dual.form.count:
            self._price()
        self._seconds = max(clock.now() - began, 1e-9)

    def _calibrate(self, deadline: float) -> None:
        """Raise the soft penalty until the units give way, at a cost that is not yet known."""

        def excess() -> float:
            own = self._excess()
            return float(own @ np.sqrt(self._step[: own.size] / self._step.max()))

        first = excess()
        for _ in range(_MOST_CALIBRATIONS):
            self._settle(deadline)
            if excess() <= _GIVEN_WAY * first or clock.now() > deadline:
                return
            self._step = 4 * self._step

    def _stiffen(self, deadline: float) -> None:
        settled, step = self._centre, self._step
        is_link = np.arange(len(step)) >= self._local + self._dual.form.priced
        sweeps = (deadline - clock.now()) / self._seconds
        factor = max(_STIFFENING, _STIFF ** (1 / max(sweeps / 2, 1)))
        is_urgent = self._search.best is None and not self._is_once
        factor = max(factor, _STIFFENING**2) if is_urgent else factor
        for _ in range(_MOST_STIFFENINGS // (3 if self._is_once else 1)):
            if clock.now() > deadline:
                break
            step = np.where(is_link, step, np.minimum(factor * step, _STIFF**2 * self._step))
            moved = self._sweep(step, deadline, is_mending=True)
            if self._refresh() and moved <= len(self._moves) // 50:
                break
            if not moved or (step >= _STIFF * self._step).any():
                # A row that stays broken must cost more than those that mending it would break.
                self._centre = self._limits.next(self._centre, step / 4, self._values)
        self._centre = settled
