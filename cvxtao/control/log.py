"""What a controller remembers of its slots, in bounded memory."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from cvxtao.base.arrays import Array, Indices
from cvxtao.control.pace import Pace
from cvxtao.control.saved import MOST_COUNT, Saved
from cvxtao.results.history import staggered_start
from cvxtao.results.records import MULTIPLIERS_KEPT
from cvxtao.timeline.forecast import MOST_SEEN

#: The last slots are kept: at most so many, and so many numbers (8 MB), but at least 64 slots.
MOST_SLOTS, MOST_NUMBERS = 1 << 17, 1 << 20
# With states, it may keep so many times the numbers to have the slots that a forecast learns from.
_FOR_A_FORECAST = 8


class Mark(NamedTuple):
    """At one step: the total of the actions, the multipliers' length and first entries, and
    what switching has cost."""

    total: Array
    multipliers: Array
    cost: float


class Log(NamedTuple):
    """The last slots in a ring, and running totals at four steps in each doubling.

    The ring has a spare row, so a log stays as it is when its successor is made.

    Attributes
    ----------
    actions, offers, readings : array
        Slot t is in row ``t % len(actions)``. An offer is a scenario's number, or below zero for
        a set that the caller brought. An action is the extended one.
    excess : array
        Likewise, by how much it broke each row of the rules on one slot, as they then were.
    derived : array
        Likewise, its derived columns.
    since : int
        The first slot under the present values of the parameters.
    has_strayed : bool
        Whether an action was ever taken that was not on offer.
    awaits : bool
        Whether the last slot's late signals are still only what they were expected to be.
    """

    actions: Array
    offers: Indices
    readings: Array
    excess: Array
    derived: Array
    total: Array
    steps: int
    since: int
    marks: Mapping[int, Mark]
    has_strayed: bool = False
    awaits: bool = False

    @staticmethod
    def empty(size: int, decisions: int, signals: int, rules: int, derived: int) -> "Log":
        """Return the log before the first slot."""
        slots = MOST_NUMBERS // (size + signals + rules + derived)
        slots = max(slots, min(_FOR_A_FORECAST * slots, MOST_SEEN) * bool(derived), 64)
        rows = 1 + min(MOST_SLOTS, slots)
        actions, *others = (np.zeros((rows, n)) for n in (size, signals, rules, derived))
        offers, (readings, excess, columns) = np.zeros((rows, decisions), np.int64), others
        return Log(actions, offers, readings, excess, columns, np.zeros(size), 0, 0, {})

    def added(
        self, action: Array, offers: list[int] | None, reading: Array, pace: Pace, *, awaits: bool
    ) -> "Log":
        """Return the log with one more slot. The caller must `note` the rest of it, if any."""
        actions, numbers, readings, excess, derived, total, steps, since, marks, strayed, _ = self
        row = steps % len(actions)
        actions[row], readings[row], steps = action, reading, steps + 1
        if offers is not None or numbers[row, 0] or numbers.shape[1] > 1:
            numbers[row] = offers or 0
        parts = actions, numbers, readings, excess, derived, total + action, steps, since, marks
        log = tuple.__new__(Log, (*parts, strayed, awaits))  # Its own constructor is slow.
        # The steps with at most three leading binary digits: 1, ..., 8, 10, 12, 14, 16, 20, ...
        return log.marked(pace) if steps < 8 * (steps & -steps) else log

    def note(self, excess: Array | None, columns: Array) -> None:
        """Put what the last slot broke, and its derived columns, in the ring."""
        if excess is not None:
            self.excess[self.last_row] = excess
        if count := self.derived.shape[1]:
            self.derived[self.last_row] = columns[-count:]

    def history(self, count: int) -> Array:
        """Return the readings of the last so many slots, as far as they are kept."""
        return self.readings[self.rows(self.kept(max(self.steps - count, 0)))]

    def amended(self, action: Array, pace: Pace, has_strayed: bool, *, awaits: bool) -> "Log":
        """Return the log with another last action. The caller must then put that in the ring."""
        total, flags = self.total + (action - self.last), (self.has_strayed or has_strayed, awaits)
        log = Log(*self[:5], total, self.steps, self.since, self.marks, *flags)
        return log.marked(pace) if self.steps in self.marks else log

    def marked(self, pace: Pace) -> "Log":
        """Return the log with a mark at the present step."""
        kept = np.append(np.linalg.norm(pace.multipliers), pace.multipliers[:MULTIPLIERS_KEPT])
        return self._replace(marks={**self.marks, self.steps: Mark(self.total, kept, pace.paid)})

    @property
    def last_row(self) -> int:
        """Where the last slot is."""
        return (self.steps - 1) % len(self.actions)

    @property
    def last(self) -> Array:
        """The last slot's action."""
        action: Array = self.actions[self.last_row]
        return action

    @property
    def window(self) -> range:
        """The staggered window of the slots since the parameters changed, as far as it is kept."""
        return self.kept(self.since + staggered_start(self.steps - self.since))

    def kept(self, start: int) -> range:
        """Return those slots from ``start`` on that are still in the ring."""
        return range(max(start, self.steps - len(self.actions) + 1), self.steps)

    def rows(self, slots: range) -> Indices:
        """Return where these slots are."""
        return np.arange(slots.start, slots.stop) % len(self.actions)

    def arrays(self) -> dict[str, Any]:
        """Return its arrays for a file."""
        rows, steps = self.rows(self.kept(0)), sorted(self.marks)
        marks, states = [self.marks[s] for s in steps], np.zeros((len(steps), 1 + MULTIPLIERS_KEPT))
        for row, mark in zip(states, marks, strict=True):
            row[: mark.multipliers.size] = mark.multipliers
        return {
            "steps": np.array(self.steps),
            "since": np.array(self.since),
            "actions": self.actions[rows],
            "offers": self.offers[rows],
            "readings": self.readings[rows],
            "excess": self.excess[rows],
            "derived": np.nan_to_num(self.derived[rows], posinf=0.0, neginf=0.0),
            "total": self.total,
            "mark_steps": np.array(steps, np.int64),
            "mark_totals": np.reshape([mark.total for mark in marks], (-1, self.total.size)),
            "mark_multipliers": states,
            "mark_costs": np.array([mark.cost for mark in marks], float),
            "has_strayed": np.array(int(self.has_strayed)),
            "awaits": np.array(int(self.awaits)),
        }

    def restored(self, saved: Saved) -> "Log":
        """Fill an empty log from a file."""
        costs = saved.mark_costs if saved.mark_costs.size else np.zeros(len(saved.mark_steps))
        states = saved.mark_multipliers[:, : 1 + saved.multipliers.size]
        log = self._replace(
            total=saved.total,
            steps=int(saved.steps),
            since=int(saved.since),
            marks=dict(
                zip(
                    saved.mark_steps.tolist(),
                    map(Mark, saved.mark_totals, states, costs),
                    strict=True,
                )
            ),
            has_strayed=bool(saved.has_strayed),
            awaits=bool(saved.awaits),
        )
        rows = log.rows(log.kept(log.steps - len(saved.actions)))
        first = len(saved.actions) - rows.size
        log.actions[rows], log.offers[rows] = saved.actions[first:], saved.offers[first:]
        log.readings[rows] = saved.readings[first:]
        for ring, own in ((log.excess, saved.excess), (log.derived, saved.derived)):
            if own.size:
                ring[rows] = own[first:]
        return log


def fits(saved: Saved) -> bool:
    """Say whether the log's arrays in a file fit the others."""
    size, marks, steps = len(saved.total), len(saved.mark_steps), int(saved.steps)
    return bool(
        saved.actions.shape == (len(saved.offers), size)
        and len(saved.readings) == len(saved.actions)
        and all(len(own) == len(saved.actions) for own in (saved.excess, saved.derived) if own.size)
        and saved.mark_totals.shape == (marks, size)
        and len(saved.mark_multipliers) == marks
        and saved.mark_multipliers.shape[1] > 0
        and saved.mark_costs.size in (0, marks)
        and 0 <= int(saved.since) <= steps
        and min(steps, 1) <= len(saved.actions) <= steps
    )


def possible(saved: Saved) -> Mapping[str, Any]:
    """Say for each of them which values a controller can have saved."""
    steps, marks = int(saved.steps), saved.mark_steps.tolist()
    doublings = {1 << power for power in range(steps.bit_length())}
    return {
        "steps": steps < MOST_COUNT,
        "offers": saved.offers > -MOST_COUNT,
        "mark_steps": marks == sorted({step for step in marks if 0 < step <= steps} | doublings),
        "has_strayed": int(saved.has_strayed) in (0, 1),
        "awaits": 0 <= int(saved.awaits) <= min(steps, 1),
    }
