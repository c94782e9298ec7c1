"""`solve` without a reference, where the dual bound must show how far the optimum is.

The bound proves that the value is not far above the optimum. How far a tolerated violation may
have taken it below can only be estimated, from the multipliers and from how they are moving.
"""

from dataclasses import dataclass, replace

import numpy as np

from cvxtao.algorithm.outcome import Setting
from cvxtao.algorithm.step import Step
from cvxtao.algorithm.tuned import TunedWalk
from cvxtao.algorithm.walk import Look, Watch
from cvxtao.algorithm.windows import Window
from cvxtao.arrays import Array
from cvxtao.model.multipliers import model_rows
from cvxtao.reference.failures import require_no_ray
from cvxtao.verdict.tolerance import Verdict

# The steps after which the multipliers show a direction, and what a violation is worth.
_DIRECTED, _PRICED = 64, 512

# A violation is taken to be worth so many times what the multipliers say.
_CAUTION = 1.2

# It is shrinking if it is these shares of what it was at a quarter and at half of the steps, or
# else this share of its tolerance.
_SINCE_A_QUARTER, _SINCE_HALF, _SLIGHT = 0.6, 0.8, 0.1


@dataclass(frozen=True)
class _Milestone:
    """How things stood at the end of a frame."""

    step: int
    bound: float
    line_error: float


class UnaidedWalk(TunedWalk):
    """Raises the dual bound where it can, and distrusts any violation."""

    def __init__(
        self, setting: Setting, step: Step, watch: Watch, rtol: float, atol: float
    ) -> None:
        super().__init__(setting, step, watch, rtol, atol)
        self._milestones = [_Milestone(0, -np.inf, np.inf)]

    def learn(self, look: Look, verdict: Verdict) -> None:
        """Also see whether the frame proves that the constraints cannot be met."""
        self._milestones.append(_Milestone(self.steps, self.bound, verdict.line_error))
        super().learn(look, verdict)
        if self.steps >= _DIRECTED and look.found.is_violated:
            for ray in (self.multipliers, self.multipliers - self.frames[-1].first):
                require_no_ray(self.setting.form, ray, self.setting.solver)

    def next_frame(self) -> tuple[Array, Array]:
        """Also follow the drift of the mean multipliers for as long as the dual function rises.

        Along a nearly level ridge, Algorithm 1 would take far longer to get there.
        """
        first, V = super().next_frame()
        if self.steps >= _DIRECTED:
            before, mean = (Window([frame]).mean_multipliers for frame in self.frames[-2:])
            if (reach := self._climb(mean, mean - before, 12)) > 1:
                first = np.maximum(first + reach * (mean - before), self.setting.form.floor)
        return first, V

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

    def chosen(self) -> Look:
        """Return the best window. One that would pass with a violation is challenged first."""
        best = super().chosen()
        if best.found.is_violated and best.verdict is not None and best.verdict.error <= 1:
            self._challenge(best)
            return replace(best, verdict=self.judge(best))
        return best

    def _challenge(self, look: Look) -> None:
        """Raise the price of what is violated, in case it is worth far more than was learnt."""
        form, found, mean = self.setting.form, look.found, look.window.mean_multipliers
        rows, broken = form.origin[: form.priced], np.zeros(form.count)
        with np.errstate(invalid="ignore"):
            broken[: form.priced] = np.copysign(found.violations, found.left - found.right)[rows]
        frame, tally = look.window.frames[-1]
        for direction in (broken / self.tuning.V, tally.multipliers - frame.first):
            length = float(np.linalg.norm(direction * form.ranges.rows))
            if length > 0:
                least = direction * (1e-4 * form.ranges.objective / length)
                if self._climb(mean, least, 40) > 2**30:
                    require_no_ray(form, direction, self.setting.solver)

    def judge(self, look: Look) -> Verdict:
        """Count what the violations may be worth against the tolerance of the gap."""
        if not look.found.is_violated:
            return super().judge(look)
        worth = _CAUTION * self._worth(look)
        verdict = self.tolerance.judge(look.found, self.bound, worth)
        if verdict.error > 1:
            return verdict
        doubted = self.tolerance.judge(look.found, self.bound, worth + self._unlearnt(verdict))
        return replace(verdict, gap_error=doubted.gap_error)

    def _unlearnt(self, verdict: Verdict) -> float:
        """Return how much the multipliers may be short of the truth, in units of the objective.

        They are so while the bound is rising, and by an unknown amount while a violation fails to
        shrink.
        """
        quarter, half = (
            [past for past in self._milestones if past.step <= self.steps // share][-1]
            for share in (4, 2)
        )
        shrunk = min(_SINCE_A_QUARTER * quarter.line_error, _SINCE_HALF * half.line_error)
        is_shrinking = self.steps >= _PRICED and verdict.line_error <= max(shrunk, _SLIGHT)
        return self.bound - quarter.bound if is_shrinking else np.inf

    def _worth(self, look: Look) -> float:
        """Return what the window's violations are worth at its multipliers."""
        form, found, window = self.setting.form, look.found, look.window
        prices, priced = np.abs(model_rows(form, window.mean_multipliers)), form.model.priced
        worth = float(prices[priced] @ np.minimum(found.violations[: priced.size][priced], 1e150))
        inside = np.r_[~priced, np.ones(found.violations.size - priced.size, bool)]
        if (found.violations > found.noise)[inside].any():
            # These have no multiplier here. They hold at the mean of y, so the links price them.
            drift = sum(f.V * (t.multipliers - f.first) for f, t in window.frames)
            on_links = np.abs(window.mean_multipliers * drift)[form.priced :]
            worth += float(on_links.sum()) / len(window.slots)
        return worth
