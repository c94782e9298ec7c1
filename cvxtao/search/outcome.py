"""Hands over the best schedule of a search under rules, to be made a result."""

import numpy as np

from cvxtao.base import clock
from cvxtao.base.arrays import frozen
from cvxtao.base.monitor import Monitor
from cvxtao.results.context import Context
from cvxtao.results.history import shown_history
from cvxtao.results.outcome import Outcome
from cvxtao.results.records import PROVED_UNDER_RULES
from cvxtao.results.ruled import RuledOptimum
from cvxtao.search.strategy import RuledSearch
from cvxtao.timeline.slots import DenseSlots
from cvxtao.timeline.timeline import ExtendedSlots
from cvxtao.verdict.tolerance import Verdict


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
    search, timeline, best = ruled.search, ruled.rules.timeline, ruled.search.best
    assert best is not None
    finding = PROVED_UNDER_RULES if search.is_proved else "the best found"
    bound = search.bound if has_added or optimum is None else optimum.lower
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
        DenseSlots(frozen(best.slots)),
        search.optimum.seconds if search.optimum else 0.0,
    )
    extended, costs = ExtendedSlots(slots, timeline), best.assessment.costs
    return context, Outcome(
        status=status,
        window=range(timeline.count),
        slots=slots,
        found=best.found,
        duals=None,
        bound=bound,
        verdict=Verdict(np.inf, search.tolerance.rows(best.found), 0.0, 0.0),
        history=shown_history(context, extended, timeline.count, bound, monitor, costs),
        seconds={"reference": solving, "search": clock.now() - began},
        recording=timeline if timeline.data else None,
        assessment=best.assessment,
        cyclic=timeline.cyclic,
    )
