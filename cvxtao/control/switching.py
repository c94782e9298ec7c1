"""Keeps `Runs` one slot at a time."""

from typing import Any

import numpy as np

from cvxtao.base.arrays import Array, Mask
from cvxtao.convex.affine import Affine
from cvxtao.errors import InfeasibleError
from cvxtao.model.runs import Runs
from cvxtao.model.statement import Statement
from cvxtao.rules.functions import name_of
from cvxtao.rules.rules import read_rules
from cvxtao.rules.switches import Switches
from cvxtao.sets.base import FlatOracle

#: A *status* has these rows, and a column for each switch: whether it is on, for how many slots,
#: whether that began before anyone knows, its starts, and the running mean of its runs' lengths.
#: Under hard budgets, the rows of `commitments` follow.
ON, LENGTH, IS_OLD, STARTS, TYPICAL, STATUS_ROWS = range(6)

# What a switch that must not change is worth, as multiples of the whole cost of an action.
_PENALTIES = (2.0, 1e3, 1e6)
# Stands for infinity in counts of slots, which are multiplied by zero.
_NO_LIMIT = 2.0**50


def read_runs(statement: Statement, given: Any) -> Switches | None:
    """Check a controller's ``rules=``."""
    rules = read_rules(given)
    for rule in rules:
        if not isinstance(rule, Runs):
            raise TypeError(
                f"A controller takes only Runs, as it sees one slot at a time, and {name_of(rule)} "
                "is a function of all the slots. Use it in plan() or evaluate()."
            )
    return Switches.read(statement, rules) if rules else None


def first_status(switches: Switches | None) -> Array:
    """Return the status before the first slot."""
    if switches is None:
        return np.zeros((STATUS_ROWS, 0))
    before = switches.before
    return np.array([before > 0, np.abs(before), before == 0, 0 * before, switches.least.mean(0)])


def status_after(switches: Switches, status: Array, action: Array) -> Array:
    """Return the status after a slot with this action."""
    following, on = status.copy(), switches.levels(action) > 0.5
    following[LENGTH] += 1
    if (has_changed := on != status[ON]).any():
        has_ended = has_changed & (status[IS_OLD] == 0)
        following[TYPICAL] += has_ended * (status[LENGTH] - status[TYPICAL]) / 16
        following[ON], following[STARTS] = on, status[STARTS] + (has_changed & on)
        following[LENGTH, has_changed], following[IS_OLD, has_changed] = 1, 0
    return following


def switching_prices(switches: Switches, status: Array) -> Array:
    """Return a cost on the action: a change must gain more than its cost over a typical run."""
    away = 1.0 - 2 * status[ON]
    return np.asarray(
        switches.levels.matrix.T @ (away * switches.costs.mean(axis=0) / status[TYPICAL])
    )


def forced_slots(switches: Switches, status: Array, state: int, left: int) -> Array:
    """Return the fewest of ``left`` later slots that each switch must spend in a ``state``.

    The two rows are for a switch that is off in this slot, and for one that is on. The fewest
    come from the shortest runs in that state, and the longest in the other.
    """
    level = np.array([[0], [1]])
    least, most = switches.least[state], np.minimum(switches.most[1 - state], _NO_LIMIT)
    stays, is_in = level == status[ON], level == state
    length = 1 + stays * status[LENGTH]
    owed = is_in * np.clip(least - length, 0, left) * (1 - stays * status[IS_OLD])
    used = ~is_in * np.minimum(length, most)  # Of the present run in the other state.
    periods, rest = np.divmod(left - owed + used, least + most)
    starts = np.minimum(switches.max_starts, _NO_LIMIT) - status[STARTS] - level * ~stays
    other_runs = starts + np.maximum(state, level)
    return np.asarray(
        np.maximum(
            owed + periods * least + np.maximum(rest - most, 0), left - other_runs * most + used
        )
    )


def _needs_its_starts(switches: Switches, status: Array, slots: int) -> Mask:
    """Say which switches have the starts to last for so many slots only if they do not change."""
    most, on = np.minimum(switches.most, _NO_LIMIT), status[ON]
    starts = np.minimum(switches.max_starts, _NO_LIMIT) - status[STARTS]
    if_changed = starts * most.sum(axis=0) + on * most[0]
    rest_of_run = np.where(on, most[1], most[0]) - status[LENGTH]
    return np.asarray((if_changed < slots) & (slots <= if_changed + rest_of_run))


class RuledOracle:
    """Finds one slot's cheapest action among those that keep the rules.

    ``left`` is the number of later slots up to the horizon, and negative if there is none.
    """

    def __init__(
        self, switches: Switches, status: Array, cheapest: FlatOracle, slot: int, left: int
    ) -> None:
        on, columns = status[ON].astype(np.int64), np.arange(len(switches))
        must_stay = (status[LENGTH] < switches.least[on, columns]) & (status[IS_OLD] == 0)
        must_stay |= (on == 0) & (status[STARTS] >= switches.max_starts)
        if left > 0 and switches.max_starts.min() < np.inf:
            must_stay |= _needs_its_starts(switches, status, left + 1)
        self._must_change = status[LENGTH] >= switches.most[on, columns]
        self._must_stay, self._on = must_stay, on
        self._switches, self._cheapest, self._slot = switches, cheapest, slot
        self._held = np.flatnonzero(must_stay | self._must_change)

    def __call__(self, cost: Array) -> Array:
        if not self._held.size:
            self._broken(action := self._cheapest(cost))
            return action
        matrix, names = self._switches.levels.matrix, self._switches.names
        push = matrix.T @ ((1.0 - 2 * self._on) * (1.0 * self._must_stay - self._must_change))
        unit = (float(np.abs(cost).sum()) or 1.0) / least_coefficient(self._switches)
        for penalty in _PENALTIES:
            cost = cost + penalty * unit * push
            if not (faults := self._broken(action := self._cheapest(cost))).any():
                return action
        raise InfeasibleError(
            f"In slot {self._slot:,}, no action on offer keeps the Runs of "
            f"{', '.join(f'`{names[s]}`' for s in self._held[:8])}: the nearest breaks that of "
            f"`{names[int(faults.argmax())]}`. Nothing has changed."
        )

    def _broken(self, action: Array) -> Mask:
        levels = self._switches.levels(action)
        self._switches.require_zero_or_one(levels[None, :], f"in slot {self._slot:,}")
        return np.asarray(np.where((levels > 0.5) == self._on, self._must_change, self._must_stay))

    def equalities(self) -> Affine:
        """Return the map of an action that is zero where it keeps the rules."""
        rows = self._switches.levels[self._held]
        return Affine(rows.matrix, rows.offset - (self._on != self._must_change)[self._held])


def least_coefficient(switches: Switches) -> float:
    """Return the size of the least that any switch has, or 1."""
    return float(np.abs(switches.levels.matrix.data).min(initial=1.0))
