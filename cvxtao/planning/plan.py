"""`plan`: the search, the order of the slots, and the result."""

import contextlib
import time
from typing import Any

import numpy as np

from cvxtao.base.arrays import as_count, frozen
from cvxtao.base.monitor import Monitor
from cvxtao.base.progress import Progress
from cvxtao.errors import ConvergenceWarning, ModelError, warn
from cvxtao.planning.linked import LinkedSearch
from cvxtao.planning.near_ties import search_for
from cvxtao.planning.ordering import effects_of, evenly_ordered
from cvxtao.reference.instance import Instance
from cvxtao.reference.optimum import CertifiedOptimum
from cvxtao.report.wording import counted
from cvxtao.results.assembly import as_result
from cvxtao.results.context import Context
from cvxtao.results.history import checkpoints, history_of, running_totals
from cvxtao.results.outcome import Outcome
from cvxtao.results.records import PROVED_UNDER_RULES, Checkpoint
from cvxtao.results.result import Result, summary_of
from cvxtao.rules.rules import Rules
from cvxtao.sets.scenarios import Scenarios
from cvxtao.timeline.slots import DenseSlots, Slots
from cvxtao.timeline.timeline import ExtendedSlots
from cvxtao.verdict.evaluator import Evaluator
from cvxtao.verdict.tolerance import Verdict

#: The most slots in a plan, and the most numbers.
MAX_HORIZON, MAX_ENTRIES = 20_000, 20_000_000


def actions_to_plan(horizon: Any, instance: Instance) -> int:
    """Return how many actions a plan has. Refuse one that is too large, or that chance upsets."""
    model, recording = instance.model, instance.recording
    if any(isinstance(part, Scenarios) for part in model.sets):
        raise ModelError(
            "A plan fixes each slot's action in advance, but with Scenarios chance decides which "
            "actions a slot offers. Use controller(), which chooses once that is known."
        )
    if recording is not None:
        if horizon is not None and as_count(horizon, "horizon") != recording.count:
            raise ValueError(
                f"The signals have {recording.count:,} slots, and a plan covers them all, not "
                f"{horizon:,}. Leave out the horizon, or cut the recordings."
            )
        return 1
    if horizon is None:
        raise TypeError("plan() needs a horizon, as the problem has no signals to give one.")
    count = as_count(horizon, "horizon")
    if count > MAX_HORIZON or count * model.size > MAX_ENTRIES:
        raise ValueError(
            f"A plan may have {MAX_HORIZON:,} slots and {MAX_ENTRIES:,} numbers, not {count:,} "
            f"slots of {model.size:,}. Repeat a shorter plan, or use solve()."
        )
    return count


def make_plan(
    optimum: CertifiedOptimum, evaluator: Evaluator, horizon: int, monitor: Monitor
) -> Result:
    """Return the best schedule of exactly this length that is found by the deadline."""
    began, status = time.monotonic(), "completed"
    length = horizon * optimum.form.model.slots_an_action
    with contextlib.closing(Progress(monitor.progress, length)) as bar:
        search = search_for(optimum, evaluator, horizon, monitor.deadline)
        try:
            search.improve()
        except KeyboardInterrupt:
            status = "interrupted"
        best = search.best
        ordered = (
            evenly_ordered(best.slots, effects_of(optimum.form)) if horizon > 1 else best.slots
        )
        slots = DenseSlots(frozen(ordered))
        bar.reach(length)
    search.is_proved &= optimum.form.model.statement.is_exact
    if best.miss:
        keeps = "keeps" if search.is_proved else "was found that keeps"
        finding = f"No schedule of {counted(length, 'slot')} {keeps} the constraints"
    elif not np.isfinite(best.found.value):
        finding = (
            f"No schedule of {counted(length, 'slot')} was found at which the objective is finite"
        )
    else:
        finding = "proved the best of its length" if search.is_proved else "the best found"
    context = Context("plan", optimum.form, evaluator, optimum, None, "planner", finding)
    history = _history(context, slots, horizon, optimum.lower, monitor)
    is_kept = not best.miss and bool(np.isfinite(best.found.value))
    outcome = Outcome(
        status=status,
        window=range(horizon),
        slots=slots,
        found=best.found,
        duals=None,
        bound=optimum.lower,
        verdict=Verdict(np.inf, search.tolerance.rows(best.found), 0.0, 0.0 if is_kept else np.inf),
        history=history,
        seconds={"reference": optimum.seconds, "search": time.monotonic() - began},
    )
    result = as_result(context, outcome)
    if not is_kept:
        worst = summary_of(result).details.rows()
        which = (
            f" The nearest misses {worst.label(int(worst.order[0]))} by "
            f"{worst.violations[worst.order[0]]:.3g}."
            if best.miss
            else ""
        )
        advice = "Try another horizon" if length == horizon else "Leave the constraints more room"
        advice += "" if search.is_proved else ", or raise time_limit"
        warn(ConvergenceWarning, f"{finding}.{which} {advice}.")
    return result


def make_linked_plan(search: LinkedSearch, rules: Rules, monitor: Monitor) -> Result:
    """Return the best schedule under the rules that is found by the deadline."""
    began, status, recording = time.monotonic(), "completed", search.recording
    with contextlib.closing(Progress(monitor.progress, recording.count)) as bar:
        try:
            search.improve(monitor.deadline)
        except KeyboardInterrupt:
            if search.best is None:
                raise
            status = "interrupted"
        bar.reach(recording.count)
    best, optimum = search.best, search.optimum
    assert best is not None
    finding = PROVED_UNDER_RULES if search.is_proved else "the best found"
    context = Context("plan", optimum.form, search.evaluator, optimum, None, "planner", finding)
    slots = DenseSlots(frozen(best.slots))
    history = _history(
        context, ExtendedSlots(slots, recording), recording.count, optimum.lower, monitor
    )
    outcome = Outcome(
        status=status,
        window=range(recording.count),
        slots=slots,
        found=best.found,
        duals=None,
        bound=min(search.bound, best.found.value),
        verdict=Verdict(np.inf, search.tolerance.rows(best.found), 0.0, 0.0),
        history=history,
        seconds={"reference": optimum.seconds, "search": time.monotonic() - began},
        recording=recording if recording.data else None,
        switching=rules.switching(slots),
        is_bound_own=True,
    )
    return as_result(context, outcome)


def _history(
    context: Context, slots: Slots, count: int, bound: float, monitor: Monitor
) -> list[Checkpoint]:
    """Measure the running average along a plan, and show it to the callback until that stops."""
    history = history_of(context, running_totals(slots, list(checkpoints(count, 4))), bound)
    for checkpoint in history:
        if monitor.wants_to_stop(checkpoint):
            break
    return history
