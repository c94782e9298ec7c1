"""The actions of a window of slots, by decision."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from cvxtao.base.arrays import MAX_DENSE, Array, frozen
from cvxtao.model.keyed import Keyed, Layout

Blocks = Callable[[], Iterator[Array]]


class Schedule(Keyed):
    """Builds a decision's array when it is asked for, from blocks of flat slots."""

    __slots__ = ("_blocks", "_layout", "_length", "_small")

    def __init__(self, layout: Layout, length: int, blocks: Blocks) -> None:
        super().__init__(layout.keys, self._dense)
        self._layout, self._length, self._blocks = layout, length, blocks
        self._small: dict[int, Array] = {}

    def _dense(self, position: int) -> Array:
        if position in self._small:
            return self._small[position]
        decision = self._layout.keys.items[position]
        if self._length * decision.size > MAX_DENSE:
            raise ValueError(
                f"The schedule of `{decision.name()}` has {self._length:,} slots of "
                f"{decision.size:,} numbers, and one array may hold {MAX_DENSE:,}. "
                "Use result.slots() to go through it one slot at a time."
            )
        table, filled = np.empty((self._length, *decision.shape)), 0
        for block in self._blocks():
            table[filled : filled + len(block)] = self._layout.part(block, position)
            filled += len(block)
        if table.size <= MAX_DENSE // 10:
            self._small[position] = table
        return frozen(table)

    def _slots(self) -> Iterator[Mapping[Any, Any]]:
        for block in self._blocks():
            for slot in block:
                yield self._layout.keyed(slot.copy())

    def __repr__(self) -> str:
        return f"<Schedule of {self._length:,} slots for {', '.join(key.name() for key in self)}>"
