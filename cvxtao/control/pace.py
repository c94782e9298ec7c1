"""What a controller knows between two slots: its multipliers, and what their steps rest on."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from cvxtao.algorithm.pacing_kernel import MEMORY, STATISTICS
from cvxtao.base.arrays import Array, Indices
from cvxtao.control.memory import Memory
from cvxtao.control.saved import Saved
from cvxtao.control.switching import SwitchState, as_table, from_table
from cvxtao.dynamics.switches import Switches
from cvxtao.model.multipliers import by_key

#: An array of `STATISTICS`, with a record for each multiplier and a last one for the objective.
Seen = Any

_FIELDS = len(STATISTICS.names or ())
_NEVER_NEGATIVE = (
    *("absolute", "square", "change", "level", "persistence"),
    *("slots", "age", "width", "probes", "cycle"),
)


class Pace(NamedTuple):
    """It is never changed, so a step that is interrupted leaves no trace in it.

    Attributes
    ----------
    statistics : array
        The numbers of `seen`. A plain array is much quicker to make in every slot.
    slots : int
        Those that `seen` comes from.
    spent : array
        What the slots have added to the hard budgets, each at the parameters' values of its time.
    states : array
        The values of the model's states, `previous` included.
    is_on_plan : bool
        Whether they are those that the plan in the `memory` leads to.
    queues : array
        What a `QueuePacer` knows of the backlogs.
    """

    multipliers: Array
    statistics: Array = np.zeros(0)
    slots: int = 0
    spent: Array = np.zeros(0)
    switches: SwitchState | None = None
    states: Array = np.zeros(0)
    memory: Memory = Memory()
    is_on_plan: bool = False
    queues: Array = np.zeros(0)

    @staticmethod
    def first(multipliers: Array, budgets: int = 0, switches: Switches | None = None) -> "Pace":
        """Return what is known before the first slot. Multipliers that are not 0 are trusted."""
        seen = np.zeros(multipliers.size + 1, STATISTICS)
        seen["level"][:-1], seen["age"][:-1] = np.abs(multipliers), MEMORY * multipliers.any()
        state = None if switches is None else SwitchState.first(switches)
        return Pace(multipliers, seen.view(float), 0, np.zeros(budgets), state)

    @property
    def seen(self) -> Seen:
        """What was seen of each row."""
        return self.statistics.view(STATISTICS)

    @property
    def paid(self) -> float:
        """What switching has cost."""
        return 0.0 if self.switches is None else self.switches.paid

    def carried(self, keys: Indices, wanted: Indices, floor: Array) -> "Pace":
        """Return it for the rows that a model has after a parameter changed."""
        multipliers, table = by_key(keys, self.multipliers, wanted), _as_table(self.statistics)
        seen = _from_table(np.hstack([by_key(keys, table[:, :-1], wanted), table[:, -1:]]))
        slots = self.slots * bool(np.isin(wanted, keys).all())
        switches = self.switches and self.switches._replace(uses=None)  # They are probed anew.
        memory = self.memory._replace(plan=None, learnt=None)
        multipliers = np.maximum(multipliers, floor)
        return Pace(
            multipliers, seen, slots, self.spent, switches, self.states, memory, False, self.queues
        )


def _as_table(statistics: Array) -> Array:
    return np.array(statistics.reshape(-1, _FIELDS).T) if statistics.size else np.zeros((0, 0))


def _from_table(table: Array) -> Array:
    return table.T.flatten()


def arrays(pace: Pace, previous: Pace) -> dict[str, Any]:
    """Return the arrays of a file for the pace after the last slot, and that before it."""
    return {
        "multipliers": pace.multipliers,
        "previous": previous.multipliers,
        "paced": np.array(pace.slots if pace.seen.size else -1),
        "seen": _as_table(pace.statistics),
        "seen_before": _as_table(previous.statistics),
        "spent": pace.spent,
        "spent_before": previous.spent,
        "status": as_table(pace.switches),
        "status_before": as_table(previous.switches),
        "paid": np.array([pace.paid, previous.paid]),
        "states": np.array([pace.states, previous.states]),
        "queues": np.array([pace.queues, previous.queues]),
        "is_on_plan": np.array(int(pace.is_on_plan)),
        **pace.memory.arrays(),
    }


def restored(saved: Saved, last_spent: Array) -> tuple[Pace, Pace]:
    """Undo `arrays`, given what the last slot spent."""
    slots, (paid, paid_before) = max(int(saved.paced), 0), saved.paid.tolist()
    seen, seen_before = _from_table(saved.seen), _from_table(saved.seen_before)
    status, status_before = (
        from_table(saved.status, paid),
        from_table(saved.status_before, paid_before),
    )
    spent_before = saved.spent_before if saved.spent_before.size else saved.spent - last_spent
    (states, before), memory = saved.states, Memory.restored(saved)
    now = saved.spent, status, states, memory, bool(saved.is_on_plan), saved.queues[0]
    earlier = spent_before, status_before, before, memory, False, saved.queues[1]
    return (
        Pace(saved.multipliers, seen, slots, *now),
        Pace(saved.previous, seen_before, max(slots - 1, 0), *earlier),
    )


def fits(saved: Saved) -> bool:
    """Say whether the pace's arrays in a file fit the others."""
    count = len(saved.keys)
    return bool(
        saved.multipliers.shape == saved.previous.shape == (count,)
        and saved.seen.shape == saved.seen_before.shape
        and saved.seen.shape == ((0, 0) if saved.paced < 0 else (_FIELDS, count + 1))
        and saved.paid.size == len(saved.states) == len(saved.queues) == 2
    )


def possible(saved: Saved) -> Mapping[str, Any]:
    """Say for each of them which values a controller can have saved."""
    return {
        "paced": -1 <= saved.paced <= saved.steps,
        "spent": saved.spent_before.size in (0, saved.spent.size),
        "is_on_plan": int(saved.is_on_plan) in (0, 1),
        "seen": _can_be_seen(saved.seen),
        "seen_before": _can_be_seen(saved.seen_before),
    }


def _can_be_seen(table: Array) -> bool:
    seen: Seen = _from_table(table).view(STATISTICS)
    return bool(
        all((seen[name] >= 0).all() for name in _NEVER_NEGATIVE)
        and (seen["lower"] <= seen["upper"]).all()
        and seen["absolute"][seen["square"] > 0].all()
    )
