"""`solve`: Algorithm 1 on the lifted form, tuned as it goes, until it is within tolerance."""

from dataclasses import replace

import numpy as np

from cvxtao.algorithm.outcome import Setting
from cvxtao.algorithm.step import Step
from cvxtao.algorithm.trail import Trail
from cvxtao.algorithm.tuning import Tuning, steady_V
from cvxtao.algorithm.walk import Look, Walk, Watch
from cvxtao.algorithm.windows import Window, staggered_start
from cvxtao.arrays import Array
from cvxtao.model.multipliers import model_rows
from cvxtao.reference.failures import require_no_ray
from cvxtao.verdict.tolerance import Tolerance


class TunedWalk(Walk):
    """Starts from the reference's multipliers if there is one, and else from zero."""

    def __init__(
        self, setting: Setting, step: Step, watch: Watch, rtol: float, atol: float
    ) -> None:
        form, found = setting.form, None if setting.reference is None else setting.reference._found
        self._tolerance = Tolerance(setting.gauge, rtol, atol, found.optimum if found else None)
        first: Array = np.zeros(form.count)
        steady = None
        if found is not None:
            first = found.multipliers
            steady = steady_V(form, self._tolerance.judge(found.optimum.at, 0.0, 0.0).gap_tolerance)
        self._tuning = Tuning(form, steady)
        super().__init__(setting, step, self._tuning.dithered(first), watch)
        if found is not None:
            self.bound = found.optimum.lower

    def next_frame(self) -> tuple[Array, Array]:
        """Adapt to the frame that has ended."""
        if self.frames:
            frame = self.frames[-1]
            look = self._judged(frame.start)
            assert look.verdict is not None
            self._tuning.adapt(frame, look.verdict, look.found.value - self.bound)
            if self.setting.reference is None and frame.stop >= 64 and look.verdict.line_error > 1:
                for ray in (self.multipliers, self.multipliers - frame.first):
                    require_no_ray(self.setting.form, ray, self.setting.solver)
        return np.maximum(self.multipliers + self._leap(), self.setting.form.floor), self._tuning.V

    def _leap(self) -> Array | float:
        """Follow the drift of the mean multipliers for as long as the dual function rises.

        Along a nearly level ridge, Algorithm 1 would take far longer to get there.
        """
        if self.setting.reference is not None or self.steps < 64:
            return 0.0
        before, mean = (Window([frame]).mean_multipliers for frame in self.frames[-2:])
        best, reach = self.step.dual_value(mean), 0.0
        for trial in 2.0 ** np.arange(12):
            ahead = np.maximum(mean + trial * (mean - before), self.setting.form.floor)
            if not (value := self.step.dual_value(ahead)) > best:
                break
            best, reach = value, trial
        self.bound = max(self.bound, best)
        return reach * (mean - before) if reach > 1 else 0.0

    def improve_bound(self, multipliers: Array) -> None:
        """Evaluate the dual function, unless the reference's bound is there already."""
        if self.setting.reference is None:
            super().improve_bound(multipliers)

    def chosen(self) -> Look:
        """Return the best of the full average, the staggered one, and that of this frame."""
        latest = next(frame for frame in reversed(self.frames) if frame.tally.count)
        starts = sorted({0, staggered_start(self.steps), latest.start})
        looks = [self._judged(start) for start in starts]
        return min(looks, key=lambda look: look.verdict.error if look.verdict else np.inf)

    def _judged(self, start: int) -> Look:
        look = self.look(start)
        worth = 0.0
        if self.setting.reference is None:
            worth = self._worth(look)
        return replace(look, verdict=self._tolerance.judge(look.found, self.bound, worth))

    def _worth(self, look: Look) -> float:
        """Return what the window's violations are worth at its multipliers."""
        form, found = self.setting.form, look.found
        multipliers = look.window.mean_multipliers
        prices = np.abs(model_rows(form, multipliers))
        priced = form.model.priced
        worth = float(prices[priced] @ np.minimum(found.violations[: priced.size][priced], 1e150))
        inside = np.r_[~priced, np.ones(found.violations.size - priced.size, bool)]
        if (found.violations > found.noise)[inside].any():
            # These have no multiplier here. They hold at the mean of y, so the links price them.
            drift = sum(f.V * (t.multipliers - f.first) for f, t in look.window.frames)
            worth += float(np.abs(multipliers * drift)[form.priced :].sum()) / len(
                look.window.slots
            )
        return worth

    def trail(self, window: Window) -> Trail:
        """Return the window's mean multipliers, which are far nearer the optimum than the last."""
        return Trail(self.setting.form, window.mean_multipliers)
