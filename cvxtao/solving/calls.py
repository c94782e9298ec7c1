"""What `run` and `solve` share, from a model to a result."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from cvxtao.algorithm.fixed_step import FixedStepLoop
from cvxtao.algorithm.preparation import prepare
from cvxtao.algorithm.recorded import RecordedStep
from cvxtao.algorithm.step import Step
from cvxtao.base.arrays import Array
from cvxtao.base.monitor import Monitor
from cvxtao.model.form import Form, as_printed, lifted
from cvxtao.reference.columns import Hulls
from cvxtao.reference.conflict import loosened_or_refused
from cvxtao.reference.failures import ProvenInfeasibleError
from cvxtao.reference.folding import folded_optimum
from cvxtao.reference.instance import Instance
from cvxtao.reference.limits import Limits
from cvxtao.reference.optimum import (
    REFERENCE_RTOL,
    CertifiedOptimum,
)
from cvxtao.results.context import Context
from cvxtao.results.result import Result
from cvxtao.verdict.evaluator import Evaluator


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
        found = None
        if self.wants_reference and self.instance.model.statement.is_exact:
            found = folded_optimum(self.instance.reference(self.solver))

        def go(context: Context, step: Step) -> Result:
            if recording is not None:
                context, step = replace(context, recording=recording), RecordedStep(step, recording)
            floor = step.form.floor
            start = np.maximum(np.zeros(floor.size) if first is None else first, floor)
            loop = FixedStepLoop(context, step, start, self.monitor, V, first_slot)
            return loop.go(steps, "completed", split=first_slot)

        form = as_printed(self.instance.model if found is None else found.form.model)
        return self.stepped("run", form, evaluator, found, REFERENCE_RTOL, go)

    def stepped(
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
