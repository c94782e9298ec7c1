"""`evaluate`: a log against the optimum."""

import time
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from cvxtao.evaluation.audit import Audit
from cvxtao.evaluation.sources import blocks_of
from cvxtao.reference.instance import Instance
from cvxtao.results.assembly import Outcome, as_result
from cvxtao.results.context import Context
from cvxtao.results.duals import DualState
from cvxtao.results.history import checkpoints, history_of, running_totals
from cvxtao.results.result import Result
from cvxtao.sets.scenarios import Scenarios
from cvxtao.verdict.evaluator import Evaluator
from cvxtao.verdict.tolerance import Tolerance


def evaluate(
    instance: Instance, schedule: Any, rtol: float, atol: float, wants_reference: bool
) -> Result:
    """Judge all the slots of a schedule, those that are not allowed among them."""
    model, form = instance.model, instance.form
    began, audit = time.monotonic(), Audit(blocks_of(schedule, model), model)
    count, seconds = audit.slots.count, {"reading": time.monotonic() - began}
    evaluator = Evaluator(model, None, of_members=False)
    optimum, remark = None, ""
    if any(isinstance(s, Scenarios) and s.probabilities is None for s in model.actions.sets):
        remark = "no reference, as the scenarios have no probabilities"
    elif wants_reference:
        optimum = instance.reference_for(None, rtol, atol)
        form, seconds["reference"] = optimum.form, optimum.seconds
    context = Context("evaluate", form, evaluator, optimum, None, "none", "a log", remark=remark)
    totals = running_totals(audit.slots, list(checkpoints(count, 1)))
    found, bound = (
        evaluator.measure(totals[count] / count),
        -np.inf if optimum is None else optimum.lower,
    )
    verdict = Tolerance(evaluator, rtol, atol, optimum).judge(found, bound, 0.0)
    if optimum is None:  # The gap is not judged, but the value must be finite.
        error = 0.0 if np.isfinite(found.value) else np.inf
        verdict = replace(verdict, gap_tolerance=np.inf, gap_error=error)
    outcome = Outcome(
        status="passed" if verdict.error <= 1 and not audit.validity.invalid.size else "failed",
        window=range(count),
        slots=audit.slots,
        found=found,
        duals=DualState.of(form, np.full(form.count, np.nan)) if optimum is None else None,
        bound=bound,
        verdict=verdict,
        history=history_of(context, totals, bound),
        seconds=seconds,
        draws=partial(np.array, audit.draws),
        least_costs=audit.least_costs,
        validity=audit.validity,
        slot_names=audit.names,
    )
    return as_result(context, outcome)
