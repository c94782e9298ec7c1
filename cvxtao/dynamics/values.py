"""What each unit's state is worth in the long run, where the data is noise of a known spread.

A set's own limits couple its units. They are priced so that they hold on average, which makes the
difference between a unit's two members an index, as in Whittle's policy for restless bandits.
"""

from typing import NamedTuple

import numpy as np

from cvxtao.base.arrays import Array, Indices, Mask
from cvxtao.convex.affine import Affine
from cvxtao.dynamics.automaton import Status
from cvxtao.dynamics.partition import Partition
from cvxtao.dynamics.value_kernel import Outcomes, go_back, iterate_shares, iterate_values
from cvxtao.sets.base import FlatOracle
from cvxtao.sets.listing import UNLISTED
from cvxtao.timeline.timeline import Timeline

#: The most points of a state's grid, and those of a state that is not whole.
POINTS, _CONTINUOUS = 128, 64
# The rounds of one iteration, and the tries for the limits' prices at first and later.
_ROUNDS, _FIRST_TRIES, _TRIES = 400, 16, 6
# The most moves of one unit, each of which is weighed at every point for every sample.
_MOST_MOVES = 512
# To break a rule costs so many times what a slot can, and as much again for each step of the grid.
_HARM = 1e3


class Values(NamedTuple):
    """Those of the units with states, in order.

    Attributes
    ----------
    table : array
        By unit, node of its automaton, and point.
    grid : array
        For each unit: its first point, the distance between two, and their number.
    prices : array
        Of the limits.
    """

    table: Array
    grid: Array
    prices: Array


class ValueFunction:
    """That of a live partition, in which each unit has at most one state."""

    @staticmethod
    def of(partition: Partition, limits: Affine | None) -> "ValueFunction | None":
        """Return it, if the partition is of that kind. The ``limits`` of sets are on the action."""
        derived, listing, courses = partition.model.derived, partition.listing, partition.courses
        if derived is None or limits is None or not courses or partition.automata.keys() - courses:
            return None
        units = listing.parts[_split_entries(partition)]
        is_apart = (units != UNLISTED).all() and (listing.counts[units] == 2).all()
        is_small = all(
            c.states.size == 1 and c.graph.costs.size <= _MOST_MOVES for c in courses.values()
        )
        return ValueFunction(partition, limits) if is_apart and is_small else None

    def __init__(self, partition: Partition, limits: Affine) -> None:
        derived, self.limits = partition.model.derived, limits
        assert derived is not None
        self._partition, self._courses = partition, list(partition.courses.values())
        self._units = np.array(list(partition.courses), np.int64)
        self._states = np.array([course.states[0] for course in self._courses])
        self._nexts = derived.nexts[self._states]
        owned = np.flatnonzero(partition.owners != UNLISTED)
        self._owned, priced = (owned, partition.sums(owned)), owned[owned < derived.width]
        self._priced = priced, partition.sums(priced)
        self._split = _split_entries(partition)
        self.shape = len(self._courses), max(c.graph.is_first.size for c in self._courses), POINTS

    def _slots(self, timeline: Timeline, prices: Array, states: Array) -> tuple[Array, ...]:
        """Return the costs and harms by row of ``states``, member, slot and unit, and the ends."""
        members, count = self._partition.listing.members, timeline.count
        shape = len(states), len(members), count, -1
        actions = np.tile(members.repeat(count, axis=0), (len(states), 1))
        table = timeline.simulation.at(actions, states.repeat(len(members) * count, axis=0))
        table, (priced, sums) = table.reshape(shape), self._priced
        values = table[..., priced]
        paid = np.where(np.isfinite(values), values, 0.0) * timeline.costs(prices)[:, priced]
        costs = np.reshape(paid.reshape(-1, priced.size) @ sums, shape)
        costs[:, self._partition.outside_the_sets(timeline).swapaxes(0, 1)] = np.inf
        return costs, self._partition.harms(table, self._owned), table[..., self._nexts]

    def _grid(self, timeline: Timeline) -> Array:
        """Span what the states can reach. A state that takes few whole values has just those."""
        simulation = timeline.cycled(0, POINTS).following(
            timeline.simulation.start, 1, has_end=False
        )
        lower, upper = (end[:, self._nexts] for end in simulation.simulation.finite_bounds)
        first, width = lower.min(axis=0), upper.max(axis=0) - lower.min(axis=0)
        is_whole = ((lower % 1 == 0) & (upper % 1 == 0)).all(axis=0) & (width < POINTS)
        moved = simulation.completed(
            np.resize(self._partition.listing.members, (POINTS, timeline.model.width))
        )
        is_whole &= (moved[:, self._nexts] % 1 == 0).all(axis=0)
        counts = np.where(is_whole, np.maximum(width, 1) + 1, _CONTINUOUS)
        steps = np.where(is_whole | (width <= 0), 1.0, width / (_CONTINUOUS - 1))
        return np.column_stack([first, steps, counts])

    def learnt(self, samples: Timeline, late: int, prices: Array, before: Array | None) -> Values:
        """Return the values, given ``late`` slots in a row for each draw of the known data.

        The limits were priced at ``before`` the last time.
        """
        grid = self._grid(samples)
        units, scale = self._outcomes(samples, late, prices, grid)
        table = [np.zeros((self.shape[1], int(count))) for count in grid[:, 2]]
        found = self._balanced(units, table, before, scale)
        padded = [np.pad(own, ((0, 0), (0, POINTS - own.shape[1]))) for own in table]
        return Values(np.array(padded), grid, found)

    def before(self, values: Values, slots: Timeline, late: int, prices: Array) -> Values:
        """Return the values before some slots, given those after. Each has ``late`` samples."""
        units, table = self._outcomes(slots, late, prices, values.grid)[0], values.table.copy()
        for unit, course, own, count in zip(
            units, self._courses, table, values.grid[:, 2].astype(int), strict=True
        ):
            found = np.array(own[:, :count], order="C")
            go_back(unit, course.graph.moves, course.graph.costs, found, found.copy())
            own[:, :count] = found - found.min()
        return values._replace(table=table)

    def _outcomes(
        self, samples: Timeline, late: int, prices: Array, grid: Array
    ) -> tuple[list[Outcomes], float]:
        """Return each unit's, and the most that one slot can cost."""
        states = np.tile(samples.simulation.start, (int(grid[:, 2].max()), 1))
        states[:, self._states] = grid[:, 0] + np.c_[: len(states)] * grid[:, 1]
        costs, harms, ends = self._slots(samples, prices, states)
        scale = self._scale(costs)
        costs = np.minimum(self._penalised(costs, harms, grid, scale), _HARM**2 * scale)
        return [
            _merged(costs[..., unit], (ends[..., at] - first) / step, int(count), late)
            for at, (unit, (first, step, count)) in enumerate(zip(self._units, grid, strict=True))
        ], scale

    def _scale(self, costs: Array) -> float:
        most = np.abs(costs).max(where=np.isfinite(costs), initial=0.0)
        return float(most + max(course.graph.costs.max() for course in self._courses)) or 1.0

    def _penalised(self, costs: Array, harms: Array, grid: Array, scale: float) -> Array:
        steps = np.ones(costs.shape[-1])
        steps[self._units] = grid[:, 1]
        return np.asarray(costs + _HARM * scale * ((harms > 0) + harms / steps))

    def _balanced(
        self, units: list[Outcomes], table: list[Array], before: Array | None, scale: float
    ) -> Array:
        """Fill in the table at prices that keep the limits on average. Return those prices."""
        listing, limits = self._partition.listing, self.limits
        prices = before = np.zeros(len(limits)) if before is None else before
        is_fresh = not before.any()
        steps = np.where(before > 0, 0.1 * before, scale / 8)
        shares = [np.full(own.shape, 1 / own.size) for own in table]
        signs, tries = np.zeros(prices.size), (_FIRST_TRIES if is_fresh else _TRIES) * len(limits)
        for left in range(min(tries, _FIRST_TRIES), -1, -1):
            extra = listing.costs(limits.matrix.T @ prices)[:, self._units]
            taken = np.zeros((len(listing.members), listing.counts.size))
            for at, (unit, course) in enumerate(zip(units, self._courses, strict=True)):
                own, graph = unit._replace(costs=unit.costs + extra[:, at]), course.graph
                room, used = np.zeros(table[at].shape), np.zeros(len(taken))
                iterate_values(own, graph.moves, graph.costs, _ROUNDS, table[at], room)
                if left:
                    iterate_shares(
                        own, graph.moves, graph.costs, table[at], _ROUNDS, shares[at], room, used
                    )
                    taken[:, self._units[at]] = used
            if left:
                ways = np.sign(limits((listing.members * taken[:, listing.parts]).sum(axis=0)))
                steps *= np.select([ways * signs < 0, ways * signs > 0], [0.4, 1.5], 1.0)
                prices, signs = np.maximum(prices + ways * steps, prices / 4), ways
        return prices

    def cheapest(
        self, values: Values, slot: Timeline, status: Status | None, oracle: FlatOracle, cost: Array
    ) -> Array:
        """Return the action that is best on average over one slot's outcomes, with what is to come.

        The sets' ``oracle`` picks the entries that limits couple, and at ``cost`` those of no unit.
        """
        listing, split = self._partition.listing, self._split
        table = self._member_costs(values, slot, status)
        action = listing.picked(table.argmin(axis=0), np.zeros(listing.parts.size))
        if not (is_left := split | (listing.parts == UNLISTED)).any():
            return action
        table = np.minimum(table, 2 * np.abs(table).max(where=table < np.inf, initial=1.0))
        cost = cost[: action.size].copy()
        cost[split] = (table[1] - table[0])[listing.parts[split]]
        return np.where(is_left, oracle(cost), action)

    def _member_costs(self, values: Values, slot: Timeline, status: Status | None) -> Array:
        costs, harms, ends = self._slots(slot, np.zeros(0), slot.simulation.start[None])
        first, step, counts = values.grid.T
        scale = max(self._scale(costs), float(np.ptp(values.table[:, 0, :2], axis=1).min()))
        found = self._penalised(costs, harms, values.grid, _HARM * scale)[0].mean(axis=1)
        nodes = np.zeros((len(found), self._units.size), np.int64)
        for unit, automaton in self._partition.automata_at(status).items():
            graph, at = self._partition.courses[unit].graph, np.searchsorted(self._units, unit)
            moves: Indices = np.flatnonzero(automaton.graph.is_first[graph.moves[:, 0]])
            extra = np.full(len(found), _HARM**3 * scale)
            extra[graph.moves[moves, 2]] = graph.costs[moves]
            nodes[graph.moves[moves, 2], at] = graph.moves[moves, 1]
            found[:, unit] += extra
        places = np.nan_to_num((ends[0] - first) / step).clip(-counts, 2 * counts)
        below = places.clip(0, counts - 2).astype(np.int64)
        low, high = (values.table[np.arange(first.size), nodes[:, None], below + n] for n in (0, 1))
        found[:, self._units] += (low + (places - below) * (high - low)).mean(axis=1)
        return np.asarray(found)


def _split_entries(partition: Partition) -> Mask:
    model = partition.model
    assert model.derived is not None
    return np.repeat(model.derived.split, [sets.size for sets in model.slot_sets])


def _merged(costs: Array, places: Array, points: int, late: int) -> Outcomes:
    """Take arrays by point, member and slot. Equal outcomes of the late data become one."""
    costs, places = (
        each[:points].reshape(points, each.shape[1], -1, late).transpose(2, 0, 1, 3)
        for each in (costs, places)
    )
    places = np.sort(np.nan_to_num(places).clip(0, points - 1), axis=3)
    ranks = np.cumsum(np.diff(places, axis=3, prepend=-1.0) != 0, axis=3) - 1
    shape = *places.shape[:3], int(ranks.max()) + 1
    cells = (np.arange(ranks.size // late)[:, None] * shape[3] + ranks.reshape(-1, late)).ravel()
    distinct = np.zeros(shape)
    distinct.reshape(-1)[cells] = places.ravel()
    odds = np.bincount(cells, minlength=distinct.size).reshape(shape) / late
    return Outcomes(np.ascontiguousarray(costs.mean(axis=3)), distinct, odds)
