"""Fix and search: frees a few units or a window of time, and holds the rest as it is."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cvxtao.base import clock
from cvxtao.base.arrays import Array, Indices, Mask
from cvxtao.integer.incumbents import Incumbents
from cvxtao.integer.outer import OuterApproximation
from cvxtao.integer.targets import Targets, dear_columns

# The whole search gets so many seconds alone, in which most small ones end.
_HEAD_START = 0.2
# The discrete entries that a neighbourhood first frees.
_FIRST_FREE = 300
# One neighbourhood gets this share of the search's time at first, within these seconds.
_SHARE, _SHORTEST, _LONGEST = 1 / 30, 0.15, 2.0
#: With more integer columns than these, HiGHS is slow to find a good solution by itself.
MANY_INTEGERS = 1500
# A dive gets this share of the time that is left, or the second share if there is much to gain.
_FOR_A_DIVE = 1 / 6, 0.45
# Of the neighbourhoods in a row that gain nothing, one in so many is followed by a try at a target.
_BETWEEN_TARGETS = 2
# The power of its share of the entries that each kind of neighbourhood takes of the slots: a window
# with all the units, some units throughout, and a longer window with some of them.
_OF_THE_SLOTS = (1.0, 0.0, 0.5)


class Actions(NamedTuple):
    """The columns that are entries of a schedule, and the slot and the unit of each."""

    columns: Indices
    slots: Indices
    units: Indices
    is_discrete: Mask

    def keeping(self, is_kept: Mask, columns: Indices) -> "Actions":
        """Return some of them, in other columns."""
        return Actions(columns, self.slots[is_kept], self.units[is_kept], self.is_discrete[is_kept])


@dataclass
class _Kind:
    """A shape of neighbourhood, the share of the entries that it frees, and its recent gains."""

    of_the_slots: float
    share: float
    gain: float = 1.0


class FixAndSearch:
    """``near`` has the actions of a schedule that the first solution should be like, if any."""

    def __init__(
        self, solver: OuterApproximation, found: Incumbents, actions: Actions, near: Array | None
    ) -> None:
        self._solver, self._found, self._actions, self._near = solver, found, actions, near
        self._random = np.random.default_rng(0)
        self._slots, self._units = actions.slots.max() + 1, np.unique(actions.units)

    def run(self, deadline: float) -> None:
        """Find a first solution, round the linear optimum, and then improve until the deadline."""
        solver, found = self._solver, self._found
        patience = np.clip(_SHARE * (deadline - clock.now()), _SHORTEST, _LONGEST)
        found.wait(_HEAD_START * (self._near is None))
        # A spread makes the linear program slow. Without one, rounding it is the quickest way.
        is_large = solver.integers > MANY_INTEGERS
        lacks_one = found.best is None and self._near is None
        if dives_first := is_large and lacks_one and not dear_columns(solver).size:
            self._dive(deadline)
        if found.best is None and not found.is_over:
            solver.find_any(self._actions.columns, self._near, deadline)
        targets = None
        if is_large and not found.is_over:
            targets = Targets.of(solver, found, (clock.now() + deadline) / 2)
        has_moved = False
        while targets is not None and targets.move_all(deadline):
            has_moved = True
        if is_large and not (found.is_over or has_moved or dives_first):
            self._dive(deadline)
        share = min(_FIRST_FREE / max(self._actions.is_discrete.sum(), 1), 0.3)
        kinds = [_Kind(power, share) for power in _OF_THE_SLOTS[: 3 if self._units.size > 1 else 1]]
        failures = 0
        while not found.is_over and clock.now() < deadline:
            if (best := found.best) is None:
                found.wait(_SHORTEST)
                continue
            gains = np.array([kind.gain for kind in kinds])
            kind = kinds[
                self._random.choice(
                    len(kinds), p=(gains / gains.sum() + 0.2) / (1 + 0.2 * len(kinds))
                )
            ]
            began, before, held = clock.now(), found.value, self._actions.columns[~self._free(kind)]
            # The longer nothing is gained, the larger the neighbourhoods may be.
            seconds = patience * (1 + failures / 6)
            is_solved = solver.holding(held, best[held], min(began + seconds, deadline))
            spent = clock.now() - began
            factor = 0.6 if not is_solved else 1.3 if spent < seconds / 3 else 1.0
            kind.share = min(kind.share * factor, 0.8)
            kind.gain = (
                0.7 * kind.gain
                + 0.3 * (found.value < before) * patience / (spent + patience / 4)
                + 1e-3
            )
            if targets is not None and found.value == before and failures % _BETWEEN_TARGETS == 0:
                targets.move_one(deadline)
            failures = 0 if found.value < before else failures + 1

    def _dive(self, deadline: float) -> None:
        now = clock.now()
        self._solver.dive(*(now + share * (deadline - now) for share in _FOR_A_DIVE))

    def _free(self, kind: _Kind) -> Mask:
        actions, random = self._actions, self._random
        length = int(np.clip(round(self._slots * kind.share**kind.of_the_slots), 2, self._slots))
        count = int(np.clip(round(kind.share * self._slots / length * self._units.size), 2, None))
        first = random.integers(1 - length // 2 - length % 2, self._slots - length // 2)
        offsets = actions.slots - np.clip(first, 0, self._slots - length)
        is_chosen = np.isin(actions.units, random.permutation(self._units)[:count])
        # What is continuous costs little, and must make way for the changes around it.
        is_near = (offsets >= -2) & (offsets < length + 2) & ~actions.is_discrete
        return np.asarray((is_chosen & (offsets >= 0) & (offsets < length)) | is_near)
