"""A frame: consecutive slots under one V, with the sums that their averages need."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from cvxtao.algorithm.step import Step, jitter
from cvxtao.base import clock
from cvxtao.base.arrays import Array
from cvxtao.timeline.slots import BLOCK, Slots, SlotStore, StoredSlots

#: A frame hands back control about this often, in seconds.
PAUSE = 0.1


@dataclass(frozen=True)
class RunningSums:
    """Where a frame stands. It is replaced whole, so Ctrl-C never finds it half updated.

    Attributes
    ----------
    multipliers : array
        Those of the next slot.
    action_sum, multiplier_sum : array
    jitter : array
        Each multiplier's sum of `jitter`.
    """

    count: int
    multipliers: Array
    action_sum: Array
    multiplier_sum: Array
    jitter: Array

    def plus(
        self, count: int, multipliers: Array, actions: Array, total: Array, jitter: Array
    ) -> "RunningSums":
        """Return the sums after more slots, given their last multipliers and their sums."""
        totals = self.action_sum + actions, self.multiplier_sum + total
        return RunningSums(self.count + count, multipliers, *totals, self.jitter + jitter)


class Frame(ABC):
    """The slots from `start` on, beginning at the multipliers `first`."""

    def __init__(self, step: Step, start: int, first: Array, V: Array) -> None:
        self.step, self.start, self.first, self.V = step, start, first, V
        none = np.zeros(first.size)
        self.sums = RunningSums(0, first, np.zeros(step.form.model.size), none, none)

    @property
    def stop(self) -> int:
        """The number of the next slot."""
        return self.start + self.sums.count

    @abstractmethod
    def advance(self, most: int) -> None:
        """Make at least one step and at most ``most``, and come back soon."""

    @abstractmethod
    def actions(self, sums: RunningSums) -> Slots:
        """Return the slots that these sums of the frame cover."""


class StoredFrame(Frame):
    """Steps in Python, and records the actions, since an oracle or solver may not repeat them."""

    def __init__(self, step: Step, start: int, first: Array, V: Array) -> None:
        super().__init__(step, start, first, V)
        self._store = SlotStore(step.form.model.size)

    def advance(self, most: int) -> None:
        """Make at least one step and at most ``most``. An error keeps the steps before it."""
        step, V, multipliers = self.step, self.V, self.sums.multipliers
        size = step.form.model.size
        most = max(1, min(most, BLOCK // (size + multipliers.size)))
        actions, path = np.empty((most, size)), np.empty((most + 1, multipliers.size))
        residuals, draws = np.empty((most, multipliers.size)), step.sampler.draws(self.stop, most)
        path[0], done, pause = multipliers, 0, clock.now() + PAUSE
        try:
            while done < most and (done == 0 or clock.now() < pause):
                actions[done], residuals[done], multipliers = step(
                    multipliers, V, draws[done], self.stop + done
                )
                path[done + 1] = multipliers
                done += 1
        finally:
            if done:
                self._record(actions[:done], residuals[:done], path[: done + 1])

    def _record(self, actions: Array, residuals: Array, path: Array) -> None:
        self._store.write(actions)
        moves = jitter(np.diff(path, axis=0), residuals, self.V).sum(axis=0)
        totals = actions.sum(axis=0), path[:-1].sum(axis=0)
        self.sums = self.sums.plus(len(actions), path[-1].copy(), *totals, moves)

    def actions(self, sums: RunningSums) -> Slots:
        """Return the slots that these sums of the frame cover."""
        return StoredSlots(self._store, sums.count)
