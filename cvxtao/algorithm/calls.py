"""`run` and `solve`, from a model to a result."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from cvxtao.algorithm.cold_start import ColdStartLoop
from cvxtao.algorithm.fixed_step import FixedStepLoop
from cvxtao.algorithm.preparation import prepare
from cvxtao.algorithm.step import Step
from cvxtao.algorithm.warm_start import WarmStartLoop
from cvxtao.base.arrays import Array
from cvxtao.base.monitor import Monitor
from cvxtao.errors import ConvergenceWarning, warn
from cvxtao.model.form import Form, as_printed, lifted
from cvxtao.model.model import Model
from cvxtao.reference.columns import Hulls, OutOfTimeError
from cvxtao.reference.conflict import loosened_or_refused, row_tolerance
from cvxtao.reference.failures import ProvenInfeasibleError
from cvxtao.reference.optimum import (
    REFERENCE_RTOL,
    CertifiedOptimum,
    find_reference,
    find_reference_for,
)
from cvxtao.report.wording import verdict, way_on
from cvxtao.results.context import Context
from cvxtao.results.result import Result, summary_of
from cvxtao.verdict.evaluator import Evaluator


@dataclass(frozen=True)
class Call:
    """The checked arguments that `run` and `solve` share."""

    model: Model
    engine: str
    solver: str | None
    wants_reference: bool
    seed: int
    monitor: Monitor

    def run(self, V: float, steps: int, first_slot: int | None, first: Array | None) -> Result:
        """Run Algorithm 1 as printed, from the multipliers ``first`` or from zero."""
        evaluator, found = Evaluator(self.model, self.solver), None
        if self.wants_reference:
            found = find_reference(lifted(self.model), evaluator, self.solver, REFERENCE_RTOL)

        def go(context: Context, step: Step) -> Result:
            floor = step.form.floor
            start = np.maximum(np.zeros(floor.size) if first is None else first, floor)
            loop = FixedStepLoop(context, step, start, self.monitor, V, first_slot)
            return loop.go(steps, "completed", split=first_slot)

        form = as_printed(self.model if found is None else found.form.model)
        return self._stepped("run", form, evaluator, found, REFERENCE_RTOL, go)

    def solve(self, rtol: float, atol: float, max_steps: int) -> Result:
        """Step until the average is within tolerance."""
        form, evaluator, found = lifted(self.model), Evaluator(self.model, self.solver), None
        if self.wants_reference:
            with contextlib.suppress(OutOfTimeError):
                deadline = self.monitor.deadline
                found = find_reference_for(form, evaluator, self.solver, rtol, atol, deadline)

        def go(context: Context, step: Step) -> Result:
            kind = ColdStartLoop if found is None else WarmStartLoop
            return kind(context, step, self.monitor, rtol, atol).go(max_steps, "step_limit")

        form = form if found is None else found.form
        tolerance = row_tolerance(self.model, rtol, atol)
        result = self._stepped("solve", form, evaluator, found, tolerance, go)
        if result.status in ("step_limit", "time_limit"):
            summary = summary_of(result)
            warn(ConvergenceWarning, f"{verdict(summary)} {way_on(summary)}")
        return result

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
            hulls = Hulls(self.model.actions, self.monitor.deadline)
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
