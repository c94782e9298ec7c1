"""`run`: Algorithm 1 exactly as printed."""

import numpy as np

from cvxtao.algorithm.outcome import Setting
from cvxtao.algorithm.step import Step
from cvxtao.algorithm.trail import Trail
from cvxtao.algorithm.walk import Look, Walk, Watch
from cvxtao.algorithm.windows import Window, staggered_start
from cvxtao.arrays import Array


class PrintedWalk(Walk):
    """One V throughout. The average is from the slot ``start``, or else staggered."""

    def __init__(
        self, setting: Setting, step: Step, first: Array, watch: Watch, V: float, start: int | None
    ) -> None:
        super().__init__(setting, step, first, watch)
        self._V, self._start = np.full(first.size, V), start

    def next_frame(self) -> tuple[Array, Array]:
        """Go on as before."""
        return self.multipliers, self._V

    def chosen(self) -> Look:
        """Return the window asked for, or the staggered one until that has begun."""
        has_begun = self._start is not None and self._start < self.steps
        return self.look((self._start or 0) if has_begun else staggered_start(self.steps))

    def trail(self, window: Window) -> Trail:
        """Return the last multipliers, from which another run can go on."""
        marks = {frame.start: frame.first for frame in self.frames} | {self.steps: self.multipliers}
        V, cap = float(self._V[0]), float(self.step.cap.min())
        return Trail(self.setting.form, self.multipliers, V, cap, marks, self._make_frame)
