"""`solve` with a reference, from whose multipliers it starts."""

from cvxtao.algorithm.adaptive import AdaptiveLoop
from cvxtao.algorithm.polish import Polish
from cvxtao.algorithm.step import Step
from cvxtao.algorithm.tuning import steady_V
from cvxtao.algorithm.windows import Window
from cvxtao.base.arrays import Array
from cvxtao.base.monitor import Monitor
from cvxtao.results.context import Context
from cvxtao.verdict.tolerance import Tolerance


class WarmStartLoop(AdaptiveLoop):
    """Has no transient phase, so its V is large enough for the tolerance from the first slot."""

    def __init__(
        self, context: Context, step: Step, monitor: Monitor, rtol: float, atol: float
    ) -> None:
        form, optimum = context.form, context.reference
        assert optimum is not None
        tolerance = Tolerance(context.evaluator, rtol, atol, optimum)
        polish = Polish(form, rtol, atol, is_zero=optimum.is_zero)
        allowed = tolerance.judge(optimum.at, 0.0, 0.0).gap_tolerance
        steady = steady_V(form, polish.gap_aim(allowed))
        super().__init__(context, step, optimum.multipliers, monitor, tolerance, polish, steady)
        self.bound = optimum.lower

    def improve_bound(self, multipliers: Array) -> None:
        """Do nothing, as the reference's bound is there already."""

    def duals(self, window: Window) -> None:
        """Leave it to the certified multipliers, as those of the steps only wander around them."""
