"""`solve`: Algorithm 1 on the lifted form, tuned as it goes, until it is within tolerance."""

from dataclasses import replace

import numpy as np

from cvxtao.algorithm.outcome import Setting
from cvxtao.algorithm.polish import Polish
from cvxtao.algorithm.step import Step
from cvxtao.algorithm.trail import Trail
from cvxtao.algorithm.tuning import Tuning, steady_V
from cvxtao.algorithm.walk import Look, Walk, Watch
from cvxtao.algorithm.windows import Window, staggered_start
from cvxtao.arrays import Array
from cvxtao.verdict.gauge import Measurement
from cvxtao.verdict.tolerance import Tolerance, Verdict


class TunedWalk(Walk):
    """Starts from the reference's multipliers if there is one, and else from zero."""

    def __init__(
        self, setting: Setting, step: Step, watch: Watch, rtol: float, atol: float
    ) -> None:
        form, found = setting.form, None if setting.reference is None else setting.reference._found
        optimum = None if found is None else found.optimum
        self.tolerance = Tolerance(setting.gauge, rtol, atol, optimum)
        self._polish = Polish(form, rtol, atol, is_zero=optimum is not None and optimum.is_zero)
        first: Array = np.zeros(form.count)
        steady = None
        if found is not None:
            allowed = self.tolerance.judge(found.optimum.at, 0.0, 0.0).gap_tolerance
            first, steady = found.multipliers, steady_V(form, self._polish.gap_aim(allowed))
        self.tuning = Tuning(form, steady)
        super().__init__(setting, step, self.tuning.dithered(first), watch)
        self.bound = step.dual_value(first) if found is None else found.optimum.lower

    def next_frame(self) -> tuple[Array, Array]:
        """Adapt to the frame that has ended."""
        if self.frames:
            look = self.look(self.frames[-1].start)
            self.learn(look, self.judge(look))
        return self.multipliers, self.tuning.V

    def learn(self, look: Look, verdict: Verdict) -> None:
        """Take in the look at the frame that has ended."""
        self.tuning.adapt(self.frames[-1], verdict, look.found.value - self.bound)

    def improve_bound(self, multipliers: Array) -> None:
        """Evaluate the dual function, unless the reference's bound is there already."""
        if self.setting.reference is None:
            super().improve_bound(multipliers)

    def judge(self, look: Look) -> Verdict:
        """Hold a window to the tolerance."""
        return self.tolerance.judge(look.found, self.bound, 0.0)

    def chosen(self) -> Look:
        """Return the best of the full average, the staggered one, and that of this frame."""
        latest = next(frame for frame in reversed(self.frames) if frame.tally.count)
        looks = map(self.look, sorted({0, staggered_start(self.steps), latest.start}))
        judged = [(look, self.judge(look)) for look in looks]
        look, verdict = min(judged, key=lambda pair: (pair[1].error, pair[1].line_error))
        return replace(look, verdict=verdict)

    def can_gain(self, found: Measurement, verdict: Verdict) -> bool:
        """Say whether the tolerance is lax enough for a few more steps to be worth it."""
        return self._polish.is_wanted(self.steps, found, verdict)

    def trail(self, window: Window) -> Trail:
        """Return the window's mean multipliers, which are far nearer the optimum than the last."""
        return Trail(self.setting.form, window.mean_multipliers)
