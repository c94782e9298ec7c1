"""Raises the later levels of a leximin objective, once a schedule has its least entry.

Schedules are not convex, so multipliers cannot say which entries are stuck. Each stage raises the
sum of the k least entries instead, and keeps the sums of the stages before (Ogryczak and
Śliwiński, 2006). A block of tied entries takes one stage and not one each.
"""

from collections.abc import Callable
from dataclasses import replace

import cvxpy as cp
import numpy as np

from cvxtao.base import clock
from cvxtao.base.arrays import Array
from cvxtao.model.statement import Statement
from cvxtao.search.search import Attempt, Search

#: Searches another statement from some actions, until a deadline. It is told the size of the entry
#: that is to rise. It returns the best schedule that it found, and whether there is no better one.
Searcher = Callable[[Statement, Array, float, float], tuple[Attempt | None, bool]]

# Entries are tied if they are within the first share of their own size, or the second of any's.
_TIED, _ROUNDING = 1e-6, 1e-12


def raise_levels(search: Search, searcher: Searcher, *, is_proved: bool) -> None:
    """Improve the search's best schedule until its deadline, or until every stage is done.

    ``is_proved`` says whether its least entry is.
    """
    statement, kept, count = search.form.model.statement, list[cp.Constraint](), 1
    assert statement.leximin is not None
    entries = cp.vec(statement.leximin.expression, order="C")

    def least(count: int) -> cp.Expression:
        return cp.min(entries) if count == 1 else cp.sum_smallest(entries, count)

    while (best := search.best) is not None:
        values = np.sort(best.found.entries)
        ties = _TIED * np.abs(values) + _ROUNDING * np.abs(values).max()
        tie = ties[count - 1]
        kept.append(least(count) >= values[:count].sum() - 0.1 * tie)
        block = int(np.searchsorted(values, values[count - 1] + tie, "right"))
        if count == values.size or search.seconds_left <= 0:
            search.has_levels = is_proved and count == values.size
            return
        wanted = max(block, count + 1)
        levels = np.count_nonzero(np.diff(values[count:]) > ties[count + 1 :])
        stage, is_best = searcher(
            statement.variant(
                cp.Maximize(least(wanted)), [*statement.constraints, *kept], statement.rules.given
            ),
            best.slots,
            clock.now() + search.seconds_left / min(levels + 1.5, 4),
            abs(values[wanted - 1]),
        )
        is_proved &= is_best
        to_beat = values[:wanted].sum() + max(tie, ties[wanted - 1])
        if stage is not None and -stage.found.value > to_beat:
            assessment = stage.assessment
            inputs = assessment.found.inputs
            evaluator = search.evaluator.holding(inputs[search.form.model.size :])
            found = replace(assessment, found=evaluator.at(inputs), evaluator=evaluator)
            search.best = Attempt(stage.slots, found, 0.0)
            if wanted > count + 1:  # The block has split, so the shorter one is still to be raised.
                kept.pop()
                continue
        count = wanted
