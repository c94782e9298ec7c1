"""The parts of an action that only prices join, and their best response to those over a timeline.

A *unit* is some entries whose members are listed, with the automaton of any switches on them. A
part without a switch is a unit with one state.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce

import numpy as np
import scipy.sparse as sp

from cvxtao.base.arrays import Array, Indices, Mask, Sparse
from cvxtao.dynamics.graph import Graph, graph_of, longest_counted
from cvxtao.dynamics.switches import Switches
from cvxtao.sets.base import listing_of
from cvxtao.sets.listing import MOST_MEMBERS, UNLISTED, Listing
from cvxtao.timeline.timeline import Timeline

# The most numbers in the table of one unit's states, or of all members, in all slots.
_MOST_NUMBERS = 1 << 24
# The most switches of one unit, whose modes are all their combinations.
_MOST_SWITCHES = 12


@dataclass(frozen=True, eq=False)
class Response:
    """The cheapest slots, and their cost with that of switching.

    Attributes
    ----------
    penalties : array
        A schedule that differs in an entry costs at least so much more.
    """

    slots: Array
    cost: float
    penalties: Array


@dataclass(frozen=True, eq=False)
class _Automaton:
    """One unit's switches. ``modes`` has the mode of each of its members."""

    unit: int
    graph: Graph
    modes: Indices


@dataclass(frozen=True, eq=False)
class Units:
    """They leave out `max_starts`, the join of a cycle, and the rules that link several of them.

    Attributes
    ----------
    barred : array of bool
        By slot, member and unit: what a set or a rule on that slot does not allow.
    """

    timeline: Timeline
    listing: Listing
    barred: Mask
    automata: list[_Automaton]

    def respond(self, costs: Array) -> Response:
        """Return the best response to the cost of each entry in each slot."""
        listing, others = self.listing, np.zeros(costs.shape)
        if (listing.parts == UNLISTED).any():
            others = self.timeline.best(costs) * (listing.parts == UNLISTED)
        table = np.where(self.barred, np.inf, listing.costs(costs))
        numbers, least = table.argmin(axis=1), table.min(axis=1)
        totals = least.sum(axis=0)
        with np.errstate(invalid="ignore"):
            extra = table - least[:, None]
            for each in self.automata:
                totals[each.unit], numbers[:, each.unit], extra[:, :, each.unit] = _path(
                    each, table[:, :, each.unit]
                )
        np.put_along_axis(extra, numbers[:, None], np.inf, axis=1)
        penalties = np.where(listing.parts == UNLISTED, 0.0, extra.min(axis=1)[:, listing.parts])
        cost = float(totals.sum() + (others * costs).sum())
        return Response(listing.picked(numbers, others), cost, penalties)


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
    """Find the units, unless a switch has none or there is nothing for them to keep.

    ``rows`` marks the entries in each row of the rules on one slot, and ``excess`` says by how much
    one action breaks each of those in each slot.
    """
    model, count = timeline.model, timeline.count
    listing = Listing.joined([listing_of(members) for members in model.sets])
    every = rows if switches is None else sp.vstack([rows, switches.levels.matrix], format="csr")
    most = min(MOST_MEMBERS, max(_MOST_NUMBERS // (count * model.width), 2))
    listing, owners = listing.linked(every, most)
    of_rows, of_switches = np.split(owners, [rows.shape[0]])
    is_small = count * len(listing.members) * listing.counts.size <= 4 * _MOST_NUMBERS
    if (of_switches == UNLISTED).any() or (owners == UNLISTED).all() or not is_small:
        return None
    automata, graphs = [], dict[bytes, Graph]()
    for unit in np.unique(of_switches).tolist():
        assert switches is not None
        own = switches[np.flatnonzero(of_switches == unit)]
        if (found := _automaton(unit, own, listing, timeline, graphs)) is None:
            return None
        automata.append(found)
    return Units(timeline, listing, _barred(timeline, listing, of_rows, excess), automata)


def _automaton(
    unit: int, switches: Switches, listing: Listing, timeline: Timeline, known: dict[bytes, Graph]
) -> _Automaton | None:
    """Return the product of a unit's switches, if it is small enough. Many units share a graph."""
    count = timeline.count
    states = np.prod(longest_counted(switches, count).sum(axis=0) + 1.0)
    if len(switches) > _MOST_SWITCHES or states * (count + 2 ** len(switches)) > _MOST_NUMBERS:
        return None
    codes = (switches.of(listing.members) > 0.5) @ (1 << np.arange(len(switches))[::-1])
    used, modes = np.unique(codes, return_inverse=True)
    is_free = np.broadcast_to(switches.is_free, len(switches))
    if (key := switches.numbers.tobytes() + is_free.tobytes() + used.tobytes()) not in known:
        each = (
            graph_of(switches[at : at + 1], count, timeline.cyclic) for at in range(len(switches))
        )
        known[key] = reduce(lambda first, other: first.beside(other, 2), each).using(used)
    return _Automaton(unit, known[key], modes)


def _barred(
    timeline: Timeline, listing: Listing, owners: Indices, excess: Callable[[Array], Array]
) -> Mask:
    model, height = timeline.model, len(listing.members)
    repeats = np.arange(height)[:, None] >= listing.counts
    barred = np.repeat(repeats[None], timeline.count, axis=0)
    for sets, span in zip(model.slot_sets, model.decisions.spans, strict=True):
        if sets.signals and (listing.parts[span] != UNLISTED).any():
            lower, upper = sets.bounds(timeline.data, timeline.count)
            for number, member in enumerate(listing.members[:, span]):
                is_outside = (member < lower) | (member > upper)
                barred[:, number] |= listing.by_part(is_outside, listing.parts[span]) > 0
    if (owners != UNLISTED).any():
        for number, member in enumerate(listing.members):
            barred[:, number] |= listing.by_part(excess(member), owners) > 0
    return barred
