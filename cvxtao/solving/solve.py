"""`solve`: finds the point to aim at, and chooses how to make slots that reach it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from cvxtao.algorithm.cold_start import ColdStartLoop
from cvxtao.algorithm.loop import Loop
from cvxtao.algorithm.step import Step
from cvxtao.algorithm.tracking import track
from cvxtao.algorithm.warm_start import WarmStartLoop
from cvxtao.base import clock
from cvxtao.base.arrays import Array
from cvxtao.base.monitor import Monitor
from cvxtao.errors import ConvergenceWarning, ModelError, SolverError, warn
from cvxtao.model.form import Form
from cvxtao.reference.best_known import find_best_known
from cvxtao.reference.conflict import row_tolerance
from cvxtao.reference.limits import Limits, OutOfTimeError
from cvxtao.reference.optimum import (
    CertifiedOptimum,
)
from cvxtao.report.wording import verdict, way_on
from cvxtao.results.context import Context
from cvxtao.results.records import TOOK_HALF
from cvxtao.results.result import Result, summary_of
from cvxtao.sets.scenarios import Scenarios
from cvxtao.solving.calls import Call
from cvxtao.timeline.unrolled import Unrolled
from cvxtao.verdict.evaluator import Evaluator
from cvxtao.verdict.level_evaluator import evaluator_for

# A subproblem with so many inputs, and ordinary variables among them, takes milliseconds a step.
_MANY_INPUTS = 300

# With more multipliers, column generation seldom closes its bracket, and the steps do better. It
# then ends after about ten master problems of a few hundred columns.
_MANY_ROWS, _MOST_WORK = 1000, 1e9

# The length of a schedule whose constraints are out of reach.
_NEAREST_STEPS = 1024

LoopMaker = Callable[[Context, Step], Loop]


@dataclass(frozen=True)
class SolveCall(Call):
    """A call with its tolerances and its limit on the slots."""

    rtol: float
    atol: float
    max_steps: int

    @property
    def _most_steps(self) -> int:
        return max(1, self.max_steps // self.instance.whole.slots_an_action)

    def solve(self) -> Result:
        """Step until the average is within tolerance. With signals, a step is a whole pass."""
        statement = self.instance.model.statement
        if statement.leximin is not None:
            result = self._to_levels()
        elif not statement.is_exact:
            result = self._to_best_known()
        else:
            result = self._to_optimum()
        if result.status in ("step_limit", "time_limit"):
            summary = summary_of(result)
            warn(ConvergenceWarning, f"{verdict(summary)} {way_on(summary)}")
        return result

    def _to_optimum(self) -> Result:
        """Start from the reference, or from as much of it as there is time for."""
        if not self.wants_reference:
            return self._by_steps(None, self._cold_loop(self.monitor))
        work = _MOST_WORK if self.instance.form.count > _MANY_ROWS else np.inf
        limits = Limits(self.monitor.deadline, share=0.5, most_work=work)
        try:
            found = self.instance.reference_for(self.solver, self.rtol, self.atol, limits)
        except OutOfTimeError as error:
            loop = self._cold_loop(self.monitor, _why_not_found(limits), error.multipliers)
            return self._by_steps(None, loop)
        if found.is_open and found.columns and found.accuracy > self.rtol / 2:
            return self._from_a_bracket(found, _why_not_found(limits))
        if self._tracks(found):
            return self._tracked(found, self.instance.evaluator(self.solver))
        warm = partial(WarmStartLoop, monitor=self.monitor, rtol=self.rtol, atol=self.atol)
        return self._by_steps(found, warm)

    def _from_a_bracket(self, rough: CertifiedOptimum, remark: str) -> Result:
        """Step on from its multipliers. Time is kept for its mixture, in case they do worse."""
        now = clock.now()
        monitor = replace(self.monitor, deadline=now + 0.9 * (self.monitor.deadline - now))
        loop = self._cold_loop(monitor, remark, rough.multipliers, (rough.lower, rough.upper))
        result, sign = self._by_steps(None, loop, rough.form), rough.form.model.sign
        is_kept = result.violation <= self._row_tolerance * rough.at.sizes.max(initial=0)
        is_better = is_kept and sign * result.value <= rough.at.value
        if result.status != "time_limit" or is_better or not self._tracks(rough):
            return result
        rough = replace(rough, lower=max(rough.lower, sign * result.bound))
        return self._tracked(rough, self.instance.evaluator(self.solver))

    def _cold_loop(
        self,
        monitor: Monitor,
        remark: str = "",
        first: Array | None = None,
        bracket: tuple[float, float] = (-np.inf, np.inf),
    ) -> LoopMaker:
        def make(context: Context, step: Step) -> Loop:
            context = replace(context, remark=remark)
            loop = ColdStartLoop(context, step, monitor, self.rtol, self.atol, first)
            loop.know(*bracket)
            return loop

        return make

    def _by_steps(
        self, found: CertifiedOptimum | None, make: LoopMaker, form: Form | None = None
    ) -> Result:
        def go(context: Context, step: Step) -> Result:
            return make(context, step).go(self._most_steps, "step_limit")

        form = form or (self.instance.form if found is None else found.form)
        evaluator = self.instance.evaluator(self.solver)
        return self.stepped("solve", form, evaluator, found, self._row_tolerance, go)

    @property
    def _row_tolerance(self) -> float:
        return row_tolerance(self.instance.whole, self.rtol, self.atol)

    def _to_levels(self) -> Result:
        """Follow the leximin point."""
        statement = self.instance.model.statement
        if not self.wants_reference or self.engine != "auto" or self._has_chance:
            statement.refuse_leximin("With reference=False, a named engine or Scenarios, solve()")
        try:
            limits = Limits(self.monitor.deadline, share=0.9)
            found = self.instance.reference_for(self.solver, self.rtol, self.atol, limits)
        except OutOfTimeError:
            raise SolverError("No feasible point was found in time. Raise time_limit.") from None
        evaluator = evaluator_for(
            self.instance.evaluator(self.solver), found.levels, self.rtol, self.atol
        )
        return self._tracked(found, evaluator)

    def _to_best_known(self) -> Result:
        """Follow the best mixture of an inexact oracle's answers, and claim nothing."""
        if self._has_chance:
            raise ModelError(
                "solve() cannot mix an inexact oracle's answers beside Scenarios. Use run() or "
                "controller()."
            )
        limits = Limits(self.monitor.deadline, share=0.9)
        found, is_kept = find_best_known(self.instance.form, self.solver, self.rtol, limits)
        evaluator, is_cut = Evaluator(found.form.model, self.solver), limits.are_columns_late
        steps = self._most_steps if is_kept else min(self._most_steps, _NEAREST_STEPS)
        reached = "time_limit" if is_cut else "completed"
        statuses = {"converged": reached} | ({} if is_kept else {"step_limit": reached})
        result = self._tracked(found, evaluator, steps)
        result = replace(result, status=statuses.get(result.status, result.status))
        if not is_kept and result.status == "completed":
            warn(
                ConvergenceWarning,
                f"{verdict(summary_of(result))} No mixture of the oracle's answers keeps the "
                "constraints. Loosen them, or improve the oracle.",
            )
        return result

    def _tracked(self, found: CertifiedOptimum, evaluator: Evaluator, steps: int = 0) -> Result:
        reason = "only the choices that are split at the optimum take turns"
        reason = "the members of the best mixture take turns" if found.columns else reason
        context = Context("solve", found.form, evaluator, found, self.solver, "tracking", reason)
        return track(context, self.monitor, self.rtol, self.atol, steps or self._most_steps)

    @property
    def _has_chance(self) -> bool:
        return any(isinstance(members, Scenarios) for members in self.instance.model.sets)

    def _tracks(self, found: CertifiedOptimum) -> bool:
        """Say whether to follow the optimal point, since each step would be costly."""
        model = self.instance.whole
        if self.engine != "auto" or self._has_chance:
            return False
        is_costly = model.has_ordinary and found.form.program.inputs >= _MANY_INPUTS
        return (
            found.method != "exact hull"
            or isinstance(model, Unrolled)
            or (is_costly and model.actions.choices() is not None)
        )


def _why_not_found(limits: Limits) -> str:
    return f"not found {TOOK_HALF}" if limits.are_columns_late else "too large to find"
