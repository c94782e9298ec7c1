"""`plan`: the search, the order of the slots, and the result."""

import contextlib
from typing import Any

import numpy as np

from cvxtao.base import clock
from cvxtao.base.arrays import as_count, frozen
from cvxtao.base.monitor import Monitor
from cvxtao.base.progress import Progress
from cvxtao.errors import ConvergenceWarning, ModelError, warn
from cvxtao.model.rules import RuleList
from cvxtao.reference.instance import Instance
from cvxtao.reference.optimum import CertifiedOptimum
from cvxtao.report.wording import counted
from cvxtao.results.assembly import as_result
from cvxtao.results.context import Context
from cvxtao.results.history import shown_history
from cvxtao.results.outcome import Outcome
from cvxtao.results.result import Result, summary_of
from cvxtao.rules.rules import Rules
from cvxtao.search.near_ties import without_rules
from cvxtao.search.optimum import bracket_of, optimum_under_rules, relaxed_optimum, run
from cvxtao.search.ordering import effects_of, evenly_ordered
from cvxtao.search.outcome import planned
from cvxtao.search.search import MAX_ENTRIES, MAX_HORIZON, Search
from cvxtao.search.strategy import RuledSearch
from cvxtao.sets.scenarios import Scenarios
from cvxtao.timeline.slots import DenseSlots
from cvxtao.verdict.evaluator import Evaluator
from cvxtao.verdict.tolerance import Verdict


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
    began, status = clock.now(), "completed"
    length = horizon * optimum.form.model.slots_an_action
    search = Search.of(optimum, evaluator, horizon, monitor.deadline)
    with contextlib.closing(Progress(monitor.progress, length)) as bar:
        try:
            without_rules(search)
        except KeyboardInterrupt:
            if search.best is None:
                raise
            status = "interrupted"
        best = search.best
        assert best is not None
        ordered = (
            evenly_ordered(best.slots, effects_of(optimum.form)) if horizon > 1 else best.slots
        )
        slots = DenseSlots(frozen(ordered))
        bar.reach(length)
    is_proved = search.is_proved and optimum.form.model.statement.is_exact
    if best.miss:
        keeps = "keeps" if is_proved else "was found that keeps"
        finding = f"No schedule of {counted(length, 'slot')} {keeps} the constraints"
    elif not best.is_feasible:
        finding = (
            f"No schedule of {counted(length, 'slot')} was found at which the objective is finite"
        )
    else:
        finding = "proved the best of its length" if is_proved else "the best found"
    context = Context("plan", optimum.form, evaluator, optimum, None, "planner", finding)
    error = 0.0 if best.is_feasible else np.inf
    outcome = Outcome(
        status=status,
        window=range(horizon),
        slots=slots,
        found=best.found,
        duals=None,
        bound=optimum.lower,
        verdict=Verdict(np.inf, search.tolerance.rows(best.found), 0.0, error),
        history=shown_history(context, slots, horizon, optimum.lower, monitor),
        seconds={"reference": optimum.seconds, "search": clock.now() - began},
    )
    result = as_result(context, outcome)
    if not best.is_feasible:
        worst = summary_of(result).details.rows()
        which = (
            f" The nearest misses {worst.label(int(worst.order[0]))} by "
            f"{worst.violations[worst.order[0]]:.3g}."
            if best.miss
            else ""
        )
        advice = "Try another horizon" if length == horizon else "Leave the constraints more room"
        advice += ", or raise time_limit" * (search.is_late and not is_proved)
        warn(ConvergenceWarning, f"{finding}.{which} {advice}.")
    return result


def make_ruled_plan(
    instance: Instance, added: RuleList, horizon: int, cyclic: bool, monitor: Monitor
) -> Result:
    """Return the best schedule under the problem's rules and the ``added`` ones of the call."""
    count = horizon if instance.recording is None else instance.recording.count
    own, timeline = instance.model.statement.rules, instance.timeline(count, cyclic=cyclic)
    rules, seconds = Rules(timeline, own + added), monitor.deadline - monitor.started
    # With rules in the problem the limit covers the whole call, and else only the search.
    relaxed = relaxed_optimum(instance, rules, None, monitor.deadline if own else np.inf)
    deadline = monitor.deadline if own else clock.now() + seconds
    began, status = clock.now(), "completed"
    ruled = RuledSearch(rules, relaxed, deadline - (deadline - began) / 3 * bool(own and added))
    with contextlib.closing(Progress(monitor.progress, timeline.count)) as bar:
        try:
            run(ruled, None if added else instance, needs_a_plan=True)
        except KeyboardInterrupt:
            if ruled.search.best is None:
                raise
            status = "interrupted"
        bar.reach(timeline.count)
    if (best := ruled.search.best) is None:
        raise ruled.failure(max(seconds / 2, 1.0))
    optimum = bracket_of(ruled.search) if own else None
    if own and added:
        left = (deadline - clock.now()) * (status == "completed")
        alone, slots = Rules(timeline, own), DenseSlots(best.slots)
        optimum = optimum_under_rules(alone, relaxed, left, slots, instance)
    context, outcome = planned(
        "plan", ruled, optimum, status, began, monitor, has_added=bool(added)
    )
    return as_result(context, outcome)
