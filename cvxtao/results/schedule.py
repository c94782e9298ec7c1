"""The actions of a window of slots, by decision."""

import math
from typing import Any

import numpy as np

from cvxtao.base.arrays import MAX_DENSE, Array, frozen
from cvxtao.model.keyed import Keyed, Layout
from cvxtao.timeline.chunks import DaskSlots
from cvxtao.timeline.slots import Slots


class Schedule(Keyed):
    """Builds a decision's array when it is asked for, from blocks of flat slots."""

    __slots__ = ("_layout", "_length", "_slots", "_small")

    def __init__(self, layout: Layout, length: int, slots: Slots) -> None:
        super().__init__(layout.keys, self._dense)
        self._layout, self._length, self._slots = layout, length, slots
        self._small: dict[int, Array] = {}

    def _dense(self, position: int) -> Any:
        if isinstance(self._slots, DaskSlots):
            part = self._slots.array[:, self._layout.spans[position]]
            return part.reshape(self._length, *self._layout.shapes[position])
        if position in self._small:
            return self._small[position]
        shape = self._layout.shapes[position]
        if self._length * math.prod(shape) > MAX_DENSE:
            raise ValueError(
                f"The schedule of `{self._keys.names[position]}` has {self._length:,} slots of "
                f"{math.prod(shape):,} numbers, and one array may hold {MAX_DENSE:,}. "
                "Use result.slots() to go through it one slot at a time."
            )
        table, filled = np.empty((self._length, *shape)), 0
        for block in self._slots.blocks():
            table[filled : filled + len(block)] = self._layout.part(block, position)
            filled += len(block)
        if table.size <= MAX_DENSE // 10:
            self._small[position] = table
        return frozen(table)

    def __reduce__(self) -> tuple[Any, ...]:
        return Schedule, (self._layout, self._length, self._slots)

    def __repr__(self) -> str:
        return f"<Schedule of {self._length:,} slots for {', '.join(self._keys.names)}>"


def contents_of(schedule: Schedule) -> tuple[Layout, Slots]:
    """Return the flat slots, and where each decision lies in them."""
    return schedule._layout, schedule._slots  # noqa: SLF001
