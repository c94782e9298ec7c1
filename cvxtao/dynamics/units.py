"""The parts of an action that only prices join, and their best response to those over a timeline.

A *unit* is some entries whose members are listed, with the automaton of any switches on them, and
with any states that they move. A part with neither is a unit with one state.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import reduce
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxtao.base.arrays import Array, Indices, Mask, Sparse
from cvxtao.base.threads import in_parallel
from cvxtao.dynamics.graph import Graph, graph_of, longest_counted
from cvxtao.dynamics.recursion import MemberTables, Path, Recursion
from cvxtao.dynamics.switches import Switches
from cvxtao.model.derived import Derived
from cvxtao.sets.base import listing_of
from cvxtao.sets.listing import MOST_MEMBERS, UNLISTED, Listing
from cvxtao.timeline.simulation import is_opaque
from cvxtao.timeline.timeline import Timeline

# The most numbers in the table of one unit's states, or of all members, in all slots.
_MOST_NUMBERS = 1 << 24
# The most switches of one unit, whose modes are all their combinations.
_MOST_SWITCHES = 12


@dataclass(frozen=True, eq=False)
class Response:
    """The cheapest slots that were found, and each unit's member in them.

    Attributes
    ----------
    costs, bounds : array
        For each unit, its cost with that of switching, and the least that this could be.
    rest : float
        The cost of what belongs to no unit.
    penalties : array
        A schedule that differs in an entry costs at least so much more.
    """

    slots: Array
    numbers: Indices
    costs: Array
    bounds: Array
    rest: float
    penalties: Array


class _Automaton(NamedTuple):
    """One unit's switches. ``modes`` has the mode of each of its members."""

    graph: Graph
    modes: Indices


@dataclass(frozen=True, eq=False)
class Units:
    """They leave out `max_starts`, the join of a cycle, and the rules that link several of them.

    Attributes
    ----------
    barred : array of bool
        By slot, member and unit: what a set or a rule on that slot does not allow.
    owners : array of int
        The unit of each column, or `UNLISTED`.
    keeps : array of bool
        Which of the rows that were given each unit keeps by itself.
    tables : MemberTables or None
        Those of any derived columns.
    """

    timeline: Timeline
    listing: Listing
    barred: Mask
    owners: Indices
    keeps: Mask
    automata: dict[int, _Automaton]
    recursions: dict[int, Recursion] = field(default_factory=dict)
    tables: MemberTables | None = None

    def member_costs(self, costs: Array) -> Array:
        """Return by slot, member and unit the cost of the columns that the member alone fixes."""
        model = self.timeline.model
        found = self.listing.costs(costs[:, : model.width])
        if self.tables is not None and model.derived is not None:
            is_own = (self.owners != UNLISTED) & ~model.derived.has_memory[: model.columns]
            own = model.width + np.flatnonzero(is_own[model.width :])
            for number, values in enumerate(self.tables.values if own.size else ()):
                paid = costs[:, own] * np.nan_to_num(values[:, own], posinf=0.0, neginf=0.0)
                found[:, number] += self.listing.by_part(paid, self.owners[own])
        return np.where(self.barred, np.inf, found)

    def cheapest(
        self, unit: int, table: Array, costs: Array, fineness: int, *, bounds: bool = True
    ) -> Path:
        """Return one unit's path, given its members' costs by slot, and the cost of all columns."""
        if (recursion := self.recursions.get(unit)) is not None:
            own = table[:, : self.listing.counts[unit]]
            return recursion.cheapest(own, costs[:, recursion.priced], fineness, bounds=bounds)
        least, numbers = table.min(axis=1).sum(), table.argmin(axis=1)
        if unit in self.automata:
            with np.errstate(invalid="ignore"):
                least, numbers, _ = _path(self.automata[unit], table)
        return Path(numbers, least, least)

    def respond(self, costs: Array, fineness: int = 0, *, bounds: bool = True) -> Response:
        """Return the best response to the cost of each column in each slot."""
        listing, width = self.listing, self.timeline.model.width
        others, table = np.zeros((len(costs), width)), self.member_costs(costs)
        if (listing.parts == UNLISTED).any():
            others = self.timeline.best(costs) * (listing.parts == UNLISTED)
        numbers, least = table.argmin(axis=1), table.min(axis=1)
        totals = least.sum(axis=0)
        with np.errstate(invalid="ignore"):
            extra = table - least[:, None]
            for unit, automaton in self.automata.items():
                totals[unit], numbers[:, unit], extra[:, :, unit] = _path(
                    automaton, table[:, :, unit]
                )
        floors = totals.copy()

        def path(unit: int) -> Path:
            return self.cheapest(unit, table[:, :, unit], costs, fineness, bounds=bounds)

        for unit, found in zip(self.recursions, in_parallel(path, self.recursions), strict=True):
            numbers[:, unit], totals[unit], floors[unit], extra[:, :, unit] = *found, 0.0
        np.put_along_axis(extra, numbers[:, None], np.inf, axis=1)
        penalties = np.where(listing.parts == UNLISTED, 0.0, extra.min(axis=1)[:, listing.parts])
        rest = float((others * costs[:, :width]).sum()) + self._cost_of_the_unowned(costs)
        return Response(listing.picked(numbers, others), numbers, totals, floors, rest, penalties)

    def _cost_of_the_unowned(self, costs: Array) -> float:
        """Return the least cost of the derived columns of no unit, each within its bounds."""
        width = self.timeline.model.width
        own = width + np.flatnonzero(
            (self.owners == UNLISTED)[width:] & costs[:, width:].any(axis=0)
        )
        if not own.size:
            return 0.0
        lower, upper = (end[:, own] for end in self.timeline.simulation.bounds)
        ends = np.select([costs[:, own] > 0, costs[:, own] < 0], [lower, upper], 0.0)
        return float((costs[:, own] * ends).sum())


def _path(automaton: _Automaton, costs: Array) -> tuple[float, Indices, Array]:
    """Return the least cost, each slot's member, and what each member in each slot would add."""
    modes = automaton.modes
    prices = np.column_stack([costs[:, modes == m].min(axis=1) for m in range(modes.max() + 1)])
    least, taken, forced = automaton.graph.cheapest(prices)
    numbers = np.where(modes == taken[:, None], costs, np.inf).argmin(axis=1)
    extra = np.where(costs < np.inf, (forced - prices)[:, modes] + costs - least, np.inf)
    return least, numbers, extra


def units_of(
    timeline: Timeline, switches: Switches | None, rows: Sparse, excess: Callable[[Array], Array]
) -> Units | None:
    """Find the units, unless a switch or a state has none or there is nothing for them to keep.

    ``rows`` marks the columns in each row of the rules on one slot, and ``excess`` says by how much
    one action breaks each of those in each slot. Derived columns tell that themselves.
    """
    model, count, derived = timeline.model, timeline.count, timeline.model.derived
    levels = sp.csr_array((0, model.width)) if switches is None else switches.levels.matrix
    most = min(MOST_MEMBERS, max(_MOST_NUMBERS // (count * model.columns), 2))
    if derived is None:
        listing = Listing.joined([listing_of(members) for members in model.sets])
        listing = listing.linked(sp.vstack([rows, levels], format="csr"), most)[0]
        owners, of_rows = listing.parts, listing.owners(rows)
    else:
        listing = _linked(derived, levels, most)
        owners = listing.owners(derived.sources)
        of_rows = listing.owners(rows @ derived.sources[: model.columns])
        is_tied = np.isin(np.arange(derived.size), derived.states) & ~derived.is_known
        is_slow = derived.has_memory[derived.entries(is_opaque)] & (
            owners[derived.entries(is_opaque)] >= 0
        )
        if (owners[is_tied] == UNLISTED).any() or is_slow.any():
            return None
    of_switches = listing.owners(levels)
    is_small = count * len(listing.members) * listing.counts.size <= 4 * _MOST_NUMBERS
    is_idle = (np.r_[of_rows, of_switches, owners[model.width :]] == UNLISTED).all()
    if (of_switches == UNLISTED).any() or is_idle or not is_small:
        return None
    automata, graphs = {}, dict[bytes, Graph]()
    for unit in np.unique(of_switches).tolist():
        assert switches is not None
        own = switches[np.flatnonzero(of_switches == unit)]
        if (found := _automaton(own, listing, timeline, graphs)) is None:
            return None
        automata[unit] = found
    barred, keeps = _barred(timeline, listing), of_rows != UNLISTED
    if derived is None:
        for number, member in enumerate(listing.members if keeps.any() else ()):
            barred[:, number] |= listing.by_part(excess(member), of_rows) > 0
        return Units(timeline, listing, barred, owners, keeps, automata)
    tables, recursions = MemberTables(timeline.simulation, listing.members), {}
    for number, values in enumerate(tables.values):
        is_broken = ~np.isfinite(values)
        is_broken[:, derived.rows] |= (values[:, derived.rows] > 0) | (
            derived.equal & (values[:, derived.rows] < 0)
        )
        barred[:, number] |= listing.by_part(is_broken & ~derived.has_memory, owners) > 0
    remembering = np.flatnonzero(derived.has_memory & (owners != UNLISTED))
    remembering = remembering[np.argsort(owners[remembering], kind="stable")]
    units, firsts = np.unique(owners[remembering], return_index=True)
    for unit, columns in zip(units.tolist(), np.split(remembering, firsts[1:]), strict=False):
        graph, modes = automata.pop(unit, _Automaton(Graph.free(), np.zeros(most, np.int64)))
        members = int(listing.counts[unit])
        recursions[unit] = Recursion(tables, columns, graph.by_member(modes[:members]), members)
    return Units(
        timeline, listing, barred, owners[: model.columns], keeps, automata, recursions, tables
    )


def _linked(derived: Derived, levels: Sparse, most: int) -> Listing:
    """Merge what must be one unit. Then merge by convex terms and rules, but no two with states."""
    needed = np.r_[derived.nexts, derived.entries(lambda term: not term.is_convex)]
    listing = derived.listing.linked(
        sp.vstack([derived.sources[needed], levels], format="csr"), most
    )[0]
    owners = listing.owners(derived.sources[derived.nexts])
    owners = owners[owners != UNLISTED]
    rows = derived.sources[derived.actions :]
    merged = listing.linked(
        rows[listing.touched(rows)[:, np.unique(owners)].sum(axis=1) <= 1], most
    )[0]
    after = merged.owners(derived.sources[derived.nexts])
    return merged if np.unique(after[after != UNLISTED]).size == np.unique(owners).size else listing


def _automaton(
    switches: Switches, listing: Listing, timeline: Timeline, known: dict[bytes, Graph]
) -> _Automaton | None:
    """Return the product of a unit's switches, if it is small enough. Many units share a graph."""
    count = timeline.count
    states = np.prod(longest_counted(switches, count).sum(axis=0) + 1.0)
    if len(switches) > _MOST_SWITCHES or states * (count + 2 ** len(switches)) > _MOST_NUMBERS:
        return None
    codes = (switches.levels.matrix @ listing.members.T).T + switches.levels.offset > 0.5
    used, modes = np.unique(codes @ (1 << np.arange(len(switches))[::-1]), return_inverse=True)
    is_free = np.broadcast_to(switches.is_free, len(switches))
    if (key := switches.numbers.tobytes() + is_free.tobytes() + used.tobytes()) not in known:
        each = (
            graph_of(switches[at : at + 1], count, timeline.cyclic) for at in range(len(switches))
        )
        known[key] = reduce(lambda first, other: first.beside(other, 2), each).using(used)
    return _Automaton(known[key], modes)


def _barred(timeline: Timeline, listing: Listing) -> Mask:
    """Return what the sets do not allow."""
    model, height = timeline.model, len(listing.members)
    repeats = np.arange(height)[:, None] >= listing.counts
    barred = np.repeat(repeats[None], timeline.count, axis=0)
    if model.derived is not None or any(sets.signals for sets in model.slot_sets):
        lower, upper = timeline.action_bounds
        for number, member in enumerate(listing.members):
            barred[:, number] |= (
                listing.by_part((member < lower) | (member > upper), listing.parts) > 0
            )
    return barred
