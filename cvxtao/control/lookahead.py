"""What a controller with states or `Runs` works out once, to look ahead in every slot."""

from functools import cached_property

import numpy as np

from cvxtao.base.arrays import Array
from cvxtao.control.foresight import Expectation
from cvxtao.control.stepper import Stepper
from cvxtao.dynamics.values import ValueFunction
from cvxtao.errors import ModelError
from cvxtao.model.transitions import When
from cvxtao.rules.tolerance import Ranges
from cvxtao.search.coupling import set_limits
from cvxtao.search.window import WindowSearch
from cvxtao.sets.scenarios import Scenarios
from cvxtao.timeline.simulation import NONE_CARRIED
from cvxtao.timeline.timeline import Timeline

# The fewest slots of a window: with signals, with signals that have a cycle, and with none, where
# one plan serves many steps. It passes a cycle by half of one, and the known data by a whole one.
_SHORTEST, _WITH_A_CYCLE, _WITHOUT_DATA = 48, 32, 256
# That margin is at least so many slots.
MARGIN = 12
# With an `end`, a window reaches a horizon that is so near. It grows to so many slots to meet one.
NEAR, LONGEST = 512, 1 << 13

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
        count = 1 + expected.known + max(period, MARGIN)
        count = max(count, 3 * period // 2, least, min(2 * self._runs, NEAR))
        return left if 0 < left <= max(count, NEAR * self.has_end) else count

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
