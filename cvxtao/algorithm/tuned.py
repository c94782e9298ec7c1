"""`solve`: Algorithm 1 on the lifted form, tuned as it goes, until it is within tolerance."""

from dataclasses import replace
from functools import partial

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

# Without a reference: before the first of these steps nobody can tell what a violation is worth,
# and by the second a dual bound that is still at zero is taken to mean it.
_EARLY, _LATE = 1 << 9, 1 << 14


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
        # At the end of each frame: the step, the bound, and the error of the constraints.
        self._past = [(0, -np.inf, np.inf)]
        self.bound = step.dual_value(first) if found is None else found.optimum.lower

    def next_frame(self) -> tuple[Array, Array]:
        """Adapt to the frame that has ended."""
        if self.frames:
            frame = self.frames[-1]
            look = self._judged(frame.start)
            assert look.verdict is not None
            self._past.append((self.steps, self.bound, look.verdict.line_error))
            self._tuning.adapt(frame, look.verdict, look.found.value - self.bound)
            if self.setting.reference is None and frame.stop >= 64 and look.found.is_violated:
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
        reach = self._climb(mean, mean - before, 12)
        return reach * (mean - before) if reach > 1 else 0.0

    def _climb(self, start: Array, direction: Array, doublings: int) -> float:
        """Double a move while the dual function rises. Keep the bound, and return the multiple."""
        best, reach = self.step.dual_value(start), 0.0
        for trial in 2.0 ** np.arange(doublings):
            ahead = np.maximum(start + trial * direction, self.setting.form.floor)
            if not (value := self.step.dual_value(ahead)) > best:
                break
            best, reach = value, trial
        self.bound = max(self.bound, best)
        return reach

    def improve_bound(self, multipliers: Array) -> None:
        """Evaluate the dual function, unless the reference's bound is there already."""
        if self.setting.reference is None:
            super().improve_bound(multipliers)

    def chosen(self) -> Look:
        """Return the best of the full average, the staggered one, and that of this frame."""
        latest = next(frame for frame in reversed(self.frames) if frame.tally.count)
        starts = sorted({0, staggered_start(self.steps), latest.start})
        looks = [self._judged(start) for start in starts]
        best = min(looks, key=_rank)
        if (
            self.setting.reference is None
            and best.found.is_violated
            and best.verdict
            and best.verdict.error <= 1
        ):
            self._challenge(best)
            return self._judged(best.window.slots.start)
        return best

    def _challenge(self, look: Look) -> None:
        """Raise the price of what is violated, in case it is worth far more than was learnt."""
        form, found, mean = self.setting.form, look.found, look.window.mean_multipliers
        rows, broken = form.origin[: form.priced], np.zeros(form.count)
        with np.errstate(invalid="ignore"):
            broken[: form.priced] = np.copysign(found.violations, found.left - found.right)[rows]
        frame, tally = look.window.frames[-1]
        for direction in (broken / self._tuning.V, tally.multipliers - frame.first):
            length = float(np.linalg.norm(direction * form.ranges.rows))
            if length > 0:
                least = direction * (1e-4 * form.ranges.objective / length)
                if self._climb(mean, least, 40) > 2**30:
                    require_no_ray(form, direction, self.setting.solver)

    def _judged(self, start: int) -> Look:
        look = self.look(start)
        judge = partial(self._tolerance.judge, look.found, self.bound, is_late=self.steps >= _LATE)
        if self.setting.reference is not None or not look.found.is_violated:
            return replace(look, verdict=judge(0.0))
        verdict = judge(worth := 1.2 * self._worth(look))
        if verdict.error <= 1:
            # The multipliers may be short of the truth. They are so while the bound is rising, and
            # by an unknown amount while a violation fails to shrink.
            (_, bound, older), (_, _, old) = (
                max(entry for entry in self._past if entry[0] <= self.steps // share)
                for share in (4, 2)
            )
            is_shrinking = self.steps >= _EARLY and verdict.line_error <= max(
                min(0.6 * older, 0.8 * old), 0.1
            )
            rise = self.bound - bound if is_shrinking else np.inf
            verdict = replace(verdict, gap_error=judge(worth + rise).gap_error)
        return replace(look, verdict=verdict)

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


def _rank(look: Look) -> tuple[float, float]:
    assert look.verdict is not None
    return look.verdict.error, look.verdict.line_error
