"""`solve`: finds the point to aim at, and chooses how to make slots that reach it."""

import time
from dataclasses import dataclass, replace

import numpy as np

from cvxtao.algorithm.calls import Call
from cvxtao.algorithm.cold_start import ColdStartLoop
from cvxtao.algorithm.step import Step
from cvxtao.algorithm.tracking import track
from cvxtao.algorithm.warm_start import WarmStartLoop
from cvxtao.errors import ConvergenceWarning, ModelError, SolverError, warn
from cvxtao.model.unrolled import Unrolled
from cvxtao.reference.best_known import find_best_known
from cvxtao.reference.conflict import row_tolerance
from cvxtao.reference.limits import Limits, OutOfTimeError
from cvxtao.reference.optimum import (
    CertifiedOptimum,
)
from cvxtao.report.records import TOOK_HALF
from cvxtao.report.wording import verdict, way_on
from cvxtao.results.context import Context
from cvxtao.results.result import Result, summary_of
from cvxtao.sets.scenarios import Scenarios
from cvxtao.verdict.evaluator import Evaluator
from cvxtao.verdict.level_evaluator import evaluator_for

# A subproblem with so many inputs, and ordinary variables among them, takes milliseconds a step.
_MANY_INPUTS = 300

# With more multipliers, column generation seldom closes its bracket, and the steps do better. It
# then ends after about ten master problems of a few hundred columns.
_MANY_ROWS, _MOST_WORK = 1000, 1e9

# The length of a schedule whose constraints are out of reach.
_NEAREST_STEPS = 1024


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
        form, evaluator = self.instance.form, self.instance.evaluator(self.solver)
        found: CertifiedOptimum | None = None
        first, remark = None, ""
        if self.wants_reference:
            work = _MOST_WORK if form.count > _MANY_ROWS else np.inf
            limits = Limits(self.monitor.deadline, share=0.5, most_work=work)
            try:
                found = self.instance.reference_for(self.solver, self.rtol, self.atol, limits)
            except OutOfTimeError as error:
                first = error.multipliers
            remark = f"not found {TOOK_HALF}" if limits.are_columns_late else "too large to find"
        form, rough = form if found is None else found.form, None
        if found is not None and found.is_open and found.columns and found.accuracy > self.rtol / 2:
            rough, first, found = found, found.multipliers, None
        if found is not None and self._tracks(found):
            return self._tracked(found, evaluator)
        monitor, now = self.monitor, time.monotonic()
        if rough is not None:  # Time is kept for its mixture, in case the steps do worse.
            monitor = replace(monitor, deadline=now + 0.9 * (monitor.deadline - now))

        def go(context: Context, step: Step) -> Result:
            if found is not None:
                return WarmStartLoop(context, step, monitor, self.rtol, self.atol).go(
                    self._most_steps, "step_limit"
                )
            loop = ColdStartLoop(
                replace(context, remark=remark), step, monitor, self.rtol, self.atol, first
            )
            if rough is not None:
                loop.know(rough.lower, rough.upper)
            return loop.go(self._most_steps, "step_limit")

        tolerance = row_tolerance(self.instance.whole, self.rtol, self.atol)
        result = self.stepped("solve", form, evaluator, found, tolerance, go)
        if rough is None or result.status != "time_limit" or not self._tracks(rough):
            return result
        sign, is_kept = (
            form.model.sign,
            result.violation <= tolerance * rough.at.sizes.max(initial=0),
        )
        if is_kept and sign * result.value <= rough.at.value:
            return result
        rough = replace(rough, lower=max(rough.lower, sign * result.bound))
        return self._tracked(rough, evaluator)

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
