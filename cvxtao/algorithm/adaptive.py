"""`solve`: Algorithm 1 on the lifted form, tuned as it goes, until it is within tolerance."""

from dataclasses import replace

from cvxtao.algorithm.loop import FrameLoop, MeasuredWindow
from cvxtao.algorithm.polish import Polish
from cvxtao.algorithm.step import Step
from cvxtao.algorithm.tuning import Tuning
from cvxtao.base.arrays import Array
from cvxtao.base.monitor import Monitor
from cvxtao.results.context import Context
from cvxtao.results.history import staggered_start
from cvxtao.verdict.evaluator import Measurement
from cvxtao.verdict.tolerance import Tolerance, Verdict


class AdaptiveLoop(FrameLoop):
    """Starts from the multipliers ``first``, and adapts each one's V after every frame."""

    def __init__(
        self,
        context: Context,
        step: Step,
        first: Array,
        monitor: Monitor,
        tolerance: Tolerance,
        polish: Polish,
        steady: float | None = None,
    ) -> None:
        self.tolerance, self._polish = tolerance, polish
        self.tuning = Tuning(context.form, steady)
        super().__init__(context, step, self.tuning.dithered(first), monitor)

    def next_frame(self) -> tuple[Array, Array]:
        """Adapt to the frame that has ended."""
        if self.frames:
            measured = self.measure(self.frames[-1].start)
            self.learn(measured, self.judge(measured))
        return self.multipliers, self.tuning.V

    def learn(self, measured: MeasuredWindow, verdict: Verdict) -> None:
        """Take in the measurement of the frame that has ended."""
        self.tuning.adapt(self.frames[-1], verdict, measured.found.value - self.bound)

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
