"""`run` and `solve`, from a model to a result."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from cvxtao.algorithm.cold_start import ColdStartLoop
from cvxtao.algorithm.fixed_step import FixedStepLoop
from cvxtao.algorithm.preparation import prepare
from cvxtao.algorithm.recorded import RecordedStep
from cvxtao.algorithm.step import Step
from cvxtao.algorithm.tracking import track
from cvxtao.algorithm.warm_start import WarmStartLoop
from cvxtao.base.arrays import Array
from cvxtao.base.monitor import Monitor
from cvxtao.errors import ConvergenceWarning, warn
from cvxtao.model.form import Form, as_printed, lifted
from cvxtao.model.unrolled import Unrolled
from cvxtao.reference.columns import Hulls
from cvxtao.reference.conflict import loosened_or_refused, row_tolerance
from cvxtao.reference.failures import ProvenInfeasibleError
from cvxtao.reference.folding import folded_optimum
from cvxtao.reference.instance import Instance
from cvxtao.reference.limits import Limits, OutOfTimeError
from cvxtao.reference.optimum import (
    REFERENCE_RTOL,
    CertifiedOptimum,
)
from cvxtao.report.wording import verdict, way_on
from cvxtao.results.context import Context
from cvxtao.results.result import Result, summary_of
from cvxtao.sets.scenarios import Scenarios
from cvxtao.verdict.evaluator import Evaluator

# A subproblem with so many inputs, and ordinary variables among them, takes milliseconds a step.
_MANY_INPUTS = 300


@dataclass(frozen=True)
class Call:
    """The checked arguments that `run` and `solve` share."""

    instance: Instance
    engine: str
    solver: str | None
    wants_reference: bool
    seed: int
    monitor: Monitor

    def run(self, V: float, steps: int, first_slot: int | None, first: Array | None) -> Result:
        """Run Algorithm 1 as printed, from the multipliers ``first`` or from zero."""
        evaluator, recording = Evaluator(self.instance.model, self.solver), self.instance.recording
        found = (
            folded_optimum(self.instance.reference(self.solver)) if self.wants_reference else None
        )

        def go(context: Context, step: Step) -> Result:
            if recording is not None:
                context, step = replace(context, recording=recording), RecordedStep(step, recording)
            floor = step.form.floor
            start = np.maximum(np.zeros(floor.size) if first is None else first, floor)
            loop = FixedStepLoop(context, step, start, self.monitor, V, first_slot)
            return loop.go(steps, "completed", split=first_slot)

        form = as_printed(self.instance.model if found is None else found.form.model)
        return self._stepped("run", form, evaluator, found, REFERENCE_RTOL, go)

    def solve(self, rtol: float, atol: float, max_steps: int) -> Result:
        """Step until the average is within tolerance. With signals, a step is a whole pass."""
        max_steps = max(1, max_steps // self.instance.whole.slots_an_action)
        form, evaluator, found = self.instance.form, self.instance.evaluator(self.solver), None
        if self.wants_reference:
            with contextlib.suppress(OutOfTimeError):
                limits = Limits(self.monitor.deadline)
                found = self.instance.reference_for(self.solver, rtol, atol, limits)

        def go(context: Context, step: Step) -> Result:
            kind = ColdStartLoop if found is None else WarmStartLoop
            return kind(context, step, self.monitor, rtol, atol).go(max_steps, "step_limit")

        form = form if found is None else found.form
        tolerance = row_tolerance(self.instance.whole, rtol, atol)
        if found is not None and self._tracks(found):
            reason = "only the choices that are split at the optimum take turns"
            context = Context("solve", form, evaluator, found, self.solver, "tracking", reason)
            result = track(context, self.monitor, rtol, atol, max_steps)
        else:
            result = self._stepped("solve", form, evaluator, found, tolerance, go)
        if result.status in ("step_limit", "time_limit"):
            summary = summary_of(result)
            warn(ConvergenceWarning, f"{verdict(summary)} {way_on(summary)}")
        return result

    def _tracks(self, found: CertifiedOptimum) -> bool:
        """Say whether to follow the optimal point, since each step would be costly."""
        model = self.instance.whole
        if self.engine != "auto" or any(isinstance(s, Scenarios) for s in model.actions.sets):
            return False
        is_costly = model.has_ordinary and found.form.program.inputs >= _MANY_INPUTS
        return (
            found.method == "decomposition"
            or isinstance(model, Unrolled)
            or (is_costly and model.actions.choices() is not None)
        )

    def _stepped(
        self,
        name: str,
        form: Form,
        evaluator: Evaluator,
        found: CertifiedOptimum | None,
        tolerance: float,
        go: Callable[[Context, Step], Result],
    ) -> Result:
        """Make the steps. If they prove a conflict that is rounding, start again without it."""
        options = evaluator, found, self.engine, self.solver, self.seed
        try:
            return go(*prepare(name, form, *options))
        except ProvenInfeasibleError as proof:
            hulls = Hulls(form.model.actions, Limits(self.monitor.deadline))
            looser = loosened_or_refused(proof, evaluator, hulls, self.solver, tolerance)
        assert looser is not None
        model, share = looser
        try:
            context, step = prepare(
                name, (lifted if form.is_lifted else as_printed)(model), *options
            )
            return go(replace(context, loosened=share), step)
        except ProvenInfeasibleError as proof:
            raise proof.error() from None
