"""`solve` without a reference, which must bracket the optimum as it goes.

The dual bound is one end. The other, the *primal bound*, is the value of a feasible point: a
window's mean, or a mixture of its actions. Where a model is too large to find such a mixture, that
bound is estimated from the multipliers and from how they are moving.
"""

from dataclasses import dataclass, replace

import numpy as np

from cvxtao.algorithm.adaptive import AdaptiveLoop
from cvxtao.algorithm.loop import MeasuredWindow
from cvxtao.algorithm.polish import Polish
from cvxtao.algorithm.primal_bound import points_of, primal_bound_from
from cvxtao.algorithm.step import Step
from cvxtao.algorithm.windows import Window
from cvxtao.base.arrays import Array, join
from cvxtao.base.monitor import Monitor
from cvxtao.model.multipliers import model_rows
from cvxtao.reference.failures import require_no_ray
from cvxtao.results.context import Context
from cvxtao.results.duals import DualState
from cvxtao.verdict.evaluator import SOLVED, Measurement
from cvxtao.verdict.tolerance import Tolerance, Verdict

# A feasible mixture is sought for at most so many rows of constraints, multipliers, and entries.
_MOST_ROWS, _MOST_MULTIPLIERS, _MOST_ENTRIES = 100, 1000, 50_000

# The steps after which the multipliers show a direction, and what a violation is worth.
_DIRECTED, _PRICED = 64, 512

# A violation is taken to be worth so many times what the multipliers say.
_CAUTION = 1.2

# It is shrinking if it is these shares of what it was at a quarter and at half of the steps, or
# else this share of its tolerance.
_SINCE_A_QUARTER, _SINCE_HALF, _SLIGHT = 0.6, 0.8, 0.1


@dataclass(frozen=True)
class _FrameEnd:
    """How things stood at the end of a frame."""

    step: int
    bound: float
    row_error: float


class ColdStartLoop(AdaptiveLoop):
    """Raises the dual bound where it can, and distrusts violations and luck."""

    def __init__(
        self,
        context: Context,
        step: Step,
        monitor: Monitor,
        rtol: float,
        atol: float,
        first: Array | None = None,
    ) -> None:
        form, rows = context.form, context.evaluator.row_count
        self._is_small = (
            rows <= _MOST_ROWS
            and form.count <= _MOST_MULTIPLIERS
            and form.model.size <= _MOST_ENTRIES
        )
        if rows and not self._is_small:
            why = context.remark or "no reference"
            context = replace(context, remark=f"a violation's worth is only estimated; {why}")
        first = np.zeros(form.count) if first is None or first.size != form.count else first
        tolerance = Tolerance(context.evaluator, rtol, atol, None)
        polish = Polish(form, rtol, atol, is_zero=False)
        super().__init__(context, step, first, monitor, tolerance, polish)
        self.bound = step.dual_value(first)
        self._primal_bound, self._mixed_at = np.inf, 0
        self._frame_ends = [_FrameEnd(0, -np.inf, np.inf)]

    def know(self, lower: float, upper: float) -> None:
        """Take in a bracket around the optimum that was found beforehand."""
        self.bound, self._primal_bound = max(self.bound, lower), upper

    def learn(self, measured: MeasuredWindow, verdict: Verdict) -> None:
        """Also see whether the frame proves that the constraints cannot be met."""
        self._frame_ends.append(_FrameEnd(self.steps, self.bound, verdict.row_error))
        super().learn(measured, verdict)
        if self.steps >= _DIRECTED and measured.found.is_violated:
            for ray in (self.multipliers, self.multipliers - self.frames[-1].first):
                require_no_ray(self.context.form, ray, self.context.solver)

    def next_frame(self) -> tuple[Array, Array]:
        """Also follow the drift of the mean multipliers for as long as the dual function rises.

        Along a nearly level ridge, Algorithm 1 would take far longer to get there.
        """
        first, V = super().next_frame()
        if self.steps >= _DIRECTED:
            before, mean = (Window([frame]).mean_multipliers for frame in self.frames[-2:])
            if (reach := self._line_search(mean, mean - before, 12)) > 1:
                first = np.maximum(first + reach * (mean - before), self.context.form.floor)
        return first, V

    def _line_search(self, start: Array, direction: Array, doublings: int) -> float:
        """Double a move while the dual function rises. Keep the bound, and return the multiple."""
        best, reach = self.step.dual_value(start), 0.0
        for trial in 2.0 ** np.arange(doublings):
            ahead = np.maximum(start + trial * direction, self.context.form.floor)
            if not (value := self.step.dual_value(ahead)) > best:
                break
            best, reach = value, trial
        self.bound = max(self.bound, best)
        return reach

    def chosen(self) -> MeasuredWindow:
        """Return the best window. It passes only if the optimum cannot be much above its value."""
        best = super().chosen()
        verdict, found = best.verdict, best.found
        if (
            verdict is None
            or verdict.error > 1
            or not (found.is_violated or self.step.sampler.positions)
        ):
            return best
        if found.is_violated:
            self._raise_prices(best)
        if self._under(found, self._primal_bound).error > 1:
            self._improve_primal_bound(best)
        estimate = np.inf if self._is_small else self._estimated_primal_bound(best, verdict)
        return replace(best, verdict=self._under(found, min(self._primal_bound, estimate)))

    def duals(self, window: Window) -> DualState:
        """Return the window's mean multipliers, which are far nearer the optimum than the last."""
        return DualState.of(self.context.form, window.mean_multipliers)

    def _under(self, found: Measurement, primal_bound: float) -> Verdict:
        above = primal_bound - found.value if primal_bound > found.value else 0.0
        return self.tolerance.judge(found, self.bound, above)

    def _improve_primal_bound(self, measured: MeasuredWindow) -> None:
        """Mix the window's actions, at most twice in each doubling."""
        if self._is_small and self.steps >= 1.4 * self._mixed_at:
            points = points_of(
                measured.window, self.step, 2 * self.context.evaluator.row_count + 48
            )
            self._primal_bound = min(self._primal_bound, primal_bound_from(points, self.context))
            self._mixed_at = self.steps

    def _estimated_primal_bound(self, measured: MeasuredWindow, verdict: Verdict) -> float:
        """Price the violations of the mean that the window would have had at the true odds."""
        fair = measured.found
        if self.step.sampler.positions:
            fair = self.context.evaluator.measure(join(points_of(measured.window, self.step, 0)))
        if not fair.is_violated:
            return fair.value
        return fair.value + self._worth(fair, measured.window) + self._multiplier_error(verdict)

    def _raise_prices(self, measured: MeasuredWindow) -> None:
        """Raise the price of what is violated, in case it is worth far more than was learnt."""
        form, found, mean = self.context.form, measured.found, measured.window.mean_multipliers
        rows, broken = form.origin[: form.priced], np.zeros(form.count)
        with np.errstate(invalid="ignore"):
            broken[: form.priced] = np.copysign(found.violations, found.left - found.right)[rows]
        frame, sums = measured.window.frames[-1]
        for direction in (broken / self.tuning.V, sums.multipliers - frame.first):
            length = float(np.linalg.norm(direction * form.ranges.rows))
            if length > 0:
                least = direction * (1e-4 * form.ranges.objective / length)
                if self._line_search(mean, least, 40) > 2**30:
                    require_no_ray(form, direction, self.context.solver)

    def judge(self, measured: MeasuredWindow) -> Verdict:
        """Estimate the primal bound as f + λ · violation, at the window's own multipliers."""
        found = measured.found
        if found.is_violated:
            estimate = found.value + self._worth(found, measured.window)
            return self._under(found, min(estimate, self._primal_bound))
        if not self.step.sampler.positions:
            self._primal_bound = min(self._primal_bound, found.value)
            size = abs(found.value) + self.context.form.ranges.objective
            if self.bound > found.value + SOLVED * size:  # This schedule refutes it.
                self.bound = -np.inf
        return super().judge(measured)

    def _multiplier_error(self, verdict: Verdict) -> float:
        """Return how much the multipliers may be short of the truth, in units of the objective.

        They are so while the bound is rising, and by an unknown amount while a violation fails to
        shrink.
        """
        quarter, half = (
            [past for past in self._frame_ends if past.step <= self.steps // share][-1]
            for share in (4, 2)
        )
        shrunk = min(_SINCE_A_QUARTER * quarter.row_error, _SINCE_HALF * half.row_error)
        is_shrinking = self.steps >= _PRICED and verdict.row_error <= max(shrunk, _SLIGHT)
        return self.bound - quarter.bound if is_shrinking else np.inf

    def _worth(self, found: Measurement, window: Window) -> float:
        """Return what violations are worth at a window's multipliers."""
        form = self.context.form
        prices, priced = np.abs(model_rows(form, window.mean_multipliers)), form.model.priced
        worth = float(prices[priced] @ np.minimum(found.violations[: priced.size][priced], 1e150))
        inside = np.r_[~priced, np.ones(found.violations.size - priced.size, bool)]
        if (found.violations > found.noise)[inside].any():
            # These have no multiplier here. They hold at the mean of y, so the links price them.
            drift = sum(f.V * (t.multipliers - f.first) for f, t in window.frames)
            on_links = np.abs(window.mean_multipliers * drift)[form.priced :]
            worth += float(on_links.sum()) / len(window.slots)
        return _CAUTION * worth
