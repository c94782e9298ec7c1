"""An automaton's states and moves, listed, and the cheapest path through them over some slots."""

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order

from cvxtao.base.arrays import Array, Indices, Mask
from cvxtao.dynamics import automaton
from cvxtao.dynamics.automaton import Status
from cvxtao.dynamics.path_kernel import cheapest_path
from cvxtao.dynamics.switches import Switches

# With more costs to go than these, a path keeps only some, and works the others out again.
_MOST_KEPT = 1 << 18

#: Stands for the number of slots of a controller, which may find a switch in any status.
LIVE = 1 << 30


@dataclass(frozen=True, eq=False)
class Graph:
    """A *mode* is what a slot's action does to the automaton, such as being off or on.

    Attributes
    ----------
    moves : array of int
        A row for each: the state before, the state after, and the mode.
    is_first : array of bool
        The states that may come before the first slot.
    codes : array of int
        By state and switch, what `codes_of` gives for its status.
    """

    moves: Indices
    costs: Array
    is_first: Mask
    codes: Indices

    @staticmethod
    def free() -> "Graph":
        """Return the automaton with one state and one mode."""
        return Graph(
            np.zeros((1, 3), np.int64), np.zeros(1), np.ones(1, bool), np.zeros((1, 0), np.int64)
        )

    def by_member(self, modes: Indices) -> "Graph":
        """Return it with a mode for each member of a set, given the mode that each has now."""
        moves, members = np.nonzero(self.moves[:, 2:] == modes)
        return replace(self, moves=np.c_[self.moves[moves, :2], members], costs=self.costs[moves])

    def beside(self, other: "Graph", modes: int) -> "Graph":
        """Return the two automata as one, given the number of the other's modes."""
        factors = other.is_first.size, other.is_first.size, modes
        moves = (self.moves[:, None] * factors + other.moves).reshape(-1, 3)
        costs = np.add.outer(self.costs, other.costs).ravel()
        codes = self.codes.repeat(len(other.codes), 0), np.tile(other.codes, (len(self.codes), 1))
        return Graph(
            moves, costs, np.outer(self.is_first, other.is_first).ravel(), np.hstack(codes)
        )

    def starting_at(self, codes: Indices | None) -> "Graph":
        """Return it from the state with these codes, or from any state."""
        is_first = np.ones(self.is_first.size, bool)
        if codes is not None and (is_same := (self.codes == codes).all(axis=1)).any():
            is_first = is_same
        return Graph(self.moves, self.costs, is_first, self.codes)

    def using(self, modes: Indices) -> "Graph":
        """Keep only these rising modes, which are numbered anew, and the states that they reach."""
        is_kept, size = np.isin(self.moves[:, 2], modes), self.is_first.size
        (sources, targets, own), firsts = self.moves[is_kept].T, np.flatnonzero(self.is_first)
        arcs = np.r_[sources, np.full(firsts.size, size)], np.r_[targets, firsts]
        links = sp.csr_array((np.ones(arcs[0].size), arcs), (size + 1, size + 1))
        reached = np.sort(breadth_first_order(links, size, return_predecessors=False))[:-1]
        columns = *np.searchsorted(reached, [sources, targets]), np.searchsorted(modes, own)
        is_used = np.isin(sources, reached)
        moves = np.column_stack(columns)[is_used].astype(np.int64)
        return Graph(
            moves, self.costs[is_kept][is_used], self.is_first[reached], self.codes[reached]
        )

    def cheapest(self, prices: Array) -> tuple[float, Indices, Array]:
        """Return the least cost, its modes, and the least cost if a slot must have a mode.

        ``prices`` has a row for each slot, and a column for each mode.
        """
        modes, forced = np.zeros(len(prices), np.int64), np.empty(prices.shape)
        count, states = len(prices), self.is_first.size
        length = min(count, max(_MOST_KEPT // states, math.isqrt(count)))
        room = (np.empty((rows, states)) for rows in (-(-count // length), length + 1, 2))
        marks, ahead, behind = room
        first = np.where(self.is_first, 0.0, np.inf)
        run = cheapest_path.for_work(30.0 * len(prices) * self.costs.size)
        least = run(
            np.array(prices, order="C"),
            self.moves,
            self.costs,
            first,
            marks,
            ahead,
            behind,
            modes,
            forced,
        )
        return least, modes, forced


def longest_counted(switches: Switches, count: int) -> Indices:
    """Return, for off and on, the length beyond which runs are alike over so many slots."""
    reach = count + np.abs(np.nan_to_num(switches.before))
    lengths = np.where(switches.most < reach, switches.most, np.minimum(switches.least, reach))
    return np.asarray(lengths, np.int64)


def codes_of(status: Status, caps: Indices) -> Indices:
    """Return a number for each switch's status, given the lengths that are counted."""
    length = np.minimum(status.length, np.where(status.on, caps[1], caps[0])).astype(np.int64)
    return np.asarray(4 * length + 2 * status.on + status.is_open)


def graph_of(switch: Switches, count: int, cyclic: bool) -> Graph:
    """List the moves of one switch, whose modes are off and on. A count of `LIVE` has all states.

    It does not count starts, and lets a cycle begin anywhere, so it allows more than the rule does.
    """
    caps = longest_counted(switch, count)[:, 0]
    shape = 2, 2, int(caps.max()) + 1

    def number(status: Status) -> Indices:
        on = status.on.astype(int)
        length = np.minimum(status.length, caps[on]).astype(int)
        return np.ravel(np.ravel_multi_index((status.is_open.astype(int), on, length), shape))

    is_open, was_on, length, on = np.indices((*shape, 2)).reshape(4, -1, 1)
    status = Status(was_on > 0, length.astype(float), is_open > 0, np.zeros(length.shape))
    is_real = (length <= caps[was_on]) & ((length > 0) | status.is_open)
    is_allowed = np.ravel(is_real & (automaton.excess(switch, status, on > 0).total == 0))
    moves = np.c_[number(status), number(automaton.after(switch, status, on > 0)), on]
    is_first = np.zeros(np.prod(shape), bool)
    if cyclic or count == LIVE:
        is_first[number(status)[np.ravel(is_real & ~(status.is_open & cyclic))]] = True
    else:
        is_first[number(automaton.first_status(switch))] = True
    costs = np.ravel(automaton.cost(switch, status, on > 0))
    return Graph(moves[is_allowed], costs[is_allowed], is_first, codes_of(status, caps)[::2]).using(
        np.arange(2)
    )
