"""One slot's actions, restricted to those that keep the rules, or else break them least."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from cvxtao.base.arrays import Array, Mask, compact, join, spans
from cvxtao.convex.affine import Affine, placed
from cvxtao.dynamics.switches import Switches
from cvxtao.errors import ModelError
from cvxtao.model.rules import name_of
from cvxtao.rules.slot_rules import SlotRules
from cvxtao.search.region import Region, Rows, Term
from cvxtao.search.written_out import has_constraints
from cvxtao.sets.base import DecisionSet, FlatOracle, flat_bounds, listing_of
from cvxtao.sets.entrywise import Box
from cvxtao.sets.listing import UNLISTED, Listing

_NONE = np.zeros(0)


class Offered:
    """Some sets, with what is worked out of them once for all the slots that offer them.

    The first ``own`` switches are the problem's. The others are the call's, which come first.
    """

    def __init__(
        self,
        sets: Sequence[DecisionSet],
        switches: Switches | None,
        own: int,
        rules: SlotRules | None,
        *,
        is_lasting: bool,
    ) -> None:
        self.sets, self.switches, self.own, self.rules = sets, switches, own, rules
        self._is_lasting = is_lasting

    @cached_property
    def widths(self) -> Array:
        """How far each entry of an action can move, which is the unit that it is measured in."""
        return join(upper - lower for lower, upper in map(flat_bounds, self.sets))

    @cached_property
    def table(self) -> "_Table | None":
        """The members, unless listing them would cost more than it saves."""
        if not (self._is_lasting or self.rules):
            return None
        table = _Table(self, Listing.joined([listing_of(members) for members in self.sets]))
        return table if table.listing.counts.size else None

    @cached_property
    def _are_formulated(self) -> list[bool]:
        return list(map(has_constraints, self.sets))

    @cached_property
    def _region(self) -> Region:
        # A set without constraints is a column of its own, which is held where its oracle puts it.
        return Region(
            [
                Term(members if is_formulated else Box(*flat_bounds(members)), 1, _NONE)
                for members, is_formulated in zip(self.sets, self._are_formulated, strict=True)
            ]
        )

    def require_formulated(self) -> None:
        """Refuse a rule on a set that neither lists its members nor has constraints."""
        if self.rules is None or (self.table is not None and self.table.is_whole):
            return
        is_bare = ~np.repeat(self._are_formulated, [flat_bounds(s)[0].size for s in self.sets])
        for rule, place in zip(self.rules.rules, self.rules.places, strict=True):
            if (self.rules.pattern[place] @ (1.0 * is_bare)).any():
                raise ModelError(
                    f"A controller cannot keep {name_of(rule)}, as it is on a set that is only an "
                    "oracle, and cannot be restricted. Keep the rule inside that oracle, or write "
                    "the set with MixedInteger or Points."
                )

    def least(self, cost: Array, tiers: list[Rows], atoms: Affine | None, near: Array) -> Array:
        """Ask HiGHS. A set without constraints keeps its part of the action ``near``."""
        places = spans(flat_bounds(members)[0].size for members in self.sets)
        held = np.flatnonzero(~np.repeat(self._are_formulated, [p.stop - p.start for p in places]))
        if held.size == near.size:
            return near
        if held.size:
            rows = Affine.of(sp.eye_array(near.size, format="csr")[held], -near[held])
            tiers = [Rows(rows, np.ones(held.size, bool), np.ones(held.size)), *tiers]
        if (point := self._region.least(cost, tiers, atoms)) is None:
            return near
        action = join(self._region.members(point, term) for term in range(len(places)))
        action[held] = near[held]
        return action


class _Table:
    """The listed parts of the sets, merged where a switch or a rule links them."""

    def __init__(self, offered: Offered, listing: Listing) -> None:
        switches, rules, width = offered.switches, offered.rules, listing.parts.size
        rows = [switches.levels.matrix if switches else sp.csr_array((0, width))]
        rows += [rules.pattern[:, :width]] if rules else []
        self.listing, owners = listing.linked(sp.vstack(rows, format="csr"))
        #: Whether it holds every row, so that its answer is the last word.
        self.is_whole = bool((owners != UNLISTED).all())
        self.has_all = bool((self.listing.parts != UNLISTED).all())
        owned = np.flatnonzero(owners != UNLISTED)
        ones = np.ones(owned.size), (owned, owners[owned])
        sums, count = sp.csr_array(ones, (owners.size, self.listing.counts.size)), rows[0].shape[0]
        self.of_rules = compact(sums[count:])
        is_own = np.arange(count)[:, None] < offered.own
        self.of_own, self.of_added = (
            compact(sums[:count].multiply(m).tocsr()) for m in (is_own, ~is_own)
        )
        self.on = switches.of(self.listing.members) > 0.5 if switches else None


class Restriction:
    """The actions of one slot.

    The rules are in tiers: the call's `Runs`, the rules on one slot, and the problem's `Runs`.

    Parameters
    ----------
    free : callable
        The oracle of the sets as they are.
    barred : array of bool or None
        Which switches may not be off, and in a second row which may not be on.
    coefficients : array or None
        Those of the rules in this slot. Without them, only the switches are restricted.
    """

    def __init__(
        self, offered: Offered, free: FlatOracle, barred: Mask | None, coefficients: Array | None
    ) -> None:
        self.offered, self.free, self.coefficients = offered, free, coefficients
        self.barred = barred if barred is not None and barred.any() else None
        self._rules = None if coefficients is None else offered.rules

    @property
    def widths(self) -> Array:
        """How far each column of a slot can move."""
        return self.offered.widths

    def completed(self, action: Array) -> Array:
        """Return an action's columns."""
        return action

    def holding(self, barred: Mask | None) -> "Restriction":
        """Return the actions with other limits on the switches, and no other rule."""
        return Restriction(self.offered, self.free, barred, None)

    def broken(self, action: Array) -> Mask:
        """Say which switches an action puts where they may not be."""
        if (switches := self.offered.switches) is None or self.barred is None:
            return np.zeros(len(switches or ()), bool)
        return np.asarray(np.where(switches.of(action) > 0.5, self.barred[1], self.barred[0]))

    def excess(self, actions: Array) -> Array:
        """Return by how much some actions break each row of the rules."""
        if self._rules is None or self.coefficients is None:
            return np.zeros((len(actions), 0))
        return self._rules.excess(self.coefficients, actions, _NONE)

    def cheapest(self, cost: Array) -> Array:
        """Return the cheapest of the actions that break the rules least."""
        if self.barred is None and self._rules is None:
            return self.free(cost)
        if (table := self.offered.table) is not None and table.is_whole:
            return self._listed(table, cost)
        action = self.free(cost) if self.barred is None else self._priced(cost, self.barred)
        if self._rules is None or not (
            self.excess(action[None]).any() or self.broken(action).any()
        ):
            return action
        self.offered.require_formulated()
        return self.nearest(cost, [], action)

    def _listed(self, table: _Table, cost: Array) -> Array:
        listing = table.listing
        costs = listing.costs(cost)
        for harm in self._harms(table):
            harm = np.where(costs < np.inf, harm, np.inf)
            costs = np.where(harm <= harm.min(axis=0) * (1 + 1e-9), costs, np.inf)
        return listing.picked(costs.argmin(axis=0), cost if table.has_all else self.free(cost))

    def _harms(self, table: _Table) -> list[Array]:
        """Return how much each member of each part breaks each tier of the rules."""
        added, in_a_slot, own, offered = [], [], [], self.offered
        if self.barred is not None and table.on is not None:
            broken = 1.0 * np.where(table.on, self.barred[1], self.barred[0])
            added = [broken @ table.of_added] if offered.own < broken.shape[1] else []
            own = [broken @ table.of_own] if offered.own else []
        if self._rules is not None:
            excess = self.excess(table.listing.members)
            in_a_slot = [excess * self._harm_of(excess.max(axis=0)) @ table.of_rules]
        return added + in_a_slot + own

    def _harm_of(self, sizes: Array) -> Array:
        """Measure the rows of each rule by the largest of their sizes."""
        assert self._rules is not None
        places = self._rules.places
        return join(np.full(p.stop - p.start, 1 / (sizes[p].max() or 1.0)) for p in places)

    def _priced(self, cost: Array, barred: Mask) -> Array:
        """Hold the switches by their multipliers, where the members are too many to list.

        A switch is 0 or 1, so any multiplier above the cost's whole range is exact, in any units.
        """
        switches, offered = self.offered.switches, self.offered
        assert switches is not None
        rank = np.where(np.arange(len(switches)) < offered.own, 1.0, offered.own + 1.0)
        push = switches.pulled(rank * (1.0 * barred[1] - barred[0]))
        push *= 2 * float(np.abs(cost) @ offered.widths) or 1.0
        if self.broken(action := self.free(cost + push)).any():
            other = self.free(push)  # An inexact oracle may find it only without the cost.
            return other if rank @ self.broken(other) < rank @ self.broken(action) else action
        return action

    def nearest(self, cost: Array, budgets: list[Rows], near: Array) -> Array:
        """Return the cheapest of those actions that also exceed some ``budgets`` least."""
        tiers, atoms = self.tiers()
        return self.offered.least(cost, tiers + budgets, atoms, near)

    def tiers(self) -> tuple[list[Rows], Affine | None]:
        """Return the tiers of the rules as rows, and the rows of their atoms."""
        offered, width, atoms, tiers = self.offered, self.offered.widths.size, None, []
        if self._rules is not None and self.coefficients is not None:
            every, count = self._rules.rows(self.coefficients), self._rules.equal.size
            rows, atoms, width = every[:count], every[count:], every.matrix.shape[1]
            reach = np.pad(offered.widths, (0, width - offered.widths.size))
            sizes = abs(rows.matrix) @ reach
            sizes = np.where(sizes > 0, sizes, (abs(atoms.matrix) @ reach).max(initial=0.0))
            tiers.append(Rows(rows, self._rules.equal, self._harm_of(sizes)))
        if (switches := offered.switches) is not None and self.barred is not None:
            states, held = np.nonzero(self.barred)
            levels = switches.levels[held]
            rows = Affine(placed(levels.matrix, 0, width).matrix, levels.offset - 1 + states)
            every_held = rows.times(2.0 * states - 1)
            added, own = (
                Rows(every_held[chosen], np.zeros(chosen.size, bool), np.ones(chosen.size))
                for chosen in map(np.flatnonzero, (held >= offered.own, held < offered.own))
            )
            tiers = [added, *tiers, own]
        return [tier for tier in tiers if len(tier.rows)], atoms or None
