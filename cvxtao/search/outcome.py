"""Hands over the best schedule of a search under rules, to be made a result."""

from dataclasses import replace

import numpy as np

from cvxtao.base import clock
from cvxtao.base.arrays import Array, frozen
from cvxtao.base.monitor import Monitor
from cvxtao.results.context import Context
from cvxtao.results.history import shown_history
from cvxtao.results.outcome import Outcome
from cvxtao.results.records import PROVED_UNDER_RULES
from cvxtao.results.ruled import RuledOptimum
from cvxtao.rules.past import Past
from cvxtao.rules.rules import Assessment
from cvxtao.search.optimum import bracket_of
from cvxtao.search.search import Attempt, Search
from cvxtao.search.strategy import RuledSearch
from cvxtao.timeline.slots import DenseSlots
from cvxtao.timeline.timeline import ExtendedSlots
from cvxtao.verdict.tolerance import Verdict

# A plan's entry is shown as at its leximin level if it is this near.
_LEVEL_RTOL = 1e-3


def planned(
    call: str,
    ruled: RuledSearch,
    optimum: RuledOptimum | None,
    status: str,
    began: float,
    monitor: Monitor,
    *,
    has_added: bool = False,
) -> tuple[Context, Outcome]:
    """``optimum`` is under the problem's rules, if it has any. The call may have added others."""
    search, timeline, best = ruled.search, ruled.rules.timeline.whole, ruled.search.best
    assert best is not None
    finding = PROVED_UNDER_RULES if search.is_proved and search.has_levels else "the best found"
    bound = bracket_of(search).lower if has_added or optimum is None else optimum.lower
    table, assessment = _with_the_past(best, ruled.rules.past)
    context = Context(
        call,
        search.form,
        best.assessment.evaluator,
        search.optimum,
        None,
        "planner",
        finding,
        remark="unbounded without the rules" * (search.optimum is None and optimum is None),
        ruled=optimum,
        own_bound=bound,
        has_added_rules=has_added,
    )
    slots, solving = (
        DenseSlots(frozen(table)),
        search.optimum.seconds if search.optimum else 0.0,
    )
    extended, costs = ExtendedSlots(slots, timeline), assessment.costs
    return context, Outcome(
        status=status,
        window=range(timeline.count),
        slots=slots,
        found=assessment.found,
        duals=None,
        bound=bound,
        verdict=verdict_of(search),
        history=shown_history(context, extended, timeline.count, bound, monitor, costs),
        seconds={"reference": solving, "search": clock.now() - began},
        recording=timeline if timeline.data else None,
        assessment=assessment,
        cyclic=timeline.cyclic,
    )


def _with_the_past(best: Attempt, past: Past | None) -> tuple[Array, Assessment]:
    if past is None:
        return best.slots, best.assessment
    slots = np.vstack([past.slots, best.slots])
    switching, costs = past.switching(slots) or (None, None)
    found = replace(best.found, value=best.found.value + past.paid)
    return slots, replace(best.assessment, found=found, switching=switching, costs=costs)


def verdict_of(search: Search) -> Verdict:
    """Hold a plan to its constraints. It is under no tolerance on its gap."""
    best, levels = search.best, None if search.optimum is None else search.optimum.levels
    assert best is not None
    rows, error = search.tolerance.rows(best.found), 0.0 if best.is_feasible else np.inf
    margins = None if levels is None else levels.tolerances(_LEVEL_RTOL, 0.0)
    return Verdict(np.inf, rows, 0.0, error, level_tolerances=margins)
