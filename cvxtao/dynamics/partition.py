"""The parts of an action that only prices join, whatever the data.

A *unit* is some entries whose members are listed, with the automaton of any switches on them, and
with any states that they move. A part with neither is a unit with one state.
"""

from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxtao.base.arrays import Array, Indices, Mask, Sparse, compact
from cvxtao.dynamics.automaton import Status
from cvxtao.dynamics.graph import LIVE, Graph, codes_of, graph_of, longest_counted
from cvxtao.dynamics.recursion import Course
from cvxtao.dynamics.switches import Switches
from cvxtao.model.derived import Derived
from cvxtao.model.model import Model
from cvxtao.sets.base import listing_of
from cvxtao.sets.listing import MOST_MEMBERS, UNLISTED, Listing
from cvxtao.sets.scenarios import Drawn
from cvxtao.timeline.simulation import is_opaque
from cvxtao.timeline.timeline import Timeline

# The most numbers in the table of one unit's states, or of all members, in all slots.
_MOST_NUMBERS = 1 << 24
# The most switches of one unit, whose modes are all their combinations.
_MOST_SWITCHES = 12


class Automaton(NamedTuple):
    """One unit's `switches`, by their numbers. ``modes`` has the mode of each of its members."""

    graph: Graph
    modes: Indices
    switches: Indices


@dataclass(frozen=True, eq=False)
class Partition:
    """The units of a model.

    Attributes
    ----------
    owners, of_rows, of_switches : array of int
        The unit of each column and derived row, of each row that was given, and of each switch,
        or `UNLISTED`.
    """

    model: Model
    switches: Switches | None
    listing: Listing
    owners: Indices
    of_rows: Indices
    of_switches: Indices
    automata: dict[int, Automaton]
    courses: dict[int, Course]
    is_live: bool

    @cached_property
    def _caps(self) -> Indices:
        assert self.switches is not None
        return longest_counted(self.switches, LIVE)

    def automata_at(self, status: Status | None) -> dict[int, Automaton]:
        """Return the automata, from a status if the partition is live."""
        if status is None or not self.automata:
            return dict(self.automata)
        codes = codes_of(status, self._caps)
        return {
            unit: Automaton(own.graph.starting_at(codes[own.switches]), *own[1:])
            for unit, own in self.automata.items()
        }

    def sums(self, columns: Indices) -> Any:
        """Return what adds up some columns by their units."""
        eye = sp.eye_array(columns.size, format="csr")
        return compact(sp.csr_array(self.listing.by_part(eye, self.owners[columns])))

    @cached_property
    def has_no_memory(self) -> tuple[Indices, Any]:
        """The columns that a member fixes by itself, with their sums."""
        assert self.model.derived is not None
        own = np.flatnonzero((self.owners != UNLISTED) & ~self.model.derived.has_memory)
        return own, self.sums(own)

    @cached_property
    def direct(self) -> tuple[Indices, Any]:
        """Those of them that are derived and can have a cost, with their sums."""
        model = self.model
        own = np.zeros(0, np.int64) if model.derived is None else self.has_no_memory[0]
        own = own[(own >= model.width) & (own < model.columns)]
        return own, self.sums(own)

    @cached_property
    def _harms(self) -> Array:
        """What each column is multiplied by to give its excess, below 0 and above it."""
        derived = self.model.derived
        assert derived is not None
        signs = [-1.0 * derived.equal, np.ones(derived.equal.size)]
        return np.pad(signs, ((0, 0), (derived.width + 1, 0)))

    def harms(self, table: Array, columns: tuple[Indices, Any]) -> Array:
        """Add up by unit how far some columns of a table break a rule or leave a domain."""
        own, sums = columns
        values, (below, above) = table[..., own], self._harms[:, own]
        with np.errstate(invalid="ignore"):
            excess = np.maximum(values * above, values * below)
        excess[~np.isfinite(values)] = 1e150
        return np.reshape(excess.reshape(-1, own.size) @ sums, (*table.shape[:-1], -1))

    def outside_the_sets(self, timeline: Timeline) -> Mask:
        """Say by slot, member and unit what the sets do not allow."""
        listing = self.listing
        repeats = np.arange(len(listing.members))[:, None] >= listing.counts
        barred = np.repeat(repeats[None], timeline.count, axis=0)
        for members, unit, offers in self._drawn:
            barred[..., unit] |= ~offers[members.draws(timeline.data)]
        if self._can_leave_a_set:
            lower, upper = timeline.action_bounds
            for number, member in enumerate(listing.members):
                is_outside = (member < lower) | (member > upper)
                barred[:, number] |= listing.by_part(is_outside, listing.parts) > 0
        return barred

    @cached_property
    def _drawn(self) -> list[tuple[Drawn, int, Mask]]:
        """Each listed set that is drawn, its unit, and which members each scenario offers."""
        listing, pairs = self.listing, zip(self.model.sets, self.model.decisions.spans, strict=True)
        return [
            (members, unit, members.offers(listing.members[:, span]))
            for members, span in pairs
            if isinstance(members, Drawn) and (unit := listing.parts[span.start]) != UNLISTED
        ]

    @cached_property
    def _can_leave_a_set(self) -> bool:
        """A set that is taken entry by entry may have some that are never 1."""
        derived = self.model.derived
        return any(s.signals for s in self.model.slot_sets) or bool(derived and any(derived.split))


def partition_of(
    timeline: Timeline, switches: Switches | None, rows: Sparse, *, is_live: bool = False
) -> Partition | None:
    """Find the units, unless a switch or a state has none or there is nothing for them to keep.

    ``rows`` marks the columns in each row of the rules on one slot. If it ``is_live``, it serves
    any slots that are about as many, from any status of the switches.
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
        opaque = derived.entries(is_opaque)
        is_slow = derived.has_memory[opaque] & (owners[opaque] >= 0)
        if (owners[is_tied] == UNLISTED).any() or is_slow.any():
            return None
    of_switches = listing.owners(levels)
    is_small = count * len(listing.members) * listing.counts.size <= 4 * _MOST_NUMBERS
    is_idle = (np.r_[of_rows, of_switches, owners[model.width :]] == UNLISTED).all()
    if (of_switches == UNLISTED).any() or is_idle or not is_small:
        return None
    automata, graphs, courses = {}, dict[bytes, Graph](), {}
    for unit in np.unique(of_switches).tolist():
        assert switches is not None
        own = np.flatnonzero(of_switches == unit)
        if (found := _automaton(switches[own], listing, timeline, graphs, is_live)) is None:
            return None
        automata[unit] = Automaton(*found, own)
    if derived is not None:
        remembering = np.flatnonzero(derived.has_memory & (owners != UNLISTED))
        remembering = remembering[np.argsort(owners[remembering], kind="stable")]
        units, firsts = np.unique(owners[remembering], return_index=True)
        free = Graph.free(), np.zeros(len(listing.members), np.int64)
        for unit, columns in zip(units.tolist(), np.split(remembering, firsts[1:]), strict=False):
            (graph, modes), members = automata.get(unit, free)[:2], int(listing.counts[unit])
            courses[unit] = Course(derived, columns, graph.by_member(modes[:members]), members)
    return Partition(
        model, switches, listing, owners, of_rows, of_switches, automata, courses, is_live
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
    switches: Switches,
    listing: Listing,
    timeline: Timeline,
    known: dict[bytes, Graph],
    is_live: bool,
) -> tuple[Graph, Indices] | None:
    """Return the product of a unit's switches, if it is small enough. Many units share a graph."""
    count = LIVE if is_live else timeline.count
    states = np.prod(longest_counted(switches, count).sum(axis=0) * (1 + is_live) + 1.0)
    is_large = states * (timeline.count + 2 ** len(switches)) > _MOST_NUMBERS / (1 + 15 * is_live)
    if len(switches) > _MOST_SWITCHES or is_large:
        return None
    codes = (switches.levels.matrix @ listing.members.T).T + switches.levels.offset > 0.5
    used, modes = np.unique(codes @ (1 << np.arange(len(switches))[::-1]), return_inverse=True)
    is_free = np.broadcast_to(switches.is_free, len(switches))
    if (key := switches.numbers.tobytes() + is_free.tobytes() + used.tobytes()) not in known:
        each = (
            graph_of(switches[at : at + 1], count, timeline.cyclic) for at in range(len(switches))
        )
        known[key] = reduce(lambda first, other: first.beside(other, 2), each).using(used)
    return known[key], modes
