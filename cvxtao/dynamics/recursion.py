"""A unit with states: its best path under prices, and a bound on that, by dynamic programming."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from cvxtao.base.arrays import Array, Indices, Mask
from cvxtao.dynamics.graph import Graph
from cvxtao.dynamics.label_kernel import Cells, Labels, Recurrence, cheapest_labels
from cvxtao.dynamics.step_kernel import Stages, Steps, cheapest_steps
from cvxtao.timeline.simulation import Simulation
from cvxtao.timeline.tape_kernel import EQUAL

# The most pieces or labels that one unit's program may keep over all its slots: about 270 MB.
_MOST_PIECES, _MOST_LABELS = 1 << 24, 1 << 25
# The most labels that those of one slot may lead to.
_MOST_FOUND = 1 << 21
# A state may pass a bound by this share of its size, which is less than a check allows.
_SLACK = 1e-10
# A label is dear if it is behind the cheapest by what an action can cost in so many slots.
_DEAR = 8.0


class Path(NamedTuple):
    """Each slot's member. The cost is infinite if none was found, and the bound if none exists."""

    members: Indices
    cost: float
    bound: float


class MemberTables:
    """All the columns of every slot, by member. Units share no state, so one table serves all."""

    def __init__(self, simulation: Simulation, members: Array) -> None:
        self.simulation, derived = simulation, simulation.derived
        self._states = derived.states[~derived.is_known[derived.states]]
        self._actions, self._shape = members, (len(members), simulation.count, derived.size)
        ends = np.abs([end[:, self._states] for end in simulation.finite_bounds])
        #: For each column that is a state, a power of two that is about as large.
        self.sizes = np.ones(derived.size)
        self.sizes[self._states] = 2.0 ** np.frexp(ends[:, :3].max(axis=(0, 1)))[1]
        #: With each state at 0.
        self.values = self._at(0.0)

    def _at(self, states: Array | float) -> Array:
        table = np.tile(self.simulation.known, (self._shape[0], 1))
        table[:, : self._actions.shape[1]] = np.repeat(self._actions, self._shape[1], axis=0)
        table[:, self._states] = states
        return self.simulation.run(table, np.zeros((0, 2), np.int64)).reshape(self._shape)

    @cached_property
    def slopes(self) -> Array:
        """How much each column rises as each state goes from 0 to its size."""
        with np.errstate(invalid="ignore"):
            return self._at(self.sizes[self._states]) - self.values

    @cached_property
    def is_curved(self) -> Mask:
        """Which columns are not affine in the states, given the action."""
        derived = self.simulation.derived
        marked = np.zeros(derived.size, bool)
        for term, columns, pieces in zip(
            derived.terms, derived.columns, derived.pieces, strict=True
        ):
            if term.kind == "product":
                varies = derived.uses[pieces] @ (1.0 * derived.has_memory) > 0
                marked[columns] = varies.reshape(-1, 2).all(axis=1)
            elif term.kind != "copy":
                marked[columns] = derived.has_memory[columns]
        return derived.reached(marked, derived.inputs_of)

    @cached_property
    def steps(self) -> Indices:
        """The instruction of each column, or -1."""
        found, targets = np.full(self._shape[2], -1), self.simulation.tape.targets
        found[targets] = np.arange(targets.size)
        return found


class Recursion:
    """``columns`` are those of a unit that depend on its states, and ``graph`` is on its members.

    Attributes
    ----------
    priced : array of int
        Those of the columns that can have a cost.
    moves : int
        Those of its automaton.
    """

    def __init__(self, tables: MemberTables, columns: Indices, graph: Graph, members: int) -> None:
        self._tables, self._columns, self._members = tables, columns, members
        self._simulation = simulation = tables.simulation
        derived, order = simulation.derived, np.argsort(graph.moves[:, 0], kind="stable")
        self._moves, self._costs = graph.moves[order], graph.costs[order]
        self._firsts, self._nodes = np.flatnonzero(graph.is_first), graph.is_first.size
        self._states = np.flatnonzero(np.isin(derived.states, columns, kind="table"))
        self._rows = columns[columns > derived.width]
        self.priced, self.moves = columns[columns < derived.width], graph.costs.size
        # Round a cycle, `previous` starts from what the path itself leads to.
        self._has_start = not (simulation.cyclic and derived.is_previous[self._states].any())
        self._order = np.sort(tables.steps[columns][tables.steps[columns] >= 0])

    def _of(self, table: Array, columns: Indices | int) -> Array:
        """Return some columns by slot and member."""
        return np.array(table[: self._members, :, columns].swapaxes(0, 1), order="C")

    @cached_property
    def _slopes(self) -> Array:
        state = self._simulation.derived.states[self._states[0]]
        return self._of(self._tables.slopes, self.priced) / float(self._tables.sizes[state])

    @cached_property
    def _stages(self) -> tuple[Stages, float] | None:
        """The unit as one state that actions move by affine maps, if it is, and its size."""
        tables, derived, tape = self._tables, self._simulation.derived, self._simulation.tape
        if self._states.size != 1 or not self._has_start or tables.is_curved[self._columns].any():
            return None
        state, end = derived.states[self._states[0]], derived.nexts[self._states[0]]
        shift, slope = self._of(tables.values, end), self._of(tables.slopes, end)
        moved = np.abs(shift).max(where=np.isfinite(shift), initial=0.0)
        size = max(moved, abs(self._simulation.start[self._states[0]])) or tables.sizes[state]
        rows, rises = self._of(tables.values, self._rows), self._of(tables.slopes, self._rows)
        equal = tape.operations[tables.steps[self._rows]] == EQUAL
        with np.errstate(all="ignore"):
            edges = -rows / rises * tables.sizes[state]
        low, high = (end[:, state, None] for end in self._simulation.bounds)
        is_limit = rises != 0
        lower = np.maximum(
            low, edges.max(2, where=is_limit & (equal | (rises < 0)), initial=-np.inf)
        )
        upper = np.minimum(
            high, edges.min(2, where=is_limit & (equal | (rises > 0)), initial=np.inf)
        )
        lower, upper = (e + s * _SLACK * (size + np.abs(e)) for e, s in ((lower, -1), (upper, 1)))
        is_kept = (is_limit | (rows == 0) | ((rows < 0) & ~equal)).all(axis=2)
        upper[~(is_kept & np.isfinite(shift + slope + rows.sum(axis=2)))] = -np.inf
        return Stages(slope / tables.sizes[state], shift, lower, upper), size

    def finest(self, weights: Array) -> int:
        """Return the greatest fineness that memory allows under these costs."""
        count = self._simulation.count
        if self._folded(weights) is not None:
            return max(_MOST_PIECES // (count * self._nodes), 8)
        most = min(_MOST_LABELS // count, _MOST_FOUND // self._members)
        return max(most // self._nodes, 2)

    def cheapest(
        self, prices: Array, weights: Array, fineness: int, *, bounds: bool = True
    ) -> Path:
        """Take the cost of each member, and of each priced column, in each slot.

        For each slot and node, it keeps at most so many pieces or labels.
        """
        fineness = min(fineness, self.finest(weights))
        if (folded := self._folded(weights)) is None:
            return self._by_labels(prices, weights, fineness, bounds)
        assert self._stages is not None
        (stages, size), count = self._stages, len(prices)
        pieces = count * self._nodes * fineness + 2
        steps = Steps(
            np.empty(pieces), np.empty(pieces), np.empty((count + 1, self._nodes, 2), np.int64)
        )
        room, members = (
            np.empty((3, self._members * (fineness + 3) + 3, 2)),
            np.zeros(count, np.int64),
        )
        start = float(self._simulation.start[self._states[0]])
        work = 10.0 * count * self._costs.size * min(fineness, 4.0 ** min(count, 10))
        bound, cost = cheapest_steps.for_work(work)(
            stages,
            np.ascontiguousarray(prices + folded[0]),
            self._moves,
            self._costs,
            self._firsts,
            start,
            fineness,
            1e-2 * _SLACK * size,
            steps,
            room,
            members,
        )
        return Path(members, cost + folded[1] * start, bound + folded[1] * start)

    def _folded(self, weights: Array) -> tuple[Array | float, float] | None:
        """Move a cost on the state onto the members and the start, if all feel it alike."""
        if self._stages is None:
            return None
        if not weights.any():
            return 0.0, 0.0
        stages, own = self._stages[0], np.einsum("tmc,tc->tm", self._slopes, weights)
        if not all(np.allclose(a, a[:, :1], rtol=1e-13, atol=0) for a in (own, stages.slope)):
            return None
        worth = [0.0]
        for direct, slope in zip(
            own[::-1, 0].tolist(), stages.slope[::-1, 0].tolist(), strict=True
        ):
            worth.append(direct + slope * worth[-1])
        if np.abs(worth).max() > 1e6 * np.abs(own).max() * len(own):  # It would drown the rest.
            return None
        fixed = np.einsum("tmc,tc->tm", self._of(self._tables.values, self.priced), weights)
        return np.nan_to_num(fixed + np.c_[worth[-2::-1]] * stages.shift), worth[-1]

    @cached_property
    def _recurrence(self) -> Recurrence:
        derived, (lower, upper) = self._simulation.derived, self._simulation.bounds
        states, nexts = derived.states[self._states], derived.nexts[self._states]
        read = np.r_[derived.inputs_of[self._columns].indices, nexts]
        given = np.setdiff1d(read, self._columns).astype(np.int64)
        low, high = (np.vstack([end[0, states], end[:, nexts]]) for end in (lower, upper))
        values = self._of(self._tables.values, given)
        return Recurrence(self._order, given, values, np.c_[states, nexts], low, high, self.priced)

    def _by_labels(self, prices: Array, weights: Array, fineness: int, bounds: bool) -> Path:
        simulation, unit, count = self._simulation, self._recurrence, len(prices)
        most, states = max(fineness * self._nodes, self._firsts.size), self._states.size
        table = np.empty(4 << most.bit_length() >> 1, np.int64)
        keys, span = np.empty((most + 1, states + 1), np.int64), np.empty((3, states), np.int64)
        cells = Cells(table, keys, np.empty((2, states)), span)
        room = _labels(most + 1, states), _labels(most * self._members, states), cells
        trail, members = np.empty((count, most), np.int32), np.zeros(count, np.int64)
        work = 100.0 * count * self._members * min(most, float(self._members) ** min(count, 20))

        # Where states have a cost, it is only that which keeps the best paths from the far ones.
        finite = np.where(np.isfinite(prices), prices, np.nan)
        spread = np.nan_to_num(
            np.fmax.reduce(finite, axis=1) - np.fmin.reduce(finite, axis=1)
        ).mean()
        held = np.abs(weights).mean(axis=0) @ self._tables.sizes[self.priced]
        dear = float(_DEAR * ((spread + self._costs.max()) or held) * weights.any()) or np.inf

        def run(unit: Recurrence, relaxes: bool) -> tuple[float, bool]:
            return cheapest_labels.for_work(work)(
                simulation.tape,
                simulation.features,
                simulation.registers(),
                unit,
                np.array(prices, order="C"),
                np.array(weights, order="C"),
                self._moves,
                self._costs,
                self._firsts,
                dear,
                relaxes,
                room,
                trail,
                members,
            )

        def from_start(start: Array) -> Recurrence:
            lower, upper = (np.vstack([start, end[1:]]) for end in (unit.lower, unit.upper))
            return unit._replace(lower=lower, upper=upper)

        cost, is_exact = run(from_start(simulation.start[self._states]), False)
        if not self._has_start and cost < np.inf:
            last = self._table(members)[-1, unit.carried[:, 1]]
            wraps = simulation.derived.is_previous[self._states]
            cost = run(from_start(np.where(wraps, last, unit.lower[0])), False)[0]
        if is_exact and self._has_start:
            return Path(members, cost, cost)
        return Path(members, cost, run(unit, True)[0] if bounds else -np.inf)

    def columns(self, members: Indices) -> Array:
        """Return the priced columns of a path, one slot a row."""
        return self._table(members)[:, self.priced]

    def _table(self, members: Indices) -> Array:
        simulation, unit = self._simulation, self._recurrence
        table = np.zeros((len(members), simulation.derived.size))
        table[:, unit.given] = unit.values[np.arange(len(members)), members]
        table[:, simulation.derived.width] = 1.0
        table[0, unit.carried[:, 0]] = simulation.start[self._states]
        return simulation.run(table, unit.carried, self._order)


def _labels(count: int, states: int) -> Labels:
    return Labels(np.empty(count), *np.empty((2, count, states)), *np.empty((3, count), np.int64))
