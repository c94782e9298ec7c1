"""The best response of the units of a timeline to prices."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cvxtao.base.arrays import Array, Indices, Mask
from cvxtao.base.threads import in_parallel
from cvxtao.dynamics.automaton import Status
from cvxtao.dynamics.partition import Automaton, Partition
from cvxtao.dynamics.recursion import MemberTables, Path, Recursion
from cvxtao.sets.listing import UNLISTED
from cvxtao.timeline.timeline import Timeline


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


class Units:
    """They leave out `max_starts`, the join of a cycle, and the rules that link several of them.

    Parameters
    ----------
    excess : callable
        Says by how much one action breaks each row of the rules on one slot, in each slot. Derived
        columns tell that themselves.
    status : Status, optional
        That of the switches of a live partition. The units of such a partition are *lenient*: where
        no path keeps their rules, they take one that breaks them least.

    Attributes
    ----------
    barred : array of bool
        By slot, member and unit: what a set or a rule on that slot does not allow.
    owners : array of int
        The unit of each column, or `UNLISTED`.
    keeps : array of bool
        Which of the partition's rows each unit keeps by itself.
    tables : MemberTables or None
        Those of any derived columns.
    """

    def __init__(
        self,
        partition: Partition,
        timeline: Timeline,
        excess: Callable[[Array], Array],
        status: Status | None = None,
    ) -> None:
        self.timeline, self._partition, self._is_lenient = timeline, partition, partition.is_live
        self.listing, self.keeps = partition.listing, partition.of_rows != UNLISTED
        self.owners, self.tables = partition.owners[: timeline.model.columns], None
        if timeline.model.derived is not None:
            simulation = timeline.simulation
            ends = np.vstack([e[:2, simulation.derived.nexts] for e in simulation.bounds])
            own = np.where(np.isfinite(ends), ends, 0.0) if self._is_lenient else None
            self.tables = MemberTables(simulation, self.listing.members, own)
        self.barred = self._barred(excess)
        self.automata, self.recursions = partition.automata_at(status), dict[int, Recursion]()
        for unit, course in partition.courses.items():
            assert self.tables is not None
            graph = self.automata.pop(unit).graph if unit in self.automata else course.graph
            self.recursions[unit] = Recursion(self.tables, course, graph.is_first)

    def _barred(self, excess: Callable[[Array], Array]) -> Mask:
        partition, listing = self._partition, self.listing
        barred = partition.outside_the_sets(self.timeline)
        if self.tables is not None:
            harms = partition.harms(self.tables.values, partition.has_no_memory).swapaxes(0, 1)
        elif self.keeps.any():
            each = [
                listing.by_part(excess(member), partition.of_rows) for member in listing.members
            ]
            harms = np.stack(each, axis=1)
        else:
            return barred
        if self._is_lenient:
            harms = np.where(barred, np.inf, harms)
            return np.asarray(barred | (harms > harms.min(axis=1, keepdims=True) * (1 + 1e-9)))
        return np.asarray(barred | (harms > 0))

    def bar_at_first(self, barred: Mask) -> None:
        """Keep some switches from being off in the first slot, and by a second row from on."""
        switches, listing = self._partition.switches, self.listing
        assert switches is not None
        is_broken = np.where(switches.of(listing.members) > 0.5, barred[1], barred[0])
        self.barred[0] |= listing.by_part(is_broken, self._partition.of_switches) > 0

    def member_costs(self, costs: Array) -> Array:
        """Return by slot, member and unit the cost of the columns that the member alone fixes."""
        found = self.listing.costs(costs[:, : self.timeline.model.width])
        own, sums = self._partition.direct
        if self.tables is not None and own.size:
            values = self.tables.values[:, :, own]
            paid = costs[:, own] * np.where(np.isfinite(values), values, 0.0)
            found += (paid.reshape(-1, own.size) @ sums).reshape(*paid.shape[:2], -1).swapaxes(0, 1)
        return np.where(self.barred, np.inf, found)

    def cheapest(
        self, unit: int, table: Array, costs: Array, fineness: int, *, bounds: bool = True
    ) -> Path:
        """Return one unit's path, given its members' costs by slot, and the cost of all columns."""
        if (recursion := self.recursions.get(unit)) is not None:
            own = table[:, : self.listing.counts[unit]]
            path = recursion.cheapest(own, costs[:, recursion.priced], fineness, bounds=bounds)
            if path.cost == np.inf and self._is_lenient:
                return recursion.least_harmful(own, costs[:, recursion.priced], fineness)
            return path
        least, numbers = table.min(axis=1).sum(), table.argmin(axis=1)
        if unit in self.automata:
            with np.errstate(invalid="ignore"):
                least, numbers, _ = _path(self.automata[unit], table)
        return Path(numbers, least, least)

    def cheapest_slots(self, costs: Array, fineness: int) -> Array | None:
        """Return just the actions of a best response, or None if some unit has no path."""
        table = self.member_costs(costs)
        numbers, own = table.argmin(axis=1), [*self.automata, *self.recursions]

        def path(unit: int) -> Path:
            return self.cheapest(unit, table[:, :, unit], costs, fineness, bounds=False)

        for unit, found in zip(own, in_parallel(path, own), strict=True):
            if found.cost == np.inf:
                return None
            numbers[:, unit] = found.members
        return self.listing.picked(numbers, self._unlisted(costs))

    def _unlisted(self, costs: Array) -> Array:
        if (is_unlisted := self.listing.parts == UNLISTED).any():
            return np.asarray(self.timeline.best(costs) * is_unlisted)
        return np.zeros((len(costs), is_unlisted.size))

    def respond(self, costs: Array, fineness: int = 0, *, bounds: bool = True) -> Response:
        """Return the best response to the cost of each column in each slot."""
        listing, width = self.listing, self.timeline.model.width
        others, table = self._unlisted(costs), self.member_costs(costs)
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


def _path(automaton: Automaton, costs: Array) -> tuple[float, Indices, Array]:
    """Return the least cost, each slot's member, and what each member in each slot would add."""
    modes = automaton.modes
    prices = np.column_stack([costs[:, modes == m].min(axis=1) for m in range(modes.max() + 1)])
    least, taken, forced = automaton.graph.cheapest(prices)
    numbers = np.where(modes == taken[:, None], costs, np.inf).argmin(axis=1)
    extra = np.where(costs < np.inf, (forced - prices)[:, modes] + costs - least, np.inf)
    return least, numbers, extra
