"""Goes through a log once: stores it, and finds the slots that are not allowed."""

from collections import Counter
from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cvxtao.base.arrays import Array, Indices
from cvxtao.base.deferred import Deferred
from cvxtao.errors import ModelError
from cvxtao.model.model import Model
from cvxtao.results.records import SlotNames, Validity
from cvxtao.results.regret import least_costs
from cvxtao.results.validity import EXPLAINED
from cvxtao.sets.base import fault_of, membership_of
from cvxtao.sets.membership import OUTSIDE, UNKNOWN, Membership
from cvxtao.sets.scenarios import Scenarios, alternatives
from cvxtao.tables.log import LogBlock
from cvxtao.tables.names import numbered
from cvxtao.timeline.slots import SlotStore, StoredSlots
from cvxtao.timeline.timeline import Timeline
from cvxtao.verdict.breaches import Breaches, set_breaches


class Audit:
    """What one pass over a log finds.

    Attributes
    ----------
    draws : array of int
        Each slot's scenario for each decision under chance, or -1 where the log does not say.
    """

    def __init__(
        self,
        blocks: Iterable[LogBlock],
        model: Model,
        recording: Timeline | None = None,
        first: int = 0,
    ) -> None:
        self._data = dict[int, Any]()
        self._model, store, count = model, SlotStore(model.width, is_hurried=True), 0
        self._by_chance = [i for i, s in enumerate(model.sets) if isinstance(s, Scenarios)]
        self._faults: list[tuple[int, str]] = []
        self._unchecked: Counter[str] = Counter()
        invalid, draws, names, heading = [], [], list[NDArray[np.bytes_]](), ""
        for block in blocks:
            store.write(block.actions)
            if recording is not None:
                self._data = dict(recording.cycled(first + count, len(block.actions)).data)
            unknown = np.full((len(block.actions), len(self._by_chance)), -1)
            draws.append(unknown if block.draws is None else block.draws)
            invalid.append(count + self._invalid(block.actions, draws[-1], count))
            if block.names is not None and not names and count:
                names.append(numbered(0, count))
            if block.names is not None or names:
                stop = count + len(block.actions)
                names.append(numbered(count, stop) if block.names is None else block.names)
            count, heading, note = count + len(block.actions), block.heading, block.note
        if not count:
            raise ModelError("The schedule has no slots. Give it one row or more.")
        self.slots, self.draws = StoredSlots(store, count), np.vstack(draws)
        every = np.concatenate(invalid)
        breaches = Deferred(partial(self._breaches, every, recording, first))
        self.validity = Validity(every, tuple(self._faults), dict(self._unchecked), breaches, note)
        self.names = SlotNames(heading, np.concatenate(names)) if names else None

    def _invalid(self, actions: Array, draws: Indices, start: int) -> Indices:
        model = self._model
        found = [self._membership(actions, draws, i) for i in range(len(model.namings))]
        for naming, answers in zip(model.namings, found, strict=True):
            self._unchecked += {naming.name: int(np.count_nonzero(answers == UNKNOWN))}
        invalid = np.flatnonzero(np.min(found, axis=0) == OUTSIDE)
        for row in invalid[: EXPLAINED - len(self._faults)].tolist():
            broken = [i for i, answers in enumerate(found) if answers[row] == OUTSIDE]
            faults = (self._fault(actions[row], draws[row], i, row) for i in broken)
            self._faults.append((start + row, "; ".join(faults)))
        return invalid

    def _membership(self, actions: Array, draws: Indices, position: int) -> Membership:
        members = self._model.sets[position]
        points = actions[:, self._model.decisions.spans[position]]
        if position not in self._by_chance:
            return self._model.slot_sets[position].membership(self._data, points)
        drawn, found = draws[:, self._by_chance.index(position)], np.empty(len(points), np.int8)
        parts = dict(enumerate(alternatives(members)))
        for scenario in np.unique(drawn).tolist():
            rows = drawn == scenario
            found[rows] = membership_of(parts.get(scenario, members), points[rows])
        return found

    def _fault(self, action: Array, draws: Indices, position: int, row: int) -> str:
        members = self._model.slot_sets[position].at(self._data, row)
        naming = self._model.namings[position]
        point, when = action[self._model.decisions.spans[position]], ""
        if position in self._by_chance:
            scenario = int(draws[self._by_chance.index(position)])
            if 0 <= scenario < len(parts := alternatives(members)):
                members, when = parts[scenario], f"in scenario {scenario}, "
        return when + fault_of(members, point, naming.name, naming.axes)

    def _breaches(self, invalid: Indices, recording: Timeline | None, first: int) -> list[Breaches]:
        """Go through the invalid slots again, for how far each entry is from its set."""
        found, start, model = list[Breaches](), 0, self._model
        for block in self.slots.blocks() if invalid.size else ():
            rows = invalid[slice(*np.searchsorted(invalid, [start, start + len(block)]))]
            data = {} if recording is None else recording[(first + rows) % recording.count].data
            for position, span in enumerate(model.decisions.spans):
                sets, points = model.slot_sets[position], block[rows - start, span]
                offers = [sets.at(data, row) for row in range(rows.size)]
                if position in self._by_chance:
                    parts = dict(enumerate(alternatives(sets.members)))
                    drawn = self.draws[rows, self._by_chance.index(position)].tolist()
                    offers = [parts.get(scenario, sets.members) for scenario in drawn]
                found += set_breaches(model.namings[position], offers, rows, points)
            start += len(block)
        return found

    def least_costs(self, prices: Array) -> Array:
        """Return the least cost on offer in each slot.

        Where a slot's scenario is not known, it is the least favourable that had the action on
        offer, so that no regret is made up.
        """
        actions = self._model.actions
        tables = least_costs(actions, prices)
        least = np.asarray(sum(t[0] for i, t in enumerate(tables) if i not in self._by_chance))
        for position, drawn in zip(self._by_chance, self.draws.T, strict=True):
            table = tables[position]
            is_known = (drawn >= 0) & (drawn < table.size)
            guessed = table.min() if is_known.all() else self._least_favourable(position, table)
            least = least + np.where(is_known, table[drawn * is_known], guessed)
        return least

    def _least_favourable(self, position: int, costs: Array) -> Array:
        actions, found = self._model.actions, []
        for block in self.slots.blocks():
            least, points = np.full(len(block), costs.min()), block[:, actions.spans[position]]
            for part, cost in zip(alternatives(actions.sets[position]), costs, strict=True):
                is_offered = membership_of(part, points) > UNKNOWN
                least[is_offered] = np.maximum(least[is_offered], cost)
            found.append(least)
        return np.concatenate(found)
