"""Weighs a slot's action with what it leads to, by a plan of later slots or by states' values."""

from functools import cached_property

import numpy as np

from cvxtao.base.arrays import Array, Mask
from cvxtao.control.foresight import Expectation
from cvxtao.control.lookahead import LONGEST, MARGIN, NEAR, Lookahead
from cvxtao.control.memory import Learnt, Plan
from cvxtao.control.pace import Pace
from cvxtao.control.restriction import Restriction
from cvxtao.dynamics.values import Values
from cvxtao.errors import ModelError
from cvxtao.search.region import Rows
from cvxtao.search.window import Window
from cvxtao.timeline.timeline import Timeline

# A plan is followed for this share of its slots, while nothing turns out otherwise.
_FOLLOWED = 0.25
# A plan of coupled units is slow to make, so news of its far half may wait for this share of it.
_WAITED = 1 / 16
# Coupled units take their data for noise until so many slots say otherwise.
_TELLING = 64
# The most later slots in which all that late signals may do is weighed.
_MOST_WEIGHED = 96
# Values are learnt again when the prices have moved by this share, but not within so many slots.
_MOVED, _SOONEST = 0.1, 8


class Outlook(Restriction):
    """The actions of one slot, each at its cost with that of the best later slots.

    Attributes
    ----------
    memory : Memory
        With the plan or the values behind the action that was found first.
    """

    def __init__(
        self,
        plain: Restriction,
        lookahead: Lookahead,
        expected: Expectation,
        pace: Pace,
        steps: int,
        *,
        cost: Array,
        reading: Array,
    ) -> None:
        """``cost`` is that of the slot's columns, and ``reading`` a guess at its data."""
        super().__init__(plain.offered, plain.free, plain.barred, plain.coefficients)
        self._lookahead, self._expected, self._pace, self._steps = lookahead, expected, pace, steps
        self._cost, self._reading, self.memory = cost.copy(), reading, expected.memory
        self._has_plan = False
        self._status = pace.switches and pace.switches.status
        self._prices = lookahead.prices(pace.multipliers)
        self._now, self._tables = lookahead.slot(reading, pace.states, steps), dict[bytes, Array]()

    @cached_property
    def widths(self) -> Array:
        """How far each column can move."""
        if self._lookahead.derived is None:
            return self.offered.widths
        lower, upper = self._lookahead.box(self._reading, self._pace.states, self._steps)
        return upper - lower

    def is_planned(self, action: Array) -> bool:
        """Say whether an action is that of the plan in the memory."""
        plan = self.memory.plan
        age = self._steps - plan.first if plan else 0
        return bool(self._has_plan and plan and np.array_equal(plan.actions[age], action))

    def _table(self, action: Array) -> Array:
        if (key := action.tobytes()) not in self._tables:
            self._tables[key] = self._now.simulation.of(action[None])
        return self._tables[key]

    def completed(self, action: Array) -> Array:
        """Return an action's columns."""
        derived = self._lookahead.derived
        return action if derived is None else self._table(action)[0, : derived.width]

    def excess(self, actions: Array) -> Array:
        """Return by how much some actions break each row of the rules."""
        if self._lookahead.derived is None:
            return super().excess(actions)
        return np.vstack([self._lookahead.excess(self._now, self._table(a)) for a in actions])

    def nearest(self, cost: Array, budgets: list[Rows], near: Array) -> Array:
        """Return the cheapest action that exceeds some ``budgets`` least, if that can be told."""
        return super().nearest(cost, budgets, near) if self._lookahead.derived is None else near

    def cheapest(self, cost: Array) -> Array:
        """Return the first action of the best plan. The rules of this slot come before all."""
        extra, count = cost - self._cost, self._lookahead.slots(self._expected, self._steps)
        is_own = not extra.any() and self._reading is self._expected.reading
        if self._uses_values():
            action: Array | None = self._by_values(cost, extra)
        else:
            action = self._by_a_plan(count, extra, is_own=is_own)
        if action is not None and not self._harm(action):
            return action
        # A forecast, or a later slot, is no reason to break a rule now.
        nearest = self._for_this_slot(cost, extra)
        while action is None or self._harm(action) > self._harm(nearest) * (1 + 1e-9):
            if (count := count // 2) < 2:
                return nearest
            found = self._planned(self._rows(count)[0], extra, None, has_end=False)
            action = None if found is None else found[0]
        return action

    def _harm(self, action: Array) -> float:
        if self.broken(action).any() or not np.isfinite(self.completed(action)).all():
            return np.inf
        return float(self.excess(action[None]).sum())

    def _for_this_slot(self, cost: Array, extra: Array) -> Array:
        if self._lookahead.derived is None:
            return super().cheapest(cost)
        window = Window(self._now, self._prices, extra)
        if (found := self._lookahead.search.plan(window, self._status, self.barred, None)) is None:
            found = self._lookahead.search_without_runs.plan(window, None, None, None)
        return self.free(cost) if found is None else found[0]

    def _timeline(self, readings: Array, *, has_end: bool) -> Timeline:
        return self._lookahead.timeline(readings, self._pace.states, self._steps, has_end=has_end)

    def _rows(self, count: int) -> tuple[Array, Mask]:
        rows, is_given = self._expected.rows(count)
        rows[0] = self._reading
        return rows, is_given

    def _planned(
        self, rows: Array, extra: Array, start: Array | None, *, has_end: bool
    ) -> Array | None:
        window = Window(self._timeline(rows, has_end=has_end), self._prices, extra)
        return self._lookahead.search.plan(window, self._status, self.barred, start)

    def _by_a_plan(self, count: int, extra: Array, *, is_own: bool) -> Array | None:
        """Follow the last plan, or else make one. One at the slot's own cost is remembered."""
        lookahead, steps, kept = self._lookahead, self._steps, self.memory.plan
        (rows, is_given), made, start = self._rows(count), steps, None
        if kept is not None and (age := steps - kept.first) < len(kept.actions):
            reaches_the_end = kept.first + len(kept.actions) == lookahead.horizon
            if reaches_the_end or steps - kept.made < _FOLLOWED * len(kept.actions):
                if is_own and self._still_holds(kept, rows, is_given):
                    self._has_plan = True
                    return np.array(kept.actions[age])
                made, start = kept.made, kept.actions[age : age + count]
        try:
            actions = self._planned(rows, extra, start, has_end=lookahead.has_end)
            while actions is not None and self._needs_longer(rows, actions):
                rows = self._rows(min(2 * len(rows), self._longest))[0]
                actions = self._planned(rows, extra, None, has_end=True)
        except ModelError:  # A forecast may be outside an expression's domain.
            if not (rows := rows[is_given.all(axis=1)]).size or len(rows) == count:
                raise
            actions = self._planned(rows, extra, None, has_end=False)
        if actions is not None and is_own:
            plan = Plan(made, steps, actions, rows, self._pace.multipliers)
            self.memory, self._has_plan = self.memory._replace(plan=plan), True
        return None if actions is None else np.array(actions[0])

    def planned_mean(self, multipliers: Array) -> Array | None:
        """Return the mean extended action of the window's best plan at other multipliers."""
        lookahead = self._lookahead
        rows = self._rows(lookahead.slots(self._expected, self._steps))[0]
        slots = self._timeline(rows, has_end=lookahead.has_end)
        window = Window(slots, lookahead.prices(multipliers), 0 * self._cost)
        if (actions := lookahead.search.plan(window, self._status, self.barred, None)) is None:
            return None
        return np.asarray(slots.extended(slots.completed(actions)).mean(axis=0))

    def _still_holds(self, kept: Plan, rows: Array, is_given: Mask) -> bool:
        if not self._pace.is_on_plan or not np.array_equal(kept.multipliers, self._pace[0]):
            return False
        age = self._steps - kept.first
        assumed = kept.readings[age:][: len(rows)]
        is_new = is_given.copy()
        is_new[: len(assumed)] &= rows[: len(assumed)] != assumed
        can_wait = not self._lookahead.search.is_apart and age < _WAITED * len(kept.actions)
        return not is_new[: len(assumed) // 2 + 1 if can_wait else None].any()

    @property
    def _longest(self) -> int:
        left = self._lookahead.horizon - self._steps
        return min(left, LONGEST) if left > 0 else NEAR

    def _needs_longer(self, rows: Array, actions: Array) -> bool:
        """Say whether a window is too short to bring the states to their ``end``."""
        if not self._lookahead.has_end or len(rows) >= self._longest:
            return False
        slots = self._timeline(rows, has_end=True)
        return bool(self._lookahead.excess(slots, slots.simulation.of(actions))[-1].any())

    def _uses_values(self) -> bool:
        lookahead, expected = self._lookahead, self._expected
        if lookahead.derived is None or not expected.reading.size:
            return False
        if self._is_stochastic:
            return lookahead.values is not None
        left, is_apart = lookahead.horizon - self._steps, lookahead.search.is_apart
        if expected.known or 0 < left <= (MARGIN if is_apart else 1):
            return False  # The values are for a run without end, of which nothing is known.
        is_early = self._steps < _TELLING and not is_apart
        return (expected.is_noise or is_early) and lookahead.values is not None

    @property
    def _is_stochastic(self) -> bool:
        """Whether the window is to weigh all that late signals may do, and not just their mean."""
        expected, is_apart = self._expected, self._lookahead.search.is_apart
        return is_apart and expected.known <= _MOST_WEIGHED and expected.has_late_noise

    def _values_after_this_slot(self, values: Values) -> Values:
        lookahead, expected = self._lookahead, self._expected
        if not self._is_stochastic or lookahead.values is None:
            return values
        count = max(expected.known, min(expected.fit.period, _MOST_WEIGHED))
        count = max(count, MARGIN * (not expected.fit.is_noise))
        if 0 <= (left := lookahead.horizon - self._steps - 1) <= max(count, MARGIN):
            count, values = left, values._replace(table=0 * values.table)
        if not count:
            return values
        readings, late = expected.later_outcomes(count)
        slots = lookahead.timeline(readings, self._pace.states, self._steps + 1, has_end=False)
        return lookahead.values.before(values, slots, late, self._prices)

    def _by_values(self, cost: Array, extra: Array) -> Array:
        function, expected = self._lookahead.values, self._expected
        assert function is not None
        if (learnt := self.memory.learnt) is None or self._is_stale(learnt):
            draws, late = expected.draws()
            slots, before = self._timeline(draws, has_end=False), learnt and learnt.values.prices
            values = function.learnt(slots, late, self._prices, before)
            learnt = Learnt(self._steps, self._pace.multipliers, values)
            self.memory = self.memory._replace(learnt=learnt, plan=None)
        is_guess = self._reading is not expected.reading
        outcomes = self._reading[None] if is_guess else expected.outcomes()
        slot = Window(self._timeline(outcomes, has_end=False), self._prices, extra, len(outcomes))
        values = self._values_after_this_slot(learnt.values)
        return function.cheapest(values, slot, self._status, self.free, cost)

    def _is_stale(self, learnt: Learnt) -> bool:
        old, new = learnt.multipliers, self._pace.multipliers
        has_moved = (np.abs(new - old) > _MOVED * np.maximum(np.abs(old), np.abs(new))).any()
        is_due = bool(has_moved) and self._steps >= learnt.slot + _SOONEST
        return is_due or learnt.slot < self.memory.fitted_at
