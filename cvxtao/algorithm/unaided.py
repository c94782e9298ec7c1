"""`solve` without a reference, which must bracket the optimum as it goes.

The dual bound is one end. The other, the *ceiling*, is the value of a feasible point: a window's
mean, or a mixture of its actions. Where a model is too large to find such a mixture, the ceiling is
estimated from the multipliers and from how they are moving.
"""

from dataclasses import dataclass, replace

import numpy as np

from cvxtao.algorithm.outcome import Setting
from cvxtao.algorithm.step import Step
from cvxtao.algorithm.tuned import TunedWalk
from cvxtao.algorithm.walk import Look, Watch
from cvxtao.algorithm.windows import Window
from cvxtao.algorithm.witness import ceiling_from, points_of
from cvxtao.arrays import Array, join
from cvxtao.model.multipliers import model_rows
from cvxtao.reference.failures import require_no_ray
from cvxtao.verdict.gauge import Measurement
from cvxtao.verdict.tolerance import Verdict

# A feasible mixture is sought for at most so many lines of constraints, multipliers, and entries.
_MOST_LINES, _MOST_MULTIPLIERS, _MOST_ENTRIES = 100, 1000, 50_000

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
    """Raises the dual bound where it can, and distrusts violations and luck."""

    def __init__(
        self, setting: Setting, step: Step, watch: Watch, rtol: float, atol: float
    ) -> None:
        form, lines = setting.form, setting.gauge.line_count
        self._is_small = (
            lines <= _MOST_LINES
            and form.count <= _MOST_MULTIPLIERS
            and form.model.size <= _MOST_ENTRIES
        )
        if lines and not self._is_small:
            setting = replace(setting, remark="no reference; a violation's worth is only estimated")
        super().__init__(setting, step, watch, rtol, atol)
        self._ceiling, self._mixed_at = np.inf, 0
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
        """Return the best window. It passes only if the optimum cannot be much above its value."""
        best = super().chosen()
        verdict, found = best.verdict, best.found
        if verdict is None or verdict.error > 1 or not (found.is_violated or self.step.chance.sets):
            return best
        if found.is_violated:
            self._challenge(best)
        if self._under(found, self._ceiling).error > 1:
            self._lower_the_ceiling(best)
        estimate = np.inf if self._is_small else self._estimated_ceiling(best, verdict)
        return replace(best, verdict=self._under(found, min(self._ceiling, estimate)))

    def _under(self, found: Measurement, ceiling: float) -> Verdict:
        above = ceiling - found.value if ceiling > found.value else 0.0
        return self.tolerance.judge(found, self.bound, above)

    def _lower_the_ceiling(self, look: Look) -> None:
        """Mix the window's actions, at most twice in each doubling."""
        if self._is_small and self.steps >= 1.4 * self._mixed_at:
            points = points_of(look.window, self.step, 2 * self.setting.gauge.line_count + 48)
            self._ceiling = min(self._ceiling, ceiling_from(points, self.setting))
            self._mixed_at = self.steps

    def _estimated_ceiling(self, look: Look, verdict: Verdict) -> float:
        """Price the violations of the mean that the window would have had at the true odds."""
        fair = look.found
        if self.step.chance.sets:
            fair = self.setting.gauge.measure(join(points_of(look.window, self.step, 0)))
        if not fair.is_violated:
            return fair.value
        return fair.value + self._worth(fair, look.window) + self._unlearnt(verdict)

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
        """Judge a window in hope, with its violations priced at its own multipliers."""
        found = look.found
        if found.is_violated:
            hope = found.value + self._worth(found, look.window)
            return self._under(found, min(hope, self._ceiling))
        if not self.step.chance.sets:
            self._ceiling = min(self._ceiling, found.value)
        return super().judge(look)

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

    def _worth(self, found: Measurement, window: Window) -> float:
        """Return what violations are worth at a window's multipliers."""
        form = self.setting.form
        prices, priced = np.abs(model_rows(form, window.mean_multipliers)), form.model.priced
        worth = float(prices[priced] @ np.minimum(found.violations[: priced.size][priced], 1e150))
        inside = np.r_[~priced, np.ones(found.violations.size - priced.size, bool)]
        if (found.violations > found.noise)[inside].any():
            # These have no multiplier here. They hold at the mean of y, so the links price them.
            drift = sum(f.V * (t.multipliers - f.first) for f, t in window.frames)
            on_links = np.abs(window.mean_multipliers * drift)[form.priced :]
            worth += float(on_links.sum()) / len(window.slots)
        return _CAUTION * worth
