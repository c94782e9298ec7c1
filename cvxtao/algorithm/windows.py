"""Which slots are averaged."""

from collections.abc import Sequence
from typing import Any

from cvxtao.algorithm.frame import Frame
from cvxtao.base.arrays import Array, as_count
from cvxtao.timeline.slots import ChainedSlots, Slots


class Window:
    """The slots of some consecutive frames, as they stand now."""

    def __init__(self, frames: Sequence[Frame]) -> None:
        self.frames = [(frame, frame.sums) for frame in frames if frame.sums.count]
        parts = [sums for _, sums in self.frames]
        count = sum(sums.count for sums in parts)
        self.slots = range(frames[0].start, frames[0].start + count)
        self.average: Array = sum((t.action_sum for t in parts[1:]), parts[0].action_sum) / count
        self.mean_multipliers: Array = (
            sum((t.multiplier_sum for t in parts[1:]), parts[0].multiplier_sum) / count
        )

    def actions(self) -> Slots:
        """Return the slots."""
        return ChainedSlots(tuple(frame.actions(sums) for frame, sums in self.frames))


def read_average(average: Any, steps: int) -> int | None:
    """Check an ``average=`` argument. Return its first slot, or None for staggered."""
    if isinstance(average, str):
        if average not in ("full", "staggered"):
            raise ValueError(f"average must be 'staggered', 'full' or a slot, not {average!r}.")
        return 0 if average == "full" else None
    start = as_count(average, "average", least=0)
    if start >= steps:
        raise ValueError(f"average={start} leaves none of the {steps} slots. Start earlier.")
    return start
