"""What a controller remembers of its slots, in bounded memory."""

from dataclasses import dataclass, field

import numpy as np

from cvxtao.base.arrays import Array, Indices
from cvxtao.results.history import staggered_start
from cvxtao.results.records import MULTIPLIERS_KEPT

#: The last slots are kept: at most so many, and so many numbers (8 MB), but at least 64 slots.
MOST_SLOTS, MOST_NUMBERS = 1 << 17, 1 << 20


@dataclass
class Log:
    """The last slots in a ring, and running totals at four steps in each doubling.

    Attributes
    ----------
    actions, offers, readings : array
        Slot t is in row ``t % len(actions)``. An offer is a scenario's number, or below zero for
        a set that the caller brought. An action is the extended one.
    since : int
        The first slot under the present values of the parameters.
    marks : dict
        By step: the total of the actions, and the multipliers' length and first entries.
    """

    actions: Array
    offers: Indices
    readings: Array
    total: Array
    steps: int = 0
    since: int = 0
    marks: dict[int, tuple[Array, Array]] = field(default_factory=dict)

    @staticmethod
    def empty(size: int, decisions: int, signals: int) -> "Log":
        """Return the log before the first slot."""
        rows = min(MOST_SLOTS, max(MOST_NUMBERS // (size + signals), 64))
        offers = np.zeros((rows, decisions), np.int64)
        return Log(np.zeros((rows, size)), offers, np.zeros((rows, signals)), np.zeros(size))

    def add(self, action: Array, offers: list[int], reading: Array, multipliers: Array) -> None:
        """Record one more slot."""
        row = self.steps % len(self.actions)
        self.actions[row], self.offers[row], self.readings[row] = action, offers, reading
        self.total, self.steps = self.total + action, self.steps + 1
        self._mark(multipliers)

    def amend(self, action: Array, multipliers: Array) -> None:
        """Replace the last slot's action."""
        self.total = self.total + (action - self.last)
        self.last[:] = action
        self._mark(multipliers)

    def _mark(self, multipliers: Array) -> None:
        # The steps with at most three leading binary digits: 1, ..., 8, 10, 12, 14, 16, 20, ...
        if self.steps < 8 * (self.steps & -self.steps):
            self.marks[self.steps] = self.moment(multipliers)

    def moment(self, multipliers: Array) -> tuple[Array, Array]:
        """Return the mark of the present step."""
        return self.total, np.append(np.linalg.norm(multipliers), multipliers[:MULTIPLIERS_KEPT])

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
        return range(max(start, self.steps - len(self.actions)), self.steps)

    def rows(self, slots: range) -> Indices:
        """Return where these slots are."""
        return np.arange(slots.start, slots.stop) % len(self.actions)
