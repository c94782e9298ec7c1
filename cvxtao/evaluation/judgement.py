"""`evaluate`: a log against the optimum."""

import time
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from cvxtao.evaluation.audit import Audit, with_faults
from cvxtao.evaluation.sources import blocks_of
from cvxtao.model.form import lifted
from cvxtao.reference.folding import folded_optimum
from cvxtao.reference.instance import Instance
from cvxtao.results.assembly import as_result
from cvxtao.results.context import Context
from cvxtao.results.duals import DualState
from cvxtao.results.history import checkpoints, history_of, running_totals
from cvxtao.results.outcome import Outcome, with_switching
from cvxtao.results.result import Result
from cvxtao.rules.rules import Rules
from cvxtao.sets.scenarios import Scenarios
from cvxtao.timeline.timeline import ExtendedSlots
from cvxtao.verdict.evaluator import Evaluator
from cvxtao.verdict.level_evaluator import evaluator_for
from cvxtao.verdict.tolerance import Tolerance


def evaluate(
    instance: Instance,
    schedule: Any,
    rtol: float,
    atol: float,
    wants_reference: bool,
    rules: Rules | None,
) -> Result:
    """Judge all the slots of a schedule, those that are not allowed among them."""
    model, recording = instance.model, instance.recording
    form, first = lifted(model), schedule.window.start if isinstance(schedule, Result) else 0
    began, audit = time.monotonic(), Audit(blocks_of(schedule, model), model, recording, first)
    if (
        recording is not None
        and audit.slots.count % recording.count
        and not isinstance(schedule, Result)
    ):
        raise ValueError(
            f"The log has {audit.slots.count:,} slots and the signals have {recording.count:,}. "
            "Each slot of the log meets that slot of the signals, so cut them to one length."
        )
    count, seconds = audit.slots.count, {"reading": time.monotonic() - began}
    evaluator = Evaluator(model, None, of_members=False)
    optimum, remark = None, ""
    if any(isinstance(s, Scenarios) and s.probabilities is None for s in model.sets):
        remark = "no reference, as the scenarios have no probabilities"
    elif wants_reference and (model.statement.is_exact or model.statement.leximin):
        optimum = folded_optimum(instance.reference_for(None, rtol, atol))
        form, seconds["reference"] = optimum.form, optimum.seconds
        evaluator = evaluator_for(evaluator, optimum.levels, rtol, atol)
    context = Context("evaluate", form, evaluator, optimum, None, "none", "a log", remark=remark)
    extended = audit.slots if recording is None else ExtendedSlots(audit.slots, recording, first)
    totals = running_totals(extended, list(checkpoints(count, 1)))
    found, bound = (
        evaluator.measure(totals[count] / count),
        -np.inf if optimum is None else optimum.lower,
    )
    validity, switching = audit.validity, None
    if rules is not None:
        validity = with_faults(validity, rules.faults(audit.slots))
        found = with_switching(found, switching := rules.switching(audit.slots))
    verdict = Tolerance(evaluator, rtol, atol, optimum).judge(found, bound, 0.0)
    if optimum is None:  # The gap is not judged, but the value must be finite.
        error = 0.0 if np.isfinite(found.value) else np.inf
        verdict = replace(verdict, gap_tolerance=np.inf, gap_error=error)
    outcome = Outcome(
        status="passed" if verdict.error <= 1 and not validity.invalid.size else "failed",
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
        validity=validity,
        switching=switching,
        slot_names=audit.names,
        recording=recording,
        recorded_from=first,
    )
    return as_result(context, outcome)
