"""What a controller knows of its switches, and what `Runs` lets them do in the next slot."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from cvxtao.base.arrays import Array, Mask
from cvxtao.base.signal import is_late
from cvxtao.control.saved import LARGEST, Saved
from cvxtao.convex.affine import Affine
from cvxtao.dynamics import automaton
from cvxtao.dynamics.switches import NUMBERS, Switches
from cvxtao.errors import ModelError
from cvxtao.model.rules import name_of, ordinary_in, rules_of_a_call
from cvxtao.model.statement import Statement
from cvxtao.sets.base import signals_of

# Stands for infinity in counts of slots, which are multiplied by zero.
_NO_LIMIT = 2.0**50
# In a file, the rows of `Uses` follow so many others.
_STATUS_ROWS = 5


def read_runs(statement: Statement, given: Any) -> Switches | None:
    """Return the switches that a controller's ``rules=`` adds. Refuse any rule it cannot keep."""
    added, own = rules_of_a_call(given), statement.rules
    for decision in statement.decisions:
        for signal in filter(is_late, signals_of(decision.set)):
            raise ModelError(
                f"The set of `{decision.name()}` holds the late signal `{signal.name()}`, so a "
                "controller could not know what it may choose. Write that limit as a rule."
            )
    for rule in (own + added).functions:
        raise (ModelError if any(rule is other for other in own.given) else TypeError)(
            f"A controller takes only Runs and constraints on one slot, as it sees one slot at a "
            f"time, and {name_of(rule)} is a function of all the slots. Use it in plan() or "
            "evaluate()."
        )
    for rule in own.constraints:
        for variable in ordinary_in([rule]):
            raise ModelError(
                f"A controller cannot keep {name_of(rule)}: the ordinary variable "
                f"`{variable.name()}` has one value for all slots, which only hindsight can "
                "choose. Make it a cp.Parameter, or use plan()."
            )
    runs = [rule for rule in added.runs if all(rule is not other for other in own.runs)]
    return Switches.read(statement, runs) if runs else None


class Uses(NamedTuple):
    """What each switch adds to each hard budget when it is on, with a row for each budget.

    ``probes`` counts the slots that found the switch free to be on or off.
    """

    probes: Array
    mean: Array
    least: Array
    greatest: Array


class SwitchState(NamedTuple):
    """The switches between two slots.

    Attributes
    ----------
    typical : array
        The running mean of each one's runs' lengths.
    paid : float
        What all starts and stops so far have cost.
    """

    status: automaton.Status
    typical: Array
    paid: float = 0.0
    uses: Uses | None = None

    @staticmethod
    def first(switches: Switches) -> "SwitchState":
        """Return the state before the first slot."""
        return SwitchState(automaton.first_status(switches), switches.least.mean(axis=0))

    def after(self, switches: Switches, action: Array) -> "SwitchState":
        """Return the state after a slot with this action."""
        status, typical, paid, on = self.status, self.typical, self.paid, switches.of(action) > 0.5
        if not (has_changed := on != status.on).any():
            following = automaton.Status(on, status.length + 1, status.is_open, status.starts)
            return SwitchState(following, typical, paid, self.uses)
        typical = typical + (has_changed & ~status.is_open) * (status.length - typical) / 16
        paid += float(automaton.cost(switches, status, on).sum())
        return SwitchState(automaton.after(switches, status, on), typical, paid, self.uses)

    def prices(self, switches: Switches) -> Array:
        """Return a cost on the action: a change must gain more than its cost over a typical run."""
        away = np.where(self.status.on, -0.5, 0.5) * (self.status.length + switches.has_past > 0)
        return switches.pulled(away * (switches.costs[0] + switches.costs[1]) / self.typical)

    def barred(self, switches: Switches, left: int) -> Mask:
        """Say which switches may not be off in the next slot, and in a second row which not on.

        ``left`` is the number of later slots up to the horizon, and negative if there is none.
        """
        barred = automaton.barred(switches, self.status)
        if left > 0 and switches.max_starts.min() < np.inf:
            changes = automaton.changes(switches, self.status, automaton.BOTH)
            barred |= changes & self._needs_its_starts(switches, left + 1)
        return np.asarray(barred)

    def _needs_its_starts(self, switches: Switches, slots: int) -> Mask:
        """Say which switches have the starts to last so many slots only if they do not change."""
        most, (on, length, _, made) = np.minimum(switches.most, _NO_LIMIT), self.status
        starts = np.minimum(switches.max_starts, _NO_LIMIT) - made
        if_changed = starts * most.sum(axis=0) + on * most[0]
        rest_of_run = np.where(on, most[1], most[0]) - length
        return np.asarray((if_changed < slots) & (slots <= if_changed + rest_of_run))

    def forced_slots(self, switches: Switches, state: int, left: int) -> Array:
        """Return the fewest of ``left`` later slots that each switch must spend in a ``state``.

        The two rows are for a switch that is off in this slot, and for one that is on. The fewest
        come from the shortest runs in that state, and the longest in the other.
        """
        least, most = switches.least[state], np.minimum(switches.most[1 - state], _NO_LIMIT)
        (_, length, is_open, made), is_in = (
            automaton.after(switches, self.status, automaton.BOTH),
            state == automaton.BOTH,
        )
        owed = is_in * np.clip(least - length, 0, left) * ~is_open
        used = ~is_in * np.minimum(length, most)  # Of the present run in the other state.
        periods, rest = np.divmod(left - owed + used, least + most)
        other_runs = (
            np.minimum(switches.max_starts, _NO_LIMIT) - made + np.maximum(state, automaton.BOTH)
        )
        return np.asarray(
            np.maximum(
                owed + periods * least + np.maximum(rest - most, 0), left - other_runs * most + used
            )
        )


def as_table(state: SwitchState | None) -> Array:
    """Return a state as a file holds it, with a column for each switch."""
    if state is None:
        return np.zeros((_STATUS_ROWS, 0))
    return np.vstack([*state.status, state.typical, *(state.uses or ())]).astype(float)


def from_table(table: Array, paid: float) -> SwitchState | None:
    """Undo `as_table`."""
    if not table.size:
        return None
    (on, length, is_open, starts, typical), rest = table[:_STATUS_ROWS], table[_STATUS_ROWS:]
    uses = Uses(*rest.reshape(len(Uses._fields), -1, len(on))) if rest.size else None
    return SwitchState(automaton.Status(on > 0, length, is_open > 0, starts), typical, paid, uses)


def switch_arrays(switches: Switches | None) -> dict[str, Any]:
    """Return the arrays that hold some rules. A name is its code points, and a 0 ends it."""
    if switches is None:
        rows, numbers, names = np.zeros((0, 1)), np.zeros((len(NUMBERS), 0)), ""
    else:
        rows = np.column_stack([switches.levels.matrix.toarray(), switches.levels.offset])
        numbers = switches.numbers
        names = "".join(name.replace("\0", "") + "\0" for name in switches.names)
    codes = np.array(list(map(ord, names)), np.int64)
    return {"switch_rows": rows, "switch_numbers": numbers, "switch_names": codes}


def switches_of(saved: Saved) -> Switches | None:
    """Undo `switch_arrays`."""
    if not (count := len(saved.switch_rows)):
        return None
    levels = Affine.of(saved.switch_rows[:, :-1], saved.switch_rows[:, -1])
    names = "".join(map(chr, saved.switch_names.tolist())).split("\0")[:count]
    return Switches.named(levels, names, saved.switch_numbers)


def fits(saved: Saved) -> bool:
    """Say whether the switches' arrays in a file fit the others."""
    count, heights = len(saved.switch_rows), (0, len(Uses._fields) * saved.spent.size)
    return bool(
        saved.switch_rows.shape[1] > 0
        and (saved.paced >= 0 or not count)
        and {saved.status.shape, saved.status_before.shape}
        <= {(_STATUS_ROWS + height, count) for height in heights}
        and saved.switch_numbers.shape == (len(NUMBERS), count)
        and np.count_nonzero(saved.switch_names == 0) == count
    )


def possible(saved: Saved) -> Mapping[str, Any]:
    """Say for each of them which values a controller can have saved."""
    codes = saved.switch_names
    return {
        "status": _can_be_a_state(saved.status),
        "status_before": _can_be_a_state(saved.status_before),
        "switch_rows": (saved.switch_rows == 0) | (np.abs(saved.switch_rows) > 1 / LARGEST),
        "switch_numbers": _can_be_runs(saved.switch_numbers),
        "switch_names": (codes >= 0) & (codes < 0x110000) & ((codes < 0xD800) | (codes > 0xDFFF)),
    }


def _can_be_a_state(table: Array) -> bool:
    if (state := from_table(table, 0.0)) is None:
        return True
    counts = [state.status.length, state.status.starts, state.typical - 1]
    counts += [] if state.uses is None else list(state.uses.probes)
    return bool(np.array_equal(as_table(state), table) and np.min(counts) >= 0)


def _can_be_runs(numbers: Array) -> bool:
    """Hold the rules to what `Runs` accepts."""
    rules = Switches.named(Affine.zero(0, 0), (), numbers)
    before = np.where(np.isnan(rules.before), 0.0, rules.before)
    counts = np.vstack([rules.least, rules.most, rules.max_starts, before])
    return bool(
        (np.abs(np.vstack([rules.least, rules.costs, before])) <= LARGEST).all()
        and (counts == np.floor(counts)).all()
        and ((rules.least >= 1) & (rules.least <= rules.most) & (rules.costs >= 0)).all()
        and (rules.max_starts >= 0).all()
    )
