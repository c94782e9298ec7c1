"""Keeps `Runs` one slot at a time."""

from collections.abc import Callable
from typing import Any

import numpy as np

from cvxtao.base.arrays import Array
from cvxtao.errors import InfeasibleError
from cvxtao.model.model import Statement
from cvxtao.rules.functions import name_of
from cvxtao.rules.rules import read_rules
from cvxtao.rules.runs import Runs
from cvxtao.rules.switches import Switches

#: A *status* has these rows, and a column for each switch: whether it is on, for how many slots,
#: whether that began before anyone knows, its starts, and the running mean of its runs' lengths.
ON, LENGTH, IS_OLD, STARTS, TYPICAL, STATUS_ROWS = range(6)

# What a switch that must not change is worth, as multiples of the whole cost of an action.
_PENALTIES = (2.0, 1e3, 1e6)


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


def steer(
    switches: Switches, status: Array, cost: Array, cheapest: Callable[[], Array], slot: int
) -> Callable[[Array], bool]:
    """Change ``cost`` so that the cheapest action keeps the rules, and return a test of that.

    A change must also gain more, in this slot, than its cost spread over a typical run.
    """
    on, columns, rows = status[ON].astype(np.int64), np.arange(len(switches)), switches.levels
    must_stay = (status[LENGTH] < switches.least[on, columns]) & (status[IS_OLD] == 0)
    must_stay |= (on == 0) & (status[STARTS] >= switches.max_starts)
    must_change = status[LENGTH] >= switches.most[on, columns]
    away = 1.0 - 2 * on
    cost += rows.matrix.T @ (away * switches.costs.mean(axis=0) / status[TYPICAL])

    def broken(action: Array) -> Array:
        levels = rows(action)
        switches.require_zero_or_one(levels[None, :], f"in slot {slot:,}")
        return np.asarray(np.where((levels > 0.5) == on, must_change, must_stay))

    if (must_stay | must_change).any():
        push = rows.matrix.T @ (away * (1.0 * must_stay - must_change))
        least = np.abs(rows.matrix.data[rows.matrix.data != 0]).min(initial=1.0)
        unit = (float(np.abs(cost).sum()) or 1.0) / least
        for penalty in _PENALTIES:
            cost += penalty * unit * push
            if not (faults := broken(cheapest())).any():
                break
        else:
            names = ", ".join(
                f"`{switches.names[s]}`" for s in np.flatnonzero(must_stay | must_change)[:8]
            )
            raise InfeasibleError(
                f"In slot {slot:,}, no action on offer keeps the Runs of {names}: the nearest "
                f"breaks that of `{switches.names[int(faults.argmax())]}`. Nothing has changed."
            )
    return lambda action: not broken(action).any()
