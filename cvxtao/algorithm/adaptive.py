"""`solve`: Algorithm 1 on the lifted form, tuned as it goes, until it is within tolerance."""

from dataclasses import replace

import numpy as np

from cvxtao.algorithm.loop import Loop, MeasuredWindow, Monitor
from cvxtao.algorithm.polish import Polish
from cvxtao.algorithm.step import Step
from cvxtao.algorithm.tuning import Tuning, steady_V
from cvxtao.algorithm.windows import Window, staggered_start
from cvxtao.base.arrays import Array
from cvxtao.results.assembly import Context
from cvxtao.results.duals import DualState
from cvxtao.verdict.evaluator import Measurement
from cvxtao.verdict.tolerance import Tolerance, Verdict


class AdaptiveLoop(Loop):
    """Starts from the reference's multipliers if there is one, and else from zero."""

    def __init__(
        self, context: Context, step: Step, monitor: Monitor, rtol: float, atol: float
    ) -> None:
        form, found = context.form, None if context.reference is None else context.reference._found
        optimum = None if found is None else found.optimum
        self.tolerance = Tolerance(context.evaluator, rtol, atol, optimum)
        self._polish = Polish(form, rtol, atol, is_zero=optimum is not None and optimum.is_zero)
        first: Array = np.zeros(form.count)
        steady = None
        if found is not None:
            allowed = self.tolerance.judge(found.optimum.at, 0.0, 0.0).gap_tolerance
            first, steady = found.multipliers, steady_V(form, self._polish.gap_aim(allowed))
        self.tuning = Tuning(form, steady)
        super().__init__(context, step, self.tuning.dithered(first), monitor)
        self.bound = step.dual_value(first) if found is None else found.optimum.lower

    def next_frame(self) -> tuple[Array, Array]:
        """Adapt to the frame that has ended."""
        if self.frames:
            measured = self.measure(self.frames[-1].start)
            self.learn(measured, self.judge(measured))
        return self.multipliers, self.tuning.V

    def learn(self, measured: MeasuredWindow, verdict: Verdict) -> None:
        """Take in the measurement of the frame that has ended."""
        self.tuning.adapt(self.frames[-1], verdict, measured.found.value - self.bound)

    def improve_bound(self, multipliers: Array) -> None:
        """Evaluate the dual function, unless the reference's bound is there already."""
        if self.context.reference is None:
            super().improve_bound(multipliers)

    def judge(self, measured: MeasuredWindow) -> Verdict:
        """Hold a window to the tolerance."""
        return self.tolerance.judge(measured.found, self.bound, 0.0)

    def chosen(self) -> MeasuredWindow:
        """Return the best of the full average, the staggered one, and that of this frame."""
        latest = next(frame for frame in reversed(self.frames) if frame.sums.count)
        candidates = map(self.measure, sorted({0, staggered_start(self.steps), latest.start}))
        judged = [(measured, self.judge(measured)) for measured in candidates]
        measured, verdict = min(judged, key=lambda pair: (pair[1].error, pair[1].row_error))
        return replace(measured, verdict=verdict)

    def can_gain(self, found: Measurement, verdict: Verdict) -> bool:
        """Say whether the tolerance is lax enough for a few more steps to be worth it."""
        return self._polish.is_wanted(self.steps, found, verdict)

    def duals(self, window: Window) -> DualState:
        """Return the window's mean multipliers, which are far nearer the optimum than the last."""
        return DualState(self.context.form, window.mean_multipliers)
