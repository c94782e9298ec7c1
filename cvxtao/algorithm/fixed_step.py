"""`run`: Algorithm 1 exactly as printed."""

import numpy as np

from cvxtao.algorithm.loop import FrameLoop, MeasuredWindow
from cvxtao.algorithm.step import Step
from cvxtao.algorithm.windows import Window
from cvxtao.base.arrays import Array
from cvxtao.base.monitor import Monitor
from cvxtao.results.context import Context
from cvxtao.results.duals import DualPath, DualState
from cvxtao.results.history import staggered_start


class FixedStepLoop(FrameLoop):
    """One V throughout. The average is from the slot ``start``, or else staggered."""

    def __init__(
        self,
        context: Context,
        step: Step,
        first: Array,
        monitor: Monitor,
        V: float,
        start: int | None,
    ) -> None:
        super().__init__(context, step, first, monitor)
        self._V, self._start = np.full(first.size, V), start

    def next_frame(self) -> tuple[Array, Array]:
        """Go on as before."""
        return self.multipliers, self._V

    def chosen(self) -> MeasuredWindow:
        """Return the window asked for, or the staggered one until that has begun."""
        has_begun = self._start is not None and self._start < self.steps
        return self.measure((self._start or 0) if has_begun else staggered_start(self.steps))

    def duals(self, window: Window) -> DualState:
        """Return the last multipliers, from which another run can go on."""
        iterates = {frame.start: frame.first for frame in self.frames}
        iterates[self.steps] = self.multipliers
        path = DualPath(float(self._V[0]), float(self.step.cap.min()), iterates)
        return DualState.of(self.context.form, self.multipliers, path)
