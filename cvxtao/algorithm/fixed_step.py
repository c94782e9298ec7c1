"""`run`: Algorithm 1 exactly as printed."""

import numpy as np

from cvxtao.algorithm.loop import Loop, MeasuredWindow, Monitor
from cvxtao.algorithm.step import Step
from cvxtao.algorithm.windows import Window, staggered_start
from cvxtao.base.arrays import Array
from cvxtao.results.assembly import Context
from cvxtao.results.duals import DualState


class FixedStepLoop(Loop):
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
        marks = {frame.start: frame.first for frame in self.frames} | {self.steps: self.multipliers}
        V, cap = float(self._V[0]), float(self.step.cap.min())
        return DualState(self.context.form, self.multipliers, V, cap, marks, self._make_frame)
