"""What a result remembers of its multipliers, for a warm start and for the paper's bounds."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from cvxtao.algorithm.frame import Frame
from cvxtao.base.arrays import Array
from cvxtao.model.form import Form
from cvxtao.report.records import Checkpoint


@dataclass(frozen=True)
class DualState:
    """The reported multipliers and, for `run`, those at the start of each frame and at the end."""

    form: Form
    multipliers: Array
    V: float = np.nan
    least_cap: float = np.inf
    marks: Mapping[int, Array] = field(default_factory=dict)
    make_frame: Callable[[int, Array, Array], Frame] | None = None

    def first_slot_within(self, centre: Array, radius: float) -> int | None:
        """Find by bisection when the multipliers entered a ball that they cannot leave."""
        inside = [
            slot for slot, mark in self.marks.items() if np.linalg.norm(mark - centre) <= radius
        ]
        if not inside or self.make_frame is None or min(inside) == 0:
            return min(inside, default=None)
        high = min(inside)
        low = max(slot for slot in self.marks if slot < high)
        multipliers = self.marks[low]
        while high - low > 1:
            middle = (low + high) // 2
            frame = self.make_frame(low, multipliers, np.full(centre.size, self.V))
            while frame.stop < middle:
                frame.advance(middle - frame.stop)
            if np.linalg.norm(frame.sums.multipliers - centre) <= radius:
                high = middle
            else:
                low, multipliers = middle, frame.sums.multipliers
        return high


def settling_step(history: Sequence[Checkpoint]) -> int | None:
    """Return the checkpoint from which the multipliers stay near their last value, if they do.

    Near is within a tenth of their largest length, or twice their wandering in the last octave.
    """
    if len(history) < 8 or not history[-1].multipliers.size:
        return None
    path = np.array([np.append(entry.multipliers, entry.multiplier_norm) for entry in history])
    steps = np.array([entry.step for entry in history])
    distances, size = np.linalg.norm(path - path[-1], axis=1), np.linalg.norm(path, axis=1).max()
    wandering = distances[steps >= steps[-1] / 2].max()
    if wandering > 0.2 * size:
        return None
    away = np.flatnonzero(distances > max(0.1 * size, 2 * wandering))
    return int(steps[away[-1] + 1]) if away.size else 0
