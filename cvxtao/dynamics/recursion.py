"""A unit with states: its best path under prices, and a bound on that, by dynamic programming."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cvxtao.base.arrays import Array, Indices, Mask
from cvxtao.dynamics.graph import Graph
from cvxtao.dynamics.label_kernel import Cells, Labels, Recurrence, cheapest_labels
from cvxtao.dynamics.step_kernel import Stages, Steps, cheapest_steps
from cvxtao.model.derived import Derived
from cvxtao.timeline.simulation import NONE_CARRIED, Simulation
from cvxtao.timeline.tape_kernel import EQUAL

# The most pieces or labels that one unit's program may keep over all its slots: about 270 MB.
_MOST_PIECES, _MOST_LABELS = 1 << 24, 1 << 25
# The most labels that those of one slot may lead to.
_MOST_FOUND = 1 << 21
# A state may pass a bound by this share of its size, which is less than a check allows.
_SLACK = 1e-10
# A label is dear if it is behind the cheapest by what an action can cost in so many slots.
_DEAR = 8.0
# The labels for each node where rules may be broken.
_LENIENT = 64

#: To break a rule by its whole size costs so many times what a slot can.
HARM = 1e6


class Path(NamedTuple):
    """Each slot's member. The cost is infinite if none was found, and the bound if none exists."""

    members: Indices
    cost: float
    bound: float


class MemberTables:
    """All the columns of every slot, by member. Units share no state, so one table serves all."""

    def __init__(self, simulation: Simulation, members: Array, ends: Array | None = None) -> None:
        """``ends`` has some values of each state, if its bounds are not to give its size."""
        self.simulation, derived = simulation, simulation.derived
        is_moved = ~derived.is_known[derived.states]
        self._states = derived.states[is_moved]
        self._actions, self._shape = members, (len(members), simulation.count, derived.size)
        if ends is None:
            ends = np.vstack([end[:3, derived.states] for end in simulation.finite_bounds])
        #: For each column that is a state, a power of two that is about as large.
        self.sizes = np.ones(derived.size)
        self.sizes[self._states] = 2.0 ** np.frexp(np.abs(ends[:, is_moved]).max(axis=0))[1]
        self._given = np.eye(1, derived.size, derived.width) if is_moved.all() else simulation.known
        #: With each state at 0.
        self.values = self._at(0.0)

    def _at(self, states: Array | float) -> Array:
        table = np.empty(self._shape)
        table[:] = self._given
        table[:, :, : self._actions.shape[1]] = self._actions[:, None]
        table[:, :, self._states] = states
        self.simulation.run(table.reshape(-1, self._shape[2]), NONE_CARRIED)
        return table

    @cached_property
    def slopes(self) -> Array:
        """How much each column rises as each state goes from 0 to its size."""
        with np.errstate(invalid="ignore"):
            return self._at(self.sizes[self._states]) - self.values


class Course:
    """What a unit with states is, whatever the data: the ``columns`` that depend on its states.

    Attributes
    ----------
    states, rows, priced : array of int
        The numbers of its states, the columns that are rows of rules, and those that can cost.
    graph : Graph
        Its automaton, on its members, with the moves in order.
    """

    def __init__(self, derived: Derived, columns: Indices, graph: Graph, members: int) -> None:
        self.columns, self.members = columns, members
        order = np.argsort(graph.moves[:, 0], kind="stable")
        self.graph = replace(graph, moves=graph.moves[order], costs=graph.costs[order])
        self.states = np.flatnonzero(np.isin(derived.states, columns, kind="table"))
        self.rows, self.priced = columns[columns > derived.width], columns[columns < derived.width]
        self.equal = derived.equal[self.rows - derived.width - 1]
        self.order = np.sort(derived.steps[columns][derived.steps[columns] >= 0])
        self.is_affine = self.states.size == 1 and not derived.is_curved[columns].any()
        self._derived = derived

    @cached_property
    def given(self) -> Indices:
        """The other columns that it reads."""
        read = self._derived.inputs_of[self.columns].indices, self._derived.nexts[self.states]
        return np.setdiff1d(np.concatenate(read), self.columns).astype(np.int64)


class Recursion:
    """A course on the data of some slots, from the nodes of its automaton that are first.

    Attributes
    ----------
    priced : array of int
        Those of the columns that can have a cost.
    moves : int
        Those of its automaton.
    """

    def __init__(self, tables: MemberTables, course: Course, is_first: Mask) -> None:
        self._tables, self._course, self._members = tables, course, course.members
        self._simulation = simulation = tables.simulation
        self._moves, self._costs = course.graph.moves, course.graph.costs
        self._firsts, self._nodes = np.flatnonzero(is_first), is_first.size
        self._states, self._rows, self._order = course.states, course.rows, course.order
        self.priced, self.moves = course.priced, self._costs.size
        # Round a cycle, `previous` starts from what the path itself leads to.
        wraps = simulation.cyclic and simulation.derived.is_previous[self._states].any()
        self._has_start = not wraps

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
        if not (self._course.is_affine and self._has_start):
            return None
        state, end = derived.states[self._states[0]], derived.nexts[self._states[0]]
        shift, slope = self._of(tables.values, end), self._of(tables.slopes, end)
        moved = np.abs(shift).max(where=np.isfinite(shift), initial=0.0)
        size = max(moved, abs(self._simulation.start[self._states[0]])) or tables.sizes[state]
        rows, rises = self._of(tables.values, self._rows), self._of(tables.slopes, self._rows)
        equal = tape.operations[derived.steps[self._rows]] == EQUAL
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
            return self._by_labels(prices, weights, fineness, bounds, self._recurrence)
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
        low, high = (np.vstack([end[0, states], end[:, nexts]]) for end in (lower, upper))
        given, carried = self._course.given, np.c_[states, nexts]
        values, none = self._of(self._tables.values, given), np.zeros(0, np.int64)
        return Recurrence(
            self._order, given, values, carried, low, high, self.priced, none, np.zeros((0, 2))
        )

    def least_harmful(self, prices: Array, weights: Array, fineness: int) -> Path:
        """Return the cheapest of the paths that break the rules least, each by its own size."""
        unit, tables, weights = self._recurrence, self._tables, np.array(weights)
        rows = np.abs([self._of(table, self._rows) for table in (tables.values, tables.slopes)])
        sizes = rows.max(axis=(0, 1, 2), where=np.isfinite(rows), initial=0.0)
        scale = np.abs(prices).max(where=np.isfinite(prices), initial=0.0) + self._costs.max(
            initial=0.0
        )
        scale += np.abs(weights).max(axis=0) @ tables.sizes[self.priced]
        harms = HARM * (scale or 1.0) / np.where(sizes > 0, sizes, 1.0)
        free = np.full(unit.lower.shape, np.inf)
        harms = np.c_[harms, harms * self._course.equal]
        lenient = unit._replace(lower=-free, upper=free, rows=self._rows, harms=harms)
        return self._by_labels(prices, weights, min(fineness, _LENIENT), False, lenient)

    def _by_labels(
        self, prices: Array, weights: Array, fineness: int, bounds: bool, unit: Recurrence
    ) -> Path:
        simulation, count = self._simulation, len(prices)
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
        dear = (
            float(_DEAR * ((spread + self._costs.max(initial=0.0)) or held) * weights.any())
            or np.inf
        )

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
