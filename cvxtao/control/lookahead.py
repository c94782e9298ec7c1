"""Weighs a slot's action with what it leads to, by a plan of later slots or by states' values."""

from functools import cached_property

import numpy as np

from cvxtao.base.arrays import Array, Mask
from cvxtao.control.foresight import Expectation
from cvxtao.control.memory import Learnt, Plan
from cvxtao.control.pace import Pace
from cvxtao.control.restriction import Restriction
from cvxtao.control.stepper import Stepper
from cvxtao.dynamics.values import ValueFunction, Values
from cvxtao.errors import ModelError
from cvxtao.model.transitions import When
from cvxtao.rules.tolerance import Ranges
from cvxtao.search.coupling import set_limits
from cvxtao.search.region import Rows
from cvxtao.search.window import Window, WindowSearch
from cvxtao.sets.scenarios import Scenarios
from cvxtao.timeline.simulation import NONE_CARRIED
from cvxtao.timeline.timeline import Timeline

# The fewest slots of a window: with signals, with signals that have a cycle, and with none, where
# one plan serves many steps. It passes a cycle by half of one, and the known data by a whole one.
_SHORTEST, _WITH_A_CYCLE, _WITHOUT_DATA = 48, 32, 256
# That margin is at least so many slots.
_MARGIN = 12
# With an `end`, a window reaches a horizon that is so near. It grows to so many slots to meet one.
_NEAR, _LONGEST = 512, 1 << 13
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

_NONE = np.zeros(0)


class Lookahead:
    """What is worked out once for all the slots of a model with states or `Runs`."""

    def __init__(self, stepper: Stepper) -> None:
        self.stepper, self.model, self.switches = stepper, stepper.model, stepper.switches
        derived, switches = self.model.derived, self.switches
        self.horizon, self.derived = stepper.options.horizon or 0, derived
        self.has_end = derived is not None and bool((derived.when == When.LAST).any())
        self._has_memory = switches is not None or bool(derived and derived.has_memory.any())
        self._runs = 0 if switches is None else int(switches.least.sum(axis=0).max())
        if derived is not None and not self.search.is_complete:
            raise ModelError(
                f"A controller cannot keep {self.model.statement.first_rule} on a set that is only "
                "an oracle, which it cannot plan with. Write the set with MixedInteger or Points."
            )

    @cached_property
    def search(self) -> WindowSearch:
        """What plans a window."""
        return WindowSearch(self.model, self.switches, self.stepper.rules)

    @cached_property
    def search_without_runs(self) -> WindowSearch:
        """The same for a slot in which the `Runs` cannot be kept."""
        return WindowSearch(self.model, None, self.stepper.rules)

    @cached_property
    def values(self) -> ValueFunction | None:
        """What serves where the data is noise, if the model is of a kind that it takes."""
        search, switches = self.search, self.switches
        counts_starts = switches is not None and switches.max_starts.min() < np.inf
        if not search.has_units or self.has_end or counts_starts or search.partition is None:
            return None
        return ValueFunction.of(search.partition, set_limits(self.model))

    def prices(self, multipliers: Array) -> Array:
        """Return the cost of the extended action."""
        form = self.stepper.form
        return form.prices(multipliers) if form.count else form.cost

    def serves(self, expected: Expectation) -> bool:
        """Say whether to look ahead. Switches alone need not, if nothing can be foreseen."""
        if self.derived is not None:
            return True
        if any(isinstance(members, Scenarios) for members in self.model.sets):
            return False
        if expected.known:
            return self.search.is_complete
        is_foreseen = expected.fit.period > 0 and self.stepper.options.switches is None
        return is_foreseen and self.search.is_apart

    def slots(self, expected: Expectation, steps: int) -> int:
        """Return the length of the window."""
        if not self._has_memory:
            return 1
        period, left = expected.fit.period, self.horizon - steps
        least = _WITH_A_CYCLE if period else _SHORTEST if expected.reading.size else _WITHOUT_DATA
        count = 1 + expected.known + max(period, _MARGIN)
        count = max(count, 3 * period // 2, least, min(2 * self._runs, _NEAR))
        return left if 0 < left <= max(count, _NEAR * self.has_end) else count

    def timeline(self, readings: Array, states: Array, steps: int, *, has_end: bool) -> Timeline:
        """Return slots with these readings, from these states on."""
        found = Timeline(self.model, self.stepper.readings.data(readings), len(readings), steps)
        found.starts, found.elapsed, found.has_end = states, steps, has_end
        return found

    def slot(self, reading: Array, states: Array, steps: int) -> Timeline:
        """Return one slot, which is the last if the horizon ends with it."""
        return self.timeline(reading[None], states, steps, has_end=steps + 1 == self.horizon)

    def box(self, reading: Array, states: Array, steps: int) -> tuple[Array, Array]:
        """Return bounds on each column over some slots like this one."""
        readings = np.tile(reading, (_SHORTEST if self._has_memory else 1, 1))
        slots = self.timeline(readings, states, steps, has_end=False)
        ends = np.vstack(slots.simulation.finite_bounds)
        return ends.min(axis=0), ends.max(axis=0)

    def excess(self, slot: Timeline, table: Array) -> Array:
        """Return by how much the table of some slots breaks each row of the rules."""
        derived, rules = self.derived, self.stepper.rules
        assert derived is not None
        if rules is None:
            return np.zeros((len(table), 0))
        rows = table[:, derived.width + 1 :]
        if rows.max() <= 0 and not rows[:, derived.equal].any():
            return np.zeros((len(table), rules.equal.size))
        # What is only rounding goes by the size that any action could give to each column.
        every = np.vstack([table, *slot.simulation.enclosure(NONE_CARRIED)])[:, : derived.width]
        every, ranges = np.nan_to_num(every, posinf=0.0, neginf=0.0), self._ranges
        around = ranges.around(every, is_log=not ranges.is_exact)
        return rules.excess(rules.of(slot), every[: len(table)], _NONE, around=around)

    @cached_property
    def _ranges(self) -> Ranges:
        return Ranges(self.model)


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
        return min(left, _LONGEST) if left > 0 else _NEAR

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
        if expected.known or 0 < left <= (_MARGIN if is_apart else 1):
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
        count = max(count, _MARGIN * (not expected.fit.is_noise))
        if 0 <= (left := lookahead.horizon - self._steps - 1) <= max(count, _MARGIN):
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
