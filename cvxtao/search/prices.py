"""Prices the constraints, which leaves each unit to its own dynamic program."""

import numpy as np

from cvxtao.base import clock
from cvxtao.dynamics.units import Units
from cvxtao.reference.optimum import NEARLY_CLOSED
from cvxtao.rules.rules import Rules
from cvxtao.search.coupling import coupling_of
from cvxtao.search.dual import DualFunction, Priced
from cvxtao.search.program import solve
from cvxtao.search.recovery import recover
from cvxtao.search.search import Search
from cvxtao.search.sweeps import Sweeps
from cvxtao.search.units import units_of
from cvxtao.search.written_out import holding, written_out
from cvxtao.timeline.timeline import Timeline

# Below so many entries HiGHS needs no help.
_FEWEST = 1000
# The entries that HiGHS is first given. Each further try frees four times as many.
_FIRST_FREE = 400
# The pieces or labels that a unit's program first keeps, and the factor of each refinement.
_FIRST_FINENESS, _REFINEMENT = 256, 4
# About so many moves are weighed in a second, which limits the first fineness of a large problem.
_MOVES_A_SECOND = 3e7
# With so many states over all slots, HiGHS does not narrow a gap that is already this small.
_NARROW, _MANY_STATES = 0.05, 500
# With up to so many columns in all the slots, HiGHS gets whatever time the units leave.
_MOST_FOR_BOTH = 20_000


def by_prices(search: Search, rules: Rules) -> bool:
    """Raise the Lagrangian bound, and make plans of the responses. Say if HiGHS can add none."""
    timeline, derived = rules.timeline, rules.timeline.model.derived
    if derived is None and (
        search.multipliers is None or timeline.count * timeline.model.width < _FEWEST
    ):
        return False
    if rules.shares_variables and search.multipliers is None:
        return False
    if (units := units_of(rules)) is None:
        return False
    dual = DualFunction(search.form, units)
    has_many, size = has_many_states(timeline), timeline.count * timeline.model.columns
    is_small = size <= _MOST_FOR_BOTH
    if derived is None:
        if units.keeps.all() or not is_small:  # Else the prices say little of what is tied.
            _free_near_ties(search, rules, dual)
        return False
    if not len(coupling := coupling_of(rules, units)):
        _refine(search, dual)
    elif units.recursions and not derived.is_previous.all():
        sweeps = Sweeps(search, dual, coupling, _first_fineness(search, units))
        sweeps.run(search.after(3 / 4 if not is_small else 1 / 2 if has_many else 1 / 4))
        if has_many and (search.best is None or (is_narrow(search) and not is_small)):
            sweeps.run(search.deadline, until_a_plan=is_small)
    is_known = search.value - search.bound <= NEARLY_CLOSED * abs(search.value) < np.inf
    is_long = timeline.count * timeline.model.width >= _FEWEST
    return (has_many and is_narrow(search) and not is_small) or (is_known and is_long)


def has_many_states(timeline: Timeline) -> bool:
    """Say whether the user's states are so many over all the slots that HiGHS does poorly."""
    states = sum(state.size for state in timeline.model.statement.transitions.states)
    return bool(timeline.count * states >= _MANY_STATES)


def is_narrow(search: Search) -> bool:
    """Say whether the gap is too small for HiGHS to narrow, given many states."""
    return search.value < np.inf and search.value - search.bound <= _NARROW * abs(search.value)


def _first_fineness(search: Search, units: Units) -> int:
    moves = units.timeline.count * sum(each.moves for each in units.recursions.values())
    return int(
        np.clip(_MOVES_A_SECOND * search.seconds_left / (4 * moves + 1), 16, _FIRST_FINENESS)
    )


def _refine(search: Search, dual: DualFunction) -> None:
    """Find the best prices, with ever finer dynamic programs, for as long as that can help."""
    units, best = dual.units, None
    fineness, start = _first_fineness(search, units), np.zeros(search.form.count)
    while True:
        found, seconds, began = list[Priced](), 0.0, clock.now()
        for priced in dual.ascend(start, search.after(2 / 3), fineness):
            found, seconds = [*found, priced], seconds or clock.now() - began
            search.prove(priced.bound)
            if np.isfinite(priced.value):
                search.offer(priced.slots, is_checked=False)
            if best is None or priced.bound > best.bound:
                best, search.multipliers = priced, priced.multipliers
            if search.is_done:
                return
        if best is None or best.bound == np.inf:
            return
        start = max(
            found, key=lambda priced: np.nan_to_num(priced.value, posinf=-np.inf)
        ).multipliers
        doubt = min(priced.value for priced in found if priced.multipliers is start) - best.bound
        if (
            not search.value - best.bound
            <= 2 * doubt + 0.1 * NEARLY_CLOSED * abs(best.bound)
            < np.inf
        ):
            recover(search, dual, found, fineness)
        costs = units.timeline.costs(search.form.prices(start))
        finest = max((r.finest(costs[:, r.priced]) for r in units.recursions.values()), default=0)
        factor = min(_REFINEMENT, 0.7 * search.seconds_left / seconds)
        is_exact = all(priced.is_exact for priced in found)
        if search.is_done or is_exact or factor < 1.5 or finest < 1.1 * fineness:
            return
        if search.form.count and doubt <= 0.1 * NEARLY_CLOSED * abs(best.bound) < np.inf:
            return
        fineness = min(int(fineness * factor), finest)


def _free_near_ties(search: Search, rules: Rules, dual: DualFunction) -> None:
    """Give HiGHS only the entries that are nearly tied at the best prices."""
    timeline, best = rules.timeline, None
    assert search.multipliers is not None
    for priced in dual.ascend(search.multipliers, search.after(1 / 3)):
        if np.isfinite(priced.bound):
            search.offer(priced.slots)
            best = priced if best is None or priced.bound > best.bound else best
    if best is None:
        return
    search.prove(best.bound)
    penalties, search.multipliers = best.response.penalties / timeline.count, best.multipliers
    ordered, free = np.sort(penalties, None), _FIRST_FREE
    while not search.is_done and search.seconds_left > 0 and free < ordered.size / 2:
        # No schedule that differs in an entry with a higher penalty beats the best so far.
        margin = min(ordered[free], search.value - best.bound)
        held = timeline.as_flat(np.where(penalties > margin, best.slots, np.nan))
        encoding = holding(written_out(rules, best.slots[None]), held)
        within = solve(search, encoding, search.deadline)
        search.prove(min(within, best.bound + margin))
        free *= 4
