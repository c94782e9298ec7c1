"""Which slots are averaged, and when they are looked at."""

from collections.abc import Iterator, Sequence
from typing import Any

from cvxtao.algorithm.frame import Frame
from cvxtao.base.arrays import Array, as_count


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

    def blocks(self) -> Iterator[Array]:
        """Yield the actions, in blocks with one slot a row."""
        for frame, sums in self.frames:
            yield from frame.blocks(sums.count)


def staggered_start(steps: int) -> int:
    """Return the largest power of two that is at most ``steps / 2``, or 0 for a single step."""
    return (1 << steps.bit_length()) >> 2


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


def checkpoints(steps: int, per_octave: int) -> Iterator[int]:
    """Yield log-spaced step counts up to ``steps``, every power of two among them."""
    last, index = 0, 0
    while last < steps:
        octave, part = divmod(index, per_octave)
        step = min(int((1 << octave) * 2 ** (part / per_octave)) if part else 1 << octave, steps)
        if step > last:
            yield (last := step)
        index += 1
